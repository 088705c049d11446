"""The coordinates in which a search moves, as leaves declare them once they have seen the data.

Coordinates carry no units, and a step of 1 in any of them is a large but not an absurd change.
Arrays have a leading axis of parameter sets.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._runtime.types import Array
from .._state.autoregression import partial_correlations
from .._state.blocks import matrix, symmetric
from .._state.program import Value
from .domains import Domain, Role
from .points import Points

LOG_REACH = 14.0  # how far a logarithm may go beyond the range in which the data can see it
_ATANH_LIMIT = 8.0  # a correlation within 2e-7 of ±1
_LOG_ODDS_LIMIT = 21.0  # a fraction within 1e-9 of its ends
_SAMPLED_STEPS = 4096  # whose median is the usual one
_SPREAD_OF_ATANH = 2.6  # starting correlations reach ±0.99
# These keep the variances of a singular matrix positive, so that its correlations exist.
_RELATIVE_FLOOR, _ABSOLUTE_FLOOR = 1e-14, 1e-20


class Sample(NamedTuple):
    """What a leaf is told about the data."""

    points: Points
    squares: Callable[[], Array]  # of each row's least-squares residual, over their mean

    def variances(self, codes: Array, count: int) -> Array:
        """Return the mean of `squares` for each level, or 1 where that says nothing."""
        codes = codes.astype(int)
        means = np.bincount(codes, self.squares(), count) / np.bincount(codes, None, count).clip(1)
        return np.where(means > 1e-24, means, 1.0)

    def lengths(self, axis: int | None = None) -> tuple[float, float]:
        """Return about half the usual distance between neighbours, and the whole extent."""
        points = self.points
        if points.dim > 1:
            spans = np.ptp(points.times, axis=0)
            span = float(spans.max() if axis is None else spans[axis])
            return 0.5 * span / points.longest_group ** (1 / points.dim), span
        sites = points if points.component is None else points.sites[0]
        steps = np.sort(sites.steps[:_SAMPLED_STEPS])
        first, stop = steps.searchsorted([math.ulp(0.0), math.inf]).tolist()
        if first == stop:
            return 0.0, 0.0
        return 0.4 * float(steps[(first + stop) // 2]), 1.5 * sites.longest_lag(0, None)


class Coordinates:
    """Coordinates x for some parameters of one leaf, which are `units` times a function of x.

    As it stands, the parameters are the coordinates. Starts are drawn evenly from the range
    `spread`, or else stay at `centre`; where that is None too, at the user's own value. At
    `sharpest` a cycle shows best.
    """

    power = 0.0  # x is multiplied by c to this power when the covariance is multiplied by c
    is_variance = False  # the climber moves it as a logarithm until it is near zero
    is_length = False  # a term that has vanished may return at another value of it
    ends_are_answers = False  # a peak at a limit is an ordinary answer
    levels = 0  # if new values are dear, the few that starts may have
    ripple = 0.0  # about the distance between the likelihood's peaks along it, if it has many

    def __init__(
        self,
        keys: Sequence[str],
        *,
        units: Any = 1.0,
        limits: tuple[Any, Any] = (-math.inf, math.inf),
        spread: tuple[Any, Any] | None = None,
        centre: Any = None,
        sharpest: Any = None,
    ) -> None:
        self.keys, self.units, self.limits, self.spread = list(keys), units, limits, spread
        self.sharpest = sharpest
        self.centre = (spread[0] + spread[1]) / 2 if centre is None and spread else centre

    def each(self, numbers: Any) -> list[float]:
        """Return a number for each key, from an array or from one for all. None is NaN."""
        if isinstance(numbers, np.ndarray | list):
            return list(map(float, numbers))
        return [math.nan if numbers is None else float(numbers)] * len(self.keys)

    @property
    def form(self) -> tuple[Any, ...]:
        """The function from its coordinates to its values, for a tape; and that one's options."""
        return (list,)

    def locate(self, values: Array) -> Array:
        """Return the coordinates of values."""
        return values


class Variance(Coordinates):
    power, is_variance, ends_are_answers = 1.0, True, True

    def __init__(self, key: str, unit: float, *, least: float = 0.0) -> None:
        """At `unit`, the leaf's rows have a variance of about 1."""
        super().__init__([key], units=unit, limits=(least, math.inf), centre=1.0)


def _each(x: list[Value], function: Callable[[Value], Value]) -> list[Value]:
    return [function(own) for own in x]


class Logarithm(Coordinates):
    form = _each, Value.exp

    def locate(self, values: Array) -> Array:
        return np.log(values)


class Length(Logarithm):
    """A length, which the data can see from about the spacing of the rows to their extent."""

    is_length = True

    def __init__(self, key: str, shortest: float, longest: float, *, ripple: float) -> None:
        low, high = math.log(shortest), math.log(longest)
        limits = low - LOG_REACH, high + LOG_REACH
        super().__init__([key], limits=limits, spread=(low, high), sharpest=high + 1)
        self.ripple = ripple


class Period(Logarithm):
    """A period, whose likelihood has a peak for about each cycle more or less in the `span`."""

    def __init__(self, key: str, period: float, span: float) -> None:
        middle = math.log(period)
        super().__init__([key], limits=(middle - LOG_REACH, middle + LOG_REACH))
        self.ripple = period / max(span, 2 * period)


def _logistic(x: Value) -> Value:
    return 1.0 / (1.0 + (-x).exp())


class LogOdds(Coordinates):
    form = _each, _logistic

    def locate(self, values: Array) -> Array:
        return np.log(values / (1 - values))


class ArcTanh(Coordinates):
    form = _each, Value.tanh

    def locate(self, values: Array) -> Array:
        return np.arctanh(values.clip(-1, 1)).clip(-_ATANH_LIMIT, _ATANH_LIMIT)


def _lag_coefficients(x: list[Value], sign: float, reach: float) -> list[Value]:
    ar: list[Value] = []
    for partial in (own.tanh() / reach for own in x):
        ar = [*(a - partial * b for a, b in zip(ar, ar[::-1], strict=True)), partial]
    return [sign * a for a in ar]


class LagPolynomial(Coordinates):
    """The coefficients of an autoregression or a moving average, by partial correlations.

    An autoregression stays inside its range. A moving average may end on the unit circle, which
    `rows` observations resolve to about 1 / rows, so its coordinates reach that at a finite value.
    """

    def __init__(self, keys: Sequence[str], *, is_moving_average: bool, rows: float) -> None:
        self._sign = -1.0 if is_moving_average else 1.0
        self._reach = 1 - 1 / max(rows, 4) if is_moving_average else 1.0
        self.ends_are_answers = is_moving_average
        limit = math.atanh(self._reach) if is_moving_average else _ATANH_LIMIT
        widest = min(_SPREAD_OF_ATANH, 0.9 * limit)
        super().__init__(keys, limits=(-limit, limit), spread=(-widest, widest))

    @property
    def form(self) -> tuple[Any, ...]:
        return _lag_coefficients, self._sign, self._reach

    def locate(self, values: Array) -> Array:
        partial = np.minimum(np.maximum(partial_correlations(self._sign * values), -1), 1)
        low, high = self.limits
        return np.minimum(np.maximum(np.arctanh(partial * self._reach), low), high)


def _correlations(x: list[Value], size: int) -> list[Value]:
    pairs = list(itertools.combinations(range(size), 2))
    root, remaining = matrix(np.zeros((size, size))), matrix(np.ones(size))[0]
    for (j, i), partial in zip(pairs, map(Value.tanh, x), strict=True):
        root[i, j] = partial * remaining[i]
        remaining[i] *= (1.0 - partial * partial).sqrt()
    np.fill_diagonal(root, remaining)
    return [root[i] @ root[j] for j, i in pairs]


class Correlations(Coordinates):
    """All the correlations of a matrix, by partial correlations; both go down its columns."""

    def __init__(self, keys: Sequence[str]) -> None:
        super().__init__(keys, limits=(-_ATANH_LIMIT, _ATANH_LIMIT), centre=0.0)
        self._size = round((1 + math.sqrt(1 + 8 * len(keys))) / 2)
        self._columns, self._rows = np.triu_indices(self._size, 1)

    @property
    def form(self) -> tuple[Any, ...]:
        return _correlations, self._size

    def locate(self, values: Array) -> Array:
        i, j, size = self._rows, self._columns, self._size
        matrices = np.zeros((len(values), size, size)) + (1 + 1e-10) * np.eye(size)
        matrices[:, i, j] = matrices[:, j, i] = values
        root = np.linalg.cholesky(matrices)
        remaining = np.sqrt(np.cumsum(root[:, :, ::-1] ** 2, axis=2)[:, i, size - 1 - j])
        return np.arctanh(root[:, i, j] / remaining).clip(*self.limits)


def _squared(x: list[Value], size: int) -> list[Value]:
    root = symmetric(x, size)
    square = root @ root
    floor = _RELATIVE_FLOOR * square.trace() + _ABSOLUTE_FLOOR
    return [square[i, j] + floor * (i == j) for i in range(size) for j in range(i + 1)]


class MatrixRoot(Coordinates):
    """A free covariance matrix as the square of a symmetric one; both are lower triangles by rows.

    A singular matrix is an ordinary point of these coordinates, and they favour no order or basis.
    """

    power = 0.5

    def __init__(self, keys: Sequence[str], variances: Array) -> None:
        """`variances` are the usual ones of its rows and columns."""
        self.size, self._lower = len(variances), np.tri(len(variances), dtype=bool)
        self._rows, self._columns = np.nonzero(self._lower)
        self._place = np.zeros(self._lower.shape, dtype=int)
        self._place[self._lower] = self._place.T[self._lower] = np.arange(len(keys))
        self._identity = np.eye(self.size)[self._lower]
        deviations = np.sqrt(variances)
        units = np.outer(deviations, deviations)[self._lower]
        super().__init__(keys, units=units, centre=self._identity)

    def matrices(self, x: Array) -> Array:
        return x[:, self._place]

    @property
    def form(self) -> tuple[Any, ...]:
        return _squared, self.size

    def locate(self, values: Array) -> Array:
        sizes, vectors = np.linalg.eigh(self.matrices(values))
        root = (vectors * np.sqrt(sizes.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
        return root[:, self._lower]

    def weakest(self, x: Array) -> tuple[Array, Array]:
        """Return the root's eigenvalues (sets, size), and the change of x for a unit of each."""
        sizes, vectors = np.linalg.eigh(self.matrices(x))
        return sizes, (vectors[:, self._rows] * vectors[:, self._columns]).swapaxes(1, 2)


def plain_coordinates(key: str, value: float, domain: Domain) -> Coordinates:
    """Return those of a parameter about which its leaf has nothing more to say."""
    if domain.role is Role.POSITIVE:
        reach = math.log(value) + 2 * LOG_REACH * np.array([-1, 1])
        return Logarithm([key], limits=(reach[0], reach[1]))
    if domain.role is Role.FRACTION:
        return LogOdds([key], limits=(-_LOG_ODDS_LIMIT, _LOG_ODDS_LIMIT))
    if domain.role is Role.CORRELATION:
        return ArcTanh([key], limits=(-_ATANH_LIMIT, _ATANH_LIMIT), centre=0.0)
    return Coordinates([key])


def shape_between(key: str, low: float, high: float) -> Coordinates:
    """Return the logarithm of a shape, each of whose values needs a table or a fit of its own."""
    coordinates = positive_between(key, low, high)
    coordinates.levels = 3
    return coordinates


def positive_between(
    key: str, low: float, high: float, *, sharpest: float | None = None
) -> Coordinates:
    """Return the logarithm of a pure number, whose starts are drawn from `low` to `high`."""
    spread = math.log(low), math.log(high)
    limits = spread[0] - LOG_REACH, spread[1] + LOG_REACH
    return Logarithm([key], limits=limits, spread=spread, sharpest=sharpest and math.log(sharpest))
