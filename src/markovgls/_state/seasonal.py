"""The autocovariances of a seasonal ARMA model, at a cost that is linear in the season.

Arrays hold one set of parameters, and may be complex for the sake of derivatives.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from .._runtime.dispatch import scalar
from .._runtime.types import Array
from .autoregression import Orders


def filtered(series: Array, ar: Array, spacing: int) -> Array:
    """Return x with x_t = series_t + Σ ar_j x_(t - j spacing) down the first axis, from rest."""
    count, rest = len(series), series.shape[1:]
    if not len(ar) or spacing >= count:
        return series
    out = np.zeros((count + -count % spacing, *rest), np.result_type(series, ar, float))
    out[:count], parts = series, out.itemsize // 8
    seasons = out.view(float).reshape(len(out) // spacing, -1, parts)
    scalar.autoregress(np.array(ar, out.dtype).view(float).reshape(-1, parts), seasons)
    return out[:count]


def integrated(series: Array, spacings: Iterable[int]) -> Array:
    """Undo differences at those lags down the first axis, from rest."""
    for spacing in spacings:
        count, rest = len(series), series.shape[1:]
        sums = np.zeros((count + -count % spacing, *rest), series.dtype)
        sums[:count] = series
        seasons = sums.reshape(-1, spacing, *rest)
        if len(seasons) > seasons[0].size:
            seasons.cumsum(axis=0, out=seasons)
        else:  # which is many times faster for few, wide rows
            for earlier, later in itertools.pairwise(seasons):
                later += earlier
        series = sums[:count]
    return series


def _shifted_sum(series: Array, weights: Array, spacing: int) -> Array:
    """Return Σ_j weights_j series_(t - j spacing), where the weights are followed by zeros."""
    out = np.zeros(len(series), np.result_type(series, weights))
    for lag, weight in zip(range(0, len(series), spacing), weights, strict=False):
        out[lag:] += weight * series[: len(series) - lag]
    return out


def _state_form(ar: Array) -> tuple[Array, Array]:
    """Return A and the first autocovariances g, of which the first entry of A^k g is lag k."""
    order, phi = len(ar), np.append(1, -ar)
    lags, system = np.arange(order + 1), np.zeros((order + 1, order + 1), phi.dtype)
    np.add.at(system, (lags[:, None], np.abs(lags[:, None] - lags)), phi)
    A = np.eye(order + 1, k=1, dtype=phi.dtype)
    A[-1, 1:] = ar[::-1]
    return A, np.linalg.solve(system, np.eye(order + 1)[0])


def _first_rows(A: Array, count: int) -> Array:
    """Return the first row of each of the first powers of A."""
    rows = np.eye(1, len(A), dtype=A.dtype)
    while len(rows) < count:
        rows, A = np.vstack([rows, rows @ A]), A @ A
    return rows[:count]


def _of_both(ar: Array, seasonal_ar: Array, season: int, count: int) -> Array:
    """Return the autocovariances of the product of two autoregressions.

    If a and b are their own, lag k has Σ_j b(|j|) a(|k - j s|). On either side of k both factors
    follow their recursions, so each half is a geometric series of small matrices.
    """
    (A, g), (B, c) = _state_form(ar), _state_form(seasonal_ar)
    rows, over_season = _first_rows(A, season + 1), np.linalg.matrix_power(A, season)
    system = np.eye(len(A) * len(B)) - np.kron(over_season, B)
    sums = np.linalg.solve(system, np.kron(g, c)).reshape(len(A), len(B))
    behind, out = sums[:, 0], []
    for row in _first_rows(B, -(-count // season) + 1)[1:]:
        out.append(rows[:season] @ behind + rows[:0:-1] @ (sums @ row))
        behind = over_season @ behind + (row @ c) * g
    return np.concatenate(out)[:count]


def _of_autoregression(ar: Array, seasonal_ar: Array, season: int, count: int) -> Array:
    """The first lags give all the others, by the model's own recursion."""
    if len(seasonal_ar):
        first = _of_both(ar, seasonal_ar, season, len(ar) + season * len(seasonal_ar) + 1)
    else:
        first = _state_form(ar)[1]
    if count <= len(first):
        return first[:count]
    forcing = _shifted_sum(
        _shifted_sum(first, np.append(1, -ar), 1), np.append(1, -seasonal_ar), season
    )
    padded = np.concatenate([forcing, np.zeros(count - len(first))])
    return filtered(filtered(padded, ar, 1), seasonal_ar, season)


def _parts(values: Array, orders: Orders) -> list[Array]:
    return np.split(values, np.cumsum(orders[:3]))


def autocovariances(values: Array, orders: Orders, count: int) -> Array:
    """Return the first lags, at unit variance of the innovations."""
    (ar, ma, seasonal_ar, seasonal_ma), season = _parts(values, orders), orders.season or 1
    reach = orders.degrees[1]
    lags = _of_autoregression(ar, seasonal_ar, season, count + reach)
    both_sides = np.concatenate([lags[reach:0:-1], lags])
    for theta, spacing in ((np.append(1, ma), 1), (np.append(1, seasonal_ma), season)):
        both_sides = _shifted_sum(both_sides, np.convolve(theta, theta[::-1]), spacing)
    return both_sides[2 * reach :]


def impulse_response(values: Array, orders: Orders, count: int) -> Array:
    (ar, ma, seasonal_ar, seasonal_ma), season = _parts(values, orders), orders.season or 1
    theta = _shifted_sum(np.eye(1, count)[0], np.append(1, ma), 1)
    theta = _shifted_sum(theta, np.append(1, seasonal_ma), season)
    return filtered(filtered(theta, ar, 1), seasonal_ar, season)
