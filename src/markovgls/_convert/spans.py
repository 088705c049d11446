"""Lengths, periods and steps as users give them: numbers, durations and quantities.

The `magnitude` of a span is the plain number that stands for it wherever there is no clock:
nanoseconds for a span of time, and else the number in its own unit.
"""

from __future__ import annotations

import datetime
import math
import sys
from typing import Any

import numpy as np

from .arrays import as_floats
from .containers import library
from .units import seconds_in, unit_of

DAY = 86400e9
MONTH = 30.436875 * DAY  # the Gregorian mean
NANOSECONDS = {
    "W": 7 * DAY,
    "D": DAY,
    "h": 3600e9,
    "m": 60e9,
    "s": 1e9,
    "ms": 1e6,
    "us": 1e3,
    "ns": 1.0,
    "ps": 1e-3,
    "fs": 1e-6,
    "as": 1e-9,
}
MOST_TICKS = 9e18  # a round number within what 64 bits hold
_ENOUGH_TICKS = 1e6  # a reported duration gets a unit so fine that it has this many ticks
_EXACT = 1e-13  # the relative rounding within which nanoseconds hold a quantity
_MONTHS_OF_OFFSET = {"Mont": 1, "Quar": 3, "Half": 6, "Year": 12}  # by the start of a class's name


def is_duration(value: Any) -> bool:
    return isinstance(value, (datetime.timedelta, np.timedelta64))


def is_time_span(value: Any) -> bool:
    """Whether it is a duration, or a quantity of time."""
    return is_duration(value) or (unit_of(value) is not None and bool(seconds_in(unit_of(value))))


def in_months(value: Any) -> bool:
    return isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("M", "Y")


def as_timedelta64(duration: Any) -> np.timedelta64:
    # pandas keeps nanoseconds, which Python's own type would lose.
    return duration.to_numpy() if library(duration) == "pandas" else np.timedelta64(duration)


def tick_length(dtype: np.dtype[Any], name: str) -> float:
    """Return the nanoseconds in one tick of a datetime64 or timedelta64."""
    unit, count = np.datetime_data(dtype)
    if unit not in NANOSECONDS:
        raise ValueError(
            f"{name} has the unit {unit!r}, which has no fixed length; give it in days"
        )
    return NANOSECONDS[unit] * count


def _from_offset(offset: Any, name: str) -> np.timedelta64:
    kind, parts = type(offset).__name__, getattr(offset, "kwds", {})
    months = _MONTHS_OF_OFFSET.get(kind[:4], 0)
    if kind == "DateOffset" and parts and set(parts) <= {"months", "years"}:
        months = parts.get("months", 0) + 12 * parts.get("years", 0)
    if months:
        return np.timedelta64(offset.n * months, "M")
    if kind == "DateOffset" and set(parts) <= {"weeks", "days", "hours", "minutes", "seconds"}:
        return np.timedelta64(offset.n * datetime.timedelta(**parts or {"days": 1}))
    if kind == "Week":
        return np.timedelta64(offset.n, "W")
    if kind in ("Day", "Hour", "Minute", "Second", "Milli", "Micro", "Nano"):
        return np.timedelta64(offset.nanos, "ns")
    raise TypeError(f"{name}={offset!r} has no fixed length; give days, months or years")


def as_span(value: Any, name: str) -> Any:
    """Return a timedelta64 for a duration, a pandas offset, or a quantity of time that it holds.

    Any other quantity is copied, and anything else is left as it is.
    """
    if type(value) is float:
        return value
    if is_duration(value):
        return as_timedelta64(value)
    if "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].offsets.BaseOffset):
        return _from_offset(value, name)
    if library(value) == "astropy" and hasattr(value, "sec"):
        value = value.to("s")
    if unit_of(value) is None or np.ndim(value):
        return value
    value = float(as_floats(value, name)) * unit_of(value)
    if is_time_span(value) and abs(size := magnitude(value, name)) < math.inf:
        return _in_ticks(size, "ns") if abs(size - round(size)) <= _EXACT * abs(size) else value
    return value


def magnitude(span: Any, name: str = "") -> float:
    """Return the plain number for a span, or NaN for NaT. Only a "step" may be in months."""
    if is_duration(span):
        span = as_timedelta64(span)
        if np.isnat(span):
            return math.nan
        if name == "step" and in_months(span):
            return MONTH * float(span.astype("m8[M]").astype(np.int64))
        return float(span.astype(np.int64)) * tick_length(span.dtype, name)
    if (unit := unit_of(span)) is None:
        return float(span)
    seconds = seconds_in(unit)
    return float(as_floats(span, name)) * (1.0 if seconds is None else 1e9 * seconds)


def _in_ticks(nanoseconds: float, finest: str) -> np.timedelta64:
    """Return a duration in the `finest` unit, or in the next coarser one that can hold it."""
    for unit in dict.fromkeys((finest, "ns", "us", "ms", "s", "h")):
        if abs(ticks := nanoseconds / NANOSECONDS[unit]) < MOST_TICKS:
            return np.int64(round(ticks)).view(f"m8[{unit}]")
    return np.timedelta64("NaT", "ns")


def _fine_enough(nanoseconds: float) -> str:
    """Return the coarsest unit, from nanoseconds down, in which a duration has enough ticks."""
    units = "ns", "ps", "fs"
    fine = (x for x in units if not 0 < abs(nanoseconds) < _ENOUGH_TICKS * NANOSECONDS[x])
    return next(fine, "as")


def like(template: Any, size: Any) -> Any:
    """Return a magnitude, or an array of them, in the type of the user's own value."""
    if is_duration(template) and np.ndim(size):
        least = np.abs(size).min(initial=math.inf, where=size > 0)
        unit = "us" if least > _ENOUGH_TICKS * NANOSECONDS["us"] else _fine_enough(least)
        ticks = np.rint(size / NANOSECONDS[unit])
        return np.where(np.abs(ticks) < MOST_TICKS, ticks, np.nan).astype(f"m8[{unit}]")
    if is_duration(template):
        return _in_ticks(size, _fine_enough(size))
    if (unit := unit_of(template)) is None:
        return size
    return size / magnitude(1.0 * unit) * unit
