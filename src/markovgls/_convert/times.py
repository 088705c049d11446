"""Times, dates and durations, as exact pairs of doubles. Dated values count nanoseconds."""

from __future__ import annotations

import datetime
import numbers
import sys
from typing import Any, NamedTuple

import numpy as np

from .._runtime.types import Array
from .arrays import as_floats, is_missing, is_pandas, library, unwrap

_NANOSECONDS = {
    "W": 604800e9,
    "D": 86400e9,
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


class Times(NamedTuple):
    high: Array  # NaN where missing
    low: Array | None  # what `high` lost to rounding
    dated: str  # "M" for dates, "m" for durations


def is_duration(value: Any) -> bool:
    return isinstance(value, (datetime.timedelta, np.timedelta64))


def is_date(value: Any) -> bool:
    return isinstance(value, (datetime.date, np.datetime64))


def to_numpy_scalar(value: Any) -> Any:
    """A date as a datetime64 in UTC, or a duration as a timedelta64."""
    if isinstance(value, np.generic):
        return value
    if hasattr(value, "to_numpy"):  # pandas keeps nanoseconds
        return value.to_numpy()
    if is_duration(value):
        return np.timedelta64(value)
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value)


def nanoseconds(duration: np.timedelta64, name: str) -> float:
    return float(_from_dated(np.array([duration]), name).high[0])


def duration_from(nanoseconds: float) -> np.timedelta64:
    """In the finest unit that can hold it."""
    for unit in ("ns", "us", "ms", "s", "h"):
        if abs(ticks := nanoseconds / _NANOSECONDS[unit]) < 9e18:
            return np.timedelta64(round(ticks), unit)
    return np.timedelta64("NaT", "ns")


def to_dated(high: Array, low: Any, kind: str) -> Array:
    """The inverse of `as_times`, for handing dates or durations to a user's function."""
    if high.size and np.abs(high).max() >= 9e18:
        return np.rint(high / 1e3).astype(np.int64).view(f"{kind}8[us]")
    return (np.rint(high).astype(np.int64) + np.rint(low).astype(np.int64)).view(f"{kind}8[ns]")


def _split(ticks: Array) -> tuple[Array, Array | None]:
    """Integers as a rounded part and a remainder."""
    high = ticks.astype(float)
    if not ticks.size or max(-high.min(), high.max()) < 2**53:
        return high, None
    remainder = ticks % 2048  # the rest has at most 53 significant bits
    low = ((ticks - remainder).astype(float) - high) + remainder
    return high, low if low.any() else None


def _from_dated(array: Array, name: str) -> Times:
    kind = array.dtype.kind
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if np.datetime_data(array.dtype)[0] in ("Y", "M") and kind == "M":
        array = array.astype("M8[D]")
    unit, count = np.datetime_data(array.dtype)
    if unit not in _NANOSECONDS:
        raise ValueError(
            f"{name} has the unit {unit!r}, which has no fixed length; give it in days"
        )
    missing = np.isnat(array)
    ticks = np.where(missing, 0, array.view(np.int64))
    factor = _NANOSECONDS[unit] * count
    if factor >= 1 and float(np.abs(ticks).max(initial=0)) * factor < 9.2e18:
        ticks, factor = ticks * int(factor), 1.0
    high, low = _split(ticks)
    high = high * factor
    high[missing] = np.nan
    return Times(high, None if low is None else low * factor, kind)


def _from_date_objects(array: Array, name: str) -> Array:
    present = [item for item in array.flat if not is_missing(item)]
    if len({(is_date(item), is_duration(item)) for item in present}) > 1:
        raise TypeError(f"{name} mixes dates, durations and other values; give one kind only")
    if len({getattr(item, "tzinfo", None) is None for item in present}) > 1:
        raise ValueError(f"{name} mixes times with and without a time zone; give all of them one")
    nothing = np.datetime64("NaT", "D") if is_date(present[0]) else np.timedelta64("NaT", "D")
    items = [nothing if is_missing(item) else to_numpy_scalar(item) for item in array.flat]
    return np.array(items).reshape(array.shape)


def _from_pandas(value: Any) -> Any:
    if value.ndim == 2:
        return _from_pandas(value.iloc[:, 0]) if value.shape[1] == 1 else as_floats(value, "t")
    pandas = sys.modules["pandas"]
    if isinstance(value.dtype, pandas.PeriodDtype):
        value = pandas.PeriodIndex(value).to_timestamp()
    if value.dtype.kind == "M":
        dates = pandas.DatetimeIndex(value)
        return (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()
    if value.dtype.kind == "m":
        return pandas.TimedeltaIndex(value).to_numpy()
    if value.dtype.kind in "iu":
        integers = value.to_numpy(dtype=f"{value.dtype.kind}8", na_value=0)
        return np.ma.masked_array(integers, np.asarray(value.isna()))
    return as_floats(value, "t") if value.dtype.kind in "bf" else value


def as_times(value: Any, name: str) -> Times:
    """(n,) times or (n, k) positions."""
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "f":
        return Times(as_floats(value, name), None, "")
    if is_pandas(value, "Series", "DataFrame", "Index"):
        value = _from_pandas(value)
    elif library(value) == "polars" and hasattr(value, "dtype") and value.dtype.is_integer():
        # It would round integers with nulls to floats.
        value = np.ma.masked_array(value.fill_null(0).to_numpy(), value.is_null().to_numpy())
    array, mask = unwrap(value, name)
    if array.ndim == 0 or (array.ndim == 2 and array.shape[1] == 1):
        array, mask = array.reshape(-1), None if mask is None else mask.reshape(-1)
    if array.ndim > 2 or 0 in array.shape[1:]:
        raise ValueError(f"{name} must have shape (n,) or (n, k), not {array.shape}")
    if array.dtype.kind == "O":
        if any(is_date(item) or is_duration(item) for item in array.flat if not is_missing(item)):
            array = _from_date_objects(array, name)
        elif all(
            is_missing(i) or (isinstance(i, numbers.Integral) and -(2**63) <= int(i) < 2**63)
            for i in array.flat
        ):
            absent = np.vectorize(is_missing, otypes=[bool])(array)
            mask = absent if mask is None else mask | absent
            array = np.where(absent, 0, array).astype(np.int64)
    if array.dtype.kind in "mM":
        if array.ndim == 2:
            raise TypeError(f"{name} has several dated columns; give positions as numbers")
        times = _from_dated(array, name)
    elif array.dtype.kind in "iu" and array.ndim == 1:
        times = Times(*_split(array), "")
    elif array.dtype.kind in "US":
        raise TypeError(f"{name} holds text; parse it first, such as with pandas.to_datetime")
    else:
        times = Times(as_floats(array, name), None, "")
    return times if mask is None else times._replace(high=np.where(mask, np.nan, times.high))


def is_unevenly_dated(index: Any) -> bool:
    """Whether row numbers are a poor stand-in for this pandas index."""
    if not is_pandas(index, "DatetimeIndex", "TimedeltaIndex", "PeriodIndex") or len(index) < 3:
        return False
    if is_pandas(index, "PeriodIndex"):
        return len(np.unique(np.diff(index.asi8))) > 1
    return index.freq is None and index.inferred_freq is None
