"""From a checked problem to the numbers of its fit. Nothing here warns; see `Fit.cautions`."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._inputs.problem import Problem
from .._runtime.types import Array
from .._solve.fitted_data import FittedData
from .._solve.gls import Solution, route_for_fit, solve_gls
from .._solve.reduced import Reduced
from .fit import Fit


class Options(NamedTuple):
    """The caller's choices, checked."""

    m: int | str
    estimate: str | None = None
    cov_type: str = "sandwich"
    df_method: str = "satterthwaite"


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
    data = FittedData(problem, solution.outcome, solution.route, output=reduced.partial.flat)
    return assemble_fit(problem, solution, options, params=params, reduced=reduced, data=data)
