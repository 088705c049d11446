"""The data and the route behind a result, kept by reference until values a row are asked for."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engines.base import Cholesky
from .._inputs.problem import Problem
from .._linalg.dense import symmetrized
from .._linalg.tall import gram, substitute
from .._runtime.cached import cached_property
from .._runtime.errors import NotPositiveDefiniteError
from .._runtime.types import Array
from .conjugate_gradients import Solver
from .gls import Outcome
from .reduced import Reduced, solve_problem
from .route import PRODUCT_TOLERANCE, Route, restore_route

_SAMPLED_ROWS = 64


def _sample(problem: Problem) -> bytes:
    stride = max(problem.points.n // _SAMPLED_ROWS, 1)
    arrays = (problem.X, problem.y, problem.points.t, problem.noise.yerr)
    return b"".join(array[::stride].tobytes() for array in arrays if array is not None)


def _partial_result(problem: Problem, route: Route) -> Array:
    return route.engine.reduce(route.noise, problem.X, problem.y, False)[0].flat


class _Fingerprint(NamedTuple):
    """It shows whether the caller has changed the arrays since the fit, and costs the fit nothing.

    It is a few sampled rows, and the fit's own output, which `repeat` reproduces bit for bit from
    unchanged data.
    """

    sample: bytes
    output: Array
    repeat: Callable[[Problem, Route], Array]

    def matches(self, problem: Problem, route: Route) -> bool:
        try:
            return _sample(problem) == self.sample and np.array_equal(
                self.repeat(problem, route.on(problem.noise)), self.output
            )
        except ValueError:
            return False


class _Kept(NamedTuple):
    problem: Problem
    route: Route | None  # None until an unpickled result needs it
    fingerprint: _Fingerprint | None  # None once the data are our own


class FittedData:
    """Threads may share it: its state is one immutable value, which is only ever replaced."""

    def __init__(
        self,
        problem: Problem,
        outcome: Outcome,
        route: Route | None = None,
        *,
        output: Array | None = None,
        repeat: Callable[[Problem, Route], Array] = _partial_result,
    ) -> None:
        """Data that are not the problem's own need the `output` that `repeat` gave for them."""
        self.outcome, fingerprint = outcome, None
        if not problem.owned:
            assert output is not None
            fingerprint = _Fingerprint(_sample(problem), output, repeat)
        if route is not None and route.product is not None:
            route = route._replace(product=None)  # it is large, and too rough for what follows
        self._kept = _Kept(problem, route, fingerprint)

    @property
    def problem(self) -> Problem:
        """Data that are our own, and the same as at the fit."""
        problem, route, fingerprint = self._kept
        if fingerprint is None:
            return problem
        assert route is not None
        problem = problem.copy()
        if not fingerprint.matches(problem, route):
            raise ValueError(
                "y, X, t or yerr was changed in place after the fit, so this value can no "
                "longer be computed; fit again, or pass copies of arrays that you will change"
            )
        self._kept = _Kept(problem, None, None)
        return problem

    @property
    def route(self) -> Route:
        """The route that the fit took, on our own data."""
        problem, outcome = self.problem, self.outcome
        route = self._kept.route
        if route is None:
            route = restore_route(problem.noise, outcome.route, m=outcome.m, method=outcome.method)
            self._kept = _Kept(problem, route, None)
        return route

    def reduced(self) -> Reduced:
        problem, route = self.problem, self.route
        partial, _ = route.engine.reduce(route.noise, problem.X, problem.y, False)
        return solve_problem(partial, problem)

    def exactly_reduced(self) -> tuple[Reduced, float | None] | None:
        """Return a pass and its error on the route for the likelihood, if that is another."""
        if self._kept.fingerprint is not None and self._kept.route is not None:
            own = self._kept.route
            if own.for_likelihood().engine is own.engine:  # so the caller's arrays need no check
                return None
        problem, own = self.problem, self.route
        if (route := own.for_likelihood()).engine is own.engine:
            return None
        try:
            partial, _ = route.engine.reduce(route.noise, problem.X, problem.y, False)
        except NotPositiveDefiniteError:  # rounding has spoilt a factor finer than the fit's
            return None
        return solve_problem(partial, problem), route.error

    @cached_property
    def _for_prediction(self) -> tuple[Route, Cholesky]:
        route = self.route.for_prediction()
        try:
            return route, route.factor()
        except NotPositiveDefiniteError:  # rounding has spoilt a factor finer than the fit's
            return self.route.with_product(PRODUCT_TOLERANCE), self.route.factor()

    def solver(self) -> Solver:
        """Return a new solver for K itself, or raise TooLargeError if there is no product."""
        return Solver(*self._for_prediction)

    def blue(self, params: Array, solver: Solver) -> tuple[Array, Array]:
        """Return BLUE, by one step from the fit's coefficients, and a root of its dispersion."""
        problem, root = self.problem, self.outcome.root
        threads = problem.points.threads
        basis = substitute(problem.X, None, None, -root, threads)[1]
        solved = solver.solve(basis, solver.finest)
        residual = substitute(problem.X, None, problem.y, params, threads)[1]
        information = 2 * solved.cross - solved.meat
        step = np.linalg.solve(solved.cross, gram(solved.V, residual, threads))
        inverse = np.linalg.inv(np.linalg.cholesky(symmetrized(information)))
        return params + root @ step, root @ inverse.T
