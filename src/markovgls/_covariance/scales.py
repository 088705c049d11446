"""Variance that changes from row to row: factors s_a s_b, to multiply other covariances by."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import numpy as np

from .._convert.arrays import label_key
from .._convert.options import check_number, check_positive
from .._runtime.types import Array
from .._state import blocks
from .._state.blocks import Recipe
from .._state.functions import recorded
from .._state.program import table_constants
from .base import Covariance, Leaf, Request
from .coordinates import LOG_REACH, Coordinates, Logarithm, Sample
from .covariates import FITTED, Need, read
from .domains import POSITIVE, REAL, Domain
from .panels import Constant, of_pairs
from .points import Points
from .terms import Atom, Kind, Terms, single

_LARGEST_LOG = 90  # of a scale or its inverse, so that products of several stay finite
_CONSTANT_COLUMN = 1e-14  # a standard deviation over the mean, up to which it is only rounding


class _Scale(Leaf):
    _time_invariant = True
    column: Hashable | None

    def _logs(self, column: Array, values: Array) -> Array:
        """log s (sets, rows) for values of its column."""
        raise NotImplementedError

    def _log_slope(self, column: Array, key: str) -> Array:
        raise NotImplementedError

    def _column(self, points: Points) -> Array:
        return read(points, self._own_needs()[0])

    def _between(self, points: Points, i: Array, j: Array) -> Array:
        column = self._column(points)
        return np.exp(self._logs(column[i], self._vector) + self._logs(column[j], self._vector))[0]

    def _terms(self) -> Terms:
        def factors(points: Points) -> Array:
            return np.exp(self._logs(self._column(points), self._vector))[0]

        return single(1.0, Atom(Kind.PAIR_FUNCTION, function=self._between, factors=factors))

    def _derivative(self, leaf: int, key: str) -> Terms:
        def slope(points: Points, i: Array, j: Array) -> Array:
            first, second = (self._log_slope(self._column(points)[x], key) for x in (i, j))
            return self._between(points, i, j) * (first + second)

        return of_pairs(slope)

    def _scaled(self, factor: float) -> Covariance:
        return self * Constant(factor)

    def _extremes(self, points: Points) -> Array:
        """Values of its column among which s is least and greatest."""
        column = self._column(points)
        return np.array([column.min(), column.max(), column[np.abs(column).argmin()]])

    def _peak(self, points: Points, values: Array) -> Array:
        return np.exp(2 * self._logs(self._extremes(points), values).max(axis=1))

    def _least(self, points: Points, values: Array) -> Array:
        return np.exp(2 * self._logs(self._extremes(points), values).min(axis=1))

    def _check_rows(self, points: Points, total: int) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = self._logs(self._column(points), self._vector)[0]
        if (bad := ~(np.abs(logs) < _LARGEST_LOG) & ~np.isnan(self._column(points))).any():
            row = np.flatnonzero(bad)[points.row_numbers[bad].argmin()]
            source = "the fitted mean" if self.column is None else f"the column {self.column!r}"
            raise ValueError(
                f"{source} is {self._column(points)[row]:g} in row {points.caller_row(row)}, where "
                f"{type(self).__name__} has no positive, finite scale; shift or rescale it, or "
                "drop that row"
            )


def _all_factors(values: Array, first: float) -> Array:
    """Return the factors (sets, levels): the first, which is never estimated, and the values."""
    return np.hstack([np.full((len(values), 1), first), values])


def _factor_table(values: Array, first: float) -> Array:
    factors = _all_factors(values, first)
    return table_constants(np.arange(factors.shape[1]), factors[:, :, None])


class ScaleBy(_Scale):
    """A factor on the standard deviation for each level of a column.

    ``ScaleBy("instrument") * White(1)`` is white noise whose size depends on the instrument.

    Parameters
    ----------
    column : column name
        A column of `covariates` that holds labels.
    factors : mapping of level to float, optional
        By default 1 for each level in the data: in a categorical's own order, or else sorted.
        The first is never estimated.
    """

    _fields = ("column", "factors")
    factors: tuple[tuple[Any, float], ...] | None

    def __init__(self, column: Hashable, factors: Mapping[Any, float] | None = None) -> None:
        pairs = None
        if factors is not None:
            given = dict(factors).items()
            pairs = tuple(
                (label_key(k), check_positive(v, f"the factor of {k!r}")) for k, v in given
            )
        self._set(column=column, factors=pairs or None)

    def _values(self) -> dict[str, tuple[Any, Domain]]:
        return {f"factor[{level}]": (value, POSITIVE) for level, value in (self.factors or ())[1:]}

    def _changed(self, changes: dict[str, Any]) -> ScaleBy:
        pairs = self.factors or ()
        return ScaleBy(self.column, {k: changes.get(f"factor[{k}]", v) for k, v in pairs})

    def _own_needs(self) -> list[Need]:
        return [("levels", self.column, self.factors and tuple(level for level, _ in self.factors))]

    def _with_levels(self, levels: dict[Any, tuple[Any, ...]]) -> Leaf:
        if self.factors:
            return self
        return ScaleBy(self.column, dict.fromkeys(levels[self.column], 1.0))

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        """They are centred on the ratios of the residuals' sizes."""
        assert self.factors
        variances = sample.variances(self._column(sample.points), len(self.factors))
        logs = np.log(variances[1:] / variances[0]) / 2 + np.log(self.factors[0][1])
        return [
            Logarithm([key], limits=(log - 2 * LOG_REACH, log + 2 * LOG_REACH), centre=log)
            for key, log in zip(self._values(), logs.tolist(), strict=True)
            if key in free
        ]

    def _logs(self, column: Array, values: Array) -> Array:
        assert self.factors
        return np.log(_all_factors(values, self.factors[0][1]))[:, column.astype(int)]

    def _log_slope(self, column: Array, key: str) -> Array:
        values = self._values()
        level, (factor, _) = list(values).index(key) + 1, values[key]
        return np.where(column == level, 1 / factor, 0.0)

    def _extremes(self, points: Points) -> Array:
        return np.arange(len(self.factors or ()))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        assert self.factors
        table = recorded(_factor_table, values.shape[1], self.factors[0][1])
        return Recipe(blocks.looked_up, (), table, (self._column(request.points),))


class _Growing(_Scale):
    """log s is its parameter times a function of its column, less `_centre`."""

    _carried = ("_centre",)
    _centre = 0.0

    def _regressor(self, column: Array) -> Array:
        raise NotImplementedError

    def _log_slope(self, column: Array, key: str) -> Array:
        return self._regressor(column) - self._centre

    def _own_needs(self) -> list[Need]:
        return [FITTED] if self.column is None else [("number", self.column)]

    def _logs(self, column: Array, values: Array) -> Array:
        return values * self._log_slope(column, "")

    def _centred(self, sample: Sample) -> Leaf:
        return self._replaced(_centre=float(self._regressor(self._column(sample.points)).mean()))

    def _log_excess(self, values: Array) -> Any:
        return -2 * self._centre * values[:, 0]

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        """It is centred on the regression of the residuals' logarithms on the column."""
        regressor = self._regressor(self._column(sample.points))
        deviation = float(regressor.std())
        if not free or not deviation > _CONSTANT_COLUMN * abs(regressor.mean()):
            return []
        logs = np.log(sample.squares() + 1e-6) / 2
        slope = np.mean((regressor - regressor.mean()) / deviation * logs)
        return [Coordinates(list(free), units=1 / deviation, centre=slope)]

    def _recipe(self, values: Array, request: Request) -> Recipe:
        return Recipe(blocks.grown, inputs=(self._log_slope(self._column(request.points), ""),))


class ScaleExp(_Growing):
    """The factor ``exp(rate * x)`` on the standard deviation, for a column x.

    Parameters
    ----------
    column : column name
        A column of `covariates` that holds numbers.
    rate : float
    """

    _fields = ("column", "rate")
    _domains: ClassVar = {"rate": REAL}
    rate: float

    def __init__(self, column: Hashable, rate: float = 0.0) -> None:
        if column is None:
            raise TypeError(
                "ScaleExp needs the name of a column; ScalePower can use the fitted mean"
            )
        self._set(column=column, rate=check_number(rate, "rate"))

    def _regressor(self, column: Array) -> Array:
        return column


class ScalePower(_Growing):
    """The factor ``abs(x) ** power`` on the standard deviation, for a column x.

    Parameters
    ----------
    column : column name, optional
        A column of `covariates` that holds numbers other than zero. Without one, x is the fitted
        mean ``X @ params``, and `fit` alternates between the two until they agree.
    power : float
    """

    _fields = ("column", "power")
    _domains: ClassVar = {"power": REAL}
    power: float

    def __init__(self, column: Hashable | None = None, power: float = 0.0) -> None:
        self._set(column=column, power=check_number(power, "power"))

    def _regressor(self, column: Array) -> Array:
        return np.log(np.abs(column))
