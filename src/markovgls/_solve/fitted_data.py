"""The data behind a result, kept by reference until values a row are first asked for."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._engines.base import Engine, Root
from .._inputs.problem import Problem
from .._linalg.partial import Partial
from .._linalg.tall import gram, substitute
from .._products import Product
from .._runtime.cached import cached_property
from .._runtime.errors import NotPositiveDefiniteError
from .._runtime.types import Array
from .conjugate_gradients import Solver
from .gls import Outcome
from .reduced import Reduced, solve_problem
from .route import PRODUCT_TOLERANCE, engine_of, exact_engine, is_exact, preconditioner


def _sample(problem: Problem) -> bytes:
    stride = max(problem.points.n // 64, 1)
    arrays = (problem.X, problem.y, problem.points.t, problem.noise.yerr)
    return b"".join(array[::stride].tobytes() for array in arrays if array is not None)


class Held:
    """A fingerprint shows whether the caller has changed the arrays since the fit.

    It costs the fit nothing: it is a few sampled rows, and the fit's own output, which a second
    pass over unchanged data reproduces bit for bit.
    """

    def __init__(
        self,
        problem: Problem,
        outcome: Outcome,
        output: Array | None = None,
        repeat: Callable[[Problem], Array] | None = None,
    ) -> None:
        """`output` is what `repeat` gave; by default that is the partial result at m."""
        self._problem, self.outcome, self.m = problem, outcome, outcome.m
        self._fingerprint = None if problem.owned else (_sample(problem), output)
        self._repeat = repeat
        self._pass: tuple[Partial, Root | None] | None = None

    def _engine(self, problem: Problem) -> Engine:
        return engine_of(problem.noise, self.outcome.method, self.outcome.route, self.m)

    def _reduce(self, problem: Problem) -> tuple[Partial, Root | None]:
        return self._engine(problem).reduce(problem.noise, problem.X, problem.y, False)

    @property
    def problem(self) -> Problem:
        """Data that are our own, and the same as at the fit."""
        fingerprint = self._fingerprint
        if fingerprint is not None:
            own, (sample, output) = self._problem.copy(), fingerprint
            try:
                same = _sample(own) == sample
                if same and self._repeat is None:
                    self._pass = self._reduce(own)
                    same = np.array_equal(self._pass[0].flat, output)  # type: ignore[arg-type]
                elif same and self._repeat is not None:
                    same = np.array_equal(self._repeat(own), output)  # type: ignore[arg-type]
            except ValueError:
                same = False
            if not same:
                raise ValueError(
                    "y, X, t or yerr was changed in place after the fit, so this value can no "
                    "longer be computed; fit again, or pass copies of arrays that you will change"
                )
            self._problem, self._fingerprint, self._repeat = own, None, None
        return self._problem

    def reduced(self) -> Reduced:
        problem = self.problem
        if self._pass is None:
            self._pass = self._reduce(problem)
        return solve_problem(self._pass[0], problem)

    @cached_property
    def engine(self) -> Engine:
        return self._engine(self.problem)

    def markov(self) -> Root:
        noise = self.problem.noise
        kept = None if self._pass is None else self._pass[1]
        return kept or self.engine.factor(noise)

    @cached_property
    def solver(self) -> Solver:
        """For K itself, whatever the fit took. Raises TooLargeError if there is no product."""
        noise, engine, product = self.problem.noise, self.engine, None
        if engine.error is None and not is_exact(noise, engine.m):
            engine = exact_engine(noise, "exact") or engine
        if engine.error is None and not is_exact(noise, engine.m):
            product = Product(noise, PRODUCT_TOLERANCE, snap=self.outcome.method != "exact")
            if self.outcome.method == "markov":
                engine = preconditioner(noise, engine.m, product.is_cheap)
        try:
            return Solver(
                noise,
                engine,
                self.markov() if engine is self.engine else engine.factor(noise),
                product,
            )
        except NotPositiveDefiniteError:
            return Solver(noise, self.engine, self.markov(), product or Product(noise))

    def blue(self, params: Array) -> tuple[Array, Array]:
        """The last step from coefficients to BLUE, and a root of its dispersion."""
        problem, root, solver = self.problem, self.outcome.root, self.solver
        threads = problem.points.threads
        basis = substitute(problem.X, None, None, -root, threads)[1]
        solved = solver.solve(basis, solver.finest)
        residual = substitute(problem.X, None, problem.y, params, threads)[1]
        information = 2 * solved.cross - solved.meat
        step = np.linalg.solve(solved.cross, gram(solved.V, residual, threads))
        inverse = np.linalg.inv(np.linalg.cholesky((information + information.T) / 2))
        return params + root @ step, root @ inverse.T
