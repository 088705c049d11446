"""Each row from all the others. With P = K⁻¹ less its part along X, it misses by (P y)_i / P_ii."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._engines.neighbors import condition
from .._engines.ordering import build_tree, metric_of, search_space
from .._linalg.tall import gram, substitute
from .._runtime.errors import warn, warn_of
from .._runtime.threads import run, split
from .._runtime.types import Array
from .._solve.conjugate_gradients import Solver
from .._solve.fitted_data import FittedData
from .iterative import probes


def _from_neighbors(
    solver: Solver, rows: Array, size: int, tree: Any, data: Array
) -> tuple[Array, Array]:
    """One over each row's variance given its nearest, and that times what they leave of data."""
    noise, alpha, left = solver.noise, np.empty(len(rows)), np.empty((len(rows), data.shape[1]))

    def task(start: int, stop: int) -> None:
        own = rows[start:stop]
        near = tree.query(tree.data[own], size + 1)[1]
        others = np.argsort(near == own[:, None], axis=1, kind="stable")[:, :size]
        near, gamma = (
            np.take_along_axis(near, others, axis=1).astype(np.int32),
            np.empty(others.shape),
        )
        condition(noise, near, own, 1, gamma_out=gamma, alpha_out=alpha[start:stop])
        left[start:stop] = data[own] - np.einsum("ij,ijk->ik", gamma, data[near])

    run(task, split(0, len(rows), 2**15 / size), noise.points.threads)
    return 1 / alpha, left / alpha[:, None]


def _inverse_diagonal(solver: Solver, sizes: Array, along: Array) -> Array:
    """From the nearest rows, plus what they miss, which is measured on simulated data.

    `sizes` are those of P y, to which a mean's error is in proportion; P_ii is less `along`.
    """
    points = solver.noise.points
    tree = build_tree(search_space(points, metric_of(solver.noise.expansion, points.dim)))
    (data, solved), left = probes(solver), np.arange(points.n)
    diagonal, affordable = np.empty(points.n), 8 * solver.route.affordable_solves
    for size in (32, 96, 256):
        local, weighted = _from_neighbors(solver, left, min(size, points.n - 1), tree, data)
        missed = np.square(solved[left] - weighted).mean(axis=1)
        diagonal[left] = local + missed
        own = np.abs(diagonal[left] - along[left])
        left = left[~(missed / own * np.maximum(sizes[left] / np.sqrt(own), 1) < 0.005)]
        if len(left) <= affordable / 16:
            break
    if len(left) > affordable:
        warn(
            f"the leave-one-out values of {len(left)} rows may be off by more than 1% of a "
            "standard deviation, as their 256 nearest rows do not suffice; refit without those rows"
        )
        return diagonal
    for start, stop in split(0, len(left), 16):
        units = 1.0 * (np.arange(points.n)[:, None] == left[start:stop])
        diagonal[left[start:stop]] = solver.solve(units, 1e-8).quadratic
    return diagonal


def leave_one_out(data: FittedData, params: Array, sigmas: Array) -> tuple[Array, Array]:
    """Means and standard deviations (n, k). A row that alone fixes a coefficient gets NaN and ∞."""
    problem, solver, k = data.problem, data.solver(), params.shape[1]
    threads = problem.points.threads
    columns = substitute(
        problem.X, None, problem.y, np.hstack([params, -data.outcome.root]), threads
    )[1]
    sizes = np.append(
        np.abs(columns[:, :k]).max(axis=0) / np.sqrt(solver.factor.alpha.max()) + 1e-300,
        np.ones(len(params)),
    )
    solved = solver.solve(columns / sizes, solver.finest)
    warn_of(solved.cautions(1e3 * solver.finest, "the leave-one-out mean"))
    weighted, V = solved.V[:, :k] * sizes[:k], np.ascontiguousarray(solved.V[:, k:])
    V = V @ np.linalg.inv(np.linalg.cholesky(solved.meat[k:, k:])).T
    weighted -= V @ gram(V, np.ascontiguousarray(columns[:, :k]), threads)
    along = np.einsum("ij,ij->i", V, V)
    if solver.product is None:
        diagonal = solver.factor.inverse_diagonal()
    else:
        diagonal = _inverse_diagonal(
            solver, np.abs(weighted / (sigmas + 1e-300)).max(axis=1), along
        )
    precision = np.where(diagonal - along > 1e-10 * diagonal, diagonal - along, np.nan)[:, None]
    return problem.y - weighted / precision, np.nan_to_num(precision**-0.5, nan=np.inf) * sigmas
