"""The shape of the likelihood at its peak: where it is flat, and how uncertain the noise is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._kernels.climber import FLAT, Probes
from .._runtime.cached import cached_property
from .._runtime.dispatch import climber
from .._runtime.types import Array
from .._solve.reduced import norms
from .objective import Terms
from .surface import Heights, Peaks, Surface

# The local step for differences of the gradient. Dense algebra and fitted exponentials are rough.
_FINE_DIFFERENCE, _ROUGH_DIFFERENCE = 2e-5, 2e-4


class Sensitivity(NamedTuple):
    """The dispersion of β is root (I + Σ_r z_r changes[r]) rootᵀ, for independent unit errors z
    in the noise parameters. Both have a leading axis of problems."""

    root: Array
    changes: Array

    def along(self, vectors: Array) -> Sensitivity:
        """Return it for the combinations of the z that are the columns (problems, z, count)."""
        count, size, p, _ = self.changes.shape
        changes = vectors.swapaxes(1, 2) @ self.changes.reshape(count, size, p * p)
        return Sensitivity(self.root, changes.reshape(count, vectors.shape[2], p, p))

    def relative_changes(self, contrasts: Array) -> Array:
        """Return those of each contrast's variance: (problems, errors z, contrasts)."""
        rows = contrasts @ self.root
        rows /= norms(rows)[:, :, None]
        return np.einsum("szci,sci->szc", rows[:, None] @ self.changes, rows)

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Return Satterthwaite's 2 v² / var v of each contrast's variance v, for each problem."""
        return 2 / (np.square(self.relative_changes(contrasts)).sum(axis=1) + 1e-300)


class Directions(NamedTuple):
    """The eigenvectors of a curvature within some coordinates, as columns; the rest are zero."""

    curvatures: Array  # (problems, size), in ascending order; infinite for a column of zeros
    vectors: Array


class Curvature:
    """The observed information at the peak of each problem, which is found on demand."""

    def __init__(self, surface: Surface, peaks: Peaks) -> None:
        self.surface, self.peaks, self.frame = surface, peaks, surface.frame(peaks)

    @cached_property
    def _probed(self) -> tuple[Probes, Heights]:
        surface = self.surface
        is_smooth = surface.objective.route.suits_any_values
        length = _FINE_DIFFERENCE if is_smooth else _ROUGH_DIFFERENCE
        probes = Probes(self.frame, length=length, rows=surface.rows)
        with np.errstate(all="ignore"):
            heights = surface.evaluate(probes.points, probes.owners, gradient=True, rescale=False)
        return probes, heights

    @cached_property
    def _observed(self) -> Array:
        probes, heights = self._probed
        return probes.information(heights.llf, heights.gradient)

    @cached_property
    def local_sensitivity(self) -> Sensitivity:
        """How the dispersion of β changes with a unit of each local coordinate."""
        (probes, heights), (count, size) = self._probed, self.peaks.x.shape
        _, p, k = partial = self.surface.objective.partial(heights.partial)
        is_valid = np.isfinite(heights.llf).reshape(count, size + 1)
        with np.errstate(all="ignore"):
            roots = Terms.of(partial, p).mixing[:, :p, k:] / math.sqrt(k)
            roots = roots.reshape(count, size + 1, p, p)
            relative = partial.r[:: size + 1, None] @ roots[:, 1:]
            changes = relative @ relative.swapaxes(2, 3) - np.eye(p)
            changes[~(is_valid[:, 1:] & is_valid[:, :1])] = 0
            return Sensitivity(roots[:, 0], changes).along(probes.inverse)

    @cached_property
    def loose(self) -> Directions:
        """Those in which no slope holds the peak at a limit."""
        return Directions(*climber.directions(self._observed, ~self.frame.is_held))

    @cached_property
    def inside(self) -> Directions:
        """Those in which the estimate can move both ways."""
        return Directions(*climber.directions(self._observed, self.frame.is_inside))

    def sensitivity(self) -> Sensitivity:
        """Return that to the errors of the noise parameters; along a flat direction, ten."""
        curvatures, vectors = self.inside
        errors = vectors / np.sqrt(np.maximum(curvatures, FLAT))[:, None]
        return self.local_sensitivity.along(errors)

    @cached_property
    def slopes(self) -> Array:
        """Of the user's parameters in the local coordinates (size, free), at the first peak."""
        owner, x = int(self.peaks.owners[0]), self.peaks.x[0]
        return self.surface.transform.reported_slopes(x, owner) * self.frame.rates[0, :, None]

    def _shares_of_errors(self, directions: Directions) -> Array:
        """Return what each direction at the first peak adds to each of the user's parameters."""
        curvatures, vectors = directions
        return (vectors[0] / np.sqrt(np.maximum(curvatures[0], FLAT))).T @ self.slopes

    def errors(self) -> Array:
        """Return those of the user's parameters at the first peak; NaN along a flat direction."""
        shares = self._shares_of_errors(self.inside)
        flat = np.count_nonzero(self.inside.curvatures[0] <= FLAT)  # which come first
        errors = np.hypot.reduce(shares[flat:], axis=0, initial=0.0)
        errors[~(errors > np.hypot.reduce(shares[:flat], axis=0, initial=0.0))] = np.nan
        return errors

    def errors_at_limits(self) -> Array:
        """Return errors from Fisher's information, which a variance at zero has too."""
        information, every = self.frame.information, np.ones_like(self.frame.is_inside)
        shares = self._shares_of_errors(Directions(*climber.directions(information, every)))
        return np.hypot.reduce(shares, axis=0, initial=0.0)
