"""Covariances of series on a lattice of equal steps, in which gaps are allowed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from .._convert.arrays import as_finite
from .._convert.options import check_number
from .._runtime.dispatch import scalar
from .._runtime.types import Array
from .._state import power_law
from .._state.autoregression import arima_state, lattice_constants, on_lattice, polynomial
from .._state.blocks import Recipe, complex_step
from .base import Leaf, Request, check_span, scales_of, split_key
from .continuous import check_variance
from .points import Points
from .terms import NEGLIGIBLE, Atom, Kind, Terms, single

# Autocovariances are analytic in their parameters, so the imaginary part of their value after
# this step gives a derivative that is exact to rounding.
COMPLEX_STEP = 1e-30


def reach_of(radius: float, order: float) -> float:
    """The lag at which k^order radius^k is negligible."""
    if radius >= 1:
        return math.inf
    return (NEGLIGIBLE + 5 * (order + 1)) / -math.log(max(radius, 1e-3))


def lattice_terms(
    step: Any, table: Callable[[int], Array], reach: float, derivative: bool, components: int = 1
) -> Terms:
    def part(count: int) -> Array:
        return table(count).imag / COMPLEX_STEP if derivative else table(count).real

    return single(1.0, Atom(Kind.LATTICE, scales_of(step), (), reach, part, components))


def lattice_recipe(
    state: Callable[[Array], tuple[Array, Array, Array]],
    values: Array,
    size: int,
    step: float,
    points: Points,
    components: int | None = None,
) -> Recipe | None:
    """`state` gives A, Q and P, of that size, for sets of parameters."""
    gaps = points.gaps(step)
    if size > 256 or len(gaps) * size**2 > 2**22 or gaps[-1] > 2**62:
        return None

    def constants(values: Array) -> Array:
        return lattice_constants(*state(values), gaps)

    inputs = () if points.component is None or not components else (points.component,)
    found = constants(values), complex_step(constants, values)
    return Recipe(on_lattice, (size, step, components), *found, inputs, states=size)


def _coefficients(values: Any, name: str) -> tuple[float, ...]:
    array = np.atleast_1d(as_finite(values, name))
    if array.ndim != 1:
        raise ValueError(f"{name} must be a sequence of numbers, not of shape {array.shape}")
    return tuple(array.tolist())


def root_radius(coefficients: Sequence[float]) -> float:
    """Below 1 if x_t = Σ c_j x_{t-j} dies out."""
    return float(np.abs(np.roots(np.r_[1.0, -np.array(coefficients)])).max(initial=0))


def _arma_autocovariance(ar: Array, ma: Array, count: int) -> Array:
    from scipy.signal import lfilter

    p, q = len(ar), len(ma)
    phi, theta = np.r_[1, -ar], np.r_[1, ma]
    impulse = lfilter(theta, phi, np.eye(q + 1)[0])
    # Σ_j φ_j γ_|k-j| = Σ_j θ_{j+k} ψ_j fixes γ_0 ... γ_p, and then every later lag.
    forcing = np.zeros(max(count, p + 1, q + 1), dtype=impulse.dtype)
    forcing[: q + 1] = [theta[k:] @ impulse[: q + 1 - k] for k in range(q + 1)]
    system = np.zeros((p + 1, p + 1), dtype=phi.dtype)
    lags = np.arange(p + 1)
    np.add.at(system, (lags[:, None], np.abs(lags[:, None] - lags)), phi)
    forcing[: p + 1] = np.convolve(phi, np.linalg.solve(system, forcing[: p + 1]))[: p + 1]
    return lfilter([1.0], phi, forcing)[:count]


class ARMA(Leaf):
    """``x_t = Σ ar[j] x_{t-1-j} + e_t + Σ ma[j] e_{t-1-j}``, sampled every `step`.

    `variance` is that of the innovations e. The AR part must be stationary.
    """

    _fields = ("ar", "ma", "variance", "step")
    _domains: ClassVar = {"ar": "real", "ma": "real", "variance": "variance"}
    _spans = ("step",)
    _most_axes = 1
    ar: tuple[float, ...]
    ma: tuple[float, ...]
    step: Any

    def __init__(self, ar: Any = (), ma: Any = (), variance: float = 1.0, step: Any = 1.0) -> None:
        self._set(
            ar=_coefficients(ar, "ar"),
            ma=_coefficients(ma, "ma"),
            variance=check_variance(variance),
            step=check_span(step, "step"),
        )
        if (radius := root_radius(self.ar)) >= 1 - 1e-12:
            raise ValueError(
                f"ar={self.ar} is not stationary: it has a root of modulus {1 / radius:.6g}, and "
                "all must exceed 1; for a random walk use Brownian"
            )

    def _shape_derivative(self, key: str) -> Terms:
        values = {"ar": np.array(self.ar), "ma": np.array(self.ma)}
        if key:
            field, index = split_key(key)
            values[field] = values[field].astype(complex)
            values[field][index] += 1j * COMPLEX_STEP
        reach = 2 * len(self.ar) + len(self.ma)
        reach += int(reach_of(root_radius(self.ar), len(self.ar))) if self.ar else 0
        return lattice_terms(
            self.step,
            lambda n: _arma_autocovariance(values["ar"], values["ma"], n),
            reach,
            bool(key),
        )

    def _shape(self) -> Terms:
        return self._shape_derivative("")

    def _blocks(self) -> list[tuple[str, list[str]]]:
        keys = list(self._values())
        fields = [field for field, domain in self._domains.items() if domain == "real"]
        return [(field[-2:], [k for k in keys if split_key(k)[0] == field]) for field in fields]

    def _standard(self) -> Leaf:
        """With an invertible MA part: a root inside the unit circle is mirrored in it."""
        changes, variance = {}, self.variance
        for field in (field for field in self._domains if field.endswith("ma")):
            roots = np.roots([1, *getattr(self, field)])
            if (outside := np.abs(roots) > 1).any():
                variance *= float(np.abs(roots[outside]).prod() ** 2)
                roots[outside] = 1 / roots[outside].conj()
                changes[field] = np.poly(roots).real[1:]
        return self._replaced(**changes, variance=variance) if changes else self

    def _state(self, values: Array) -> tuple[Array, Array, Array]:
        ar, ma = values[:, : len(self.ar)], values[:, len(self.ar) :]
        return arima_state(polynomial(-ar), polynomial(ma), np.ones(1))

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        size = max(len(self.ar), len(self.ma) + 1)
        return lattice_recipe(self._state, values, size, self.step, request.points)

    def _peak(self, points: Points, values: Array) -> Array:
        return self._state(values)[2][:, 0, 0]

    def _least(self, points: Points, values: Array) -> float:
        return 1.0

    def _floor(self, points: Points, values: Array) -> Any:
        """The spectrum is at least this, and gaps only leave rows out."""
        ar, ma = (np.abs(part).sum(axis=1) for part in np.split(values, [len(self.ar)], axis=1))
        return (np.maximum(1 - ma, 0) / (1 + ar)) ** 2 * (points.step_range[0] > self.step / 2)


_SHORT_TABLE = 2**14


@functools.lru_cache(maxsize=8)
def _short_power_law(d: complex, phi: complex) -> Array:
    """A short table costs about the same at any length, and one fit asks for several."""
    return _power_law_autocovariance(d, phi, _SHORT_TABLE)


def _power_law_table(d: complex, phi: complex, count: int) -> Array:
    if count <= _SHORT_TABLE and 0.99 < phi.real < 1:
        return _short_power_law(d, phi)[:count]
    return _power_law_autocovariance(d, phi, count)


def _power_law_autocovariance(d: complex, phi: complex, count: int) -> Array:
    from scipy import special

    lags = np.empty(count, dtype=complex)
    if phi == 1:
        k = np.arange(1, count)
        lags[0] = special.gamma(1 - 2 * d + 0j) / special.gamma(1 - d + 0j) ** 2
        lags[1:] = lags[0] * np.cumprod((k - 1 + d) / (k - d))
        return lags
    # γ_0 and γ_0 - γ_1 are integrals of the spectrum, on panels that halve towards its peak.
    gap = 1 - phi.real
    edges = np.r_[0, math.pi * 0.5 ** np.arange(4 - math.floor(math.log2(gap or 1e-30)))[::-1]]
    nodes, weights = np.polynomial.legendre.leggauss(24)
    widths = np.diff(edges)[:, None] / 2
    sine_squared = np.sin((edges[:-1, None] + widths * (nodes + 1)) / 2) ** 2
    spectrum = np.exp(-d * np.log((1 - phi) ** 2 + 4 * phi * sine_squared + 0j))
    spectrum *= widths * weights / math.pi
    lags[0] = spectrum.sum()
    # The wanted solution of the three-term recurrence decays like φ^k, and the other grows.
    if count * gap <= 2 and gap < 0.1:
        scalar.power_law_forward(d, phi, 2 * (spectrum * sine_squared).sum(), lags)
    else:
        scalar.power_law_backward(d, phi, count + int((22 + 2 * abs(d)) / gap), lags)
    return lags


class PowerLaw(Leaf):
    """Stationary ``(1 - phi B)^-d`` noise, sampled every `step`; B is the backshift.

    Its spectrum falls as ``f^-2d``: d = ½ is flicker noise. It needs ``d < ½`` or ``phi < 1``.
    `variance` is that of the innovations. A `phi` of exactly 0 or 1 is not estimated.
    """

    _fields = ("d", "phi", "variance", "step")
    _domains: ClassVar = {"d": "real", "phi": "fraction", "variance": "variance"}
    _spans = ("step",)
    _most_axes = 1
    d: float
    phi: float
    step: Any

    def __init__(self, d: float, phi: float = 1.0, variance: float = 1.0, step: Any = 1.0) -> None:
        self._set(
            d=check_number(d, "d"),
            phi=check_number(phi, "phi"),
            variance=check_variance(variance),
            step=check_span(step, "step"),
        )
        if not 0 <= self.phi <= 1:
            raise ValueError(f"phi must be between 0 and 1, not {phi}")
        if abs(self.d) > 8:
            raise ValueError(f"d must be between -8 and 8, not {d}")
        if self.phi == 1 and self.d >= 0.5:
            raise ValueError(
                f"PowerLaw with d={d} and phi=1 is not stationary; use d < 0.5, or a phi just "
                "below 1 such as 0.9995"
            )

    def _values(self) -> dict[str, tuple[Any, str]]:
        values = super()._values()
        if self.phi in (0, 1):
            del values["phi"]
        return values

    def _shape_derivative(self, key: str) -> Terms:
        d = self.d + 1j * COMPLEX_STEP * (key == "d")
        phi = self.phi + 1j * COMPLEX_STEP * (key == "phi")
        reach = reach_of(self.phi, abs(self.d))
        return lattice_terms(self.step, lambda n: _power_law_table(d, phi, n), reach, bool(key))

    def _shape(self) -> Terms:
        return self._shape_derivative("")

    def _range(self, key: str) -> tuple[float, float]:
        if key == "d":
            return -0.899, 0.49999 if self.phi == 1 else 1.899
        return (0, 1 - 1e-9) if key == "phi" else super()._range(key)

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        phi = self.phi if values.shape[1] == 1 else None
        span = 1e10 if request.endless else request.points.longest_lag(0, None) / self.step
        return power_law.stationary(values, phi, self.step, span, request.tolerance)

    def _peak(self, points: Points, values: Array) -> Array:
        phis = values[:, 1] if values.shape[1] > 1 else np.full(len(values), self.phi)
        pairs = zip(values[:, 0], phis, strict=True)
        return np.array([_power_law_autocovariance(d, phi, 1)[0].real for d, phi in pairs])

    def _least(self, points: Points, values: Array) -> float:
        return 1.0

    def _floor(self, points: Points, values: Array) -> Any:
        d = values[:, 0]
        return np.where(d >= 0, 4.0**-d, 0) * (points.step_range[0] > self.step / 2)
