"""Prediction without a hidden state: solves with K, and one product with the cross-covariance.

A variance would need a solve for each new point, so many of them come from windows. A window's
excess over the true variance is exactly the variance of the difference between the two predictors.
That is measured at every point on simulated data, and the window widens until it is negligible.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._covariance.noise import Noise
from .._linalg.dense import symmetrized
from .._products import Product
from .._products.space import finest_variance
from .._runtime.cached import cached_property
from .._runtime.errors import warn, warn_of
from .._runtime.threads import split
from .._runtime.types import Array
from .._solve.conjugate_gradients import Solved, Solver
from .._solve.lanczos import lanczos
from .._solve.route import PRODUCT_TOLERANCE, Purpose, choose_route
from .draws import simulated_errors
from .target import Target, Trend
from .windows import Windows

# Simulated series. The mean square of the fewest falls below a third of the truth once in 160, and
# that of the most, which are taken where so many solves are affordable, once in ten million.
_FEWEST_PROBES, MOST_PROBES = 16, 64
_SETTLED = 6e-3  # the excess that a variance may keep, as a share of it: half that in the deviation
_DOUBTFUL = 1.5e-2  # and that at which the promise of 1% in the deviation is in doubt
_DENSE_DRAWS = 1500  # new rows whose dense covariance is decomposed in a fraction of a second
_WINDOWS = (24, 64, 256, 1024, 4096)  # rows, in the order in which they are tried
_COSTLY_WINDOW = 1024  # rows, from which twice the excess counts as settled
_UNCHECKED_WINDOW = 64  # rows, where there is no product to check a window with
_BATCH_ENTRIES = 2**22  # of the columns that are solved for at once
_VARIANCE_TOLERANCE = 1e-10  # of a solve for a variance, as a squared relative error
_PROBE_TOLERANCE, _DRAW_TOLERANCE = 0.03, 3e-4  # of the Lanczos steps that make probes and draws
LAST_RESORT = 8  # times the affordable solves are spent before a warning is given instead
WARNING_MARGIN = 1e3  # a solve that misses its tolerance by more than this factor is warned of

AddedVariance = Callable[[Array], Array]  # from the kriged columns, the variance of the trend


def probes(solver: Solver, count: int) -> tuple[Array, Array]:
    """Return simulated data with about the covariance K, and exactly K⁻¹ times them."""
    factor, product = solver.factor, solver.product
    draws = factor.color(np.random.default_rng(0).standard_normal((solver.noise.points.n, count)))
    if product is None:
        return draws, factor.solve(draws)
    draws, _ = lanczos(
        factor, product, draws, function=lambda x: x**-0.5, tolerance=_PROBE_TOLERANCE
    )
    solved = factor.solve(draws)
    return product.dot(solved), solved


class ByColumns:
    """Kriges the residuals and the design as columns of data, and then adds the trend."""

    def krige(self, values: Array) -> Array:
        raise NotImplementedError

    def krige_with_variance(self, values: Array, added: AddedVariance) -> tuple[Array, Array]:
        """Return the kriged values, and the signal's variance given the observed rows.

        The variance need only be accurate beside what will be `added` to it.
        """
        raise NotImplementedError

    def mean(self, trend: Trend) -> Array:
        return trend.added(self.krige(trend.residuals(with_spread=False)))[0]

    def mean_and_variance(self, trend: Trend) -> tuple[Array, Array]:
        def of_trend(kriged: Array) -> Array:
            return np.square(trend.added(kriged)[1]).sum(axis=1)

        kriged, variances = self.krige_with_variance(trend.residuals(with_spread=True), of_trend)
        return trend.added(kriged)[0], np.maximum(variances, 0) + of_trend(kriged)


class Iterative(ByColumns):
    """Exact means by solves with K, and variances by solves or by windows that are checked."""

    def __init__(self, target: Target, solver: Solver) -> None:
        """Raises TooLargeError if there is no product with the cross-covariance."""
        self.target, self.solver, self.n = target, solver, target.n
        signal = Noise(target.expansion, target.points)
        snap = solver.product is not None and solver.product.snaps
        finest = finest_variance(solver.noise) if target.points.dim > 1 else 0.0
        self.cross = Product(signal, PRODUCT_TOLERANCE, snap, finest)
        if snap and not self.cross.snaps:  # both must see the points in the same places
            self.solver = Solver(solver.route.with_product(PRODUCT_TOLERANCE), solver.factor)

    def _cross_product(self, solved: Array) -> Array:
        """Return the signal's covariance between new and observed rows, times `solved`."""
        rank = self.target.rank
        spread = np.zeros((len(rank), solved.shape[1]))
        spread[rank[: self.n]] = solved
        return self.cross.dot(spread)[rank[self.n :]]

    def _solve(self, values: Array, tolerance: float) -> tuple[Solved, Array]:
        """Solve for the columns at the scale of the noise, and return their divisors too."""
        sizes = np.abs(values).max(axis=0, initial=0)
        sizes = np.where(sizes > 0, sizes, 1) / self._unit
        solved = self.solver.solve(values / sizes, tolerance)
        warn_of(solved.cautions(WARNING_MARGIN * tolerance, "the prediction"))
        return solved, sizes

    @property
    def _batch(self) -> float:
        return float(np.clip(_BATCH_ENTRIES / self.n, 8, 32 if self.solver.product else 1024))

    @cached_property
    def _unit(self) -> float:
        return float(np.sqrt(self.solver.factor.alpha.max()))

    def krige(self, values: Array) -> Array:
        solved, sizes = self._solve(values, self.solver.finest)
        return self._cross_product(solved.V) * sizes

    def _exact_variances(self, targets: Array) -> Array:
        signal = Noise(self.target.expansion, self.target.joint.points, tabulate=False)
        variances = []
        for start, stop in split(0, len(targets), self._batch):
            cross = signal.pairs(np.arange(self.n)[:, None], self.n + targets[start:stop])
            solved, sizes = self._solve(cross, _VARIANCE_TOLERANCE)
            variances.append(solved.quadratic * sizes**2)
        return self.target.prior[targets] - np.concatenate(variances)

    def _probes(self) -> tuple[Array, Array]:
        """Return simulated data, and their exact predictions."""
        count = min(max(self.solver.route.affordable_solves, _FEWEST_PROBES), MOST_PROBES)
        data, solved = probes(self.solver, int(count))
        return data, self._cross_product(solved)

    def krige_with_variance(self, values: Array, added: AddedVariance) -> tuple[Array, Array]:
        kriged, count = self.krige(values), len(self.target.prior)
        if count <= self.solver.route.affordable_solves:
            return kriged, self._exact_variances(np.arange(count))
        return kriged, self._variances_by_windows(added(kriged))

    def _variances_by_windows(self, added: Array) -> Array:
        """Widen the windows of the points that have not settled, and solve for the last few."""
        prior, affordable = self.target.prior, self.solver.route.affordable_solves
        windows, (data, exact) = Windows(self.target), self._probes()
        variances, excess = np.full(len(prior), np.inf), np.full(len(prior), np.inf)

        def with_excess_above(share: float) -> Array:
            return np.flatnonzero(~(excess < share * (variances + added) + 1e-12 * prior + 1e-300))

        unsettled = np.arange(len(prior))
        for rows in _WINDOWS:
            if len(unsettled) <= affordable / 2:
                break
            local, from_windows = windows.krige(unsettled, windows.sites_for(rows), data)
            misses = np.square(local - exact[unsettled]).mean(axis=1)
            better = from_windows < variances[unsettled]
            improved = unsettled[better]
            variances[improved], excess[improved] = from_windows[better], misses[better]
            unsettled = with_excess_above(2 * _SETTLED if rows >= _COSTLY_WINDOW else _SETTLED)
        if len(unsettled) > LAST_RESORT * affordable:
            unsettled = with_excess_above(_DOUBTFUL)
        if 0 < len(unsettled) <= LAST_RESORT * affordable:
            variances[unsettled], excess[unsettled] = self._exact_variances(unsettled), 0
        elif len(unsettled) and np.isfinite(variances).all():
            warn(
                f"{len(unsettled)} predictive standard deviations did not settle within windows "
                f"of {_WINDOWS[-1]} rows, and may be off by more than 1%; the means are not "
                "affected, and fewer points in one call get exact solves"
            )
        return variances - np.where(np.isfinite(excess), np.minimum(excess, 0.5 * variances), 0)

    def _covariance(self, white: bool) -> Array:
        """Return the covariance of the new rows given the observed ones, by a solve for each."""
        target, rows = self.target, self.n + np.arange(self.target.new.n)
        signal = Noise(target.expansion, target.joint.points, tabulate=False)
        matrix = (target.joint if white else signal).matrix(rows)
        for start, stop in split(0, len(rows), self._batch):
            cross = signal.pairs(np.arange(self.n)[:, None], rows[start:stop])
            matrix[:, start:stop] -= self.krige(cross)
        return symmetrized(matrix)

    def errors(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        """Draw a few rows from their covariance, and many by turning Markov draws into K's."""
        target = self.target
        if target.new.n <= min(max(self.solver.route.affordable_solves, 4 * count), _DENSE_DRAWS):
            values, vectors = np.linalg.eigh(self._covariance(white))
            root = vectors * np.sqrt(np.maximum(values, 0))
            return root @ rng.standard_normal((len(values), count))
        variances = target.row_noise(white).variances[target.order]
        joint = Noise(target.expansion, target.points, np.sqrt(np.maximum(variances, 0)))
        # New rows may have no noise of their own, which the preconditioner needs.
        floor = 0.01 * float(np.median(self.solver.factor.alpha))
        lifted = Noise(target.expansion, target.points, np.sqrt(np.maximum(variances, floor)))
        factor = choose_route(lifted, "auto", Purpose.PRECONDITIONER).factor()
        product, settled = Product(joint, PRODUCT_TOLERANCE), []

        def color(values: Array) -> Array:
            rough = factor.color(values)
            draws, done = lanczos(
                factor, product, rough, function=np.sqrt, tolerance=_DRAW_TOLERANCE
            )
            settled.append(done)
            return draws

        errors = simulated_errors(
            target, color, target.order, krige=self.krige, count=count, rng=rng, white=white
        )
        if not all(settled):
            warn("the draws did not reach their covariance; ask for fewer new rows at a time")
        return errors


class Local(ByColumns):
    """Windows alone, where no product with K is affordable. Nothing checks them."""

    def __init__(self, target: Target) -> None:
        self.windows, self.targets = Windows(target), np.arange(target.new.n)
        warn(
            "there is no fast product with this covariance at this size, so each prediction uses "
            f"its nearest {_UNCHECKED_WINDOW} rows, and its accuracy cannot be checked; fit fewer "
            "rows at a time"
        )

    def _from_windows(self, values: Array) -> tuple[Array, Array]:
        return self.windows.krige(self.targets, self.windows.sites_for(_UNCHECKED_WINDOW), values)

    def krige_with_variance(self, values: Array, added: AddedVariance) -> tuple[Array, Array]:
        return self._from_windows(values)

    def krige(self, values: Array) -> Array:
        return self._from_windows(values)[0]

    def errors(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        target = self.windows.target
        variances = target.row_noise(white).variances[target.order]
        # New rows may repeat others, so each gets a trace of noise that keeps its α positive.
        variances += 1e-9 * Noise(target.expansion, target.points).diagonal()
        noise = Noise(target.expansion, target.points, np.sqrt(variances))
        color = choose_route(noise, "auto", Purpose.PRECONDITIONER).factor().color
        return simulated_errors(
            target, color, target.order, krige=self.krige, count=count, rng=rng, white=white
        )
