"""Conditional draws as the error that kriging makes on simulated data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._covariance.noise import Noise
from .._runtime.threads import split
from .._runtime.types import Array
from .._solve.route import Purpose, choose_route
from .target import Target


def simulated_errors(
    target: Target,
    color: Callable[[Array], Array],
    order: Array,
    krige: Callable[[Array], Array],
    count: int,
    rng: np.random.Generator,
    white: bool,
) -> Array:
    """`color` makes the joint rows, in that order, with all their noise but what sites share."""
    n, errors, shared = target.n, np.empty((target.new.n, count)), target.row_noise(white)[1]
    if shared is not None:
        shared = Noise(shared.expansion, shared.points, np.sqrt(1e-12 * shared.diagonal() + 1e-200))
        root = choose_route(shared, 0, Purpose.LIKELIHOOD).factor()
    for start, stop in split(0, count, np.clip(2**22 / len(order), 8, 64)):
        draws = np.empty((len(order), stop - start))
        draws[order] = color(rng.standard_normal(draws.shape))
        if shared is not None:
            rows = slice(None if white else n)
            draws[rows] += root.color(rng.standard_normal(draws.shape))[target.rank[rows]]
        errors[:, start:stop] = draws[n:] - krige(draws[:n])
    return errors
