"""Linear combinations of the coefficients, under one form of noise or a weighted mixture of forms.

Intervals and p-values both come from the weighted mean of the forms' tail areas, as Fletcher and
Turek proposed, so they agree. With one form they are Student's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .distributions import critical_value, lower_tail

_BISECTIONS = 200
_PRECISION = 1e-13  # of a limit, over the interval's width
_NEGLIGIBLE = 1e-5  # a weight, over the greatest


def akaike_weights(aic: Array) -> Array:
    """Return weights along the first axis; zero for a form that has failed or is negligible."""
    with np.errstate(invalid="ignore"):
        relative = np.exp((np.fmin.reduce(aic) - aic) / 2)
        weights = np.where(relative > _NEGLIGIBLE, relative, 0)
        return weights / weights.sum(axis=0)


class Contrasts(NamedTuple):
    """Each array has a leading axis of forms, and they broadcast."""

    weights: Array
    effects: Array
    errors: Array
    dfs: Array

    @staticmethod
    def single(effect: Array, error: Array, df: Array) -> Contrasts:
        return Contrasts(np.ones((1,) * (effect.ndim + 1)), effect[None], error[None], df[None])

    def _mean(self, values: Array) -> Array:
        """Return the weighted mean over the forms. One without weight may hold NaN."""
        return (self.weights * np.where(self.weights == 0, 0, values)).sum(axis=0)

    @property
    def effect(self) -> Array:
        return self._mean(self.effects)

    @property
    def sd(self) -> Array:
        if len(self.effects) == 1:
            return self.errors[0]
        shares = np.sqrt(self.weights) * np.hypot(self.errors, self.effects - self.effect)
        return np.hypot.reduce(np.where(self.weights == 0, 0, shares), axis=0)

    @property
    def df(self) -> Array:
        """Of a mixture, the harmonic mean: a guide only, since no t distribution has its tails."""
        with np.errstate(divide="ignore"):
            df = self.dfs[0] if len(self.dfs) == 1 else 1 / self._mean(1 / self.dfs)
        return np.broadcast_to(df, self.effects.shape[1:])

    def ratio(self, value: Array | float = 0.0) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.effect - value) / self.sd

    def _tail(self, value: Array | float, sign: int) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._mean(lower_tail(sign * (value - self.effects) / self.errors, self.dfs))

    def pvalue(self, value: Array | float = 0.0) -> Array:
        return 2 * np.minimum(self._tail(value, 1), self._tail(value, -1))

    def _limit(self, alpha: float, sign: int) -> Array:
        """Return the lower limit for a sign of 1, or else the upper, by bisection."""
        of_forms = self.effects - sign * critical_value(alpha, self.dfs) * self.errors
        of_forms = np.where(self.weights == 0, np.nan, of_forms)
        low, high = np.fmin.reduce(of_forms), np.fmax.reduce(of_forms)
        least = _PRECISION * np.fmin.reduce(np.abs(of_forms - self.effects))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if not ((high - low > least) & (low < middle) & (middle < high)).any():
                break
            is_above = sign * (self._tail(middle, sign) - alpha / 2) > 0
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return np.asarray((low + high) / 2)

    def interval(self, alpha: float) -> Array:
        """Return the limits along a last axis."""
        return np.stack([self._limit(alpha, 1), self._limit(alpha, -1)], axis=-1)
