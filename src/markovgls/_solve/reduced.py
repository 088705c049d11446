"""The small p × p problem that is left after a pass over the rows."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._inputs.labels import Labels
from .._inputs.problem import Problem
from .._inputs.rows import refuse_too_few
from .._linalg.sweep import NOT_FINITE
from .._runtime.dispatch import kernels
from .._runtime.errors import RankDeficientError
from .._runtime.types import Array

_LOG_TURN = math.log(2 * math.pi)


class Reduced(NamedTuple):
    """The m-connected GLSE, from a QR factorisation of the whitened rows."""

    partial: Array
    params: Array  # (p, k)
    root: Array  # R⁻¹, so that the Markov dispersion is root @ root.T
    hidden: int = 0  # leading columns that stand for a diffuse start, and are integrated out

    @property
    def nobs(self) -> int:
        return int(self.partial[0])

    @property
    def r(self) -> Array:
        p, k = self.params.shape
        return self.partial[2:-k].reshape(p, p + k)[:, :p]

    @property
    def residual_norms(self) -> Array:
        return self.partial[-self.params.shape[1] :]

    def count(self, reml: bool) -> int:
        return self.nobs - (len(self.params) if reml else self.hidden)

    def loglikelihood(self, reml: bool, sigma: Any = None) -> Array:
        """Of each response under sigma² K^m. REML leaves out log det XᵀX, as nlme does."""
        if not (reml or self.hidden) and sigma is None:
            return -0.5 * (self.nobs * _LOG_TURN + self.partial[1]) - 0.5 * self.residual_norms**2
        sigma = 1.0 if sigma is None else sigma
        logdet = (
            self.partial[1] + 2 * np.log(np.diagonal(self.r)[: None if reml else self.hidden]).sum()
        )
        constant = self.count(reml) * (_LOG_TURN + 2 * np.log(sigma))
        return -0.5 * (constant + logdet + (self.residual_norms / sigma) ** 2)


def norms(rows: Array) -> Array:
    """Of each row, without overflow in the squares."""
    return np.hypot.reduce(rows, axis=-1, initial=0.0)


def _dependence(reduced: Reduced, column: int, labels: Labels) -> RankDeficientError:
    hidden = labels.hidden
    names = labels.coefficient_names(len(reduced.params) - hidden)
    named = labels.x_names is not None or labels.own

    def title(i: Any) -> str:
        return repr(names[i - hidden]) if named else str(i - hidden)

    if column < hidden:
        return RankDeficientError(
            "the rows do not determine the start of the ARIMA: a group is too short for its "
            "differences, or a season is never observed; add rows, or take fewer differences"
        )
    sizes = norms(reduced.r.T)
    if sizes[column] == 0:
        return RankDeficientError(f"column {title(column)} of X is zero in every row; remove it")
    shares = np.abs(reduced.root[:column, :column] @ reduced.r[:column, column]) * sizes[:column]
    involved = np.flatnonzero(shares > 1e-7 * sizes[column])
    others = ", ".join(map(title, involved[involved >= hidden]))
    if (involved < hidden).any():
        return RankDeficientError(
            f"column {title(column)} of X{f', together with {others},' if others else ''} vanishes "
            "under the differences of the ARIMA, so it cannot be estimated; remove it (an "
            "intercept by '0 +' in a formula), or pass X=None if it is the only one"
        )
    return RankDeficientError(
        f"X is rank deficient: column {title(column)} is collinear with column(s) {others}, to "
        "within rounding; remove one of them, or centre t before taking its powers"
    )


def solve_partial(partial: Array, p: int, k: int, labels: Labels) -> Reduced | None:
    """None if the partial result is not finite."""
    refuse_too_few(partial[0], p)
    reduced = Reduced(partial, np.empty((p, k)), np.empty((p, p)), labels.hidden)
    status = kernels.solve(*reduced[:3])
    if status >= 0:
        raise _dependence(reduced, status, labels)
    return None if status == NOT_FINITE else reduced


def solve_problem(partial: Array, problem: Problem) -> Reduced:
    reduced = solve_partial(partial, problem.X.shape[1], problem.y.shape[1], problem.labels)
    if reduced is None:
        problem.refuse_bad_data()
    return reduced
