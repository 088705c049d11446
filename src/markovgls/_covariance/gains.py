"""How far an error in the matrix of one leaf can move the quadratic forms of K.

Values are (sets, parameters). A part of the tree is named by its node and its first leaf's number.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.climber import Function
from .._runtime.types import Array
from .._state.program import Number, Value
from .._state.tape import record_anew
from .base import Covariance, Leaf, Sum
from .points import Points

_LEAST_FLOOR = 1e-30  # of the greatest variance; it keeps a gain finite

_LeafBound = Callable[[Points, Array], Any]  # a leaf's `_peak`, `_least` or `_floor`


class Bounds:
    """Bounds on the matrices of the parts of a covariance, for each set of values."""

    def __init__(self, cov: Covariance, points: Points, values: Array) -> None:
        self.cov, self.points, self.values = cov, points, values

    def variance(self, number: int) -> Any:
        column = self.cov._columns[number][1]
        return self.values[:, column] if column >= 0 else 1.0

    def _of_leaf(self, bound: _LeafBound, number: int, *, unknown: float) -> Any:
        """`unknown` serves a tape in place of a bound that changes with the parameters."""
        shape = self.values[:, self.cov._columns[number][0]]
        return self.variance(number) * bound(self.points, shape)

    def _larger(self, a: Any, b: Any) -> Any:
        return np.maximum(a, b)

    def peak(self, node: Any, first: int) -> Any:
        """Return at least the greatest variance of a row."""
        if isinstance(node, Leaf):
            return self._of_leaf(node._peak, first, unknown=math.nan)
        left, right = node.left, node.right
        a, b = self.peak(left, first), self.peak(right, first + len(left._leaves()))
        return a + b if isinstance(node, Sum) else a * b

    def floor(self, node: Any, first: int) -> Any:
        """Return at most the least eigenvalue."""
        if isinstance(node, Leaf):
            return self._of_leaf(node._floor, first, unknown=0.0)
        left, right = node.left, node.right
        second = first + len(left._leaves())
        a, b = self.floor(left, first), self.floor(right, second)
        if isinstance(node, Sum):
            return a + b
        return self._larger(a * self.least(right, second), b * self.least(left, first))

    def least(self, node: Covariance, first: int) -> Any:
        """Return at most the least variance of a row."""
        if isinstance(node, Leaf):
            return self._of_leaf(node._least, first, unknown=0.0)
        return self.floor(node, first)

    def _whole_floor(self, least_yerr: float) -> Any:
        floor = self.floor(self.cov, 0) + least_yerr**2
        return np.maximum(floor, _LEAST_FLOOR * self.peak(self.cov, 0) + 1e-300)

    def gain(self, number: int, least_yerr: float) -> Array:
        """Return the relative error of K, if a leaf's matrix at unit variance is off by one."""
        node: Any = self.cov
        first, gain = 0, np.ones(len(self.values)) / self._whole_floor(least_yerr)
        while not isinstance(node, Leaf):
            second = first + len(node.left._leaves())
            left, right = (node.left, first), (node.right, second)
            with_leaf, other = (left, right) if number < second else (right, left)
            gain = gain if isinstance(node, Sum) else gain * self.peak(*other)
            node, first = with_leaf
        return np.asarray(gain * self.variance(number))


class _RecordedBounds(Bounds):
    """Looser bounds for a tape, from those of the leaves that no parameter changes."""

    def _of_leaf(self, bound: _LeafBound, number: int, *, unknown: float) -> Any:
        at_start = bound(self.points, self.cov._vector[:, self.cov._columns[number][0]])
        return self.variance(number) * (unknown if np.ndim(at_start) else float(at_start))

    def _larger(self, a: Any, b: Any) -> Any:
        """A tape has no maximum, and the mean of two lower bounds is one too."""
        return (a + b) / 2

    def _whole_floor(self, least_yerr: float) -> Any:
        return self.floor(self.cov, 0) + least_yerr**2 + 1e-300


def recorded_gains(
    cov: Covariance, points: Points, numbers: list[int | None], least_yerr: float
) -> Function:
    """Return a tape of upper bounds on the gains of some leaves.

    It gives NaN where it has no bound, and 1 for a number that is None.
    """

    def gains(inputs: list[Value]) -> list[Number]:
        bounds = _RecordedBounds(cov, points, np.array([inputs], dtype=object))
        return [1.0 if i is None else bounds.gain(i, least_yerr)[0] for i in numbers]

    return record_anew(gains, len(cov._parameters))
