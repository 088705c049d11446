"""Columns for common means. Each function returns (n, columns); join them with `numpy.hstack`.

Times may be numbers or dates. With dates, points in time are dates and spans are timedeltas.
A missing time gives a row of NaN, which `fit` then refuses or drops.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._convert import arrays as _arrays
from ._convert import containers as _containers
from ._convert import options as _options
from ._convert import times as _times
from ._runtime import errors as _errors
from ._runtime.errors import guarded as _guarded
from ._runtime.types import Array as _Array
from ._runtime.types import Instant, Span, TimesLike

__all__ = ["bell", "harmonics", "lonlat", "polynomial", "steps"]


_MOST_COLUMNS = 100_000


def _refuse_many_columns(rows: int, count: int) -> None:
    remedy = "ask for fewer columns"
    _errors.refuse_beyond(count, _MOST_COLUMNS, "the design would have {} columns", remedy)
    _errors.refuse_if_large(f"{count:,} columns of {rows:,} rows", remedy, doubles=3 * rows * count)


def _since(t: Any, origin: Any, name: str) -> tuple[_Array, str]:
    """(n, origins) of t - origin; None is zero, or 1970 for dates."""
    times = _times.as_times(t, "t")
    if times.high.ndim != 1:
        raise ValueError(f"t must have one time a row, not shape {times.high.shape}")
    unit = _containers.unit_of(t)
    start = (
        _times.Times(np.zeros(1), None, times.dated)
        if origin is None
        else _times.as_times(origin, name, times.clock)
    )
    if not start.dated:
        start = start._replace(high=_containers.in_unit(start.high, origin, unit, name))
    if (start.dated, start.clock) != (times.dated, times.clock) and origin is not None:
        raise TypeError(f"{name} must be of the same kind as t: both numbers, or both dates")
    _refuse_many_columns(len(times.high), len(start.high))
    low, start_low = (np.zeros(len(x.high)) if x.low is None else x.low for x in (times, start))
    return (times.high[:, None] - start.high) + (low[:, None] - start_low), times.dated


def _in_units(t: Any, origin: Any, unit: Any, names: tuple[str, str]) -> _Array:
    elapsed, dated = _since(t, origin, names[0])
    if elapsed.shape[1] != 1:
        raise ValueError(f"{names[0]} must be one time, not {elapsed.shape[1]}")
    if dated:
        unit = _times.as_duration(unit, names[1])
    elif _containers.unit_of(unit) is not None:
        size = _arrays.as_floats(unit, names[1])
        unit = float(_containers.in_unit(size, unit, _containers.unit_of(t), names[1], spread=True))
    if _times.is_duration(unit) != bool(dated):
        raise TypeError(f"{names[1]} must be a timedelta if t is dated, and a number if it is not")
    if dated:
        unit = _times.nanoseconds(_times.to_numpy_scalar(unit), names[1])
    return elapsed / _options.check_positive(unit, names[1])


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
    return u ** np.arange(count) + 0 * u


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
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(turns), -1)


@_guarded
def steps(t: TimesLike, at: TimesLike) -> _Array:
    """For each time in `at`, a column that is 0 before it and 1 from then on.

    Parameters
    ----------
    t : (n,) times
    at : one time, or (count,) times

    Returns
    -------
    (n, count) array
    """
    return np.heaviside(_since(t, at, "at")[0], 1.0)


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
        np.atleast_1d(_containers.in_unit(_arrays.as_floats(v, n), v, "deg", n))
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
