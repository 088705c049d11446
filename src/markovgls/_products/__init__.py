"""The product K V in near-linear time: in a series to 1e-10 relative, in space to a tolerance.

Each term of the covariance takes the cheapest route that is sound for it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._covariance.noise import Noise
from .._covariance.terms import Atom, Expansion, Kind, Term
from .._linalg.tall import over_rows
from .._runtime.dispatch import kernels
from .._runtime.records import replace
from .._runtime.types import Array
from .blocks import BlockProduct
from .fourier import FourierProduct, lattice_of
from .part import Part
from .raster import RasterProduct
from .recurrence import RecurrenceProduct
from .series import series_parts
from .skeletons import SkeletonProduct
from .space import FEW_POINTS, ROUNDED, UNMOVED, OnRows, finest_variance, spatial_parts
from .state import StateProduct


class _Accuracy(NamedTuple):
    """The options of a `Product`, which it hands on to those inside it."""

    tolerance: float
    snap: bool
    finest: float


class _Diagonal:
    def __init__(self, noise: Noise) -> None:
        self.diagonal = noise.diagonal()[:, None]

    def add(self, values: Array, out: Array) -> None:
        out += self.diagonal * values


class _StoredProduct:
    def __init__(self, noise: Noise, term: Term) -> None:
        self.points, self.coefficient, self.stored = (
            noise.points,
            term.coefficient,
            term.atoms[0].function,
        )

    def add(self, values: Array, out: Array) -> None:
        whole = np.zeros((self.stored._size, values.shape[1]))
        whole[self.points.row_numbers] = values
        out += self.coefficient * self.stored._dot(whole)[self.points.row_numbers]


class _CoupledProduct:
    """(d × d matrix) × (scalar term): the scalar product on the sites, with d times the columns."""

    def __init__(self, noise: Noise, matrix: Array, scalar: Term, accuracy: _Accuracy) -> None:
        sites, self.site = noise.points.sites
        self.component, self.matrix, self.count = noise.points.component, matrix, sites.n
        expansion = Expansion([scalar])
        if Kind.SAME_SITE not in expansion.kinds:
            sites = replace(sites, site=None)
        self.inner = Product(Noise(expansion, sites), *accuracy)

    def add(self, values: Array, out: Array) -> None:
        table = np.zeros((self.count, len(self.matrix), values.shape[1]))
        table[self.site, self.component] = values
        product = self.inner.dot(table.reshape(self.count, -1)).reshape(table.shape)
        out += np.einsum("ab,sbk->sak", self.matrix, product)[self.site, self.component]


class _ScaledProduct:
    """A term with a factor for each row."""

    def __init__(self, noise: Noise, term: Term, accuracy: _Accuracy) -> None:
        tolerance, snap, finest = accuracy
        factors = [atom.factors(noise.points) for atom in term.atoms if atom.factors]
        rest = tuple(atom for atom in term.atoms if not atom.factors)
        rest = rest or (Atom(Kind.POLYNOMIAL, (0.0,), (1.0,)),)
        self.factors = np.prod(factors, axis=0)[:, None]
        plain = noise.with_terms([Term(term.coefficient, rest)])
        self.inner = Product(plain, tolerance, snap, finest / self.factors.max() ** 2)

    def add(self, values: Array, out: Array) -> None:
        out += self.factors * self.inner.dot(self.factors * values)


def _coupled(noise: Noise, term: Term, accuracy: _Accuracy) -> _CoupledProduct | None:
    """Return the product for a constant matrix times a scalar term; None for any other term."""
    constant = [a for a in term.atoms if a.kind == Kind.LATTICE and max(a.scales) == 0]
    rest = tuple(atom for atom in term.atoms if atom not in constant)
    if not (constant and rest):
        return None
    if any(atom.components > 1 or atom.kind >= Kind.PAIR_FUNCTION for atom in rest):
        return None
    matrix = np.prod([np.atleast_2d(atom.function(1)[0]) for atom in constant], axis=0)
    return _CoupledProduct(noise, matrix, Term(term.coefficient, rest), accuracy)


def _field_on_lattice(noise: Noise, term: Term) -> FourierProduct | None:
    alone = noise.with_terms([term])
    suits = noise.points.dim == 1 and alone.expansion.stationary and lattice_of(alone)
    return FourierProduct(alone) if suits else None


class Product:
    """K V for C-ordered (n, k) arrays. Raises TooLargeError at once if no route is affordable."""

    def __init__(
        self,
        noise: Noise,
        tolerance: float = 1e-10,
        snap: bool = False,
        finest: float | None = None,
    ) -> None:
        """In space, entries may be off by `tolerance` times the `finest` variance in K.

        With `snap`, points whose coordinates were rounded count as lying on their raster.
        """
        self.noise, self.tolerance = noise, tolerance
        points = noise.points
        if finest is None:
            finest = finest_variance(noise) if points.dim > 1 and points.n > FEW_POINTS else 0.0
        accuracy = _Accuracy(tolerance, snap, finest)
        self.parts: list[Part] = []
        remaining = []
        terms = noise.expansion.terms
        if Kind.PAIR_FUNCTION in noise.expansion.kinds and (state := StateProduct.attempt(noise)):
            self.parts.append(state)
            terms = [term for term in terms if term.is_white]
        for term in terms:
            if term.is_white and points.component is None:
                self.parts.append(_Diagonal(noise.with_terms([term])))
            elif [atom.kind for atom in term.atoms] == [Kind.STORED] and points.group is None:
                self.parts.append(_StoredProduct(noise, term))
            elif points.component is not None and (
                part := _coupled(noise, term, accuracy) or _field_on_lattice(noise, term)
            ):
                self.parts.append(part)
            elif points.dim > 1 and len(term.atoms) > 1 and any(a.factors for a in term.atoms):
                self.parts.append(_ScaledProduct(noise, term, accuracy))
            else:
                remaining.append(term)
        if points.is_series:
            self.parts += series_parts(noise, remaining)
        elif remaining and points.dim > 1:
            rest = noise.with_terms(remaining)
            self.parts += spatial_parts(rest, tolerance, finest, moved=ROUNDED if snap else UNMOVED)
        elif remaining:
            self.parts.append(BlockProduct.within_reach(noise.with_terms(remaining)))

    @property
    def is_cheap(self) -> bool:
        """Whether a product costs about as little as applying a narrow factor."""
        return all(isinstance(part, RecurrenceProduct) for part in self.parts)

    def _leaves(self) -> Iterator[Part]:
        for part in self.parts:
            if isinstance(part, (_CoupledProduct, _ScaledProduct)):
                yield from part.inner._leaves()
            else:
                yield part.part if isinstance(part, OnRows) else part

    @property
    def error(self) -> float:
        """Its tolerance, or zero if all its parts are exact."""
        is_inexact = any(isinstance(part, SkeletonProduct) for part in self._leaves())
        return self.tolerance if is_inexact else 0.0

    @property
    def snaps(self) -> bool:
        """Whether it has moved points onto a raster."""
        return any(isinstance(x, RasterProduct) and x.moved > UNMOVED for x in self._leaves())

    @property
    def pairs(self) -> float:
        """How many covariances a product evaluates in exact blocks."""
        return sum(x.pairs for x in self._leaves() if isinstance(x, BlockProduct))

    def dot(self, values: Array, less: Array | None = None) -> Array:
        """Return K V, or K V - less."""
        noise, out = self.noise, np.empty(values.shape)
        over_rows(
            kernels.add_diagonal,
            len(values),
            4 * values.shape[1],
            noise.points.threads,
            noise.expansion.white,
            noise.yerr,
            values,
            less,
            out,
        )
        for part in self.parts:
            part.add(values, out)
        return out
