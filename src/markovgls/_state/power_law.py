"""Power-law noise as a sum of first-order autoregressions, to a relative error in its spectrum.

The spectrum is z^-d for z = |1 - φ exp(iω)|². That is a mixture of 1 / (z + b) over b > 0, each
of which is the spectrum of an AR(1). A Gauss rule for the mixture that is exact at Zolotarev's
points needs about as few terms as any can, and its weights are positive.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._runtime.types import Array
from .blocks import Block, Mode, Part, Recipe, Source, matrix
from .program import Code, Number, Value

_INTEGRATED = 0.9  # a d beyond this is 1 more than that of the mixture, which diverges at ±1
_WHITE_RATE = 200.0
_SPACING = 0.5  # of the trapezoidal rule in log b, which is then exact to rounding
_WIDE = 1e14  # a ratio of the ends of z
_STEP = 5e-5  # of differences in d, and in the log odds of φ
# For more sets than this, the rule is interpolated in d. The error is measured all the same.
_MANY_SETS = 4
_PIECE, _PIECE_NODES = 0.15, 14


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


def _spectrum(basis: Array, share: Array, rest: Array, *, is_wide: bool) -> tuple[Array, ...]:
    """Return the eigenvalues of basisᵀ diag(share) basis, one less each, and the eigenvectors.

    Over a wide range they come so near to 0 and 1 that each half needs singular values of its own.
    """
    if not is_wide:
        values, vectors = np.linalg.eigh((basis.T * share) @ basis)
        values = np.clip(values, 1e-300, 1 - 1e-16)
        return values, 1 - values, vectors
    _, small, of_small = np.linalg.svd(np.sqrt(share)[:, None] * basis, full_matrices=False)
    _, large, of_large = np.linalg.svd(np.sqrt(rest)[:, None] * basis, full_matrices=False)
    values, others = small[::-1] ** 2, large**2
    return values, others, np.where(values < others, of_small[::-1].T, of_large.T)


@functools.lru_cache(maxsize=64)
def _partial_fractions(d: float, low: float, high: float, count: int) -> Array:
    """c, w and log b in a row, with z^-d ≈ c + Σ w / (z + b) from `low` to `high`, for |d| < 1."""
    (b, fractions), middle = _nodes(low, high, count), math.sqrt(low * high)
    mass = _SPACING * b ** (1 - d)
    mass[0] /= -math.expm1(-_SPACING * (1 - d))  # the tails beyond are geometric series
    mass[-1] /= -math.expm1(-_SPACING * (1 + d))
    root, share = np.sqrt(mass), middle / (b + middle)
    basis = np.linalg.qr(root[:, None] * fractions)[0]
    values, rest, vectors = _spectrum(basis, share, b / (b + middle), is_wide=high / low > _WIDE)
    weights = math.sin(math.pi * d) / math.pi * ((root * share / middle) @ basis @ vectors) ** 2
    nodes = middle / values
    poles = np.log(middle * rest / values)
    return np.concatenate([[middle**-d - weights @ nodes], weights * nodes**2, poles])


def _chebyshev(places: Array) -> Array:
    return np.cos(np.outer(np.arccos(places.clip(-1, 1)), np.arange(_PIECE_NODES)))


@functools.lru_cache(maxsize=256)
def _piece(number: int, low: float, high: float, count: int) -> Array:
    """Chebyshev's coefficients of `_partial_fractions`, on a piece of the range of d."""
    places = np.cos(np.pi * (np.arange(_PIECE_NODES) + 0.5) / _PIECE_NODES)
    exponents = ((number + (places + 1) / 2) * _PIECE).tolist()
    rows = [_partial_fractions(d, low, high, count) for d in exponents]
    return np.linalg.solve(_chebyshev(places), rows)


def _interpolated(d: Array, low: float, high: float, count: int) -> Array:
    last = round(_INTEGRATED / _PIECE)
    numbers, out = np.floor(d / _PIECE).clip(-last, last - 1), np.empty((len(d), 1 + 2 * count))
    basis = _chebyshev(2 * (d / _PIECE - numbers) - 1)
    for number in np.unique(numbers).tolist():
        own = numbers == number
        out[own] = basis[own] @ _piece(int(number), low, high, count)
    return out


class _Fractions(NamedTuple):
    """z^-d ≈ c + Σ w / (z + b), for each of some d up to 1.9; d and c are columns.

    The last pole is zero, and has weight only if d is integrated.
    """

    d: Array
    c: Array
    w: Array
    b: Array

    @staticmethod
    def of(d: Array, low: float, high: float, count: int) -> _Fractions:
        is_integrated = d[:, None] > _INTEGRATED
        mixed = d - is_integrated[:, 0]
        if len(d) > _MANY_SETS:
            rows = _interpolated(mixed, low, high, count)
        else:
            rows = np.array([_partial_fractions(x, low, high, count) for x in mixed.tolist()])
        c, (w, b) = rows[:, :1], np.zeros((2, len(d), count + 1))
        w[:, :-1], b[:, :-1] = rows[:, 1 : 1 + count], np.exp(rows[:, 1 + count :])
        if is_integrated.any():
            ratios = w[:, :-1] / b[:, :-1]
            summed = np.hstack([-ratios, c + ratios.sum(axis=1, keepdims=True)])
            c, w = np.where(is_integrated, 0, c), np.where(is_integrated, summed, w)
        return _Fractions(d[:, None], c, w, b)

    def misfit(self, z: Array) -> Array:
        """A little more than the greatest relative error at those points."""
        sums = self.c + (self.w[:, None] @ (1 / (self.b[:, :, None] + z)))[:, 0]
        return 1.2 * np.abs(sums * z**self.d - 1).max(axis=1)


# Of sets of d with one φ, and a number of poles: two rows of count + 2 constants for each set, with
# white noise last; and a function that gives their errors.
_Terms = tuple[Array, Callable[[], Array]]


def _laid_out(rates: Array, sizes: Array, white: Array) -> Array:
    rows = np.full((len(rates), 2, rates.shape[1] + 1), _WHITE_RATE)
    rows[:, 0, :-1], rows[:, 1, :-1], rows[:, 1, -1:] = rates, sizes, white
    return rows


def _missed_variance(fractions: _Fractions, edge: float) -> Array:
    """Return what the terms miss of the spectrum below a small angular frequency; for d < ½.

    It is negative for d < 0. The whole variance less that of the terms would do no good here, since
    the errors of all other frequencies would then add to the variance of a mean.
    """
    powers, poles = 1 - 2 * fractions.d[:, 0], np.sqrt(fractions.b[:, :-1])
    true = edge**powers / np.where(powers > 0, powers, np.nan)
    fitted = (fractions.w[:, :-1] / poles * np.arctan(edge / poles)).sum(axis=1)
    return (true - fitted - edge * fractions.c[:, 0]) / math.pi


def _stationary_terms(d: Array, phi: float, count: int, cut: float) -> _Terms:
    """The constants are rates a step, and variances."""
    offset = (1 - phi) ** 2 / phi
    low, high = max(offset, cut), offset + 4
    fractions, factor = _Fractions.of(d, low, high, count), phi ** -d[:, None]
    rates = 2 * np.arcsinh(np.sqrt(offset + fractions.b) / 2)
    variances = fractions.w / (2 * np.sinh(np.maximum(rates, 1e-300)))
    rows = _laid_out(rates, variances * factor, fractions.c * factor)
    if phi == 1:
        rows[:, 1, -2] = _missed_variance(fractions, math.sqrt(low))
    return rows, lambda: fractions.misfit(low * (high / low) ** np.linspace(0, 1, 6 * count))


@functools.lru_cache(maxsize=64)
def _terms_of_one(terms: Callable[..., _Terms], d: float, *others: float) -> _Terms:
    """Streams and loops of fits ask for one covariance again and again."""
    rows, misfit = terms(np.array([d]), *others)
    return rows, functools.cache(misfit)


class _Family(NamedTuple):
    """Sets of d, and of φ unless it is given, as `terms` has them."""

    terms: Callable[[Array, float, int, float], _Terms]
    limit: float  # the last argument of `terms`
    values: Array
    phi: float | None

    def _batches(self, values: Array, count: int) -> list[_Terms]:
        if len(values) > 1 and (self.phi or (values[:, 1] == values[0, 1]).all()):
            return [self.terms(values[:, 0], self.phi or float(values[0, 1]), count, self.limit)]
        pairs = ((row[0], self.phi or row[1]) for row in values.tolist())
        return [_terms_of_one(self.terms, *pair, count, self.limit) for pair in pairs]

    def fitted(self, guess: float, most: float, tolerance: float) -> tuple[Array, Array]:
        """Return constants with enough terms for the tolerance, if rounding allows; and errors."""
        last = max(int(most), 1)
        first = min(math.ceil(guess), last)
        for count in range(first, min(first + 4, last) + 1):
            batches = self._batches(self.values, count)
            errors = np.concatenate([misfit() for _, misfit in batches])
            if not errors.max() > tolerance:
                break
        return np.concatenate([rows for rows, _ in batches]), errors

    def with_jacobian(self, rows: Array, used: Any) -> tuple[Array, Callable[[Array], Array]]:
        """Return the `used` terms, flat. Differences never cross to an integrated d, or back."""
        values, constants = self.values, rows[:, :, used].reshape(len(rows), -1)

        def change(shifts: Array) -> Array:
            moved = np.concatenate(
                [x for x, _ in self._batches(values + shifts, rows.shape[2] - 2)]
            )
            return moved[:, :, used].reshape(constants.shape) - constants

        def jacobian(wanted: Array) -> Array:
            d, out = values[:, :1], np.zeros((*values.shape, constants.shape[1]))
            steps = _STEP * np.hstack([np.ones_like(d), values[:, 1:] * (1 - values[:, 1:])])
            if self.phi == 1:
                steps = np.minimum(steps, 4 * _STEP * np.abs(0.5 - d))
            steps *= np.where(d > _INTEGRATED, 1, -1)
            for j in np.flatnonzero(wanted & steps.all(axis=0)):
                step = steps * (np.arange(len(wanted)) == j)
                is_near = np.abs(d - _INTEGRATED) <= np.abs(step[:, :1])
                first, second = change(step), change(np.where(is_near, 2, -1) * step)
                out[:, j] = (np.where(is_near, 4, 1) * first - second) / (2 * step[:, j, None])
            return out

        return constants, jacobian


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

    family = _Family(_stationary_terms, cut, values, phi)
    guess = width * math.log(60 / tolerance) / (2 * math.pi**2) - 0.5
    rows, errors = family.fitted(guess, 1.45 * width, tolerance)
    count = rows.shape[2] - 2
    used = [*range(count), *[count] * bool(phi == 1 or values[:, 0].max() > _INTEGRATED), count + 1]
    found = family.with_jacobian(rows, used)
    return Recipe(_lattice_modes, (len(used), step), *found, error=errors, states=len(used))


def _filter_terms(d: Array, phi: float, count: int, span: float) -> _Terms:
    """The constants are rates and loadings, with (1 - φB)^-d ≈ Σ loading / (1 - exp(-rate) B).

    Rows within the span feel the filter only where |B| = 1 - 1 / span, so it is checked there.
    """
    radius = phi * (1 - 1 / (span + 2))
    fractions = _Fractions.of(d, (1 - radius) / 2, 4.0, count)
    angles = np.append(0, np.geomspace(0.1 * (1 - radius), math.pi, 6 * count))
    rates = np.maximum(np.log1p(fractions.b) - math.log(phi), 1e-30)
    rows = _laid_out(rates, fractions.w / (1 + fractions.b), fractions.c)
    return rows, lambda: 2 * math.e * fractions.misfit(1 - radius * np.exp(1j * angles))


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
    family = _Family(_filter_terms, span, values, phi)
    guess = width * math.log(60 / tolerance) / math.pi**2
    rows, errors = family.fitted(guess, 2.8 * width, tolerance)
    found, states = family.with_jacobian(rows, slice(None)), rows.shape[2]
    return Recipe(_filters, (states, step, start), *found, (times,), errors, states, False)
