"""K itself for an ARIMA with a long season, alone or under white noise; see `_linalg.leaps`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._covariance.arima import Autoregressive
from .._covariance.base import Covariance, Sum
from .._covariance.noise import Noise
from .._covariance.points import Points
from .._inputs.problem import Problem
from .._linalg.dense import symmetrized
from .._linalg.leaps import LeapCholesky, LeapFailure, LeapModel, Stretch
from .._linalg.partial import Partial
from .._linalg.tall import mix
from .._runtime.types import Array
from .._state.functions import COMPLEX_STEP
from .._state.seasonal import filtered, integrated
from .base import INVALID, Engine, Trial

LEAP = 96  # steps that the filter takes at once
_ROWS_BLAMED = 64  # before a failing row, among which its message looks for the cause


def _is_plain_sum(cov: Covariance) -> bool:
    if isinstance(cov, Sum):
        return _is_plain_sum(cov.left) and _is_plain_sum(cov.right)
    return len(cov._leaves()) == 1


def seasonal_leaf(cov: Covariance) -> tuple[int, Autoregressive] | None:
    """Return the ARMA or ARIMA term and its number, if all the others are white noise."""
    if len(cov._correlated) != 1:
        return None
    leaf = cov._leaves()[number := min(cov._correlated)]
    return (number, leaf) if isinstance(leaf, Autoregressive) and _is_plain_sum(cov) else None


def stretches(steps: Array, edges: Array, is_seen: Array) -> list[Stretch]:
    """Cut each group's rows, which are at so many `steps`, into leaps from its step zero."""
    pieces, before = [], np.append(0, np.cumsum(is_seen)).tolist()
    for start, stop in itertools.pairwise(edges.tolist()):
        firsts = np.arange(0, steps[stop - 1] + LEAP + 1, LEAP)
        cuts = (start + steps[start:stop].searchsorted(firsts)).tolist()
        for first, (a, b) in zip(firsts.tolist(), itertools.pairwise(cuts), strict=False):
            places, seen, rows = steps[a:b] - first, is_seen[a:b], slice(before[a], before[b])
            pieces.append(Stretch(first == 0, rows, places[seen], places[~seen]))
    return pieces


class _Sequences(NamedTuple):
    """The few numbers from which a `LeapModel` is built. A complex step passes through."""

    extension: Array  # (b, J)
    impulse: Array  # (J + b,), of the series itself
    autocovariances: Array  # (J,), of its differences

    @staticmethod
    def of(leaf: Autoregressive, values: Array) -> _Sequences:
        J = leaf._states
        whole, impulse, autocovariances = leaf._sequences(values, J + LEAP)
        padded = np.concatenate([-whole[1:], np.zeros(J + LEAP)])
        forcing = sliding_window_view(padded, J)[:LEAP, ::-1].copy()
        response = filtered(np.eye(1, LEAP)[0], -whole[1:LEAP], 1)
        responses = sliding_window_view(np.append(np.zeros(LEAP - 1), response), LEAP)[:, ::-1]
        return _Sequences(responses.copy() @ forcing, impulse, autocovariances[:J])

    def _shocks(self, rows: int, count: int) -> Array:
        """Return what each of the next shocks adds to the series at each step."""
        padded = np.concatenate([np.zeros(count), self.impulse[: rows - 1]])
        return sliding_window_view(padded, count)[:, ::-1].copy()

    def model(self, leaf: Autoregressive, variance: float) -> LeapModel:
        J, spacings = leaf._states, leaf._spacings
        reads = leaf._lags_read()
        used = np.flatnonzero(np.maximum.reduce([_reaches(J, lag) for lag in [0, *reads]]))
        both_sides = np.append(self.autocovariances[:0:-1], self.autocovariances)
        start = sliding_window_view(both_sides, J)[::-1]
        start = integrated(integrated(start, spacings).T, spacings)
        unseen, shocks = self._shocks(J, J - 1), self._shocks(J + LEAP, LEAP)
        start = variance * symmetrized(start - unseen @ unseen.T)
        return LeapModel(used, self.extension[:, used], variance * (shocks @ shocks.T), start)

    def pull_back(self, leaf: Autoregressive, slopes: LeapModel, variance: float) -> _Sequences:
        """Return the slopes in these sequences, given those in the `model` that they build."""
        J, extension = leaf._states, np.zeros(self.extension.shape)
        extension[:, slopes.used] = slopes.extension
        impulse = np.zeros(J + LEAP + 1)
        for sign, matrix, count in ((-2, slopes.start, J - 1), (2, slopes.shocks, LEAP)):
            places = _lags(len(matrix), count + 1)[:, 1:].clip(-1) % len(impulse)
            shares = sign * variance * (matrix @ self._shocks(len(matrix), count))
            impulse += np.bincount(places.ravel(), shares.ravel(), len(impulse))
        start = integrated(integrated(slopes.start[::-1, ::-1], leaf._spacings).T, leaf._spacings)
        lags = variance * np.bincount(np.abs(_lags(J, J)).ravel(), start.ravel())
        return _Sequences(extension, impulse[:-1], lags)


def _lags(rows: int, columns: int) -> Array:
    return np.subtract.outer(np.arange(rows), np.arange(columns))


def _reaches(size: int, lag: int) -> Array:
    """Return which entries of the state one of a leap's further forecasts reads at that lag."""
    places = np.arange(size) - (size - lag)
    return np.asarray((places >= 0) & (places < LEAP))


def leap_factor(
    noise: Noise, stretches: list[Stretch], variances: Array, *, threads: int | None
) -> LeapCholesky:
    """Return the factor at the noise's own parameters, or raise the error that says why not."""
    seasonal = seasonal_leaf(noise.cov)
    assert seasonal is not None
    leaf = seasonal[1]
    model = _Sequences.of(leaf, leaf._vector[0, :-1]).model(leaf, leaf.variance)
    try:
        return LeapCholesky(model, stretches, variances, threads=threads)
    except LeapFailure as failure:
        row = min(failure.args[0], noise.points.n - 1)
        raise noise.failure(row, np.arange(max(row - _ROWS_BLAMED, 0), row)) from None


def white_variances(noise: Noise) -> Array:
    """Return the variance of each row's yerr and White terms together."""
    of_yerr = np.zeros(noise.points.n) if noise.yerr is None else noise.yerr**2
    return of_yerr + sum(leaf.variance for leaf in noise.cov._leaves() if leaf._white)


class SeasonEngine(Engine):
    name, error, is_quick = "season", 0.0, True

    def __init__(self, points: Points, steps: Array, m: int) -> None:
        super().__init__(points, m)
        self.stretches = stretches(steps, points.group_edges, np.ones(points.n, dtype=bool))

    def factor(self, noise: Noise) -> LeapCholesky:
        variances = white_variances(noise)
        return leap_factor(noise, self.stretches, variances, threads=self.points.threads)

    def trials(
        self,
        problem: Problem,
        values: Array,
        responses: Array | None = None,
        *,
        free: Array | None = None,
    ) -> Iterator[tuple[Array, Trial]]:
        for i in range(len(values)):
            try:
                trial = _SeasonTrial(self, problem, problem.with_values(values[i]).noise)
            except INVALID:
                continue
            yield np.array([i]), trial


class _SeasonTrial:
    def __init__(self, engine: SeasonEngine, problem: Problem, noise: Noise) -> None:
        seasonal = seasonal_leaf(noise.cov)
        assert seasonal is not None
        self._problem, (self._number, leaf) = problem, seasonal
        self._leaf, self._sequences = leaf, _Sequences.of(leaf, leaf._vector[0, :-1])
        model, threads = self._sequences.model(leaf, leaf.variance), engine.points.threads
        self._factor = LeapCholesky(
            model, engine.stretches, white_variances(noise), threads=threads, for_gradient=True
        )
        flat, p, k = self._factor.reduce(problem.X, problem.y)
        self.partial = Partial(flat[None], p, k)

    def gradient(
        self, mixing: Array, weight: float, wanted: Array, solved_out: Array | None = None
    ) -> Array:
        problem, leaf = self._problem, self._leaf
        columns = mix(problem.X, problem.y, mixing[0], problem.points.threads)
        if solved_out is not None:
            solved_out[0] = self._factor.solve(columns)
        slopes, white = self._factor.slopes(columns, weight)
        out = np.full(len(wanted), white)  # all but the leaf's parameters are white variances
        shapes, variance = problem.cov._columns[self._number]
        unit = self._sequences.model(leaf, 1.0)
        out[variance] = np.vdot(slopes.shocks, unit.shocks) + np.vdot(slopes.start, unit.start)
        by_sequences = self._sequences.pull_back(leaf, slopes, leaf.variance)
        steps = 1j * COMPLEX_STEP * np.eye(shapes.stop - shapes.start)
        for i, step in enumerate(steps, shapes.start):
            pairs = zip(by_sequences, _Sequences.of(leaf, leaf._vector[0, :-1] + step), strict=True)
            out[i] = sum(np.vdot(a, b.imag) for a, b in pairs) / COMPLEX_STEP
        return out[None]
