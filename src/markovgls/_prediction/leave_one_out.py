"""Predictions of each row from all the others.

With P = K⁻¹ less its part along X, the prediction of row i misses by (P y)_i / P_ii.
"""

from __future__ import annotations

import numpy as np

from .._engines.neighbors import condition
from .._engines.ordering import Tree, build_tree, metric_of, search_space
from .._linalg.tall import gram, substitute
from .._runtime.errors import warn, warn_of
from .._runtime.threads import run, split
from .._runtime.types import Array
from .._solve.conjugate_gradients import Solver
from .._solve.fitted_data import FittedData
from .iterative import LAST_RESORT, MOST_PROBES, WARNING_MARGIN, probes

_NEIGHBORS = (32, 96, 256)  # how many are tried, in turn
_SETTLED = 0.005  # the error that a row may keep, in standard deviations: half of what is promised
_BATCH = 16  # columns that are solved for at once
_ONLY_ROUNDING = 1e-10  # a P_ii below this share of K⁻¹'s entry means that the row fixes X β alone


def _from_neighbors(
    solver: Solver, rows: Array, size: int, *, tree: Tree, data: Array
) -> tuple[Array, Array]:
    """Return the diagonal of K⁻¹ and K⁻¹ data at `rows`, from the `size` nearest to each."""
    noise = solver.noise
    alpha, misses = np.empty(len(rows)), np.empty((len(rows), data.shape[1]))

    def task(start: int, stop: int) -> None:
        targets = rows[start:stop]
        near = tree.query(tree.data[targets], size + 1)[1]
        others = np.argsort(near == targets[:, None], axis=1, kind="stable")[:, :size]
        near = np.take_along_axis(near, others, axis=1).astype(np.int32)
        gamma = np.empty(near.shape)
        condition(noise, near, targets, threads=1, gamma_out=gamma, alpha_out=alpha[start:stop])
        misses[start:stop] = data[targets] - np.einsum("ij,ijk->ik", gamma, data[near])

    run(task, split(0, len(rows), 2**15 / size), noise.points.threads)
    return 1 / alpha, misses / alpha[:, None]


def _inverse_diagonal(solver: Solver, sizes: Array, along: Array) -> Array:
    """Return the diagonal of K⁻¹: that from the nearest rows, plus what they miss.

    What they miss is measured on simulated data. `sizes` are those of P y, to which the error of a
    mean is in proportion, and `along` is the part of the diagonal along X.
    """
    points = solver.noise.points
    tree = build_tree(search_space(points, metric_of(solver.noise.expansion, points.dim)))
    (data, solved), unsettled = probes(solver, MOST_PROBES), np.arange(points.n)
    diagonal, affordable = np.empty(points.n), LAST_RESORT * solver.route.affordable_solves
    for size in _NEIGHBORS:
        local, weighted = _from_neighbors(
            solver, unsettled, min(size, points.n - 1), tree=tree, data=data
        )
        missed = np.square(solved[unsettled] - weighted).mean(axis=1)
        diagonal[unsettled] = local + missed
        precision = np.abs(diagonal[unsettled] - along[unsettled])
        error = missed / precision * np.maximum(sizes[unsettled] / np.sqrt(precision), 1)
        unsettled = unsettled[~(error < _SETTLED)]
        if len(unsettled) <= affordable / 16:
            break
    if len(unsettled) > affordable:
        warn(
            f"the leave-one-out values of {len(unsettled)} rows may be off by more than 1% of a "
            f"standard deviation, as their {_NEIGHBORS[-1]} nearest rows do not suffice; refit "
            "without those rows"
        )
        return diagonal
    for start, stop in split(0, len(unsettled), _BATCH):
        units = (np.arange(points.n)[:, None] == unsettled[start:stop]).astype(float)
        diagonal[unsettled[start:stop]] = solver.solve(units, 1e-8).quadratic
    return diagonal


def leave_one_out(data: FittedData, params: Array, sigmas: Array) -> tuple[Array, Array]:
    """Return the means and standard deviations (n, k).

    A row that alone fixes a coefficient gets NaN and ∞.
    """
    problem, solver, k = data.problem, data.solver(), params.shape[1]
    threads, weights = problem.points.threads, np.hstack([params, -data.outcome.root])
    # The residuals, and then a basis of X.
    columns = substitute(problem.X, None, problem.y, weights, threads)[1]
    sizes = np.abs(columns[:, :k]).max(axis=0) / np.sqrt(solver.factor.alpha.max()) + 1e-300
    sizes = np.append(sizes, np.ones(len(params)))
    solved = solver.solve(columns / sizes, solver.finest)
    warn_of(solved.cautions(WARNING_MARGIN * solver.finest, "the leave-one-out mean"))
    weighted, V = solved.V[:, :k] * sizes[:k], np.ascontiguousarray(solved.V[:, k:])
    V = V @ np.linalg.inv(np.linalg.cholesky(solved.meat[k:, k:])).T
    weighted -= V @ gram(V, np.ascontiguousarray(columns[:, :k]), threads)
    along = np.einsum("ij,ij->i", V, V)
    if solver.product is None:
        diagonal = solver.factor.inverse_diagonal()
    else:
        largest = np.abs(weighted / (sigmas + 1e-300)).max(axis=1)
        diagonal = _inverse_diagonal(solver, largest, along)
    precision = diagonal - along
    precision = np.where(precision > _ONLY_ROUNDING * diagonal, precision, np.nan)[:, None]
    return problem.y - weighted / precision, np.nan_to_num(precision**-0.5, nan=np.inf) * sigmas
