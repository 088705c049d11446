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
    (steps,), n, first = (points.covariates or {}).values(), points.n, sum(lags)
    edges = points.group_edges
    lengths = edges[1:] - edges[:-1]
    starts = edges[:-1].repeat(lengths)
    places = np.arange(n) - starts
    if lengths.min() <= first or (steps - steps[starts] != places).any():
        return problem
    X, y, later = problem.X[:, diffuse:], problem.y, places >= first
    for lag in lags:  # the first rows of each group become nonsense, and are left out
        X, y = (np.concatenate([a[:lag], a[lag:] - a[:-lag]]) for a in (X, y))
    labels = problem.labels._replace(diffuse=0)
    rest = replace(problem.take(later), X=X[later], y=y[later], labels=labels).with_bound(
        stationary
    )
    return rest if problem.noise.yerr is None else rest.with_columns(rest.y, None)
