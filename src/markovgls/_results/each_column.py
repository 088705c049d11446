"""The work of `fit_each` on a block of columns, and the whole fit of any one of them."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._convert.arrays import as_floats
from .._engines.base import INVALID
from .._engines.even import is_unbroken
from .._estimation.columns import Columns, fit_columns
from .._estimation.constraints import Constraints
from .._estimation.estimate import estimate_noise
from .._inputs.problem import Problem
from .._inputs.rows import refuse_bad_values, refuse_negative
from .._runtime.float_errors import USUAL_FLOAT_ERRORS
from .._runtime.records import replace
from .._runtime.threads import default_threads, run, split
from .._runtime.types import Array
from .._solve.route import NoLanesError
from .fit import Fit
from .fitting import Options, fit_estimated, fit_known, noise_cautions

_ENTRIES = 2**17  # of Y in a block, whose search stays in the cache and has a thread to itself
_LEAST_COLUMNS = 16  # in a block, so that its lanes stay full
AGREEMENT = 0.1  # standard errors, within which a column that is fitted again must come out


@dataclass(frozen=True)
class ColumnJob:
    """What all the columns share."""

    problem: Problem  # our own copy, with a stand-in for the response
    options: Options
    missing: str
    contrasts: Array | None = None  # which it reports in place of the coefficients

    def state(self) -> dict[str, Any]:
        """Return plain values for pickles, under names that later releases must keep reading."""
        constraints = self.options.constraints
        plain = constraints and (sorted(constraints.held), constraints.bounds)
        options = self.options._asdict() | {"constraints": plain}
        del options["has_clusters"]
        return {"data": self.problem.state(), "options": options, "missing": self.missing}

    @staticmethod
    def from_state(state: dict[str, Any]) -> ColumnJob:
        plain = state["options"]["constraints"]
        constraints = plain and Constraints(frozenset(plain[0]), plain[1])
        options = Options(**state["options"] | {"constraints": constraints})
        return ColumnJob(Problem.from_state(state["data"]), options, state["missing"])

    @property
    def p(self) -> int:
        if self.contrasts is not None:
            return len(self.contrasts)
        return self.problem.X.shape[1] - self.problem.labels.diffuse

    @property
    def estimated(self) -> int:
        """How many noise parameters each column has."""
        constraints = self.options.constraints
        return (
            0 if constraints is None else len(self.problem.cov._parameters) - len(constraints.held)
        )

    @property
    def height(self) -> int:
        """Of the stacked `Columns`."""
        return Columns.height(self.p, len(self.problem.cov._parameters))

    def column(self, y: Any, yerr: Any) -> Problem:
        """Return the problem of one response as the caller gave it, on the rows that it has."""
        problem = self.problem.with_response(y)
        if yerr is None:
            return problem.with_columns(problem.y, None).column(0).copy()
        errors = np.broadcast_to(as_floats(yerr, "yerr"), len(y))[problem.points.row_numbers, None]
        return problem.with_columns(problem.y + 0 * errors, errors).column(0).copy()

    def alone(self, problem: Problem) -> Fit:
        if self.options.constraints is None:
            return fit_known(problem, self.options)
        return fit_estimated(problem, self.options)

    def _stacked(self, fit: Fit) -> Array:
        """Return the entries of `Columns` for one fit."""
        values, rival = self.problem.cov._vector[0], [np.nan, np.nan]
        if (estimates := fit.estimates) is not None:
            values = estimates.transform.report(estimates.values)[0]
            rival = [estimates.doubts.rival_depth[0], estimates.doubts.rival_ratio[0]]
        own = fit.each if self.contrasts is None else fit.contrasts(self.contrasts)
        numbers = own.effect[:, 0], own.sd[:, 0], own.df[:, 0], fit.llf, values
        return np.concatenate([*numbers, [fit.outcome.m, bool(fit.cautions)], rival])

    def _fit_some(self, y: Array, yerr: Array | None) -> Array:
        """Columns go side by side in lanes. Those that cannot, or that fail there, go alone."""
        problem, options = self.problem, self.options
        out, rows = np.full((self.height, y.shape[1]), np.nan), problem.points.row_numbers
        with contextlib.suppress(NoLanesError), np.errstate(all="ignore"):
            out = fit_columns(
                problem.with_columns(y[rows], None if yerr is None else yerr[rows]),
                options.m,
                estimate=options.estimate,
                task=options.task(problem),
                satterthwaite=options.df_method == "satterthwaite",
                contrasts=self.contrasts,
            )
        for i in np.flatnonzero(np.isnan(Columns.of(out, self.p).llf[0])):
            with contextlib.suppress(*INVALID):
                fit = self.alone(self.column(y[:, i], None if yerr is None else yerr[:, i]))
                if fit.converged:
                    out[:, i] = self._stacked(fit)
        return out

    def _fit_block(self, y: Array, yerr: Array | None, out: Array) -> None:
        """Columns with no gap but at their ends may take a faster route than the others."""
        with np.errstate(**USUAL_FLOAT_ERRORS):  # as `guarded` has it, in any thread
            varies = (np.fmax.reduce(y) > np.fmin.reduce(y)) & ~np.isinf(y).any(axis=0)
            is_whole = is_unbroken(~np.isnan(y[self.problem.points.row_numbers]))
            for chosen in (varies & is_whole, varies & ~is_whole):
                if len(own := np.flatnonzero(chosen)):
                    out[:, own] = self._fit_some(y[:, own], None if yerr is None else yerr[:, own])

    def __call__(self, Y: Any, yerr: Any, bar: Any = None) -> Array:
        """Return, for a block (n, ...), the stacked `Columns` in place of its first axis."""
        block = as_floats(Y, "Y")
        y = block.reshape(len(block), math.prod(block.shape[1:]))
        if yerr is not None:
            yerr = np.broadcast_to(as_floats(yerr, "yerr"), block.shape).reshape(y.shape)
            refuse_negative(yerr, "yerr")
            y = np.where(np.isnan(yerr), np.nan, y)
        if self.missing == "raise":
            refuse_bad_values({"Y": y})
        out = np.full((self.height, y.shape[1]), np.nan)
        blocks = split(0, y.shape[1], max(_ENTRIES / len(y), _LEAST_COLUMNS))
        threads = self.problem.points.threads
        shares_blocks = len(blocks) >= (threads or default_threads()) > 1
        job = replace(self, problem=self.problem.with_threads(1)) if shares_blocks else self

        def fit_block(start: int, stop: int) -> None:
            errors = None if yerr is None else yerr[:, start:stop]
            job._fit_block(y[:, start:stop], errors, out[:, start:stop])
            if bar is not None:
                bar.update(stop - start)

        run(fit_block, blocks, threads if shares_blocks else 1)
        return out.reshape(self.height, *block.shape[1:])

    def rebuilt(self, problem: Problem, columns: Columns) -> Fit:
        """Return the whole fit of a column at the noise parameters of its `columns`."""
        given, task = problem.given, self.options.task(problem)
        if task is not None:
            pairs = zip(given.parameters, columns.parameters.tolist(), strict=True)
            free = {name: x for name, x in pairs if name not in task.constraints.held}
            problem = problem.with_cov(given.with_parameters(problem.as_given(free)))
        fit = replace(fit_known(problem, self.options, least_m=int(columns.m[0])), start=given)
        if not (np.abs(fit.coefficients[:, 0] - columns.params) <= AGREEMENT * columns.bse).all():
            raise ValueError(
                "the data of this series have changed since the fit, so its result can no longer "
                "be built; fit again"
            )
        if task is None:
            return fit
        estimates = estimate_noise(problem, task, is_near=True)  # for the shape of the peak
        doubts = estimates.doubts._replace(
            rival_depth=columns.rival_depth, rival_ratio=columns.rival_ratio
        )
        cautions = noise_cautions(estimates._replace(doubts=doubts))
        fit = replace(fit, estimates=estimates, cautions=(*cautions, *fit.cautions))
        vars(fit)["df"] = columns.df[:, None]
        return fit
