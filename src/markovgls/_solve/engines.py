"""The engines that a route may take, and what they cost. Only `route` uses this module.

Costs are seconds on one reference core. They depend on the problem alone, as must the route. Each
threshold stands here with its reason.
"""

from __future__ import annotations

import math

import numpy as np

from .._covariance.noise import Noise
from .._covariance.stand_ins import stand_in
from .._covariance.state_model import StateModel, state_model
from .._covariance.terms import Kind
from .._engines.band import SMALLEST_BLOCK, BandEngine, block_edges
from .._engines.base import Engine
from .._engines.even import EvenEngine, has_only_outer_gaps
from .._engines.neighbors import NeighborEngine, SharedEngine
from .._engines.seasons import LEAP, SeasonEngine, seasonal_leaf
from .._engines.sliding import SlidingEngine
from .._engines.state import StandInEngine, StateEngine
from .._engines.waves import rank_apart
from .._linalg.kalman import pass_work
from .._runtime.limits import MAX_OPERATIONS, refuse_if_large
from .._runtime.types import Array

DENSE_ROWS = 1500  # up to which m = n - 1 takes a fraction of a second
PATIENT_SECONDS = 60.0  # that a caller who has asked for K itself will wait for a pass
_EXACT_TOLERANCE = 1e-10  # keeps coefficients within 1e-8 standard errors of BLUE
_ROUNDING = 3e-9  # what fitted exponentials can reach under a faint white term
_WORST_ERROR = 1e-4  # beyond which conjugate gradients give better errors than exponentials do
_CHEAPEST_BAND = 4e-6  # seconds a row; a state that costs less needs no comparison
_BAND_SOLVES = 10  # factorisations, for which a band gives the errors of a prediction
_REFIT_SECONDS = 0.005  # to fit exponentials to a new shape
_EXPLORING = 0.004  # seconds a pass, of which a search from several starts takes hundreds
_EXPLORING_IN_SPACE = 6e-4  # where a dozen neighbours, near and far, propose much the same peaks
_BEARABLE = 0.5  # seconds that an exact likelihood is always worth
_BEARABLE_A_ROW = 5e-5  # and for each row, which is about what conjugate gradients take at worst
# The same for a likelihood that is asked for, and for any pass with a period or a season, which a
# short window cannot see.
_FOR_LIKELIHOOD, _FOR_LIKELIHOOD_A_ROW = 20.0, 5e-4
_LONGEST_WAIT = 3600.0  # for the factor of a stored matrix, which in effect only memory limits
_DENSEST = 12_000  # points in space whose dense matrix fits in memory
_SUBSAMPLE, _DEAR_SUBSAMPLE = 2000, 400  # rows; the second for dense blocks or a wide state
_NARROW_STATE, _WIDE_STATE = 4, 40
_EVEN_ROWS = 2000  # for each state, up to which the even filter beats a general one in segments
_LONG_SEASON, _LONGEST_SEASON = 48, 3000  # states, between which leaps serve an ARIMA
_STAND_IN_ROWS = 120  # up to which peaks are many and close, and a dense factor is cheap
_CYCLES = 6  # that a subsample must span
_SLIDING_ROWS = 100  # up to which a sliding window of all the rows beats dense algebra


def tolerance_for(method: str, n: int) -> float:
    """Return the relative error that fitted exponentials may give K.

    It moves `llf` by up to n times as much. A search may be looser, since a peak moves far less
    than its height.
    """
    if method == "search":
        return min(max(0.1 / n, 1e-6), 3e-5)
    return _EXACT_TOLERANCE if method == "exact" else min(max(0.009 / n, 0.9e-7), 2e-6)


def bearable_seconds(noise: Noise, n: int) -> float:
    """Return how long an exact pass over n rows may take before an approximation is preferred."""
    has_cycle = noise.points.dim == 1 and noise.cov is not None and noise.cov._longest_cycle > 0
    return _likelihood_seconds(n) if has_cycle else max(_BEARABLE, _BEARABLE_A_ROW * n)


def _likelihood_seconds(n: int) -> float:
    return max(_FOR_LIKELIHOOD, _FOR_LIKELIHOOD_A_ROW * n)


def keeps_tolerance(error: float | None, n: int) -> bool:
    """Whether an engine with that error gives the likelihood as closely as "auto" promises."""
    return error is not None and (error <= _ROUNDING or error <= tolerance_for("auto", n))


def likelihood_engine(noise: Noise) -> Engine | None:
    """Return an engine that keeps the tolerance, for a series or a stored matrix whose fit did not.

    It may take far longer than a fit would. In space there is none.
    """
    n = noise.points.n
    if Kind.STORED in noise.original.kinds:
        return band_engine(noise, _LONGEST_WAIT)
    if noise.points.dim > 1:
        return None
    seconds, state = _likelihood_seconds(n), state_engine(noise, "auto")
    if (
        state is None
        or not keeps_tolerance(state.error, n)
        or _filter_seconds(noise, state) > seconds
    ):
        return band_engine(noise, seconds)
    return band_engine(noise, _filter_seconds(noise, state)) or state


def state_seconds(model: StateModel, n: int, columns: int = 5) -> float:
    return 1e-10 * pass_work(model.compiled, n, columns)


def is_smoother_bearable(noise: Noise, model: StateModel, n: int) -> bool:
    """Whether a pass of a state over n old and new rows is worth its time beside a band's."""
    seconds = state_seconds(model, n)
    has_rival = seconds > _BEARABLE and band_engine(noise, seconds / _BAND_SOLVES) is not None
    return seconds <= bearable_seconds(noise, n) and not has_rival


def _filter_seconds(noise: Noise, engine: StateEngine) -> float:
    return state_seconds(engine.model, noise.points.n, 5 + noise.cov._unknown_starts)


def _seconds_in_lanes(noise: Noise, engine: StateEngine) -> float:
    """For each of the many sets of a search, or of many columns."""
    columns = 5 + noise.cov._unknown_starts
    return 1e-10 * pass_work(engine.model.compiled, noise.points.n, columns, is_alone=False)


def _band_seconds(noise: Noise, edges: Array) -> float:
    """Return infinity if the blocks would not fit in memory."""
    sizes = np.diff(edges).astype(float)
    entries = (2 if len(sizes) > 1 else 0.6) * float(sizes @ sizes)
    an_entry = 1e-8 if noise.expansion.compiled else 5e-8
    seconds = 2e-4 * len(sizes) + entries * (an_entry + 5e-11 * sizes.max())
    if rank := rank_apart(noise):
        seconds += noise.points.n * (5e-6 + 5e-9 * rank**2)
        entries += noise.points.n * (4 * rank + SMALLEST_BLOCK)
    return seconds if entries < 2**27 else math.inf


def markov_engine(noise: Noise, m: int, *, may_share: bool = False) -> Engine:
    """Return the engine of the Markov model; an m above n - 1 means n - 1.

    If it `may_share` windows, a point in space conditions on more than m others.
    """
    points = noise.points
    m = min(m, points.site_count - 1)
    if m == points.site_count - 1 and points.n > _SLIDING_ROWS:
        refuse_if_large(
            f"m={m:,} at n={points.n:,}",
            "use a smaller m, or m='exact', which reaches BLUE by iteration",
            doubles=4 * points.n**2,
            operations=float(points.n) ** 3,
        )
        return BandEngine(noise, block_edges(noise), m)
    if points.is_series:
        return SlidingEngine(points, m)
    is_scattered = points.dim > 1 and points.component is None and points.ordering == "maxmin"
    shares = may_share and is_scattered and m >= 8 and points.longest_group > 5 * m
    return (SharedEngine if shares else NeighborEngine)(noise, m)


def state_engine(noise: Noise, method: str) -> StateEngine | None:
    """Return the state engine, whatever it costs, or None if there is no accurate state."""
    tolerance = tolerance_for(method, noise.points.n)
    model = state_model(noise.cov, noise.points, noise.yerr, tolerance)
    if model is None or not model.error[0] < _WORST_ERROR:
        return None
    return StateEngine(noise, model, tolerance, starting_m(noise, cheap_product=True))


def season_engine(noise: Noise) -> SeasonEngine | None:
    """Return the engine for a long season, or None if there is none or its factor is too large."""
    points, seasonal = noise.points, seasonal_leaf(noise.cov)
    if (
        seasonal is None
        or not points.is_series
        or not _LONG_SEASON < seasonal[1]._states <= _LONGEST_SEASON
    ):
        return None
    size, steps = seasonal[1]._states, seasonal[1]._steps(points)
    leaps = float((steps[points.group_edges[1:] - 1] // LEAP + 1).sum())
    if points.n * size > 2**27 or leaps * LEAP * size**2 > MAX_OPERATIONS / 100:
        return None
    engine = SeasonEngine(points, steps, starting_m(noise, cheap_product=True))
    return engine if max(len(x.places) for x in engine.stretches) <= DENSE_ROWS else None


def _for_long_season(noise: Noise) -> Engine | None:
    """Return the season engine or a cheaper band, if the covariance has a long season."""
    if (season := season_engine(noise)) is None:
        return None
    leaf = noise.cov._leaves()[min(noise.cov._correlated)]
    seconds = len(season.stretches) * (2e-4 + 1e-8 * (leaf._states + LEAP) ** 2)
    return season if leaf._diffuse else band_engine(noise, seconds) or season


def even_engine(noise: Noise, method: str, *, has_lanes: bool = False) -> EvenEngine | None:
    """Return the engine for a search on even steps, if it serves and is the faster.

    It cannot cut a series into segments, which a few sets on many rows need to fill the lanes.
    """
    points, tolerance = noise.points, tolerance_for(method, noise.points.n)
    if noise.cov._needs or not (has_only_outer_gaps(noise) and points.even_step):
        return None
    model = state_model(noise.cov, points, noise.yerr, tolerance, even_step=points.even_step)
    if model is None or not model.error[0] < _WORST_ERROR:
        return None
    states = model.compiled.states
    is_dear = model.has_derived_constants or states > _NARROW_STATE
    if not (has_lanes or (is_dear and points.n <= _EVEN_ROWS * states)):
        return None

    def general() -> Engine | None:
        return (None if has_lanes else season_engine(noise)) or state_engine(noise, method)

    return EvenEngine(
        noise, model, tolerance, starting_m(noise, cheap_product=True), general=general
    )


def band_engine(noise: Noise, seconds: float) -> BandEngine | None:
    """Return a band engine, or None if one pass would exceed `seconds`."""
    if noise.points.dim > 1 and noise.points.longest_group > _DENSEST:
        return None
    edges = block_edges(noise)
    if not _band_seconds(noise, edges) <= seconds:
        return None
    return BandEngine(noise, edges, starting_m(noise, cheap_product=True))


def lane_engine(noise: Noise, method: str, *, is_search: bool) -> StateEngine | None:
    """Return the state engine, or None if there is none or a band for each column is cheaper."""
    even = even_engine(noise, method, has_lanes=True) if is_search else None
    state = even or state_engine(noise, method)
    return None if state is None or band_engine(noise, _seconds_in_lanes(noise, state)) else state


def exact_engine(noise: Noise, method: str) -> Engine | None:
    """Return the cheapest engine for K itself, or None if none has a bearable cost.

    Exponentials that miss their tolerance give way to any band that is bearable.
    """
    if season := _for_long_season(noise):
        return season
    n, state = noise.points.n, state_engine(noise, method)
    if state is None:
        return band_engine(noise, bearable_seconds(noise, n))
    seconds = _filter_seconds(noise, state)
    is_accurate = state.error <= max(state.tolerance, _ROUNDING)
    if is_accurate and seconds <= _CHEAPEST_BAND * max(n, 500):
        return state
    bearable = bearable_seconds(noise, n)
    band = band_engine(noise, min(seconds, bearable) if is_accurate else bearable)
    return band or (state if seconds <= bearable else None)


def patient_engine(noise: Noise, method: str) -> Engine | None:
    """Return the cheaper engine for K itself, for a caller who has asked for one."""
    if (state := state_engine(noise, method)) is None:
        return band_engine(noise, PATIENT_SECONDS)
    return band_engine(noise, _filter_seconds(noise, state)) or state


def _stand_in_engine(noise: Noise) -> StandInEngine | None:
    """Return it for a series with a cycle, on which a short window is of no use to explore."""
    points = noise.points
    if not noise.cov._longest_cycle or points.longest_group <= _STAND_IN_ROWS:
        return None
    cov, tolerance = stand_in(noise.cov), tolerance_for("search", points.n)
    model = None if cov is None else state_model(cov, points, noise.yerr, tolerance)
    if cov is None or model is None or model.compiled.states > _LONG_SEASON:
        return None
    return StandInEngine(noise, cov, model, tolerance) if model.error[0] < _WORST_ERROR else None


def exploring_engine(noise: Noise) -> Engine | None:
    """Return an engine for K itself, or a stand-in, that is quick enough to explore, or None.

    A short window cannot see a period or a season, so with one any bearable engine is taken.
    """
    if (rough := _stand_in_engine(noise)) and exact_engine(noise, "auto"):
        return rough
    even = even_engine(noise, "search")
    if even is not None and not even.may_decline:
        return even
    if season := _for_long_season(noise):
        return season
    n, state = noise.points.n, even or state_engine(noise, "search")
    seconds = math.inf if state is None else _seconds_in_lanes(noise, state)
    if state is not None and not state.may_decline and seconds <= _CHEAPEST_BAND * max(n, 500):
        return state
    seconds += _REFIT_SECONDS * sum(leaf._is_refitted for leaf in noise.cov._leaves())
    limit = _EXPLORING if noise.points.dim == 1 else _EXPLORING_IN_SPACE
    limit = bearable_seconds(noise, n) if noise.cov._longest_cycle else limit
    if band := band_engine(noise, min(seconds, limit)):
        return band
    is_quick = state and _seconds_in_lanes(noise, state) <= max(limit, _CHEAPEST_BAND * n)
    return state if is_quick else None


def subsample_rows(noise: Noise, engine: Engine) -> int:
    """Return the least rows that stand for all: fewer if each is dear, but some cycles of them."""
    points, cycle = noise.points, noise.cov._longest_cycle
    is_wide = isinstance(engine, StateEngine) and engine.model.compiled.states > _WIDE_STATE
    rows = (
        _DEAR_SUBSAMPLE if is_wide or isinstance(engine, (BandEngine, SeasonEngine)) else _SUBSAMPLE
    )
    if not cycle:
        return rows
    span = points.longest_lag(0, None) if points.dim == 1 else 0.0
    return max(rows, int(points.longest_group * min(_CYCLES * cycle / (span or cycle), 1)))


def _known_order(noise: Noise) -> float:
    """Return the m from which W is K⁻¹ on any times.

    White noise, Exponential and Brownian have one, and for any other it is infinite.
    """
    expansion = noise.expansion
    if not expansion.terms:
        return 0
    if expansion.white or len(expansion.atoms) > 1 or noise.yerr is not None:
        return math.inf
    atom = expansion.atoms[0]
    simple = atom.kind == Kind.BROWNIAN or (atom.kind == Kind.DECAY and len(atom.parameters) == 1)
    return 1 if simple and noise.points.is_series else math.inf


def is_connected(noise: Noise, m: int) -> bool:
    """Whether the noise is m-connected by its very form, so that W is K⁻¹."""
    return m >= _known_order(noise) or m >= noise.points.longest_group - 1


def starting_m(noise: Noise, *, cheap_product: bool) -> int:
    """Return the m with which conjugate gradients start. Cheap steps need less of it."""
    points = noise.points
    if (order := _known_order(noise)) < math.inf:
        return int(order)
    if points.n <= 200 or (points.longest_group <= 33 and points.component is None):
        return points.longest_group - 1
    if points.component is not None or cheap_product:
        return 8
    return 48 if points.dim == 1 else 32


def larger_m(noise: Noise, m: int) -> int | None:
    """Return the next m to try as a preconditioner, within about half a gigabyte."""
    points = noise.points
    sites = points.site_count
    if points.n <= DENSE_ROWS:
        return sites - 1 if m < sites - 1 else None
    widest = 256 if points.is_series else 96
    entries = 2**26 if points.is_series else 2**25
    larger = min(4 * m, min(widest, max(entries // points.n, 16)) * sites // points.n)
    return larger if larger >= 1.5 * m > 0 else None


def search_orders(noise: Noise) -> list[int]:
    """Return the rising m of a search without an exact route, until a gradient takes seconds."""
    points, n = noise.points, noise.points.n
    if points.is_series:
        orders = [order for order in (8, 32, 128, 256, 512) if order <= 32 or n * order**2 <= 2e10]
    else:
        widths = [width for width in (12, 32, 64, 128) if width <= 32 or n * width**3 <= 1e11]
        orders = [max(width * points.site_count // n, 1) for width in widths]
    return sorted({min(order, points.longest_group - 1) for order in orders})
