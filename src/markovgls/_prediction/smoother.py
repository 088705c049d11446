"""Prediction by the state kernels: a new row is one that the filter passes without seeing it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.state_model import StateModel, greatest_variance
from .._engines.state import StateCholesky, rows_of, run_filter
from .._runtime.dispatch import scalar
from .._runtime.records import replace
from .._runtime.threads import run, split
from .._runtime.types import Array
from .._solve.route import Route
from .draws import simulated_errors
from .target import Target, Trend

_MERGE_ROWS = 2**18  # observed rows in one task of a merge
_BATCH = 64  # columns that are smoothed at once


def _merged(target: Target) -> tuple[Points, Array]:
    """Return the joint points in order, and the source of each.

    That is i for the observed row i, and -1 - j for the new row j.
    """
    old, new = target.problem.points, target.new
    are_only_times = all(x.layout.axes == 1 and not x.covariates for x in (old, new))
    if not are_only_times:
        rows = target.order.astype(float)
        return target.points, np.where(rows < old.n, rows, old.n - 1 - rows)
    order = None if new.step_range[0] >= 0 else np.argsort(new.times)
    times, sources = np.empty((2, old.n + new.n))
    new_times = new.times if order is None else new.times[order]
    tasks = []
    for start, stop in split(0, old.n, _MERGE_ROWS):
        low = old.times[start] if start else -np.inf
        high = old.times[stop] if stop < old.n else np.inf
        first, last = np.searchsorted(new_times, [low, high])
        tasks.append((start, stop, first, last, old.times, new_times, order, times, sources))
    run(scalar.merge_times, tasks, old.threads)
    points = replace(old, n=len(times), t=times, rows=None)
    target.check(points)
    return points, sources


@dataclass(frozen=True, eq=False)
class Smoother:
    target: Target
    route: Route  # of the fit
    points: Points
    sources: Array  # see `_merged`
    model: StateModel

    @classmethod
    def attempt(cls, target: Target, route: Route) -> Smoother | None:
        if target.new.dim > 1:
            return None
        points, sources = _merged(target)
        model = route.smoother_model(points, target.leaves)
        return model and cls(target, route, points, sources, model)

    def _smooth(self, X: Array | None, y: Array, out: Array, **more: Any) -> Array:
        noise = self.target.problem.noise
        errors = None if noise.yerr is None else noise.yerr[:, None]
        rows = rows_of(Noise(noise.original, self.points, tabulate=False), self.model, X, y)
        rows = rows._replace(yerr=errors, sources=self.sources)
        if "weights" in more and not len(more["weights"]):  # a zero mean has no trend to add
            more["weights"] = None
        run_filter(noise, self.model, rows, returning=True).replay(None, smoothed=out, **more)
        return out

    def _blank(self, columns: int) -> Array:
        return np.empty((self.target.new.n, columns))

    def krige(self, values: Array) -> Array:
        out = self._blank(values.shape[1])
        for start, stop in split(0, values.shape[1], _BATCH):
            self._smooth(None, values[:, start:stop], out[:, start:stop])
        return out

    def mean(self, trend: Trend) -> Array:
        residuals, weights = trend.residuals(with_spread=False), np.ascontiguousarray(trend.params)
        out = self._blank(weights.shape[1])
        return self._smooth(None, residuals, out, design=trend.X, weights=weights)

    def mean_and_variance(self, trend: Trend) -> tuple[Array, Array]:
        """A variance is infinite where rounding may have spoilt it."""
        X, y, variances = trend.problem.X, trend.problem.y, self._blank(1)
        weights = np.ascontiguousarray(np.hstack([trend.params, trend.root]))
        out = self._blank(y.shape[1])
        finest = trend.problem.noise.floor or np.exp(np.log(self.route.factor().alpha).mean())
        self._smooth(
            X, y, out, variance=variances, design=trend.X, weights=weights, sharpness=1 / finest
        )
        return out, (variances if X.shape[1] else np.maximum(variances, 0))[:, 0]

    def errors(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        target, noise = self.target, self.target.problem.noise
        order = np.where(self.sources >= 0, self.sources, target.n - 1 - self.sources).astype(int)
        variances, shared = target.row_noise(white)
        # New rows may repeat others, so each gets a trace of noise that keeps its α positive.
        peak = greatest_variance(noise.cov, self.points, noise.cov._vector)
        misfit = self.model.error[0] * (noise.floor or peak)
        variances[0 if shared else target.n :] += max(1e-13 * peak, 1e-300) + misfit
        model = self.route.smoother_model(self.points, target.leaves, quiet=True)
        assert model is not None
        joint = Noise(target.expansion, self.points, np.sqrt(variances[order]), tabulate=False)
        color = StateCholesky(joint, model).color
        return simulated_errors(
            target, color, order, krige=self.krige, count=count, rng=rng, white=white
        )
