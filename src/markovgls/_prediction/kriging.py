"""Universal kriging in time and memory linear in the observed and the new points.

The mean needs K⁻¹ [X, r] and one product with the cross-covariance, and is exact to rounding. The
variance needs kᵀ K⁻¹ k for each new point: windows around it widen until it settles, and exact
solves at a few points check the result.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._convert.options import sample_shape
from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.terms import Expansion, Kind, check_points
from .._inputs.rows import internal_order
from .._linalg.tall import gram, substitute
from .._products import Product
from .._runtime.cached import cached_property
from .._runtime.errors import NotPositiveDefiniteError, TooLargeError, refuse_if_large, warn
from .._runtime.types import Array
from .._solve.conjugate_gradients import EXACT, Solver
from .._solve.fitted_data import Held
from .._solve.gls import Outcome, warn_if_short
from .._solve.route import engine_for, is_exact, starting_m
from .windows import Windows, with_new_rows

_SETTLED = 2e-3  # relative change of a variance when its window doubles
_PROMISED = 1e-2  # relative error of a variance at the probes: half that in the deviation
_WIDEST = 4096  # rows in a window
_DENSE_DRAWS = 2000  # up to so many rows, observed and new, draws come from K itself
_COSTLY_PAIRS = 2e9  # a fit that avoided products does not start on ones this large


def _sorted_order(points: Points) -> Array:
    sites, site = points.sites
    order = internal_order(sites)
    if order is None or sites.n == points.n:
        return np.arange(points.n) if order is None else order
    return np.argsort(np.argsort(order)[site], kind="stable")


class Kriging:
    def __init__(
        self, held: Held, outcome: Outcome, params: Array, sigmas: Array, new: Points, X: Array
    ) -> None:
        self.problem = problem = held.problem
        self.outcome, self.params, self.sigmas, self.X = outcome, params, sigmas, X
        self.n, self.threads = problem.points.n, problem.points.threads
        expansion = problem.noise.original
        if Kind.STORED in expansion.kinds:
            raise ValueError(
                "a stored matrix or band says nothing about other times, nor which part of it is "
                "white; fit with a covariance function to predict or smooth"
            )
        self.joint = with_new_rows(problem.noise, new)
        self.order = _sorted_order(self.joint.points)
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(len(self.order))
        ordered = self.joint.points.take(self.order)
        check_points(expansion, ordered)
        self.signal = Noise(Expansion([t for t in expansion.terms if not t.is_white]), ordered)

        reduced = held.reduced()
        self.r = reduced.r
        self.basis = substitute(problem.X, self.r, None, None, self.threads)[0]
        self.new_basis = substitute(X, self.r, None, None, self.threads)[0]
        self.solver, self.cross = self._exact_route(held)

    def _exact_route(self, held: Held) -> tuple[Solver, Product | None]:
        """The cross product is None if only windows are affordable."""
        noise = self.problem.noise
        try:
            product = None if is_exact(noise, held.m) else Product(noise)
            if product and self.outcome.cov_type == "markov" and product.pairs > _COSTLY_PAIRS:
                product, cross = None, None
            else:
                cross = Product(self.signal)
        except TooLargeError:
            product, cross = None, None
        m = max(held.m, starting_m(noise, product.is_cheap)) if product else held.m
        try:
            engine = engine_for(noise, m)
            return Solver(noise, engine, engine.factor(noise), product), cross
        except NotPositiveDefiniteError:
            return Solver(noise, engine_for(noise, held.m), held.markov(), product), cross

    @cached_property
    def windows(self) -> Windows:
        return Windows(self.joint, self.n, self.rank)

    @cached_property
    def prior(self) -> Array:
        """The variance of the signal at each new row."""
        return self.signal.pairs(self.rank[self.n :], self.rank[self.n :])

    def _krige(self, values: Array) -> tuple[Array, Array]:
        """kᵀ K⁻¹ Z at the new rows, and basisᵀ K⁻¹ Z."""
        sizes = np.abs(values).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1) / np.abs(self.basis).max()
        solved = self.solver.solve(values / sizes, EXACT)
        warn_if_short(solved, 1e-12, "the prediction")
        projected = gram(self.basis, solved.V, self.threads) * sizes
        if self.cross is None:
            everything = np.arange(len(self.X))
            return self.windows.krige(everything, self._local_size, self.prior, values)[
                1
            ], projected
        spread = np.zeros((len(self.rank), values.shape[1]))
        spread[self.rank[: self.n]] = solved.V
        del solved
        return self.cross.dot(spread)[self.rank[self.n :]] * sizes, projected

    @cached_property
    def _trend(self) -> tuple[Array, Array]:
        """The part of the new rows' basis that is left to β, and a root of β's dispersion."""
        kriged, information = self._krige(self.basis)
        if self.outcome.method == "markov":
            return self.new_basis - kriged, self.r @ self.outcome.root
        root = np.linalg.inv(np.linalg.cholesky((information + information.T) / 2)).T
        return self.new_basis - kriged, root

    @cached_property
    def _residual(self) -> Array:
        return substitute(self.problem.X, None, self.problem.y, self.params, self.threads)[1]

    def mean(self) -> Array:
        kriged, projected = self._krige(self._residual)
        mean = self.X @ self.params + kriged
        if self.outcome.method == "auto":  # the last step from the fit's β to BLUE
            left, root = self._trend
            mean += left @ (root @ (root.T @ projected))
        return mean

    @cached_property
    def _local_size(self) -> int:
        """Without products: the window at which a sample of the means stops moving."""
        sample = np.unique(np.linspace(0, len(self.X) - 1, 200, dtype=int))
        unit = self._residual / np.where(self.sigmas > 0, self.sigmas, 1)
        size = max(32 // self.windows.rows_a_site, 2)
        before = self.windows.krige(sample, size, self.prior, unit)[1]
        while True:
            variances, after = self.windows.krige(sample, 2 * size, self.prior, unit)
            deviations = np.sqrt(np.maximum(variances, 1e-12 * self.prior[sample]) + 1e-300)
            change = float((np.abs(after - before) / deviations[:, None]).max())
            size, before = 2 * size, after
            if change <= 0.01:
                return size
            if size * self.windows.rows_a_site >= 120:
                warn(
                    f"at this size each prediction uses its {size} nearest points, and half as "
                    f"many would move it by up to {change:.1%} of a standard deviation"
                )
                return size

    def _exact_variances(self, targets: Array) -> Array:
        found = []
        for batch in np.array_split(targets, math.ceil(len(targets) * self.n / 2**22)):
            if len(batch):
                cross = self.joint.pairs(np.arange(self.n)[:, None], self.n + batch)
                sizes = np.maximum(np.abs(cross).max(axis=0), 1e-300)
                sizes /= np.abs(self.basis).max()
                found.append(self.solver.solve(cross / sizes, 1e-10).quadratic * sizes**2)
        return self.prior[targets] - np.concatenate(found)

    def _variances(self, of_trend: Array) -> Array:
        windows, prior = self.windows, self.prior
        everything, sites = np.arange(len(prior)), windows.sites.n
        if self.n <= 1000 or self.outcome.m >= sites - 1:
            return windows.variances(everything, sites, prior)
        if self.cross is None:
            return windows.krige(everything, self._local_size, prior, None)[0]

        # Across a gap, what matters lies about as deep in the data as the gap is wide.
        least = np.zeros(len(prior))
        if self.joint.points.dim == 1:
            deepest = (1024 if self.n <= 50_000 else 64) // windows.rows_a_site
            least = np.minimum(8 * windows.spacings_from_data(), deepest)
        first = max(16 // windows.rows_a_site, 2)
        sizes, variances = np.full(len(prior), first), windows.variances(everything, first, prior)
        change, error = np.full(len(prior), np.inf), np.zeros(0)
        probes = exact = np.zeros(0, dtype=int)

        def allowed(rows: Array, share: float) -> Array:
            return share * (variances[rows] + of_trend[rows]) + 1e-12 * prior[rows]

        while True:
            unsettled = (change > allowed(everything, _SETTLED)) | (sizes < least)
            unsettled &= (sizes < sites) & (2 * sizes * windows.rows_a_site <= _WIDEST)
            if unsettled.any():
                size = int(sizes[unsettled].min())
                rows = np.flatnonzero(unsettled & (sizes == size))
                wider = np.fmin(windows.variances(rows, 2 * size, prior), variances[rows])
                change[rows], variances[rows], sizes[rows] = (
                    variances[rows] - wider,
                    wider,
                    2 * size,
                )
                continue
            if not len(probes):
                by_share = np.argsort(variances / (prior + 1e-300))
                spots = by_share[
                    (np.array([0, 0.3, 0.6, 0.8, 0.9, 0.97, 1]) * (len(prior) - 1)).astype(int)
                ]
                probes = np.unique([*spots, (change / (allowed(everything, 1) + 1e-300)).argmax()])
                exact = self._exact_variances(probes)
            error = (variances[probes] - exact) / (allowed(probes, _PROMISED) + 1e-300)
            failed = 2 * sizes[probes][error > 1]
            if not len(failed) or least.min() >= failed.min():
                break
            least = np.maximum(least, failed.min())
        if error.max() > 1 or (change > allowed(everything, _PROMISED))[sizes < sites].any():
            warn(
                "the predictive standard deviations did not settle within windows of "
                f"{_WIDEST} rows, and may be more than 1% too large; the means are not affected"
            )
        return variances

    def std(self) -> Array:
        left, root = self._trend
        of_trend = np.square(left @ root).sum(axis=1)
        variances = self._variances(of_trend)
        if not np.isfinite(variances).all():
            raise NotPositiveDefiniteError(
                "the covariance is not positive definite on the window around new row "
                f"{self.joint.points.caller_row(self.n + int(np.isfinite(variances).argmin()))}; "
                "add a White term or give yerr"
            )
        return np.sqrt(np.maximum(variances, 0) + of_trend)[:, None] * self.sigmas

    def _unconditional(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        """Joint draws (observed and new rows, count)."""
        joint, total = self.joint, len(self.rank)
        refuse_if_large(
            f"{count:,} draws of {total:,} rows", "draw fewer at a time", doubles=8 * total * count
        )
        terms = joint.expansion.terms
        noise = Noise(
            Expansion([t for t in terms if t.is_white], joint.expansion.white),
            joint.points,
            joint.yerr,
        )
        noisy = np.arange(total if white else self.n)
        if total <= _DENSE_DRAWS:
            matrix = self.signal.matrix(self.rank)
            matrix[: len(noisy), : len(noisy)] += noise.matrix(noisy)
            values, vectors = np.linalg.eigh(matrix)
            return (vectors * np.sqrt(np.maximum(values, 0))) @ rng.standard_normal((total, count))
        # The white part goes in as each row's own error, so that the new rows can do without it.
        errors = np.zeros(total)
        errors[noisy] = np.sqrt(noise.white_at(noisy))
        with_errors = Noise(self.signal.original, self.signal.points, errors[self.order])
        coupled = noise.expansion.terms
        try:
            m = max(64 // self.windows.rows_a_site, self.outcome.m)
            draws = (
                engine_for(with_errors, m)
                .factor(with_errors)
                .color(rng.standard_normal((total, count)))[self.rank]
            )
        except NotPositiveDefiniteError as error:
            raise NotPositiveDefiniteError(
                f"with more than {_DENSE_DRAWS} rows, draws need new times that are distinct and "
                "not too close for so smooth a covariance; thin them out, or pass white=True"
            ) from error
        if coupled:
            own = Noise(Expansion(coupled), joint.points.take(self.order))
            extra = engine_for(own, 0).factor(own).color(rng.standard_normal((total, count)))
            draws[noisy] += extra[self.rank[noisy]]
        return draws

    def draws(self, size: Any, rng: np.random.Generator, white: bool) -> Array:
        """(*size, new rows, k): the mean, plus the error that kriging makes on simulated data."""
        shape, k = sample_shape(size), len(self.sigmas)
        count = math.prod(shape) * k
        errors = np.empty((len(self.X), count))
        joint = self._unconditional(count, rng, white) if count else errors
        left, root = self._trend
        for start in range(0, count, 32):
            batch = joint[:, start : start + 32]
            errors[:, start : start + 32] = (
                batch[self.n :] - self._krige(np.ascontiguousarray(batch[: self.n]))[0]
            )
        errors += left @ (root @ rng.standard_normal((len(root), count)))
        return (
            self.mean() + np.moveaxis(errors.reshape(len(self.X), *shape, k), 0, -2) * self.sigmas
        )
