"""A tree code for covariances that are smooth away from lag 0, on any times.

Blocks of consecutive points are the leaves of a binary tree. Every box above them gets one block
of Chebyshev nodes. Two boxes interact through those nodes only if the covariance has been seen to
be a polynomial, to rounding, over all the lags between them.
"""

from __future__ import annotations

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.terms import Expansion, Term
from .._runtime.dispatch import kernels
from .._runtime.records import replace
from .._runtime.threads import run, split
from .._runtime.types import Array
from .blocks import BLOCK, BlockProduct, padded

_ANGLES = (np.arange(BLOCK) + 0.5) * np.pi / BLOCK
_NODES = np.cos(_ANGLES)
_NODE_WEIGHTS = np.sin(_ANGLES) * (-1.0) ** np.arange(BLOCK)
_LAST_COEFFICIENTS = np.cos(np.outer(_ANGLES, np.arange(BLOCK - 3, BLOCK))) * (2 / BLOCK)
_MOST_WIDTH = 3  # of two boxes together, over the gap between them, if they are to use their nodes
_PAIRS_A_LEAF = 40  # of blocks, beyond which a tree does not pay
_DIED_OUT = 2e-13  # the last Chebyshev coefficients, over the covariance on their interval


class _Boxes:
    """All levels in one numbering, leaves first; a box's number is that of its block."""

    def __init__(self, points: Points) -> None:
        self.points = points
        self.leaves = points.n // BLOCK
        first = [np.arange(self.leaves) * BLOCK]
        last, children = [first[0] + BLOCK - 1], [np.full((self.leaves, 2), -1)]
        self.edges = [0, self.leaves]
        while len(first[-1]) > 1:
            count = len(first[-1])
            pairs = np.arange(count + count % 2).reshape(-1, 2)
            children.append(np.where(pairs < count, pairs + self.edges[-2], -1))
            first.append(first[-1][::2])
            last.append(last[-1][np.minimum(pairs[:, 1], count - 1)])
            self.edges.append(self.edges[-1] + len(pairs))
        self.first, self.last = np.concatenate(first), np.concatenate(last)
        self.children = np.concatenate(children)
        self.width = self.lag(self.last, self.first)

    def lag(self, later: Array, earlier: Array) -> Array:
        """Return the lags between rows, which are infinite across groups."""
        lags, group = self.points.lags(later, earlier), self.points.group
        return lags if group is None else np.where(group[later] == group[earlier], lags, np.inf)

    def with_nodes(self) -> Points:
        """A node is its box's first time plus a low part, so narrow boxes keep their digits."""
        nodes = self.points.take(np.repeat(self.first[self.leaves :], BLOCK))
        width = self.width[self.leaves :]
        offsets = np.outer(np.where(np.isfinite(width), width, 0), (_NODES + 1) / 2).ravel()
        low = offsets if nodes.low is None else offsets + nodes.low
        return self.points.joined(replace(nodes, low=low))


def _is_smooth(shape: Expansion, least: Array, width: Array) -> Array:
    """Whether the Chebyshev series on each interval of lags has died out."""
    smooth = np.empty(len(least), dtype=bool)
    for start, stop in split(0, len(least), 4096):
        lags = least[start:stop, None] + width[start:stop, None] * (_NODES + 1) / 2
        noise = Noise(shape, Points(lags.size + 1, np.append(0, lags)), tabulate=False)
        values = noise.pairs(np.arange(lags.size + 1), np.zeros(1, dtype=int))
        series = values[1:].reshape(lags.shape)
        tail = np.abs(np.einsum("ij,jk->ik", series, _LAST_COEFFICIENTS)).max(axis=1)
        smooth[start:stop] = tail <= _DIED_OUT * np.abs(series).max(axis=1) + 1e-16 * abs(values[0])
    return smooth


def _interactions(boxes: _Boxes, noise: Noise) -> Array | None:
    """Return pairs of blocks, the earlier first; None if there are too many for the tree to pay."""
    # Between separate boxes Brownian motion is linear and a sign constant: neither can be rough.
    terms = [
        Term(t.coefficient, tuple(a for a in t.atoms if a.stationary))
        for t in noise.expansion.terms
    ]
    shapes = [Expansion([term]) for term in terms if term.atoms]
    interactions, count = [], 0
    a = b = np.array([len(boxes.first) - 1])
    while len(a):
        if count + len(a) > _PAIRS_A_LEAF * boxes.leaves + 256:
            return None
        gap = np.where(a == b, -1.0, boxes.lag(boxes.first[b], boxes.last[a]))
        needed = np.isfinite(gap) & (gap <= noise.reach)
        a, b, gap = a[needed], b[needed], gap[needed]
        width = boxes.width[a] + boxes.width[b]
        exact = (a < boxes.leaves) & (b < boxes.leaves)
        far = ~exact & (width <= _MOST_WIDTH * gap) & (gap >= noise.smooth_from)
        for shape in shapes:
            far[far] = _is_smooth(shape, gap[far], width[far])
        done = exact | far
        interactions.append(np.column_stack([a[done], b[done]]))
        count += int(done.sum())

        # A box with itself becomes three pairs of its children. Other pairs split the wider box.
        same, a, b = a[~done & (a == b)], a[~done & (a != b)], b[~done & (a != b)]
        wider = (b < boxes.leaves) | ((a >= boxes.leaves) & (boxes.width[a] >= boxes.width[b]))
        left, right = boxes.children[same].T
        firsts = [boxes.children[a[wider]].ravel(), np.repeat(a[~wider], 2)]
        seconds = [np.repeat(b[wider], 2), boxes.children[b[~wider]].ravel()]
        a = np.concatenate([left, left, right, *firsts])
        b = np.concatenate([left, right, right, *seconds])
        a, b = a[(a >= 0) & (b >= 0)], b[(a >= 0) & (b >= 0)]
    return np.concatenate(interactions)


class TreeProduct:
    def __init__(self, noise: Noise, boxes: _Boxes, pairs: Array) -> None:
        points = boxes.with_nodes()
        pairs = np.concatenate([pairs, pairs[pairs[:, 0] != pairs[:, 1], ::-1]])
        runs = np.column_stack([pairs, pairs[:, 1] + 1])
        self.blocks = BlockProduct(Noise(noise.expansion, points, tabulate=False), runs)
        self.rows, self.threads = points.n, points.threads
        self.levels = []
        for start, stop in zip(boxes.edges[1:-1], boxes.edges[2:], strict=True):
            parent, child = np.repeat(np.arange(start, stop), 2), boxes.children[start:stop].ravel()
            used = (child >= 0) & np.isfinite(boxes.width[parent])
            parent, child = parent[used], child[used]
            lags = points.lags(child[:, None] * BLOCK + np.arange(BLOCK), boxes.first[parent, None])
            width = boxes.width[parent, None]
            positions = 2 * lags / np.where(width > 0, width, 1) - 1
            # A task takes both children of a parent.
            cuts = [
                (np.searchsorted(parent, a), np.searchsorted(parent, b))
                for a, b in split(start, stop, 256)
            ]
            self.levels.append((cuts, np.column_stack([child, parent]), positions))

    @classmethod
    def attempt(cls, noise: Noise) -> TreeProduct | None:
        boxes = _Boxes(padded(noise.points))
        pairs = _interactions(boxes, noise)
        return None if pairs is None else cls(noise, boxes, pairs)

    def _interpolate(self, values: Array, upward: bool) -> None:
        for cuts, links, positions in self.levels if upward else self.levels[::-1]:
            shared = (links, positions, _NODES, _NODE_WEIGHTS, upward, values)
            run(kernels.interpolate, [cut + shared for cut in cuts], self.threads)

    def add(self, values: Array, out: Array) -> None:
        sums = np.zeros((self.rows, values.shape[1]))
        sums[: len(values)] = values
        self._interpolate(sums, upward=True)
        field = self.blocks.multiply(sums)
        self._interpolate(field, upward=False)
        out += field[: len(values)]
