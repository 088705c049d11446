"""The lane kernels, which are the same for each instruction set. See src/_kernels for the rest."""

from .._runtime.types import Array

capsule: object

def evaluate_pairs(
    tape: Array,
    layout: tuple[int, ...],
    points: Array,
    first: Array,
    second: Array,
    values_out: Array,
) -> None: ...
def evaluate_block(
    tape: Array, layout: tuple[int, ...], first: Array, second: Array, values_out: Array
) -> None: ...
def amplification(partial: Array, root: Array, k: int) -> float: ...
def merge(into: Array, other: Array, p: int, k: int) -> None: ...
def solve(partial: Array, params_out: Array, root_out: Array) -> int: ...
def likelihood_terms(
    partials: Array,
    p: int,
    k: int,
    integrated: int,
    terms_out: Array,
    mixing_out: Array,
) -> None: ...
def coefficient_errors(
    partials: Array, p: int, k: int, scales: Array, errors_out: Array
) -> None: ...
def sweep(
    start: int,
    stop: int,
    cancelled: bytearray,
    *,
    n: int,
    m: int,
    source: Array | None = ...,
    layout: tuple[int, ...] = ...,
    points: Array | None = ...,
    step: float = ...,
    yerr: Array | None = ...,
    steady: Array | None = ...,
    tolerance: float = ...,
    gamma: Array | None = ...,
    alpha: Array | None = ...,
    X: Array | None = ...,
    y: Array | None = ...,
    partial_out: Array | None = ...,
    precision_out: Array | None = ...,
    lower: bool = ...,
    derivatives: list[Array] | None = ...,
    log_weight: float = ...,
    gradient_out: Array | None = ...,
) -> int: ...
def condition(
    start: int,
    stop: int,
    cancelled: bytearray,
    *,
    neighbors: Array,
    targets: Array,
    source: Array | None,
    layout: tuple[int, ...],
    points: Array,
    yerr: Array | None,
    gamma_out: Array | None = ...,
    alpha_out: Array | None = ...,
    y: Array | None = ...,
    derivatives: list[Array] | None = ...,
    log_weight: float = ...,
    gradient_out: Array | None = ...,
    sharing: int = ...,
) -> int: ...
def whiten(
    start: int,
    stop: int,
    gamma: Array,
    alpha: Array,
    neighbors: Array | None,
    values: Array,
    out: Array,
) -> None: ...
def solve_band(
    start: int, stop: int, gamma: Array, alpha: Array, values: Array, out: Array
) -> None: ...
def accumulate_forward(
    start: int, stop: int, gamma: Array, neighbors: Array | None, order: Array | None, values: Array
) -> None: ...
def scatter(
    start: int,
    stop: int,
    gamma: Array,
    neighbors: Array | None,
    order: Array | None,
    source: Array,
    values: Array,
) -> None: ...
def substitute(
    start: int,
    stop: int,
    X: Array,
    r: Array | None,
    y: Array | None,
    params: Array | None,
    basis_out: Array | None,
    residual_out: Array | None,
) -> None: ...
def gram(start: int, stop: int, a: Array, b: Array, out: Array) -> None: ...
def combine(
    start: int, stop: int, a: Array | None, b: Array, weights: Array, out: Array
) -> None: ...
def add_diagonal(
    start: int,
    stop: int,
    white: float,
    yerr: Array | None,
    values: Array,
    less: Array | None,
    out: Array,
) -> None: ...
def step_range(start: int, stop: int, t: Array) -> tuple[float, float]: ...
def recur(
    low: int,
    start: int,
    stop: int,
    high: int,
    cancelled: bytearray,
    points: Array,
    layout: tuple[int, ...],
    rate: float,
    frequency: float,
    coefficients: Array,
    values: Array,
    out: Array,
) -> None: ...
def multiply_blocks(
    start: int,
    stop: int,
    cancelled: bytearray,
    runs: Array,
    tape: Array | None,
    layout: tuple[int, ...],
    points: Array,
    stored: Array | None,
    values: Array,
    out: Array,
) -> None: ...
def interpolate(
    start: int,
    stop: int,
    links: Array,
    positions: Array,
    nodes: Array,
    node_weights: Array,
    upward: bool,
    values: Array,
) -> None: ...
def eliminate(matrix: Array, tolerance: float, columns_out: Array) -> int: ...
def transfer(boxes: Array, weights: Array, upward: bool, values: Array) -> None: ...
def interact(
    links: Array,
    cancelled: bytearray,
    tape: Array,
    layout: tuple[int, ...],
    points: Array,
    values: Array,
    out: Array,
) -> None: ...
def wave_products(
    start: int,
    stop: int,
    frequencies: Array,
    times: Array,
    steps: Array,
    J: int,
    d: int,
    columns: Array,
    sums_out: Array,
) -> None: ...

class StateProgram:
    def __init__(
        self,
        code: Array,
        literals: Array,
        transition: Array,
        loadings: Array,
        entries: Array,
        *,
        once: int,
        varying: int,
        registers: int,
        white: int,
        size: int,
        loading_varies: bool,
        is_even: bool,
    ) -> None: ...

class StateSeries:
    def __init__(
        self,
        n: int,
        first: int,
        length: int,
        cancelled: bytearray,
        t: Array | None,
        low: Array | None,
        group: Array | None,
        inputs: Array | None,
        X: Array | None,
        y: Array,
        yerr: Array | None,
        responses: Array | None,
        sources: Array | None,
        step: float,
    ) -> None: ...
    def keep_checkpoints(self, checkpoints: Array, settled: Array) -> None: ...
    def summarize(
        self,
        start: int,
        stop: int,
        program: StateProgram,
        constants: Array,
        summaries_out: Array,
        assumed: Array | None = ...,
    ) -> int: ...
    def replay(
        self,
        start: int,
        stop: int,
        program: StateProgram,
        constants: Array,
        mixing: Array | None,
        edges: Array | None,
        weight: float = ...,
        gradient: Array | None = ...,
        *,
        coloring: bool = ...,
        whitened: Array | None = ...,
        alpha: Array | None = ...,
        solved: Array | None = ...,
        diagonal: Array | None = ...,
        smoothed: Array | None = ...,
        variance: Array | None = ...,
        restarts: Array | None = ...,
        steps: Array | None = ...,
        design: Array | None = ...,
        weights: Array | None = ...,
        sharpness: float = ...,
    ) -> None: ...

def scan(
    summaries: Array,
    J: int,
    p: int,
    k: int,
    partial: Array,
    starts_out: Array | None = ...,
    state: Array | None = ...,
    joined: Array | None = ...,
) -> float: ...
def columns_in_range(summaries: Array, segments: int, p: int, k: int) -> bool: ...
def retrace(
    summaries: Array,
    starts: Array,
    J: int,
    p: int,
    k: int,
    mixing: Array | None,
    weight: float,
    coupled: bool,
    edges_out: Array,
) -> None: ...

class StateBatches:
    def __init__(
        self,
        program: StateProgram,
        whole: StateSeries,
        cut: StateSeries,
        *,
        most_cut: int,
        integrated: int,
        most_growth: float,
    ) -> None: ...

class LagBatches:
    def __init__(
        self,
        shared: Array,
        own: Array,
        triangle: Array,
        projections: Array,
        *,
        rows: int,
        groups: int,
        integrated: int,
    ) -> None: ...
