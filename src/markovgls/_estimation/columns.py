"""Independent fits of many columns that share their rows: a column to each lane."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._inputs.problem import Problem
from .._runtime.types import Array
from .._solve.reduced import log_likelihood, norms, profiled_log_likelihood
from .._solve.route import Purpose, choose_route
from .estimate import Status, Task, estimate_noise
from .findings import shape_of
from .objective import Objective, Terms


class Columns(NamedTuple):
    """Each is (rows, columns), with NaN in a column that has failed."""

    params: Array
    bse: Array
    df: Array
    llf: Array  # one row
    parameters: Array
    m: Array  # the least order of a Markov model; one row, like those below
    is_doubtful: Array  # its `Result` comes with a warning
    rival_depth: Array  # see `Doubts`
    rival_ratio: Array

    @staticmethod
    def height(p: int, parameters: int) -> int:
        return 3 * p + 5 + parameters

    @staticmethod
    def of(stacked: Array, p: int) -> Columns:
        """Return views of the fields, which lie one below another."""
        return Columns(*np.split(stacked, [p, 2 * p, 3 * p, 3 * p + 1, -4, -3, -2, -1]))


def fit_columns(
    problem: Problem,
    m: int | str,
    *,
    estimate: str | None,
    task: Task | None,
    satterthwaite: bool,
    contrasts: Array | None,
) -> Array:
    """Return the stacked `Columns` of a problem `with_columns`, or raise NoLanesError.

    With a `task`, the noise of each column is estimated. `contrasts` take the coefficients' place.
    """
    (_, count), (_, p), diffuse = problem.y.shape, problem.X.shape, problem.labels.diffuse
    owners, route = np.arange(count), choose_route(problem.noise, m, Purpose.LANES)
    rows = np.eye(p)[diffuse:] if contrasts is None else np.pad(contrasts, ((0, 0), (diffuse, 0)))
    stacked = np.full((Columns.height(len(rows), len(problem.cov._parameters)), count), np.nan)
    out, is_sound = Columns.of(stacked, len(rows)), np.ones(count, dtype=bool)
    values = reported = np.repeat(problem.cov._vector, count, axis=0)
    out.m[:], out.is_doubtful[:], estimates = 0, False, None
    if task is not None:
        estimates = estimate_noise(problem, task._replace(separate=True))
        values, reported = estimates.values, estimates.transform.report(estimates.values)
        problem = problem.with_bound(estimates.cov)
        route = route.on(problem.noise)
        is_sound = (estimates.status == Status.CONVERGED) & estimates.transform.can_report(reported)
        out.rival_depth[:], out.rival_ratio[:] = estimates.doubts[:2]
        out.is_doubtful[:] = estimates.doubts.has_strong_rival
        if (needs_check := estimates.needs_check & is_sound).any():
            out.is_doubtful[:, needs_check & shape_of(estimates.curvature).is_doubtful] = True

    objective = Objective(problem, route, reml=estimate == "reml")
    flat = objective.evaluate(values, owners).partial
    numbers, mixing = Terms.of(objective.partial(flat), objective.integrated)
    freedom = objective.partial(flat).nobs - p
    out.params[:], out.parameters[:] = -rows @ mixing[:, :p, 0].T, reported.T
    roots = (mixing if objective.reml else Terms.of(objective.partial(flat), p).mixing)[:, :p, 1:]
    out.bse[:] = norms(roots[:, diffuse:] if contrasts is None else rows @ roots).T
    out.df[:], out.llf[:] = math.inf if estimate is None else freedom, log_likelihood(*numbers.T)
    if estimate == "scale":
        out.llf[:] = profiled_log_likelihood(*numbers.T)
        out.bse[:] *= numbers[:, 2] / np.sqrt(freedom)
    if estimates is not None and satterthwaite and p > diffuse:
        sensitivity = estimates.curvature.sensitivity()
        searched = rows[:, p - sensitivity.root.shape[1] :]  # differences leave no start
        out.df[:] = np.clip(sensitivity.degrees_of_freedom(searched).T, 1, freedom)
    stacked[:, ~(is_sound & np.isfinite(out.llf[0]) & (freedom >= (estimate is not None)))] = np.nan
    return stacked
