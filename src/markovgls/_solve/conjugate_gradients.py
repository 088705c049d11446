"""K V = Z by block conjugate gradients, preconditioned by W.

All columns search along each other's directions. Smooth columns share the few slow modes that a
short window misses, so this takes about half the steps of one iteration a column.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engines.base import Cholesky
from .._linalg.dense import symmetrized
from .._linalg.tall import add_product, gram, grams
from .._runtime.errors import NotPositiveDefiniteError
from .._runtime.types import Array
from .route import Route

EXACT = 1e-15  # a loss at which coefficients are within 3e-8 standard errors of BLUE
MOST_STEPS = 400
_PATIENCE = 12  # steps after which a larger m is considered
_INDEFINITE = -1e-3  # an eigenvalue of a correlation matrix that rounding cannot explain
_DEPENDENT = 1e-13  # and one below which a direction only repeats the others
_CONVERGED = 1e-30  # a squared relative residual at which a column no longer moves
# The least eigenvalue of W K is taken as this share of the least Rayleigh quotient that was seen,
# and as no more than the second number.
_SHARE_OF_QUOTIENT, _EIGENVALUE_GUESS = 0.01, 1e-4

Loss = Callable[[Array, Array, Array], float]


def worst_contrast(cross: Array, meat: Array, slack: Array) -> float:
    """Return a bound on the share of information that V misses about any contrast.

    It is the trace of the dispersion times the slack, and so bounds their largest eigenvalue.
    """
    try:
        inverse = np.linalg.inv(cross)
    except np.linalg.LinAlgError:
        return math.inf
    return abs(float(np.vdot(inverse @ meat @ inverse.T, slack)))


def worst_column(cross: Array, meat: Array, slack: Array) -> float:
    """Return the greatest squared relative error, in the K norm, of a column of V."""
    return float((np.diagonal(slack) / np.maximum(np.abs(np.diagonal(cross)), 1e-300)).max())


class Solved(NamedTuple):
    V: Array
    cross: Array  # Vᵀ Z
    meat: Array  # Vᵀ K V
    loss: float
    steps: int
    bound: float = math.inf  # on the loss, where that is more than an estimate

    @property
    def quadratic(self) -> Array:
        """The diagonal of Zᵀ K⁻¹ Z, with an error of second order in the residual."""
        return np.diagonal(2 * self.cross - self.meat)

    def cautions(self, tolerance: float, what: str) -> list[str]:
        """Return the message for a loss above the tolerance, if it is above."""
        if self.loss <= tolerance:
            return []
        return [
            f"{what} did not converge in {self.steps} steps (squared relative error up to "
            f"{self.loss:.1e}); add a White term or yerr to condition the covariance better"
        ]


def _not_positive() -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        "the covariance is positive definite on short windows, but over all the rows it is not "
        "(or not finite); check that it is a valid covariance, or add a White term or yerr"
    )


def _pseudo_inverse(curvature: Array, moving: Array) -> Array:
    """Return the inverse, without columns that have converged or directions that repeat others."""
    diagonal = np.where(moving, np.diagonal(curvature), 1)
    if not (np.isfinite(curvature).all() and (diagonal > 0).all()):
        raise _not_positive()
    scale = np.where(moving, 1 / np.sqrt(diagonal), 0)
    values, vectors = np.linalg.eigh(curvature * scale * scale[:, None])
    if values[0] < _INDEFINITE:
        raise _not_positive()
    kept = values > max(_DEPENDENT, -10 * values[0])
    root = vectors[:, kept] * scale[:, None] / np.sqrt(values[kept])
    return root @ root.T


class Solver:
    """Solves on a route, whose `factor` is taken for that of K if the route has no product.

    A slow solve widens the preconditioner for those that follow, so each call that needs a solver
    makes its own, and none is shared between threads.
    """

    def __init__(self, route: Route, factor: Cholesky, *, may_widen: bool = True) -> None:
        self.route, self.factor, self._may_widen = route, factor, may_widen
        self.noise, self.product = route.noise, route.product

    @property
    def finest(self) -> float:
        """The least loss that the product's own error leaves worth reaching."""
        return max(EXACT, 1e-3 * self.product.error) if self.product else EXACT

    def _widen(self) -> bool:
        """Take a stronger preconditioner if there is one, and return whether there was."""
        wider = self.route.widened() if self._may_widen else None
        if wider is None:
            return False
        try:
            self.route, self.factor = wider, wider.factor()
        except NotPositiveDefiniteError:  # too near singular for a wider window
            self._may_widen = False
        return self._may_widen

    def solve(self, Z: Array, tolerance: float | None, loss_of: Loss = worst_column) -> Solved:
        """Start from V = W Z, and iterate until the loss is below a tolerance, if one is given.

        With R = K V - Z, the information that V misses is Rᵀ K⁻¹ R. That is at most RᵀR / floor.
        Without a useful floor it is Rᵀ W R over the least eigenvalue of W K, which is guessed.
        """
        threads, floor = self.noise.points.threads, self.noise.floor
        V = self.factor.solve(Z)
        if self.product is None:
            cross = gram(V, Z, threads)
            return Solved(V, cross, symmetrized(cross), 0.0, 0)
        R = self.product.dot(V, less=Z)
        direction: Array | None = None
        image = inverse = np.zeros(0)
        least, steps = _EIGENVALUE_GUESS, 0
        history: list[float] = []
        while True:
            cross, excess, squares = grams([(V, Z), (V, R), (R, R)], threads)
            meat = symmetrized(cross + excess)
            if not (np.diagonal(meat) >= 0).all():
                raise _not_positive()
            if tolerance is None:
                return Solved(V, cross, meat, math.inf, 0)
            loss = bound = loss_of(cross, meat, squares / floor) if floor > 0 else math.inf
            if loss > tolerance:
                if self._is_slow(history, tolerance) and self._widen():
                    direction, history = None, []
                preconditioned = self.factor.solve(R)
                remaining = symmetrized(gram(preconditioned, R, threads))
                # Where a bound is in sight it is worth a few more steps.
                estimate = loss_of(cross, meat, remaining / least)
                if floor == 0 or tolerance < 1e-6 or estimate < 1e-8 * tolerance:
                    loss = min(loss, estimate)
            if loss <= tolerance or steps == MOST_STEPS:
                return Solved(V, cross, meat, loss, steps, bound)
            history.append(loss)

            if direction is not None:
                conjugating = -inverse @ gram(image, preconditioned, threads)
                add_product(preconditioned, direction, conjugating, threads)
            direction = preconditioned
            image = self.product.dot(direction)
            curvature = symmetrized(gram(direction, image, threads))
            moving = np.diagonal(remaining) > _CONVERGED * np.abs(np.diagonal(cross))
            inverse = _pseudo_inverse(curvature, moving)
            quotients = np.diagonal(curvature)[moving] / np.diagonal(remaining)[moving]
            least = min(least, _SHARE_OF_QUOTIENT * quotients.min(initial=1))
            lengths = -inverse @ gram(direction, R, threads)
            add_product(V, direction, lengths, threads)
            add_product(R, image, lengths, threads)
            steps += 1

    @staticmethod
    def _is_slow(history: list[float], tolerance: float) -> bool:
        """Whether another round of as many steps, at the rate so far, would still fall short."""
        if not history or len(history) % _PATIENCE:
            return False
        return not history[-1] * (history[-1] / history[-_PATIENCE]) <= tolerance
