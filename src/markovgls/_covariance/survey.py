"""Where a user's function of the lag has died out, and from where on it is smooth.

A covariance has no feature narrower than its peak at lag zero, since

    |f(x + h) - f(x)|² ≤ 2 f(0) (f(0) - f(h)).

So a scan of all lags, at a step that resolves the narrowest part of that peak, misses no echo.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.errors import warn
from .._runtime.threads import split
from .._runtime.types import Array
from .terms import NEGLIGIBLE

MOST_ROWS = 30_016  # up to which all pairs of rows can be evaluated instead
_FEW_ROWS = 1000  # and up to which that costs less than a scan
_ORDER = 8  # of the differences that show roughness


class Survey(NamedTuple):
    reach: float
    smooth_from: float


def _resolving_step(function: Callable[[Array], Array], peak: float, longest: float) -> float:
    """A quarter of the shortest lag at which some part of the peak has run its course."""
    lags = longest * 2.0 ** np.arange(-80, 0.1, 0.25)
    drops = (peak - function(lags)) / peak
    ended = (drops[:-8] > 1e-3) & (drops[8:] < 1.5 * drops[:-8])
    return min(lags[:-8][ended].min(initial=math.inf) / 4, longest / 4096)


def _scan(function: Callable[[Array], Array], peak: float, step: float, count: int) -> Survey:
    heard = rough = 0
    for start, stop in split(0, count, 2**16):
        values = function(np.arange(start, stop + _ORDER) * step)
        audible = np.flatnonzero(~(np.abs(values) <= math.exp(-NEGLIGIBLE) * peak))
        uneven = np.flatnonzero(~(np.abs(np.diff(values, _ORDER)) <= 1e-11 * peak))
        heard = start + audible[-1] + 2 if len(audible) else heard
        rough = start + uneven[-1] + _ORDER if len(uneven) else rough
    return Survey(heard * step, rough * step)


def survey(function: Callable[[Array], Array], longest: float, rows: int) -> Survey:
    """Up to the lag `longest`, for a series or field of so many rows."""
    peak, unknown = float(function(np.zeros(1))[0]), Survey(math.inf, math.inf)
    if rows <= _FEW_ROWS or not (0 < peak < math.inf and longest > 0):
        return unknown
    step, most = _resolving_step(function, peak, longest), max(2**22, 32 * rows)
    if longest / step > most:
        if rows <= MOST_ROWS:
            return unknown
        step = longest / most
        warn(
            f"the function of Stationary has a peak at lag 0 that is narrower than the step of "
            f"{step:.3g} at which its lags can be scanned, so an echo as narrow would be missed; "
            "write a nugget as a White term, or make distant pieces separate groups"
        )
    reach, smooth_from = _scan(function, peak, step, math.ceil(longest / step))
    # The start of a cusp looks rough at any step, so it is looked at ever more closely.
    while 0 < smooth_from < 1024 * step and step > 1e-15 * longest:
        step /= 16
        smooth_from = _scan(function, peak, step, math.ceil(smooth_from / step)).smooth_from
    return Survey(reach if reach < longest else math.inf, smooth_from * (step > 1e-15 * longest))
