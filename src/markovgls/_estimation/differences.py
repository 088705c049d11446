"""The differences of an integrated series, on which its noise is cheaper to search for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._covariance.arima import ARIMA
from .._inputs.problem import Problem
from .._linalg.sweep import reduce_plainly
from .._solve.reduced import solve_problem


def differenced(problem: Problem) -> Problem:
    """An ARIMA on its own and without gaps has the likelihood of its differences, which need no
    columns for the unknown start. Any other problem is returned as it is."""
    cov, points, diffuse = problem.cov, problem.points, problem.labels.diffuse
    if not (diffuse and isinstance(cov, ARIMA)) or problem.noise.yerr is not None:
        return problem
    edges = points.group_edges
    steps = np.rint(points.steps[np.isfinite(points.steps)] / cov.step)
    if (steps != 1).any() or np.diff(edges).min() <= cov._diffuse:
        return problem
    places = np.arange(points.n) - np.repeat(edges[:-1], np.diff(edges))
    later = np.flatnonzero(places >= cov._diffuse)
    solve_problem(reduce_plainly(problem.X, problem.y, points.threads), problem)  # names bad input
    X, y = problem.X[:, diffuse:], problem.y
    for lag in cov._spacings:
        X, y = (a - np.roll(a, lag, axis=0) for a in (X, y))
    rest = replace(problem.take(later), X=X[later], y=y[later])
    rest.labels = problem.labels._replace(diffuse=0)
    return rest.with_cov(problem.given._of_differences())
