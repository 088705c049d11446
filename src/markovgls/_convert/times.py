"""Times from any container, as exact pairs of doubles, with what they say about themselves.

Dates are nanoseconds since 1970 in UTC, or in their own calendar or time scale. A `Clock` decides
how a fit counts them.
"""

from __future__ import annotations

import datetime
import numbers
import sys
from typing import Any, NamedTuple

import numpy as np

from .._runtime.types import Array
from .arrays import as_floats, first_row, is_missing
from .containers import is_pandas, library, table_names, unwrap
from .spans import DAY, MOST_TICKS, as_timedelta64, is_duration, tick_length
from .units import units_of

_EPOCH_JULIAN_DAY = 2440587.5
_INT64_LIMIT = 9.2e18  # just below 2⁶³, so that a product in doubles tells whether integers fit


class Times(NamedTuple):
    high: Array  # NaN where missing
    low: Array | None  # what `high` lost to rounding
    kind: str  # "M" for dates, "m" for durations, "" for numbers
    unit: Any = None  # of numbers; a list if a table has one for each column
    zone: Any = None  # a tzinfo, or its name
    offsets: Array | None = None  # of each date from UTC, if they are in several zones
    calendar: str = ""  # of cftime's dates
    scale: str = ""  # of an astropy Time, unless it is UTC


def is_date(value: Any) -> bool:
    return isinstance(value, (datetime.date, np.datetime64))


def as_datetime64(date: Any) -> np.datetime64:
    """Return a date as a datetime64, which is in UTC if the date has a zone."""
    if library(date) == "pandas":  # which keeps nanoseconds
        return date.to_numpy()
    if getattr(date, "tzinfo", None) is not None:
        date = date.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(date)


def to_dated(high: Array, low: Any, kind: str) -> Array:
    """Return nanoseconds as datetime64 or timedelta64."""
    if high.size and np.abs(high).max() >= MOST_TICKS:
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
    factor, missing = tick_length(array.dtype, name), np.isnat(array)
    ticks = np.where(missing, 0, array.view(np.int64))
    if factor >= 1 and float(np.abs(ticks).max(initial=0)) * factor < _INT64_LIMIT:
        ticks, factor = ticks * int(factor), 1.0
    high, low = _split(ticks)
    high = high * factor
    high[missing] = np.nan
    return Times(high, None if low is None else low * factor, kind)


def zone_name(zone: Any) -> str | None:
    """Return the name under which a zone can be found again, such as "Europe/Paris" or "+01:00"."""
    if zone is None or isinstance(zone, str):
        return zone
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None)
    return None if offset is None else datetime.time(tzinfo=zone).isoformat()[len("00:00:00") :]


def _with_zone(times: Times, dates: list[Any], name: str) -> Times:
    """Return the times with the zone of the dates.

    For several zones that is their greatest offset, in which no date falls back to the day before.
    """
    zones = {id(x): x for x in (getattr(x, "tzinfo", None) for x in dates if not is_missing(x))}
    if len({zone is None for zone in zones.values()}) > 1:
        raise ValueError(f"{name} mixes times with and without a time zone; give all of them one")
    if len({zone_name(zone) for zone in zones.values()}) == 1:
        return times._replace(zone=next(iter(zones.values())))
    offsets = np.array([np.nan if is_missing(x) else x.utcoffset().total_seconds() for x in dates])
    zone = datetime.timezone(datetime.timedelta(seconds=np.nanmax(offsets)))
    return times._replace(zone=zone, offsets=1e9 * offsets)


def _from_date_objects(items: list[Any], name: str) -> Times:
    present = [item for item in items if not is_missing(item)]
    if len({(is_date(item), is_duration(item)) for item in present}) > 1:
        raise TypeError(f"{name} mixes dates, durations and other values; give one kind only")
    nothing, exact = np.datetime64("NaT", "D"), as_datetime64
    if is_duration(present[0]):
        nothing, exact = np.timedelta64("NaT", "D"), as_timedelta64  # type: ignore[assignment]
    times = _from_dated(np.array([nothing if is_missing(x) else exact(x) for x in items]), name)
    return _with_zone(times, items, name)


def _from_pandas(value: Any, name: str) -> tuple[Any, Any]:
    """Return what NumPy can read, and the zone."""
    if value.ndim == 2:
        is_one = value.shape[1] == 1
        return _from_pandas(value.iloc[:, 0], name) if is_one else (as_floats(value, name), None)
    pandas = sys.modules["pandas"]
    if isinstance(value.dtype, pandas.PeriodDtype):
        value = pandas.PeriodIndex(value).to_timestamp()
    if value.dtype.kind == "M":
        dates = pandas.DatetimeIndex(value)
        return (dates if dates.tz is None else dates.tz_convert(None)).to_numpy(), dates.tz
    if value.dtype.kind == "m":
        return pandas.TimedeltaIndex(value).to_numpy(), None
    if value.dtype.kind in "iu":
        integers = value.to_numpy(dtype=f"{value.dtype.kind}8", na_value=0)
        return np.ma.masked_array(integers, np.asarray(value.isna())), None
    return as_floats(value, name) if value.dtype.kind in "bf" else value, None


def _without_leap_seconds(whole: Array, rest: Array, name: str) -> Array:
    """Return the second part of a Julian date of UTC in days of 86,400 seconds.

    On a day with a leap second, astropy counts the fraction in days of 86,401.
    """
    table = sys.modules["erfa"].leap_seconds.get()
    months = 12 * (table["year"] - 1970) + table["month"] - 1
    is_leap = np.diff(table["tai_utc"], prepend=0) == 1
    leap_days = months[is_leap].astype("M8[M]").astype("M8[D]").astype(float) - 1
    days = np.floor(whole + rest)
    fraction = (whole - days) + rest
    extra = np.where(np.isin(days, leap_days), fraction / 86400, 0)
    if (is_inside := (fraction + extra >= 1 - 1e-15) & (extra > 0)).any():
        raise ValueError(
            f"{name} in row {first_row(is_inside)} lies within a leap second, which dates cannot "
            f"count; pass {name}.tai"
        )
    return rest + extra


def _from_astropy(value: Any, name: str, scale: str | None) -> Times:
    kind = "m" if hasattr(value, "sec") else "M"
    if kind == "M" and scale is not None:
        value = getattr(value, scale or "utc")
    whole, rest = (np.atleast_1d(as_floats(part, name)) for part in (value.jd1, value.jd2))
    whole = np.where(getattr(value, "mask", False), np.nan, whole)
    if kind == "M":
        whole = whole - _EPOCH_JULIAN_DAY
        rest = _without_leap_seconds(whole, rest, name) if value.scale == "utc" else rest
    whole, rest = whole * DAY, rest * DAY
    high = whole + rest
    scale = "" if kind == "m" or value.scale == "utc" else value.scale
    return Times(high, np.nan_to_num((whole - high) + rest), kind, scale=scale)


def _from_cftime(dates: list[Any], name: str) -> Times:
    """A model's calendar counts its own days."""
    date = next(x for x in dates if not is_missing(x))
    epoch = date.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    nothing = np.timedelta64("NaT", "us")
    spans = [nothing if is_missing(x) else np.timedelta64(x - epoch) for x in dates]
    return _from_dated(np.array(spans), name)._replace(kind="M", calendar=epoch.calendar)


def _from_objects(array: Array, name: str) -> Times:
    present = [item for item in array.flat if not is_missing(item)]
    if present and type(present[0]).__name__ == "Period":
        return _from_date_objects([x if is_missing(x) else x.to_timestamp() for x in array], name)
    if present and hasattr(present[0], "calendar"):
        return _from_cftime(array.tolist(), name)
    if any(is_date(item) or is_duration(item) for item in present):
        if array.ndim == 2:
            raise TypeError(f"{name} has several dated columns; give positions as numbers")
        return _from_date_objects(array.tolist(), name)
    if all(isinstance(x, numbers.Integral) and -(2**63) <= int(x) < 2**63 for x in present):
        absent = np.vectorize(is_missing, otypes=[bool])(array)
        integers = np.where(absent, 0, array).astype(np.int64)
        return _from_array(np.ma.array(integers, mask=absent), name)
    return Times(as_floats(array, name), None, "")


def _from_array(value: Any, name: str) -> Times:
    array, mask = unwrap(value, name)
    if array.ndim == 0 or (array.ndim == 2 and array.shape[1] == 1):
        array, mask = array.reshape(-1), None if mask is None else mask.reshape(-1)
    if array.ndim > 2 or 0 in array.shape[1:]:
        raise ValueError(f"{name} must have shape (n,) or (n, k), not {array.shape}")
    if array.dtype.kind == "O":
        if any(isinstance(item, str) for item in array.flat[:1]):
            return _from_array(array.astype(str), name)
        times = _from_objects(array, name)
    elif array.dtype.kind in "mM":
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
    return times if mask is None else times._replace(high=np.where(mask, np.nan, times.high))


def as_times(value: Any, name: str, *, scale: str | None = None) -> Times:
    """Return (n,) times or (n, k) positions. An astropy Time is put on any given `scale`."""
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype == np.float64:
        return Times(as_floats(value, name), None, "")
    if (names := table_names(value)) is not None and not is_pandas(value, "DataFrame"):
        if len(names) > 1:
            return Times(as_floats(value, name), None, "", units_of(value))
        value = value[names[0]]
    source, zone = library(value), None
    if source == "astropy" and hasattr(value, "jd1"):
        return _from_astropy(value, name, scale)
    unit = units_of(value)
    if source == "xarray" and value.ndim == 1 and value.dtype.kind in "MO":
        value = value.to_index()
    if is_pandas(value, "Series", "DataFrame", "Index"):
        value, zone = _from_pandas(value, name)
    elif source == "pandas" and hasattr(value, "dtype"):  # an array of pandas' own
        value, zone = _from_pandas(sys.modules["pandas"].Series(value), name)
    elif source == "polars":
        zone = getattr(value.dtype, "time_zone", None)
    elif source == "pyarrow":
        zone = getattr(value.type, "tz", None)
    times = _from_array(value, name)
    return times._replace(unit=unit, zone=zone or times.zone)


def is_unevenly_dated(index: Any) -> bool:
    """Whether row numbers are a poor stand-in for this pandas index."""
    if not is_pandas(index, "DatetimeIndex", "TimedeltaIndex", "PeriodIndex") or len(index) < 3:
        return False
    if is_pandas(index, "PeriodIndex"):
        return len(np.unique(np.diff(index.asi8))) > 1
    return index.freq is None and index.inferred_freq is None
