"""Groups with one pattern share their factor, for the many passes of a search.

If G groups have the same steps, inputs and errors, they have the same K. Their m rows of q columns
then enter the likelihood only through the sum of the groups' outer products, which a QR
factorisation across the groups gives to m q of them. The others only add their log det K, which is
that of one group.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .kalman import Compiled, Pass, Rows, row_work
from .sweep import reduce_plainly

_WORTH = 5000  # rows that a pattern must spare, to pay for the small pass of its own
_PASSES = 10  # that its factorisation may cost
_SAMPLED = 100  # groups; if no two of them are alike, no pattern is likely to pay


def _taken(rows: Rows, index: Array, X: Array | None, y: Array) -> Rows:
    names = "t", "low", "group", "inputs", "yerr"
    parts = {name: x[index] for name in names if (x := getattr(rows, name)) is not None}
    return rows._replace(n=len(index), X=X, y=y, **parts)


def _keys(rows: Rows, index: Array) -> tuple[Array, Array]:
    """Return all that decides K for the groups with these rows, and a weighted sum of it."""
    parts = [np.diff(x[index]) for x in (rows.t, rows.low) if x is not None]
    parts += [x[index].reshape(len(index), -1) for x in (rows.inputs, rows.yerr) if x is not None]
    keys = np.hstack([np.zeros((len(index), 1)), *parts])
    return keys, np.einsum("gi,i->g", keys, np.sqrt(np.arange(keys.shape[1]) + np.pi))


def _patterns(rows: Rows, edges: Array, longest: float) -> Iterator[Array]:
    """Yield the rows (groups, m) of each frequent pattern.

    The sums find the candidates, and each of them is then compared in full.
    """
    lengths = np.diff(edges)
    for m, count in zip(*np.unique(lengths, return_counts=True), strict=True):
        if m > longest or m * count < _WORTH:
            continue
        starts = edges[:-1][lengths == m, None]
        sample = starts[:: max(count // _SAMPLED, 1)]
        if len(np.unique(_keys(rows, sample + np.arange(m))[1])) == len(sample):
            continue
        keys, sums = _keys(rows, index := starts + np.arange(m))
        _, firsts, counts = np.unique(sums, return_index=True, return_counts=True)
        for first in firsts[m * counts >= _WORTH]:
            yield index[(keys == keys[first]).all(axis=1)]


class Pool(NamedTuple):
    kept: Array  # rows
    X: Array
    y: Array
    spared: list[tuple[Array, int]]  # one group's rows, and how many like it were left out


def pool_groups(rows: Rows, edges: Array, compiled: Compiled) -> Pool | None:
    """None if no pattern is frequent enough."""
    assert rows.X is not None
    if rows.n < _WORTH:
        return None
    p, q = rows.X.shape[1], rows.X.shape[1] + rows.y.shape[1]
    patterns = [
        index
        for index in _patterns(rows, edges, _PASSES * row_work(compiled, q) / q**2)
        if index.size - index.shape[1] ** 2 * q >= max(_WORTH, index.size / 2)
    ]
    if not patterns:
        return None
    data, kept, spared = np.hstack([rows.X, rows.y]), np.ones(rows.n, dtype=bool), []
    for index in patterns:
        across = data[index].reshape(len(index), -1)
        size = across.shape[1]
        partial = reduce_plainly(across[:, :-1], across[:, -1:], rows.threads)
        triangle = np.vstack(
            [partial.triangle, np.append(np.zeros(size - 1), partial.residual_norms)]
        )
        data[index[:size]], kept[index[size:]] = triangle.reshape(size, -1, q), False
        spared.append((index[0], len(index) - size))
    data = data[kept]
    return Pool(np.flatnonzero(kept), data[:, :p], data[:, p:], spared)


class PooledPass:
    """Stands for a `Pass` over all the rows."""

    def __init__(self, rows: Rows, pool: Pool, compiled: Compiled, constants: Array) -> None:
        self._kept = Pass(_taken(rows, pool.kept, pool.X, pool.y), compiled, constants)
        self.failure, self.growth = self._kept.failure, self._kept.growth
        self.partial, self._spared = self._kept.partial, []
        for index, count in pool.spared:
            alone = Pass(_taken(rows, index, None, np.zeros((len(index), 1))), compiled, constants)
            self.partial.nobs[:] += count * alone.partial.nobs
            self.partial.logdet[:] += count * alone.partial.logdet
            self._spared.append((alone, count))

    def replay(self, mixing: Array, weight: float) -> Array:
        """Return the gradient in the constants."""
        shares = (count * alone.replay(None, weight) for alone, count in self._spared)
        return sum(shares, self._kept.replay(mixing, weight))
