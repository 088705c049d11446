"""Oscillating factors as sums of pure waves, and products with a smooth envelope on such waves."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from .._covariance.noise import Noise
from .._covariance.terms import Atom, Kind, Term
from .._runtime.types import Array
from .part import Part

WAVES = (Kind.COSINE, Kind.SINE, Kind.PERIODIC)
_MOST_WAVES = 512
_NEGLIGIBLE = 1e-18  # the weight of a harmonic


def _waves_of(atom: Atom) -> dict[float, complex]:
    frequency = atom.scales[0]
    if atom.kind != Kind.PERIODIC:
        return {frequency: 1.0 if atom.kind == Kind.COSINE else -1j}
    from scipy.special import ive

    z = atom.parameters[0] / 2
    harmonics = np.arange(min(int(9 * math.sqrt(z)) + 14, 2 * _MOST_WAVES))
    weights = ive(harmonics, z) * np.where(harmonics, 2, 1)
    return {h * frequency: w for h, w in enumerate(weights) if not w <= _NEGLIGIBLE}


def expand_waves(atoms: Iterable[Atom]) -> dict[float, complex] | None:
    """Return c for each f ≥ 0 in their product Re Σ c exp(2πi f τ); None if there are too many."""
    waves: dict[float, complex] = {0.0: 1.0}
    for atom in atoms:
        product: dict[float, complex] = defaultdict(complex)
        for g, b in _waves_of(atom).items():
            for f, a in waves.items():
                product[f + g] += a * b / 2
                difference = a * b.conjugate() / 2
                product[abs(f - g)] += difference if f >= g else difference.conjugate()
        waves = product
        if len(waves) > _MOST_WAVES:
            return None
    return waves


def split_waves(term: Term) -> tuple[Term, dict[float, complex]] | None:
    """Return the term as an envelope and the waves that it multiplies, if it has both."""
    oscillating = [atom for atom in term.atoms if atom.kind in WAVES]
    envelope = tuple(atom for atom in term.atoms if atom not in oscillating)
    waves = expand_waves(oscillating) if oscillating and envelope else None
    return (Term(term.coefficient, envelope), waves) if waves else None


class ModulatedProduct:
    """cos(s - t) = cos s cos t + sin s sin t, so the envelope's product on modulated columns.

    Likewise sin|s - t| = sign(t - s) (cos s sin t - sin s cos t), for an envelope with that sign.
    """

    def __init__(
        self,
        noise: Noise,
        envelope: Term,
        waves: dict[float, complex],
        *,
        product_of: Callable[[Noise], Part],
    ) -> None:
        self.points = noise.points
        signed = Term(envelope.coefficient, (*envelope.atoms, Atom(Kind.SIGN)))
        cosines = {f: c.real for f, c in waves.items() if c.real}
        sines = {f: -c.imag for f, c in waves.items() if c.imag and f}
        self.parts = [
            (product_of(noise.with_terms([term])), weights, term is signed)
            for term, weights in ((envelope, cosines), (signed, sines))
            if weights
        ]

    def add(self, values: Array, out: Array) -> None:
        points, k = self.points, values.shape[1]
        for envelope, weights, odd in self.parts:
            for frequency, weight in weights.items():
                # The remainder is exact, so the phase keeps its digits however large t is.
                remainder = np.fmod(points.times, 1 / frequency if frequency else math.inf)
                remainder += 0 if points.low is None else points.low
                angle = (2 * math.pi * frequency) * remainder[:, None]
                cosine, sine = np.cos(angle), np.sin(angle)
                product = np.zeros((points.n, 2 * k))
                envelope.add(np.hstack([cosine * values, sine * values]), product)
                first, second = (-sine, cosine) if odd else (cosine, sine)
                out += weight * (first * product[:, :k] + second * product[:, k:])
