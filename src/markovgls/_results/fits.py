"""The result of `fit_each`."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._convert.containers import is_pandas, library
from .._convert.units import unit_of
from .._estimation.columns import Columns
from .._inputs.labels import read_only
from .._runtime.cached import cached_property
from .._runtime.errors import optional_module
from .._runtime.float_errors import guarded
from .._runtime.pickling import checked_state
from .._runtime.records import replace
from .._runtime.types import Array, Labelled
from .average import Average
from .contrasts import Contrasts, akaike_weights
from .each_column import AGREEMENT, ColumnJob
from .entry import announced, average_result
from .form_names import form_of
from .hypothesis import TTest, contrast_names, restrictions, tested_values
from .jobs import job_for, run_job, shared_problem
from .result import Result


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
            job = job_for(shared_problem(len(Y), X, cov, t, given), given)
            extra = np.full((job.height - len(values), *values.shape[1:]), np.nan)
            extra[:2] = 0
            values = np.concatenate([values, extra])
        self._Y, self._yerr, self._values = Y, yerr, values
        self._job: ColumnJob = job
        self._forms = [(job, values)]  # after cov="auto" there are more
        self._is_average = False

    def __getstate__(self) -> dict[str, Any]:
        (job, values), *others = ((job.state(), values) for job, values in self._forms)
        state = {"version": 3, "Y": self._Y, "yerr": self._yerr, "job": job, "values": values}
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
            return Contrasts.single(forms[0].params, forms[0].bse, forms[0].df)
        llf = np.array([form.llf for form in forms])
        counts = np.reshape([job.estimated for job, _ in self._forms], (-1, *[1] * (llf.ndim - 1)))
        effects = np.array([form.params for form in forms])
        errors, dfs = np.array([form.bse for form in forms]), np.array([form.df for form in forms])
        return Contrasts(akaike_weights(2 * (counts - llf)), effects, errors, dfs)

    @cached_property
    def _mixture(self) -> tuple[Contrasts, Array]:
        """The coefficients under all the forms, and the likelihood of the best."""
        forms = [Columns.of(values, job.p) for job, values in self._forms]
        mixed, llf = self._mixed(forms), np.array([form.llf for form in forms])
        best = np.nan_to_num(mixed.weights).argmax(axis=0, keepdims=True)
        return mixed, np.take_along_axis(llf, best, 0)[0, 0]

    def _contrasts(self, job: ColumnJob, values: Array, matrix: Array) -> Columns:
        """Only the diagonal of each dispersion is kept, so the series may be fitted again."""
        kept = Columns.of(values, job.p)
        effects = np.tensordot(matrix, kept.params, 1)
        if (np.count_nonzero(matrix, axis=1) == 1).all():
            sizes = np.abs(matrix)
            errors, df = np.tensordot(sizes, kept.bse, 1), kept.df[sizes.argmax(axis=1)]
            return kept._replace(params=effects, bse=errors, df=df)
        stacked = run_job(replace(job, contrasts=matrix), self._Y, self._yerr)
        again = Columns.of(stacked, len(matrix))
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
            if np.isnan((columns := Columns.of(values[place], job.p)).llf[0]):
                failed.append(form_of(job.problem.given))
            else:
                fits.append(job.rebuilt(job.column(y, yerr), columns))
        # A series that has failed fails again, and so says why.
        fits = fits or [self._job.alone(self._job.column(y, yerr))]
        if self._is_average:
            return average_result(Average(tuple(fits), tuple(failed)))
        return announced(fits[0])

    def _labelled(self, values: Array, axis: str = "coefficient", names: Any = None) -> Labelled:
        """Labelled containers get a copy, since they cannot be made read-only."""
        Y, has_rows = self._Y, values.ndim == self._values.ndim
        names = names or self._job.problem.labels.coefficient_names(self._job.p)
        if library(Y) == "xarray":
            coords = {k: x.copy() for k, x in Y.coords.items() if Y.dims[0] not in x.dims}
            coords |= {axis: names} if has_rows else {}
            return type(Y)(values.copy(), coords, (axis, *Y.dims[1:]) if has_rows else Y.dims[1:])
        if is_pandas(Y, "DataFrame"):
            pandas, columns = optional_module("pandas", "formula"), Y.columns.copy()
            if has_rows:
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
