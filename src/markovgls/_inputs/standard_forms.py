"""The forms of noise that ``cov="auto"`` stands for, scaled to the times of the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._convert.spans import DAY, MONTH, like
from .._covariance.arima import ARMA
from .._covariance.base import Covariance
from .._covariance.continuous import Exponential, Matern, White
from .._covariance.cyclic import Oscillator
from .._covariance.panels import Constant
from .._covariance.points import Points
from .._covariance.power_law import PowerLaw
from .._runtime.types import BoundsByName, Duration, Span
from .problem import Problem

_LONGEST = 10.0  # spans of the data, beyond which a length only moves a level that they cannot see
_FAR = 2.0  # spans, over which long memory reaches
_SLOW = 1 / 8  # spans: the length of slow noise; a whole span is like a random walk
_SLOW_IN_SPACE = 1 / 4  # where a span holds far fewer steps
_FLICKER = 0.5  # d of a PowerLaw; a free one would take as long as all the other forms
_RUNG_RATIO = 12.0  # the greatest ratio of lengths whose exponentials still add up to flicker noise
_FEW_ROWS = 12  # in a group, up to which its lags cannot tell the richer forms apart
_NEAR_WHOLE = 0.1  # how far a usual step may be from a whole number of days or months


class Form(NamedTuple):
    cov: Covariance
    fixed: tuple[str, ...] = ()
    bounds: BoundsByName = None


def is_auto(cov: object) -> bool:
    return isinstance(cov, str) and cov == "auto"


class _Scales(NamedTuple):
    """The usual step and the extent of the rows, in the numbers of their clock."""

    spacing: float
    span: float
    is_dated: bool
    has_ties: bool  # two rows of a group lie at one place

    @staticmethod
    def of(points: Points) -> _Scales:
        if points.dim > 1:
            span = float(np.linalg.norm(np.ptp(points.times, axis=0)))
            spacing = span / points.longest_group ** (1 / points.dim)
            return _Scales(spacing, span, False, len(np.unique(points.columns, axis=0)) < points.n)
        steps = points.steps[(points.steps > 0) & np.isfinite(points.steps)]
        spacing = float(np.median(steps)) if len(steps) else 0.0
        span, has_ties = points.longest_lag(0, None), points.step_range[0] <= 0
        return _Scales(spacing, span, bool(points.clock.kind), has_ties)

    def as_span(self, length: float) -> float | Duration:
        """Return a length as a covariance takes it: a timedelta if the times are dated."""
        return like(np.timedelta64(1, "s"), length) if self.is_dated else length

    def short_noises(self) -> tuple[Covariance, Covariance]:
        """Return a short exponential alone, unless ties need white noise, and one with that."""
        short = Exponential(self.as_span(self.spacing))
        richer = short + White(1.0)
        return richer if self.has_ties else short, richer

    @property
    def middle(self) -> Span:
        """The geometric mean of the spacing and the span."""
        return self.as_span((self.spacing * self.span) ** 0.5)


def _calendar_step(spacing: float) -> np.timedelta64 | None:
    """Return the whole months or days that dates with this usual step may be apart."""
    for length, unit in ((MONTH, "M"), (DAY, "D")):
        if (count := round(spacing / length)) and abs(spacing / length - count) < _NEAR_WHOLE:
            return np.int64(count).view(f"m8[{unit}]")
    return None


def _beside_slow_noise(scales: _Scales, short: Covariance, share: float) -> Form:
    """Add a slow exponential, which can decide an error bar even if the data barely show it.

    Its length is a fixed share of the span, since an estimate of that often comes out too short.
    """
    cov = short + Exponential(scales.as_span(share * scales.span))
    *_, slow_length, _ = cov.parameters
    return Form(cov, fixed=(slow_length,))


def _flicker_beside(scales: _Scales, short: Covariance) -> Form:
    """Add flicker noise off a lattice: equal exponentials with lengths even in the logarithm."""
    ends = scales.spacing, _FAR * scales.span
    lengths = np.geomspace(*ends, 1 + math.ceil(math.log(ends[1] / ends[0], _RUNG_RATIO))).tolist()
    rungs: list[Covariance] = [Exponential(scales.as_span(length)) for length in lengths]
    cov = sum(rungs[1:], start=rungs[0]) * Constant() + short
    # Each rung's length and variance are fixed, and the Constant scales them all.
    return Form(cov, tuple(cov.parameters)[: 2 * len(lengths)])


def _of_series(scales: _Scales, step: Span | None, *, has_few_rows: bool) -> list[Form]:
    """Return the forms for a series. `step` is None off a lattice."""
    if step is None:
        short, richer = scales.short_noises()
        cyclic = plain_cycle = Oscillator(scales.middle, 2.0) + White(1.0)
        flicker = _flicker_beside(scales, short)
    else:
        short = ARMA(0.3, step=step)
        richer, cyclic = ARMA(0.3, 0.1, step=step), ARMA((0.3, 0.1), 0.1, step=step)
        plain_cycle = ARMA((0.3, 0.1), step=step)
        power_law = PowerLaw(_FLICKER, 1 - scales.spacing / (_FAR * scales.span), step=step)
        flicker = Form(power_law + short, ("powerlaw.phi", "powerlaw.d"))
    smooth = Matern(scales.middle, 2.5) + White(1.0)
    if has_few_rows:
        return [Form(short), Form(richer), Form(smooth)]
    return [
        Form(short),
        Form(cyclic),
        Form(smooth),
        flicker,
        _beside_slow_noise(scales, richer, _SLOW),
        _beside_slow_noise(scales, plain_cycle, _SLOW),
        _beside_slow_noise(scales, short, 1.0),
    ]


def _in_space(scales: _Scales, *, has_few_rows: bool) -> list[Form]:
    (short, richer), smooth = scales.short_noises(), Matern(scales.middle, 2.5) + White(1.0)
    if has_few_rows:
        return [Form(richer), Form(smooth)]
    return [
        Form(smooth),
        _beside_slow_noise(scales, short, _SLOW_IN_SPACE),
        _beside_slow_noise(scales, richer, _SLOW_IN_SPACE),
        _beside_slow_noise(scales, short, 1.0),
    ]


def standard_forms(prepare: Callable[[Covariance], Problem], t: Any) -> list[tuple[Form, Problem]]:
    """Return each form with its problem, white noise first. `prepare` checks the caller's rows."""
    # White noise suits times of any kind. But without t, only a covariance that reads the times
    # draws the warning that row numbers are a poor stand-in for them.
    elapsed = lattice = prepare(Exponential(1.0) if t is None else White(1.0))
    points = elapsed.points
    scales = _Scales.of(points)
    step = None if scales.has_ties or points.lattice is None else scales.as_span(points.lattice[0])
    if points.clock.kind == "M" and (whole := _calendar_step(scales.spacing)) is not None:
        try:
            by_calendar = prepare(ARMA(0.3, step=whole))
        except ValueError:  # the dates are off that lattice
            by_calendar = None
        if by_calendar is not None and by_calendar.points.step_range[0] > 0:
            lattice, step = by_calendar, whole
    forms = [Form(White(1.0))]
    has_few_rows = points.longest_group <= _FEW_ROWS
    if scales.spacing and points.dim > 1:
        forms += _in_space(scales, has_few_rows=has_few_rows)
    elif scales.spacing:
        forms += _of_series(scales, step, has_few_rows=has_few_rows)
    forms = list(dict.fromkeys(forms))
    if points.group is not None and points.longest_group > 1:
        forms += [form._replace(cov=form.cov + Constant()) for form in forms]

    def bounded(form: Form) -> Form:
        lengths = (x for x in form.cov.parameters if x.endswith(".length") and x not in form.fixed)
        longest = scales.as_span(_LONGEST * scales.span)
        return form._replace(bounds=dict.fromkeys(lengths, (None, longest)))

    def problem(cov: Covariance) -> Problem:
        has_step = any(hasattr(leaf, "step") for leaf in cov._leaves())
        return (lattice if has_step else elapsed).with_cov(cov)

    return [(bounded(form), problem(form.cov)) for form in forms]
