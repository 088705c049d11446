"""From a problem to coefficients and their dispersion.

For any V, (VᵀX)⁻¹ Vᵀ y is unbiased with dispersion (VᵀX)⁻¹ VᵀKV (XᵀV)⁻¹. V = W X gives the
m-connected estimate, and iterating towards V = K⁻¹ X gives BLUE, with true errors at every step.
All of this is done for the basis X R⁻¹, which is orthonormal under W however X is conditioned.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._engines.base import Engine, Root
from .._inputs.problem import Problem
from .._inputs.rows import refuse_too_few
from .._linalg.tall import gram, substitute
from .._products import Product
from .._products.waves import WAVES
from .._runtime.dispatch import kernels, scalar
from .._runtime.errors import NotPositiveDefiniteError, TooLargeError, warn
from .._runtime.types import Array
from .conjugate_gradients import EXACT, Solved, Solver, worst_contrast
from .reduced import Reduced, solve_problem
from .route import ERROR_TOLERANCE, engine_for, exact_engine, is_exact, starting_m

AUTO = 1e-3
_TOLERANCES: dict[int | str, float] = {"auto": AUTO, "exact": EXACT}


class Outcome(NamedTuple):
    """What a result reports about how it was obtained."""

    root: Array  # the dispersion is root @ root.T
    m: int
    method: str  # "markov", "auto" or "exact"
    cov_type: str
    efficiency: float | None
    iterations: int
    route: str = Engine.name  # of the engine behind the likelihood
    error: float | None = None  # bounds the relative error of that engine's K


@dataclass(eq=False)
class Design:
    """Everything that does not depend on the response."""

    outcome: Outcome
    engine: Engine  # of the first pass
    reduced: Reduced  # at the first m; its R defines the basis
    solver: Solver | None = None
    solved: Solved | None = None

    def coefficients(self, values: Array) -> Array:
        """The estimate for C-ordered responses (n, k)."""
        assert self.solver and self.solved
        projected = gram(self.solved.V, values, self.solver.noise.points.threads)
        # R is triangular already, so this solve is a plain back substitution.
        return np.linalg.solve(self.reduced.r, np.linalg.solve(self.solved.cross, projected))

    def residual_norms(self, problem: Problem, params: Array, markov_norms: Array) -> Array:
        """√(rᵀ K⁻¹ r) for each response; at an integer m, W stands for K⁻¹."""
        tolerance = _TOLERANCES.get(self.outcome.method)
        if tolerance is None or self.solver is None or self.solver.product is None:
            return markov_norms
        residual = substitute(problem.X, None, problem.y, params, problem.points.threads)[1]
        residual /= np.where(markov_norms > 0, markov_norms, 1)
        solved = self.solver.solve(residual, tolerance / 10)
        warn_if_short(solved, tolerance, "the scale")
        return markov_norms * np.sqrt(np.maximum(solved.quadratic, 0))


def sandwich_root(inverse_r: Array, cross: Array, meat: Array) -> Array:
    """A root of the dispersion, from VᵀZ and VᵀKV for the basis Z = X R⁻¹."""
    try:
        return inverse_r @ np.linalg.solve(cross, np.linalg.cholesky(meat))
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError(
            "the covariance gives a combination of the coefficients a negative variance, so it is "
            "not positive definite; check it, or add a White term or yerr"
        ) from None


def warn_if_short(solved: Solved, tolerance: float, what: str) -> None:
    if solved.loss > tolerance:
        warn(
            f"{what} did not converge in {solved.steps} steps (squared relative error up to "
            f"{solved.loss:.1e}); add a White term or yerr to condition the covariance better"
        )


def _product_for(problem: Problem, m: int | str, cov_type: str) -> Product | None:
    """Made before any other work, so that a refusal comes at once."""
    noise = problem.noise
    if isinstance(m, int) and (cov_type == "markov" or is_exact(noise, m)):
        return None
    try:
        return Product(noise) if m == "exact" else Product(noise, ERROR_TOLERANCE, snap=True)
    except TooLargeError:
        if cov_type != "markov" or m != "auto":
            raise
    warn(
        "there is no fast product with K at this size, so the efficiency of m='auto' cannot be "
        "checked; pass an integer m to choose it yourself"
    )
    return None


def refuse_without_product(noise: Noise, m: int | str) -> None:
    """Before a long search, whose result would need a product with K that cannot be had."""
    cheap = noise.expansion.compiled and noise.expansion.stationary
    if not cheap and not (isinstance(m, str) and exact_engine(noise, m)):
        Product(noise)


def _refuse_pure_waves(problem: Problem) -> None:
    """Undamped waves make K singular, which a window shorter than their number does not see."""
    noise = problem.noise
    if not noise.expansion.white and noise.yerr is None and noise.expansion.kinds <= set(WAVES):
        head = problem.take(slice(500)).noise
        engine_for(head, head.points.n).factor(head)


def _first_pass(
    problem: Problem, engine: Engine, keep: bool
) -> tuple[Engine, Reduced, Root | None]:
    partial, markov = engine.reduce(problem.noise, problem.X, problem.y, keep)
    return engine, solve_problem(partial, problem), markov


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


def _warn_of_rounding(solver: Solver, solved: Solved) -> bool:
    """Vᵀ K V is a small difference of large numbers if K is nearly singular."""
    noise = solver.noise
    if _is_nearly_singular(noise):
        variance = _variance(noise)
        squares = np.diagonal(gram(solved.V, solved.V, noise.points.threads))
        error = 1e-15 * float((variance * squares / np.diagonal(solved.meat)).max())
        if error > AUTO:
            warn(
                f"the covariance is so nearly singular that rounding may change the variances of "
                f"the coefficients by {error:.1%}; add a White term or yerr"
            )
            return True
    return False


def _markov_pass(
    problem: Problem, m: int | str, product: Product | None, reusable: bool, least_m: int
) -> tuple[Engine, Reduced, Root | None]:
    noise = problem.noise
    if isinstance(m, int):
        return _first_pass(problem, engine_for(noise, m), reusable or product is not None)
    first = max(starting_m(noise, product is not None and product.is_cheap), least_m)
    try:
        return _first_pass(
            problem, engine_for(noise, first, True), reusable or not is_exact(noise, first)
        )
    except NotPositiveDefiniteError:
        if first <= 8:
            raise
        # Short windows can be sound where long ones are lost to rounding.
        return _first_pass(problem, engine_for(noise, 8), True)


def design_for(
    problem: Problem, m: int | str, cov_type: str, reusable: bool = False, least_m: int = 0
) -> Design:
    """A `reusable` design can estimate further responses."""
    noise = problem.noise
    refuse_too_few(*problem.X.shape)
    engine = exact_engine(noise, m) if isinstance(m, str) else None
    if not problem.X.shape[1]:  # there are no coefficients to solve for
        first = m if isinstance(m, int) else max(starting_m(noise, False), least_m)
        engine = engine or engine_for(noise, first, isinstance(m, str))
        engine, reduced, _ = _first_pass(problem, engine, False)
        method, error = (
            "markov" if isinstance(m, int) else m,
            0.0 if engine.error is None and is_exact(noise, engine.m) else engine.error,
        )
        return Design(
            Outcome(reduced.root, engine.m, method, cov_type, 1.0, 0, engine.name, error),
            engine,
            reduced,
        )
    product = None
    if engine is not None:
        engine, reduced, markov = _first_pass(problem, engine, reusable)
        method, exact = str(m), True
    else:
        _refuse_pure_waves(problem)
        product = _product_for(problem, m, cov_type)
        engine, reduced, markov = _markov_pass(problem, m, product, reusable, least_m)
        exact = is_exact(noise, engine.m)
        method = m if isinstance(m, str) and (product or exact) else "markov"
        product = None if exact else product
    error = engine.error if engine.error is not None or not exact else 0.0
    efficiency = None if error is None else 1 - error**2
    outcome = Outcome(reduced.root, engine.m, method, cov_type, efficiency, 0, engine.name, error)
    doubtful = engine.error == 0 and not engine.is_quick and _is_nearly_singular(noise)
    if product is None and not (reusable or doubtful):
        reduced = _polished(problem, engine, reduced)
        return Design(outcome._replace(root=reduced.root), engine, reduced)

    assert markov is not None
    solver, tolerance = Solver(noise, engine, markov, product), _TOLERANCES.get(m)
    del markov  # so that a larger factor can take its place
    basis = substitute(problem.X, reduced.r, None, None, noise.points.threads)[0]
    solved = solver.solve(basis, tolerance, worst_contrast)
    if doubtful and _warn_of_rounding(solver, solved):
        outcome = outcome._replace(
            efficiency=None, error=1e-15 * _variance(noise) / solver.markov.alpha.min()
        )
    if product is not None:
        root = sandwich_root(reduced.root, solved.cross, solved.meat)
        unsure = _warn_of_rounding(solver, solved)
        bounded = not unsure and tolerance is not None and solved.bound < math.inf
        efficiency = 1 / (1 + solved.bound) if bounded else None
        last = solver.engine
        outcome = Outcome(root, last.m, method, cov_type, efficiency, solved.steps, last.name)
        if tolerance is not None and solved.loss > tolerance and not unsure:
            warn(
                f"m={m!r} did not reach its tolerance in {solved.steps} steps: the efficiency is "
                f"at least {1 / (1 + solved.loss):.6g}. The standard errors are true all the "
                "same; a White term or yerr would help it converge"
            )
    return Design(outcome, engine, reduced, solver, solved)


def estimate_response(problem: Problem, design: Design) -> tuple[Array, Reduced]:
    """The coefficients of the response that the design was made with, and the pass at its m."""
    reduced = design.reduced
    if not design.outcome.iterations and design.outcome.m == design.engine.m:
        return reduced.params, reduced
    assert design.solver
    # Only the residual goes through V, so a huge mean costs no digits.
    residual = substitute(problem.X, None, problem.y, reduced.params, problem.points.threads)[1]
    params = reduced.params + design.coefficients(residual)
    if design.outcome.m != design.engine.m:
        partial, _ = design.solver.engine.reduce(problem.noise, problem.X, problem.y, False)
        reduced = solve_problem(partial, problem)
    return params, reduced
