"""m = n - 1: every point conditions on all before it, which is one Cholesky factorisation."""

from __future__ import annotations

import contextlib

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._linalg.markov import Markov
from .._runtime.errors import refuse_if_large
from .._runtime.threads import interruptible
from .._runtime.types import Array
from .base import Engine

_PANEL, _AT_ONCE, _UNTHREADED = 512, 3000, 64


def cholesky(matrix: Array) -> tuple[Array, int]:
    """The lower factor, perhaps in place, and the first failing row or -1; earlier rows are good.

    A large one goes by panels, so that Ctrl-C is met between them. NumPy and SciPy each have their
    own BLAS, whose threads get in each other's way, so a small one is left to NumPy if it can be.
    """
    from scipy.linalg import lapack, solve_triangular

    with contextlib.suppress(np.linalg.LinAlgError):
        if len(matrix) <= _PANEL and np.isfinite(np.trace(lower := np.linalg.cholesky(matrix))):
            return lower, -1
    width = len(matrix) + 1 if len(matrix) <= _AT_ONCE else _PANEL
    for start in range(0, len(matrix), width):
        stop = start + width
        panel = matrix[start:, start:stop]
        if start:
            panel -= matrix[start:, :start] @ matrix[start:stop, :start].T
        block, info = lapack.dpotrf(panel[:width], lower=True)
        panel[:width] = block
        broken = np.flatnonzero(~np.isfinite(np.diagonal(block)[: info or None]))
        if info or len(broken):
            return matrix, start + int(broken[0] if len(broken) else info - 1)
        matrix[start:stop, stop:] = 0
        if stop < len(matrix):
            below = panel[width:].T
            panel[width:] = solve_triangular(block, below, lower=True, check_finite=False).T
    return matrix, -1


def _invert_lower(lower: Array) -> Array:
    from scipy.linalg import lapack

    width = _PANEL if len(lower) > _PANEL else _UNTHREADED
    for start in range(0, len(lower), width):
        stop = start + width
        block = lapack.dtrtri(lower[start:stop, start:stop], lower=True)[0]
        lower[start:stop, :start] = -block @ (lower[start:stop, :start] @ lower[:start, :start])
        lower[start:stop, start:stop] = block
    return lower


def inverse_root(noise: Noise, rows: Array, known: Array) -> Array:
    """L⁻¹ for K on adjacent rows less known knownᵀ. Its row i is (-Γ_i, 1) / √α_i."""
    matrix = noise.matrix(rows)
    variances = np.diagonal(matrix).copy()
    if known.size:
        matrix -= known @ known.T
    lower, row = cholesky(matrix)
    valid = len(lower) if row < 0 else row
    whitener = _invert_lower(lower[:valid, :valid])
    # The kernels' test for an α that only rounding made positive.
    rounded = ~(64 * np.finfo(float).eps * (whitener**2 @ variances[:valid]) < 1)
    row = int(rounded.argmax()) if rounded.any() else row
    if row >= 0:
        raise noise.failure(int(rows[row]), np.arange(rows[0] - known.shape[1], rows[row]))
    return whitener


class DenseEngine(Engine):
    def __init__(self, points: Points, m: int) -> None:
        super().__init__(points, m)
        n = points.n
        refuse_if_large(
            f"m={m:,} at n={n:,}",
            "use a smaller m, or m='exact', which reaches BLUE by iteration",
            doubles=4 * n * n,
            operations=float(n) ** 3,
        )

    def _whitener(self, noise: Noise) -> Array:
        return inverse_root(noise, np.arange(self.points.n), np.empty((self.points.n, 0)))

    def factor(self, noise: Noise) -> Markov:
        whitener = interruptible(lambda: self._whitener(noise), self.points.n > 5000)
        n = len(whitener)
        gamma = np.zeros((n, n - 1))
        for i in range(1, n):
            gamma[i, n - 1 - i :] = -whitener[i, :i] / whitener[i, i]
        return Markov(gamma, np.diagonal(whitener) ** -2.0, threads=self.points.threads)

    def gradient(
        self, noise: Noise, derivatives: list[Noise], values: Array, log_weight: float
    ) -> Array:
        def invert() -> Array:
            whitener = self._whitener(noise)
            return whitener.T @ whitener

        inverse = interruptible(invert, self.points.n > 2000)
        solved = inverse @ values
        weights = log_weight * inverse - solved @ solved.T
        return np.array([np.vdot(weights, derivative.matrix()) for derivative in derivatives])
