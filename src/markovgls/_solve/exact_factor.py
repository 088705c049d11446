"""K itself as a factor on the caller's rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._inputs.labels import to_caller_order
from .._inputs.problem import Problem
from .._products import Product
from .._runtime.cached import cached_property
from .._runtime.types import Array
from .route import Purpose, choose_route


class ExactFactor:
    """In space, `internal` has the internal row for each of the caller's. A series has no need."""

    def __init__(self, problem: Problem) -> None:
        self.problem, points = problem.copy(), problem.points
        self.factor = choose_route(self.problem.noise, "exact", Purpose.FACTOR).factor()
        self.internal = None if points.dim == 1 else to_caller_order(np.arange(points.n), points)
        alpha = self.factor.alpha
        self.alpha: Array = alpha if self.internal is None else alpha[self.internal]

    def _apply(self, operation: Callable[[Array], Array], values: Array) -> Array:
        if self.internal is None:
            return operation(values)
        return operation(values[np.argsort(self.internal)])[self.internal]

    @cached_property
    def _product(self) -> Product:
        return Product(self.problem.noise)

    def whiten(self, values: Array) -> Array:
        return self._apply(self.factor.whiten, values)

    def color(self, values: Array) -> Array:
        return self._apply(self.factor.color, values)

    def solve(self, values: Array) -> Array:
        return self._apply(self.factor.solve, values)

    def dot(self, values: Array) -> Array:
        return self._apply(self._product.dot, values)
