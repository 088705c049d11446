"""How much precision each m gives up against BLUE, for a design and a covariance."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._convert.options import check_choice, check_count
from ._covariance.base import Covariance
from ._inputs.labels import read_only
from ._inputs.problem import Problem, prepare
from ._inputs.stages import ABSENT
from ._linalg.tall import gram, substitute
from ._products import Product
from ._results.plots import pyplot
from ._results.tables import Table, html_table, text_table
from ._runtime.errors import NotPositiveDefiniteError, warn_of
from ._runtime.float_errors import guarded
from ._runtime.records import replace
from ._runtime.types import Array, Columnar, Missing, TimesLike
from ._solve.gls import route_for_fit, sandwich_root, solve_gls
from ._solve.reduced import least_squares, norms
from ._solve.route import Purpose, choose_route

_DENSE_ROWS = 4000  # up to which log det K is found by a dense factorisation
_SHORT_GROUP = 128  # rows, up to which a window holds a whole group, however many there are


@guarded
@dataclass(frozen=True, repr=False, eq=False)
class Accuracy:
    """True dispersions of OLS, WLS, each m-connected estimate and BLUE; made by `accuracy`.

    Every array has one entry for each of `names`. It prints as a table.

    Attributes
    ----------
    names : tuple of str
        ``"OLS", "WLS", "m=1", ..., "BLUE"``.
    m : tuple of int
        The orders that were asked for.
    dispersion : (estimators, p, p) array
    det, trace : (estimators,) arrays
        Of each dispersion.
    efficiency : (estimators,) array
        ``(det of BLUE / det) ** (1 / p)``.
    kl : (estimators,) array
        The Kullback-Leibler divergence of K^m from K in nats; NaN for OLS, and where n is too
        large for log det K.
    bse_ratio : (estimators,) array
        Of the ``cov_type="markov"`` standard errors over the true ones, the farthest from 1.
    """

    names: tuple[str, ...]
    m: tuple[int, ...]
    dispersion: Array
    det: Array
    trace: Array
    efficiency: Array
    kl: Array
    bse_ratio: Array

    def _table(self) -> Table:
        table = [["", "det", "trace", "efficiency", "KL", "markov/true error"]]
        for i, name in enumerate(self.names):
            cells = [
                (self.det[i], ".4e"),
                (self.trace[i], ".4e"),
                (self.efficiency[i], ".4f"),
                (self.kl[i], ".4g"),
                (self.bse_ratio[i], ".3f"),
            ]
            table.append([name, *("" if math.isnan(x) else format(x, spec) for x, spec in cells)])
        return table

    def __repr__(self) -> str:
        return "\n".join(text_table(self._table()))

    def _repr_html_(self) -> str:
        return html_table(self._table())

    def plot(self, ax: Any = None, *, what: str = "efficiency") -> Any:
        """Draw "efficiency", "det", "trace" or "kl" against m, and return the matplotlib axes."""
        values = getattr(self, check_choice(what, "what", "efficiency", "det", "trace", "kl"))
        ax = ax or pyplot().subplots(layout="constrained")[1]
        ax.plot(self.m, values[2:-1], "o-", label="m-connected")
        ax.axhline(values[0], color="0.5", linestyle=":", label="OLS")
        ax.axhline(values[-1], color="0.2", linestyle="--", label="BLUE")
        ax.set(xlabel="m", ylabel=what, xticks=self.m)
        ax.legend()
        return ax


def _checked_orders(m: Any) -> tuple[int, ...]:
    is_several = np.iterable(m) and not isinstance(m, str)
    return tuple(check_count(order, "m") for order in (m if is_several else [m]))


def _ordinary_root(problem: Problem) -> Array:
    """Return a square root of the true dispersion of OLS."""
    threads = problem.points.threads
    reduced = least_squares(problem)
    basis = substitute(problem.X, reduced.r, None, None, threads)[0]
    meat = gram(basis, Product(problem.noise).dot(basis), threads)
    return sandwich_root(reduced.root, gram(basis, basis, threads), meat)


def _true_logdet(problem: Problem) -> float:
    """Return log det K, or NaN if K is too large or not positive definite."""
    points = problem.points
    m = points.longest_group - 1 if points.longest_group <= _SHORT_GROUP else points.n
    if m == points.n and points.n > _DENSE_ROWS:
        return math.nan
    try:
        alpha = choose_route(problem.noise, m, Purpose.LIKELIHOOD).factor().alpha
    except NotPositiveDefiniteError:
        return math.nan
    return float(np.log(alpha).sum())


@guarded
def accuracy(
    X: ArrayLike,
    cov: Covariance | ArrayLike,
    t: TimesLike | None = None,
    m: int | Iterable[int] = (0, 1, 2, 4),
    *,
    yerr: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    missing: Missing = "raise",
    threads: int | None = None,
    covariates: Columnar | None = None,
) -> Accuracy:
    """Compare the m-connected estimates with OLS, WLS and BLUE. No response is needed.

    Parameters
    ----------
    X, cov, t, yerr, groups, missing, threads, covariates
        As in `fit`.
    m : int or sequence of ints

    Returns
    -------
    Accuracy

    Examples
    --------
    >>> t = np.linspace(-1, 1, 16)
    >>> study = mg.accuracy(mg.design.polynomial(t, 1), mg.Exponential(0.5), t, m=[0, 1])
    >>> study.names, study.efficiency[3].round(9).item()
    (('OLS', 'WLS', 'm=0', 'm=1', 'BLUE'), 1.0)
    """
    orders = _checked_orders(m)
    problem = prepare(
        ABSENT,
        X,
        cov,
        t,
        yerr=yerr,
        groups=groups,
        covariates=covariates,
        missing=missing,
        threads=threads,
    )
    if problem.labels.diffuse or not problem.X.shape[1]:
        raise ValueError(
            "accuracy needs a design, and noise without differences; difference X first"
        )
    problem = replace(problem, y=np.broadcast_to(0.0, (problem.points.n, 1)))
    roots, ratios, logdets = [], [math.nan], [math.nan]  # OLS has no ratio and no K^m
    methods: list[int | str] = [0, *orders, "exact"]
    for order in methods:
        solution = solve_gls(problem, route_for_fit(problem, order, "sandwich"), "sandwich")
        warn_of(solution.cautions)
        roots.append(solution.outcome.root)
        ratio = norms(solution.reduced.root) / norms(solution.outcome.root)
        ratios.append(math.nan if order == "exact" else ratio[np.abs(np.log(ratio)).argmax()])
        logdets.append(float(solution.reduced.partial.logdet))
    stacked = np.array([_ordinary_root(problem), *roots])
    # Row i of B has variance α_i under K, so trace(W K) = n and only the determinants differ.
    kl = np.maximum(0.5 * (np.array(logdets) - _true_logdet(problem)), 0)
    kl[-1] = 0.0
    logdet = 2 * np.linalg.slogdet(stacked)[1]
    dispersion = stacked @ stacked.transpose(0, 2, 1)
    with np.errstate(over="ignore"):
        arrays = (
            dispersion,
            np.exp(logdet),
            np.trace(dispersion, axis1=1, axis2=2),
            np.exp((logdet[-1] - logdet) / stacked.shape[1]),
            kl,
            np.array(ratios),
        )
    names = ("OLS", "WLS", *(f"m={order}" for order in orders), "BLUE")
    return Accuracy(names, orders, *map(read_only, arrays))
