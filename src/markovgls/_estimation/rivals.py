"""Lower peaks that are nearly as likely as the answer, and would give other standard errors."""

from __future__ import annotations

import math

import numpy as np

from .._kernels.climber import FLAT
from .._runtime.types import Array
from .findings import RIVAL_DEPTH, RIVAL_RATIO
from .surface import Peaks, Surface

_SAME_HEIGHT = 3e-3
# With a shallower valley it is a shoulder of the answer, which the degrees of freedom allow for.
_VALLEY = 0.2
_WAY = np.linspace(0.1, 0.9, 9)[:, None]  # the shares of the way at which the valley is sounded


def _compared(peaks: Peaks, best: Peaks, diffuse: int) -> tuple[Array, Array, Array]:
    """Return whether each may be a rival, its depth, and the log ratio of its worst error."""
    logs = np.log(peaks.errors / best.errors[peaks.owners])[:, diffuse:]
    widest, narrowest = logs.max(axis=1), logs.min(axis=1)
    worst = np.where(widest > math.log(RIVAL_RATIO), widest, narrowest)
    depth = best.llf[peaks.owners] - peaks.llf
    is_near = peaks.converged & (depth > _SAME_HEIGHT) & (depth < RIVAL_DEPTH)
    return is_near & (np.abs(worst) > math.log(RIVAL_RATIO)), depth, worst


def _is_apart(surface: Surface, peaks: Peaks, best: Peaks) -> Array:
    way = peaks.x[:, None] * (1 - _WAY) + best.x[peaks.owners, None] * _WAY
    has_valley = surface.screen(way, peaks.owners)[0].min(axis=1) < peaks.llf - _VALLEY
    return np.asarray(has_valley & (surface.frame(peaks).least_information() > FLAT))


def find_rivals(surface: Surface, peaks: Peaks) -> tuple[Array, Array]:
    """Return the depth of each problem's rival among ranked peaks, and its ratio of errors."""
    diffuse = surface.objective.problem.labels.diffuse
    depths, ratios = np.full((2, len(surface.transform.units)), np.nan)
    if peaks.errors.shape[1] == diffuse or len(peaks.llf) == len(depths):
        return depths, ratios
    if not np.count_nonzero(peaks.converged & ~peaks.leads):
        return depths, ratios
    best = peaks.best
    is_rival, _, worst = _compared(peaks, best, diffuse)
    if is_rival.any():
        is_rival[is_rival] = _is_apart(surface, peaks.take(is_rival), best)
    if not is_rival.any():
        return depths, ratios
    # The widest of each problem climbs on by itself, since it was let off early as a loser.
    widest = peaks.take(np.lexsort((-worst, peaks.owners, ~is_rival))[: is_rival.sum()]).best
    ends = surface.climb(widest.x, widest.owners, information=widest.information)
    is_rival, depth, worst = _compared(ends, best, diffuse)
    owners = ends.owners[is_rival]
    depths[owners], ratios[owners] = depth[is_rival], np.exp(worst[is_rival])
    return depths, ratios
