"""Public calls run under NumPy's usual handling of float errors, whatever the caller has set."""

from __future__ import annotations

import functools
from types import FunctionType
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
USUAL_FLOAT_ERRORS: Any = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
_GUARDED_SPECIALS = ("__init__", "__call__", "__getstate__", "__setstate__")


def guarded(target: T) -> T:
    """Run a function, or a class's public methods, under NumPy's usual handling of float errors.

    Underflow is part of ordinary work here, so a caller's ``errstate(all="raise")`` must not apply.
    """
    if isinstance(target, type):
        for name, member in list(vars(target).items()):
            if not name.startswith("_") or name in _GUARDED_SPECIALS:
                if isinstance(member, property):
                    setattr(target, name, property(guarded(member.fget)))
                elif isinstance(member, FunctionType):
                    setattr(target, name, guarded(member))
        return target
    function: Any = target

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if np.geterr() == USUAL_FLOAT_ERRORS:  # which is far cheaper to ask than to set
            return function(*arguments, **options)
        with np.errstate(**USUAL_FLOAT_ERRORS):
            return function(*arguments, **options)

    return call  # type: ignore[return-value]
