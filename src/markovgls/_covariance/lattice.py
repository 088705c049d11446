"""What covariances on a lattice of equal steps share. Gaps are allowed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .._kernels.climber import Function
from .._runtime.types import Array
from .._state.blocks import Recipe
from .._state.functions import COMPLEX_STEP, in_turn
from .._state.gaps import lattice_constants, links_across, on_lattice
from .base import Request, scales_of
from .state_model import MOST_STATES
from .terms import NEGLIGIBLE, Atom, Kind, Terms, single

_MOST_ENTRIES = 2**22  # in the transitions over all the distinct gaps
_LONGEST_GAP = 2**62  # steps, which have to fit in 64 bits


def reach_of(radius: float, order: float) -> float:
    """The lag at which k^order radius^k is negligible."""
    if radius >= 1:
        return math.inf
    return (NEGLIGIBLE + 5 * (order + 1)) / -math.log(max(radius, 1e-3))


def lattice_terms(
    step: Any, table: Callable[[int], Array], reach: float, derivative: bool, components: int = 1
) -> Terms:
    """`table(count)` gives the first lags; for a `derivative`, those after a complex step."""

    def part(count: int) -> Array:
        return table(count).imag / COMPLEX_STEP if derivative else table(count).real

    return single(1.0, Atom(Kind.LATTICE, scales_of(step), (), reach, part, components))


def lattice_recipe(
    stages: Callable[[], list[Function]],
    links: Array,
    request: Request,
    *,
    step: float,
    components: int | None = None,
) -> Recipe | None:
    """The `stages` lead from the parameters to a `flat_state`, whose A is zero wherever `links` is.

    With `components` it is stationary, and its P is not read.
    """
    size, points, gaps = len(links), request.points, request.points.gaps(step)
    if size > MOST_STATES or len(gaps) * size**2 > _MOST_ENTRIES or gaps[-1] > _LONGEST_GAP:
        return None
    # The state has to stand still at a repeated time, and after the last row of a stream's chunk.
    rests = request.endless or not points.step_range[0] > step / 2
    steps = tuple(map(int, gaps.tolist()))
    linked = links_across(steps if rests or len(steps) == 1 else steps[1:], (links != 0).tobytes())
    options = size, linked, step, components
    moves = lattice_constants(steps, linked, is_stationary=bool(components))
    inputs = () if points.component is None or not components else (points.component,)
    constants = in_turn(len(request.varying), *stages(), moves)
    return Recipe(on_lattice, options, constants, inputs, states=size)
