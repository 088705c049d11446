"""Power-law noise as a sum of first-order autoregressions, to a relative error in its spectrum.

The spectrum is z^-d for z = |1 - φ exp(iω)|². That is a mixture of 1 / (z + b) over b > 0, each
of which is the spectrum of an AR(1). A Gauss rule for the mixture that is exact at Zolotarev's
points needs about as few terms as any can, and its weights are positive.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from .._runtime.types import Array
from .blocks import Block, Mode, Part, Recipe, Source, matrix
from .program import Code, Number, Value

_INTEGRATED = 0.9  # a d beyond this is 1 more than that of the mixture, which diverges at ±1
_WHITE_RATE = 200.0
_SPACING = 0.5  # of the trapezoidal rule in log b, which is then exact to rounding


@functools.lru_cache(maxsize=16)
def _nodes(low: float, high: float, count: int) -> tuple[Array, Array]:
    """Values of b for the trapezoidal rule, and 1 / (b + s) at Zolotarev's points s."""
    from scipy import special

    period = special.ellipkm1((low / high) ** 2)
    other = math.pi * period / special.ellipk((low / high) ** 2)
    images = ((np.arange(count)[:, None] + 0.5) / count + 2 * np.arange(-6, 7)) * other
    shifts = (1 / np.cosh(np.minimum(np.abs(images) / 2, 700))).sum(axis=1)
    reach = math.ceil((0.5 * math.log(high / low) + 24) / _SPACING)
    b = math.sqrt(low * high) * np.exp(_SPACING * np.arange(-reach, reach + 1))
    return b, 1 / (b[:, None] + shifts * (high * other / (2 * period)))


def partial_fractions(d: float, low: float, high: float, count: int) -> tuple[float, Array, Array]:
    """c, w and b with z^-d ≈ c + Σ w / (z + b) from `low` to `high`, for |d| < 1."""
    (b, fractions), middle = _nodes(low, high, count), math.sqrt(low * high)
    mass = _SPACING * b ** (1 - d)
    mass[0] /= -math.expm1(-_SPACING * (1 - d))  # the tails beyond are geometric series
    mass[-1] /= -math.expm1(-_SPACING * (1 + d))
    root, share = np.sqrt(mass), middle / (b + middle)
    basis = np.linalg.qr(root[:, None] * fractions)[0]
    values, vectors = np.linalg.eigh((basis.T * share) @ basis)
    values = np.clip(values, 1e-300, 1 - 1e-16)
    weights = math.sin(math.pi * d) / math.pi * ((root * share / middle) @ basis @ vectors) ** 2
    nodes = middle / values
    return middle**-d - weights @ nodes, weights * nodes**2, middle * (1 - values) / values


def _fractions_of(d: float, low: float, high: float, count: int) -> tuple[float, Array, Array]:
    """The same for d up to 1.9. The last pole is zero, and has weight only if d is integrated."""
    c, w, b = partial_fractions(d - (d > _INTEGRATED), low, high, count)
    if d > _INTEGRATED:
        return 0.0, np.append(-w / b, c + (w / b).sum()), np.append(b, 0)
    return c, np.append(w, 0), np.append(b, 0)


def _misfit(d: float, c: float, w: Array, b: Array, z: Array) -> float:
    return 1.2 * float(np.abs((c + (w / (z[:, None] + b)).sum(axis=1)) * z**d - 1).max())


@functools.lru_cache(maxsize=64)
def _stationary_terms(d: float, phi: float, cut: float, count: int) -> tuple[Array, float]:
    """Rates a step and variances (2, count + 2), and the error. White noise comes last."""
    offset = (1 - phi) ** 2 / phi
    low, high = max(offset, cut), offset + 4
    c, w, b = _fractions_of(d, low, high, count)
    rates = 2 * np.arcsinh(np.sqrt(offset + b) / 2)
    variances = np.append(w / (2 * np.sinh(np.maximum(rates, 1e-300))), c) * phi**-d
    if phi == 1:
        whole = math.gamma(1 - 2 * d) / math.gamma(1 - d) ** 2 if d < 0.5 else math.nan
        variances[-2] = whole - variances.sum()
    error = _misfit(d, c, w, b, low * (high / low) ** np.linspace(0, 1, 6 * count))
    return np.array([np.append(rates, _WHITE_RATE), variances]), error


def _by_differences(
    terms: Callable[[list[float]], Array], values: Array, steps: Array
) -> Callable[[Array], Array]:
    """The jacobian of a smooth function that takes no complex numbers. It keeps to one side of
    the d at which the terms change their meaning."""

    def slope(row: Array, step: Array) -> Array:
        if abs(row[0] - _INTEGRATED) > step[0] and abs(row[0] - 0.5) > step[0]:
            return (terms((row + step).tolist()) - terms((row - step).tolist())) / (2 * step.sum())
        step = step if row[0] > _INTEGRATED else -step
        here, near, far = (terms((row + i * step).tolist()) for i in range(3))
        return (4 * near - 3 * here - far) / (2 * step.sum())

    def jacobian(wanted: Array) -> Array:
        out = np.zeros((*values.shape, len(terms(values[0].tolist()))))
        for i, j in zip(*np.nonzero(steps * wanted), strict=True):
            out[i, j] = slope(values[i], steps[i] * (np.arange(len(wanted)) == j))
        return out

    return jacobian


def _enough(
    terms: Callable[[int], list[tuple[Array, float]]], guess: float, most: float, tolerance: float
) -> tuple[int, Array]:
    """The number of terms that meets the tolerance, if rounding allows; and the errors."""
    last = max(int(most), 1)
    first = min(math.ceil(guess), last)
    for count in range(first, min(first + 4, last) + 1):
        errors = np.array([error for _, error in terms(count)])
        if not errors.max() > tolerance:
            break
    return count, errors


def _in_range(values: Array) -> bool:
    return bool(((values[:, 0] > -_INTEGRATED) & (values[:, 0] < 1 + _INTEGRATED)).all())


def _lattice_modes(source: Source, count: int, step: float) -> list[Part]:
    lag = source.steps(step)
    return [Mode(lag, source(i), 0.0, source(count + i), assumed=True) for i in range(count)]


def stationary(
    values: Array, phi: float | None, step: float, span: float, tolerance: float
) -> Recipe | None:
    """For sets of d, and of φ unless it is given. No lag exceeds `span` steps."""
    phis = values[:, 1] if phi is None else np.array([phi])
    if not (_in_range(values) and (phis > 1e-6).all() and (phis <= 1).all()):
        return None
    # At φ = 1 the frequencies far below one cycle in the span are left to a constant.
    cut, top = (tolerance**0.25 / (span + 1)) ** 2 * (phi == 1), float(phis.max())
    width = math.log(16 * (1 + top) ** 2 / max((1 - top) ** 2, cut, 1e-300))
    if width > 64:
        return None

    def terms(row: list[float], count: int) -> tuple[Array, float]:
        return _stationary_terms(row[0], phi or row[1], cut, count)

    guess = width * math.log(60 / tolerance) / (2 * math.pi**2) - 0.5
    rows = values.tolist()
    count, errors = _enough(lambda n: [terms(x, n) for x in rows], guess, 1.45 * width, tolerance)
    used = [*range(count), *[count] * bool(phi == 1 or values[:, 0].max() > _INTEGRATED), count + 1]

    def constants(row: list[float]) -> Array:
        return terms(row, count)[0][:, used].ravel()

    steps = 5e-5 * np.hstack([np.ones((len(values), 1)), values[:, 1:] * (1 - values[:, 1:])])
    if phi == 1:
        steps = np.minimum(steps, 2e-4 * np.abs(0.5 - values))
    found = np.array([constants(row) for row in rows]), _by_differences(constants, values, steps)
    return Recipe(_lattice_modes, (len(used), step), *found, error=errors, states=len(used))


@functools.lru_cache(maxsize=64)
def _filter_terms(d: float, phi: float, span: float, count: int) -> tuple[Array, float]:
    """Rates and loadings (2, count + 2) with (1 - φB)^-d ≈ Σ loading / (1 - exp(-rate) B).

    Rows within the span feel the filter only where |B| = 1 - 1 / span, so it is checked there.
    """
    radius = phi * (1 - 1 / (span + 2))
    c, w, b = _fractions_of(d, (1 - radius) / 2, 4.0, count)
    angles = np.append(0, np.geomspace(0.1 * (1 - radius), math.pi, 6 * count))
    error = 2 * math.e * _misfit(d, c, w, b, 1 - radius * np.exp(1j * angles))
    rates = np.maximum(np.log1p(b) - math.log(phi), 1e-30)
    return np.array([np.append(rates, _WHITE_RATE), np.append(w / (1 + b), c)]), error


def _filters(source: Source, count: int, step: float, start: float) -> list[Part]:
    """First-order filters of one innovation. A group's first row is one long step from `start`."""
    writer = source.writer
    elapsed = writer.apply(Code.NEAREST, (source.inputs[0] - start) / step) + 1.0
    lag = (1.0 - writer.same) * elapsed + source.steps(step)

    def faded(lag: Number, rate: Value) -> tuple[Value, Value]:
        r = writer.apply(Code.CAPPED, lag * rate)
        kept = writer.apply(Code.FADE, r)
        return kept, writer.gamma(1, r, kept)

    now = [faded(lag, source(i)) for i in range(count)]
    once = [faded(1.0, source(i)) for i in range(count)]
    A, Q = matrix(np.zeros((count, count))), matrix(np.zeros((count, count)))
    for i in range(count):
        A[i, i] = now[i][0]
        for j in range(i + 1):  # (1 - (a b)^lag) / (1 - a b), without differences
            Q[i, j] = Q[j, i] = (now[i][0] * now[j][1] + now[i][1]) / (
                once[i][0] * once[j][1] + once[i][1]
            )
    return [Block(A, Q, Q, matrix([source(count + i) for i in range(count)]))]


def started(
    values: Array,
    phi: float | None,
    step: float,
    start: float,
    times: Array,
    span: float,
    tolerance: float,
) -> Recipe | None:
    """The same for noise whose first innovation is at `start`."""
    if not _in_range(values) or not ((values[:, 1:] > 1e-6).all() and phi != 0):
        return None
    width = math.log(128 * (span + 2))

    def terms(row: list[float], count: int) -> tuple[Array, float]:
        return _filter_terms(row[0], phi or row[1], span, count)

    guess, rows = width * math.log(60 / tolerance) / math.pi**2, values.tolist()
    count, errors = _enough(lambda n: [terms(x, n) for x in rows], guess, 2.8 * width, tolerance)

    def constants(row: list[float]) -> Array:
        return terms(row, count)[0].ravel()

    steps = 5e-5 * np.hstack([np.ones((len(values), 1)), values[:, 1:] * (1 - values[:, 1:])])
    found = np.array([constants(row) for row in rows]), _by_differences(constants, values, steps)
    return Recipe(_filters, (count + 2, step, start), *found, (times,), errors, count + 2, False)
