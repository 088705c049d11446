"""The small p × p problem that is left after a pass over the rows."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._inputs.labels import Labels
from .._inputs.problem import Problem
from .._inputs.rows import refuse_too_few
from .._linalg.partial import Partial
from .._linalg.sweep import NOT_FINITE, reduce_plainly
from .._runtime.dispatch import kernels
from .._runtime.errors import RankDeficientError
from .._runtime.types import Array

_FEW_ENTRIES = 1000  # beyond which squares and their check take less time than `hypot`
_SAFE_SQUARE = 1e-280
_LOG_2_PI = math.log(2 * math.pi)


def log_likelihood(count: Any, logdet: Any, norm: Any, *, responses: int = 1) -> Any:
    """Return the Gaussian log-likelihood, for numbers or arrays.

    `count` and `logdet` are those of one response, and `norm` is that of the whitened residuals of
    all. Where coefficients are integrated out, `count` is less their number and `logdet` includes
    log det XᵀK⁻¹X for their columns. Like nlme, it has no term in log det XᵀX.
    """
    return -0.5 * (responses * (count * _LOG_2_PI + logdet) + norm * norm)


def profiled_log_likelihood(count: Any, logdet: Any, norm: Any, *, responses: int = 1) -> Any:
    """Return the log-likelihood at the factor on K that maximises it."""
    expected_norm = np.sqrt(responses * count)
    scaled_logdet = logdet + 2 * count * np.log(norm / expected_norm)
    return log_likelihood(count, scaled_logdet, expected_norm, responses=responses)


class Reduced(NamedTuple):
    """The GLS estimate under the factor that whitened the rows, from their QR factorisation."""

    partial: Partial
    params: Array  # (p, k)
    root: Array  # R⁻¹, so that the dispersion under that factor is root @ root.T
    diffuse: int = 0  # leading columns that stand for a diffuse start, and are integrated out

    def state(self) -> dict[str, Any]:
        """Return plain values for pickles, under names that later releases must keep reading."""
        names = "partial", "params", "root", "hidden"
        return dict(zip(names, (self.partial.flat, *self[1:]), strict=True))

    @staticmethod
    def from_state(state: dict[str, Any]) -> Reduced:
        partial = Partial(state["partial"], *state["params"].shape)
        return Reduced(partial, state["params"], state["root"], state.get("hidden", 0))

    @property
    def nobs(self) -> int:
        return int(self.partial.flat.item(0))

    @property
    def r(self) -> Array:
        return self.partial.r

    @property
    def residual_norms(self) -> Array:
        return self.partial.residual_norms

    def count(self, reml: bool) -> int:
        """Return the rows less the coefficients that are integrated out."""
        return self.nobs - (len(self.params) if reml else self.diffuse)

    def loglikelihood(self, *, reml: bool = False, profiled: bool = False) -> Array:
        """Return that of each response; if `profiled`, at its own best factor on K."""
        flat, p, k = self.partial
        count, logdet = self.count(reml), flat.item(1)
        if integrated := p if reml else self.diffuse:
            logdet += 2 * sum(map(math.log, self.r.diagonal()[:integrated].tolist()))
        if not profiled and k == 1:  # plain numbers are faster than arrays of one
            return np.array([log_likelihood(count, logdet, flat.item(-1))])
        if not profiled:
            return log_likelihood(count, logdet, self.residual_norms)
        with np.errstate(divide="ignore"):  # an exact fit is infinitely likely
            return profiled_log_likelihood(count, logdet, self.residual_norms)


def norms(rows: Array) -> Array:
    """Of each row, without overflow in the squares."""
    if rows.size > _FEW_ENTRIES:
        with np.errstate(over="ignore"):
            squares = np.einsum("...i,...i->...", rows, rows)
        if squares.min() > _SAFE_SQUARE and squares.max() < 1 / _SAFE_SQUARE:
            return np.sqrt(squares)
    return np.hypot.reduce(rows, axis=-1, initial=0.0)


def _dependence(reduced: Reduced, column: int, labels: Labels) -> RankDeficientError:
    diffuse = labels.diffuse
    names = labels.coefficient_names(len(reduced.params) - diffuse)
    named = labels.x_names is not None or labels.own

    def title(i: Any) -> str:
        return repr(names[i - diffuse]) if named else str(i - diffuse)

    if column < diffuse:
        return RankDeficientError(
            "the rows determine the start of the ARIMA only to within rounding; add rows, or take "
            "fewer differences"
        )
    sizes = norms(reduced.r.T)
    if sizes[column] == 0:
        return RankDeficientError(f"column {title(column)} of X is zero in every row; remove it")
    shares = np.abs(reduced.root[:column, :column] @ reduced.r[:column, column]) * sizes[:column]
    involved = np.flatnonzero(shares > 1e-7 * sizes[column])
    others = ", ".join(map(title, involved[involved >= diffuse]))
    if (involved < diffuse).any():
        return RankDeficientError(
            f"column {title(column)} of X{f', together with {others},' if others else ''} vanishes "
            "under the differences of the ARIMA, so it cannot be estimated; remove it, or pass "
            "X=None if it is the only one. In a formula, keep the intercept: it is left out for "
            "you, and factors then get contrasts"
        )
    return RankDeficientError(
        f"X is rank deficient: column {title(column)} is collinear with column(s) {others}, to "
        "within rounding; remove one of them, or centre t before taking its powers"
    )


def solve_partial(partial: Partial, labels: Labels) -> Reduced | None:
    """Return the estimate, or None if the partial result is not finite."""
    flat, p, k = partial
    refuse_too_few(flat.item(0), p)
    reduced = Reduced(partial, np.empty((p, k)), np.empty((p, p)), labels.diffuse)
    status = kernels.solve(flat, reduced.params, reduced.root)
    if status >= 0:
        raise _dependence(reduced, status, labels)
    return None if status == NOT_FINITE else reduced


def solve_problem(partial: Partial, problem: Problem) -> Reduced:
    """Return the estimate, or raise the error that names what is wrong with the data."""
    reduced = solve_partial(partial, problem.labels)
    if reduced is None:
        problem.refuse_bad_data()
    return reduced


def least_squares(problem: Problem) -> Reduced:
    """Return the ordinary least-squares estimate. Faults of X and y are raised here."""
    return solve_problem(reduce_plainly(problem.X, problem.y, problem.points.threads), problem)
