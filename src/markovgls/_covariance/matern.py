"""The Matérn correlation for any ν, as a table that the kernels evaluate in vectors."""

from __future__ import annotations

import functools
import math

import numpy as np

from .._runtime.types import Array
from .terms import NEGLIGIBLE

# These match SPLINE_ORDER, SPLINE_LOWEST and SPLINE_HIGHEST in the kernels.
_ORDER, _LOWEST, _HIGHEST = 12, -64, 20
_LARGEST_BESSEL_NU = 10  # beyond which K_ν overflows at the shortest distances
# A piece whose log correlation stays below the first is set to the second; both underflow to 0.
_LOG_UNDERFLOW, _LOG_ZERO = -800, -1000


def half_integer_polynomial(nu: float, slope: bool) -> list[float]:
    """For ν = p + ½ the correlation is P(r) exp(-r), with r = √(2ν) τ/ℓ.

    Returns P, or with `slope` the polynomial r (P - P') that -r d/dr leaves in its place.
    """
    p = int(nu)
    c = [2**i * math.comb(p, i) / math.perm(2 * p, i) for i in range(p + 1)]
    if not slope:
        return c
    return [0.0, *(c[i] - (i + 1) * c[i + 1] for i in range(p)), c[p]]


def _log_correlation(nu: float, distance: Array) -> Array:
    from scipy import special

    r = math.sqrt(2 * nu) * distance
    if nu <= _LARGEST_BESSEL_NU:
        far = np.minimum(r, 1e8)  # the Bessel routine gives up beyond this
        return np.log(2 * (far / 2) ** nu * special.kve(nu, far) / math.gamma(nu)) - r
    # The correlation is E exp(-r² / 4u) for u ~ Gamma(ν), and the trapezoidal rule in log u
    # converges geometrically.
    x = np.arange(-18, 12, 0.2) / math.sqrt(nu)
    log_weights = nu * (x - np.expm1(x))
    log_weights -= special.logsumexp(log_weights)
    return special.logsumexp(log_weights - (r[..., None] ** 2 / (4 * nu)) * np.exp(-x), axis=-1)


@functools.cache
def _interpolation() -> tuple[Array, Array, Array]:
    """Return the distances at each piece's nodes, and two matrices.

    The first leads from values at the nodes to Chebyshev's series, and the second on to powers.
    """
    from numpy.polynomial import chebyshev

    nodes = chebyshev.chebpts1(_ORDER)
    octaves = 2.0 ** np.arange(_LOWEST, _HIGHEST)
    mantissas = (np.arange(4, 8)[:, None] + (nodes + 1) / 2) / 4
    to_powers = np.zeros((_ORDER, _ORDER))
    for degree in range(_ORDER):
        to_powers[degree, : degree + 1] = chebyshev.cheb2poly(np.eye(degree + 1)[degree])
    to_series = chebyshev.chebvander(nodes, _ORDER - 1) * (2 / _ORDER)
    return (octaves[:, None, None] * mantissas).reshape(-1, _ORDER), to_series, to_powers


@functools.lru_cache(maxsize=256)
def spline(nu: float) -> tuple[Array, float]:
    """Polynomial pieces of the log correlation in τ/ℓ, and the τ/ℓ at which it is negligible."""
    distances, to_series, to_powers = _interpolation()
    # The correlation falls like r^(2ν), or like r² beyond ν = 1, and is 1 to rounding before that.
    is_one = (math.sqrt(2 * nu) * distances[:, -1]) ** (2 * min(nu, 1)) < 1e-19
    values = np.zeros(distances.shape)
    values[~is_one] = _log_correlation(nu, distances[~is_one])
    middle = values.mean(axis=1, keepdims=True)
    series = (values - middle) @ to_series
    series[:, 0] = series[:, 0] / 2 + middle[:, 0]
    table = series @ to_powers
    table[values.max(axis=1) < _LOG_UNDERFLOW] = _LOG_ZERO * np.eye(_ORDER)[0]
    negligible = distances[values < -NEGLIGIBLE]
    return table.ravel(), float(negligible.min(initial=math.inf))
