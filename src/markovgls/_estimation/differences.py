"""The differences of an integrated series, on which its noise is cheaper to search for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._engines.even import has_only_outer_gaps
from .._inputs.problem import Problem


def differenced(problem: Problem) -> Problem:
    """Return the problem of the differences if it has the same likelihood, or else this one.

    That holds for an ARIMA on its own and without inner gaps, and spares the columns of its start.
    """
    (lags, stationary), points = problem.cov._differenced(), problem.points
    diffuse = problem.labels.diffuse
    if not (diffuse and lags) or not has_only_outer_gaps(problem.noise):
        return problem
    edges, (steps,) = points.group_edges, (points.covariates or {}).values()
    places = np.arange(points.n) - np.repeat(edges[:-1], np.diff(edges))
    firsts = np.repeat(steps[edges[:-1]], np.diff(edges))
    if (steps - firsts != places).any() or np.diff(edges).min() <= sum(lags):
        return problem
    X, y, later = problem.X[:, diffuse:], problem.y, np.flatnonzero(places >= sum(lags))
    for lag in lags:
        X, y = (a - np.roll(a, lag, axis=0) for a in (X, y))
    labels = problem.labels._replace(diffuse=0)
    rest = replace(problem.take(later), X=X[later], y=y[later], labels=labels).with_bound(
        stationary
    )
    return rest if problem.noise.yerr is None else rest.with_columns(rest.y, None)
