"""Errors that hold whatever the noise within a group is: CR2, on top of the working covariance.

Bell and McCaffrey stretch each group's residuals by the symmetric A for which the sandwich is
unbiased under the working model. The degrees of freedom are theirs, and those of a joint test are
Pustejovsky and Tipton's. All is done in the basis X R⁻¹, whose model-based dispersion is I.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._engines.base import Cholesky
from .._runtime.limits import refuse_if_large
from .._runtime.threads import split
from .._runtime.types import Array

_DENSE_ROWS = 500  # of a group, beyond which it is stretched after whitening, in linear time
_ENTRIES = 2**20  # of the matrices of groups that are treated at once
_FITTED_EXACTLY = 1e-9  # what a direction may keep of its residual, and yet count as having none
_LEAST_SHARE = 0.99  # of a contrast's variance that the residuals must be able to show


class Clusters(NamedTuple):
    """For each group, with g = A K⁻¹ X: gᵀ residuals, gᵀ K g, and Xᵀ g."""

    root: Array  # R⁻¹, for the caller's coefficients
    scores: Array  # (groups, p, k)
    variances: Array  # (groups, p, p)
    leverages: Array  # (groups, p, p)

    @property
    def roots(self) -> Array:
        """(k, coefficients, columns), of the dispersion for each response."""
        triangles = np.asarray(np.linalg.qr(self.scores.transpose(2, 0, 1), "r"))
        return self.root @ triangles.swapaxes(1, 2)

    def _moments(self, directions: Array) -> tuple[Array, Array]:
        return directions @ self.variances @ directions.T, self.leverages @ directions.T

    def _expected(self, directions: Array) -> Array:
        within, shared = self._moments(directions)
        return within.sum(axis=0) - np.einsum("gas,gat->st", shared, shared)

    def is_seen(self, contrasts: Array) -> Array:
        """Whether the residuals show each one's variance: not if one group fixes a part of it."""
        directions = contrasts @ self.root
        sizes = np.hypot.reduce(directions, axis=1, keepdims=True)
        directions = directions / np.where(sizes > 0, sizes, 1)
        expected = self._expected(np.eye(self.root.shape[1]))
        shares = ((directions @ expected) * directions).sum(axis=1)
        return (shares > _LEAST_SHARE) | (sizes[:, 0] == 0)

    def joint_df(self, contrasts: Array) -> float:
        """Return the df of the Wishart distribution with the sandwich's mean and total variance."""
        if not (directions := contrasts @ self.root).any() or not self.is_seen(contrasts).all():
            return np.nan
        directions = np.linalg.qr(directions.T)[0].T
        (within, shared), q = self._moments(directions), len(directions)
        squares, crossed = shared.swapaxes(1, 2) @ shared, np.tensordot(shared, shared, (0, 0))
        traces = [np.einsum("gss->g", x) for x in (within, squares)]
        variance = np.vdot(within, within - 2 * squares) + traces[0] @ (traces[0] - 2 * traces[1])
        variance += np.vdot(crossed, crossed + crossed.transpose(2, 1, 0, 3))
        return q * (q + 1) / float(variance)


def _power(sizes: Array, vectors: Array, exponent: float) -> Array:
    """Return a power of symmetric matrices, in which eigenvalues of zero stay zero."""
    scales = np.where(sizes > 0, np.where(sizes > 0, sizes, 1) ** exponent, 0)
    return (vectors * scales[..., None, :]) @ vectors.swapaxes(-1, -2)


def _left_by_fit(gram: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of I - gram, with zero for what is fitted exactly."""
    sizes, vectors = np.linalg.eigh(np.eye(gram.shape[-1]) - gram)
    return np.where(sizes > _FITTED_EXACTLY, sizes, 0), vectors


def _of_small_groups(noise: Noise, rows: Array, X: Array, residuals: Array) -> tuple[Array, ...]:
    """A = L B^-½ Lᵀ, for K = L Lᵀ and B = Lᵀ (K - X Xᵀ) L. `rows` is (groups, size)."""
    K = noise.pairs(rows[:, :, None], rows[:, None]) if noise.expansion.terms else 0.0
    K = K + np.eye(rows.shape[1]) * np.broadcast_to(noise.white_at(rows), rows.shape)[:, None]
    lower = np.linalg.cholesky(K)
    upper, whitened = lower.swapaxes(1, 2), np.linalg.solve(lower, X[rows])
    left, vectors = _left_by_fit(whitened @ whitened.swapaxes(1, 2))
    vectors, sizes, _ = np.linalg.svd(upper @ lower @ (vectors * np.sqrt(left)[:, None]))
    g = lower @ _power(np.where(left[:, ::-1] > 0, sizes, 0), vectors, -1) @ whitened
    transposed = g.swapaxes(1, 2)
    return transposed @ residuals[rows], transposed @ K @ g, X[rows].swapaxes(1, 2) @ g


def _of_large_group(X: Array, residuals: Array) -> tuple[Array, ...]:
    """For whitened rows, where A K⁻¹ X is X (I - XᵀX)^-½."""
    stretch = _power(*_left_by_fit(gram := X.T @ X), -0.5)
    return stretch @ (X.T @ residuals), stretch @ gram @ stretch, gram @ stretch


def find_clusters(
    noise: Noise, factor: Cholesky, X: Array, residuals: Array, root: Array
) -> Clusters:
    """X is in the basis already, and `root` takes that to the caller's coefficients."""
    edges, p = noise.points.group_edges, X.shape[1]
    sizes = np.diff(edges)
    refuse_if_large(
        f"cluster errors for {p:,} coefficients in {len(sizes):,} groups",
        "use fewer columns; a Constant term can take the place of a column for each group",
        doubles=3 * len(sizes) * p * p,
    )
    parts = [np.empty((len(sizes), p, columns)) for columns in (residuals.shape[1], p, p)]

    def store(groups: Array | int, numbers: tuple[Array, ...]) -> None:
        for part, values in zip(parts, numbers, strict=True):
            part[groups] = values

    for size in np.unique(sizes[sizes <= _DENSE_ROWS]).tolist():
        alike = np.flatnonzero(sizes == size)
        for start, stop in split(0, len(alike), max(_ENTRIES / (size * (size + p)), 1)):
            rows = edges[alike[start:stop], None] + np.arange(size)
            store(alike[start:stop], _of_small_groups(noise, rows, X, residuals))
    if sizes.max() > _DENSE_ROWS:
        whitened = factor.whiten(np.hstack([X, residuals]))
        for i in np.flatnonzero(sizes > _DENSE_ROWS).tolist():
            store(i, _of_large_group(*np.split(whitened[edges[i] : edges[i + 1]], [p], axis=1)))
    return Clusters(root, *parts)
