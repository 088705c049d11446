"""The likelihood of rows that are not in memory, on which a search may make only a few passes.

A pass can serve many sets of parameters, but gives no derivatives. So each point that a climb wants
goes with a stencil of others around it. Their quadratic gives the gradient and the observed
information, for Newton's steps and for the check at the peak.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._inputs.problem import Problem
from .._kernels.climber import Climbs, Frame
from .._runtime.dispatch import climber
from .._runtime.types import Array
from .objective import Objective, Terms
from .surface import Surface
from .transform import ParameterTransform

# A step of a stencil, in standard errors and at most in local coordinates. The first stands clear
# of rounding in the sum over a billion rows, and the second keeps a flat direction quadratic.
_STEP, _LONGEST_STEP = 0.3, 0.01
_TOLERANCE = 2e-4  # the gain for which no further pass is made


class AllRows(NamedTuple):
    """The rows of which the problem of a search is only a sample."""

    nobs: int
    sample: Problem  # with all the columns of X
    at_start: Array  # the flat partial result at the user's start
    # One pass, for working values (sets, parameters): their flat partial results, NaN if invalid.
    reduce: Callable[[ParameterTransform, Array], Array]
    most_passes: int


class _Quadratic(NamedTuple):
    """The likelihood and the partial result near x, in its local coordinates."""

    x: Array
    rates: Array
    is_variance: Array
    llf: float
    slope: Array
    curvature: Array
    information: Array  # in x itself, and positive
    partial: Array
    partial_slopes: Array

    def local(self, x: Array) -> Array:
        return _local(x - self.x, self.rates, self.is_variance)

    def at(self, x: Array) -> tuple[float, Array, Array]:
        """Return the likelihood, its gradient in x, and the partial result."""
        step = self.local(x)
        slope = self.slope - self.curvature @ step
        rates = self.rates + (x - self.x) * self.is_variance
        llf = self.llf + step @ (self.slope + slope) / 2
        return llf, slope / rates, self.partial + step @ self.partial_slopes


def _local(change: Array, rates: Array, is_variance: Array) -> Array:
    return np.where(is_variance, np.log1p(change / rates), change)


class _Stencil:
    """x, a centre near it, a step either way in each direction, and each pair of steps.

    The directions are those of the information. One that is near a limit keeps to its own axis, and
    the centre lies so far inside that every point does.
    """

    def __init__(self, transform: ParameterTransform, x: Array, information: Array) -> None:
        self.x, self.is_variance, size = x, transform.is_variance, len(x)
        owners, point = np.zeros(1, dtype=int), x[None]
        frame = Frame(
            transform.chart, owners, point, gradient=0 * point, information=information[None]
        )
        self.rates = rates = frame.rates[0]
        limits = transform.low[0], transform.high[0]
        low, high = (_local(limit - x, rates, self.is_variance) for limit in limits)
        is_inside = np.minimum(-low, high) > 2 * _LONGEST_STEP
        is_coupled = np.outer(is_inside, is_inside) | np.eye(size, dtype=bool)
        curvatures, vectors = np.linalg.eigh(frame.information[0] * is_coupled)
        steps = (vectors * np.minimum(_STEP / np.sqrt(np.abs(curvatures)), _LONGEST_STEP)).T
        reach = 2 * np.abs(steps).max(axis=0)
        shrinking = min(1.0, ((high - low) / (2 * reach)).min())
        self.steps, reach = shrinking * steps, shrinking * reach
        self.centre = np.clip(0.0, low + reach, high - reach)
        self.pairs = list(itertools.combinations(range(size), 2))
        moves = [np.zeros(size), *self.steps, *-self.steps]
        moves += [self.steps[i] + self.steps[j] for i, j in self.pairs]
        local = self.centre + np.array(moves)
        around = x + rates * np.where(self.is_variance, np.expm1(local), local)
        self.points = np.vstack([x, around.clip(*limits)])

    def quadratic(self, llf: Array, partial: Array) -> _Quadratic:
        """From the likelihoods and the partial results at its points."""
        size = len(self.x)
        forward, back = slice(2, 2 + size), slice(2 + size, 2 + 2 * size)
        rises = llf - llf[1]
        along = np.diag(-rises[forward] - rises[back])
        for (i, j), both in zip(self.pairs, rises[back.stop :], strict=True):
            along[i, j] = along[j, i] = rises[forward][i] + rises[forward][j] - both
        inverse = np.linalg.inv(self.steps)
        curvature = inverse @ along @ inverse.T
        values, vectors = np.linalg.eigh(along)
        root = inverse @ vectors * np.sqrt(np.abs(values)) / self.rates[:, None]
        return _Quadratic(
            self.x,
            self.rates,
            self.is_variance,
            llf=llf[0],
            slope=inverse @ (rises[forward] - rises[back]) / 2 + curvature @ self.centre,
            curvature=curvature,
            information=root @ root.T,
            partial=partial[0],
            partial_slopes=inverse @ (partial[forward] - partial[back]) / 2,
        )


class _Surveyor:
    """Like the kernels' `Surveyor`. Once its passes are spent, any new point counts as invalid."""

    def __init__(self, objective: Objective, transform: ParameterTransform, rows: AllRows) -> None:
        self.objective, self.transform, self.rows = objective, transform, rows
        self.passes_left = rows.most_passes
        self.partials = {transform.start[0].tobytes(): rows.at_start}
        self.quadratics: list[_Quadratic] = []

    def _heights(self, x: Array, *, rescale: bool = False) -> tuple[Array, Array, Array]:
        """Return the likelihoods, the factors on K and the partial results, by at most one pass."""
        new = {key: point for point in x if (key := point.tobytes()) not in self.partials}
        if new and self.passes_left:
            self.passes_left -= 1
            values = self.transform.values(np.array(list(new.values())), np.zeros(len(new), int))
            self.partials |= zip(new, self.rows.reduce(self.transform, values), strict=True)
        unknown = np.full_like(self.rows.at_start, np.nan)
        partial = self.objective.partial(
            np.array([self.partials.get(point.tobytes(), unknown) for point in x])
        )
        terms = Terms.of(partial, self.objective.integrated)
        return *climber.profile(*terms, partial.k, rescale), partial.flat

    def _nearest(self, x: Array) -> _Quadratic:
        return min(self.quadratics, key=lambda own: np.abs(own.local(x)).max())

    def _near(self, x: Array) -> tuple[Array, ...]:
        """Return the likelihoods, the gradients and the partial results, from the quadratics."""
        if not self.quadratics:
            return np.full(len(x), -np.inf), np.zeros(x.shape), self._heights(x)[2]
        return tuple(map(np.array, zip(*(self._nearest(own).at(own) for own in x), strict=True)))

    def _information(self, x: Array) -> Array:
        return np.array([self._nearest(point).information for point in x])

    def _survey(self, x: Array, information: Array) -> Array:
        """Return the likelihoods at x, and keep a quadratic for each that is valid all around."""
        stencils = [_Stencil(self.transform, *pair) for pair in zip(x, information, strict=True)]
        could_pass = self.passes_left > 0
        llf, _, partial = self._heights(np.vstack([stencil.points for stencil in stencils]))
        llf, partial = llf.reshape(len(x), -1), partial.reshape(len(x), -1, partial.shape[1])
        is_whole = np.isfinite(llf).all(axis=1)
        self.quadratics += [
            stencils[i].quadratic(llf[i], partial[i]) for i in np.flatnonzero(is_whole)
        ]
        is_spent = not could_pass and bool(self.quadratics)
        return np.where(is_whole | is_spent, llf[:, 0], -np.inf)

    def evaluate(self, x: Array, owners: Array, gradient: bool, rescale: bool) -> tuple[Array, ...]:
        """Return the fields of `Heights`. A gradient is asked for only next to a peak."""
        if gradient:
            return x, *self._near(x)
        llf, scale, partial = self._heights(x, rescale=rescale and self.transform.can_rescale)
        moved = self.transform.chart.rescaled(x, scale)
        for point, flat, factor in zip(moved, partial, scale, strict=True):
            if np.isfinite(flat).all():  # so that a climb can start there when the passes are spent
                self.partials[point.tobytes()] = self.objective.partial(flat).scaled(factor).flat
        return moved, llf, x[:, :0], partial

    def screen(self, x: Array, owners: Array) -> tuple[Array, Array]:
        inside = x.reshape(-1, x.shape[2]).clip(self.transform.low, self.transform.high)
        moved, llf, *_ = self.evaluate(inside, owners, gradient=False, rescale=True)
        return llf.reshape(x.shape[:2]), moved.reshape(x.shape)

    def serve(
        self, climbs: Climbs, information: Array | None, share: float, report: Any
    ) -> tuple[Array, Array]:
        """Answer the requests of climbs, with a pass for each round, until all have ended."""
        Status = climber.Status
        while len(which := climbs.wanting(Status.WANTS_HEIGHT)):
            x = climbs.trial[which]
            llf = self._survey(x, self._information(x) if information is None else information)
            has_moved = climbs.tell_heights(which, llf, x, self._near(x)[1])
            # The information comes with every height, so it is told without being asked for.
            going_on = np.intersect1d(which[has_moved], climbs.wanting(Status.WANTS_HEIGHT))
            if len(which := np.union1d(going_on, climbs.wanting(Status.WANTS_INFORMATION))):
                climbs.tell_information(which, self._information(climbs.x[which]), is_observed=True)
            climbs.thin_out()
            information = None
        return self._near(climbs.x)[2], np.ones(len(climbs.x))


class StencilSurface(Surface):
    """The likelihood of all the rows, in the coordinates that were chosen on their sample."""

    def __init__(self, pilot: Surface, rows: AllRows) -> None:
        self.objective = pilot.objective._replace(problem=rows.sample)
        self.transform, self.report = pilot.transform, None
        self.rows, self.tolerance = rows.nobs, _TOLERANCE
        self._surveyor = _Surveyor(self.objective, self.transform, rows)
