"""The one place that chooses an engine and its m. Each threshold stands here with its reason."""

from __future__ import annotations

import math

import numpy as np

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.state_model import StateModel, state_model
from .._covariance.terms import Kind
from .._engines.band import SMALLEST_BLOCK, BandEngine, block_edges
from .._engines.base import Engine
from .._engines.dense import DenseEngine
from .._engines.neighbors import NeighborEngine, SharedEngine
from .._engines.sliding import SlidingEngine
from .._engines.state import StateEngine
from .._linalg.kalman import row_work
from .._runtime.errors import TooLargeError
from .._runtime.types import Array

_EXACT_TOLERANCE = 1e-10  # keeps coefficients within 1e-8 standard errors of BLUE
_ROUNDING = 3e-9  # what fitted exponentials can reach under a faint white term
_PREDICTION_TOLERANCE = 1e-9
# Of an entry of K in space, over the finest variance in K. The first keeps standard errors within
# 1e-4 of their values, and the second predictions within 1e-4 of a standard deviation.
ERROR_TOLERANCE, PRODUCT_TOLERANCE = 1e-4, 1e-6
_WORST_ERROR = 1e-4  # beyond which conjugate gradients give better errors than exponentials do
_CHEAPEST_BAND = 4e-6  # seconds a row; a state that costs less needs no comparison
_EXPLORING = 0.005  # seconds a pass, of which a search from several starts takes hundreds
_BEARABLE = 0.5  # seconds that an exact likelihood is always worth
_BEARABLE_A_ROW = 5e-5  # and for each row, which is about what conjugate gradients take at worst
_DENSEST = 12_000  # points in space whose dense matrix fits in memory
DENSE_ROWS = 1500  # up to which m = n - 1 takes a fraction of a second
SLOW_SEARCH = 30_000  # rows from which a search takes long enough to be refused before it starts


def engine_for(noise: Noise, m: int, free: bool = False) -> Engine:
    """The engine for these points; an m above n - 1 means n - 1.

    It is `free` to condition on more than m points, unless the user chose that m.
    """
    points = noise.points
    sites = points.site_count
    m = min(m, sites - 1)
    if m == sites - 1 and points.n > 100:
        engine: Engine = DenseEngine(points, m)
        engine.seconds = _band_seconds(noise, np.array([0, points.n]))
    elif points.is_series:
        engine = SlidingEngine(points, m)
        engine.seconds = 2e-4 + 4e-10 * points.n * (m + 4) ** 2
    else:
        scattered = points.dim > 1 and points.component is None and points.ordering == "maxmin"
        shares = free and scattered and m >= 8 and points.longest_group > 5 * m
        engine = (SharedEngine if shares else NeighborEngine)(noise, m)
        engine.seconds = 5e-4 + 2e-9 * points.n * (m * points.n / sites + 4) ** 2
    return engine


def tolerance_for(method: str, n: int) -> float:
    """The relative error that fitted exponentials may give K. It moves `llf` by n times as much."""
    if method == "search":  # a peak moves far less than its height
        return min(max(0.1 / n, 1e-6), 3e-5)
    return _EXACT_TOLERANCE if method == "exact" else min(max(0.009 / n, 0.9e-7), 2e-6)


def _band_seconds(noise: Noise, edges: Array) -> float:
    """Infinite if its blocks would not fit in memory."""
    sizes = np.diff(edges).astype(float)
    entries = (2 if len(sizes) > 1 else 0.6) * float(sizes @ sizes)
    an_entry = 1e-8 if noise.expansion.compiled else 5e-8
    seconds = 2e-4 * len(sizes) + entries * (an_entry + 5e-11 * sizes.max())
    return seconds if entries < 2**27 else math.inf


def lane_engine(noise: Noise, method: str) -> StateEngine | None:
    """The state engine, whatever it costs. It alone can give each lane a problem of its own."""
    tolerance = tolerance_for(method, noise.points.n)
    model = state_model(noise.cov, noise.points, noise.yerr, tolerance)
    if model is None or not model.error[0] < _WORST_ERROR:
        return None
    engine = StateEngine(noise, model, tolerance, starting_m(noise, True))
    columns = 5 + sum(leaf._hidden for leaf in noise.cov._leaves())
    engine.seconds = 1e-10 * noise.points.n * row_work(model.compiled, columns)
    return engine


def _band_engine(noise: Noise, seconds: float) -> BandEngine | None:
    """If a pass takes at most so long."""
    if noise.points.dim > 1 and noise.points.longest_group > _DENSEST:
        return None
    edges = block_edges(noise)
    engine = BandEngine(noise, edges, starting_m(noise, True))
    engine.seconds = _band_seconds(noise, edges)
    return engine if engine.seconds <= seconds else None


def exact_engine(noise: Noise, method: str) -> Engine | None:
    """The cheapest engine for K itself, if its cost is bearable.

    Costs are seconds on one reference core. They depend on the problem alone, as must the route.
    """
    n, state = noise.points.n, lane_engine(noise, method)
    # Exponentials that miss their tolerance give way to any band that is bearable.
    bearable = limit = max(_BEARABLE, _BEARABLE_A_ROW * n)
    if state is not None and state.error <= max(state.tolerance, _ROUNDING):
        if state.seconds <= _CHEAPEST_BAND * max(n, 500):
            return state
        limit = min(state.seconds, bearable)
    return _band_engine(noise, limit) or (state if state and state.seconds <= bearable else None)


def require_exact(noise: Noise, method: str) -> Engine:
    """For a caller who has asked for K itself, and so will wait for it."""
    engine = exact_engine(noise, method) or lane_engine(noise, method) or _band_engine(noise, 60)
    if engine is None:
        raise TooLargeError(
            "this covariance has no exact factor at this size, since it has neither a hidden state "
            "nor a short reach; pass an integer m"
        )
    return engine


def search_engine(noise: Noise) -> Engine | None:
    """An exact engine that is quick enough to explore the likelihood with."""
    n, state = noise.points.n, lane_engine(noise, "search")
    if state is None or state.seconds > max(_EXPLORING, _CHEAPEST_BAND * n):
        return _band_engine(noise, _EXPLORING) if n <= 4 * SMALLEST_BLOCK else None
    if not state.is_general and n <= DENSE_ROWS:
        state.fallback = BandEngine(noise, np.array([0, n]), state.m)
    return state


def state_for_prediction(
    noise: Noise, points: Points, leaves: frozenset[int], quiet: bool = False
) -> StateModel | None:
    """On the observed and new points together, if that is accurate and its cost is bearable."""
    model = state_model(
        noise.cov, points, noise.yerr, _PREDICTION_TOLERANCE, signal=leaves, quiet=quiet
    )
    if model is None or not model.error[0] < 1e3 * _PREDICTION_TOLERANCE:
        return None
    seconds = 1e-10 * points.n * row_work(model.compiled, 5)
    return model if seconds <= max(_BEARABLE, _BEARABLE_A_ROW * points.n) else None


def engine_of(noise: Noise, method: str, route: str, m: int) -> Engine:
    """The engine that a fit took."""
    if route in (Engine.name, SharedEngine.name):
        return engine_for(noise, m, route == SharedEngine.name)
    return exact_engine(noise, method) or engine_for(noise, m)


def _known_order(noise: Noise) -> float:
    """The m from which W is K⁻¹ on any times: white noise, Exponential and Brownian have one."""
    expansion = noise.expansion
    if not expansion.terms:
        return 0
    if expansion.white or len(expansion.atoms) > 1 or noise.yerr is not None:
        return math.inf
    atom = expansion.atoms[0]
    simple = atom.kind == Kind.BROWNIAN or (atom.kind == Kind.DECAY and len(atom.parameters) == 1)
    return 1 if simple and noise.points.is_series else math.inf


def is_exact(noise: Noise, m: int) -> bool:
    """Whether W is K⁻¹ by its very shape."""
    return m >= _known_order(noise) or m >= noise.points.longest_group - 1


def starting_m(noise: Noise, cheap_product: bool) -> int:
    points = noise.points
    if (order := _known_order(noise)) < math.inf:
        return int(order)
    if points.n <= 200 or (points.longest_group <= 33 and points.component is None):
        return points.longest_group - 1
    if points.component is not None:
        return 8
    return 8 if cheap_product else 48 if points.dim == 1 else 32


def larger_m(noise: Noise, m: int) -> int | None:
    """The next m to try as a preconditioner, within about half a gigabyte."""
    points = noise.points
    sites = points.site_count
    if points.n <= DENSE_ROWS:
        return sites - 1 if m < sites - 1 else None
    widest = 256 if points.is_series else 96
    entries = 2**26 if points.is_series else 2**25
    larger = min(4 * m, min(widest, max(entries // points.n, 16)) * sites // points.n)
    return larger if larger >= 1.5 * m > 0 else None


def search_orders(noise: Noise) -> list[int]:
    """Where there is no exact route: the rising m, as far as a gradient takes some seconds."""
    points, n = noise.points, noise.points.n
    if points.is_series:
        orders = [order for order in (8, 32, 128, 256, 512) if order <= 32 or n * order**2 <= 2e10]
    else:
        widths = [width for width in (12, 32, 64, 128) if width <= 32 or n * width**3 <= 1e11]
        orders = [max(width * points.site_count // n, 1) for width in widths]
    return sorted({min(order, points.longest_group - 1) for order in orders})


def preconditioner(noise: Noise, least_m: int = 0, cheap_product: bool = False) -> Engine:
    """The Markov model that conjugate gradients start from."""
    return engine_for(noise, max(starting_m(noise, cheap_product), least_m), True)


def solves_worth(engine: Engine) -> float:
    """How many columns may each get a solve of their own, where a cheaper estimate exists."""
    n = engine.points.n
    if engine.error is not None or engine.m >= engine.points.site_count - 1:
        return 2e7 / n  # a second or so
    return max(2e5 / n, 4)
