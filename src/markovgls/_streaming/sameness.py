"""Whether two covariances are the same, though one may have come through a pickle."""

from __future__ import annotations

import dis
import functools
import types
from typing import Any

import numpy as np

from .._covariance.base import Covariance


def _global_names(code: types.CodeType) -> set[str]:
    """Return the globals that the code reads, in its lambdas and comprehensions too."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return names.union(*map(_global_names, inner))


def _parts(value: Any) -> Any:
    """Return what defines a value, or None if only its own equality can say."""
    if isinstance(value, Covariance):
        return value._arguments()
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        named = {name: value.__globals__.get(name) for name in _global_names(value.__code__)}
        return value.__code__, value.__defaults__, value.__kwdefaults__, cells, named
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, dict):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, (list, tuple)):
        return value
    if isinstance(value, (type, types.ModuleType)) or type(value).__eq__ is not object.__eq__:
        return None
    return [vars(value)] if hasattr(value, "__dict__") else None


def is_same(first: object, second: object) -> bool:
    """Functions are compared by their code and by the values that it refers to."""
    pending: list[tuple[Any, Any]] = [(first, second)]
    # Functions may call each other, so a pair is met only once. Keeping it keeps its ids in use.
    met: dict[tuple[int, int], object] = {}
    while pending:
        a, b = pair = pending.pop()
        if a is b or (id(a), id(b)) in met:
            continue
        met[id(a), id(b)] = pair
        if type(a).__qualname__ != type(b).__qualname__:
            return False
        ours, theirs = _parts(a), _parts(b)
        if ours is None or theirs is None:
            if not (np.array_equal(a, b) if isinstance(a, np.ndarray) else np.all(a == b)):
                return False
        elif len(ours) != len(theirs):
            return False
        else:
            pending += zip(ours, theirs, strict=True)
    return True
