"""What every engine offers. Fitting, likelihoods, prediction and streams ask for no more."""

from __future__ import annotations

import contextlib
from typing import Any, Protocol

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.terms import Expansion
from .._inputs.problem import Problem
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


class Engine:
    """A way to factor any covariance of one form on fixed points."""

    name = "markov"
    is_general = True  # the same route suits any values of the parameters
    is_quick = False  # a second pass costs little
    error: float | None = None  # bounds the relative error of its K; None for a Markov model

    def __init__(self, points: Points, m: int) -> None:
        self.points = points
        self.m = m

    @property
    def seconds(self) -> float:
        """About how long a pass takes."""
        return 1e-4 + self.points.n * (2e-8 if self.is_quick else 1e-6)

    def is_stale(self, noise: Noise) -> bool:
        """Whether a new engine would condition differently under this covariance."""
        return False

    def factor(self, noise: Noise) -> Any:
        """Return a `Cholesky`."""
        raise NotImplementedError

    def markov_factor(self, noise: Noise) -> Markov:
        """Return the factor as Γ and α, for an engine that was made for an integer m."""
        return self.factor(noise)

    def reduce(
        self, noise: Noise, X: Array, y: Array, keep: bool
    ) -> tuple[Partial, Cholesky | None]:
        """The partial result of a fit (NaN if X or y is not finite); with `keep`, the factor."""
        root = self.factor(noise)
        return root.reduce(X, y), root

    def gradient(
        self, noise: Noise, derivatives: list[Noise], values: Array, *, weight: float, factor: Any
    ) -> Array:
        """Return the slope of ``weight log det K + trace(Zᵀ K⁻¹ Z)`` along each derivative of K.

        Z is `values`, and `factor` is what `reduce` returned.
        """
        raise NotImplementedError

    def trials(self, problem: Problem, values: Array, responses: Array | None = None) -> Trials:
        """A pass at each of several sets of the covariance's parameters (sets, parameters)."""
        return Trials(self, problem, values)


class Trials:
    """`partials` (sets, size) are NaN where a set is invalid.

    The methods take the columns Z = [X, y] mixing, for a mixing (sets, p + k, columns).
    """

    partials: Array

    def __init__(self, engine: Engine, problem: Problem, values: Array) -> None:
        self.engine, self.problem = engine, problem
        size = Partial.size(problem.X.shape[1], problem.y.shape[1])
        self.partials = np.full((len(values), size), np.nan)
        self.noises: dict[int, Noise] = {}
        self.roots: dict[int, Cholesky | None] = {}
        for i, row in enumerate(values.tolist()):
            with contextlib.suppress(*INVALID):
                cov = problem.cov.with_parameters(
                    dict(zip(problem.cov._parameters, row, strict=True))
                )
                noise = Noise(cov._expansion, problem.points, problem.noise.yerr, cov=cov)
                partial, root = engine.reduce(noise, problem.X, problem.y, False)
                self.partials[i] = partial.flat
                self.noises[i], self.roots[i] = noise, root

    def _columns(self, mixing: Array) -> Array:
        return mix(self.problem.X, self.problem.y, mixing, self.problem.points.threads)

    def gradient(self, mixing: Array, weight: float, wanted: Array) -> Array:
        """Of -½ (weight log det K + trace(Zᵀ K⁻¹ Z)), at least in the `wanted` parameters."""
        out = np.zeros((len(mixing), len(wanted)))
        for i, noise in self.noises.items():
            derivatives = [
                Noise(
                    Expansion(noise.cov._derivative(*parameter[:2])),
                    noise.points,
                    tabulate=noise.expansion.compiled,
                )
                for parameter, chosen in zip(noise.cov._parameters.values(), wanted, strict=True)
                if chosen
            ]
            columns = self._columns(mixing[i])
            out[i, wanted] = -0.5 * self.engine.gradient(
                noise, derivatives, columns, weight=weight, factor=self.roots[i]
            )
        return out

    def innovations(self, mixing: Array) -> tuple[Array, Array]:
        """Z whitened (sets, n, columns), and α (sets, n)."""
        whitened = np.full((len(mixing), self.problem.points.n, mixing.shape[2]), np.nan)
        alpha = np.full(whitened.shape[:2], np.nan)
        for i, noise in self.noises.items():
            root = self.roots.get(i) or self.engine.factor(noise)
            whitened[i], alpha[i] = root.whiten(self._columns(mixing[i])), root.alpha
        return whitened, alpha
