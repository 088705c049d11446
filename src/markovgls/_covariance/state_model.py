"""A covariance at given points as a hidden state, for one or more sets of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._runtime.types import Array
from .._state.blocks import Recipe
from .._state.compiler import Compiled, Use, compile_tree
from .._state.tape import Tape
from .base import Covariance, Leaf, Request, Sum
from .points import Points

MOST_STATES = 256  # beyond this a lane's covariance leaves the cache, and a row takes milliseconds
# Fitted exponentials have a short program however many they are. But a stream pays their cube at
# every seam.
_MOST_MODES = 512
MOST_EVEN_STATES = 800  # the even filter has no such covariance


def most_states(request: Request) -> int:
    return MOST_EVEN_STATES if request.even_step else MOST_STATES


class Derived(NamedTuple):
    """Constants that a leaf computes from its parameters; see `Recipe`."""

    parameters: slice
    constants: slice
    jacobian: Callable[[Array], Array]
    tape: Tape | None


class StateModel(NamedTuple):
    compiled: Compiled
    constants: Array  # (sets, count); the parameters come first
    inputs: Array | None  # (n, columns)
    error: Array  # (sets,): bounds the relative error of any quadratic form of K
    derived: list[Derived]
    is_approximate: bool  # it has fitted exponentials, whose error depends on the parameters

    def moved_to(self, values: Array) -> StateModel:
        """Return it at values (sets, moves, parameters) close to its own, to first order."""
        changes = values - values[:, :1]
        constants = np.repeat(self.constants[:, None], values.shape[1], axis=1)
        constants[:, :, : values.shape[2]] = values
        for parameters, own, jacobian, _ in self.derived:
            if (moving := np.abs(changes[:, :, parameters]).sum(axis=(0, 1)) > 0).any():
                constants[:, :, own] += changes[:, :, parameters] @ jacobian(moving)
        return self._replace(constants=constants.reshape(-1, constants.shape[2]))

    def pull_back(self, gradient: Array, wanted: Array) -> Array:
        """From the constants to the parameters, at least the `wanted` ones."""
        out = gradient[:, : len(wanted)]
        for parameters, constants, jacobian, _ in self.derived:
            if wanted[parameters].any():
                slopes = jacobian(wanted[parameters])
                out[:, parameters] += (slopes @ gradient[:, constants, None])[..., 0]
        return out


class _Walk:
    """Collects the recipes of the leaves, from left to right."""

    def __init__(self, cov: Covariance, request: Request, values: Array) -> None:
        self.request, self.values = request, values
        self.leaves, self.columns = cov._leaves(), cov._columns
        self.constants, self.size = [values], values.shape[1]
        self.inputs: list[Array] = []
        self.fitted: dict[int, Any] | None = None
        self.derived: list[Derived] = []
        self.error, self.is_approximate = np.zeros(len(values)), False

    def own(self, number: int) -> tuple[Array, Any]:
        """A leaf's parameters but its variance, and that."""
        shape, variance = self.columns[number]
        return self.values[:, shape], self.values[:, variance] if variance >= 0 else 1.0

    def peak(self, node: Any, first: int) -> Any:
        """At least the greatest variance of a row."""
        if isinstance(node, Leaf):
            values, variance = self.own(first)
            return variance * node._peak(self.request.points, values)
        left, right = node.left, node.right
        a, b = self.peak(left, first), self.peak(right, first + len(left._leaves()))
        return a + b if isinstance(node, Sum) else a * b

    def floor(self, node: Any, first: int) -> Any:
        """At most the least eigenvalue."""
        if isinstance(node, Leaf):
            values, variance = self.own(first)
            return variance * node._floor(self.request.points, values)
        left, right = node.left, node.right
        second = first + len(left._leaves())
        a, b = self.floor(left, first), self.floor(right, second)
        if isinstance(node, Sum):
            return a + b
        return np.maximum(a * self.least(right, second), b * self.least(left, first))

    def least(self, node: Covariance, first: int) -> Any:
        """At most the least variance of a row."""
        if not isinstance(node, Leaf):
            return self.floor(node, first)
        values, variance = self.own(first)
        return variance * node._least(self.request.points, values)

    def visit(self, node: Any, first: int, gain: Callable[[], Any]) -> Any:
        """The tree, its number of states, and whether it is still and may be multiplied; or None.

        An error in this node's matrix is multiplied by at most `gain()` on its way into K.
        """
        if isinstance(node, Leaf):
            values, variance = self.own(first)
            request = self.request._replace(gain=lambda: gain() * variance)
            recipe = node._recipe(values, request)
            return recipe and (
                self.use(first, recipe),
                recipe.states,
                node._time_invariant,
                recipe.multiplies,
            )
        left, right = node.left, node.right
        second, adding = first + len(left._leaves()), isinstance(node, Sum)
        a = self.visit(left, first, gain if adding else lambda: gain() * self.peak(right, second))
        b = self.visit(right, second, gain if adding else lambda: gain() * self.peak(left, first))
        if not (a and b) or not (adding or (a[3] and b[3]) or a[2] or b[2]):
            return None
        states = a[1] + b[1] if adding else a[1] * b[1]
        return ("+" if adding else "*", a[0], b[0]), states, a[2] and b[2], a[3] and b[3]

    def use(self, number: int, recipe: Recipe) -> Use:
        if self.fitted is not None and recipe.error is not None and np.any(recipe.error):
            options, constants = self.fitted.setdefault(number, recipe[1:3])
            recipe = recipe._replace(options=options, constants=constants)
        shape, variance = self.columns[number]
        first, inputs = shape.start, range(len(self.inputs), len(self.inputs) + len(recipe.inputs))
        self.inputs += recipe.inputs
        if recipe.error is not None:
            self.error, self.is_approximate = self.error + recipe.error, True
        if recipe.constants is not None and recipe.jacobian is not None:
            first, self.size = self.size, self.size + recipe.constants.shape[1]
            self.constants.append(recipe.constants)
            self.derived.append(
                Derived(shape, slice(first, self.size), recipe.jacobian, recipe.tape)
            )
        return Use(number, recipe.build, recipe.options, first, variance, inputs)


def peaks(cov: Covariance, points: Points, values: Array) -> Array:
    """About the greatest variance of a row, for each set of parameters."""
    return _Walk(cov, Request(points, 0, float), values).peak(cov, 0) * np.ones(len(values))


def degenerate_parameters(cov: Covariance, values: Array) -> Iterator[tuple[int, Array, float]]:
    """Yield each parameter that a state cannot follow at some sets; see `Leaf._degenerate`."""
    for leaf, (own, _) in zip(cov._leaves(), cov._columns, strict=True):
        for key, (is_degenerate, distance) in leaf._degenerate(values[:, own]).items():
            if is_degenerate.any():
                column = own.start + list(leaf._values()).index(key)
                yield column, np.flatnonzero(is_degenerate), distance


def state_model(
    cov: Covariance,
    points: Points,
    yerr: Array | None,
    tolerance: float,
    values: Array | None = None,
    signal: frozenset[int] = frozenset(),
    fitted: dict[int, Any] | None = None,
    quiet: bool = False,
    even_step: float = 0.0,
) -> StateModel | None:
    """Of a bound covariance, at its own parameters or at `values` (sets, parameters).

    Fitted exponentials aim at a relative `tolerance`. None if there is no state of a usable size.
    A stream passes the options and constants that it has `fitted`, which are added to and reused.
    A smoother reports the leaves in `signal`, and with `quiet` there are no others.
    With an `even_step` it is for the kernels' even filter, or None if it is not stationary.
    """
    if points.dim > 1:
        return None
    key = yerr is None, signal, quiet, points.component is None, bool(even_step)
    if values is None and key in cov._models:
        return cov._models[key]
    walk = _Walk(
        cov,
        Request(points, tolerance, float, fitted is not None, even_step),
        cov._vector if values is None else values,
    )
    walk.fitted = fitted

    def gain() -> Array:
        floor = walk.floor(cov, 0) + (0 if yerr is None else float(yerr.min()) ** 2)
        return np.ones(len(walk.values)) / np.maximum(floor, 1e-30 * walk.peak(cov, 0) + 1e-300)

    found = walk.visit(cov, 0, gain)
    if found is None or found[1] > max(
        most_states(walk.request), _MOST_MODES * (walk.is_approximate and fitted is None)
    ):
        return None
    if even_step and (walk.inputs or not (found[1] and found[3])):
        return None
    # Without fresh noise in every row, a segment that starts from a known state may be singular.
    noisy = yerr is not None or (
        points.component is None and any(leaf._white for leaf in walk.leaves)
    )
    assumed = not noisy and (points.component is not None or found[2])
    inputs = None
    if walk.inputs:
        inputs = (
            walk.inputs[0][:, None] if len(walk.inputs) == 1 else np.array(walk.inputs, float).T
        )
    model = StateModel(
        compile_tree(
            found[0],
            len(walk.inputs),
            assumed=assumed,
            signal=signal,
            quiet=quiet,
            is_even=bool(even_step),
        ),
        np.hstack(walk.constants) if walk.derived else walk.values,
        None if inputs is None else inputs.astype(float, copy=False),
        walk.error,
        walk.derived,
        walk.is_approximate,
    )
    if values is None and not (walk.derived or walk.inputs):  # it holds for any points
        cov._models[key] = model
    return model
