"""The rows at which to predict, checked against those of the fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._convert.arrays import as_finite, as_labels, column_names, is_pandas, shared_index
from .._convert.times import as_times
from .._covariance.points import Points
from .._runtime.types import Array
from . import rows
from .arguments import as_design, design_rows
from .labels import Labels
from .problem import Problem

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
    codes, labels = as_labels(groups, "groups")
    rows.refuse_bad_values({"groups": codes})
    number = {label: code for code, label in enumerate(known)}
    return np.array([number.setdefault(x, len(number)) for x in labels], float)[codes.astype(int)]


def check_same_kind(points: Points, dated: str, name: str) -> None:
    if dated != points.dated:
        raise TypeError(
            f"{name} holds {_KINDS[dated]}, but the earlier times are {_KINDS[points.dated]}; "
            "use one kind"
        )


def in_fitted_order(X: Any, fitted: list[Any] | None, name: str) -> Any:
    """A table's columns are matched by name."""
    names = column_names(X) if hasattr(X, "columns") else None
    if names is None or fitted is None or names == fitted:
        return X
    if set(names) != set(fitted):
        raise ValueError(f"{name} has the columns {names}, but the fit has {fitted}; rename them")
    return X[fitted]


def prepare_new(problem: Problem, X: Any, t: Any, groups: Any, transform: Any) -> NewRows:
    old, labels = problem.points, problem.labels
    if transform is not None and (hasattr(X, "columns") or isinstance(X, dict)):
        t, groups = (X[v] if isinstance(v, str) else v for v in (t, groups))
        if column_names(X) != labels.x_names:
            X = transform.get_model_matrix(X)
    if t is None:
        raise TypeError("t_new is None; pass the new times, or row numbers if the fit had t=None")
    times = as_times(t, "t_new")
    check_same_kind(old, times.dated, "t_new")
    if old.dim > 1 and times.high.shape == (old.dim,):
        times = times._replace(high=times.high[None].astype(float))
    design = as_design(in_fitted_order(X, labels.x_names, "X_new"), "X_new", labels.components)
    p = problem.X.shape[1] // (labels.components or 1 if labels.own else 1)
    if len(times.high) == 1 and design.shape == (p, 1):
        design = design.T
    if design.shape[-1] != p or (design.ndim == 3) != bool(labels.components and not labels.own):
        raise ValueError(f"X_new has shape {design.shape}; give it the {p} columns and axes of X")
    columns = {"X_new": design, "t_new": times.high}
    group = _group_codes(groups, labels.groups)
    n = rows.common_length(columns | ({} if group is None else {"groups": group}), None)
    for name, column in columns.items():
        as_finite(column, name)
    points = replace(
        old, n=n, t=times.high, low=times.low, group=group, component=None, site=None, rows=None
    )
    if points.dim != old.dim:
        raise ValueError(f"t_new has {points.dim} columns, but t had {old.dim}; give the same")
    if labels.components:
        points = points.with_components(np.ones((n, labels.components), dtype=bool))
    index = shared_index(X_new=X, t_new=t)
    if index is None and is_pandas(t, "Index"):
        index = t
    new_labels = labels._replace(total=n, index=index, pandas=is_pandas(X, "Series", "DataFrame"))
    return NewRows(points, design_rows(design, points, labels.components), new_labels)
