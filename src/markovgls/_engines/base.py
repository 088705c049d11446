"""What every engine offers."""

from __future__ import annotations

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._linalg.markov import Markov
from .._runtime.types import Array


class Engine:
    """A conditioning pattern on fixed points, to which any covariance on them can be applied."""

    def __init__(self, points: Points, m: int) -> None:
        self.points = points
        self.m = m

    def factor(self, noise: Noise) -> Markov:
        raise NotImplementedError

    def reduce(self, noise: Noise, X: Array, y: Array, keep: bool) -> tuple[Array, Markov | None]:
        """The partial result of a fit (NaN if X or y is not finite); with `keep`, the factor."""
        markov = self.factor(noise)
        return markov.reduce(X, y), markov

    def gradient(
        self, noise: Noise, derivatives: list[Noise], values: Array, log_weight: float
    ) -> Array:
        """Of ``log_weight log det K^m + trace(Zᵀ W Z)``, along each derivative of K."""
        raise NotImplementedError
