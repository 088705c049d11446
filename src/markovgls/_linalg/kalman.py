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


def row_work(compiled: Any, columns: int) -> int:
    """About the operations for one row."""
    J, d = compiled.states, compiled.block
    return (
        100
        + 6 * compiled.instructions
        + J * J * (3 + 2 * d)
        + (J + columns) * (J * (4 + d) + 2 * columns)
    )


def plan(rows: Rows, compiled: Any, sets: int = 1, serial: bool = False) -> Plan:
    """Several sets fill the lanes by themselves. One is cut, if that gains more than it costs."""
    n, J = rows.n - rows.first, compiled.states
    p, k = (
        0 if rows.X is None else rows.X.shape[1],
        1 if rows.responses is not None else rows.y.shape[1],
    )
    work, length = row_work(compiled, p + k), n
    if sets == 1 and not serial and n >= _LANES * max(12, 2 * J):
        longest = min(max(2**16 // J, 32 * J), 2**14)
        groups = math.ceil(n / (_LANES * longest))
        if groups > 1 or (n * work > _TASK and n > 2 * _LANES * 8 * J):
            groups += groups % 2
        length = math.ceil(n / (_LANES * groups)) | 1
    count, cancelled = -(-n // length), bytearray(1)
    series = kernels.StateSeries(
        rows.n, rows.first, length, cancelled, *rows[1:8], rows.responses, rows.sources
    )
    groups = -(-count * sets // _LANES)
    size = max(_TASK / (2 * _LANES * length * work), 1)
    tasks = [(a * _LANES, min(b * _LANES, count * sets)) for a, b in split(0, groups, size)]
    return Plan(series, count, tasks, _LANES * length * work > 2e9, cancelled, p, k)


class Pass:
    """The filter over all rows, for each set of constants; `failure` is a row, or -1.

    `partials` (sets, size) are NaN where a set fails. If only the cut into segments is to blame,
    one set is filtered again in one piece.
    """

    def __init__(
        self,
        rows: Rows,
        compiled: Any,
        constants: Array,
        planned: Plan | None = None,
        assumed: Array | None = None,
    ) -> None:
        self.rows, self.compiled, self.constants = rows, compiled, constants
        self._summarize(planned or plan(rows, compiled, len(constants)), assumed)
        if (self.failure >= 0 or self.growth > MOST_GROWTH) and self.plan.segments > 1:
            self._summarize(plan(rows, compiled, serial=True), assumed)

    def _summarize(self, planned: Plan, assumed: Array | None) -> None:
        series, count, tasks, slow, cancelled, p, k = self.plan = planned
        J, size = self.compiled.states, 2 + p * (p + k) + k
        self.summaries = np.empty((count * len(self.constants), size + 2 * J * (2 * J + p + k)))
        shared = self.compiled.program, self.constants, self.summaries, assumed
        if len(tasks) == 1 and not slow:
            self.failure = series.summarize(*tasks[0], *shared)
        else:
            jobs = [task + shared for task in tasks]
            found = run(series.summarize, jobs, self.rows.threads, cancelled, slow)
            self.failure = next((row for row in found if row >= 0), -1)
        self.growth, self.in_range = 1.0, True
        if len(self.constants) > 1 or self.failure >= 0 or self.rows.first:
            self.partials = self.summaries[:, :size]
            return
        self.partials, self.starts = np.zeros((1, size)), np.empty((count, (p + k + J) * J))
        self.growth, self.in_range = kernels.scan(
            self.summaries, J, p, k, self.partials[0], self.starts
        )

    def replay(self, mixing: Array | None, weight: float | None = None, **outputs: Any) -> Any:
        """Fill outputs (sets × n, columns) for the columns [X, y] mixing; see the kernels' Replay.

        With a `weight`, return the gradient of -½ (weight log det K + trace(Zᵀ K⁻¹ Z)) in the
        constants.
        """
        series, count, tasks, slow, cancelled, p, k = self.plan
        J, edges = self.compiled.states, None
        if count > 1:
            edges = np.empty((count, 2 * J * (J + (p + k if mixing is None else mixing.shape[2]))))
            coupled = weight is not None
            kernels.retrace(
                self.summaries, self.starts, J, p, k, mixing, weight or 1, coupled, edges
            )
        shared = self.compiled.program, self.constants, mixing, edges, weight or 1

        def task(start: int, stop: int) -> Any:
            shape = (stop - start if count == 1 else 1, self.constants.shape[1])
            gradient = None if weight is None else np.zeros(shape)
            series.replay(start, stop, *shared, gradient, **outputs)
            return gradient

        found = run(task, tasks, self.rows.threads, cancelled, slow)
        if weight is None or len(found) == 1:
            return found[0]
        return np.concatenate(found) if count == 1 else np.sum(found, axis=0)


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
