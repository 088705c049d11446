"""The likelihood in the coordinates of a search, and the scheduler that serves climbs on it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._runtime.dispatch import climber
from .._runtime.types import Array
from .objective import Objective, Terms
from .transform import ParameterTransform

Report = Callable[[Array, float], None]  # told the working values, and their likelihood
_TOLERANCE_A_ROW, _MOST_TOLERANCE = 1e-8, 2e-4  # of the gain at which a climb ends
_STATUS = climber.Status
TIE = 1e-4  # in the log-likelihood


class Heights(NamedTuple):
    """The likelihood at sets of coordinates. Each has a leading axis of sets."""

    x: Array  # perhaps moved to the best overall size
    llf: Array  # -inf where a set is invalid
    gradient: Array  # in x
    unit_gradient: Array  # see `ParameterTransform.unit_gradient`
    partial: Array  # before that move
    scale: Array  # the factor on K that the move stands for


class Peaks(NamedTuple):
    """Each row is where one climb has ended."""

    owners: Array  # its problem
    x: Array
    llf: Array
    gradient: Array
    information: Array  # in x, from near there
    errors: Array  # (peaks, p): the standard errors of the coefficients
    converged: Array

    def take(self, index: Any) -> Peaks:
        return Peaks(*(part[index] for part in self))

    def joined(self, other: Peaks) -> Peaks:
        return Peaks(*map(np.concatenate, zip(self, other, strict=True)))

    def ranked(self, tie: float) -> Peaks:
        """Return them by problem, the highest first.

        Of those within `tie` of the highest the earliest wins, which is that of the user's start.
        """
        top = np.full(self.owners.max() + 1, -np.inf)
        np.maximum.at(top, self.owners, self.llf)
        depth = np.nan_to_num(top[self.owners] - self.llf)
        return self.take(np.lexsort((~self.converged, depth * (depth > tie), self.owners)))

    @property
    def leads(self) -> Array:
        """Which of these ranked peaks is the first of its problem."""
        return np.diff(self.owners, prepend=-1) > 0


def coefficient_errors(objective: Objective, partial: Array) -> Array:
    """Return the standard errors (sets, p) of the coefficients, from flat partial results."""
    _, p, k = own = objective.partial(partial)
    roots = Terms.of(own, p).mixing[:, :p, k:]
    return np.hypot.reduce(roots, axis=2, initial=0.0) / np.sqrt(k)


class Surface(NamedTuple):
    objective: Objective
    transform: ParameterTransform
    report: Report | None = None

    @property
    def tolerance(self) -> float:
        return min(_TOLERANCE_A_ROW * self.objective.problem.points.n, _MOST_TOLERANCE)

    def evaluate(
        self, x: Array, owners: Array, *, gradient: bool = False, rescale: bool = True
    ) -> Heights:
        """Return the heights; with `rescale`, at each set's best overall size if that is known."""
        transform, rescale = self.transform, rescale and self.transform.can_rescale
        llf, scale, slopes, partial = self.objective.evaluate(
            transform.values(x, owners),
            owners,
            wanted=transform.free if gradient else None,
            rescale=rescale,
        )
        if rescale:
            x = transform.rescaled(x, scale)
        if not gradient:
            return Heights(x, llf, slopes, slopes, partial, scale)
        slopes = transform.unit_gradient(slopes, owners)
        if rescale:
            slopes /= np.where(transform.carries, scale[:, None], 1)
        return Heights(x, llf, transform.pull_back(x, slopes), slopes, partial, scale)

    def information(
        self, x: Array, owners: Array, steps: Array, *, partial: Array, unit_gradient: Array
    ) -> Array:
        """Return the information in x, from differences over `steps` (sets, size)."""
        transform, size = self.transform, x.shape[1]
        moved = x[:, None] + np.eye(size + 1, size, -1) * steps[:, None]
        values = transform.values(moved.reshape(-1, size), np.repeat(owners, size + 1))
        information = self.objective.information(
            values.reshape(len(x), size + 1, -1), owners, partial
        )
        information /= steps[:, :, None] * steps[:, None]
        transform.add_bending(information, x, unit_gradient)
        return information

    def climb(
        self,
        x: Array,
        owners: Array,
        *,
        information: Array | None = None,
        share: float = 1.0,
        tolerance: float | None = None,
    ) -> Peaks:
        """Return the ends of climbs from x, ranked. Their requests are served in batches.

        `information` may be given for the starts: from a likelihood that is all but the same, or
        from a `share` of the rows, scaled up.
        """
        order = np.argsort(owners, kind="stable")
        owners, tolerance = owners[order], tolerance or self.tolerance
        problem, transform = self.objective.problem, self.transform
        climbs = climber.Climbs(
            x[order],
            transform.low[owners],
            transform.high[owners],
            owners=owners,
            is_variance=transform.is_variance,
            rows=problem.points.n * (1 if self.objective.route.has_lanes else problem.y.shape[1]),
            tolerance=tolerance,
        )
        latest = self.evaluate(climbs.trial, owners, gradient=True)  # at the point of each climb
        climbs.tell_heights(np.arange(len(owners)), latest.llf, latest.x, latest.gradient)
        if information is not None:
            which = climbs.wanting(_STATUS.WANTS_INFORMATION)
            climbs.tell_information(which, information[order[which]], share)
        while self._serve(climbs, owners, latest):
            pass
        converged = np.zeros(len(owners), dtype=bool)
        converged[climbs.wanting(_STATUS.CONVERGED)] = True
        errors = coefficient_errors(self.objective, latest.partial) * np.sqrt(latest.scale)[:, None]
        ends = climbs.x, climbs.heights(), climbs.gradient, climbs.information()
        return Peaks(owners, *ends, errors, converged).ranked(max(tolerance, TIE))

    def _serve(self, climbs: Any, owners: Array, latest: Heights) -> bool:
        """Answer one round of requests, and return whether there may be more."""
        if len(which := climbs.wanting(_STATUS.WANTS_INFORMATION)):
            information = self.information(
                climbs.x[which],
                owners[which],
                climbs.steps(which),
                partial=latest.partial[which],
                unit_gradient=latest.unit_gradient[which],
            )
            climbs.tell_information(which, information)
        climbs.thin_out()
        if self.report and (heights := climbs.heights()).max() > -np.inf:
            top = heights.argmax(keepdims=True)
            self.report(self.transform.values(climbs.x[top], owners[top])[0], heights.max())
        if not len(which := climbs.wanting(_STATUS.WANTS_HEIGHT)):
            return False
        trials = self.evaluate(climbs.trial[which], owners[which], gradient=True)
        moved = climbs.tell_heights(which, trials.llf, trials.x, trials.gradient)
        which = which[moved]
        latest.unit_gradient[which] = trials.unit_gradient[moved]
        latest.partial[which], latest.scale[which] = trials.partial[moved], trials.scale[moved]
        return True
