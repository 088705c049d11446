"""Lines through the best peak, along which a higher one may hide from a grid of starts.

A length or a period may have ripples. A weak term may do better at another length. A variance may
have a second peak at zero, and a moving average on the unit circle. A cycle may be too faint for a
subsample.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._covariance.coordinates import Period
from .._kernels.climber import Frame
from .._runtime.cached import cached_property
from .._runtime.dispatch import climber
from .._runtime.types import Array
from .starts import Starts
from .surface import TIE, Peaks, Surface

_POINTS = 24  # on a line with ripples, four to each
_POINTS_A_RIPPLE = 4
_SHARP, _BROAD = 0.02, 10.0  # errors, in ripples, beyond which a peak has none beside it
_LENGTHS = 8  # at which a weak term is tried
_WEAK_SHARES = 0.01, 0.1  # of the variance, with which it returns
_WEAK = 0.4  # the error in the logarithm of a variance or a length, from which its term is weak
_FAINT_SHARES = 0.002, 0.03  # the same for a cycle that a subsample could not see
_DEPTH = 3.0
_FURTHEST = 1.0  # that a coordinate follows another
_NEAR_LIMIT = 4.0  # standard errors
_CLIMBS_A_LINE = 2
_ROUNDS = 3


class Line(NamedTuple):
    owners: Array
    points: Array  # (problems, count, size)
    own_place: slice = slice(0)  # the points next to the peak itself
    depth: float = _DEPTH  # below the peak, beyond which a point is not climbed


class _Lines:
    def __init__(self, surface: Surface, starts: Starts, best: Peaks, has_guessed: bool) -> None:
        self.transform, self.starts, self.best = surface.transform, starts, best
        self.has_guessed = has_guessed
        self.surface = surface

    @cached_property
    def frame(self) -> Frame:
        return self.surface.frame(self.best)

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        return self.frame.dispersion()

    @property
    def errors(self) -> Array:
        return self._spread[1]

    def _along_ridge(self, i: int, chosen: Array, offsets: Array, followers: Array | bool) -> Array:
        """Return the `chosen` peaks moved by local offsets (problems, count) in one coordinate.

        The `followers` move with it as the information says, which keeps the line on the ridge.
        """
        covariances = self._spread[0][chosen, i]
        ratios = covariances / covariances[:, i, None]
        ratios *= followers & self.frame.is_inside[chosen]
        steps = np.minimum(np.maximum(offsets[:, :, None] * ratios[:, None], -_FURTHEST), _FURTHEST)
        steps[:, :, i] = offsets
        steps = np.where(self.transform.is_variance, np.expm1(steps), steps)
        return self.best.x[chosen, None] + self.frame.rates[chosen, None] * steps

    def _along_ripples(self, i: int, ripple: float) -> Line:
        in_ripples = self.errors[:, i] / ripple
        chosen = np.flatnonzero((in_ripples > _SHARP) & (in_ripples < _BROAD))
        offsets = (np.arange(_POINTS) - (_POINTS - 1) / 2) * ripple / _POINTS_A_RIPPLE
        points = self._along_ridge(i, chosen, offsets[None], self.transform.is_variance)
        return Line(self.best.owners[chosen], points, slice(_POINTS // 2 - 1, _POINTS // 2 + 1))

    def _where_weak(self, i: int, sizes: Array) -> Peaks | None:
        """Return any peaks that hardly determine a coordinate, or the `sizes` of its term."""
        own = sizes.copy()
        own[i] = True
        is_weak = self.errors.compress(own, 1).max(axis=1) > _WEAK
        return self.best.take(is_weak) if np.count_nonzero(is_weak) else None

    def _with_share(self, peaks: Peaks, sizes: Array, share: float) -> Array:
        """Return their points with one term at a share of the residuals' variance."""
        sized = self.starts.centre[peaks.owners] * share**self.transform.powers
        return np.where(sizes, sized, peaks.x)

    def _at_other_lengths(self, i: int, sizes: Array) -> Iterator[Line]:
        if (weak := self._where_weak(i, sizes)) is None:
            return
        low, high = self.starts.spread[:, i]
        for share in _WEAK_SHARES:
            points = np.repeat(self._with_share(weak, sizes, share)[:, None], _LENGTHS, axis=1)
            points[:, :, i] = np.linspace(low, high, _LENGTHS)
            yield Line(weak.owners, points)

    def _at_other_periods(self, i: int, leaf: int) -> Iterator[Line]:
        """The user's own, and the leaf's guesses."""
        sizes = self.transform.sizes_of(leaf)
        if (weak := self._where_weak(i, sizes)) is None:
            return
        bases = np.stack([self._with_share(weak, sizes, share) for share in _FAINT_SHARES], axis=1)
        bases = self.starts.sharpened(bases)
        bases[:, :, i] = self.transform.start[weak.owners, i, None]
        yield Line(weak.owners, bases, depth=0.0)
        points, owners = self.starts.guesses(bases, weak.owners, leaf)
        yield Line(owners, points, depth=0.0)

    def _at_nearer_ends(self, own: slice) -> Iterator[Line]:
        """Yield a point for each of these coordinates, unless it is at that end already."""
        owners, x = self.best.owners, self.best.x
        low, high = self.transform.low.take(owners, 0), self.transform.high.take(owners, 0)
        ends = np.where(x - low < high - x, low, high)
        for i in range(own.start, own.stop):
            (inside,) = (ends[:, i] != x[:, i]).nonzero()
            points = x.copy()
            points[:, i] = ends[:, i]
            yield Line(owners.take(inside), points.take(inside, 0)[:, None])

    def _at_least_variances(self) -> Iterator[Line]:
        """Each is tried only if it lies within a few standard errors."""
        frame, low = self.frame, self.transform.low.take(self.best.owners, 0)
        shares = (self.best.x - low) / frame.rates
        is_near = (
            frame.is_inside & self.transform.is_variance & (shares < _NEAR_LIMIT * self.errors)
        )
        for i in is_near.any(axis=0).nonzero()[0].tolist():
            (chosen,) = is_near[:, i].nonzero()
            points = self._along_ridge(i, chosen, np.log1p(-shares[chosen, i, None]), True)
            points[:, 0, i] = low[chosen, i]
            yield Line(self.best.owners[chosen], points)

    def after_stand_in(self) -> Iterator[Line]:
        """Yield the ripples of lengths, which it lacks, and cycles that were lost on leaving it."""
        for coordinates, leaf, own in self.transform.blocks:
            if coordinates.ripple and coordinates.is_length:
                yield self._along_ripples(own.start, coordinates.ripple)
            if isinstance(coordinates, Period):
                yield from self._at_other_periods(own.start, leaf)

    def __iter__(self) -> Iterator[Line]:
        transform = self.transform
        for coordinates, leaf, own in transform.blocks:
            if coordinates.ripple:
                yield self._along_ripples(own.start, coordinates.ripple)
            if coordinates.is_length and len(self.starts.terms) > 1:
                yield from self._at_other_lengths(own.start, transform.sizes_of(leaf))
            if isinstance(coordinates, Period) and not self.has_guessed:
                yield from self._at_other_periods(own.start, leaf)
            if coordinates.ends_are_answers and not coordinates.is_variance:
                yield from self._at_nearer_ends(own)
        # A variance can hide a peak at zero only where a shape may take its place.
        if len(self.starts.terms) > 1 and self.starts.axes:
            yield from self._at_least_variances()


def _places_to_climb(line: Line, depths: Array) -> Array:
    """Return the flat places of a line's highest local peaks, from depths (problems, count)."""
    is_peak = depths < line.depth
    if not is_peak.any():
        return np.zeros(0, dtype=int)
    is_peak[:, 1:] &= depths[:, 1:] <= depths[:, :-1]
    is_peak[:, :-1] &= depths[:, :-1] < depths[:, 1:]
    is_peak[:, line.own_place] = False
    heights = np.where(is_peak, -depths, -np.inf)
    lowest = np.full(len(depths), -np.inf)
    rows, places = climber.highest(heights, most=_CLIMBS_A_LINE, lowest=lowest)
    return rows * depths.shape[1] + places


def _may_be_high(pilot: Surface, points: Array, best: Peaks) -> Array:
    """Whether each point of one problem is near enough to its peak, on a rougher likelihood.

    That is allowed to be as wrong about the depth as it is about the height of the peak.
    """
    both = np.vstack([best.x, points])
    heights = pilot.screen(both[:, None], best.owners.repeat(len(both)))[0][:, 0]
    depths = heights[0] - heights[1:]
    return ~(np.isfinite(depths) & (depths > _DEPTH + abs(heights[0] - best.llf[0])))


def _candidates(
    surface: Surface, lines: list[Line], best: Peaks, pilot: Surface | None
) -> tuple[Array, Array]:
    """Return the points at which the lines have other peaks, and their owners."""
    owners = np.concatenate([line.owners.repeat(line.points.shape[1]) for line in lines])
    points = np.concatenate([line.points.reshape(-1, best.x.shape[1]) for line in lines])
    if pilot is None:
        heights, points = surface.screen(points[:, None], owners)
    else:
        heights, points = np.full((len(points), 1), -np.inf), points[:, None]
        if (kept := _may_be_high(pilot, points[:, 0], best)).any():
            heights[kept], points[kept] = surface.screen(points[kept], owners[kept])
    depths, chosen, first = best.llf[best.owners.searchsorted(owners)] - heights[:, 0], [], 0
    if not np.count_nonzero(depths < _DEPTH):
        return points[:0, 0], owners[:0]
    for line in lines:
        count, length = line.points.shape[:2]
        own = depths[first : first + count * length].reshape(count, length)
        chosen.append(first + _places_to_climb(line, own))
        first += count * length
    places = np.concatenate(chosen)
    return points[places, 0], owners[places]


def restart(
    surface: Surface,
    starts: Starts,
    peaks: Peaks,
    *,
    has_guessed: bool,
    pilot: Surface | None = None,
) -> Peaks:
    """Return the ranked peaks, with those that lines through the best have led to.

    If the search `has_guessed` on this likelihood, the leaves' guesses are not tried again. A
    cheaper `pilot` likelihood of the same rows rules out the points that are far too low.
    """
    return _follow_lines(
        surface, peaks, lambda best: _Lines(surface, starts, best, has_guessed), pilot
    )


def points_on_lines(surface: Surface, starts: Starts, best: Peaks) -> Array:
    """Return the peak of one problem, and all the points that a restart from it would try."""
    lines = _Lines(surface, starts, best, has_guessed=False)
    return np.vstack([best.x, *(line.points.reshape(-1, best.x.shape[1]) for line in lines)])


def restart_after_stand_in(surface: Surface, starts: Starts, peaks: Peaks) -> Peaks:
    """Return the same for the few lines that a stand-in could not show."""
    return _follow_lines(
        surface, peaks, lambda best: _Lines(surface, starts, best, True).after_stand_in()
    )


def _follow_lines(
    surface: Surface,
    peaks: Peaks,
    lines_through: Callable[[Peaks], Iterable[Line]],
    pilot: Surface | None = None,
) -> Peaks:
    best = peaks.best
    if np.count_nonzero(is_invalid := best.llf == -np.inf):
        best = best.take(~is_invalid)
    for _ in range(_ROUNDS):
        lines = [line for line in lines_through(best) if len(line.owners)]
        if not lines:
            break
        x, owners = _candidates(surface, lines, best, pilot)
        if not len(owners):
            break
        # The old peak climbs along, so that the others give way when they come near it.
        again = best.take(np.bincount(best.owners.searchsorted(owners), minlength=len(best.x)) > 0)
        climbed = surface.climb(np.vstack([again.x, x]), np.append(again.owners, owners))
        peaks, top = peaks.joined(climbed).ranked(TIE), climbed.best
        best = top.take(top.llf > again.llf + 0.01)
    return peaks
