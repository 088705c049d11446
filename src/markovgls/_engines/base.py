"""What every engine offers. Fitting, likelihoods, prediction and streams ask for no more."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.terms import Expansion
from .._inputs.problem import Problem
from .._kernels.climber import Passes
from .._linalg.kalman import Asked
from .._linalg.markov import Markov
from .._linalg.partial import Partial
from .._linalg.tall import mix
from .._runtime.types import Array

INVALID = (ValueError, ArithmeticError)  # what a point outside the valid range raises


class Cholesky(Protocol):
    """The Cholesky factor of K, or of its Markov model, applied to C-ordered (n, k) arrays."""

    @property
    def alpha(self) -> Array: ...

    def whiten(self, values: Array) -> Array: ...

    def color(self, values: Array) -> Array: ...

    def solve(self, values: Array) -> Array: ...

    def reduce(self, X: Array, y: Array) -> Partial: ...

    def inverse_diagonal(self) -> Array: ...


class Trial(Protocol):
    """A pass at some sets of parameters. The log det of a set that is invalid is NaN."""

    @property
    def partial(self) -> Partial: ...

    def gradient(
        self, mixing: Array, weight: float, wanted: Array, solved_out: Array | None = None
    ) -> Array:
        """Return that of -½ (weight log det K + trace(Zᵀ K⁻¹ Z)), in the `wanted` parameters.

        Z is [X, y] mixing, for a mixing (sets, p + k, columns). `solved_out` (sets, n, columns)
        gets K⁻¹ Z.
        """


class Engine:
    """A way to factor any covariance of one form on fixed points."""

    name = "markov"
    may_decline = False  # at some valid parameters it fails, and another engine would not
    is_quick = False  # a second pass costs little
    error: float | None = None  # bounds the relative error of its K; None for a Markov model

    def __init__(self, points: Points, m: int) -> None:
        self.points = points
        self.m = m

    @property
    def has_lanes(self) -> bool:
        """Whether `trials` can give each set a response of its own."""
        return False

    def is_stale(self, noise: Noise) -> bool:
        """Whether a new engine would condition differently under this covariance."""
        return False

    def factor(self, noise: Noise) -> Cholesky:
        raise NotImplementedError

    def passes(self, problem: Problem, asked: Asked) -> Passes | None:
        """Return what serves a search on it without Python, if anything can."""
        return None

    def markov_factor(self, noise: Noise) -> Markov:
        """Return the factor as Γ and α, for an engine that was made for an integer m."""
        factor = self.factor(noise)
        assert isinstance(factor, Markov)
        return factor

    def reduce(
        self, noise: Noise, X: Array, y: Array, keep: bool
    ) -> tuple[Partial, Cholesky | None]:
        """Return a fit's partial result (NaN if X or y is not finite); with `keep`, the factor."""
        factor = self.factor(noise)
        return factor.reduce(X, y), factor

    def gradient(
        self,
        noise: Noise,
        derivatives: list[Noise],
        values: Array,
        *,
        weight: float,
        factor: Cholesky | None,
    ) -> Array:
        """Return the slope of ``weight log det K + trace(Zᵀ K⁻¹ Z)`` along each derivative of K.

        Z is `values`, and `factor` is what `reduce` returned.
        """
        raise NotImplementedError

    def trials(
        self,
        problem: Problem,
        values: Array,
        responses: Array | None = None,
        *,
        free: Array | None = None,
    ) -> Iterator[tuple[Array, Trial]]:
        """Yield passes at values (sets, parameters), each with the numbers of its sets.

        A set that is invalid, or that this engine declines, may be left out. Only a state engine
        can give each set one of the `responses`. If slopes will be wanted, it may help to name
        the `free` parameters.
        """
        for i in range(len(values)):
            try:
                trial = _FactorTrial(self, problem.with_values(values[i]))
            except INVALID:
                continue
            yield np.array([i]), trial

    def innovations(
        self, problem: Problem, values: Array, mixing: Array, responses: Array | None = None
    ) -> tuple[Array, Array]:
        """Return [X, y] mixing whitened (sets, moves, n, columns), and α (sets, moves, n).

        The values (sets, moves, parameters) of one set lie close to its first. What fails is NaN.
        """
        whitened = np.full((*values.shape[:2], problem.points.n, mixing.shape[2]), np.nan)
        alpha = np.full(whitened.shape[:3], np.nan)
        for i, moves in enumerate(values):
            columns = mix(problem.X, problem.y, mixing[i], problem.points.threads)
            for j, row in enumerate(moves):
                with contextlib.suppress(*INVALID):
                    factor = self.factor(problem.with_values(row).noise)
                    whitened[i, j], alpha[i, j] = factor.whiten(columns), factor.alpha
        return whitened, alpha


class _FactorTrial:
    """A pass at one set, whose gradient comes from the derivatives of K."""

    def __init__(self, engine: Engine, problem: Problem) -> None:
        self._engine, self._problem = engine, problem
        (flat, p, k), self._factor = engine.reduce(problem.noise, problem.X, problem.y, False)
        self.partial = Partial(flat[None], p, k)

    def gradient(
        self, mixing: Array, weight: float, wanted: Array, solved_out: Array | None = None
    ) -> Array:
        problem, noise = self._problem, self._problem.noise
        derivatives = [
            Noise(
                Expansion(noise.cov._derivative(parameter.leaf, parameter.key)),
                noise.points,
                tabulate=noise.expansion.compiled,
            )
            for parameter in itertools.compress(noise.cov._parameters.values(), wanted)
        ]
        columns = mix(problem.X, problem.y, mixing[0], noise.points.threads)
        if solved_out is not None:
            solved_out[0] = (self._factor or self._engine.factor(noise)).solve(columns)
        out = np.zeros((1, len(wanted)))
        out[0, wanted] = -0.5 * self._engine.gradient(
            noise, derivatives, columns, weight=weight, factor=self._factor
        )
        return out
