"""Independent fits of many series: one for each column, pixel or light curve."""

from __future__ import annotations

import contextlib
import math
import operator
import uuid
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._convert.arrays import as_floats, in_units, units_of
from ._convert.containers import (
    column_names,
    in_order,
    is_pandas,
    library,
    row_index,
    rows_first,
    shared_index,
)
from ._convert.options import check_choice, check_m
from ._convert.times import is_duration
from ._covariance.base import Covariance
from ._estimation.columns import Columns, fit_columns
from ._estimation.likelihood import refuse_without_parameters
from ._estimation.parameters import Space
from ._fit import fit
from ._inputs.labels import read_only
from ._inputs.problem import Problem, prepare, warn_of_row_numbers
from ._inputs.rows import refuse_bad_values, refuse_negative
from ._results.hypothesis import two_sided
from ._results.result import Result
from ._runtime.errors import guarded, optional_module, warn
from ._runtime.threads import split
from ._runtime.types import Array, Bounds, Columnar, Labelled, Missing, Order, TimesLike

_ENTRIES = 2**19  # of Y at a time, which keeps the arrays of a search in the cache


@dataclass(frozen=True)
class _Job:
    """What all the columns share."""

    problem: Problem  # without a response
    space: Space | None
    arguments: tuple[Any, ...]  # X, cov and t
    options: dict[str, Any]

    def alone(self, y: Any, yerr: Any) -> Result:
        return fit(y, *self.arguments, yerr=yerr, missing="drop", **self.options)

    def _one_by_one(self, y: Array, yerr: Array | None, out: Array) -> None:
        for i in range(y.shape[1]):
            with (
                contextlib.suppress(ValueError, ArithmeticError),
                warnings.catch_warnings(record=True, action="always") as heard,
            ):
                res = self.alone(y[:, i], None if yerr is None else yerr[:, i])._fit
                if not any("did not converge" in str(warning.message) for warning in heard):
                    values = (
                        res.data.problem.cov._vector[0] if len(self.problem.cov._parameters) else []
                    )
                    out[:, i] = np.concatenate(
                        [res.coefficients[:, 0], res.errors[:, 0], res.df[:, 0], res.llf, values]
                    )

    def __call__(self, Y: Any, yerr: Any, bar: Any = None) -> Array:
        """For a block (n, ...): the rows of `Columns`, stacked, in place of its first axis."""
        block, problem, options = as_floats(Y, "Y"), self.problem, self.options
        y = block.reshape(len(block), -1)
        if yerr is not None:
            yerr = np.broadcast_to(as_floats(yerr, "yerr"), block.shape).reshape(y.shape)
            refuse_negative(yerr, "yerr")
            y = np.where(np.isnan(yerr), np.nan, y)
        if options["missing"] == "raise":
            refuse_bad_values({"Y": y})
        options = {name: value for name, value in options.items() if name != "missing"}
        job, rows = replace(self, options=options), problem.points.row_numbers
        p = problem.X.shape[1] - problem.labels.diffuse
        out = np.full((3 * p + 1 + len(problem.cov._parameters), y.shape[1]), np.nan)
        in_lanes = (
            isinstance(options["m"], str) and problem.points.dim == 1 and not problem.labels.diffuse
        )
        for start, stop in split(0, y.shape[1], max(_ENTRIES / len(y), 16)):
            part = y[:, start:stop]
            own = start + np.flatnonzero(
                (np.fmax.reduce(part) > np.fmin.reduce(part)) & ~np.isinf(part).any(axis=0)
            )
            some, errors = y[:, own], None if yerr is None else yerr[:, own]
            found = None
            if in_lanes and len(own):
                with np.errstate(all="ignore"):
                    found = fit_columns(
                        problem,
                        some[rows],
                        None if errors is None else errors[rows],
                        options["m"],
                        options["estimate"],
                        self.space,
                        options["df_method"] != "residual",
                    )
            values = out[:, own] if found is None else np.vstack(found)
            if found is None:
                job._one_by_one(some, errors, values)
            out[:, own] = values
            if bar is not None:
                bar.update(stop - start)
        return out.reshape(-1, *block.shape[1:])


@guarded
class Fits:
    """What `fit_each` returns. A series that failed has NaN, and is not `converged`.

    ``fits[i]`` is the `Result` of column i, which is fitted again for the purpose; a map takes an
    index for each of its axes. Labelled input gives labelled output.

    Attributes
    ----------
    params, bse, df, pvalues : (p, k) arrays
    llf, converged : (k,) arrays
    parameters : dict of name to (k,) array
        Those of the covariance.
    """

    def __init__(self, Y: Any, yerr: Any, values: Array, names: Any, call: Any) -> None:
        self._Y, self._yerr, self._values, self._names, self._call = Y, yerr, values, names, call
        p = len(names[0])
        self._columns = Columns(*np.split(values, [p, 2 * p, 3 * p, 3 * p + 1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return Fits, (self._Y, self._yerr, self._values, self._names, self._call)

    def __repr__(self) -> str:
        return f"<markovgls.Fits of {len(self)} series, {int(np.sum(self.converged))} converged>"

    def __len__(self) -> int:
        return self._values[0].size

    def __getitem__(self, index: int | tuple[int, ...]) -> Result:
        shape = self._values.shape[1:]
        cell: Any = index
        if not isinstance(index, tuple):
            cell = np.unravel_index(range(len(self))[operator.index(index)], shape)
        Y, yerr, place = self._Y, self._yerr, (slice(None), *cell)
        if np.ndim(yerr):
            yerr = yerr[place] if math.prod(yerr.shape[1:]) > 1 else yerr.reshape(-1)
        arguments, options = self._call
        return fit(
            getattr(Y, "iloc", Y)[place], *arguments, yerr=yerr, **options | {"missing": "drop"}
        )

    def _labelled(self, values: Array) -> Labelled:
        Y, several = self._Y, values.ndim == self._values.ndim
        if library(Y) == "xarray":
            coords = {name: x for name, x in Y.coords.items() if Y.dims[0] not in x.dims}
            coords |= {"coefficient": self._names[0]} if several else {}
            return type(Y)(values, coords, ("coefficient",) * several + Y.dims[1:])
        if is_pandas(Y, "DataFrame"):
            pandas = optional_module("pandas", "formula")
            return (
                pandas.DataFrame(values, self._names[0], Y.columns)
                if several
                else pandas.Series(values, Y.columns)
            )
        return read_only(values)

    @property
    def params(self) -> Labelled:
        """The coefficients."""
        return self._labelled(self._columns.params)

    @property
    def bse(self) -> Labelled:
        """Their standard errors."""
        return self._labelled(self._columns.bse)

    @property
    def df(self) -> Labelled:
        """Their degrees of freedom."""
        return self._labelled(self._columns.df)

    @property
    def pvalues(self) -> Labelled:
        """Two-sided."""
        return self._labelled(two_sided(self._columns.params / self._columns.bse, self._columns.df))

    @property
    def llf(self) -> Labelled:
        """The log-likelihoods."""
        return self._labelled(self._columns.llf[0])

    @property
    def converged(self) -> Labelled:
        """False for a series that is empty or constant, or whose fit failed."""
        return self._labelled(np.isfinite(self._columns.llf[0]))

    @property
    def parameters(self) -> dict[str, Labelled]:
        """The covariance's parameters, as estimated or as given."""
        found = {}
        for (name, dated), values in zip(
            self._names[1].items(), self._columns.parameters, strict=True
        ):
            if dated:
                values = np.where(values < 9e21, np.rint(values / 1e3), np.nan).astype("m8[us]")
            found[name] = self._labelled(values)
        return found


def _series_first(Y: Any, t: Any) -> Any:
    """With its rows on the first axis. It is our own, unless it is lazy."""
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
    yerr = in_order(yerr, column_names(Y), "yerr") if is_pandas(yerr, "DataFrame") else yerr
    lazy = getattr(yerr, "data", yerr) if library(yerr) == "xarray" else yerr
    errors = (
        lazy
        if library(lazy) == "dask"
        else in_units(np.array(as_floats(yerr, "yerr")), yerr, units_of(given), "yerr", True)
    )
    if errors.shape not in ((), Y.shape[:1], Y.shape):
        raise ValueError(
            f"yerr must be one number, one for each row, or shaped like Y {Y.shape}, "
            f"not {errors.shape}"
        )
    return errors.reshape(-1, *[1] * (Y.ndim - 1)) if errors.ndim == 1 else errors


def _on_chunks(job: _Job, Y: Any, yerr: Any, fields: int, progress: bool) -> Array:
    array = optional_module("dask.array", "dask")
    Y = Y.rechunk({0: -1})
    if yerr is not None:
        yerr = array.broadcast_to(array.asarray(yerr), Y.shape).rechunk(Y.chunks)
    lazy = array.map_blocks(
        job.__call__,
        Y,
        yerr,
        chunks=((fields,), *Y.chunks[1:]),
        meta=np.empty((0,) * Y.ndim),
        name=f"fit-each-{uuid.uuid4().hex}",
    )
    with (
        optional_module("tqdm.dask", "progress").TqdmCallback()
        if progress
        else contextlib.nullcontext()
    ):
        return lazy.compute()


@guarded
def fit_each(
    Y: ArrayLike,
    X: ArrayLike | None,
    cov: Covariance,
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
        Once, if any series is empty or constant, or cannot be fitted.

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
    if not isinstance(cov, Covariance) or cov._components:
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
    yerr, lazy = (
        _errors_like(yerr, Y, given),
        getattr(Y, "data", Y) if library(Y) == "xarray" else Y,
    )
    stand_in = np.broadcast_to(0.0, np.shape(Y)[0])
    problem = prepare(
        stand_in,
        X,
        cov,
        t,
        None if yerr is None else 1.0,
        groups,
        missing,
        threads,
        covariates=covariates,
    )
    if t is None:
        warn_of_row_numbers(row_index(Y), None, cov)
    if not np.isfinite(problem.X).all():
        problem.refuse_bad_data()
    space = None
    if estimate in ("ml", "reml"):
        refuse_without_parameters(problem)
        space = Space(problem, fixed, bounds or {})
    elif fixed or bounds:
        raise ValueError("fixed and bounds need estimate='ml' or 'reml'")
    options: dict[str, Any] = {
        "m": check_m(m),
        "groups": groups,
        "estimate": estimate,
        "missing": missing,
        "threads": threads,
    }
    options |= {"fixed": fixed, "bounds": bounds, "covariates": covariates, "df_method": df_method}
    job, p = _Job(problem, space, (X, cov, t), options), problem.X.shape[1] - problem.labels.diffuse
    names = (
        problem.labels.coefficient_names(p),
        {name: is_duration(x) for name, x in problem.given.parameters.items()},
    )
    if library(lazy) == "dask":
        values = _on_chunks(job, lazy, yerr, 3 * p + 1 + len(names[1]), progress)
    else:
        display = optional_module("tqdm", "progress").tqdm if progress else None
        with (
            display(total=math.prod(np.shape(Y)[1:]), unit=" series")
            if display
            else contextlib.nullcontext() as bar
        ):
            values = job(Y, yerr, bar)
    if failed := int(np.isnan(values[3 * p]).sum()):
        warn(
            f"{failed} of {values[0].size} series are empty or constant, or their fit did not "
            "converge; they have NaN, `converged` marks them, and indexing the result says why"
        )
    return Fits(Y, yerr, values, names, (job.arguments, options))
