"""The one driver of ML and REML, for one problem or for a problem in each column of y.

Approximations only propose: a search starts on a subsample or a cheap route, and follows its peaks
to all the rows and the final route. There the user's start is judged too, and the peak is checked.
Nothing here warns or raises about a problem; each gets a `Status`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._covariance.base import Covariance
from .._covariance.coordinates import MatrixRoot
from .._engines.neighbors import SharedEngine
from .._inputs.problem import Problem
from .._kernels.climber import FLAT, Frame
from .._runtime.types import Array
from .._solve.route import Purpose, choose_route
from .constraints import Constraints
from .curvature import Curvature
from .differences import differenced, with_gaps_filled
from .findings import Doubts
from .objective import Objective
from .repeats import repeated_rows
from .residuals import Residuals
from .restarts import points_on_lines, restart, restart_after_stand_in
from .rivals import find_rivals
from .search import best_of, explore
from .starts import Starts
from .stencils import AllRows, StencilSurface
from .surface import MOST_TOLERANCE, TIE, Peaks, Report, Surface
from .transform import Limit, ParameterTransform

Progress = Callable[[ParameterTransform, Array, float], None]  # a `Report`, with its transform
_SUBSAMPLE_SHARE = 1 / 16  # of a long series, on which it is first explored
_ROUGH = 3e-3  # the gain at which a climb ends on a likelihood that only proposes
_FOLLOWED, _FOLLOWED_DEPTH = 3, 4.0  # peaks that go on to the next likelihood, and how far down
_DISTINCT = 0.02  # peaks of more equal heights are taken for one
_SETTLED = 0.1  # standard errors that the parameters may move when m rises
_CLOSING = 7  # in space, each wider window moves them less than the last by at least this factor
_MOST_ROUTES = 6
_LEAST_WHITE = 1e-8  # of the residuals' variance, where repeated rows would drive it to zero
_WELL_DETERMINED = 3.0  # Fisher's information that needs no check; REML can lose 1 a column of X
_SINGULAR_LOSS = 1e-5  # that a peak accepts to have an exactly singular matrix
_FLOORS = np.array([0, 1e-8, 1e-6, 1e-4])  # of a variance, over that of the residuals
_RETREATS = 0, 0.003, 0.01, 0.03, 0.1, 0.3
_HIDDEN_SLOPE = 0.1  # beyond a limit that is only numerical


class Status:
    """How a search has ended. They are plain numbers, which NumPy compares quickly."""

    CONVERGED = 0
    STALLED = 1  # the check at the answer failed
    UNSETTLED = 2  # the answer still moved when m could rise no further
    NO_NOISE = 3  # X fits y exactly
    INVALID = 4  # the likelihood does not exist at any start


class Task(NamedTuple):
    """What is to be estimated."""

    m: int | str
    reml: bool
    constraints: Constraints
    separate: bool = False  # each column of y is a problem of its own


class Estimates(NamedTuple):
    """Arrays have a leading axis of problems."""

    cov: Covariance  # the working form of the problem's covariance
    values: Array  # of its parameters
    status: Array
    curvature: Curvature
    needs_check: Array  # whether each peak may be flat, a saddle or at an unusual limit
    doubts: Doubts
    repeated: tuple[int, int] | None  # two rows that are the same, if any problem has repeats

    @property
    def transform(self) -> ParameterTransform:
        return self.curvature.surface.transform


def _is_well_determined(frame: Frame, objective: Objective) -> Array:
    return frame.least_information() >= _WELL_DETERMINED + objective.integrated


def _needs_check(curvature: Curvature) -> Array:
    frame, objective = curvature.frame, curvature.surface.objective
    is_weak = ~_is_well_determined(frame, objective)
    if frame.is_free:
        return is_weak
    is_ordinary = frame.is_held & (frame.limits == Limit.ANSWER)
    return is_weak | (~frame.is_inside & ~is_ordinary).any(axis=1)


def _is_cut_off(frame: Frame) -> Array | bool:
    """Whether the likelihood of each peak still rises beyond a limit that is only numerical."""
    return not frame.is_free and np.asarray(
        ((frame.limits == Limit.NUMERICAL) & (frame.outward_slopes > _HIDDEN_SLOPE)).any(axis=1)
    )


def _followed(peaks: Peaks) -> Peaks:
    """Return the highest of ranked peaks, and the distinct ones that may yet overtake it."""
    leads = peaks.leads
    if leads.all():
        return peaks
    first = np.flatnonzero(leads)[np.cumsum(leads) - 1]
    is_near = peaks.converged & (peaks.llf > peaks.llf[first] - _FOLLOWED_DEPTH)
    peaks = peaks.take(leads | is_near)
    peaks = peaks.take(peaks.leads | (np.diff(peaks.llf, prepend=0) < -_DISTINCT))
    ranks = np.arange(len(peaks.llf)) - np.searchsorted(peaks.owners, peaks.owners)
    return peaks.take(ranks < _FOLLOWED)


def _made_singular(surface: Surface, peaks: Peaks) -> Peaks:
    """Return the peaks with those eigenvalues of their matrices at zero that are all but there."""
    if not surface.transform.roots:
        return peaks
    x = peaks.x.copy()
    for coordinates, _, own in surface.transform.blocks:
        if isinstance(coordinates, MatrixRoot):
            sizes, changes = coordinates.weakest(x[:, own])
            information = np.einsum(
                "sri,sij,srj->sr", changes, peaks.information[:, own, own], changes
            )
            is_zero = (sizes**2 * information < 2 * _SINGULAR_LOSS) & (np.abs(sizes) < 0.01)
            x[:, own] -= np.einsum("sr,sri->si", sizes * is_zero, changes)
            x[is_zero.all(axis=1), own] = 0
    return peaks._replace(x=x)


def _made_valid(surface: Surface, peaks: Peaks) -> Peaks:
    """A climb that stalls where K is singular to rounding may end just beyond; it steps back."""
    if not len(stalled := (~peaks.converged & np.isfinite(peaks.llf)).nonzero()[0]):
        return peaks
    own, transform = peaks.take(stalled), surface.transform
    rates = surface.frame(own).rates
    slopes = own.gradient * rates
    way = rates * slopes / (np.abs(slopes).max(axis=1, keepdims=True) + 1e-300)
    x, is_valid = peaks.x.copy(), np.zeros(len(stalled), dtype=bool)
    for length in _RETREATS:
        back = (own.x - length * way).clip(transform.low[own.owners], transform.high[own.owners])
        x[stalled[~is_valid]] = back[~is_valid]
        is_valid = np.isfinite(surface.evaluate(x[stalled], own.owners, rescale=False).llf)
        if is_valid.all():
            break
    return peaks._replace(x=x)


def _with_variances_back(surface: Surface, peaks: Peaks) -> Peaks:
    """A rough stand-in may do without a white term that K itself needs to be positive definite.

    So a peak that has lost a variance goes on from the most likely of some floors under it.
    """
    is_variance = surface.transform.is_variance
    is_lost = (is_variance & (peaks.x < _FLOORS[-1])).any(axis=1) & np.isfinite(peaks.llf)
    if not is_lost.any():
        return peaks
    x, own = peaks.x.copy(), peaks.x[is_lost, None]
    raised = np.where(is_variance, np.maximum(own, _FLOORS[:, None]), own)
    x[is_lost] = best_of(surface, raised, peaks.owners[is_lost])[1]
    return peaks._replace(x=x)


class _Driver:
    def __init__(self, problem: Problem, task: Task, progress: Progress | None) -> None:
        self.task = task
        whole, problem = problem, differenced(problem) if isinstance(task.m, str) else problem
        self.residuals = Residuals(problem, separate=task.separate)
        self.has_repeats, self.repeated = repeated_rows(problem, separate=task.separate)
        least_white = 0.0 if self.repeated is None else _LEAST_WHITE
        self.transform = ParameterTransform(
            problem.cov, task.constraints, self.residuals, least_white=least_white
        )
        self.problem = problem.with_bound(self.transform.cov)
        self.cov = self.transform.cov if problem is whole else whole.cov
        self.owners = np.arange(len(self.residuals.sizes))
        self.is_start_judged = False  # on the likelihood that is being climbed
        self.report = progress and functools.partial(progress, self.transform)

    def first_surface(self, problem: Problem, report: Report | None = None) -> Surface:
        """Its route is chosen at the user's start."""
        purpose = Purpose.SEARCH_IN_LANES if self.task.separate else Purpose.SEARCH
        route = choose_route(problem.noise, self.task.m, purpose)
        return Surface(Objective(problem, route, self.task.reml), self.transform, report)

    def _on_first_rows(self, rows: int) -> Surface:
        return self.first_surface(self.residuals.subsample(rows).with_bound(self.transform.cov))

    def explore(self, surface: Surface, starts: Starts) -> Peaks:
        """Return peaks on all the rows.

        A long series is explored on its first rows, and one with a long season without its gaps.
        """
        route, n = surface.objective.route, surface.objective.problem.points.n
        is_whole, least = n == self.problem.points.n, route.subsample_rows
        is_final = is_whole and (route.is_exact or route.method == "markov")
        tolerance = None if is_final else _ROUGH
        rows = max(int(n * _SUBSAMPLE_SHARE), least)
        filled = None
        if is_whole and route.is_leaping:
            filled = with_gaps_filled(self.problem, self.residuals.values)
        if filled is not None:
            pilot, rows = self.first_surface(filled), n
            proposed = _followed(explore(pilot, starts, tolerance=_ROUGH))
        elif n < (1.5 if is_whole else 4) * rows:
            self.is_start_judged = is_whole
            return explore(surface, starts, tolerance=tolerance)
        else:
            pilot = self._on_first_rows(rows)
            proposed = _followed(self.explore(pilot, starts))
        if not np.isfinite(proposed.llf).all():
            return explore(surface, starts, tolerance=tolerance)
        # Its information serves for all the rows, unless it leaves any direction in doubt.
        is_enough = _is_well_determined(pilot.frame(proposed), surface.objective).all()
        return surface.climb(
            proposed.x,
            proposed.owners,
            information=proposed.information * (n / rows) if is_enough else None,
            share=rows / n,
            tolerance=tolerance,
        )

    def refine(self, surface: Surface, peaks: Peaks) -> tuple[Surface, Peaks, bool]:
        """Follow peaks to the final route. Return it, the peaks, and whether they have settled."""
        distance = math.inf
        for _ in range(_MOST_ROUTES):
            route, best, noise = surface.objective.route, peaks.x[:1], self.problem.noise
            if peaks.llf[0] == -math.inf and not route.has_lanes:
                break
            if route.depends_on_peak:
                values = self.transform.values(best, peaks.owners[:1])[0]
                noise = self.problem.with_values(values).noise
            finer = route.finer(noise, has_settled=distance < _SETTLED)
            if finer is None:
                break
            problem = self.problem.with_bound(finer.noise.cov)
            following = Surface(
                Objective(problem, finer, self.task.reml), self.transform, self.report
            )
            peaks = _followed(peaks)
            if route.is_stand_in:
                peaks = _with_variances_back(following, peaks)
            tolerance = MOST_TOLERANCE if route.is_stand_in else None  # since each step is dear
            tolerance = _SETTLED**2 / 2 if isinstance(finer.engine, SharedEngine) else tolerance
            moved = following.climb(
                peaks.x, peaks.owners, information=peaks.information, tolerance=tolerance
            )
            if moved.llf[0] == -math.inf and not route.has_lanes:  # lost to rounding
                break
            step = moved.x[0] - best[0]
            distance = math.sqrt(abs(step @ moved.information[0] @ step))
            distance /= _CLOSING if isinstance(finer.engine, SharedEngine) else 1
            surface, peaks, self.is_start_judged = following, moved, False
        route = surface.objective.route
        return surface, peaks, route.is_exact or route.method == "markov" or distance < _SETTLED

    def judge_start(self, surface: Surface, peaks: Peaks) -> Peaks:
        """Climb from the user's start, if the final likelihood has it above the peak."""
        start, best = self.transform.start, peaks.best
        heights = surface.evaluate(start, self.owners)
        if not (is_higher := heights.llf > best.llf).any():
            return peaks
        climbed = surface.climb(heights.x[is_higher], self.owners[is_higher])
        return climbed.joined(peaks).ranked(0.0)

    def follow_to_all_rows(
        self, pilot: Surface, starts: Starts, peaks: Peaks, all_rows: AllRows
    ) -> tuple[Surface, Peaks]:
        """Climb from the peaks of a sample, and from the user's start if that is about as high.

        Where the sample leaves a term in doubt, all the rows choose among other shapes for it.
        """
        surface, peaks = StencilSurface(pilot, all_rows), _followed(peaks)
        share, best = pilot.rows / all_rows.nobs, peaks.best
        others = []
        if share < 1 and not _is_well_determined(pilot.frame(best), pilot.objective)[0]:
            others.append(
                best_of(surface, points_on_lines(pilot, starts, best)[None], self.owners)[1]
            )
        start = pilot.evaluate(self.transform.start, self.owners)
        if share < 1 and best.llf[0] - start.llf[0] < _FOLLOWED_DEPTH + self.transform.size:
            others.append(start.x)
        x = np.vstack([*others, peaks.x])
        information = np.vstack([*[best.information] * len(others), peaks.information]) / share
        peaks = surface.climb(x, np.zeros(len(x), dtype=int), information=information)
        peaks = self.judge_start(surface, peaks)
        return surface, restart(surface, starts, peaks, has_guessed=False) if share < 1 else peaks

    def leave_saddles(self, curvature: Curvature, needs_check: Array, peaks: Peaks) -> Peaks | None:
        """Return higher peaks, if a direction that curves upwards leads to any."""
        needs_check = needs_check & np.isfinite(curvature.peaks.llf)
        if not np.count_nonzero(needs_check):
            return None
        (curvatures, vectors), best = curvature.loose, curvature.peaks
        saddles = np.flatnonzero(needs_check & (curvatures.min(axis=1) < -FLAT))
        if not len(saddles):
            return None
        way = (
            vectors[saddles, :, curvatures[saddles].argmin(axis=1)] * curvature.frame.rates[saddles]
        )
        lengths = np.array([-1, -0.3, -0.1, -0.02, 0.02, 0.1, 0.3, 1])
        points = best.x[saddles, None] + lengths[:, None] * way[:, None]
        height, x = best_of(curvature.surface, points, saddles)
        if not (is_higher := height > best.llf[saddles] + TIE).any():
            return None
        return peaks.joined(curvature.surface.climb(x[is_higher], saddles[is_higher])).ranked(TIE)

    def is_unbounded(self, surface: Surface, best: Peaks) -> Array:
        """Whether the likelihood of repeated rows goes on rising at the least white variance."""
        if self.repeated is None:
            return self.has_repeats
        transform, leaves = self.transform, self.transform.cov._leaves()
        is_white = transform.is_variance & [leaves[axis.leaf]._white for axis in transform.axes]
        is_white &= transform.limit_kinds[0] != Limit.BOUND
        if not is_white.any():
            return np.zeros(len(self.owners), dtype=bool)
        faint, fainter = (
            surface.evaluate(np.where(is_white, least, best.x), self.owners).llf
            for least in (10 * _LEAST_WHITE, _LEAST_WHITE)
        )
        return self.has_repeats & (fainter > faint)

    def run(self, *, is_near: bool, all_rows: AllRows | None) -> Estimates:
        surface = pilot = self.first_surface(self.problem, self.report)
        starts = Starts(self.transform, self.residuals)
        if is_near:
            peaks = surface.climb(self.transform.start, self.owners)
        else:
            peaks = self.explore(surface, starts)
        # Restarts go on the cheapest likelihood that is all but exact.
        first_route = surface.objective.route
        restarts_first = first_route.is_exact or first_route.is_stand_in
        if restarts_first and not is_near:
            peaks = restart(surface, starts, peaks, has_guessed=self.is_start_judged)
        surface, peaks, has_settled = self.refine(surface, peaks)
        if not restarts_first and not is_near:
            has_guessed, cheaper = self.is_start_judged, None if surface is pilot else pilot
            peaks = restart(surface, starts, peaks, has_guessed=has_guessed, pilot=cheaper)
        if first_route.is_stand_in and not is_near:
            peaks = restart_after_stand_in(surface, starts, peaks)
        if not self.is_start_judged:
            peaks = self.judge_start(surface, peaks)
        if all_rows is not None and peaks.llf[0] > -math.inf:
            surface, peaks = self.follow_to_all_rows(surface, starts, peaks, all_rows)
            has_settled = True
        surface.report = None
        for _ in range(self.transform.size + 1):
            best = _made_valid(surface, _made_singular(surface, peaks.best))
            curvature = Curvature(surface, best)
            needs_check = _needs_check(curvature)
            if (higher := self.leave_saddles(curvature, needs_check, peaks)) is None:
                break
            peaks = higher
        doubts = Doubts(*find_rivals(surface, peaks), self.is_unbounded(surface, best))
        is_stalled = _is_cut_off(curvature.frame) | doubts.is_unbounded | ~best.converged
        settled = Status.CONVERGED if has_settled else Status.UNSETTLED
        status = np.where(is_stalled, Status.STALLED, settled)
        status[best.llf == -math.inf] = Status.INVALID
        if self.transform.can_rescale:
            status[self.residuals.are_zero] = Status.NO_NOISE
        values = self.transform.values(best.x, self.owners)
        return Estimates(self.cov, values, status, curvature, needs_check, doubts, self.repeated)


def estimate_noise(
    problem: Problem,
    task: Task,
    *,
    progress: Progress | None = None,
    is_near: bool = False,
    all_rows: AllRows | None = None,
) -> Estimates:
    """Return the peak of each problem. If the start `is_near` one, it is only climbed.

    The problem must own its data, since the shape of the peak may be asked for later. It may be
    a sample of `all_rows`.
    """
    with np.errstate(all="ignore"):
        return _Driver(problem, task, progress).run(is_near=is_near, all_rows=all_rows)
