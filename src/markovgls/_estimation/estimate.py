"""ML and REML for the noise parameters: which likelihoods to climb, and what to tell the user."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._covariance.base import Covariance, like
from .._covariance.continuous import Spherical
from .._engines.base import Engine
from .._engines.neighbors import SharedEngine
from .._inputs.problem import Problem
from .._linalg.sweep import reduce_plainly
from .._linalg.tall import substitute
from .._runtime.errors import optional_module, warn
from .._runtime.types import Array
from .._solve.engines import exact_engine, exploring_engine, markov_engine, search_orders
from .._solve.reduced import norms, solve_problem
from .differences import differenced
from .likelihood import refuse_without_parameters
from .objective import Objective
from .parameters import Space
from .search import Peaks, Search, determined
from .uncertainty import Curvature

_SETTLED = 0.1  # standard errors that the parameters may move when m rises
_RIPPLE = 1.0  # a difference in the log-likelihood that is no evidence; it is 2 in AIC
_CLOSING = 7  # in space, each wider window moves them less than the last by at least this factor
_PILOT_SECONDS = 1e-4  # a pass over the rows on which a long series is first explored
_PILOT_ROWS = 2000  # but at least so many rows, and a sixteenth of all
_INFORMANT_ENTRIES = 2**17  # rows times parameters from which the information is taken


class Estimated(NamedTuple):
    problem: Problem  # with the estimated covariance
    curvature: Curvature | None
    m: int


def usual_size(variance: Array, yerr_squared: Any) -> Array:
    """What is left for the covariance to explain."""
    return np.maximum(variance - yerr_squared, 0.1 * variance) + 1e-300


class _Estimation:
    def __init__(self, problem: Problem, space: Space, reml: bool) -> None:
        self.problem, self.space, self.reml = problem, space, reml
        self.is_near = False
        self.report: Callable[[Array, float], None] | None = None
        threads, yerr = problem.points.threads, problem.noise.yerr
        reduced = solve_problem(reduce_plainly(problem.X, problem.y, threads), problem)
        rounding = 8 * np.finfo(float).eps * norms((reduced.r @ reduced.params).T)
        if space.can_profile and (reduced.residual_norms <= rounding).all():
            raise ValueError(
                "X fits y exactly, to within rounding, so there is no noise to estimate; check "
                "that y is not among the columns of X, or pass estimate=None"
            )
        self.params, floor = reduced.params, 0 if yerr is None else np.mean(yerr**2)
        variance = np.mean(reduced.residual_norms**2, keepdims=True) / reduced.count(True)
        self.sizes = usual_size(np.maximum(variance, 1e-3 * floor), floor)

    def at(self, problem: Problem, values: Array) -> Problem:
        old = problem.given.parameters
        pairs = zip(old.items(), values.tolist(), self.space.free, strict=True)
        changes = {name: like(was, value) for (name, was), value, free in pairs if free}
        return problem.with_cov(problem.given.with_parameters(changes))

    def values(self, peak: Peaks) -> Array:
        return self.space.values(peak.x, self.space.offsets(self.sizes))[0]

    def first_rows(self, problem: Problem, count: int) -> Problem:
        """Of the residuals, since part of the design may be rank deficient."""
        head, diffuse = problem.take(slice(count)), problem.labels.diffuse
        residual = substitute(head.X, None, head.y, self.params, 1)[1]
        X = head.X[:, :diffuse][:, head.X[:, :diffuse].any(axis=0)]
        labels = head.labels._replace(diffuse=X.shape[1])
        return replace(head, X=X if diffuse else np.ones((len(X), 1)), y=residual, labels=labels)

    def search(
        self, problem: Problem, route: Callable[[Problem], Engine], engine: Engine
    ) -> Search:
        n, free = problem.points.n, len(self.space.names)
        rows = max(_INFORMANT_ENTRIES // free, _PILOT_ROWS) if engine.is_quick else _PILOT_ROWS

        @functools.cache
        def informant() -> Objective:
            head = self.first_rows(problem, rows)
            return Objective(head, route(head), False)

        shortened = engine.seconds * free > 1e-3 and (n > 1.5 * rows or problem.X.shape[1] > 12)
        return Search(
            Objective(problem, engine, self.reml),
            self.space,
            self.sizes,
            informant if shortened else None,
            self.report if n == self.problem.points.n else None,
            _SETTLED**2 / 2 * isinstance(engine, SharedEngine),
        )

    def explore(self, route: Callable[[Problem], Engine], engine: Engine) -> tuple[Search, Peaks]:
        """The search from many starts runs once, and on a part of a long series."""
        problem, owner = self.problem, np.zeros(1, dtype=int)
        n, search = problem.points.n, self.search(problem, route, engine)
        if self.is_near:
            start = self.space.coordinates(self.space.start[None], search.offsets(owner))
            return search, search.climb(start, owner)
        rows = int(max(n * _PILOT_SECONDS / engine.seconds, n / 16, _PILOT_ROWS))
        if rows >= n:
            return search, search.revive(search.explore(owner).best())
        head = self.first_rows(problem, rows)
        found = replace(self.search(head, route, route(head)), tolerance=3e-3).explore(owner)
        best = found.best()
        if best.llf[0] == -math.inf:
            return search, search.revive(search.explore(owner).best())
        # Other peaks that the first rows cannot rule out are followed too.
        gaps = best.llf - found.llf
        rivals = np.flatnonzero(found.converged & (gaps > 0.05) & (gaps < 4))
        rivals = rivals[np.unique(gaps[rivals].round(2), return_index=True)[1]][:2]
        found = best.joined(found.take(rivals))
        return search, search.revive(search.climb(found.x, found.owners).best())

    def follow(
        self, route: Callable[[Problem], Engine], peak: Peaks
    ) -> tuple[Search, Peaks, float]:
        """To the maximum of a similar likelihood; and how far that is, in standard errors."""
        problem = self.at(self.problem, self.values(peak))
        search = self.search(problem, route, route(problem))
        moved = search.climb(peak.x, peak.owners, peak.information)
        step = (moved.x - peak.x) * determined(
            moved.information, search.inside(moved), self.space.variances
        )
        return search, moved, math.sqrt(abs(step[0] @ moved.information[0] @ step[0]))

    def maximise(self, m: int | str) -> tuple[Search, Peaks]:
        def markov(order: int) -> Callable[[Problem], Engine]:
            return lambda problem: markov_engine(problem.noise, order, may_share=isinstance(m, str))

        def quick(problem: Problem) -> Engine:
            return exploring_engine(problem.noise) or markov_engine(problem.noise, 32)

        if isinstance(m, str) and (engine := exploring_engine(self.problem.noise)):
            return self.explore(quick, engine)
        first, *later = [m] if isinstance(m, int) else search_orders(self.problem.noise)
        search, peak = self.explore(markov(first), markov(first)(self.problem))
        if peak.llf[0] == -math.inf:
            return search, peak
        if isinstance(m, int):  # the neighbours were chosen for the starting lengths
            stale = search.objective.engine.is_stale(self.at(self.problem, self.values(peak)).noise)
            return self.follow(markov(m), peak)[:2] if stale else (search, peak)
        distance = math.inf
        for order in [*later, None]:
            exact = exact_engine(self.at(self.problem, self.values(peak)).noise, "auto")
            if exact is None and (order is None or distance < _SETTLED):
                break
            route = (
                markov(order or 0)
                if exact is None
                else lambda x: exact_engine(x.noise, "auto") or quick(x)
            )
            moved = self.follow(route, peak)
            if moved[1].llf[0] == -math.inf:  # longer windows are lost to rounding
                break
            search, peak, distance = moved
            if exact is not None:
                return search, peak
            if isinstance(search.objective.engine, SharedEngine):
                distance /= _CLOSING
        if distance >= _SETTLED:
            moved_by = f" (they moved by {distance:.2f} standard errors)" * math.isfinite(distance)
            warn(
                "the noise parameters had not settled when m stopped rising at "
                f"{search.objective.engine.m}{moved_by}; pass an integer m to choose it yourself"
            )
        return search, peak


def _nearest_ripple(search: Search, best: Peaks) -> Peaks:
    """Spherical's likelihood ripples wherever its range passes a distance between points. Among
    peaks that the data cannot tell apart the user's start chooses, as it does in other programs."""
    space, leaves = search.space, search.space.cov._leaves()
    if not any(isinstance(leaves[i], Spherical) for i in space.leaf[~space.variances]):
        return best
    start = search.screen(search.given(best.owners)[:, None], best.owners)[1][:, 0]
    own = replace(search, report=None, stride=0.25).climb(start, best.owners)
    gain, inside = best.llf[0] - own.llf[0], search.inside(own)
    is_peak = own.converged[0] and (determined(own.information, inside, space.variances) == inside)
    if not (0.01 < gain < _RIPPLE and np.all(is_peak)):
        return best
    values = space.values(best.x, search.offsets(best.owners))[0, space.free]
    place = ", ".join(f"{name} = {x:.4g}" for name, x in zip(space.names, values, strict=True))
    warn(
        "the likelihood of Spherical has several peaks of about one height, and this fit is at the "
        f"one nearest to the start. It is {gain:.2f} higher at {place}; start there to get that one"
    )
    return own


def _warn_about(search: Search, peak: Peaks, values: Array, markov: bool) -> None:
    space = search.space
    if not peak.converged[0]:
        warn(
            "the estimation of the noise parameters did not converge; try other starting values, "
            "a simpler covariance, or `fixed` and `bounds`"
        )
    # A variance of zero is an answer, unless it may come from too short a Markov model.
    zero = space.variances & (values[space.free] < 1e-6 * space.units * search.sizes)
    silent = np.isin(space.leaf, space.leaf[zero]) & ~(zero & markov) & ~space.bounded
    stuck = (
        ~determined(peak.information, search.inside(peak) & ~silent, space.variances)[0] & ~silent
    )
    if stuck.any():
        warn(
            f"{', '.join(np.array(space.names)[stuck])} ended at a bound (perhaps zero or "
            "infinity), or the data do not determine it, and has no standard error; the fit "
            "stands, and `fixed` or `bounds` can hold it where you know it to be"
        )


def estimate_noise(
    problem: Problem,
    m: int | str,
    reml: bool,
    fixed: Iterable[str] | str,
    bounds: Mapping[str, Any],
    callback: Callable[[Covariance, float], Any] | None,
    progress: bool,
    again: bool = False,
) -> Estimated:
    """`again` says that the covariance is near its peak already, and that warnings were given."""
    refuse_without_parameters(problem)
    whole = problem.copy()  # the errors of the parameters are found later
    problem = differenced(whole) if isinstance(m, str) else whole
    space = Space(problem, fixed, bounds)
    if not space.names:
        return Estimated(whole, None, 0)
    estimation, last = _Estimation(problem, space, reml), [math.nan]
    outer = np.geterr()

    def report(values: Array, llf: float) -> None:
        if llf != last[0] and bar is not None:
            bar.set_postfix(llf=f"{llf:.4f}", refresh=False)
            bar.update()
        if llf != last[0] and callback is not None:
            with np.errstate(**outer):
                callback(estimation.at(whole, values).given, float(llf))
        last[0] = llf

    estimation.is_near = again
    estimation.report = report if progress or callback else None
    display = optional_module("tqdm", "progress").tqdm if progress else None
    with (
        display(unit=" steps") if display else contextlib.nullcontext() as bar,
        np.errstate(all="ignore"),
    ):
        search, peak = estimation.maximise(m)
        if peak.llf[0] == -math.inf:  # an ordinary pass names the cause
            partial, _ = search.objective.engine.reduce(problem.noise, problem.X, problem.y, False)
            solve_problem(partial, problem)
            raise ValueError(
                "the likelihood is not finite at any start; rescale y or the covariance"
            )
        peak = search.snap(peak if again else _nearest_ripple(search, peak))
        values = estimation.values(peak)
        if not again:
            _warn_about(search, peak, values, isinstance(m, int))
    curvature = Curvature(replace(search, report=None), peak)
    return Estimated(estimation.at(whole, values), curvature, search.objective.engine.m)
