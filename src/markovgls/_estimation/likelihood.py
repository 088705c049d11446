"""The log-likelihood of the noise parameters, for users' own samplers and optimisers."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._convert.arrays import as_floats
from .._convert.options import check_choice, check_m
from .._convert.spans import is_time_span
from .._covariance.base import Covariance
from .._covariance.domains import Role
from .._engines.base import INVALID
from .._inputs.labels import read_only
from .._inputs.problem import Problem, prepare
from .._runtime.errors import TooLargeError, warn_of
from .._runtime.float_errors import guarded
from .._runtime.pickling import checked_state
from .._runtime.types import Array, Columnar, Missing, Order, Ordering, TimesLike
from .._solve.reduced import least_squares
from .._solve.route import Purpose, choose_route
from .batch import Batch, Wanted, mean_shape
from .constraints import refuse_without_parameters
from .jax_function import as_jax_function
from .objective import Objective, raise_cause


@guarded
class Likelihood:
    """The log-likelihood of the noise parameters, for your own sampler or optimiser.

    β is profiled out, and a call may subtract a mean of its own. The data are checked, copied and
    ordered once; calls are thread-safe.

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
        self._passes = self._objective.passes() if self._has_one_route else None
        parameters = problem.cov._parameters.values()
        self._is_plain = all(leaf._is_plain for leaf in problem.cov._leaves())
        is_variance = [parameter.domain.role is Role.VARIANCE for parameter in parameters]
        self._lowest = np.where(is_variance, -5e-324, 1e-300).tolist()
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

    def _numbers(self, theta: Any, *, most_axes: int = 1) -> Array:
        values = as_floats(theta, "theta")
        if values.shape[-1:] != self._units.shape or values.ndim > most_axes:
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

    def _is_in_range(self, values: Array) -> bool:
        if self._is_plain:
            numbers = values.tolist()
            return all(map(operator.lt, self._lowest, numbers)) and math.inf not in numbers
        try:
            self._problem.with_values(values)
        except INVALID:
            return False
        return True

    def _alone(self, batch: Batch, i: int) -> None:
        """The route is chosen at these values, as `fit` would. Raise what makes them invalid."""
        problem = self._problem.with_values(batch.values[i])
        batch.refuse_bad_mean(i)
        objective = self._route(problem)
        batch.evaluate(objective, [i])
        if math.isnan(batch.llf[i]):
            raise_cause(objective)
            raise ValueError("the whitened data overflow; rescale y, X or the covariance")

    def _evaluate(self, theta: Any, mean: Any, wanted: Wanted, *, invalid: str) -> Batch:
        batch = Batch(self._problem, self._numbers(theta, most_axes=2), mean, wanted)
        valid = list(range(len(batch.values)))
        if self._has_one_route:
            valid = [i for i in valid if self._is_in_range(batch.values[i]) and batch.is_finite(i)]
            if self._passes is None or not batch.is_served_by(self._passes, valid):
                batch.evaluate(self._objective, valid)
        for i in [i for i, llf in enumerate(batch.llf) if math.isnan(llf)]:
            try:
                if invalid == "raise" or i in valid:
                    self._alone(batch, i)
                    continue
            except INVALID as error:
                if invalid == "raise" or isinstance(error, TooLargeError):
                    raise
            batch.reject(i)
        return batch

    def _derivatives(self, theta: Any, mean: Any, invalid: str) -> tuple[Any, Array, Array]:
        batch = self._evaluate(theta, mean, Wanted.BOTH_GRADIENTS, invalid=invalid)
        return batch.value(), batch.gradient(self._units), batch.mean_gradient()

    def __call__(self, theta: ArrayLike, mean: ArrayLike | None = None) -> Any:
        """The log-likelihood of ``y - mean``, summed over responses.

        Parameters
        ----------
        theta : (parameters,) or (k, parameters) array
            In the order of `names`. A batch of k points runs side by side where the covariance has
            a hidden state.
        mean : array shaped like y, or k of them, optional
            In the caller's order, with the rows that were dropped. Any X is still profiled out.

        Returns
        -------
        float, or (k,) array for a batch
        """
        return self._evaluate(theta, mean, Wanted.VALUE, invalid=self._invalid).value()

    def value_and_gradient(
        self, theta: ArrayLike, mean: ArrayLike | None = None
    ) -> tuple[Any, Array]:
        """The log-likelihood and its gradient in `theta`; zeros go with -inf.

        Parameters
        ----------
        theta, mean
            As in a call.

        Returns
        -------
        value : float or (k,) array
        gradient : (parameters,) or (k, parameters) array
        """
        batch = self._evaluate(theta, mean, Wanted.GRADIENT, invalid=self._invalid)
        return batch.value(), batch.gradient(self._units)

    def derivatives(self, theta: ArrayLike, mean: ArrayLike | None) -> tuple[Any, Array, Array]:
        """The log-likelihood, its gradient in `theta`, and its gradient in `mean`.

        Parameters
        ----------
        theta, mean
            As in a call.

        Returns
        -------
        value : float or (k,) array
        gradient : (parameters,) or (k, parameters) array
        mean_gradient : array shaped like y, or k of them
            K⁻¹ times the residual, and zero in rows that were dropped.
        """
        return self._derivatives(theta, mean, self._invalid)

    def to_jax(self) -> Callable[..., Any]:
        """The same as a JAX function of ``(theta, mean=None)``; needs JAX in 64-bit mode.

        It works under jit, grad, jvp and vmap, but has no second derivatives. Where the likelihood
        does not exist it gives -inf, whatever `invalid` is.

        Returns
        -------
        function
        """

        def derivatives(theta: Array, mean: Array | None) -> tuple[Any, ...]:
            if mean is not None:
                return self._derivatives(theta, mean, "-inf")
            batch = self._evaluate(theta, None, Wanted.GRADIENT, invalid="-inf")
            return batch.value(), batch.gradient(self._units)

        return as_jax_function(guarded(derivatives), self._units.shape, mean_shape(self._problem))
