"""Conditional draws as the error that kriging makes on simulated data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._covariance.noise import Noise
from .._runtime.threads import split
from .._runtime.types import Array
from .._solve.route import Purpose, choose_route
from .target import Target

_BATCH_ENTRIES = 2**22  # of the draws that are made and kriged at once
_TRACE = 1e-12  # of the variance of shared white noise, which keeps its factor positive definite


def simulated_errors(
    target: Target,
    color: Callable[[Array], Array],
    order: Array,
    *,
    krige: Callable[[Array], Array],
    count: int,
    rng: np.random.Generator,
    white: bool,
) -> Array:
    """Return `count` draws of what `krige` misses at the new rows.

    `color` turns white noise into the joint rows, in the given `order`. It leaves out the white
    noise that the components of a site share, which is added here.
    """
    n, errors = target.n, np.empty((target.new.n, count))
    shared = target.row_noise(white).shared
    if shared is not None:
        trace = np.sqrt(_TRACE * shared.diagonal() + 1e-200)
        shared = Noise(shared.expansion, shared.points, trace)
        factor = choose_route(shared, 0, Purpose.LIKELIHOOD).factor()
    for start, stop in split(0, count, np.clip(_BATCH_ENTRIES / len(order), 8, 64)):
        draws = np.empty((len(order), stop - start))
        draws[order] = color(rng.standard_normal(draws.shape))
        if shared is not None:
            rows = slice(None if white else n)
            draws[rows] += factor.color(rng.standard_normal(draws.shape))[target.rank[rows]]
        errors[:, start:stop] = draws[n:] - krige(draws[:n])
    return errors
