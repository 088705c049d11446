"""Covariances with a narrow hidden state, on which a search explores in place of costly ones.

Each has the parameters of the one that it stands for, and about its shape. Only that state is
used, and its peaks are only proposals.
"""

from __future__ import annotations

from .._runtime.types import Array
from .._state import blocks
from .._state.blocks import Recipe
from .._state.harmonics import first_harmonics
from .base import Covariance, Leaf, Request
from .continuous import Gaussian, Spherical
from .cyclic import Periodic

_HARMONICS = 5  # the constant among them
_WIDTHS = 1e-4, 1e7  # the lengths of a Periodic for which they are tabulated
# The lengths of the stand-ins that best fit a Gaussian and a Spherical of length 1.
_MATERN_LENGTH, _EXPONENTIAL_LENGTH = 1.7, 0.6


class _RoughGaussian(Gaussian):
    """A Matérn covariance with ν = 3/2."""

    def _recipe(self, values: Array, request: Request) -> Recipe:
        return Recipe(blocks.cascade, (2, _MATERN_LENGTH), states=2)


class _RoughSpherical(Spherical):
    """An exponential."""

    def _recipe(self, values: Array, request: Request) -> Recipe:  # type: ignore[override]
        return Recipe(blocks.exponential, (_EXPONENTIAL_LENGTH,))


class _RoughPeriodic(Periodic):
    def _recipe(self, values: Array, request: Request) -> Recipe:
        shortest, longest = _WIDTHS
        return first_harmonics(_HARMONICS, min(self.length, shortest), max(self.length, longest))


_STAND_INS = {Gaussian: _RoughGaussian, Spherical: _RoughSpherical, Periodic: _RoughPeriodic}


def stand_in(cov: Covariance) -> Covariance | None:
    """Return the covariance with stand-ins for its leaves, or None if it needs none.

    A Periodic alone needs none, since its own state is narrow enough.
    """
    if not any(type(leaf) in (Gaussian, Spherical) for leaf in cov._leaves()):
        return None

    def rough(leaf: Leaf) -> Leaf:
        kind = _STAND_INS.get(type(leaf))
        return leaf if kind is None else kind(*leaf._arguments())

    return cov._rebuilt(map(rough, cov._leaves()))
