"""What the check at a peak has found, in words: cautions to warn of, and notes for the summary."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._covariance.coordinates import MatrixRoot
from .._covariance.domains import Role
from .._kernels.climber import FLAT
from .._runtime.types import Array
from .curvature import Curvature
from .transform import Limit

RIVAL_DEPTH, RIVAL_RATIO = 2.0, 1.2  # of a lower peak that is reported, and of its standard error
_NOTICED = 0.05  # the change in the logarithm of a standard error, in a unit of a flat direction
_STEEP = 0.5  # a slope beyond a limit that is worth a warning
_INVOLVED = 0.2  # a parameter's share in a direction, from which it is named
_ZERO_VARIANCE = 1e-10  # in a matrix, relative to the largest or to its unit
_UNIT_CORRELATION = 1 - 1e-6
_MOST_NAMED = 6


class Doubts(NamedTuple):
    """What a search has to say of each problem, beside the shape of its peak."""

    rival_depth: Array  # of a lower peak at which the standard errors differ; NaN if none
    rival_ratio: Array  # of the standard error that differs most, to that at the answer
    is_unbounded: Array

    @property
    def has_strong_rival(self) -> Array:
        """Whether a standard error would grow by a fifth, if both peaks counted by likelihood."""
        weight = 1 / (1 + np.exp(self.rival_depth))
        return np.asarray(1 - weight + weight * self.rival_ratio**2 > RIVAL_RATIO**2)


class Shape(NamedTuple):
    """Which directions matter at each peak. Each has a leading axis of problems."""

    flat: Array  # (size, size): flat directions as columns, along which a standard error changes
    pressed: Array  # (size,): coordinates that a limit holds, though it is no ordinary answer
    affected: Array  # (2, p): the coefficients whose standard errors change along each of those

    @property
    def is_doubtful(self) -> Array:
        return np.asarray(self.flat.any(axis=(1, 2)) | self.pressed.any(axis=1))


def shape_of(curvature: Curvature) -> Shape:
    problem, frame = curvature.surface.objective.problem, curvature.frame
    contrasts = np.eye(problem.X.shape[1])[problem.labels.diffuse :]

    def changes(vectors: Array) -> Array:
        if not (len(contrasts) and vectors.any()):
            return np.zeros((*vectors.shape[:2], len(contrasts)), dtype=bool)
        relative = curvature.local_sensitivity.along(vectors).relative_changes(contrasts)
        return np.abs(relative) / 2 > _NOTICED

    curvatures, vectors = curvature.loose
    along_flat = changes(vectors * (curvatures <= FLAT)[:, None])
    kinds = frame.limits
    is_held = frame.is_held & (kinds != Limit.ANSWER)
    along_held = changes(is_held[:, None] * np.eye(is_held.shape[1]))
    pressed = is_held & (
        (kinds == Limit.BOUND) | (frame.outward_slopes > _STEEP) | along_held.any(axis=2)
    )
    affected = np.stack([along_flat.any(axis=1), along_held.any(axis=1)], axis=1)
    return Shape(vectors * (along_flat.sum(axis=2) > 0)[:, None], pressed, affected)


def _listed(names: Iterable[Any]) -> str:
    words = [str(name) for name in names]
    more = f" and {len(words) - _MOST_NAMED} more" if len(words) > _MOST_NAMED else ""
    return ", ".join(words[:_MOST_NAMED]) + more


def _parameters_in(curvature: Curvature, marked: Array) -> str:
    """Return the names of the parameters of some coordinates."""
    transform = curvature.surface.transform
    names = np.array(list(transform.reported._parameters))
    is_named = np.zeros(len(names), dtype=bool)
    for coordinates, _, own in transform.blocks:
        columns = transform.columns[own]
        is_joint = isinstance(coordinates, MatrixRoot)
        is_named[columns] = marked[own].any() if is_joint else marked[own]
    return _listed(names[is_named])


def shape_cautions(curvature: Curvature) -> list[str]:
    """Return the warnings about the first peak."""
    problem, (flat, pressed, affected) = curvature.surface.objective.problem, shape_of(curvature)
    coefficients = np.array(problem.labels.coefficient_names(affected.shape[2]), dtype=object)
    cautions = []
    if flat[0].any():
        is_involved = np.abs(flat[0]).max(axis=1) > _INVOLVED * np.abs(flat[0]).max()
        cautions.append(
            f"{_parameters_in(curvature, is_involved)} ended at a bound (perhaps zero or "
            "infinity), or the data do not determine it: the likelihood is flat there, but the "
            f"standard error of {_listed(coefficients[affected[0, 0]])} changes with it, and so is "
            "arbitrary. That happens if the noise reaches beyond the data, or if REML cannot see a "
            "term because X holds it; drop the term, or use `fixed` or `bounds` to hold it where "
            "you know it to be"
        )
    if pressed[0].any():
        names = _listed(coefficients[affected[0, 1]])
        cautions.append(
            f"{_parameters_in(curvature, pressed[0])} ended at a bound, beyond which the "
            "likelihood still rises. It has no standard error, and the intervals take it as known"
            + (f", though the standard error of {names} depends on it" if names else "")
            + "; widen its `bounds`, try another form of noise, or name it in `fixed`"
        )
    return cautions


def _rival(doubts: Doubts) -> str:
    return (
        f"the fit is at the highest peak of the likelihood, but at another, only "
        f"{doubts.rival_depth[0]:.2f} lower, a standard error is {doubts.rival_ratio[0]:.3g} times "
        "as large"
    )


def search_cautions(doubts: Doubts, repeated: tuple[int, int] | None) -> list[str]:
    """Return the warnings about the first problem. `repeated` are two rows that are the same."""
    cautions = []
    if repeated and doubts.is_unbounded[0]:
        cautions.append(
            f"row {repeated[1]} repeats row {repeated[0]}, with the same t and y, as do any others "
            "at one place. So the likelihood grows without bound as the white noise goes to zero, "
            "and llf and the white variance mean nothing; remove the duplicates, or give the white "
            "variance in `fixed` or `bounds`"
        )
    if not math.isnan(doubts.rival_depth[0]) and doubts.has_strong_rival[0]:
        cautions.append(
            f"{_rival(doubts)}. The intervals do not allow for that peak, and may be too narrow; "
            "`bounds` can choose between the two"
        )
    return cautions


def search_notes(doubts: Doubts) -> list[str]:
    """Return the note on a rival peak that is not worth a warning."""
    is_noted = not (np.isnan(doubts.rival_depth[0]) or doubts.has_strong_rival[0])
    return [_rival(doubts).capitalize() + "."] if is_noted else []


def edges(curvature: Curvature) -> tuple[Array, list[str]]:
    """Return which free parameters are at an edge at the first peak, and the summary's notes."""
    transform, (owners, x, *_) = curvature.surface.transform, curvature.peaks
    parameters, notes = list(transform.reported._parameters.items()), []
    at_answer = [kind == Limit.ANSWER for kind in curvature.frame.limits[0].tolist()]
    is_zero = [
        own and axis.coordinates.is_variance
        for own, axis in zip(at_answer, transform.axes, strict=True)
    ]
    at_edge = np.zeros(len(parameters), dtype=bool)
    if any(is_zero):
        notes.append(f"Estimated at zero: {_parameters_in(curvature, np.array(is_zero))}.")
    for coordinates, _, own in transform.blocks:
        term = parameters[transform.axes[own.start].column][0].partition(".")[0]
        if any(at_answer[own]) and not coordinates.is_variance:
            notes.append(f"The moving average of {term} has a root on the unit circle.")
        if isinstance(coordinates, MatrixRoot):
            sizes = np.square(coordinates.weakest(x[:1, own])[0][0])
            columns = transform.columns[own]
            if (rank := int((sizes > _ZERO_VARIANCE * sizes.max() + 1e-30).sum())) < len(sizes):
                notes.append(f"The matrix of {term} is singular, of rank {rank}.")
                values = transform.report(transform.values(x[:1], owners[:1]))[0]
                is_correlation = [parameters[i][1].domain.role is Role.CORRELATION for i in columns]
                is_unit = is_correlation & (np.abs(values[columns]) > _UNIT_CORRELATION)
                at_edge[columns] = is_unit | (rank == 0)
    return at_edge[transform.free], notes
