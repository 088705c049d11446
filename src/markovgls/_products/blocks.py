"""Exact products by square blocks in O(n) memory, leaving out blocks that are beyond reach."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.survey import MOST_ROWS
from .._runtime.dispatch import kernels
from .._runtime.errors import TooLargeError
from .._runtime.threads import run
from .._runtime.types import Array

BLOCK = 32  # as in the kernels
_NARROW = 400  # pairs a row, which cost about as much as a tree code
_SAMPLE = 64  # blocks from which the pairs in space are estimated


class _Limits(NamedTuple):
    pairs: int  # covariances that one product may evaluate
    pairs_a_row: int  # or so many for each row, if that is more
    kept_bytes: int  # blocks are kept between products only if they fit in these
    task_blocks: int  # blocks in one task


# All pairs of 150,000 points for a built-in covariance, and of 30,000 if Python evaluates it.
_COMPILED = _Limits(pairs=150_016**2, pairs_a_row=10_000, kept_bytes=2**26, task_blocks=256)
_IN_PYTHON = _Limits(pairs=MOST_ROWS**2, pairs_a_row=2_000, kept_bytes=2**30, task_blocks=64)


def padded(points: Points) -> Points:
    """The last point is repeated to fill the last block."""
    return points.take(np.minimum(np.arange(-(-points.n // BLOCK) * BLOCK), points.n - 1))


def _series_runs(points: Points, reach: float) -> Array:
    starts = np.arange(0, points.n, BLOCK)
    low, high = points.within(reach, starts, np.minimum(starts + BLOCK, points.n))
    return np.column_stack([starts // BLOCK, low // BLOCK, -(-high // BLOCK)])


def _spatial_runs(points: Points, reach: float, targets: Array) -> Array:
    """Descend a binary tree of boxes over the blocks, for all the targets at once."""
    positions = points.times
    reach = min(reach, 2 * float(np.linalg.norm(np.ptp(positions, axis=0))))
    if points.group is not None:
        positions = np.column_stack([positions, points.group * (2 * reach or 1.0)])
    starts = np.arange(0, points.n, BLOCK)
    levels = [(np.minimum.reduceat(positions, starts), np.maximum.reduceat(positions, starts))]
    while len(levels[-1][0]) > 1:
        pairs = np.arange(0, len(levels[-1][0]), 2)
        lower, upper = levels[-1]
        levels.append((np.minimum.reduceat(lower, pairs), np.maximum.reduceat(upper, pairs)))
    runs = []
    boxes = np.zeros_like(targets)
    for level, (lower, upper) in reversed(list(enumerate(levels))):
        targets, boxes = targets[boxes < len(lower)], boxes[boxes < len(lower)]
        ahead, behind = lower[boxes] - levels[0][1][targets], levels[0][0][targets] - upper[boxes]
        near = np.linalg.norm(np.maximum(np.maximum(ahead, behind), 0), axis=1) <= reach
        whole = near & ((np.linalg.norm(np.minimum(ahead, behind), axis=1) <= reach) | (level == 0))
        first = boxes[whole] << level
        last = np.minimum(first + (1 << level), len(starts))
        runs.append(np.column_stack([targets[whole], first, last]))
        targets = np.repeat(targets[near & ~whole], 2)
        boxes = (2 * boxes[near & ~whole, None] + (0, 1)).ravel()
    return np.concatenate(runs)


def _pair_count(runs: Array) -> float:
    return float((runs[:, 2] - runs[:, 1]).sum()) * BLOCK**2


def pairs_within_reach(points: Points, reach: float) -> float:
    """Estimate how many pairs exact blocks would evaluate in space, from a sample of them."""
    targets = np.arange(math.ceil(points.n / BLOCK))
    sample = targets[:: max(len(targets) // _SAMPLE, 1)]
    return _pair_count(_spatial_runs(points, reach, sample)) / len(sample) * len(targets)


def _refuse_if_costly(pairs: float, noise: Noise) -> None:
    n, limits = noise.points.n, _COMPILED if noise.expansion.compiled else _IN_PYTHON
    if pairs > (limit := max(limits.pairs, limits.pairs_a_row * n)):
        raise TooLargeError(
            f"true standard errors need products with K, and for this covariance at n={n:,} there "
            f"is no fast one: each would evaluate {pairs:.1e} covariances, beyond the limit of "
            f"{limit:.1e}; pass cov_type='markov' with an integer m"
        )


class BlockProduct:
    """Runs of blocks, as (target block, first source block, last source block + 1)."""

    def __init__(self, noise: Noise, runs: Array) -> None:
        """`noise` is on whole blocks of points."""
        runs = runs[np.lexsort((runs[:, 1], runs[:, 0]))]
        joins = (runs[1:, 0] == runs[:-1, 0]) & (runs[1:, 1] == runs[:-1, 2])
        first, last = np.concatenate([[True], ~joins]), np.concatenate([~joins, [True]])
        self.runs = np.column_stack([runs[first, :2], runs[last, 2]]).astype(np.int64)
        self.noise = noise
        compiled = noise.expansion.compiled
        limits = _COMPILED if compiled else _IN_PYTHON
        self.tape = noise.tape() if compiled else None
        self.columns = np.ascontiguousarray(noise.points.columns.T)

        # A task takes whole targets, so that no two write to the same rows.
        self.before = np.concatenate([[0], np.cumsum(self.runs[:, 2] - self.runs[:, 1])])
        changes = np.flatnonzero(np.diff(self.runs[:, 0], prepend=-1))
        batch = self.before[changes] // limits.task_blocks
        edges = np.append(changes[np.diff(batch, prepend=-1) > 0], len(self.runs))
        self.tasks = list(itertools.pairwise(edges.tolist()))
        self.pairs = _pair_count(self.runs)
        self.keep = 8 * self.pairs <= limits.kept_bytes
        self.kept: dict[int, Array] = {}

    @staticmethod
    def is_narrow(noise: Noise) -> bool:
        """Whether truncation alone is as cheap as a tree code."""
        return _pair_count(_series_runs(noise.points, noise.reach)) <= _NARROW * noise.points.n

    @classmethod
    def within_reach(cls, noise: Noise) -> BlockProduct:
        points = noise.points
        if points.dim == 1:
            runs = _series_runs(points, noise.reach)
        else:
            _refuse_if_costly(0.9 * pairs_within_reach(points, noise.reach), noise)
            runs = _spatial_runs(points, noise.reach, np.arange(math.ceil(points.n / BLOCK)))
        _refuse_if_costly(_pair_count(runs), noise)
        return cls(Noise(noise.expansion, padded(points)), runs)

    def _evaluate(self, start: int, stop: int) -> Array:
        """Return the blocks of some runs, as (block, source, target)."""
        target, first, last = self.runs[start:stop].T
        source = np.arange(self.before[start], self.before[stop])
        source += np.repeat(first - self.before[start:stop], last - first)
        offsets = np.arange(BLOCK)
        j = (source[:, None] * BLOCK + offsets)[:, :, None]
        i = (np.repeat(target, last - first)[:, None] * BLOCK + offsets)[:, None, :]
        return np.ascontiguousarray(self.noise.pairs(j, i))

    def multiply(self, values: Array) -> Array:
        """Return K V, for values on all the blocks' points, the padding included."""
        out, cancelled = np.zeros(values.shape), bytearray(1)

        def task(start: int, stop: int) -> None:
            blocks, tape = self.kept.get(start), None
            if blocks is None and self.tape is None:
                blocks = self._evaluate(start, stop)
            elif blocks is None:
                tape, count = self.tape, self.before[stop] - self.before[start]
                blocks = np.empty((count, BLOCK, BLOCK)) if self.keep else None
            kernels.multiply_blocks(
                start,
                stop,
                cancelled,
                self.runs,
                tape,
                self.noise.points.layout,
                self.columns,
                blocks,
                values,
                out,
            )
            if self.keep and blocks is not None and not cancelled[0]:
                self.kept[start] = blocks

        run(task, self.tasks, self.noise.points.threads, cancelled)
        return out

    def add(self, values: Array, out: Array) -> None:
        whole = np.zeros((self.noise.points.n, values.shape[1]))
        whole[: len(values)] = values
        out += self.multiply(whole)[: len(values)]
