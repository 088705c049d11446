"""What a leaf declares about each of its parameters."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple


class Role(enum.Enum):
    VARIANCE = enum.auto()  # it may be zero, and the covariance grows in proportion to it
    POSITIVE = enum.auto()
    FRACTION = enum.auto()
    CORRELATION = enum.auto()
    REAL = enum.auto()


class Domain(NamedTuple):
    """The values that a parameter may take, whatever the others are."""

    role: Role
    low: float
    high: float
    searched: tuple[float, float] | None = None  # where a search keeps it, unless it starts outside


VARIANCE = Domain(Role.VARIANCE, 0.0, math.inf)
POSITIVE = Domain(Role.POSITIVE, 0.0, math.inf)
FRACTION = Domain(Role.FRACTION, 0.0, 1.0)
CORRELATION = Domain(Role.CORRELATION, -1.0, 1.0)
REAL = Domain(Role.REAL, -math.inf, math.inf)
