"""Exceptions and warnings."""

from __future__ import annotations

import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from types import FrameType, ModuleType
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
PACKAGE = os.path.dirname(os.path.dirname(__file__))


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


def optional_module(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(
            f"this needs {package}: install it, or install markovgls with its '{extra}' extra"
        ) from error
