"""Setting up the job of `fit_each`, and running it on an array or on the chunks of a lazy one."""

from __future__ import annotations

import contextlib
import uuid
from typing import Any

import numpy as np

from .._convert.containers import (
    library,
)
from .._covariance.base import Covariance
from .._estimation.constraints import check_constraints
from .._inputs.problem import Problem, prepare
from .._runtime.errors import optional_module
from .._runtime.types import Array
from .each_column import ColumnJob
from .fitting import Options


def shared_problem(rows: int, X: Any, cov: Covariance, t: Any, given: dict[str, Any]) -> Problem:
    """Check what all the columns share; `given` are the other arguments of `fit_each`."""
    names = "groups", "missing", "threads", "covariates"
    problem = prepare(np.broadcast_to(0.0, rows), X, cov, t, **{x: given[x] for x in names}).copy()
    if not np.isfinite(problem.X).all():
        problem.refuse_bad_data()
    return problem


def job_for(problem: Problem, given: dict[str, Any]) -> ColumnJob:
    constraints = None
    if given["estimate"] in ("ml", "reml"):
        constraints = check_constraints(problem, given["fixed"], given["bounds"])
    elif given["fixed"] or given["bounds"]:
        raise ValueError("fixed and bounds need estimate='ml' or 'reml'")
    options = Options(given["m"], given["estimate"], "sandwich", given["df_method"], constraints)
    return ColumnJob(problem, options, given["missing"])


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


def is_lazy(Y: Any) -> bool:
    return library(Y.data if library(Y) == "xarray" else Y) == "dask"


def run_job(job: ColumnJob, Y: Any, yerr: Any, bar: Any = None) -> Array:
    """`bar` is a progress bar, or for a lazy Y whether to show Dask's."""
    if is_lazy(Y):
        return _on_chunks(job, Y.data if library(Y) == "xarray" else Y, yerr, progress=bool(bar))
    return job(Y, yerr, None if bar is False else bar)
