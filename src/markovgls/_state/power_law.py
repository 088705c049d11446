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

from .._kernels.climber import Function
from .._runtime.dispatch import climber
from .._runtime.types import Array
from .blocks import Block, Mode, Part, Recipe, Source, matrix
from .fractions import EDGES, INTEGRATED, Fractions, Rule, rule_at, rule_on_piece
from .functions import NUDGE, fixed, interpolated, recorded, side_by_side, stepwise
from .program import Code, Number, Value
from .tape import where_positive

_WHITE_RATE = 200.0
_LEAST_PHI = 1e-6
_WIDEST = 64  # the logarithm of the ratio of the ends of z
_MOST_TRIES = 5  # each with one more pole, after which rounding is to blame
_COARSENESS, _MARGIN = 8.0, 3.0  # factors on the ends of z where φ varies: rounding, and a search's


class Sets(NamedTuple):
    """What the fit has to serve."""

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
        return bool(
            (EDGES[self.pieces.stop] if self.varying[0] else self.values[0, 0]) > INTEGRATED
        )

    def fitted(self, first: Rule, most: float) -> tuple[Array, Array, float]:
        """Return edges in d, the series between them and their misfit, with as many more poles
        than the `first` rule as the tolerance needs."""
        last = max(int(most), 1)
        for count in range(min(first.poles, last), min(first.poles + _MOST_TRIES - 1, last) + 1):
            rule = first._replace(poles=count)
            if self.varying[0]:
                fits = [rule_on_piece(rule, number) for number in self.pieces]
            else:
                fits = [rule_at(rule, float(self.values[0, 0]))]
            if not (misfit := max(misfit for _, misfit in fits)) > self.tolerance:
                break
        edges = EDGES[self.pieces.start : self.pieces.stop + 1] if self.varying[0] else np.empty(0)
        return edges, np.array([series for series, _ in fits]), misfit

    def constants(
        self, formula: Callable[..., Array], edges: Array, series: Array, *, stand_in: float
    ) -> Function:
        """The `formula` reads d, φ or else the number that stands in for it, and a rule's row."""
        count, may_integrate = self.values.shape[1], self.may_integrate
        extra = [] if count > 1 else [stand_in]
        if not self.varying.any():
            row = np.concatenate([self.values[0], extra, series[0, 0]])
            return fixed(formula(row[None], may_integrate)[0])
        rows = interpolated(edges, series) if len(edges) else fixed(series[0, 0])
        stages = [(own, slice(0, 1)) for own in (*map(fixed, np.reshape(extra, (-1, 1))), rows)]
        width = 2 + rows.width
        stages.append((recorded(formula, width, may_integrate), slice(0, width)))
        return climber.Chain(count, stages, width)

    def recipe(
        self, build: Callable[..., list[Part]], constants: Function, misfit: Function
    ) -> Recipe:
        pinned = tuple(np.flatnonzero(~self.varying).tolist())
        states = constants.width // 2
        return Recipe(
            build,
            (states,),
            constants,
            states=states,
            misfit=misfit,
            is_misfit_relative=True,
            pinned=pinned,
        )


def _laid_out(rates: Array, sizes: Array, white: Array) -> Array:
    return np.hstack([rates, np.full(white.shape, _WHITE_RATE), sizes, white])


def _autoregressions(poles: Array, weights: Array) -> tuple[Array, Array]:
    """Return the rates and the variances of the spectra weights / (poles + 4 sin²(ω/2))."""
    rates = 2 * np.arcsinh(np.sqrt(poles) / 2)
    return rates, weights / (2 * np.sinh(rates))


def _damped_constants(x: Array, may_integrate: bool) -> Array:
    """For φ < 1."""
    d, phi, (c, w, b) = x[:, :1], x[:, 1:2], Fractions.of(x[:, 2:], may_integrate=may_integrate)
    poles = np.hstack([b, 0 * c]) if may_integrate else b
    rates, variances = _autoregressions((1 - phi) * (1 - phi) / phi + poles, w[:, : poles.shape[1]])
    return _laid_out(rates, variances * phi**-d, c * phi**-d)


def _undamped_constants(x: Array, may_integrate: bool) -> Array:
    """For φ = 1, and so d < ½. A constant takes what the terms miss of the spectrum below a small
    angular frequency, the edge.

    That is negative for d < 0. The whole variance less that of the terms would do no good here,
    since the errors of all other frequencies would then add to the variance of a mean.
    """
    d, edge, (c, w, b) = x[:, :1], x[:, 1:2], Fractions.of(x[:, 2:], may_integrate=False)
    (rates, variances), power, roots = _autoregressions(b, w[:, :-1]), 1 - 2 * d, np.sqrt(b)
    true = edge**power / where_positive(power, power)
    fitted = (w[:, :-1] / roots * np.arctan(edge / roots)).sum(axis=1, keepdims=True)
    missed = (true - fitted - edge * c) / math.pi
    return _laid_out(np.hstack([rates, 0 * c]), np.hstack([variances, missed]), c)


def _lattice_modes(source: Source, count: int, step: float) -> list[Part]:
    lag = source.steps(step)
    return [Mode(lag, source(i), 0.0, source(count + i), assumed=True) for i in range(count)]


def _offset(phi: float) -> float:
    """z is φ times the sum of this and 4 sin²(ω/2)."""
    return (1 - phi) ** 2 / phi


def _phi_at(offset: float) -> float:
    return 1 / (1 + offset / 2 + math.sqrt(offset + offset**2 / 4))


def stationary(sets: Sets, *, step: float, span: float) -> Recipe | None:
    """No lag exceeds `span` steps."""
    if not sets.is_in_range:
        return None
    phis = sets.values[:, 1:]
    if not phis.size:  # the frequencies far below one cycle in the span are left to a constant
        low, most_offset = (sets.tolerance**0.25 / (span + 1)) ** 2, 0.0
    else:
        low, most_offset = _offset(float(phis.max())), _offset(float(phis.min()))
    if not low > 64 * math.exp(-_WIDEST):
        return None
    ends = -math.inf, math.inf
    if sets.varying[1:].any():
        margin = _MARGIN if sets.has_margin else 1 + NUDGE
        low = _COARSENESS ** math.floor(math.log(low / margin, _COARSENESS))
        most_offset = _COARSENESS ** max(math.ceil(math.log(most_offset * margin, _COARSENESS)), 0)
        ends = _phi_at(most_offset) * (1 - 1e-15), _phi_at(low) * (1 + 1e-15)
    width = math.log(16 * (most_offset + 4) / low)
    guess = math.ceil(width * math.log(60 / sets.tolerance) / (2 * math.pi**2) - 0.5)
    edges, series, misfit = sets.fitted(Rule(low, most_offset + 4, guess, False), 1.45 * width)
    formula = _damped_constants if phis.size else _undamped_constants
    constants = sets.constants(formula, edges, series, stand_in=math.sqrt(low))
    last = slice(sets.values.shape[1] - 1, sets.values.shape[1])
    by_phi = side_by_side(last.stop, [(stepwise(ends, [[misfit]]), last)])
    recipe = sets.recipe(_lattice_modes, constants, by_phi)
    return recipe._replace(options=(recipe.states, step))


def _filter_constants(x: Array, may_integrate: bool) -> Array:
    """The sizes are loadings, with (1 - φB)^-d ≈ Σ loading / (1 - exp(-rate) B)."""
    phi, (c, w, b) = x[:, 1:2], Fractions.of(x[:, 2:], may_integrate=may_integrate)
    rates = np.hstack([np.log1p(b), 0 * c]) - np.log(phi) + 1e-30
    return _laid_out(rates, w / (1 + np.hstack([b, 0 * c])), c)


def _filters(source: Source, count: int, step: float, start: float) -> list[Part]:
    """First-order filters of one innovation. A group's first row is one long step from `start`."""
    writer = source.writer
    elapsed = writer.apply(Code.NEAREST, (source.inputs[0] - start) / step) + 1.0
    lag = (1.0 - writer.same) * elapsed + source.steps(step)

    def faded(lag: Number, rate: Value) -> tuple[Value, Value]:
        r = writer.apply(Code.CAPPED, lag * rate)
        kept = writer.apply(Code.FADE, r)
        return kept, writer.gamma(1, r, kept)

    now = [faded(lag, source(i)) for i in range(count)]
    once = [faded(1.0, source(i)) for i in range(count)]
    A, Q = matrix(np.zeros((count, count))), matrix(np.zeros((count, count)))
    for i in range(count):
        A[i, i] = now[i][0]
        for j in range(i + 1):  # (1 - (a b)^lag) / (1 - a b), without differences
            Q[i, j] = Q[j, i] = (now[i][0] * now[j][1] + now[i][1]) / (
                once[i][0] * once[j][1] + once[i][1]
            )
    return [Block(A, Q, Q, matrix([source(count + i) for i in range(count)]))]


def started(sets: Sets, *, step: float, start: float, times: Array, span: float) -> Recipe | None:
    """The same for noise whose first innovation is at `start`. A rule for φ = 1 serves any φ."""
    if not sets.is_in_range:
        return None
    is_pinned = sets.values.shape[1] > 1 and not sets.varying[1]
    radius = (float(sets.values[0, 1]) if is_pinned else 1.0) * (1 - 1 / (span + 2))
    width = math.log(128 * (span + 2))
    guess = math.ceil(width * math.log(60 / sets.tolerance) / math.pi**2)
    edges, series, misfit = sets.fitted(Rule((1 - radius) / 2, 4.0, guess, True), 2.8 * width)
    constants = sets.constants(_filter_constants, edges, series, stand_in=1.0)
    recipe = sets.recipe(_filters, constants, fixed([misfit]))
    return recipe._replace(options=(recipe.states, step, start), inputs=(times,), multiplies=False)
