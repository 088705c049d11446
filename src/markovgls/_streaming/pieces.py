"""What a stream keeps of a stretch of rows, and how adjacent stretches join.

A piece starts with a partial result, and so with its number of rows. The first rows of a stretch
are left out of it: they only condition the others, as the rows before it will.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._covariance.noise import Noise
from .._covariance.state_model import MOST_STATES, state_model
from .._engines.sliding import SlidingEngine
from .._engines.state import rows_of, run_filter
from .._linalg.kalman import MOST_GROWTH, compose, final_covariance, plan
from .._linalg.partial import Partial
from .._runtime.errors import NotPositiveDefiniteError
from .._runtime.types import Array

_TOLERANCE = 0.8e-7  # of fitted exponentials, as for a fit of many rows
WORST_ERROR = 1e-4  # the relative error of K beyond which a stream refuses, or warns


class MarkovPieces:
    """Partial results at an integer m."""

    error: float | None = None

    def __init__(self, m: int) -> None:
        self.m, self.overlap = m, max(m, 1)

    def state(self) -> dict[str, Any]:
        return {}

    def copy(self, other: object = None) -> MarkovPieces:
        return self

    def reduce(
        self, noise: Noise, X: Array, y: Array, start: int, before: Array | None = None
    ) -> Array:
        if start >= noise.points.n:
            return Partial.empty(X.shape[1], y.shape[1]).flat
        engine = SlidingEngine(noise.points, min(self.m, noise.points.n - 1))
        return engine.reduce_from(start, noise, X, y).flat

    def join(self, pieces: list[Array], p: int, k: int) -> tuple[Array, bool]:
        """Return the piece of all their rows, and whether it has kept its digits."""
        total = Partial(pieces[0].copy(), p, k)
        for piece in pieces[1:]:
            total.merge(Partial(piece, p, k))
        return total.flat, True


def _without_state(noise: Noise, *, has_state: bool) -> ValueError:
    if not has_state:
        return ValueError(
            f"m='exact' needs a covariance with a hidden state of at most {MOST_STATES} entries, "
            "which is the same for any rows; for any other pass an integer m"
        )
    cause = "a smooth one needs a White term or yerr beside it"
    if noise.floor:
        cause = (
            "its memory is too long, or it is too smooth for so little white noise; for a "
            "PowerLaw, give a phi just below 1"
        )
    return ValueError(
        "m='exact' needs exponentials that follow the covariance over any span of time, and there "
        f"are none: {cause}. Or pass an integer m, or use fit, which knows the span"
    )


class StatePieces:
    """The summaries of the state kernels, each given the state at the row before it.

    The states of fitted exponentials mean something only beside the rates that were `fitted`, so
    those are chosen once, for times of any spacing and span, and are stored with the pieces.
    """

    overlap = 1

    def __init__(self, fitted: Any = (), states: int = 0, error: float = 0.0) -> None:
        self.fitted, self.states, self.error = {leaf: tuple(x) for leaf, x in fitted}, states, error

    def state(self) -> dict[str, Any]:
        return {"fitted": list(self.fitted.items()), "states": self.states, "error": self.error}

    def _conflicts_with(self, other: StatePieces) -> bool:
        return any(
            not np.array_equal(self.fitted[leaf][1], theirs[1])
            for leaf, theirs in other.fitted.items()
            if leaf in self.fitted
        )

    def copy(self, other: StatePieces | None = None) -> StatePieces:
        """Return a copy, which also suits the pieces of an `other`."""
        source = self if self.states or other is None else other
        if other is not None and other.states and source._conflicts_with(other):
            raise ValueError(
                "these streams have fitted the covariance with different exponentials, as other "
                "processors or versions may; feed one stream, or pass an integer m"
            )
        error = max(self.error, (other or self).error)
        return StatePieces(source.fitted.items(), source.states, error)

    def reduce(
        self, noise: Noise, X: Array, y: Array, start: int, before: Array | None = None
    ) -> Array:
        """The filter may go on from the covariance of the piece `before`, and so lose no digits."""
        p, k = X.shape[1], y.shape[1]
        model = state_model(noise.cov, noise.points, noise.yerr, _TOLERANCE, fitted=self.fitted)
        if model is None or not model.error[0] < WORST_ERROR:
            raise _without_state(noise, has_state=model is not None)
        if start >= noise.points.n:
            return Partial.empty(p, k).flat
        self.states = J = model.compiled.states
        self.error = max(self.error, float(model.error[0]))
        rows = rows_of(noise, model, X, y)._replace(first=start)
        assumed = None
        if before is not None and Partial.leading(before, p, k).nobs > 0:
            assumed = final_covariance(before, J)
        # Segments in parallel are quicker, but one serial filter loses no digits in joining them.
        for serial in (False, True) if before is None else (True,):
            planned = plan(rows, model.compiled, serial=serial)
            done = run_filter(noise, model, rows, planned=planned, assumed=assumed)
            piece, growth = compose(done.summaries, J, p=p, k=k)
            if growth <= MOST_GROWTH:
                break
        return piece

    def join(self, pieces: list[Array], p: int, k: int) -> tuple[Array, bool]:
        filled = [piece for piece in pieces if Partial.leading(piece, p, k).nobs]
        if len(filled) < 2:
            return (filled or pieces)[0], True
        total, growth = compose(np.array(filled), self.states, p=p, k=k)
        if growth == np.inf:
            raise NotPositiveDefiniteError(
                "the covariance is not positive definite where two pieces meet; add a White term "
                "or give yerr"
            )
        if growth > MOST_GROWTH:
            self.error = max(self.error, 1e-16 * growth**2)
        return total, growth <= MOST_GROWTH
