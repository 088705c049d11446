"""The entry to the checking layer: every public function's data come through `prepare`."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

import numpy as np

from .._convert.arrays import (
    as_labels,
    check_same_index,
    column_names,
    is_pandas,
    own_index,
    shared_index,
)
from .._convert.options import check_choice, check_threads
from .._convert.times import Times, as_times, is_unevenly_dated
from .._covariance.base import Covariance
from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.stored import Stored
from .._runtime.errors import NoRowsError, warn
from .._runtime.types import Array
from . import rows
from .arguments import (
    as_covariance,
    as_design,
    as_errors,
    as_response,
    design_rows,
    errors_in_order,
    response_rows,
)
from .labels import Labels

ABSENT: Any = object()  # an argument that this entry point does not have
_SMALL = 2**15  # so few numbers are simply copied, which frees a result from its inputs
_NOTHING = np.empty((0, 0))


@dataclass(eq=False)
class Problem:
    """Checked data in internal order. X and y may still hold NaN: see `refuse_bad_data`."""

    given: Any  # the covariance as the user gave it
    cov: Covariance  # bound to the points
    noise: Noise
    X: Array  # (n, p)
    y: Array  # (n, k)
    labels: Labels
    owned: bool  # shares no memory with the caller

    @property
    def points(self) -> Points:
        return self.noise.points

    def refuse_bad_data(self) -> NoReturn:
        """Called when a result is not finite. That is when a scan of X and y is worth its time."""
        columns = {name: array for name, array in (("y", self.y), ("X", self.X)) if array.size}
        rows.refuse_bad_values(columns, self.points.rows)
        raise ValueError("the whitened data overflow; rescale y, X or the covariance")

    def with_cov(self, given: Covariance) -> Problem:
        bound = given._bound(self.points.dated, self.points.dim)
        noise = Noise(bound._expansion, self.points, self.noise.yerr, cov=bound)
        return replace(self, given=given, cov=bound, noise=noise)

    def with_response(self, y: Any) -> Problem:
        """For a design that is owned."""
        labels, array = self.labels, as_response(y, self.labels.components)
        rows.common_length({"X": np.empty((labels.total, 0)), "y": array}, None)
        index = labels.index
        if is_pandas(y, "Series", "DataFrame"):
            if index is not None:
                check_same_index("X", index, "y", y.index)
            index = y.index
        pandas = labels.pandas or is_pandas(y, "Series", "DataFrame")
        labels = labels._replace(
            flat=array.ndim == 1, y_names=column_names(y), index=index, pandas=pandas
        )
        small = array.size <= _SMALL
        response = response_rows(array.copy() if small else array, self.points)
        return replace(self, y=response, labels=labels, owned=small or self.points.rows is not None)

    def take(self, index: Any) -> Problem:
        points, yerr = self.points.take(index), self.noise.yerr
        if not points.n:
            raise NoRowsError
        noise = Noise(
            self.noise.original, points, None if yerr is None else yerr[index], cov=self.cov
        )
        return replace(self, noise=noise, X=self.X[index], y=self.y[index])

    def copy(self) -> Problem:
        if self.owned:
            return self
        return replace(
            self, noise=self.noise.copy(), X=self.X.copy("K"), y=self.y.copy("K"), owned=True
        )

    def state(self) -> dict[str, Any]:
        """For pickles: plain arrays under names that later releases must keep reading."""
        points = {field.name: getattr(self.points, field.name) for field in fields(Points)}
        return {
            "cov": self.given,
            "X": self.X,
            "y": self.y,
            "yerr": self.noise.yerr,
            "points": points,
            "labels": self.labels._asdict(),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> Problem:
        points = Points(**state["points"])
        given, cov, _ = as_covariance(state["cov"])
        bound = cov._bound(points.dated, points.dim)
        noise = Noise(bound._expansion, points, state["yerr"], cov=bound)
        return Problem(given, bound, noise, state["X"], state["y"], Labels(**state["labels"]), True)


def _arrange(
    points: Points, columns: dict[str, Array], drop: bool, components: int | None, sort: bool
) -> Points:
    """Drop, sort, and give each component of a vector field its own row."""
    present = None
    if drop:
        rows.refuse_bad_values(columns, drop=True)
        if components and "X" in columns and columns["X"].ndim == 2:
            columns = {**columns, "X": columns["X"][:, None, :]}
        present = rows.complete_rows(columns, 2 if components else 1)
        kept = present.any(axis=1) if components else present
        if not kept.all():
            points = points.take(kept)
    else:
        # X and y are checked by the fit itself, and a plain series by the range of its steps.
        plain = points.dim == 1 and points.n > 1 and points.group is None and points.low is None
        skipped = ("X", "y", "t") if plain and math.isfinite(points.step_range[1]) else ("X", "y")
        if not all(np.isfinite(c).all() for name, c in columns.items() if name not in skipped):
            rows.refuse_bad_values(columns)
    order = rows.internal_order(points)
    if order is not None:
        if not sort and points.dim == 1:
            rows.refuse_unsorted(points)
        points = points.take(order)
    if components:
        everywhere = np.ones((points.n, components), dtype=bool)
        at_sites = everywhere if present is None else everywhere & present[points.row_numbers]
        points = points.with_components(at_sites)
    return points


def prepare(
    y: Any,
    X: Any,
    cov: Any,
    t: Any,
    yerr: Any = None,
    groups: Any = None,
    missing: str = "raise",
    threads: int | None = None,
    ordering: str = "maxmin",
    sort: bool = True,
) -> Problem:
    """Check and arrange a call's data. `y` and `X` may be ABSENT; `t` may be ready-made Times."""
    drop = check_choice(missing, "missing", "raise", "drop") == "drop"
    given, covariance, variances = as_covariance(cov)
    components = covariance._components
    columns: dict[str, Array] = {}
    if y is not ABSENT:
        columns["y"] = as_response(y, components)
    if X is not ABSENT:
        columns["X"] = as_design(X, "X", components)
    times = t if t is None or isinstance(t, Times) else as_times(t, "t")
    if times is not None:
        columns["t"] = times.high
    if variances is not None:
        columns["cov"] = variances
    group_labels = None
    if groups is not None:
        columns["groups"], group_labels = as_labels(groups, "groups")
    errors = None if yerr is None else as_errors(yerr, components)
    if errors is not None and errors.ndim:
        columns["yerr"] = errors
    n = rows.common_length(columns, covariance._size if isinstance(covariance, Stored) else None)
    if errors is not None and not errors.ndim:
        columns["yerr"] = np.broadcast_to(errors, n)
    owned = sum(column.size for column in columns.values()) <= _SMALL
    if owned:
        columns = {name: column.copy() for name, column in columns.items()}

    index = shared_index(y=y, X=X, t=t, yerr=yerr, groups=groups, cov=cov)
    stored = variances is not None or isinstance(covariance, Stored)
    if t is None and not stored and is_unevenly_dated(own_index(y) if index is None else index):
        warn(
            "t is None, so rows count as evenly spaced, but the dates in the index are not; "
            "pass them as t, such as t=y.index",
            UserWarning,
        )
    points = Points(
        n,
        columns.get("t"),
        times.low if times else None,
        times.dated if times else "",
        columns.get("groups"),
        ordering=check_choice(ordering, "ordering", "maxmin", "given"),
        threads=check_threads(threads),
    )
    points = _arrange(points, columns, drop, components, sort)
    bound, noise = covariance._at(points, errors_in_order(columns, points), n)
    labels = Labels(
        n,
        flat="y" not in columns or columns["y"].ndim == 1,
        components=components,
        own=bool(components) and "X" in columns and columns["X"].ndim == 2,
        pandas=index is not None and any(is_pandas(v, "Series", "DataFrame") for v in (y, X)),
        index=index,
        x_names=column_names(X),
        y_names=column_names(y),
        groups=group_labels,
    )
    design = design_rows(columns["X"], points, components) if "X" in columns else _NOTHING
    response = response_rows(columns["y"], points) if "y" in columns else _NOTHING
    return Problem(given, bound, noise, design, response, labels, owned or points.rows is not None)
