"""Finding the peaks of one likelihood from many starts.

The effort follows the rows and the parameters of a problem. It is the same whether the problem is
searched alone or beside others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._runtime.dispatch import climber
from .._runtime.types import Array
from .starts import Starts, nearest_points
from .surface import Peaks, Surface


class Effort(NamedTuple):
    growth: int  # of the grid with each axis after the first
    largest_grid: int
    climbs: int  # from the grid, and as many from guesses
    depth: float  # below the best start, beyond which a start is not climbed
    depth_a_row: float


_FIRST_GRID = 8  # points along one axis, the user's start among them
_FEW_ROWS = 400  # up to which peaks of about one height are common, and climbs are cheap
_ON_FEW_ROWS = Effort(growth=4, largest_grid=192, climbs=15, depth=60.0, depth_a_row=0.0)
_ON_MANY_ROWS = Effort(growth=3, largest_grid=96, climbs=3, depth=8.0, depth_a_row=0.05)


def best_of(surface: Surface, x: Array, owners: Array) -> tuple[Array, Array]:
    """Return the greatest height among each problem's points, and that point."""
    heights, x = surface.screen(x, owners)
    return heights.max(axis=1), x[np.arange(len(x)), heights.argmax(axis=1)]


def _from_guesses(surface: Surface, starts: Starts, best: Array) -> tuple[Array, Array]:
    """Return heights (problems, count) and points for the leaves' guesses; -inf fills the rows.

    Each guess is put into the `best` point so far and into the middle, and takes the better.
    """
    count = len(best)
    guesses, owners = starts.guesses(np.hstack([best[:, None], starts.middle()]), np.arange(count))
    if len(owners) and starts.has_sharp_cycles:
        guesses, owners = np.vstack([guesses, starts.sharpened(guesses)]), np.tile(owners, 2)
    most = np.bincount(owners, minlength=1).max()
    heights, points = np.full((count, most), -np.inf), np.zeros((count, most, best.shape[1]))
    if most:
        order = np.argsort(owners, kind="stable")
        owners = owners[order]
        places = owners, np.arange(len(owners)) - np.searchsorted(owners, owners)
        heights[places], points[places] = best_of(surface, guesses[order], owners)
    return heights, points


def explore(surface: Surface, starts: Starts, *, tolerance: float | None = None) -> Peaks:
    """Climb from the user's start, and from the highest local peaks of the grid and guesses."""
    owners, n = np.arange(len(starts.centre)), surface.objective.problem.points.n
    given, dimensions = starts.given(), starts.dimensions
    is_dear = n > _FEW_ROWS or any(leaf._is_refitted for leaf in surface.transform.cov._leaves())
    effort = _ON_MANY_ROWS if is_dear else _ON_FEW_ROWS
    count = min(_FIRST_GRID * effort.growth ** (dimensions - 1), effort.largest_grid) - 1
    grid = starts.grid(count) if dimensions else starts.middle()
    heights, x = surface.screen(np.concatenate([given, grid], axis=1), owners)
    own, rest = slice(given.shape[1]), slice(given.shape[1], None)
    neighbours = nearest_points(count, dimensions) if dimensions else None
    kinds, top = [(heights[:, rest], x[:, rest], neighbours)], heights.max(axis=1)
    if starts.guessing_leaves:
        guessed, guesses = _from_guesses(surface, starts, x[owners, heights.argmax(axis=1)])
        kinds.append((guessed, guesses, None))
        top = np.maximum(top, guessed.max(axis=1, initial=-np.inf))

    # With one axis or none, the others have seen all that a lower start could lead to.
    needed = owners if dimensions > 1 else owners[heights[:, own].max(axis=1) >= top]
    problems, points = [needed], [x[needed, heights[needed, own].argmax(axis=1)]]
    lowest = top - (effort.depth + effort.depth_a_row * n if dimensions else 0)
    for their_heights, their_points, near in kinds:
        chosen = climber.highest(their_heights, most=effort.climbs, lowest=lowest, neighbours=near)
        problems.append(chosen[0])
        points.append(their_points[chosen])
    return surface.climb(np.concatenate(points), np.concatenate(problems), tolerance=tolerance)
