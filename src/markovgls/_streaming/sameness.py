"""Whether two covariances are the same, though one may have come through a pickle."""

from __future__ import annotations

import functools
import types
from typing import Any

import numpy as np

from .._covariance.base import Covariance


def _parts(value: Any) -> Any:
    """What defines a value; None if only its own equality can say."""
    if isinstance(value, Covariance):
        return value._arguments()
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        named = {name: value.__globals__.get(name) for name in value.__code__.co_names}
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


def is_same(a: Any, b: Any, depth: int = 0) -> bool:
    """Functions are compared by their code and by the values that it refers to."""
    if a is b or depth > 200:  # which only a function that calls itself reaches
        return True
    if type(a).__qualname__ != type(b).__qualname__:
        return False
    if isinstance(a, np.ndarray):
        return np.array_equal(a, b)
    ours, theirs = _parts(a), _parts(b)
    if ours is None or theirs is None:
        return bool(np.all(a == b))
    pairs = zip(ours, theirs, strict=False)
    return len(ours) == len(theirs) and all(is_same(x, y, depth + 1) for x, y in pairs)
