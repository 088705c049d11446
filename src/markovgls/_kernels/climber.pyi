"""The kernels of the search, in src/_kernels/search."""

import enum
from collections.abc import Callable
from typing import Any

from .._runtime.types import Array
from .baseline import LagBatches, StateBatches

BATCH: int
FLAT: float

class Status(enum.IntEnum):
    WANTS_HEIGHT = 0
    WANTS_INFORMATION = 1
    CONVERGED = 2
    STALLED = 3
    DROPPED = 4
    INVALID = 5

def information(whitened: Array, alpha: Array) -> Array: ...
def ranking(owners: Array, llf: Array, converged: Array, *, tie: float) -> Array: ...
def highest(
    heights: Array, *, most: int, lowest: Array, neighbours: Array | None = ...
) -> tuple[Array, Array]: ...
def directions(matrices: Array, within: Array) -> tuple[Array, Array]: ...

class Climbs:
    @property
    def x(self) -> Array: ...
    @property
    def trial(self) -> Array: ...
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
    def peaks(self, errors: Array, tie: float) -> tuple[Array, ...]: ...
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
def reject_invalid(llf: Array, scale: Array, gradient: Array, wanted: Array) -> None: ...

class Source:
    def __init__(self, objective: Any) -> None: ...

class Passes(Source):
    most: int
    def __init__(
        self,
        batches: StateBatches | LagBatches,
        derivation: Chain,
        substitute: Source,
        *,
        most: int,
        most_cut: int,
        may_recover: bool,
    ) -> None: ...
    def at(self, values: Array, has_gradient: bool) -> tuple[list[float], Array] | None: ...

class HeldPasses(Source):
    def __init__(
        self, objective: Any, free: Array, *, rough_gains: Function, most_error: float
    ) -> None: ...

class Chart:
    def __init__(
        self,
        tape: Function,
        *,
        columns: Array,
        units: Array,
        low: Array,
        high: Array,
        kinds: Array,
        stated: Array,
        held: Array,
        powers: Array,
        is_variance: Array,
    ) -> None: ...
    def values(self, x: Array, owners: Array) -> Array: ...
    def slopes(self, x: Array, owner: int) -> Array: ...
    def rescaled(self, x: Array, factors: Array) -> Array: ...

class Surveyor:
    def __init__(
        self,
        chart: Chart,
        source: Source,
        *,
        free: Array,
        partial_size: int,
        can_rescale: bool,
        roots: list[tuple[int, int]],
    ) -> None: ...
    def evaluate(
        self, x: Array, owners: Array, gradient: bool, rescale: bool
    ) -> tuple[Array, ...]: ...
    def screen(self, x: Array, owners: Array) -> tuple[Array, Array]: ...
    def serve(
        self,
        climbs: Climbs,
        information: Array | None,
        share: float,
        report: Callable[[], None] | None,
    ) -> tuple[Array, Array]: ...

class Frame:
    rates: Array
    information: Array
    limits: Array
    outward_slopes: Array
    is_inside: Array
    is_held: Array
    is_free: bool
    def __init__(
        self, chart: Chart, owners: Array, x: Array, *, gradient: Array, information: Array
    ) -> None: ...
    def least_information(self) -> Array: ...
    def dispersion(self) -> tuple[Array, Array]: ...

class Probes:
    points: Array
    owners: Array
    inverse: Array
    def __init__(self, frame: Frame, *, length: float, rows: float) -> None: ...
    def information(self, llf: Array, gradient: Array) -> Array: ...
