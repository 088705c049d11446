"""The parameters of a curve under a given covariance: Gauss-Newton steps in a trust region.

A pass of the factor reduces the whitened Jacobian and residuals to a triangle, from which every
damped step follows. The scaling of the parameters is Moré's.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._engines.base import Cholesky
from .._inputs.arguments import design_rows, response_rows
from .._inputs.curves import Curve
from .._inputs.problem import Problem
from .._runtime.errors import RankDeficientError
from .._runtime.records import replace
from .._runtime.types import Array
from .._solve.reduced import norms

_MOST_TRIALS = 2000
_ROUNDING = 1e-14  # the relative change of a parameter, or of χ², that means nothing
_POOR_GAIN, _GOOD_GAIN, _LEAST_GAIN = 0.25, 0.75, 1e-4  # over the gain that was predicted
_DEPENDENT = 1e-13, 1e-6  # the range of the least singular value at which columns count as such
_NEAR_RADIUS = 1.1  # times the radius; a step of that length needs no more damping


class Point(NamedTuple):
    """A curve with its mean (n, 1) and Jacobian on the rows of a problem, in internal order."""

    curve: Curve
    mean: Array
    jacobian: Array  # for all but the fixed parameters
    error: float  # of its columns, relative


class Rows(NamedTuple):
    """Where a curve is evaluated. The problem's design holds a diffuse start, if anything."""

    problem: Problem
    x: Any
    shape: tuple[int, ...]  # of y, as it was given

    def value(self, curve: Curve) -> Array:
        return curve.of_shape(self.x, self.shape)

    def point(self, curve: Curve, mean: Array) -> Point | None:
        """Return None if the Jacobian is not finite."""
        points, components = self.problem.points, self.problem.labels.components
        kept: Any = ...
        if points.n != mean.size:
            kept = (points.rows, points.component) if components else (points.rows,)
        jacobian, curve, error = curve.jacobian(self.x, mean, kept)
        jacobian = design_rows(
            jacobian if components else jacobian.reshape(len(mean), -1), points, components
        )
        if not np.isfinite(jacobian).all():
            return None
        return Point(curve, response_rows(mean, points), jacobian, error)

    def design(self, jacobian: Array) -> Array:
        return np.hstack([self.problem.X, jacobian]) if self.problem.X.size else jacobian


class _Model(NamedTuple):
    """χ² after a step s is |projected - triangle s|² + rest."""

    triangle: Array
    projected: Array
    rest: float

    @staticmethod
    def at(point: Point, rows: Rows, factor: Cholesky) -> _Model:
        partial = factor.reduce(rows.design(point.jacobian), rows.problem.y - point.mean)
        own = partial.triangle[(start := rows.problem.X.shape[1]) :, start:]
        return _Model(np.triu(own[:, :-1]), own[:, -1], float(partial.residual_norms[0]) ** 2)

    @property
    def misfit(self) -> float:
        return float(self.projected @ self.projected) + self.rest

    def gain(self, step: Array) -> float:
        moved = self.triangle @ step
        return float(moved @ (2 * self.projected - moved))


def _damped(columns: Array, target: Array, radius: float) -> Array:
    """Return the least-squares solution whose length is at most about the radius."""
    left, sizes, right = np.linalg.svd(columns, full_matrices=False)
    sizes = np.where(sizes > _DEPENDENT[0] * sizes.max(initial=0), sizes, 0)
    along, squares, damping = sizes * (left.T @ target), np.where(sizes, sizes**2, 1), 0.0
    for _ in range(50):  # Newton's method on the inverse of the length, which is nearly linear
        step = along / (squares + damping)
        if not (length := float(norms(step))) > _NEAR_RADIUS * radius:
            break
        damping += (length / radius - 1) / np.sum((step / length) ** 2 / (squares + damping))
    return right.T @ step


def _held(curve: Curve, model: _Model) -> Array:
    """Return which of the parameters that are not fixed a bound keeps from going on."""
    slopes, own = model.triangle.T @ model.projected, ~curve.is_fixed
    values = curve.values[own]
    at_low, at_high = values <= curve.low[own], values >= curve.high[own]
    return (at_low & (slopes < 0)) | (at_high & (slopes > 0))


def _misfit(mean: Array, rows: Rows, factor: Cholesky) -> float:
    residuals = rows.problem.y - response_rows(mean, rows.problem.points)
    if not np.isfinite(residuals).all():
        return math.inf
    misfit = float(factor.reduce(rows.problem.X, residuals).residual_norms[0] ** 2)
    return math.inf if math.isnan(misfit) else misfit


def descend(point: Point, rows: Rows, factor: Cholesky, tolerance: float) -> Point:
    """Return the point from which a full step is less than `tolerance` standard errors long.

    It stops short if no step gains anything.
    """
    own, model = ~point.curve.is_fixed, _Model.at(point, rows, factor)
    freedom = max(rows.problem.points.n - own.sum(), 1)
    scales, radius = np.zeros(own.sum()), 0.0
    for _ in range(_MOST_TRIALS if own.any() else 0):
        curve, values = point.curve, point.curve.values[own]
        scales = np.maximum(scales, norms(model.triangle.T))
        is_moving = ~_held(curve, model) & (scales > 0)
        columns = model.triangle[:, is_moving] / scales[is_moving]
        full = columns @ _damped(columns, model.projected, math.inf)
        if full @ full <= max(tolerance**2 / freedom, _ROUNDING**2) * model.misfit:
            break
        radius = radius or max(float(norms(scales * values)), math.sqrt(model.misfit))
        step = np.zeros(len(values))
        step[is_moving] = _damped(columns, model.projected, radius) / scales[is_moving]
        if (np.abs(step) <= _ROUNDING * np.abs(values)).all():
            break
        moved = curve.values.copy()
        moved[own] = (values + step).clip(curve.low[own], curve.high[own])
        predicted, mean = model.gain(moved[own] - values), rows.value(curve := curve.at(moved))
        if 0 <= model.gain(step) <= _ROUNDING * model.misfit:
            break
        ratio = (model.misfit - _misfit(mean, rows, factor)) / predicted if predicted > 0 else -1
        following = rows.point(curve, mean) if ratio > _LEAST_GAIN else None
        length = float(norms(scales * step))
        if following is None or ratio < _POOR_GAIN:
            radius = length / (4 if following is None else 2)
        elif ratio > _GOOD_GAIN:
            radius = max(radius, 2 * length)
        if following is not None:
            point, model = following, _Model.at(following, rows, factor)
    is_at_bound = np.zeros(len(own), dtype=bool)
    is_at_bound[own] = _held(point.curve, model)
    point = point._replace(curve=replace(point.curve, is_at_bound=is_at_bound))
    _refuse_dependent(point, model)
    return point


def _refuse_dependent(point: Point, model: _Model) -> None:
    curve = point.curve
    names = np.array(curve.names)[curve.is_free]
    columns = model.triangle[:, curve.is_free[~curve.is_fixed]]
    if not len(names):
        return
    where = ", ".join(f"{name}={x:.6g}" for name, x in zip(curve.names, curve.values, strict=True))
    if not (sizes := norms(columns.T)).all():
        raise RankDeficientError(
            f"the parameter {names[sizes.argmin()]} has no effect on the fit at {where}; start "
            "elsewhere, or name it in `fixed`"
        )
    _, singular, directions = np.linalg.svd(columns / sizes)
    if singular[-1] < np.clip(10 * point.error, *_DEPENDENT):
        involved = ", ".join(names[np.abs(directions[-1]) > 1e-3])
        raise RankDeficientError(
            f"the parameters {involved} cannot be told apart at {where}; name one in `fixed`, "
            "start elsewhere, or centre x"
        )
