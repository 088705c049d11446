"""Polynomial × exponential × waves: one forward and one backward recurrence a wave, O(n)."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from .._covariance.points import Points
from .._covariance.terms import Kind, Term
from .._runtime.dispatch import kernels
from .._runtime.threads import SLOW_TASK, run, split
from .._runtime.types import Array
from .waves import WAVES, expand_waves

_MOST_COEFFICIENTS = 48  # as in the kernels
_LEAST_PIECE = 8192.0  # rows
_MOST_OVERHEAD = 1.5  # the rows that all pieces pass, warming up included, over the rows in all


def has_modes(term: Term) -> bool:
    """Whether the term is at most one decaying polynomial, times few enough waves."""
    others = [atom for atom in term.atoms if atom.kind not in WAVES]
    if len(others) > 1 or any(
        atom.kind != Kind.DECAY or len(atom.parameters) > _MOST_COEFFICIENTS for atom in others
    ):
        return False
    return expand_waves(atom for atom in term.atoms if atom.kind in WAVES) is not None


class RecurrenceProduct:
    def __init__(self, points: Points, terms: list[Term]) -> None:
        self.points = points
        modes: dict[tuple[float, float], Array] = defaultdict(
            lambda: np.zeros(_MOST_COEFFICIENTS, dtype=complex)
        )
        reach: dict[float, float] = defaultdict(float)
        for term in terms:
            decay = next((atom for atom in term.atoms if atom.kind == Kind.DECAY), None)
            rate, polynomial = (decay.scales[0], decay.parameters) if decay else (0.0, (1.0,))
            reach[rate] = max(reach[rate], term.reach)
            waves = expand_waves(atom for atom in term.atoms if atom is not decay) or {}
            for frequency, weight in waves.items():
                coefficients = term.coefficient * weight * np.array(polynomial)
                modes[rate, frequency][: len(polynomial)] += coefficients
        pieces = {rate: self._pieces(distance) for rate, distance in reach.items()}
        self.modes = [
            (rate, frequency, np.trim_zeros(c, "b").view(float), pieces[rate])
            for (rate, frequency), c in modes.items()
            if c.any()
        ]

    def _pieces(self, reach: float) -> list[tuple[int, ...]]:
        """Return independent pieces, which warm up on the rows within reach on both sides."""
        n, size = self.points.n, _LEAST_PIECE
        while size < n:
            starts, stops = np.array(split(0, n, size)).T
            low, high = self.points.within(reach, starts, stops)
            if (high - low).sum() <= _MOST_OVERHEAD * n:
                return list(map(tuple, np.column_stack([low, starts, stops, high]).tolist()))
            size *= 4
        return [(0, 0, n, n)]

    def add(self, values: Array, out: Array) -> None:
        points, cancelled = self.points, bytearray(1)
        shared = cancelled, points.columns, points.layout
        for rate, frequency, coefficients, pieces in self.modes:
            arguments = (*shared, rate, frequency, coefficients, values, out)
            slow = values.size * len(coefficients) ** 2 / len(pieces) > SLOW_TASK
            tasks = [piece + arguments for piece in pieces]
            run(kernels.recur, tasks, points.threads, cancelled, slow)
