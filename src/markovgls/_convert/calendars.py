"""Where instants lie on the wall clock of a zone, and in the months of a calendar."""

from __future__ import annotations

import datetime
import zoneinfo

import numpy as np

from .._runtime.errors import optional_module
from .._runtime.types import Array
from .spans import DAY
from .times import Times

_REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def is_real(calendar: str) -> bool:
    """Whether its days are those that datetime64 counts."""
    return calendar in _REAL_CALENDARS


def _tzinfo(zone: datetime.tzinfo | str) -> datetime.tzinfo:
    if not isinstance(zone, str):
        return zone
    if zone[0] in "+-":
        return datetime.time.fromisoformat(f"00:00{zone}").tzinfo or datetime.UTC
    return datetime.UTC if zone == "UTC" else zoneinfo.ZoneInfo(zone)


def offsets_in(zone: datetime.tzinfo | str, instants: Array) -> Array:
    """Return how far the wall clock of a zone is ahead of UTC, in nanoseconds."""
    zone = _tzinfo(zone)
    minutes, places = np.unique(np.rint(np.nan_to_num(instants) / 1e9) // 60, return_inverse=True)
    dates = ((_EPOCH + datetime.timedelta(minutes=x)).astimezone(zone) for x in minutes.tolist())
    seconds = np.array([(x.utcoffset() or datetime.timedelta()).total_seconds() for x in dates])
    return 1e9 * seconds[places]


def own_offsets(times: Times) -> Array:
    """Return `offsets_in` the zone that each date came with, or zeros if there was none."""
    if times.offsets is not None:
        return times.offsets
    return np.zeros(len(times.high)) if times.zone is None else offsets_in(times.zone, times.high)


def model_dates(nanoseconds: Array, calendar: str) -> Array:
    """Return cftime's dates. It is installed, since the caller gave dates of that kind."""
    cftime = optional_module("cftime", "test")
    ticks = np.rint(nanoseconds / 1e3).astype(np.int64)
    return cftime.num2date(ticks, "microseconds since 1970-01-01", calendar)


def month_places(nanoseconds: Array, calendar: str) -> Array:
    """Return months since 1970, with the middle of each date's day as the fraction.

    Adding zero times the input keeps a missing date NaN.
    """
    known = np.rint(np.nan_to_num(nanoseconds) / 1e6) * 1e6  # midnight is not rounded to before it
    if calendar:
        dates = model_dates(known, calendar)
        places = [12 * (x.year - 1970) + x.month - 1 + (x.day - 0.5) / x.daysinmonth for x in dates]
        return np.array(places) + 0 * nanoseconds
    days = (np.rint(known / 1e6) // (DAY / 1e6)).astype(np.int64).view("M8[D]")
    month = days.astype("M8[M]")
    first, after = month.astype("M8[D]"), (month + np.timedelta64(1, "M")).astype("M8[D]")
    within = ((days - first).astype(float) + 0.5) / (after - first).astype(float)
    return month.view(np.int64) + within + 0 * nanoseconds


def month_starts(months: Array, calendar: str) -> Array:
    """Return the first day of each month since 1970."""
    if is_real(calendar):
        return months.view("M8[M]").astype("M8[D]")
    epoch = model_dates(np.zeros(1), calendar)[0]
    return np.array([epoch.replace(year=1970 + x // 12, month=x % 12 + 1) for x in months.tolist()])
