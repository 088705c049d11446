"""Records a small function of numbers as a tape, which the kernels run and differentiate.

The function is written once, in plain arithmetic on lists. Its branches may depend on its options
and on which numbers are plain zeros, but not on its inputs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.climber import Function
from .._runtime.dispatch import climber
from .._runtime.types import Array
from .program import Code, Number, Value, Writer


def record_anew(function: Callable[..., list[Number]], count: int, *options: Any) -> Function:
    """Return the tape of ``function(inputs, *options)``, for `count` inputs."""
    writer = Writer()
    inputs = [writer.input(i) for i in range(count)]
    outputs = [writer.value(number) for number in function(inputs, *options)]
    assembly = writer.assemble(outputs, count)
    registers = np.array([assembly.register[value] for value in outputs], dtype=np.int32)
    return climber.Tape(assembly.code, assembly.literals, registers, registers=assembly.registers)


record = functools.lru_cache(maxsize=256)(record_anew)


def if_positive(x: Number, margin: Number) -> Number:
    """Return x, or NaN unless the margin is positive."""
    if isinstance(margin, Value):
        return margin.writer.apply(Code.GUARD, x, margin)
    return x if margin > 0 else np.nan


def where_positive(x: Array, margins: Array) -> Array:
    """Return `if_positive` for arrays, which may be complex or of objects."""
    if margins.dtype == object:
        return np.asarray(np.frompyfunc(if_positive, 2, 1)(x, margins))
    return np.where(margins.real > 0, x, np.nan)
