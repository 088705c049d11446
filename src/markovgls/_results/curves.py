"""The fit of a curve: descents under the noise as it stands, in turns with linear fits."""

from __future__ import annotations

import numpy as np

from .._covariance.covariates import FITTED
from .._estimation.estimate import Progress
from .._estimation.gauss_newton import Point, Rows, descend
from .._inputs.arguments import response_rows
from .._inputs.curves import Curve
from .._inputs.problem import Problem
from .._inputs.rows import refuse_too_few
from .._runtime.records import replace
from .._runtime.types import Array
from .._solve.route import Purpose, choose_route
from .fit import Fit
from .fitting import Options, fit_estimated, fit_known

_MOST_ROUNDS = 50  # of a descent and a linear fit
# In standard errors: the full step at which a descent ends, under the first guess of the noise and
# under any other; and the step of the linear fit that counts as none.
_ROUGH, _FINE, _NEGLIGIBLE = 0.3, 1e-5, 1e-3
_FAR = 5.0  # a move of the curve after which the noise is searched for anew
_ROUNDING = 1e-13  # of a parameter, or of the mean, which a step need not undercut


def _linearised(problem: Problem, rows: Rows, point: Point) -> Problem:
    """Return the linear problem whose coefficients are the free parameters."""
    curve = point.curve
    jacobian = point.jacobian[:, curve.is_free[~curve.is_fixed]]
    y = (rows.problem.y - point.mean) + jacobian @ curve.values[curve.is_free, None]
    names = [name for name, is_free in zip(curve.names, curve.is_free, strict=True) if is_free]
    labels = problem.labels._replace(x_names=names)
    return replace(problem, X=np.ascontiguousarray(rows.design(jacobian)), y=y, labels=labels)


def _in_errors(fit: Fit, step: Array) -> float:
    """Return the length of a step of the free parameters, in standard errors of the linear fit."""
    padded = np.append(np.zeros(fit.labels.diffuse), step)
    length = np.linalg.norm((fit.reduced.r @ padded)[fit.labels.diffuse :])
    return float(length / (fit.sigmas[0] + 1e-300))


def _is_negligible(fit: Fit, point: Point, step: Array) -> bool:
    moved = point.jacobian[:, point.curve.is_free[~point.curve.is_fixed]] @ step
    return (
        _in_errors(fit, step) < _NEGLIGIBLE
        or np.abs(moved).max() <= _ROUNDING * np.abs(point.mean).max()
        or bool((np.abs(step) <= _ROUNDING * np.abs(point.curve.values[point.curve.is_free])).all())
    )


def _with_curve(fit: Fit, rows: Rows, point: Point, *, has_converged: bool) -> Fit:
    """The last step of the linear fit is taken only if it is negligible."""
    curve, params, cautions = point.curve, fit.params.copy(), list(fit.cautions)
    values = curve.values.copy()
    if has_converged:
        values[curve.is_free] = fit.coefficients[:, 0]
    values = values.clip(curve.low, curve.high)
    params[fit.labels.diffuse :, 0] = values[curve.is_free]
    if not has_converged:
        cautions.append(
            "the parameters of f did not converge, so they and their standard errors may be off; "
            "start nearer the answer, give jac, or check that f is smooth in its parameters"
        )
    if held := ", ".join(np.array(curve.names)[curve.is_at_bound]):
        cautions.append(
            f"{held} ended at a bound with the likelihood still rising, and gets no standard "
            "error; those of the others take it as known. Widen the bound, or name it in `fixed`"
        )
    return replace(
        fit,
        params=params,
        labels=fit.labels._replace(x_names=curve.names),
        curve=curve.at(values),
        response=rows.problem.y,
        start=rows.problem.given if fit.start is not None else None,
        known_converged=has_converged and fit.converged,
        cautions=tuple(cautions),
    )


def fit_curve(rows: Rows, point: Point, options: Options, progress: Progress | None) -> Fit:
    """Return the last linear fit, which may have estimated the noise, with its curve."""
    problem, is_estimated, is_near = rows.problem, options.constraints is not None, False
    follows_mean = FITTED in problem.cov._needs
    problem = problem.with_mean(point.mean) if follows_mean else problem
    route = choose_route(problem.noise, options.m, Purpose.ZERO_MEAN)
    point = descend(point, rows, route.factor(), _ROUGH if is_estimated else _FINE)
    for _ in range(_MOST_ROUNDS):
        problem = problem.with_mean(point.mean) if follows_mean else problem
        linear, curve = _linearised(problem, rows, point), point.curve
        if is_estimated:
            fit = fit_estimated(linear, options, progress=progress, is_near=is_near)
            problem = problem.with_cov(fit.covariance)
        else:
            fit = fit_known(linear, options)
        step = fit.coefficients[:, 0] - curve.values[curve.is_free]
        has_converged, is_near = _is_negligible(fit, point, step), _in_errors(fit, step) < _FAR
        if has_converged and not curve.is_at_bound.any():
            break
        following = _next_point(fit, rows, point, step)
        is_stuck = has_converged or np.array_equal(following.curve.values, curve.values)
        if is_stuck and np.array_equal(following.curve.is_at_bound, curve.is_at_bound):
            break
        last, point = point, following
    else:
        point = last
    return _with_curve(fit, rows, point, has_converged=has_converged)


def _next_point(fit: Fit, rows: Rows, point: Point, step: Array) -> Point:
    """After conjugate gradients no factor has the fit's own χ², so its step is taken as it is."""
    curve, values = point.curve, point.curve.values.copy()
    values[curve.is_free] += step
    is_inside = ((values >= curve.low) & (values <= curve.high)).all()
    if fit.outcome.iterations and is_inside and _in_errors(fit, step) < 1:
        mean = rows.value(moved := curve.at(values))
        if (following := rows.point(moved, mean)) and np.isfinite(following.mean).all():
            return following
    return descend(point, rows, fit.data.route.factor(), _NEGLIGIBLE / 10)


def first_point(rows: Rows, curve: Curve, mean: Array) -> Point:
    """Return the point at which a descent starts, or raise if the data or f are faulty there."""
    problem, point = rows.problem, None
    if not np.isfinite(problem.y).all():
        problem.refuse_bad_data()
    refuse_too_few(problem.points.n, problem.X.shape[1] + int(curve.is_free.sum()))
    is_bad = ~np.isfinite(response_rows(mean, problem.points)[:, 0])
    if is_bad.any() or (point := rows.point(curve, mean)) is None:
        what = "the Jacobian of f"
        if is_bad.any():
            what = f"f, in row {problem.points.row_numbers[is_bad].min()},"
        raise ValueError(f"{what} is NaN or infinite at p0; start where f is defined")
    return point
