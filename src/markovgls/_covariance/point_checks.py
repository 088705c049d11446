"""Whether the points suit a covariance: on its lattice, after its start, and not too far apart."""

from __future__ import annotations

import math

import numpy as np

from .._runtime.errors import warn
from .._runtime.types import Array
from .points import Points
from .terms import Expansion, Kind

# How far a time may lie from its lattice, in steps.
_ON_LATTICE = 1e-6  # always
_MOST_ROUNDING = 1e-2  # if the precision of its type explains that
_MOST_DECIMAL_ROUNDING = 0.05  # if a file with few decimals does
_SINGLE_OVER_DOUBLE = 2**28  # about the ratio of their roundings
_LARGEST_SINGLE = 1e38
_FEW_ROWS = 8  # below which wide gaps may be chance
_DIED_OUT = 0.01  # a correlation between neighbours that is as good as white noise


def check_points(expansion: Expansion, points: Points) -> None:
    """Lattice atoms need times on their lattice, and Brownian motion times after its start."""
    for atom in expansion.atoms:
        if atom.kind == Kind.LATTICE and max(atom.scales) > 0:
            check_lattice(points, atom.axis, max(atom.scales))
        elif atom.kind == Kind.BROWNIAN:
            early = points.times < atom.parameters[0]
            if early.any():
                raise ValueError(
                    f"t in row {points.row_numbers[early].min()} is before the start of the "
                    "Brownian motion; give Brownian an earlier start"
                )


def check_lattice(points: Points, axis: int, scale: float) -> None:
    """Refuse times that are not whole steps of 1 / scale apart, beyond what rounding explains."""
    grid = points.grid
    if grid and grid.complete and abs(grid.step * scale - 1) * points.n < _ON_LATTICE:
        return
    steps = points.elapsed.reshape(points.n, -1)[:, axis] * scale
    distance, largest = np.abs(steps - np.rint(steps)), float(np.abs(points.times).max())
    rounding = 4 * math.ulp(largest) * scale
    if (
        distance.max() > _ON_LATTICE
        and largest < _LARGEST_SINGLE
        and (np.float32(points.times) == points.times).all()
    ):
        rounding *= _SINGLE_OVER_DOUBLE  # the times were single precision
    off = distance > min(_ON_LATTICE + rounding, _MOST_ROUNDING)
    if off.any() and not points.clock.kind:
        off &= distance > _decimal_rounding(points.times.reshape(points.n, -1)[:, axis], scale)
    if off.any():
        first = int(np.flatnonzero(off)[points.row_numbers[off].argmin()])
        hint = {
            "M": " (numpy.timedelta64(1, 'M') for calendar months)",
            "": " (for rounded times, pass numpy.round((t - t.min()) / step) as t, and step=1)",
        }.get(points.clock.kind, "")
        raise ValueError(
            f"t in row {points.caller_row(first)} is off the covariance's lattice: it lies "
            f"{steps[first]:.12g} steps from the first time; set `step` to the sampling interval"
            f"{hint}, or use a covariance in continuous time such as Exponential"
        )


def _decimal_rounding(times: Array, scale: float) -> float:
    """Return how many steps the rounding of a file to a few decimals may have moved a lag."""
    for unit in 10.0 ** -np.arange(9):
        if np.abs(times / unit - np.rint(times / unit)).max() < 1e-4:
            exact = abs(1 / (scale * unit) - round(1 / (scale * unit))) < 1e-6
            return 0.0 if exact or unit * scale > _MOST_DECIMAL_ROUNDING else 1.01 * unit * scale
    return 0.0


def warn_of_short_steps(expansion: Expansion, points: Points) -> None:
    """A step far below the spacing of the rows leaves white noise."""
    for atom in expansion.atoms:
        if atom.kind != Kind.LATTICE or points.dim > 1 or points.n < _FEW_ROWS:
            continue
        if atom.scales[0] and 1.5 < (gap := points.least_step * atom.scales[0]) < math.inf:
            table = np.abs(atom.function(int(min(3 * gap, atom.reach, 1e5)) + 1))
            if table[round(gap) :].max(initial=0) < _DIED_OUT * table[0].max():
                warn(
                    f"the rows are at least {gap:.0f} steps apart, where the covariance has died "
                    "out, so it acts as white noise; set `step` to the sampling interval, such as "
                    "numpy.timedelta64(1, 'M') for monthly dates",
                    UserWarning,
                )
