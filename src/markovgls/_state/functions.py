"""The kernels' functions from sets of parameters to the constants of a state program.

Each takes (sets, inputs), gives (sets, width), and can pull a gradient back. A search runs them
without Python, unless one is too large to be recorded.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels.climber import Function
from .._runtime.dispatch import climber
from .._runtime.types import Array
from .program import Number, Value
from .tape import record

NUDGE = 1e-3  # by which a free parameter may move, for differences, without a new fit
# After this imaginary step, the imaginary part of an analytic function gives a derivative that is
# exact to rounding.
COMPLEX_STEP = 1e-30
_EVERYWHERE = np.array([-np.inf, np.inf])


def complex_step(function: Callable[[Array], Array], values: Array) -> Array:
    """Return the jacobian (sets, inputs, width) of an analytic function, exact to rounding."""
    sets, count = values.shape
    steps = COMPLEX_STEP * np.where(values == 0, 1, np.minimum(np.abs(values), 1))
    stepped = values[:, None] + 1j * steps[:, None] * np.eye(count)
    changes = function(stepped.reshape(sets * count, count)).imag
    return changes.reshape(sets, count, changes.shape[1]) / steps[:, :, None]


def interpreted(function: Callable[[Array], Array], width: int) -> Function:
    """Return an analytic function of arrays, which stays in Python."""
    return climber.Interpreted(function, functools.partial(complex_step, function), width)


def _of_one_set(inputs: list[Value], function: Callable[..., Array], *options: Any) -> list[Number]:
    return list(function(np.array([inputs], dtype=object), *options)[0])


def recorded(function: Callable[..., Array], count: int, *options: Any) -> Function:
    """Return the tape of ``function(x, *options)``, which NumPy can run on an array of objects."""
    return record(_of_one_set, count, function, *options)


def in_turn(inputs: int, *functions: Function) -> Function:
    """Return the composition, in which each reads the outputs of the one before."""
    stages, read = [], slice(0, inputs)
    for function in functions:
        stages.append((function, read))
        read = slice(read.stop, read.stop + function.width)
    return climber.Chain(inputs, stages, read.start)


def side_by_side(inputs: int, stages: list[tuple[Function, slice]]) -> Function:
    """Return the outputs of functions that each read a slice of the inputs."""
    return climber.Chain(inputs, stages, inputs)


def copied(count: int) -> Function:
    """Return the identity on so many inputs."""
    return record(list, count)


def stepwise(edges: ArrayLike, rows: ArrayLike) -> Function:
    """Return a row between each two edges of the first input, and NaN beyond them."""
    return climber.Piecewise(np.array(edges, float), np.array(rows, float)[:, None])


def fixed(row: Any) -> Function:
    """Return the same row at any input."""
    return stepwise(_EVERYWHERE, [row])


def chebyshev_nodes(low: float, high: float, count: int) -> Array:
    return low + (high - low) * (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def chebyshev_series(rows: Array) -> Array:
    """Return the coefficients (terms, width) from rows at the `chebyshev_nodes`."""
    count = len(rows)
    cosines = np.cos(np.outer(np.arange(count), np.pi * (np.arange(count) + 0.5) / count))
    series = cosines @ (rows - rows[0]) * (2 / count)  # so that a constant column stays exact
    series[0] = series[0] / 2 + rows[0]
    return series


def interpolated(edges: ArrayLike, series: ArrayLike) -> Function:
    """Return one of the `chebyshev_series` between each two edges, and NaN beyond them."""
    return climber.Piecewise(np.array(edges, float), np.array(series, float))


def tangents(edges: Array, places: Array, rows: Array, slopes: Array) -> Function:
    """Return the line through one of the `places` between each two edges. It stays in Python."""

    def piece(x: Array) -> Array:
        return np.searchsorted(edges[1:-1], x[:, 0])

    def line(x: Array) -> Array:
        return rows[i := piece(x)] + (x - places[i, None]) * slopes[i]

    return climber.Interpreted(line, lambda x: slopes[piece(x), None], rows.shape[1])
