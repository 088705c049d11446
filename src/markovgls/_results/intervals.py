"""Intervals for the noise parameters, on a scale on which they cannot leave their range."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._convert.spans import like, magnitude
from .._covariance.domains import Role
from .distributions import critical_value
from .fit import Fit


def _limits(value: float, half: float, low: float, high: float) -> tuple[float, float]:
    """Return value ± half, taken in the logarithm if the range has one end, in log odds if two."""
    signs = np.array([-1.0, 1.0])
    with np.errstate(all="ignore"):
        if low == 0 and high == math.inf:
            ends = value * np.exp(signs * half / value)
        elif (low, high) in ((0, 1), (-1, 1)):
            odds = (value - low) / np.float64(high - value)
            moves = signs * half * (high - low) / np.float64((value - low) * (high - value))
            ends = high - (high - low) / (1 + odds * np.exp(moves))
        else:
            ends = value + signs * half
    return (low, high) if np.isnan(ends).any() else tuple(ends.tolist())


def noise_intervals(fit: Fit, alpha: float) -> dict[str, tuple[Any, Any]]:
    """A parameter that the data do not determine gets its whole range."""
    z, intervals = float(critical_value(alpha, math.inf)), {}
    for name, error in fit.covariance_bse.items():
        _, _, given, domain = fit.covariance._parameters[name]
        value, valid = magnitude(given), (domain.low, domain.high)
        low, high, at_zero = fit.noise_ranges.get(name, (*valid, math.inf))
        if domain.role is Role.VARIANCE and value == 0:
            ends = 0.0, z * at_zero
        else:
            ends = _limits(value, z * magnitude(error), *valid)
        intervals[name] = like(given, max(ends[0], low)), like(given, min(ends[1], high))
    return intervals
