"""Tests of coefficients and of residuals."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._convert.arrays import as_finite
from .._convert.containers import column_names, in_order, is_pandas, table_names
from .._inputs.labels import Labels
from .._runtime.types import Array
from .._solve.reduced import norms


class WaldTest(NamedTuple):
    """`statistic` is χ² with `df_num` if `df_denom` is infinite, and F otherwise."""

    statistic: Any
    pvalue: Any
    df_num: int
    df_denom: float


def two_sided(ratios: Array, df: float) -> Array:
    from scipy import special

    return 2 * (
        special.ndtr(-np.abs(ratios)) if df == math.inf else special.stdtr(df, -np.abs(ratios))
    )


def critical_value(alpha: float, df: float) -> float:
    from scipy import special

    return -(special.ndtri(alpha / 2) if df == math.inf else special.stdtrit(df, alpha / 2))


def _restrictions(R: Any, names: list[Any]) -> Array:
    listed = [R] if isinstance(R, str) else R
    if isinstance(listed, (list, tuple)) and any(isinstance(item, str) for item in listed):
        if unknown := [item for item in listed if item not in names]:
            raise ValueError(f"there is no coefficient {unknown[0]!r}; choose from {names}")
        return np.eye(len(names))[[names.index(item) for item in listed]]
    if is_pandas(R, "Series") and not is_pandas(R.index, "RangeIndex"):
        R = R.to_frame().T
    labels = column_names(R) if table_names(R) is not None or np.ndim(R) == 2 else None
    if labels and (labels != list(range(len(labels))) or set(labels) == set(names)):
        if unknown := [label for label in labels if label not in names]:
            raise ValueError(f"there is no coefficient {unknown[0]!r}; choose from {names}")
        return (
            as_finite(R, "R").reshape(-1, len(labels))
            @ np.eye(len(names))[[names.index(x) for x in labels]]
        )
    matrix = np.atleast_2d(as_finite(R, "R"))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise ValueError(f"R must have shape (q, {len(names)}), not {matrix.shape}")
    return matrix


def wald_test(
    R: Any, value: Any, params: Array, root: Array, sigmas: Array, df: float, labels: Labels
) -> WaldTest:
    from scipy import special

    matrix = _restrictions(R, labels.coefficient_names(len(params)))
    rows = (
        list(R.index)
        if is_pandas(R, "DataFrame")
        else R
        if isinstance(R, list) and isinstance(R[0], str)
        else None
    )
    if rows and is_pandas(value, "Series") and not is_pandas(value.index, "RangeIndex"):
        value = in_order(value.to_frame().T, rows, "value")
    q, target = len(matrix), as_finite(value, "value").reshape(-1, 1)
    if len(target) not in (1, q):
        raise ValueError(f"value must be one number or {q}, one for each row of R")
    spread = matrix @ root
    sizes = norms(spread)[:, None]
    sizes[sizes == 0] = 1
    directions, singular, _ = np.linalg.svd(spread / sizes, full_matrices=False)
    if q > len(params) or singular[-1] <= 1e-14:
        raise ValueError("the rows of R are linearly dependent; remove the redundant ones")
    scores = directions.T @ ((matrix @ params - target) / sizes / sigmas) / singular[:, None]
    statistic = (scores**2).sum(axis=0) / (1 if df == math.inf else q)
    pvalue = special.chdtrc(q, statistic) if df == math.inf else special.fdtrc(q, df, statistic)
    return WaldTest(labels.by_response(statistic), labels.by_response(pvalue), q, df)


def autocorrelation(values: Array, lags: int) -> Array:
    """About zero, at 1 ... `lags` rows apart."""
    unit = values / (norms(values) or 1.0)
    return np.array([unit[lag:] @ unit[:-lag] for lag in range(1, lags + 1)])


def ljung_box(values: Array) -> tuple[float, int, float] | None:
    """The statistic, its lags and its p-value; None for too few rows."""
    from scipy import special

    n = len(values)
    lags = min(20, n // 5)
    if not lags:
        return None
    statistic = (
        n * (n + 2) * float((autocorrelation(values, lags) ** 2 / (n - 1 - np.arange(lags))).sum())
    )
    return statistic, lags, float(special.chdtrc(lags, statistic))
