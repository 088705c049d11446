"""Anisotropy along directions other than the axes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, ClassVar

from .._convert.clock import Clock
from .._convert.options import check_number
from .._runtime.records import replace
from .._runtime.types import Array
from .base import Covariance, Leaf, Product
from .coordinates import Coordinates, Sample
from .domains import REAL
from .points import Points
from .terms import Atom, Kind, Term, Terms


class _Rotated(Leaf):
    """A factor of 1 that carries the angle among the parameters."""

    _fields = ("angle",)
    _domains: ClassVar = {"angle": REAL}
    angle: float

    def __init__(self, angle: float) -> None:
        self._set(angle=check_number(angle, "angle"))

    def _in_numbers(self, clock: Clock, dim: int) -> Leaf:
        if dim < 2:
            raise ValueError(
                "Rotated needs positions with two or more columns; drop it in a series"
            )
        return self

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        """A quarter turn holds all directions, since the lengths can change places."""
        spread = self.angle - math.pi / 4, self.angle + math.pi / 4
        return [Coordinates(["angle"], spread=spread)] if "angle" in free else []

    def _least(self, points: Points, values: Array) -> float:
        return 1.0


class Rotated(Product):
    """A covariance with its first two axes turned.

    Parameters
    ----------
    cov : Covariance
        One with a length for each axis, such as ``Exponential((3.0, 1.0))``.
    angle : float
        In radians, anticlockwise: the first length holds along (cos angle, sin angle). It is the
        parameter ``rotated.angle``.
    """

    right: _Rotated

    def __init__(self, cov: Covariance, angle: float = 0.0) -> None:
        if not isinstance(cov, Covariance):
            raise TypeError(f"Rotated turns a covariance, not {type(cov).__name__}")
        super().__init__(cov, _Rotated(angle))
        leaves = cov._leaves()
        spans = [(key, getattr(leaf, key)) for leaf in leaves for key in leaf._spans]
        by_axis = {key for key, span in spans if isinstance(span, tuple) and len(span) > 1}
        if not by_axis or "step" in by_axis:
            raise ValueError(
                "Rotated needs a covariance in continuous space with a length for each axis, such "
                "as Exponential((3.0, 1.0)); a single length is the same in every direction"
            )

    @property
    def angle(self) -> float:
        """In radians."""
        return self.right.angle

    def __reduce__(self) -> tuple[Any, ...]:
        return Rotated, self._arguments()

    def __repr__(self) -> str:
        return f"Rotated({self.left!r}, angle={self.angle!r})"

    def _arguments(self) -> tuple[Any, ...]:
        return self.left, self.angle

    def _rebuilt(self, leaves: Iterator[Any]) -> Covariance:
        return Rotated(self.left._rebuilt(leaves), next(leaves).angle)

    def _turned(self, terms: Terms) -> Terms:
        def turned(atom: Atom) -> Atom:
            suits = len(atom.scales) > 1 and atom.kind != Kind.LATTICE
            return replace(atom, angle=atom.angle + self.angle) if suits else atom

        return [Term(term.coefficient, tuple(map(turned, term.atoms))) for term in terms]

    def _terms(self) -> Terms:
        return self._turned(self.left._terms())

    def _derivative(self, leaf: int, key: str) -> Terms:
        leaves = self.left._leaves()
        if leaf < len(leaves):
            return self._turned(self.left._derivative(leaf, key))
        turning = [
            number
            for number, inner in enumerate(leaves)
            if any(isinstance(getattr(inner, span), tuple) for span in inner._spans)
        ]
        return self._turned([t for i in turning for t in self.left._derivative(i, "angle")])

    def _scaled(self, factor: float) -> Covariance:
        return Rotated(self.left._scaled(factor), self.angle)
