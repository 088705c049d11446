"""The table of a fit, as text and as HTML."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._convert.arrays import as_floats
from .._convert.spans import DAY, in_months, magnitude
from .._convert.units import unit_of
from .._covariance.arima import ARMA
from .._covariance.base import Covariance, Leaf, Sum
from .._covariance.continuous import Matern
from .._covariance.domains import Role
from .._covariance.stored import Stored
from .average import Average
from .fit import Fit
from .hypothesis import Estimate, ljung_box
from .intervals import noise_intervals

Table = list[list[str]]  # the first row is the heading
_ROUTES = {"state": "a hidden state", "season": "a hidden state", "band": "a Cholesky factor"}
_FEW_DF = 2  # degrees of freedom, below which a standard error means little
_LASTING = 0.1  # a correlation over a tenth of a series, from which its end is not in sight
_LONG_NUMBER = re.compile(r"\d+\.\d{7,}(e[-+]\d+)?")
_PLAIN_NUMBER = re.compile(r"[-<]?(?:\d+|inf|nan)([.e][-+e\d]*)?")
_DURATION = re.compile(r"np\.timedelta64\((\d+),\s*'(\w+)'\)")


def _aligned(column: list[str]) -> list[str]:
    """Numbers padded on the right, so that their decimal points stand in line."""
    tails = [
        len(match[1] or "") if (match := _PLAIN_NUMBER.fullmatch(cell)) else None for cell in column
    ]
    most = max((tail for tail in tails if tail is not None), default=0)
    return [
        cell + " " * (0 if tail is None else most - tail)
        for cell, tail in zip(column, tails, strict=True)
    ]


def text_table(table: Table) -> list[str]:
    names, *columns = map(list, zip(*table[1:], strict=True))
    table = [table[0], *map(list, zip(names, *map(_aligned, columns), strict=True))]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    ]
    return [lines[0], "-" * len(lines[0]), *(line.rstrip() for line in lines[1:])]


def html_table(table: Table, heading: bool = True) -> str:
    import html

    def row(cells: list[str], tag: str) -> str:
        first, *rest = map(html.escape, cells)
        return f"<tr><th>{first}</th>" + "".join(f"<{tag}>{c}</{tag}>" for c in rest) + "</tr>"

    rows = (row(cells, "th" if heading and i == 0 else "td") for i, cells in enumerate(table))
    return f"<table>{''.join(rows)}</table>"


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
        lines = ["Generalised least squares", "=" * 78]
        for name, value in self._facts:
            first = name.ljust(width)
            lines += textwrap.wrap(value, 78, initial_indent=first, subsequent_indent=" " * width)
        for table in self._tables:
            lines += ["", *text_table(table)]
        for note in self._notes:
            lines += ["", *textwrap.wrap(note, 78)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        import html

        parts = [html_table(self._facts, heading=False), *map(html_table, self._tables)]
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self._notes])


def _number(value: Any, digits: int = 7) -> str:
    if isinstance(value, np.timedelta64):
        if in_months(value):
            return str(value)
        return "nan" if np.isnat(value) else f"{magnitude(value) / DAY:.{min(digits, 6)}g} days"
    if (unit := unit_of(value)) is not None:
        return f"{_number(as_floats(value, ''), digits)} {unit}"
    return ", ".join(f"{v:.{digits}g}" for v in np.atleast_1d(value))


def _describe(covariance: Any) -> str:
    if not isinstance(covariance, Covariance):
        return f"stored array of shape {covariance.shape}"
    if any(isinstance(leaf, Stored) for leaf in covariance._leaves()):
        return "with a stored band"
    text = _LONG_NUMBER.sub(lambda match: f"{float(match[0]):.6g}", repr(covariance))
    return _DURATION.sub(lambda match: _number(np.int64(match[1]).view(f"m8[{match[2]}]")), text)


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
    return (
        "that of BLUE"
        if bound > 1 - 1e-5
        else f"at least {math.floor(bound * 1e5) / 1e3:.3f}% of BLUE"
    )


def _whiteness(fit: Fit, inexact: bool) -> tuple[str, list[str]]:
    """A fact, and perhaps a note."""
    if fit.kept is None:
        return "not tested: the rows were not kept", []
    if inexact:
        return "not tested: the residuals are whitened only approximately", []
    shapes = sum(
        fit.covariance._parameters[name].domain.role is Role.REAL for name in fit.covariance_bse
    )
    tests = [ljung_box(column, fit.data.problem.points.group, shapes) for column in fit.whitened.T]
    lines = [f"Ljung-Box Q({t[1]}) = {t[0]:.1f}, p = {t[2]:.3g}" for t in tests if t]
    doubt = "The whitened residuals are correlated: the covariance does not describe the noise"
    if fit.outcome.error is None:
        doubt += f", or m = {fit.outcome.m} is too short to whiten it (compare with m='auto')"
    failed = any(test and test[2] < 0.001 for test in tests)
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
            cells = [_number(estimate.coefficients[i, c]), f"{errors[i, c]:.4g}"]
            cells += [f"{df[i, c]:.1f}"] if has_df else []
            cells += [f"{ratios[i, c]:.2f}", _pvalue(pvalues[i, c])]
            table.append([str(name), *cells, *map(_number, interval[i, c])])
        tables.append(table)
    return tables


def form_of(cov: Any, free: Container[str] | None = None) -> str:
    """Return a covariance without its values, but for shapes that are not `free`."""
    if not isinstance(cov, Covariance):
        return "stored"
    held: list[list[str]] = [[] for _ in cov._leaves()]
    for name, parameter in cov._parameters.items():
        if free is not None and name not in free:
            held[parameter.leaf].append(parameter.key)

    def named(node: Any, first: int) -> str:
        if isinstance(node, Leaf):
            details = ", ".join(_details(node, held[first]))
            return type(node).__name__ + (f"({details})" if details else "")
        leaves = node._leaves()
        if isinstance(node, Sum) and len(leaves) > 2 and len(set(map(type, leaves))) == 1:
            return f"{len(leaves)} {type(leaves[0]).__name__} terms"
        parts = (node.left, first), (node.right, first + len(node.left._leaves()))
        if isinstance(node, Sum):
            return " + ".join(named(*part) for part in parts)
        return " * ".join(
            f"({named(x, i)})" if isinstance(x, Sum) else named(x, i) for x, i in parts
        )

    return named(cov, 0)


def _details(leaf: Leaf, held: list[str]) -> list[str]:
    """Return what tells a leaf from others of its class."""
    if isinstance(leaf, ARMA):
        return [str(len(leaf.ar)), str(len(leaf.ma))]
    shapes = [f"{key}={_number(getattr(leaf, key), 3)}" for key in held if key in ("d", "length")]
    return [f"nu={leaf.nu:g}", *shapes] if isinstance(leaf, Matern) else shapes


def form_name(fit: Fit) -> str:
    return form_of(
        fit.covariance, fit.estimates.transform.names if fit.estimates else fit.covariance_bse
    )


def failure_notes(average: Average) -> tuple[str, ...]:
    if not average.failed:
        return ()
    return (f"These forms could not be fitted: {'; '.join(average.failed)}.",)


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
            "as these forms do, so trust them and not the standard errors."
        )
    return [["form of the noise", "llf", "weight"], *rows], notes


def summarize(fit: Fit, alpha: float, average: Average | None = None) -> Summary:
    """The `fit` of an average is its best."""
    outcome, error = fit.outcome, fit.llf_error
    inexact = outcome.method != "markov" and (
        error is None or error.max() > max(0.01, 1e-7 * fit.nobs)
    )
    is_rough = inexact or (outcome.method != "markov" and outcome.error is None)
    whiteness, notes = _whiteness(fit, is_rough)
    llf = _number(fit.llf) + (" (restricted)" if fit.estimate == "reml" else "")
    if inexact:
        llf += ", approximate" + ("" if error is None else f": within about {error.max():.2g}")
    elif outcome.error is None and outcome.method == "markov":
        llf += f" (Markov model at m = {outcome.m})"
    noise = {None: "known", "scale": f"known up to a scale of {_number(fit.sigmas**2)}"}
    true_errors = outcome.cov_type == "sandwich" or outcome.error is not None
    errors = "true under this covariance" if true_errors else "of the Markov model"
    if fit.clusters is not None:
        errors, notes = (
            f"CR2 in {len(fit.clusters.scores)} clusters, whatever the noise in each",
            [],
        )
    if average is not None:
        errors = f"averaged over {len(average.fits)} forms of noise; the covariance is the best"
        notes = [
            note.replace("the covariance does not describe", "not even the best form describes")
            for note in notes
        ]
    facts = [
        ["Observations", f"{fit.nobs} ({fit.df_resid} residual degrees of freedom)"],
        ["Covariance", _describe(fit.covariance)],
        ["Noise", noise.get(fit.estimate, f"estimated by {str(fit.estimate).upper()}")],
        ["Method", _method(fit)],
        ["Efficiency", _efficiency(outcome.efficiency)],
        ["Errors", errors],
        ["Log-likelihood", llf],
        ["AIC", _number(fit.aic)],
        ["BIC", _number(fit.bic)],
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
        values, ends = fit.covariance.parameters, noise_intervals(fit, alpha)
        rows = [
            [name, _number(values[name], 5), *(_number(x, 4) for x in (error, *ends[name]))]
            for name, error in fit.covariance_bse.items()
        ]
        tables.append([["noise parameter", "estimate", "std err", *limits], *rows])
    if average is not None:
        forms, more = _of_average(average)
        return Summary(facts, [*tables, forms], notes + more)
    names = fit.labels.coefficient_names(len(fit.coefficients))
    if fit.sensitivity and (
        weak := [str(names[i]) for i in np.flatnonzero(fit.df[:, 0] < _FEW_DF)]
    ):
        notes.append(
            f"The data cannot bound how far the noise reaches, so the standard error of "
            f"{', '.join(weak)} rests on fewer than two degrees of freedom. Trust the interval, "
            "which allows for that, and not the standard error."
        )
    notes += [note if note.endswith(".") else f"Warning: {note}." for note in fit.notes]
    return Summary(facts, tables, notes)
