"""A fit over Dask collections: a stream for each partition, and a tree of merges."""

from __future__ import annotations

import copy
import math
import re
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._convert.clock import Clock
from .._convert.options import check_choice, check_count
from .._covariance.base import Covariance
from .._covariance.covariates import named_columns
from .._covariance.survey import MOST_ROWS, survey
from .._covariance.terms import Kind
from .._inputs.problem import prepare
from .._inputs.stages import Earlier
from .._linalg.tall import gram, substitute
from .._products import Product
from .._results.result import Result
from .._runtime.errors import NotPositiveDefiniteError, guarded, optional_module
from .._runtime.types import Array, Columnar, CovType, Missing, TimesLike
from .._solve.gls import sandwich_root
from .._solve.route import Purpose, choose_route
from .raw_rows import TIME, pack, unpack
from .stream import Stream


class _Extent(NamedTuple):
    seen: int
    kept: int
    first: float
    last: float


class _Failure(NamedTuple):
    """An error whose rows count from the start of a partition."""

    partition: int
    error: Exception


def _bundle(names: list[str], *pieces: Any) -> Any:
    """A frame of one cell, which holds the pieces of one partition by name."""
    return optional_module("pandas", "dask").Series(
        [dict(zip(names, pieces, strict=True))], dtype=object
    )


def _gathered(names: list[str | None], *pieces: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, piece in zip(names, pieces, strict=True):
        found |= piece.iloc[0] if name is None else {name: piece}
    columns = {key[1:]: found.pop(key) for key in list(found) if key.startswith(":")}
    return {"X": None, **found} | ({"covariates": columns} if columns else {})


def _refuse_separate_shuffles(graphs: list[Any]) -> None:
    """Two shuffles of one table order tied rows differently, which nothing later would show."""
    shuffles = [
        {key[0] for key in graph if isinstance(key, tuple) and "shuffle" in str(key[0])}
        for graph in graphs
    ]
    if len({frozenset(found) for found in shuffles if found}) > 1:
        raise ValueError(
            "these collections were made from a table that is sorted lazily, and would each sort "
            "it on their own; pass its columns themselves, or persist the table first"
        )


def _partitions(collections: dict[str, Any], token: str) -> tuple[dict[Any, Any], list[Any]]:
    """A graph, and its keys for the pieces of each partition.

    The columns of tables become one collection, so that they are read, and shuffled, together.
    """
    for name, value in collections.items():
        if not hasattr(value, "to_delayed"):
            raise TypeError(f"{name} must be a Dask array, Series or DataFrame; else use fit")
    arrays = {name: value for name, value in collections.items() if hasattr(value, "chunks")}
    tables = {name: value for name, value in collections.items() if name not in arrays}
    graphs, keys = [], dict[Any, list[Any]]()
    first: Any = next(iter(arrays.values()), None)
    known = not any(math.isnan(sum(array.chunks[0])) for array in arrays.values())
    for name, value in arrays.items():
        if known and len(value) != len(first):
            raise ValueError(f"{name} has {len(value)} rows, not {len(first)}; they must match")
        value = value.rechunk(
            ({0: first.chunks[0]} if known else {}) | ({1: -1} if value.ndim == 2 else {})
        )
        graphs.append(dict(value.__dask_graph__()))
        keys[name] = [key[0] if isinstance(key, list) else key for key in value.__dask_keys__()]
    if tables and len({value.npartitions for value in tables.values()}) == 1:
        frames = optional_module("dask.dataframe", "dask")
        options = {"meta": (None, object), "enforce_metadata": False, "align_dataframes": False}
        bundles = frames.map_partitions(partial(_bundle, list(tables)), *tables.values(), **options)
        pieces = bundles.to_delayed(optimize_graph=not arrays)
        graphs.append(dict(pieces[0].__dask_graph__()))
        keys[None] = [piece.key for piece in pieces]
    if len({len(own) for own in keys.values()}) != 1 or (tables and None not in keys):
        raise ValueError(
            f"{', '.join(collections)} have different partitions; repartition them alike"
        )
    _refuse_separate_shuffles(graphs)
    graph = {key: task for own in graphs for key, task in own.items()}
    for i, own in enumerate(zip(*keys.values(), strict=True)):
        graph[f"piece-{token}", i] = (partial(_gathered, list(keys)), *own)
    return graph, [(f"piece-{token}", i) for i in range(len(next(iter(keys.values()))))]


def _tree(graph: dict[Any, Any], name: str, combine: Callable[..., Any], keys: list[Any]) -> Any:
    """Add tasks that combine neighbours, told where the first began; return the last one's key."""
    level = list(enumerate(keys))
    while len(level) > 1:
        for i in range(0, len(level) - 1, 2):
            key = (name, len(graph))
            graph[key] = (partial(combine, level[i][0]), level[i][1], level[i + 1][1])
            level[i] = level[i][0], key
        level = level[::2]
    return level[0][1]


def _compute(graph: dict[Any, Any], name: str, *keys: Any) -> Any:
    graph = graph | {name: (list, list(keys))}
    return optional_module("dask.delayed", "dask").Delayed(name, graph).compute()


def _stream_of(empty: Stream, number: int, piece: dict[str, Any]) -> Stream | _Failure:
    stream = copy.copy(empty)
    try:
        stream.update(**piece)
    except (ValueError, TypeError) as error:
        return _Failure(number, error)
    return stream


def _merged(number: int, first: Stream | _Failure, second: Stream | _Failure) -> Stream | _Failure:
    if isinstance(first, _Failure) or isinstance(second, _Failure):
        return first if isinstance(first, _Failure) else second
    try:
        return first._followed_by(second)
    except (ValueError, TypeError) as error:
        return _Failure(number, error)


def _added(number: int, first: Array, second: Array) -> Array:
    return first + second


def _in_whole(error: Exception, offset: int) -> Exception:
    """With its rows counted from the first partition."""

    def shifted(rows: re.Match[str]) -> str:
        return re.sub(r"\d+", lambda row: str(int(row[0]) + offset), rows[0])

    error.args = (re.sub(r"\brows? \d+((, | and )\d+)*", shifted, str(error)),)
    if isinstance(error, NotPositiveDefiniteError) and error.row is not None:
        error.row += offset
    return error


def _extent(stream: Stream | _Failure) -> _Extent:
    if isinstance(stream, _Failure):
        return _Extent(0, 0, math.nan, math.nan)
    state = stream._state
    if state is None:
        return _Extent(stream._dropped, 0, math.nan, math.nan)
    return _Extent(state.seen, stream.nobs, state.head[0, TIME], state.tail[-1, TIME])


def _clean_rows(
    cov: Covariance, whole: Earlier, offset: int, missing: str, piece: dict[str, Any]
) -> Array:
    """Return the raw rows that are kept, on the clock of the `whole`."""
    t = piece.get("t", np.arange(len(piece["y"])) + offset)
    yerr, covariates = piece.get("yerr"), piece.get("covariates")
    problem = prepare(
        piece["y"],
        piece["X"],
        cov,
        t,
        yerr=yerr,
        covariates=covariates,
        missing=missing,
        earlier=whole,
    )
    return pack(problem, slice(None))


def _edge(count: int, last: bool, rows: Array) -> Array:
    return (rows[-count:] if last else rows[:count]).copy()


def _share_of_sandwich(
    cov: Covariance,
    m: int,
    r: Array,
    clock: Clock,
    reach: float,
    own: int,
    ends: tuple[bool, bool],
    *pieces: Array,
) -> Array:
    """One partition's rows of VᵀX and VᵀKV, for the basis X R⁻¹, given the rows around it."""
    rows, start = np.vstack(pieces), sum(map(len, pieces[:own]))
    core = slice(start, start + len(pieces[own]))
    t = rows[:, TIME]
    # V is right wherever m rows on either side are known, and K must reach no further than that.
    short_before = not ends[0] and (start < m or t[start] - t[m] < reach)
    short_after = not ends[1] and (len(t) - core.stop < m or t[-1 - m] - t[core.stop - 1] < reach)
    if short_before or short_after:
        raise ValueError(
            "the covariance does not decay within the overlap, so true standard errors are out of "
            "reach; pass m='exact', raise `overlap`, or pass cov_type='markov'"
        )
    noise, X, _ = unpack(rows, cov, p=len(r), clock=clock)
    r = r.copy()  # a worker may have received it at an address that kernels cannot use
    basis = substitute(X, r, None, None, 1)[0]
    V = choose_route(noise, m, Purpose.LIKELIHOOD).factor().solve(basis)
    return np.array([gram(V[core], other[core], 1) for other in (basis, Product(noise).dot(V))])


def _reach(cov: Covariance, clock: Clock, span: float, rows: int) -> float:
    reach = 0.0
    for term in cov._bound(clock, 1)._expansion.terms:
        users = [atom.function for atom in term.atoms if atom.kind == Kind.LAG_FUNCTION]
        surveyed = [survey(function, span, max(rows, MOST_ROWS + 1)).reach for function in users]
        reach = max(reach, min([term.reach, *surveyed]))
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


@guarded
def fit_dask(
    y: ArrayLike,
    X: ArrayLike | None,
    cov: Covariance,
    t: TimesLike | None = None,
    *,
    m: int | Literal["exact"],
    yerr: ArrayLike | None = None,
    estimate: Literal["scale"] | None = None,
    cov_type: CovType = "sandwich",
    missing: Missing = "raise",
    overlap: int = 10_000,
    covariates: Columnar | None = None,
) -> Result:
    """The fit of Dask arrays, or of columns of a Dask DataFrame, in time order.

    It runs on the current Dask scheduler. Partitions may be empty or shorter than m.

    Parameters
    ----------
    y, X, t, yerr : Dask collections
        Such as ``ddf["y"], ddf[["a", "b"]], ddf["t"]``, or ``ddf.index`` for t.
    overlap : int
        The rows that each partition sees on either side for ``cov_type="sandwich"`` at an integer
        m, which takes a second pass. It is an error if the covariance has not died out in them.
    cov, m, estimate, cov_type, missing, covariates
        As in `Stream` and `fit`.

    Returns
    -------
    Result
        Without values a row.
    """
    optional_module("dask", "dask")
    check_choice(cov_type, "cov_type", "sandwich", "markov")
    overlap, token = check_count(overlap, "overlap"), uuid.uuid4().hex
    empty = Stream(cov, m, estimate=estimate, missing=missing, threads=1)
    given = {"y": y, "X": X, "t": t, "yerr": yerr}
    given |= {f":{name}": column for name, column in named_columns(cov._needs, covariates).items()}
    source, pieces = _partitions({name: x for name, x in given.items() if x is not None}, token)
    graph, streams = dict(source), [(f"stream-{token}", i) for i in range(len(pieces))]
    for i, (stream, piece) in enumerate(zip(streams, pieces, strict=True)):
        graph[stream] = (partial(_stream_of, empty, i), piece)
        graph[f"extent-{token}", i] = (_extent, stream)
    last = _tree(graph, f"merge-{token}", _merged, streams)
    whole, *extents = _compute(
        graph, f"fit-{token}", last, *((f"extent-{token}", i) for i in range(len(pieces)))
    )
    offsets = np.cumsum([0, *(extent.seen for extent in extents)]).tolist()
    if isinstance(whole, _Failure):
        raise _in_whole(whole.error, offsets[whole.partition])
    fit = whole.result()._fit
    if cov_type == "markov" or isinstance(m, str) or X is None:
        return Result(fit)
    m = int(m)
    clock, span = whole._state.clock, _extent(whole).last - _extent(whole).first
    shared = cov, m, fit.reduced.r, clock, _reach(cov, clock, span or 1.0, fit.nobs)
    earlier = Earlier(whole._state.labels, clock)
    graph, shares, rows = source, [], f"rows-{token}"
    for own in (i for i, extent in enumerate(extents) if extent.kept):
        graph[rows, own] = (partial(_clean_rows, cov, earlier, offsets[own], missing), pieces[own])
        before, at_start = _around(extents, own, -1, overlap + m + 1)
        after, at_end = _around(extents, own, 1, overlap + m + 1)
        parts = []
        for i, count in [*reversed(before), (own, extents[own].kept), *after]:
            parts.append((rows, i) if count == extents[i].kept else (f"edge-{token}", own, i))
            if count < extents[i].kept:
                graph[parts[-1]] = (partial(_edge, count, i < own), (rows, i))
        shares.append((f"share-{token}", own))
        graph[shares[-1]] = (
            partial(_share_of_sandwich, *shared, len(before), (at_start, at_end)),
            *parts,
        )
    last = _tree(graph, f"sum-{token}", _added, shares)
    cross, meat = _compute(graph, f"sandwich-{token}", last)[0]
    root = sandwich_root(fit.reduced.root, cross, (meat + meat.T) / 2)
    return Result(replace(fit, outcome=fit.outcome._replace(root=root, cov_type="sandwich")))
