"""Running the state kernels: a pass that summarises segments, and passes that replay them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._runtime.dispatch import kernels
from .._runtime.threads import Range, run, split
from .._runtime.types import Array
from .sweep import empty_partial

_LANES = 8  # segments come in these numbers on any processor, so its bits depend on no more
MOST_GROWTH = 1e3  # of rounding at a seam; terms that cancel within a long range cause more
_TILE = 16  # rows
_LARGEST_CHECKPOINT = 128  # doubles, or 64 bytes a row
_TASK = 2**23  # operations in about half a millisecond, which is worth a thread


class Rows(NamedTuple):
    """See `Series` in the kernels. X may be None."""

    n: int
    t: Array | None
    low: Array | None
    group: Array | None
    inputs: Array | None
    X: Array | None
    y: Array
    yerr: Array | None  # (n, 1), or like y if the sets have their own responses
    threads: int | None
    first: int = 0
    responses: Array | None = None
    sources: Array | None = None


class Plan(NamedTuple):
    series: Any
    segments: int  # in one set of constants
    tasks: list[Range]
    slow: bool
    cancelled: bytearray
    p: int
    k: int
    length: int  # of a segment


def row_work(compiled: Any, columns: int) -> int:
    """About the operations for one row."""
    J, links = compiled.states, compiled.links
    moving = J * (3 * J + 2 * links) + (J + columns) * (4 * J + links + 2 * columns)
    return 100 + 6 * compiled.instructions + moving


def plan(rows: Rows, compiled: Any, sets: int = 1, serial: bool = False) -> Plan:
    """Enough short sets fill the lanes by themselves. Others are cut, if that gains more than it
    costs: a cut doubles the work of a wide state, and two threads need sixteen lanes."""
    n, J = rows.n - rows.first, compiled.states
    p, k = (
        0 if rows.X is None else rows.X.shape[1],
        1 if rows.responses is not None else rows.y.shape[1],
    )
    work, length = row_work(compiled, p + k), n
    if sets > 1:
        enough = sets >= (4 if J > 8 else 6) and n < 20_000
        serial = serial or enough or n < 500 or rows.responses is not None
    if not serial and n >= _LANES * max(12, 2 * J):
        longest = min(max(2**16 // J, 32 * J), 2**14) * (1 if rows.sources is None else 2)
        groups = math.ceil(n / (_LANES * longest))
        if groups > 1 or (sets == 1 and n * work > _TASK and n > 2 * _LANES * 8 * J):
            groups += groups % 2
        length = math.ceil(n / (_LANES * groups)) | 1
    count, cancelled = -(-n // length), bytearray(1)
    series = kernels.StateSeries(
        rows.n, rows.first, length, cancelled, *rows[1:8], rows.responses, rows.sources
    )
    groups = -(-count * sets // _LANES)
    size = max(_TASK / (2 * _LANES * length * work), 1)
    tasks = [(a * _LANES, min(b * _LANES, count * sets)) for a, b in split(0, groups, size)]
    return Plan(series, count, tasks, _LANES * length * work > 2e9, cancelled, p, k, length)


class Pass:
    """The filter over all rows, for each set of constants; `failure` is a row, or -1.

    `partials` (sets, size) are NaN where a set fails. If only the cut into segments is to blame,
    the sets are filtered again in one piece. A pass that is `returning` will be replayed backwards
    on its columns as they are; it keeps a small state every 16 rows, which spares the replay its
    way forward.
    """

    def __init__(
        self,
        rows: Rows,
        compiled: Any,
        constants: Array,
        planned: Plan | None = None,
        assumed: Array | None = None,
        returning: bool = False,
    ) -> None:
        self.rows, self.compiled, self.constants = rows, compiled, constants
        self._returning = returning
        self._summarize(planned or plan(rows, compiled, len(constants)), assumed)
        if (self.failure >= 0 or self.growth > MOST_GROWTH) and self.plan.segments > 1:
            self._summarize(plan(rows, compiled, len(constants), True), assumed)

    def _summarize(self, planned: Plan, assumed: Array | None) -> None:
        series, count, tasks, slow, cancelled, p, k, length = self.plan = planned
        J, size = self.compiled.states, 2 + p * (p + k) + k
        self.summaries = np.empty((count * len(self.constants), size + 2 * J * (2 * J + p + k)))
        if self._returning and J * (J + p + k) <= _LARGEST_CHECKPOINT:
            lanes, tiles = count + -count % _LANES, -(-length // _TILE)
            checkpoints = np.empty(lanes * tiles * J * (J + p + k))
            series.keep_checkpoints(checkpoints, np.empty(lanes, dtype=np.int64))
        shared = self.compiled.program, self.constants, self.summaries, assumed
        if len(tasks) == 1 and not slow:
            self.failure = series.summarize(*tasks[0], *shared)
        else:
            jobs = [task + shared for task in tasks]
            found = run(series.summarize, jobs, self.rows.threads, cancelled, slow)
            self.failure = next((row for row in found if row >= 0), -1)
        self.growth, self.in_range, sets = 1.0, True, len(self.constants)
        if (sets > 1 and count == 1) or self.failure >= 0 or self.rows.first:
            self.partials = self.summaries[:, :size]
            return
        self.partials, self.starts = (
            np.zeros((sets, size)),
            np.empty((sets, count, (p + k + J) * J)),
        )
        for i in range(sets):
            own = self.summaries[i * count : (i + 1) * count]
            growth, self.in_range = kernels.scan(own, J, p, k, self.partials[i], self.starts[i])
            self.growth = max(self.growth, growth)

    def replay(self, mixing: Array | None, weight: float | None = None, **outputs: Any) -> Any:
        """Fill outputs (sets × n, columns) for the columns [X, y] mixing; see the kernels' Replay.

        With a `weight`, return the gradient of -½ (weight log det K + trace(Zᵀ K⁻¹ Z)) in the
        constants.
        """
        series, count, tasks, slow, cancelled, p, k, _ = self.plan
        J, edges = self.compiled.states, None
        if count > 1:
            columns, coupled = p + k if mixing is None else mixing.shape[2], weight is not None
            edges = np.empty((len(self.summaries), 2 * J * (J + columns)))
            for i, starts in enumerate(self.starts):
                own, its = slice(i * count, (i + 1) * count), None if mixing is None else mixing[i:]
                shapes = J, p, k, its, weight or 1, coupled
                kernels.retrace(self.summaries[own], starts, *shapes, edges[own])
        shared = self.compiled.program, self.constants, mixing, edges, weight or 1

        def task(start: int, stop: int) -> Any:
            shape = ((stop - 1) // count - start // count + 1, self.constants.shape[1])
            gradient = None if weight is None else np.zeros(shape)
            series.replay(start, stop, *shared, gradient, **outputs)
            return gradient

        found = run(task, tasks, self.rows.threads, cancelled, slow)
        if weight is None or len(found) == 1:
            return found[0]
        total = np.zeros(self.constants.shape)
        for (start, _), gradient in zip(tasks, found, strict=True):
            total[start // count : start // count + len(gradient)] += gradient
        return total


def compose(summaries: Array, J: int, p: int, k: int) -> tuple[Array, float]:
    """One summary for adjacent ones, and the growth of rounding; infinite if K is not positive."""
    if len(summaries) == 1:
        return summaries[0], 1.0
    q = p + k
    state, partial, joined = np.zeros((2 * J + q, J)), empty_partial(p, k), empty_partial(J + p, k)
    assumed = summaries[0, -J * J :]
    state[:J], state[-J:] = np.eye(J), assumed.reshape(J, J)
    growth, _ = kernels.scan(summaries, J, p, k, partial, None, state, joined)
    r = joined[2:-k].reshape(J + p, J + q)
    rest = np.concatenate([[0, 0], r[J:, J:].ravel(), joined[-k:]])
    kernels.merge(partial, rest, p, k)
    return np.concatenate([partial, r[:J].ravel(), state.ravel(), assumed]), growth
