"""ML and REML for the noise parameters: which m to work at, and what to tell the user."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._covariance.base import Covariance, like
from .._covariance.noise import Noise
from .._engines.base import Engine
from .._engines.neighbors import NeighborEngine
from .._engines.ordering import axis_weights
from .._inputs.problem import Problem
from .._linalg.sweep import reduce_plainly
from .._runtime.errors import NotPositiveDefiniteError, optional_module, warn
from .._runtime.types import Array
from .._solve.reduced import norms, solve_problem
from .._solve.route import ALWAYS_EXACT, DENSE_ROWS, engine_for, is_exact, search_orders
from .likelihood import refuse_without_parameters
from .parameters import Space
from .search import CONVERGED, Optimum, Search

_SETTLED = 0.1  # standard errors that the parameters may move when m rises


class Estimated(NamedTuple):
    problem: Problem  # with the estimated covariance
    bse: dict[str, Any]
    m: int


def _engine(problem: Problem, space: Space, x: Array, m: int) -> Engine:
    return engine_for(Noise(space.covariance(x)._expansion, problem.points), m)


def _raise_m(
    search: Search, optimum: Optimum, orders: list[int], all_the_way: bool
) -> tuple[Optimum, int]:
    problem, space = search.problem, search.space
    distance, m = math.inf, search.engine.m
    for order in orders:
        search = replace(search, engine=_engine(problem, space, optimum.x, order))
        try:
            value = search.value(optimum.x, True)
        except NotPositiveDefiniteError:
            break
        exact, m = is_exact(problem.noise, order), order
        if optimum.is_sound:
            optimum, distance = search.newton(optimum, value)
            if distance >= (CONVERGED if exact else _SETTLED):
                optimum = search.follow(optimum)
        else:  # what was at a bound may come away from it
            before, optimum = optimum, search.explore(optimum.x)
            same = np.array_equal(before.free, optimum.free)
            distance = optimum.distance(optimum.x - before.x) if same else math.inf
        if exact or (distance < _SETTLED and not all_the_way):
            return optimum, m
    if distance >= _SETTLED:
        moved = f" (they moved by {distance:.2f} standard errors)" * math.isfinite(distance)
        warn(
            f"the noise parameters had not settled when m stopped rising at {m}{moved}; pass an "
            "integer m to choose it yourself"
        )
    return optimum, m


def _maximise(search: Search, later_orders: list[int], all_the_way: bool) -> tuple[Optimum, int]:
    problem, space, engine = search.problem, search.space, search.engine
    optimum = search.explore(space.start)
    if later_orders:
        return _raise_m(search, optimum, later_orders, all_the_way)
    if isinstance(engine, NeighborEngine):  # its neighbours were chosen for the starting lengths
        weights = axis_weights(space.covariance(optimum.x)._expansion, problem.points.dim)
        if not np.allclose(weights, engine.weights, rtol=0.2, atol=0):
            search = replace(search, engine=_engine(problem, space, optimum.x, engine.m))
            optimum = search.optimise(optimum.x)
    return optimum, engine.m


def _warn_about(optimum: Optimum, space: Space) -> None:
    if not optimum.converged:
        warn(
            "the estimation of the noise parameters did not converge; try other starting values, "
            "a simpler covariance, or `fixed` and `bounds`"
        )
    if stuck := [name for name, free in zip(space.names, optimum.free, strict=True) if not free]:
        warn(
            f"{', '.join(stuck)} ended at a bound (perhaps zero or infinity), or the data do not "
            "determine it, and has no standard error; drop that term, fix it, or widen its bounds"
        )


def _refuse_exact_fit(problem: Problem) -> None:
    """The likelihood of residuals that are only rounding has no maximum worth finding."""
    reduced = solve_problem(reduce_plainly(problem.X, problem.y, problem.points.threads), problem)
    if (
        reduced.residual_norms <= 8 * np.finfo(float).eps * norms((reduced.r @ reduced.params).T)
    ).all():
        raise ValueError(
            "X fits y exactly, to within rounding, so there is no noise to estimate; check that y "
            "is not among the columns of X, or pass estimate=None"
        )


class _CallbackError(Exception):
    """Carries a callback's exception past the handlers for invalid trial points."""


def estimate_noise(
    problem: Problem,
    m: int | str,
    reml: bool,
    fixed: Iterable[str] | str,
    bounds: Mapping[str, Any],
    callback: Callable[[Covariance, float], Any] | None,
    progress: bool,
) -> Estimated:
    refuse_without_parameters(problem)
    space, old = Space(problem, fixed, bounds), problem.given.parameters
    first, *later = search_orders(problem.noise, m)
    if not space.names:
        return Estimated(problem, {}, first)
    if space.can_profile:
        _refuse_exact_fit(problem)

    def as_given(values: Iterable[float]) -> dict[str, Any]:
        return {k: like(old[k], float(v)) for k, v in zip(space.names, values, strict=True)}

    def covariance_at(x: Array) -> Covariance:
        return problem.given.with_parameters(as_given(space.values(x).values()))

    def report(x: Array, llf: float, order: int) -> None:
        if bar is not None:
            bar.set_postfix(m=order, llf=f"{llf:.4f}", refresh=False)
            bar.update()
        if callback is not None:
            try:
                callback(covariance_at(x), llf)
            except Exception as error:
                raise _CallbackError(error) from error

    search = Search(problem, space, _engine(problem, space, space.start, first), reml, report)
    display = optional_module("tqdm", "progress").tqdm if progress else None
    with display(unit=" steps") if display else contextlib.nullcontext() as bar:
        try:
            all_the_way = problem.points.n <= (DENSE_ROWS if m == "exact" else ALWAYS_EXACT)
            optimum, order = _maximise(search, later, all_the_way)
        except _CallbackError as error:
            raise error.args[0] from None
    _warn_about(optimum, space)
    bse = as_given(optimum.errors * space.slopes(optimum.x))
    return Estimated(problem.with_cov(covariance_at(optimum.x)), bse, order)
