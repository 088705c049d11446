"""A Kalman filter for an ARIMA with a long memory, which leaps many steps at a time.

The state is the series and its J - 1 next forecasts. A leap extends it by b more forecasts and adds
the b shocks, so that its first b entries are the series itself and the rest are the next state.
Conditioning on the rows that were seen is then dense algebra, whatever the gaps: O(J²) a step.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .dense import ROUNDING, cholesky, invert_lower, symmetrized
from .partial import Partial
from .sweep import reduce_whitened


class LeapModel(NamedTuple):
    used: Array  # the entries of the state that the further forecasts read
    extension: Array  # (b, used): their weights
    shocks: Array  # (J + b, J + b): the covariance that a leap adds
    start: Array  # (J, J): that of the state at the first step of a group

    def contracted(self, columns: Array) -> Array:
        """Apply the transpose of the map that extends a state by its further forecasts."""
        out = columns[: len(self.start)].copy()
        out[self.used] += self.extension.T @ columns[len(out) :]
        return out


class Stretch(NamedTuple):
    """The steps of one leap."""

    is_first: bool  # of its group
    rows: slice  # that are seen in it
    places: Array  # their steps, from its first
    wanted: Array = np.zeros(0, dtype=int)  # the steps at which a smoother is to report


class Leap(NamedTuple):
    stretch: Stretch
    whitener: Array  # the inverse Cholesky factor of its rows, given earlier ones
    gain: Array  # (J, rows): on the whitened rows
    kept: Array  # the extended covariance at the `wanted` steps, or what the gradient needs


class Retreat(NamedTuple):
    """A leap on the way back. The slopes are of -½ (log det K + Zᵀ K⁻¹ Z)."""

    leap: Leap
    solved: Array  # its rows of K⁻¹ Z
    slopes: Array  # in the extended means
    precision: Array | None  # the slope in the extended covariance is ½ (slopes slopesᵀ - this)
    diagonal: Array | None  # its entries of K⁻¹


class LeapFailure(ArithmeticError):
    """Its argument is the first row at which K is not positive definite."""


class LeapCholesky:
    """The Cholesky factor of K, for rows with their own white `variances`."""

    def __init__(
        self,
        model: LeapModel,
        stretches: list[Stretch],
        variances: Array,
        *,
        threads: int | None,
        for_gradient: bool = False,
    ) -> None:
        self.model, self.threads, self.leaps = model, threads, list[Leap]()
        self.size, self.length = len(model.start), len(model.extension)
        P, J, b, whole = model.start, self.size, self.length, np.empty(model.shocks.shape)
        for stretch in stretches:
            P = model.start if stretch.is_first else P
            further = model.extension @ P[model.used]
            whole[:J, :J], whole[J:, :J], whole[:J, J:] = P, further, further.T
            # The filter forgets errors in P only if they are symmetric. Others grow with each leap.
            whole[J:, J:] = symmetrized(further[:, model.used] @ model.extension.T)
            read = whole[model.used] if for_gradient else None
            whole += model.shocks
            seen = whole[stretch.places]
            whitener = self._whitener(seen[:, stretch.places], variances, stretch.rows)
            gain = (whitener @ seen[:, b:]).T
            kept = whole[stretch.wanted] if read is None else read
            self.leaps.append(Leap(stretch, whitener, gain, kept))
            P = gain @ gain.T
            np.subtract(whole[b:, b:], P, out=P)

    @staticmethod
    def _whitener(matrix: Array, variances: Array, rows: slice) -> Array:
        matrix.flat[:: len(matrix) + 1] += variances[rows]
        sizes = matrix.diagonal().copy()
        lower, row = cholesky(matrix)
        if row < 0 and (is_lost := lower.diagonal() ** 2 <= ROUNDING * sizes).any():
            row = int(is_lost.argmax())
        if row >= 0:
            raise LeapFailure(rows.start + row)
        return invert_lower(lower)

    @property
    def alpha(self) -> Array:
        return np.concatenate([leap.whitener.diagonal() for leap in self.leaps]) ** -2.0

    def advance(self, values: Array, out: Array, *, coloring: bool = False) -> Iterator[Array]:
        """Fill `out` with the values whitened, and yield the extended means before each leap.

        They are overwritten by later leaps.
        """
        model, J = self.model, self.size
        extended, following = np.empty((2, J + self.length, values.shape[1]))
        for (is_first, rows, places, _), whitener, gain, _ in self.leaps:
            if is_first:
                extended[:J] = 0
            np.matmul(model.extension, extended[model.used], out=extended[J:])
            if coloring:
                white = values[rows]
                out[rows] = extended[places] + np.linalg.solve(whitener, white)
            else:
                white = out[rows] = whitener @ (values[rows] - extended[places])
            np.matmul(gain, white, out=following[:J])
            following[:J] += extended[self.length :]
            yield extended
            extended, following = following, extended

    def retreat(self, whitened: Array, *, with_precision: bool) -> Iterator[Retreat]:
        """Yield the leaps from the last to the first."""
        J, b, is_last = self.size, self.length, True
        for leap in reversed(self.leaps):
            (is_first, rows, places, _), whitener, gain, _ = leap
            if is_last:
                later, later_precision = np.zeros((J, whitened.shape[1])), np.zeros((J, J))
            spread = (np.arange(b)[:, None] == places).astype(float)
            solved = whitener.T @ (whitened[rows] - gain.T @ later)
            slopes, precision, diagonal = np.concatenate([spread @ solved, later]), None, None
            if with_precision:
                weights = gain @ whitener
                pulled = later_precision @ weights
                own, side = whitener.T @ whitener + weights.T @ pulled, -pulled @ spread.T
                precision = np.block([[spread @ own @ spread.T, side.T], [side, later_precision]])
                later_precision = self.model.contracted(self.model.contracted(precision).T)
                later_precision = symmetrized(later_precision)
                diagonal = own.diagonal()
            yield Retreat(leap, solved, slopes, precision, diagonal)
            later, is_last = self.model.contracted(slopes), is_first

    def _through(self, values: Array, *, coloring: bool) -> Array:
        out = np.empty(values.shape)
        for _ in self.advance(values, out, coloring=coloring):
            pass
        return out

    def whiten(self, values: Array) -> Array:
        return self._through(values, coloring=False)

    def color(self, values: Array) -> Array:
        return self._through(values, coloring=True)

    def solve(self, values: Array) -> Array:
        steps = self.retreat(self.whiten(values), with_precision=False)
        return np.concatenate([step.solved for step in steps][::-1])

    def inverse_diagonal(self) -> Array:
        steps = self.retreat(np.zeros((len(self.alpha), 0)), with_precision=True)
        return np.concatenate([x.diagonal for x in steps if x.diagonal is not None][::-1])

    def reduce(self, X: Array, y: Array) -> Partial:
        with np.errstate(invalid="ignore", over="ignore"):
            rows = self.whiten(np.hstack([X, y]))
        return reduce_whitened(rows, X.shape[1], alpha=self.alpha, threads=self.threads)

    def smooth(self, values: Array, *, with_variance: bool) -> tuple[Array, Array]:
        """Return the series at the `wanted` steps given each column, and its variance if asked."""
        whitened, means, variances = np.empty(values.shape), [], [np.zeros(0)]
        pairs = zip(self.leaps, self.advance(values, whitened), strict=True)
        filtered = [extended[leap.stretch.wanted] for leap, extended in pairs]
        first = next((i for i, leap in enumerate(self.leaps) if len(leap.stretch.wanted)), 0)
        steps = self.retreat(whitened, with_precision=with_variance)
        for leap, _, slopes, precision, _ in itertools.islice(steps, len(self.leaps) - first):
            means.append(filtered.pop() + leap.kept @ slopes)
            if precision is not None:
                before = leap.kept[np.arange(len(leap.kept)), leap.stretch.wanted]
                variances.append(before - ((leap.kept @ precision) * leap.kept).sum(axis=1))
        return np.concatenate(means[::-1]), np.concatenate(variances[::-1])

    def slopes(self, values: Array, weight: float) -> tuple[LeapModel, float]:
        """Return the slopes of -½ (weight log det K + trace(Zᵀ K⁻¹ Z)), for Z the values.

        They are in the model's numbers, and in a white variance. The factor must have been made
        `for_gradient`.
        """
        model, J, whitened, white = self.model, self.size, np.empty(values.shape), 0.0
        means = [extended[model.used] for extended in self.advance(values, whitened)]
        extension, shocks, start = (np.zeros(part.shape) for part in model[1:])
        steps = self.retreat(whitened, with_precision=True)
        for leap, solved, slopes, precision, diagonal in steps:
            assert precision is not None
            assert diagonal is not None
            twice = slopes @ slopes.T - weight * precision
            shocks += twice
            extension += slopes[J:] @ means.pop().T + twice[J:] @ leap.kept.T
            white += np.vdot(solved, solved) - weight * diagonal.sum()
            if leap.stretch.is_first:
                start += model.contracted(model.contracted(twice).T)
        return LeapModel(model.used, extension, shocks / 2, start / 2), white / 2
