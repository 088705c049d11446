"""What covariances on a lattice of equal steps share. Gaps are allowed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .._runtime.types import Array
from .._state.autoregression import lattice_constants, links_across, on_lattice
from .._state.blocks import Recipe, complex_step
from .base import Request, scales_of
from .state_model import MOST_STATES
from .terms import NEGLIGIBLE, Atom, Kind, Terms, single

# Autocovariances are analytic in their parameters, so the imaginary part of their value after
# this step gives a derivative that is exact to rounding.
COMPLEX_STEP = 1e-30


def reach_of(radius: float, order: float) -> float:
    """The lag at which k^order radius^k is negligible."""
    if radius >= 1:
        return math.inf
    return (NEGLIGIBLE + 5 * (order + 1)) / -math.log(max(radius, 1e-3))


def lattice_terms(
    step: Any, table: Callable[[int], Array], reach: float, derivative: bool, components: int = 1
) -> Terms:
    def part(count: int) -> Array:
        return table(count).imag / COMPLEX_STEP if derivative else table(count).real

    return single(1.0, Atom(Kind.LATTICE, scales_of(step), (), reach, part, components))


def lattice_recipe(
    state: Callable[[Array], tuple[Array, Array, Array]],
    values: Array,
    links: Array,
    step: float,
    request: Request,
    components: int | None = None,
) -> Recipe | None:
    """`state` gives A, Q and P for sets of parameters; A is zero wherever `links` is."""
    size, points, gaps = len(links), request.points, request.points.gaps(step)
    if size > MOST_STATES or len(gaps) * size**2 > 2**22 or gaps[-1] > 2**62:
        return None
    # The state has to stand still at a repeated time, and after the last row of a stream's chunk.
    rests = request.endless or not points.step_range[0] > step / 2
    links = links_across(links, gaps if rests or len(gaps) == 1 else gaps[1:])

    def constants(values: Array) -> Array:
        return lattice_constants(*state(values), gaps, links)

    inputs = () if points.component is None or not components else (points.component,)
    found = constants(values), complex_step(constants, values)
    options = size, links.tobytes(), step, components
    return Recipe(on_lattice, options, *found, inputs, states=size)
