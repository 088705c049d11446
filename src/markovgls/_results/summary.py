"""The table of a fit, as text and as HTML."""

from __future__ import annotations

import math
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._covariance.base import Covariance
from .._covariance.stored import Stored
from .fit import Fit
from .hypothesis import ljung_box, two_sided

Table = list[list[str]]  # the first row is the heading
_LONG_NUMBER = re.compile(r"\d+\.\d{7,}(e[-+]\d+)?")
_DURATION = re.compile(r"np\.timedelta64\((\d+),\s*'(\w+)'\)")


def text_table(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    ]
    return [lines[0], "-" * len(lines[0]), *lines[1:]]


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


def _number(value: Any) -> str:
    if isinstance(value, np.timedelta64):
        return "nan" if np.isnat(value) else f"{value / np.timedelta64(1, 'D'):.6g} days"
    return ", ".join(f"{v:.7g}" for v in np.atleast_1d(value))


def _describe(covariance: Any) -> str:
    if not isinstance(covariance, Covariance):
        return f"stored array of shape {covariance.shape}"
    if any(isinstance(leaf, Stored) for leaf in covariance._leaves()):
        return "with a stored band"
    text = _LONG_NUMBER.sub(lambda found: f"{float(found[0]):.6g}", repr(covariance))
    return _DURATION.sub(lambda found: _number(np.int64(found[1]).view(f"m8[{found[2]}]")), text)


def _method(fit: Fit) -> str:
    if fit.outcome.method == "markov":
        return f"m-connected estimate, m = {fit.outcome.m}"
    return (
        f"{fit.outcome.method}: m = {fit.outcome.m}, "
        f"then {fit.outcome.iterations} conjugate-gradient steps"
    )


def _efficiency(bound: float | None) -> str:
    if bound is None:
        return "not assessed"
    return f"at least {math.floor(bound * 1e6 + 1e-6) / 1e6:.6f} of BLUE"


def _whiteness(fit: Fit) -> tuple[list[str], list[str]]:
    """A fact, and perhaps a note."""
    if fit.held is None:
        return ["Whiteness", "not tested: the rows were not kept"], []
    tests = [ljung_box(column) for column in fit.whitened.T]
    found = [f"Ljung-Box Q({t[1]}) = {t[0]:.1f}, p = {t[2]:.3g}" for t in tests if t]
    doubt = (
        "The whitened residuals are correlated: the covariance does not describe the noise, or "
        f"m = {fit.outcome.m} is too short to whiten it (compare with a larger m)."
    )
    failed = any(test and test[2] < 0.001 for test in tests)
    return ["Whiteness", "; ".join(found) or "not tested: too few rows"], [doubt] * failed


def summarize(fit: Fit, alpha: float) -> Summary:
    efficiency = fit.outcome.efficiency
    noise = {None: "known", "scale": "known up to a scale"}.get(fit.estimate)
    whiteness, notes = _whiteness(fit)
    facts = [
        ["Observations", f"{fit.nobs} ({fit.nobs - len(fit.params)} residual degrees of freedom)"],
        ["Covariance", _describe(fit.covariance)],
        ["Noise", noise or f"estimated by {str(fit.estimate).upper()}"],
        ["Method", _method(fit)],
        ["Efficiency", _efficiency(efficiency)],
        ["Errors", fit.outcome.cov_type],
        ["Scale", _number(fit.sigmas**2)],
        ["Log-likelihood", f"{_number(fit.llf)} (Markov model at m = {fit.outcome.m})"],
        ["AIC", _number(fit.aic)],
        ["BIC", _number(fit.bic)],
        whiteness,
    ]
    if fit.outcome.cov_type == "markov" and efficiency is None:
        notes.append(
            "With cov_type='markov' the standard errors come from one pass, and are right only if "
            f"the noise is {fit.outcome.m}-connected. Check m with markovgls.accuracy."
        )

    p, k = fit.params.shape
    letter = "z" if fit.estimate is None else "t"
    heading = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    interval, pvalues = fit.interval(alpha), two_sided(fit.ratios, fit.df)
    tables = []
    for c in range(k):
        table = [[str(fit.labels.response_names(k)[c]) if k > 1 else "", *heading]]
        for i, name in enumerate(fit.labels.coefficient_names(p)):
            table.append(
                [
                    str(name),
                    _number(fit.params[i, c]),
                    f"{fit.errors[i, c]:.4g}",
                    f"{fit.ratios[i, c]:.4g}",
                    f"{pvalues[i, c]:.3f}",
                    *map(_number, interval[c, i]),
                ]
            )
        tables.append(table)
    if errors := fit.covariance_bse:
        values = fit.covariance.parameters
        rows = [[name, _number(values[name]), _number(error)] for name, error in errors.items()]
        tables.append([["noise parameter", "estimate", "std err"], *rows])
    return Summary(facts, tables, notes)
