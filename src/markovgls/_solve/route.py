"""The one place that chooses how K is factored, and how it is multiplied where that is inexact.

`choose_route` is told what the route is for. A fit keeps its route, and every later step asks that
route for the variant that it needs.
"""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

from .._covariance.noise import Noise
from .._covariance.points import Points
from .._covariance.state_model import StateModel, state_model
from .._covariance.stored import Stored
from .._engines.band import BandEngine, block_edges
from .._engines.base import Cholesky, Engine
from .._engines.neighbors import SharedEngine
from .._engines.seasons import SeasonEngine
from .._engines.sliding import SlidingEngine
from .._engines.state import StandInEngine, StateEngine
from .._products import Product
from .._runtime.errors import TooLargeError
from . import engines

# Of an entry of K in space, over the finest variance in K. The first keeps standard errors within
# 1e-4 of their values, and the second predictions within 1e-4 of a standard deviation.
ERROR_TOLERANCE, PRODUCT_TOLERANCE = 1e-4, 1e-6
_SMOOTHER_TOLERANCE = 1e-9  # of fitted exponentials
_LIKELIHOOD_M = 32  # of a Likelihood without an exact route
_SLOW_SEARCH = 30_000  # rows from which a search is long enough to be refused before it starts
_NEAR_MISS = 10  # times its tolerance; a bound on the error is seldom so close to the error itself
_SHORT_M = 8  # a window that can be sound where longer ones are lost to rounding

_INEXACT_LIKELIHOOD = (
    "the likelihood of this series is approximate, and may be far off: the covariance has no "
    "accurate hidden state of an affordable size, and reaches over too many rows for a Cholesky "
    "factor. The coefficients and their errors are not affected, but estimates of the noise are; "
    "use fewer rows, more white noise or a shorter reach, or pass an integer m to accept a Markov "
    "model"
)

_FORCED: ContextVar[str | None] = ContextVar("forced_route", default=None)


@contextlib.contextmanager
def forced_route(name: str) -> Iterator[None]:
    """For tests: take "state", "season", "band" or "iterative" at any cost, in this thread."""
    token = _FORCED.set(name)
    try:
        yield
    finally:
        _FORCED.reset(token)


class NoLanesError(Exception):
    """The columns have to be fitted one at a time."""


class Purpose(enum.Enum):
    """What a route is for. With an integer m, each gets the Markov model at that m."""

    TRUE_ERRORS = enum.auto()  # solves with K itself: by its factor, or else by products
    ONE_PASS = enum.auto()  # the same if products are affordable, and never at an integer m
    ZERO_MEAN = enum.auto()  # the factor that a fit would take, with nothing to solve for
    LIKELIHOOD = enum.auto()  # a factor of K if its cost is bearable, or else of a Markov model
    FACTOR = enum.auto()  # a factor of K itself at any cost within the limits, or a refusal
    PRECONDITIONER = enum.auto()  # a Markov model that is close to K
    SEARCH = enum.auto()  # hundreds of passes, at other values of the parameters too
    LANES = enum.auto()  # a factor for each column, with gaps of its own; only a state serves
    SEARCH_IN_LANES = enum.auto()


class Route(NamedTuple):
    """An engine for one covariance at given points, and a product if the engine is not exact."""

    noise: Noise
    engine: Engine
    method: str  # "markov" for the m-connected estimate, else "auto", "exact" or "search"
    product: Product | None = None
    caution: str | None = None  # what the entry point should warn of
    has_lanes: bool = False  # each column of y is a problem of its own

    @property
    def error(self) -> float | None:
        """A bound on the relative error of the K that is factored; None for a Markov model."""
        if self.engine.error is None and engines.is_connected(self.noise, self.engine.m):
            return 0.0
        return self.engine.error

    @property
    def is_exact(self) -> bool:
        return self.error is not None

    @property
    def suits_any_values(self) -> bool:
        """Whether a route chosen at other values of the parameters would give the same results."""
        if self.engine.name == StateEngine.name:
            return not self.engine.may_decline
        if self.is_leaping:
            return True
        return self.method == "markov" and isinstance(self.engine, SlidingEngine)

    @property
    def is_leaping(self) -> bool:
        return self.engine.name == SeasonEngine.name

    @property
    def is_stand_in(self) -> bool:
        """Whether its likelihood is that of a similar covariance, which sees the same cycles."""
        return self.engine.name == StandInEngine.name

    @property
    def has_long_season(self) -> bool:
        """Whether the leaping filter is the way to predict, whatever the fit took."""
        return self.is_leaping or (
            _FORCED.get() is None and engines.season_engine(self.noise) is not None
        )

    @property
    def depends_on_peak(self) -> bool:
        """Whether `finer` needs the noise at the peak."""
        return not (self.has_lanes or self.suits_any_values)

    @property
    def subsample_rows(self) -> int:
        """The least number of first rows on which a search may explore in place of all."""
        return engines.subsample_rows(self.noise, self.engine)

    @property
    def affordable_solves(self) -> float:
        """How many columns may each get a solve of their own, where a cheaper estimate exists."""
        points = self.noise.points
        if self.engine.error is not None or self.engine.m >= points.site_count - 1:
            return 2e7 / points.n  # a second or so
        return max(2e5 / points.n, 4)

    def factor(self) -> Cholesky:
        return self.engine.factor(self.noise)

    def on(self, noise: Noise) -> Route:
        """Return the same route for a copy of its noise, or another form of the same matrix."""
        route = restore_route(noise, self.engine.name, m=self.engine.m, method=self.method)
        return route._replace(has_lanes=self.has_lanes)

    def _with_markov(self, m: int) -> Route:
        return self._replace(engine=engines.markov_engine(self.noise, m, may_share=True))

    def widened(self) -> Route | None:
        """Return the route with a stronger preconditioner, or None if none is affordable."""
        m = engines.larger_m(self.noise, self.engine.m)
        return None if m is None else self._with_markov(m)

    def narrowed(self) -> Route | None:
        """Return what to try if its preconditioner is not positive definite, or None."""
        is_callers_m = self.method == "markov" and self.caution is None
        if is_callers_m or self.is_exact or self.engine.m <= _SHORT_M:
            return None
        return self._replace(engine=engines.markov_engine(self.noise, _SHORT_M))

    def with_product(self, tolerance: float) -> Route:
        """Return the route with a product of that tolerance, or raise TooLargeError."""
        return self._replace(product=Product(self.noise, tolerance))

    def with_exact_factor(self) -> Route:
        """Return a route whose factor is that of K itself, or raise TooLargeError."""
        if self.is_leaping and _FORCED.get() is None:
            state = engines.state_engine(self.noise, self.method)  # which scans in linear time
            return self if state is None else Route(self.noise, state, self.method)
        if self.engine.error is not None:
            return self
        return choose_route(self.noise, "auto", Purpose.FACTOR)

    def for_likelihood(self) -> Route:
        """Return this route, or a dearer one if its likelihood would miss the tolerance.

        Where none keeps it for a series of built-in covariances, the route comes with a caution.
        """
        noise = self.noise
        if (
            self.method == "markov"
            or engines.keeps_tolerance(self.error, noise.points.n)
            or _FORCED.get()
        ):
            return self
        if (engine := engines.likelihood_engine(noise)) is not None:
            return Route(noise, engine, self.method)
        is_built_in = not any(x._foreign or isinstance(x, Stored) for x in noise.cov._leaves())
        is_close = self.error is not None and engines.keeps_tolerance(
            self.error / _NEAR_MISS, noise.points.n
        )
        if noise.points.dim > 1 or not is_built_in or is_close:
            return self
        return self._replace(caution=_INEXACT_LIKELIHOOD)

    def for_prediction(self) -> Route:
        """Return a route for solves with K itself, whatever the fit took.

        It raises TooLargeError if that needs a product and there is none.
        """
        if self.is_exact:
            return self
        if (engine := _exact_engine(self.noise, "exact")) is not None:
            return self._replace(engine=engine)
        product = Product(self.noise, PRODUCT_TOLERANCE, snap=self.method != "exact")
        route = self._replace(product=product)
        if self.method != "markov":
            return route
        first = engines.starting_m(self.noise, cheap_product=product.is_cheap)
        return route._with_markov(max(first, self.engine.m))

    def substitute(self, noise: Noise) -> Route | None:
        """Return a route for values that its engine declines; None if no exact one is bearable."""
        if self.method == "markov":
            return choose_route(noise, self.engine.m, Purpose.LIKELIHOOD)
        engine = _exact_engine(noise, "auto")
        return None if engine is None else Route(noise, engine, "auto")

    def finer(self, noise: Noise, *, has_settled: bool) -> Route | None:
        """Return the route on which a search goes on from a peak at `noise`, or None at the last.

        The peak `has_settled` if it hardly moved on coming to this route.
        """
        if self.method == "markov":  # its neighbours were chosen under other lengths
            is_outdated = self.engine.is_stale(noise) and not has_settled
            return choose_route(noise, self.engine.m, Purpose.LIKELIHOOD) if is_outdated else None
        if self.is_exact and (self.method != "search" or not self.error):
            return None
        if self.has_lanes:
            lanes = engines.lane_engine(self.noise, "auto", is_search=True)
            return None if lanes is None else self._replace(engine=lanes, method="auto")
        if (engine := _exact_engine(noise, "auto")) is not None:
            return Route(noise, engine, "auto")
        orders = [m for m in engines.search_orders(noise) if m > self.engine.m]
        if has_settled or self.is_exact or not orders:
            return None
        return Route(noise, engines.markov_engine(noise, orders[0], may_share=True), "search")

    def smoother_model(
        self, points: Points, leaves: frozenset[int], *, quiet: bool = False
    ) -> StateModel | None:
        """Return the state on observed and new `points`, if it is accurate and bearable."""
        if _FORCED.get() not in (None, "state"):
            return None
        cov, yerr = self.noise.cov, self.noise.yerr
        model = state_model(cov, points, yerr, _SMOOTHER_TOLERANCE, signal=leaves, quiet=quiet)
        if model is None or not model.error[0] < 1e3 * _SMOOTHER_TOLERANCE:
            return None
        return model if engines.is_smoother_bearable(self.noise, model, points.n) else None


def _exact_engine(noise: Noise, method: str) -> Engine | None:
    """Return the cheapest bearable engine for K itself, unless a test has forced another."""
    forced = _FORCED.get()
    if forced == "state":
        return engines.state_engine(noise, method)
    if forced == "season":
        return engines.season_engine(noise)
    if forced == "band":
        return engines.band_engine(noise, engines.PATIENT_SECONDS)
    if forced == "iterative":
        return None
    if method == "search":
        return engines.exploring_engine(noise)
    return engines.exact_engine(noise, method)


def _at_integer_m(noise: Noise, m: int, purpose: Purpose) -> Route:
    product = None
    if purpose is Purpose.TRUE_ERRORS and not engines.is_connected(noise, m):
        product = Product(noise, ERROR_TOLERANCE, snap=True)  # first, so that it refuses at once
    return Route(noise, engines.markov_engine(noise, m), "markov", product)


def _by_iteration(noise: Noise, method: str, purpose: Purpose, least_m: int) -> Route:
    product = caution = None
    try:
        if purpose in (Purpose.TRUE_ERRORS, Purpose.ONE_PASS):
            is_rough = method == "auto"
            product = Product(noise, ERROR_TOLERANCE, snap=True) if is_rough else Product(noise)
    except TooLargeError:
        if purpose is Purpose.TRUE_ERRORS or method == "exact":
            raise
        caution = (
            "there is no fast product with K at this size, so the efficiency of m='auto' cannot be "
            "checked; pass an integer m to choose it yourself"
        )
    m = engines.starting_m(noise, cheap_product=product is not None and product.is_cheap)
    engine = engines.markov_engine(noise, max(m, least_m), may_share=True)
    if engines.is_connected(noise, engine.m):
        return Route(noise, engine, method, None, caution)
    return Route(noise, engine, "markov" if caution else method, product, caution)


def _in_lanes(noise: Noise, m: int | str, purpose: Purpose) -> Route:
    method = "search" if purpose is Purpose.SEARCH_IN_LANES else str(m)
    is_allowed = isinstance(m, str) and _FORCED.get() in (None, "state")
    if (
        not is_allowed
        or (engine := engines.lane_engine(noise, method, is_search=method == "search")) is None
    ):
        raise NoLanesError
    return Route(noise, engine, method, has_lanes=True)


def _insist_on_exact(noise: Noise, method: str) -> Route:
    if (engine := engines.patient_engine(noise, method)) is None:
        raise TooLargeError(
            "this covariance has no exact factor at this size, since it has neither a hidden state "
            "nor a short reach; pass an integer m"
        )
    return Route(noise, engine, method)


def choose_route(noise: Noise, m: int | str, purpose: Purpose, *, least_m: int = 0) -> Route:
    """Return the cheapest sound route for a purpose, or raise TooLargeError if there is none.

    `m` is the caller's: an order, "auto" or "exact". A Markov model that is chosen here has an
    order of at least `least_m`.
    """
    if purpose in (Purpose.LANES, Purpose.SEARCH_IN_LANES):
        return _in_lanes(noise, m, purpose)
    if isinstance(m, int):
        return _at_integer_m(noise, m, purpose)
    insists = purpose is Purpose.FACTOR or (purpose is Purpose.LIKELIHOOD and m == "exact")
    method = (
        "search" if purpose is Purpose.SEARCH else "auto" if purpose is Purpose.LIKELIHOOD else m
    )
    if purpose is not Purpose.PRECONDITIONER and (engine := _exact_engine(noise, method)):
        return Route(noise, engine, method)
    if insists:
        return _insist_on_exact(noise, method)
    if purpose is Purpose.LIKELIHOOD:
        return Route(noise, engines.markov_engine(noise, _LIKELIHOOD_M), method)
    if purpose is Purpose.SEARCH:
        order = engines.search_orders(noise)[0]
        return Route(noise, engines.markov_engine(noise, order, may_share=True), method)
    return _by_iteration(noise, method, purpose, least_m)


def refuse_before_search(noise: Noise, m: int | str) -> None:
    """Raise TooLargeError now if a long search would end in a product that cannot be had."""
    is_sure = noise.expansion.compiled and noise.expansion.stationary
    if noise.points.n > _SLOW_SEARCH and not is_sure:
        choose_route(noise, m, Purpose.TRUE_ERRORS)


def restore_route(noise: Noise, name: str, *, m: int, method: str) -> Route:
    """Return the route that a fit took, by the name of its engine. No cost enters into it."""
    engine: Engine | None = None
    if name == StateEngine.name:
        engine = engines.state_engine(noise, method)
    elif name == SeasonEngine.name:
        engine = engines.season_engine(noise)
    elif name == BandEngine.name:
        engine = BandEngine(noise, block_edges(noise), m)
    else:
        engine = engines.markov_engine(noise, m, may_share=name == SharedEngine.name)
    # Exponentials that were just accurate enough on one processor may not be on another.
    return Route(noise, engine, method) if engine else _insist_on_exact(noise, method)
