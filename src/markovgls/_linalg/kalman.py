"""Running the state kernels: a pass that summarises segments, and passes that replay them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._kernels.climber import Chain, Passes, Source
from .._runtime.dispatch import climber, kernels
from .._runtime.threads import Range, run, split
from .._runtime.types import Array
from .partial import Partial

if TYPE_CHECKING:
    from .._kernels.baseline import StateProgram, StateSeries

_LANES = 8  # segments come in these numbers on any processor, so its bits depend on no more
MOST_GROWTH = 1e3  # of rounding at a seam; terms that cancel within a long range cause more
_TILE = 16  # rows
_LARGEST_CHECKPOINT = 128  # doubles, or 64 bytes a row
_MOST_CHECKPOINTS = 2**28  # doubles, in the lanes of one task on its way back
_SAFE_EXPONENT = 200  # of a whitened column, within which sums of its squares stay in range
_CACHED_STATES = 90  # up to which the covariances of all the lanes stay in the cache
_SELDOM_CUT_ROWS, _ALWAYS_CUT_ROWS = 200, 20_000  # only one set gains from a cut; any number does
_TASK = 2**23  # operations in about half a millisecond, which is worth a thread
_LONGEST_BATCH = 2**31  # operations between two looks for an interrupt


class Compiled(NamedTuple):
    """A hidden state's program, and the sizes that decide its cost."""

    program: StateProgram
    states: int
    block: int  # the states in each diagonal block of the transition
    instructions: int
    links: int  # entries of the transition that a row reads
    is_even: bool  # it runs by the recursions for stationary noise on even steps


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
    even_step: float = 0.0


class Plan(NamedTuple):
    series: StateSeries
    segments: int  # in one set of constants
    tasks: list[Range]
    slow: bool
    cancelled: bytearray
    p: int
    k: int
    length: int  # of a segment


def row_work(compiled: Compiled, columns: int) -> int:
    """About the operations for one row."""
    J, links = compiled.states, compiled.links
    if compiled.is_even:
        return 50 + columns * (4 * J + 2 * links + 2 * columns) + 6 * J + 2 * links
    moving = J * (3 * J + 2 * links) + (J + columns) * (4 * J + links + 2 * columns)
    return 100 + 6 * compiled.instructions + moving


def pass_work(compiled: Compiled, n: int, columns: int, *, is_alone: bool = True) -> int:
    """The time of a pass for one set, in operations.

    A set that `is_alone` on too few rows to cut leaves lanes idle. A wide state waits for memory.
    """
    work, J = n * row_work(compiled, columns), compiled.states
    if compiled.is_even:
        return work
    idle = _LANES if is_alone and n < _LANES * 2 * J else 1
    return work * idle * (1 + (J // _CACHED_STATES) ** 2)


def _most_cut(n: int, compiled: Compiled) -> float:
    """Return how many sets on n rows are still better cut into segments than given a lane each."""
    if compiled.is_even:
        return 0
    if n >= _ALWAYS_CUT_ROWS:
        return math.inf
    return 1 if n < _SELDOM_CUT_ROWS else 3 if compiled.states > _LANES else 5


def stays_uncut(n: int, sets: int, compiled: Compiled) -> bool:
    """Whether some sets on n rows take a lane each, rather than being cut into segments."""
    return sets > _most_cut(n, compiled)


def plan(rows: Rows, compiled: Compiled, sets: int = 1, serial: bool = False) -> Plan:
    """Enough short sets fill the lanes by themselves. Others are cut, if that gains more than it
    costs: a cut doubles the work of a wide state, and two threads need sixteen lanes."""
    n, J = rows.n - rows.first, compiled.states
    p = 0 if rows.X is None else rows.X.shape[1]
    k = rows.y.shape[1] if rows.responses is None else 1
    work, length = row_work(compiled, p + k), n
    serial = serial or stays_uncut(n, sets, compiled) or (sets > 1 and rows.responses is not None)
    if not serial and n >= _LANES * max(12, 2 * J):
        longest = min(max(2**16 // J, 32 * J), 2**14) * (1 if rows.sources is None else 2)
        longest = min(longest, _TILE * _MOST_CHECKPOINTS // (_LANES * J * J))
        groups = math.ceil(n / (_LANES * longest))
        if groups > 1 or (sets == 1 and n * work > _TASK and n > 2 * _LANES * 8 * J):
            groups += groups % 2
        length = math.ceil(n / (_LANES * groups)) | 1
    count, cancelled = -(-n // length), bytearray(1)
    series = kernels.StateSeries(
        rows.n,
        rows.first,
        length,
        cancelled,
        *rows[1:8],
        rows.responses,
        rows.sources,
        rows.even_step,
    )
    groups = -(-count * sets // _LANES)
    tasks = [(0, count * sets)]
    if groups != 1:
        size = max(_TASK / (2 * _LANES * length * work), 1)
        tasks = [(a * _LANES, min(b * _LANES, count * sets)) for a, b in split(0, groups, size)]
    return Plan(series, count, tasks, _LANES * length * work > 2e9, cancelled, p, k, length)


def _summary_size(compiled: Compiled, p: int, k: int) -> int:
    J = 0 if compiled.is_even else compiled.states
    return int(Partial.size(p, k) + 2 * J * (2 * J + p + k))


class Asked(NamedTuple):
    """What a search asks of its compiled passes."""

    substitute: Source  # for what they cannot serve
    integrated: int  # leading coefficients
    has_lanes: bool  # each column of y is a problem of its own


def compiled_passes(
    rows: Rows, compiled: Compiled, derivation: Chain, asked: Asked, *, may_recover: bool
) -> Passes | None:
    """Return the kernels' `Passes`, which serve a search by themselves.

    There are none if a single pass is worth more than one task. A large batch is left to threads,
    unless its columns are problems that have threads anyway.
    """
    if asked.has_lanes:
        rows = rows._replace(responses=np.zeros(1, dtype=np.int64))  # each batch names its own
    whole = plan(rows, compiled, serial=True)
    cut = whole if asked.has_lanes or compiled.is_even else plan(rows, compiled)
    work = rows.n * row_work(compiled, whole.p + whole.k)
    most = min((_LONGEST_BATCH if asked.has_lanes else 2 * _TASK) // work, climber.BATCH)
    if len(cut.tasks) > 1 or not most:
        return None
    if (most_cut := _most_cut(rows.n, compiled)) == math.inf:
        most_cut = most = min(most, _LANES - 1)
    batches = kernels.StateBatches(
        compiled.program,
        whole.series,
        cut.series,
        most_cut=int(most_cut),
        integrated=asked.integrated,
        most_growth=MOST_GROWTH,
    )
    return Passes(
        batches,
        derivation,
        asked.substitute,
        most=most,
        most_cut=int(most_cut),
        may_recover=may_recover or compiled.is_even,
    )


class _Summary(NamedTuple):
    """Views of the parts of summaries (segments, size); see the kernels' summaries.pxi."""

    partial: Partial
    start_rows: Array  # (J, J + q): the rows of the QR factorisation for the unknown start
    means: Array  # (J + q, J), at the end
    covariance: Array  # (J, J), at the end
    assumed: Array  # (J, J), at the start

    @staticmethod
    def of(summaries: Array, J: int, *, p: int, k: int) -> _Summary:
        width, lead = J + p + k, summaries.shape[:-1]
        edges = Partial.size(p, k) + J * np.cumsum([0, width, width, J, J])
        shapes = (J, width), (width, J), (J, J), (J, J)
        parts = zip(edges[:-1], edges[1:], shapes, strict=True)
        views = (summaries[..., a:b].reshape(*lead, *shape) for a, b, shape in parts)
        return _Summary(Partial.leading(summaries, p, k), *views)


def final_covariance(summary: Array, J: int) -> Array:
    """Return the state's covariance at the end of a summary, flat, as a `Pass` may assume it."""
    return summary[-2 * J * J : -J * J]


def _exponents(columns: Array, log_variance: float) -> Array:
    """Return the powers of two by which columns are out of range once they are whitened."""
    largest = np.maximum(np.fmax.reduce(columns), -np.fmin.reduce(columns))
    exponents = np.frexp(largest)[1] - int(log_variance / math.log(4))
    is_extreme = np.isfinite(largest) & (largest > 0) & (np.abs(exponents) > _SAFE_EXPONENT)
    return np.where(is_extreme, exponents, 0)


class Pass:
    """The filter over all rows, for each set of constants. This is the one way into it.

    `failure` is the first row that is not positive definite, or -1, and the `partial` result of a
    set that fails has a NaN log det. If only the cut into segments is to blame, the sets are
    filtered again in one piece. Columns whose squares leave the range of doubles are filtered again
    in other units.

    A pass that is `returning` will be replayed backwards; it keeps a small state every 16 rows,
    which spares the replay its way forward. One that is `only_replayed` has no partial result, and
    does no work here unless it is cut into segments.
    """

    def __init__(
        self,
        rows: Rows,
        compiled: Compiled,
        constants: Array,
        *,
        planned: Plan | None = None,
        assumed: Array | None = None,
        returning: bool = False,
        only_replayed: bool = False,
    ) -> None:
        self.rows, self.compiled, self.constants = rows, compiled, constants
        self._assumed, self._returning = assumed, returning
        self.plan = planned or plan(rows, compiled, len(constants))
        self.failure, self.growth = -1, 1.0
        if only_replayed and self.plan.segments == 1:
            return
        self._filter()
        if (self.failure >= 0 or self.growth > MOST_GROWTH) and self.plan.segments > 1:
            self.plan = plan(rows, compiled, len(constants), serial=True)
            self._filter()

    def _filter(self) -> None:
        _, count, _, _, _, p, k, length = self.plan
        J, sets = self.compiled.states, len(self.constants)
        state = J * ((2 if self.compiled.is_even else J) + p + k)
        lanes, tiles = count * sets + -(count * sets) % _LANES, -(-length // _TILE)
        if self._returning and state <= _LARGEST_CHECKPOINT:
            checkpoints = np.empty(lanes * tiles * state)
            self.plan.series.keep_checkpoints(checkpoints, np.empty(lanes, dtype=np.int64))
        self._summarize(self.plan)
        X = self.rows.X if self.rows.sources is None else None  # a smoother squares no column
        if X is not None and not kernels.columns_in_range(self.summaries, count, p, k):
            self._summarize_in_range(X)
        self.growth = 1.0
        is_whole = self.compiled.is_even or (sets > 1 and count == 1)
        if is_whole or self.failure >= 0 or self.rows.first:
            self.partial = Partial.leading(self.summaries, p, k)
            return
        flat = np.zeros((sets, Partial.size(p, k)))
        self.partial, self.starts = Partial(flat, p, k), np.empty((sets, count, (p + k + J) * J))
        for i in range(sets):
            own = self.summaries[i * count : (i + 1) * count]
            self.growth = max(self.growth, kernels.scan(own, J, p, k, flat[i], self.starts[i]))

    def _summarize(self, planned: Plan) -> None:
        series, count, tasks, slow, cancelled, p, k, _ = planned
        self.summaries = np.empty((count * len(self.constants), _summary_size(self.compiled, p, k)))
        shared = self.compiled.program, self.constants, self.summaries, self._assumed
        if len(tasks) == 1 and not slow:
            self.failure = series.summarize(tasks[0][0], tasks[0][1], *shared)
        else:
            jobs = [task + shared for task in tasks]
            rows = run(series.summarize, jobs, self.rows.threads, cancelled, slow)
            self.failure = next((row for row in rows if row >= 0), -1)

    def _summarize_in_range(self, X: Array) -> None:
        """Summarise columns that are scaled by powers of two, and scale the summaries back."""
        rows, J, p, k = self.rows, self.compiled.states, self.plan.p, self.plan.k
        before = Partial.leading(self.summaries, p, k)
        valid = np.isfinite(before.logdet)
        log_variance = before.logdet[valid].sum() / max(before.nobs[valid].sum(), 1)
        of_X, of_y = _exponents(X, log_variance), _exponents(rows.y, log_variance)
        if not (of_X.any() or of_y.any()):
            return
        scaled = rows._replace(X=np.ldexp(X, -of_X), y=np.ldexp(rows.y, -of_y))
        self._summarize(plan(scaled, self.compiled, len(self.constants), self.plan.segments == 1))
        exponents = np.zeros((len(self.summaries), 1, p + k), dtype=int)
        exponents[:, 0, :p] = of_X
        exponents[:, 0, p:] = of_y if rows.responses is None else of_y[rows.responses, None]
        partial = Partial.leading(self.summaries, p, k)
        pairs = [(partial.triangle, exponents), (partial.residual_norms, exponents[:, 0, p:])]
        if not self.compiled.is_even:
            parts = _Summary.of(self.summaries, J, p=p, k=k)
            pairs.append((parts.start_rows[:, :, J:], exponents))
            pairs.append((parts.means[:, J:], exponents.swapaxes(1, 2)))
        with np.errstate(over="ignore"):
            for part, powers in pairs:
                np.ldexp(part, powers, out=part)
        if self._returning:  # its checkpoints hold means that may have overflowed
            self.plan = plan(rows, self.compiled, len(self.constants), self.plan.segments == 1)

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

        gradients = run(task, tasks, self.rows.threads, cancelled, slow)
        if weight is None or len(gradients) == 1:
            return gradients[0]
        total = np.zeros(self.constants.shape)
        for (start, _), gradient in zip(tasks, gradients, strict=True):
            total[start // count : start // count + len(gradient)] += gradient
        return total


def compose(summaries: Array, J: int, *, p: int, k: int) -> tuple[Array, float]:
    """Return one summary for adjacent ones, and the growth of rounding at their seams.

    The growth is infinite if K is not positive definite.
    """
    if len(summaries) == 1:
        return summaries[0], 1.0
    assumed = summaries[0, -J * J :].reshape(J, J) if J else np.empty((0, 0))
    state = np.zeros((2 * J + p + k, J))
    state[:J], state[-J:] = np.eye(J), assumed
    partial, joined, rest = Partial.empty(p, k), Partial.empty(J + p, k), Partial.empty(p, k)
    growth = kernels.scan(summaries, J, p, k, partial.flat, None, state, joined.flat)
    rest.triangle[:], rest.residual_norms[:] = joined.triangle[J:, J:], joined.residual_norms
    partial.merge(rest)
    parts = partial.flat, joined.triangle[:J], state, assumed
    return np.concatenate([part.ravel() for part in parts]), growth
