"""Each row from those before it."""

from __future__ import annotations

import numpy as np

from .._engines.base import Cholesky
from .._inputs.problem import Problem
from .._runtime.dispatch import scalar
from .._runtime.threads import interruptible
from .._runtime.types import Array

_SLOW = 1e9  # operations


def innovations(problem: Problem, factor: Cholesky, residuals: Array) -> tuple[Array, Array]:
    """Return what the forecasts miss (n, k), and its standard deviation (n, 1) at unit scale.

    A diffuse start is estimated anew from the rows before each, which is the exact diffuse filter.
    A row that those cannot forecast gets NaN and ∞.
    """
    std, diffuse = np.sqrt(factor.alpha)[:, None], problem.labels.diffuse
    if not diffuse:
        return factor.whiten(residuals) * std, std
    rows = factor.whiten(np.hstack([problem.X[:, :diffuse], residuals]))
    rows[:, :diffuse] *= std.min()  # so that their squares stay in range
    triangle, left = (
        np.zeros((diffuse, rows.shape[1])),
        np.empty((len(rows), residuals.shape[1] + 1)),
    )
    interruptible(lambda: scalar.absorb_in_turn(rows, triangle, left), rows.size * diffuse > _SLOW)
    std = std / np.where(left[:, -1:] > 0, left[:, -1:], np.nan)
    return left[:, :-1] * std, np.nan_to_num(std, nan=np.inf)
