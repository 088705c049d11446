"""Dask collections as partitions of rows, and passes over them: a stream for each, then merges."""

from __future__ import annotations

import copy
import math
import re
import uuid
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._covariance.base import Covariance
from .._inputs.problem import Problem, prepare
from .._inputs.stages import Earlier
from .._runtime.errors import NotPositiveDefiniteError, optional_module
from .._runtime.types import Array
from .raw_rows import TIME
from .stream import Stream

Graph = dict[Any, Any]
Piece = dict[str, Any]  # the arguments of `Stream.update` for one partition


class Extent(NamedTuple):
    """How many rows a partition has, and the first and last of its times."""

    seen: int  # dropped ones included
    kept: int
    first: float
    last: float


_NAME_OR_ROWS = re.compile(r"(?P<name>\B'[^']*')|\brows? \d+((, | and )\d+)*")


class Failure(NamedTuple):
    """An error whose rows count from the start of a partition."""

    partition: int
    error: Exception


class _Covariate(NamedTuple):
    """Tells a column of the covariates, whose name may be anything, from y, X, t and yerr."""

    column: Hashable

    def __str__(self) -> str:
        return f"the column {self.column!r}"


def _bundle(names: Sequence[Hashable], *pieces: Any) -> Any:
    """Return a Series of one cell, which holds the pieces of one partition by name."""
    pandas = optional_module("pandas", "dask")
    return pandas.Series([dict(zip(names, pieces, strict=True))], dtype=object)


def _gathered(names: Sequence[Hashable], *pieces: Any) -> Piece:
    """Return one partition's arguments. The piece without a name is a bundle of several."""
    gathered: dict[Any, Any] = {}
    for name, piece in zip(names, pieces, strict=True):
        gathered |= piece.iloc[0] if name is None else {name: piece}
    covariates = [key for key in gathered if isinstance(key, _Covariate)]
    columns = {key.column: gathered.pop(key) for key in covariates}
    return {"X": None, **gathered} | ({"covariates": columns} if columns else {})


def _refuse_separate_shuffles(graphs: list[Any]) -> None:
    """Two shuffles of one table order tied rows differently, which nothing later would show."""
    shuffles = [
        {key[0] for key in graph if isinstance(key, tuple) and "shuffle" in str(key[0])}
        for graph in graphs
    ]
    if len({frozenset(keys) for keys in shuffles if keys}) > 1:
        raise ValueError(
            "these collections were made from a table that is sorted lazily, and would each sort "
            "it on their own; pass its columns themselves, or persist the table first"
        )


def _partitions(collections: dict[Hashable, Any]) -> tuple[Graph, list[Any]]:
    """Return a graph, and its key for the piece of each partition.

    The columns of tables become one collection, so that they are read, and shuffled, together.
    """
    for name, value in collections.items():
        if not hasattr(value, "to_delayed"):
            raise TypeError(f"{name} must be a Dask array, Series or DataFrame; else use fit")
    arrays = {name: value for name, value in collections.items() if hasattr(value, "chunks")}
    tables = {name: value for name, value in collections.items() if name not in arrays}
    graphs, keys = [], dict[Any, list[Any]]()
    first: Any = next(iter(arrays.values()), None)
    are_lengths_known = not any(math.isnan(sum(array.chunks[0])) for array in arrays.values())
    for name, value in arrays.items():
        if are_lengths_known and len(value) != len(first):
            raise ValueError(f"{name} has {len(value)} rows, not {len(first)}; they must match")
        chunks = {0: first.chunks[0]} if are_lengths_known else {}
        if value.ndim == 2:
            chunks[1] = -1  # all the columns together
        value = value.rechunk(chunks)
        graphs.append(dict(value.__dask_graph__()))
        keys[name] = [key[0] if isinstance(key, list) else key for key in value.__dask_keys__()]
    if tables and len({value.npartitions for value in tables.values()}) == 1:
        frames = optional_module("dask.dataframe", "dask")
        options = {"meta": (None, object), "enforce_metadata": False, "align_dataframes": False}
        bundles = frames.map_partitions(partial(_bundle, list(tables)), *tables.values(), **options)
        pieces = bundles.to_delayed(optimize_graph=not arrays)
        graphs.append(dict(pieces[0].__dask_graph__()))
        keys[None] = [piece.key for piece in pieces]
    if len({len(column) for column in keys.values()}) != 1 or (tables and None not in keys):
        names = ", ".join(map(str, collections))
        raise ValueError(f"{names} have different partitions; repartition them alike")
    _refuse_separate_shuffles(graphs)
    graph = {key: task for part in graphs for key, task in part.items()}
    piece, piece_keys = new_name("piece"), []
    for i, sources in enumerate(zip(*keys.values(), strict=True)):
        graph[piece, i] = (partial(_gathered, list(keys)), *sources)
        piece_keys.append((piece, i))
    return graph, piece_keys


def new_name(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"


def add_tree(graph: Graph, combine: Callable[..., Any], keys: list[Any]) -> Any:
    """Add tasks that combine neighbours in a tree, and return the key of its root.

    `combine` gets the place among the `keys` at which its first operand begins, then both operands.
    """
    level, name = list(enumerate(keys)), new_name("merge")
    while len(level) > 1:
        for i in range(0, len(level) - 1, 2):
            key = (name, len(graph))
            graph[key] = (partial(combine, level[i][0]), level[i][1], level[i + 1][1])
            level[i] = level[i][0], key
        level = level[::2]
    return level[0][1]


def compute(graph: Graph, *keys: Any) -> Any:
    name = new_name("fit")
    graph = graph | {name: (list, list(keys))}
    return optional_module("dask.delayed", "dask").Delayed(name, graph).compute()


def _stream_of(empty: Stream, number: int, piece: Piece) -> Stream | Failure:
    stream = copy.copy(empty)
    try:
        stream.update(**piece)
    except (ValueError, TypeError) as error:
        return Failure(number, error.with_traceback(None))  # which would keep the rows alive
    return stream


def _streams_of(number: int, empties: list[Stream], piece: Piece) -> list[Stream | Failure]:
    return [_stream_of(empty, number, piece) for empty in empties]


def _joined(number: int, first: Stream | Failure, second: Stream | Failure) -> Stream | Failure:
    if isinstance(first, Failure) or isinstance(second, Failure):
        return first if isinstance(first, Failure) else second
    try:
        return first._followed_by(second)
    except (ValueError, TypeError) as error:
        return Failure(number, error)


def _merged(
    number: int, firsts: list[Stream | Failure], seconds: list[Stream | Failure]
) -> list[Stream | Failure]:
    return [_joined(number, *pair) for pair in zip(firsts, seconds, strict=True)]


def _in_whole(error: Exception, offset: int) -> Exception:
    """Return the error, with the rows that it names counted from the first partition."""

    def shifted(rows: re.Match[str]) -> str:
        if rows["name"]:
            return rows[0]
        return re.sub(r"\d+", lambda row: str(int(row[0]) + offset), rows[0])

    error.args = (_NAME_OR_ROWS.sub(shifted, str(error)),)
    if isinstance(error, NotPositiveDefiniteError) and error.row is not None:
        error.row += offset
    return error


def extent_of(stream: Stream | Failure) -> Extent:
    if isinstance(stream, Failure):
        return Extent(0, 0, math.nan, math.nan)
    state = stream._state
    if state is None:
        return Extent(stream._dropped, 0, math.nan, math.nan)
    return Extent(state.seen, stream.nobs, state.head[0, TIME], state.tail[-1, TIME])


def _extent_of_first(streams: list[Stream | Failure]) -> Extent:
    return extent_of(streams[0])


def checked_piece(
    piece: Piece, cov: Covariance, missing: str, *, whole: Earlier | None, numbers: Array
) -> Problem:
    """Return its problem, on the clock of the `whole`. Without t, the `numbers` are the times."""
    return prepare(
        piece["y"],
        piece["X"],
        cov,
        piece.get("t", numbers),
        yerr=piece.get("yerr"),
        covariates=piece.get("covariates"),
        missing=missing,
        threads=1,
        earlier=whole,
    )


class Scan(NamedTuple):
    """What a pass with one covariance has found."""

    whole: Stream
    extents: list[Extent]
    offsets: list[int]  # the rows before each partition
    extras: list[Any]  # what else was asked of the partitions

    @property
    def earlier(self) -> Earlier:
        assert self.whole._state is not None
        return Earlier(self.whole._state.labels, self.whole._state.clock)


class Partitions:
    """Every task is pure, so a scheduler may repeat those of a worker that it has lost."""

    def __init__(self, arguments: dict[str, Any], covariates: dict[Hashable, Any]) -> None:
        columns = {_Covariate(name): column for name, column in covariates.items()}
        self.graph, self.pieces = _partitions(dict([*arguments.items(), *columns.items()]))

    def _with_streams(self, empties: list[Stream]) -> tuple[Graph, list[Any], Any]:
        """Return a graph, its keys for the streams of each partition, and that for all the rows."""
        graph, name = dict(self.graph), new_name("stream")
        graph[shared := new_name("empty")] = (partial(list, empties),)
        for i, piece in enumerate(self.pieces):
            graph[name, i] = (partial(_streams_of, i), shared, piece)
        keys = [(name, i) for i in range(len(self.pieces))]
        return graph, keys, add_tree(graph, _merged, keys)

    def streams(self, empties: list[Stream]) -> list[Stream | Failure]:
        """Return each stream after it has taken all the rows, in one pass."""
        graph, _, last = self._with_streams(empties)
        return list(compute(graph, last)[0])

    def scan(self, empty: Stream, extras: dict[int, Callable[[Piece], Any]] | None = None) -> Scan:
        """Make a pass, or raise its error. It also applies `extras` to the partitions they name."""
        graph, streams, last = self._with_streams([empty])
        extent, extra, count = new_name("extent"), new_name("extra"), len(streams)
        more: Graph = {(extent, i): (_extent_of_first, key) for i, key in enumerate(streams)}
        more |= {(extra, i): (call, self.pieces[i]) for i, call in (extras or {}).items()}
        (whole,), *others = compute(graph | more, last, *more)
        offsets = np.cumsum([0, *(extent.seen for extent in others[:count])]).tolist()
        if isinstance(whole, Failure):
            raise _in_whole(whole.error, offsets[whole.partition])
        return Scan(whole, others[:count], offsets, others[count:])
