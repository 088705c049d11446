"""Forecasts of each row from the rows before it."""

from __future__ import annotations

import numpy as np

from .._engines.base import Cholesky
from .._inputs.problem import Problem
from .._runtime.dispatch import scalar
from .._runtime.threads import interruptible
from .._runtime.types import Array

_SLOW = 1e9  # operations, beyond which a call needs a way to interrupt it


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
    triangle = np.zeros((diffuse, rows.shape[1]))
    out = np.empty((len(rows), residuals.shape[1] + 1))
    interruptible(lambda: scalar.absorb_in_turn(rows, triangle, out), rows.size * diffuse > _SLOW)
    standardized, shrinkage = out[:, :-1], out[:, -1:]
    std = std / np.where(shrinkage > 0, shrinkage, np.nan)
    return standardized * std, np.nan_to_num(std, nan=np.inf)
