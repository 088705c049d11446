"""The frequencies of a periodogram."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._convert.arrays import as_finite
from .._convert.units import unit_of
from .._covariance.points import Points
from .._runtime.errors import warn
from .._runtime.limits import refuse_beyond
from .._runtime.types import Array

_MOST_FREQUENCIES = 1e7
_MOST_DEFAULT_WORK, _MOST_WORK = 3e10, 1e12  # frequencies times rows
_A_CYCLE = 5  # frequencies for each cycle more in the span
_ON_UNEVEN_TIMES = 20_000  # the least that are searched, unless the sampling repeats before
_MOST_BY_DEFAULT, _MOST_A_ROW = 100_000, 10  # the greater of them holds
_WINDOW_ROWS = 64  # on which the spectral window is judged
_ALIAS = 0.95  # the window's height at an alias


def _refuse_many(count: float, rows: int, most_work: float, remedy: str) -> None:
    what = f"the grid has {{}} frequencies, each of which takes a pass over {rows:,} rows"
    refuse_beyond(count, min(most_work / rows, _MOST_FREQUENCIES), what, remedy)


def given_frequencies(points: Points, given: Any) -> Array:
    """Return the caller's frequencies in cycles a day, or a unit of t."""
    _refuse_many(len(given) if np.ndim(given) else 1, points.n, _MOST_WORK, "scan fewer at a time")
    values = np.atleast_1d(as_finite(given, "frequencies"))
    values = points.clock.frequencies(values, unit_of(given))
    if values.ndim != 1 or not len(values) or (values < 0).any():
        raise ValueError("frequencies must be a sequence of numbers that are at least 0")
    return np.array(values)


def _first_alias(places: Array, least: int, most: int) -> int | None:
    """Return the first number on the grid at which all the rows are in phase again.

    `places` run from 0 to 1. Far-apart campaigns are in phase at every few, which are no aliases.
    """
    chosen = np.random.default_rng(0).permutation(places)[:_WINDOW_ROWS] / _A_CYCLE
    width = int(most**0.5) + 1
    coarse, fine = (np.exp(2j * np.pi * np.outer(np.arange(width) * x, chosen)) for x in (width, 1))
    window = np.abs(coarse @ fine.T).ravel()[:most] / len(chosen)
    peaks = np.flatnonzero(window > _ALIAS)
    is_alone = np.searchsorted(peaks, peaks / 4) == np.searchsorted(peaks, 3 * peaks / 4)
    return int(aliases[0]) if len(aliases := peaks[is_alone & (peaks >= least)]) else None


def default_frequencies(points: Points, times: Array) -> Array:
    """Return a grid up to half the first alias of the sampling, within a bounded cost.

    `times` start at zero, and are in days or the unit of t.
    """
    steps, span = points.steps[(points.steps > 0) & np.isfinite(points.steps)], float(times.max())
    if not len(steps):
        raise ValueError("all rows have one time, so there is no period to find; check t")
    usual = _A_CYCLE / 2 * span / (float(np.median(steps)) / points.clock.cycle)
    most = max(_MOST_BY_DEFAULT, _MOST_A_ROW * points.n)
    count = max(usual, _ON_UNEVEN_TIMES) if points.lattice is None else usual
    least = _A_CYCLE * len(steps) // (4 * len(points.group_edges))
    if count > _A_CYCLE * points.n:  # or else the rows are too dense to have an earlier one
        alias = _first_alias(times / span, max(least, 2 * _A_CYCLE), 2 * int(min(count, most)) + 2)
        count = count if alias is None else alias / 2
    allowed = min(count, most)
    _refuse_many(allowed, points.n, _MOST_DEFAULT_WORK, "pass the frequencies that you want")
    grid = np.arange(1, max(round(allowed), 2) + 1) / (_A_CYCLE * span)
    if count > most:
        warn(
            f"the default grid ends at the frequency {grid[-1]:.4g}, though the closest rows "
            "resolve higher ones; pass the frequencies that you want",
            UserWarning,
        )
    return grid
