"""From a checked problem to the numbers of its fit. Nothing here warns; see `Fit.cautions`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._covariance.base import Covariance
from .._estimation.constraints import Constraints, refuse_too_many
from .._estimation.estimate import Estimates, Progress, Status, Task, estimate_noise
from .._estimation.findings import search_cautions, shape_cautions
from .._estimation.objective import raise_cause
from .._estimation.transform import ParameterTransform
from .._inputs.problem import Problem
from .._linalg.tall import substitute
from .._runtime.records import replace
from .._runtime.types import Array
from .._solve.fitted_data import FittedData
from .._solve.gls import Solution, route_for_fit, solve_gls
from .._solve.reduced import Reduced
from .._solve.route import refuse_before_search
from .clusters import find_clusters
from .fit import Fit


class Options(NamedTuple):
    """The caller's choices, checked."""

    m: int | str
    estimate: str | None = None
    cov_type: str = "sandwich"
    df_method: str = "satterthwaite"
    constraints: Constraints | None = None  # for ML or REML
    has_clusters: bool = False  # the errors of the model are to be replaced by those of CR2

    def task(self, problem: Problem) -> Task | None:
        """Return what is to be estimated, or None if no noise parameter is."""
        if self.constraints is None or self.constraints.held >= set(problem.cov._parameters):
            return None
        return Task(self.m, self.estimate == "reml", self.constraints)


def refuse_without_freedom(df_resid: int) -> None:
    if df_resid < 1:
        raise ValueError("estimating the noise needs more rows than columns of X; add rows")


def scale_root(residual_norms: Array, df_resid: int) -> Array:
    """Return the square root of the estimated factor on K."""
    refuse_without_freedom(df_resid)
    return residual_norms / math.sqrt(df_resid)


def assemble_fit(
    problem: Problem,
    solution: Solution,
    options: Options,
    *,
    params: Array,
    reduced: Reduced | None,
    data: FittedData,
) -> Fit:
    """Return the fit of a response, whose pass `reduced` is needed only to estimate a scale."""
    sigma, cautions = None, solution.cautions
    if options.estimate == "scale":
        assert reduced is not None
        norms, more = solution.residual_norms(problem, params, reduced)
        sigma, cautions = scale_root(norms, reduced.count(reml=True)), cautions + more
    return Fit(
        params,
        solution.outcome,
        problem.labels,
        problem.points.n,
        problem.given,
        options.estimate,
        sigma,
        reduced,
        data,
        df_method=options.df_method,
        cautions=tuple(cautions),
    )


def fit_known(problem: Problem, options: Options, *, least_m: int = 0) -> Fit:
    """Return the fit at the problem's own covariance."""
    route = route_for_fit(problem, options.m, options.cov_type, least_m=least_m)
    solution = solve_gls(problem, route, options.cov_type)
    params, reduced = solution.estimate(problem)
    finer = solution.route.for_likelihood()
    if is_deferred := finer.engine is not solution.route.engine:
        problem = problem.copy()  # the likelihood is found from these rows when it is asked for
    elif finer.caution and finer.caution not in solution.cautions:
        solution = solution._replace(cautions=[*solution.cautions, finer.caution])
    kept = None if is_deferred else solution.route
    data = FittedData(problem, solution.outcome, kept, output=reduced.partial.flat)
    return assemble_fit(problem, solution, options, params=params, reduced=reduced, data=data)


def with_cluster_errors(fit: Fit) -> Fit:
    """Return a fit of groups with the errors of CR2."""
    problem, outcome = fit.data.problem, fit.outcome
    if not outcome.is_blue:
        raise ValueError(
            "cov_type='cluster' needs an exact factor of the working covariance; leave m at "
            "'auto', or take a simpler covariance such as White"
        )
    basis = substitute(problem.X, None, None, -outcome.root, problem.points.threads)[1]
    clusters = find_clusters(problem.noise, fit.data.route.factor(), basis, fit.residuals, fit.root)
    cautions, names = fit.cautions, fit.labels.coefficient_names(len(fit.coefficients))
    if unseen := [str(names[i]) for i in np.flatnonzero(~clusters.is_seen(np.eye(len(names))))]:
        cautions += (
            f"{', '.join(unseen[:5])}{' and others' if unseen[5:] else ''} get NaN for cluster "
            "errors, since one group alone determines a part of each; a Constant term can take the "
            "place of a column for each group",
        )
    outcome = outcome._replace(cov_type="cluster")
    return replace(fit, outcome=outcome, clusters=clusters, cautions=cautions)


def reported_covariance(
    problem: Problem, transform: ParameterTransform, values: Array
) -> Covariance:
    """Return the user's covariance with its free parameters at reported values."""
    triples = zip(problem.given._parameters, values.tolist(), transform.free.tolist(), strict=True)
    numbers = {name: x for name, x, is_free in triples if is_free}
    return problem.given.with_parameters(problem.as_given(numbers))


def covariance_at_peak(problem: Problem, estimates: Estimates) -> Covariance:
    """Return the user's covariance at the first problem's estimate, or raise why there is none."""
    if estimates.status[0] == Status.NO_NOISE:
        raise ValueError(
            "X fits y exactly, to within rounding, so there is no noise to estimate; check "
            "that y is not among the columns of X, or pass estimate=None"
        )
    if estimates.status[0] == Status.INVALID:
        raise_cause(estimates.curvature.surface.objective)
        raise ValueError("the likelihood is not finite at any start; rescale y or the covariance")
    reported = estimates.transform.report(estimates.values)
    if not estimates.transform.can_report(reported)[0]:
        raise ValueError(
            "the variance that goes with the estimated scale is beyond the range of floating "
            "point, since the scale's column is far from zero; subtract its mean from that column"
        )
    return reported_covariance(problem, estimates.transform, reported[0])


def noise_cautions(estimates: Estimates) -> list[str]:
    """Return the warnings about the first problem's estimate."""
    status, cautions = estimates.status[0], search_cautions(estimates.doubts, estimates.repeated)
    if status == Status.STALLED and not estimates.doubts.is_unbounded[0]:
        cautions.append(
            "the estimation of the noise parameters did not converge: the likelihood still rises "
            "where the search had to stop, so llf, the noise parameters and the standard errors "
            "may all be off; add a White term, or try a simpler covariance, or `fixed` and `bounds`"
        )
    if status == Status.UNSETTLED:
        cautions.append(
            "the noise parameters had not settled when m stopped rising at "
            f"{estimates.curvature.surface.objective.route.engine.m}, so they and the standard "
            "errors are those of that Markov model; pass an integer m to choose it yourself"
        )
    if status == Status.CONVERGED and estimates.needs_check[0]:
        cautions += shape_cautions(estimates.curvature)
    return cautions


def with_estimates(fit: Fit, estimates: Estimates, *, start: Covariance) -> Fit:
    """Return the fit at a peak, with what the search has found there."""
    return replace(
        fit,
        estimates=estimates,
        start=start,
        known_converged=bool(estimates.status[0] == Status.CONVERGED),
        cautions=(*noise_cautions(estimates), *fit.cautions),
    )


def fit_estimated(
    problem: Problem, options: Options, *, progress: Progress | None = None, is_near: bool = False
) -> Fit:
    """Return the fit at the noise parameters that ML or REML finds, or raise why there is none."""
    task = options.task(problem)
    refuse_without_freedom(problem.points.n - problem.X.shape[1])
    if task is None:
        return replace(fit_known(problem, options), start=problem.given)
    refuse_too_many(problem, task.constraints)
    if options.cov_type == "sandwich" and problem.X.shape[1]:
        refuse_before_search(problem.noise, options.m)
    problem = problem.copy()
    estimates = estimate_noise(problem, task, progress=progress, is_near=is_near)
    given = covariance_at_peak(problem, estimates)
    if estimates.cov is problem.given:  # the search has moved the user's own numbers
        at_peak = problem.with_bound(given)
    else:
        at_peak = problem.with_values(estimates.values[0], estimates.cov)
    at_peak = replace(at_peak, given=given)
    fit = fit_known(at_peak, options, least_m=estimates.curvature.surface.objective.route.engine.m)
    return with_estimates(fit, estimates, start=problem.given)
