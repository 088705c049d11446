"""Guesses from least-squares residuals, for peaks that are too narrow for a grid of starts."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._runtime.types import Array
from .._state.autoregression import is_clearly_stationary

GUESSING_ROWS = 4096  # that a guess reads, unless its precision grows faster than its cost
_PERIOD_BAND = 1.25  # a period is sought within this factor of the user's
_LINES = 4  # peaks of the periodogram that are tried
_BINS_A_PERIOD, _PADDING, _MOST_BINS = 6, 4, 2**22
_LARGEST_ROOT = 0.995


def strongest_periods(times: Array, residuals: Array, period: float) -> list[float]:
    """Return the periods near a given one at which the periodogram of a series peaks."""
    from scipy import fft

    width = period / _BINS_A_PERIOD
    places = (times - times[0]) / width
    if not _PADDING * places[-1] < _MOST_BINS:
        return []
    size = fft.next_fast_len(max(int(_PADDING * places[-1]), 256), real=True)
    power = np.abs(fft.rfft(np.bincount(np.rint(places).astype(int), residuals), size))
    middle = size / _BINS_A_PERIOD
    band = np.arange(int(middle / _PERIOD_BAND), int(middle * _PERIOD_BAND) + 1)
    lines = band[(power[band] > power[band - 1]) & (power[band] >= power[band + 1])]
    lines = lines[np.argsort(-power[lines])[:_LINES]]
    below, top, above = power[lines - 1], power[lines], power[lines + 1]
    vertices = lines + 0.5 * (above - below) / (2 * top - below - above)
    return (size * width / vertices).tolist()


def _lagged(series: Array, order: int) -> Array:
    """Return each entry from number `order` on, and beside it so many of those before it."""
    return series[np.arange(order, len(series))[:, None] - np.arange(order + 1)]


def _rough_weights(regressors: Array, series: Array) -> Array:
    """Return least squares by the normal equations, which a slight ridge keeps solvable."""
    gram = regressors.T @ regressors
    gram.flat[:: len(gram) + 1] += 1e-10 * gram.trace() + 1e-300
    return np.linalg.solve(gram, series @ regressors)


def _regressed(series: Array, p: int, q: int) -> tuple[Array, Array]:
    """Return Hannan and Rissanen's polynomials: a long autoregression gives the innovations."""
    order = min(max(2 * (p + q), int(math.log(len(series)) ** 2)), len(series) // 4)
    lags = _lagged(series, order)
    shocks = lags[:, 0] - lags[:, 1:] @ _rough_weights(lags[:, 1:], lags[:, 0])
    past = _lagged(shocks, q)
    regressors = np.hstack([lags[q:, 1 : p + 1], past[:, 1:]])
    weights = _rough_weights(regressors, lags[q:, 0])
    return np.append(1, -weights[:p]), np.append(1, weights[p:])


def _resonances(series: Array, p: int, q: int) -> list[tuple[Array, Array]]:
    """Return a sharp pair of roots at the strongest lines, which an MA pair nearly cancels."""
    power = np.abs(np.fft.rfft(series, 4 * len(series))) ** 2
    background = np.convolve(power, np.ones(min(81, len(power))), "same") + 1e-300
    polynomials = []
    for line in sorted({power.argmax(), (power / background).argmax()}) if p > 1 else ():
        pair = -2 * math.cos(math.pi * line / (len(power) - 1))
        for other_root in (0.8, -0.5):
            ar = np.convolve([1, 0.99 * pair, 0.99**2], [1, -other_root] if p > 2 else [1])
            ma = [1, 0.85 * pair, 0.85**2] if q > 1 else [1, -other_root]
            polynomials.append((ar, np.array(ma)))
    return polynomials


def _stable(polynomial: Array, order: int) -> Array:
    """Return the coefficients after the leading 1, with the roots moved inside the unit circle."""
    own = polynomial[1 : order + 1].tolist()
    if not is_clearly_stationary([-x / _LARGEST_ROOT**lag for lag, x in enumerate(own, 1)]):
        roots = np.roots([1, *own])
        sizes = np.abs(roots) + 1e-9
        roots = roots * np.minimum(np.minimum(sizes, 1 / sizes), _LARGEST_ROOT) / sizes
        own = np.poly(roots).real[1:].tolist()
    return np.array(own + [0.0] * (order - len(own)))


def arma_coefficients(series: Array, p: int, q: int) -> list[tuple[Array, Array]]:
    """Return pairs of AR and MA coefficients."""
    series = series / (np.abs(series).max() or 1)
    pairs = [_regressed(series, p, q), *_resonances(series, p, q)]
    return [(-_stable(phi, p), _stable(theta, q)) for phi, theta in pairs]


def sample_covariance(table: Array) -> Array | None:
    """Return that of each pair of columns with NaN for gaps, made positive; None if too few."""
    seen, filled = 1.0 * ~np.isnan(table), np.nan_to_num(table)
    sample = filled.T @ filled / np.maximum(seen.T @ seen, 1)
    variances = sample.diagonal()
    if len(table) < 2 * table.shape[1] or not 0 < variances.min() <= variances.max() < np.inf:
        return None
    sizes = np.outer(np.sqrt(variances), np.sqrt(variances))
    values, vectors = np.linalg.eigh(sample / sizes)
    return (vectors * np.maximum(values, max(-values[0], 1e-3))) @ vectors.T * sizes


def vector_autoregression(table: Array, order: int) -> tuple[Array, Array] | None:
    """Return least-squares coefficients (order, d, d) and the innovations' covariance, or None."""
    d, sizes = table.shape[1], np.sqrt(np.nansum(table**2, axis=0)) + 1e-300
    if len(table) <= 3 * order * d:
        return None
    lags = sliding_window_view(np.nan_to_num(table) / sizes, order + 1, axis=0)[:, :, ::-1]
    past = lags[:, :, 1:].swapaxes(1, 2).reshape(len(lags), -1)
    weights = np.linalg.lstsq(past, lags[:, :, 0], rcond=None)[0]
    sigma = sample_covariance((lags[:, :, 0] - past @ weights) * sizes)
    coefs = weights.reshape(order, d, d).swapaxes(1, 2) * np.outer(sizes, 1 / sizes)
    return None if sigma is None else (coefs, sigma)
