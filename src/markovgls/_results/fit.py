"""The numbers of a fit, unlabelled and in internal order."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._convert.options import check_number, check_version
from .._inputs.labels import Labels, read_only
from .._inputs.problem import Problem
from .._linalg.tall import substitute
from .._runtime.cached import cached_property
from .._runtime.types import Array
from .._solve.fitted_data import Held
from .._solve.gls import Outcome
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
    held: Held | None
    covariance_bse: Mapping[str, Any] = field(default_factory=dict)
    transform: Any = None  # turns a table into a design, for a fit from a formula

    def state(self) -> dict[str, Any]:
        """For pickles: plain values under names that later releases must keep reading."""
        return {
            "version": 1,
            "params": self.params,
            "outcome": self.outcome._asdict(),
            "labels": self.labels._asdict(),
            "nobs": self.nobs,
            "covariance": self.covariance,
            "estimate": self.estimate,
            "sigma": self.sigma,
            "markov_fit": self.reduced._asdict(),
            "data": self.held and self.held.problem.state(),
            "covariance_bse": dict(self.covariance_bse),
            "transform": self.transform,
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> Fit:
        check_version(state)
        outcome = Outcome(**state["outcome"])
        held = state["data"] and Held(Problem.from_state(state["data"]), outcome.m)
        return Fit(
            state["params"],
            outcome,
            Labels(**state["labels"]),
            state["nobs"],
            state["covariance"],
            state["estimate"],
            state["sigma"],
            Reduced(**state["markov_fit"]),
            held,
            state["covariance_bse"],
            state["transform"],
        )

    @property
    def sigmas(self) -> Array:
        return np.ones(self.params.shape[1]) if self.sigma is None else self.sigma

    @property
    def errors(self) -> Array:
        return norms(self.outcome.root)[:, None] * self.sigmas

    @property
    def df(self) -> float:
        """Of the reference distribution: Student's t if anything about K was estimated."""
        return math.inf if self.estimate is None else self.nobs - len(self.params)

    @property
    def ratios(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.errors

    def interval(self, alpha: float) -> Array:
        if not 0 < check_number(alpha, "alpha") < 1:
            raise ValueError(f"alpha must be between 0 and 1, such as 0.05, not {alpha}")
        half = hypothesis.critical_value(alpha, self.df) * self.errors
        return np.stack([(self.params - half).T, (self.params + half).T], axis=-1)

    @cached_property
    def reduced(self) -> Reduced:
        return self.known_reduced or self.data.reduced()

    @property
    def llf(self) -> Array:
        reduced = self.reduced
        if self.estimate != "scale":
            return reduced.loglikelihood(self.estimate == "reml")
        sigma = reduced.residual_norms / math.sqrt(self.nobs)
        return np.where(sigma > 0, reduced.loglikelihood(False, sigma + (sigma == 0)), np.inf)

    @property
    def data(self) -> Held:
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
        return read_only(self.data.markov().whiten(self.residuals))

    @property
    def aic(self) -> Array:
        return -2 * self.llf + 2 * (len(self.params) + len(self.covariance_bse))

    @property
    def bic(self) -> Array:
        rows = self.nobs - (self.estimate == "reml") * len(self.params)
        return -2 * self.llf + math.log(rows) * (len(self.params) + len(self.covariance_bse))
