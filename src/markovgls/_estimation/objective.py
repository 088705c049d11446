"""The log-likelihood with β profiled out, its gradient and its information, for many sets of
parameters at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._engines.base import Engine, Trials
from .._inputs.problem import Problem
from .._runtime.dispatch import kernels
from .._runtime.types import Array
from .._solve.reduced import log_likelihood, profiled_log_likelihood


class Values(NamedTuple):
    llf: Array  # -inf where a set is invalid
    scale: Array  # the factor on K that the data ask for
    profiled: Array  # the likelihood with that factor
    gradient: Array


class Objective(NamedTuple):
    """With `separate`, each column of y is a problem of its own, which a set names as its owner."""

    problem: Problem
    engine: Engine
    reml: bool
    separate: bool = False

    def terms(self, trials: Trials, mixed: bool) -> tuple[Array, Array, int]:
        """See the kernels' `likelihood_terms`; and the number of responses."""
        p, k = self.problem.X.shape[1], 1 if self.separate else self.problem.y.shape[1]
        sets, integrated = len(trials.partials), p if self.reml else self.problem.labels.diffuse
        terms, mixing = np.empty((sets, 3)), np.empty((sets * mixed, p + k, k + integrated))
        kernels.likelihood_terms(
            trials.partials, p, k, integrated, terms, mixing if mixed else None
        )
        return terms, mixing, k

    def trials(self, values: Array, owners: Array) -> Trials:
        return self.engine.trials(self.problem, values, owners if self.separate else None)

    def likelihoods(self, trials: Trials, wanted: Array | None = None) -> Values:
        """With the gradient in the `wanted` parameters, if any are.

        The best β needs no derivative, and log det XᵀK⁻¹X has that of trace(Zᵀ K⁻¹ Z), Z = X R⁻¹.
        """
        terms, mixing, k = self.terms(trials, wanted is not None)
        count, logdet, norm = terms.T
        llf = log_likelihood(count, logdet, norm, responses=k)
        scale = norm**2 / (k * np.maximum(count, 1))
        profiled = profiled_log_likelihood(count, logdet, norm, responses=k)
        gradient = np.zeros((len(llf), 0 if wanted is None else int(wanted.sum())))
        valid = np.isfinite(llf) & (scale > 0)
        if wanted is not None and valid.any():
            gradient = trials.gradient(mixing, k, wanted)[:, wanted]
            valid &= np.isfinite(gradient).all(axis=1)
            gradient[~valid] = 0
        llf, profiled = (np.where(valid, value, -np.inf) for value in (llf, profiled))
        return Values(llf, np.where(valid, scale, 1), profiled, gradient)

    def information(self, values: Array, owners: Array, steps: Array) -> Array:
        """Fisher's, with the observed innovations v for their expectation (Harvey's form):

            Σ_rows ½ ∂log α ∂log αᵀ + ∂v ∂vᵀ / α

        `values` (sets, 1 + free, parameters) are each set, then that moved by each of `steps`.
        """
        sets, count = steps.shape
        trials = self.trials(values.reshape(-1, values.shape[2]), np.repeat(owners, count + 1))
        _, mixing, k = self.terms(trials, True)
        whitened, alpha = trials.innovations(np.ascontiguousarray(mixing[:, :, :k]))
        whitened, alpha = (
            whitened.reshape(sets, count + 1, -1, k),
            alpha.reshape(sets, count + 1, -1),
        )
        logs = alpha[:, 1:] / alpha[:, :1] - 1
        moved = whitened[:, 1:] * (1 + 0.5 * logs[..., None]) - whitened[:, :1]
        moved = moved.reshape(sets, count, -1)
        total = 0.5 * k * (logs @ logs.swapaxes(1, 2)) + moved @ moved.swapaxes(1, 2)
        return np.nan_to_num(total / steps[:, :, None] / steps[:, None], posinf=0, neginf=0)
