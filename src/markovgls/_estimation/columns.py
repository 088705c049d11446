"""Independent fits of many columns that share their rows: a column to each lane."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._inputs.problem import Problem
from .._runtime.types import Array
from .._solve.engines import state_engine
from .estimate import usual_size
from .objective import Objective
from .parameters import Space
from .search import Search
from .uncertainty import Curvature


class Columns(NamedTuple):
    """Each has a last axis of columns, and NaN where one failed."""

    params: Array
    bse: Array
    df: Array
    llf: Array  # (1, columns)
    parameters: Array


def _residual_variances(X: Array, y: Array, seen: Array) -> Array:
    """Of ordinary least squares on each column's own rows."""
    basis, y = np.linalg.qr(X)[0], np.where(seen, y, 0)
    if seen.all():
        params = basis.T @ y
    else:
        p = basis.shape[1]
        grams = (seen.T @ (basis[:, :, None] * basis[:, None]).reshape(len(X), -1)).reshape(
            y.shape[1], p, p
        )
        params = np.linalg.solve(grams + 1e-13 * np.eye(p), (y.T @ basis)[:, :, None])[:, :, 0].T
    squares = np.square((y - basis @ params) * seen).sum(axis=0)
    exact = squares <= 1e-24 * np.square(y).sum(axis=0)
    return np.where(exact, np.nan, squares / np.maximum(seen.sum(axis=0) - X.shape[1], 1))


def _with_columns(problem: Problem, y: Array, yerr: Array | None) -> Problem:
    """A gap is a row whose error is infinite."""
    if (gaps := np.isnan(y)).any():
        yerr = np.asfortranarray(np.where(gaps, np.inf, 0 if yerr is None else yerr))
    noise = Noise(problem.noise.original, problem.points, yerr, cov=problem.cov)
    return replace(problem, noise=noise, y=np.asfortranarray(y))


def fit_columns(
    problem: Problem,
    y: Array,
    yerr: Array | None,
    method: str,
    estimate: str | None,
    space: Space | None,
    satterthwaite: bool,
) -> Columns | None:
    """For y (n, columns) in internal order, with NaN for gaps. None if there is no state route.

    The `problem` has a `yerr` if, and only if, the columns have.
    """
    problem, owners, reml = (
        _with_columns(problem, y, yerr),
        np.arange(y.shape[1]),
        estimate == "reml",
    )
    engine, quick = state_engine(problem.noise, method), state_engine(problem.noise, "search")
    if engine is None or quick is None:
        return None
    values, sound = np.repeat(problem.cov._vector, len(owners), axis=0), np.ones(len(owners), bool)
    p, curvature = problem.X.shape[1], None
    if space is not None and space.names:
        seen = ~np.isnan(y)
        variances = _residual_variances(problem.X, y, seen)
        floor = 0 if yerr is None else np.where(seen, yerr**2, 0).sum(axis=0) / seen.sum(axis=0)
        objective = Objective(problem, quick, reml, separate=True)
        search = Search(objective, space, usual_size(np.nan_to_num(variances, nan=1.0), floor))
        peaks = search.snap(search.revive(search.explore(owners).best()))
        values, sound = (
            space.values(peaks.x, search.offsets(owners)),
            peaks.converged & (variances > 0),
        )
        curvature = Curvature(search, peaks)
    objective = Objective(problem, engine, True, separate=True)
    trials = objective.trials(values, owners)
    terms, mixing, _ = objective.terms(trials, True)
    freedom, params, errors = (
        terms[:, 0],
        -mixing[:, :p, 0].T,
        np.hypot.reduce(mixing[:, :p, 1:], axis=2).T,
    )
    found = objective._replace(reml=reml).likelihoods(trials)
    llf, df = found.llf, np.broadcast_to(math.inf if estimate is None else freedom, params.shape)
    if estimate == "scale":
        llf, errors = found.profiled, errors * terms[:, 2] / np.sqrt(freedom)
    if curvature is not None and satterthwaite and p:
        df = np.clip(curvature.sensitivity().degrees_of_freedom(np.eye(p)).T, 1, freedom)
    sound &= np.isfinite(llf) & (freedom >= (estimate is not None))
    return Columns(*(np.where(sound, x, np.nan) for x in (params, errors, df, llf[None], values.T)))
