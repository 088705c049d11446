"""Fits of the same rows, side by side."""

from __future__ import annotations

import itertools
import textwrap
from dataclasses import dataclass

import numpy as np

from .._covariance.base import Covariance
from .._covariance.domains import Role
from .._inputs.labels import read_only, to_caller_order
from .._runtime.types import Array
from .._solve.likelihood_error import markov_llf_error
from .average import Average, parameter_counts
from .contrasts import akaike_weights
from .fit import Fit
from .form_names import failure_notes, form_name
from .tables import WIDTH, Table, html_table, text_table

_OUTSIDE_SPAN = 1e-7  # the share of a column that may lie outside a span which holds it
_SAME_VOLUME = 1e-6  # the most by which log det R of two designs may differ under REML
_HARMLESS_ERROR = 0.05  # of two log-likelihoods together, however close their AICs are


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. Each array has an entry for each fit. It prints as a table.

    Attributes
    ----------
    llf, aic, bic, weight : arrays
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
    _forms: tuple[str, ...] = ()  # of the candidates of an average

    @property
    def weight(self) -> Array:
        """Akaike's, as `average` gives them: ``exp(-aic / 2)``, scaled to a sum of 1."""
        return read_only(akaike_weights(self.aic))

    def _table(self) -> Table:
        if self._forms:
            rows = zip(self._forms, self.parameters, self.llf, self.aic, self.weight, strict=True)
            cells = [[name, str(n), *(f"{x:.3f}" for x in rest)] for name, n, *rest in rows]
            return [["form", "parameters", "llf", "AIC", "weight"], *cells]
        table = [["fit", "parameters", "llf", "AIC", "BIC", "ratio", "p"]]
        for i, count in enumerate(self.parameters):
            tested = np.isfinite(self.statistic[i])
            test = [f"{self.statistic[i]:.3f}", f"{self.pvalue[i]:.3g}"] if tested else ["", ""]
            criteria = [f"{x[i]:.3f}" for x in (self.llf, self.aic, self.bic)]
            table.append([str(i), str(count), *criteria, *test])
        return table

    def __repr__(self) -> str:
        notes = (line for note in self.notes for line in ["", *textwrap.wrap(note, WIDTH)])
        return "\n".join([*text_table(self._table()), *notes])

    def _repr_html_(self) -> str:
        return html_table(self._table()) + "".join(f"<p>{note}</p>" for note in self.notes)


def _callers_y(fit: Fit) -> Array:
    return to_caller_order(fit.y, fit.data.problem.points)


def _callers_X(fit: Fit) -> Array:
    return to_caller_order(fit.data.problem.X, fit.data.problem.points)


def _have_one_curve(fit: Fit, other: Fit) -> bool:
    """Whether both fit one f, so that their Jacobians differ only by where the answer lies."""
    if fit.curve is None or other.curve is None or fit.curve.f is None:
        return False
    return fit.curve.f == other.curve.f and np.array_equal(fit.curve.is_free, other.curve.is_free)


def _spans(X: Array, other: Array) -> bool:
    """Whether each column of the other is a combination of those of X."""
    basis = np.linalg.qr(X)[0]
    left = np.linalg.norm(other - basis @ (basis.T @ other), axis=0)
    return bool((left <= _OUTSIDE_SPAN * np.linalg.norm(other, axis=0)).all())


def _comparable_designs(fits: list[Fit]) -> list[Array]:
    """Return the designs with their rows in one order, or raise if the fits are not comparable."""
    ys, Xs = list(map(_callers_y, fits)), list(map(_callers_X, fits))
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
            if X.shape != Xs[0].shape or not _spans(X, Xs[0]) or np.ptp(volumes) > _SAME_VOLUME:
                raise ValueError(
                    f"fits 0 and {i} are by REML with different X, so their likelihoods cannot be "
                    "compared; refit both with estimate='ml'"
                )
    return Xs


def _llf_error(fit: Fit) -> float:
    error = fit.llf_error
    if error is None and fit.outcome.method == "markov":
        if fit.outcome.error is not None:  # the Markov model is exact
            return 0.0
        error = markov_llf_error(fit.data, fit.residuals, fit.estimate == "scale")
    return np.inf if error is None else float(np.sum(error))


def _variance_count(fit: Fit) -> int:
    """Return how many of its estimated parameters are variances."""
    if not isinstance(fit.covariance, Covariance) or not fit.estimated:
        return 0
    roles = [fit.covariance._parameters[name].domain.role for name in fit.covariance_bse]
    return roles.count(Role.VARIANCE)


def _criteria(fits: list[Fit], counts: Array) -> tuple[Array, Array, Array]:
    """Return the log-likelihoods, AIC and BIC, for so many estimated parameters."""
    llf = np.array([fit.llf.sum() for fit in fits])
    rows = [fit.reduced.count(fit.estimate == "reml") for fit in fits]
    return llf, 2 * counts - 2 * llf, np.log(rows) * counts - 2 * llf


def comparison_of(fits: list[Fit]) -> Comparison:
    """Return the table, or raise the error that says why the fits cannot be compared."""
    from scipy import special

    designs, counts, notes = _comparable_designs(fits), parameter_counts(fits), []
    (llf, aic, bic), errors = _criteria(fits, counts), [_llf_error(fit) for fit in fits]
    for i, j in itertools.combinations(range(len(fits)), 2):
        if errors[i] + errors[j] > max(abs(aic[i] - aic[j]) / 4, _HARMLESS_ERROR):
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
            if _variance_count(fits[large]) > max(_variance_count(fits[small]), 1):
                notes.append(
                    f"Fit {small} has a variance of fit {large} at zero, the boundary of its "
                    "range, so that p-value is too large: about twofold if one parameter is tested."
                )
    llf, aic, bic, counts, statistic, pvalue = map(
        read_only, (llf, aic, bic, counts, statistic, pvalue)
    )
    return Comparison(llf, aic, bic, counts, statistic, pvalue, tuple(notes))


def candidates_of(average: Average) -> Comparison:
    """Return the table of its forms. They are not nested, so it has no tests."""
    fits = list(average.fits)
    llf, aic, bic = map(read_only, _criteria(fits, average.counts))
    counts, untested = read_only(average.counts), read_only(np.full(len(fits), np.nan))
    forms = tuple(map(form_name, fits))
    return Comparison(llf, aic, bic, counts, untested, untested, failure_notes(average), forms)


def refuse_other_means(fits: list[Fit]) -> None:
    """An average needs the same coefficients, and rows in one order."""
    first = fits[0]
    for i, fit in enumerate(fits[1:], 1):
        X, ours = (_callers_X(x)[:, x.labels.diffuse :] for x in (fit, first))
        if not np.array_equal(_callers_y(fit), _callers_y(first)):
            raise ValueError(f"fits 0 and {i} have their rows in different orders; give them one")
        is_linear = fit.curve is None and first.curve is None
        has_same_X = is_linear and X.shape == ours.shape and np.allclose(X, ours, rtol=1e-9, atol=0)
        if not (has_same_X or _have_one_curve(fit, first)):
            raise ValueError(
                f"fits 0 and {i} have different means, so their coefficients cannot be averaged; "
                "give them the same X, or the same f"
            )
