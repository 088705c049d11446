"""White noise, and decays in continuous time or space. τ is the distance between two points."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from .._convert.options import check_positive
from .._runtime.types import Array, Span
from .._state import blocks
from .._state.blocks import Recipe
from .._state.functions import copied, fixed, side_by_side
from . import matern
from .base import Leaf, Request, check_span, scales_of, split_key
from .coordinates import Coordinates, Length, Sample, shape_between
from .domains import POSITIVE, VARIANCE
from .fitted_shapes import fitted_recipe
from .points import Points
from .terms import NEGLIGIBLE, Atom, Kind, Terms, decay, multiply, scaled, single

_SMOOTHNESS = POSITIVE._replace(searched=(0.05, 40.0))  # Matérn's ν
_LARGEST_CLOSED_NU = 10  # a half-integer ν below this takes its closed form, and has an exact state
_NU_STEP = 1e-4  # relative, of the central difference in ν
# Within the first distance of a half-integer, a state cannot follow ν; at the second it can again.
_DEGENERATE_NU, _CLEAR_NU = 2e-3, 5e-3
_ROUNDING = 1e-16  # the misfit of a state that serves one ν exactly
_MIXING = POSITIVE._replace(searched=(1e-3, 1e6))  # RationalQuadratic's α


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
    _domains: ClassVar = {"variance": VARIANCE}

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


class Radial(Leaf):
    """A function of r = τ / span, where the span is a length or a period."""

    _fields: tuple[str, ...] = ("length", "variance")
    _domains: ClassVar = {"length": POSITIVE, "variance": VARIANCE}
    _spans = ("length",)
    _ripple = 0.0  # see `Coordinates.ripple`
    length: Any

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

    def _free_spans(self, free: set[str]) -> list[tuple[str, int | None, float]]:
        """Return the key, the axis and the value of each free length or period."""
        field = self._spans[0]
        span = getattr(self, field)
        entries = enumerate(span) if isinstance(span, tuple) else [(None, span)]
        spans = [(field if i is None else f"{field}[{i}]", i, value) for i, value in entries]
        return [entry for entry in spans if entry[0] in free]

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        """Along an axis on which all the rows lie at one place, a length has no natural range."""
        ranges = {key: sample.lengths(axis) for key, axis, _ in self._free_spans(free)}
        return [Length(key, *ends, ripple=self._ripple) for key, ends in ranges.items() if ends[1]]

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        return fitted_recipe(self, values, request)


def _matern_floor(points: Points, lengths: Array, nu: Any) -> Any:
    """Ingham's inequality: rows q apart give at least 3 / (π q) of the spectrum at 2π / q."""
    from scipy import special

    q = min(points.step_range[0], 1e300) * np.sqrt(2 * nu) / lengths
    if not (q > 0).all():
        return 0.0
    q = np.minimum(q, 10.0)
    peak = 2 * math.sqrt(math.pi) * special.poch(nu, 0.5)
    return 3 / (math.pi * q) * peak * (q * q / (q * q + 4 * math.pi**2)) ** (nu + 0.5)


class Exponential(Radial):
    """``variance * exp(-τ / length)``: the Ornstein-Uhlenbeck process, exact at m = 1.

    Parameters
    ----------
    length : float, timedelta, or a float for each axis
    variance : float
    """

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


class Gaussian(Radial):
    """``variance * exp(-τ² / (2 length²))``.

    Parameters
    ----------
    length : float, timedelta, or a float for each axis
    variance : float
    """

    def __init__(self, length: Span, variance: float = 1.0) -> None:
        self._set(length=check_span(length, "length"), variance=check_variance(variance))

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.GAUSS, self._scales(), reach=math.sqrt(2 * NEGLIGIBLE)))

    def _slope(self) -> Terms:
        return multiply(self._shape(), single(1.0, self._power(2)))


class Matern(Radial):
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
            domains = {"length": POSITIVE, "nu": _SMOOTHNESS, "variance": VARIANCE}
            self._set(estimate_nu=True, _fields=(*self._fields, "estimate_nu"), _domains=domains)
            self._set(_is_refitted=True)

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        smoothness = [shape_between("nu", 0.3, 4.0)] if "nu" in free else []
        return super()._coordinates(sample, free, loose) + smoothness

    def _shape_derivative(self, key: str) -> Terms:
        """That in ν is a central difference, since the Bessel function has no simple one."""
        if key != "nu":
            return super()._shape_derivative(key)
        step = _NU_STEP * self.nu
        below, above = (self._replaced(nu=self.nu + x)._shape() for x in (-step, step))
        return scaled(above, 0.5 / step) + scaled(below, -0.5 / step)

    def _atom(self, slope: bool) -> Atom:
        if self.nu % 1 == 0.5 and self.nu < _LARGEST_CLOSED_NU:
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
        if nu % 1 != 0.5 or nu > _LARGEST_CLOSED_NU or (values[:, 1:] != nu).any():
            return super()._recipe(values, request)
        size = round(nu + 0.5)
        recipe = Recipe(blocks.cascade, (size,), states=size)
        if not self.estimate_nu:
            return recipe
        if request.has_margin and request.free[1]:
            return None
        length = side_by_side(2, [(copied(1), slice(0, 1))])
        return recipe._replace(constants=length, misfit=fixed([_ROUNDING]), is_misfit_relative=True)

    def _degenerate(self, values: Array) -> dict[str, tuple[Array, float]]:
        """Near a half-integer ν, the fitted exponentials all but coincide."""
        if not self.estimate_nu:
            return {}
        return {"nu": (np.abs(values[:, 1] % 1 - 0.5) < _DEGENERATE_NU, _CLEAR_NU)}

    def _floor(self, points: Points, values: Array) -> Any:
        return _matern_floor(points, values[:, 0], values[:, 1] if values.shape[1] > 1 else self.nu)


class RationalQuadratic(Radial):
    """``variance * (1 + τ² / (2 alpha length²))^-alpha``: a mixture of Gaussians.

    Parameters
    ----------
    length : float, timedelta, or a float for each axis
    alpha : float
    variance : float
    """

    _fields = ("length", "alpha", "variance")
    _domains: ClassVar = {"length": POSITIVE, "alpha": _MIXING, "variance": VARIANCE}
    _is_refitted = True
    alpha: float

    def __init__(self, length: Span, alpha: float = 1.0, variance: float = 1.0) -> None:
        self._set(
            length=check_span(length, "length"),
            alpha=check_positive(alpha, "alpha"),
            variance=check_variance(variance),
        )

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        mixing = [shape_between("alpha", 0.1, 10.0)] if "alpha" in free else []
        return super()._coordinates(sample, free, loose) + mixing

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


class Spherical(Radial):
    """``variance * (1 - 3r/2 + r³/2)`` for ``r = τ / length < 1``, else 0; up to 3 dimensions.

    Parameters
    ----------
    length : float, timedelta, or a float for each axis
    variance : float
    """

    _most_axes = 3
    _ripple = 0.2  # its curvature jumps wherever its length passes a distance between two rows

    def __init__(self, length: Span, variance: float = 1.0) -> None:
        self._set(length=check_span(length, "length"), variance=check_variance(variance))

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.COMPACT, self._scales(), (1, -1.5, 0, 0.5), 1.0))

    def _slope(self) -> Terms:
        return single(1.0, Atom(Kind.COMPACT, self._scales(), (0, 1.5, 0, -1.5), 1.0))

    def _recipe(self, values: Array, request: Request) -> None:
        """It has no state, since a short sum of exponentials cannot follow its kink."""
