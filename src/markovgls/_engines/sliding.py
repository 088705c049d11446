"""Series: each point conditions on the m before it, in a window that slides along."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._linalg.markov import Markov
from .._linalg.partial import Partial
from .._linalg.sweep import sweep
from .._runtime.errors import NotPositiveDefiniteError
from .._runtime.limits import refuse_if_large
from .._runtime.types import Array
from .base import Cholesky, Engine

_SHORTEST_FILTER = 1024  # below so many rows, looking for a grid costs more than it saves
_ALWAYS_AFFORDABLE = 64  # an m up to which the cost is not worth checking


def _steady_row(noise: Noise, m: int, step: float) -> Array | None:
    """Return [Γ, α] of a window without gaps on a regular grid, if it is positive definite."""
    window = Points(m + 1, np.arange(m + 1) * step)
    try:
        markov = SlidingEngine(window, m).factor(Noise(noise.expansion, window))
    except NotPositiveDefiniteError:
        return None  # the ordinary path finds the row
    return np.append(markov.gamma[m], markov.alpha[m])


class SlidingEngine(Engine):
    is_quick = True

    def __init__(self, points: Points, m: int) -> None:
        super().__init__(points, m)
        if m > _ALWAYS_AFFORDABLE:
            refuse_if_large(
                f"m={m:,} at n={points.n:,}",
                "use a smaller m, or m='exact', which reaches BLUE by iteration",
                doubles=48 * m * m,  # six squares of workspace, in up to eight lanes
                operations=2.0 * points.n * m * m,
            )

    def _sweep(
        self, noise: Noise, start: int = 0, derivatives: list[Noise] | None = None, **job: Any
    ) -> Array:
        points, m, expansion = self.points, self.m, noise.expansion
        job.update(n=points.n, m=m, yerr=noise.yerr)
        per_task = None
        if expansion.compiled:
            job.update(source=noise.tape(m), layout=points.layout)
            if derivatives is not None:
                job["derivatives"] = [derivative.tape(m) for derivative in derivatives]
            is_long = points.n > max(_SHORTEST_FILTER, 8 * m)
            grid = points.grid if expansion.stationary and is_long else None
            if grid and (grid.complete or points.low is None):
                job.update(step=grid.step, tolerance=grid.tolerance)
                if noise.yerr is None and derivatives is None:
                    job["steady"] = _steady_row(noise, m, grid.step)
            if grid and grid.complete:
                job["layout"] = Points(0).layout
            else:
                job["points"] = points.columns
        else:

            def per_task(first: int, last: int) -> dict[str, Any]:
                rows = max(first - m, 0), min(last + m, points.n), m
                bands = None if derivatives is None else [d.band(*rows) for d in derivatives]
                return {"source": noise.band(*rows), "derivatives": bands}

        row, total = sweep(start, points.threads, per_task, **job)
        if row >= 0:
            raise noise.failure(row, np.arange(max(row - m, 0), row))
        return total

    def _storage(self) -> Markov:
        n = self.points.n
        refuse_if_large(
            f"storing Γ for m={self.m:,} at n={n:,}",
            "use a smaller m, or a fit with cov_type='markov', which stores none",
            doubles=n * self.m,
        )
        return Markov(np.empty((n, self.m)), np.empty(n), threads=self.points.threads)

    def factor(self, noise: Noise) -> Markov:
        markov = self._storage()
        self._sweep(noise, gamma=markov.gamma, alpha=markov.alpha)
        return markov

    def reduce(self, noise: Noise, X: Array, y: Array, keep: bool) -> tuple[Partial, Markov | None]:
        if not keep:
            return self.reduce_from(0, noise, X, y), None
        markov = self._storage()
        flat = self._sweep(noise, X=X, y=y, gamma=markov.gamma, alpha=markov.alpha)
        return Partial(flat, X.shape[1], y.shape[1]), markov

    def reduce_from(self, start: int, noise: Noise, X: Array, y: Array) -> Partial:
        """Return the partial result of the rows from `start` on. Earlier ones only condition."""
        return Partial(self._sweep(noise, start, X=X, y=y), X.shape[1], y.shape[1])

    def write_precision(self, noise: Noise, out: Array, lower: bool) -> None:
        self._sweep(noise, precision_out=out, lower=lower)

    def gradient(
        self,
        noise: Noise,
        derivatives: list[Noise],
        values: Array,
        *,
        weight: float,
        factor: Cholesky | None,
    ) -> Array:
        return self._sweep(noise, derivatives=derivatives, y=values, log_weight=weight)
