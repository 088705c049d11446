"""Autoregressions and moving averages, seasonal and integrated ones too."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from .._convert.arrays import as_finite
from .._convert.clock import Clock
from .._convert.options import check_count
from .._kernels.climber import Function
from .._runtime.cached import cached_property
from .._runtime.errors import TooLargeError
from .._runtime.limits import refuse_beyond
from .._runtime.threads import split
from .._runtime.types import Array, Span
from .._state.autoregression import (
    Orders,
    arima_links,
    arima_state,
    arma_moments,
    difference_polynomial,
    even_arma,
    flat_arima_state,
    is_clearly_stationary,
    lag_polynomials,
    partial_correlations,
    transposed,
)
from .._state.blocks import Recipe
from .._state.functions import COMPLEX_STEP, interpreted, recorded
from .._state.gaps import across_gaps
from .._state.seasonal import autocovariances, impulse_response, integrated
from .._state.tape import record
from .base import Covariance, Leaf, Request, check_span
from .continuous import check_variance
from .coordinates import (
    Coordinates,
    LagPolynomial,
    Sample,
)
from .covariates import Need, read
from .domains import VARIANCE, Domain, Role
from .guesses import GUESSING_ROWS, arma_coefficients
from .lattice import lattice_recipe, lattice_terms, reach_of
from .point_checks import check_lattice
from .points import Points
from .state_model import most_states
from .terms import LONGEST_TABLE, Atom, Kind, Terms, single

_MOST_COEFFICIENTS = 1000  # of one polynomial
_MOST_DIFFERENCES = 20  # of one kind
_LONGEST_LAG = 10**6
_SHORT_STATE = 48  # up to which powers of the transition are cheap
_LONGEST_RECORDED = 400  # lags of an autoregression, whose tape has their square of instructions
_LONGEST_TRANSFORM = 2**21  # entries at a time


def _refuse_high_order(count: int, name: str) -> None:
    remedy = "give a season with seasonal_order, or use a covariance such as PowerLaw"
    refuse_beyond(count, _MOST_COEFFICIENTS, f"{name} would have {{}} coefficients", remedy)


def _coefficients(values: Any, name: str) -> tuple[float, ...]:
    is_plain = type(values) is tuple and set(map(type, values)) <= {float}
    if is_plain and len(values) <= _MOST_COEFFICIENTS and math.isfinite(sum(values)):
        return values
    array = np.atleast_1d(as_finite(values, name))
    if array.ndim != 1:
        raise ValueError(f"{name} must be a sequence of numbers, not of shape {array.shape}")
    _refuse_high_order(len(array), name)
    return tuple(array.tolist())


def root_radius(coefficients: Sequence[float]) -> float:
    """Below 1 if x_t = Σ c_j x_{t-j} dies out."""
    if len(coefficients) > 2:
        return float(np.abs(np.roots(np.r_[1.0, -np.array(coefficients)])).max())
    first, second = [*coefficients, 0.0, 0.0][:2]
    if (discriminant := first * first + 4 * second) < 0:
        return math.sqrt(-second)
    return (abs(first) + math.sqrt(discriminant)) / 2


def _is_invertible(ma: Sequence[float]) -> bool:
    """Whether no root of a moving average is inside the unit circle."""
    ar = [-x for x in ma]
    return (
        is_clearly_stationary(ar) or np.abs(partial_correlations(np.array([ar]))).max() <= 1 + 1e-9
    )


@functools.lru_cache(maxsize=64)
def _generic(orders: Orders) -> Array:
    """Return a φ(B) in which no coefficient is zero by chance."""
    values = np.full((1, orders.count), -0.1 * np.pi)
    return record(lag_polynomials, orders.count, orders)(values)[0, : orders.degrees[0] + 1]


@functools.lru_cache(maxsize=64)
def _links(orders: Orders, spacings: tuple[int, ...], size: int) -> Array:
    return arima_links(_generic(orders), difference_polynomial(spacings), size)


@functools.lru_cache(maxsize=64)
def _keys_of(fields: tuple[str, ...], orders: Orders) -> dict[str, dict[str, Domain]]:
    """Return the keys and the domains of the coefficients, for each field that has any.

    With its roots inside the unit circle, a coefficient is at most a binomial one.
    """
    return {
        field: {
            f"{field}[{i}]": Domain(Role.REAL, -math.comb(count, i + 1), math.comb(count, i + 1))
            for i in range(count)
        }
        for field, count in zip(fields, orders, strict=False)
        if count
    }


class Autoregressive(Leaf):
    _spans = ("step",)
    _most_axes = 1
    _autoregressions_and_averages: ClassVar[tuple[str, ...]]  # the fields, in order
    _averages = ("ma", "seasonal_ma")
    step: Any
    ar: tuple[float, ...]
    ma: tuple[float, ...]

    @cached_property
    def _orders(self) -> Orders:
        return Orders(len(self.ar), len(self.ma))

    def _polynomials(self, values: Array) -> tuple[Array, Array]:
        """φ(B) and θ(B), for sets of coefficients."""
        orders = self._orders
        both = record(lag_polynomials, orders.count, orders)(values)
        return both[:, : orders.degrees[0] + 1], both[:, orders.degrees[0] + 1 :]

    def _refuse_unless_stationary(self, field: str, remedy: str) -> None:
        if is_clearly_stationary(getattr(self, field)):
            return
        if (radius := root_radius(getattr(self, field))) >= 1 - 1e-12:
            raise ValueError(
                f"{field}={getattr(self, field)} is not stationary: it has a root of modulus "
                f"{1 / radius:.6g}, and all must exceed 1; {remedy}"
            )

    def _stepped(self, key: str) -> Array:
        """The coefficients as one set, after a complex step in the one that is named."""
        values = self._vector[:, :-1]
        if not key:
            return values
        return values + np.where(np.array(list(self._values())[:-1]) == key, 1j * COMPLEX_STEP, 0)

    @cached_property
    def _reach(self) -> float:
        """The lag beyond which the autocovariances are negligible."""
        orders, reach = self._orders, 0.0
        for field in ("ar", "seasonal_ar"):
            if coefficients := getattr(self, field, ()):
                own = reach_of(root_radius(coefficients), orders.ar + orders.seasonal_ar)
                reach += self._lag_of(field) * own
        reach += 2 * orders.degrees[0] + orders.degrees[1]
        return float(math.floor(reach)) if reach < math.inf else reach

    def _shape_derivative(self, key: str) -> Terms:
        table = functools.partial(autocovariances, self._stepped(key)[0], self._orders)
        return lattice_terms(self.step, table, self._reach, bool(key))

    def _shape(self) -> Terms:
        return self._shape_derivative("")

    @property
    def _spacings(self) -> tuple[int, ...]:
        """The lag of each difference."""
        return ()

    def _values(self) -> dict[str, tuple[Any, Domain]]:
        return self._declared

    @cached_property
    def _declared(self) -> dict[str, tuple[Any, Domain]]:
        keys = self._polynomial_keys
        coefficients = [x for field in keys for x in getattr(self, field)]
        domains = [pair for own in keys.values() for pair in own.items()]
        values = {key: (x, domain) for x, (key, domain) in zip(coefficients, domains, strict=True)}
        return values | {"variance": (self.variance, VARIANCE)}

    @property
    def _polynomial_keys(self) -> dict[str, dict[str, Domain]]:
        return _keys_of(self._autoregressions_and_averages, self._orders)

    def _loose_polynomials(self, loose: set[str]) -> dict[str, list[str]]:
        """Return the keys of each polynomial that has neither a fixed nor a bounded coefficient."""
        fields = self._polynomial_keys.items()
        return {field: list(keys) for field, keys in fields if keys.keys() <= loose}

    def _for_search(self, sample: Sample, loose: set[str]) -> Leaf:
        """With invertible moving averages: a root inside the unit circle is mirrored in it."""
        changes, variance = {}, self.variance
        for field in self._loose_polynomials(loose) if "variance" in loose else ():
            if field not in self._averages or sum(map(abs, getattr(self, field))) <= 1:
                continue
            roots = np.roots([1, *getattr(self, field)])
            if (outside := np.abs(roots) > 1).any():
                variance *= float(np.abs(roots[outside]).prod() ** 2)
                roots[outside] = 1 / roots[outside].conj()
                changes[field] = np.poly(roots).real[1:]
        return self._replaced(**changes, variance=variance) if changes else self

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        """A moving average that could not be made invertible keeps its plain coefficients."""
        coordinates: list[Coordinates] = []
        # Rounded to a power of two, so that a few missing rows do not change the search.
        span = sample.points.longest_lag(0, None) / self._least_step
        steps = 2.0 ** round(math.log2(1 + min(span, 4 * sample.points.longest_group)))
        for field, keys in self._loose_polynomials(loose).items():
            is_average = field in self._averages
            if not is_average or _is_invertible(getattr(self, field)):
                rows = steps / self._lag_of(field)
                coordinates.append(LagPolynomial(keys, is_moving_average=is_average, rows=rows))
        return coordinates

    @property
    def _least_step(self) -> float:
        return float(min(self.step) if isinstance(self.step, tuple) else self.step)

    def _lag_of(self, field: str) -> int:
        """Return the steps between the terms of a polynomial."""
        return 1

    @property
    def _has_guesses(self) -> bool:
        """A likelihood with both parts has many peaks, and the highest is often narrow."""
        return bool(self.ma) and len(self.ar) + len(self.ma) > 2

    def _guesses(self, points: Points, residuals: Array) -> list[dict[str, float]]:
        p, q, series = len(self.ar), len(self.ma), residuals[:GUESSING_ROWS]
        for lag in self._spacings:
            series = series[lag:] - series[:-lag]
        if not (points.is_series and len(series) > 6 * (p + q)):
            return []
        keys = list(self._values())[: p + q]
        pairs = arma_coefficients(series, p, q)
        return [dict(zip(keys, np.concatenate(pair).tolist(), strict=True)) for pair in pairs]

    @cached_property
    def _states(self) -> int:
        p, q = self._orders.degrees
        return max(p + self._diffuse, q + 1)

    @cached_property
    def _tape(self) -> Function:
        return record(arma_moments, self._orders.count, self._orders, self._states)

    def _moments(self, values: Array) -> Array:
        """See `arma_moments`. A long autoregression is not worth recording for a few sets."""
        orders, size = self._orders, self._states
        if size <= _SHORT_STATE:
            return self._tape(values)
        moments = np.full((len(values), 2 * size), np.nan, values.dtype)
        for i in np.flatnonzero(self._is_stationary(values.real)):
            moments[i, :size] = autocovariances(values[i], orders, size)
            moments[i, size:] = impulse_response(values[i], orders, size)
        return np.hstack([-self._polynomials(values)[0][:, 1:], moments])

    def _is_stationary(self, values: Array) -> Array:
        ar, _, seasonal_ar, _ = np.split(values, np.cumsum(self._orders[:3]), axis=1)
        partial = np.hstack([partial_correlations(ar), partial_correlations(seasonal_ar)])
        return np.asarray(np.abs(partial).max(axis=1, initial=0) < 1 - 1e-13)

    def _sequences(self, values: Array, count: int) -> tuple[Array, Array, Array]:
        """Return φ(B) Δ(B), the series' impulse response and the differences' autocovariances."""
        whole = np.convolve(
            self._polynomials(values[None])[0][0], difference_polynomial(self._spacings)
        )
        impulse = integrated(impulse_response(values, self._orders, count), self._spacings)
        return whole, impulse, autocovariances(values, self._orders, count)

    def _lags_read(self) -> list[int]:
        """Return the lags at which φ(B) Δ(B) may differ from zero."""
        whole = np.convolve(
            np.abs(_generic(self._orders)), np.abs(difference_polynomial(self._spacings))
        )
        return np.flatnonzero(whole).tolist()

    def _steps(self, points: Points) -> Array:
        """Return each row's number of steps from where its group starts."""
        steps = read(points, self._own_needs()[0]) if self._diffuse else points.elapsed / self.step
        return np.rint(steps).astype(np.int64)

    def _state(self, values: Array) -> tuple[Array, Array, Array]:
        return arima_state(self._moments(values), self._spacings, self._states)

    def _stages(self) -> list[Function]:
        """Return the functions that lead from its parameters to a `flat_state`."""
        options = self._spacings, (size := self._states)
        if size <= _SHORT_STATE:
            return [self._tape, recorded(flat_arima_state, self._tape.width, *options)]
        return [interpreted(lambda x: flat_arima_state(self._moments(x), *options), 3 * size**2)]

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        if (size := self._states) > most_states(request):
            return None
        if not request.even_step:
            links = _links(self._orders, self._spacings, size)
            return lattice_recipe(self._stages, links, request, step=self.step)
        is_recordable = self._orders.degrees[0] <= _LONGEST_RECORDED
        if self._diffuse or round(request.even_step / self._least_step) != 1 or not is_recordable:
            return None
        options = size, tuple((_generic(self._orders)[1:] != 0).tolist())
        return Recipe(even_arma, options, self._tape, states=size)

    def _peak(self, points: Points, values: Array) -> Array:
        return self._moments(values)[:, self._orders.degrees[0]]

    def _least(self, points: Points, values: Array) -> float:
        return 1.0

    def _floor(self, points: Points, values: Array) -> Any:
        """The spectrum is at least this, and gaps only leave rows out."""
        phi, theta = (np.abs(part).sum(axis=1) for part in self._polynomials(values))
        if not points.step_range[0] > self.step / 2:  # a time repeats
            return 0 * phi
        differences = np.abs(difference_polynomial(self._spacings)).sum()
        return (np.maximum(2 - theta, 0) / (phi * differences)) ** 2


class ARMA(Autoregressive):
    """``x_t = Σ ar[j] x_{t-1-j} + e_t + Σ ma[j] e_{t-1-j}``, sampled every `step`.

    Parameters
    ----------
    ar, ma : float or sequence of floats
        The AR part must be stationary.
    variance : float
        That of the innovations e.
    step : float or timedelta
        The sampling interval, which may be calendar months or years. Gaps are allowed.
    """

    _fields = ("ar", "ma", "variance", "step")
    _autoregressions_and_averages = ("ar", "ma")

    def __init__(
        self, ar: ArrayLike = (), ma: ArrayLike = (), variance: float = 1.0, step: Span = 1.0
    ) -> None:
        self._set(
            ar=_coefficients(ar, "ar"),
            ma=_coefficients(ma, "ma"),
            variance=check_variance(variance),
            step=check_span(step, "step"),
        )
        self._refuse_unless_stationary("ar", "for a random walk use Brownian or ARIMA")


def _checked_orders(value: Any, name: str, letters: str) -> tuple[int, ...]:
    if ((len(value),) if type(value) is tuple else np.shape(value)) != (len(letters),):
        raise ValueError(f"{name} must be ({', '.join(letters)}), not {value!r}")
    if type(value) is tuple and set(map(type, value)) == {int} and min(value) >= 0:
        return value
    return tuple(check_count(entry, f"each entry of {name}") for entry in value)


class ARIMA(Autoregressive):
    """Seasonal ARIMA noise: ``φ(B) Φ(B^s) (1 - B)^d (1 - B^s)^D x = θ(B) Θ(B^s) e``.

    With differences the start of each group is unknown. It is integrated out, so the likelihood is
    that of the differenced series, and X must have no column that differencing removes. `matrix`
    and `factor` then describe the process that is zero before its first row.

    Parameters
    ----------
    order : (p, d, q)
    seasonal_order : (P, D, Q, s)
    variance : float
        That of the innovations e.
    step : float or timedelta
        The sampling interval, which may be calendar months or years. Gaps are allowed.
    ar, ma, seasonal_ar, seasonal_ma : sequences of p, q, P and Q floats, optional
        Signed as in `ARMA`. They are zero by default.
    """

    _fields = (
        "order",
        "seasonal_order",
        "variance",
        "step",
        "ar",
        "ma",
        "seasonal_ar",
        "seasonal_ma",
    )
    _autoregressions_and_averages = ("ar", "ma", "seasonal_ar", "seasonal_ma")
    order: tuple[int, ...]
    seasonal_order: tuple[int, ...]
    seasonal_ar: tuple[float, ...]
    seasonal_ma: tuple[float, ...]

    def __init__(
        self,
        order: Sequence[int],
        seasonal_order: Sequence[int] = (0, 0, 0, 0),
        variance: float = 1.0,
        step: Span = 1.0,
        ar: ArrayLike | None = None,
        ma: ArrayLike | None = None,
        seasonal_ar: ArrayLike | None = None,
        seasonal_ma: ArrayLike | None = None,
    ) -> None:
        p, d, q = order = _checked_orders(order, "order", "pdq")
        P, D, Q, s = seasonal_order = _checked_orders(seasonal_order, "seasonal_order", "PDQs")
        if (P or D or Q) and s < 2:
            raise ValueError(f"seasonal_order={seasonal_order} needs a period s of at least 2")
        _refuse_high_order(max(p, q, P, Q), "a polynomial of this ARIMA")
        refuse_beyond(max(d, D), _MOST_DIFFERENCES, "this ARIMA takes {} differences", "take fewer")
        lag = s * max(P + D, Q)
        refuse_beyond(lag, _LONGEST_LAG, "the season reaches {} steps back", "put harmonics in X")
        given = zip(self._fields[4:], (ar, ma, seasonal_ar, seasonal_ma), (p, q, P, Q), strict=True)
        for field, value, count in given:
            coefficients = (0.0,) * count if value is None else _coefficients(value, field)
            if len(coefficients) != count:
                raise ValueError(f"{field} must have {count} coefficients, as the order says")
            vars(self)[field] = coefficients
        self._set(order=order, seasonal_order=seasonal_order, _diffuse=d + D * s)
        self._set(variance=check_variance(variance), step=check_span(step, "step"))
        for field in ("ar", "seasonal_ar"):
            self._refuse_unless_stationary(field, "a unit root belongs among the differences")

    def _in_numbers(self, clock: Clock, dim: int) -> Leaf:
        if dim > 1 and self._diffuse:
            raise ValueError("an ARIMA with differences needs times, not positions; use another")
        return super()._in_numbers(clock, dim)

    @cached_property
    def _orders(self) -> Orders:
        (p, _, q), (P, _, Q, s) = self.order, self.seasonal_order
        return Orders(p, q, P, Q, s)

    @property
    def _spacings(self) -> tuple[int, ...]:
        return (1,) * self.order[1] + (self.seasonal_order[3],) * self.seasonal_order[1]

    def _differenced(self) -> tuple[list[int], Covariance]:
        if not self._diffuse:
            return [], self
        (p, _, q), (P, _, Q, s) = self.order, self.seasonal_order
        return list(self._spacings), self._replaced(order=(p, 0, q), seasonal_order=(P, 0, Q, s))

    def _lag_of(self, field: str) -> int:
        return 1 if field in ("ar", "ma") else self.seasonal_order[3]

    def _cycle(self) -> float:
        return self.seasonal_order[3] * self._least_step if any(self.seasonal_order[:3]) else 0.0

    def _own_needs(self) -> list[Need]:
        return [("steps", self.step)] if self._diffuse else []

    def _summed_impulse(self, points: Points) -> Array:
        """Return what a unit of one difference adds to the series at each later step."""
        if (last := int(self._steps(points).max())) > LONGEST_TABLE:
            raise TooLargeError(f"the series spans {last:,} steps; check the step of ARIMA")
        unit = np.zeros(last + 1)
        unit[0] = 1
        return integrated(unit, self._spacings)

    def _start_columns(self, points: Points) -> Array:
        """(n, differences): what a unit of each unknown starting value adds to each row."""
        count, impulse = self._diffuse, self._summed_impulse(points)
        padded, size = np.concatenate([np.zeros(count - 1), impulse]), impulse.itemsize
        # Entry (i, j) is that j steps before step i. `sliding_window_view` is far slower to call.
        delayed: Array = np.ndarray(
            (len(impulse), count), float, padded, size * (count - 1), (size, -size)
        )
        return delayed[self._steps(points)]

    def _has_whole_start(self, points: Points) -> bool:
        steps, count = read(points, self._own_needs()[0]), self._diffuse
        for start, stop in itertools.pairwise(points.group_edges.tolist()):
            firsts = steps[start : min(start + count, stop)].tolist()
            if firsts != [firsts[0] + i for i in range(count)]:
                return False
        return True

    def _between_by_sums(self, key: str, points: Points, i: Array, j: Array) -> Array:
        """A column of K is the sum of the differences' covariances with that row."""
        from scipy import fft

        steps, weights = self._steps(points), self._summed_impulse(points)
        count = len(weights)
        lags = autocovariances(self._stepped(key)[0], self._orders, count)
        lags = lags.imag / COMPLEX_STEP if key else lags
        size = fft.next_fast_len(2 * count - 1, real=True)
        spectrum = fft.rfft(np.append(lags[:0:-1], lags), size)[:, None]
        padded, entries = np.append(weights[::-1], np.zeros(count)), np.empty(len(i))
        if np.ptp(steps[i]) < np.ptp(steps[j]):  # K is symmetric, and each column takes a transform
            i, j = j, i
        columns, column = np.unique(steps[j], return_inverse=True)
        for start, stop in split(0, len(columns), max(_LONGEST_TRANSFORM / count, 1)):
            own = sliding_window_view(padded, count)[count - 1 - columns[start:stop]].T
            own = fft.irfft(spectrum * fft.rfft(own, size, axis=0), size, axis=0)
            own = own[count - 1 : 2 * count - 1]
            pairs = (column >= start) & (column < stop)
            entries[pairs] = integrated(own, self._spacings)[steps[i[pairs]], column[pairs] - start]
        return entries

    def _between(self, key: str, points: Points, i: Array, j: Array) -> Array:
        """The state's covariance at the earlier row, carried on to the later."""
        if self._states > _SHORT_STATE:
            return self._between_by_sums(key, points, i, j)
        steps, (A, Q, P) = read(points, self._own_needs()[0]), self._state(self._stepped(key))
        firsts, first = np.unique(np.minimum(steps[i], steps[j]), return_inverse=True)
        lags, lag = np.unique(np.abs(steps[i] - steps[j]), return_inverse=True)
        moves, noises = across_gaps(A, Q, firsts)
        columns = (moves[0] @ P[0] @ transposed(moves[0, :, :1]))[:, :, 0] + noises[0, :, :, 0]
        entries = np.einsum("ij,ij->i", across_gaps(A, Q, lags)[0][0, :, 0][lag], columns[first])
        return entries.imag / COMPLEX_STEP if key else entries

    def _shape_derivative(self, key: str) -> Terms:
        if not self._diffuse:
            return super()._shape_derivative(key)
        return single(1.0, Atom(Kind.PAIR_FUNCTION, function=functools.partial(self._between, key)))

    def _check_rows(self, points: Points, total: int) -> None:
        if self._diffuse:
            check_lattice(points, 0, 1 / self.step)

    def _peak(self, points: Points, values: Array) -> Array:
        if not self._diffuse:
            return super()._peak(points, values)
        if self._states > _SHORT_STATE:
            count, variances = self._steps(points).max() + 1, super()._peak(points, values)
            impulses = np.array([impulse_response(row, self._orders, count) for row in values])
            return variances + np.square(integrated(impulses.T, self._spacings)).sum(axis=0)
        A, Q, P = self._state(values)
        last = np.array([read(points, self._own_needs()[0]).max()])
        return P[:, 0, 0] + across_gaps(A, Q, last)[1][:, 0, 0, 0]
