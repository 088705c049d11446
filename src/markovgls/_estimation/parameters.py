"""The noise parameters that are free, in coordinates that suit an optimiser."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._convert.options import check_number
from .._convert.times import is_duration, nanoseconds, to_numpy_scalar
from .._covariance.base import Covariance, Product, Sum, split_key
from .._covariance.state_model import peaks
from .._inputs.problem import Problem
from .._runtime.types import Array
from .._state.autoregression import from_partial_correlations, partial_correlations

_RANGE = 25.0  # of a logarithm on either side of its start
_OFFSET = 1e-8  # of a variance's usual size: below that its coordinate is linear, and reaches zero
_DOMAINS = {
    "variance": (0, math.inf),
    "positive": (0, math.inf),
    "fraction": (0, 1),
    "correlation": (-1, 1),
}
_LOGIT, _ATANH = 21.0, 8.0  # the limits of those coordinates


def _correlations(partial: Array) -> Array:
    """From partial correlations, both in the order of a lower triangle by columns."""
    d = round((1 + math.sqrt(1 + 8 * partial.shape[1])) / 2)
    j, i = np.triu_indices(d, 1)
    root = np.zeros((len(partial), d, d), partial.dtype)
    root[:, i, j] = partial
    left = np.cumprod(np.sqrt(1 - root * root), axis=2)
    root += np.eye(d)
    root[:, :, 1:] *= left[:, :, :-1]
    return (root @ root.swapaxes(1, 2))[:, i, j]


def _partial(correlations: Array) -> Array:
    d = round((1 + math.sqrt(1 + 8 * correlations.shape[1])) / 2)
    j, i = np.triu_indices(d, 1)
    matrices = np.zeros((len(correlations), d, d)) + (1 + 1e-10) * np.eye(d)
    matrices[:, i, j] = matrices[:, j, i] = correlations
    root = np.linalg.cholesky(matrices)
    return root[:, i, j] / np.sqrt(np.cumsum(root[:, :, ::-1] ** 2, axis=2)[:, i, d - 1 - j])


# For each kind of block: from numbers inside ±1 to its parameters, and back.
_BLOCKS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "ar": (from_partial_correlations, partial_correlations),
    "ma": (lambda r: -from_partial_correlations(r), lambda ma: partial_correlations(-ma)),
    "correlation": (_correlations, _partial),
}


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


def valid_range(cov: Covariance, name: str) -> tuple[float, float]:
    """Of one parameter, whatever the others are."""
    number, key, _, domain = cov._parameters[name]
    leaf, (field, index) = cov._leaves()[number], split_key(key)
    if field.endswith(("ar", "ma")):
        return -(most := math.comb(len(getattr(leaf, field)), index[0] + 1)), most
    return _DOMAINS.get(domain) or (-8 if key == "d" else -math.inf, leaf._range(key)[1])


def _bound(value: Any, start: Any, name: str, default: float) -> float:
    if value is None or (isinstance(value, float) and math.isinf(value)):
        return default
    if is_duration(value) != is_duration(start):
        raise TypeError(f"the bounds of {name} must be timedeltas if, and only if, it is one")
    if is_duration(value):
        return nanoseconds(to_numpy_scalar(value), name)
    return check_number(value, f"a bound of {name}")


class Space:
    """Coordinates x (sets, free) for the free parameters. Any x within `limits` is valid, unless a
    parameter of a block is fixed or bounded, or belongs to a vector autoregression.

    A variance is exp(x) - c, for an offset c that follows from the `sizes` of the data.
    """

    def __init__(
        self, problem: Problem, fixed: Iterable[str] | str, bounds: Mapping[str, Any]
    ) -> None:
        cov = problem.cov
        held = {fixed} if isinstance(fixed, str) else set(fixed)
        for name in (*held, *bounds):
            cov._parameter(name)
        variances: list[list[str]] = [[] for _ in cov._leaves()]
        for name, parameter in cov._parameters.items():
            if parameter.domain == "variance":
                variances[parameter.leaf].append(name)
        _amplitudes(cov, 0, variances, held, set())
        amplitudes = _amplitudes(cov, 0, variances, set(held), set(bounds)) or []
        constrained = {cov._parameters[name].leaf for name in (*held, *bounds)}
        leaves = (x if i in constrained else x._standard() for i, x in enumerate(cov._leaves()))
        self.cov = cov = cov._rebuilt(leaves)

        self.names = [name for name in cov._parameters if name not in held]
        self.free = np.array([name not in held for name in cov._parameters])
        self.parameters = [cov._parameters[name] for name in self.names]
        self.amplitudes = np.array([name in amplitudes for name in self.names], dtype=bool)
        self.can_profile = bool(amplitudes) and problem.noise.yerr is None
        self.bounded = np.array([name in bounds for name in self.names], dtype=bool)
        self.shapes = np.array([p.key in ("nu", "alpha") for p in self.parameters], dtype=bool)
        self.leaf = np.array([parameter.leaf for parameter in self.parameters], dtype=int)
        domains = np.array([parameter.domain for parameter in self.parameters], dtype=str)
        self.variances, self.fractions = domains == "variance", domains == "fraction"
        self.logs, self.tanhs = self.variances | (domains == "positive"), domains == "correlation"
        self.blocks = list(self._blocks())
        for _, columns in self.blocks:
            self.tanhs[columns] = True
        ranges = [self._range(name, bounds.get(name, (None, None)), problem) for name in self.names]
        # A search keeps between the first two; the last two are the valid range within the bounds.
        self.lowest, self.highest, self.least, self.most = np.array(ranges).reshape(-1, 4).T
        self.start = cov._vector[0, self.free]
        self.units = self._units(problem)
        spreads = np.array([leaf._spread(problem.points) for leaf in cov._leaves()])
        self.spreads = np.where(domains == "real", spreads[self.leaf], 1)

    def _blocks(self) -> Iterator[tuple[str, list[int]]]:
        loose = {p[:2]: i for i, p in enumerate(self.parameters) if not self.bounded[i]}
        for number, leaf in enumerate(self.cov._leaves()):
            for kind, keys in leaf._blocks():
                if keys and all((number, key) in loose for key in keys):
                    columns = [loose[number, key] for key in keys]
                    start = np.array([[self.parameters[i].value for i in columns]])
                    if np.abs(_BLOCKS[kind][1](start)).max() <= 1 + 1e-9:
                        yield kind, columns

    def _range(self, name: str, bounds: Any, problem: Problem) -> tuple[float, ...]:
        leaf, key, value, domain = self.cov._parameters[name]
        given = problem.given.parameters[name]
        if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
            raise ValueError(f"the bounds of {name} must be a pair (low, high); None is no bound")
        low, high = self.cov._leaves()[leaf]._range(key)
        if domain == "positive":
            low, high = max(low, value * math.exp(-_RANGE)), min(high, value * math.exp(_RANGE))
        low = _bound(bounds[0], given, name, min(low, value))
        high = _bound(bounds[1], given, name, max(high, value))
        if not (low < high and low <= value <= high):
            raise ValueError(
                f"{name} starts at {given}, which is outside its bounds; start it further in, or "
                "name it in `fixed`"
            )
        least, most = valid_range(self.cov, name)
        least, most = _bound(bounds[0], given, name, least), _bound(bounds[1], given, name, most)
        edge, top = _DOMAINS.get(domain, (low, high))
        return (
            max(low, edge, 1e-300 if domain == "positive" else edge),
            min(high, top),
            max(least, _DOMAINS.get(domain, (least,))[0]),
            most,
        )

    def _units(self, problem: Problem) -> Array:
        """For each variance, a value at which its term has a variance of about 1."""
        units = np.where(self.start > 0, self.start, 1.0) * self.variances
        values = np.tile(self.cov._vector, (len(units) + 1, 1))
        values[:-1, self.free] = np.where(
            self.variances, units * (self.leaf == self.leaf[:, None]), self.start
        )
        values[-1, self.free] *= ~self.variances
        found = peaks(self.cov, problem.points, values)
        own = found[:-1] - found[-1]
        return units / np.where(own > 1e-12 * found[:-1], own, units + 1e-300 + ~self.variances)

    def offsets(self, sizes: Array) -> Array:
        return _OFFSET * sizes[:, None] * self.units

    def coordinates(self, values: Array, offsets: Array, blocks: bool = True) -> Array:
        """From the free parameters."""
        from scipy import special

        x = (values + offsets) * self.spreads
        for kind, columns in self.blocks if blocks else ():
            x[:, columns] = _BLOCKS[kind][1](x[:, columns])
        x[:, self.logs] = np.log(x[:, self.logs])
        x[:, self.fractions] = np.clip(special.logit(x[:, self.fractions]), -_LOGIT, _LOGIT)
        x[:, self.tanhs] = np.clip(np.arctanh(np.clip(x[:, self.tanhs], -1, 1)), -_ATANH, _ATANH)
        return x

    def limits(self, offsets: Array) -> tuple[Array, Array]:
        """A variance within a matrix stays above zero, where correlations mean nothing."""
        within = np.array([parameter.key != "variance" for parameter in self.parameters])
        lowest = np.where(self.lowest > 0, self.lowest, self.lowest + offsets * within)
        return self.coordinates(lowest, offsets, False), self.coordinates(
            self.highest, offsets, False
        )

    def natural(self, x: Array, offsets: Array) -> Array:
        """The free parameters. It lets a complex step through."""
        values = np.where(self.logs, np.exp(x * self.logs) - offsets, x / self.spreads)
        values -= values.real * (self.variances & (values.real < 1e-9 * offsets))
        if self.fractions.any():
            values[:, self.fractions] = 1 / (1 + np.exp(-x[:, self.fractions]))
        if self.tanhs.any():
            values[:, self.tanhs] = np.tanh(x[:, self.tanhs])
        for kind, columns in self.blocks:
            if len(columns) > 1 or kind == "ma":
                values[:, columns] = _BLOCKS[kind][0](values[:, columns])
        return values

    def values(self, x: Array, offsets: Array) -> Array:
        """All the parameters."""
        values = np.repeat(self.cov._vector, len(x), axis=0)
        values[:, self.free] = np.clip(self.natural(x, offsets), self.lowest, self.highest)
        return values

    def slopes(self, x: Array, offsets: Array) -> Array:
        """(sets, coordinates, free parameters)."""
        count = x.shape[1]
        stepped = (x[:, None] + 1e-30j * np.eye(count)).reshape(-1, count)
        found = self.natural(stepped, np.repeat(offsets, count, axis=0)).imag
        return found.reshape(len(x), count, count) * 1e30
