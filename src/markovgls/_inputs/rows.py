"""Line the arguments up row by row: equal lengths, missing values, and the internal order."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._convert.arrays import first_row
from .._covariance.points import Points
from .._runtime.errors import NoRowsError, RankDeficientError
from .._runtime.threads import interruptible
from .._runtime.types import Array


def common_length(columns: dict[str, Array], fallback: int | None) -> int:
    if not columns:
        if fallback is None:
            raise TypeError("t is None, so the number of rows is unknown; pass numpy.arange(n)")
        return fallback
    n = len(columns[first := next(iter(columns))])
    for name, column in columns.items():
        if (length := len(column)) != n:
            raise ValueError(
                f"{first} has {n} rows but {name} has {length}; their lengths must match"
            )
    if n == 0:
        raise ValueError(f"{first} has no rows; pass at least one")
    return n


def refuse_bad_values(
    columns: dict[str, Array],
    rows: Array | None = None,
    drop: bool = False,
    names: dict[str, Any] | None = None,
) -> None:
    """Raise for the caller's first row with an infinity or, unless they are dropped, a NaN."""
    faults = []
    for name, column in columns.items():
        if not column.size:
            continue
        bad: Any = (
            (np.isinf(column) if drop else ~np.isfinite(column))
            .reshape(len(column), -1)
            .any(axis=1)
        )
        if bad.any():
            place = first_row(bad) if rows is None else np.flatnonzero(bad)[rows[bad].argmin()]
            faults.append((int(place if rows is None else rows[place]), name, column[place]))
    if not faults:
        return
    row, name, values = min(faults, key=lambda item: item[0])
    own, where = (names or {}).get(name), f"row {row}"
    if own and len(own) == np.size(values):
        wrong = np.isinf(values) if np.isinf(values).any() else np.isnan(values)
        where = f"column {own[int(np.argmax(wrong))]!r}, {where}"
    if np.isinf(values).any():
        raise ValueError(f"{name} is infinite in {where}; remove that row or correct the value")
    raise ValueError(
        f"{name} has a missing value (NaN) in {where}; remove that row, or pass missing='drop'"
    )


def refuse_too_few(n: float, p: int) -> None:
    if n < p:
        raise RankDeficientError(
            f"X has {p} columns but only {n:.0f} rows; use more rows or fewer columns"
        )


def refuse_negative(column: Array, name: str) -> None:
    negative = column < 0
    if negative.any():
        raise ValueError(f"{name} is negative in row {first_row(negative)}; it must be at least 0")


def complete_rows(columns: dict[str, Array], dimensions: int) -> Array:
    """Which rows (one dimension), or components of rows (two), have no NaN in any column."""
    complete: Any = True
    for name, column in columns.items():
        if not column.size:
            continue
        leading = 1 if name not in ("y", "X", "yerr") else min(dimensions, column.ndim)
        present = ~np.isnan(column).reshape(*column.shape[:leading], -1).any(axis=-1)
        complete = complete & present.reshape(present.shape + (1,) * (dimensions - leading))
    if not complete.any():
        raise NoRowsError
    return complete


def spatial_order(positions: Array, group: Array | None) -> Array:
    """An order in which near points are near in memory: by group, then along a k-d tree."""
    from scipy.spatial import cKDTree

    order = cKDTree(positions, leafsize=8, compact_nodes=False).indices
    return order if group is None else order[np.argsort(group[order], kind="stable")]


def internal_order(points: Points) -> Array | None:
    """The permutation that sorts the points, or None if they are sorted."""
    slow = points.n > 500_000
    if points.dim > 1:
        return interruptible(lambda: spatial_order(points.times, points.group), slow)
    grouped = points.group is None or bool((points.group[1:] >= points.group[:-1]).all())
    return None if grouped and points.step_range[0] >= 0 else interruptible(points.time_order, slow)


def refuse_unsorted(points: Points) -> None:
    early = points.steps < 0
    remedy = "sort the rows by t, as a band needs"
    if points.group is not None:
        early |= points.group[1:] < points.group[:-1]
        remedy = "sort the rows by group, then by t, as a band needs"
    raise ValueError(
        f"t must be in ascending order, but row {first_row(early) + 1} is out of order; {remedy}"
    )
