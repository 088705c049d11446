"""The partial result: all that a pass over the rows leaves for the small p × p problem."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._runtime.dispatch import kernels
from .._runtime.types import Array


class Partial(NamedTuple):
    """A QR factorisation of the whitened [X, y], for p columns of X and k responses.

    `flat` is what the kernels read and write (see householder.pxi), and what is stored: the number
    of rows, log det K, the p rows of R with Qᵀy beside them, and the residual norms. It may have a
    leading axis of parameter sets. The properties are views of it.
    """

    flat: Array
    p: int
    k: int

    @staticmethod
    def size(p: int, k: int) -> int:
        return 2 + p * (p + k) + k

    @staticmethod
    def empty(p: int, k: int) -> Partial:
        """Return the partial result of no rows."""
        return Partial(np.zeros(Partial.size(p, k)), p, k)

    @staticmethod
    def leading(summary: Array, p: int, k: int) -> Partial:
        """Return the partial result with which a summary of the filter begins."""
        return Partial(summary[..., : Partial.size(p, k)], p, k)

    @property
    def nobs(self) -> Array:
        return self.flat[..., 0]

    @property
    def logdet(self) -> Array:
        return self.flat[..., 1]

    @property
    def triangle(self) -> Array:
        """[R, Qᵀy], of shape (p, p + k)."""
        return self.flat[..., 2 : -self.k].reshape(*self.flat.shape[:-1], self.p, self.p + self.k)

    @property
    def r(self) -> Array:
        return self.triangle[..., : self.p]

    @property
    def residual_norms(self) -> Array:
        return self.flat[..., -self.k :]

    def scaled(self, factor: float) -> Partial:
        """Return that of one set, for K times a factor."""
        flat = self.flat / math.sqrt(factor)
        flat[:2] = self.nobs, self.logdet + self.nobs * math.log(factor)
        return self._replace(flat=flat)

    def merge(self, other: Partial) -> None:
        """Add the rows of another partial result, in place."""
        kernels.merge(self.flat, other.flat, self.p, self.k)
