"""Student's t, which is the normal distribution at infinite degrees of freedom."""

from __future__ import annotations

import math

import numpy as np

from .._convert.options import check_number
from .._runtime.types import Array

_MOST_DF = 1e15  # keeps infinity from SciPy's t distribution, which is normal to rounding here


def lower_tail(ratios: Array, df: Array) -> Array:
    from scipy import special

    student = special.stdtr(np.minimum(df, _MOST_DF), ratios)
    return np.where(df == math.inf, special.ndtr(ratios), student)


def critical_value(alpha: float, df: Array | float) -> Array:
    from scipy import special

    if not 0 < check_number(alpha, "alpha") < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05, not {alpha}")
    student = special.stdtrit(np.minimum(df, _MOST_DF), alpha / 2)
    return -np.where(df == math.inf, special.ndtri(alpha / 2), student)
