"""Power-law noise, stationary or from a start."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from .._convert.clock import Clock
from .._convert.options import check_number
from .._runtime.dispatch import scalar
from .._runtime.errors import TooLargeError
from .._runtime.types import Array, Instant, Span
from .._state import power_law
from .._state.blocks import Recipe
from .._state.functions import COMPLEX_STEP
from .base import Leaf, Request, check_span
from .brownian import bound_start, check_start
from .continuous import check_variance
from .coordinates import Coordinates, Sample
from .domains import FRACTION, REAL, VARIANCE, Domain
from .lattice import lattice_terms, reach_of
from .point_checks import check_lattice
from .points import Points
from .terms import LONGEST_TABLE, Atom, Kind, Terms, single

_SHORT_TABLE = 2**14  # lags
_SLOW_DECAY = 0.99  # a φ beyond which the backward recurrence has to start far beyond the table
_LARGEST_D, _LARGEST_STARTED_D = 8, 1.5
# A search keeps d just inside the range that has a state, and below ½ where φ = 1.
_LEAST_SEARCHED_D, _MOST_SEARCHED_D, _MOST_UNDAMPED_D = -0.899, 1.899, 0.49999
_MOST_SEARCHED_PHI = 1 - 1e-9
# The steps that a stream's state must serve, since its later rows are not known.
_STREAM_SPAN, _STARTED_STREAM_SPAN = 1e10, 1e8
_PEAK_STEPS = 2**20  # after which the growth of the variance is no longer followed


@functools.lru_cache(maxsize=8)
def _short_power_law(d: complex, phi: complex) -> Array:
    """A short table costs about the same at any length, and one fit asks for several."""
    return _power_law_autocovariance(d, phi, _SHORT_TABLE)


def _power_law_table(d: complex, phi: complex, count: int) -> Array:
    if count <= _SHORT_TABLE and _SLOW_DECAY < phi.real < 1:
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


def _impulse(d: complex, phi: complex, count: int) -> Array:
    if count > LONGEST_TABLE:
        raise TooLargeError(f"the rows reach {count:,} steps past the start; check start and step")
    k = np.arange(1, count)
    return np.cumprod(np.append(1, phi * (k - 1 + d) / k))


class PowerLaw(Leaf):
    """``(1 - phi B)^-d`` noise, sampled every `step`; B is the backshift.

    Its spectrum falls as ``f^-2d``: d = ½ is flicker noise, and d = 1 a random walk.

    Parameters
    ----------
    d : float
        Without a `start` the noise is stationary, which needs ``d < ½`` or ``phi < 1``.
    phi : float
        From 0 to 1. Exactly 0 or 1 is not estimated.
    variance : float
        That of the innovations.
    step : float or timedelta
        The sampling interval, which may be calendar months or years. Gaps are allowed.
    start : float or date, optional
        The time of the first innovation, before which the noise is zero. Any d up to 1.5 is then
        valid. It is taken to the nearest step.
    """

    _fields = ("d", "phi", "variance", "step")
    _spans = ("step",)
    _most_axes = 1
    d: float
    phi: float
    step: Any
    start: Any = None

    def __init__(
        self,
        d: float,
        phi: float = 1.0,
        variance: float = 1.0,
        step: Span = 1.0,
        start: Instant | None = None,
    ) -> None:
        if start is not None:
            self._set(start=check_start(start), _fields=(*self._fields, "start"))
        self._set(
            d=check_number(d, "d"),
            phi=check_number(phi, "phi"),
            variance=check_variance(variance),
            step=check_span(step, "step"),
        )
        if start is not None and isinstance(self.step, tuple):
            raise TypeError(f"with a start, step must be one number or timedelta, not {step!r}")
        if not 0 <= self.phi <= 1:
            raise ValueError(f"phi must be between 0 and 1, not {phi}")
        if abs(self.d) > _LARGEST_D:
            raise ValueError(f"d must be between -{_LARGEST_D} and {_LARGEST_D}, not {d}")
        if start is not None and self.d > _LARGEST_STARTED_D:
            raise ValueError(
                f"with a start, d must be at most {_LARGEST_STARTED_D}, not {d}; use ARIMA beyond "
                "that"
            )
        if self.phi == 1 and self.d >= 0.5 and start is None:
            raise ValueError(
                f"PowerLaw with d={d} and phi=1 is not stationary; use d < 0.5, a start, or a "
                "phi just below 1 such as 0.9995"
            )

    def _values(self) -> dict[str, tuple[Any, Domain]]:
        if self.start is not None:
            steepest = _LARGEST_STARTED_D
        else:
            steepest = _MOST_UNDAMPED_D if self.phi == 1 else _MOST_SEARCHED_D
        searched = _LEAST_SEARCHED_D, steepest
        values = {"d": (self.d, REAL._replace(low=-_LARGEST_D, high=steepest, searched=searched))}
        if self.phi not in (0, 1):
            values["phi"] = self.phi, FRACTION._replace(searched=(0, _MOST_SEARCHED_PHI))
        return values | {"variance": (self.variance, VARIANCE)}

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        spread = 0.0, min(self._values()["d"][1].high, 1.2)
        return [Coordinates(["d"], spread=spread, centre=0.25)] if "d" in free else []

    def _in_numbers(self, clock: Clock, dim: int) -> Leaf:
        if self.start is None:
            return super()._in_numbers(clock, dim)
        start, _, step = bound_start(self, clock, dim)
        return self._replaced(start=start, step=step)

    def _steps(self, times: Array) -> Array:
        return np.rint((times - self.start) / self.step).astype(np.int64)

    def _check_rows(self, points: Points, total: int) -> None:
        if self.start is None:
            return
        check_lattice(points, 0, 1 / self.step)
        if (early := points.times < self.start - self.step / 2).any():
            raise ValueError(
                f"t in row {points.row_numbers[early].min()} is before the start of the PowerLaw; "
                "give it an earlier start"
            )

    def _between(
        self, d: complex, phi: complex, slope: bool, points: Points, i: Array, j: Array
    ) -> Array:
        """Σ ψ_k ψ_(k + lag), over the innovations that both rows have felt."""
        a, b = self._steps(points.times[i]), self._steps(points.times[j])
        first, lag = np.minimum(a, b), np.abs(a - b)
        if not slope:
            d, phi = d.real, phi.real
        impulse = _impulse(d, phi, int((first + lag).max()) + 1)
        entries, order = np.empty(len(lag), impulse.dtype), np.argsort(lag, kind="stable")
        for pairs in np.split(order, np.flatnonzero(np.diff(lag[order])) + 1):
            count, apart = first[pairs].max() + 1, lag[pairs[0]]
            sums = np.cumsum(impulse[:count] * impulse[apart : apart + count])
            entries[pairs] = sums[first[pairs]]
        return entries.imag / COMPLEX_STEP if slope else entries

    def _shape_derivative(self, key: str) -> Terms:
        """Without a key, return the shape itself."""
        d = complex(self.d, COMPLEX_STEP if key == "d" else 0.0)
        phi = complex(self.phi, COMPLEX_STEP if key == "phi" else 0.0)
        if self.start is not None:
            between = functools.partial(self._between, d, phi, bool(key))
            return single(1.0, Atom(Kind.PAIR_FUNCTION, function=between))
        reach = reach_of(self.phi, abs(self.d))
        return lattice_terms(self.step, lambda n: _power_law_table(d, phi, n), reach, bool(key))

    def _shape(self) -> Terms:
        return self._shape_derivative("")

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        if self.phi == 0:
            return None
        sets = power_law.Sets(values, request.varying, request.tolerance, request.has_margin)
        if self.start is not None:
            times = request.points.times
            if request.endless:
                span = _STARTED_STREAM_SPAN
            else:
                span = float(times.max() - self.start) / self.step
            return power_law.started(sets, step=self.step, start=self.start, times=times, span=span)
        span = _STREAM_SPAN if request.endless else request.points.longest_lag(0, None) / self.step
        return power_law.stationary(sets, step=self.step, span=span)

    def _peak(self, points: Points, values: Array) -> Array:
        phis = values[:, 1] if values.shape[1] > 1 else np.full(len(values), self.phi)
        pairs = zip(values[:, 0], phis, strict=True)
        if self.start is not None:
            count = min(int(self._steps(points.times).max()) + 1, _PEAK_STEPS)
            return np.array([np.square(_impulse(d, phi, count)).sum() for d, phi in pairs])
        return np.array([_power_law_autocovariance(d, phi, 1)[0].real for d, phi in pairs])

    def _least(self, points: Points, values: Array) -> float:
        return 1.0

    def _floor(self, points: Points, values: Array) -> Any:
        d = values[:, 0]
        has_no_ties = points.step_range[0] > self.step / 2
        return np.where((d >= 0) & has_no_ties, 4.0**-d, 0)
