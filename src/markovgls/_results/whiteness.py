"""Whether residuals are correlated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .._solve.reduced import norms

_MOST_LAGS = 20  # of a test


class LjungBox(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def autocorrelation(values: Array, group: Array | None, lags: int) -> tuple[Array, Array]:
    """Return it about zero, at 1 ... `lags` rows apart within a group, and the pairs at each."""
    unit, sums = values / (norms(values) or 1.0), np.zeros((2, lags))
    for lag in range(1, lags + 1):
        same = slice(None) if group is None else group[lag:] == group[:-lag]
        later, earlier = unit[lag:][same], unit[:-lag][same]
        sums[:, lag - 1] = np.einsum("i,i", later, earlier), len(later)
    return sums[0], sums[1]


def ljung_box(values: Array, group: Array | None, fitted: int) -> LjungBox | None:
    """Return the test after so many `fitted` parameters, or None if there are too few rows."""
    from scipy import special

    n = len(values)
    correlations, pairs = autocorrelation(values, group, min(_MOST_LAGS, n // 5))
    used = pairs >= max(n / 10, 4)
    if (df := int(used.sum()) - fitted) < 1:
        return None
    statistic = n * (n + 2) * float((correlations[used] ** 2 / pairs[used]).sum())
    return LjungBox(statistic, df, float(special.chdtrc(df, statistic)))
