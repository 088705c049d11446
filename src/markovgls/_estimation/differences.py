"""The differences of an integrated series, on which its noise is cheaper to search for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._engines.even import has_only_outer_gaps
from .._engines.seasons import seasonal_leaf
from .._inputs.problem import Problem
from .._runtime.types import Array

_LEAST_KNOWN = 0.75  # of the differences, for the rest to be filled in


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


def with_gaps_filled(problem: Problem, residuals: Array) -> Problem | None:
    """Return a problem on even steps whose peaks are near those of an ARIMA with a few gaps.

    It holds the differences of the residuals, with straight lines across their gaps.
    """
    (lags, stationary), points = problem.cov._differenced(), problem.points
    seasonal, is_plain = (
        seasonal_leaf(problem.cov),
        points.group is None and problem.noise.yerr is None,
    )
    if seasonal is None or not is_plain or (problem.labels.diffuse and not lags):
        return None
    steps = seasonal[1]._steps(points)
    if not points.n <= steps[-1] < points.n / _LEAST_KNOWN or sum(lags) >= points.n:
        return None
    y = np.full((steps[-1] + 1, residuals.shape[1]), np.nan)
    y[steps] = residuals
    for lag in lags:
        y = y[lag:] - y[:-lag]
    places, known = np.arange(len(y)), np.flatnonzero(~np.isnan(y[:, 0]))
    if len(known) < _LEAST_KNOWN * len(y):
        return None
    y = np.column_stack([np.interp(places, known, column[known]) for column in y.T])
    even = Points(len(y), places * seasonal[1]._least_step, threads=points.threads)
    noise, labels = Noise(stationary._expansion, even, cov=stationary), problem.labels
    return replace(
        problem, cov=stationary, noise=noise, X=y[:, :0], y=y, labels=labels._replace(diffuse=0)
    )
