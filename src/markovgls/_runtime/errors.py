"""Exceptions and warnings, and the limits beyond which a request is refused."""

from __future__ import annotations

import functools
import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from types import FrameType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
PACKAGE = os.path.dirname(os.path.dirname(__file__))
MAX_BYTES = 16 * 2**30  # of one array that the library would allocate
_HARMLESS_BYTES = 2**27  # up to which it is not worth asking for the process's cap on its memory
MAX_OPERATIONS = 2e13  # multiply-adds in one factorisation: the better part of an hour
USUAL_FLOAT_ERRORS: Any = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
_GUARDED_SPECIALS = ("__init__", "__call__", "__getstate__", "__setstate__")


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """The covariance of a window is not positive definite, or is so only by rounding.

    Attributes
    ----------
    row : int or None
        The first row that fails, in the caller's numbering.
    """

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class RankDeficientError(np.linalg.LinAlgError):
    """The columns of X are linearly dependent."""


class AccuracyWarning(UserWarning):
    """A promised tolerance was not reached, or a standard error is in doubt."""


class TooLargeError(ValueError):
    """A request beyond the stated limits of memory or work."""


class NoRowsError(ValueError):
    """Every row has a missing value."""

    def __str__(self) -> str:
        return (
            "no rows are left once those with missing values are dropped; check for an empty column"
        )


def _most_bytes() -> float:
    """Return MAX_BYTES, or half of the process's own cap on its memory if that is less."""
    if sys.platform == "win32":
        return MAX_BYTES
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return MAX_BYTES if cap == resource.RLIM_INFINITY else min(cap / 2, MAX_BYTES)


def refuse_beyond(count: float, most: float, what: str, remedy: str) -> None:
    """Raise TooLargeError if the count exceeds the `most`. It replaces the "{}" in `what`."""
    if count > most:
        raise TooLargeError(
            f"{what.replace('{}', f'{count:,.0f}')}, beyond the limit of {most:,.0f}; {remedy}"
        )


def refuse_if_large(what: str, remedy: str, *, doubles: float = 0, operations: float = 0) -> None:
    if 8 * doubles > _HARMLESS_BYTES and 8 * doubles > (most := _most_bytes()):
        raise TooLargeError(
            f"{what} would need {8 * doubles / 2**30:,.1f} GB of memory, beyond the limit of "
            f"{most / 2**30:.3g} GB; {remedy}"
        )
    if operations > MAX_OPERATIONS:
        raise TooLargeError(
            f"{what} would need {operations:.1e} operations, beyond the limit of "
            f"{MAX_OPERATIONS:.0e}; {remedy}"
        )


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first line outside this package."""
    package = PACKAGE + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_our_own(error: BaseException) -> bool:
    """Whether an error was raised outside `call_user`. A user's own errors must not be caught."""
    frames = (frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__))
    return call_user.__code__ not in frames


def call_user(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function of the user, and leave a frame in any traceback for `is_our_own`."""
    return function(*arguments)


def warn_of(cautions: Iterable[str]) -> None:
    """Raise an AccuracyWarning for each message that inner code has returned."""
    for message in cautions:
        warn(message)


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


def optional_module(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(
            f"this needs {package}: install it, or install markovgls with its '{extra}' extra"
        ) from error
