"""The periodic correlation exp(z (cos θ - 1)), z = 1 / length², by its first harmonics.

Their weights are Bessel functions. Values are sets of a length and a period.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from .._runtime.types import Array
from .blocks import Mode, Part, Recipe, Source
from .functions import (
    NUDGE,
    chebyshev_nodes,
    chebyshev_series,
    copied,
    fixed,
    in_turn,
    interpolated,
    recorded,
    side_by_side,
    stepwise,
)

_LARGEST_Z = 1e3  # beyond which no state is affordable
# The width of a piece in the logarithm of the length, and its nodes; they interpolate to rounding.
_PIECE, _NODES = 0.5, 16
_SHORTER, _LONGER = 1.1, 1.6  # factors on the length, within which a search can keep a recipe


def _weights(lengths: Array, count: int) -> Array:
    from scipy import special

    orders = np.arange(count)
    return special.ive(orders, lengths[:, None] ** -2) * np.where(orders, 2, 1)


@functools.lru_cache(maxsize=512)
def _piece(number: int, count: int) -> Array:
    logs = chebyshev_nodes(number * _PIECE, (number + 1) * _PIECE, _NODES)
    return chebyshev_series(_weights(np.exp(logs), count))


def _harmonics(source: Source, count: int) -> list[Part]:
    step, base = source.writer.step, 1.0 / source(count)
    return [Mode(step, 0.0, base * float(i), source(i)) for i in range(count)]


def first_harmonics(count: int, shortest: float, longest: float | None) -> Recipe:
    """Return the recipe of `count` harmonics for a range of lengths, or for `shortest` alone."""
    if longest is None:
        weights = fixed(_weights(np.array([shortest]), count)[0])
    else:
        first, last = (math.log(length) / _PIECE for length in (shortest, longest))
        numbers = np.arange(math.floor(first - 2 * NUDGE), math.floor(last + 2 * NUDGE) + 2)
        series = [_piece(number, count) for number in numbers[:-1].tolist()]
        weights = in_turn(1, recorded(np.log, 1), interpolated(numbers * _PIECE, series))
    constants = side_by_side(2, [(weights, slice(0, 1)), (copied(1), slice(1, 2))])
    pinned = (0,) if longest is None else ()
    return Recipe(_harmonics, (count,), constants, states=2 * count - 1, pinned=pinned)


def periodic_recipe(
    lengths: Array, *, rows: int, allowed: float, is_varying: bool, has_margin: bool
) -> Recipe | None:
    """Return enough harmonics that those left out, summed over the `rows`, are `allowed`.

    Return None if the length is too short for a state.
    """
    from scipy import special

    if not (np.isfinite(lengths).all() and lengths.min() > _LARGEST_Z**-0.5):
        return None
    shortest, longest = float(lengths.min()), float(lengths.max())
    if has_margin and is_varying:
        shortest, longest = shortest / _SHORTER, longest * _LONGER
    z = shortest**-2
    orders = np.arange(int(9 * math.sqrt(z)) + 16)
    tails = np.cumsum(2 * special.ive(orders[::-1], z))[::-1] * rows
    count = min(int((tails > allowed).sum()) + 1, len(orders) - 1)
    recipe = first_harmonics(count, shortest, longest if is_varying else None)
    return recipe._replace(misfit=stepwise([shortest, longest], [[tails[count]]]))
