"""Prediction by the state kernels: a new row is one that the filter passes without seeing it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.state_model import StateModel, peaks
from .._engines.state import StateRoot, rows_of
from .._linalg.kalman import Pass
from .._runtime.dispatch import scalar
from .._runtime.threads import run, split
from .._runtime.types import Array
from .._solve.route import state_for_prediction
from .draws import simulated_errors
from .target import Target


def _merged(target: Target) -> tuple[Points, Array]:
    """The joint points in order, and for each its observed row, or -1 less its new row."""
    old, new = target.problem.points, target.new
    plain = all(x.layout.axes == 1 and not x.covariates for x in (old, new))
    if not plain:
        return target.points, np.where(target.order < old.n, target.order, old.n - 1 - target.order)
    order = None if new.step_range[0] >= 0 else np.argsort(new.times)
    times, sources = np.empty(old.n + new.n), np.empty(old.n + new.n, dtype=np.int64)
    later = new.times if order is None else new.times[order]
    cuts = [
        (
            a,
            b,
            *np.searchsorted(
                later, [old.times[a] if a else -np.inf, old.times[b] if b < old.n else np.inf]
            ),
        )
        for a, b in split(0, old.n, 2**18)
    ]
    run(
        scalar.merge_times,
        [(*cut, old.times, later, order, times, sources) for cut in cuts],
        old.threads,
    )
    points = replace(old, n=len(times), t=times, rows=None)
    target.check(points)
    return points, sources


class Smoother:
    def __init__(self, target: Target, points: Points, sources: Array, model: StateModel) -> None:
        self.target, self.points, self.sources, self.model = target, points, sources, model

    @classmethod
    def attempt(cls, target: Target) -> Smoother | None:
        if target.new.dim > 1:
            return None
        points, sources = _merged(target)
        model = state_for_prediction(target.problem.noise, points, target.leaves)
        return model and cls(target, points, sources, model)

    def _smooth(self, values: Array, variances: Array | None) -> Array:
        noise, out = self.target.problem.noise, np.empty((self.target.new.n, values.shape[1]))
        errors = None if noise.yerr is None else noise.yerr[:, None]
        rows = rows_of(Noise(noise.original, self.points, tabulate=False), self.model, None, values)
        for start, stop in split(0, values.shape[1], 64):
            rows = rows._replace(y=values[:, start:stop], yerr=errors, sources=self.sources)
            done = Pass(rows, *self.model[:2])
            if done.failure >= 0:
                row = max(int(self.sources[done.failure]), 0)
                raise noise.failure(row, np.arange(max(row - 64, 0), row))
            done.replay(None, smoothed=out[:, start:stop], variance=variances)
        return out

    def krige(self, values: Array) -> Array:
        return self._smooth(values, None)

    def explain(self, values: Array, extra: Any) -> tuple[Array, Array]:
        variances = np.empty((self.target.new.n, 1))
        return self._smooth(values, variances), variances[:, 0]

    def errors(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        target, noise = self.target, self.target.problem.noise
        order = np.where(self.sources >= 0, self.sources, target.n - 1 - self.sources)
        variances, shared = target.row_noise(white)
        # New rows may repeat others, so each gets a trace of noise that keeps its α positive.
        peak = peaks(noise.cov, self.points, noise.cov._vector)[0]
        misfit = self.model.error[0] * (noise.floor or peak)
        variances[0 if shared else target.n :] += max(1e-13 * peak, 1e-300) + misfit
        model = state_for_prediction(noise, self.points, target.leaves, quiet=True)
        assert model is not None
        root = StateRoot(
            Noise(target.expansion, self.points, np.sqrt(variances[order]), tabulate=False), model
        )
        return simulated_errors(target, root.color, order, self.krige, count, rng, white)
