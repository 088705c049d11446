"""Covariances that oscillate. τ is the distance between two points."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from .._convert.options import check_positive
from .._runtime.types import Array, Span
from .._state import blocks
from .._state.blocks import Recipe
from .._state.harmonics import periodic_recipe
from .base import Request, check_span
from .continuous import Radial, check_variance
from .coordinates import Coordinates, Period, Sample, positive_between
from .domains import POSITIVE, VARIANCE
from .guesses import strongest_periods
from .points import Points
from .terms import Atom, Kind, Term, Terms, decay, multiply, scaled, single

_NEAR_CRITICAL = 1e-3  # of an Oscillator's |η²|, below which dividing by η would lose digits
_SERIES_TERMS = 14  # of the power series in η r that serve there


class _Cyclic(Radial):
    _spans = ("period",)
    _most_axes = 1
    period: Any

    def _cycle(self) -> float:
        return float(np.min(self.period))

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        """A period has too many peaks for a grid of starts, and is left to `_guesses`."""
        spans = self._free_spans(free)
        return [Period(key, value, sample.lengths(axis)[1] / 1.5) for key, axis, value in spans]

    def _guesses(self, points: Points, residuals: Array) -> list[dict[str, float]]:
        if not points.is_series or points.group is not None or isinstance(self.period, tuple):
            return []
        return [{"period": x} for x in strongest_periods(points.elapsed, residuals, self.period)]


class Cosine(_Cyclic):
    """``variance * cos(2π τ / period)``. Singular alone: multiply it by a decay, or add White.

    Parameters
    ----------
    period : float, timedelta, or a float for each axis
        All axes but one must be infinite.
    variance : float
    """

    _fields = ("period", "variance")
    _domains: ClassVar = {"period": POSITIVE, "variance": VARIANCE}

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
    _domains: ClassVar = {"length": POSITIVE, "period": POSITIVE, "variance": VARIANCE}
    length: float

    def __init__(self, length: float, period: Span, variance: float = 1.0) -> None:
        self._set(
            length=check_positive(length, "length"),
            period=check_span(period, "period"),
            variance=check_variance(variance),
        )

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        width = [positive_between("length", 0.2, 3.0, sharpest=0.25)] if "length" in free else []
        return super()._coordinates(sample, free, loose) + width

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
        rows = request.points.n if request.endless else request.points.longest_group
        return periodic_recipe(
            values[:, 0],
            rows=rows,
            allowed=1e-16 * rows if request.endless else request.allowed(request.gain()),
            is_varying=request.varying[0],
            has_margin=request.has_margin,
        )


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
    _domains: ClassVar = {"period": POSITIVE, "quality": POSITIVE, "variance": VARIANCE}
    quality: float

    def __init__(self, period: Span, quality: float, variance: float = 1.0) -> None:
        self._set(
            period=check_span(period, "period"),
            quality=check_positive(quality, "quality"),
            variance=check_variance(variance),
        )

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        coordinates = super()._coordinates(sample, free, loose)
        if "quality" in free:
            coordinates.append(positive_between("quality", 0.3, 50.0, sharpest=200))
        return coordinates

    @property
    def _eta_squared(self) -> float:
        return 4 * self.quality**2 - 1

    def _series(self) -> tuple[Array, Array] | None:
        """Return cos(η r) and sin(η r) / η as polynomials in r, if the damping is near critical."""
        if abs(square := self._eta_squared) > _NEAR_CRITICAL:
            return None
        terms = np.array([(-square) ** (d // 2) / math.factorial(d) for d in range(_SERIES_TERMS)])
        is_odd = np.arange(_SERIES_TERMS) % 2 == 1
        return np.where(is_odd, 0.0, terms), np.where(is_odd, terms, 0.0)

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
        polynomial = np.zeros(_SERIES_TERMS + 2)
        for j in range(1, len(polynomial) // 2):
            polynomial[2 * j + 1] = -j * (-square) ** (j - 1) / math.factorial(2 * j + 1)
        return single(8 * self.quality, decay(self._scales(math.pi / self.quality), polynomial))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        return Recipe(blocks.oscillator, states=2)
