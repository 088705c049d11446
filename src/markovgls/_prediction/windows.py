"""Kriging each new point from a window of observed ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._covariance.noise import Noise
from .._engines.dense import cholesky
from .._engines.neighbors import condition
from .._engines.ordering import axis_weights, build_tree, rows_of_sites, search_space
from .._runtime.threads import run, split
from .._runtime.types import Array

LANE_WIDTH = 64  # wider windows are shared between points and factored by LAPACK


class Windows:
    """`joint` has the n observed rows first, then the new ones, in sorted order `rank`."""

    def __init__(self, joint: Noise, n: int, rank: Array) -> None:
        self.joint, self.n = joint, n
        points = joint.points
        observed = points.take(slice(n))
        self.sites, self.site = observed.sites
        self.rows_a_site = -(-n // self.sites.n)
        self.first_row = np.append(np.flatnonzero(np.diff(self.site, prepend=-1)), n)
        if points.dim > 1:
            positions = search_space(points, axis_weights(joint.expansion, points.dim))
            self.tree, self.positions = build_tree(positions[self.first_row[:-1]]), positions[n:]
            self.anchor = self.tree.query(self.positions)[1]
            return
        # The site after each new point, and the sites that share its group.
        self.anchor = np.searchsorted(rank[self.first_row[:-1]], rank[n:])
        self.bounds: Any = np.broadcast_to([[0], [self.sites.n]], (2, points.n - n))
        if points.group is not None and self.sites.group is not None:
            sides: tuple[Any, ...] = ("left", "right")
            self.bounds = np.array(
                [np.searchsorted(self.sites.group, points.group[n:], s) for s in sides]
            )

    def spacings_from_data(self) -> Array:
        """For a series: how many typical steps lie between each new point and the data."""
        new = np.arange(self.n, self.joint.points.n)
        steps = self.sites.steps[(self.sites.steps > 0) & np.isfinite(self.sites.steps)]
        around = self.first_row[np.clip(self.anchor + np.array([[-1], [0]]), 0, self.sites.n - 1)]
        distance = np.abs(self.joint.points.lags(new, around)).min(axis=0)
        return np.where(distance < self.joint.reach, distance, 0) / (
            np.median(steps) if len(steps) else np.inf
        )

    def _ranges(self, targets: Array, size: int) -> tuple[Array, Array]:
        low, high = self.bounds[:, targets]
        start = np.maximum(np.minimum(self.anchor[targets] - size // 2, high - size), low)
        return start, np.minimum(start + size, high)

    def neighbors(self, targets: Array, size: int) -> Array:
        """The rows of `size` sites around each target; -1 first where there are fewer."""
        size = min(size, self.sites.n)
        if self.joint.points.dim > 1:
            sites = self.tree.query(self.positions[targets], k=size)[1].reshape(-1, size)
        else:
            start, stop = self._ranges(targets, size)
            sites = stop[:, None] + np.arange(-size, 0)
            sites[sites < start[:, None]] = -1
        rows = sites if self.sites.n == self.n else rows_of_sites(sites, self.site, own=False)
        return np.ascontiguousarray(rows, dtype=np.int32)

    def _own_windows(self, targets: Array, size: int, values: Array | None) -> tuple[Array, Array]:
        """Conditional variances with white noise included, and the kriged `values`."""
        variances = np.empty(len(targets))
        kriged = np.empty((len(targets), 0 if values is None else values.shape[1]))

        def task(start: int, stop: int) -> None:
            neighbors = self.neighbors(targets[start:stop], size)
            gamma = np.empty(neighbors.shape)
            # A new point may lie on an observed one, so a variance of zero is no failure here.
            condition(
                self.joint,
                neighbors,
                self.n + targets[start:stop],
                threads=1,
                gamma_out=gamma,
                alpha_out=variances[start:stop],
            )
            if values is not None:
                kriged[start:stop] = np.einsum("ij,ijk->ik", gamma, values[neighbors])

        run(
            task,
            split(0, len(targets), 2**17 / (size * self.rows_a_site)),
            self.joint.points.threads,
        )
        return variances, kriged

    def _shared_window(self, targets: Array, size: int) -> Array:
        if size >= self.sites.n:
            return np.arange(self.n)
        if self.joint.points.dim > 1:
            rows = np.unique(self.neighbors(targets, size))
            return rows[rows >= 0]
        start, stop = self._ranges(targets, size)
        return np.arange(self.first_row[start.min()], self.first_row[stop.max()])

    def _explained(self, targets: Array, size: int) -> Array:
        """kᵀ K⁻¹ k for each target, in a window that they share; NaN if it is singular."""
        from scipy.linalg import solve_triangular

        window = self._shared_window(targets, size)
        if not len(window):
            return np.zeros(len(targets))
        lower, failure = cholesky(self.joint.matrix(window))
        explained = np.full(len(targets), np.nan)
        for start, stop in split(0, len(targets) * (failure < 0), 2**20 / len(window)):
            cross = self.joint.pairs(self.n + targets[start:stop, None], window)
            solved = solve_triangular(lower, cross.T, lower=True, check_finite=False)
            explained[start:stop] = np.einsum("ij,ij->j", solved, solved)
        return explained

    def variances(self, targets: Array, size: int, prior: Array) -> Array:
        """Of the signal at new rows, whose `prior` is known, given at least `size` sites."""
        if size * self.rows_a_site <= LANE_WIDTH:
            return self.krige(targets, size, prior, None)[0]
        variances = prior[targets]
        buckets = self.anchor[targets] // (size // 2) * (size < self.sites.n)
        order = np.argsort(buckets, kind="stable")
        for bucket in np.split(order, np.flatnonzero(np.diff(buckets[order])) + 1):
            spatial = self.joint.points.dim > 1 and size < self.sites.n
            for start, stop in split(0, len(bucket), 256 if spatial else len(bucket)):
                variances[bucket[start:stop]] -= self._explained(targets[bucket[start:stop]], size)
        return variances

    def krige(
        self, targets: Array, size: int, prior: Array, values: Array | None
    ) -> tuple[Array, Array]:
        """The same in a window for each point, with the kriged `values` (n, k)."""
        variances, kriged = self._own_windows(targets, size, values)
        rows = self.n + targets
        white: Any = self.joint.expansion.white
        if any(term.is_white for term in self.joint.expansion.terms):
            white += self.joint.pairs(rows, rows) - prior[targets]
        return variances - white, kriged


def with_new_rows(noise: Noise, new: Any) -> Noise:
    """K over the observed rows, then the new ones, which share no white noise with them."""
    points = noise.points
    if points.site is not None:
        own = np.arange(new.n) if new.site is None else new.site
        new = replace(new, site=own + int(points.site.max()) + 1)
    yerr = None if noise.yerr is None else np.append(noise.yerr, np.zeros(new.n))
    return Noise(noise.original, points.joined(new), yerr, tabulate=False)
