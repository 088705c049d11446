"""The unknown starting values of an ARIMA with differences, as leading columns of the design."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._covariance.base import Covariance, Leaf
from .._covariance.points import Points
from .._runtime.dispatch import scalar
from .._runtime.limits import refuse_beyond, refuse_if_large
from .._runtime.types import Array

_MOST_STARTS = 2000  # a pass costs their square a row


class Span(NamedTuple):
    """Which columns do not follow from earlier ones, and the weights that give the rest."""

    is_kept: Array
    weights: Array

    @staticmethod
    def of(columns: Array) -> Span:
        triangle = np.zeros((columns.shape[1],) * 2)
        scalar.absorb_in_turn(columns, triangle)
        is_kept = triangle.diagonal() != 0
        if is_kept.all():
            return Span(is_kept, triangle[:, :0])
        rows = triangle[is_kept]
        return Span(is_kept, np.linalg.solve(rows[:, is_kept], rows[:, ~is_kept]))

    def kept(self, columns: Array) -> Array:
        return columns if self.is_kept.all() else columns[:, self.is_kept]


def _all_columns(leaf: Leaf, points: Points, fitted: Points) -> Array:
    groups = len(fitted.group_edges) - 1
    count, where = groups * leaf._diffuse, f" in {groups:,} groups" if groups > 1 else ""
    what = f"the differences leave {{}} unknown starting values{where}"
    refuse_beyond(
        count, _MOST_STARTS, what, "difference y and X yourself, or use Brownian plus Constant"
    )
    refuse_if_large(
        f"{count:,} unknown starting values on {points.n:,} rows",
        "difference y and X yourself",
        doubles=4 * count * points.n,
    )
    columns = leaf._start_columns(points)
    if points.group is None or fitted.group is None:
        return columns
    is_own = points.group[:, None] == np.unique(fitted.group)
    return (is_own[:, :, None] * columns[:, None]).reshape(points.n, -1)


def start_columns(cov: Covariance, points: Points, fitted: Points) -> Array:
    """Return those for each group, less any that the `fitted` rows cannot tell from the others.

    That happens if a season is never observed. New rows must not depend on what is left out.
    """
    leaf = next((leaf for leaf in cov._leaves() if leaf._diffuse), None)
    if leaf is None:
        return np.empty((points.n, 0))
    columns = _all_columns(leaf, points, fitted)
    if leaf._has_whole_start(fitted):
        return columns
    span = Span.of(columns if points is fitted else _all_columns(leaf, fitted, fitted))
    if points is not fitted:
        misfit = np.abs(span.kept(columns) @ span.weights - columns[:, ~span.is_kept])
        if (is_unknown := (misfit > 1e-6 * np.abs(columns).max()).any(axis=1)).any():
            raise ValueError(
                f"new row {points.row_numbers[is_unknown].min()} depends on a start of the ARIMA "
                "that the fitted rows leave open, as in a season that they never saw; leave it out"
            )
    return span.kept(columns)
