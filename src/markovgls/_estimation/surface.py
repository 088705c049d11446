"""The likelihood in the coordinates of a search, and climbs on it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels.climber import Climbs, Frame
from .._linalg.partial import Partial
from .._runtime.dispatch import climber, kernels
from .._runtime.types import Array
from .objective import Objective
from .transform import ParameterTransform

Report = Callable[[Array, float], None]  # told the working values, and their likelihood
_TOLERANCE_A_ROW, MOST_TOLERANCE = 1e-8, 2e-4  # of the gain at which a climb ends
TIE = 1e-4  # in the log-likelihood


class Heights(NamedTuple):
    """The likelihood at sets of coordinates. Each has a leading axis of sets."""

    x: Array  # perhaps moved to the best overall size
    llf: Array  # -inf where a set is invalid
    gradient: Array  # in x
    partial: Array  # before that move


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
        return Peaks._make(map(np.concatenate, zip(self, other, strict=True)))

    def ranked(self, tie: float) -> Peaks:
        """Return them by problem, the highest first.

        Of those within `tie` of the highest the earliest wins, which is that of the user's start.
        """
        return self.take(climber.ranking(self.owners, self.llf, self.converged, tie=tie))

    @property
    def leads(self) -> Array:
        """Which of these ranked peaks is the first of its problem."""
        leads = np.ones(len(self.owners), dtype=bool)
        leads[1:] = self.owners[1:] > self.owners[:-1]
        return leads

    @property
    def best(self) -> Peaks:
        """The highest of each problem, from ranked peaks."""
        if len(self.owners) < 2:
            return self
        return self.take(slice(1) if self.owners[0] == self.owners[-1] else self.leads)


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
            objective.source(transform.free),
            free=transform.free,
            partial_size=Partial.size(*objective.columns),
            can_rescale=transform.can_rescale,
            roots=transform.roots,
        )

    def evaluate(
        self, x: Array, owners: Array, *, gradient: bool = False, rescale: bool = True
    ) -> Heights:
        """Return the heights; with `rescale`, at each set's best overall size if that is known."""
        return Heights._make(self._surveyor.evaluate(x, owners, gradient, rescale))

    def screen(self, x: Array, owners: Array) -> tuple[Array, Array]:
        """Return the heights of points (problems, count, size), and the points at their best size.

        A point that is beyond a limit is moved to it.
        """
        return self._surveyor.screen(x, owners)

    def frame(self, peaks: Peaks) -> Frame:
        owners, x, _, gradient, information, *_ = peaks
        return Frame(self.transform.chart, owners, x, gradient=gradient, information=information)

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
        transform, (p, k) = self.transform, self.objective.columns
        if len(transform.units) > 1:
            order = owners.argsort(kind="stable")
            x, owners = x[order], owners[order]
            information = None if information is None else information[order]
        tolerance = tolerance or self.tolerance
        climbs = climber.Climbs(
            x,
            transform.low,
            transform.high,
            owners=owners,
            is_variance=transform.is_variance,
            rows=self.rows * k,
            tolerance=tolerance,
        )
        report = self.report and functools.partial(self._report_leader, climbs, owners)
        partial, scale = self._surveyor.serve(climbs, information, share, report)
        errors = np.empty((len(owners), p))
        if p:
            kernels.coefficient_errors(partial, p, k, scale, errors)
        return Peaks._make(climbs.peaks(errors, max(tolerance, TIE)))

    def _report_leader(self, climbs: Climbs, owners: Array) -> None:
        if self.report and (heights := climbs.heights()).max() > -np.inf:
            top = heights.argmax(0, keepdims=True)
            self.report(self.transform.values(climbs.x[top], owners[top])[0], heights.max())
