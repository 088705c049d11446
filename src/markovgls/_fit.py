"""Fitting: once, or many times with one design."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._convert.options import check_choice, check_m, checked_state
from ._covariance.base import Covariance
from ._covariance.covariates import FITTED
from ._estimation.estimate import estimate_noise
from ._estimation.uncertainty import Curvature
from ._inputs.problem import ABSENT, Problem, prepare, warn_of_shared_gaps
from ._linalg.sweep import reduce_plainly
from ._results.fit import Fit
from ._results.result import Result
from ._runtime.errors import guarded, warn
from ._runtime.types import Array, Bounds, Columnar, CovType, Missing, Order, Ordering, TimesLike
from ._solve.fitted_data import Held
from ._solve.gls import Design, design_for, estimate_response, refuse_without_product
from ._solve.reduced import Reduced, solve_problem
from ._solve.route import SLOW_SEARCH


def scale_root(residual_norms: Array, df_resid: int) -> Array:
    if df_resid < 1:
        raise ValueError("estimating the noise needs more rows than columns of X; add rows")
    return residual_norms / math.sqrt(df_resid)


def _sigma(problem: Problem, design: Design, params: Array, reduced: Reduced) -> Array:
    norms = design.residual_norms(problem, params, reduced.residual_norms)
    return scale_root(norms, reduced.count(reml=True))


def _fit_problem(
    problem: Problem,
    m: int | str,
    cov_type: str,
    estimate: str | None,
    least_m: int = 0,
    curvature: Curvature | None = None,
) -> Fit:
    design = design_for(problem, m, cov_type, least_m=least_m)
    params, reduced = estimate_response(problem, design)
    sigma = _sigma(problem, design, params, reduced) if estimate == "scale" else None
    held = Held(problem, design.outcome, reduced.partial.flat)
    found = (
        problem.labels,
        problem.points.n,
        problem.given,
        estimate,
        sigma,
        reduced,
        held,
        curvature,
    )
    return Fit(params, design.outcome, *found)


@guarded
def fit(
    y: ArrayLike,
    X: ArrayLike | None,
    cov: Covariance | ArrayLike,
    t: TimesLike | None = None,
    *,
    m: Order = "auto",
    yerr: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    estimate: Literal["scale", "ml", "reml"] | None = None,
    cov_type: CovType = "sandwich",
    missing: Missing = "raise",
    threads: int | None = None,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, Bounds] | None = None,
    callback: Callable[[Covariance, float], object] | None = None,
    progress: bool = False,
    ordering: Ordering = "maxmin",
    covariates: Columnar | None = None,
    df_method: Literal["satterthwaite", "residual"] = "satterthwaite",
) -> Result:
    """Fit ``y = X β + noise`` by generalised least squares, for noise with covariance `cov`.

    Parameters
    ----------
    y : (n,) or (n, k) array
        k responses share X and K, and are independent. If `cov` is a vector field, y is (n, d).
    X : (n, p) or (n,) array, or None
        No intercept is added, and None is a zero mean. In a vector field each component gets its
        own coefficients; an (n, d, p) design shares them.
    cov : Covariance, (n, n) array or (n,) variances
    t : (n,) times or dates, or (n, k) positions, in any order
        None means the row number, counted before rows are dropped.
    m : int, "auto" or "exact"
        "auto" and "exact" use K itself where it has an exact route, as most series do. Elsewhere
        "auto" keeps every coefficient's variance within 0.1% of BLUE's, and "exact" iterates to
        BLUE. An integer gives the m-connected estimate.
    yerr : (n,) array or float, optional
        The standard deviation of each row's own error, added to the diagonal of K.
    groups : (n,) labels, optional
        Mutually independent series that share β.
    estimate : None, "scale", "ml" or "reml"
        None: K is known. "scale": it is known up to a factor. "ml", "reml": `cov` gives the form
        and starting values.
    cov_type : "sandwich" or "markov"
        "sandwich" errors are true under K. "markov" errors take one pass, and are right only if
        the noise is m-connected.
    missing : "raise" or "drop"
    threads : int, optional
        By default, what CPU affinity, the cgroup quota and OMP_NUM_THREADS allow. The result is
        the same, bit for bit, for every number.
    fixed : names from ``cov.parameters``
        Parameters that ML or REML leaves as they are.
    bounds : dict of name to (low, high)
        None is no bound.
    callback : function of (covariance, log-likelihood), optional
        Called whenever ML or REML improves.
    progress : bool
        Show a progress line during ML or REML; needs tqdm.
    ordering : "maxmin" or "given"
        The order in which positions in space are conditioned.
    covariates : table, optional
        The columns that `cov` names, with a row for each of y.
    df_method : "satterthwaite" or "residual"
        After ML or REML, whether intervals and tests allow for the uncertainty of the noise
        parameters, or use n - p degrees of freedom.

    Returns
    -------
    Result

    Raises
    ------
    NotPositiveDefiniteError, RankDeficientError

    Warns
    -----
    AccuracyWarning
        If a promised tolerance is not reached.

    Examples
    --------
    >>> t = np.linspace(0, 10, 50)
    >>> X, cov = mg.design.polynomial(t, 1), mg.Matern(3.0, 1.5) + mg.White(0.05)
    >>> res = mg.fit(np.sin(t), X, cov, t, m="exact")
    >>> np.allclose(res.cov_params(), np.linalg.inv(X.T @ np.linalg.solve(cov.matrix(t), X)))
    True
    """
    order = check_m(m)
    check_choice(estimate, "estimate", None, "scale", "ml", "reml")
    check_choice(cov_type, "cov_type", "sandwich", "markov")
    check_choice(df_method, "df_method", "satterthwaite", "residual")
    problem = prepare(
        y,
        X,
        cov,
        t,
        yerr,
        groups,
        missing,
        threads,
        ordering,
        covariates=covariates,
        iterating=True,
    )
    searching = estimate in ("ml", "reml")
    if not searching and (fixed or bounds or callback):
        raise ValueError("fixed, bounds and callback need estimate='ml' or 'reml'")
    if not searching and FITTED not in problem.cov._needs:
        return Result(_fit_problem(problem, order, cov_type, estimate))

    def once(problem: Problem, again: bool = False) -> Fit:
        if not searching:
            return _fit_problem(problem, order, cov_type, estimate)
        scale_root(np.ones(1), problem.points.n - problem.X.shape[1])
        if cov_type == "sandwich" and problem.points.n > SLOW_SEARCH:
            refuse_without_product(problem.noise, order)
        found = estimate_noise(
            problem, order, estimate == "reml", fixed, bounds or {}, callback, progress, again
        )
        return _fit_problem(found.problem, order, cov_type, estimate, found.m, found.curvature)

    found = _with_own_mean(problem, once) if FITTED in problem.cov._needs else once(problem)
    return Result(replace(found, start=problem.given, df_method=df_method))


def _with_own_mean(problem: Problem, once: Callable[[Problem, bool], Fit]) -> Fit:
    """Fit with the variance held at the last fitted mean, until that mean stands still."""
    if problem.y.shape[1] > 1 or problem.X.shape[1] == problem.labels.hidden:
        raise ValueError(
            "ScalePower without a column needs one response and a design; name a column"
        )
    problem = problem.copy()
    params = solve_problem(
        reduce_plainly(problem.X, problem.y, problem.points.threads), problem
    ).params
    for number in range(50):
        found = once(problem.with_fitted(params), number > 0)
        moved, params = (
            np.abs((found.params - params)[problem.labels.hidden :] / found.errors).max(),
            found.params,
        )
        if moved < 1e-4:
            return found
        problem = problem.with_cov(found.covariance)
    warn(
        "the fitted mean and the variance that follows it did not settle; fix the "
        "power, or name a column"
    )
    return found


@guarded
class Estimator:
    """Pay for a design once; each response then costs one matrix product.

    Parameters
    ----------
    X, cov, t, m, yerr, groups, cov_type, missing, threads, ordering, covariates
        As in `fit`. The design is copied.
    estimate : None or "scale"

    Examples
    --------
    >>> t = np.arange(100.0)
    >>> est = mg.Estimator(mg.design.polynomial(t, 1), mg.Exponential(5.0), t)
    >>> est.fit(3 + 2 * t).params.round(6)
    array([3., 2.])
    """

    def __init__(
        self,
        X: ArrayLike | None,
        cov: Covariance | ArrayLike,
        t: TimesLike | None = None,
        *,
        m: Order = "auto",
        yerr: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        estimate: Literal["scale"] | None = None,
        cov_type: CovType = "sandwich",
        missing: Missing = "raise",
        threads: int | None = None,
        ordering: Ordering = "maxmin",
        covariates: Columnar | None = None,
    ) -> None:
        options = {
            "m": check_m(m),
            "cov_type": check_choice(cov_type, "cov_type", "sandwich", "markov"),
            "estimate": check_choice(estimate, "estimate", None, "scale"),
            "missing": missing,
        }
        self._set_up(
            prepare(
                ABSENT, X, cov, t, yerr, groups, missing, threads, ordering, covariates=covariates
            ).copy(),
            options,
        )

    def _set_up(self, problem: Problem, options: dict[str, Any]) -> None:
        self._problem, self._options = problem, options
        stand_in = replace(problem, y=np.broadcast_to(0.0, (problem.points.n, 1)))
        self._design = design_for(stand_in, options["m"], options["cov_type"], reusable=True)
        if self._design.solver is None:
            raise TypeError("X is None, so there is nothing to prepare; use fit")
        self._design.solver.may_grow = False

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 2, "data": self._problem.state(), "options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = checked_state(state)
        self._set_up(Problem.from_state(state["data"]), state["options"])

    def _coefficients(self, problem: Problem) -> Array:
        return self._design.coefficients(np.ascontiguousarray(problem.y))

    def fit(self, y: ArrayLike) -> Result:
        """The result for a response (n,) or (n, k).

        With ``missing="drop"``, a response with gaps of its own is a new design, and a full fit.

        Parameters
        ----------
        y : (n,) or (n, k) array

        Returns
        -------
        Result
        """
        problem, design, options = self._problem.with_response(y), self._design, self._options
        with np.errstate(invalid="ignore", over="ignore"):
            params = self._coefficients(problem)
        if not np.isfinite(params).all():
            if options["missing"] == "drop" and not np.isinf(problem.y).any():
                warn_of_shared_gaps(problem.y)
                subset = problem.take(~np.isnan(problem.y).any(axis=1))
                return Result(
                    _fit_problem(subset, options["m"], options["cov_type"], options["estimate"])
                )
            problem.refuse_bad_data()
        reduced = sigma = None
        if options["estimate"] == "scale":
            assert design.solver
            reduced = solve_problem(design.solver.markov.reduce(problem.X, problem.y), problem)
            sigma = _sigma(problem, design, params, reduced)
        held = Held(problem, design.outcome, params, self._coefficients)
        return Result(
            Fit(
                params,
                design.outcome,
                problem.labels,
                problem.points.n,
                problem.given,
                options["estimate"],
                sigma,
                reduced,
                held,
            )
        )
