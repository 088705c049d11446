"""Lines through the best peak, along which a higher one may hide from a grid of starts.

A length or a period may have ripples. A weak term may do better at another length. A variance may
have a second peak at zero, and a moving average on the unit circle. A cycle may be too faint for a
subsample.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._covariance.coordinates import Coordinates, Period
from .._runtime.cached import cached_property
from .._runtime.types import Array
from .curvature import FLAT, Frame
from .search import screen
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


def _may_hide_a_peak_at_its_limit(coordinates: Coordinates, starts: Starts) -> bool:
    """A variance can do so only where a shape may take its place."""
    if coordinates.is_variance:
        return len(starts.terms) > 1 and len(starts.axes) > 0
    return coordinates.ends_are_answers


class _Lines:
    def __init__(self, surface: Surface, starts: Starts, best: Peaks, has_guessed: bool) -> None:
        self.transform, self.starts, self.best = surface.transform, starts, best
        self.has_guessed = has_guessed
        self.surface = surface

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.surface, self.best)

    @cached_property
    def dispersion(self) -> Array:
        """Of the local coordinates; one that is flat has an error of ten."""
        return np.linalg.inv(self.frame.information + FLAT * np.eye(self.transform.size))

    @cached_property
    def errors(self) -> Array:
        return np.sqrt(np.abs(np.einsum("sii->si", self.dispersion)))

    def _along_ridge(self, i: int, chosen: Array, offsets: Array, followers: Array) -> Array:
        """Return the `chosen` peaks moved by local offsets (problems, count) in one coordinate.

        The `followers` move with it as the information says, which keeps the line on the ridge.
        """
        ratios = self.dispersion[chosen, i] / self.dispersion[chosen, i, i, None]
        ratios *= followers & self.frame.is_inside[chosen]
        steps = (offsets[:, :, None] * ratios[:, None]).clip(-_FURTHEST, _FURTHEST)
        steps[:, :, i] = offsets
        steps = np.where(self.transform.is_variance, np.expm1(steps), steps)
        return self.best.x[chosen, None] + self.frame.rates[chosen, None] * steps

    def _along_ripples(self, i: int, ripple: float) -> Line:
        in_ripples = self.errors[:, i] / ripple
        chosen = np.flatnonzero((in_ripples > _SHARP) & (in_ripples < _BROAD))
        offsets = (np.arange(_POINTS) - (_POINTS - 1) / 2) * ripple / _POINTS_A_RIPPLE
        points = self._along_ridge(i, chosen, offsets[None], self.transform.is_variance)
        return Line(self.best.owners[chosen], points, slice(_POINTS // 2 - 1, _POINTS // 2 + 1))

    def _where_weak(self, i: int, sizes: Array) -> Peaks:
        """Return the peaks that hardly determine a coordinate, or the `sizes` of its term."""
        errors = self.errors[:, sizes | (np.arange(len(sizes)) == i)]
        return self.best.take(errors.max(axis=1) > _WEAK)

    def _with_share(self, peaks: Peaks, sizes: Array, share: float) -> Array:
        """Return their points with one term at a share of the residuals' variance."""
        sized = self.starts.centre[peaks.owners] * share**self.transform.powers
        return np.where(sizes, sized, peaks.x)

    def _at_other_lengths(self, i: int, sizes: Array) -> Iterator[Line]:
        weak, (low, high) = self._where_weak(i, sizes), self.starts.spread[:, i]
        for share in _WEAK_SHARES if len(weak.owners) else ():
            points = np.repeat(self._with_share(weak, sizes, share)[:, None], _LENGTHS, axis=1)
            points[:, :, i] = np.linspace(low, high, _LENGTHS)
            yield Line(weak.owners, points)

    def _at_other_periods(self, i: int, leaf: int) -> Iterator[Line]:
        """The user's own, and the leaf's guesses."""
        sizes = self.transform.sizes_of(leaf)
        weak = self._where_weak(i, sizes)
        bases = np.stack([self._with_share(weak, sizes, share) for share in _FAINT_SHARES], axis=1)
        bases = self.starts.sharpened(bases)
        bases[:, :, i] = self.transform.start[weak.owners, i, None]
        yield Line(weak.owners, bases, depth=0.0)
        points, owners = self.starts.guesses(bases, weak.owners, leaf)
        yield Line(owners, points, depth=0.0)

    def _at_limit(self, i: int) -> Line:
        """The nearer one. A variance is tried at zero only within a few standard errors."""
        owners, x, rate = self.best.owners, self.best.x[:, i], self.frame.rates[:, i]
        low, high = self.transform.low[owners, i], self.transform.high[owners, i]
        limit = np.where(x - low < high - x, low, high)
        is_variance = self.transform.is_variance[i]
        distance = np.log1p((limit - x) / rate) if is_variance else limit - x
        is_near = np.abs(limit - x) < _NEAR_LIMIT * rate * self.errors[:, i]
        chosen = np.flatnonzero(self.frame.is_inside[:, i] & (is_near | (not is_variance)))
        followers = np.full(self.transform.size, is_variance)
        points = self._along_ridge(i, chosen, distance[chosen, None], followers)
        points[:, 0, i] = limit[chosen]
        return Line(owners[chosen], points)

    def __iter__(self) -> Iterator[Line]:
        transform = self.transform
        for coordinates, leaf, own in transform.blocks:
            if coordinates.ripple:
                yield self._along_ripples(own.start, coordinates.ripple)
            if coordinates.is_length and len(self.starts.terms) > 1:
                yield from self._at_other_lengths(own.start, transform.sizes_of(leaf))
            if isinstance(coordinates, Period) and not self.has_guessed:
                yield from self._at_other_periods(own.start, leaf)
            if _may_hide_a_peak_at_its_limit(coordinates, self.starts):
                yield from map(self._at_limit, range(own.start, own.stop))


def _candidates(surface: Surface, lines: list[Line], best: Peaks) -> tuple[Array, Array]:
    """Return the points at which the lines have other peaks, and their owners."""
    owners = np.concatenate([np.repeat(line.owners, line.points.shape[1]) for line in lines])
    points = np.vstack([line.points.reshape(-1, best.x.shape[1]) for line in lines])
    heights, points = screen(surface, points[:, None], owners)
    depths, chosen, first = best.llf[np.searchsorted(best.owners, owners)] - heights[:, 0], [], 0
    for line in lines:
        count, length = line.points.shape[:2]
        own = depths[first : first + count * length].reshape(count, length)
        beside = np.pad(own, ((0, 0), (1, 1)), constant_values=np.inf)
        own = np.where((own <= beside[:, :-2]) & (own < beside[:, 2:]), own, np.inf)
        own[:, line.own_place] = np.inf
        places = np.argsort(own, axis=1)[:, :_CLIMBS_A_LINE]
        is_near = np.take_along_axis(own, places, axis=1) < line.depth
        chosen.append((first + length * np.arange(count)[:, None] + places)[is_near])
        first += count * length
    return points[np.concatenate(chosen), 0], owners[np.concatenate(chosen)]


def restart(surface: Surface, starts: Starts, peaks: Peaks, *, has_guessed: bool) -> Peaks:
    """Return the ranked peaks, with those that lines through the best have led to.

    If the search `has_guessed` on this likelihood, the leaves' guesses are not tried again.
    """
    best = peaks.take(peaks.leads & np.isfinite(peaks.llf))
    for _ in range(_ROUNDS):
        if not (
            lines := [
                line for line in _Lines(surface, starts, best, has_guessed) if len(line.owners)
            ]
        ):
            break
        x, owners = _candidates(surface, lines, best)
        if not len(owners):
            break
        # The old peak climbs along, so that the others give way when they come near it.
        again = best.take(np.isin(best.owners, owners))
        climbed = surface.climb(np.vstack([again.x, x]), np.append(again.owners, owners))
        peaks, highest = peaks.joined(climbed).ranked(TIE), climbed.take(climbed.leads)
        best = highest.take(highest.llf > again.llf + 0.01)
    return peaks
