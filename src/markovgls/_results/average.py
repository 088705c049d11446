"""Fits of one mean under several forms of noise, weighed by Akaike's criterion."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.labels import Labels
from .._runtime.cached import cached_property
from .._runtime.types import Array
from .contrasts import Contrasts, akaike_weights
from .fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Average:
    fits: tuple[Fit, ...]
    failed: tuple[str, ...] = ()  # forms that could not be fitted

    def state(self) -> dict[str, Any]:
        """Return plain values for pickles. None stands for the best fit, stored beside this."""
        fits = [None if fit is self.best else fit.state() for fit in self.fits]
        return {"fits": fits, "failed": self.failed}

    @staticmethod
    def from_state(state: dict[str, Any], best: Fit) -> Average:
        fits = tuple(best if x is None else Fit.from_state(x) for x in state["fits"])
        return Average(fits, state["failed"])

    @cached_property
    def counts(self) -> Array:
        """How many parameters each fit has estimated."""
        return parameter_counts(list(self.fits))

    @cached_property
    def weights(self) -> Array:
        return akaike_weights(2 * self.counts - 2 * np.array([fit.llf.sum() for fit in self.fits]))

    @property
    def best(self) -> Fit:
        return self.fits[int(self.weights.argmax())]

    @cached_property
    def weighted(self) -> list[tuple[float, Fit]]:
        """The fits that have any weight, each after its weight."""
        return [(w, fit) for w, fit in zip(self.weights.tolist(), self.fits, strict=True) if w]

    @property
    def labels(self) -> Labels:
        return self.best.labels

    @cached_property
    def coefficients(self) -> Array:
        return np.sum([w * fit.coefficients for w, fit in self.weighted], axis=0)

    @property
    def errors(self) -> Array:
        return np.hypot.reduce(self.roots, axis=2).T

    @property
    def roots(self) -> Array:
        """The dispersion within the forms, plus that between them."""
        parts = []
        for weight, fit in self.weighted:
            apart = (fit.coefficients - self.coefficients).T[..., None]
            parts += [weight**0.5 * fit.roots, weight**0.5 * apart]
        return np.concatenate(parts, axis=2)

    def _mixed(self, each: list[Contrasts]) -> Contrasts:
        _, *parts = (np.concatenate(x) for x in zip(*each, strict=True))
        return Contrasts(self.weights[self.weights > 0, None, None], *parts)

    def contrasts(self, matrix: Array) -> Contrasts:
        return self._mixed([fit.contrasts(matrix) for _, fit in self.weighted])

    @cached_property
    def each(self) -> Contrasts:
        return self._mixed([fit.each for _, fit in self.weighted])

    def joint_test(self, matrix: Array) -> tuple[float, float]:
        dfs, factors = np.array([fit.joint_test(matrix) for _, fit in self.weighted]).T
        weights = self.weights[self.weights > 0]
        with np.errstate(divide="ignore"):
            return float(1 / (weights @ (1 / dfs))), float(weights @ factors)


def parameter_counts(fits: list[Fit]) -> Array:
    """Return how many each has estimated. A scale is counted only if some of the fits have none."""
    k, is_scaled = fits[0].params.shape[1], np.array([fit.estimate == "scale" for fit in fits])
    counts = np.array([k * fit.mean_parameters + fit.estimated for fit in fits])
    return counts if is_scaled.all() else np.where(is_scaled, counts + k, counts)
