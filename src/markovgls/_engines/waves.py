"""Terms that never die out but have a low rank: constants, and undamped cycles.

Beside terms of a short reach, K = B + U Uᵀ for a band B = L Lᵀ. With Z = L⁻¹ U, the Cholesky factor
of K is L times that of I + Z Zᵀ, which learns the weights of U block by block.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.terms import Expansion, Kind, Term, Terms
from .._linalg.dense import invert_lower
from .._linalg.partial import Partial
from .._linalg.sweep import reduce_whitened
from .._products.waves import WAVES, expand_waves
from .._runtime.types import Array
from .base import Cholesky

_BLOCK = 64  # rows
_ROWS_A_WAVE = 16  # the least for which keeping the waves apart pays


def is_wave(term: Term) -> bool:
    """Whether it is a product of waves, perhaps with a constant or, in a derivative, the lag."""
    others = [atom for atom in term.atoms if atom.kind not in WAVES]
    return all(atom.kind == Kind.POLYNOMIAL for atom in others)


def without_waves(noise: Noise) -> tuple[Noise, Terms]:
    """Return the noise less its waves, and those terms."""
    terms = noise.expansion.terms
    rest = Expansion([term for term in terms if not is_wave(term)], noise.expansion.white)
    return Noise(rest, noise.points, noise.yerr, cov=noise.cov), list(filter(is_wave, terms))


def rank_apart(noise: Noise) -> int:
    """Return the columns of U, or zero if the waves should stay among the other terms."""
    points, terms = noise.points, noise.expansion.terms
    others = [term for term in terms if not is_wave(term)]
    is_short = bool(others) and all(term.reach < math.inf for term in others)
    if not (is_short and points.is_series and points.group is None and points.n > 2 * _BLOCK):
        return 0
    waves = [expand_waves(a for a in x.atoms if a.kind in WAVES) for x in terms if is_wave(x)]
    count = sum(math.inf if x is None else len(x) for x in waves)
    return 2 * int(count) if count * _ROWS_A_WAVE <= points.n else 0


def separated(points: Points, terms: Terms) -> tuple[Array, Array]:
    """Return A and C such that the terms' matrix is A Cᵀ. For a covariance they are equal."""
    t = points.elapsed[:, None] - points.elapsed[-1] / 2
    left, right = [np.empty((points.n, 0))], [np.empty((points.n, 0))]
    for term in terms:
        size, has_lag = term.coefficient, False
        for atom in (atom for atom in term.atoms if atom.kind == Kind.POLYNOMIAL):
            degree = len(atom.parameters) - 1
            has_lag = has_lag or degree > 0
            size *= atom.parameters[-1] * atom.scales[0] ** degree
        waves = expand_waves(atom for atom in term.atoms if atom.kind in WAVES) or {}
        angles = 2 * math.pi * (t * np.array(list(waves)) % 1)
        weights, cos, sin = size * np.array(list(waves.values())), np.cos(angles), np.sin(angles)
        if has_lag:  # (s - t) sin(s - t)
            left += [-weights.imag * x for x in (t * sin, -t * cos, -sin, cos)]
            right += [cos, sin, t * cos, t * sin]
        else:
            roots = np.sqrt(np.abs(weights.real))
            left += [np.sign(weights.real) * roots * x for x in (cos, sin)]
            right += [roots * x for x in (cos, sin)]
    return np.hstack(left), np.hstack(right)


def _triangle(*rows: Array) -> Array:
    """Return the upper R with a positive diagonal, such that RᵀR is the rows' Gram matrix."""
    upper = np.asarray(np.linalg.qr(np.vstack(rows), "r"))
    return upper * np.sign(np.diagonal(upper))[:, None]


class _Block(NamedTuple):
    rows: slice
    inverse: Array  # of the factor of its rows of I + Z Zᵀ, given the earlier ones
    gain: Array  # of the weights, for each of its whitened rows


class WaveCholesky:
    """The factor of K, from that of its `band` and the columns U."""

    def __init__(self, band: Cholesky, columns: Array, threads: int | None) -> None:
        from scipy.linalg import lapack

        self.band, self.threads, self.blocks = band, threads, list[_Block]()
        self.Z = Z = band.whiten(columns)
        triangle = root = np.eye(Z.shape[1])  # of the weights' precision, and of their covariance
        for start in range(0, len(Z), _BLOCK):
            spread = Z[rows := slice(start, start + _BLOCK)] @ root
            upper = _triangle(spread.T, np.eye(len(spread)))
            inverse = invert_lower(upper.T.copy())
            self.blocks.append(_Block(rows, inverse, root @ (inverse @ spread).T))
            triangle = _triangle(triangle, Z[rows])
            root = lapack.dtrtri(triangle)[0]
        self.correction = band.solve(columns @ root)  # K⁻¹ is B⁻¹ less its outer product

    @property
    def alpha(self) -> Array:
        return self.band.alpha * np.concatenate([np.diag(x.inverse) for x in self.blocks]) ** -2.0

    def whiten(self, values: Array) -> Array:
        out, weights = self.band.whiten(values), np.zeros((self.Z.shape[1], values.shape[1]))
        for rows, inverse, gain in self.blocks:
            out[rows] = inverse @ (out[rows] - self.Z[rows] @ weights)
            weights += gain @ out[rows]
        return out

    def color(self, values: Array) -> Array:
        out, weights = np.empty(values.shape), np.zeros((self.Z.shape[1], values.shape[1]))
        for rows, inverse, gain in self.blocks:
            out[rows] = np.linalg.solve(inverse, values[rows]) + self.Z[rows] @ weights
            weights += gain @ values[rows]
        return self.band.color(out)

    def solve(self, values: Array) -> Array:
        return self.band.solve(values) - self.correction @ (self.correction.T @ values)

    def reduce(self, X: Array, y: Array) -> Partial:
        with np.errstate(invalid="ignore", over="ignore"):
            rows = self.whiten(np.hstack([X, y]))
        return reduce_whitened(rows, X.shape[1], alpha=self.alpha, threads=self.threads)

    def inverse_diagonal(self) -> Array:
        return self.band.inverse_diagonal() - np.square(self.correction).sum(axis=1)

    def slope(self, points: Points, terms: Terms, solved: Array, weight: float) -> float:
        """Return trace((weight K⁻¹ - S Sᵀ) D), for `solved` columns S and wave terms D."""
        left, right = separated(points, terms)
        along = weight * np.vdot(right, self.solve(left)) if terms else 0.0
        return float(along - np.vdot(left.T @ solved, right.T @ solved))
