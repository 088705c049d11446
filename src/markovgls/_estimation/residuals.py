"""Least-squares residuals, from which a search takes its units, its guesses and its subsample."""

from __future__ import annotations

import math

import numpy as np

from .._covariance.coordinates import Sample
from .._covariance.points import Points
from .._inputs.problem import Problem
from .._linalg.tall import substitute
from .._runtime.cached import cached_property
from .._runtime.records import replace
from .._runtime.types import Array
from .._solve.reduced import least_squares

_ROUNDING = 8 * math.ulp(1.0)
_LEAST_BESIDE_ERRORS = 1e-3  # of the squares of `yerr`, below which residuals are too small a unit
_LEAST_SHARE = 0.1  # of the residuals' variance that is left to the covariance, whatever `yerr` is


def _of_each_column(X: Array, y: Array) -> Array:
    """Return the residuals of each column on its own rows, with NaN in its gaps."""
    basis, gaps = np.linalg.qr(X)[0], np.isnan(y)
    if not gaps.any():
        return y - (y.T @ basis @ basis.T).T  # in the order of y, which is by columns
    p = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(X), p * p)
    grams = (~gaps.T @ products).reshape(y.shape[1], p, p) + 1e-13 * np.eye(p)
    for _ in range(2):  # the second round recovers the digits that the normal equations lose
        projected = np.where(gaps, 0, y).T @ basis
        y = y - basis @ np.linalg.solve(grams, projected[:, :, None])[:, :, 0].T
    return y


class Residuals:
    """If the columns of y are `separate` problems, each has a size. Otherwise they share one."""

    def __init__(self, problem: Problem, *, separate: bool) -> None:
        self.problem, self.separate = problem, separate
        variances, given, self.are_zero = self._of_each() if separate else self._of_all()
        self.has_yerr = bool(np.count_nonzero(given))
        variances = np.maximum(variances, _LEAST_BESIDE_ERRORS * given)
        # What is left for the covariance to explain.
        self.sizes = np.maximum(variances - given, _LEAST_SHARE * variances) + 1e-300

    def _of_each(self) -> tuple[Array, Array | float, Array]:
        """Return the variances, the mean squares of `yerr`, and whether X fits y exactly."""
        X, y, yerr = self.problem.X, self.problem.y, self.problem.noise.yerr
        self._values, rows, given = _of_each_column(X, y), len(y), 0.0
        residuals = self._values
        if yerr is not None:  # which is infinite in a gap
            seen = ~np.isnan(y)
            rows, residuals, y = seen.sum(axis=0), *(np.where(seen, x, 0) for x in (residuals, y))
            given = np.where(seen, yerr**2, 0).sum(axis=0) / np.maximum(rows, 1)
        squares, whole = (np.einsum("ij,ij->j", x, x) for x in (residuals, y))
        are_zero = squares <= (100 * _ROUNDING) ** 2 * whole
        return squares / np.maximum(rows - X.shape[1], 1), given, are_zero

    def _of_all(self) -> tuple[Array, Array | float, Array]:
        """Return the same for one problem."""
        self._fit = fit = least_squares(self.problem)
        yerr, (p, k) = self.problem.noise.yerr, fit.params.shape
        left, explained = fit.residual_norms.tolist(), fit.partial.triangle[:, p:].T.tolist()
        pairs = zip(left, explained, strict=True)
        is_zero = all(norm <= _ROUNDING * math.hypot(*parts) for norm, parts in pairs)
        variance = sum([norm * norm for norm in left]) / k / max(fit.count(reml=True), 1)
        given = 0.0 if yerr is None else float(np.square(yerr).sum()) / len(yerr)
        return np.array([variance]), given, np.array([is_zero])

    @cached_property
    def values(self) -> Array:
        """(n, k), with NaN in the gaps."""
        if self.separate:
            return self._values
        problem = self.problem
        return substitute(problem.X, None, problem.y, self._fit.params, problem.points.threads)[1]

    @cached_property
    def _squares(self) -> Array:
        squares = np.nan_to_num(np.square(self.values / np.sqrt(self.sizes))).mean(axis=1)
        return squares / (squares.mean() or 1)

    @property
    def sample(self) -> Sample:
        return Sample(self.problem.points, lambda: self._squares)

    def series(self, owner: int) -> tuple[Points, Array]:
        """Return the rows that a problem has, and its residuals there."""
        points, values = self.problem.points, self.values[:, owner]
        if not self.separate or (seen := ~np.isnan(values)).all():
            return points, values
        return points.take(seen), values[seen]

    def subsample(self, count: int) -> Problem:
        """Return the problem of the first residuals, since X may be rank deficient on those rows.

        It keeps a diffuse start, or else has a constant in place of any mean.
        """
        head = self.problem.take(slice(count)).without_unused_starts()
        diffuse, has_mean = head.labels.diffuse, head.X.shape[1] > 0
        X = head.X[:, :diffuse] if diffuse else np.ones((count, int(has_mean)))
        if self.separate:
            return replace(head, X=X, y=self.values[:count])
        own = self.problem.X[:count]
        return replace(head, X=X, y=substitute(own, None, head.y, self._fit.params, 1)[1])
