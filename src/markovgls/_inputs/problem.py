"""The entry to the checking layer: every public function's data come through `prepare`."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

import numpy as np

from .._convert.arrays import as_labels, in_units, units_of
from .._convert.containers import (
    check_same_index,
    column_names,
    in_order,
    is_pandas,
    row_index,
    rows_first,
    shared_index,
    unit_of,
)
from .._convert.options import check_choice, check_threads
from .._convert.times import Times, is_unevenly_dated
from .._covariance.base import Covariance
from .._covariance.covariates import FITTED, Columns, named_columns
from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.stored import Stored
from .._covariance.terms import Kind, warn_of_short_steps
from .._runtime.errors import NoRowsError, warn
from .._runtime.threads import interruptible
from .._runtime.types import Array
from . import rows
from .arguments import (
    as_covariance,
    as_design,
    as_errors,
    as_response,
    converted_covariates,
    design_rows,
    errors_in_order,
    read_times,
    response_rows,
    start_columns,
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
    views: tuple[Any, ...] = ()

    @property
    def points(self) -> Points:
        return self.noise.points

    def refuse_bad_data(self) -> NoReturn:
        """Called when a result is not finite. That is when a scan of X and y is worth its time."""
        both = ("y", self.y), ("X", self.X[:, self.labels.diffuse :])
        names = {} if self.labels.components else self.labels.column_names
        rows.refuse_bad_values(
            {name: x for name, x in both if x.size}, self.points.rows, names=names
        )
        raise ValueError("the whitened data overflow; rescale y, X or the covariance")

    def with_cov(self, given: Covariance) -> Problem:
        bound = given._bound(self.points.dated, self.points.dim)
        return replace(self.with_bound(bound), given=given)

    def with_values(self, values: Array, cov: Covariance | None = None) -> Problem:
        """Return it at other values of a bound covariance, by default its own; `given` stays."""
        cov = cov or self.cov
        changes = dict(zip(cov._parameters, values.tolist(), strict=True))
        return self.with_bound(cov.with_parameters(changes))

    def with_bound(self, cov: Covariance) -> Problem:
        noise = Noise(cov._expansion, self.points, self.noise.yerr, cov=cov)
        return replace(self, cov=cov, noise=noise)

    def with_columns(self, y: Array, yerr: Array | None) -> Problem:
        """Return it with responses that have their own gaps (NaN) and `yerr`, in internal order.

        A gap becomes a row whose error is infinite.
        """
        if (gaps := np.isnan(y)).any():
            yerr = np.where(gaps, np.inf, 0 if yerr is None else yerr)
        errors = None if yerr is None else np.asfortranarray(yerr)
        noise = Noise(self.noise.original, self.points, errors, cov=self.cov)
        return replace(self, noise=noise, y=np.asfortranarray(y))

    def column(self, number: int) -> Problem:
        """Return one of those responses as a problem of its own, on the rows that it has."""
        y, yerr = self.y[:, number, None], self.noise.yerr
        seen = ~np.isnan(y[:, 0])
        errors = None if yerr is None or not yerr[seen, number].any() else yerr[:, number].copy()
        noise = Noise(self.noise.original, self.points, errors, cov=self.cov)
        whole = replace(self, noise=noise, y=y.copy())
        return whole if seen.all() else whole.take(seen).without_unused_starts()

    def without_unused_starts(self) -> Problem:
        """Return it without the columns of a diffuse start that none of its rows depends on."""
        used = np.ones(self.X.shape[1], dtype=bool)
        used[: self.labels.diffuse] = self.X[:, : self.labels.diffuse].any(axis=0)
        if used.all():
            return self
        labels = self.labels._replace(diffuse=self.labels.diffuse - int((~used).sum()))
        return replace(self, X=self.X[:, used], labels=labels)

    def with_fitted(self, params: Array) -> Problem:
        """For a covariance that reads the fitted mean."""
        diffuse, covariates = self.labels.diffuse, dict(self.points.covariates or {})
        covariates[FITTED] = self.X[:, diffuse:] @ params[diffuse:, 0]
        points = replace(self.points, covariates=covariates)
        bound, noise = self.given._at(points, self.noise.yerr, self.labels.total)
        return replace(self, cov=bound, noise=noise)

    def with_response(self, y: Any) -> Problem:
        """For a design that is owned."""
        labels, array = self.labels, as_response(y, self.labels.components)
        rows.common_length({"X": np.empty((labels.total, 0)), "y": array}, None)
        index, units = labels.index, (labels.units or {}).get("y")
        if units is not None and units_of(y) not in (None, units):
            raise ValueError(f"y is in {units_of(y)}, but yerr was in {units}; convert one of them")
        own = row_index(y)
        for theirs in (index, labels.coordinate):
            numbered = [is_pandas(x, "RangeIndex") for x in (own, theirs)]
            alike = is_pandas(y, "Series", "DataFrame") == (theirs is index)
            if own is not None and theirs is not None and (alike or not any(numbered)):
                check_same_index("X", theirs, "y", own)
        index = y.index if is_pandas(y, "Series", "DataFrame") else index
        pandas = labels.pandas or is_pandas(y, "Series", "DataFrame")
        labels = labels._replace(
            flat=array.ndim == 1, y_names=column_names(y), index=index, pandas=pandas
        )
        small = array.size <= _SMALL
        response = response_rows(array.copy() if small else array, self.points)
        owned = small or self.points.rows is not None
        views = (y.copy(deep=False),) if not owned and is_pandas(y, "Series", "DataFrame") else ()
        return replace(self, y=response, labels=labels, owned=owned, views=views)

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
            self,
            noise=self.noise.copy(),
            X=self.X.copy("K"),
            y=self.y.copy("K"),
            owned=True,
            views=(),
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
            "labels": self.labels.state(),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> Problem:
        points = Points(**state["points"])
        given, cov, _ = as_covariance(state["cov"])
        bound = cov._bound(points.dated, points.dim)
        noise = Noise(bound._expansion, points, state["yerr"], cov=bound)
        return Problem(
            given, bound, noise, state["X"], state["y"], Labels.from_state(state["labels"]), True
        )


def _arrange(
    points: Points, columns: dict[str, Array], drop: bool, labels: Labels, sort: bool
) -> Points:
    """Drop, sort, and give each component of a vector field its own row."""
    present, components = None, labels.components
    if drop:
        rows.refuse_bad_values(columns, drop=True, names=labels.column_names)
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
            rows.refuse_bad_values(columns, names=labels.column_names)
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


def warn_of_row_numbers(index: Any, group: Array | None, cov: Covariance) -> None:
    """t is None."""
    if all(leaf._is_timeless for leaf in cov._leaves()):
        return
    if is_unevenly_dated(index):
        warn(
            "t is None, so rows count as evenly spaced, but the dates in the index are not; "
            "pass them as t, such as t=y.index",
            UserWarning,
        )
    if group is not None and (np.diff(group[~np.isnan(group)]) < 0).any():
        warn(
            "t is None and the groups are interleaved, so a lag counts the rows of the whole table "
            "and not those of the group; sort the rows by group, or pass each row's number in its "
            "group as t, such as data.groupby('group').cumcount()",
            UserWarning,
        )


def warn_of_shared_gaps(y: Array) -> None:
    gaps = np.isnan(y)
    if lost := int((gaps.any(axis=1) & ~gaps.all(axis=1)).sum()):
        warn(
            f"{lost} rows are dropped for every response, though only some of them are missing "
            "there; use markovgls.fit_each to give each column its own gaps",
            UserWarning,
        )


def _columns(
    given: dict[str, Any], components: int | None, units: dict[str, Any]
) -> dict[str, Array]:
    """y, X and yerr as numbers. `units` are those to convert to, and those found are added."""
    columns = {}
    for name, value in given.items():
        if value is ABSENT or (value is None and name != "y"):
            continue
        if name == "yerr":
            if components and set(column_names(value) or ()) == set(
                column_names(given["y"]) or [None]
            ):
                value = in_order(value, column_names(given["y"]), name)
            numbers = as_errors(value, components)
        else:
            numbers = (
                as_response(value, components)
                if name == "y"
                else as_design(value, name, components)
            )
        if type(value) is not np.ndarray:
            key = "y" if name == "yerr" else name
            if (
                key not in units
                and (name != "yerr" or given["y"] is ABSENT)
                and (found := units_of(value)) is not None
            ):
                units[key] = found
            numbers = in_units(numbers, value, units.get(key), name, name == "yerr")
        columns[name] = numbers
    return columns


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
    covariates: Any = None,
    *,
    iterating: bool = False,
    earlier: tuple[Labels, str] | None = None,
) -> Problem:
    """Check and arrange a call's data. `y` and `X` may be ABSENT; `t` may be ready-made Times.

    Only a caller that is `iterating` may have a covariance that reads the fitted mean. Rows that
    continue `earlier` ones take their units and their clock.
    """
    drop = check_choice(missing, "missing", "raise", "drop") == "drop"
    given, covariance, variances = as_covariance(cov)
    components, needs = covariance._components, covariance._needs
    if type(X) is not np.ndarray:
        X, t, yerr = (rows_first(value, y) for value in (X, t, yerr))
    units = dict(earlier[0].units or {}) if earlier else {}
    columns = _columns({"y": y, "X": X, "yerr": yerr}, components, units)
    errors = columns.pop("yerr", None)
    if not isinstance(cov, Covariance) and (own := unit_of(cov)) is not None:
        raise TypeError(f"cov is in {own}; pass plain numbers, in the square of the unit of y")
    times = t
    if t is not None and not isinstance(t, Times):
        times = read_times(
            t, "t", earlier[1] if earlier else covariance._clock, units, bool(earlier)
        )
    if times is not None:
        columns["t"] = times.high
    if variances is not None:
        columns["cov"] = variances
    group_labels = None
    if groups is not None:
        columns["groups"], group_labels = as_labels(groups, "groups")
    if errors is not None and errors.ndim:
        columns["yerr"] = errors
    named, extra = {}, Columns()
    if needs:
        if FITTED in needs and not iterating:
            raise ValueError(
                "ScalePower without a column follows the fitted mean, which only fit and "
                "from_formula find; name a column of covariates instead"
            )
        named = named_columns(needs, covariates)
        extra = converted_covariates(needs, named, units, bool(earlier))
        columns |= {f"the column {name!r}": values for (name, _), (values, _) in extra.items()}
    n = rows.common_length(columns, covariance._size if isinstance(covariance, Stored) else None)
    if errors is not None and not errors.ndim:
        columns["yerr"] = np.broadcast_to(errors, n)
    if X is None:
        columns["X"] = np.empty((n, components, 0) if components else (n, 0))
    owned = sum(column.size for column in columns.values()) <= _SMALL
    if owned:
        columns = {name: column.copy() for name, column in columns.items()}

    index = shared_index(
        y=y,
        X=X,
        t=t,
        yerr=yerr,
        groups=groups,
        cov=None if cov is covariance else cov,
        covariates=named or None,
    )
    if t is None and variances is None and not isinstance(covariance, Stored):
        warn_of_row_numbers(
            row_index(y) if index is None else index, columns.get("groups"), covariance
        )
    if drop and not components and "y" in columns and columns["y"].ndim == 2:
        warn_of_shared_gaps(columns["y"])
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
        t_names=None if isinstance(t, Times) else column_names(t),
        units=units or None,
        coordinate=row_index(X) if y is ABSENT and index is None else None,
        seen={name: found for (name, _), (_, found) in extra.items() if found is not None} or None,
    )
    points = Points(
        n,
        columns.get("t"),
        times.low if times else None,
        times.dated if times else "",
        columns.get("groups"),
        ordering=check_choice(ordering, "ordering", "maxmin", "given"),
        threads=check_threads(threads),
        clock=times.clock if times else "",
    )

    def arranged() -> tuple[Points, Array, Array, Array | None]:
        kept = _arrange(points, columns, drop, labels, sort)
        design = design_rows(columns["X"], kept, components) if "X" in columns else _NOTHING
        response = response_rows(columns["y"], kept) if "y" in columns else _NOTHING
        return kept, design, response, errors_in_order(columns, kept)

    points, design, response, errors = (
        interruptible(arranged, True) if n > 2e6 and groups is not None else arranged()
    )
    if needs:
        given, points = covariance._with_columns(points, extra)
        covariance = given
    bound, noise = covariance._at(points, errors, n)
    if Kind.LATTICE in noise.original.kinds and not earlier:
        warn_of_short_steps(noise.original, points)
    if needs and "X" in columns and (start := start_columns(bound, points, points)).size:
        design, labels = np.hstack([start, design]), labels._replace(diffuse=start.shape[1])
    owned = owned or points.rows is not None
    # While a second pandas object shares the data, an edit of the caller's goes to a copy.
    views = (
        ()
        if owned
        else tuple(
            x.copy(deep=False) for x in (y, X, t, yerr) if is_pandas(x, "Series", "DataFrame")
        )
    )
    return Problem(given, bound, noise, design, response, labels, owned, views)
