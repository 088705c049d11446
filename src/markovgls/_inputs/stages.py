"""The stages by which rows are checked, for a fit, a stream's pieces and the rows to predict at.

    read_rows  →  line_up  →  arrange

The first turns each argument into numbers. The second checks them against each other. The third
drops and sorts, which rows to predict at do not need.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._convert.arrays import as_labels
from .._convert.clock import PLAIN, Clock
from .._convert.containers import errors_in_order_of, is_plain, rows_first, shared_index
from .._convert.times import Times, is_unevenly_dated
from .._convert.units import convert_columns, units_of
from .._covariance.base import Covariance
from .._covariance.covariates import Columns, named_columns
from .._covariance.points import Points
from .._runtime.errors import warn
from .._runtime.types import Array
from . import rows
from .arguments import as_design, as_errors, as_response, converted_covariates
from .labels import Labels

ABSENT: Any = object()  # an argument that this entry point does not have


class Arguments(NamedTuple):
    """What the caller gave for each row."""

    y: Any
    X: Any
    t: Any
    yerr: Any = None
    groups: Any = None
    covariates: Any = None


class Earlier(NamedTuple):
    """What rows that continue or follow others take from them."""

    labels: Labels
    clock: Clock
    suffix: str = ""  # of the arguments' names


class Table(NamedTuple):
    """The arguments as numbers, in the caller's order."""

    arguments: Arguments  # with their rows on the first axis, and only the covariates in use
    columns: dict[str, Array]  # by the names that messages use
    times: Times | None
    clock: Clock
    covariates: Columns
    group_labels: Array | None
    units: dict[Any, Any]
    is_unlabelled: bool  # all are bare arrays of numbers, with no index, name or unit among them


def _in_units(numbers: Array, value: Any, name: str, *, key: str, units: dict[Any, Any]) -> Array:
    """Convert to the unit that is known for `key`, or else record the value's own as that."""
    if type(value) is np.ndarray:
        return numbers
    if (own := units_of(value)) is not None and key not in units:
        units[key] = own
    return convert_columns(numbers, own, units.get(key), name, is_difference=name == "yerr")


def _read_errors(yerr: Any, y: Any, components: int | None, units: dict[Any, Any]) -> Array:
    """They take the unit of y. Only where there is no y do they set it."""
    yerr = errors_in_order_of(yerr, y) if components else yerr
    known = units if y is ABSENT else {"y": units.get("y")}
    return _in_units(as_errors(yerr, components), yerr, "yerr", key="y", units=known)


def read_rows(arguments: Arguments, cov: Covariance, earlier: Earlier | None = None) -> Table:
    """Return each argument as numbers. Rows that follow `earlier` ones take their units."""
    y, X, t, yerr, groups, covariates = arguments
    if type(X) is not np.ndarray:
        X, t, yerr = (rows_first(value, y) for value in (X, t, yerr))
    components, suffix = cov._components, earlier.suffix if earlier else ""
    units = dict(earlier.labels.units or {}) if earlier else {}
    columns, times, group_labels, named, clock = {}, None, None, None, PLAIN
    extra: Columns = {}
    if y is not ABSENT:
        columns["y"] = _in_units(as_response(y, components), y, "y", key="y", units=units)
    if X is not ABSENT and X is not None:
        name = f"X{suffix}"
        columns[name] = _in_units(as_design(X, name, components), X, name, key="X", units=units)
    if t is not None:
        times, clock = (earlier.clock.read if earlier else cov._read_times)(t, f"t{suffix}")
        columns[f"t{suffix}"] = times.high
    if groups is not None:
        columns["groups"], group_labels = as_labels(groups, "groups")
    if yerr is not None:
        columns["yerr"] = _read_errors(yerr, y, components, units)
    if cov._needs:
        named = named_columns(cov._needs, covariates)
        extra = converted_covariates(cov._needs, named, units, bool(earlier))
        columns |= {f"the column {name!r}": values for (name, _), (values, _) in extra.items()}
    used = Arguments(y, X, t, yerr, groups, named or None)
    is_unlabelled = groups is None and not units and all(map(is_plain, used))
    return Table(used, columns, times, clock, extra, group_labels, units, is_unlabelled)


def line_up(table: Table, *, stored: Any = None, size: int | None = None) -> tuple[int, Any]:
    """Return the number of rows and the pandas index, on which all the arguments must agree.

    A `stored` covariance takes part, and its `size` serves where nothing else has rows.
    """
    columns, (y, X, t, yerr, groups, covariates) = table.columns, table.arguments
    one_error = columns.pop("yerr") if "yerr" in columns and not columns["yerr"].ndim else None
    n = rows.common_length(columns, size)
    if one_error is not None:
        columns["yerr"] = np.broadcast_to(one_error, n)
    if table.is_unlabelled and stored is None:
        return n, None
    suffix = "_new" if "t_new" in columns else ""
    labelled = {"y": y, f"X{suffix}": X, f"t{suffix}": t, "yerr": yerr, "groups": groups}
    return n, shared_index(**labelled, cov=stored, covariates=covariates)


def arrange(
    points: Points, columns: dict[str, Array], labels: Labels, *, drop: bool, sort: bool
) -> Points:
    """Return the points that are kept, sorted, with a row for each component of a vector field."""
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
        for name, column in columns.items():
            if name not in skipped and not np.isfinite(column).all():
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
