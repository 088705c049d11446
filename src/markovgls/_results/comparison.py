"""Fits of the same rows, side by side."""

from __future__ import annotations

import itertools
import textwrap
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._covariance.base import Covariance
from .._covariance.domains import Role
from .._inputs.labels import read_only, to_caller_order
from .._runtime.errors import guarded
from .._runtime.types import Array
from .._solve.likelihood_error import markov_llf_error
from .fit import Fit
from .result import Result
from .summary import Table, html_table, text_table


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. Each array has an entry for each fit. It prints as a table.

    Attributes
    ----------
    llf, aic, bic : arrays
    parameters : array
        How many were estimated, in the mean and in the noise.
    statistic, pvalue : arrays
        The likelihood ratio test against the fit before, as twice the gain of the larger model.
        It means something only if the smaller is a special case of that. They are NaN for the
        first fit, and where the two are seen not to be nested.
    notes : tuple of str
    """

    llf: Array
    aic: Array
    bic: Array
    parameters: Array
    statistic: Array
    pvalue: Array
    notes: tuple[str, ...]

    def _table(self) -> Table:
        table = [["fit", "parameters", "llf", "AIC", "BIC", "ratio", "p"]]
        for i, count in enumerate(self.parameters):
            tested = np.isfinite(self.statistic[i])
            test = [f"{self.statistic[i]:.3f}", f"{self.pvalue[i]:.3g}"] if tested else ["", ""]
            table.append(
                [
                    str(i),
                    str(count),
                    *(f"{x[i]:.3f}" for x in (self.llf, self.aic, self.bic)),
                    *test,
                ]
            )
        return table

    def __repr__(self) -> str:
        notes = (line for note in self.notes for line in ["", *textwrap.wrap(note, 78)])
        return "\n".join([*text_table(self._table()), *notes])

    def _repr_html_(self) -> str:
        return html_table(self._table()) + "".join(f"<p>{note}</p>" for note in self.notes)


def _in_caller_order(fit: Fit, name: str) -> Array:
    problem = fit.data.problem
    return to_caller_order(fit.y if name == "y" else problem.X, problem.points)


def _have_one_curve(fit: Fit, other: Fit) -> bool:
    """Their Jacobians then differ only by where the noise has put the answer."""
    if fit.curve is None or other.curve is None or fit.curve.f is None:
        return False
    return fit.curve.f == other.curve.f and np.array_equal(fit.curve.is_free, other.curve.is_free)


def _spans(X: Array, other: Array) -> bool:
    """Whether each column of the other is a combination of those of X."""
    basis = np.linalg.qr(X)[0]
    left = np.linalg.norm(other - basis @ (basis.T @ other), axis=0)
    return bool((left <= 1e-7 * np.linalg.norm(other, axis=0)).all())


def _refuse_unlike(fits: list[Fit]) -> list[Array]:
    """Returns the designs, with their rows in one order."""
    ys, Xs = ([_in_caller_order(fit, name) for fit in fits] for name in ("y", "X"))
    if not all(np.array_equal(y, ys[0]) for y in ys):
        orders = [np.lexsort(y.T) for y in ys]
        ys, Xs = ([x[order] for x, order in zip(both, orders, strict=True)] for both in (ys, Xs))
    for i, (fit, y, X) in enumerate(zip(fits, ys, Xs, strict=True)):
        if not np.array_equal(y, ys[0]):
            raise ValueError(
                f"fits 0 and {i} are of different rows or responses ({fits[0].nobs} and {fit.nobs} "
                "rows), so they cannot be compared; fit both to the rows that they share"
            )
        if (fit.estimate == "reml") != (fits[0].estimate == "reml"):
            raise ValueError("a REML likelihood cannot be compared with any other; refit with 'ml'")
        starts = X[:, : fit.labels.diffuse], Xs[0][:, : fits[0].labels.diffuse]
        if not (_spans(*starts) and _spans(*starts[::-1])):
            raise ValueError(
                f"fits 0 and {i} take different differences, so their likelihoods are of different "
                "data; compare their forecasts instead"
            )
        if fit.estimate == "reml" and not _have_one_curve(fit, fits[0]):
            volumes = [np.log(np.abs(np.diagonal(np.linalg.qr(x, "r")))).sum() for x in (X, Xs[0])]
            if X.shape != Xs[0].shape or not _spans(X, Xs[0]) or np.ptp(volumes) > 1e-6:
                raise ValueError(
                    f"fits 0 and {i} are by REML with different X, so their likelihoods cannot be "
                    "compared; refit both with estimate='ml'"
                )
    return Xs


def _error(fit: Fit) -> float:
    error: Any = fit.llf_error
    if error is None and fit.outcome.method == "markov":
        exact = fit.outcome.error is not None
        error = 0 if exact else markov_llf_error(fit.data, fit.residuals, fit.estimate == "scale")
    return np.inf if error is None else float(np.sum(error))


def _variances(fit: Fit) -> Counter[str]:
    if not isinstance(fit.covariance, Covariance) or not fit.estimated:
        return Counter()
    estimated = [fit.covariance._parameters[name] for name in fit.covariance_bse]
    leaves = fit.covariance._leaves()
    return Counter(
        type(leaves[p.leaf]).__name__ for p in estimated if p.domain.role is Role.VARIANCE
    )


@guarded
def compare(*results: Result) -> Comparison:
    """Log-likelihoods, information criteria and likelihood ratios of fits to the same rows.

    Parameters
    ----------
    *results : Result
        Two or more. Each is tested against the one before it.

    Returns
    -------
    Comparison

    Raises
    ------
    ValueError
        If the rows differ, if REML fits have different X or stand beside others, or if the
        likelihoods are too inexact to rank.

    Examples
    --------
    >>> y, X = 2 * np.sin(np.arange(60) / 3) + np.cos(np.arange(60) ** 2), np.ones(60)
    >>> fits = [mg.fit(y, X, cov, estimate="reml") for cov in (mg.White(1), mg.ARMA(0.1))]
    >>> bool(mg.compare(*fits).pvalue[1] < 0.05)
    True
    """
    from scipy import special

    if len(results) < 2 or not all(isinstance(result, Result) for result in results):
        raise TypeError("compare takes two or more results, as in compare(first, second)")
    fits = [result._fit for result in results]
    designs, k, notes = _refuse_unlike(fits), fits[0].params.shape[1], []
    scaled = np.array([fit.estimate == "scale" for fit in fits])
    counts = np.array([k * fit.mean_parameters + fit.estimated for fit in fits]) + k * scaled * (
        not scaled.all()
    )
    llf, errors = np.array([fit.llf.sum() for fit in fits]), [_error(fit) for fit in fits]
    aic = 2 * counts - 2 * llf
    bic = np.log([fit.reduced.count(fit.estimate == "reml") for fit in fits]) * counts - 2 * llf
    for i, j in itertools.combinations(range(len(fits)), 2):
        if errors[i] + errors[j] > max(abs(aic[i] - aic[j]) / 4, 0.05):
            raise ValueError(
                f"the log-likelihoods of fits {i} and {j} may be off by {errors[i]:.2g} and "
                f"{errors[j]:.2g}, which is too inexact to rank them; refit with m='auto', or with "
                "a larger m"
            )
    statistic, pvalue = np.full((2, len(fits)), np.nan)
    for i in range(1, len(fits)):
        small, large = sorted((i - 1, i), key=counts.__getitem__)
        has_curve = fits[small].curve is not None or fits[large].curve is not None
        if counts[small] < counts[large] and (has_curve or _spans(designs[large], designs[small])):
            statistic[i] = max(2 * (llf[large] - llf[small]), 0)
            pvalue[i] = special.chdtrc(counts[large] - counts[small], statistic[i])
            if _variances(fits[large]).total() > max(_variances(fits[small]).total(), 1):
                notes.append(
                    f"Fit {small} has a variance of fit {large} at zero, the boundary of its "
                    "range, so that p-value is too large: about twofold if one parameter is tested."
                )
    columns: list[Any] = [*map(read_only, (llf, aic, bic, counts, statistic, pvalue)), tuple(notes)]
    return Comparison(*columns)
