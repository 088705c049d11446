"""The random walk, and the start that it shares with other unsteady noise."""

from __future__ import annotations

from typing import Any, ClassVar

from .._convert.clock import Clock
from .._convert.options import check_number
from .._convert.spans import as_span, is_duration, is_time_span
from .._convert.times import as_datetime64, is_date
from .._convert.units import unit_of
from .._runtime.types import Array, Instant, Span
from .._state import blocks
from .._state.blocks import Recipe
from .base import Leaf, Request, check_span
from .continuous import check_variance
from .domains import VARIANCE
from .points import Points
from .terms import Atom, Kind, Terms, single


def check_start(start: Any) -> Any:
    """A date with a zone, a calendar or a time scale is kept as it is, for the clock to read."""
    if unit_of(start) is not None or is_duration(start) or hasattr(start, "sec"):
        return as_span(start, "start")
    if hasattr(start, "jd1"):
        return start.copy()
    if hasattr(start, "calendar") or getattr(start, "tzinfo", None) is not None:
        return start
    return as_datetime64(start) if is_date(start) else check_number(start, "start")


def bound_start(leaf: Any, clock: Clock, dim: int) -> tuple[float, float, float]:
    """Return a leaf's start, what that loses when it is rounded, and its step, as numbers."""
    name = type(leaf).__name__
    if dim > 1:
        raise ValueError(f"{name} is not a valid covariance in {dim} dimensions; use another")
    if clock.kind and (isinstance(leaf.start, float) or not is_time_span(leaf.step)):
        raise TypeError(
            f"start and step of {name} are ambiguous for these times; give a start of the same "
            "kind as t, and a timedelta for step"
        )
    start, low = clock.instant(leaf.start, f"the start of {name}")
    return start, low, clock.span(leaf.step, "step", owner=name)


class Brownian(Leaf):
    """A random walk: ``variance * (min(s, t) - start) / step``, exact at m = 1.

    It is zero at `start`, so a row at that time needs White or `yerr`. With dates, `start` is a
    date and `step` a timedelta.

    Parameters
    ----------
    variance : float
        Gained in one step.
    start : float or date
    step : float or timedelta
    """

    _fields = ("variance", "start", "step")
    _domains: ClassVar = {"variance": VARIANCE}
    start: Any
    step: Any
    _carried = ("_start_low",)
    _start_low = 0.0  # what a dated start loses when it is rounded to a double

    def __init__(self, variance: float = 1.0, start: Instant = 0.0, step: Span = 1.0) -> None:
        if isinstance(step := check_span(step, "step"), tuple):
            raise TypeError(f"step must be a real number, not {step!r}")
        self._set(variance=check_variance(variance), start=check_start(start), step=step)

    def _in_numbers(self, clock: Clock, dim: int) -> Leaf:
        start, low, step = bound_start(self, clock, dim)
        return self._replaced(start=start, step=step, _start_low=low)

    def _shape(self) -> Terms:
        return single(1.0, Atom(Kind.BROWNIAN, (1 / self.step,), (self.start, self._start_low)))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        points = request.points
        if points.low is None and not self._start_low:
            return Recipe(blocks.walk, (self.start, self.step), inputs=(points.times,))
        low = (0 if points.low is None else points.low) - self._start_low
        return Recipe(blocks.walk, (0.0, self.step), inputs=(points.times - self.start + low,))

    def _peak(self, points: Points, values: Array) -> float:
        return (float(points.times.max()) - self.start) / self.step
