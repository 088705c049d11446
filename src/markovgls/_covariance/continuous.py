"""Covariances in continuous time or space. Throughout, τ is the distance between two points."""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar

import numpy as np

from .._convert.containers import unit_of
from .._convert.options import check_number, check_positive
from .._convert.times import (
    as_duration,
    as_times,
    in_months,
    is_date,
    is_duration,
    nanoseconds,
    to_numpy_scalar,
)
from .._runtime.types import Array, Instant, Span
from .._state import blocks
from .._state.blocks import Recipe
from .._state.exponentials import (
    WINDOWS_A_LENGTH,
    Exponentials,
    Shape,
    fit_exponentials,
    fitted_recipe,
    periodic_recipe,
)
from . import matern
from .base import Leaf, Request, check_span, scales_of, split_key
from .noise import Noise
from .points import Points
from .terms import NEGLIGIBLE, Atom, Expansion, Kind, Term, Terms, decay, multiply, scaled, single


def check_variance(variance: float) -> float:
    return check_positive(variance, "variance", zero=True)


class White(Leaf):
    """Independent noise: `variance` on the diagonal only, even for two rows at one time.

    Parameters
    ----------
    variance : float
    """

    _fields = ("variance",)
    _white = True
    _domains: ClassVar = {"variance": "variance"}

    def __init__(self, variance: float) -> None:
        self._set(variance=check_variance(variance))

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.SAME_SITE))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        points = request.points
        if points.component is None or points.site is None:
            return Recipe(blocks.independent, states=0)
        return Recipe(blocks.renewed, inputs=(np.diff(points.site, prepend=-1) != 0,))

    def _floor(self, points: Points, values: Array) -> float:
        return 1.0


class _Radial(Leaf):
    """A function of r = τ / span, where the span is a length or a period."""

    _fields: tuple[str, ...] = ("length", "variance")
    _domains: ClassVar = {"length": "positive", "variance": "variance"}
    _spans = ("length",)

    def _scales(self, factor: float = 1.0) -> tuple[float, ...]:
        return tuple(factor * scale for scale in scales_of(getattr(self, self._spans[0])))

    def _power(self, degree: int) -> Atom:
        return Atom(Kind.POLYNOMIAL, self._scales(), (0.0,) * degree + (1.0,))

    def _slope(self) -> Terms:
        """-r d/dr of the shape."""
        raise NotImplementedError

    def _shape_derivative(self, key: str) -> Terms:
        if key == "angle":  # of a Rotated around it
            return multiply(self._slope(), single(1.0, Atom(Kind.SHARE, self._scales(), (-1,))))
        field, axis = split_key(key)
        span = getattr(self, field)
        if not axis:
            return scaled(self._slope(), 1 / span)
        share = Atom(Kind.SHARE, self._scales(), axis)
        return multiply(self._slope(), single(1 / span[axis[0]], share))

    def _least(self, points: Points, values: Array) -> float:
        return 1.0

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        """Fitted exponentials. A fit serves every length, and a range of the other arguments."""
        points, lengths, gain = request.points, values[:, 0], request.gain()
        if not (np.isfinite(values).all() and np.isfinite(gain).all()):
            return None
        span, rows = points.longest_lag(0, None), points.most_within(lengths / WINDOWS_A_LENGTH)
        gain = 2 * rows * gain + 1e-300
        allowed = np.clip(np.floor(2 * np.log10(request.tolerance / gain)) / 2, -13, -3)
        shortest = np.clip(np.floor(np.log(points.least_step / lengths) / 2), -16, 0)
        longest = np.clip(np.ceil(np.log(span / lengths + 1e-300) / 2), 1, 16)
        if request.endless:
            shortest, longest, allowed = np.array([[-8], [10], [-11]])
        keys = [key for key in self._values() if key != "variance"]
        units = [
            self._changed({"variance": 1.0, **dict(zip(keys, (1.0, *row[1:]), strict=True))})
            for row in values
        ]
        fits = list(map(_exponentials, units, shortest, longest, allowed))
        errors = gain * np.array([fitted.error for fitted in fits])
        return fitted_recipe(
            fits, values, errors, lambda i: _of_lag(units[i]._shape_derivative(keys[1]))
        )


def _of_lag(terms: Terms) -> Shape:
    def shape(lags: Array) -> Array:
        noise = Noise(Expansion(terms), Points(lags.size + 1, np.append(lags, 0)))
        return noise.pairs(np.arange(lags.size), np.array([lags.size])).reshape(lags.shape)

    return shape


@functools.lru_cache(maxsize=256)
def _exponentials(unit: _Radial, shortest: float, longest: float, digits: float) -> Exponentials:
    ends = math.exp(2 * shortest), math.exp(2 * longest)
    return fit_exponentials(_of_lag(unit._shape()), _of_lag(unit._slope()), *ends, 10**digits)


def _matern_floor(points: Points, lengths: Array, nu: Any) -> Any:
    """Ingham's inequality: rows q apart give at least 3 / (π q) of the spectrum at 2π / q."""
    from scipy import special

    q = min(points.step_range[0], 1e300) * np.sqrt(2 * nu) / lengths
    if not (q > 0).all():
        return 0.0
    q = np.minimum(q, 10.0)
    peak = 2 * math.sqrt(math.pi) * special.poch(nu, 0.5)
    return 3 / (math.pi * q) * peak * (q * q / (q * q + 4 * math.pi**2)) ** (nu + 0.5)


class Exponential(_Radial):
    """``variance * exp(-τ / length)``: the Ornstein-Uhlenbeck process, exact at m = 1.

    Parameters
    ----------
    length : float, timedelta, or a float for each axis
    variance : float
    """

    length: Any

    def __init__(self, length: Span, variance: float = 1.0) -> None:
        self._set(length=check_span(length, "length"), variance=check_variance(variance))

    def _shape(self) -> Terms:
        return single(1.0, decay(self._scales(), [1]))

    def _slope(self) -> Terms:
        return single(1.0, decay(self._scales(), [0, 1]))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        return Recipe(blocks.exponential)

    def _floor(self, points: Points, values: Array) -> Any:
        return np.tanh(points.step_range[0] / (2 * values[:, 0]))


class Gaussian(_Radial):
    """``variance * exp(-τ² / (2 length²))``.

    Parameters
    ----------
    length : float, timedelta, or a float for each axis
    variance : float
    """

    length: Any

    def __init__(self, length: Span, variance: float = 1.0) -> None:
        self._set(length=check_span(length, "length"), variance=check_variance(variance))

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.GAUSS, self._scales(), reach=math.sqrt(2 * NEGLIGIBLE)))

    def _slope(self) -> Terms:
        return multiply(self._shape(), single(1.0, self._power(2)))


class Matern(_Radial):
    """``variance * 2^(1-ν) / Γ(ν) * r^ν K_ν(r)`` with ``r = √(2ν) τ / length``.

    Any ``nu > 0`` works; half-integers have closed forms and are fastest.

    Parameters
    ----------
    length : float, timedelta, or a float for each axis
    nu : float
    variance : float
    estimate_nu : bool
        Whether ν is the parameter ``matern.nu``, which a search keeps between 0.05 and 40.
    """

    _fields = ("length", "nu", "variance")
    length: Any
    nu: float

    estimate_nu = False

    def __init__(
        self, length: Span, nu: float, variance: float = 1.0, estimate_nu: bool = False
    ) -> None:
        self._set(
            length=check_span(length, "length"),
            nu=check_positive(nu, "nu"),
            variance=check_variance(variance),
        )
        if estimate_nu:
            domains = {"length": "positive", "nu": "positive", "variance": "variance"}
            self._set(estimate_nu=True, _fields=(*self._fields, "estimate_nu"), _domains=domains)

    def _range(self, key: str) -> tuple[float, float]:
        return (0.05, 40.0) if key == "nu" else super()._range(key)

    def _shape_derivative(self, key: str) -> Terms:
        """In ν by a central difference, since the Bessel function has no simple one."""
        if key != "nu":
            return super()._shape_derivative(key)
        step = 1e-4 * self.nu
        below, above = (self._replaced(nu=self.nu + x)._shape() for x in (-step, step))
        return scaled(above, 0.5 / step) + scaled(below, -0.5 / step)

    def _atom(self, slope: bool) -> Atom:
        if self.nu % 1 == 0.5 and self.nu < 10:
            polynomial = matern.half_integer_polynomial(self.nu, slope)
            return decay(self._scales(math.sqrt(2 * self.nu)), polynomial)
        table, reach = matern.spline(self.nu)
        return Atom(Kind.SPLINE_SLOPE if slope else Kind.SPLINE, self._scales(), table, reach)

    def _shape(self) -> Terms:
        return single(1.0, self._atom(slope=False))

    def _slope(self) -> Terms:
        return single(1.0, self._atom(slope=True))

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        nu = values[0, 1] if self.estimate_nu else self.nu
        if nu % 1 != 0.5 or nu > 10 or (values[:, 1:] != nu).any():
            return super()._recipe(values, request)
        recipe = Recipe(blocks.cascade, (size := round(nu + 0.5),), states=size)
        if not self.estimate_nu:
            return recipe
        slopes = np.tile([[1.0], [0.0]], (len(values), 1, 1))  # it serves this ν only
        return recipe._replace(constants=values[:, :1], jacobian=lambda _: slopes, error=1e-16)

    def _standard(self) -> Leaf:
        """A search starts off a half-integer, near which fitted exponentials all but coincide."""
        return (
            self._replaced(nu=self.nu + 0.02) if self.estimate_nu and self.nu % 1 == 0.5 else self
        )

    def _floor(self, points: Points, values: Array) -> Any:
        return _matern_floor(points, values[:, 0], values[:, 1] if values.shape[1] > 1 else self.nu)


class RationalQuadratic(_Radial):
    """``variance * (1 + τ² / (2 alpha length²))^-alpha``: a mixture of Gaussians.

    Parameters
    ----------
    length : float, timedelta, or a float for each axis
    alpha : float
    variance : float
    """

    _fields = ("length", "alpha", "variance")
    _domains: ClassVar = {"length": "positive", "alpha": "positive", "variance": "variance"}
    length: Any
    alpha: float

    def __init__(self, length: Span, alpha: float = 1.0, variance: float = 1.0) -> None:
        self._set(
            length=check_span(length, "length"),
            alpha=check_positive(alpha, "alpha"),
            variance=check_variance(variance),
        )

    def _range(self, key: str) -> tuple[float, float]:
        return (1e-3, 1e6) if key == "alpha" else super()._range(key)

    def _atom(self, kind: Kind, exponent: float) -> Atom:
        reach = math.sqrt(math.expm1(NEGLIGIBLE / exponent)) if exponent > 1 else math.inf
        return Atom(kind, self._scales((2 * self.alpha) ** -0.5), (exponent,), reach)

    def _shape(self) -> Terms:
        return single(1.0, self._atom(Kind.RATIONAL, self.alpha))

    def _slope(self) -> Terms:
        return single(1.0, self._atom(Kind.RATIONAL, self.alpha + 1), self._power(2))

    def _shape_derivative(self, key: str) -> Terms:
        if key != "alpha":
            return super()._shape_derivative(key)
        logarithm = single(-1.0, self._atom(Kind.LOGARITHM, 0.0))
        return scaled(self._slope(), 0.5 / self.alpha) + multiply(self._shape(), logarithm)


class Spherical(_Radial):
    """``variance * (1 - 3r/2 + r³/2)`` for ``r = τ / length < 1``, else 0; up to 3 dimensions.

    Parameters
    ----------
    length : float, timedelta, or a float for each axis
    variance : float
    """

    _most_axes = 3
    length: Any

    def __init__(self, length: Span, variance: float = 1.0) -> None:
        self._set(length=check_span(length, "length"), variance=check_variance(variance))

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.COMPACT, self._scales(), (1, -1.5, 0, 0.5), 1.0))

    def _slope(self) -> Terms:
        return single(1.0, Atom(Kind.COMPACT, self._scales(), (0, 1.5, 0, -1.5), 1.0))

    def _recipe(self, values: Array, request: Request) -> None:
        """No few exponentials have its kink."""


class _Cyclic(_Radial):
    _spans = ("period",)
    _most_axes = 1
    period: Any


class Cosine(_Cyclic):
    """``variance * cos(2π τ / period)``. Singular alone: multiply it by a decay, or add White.

    Parameters
    ----------
    period : float, timedelta, or a float for each axis
        All axes but one must be infinite.
    variance : float
    """

    _fields = ("period", "variance")
    _domains: ClassVar = {"period": "positive", "variance": "variance"}

    def __init__(self, period: Span, variance: float = 1.0) -> None:
        self._set(period=check_span(period, "period"), variance=check_variance(variance))

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.COSINE, self._scales()))

    def _slope(self) -> Terms:
        return single(2 * math.pi, Atom(Kind.SINE, self._scales()), self._power(1))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        return Recipe(blocks.cosine, states=2)


class Periodic(_Cyclic):
    """``variance * exp(-2 sin²(π τ / period) / length²)``. Here `length` is a pure number.

    Parameters
    ----------
    length : float
    period : float, timedelta, or a float for each axis
        All axes but one must be infinite.
    variance : float
    """

    _fields = ("length", "period", "variance")
    _domains: ClassVar = {"length": "positive", "period": "positive", "variance": "variance"}
    length: float

    def __init__(self, length: float, period: Span, variance: float = 1.0) -> None:
        self._set(
            length=check_positive(length, "length"),
            period=check_span(period, "period"),
            variance=check_variance(variance),
        )

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.PERIODIC, self._scales(), (2 / self.length**2,)))

    def _slope(self) -> Terms:
        sine = Atom(Kind.SINE, self._scales())
        return multiply(self._shape(), single(2 * math.pi / self.length**2, sine, self._power(1)))

    def _shape_derivative(self, key: str) -> Terms:
        if key != "length":
            return super()._shape_derivative(key)
        sine = Atom(Kind.SINE, self._scales(0.5))
        return multiply(self._shape(), single(4 / self.length**3, sine, sine))

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        gain = request.gain() + 1e-300
        if request.endless:
            return periodic_recipe(values, 1, np.array([1e-16]), gain * request.points.n)
        return periodic_recipe(values, request.points.longest_group, request.tolerance / gain, gain)


class Oscillator(_Cyclic):
    """A damped harmonic oscillator driven by white noise.

    ``variance * exp(-r) (cos(η r) + sin(η r) / η)`` with ``r = π τ / (quality * period)`` and
    ``η² = 4 quality² - 1``. `period` is the undamped one; below a `quality` of ½ it does not ring.

    Parameters
    ----------
    period : float, timedelta, or a float for each axis
        All axes but one must be infinite.
    quality : float
    variance : float
    """

    _fields = ("period", "quality", "variance")
    _domains: ClassVar = {"period": "positive", "quality": "positive", "variance": "variance"}
    quality: float

    def __init__(self, period: Span, quality: float, variance: float = 1.0) -> None:
        self._set(
            period=check_span(period, "period"),
            quality=check_positive(quality, "quality"),
            variance=check_variance(variance),
        )

    @property
    def _eta_squared(self) -> float:
        return 4 * self.quality**2 - 1

    def _series(self) -> tuple[Array, Array] | None:
        """cos(η r) and sin(η r) / η as polynomials in r, where dividing by η would lose digits."""
        if abs(self._eta_squared) > 1e-3:
            return None
        terms = np.array([(-self._eta_squared) ** (d // 2) / math.factorial(d) for d in range(14)])
        odd = np.arange(14) % 2
        return terms * (1 - odd), terms * odd

    def _modes(self, with_cosine: Any, with_sine: Any) -> Terms:
        """exp(-r) [P(r) cos(η r) + Q(r) sin(η r) / η] for polynomials of equal length."""
        rate = math.pi / self.quality
        if series := self._series():
            polynomial = np.convolve(with_cosine, series[0]) + np.convolve(with_sine, series[1])
            return single(1.0, decay(self._scales(rate), polynomial))
        eta = math.sqrt(abs(self._eta_squared))
        even, odd = np.asarray(with_cosine), np.asarray(with_sine) / eta
        if self._eta_squared > 0:
            turns = self._scales(rate * eta / (2 * math.pi))
            return [
                Term(1.0, (decay(self._scales(rate), even), Atom(Kind.COSINE, turns))),
                Term(1.0, (decay(self._scales(rate), odd), Atom(Kind.SINE, turns))),
            ]
        slow, fast = 4 * self.quality**2 / (1 + eta), 1 + eta
        degrees = np.arange(len(even))
        return [
            Term(0.5, (decay(self._scales(rate * slow), (even + odd) / slow**degrees),)),
            Term(0.5, (decay(self._scales(rate * fast), (even - odd) / fast**degrees),)),
        ]

    def _shape(self) -> Terms:
        return self._modes([1.0], [1.0])

    def _slope(self) -> Terms:
        return self._modes([0.0, 0.0], [0.0, 4 * self.quality**2])

    def _shape_derivative(self, key: str) -> Terms:
        if key != "quality":
            return super()._shape_derivative(key)
        # Through r and through cos(η r) the quality cancels; sin(η r) / η remains.
        square = self._eta_squared
        if self._series() is None:
            return scaled(self._modes([0.0, 1.0], [-1.0, 0.0]), 4 * self.quality / square)
        polynomial = np.zeros(16)
        for j in range(1, 8):
            polynomial[2 * j + 1] = -j * (-square) ** (j - 1) / math.factorial(2 * j + 1)
        return single(8 * self.quality, decay(self._scales(math.pi / self.quality), polynomial))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        return Recipe(blocks.oscillator, states=2)


def check_start(start: Any) -> Any:
    start = as_duration(start, "start") if unit_of(start) is not None else start
    if hasattr(start, "calendar"):  # a date of cftime, which only its own calendar can count
        return start
    dated = is_date(start) or is_duration(start) or hasattr(start, "jd1")
    return to_numpy_scalar(start) if dated else check_number(start, "start")


def bound_start(leaf: Any, dated: str, dim: int) -> tuple[float, float, float]:
    """Its start, what that loses when it is rounded, and its step, as numbers."""
    name = type(leaf).__name__
    if dim > 1:
        raise ValueError(f"{name} is not a valid covariance in {dim} dimensions; use another")
    start = as_times([leaf.start], "start", "months" if in_months(leaf.step) else "")
    if start.dated != dated or is_duration(leaf.step) != bool(dated):
        raise TypeError(
            f"start and step of {name} are ambiguous for these times; give a start of the same "
            "kind as t, and a timedelta for step if and only if t is dated"
        )
    step = nanoseconds(leaf.step, "step") if dated else leaf.step
    return float(start.high[0]), 0.0 if start.low is None else float(start.low[0]), step


class Brownian(Leaf):
    """A random walk: ``variance * (min(s, t) - start) / step``, exact at m = 1.

    It is zero at `start`, so a row at that time needs White or `yerr`. With dates, `start` is a
    date and `step` a timedelta.

    Parameters
    ----------
    variance : float
        Gained in one step.
    start : float or date
    step : float or timedelta
    """

    _fields = ("variance", "start", "step")
    _domains: ClassVar = {"variance": "variance"}
    start: Any
    step: Any
    _start_low = 0.0  # what a dated start loses when it is rounded to a double

    def __init__(self, variance: float = 1.0, start: Instant = 0.0, step: Span = 1.0) -> None:
        step = as_duration(step, "step")
        self._set(
            variance=check_variance(variance),
            start=check_start(start),
            step=check_span(step, "step") if is_duration(step) else check_positive(step, "step"),
        )

    def _in_numbers(self, dated: str, dim: int) -> Leaf:
        start, low, step = bound_start(self, dated, dim)
        if not dated:
            return self
        twin = Brownian(self.variance, start, step)
        twin._set(_start_low=low)
        return twin

    def _replaced(self, **values: Any) -> Brownian:
        twin = super()._replaced(**values)
        twin._set(_start_low=self._start_low)
        return twin

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.BROWNIAN, (1 / self.step,), (self.start, self._start_low)))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        points = request.points
        if points.low is None and not self._start_low:
            return Recipe(blocks.walk, (self.start, self.step), inputs=(points.times,))
        low = (0 if points.low is None else points.low) - self._start_low
        return Recipe(blocks.walk, (0.0, self.step), inputs=(points.times - self.start + low,))

    def _peak(self, points: Points, values: Array) -> float:
        return (float(points.times.max()) - self.start) / self.step
