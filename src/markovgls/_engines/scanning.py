"""Products with K⁻¹ of a family of columns: a step at every row, or a wave at every frequency.

These work with any exact root. The state engine has faster forms of its own.
"""

from __future__ import annotations

import numpy as np

from .._runtime.errors import TooLargeError
from .._runtime.threads import split
from .._runtime.types import Array
from .base import Cholesky

_MOST_ROWS = 6000  # for steps, which take a solve each


def step_increments(root: Cholesky, marks: Array) -> Array:
    """(n, d, d): what each row adds to Sᵀ K⁻¹ S, for the `marks` (n, d) from that row on."""
    if own := getattr(root, "step_increments", None):
        return own(marks)
    n, d = marks.shape
    if n > _MOST_ROWS:
        raise TooLargeError(
            f"beyond {_MOST_ROWS:,} rows a scan of steps needs a covariance with a hidden state; "
            "use one such as Exponential, Matern, ARMA or PowerLaw"
        )
    rows, increments = np.arange(n)[:, None], np.empty((n, d, d))
    for start, stop in split(0, n, 256):
        own = np.arange(start, stop)
        later = (root.solve(1.0 * (rows == own)) * np.heaviside(rows - own, 0.5)).T @ marks
        increments[own] = marks[own, :, None] * later[:, None]
    return increments + increments.swapaxes(1, 2)


def wave_products(
    root: Cholesky, frequencies: Array, times: Array, marks: Array, columns: Array
) -> tuple[Array, Array]:
    """For the whitened cosines and sines on the `marks` (n, d): their products with each other
    (frequencies, 2 d, 2 d), and with whitened columns (frequencies, 2 d, k)."""
    if marks.shape[1] == 1 and (own := getattr(root, "wave_products", None)):
        return own(frequencies, times, columns)
    grams, products = [], []
    for start, stop in split(0, len(frequencies), max(2**19 / marks.size, 1)):
        angles = 2 * np.pi * (np.outer(times, frequencies[start:stop]) % 1)
        waves = (
            np.stack([np.cos(angles), np.sin(angles)], axis=-1)[..., None] * marks[:, None, None]
        )
        whitened = root.whiten(waves.reshape(len(times), -1)).reshape(len(times), stop - start, -1)
        grams.append(np.einsum("nfa,nfb->fab", whitened, whitened))
        products.append(np.tensordot(whitened, columns, (0, 0)))
    return np.concatenate(grams), np.concatenate(products)
