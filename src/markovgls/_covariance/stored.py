"""Covariances that are stored by row number: a band, or a dense matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._convert.arrays import as_floats, first_row
from .._convert.clock import Clock
from .._linalg.markov import Markov, factor_of_band
from .._runtime.cached import cached_property
from .._runtime.errors import NotPositiveDefiniteError
from .._runtime.limits import refuse_if_large
from .._runtime.types import Array
from .base import Covariance, Leaf
from .points import Points
from .terms import Atom, Kind, Terms, single


def clear_unused_corner(band: Array, lower: bool) -> None:
    """Zero the entries of LAPACK's banded storage that lie outside the matrix."""
    n = band.shape[1]
    for lag in range(1, len(band)):
        if lower:
            band[lag, max(n - lag, 0) :] = 0
        else:
            band[-1 - lag, :lag] = 0


def frozen(array: Array) -> Array:
    copy = np.array(array)
    copy.flags.writeable = False
    return copy


class Stored(Leaf):
    """Entries looked up by the caller's row numbers."""

    variance = 1.0

    @property
    def _size(self) -> int:
        raise NotImplementedError

    def _entries(self, i: Array, j: Array) -> Array:
        raise NotImplementedError

    def _bad_rows(self, kept: Array) -> Array:
        """Those of the kept rows (ascending) that need a missing or infinite entry."""
        raise NotImplementedError

    def _dot(self, values: Array) -> Array:
        raise NotImplementedError

    def _check_rows(self, points: Points, total: int) -> None:
        if self._size != total:
            raise ValueError(f"cov is stored for {self._size} rows, but the data have {total}")
        bad = self._bad_rows(np.sort(points.row_numbers))
        if len(bad):
            raise NotPositiveDefiniteError(
                f"cov has a missing or infinite value in row {bad[0]}; replace it", int(bad[0])
            )

    def __call__(self, points: Points, i: Array, j: Array) -> Array:
        return self._entries(points.row_numbers[i], points.row_numbers[j])

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.STORED, function=self))

    def _in_numbers(self, clock: Clock, dim: int) -> Leaf:
        return self


class Dense(Stored):
    """What an (n, n) array becomes."""

    _fields = ("array",)
    array: Array

    def __init__(self, array: Array) -> None:
        self._set(array=frozen(array))

    @property
    def _size(self) -> int:
        return len(self.array)

    def _entries(self, i: Array, j: Array) -> Array:
        return self.array[np.maximum(i, j), np.minimum(i, j)]

    def _bad_rows(self, kept: Array) -> Array:
        bad = ~np.isfinite(self.array)
        if not bad.any():
            return kept[:0]
        return kept[np.tril((bad | bad.T)[np.ix_(kept, kept)]).any(axis=1)]

    @cached_property
    def _finite(self) -> Array:
        """Dropped rows may hold NaN, which a zero would not cancel."""
        if np.isfinite(self.array).all():
            return self.array
        return np.nan_to_num(self.array, posinf=0, neginf=0)

    def _dot(self, values: Array) -> Array:
        return self._finite @ values


class Banded(Stored):
    """The band of K in LAPACK storage, by row number.

    Nothing is known outside the band, so this stands for K^m of its own width: the covariance
    with that band whose inverse is banded too.

    Parameters
    ----------
    ab : (width + 1, n) array
        ``ab[width + i - j, j] = K[i, j]`` for i ≤ j, or with `lower`, ``ab[i - j, j] = K[i, j]``
        for i ≥ j. The unused corner is ignored.
    """

    _fields = ("ab", "lower")
    ab: Array
    lower: bool

    def __init__(self, ab: ArrayLike, lower: bool = False) -> None:
        band = np.array(as_floats(ab, "ab"))
        if band.ndim != 2 or 0 in band.shape:
            raise ValueError(f"ab must have shape (width + 1, n), not {band.shape}")
        clear_unused_corner(band, lower)
        band.flags.writeable = False
        self._set(ab=band, lower=bool(lower))

    @property
    def _size(self) -> int:
        return self.ab.shape[1]

    @property
    def _width(self) -> int:
        return min(len(self.ab), self._size) - 1

    @cached_property
    def _by_lag(self) -> Array:
        """Entry [lag, i] is K[i, i - lag]."""
        if not self.lower:
            return self.ab[::-1][: self._width + 1]
        return np.array([np.roll(self.ab[lag], lag) for lag in range(self._width + 1)])

    @cached_property
    def _markov(self) -> Markov:
        return factor_of_band(self._by_lag[::-1].T)

    def _extended(self, width: int) -> Array:
        """The band of K^m to a greater width, by K^m[i, j] = Γ_i · K^m[past of i, j]."""
        known = self.__dict__.get("_wider", self._by_lag)
        if width < len(known):
            return known
        n, m = self._size, self._width
        refuse_if_large(
            f"K^m of this Banded between rows {width:,} apart",
            "keep the rows in the band's order, and m within its width",
            doubles=8 * n * width,
        )
        band = np.zeros((width + 1, n))
        band[: len(known)] = known
        gamma = self._markov.gamma
        for lag in range(len(known), width + 1):
            for back in range(1, m + 1):
                band[lag, lag:] += gamma[lag:, m - back] * band[lag - back, lag - back : n - back]
        self._set(_wider=band)
        return band

    def _entries(self, i: Array, j: Array) -> Array:
        lags = np.abs(i - j)
        return self._extended(int(lags.max(initial=0)))[lags, np.maximum(i, j)]

    def _bad_rows(self, kept: Array) -> Array:
        bad = ~np.isfinite(self._by_lag)
        return np.array([first_row(bad.T)] if bad.any() else [], dtype=int)

    def _dot(self, values: Array) -> Array:
        return self._markov.dot(values)

    def _scaled(self, factor: float) -> Covariance:
        return Banded(self.ab * factor, self.lower)

    def matrix(self, t: Any = None, *, covariates: Any = None) -> Array:
        """The dense K^m. Only the length of `t` matters."""
        return super().matrix(np.arange(self._size if t is None else len(t)))
