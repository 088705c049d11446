"""A hierarchical product for scattered points in space.

Seen from afar, the points of a box act as a few of them do, its skeleton, which pivoted
elimination picks from their covariances with proxies on shells around the box. The skeleton of a
box comes from those of its two halves. Distant boxes then interact through their skeletons.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Layout
from .._covariance.terms import Atom, Expansion, Kind, Term
from .._runtime.dispatch import kernels
from .._runtime.errors import warn
from .._runtime.records import replace
from .._runtime.threads import run, split
from .._runtime.types import Array
from .waves import WAVES

_LEAF = 112  # at most so many points, and more than half as many
_APART = 0.9  # a skeleton serves beyond so many half diagonals of its box
_TASKS = 16  # subtrees, within each of which one evaluation serves both directions
_LEAST_PROXIES = 128  # of a box
_PROXIES_A_RANK = 2.8  # for the next level, over the size of this level's larger skeletons
_MOST_RANK = 0.45  # of the proxies; a larger skeleton has too few of them to vouch for other places
_CHECKED_ROWS = 24  # of the first product, which are compared with exact ones
_CHECK_MARGIN = 30  # times the tolerance, by which those may be off
_BATCH = 16  # columns that are multiplied at once
_SLOW_ROWS = 300_000  # beyond which a task needs a way to interrupt it
_RADIAL = (Kind.DECAY, Kind.GAUSS, Kind.RATIONAL, Kind.COMPACT, Kind.SPLINE)


class Frame(NamedTuple):
    """Axes along which a term falls alike. Terms with one frame share a tree."""

    angle: float
    scales: tuple[float, ...]
    parts: tuple[tuple[int, ...], ...]  # a term has a kink where the lag in one of these is zero
    edges: tuple[Atom, ...]  # and at r = 1 of each of these


def frame_of(term: Term, dim: int) -> Frame | None:
    """Return its frame, or None if the term is not smooth between distant boxes."""
    atoms = [atom for atom in term.atoms if max(atom.scales) > 0 or atom.kind != Kind.POLYNOMIAL]
    angles = {atom.angle for atom in atoms if len(atom.scales) > 1}
    if not atoms or len(angles) > 1:
        return None
    if not all(a.kind in _RADIAL or (a.stationary and a.kind in WAVES) for a in atoms):
        return None
    scales = np.array([np.ones(dim) * atom.scales for atom in atoms])
    kinked = [row for row, atom in zip(scales, atoms, strict=True) if atom.kind not in WAVES]
    parts = {tuple(np.flatnonzero(row).tolist()) for row in kinked}
    total = np.hypot.reduce(scales, axis=0)
    if sum(map(len, parts)) != len(set().union(*parts)):
        return None
    parts |= {(axis,) for axis in np.flatnonzero(total).tolist() if axis not in set().union(*parts)}
    edges = tuple(atom for atom in atoms if atom.kind == Kind.COMPACT)
    total = [float(f"{scale / total.max():.3g}") for scale in total]
    return Frame(angles.pop() if angles else 0.0, tuple(total), tuple(sorted(parts)), edges)


def _in_frame(noise: Noise, frame: Frame, *, unbounded: bool = False) -> Array:
    """Return the tape for coordinates in the frame.

    With `unbounded`, a compact atom goes on beyond its range as the polynomial that it is within.
    """
    divisors = np.where(np.array(frame.scales) > 0, frame.scales, 1)

    def moved(atom: Atom) -> Atom:
        kind = Kind.POLYNOMIAL if unbounded and atom.kind == Kind.COMPACT else atom.kind
        return replace(atom, kind=kind, scales=tuple(atom.scales / divisors), angle=0.0)

    terms = [Term(x.coefficient, tuple(map(moved, x.atoms))) for x in noise.expansion.terms]
    return Expansion(terms).tape(float)


def _halved(positions: Array, depth: int) -> Array:
    """Return an order in which each half of any box is split off along its widest axis."""
    order, columns = np.arange(len(positions)), np.ascontiguousarray(positions.T)
    for level in range(depth):
        boxes = columns.reshape(len(columns), 2**level, -1)
        keys = boxes[np.ptp(boxes, axis=2).argmax(axis=0), np.arange(2**level)]
        moves = np.argpartition(keys, keys.shape[1] // 2, axis=1)
        moves = (moves + keys.shape[1] * np.arange(2**level)[:, None]).ravel()
        order, columns = order[moves], columns.take(moves, axis=1)
    return order


class _Tree:
    """Box b has the halves 2b and 2b + 1. Below a leaf b, 2b stands for all of its points."""

    def __init__(self, positions: Array, depth: int, frame: Frame, reach: float) -> None:
        self.leaves, self.parts, self.reach = 2**depth, [list(x) for x in frame.parts], reach
        self.lower, self.upper = np.zeros((2, 4 * self.leaves, positions.shape[1]))
        by_leaf = positions.reshape(self.leaves, -1, positions.shape[1])
        for corner, extreme in ((self.lower, np.minimum), (self.upper, np.maximum)):
            corner[2 * self.leaves :: 2] = extreme.reduce(by_leaf, axis=1)
            corner[self.leaves : 2 * self.leaves] = corner[2 * self.leaves :: 2]
            for first in 2 ** np.arange(depth)[::-1]:
                halves = corner[2 * first : 4 * first]
                corner[first : 2 * first] = extreme(halves[::2], halves[1::2])
        self.margins = _APART / 2 * self._sizes(self.upper - self.lower)
        self.margins[2 * self.leaves :] = 0
        divisors = np.where(np.array(frame.scales) > 0, frame.scales, np.inf)
        self.edges = [atom.scales / divisors for atom in frame.edges]

    def _sizes(self, lags: Array) -> Array:
        return np.column_stack([np.linalg.norm(lags[:, part], axis=1) for part in self.parts])

    def pairs(self, top: int) -> Array:
        """Return each pair of boxes whose skeletons interact. Boxes before `top` have none."""
        box_pairs, a, b = [], np.ones(1, int), np.ones(1, int)
        while len(a):
            ahead, behind = self.lower[a] - self.upper[b], self.lower[b] - self.upper[a]
            gaps, spans = np.maximum(np.maximum(ahead, behind), 0), np.minimum(ahead, behind)
            needed = np.linalg.norm(gaps, axis=1) <= self.reach
            must_split = self._sizes(gaps) < np.stack([self.margins[a], self.margins[b]])
            must_split = must_split.any(axis=2) | (np.stack([a, b]) < top)
            for scales in self.edges:
                needed &= np.linalg.norm(gaps * scales, axis=1) < 1
                must_split |= np.linalg.norm(spans * scales, axis=1) > 1
            must_split &= np.stack([a, b]) < 2 * self.leaves
            done = needed & ~must_split.any(axis=0)
            box_pairs.append(np.column_stack([a[done], b[done]]))
            wider = self.margins[a].max(axis=1) >= self.margins[b].max(axis=1)
            first = must_split[0] & (wider | ~must_split[1])
            left = needed & ~done
            a, b = np.where(first, a, b)[left], np.where(first, b, a)[left]
            same, inner = a == b, a < self.leaves
            b = np.where(same, 2 * b, b)  # a box with itself becomes three pairs of its halves
            second_halves = 2 * a[same & inner] + 1
            a = np.concatenate([2 * a, 2 * a[inner] + 1, second_halves])
            b = np.concatenate([b, b[inner], second_halves])
        return np.concatenate(box_pairs)

    def proxies(self, boxes: Array, count: int) -> Array:
        """Return (boxes, count, dim) places, from each box's margin out to the reach, most near."""
        rng = np.random.default_rng(0)
        out = np.zeros((len(boxes), count, self.lower.shape[1]))
        for number, part in enumerate(self.parts):
            lower, upper = self.lower[boxes][:, None, part], self.upper[boxes][:, None, part]
            extent = float(np.linalg.norm((self.upper[1] - self.lower[1])[part])) + 1e-290
            near = np.maximum(self.margins[boxes, number], 1e-13 * extent)[:, None, None]
            directions = rng.standard_normal((count, len(part)))
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            outside = (upper - lower) / 2 + near
            outside = directions * outside / np.abs(directions).max(axis=1, keepdims=True)
            nearest = np.clip(outside, (lower - upper) / 2, (upper - lower) / 2)
            directions = outside - nearest
            directions /= np.hypot.reduce(directions, axis=2, keepdims=True)
            far = np.maximum(min(extent, self.reach) / near, 1)
            powers = rng.permutation(np.linspace(0, 1, count))[:, None] ** 3
            out[:, :, part] = (lower + upper) / 2 + nearest + directions * near * far**powers
        return out


class SkeletonProduct:
    """Entries are within about `tolerance` of those of K. The first product checks that."""

    def __init__(self, noise: Noise, frame: Frame, tolerance: float) -> None:
        self.noise, self.tolerance, self.threads = noise, tolerance, noise.points.threads
        n, dim = noise.points.n, noise.points.dim
        self.tape, self.layout = _in_frame(noise, frame), Layout(dim, dim)
        positions = noise.points.times - noise.points.times[0]
        x, y, angle = positions[:, 0].copy(), positions[:, 1].copy(), frame.angle
        positions[:, 0] = math.cos(angle) * x + math.sin(angle) * y
        positions[:, 1] = math.cos(angle) * y - math.sin(angle) * x
        positions *= frame.scales

        # Spare places repeat some points, and hold zeros.
        depth = max(math.ceil(math.log2(n / _LEAF)), 1)
        size = 8 * math.ceil(n / 2**depth / 8)
        rows = np.append(np.arange(n), np.linspace(0, n - 1, size * 2**depth - n, dtype=int))
        order = _halved(positions[rows], depth)
        self.places = np.empty(len(order), dtype=np.int64)
        self.places[order] = np.arange(len(order))
        self.places, positions = self.places[:n], positions[rows[order]]
        tree = _Tree(positions, depth, frame, noise.reach)

        self.ranges = np.zeros((4 * tree.leaves, 2), dtype=np.int64)  # start and length
        self.ranges[2 * tree.leaves :: 2] = [(i * size, size) for i in range(tree.leaves)]
        self.levels: list[list[tuple[Array, Array]]] = []
        tape, self._proxy_count = _in_frame(noise, frame, unbounded=True), _LEAST_PROXIES
        for first in 2 ** np.arange(depth + 1)[::-1]:
            positions = self._compress(tree, np.arange(first, 2 * first), positions, tape)
            if self._proxy_count > 4 * first:  # a further level would cost more than it saves
                break
        self.points = np.ascontiguousarray(positions.T)
        self.tasks = self._tasks(tree.pairs(first), min(_TASKS, max(tree.leaves // 32, 2)))
        self.is_checked = False

    def _compress(self, tree: _Tree, boxes: Array, positions: Array, tape: Array) -> Array:
        """Find the skeletons of one level, and add their points to the others."""
        starts = self.ranges[2 * boxes, 0]
        widths = self.ranges[2 * boxes, 1] + self.ranges[2 * boxes + 1, 1]

        def skeleton(i: int, proxies: Array) -> tuple[Array, Array]:
            matrix, chosen = np.empty((len(proxies), widths[i])), np.zeros(widths[i], np.int64)
            candidates = positions[starts[i] : starts[i] + widths[i]]
            kernels.evaluate_block(tape, self.layout, proxies, candidates, matrix)
            rank = kernels.eliminate(matrix, self.tolerance, chosen)
            if rank > _MOST_RANK * len(proxies):
                return skeleton(i, tree.proxies(boxes[i : i + 1], 2 * len(proxies))[0])
            matrix[rank : (padded := -(-rank // 8) * 8)] = 0
            return starts[i] + chosen[:padded], matrix[:padded].ravel()

        def task(start: int, stop: int) -> tuple[list[Array], Array]:
            chosen, weights = [], [np.zeros(0)]
            for i, proxies in enumerate(tree.proxies(boxes[start:stop], self._proxy_count), start):
                rows, matrix = skeleton(i, proxies) if widths[i] else (starts[:0], weights[0])
                chosen.append(rows)
                weights.append(matrix)
            return chosen, np.concatenate([*weights, [0.0]])

        pieces = split(0, len(boxes), np.clip(len(boxes) / 4, 1, 64))
        skeletons = run(task, pieces, self.threads)
        chosen = [rows for some, _ in skeletons for rows in some]
        ranks = np.array([len(rows) for rows in chosen])
        self.ranges[boxes] = np.column_stack([len(positions) + np.cumsum(ranks) - ranks, ranks])
        table = np.column_stack([starts, widths, self.ranges[boxes]])
        self.levels.append(
            [(table[a:b], x[1]) for (a, b), x in zip(pieces, skeletons, strict=True)]
        )
        self._proxy_count = max(_LEAST_PROXIES, int(_PROXIES_A_RANK * np.quantile(ranks, 0.9)))
        return np.concatenate([positions, positions[np.concatenate(chosen)]])

    def _tasks(self, pairs: Array, count: int) -> list[Array]:
        """Share the pairs among `count` subtrees, so that no two tasks write to the same places.

        A pair within one subtree serves both directions. One across two is listed for each.
        """
        pairs = pairs[(self.ranges[pairs, 1] > 0).all(axis=1)]
        # The leading bits of a box's number are those of its subtree.
        owners = (np.frexp(pairs)[0] * 2 * count).astype(int) - count
        apart = owners[:, 0] != owners[:, 1]
        both = np.append(~apart & (pairs[:, 0] != pairs[:, 1]), np.zeros(apart.sum()))
        pairs = np.vstack([pairs, pairs[apart, ::-1]])
        owners = np.append(owners[:, 0], owners[apart, 1])
        order = np.lexsort((pairs[:, 0], owners))
        links = np.column_stack([self.ranges[pairs].reshape(-1, 4), both.astype(np.int64)])[order]
        return [x for x in np.split(links, np.flatnonzero(np.diff(owners[order])) + 1) if len(x)]

    def _check(self, values: Array, product: Array) -> None:
        n = self.noise.points.n
        rows, exact = np.random.default_rng(0).choice(n, _CHECKED_ROWS), 0
        for start, stop in split(0, n, 2**14):
            block = self.noise.pairs(rows[:, None], np.arange(start, stop))
            exact += np.einsum("ij,kj->ik", block, np.ascontiguousarray(values[start:stop].T))
        allowed = _CHECK_MARGIN * self.tolerance * np.abs(values).sum(axis=0)
        if (np.abs(product[rows] - exact) > allowed + 1e-12 * np.abs(exact)).any():
            warn(
                "the fast product with K misses exact rows by more than its tolerance, so standard "
                "errors and predictions may be inexact; use m='exact', which tightens it"
            )
        self.is_checked = True

    def add(self, values: Array, out: Array) -> None:
        for start, stop in split(0, values.shape[1], _BATCH):
            sums = np.zeros((stop - start, self.points.shape[1]))
            sums[:, self.places] = values[:, start:stop].T
            for level in self.levels:
                run(kernels.transfer, [(*piece, True, sums) for piece in level], self.threads)
            field, cancelled = np.zeros(sums.shape), bytearray(1)
            shared = cancelled, self.tape, self.layout, self.points, sums, field
            tasks = [(links, *shared) for links in self.tasks]
            run(kernels.interact, tasks, self.threads, cancelled, len(values) > _SLOW_ROWS)
            for level in self.levels[::-1]:
                run(kernels.transfer, [(*piece, False, field) for piece in level], self.threads)
            product = field[:, self.places].T
            if not self.is_checked:
                self._check(values[:, start:stop], product)
            out[:, start:stop] += product
