"""Three ways to get Γ and α: a sliding window, lists of neighbours, or one dense factorisation."""

from __future__ import annotations

from .._noise import Noise
from .base import Engine
from .dense import DenseEngine
from .neighbors import NeighborEngine
from .sliding import SlidingEngine


def engine_for(noise: Noise, m: int) -> Engine:
    """The engine for these points; an m above n - 1 means n - 1."""
    points = noise.points
    sites = points.site_count
    m = min(m, sites - 1)
    if m == sites - 1 and points.n > 100:
        return DenseEngine(points, m)
    return SlidingEngine(points, m) if points.is_series else NeighborEngine(noise, m)
