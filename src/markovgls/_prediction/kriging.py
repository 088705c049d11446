"""Universal kriging: the mean, its standard deviation and conditional draws at new rows."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .._convert.options import sample_shape
from .._covariance.points import Points
from .._runtime.errors import NotPositiveDefiniteError, TooLargeError
from .._runtime.limits import refuse_if_large
from .._runtime.types import Array
from .._solve.fitted_data import FittedData
from .iterative import Iterative, Local
from .seasonal import Seasonal
from .smoother import Smoother
from .target import Predictor, Target, Trend


class Kriging:
    """Predicts X β plus the terms made of `leaves`, by default all that are not white."""

    def __init__(
        self,
        data: FittedData,
        params: Array,
        sigmas: Array,
        new: Points,
        X: Array,
        leaves: frozenset[int] | None = None,
    ) -> None:
        self.target, self.sigmas = Target(data.problem, new, leaves), sigmas
        self.data, self.leaves = data, leaves
        root, solver = data.outcome.root, None
        try:
            predictor = self._by_filter()
            if predictor is None:
                solver = data.solver()
                predictor = Iterative(self.target, solver)
        except TooLargeError:
            predictor = Local(self.target)
        self.predictor: Predictor = predictor
        if data.outcome.method == "auto" and not data.outcome.is_blue and len(params):
            params, root = data.blue(params, solver or data.solver())
        self.trend = Trend(data.problem, X, params, root)

    def _by_filter(self) -> Predictor | None:
        if self.data.route.has_long_season and self.target.leaves:
            return Seasonal(self.target)
        return Smoother.attempt(self.target, self.data.route)

    def mean(self) -> Array:
        return self.predictor.mean(self.trend)

    def _by_solves(self, target: Target) -> Predictor:
        """Return the predictor that serves where rounding defeats the smoother."""
        try:
            return Iterative(target, self.data.solver())
        except TooLargeError:
            return Local(target)

    def mean_and_std(self, white: bool) -> tuple[Array, Array]:
        mean, variances = self.predictor.mean_and_variance(self.trend)
        if isinstance(self.predictor, Smoother) and variances.max() == math.inf:
            lost = variances == math.inf
            target = Target(self.data.problem, self.target.new.take(lost), self.leaves)
            trend = self.trend._replace(X=self.trend.X[lost])
            variances[lost] = self._by_solves(target).mean_and_variance(trend)[1]
        if not np.isfinite(variances).all():
            row = self.target.new.caller_row(int(np.isfinite(variances).argmin()))
            raise NotPositiveDefiniteError(
                f"the covariance is not positive definite on the window around new row {row}; add "
                "a White term or give yerr"
            )
        if white:
            variances += self.target.white
        std = np.sqrt(variances, out=variances)[:, None]
        return mean, np.multiply(std, self.sigmas, out=std if len(self.sigmas) == 1 else None)

    def _errors(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        if not isinstance(self.predictor, Smoother):
            return self.predictor.errors(count, rng, white)
        with contextlib.suppress(NotPositiveDefiniteError):
            if np.isfinite(errors := self.predictor.errors(count, rng, white)).all():
                return errors
        return self._by_solves(self.target).errors(count, rng, white)

    def draws(
        self, size: int | tuple[int, ...] | None, rng: np.random.Generator, white: bool
    ) -> Array:
        """Return (*size, new rows, k): the mean, plus the error of kriging on simulated data."""
        shape, k = sample_shape(size), len(self.sigmas)
        count, rows = math.prod(shape) * k, self.target.new.n
        refuse_if_large(
            f"{count:,} draws of {rows:,} rows", "draw fewer at a time", doubles=3 * rows * count
        )
        errors = self._errors(count, rng, white)
        if not np.isfinite(errors).all():
            raise NotPositiveDefiniteError(
                "the new rows are too close to others for so smooth a covariance to be drawn; "
                "space them more widely, or add a White term and pass white=True"
            )
        mean, spread = self.trend.added(
            self.predictor.krige(self.trend.residuals(with_spread=True))
        )
        errors += spread @ rng.standard_normal((spread.shape[1], count))
        return mean + np.moveaxis(errors.reshape(rows, *shape, k), 0, -2) * self.sigmas
