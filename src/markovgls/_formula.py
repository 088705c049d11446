"""Fits from a formula and a table, on formulaic."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._convert.arrays import as_floats, as_labels
from ._convert.containers import errors_in_order_of
from ._convert.times import as_times
from ._convert.units import convert_columns, units_of
from ._covariance.base import Covariance
from ._covariance.covariates import read_covariates
from ._fit import fit
from ._inputs.formulas import build, pick
from ._inputs.tables import aligned, as_table
from ._results.result import Result
from ._runtime.errors import optional_module
from ._runtime.float_errors import guarded
from ._runtime.records import replace
from ._runtime.types import Columnar, TimesLike

_NO_ROWS = np.zeros(0, dtype=bool)


def _absent(cov: Any, t: Any, yerr: Any, groups: Any, covariates: Any) -> Any:
    """The rows that lack something other than a variable of the formula."""
    columns = [x for x, _ in read_covariates(getattr(cov, "_needs", []), covariates).values()]
    columns += [] if t is None else [as_times(t, "t").high]
    columns += [] if groups is None else [as_labels(groups, "groups")[0]]
    columns += [] if yerr is None or (errors := as_floats(yerr, "yerr")).ndim != 1 else [errors]
    gaps: list[Any] = [np.isnan(x).reshape(len(x), -1).any(axis=1) for x in columns]
    return np.any(gaps, axis=0) if len({len(x) for x in gaps}) == 1 else _NO_ROWS


@guarded
def from_formula(
    formula: str,
    data: Columnar,
    cov: Covariance | ArrayLike | Literal["auto"],
    t: str | list[str] | TimesLike | None = None,
    *,
    yerr: str | ArrayLike | None = None,
    groups: str | ArrayLike | None = None,
    **options: Any,
) -> Result:
    """`fit` with y and X built from a formula such as ``"y ~ x + C(site)"``.

    Parameters
    ----------
    formula : str
        As formulaic reads it. It may use the caller's variables and functions, and `predict` uses
        the same ones. Levels that no fitted row has get no column. Under an ARIMA with differences
        the intercept is left out, and factors keep their contrasts.
    data : table
        Of pandas, polars, Arrow or astropy, or a dict of columns. It also serves as `covariates`.
    cov : Covariance, (n, n) array, (n,) variances, or "auto"
    t, yerr, groups : column name or array, optional
        `t` may be a list of names, for positions.
    **options
        As in `fit`.

    Returns
    -------
    Result
        Labelled. Its `predict` takes a table with the formula's variables.

    Examples
    --------
    >>> data = {"day": np.arange(20.0), "y": 1 + 0.5 * np.arange(20.0)}
    >>> mg.from_formula("y ~ day", data, mg.Exponential(3.0), t="day").params.round(6).to_dict()
    {'Intercept': 1.0, 'day': 0.5}
    """
    optional_module("formulaic", "formula")
    if "~" not in formula:
        raise ValueError(f"the formula {formula!r} has no response; write it as 'y ~ x'")
    context = optional_module("formulaic.utils.context", "formula").capture_context(2)
    columns, index = as_table(data)
    given = {"t": t, "yerr": yerr, "groups": groups}
    times, yerr, labels = (
        aligned(pick(columns, x, name), index, name) for name, x in given.items()
    )
    covariates, drop = options.pop("covariates", columns), options.get("missing") == "drop"
    absent = _absent(cov, times, yerr, labels, covariates) if drop else _NO_ROWS
    is_differenced = isinstance(cov, Covariance) and cov._unknown_starts > 0
    y, X, transform = build(
        formula, columns, index, context, absent=absent, drop=drop, is_differenced=is_differenced
    )
    names = list(y.columns) if y.ndim > 1 else [y.name]
    if yerr is not None and (units := units_of({x: columns.get(x) for x in names})) is not None:
        yerr = errors_in_order_of(yerr, y)
        unit, errors = units if y.ndim > 1 else units[0], as_floats(yerr, "yerr")
        yerr = convert_columns(errors, units_of(yerr), unit, "yerr", is_difference=True)
    result = fit(y, X, cov, times, yerr=yerr, groups=labels, covariates=covariates, **options)
    named: dict[str, Any] = {
        name: value
        if isinstance(value, str) or isinstance(pick(columns, value, name), dict)
        else None
        for name, value in (("t", t), ("groups", groups))
    }
    transform = transform._replace(**named)
    if result._average is None:
        return Result(replace(result._fit, transform=transform))
    fits = tuple(replace(x, transform=transform) for x in result._average.fits)
    average = replace(result._average, fits=fits)
    return Result(average.best, average)
