"""What the entry points share: checks of their options, progress, averaging, and the warnings."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._convert.options import check_choice, check_m
from .._covariance.base import Covariance
from .._engines.base import INVALID
from .._estimation.constraints import check_constraints
from .._estimation.estimate import Progress
from .._estimation.transform import ParameterTransform
from .._inputs.problem import Problem
from .._inputs.standard_forms import Form, is_auto, standard_forms
from .._runtime.errors import call_user, is_our_own, optional_module, warn_of
from .._runtime.types import Array, BoundsByName, Fixed
from .average import Average
from .fit import Fit
from .fitting import (
    Options,
    noise_cautions,
    reported_covariance,
    with_cluster_errors,
)
from .form_names import form_of
from .result import Result


def announced(fit: Fit) -> Result:
    warn_of(fit.cautions)
    return Result(fit)


def refuse_beside_auto(estimate: str | None, *, fixed: Fixed, bounds: BoundsByName) -> str:
    """Return how the standard forms are estimated."""
    if check_choice(estimate, "estimate", None, "scale", "ml", "reml") == "scale":
        raise ValueError("cov='auto' estimates the noise; pass estimate='reml' or 'ml', or none")
    if fixed or bounds:
        raise ValueError(
            "cov='auto' has no noise parameters to name in fixed or bounds; fit your own forms, "
            "and pass them to average"
        )
    return estimate or "reml"


def fit_one_or_average(
    prepared: Callable[[Any], Problem],
    fitted: Callable[[Problem, str | None, Fixed, BoundsByName], Fit],
    *,
    cov: Any,
    t: Any,
    estimate: str | None,
    fixed: Fixed,
    bounds: BoundsByName,
) -> Result:
    """Return the fit under the caller's `cov`, or the average that "auto" stands for.

    `prepared` takes a covariance, and `fitted` a problem with its estimate, fixed and bounds.
    """
    if not is_auto(cov):
        return announced(fitted(prepared(cov), estimate, fixed, bounds))
    how = refuse_beside_auto(estimate, fixed=fixed, bounds=bounds)
    forms = standard_forms(lambda cov: prepared(cov).copy(), t)
    return _averaged(forms, lambda form, problem: fitted(problem, how, form.fixed, form.bounds))


def _averaged(
    forms: list[tuple[Form, Problem]], fit_form: Callable[[Form, Problem], Fit]
) -> Result:
    """The first form is white noise, whose failure is one of the data. Any other may fail."""
    fits, failed = [fit_form(*forms[0])], []
    for form, problem in forms[1:]:
        try:
            fit = fit_form(form, problem)
        except INVALID as error:
            if not is_our_own(error):
                raise
            fit = None
        if fit is not None and fit.converged and np.isfinite(fit.llf).all():
            fits.append(fit)
        else:
            failed.append(form_of(form.cov))
    return average_result(Average(tuple(fits), tuple(failed)))


def average_result(average: Average) -> Result:
    """What only the noise of one form leaves in doubt is for the summary, and is no warning."""
    best = average.best
    of_noise = (
        () if best.estimates is None or not best.converged else noise_cautions(best.estimates)
    )
    warn_of(caution for caution in best.cautions if caution not in of_noise)
    return Result(best, average)


def refuse_without_search(*, fixed: Fixed, bounds: BoundsByName, callback: object = None) -> None:
    if fixed or bounds or callback:
        raise ValueError("fixed, bounds and callback need estimate='ml' or 'reml'")


def checked_options(
    problem: Problem, given: Options, *, fixed: Fixed, bounds: BoundsByName, callback: object
) -> Options:
    m = check_m(given.m)
    check_choice(given.estimate, "estimate", None, "scale", "ml", "reml")
    check_choice(given.cov_type, "cov_type", "sandwich", "markov", "cluster")
    check_choice(given.df_method, "df_method", "satterthwaite", "residual")
    has_clusters, constraints = given.cov_type == "cluster", None
    if has_clusters and (problem.points.group is None or len(problem.points.group_edges) < 3):
        raise ValueError(
            "cov_type='cluster' takes the groups as clusters, and needs at least two; pass groups="
        )
    if given.estimate in ("ml", "reml"):
        constraints = check_constraints(problem, fixed, bounds)
    else:
        refuse_without_search(fixed=fixed, bounds=bounds, callback=callback)
    cov_type = "sandwich" if has_clusters else given.cov_type
    return Options(m, given.estimate, cov_type, given.df_method, constraints, has_clusters)


def finished(fit: Fit, options: Options) -> Fit:
    return with_cluster_errors(fit) if options.has_clusters and len(fit.coefficients) else fit


@contextlib.contextmanager
def reporting(
    problem: Problem, callback: Callable[[Covariance, float], object] | None, *, show: bool
) -> Iterator[Progress | None]:
    """Yield what tells the caller's function, and a progress line, of each improvement."""
    if callback is None and not show:
        yield None
        return
    float_errors, last = np.geterr(), math.nan

    def report(transform: ParameterTransform, values: Array, llf: float) -> None:
        nonlocal last
        if llf == last:
            return
        last = llf
        if bar is not None:
            bar.set_postfix(llf=f"{llf:.4f}", refresh=False)
            bar.update()
        reported = transform.report(values[None])
        if callback is not None and transform.can_report(reported)[0]:
            with np.errstate(**float_errors):
                call_user(
                    callback, reported_covariance(problem, transform, reported[0]), float(llf)
                )

    line = optional_module("tqdm", "progress").tqdm(unit=" steps") if show else None
    with contextlib.nullcontext() if line is None else line as bar:
        yield report
