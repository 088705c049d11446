"""Checked rows as one array, in which a stream keeps its ends and Dask shares its overlaps.

A raw row is [row number, t, the low part of t, yerr, X..., y..., covariates...]. Checkpoints store
it, so it must stay as it is.
"""

from __future__ import annotations

import numpy as np

from .._convert.clock import Clock
from .._covariance.base import Covariance
from .._covariance.noise import Noise
from .._covariance.points import Points
from .._inputs.problem import Problem
from .._runtime.types import Array

NUMBER, TIME, LOW, YERR, FIRST_OF_X = range(5)


def pack(problem: Problem, rows: slice) -> Array:
    points, yerr = problem.points, problem.noise.yerr
    span = np.arange(*rows.indices(points.n))
    leading = [span if part is None else part[rows] for part in (points.rows, points.t)]
    leading += [np.zeros(len(span)) if part is None else part[rows] for part in (points.low, yerr)]
    covariates = (column[rows] for column in (points.covariates or {}).values())
    return np.column_stack([*leading, problem.X[rows], problem.y[rows], *covariates])


def unpack(rows: Array, cov: Covariance, *, p: int, clock: Clock) -> tuple[Noise, Array, Array]:
    """Return the noise on the rows, X and y."""
    middle, last = FIRST_OF_X + p, rows.shape[1] - len(cov._needs)
    X, y, covariates = rows[:, FIRST_OF_X:middle], rows[:, middle:last], rows[:, last:]
    points = Points(
        len(rows),
        rows[:, TIME],
        rows[:, LOW] if rows[:, LOW].any() else None,
        clock,
        rows=rows[:, NUMBER].astype(np.int64),
        threads=1,
        covariates=dict(zip(cov._needs, covariates.T, strict=True)),
    )
    return cov._at(points, rows[:, YERR], len(rows))[1], X, y
