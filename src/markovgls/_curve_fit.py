"""Fits of a mean that is not linear in its parameters, by reduction to the linear fit."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._convert.arrays import as_finite
from ._convert.containers import is_pandas, shared_index, table_names
from ._convert.options import check_number
from ._convert.units import units_of
from ._covariance.base import Covariance
from ._estimation.constraints import checked_range
from ._estimation.gauss_newton import Rows
from ._inputs.arguments import as_response
from ._inputs.curves import Curve, argument_names, as_argument, first_steps
from ._inputs.problem import Problem, prepare
from ._results.curves import first_point, fit_curve
from ._results.entry import (
    checked_options,
    finished,
    fit_one_or_average,
    reporting,
)
from ._results.fit import Fit
from ._results.fitting import Options
from ._results.result import Result
from ._runtime.float_errors import guarded
from ._runtime.types import (
    Array,
    Bounds,
    BoundsByName,
    Columnar,
    CovType,
    Fixed,
    Missing,
    Order,
    Ordering,
    TimesLike,
)


def _bounds_by_name(bounds: Any, names: list[str]) -> dict[str, Any]:
    """Return bounds as a dict. They may come as SciPy's pair of the lower and the upper ones."""
    if bounds is None or isinstance(bounds, Mapping):
        return dict(bounds or {})
    try:
        low, high = (np.broadcast_to(np.asarray(x, float), len(names)).tolist() for x in bounds)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a dict of name to (low, high), or lows and highs for each of {names}"
        ) from None
    return dict(zip(names, zip(low, high, strict=True), strict=True))


def _limits(name: str, pair: Any, start: float) -> tuple[float, float]:
    def number(bound: Any) -> float:
        return check_number(bound, f"a bound of {name}")

    return checked_range(name, pair, number, start=start, shown=start)


def _first_curve(
    f: Any, jac: Any, p0: Any, *, fixed: Any, bounds: Any, unit: Any
) -> tuple[Curve, list[str], dict[str, Any]]:
    """Return the curve at its start, and what `fixed` and `bounds` say of the noise."""
    if not callable(f) or not (jac is None or callable(jac)):
        raise TypeError("f, and jac if it is given, must be functions of (x, *params)")
    names = argument_names(f, None if p0 is None else np.size(p0))
    if is_pandas(p0, "Series") and set(p0.index) == set(names):
        p0 = p0[names]
    values = np.ones(len(names)) if p0 is None else as_finite(p0, "p0").flatten()
    held = [fixed] if isinstance(fixed, str) else list(fixed)
    bounds = _bounds_by_name(bounds, names)
    # A name with a dot is one of the noise, which is checked later.
    if unknown := [x for x in (*held, *bounds) if x not in names and "." not in str(x)]:
        raise ValueError(
            f"f has no parameter {unknown[0]!r}; choose from {names}, or from cov.parameters"
        )
    pairs = zip(names, values.tolist(), strict=True)
    low, high = np.array([_limits(x, bounds.pop(x, (None, None)), start) for x, start in pairs]).T
    curve = Curve(
        f,
        jac,
        names,
        values=values,
        low=low,
        high=high,
        is_fixed=np.isin(names, held),
        is_at_bound=np.zeros(len(names), dtype=bool),
        steps=first_steps(values),
        unit=unit,
    )
    return curve, [name for name in held if name not in names], bounds


def _gaps_in(x: Any, mean: Array) -> Array:
    """Return the rows in which x has a missing value. Of a table, f may not use every column."""
    n, gaps = len(mean), np.zeros(len(mean), dtype=bool)
    names = table_names(x)
    for column in [x] if names is None else [x[name] for name in names]:
        with contextlib.suppress(TypeError, ValueError):  # x may be anything at all
            if n in (shape := np.shape(column)):
                is_series, values = is_pandas(column, "Series"), np.asarray(column)
                is_missing = column.isna().to_numpy() if is_series else values != values
                axis = 0 if shape[0] == n else len(shape) - 1
                gaps |= np.moveaxis(is_missing, axis, 0).reshape(n, -1).any(axis=1)
    return gaps if names is None else gaps & np.isnan(mean).reshape(n, -1).any(axis=1)


@guarded
def curve_fit(
    f: Callable[..., Any],
    x: Any,
    y: ArrayLike,
    p0: ArrayLike | None,
    cov: Covariance | ArrayLike | Literal["auto"],
    t: TimesLike | None = None,
    *,
    jac: Callable[..., Any] | None = None,
    m: Order = "auto",
    yerr: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    estimate: Literal["scale", "ml", "reml"] | None = None,
    cov_type: CovType = "sandwich",
    missing: Missing = "raise",
    threads: int | None = None,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, Bounds] | tuple[ArrayLike, ArrayLike] | None = None,
    callback: Callable[[Covariance, float], object] | None = None,
    progress: bool = False,
    ordering: Ordering = "maxmin",
    covariates: Columnar | None = None,
    df_method: Literal["satterthwaite", "residual"] = "satterthwaite",
) -> Result:
    """Fit ``y = f(x, *params) + noise``, for noise with covariance `cov`.

    It finds the nearest optimum to `p0`. Errors, degrees of freedom and REML are those of the model
    linearised there.

    Parameters
    ----------
    f : function of x and the parameters
        It returns the mean, shaped like y. A NaN during the search is a rejected step.
    x : anything that f takes
        A list or array of numbers is passed on as floats.
    y : (n,) array, or (n, d) for a vector field
    p0 : (p,) array, or None for ones
    cov, t
        As in `fit`. t is not x: None means the row number.
    jac : function of x and the parameters, optional
        It returns the derivatives, with a last axis of parameters. By default they are central
        differences, each with a step that suits its parameter.
    fixed, bounds
        As in `fit`, and also by the names of f's arguments. `bounds` may be SciPy's pair too.
    m, yerr, groups, estimate, cov_type, missing, threads
        As in `fit`.
    callback, progress, ordering, covariates, df_method
        As in `fit`.

    Returns
    -------
    Result
        `params` has all of f's parameters; a fixed one has an error of 0. `predict` and `simulate`
        take a new x in place of X.

    Raises
    ------
    RankDeficientError
        If parameters cannot be told apart at the answer.

    Warns
    -----
    AccuracyWarning
        As `fit` does, and if the parameters do not converge or end at a bound.

    Examples
    --------
    >>> t = np.linspace(0, 10, 50)
    >>> y = 3 * np.exp(-t / 2) + 0.01 * np.sin(t * t)
    >>> def decay(t, height, time):
    ...     return height * np.exp(-t / time)
    >>> mg.curve_fit(decay, t, y, [1, 1], mg.Exponential(0.3), t).params.round(1)
    array([3., 2.])
    """
    curve, fixed, bounds = _first_curve(f, jac, p0, fixed=fixed, bounds=bounds, unit=units_of(y))
    components = cov._components if isinstance(cov, Covariance) else None
    x, shape = as_argument(x), as_response(y, components).shape
    if shape[1:] not in ((), (1,)) and not components:
        raise ValueError(f"y has shape {shape}, but a curve takes one response; fit each alone")
    mean = curve.of_shape(x, shape)
    if is_pandas(x, "Series", "DataFrame"):
        shared_index(x=x, y=y)
    if (gaps := _gaps_in(x, mean)).any() and missing != "drop":
        raise ValueError(
            f"x has a missing value in row {gaps.argmax()}; remove that row, or pass missing='drop'"
        )

    def prepared(cov: Any) -> Problem:
        return prepare(
            y,
            None,
            cov,
            t,
            yerr=yerr,
            groups=groups,
            covariates=covariates,
            missing=missing,
            threads=threads,
            ordering=ordering,
            iterating=True,
            absent=gaps if gaps.any() else None,
        ).copy()

    def fitted(problem: Problem, estimate: str | None, fixed: Fixed, bounds: BoundsByName) -> Fit:
        given, rows = Options(m, estimate, cov_type, df_method), Rows(problem, x, shape)
        options = checked_options(problem, given, fixed=fixed, bounds=bounds, callback=callback)
        point, is_known = first_point(rows, curve, mean), options.constraints is None
        with (
            reporting(problem, callback, show=progress and not is_known) as report,
            np.errstate(all="ignore"),
        ):
            return finished(fit_curve(rows, point, options, report), options)

    return fit_one_or_average(
        prepared, fitted, cov=cov, t=t, estimate=estimate, fixed=fixed, bounds=bounds
    )
