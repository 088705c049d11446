"""Every covariance is a sum of products of a few atoms, which the kernels read from a tape.

The tape's layout and each atom's formula are in the kernels' covariance/atoms.pxi.
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._runtime.errors import TooLargeError
from .._runtime.types import Array

NEGLIGIBLE = 40.0  # a correlation below exp(-40) = 4e-18 counts as none
LONGEST_TABLE = 2**26  # numbers in a table of lags: half a gigabyte


class Kind(enum.IntEnum):
    DECAY = 0  # polynomial(r) exp(-r)
    GAUSS = 1  # exp(-r²/2)
    COSINE = 2  # cos 2πr
    SINE = 3  # sin 2πr
    PERIODIC = 4  # exp(-c sin² πr)
    RATIONAL = 5  # (1 + r²)^-c
    LOGARITHM = 6  # log(1 + r²)
    POLYNOMIAL = 7
    COMPACT = 8  # polynomial(r) for r < 1
    SPLINE = 9  # exp(piecewise polynomial)
    SPLINE_SLOPE = 10  # -r d/dr of that
    LATTICE = 11  # a table of numbers or matrices by whole lag
    SHARE = 12  # one axis's part of r²; for axis -1, the part that a turn takes away
    BROWNIAN = 13
    SAME_SITE = 14
    SIGN = 15  # of the first time less the second; not part of any covariance
    # The rest are evaluated in Python.
    LAG_FUNCTION = 16  # function(distances)
    PAIR_FUNCTION = 17  # function(points, i, j)
    STORED = 18  # the same, for an object that also knows its product with a matrix


_ZERO_AT_ZERO = (Kind.SINE, Kind.LOGARITHM, Kind.SPLINE_SLOPE, Kind.SHARE)
_POLYNOMIALS = (Kind.DECAY, Kind.POLYNOMIAL, Kind.COMPACT)


@dataclass(frozen=True, eq=False)
class Atom:
    kind: Kind
    scales: tuple[float, ...] = (1.0,)  # r = |lag * scales|: one for all axes, or one each
    parameters: Any = ()
    reach: float = math.inf  # the r beyond which it is negligible
    function: Any = None  # for LATTICE: number of lags -> table
    components: int = 1
    factors: Any = None  # for a PAIR_FUNCTION that is s[i] s[j]: points -> s
    angle: float = 0.0  # by which the first two axes are turned before they are scaled

    @property
    def compiled(self) -> bool:
        return self.kind < Kind.LAG_FUNCTION

    @property
    def stationary(self) -> bool:
        return self.kind < Kind.BROWNIAN or self.kind == Kind.LAG_FUNCTION

    @property
    def axis(self) -> int:
        """The one axis of a one-dimensional atom."""
        return int(np.argmax(self.scales))

    def at_zero(self) -> float:
        if self.kind == Kind.LATTICE:
            return float(self.function(1)[0])
        if self.kind in _POLYNOMIALS:
            return float(self.parameters[0])
        return 0.0 if self.kind in _ZERO_AT_ZERO else 1.0


class Term(NamedTuple):
    coefficient: float
    atoms: tuple[Atom, ...]

    @property
    def is_white(self) -> bool:
        return any(atom.kind == Kind.SAME_SITE for atom in self.atoms)

    @property
    def reach(self) -> float:
        """The distance beyond which it is negligible."""
        reaches = [a.reach / min(a.scales) for a in self.atoms if min(a.scales) > 0]
        return 0.0 if self.is_white else min(reaches, default=math.inf)


Terms = list[Term]


def single(coefficient: float, *atoms: Atom) -> Terms:
    return [Term(coefficient, atoms)]


@functools.lru_cache(maxsize=64)
def _decay_reach(coefficients: tuple[float, ...]) -> float:
    """Return the r at which polynomial(r) exp(-r) is negligible, by a fixed-point iteration."""
    reach = NEGLIGIBLE
    for _ in range(8):
        size = sum(abs(c) * reach**d for d, c in enumerate(coefficients))
        reach = NEGLIGIBLE + math.log(max(size, 1.0))
    return reach


def decay(scales: tuple[float, ...], polynomial: Iterable[float]) -> Atom:
    coefficients = tuple(map(float, polynomial))
    return Atom(Kind.DECAY, scales, coefficients, _decay_reach(coefficients))


def _merged(atoms: tuple[Atom, ...]) -> tuple[Atom, ...]:
    """A product of isotropic decays is one decay, which keeps it on the fastest paths."""
    decays = [a for a in atoms if a.kind == Kind.DECAY and len(a.scales) == 1]
    if len(decays) < 2:
        return atoms
    rate = sum(atom.scales[0] for atom in decays)
    polynomial = np.ones(1)
    for atom in decays:
        powers = (atom.scales[0] / rate) ** np.arange(len(atom.parameters))
        polynomial = np.convolve(polynomial, powers * atom.parameters)
    return (decay((rate,), polynomial), *(atom for atom in atoms if atom not in decays))


def multiply(left: Terms, right: Terms) -> Terms:
    return [
        Term(a.coefficient * b.coefficient, _merged(a.atoms + b.atoms)) for a in left for b in right
    ]


def scaled(terms: Terms, factor: float) -> Terms:
    return [Term(term.coefficient * factor, term.atoms) for term in terms]


class Expansion:
    """Terms, with plain white noise taken out as one number."""

    def __init__(self, terms: Terms, white: float = 0.0, fold_white: bool = True) -> None:
        self.white = white
        self.terms: Terms = []
        for term in terms:
            others = [atom for atom in term.atoms if atom.kind != Kind.SAME_SITE]
            if (
                fold_white
                and term.is_white
                and all(a.compiled and a.stationary and a.components == 1 for a in others)
            ):
                self.white += term.coefficient * math.prod(atom.at_zero() for atom in others)
            else:
                self.terms.append(term)
        self.atoms = [atom for term in self.terms for atom in term.atoms]
        self.kinds = {atom.kind for atom in self.atoms}
        self.compiled = all(atom.compiled for atom in self.atoms)
        self.stationary = all(atom.stationary for atom in self.atoms)
        self._fixed_tape: Array | None = None

    def tape(self, longest_lag: Callable[[int], float]) -> Array:
        """`longest_lag(axis)` is asked only if a lattice table has to be sized."""
        if self._fixed_tape is not None:
            return self._fixed_tape
        pieces: list[Any] = [(len(self.terms), self.white)]
        for term in self.terms:
            atoms = [_atom_tape(atom, longest_lag) for atom in term.atoms]
            pieces += [(3 + sum(map(len, atoms)), term.coefficient, len(atoms)), *atoms]
        tape = np.concatenate(pieces, dtype=float)
        if Kind.LATTICE not in self.kinds:
            self._fixed_tape = tape
        return tape


def lattice_table(atom: Atom, longest_lag: float) -> Array:
    count = int(min(longest_lag * max(atom.scales) + 0.5, atom.reach)) + 1
    if count * atom.components**2 > LONGEST_TABLE:
        raise TooLargeError(
            f"the lattice covariance is needed over {count:,} steps, beyond the limit of "
            f"{LONGEST_TABLE:,}; check its step, or make distant pieces separate groups"
        )
    return atom.function(count)


def _atom_tape(atom: Atom, longest_lag: Callable[[int], float]) -> Array:
    parameters: Sequence[Any] = [atom.parameters]
    if atom.kind == Kind.LATTICE:
        table = lattice_table(atom, longest_lag(atom.axis))
        beyond = np.zeros(atom.components**2)
        parameters = [(atom.components, len(table)), table.ravel(), beyond]
    scales = atom.scales
    if atom.angle or (atom.kind == Kind.SHARE and atom.parameters[0] < 0):
        scales += (math.cos(atom.angle), math.sin(atom.angle))
    size = 3 + len(scales) + sum(map(len, parameters))
    return np.concatenate([(size, atom.kind, len(scales)), scales, *parameters])
