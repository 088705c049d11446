"""The Markov log-likelihood with β profiled out, and its analytic gradient."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._convert.arrays import as_floats
from .._convert.options import check_choice, check_count, check_version
from .._convert.times import is_duration
from .._covariance.base import Covariance, like
from .._covariance.noise import Noise
from .._covariance.terms import Expansion
from .._engines.base import Engine
from .._inputs.labels import read_only
from .._inputs.problem import Problem, prepare
from .._linalg.sweep import reduce_plainly
from .._linalg.tall import substitute
from .._runtime.types import Array
from .._solve.reduced import norms, solve_problem
from .._solve.route import engine_for

INVALID = (ValueError, ArithmeticError)  # what a point outside the valid range raises


class Value(NamedTuple):
    llf: float
    gradient: Array
    scale: float  # the factor on K that the data ask for


def _derivative(cov: Covariance, name: str, noise: Noise) -> Noise:
    parameter = cov._parameter(name)
    terms = cov._derivative(parameter.leaf, parameter.key)
    return Noise(Expansion(terms), noise.points, tabulate=noise.expansion.compiled)


def evaluate(
    problem: Problem,
    engine: Engine,
    cov: Covariance,
    reml: bool,
    names: Sequence[str] = (),
    profile: bool = False,
) -> Value:
    """At a bound covariance, or with `profile` at its best multiple; the gradient is in `names`.

    The gradient takes a second pass. The optimal β and scale need no derivative, and the REML term
    log det XᵀWX has that of trace(Zᵀ W Z) at Z = X R⁻¹.
    """
    noise = Noise(cov._expansion, problem.points, problem.noise.yerr)
    reduced = solve_problem(engine.reduce(noise, problem.X, problem.y, False)[0], problem)
    k = problem.y.shape[1]
    best = float(norms(reduced.residual_norms)) / math.sqrt(k * max(reduced.count(reml), 1))
    if profile and best == 0:
        raise ValueError("the residuals are all zero, so there is no noise to estimate")
    sigma = best if profile else 1.0
    llf = float(reduced.loglikelihood(reml, sigma).sum())
    if not names:
        return Value(llf, np.zeros(0), best * best)
    basis, values = substitute(
        problem.X,
        reduced.r / math.sqrt(k) if reml else None,
        problem.y,
        reduced.params,
        problem.points.threads,
    )
    values /= sigma
    derivatives = [_derivative(cov, name, noise) for name in names]
    values = np.hstack([values, basis]) if reml else values
    return Value(llf, -0.5 * engine.gradient(noise, derivatives, values, k), best * best)


def refuse_without_parameters(problem: Problem) -> None:
    if not isinstance(problem.given, Covariance) or not problem.cov._parameters:
        raise TypeError(
            "a stored covariance has no parameters; use estimate='scale', or give a covariance "
            "such as markovgls.Matern(3.0, 1.5) + markovgls.White(0.1)"
        )


class Likelihood:
    """The log-likelihood of the noise parameters, for your own sampler or optimiser.

    β is profiled out. The data are checked, copied and ordered once; calls are thread-safe.

    Parameters
    ----------
    y, X, cov, t, yerr, groups, missing, threads, ordering
        As in `fit`. `cov` gives the form, and the values in `start`.
    m : int
        The order of the Markov model; n - 1 gives the exact likelihood.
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
        y: Any,
        X: Any,
        cov: Covariance,
        t: Any = None,
        *,
        m: int = 32,
        reml: bool = False,
        invalid: str = "raise",
        yerr: Any = None,
        groups: Any = None,
        missing: str = "raise",
        threads: int | None = None,
        ordering: str = "maxmin",
    ) -> None:
        problem = prepare(y, X, cov, t, yerr, groups, missing, threads, ordering).copy()
        self._set_up(
            problem,
            check_count(m, "m"),
            bool(reml),
            check_choice(invalid, "invalid", "raise", "-inf"),
        )

    def _set_up(self, problem: Problem, m: int, reml: bool, invalid: str) -> None:
        refuse_without_parameters(problem)
        self._problem, self._reml, self._invalid = problem, reml, invalid
        self._engine = engine_for(problem.noise, m)
        self._units = np.array(
            [1e9 if is_duration(v) else 1.0 for v in problem.given.parameters.values()]
        )
        # Faults of the data are raised here, and so are never mistaken for an invalid point.
        solve_problem(reduce_plainly(problem.X, problem.y, problem.points.threads), problem)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": 1,
            "data": self._problem.state(),
            "m": self._engine.m,
            "reml": self._reml,
            "invalid": self._invalid,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        self._set_up(Problem.from_state(state["data"]), state["m"], state["reml"], state["invalid"])

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the vectors here."""
        return tuple(self._problem.cov._parameters)

    @property
    def start(self) -> Array:
        """Their values in `cov`. Timedeltas are in seconds."""
        return read_only(np.array(list(self._problem.cov.parameters.values())) / self._units)

    def _numbers(self, theta: Any) -> dict[str, float]:
        values = as_floats(theta, "theta")
        if values.shape != self._units.shape:
            raise ValueError(
                f"theta must have a value for each of {self.names}, not shape {values.shape}"
            )
        return dict(zip(self.names, (values * self._units).tolist(), strict=True))

    def covariance(self, theta: Any) -> Covariance:
        """The covariance at a vector of parameters."""
        given = self._problem.given
        old = given.parameters
        return given.with_parameters({k: like(old[k], v) for k, v in self._numbers(theta).items()})

    def _evaluate(self, theta: Any, names: Sequence[str]) -> Value:
        numbers = self._numbers(theta)
        try:
            cov = self._problem.cov.with_parameters(numbers)
            return evaluate(self._problem, self._engine, cov, self._reml, names)
        except INVALID:
            if self._invalid == "raise":
                raise
            return Value(-math.inf, np.zeros(len(names)), 1.0)

    def __call__(self, theta: Any) -> float:
        """The log-likelihood, summed over responses."""
        return self._evaluate(theta, ()).llf

    def value_and_gradient(self, theta: Any) -> tuple[float, Array]:
        """The log-likelihood and its gradient in `theta`; zeros go with -inf."""
        value = self._evaluate(theta, self.names)
        return value.llf, value.gradient * self._units
