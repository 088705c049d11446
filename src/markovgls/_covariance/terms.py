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

from .._runtime.errors import TooLargeError, warn
from .._runtime.types import Array
from .points import Points

NEGLIGIBLE = 40.0  # a correlation below exp(-40) = 4e-18 counts as none
LONGEST_TABLE = 2**26  # numbers in a table of lags: half a gigabyte

# How far a time may lie from its lattice, in steps.
_ON_LATTICE = 1e-6  # always
_MOST_ROUNDING = 1e-2  # if the precision of its type explains that
_MOST_DECIMAL_ROUNDING = 0.05  # if a file with few decimals does
_SINGLE_OVER_DOUBLE = 2**28  # about the ratio of their roundings
_LARGEST_SINGLE = 1e38

_FEW_ROWS = 8  # below which wide gaps may be chance
_DIED_OUT = 0.01  # a correlation between neighbours that is as good as white noise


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


def check_points(expansion: Expansion, points: Points) -> None:
    """Lattice atoms need times on their lattice, and Brownian motion times after its start."""
    for atom in expansion.atoms:
        if atom.kind == Kind.LATTICE and max(atom.scales) > 0:
            check_lattice(points, atom.axis, max(atom.scales))
        elif atom.kind == Kind.BROWNIAN:
            early = points.times < atom.parameters[0]
            if early.any():
                raise ValueError(
                    f"t in row {points.row_numbers[early].min()} is before the start of the "
                    "Brownian motion; give Brownian an earlier start"
                )


def check_lattice(points: Points, axis: int, scale: float) -> None:
    """Refuse times that are not whole steps of 1 / scale apart, beyond what rounding explains."""
    grid = points.grid
    if grid and grid.complete and abs(grid.step * scale - 1) * points.n < _ON_LATTICE:
        return
    steps = points.elapsed.reshape(points.n, -1)[:, axis] * scale
    distance, largest = np.abs(steps - np.rint(steps)), float(np.abs(points.times).max())
    rounding = 4 * math.ulp(largest) * scale
    if (
        distance.max() > _ON_LATTICE
        and largest < _LARGEST_SINGLE
        and (np.float32(points.times) == points.times).all()
    ):
        rounding *= _SINGLE_OVER_DOUBLE  # the times were single precision
    off = distance > min(_ON_LATTICE + rounding, _MOST_ROUNDING)
    if off.any() and not points.clock.kind:
        off &= distance > _decimal_rounding(points.times.reshape(points.n, -1)[:, axis], scale)
    if off.any():
        first = int(np.flatnonzero(off)[points.row_numbers[off].argmin()])
        hint = {
            "M": " (numpy.timedelta64(1, 'M') for calendar months)",
            "": " (for rounded times, pass numpy.round((t - t.min()) / step) as t, and step=1)",
        }.get(points.clock.kind, "")
        raise ValueError(
            f"t in row {points.caller_row(first)} is off the covariance's lattice: it lies "
            f"{steps[first]:.12g} steps from the first time; set `step` to the sampling interval"
            f"{hint}, or use a covariance in continuous time such as Exponential"
        )


def _decimal_rounding(times: Array, scale: float) -> float:
    """Return how many steps the rounding of a file to a few decimals may have moved a lag."""
    for unit in 10.0 ** -np.arange(9):
        if np.abs(times / unit - np.rint(times / unit)).max() < 1e-4:
            exact = abs(1 / (scale * unit) - round(1 / (scale * unit))) < 1e-6
            return 0.0 if exact or unit * scale > _MOST_DECIMAL_ROUNDING else 1.01 * unit * scale
    return 0.0


def warn_of_short_steps(expansion: Expansion, points: Points) -> None:
    """A step far below the spacing of the rows leaves white noise."""
    for atom in expansion.atoms:
        if atom.kind != Kind.LATTICE or points.dim > 1 or points.n < _FEW_ROWS:
            continue
        if atom.scales[0] and 1.5 < (gap := points.least_step * atom.scales[0]) < math.inf:
            table = np.abs(atom.function(int(min(3 * gap, atom.reach, 1e5)) + 1))
            if table[round(gap) :].max(initial=0) < _DIED_OUT * table[0].max():
                warn(
                    f"the rows are at least {gap:.0f} steps apart, where the covariance has died "
                    "out, so it acts as white noise; set `step` to the sampling interval, such as "
                    "numpy.timedelta64(1, 'M') for monthly dates",
                    UserWarning,
                )
