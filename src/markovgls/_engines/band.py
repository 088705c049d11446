"""K itself by a Cholesky factorisation in blocks, where each block meets only its neighbours.

That is O(n b²) for a reach of b rows or groups of that size. One block is dense algebra, and
serves m = n - 1 too. Constants and undamped cycles are kept apart from the band; see `waves`.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._linalg.dense import ROUNDING, cholesky, invert_lower
from .._linalg.markov import Markov
from .._linalg.partial import Partial
from .._linalg.sweep import reduce_whitened
from .._runtime.errors import TooLargeError
from .._runtime.threads import interruptible
from .._runtime.types import Array
from .base import Cholesky, Engine
from .waves import WaveCholesky, rank_apart, separated, without_waves

SMALLEST_BLOCK = 64  # rows; below that the calls cost more than the arithmetic
_SLOW_BLOCK = 2000  # rows from which a block takes long enough to need a way to interrupt it
_PANEL = 96  # rows at a time, which stay in the cache and share the zeros beyond their reach
_MOST_GROWTH = 16  # of the stored entries, when an engine is used at other parameters
_HARMLESS_ENTRIES = 2**22  # which it may store in any case


def block_edges(noise: Noise) -> Array:
    """Return cuts at which no row reaches past the next block, by reaches that are proven."""
    points, n = noise.points, noise.points.n
    if n <= 2 * SMALLEST_BLOCK:
        return np.array([0, n])
    if points.dim == 1:
        banded = without_waves(noise)[0] if rank_apart(noise) else noise
        reach = max((term.reach for term in banded.expansion.terms), default=0.0)
        ends = points.within(reach, np.arange(n), np.arange(1, n + 1))[1]
    else:
        ends = np.full(n, n)
    ends = np.minimum(ends, np.repeat(points.group_edges[1:], np.diff(points.group_edges)))
    edges = [0, min(max(SMALLEST_BLOCK, int(ends[0])), n)]
    while edges[-1] < n:
        edges.append(min(max(edges[-1] + SMALLEST_BLOCK, int(ends[edges[-1] - 1])), n))
    return np.array(edges)


class _Block(NamedTuple):
    """Some rows of a matrix that is a band of blocks."""

    rows: slice
    before: slice  # the rows of the block before
    square: Array  # on the diagonal
    left: Array  # in the columns `before`


@dataclass(frozen=True, eq=False)
class BandCholesky:
    blocks: list[_Block]  # of L, but each `square` is inverted
    threads: int | None

    @property
    def alpha(self) -> Array:
        return np.concatenate([np.diagonal(block.square) for block in self.blocks]) ** -2.0

    def whiten(self, values: Array) -> Array:
        out = np.empty(values.shape)
        for rows, before, inverse, left in self.blocks:
            out[rows] = inverse @ (values[rows] - left @ out[before])
        return out

    def color(self, values: Array) -> Array:
        from scipy.linalg import solve_triangular

        out = np.empty(values.shape)
        for rows, before, inverse, left in self.blocks:
            own = solve_triangular(inverse, values[rows], lower=True, check_finite=False)
            out[rows] = own + left @ values[before]
        return out

    def solve(self, values: Array) -> Array:
        out = self.whiten(values)
        for rows, before, inverse, left in reversed(self.blocks):
            out[rows] = inverse.T @ out[rows]
            out[before] -= left.T @ out[rows]
        return out

    def reduce(self, X: Array, y: Array) -> Partial:
        with np.errstate(invalid="ignore", over="ignore"):
            rows = self.whiten(np.hstack([X, y]))
        return reduce_whitened(rows, X.shape[1], alpha=self.alpha, threads=self.threads)

    def inverse_blocks(self) -> list[_Block]:
        """Return the same blocks of K⁻¹, by Takahashi's recursion from the last."""
        blocks = []
        square = self.blocks[-1].square.T @ self.blocks[-1].square
        for block, earlier in itertools.pairwise(reversed(self.blocks)):
            step = _triangle_times(block.left, earlier.square)
            left = -square @ step
            blocks.append(_Block(block.rows, block.before, square, left))
            square = earlier.square.T @ earlier.square - step.T @ left
        first = self.blocks[0]
        return [_Block(first.rows, first.before, square, first.left), *reversed(blocks)]

    def inverse_diagonal(self) -> Array:
        return np.concatenate([np.diagonal(block.square) for block in self.inverse_blocks()])


def _left_block(noise: Noise, rows: slice, inverse: Array, firsts: Array) -> Array:
    """Return the block of L to the left of some rows, from the `inverse` of the one above it.

    Later rows reach less far back, so it is about triangular.
    """
    left, offset = np.zeros((rows.stop - rows.start, len(inverse))), rows.start - len(inverse)
    for start in range(rows.start, rows.stop, _PANEL):
        i, first = np.arange(start, min(start + _PANEL, rows.stop)), max(firsts[start] - offset, 0)
        if first < len(inverse):
            entries = noise.pairs(i[:, None], np.arange(offset + first, rows.start))
            left[start - rows.start :][:_PANEL, first:] = entries @ inverse[first:, first:].T
    return left


def _triangle_times(upper: Array, other: Array) -> Array:
    """Return the product, without the work on the zeros with which rows of the first begin."""
    out = np.empty((len(upper), other.shape[1]))
    for start in range(0, len(upper), _PANEL):
        panel = upper[start : start + _PANEL]
        first = panel.any(axis=0).argmax()
        np.matmul(panel[:, first:], other[first:], out=out[start : start + _PANEL])
    return out


def _first_rows_in_reach(noises: list[Noise]) -> Array:
    """Return, for each row, a row before which none of these covariances reaches it."""
    points, n = noises[0].points, noises[0].points.n
    if points.dim > 1 or n <= _PANEL:
        return np.zeros(n, dtype=int)
    reach = max((term.reach for noise in noises for term in noise.expansion.terms), default=0.0)
    return points.within(reach, np.arange(n), np.arange(1, n + 1))[0]


def _sums_over_band(noises: list[Noise], weights: Array, *, rows: slice, firsts: Array) -> Array:
    """Return, for each noise, the sum of its entries times weights whose columns end with `rows`.

    The weights are twice a symmetric matrix, so that its lower triangle stands for all of it.
    """
    total, offset = np.zeros(len(noises)), rows.stop - weights.shape[1]
    for start in range(rows.start, rows.stop, _PANEL):
        stop, first = min(start + _PANEL, rows.stop), max(firsts[start], offset)
        columns = slice(first - offset, stop - offset)
        panel = weights[start - rows.start : stop - rows.start, columns].copy()
        panel[:, start - first :] /= 2
        i, j = np.arange(start, stop)[:, None], np.arange(first, stop)
        trace = panel.trace(start - first)
        for number, noise in enumerate(noises):
            total[number] += noise.expansion.white * trace
            if noise.expansion.terms:
                total[number] += np.vdot(panel, noise.pairs(i, j))
    return total


def _inverse_factor(noise: Noise, rows: Array, known: Array) -> Array:
    """Return L⁻¹ for K on adjacent rows less known knownᵀ. Its row i is (-Γ_i, 1) / √α_i."""
    matrix = noise.matrix(rows)
    variances = np.diagonal(matrix).copy()
    if known.size:
        matrix -= known @ known.T
    lower, row = cholesky(matrix)
    valid = len(lower) if row < 0 else row
    whitener = invert_lower(lower[:valid, :valid])
    # The kernels' test for an α that only rounding made positive.
    spread = np.einsum("ij,ij,j->i", whitener, whitener, variances[:valid])
    rounded = ~(ROUNDING * spread < 1)
    row = int(rounded.argmax()) if rounded.any() else row
    if row >= 0:
        raise noise.failure(int(rows[row]), np.arange(rows[0] - known.shape[1], rows[row]))
    return whitener


class BandEngine(Engine):
    name, error = "band", 0.0
    may_decline = True  # where the covariance reaches much further

    def __init__(self, noise: Noise, edges: Array, m: int) -> None:
        super().__init__(noise.points, m)
        self._expansion, self._edges = noise.original, edges
        self._most_entries = max(_MOST_GROWTH * (np.diff(edges) ** 2).sum(), _HARMLESS_ENTRIES)

    def factor(self, noise: Noise) -> BandCholesky | WaveCholesky:
        edges = self._edges if noise.original is self._expansion else block_edges(noise)
        if (np.diff(edges) ** 2).sum() > self._most_entries:
            raise TooLargeError("the covariance reaches too far for its band; pass an integer m")
        banded, waves = without_waves(noise) if rank_apart(noise) else (noise, [])
        is_slow = np.diff(edges).max() > _SLOW_BLOCK
        band = interruptible(lambda: self._factor(banded, edges), is_slow)
        if not waves:
            return band
        return WaveCholesky(band, separated(self.points, waves)[1], self.points.threads)

    def _factor(self, noise: Noise, edges: Array) -> BandCholesky:
        slices = [slice(0, 0), *itertools.starmap(slice, itertools.pairwise(edges.tolist()))]
        blocks, inverse, firsts = [], np.empty((0, 0)), _first_rows_in_reach([noise])
        for before, rows in itertools.pairwise(slices):
            left = _left_block(noise, rows, inverse, firsts)
            inverse = _inverse_factor(noise, np.arange(rows.start, rows.stop), left)
            blocks.append(_Block(rows, before, inverse, left))
        return BandCholesky(blocks, self.points.threads)

    def markov_factor(self, noise: Noise) -> Markov:
        """Return Γ and α for m = n - 1."""
        n = self.points.n
        whole = interruptible(lambda: self._factor(noise, np.array([0, n])), n > _SLOW_BLOCK)
        whitener, gamma = whole.blocks[0].square, np.zeros((n, n - 1))
        for i in range(1, n):
            gamma[i, n - 1 - i :] = -whitener[i, :i] / whitener[i, i]
        return Markov(gamma, whole.alpha, threads=self.points.threads)

    def gradient(
        self,
        noise: Noise,
        derivatives: list[Noise],
        values: Array,
        *,
        weight: float,
        factor: Cholesky | None,
    ) -> Array:
        assert factor is not None
        total, solved = np.zeros(len(derivatives)), factor.solve(values)
        band, correction = factor, np.empty((len(values), 0))
        if isinstance(factor, WaveCholesky):
            parts = [without_waves(derivative) for derivative in derivatives]
            total += [factor.slope(self.points, waves, solved, weight) for _, waves in parts]
            band, correction, derivatives = factor.band, factor.correction, [x for x, _ in parts]
        assert isinstance(band, BandCholesky)
        outer = np.hstack([solved, math.sqrt(weight) * correction])
        firsts = _first_rows_in_reach(derivatives)
        is_slow = max(len(block.square) for block in band.blocks) > _SLOW_BLOCK
        for rows, before, square, left in interruptible(band.inverse_blocks, is_slow):
            # Each entry below the diagonal counts for its mirror image too.
            weights = np.hstack([left, square])
            weights *= 2 * weight
            weights -= 2 * outer[rows] @ outer[before.start : rows.stop].T
            total += _sums_over_band(derivatives, weights, rows=rows, firsts=firsts)
        return total
