"""Spatial and vector fields: each row conditions on a list of neighbours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._covariance.noise import Noise
from .._linalg.markov import Markov
from .._runtime.dispatch import kernels
from .._runtime.limits import refuse_if_large
from .._runtime.threads import SLOW_TASK, run, split
from .._runtime.types import Array
from .base import Cholesky, Engine
from .ordering import (
    max_min_order,
    metric_of,
    nearest_predecessors,
    rows_of_sites,
    search_space,
    shared_windows,
)

T = TypeVar("T")


def _triangles(noise: Noise, neighbors: Array, rows: Array) -> Array:
    """Return each window's lower triangle by rows, evaluated in Python."""
    window = np.column_stack([np.where(neighbors < 0, rows[:, None], neighbors), rows])
    i, j = np.tril_indices(window.shape[1])
    triangles = noise.pairs(window[:, i], window[:, j])
    triangles[:, i == j] += noise.expansion.white
    return triangles


def condition(
    noise: Noise,
    neighbors: Array,
    rows: Array,
    *,
    threads: int | None,
    derivatives: list[Noise] | None = None,
    **job: Any,
) -> tuple[int, Array]:
    """Condition each row on its neighbours. Return the first to fail or -1, and the gradient."""
    points, (count, width) = noise.points, neighbors.shape
    compiled, cancelled = noise.expansion.compiled, bytearray(1)
    noises = [noise, *(derivatives or ())]
    tapes = [part.tape() for part in noises] if compiled else None
    job.update(neighbors=neighbors, targets=rows, layout=points.layout, points=points.columns)

    def task(start: int, stop: int) -> tuple[int, Array]:
        sources = tapes or [
            _triangles(part, neighbors[start:stop], rows[start:stop]) for part in noises
        ]
        gradient = np.zeros(len(noises))
        status = kernels.condition(
            start,
            stop,
            cancelled,
            source=sources[0],
            yerr=noise.yerr,
            derivatives=sources[1:],
            gradient_out=gradient,
            **job,
        )
        return status, gradient[:-1]

    work = (width + 4) ** 2 * (width + 60) / 6
    size = max(2**24 / work if compiled else 2**18 / (width + 1) ** 2, 16 if compiled else 4)
    outcomes = run(task, split(0, count, size), threads, cancelled, size * work > SLOW_TASK)
    failure = next((status for status, _ in outcomes if status >= 0), -1)
    return failure, np.sum([gradient for _, gradient in outcomes], axis=0)


class NeighborEngine(Engine):
    def __init__(self, noise: Noise, m: int) -> None:
        super().__init__(noise.points, m)
        self.metric = metric_of(noise.expansion, noise.points.dim)
        self.order: Array | None = None
        self._choose_neighbors(m)

    def _choose_neighbors(self, m: int) -> None:
        points = self.points
        sites, site = points.sites
        width = (m + 1) * -(-points.n // sites.n)
        refuse_if_large(
            f"m={m:,} at n={points.n:,} in a field",
            "use a smaller m, or m='exact', which reaches BLUE by iteration",
            doubles=2 * points.n * width,
            operations=points.n * width**3 / 6,
        )
        if points.dim == 1:
            neighbors = np.maximum(np.arange(sites.n)[:, None] + np.arange(-m, 0), -1)
        else:
            self.order, neighbors = self._once(m, lambda: self._nearest(m))
        if points.component is not None:
            neighbors = rows_of_sites(neighbors, site, by_row=True)
            if self.order is not None:
                self.order = np.argsort(np.argsort(self.order)[site], kind="stable")
        self.neighbors = np.ascontiguousarray(neighbors, dtype=np.int32)

    def _once(self, name: object, find: Callable[[], T]) -> T:
        """The points keep their order and their latest neighbours, for a search and its fit."""
        slot = "order" if name == "order" else "neighbours"
        return self.points.memo(slot, find, (name, self.metric.tobytes()))

    def _ordered(self) -> tuple[Array, Array]:
        def find() -> tuple[Array, Array]:
            sites = self.points.sites[0]
            positions, given = search_space(sites, self.metric), sites.ordering == "given"
            return positions, np.argsort(sites.row_numbers) if given else max_min_order(positions)

        return self._once("order", find)

    def _nearest(self, m: int) -> tuple[Array, Array]:
        positions, order = self._ordered()
        return order, nearest_predecessors(positions, order, m, self.points.threads)

    def is_stale(self, noise: Noise) -> bool:
        return not np.array_equal(metric_of(noise.expansion, self.points.dim), self.metric)

    def _condition(self, noise: Noise, **job: Any) -> Array:
        row, gradient = condition(
            noise, self.neighbors, np.arange(self.points.n), threads=self.points.threads, **job
        )
        if row >= 0:
            raise noise.failure(row, self.neighbors[row][self.neighbors[row] >= 0])
        return gradient

    def factor(self, noise: Noise) -> Markov:
        neighbors = self.neighbors
        gamma, alpha = np.zeros(neighbors.shape), np.empty(self.points.n)
        self._condition(noise, gamma_out=gamma, alpha_out=alpha)
        # In a series the neighbours are the rows just before, so the factor is a band.
        listed = None if self.order is None else neighbors
        return Markov(gamma, alpha, listed, self.order, self.points.threads)

    def gradient(
        self,
        noise: Noise,
        derivatives: list[Noise],
        values: Array,
        *,
        weight: float,
        factor: Cholesky | None,
    ) -> Array:
        return self._condition(noise, derivatives=derivatives, y=values, log_weight=weight)


class SharedEngine(NeighborEngine):
    """Near points share one factorisation, so each conditions on over 2m at the cost of m."""

    name = "shared"

    def _choose_neighbors(self, m: int) -> None:
        self.sharing = max(m // 2, 2)

        def find() -> tuple[Array, Array]:
            positions, order = self._ordered()
            nearest, threads = max(3 * m // 4, 1), self.points.threads
            return shared_windows(
                positions, order, nearest, sharing=self.sharing, width=2 * m, threads=threads
            )

        self.windows, self.order = self._once(("shared", m), find)
        self.past, self.last = self.windows[:, :-1].copy(), self.windows[:, -1].astype(np.int64)

    @property
    def neighbors(self) -> Array:  # type: ignore[override]
        width = self.past.shape[1]
        neighbors = np.full((self.points.n + 1, width), -1, dtype=np.int32)
        for place in range(width + 1 - self.sharing, width + 1):
            neighbors[self.windows[:, place], :place] = self.past[:, :place]
        return neighbors[:-1]

    def _condition(self, noise: Noise, **job: Any) -> Array:
        window, gradient = condition(
            noise, self.past, self.last, threads=self.points.threads, sharing=self.sharing, **job
        )
        if window >= 0:
            raise noise.failure(self.last[window], self.past[window][self.past[window] >= 0])
        return gradient
