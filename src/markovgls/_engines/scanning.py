"""Products with K⁻¹ of a family of columns: a step at every row, or a wave at every frequency.

These work with any exact factor. The state engine has faster forms of its own.
"""

from __future__ import annotations

import numpy as np

from .._runtime.errors import TooLargeError
from .._runtime.threads import split
from .._runtime.types import Array
from .base import Cholesky

_MOST_ROWS = 6000  # for steps, which take a solve each
_BATCH = 256  # columns that are solved for at once
_BATCH_ENTRIES = 2**19  # rows times the frequencies that are whitened at once


def step_increments(factor: Cholesky, marks: Array) -> Array:
    """Return what each row adds to Sᵀ K⁻¹ S, as (n, d, d), for S the `marks` from that row on."""
    if faster := getattr(factor, "step_increments", None):
        return faster(marks)
    n, d = marks.shape
    if n > _MOST_ROWS:
        raise TooLargeError(
            f"beyond {_MOST_ROWS:,} rows a scan of steps needs a covariance with a hidden state; "
            "use one such as Exponential, Matern, ARMA or PowerLaw"
        )
    rows, increments = np.arange(n)[:, None], np.empty((n, d, d))
    for start, stop in split(0, n, _BATCH):
        batch = np.arange(start, stop)
        inverse = factor.solve((rows == batch).astype(float))
        later = (inverse * np.heaviside(rows - batch, 0.5)).T @ marks
        increments[batch] = marks[batch, :, None] * later[:, None]
    return increments + increments.swapaxes(1, 2)


def wave_products(
    factor: Cholesky, frequencies: Array, times: Array, marks: Array, columns: Array
) -> tuple[Array, Array]:
    """Return the products of the whitened cosines and sines on the `marks` (n, d).

    Those with each other are (frequencies, 2 d, 2 d), and those with the whitened `columns`
    (frequencies, 2 d, k).
    """
    if marks.shape[1] == 1 and (faster := getattr(factor, "wave_products", None)):
        return faster(frequencies, times, columns)
    grams, products = [], []
    for start, stop in split(0, len(frequencies), max(_BATCH_ENTRIES / marks.size, 1)):
        angles = 2 * np.pi * (np.outer(times, frequencies[start:stop]) % 1)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        marked = (waves[..., None] * marks[:, None, None]).reshape(len(times), -1)
        whitened = factor.whiten(marked).reshape(len(times), stop - start, -1)
        grams.append(np.einsum("nfa,nfb->fab", whitened, whitened))
        products.append(np.tensordot(whitened, columns, (0, 0)))
    return np.concatenate(grams), np.concatenate(products)
