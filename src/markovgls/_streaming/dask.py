"""A fit over Dask collections: a stream for each partition, and a tree of merges."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._convert.options import check_choice, check_count
from .._convert.times import Times
from .._covariance.base import Covariance
from .._covariance.noise import sampled_reach
from .._covariance.terms import Kind
from .._inputs.problem import ABSENT, prepare
from .._linalg.tall import gram, substitute
from .._products import Product
from .._results.result import Result
from .._runtime.errors import optional_module
from .._runtime.types import Array
from .._solve.gls import sandwich_root
from .._solve.route import engine_for
from .stream import Stream


class _Extent(NamedTuple):
    seen: int
    kept: int
    first: float
    last: float


def _partitions(collections: dict[str, Any]) -> list[dict[str, Any]]:
    """Delayed pieces of each collection, cut at the same rows."""
    for name, value in collections.items():
        if not hasattr(value, "to_delayed"):
            raise TypeError(f"{name} must be a Dask array, Series or DataFrame; else use fit")
    arrays = [value for value in collections.values() if hasattr(value, "chunks")]
    pieces = {}
    for name, value in collections.items():
        if hasattr(value, "chunks"):
            known = not any(math.isnan(sum(array.chunks[0])) for array in arrays)
            if known and len(value) != len(arrays[0]):
                raise ValueError(
                    f"{name} has {len(value)} rows, not {len(arrays[0])}; they must match"
                )
            chunks = {0: arrays[0].chunks[0]} if known else {}
            value = value.rechunk(chunks | ({1: -1} if value.ndim == 2 else {}))
        pieces[name] = list(
            np.ravel(value.to_delayed()) if hasattr(value, "chunks") else value.to_delayed()
        )
    if len({len(parts) for parts in pieces.values()}) > 1:
        raise ValueError(f"{', '.join(pieces)} have different partitions; repartition them alike")
    return [dict(zip(pieces, parts, strict=True)) for parts in zip(*pieces.values(), strict=True)]


def _tree(combine: Callable[[Any, Any], Any], items: list[Any]) -> Any:
    while len(items) > 1:
        pairs = [combine(a, b) for a, b in zip(items[::2], items[1::2], strict=False)]
        items = pairs + items[2 * len(pairs) :]
    return items[0]


def _stream_of(empty: Stream, piece: dict[str, Any]) -> Stream:
    stream = empty.merge(empty)
    stream.update(**piece)
    return stream


def _extent(stream: Stream) -> _Extent:
    state = stream._state
    if state is None:
        return _Extent(stream._dropped, 0, math.nan, math.nan)
    return _Extent(state.seen, stream.nobs, state.head[0, 1], state.tail[-1, 1])


def _clean_rows(cov: Covariance, piece: dict[str, Any], offset: int, missing: str) -> Array:
    """[t, its low part, yerr, X...] of the rows that are kept."""
    t = piece.get("t", np.arange(len(piece["y"])) + offset)
    problem = prepare(piece["y"], piece["X"], cov, t, piece.get("yerr"), None, missing)
    points, zeros = problem.points, np.zeros(problem.points.n)
    extras = [zeros if part is None else part for part in (points.low, problem.noise.yerr)]
    return np.column_stack([points.times, *extras, problem.X])


def _edge(rows: Array, count: int, last: bool) -> Array:
    return (rows[-count:] if last else rows[:count]).copy()


def _share_of_sandwich(
    cov: Covariance,
    m: int,
    r: Array,
    dated: str,
    reach: float,
    pieces: list[Array],
    own: int,
    ends: tuple[bool, bool],
) -> Array:
    """One partition's rows of VᵀX and VᵀKV, for the basis X R⁻¹, given the rows around it."""
    rows, start = np.vstack(pieces), sum(map(len, pieces[:own]))
    core = slice(start, start + len(pieces[own]))
    t = rows[:, 0]
    # V is right wherever m rows on either side are known, and K must reach no further than that.
    short_before = not ends[0] and (start < m or t[start] - t[m] < reach)
    short_after = not ends[1] and (len(t) - core.stop < m or t[-1 - m] - t[core.stop - 1] < reach)
    if short_before or short_after:
        raise ValueError(
            "the covariance does not decay within the overlap, so true standard errors are out of "
            "reach; raise `overlap`, or pass cov_type='markov'"
        )
    times = Times(t, rows[:, 1] if rows[:, 1].any() else None, dated)
    noise = prepare(ABSENT, ABSENT, cov, times, rows[:, 2], threads=1).noise
    basis = substitute(rows[:, 3:], r, None, None, 1)[0]
    V = engine_for(noise, m).factor(noise).solve(basis)
    return np.array([gram(V[core], other[core], 1) for other in (basis, Product(noise).dot(V))])


def _reach(cov: Covariance, dated: str, span: float) -> float:
    reach = 0.0
    for term in cov._bound(dated, 1)._expansion.terms:
        sampled = [
            sampled_reach(a, span, np.linspace(0, span, 2**16))
            for a in term.atoms
            if a.kind == Kind.LAG_FUNCTION
        ]
        reach = max(reach, min([term.reach, *sampled]))
    return reach


def _around(
    extents: list[_Extent], own: int, side: int, overlap: int
) -> tuple[list[tuple[int, int]], bool]:
    """The partitions on one side and the rows wanted of each, and whether that is all there are."""
    wanted: list[tuple[int, int]] = []
    others = range(own + side, len(extents) if side > 0 else -1, side)
    for i in others:
        if extents[i].kept > overlap:
            return wanted + [(i, overlap)] * (overlap > 0), False
        wanted += [(i, extents[i].kept)] * (extents[i].kept > 0)
        overlap -= extents[i].kept
    return wanted, True


def fit_dask(
    y: Any,
    X: Any,
    cov: Covariance,
    t: Any = None,
    *,
    m: int | str,
    yerr: Any = None,
    estimate: str | None = None,
    cov_type: str = "sandwich",
    missing: str = "raise",
    overlap: int = 10_000,
) -> Result:
    """The m-connected fit of Dask arrays, or of columns of a Dask DataFrame, in time order.

    It runs on the current Dask scheduler. Partitions may be empty or shorter than m.

    Parameters
    ----------
    y, X, t, yerr : Dask collections
        Such as ``ddf["y"], ddf[["a", "b"]], ddf["t"]``, or ``ddf.index`` for t.
    overlap : int
        The rows that each partition sees on either side for ``cov_type="sandwich"``, which takes
        a second pass. If the covariance has not died out within them, that is an error.
    cov, m, estimate, cov_type, missing
        As in `Stream` and `fit`.

    Returns
    -------
    Result
        Without values a row.
    """
    dask = optional_module("dask", "dask")
    delayed = dask.delayed
    check_choice(cov_type, "cov_type", "sandwich", "markov")
    overlap = check_count(overlap, "overlap")
    empty = Stream(cov, m, estimate=estimate, missing=missing, threads=1)
    given = {"y": y, "X": X, "t": t, "yerr": yerr}
    pieces = _partitions({name: value for name, value in given.items() if value is not None})
    streams = [delayed(_stream_of)(empty, piece) for piece in pieces]
    whole, extents = dask.compute(
        _tree(delayed(Stream.merge), streams), [delayed(_extent)(stream) for stream in streams]
    )
    result = whole.result()
    if cov_type == "markov" or isinstance(m, str):
        return result

    span = _extent(whole).last - _extent(whole).first
    dated, reduced = whole._state.dated, result._fit.reduced
    reach = _reach(cov, dated, span or 1.0)
    offsets = np.cumsum([0, *(extent.seen for extent in extents)]).tolist()
    rows = [
        delayed(_clean_rows)(cov, piece, offset, missing)
        for piece, offset in zip(pieces, offsets, strict=False)
    ]
    shares = []
    for own in (i for i, extent in enumerate(extents) if extent.kept):
        before, at_start = _around(extents, own, -1, overlap + m + 1)
        after, at_end = _around(extents, own, 1, overlap + m + 1)
        parts = [delayed(_edge)(rows[i], count, True) for i, count in reversed(before)]
        parts += [rows[own], *(delayed(_edge)(rows[i], count, False) for i, count in after)]
        shares.append(
            delayed(_share_of_sandwich)(
                cov, m, reduced.r, dated, reach, parts, len(before), (at_start, at_end)
            )
        )
    cross, meat = _tree(delayed(operator.add), shares).compute()
    root = sandwich_root(reduced.root, cross, (meat + meat.T) / 2)
    return Result(
        replace(result._fit, outcome=result._fit.outcome._replace(root=root, cov_type="sandwich"))
    )
