"""A preconditioner for long memory on a lattice: K as a sum of decaying exponentials.

No window holds the slow modes of a power law, but a few dozen exponentials match it at every scale,
and their matrix has an exact O(n) factor. The match only sets the speed of conjugate gradients,
which measure their progress with K itself.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._linalg.tall import over_rows
from .._products.fourier import lattice_of
from .._runtime.dispatch import kernels
from .._runtime.types import Array

_SHORTEST_REACH = 5000  # in steps; with less memory a window does as well
_RATIO = 1.5  # between neighbouring rates
_WORST_MISFIT = 0.5
_MOST_GAINS = 2**28


def _triangles(values: Array, lags: Array) -> Array:
    """The heights of the triangles (1 - |τ| / lags[i])₊, i ≥ 1, and of a constant, that add up to
    each row of values. Each is a covariance, so close heights mean close spectra."""
    slopes = np.diff(values, append=values[..., -1:]) / np.append(np.diff(lags), 1)
    return np.concatenate([np.diff(slopes) * lags[1:], values[..., -1:]], axis=-1)


def _positive_weights(shapes: Array, target: Array) -> Array:
    """Least squares on the rows of `shapes`, leaving one out as long as a weight is negative."""
    sizes = np.abs(shapes).max(axis=1)
    shapes = shapes / sizes[:, None]
    normal, right = shapes @ shapes.T + 1e-10 * np.eye(len(shapes)), shapes @ target
    while (weights := np.linalg.solve(normal, right)).min() < 0:
        worst = weights.argmin()
        normal[worst] = normal[:, worst] = right[worst] = 0
        normal[worst, worst] = 1
    return weights / sizes


def _exponentials(noise: Noise, step: float, longest: int) -> tuple[Array, Array] | None:
    """Rates a step and variances that match the covariance up to a lag, if there are any."""
    lags = np.unique(np.append(np.arange(min(longest, 16)), np.geomspace(1, longest, 64).round()))
    sampled = Noise(noise.expansion, Points(len(lags), lags * step))
    heights = _triangles(sampled.pairs(np.arange(len(lags)), np.zeros(1, dtype=int)), lags)
    # A triangle's greatest eigenvalue is its area, which counts for little below the white floor
    # or below the narrowest triangle.
    least = 0.01 * (noise.floor + abs(heights[0]))
    allowed = np.abs(heights) + least / np.append(lags[1:], longest)
    if not (heights > -_WORST_MISFIT * allowed).all():
        return None
    rates = np.r_[40, 3 * _RATIO ** -np.arange(math.log(10 * longest, _RATIO)), 0]
    shapes = _triangles(np.exp(-np.outer(rates, lags)), lags) / allowed
    variances = _positive_weights(shapes, heights / allowed)
    if not np.abs(variances @ shapes - heights / allowed).max() < _WORST_MISFIT:
        return None
    return rates[variances > 0], variances[variances > 0]


@dataclass(frozen=True, eq=False)
class DecayFactor:
    """The arrays are described in the kernels' decays.pxi."""

    decays: Array
    links: Array
    gains: Array
    pivots: Array

    def solve(self, values: Array) -> Array:
        """About K⁻¹ Z."""
        out, terms = np.array(values, order="C"), self.gains.shape[1]
        factor = self.decays, self.links, self.gains, self.pivots
        for backward in (False, True):
            state = np.zeros((terms, out.shape[1]))
            over_rows(kernels.solve_decays, len(out), state.size, 1, *factor, backward, state, out)
        return out


def decay_factor(noise: Noise) -> DecayFactor | None:
    """None unless the noise is a series on a lattice that exponentials can match."""
    points = noise.points
    lattice = lattice_of(noise) if points.is_series and noise.expansion.stationary else None
    if lattice is None or noise.reach < _SHORTEST_REACH * lattice[0]:
        return None
    step, place, reach = lattice
    match = _exponentials(noise, step, max(min(reach, int(place.max())), 1))
    if match is None:
        return None
    rates, variances = (np.pad(part, (0, -len(part) % 8)) for part in match)
    n, terms = points.n, len(rates)
    if not 0 < n * terms <= _MOST_GAINS:
        return None
    gaps = np.diff(place, prepend=0, append=0)
    gaps[points.group_edges] = -1
    gaps, links = np.unique(gaps, return_inverse=True)
    exponents = np.outer(np.maximum(gaps, 0), rates)
    # Nothing passes between groups, and nothing is left to become subnormal.
    decays = np.exp(-np.minimum(exponents, 50)) * ((exponents < 50) & (gaps >= 0)[:, None])
    factor = DecayFactor(decays, links, np.empty((n, terms)), np.empty(n))
    diagonal, state = np.broadcast_to(noise.white_at(np.arange(n)), n), np.zeros((terms, terms))
    given = decays, links, variances, diagonal, state
    over_rows(kernels.factor_decays, n, terms**2, 1, *given, factor.gains, factor.pivots)
    return factor if (factor.pivots > 1e-12 * variances.sum()).all() else None
