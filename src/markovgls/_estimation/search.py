"""Maximising the likelihood at one m."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._engines.base import Engine
from .._engines.neighbors import NeighborEngine
from .._inputs.problem import Problem
from .._runtime.types import Array
from .._solve.reduced import solve_problem
from .._solve.route import engine_for
from .likelihood import INVALID, Value, evaluate
from .parameters import Space

CONVERGED = 0.02  # a Newton step, in standard errors
_NEAR = 0.1  # the same, where the step that follows is known to be accurate
_LONG = 40_000  # rows
_FLAT = 1e-2  # information below which a logarithm is uncertain by more than ten
_SCAN_ROWS = 2000
_SCAN_FACTORS = {"positive": (0.1, 0.3, 3, 10), "variance": (0.01, 0.1, 10, 100)}


class Optimum(NamedTuple):
    x: Array
    llf: float
    free: Array  # neither at a bound nor flat
    dispersion: Array  # of the free coordinates
    converged: bool

    @property
    def is_sound(self) -> bool:
        return self.converged and bool(self.free.all())

    @property
    def errors(self) -> Array:
        """NaN where a coordinate is not free."""
        errors = np.full(len(self.x), np.nan)
        errors[self.free] = np.sqrt(np.diagonal(self.dispersion))
        return errors

    def distance(self, step: Array) -> float:
        """The greatest move of a free coordinate, in standard errors."""
        return float(np.abs(step / self.errors)[self.free].max(initial=0))

    def corrected(self, step: Array, fall: Array) -> Optimum:
        """With the BFGS update of the dispersion, for a step over which the gradient fell."""
        step, fall = step[self.free], fall[self.free]
        if not (curvature := step @ fall) > 0:
            raise FloatingPointError("the likelihood is not concave here")
        shear = np.eye(len(step)) - np.outer(step, fall) / curvature
        dispersion = shear @ self.dispersion @ shear.T + np.outer(step, step) / curvature
        return self._replace(dispersion=dispersion)


@dataclass(frozen=True)
class Search:
    problem: Problem
    space: Space
    engine: Engine
    reml: bool
    report: Callable[[Array, float, int], None] | None = None  # told of every improvement

    def value(self, x: Array, along: Array | bool = False, profile: bool = False) -> Value:
        """With the gradient in the coordinates that `along` marks."""
        chosen = np.flatnonzero(np.broadcast_to(along, len(x)))
        names = [self.space.names[i] for i in chosen]
        with np.errstate(over="raise", invalid="raise"):
            cov = self.space.covariance(x)
            value = evaluate(self.problem, self.engine, cov, self.reml, names, profile)
        if not (math.isfinite(value.llf) and np.isfinite(value.gradient).all()):
            raise FloatingPointError("the likelihood overflows; rescale y or the covariance")
        return value._replace(gradient=value.gradient * self.space.slopes(x)[chosen])

    def _sized(self, x: Array) -> Array:
        """With the overall size of K about right, where it cannot be profiled out."""
        for _ in range(3 if self.space.amplitudes.any() and not self.space.can_profile else 0):
            scale = self.value(x).scale
            x = self.space.rescaled(x, min(max(scale, 0.03), 1e250))
            if 0.5 < scale < 2:
                break
        return x

    def _on_first_rows(self, count: int, m: int) -> Search:
        """On part of the residuals, since part of the design may be rank deficient."""
        problem, noise = self.problem, self.problem.noise
        partial, _ = engine_for(noise, 0).reduce(noise, problem.X, problem.y, False)
        head = problem.take(slice(count))
        residual = head.y - np.einsum("ij,jk->ik", head.X, solve_problem(partial, problem).params)
        head = replace(head, X=np.ones((len(residual), 1)), y=residual)
        return Search(head, self.space, engine_for(head.noise, m), False)

    def _scan(self, x: Array) -> Array:
        """Coarse steps along each logarithm, which keep a poor start out of the wrong valley."""
        space = self.space
        best = self.value(x, profile=space.can_profile).llf
        for _ in range(2):
            start = x
            for i, (name, domain) in enumerate(zip(space.names, space.domains, strict=True)):
                centre = x
                for factor in () if ".period" in name else _SCAN_FACTORS.get(domain, ()):
                    trial = centre + math.log(factor) * (np.arange(len(x)) == i)
                    trial = np.clip(trial, *space.limits(x))
                    with contextlib.suppress(*INVALID):
                        if (llf := self.value(trial, profile=space.can_profile).llf) > best + 2:
                            x, best = trial, llf
            if x is start:
                break
        return x

    def _climb(self, x: Array) -> list[Array]:
        """The improving points of a quasi-Newton search, the best last.

        Where the scale is profiled out, the largest variance stands still. SLSQP is used because
        L-BFGS-B wakes the BLAS threads, whose busy waiting then takes cores from the kernels.
        """
        from scipy.optimize import minimize

        space, n, profile = self.space, self.problem.y.size, self.space.can_profile
        moving = np.ones(len(x), dtype=bool)
        if profile:
            moving[space.largest_amplitude(x)] = False
        best_z, best = x[moving], self.value(x, moving, profile)
        origin, path = best.llf, [x, space.rescaled(x, best.scale if profile else 1)]

        def objective(z: Array) -> tuple[float, Array]:
            nonlocal best_z, best
            trial = x.copy()
            trial[moving] = z
            try:
                value = best if np.array_equal(z, best_z) else self.value(trial, moving, profile)
            except INVALID:
                # A made-up descent on the far side sends the line search part of the way back.
                fall = abs(best.gradient @ (z - best_z)) + 1e-6
                return (origin - best.llf + fall) / n, 3 * best.gradient / n
            if value.llf > best.llf:
                best_z, best = z.copy(), value
                path.append(space.rescaled(trial, value.scale if profile else 1))
                if self.report:
                    self.report(path[-1], value.llf, self.engine.m)
            return (origin - value.llf) / n, -value.gradient / n

        if moving.any():
            limits = np.column_stack(space.limits(x))[moving]
            options = {"maxiter": 200, "ftol": 1e-4 / n}
            minimize(objective, best_z, jac=True, method="SLSQP", bounds=limits, options=options)
        return path

    def _information(self, x: Array, centre: Value, free: Array) -> Array:
        """Of the free coordinates, from differences of the gradient."""
        space, information = self.space, np.zeros((len(x), len(x)))

        def measure(i: int) -> None:
            size = 1e-6 if space.domains[i] == "real" else 1e-4
            for step in (size, -size):
                with contextlib.suppress(*INVALID):
                    moved = self.value(x + step * (np.arange(len(x)) == i), True)
                    information[i] = (centre.gradient - moved.gradient) / step
                    return

        # Along the overall scale it is half the residual sum of squares, which spares one row.
        scalable = space.can_profile and free[space.amplitudes].all()
        spared = space.largest_amplitude(x) if scalable else -1
        for i in np.flatnonzero(free & (np.arange(len(x)) != spared)).tolist():
            measure(i)
        if scalable:
            (n, p), k = self.problem.X.shape, self.problem.y.shape[1]
            total = 0.5 * centre.scale * k * (n - self.reml * p)
            information[spared] = information[:, spared]
            rest = total - information[np.ix_(space.amplitudes, space.amplitudes)].sum()
            information[spared, spared] = rest
            if rest < 0.1 * total:  # too small a difference to trust
                measure(spared)
        return (information + information.T) / 2

    def _inspect(self, x: Array, centre: Value, tolerance: float = CONVERGED) -> Optimum:
        """Which coordinates the data determine, their dispersion, and one Newton step."""
        low, high = self.space.limits(x)
        free = np.where(centre.gradient > 0, x < high - 1e-7, x > low + 1e-7)
        information = self._information(x, centre, free)

        # Flat directions are given up one coordinate at a time.
        stationary = True
        while free.any():
            values, vectors = np.linalg.eigh(information[np.ix_(free, free)])
            if values[0] > _FLAT:
                break
            if abs(vectors[:, 0] @ centre.gradient[free]) > 0.05 or values[0] < -0.1:
                stationary = False
            free[np.flatnonzero(free)[np.abs(vectors[:, 0]).argmax()]] = False
        dispersion = np.linalg.inv(information[np.ix_(free, free)])
        optimum, distance = self.newton(Optimum(x, centre.llf, free, dispersion, False), centre)
        return optimum._replace(converged=stationary and distance < tolerance)

    def _stepped(self, optimum: Optimum, value: Value) -> tuple[Array, float]:
        """The point after a Newton step, and the step in standard errors."""
        step = np.zeros(len(optimum.x))
        step[optimum.free] = optimum.dispersion @ value.gradient[optimum.free]
        return np.clip(optimum.x + step, *self.space.limits(optimum.x)), optimum.distance(step)

    def newton(self, optimum: Optimum, value: Value) -> tuple[Optimum, float]:
        """After a Newton step if that is an improvement; and the step in standard errors."""
        x, distance = self._stepped(optimum, value)
        with contextlib.suppress(*INVALID):
            if (llf := self.value(x).llf) >= value.llf:
                return optimum._replace(x=x, llf=llf), distance
        return optimum._replace(llf=value.llf), distance

    def optimise(self, x: Array) -> Optimum:
        """From a point in the right valley."""
        for _ in range(5):
            path = self._climb(x)
            # On the edge of positive definiteness, rescaling may have tipped a point over.
            for x in reversed(path[1:]):
                with contextlib.suppress(*INVALID):
                    optimum = self._inspect(x, self.value(x, True))
                    break
            else:
                optimum = self._inspect(path[0], self.value(path[0], True))
            if optimum.converged:
                break
            x = optimum.x
        return optimum

    def follow(self, optimum: Optimum) -> Optimum:
        """From the maximum of a similar likelihood, whose curvature makes Newton steps cheap."""
        x, best = optimum.x, None
        with contextlib.suppress(*INVALID):
            for _ in range(12):
                value = self.value(x, True)
                if best is not None:
                    optimum = optimum.corrected(x - optimum.x, best.gradient - value.gradient)
                if best is None or value.llf >= best.llf:
                    optimum, best = optimum._replace(x=x), value
                    if self.report:
                        self.report(x, best.llf, self.engine.m)
                x, distance = self._stepped(optimum, best)
                if distance < _NEAR:
                    found = self._inspect(optimum.x, best, _NEAR)
                    return found if found.converged else self.optimise(found.x)
        return self.optimise(optimum.x)

    def _from_cheaper_search(self, start: Array) -> Optimum | None:
        """Only the last few steps are left, if fewer rows or neighbours show a clear maximum."""
        n, engine = self.problem.points.n, self.engine
        with contextlib.suppress(*INVALID):
            if n >= _LONG:
                cheaper, share = self._on_first_rows(n // 16, engine.m), 1 / 16
            elif isinstance(engine, NeighborEngine) and engine.m >= 24 and n > _SCAN_ROWS:
                cheaper, share = replace(self, engine=engine.narrowed(3), report=None), 1
            else:
                return None
            rough = cheaper.explore(start)
            if rough.is_sound and rough.errors.max() < 1:
                return self.follow(rough._replace(dispersion=rough.dispersion * share))
        return None

    def explore(self, start: Array) -> Optimum:
        """From anywhere. On a plateau it tries again with equal variances and other lengths."""
        space, n, m = self.space, self.problem.points.n, self.engine.m
        if (best := self._from_cheaper_search(start)) and best.is_sound:
            return best
        x = start = self._sized(start)
        with contextlib.suppress(*INVALID):
            cheap = n <= 2 * _SCAN_ROWS and m <= 32 and self.problem.points.is_series
            coarse = self if cheap else self._on_first_rows(_SCAN_ROWS, min(m, 16))
            scanned = self._sized(coarse._scan(start))
            if scanned is not start:
                x = max(start, scanned, key=lambda at: self.value(at, False, space.can_profile).llf)
        best = self.optimise(x)
        level = np.where(space.amplitudes, best.x[space.amplitudes].max(initial=-np.inf), start)
        lengths = np.array([".length" in name for name in space.names])
        for factor in (1, 0.1, 10)[: 3 if lengths.any() else 1]:
            if best.converged and (best.free | space.bounded).all():
                break
            with contextlib.suppress(*INVALID):
                x = np.clip(level + lengths * math.log(factor), *space.limits(level))
                x = self._climb(self._sized(x))[-1]
                if self.value(x).llf > best.llf + 1e-2:
                    best = self.optimise(x)
        return best
