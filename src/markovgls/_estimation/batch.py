"""One call of a `Likelihood`: some points, each with a mean, and what is found for them."""

from __future__ import annotations

import enum
import math
from typing import Any

import numpy as np

from .._convert.arrays import as_floats
from .._convert.containers import check_same_index, in_order, is_pandas
from .._convert.units import convert_columns, units_of
from .._engines.base import Trial
from .._inputs.problem import Problem
from .._inputs.rows import refuse_bad_values
from .._runtime.records import replace
from .._runtime.types import Array
from .._solve.reduced import log_likelihood
from .objective import Objective, Terms

_FEW_SETS, _MANY_ROWS = 4, 2000  # with fewer means and more rows, segments fill the lanes better


class Wanted(enum.IntEnum):
    VALUE = 0
    GRADIENT = 1
    BOTH_GRADIENTS = 2


def mean_shape(problem: Problem) -> tuple[int, ...]:
    """Return the shape that y was given in."""
    labels = problem.labels
    return (
        (labels.total,) if labels.flat else (labels.total, labels.components or problem.y.shape[1])
    )


def _read_mean(problem: Problem, mean: Any) -> Array:
    labels, shape = problem.labels, mean_shape(problem)
    if type(mean) is not np.ndarray:
        if is_pandas(mean, "Series", "DataFrame") and labels.index is not None:
            check_same_index("y", labels.index, "mean", mean.index)
        mean = mean if labels.flat else in_order(mean, labels.y_names, "mean")
        unit = (labels.units or {}).get("y")
        mean = convert_columns(as_floats(mean, "mean"), units_of(mean), unit, "mean")
    mean = as_floats(mean, "mean")
    if not mean.ndim:
        return np.broadcast_to(mean, shape)
    if mean.shape[-len(shape) :] != shape or mean.ndim > len(shape) + 1:
        raise ValueError(
            f"mean must have the shape of y, {shape}, with or without a leading axis of points, "
            f"not {mean.shape}"
        )
    return mean


class Batch:
    """`llf` is NaN for a point that has not been evaluated, or whose pass has failed."""

    def __init__(self, problem: Problem, values: Array, mean: Any, wanted: Wanted) -> None:
        self.problem, self.wanted, self.is_single = problem, wanted, values.ndim == 1
        self.values = values[None] if self.is_single else values
        self.residuals: Array | None = None  # (1 or points, n, k) in internal order
        self._is_finite = [True]
        if mean is not None:
            self._subtract(_read_mean(problem, mean))
        self.llf = [math.nan] * len(self.values)
        if wanted:
            self._gradient = np.zeros(self.values.shape)
        if wanted is Wanted.BOTH_GRADIENTS:
            self._solved = np.zeros((len(self.values), *problem.y.shape))

    def _subtract(self, mean: Array) -> None:
        problem, points = self.problem, self.problem.points
        is_shared = mean.ndim == len(mean_shape(problem))
        means = mean[None] if is_shared else mean
        if self.is_single and not is_shared:
            self.values, self.is_single = self.values.repeat(len(means), axis=0), False
        if not is_shared and len(means) != len(self.values):
            raise ValueError(f"theta has {len(self.values)} points, but mean has {len(means)}")
        if points.rows is not None:
            own = () if points.component is None else (points.component,)
            means = means[:, points.rows, *own]
        self.residuals = problem.y - means.reshape(len(means), *problem.y.shape)
        self._is_finite = np.isfinite(self.residuals).reshape(len(means), -1).all(axis=1).tolist()

    def is_finite(self, i: int) -> bool:
        """Whether the mean of a point is."""
        return self._is_finite[i % len(self._is_finite)]

    def refuse_bad_mean(self, i: int) -> None:
        if self.residuals is not None:
            own = self.residuals[i % len(self.residuals)]
            refuse_bad_values({"mean": own}, self.problem.points.rows)

    def _store(self, sets: list[int], trial: Trial, integrated: int) -> None:
        """The best β needs no derivative, so that in the mean is K⁻¹ times the residual."""
        (numbers, mixing), k = Terms.of(trial.partial, integrated), trial.partial.k
        for i, own in zip(sets, numbers.tolist(), strict=True):
            self.llf[i] = log_likelihood(*own, responses=k)
        if not self.wanted or all(math.isnan(self.llf[i]) for i in sets):
            return
        chosen = slice(None) if len(sets) == len(self.llf) else sets
        solved = None
        if self.wanted is Wanted.BOTH_GRADIENTS:
            solved = np.empty((len(sets), self.problem.points.n, mixing.shape[2]))
        every = np.ones(self.values.shape[1], dtype=bool)
        self._gradient[chosen] = trial.gradient(mixing, k, every, solved)
        if solved is not None:
            self._solved[chosen] = solved[:, :, :k]

    def is_served_by(self, passes: Any, sets: list[int]) -> bool:
        """Let the kernels' `Passes` evaluate it, if all its points are valid and have no mean."""
        has_mean = self.residuals is not None or self.wanted is Wanted.BOTH_GRADIENTS
        if has_mean or len(sets) != len(self.llf):
            return False
        if (served := passes.at(self.values, self.wanted is Wanted.GRADIENT)) is None:
            return False
        self.llf, self._gradient = served
        return True

    def evaluate(self, objective: Objective, sets: list[int]) -> None:
        problem, engine, residuals = objective.problem, objective.route.engine, self.residuals
        responses = None
        if residuals is not None and len(residuals) > 1 and len(sets) > 1:
            is_long = len(sets) < _FEW_SETS and problem.points.n > _MANY_ROWS
            if is_long or problem.y.shape[1] > 1 or not engine.has_lanes:
                for i in sets:
                    self.evaluate(objective, [i])
                return
            problem, responses = replace(problem, y=residuals[:, :, 0].T), np.array(sets)
        elif residuals is not None and sets:
            problem = replace(problem, y=residuals[sets[0] % len(residuals)])
        values = self.values if len(sets) == len(self.values) else self.values[sets]
        for own, trial in engine.trials(problem, values, responses) if sets else ():
            self._store([sets[i] for i in own.tolist()], trial, objective.integrated)

    def reject(self, i: int) -> None:
        self.llf[i] = -np.inf
        if self.wanted:
            self._gradient[i] = 0
        if self.wanted is Wanted.BOTH_GRADIENTS:
            self._solved[i] = 0

    def value(self) -> Any:
        return self.llf[0] if self.is_single else np.array(self.llf)

    def gradient(self, units: Array) -> Array:
        return (self._gradient[0] if self.is_single else self._gradient) * units

    def mean_gradient(self) -> Array:
        """In the caller's order and shape."""
        points, shape = self.problem.points, (len(self.llf), *mean_shape(self.problem))
        if points.rows is None:
            out = self._solved.reshape(shape)
        else:
            own = () if points.component is None else (points.component,)
            out = np.zeros(shape)
            out[:, points.rows, *own] = (
                self._solved if out.ndim > 2 + len(own) else self._solved[..., 0]
            )
        return out[0] if self.is_single else out
