"""The parts that a state model is made of, and their products.

A covariance is a sum of parts. Each is a `Block` of states, a `Mode` that will become one, or
`Independent` noise that needs no state.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels.climber import Function
from .._runtime.types import Array
from .program import Code, Number, Value, Writer


def matrix(rows: Any) -> Array:
    return np.array(rows, dtype=object, ndmin=2)


def symmetric(lower: list[Value], size: int) -> Array:
    """Return the symmetric matrix that has this lower triangle, by rows."""
    full = np.empty((size, size), dtype=object)
    i, j = np.tril_indices(size)
    full[i, j] = full[j, i] = lower
    return full


def _kron(a: Array, b: Array) -> Array:
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(len(a) * len(b), -1)


class Block(NamedTuple):
    """From one row to the next, x <- A x + noise of covariance Q; the row reads h x.

    P is the covariance of x where nothing has been seen. If the block `starts_stationary`, each
    segment of the series starts from P, since a known state need not leave a valid filter.
    """

    A: Array
    Q: Array
    P: Array
    h: Array  # (1, states)
    starts_stationary: bool = False

    def scaled(self, factor: Number) -> Block:
        Q, P = self.Q.copy(), self.P.copy()
        Q[Q != 0] *= factor
        P[P != 0] *= factor
        return self._replace(Q=Q, P=P)


class Mode(NamedTuple):
    """exp(-rate τ) (a cos 2π frequency τ + b sin 2π frequency τ), over the lag `step`.

    With b, or a negative a, it is no process of its own, but the algebra of a filter still holds.
    """

    step: Value
    rate: Number
    frequency: Number
    a: Number
    b: Number = 0.0
    starts_stationary: bool = False

    def scaled(self, factor: Number) -> Mode:
        return self._replace(a=self.a * factor, b=self.b * factor)


class Independent(NamedTuple):
    variance: Number

    def scaled(self, factor: Number) -> Independent:
        return Independent(self.variance * factor)


Part = Block | Mode | Independent


class Recipe(NamedTuple):
    """How one covariance becomes parts, at each of several sets of its parameters.

    `build(source, *options)` writes them. It reads the parameters themselves, or else `constants`
    that are a function of them.
    """

    build: Callable[..., list[Part]]
    options: tuple[Any, ...] = ()
    constants: Function | None = None
    inputs: tuple[Array, ...] = ()  # a number for each row
    states: int = 1  # about how many, to refuse a model before writing it
    multiplies: bool = True  # False if P is right only at a group's start, too little for a product
    # Of an approximation: a bound on the norm of its error at unit variance, as a function of the
    # parameters. Where it does not hold, that or the constants are NaN.
    misfit: Function | None = None
    is_misfit_relative: bool = False  # to the matrix itself, in every quadratic form
    pinned: tuple[int, ...] = ()  # parameters that it holds for at one value only, with no slope


class Source(NamedTuple):
    """What a recipe's `build` reads."""

    writer: Writer
    first: int  # the index of its first constant
    inputs: list[Value]

    def __call__(self, index: int) -> Value:
        return self.writer.constant(self.first + index)

    def steps(self, step: float) -> Value:
        """The lag in whole steps of a lattice."""
        return self.writer.apply(Code.NEAREST, self.writer.step / step)


def is_zero(number: Number) -> bool:
    return not isinstance(number, Value) and number == 0


def as_block(part: Block | Mode) -> Block:
    if isinstance(part, Block):
        return part
    step, rate, frequency, a, b, starts_stationary = part
    writer = step.writer
    decayed: Number = 1.0
    fresh: Number = 0.0
    if not is_zero(rate):
        r = writer.apply(Code.CAPPED, step * rate)
        decayed = writer.apply(Code.EXP_MINUS, r)
        fresh = writer.gamma(1, 2.0 * r, decayed * decayed)
    if is_zero(frequency):
        return Block(matrix(decayed), matrix(a * fresh), matrix(a), matrix(1.0), starts_stationary)
    c, s = (decayed * x for x in writer.several(Code.COS_SIN, step * frequency))
    turned = (2.0 * b) * (c * s)
    across = b * (fresh + 2.0 * s * s)
    Q = matrix([[a * fresh - turned, across], [across, a * fresh + turned]])
    A, P = matrix([[c, s], [-s, c]]), matrix([[a, b], [b, a]])
    return Block(A, Q, P, matrix([1.0, 0.0]), starts_stationary)


def _product_of_modes(x: Mode, y: Mode) -> list[Part]:
    rate = x.rate + y.rate
    starts_stationary = x.starts_stationary or y.starts_stationary
    if is_zero(x.frequency) or is_zero(y.frequency):
        frequency, b = x.frequency + y.frequency, x.a * y.b + x.b * y.a
        return [Mode(x.step, rate, frequency, x.a * y.a, b, starts_stationary)]
    return [
        Mode(
            x.step,
            rate,
            x.frequency + sign * y.frequency,
            0.5 * (x.a * y.a - sign * x.b * y.b),
            0.5 * (x.b * y.a + sign * x.a * y.b),
            starts_stationary,
        )
        for sign in (1.0, -1.0)
    ]


def _variance(part: Part) -> Number:
    if isinstance(part, Block):
        return (part.h @ part.P @ part.h.T)[0, 0]
    return part.a if isinstance(part, Mode) else part.variance


def multiply(x: Part, y: Part) -> list[Part]:
    if isinstance(x, Independent) or isinstance(y, Independent):
        return [Independent(_variance(x) * _variance(y))]
    if isinstance(x, Mode) and isinstance(y, Mode) and x.step is y.step:
        return _product_of_modes(x, y)
    x, y = as_block(x), as_block(y)
    # This form of P - A P Aᵀ has no difference of nearly equal numbers.
    Q = _kron(x.Q, y.P) + _kron(x.P - x.Q, y.Q)
    starts_stationary = x.starts_stationary or y.starts_stationary
    return [Block(_kron(x.A, y.A), Q, _kron(x.P, y.P), _kron(x.h, y.h), starts_stationary)]


def constant(P: Array, loadings: list[Number]) -> Block:
    """Random effects: states that never change."""
    return Block(matrix(np.eye(len(P))), matrix(np.zeros(P.shape)), P, matrix(loadings))


def indicators(source: Source, count: int) -> list[Number]:
    """Whether a row's input is 0, 1, and so on."""
    return [source.writer.apply(Code.EQUAL, source.inputs[0], float(i)) for i in range(count)]


def renewed(source: Source) -> list[Part]:
    """A state that is drawn afresh wherever the input is 1, and kept elsewhere."""
    new = source.inputs[0]
    return [Block(matrix(1.0 - new), matrix(new), matrix(1.0), matrix(1.0))]


def independent(source: Source) -> list[Part]:
    return [Independent(1.0)]


def exponential(source: Source, stretch: float = 1.0) -> list[Part]:
    return [Mode(source.writer.step, (1.0 / stretch) / source(0), 0.0, 1.0)]


def cosine(source: Source) -> list[Part]:
    return [Mode(source.writer.step, 0.0, 1.0 / source(0), 1.0)]


def cascade(source: Source, size: int, stretch: float = 1.0) -> list[Part]:
    """Matérn's ν = size - ½: white noise through that many equal first-order filters."""
    writer = source.writer
    r = writer.apply(Code.CAPPED, writer.step * (math.sqrt(2 * size - 1) / stretch / source(0)))
    decayed = [writer.apply(Code.EXP_MINUS, r)]
    for power in range(1, size):
        decayed.append(decayed[-1] * r / power)
    x, terms = 2.0 * r, [decayed[0] * decayed[0]]
    for power in range(1, 2 * size - 1):
        terms.append(terms[-1] * x / power)
    shares = [writer.gamma(2 * size - 1, x, terms[0])]
    for term in terms[:0:-1]:
        shares.insert(0, shares[0] + term)
    span = range(size)
    P = matrix([[math.comb(i + j, i) / 2 ** (i + j) for j in span] for i in span])
    P = P / P[-1, -1]
    A = matrix([[decayed[i - j] if j <= i else 0.0 for j in span] for i in span])
    Q = matrix([[shares[i + j] for j in span] for i in span]) * P
    return [Block(A, Q, P, matrix(np.eye(size)[-1]))]


def oscillator(source: Source) -> list[Part]:
    """Position and velocity, each of unit variance; nothing is singular at a quality of ½."""
    writer, ratio = source.writer, 2.0 * source(1)
    r = writer.step * (math.pi / (source(0) * source(1)))
    c, s, fresh = writer.several(Code.OSCILLATE, r, ratio * ratio)
    swing = ratio * s
    across = (2.0 * s) * swing
    A = matrix([[c + s, swing], [-swing, c - s]])
    Q = matrix([[fresh, across], [across, (4.0 * s) * c + fresh]])
    return [Block(A, Q, matrix(np.eye(2)), matrix([1.0, 0.0]))]


def walk(source: Source, start: float, step: float) -> list[Part]:
    """Brownian motion. The input is the time."""
    Q, P = source.writer.step / step, (source.inputs[0] - start) / step
    return [Block(matrix(1.0), matrix(Q), matrix(P), matrix(1.0))]


def coupled(source: Source, size: int) -> list[Part]:
    """The constants are the lower triangle of a covariance between the levels of the input."""
    lower = [source(i) for i in range(size * (size + 1) // 2)]
    return [constant(symmetric(lower, size), indicators(source, size))]


def sloped(source: Source, size: int) -> list[Part]:
    """The constants are the lower triangle of a covariance of an intercept and inputs' slopes."""
    lower = [source(i) for i in range(size * (size + 1) // 2)]
    return [constant(symmetric(lower, size), [1.0, *source.inputs])]


def level(source: Source, count: int) -> list[Part]:
    """Independent levels, of which the input chooses one."""
    return [constant(matrix(np.eye(count)), indicators(source, count) if count > 1 else [1.0])]


def looked_up(source: Source) -> list[Part]:
    """A factor on the row, from a table by its input."""
    return [constant(matrix(1.0), [*source.writer.table(source.inputs[0], source.first, 1)])]


def grown(source: Source) -> list[Part]:
    """The factor exp(parameter × input) on the row."""
    factor = source.writer.apply(Code.EXP_MINUS, source.inputs[0] * -source(0))
    return [constant(matrix(1.0), [factor])]
