"""The per-row values that covariances read beside the times, and how they reach the points.

A need is a tuple, under which `Points.covariates` holds a number for each row:

    ("number", column)           the column itself
    ("levels", column, levels)   each row's place among known levels; None until they are known
    ("labels", column)           a code that is equal where the labels are
    ("fitted",)                  the fitted mean, which the fit supplies
    ("steps", step)              whole steps since the first row of the group
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from .._convert.arrays import as_floats, as_labels, label_key
from .._convert.containers import column_of, levels_of, library, table_names
from .._runtime.records import replace
from .._runtime.types import Array
from .points import Points

Need: TypeAlias = tuple[Any, ...]
# By column, and whether it is labelled: numbers, or codes and the label of each.
Columns: TypeAlias = dict[tuple[Any, bool], tuple[Array, list[Any] | None]]
FITTED: Need = ("fitted",)
_OF_COLUMNS = ("number", "levels", "labels")  # the needs that name a column


def named_columns(needs: list[Need], table: Any) -> dict[Any, Any]:
    names = [need[1] for need in needs if need[0] in _OF_COLUMNS]
    if names and table is None:
        raise ValueError(
            f"the covariance reads the column {names[0]!r}; pass covariates=, a table or a dict "
            "that has it"
        )
    if names and table_names(table) is None:
        raise TypeError(
            f"covariates must be a table or a dict of columns, not {type(table).__name__}"
        )
    return {name: column_of(table, name, "the covariance's column") for name in names}


def _sorted_labels(column: Any, name: str) -> tuple[Array, list[Any]]:
    """Return codes and labels, in the order of a categorical's own levels or else sorted."""
    codes, unsorted = as_labels(column, name)
    labels = [label_key(label) for label in unsorted]
    levels, is_ordered = levels_of(column) or (None, False)
    try:
        # Unless it is ordered, a dictionary of Arrow may be there only to save memory.
        if levels is not None and (is_ordered or library(column) != "pyarrow"):
            rank = {label_key(label): i for i, label in enumerate(levels)}
            order = sorted(range(len(labels)), key=lambda i: rank[labels[i]])
        else:
            order = sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:  # labels of several types keep the order in which they came
        return codes, labels
    places = np.append(np.argsort(order).astype(float), np.nan)
    return places[np.nan_to_num(codes, nan=-1).astype(int)], [labels[i] for i in order]


def read_covariates(needs: list[Need], table: Any) -> Columns:
    given, columns = named_columns(needs, table), Columns()
    for kind, name in (need[:2] for need in needs if need[0] in _OF_COLUMNS):
        title = f"the column {name!r}"
        if kind != "number":
            columns[name, True] = _sorted_labels(given[name], title)
        elif (values := np.atleast_1d(as_floats(given[name], title))).ndim == 1:
            columns[name, False] = values, None
        else:
            raise ValueError(f"{title} must have one number a row, not shape {values.shape}")
    return columns


def _recoded(
    need: Need, codes: Array, labels: list[Any], *, known: list[Any], rows: Array
) -> Array:
    """Return places among the `known` labels. Others get new codes, or as levels are refused."""
    number = {label: i for i, label in enumerate(known)}
    places = np.array([number.setdefault(label, len(number)) for label in labels], float)
    recoded = places[codes.astype(int)]
    if need[0] == "levels" and (unseen := recoded >= len(known)).any():
        first = unseen.argmax()
        raise ValueError(
            f"the column {need[1]!r} has the level {labels[int(codes[first])]!r} in row "
            f"{rows[first]}, of which the covariance knows nothing; its levels are {known}"
        )
    return recoded


def _steps(points: Points, step: float, fitted: Points | None) -> Array:
    """Return the steps since the first row of each row's group; for new rows, in the fit."""
    if fitted is None and points.group is None:
        return np.rint((points.times - points.times.min()) / step)
    base = fitted or points
    groups = np.zeros(points.n) if points.group is None else points.group
    firsts = base.group_edges[:-1] if base.step_range[0] >= 0 else np.array([base.times.argmin()])
    codes = np.zeros(1) if base.group is None else base.group[firsts]
    place = np.searchsorted(codes, groups).clip(0, len(codes) - 1)
    steps = np.rint((points.times - base.times[firsts[place]]) / step)
    if (unknown := (steps < 0) | (codes[place] != groups)).any():
        raise ValueError(
            f"new row {points.row_numbers[unknown].min()} lies before the first row of its group, "
            "where an ARIMA with differences is unknown; predict at later times in fitted groups"
        )
    # A column of `fit_each` may have lost the first rows from which its steps were counted.
    return steps if fitted is None else steps + read(fitted, ("steps", step))[firsts[place]]


def attach(
    needs: list[Need],
    points: Points,
    columns: Columns,
    fitted: Points | None = None,
    seen: dict[Any, list[Any]] | None = None,
) -> Points:
    """Return the points with a number for each need at each row.

    New rows come with the `fitted` points, and with the labels `seen` in each column.
    """
    rows, attached = points.row_numbers, {}
    for need in needs:
        if need == FITTED:
            attached[need] = np.full(points.n, np.nan)
        elif need[0] == "steps":
            attached[need] = _steps(points, need[1], fitted)
        else:
            values, labels = columns[need[1], need[0] != "number"]
            known = list(need[2]) if need[0] == "levels" else (seen or {}).get(need[1], labels)
            if labels is None:
                attached[need] = values[rows]
            else:
                attached[need] = _recoded(need, values[rows], labels, known=known or [], rows=rows)
    return replace(points, covariates=attached)


def read(points: Points, need: Need) -> Array:
    assert points.covariates is not None
    return points.covariates[need]
