"""Starting points drawn from the data: its spacing, its span and its residual variance."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._covariance.base import split_key
from .._covariance.panels import Unstructured
from .._covariance.points import Points
from .._inputs.problem import Problem
from .._runtime.types import Array
from .._state.autoregression import partial_correlations
from .parameters import Space

_SHARES = 5.0  # the range of the logarithm of a term's share in the variance


def _even(count: int, dimensions: int) -> Array:
    """Points that fill the unit cube evenly: multiples of the generalised golden ratio."""
    if dimensions == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimensions + 1))) % 1


def _lengths(points: Points, axis: tuple[int, ...]) -> tuple[float, float]:
    """From half the usual distance between neighbours to the whole extent."""
    if points.dim == 1:
        sites = points.sites[0]
        steps = sites.steps[:4096]
        steps = steps[(steps > 0) & np.isfinite(steps)]
        span = sites.longest_lag(0, None)
        return (0.4 * float(np.median(steps)), 1.5 * span) if len(steps) else (0.0, 0.0)
    spans = np.ptp(points.times, axis=0)
    span = float(spans[axis[0]] if axis else spans.max())
    return 0.5 * span / points.longest_group ** (1 / points.dim), span


def _regressed(series: Array, p: int, q: int) -> tuple[Array, Array]:
    """Hannan and Rissanen's polynomials: a long autoregression stands in for the innovations."""
    order = min(max(2 * (p + q), int(math.log(len(series)) ** 2)), len(series) // 4)
    lags = sliding_window_view(series, order + 1)[:, ::-1]
    shocks = lags[:, 0] - lags[:, 1:] @ np.linalg.lstsq(lags[:, 1:], lags[:, 0], rcond=None)[0]
    past = sliding_window_view(shocks, q + 1)[:, ::-1]
    found = np.linalg.lstsq(np.hstack([lags[q:, 1 : p + 1], past[:, 1:]]), lags[q:, 0], rcond=None)[
        0
    ]
    return np.r_[1, -found[:p]], np.r_[1, found[p:]]


def _resonances(series: Array, p: int, q: int) -> list[tuple[Array, Array]]:
    """A sharp pair of roots at each of the strongest lines, which an MA pair nearly cancels."""
    power = np.abs(np.fft.rfft(series, 4 * len(series))) ** 2
    ahead = np.convolve(power, np.ones(min(81, len(power))), "same") + 1e-300
    found = []
    for line in {power.argmax(), (power / ahead).argmax()} if p > 1 else ():
        pair = -2 * math.cos(math.pi * line / (len(power) - 1))
        for rest in (0.8, -0.5):
            ar = np.convolve([1, 0.99 * pair, 0.99**2], [1, -rest] if p > 2 else [1])
            found.append((ar, np.array([1, 0.85 * pair, 0.85**2] if q > 1 else [1, -rest])))
    return found


def _coordinates(polynomial: Array, order: int) -> Array:
    """With its roots moved inside the unit circle."""
    roots = np.roots(polynomial[: order + 1])
    sizes = np.abs(roots) + 1e-9
    roots = roots * np.minimum(np.minimum(sizes, 1 / sizes), 0.995) / sizes
    coefficients = np.zeros((1, order))
    coefficients[0, : len(roots)] = -np.atleast_1d(np.poly(roots)).real[1:]
    return np.arctanh(partial_correlations(coefficients)[0])


def _residuals(problem: Problem, column: int) -> Array:
    """Of ordinary least squares on the first rows."""
    X, y = problem.X[:4096], np.nan_to_num(problem.y[:4096, column])
    return y - X @ np.linalg.lstsq(X, y, rcond=None)[0]


class Starts:
    """Each axis of a unit cube moves a length, a shape, or the share of one term."""

    def __init__(self, space: Space, points: Points) -> None:
        self.space, leaves = space, space.cov._leaves()
        self.axes: dict[tuple[int, str], list[tuple[int, float, float]]] = {}
        lagged = [i for kind, columns in space.blocks if kind != "correlation" for i in columns]
        for i, (leaf, key, value, _) in enumerate(space.parameters):
            field, index = split_key(key)
            if field == "length" and field in leaves[leaf]._spans:
                low, high = _lengths(points, index)
                if high > 0:
                    self.axes.setdefault((leaf, field), []).append(
                        (i, math.log(low), math.log(high))
                    )
            elif field in ("length", "quality"):
                self.axes[leaf, key] = [(i, math.log(value) - 2, math.log(value) + 2)]
            elif field == "angle":
                self.axes[leaf, key] = [(i, value - math.pi / 4, value + math.pi / 4)]
            elif field == "d":
                self.axes[leaf, key] = [(i, 0.0, min(space.highest[i], 1.2))]
            elif i in lagged:
                self.axes[leaf, key] = [(i, -2.2, 2.2)]
        self.arma = {
            kind: columns
            for kind, columns in space.blocks
            if space.parameters[columns[0]].key == f"{kind}[0]"
        }
        self.has_arma = (
            "ma" in self.arma
            and len(lagged) > 2
            and points.is_series
            and points.n > 10 * len(lagged)
        )
        self.terms = np.unique(space.leaf[space.variances])
        self.shared = self.terms[: len(self.terms) - 1]
        self.dimensions = len(self.axes) + len(self.shared)

    def cube(self, count: int) -> Array:
        return _even(count, self.dimensions)

    def at(self, cube: Array, start: Array, sizes: Array) -> Array:
        """Coordinates (problems, points, free). What no axis moves stays as in `start`."""
        space, x = self.space, np.repeat(start[:, None], len(cube), axis=1)
        for axis, moves in enumerate(self.axes.values()):
            for i, low, high in moves:
                x[:, :, i] = low + (high - low) * cube[:, axis]
        logs = np.zeros((len(cube), len(self.terms)))
        logs[:, : len(self.shared)] = _SHARES * (2 * cube[:, len(self.axes) :] - 1)
        logs -= np.log(np.exp(logs).sum(axis=1, keepdims=True))
        for i in np.flatnonzero(space.variances).tolist():
            share = logs[:, np.searchsorted(self.terms, space.leaf[i])]
            x[:, :, i] = np.log(sizes * space.units[i])[:, None] + share
        return x

    def from_moments(self, problem: Problem) -> Array:
        """Free parameters (1, free), or (0, free) without an unstructured matrix to guess."""
        leaves = self.space.cov._leaves()
        if not any(isinstance(leaf, Unstructured) for leaf in leaves):
            return np.empty((0, len(self.space.names)))
        residuals = _residuals(problem, 0)
        guessed = self.space.cov._rebuilt(
            leaf._guessed(problem.points, residuals) if isinstance(leaf, Unstructured) else leaf
            for leaf in leaves
        )
        return guessed._vector[:, self.space.free]

    def from_residuals(self, problem: Problem, column: int, x: Array) -> Array:
        """An ARMA likelihood has many peaks, and the highest is often too narrow for a grid."""
        series = _residuals(problem, column)
        ar, ma = self.arma.get("ar", []), self.arma["ma"]
        found = [_regressed(series, len(ar), len(ma)), *_resonances(series, len(ar), len(ma))]
        starts = np.tile(x, (len(found), 1))
        for start, (phi, theta) in zip(starts, found, strict=True):
            start[ar], start[ma] = _coordinates(phi, len(ar)), _coordinates(theta, len(ma))
        return starts

    def revivals(self, x: Array, sizes: Array) -> Array:
        """Each term with a length, as a weak addition at each of many lengths."""
        space, found = self.space, []
        for (leaf, field), moves in self.axes.items():
            own = space.variances & (space.leaf == leaf)
            if field == "length" and own.sum() == 1 and len(self.terms) > 1:
                for share in (3e-3, 0.05):
                    for place in np.linspace(0, 1, 8):
                        moved = np.where(
                            own, np.log(share * sizes[:, None] * space.units + ~own), x
                        )
                        for i, low, high in moves:
                            moved[:, i] = low + (high - low) * place
                        found.append(moved)
        return np.stack(found, axis=1) if found else np.empty((len(x), 0, x.shape[1]))


def local_peaks(cube: Array, heights: Array, most: int, depth: float) -> tuple[Array, Array]:
    """Problems and points: those that beat their nearest neighbours, the highest first."""
    distances = np.square(cube[:, None] - cube).sum(axis=2)
    near = np.argsort(distances, axis=1, kind="stable")[:, : 2 + min(cube.shape[1], 3)]
    peak = (heights >= heights[:, near].max(axis=2)) & (
        heights > heights.max(axis=1)[:, None] - depth
    )
    order = np.argsort(np.where(peak, -heights, np.inf), axis=1, kind="stable")[:, :most]
    problems, ranks = np.nonzero(np.take_along_axis(peak, order, axis=1))
    return problems, order[problems, ranks]
