"""Which noise parameters are free, and within what bounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._convert.options import check_number
from .._convert.spans import as_span, is_duration
from .._convert.units import unit_of
from .._covariance.base import Covariance, split_key
from .._inputs.problem import Problem
from .._runtime.limits import refuse_beyond
from .amplitudes import redundant_variances

_MOST_PARAMETERS = 2000  # each takes a pass for the information


class Constraints(NamedTuple):
    """By the names of `cov.parameters`. Bounds are numbers, and infinite where there is none."""

    held: frozenset[str]
    bounds: dict[str, tuple[float, float]]


def refuse_without_parameters(problem: Problem) -> None:
    if not isinstance(problem.given, Covariance) or not problem.cov._parameters:
        raise TypeError(
            "a stored covariance has no parameters; use estimate='scale', or give a covariance "
            "such as markovgls.Matern(3.0, 1.5) + markovgls.White(0.1)"
        )


def _bound(problem: Problem, name: str, value: Any) -> float:
    value, start = as_span(value, name), problem.given._parameters[name]
    is_plain = not is_duration(value) and unit_of(value) is None
    if is_plain != isinstance(start.value, float):
        raise TypeError(
            f"the bounds of {name} must be timedeltas or quantities if, and only if, it is one"
        )
    if is_plain:
        return check_number(value, f"a bound of {name}")
    axis = next(iter(split_key(start.key)[1]), None)
    return problem.points.clock.span(value, "a bound", owner=name, axis=axis)


def checked_range(
    name: str, pair: Any, number: Callable[[Any], float], *, start: float, shown: Any
) -> tuple[float, float]:
    """Return bounds as the `number` of each. They must hold the start, which is `shown` so."""
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise ValueError(f"the bounds of {name} must be a pair (low, high); None is no bound")
    low, high = (
        widest if x is None or (isinstance(x, float | np.floating) and math.isinf(x)) else number(x)
        for x, widest in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if not (low < high and low <= start <= high):
        raise ValueError(
            f"{name} starts at {shown}, which is outside its bounds; start it further in, or "
            "name it in `fixed`"
        )
    return low, high


def _checked_bounds(problem: Problem, name: str, pair: Any) -> tuple[float, float]:
    start, shown = problem.cov._parameters[name].value, problem.given.parameters[name]
    return checked_range(name, pair, partial(_bound, problem, name), start=start, shown=shown)


def refuse_too_many(problem: Problem, constraints: Constraints) -> None:
    """Refuse a search for more parameters than the rows determine, or than it can handle."""
    count = len(problem.cov._parameters) - len(constraints.held)
    remedy = "choose a simpler covariance, or hold some of its parameters with `fixed`"
    (n, p), k = problem.X.shape, problem.y.shape[1]
    if count > k * (n - p) > 0:
        raise ValueError(
            f"there are {count:,} noise parameters to estimate, which {n:,} rows less {p:,} "
            f"coefficients cannot determine; {remedy}"
        )
    refuse_beyond(count, _MOST_PARAMETERS, "there are {} noise parameters to estimate", remedy)


def check_constraints(
    problem: Problem, fixed: Iterable[str] | str, bounds: Mapping[str, Any] | None
) -> Constraints:
    """Check the caller's `fixed` and `bounds`. A product's second amplitude is held too."""
    refuse_without_parameters(problem)
    held, bounds = {fixed} if isinstance(fixed, str) else set(fixed), bounds or {}
    for name in (*held, *bounds):
        problem.cov._parameter(name)
    held |= redundant_variances(problem.cov, held)
    ranges = {
        name: _checked_bounds(problem, name, x) for name, x in bounds.items() if name not in held
    }
    return Constraints(
        frozenset(held), {k: x for k, x in ranges.items() if x != (-math.inf, math.inf)}
    )
