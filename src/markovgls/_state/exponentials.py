"""A smooth correlation as a sum of real and complex exponentials, to a measured error.

The rates are those of a balanced truncation: the leading singular vectors of the Hankel matrix
k(s + t) span the few ways in which the past acts on the future. The weights are least squares.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .blocks import Mode, Part, Source

Shape = Callable[[Array], Array]  # of the lag, at unit length
WINDOWS_PER_LENGTH = 4  # errors are summed over windows of a quarter of the length
# Points for each unit of a lag's logarithm: where a fit is checked, and in the Hankel matrix.
_CHECKED_DENSITY, _HANKEL_DENSITY = 24, 3
_ROUNDING = 3e-16  # of the greatest singular value, below which the others are noise
_MOST_TRIES = 8  # each with one more term


class Exponentials(NamedTuple):
    """Σ exp(-rate τ) (a cos ωτ + b sin ωτ). `terms` is rate, ω, a and b; real ones first."""

    terms: Array
    real: int  # how many of the terms are real
    error: float  # at least the sum, over windows of lags, of the greatest error in each
    lags: Array  # at which it was checked


def _basis(rates: Array, angles: Array, lags: Array) -> Array:
    waves = np.exp(np.outer(lags, 1j * angles - rates))
    return np.hstack([waves.real, waves.imag])


def _least_squares(basis: Array, target: Array, lags: Array) -> Array:
    weights = 1 + WINDOWS_PER_LENGTH * lags
    basis = basis * weights[:, None]
    sizes = np.abs(basis).max(axis=0)
    sizes[sizes < 1e-100] = np.inf
    return np.linalg.lstsq(basis / sizes, target * weights, rcond=1e-15)[0] / sizes


def _grid(shortest: float, longest: float, density: float) -> Array:
    """Return 0 and lags that are even in the logarithm, but denser where a shape changes fastest.

    That is around one length.
    """
    logs = np.linspace(math.log(shortest), math.log(longest), 400)
    places = density * (logs + 8 * np.tanh(np.exp(logs) / 8))
    count = math.ceil(places[-1] - places[0]) + 8
    return np.append(0, np.exp(np.interp(np.linspace(places[0], places[-1], count), places, logs)))


def _balanced(shape: Shape, slope: Shape, first: float, last: float) -> tuple[Array, Array]:
    """Return the Hankel matrix's eigenvalues by falling size, and the decay rates in their basis.

    The eigenvalues of any leading block of that second matrix are the rates of a truncation.
    """
    nodes = _grid(first, last, _HANKEL_DENSITY)
    nodes[0] = 1e-6 * nodes[1]
    roots = np.sqrt(np.gradient(nodes) * (WINDOWS_PER_LENGTH + 1 / (nodes + nodes[1])))
    sums, weights = np.add.outer(nodes, nodes), np.outer(roots, roots)
    sums[0, 0] = 0
    hankel = shape(sums) * weights
    sums[0, 0] = 2 * nodes[0]
    sizes, vectors = np.linalg.eigh(hankel)
    order = np.argsort(-np.abs(sizes))
    sizes, vectors = sizes[order], vectors[:, order] / np.sqrt(np.abs(sizes[order]) + 1e-300)
    return sizes, np.sign(sizes)[:, None] * (vectors.T @ (slope(sums) / sums * weights) @ vectors)


def fit_exponentials(
    shape: Shape, slope: Shape, shortest: float, longest: float, tolerance: float
) -> Exponentials:
    """Return a fit at lag 0 and from `shortest` to `longest`, which may miss the tolerance.

    `slope` is -τ dk/dτ.
    """
    lags = _grid(shortest / 4, longest, _CHECKED_DENSITY)
    values, negligible = shape(lags), tolerance / 100
    # The Hankel matrix need only span the lags from where the shape leaves 1 to where it dies out.
    leaves_one = lags[(1 - values < negligible) | (lags < shortest / 2)].max()
    dies_out = lags[np.abs(values) * (1 + WINDOWS_PER_LENGTH * lags) > negligible].max()
    first, last = max(leaves_one, shortest / 4), min(max(1.5 * dies_out, 2 * shortest), longest)
    sizes, decay = _balanced(shape, slope, first, last)

    checked = (lags == 0) | (lags >= shortest * 0.8)
    lags, values = lags[checked], values[checked]
    widths = np.diff(lags, append=lags[-1]) * WINDOWS_PER_LENGTH
    widths[0] += 1  # lag 0 has a window of its own
    most = int((np.abs(sizes) > _ROUNDING * abs(sizes[0])).sum())
    fits = []
    for count in range(min(max(int((np.abs(sizes) > tolerance).sum()), 1), most), most + 1):
        poles = np.linalg.eigvals(decay[:count, :count]).astype(complex)
        poles = poles[poles.imag >= 0]
        poles = poles[np.lexsort((poles.real, poles.imag > 0))]
        rates, angles = np.abs(poles.real), poles.imag
        basis = _basis(rates, angles, lags)
        amplitudes = _least_squares(basis[::2], values[::2], lags[::2])
        misfit = np.maximum.accumulate(np.abs(basis @ amplitudes - values)[::-1])[::-1]
        error = float(misfit @ widths + 2e-16 * np.abs(amplitudes).sum())
        terms = np.array([rates, angles, *amplitudes.reshape(2, -1)])
        fits.append(Exponentials(terms, int((angles == 0).sum()), error, lags))
        if error <= tolerance or len(fits) == _MOST_TRIES:
            break
    return min(fits, key=lambda fitted: fitted.error)


def follow(fitted: Exponentials, change: Shape) -> Array:
    """How the terms move, to first order, if the shape moves by `change`."""
    (rates, angles, a, b), lags = fitted.terms, fitted.lags
    cosines, sines = np.split(_basis(rates, angles, lags), 2, axis=1)
    along = lags[:, None] * np.hstack([-(a * cosines + b * sines), b * cosines - a * sines])
    return _least_squares(np.hstack([along, cosines, sines]), change(lags), lags).reshape(4, -1)


def aligned(fits: Sequence[Exponentials], terms: Sequence[Array], *, idle_rate: float) -> Array:
    """Return each fit's `terms`, or changes of those, in one layout (fits, 4, count).

    It has room for the most real terms of any fit, and for the most complex ones. A place that a
    fit does not fill has the `idle_rate` and no amplitude.
    """
    real = max(fit.real for fit in fits)
    out = np.zeros((len(fits), 4, real + max(fit.terms.shape[1] - fit.real for fit in fits)))
    out[:, 0] = idle_rate
    for row, fit, given in zip(out, fits, terms, strict=True):
        start = real - fit.real
        row[:, start : start + given.shape[1]] = given
    return out


def modes(source: Source, real: int, count: int) -> list[Part]:
    """The constants are the `aligned` terms, and then the length."""
    step, scale = source.writer.step, 1.0 / source(4 * count)
    parts: list[Part] = []
    for i in range(count):
        rate, angle, a, b = (source(row * count + i) for row in range(4))
        frequency, sine = (0.0, 0.0) if i < real else (angle * scale / (2 * math.pi), b)
        parts.append(Mode(step, rate * scale, frequency, a, sine, starts_stationary=True))
    return parts
