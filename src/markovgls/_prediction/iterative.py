"""Prediction without a hidden state: solves with K, and one product with the cross-covariance.

A variance would need a solve for each new point, so many of them come from windows. A window's
excess over the true variance is exactly the variance of the difference between the two predictors.
That is measured at every point on simulated data, and the window widens until it is negligible.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._covariance.noise import Noise
from .._products import Product
from .._products.space import finest_variance
from .._runtime.cached import cached_property
from .._runtime.errors import warn, warn_of
from .._runtime.threads import split
from .._runtime.types import Array
from .._solve.conjugate_gradients import Solver
from .._solve.lanczos import lanczos
from .._solve.route import PRODUCT_TOLERANCE, Purpose, choose_route
from .draws import simulated_errors
from .target import Target, Trend
from .windows import Windows

_PROBES = 16  # simulated series; their mean square falls below a quarter of the truth once in 1,000
_SETTLED = 6e-3  # the excess that a variance may keep, as a share of it: half that in the deviation
_DOUBTFUL = 1.5e-2  # and that at which the promise of 1% in the deviation is in doubt
_DENSE_DRAWS = 1500  # new rows whose dense covariance is decomposed in a fraction of a second
_WIDEST = 4096  # rows in a window


def probes(solver: Solver) -> tuple[Array, Array]:
    """Data with about the covariance K, and exactly K⁻¹ times them."""
    root, product = solver.factor, solver.product
    draws = root.color(np.random.default_rng(0).standard_normal((solver.noise.points.n, _PROBES)))
    if product is None:
        return draws, root.solve(draws)
    solved = root.solve(lanczos(root, product, draws, lambda x: x**-0.5, 0.03)[0])
    return product.dot(solved), solved


class ByColumns:
    """Kriges the residuals and the design as columns of data, and then adds the trend."""

    def krige(self, values: Array) -> Array:
        raise NotImplementedError

    def explain(self, values: Array, extra: Callable[[Array], Array]) -> tuple[Array, Array]:
        """`krige`, and the variance that is left. `extra(kriged)` will be added to the variance."""
        raise NotImplementedError

    def mean(self, trend: Trend) -> Array:
        return trend.added(self.krige(trend.residuals(False)))[0]

    def mean_and_variance(self, trend: Trend) -> tuple[Array, Array]:
        def extra(kriged: Array) -> Array:
            return np.square(trend.added(kriged)[1]).sum(axis=1)

        kriged, variances = self.explain(trend.residuals(True), extra)
        return trend.added(kriged)[0], np.maximum(variances, 0) + extra(kriged)


class Iterative(ByColumns):
    def __init__(self, target: Target, solver: Solver) -> None:
        """Raises TooLargeError if there is no product with the cross-covariance."""
        self.target, self.solver, self.n = target, solver, target.n
        own, signal = solver.product, Noise(target.expansion, target.points)
        snap = own is not None and own.snaps
        finest = finest_variance(solver.noise) if target.points.dim > 1 else 0.0
        self.cross = Product(signal, PRODUCT_TOLERANCE, snap, finest)
        if snap and not self.cross.snaps:  # both must see the points in the same places
            self.solver = Solver(solver.route.with_product(PRODUCT_TOLERANCE), solver.factor)

    def _spread(self, solved: Array) -> Array:
        """The signal's covariance with the observed rows, times values there; at the new rows."""
        rank = self.target.rank
        spread = np.zeros((len(rank), solved.shape[1]))
        spread[rank[: self.n]] = solved
        return self.cross.dot(spread)[rank[self.n :]]

    def _solve(self, values: Array, tolerance: float) -> tuple[Any, Array]:
        sizes = np.abs(values).max(axis=0, initial=0)
        sizes = np.where(sizes > 0, sizes, 1) / self._unit
        solved = self.solver.solve(values / sizes, tolerance)
        warn_of(solved.cautions(1e3 * tolerance, "the prediction"))
        return solved, sizes

    @property
    def _batch(self) -> float:
        return float(np.clip(2**22 / self.n, 8, 32 if self.solver.product else 1024))

    @cached_property
    def _unit(self) -> float:
        return float(np.sqrt(self.solver.factor.alpha.max()))

    def krige(self, values: Array) -> Array:
        solved, sizes = self._solve(values, self.solver.finest)
        return self._spread(solved.V) * sizes

    def _exact_variances(self, targets: Array) -> Array:
        variances, signal = (
            [],
            Noise(self.target.expansion, self.target.joint.points, tabulate=False),
        )
        for start, stop in split(0, len(targets), self._batch):
            cross = signal.pairs(np.arange(self.n)[:, None], self.n + targets[start:stop])
            solved, sizes = self._solve(cross, 1e-10)
            variances.append(solved.quadratic * sizes**2)
        return self.target.prior[targets] - np.concatenate(variances)

    def _probes(self) -> tuple[Array, Array]:
        """Simulated data, and their exact predictions."""
        data, solved = probes(self.solver)
        return data, self._spread(solved)

    def explain(self, values: Array, extra: Any) -> tuple[Array, Array]:
        kriged, prior = self.krige(values), self.target.prior
        left, affordable = np.arange(len(prior)), self.solver.route.affordable_solves
        if len(left) <= affordable:
            return kriged, self._exact_variances(left)
        windows, (data, exact), added = Windows(self.target), self._probes(), extra(kriged)
        variances, excess = np.full(len(prior), np.inf), np.full(len(prior), np.inf)

        def above(share: float) -> Array:
            return np.flatnonzero(~(excess < share * (variances + added) + 1e-12 * prior + 1e-300))

        for rows in (24, 64, 256, 1024, 4096):
            if rows > _WIDEST or len(left) <= affordable / 2:
                break
            local, from_windows = windows.krige(left, max(rows // windows.rows_a_site, 2), data)
            misses = np.square(local - exact[left]).mean(axis=1)
            better = from_windows < variances[left]
            variances[left[better]], excess[left[better]] = from_windows[better], misses[better]
            left = above(_SETTLED * (1 + (rows >= 1024)))
        if len(left) > 8 * affordable:
            left = above(_DOUBTFUL)
        if 0 < len(left) <= 8 * affordable:
            variances[left], excess[left] = self._exact_variances(left), 0
        elif len(left) and np.isfinite(variances).all():
            warn(
                f"{len(left)} predictive standard deviations did not settle within windows of "
                f"{_WIDEST} rows, and may be off by more than 1%; the means are not affected, and "
                "fewer points in one call get exact solves"
            )
        return kriged, variances - np.where(
            np.isfinite(excess), np.minimum(excess, 0.5 * variances), 0
        )

    def _covariance(self, white: bool) -> Array:
        """Of the new rows given the observed ones, by a solve for each."""
        target, rows = self.target, self.n + np.arange(self.target.new.n)
        signal = Noise(target.expansion, target.joint.points, tabulate=False)
        matrix = (target.joint if white else signal).matrix(rows)
        for start, stop in split(0, len(rows), self._batch):
            matrix[:, start:stop] -= self.krige(
                signal.pairs(np.arange(self.n)[:, None], rows[start:stop])
            )
        return (matrix + matrix.T) / 2

    def errors(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        """From their covariance if few; else from Markov draws, turned into those of K."""
        target = self.target
        if target.new.n <= min(max(self.solver.route.affordable_solves, 4 * count), _DENSE_DRAWS):
            values, vectors = np.linalg.eigh(self._covariance(white))
            return (vectors * np.sqrt(np.maximum(values, 0))) @ rng.standard_normal(
                (len(values), count)
            )
        variances = target.row_noise(white)[0][target.order]
        floor = 0.01 * float(np.median(self.solver.factor.alpha))
        joint, lifted = (
            Noise(target.expansion, target.points, np.sqrt(np.maximum(variances, x)))
            for x in (0, floor)
        )
        root, product = (
            choose_route(lifted, "auto", Purpose.PRECONDITIONER).factor(),
            Product(joint, PRODUCT_TOLERANCE),
        )
        settled = []

        def color(values: Array) -> Array:
            draws, done = lanczos(root, product, root.color(values), np.sqrt, 3e-4)
            settled.append(done)
            return draws

        errors = simulated_errors(target, color, target.order, self.krige, count, rng, white)
        if not all(settled):
            warn("the draws did not reach their covariance; ask for fewer new rows at a time")
        return errors


class Local(ByColumns):
    """Windows alone, where no product with K is affordable. Nothing checks them."""

    def __init__(self, target: Target) -> None:
        self.windows, self.targets = Windows(target), np.arange(target.new.n)
        warn(
            "there is no fast product with this covariance at this size, so each prediction uses "
            "its nearest 64 rows, and its accuracy cannot be checked; fit fewer rows at a time"
        )

    def explain(self, values: Array, extra: Any) -> tuple[Array, Array]:
        return self.windows.krige(self.targets, max(64 // self.windows.rows_a_site, 2), values)

    def krige(self, values: Array) -> Array:
        return self.explain(values, None)[0]

    def errors(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        target = self.windows.target
        variances = target.row_noise(white)[0][target.order]
        variances += 1e-9 * Noise(target.expansion, target.points).diagonal()
        noise = Noise(target.expansion, target.points, np.sqrt(variances))
        color = choose_route(noise, "auto", Purpose.PRECONDITIONER).factor().color
        return simulated_errors(target, color, target.order, self.krige, count, rng, white)
