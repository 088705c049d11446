"""The noise parameters that are free, in coordinates that suit an optimiser."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._convert.options import check_number
from .._convert.times import is_duration, nanoseconds, to_numpy_scalar
from .._covariance.base import Covariance, Product, Sum
from .._inputs.problem import Problem
from .._runtime.types import Array

_RANGE = 25.0  # of a logarithm on either side of its start


class _Transform(NamedTuple):
    forward: Callable[[float], float]
    back: Callable[[float], float]
    slope: Callable[[float], float]  # of `back`, in terms of the parameter
    low: float
    high: float


_LOG = _Transform(math.log, math.exp, lambda v: v, 0, math.inf)
_TRANSFORMS = {
    "variance": _LOG,
    "positive": _LOG,
    "fraction": _Transform(
        lambda v: math.log(v / (1 - v)),
        lambda x: 1 / (1 + math.exp(-x)),
        lambda v: v * (1 - v),
        0,
        1,
    ),
    "correlation": _Transform(math.atanh, math.tanh, lambda v: 1 - v * v, -1, 1),
    "real": _Transform(float, float, lambda v: 1.0, -math.inf, math.inf),
}
_LIMITS = {"fraction": 20.0, "correlation": 9.0, "real": math.inf}


def _amplitudes(
    node: Covariance, first: int, variances: list[list[str]], held: set[str], constrained: set[str]
) -> list[str] | None:
    """Unconstrained variances that together scale a covariance; None if there is no such set.

    A product needs one amplitude only, so that of its other factor is added to `held`.
    """
    if not isinstance(node, (Sum, Product)):
        names = variances[first]
        return names if names and not (held | constrained) & set(names) else None
    left = _amplitudes(node.left, first, variances, held, constrained)
    right = _amplitudes(node.right, first + len(node.left._leaves()), variances, held, constrained)
    if isinstance(node, Sum):
        return left + right if left and right else None
    if left and right:
        left, right = (left, right) if len(left) >= len(right) else (right, left)
        held.add(right[0])
    return left or right


def _bound(value: Any, start: Any, name: str, default: float) -> float:
    if value is None or (isinstance(value, float) and math.isinf(value)):
        return default
    if is_duration(value) != is_duration(start):
        raise TypeError(f"the bounds of {name} must be timedeltas if, and only if, it is one")
    if is_duration(value):
        return nanoseconds(to_numpy_scalar(value), name)
    return check_number(value, f"a bound of {name}")


class Space:
    def __init__(
        self, problem: Problem, fixed: Iterable[str] | str, bounds: Mapping[str, Any]
    ) -> None:
        self.cov = cov = problem.cov
        held = {fixed} if isinstance(fixed, str) else set(fixed)
        for name in (*held, *bounds):
            cov._parameter(name)
        variances: list[list[str]] = [[] for _ in cov._leaves()]
        for name, parameter in cov._parameters.items():
            if parameter.domain == "variance":
                variances[parameter.leaf].append(name)
        _amplitudes(cov, 0, variances, held, set())
        amplitudes = _amplitudes(cov, 0, variances, set(held), set(bounds)) or []

        self.names = [name for name in cov._parameters if name not in held]
        self.domains = [cov._parameters[name].domain for name in self.names]
        self.transforms = [_TRANSFORMS[domain] for domain in self.domains]
        self.amplitudes = np.array([name in amplitudes for name in self.names], dtype=bool)
        self.can_profile = bool(amplitudes) and problem.noise.yerr is None
        rows = [
            self._coordinate(name, bounds.get(name, (None, None)), problem) for name in self.names
        ]
        self.start, self.low, self.high = np.array(rows).reshape(-1, 3).T
        self.bounded = np.array([name in bounds for name in self.names], dtype=bool)

    def _coordinate(self, name: str, bounds: Any, problem: Problem) -> tuple[float, float, float]:
        value, domain = self.cov._parameters[name][2:]
        transform, given = _TRANSFORMS[domain], problem.given.parameters[name]
        if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
            raise ValueError(f"the bounds of {name} must be a pair (low, high); None is no bound")
        low = _bound(bounds[0], given, name, transform.low)
        high = _bound(bounds[1], given, name, transform.high)
        if not (low < high and low <= value <= high and transform.low < value < transform.high):
            raise ValueError(
                f"{name} starts at {given}, which is outside its bounds or at the edge of its "
                "range; start it further in, or name it in `fixed`"
            )
        start = transform.forward(value)
        limit = _LIMITS.get(domain)
        widest = (start - _RANGE, start + _RANGE) if limit is None else (-limit, limit)
        return (
            start,
            transform.forward(low) if low > transform.low else min(widest[0], start),
            transform.forward(high) if high < transform.high else max(widest[1], start),
        )

    def values(self, x: Array) -> dict[str, float]:
        triples = zip(self.names, self.transforms, x, strict=True)
        return {name: transform.back(coordinate) for name, transform, coordinate in triples}

    def slopes(self, x: Array) -> Array:
        """d(parameter) / d(coordinate)."""
        return np.array([t.slope(t.back(c)) for t, c in zip(self.transforms, x, strict=True)])

    def covariance(self, x: Array) -> Covariance:
        return self.cov.with_parameters(self.values(x))

    def rescaled(self, x: Array, scale: float) -> Array:
        """The point at which K is `scale` times as large."""
        return x + self.amplitudes * math.log(scale)

    def largest_amplitude(self, x: Array) -> int:
        """The coordinate that stands for the overall scale."""
        return int(np.where(self.amplitudes, x, -np.inf).argmax())

    def limits(self, x: Array) -> tuple[Array, Array]:
        """Free amplitudes have no limit of their own, only a range around the largest."""
        top = x[self.amplitudes].max(initial=-math.inf)
        return (
            np.where(self.amplitudes, np.minimum(top - _RANGE, x), self.low),
            np.where(self.amplitudes, top + _RANGE, self.high),
        )
