"""K itself in O(n J²), for a series whose noise is the reading of J hidden states."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._covariance.base import Covariance
from .._covariance.noise import Noise
from .._covariance.state_model import StateModel, degenerate_parameters, state_model
from .._inputs.problem import Problem
from .._kernels.climber import Passes
from .._linalg.kalman import Asked, Pass, Rows, compiled_passes, plan, stays_uncut
from .._linalg.partial import Partial
from .._linalg.pooling import Pool, PooledPass, pool_groups
from .._runtime.cached import cached_property
from .._runtime.dispatch import kernels
from .._runtime.threads import run, split
from .._runtime.types import Array
from .base import Engine, Trial

_COLUMNS = 64  # at a time, which keeps a tile in the cache
_ROWS_BLAMED = 64  # before a failing row, among which its message looks for the cause
_MOST_KEPT_ROWS = 2**21  # of all the sets, whose checkpoints for a gradient take at most 128 MB
_LEEWAY = 3  # by which the error of exponentials at other parameters may exceed the tolerance


def rows_of(noise: Noise, model: StateModel, X: Array | None, y: Array) -> Rows:
    points, yerr = noise.points, noise.yerr
    errors = yerr if yerr is None or yerr.ndim == 2 else yerr[:, None]
    columns = points.t, points.low, points.group, model.inputs
    step = points.even_step if model.compiled.is_even else 0.0
    return Rows(points.n, *columns, X, y, errors, points.threads, even_step=step)


def run_filter(noise: Noise, model: StateModel, rows: Rows, **options: Any) -> Pass:
    """Return the `Pass` at one set of parameters, or raise the error that names its failure."""
    done = Pass(rows, model.compiled, model.constants, **options)
    if done.failure >= 0:
        row = done.failure if rows.sources is None else max(int(rows.sources[done.failure]), 0)
        raise noise.failure(row, np.arange(max(row - _ROWS_BLAMED, 0), row))
    return done


class StateCholesky:
    """It stores nothing; each use filters the rows again."""

    def __init__(self, noise: Noise, model: StateModel) -> None:
        self.noise, self.model = noise, model

    def filtered(self, X: Array | None, y: Array, returning: bool = False) -> Pass:
        rows = rows_of(self.noise, self.model, X, y)
        return run_filter(self.noise, self.model, rows, returning=returning)

    def apply(self, name: str, values: Array) -> Array:
        out = np.empty(values.shape)
        for start, stop in split(0, values.shape[1], _COLUMNS):
            done = self.filtered(None, values[:, start:stop], name == "solved")
            done.replay(None, None, **{name: out[:, start:stop]})
        return out

    def _per_row(self, name: str) -> Array:
        out = np.empty((self.noise.points.n, 1))
        done = self.filtered(None, np.broadcast_to(0.0, out.shape), name == "diagonal")
        done.replay(None, None, **{name: out})
        return out[:, 0]

    @cached_property
    def alpha(self) -> Array:
        return self._per_row("alpha")

    def inverse_diagonal(self) -> Array:
        return self._per_row("diagonal")

    def whiten(self, values: Array) -> Array:
        return self.apply("whitened", values)

    def solve(self, values: Array) -> Array:
        return self.apply("solved", values)

    def step_increments(self, marks: Array) -> Array:
        """See `scanning`."""
        n, d = marks.shape
        whitened, restarts = np.empty((n, d)), np.zeros((n + 1, d, d))
        self.filtered(None, marks).replay(
            None, whitened=whitened, restarts=restarts[:n].reshape(n, -1)
        )
        increments = whitened[:, :, None] * whitened[:, None] + restarts[:-1]
        increments -= restarts[1:]
        return increments if d == 1 else (increments + increments.swapaxes(1, 2)) / 2

    @cached_property
    def _steps(self) -> Array:
        n, (_, states, block, *_) = self.noise.points.n, self.model.compiled
        steps = np.empty((n, states * (block + 2) + 1))
        self.filtered(None, np.broadcast_to(0.0, (n, 1))).replay(None, steps=steps)
        return steps

    def wave_products(
        self, frequencies: Array, times: Array, columns: Array
    ) -> tuple[Array, Array]:
        """See `scanning`."""
        sums = np.empty((len(frequencies), 3 + 2 * columns.shape[1]))
        shared = frequencies, times, self._steps, *self.model.compiled[1:3], columns, sums
        work = (self._steps.size + columns.size) / 2**24
        groups = split(0, -(-len(frequencies) // 8), 1 / (8 * work))
        tasks = [(8 * a, min(8 * b, len(frequencies)), *shared) for a, b in groups]
        run(kernels.wave_products, tasks, self.noise.points.threads)
        return sums[:, [[0, 1], [1, 2]]], sums[:, 3:].reshape(len(sums), -1, 2).swapaxes(1, 2)

    def color(self, values: Array) -> Array:
        """No segment can start before the last has ended, so the lanes take a column each."""
        (n, count), out = values.shape, np.empty((values.shape[1], len(values)))

        def task(start: int, stop: int) -> None:
            rows = rows_of(self.noise, self.model, None, values)
            rows = rows._replace(responses=np.arange(start, stop), threads=1)
            constants = np.repeat(self.model.constants, stop - start, axis=0)
            uncut = plan(rows, self.model.compiled, stop - start, serial=True)
            lanes = Pass(rows, self.model.compiled, constants, planned=uncut, only_replayed=True)
            lanes.replay(None, coloring=True, whitened=out[start:stop].reshape(-1, 1))

        slow = n * self.model.compiled.states**2 > 1e8
        tasks = [(start, min(start + 8, count)) for start in range(0, count, 8)]
        run(task, tasks, self.noise.points.threads if values.size > 2**16 else 1, slow=slow)
        return np.ascontiguousarray(out.T)

    def reduce(self, X: Array, y: Array) -> Partial:
        flat, p, k = self.filtered(X, y).partial
        return Partial(flat[0], p, k)


class _Kept(NamedTuple):
    problem: Problem | None
    pool: Pool | None


class StateEngine(Engine):
    name, is_quick = "state", True
    error: float
    _kept = _Kept(None, None)

    def __init__(self, noise: Noise, model: StateModel, tolerance: float, m: int) -> None:
        super().__init__(noise.points, m)
        self.noise, self.cov, self.model, self.tolerance = noise, noise.cov, model, tolerance
        self.error = float(model.error[0])
        self.may_decline = model.error_bound is not None
        self.most_error = _LEEWAY * max(tolerance, self.error)

    def factor(self, noise: Noise) -> StateCholesky:
        assert noise.cov is self.cov
        return StateCholesky(noise, self.model)

    @property
    def has_lanes(self) -> bool:
        return True

    def _fitted_to(
        self, problem: Problem, values: Array, free: Array | None, *, has_margin: bool = False
    ) -> StateModel | None:
        """Return a model whose exponentials are fitted to these sets, with slopes in the `free`."""
        is_own = len(values) == 1 and np.array_equal(values, self.cov._vector)
        if is_own and not has_margin and (free is None or not free[self.model.pinned].any()):
            return self.model
        return state_model(
            self.cov,
            self.points,
            problem.noise.yerr,
            self.tolerance,
            values,
            even_step=self.points.even_step if self.model.compiled.is_even else 0.0,
            free=free,
            has_margin=has_margin,
        )

    def _passes_of(
        self, problem: Problem, model: StateModel, asked: Asked, *, sets: int = 1
    ) -> Passes | None:
        """Return None unless they can serve so many sets at a time."""
        rows = rows_of(problem.noise, model, problem.X, problem.y)
        passes = compiled_passes(
            rows, model.compiled, model.derivation, asked, may_recover=self.may_decline
        )
        return passes if passes and passes.most >= sets else None

    def passes(self, problem: Problem, asked: Asked) -> Passes | None:
        """With fitted exponentials they hold at its own values alone; see `held_passes`."""
        may_pool = not (asked.has_lanes or self.may_decline or self.points.group is None)
        if may_pool and self._keep(problem).pool:
            return None
        return self._passes_of(problem, self.model, asked)

    def held_passes(
        self, problem: Problem, asked: Asked, values: Array, *, free: Array
    ) -> tuple[Passes, StateModel] | None:
        """Return them with exponentials that are accurate at all these sets and around them."""
        model = self._fitted_to(problem, values, free, has_margin=True)
        if model is None or not (model.error <= self.most_error).all():
            return None
        passes = self._passes_of(problem, model, asked, sets=len(values))
        return None if passes is None else (passes, model)

    def _models(
        self, problem: Problem, values: Array, free: Array | None, *, lanes: int
    ) -> Iterator[tuple[Array, StateModel]]:
        """Yield models for the sets that it accepts, each of which will take so many lanes.

        A model has as many exponentials as the neediest of its sets, so where the sets do not
        share a pass anyway, each gets its own.
        """
        sets = np.arange(len(values))
        if not self.may_decline:
            yield sets, self.model.at(values)
            return
        is_shared = stays_uncut(self.points.n, len(sets) * lanes, self.model.compiled)
        batches = [sets] if is_shared or problem.y.shape[1] > 1 else list(sets[:, None])
        while batches:
            model = self._fitted_to(problem, values[sets := batches.pop()], free)
            accepted = model.error <= self.most_error if model else np.zeros(len(sets), dtype=bool)
            if model and accepted.all():
                yield sets, model
            elif accepted.any():  # a fit to the others alone may yet serve them
                batches += [sets[accepted], sets[~accepted]]
            elif len(sets) > 1:
                batches += np.array_split(sets, 2)

    def trials(
        self,
        problem: Problem,
        values: Array,
        responses: Array | None = None,
        *,
        free: Array | None = None,
    ) -> Iterator[tuple[Array, Trial]]:
        for sets, model in self._models(problem, values, free, lanes=1):
            own = None if responses is None else responses[sets]
            done = self._filter(problem, model, own, for_slopes=free is not None)
            if len(sets) > 1 or (done.failure < 0 and done.growth < math.inf):
                yield sets, _StateTrial(self, problem, model, done, own)

    def innovations(
        self, problem: Problem, values: Array, mixing: Array, responses: Array | None = None
    ) -> tuple[Array, Array]:
        (count, moves, size), n = values.shape, self.points.n
        whitened = np.empty((count, moves, n, mixing.shape[2]))
        alpha, is_filled = np.empty((count, moves, n)), np.zeros(count, dtype=bool)
        firsts = np.ascontiguousarray(values[:, 0])
        moving = (values != values[:, :1]).any(axis=(0, 1))
        for sets, fitted in self._models(problem, firsts, moving, lanes=moves):
            model = fitted.at(values[sets].reshape(-1, size))
            rows = rows_of(problem.noise, model, problem.X, problem.y)
            if responses is not None:
                rows = rows._replace(responses=np.repeat(responses[sets], moves))
            done = Pass(rows, model.compiled, model.constants, only_replayed=True)
            if done.failure >= 0 and done.plan.segments > 1:
                continue
            is_whole = len(sets) == count
            own = (whitened, alpha) if is_whole else (whitened[sets], alpha[sets])
            done.replay(
                np.repeat(mixing[sets], moves, axis=0),
                whitened=own[0].reshape(-1, mixing.shape[2]),
                alpha=own[1].reshape(-1, 1),
            )
            if not is_whole:
                whitened[sets], alpha[sets] = own
            is_filled[sets] = True
        alpha[~is_filled] = np.nan
        return whitened, alpha

    def _keep(self, problem: Problem) -> _Kept:
        if (kept := self._kept).problem is not problem:
            points, pool = problem.points, None
            if points.group is not None:
                rows = rows_of(problem.noise, self.model, problem.X, problem.y)
                pool = pool_groups(rows, points.group_edges, self.model.compiled)
            kept = self._kept = _Kept(problem, pool)
        return kept

    def _filter(
        self,
        problem: Problem,
        model: StateModel,
        responses: Array | None,
        *,
        for_slopes: bool = True,
    ) -> Pass | PooledPass:
        compiled = model.compiled
        kept = self._keep(problem) if responses is None and not self.may_decline else None
        rows = rows_of(problem.noise, model, problem.X, problem.y)
        if kept and kept.pool:
            return PooledPass(rows, kept.pool, compiled, model.constants)
        returning = for_slopes and rows.n * len(model.constants) <= _MOST_KEPT_ROWS
        rows = rows._replace(responses=responses)
        return Pass(rows, compiled, model.constants, returning=returning)


class StandInEngine(StateEngine):
    """The state of another covariance with the same parameters, whose peaks are only proposals."""

    name = "stand-in"

    def __init__(self, noise: Noise, cov: Covariance, model: StateModel, tolerance: float) -> None:
        super().__init__(noise, model, tolerance, 0)
        self.cov, self.error = cov, None  # type: ignore[assignment]


class _StateTrial(NamedTuple):
    engine: StateEngine
    problem: Problem
    model: StateModel
    done: Pass | PooledPass
    responses: Array | None

    @property
    def partial(self) -> Partial:
        return self.done.partial

    def gradient(
        self, mixing: Array, weight: float, wanted: Array, solved_out: Array | None = None
    ) -> Array:
        problem, model, done, outputs = self.problem, self.model, self.done, {}
        values = np.ascontiguousarray(model.constants[:, : len(wanted)])
        if model.pinned and wanted[model.pinned].any():
            if (following := self.engine._fitted_to(problem, values, wanted)) is None:
                return np.full(values.shape, np.nan)
            model, done = following, self.engine._filter(problem, following, self.responses)
        if solved_out is not None:
            outputs["solved"] = solved_out.reshape(-1, mixing.shape[2])
        if solved_out is not None and isinstance(done, PooledPass):  # which has no rows of its own
            rows = rows_of(problem.noise, model, problem.X, problem.y)
            done = Pass(rows, model.compiled, model.constants)
        out = model.pull_back(done.replay(mixing, weight, **outputs))
        for column, sets, distance in degenerate_parameters(problem.cov, values):
            if wanted[column]:
                out[sets, column] = self._slope_beside(sets, column, distance, mixing, weight)
        return out

    def _slope_beside(
        self, sets: Array, column: int, distance: float, mixing: Array, weight: float
    ) -> Array:
        """Return the mean of the slopes on either side, where the state cannot give the slope."""
        only = np.arange(len(self.problem.cov._parameters)) == column
        values, slopes = self.model.constants[sets, : len(only)], np.full((2, len(sets)), np.nan)
        responses = None if self.responses is None else self.responses[sets]
        for side, shift in enumerate((-distance, distance)):
            if model := self.engine._fitted_to(self.problem, values + shift * only, only):
                done = self.engine._filter(self.problem, model, responses)
                slopes[side] = model.pull_back(done.replay(mixing[sets], weight))[:, column]
        return slopes.mean(axis=0)
