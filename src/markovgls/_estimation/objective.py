"""The log-likelihood with β profiled out, its gradient and its information, at many sets of the
covariance's parameters at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._covariance.state_model import ErrorBound
from .._engines.base import INVALID, Engine, Trial
from .._engines.state import StateEngine
from .._inputs.problem import Problem
from .._kernels.climber import HeldPasses, Passes, Source
from .._linalg.kalman import Asked
from .._linalg.partial import Partial
from .._runtime.dispatch import climber, kernels
from .._runtime.types import Array
from .._solve.reduced import solve_problem
from .._solve.route import Route


class Terms(NamedTuple):
    """What the kernels' `likelihood_terms` finds in the partial result of each set."""

    numbers: Array  # (sets, 3): the arguments of `log_likelihood`
    mixing: Array  # (sets, p + k, k + integrated)

    @staticmethod
    def of(partial: Partial, integrated: int) -> Terms:
        flat, p, k = partial
        terms = Terms(np.empty((len(flat), 3)), np.empty((len(flat), p + k, k + integrated)))
        kernels.likelihood_terms(flat, p, k, integrated, *terms)
        return terms


class Values(NamedTuple):
    """Each has a leading axis of sets."""

    llf: Array  # -inf where a set is invalid
    scale: Array  # the factor on K at which `llf` is; 1 unless it was asked for
    gradient: Array  # in the values as they were given, with that factor held
    partial: Array  # flat, and without that factor


class Objective(NamedTuple):
    """On a route with lanes, each column of y is a problem, which sets name as `owners`."""

    problem: Problem
    route: Route
    reml: bool

    @property
    def integrated(self) -> int:
        """The leading coefficients that are integrated out."""
        return self.problem.X.shape[1] if self.reml else self.problem.labels.diffuse

    @property
    def columns(self) -> tuple[int, int]:
        """Those of X, and those of y that one problem has."""
        return self.problem.X.shape[1], 1 if self.route.has_lanes else self.problem.y.shape[1]

    def partial(self, flat: Array) -> Partial:
        return Partial(flat, *self.columns)

    def _asked(self) -> Asked:
        return Asked(Source(self), self.integrated, self.route.has_lanes)

    def passes(self) -> Passes | None:
        """Return the kernels' `Passes`, which evaluate it without Python, if there are any."""
        return self.route.engine.passes(self.problem, self._asked())

    def source(self, free: Array) -> Source:
        """Return the quickest way to it for a search, which moves the `free` parameters."""
        engine, passes = self.route.engine, self.passes()
        if passes is None:
            return Source(self)
        assert isinstance(engine, StateEngine)
        if (error_bound := engine.model.error_bound) is None:
            return passes
        gains = error_bound.recorded_gains()
        return HeldPasses(self, free, rough_gains=gains, most_error=engine.most_error)

    def held_at(self, values: Array, free: Array) -> tuple[Passes, ErrorBound | None, float] | None:
        """Return `Passes` with exponentials for these values, their error bound, and its value."""
        engine = self.route.engine
        assert isinstance(engine, StateEngine)
        if (held := engine.held_passes(self.problem, self._asked(), values, free=free)) is None:
            return None
        passes, model = held
        return passes, model.error_bound, model.error.max()

    def _substitutes(
        self, values: Array, owners: Array, declined: Array
    ) -> Iterator[tuple[Array, Engine, Problem]]:
        """Yield each valid set that the engine has declined, with another engine for it alone."""
        for i in np.flatnonzero(declined) if self.route.engine.may_decline else ():
            own = self.problem.column(owners[i]) if self.route.has_lanes else self.problem
            try:
                own = own.with_values(values[i])
                route = self.route.substitute(own.noise)
            except INVALID:
                continue
            if route is not None and own.X.shape[1] == self.problem.X.shape[1]:
                yield np.array([i]), route.engine, own

    def _of_trial(self, trial: Trial, wanted: Array | None, rescale: bool) -> Values:
        """The best β needs no derivative, and log det XᵀK⁻¹X has that of trace(Zᵀ K⁻¹ Z) for
        Z = X R⁻¹. So the gradient is that of a quadratic form in the columns of the mixing."""
        flat, _, k = trial.partial
        numbers, mixing = Terms.of(trial.partial, self.integrated)
        llf, scale = climber.profile(numbers, mixing, k, rescale)
        gradient = np.zeros((len(flat), 0 if wanted is None else len(wanted)))
        if wanted is not None and llf.max() > -np.inf:
            gradient = np.ascontiguousarray(trial.gradient(mixing, k, wanted))
            climber.reject_invalid(llf, scale, gradient, wanted)
        return Values(llf, scale, gradient, flat)

    def evaluate(
        self, values: Array, owners: Array, *, wanted: Array | None = None, rescale: bool = False
    ) -> Values:
        """Return the likelihood at values (sets, parameters), with the `wanted` derivatives.

        With `rescale`, it is that at the best factor on each K.
        """
        count, (p, k) = len(values), self.columns
        responses, out = owners if self.route.has_lanes else None, None

        def store(sets: Array, part: Values) -> Values:
            whole = out or Values(
                np.full(count, -np.inf),
                np.ones(count),
                np.zeros((count, 0 if wanted is None else len(wanted))),
                np.full((count, Partial.size(p, k)), np.nan),
            )
            for array, entries in zip(whole, part, strict=True):
                array[sets] = entries
            return whole

        for sets, trial in self.route.engine.trials(self.problem, values, responses, free=wanted):
            part = self._of_trial(trial, wanted, rescale)
            out = part if len(sets) == count else store(sets, part)
        out = out or store(np.zeros(0, dtype=int), Values(*[np.zeros(())] * 4))
        for sets, engine, problem in self._substitutes(values, owners, out.llf == -np.inf):
            for _, trial in engine.trials(problem, values[sets]):
                store(sets, self._of_trial(trial, wanted, rescale))
        return out

    def information(self, values: Array, owners: Array, partial: Array) -> Array:
        """Return Fisher's information (sets, size, size), for steps that count as one.

        The values (sets, 1 + size, parameters) are each set, and then that after each step.
        `partial` is of the sets, and gives their residuals.
        """
        mixing = Terms.of(self.partial(partial), 0).mixing
        responses = owners if self.route.has_lanes else None
        out = climber.information(
            *self.route.engine.innovations(self.problem, values, mixing, responses)
        )
        declined = ~np.asarray(np.isfinite(out).all(axis=(1, 2)))
        if declined.any():
            for sets, engine, problem in self._substitutes(values[:, 0], owners, declined):
                out[sets] = climber.information(
                    *engine.innovations(problem, values[sets], mixing[sets])
                )
            out[~np.isfinite(out)] = 0  # a step that leaves the valid range says nothing
        return out


def raise_cause(objective: Objective) -> None:
    """Make an ordinary pass at the problem's own parameters, which names why a trial has failed."""
    problem, route = objective.problem, objective.route
    solve_problem(route.engine.reduce(route.noise, problem.X, problem.y, False)[0], problem)
