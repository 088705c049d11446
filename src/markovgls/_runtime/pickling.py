"""Pickles name a class as users do, so that its private module is free to move."""

from __future__ import annotations

import copyreg
import sys
from collections.abc import Iterable
from typing import Any


def restore(name: str, construct: bool, *arguments: Any) -> Any:
    """Stored pickles call this as ``markovgls._restore``."""
    cls = getattr(sys.modules["markovgls"], name)
    return cls(*arguments) if construct else cls.__new__(cls, *arguments)


restore.__module__, restore.__qualname__ = "markovgls", "_restore"


def _reduce(value: Any) -> tuple[Any, ...]:
    make, arguments, *rest = value.__reduce_ex__(2)
    construct = make is type(value)
    if not construct:  # it is copyreg.__newobj__, whose first argument is the class
        arguments = arguments[1:]
    return restore, (type(value).__name__, construct, *arguments), *rest


def pickle_by_public_name(values: Iterable[object]) -> None:
    for value in values:
        if isinstance(value, type):
            copyreg.pickle(value, _reduce)
