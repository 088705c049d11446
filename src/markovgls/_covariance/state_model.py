"""A covariance at given points as a hidden state, for one or more sets of its parameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kernels.climber import Chain, Function
from .._linalg.kalman import Compiled
from .._runtime.types import Array
from .._state.blocks import Recipe
from .._state.compiler import Use, compile_tree
from .._state.functions import fixed, side_by_side
from .base import Covariance, Leaf, Request, Sum
from .gains import Bounds, recorded_gains
from .points import Points

MOST_STATES = 256  # beyond this a lane's covariance leaves the cache, and a row takes milliseconds
# Fitted exponentials have a short program however many they are. But a stream pays their cube at
# every seam.
_MOST_MODES = 512
MOST_EVEN_STATES = 800  # the even filter has no such covariance


def most_states(request: Request) -> int:
    return MOST_EVEN_STATES if request.even_step else MOST_STATES


class ErrorBound(NamedTuple):
    """The error of fitted exponentials is the sum, over their leaves, of misfit times gain."""

    cov: Covariance
    points: Points
    least_yerr: float
    misfits: Function  # of all the parameters; NaN where a fit does not hold
    leaves: list[int | None]  # None for one whose misfit is relative already

    def gains(self, values: Array) -> Array:
        bounds = Bounds(self.cov, self.points, values)
        gains = np.ones((len(values), len(self.leaves)))
        for column, number in enumerate(self.leaves):
            if number is not None:
                gains[:, column] = bounds.gain(number, self.least_yerr)
        return gains

    def recorded_gains(self) -> Function:
        return recorded_gains(self.cov, self.points, self.leaves, self.least_yerr)


class StateModel(NamedTuple):
    compiled: Compiled
    constants: Array  # (sets, count); the parameters come first
    inputs: Array | None  # (n, columns)
    error: Array  # (sets,): bounds the relative error of any quadratic form of K
    derivation: Chain  # its table is the constants
    error_bound: ErrorBound | None  # if it has fitted exponentials
    pinned: list[int]  # parameters at whose own values alone it holds, and has no slope

    @property
    def has_derived_constants(self) -> bool:
        return bool(self.constants.shape[1] > self.derivation.inputs)

    def at(self, values: Array) -> StateModel:
        """Return it at other values, to which fitted exponentials must be close."""
        return StateModel(self.compiled, self.derivation.table(values), *self[2:])

    def pull_back(self, gradient: Array) -> Array:
        """Return the gradient in the parameters. That in the constants is overwritten."""
        self.derivation.retrace(self.constants, gradient)
        return gradient[:, : self.derivation.inputs]


class _Branch(NamedTuple):
    tree: Any
    states: int
    is_time_invariant: bool
    multiplies: bool  # see `Recipe`


class _Walk:
    """Collects the recipes of the leaves, from left to right."""

    def __init__(
        self, bounds: Bounds, request: Request, *, least_yerr: float, fitted: dict[int, Any] | None
    ) -> None:
        self.bounds, self.request = bounds, request
        self.least_yerr, self.fitted = least_yerr, fitted
        self.size = bounds.values.shape[1]
        self.inputs: list[Array] = []
        self.stages: list[tuple[Function, slice]] = []
        self.misfits: list[tuple[Function, slice]] = []
        self.inexact: list[int | None] = []  # see `ErrorBound.leaves`
        self.pinned: list[int] = []
        self._gains: dict[int | None, Any] = {None: 1.0}

    def gain(self, number: int | None) -> Any:
        if number is not None and number not in self._gains:
            self._gains[number] = self.bounds.gain(number, self.least_yerr)
        return self._gains[number]

    def visit(self, node: Any, first: int) -> _Branch | None:
        if isinstance(node, Leaf):
            shape = self.bounds.cov._columns[first][0]
            free, varying = self.request.free[shape], self.request.varying[shape]
            request = self.request._replace(
                gain=lambda: self.gain(first), free=free, varying=varying
            )
            if (recipe := node._recipe(self.bounds.values[:, shape], request)) is None:
                return None
            use = self._use(first, recipe)
            return _Branch(use, recipe.states, node._time_invariant, recipe.multiplies)
        second = first + len(node.left._leaves())
        a, b = self.visit(node.left, first), self.visit(node.right, second)
        if a is None or b is None:
            return None
        is_invariant = a.is_time_invariant and b.is_time_invariant
        multiplies = a.multiplies and b.multiplies
        if isinstance(node, Sum):
            return _Branch(("+", a.tree, b.tree), a.states + b.states, is_invariant, multiplies)
        if multiplies or a.is_time_invariant or b.is_time_invariant:
            return _Branch(("*", a.tree, b.tree), a.states * b.states, is_invariant, multiplies)
        return None

    def _use(self, number: int, recipe: Recipe) -> Use:
        shape, variance = self.bounds.cov._columns[number]
        if self.fitted is not None and recipe.misfit and recipe.constants:
            own = recipe.options, recipe.constants(self.bounds.values[:, shape])
            options, constants = self.fitted.setdefault(number, own)
            recipe = recipe._replace(options=options, constants=fixed(constants[0]))
        first, inputs = shape.start, range(len(self.inputs), len(self.inputs) + len(recipe.inputs))
        self.inputs += recipe.inputs
        self.pinned += [shape.start + i for i in recipe.pinned]
        if recipe.misfit:
            self.misfits.append((recipe.misfit, shape))
            self.inexact.append(None if recipe.is_misfit_relative else number)
        if recipe.constants:
            first, self.size = self.size, self.size + recipe.constants.width
            self.stages.append((recipe.constants, shape))
        return Use(number, recipe.build, recipe.options, first, variance, inputs)

    def errors(self) -> tuple[Array, ErrorBound | None]:
        cov, points, values = self.bounds.cov, self.bounds.points, self.bounds.values
        errors = np.zeros(len(values))
        if not self.misfits:
            return errors, None
        misfits = side_by_side(values.shape[1], self.misfits)
        for number, misfit in zip(self.inexact, misfits(values).T, strict=True):
            errors += misfit * self.gain(number)
        return errors, ErrorBound(cov, points, self.least_yerr, misfits, self.inexact)


def greatest_variance(cov: Covariance, points: Points, values: Array) -> float:
    """Return about that of a row, for one set of parameters."""
    return float(np.asarray(Bounds(cov, points, values).peak(cov, 0)).item())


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
    *,
    signal: frozenset[int] = frozenset(),
    fitted: dict[int, Any] | None = None,
    quiet: bool = False,
    even_step: float = 0.0,
    free: Array | None = None,
    has_margin: bool = False,
) -> StateModel | None:
    """Return that of a bound covariance, at its own parameters or at `values` (sets, parameters).

    Fitted exponentials aim at a relative `tolerance`. None if there is no state of a usable size.
    They have slopes in the `free` parameters, and if it `has_margin`, hold some way off too.
    A stream passes the options and constants that it has `fitted`, which are added to and reused.
    A smoother reports the leaves in `signal`, and with `quiet` there are no others.
    With an `even_step` it is for the kernels' even filter, or None if it is not stationary.
    """
    if points.dim > 1:
        return None
    key = yerr is None, signal, quiet, points.component is None, bool(even_step)
    if values is None and key in cov._models:
        return cov._models[key]
    sets = cov._vector if values is None else values
    free = np.zeros(sets.shape[1], dtype=bool) if free is None else free
    varying = free if len(sets) == 1 else free | (sets != sets[0]).any(axis=0)
    request = Request(
        points, tolerance, float, free, varying, fitted is not None, even_step, has_margin
    )
    least_yerr = 0.0 if yerr is None else float(yerr.min())
    walk = _Walk(Bounds(cov, points, sets), request, least_yerr=least_yerr, fitted=fitted)
    whole = walk.visit(cov, 0)
    most = max(most_states(request), _MOST_MODES if walk.misfits and fitted is None else 0)
    if whole is None or whole.states > most:
        return None
    if even_step and (walk.inputs or not (whole.states and whole.multiplies)):
        return None
    # Without fresh noise in every row, a segment that starts from a known state may be singular.
    is_scalar = points.component is None
    is_noisy = yerr is not None or (is_scalar and any(leaf._white for leaf in cov._leaves()))
    compiled = compile_tree(
        whole.tree,
        len(walk.inputs),
        starts_stationary=not is_noisy and (not is_scalar or whole.is_time_invariant),
        signal=signal,
        quiet=quiet,
        is_even=bool(even_step),
    )
    inputs = None
    if walk.inputs:
        columns = walk.inputs[0][:, None] if len(walk.inputs) == 1 else np.array(walk.inputs).T
        inputs = columns.astype(float, copy=False)
    derivation, (errors, error_bound) = Chain(sets.shape[1], walk.stages, 0), walk.errors()
    model = StateModel(
        compiled, derivation.table(sets), inputs, errors, derivation, error_bound, walk.pinned
    )
    holds_for_any_points = not (walk.stages or walk.inputs or error_bound)
    if values is None and holds_for_any_points:
        cov._models[key] = model
    return model
