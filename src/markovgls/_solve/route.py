"""The one place that chooses an engine and its m. Each threshold stands here with its reason."""

from __future__ import annotations

import math

from .._covariance.noise import Noise
from .._covariance.terms import Kind
from .._engines.base import Engine
from .._engines.dense import DenseEngine
from .._engines.neighbors import NeighborEngine
from .._engines.sliding import SlidingEngine

DENSE_ROWS = 1500  # up to which m = n - 1 takes a fraction of a second
ALWAYS_EXACT = 600  # rows up to which the exact likelihood costs too little to do without
SLOW_SEARCH = 30_000  # rows from which a search takes long enough to be refused before it starts


def engine_for(noise: Noise, m: int) -> Engine:
    """The engine for these points; an m above n - 1 means n - 1."""
    points = noise.points
    sites = points.site_count
    m = min(m, sites - 1)
    if m == sites - 1 and points.n > 100:
        return DenseEngine(points, m)
    return SlidingEngine(points, m) if points.is_series else NeighborEngine(noise, m)


def _known_order(noise: Noise) -> float:
    """The m from which W is K⁻¹ on any times: white noise, Exponential and Brownian have one."""
    expansion = noise.expansion
    if not expansion.terms:
        return 0
    if expansion.white or len(expansion.atoms) > 1 or noise.yerr is not None:
        return math.inf
    atom = expansion.atoms[0]
    simple = atom.kind == Kind.BROWNIAN or (atom.kind == Kind.DECAY and len(atom.parameters) == 1)
    return 1 if simple and noise.points.is_series else math.inf


def is_exact(noise: Noise, m: int) -> bool:
    """Whether W is K⁻¹ by its very shape."""
    return m >= _known_order(noise) or m >= noise.points.longest_group - 1


def starting_m(noise: Noise, cheap_product: bool) -> int:
    points = noise.points
    if (order := _known_order(noise)) < math.inf:
        return int(order)
    if points.n <= 200 or (points.longest_group <= 33 and points.component is None):
        return points.longest_group - 1
    if points.component is not None:
        return 8
    return 8 if cheap_product else 48 if points.dim == 1 else 32


def larger_m(noise: Noise, m: int) -> int | None:
    """The next m to try as a preconditioner, within about half a gigabyte."""
    points = noise.points
    sites = points.site_count
    if points.n <= DENSE_ROWS:
        return sites - 1 if m < sites - 1 else None
    widest = 256 if points.is_series else 96
    larger = min(4 * m, min(widest, max(2**26 // points.n, 16)) * sites // points.n)
    return larger if larger >= 1.5 * m > 0 else None


def search_orders(noise: Noise, m: int | str) -> list[int]:
    """The values of m to go through, as far as one gradient stays within some seconds."""
    points, n = noise.points, noise.points.n
    if isinstance(m, int):
        return [m]
    if not noise.expansion.terms:
        return [0]
    if points.is_series:
        orders = [order for order in (8, 32, 128, 256, 512) if order <= 32 or n * order**2 <= 2e10]
    else:
        widths = [width for width in (16, 32, 64, 128) if width <= 32 or n * width**3 <= 1e11]
        orders = sorted({max(width * points.site_count // n, 1) for width in widths})
    exact = points.longest_group - 1
    if n <= DENSE_ROWS:
        exact = exact if exact <= 32 else points.site_count - 1
        orders = [*(order for order in orders if order <= 32), exact]
    return sorted({min(order, exact) for order in orders})
