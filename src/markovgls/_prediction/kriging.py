"""Universal kriging: the mean, its standard deviation and conditional draws at new rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._convert.options import sample_shape
from .._covariance.points import Points
from .._linalg.tall import substitute
from .._runtime.errors import NotPositiveDefiniteError, TooLargeError, refuse_if_large
from .._runtime.types import Array
from .._solve.fitted_data import Held
from .iterative import Iterative, Local
from .smoother import Smoother
from .target import Predictor, Target


class Kriging:
    """Of X β plus the terms made of `leaves`, which by default are all that are not white."""

    def __init__(
        self,
        held: Held,
        params: Array,
        sigmas: Array,
        new: Points,
        X: Array,
        leaves: frozenset[int] | None = None,
    ) -> None:
        self.problem, self.sigmas, self.X = held.problem, sigmas, X
        self.target, self.threads = Target(self.problem, new, leaves), new.threads
        self.params, self.root = params, held.outcome.root
        try:
            self.predictor: Predictor = Smoother.attempt(self.target) or Iterative(
                self.target, held.solver
            )
        except TooLargeError:
            self.predictor = Local(self.target)
        if held.outcome.method == "auto" and held.outcome.error is None and len(params):
            self.params, self.root = held.blue(params)

    def _columns(self, trend: bool) -> Array:
        """The residuals; with `trend`, X times the root of the dispersion too."""
        weights = np.hstack([self.params, -self.root] if trend else [self.params])
        return substitute(self.problem.X, None, self.problem.y, weights, self.threads)[1]

    def mean(self) -> Array:
        kriged = self.predictor.krige(self._columns(False))
        return substitute(self.X, None, kriged, -self.params, self.threads)[1]

    def mean_and_std(self, white: bool) -> tuple[Array, Array]:
        k, found = self.params.shape[1], list[Array]()

        def of_trend(kriged: Array) -> Array:
            if not found:
                weights = np.hstack([-self.params, self.root])
                found.append(substitute(self.X, None, kriged, weights, self.threads)[1])
            return np.einsum("ij,ij->i", found[0][:, k:], found[0][:, k:])

        columns = self._columns(True)
        kriged, variances = self.predictor.explain(columns, of_trend)
        if not np.isfinite(variances).all():
            row = self.target.new.caller_row(int(np.isfinite(variances).argmin()))
            raise NotPositiveDefiniteError(
                f"the covariance is not positive definite on the window around new row {row}; add "
                "a White term or give yerr"
            )
        variances = np.maximum(variances, 0, out=variances)
        variances += of_trend(kriged)
        if white:
            variances += self.target.white
        return found[0][:, :k].copy(), np.sqrt(variances, out=variances)[:, None] * self.sigmas

    def draws(self, size: Any, rng: np.random.Generator, white: bool) -> Array:
        """(*size, new rows, k): the mean, plus the error that kriging makes on simulated data."""
        shape, k = sample_shape(size), len(self.sigmas)
        count, rows = math.prod(shape) * k, len(self.X)
        refuse_if_large(
            f"{count:,} draws of {rows:,} rows", "draw fewer at a time", doubles=3 * rows * count
        )
        errors = self.predictor.errors(count, rng, white)
        if not np.isfinite(errors).all():
            raise NotPositiveDefiniteError(
                "the new rows are too close to others for so smooth a covariance to be drawn; "
                "space them more widely, or add a White term and pass white=True"
            )
        kriged = self.predictor.krige(self._columns(True))
        found = substitute(
            self.X, None, kriged, np.hstack([-self.params, self.root]), self.threads
        )[1]
        errors += found[:, k:] @ rng.standard_normal((self.root.shape[1], count))
        return found[:, :k] + np.moveaxis(errors.reshape(rows, *shape, k), 0, -2) * self.sigmas
