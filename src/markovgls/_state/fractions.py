"""z^-d as c + Σ w / (z + b), to a relative error over a range of z.

The power is a mixture of 1 / (z + b) over b > 0. A Gauss rule for the mixture that is exact at
Zolotarev's points needs about as few terms as any can, and its weights are positive. Over a fixed
range the rule changes smoothly with d, so a search interpolates it.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .functions import chebyshev_nodes, chebyshev_series, interpolated

INTEGRATED = 0.9  # beyond this d, z^-d is 1 / z times the mixture for d - 1; it diverges at ±1
_SPACING = 0.5  # of the trapezoidal rule in log b, which is then exact to rounding
_WIDE = 1e14  # the ratio of the ends of z beyond which one eigendecomposition loses the ends
# The edges of the pieces of d, which are narrow where the rule changes fast. 0 and INTEGRATED are
# among them.
EDGES = np.array([-90, -84, *range(-75, 181, 15), 190]) / 100
_NODES, _CHECKS = 14, 4  # values of d in a piece: to interpolate, and to measure the misfit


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


class Fractions(NamedTuple):
    """The terms of c + Σ w / (z + b). Each is (sets, columns), and may be of objects.

    w has one more column than b, for a pole at zero.
    """

    c: Array
    w: Array
    b: Array

    @staticmethod
    def of(rows: Array, *, may_integrate: bool) -> Fractions:
        """Read rows of two flags and the `_partial_fractions`.

        The first flag says that the fractions are those of d - 1. The second says that their sum at
        z = 0 stands in place of c. For d < 0 that is a small difference, which the interpolated
        terms would not keep. The flags are factors of 0 or 1, since a tape cannot branch.
        """
        count = (rows.shape[1] - 3) // 2
        flag, is_at_zero, c, w, logs = np.split(rows, [1, 2, 3, 3 + count], axis=1)
        b = np.exp(logs)
        ratios = w / b
        total = ratios.sum(axis=1, keepdims=True)
        c = c - is_at_zero * total
        if not may_integrate:
            return Fractions(c, np.hstack([w, 0 * c]), b)
        at_zero = flag * (c + total)
        return Fractions((1 - flag) * c, np.hstack([(1 - flag) * w - flag * ratios, at_zero]), b)


class Rule(NamedTuple):
    """So many `poles` for z from `low` to `high`."""

    low: float
    high: float
    poles: int
    is_filter: bool  # z is 1 - φB, and not its squared modulus

    def row(self, d: float, *, is_integrated: bool, is_at_zero: bool = False) -> Array:
        """Return the row for one d, as `Fractions.of` reads it."""
        row = _partial_fractions(d - 1 if is_integrated else d, self.low, self.high, self.poles)
        if is_at_zero:
            row[0] += row[1 : 1 + self.poles] @ np.exp(-row[1 + self.poles :])
        return np.append([is_integrated, is_at_zero], row)

    def misfit(self, d: Array, rows: Array) -> float:
        """Return a little more than the greatest relative error of the spectrum, for some d.

        Rows within the span feel a filter only where |φB| = 1 - 2 low, so it is checked there.
        """
        low, high, count, is_filter = self
        z, factor = low * (high / low) ** np.linspace(0, 1, 6 * count), 1.2
        if is_filter:
            angles = np.append(0, np.geomspace(0.2 * low, math.pi, 6 * count))
            z, factor = 1 - (1 - 2 * low) * np.exp(1j * angles), 2 * math.e * factor
        c, w, b = Fractions.of(rows, may_integrate=bool(rows[:, 0].any()))
        sums = c + (w[:, None] @ (1 / (np.hstack([b, 0 * c])[:, :, None] + z)))[:, 0]
        return factor * float(np.abs(sums * z ** d[:, None] - 1).max())


@functools.lru_cache(maxsize=64)
def rule_at(rule: Rule, d: float) -> tuple[Array, float]:
    """Return a rule's row at one d, and its misfit."""
    row = rule.row(d, is_integrated=d > INTEGRATED)
    return row, rule.misfit(np.array([d]), row[None])


@functools.lru_cache(maxsize=256)
def rule_on_piece(rule: Rule, number: int) -> tuple[Array, float]:
    """Return Chebyshev's series of a rule's row between two of the EDGES, and its misfit."""
    low, high = ends = EDGES[number : number + 2]
    rows = [
        rule.row(d, is_integrated=low >= INTEGRATED, is_at_zero=high <= 0)
        for d in chebyshev_nodes(low, high, _NODES).tolist()
    ]
    series = chebyshev_series(np.array(rows))
    d = np.linspace(low, high, _CHECKS)
    return series, rule.misfit(d, interpolated(ends, [series])(d[:, None]))
