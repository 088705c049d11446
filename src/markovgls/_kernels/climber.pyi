"""The kernels of the search, in src/_kernels/search."""

import enum
from collections.abc import Callable
from types import ModuleType
from typing import Any

from .._runtime.types import Array

BATCH: int

class Status(enum.IntEnum):
    WANTS_HEIGHT = 0
    WANTS_INFORMATION = 1
    CONVERGED = 2
    STALLED = 3
    DROPPED = 4
    INVALID = 5

def information(whitened: Array, alpha: Array) -> Array: ...

class Climbs:
    x: Array
    gradient: Array
    trial: Array
    def __init__(
        self,
        starts: Array,
        low: Array,
        high: Array,
        *,
        owners: Array,
        is_variance: Array,
        rows: float,
        tolerance: float,
    ) -> None: ...
    def wanting(self, status: Status) -> Array: ...
    def heights(self) -> Array: ...
    def information(self) -> Array: ...
    def steps(self, which: Array) -> Array: ...
    def tell_heights(self, which: Array, heights: Array, x: Array, gradients: Array) -> Array: ...
    def tell_information(
        self, which: Array, information: Array, share: float = ..., is_observed: bool = ...
    ) -> None: ...
    def thin_out(self) -> None: ...

class Function:
    width: int
    def __call__(self, inputs: Array) -> Array: ...

class Interpreted(Function):
    def __init__(
        self, function: Callable[[Array], Array], jacobian: Callable[[Array], Array], width: int
    ) -> None: ...

class Piecewise(Function):
    def __init__(self, edges: Array, series: Array) -> None: ...

class Chain(Function):
    inputs: int
    def __init__(self, inputs: int, stages: list[tuple[Function, slice]], first: int) -> None: ...
    def table(self, inputs: Array) -> Array: ...
    def retrace(self, table: Array, gradient: Array) -> None: ...

class Tape(Function):
    def __init__(self, code: Array, literals: Array, outputs: Array, *, registers: int) -> None: ...
    def __call__(self, inputs: Array) -> Array: ...

class Moves(Function):
    def __init__(
        self, J: int, *, pairs: Array, literals: Array, places: Array, must_vanish: bool
    ) -> None: ...

def profile(terms: Array, mixing: Array, k: int, rescale: bool) -> tuple[Array, Array]: ...
def reject_invalid(llf: Array, scale: Array, gradient: Array, wanted: Array) -> int: ...

class Passes:
    def __init__(self, objective: Any, kernels: ModuleType, plan: Any) -> None: ...
    def at(self, values: Array, has_gradient: bool) -> tuple[list[float], Array] | None: ...
    def evaluate(
        self, values: Array, owners: Array, *, wanted: Array | None, rescale: bool
    ) -> tuple[Array, ...]: ...
    def information(self, values: Array, owners: Array, partial: Array) -> Array: ...

class HeldPasses:
    def __init__(
        self, objective: Any, free: Array | None, *, rough_gains: Function, most_error: float
    ) -> None: ...
    def try_again(self) -> None: ...
    def evaluate(
        self, values: Array, owners: Array, *, wanted: Array | None, rescale: bool
    ) -> tuple[Array, ...]: ...
    def information(self, values: Array, owners: Array, partial: Array) -> Array: ...

class Chart:
    def __init__(
        self,
        tape: Function,
        *,
        columns: Array,
        units: Array,
        stated: Array,
        held: Array,
        powers: Array,
    ) -> None: ...
    def values(self, x: Array, owners: Array) -> Array: ...
    def rescaled(self, x: Array, factors: Array) -> Array: ...

class Surveyor:
    def __init__(
        self,
        chart: Chart,
        objective: Any,
        *,
        free: Array | None,
        can_rescale: bool,
        roots: list[tuple[int, int]],
    ) -> None: ...
    def evaluate(
        self, x: Array, owners: Array, gradient: bool, rescale: bool
    ) -> tuple[Array, ...]: ...
    def serve(
        self,
        climbs: Climbs,
        owners: Array,
        information: Array | None,
        share: float,
        report: Callable[[], None] | None,
    ) -> tuple[Array, Array]: ...
