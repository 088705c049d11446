"""Tests of coefficients."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._convert.arrays import as_finite
from .._convert.containers import column_names, in_order, is_pandas, library, table_names
from .._inputs.labels import Labels
from .._runtime.float_errors import guarded
from .._runtime.types import Array, Labelled
from .._solve.reduced import norms
from .contrasts import Contrasts

_DEPENDENT = 1e-14  # a singular value of contrasts of unit error, below which they repeat others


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


@guarded
@dataclass(frozen=True, repr=False, eq=False)
class TTest:
    """What `t_test` returns. Each array has a row for each contrast, then any responses or maps.

    Attributes
    ----------
    effect, sd, df : arrays
        The estimate of the contrast, its standard error, and the degrees of freedom.
    tvalue, pvalue : arrays
        Of the two-sided test that it equals `value`.
    """

    effect: Labelled
    sd: Labelled
    df: Labelled
    tvalue: Labelled
    pvalue: Labelled
    _contrasts: tuple[Array, ...]

    @staticmethod
    def _of(contrasts: Contrasts, value: Array, label: Callable[[Array], Any]) -> TTest:
        effect, sd, df = map(label, (contrasts.effect, contrasts.sd, contrasts.df))
        tvalue, pvalue = label(contrasts.ratio(value)), label(contrasts.pvalue(value))
        return TTest(effect, sd, df, tvalue, pvalue, tuple(contrasts))

    def __repr__(self) -> str:
        names = "effect", "sd", "df", "tvalue", "pvalue"
        values = (np.array2string(np.asarray(getattr(self, x)), precision=4) for x in names)
        return f"TTest({', '.join(map('{}={}'.format, names, values))})"

    def conf_int(self, alpha: float = 0.05) -> Labelled:
        """Intervals for the contrasts.

        Parameters
        ----------
        alpha : float
            The level is 1 - alpha.

        Returns
        -------
        (q, 2) array, after the axes of any responses or maps
            Labelled, several responses are stacked under a two-level index.
        """
        effect = self.effect
        limits = Contrasts(*self._contrasts).interval(alpha).reshape(*effect.shape, 2)
        limits = np.moveaxis(limits, 0, -2)
        if library(effect) == "xarray":
            return type(effect)(limits, effect.coords, (*effect.dims[1:], effect.dims[0], "limit"))
        if library(effect) != "pandas":
            return limits
        pandas, index = sys.modules["pandas"], effect.index
        if effect.ndim > 1:
            index = pandas.MultiIndex.from_product([effect.columns, index])
        return pandas.DataFrame(limits.reshape(-1, 2), index)


class Estimate(Protocol):
    """The coefficients of one fit, or of an average of fits."""

    @property
    def labels(self) -> Labels: ...

    @property
    def coefficients(self) -> Array: ...

    @property
    def roots(self) -> Array:
        """(k, p, columns), of the dispersion for each response."""

    def contrasts(self, matrix: Array) -> Contrasts:
        """Return the (q, k) combinations of the coefficients for the rows of a (q, p) matrix."""

    @property
    def each(self) -> Contrasts:
        """The coefficients themselves."""

    def joint_test(self, matrix: Array) -> tuple[float, float]:
        """Return the denominator's degrees of freedom for independent rows, and a factor on F."""


def joint_df(dfs: Array) -> float:
    """Return Fai and Cornelius's df, at which F has the mean of independent squares of t."""
    if dfs.min() <= 2 or dfs.min() == dfs.max():
        return float(dfs.min())
    mean = float((dfs / (dfs - 2)).sum())
    return 2 * mean / (mean - len(dfs))


def _selection(wanted: Sequence[object], names: list[Any]) -> Array:
    """Return a row for each wanted name, which picks that coefficient."""
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"there is no coefficient {unknown[0]!r}; choose from {names}")
    return np.eye(len(names))[[names.index(name) for name in wanted]]


def restrictions(R: Any, names: list[Any]) -> Array:
    """Return the caller's R as a (q, p) matrix, for coefficients with these names."""
    listed = [R] if isinstance(R, str) else R
    if isinstance(listed, (list, tuple)) and any(isinstance(item, str) for item in listed):
        return _selection(listed, names)
    if is_pandas(R, "Series") and not is_pandas(R.index, "RangeIndex"):
        R = R.to_frame().T
    labels = column_names(R) if table_names(R) is not None or np.ndim(R) == 2 else None
    if labels and (labels != list(range(len(labels))) or set(labels) == set(names)):
        selection = _selection(labels, names)
        return as_finite(R, "R").reshape(-1, len(labels)) @ selection
    matrix = np.atleast_2d(as_finite(R, "R"))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise ValueError(f"R must have shape (q, {len(names)}), not {matrix.shape}")
    return matrix


def tested_values(R: Any, value: Any, count: int) -> Array:
    """Return (1 or count, 1). Labelled values are matched to the rows of R."""
    rows = list(R.index) if is_pandas(R, "DataFrame") else None
    if isinstance(R, (list, tuple)) and isinstance(R[0], str):
        rows = list(R)
    if rows and is_pandas(value, "Series") and not is_pandas(value.index, "RangeIndex"):
        value = in_order(value.to_frame().T, rows, "value")
    values = as_finite(value, "value").reshape(-1, 1)
    if len(values) not in (1, count):
        raise ValueError(f"value must be one number or {count}, one for each row of R")
    return values


def contrast_names(R: Any, count: int) -> Any:
    listed = [R] if isinstance(R, str) else R
    if isinstance(listed, (list, tuple)) and isinstance(listed[0], str):
        return list(listed)
    return R.index.copy() if is_pandas(R, "DataFrame") else range(count)


def t_test(estimate: Estimate, R: Any, value: Any) -> TTest:
    labels = estimate.labels
    matrix = restrictions(R, labels.coefficient_names(len(estimate.coefficients)))
    names, has_one_response = contrast_names(R, len(matrix)), labels.flat or labels.components

    def label(values: Array) -> Any:
        return labels.wrap(values[:, 0] if has_one_response else values, names)

    return TTest._of(estimate.contrasts(matrix), tested_values(R, value, len(matrix)), label)


def wald_test(estimate: Estimate, R: Any, value: Any) -> WaldTest:
    from scipy import special

    labels, params = estimate.labels, estimate.coefficients
    matrix = restrictions(R, labels.coefficient_names(len(params)))
    q, target = len(matrix), tested_values(R, value, len(matrix))
    spread = matrix @ estimate.roots
    sizes = norms(spread)[..., None]
    sizes[sizes == 0] = 1
    directions, singular, _ = np.linalg.svd(spread / sizes, full_matrices=False)
    if q > min(spread.shape[2], len(params)) or singular[:, -1].max() <= _DEPENDENT:
        raise ValueError(
            "the rows of R are linearly dependent, or some combination of them has no error; "
            "remove the redundant ones"
        )
    misses = (matrix @ params - target).T[..., None] / sizes
    with np.errstate(divide="ignore", invalid="ignore"):  # a response may be fitted exactly
        scores = (directions.swapaxes(1, 2) @ misses)[..., 0] / singular
    df, factor = estimate.joint_test(matrix)
    statistic = factor * (scores**2).sum(axis=1) / (1 if df == math.inf else q)
    pvalue = special.chdtrc(q, statistic) if df == math.inf else special.fdtrc(q, df, statistic)
    if q == 1:
        pvalue = estimate.contrasts(matrix).pvalue(target)[0]
    return WaldTest(labels.by_response(statistic), labels.by_response(pvalue), q, df)
