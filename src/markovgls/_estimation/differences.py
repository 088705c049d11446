"""The differences of an integrated series, on which its noise is cheaper to search for."""

from __future__ import annotations

import itertools

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._engines.even import has_only_outer_gaps
from .._engines.seasons import seasonal_leaf
from .._inputs.problem import Problem
from .._runtime.records import replace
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
    (steps,), first = (points.covariates or {}).values(), sum(lags)
    edges, has_gap = points.group_edges.tolist(), steps[1:] - steps[:-1] != 1
    is_later = np.ones(points.n, dtype=bool)  # than the rows that the differences use up
    for start, stop in itertools.pairwise(edges):
        if stop - start <= first or has_gap[start : stop - 1].any():
            return problem
        is_later[start : start + first] = False
    X, y = problem.X[:, diffuse:], problem.y
    for lag in lags:
        X, y = X[lag:] - X[:-lag], y[lag:] - y[:-lag]
    later: slice | Array = slice(first, None)
    if points.group is not None:  # differences that reach into another group are left out
        later, X, y = is_later, X[is_later[first:]], y[is_later[first:]]
    noise = Noise(stationary._expansion, points.take(later), cov=stationary)
    labels = problem.labels._replace(diffuse=0)
    rest = replace(problem, cov=stationary, noise=noise, X=X, y=y, labels=labels)
    return rest if problem.noise.yerr is None else rest.with_columns(rest.y, None)


def with_gaps_filled(problem: Problem, residuals: Array) -> Problem | None:
    """Return a problem on even steps whose peaks are near those of an ARIMA with a few gaps.

    It holds the differences of the residuals, with straight lines across their gaps.
    """
    (lags, stationary), points = problem.cov._differenced(), problem.points
    seasonal = seasonal_leaf(problem.cov)
    is_plain = points.group is None and problem.noise.yerr is None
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
