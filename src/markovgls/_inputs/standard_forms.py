"""The forms of noise that ``cov="auto"`` stands for, scaled to the times of the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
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
from .problem import Problem

_LONGEST = 10.0  # spans of the data, beyond which a length only moves a level that they cannot see
_FAR = 2.0  # spans: the length of noise that is like a random walk
_SLOW = 0.1, 1.0  # spans: the lengths of slow noise beside short noise
_FLICKER = 0.5  # d of a PowerLaw; a free one would take as long as all the other forms
_ROUGH = 0.05  # ν of a Matérn covariance that is like flicker noise
_FEW_ROWS = 12  # in a group, up to which its lags cannot tell the richer forms apart
_NEAR_WHOLE = 0.1  # how far a usual step may be from a whole number of days or months


class Form(NamedTuple):
    cov: Covariance
    fixed: tuple[str, ...] = ()
    bounds: dict[str, Any] | None = None


def is_auto(cov: Any) -> bool:
    return isinstance(cov, str) and cov == "auto"


class _Scales(NamedTuple):
    """Of the rows, in the numbers of their clock."""

    spacing: float
    span: float
    is_dated: bool

    @staticmethod
    def of(points: Points) -> _Scales:
        if points.dim > 1:
            span = float(np.linalg.norm(np.ptp(points.times, axis=0)))
            return _Scales(span / points.longest_group ** (1 / points.dim), span, False)
        steps = points.steps[(points.steps > 0) & np.isfinite(points.steps)]
        spacing = float(np.median(steps)) if len(steps) else 0.0
        return _Scales(spacing, points.longest_lag(0, None), bool(points.clock.kind))

    def given(self, length: float) -> Any:
        return like(np.timedelta64(1, "s"), length) if self.is_dated else length

    @property
    def short(self) -> Any:
        return self.given(self.spacing)

    @property
    def middle(self) -> Any:
        return self.given((self.spacing * self.span) ** 0.5)

    @property
    def far(self) -> Any:
        return self.given(_FAR * self.span)


def _calendar_step(spacing: float) -> np.timedelta64 | None:
    """Return the whole months or days that dates with this usual step may be apart."""
    for length, unit in ((MONTH, "M"), (DAY, "D")):
        if (count := round(spacing / length)) and abs(spacing / length - count) < _NEAR_WHOLE:
            return np.int64(count).view(f"m8[{unit}]")
    return None


def _lattice_step(points: Points) -> float | None:
    has_ties = points.dim > 1 or points.step_range[0] <= 0
    return None if has_ties or points.lattice is None else points.lattice[0]


def _on_lattice(scales: _Scales, step: Any, *, has_few_rows: bool) -> Iterator[Form]:
    """ARMA(2, 1) holds ARMA(1, 1), and any two scales. A fit of it often stops at a slow scale that
    is too short, so each slower kind of noise also stands beside short noise with a fixed shape."""
    first, white = ARMA(0.3, step=step), White(1.0)
    yield Form(first)
    yield Form(ARMA(0.3 if has_few_rows else (0.3, 0.1), 0.1, step=step))
    yield Form(Matern(scales.middle, 2.5) + white)
    flicker = PowerLaw(_FLICKER, 1 - scales.spacing / (_FAR * scales.span), step=step)
    for short in (white, first):
        yield Form(flicker + short, ("powerlaw.phi", "powerlaw.d"))
    for share in _SLOW:
        yield Form(first + Exponential(scales.given(share * scales.span)), ("exponential.length",))


def _on_any_times(scales: _Scales) -> Iterator[Form]:
    short, white = Exponential(scales.short), White(1.0)
    yield Form(short)
    yield Form(short + white)
    yield Form(Matern(scales.middle, 2.5) + white)
    yield Form(Oscillator(scales.middle, 2.0) + white)
    yield Form(short + Exponential(scales.middle) + white)
    yield Form(Matern(scales.far, _ROUGH) + white, ("matern.length",))
    yield Form(Exponential(scales.far) + white, ("exponential.length",))


def _in_space(scales: _Scales) -> Iterator[Form]:
    short, white = Exponential(scales.short), White(1.0)
    yield Form(short + white)
    yield Form(Matern(scales.middle, 2.5) + white)
    yield Form(Exponential(scales.far) + white, ("exponential.length",))
    yield Form(short + Exponential(scales.far) + white, ("exponential2.length",))


def standard_forms(prepare: Callable[[Covariance], Problem], t: Any) -> list[tuple[Form, Problem]]:
    """Return each form with its problem, white noise first. `prepare` checks the caller's rows."""
    elapsed = lattice = prepare(Exponential(1.0) if t is None else White(1.0))
    points = elapsed.points
    scales, spacing = _Scales.of(points), _lattice_step(points)
    step = None if spacing is None else scales.given(spacing)
    if points.clock.kind == "M" and (whole := _calendar_step(scales.spacing)) is not None:
        try:
            by_calendar = prepare(ARMA(0.3, step=whole))
        except ValueError:  # the dates are off that lattice
            by_calendar = None
        if by_calendar is not None and by_calendar.points.step_range[0] > 0:
            lattice, step = by_calendar, whole
    forms: list[Form] = []
    has_few_rows = points.longest_group <= _FEW_ROWS
    if scales.spacing and points.dim > 1:
        forms += _in_space(scales)
    elif scales.spacing and step is None:
        forms += _on_any_times(scales)
    elif scales.spacing:
        forms += _on_lattice(scales, step, has_few_rows=has_few_rows)
    forms = [Form(White(1.0)), *forms[: 3 if has_few_rows else None]]
    if points.group is not None and points.longest_group > 1:
        forms += [form._replace(cov=form.cov + Constant()) for form in forms]

    def bounded(form: Form) -> Form:
        lengths = (x for x in form.cov.parameters if x.endswith(".length") and x not in form.fixed)
        return form._replace(
            bounds=dict.fromkeys(lengths, (None, scales.given(_LONGEST * scales.span)))
        )

    def problem(cov: Covariance) -> Problem:
        has_step = any(hasattr(leaf, "step") for leaf in cov._leaves())
        return (lattice if has_step else elapsed).with_cov(cov)

    return [(bounded(form), problem(form.cov)) for form in forms]
