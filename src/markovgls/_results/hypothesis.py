"""Tests of coefficients and of residuals."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._convert.arrays import as_finite
from .._convert.containers import column_names, in_order, is_pandas, table_names
from .._convert.options import check_number
from .._inputs.labels import Labels
from .._runtime.types import Array, Labelled
from .._solve.reduced import norms


class WaldTest(NamedTuple):
    """What `Result.wald_test` returns.

    Attributes
    ----------
    statistic, pvalue : float, or (k,) array for k responses
        The statistic is χ² if `df_denom` is infinite, and F otherwise.
    df_num : int
    df_denom : float
    """

    statistic: Labelled
    pvalue: Labelled
    df_num: int
    df_denom: float


def two_sided(ratios: Array, df: Array) -> Array:
    from scipy import special

    below = -np.abs(ratios)
    return 2 * np.where(
        df == math.inf, special.ndtr(below), special.stdtr(np.minimum(df, 1e15), below)
    )


def critical_value(alpha: float, df: Any) -> Array:
    from scipy import special

    if not 0 < check_number(alpha, "alpha") < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05, not {alpha}")
    return -np.where(
        df == math.inf, special.ndtri(alpha / 2), special.stdtrit(np.minimum(df, 1e15), alpha / 2)
    )


def _joint_df(own: Array) -> float:
    """Fai and Cornelius match the mean of F to that of independent squares of t."""
    if own.min() <= 2 or own.min() == own.max():
        return float(own.min())
    mean = float((own / (own - 2)).sum())
    return 2 * mean / (mean - len(own))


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
    R: Any,
    value: Any,
    params: Array,
    root: Array,
    sigmas: Array,
    df_of: Callable[[Array], Array],
    labels: Labels,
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
    df = _joint_df(df_of(np.linalg.svd(spread, full_matrices=False)[0].T @ matrix))
    statistic = (scores**2).sum(axis=0) / (1 if df == math.inf else q)
    pvalue = special.chdtrc(q, statistic) if df == math.inf else special.fdtrc(q, df, statistic)
    return WaldTest(labels.by_response(statistic), labels.by_response(pvalue), q, df)


def autocorrelation(values: Array, group: Array | None, lags: int) -> tuple[Array, Array]:
    """About zero, at 1 ... `lags` rows apart within a group; and the pairs behind each."""
    unit, found = values / (norms(values) or 1.0), np.zeros((2, lags))
    for lag in range(1, lags + 1):
        same: Any = slice(None) if group is None else group[lag:] == group[:-lag]
        later, earlier = unit[lag:][same], unit[:-lag][same]
        found[:, lag - 1] = np.einsum("i,i", later, earlier), len(later)
    return found[0], found[1]


def ljung_box(values: Array, group: Array | None, fitted: int) -> tuple[float, int, float] | None:
    """The statistic, its degrees of freedom and its p-value; None for too few rows."""
    from scipy import special

    n = len(values)
    correlations, pairs = autocorrelation(values, group, min(20, n // 5))
    used = pairs >= max(n / 10, 4)
    if (df := int(used.sum()) - fitted) < 1:
        return None
    statistic = n * (n + 2) * float((correlations[used] ** 2 / pairs[used]).sum())
    return statistic, df, float(special.chdtrc(df, statistic))
