"""Fitting: once, or many times with one design."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._convert.options import check_choice, check_m
from ._covariance.base import Covariance
from ._covariance.covariates import FITTED
from ._estimation.estimate import Progress
from ._inputs.problem import Problem, prepare
from ._inputs.stages import ABSENT, warn_of_shared_gaps
from ._results.entry import (
    announced,
    checked_options,
    finished,
    fit_one_or_average,
    reporting,
)
from ._results.fit import Fit
from ._results.fitting import (
    Options,
    assemble_fit,
    fit_estimated,
    fit_known,
)
from ._results.result import Result
from ._runtime.errors import warn_of
from ._runtime.float_errors import guarded
from ._runtime.pickling import checked_state
from ._runtime.records import replace
from ._runtime.types import (
    Array,
    Bounds,
    BoundsByName,
    Columnar,
    CovType,
    Fixed,
    Missing,
    Order,
    Ordering,
    TimesLike,
)
from ._solve.fitted_data import FittedData
from ._solve.gls import route_for_fit, solve_gls
from ._solve.reduced import least_squares, solve_problem
from ._solve.route import Route

_MOST_MEANS = 50  # fits, where the variance follows the fitted mean
_STILL = 1e-4  # standard errors by which that mean may still move


@guarded
def fit(
    y: ArrayLike,
    X: ArrayLike | None,
    cov: Covariance | ArrayLike | Literal["auto"],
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
    cov : Covariance, (n, n) array, (n,) variances, or "auto"
        "auto" is the `average` over standard forms of noise, by REML unless `estimate` is "ml".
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
    cov_type : "sandwich", "markov" or "cluster"
        "sandwich" errors are true under K. "markov" errors take one pass, and are right only if
        the noise is m-connected. "cluster" errors (CR2) hold for any noise within the `groups`.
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
        If a promised tolerance is not reached, if the search for the noise parameters has not
        converged, or if the data leave a standard error undetermined.

    Examples
    --------
    >>> t = np.linspace(0, 10, 50)
    >>> X, cov = mg.design.polynomial(t, 1), mg.Matern(3.0, 1.5) + mg.White(0.05)
    >>> res = mg.fit(np.sin(t), X, cov, t, m="exact")
    >>> np.allclose(res.cov_params(), np.linalg.inv(X.T @ np.linalg.solve(cov.matrix(t), X)))
    True
    """

    def prepared(cov: Any) -> Problem:
        return prepare(
            y,
            X,
            cov,
            t,
            yerr=yerr,
            groups=groups,
            covariates=covariates,
            missing=missing,
            threads=threads,
            ordering=ordering,
            iterating=True,
        )

    def fitted(problem: Problem, estimate: str | None, fixed: Fixed, bounds: BoundsByName) -> Fit:
        given = Options(m, estimate, cov_type, df_method)
        options = checked_options(problem, given, fixed=fixed, bounds=bounds, callback=callback)
        is_known, follows_mean = options.constraints is None, FITTED in problem.cov._needs
        if is_known and not follows_mean:
            return finished(fit_known(problem, options), options)
        with reporting(problem, callback, show=progress and not is_known) as report:
            if follows_mean:
                return finished(_with_own_mean(problem, options, report), options)
            return finished(fit_estimated(problem, options, progress=report), options)

    return fit_one_or_average(
        prepared, fitted, cov=cov, t=t, estimate=estimate, fixed=fixed, bounds=bounds
    )


def _with_own_mean(problem: Problem, options: Options, progress: Progress | None) -> Fit:
    """Fit with the variance held at the last fitted mean, until that mean stands still."""
    if problem.y.shape[1] > 1 or problem.X.shape[1] == problem.labels.diffuse:
        raise ValueError(
            "ScalePower without a column needs one response and a design; name a column"
        )
    problem, start = problem.copy(), problem.given
    params, diffuse = least_squares(problem).params, problem.labels.diffuse
    for number in range(_MOST_MEANS):
        held = problem.with_mean(problem.X[:, diffuse:] @ params[diffuse:])
        if options.constraints is None:
            fit = fit_known(held, options)
        else:
            fit = fit_estimated(held, options, progress=progress, is_near=number > 0)
        moved = np.abs((fit.params - params)[diffuse:] / fit.errors).max()
        if moved < _STILL:
            return replace(fit, start=start)
        problem, params = problem.with_cov(fit.covariance), fit.params
    caution = (
        "the fitted mean and the variance that follows it did not settle, so the coefficients and "
        "their errors may be off; fix the power, or name a column"
    )
    return replace(fit, start=start, known_converged=False, cautions=(*fit.cautions, caution))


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
        problem = prepare(
            ABSENT,
            X,
            cov,
            t,
            yerr=yerr,
            groups=groups,
            covariates=covariates,
            missing=missing,
            threads=threads,
            ordering=ordering,
        )
        self._set_up(problem.copy(), options)

    def _set_up(self, problem: Problem, options: dict[str, Any]) -> None:
        self._problem, self._options = problem, options
        if not problem.X.shape[1]:
            raise TypeError("X is None, so there is nothing to prepare; use fit")
        stand_in = replace(problem, y=np.broadcast_to(0.0, (problem.points.n, 1)))
        route = route_for_fit(stand_in, options["m"], options["cov_type"])
        solution = solve_gls(stand_in, route, options["cov_type"], reusable=True)
        warn_of(solution.cautions)
        self._solution = solution._replace(cautions=[])

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 3, "data": self._problem.state(), "options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = checked_state(state)
        self._set_up(Problem.from_state(state["data"]), state["options"])

    def _coefficients(self, problem: Problem, route: Route | None = None) -> Array:
        return self._solution.coefficients(np.ascontiguousarray(problem.y))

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
        problem, solution = self._problem.with_response(y), self._solution
        options = Options(*(self._options[name] for name in ("m", "estimate", "cov_type")))
        with np.errstate(invalid="ignore", over="ignore"):
            params = self._coefficients(problem)
        if not np.isfinite(params).all():
            if self._options["missing"] == "drop" and not np.isinf(problem.y).any():
                warn_of_shared_gaps(problem.y)
                return announced(fit_known(problem.take(~np.isnan(problem.y).any(axis=1)), options))
            problem.refuse_bad_data()
        reduced = None
        if options.estimate == "scale":
            assert solution.factor
            reduced = solve_problem(solution.factor.reduce(problem.X, problem.y), problem)
        data = FittedData(
            problem, solution.outcome, solution.route, output=params, repeat=self._coefficients
        )
        return announced(
            assemble_fit(problem, solution, options, params=params, reduced=reduced, data=data)
        )
