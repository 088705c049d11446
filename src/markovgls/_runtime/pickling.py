"""Pickles name a class as users do, so its private module is free to move. They have a version."""

from __future__ import annotations

import copyreg
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

_NEWEST_PICKLE = 3  # the highest version of a layout that this release can read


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


def _aligned(value: Any) -> Any:
    if type(value) is dict:
        return {key: _aligned(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_aligned, value))
    return value.copy("K") if isinstance(value, np.ndarray) and not value.flags.aligned else value


def checked_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pickle's state with its arrays aligned, unless a newer release wrote it.

    Arrays that came over a network may lie at addresses that the kernels cannot use.
    """
    if state["version"] > _NEWEST_PICKLE:
        raise ValueError("this object was pickled by a newer markovgls; upgrade to load it")
    return _aligned(state)
