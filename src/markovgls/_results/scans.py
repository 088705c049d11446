"""The fall in χ² from one more term in the mean, at every time or every frequency."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._engines.scanning import step_increments, wave_products
from .._inputs.labels import read_only
from .._linalg.tall import gram, substitute
from .._runtime.cached import cached_property
from .._runtime.dispatch import scalar
from .._runtime.float_errors import guarded
from .._runtime.records import replace
from .._runtime.types import Array, Labelled
from .._solve.reduced import solve_problem
from .fit import Fit
from .frequencies import default_frequencies, given_frequencies
from .plots import Axes, dates_of, drawable, literal, pyplot

_EXCEEDANCES = 40  # simulated peaks above the observed one, after which its p-value is known to 15%
_LEAST_DRAWS, _MOST_DRAWS = 200, 2000
_MOST_WORK = 4e8  # draws times rows or places, which sets the draws between those limits
_BATCH_ENTRIES = 2**22  # of the draws that are made at once
_CLEARLY_SMALL = 1e-3  # a Bonferroni bound below which no simulation is needed
_ONLY_ROUNDING = 1e-9  # the share of a direction that may be left of it, and count as none


@guarded
class Scan:
    """What `Result.scan_steps` and `Result.periodogram` return.

    Attributes
    ----------
    at : (places,) array
        The first time after each step, or each frequency.
    statistic : (places,) array, or (places, k) for k responses
        The fall in χ² when that term joins X, over the `scale` of the fit.
    pvalue : float, or (k,) array
        The chance of a peak as high, anywhere in `at`, if the noise is as fitted and there is no
        such term. It is found by seeded simulation when it is first asked for. Below 0.001 it is
        an upper bound.
    """

    def __init__(self, at: Array, statistic: Array, name: str, pvalue: Any) -> None:
        self._at, self._statistic, self._name, self._pvalue = at, statistic, name, pvalue

    def __reduce__(self) -> tuple[Any, ...]:
        return Scan, (self._at, self._statistic, self._name, self.pvalue)

    def __repr__(self) -> str:
        place = np.unravel_index(self._statistic.argmax(), self._statistic.shape)[0]
        peak = f"{self._statistic.max():.4g} at {self._at[place]}"
        return f"<markovgls.Scan of {len(self._at)} up to {self._at.max()}: highest {peak}>"

    @property
    def at(self) -> Array:
        """The times or frequencies."""
        return read_only(self._at)

    @property
    def statistic(self) -> Array:
        """The fall in χ² at each."""
        return read_only(self._statistic)

    @property
    def pvalue(self) -> Labelled:
        """Of the highest peak, allowing for the search."""
        if callable(self._pvalue):
            self._pvalue = self._pvalue()
        return self._pvalue

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw `statistic` against `at`.

        Parameters
        ----------
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        ax = ax or pyplot().subplots(layout="constrained")[1]
        at, name = drawable(self._at, self._name)
        ax.plot(at, self._statistic, linewidth=0.8)
        ax.set(xlabel=literal(name or self._name), ylabel="fall in χ²", ylim=(0, None))
        return ax


def _eliminate(grams: Array, along: Array, least: Array | float) -> Callable[[Array], Array]:
    """Return the map from b (places, d, k) to bᵀ A⁻¹ b, for A the grams less their part `along` X.

    A direction of which X and the others leave only rounding adds nothing.
    """
    A = grams - np.einsum("fap,fbp->fab", along, along)
    inverses, ratios = [], []
    for a in range(A.shape[1]):
        pivot = A[:, a, a]
        is_kept = pivot > _ONLY_ROUNDING * grams[:, a, a] + least
        inverses.append(np.divide(1, pivot, np.zeros(len(A)), where=is_kept)[:, None])
        ratios.append(A[:, a + 1 :, a] * inverses[a])
        A[:, a + 1 :] -= ratios[a][:, :, None] * A[:, a, None]

    def falls(b: Array) -> Array:
        total = b[:, 0] * b[:, 0] * inverses[0]
        for a in range(1, len(inverses)):
            b = b[:, 1:] - ratios[a - 1][:, :, None] * b[:, :1]
            total += b[:, 0] * b[:, 0] * inverses[a]
        return total

    return falls


class _Scanner:
    """What both scans share. `marks` (n, d) has a one for the component of each row."""

    def __init__(self, fit: Fit, name: str) -> None:
        self.fit, self.problem = fit, fit.data.problem
        self.points = self.problem.points
        if self.points.dim > 1:
            raise ValueError(
                f"{name} needs times, not positions; add the term to X and compare fits"
            )
        self.factor, self.k = fit.data.route.with_exact_factor().factor(), fit.params.shape[1]
        component, d = self.points.component, fit.labels.components
        if component is None:
            self.marks = np.broadcast_to(1.0, (self.points.n, 1))
        else:
            self.marks = np.eye(d or 1)[component]
        X, y, params, root = self.problem.X, self.problem.y, fit.params, fit.outcome.root
        if not fit.outcome.is_blue:
            blue = solve_problem(self.factor.reduce(X, y), self.problem)
            params, root = blue.params, blue.root
        # The residuals, and a basis of X that is orthonormal under K⁻¹.
        self.columns = substitute(X, None, y, np.hstack([params, -root]), self.points.threads)[1]

    @cached_property
    def whitened(self) -> Array:
        return self.factor.whiten(self.columns)

    def scan(
        self, at: Array, name: str, falls: Array, *, df: int, simulated: Callable[[Array], Array]
    ) -> Scan:
        """`simulated` gives the falls for whitened residuals."""
        falls /= self.fit.sigmas**2 + 1e-300

        def pvalue() -> Labelled:
            return self.fit.labels.by_response(self._pvalues(falls, df, simulated))

        has_one_response = self.fit.labels.flat or self.fit.labels.components
        return Scan(at, falls[:, 0] if has_one_response else falls, name, pvalue)

    def _pvalues(self, falls: Array, df: int, simulated: Callable[[Array], Array]) -> Array:
        """Besag and Clifford's sequential Monte Carlo test."""
        from scipy import special

        n, highest, rng = self.points.n, falls.max(axis=0), np.random.default_rng(0)
        bound = np.minimum(len(falls) * special.chdtrc(df, highest), 1)
        peaks, basis = np.empty((0, 1)), np.ascontiguousarray(self.whitened[:, self.k :])
        size = max(n, len(falls))
        most = np.clip(_MOST_WORK / size, _LEAST_DRAWS, _MOST_DRAWS)
        while len(peaks) < most:
            is_open = ((peaks >= highest).sum(axis=0) < _EXCEEDANCES) & (bound > _CLEARLY_SMALL)
            if not is_open.any():
                break
            batch = int(np.clip(_BATCH_ENTRIES / size, 8, max(64, len(peaks))))
            noise = rng.standard_normal((n, batch))
            noise -= basis @ gram(basis, noise, self.points.threads)
            if self.fit.estimate == "scale":
                noise *= math.sqrt(n - basis.shape[1]) / np.linalg.norm(noise, axis=0)
            peaks = np.vstack([peaks, simulated(noise).max(axis=0)[:, None]])
        return np.minimum(((peaks >= highest).sum(axis=0) + 1) / (len(peaks) + 1), bound)


def scan_steps(fit: Fit) -> Scan:
    scanner = _Scanner(fit, "scan_steps")
    points, factor, marks, k = scanner.points, scanner.factor, scanner.marks, scanner.k
    order = None if points.group is None else replace(points, group=None).time_order()
    ordered = points if order is None else replace(points.take(order), group=None)
    has_ties = not ordered.step_range[0] > 0
    firsts = np.flatnonzero(ordered.steps > 0) + 1 if has_ties else slice(1, None)
    if not len(at := dates_of(ordered, firsts)):
        raise ValueError("all rows have one time, so there is no place for a step; check t")

    def from_each_time(values: Array) -> Array:
        values = values if order is None else values[order]
        scalar.sum_from_each_row(values.reshape(len(values), -1))
        return values[firsts]

    def products(columns: Array) -> Array:
        solved = factor.solve(columns)[:, None]
        return from_each_time(solved if marks.shape[1] == 1 else marks[:, :, None] * solved)

    sums, grams = products(scanner.columns), from_each_time(step_increments(factor, marks))
    falls = _eliminate(grams, sums[:, :, k:], 1e-13 * np.abs(grams).max())

    def simulated(noise: Array) -> Array:
        return falls(products(factor.color(noise)))

    return scanner.scan(at, "time", falls(sums[:, :, :k]), df=marks.shape[1], simulated=simulated)


def periodogram(fit: Fit, given: Any) -> Scan:
    scanner = _Scanner(fit, "periodogram")
    points, factor, marks, k = scanner.points, scanner.factor, scanner.marks, scanner.k
    times = points.lags(slice(None), int(points.times.argmin())) / points.clock.cycle
    if given is None:
        frequencies = default_frequencies(points, times)
    else:
        frequencies = given_frequencies(points, given)
    grams, sums = wave_products(factor, frequencies, times, marks, scanner.whitened)
    falls = _eliminate(grams, sums[:, :, k:], 1e-16 * np.einsum("faa->f", grams))

    def simulated(noise: Array) -> Array:
        return falls(wave_products(factor, frequencies, times, marks, noise)[1])

    name = "cycles a day" if points.clock.kind else "frequency"
    return scanner.scan(
        frequencies, name, falls(sums[:, :, :k]), df=2 * marks.shape[1], simulated=simulated
    )
