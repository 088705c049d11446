"""The data behind a result, kept by reference until values a row are first asked for."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._inputs.problem import Problem
from .._linalg.markov import Markov
from .._runtime.types import Array
from .reduced import Reduced, solve_problem
from .route import engine_for


def _sample(problem: Problem) -> bytes:
    stride = max(problem.points.n // 64, 1)
    arrays = (problem.X, problem.y, problem.points.t, problem.noise.yerr)
    return b"".join(array[::stride].tobytes() for array in arrays if array is not None)


class Held:
    """A fingerprint shows whether the caller has changed the arrays since the fit.

    It costs the fit nothing: it is a few sampled rows, and the fit's own output, which a second
    pass over unchanged data reproduces bit for bit.
    """

    def __init__(
        self,
        problem: Problem,
        m: int,
        output: Array | None = None,
        repeat: Callable[[Problem], Array] | None = None,
    ) -> None:
        """`output` is what `repeat` gave; by default that is the partial result at m."""
        self._problem, self.m = problem, m
        self._fingerprint = None if problem.owned else (_sample(problem), output)
        self._repeat = repeat
        self._pass: tuple[Array, Markov | None] | None = None

    def _reduce(self, problem: Problem) -> tuple[Array, Markov | None]:
        return engine_for(problem.noise, self.m).reduce(problem.noise, problem.X, problem.y, False)

    @property
    def problem(self) -> Problem:
        """Data that are our own, and the same as at the fit."""
        fingerprint = self._fingerprint
        if fingerprint is not None:
            own, (sample, output) = self._problem.copy(), fingerprint
            try:
                same = _sample(own) == sample
                if same and self._repeat is None:
                    self._pass = self._reduce(own)
                    same = np.array_equal(self._pass[0], output)  # type: ignore[arg-type]
                elif same and self._repeat is not None:
                    same = np.array_equal(self._repeat(own), output)  # type: ignore[arg-type]
            except ValueError:
                same = False
            if not same:
                raise ValueError(
                    "y, X, t or yerr was changed in place after the fit, so this value can no "
                    "longer be computed; fit again, or pass copies of arrays that you will change"
                )
            self._problem, self._fingerprint, self._repeat = own, None, None
        return self._problem

    def reduced(self) -> Reduced:
        problem = self.problem
        if self._pass is None:
            self._pass = self._reduce(problem)
        return solve_problem(self._pass[0], problem)

    def markov(self) -> Markov:
        noise = self.problem.noise
        kept = None if self._pass is None else self._pass[1]
        return kept or engine_for(noise, self.m).factor(noise)
