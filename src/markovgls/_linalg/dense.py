"""The Cholesky factorisation of one dense matrix, and the inverse of its factor."""

from __future__ import annotations

import contextlib

import numpy as np

from .._runtime.types import Array

ROUNDING = 64 * np.finfo(float).eps  # an α below this share of its row's variance is none
_PANEL = 512  # columns that are factored between two chances of an interrupt
_AT_ONCE = 3000  # rows that LAPACK factors within a fraction of a second
_UNTHREADED = 64  # rows of a triangle that BLAS inverts without waking its threads


def symmetrized(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def cholesky(matrix: Array, *, for_scipy: bool = False) -> tuple[Array, int]:
    """Return the lower factor, perhaps in place, and the first row that fails or -1.

    The rows before a failure are good. A large matrix goes by panels, so that Ctrl-C is met
    between them. NumPy and SciPy each have their own BLAS, whose threads get in each other's way,
    so a small one is left to NumPy, unless the factor is `for_scipy` to use.
    """
    from scipy.linalg import lapack, solve_triangular

    if len(matrix) <= _AT_ONCE and for_scipy:
        lower, info = lapack.dpotrf(matrix.T, lower=True)  # it is symmetric, and in Fortran's order
        if not info and np.isfinite(np.trace(lower)):
            return lower, -1
    elif len(matrix) <= _AT_ONCE:
        with contextlib.suppress(np.linalg.LinAlgError):
            if np.isfinite(np.trace(lower := np.linalg.cholesky(matrix))):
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


def invert_lower(lower: Array) -> Array:
    """Invert a lower triangular matrix in place."""
    from scipy.linalg import lapack

    if (size := len(lower)) <= _UNTHREADED:
        lower[:] = lapack.dtrtri(lower, lower=True)[0] if size else 0
        return lower
    # By halves, with products that are short enough for Ctrl-C to be met between them.
    half = size // 2
    first, second = invert_lower(lower[:half, :half]), invert_lower(lower[half:, half:])
    corner = lower[half:, :half]
    for start in range(0, half, _PANEL):
        columns = slice(start, start + _PANEL)
        corner[:, columns] = -corner[:, start:] @ first[start:, columns]
    for stop in range(len(second), 0, -_PANEL):
        rows = slice(max(stop - _PANEL, 0), stop)
        corner[rows] = second[rows, :stop] @ corner[:stop]
    return lower
