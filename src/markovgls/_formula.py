"""Fits from a formula and a table, on formulaic."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ._convert.arrays import is_pandas
from ._fit import fit
from ._results.result import Result
from ._runtime.errors import optional_module


def _column(data: Any, value: Any, name: str) -> Any:
    """A column's name, or a list of names, stands for those columns."""
    names = [value] if isinstance(value, str) else value
    listed = isinstance(names, list) and 0 < len(names) != len(data)
    if not isinstance(value, str) and not (listed and all(isinstance(n, str) for n in names)):
        return value
    if isinstance(value, str) and value not in data.columns and value in data.index.names:
        return data.index.get_level_values(value)
    if unknown := [n for n in names if n not in data.columns]:
        raise ValueError(f"{name}={unknown[0]!r} is not a column; choose from {list(data.columns)}")
    return data[value]


def from_formula(
    formula: str,
    data: Any,
    cov: Any,
    t: Any = None,
    *,
    yerr: Any = None,
    groups: Any = None,
    **options: Any,
) -> Result:
    """`fit` with y and X built from a formula such as ``"y ~ x + C(site)"``.

    `data` is a DataFrame or a dict of columns. `t`, `yerr` and `groups` may be names of columns,
    and `t` a list of names for positions. The formula may use the caller's variables and
    functions. The result's `predict` takes a table with the formula's variables.

    Examples
    --------
    >>> data = {"day": np.arange(20.0), "y": 1 + 0.5 * np.arange(20.0)}
    >>> mg.from_formula("y ~ day", data, mg.Exponential(3.0), t="day").params.round(6).to_dict()
    {'Intercept': 1.0, 'day': 0.5}
    """
    formulaic, pandas = (optional_module(name, "formula") for name in ("formulaic", "pandas"))
    if not is_pandas(data, "DataFrame"):
        data = pandas.DataFrame({c: np.asarray(data[c]) for c in getattr(data, "columns", data)})
    if "~" not in formula:
        raise ValueError(f"the formula {formula!r} has no response; write it as 'y ~ x'")
    # Rows that formulaic drops come back as NaN, so that `missing` decides, and t keeps its gaps.
    context = optional_module("formulaic.utils.context", "formula").capture_context(1)
    numbered = data.reset_index(drop=True)
    y, X = formulaic.model_matrix(formula, numbered, context=context)
    if not len(X):  # a transform such as center spreads one NaN to every row
        used = y.model_spec.variables | X.model_spec.variables
        complete = numbered.dropna(subset=[name for name in data.columns if name in used])
        y, X = formulaic.model_matrix(formula, complete, context=context)
    spec = X.model_spec.update(na_action="raise")
    y, X = (pandas.DataFrame(m).reindex(range(len(data))).set_axis(data.index) for m in (y, X))
    result = fit(
        y.iloc[:, 0] if y.shape[1] == 1 else y,
        X,
        cov,
        _column(data, t, "t"),
        yerr=_column(data, yerr, "yerr"),
        groups=_column(data, groups, "groups"),
        **options,
    )
    return Result(replace(result._fit, transform=spec))
