"""Power-law noise as a sum of first-order autoregressions, to a relative error in its spectrum.

The spectrum is z^-d for z = |1 - φ exp(iω)|², and each of its `fractions` 1 / (z + b) is that of an
AR(1). Values are sets of d, and of φ unless it is 1. The constants are two rows: rates a step, and
sizes, with white noise last.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.climber import Chain, Function
from .._runtime.types import Array
from .blocks import Block, Mode, Part, Recipe, Source, matrix
from .fractions import EDGES, INTEGRATED, Fractions, Rule, rule_at, rule_on_piece
from .functions import NUDGE, fixed, interpolated, recorded, side_by_side, stepwise
from .program import Code, Number, Value
from .tape import where_positive

_WHITE_RATE = 200.0  # the kernels take exp(-200) as zero, so a mode of this rate is white noise
_LEAST_PHI = 1e-6
_LEAST_Z = 1e-26  # the lowest end of the range that a rule is asked for
_ROUNDING = 2e-15  # by which a range of φ is widened, so that its ends lie inside it
_MOST_TRIES = 5  # each with one more pole, after which rounding is to blame
# Where φ varies, the ends of z are widened by a margin for a search, and then to powers of 8.
_COARSENESS, _MARGIN = 8.0, 3.0


class Sets(NamedTuple):
    """The sets of parameters that one rule has to serve; see `Request` for the other fields."""

    values: Array
    varying: Array
    tolerance: float
    has_margin: bool

    @property
    def is_in_range(self) -> bool:
        d, phi = self.values[:, 0], self.values[:, 1:]
        is_valid = (phi > _LEAST_PHI) & (phi <= 1)
        return bool((d > EDGES[0]).all() and (d < EDGES[-1]).all() and is_valid.all())

    @property
    def pieces(self) -> range:
        d = self.values[:, 0]
        first, last = np.searchsorted(EDGES, [d.min() - NUDGE, d.max() + NUDGE]) - 1
        return range(max(first, 0), min(last + 1, len(EDGES) - 1))

    @property
    def may_integrate(self) -> bool:
        greatest_d = EDGES[self.pieces.stop] if self.varying[0] else self.values[0, 0]
        return bool(greatest_d > INTEGRATED)

    def fitted(self, first: Rule, most: float) -> tuple[Function, float]:
        """Return a rule's row as a function of d, and its misfit.

        It has as many more poles than the `first` as the tolerance needs, up to the `most`.
        """
        last, pieces = max(int(most), 1), self.pieces
        for poles in range(min(first.poles, last), min(first.poles + _MOST_TRIES - 1, last) + 1):
            rule = first._replace(poles=poles)
            if self.varying[0]:
                fits = [rule_on_piece(rule, number) for number in pieces]
            else:
                fits = [rule_at(rule, float(self.values[0, 0]))]
            if not (misfit := max(misfit for _, misfit in fits)) > self.tolerance:
                break
        if not self.varying[0]:
            return fixed(fits[0][0]), misfit
        edges = EDGES[pieces.start : pieces.stop + 1]
        return interpolated(edges, [series for series, _ in fits]), misfit

    def constants(
        self, formula: Callable[..., Array], rule: Function, *, for_phi: float
    ) -> Function:
        """The `formula` reads d, φ and the rule's row. Where φ is 1, `for_phi` takes its place."""
        count, width = self.values.shape[1], 2 + rule.width
        functions = [rule] if count > 1 else [fixed([for_phi]), rule]
        stages = [(function, slice(0, 1)) for function in functions]
        if not self.varying.any():  # which is not worth a tape
            return fixed(formula(Chain(count, stages, 0)(self.values[:1]), self.may_integrate)[0])
        stages.append((recorded(formula, width, self.may_integrate), slice(0, width)))
        return Chain(count, stages, width)

    def recipe(
        self,
        build: Callable[..., list[Part]],
        *options: float,
        constants: Function,
        misfit: Function,
    ) -> Recipe:
        states, pinned = constants.width // 2, tuple(np.flatnonzero(~self.varying).tolist())
        recipe = Recipe(build, (states, *options), constants, states=states, pinned=pinned)
        return recipe._replace(misfit=misfit, is_misfit_relative=True)


def _laid_out(rates: Array, sizes: Array, white: Array) -> Array:
    return np.hstack([rates, np.full(white.shape, _WHITE_RATE), sizes, white])


def _autoregressions(poles: Array, weights: Array) -> tuple[Array, Array]:
    """Return the rates and the variances of the spectra weights / (poles + 4 sin²(ω/2))."""
    rates = 2 * np.arcsinh(np.sqrt(poles) / 2)
    return rates, weights / (2 * np.sinh(rates))


def _damped_constants(x: Array, may_integrate: bool) -> Array:
    """Return the constants for φ < 1."""
    d, phi, (c, w, b) = x[:, :1], x[:, 1:2], Fractions.of(x[:, 2:], may_integrate=may_integrate)
    poles = np.hstack([b, 0 * c]) if may_integrate else b
    rates, variances = _autoregressions((1 - phi) * (1 - phi) / phi + poles, w[:, : poles.shape[1]])
    return _laid_out(rates, variances * phi**-d, c * phi**-d)


def _undamped_constants(x: Array, may_integrate: bool) -> Array:
    """Return the constants for φ = 1, and so d < ½.

    A mode that never decays takes what the terms miss of the spectrum below a small angular
    frequency, the edge. That is negative for d < 0. The whole variance less that of the terms would
    do no good here, since the errors of all other frequencies would add to the variance of a mean.
    """
    d, edge, (c, w, b) = x[:, :1], x[:, 1:2], Fractions.of(x[:, 2:], may_integrate=False)
    (rates, variances), power, roots = _autoregressions(b, w[:, :-1]), 1 - 2 * d, np.sqrt(b)
    true = edge**power / where_positive(power, power)
    fitted = (w[:, :-1] / roots * np.arctan(edge / roots)).sum(axis=1, keepdims=True)
    missed = (true - fitted - edge * c) / math.pi
    return _laid_out(np.hstack([rates, 0 * c]), np.hstack([variances, missed]), c)


def _lattice_modes(source: Source, count: int, step: float) -> list[Part]:
    lag = source.steps(step)
    return [
        Mode(lag, source(i), 0.0, source(count + i), starts_stationary=True) for i in range(count)
    ]


def _offset(phi: float) -> float:
    """z is φ times the sum of this and 4 sin²(ω/2)."""
    return (1 - phi) ** 2 / phi


def _phi_at(offset: float) -> float:
    return 1 / (1 + offset / 2 + math.sqrt(offset + offset**2 / 4))


def _offsets_around(least: float, most: float, *, margin: float) -> tuple[float, float]:
    """Return a wider range with round ends, so that a rule for it is asked for again."""
    low = math.floor(math.log(least / margin, _COARSENESS))
    high = max(math.ceil(math.log(most * margin, _COARSENESS)), 0)
    return _COARSENESS**low, _COARSENESS**high


def _rule_for(sets: Sets, low: float, high: float) -> tuple[Function, float]:
    width = math.log(16 * high / low)
    guess = math.ceil(width * math.log(60 / sets.tolerance) / (2 * math.pi**2) - 0.5)
    return sets.fitted(Rule(low, high, guess, is_filter=False), 1.45 * width)


def stationary(sets: Sets, *, step: float, span: float) -> Recipe | None:
    """Return the recipe of stationary noise for lags of up to `span` steps, if there is one."""
    if not sets.is_in_range:
        return None
    if sets.values.shape[1] == 1:
        edge = sets.tolerance**0.25 / (span + 1)  # far below one cycle in the span
        if edge**2 < _LEAST_Z:
            return None
        rule, misfit = _rule_for(sets, edge**2, 4.0)
        constants = sets.constants(_undamped_constants, rule, for_phi=edge)
        return sets.recipe(_lattice_modes, step, constants=constants, misfit=fixed([misfit]))
    least, most = (_offset(float(end(sets.values[:, 1]))) for end in (np.max, np.min))
    if least < _LEAST_Z:
        return None
    if sets.varying[1]:
        least, most = _offsets_around(least, most, margin=_MARGIN if sets.has_margin else 1 + NUDGE)
    rule, misfit = _rule_for(sets, least, most + 4)
    phis = _phi_at(most) * (1 - _ROUNDING), _phi_at(least) * (1 + _ROUNDING)
    by_phi = side_by_side(2, [(stepwise(phis, [[misfit]]), slice(1, 2))])
    constants = sets.constants(_damped_constants, rule, for_phi=1.0)
    return sets.recipe(_lattice_modes, step, constants=constants, misfit=by_phi)


def _filter_constants(x: Array, may_integrate: bool) -> Array:
    """The sizes are loadings, with (1 - φB)^-d ≈ Σ loading / (1 - exp(-rate) B)."""
    phi, (c, w, b) = x[:, 1:2], Fractions.of(x[:, 2:], may_integrate=may_integrate)
    rates = np.hstack([np.log1p(b), 0 * c]) - np.log(phi) + 1e-30
    return _laid_out(rates, w / (1 + np.hstack([b, 0 * c])), c)


class _Decay(NamedTuple):
    kept: Value  # exp(-rate lag)
    lost: Value  # one less that, without cancellation


def _filters(source: Source, count: int, step: float, start: float) -> list[Part]:
    """First-order filters of one innovation. A group's first row is one long step from `start`."""
    writer = source.writer
    elapsed = writer.apply(Code.NEAREST, (source.inputs[0] - start) / step) + 1.0
    lag = (1.0 - writer.same_group) * elapsed + source.steps(step)

    def decayed(lag: Number, rate: Value) -> _Decay:
        r = writer.apply(Code.CAPPED, lag * rate)
        kept = writer.apply(Code.EXP_MINUS, r)
        return _Decay(kept, writer.gamma(1, r, kept))

    now = [decayed(lag, source(i)) for i in range(count)]
    once = [decayed(1.0, source(i)) for i in range(count)]
    A, Q = matrix(np.zeros((count, count))), matrix(np.zeros((count, count)))
    for i in range(count):
        A[i, i] = now[i].kept
        for j in range(i + 1):  # (1 - (a b)^lag) / (1 - a b), without differences
            over_lag = now[i].kept * now[j].lost + now[i].lost
            over_step = once[i].kept * once[j].lost + once[i].lost
            Q[i, j] = Q[j, i] = over_lag / over_step
    return [Block(A, Q, Q, matrix([source(count + i) for i in range(count)]))]


def started(sets: Sets, *, step: float, start: float, times: Array, span: float) -> Recipe | None:
    """Return the recipe of noise that begins at `start`, or None. A rule for φ = 1 serves any φ."""
    if not sets.is_in_range:
        return None
    is_pinned = sets.values.shape[1] > 1 and not sets.varying[1]
    radius = (float(sets.values[0, 1]) if is_pinned else 1.0) * (1 - 1 / (span + 2))
    width = math.log(128 * (span + 2))
    guess = math.ceil(width * math.log(60 / sets.tolerance) / math.pi**2)
    rule, misfit = sets.fitted(Rule((1 - radius) / 2, 4.0, guess, is_filter=True), 2.8 * width)
    constants = sets.constants(_filter_constants, rule, for_phi=1.0)
    recipe = sets.recipe(_filters, step, start, constants=constants, misfit=fixed([misfit]))
    return recipe._replace(inputs=(times,), multiplies=False)
