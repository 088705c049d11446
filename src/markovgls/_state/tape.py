"""Records a small function of numbers as a tape, which the kernels run and differentiate.

The function is written once, in plain arithmetic on lists. Its branches may depend on its options
and on which numbers are plain zeros, but not on its inputs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime.dispatch import climber
from .program import Code, Number, Value, Writer

Tape = Any  # the kernels' class


@functools.lru_cache(maxsize=256)
def record(function: Callable[..., list[Number]], count: int, *options: Any) -> Tape:
    """Return the tape of ``function(inputs, *options)``, for `count` inputs."""
    writer = Writer()
    inputs = [writer.input(i) for i in range(count)]
    outputs = [writer.value(number) for number in function(inputs, *options)]
    assembly = writer.assemble(outputs, count)
    registers = np.array([assembly.register[value] for value in outputs], dtype=np.int32)
    return climber.Tape(assembly.code, assembly.literals, registers, registers=assembly.registers)


def exp(x: Value) -> Value:
    return x.writer.apply(Code.EXP, x)


def sqrt(x: Value) -> Value:
    return x.writer.apply(Code.ROOT, x)


def tanh(x: Value) -> Value:
    return 1.0 - 2.0 / (1.0 + exp(2.0 * x))


def at_least(x: Number, least: float) -> Number:
    """Return x, or NaN where it is no greater."""
    return x.writer.apply(Code.GUARD, x, x - least) if isinstance(x, Value) else x
