"""The likelihood in the coordinates of a search, and climbs on it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._runtime.dispatch import climber
from .._runtime.types import Array
from .objective import Objective, Terms
from .transform import ParameterTransform

Report = Callable[[Array, float], None]  # told the working values, and their likelihood
_TOLERANCE_A_ROW, MOST_TOLERANCE = 1e-8, 2e-4  # of the gain at which a climb ends
TIE = 1e-4  # in the log-likelihood


class Heights(NamedTuple):
    """The likelihood at sets of coordinates. Each has a leading axis of sets."""

    x: Array  # perhaps moved to the best overall size
    llf: Array  # -inf where a set is invalid
    gradient: Array  # in x
    unit_gradient: Array  # in the values over their units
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
        return Peaks._make([part[index] for part in self])

    def joined(self, other: Peaks) -> Peaks:
        return Peaks(*map(np.concatenate, zip(self, other, strict=True)))

    def ranked(self, tie: float) -> Peaks:
        """Return them by problem, the highest first.

        Of those within `tie` of the highest the earliest wins, which is that of the user's start.
        """
        if len(self.owners) == 1:
            return self
        top = np.full(self.owners.max() + 1, -np.inf)
        np.maximum.at(top, self.owners, self.llf)
        depth = top[self.owners] - self.llf
        return self.take(
            np.lexsort((~self.converged, np.where(depth > tie, depth, 0), self.owners))
        )

    @property
    def leads(self) -> Array:
        """Which of these ranked peaks is the first of its problem."""
        leads = np.ones(len(self.owners), dtype=bool)
        leads[1:] = self.owners[1:] > self.owners[:-1]
        return leads

    @property
    def best(self) -> Peaks:
        """The highest of each problem, from ranked peaks."""
        return self if (leads := self.leads).all() else self.take(leads)


def coefficient_errors(objective: Objective, partial: Array) -> Array:
    """Return the standard errors (sets, p) of the coefficients, from flat partial results."""
    _, p, k = own = objective.partial(partial)
    roots = Terms.of(own, p).mixing[:, :p, k:]
    return np.hypot.reduce(roots, axis=2, initial=0.0) / np.sqrt(k)


class Surface:
    """The likelihood in the coordinates of a transform. The kernels do the work of each step."""

    def __init__(
        self, objective: Objective, transform: ParameterTransform, report: Report | None = None
    ) -> None:
        self.objective, self.transform, self.report = objective, transform, report
        self.rows = objective.problem.points.n
        self.tolerance = min(_TOLERANCE_A_ROW * self.rows, MOST_TOLERANCE)
        self._surveyor: Any = climber.Surveyor(
            transform.chart,
            objective.compiled(transform.free) or objective,
            free=transform.free,
            can_rescale=transform.can_rescale,
            roots=transform.roots,
        )

    def evaluate(
        self, x: Array, owners: Array, *, gradient: bool = False, rescale: bool = True
    ) -> Heights:
        """Return the heights; with `rescale`, at each set's best overall size if that is known."""
        return Heights(*self._surveyor.evaluate(x, owners, gradient, rescale))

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
        order = owners.argsort(kind="stable")
        owners, tolerance = owners[order], tolerance or self.tolerance
        problem, transform = self.objective.problem, self.transform
        climbs = climber.Climbs(
            x[order],
            transform.low[owners],
            transform.high[owners],
            owners=owners,
            is_variance=transform.is_variance,
            rows=self.rows * (1 if self.objective.route.has_lanes else problem.y.shape[1]),
            tolerance=tolerance,
        )
        report = self.report and functools.partial(self._report_leader, climbs, owners)
        known = None if information is None else information[order]
        partial, scale = self._surveyor.serve(climbs, owners, known, share, report)
        converged = np.zeros(len(owners), dtype=bool)
        converged[climbs.wanting(climber.Status.CONVERGED)] = True
        errors = coefficient_errors(self.objective, partial) * np.sqrt(scale)[:, None]
        ends = climbs.x, climbs.heights(), climbs.gradient, climbs.information()
        return Peaks(owners, *ends, errors, converged).ranked(max(tolerance, TIE))

    def _report_leader(self, climbs: Any, owners: Array) -> None:
        if self.report and (heights := climbs.heights()).max() > -np.inf:
            top = heights.argmax(keepdims=True)
            self.report(self.transform.values(climbs.x[top], owners[top])[0], heights.max())
