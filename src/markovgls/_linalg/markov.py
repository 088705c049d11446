"""A stored factor, applied to C-ordered (n, k) arrays in internal order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.dispatch import kernels
from .._runtime.errors import NotPositiveDefiniteError
from .._runtime.types import Array
from .partial import Partial
from .sweep import reduce_whitened, sweep
from .tall import over_rows


@dataclass(frozen=True, eq=False)
class Markov:
    """Γ and α of a Markov model K^m. With B = I - Γ, its inverse is W = Bᵀ diag(α)⁻¹ B."""

    gamma: Array  # (n, width)
    alpha: Array  # (n,)
    neighbors: Array | None = None  # (n, width), -1 for none; None means the rows just before
    order: Array | None = None  # in which every row comes after its neighbours
    threads: int | None = None

    def _over_rows(
        self, kernel: Callable[..., object], values: Array, threads: int | None, *args: object
    ) -> None:
        work = (self.gamma.shape[1] + 4) * max(values.shape[1], 4)
        over_rows(kernel, len(values), work, threads, self.gamma, *args)

    def whiten(self, values: Array) -> Array:
        """Return diag(α)^-½ B Z."""
        out = np.empty(values.shape)
        self._over_rows(
            kernels.whiten, values, self.threads, self.alpha, self.neighbors, values, out
        )
        return out

    def color(self, values: Array) -> Array:
        out = values * np.sqrt(self.alpha)[:, None]
        self._over_rows(kernels.accumulate_forward, out, 1, self.neighbors, self.order, out)
        return out

    def solve(self, values: Array) -> Array:
        """Return W Z."""
        if self.neighbors is None:
            out = np.empty(values.shape)
            self._over_rows(kernels.solve_band, values, self.threads, self.alpha, values, out)
        else:
            out = self.whiten(values)
            out /= np.sqrt(self.alpha)[:, None]
            self._over_rows(kernels.scatter, out, 1, self.neighbors, self.order, out.copy(), out)
        return out

    def dot(self, values: Array) -> Array:
        """Return K^m Z."""
        out = np.array(values, order="C")
        self._over_rows(kernels.scatter, out, 1, self.neighbors, self.order, None, out)
        out *= np.sqrt(self.alpha)[:, None]
        return self.color(out)

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of W."""
        columns, shares = self.columns(), self.gamma**2 / self.alpha[:, None]
        used = columns >= 0
        return 1 / self.alpha + np.bincount(columns[used], shares[used], len(self.alpha))

    def reduce(self, X: Array, y: Array) -> Partial:
        n, width = self.gamma.shape
        if self.neighbors is None:
            job = {"n": n, "m": width, "gamma": self.gamma, "alpha": self.alpha, "X": X, "y": y}
            return Partial(sweep(0, self.threads, None, **job)[1], X.shape[1], y.shape[1])
        rows = self.whiten(np.ascontiguousarray(np.hstack([X, y])))
        return reduce_whitened(rows, X.shape[1], alpha=self.alpha, threads=self.threads)

    def write_precision(self, out: Array, lower: bool) -> None:
        n, width = self.gamma.shape
        job = {"n": n, "m": width, "gamma": self.gamma, "alpha": self.alpha}
        sweep(0, self.threads, None, precision_out=out, lower=lower, **job)

    def columns(self) -> Array:
        """Return the row that each entry of gamma weighs; negative for none."""
        if self.neighbors is not None:
            return self.neighbors
        n, width = self.gamma.shape
        return np.arange(n)[:, None] + np.arange(-width, 0)


def factor_of_band(band: Array) -> Markov:
    """Return the factor from rows [K(i, i - m), ..., K(i, i)]."""
    n, m = len(band), band.shape[1] - 1
    markov = Markov(np.empty((n, m)), np.empty(n))

    def per_task(first: int, last: int) -> dict[str, Any]:
        return {"source": band[max(first - m, 0) :]}

    row, _ = sweep(0, None, per_task, n=n, m=m, gamma=markov.gamma, alpha=markov.alpha)
    if row >= 0:
        raise NotPositiveDefiniteError(
            f"the band is not positive definite at row {row}; check its storage (upper or lower), "
            "or add white noise to its diagonal",
            row,
        )
    return markov
