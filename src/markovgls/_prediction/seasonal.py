"""Prediction under a long season: a new row is a step at which the leaping filter reports."""

from __future__ import annotations

import numpy as np

from .._engines.seasons import leap_factor, seasonal_leaf, stretches, white_variances
from .._runtime.limits import refuse_if_large
from .._runtime.types import Array
from .draws import simulated_errors
from .iterative import AddedVariance, ByColumns
from .target import Target

_TRACE = 1e-11  # of the innovations' variance, which keeps the α of a repeated row positive


class Seasonal(ByColumns):
    def __init__(self, target: Target) -> None:
        noise, points = target.problem.noise, target.points
        seasonal = seasonal_leaf(noise.cov)
        assert seasonal is not None
        self.target, self._leaf = target, seasonal[1]
        self._steps, is_seen = self._leaf._steps(points), target.order < target.n
        span, size = float(self._steps[points.group_edges[1:] - 1].sum()), self._leaf._states
        refuse_if_large(
            f"a season of {size:,} steps over a span of {span:,.0f}",
            "predict at nearer times",
            doubles=size * points.n,
            operations=10 * span * size**2,
        )
        self._new_rows = target.order[~is_seen] - target.n
        cuts = stretches(self._steps, points.group_edges, is_seen)
        self._factor = leap_factor(noise, cuts, white_variances(noise), threads=points.threads)

    def _in_order(self, values: Array) -> Array:
        out = np.empty(values.shape)
        out[self._new_rows] = values
        return out

    def krige(self, values: Array) -> Array:
        return self._in_order(self._factor.smooth(values, with_variance=False)[0])

    def krige_with_variance(self, values: Array, added: AddedVariance) -> tuple[Array, Array]:
        means, variances = self._factor.smooth(values, with_variance=True)
        return self._in_order(means), self._in_order(variances)

    def errors(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        target, points = self.target, self.target.points
        variances = target.row_noise(white).variances[target.order] + _TRACE * self._leaf.variance
        cuts = stretches(self._steps, points.group_edges, np.ones(points.n, dtype=bool))
        joint = leap_factor(target.problem.noise, cuts, variances, threads=points.threads)
        return simulated_errors(
            target, joint.color, target.order, krige=self.krige, count=count, rng=rng, white=white
        )
