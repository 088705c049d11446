"""Checks of scalar arguments."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np


def check_choice(value: Any, name: str, *choices: str | None) -> Any:
    if (value is None or isinstance(value, str)) and value in choices:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_number(value: Any, name: str) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, (bool, np.timedelta64)) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def check_positive(value: Any, name: str, zero: bool = False) -> float:
    """Return a number above 0, or with `zero` one of at least 0."""
    number = check_number(value, name)
    if number < 0 or (number == 0 and not zero):
        raise ValueError(f"{name} must be {'at least 0' if zero else 'positive'}, not {value}")
    return number


def check_count(value: Any, name: str, least: int = 0) -> int:
    if type(value) is int and value >= least:
        return value
    if isinstance(value, str):
        raise TypeError(f"{name} must be a whole number here, not {value!r}")
    number = check_number(value, name)
    if number < least or not number.is_integer():
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}")
    return int(number)


def check_m(m: Any) -> int | str:
    if isinstance(m, str):
        if m not in ("auto", "exact"):
            raise ValueError(f"m must be a whole number, 'auto' or 'exact', not {m!r}")
        return m
    return check_count(m, "m")


def check_threads(threads: Any) -> int | None:
    return None if threads is None else check_count(threads, "threads", 1)


def sample_shape(size: int | tuple[int, ...] | None) -> tuple[int, ...]:
    return () if size is None else tuple(check_count(s, "size") for s in np.atleast_1d(size))
