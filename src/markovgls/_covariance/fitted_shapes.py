"""The hidden state of a function of τ / length that has none of its own: fitted exponentials.

A fit serves every length within a range. Where a second parameter changes the shape, each of its
values has a fit, which follows it to first order. Rates that several shapes share would spare those
fits, but need half as many terms again, and lose digits on a long tail.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from .._kernels.climber import Function
from .._runtime.types import Array
from .._state.blocks import Recipe
from .._state.exponentials import (
    WINDOWS_PER_LENGTH,
    Exponentials,
    Shape,
    aligned,
    fit_exponentials,
    follow,
    modes,
)
from .._state.functions import copied, fixed, in_turn, recorded, side_by_side, stepwise, tangents
from .base import Leaf, Request
from .noise import Noise
from .points import Points
from .terms import Expansion, Terms

_FURTHEST = 32  # the logarithm of a lag over the length, beyond which nothing is checked
_FINEST, _ROUGHEST = -13, -3  # powers of ten of the misfit
_LENGTH_MARGIN = 2.0  # a factor, within which a fit that a search keeps must hold
_LENGTH, _SHAPE = slice(0, 1), slice(1, 2)  # their places among the parameters


class _Demand(NamedTuple):
    """What a fit must do, rounded so that it is asked for again and again."""

    shortest: float  # the logarithms of the lags over the length
    longest: float
    digits: float  # of the misfit, as a power of ten

    @staticmethod
    def of(lengths: Array, gains: Array, request: Request) -> _Demand:
        if request.endless:
            return _FOR_STREAMS
        points, (widths, counts) = request.points, request.points.crowding
        rows = counts[np.searchsorted(widths, lengths / WINDOWS_PER_LENGTH)]
        margin = _LENGTH_MARGIN if request.has_margin and request.free[0] else 1.0
        shortest = np.log(points.least_step / (margin * lengths.max()))
        longest = np.log(margin * points.longest_lag(0, None) / lengths.min() + 1e-300)
        digits = np.log10(request.allowed(2 * rows * gains))
        return _Demand(
            float(np.clip(2 * np.floor(shortest / 2), -_FURTHEST, 0)),
            float(np.clip(2 * np.ceil(longest / 2), 2, _FURTHEST)),
            float(np.clip(np.floor(2 * digits) / 2, _FINEST, _ROUGHEST)),
        )

    def lengths(self, points: Points) -> tuple[float, float]:
        """Return the range in which all the lags are among those that were checked."""
        least = points.longest_lag(0, None) * math.exp(-self.longest - 1e-9)
        most = points.least_step * math.exp(1e-9 - self.shortest)
        return (
            least if self.longest < _FURTHEST else 0.0,
            most if self.shortest > -_FURTHEST else math.inf,
        )


_FOR_STREAMS = _Demand(shortest=-16, longest=20, digits=-11)  # whose later rows are not known


def _of_lag(terms: Terms) -> Shape:
    def shape(lags: Array) -> Array:
        noise = Noise(Expansion(terms), Points(lags.size + 1, np.append(lags, 0)))
        return noise.pairs(np.arange(lags.size), np.array([lags.size])).reshape(lags.shape)

    return shape


def _at_unit_length(leaf: Leaf, *shape: float) -> Leaf:
    keys = [key for key in leaf._values() if key != "variance"]
    return leaf._changed({"variance": 1.0, **dict(zip(keys, (1.0, *shape), strict=True))})


def _slope(unit: Leaf, parameter: int) -> Shape:
    return _of_lag(unit._shape_derivative(list(unit._values())[parameter]))


@functools.lru_cache(maxsize=256)
def _fit(unit: Leaf, demand: _Demand) -> Exponentials:
    ends = math.exp(demand.shortest), math.exp(demand.longest)
    return fit_exponentials(_of_lag(unit._shape()), _slope(unit, 0), *ends, 10**demand.digits)


def _by_crowding(points: Points, factor: float, lengths: tuple[float, float]) -> Function:
    """Return a bound on the norm of the error in K, as a function of the length.

    `factor` is the sum of the errors in the windows of lags. Beyond the `lengths` it is NaN.
    """
    widths, counts = points.crowding
    edges = np.append(0, widths * WINDOWS_PER_LENGTH).clip(*lengths)
    return stepwise(edges, 2 * factor * counts[:, None])


def _product(x: Array) -> Array:
    return x[:, :1] * x[:, 1:]


def _recipe(fits: list[Exponentials], terms: Function, misfit: Function, count: int) -> Recipe:
    real, size = max(fit.real for fit in fits), terms.width // 4
    constants = side_by_side(count, [(terms, slice(count - 1, count)), (copied(1), _LENGTH)])
    return Recipe(modes, (real, size), constants, states=2 * size - real, misfit=misfit)


def _of_one_shape(leaf: Leaf, values: Array, request: Request) -> Recipe:
    points, demand = request.points, _Demand.of(values[:, 0], request.gain(), request)
    fit, count = _fit(_at_unit_length(leaf, *values[0, 1:].tolist()), demand), values.shape[1]
    lengths = (0.0, math.inf) if request.endless else demand.lengths(points)
    misfit = _by_crowding(points, fit.error, lengths)
    return _recipe([fit], fixed(fit.terms.ravel()), misfit, count)


def _of_each_shape(leaf: Leaf, values: Array, request: Request) -> Recipe:
    shapes, numbers = np.unique(values[:, 1], return_inverse=True)
    units, gains = [_at_unit_length(leaf, shape) for shape in shapes.tolist()], request.gain()
    fits = [
        _fit(unit, _Demand.of(values[numbers == i, 0], gains[numbers == i], request))
        for i, unit in enumerate(units)
    ]
    edges = np.concatenate([[0], (shapes[:-1] + shapes[1:]) / 2, [math.inf]])
    rows = aligned(fits, [fit.terms for fit in fits], idle_rate=1.0).reshape(len(fits), -1)
    terms = stepwise(edges, rows)
    if request.free[1]:
        changes = [follow(fit, _slope(unit, 1)) for fit, unit in zip(fits, units, strict=True)]
        slopes = aligned(fits, changes, idle_rate=0.0).reshape(rows.shape)
        terms = tangents(edges, shapes, rows, slopes)
    factors = [
        (_by_crowding(request.points, 1.0, (0.0, math.inf)), _LENGTH),
        (stepwise(edges, [[fit.error] for fit in fits]), _SHAPE),
    ]
    return _recipe(fits, terms, in_turn(2, side_by_side(2, factors), recorded(_product, 2)), 2)


def fitted_recipe(leaf: Leaf, values: Array, request: Request) -> Recipe | None:
    """Return the recipe for sets of a length and perhaps one more parameter, if there is one."""
    if not (np.isfinite(values).all() and np.isfinite(request.gain()).all()):
        return None
    is_varying = request.varying[1:].any()
    if is_varying and request.has_margin:
        return None
    recipe = (_of_each_shape if is_varying else _of_one_shape)(leaf, values, request)
    return recipe._replace(pinned=(1,) if values.shape[1] > 1 and not request.free[1] else ())
