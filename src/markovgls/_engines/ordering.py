"""Which points each point conditions on, in space and in vector fields."""

from __future__ import annotations

import itertools
import math
from typing import Any, TypeAlias

import numpy as np

from .._covariance.points import Points
from .._covariance.terms import Expansion
from .._runtime.dispatch import scalar
from .._runtime.threads import interruptible, run, split
from .._runtime.types import Array

Tree: TypeAlias = Any  # SciPy's cKDTree, which is imported only when it is needed

_SLOW_TREE = 500_000  # points, beyond which building a tree needs a way to interrupt it
_JITTER = 1e-11  # of the extent of the points: how far replicates are moved apart
_LEVEL = 4  # the ranks of points that share a window differ by at most this factor

_RATIO_STEP = 1 / 8  # ratios of lengths keep three bits: 1, 1.25, 1.5, 1.75, 2, 2.5, 3 and so on
_ANGLE_STEP = math.pi / 24


def metric_of(expansion: Expansion, dim: int) -> Array:
    """Return a (dim, dim) map to axes along which the correlation falls about alike.

    It is rounded, so that the neighbours stay the same while the parameters move a little, and a
    likelihood is smooth between the jumps.
    """
    total, turned = np.zeros(dim), np.eye(dim)
    for term in expansion.terms:
        squares = sum(np.ones(dim) * np.square(a.scales) for a in term.atoms if a.compiled)
        if not term.is_white and np.max(squares) > 0:
            total += abs(term.coefficient) * np.sqrt(squares / np.max(squares))
    if angle := next((atom.angle for atom in expansion.atoms if atom.angle), 0.0):
        angle = round(angle / _ANGLE_STEP) * _ANGLE_STEP
        turned[:2, :2] = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    if not total.max() > 0:
        return turned
    with np.errstate(divide="ignore", over="ignore"):
        fractions, exponents = np.frexp(total.max() / total)
    return turned / np.ldexp(np.rint(fractions / _RATIO_STEP) * _RATIO_STEP, exponents)


def search_space(points: Points, metric: Array) -> Array:
    """Return coordinates in which near points are the most correlated, and groups lie far apart.

    Replicates at one place are moved apart by a hair, or all would find the same neighbours.
    """
    offsets = (points.times - points.times.min(axis=0)).reshape(points.n, -1)
    positions = np.einsum("ij,jk->ik", offsets, metric)
    positions -= positions.min(axis=0)
    positions /= positions.max() or 1.0
    keys = np.einsum("ij,j->i", positions, np.exp(np.arange(points.dim) / 3))
    ordered = np.sort(keys)
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        rows = np.flatnonzero(np.isin(keys, repeated))
        positions[rows] += _JITTER * np.random.default_rng(0).random((len(rows), points.dim))
    if points.group is not None:
        positions = np.column_stack([positions, points.group * (1 + points.dim)])
    return np.ascontiguousarray(positions)


def max_min_order(positions: Array) -> Array:
    """Return an order from the middle on, in which each point is farthest from those before."""
    n, dim = positions.shape
    order = np.empty(n, dtype=np.int64)
    order[0] = np.square(positions - positions.mean(axis=0)).sum(axis=1).argmin()
    distances, boxes = np.full(n, np.inf), np.empty((n // 4 + 2, 1 + 2 * dim))
    for start, stop in split(0, n, 2**15):
        scalar.max_min(start, stop, positions, distances, boxes, order)
    return order


def build_tree(positions: Array) -> Tree:
    from scipy.spatial import cKDTree

    def build() -> Tree:
        return cKDTree(positions, leafsize=24, balanced_tree=False, compact_nodes=False)

    return interruptible(build, len(positions) > _SLOW_TREE)


def nearest_predecessors(positions: Array, order: Array, m: int, threads: int | None) -> Array:
    """Return (n, m) neighbours with the nearest last, after -1 for each that a point lacks."""
    n = len(order)
    rank = np.empty(n, dtype=np.int64)
    rank[order] = np.arange(n)
    neighbors = np.full((n, m), -1, dtype=np.int32)

    def search(tree: Tree, members: Array, targets: Array) -> None:
        count = min(m + m // 4 + 4, len(members))
        while len(targets):
            hits = tree.query(positions[targets], k=count)[1]
            nearest = members[hits.reshape(len(targets), count)]
            earlier = rank[nearest] < rank[targets, None]
            place = np.cumsum(earlier, axis=1)
            done = (place[:, -1] >= m) | (count == len(members))
            row, column = np.nonzero(earlier & (place <= m) & done[:, None])
            neighbors[targets[row], m - place[row, column]] = nearest[row, column]
            targets, count = targets[~done], min(2 * count, len(members))

    # The tree for a stretch of the order holds few points that are later than its targets.
    start = 1 if m else n
    while start < n:
        stop = min(max(start + start // 3, 4 * m), n)
        members = np.flatnonzero(rank < stop)
        tree, targets = build_tree(positions[members]), members[rank[members] >= start]
        pieces = split(0, len(targets), 2**16 / (m + 4))
        run(search, [(tree, members, targets[a:b]) for a, b in pieces], threads)
        start = stop
    return neighbors


def rows_of_sites(site_neighbors: Array, site: Array, *, by_row: bool) -> Array:
    """Return every row of each neighbouring site, given the `site` of each row.

    With `by_row` the result has a line for each row, which ends with the earlier rows of its site.
    """
    first = np.flatnonzero(np.concatenate([[True], site[1:] != site[:-1]]))
    counts = np.diff(first, append=len(site))
    slots = np.arange(counts.max())
    table = np.where(slots < counts[:, None], first[:, None] + slots, -1).astype(np.int32)
    rows = np.where(site_neighbors[:, :, None] >= 0, table[site_neighbors], -1)
    rows = rows.reshape(len(site_neighbors), -1)
    if by_row:
        before = table[site, :-1]
        rows = np.hstack([rows[site], np.where(before < np.arange(len(site))[:, None], before, -1)])
    return np.take_along_axis(rows, np.argsort(rows >= 0, axis=1, kind="stable"), axis=1)


def _compact_sets(columns: Array, members: Array, size: int) -> Array:
    """Return sets of `size` near members each, by halving boxes. The size divides their number."""
    compact, boxes = [], {len(members) // size: members[None]}
    while boxes:
        count = max(boxes)
        rows = boxes.pop(count)
        if count == 1:
            compact.append(rows)
            continue
        places = columns.take(rows, axis=1)
        keys = places[np.ptp(places, axis=2).argmax(axis=0), np.arange(len(rows))]
        cut = count // 2 * size
        rows = np.take_along_axis(rows, np.argpartition(keys, cut, axis=1), axis=1)
        for half in (rows[:, :cut], rows[:, cut:]):
            kept = boxes.get(half.shape[1] // size, half[:0])
            boxes[half.shape[1] // size] = np.vstack([kept, half])
    return np.concatenate(compact)


def shared_windows(
    positions: Array, order: Array, m: int, *, sharing: int, width: int, threads: int | None
) -> tuple[Array, Array]:
    """Return windows (count, width + sharing) that end with the points sharing them, and an order.

    Those points are near each other, and of about the same rank in a max-min order. Before them
    stand the nearest predecessors of any of them, up to the m-th, as far as there is room.
    """
    n = len(order)
    rank = np.empty(n, dtype=np.int64)
    rank[order] = np.arange(n)
    edges, columns = [n], np.ascontiguousarray(positions.T)
    while edges[-1] > sharing:
        edges.append(edges[-1] - sharing * max(int(edges[-1] * (1 - 1 / _LEVEL)) // sharing, 1))
    sets = [np.append(np.full(sharing - edges[-1], -1), order[: edges[-1]])[None]]
    for start, stop in itertools.pairwise(edges[::-1]):
        level = _compact_sets(columns, order[start:stop], sharing)
        level = np.take_along_axis(level, np.argsort(rank[level], axis=1), axis=1)
        sets.append(level[np.argsort(rank[level[:, 0]])])
    sharers = np.concatenate(sets)
    order = sharers[sharers >= 0]
    rank[order] = np.arange(n)
    nearest = nearest_predecessors(positions, order, m, threads)
    sharers = sharers[np.argsort(sharers[:, -1])]  # near windows are then near in memory
    windows = np.full((len(sharers), width + sharing), -1, dtype=np.int32)
    windows[:, width:] = sharers

    def task(start: int, stop: int) -> None:
        members = sharers[start:stop]
        wanted = nearest[members][:, :, ::-1].astype(np.int64)
        first = np.where(members[:, 0] < 0, 0, rank[members[:, 0]])
        wanted[rank[wanted] >= first[:, None, None]] = -1
        # Sort by point, to keep each once at its best place; then by that place, to keep the best.
        keys = np.sort((wanted * m + np.arange(m)).reshape(stop - start, -1), axis=1)
        points = keys // m
        fresh = (np.diff(points, axis=1, prepend=-1) > 0) & (points >= 0)
        keys = np.sort(np.where(fresh, keys % m * n + points, m * n), axis=1)[:, :width]
        chosen = np.where(keys < m * n, keys % n, -1)[:, ::-1]
        windows[start:stop, width - chosen.shape[1] : width] = chosen

    run(task, split(0, len(sharers), 2**16 / (m * sharing)), threads)
    return windows, order
