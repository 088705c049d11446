"""Rows that repeat others exactly, which make the likelihood grow as the white noise vanishes."""

from __future__ import annotations

import numpy as np

from .._inputs.problem import Problem
from .._runtime.types import Array


def _same_places(problem: Problem) -> tuple[Array, Array]:
    """Return pairs of rows that no term but white noise can tell apart."""
    points, none = problem.points, np.zeros(0, dtype=int)
    if points.t is None or (points.is_series and points.step_range[0] > 0):
        return none, none
    others = points.low, points.group, points.component, *(points.covariates or {}).values()
    keys = np.column_stack([points.t, *(column for column in others if column is not None)])
    # A weighted sum brings equal rows together, and neighbours are then compared in full.
    order = np.argsort(keys @ np.sqrt(np.arange(keys.shape[1]) + np.pi), kind="stable")
    is_same = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    return order[:-1][is_same], order[1:][is_same]


def repeated_rows(problem: Problem, *, separate: bool) -> tuple[Array, tuple[int, int] | None]:
    """Return whether each problem's rows at one place all have one value, and the first such pair.

    A problem without rows at one place has no repeats, and neither has one with errors of its own.
    """
    leaves, yerr = problem.cov._leaves(), problem.noise.yerr
    has_repeats = np.zeros(problem.y.shape[1] if separate else 1, dtype=bool)
    if not any(leaf._white for leaf in leaves) or all(leaf._is_timeless for leaf in leaves):
        return has_repeats, None
    first, second = _same_places(problem)
    if not len(first):
        return has_repeats, None
    a, b = problem.y[first], problem.y[second]
    is_bare = ~np.isnan(a + b)
    if yerr is not None:
        is_bare &= ((yerr[first] == 0) & (yerr[second] == 0)).reshape(len(first), -1)
    has_repeats = is_bare.any(axis=0) & ~(is_bare & (a != b)).any(axis=0)
    has_repeats = has_repeats if separate else has_repeats.all(keepdims=True)
    rows = np.sort(problem.points.row_numbers[[first, second]], axis=0)
    low, high = rows[:, rows[1].argmin()].tolist()
    return has_repeats, (low, high) if has_repeats.any() else None
