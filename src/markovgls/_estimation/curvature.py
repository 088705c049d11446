"""The shape of the likelihood at its peak: where it is flat, and how uncertain the noise is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._runtime.cached import cached_property
from .._runtime.types import Array
from .objective import Terms
from .surface import Peaks, Surface
from .transform import ParameterTransform

FLAT = 1e-2  # a curvature, or a slope at a limit, that leaves a coordinate uncertain by ten
# The local step for differences of the gradient. Dense algebra and fitted exponentials are rough.
_FINE_DIFFERENCE, _ROUGH_DIFFERENCE = 2e-5, 2e-4
_AT_LIMIT = 1e-7  # the local distance within which a coordinate is at a limit
_LEAST_OFFSET = 1e-14


class Sensitivity(NamedTuple):
    """The dispersion of β is root (I + Σ_r z_r changes[r]) rootᵀ, for independent unit errors z
    in the noise parameters. Both have a leading axis of problems."""

    root: Array
    changes: Array

    def relative_changes(self, contrasts: Array) -> Array:
        """Return those of each contrast's variance: (problems, errors z, contrasts)."""
        a = contrasts @ self.root
        a = a / np.hypot.reduce(a, axis=-1, keepdims=True, initial=0.0)
        return ((a[:, None] @ self.changes) * a[:, None]).sum(axis=-1)

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Return Satterthwaite's 2 v² / var v of each contrast's variance v, for each problem."""
        return 2 / (np.square(self.relative_changes(contrasts)).sum(axis=1) + 1e-300)


class Directions(NamedTuple):
    """The eigenvectors of a curvature within some coordinates, as columns; the rest are zero."""

    curvatures: Array  # (problems, size); infinite for a column of zeros
    vectors: Array

    @staticmethod
    def of(matrices: Array, within: Array) -> Directions:
        if within.all():
            return Directions(*np.linalg.eigh(matrices))
        both = within[:, None] & within[:, :, None]
        # Far above the others, the coordinates that are left out mix with none of them.
        apart = 1 + 2 * np.abs(matrices * both).sum(axis=(1, 2), keepdims=True)
        values, vectors = np.linalg.eigh(np.where(both, matrices, apart * np.eye(both.shape[1])))
        is_inside = values < 0.75 * apart[:, 0]
        return Directions(
            np.where(is_inside, values, np.inf), vectors * within[:, :, None] * is_inside[:, None]
        )


def local_rates(transform: ParameterTransform, x: Array, information: Array) -> Array:
    """Return the change in x for a unit of each local coordinate, as the climber has them.

    They are x itself, except that a variance v is log(v + its standard error).
    """
    offsets = (information.diagonal(0, -2, -1) + 1e-300) ** -0.5
    return np.where(transform.is_variance, x + offsets.clip(_LEAST_OFFSET, 1), 1)


class Frame:
    """The local coordinates at each of some peaks, and the limits that hold them."""

    def __init__(self, surface: Surface, peaks: Peaks) -> None:
        transform, (owners, x, *_) = surface.transform, peaks
        self.rates = local_rates(transform, x, peaks.information)
        self.information = peaks.information * self.rates[:, None] * self.rates[:, :, None]
        self.at_low = x - transform.low[owners] < _AT_LIMIT * self.rates
        self.at_high = transform.high[owners] - x < _AT_LIMIT * self.rates
        self.is_inside = ~(self.at_low | self.at_high)
        self.inward = 1.0 * self.at_low - self.at_high
        # How steeply the likelihood would rise beyond each limit.
        self.outward_slopes = -self.inward * peaks.gradient * self.rates
        self.is_held = self.outward_slopes > FLAT

    @cached_property
    def least_information(self) -> Array:
        """In any direction that no limit holds."""
        return Directions.of(self.information, ~self.is_held).curvatures.min(axis=1)


class _Differences(NamedTuple):
    """In local coordinates. Each has a leading axis of problems."""

    observed: Array  # the information
    sensitivity: Sensitivity  # to a unit of each coordinate


class Curvature:
    """The observed information at the peak of each problem, which is found on demand."""

    def __init__(self, surface: Surface, peaks: Peaks) -> None:
        self.surface, self.peaks, self.frame = surface, peaks, Frame(surface, peaks)

    def _steps(self) -> Array:
        """Return local steps as columns, from the flattest direction to the stiffest.

        They follow the eigenvectors of Fisher's information, since along the axes the error of a
        stiff direction would drown the curvature of a flat one. From a limit they go inward.
        """
        frame, rows = self.frame, self.surface.rows
        stiffness = np.sqrt(1 + np.einsum("sii->si", frame.information) / rows)
        scaled = frame.information / stiffness[:, None] / stiffness[:, :, None]
        both, size = frame.is_inside[:, None] & frame.is_inside[:, :, None], scaled.shape[1]
        # Distinct negative numbers keep each coordinate at a limit on its own axis.
        vectors = np.linalg.eigh(np.where(both, scaled, -np.diag(np.arange(1.0, size + 1))))[1]
        is_smooth = self.surface.objective.route.suits_any_values
        length = _FINE_DIFFERENCE if is_smooth else _ROUGH_DIFFERENCE
        steps = length * vectors / stiffness[:, :, None]
        transform, (owners, x, *_) = self.surface.transform, self.peaks
        ends = x[:, :, None] + steps * frame.rates[:, :, None]
        is_beyond = (ends < transform.low[owners, :, None]) | (
            ends > transform.high[owners, :, None]
        )
        is_beyond &= np.abs(vectors) > 1e-9
        return np.where(is_beyond.any(axis=1, keepdims=True), -steps, steps)

    @cached_property
    def _differences(self) -> _Differences:
        with np.errstate(all="ignore"):
            surface, (owners, x, *_), rates = self.surface, self.peaks, self.frame.rates
            (count, size), steps = x.shape, self._steps()
            moves = np.concatenate([np.zeros((count, 1, size)), steps.swapaxes(1, 2)], axis=1)
            points = (x[:, None] + moves * rates[:, None]).clip(
                surface.transform.low[owners, None], surface.transform.high[owners, None]
            )
            heights = surface.evaluate(
                points.reshape(-1, size), np.repeat(owners, size + 1), gradient=True, rescale=False
            )
            is_valid = np.isfinite(heights.llf).reshape(count, size + 1)
            is_valid = is_valid[:, 1:] & is_valid[:, :1]
            slopes = heights.gradient.reshape(points.shape) * rates[:, None]
            along = (slopes[:, :1] - slopes[:, 1:]) @ steps
            # Each pair takes its entry from the stiffer step, which it disturbs less.
            along = np.tril(along) + np.tril(along, -1).swapaxes(1, 2)
            fisher = steps.swapaxes(1, 2) @ self.frame.information @ steps
            along = np.where(is_valid[:, None] & is_valid[:, :, None], along, fisher)
            inverse = np.linalg.inv(steps)
            root, changes = self._dispersion_changes(heights.partial, count)
            changes = np.where(is_valid[:, :, None, None], changes, 0)
            by_coordinate = Sensitivity(root, np.einsum("sji,sjab->siab", inverse, changes))
            return _Differences(inverse.swapaxes(1, 2) @ along @ inverse, by_coordinate)

    def _dispersion_changes(self, flat: Array, count: int) -> tuple[Array, Array]:
        """Return a root of the dispersion of β at each peak, and its relative change by step."""
        _, p, k = partial = self.surface.objective.partial(flat)
        moves = len(flat) // count
        roots = Terms.of(partial, p).mixing[:, :p, k:].reshape(count, moves, p, p) / math.sqrt(k)
        relative = partial.r[::moves, None] @ roots[:, 1:]
        return roots[:, 0], relative @ relative.swapaxes(2, 3) - np.eye(p)

    @cached_property
    def loose(self) -> Directions:
        """Those in which no slope holds the peak at a limit."""
        return Directions.of(self._differences.observed, ~self.frame.is_held)

    @cached_property
    def inside(self) -> Directions:
        """Those in which the estimate can move both ways."""
        return Directions.of(self._differences.observed, self.frame.is_inside)

    def sensitivity_along(self, vectors: Array) -> Sensitivity:
        """Return how the dispersion of β changes along the columns (problems, size, count)."""
        root, changes = self._differences.sensitivity
        return Sensitivity(root, np.einsum("sir,siab->srab", vectors, changes))

    def sensitivity(self) -> Sensitivity:
        """Return that to the errors of the noise parameters; along a flat direction, ten."""
        curvatures, vectors = self.inside
        return self.sensitivity_along(vectors / np.sqrt(curvatures.clip(FLAT))[:, None])

    @cached_property
    def slopes(self) -> Array:
        """Of the user's parameters in the local coordinates (size, free), at the first peak."""
        with np.errstate(all="ignore"):
            owner, x = int(self.peaks.owners[0]), self.peaks.x[0]
            return self.surface.transform.reported_slopes(x, owner) * self.frame.rates[0, :, None]

    def errors(self) -> Array:
        """Return those of the user's parameters at the first peak; NaN along a flat direction."""
        curvatures, vectors = self.inside.curvatures[0], self.inside.vectors[0]
        parts = np.abs(vectors.T @ self.slopes) / np.sqrt(curvatures.clip(FLAT))[:, None]
        is_flat = curvatures <= FLAT
        errors, unknown = (
            np.hypot.reduce(parts[x], axis=0, initial=0.0) for x in (~is_flat, is_flat)
        )
        return np.where(errors > unknown, errors, np.nan)

    def errors_at_limits(self) -> Array:
        """Return errors from Fisher's information, which a variance at zero has too."""
        values, vectors = np.linalg.eigh(self.frame.information[0])
        parts = np.abs(vectors.T @ self.slopes) / np.sqrt(values.clip(FLAT))[:, None]
        return np.hypot.reduce(parts, axis=0)
