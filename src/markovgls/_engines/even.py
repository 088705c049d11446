"""The state engine for stationary noise on even steps, which costs O(J) a row and not O(J²).

It serves searches only. It loses digits where a row is nearly known from those before it, and then
hands the set to the general filter; see the kernels' state/even.pxi.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._covariance.noise import Noise
from .._covariance.state_model import StateModel
from .._inputs.problem import Problem
from .._kernels.climber import Passes
from .._linalg.kalman import Asked
from .._runtime.cached import cached_property
from .._runtime.types import Array
from .base import Engine, Trial
from .lags import lag_passes
from .state import StateEngine


def is_unbroken(seen: Array) -> Array:
    """Whether the rows that each column has follow one another without a gap."""
    return np.asarray(seen[0] + (seen[1:] > seen[:-1]).sum(axis=0) <= 1)


def has_only_outer_gaps(noise: Noise) -> bool:
    """Whether no row has an error of its own, and no column a gap between two of its rows."""
    if (yerr := noise.yerr) is None:
        return True
    if 0 < yerr.item(0) < np.inf:  # which is the usual case, and needs no look at the rest
        return False
    seen = yerr == 0
    is_plain = noise.points.group is None and (seen | (yerr == np.inf)).all()
    return bool(is_plain and is_unbroken(seen).all())


class EvenEngine(StateEngine):
    def __init__(
        self,
        noise: Noise,
        model: StateModel,
        tolerance: float,
        m: int,
        *,
        general: Callable[[], Engine | None],
    ) -> None:
        """The `general` engine is made only if it is needed."""
        super().__init__(noise, model, tolerance, m)
        self._make_general = general

    @cached_property
    def _general(self) -> Engine | None:
        return self._make_general()

    def factor(self, noise: Noise) -> Any:
        return self._general.factor(noise) if self._general else super().factor(noise)

    def passes(self, problem: Problem, asked: Asked) -> Passes | None:
        """Many columns under an autoregression need no passes at all."""
        filtering = super().passes(problem, asked)
        if not asked.has_lanes:
            return filtering
        substitute = filtering or asked.substitute
        return lag_passes(problem, substitute, integrated=asked.integrated) or filtering

    def trials(
        self,
        problem: Problem,
        values: Array,
        responses: Array | None = None,
        *,
        free: Array | None = None,
    ) -> Iterator[tuple[Array, Trial]]:
        is_lost = np.ones(len(values), dtype=bool)
        for sets, trial in super().trials(problem, values, responses, free=free):
            is_lost[sets] = np.isnan(trial.partial.logdet)
            yield sets, trial
        if len(lost := np.flatnonzero(is_lost)) and self._general:
            own = None if responses is None else responses[lost]
            for sets, trial in self._general.trials(problem, values[lost], own, free=free):
                yield lost[sets], trial

    def innovations(
        self, problem: Problem, values: Array, mixing: Array, responses: Array | None = None
    ) -> tuple[Array, Array]:
        whitened, alpha = super().innovations(problem, values, mixing, responses)
        if len(lost := np.flatnonzero(np.isnan(alpha).any(axis=(1, 2)))) and self._general:
            own = None if responses is None else responses[lost]
            whitened[lost], alpha[lost] = self._general.innovations(
                problem, values[lost], mixing[lost], own
            )
        return whitened, alpha
