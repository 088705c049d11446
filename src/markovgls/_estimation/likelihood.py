"""The log-likelihood of the noise parameters, for users' own samplers and optimisers."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._convert.arrays import as_floats
from .._convert.options import check_choice, check_m, checked_state
from .._convert.spans import is_time_span
from .._covariance.base import Covariance
from .._covariance.domains import Role
from .._engines.base import INVALID
from .._inputs.labels import read_only
from .._inputs.problem import Problem, prepare
from .._runtime.errors import TooLargeError, guarded, warn_of
from .._runtime.types import Array, Columnar, Missing, Order, Ordering, TimesLike
from .._solve.reduced import least_squares, log_likelihood
from .._solve.route import Purpose, choose_route
from .constraints import refuse_without_parameters
from .objective import Objective, Terms, raise_cause


@guarded
class Likelihood:
    """The log-likelihood of the noise parameters, for your own sampler or optimiser.

    β is profiled out. The data are checked, copied and ordered once; calls are thread-safe.

    Parameters
    ----------
    y, X, cov, t, yerr, groups, missing, threads, ordering, covariates
        As in `fit`. `cov` gives the form, and the values in `start`.
    m : "auto", "exact" or int
        An integer is the order of a Markov model. "auto" gives the exact likelihood where there is
        an exact route, and m = 32 elsewhere; "exact" refuses there.
    reml : bool
        Whether to give the restricted likelihood, in which β is integrated out.
    invalid : "raise" or "-inf"
        What happens at parameters that are out of range or not positive definite.

    Examples
    --------
    >>> y, t = np.sin(np.arange(50.0)), np.arange(50.0)
    >>> llf = mg.Likelihood(y, np.ones(50), mg.Exponential(2.0), t, m=1, invalid="-inf")
    >>> llf.names
    ('exponential.length', 'exponential.variance')
    >>> llf([-1.0, 1.0])
    -inf
    """

    def __init__(
        self,
        y: ArrayLike,
        X: ArrayLike | None,
        cov: Covariance,
        t: TimesLike | None = None,
        *,
        m: Order = "auto",
        reml: bool = False,
        invalid: Literal["raise", "-inf"] = "raise",
        yerr: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        missing: Missing = "raise",
        threads: int | None = None,
        ordering: Ordering = "maxmin",
        covariates: Columnar | None = None,
    ) -> None:
        problem = prepare(
            y,
            X,
            cov,
            t,
            yerr=yerr,
            groups=groups,
            covariates=covariates,
            missing=missing,
            threads=threads,
            ordering=ordering,
        ).copy()
        self._set_up(
            problem,
            check_m(m),
            bool(reml),
            check_choice(invalid, "invalid", "raise", "-inf"),
        )

    def _set_up(self, problem: Problem, m: int | str, reml: bool, invalid: str) -> None:
        refuse_without_parameters(problem)
        self._problem, self._reml, self._invalid = problem, reml, invalid
        self._m = m
        self._objective = self._route(problem)
        self._has_one_route = self._objective.route.suits_any_values
        parameters = problem.cov._parameters.values()
        self._is_plain = all(leaf._is_plain for leaf in problem.cov._leaves())
        self._lowest = [-5e-324 if p.domain.role is Role.VARIANCE else 1e-300 for p in parameters]
        self._all = np.ones(len(parameters), dtype=bool)
        given, scales = problem.given.parameters.items(), problem.scales
        self._units = np.array(
            [scales.get(name, 1) * (1e9 if is_time_span(x) else 1.0) for name, x in given]
        )
        # Faults of the data are raised here, and so are never mistaken for an invalid point.
        least_squares(problem)

    def _route(self, problem: Problem) -> Objective:
        route = choose_route(problem.noise, self._m, Purpose.LIKELIHOOD).for_likelihood()
        warn_of([route.caution] if route.caution else [])
        return Objective(problem, route, self._reml)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": 3,
            "data": self._problem.state(),
            "m": self._m,
            "reml": self._reml,
            "invalid": self._invalid,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = checked_state(state)
        self._set_up(Problem.from_state(state["data"]), state["m"], state["reml"], state["invalid"])

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the vectors here."""
        return tuple(self._problem.cov._parameters)

    @property
    def start(self) -> Array:
        """Their values in `cov`. Spans of time are in seconds; other quantities, as given."""
        return read_only(np.array(list(self._problem.cov.parameters.values())) / self._units)

    def _numbers(self, theta: Any) -> Array:
        values = as_floats(theta, "theta")
        if values.shape != self._units.shape:
            raise ValueError(
                f"theta must have a value for each of {self.names}, not shape {values.shape}"
            )
        return values * self._units

    def covariance(self, theta: ArrayLike) -> Covariance:
        """The covariance at a vector of parameters.

        Parameters
        ----------
        theta : (parameters,) array
            In the order of `names`.

        Returns
        -------
        Covariance
        """
        numbers = dict(zip(self.names, self._numbers(theta).tolist(), strict=True))
        return self._problem.given.with_parameters(self._problem.as_given(numbers))

    def _compute(self, objective: Objective, values: Array, gradient: bool) -> tuple[float, Array]:
        """Return NaN where the pass fails."""
        for _, trial in objective.route.engine.trials(objective.problem, values[None]):
            (numbers, mixing), k = Terms.of(trial.partial, objective.integrated), trial.partial.k
            llf = log_likelihood(*numbers[0].tolist(), responses=k)
            if not gradient or math.isnan(llf):
                return llf, values
            return llf, trial.gradient(mixing, k, self._all)[0] * self._units
        return math.nan, values

    def _checked(self, values: Array, gradient: bool) -> tuple[float, Array]:
        """The route is chosen at these values, as `fit` would, unless one route suits them all."""
        if self._has_one_route:
            pairs = zip(self._lowest, values.tolist(), strict=True)
            if not (self._is_plain and all(low < value < math.inf for low, value in pairs)):
                self._problem.with_values(values)  # which refuses what is out of range
            outcome = self._compute(self._objective, values, gradient)
            if not math.isnan(outcome[0]):
                return outcome
        problem = self._problem.with_values(values)
        objective = self._route(problem)
        outcome = self._compute(objective, values, gradient)
        if math.isnan(outcome[0]):
            raise_cause(objective)
            raise ValueError("the whitened data overflow; rescale y, X or the covariance")
        return outcome

    def _evaluate(self, theta: Any, gradient: bool) -> tuple[float, Array]:
        values = self._numbers(theta)
        try:
            return self._checked(values, gradient)
        except INVALID as error:
            if self._invalid == "raise" or isinstance(error, TooLargeError):
                raise
            return -math.inf, np.zeros(len(values))

    def __call__(self, theta: ArrayLike) -> float:
        """The log-likelihood, summed over responses.

        Parameters
        ----------
        theta : (parameters,) array
            In the order of `names`.

        Returns
        -------
        float
        """
        return self._evaluate(theta, False)[0]

    def value_and_gradient(self, theta: ArrayLike) -> tuple[float, Array]:
        """The log-likelihood and its gradient in `theta`; zeros go with -inf.

        Parameters
        ----------
        theta : (parameters,) array
            In the order of `names`.

        Returns
        -------
        value : float
        gradient : (parameters,) array
        """
        return self._evaluate(theta, True)
