"""From a problem to coefficients and their dispersion.

For any V, (VᵀX)⁻¹ Vᵀ y is unbiased with dispersion (VᵀX)⁻¹ VᵀKV (XᵀV)⁻¹. V = W X gives the
m-connected estimate, and iterating towards V = K⁻¹ X gives BLUE, with true errors at every step.
All of this is done for the basis X R⁻¹, which is orthonormal under W however X is conditioned.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._engines.base import Cholesky, Engine
from .._inputs.problem import Problem
from .._inputs.rows import refuse_too_few
from .._linalg.tall import gram, substitute
from .._products.waves import WAVES
from .._runtime.dispatch import kernels, scalar
from .._runtime.errors import NotPositiveDefiniteError
from .._runtime.types import Array
from .conjugate_gradients import EXACT, Solved, Solver, worst_contrast
from .reduced import Reduced, solve_problem
from .route import Purpose, Route, choose_route

AUTO = 1e-3
_TOLERANCES = {"auto": AUTO, "exact": EXACT}
_WAVE_ROWS = 500  # that show a covariance of undamped waves to be singular


class Outcome(NamedTuple):
    """What a result reports about how it was obtained. Pickles store it by these names."""

    root: Array  # the dispersion is root @ root.T
    m: int
    method: str  # "markov", "auto" or "exact"
    cov_type: str
    efficiency: float | None
    iterations: int
    route: str = Engine.name  # of the engine behind the likelihood
    error: float | None = None  # bounds the relative error of that engine's K

    @property
    def is_blue(self) -> bool:
        """Whether the coefficients come from an exact factor, and not from an iteration."""
        return self.error is not None and not self.iterations


class Solution(NamedTuple):
    """The GLS solution for a design. Only `reduced` depends on the response."""

    outcome: Outcome
    route: Route  # the last, if conjugate gradients have widened it
    reduced: Reduced  # of the first pass; its R defines the basis
    cautions: list[str]
    factor: Cholesky | None = None
    solved: Solved | None = None
    is_widened: bool = False

    def coefficients(self, values: Array) -> Array:
        """Return the estimate for C-ordered responses (n, k)."""
        assert self.solved
        projected = gram(self.solved.V, values, self.route.noise.points.threads)
        # R is triangular already, so this solve is a plain back substitution.
        return np.linalg.solve(self.reduced.r, np.linalg.solve(self.solved.cross, projected))

    def estimate(self, problem: Problem) -> tuple[Array, Reduced]:
        """Return the coefficients of the response that it was made with, and the route's pass."""
        reduced = self.reduced
        if not self.outcome.iterations:
            return reduced.params, reduced
        assert self.factor
        # Only the residual goes through V, so a huge mean costs no digits.
        residual = substitute(problem.X, None, problem.y, reduced.params, problem.points.threads)[1]
        params = reduced.params + self.coefficients(residual)
        if self.is_widened:
            reduced = _first_pass(problem, self.route, keep=False)[0]
        return params, reduced

    def residual_norms(
        self, problem: Problem, params: Array, reduced: Reduced
    ) -> tuple[Array, list[str]]:
        """Return √(rᵀ K⁻¹ r) for each response, and cautions. At an integer m, W stands for K⁻¹."""
        rough, tolerance = reduced.residual_norms, _TOLERANCES.get(self.outcome.method)
        if tolerance is None or self.route.product is None or self.factor is None:
            return rough, []
        residual = substitute(problem.X, None, problem.y, params, problem.points.threads)[1]
        residual /= np.where(rough > 0, rough, 1)
        solved = Solver(self.route, self.factor).solve(residual, tolerance / 10)
        norms = rough * np.sqrt(np.maximum(solved.quadratic, 0))
        return norms, solved.cautions(tolerance, "the scale")


def sandwich_root(inverse_r: Array, cross: Array, meat: Array) -> Array:
    """A root of the dispersion, from VᵀZ and VᵀKV for the basis Z = X R⁻¹."""
    try:
        return inverse_r @ np.linalg.solve(cross, np.linalg.cholesky(meat))
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError(
            "the covariance gives a combination of the coefficients a negative variance, so it is "
            "not positive definite; check it, or add a White term or yerr"
        ) from None


def _refuse_pure_waves(problem: Problem) -> None:
    """Undamped waves make K singular, which a window shorter than their number does not see."""
    noise = problem.noise
    if not noise.expansion.white and noise.yerr is None and noise.expansion.kinds <= set(WAVES):
        head = problem.take(slice(_WAVE_ROWS)).noise
        choose_route(head, _WAVE_ROWS, Purpose.LIKELIHOOD).factor()


def _first_pass(problem: Problem, route: Route, *, keep: bool) -> tuple[Reduced, Cholesky | None]:
    partial, factor = route.engine.reduce(route.noise, problem.X, problem.y, keep)
    return solve_problem(partial, problem), factor


def _polished(problem: Problem, engine: Engine, reduced: Reduced) -> Reduced:
    """A small, ill-conditioned fit is repeated on X R⁻¹ and its residual, both formed in twice
    the precision. That recovers the last digits, which any one QR leaves to chance."""
    (n, p), k = problem.X.shape, problem.y.shape[1]
    small = problem.owned and n * p * (p + k) <= 2**18 and engine.is_quick
    if not small or kernels.amplification(reduced.partial.flat, reduced.root, k) < 100:
        return reduced
    rows = np.zeros((n, p + k))
    rows[:, p:] = problem.y
    scalar.add_product_exactly(problem.X, np.hstack([reduced.root, -reduced.params]), rows)
    again = solve_problem(engine.reduce(problem.noise, rows[:, :p], rows[:, p:], False)[0], problem)
    reduced.residual_norms[:] = again.residual_norms
    params = reduced.params + reduced.root @ again.params
    return reduced._replace(params=params, root=reduced.root @ again.root)


def _variance(noise: Noise) -> float:
    ends = np.array([0, noise.points.n - 1])
    return float(noise.pairs(ends, ends).max())


def _is_nearly_singular(noise: Noise) -> bool:
    return noise.floor < 1e-10 * _variance(noise)


def _rounding_cautions(noise: Noise, solved: Solved) -> list[str]:
    """Vᵀ K V is a small difference of large numbers if K is nearly singular."""
    if not _is_nearly_singular(noise):
        return []
    squares = np.diagonal(gram(solved.V, solved.V, noise.points.threads))
    error = 1e-15 * float((_variance(noise) * squares / np.diagonal(solved.meat)).max())
    if error <= AUTO:
        return []
    return [
        f"the covariance is so nearly singular that rounding may change the variances of the "
        f"coefficients by {error:.1%}; add a White term or yerr"
    ]


def route_for_fit(problem: Problem, m: int | str, cov_type: str, *, least_m: int = 0) -> Route:
    """Return the route of a fit with the caller's `m` and `cov_type`."""
    refuse_too_few(*problem.X.shape)
    purpose = Purpose.TRUE_ERRORS if cov_type == "sandwich" else Purpose.ONE_PASS
    if not problem.X.shape[1]:
        purpose = Purpose.ZERO_MEAN
    return choose_route(problem.noise, m, purpose, least_m=least_m)


def solve_gls(problem: Problem, route: Route, cov_type: str, *, reusable: bool = False) -> Solution:
    """Return the solution on a route. A `reusable` one can estimate further responses."""
    noise, has_mean = problem.noise, problem.X.shape[1] > 0
    if has_mean and route.engine.error is None:
        _refuse_pure_waves(problem)
    keep = reusable or route.product is not None
    try:
        reduced, factor = _first_pass(problem, route, keep=keep)
    except NotPositiveDefiniteError:
        if (narrower := route.narrowed()) is None:
            raise
        route, (reduced, factor) = narrower, _first_pass(problem, narrower, keep=keep)
    engine, error = route.engine, route.error
    efficiency = 1.0 if not has_mean else None if error is None else 1 - error**2
    outcome = Outcome(
        reduced.root, engine.m, route.method, cov_type, efficiency, 0, engine.name, error
    )
    cautions = [route.caution] if route.caution else []
    if not has_mean:
        return Solution(outcome, route, reduced, cautions)
    may_be_rounded = engine.error == 0 and not engine.is_quick and _is_nearly_singular(noise)
    if not (keep or may_be_rounded):
        polished = _polished(problem, engine, reduced)
        outcome = outcome if polished is reduced else outcome._replace(root=polished.root)
        return Solution(outcome, route, polished, cautions)

    assert factor is not None
    solver, tolerance = Solver(route, factor), _TOLERANCES.get(route.method)
    del factor  # so that a larger one can take its place
    basis = substitute(problem.X, reduced.r, None, None, noise.points.threads)[0]
    solved = solver.solve(basis, tolerance, worst_contrast)
    rounding = _rounding_cautions(noise, solved) if may_be_rounded or route.product else []
    if route.product is not None:
        last = solver.route
        is_bounded = not rounding and tolerance is not None and solved.bound < math.inf
        outcome = outcome._replace(
            root=sandwich_root(reduced.root, solved.cross, solved.meat),
            m=last.engine.m,
            efficiency=1 / (1 + solved.bound) if is_bounded else None,
            iterations=solved.steps,
            route=last.engine.name,
            error=last.error,
        )
        if tolerance is not None and solved.loss > tolerance and not rounding:
            cautions.append(
                f"m={route.method!r} did not reach its tolerance in {solved.steps} steps: the "
                f"efficiency is at least {1 / (1 + solved.loss):.6g}. The standard errors are true "
                "all the same; a White term or yerr would help it converge"
            )
    if rounding and outcome.error is not None:
        error = 1e-15 * _variance(noise) / solver.factor.alpha.min()
        outcome = outcome._replace(efficiency=None, error=error)
    is_widened = solver.route is not route
    return Solution(
        outcome, solver.route, reduced, cautions + rounding, solver.factor, solved, is_widened
    )
