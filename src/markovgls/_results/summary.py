"""What the summary of a fit says."""

from __future__ import annotations

import math
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._covariance.base import Covariance
from .._covariance.domains import Role
from .._covariance.stored import Stored
from .average import Average
from .fit import Fit
from .form_names import failure_notes, form_name
from .hypothesis import Estimate
from .intervals import noise_intervals
from .tables import WIDTH, Table, format_number, html_table, text_table
from .whiteness import ljung_box

_ROUTES = {"state": "a hidden state", "season": "a hidden state", "band": "a Cholesky factor"}
_FEW_DF = 2  # degrees of freedom, below which a standard error means little
_LASTING = 0.1  # a correlation over a tenth of a series, from which its end is not in sight
_CORRELATED = 0.001  # a p-value of the whitened residuals below which a note says so
_LLF_ERROR, _LLF_ERROR_A_ROW = 0.01, 1e-7  # beyond the greater, a likelihood is called approximate
_LONG_NUMBER = re.compile(r"\d+\.\d{7,}(e[-+]\d+)?")
_DURATION = re.compile(r"np\.timedelta64\((\d+),\s*'(\w+)'\)")


@dataclass(frozen=True, repr=False)
class Summary:
    """What `Result.summary` returns: text when printed, and HTML in a notebook."""

    _facts: Table
    _tables: list[Table]
    _notes: list[str]

    def __reduce__(self) -> tuple[Any, ...]:
        return Summary, (self._facts, self._tables, self._notes)

    def __repr__(self) -> str:
        width = max(len(name) for name, _ in self._facts) + 2
        lines = ["Generalised least squares", "=" * WIDTH]
        for name, value in self._facts:
            first = name.ljust(width)
            lines += textwrap.wrap(
                value, WIDTH, initial_indent=first, subsequent_indent=" " * width
            )
        for table in self._tables:
            lines += ["", *text_table(table)]
        for note in self._notes:
            lines += ["", *textwrap.wrap(note, WIDTH)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        import html

        parts = [html_table(self._facts, heading=False), *map(html_table, self._tables)]
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self._notes])


def _describe(covariance: Any) -> str:
    if not isinstance(covariance, Covariance):
        return f"stored array of shape {covariance.shape}"
    if any(isinstance(leaf, Stored) for leaf in covariance._leaves()):
        return "with a stored band"
    text = _LONG_NUMBER.sub(lambda match: f"{float(match[0]):.6g}", repr(covariance))
    return _DURATION.sub(
        lambda match: format_number(np.int64(match[1]).view(f"m8[{match[2]}]")), text
    )


def _method(fit: Fit) -> str:
    outcome = fit.outcome
    if outcome.method == "markov":
        return f"m-connected estimate, m = {outcome.m}"
    if outcome.route in _ROUTES:
        return f"exact, by {_ROUTES[outcome.route]}"
    if outcome.error is not None:
        return f"exact, since the noise is m-connected at m = {outcome.m}"
    few = {0: "", 1: ", then one conjugate-gradient step"}
    steps = few.get(outcome.iterations, f", then {outcome.iterations} conjugate-gradient steps")
    return f"m = {outcome.m}{steps}"


def _efficiency(bound: float | None) -> str:
    if bound is None:
        return "not assessed"
    if bound > 1 - 1e-5:
        return "that of BLUE"
    return f"at least {math.floor(bound * 1e5) / 1e3:.3f}% of BLUE"


def _whiteness(fit: Fit, *, is_average: bool) -> tuple[str, list[str]]:
    """Return the outcome of the test of the whitened residuals, and a note if they fail it."""
    if fit.kept is None:
        return "not tested: the rows were not kept", []
    if _is_llf_inexact(fit) or (fit.outcome.method != "markov" and fit.outcome.error is None):
        return "not tested: the residuals are whitened only approximately", []
    roles = [fit.covariance._parameters[name].domain.role for name in fit.covariance_bse]
    group, fitted = fit.data.problem.points.group, roles.count(Role.REAL)
    tests = [test for column in fit.whitened.T if (test := ljung_box(column, group, fitted))]
    lines = [f"Ljung-Box Q({x.df}) = {x.statistic:.1f}, p = {x.pvalue:.3g}" for x in tests]
    verdict = (
        "not even the best form describes" if is_average else "the covariance does not describe"
    )
    doubt = f"The whitened residuals are correlated: {verdict} the noise"
    if fit.outcome.error is None:
        doubt += f", or m = {fit.outcome.m} is too short to whiten it (compare with m='auto')"
    failed = any(test.pvalue < _CORRELATED for test in tests)
    return "; ".join(lines) or "not tested: too few rows", [doubt + "."] if failed else []


def _pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _coefficients(
    estimate: Estimate, alpha: float, limits: list[str], *, has_df: bool
) -> list[Table]:
    (p, k), each, labels = estimate.coefficients.shape, estimate.each, estimate.labels
    letter, tables = "t" if has_df else "z", []
    heading = ["coef", "std err", *(["df"] if has_df else []), letter, f"P>|{letter}|", *limits]
    errors, df, interval = each.sd, each.df, each.interval(alpha)
    ratios, pvalues = each.ratio(), each.pvalue()
    for c in range(k if p else 0):
        table = [[str(labels.response_names(k)[c]) if k > 1 else "", *heading]]
        for i, name in enumerate(labels.coefficient_names(p)):
            cells = [format_number(estimate.coefficients[i, c]), f"{errors[i, c]:.4g}"]
            cells += [f"{df[i, c]:.1f}"] if has_df else []
            cells += [f"{ratios[i, c]:.2f}", _pvalue(pvalues[i, c])]
            table.append([str(name), *cells, *map(format_number, interval[i, c])])
        tables.append(table)
    return tables


def _has_open_reach(fit: Fit) -> bool:
    """Whether its noise may reach further than the data can show."""
    if fit.cautions or (fit.df < _FEW_DF).any():
        return True
    noise = fit.data.problem.noise
    if not noise.points.is_series or noise.points.group is not None:
        return False
    rows = np.array([0, max(noise.points.n // 10, 1)])
    return bool(noise.pairs(rows[:1], rows[1:])[0] > _LASTING * noise.diagonal(rows).mean())


def _of_average(average: Average) -> tuple[Table, list[str]]:
    """Return the table of its forms, the best first, and notes."""
    order, llf = np.argsort(-average.weights, kind="stable"), [x.llf.sum() for x in average.fits]
    rows = [
        [form_name(average.fits[i]), f"{llf[i]:.2f}", f"{average.weights[i]:.3f}"] for i in order
    ]
    notes = list(failure_notes(average))
    if sum(weight for weight, fit in average.weighted if _has_open_reach(fit)) > 0.5:
        notes.append(
            "The data cannot bound how far the noise reaches. The intervals allow for that as far "
            "as these forms do, so trust them and not the standard errors. If the noise may be a "
            "random walk, fit a form with Brownian, since a trend's error can then be larger still."
        )
    return [["form of the noise", "llf", "weight"], *rows], notes


def _is_llf_inexact(fit: Fit) -> bool:
    """Whether it is meant to be that of K itself, and may be noticeably off."""
    if fit.outcome.method == "markov":
        return False
    error = fit.llf_error
    return error is None or bool(error.max() > max(_LLF_ERROR, _LLF_ERROR_A_ROW * fit.nobs))


def _likelihood(fit: Fit) -> str:
    outcome, error = fit.outcome, fit.llf_error
    text = format_number(fit.llf) + (" (restricted)" if fit.estimate == "reml" else "")
    if _is_llf_inexact(fit):
        text += ", approximate" + ("" if error is None else f": within about {error.max():.2g}")
    elif outcome.error is None and outcome.method == "markov":
        text += f" (Markov model at m = {outcome.m})"
    return text


def _noise(fit: Fit) -> str:
    if fit.estimate is None:
        return "known"
    if fit.estimate == "scale":
        return f"known up to a scale of {format_number(fit.sigmas**2)}"
    return f"estimated by {fit.estimate.upper()}"


def _errors(fit: Fit, average: Average | None) -> str:
    if average is not None:
        return f"averaged over {len(average.fits)} forms of noise; the covariance is the best"
    if fit.clusters is not None:
        return f"CR2 in {len(fit.clusters.scores)} clusters, whatever the noise in each"
    if fit.outcome.cov_type == "sandwich" or fit.outcome.error is not None:
        return "true under this covariance"
    return "of the Markov model"


def _noise_parameters(fit: Fit, alpha: float, limits: list[str]) -> Table:
    values, ends = fit.covariance.parameters, noise_intervals(fit, alpha)
    table = [["noise parameter", "estimate", "std err", *limits]]
    for name, error in fit.covariance_bse.items():
        spread = [format_number(x, 4) for x in (error, *ends[name])]
        table.append([name, format_number(values[name], 5), *spread])
    return table


def _few_df_notes(fit: Fit) -> list[str]:
    if not fit.sensitivity:
        return []
    names = fit.labels.coefficient_names(len(fit.coefficients))
    if not (weak := [str(names[i]) for i in np.flatnonzero(fit.df[:, 0] < _FEW_DF)]):
        return []
    return [
        f"The data cannot bound how far the noise reaches, so the standard error of "
        f"{', '.join(weak)} rests on fewer than two degrees of freedom. Trust the interval, "
        "which allows for that, and not the standard error."
    ]


def summarize(fit: Fit, alpha: float, average: Average | None = None) -> Summary:
    """The `fit` of an average is its best."""
    outcome = fit.outcome
    whiteness, notes = _whiteness(fit, is_average=average is not None)
    if fit.clusters is not None:  # whose errors hold whatever the noise is
        notes = []
    facts = [
        ["Observations", f"{fit.nobs} ({fit.df_resid} residual degrees of freedom)"],
        ["Covariance", _describe(fit.covariance)],
        ["Noise", _noise(fit)],
        ["Method", _method(fit)],
        ["Efficiency", _efficiency(outcome.efficiency)],
        ["Errors", _errors(fit, average)],
        ["Log-likelihood", _likelihood(fit)],
        ["AIC", format_number(fit.aic)],
        ["BIC", format_number(fit.bic)],
        ["Whiteness", whiteness],
    ]
    if outcome.cov_type == "markov" and outcome.efficiency is None:
        notes.append(
            "With cov_type='markov' the standard errors come from one pass, and are right only if "
            f"the noise is {outcome.m}-connected. Check m with markovgls.accuracy."
        )
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    has_df = fit.estimate is not None or fit.clusters is not None
    tables = _coefficients(average or fit, alpha, limits, has_df=has_df)
    if fit.covariance_bse:
        tables.append(_noise_parameters(fit, alpha, limits))
    if average is not None:
        forms, more = _of_average(average)
        return Summary(facts, [*tables, forms], notes + more)
    notes += _few_df_notes(fit)
    notes += [note if note.endswith(".") else f"Warning: {note}." for note in fit.notes]
    return Summary(facts, tables, notes)
