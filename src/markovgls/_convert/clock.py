"""The one value that says how the times of a fit become numbers, and how they come back.

Numbers keep their own unit. Dates and durations count nanoseconds, dates from 1970.

Under a step of whole days, dates in a zone count by its wall clock if that puts them all at one
time of day and UTC does not. Between two changes of the clocks both do, and the two counts differ
only by the zone's offset. The choice then stays open until other rows make it, so it does not
depend on which rows came first.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._runtime.types import Array
from .arrays import first_row
from .calendars import is_real, model_dates, month_places, month_starts, offsets_in, own_offsets
from .spans import DAY, MONTH, is_duration, is_time_span, magnitude
from .times import Times, as_times, to_dated, zone_name
from .units import (
    as_text,
    convert,
    convert_columns,
    cycles_per_unit,
    for_pickle,
    seconds_in,
    unit_of,
)

# How dates count: by elapsed time, by that or the wall clock (still open), by the wall clock, or in
# calendar months. A covariance asks for any but WALL, and for OPEN if its step is whole days.
ELAPSED, OPEN, WALL, MONTHS = "", "open", "local", "months"

_KINDS = {"": "plain numbers", "M": "dates", "m": "timedeltas"}
_SAME_TIME_OF_DAY = 1e6  # nanoseconds
_SAME_PART_OF_MONTH = 0.26  # months: about a week, within which monthly dates may wander
# No zone has had more offsets, so one time of day on its wall clock is at most so many in UTC.
_MOST_OFFSETS = 16

Range = tuple[float, float]


def _range(values: Array) -> Range | None:
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else None


def _union(first: Range | None, second: Range | None) -> Range | None:
    return _range(np.array([*(first or ()), *(second or ())]))


def _width(ends: Range | None) -> float:
    return 0.0 if ends is None else ends[1] - ends[0]


def _times_of_day(nanoseconds: Array) -> Array:
    return np.rint(nanoseconds / _SAME_TIME_OF_DAY) % (DAY / _SAME_TIME_OF_DAY)


def _shifted(times: Times, by: Array) -> Times:
    high = times.high + by
    low = np.nan_to_num((times.high - high) + by) + (0 if times.low is None else times.low)
    return times._replace(high=high, low=low if low.any() else None)


def _reckoning(dates: Times | Clock) -> str:
    """Return the time scale or the calendar that dates count in, as a message names it."""
    if dates.scale:
        return f"scale {dates.scale}"
    return "UTC" if is_real(dates.calendar) else f"calendar {dates.calendar}"


class Clock(NamedTuple):
    kind: str = ""  # "M" for dates, "m" for durations, "" for numbers
    unit: Any = None  # of numbers, or a list with one for each axis
    counting: str = ELAPSED
    zone: Any = None  # whose wall clock tells days and months apart
    offset: float = 0.0  # a wall clock shows the count plus this
    phase: Range | None = None  # of the rows so far: their time of day, or their part of the month
    calendar: str = ""
    scale: str = ""  # of time, unless it is UTC

    # Reading times

    @staticmethod
    def choose(t: Any, name: str, counting: str, starts: Iterable[Any] = ()) -> tuple[Times, Clock]:
        """Return the first times of a fit as numbers, and their clock.

        If the choice of the wall clock is open, a covariance's `starts` may make it.
        """
        times = as_times(t, name)
        if not times.kind and times.unit is None:
            return times, PLAIN
        if times.kind != "M":
            return times, Clock(times.kind, times.unit)
        if counting == OPEN and times.zone is None:
            counting = ELAPSED
        clock = Clock("M", None, counting, times.zone, calendar=times.calendar, scale=times.scale)
        times, clock = clock._counted(times, name)
        for start in starts if clock.counting == OPEN else ():
            if (other := clock._counted(as_times([start], "start"), "start")[1]).counting == WALL:
                clock = other
        return times, clock

    def read(self, t: Any, name: str) -> tuple[Times, Clock]:
        """Return further times in the numbers of the earlier ones, and the clock of all."""
        times = as_times(t, name, scale=self.scale)
        if np.isnan(times.high).all() and not times.kind:  # they have no kind of their own
            return times._replace(kind=self.kind), self
        if self.kind == "m" and seconds_in(times.unit):
            return Times(convert(times.high, times.unit, "ns", name), None, "m"), self
        if times.kind == "m" and not self.kind and (seconds := seconds_in(self.unit)):
            return Times(times.high / (1e9 * seconds), None, ""), self
        self._refuse_other_kind(times, name)
        if times.kind == "M":
            return self._counted(times, name)
        high = convert_columns(times.high, times.unit, self.unit, name)
        return (times if high is times.high else Times(high, None, "")), self

    def _refuse_other_kind(self, other: Times | Clock, name: str) -> None:
        if other.kind != self.kind:
            raise TypeError(
                f"{name} holds {_KINDS[other.kind]}, but the times of the fit are "
                f"{_KINDS[self.kind]}; use one kind"
            )
        theirs, ours = _reckoning(other), _reckoning(self)
        if theirs != ours:
            raise TypeError(
                f"{name} counts dates in {theirs}, but the times of the fit in {ours}; use one kind"
            )

    def _offsets(self, times: Times) -> list[Array]:
        """Return the offsets from UTC to try: those of the clock's zone, then the dates' own."""
        ours, theirs = zone_name(self.zone), zone_name(times.zone)
        if self.zone is None or times.zone is None or (ours == theirs and times.offsets is None):
            return [own_offsets(times)]
        # An open choice is not made by another zone, but a bare offset may be this zone's summer.
        are_offsets = all(str(name).startswith(("+", "-")) for name in (ours, theirs))
        if self.counting == OPEN and not are_offsets:
            return [offsets_in(self.zone, times.high)]
        return [offsets_in(self.zone, times.high), own_offsets(times)]

    def _counted(self, times: Times, name: str) -> tuple[Times, Clock]:
        """Return dates as this clock counts them, and the clock after it has seen them."""
        if self.counting == MONTHS:
            return self._in_months(times, name)
        if self.counting == ELAPSED or np.isnan(times.high).all():
            return times, self
        if self.counting == OPEN and (
            times.zone is None or len(np.unique(_times_of_day(times.high))) > _MOST_OFFSETS
        ):
            is_local = times.zone is None and self._phase_with(times.high) == self.phase
            if not is_local:
                return times, self._replace(counting=ELAPSED)
        ways = [(x, self._phase_with(times.high + x)) for x in self._offsets(times)]
        # The first way that puts all the rows at one time of day wins, or else the first of all.
        offsets, phase = min(ways, key=lambda way: _width(way[1]) > 0)
        clock = self._replace(phase=phase)
        if self.counting == OPEN:
            ends = _range(offsets + 0 * times.high) or (0.0, 0.0)
            clock = clock._replace(offset=ends[0]) if self.phase is None else clock
            if _width(phase):
                return times, self._replace(counting=ELAPSED)
            if ends != (clock.offset, clock.offset):
                clock = clock._replace(counting=WALL)
        return _shifted(times, offsets - clock.offset), clock

    def _phase_with(self, wall_times: Array) -> Range | None:
        return _union(self.phase, _range(_times_of_day(wall_times)))

    def _in_months(self, times: Times, name: str) -> tuple[Times, Clock]:
        """Put dates on an axis of equal months. All must lie in the same part of their month."""
        ways = [month_places(times.high + x, times.calendar) for x in self._offsets(times)]
        widths = [_width(_union(self.phase, _range(places % 1))) for places in ways]
        places = ways[-1] if widths[0] > _SAME_PART_OF_MONTH else ways[0]
        months, parts = np.floor(places), places % 1
        if (
            min(widths) > _SAME_PART_OF_MONTH
            and (differs := abs(np.floor(ways[0]) - months) > 0).any()
        ):
            raise ValueError(
                f"{name} in row {first_row(differs)} lies in one month in its own zone and in "
                f"another in that of the fit, {self.zone}; convert it"
            )
        if _width(_range(parts)) > _SAME_PART_OF_MONTH:
            row = first_row(np.abs(parts - np.nanmedian(parts)) > _SAME_PART_OF_MONTH / 2)
            raise ValueError(
                f"{name} in row {row} lies in another part of its month than most dates, so these "
                "are not monthly rows; give `step` in days, or one date a month"
            )
        clock = self._replace(phase=_union(self.phase, _range(parts)))
        return Times(months * MONTH, None, "M"), clock

    def joined(self, later: Clock, name: str) -> tuple[Clock, float]:
        """Return the clock of two stretches of rows, and what to add to the times of the later."""
        self._refuse_other_kind(later, name)
        if None not in (self.unit, later.unit) and as_text(self.unit) != as_text(later.unit):
            raise ValueError(
                f"{name} is in {later.unit}, but earlier rows in {self.unit}; convert it"
            )
        clock = self._replace(phase=_union(self.phase, later.phase))
        clock = clock._replace(unit=later.unit) if self.unit is None else clock
        countings, width = {self.counting, later.counting}, _width(clock.phase)
        if countings == {MONTHS} and width <= _SAME_PART_OF_MONTH:
            return clock, 0.0
        if countings <= {OPEN, WALL} and not width:
            is_open = countings == {OPEN} and self.offset == later.offset
            return clock._replace(counting=OPEN if is_open else WALL), later.offset - self.offset
        if countings <= {OPEN, ELAPSED}:
            return clock._replace(counting=ELAPSED), 0.0
        place = "part of the month" if MONTHS in countings else "time of day"
        raise ValueError(
            f"{name} lies at another {place} than earlier rows, which were counted by the calendar "
            "of their zone; give all the rows in one zone, such as UTC"
        )

    # Reading a covariance

    def instant(self, start: Any, name: str) -> tuple[float, float]:
        """Return one time, and what that loses when it is rounded to a double."""
        if self.scale and not hasattr(start, "jd1"):  # a plain date is taken to be on that scale
            return self._replace(scale="").instant(start, name)
        is_array = hasattr(start, "jd1") or unit_of(start) is not None
        times = self.read(start if is_array else [start], name)[0]
        return float(times.high[0]), 0.0 if times.low is None else float(times.low[0])

    def span(self, value: Any, name: str, *, owner: str, axis: int | None = None) -> float:
        """Return a length, period or step in the numbers of the times, or of one `axis`."""
        title = f"{name} of {owner}" if owner else name
        if self.kind and is_time_span(value):
            return magnitude(value, name)
        if self.kind and unit_of(value) is None:
            months = "or numpy.timedelta64(1, 'M') for calendar months, " if name == "step" else ""
            raise TypeError(
                f"{title}, {value}, is ambiguous with dated times: days, or seconds? "
                f"Give a timedelta, such as numpy.timedelta64(3, 'D'), {months}or pass t as numbers"
            )
        if unit_of(value) is None and not is_duration(value):
            return value
        units = self.unit if isinstance(self.unit, list) else [self.unit]
        unit = units[axis if axis is not None and len(units) > 1 else 0]
        if axis is None and len(set(as_text(units))) > 1:
            raise ValueError(
                f"{title} is {value}, but the columns of t are in {as_text(units)}; give them one "
                "unit, or give a value for each"
            )
        if is_duration(value) and (seconds := seconds_in(unit)):
            return magnitude(value, name) / (1e9 * seconds)
        if is_duration(value) or unit is None:
            given = "a timedelta" if is_duration(value) else f"in {unit_of(value)}"
            held = _KINDS[self.kind] if unit is None else f"numbers in {unit}"
            raise TypeError(
                f"{title} is {given}, but t holds {held}; give both the same kind, or give a "
                "number in the units of t"
            )
        size = float(as_times(value, title).high[0])
        return float(convert(size, unit_of(value), unit, title, is_difference=True))

    # The way back

    @property
    def cycle(self) -> float:
        """The time that frequencies count cycles in: a day, or the unit of t."""
        return DAY if self.kind else 1.0

    def frequencies(self, numbers: Array, unit: Any) -> Array:
        """Return frequencies in a `unit` as cycles in that time."""
        return cycles_per_unit(numbers, unit, "day" if self.kind else self.unit, "frequencies")

    def numpy_times(self, high: Array, low: Any) -> Array:
        """Return times as they count, as numbers, timedelta64 or datetime64."""
        if not self.kind:
            return high
        if self.counting == WALL:
            high, low = _shifted(Times(high, low + 0 * high, "M"), np.array(self.offset))[:2]
        return to_dated(high, 0 if low is None else low, self.kind)

    def dates(self, high: Array, low: Any) -> Array:
        """Return times as the caller had them; calendar months by their first day."""
        if self.counting == MONTHS:
            return month_starts(np.rint(high / MONTH).astype(np.int64), self.calendar)
        if not is_real(self.calendar):
            return model_dates(high, self.calendar)
        are_local_days = self.counting == OPEN and self.phase == (0, 0)
        return (self._replace(counting=WALL) if are_local_days else self).numpy_times(high, low)

    # Storage

    def state(self) -> dict[str, Any]:
        """Return plain values to store, under names that later releases must keep reading."""
        return self._asdict() | {"unit": for_pickle(self.unit), "zone": zone_name(self.zone)}

    @staticmethod
    def from_state(state: dict[str, Any] | str, kind: str, unit: Any) -> Clock:
        """Return a stored clock. Older formats have a string, with `kind` and `unit` beside it."""
        if isinstance(state, dict):
            return Clock(**state)
        word, _, value = state.partition(" ")
        fields: dict[str, Any] = {word: value} if value else {"counting": word}
        return Clock(kind, unit, **fields)


PLAIN = Clock()
