"""Exceptions and warnings, and the limits beyond which a request is refused."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from types import FrameType, ModuleType

import numpy as np

PACKAGE = os.path.dirname(os.path.dirname(__file__))
MAX_BYTES = 16 * 2**30  # of one array that the library would allocate
MAX_OPERATIONS = 2e13  # multiply-adds in one factorisation: the better part of an hour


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
    """A promised tolerance was not reached."""


class TooLargeError(ValueError):
    """A request beyond the stated limits of memory or work."""


class NoRowsError(ValueError):
    def __str__(self) -> str:
        return (
            "no rows are left once those with missing values are dropped; check for an empty column"
        )


def refuse_if_large(what: str, remedy: str, *, doubles: float = 0, operations: float = 0) -> None:
    if 8 * doubles > MAX_BYTES:
        raise TooLargeError(
            f"{what} would need {8 * doubles / 2**30:,.0f} GB of memory, beyond the limit of "
            f"{MAX_BYTES // 2**30} GB; {remedy}"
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


def optional_module(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(
            f"this needs {package}: install it, or install markovgls with its '{extra}' extra"
        ) from error
