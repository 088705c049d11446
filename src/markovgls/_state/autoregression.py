"""State models on a lattice, where a gap of g steps is the g-th power of one transition.

Arrays have a leading axis of parameter sets, and may be complex for the sake of derivatives.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .blocks import Block, Part, Source, indicators, is_zero, matrix, symmetric
from .program import Number, table_constants
from .tape import at_least

_LEAST_INNOVATION = 2e-13  # 1 - κ² for a partial correlation κ that counts as stationary
_CLEAR_MARGIN = 1e-6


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
        """Those of φ(B) and θ(B)."""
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


def _autoregression_autocovariances(ar: list[Number], count: int) -> list[Number]:
    """By Levinson's recursion backwards, which gives the best predictor of each lower order."""
    predictors, variance = [ar], 1.0
    while predictors[0]:
        *head, last = predictors[0]
        inverse = 1.0 / at_least(1.0 - last * last, _LEAST_INNOVATION)
        lower = [(a + last * b) * inverse for a, b in zip(head, head[::-1], strict=True)]
        predictors, variance = [lower, *predictors], variance * inverse
    found: list[Number] = [variance]
    for lag in range(1, count):
        weights = predictors[min(lag, len(ar))]
        found.append(sum(a * x for a, x in zip(weights, found[::-1], strict=False)))
    return found


def arma_moments(values: list[Number], orders: Orders, size: int) -> list[Number]:
    """Return the autoregression's coefficients, `size` autocovariances, and as many impulse
    responses. The autocovariances of a set that is not stationary are NaN."""
    (p, q), both = orders.degrees, lag_polynomials(values, orders)
    ar, theta = [-x for x in both[1 : p + 1]], both[p + 1 :]
    of_ar = _autoregression_autocovariances(ar, size + q)
    of_ma = [sum(a * b for a, b in zip(theta, theta[j:], strict=False)) for j in range(q + 1)]
    lags = [j for j in range(-q, q + 1) if not is_zero(of_ma[abs(j)])]
    autocovariances = [sum(of_ma[abs(j)] * of_ar[abs(k + j)] for j in lags) for k in range(size)]
    impulse: list[Number] = []
    for own in (theta + [0.0] * size)[:size]:
        impulse.append(sum((a * x for a, x in zip(ar, impulse[::-1], strict=False)), own))
    return ar + autocovariances + impulse


@functools.lru_cache(maxsize=16)
def _lags(size: int) -> Array:
    return np.subtract.outer(np.arange(size), np.arange(size))


def toeplitz(series: Array) -> Array:
    """Lower triangular."""
    return np.concatenate([series, 0 * series], axis=1)[:, _lags(series.shape[1])]


@functools.lru_cache(maxsize=16)
def _summing(difference: bytes, size: int) -> Array:
    """The matrix that undoes the differences."""
    differencing = np.append(np.frombuffer(difference), np.zeros(size))[None, :size]
    return np.rint(np.linalg.inv(toeplitz(differencing)))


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
    """The state shifts, and its last entry follows φ(B) Δ(B)."""
    phi = np.hstack([np.ones((len(ar), 1)), -ar])
    A = np.zeros((len(ar), size, size + 1), ar.dtype) + np.eye(size, size + 1, 1)
    for lag in np.flatnonzero(difference):
        A[:, -1, size - lag - ar.shape[1] : size + 1 - lag] -= difference[lag] * phi[:, ::-1]
    return A[:, :, :size]


def arima_links(phi: Array, difference: Array, size: int) -> Array:
    """Nonzero where A may be, for a φ(B) that is nonzero wherever it may be."""
    return _transition(-np.abs(phi[None, 1:]), np.abs(difference), size)[0]


def arima_state(moments: Array, difference: Array, size: int) -> tuple[Array, Array, Array]:
    """A, Q and P for φ(B) Δ(B) y = θ(B) e, from `arma_moments`. The state is y and its forecasts.

    P is that of the first row: the differences are stationary, and y is zero before it.
    """
    impulse = moments[:, -size:]
    unseen = toeplitz(impulse)[:, :, 1:]
    P = moments[:, -2 * size : -size][:, np.abs(_lags(size))] - unseen @ transposed(unseen)
    noise = impulse[:, :, None]
    if len(difference) > 1:
        summing = _summing(difference.tobytes(), size)
        P, noise = summing @ P @ transposed(summing), summing @ noise
    return _transition(moments[:, : -2 * size], difference, size), noise * transposed(noise), P


def even_arma(source: Source, size: int, is_used: tuple[bool, ...]) -> list[Part]:
    """The same state on even steps, where only the first column of P is read, and none of Q."""
    A, P = matrix(np.eye(size, k=1)), matrix(np.zeros((size, size)))
    for lag in np.flatnonzero(is_used).tolist():
        A[-1, -1 - lag] = source(lag)
    P[:, 0] = [source(len(is_used) + lag) for lag in range(size)]
    return [Block(A, 0.0 * P, P, matrix(np.eye(size)[0]))]


def companion(coefs: Array) -> Array:
    sets, order, d, _ = coefs.shape
    shift = np.broadcast_to(np.eye((order - 1) * d, order * d), (sets, (order - 1) * d, order * d))
    return np.concatenate([coefs.swapaxes(1, 2).reshape(sets, d, -1), shift], axis=1)


def var_state(coefs: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """A, Q and P for coefs (sets, order, d, d). The state is the last `order` vectors."""
    A, d = companion(coefs).astype(np.result_type(coefs, sigma)), coefs.shape[-1]
    Q = np.zeros_like(A)
    Q[:, :d, :d] = sigma
    stationary = np.abs(np.linalg.eigvals(A.real)).max(axis=1) < 1 - 1e-12
    P, power = Q, A * stationary[:, None, None]
    while np.abs(power).max() > 1e-20:  # Σ_k A^k Q A^kᵀ, with twice the terms each time
        P, power = P + power @ P @ transposed(power), power @ power
    return A, Q, np.where(stationary[:, None, None], P, np.nan)


def across_gaps(A: Array, Q: Array, gaps: Array) -> tuple[Array, Array]:
    """The transition and the noise over each of some numbers of steps: (sets, gaps, J, J)."""
    A, Q, gaps = A[:, None], Q[:, None], gaps.astype(np.int64)
    once = (gaps & 1)[:, None, None] > 0
    moves, noises = np.where(once, A, np.eye(A.shape[2])), np.where(once, Q, 0)
    while (gaps := gaps >> 1).any():
        A, Q = A @ A, A @ Q @ transposed(A) + Q
        A = A * (np.abs(A.real).max(axis=(2, 3), keepdims=True) > 1e-60)
        odd = np.flatnonzero(gaps & 1)
        moves[:, odd], noises[:, odd] = A @ moves[:, odd], A @ noises[:, odd] @ transposed(A) + Q
    return moves, noises


@functools.lru_cache(maxsize=64)
def _links(step: bytes, size: int, gaps: tuple[int, ...]) -> Array:
    A = np.frombuffer(step, bool).reshape(size, size)
    found, reached = A | (gaps[-1] >= size), np.eye(size, dtype=bool)
    for gap in range(0 if found.all() else gaps[-1] + 1):
        found |= reached & (gap in gaps)
        reached = reached @ A.astype(float) > 0
    return found


def links_across(A: Array, gaps: Array) -> Array:
    """Where the transition over one step, or over any of the gaps, may differ from zero."""
    return _links((A != 0).tobytes(), len(A), tuple(gaps.astype(np.int64).tolist()))


def lattice_constants(A: Array, Q: Array, P: Array, gaps: Array, links: Array) -> Array:
    """What `on_lattice` reads."""
    moves, noises = across_gaps(A, Q, gaps)
    lower = np.tri(A.shape[1], dtype=bool)
    rows = np.concatenate([moves[..., links], noises[..., lower]], axis=-1)
    return np.hstack([P[:, lower], table_constants(gaps, rows)])


def on_lattice(
    source: Source, size: int, links: bytes, step: float, components: int | None
) -> list[Part]:
    triangle, linked = size * (size + 1) // 2, np.frombuffer(links, bool).reshape(size, size)
    width = triangle + int(linked.sum())
    row = source.writer.table(source.steps(step), source.first + triangle, width)
    A, Q = matrix(np.zeros((size, size))), symmetric(row[-triangle:], size)
    A[linked] = row[:-triangle]
    P = symmetric([source(i) for i in range(triangle)], size)
    seen = indicators(source, components) if components else [1.0]
    return [Block(A, Q, P, matrix([*seen, *[0.0] * (size - len(seen))]), assumed=True)]
