"""State models on a lattice, where a gap of g steps is the g-th power of one transition.

Arrays have a leading axis of parameter sets, and may be complex for the sake of derivatives.
"""

from __future__ import annotations

import functools

import numpy as np

from .._runtime.types import Array
from .blocks import Block, Part, Source, indicators, matrix, symmetric
from .program import table_constants


def transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def convolve(a: Array, b: Array) -> Array:
    out = np.zeros((max(len(a), len(b)), a.shape[1] + b.shape[1] - 1), np.result_type(a, b))
    for lag in np.flatnonzero(b.any(axis=0)):
        out[:, lag : lag + a.shape[1]] += a * b[:, lag, None]
    return out


def polynomial(coefficients: Array, spacing: int = 1) -> Array:
    """1 + Σ c_j B^(j spacing)."""
    out = np.zeros((len(coefficients), coefficients.shape[1] * spacing + 1), coefficients.dtype)
    out[:, 0], out[:, spacing::spacing] = 1, coefficients
    return out


def divide(series: Array, divisor: Array, count: int) -> Array:
    """The first terms of a quotient of power series; the divisor starts with 1."""
    out = np.zeros((len(series), count), np.result_type(series, divisor))
    out[:, : series.shape[1]] = series[:, :count]
    for i in range(count - 1 if divisor.shape[1] > 1 else 0):
        reach = min(divisor.shape[1], count - i)
        out[:, i + 1 : i + reach] -= out[:, i, None] * divisor[:, 1:reach]
    return out


@functools.lru_cache(maxsize=16)
def _lags(size: int) -> Array:
    return np.subtract.outer(np.arange(size), np.arange(size))


def toeplitz(series: Array) -> Array:
    """Lower triangular."""
    return np.concatenate([series, 0 * series], axis=1)[:, _lags(series.shape[1])]


@functools.lru_cache(maxsize=16)
def _summing(difference: bytes, size: int) -> Array:
    """The matrix that undoes the differences."""
    return toeplitz(divide(np.ones((1, 1)), np.frombuffer(difference)[None], size))


def partial_correlations(ar: Array) -> Array:
    """All are inside ±1 if, and only if, the autoregression is stationary."""
    ar = ar.copy()
    for order in range(ar.shape[1] - 1, 0, -1):
        last = ar[:, order, None]
        scale = np.where(np.abs(last) < 1, 1 - last * last, 1)
        ar[:, :order] = (ar[:, :order] + last * ar[:, order - 1 :: -1]) / scale
    return ar


def from_partial_correlations(partial: Array) -> Array:
    ar = partial.copy()
    for order in range(1, ar.shape[1]):
        ar[:, :order] = ar[:, :order] - ar[:, order, None] * ar[:, order - 1 :: -1]
    return ar


def _autocovariances(phi: Array, theta: Array, impulse: Array) -> Array:
    """Σ_j φ_j γ_|k-j| = Σ_j θ_(j+k) ψ_j fixes γ_0 ... γ_p, and then every later lag."""
    (sets, size), p, q = impulse.shape, phi.shape[1] - 1, theta.shape[1] - 1
    forcing = np.zeros((sets, max(size, p + 1)), impulse.dtype)
    forcing[:, : q + 1] = (theta[:, None] @ toeplitz(impulse[:, : q + 1]))[:, 0]
    lags, system = np.arange(p + 1), np.zeros((sets, p + 1, p + 1), impulse.dtype)
    for j in lags[phi.any(axis=0)]:
        system[:, lags, np.abs(lags - j)] += phi[:, j, None]
    first = np.linalg.solve(system, forcing[:, : p + 1, None])
    forcing[:, : p + 1] = (toeplitz(phi) @ first)[..., 0]
    return divide(forcing, phi, size)


def _transition(whole: Array, size: int) -> Array:
    A = np.zeros((len(whole), size, size), whole.dtype) + np.eye(size, k=1)
    A[:, -1, size + 1 - whole.shape[1] :] = -whole[:, :0:-1]
    return A


def arima_links(phi: Array, theta: Array, difference: Array) -> Array:
    """Nonzero where A may be, for polynomials that are nonzero wherever they may be."""
    whole = convolve(np.abs(phi), np.abs(difference[None]))
    return _transition(whole, max(whole.shape[1] - 1, theta.shape[1]))[0]


def arima_state(phi: Array, theta: Array, difference: Array) -> tuple[Array, Array, Array]:
    """A, Q and P for φ(B) Δ(B) y = θ(B) e. The state is y and its next forecasts.

    P is that of the first row: the differences are stationary, and y is zero before it. A set that
    is not stationary gets NaN.
    """
    stationary = np.abs(partial_correlations(-phi[:, 1:].real)).max(axis=1, initial=0) < 1 - 1e-13
    phi = np.where(stationary[:, None], phi, np.eye(phi.shape[1])[0])
    whole = convolve(phi, difference[None])
    size = max(whole.shape[1] - 1, theta.shape[1])
    impulse = divide(theta, phi, size)
    unseen = toeplitz(impulse)[:, :, 1:]
    P = _autocovariances(phi, theta, impulse)[:, np.abs(_lags(size))] - unseen @ transposed(unseen)
    noise = impulse[:, :, None]
    if len(difference) > 1:
        summing = _summing(difference.tobytes(), size)
        P, noise = summing @ P @ transposed(summing), summing @ noise
    P[~stationary] = np.nan
    return _transition(whole, size).astype(P.dtype), noise * transposed(noise), P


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
