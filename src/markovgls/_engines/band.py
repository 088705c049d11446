"""K itself by a Cholesky factorisation in blocks, where each block meets only its neighbours.

That is O(n b²) for a reach of b rows or groups of that size. One block is dense algebra.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from .._covariance.noise import Noise
from .._linalg.partial import Partial
from .._linalg.sweep import reduce_whitened
from .._runtime.errors import TooLargeError
from .._runtime.types import Array
from .base import Engine
from .dense import inverse_root

SMALLEST_BLOCK = 64  # rows; below that the calls cost more than the arithmetic


def block_edges(noise: Noise) -> Array:
    """Cuts at which no row reaches past the next block. It rests on no sampled property."""
    points, n = noise.points, noise.points.n
    if n <= 2 * SMALLEST_BLOCK:
        return np.array([0, n])
    if points.dim == 1:
        reach = max((term.reach for term in noise.expansion.terms), default=0.0)
        ends = points.within(reach, np.arange(n), np.arange(1, n + 1))[1]
    else:
        ends = np.full(n, n)
    ends = np.minimum(ends, np.repeat(points.group_edges[1:], np.diff(points.group_edges)))
    edges = [0, min(max(SMALLEST_BLOCK, int(ends[0])), n)]
    while edges[-1] < n:
        edges.append(min(max(edges[-1] + SMALLEST_BLOCK, int(ends[edges[-1] - 1])), n))
    return np.array(edges)


@dataclass(frozen=True, eq=False)
class BandRoot:
    """Of L, the inverse of each diagonal block and the block to its left."""

    blocks: list[tuple[slice, slice, Array, Array]]  # its rows, those before, and those two
    threads: int | None

    @property
    def alpha(self) -> Array:
        return np.concatenate([np.diagonal(block[2]) for block in self.blocks]) ** -2.0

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

    def inverse_blocks(self) -> list[tuple[slice, slice, Array, Array]]:
        """The same blocks of K⁻¹, by Takahashi's recursion from the last."""
        found = []
        own = self.blocks[-1][2].T @ self.blocks[-1][2]
        for earlier, (rows, before, _, left) in zip(
            self.blocks[-2::-1], self.blocks[:0:-1], strict=True
        ):
            step = left @ earlier[2]
            found.append((rows, before, own, -own @ step))
            own = earlier[2].T @ earlier[2] - step.T @ found[-1][3]
        return [*found, (*self.blocks[0][:2], own, self.blocks[0][3])][::-1]

    def inverse_diagonal(self) -> Array:
        return np.concatenate([np.diagonal(block[2]) for block in self.inverse_blocks()])


def _beside(noise: Noise, rows: slice, before: slice) -> Array:
    i, j = np.arange(rows.start, rows.stop), np.arange(before.start, before.stop)
    return noise.pairs(i[:, None], j) if len(j) else np.empty((len(i), 0))


class BandEngine(Engine):
    name, error, is_general = "band", 0.0, False

    def __init__(self, noise: Noise, edges: Array, m: int) -> None:
        super().__init__(noise.points, m)
        self._edges = noise.original, edges
        self._most = max(16 * (np.diff(edges) ** 2).sum(), 2**22)  # entries, at other parameters

    def factor(self, noise: Noise) -> BandRoot:
        edges = self._edges[1] if noise.original is self._edges[0] else block_edges(noise)
        if noise.original is not self._edges[0] and (np.diff(edges) ** 2).sum() > self._most:
            raise TooLargeError("the covariance reaches too far for its band; pass an integer m")
        slices = [slice(0, 0), *itertools.starmap(slice, itertools.pairwise(edges.tolist()))]
        blocks, inverse = [], np.empty((0, 0))
        for before, rows in itertools.pairwise(slices):
            left = _beside(noise, rows, before) @ inverse.T
            inverse = inverse_root(noise, np.arange(rows.start, rows.stop), left)
            blocks.append((rows, before, inverse, left))
        root = BandRoot(blocks, self.points.threads)
        if self.points.n <= 512:  # a search asks for the gradient next
            noise.root = root
        return root

    def gradient(
        self, noise: Noise, derivatives: list[Noise], values: Array, log_weight: float
    ) -> Array:
        root, total = noise.root or self.factor(noise), np.zeros(len(derivatives))
        solved = root.solve(values)
        for rows, before, own, left in root.inverse_blocks():
            own = log_weight * own - solved[rows] @ solved[rows].T
            left = 2 * (log_weight * left - solved[rows] @ solved[before].T)
            for i, derivative in enumerate(derivatives):
                total[i] += np.vdot(own, derivative.matrix(np.arange(rows.start, rows.stop)))
                total[i] += np.vdot(left, _beside(derivative, rows, before))
        return total
