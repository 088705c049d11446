"""The numbers of a fit, unlabelled and in internal order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._convert.options import checked_state
from .._covariance.base import like
from .._estimation.uncertainty import Curvature, Sensitivity
from .._inputs.formulas import Transform
from .._inputs.labels import Labels, read_only
from .._inputs.problem import Problem
from .._linalg.tall import substitute
from .._runtime.cached import cached_property
from .._runtime.types import Array
from .._solve.fitted_data import FittedData
from .._solve.gls import Outcome
from .._solve.likelihood_error import markov_llf_error
from .._solve.reduced import Reduced, norms
from . import hypothesis


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    params: Array  # (p, k)
    outcome: Outcome
    labels: Labels
    nobs: int
    covariance: Any
    estimate: str | None
    sigma: Array | None  # √scale for each response, if it was estimated
    known_reduced: Reduced | None
    held: FittedData | None
    curvature: Curvature | None = None  # after ML or REML
    transform: Transform | None = None  # turns a table into a design, for a fit from a formula
    start: Any = None  # the covariance that ML or REML started from
    df_method: str = "satterthwaite"
    cautions: tuple[str, ...] = ()  # what the entry point warns of

    def state(self) -> dict[str, Any]:
        """For pickles: plain values under names that later releases must keep reading."""
        return {
            "version": 2,
            "params": self.params,
            "outcome": self.outcome._asdict(),
            "labels": self.labels.state(),
            "nobs": self.nobs,
            "covariance": self.covariance,
            "estimate": self.estimate,
            "sigma": self.sigma,
            "markov_fit": self.reduced.state(),
            "data": self.held and self.held.problem.state(),
            "covariance_bse": dict(self.covariance_bse),
            "transform": self.transform and self.transform.state(),
            "start": self.start,
            "df_method": self.df_method,
            "sensitivity": self.sensitivity and tuple(self.sensitivity),
            "noise_ranges": self.noise_ranges,
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> Fit:
        state = checked_state(state)
        outcome = Outcome(**state["outcome"])
        held = state["data"] and FittedData(Problem.from_state(state["data"]), outcome)
        fit = Fit(
            state["params"],
            outcome,
            Labels.from_state(state["labels"]),
            state["nobs"],
            state["covariance"],
            state["estimate"],
            state["sigma"],
            Reduced.from_state(state["markov_fit"]),
            held,
            None,
            None if state["transform"] is None else Transform.from_state(state["transform"]),
            state.get("start"),
            state.get("df_method", "residual"),
        )
        kept = state.get("sensitivity")
        vars(fit).update(
            covariance_bse=state["covariance_bse"],
            sensitivity=kept and Sensitivity(*kept),
            noise_ranges=state.get("noise_ranges", {}),
        )
        return fit

    @cached_property
    def covariance_bse(self) -> dict[str, Any]:
        if self.curvature is None:
            return {}
        old, errors = self.covariance.parameters, self.curvature.errors()[0].tolist()
        return {
            name: like(old[name], x) for name, x in zip(self.curvature.names, errors, strict=True)
        }

    @property
    def estimated(self) -> int:
        """How many noise parameters ML or REML has found."""
        return len(self.curvature.names if self.curvature else self.covariance_bse)

    @property
    def coefficients(self) -> Array:
        """The caller's own, without those of a diffuse start."""
        return self.params[self.labels.diffuse :]

    @property
    def mean(self) -> Array:
        return self.data.problem.X[:, self.labels.diffuse :] @ self.coefficients

    @property
    def root(self) -> Array:
        """Of their dispersion at unit scale."""
        return self.outcome.root[self.labels.diffuse :]

    @cached_property
    def llf_error(self) -> Array | None:
        error, method = self.outcome.error, self.outcome.method
        if method == "markov":
            return None
        if error is None:
            return markov_llf_error(self.data, self.residuals, self.estimate == "scale")
        squares = self.nobs if self.estimate == "scale" else self.reduced.residual_norms**2
        return 0.5 * error * (self.nobs + squares) * np.ones(self.params.shape[1])

    @property
    def sigmas(self) -> Array:
        return np.ones(self.params.shape[1]) if self.sigma is None else self.sigma

    @property
    def errors(self) -> Array:
        return norms(self.root)[:, None] * self.sigmas

    @property
    def df_resid(self) -> int:
        return self.nobs - len(self.params)

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        wanted = self.df_method == "satterthwaite" and len(self.coefficients)
        return self.curvature.sensitivity() if self.curvature and wanted else None

    def df_of(self, contrasts: Array) -> Array:
        """Of Student's t for each row's combination of the coefficients; infinite if K is known."""
        if self.sensitivity is None:
            return np.full(
                len(contrasts), math.inf if self.estimate is None else self.df_resid, float
            )
        diffuse = self.sensitivity.root.shape[1] - contrasts.shape[1]
        padded = np.pad(contrasts, ((0, 0), (diffuse, 0)))
        return np.clip(self.sensitivity.degrees_of_freedom(padded)[0], 1, self.df_resid)

    @cached_property
    def df(self) -> Array:
        """(p, k)."""
        found = self.df_of(np.eye(len(self.coefficients)))
        return np.repeat(found[:, None], self.params.shape[1], axis=1)

    @cached_property
    def noise_ranges(self) -> dict[str, tuple[float, float, float]]:
        """Of each estimated parameter: its limits, and its error if it is a variance at zero."""
        if self.curvature is None:
            return {}
        space, errors = self.curvature.search.space, self.curvature.upper_errors()[0]
        triples = zip(space.least.tolist(), space.most.tolist(), errors.tolist(), strict=True)
        return dict(zip(space.names, triples, strict=True))

    @property
    def ratios(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.coefficients / self.errors

    def interval(self, alpha: float) -> Array:
        half = hypothesis.critical_value(alpha, self.df) * self.errors
        return np.stack([(self.coefficients - half).T, (self.coefficients + half).T], axis=-1)

    @cached_property
    def reduced(self) -> Reduced:
        return self.known_reduced or self.data.reduced()

    @property
    def llf(self) -> Array:
        reml, profiled = self.estimate == "reml", self.estimate == "scale"
        return self.reduced.loglikelihood(reml=reml, profiled=profiled)

    @property
    def data(self) -> FittedData:
        if self.held is None:
            raise ValueError(
                "this result comes from a stream or from Dask and keeps no rows; compute "
                "y - X @ params yourself, or use markovgls.fit on the rows of interest"
            )
        return self.held

    @cached_property
    def residuals(self) -> Array:
        problem = self.data.problem
        return read_only(
            substitute(problem.X, None, problem.y, self.params, problem.points.threads)[1]
        )

    @cached_property
    def whitened(self) -> Array:
        return read_only(self.data.route.factor().whiten(self.residuals))

    @property
    def aic(self) -> Array:
        return -2 * self.llf + 2 * (len(self.coefficients) + self.estimated)

    @property
    def bic(self) -> Array:
        rows = self.reduced.count(self.estimate == "reml")
        return -2 * self.llf + math.log(rows) * (len(self.coefficients) + self.estimated)
