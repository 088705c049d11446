"""Writes the straight-line programs of the kernels' state/program.pxi.

Arithmetic on `Value`s records instructions. Repeats are shared, zeros and ones fold away, and what
does not depend on the row is computed once. The kernels differentiate the program themselves.
"""

from __future__ import annotations

import enum
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._runtime.types import Array


class Code(enum.IntEnum):
    """The instructions, as the kernels name them, on the operands a, b and c."""

    CONSTANT = 0  # a number that depends on the parameters
    LITERAL = 1  # one that does not
    FUSED = 2  # a b + c
    QUOTIENT = 3  # a / b
    EXP_MINUS = 4  # exp(-a)
    GAMMA = 5  # see `Writer.gamma`
    COS_SIN = 6  # cos 2πa and sin 2πa
    NEAREST = 7  # a, rounded
    EQUAL = 8  # 1 where a = b, and else 0
    CAPPED = 9  # min(a, 1000)
    OSCILLATE = 10  # the three numbers of a damped oscillator's step
    TABLE = 11  # see `Writer.table`
    INPUT = 12  # a register that the kernel fills
    PART = 13  # one of the later outputs of an instruction
    EXP = 14  # from here on, they run only on a tape
    ROOT = 15  # the square root
    GUARD = 16  # a where b is positive, and else NaN
    LOG = 17
    LOG1P = 18
    EXPM1 = 19
    ARCTAN = 20


_OUTPUTS = {Code.COS_SIN: 2, Code.OSCILLATE: 3}
_FIRST_INPUT = 3  # the register after those of zero, the step and `Writer.same_group`


class Value:
    """A number for each row. Its operands are other values, or plain indices."""

    def __init__(self, writer: Writer, code: Code, operands: tuple[Any, ...]) -> None:
        self.writer, self.code, self.operands = writer, code, operands
        self.per_row: bool = code is Code.INPUT
        self.varies: bool = code is Code.CONSTANT or code is Code.TABLE
        for operand in operands:
            if isinstance(operand, Value):
                self.per_row |= operand.per_row
                self.varies |= operand.varies

    def __mul__(self, other: Number) -> Any:
        if isinstance(other, Value) or other not in (0, 1):
            return self.writer.fused(self, other, 0.0)
        return self if other else 0.0

    def __add__(self, other: Number) -> Any:
        if not isinstance(other, Value) and other == 0:
            return self
        for product, rest in ((self, other), (other, self)):
            if isinstance(product, Value) and product.is_product:
                return self.writer.fused(*product.operands[:2], rest)  # type: ignore[call-arg]
        return self.writer.fused(self, 1.0, other)

    __rmul__, __radd__ = __mul__, __add__

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Number) -> Any:
        return -other + self

    def __rsub__(self, other: Number) -> Any:
        return -self + other

    def __rtruediv__(self, other: Number) -> Any:
        return self.writer.apply(Code.QUOTIENT, other, self)

    def __truediv__(self, other: Number) -> Any:
        return self * (1.0 / other)

    def __pow__(self, other: Number) -> Any:
        return (self.log() * other).exp()

    # NumPy's functions of these names call them on an array of objects.
    def exp(self) -> Value:
        return self.writer.apply(Code.EXP, self)

    def sqrt(self) -> Value:
        return self.writer.apply(Code.ROOT, self)

    def log(self) -> Value:
        return self.writer.apply(Code.LOG, self)

    def log1p(self) -> Value:
        return self.writer.apply(Code.LOG1P, self)

    def arctan(self) -> Value:
        return self.writer.apply(Code.ARCTAN, self)

    def tanh(self) -> Any:
        return 1.0 - 2.0 / (1.0 + (2.0 * self).exp())

    def sinh(self) -> Any:
        rise = self.writer.apply(Code.EXPM1, self)
        return 0.5 * (rise + rise / (1.0 + rise))

    def arcsinh(self) -> Any:
        """It is accurate only for a positive number."""
        square = self * self
        return (self + square / (1.0 + (1.0 + square).sqrt())).log1p()

    @property
    def is_product(self) -> bool:
        return self.code == Code.FUSED and self.per_row and self.operands[2] is self.writer.zero


Number: TypeAlias = Value | float


class Assembly(NamedTuple):
    code: Array
    literals: Array
    once: int  # so many instructions at the start are the same for all rows
    varying: int  # the first register of the others
    registers: int
    register: dict[Value, int]


class Writer:
    """Collects the values of one program.

    `step` is the time since the row before. `same_group` is 0 at a group's first row, and else 1.
    """

    def __init__(self) -> None:
        self._values: dict[tuple[Any, ...], Value] = {}
        self.zero = self._value(Code.INPUT, 0)
        self.step = self._value(Code.INPUT, 1)
        self.same_group = self._value(Code.INPUT, 2)
        self.zero.per_row = False

    def _value(self, code: Code, *operands: Any) -> Value:
        key = code, *operands
        if key not in self._values:
            self._values[key] = Value(self, code, operands)
        return self._values[key]

    def value(self, number: Number) -> Value:
        if isinstance(number, Value):
            return number
        return self._value(Code.LITERAL, float(number)) if number else self.zero

    def input(self, column: int) -> Value:
        return self._value(Code.INPUT, _FIRST_INPUT + column)

    def constant(self, index: int) -> Value:
        return self._value(Code.CONSTANT, index)

    def apply(self, code: Code, *operands: Number) -> Value:
        return self._value(code, *map(self.value, operands))

    def fused(self, a: Number, b: Number, c: Number) -> Value:
        return self.apply(Code.FUSED, a, b, c)

    def several(self, code: Code, *operands: Number) -> list[Value]:
        return self._parts(self.apply(code, *operands), _OUTPUTS[code])

    def _parts(self, whole: Value, count: int) -> list[Value]:
        return [self._value(Code.PART, whole, i) for i in range(count)]

    def gamma(self, order: int, x: Value, decayed: Value) -> Value:
        """The regularised incomplete gamma function P(order, x), given `decayed` = exp(-x)."""
        return self._value(Code.GAMMA, x, decayed, order)

    def table(self, key: Value, start: int, width: int) -> list[Value]:
        """A row of the table that `table_constants` laid out from constant `start` on."""
        return self._parts(self._value(Code.TABLE, key, start, width), width)

    def assemble(self, outputs: Iterable[Value], inputs: int) -> Assembly:
        """The instructions that the outputs need."""
        needed = {*outputs, self.value(1.0)}
        for value in reversed(self._values.values()):
            if value in needed:
                needed.update(item for item in value.operands if isinstance(item, Value))
        order = [value for value in self._values.values() if value in needed]
        register: dict[Value, int] = {}
        code: list[list[int]] = []
        literals: list[float] = []
        free, marks = _FIRST_INPUT + inputs, []
        for per_row in (False, True):
            marks.append((len(code), free))
            for value in (value for value in order if value.per_row == per_row):
                first, *rest = value.operands
                if value.code == Code.INPUT:
                    register[value] = first
                    continue
                if value.code == Code.PART:
                    register[value] = register[first] + rest[0]
                    continue
                if value.code == Code.LITERAL:
                    literals.append(first)
                    first = len(literals) - 1
                operands = [first, *rest, 0, 0][:3]
                # There is a bit for each operand that depends on the constants.
                varies = sum(2**i for i, x in enumerate(operands) if getattr(x, "varies", False))
                numbers = [register[x] if isinstance(x, Value) else x for x in operands]
                code.append([value.code, free, *numbers, varies or value.varies])
                register[value] = free
                free += rest[1] if value.code == Code.TABLE else _OUTPUTS.get(value.code, 1)
        once, varying = marks[1]
        arrays = np.array(code, dtype=np.int32), np.array(literals)
        return Assembly(*arrays, once, varying, free, register)


def table_constants(keys: Array, rows: Array) -> Array:
    """From ascending keys and rows (sets, keys, width) to constants (sets, count)."""
    table = np.empty((len(rows), 1 + len(keys) + rows[0].size), rows.dtype)
    table[:, 0], table[:, 1 : 1 + len(keys)] = len(keys), keys
    table[:, 1 + len(keys) :] = rows.reshape(len(rows), -1)
    return table
