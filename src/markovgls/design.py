"""Columns for common means. Each function returns (n, columns); join them with `numpy.hstack`.

Times may be numbers or dates. With dates, points in time are dates and spans are timedeltas.
A missing time gives a row of NaN, which `fit` then refuses or drops.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._convert import arrays as _arrays
from ._convert import calendars as _calendars
from ._convert import clock as _clock
from ._convert import options as _options
from ._convert import spans as _spans
from ._convert import times as _times
from ._convert import units as _units
from ._runtime import limits as _limits
from ._runtime.float_errors import guarded as _guarded
from ._runtime.types import Array as _Array
from ._runtime.types import Instant, Span, TimesLike

__all__ = ["bell", "harmonics", "lonlat", "polynomial", "steps"]


_MOST_COLUMNS = 100_000


def _refuse_many_columns(rows: int, count: int) -> None:
    remedy = "ask for fewer columns"
    _limits.refuse_beyond(count, _MOST_COLUMNS, "the design would have {} columns", remedy)
    _limits.refuse_if_large(f"{count:,} columns of {rows:,} rows", remedy, doubles=3 * rows * count)


def _since(t: Any, origin: Any, name: str) -> tuple[_Array, _clock.Clock]:
    """Return t - origin as (n, origins), and the clock. None is zero, or 1970 for dates."""
    times, clock = _clock.Clock.choose(t, "t", _clock.ELAPSED)
    if times.high.ndim != 1:
        raise ValueError(f"t must have one time a row, not shape {times.high.shape}")
    start = _times.Times(np.zeros(1), None, "") if origin is None else clock.read(origin, name)[0]
    _refuse_many_columns(len(times.high), len(start.high))
    low, start_low = (np.zeros(len(x.high)) if x.low is None else x.low for x in (times, start))
    return (times.high[:, None] - start.high) + (low[:, None] - start_low), clock


def _in_units(t: Any, origin: Any, unit: Any, names: tuple[str, str]) -> _Array:
    """Return (t - origin) / unit as one column. `names` are the caller's for those two."""
    origin_name, unit_name = names
    elapsed, clock = _since(t, origin, origin_name)
    if elapsed.shape[1] != 1:
        raise ValueError(f"{origin_name} must be one time, not {elapsed.shape[1]}")
    size = clock.span(_spans.as_span(unit, unit_name), unit_name, owner="")
    return elapsed / _options.check_positive(size, unit_name)


@_guarded
def polynomial(
    t: TimesLike, degree: int, *, origin: Instant | None = None, unit: Span = 1.0
) -> _Array:
    """The powers 0 ... `degree` of ``(t - origin) / unit``.

    Parameters
    ----------
    t : (n,) times
    degree : int
    origin : float or date, optional
        By default 0, or 1970 for dates.
    unit : float or timedelta

    Returns
    -------
    (n, degree + 1) array
    """
    u = _in_units(t, origin, unit, ("origin", "unit"))
    count = _options.check_count(degree, "degree") + 1
    _refuse_many_columns(len(u), count)
    return u ** np.arange(count) + 0 * u  # or a missing time would give NaN ** 0 = 1


@_guarded
def bell(t: TimesLike, width: Span, *, center: Instant | None = None) -> _Array:
    """``exp(-((t - center) / width)²)``; the bell ``exp(-θ t²)`` has ``width = θ^-½``.

    Parameters
    ----------
    t : (n,) times
    width : float or timedelta
    center : float or date, optional

    Returns
    -------
    (n, 1) array
    """
    return np.exp(-(_in_units(t, center, width, ("center", "width")) ** 2))


@_guarded
def harmonics(
    t: TimesLike, period: Span, count: int = 1, *, origin: Instant | None = None
) -> _Array:
    """The cosine, then the sine, of each of the first `count` harmonics of `period`.

    Parameters
    ----------
    t : (n,) times
    period : float or timedelta
    count : int
    origin : float or date, optional

    Returns
    -------
    (n, 2 count) array
    """
    turns = _in_units(t, origin, period, ("origin", "period")) % 1
    count = _options.check_count(count, "count", 1)
    _refuse_many_columns(len(turns), 2 * count)
    angles = 2 * np.pi * turns * np.arange(1, count + 1)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(turns), 2 * count)


@_guarded
def steps(t: TimesLike, at: TimesLike) -> _Array:
    """For each time in `at`, a column that is 0 before it and 1 from then on.

    Parameters
    ----------
    t : (n,) times
    at : one time, or (count,) times
        A date without a zone is in UTC, unless only the wall clock of t has a row at it.

    Returns
    -------
    (n, count) array
    """
    elapsed, clock = _since(t, at, "at")
    if clock.zone is not None and _times.as_times(at, "at").zone is None:
        times = _times.as_times(t, "t")
        for column in np.flatnonzero((elapsed != 0).all(axis=0)):
            near = np.flatnonzero(np.abs(elapsed[:, column]) < _spans.DAY)
            offsets = _calendars.offsets_in(clock.zone, times.high[near])
            if (is_row := elapsed[near, column] + offsets == 0).any():
                elapsed[:, column] += offsets[is_row][0]
    return np.heaviside(elapsed, 1.0)


@_guarded
def lonlat(lon: ArrayLike, lat: ArrayLike, radius: float = 1.0) -> _Array:
    """Positions (n, 3) on a sphere, to pass as `t`, from degrees.

    Longitude may follow any convention, such as -180 to 180 or 20 to 380. Distances are then
    chords, for which every covariance that is valid in three dimensions is valid on the sphere.

    Parameters
    ----------
    lon, lat : (n,) arrays
    radius : float
        In the unit that lengths will have.

    Returns
    -------
    (n, 3) array
    """
    lon, lat = (
        np.atleast_1d(_units.convert(_arrays.as_floats(v, n), _units.unit_of(v), "deg", n))
        for v, n in ((lon, "lon"), (lat, "lat"))
    )
    if lon.shape != lat.shape or lon.ndim != 1:
        raise ValueError(f"lon and lat must both have shape (n,), not {lon.shape} and {lat.shape}")
    for values, name, limit in ((lat, "lat", 90), (lon, "lon", 720)):
        if (beyond := np.abs(values) > limit).any():
            raise ValueError(
                f"{name} is beyond ±{limit} in row {_arrays.first_row(beyond)}; give degrees, "
                "longitude first"
            )
    lon, lat = np.radians(lon % 360), np.radians(lat)
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return _options.check_positive(radius, "radius") * unit
