"""Independent fits of many series: one for each column, pixel or light curve."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._convert.arrays import as_floats
from ._convert.containers import (
    errors_in_order_of,
    in_order,
    is_pandas,
    library,
    row_index,
    rows_first,
    shared_index,
)
from ._convert.options import check_choice, check_m
from ._convert.units import convert_columns, units_of
from ._covariance.base import Covariance
from ._estimation.columns import Columns
from ._estimation.constraints import refuse_too_many
from ._inputs.problem import Problem
from ._inputs.stages import warn_of_row_numbers
from ._inputs.standard_forms import is_auto, standard_forms
from ._results.entry import refuse_beside_auto
from ._results.fits import Fits
from ._results.jobs import is_lazy, job_for, run_job, shared_problem
from ._runtime.errors import optional_module, warn
from ._runtime.float_errors import guarded
from ._runtime.types import Bounds, Columnar, Missing, Order, TimesLike


def _series_first(Y: Any, t: Any) -> Any:
    """With its rows on the first axis. It is our own, unless it is lazy."""
    if library(Y) == "xarray" and hasattr(Y, "data_vars"):
        raise TypeError(
            f"Y is a Dataset; choose one of its variables {list(Y.data_vars)}, or stack them with "
            "Y.to_dataarray()"
        )
    if library(Y) == "xarray":
        dim = t.dims[0] if library(t) == "xarray" else "time" if "time" in Y.dims else Y.dims[0]
        Y = Y.transpose(dim, ...)
        return Y.copy() if Y.ndim > 1 else Y.expand_dims("series", 1)
    if is_pandas(Y, "DataFrame"):
        return Y.copy()
    if library(Y) == "dask" and not hasattr(Y, "chunks"):
        raise TypeError("Y is a Dask table; pass Y.to_dask_array(lengths=True)")
    Y = Y if library(Y) == "dask" else np.array(as_floats(Y, "Y"))
    return Y if Y.ndim > 1 else Y.reshape(-1, 1)


def _errors_like(yerr: Any, Y: Any, given: Any) -> Any:
    """As numbers that broadcast against Y, in the unit that Y was `given` in."""
    if yerr is None:
        return None
    if library(yerr) == "xarray" == library(Y):
        yerr = (
            optional_module("xarray", "dask")
            .align(yerr, Y, join="exact")[0]
            .broadcast_like(Y)
            .transpose(*Y.dims)
        )
    elif is_pandas(yerr, "DataFrame") and is_pandas(Y, "DataFrame"):
        yerr = in_order(yerr, list(Y.columns), "yerr")
    else:
        yerr = errors_in_order_of(yerr, given)
    errors = getattr(yerr, "data", yerr) if library(yerr) == "xarray" else yerr
    if library(errors) != "dask":
        errors = np.array(as_floats(yerr, "yerr"))
        errors = convert_columns(
            errors, units_of(yerr), units_of(given), "yerr", is_difference=True
        )
    if errors.shape not in ((), Y.shape[:1], Y.shape):
        raise ValueError(
            f"yerr must be one number, one for each row, or shaped like Y {Y.shape}, "
            f"not {errors.shape}"
        )
    return errors.reshape(-1, *[1] * (Y.ndim - 1)) if errors.ndim == 1 else errors


def _warn_once(fits: Fits) -> None:
    total, parts = len(fits), []
    if failed := int(np.isnan(fits._mixture[1]).sum()):
        parts.append(
            f"{failed} of {total} series are empty or constant, or their fit did not converge; "
            "they have NaN, and `converged` marks them"
        )
    is_doubtful = Columns.of(fits._values, fits._job.p).is_doubtful
    if doubtful := 0 if fits._is_average else int(np.nansum(is_doubtful)):
        parts.append(
            f"{doubtful} of {total} series have a standard error that is in doubt, as when a noise "
            "parameter has ended at a bound or the data do not determine it"
        )
    if parts:
        warn(". ".join(parts) + "; indexing the result says why")


@guarded
def fit_each(
    Y: ArrayLike,
    X: ArrayLike | None,
    cov: Covariance | Literal["auto"],
    t: TimesLike | None = None,
    *,
    m: Order = "auto",
    yerr: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    estimate: Literal["scale", "ml", "reml"] | None = None,
    missing: Missing = "drop",
    threads: int | None = None,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, Bounds] | None = None,
    progress: bool = False,
    covariates: Columnar | None = None,
    df_method: Literal["satterthwaite", "residual"] = "satterthwaite",
) -> Fits:
    """Fit each column of Y on its own, with its own gaps, `yerr` and noise parameters.

    Parameters
    ----------
    Y : (n, k) or (n, ...) array, DataFrame, xarray or Dask array
        An xarray's rows are along the dimension of `t`, or else along "time", and its other
        dimensions make the maps. The chunks of a Dask array are fitted where they lie.
    X, cov, t, m, groups, estimate, threads, fixed, bounds, covariates, df_method
        As in `fit`, and the same for all the columns.
    yerr : float, (n,) array, or array shaped like Y, optional
    missing : "drop" or "raise"
        By default a missing value is a gap in its own column.
    progress : bool
        Show a progress bar; needs tqdm.

    Returns
    -------
    Fits

    Warns
    -----
    AccuracyWarning
        Once, if any series is empty or constant, cannot be fitted, or would make `fit` warn.

    Examples
    --------
    >>> t = np.arange(200.0)
    >>> Y = np.sin(t[:, None] ** 2 * [1, 2]) + t[:, None] * [0.1, 0.2]
    >>> fits = mg.fit_each(Y, mg.design.polynomial(t, 1), mg.ARMA(0.1), t, estimate="reml")
    >>> fits.params[1].round(2)
    array([0.1, 0.2])
    """
    check_choice(estimate, "estimate", None, "scale", "ml", "reml")
    check_choice(df_method, "df_method", "satterthwaite", "residual")
    if not is_auto(cov) and (not isinstance(cov, Covariance) or cov._components):
        raise TypeError("fit_each needs the covariance of a scalar series; use fit for any other")
    given, Y = Y, _series_first(Y, t)
    X = rows_first(X, Y)
    shared_index(
        Y=Y,
        X=X,
        t=t,
        groups=groups,
        yerr=rows_first(yerr, Y) if library(yerr) != "xarray" else None,
    )
    yerr = _errors_like(yerr, Y, given)
    how = refuse_beside_auto(estimate, fixed=fixed, bounds=bounds) if is_auto(cov) else estimate
    options = {
        "m": check_m(m),
        "groups": groups,
        "estimate": how,
        "missing": missing,
        "threads": threads,
        "fixed": fixed,
        "bounds": bounds,
        "covariates": covariates,
        "df_method": df_method,
    }

    def prepared(cov: Any) -> Problem:
        return shared_problem(np.shape(Y)[0], X, cov, t, options)

    if isinstance(cov, Covariance):
        jobs = [job_for(prepared(cov), options)]
    else:
        forms = standard_forms(prepared, t)
        jobs = [job_for(own, options | {"fixed": x.fixed, "bounds": x.bounds}) for x, own in forms]
    if jobs[0].options.constraints is not None:
        refuse_too_many(jobs[0].problem, jobs[0].options.constraints)
    if t is None:
        warn_of_row_numbers(row_index(Y), None, jobs[-1].problem.cov)
    display = optional_module("tqdm", "progress").tqdm if progress and not is_lazy(Y) else None
    total = len(jobs) * math.prod(np.shape(Y)[1:])
    with (
        display(total=total, unit=" series") if display else contextlib.nullcontext(progress) as bar
    ):
        stacks = [run_job(job, Y, yerr, bar) for job in jobs]
    fits = Fits(Y, yerr, stacks[0], jobs[0])
    if is_auto(cov):
        fits._average_with(list(zip(jobs[1:], stacks[1:], strict=True)))
    _warn_once(fits)
    return fits
