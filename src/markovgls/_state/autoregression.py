"""The states of scalar and vector autoregressions, over one step.

Arrays have a leading axis of parameter sets. They may be complex for the sake of derivatives, or
of objects for a tape.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .blocks import Block, Part, Source, is_zero, matrix
from .program import Number
from .tape import if_positive

_LEAST_INNOVATION = 2e-13  # 1 - κ² for a partial correlation κ that counts as stationary
_CLEAR_MARGIN = 1e-6  # of |φ(B)| on the unit circle, above which the roots need not be found
LARGEST_RADIUS = 1 - 1e-12  # of a transition that counts as stationary
_NEGLIGIBLE_POWER = 1e-20  # an entry of A^k that adds nothing to the stationary covariance


def transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


class Orders(NamedTuple):
    """The numbers of coefficients of an ARMA model, in the order of its parameters."""

    ar: int
    ma: int
    seasonal_ar: int = 0
    seasonal_ma: int = 0
    season: int = 0

    @property
    def count(self) -> int:  # type: ignore[override]
        return sum(self[:4])

    @property
    def degrees(self) -> tuple[int, int]:
        """The degrees of φ(B) and θ(B)."""
        return self.ar + self.season * self.seasonal_ar, self.ma + self.season * self.seasonal_ma


def _seasonal_product(plain: list[Number], seasonal: list[Number], season: int) -> list[Number]:
    """Return (1 + Σ a_i B^i) (1 + Σ c_j B^(j season))."""
    out: list[Number] = [0.0] * (1 + len(plain) + season * len(seasonal))
    for i, a in enumerate([1.0, *plain]):
        for j, c in enumerate([1.0, *seasonal]):
            out[i + j * season] += a * c
    return out


def lag_polynomials(values: list[Number], orders: Orders) -> list[Number]:
    """Return φ(B), and then θ(B)."""
    ar, ma, seasonal_ar, seasonal_ma = (
        values[a:b] for a, b in itertools.pairwise(itertools.accumulate(orders[:4], initial=0))
    )
    phi = _seasonal_product([-x for x in ar], [-x for x in seasonal_ar], orders.season)
    return phi + _seasonal_product(ma, seasonal_ma, orders.season)


def lower_predictors(ar: list[Number]) -> Iterator[tuple[list[Number], Number]]:
    """Yield the best predictor of each lower order, by Levinson's recursion backwards.

    With it comes the factor by which its error variance has grown, which is NaN unless the
    autoregression is stationary.
    """
    while ar:
        *head, last = ar
        innovation = 1.0 - last * last
        growth = 1.0 / if_positive(innovation, innovation - _LEAST_INNOVATION)
        ar = [(a + last * b) * growth for a, b in zip(head, head[::-1], strict=True)]
        yield ar, growth


def _autoregression_autocovariances(ar: list[Number], count: int) -> list[Number]:
    predictors = [ar]
    variance: Number = 1.0
    for lower, growth in lower_predictors(ar):
        predictors, variance = [lower, *predictors], variance * growth
    lags: list[Number] = [variance]
    for lag in range(1, count):
        weights = predictors[min(lag, len(ar))]
        lags.append(sum(a * x for a, x in zip(weights, lags[::-1], strict=False)))
    return lags


def arma_moments(values: list[Number], orders: Orders, size: int) -> list[Number]:
    """Return the AR coefficients, `size` autocovariances, and as many impulse responses.

    The autocovariances of a set that is not stationary are NaN.
    """
    (p, q), both = orders.degrees, lag_polynomials(values, orders)
    ar, theta = [-x for x in both[1 : p + 1]], both[p + 1 :]
    of_ar = _autoregression_autocovariances(ar, size + q)
    of_ma = [sum(a * b for a, b in zip(theta, theta[j:], strict=False)) for j in range(q + 1)]
    lags = [j for j in range(-q, q + 1) if not is_zero(of_ma[abs(j)])]
    autocovariances = [sum(of_ma[abs(j)] * of_ar[abs(k + j)] for j in lags) for k in range(size)]
    impulse: list[Number] = []
    for coefficient in (theta + [0.0] * size)[:size]:
        impulse.append(sum((a * x for a, x in zip(ar, impulse[::-1], strict=False)), coefficient))
    return ar + autocovariances + impulse


@functools.lru_cache(maxsize=64)
def difference_polynomial(spacings: tuple[int, ...]) -> Array:
    """Return Δ(B) for differences at some lags."""
    polynomial = np.ones(1)
    for spacing in spacings:
        polynomial = np.pad(polynomial, (0, spacing)) - np.pad(polynomial, (spacing, 0))
    return polynomial


def is_clearly_stationary(ar: Sequence[float]) -> bool:
    """Whether all roots lie well outside the unit circle. It is much quicker than finding them."""
    margin = 1.0  # |φ(B)| is at least this on the circle
    while ar and margin > _CLEAR_MARGIN:
        *head, last = ar
        margin *= 1 - abs(last)
        scale = (1 - last * last) or 1
        ar = [(a + last * b) / scale for a, b in zip(head, head[::-1], strict=True)]
    return margin > _CLEAR_MARGIN


def partial_correlations(ar: Array) -> Array:
    """All are inside ±1 if, and only if, the autoregression is stationary."""
    ar = ar.copy()
    for order in range(ar.shape[1] - 1, 0, -1):
        last = ar[:, order, None]
        scale = np.where(np.abs(last) < 1, 1 - last * last, 1)
        ar[:, :order] = (ar[:, :order] + last * ar[:, order - 1 :: -1]) / scale
    return ar


def _transition(ar: Array, difference: Array, size: int) -> Array:
    """Return A, by which the state shifts and its last entry follows φ(B) Δ(B)."""
    phi = np.hstack([np.ones((len(ar), 1)), -ar])
    A = np.zeros((len(ar), size, size + 1), ar.dtype) + np.eye(size, size + 1, 1)
    for lag in np.flatnonzero(difference):
        A[:, -1, size - lag - ar.shape[1] : size + 1 - lag] -= difference[lag] * phi[:, ::-1]
    return A[:, :, :size]


def arima_links(phi: Array, difference: Array, size: int) -> Array:
    """Return a matrix that is nonzero wherever A can be. `phi` marks the lags that are in use."""
    return _transition(-np.abs(phi[None, 1:]), np.abs(difference), size)[0]


def arima_state(moments: Array, spacings: tuple[int, ...], size: int) -> tuple[Array, Array, Array]:
    """A, Q and P for φ(B) Δ(B) y = θ(B) e, from `arma_moments`. The state is y and its forecasts.

    P is that of the first row: the differences are stationary, and y is zero before it.
    """
    noise, lags = moments[:, -size:].copy(), np.arange(size)
    P = np.zeros((len(moments), size, size), moments.dtype)
    for i in range(1, size):  # less what the innovations that are still to come will add
        P[:, i, 1:] = P[:, i - 1, :-1] - noise[:, i - 1, None] * noise[:, :-1]
    P += moments[:, -2 * size : -size][:, np.abs(lags[:, None] - lags)]
    for spacing, summed in itertools.product(spacings, (noise, P, transposed(P))):
        for i in range(spacing, size):
            summed[:, i] += summed[:, i - spacing]
    A = _transition(moments[:, : -2 * size], difference_polynomial(spacings), size)
    return A, noise[:, :, None] * noise[:, None], P


def flat_state(A: Array, Q: Array, P: Array) -> Array:
    """Return the three matrices in one row for each set, as the kernels' `Moves` reads them."""
    return np.concatenate([P, A, Q], axis=1).reshape(len(A), -1)


def flat_arima_state(moments: Array, spacings: tuple[int, ...], size: int) -> Array:
    return flat_state(*arima_state(moments, spacings, size))


def even_arma(source: Source, size: int, is_used: tuple[bool, ...]) -> list[Part]:
    """The state of an ARMA on even steps, where only P's first column is read, and none of Q."""
    A, P = matrix(np.eye(size, k=1)), matrix(np.zeros((size, size)))
    for lag in np.flatnonzero(is_used).tolist():
        A[-1, -1 - lag] = source(lag)
    P[:, 0] = [source(len(is_used) + lag) for lag in range(size)]
    return [Block(A, 0.0 * P, P, matrix(np.eye(size)[0]))]


def companion(coefs: Array) -> Array:
    sets, order, d, _ = coefs.shape
    shift = np.broadcast_to(np.eye((order - 1) * d, order * d), (sets, (order - 1) * d, order * d))
    return np.concatenate([coefs.swapaxes(1, 2).reshape(sets, d, -1), shift], axis=1)


def var_step(coefs: Array, sigma: Array) -> tuple[Array, Array]:
    """Return A and Q for coefs (sets, order, d, d). The state is the last `order` vectors."""
    A, d = companion(coefs).astype(np.result_type(coefs, sigma)), coefs.shape[-1]
    Q = np.zeros_like(A)
    Q[:, :d, :d] = sigma
    return A, Q


def var_state(coefs: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """Return A, Q and the stationary P, which is NaN for a set that is not stationary."""
    A, Q = var_step(coefs, sigma)
    stationary = np.abs(np.linalg.eigvals(A.real)).max(axis=1) < LARGEST_RADIUS
    P, power = Q, np.where(stationary[:, None, None], A, 0)
    while np.abs(power).max() > _NEGLIGIBLE_POWER:  # Σ_k A^k Q A^kᵀ, with twice the terms each time
        P, power = P + power @ P @ transposed(power), power @ power
    return A, Q, np.where(stationary[:, None, None], P, np.nan)
