"""The numbers of a fit, unlabelled and in internal order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._covariance.base import Covariance
from .._estimation.constraints import Constraints
from .._estimation.curvature import Sensitivity
from .._estimation.estimate import Estimates, Status, Task, estimate_noise
from .._estimation.findings import edges, search_notes
from .._inputs.curves import Curve
from .._inputs.formulas import Transform
from .._inputs.labels import Labels, read_only
from .._inputs.problem import Problem
from .._linalg.tall import substitute
from .._runtime.cached import cached_property
from .._runtime.pickling import checked_state
from .._runtime.types import Array
from .._solve.engines import keeps_tolerance
from .._solve.fitted_data import FittedData
from .._solve.gls import Outcome
from .._solve.likelihood_error import markov_llf_error
from .._solve.reduced import Reduced, norms
from .clusters import Clusters
from .contrasts import Contrasts
from .hypothesis import joint_df

_AT_PEAK = 0.01  # the most that a climb may gain from a stored answer that counts as converged


@dataclass(repr=False, eq=False)
class Fit:
    """It is never changed, but only replaced. A frozen class would slow a small fit by 3%."""

    params: Array  # (p, k)
    outcome: Outcome
    labels: Labels
    nobs: int
    covariance: Any
    estimate: str | None
    sigma: Array | None  # √scale for each response, if it was estimated
    known_reduced: Reduced | None
    kept: FittedData | None
    estimates: Estimates | None = None  # after ML or REML
    transform: Transform | None = None  # turns a table into a design, for a fit from a formula
    start: Covariance | None = None  # the covariance that ML or REML started from
    df_method: str = "satterthwaite"
    known_converged: bool | None = True  # None for a release that made no check
    cautions: tuple[str, ...] = ()  # what the entry point warns of
    curve: Curve | None = None  # if the problem is a curve's, linearised in its free parameters
    response: Array | None = None  # that curve's own y
    clusters: Clusters | None = None  # whose errors take the place of the model's

    def state(self) -> dict[str, Any]:
        """For pickles: plain values under names that later releases must keep reading."""
        return {
            "version": 3,
            "params": self.params,
            "outcome": self.outcome._asdict(),
            "labels": self.labels.state(),
            "nobs": self.nobs,
            "covariance": self.covariance,
            "estimate": self.estimate,
            "sigma": self.sigma,
            "markov_fit": self.reduced.state(),
            "data": self.kept and self.kept.problem.state(),
            "covariance_bse": dict(self.covariance_bse),
            "transform": self.transform and self.transform.state(),
            "start": self.start,
            "df_method": self.df_method,
            "sensitivity": self.sensitivity and tuple(self.sensitivity),
            "noise_ranges": self.noise_ranges,
            "converged": self.converged,
            "notes": self.notes,
            "curve": self.curve and self.curve.state(),
            "response": self.response,
            "clusters": self.clusters and self.clusters._asdict(),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> Fit:
        state = checked_state(state)
        outcome = Outcome(**state["outcome"])
        data = state["data"] and FittedData(Problem.from_state(state["data"]), outcome)
        fit = Fit(
            state["params"],
            outcome,
            Labels.from_state(state["labels"]),
            state["nobs"],
            state["covariance"],
            state["estimate"],
            state["sigma"],
            Reduced.from_state(state["markov_fit"]),
            data,
            None,
            None if state["transform"] is None else Transform.from_state(state["transform"]),
            state.get("start"),
            state.get("df_method", "residual"),
            state.get("converged", None if state["covariance_bse"] else True),
            curve=Curve.from_state(state["curve"]) if state.get("curve") else None,
            response=state.get("response"),
            clusters=Clusters(**state["clusters"]) if state.get("clusters") else None,
        )
        kept = state.get("sensitivity")
        vars(fit).update(
            covariance_bse=state["covariance_bse"],
            sensitivity=kept and Sensitivity(*kept),
            noise_ranges=state.get("noise_ranges", {}),
            notes=state.get("notes", ()),
        )
        return fit

    @cached_property
    def converged(self) -> bool:
        """A result from a release that made no check at its answer is checked now."""
        if self.known_converged is not None:
            return self.known_converged
        problem, bounds = self.data.problem, {}
        for name, (low, high, _) in self.noise_ranges.items():
            domain = problem.cov._parameters[name].domain
            if (low, high) != (domain.low, domain.high):
                bounds[name] = low, high
        held = frozenset(problem.cov._parameters) - set(self.covariance_bse)
        m = self.outcome.m if self.outcome.method == "markov" else self.outcome.method
        task = Task(m, self.estimate == "reml", Constraints(held, bounds))
        again = estimate_noise(problem, task, is_near=True)
        gain = again.curvature.peaks.llf[0] - self.llf.sum()
        allowed = _AT_PEAK + (0 if self.llf_error is None else 2 * self.llf_error.sum())
        return bool(again.status[0] == Status.CONVERGED and gain < allowed)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """For the summary: the edges at which the noise parameters have ended, and the cautions."""
        if self.estimates is None:
            return self.cautions
        notes = *edges(self.estimates.curvature)[1], *search_notes(self.estimates.doubts)
        return *notes, *self.cautions

    @cached_property
    def covariance_bse(self) -> dict[str, Any]:
        if self.estimates is None:
            return {}
        curvature = self.estimates.curvature
        errors = np.where(edges(curvature)[0], np.nan, curvature.errors()).tolist()
        pairs = zip(self.estimates.transform.names, errors, strict=True)
        return curvature.surface.objective.problem.as_given(dict(pairs))

    @property
    def estimated(self) -> int:
        """How many noise parameters ML or REML has found."""
        return len(self.estimates.transform.names if self.estimates else self.covariance_bse)

    @property
    def coefficients(self) -> Array:
        """The caller's own: without those of a diffuse start, and with a curve's fixed ones."""
        if self.curve is not None:
            return self.curve.values[:, None]
        return self.params[self.labels.diffuse :]

    @property
    def mean_parameters(self) -> int:
        """How many coefficients of a response were estimated."""
        held = 0 if self.curve is None else int(self.curve.is_fixed.sum())
        return len(self.coefficients) - held

    @property
    def y(self) -> Array:
        return self.data.problem.y if self.response is None else self.response

    @property
    def offset(self) -> Array | float:
        """What a curve's mean has beyond the linear one."""
        return 0.0 if self.response is None else self.response - self.data.problem.y

    @property
    def mean(self) -> Array:
        diffuse = self.labels.diffuse
        return self.data.problem.X[:, diffuse:] @ self.params[diffuse:] + self.offset

    @property
    def root(self) -> Array:
        """Of the dispersion of the coefficients at unit scale."""
        root = self.outcome.root[self.labels.diffuse :]
        if self.curve is None:
            return root
        return np.eye(len(self.curve.names))[:, self.curve.is_free] @ root

    @cached_property
    def llf_error(self) -> Array | None:
        if self.outcome.method == "markov":
            return None
        reduced, error = self._for_likelihood
        if error is None:
            return markov_llf_error(self.data, self.residuals, self.estimate == "scale")
        squares = self.nobs if self.estimate == "scale" else reduced.residual_norms**2
        return 0.5 * error * (self.nobs + squares) * np.ones(self.params.shape[1])

    @property
    def sigmas(self) -> Array:
        return np.ones(self.params.shape[1]) if self.sigma is None else self.sigma

    @property
    def roots(self) -> Array:
        return self.clusters.roots if self.clusters else self.sigmas[:, None, None] * self.root

    def _has_error(self, matrix: Array) -> Any:
        """Whether each row is clear of the bounds of a curve, and can be seen in the clusters."""
        is_inside = self.curve is None or ~matrix[:, self.curve.is_at_bound].any(axis=1)
        return is_inside & (self.clusters is None or self.clusters.is_seen(matrix))

    @property
    def errors(self) -> Array:
        if self.curve is None and self.clusters is None:
            errors = norms(self.root)[:, None]
            if self.sigma is None:
                return errors.repeat(self.params.shape[1], 1)
            return errors * self.sigma
        return self._errors_of(np.eye(len(self.coefficients)))

    def _errors_of(self, matrix: Array) -> Array:
        return np.where(self._has_error(matrix), norms(matrix @ self.roots), np.nan).T

    def contrasts(self, matrix: Array) -> Contrasts:
        effects, df = matrix @ self.coefficients, self.df_of(matrix)[:, None]
        return Contrasts.single(effects, self._errors_of(matrix), df)

    @property
    def each(self) -> Contrasts:
        return Contrasts.single(self.coefficients, self.errors, self.df)

    def joint_test(self, matrix: Array) -> tuple[float, float]:
        if self.clusters is not None:
            wishart = self.clusters.joint_df(matrix)
            df = wishart - len(matrix) + 1
            return (df, df / wishart) if df > 0 else (math.nan, math.nan)
        directions = np.linalg.svd(matrix @ self.root, full_matrices=False)[0].T @ matrix
        factor = 1.0 if np.all(self._has_error(matrix)) else math.nan
        return joint_df(self.df_of(directions)), factor

    @property
    def df_resid(self) -> int:
        return self.nobs - len(self.params)

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        wanted = self.df_method == "satterthwaite" and len(self.params) > self.labels.diffuse
        wanted = wanted and self.clusters is None
        return self.estimates.curvature.sensitivity() if self.estimates and wanted else None

    def df_of(self, contrasts: Array) -> Array:
        """Of Student's t for each row's combination of the coefficients; infinite if K is known."""
        if self.clusters is not None:
            return np.array([self.clusters.joint_df(row[None]) for row in contrasts])
        if self.sensitivity is None:
            return np.full(
                len(contrasts), math.inf if self.estimate is None else self.df_resid, float
            )
        contrasts = contrasts if self.curve is None else contrasts[:, self.curve.is_free]
        diffuse = self.sensitivity.root.shape[1] - contrasts.shape[1]
        padded = np.pad(contrasts, ((0, 0), (diffuse, 0)))
        with np.errstate(invalid="ignore"):  # a contrast of fixed parameters has no error
            df = self.sensitivity.degrees_of_freedom(padded)[0]
        return np.where(padded.any(axis=1), df.clip(1, self.df_resid), self.df_resid)

    @cached_property
    def df(self) -> Array:
        """(p, k)."""
        each = self.df_of(np.eye(len(self.coefficients)))
        return np.repeat(each[:, None], self.params.shape[1], axis=1)

    @cached_property
    def noise_ranges(self) -> dict[str, tuple[float, float, float]]:
        """Of each estimated parameter: its limits, and its error if it is a variance at zero."""
        if self.estimates is None:
            return {}
        transform, errors = self.estimates.transform, self.estimates.curvature.errors_at_limits()
        ranges, scales = {}, self.estimates.curvature.surface.objective.problem.scales
        for name, error in zip(transform.names, errors.tolist(), strict=True):
            domain = transform.reported._parameters[name].domain
            low, high = transform.constraints.bounds.get(name, (-math.inf, math.inf))
            scale = scales.get(name, 1)
            ranges[name] = max(low, domain.low) / scale, min(high, domain.high) / scale, error
        return ranges

    @cached_property
    def reduced(self) -> Reduced:
        return self.known_reduced or self.data.reduced()

    @cached_property
    def _for_likelihood(self) -> tuple[Reduced, float | None]:
        """The pass that gives `llf`, and its error: the fit's own, unless that is too rough."""
        outcome, kept = self.outcome, self.kept
        is_final = outcome.method == "markov" or keeps_tolerance(outcome.error, self.nobs)
        if not is_final and kept is not None and (exact := kept.exactly_reduced()):
            return exact
        return self.reduced, outcome.error

    @property
    def llf(self) -> Array:
        reml, profiled = self.estimate == "reml", self.estimate == "scale"
        return self._for_likelihood[0].loglikelihood(reml=reml, profiled=profiled)

    @property
    def data(self) -> FittedData:
        if self.kept is None:
            raise ValueError(
                "this result comes from a stream or from Dask and keeps no rows; compute "
                "y - X @ params yourself, or use markovgls.fit on the rows of interest"
            )
        return self.kept

    @cached_property
    def residuals(self) -> Array:
        problem = self.data.problem
        return read_only(
            substitute(problem.X, None, problem.y, self.params, problem.points.threads)[1]
        )

    @property
    def deviations(self) -> Array:
        """Of y from the caller's own mean: the `residuals`, with any diffuse start left in."""
        return self.y - self.mean if self.labels.diffuse else self.residuals

    @cached_property
    def whitened(self) -> Array:
        return read_only(self.data.route.factor().whiten(self.residuals))

    @property
    def aic(self) -> Array:
        return -2 * self.llf + 2 * (self.mean_parameters + self.estimated)

    @property
    def bic(self) -> Array:
        rows = self.reduced.count(self.estimate == "reml")
        return -2 * self.llf + math.log(rows) * (self.mean_parameters + self.estimated)
