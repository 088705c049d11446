"""Times, dates and durations, as exact pairs of doubles. Dated values count nanoseconds."""

from __future__ import annotations

import datetime
import numbers
import sys
from typing import Any, NamedTuple

import numpy as np

from .._runtime.types import Array
from .arrays import as_floats, first_row, is_missing
from .containers import in_unit, is_pandas, library, table_names, unit_of, unwrap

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


DAY = 86400e9
MONTH = 30.436875 * DAY  # the Gregorian mean


class Times(NamedTuple):
    high: Array  # NaN where missing
    low: Array | None  # what `high` lost to rounding
    dated: str  # "M" for dates, "m" for durations
    clock: str = ""  # how dates were counted, unless as UTC; see `as_times`


def is_duration(value: Any) -> bool:
    return isinstance(value, (datetime.timedelta, np.timedelta64))


def is_date(value: Any) -> bool:
    return isinstance(value, (datetime.date, np.datetime64))


def in_months(value: Any) -> bool:
    return isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("M", "Y")


def as_duration(value: Any, name: str) -> Any:
    """A timedelta64 for a pandas offset or a quantity of time. Anything else is left as it is."""
    if type(value) is float:
        return value
    if is_pandas(value, "DateOffset"):
        kind, own = type(value).__name__, getattr(value, "kwds", {})
        months = {"Mont": 1, "Quar": 3, "Half": 6, "Year": 12}.get(kind[:4], 0)
        if kind == "DateOffset" and own and set(own) <= {"months", "years"}:
            months = own.get("months", 0) + 12 * own.get("years", 0)
        if months:
            return np.timedelta64(value.n * months, "M")
        if kind == "DateOffset" and set(own) <= {"weeks", "days", "hours", "minutes", "seconds"}:
            return np.timedelta64(value.n * datetime.timedelta(**own or {"days": 1}))
        if kind == "Week":
            return np.timedelta64(value.n, "W")
        if kind in ("Day", "Hour", "Minute", "Second", "Milli", "Micro", "Nano"):
            return np.timedelta64(value.nanos, "ns")
        raise TypeError(f"{name}={value!r} has no fixed length; give days, months or years")
    if library(value) == "astropy" and hasattr(value, "sec"):
        return duration_from(1e9 * float(value.sec))
    if unit_of(value) is None:
        return value
    try:
        return duration_from(1e9 * float(in_unit(unwrap(value, name)[0], value, "s", name)))
    except (ValueError, TypeError):
        raise TypeError(
            f"{name} is in {unit_of(value)}; give one quantity of time, or plain numbers in the "
            "unit of t"
        ) from None


def to_numpy_scalar(value: Any) -> Any:
    """A date as a datetime64 in UTC, or a duration as a timedelta64."""
    if isinstance(value, np.generic):
        return value
    if library(value) == "astropy":
        return value.datetime64[()]
    if hasattr(value, "to_numpy"):  # pandas keeps nanoseconds
        return value.to_numpy()
    if is_duration(value):
        return np.timedelta64(value)
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value)


def nanoseconds(duration: np.timedelta64, name: str) -> float:
    if name == "step" and in_months(duration):
        return MONTH * float(duration.astype("m8[M]").astype(np.int64))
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


def _from_date_objects(array: Array, name: str, local: bool) -> Array:
    present = [item for item in array.flat if not is_missing(item)]
    if len({(is_date(item), is_duration(item)) for item in present}) > 1:
        raise TypeError(f"{name} mixes dates, durations and other values; give one kind only")
    if len({getattr(item, "tzinfo", None) is None for item in present}) > 1:
        raise ValueError(f"{name} mixes times with and without a time zone; give all of them one")
    nothing = np.datetime64("NaT", "D") if is_date(present[0]) else np.timedelta64("NaT", "D")
    if local and getattr(present[0], "tzinfo", None) is not None:
        array = np.array(
            [x if is_missing(x) else x.replace(tzinfo=None) for x in array.flat], object
        )
    items = [nothing if is_missing(item) else to_numpy_scalar(item) for item in array.flat]
    return np.array(items).reshape(array.shape)


def _from_pandas(value: Any, local: bool) -> Any:
    if value.ndim == 2:
        return (
            _from_pandas(value.iloc[:, 0], local) if value.shape[1] == 1 else as_floats(value, "t")
        )
    pandas = sys.modules["pandas"]
    if isinstance(value.dtype, pandas.PeriodDtype):
        value = pandas.PeriodIndex(value).to_timestamp()
    if value.dtype.kind == "M":
        dates = pandas.DatetimeIndex(value)
        if dates.tz is not None:
            dates = dates.tz_localize(None) if local else dates.tz_convert(None)
        return dates.to_numpy()
    if value.dtype.kind == "m":
        return pandas.TimedeltaIndex(value).to_numpy()
    if value.dtype.kind in "iu":
        integers = value.to_numpy(dtype=f"{value.dtype.kind}8", na_value=0)
        return np.ma.masked_array(integers, np.asarray(value.isna()))
    return as_floats(value, "t") if value.dtype.kind in "bf" else value


def _from_astropy(value: Any, scale: str) -> Times:
    """A Time is counted in its own scale, or in that of the fit."""
    is_span = hasattr(value, "sec")
    value = value if is_span or scale in ("", value.scale) else getattr(value, scale)
    days, rest = (np.atleast_1d(as_floats(part, "t")) for part in (value.jd1, value.jd2))
    whole, rest = (days - (0 if is_span else 2440587.5)) * DAY, rest * DAY
    high = np.where(getattr(value, "mask", False), np.nan, whole + rest)
    clock = "" if is_span or value.scale == "utc" else f"scale {value.scale}"
    return Times(high, np.nan_to_num((whole - high) + rest), "m" if is_span else "M", clock)


def _from_cftime(dates: list[Any], months: bool) -> tuple[Times, Array | None]:
    """A model's calendar counts its own days. With `months`, also each date's month."""
    present = [date for date in dates if not is_missing(date)]
    epoch = present[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    spans = [
        np.timedelta64("NaT", "us") if is_missing(x) else np.timedelta64(x - epoch) for x in dates
    ]
    real = epoch.calendar in ("standard", "gregorian", "proleptic_gregorian")
    times = _from_dated(np.array(spans), "t")._replace(
        dated="M", clock="" if real else f"calendar {epoch.calendar}"
    )
    if not months:
        return times, None
    places = [
        np.nan
        if is_missing(x)
        else 12 * (x.year - 1970) + x.month - 1 + (x.day - 0.5) / x.daysinmonth
        for x in dates
    ]
    return times, np.array(places)


def _monthly(times: Times, places: Array | None, name: str) -> Times:
    """On an axis of equal months. Dates must keep to one part of their month."""
    if places is None:
        days = (np.nan_to_num(times.high) // DAY).astype(np.int64).view("M8[D]")
        month = days.astype("M8[M]")
        first, after = month.astype("M8[D]"), (month + np.timedelta64(1, "M")).astype("M8[D]")
        within = ((days - first).astype(float) + 0.5) / (after - first).astype(float)
        places = month.view(np.int64) + within + 0 * times.high
    within = places % 1
    stray = np.abs(within - within[np.isfinite(within).argmax()]) > 0.13
    if stray.any():
        raise ValueError(
            f"{name} in row {first_row(stray)} lies in another part of its month than the first "
            "date, so these are not monthly rows; give `step` in days, or one date a month"
        )
    return Times(np.floor(places) * MONTH, None, "M", "months")


def as_times(value: Any, name: str, clock: str = "") -> Times:
    """(n,) times or (n, k) positions.

    A `clock` of "months" counts dates in calendar months, and "local" by the clock on the wall.
    With "days", it is local if that puts every date at one time of day and UTC does not.
    "durations" reads quantities of time as timedeltas. The clock of a fit reads dates as it did.
    """
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype == np.float64:
        return Times(as_floats(value, name), None, "")
    if (names := table_names(value)) is not None and not is_pandas(value, "DataFrame"):
        value = value[names[0]] if len(names) == 1 else as_floats(value, name)
    if library(value) == "xarray" and value.ndim == 1 and value.dtype.kind in "MO":
        value = value.to_index()
    places = None
    if library(value) == "astropy" and hasattr(value, "jd1"):
        times = _from_astropy(
            value, clock[6:] if clock.startswith("scale") else "utc" * (clock == "UTC")
        )
    elif clock and unit_of(value) is not None:
        times = Times(in_unit(as_floats(value, name), value, "s", name) * 1e9, None, "m")
    else:
        times, places = _from_array(value, name, clock in ("local", "months"), clock == "months")
    if clock == "days" and times.dated == "M" and not _at_one_hour(times):
        local = _from_array(value, name, True, False)[0] if library(value) != "astropy" else times
        return local._replace(clock="local") if _at_one_hour(local) else times
    if clock == "local" and times.dated == "M":
        return times._replace(clock=clock)
    return _monthly(times, places, name) if clock == "months" and times.dated == "M" else times


def _at_one_hour(times: Times) -> bool:
    hours = times.high[np.isfinite(times.high)] % DAY
    return len(hours) == 0 or bool(np.ptp(hours) < 1e6)


def _from_array(value: Any, name: str, local: bool, months: bool) -> tuple[Times, Array | None]:
    if local and library(value) in ("polars", "pyarrow"):
        value = value.to_list() if library(value) == "polars" else value.to_pylist()
    if is_pandas(value, "Series", "DataFrame", "Index"):
        value = _from_pandas(value, local)
    array, mask = unwrap(value, name)
    if array.ndim == 0 or (array.ndim == 2 and array.shape[1] == 1):
        array, mask = array.reshape(-1), None if mask is None else mask.reshape(-1)
    if array.ndim > 2 or 0 in array.shape[1:]:
        raise ValueError(f"{name} must have shape (n,) or (n, k), not {array.shape}")
    if array.dtype.kind == "O":
        if any(hasattr(item, "calendar") for item in array.flat[:64]):
            return _from_cftime(array.tolist(), months)
        if any(type(item).__name__ == "Period" for item in array.flat[:64]):
            array = np.array([x if is_missing(x) else x.to_timestamp() for x in array.flat], object)
        if any(is_date(item) or is_duration(item) for item in array.flat if not is_missing(item)):
            array = _from_date_objects(array, name, local)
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
        if array.dtype.kind == "f" and array.itemsize > 8 and array.ndim == 1:
            low = np.nan_to_num((array - times.high).astype(float))
            times = times._replace(low=low if low.any() else None)
    if mask is not None:
        times = times._replace(high=np.where(mask, np.nan, times.high))
    return times, None


def is_unevenly_dated(index: Any) -> bool:
    """Whether row numbers are a poor stand-in for this pandas index."""
    if not is_pandas(index, "DatetimeIndex", "TimedeltaIndex", "PeriodIndex") or len(index) < 3:
        return False
    if is_pandas(index, "PeriodIndex"):
        return len(np.unique(np.diff(index.asi8))) > 1
    return index.freq is None and index.inferred_freq is None
