"""The product K V in near-linear time: in a series to 1e-10 relative, in space to a tolerance.

Each term of the covariance takes the cheapest route that is sound for it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .._covariance.noise import Noise
from .._covariance.terms import Atom, Expansion, Kind, Term
from .._linalg.tall import over_rows
from .._runtime.dispatch import kernels
from .._runtime.types import Array
from .blocks import BlockProduct
from .fourier import FourierProduct, lattice_of
from .raster import RasterProduct
from .recurrence import RecurrenceProduct, has_modes
from .skeletons import SkeletonProduct
from .space import ROUNDED, OnRows, finest_variance, spatial_parts
from .state import StateProduct
from .tree import TreeProduct
from .waves import ModulatedProduct, split_waves


class Part(Protocol):
    def add(self, values: Array, out: Array) -> None: ...


class _Diagonal:
    def __init__(self, noise: Noise) -> None:
        self.diagonal = noise.diagonal()[:, None]

    def add(self, values: Array, out: Array) -> None:
        out += self.diagonal * values


class _StoredProduct:
    def __init__(self, noise: Noise, term: Term) -> None:
        self.points, self.coefficient, self.stored = noise.points, term[0], term.atoms[0].function

    def add(self, values: Array, out: Array) -> None:
        whole = np.zeros((self.stored._size, values.shape[1]))
        whole[self.points.row_numbers] = values
        out += self.coefficient * self.stored._dot(whole)[self.points.row_numbers]


class _CoupledProduct:
    """(d × d matrix) × (scalar term): the scalar product on the sites, with d times the columns."""

    def __init__(self, noise: Noise, matrix: Array, scalar: Term, *options: Any) -> None:
        sites, self.site = noise.points.sites
        self.component, self.matrix, self.count = noise.points.component, matrix, sites.n
        expansion = Expansion([scalar])
        if Kind.SAME_SITE not in expansion.kinds:
            sites = replace(sites, site=None)
        self.inner = Product(Noise(expansion, sites), *options)

    def add(self, values: Array, out: Array) -> None:
        table = np.zeros((self.count, len(self.matrix), values.shape[1]))
        table[self.site, self.component] = values
        product = self.inner.dot(table.reshape(self.count, -1)).reshape(table.shape)
        out += np.einsum("ab,sbk->sak", self.matrix, product)[self.site, self.component]


class _ScaledProduct:
    """A term with a factor for each row."""

    def __init__(
        self, noise: Noise, term: Term, tolerance: float, snap: bool, finest: float
    ) -> None:
        factors = [atom.factors(noise.points) for atom in term.atoms if atom.factors]
        rest = tuple(atom for atom in term.atoms if not atom.factors)
        rest = rest or (Atom(Kind.POLYNOMIAL, (0.0,), (1.0,)),)
        self.factors = np.prod(factors, axis=0)[:, None]
        plain = noise.with_terms([Term(term.coefficient, rest)])
        self.inner = Product(plain, tolerance, snap, finest / self.factors.max() ** 2)

    def add(self, values: Array, out: Array) -> None:
        out += self.factors * self.inner.dot(self.factors * values)


def _coupled(noise: Noise, term: Term, *options: Any) -> _CoupledProduct | None:
    constant = [a for a in term.atoms if a.kind == Kind.LATTICE and max(a.scales) == 0]
    rest = tuple(atom for atom in term.atoms if atom not in constant)
    if (
        not constant
        or not rest
        or any(a.components > 1 or a.kind >= Kind.PAIR_FUNCTION for a in rest)
    ):
        return None
    matrix = np.prod([np.atleast_2d(atom.function(1)[0]) for atom in constant], axis=0)
    return _CoupledProduct(noise, matrix, Term(term.coefficient, rest), *options)


def _field_on_lattice(noise: Noise, term: Term) -> FourierProduct | None:
    alone = noise.with_terms([term])
    suits = noise.points.dim == 1 and alone.expansion.stationary and lattice_of(alone)
    return FourierProduct(alone) if suits else None


def _far_reaching(noise: Noise) -> Part:
    """For smooth terms in a series: a tree code where it can be trusted, else exact blocks."""
    return TreeProduct.attempt(noise) or BlockProduct.within_reach(noise)


def _series_parts(noise: Noise, terms: list[Term]) -> list[Part]:
    parts: list[Part] = []
    grid = noise.points.grid
    recurrent, on_lattice, near, far, rough = (list[Term]() for _ in range(5))
    for term in terms:
        alone = noise.with_terms([term])
        # Over very many equal steps the rounding of one step's decay would add up.
        drifts = grid is not None and min(term.reach / grid.step, noise.points.n) > 4e6
        if has_modes(term) and not (drifts and lattice_of(alone)):
            recurrent.append(term)
        elif alone.expansion.stationary and lattice_of(alone):
            on_lattice.append(term)
        elif any(not a.stationary and a.kind != Kind.BROWNIAN for a in term.atoms):
            rough.append(term)
        elif BlockProduct.is_narrow(alone):
            near.append(term)
        elif Kind.LATTICE in alone.expansion.kinds:
            rough.append(term)
        elif waves := split_waves(term):
            parts.append(ModulatedProduct(noise, *waves, _far_reaching))
        else:
            (rough if Kind.PERIODIC in alone.expansion.kinds else far).append(term)
    if recurrent:
        parts.append(RecurrenceProduct(noise.points, recurrent))
    for lumped in _by_lattice(noise, on_lattice):
        parts.append(FourierProduct(lumped))
    if far:
        parts.append(_far_reaching(noise.with_terms(far)))
    parts += [BlockProduct.within_reach(noise.with_terms(some)) for some in (near, rough) if some]
    return parts


def _by_lattice(noise: Noise, terms: list[Term]) -> list[Noise]:
    """All the terms together if they share a lattice, else each alone."""
    together = noise.with_terms(terms)
    return [together] if terms and lattice_of(together) else [noise.with_terms([t]) for t in terms]


class Product:
    """K V for C-ordered (n, k) arrays. Raises TooLargeError at once if no route is affordable."""

    def __init__(
        self,
        noise: Noise,
        tolerance: float = 1e-10,
        snap: bool = False,
        finest: float | None = None,
    ) -> None:
        """In space, entries may be off by `tolerance` times the `finest` variance in K, and with
        `snap` points whose coordinates were rounded count as lying on their raster."""
        self.noise, self.tolerance = noise, tolerance
        points = noise.points
        if finest is None:
            finest = finest_variance(noise) if points.dim > 1 and points.n > 1000 else 0.0
        self.finest, options = finest, (tolerance, snap, finest)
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
                part := _coupled(noise, term, *options) or _field_on_lattice(noise, term)
            ):
                self.parts.append(part)
            elif points.dim > 1 and term.atoms[1:] and any(a.factors for a in term.atoms):
                self.parts.append(_ScaledProduct(noise, term, *options))
            else:
                remaining.append(term)
        if points.is_series:
            self.parts += _series_parts(noise, remaining)
        elif remaining and points.dim > 1:
            rest = noise.with_terms(remaining)
            self.parts += spatial_parts(rest, tolerance, finest, ROUNDED if snap else 1e-11)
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
        """Its tolerance, if it has made use of that."""
        return self.tolerance * any(isinstance(x, SkeletonProduct) for x in self._leaves())

    @property
    def snaps(self) -> bool:
        """Whether it has moved points onto a raster."""
        return any(isinstance(x, RasterProduct) and x.moved > 1e-11 for x in self._leaves())

    @property
    def pairs(self) -> float:
        """How many covariances a product evaluates in exact blocks."""
        return sum(x.pairs for x in self._leaves() if isinstance(x, BlockProduct))

    def dot(self, values: Array, less: Array | None = None) -> Array:
        """K V, or K V - less."""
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
