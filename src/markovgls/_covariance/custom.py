"""Covariances that the user supplies as a function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .._convert.arrays import as_floats
from .._convert.clock import PLAIN, Clock
from .._convert.options import check_count
from .._convert.times import to_dated
from .._runtime.types import Array
from .base import Leaf
from .continuous import check_variance
from .domains import VARIANCE
from .points import Points
from .terms import Atom, Kind, Terms, single


class _UserFunction(Leaf):
    _fields: tuple[str, ...] = ("f", "variance")
    _domains: ClassVar = {"variance": VARIANCE}
    f: Callable[..., Any]
    _carried = ("_clock",)
    _clock = PLAIN

    def __init__(self, f: Callable[..., Any], variance: float = 1.0) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, not {type(f).__name__}")
        self._set(f=f, variance=check_variance(variance))

    def _in_numbers(self, clock: Clock, dim: int) -> Leaf:
        return self._replaced(_clock=clock)

    def _call(self, shape: tuple[int, ...], *arguments: Array) -> Array:
        name = f"the function of {type(self).__name__}"
        try:
            returned = self.f(*arguments)
        except Exception as error:
            raise ValueError(
                f"{name} raised {type(error).__name__}: {error}; it must take arrays (here of "
                f"shape {arguments[0].shape} and type {arguments[0].dtype}) and work elementwise"
            ) from error
        values = as_floats(returned, f"the value of {name}")
        if values.shape != shape:
            raise ValueError(
                f"{name} returned shape {values.shape} where {shape} was expected; it must return "
                "one covariance for each entry of its arguments"
            )
        return values


class Stationary(_UserFunction):
    """``variance * f(τ)`` for a vectorised function of the distance τ ≥ 0.

    `f` gets a 1-D array (of timedelta64, if the times are dated) and may be called from several
    threads at once.

    Parameters
    ----------
    f : function of an array
    variance : float
    """

    def _of_distance(self, distances: Array) -> Array:
        flat = distances.ravel()
        argument = to_dated(flat, 0, "m") if self._clock.kind else flat
        return self._call(flat.shape, argument).reshape(distances.shape)

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.LAG_FUNCTION, function=self._of_distance))


class Function(_UserFunction):
    """``variance * f(s, t)`` for a vectorised, symmetric function of two times.

    `f` gets two arrays of one shape: (N,), or (N, k) for positions; datetime64 if the times are
    dates, in UTC unless the step of another term has them counted by the wall clock. It may be
    called from several threads at once.

    Parameters
    ----------
    f : function of two arrays
    variance : float
    """

    _foreign = True

    def _times(self, points: Points, index: Array) -> Array:
        low = 0 if points.low is None else points.low[index]
        return self._clock.numpy_times(points.times[index], low)

    def _of_pairs(self, points: Points, i: Array, j: Array) -> Array:
        return self._call(i.shape, self._times(points, i), self._times(points, j))

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.PAIR_FUNCTION, function=self._of_pairs))


class MatrixFunction(Function):
    """A vector field whose covariance is ``variance * f(s, t)``.

    `f` returns shape (N, d, d) with ``d = components``; entry ``[i, a, b]`` is the covariance of
    component a at ``s[i]`` with component b at ``t[i]``.

    Parameters
    ----------
    f : function of two arrays
    components : int
    variance : float
    """

    _fields = ("f", "components", "variance")
    components: int

    def __init__(self, f: Callable[..., Any], components: int, variance: float = 1.0) -> None:
        super().__init__(f, variance)
        self._set(components=check_count(components, "components", 1))

    @property
    def _components(self) -> int:
        return self.components

    def _of_pairs(self, points: Points, i: Array, j: Array) -> Array:
        assert points.component is not None
        shape = (len(i), self.components, self.components)
        blocks = self._call(shape, self._times(points, i), self._times(points, j))
        return blocks[np.arange(len(i)), points.component[i], points.component[j]]
