"""Kriging each new point from a window of observed ones, which overstates its variance."""

from __future__ import annotations

import numpy as np

from .._covariance.noise import Noise
from .._engines.neighbors import condition
from .._engines.ordering import build_tree, metric_of, rows_of_sites, search_space
from .._linalg.dense import cholesky
from .._runtime.threads import run, split
from .._runtime.types import Array
from .target import Target

_LANE_WIDTH = 64  # wider windows are shared between points and factored by LAPACK
_WIDER = 12  # a shared window in space draws on sites so many times as far as its nearest ones


class Windows:
    """Targets are numbers of new rows, and sizes count sites."""

    def __init__(self, target: Target) -> None:
        self.target, self.joint, self.n = target, target.joint, target.n
        points, n, rank = target.joint.points, target.n, target.rank
        self.signal = Noise(target.expansion, points, tabulate=False)
        self.sites, self.site = points.take(slice(n)).sites
        self.rows_a_site = -(-n // self.sites.n)
        self.first_row = np.append(np.flatnonzero(np.diff(self.site, prepend=-1)), n)
        if points.dim > 1:
            positions = search_space(points, metric_of(self.joint.expansion, points.dim))
            self.tree, self.positions = build_tree(positions[self.first_row[:-1]]), positions[n:]
            return
        # The site after each new point, and the sites that share its group.
        self.anchor = np.searchsorted(rank[self.first_row[:-1]], rank[n:])
        self.bounds = np.broadcast_to([[0], [self.sites.n]], (2, points.n - n))
        if points.group is not None and self.sites.group is not None:
            low = np.searchsorted(self.sites.group, points.group[n:], "left")
            high = np.searchsorted(self.sites.group, points.group[n:], "right")
            self.bounds = np.array([low, high])

    def sites_for(self, rows: int) -> int:
        """Return the size of a window of about so many rows."""
        return max(rows // self.rows_a_site, 2)

    def _ranges(self, targets: Array, size: int) -> tuple[Array, Array]:
        """Return the first site of each target's window in a series, and one past its last."""
        low, high = self.bounds[:, targets]
        start = np.maximum(np.minimum(self.anchor[targets] - size // 2, high - size), low)
        return start, np.minimum(start + size, high)

    def _rows(self, sites: Array) -> Array:
        return sites if self.sites.n == self.n else rows_of_sites(sites, self.site, by_row=False)

    def _neighbors(self, targets: Array, size: int) -> Array:
        """Return the rows of `size` sites around each target; -1 first where there are fewer."""
        size = min(size, self.sites.n)
        if self.joint.points.dim > 1:
            sites = self.tree.query(self.positions[targets], k=size)[1].reshape(-1, size)
        else:
            start, stop = self._ranges(targets, size)
            sites = stop[:, None] + np.arange(-size, 0)
            sites[sites < start[:, None]] = -1
        return np.ascontiguousarray(self._rows(sites), dtype=np.int32)

    def _each_alone(self, targets: Array, size: int, values: Array) -> tuple[Array, Array]:
        """Krige each target from a window of its own."""
        variances, kriged = np.empty(len(targets)), np.empty((len(targets), values.shape[1]))

        def task(start: int, stop: int) -> None:
            neighbors = self._neighbors(targets[start:stop], size)
            gamma, rows = np.empty(neighbors.shape), self.n + targets[start:stop]
            # A new point may lie on an observed one, so a variance of zero is no failure here.
            alpha = variances[start:stop]
            condition(self.joint, neighbors, rows, threads=1, gamma_out=gamma, alpha_out=alpha)
            kriged[start:stop] = np.einsum("ij,ijk->ik", gamma, values[neighbors])

        pieces = split(0, len(targets), 2**15 / (size * self.rows_a_site))
        run(task, pieces, self.joint.points.threads)
        return kriged, variances - self.target.white[targets]

    def _clusters(self, targets: Array, size: int) -> list[Array]:
        """Return sets of places among the targets, which are near enough to share a window."""
        if self.joint.points.dim == 1:
            buckets = self.anchor[targets] // max(size // 2, 1)
            order = np.argsort(buckets, kind="stable")
            return np.split(order, np.flatnonzero(np.diff(buckets[order])) + 1)
        clusters, pending = [], [np.arange(len(targets))]
        while pending:
            places = pending.pop()
            positions = self.positions[targets[places]]
            extents = np.ptp(positions, axis=0)
            radius = self.tree.query(positions.mean(axis=0), [min(size // 2 + 1, self.sites.n)])[0]
            if np.linalg.norm(extents) <= 1.5 * radius[0]:
                clusters.append(places)
            else:
                along = positions[:, extents.argmax()]
                lower = along <= (along.min() + along.max()) / 2
                pending += [places[lower], places[~lower]]
        return clusters

    def _window(self, targets: Array, size: int) -> Array:
        """Return the observed rows that a cluster of targets shares."""
        if self.joint.points.dim == 1:
            start, stop = self._ranges(targets, size)
            return np.arange(self.first_row[start.min()], self.first_row[stop.max()])
        # Beside the nearest sites, those nearest to places all around: in a hole, its whole rim.
        places, dim = self.positions[targets], self.joint.points.dim
        distances, near = self.tree.query(places.mean(axis=0), min(size // 2, self.sites.n))
        rng, count = np.random.default_rng(0), 3 * size // 4
        directions = np.zeros((count, places.shape[1]))
        directions[:, :dim] = rng.standard_normal((count, dim))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        radii = 0.5 * np.max(distances) * (2 * _WIDER) ** (np.linspace(0, 1, count) ** 1.5)
        origins = places[rng.integers(len(places), size=count)]
        around = self.tree.query(origins + directions * radii[:, None])[1]
        closest = self.tree.query(places[:: -(-len(places) // size)], min(2, self.sites.n))[1]
        rows = self._rows(np.unique(np.concatenate([near, around, closest], axis=None))[None])
        return rows[rows >= 0]

    def _shared(self, targets: Array, size: int, values: Array) -> tuple[Array, Array]:
        """Krige clusters of targets from one window each. A singular one gives NaN variances."""
        from scipy.linalg import blas, solve_triangular

        variances, kriged = self.target.prior[targets], np.zeros((len(targets), values.shape[1]))
        for places in self._clusters(targets, size):
            if not len(window := self._window(targets[places], size)):
                continue
            lower, failure = cholesky(self.joint.matrix(window), for_scipy=True)
            if failure >= 0:
                variances[places] = np.nan
                continue
            whitened = solve_triangular(lower, values[window], lower=True, check_finite=False)
            for start, stop in split(0, len(places), 2**21 / len(window)):
                some = places[start:stop]
                cross = self.signal.pairs(self.n + targets[some, None], window)
                solved = solve_triangular(lower, cross.T, lower=True, check_finite=False)
                variances[some] -= np.einsum("ij,ij->j", solved, solved)
                kriged[some] = blas.dgemm(1.0, solved, whitened, trans_a=True)
        return kriged, variances

    def krige(self, targets: Array, size: int, values: Array) -> tuple[Array, Array]:
        """Return the kriged values and the signal's variance, given at least `size` sites."""
        in_lanes = self.target.is_whole and size * self.rows_a_site <= _LANE_WIDTH
        return (self._each_alone if in_lanes else self._shared)(targets, size, values)
