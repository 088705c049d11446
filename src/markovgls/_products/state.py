"""K V for a covariance with a hidden state, whatever its terms are.

Under noise so loud that K is lost beside it, the smoothed signal of σ² V is K V, to rounding.
"""

from __future__ import annotations

import numpy as np

from .._covariance.noise import Noise
from .._covariance.state_model import greatest_variance, state_model
from .._engines.state import StateCholesky
from .._linalg.kalman import pass_work
from .._runtime.types import Array

_FEW_PAIRS = 1e8  # which can be evaluated one by one, if a wide state would be slower
_WORK_A_PAIR = 200  # operations of the filter that take as long as one of them
_TOLERANCE, _WORST_ERROR = 1e-10, 1e-7  # of fitted exponentials: what is asked for, and accepted
_LOUDNESS = 2.0**50  # σ over the signal's standard deviation


class StateProduct:
    """The product with the terms that are not white."""

    def __init__(self, factor: StateCholesky, variance: float) -> None:
        self.factor, self.variance = factor, variance

    @classmethod
    def attempt(cls, noise: Noise) -> StateProduct | None:
        cov, points = noise.cov, noise.points
        model = cov and state_model(cov, points, noise.yerr, _TOLERANCE, signal=cov._correlated)
        if not model or model.error[0] > _WORST_ERROR:
            return None
        pairs = points.n * points.longest_group
        if pairs < _FEW_PAIRS and pass_work(model.compiled, points.n, 1) > _WORK_A_PAIR * pairs:
            return None
        loud = _LOUDNESS * float(np.sqrt(greatest_variance(cov, points, cov._vector))) or 1.0
        drowned = Noise(noise.original, points, np.broadcast_to(loud, points.n), cov=cov)
        return cls(StateCholesky(drowned, model), loud * loud)

    def add(self, values: Array, out: Array) -> None:
        out += self.variance * self.factor.apply("smoothed", values)
