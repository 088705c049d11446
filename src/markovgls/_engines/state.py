"""K itself in O(n J²), for a series whose noise is the reading of J hidden states."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._covariance.state_model import StateModel, state_model
from .._inputs.problem import Problem
from .._linalg.kalman import Pass, Plan, Rows, plan
from .._linalg.partial import Partial
from .._linalg.pooling import Pool, PooledPass, pool_groups
from .._runtime.cached import cached_property
from .._runtime.dispatch import kernels
from .._runtime.threads import run, split
from .._runtime.types import Array
from .base import Engine, Trials

_FIRST = np.zeros(1, dtype=int)
_COLUMNS = 64  # at a time, which keeps a tile in the cache
_ROWS_BLAMED = 64  # before a failing row, among which its message looks for the cause
_USABLE = 1e-4  # the error of fitted exponentials up to which a search may rely on them


def rows_of(noise: Noise, model: StateModel, X: Array | None, y: Array) -> Rows:
    points, yerr = noise.points, noise.yerr
    errors = yerr if yerr is None or yerr.ndim == 2 else yerr[:, None]
    columns = points.t, points.low, points.group, model.inputs
    return Rows(points.n, *columns, X, y, errors, points.threads)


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
        found = whitened[:, :, None] * whitened[:, None] + restarts[:-1]
        found -= restarts[1:]
        return found if d == 1 else (found + found.swapaxes(1, 2)) / 2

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
    plan: tuple[Rows, Plan] | None


class StateEngine(Engine):
    name, is_quick = "state", True
    error: float

    def __init__(self, noise: Noise, model: StateModel, tolerance: float, m: int) -> None:
        super().__init__(noise.points, m)
        self.cov, self.model, self.tolerance = noise.cov, model, tolerance
        self.error = float(model.error[0])
        self.is_general = not self.error
        self.fallback: Engine | None = None  # for parameters at which the exponentials fail
        self._kept = _Kept(None, None, None)

    def factor(self, noise: Noise) -> StateCholesky:
        assert noise.cov is self.cov
        return StateCholesky(noise, self.model)

    def trials(self, problem: Problem, values: Array, responses: Array | None = None) -> Trials:
        return StateTrials(self, problem, values, responses)

    def at(self, noise: Noise, values: Array) -> StateModel | None:
        if self.model.derived:
            if np.array_equal(values, self.cov._vector):
                return self.model
            return state_model(self.cov, self.points, noise.yerr, self.tolerance, values)
        return StateModel(self.model.compiled, values, *self.model[2:])

    def run(
        self, problem: Problem, model: StateModel, responses: Array | None = None
    ) -> Pass | PooledPass:
        """The pool is kept, and so is the plan of a short series, which costs as much as a pass."""
        kept, compiled, points = self._kept, model.compiled, problem.points
        if (
            kept.problem is problem
            and kept.plan
            and len(model.constants) == 1
            and responses is None
        ):
            return Pass(kept.plan[0], compiled, model.constants, planned=kept.plan[1])
        rows = rows_of(problem.noise, model, problem.X, problem.y)
        if responses is not None or not self.is_general:
            return Pass(rows._replace(responses=responses), compiled, model.constants)
        if kept.problem is not problem:
            pool = None if points.group is None else pool_groups(rows, points.group_edges, compiled)
            single = plan(rows, compiled)
            short = len(single.tasks) == 1 and not (single.slow or model.derived or pool)
            kept = self._kept = _Kept(problem, pool, (rows, single) if short else None)
        if kept.pool:
            return PooledPass(rows, kept.pool, compiled, model.constants)
        return Pass(rows, compiled, model.constants)


class StateTrials(Trials):
    """The sets share one pass, unless each is long and has fitted exponentials of its own."""

    def __init__(
        self, engine: StateEngine, problem: Problem, values: Array, responses: Array | None
    ) -> None:
        self.problem, self._call = problem, (engine, values, responses)
        self.passes: list[tuple[Array, StateModel, Pass | PooledPass]] = []
        self.rest: tuple[Array, Trials] | None = None
        sets, n = len(values), problem.points.n
        if sets == 1 and responses is None and engine.is_general:
            model = engine.at(problem.noise, values)
            if model is not None and (done := engine.run(problem, model)).failure < 0:
                self.partials, self.passes = done.partial.flat, [(_FIRST, model, done)]
                return
        p, k = problem.X.shape[1], problem.y.shape[1] if responses is None else 1
        self.partials = np.full((sets, 2 + p * (p + k) + k), np.nan)
        left = np.ones(sets, dtype=bool)
        if engine.is_general or responses is not None or n < 500 or (sets >= 4 and n < 20_000):
            self._filter(engine, np.arange(sets), values, responses, left)
        for i in range(sets if not self.passes else 0):
            self._filter(engine, np.array([i]), values, responses, left)
        if engine.fallback is not None and responses is None and left.any():
            self.rest = np.flatnonzero(left), engine.fallback.trials(problem, values[left])
            self.partials[left] = self.rest[1].partials

    def _filter(
        self, engine: StateEngine, sets: Array, values: Array, responses: Array | None, left: Array
    ) -> None:
        model = engine.at(self.problem.noise, values[sets])
        if model is None:
            return
        usable = ~(model.error > (_USABLE if engine.fallback is None else 30 * engine.tolerance))
        if usable.any():
            done = engine.run(self.problem, model, None if responses is None else responses[sets])
            left[sets] = ~usable
            if len(sets) > 1 or (done.failure < 0 and done.growth < math.inf):
                self.partials[sets] = np.where(usable[:, None], done.partial.flat, np.nan)
                self.passes.append((sets, model, done))

    def gradient(self, mixing: Array, weight: float, wanted: Array) -> Array:
        out = np.zeros((len(mixing), len(wanted)))
        for sets, model, done in self.passes:
            out[sets] = model.pull_back(done.replay(mixing[sets], weight), wanted)
        if self.rest:
            out[self.rest[0]] = self.rest[1].gradient(mixing[self.rest[0]], weight, wanted)
        if not self._call[0].is_general:
            self._mend_half_integers(out, mixing, weight, wanted)
        return out

    def _mend_half_integers(self, out: Array, mixing: Array, weight: float, wanted: Array) -> None:
        """There Matérn's few states cannot follow ν, so its slope is the mean of those beside."""
        engine, values, responses = self._call
        keys = np.array([parameter.key for parameter in self.problem.cov._parameters.values()])
        for column in np.flatnonzero(wanted & (keys == "nu")):
            if len(near := np.flatnonzero(np.abs(values[:, column] % 1 - 0.5) < 2e-3)):
                only = np.arange(len(keys)) == column
                own = None if responses is None else responses[near]
                beside = (values[near] + shift * only for shift in (-5e-3, 5e-3))
                trials = (engine.trials(self.problem, moved, own) for moved in beside)
                found = [x.gradient(mixing[near], weight, only)[:, column] for x in trials]
                out[near, column] = np.mean(found, axis=0)

    def innovations(self, mixing: Array) -> tuple[Array, Array]:
        n, columns = self.problem.points.n, mixing.shape[2]
        whitened, alpha = np.zeros((len(mixing), n, columns)), np.ones((len(mixing), n))
        for sets, _, done in self.passes:
            own = np.empty((len(sets) * n, columns)), np.empty((len(sets) * n, 1))
            done.replay(mixing[sets], whitened=own[0], alpha=own[1])
            whitened[sets], alpha[sets] = own[0].reshape(-1, n, columns), own[1].reshape(-1, n)
        if self.rest:
            sets, trials = self.rest
            whitened[sets], alpha[sets] = trials.innovations(mixing[sets])
        return whitened, alpha
