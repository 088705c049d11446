"""Independent fits of many series: one for each column, pixel or light curve."""

from __future__ import annotations

import contextlib
import math
import operator
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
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
from ._convert.options import check_choice, check_m, checked_state
from ._convert.units import convert_columns, unit_of, units_of
from ._covariance.base import Covariance
from ._estimation.columns import Columns
from ._estimation.constraints import check_constraints, refuse_too_many
from ._fit import announced, average_result, refuse_beside_auto
from ._inputs.labels import read_only
from ._inputs.problem import Problem, prepare
from ._inputs.stages import warn_of_row_numbers
from ._inputs.standard_forms import is_auto, standard_forms
from ._results.average import Average
from ._results.contrasts import Contrasts, akaike_weights
from ._results.each_column import AGREEMENT, ColumnJob
from ._results.fitting import Options
from ._results.hypothesis import TTest, contrast_names, restrictions, tested_values
from ._results.result import Result
from ._results.summary import form_of
from ._runtime.cached import cached_property
from ._runtime.errors import guarded, optional_module, warn
from ._runtime.types import Array, Bounds, Columnar, Labelled, Missing, Order, TimesLike


def _shared_problem(rows: int, X: Any, cov: Covariance, t: Any, given: dict[str, Any]) -> Problem:
    """Check what all the columns share; `given` are the other arguments of `fit_each`."""
    names = "groups", "missing", "threads", "covariates"
    problem = prepare(np.broadcast_to(0.0, rows), X, cov, t, **{x: given[x] for x in names}).copy()
    if not np.isfinite(problem.X).all():
        problem.refuse_bad_data()
    return problem


def _job_for(problem: Problem, given: dict[str, Any]) -> ColumnJob:
    constraints = None
    if given["estimate"] in ("ml", "reml"):
        constraints = check_constraints(problem, given["fixed"], given["bounds"])
    elif given["fixed"] or given["bounds"]:
        raise ValueError("fixed and bounds need estimate='ml' or 'reml'")
    options = Options(given["m"], given["estimate"], "sandwich", given["df_method"], constraints)
    return ColumnJob(problem, options, given["missing"])


@guarded
class Fits:
    """What `fit_each` returns. A series that failed has NaN, and is not `converged`.

    ``fits[i]`` is the `Result` of column i, at the noise parameters that were found for it, and
    comes with that column's own warnings; a map takes an index for each of its axes. Labelled input
    gives labelled output.

    Attributes
    ----------
    params, bse, df, pvalues : (p, k) arrays
    llf, converged : (k,) arrays
    parameters : dict of name to (k,) array
        Those of the covariance. It is empty after ``cov="auto"``, where each column has its own.
    """

    def __init__(self, Y: Any, yerr: Any, values: Array, job: Any, call: Any = None) -> None:
        if call is not None:  # a pickle of version 2, with the arguments in place of the job
            (X, cov, t), given = call
            job = _job_for(_shared_problem(len(Y), X, cov, t, given), given)
            extra = np.full((job.height - len(values), *values.shape[1:]), np.nan)
            extra[:2] = 0
            values = np.concatenate([values, extra])
        self._Y, self._yerr, self._values = Y, yerr, values
        self._job: ColumnJob = job
        self._forms = [(job, values)]  # after cov="auto" there are more
        self._is_average = False

    def __getstate__(self) -> dict[str, Any]:
        job, *others = ((job.state(), values) for job, values in self._forms)
        state = {"version": 3, "Y": self._Y, "yerr": self._yerr, "job": job[0], "values": job[1]}
        return state | {"other_forms": others if self._is_average else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = checked_state(state)
        job = ColumnJob.from_state(state["job"])
        Fits.__init__(self, state["Y"], state["yerr"], state["values"], job)
        if (others := state.get("other_forms")) is not None:
            self._average_with([(ColumnJob.from_state(job), values) for job, values in others])

    def _average_with(self, others: list[tuple[ColumnJob, Array]]) -> None:
        self._forms, self._is_average = self._forms + others, True

    def _mixed(self, forms: list[Columns]) -> Contrasts:
        if not self._is_average:
            return Contrasts.single(*forms[0][:3])
        llf = np.array([form.llf for form in forms])
        counts = np.reshape([job.estimated for job, _ in self._forms], (-1, *[1] * (llf.ndim - 1)))
        parts = (np.array([form[i] for form in forms]) for i in range(3))
        return Contrasts(akaike_weights(2 * (counts - llf)), *parts)

    @cached_property
    def _mixture(self) -> tuple[Contrasts, Array]:
        """The coefficients under all the forms, and the likelihood of the best."""
        forms = [Columns.of(values, job.p) for job, values in self._forms]
        mixed, llf = self._mixed(forms), np.array([form.llf for form in forms])
        best = np.nan_to_num(mixed.weights).argmax(axis=0, keepdims=True)
        return mixed, np.take_along_axis(llf, best, 0)[0, 0]

    def _contrasts(self, job: ColumnJob, values: Array, matrix: Array) -> Columns:
        """Only the diagonal of each dispersion is kept, so the series may be fitted again."""
        own = Columns.of(values, job.p)
        effects = np.tensordot(matrix, own.params, 1)
        if (np.count_nonzero(matrix, axis=1) == 1).all():
            errors, df = np.tensordot(np.abs(matrix), own.bse, 1), own.df[np.abs(matrix).argmax(1)]
            return own._replace(params=effects, bse=errors, df=df)
        again = Columns.of(_run(replace(job, contrasts=matrix), self._Y, self._yerr), len(matrix))
        if (np.abs(again.params - effects) > AGREEMENT * again.bse).any():
            raise ValueError("the data have changed since the fit; fit again")
        return again

    def t_test(self, R: ArrayLike | str | Sequence[str], value: ArrayLike = 0.0) -> TTest:
        """Maps of each row of ``R @ params``, with the test that it equals `value`.

        A contrast of several coefficients takes as long as the fits did.

        Parameters
        ----------
        R : (q, p) or (p,) array, or one or more names of coefficients
        value : float or (q,) array

        Returns
        -------
        TTest
        """
        matrix = restrictions(R, self._job.problem.labels.coefficient_names(self._job.p))
        mixed = self._mixed([self._contrasts(job, values, matrix) for job, values in self._forms])
        tested = tested_values(R, value, len(matrix)).reshape(-1, *[1] * (self._values.ndim - 1))
        names = list(contrast_names(R, len(matrix)))
        return TTest._of(mixed, tested, lambda x: self._labelled(x, "contrast", names))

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
        y, fits, failed = getattr(Y, "iloc", Y)[place], [], []
        for job, values in self._forms:
            if np.isnan((found := Columns.of(values[place], job.p)).llf[0]):
                failed.append(form_of(job.problem.given))
            else:
                fits.append(job.rebuilt(job.column(y, yerr), found))
        # A series that has failed fails again, and so says why.
        fits = fits or [self._job.alone(self._job.column(y, yerr))]
        return (
            average_result(Average(tuple(fits), tuple(failed)))
            if self._is_average
            else announced(fits[0])
        )

    def _labelled(self, values: Array, axis: str = "coefficient", names: Any = None) -> Labelled:
        """Labelled containers get a copy, since they cannot be made read-only."""
        Y, several = self._Y, values.ndim == self._values.ndim
        names = names or self._job.problem.labels.coefficient_names(self._job.p)
        if library(Y) == "xarray":
            coords = {k: x.copy() for k, x in Y.coords.items() if Y.dims[0] not in x.dims}
            coords |= {axis: names} if several else {}
            return type(Y)(values.copy(), coords, (axis,) * several + Y.dims[1:])
        if is_pandas(Y, "DataFrame"):
            pandas, columns = optional_module("pandas", "formula"), Y.columns.copy()
            if several:
                return pandas.DataFrame(values, names, columns, copy=True)
            return pandas.Series(values, columns, copy=True)
        return read_only(values) if unit_of(values) is None else values

    @property
    def params(self) -> Labelled:
        """The coefficients."""
        return self._labelled(self._mixture[0].effect)

    @property
    def bse(self) -> Labelled:
        """Their standard errors."""
        return self._labelled(self._mixture[0].sd)

    @property
    def df(self) -> Labelled:
        """Their degrees of freedom."""
        return self._labelled(self._mixture[0].df)

    @property
    def pvalues(self) -> Labelled:
        """Two-sided."""
        return self._labelled(self._mixture[0].pvalue())

    @property
    def llf(self) -> Labelled:
        """The log-likelihoods."""
        return self._labelled(self._mixture[1])

    @property
    def converged(self) -> Labelled:
        """False for a series that is empty or constant, or whose fit failed."""
        return self._labelled(np.isfinite(self._mixture[1]))

    @property
    def parameters(self) -> dict[str, Labelled]:
        """The covariance's parameters, as estimated or as given."""
        if self._is_average:
            return {}
        problem, columns = self._job.problem, Columns.of(self._values, self._job.p)
        maps = dict(zip(problem.given.parameters, columns.parameters, strict=True))
        return {name: self._labelled(x) for name, x in problem.as_given(maps).items()}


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


def _on_chunks(job: ColumnJob, Y: Any, yerr: Any, *, progress: bool) -> Array:
    array = optional_module("dask.array", "dask")
    Y = Y.rechunk({0: -1})
    if yerr is not None:
        yerr = array.broadcast_to(array.asarray(yerr), Y.shape).rechunk(Y.chunks)
    lazy = array.map_blocks(
        job.__call__,
        Y,
        yerr,
        chunks=((job.height,), *Y.chunks[1:]),
        meta=np.empty((0,) * Y.ndim),
        name=f"fit-each-{uuid.uuid4().hex}",
    )
    with (
        optional_module("tqdm.dask", "progress").TqdmCallback()
        if progress
        else contextlib.nullcontext()
    ):
        return lazy.compute()


def _is_lazy(Y: Any) -> bool:
    return library(Y.data if library(Y) == "xarray" else Y) == "dask"


def _run(job: ColumnJob, Y: Any, yerr: Any, bar: Any = None) -> Array:
    """`bar` is a progress bar, or for a lazy Y whether to show Dask's."""
    if _is_lazy(Y):
        return _on_chunks(job, Y.data if library(Y) == "xarray" else Y, yerr, progress=bool(bar))
    return job(Y, yerr, None if bar is False else bar)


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
    options = {
        "m": check_m(m),
        "groups": groups,
        "estimate": refuse_beside_auto(estimate, fixed=fixed, bounds=bounds)
        if is_auto(cov)
        else estimate,
        "missing": missing,
        "threads": threads,
        "fixed": fixed,
        "bounds": bounds,
        "covariates": covariates,
        "df_method": df_method,
    }

    def prepared(cov: Any) -> Problem:
        return _shared_problem(np.shape(Y)[0], X, cov, t, options)

    if isinstance(cov, Covariance):
        jobs = [_job_for(prepared(cov), options)]
    else:
        forms = standard_forms(prepared, t)
        jobs = [_job_for(own, options | {"fixed": x.fixed, "bounds": x.bounds}) for x, own in forms]
    if jobs[0].options.constraints is not None:
        refuse_too_many(jobs[0].problem, jobs[0].options.constraints)
    if t is None:
        warn_of_row_numbers(row_index(Y), None, jobs[-1].problem.cov)
    display = optional_module("tqdm", "progress").tqdm if progress and not _is_lazy(Y) else None
    total = len(jobs) * math.prod(np.shape(Y)[1:])
    with (
        display(total=total, unit=" series") if display else contextlib.nullcontext(progress) as bar
    ):
        found = [_run(job, Y, yerr, bar) for job in jobs]
    fits = Fits(Y, yerr, found[0], jobs[0])
    if is_auto(cov):
        fits._average_with(list(zip(jobs[1:], found[1:], strict=True)))
    _warn_once(fits)
    return fits
