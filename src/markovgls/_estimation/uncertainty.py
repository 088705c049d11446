"""How uncertain the noise parameters are, and what that does to the coefficients' errors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._runtime.cached import cached_property
from .._runtime.types import Array
from .search import Peaks, Search, determined


class Sensitivity(NamedTuple):
    """The dispersion of β is root (I + Σ_r z_r changes[r]) rootᵀ, for independent unit errors z
    in the noise parameters. Both have a leading axis of problems."""

    root: Array
    changes: Array

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Satterthwaite's 2 v² / var v, for each contrast's variance v: (problems, contrasts)."""
        a = contrasts @ self.root
        a = a / np.hypot.reduce(a, axis=-1, keepdims=True)
        spread = np.square(((a[:, None] @ self.changes) * a[:, None]).sum(axis=-1)).sum(axis=1)
        return 2 / (spread + 1e-300)


class Curvature:
    """Of the likelihood that was maximised, at the peak of each problem. It is found on demand."""

    def __init__(self, search: Search, peaks: Peaks) -> None:
        self.search, self.peaks, self.names = search, peaks, search.space.names

    @cached_property
    def observed(self) -> Array:
        """The information in the coordinates, from differences of the gradient."""
        search, (owners, x, *_) = self.search, self.peaks
        count, steps = x.shape[1], search.steps(x, owners, 1e-5)
        moved = x[:, None] + np.eye(count + 1, count, -1) * steps[:, None]
        found = search.evaluate(moved.reshape(-1, count), np.repeat(owners, count + 1), True)
        g, valid = found.gradient.reshape(moved.shape), found.llf.reshape(len(x), -1) > -np.inf
        rows = (g[:, :1] - g[:, 1:]) / steps[:, :, None] * valid[:, 1:, None]
        return (rows + rows.swapaxes(1, 2)) / 2

    @cached_property
    def dispersion(self) -> tuple[Array, Array]:
        """Of the coordinates that are determined, with zeros elsewhere; and which those are."""
        known = determined(
            self.observed, self.search.inside(self.peaks), self.search.space.variances
        )
        both = known[:, None] & known[:, :, None]
        return np.linalg.inv(np.where(both, self.observed, np.eye(known.shape[1]))) * both, known

    def errors(self) -> Array:
        """Of the parameters (problems, free); NaN for one that is not determined."""
        with np.errstate(all="ignore"):
            dispersion, known = self.dispersion
            slopes = self.search.space.slopes(self.peaks.x, self.search.offsets(self.peaks.owners))
            errors = np.sqrt(np.einsum("sia,sij,sja->sa", slopes, dispersion, slopes))
        return np.where(known, errors, np.nan)

    @cached_property
    def _doubt(self) -> Array:
        """A root of the dispersion in which only the user's bounds make a coordinate known.

        Where the peak is flat or on an edge, Fisher's information stands in for its curvature.
        """
        search, peaks = self.search, self.peaks
        information, inside = self.observed.copy(), search.inside(peaks)
        if len(odd := np.flatnonzero(~self.dispersion[1].all(axis=1))):
            information[odd] = search.information(peaks.x[odd], peaks.owners[odd])
        loose = inside | ~search.space.bounded
        sizes = np.sqrt(np.abs(np.einsum("sii->si", information))) + 1e-150
        values, vectors = np.linalg.eigh(
            information / sizes[:, None] / sizes[:, :, None] * loose[:, None] * loose[:, :, None]
        )
        return vectors / np.sqrt(np.maximum(values, 1e-7))[:, None] * (loose / sizes)[:, :, None]

    def upper_errors(self) -> Array:
        """Like `errors`, but for a variance that has ended at zero too."""
        with np.errstate(all="ignore"):
            slopes = self.search.space.slopes(self.peaks.x, self.search.offsets(self.peaks.owners))
            return np.linalg.norm(slopes.swapaxes(1, 2) @ self._doubt, axis=2)

    def sensitivity(self) -> Sensitivity:
        with np.errstate(all="ignore"):
            search, (owners, x, *_) = self.search, self.peaks
            (sets, count), steps = x.shape, search.steps(x, owners, 1e-5)
            moved = (x[:, None] + np.eye(count + 1, count, -1) * steps[:, None]).reshape(-1, count)
            owners, objective = np.repeat(owners, count + 1), search.objective._replace(reml=True)
            trials = objective.trials(search.space.values(moved, search.offsets(owners)), owners)
            terms, mixing, k = objective.terms(trials, True)
            p = mixing.shape[1] - k
            roots = (mixing[:, :p, k:] / math.sqrt(k)).reshape(sets, count + 1, p, p)
            r = trials.partials[:: count + 1, 2:-k].reshape(sets, 1, p, p + k)[..., :p]
            relative = r @ roots[:, 1:]
            changes = (relative @ relative.swapaxes(2, 3) - np.eye(p)) / steps[:, :, None, None]
            changes[np.isnan(terms[:, 1]).reshape(sets, -1)[:, 1:]] = 0
            return Sensitivity(roots[:, 0], np.einsum("sjr,sjab->srab", self._doubt, changes))
