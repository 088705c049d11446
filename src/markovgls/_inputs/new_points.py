"""The rows at which to predict, checked against those of the fit."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._convert.arrays import as_finite, as_labels, in_units, label_key
from .._convert.containers import in_order, is_pandas, shared_index, table_names
from .._convert.times import Times
from .._covariance.covariates import FITTED, attach, named_columns
from .._covariance.points import Points
from .._runtime.types import Array
from . import rows
from .arguments import (
    as_design,
    converted_covariates,
    design_rows,
    later_clock,
    read_times,
    start_columns,
)
from .formulas import Transform, pick
from .labels import Labels
from .problem import Problem
from .tables import as_table

_KINDS = {"": "plain numbers", "M": "dates", "m": "timedeltas"}


class NewRows(NamedTuple):
    points: Points  # in the caller's order
    X: Array
    labels: Labels


def _group_codes(groups: Any, known: Array | None) -> Array | None:
    if known is None:
        if groups is not None:
            raise ValueError("the fit had no groups; leave groups out")
        return None
    if groups is None:
        raise ValueError("the fit had groups; pass groups= to say which each new row belongs to")
    codes, found = as_labels(groups, "groups")
    rows.refuse_bad_values({"groups": codes})
    number = {label_key(label): code for code, label in enumerate(known)}
    labels = [label_key(label) for label in found]
    kinds = [
        {float if isinstance(x, numbers.Real) else type(x) for x in some}
        for some in (number, labels)
    ]
    spelled_alike = {str(x) for x in labels} & {str(x) for x in number}
    if not kinds[0] & kinds[1] and (spelled_alike or np.datetime64 in kinds[0] | kinds[1]):
        raise TypeError(
            f"groups holds labels like {labels[0]!r}, but the fit had {known[0]!r}; use one kind"
        )
    return np.array([number.setdefault(x, len(number)) for x in labels], float)[codes.astype(int)]


def check_same_kind(points: Points, other: Any, name: str) -> None:
    if other.dated != points.dated:
        raise TypeError(
            f"{name} holds {_KINDS[other.dated]}, but the earlier times are "
            f"{_KINDS[points.dated]}; use one kind"
        )
    if other.clock != points.clock:
        raise TypeError(
            f"{name} counts dates in {other.clock or 'UTC'}, but the earlier times in "
            f"{points.clock or 'UTC'}; use one kind"
        )


def _from_table(
    transform: Transform, labels: Labels, table: Any, t: Any, groups: Any, covariates: Any
) -> tuple[Any, ...]:
    """X, t, groups and covariates after a formula. A table that is the design itself is kept."""
    if is_pandas(table, "Series") and not is_pandas(table.index, "RangeIndex"):
        table = table.to_frame().T.infer_objects()
    if table_names(table) is None:
        return table, t, groups, covariates
    columns, index = as_table(table)
    t = pick(columns, transform.t if t is None else t, "t_new")
    groups = pick(columns, transform.groups if groups is None else groups, "groups")
    is_design = table_names(table) == labels.x_names and not set(transform.units) <= set(columns)
    X = table if is_design else transform.design(columns, index)
    return X if labels.x_names else None, t, groups, columns if covariates is None else covariates


def _new_design(problem: Problem, X: Any, count: int) -> Array:
    labels = problem.labels
    p = (problem.X.shape[1] - labels.diffuse) // (labels.components or 1 if labels.own else 1)
    if X is None and not p:
        return np.empty((count, labels.components, 0) if labels.components else (count, 0))
    design = as_design(X, "X_new", labels.components)
    if count == 1 and design.shape == (p, 1):
        design = design.T
    if design.shape[-1] != p or (design.ndim == 3) != bool(labels.components and not labels.own):
        raise ValueError(f"X_new has shape {design.shape}; give it the {p} columns and axes of X")
    return in_units(design, X, (labels.units or {}).get("X"), "X_new")


def prepare_new(
    problem: Problem,
    X: Any,
    t: Any,
    groups: Any,
    covariates: Any,
    transform: Transform | None,
    params: Array,
) -> NewRows:
    old, labels, needs = problem.points, problem.labels, problem.cov._needs
    if transform is not None:
        X, t, groups, covariates = _from_table(transform, labels, X, t, groups, covariates)
    timeless = all(leaf._is_timeless for leaf in problem.cov._leaves())
    if t is None and not (timeless and X is not None):
        raise TypeError("t_new is None; pass the new times, or row numbers if the fit had t=None")
    X = in_order(X, labels.x_names, "X_new")
    if old.dim > 1 and all(
        isinstance(x, str) for x in [*(labels.t_names or [0]), *(table_names(t) or ())]
    ):
        t = in_order(t, labels.t_names, "t_new")
    units = labels.units or {}
    if t is None:
        last = old.times[-1:]
        times = Times(
            np.repeat(last, len(as_design(X, "X_new", labels.components)), axis=0),
            None,
            old.dated,
            old.clock,
        )
    else:
        times = read_times(t, "t_new", later_clock(old), units, True)
    check_same_kind(old, times, "t_new")
    if old.dim > 1 and times.high.shape == (old.dim,):
        times = times._replace(high=times.high[None].astype(float))
    design = _new_design(problem, X, len(times.high))
    named = named_columns(needs, covariates)
    extra = converted_covariates(needs, named, units, True)
    columns = {"X_new": design, "t_new": times.high}
    columns |= {f"the column {name!r}": values for (name, _), (values, _) in extra.items()}
    group = _group_codes(groups, labels.groups)
    n = rows.common_length(columns | ({} if group is None else {"groups": group}), None)
    for name, column in columns.items():
        as_finite(column, name, old.threads)
    points = replace(
        old,
        n=n,
        t=times.high,
        low=times.low,
        group=group,
        component=None,
        site=None,
        rows=None,
        covariates=None,
    )
    if points.dim != old.dim:
        raise ValueError(f"t_new has {points.dim} columns, but t had {old.dim}; give the same")
    if labels.components:
        points = points.with_components(np.ones((n, labels.components), dtype=bool))
    design = design_rows(design, points, labels.components)
    if needs:
        points = attach(needs, points, extra, old, labels.seen)
        if FITTED in needs and points.covariates:
            points.covariates[FITTED] = design @ params[labels.diffuse :, 0]
        design = np.hstack([start_columns(problem.cov, points, old), design])
    index = shared_index(X_new=X, t_new=t, groups=groups, covariates=named)
    if index is None and is_pandas(t, "Index"):
        index = t
    pandas = is_pandas(X, "Series", "DataFrame") or (X is None and labels.pandas)
    return NewRows(points, design, labels._replace(total=n, index=index, pandas=pandas))
