"""From coordinates without units to the noise parameters, and on to those that the user gave.

There are three forms. The *reported* parameters are the user's. The *working* covariance has the
same matrix in a form that suits a search: a centred covariate, an orthonormal basis, the entries of
a matrix. The engines see its *values*. The *coordinates* are those that its leaves declare.
"""

from __future__ import annotations

import enum
import itertools
import math
from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._covariance.base import Covariance, Leaf
from .._covariance.coordinates import Coordinates, MatrixRoot, Sample, Variance, plain_coordinates
from .._covariance.domains import Role
from .._covariance.state_model import peaks
from .._runtime.cached import cached_property
from .._runtime.dispatch import climber
from .._runtime.types import Array
from .._state.functions import complex_step
from .._state.program import Number, Value
from .._state.tape import record
from .amplitudes import Node, carriers, enclosing_products, scaling_leaves
from .constraints import Constraints
from .residuals import Residuals

_TINY = 1e-250  # a variance that takes up a factor must leave room for the sums that it enters


class Limit(enum.IntEnum):
    """Why a coordinate goes no further."""

    NUMERICAL = 0  # it is as good as zero or infinite there
    ANSWER = 1  # a variance of zero, or a moving average on the unit circle
    STATED = 2  # the end of the range that its leaf declares
    BOUND = 3  # the user's


class Block(NamedTuple):
    """A leaf's `Coordinates`, and their place in the whole."""

    coordinates: Coordinates
    leaf: int
    own: slice  # of x


def _all_values(x: list[Value], forms: tuple[tuple[Any, ...], ...]) -> list[Number]:
    values: list[Number] = []
    for count, function, *options in forms:
        values += function(x[len(values) : len(values) + count], *options)
    return values


class ParameterTransform:
    """Arrays of x are (sets, size), and `owners` says to which problem each set belongs.

    The problems differ in the size of their residuals, which is the unit of their variances.
    """

    def __init__(
        self,
        reported: Covariance,
        constraints: Constraints,
        residuals: Residuals,
        *,
        least_white: float = 0.0,
    ) -> None:
        """White variances are kept above `least_white`, as a share of the residuals' variance."""
        self.reported, self.constraints = reported, constraints
        held, sample = constraints.held, residuals.sample
        self.names = [name for name in reported._parameters if name not in held]
        self.free = np.array([name not in held for name in reported._parameters])
        edges = itertools.accumulate(
            (len(leaf._values()) for leaf in reported._leaves()), initial=0
        )
        self._leaf_slices = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._absorbers: dict[int, list[int]] = {}
        self.cov = self._working(sample)
        self.blocks: list[Block] = []
        columns = self._place_blocks(sample, least_white)
        self.columns = np.array(columns, dtype=int)  # of the values, for each coordinate
        self.size = len(columns)
        forms = tuple((len(x.coordinates.keys), *x.coordinates.form) for x in self.blocks)
        self._tape = record(_all_values, self.size, forms)
        self.roots = [(own.start, x.size) for x, _, own in self.blocks if isinstance(x, MatrixRoot)]
        self.is_variance = self._each(lambda block: block.coordinates.is_variance).astype(bool)
        self.leaf_of = self._each(lambda block: block.leaf).astype(int)

        self.centre = self._each(lambda block: block.coordinates.centre)

        self._factors = factors = carriers(reported, held)
        self.carries = np.array([leaf in factors for leaf in self.leaf_of.tolist()])
        self.powers = self._each(lambda block: block.coordinates.power) * self.carries
        self.carries &= self.powers > 0
        units = self._units(sample, factors)
        self.units = units * np.where(self.carries, residuals.sizes[:, None], 1)
        self.start = self.locate(np.repeat(self.cov._vector, len(self.units), axis=0))
        stated = self._set_limits()
        self.chart = climber.Chart(
            self._tape,
            columns=self.columns,
            units=self.units,
            low=self.low,
            high=self.high,
            kinds=self.limit_kinds,
            stated=stated,
            held=self.cov._vector,
            powers=self.powers,
            is_variance=self.is_variance,
        )
        is_scalable = bool(scaling_leaves(reported, Node(reported), held | set(constraints.bounds)))
        # The best overall size is then known in closed form.
        self.can_rescale = is_scalable and not least_white and not residuals.has_yerr.any()

    def _each(self, entries: Callable[[Block], Any]) -> Array:
        """Return a number for each coordinate, from one or several for each block."""
        out = np.empty(self.size)
        for block in self.blocks:
            out[block.own] = entries(block)
        return out

    def _keys(self, leaf: int, excluded: Container[str]) -> set[str]:
        parameters = self.reported._parameters.items()
        return {p.key for name, p in parameters if p.leaf == leaf and name not in excluded}

    def _working(self, sample: Sample) -> Covariance:
        """A factor is centred only where free variances can take up the constant of that."""
        reported, (held, bounds) = self.reported, self.constraints
        barred = held | set(bounds)
        leaves: list[Any] = [
            leaf._for_search(sample, self._keys(i, barred))
            for i, leaf in enumerate(reported._leaves())
        ]
        for i, product in enclosing_products(Node(reported)):
            centred = leaves[i]._centred(sample)
            if centred is not leaves[i] and (others := scaling_leaves(reported, product, barred)):
                leaves[i], self._absorbers[i] = centred, others
                factor = math.exp(-centred._log_excess(centred._vector)[0])
                for other in others:
                    leaves[other] = leaves[other]._scaled(factor)
        return reported._rebuilt(iter(leaves))

    def _leaf_coordinates(
        self, number: int, leaf: Leaf, sample: Sample, least_white: float
    ) -> Iterator[Coordinates]:
        (held, bounds), own = self.constraints, self._leaf_slices[number]
        declared = leaf._values()
        names = dict(zip(declared, list(self.reported._parameters)[own], strict=True))
        free = {key for key, name in names.items() if name not in held}
        special = leaf._coordinates(sample, free, {key for key in free if names[key] not in bounds})
        yield from special
        covered = {key for coordinates in special for key in coordinates.keys}
        for key, (value, domain) in declared.items():
            if key in free - covered and domain.role is Role.VARIANCE:
                yield Variance(key, math.nan, least=least_white if leaf._white else 0.0)
            elif key in free - covered:
                yield plain_coordinates(key, value, domain)

    def _place_blocks(self, sample: Sample, least_white: float) -> list[int]:
        columns: list[int] = []
        for number, leaf in enumerate(self.cov._leaves()):
            first = self._leaf_slices[number].start
            column_of = {key: first + i for i, key in enumerate(leaf._values())}
            for coordinates in self._leaf_coordinates(number, leaf, sample, least_white):
                own = slice(len(columns), len(columns) + len(coordinates.keys))
                self.blocks.append(Block(coordinates, number, own))
                columns += [column_of[key] for key in coordinates.keys]
        return columns

    def _units(self, sample: Sample, factors: dict[int, list[Node]]) -> Array:
        """Return units in which each term has a variance of about 1 at the central coordinates.

        A variance that does not carry the unit of y² keeps the size that the user gave it.
        """
        units, values = self._each(lambda block: block.coordinates.units), self.cov._vector.copy()
        given = values[0, self.columns]
        is_unset = np.isnan(units)
        units[is_unset] = np.where(self.carries | (given == 0), 1, given)[is_unset]
        central = units * self._tape(self.centre[None])[0]
        values[0, self.columns] = np.where(np.isnan(self.centre), given, central)

        def peak(node: Node) -> float:
            last = self._leaf_slices[node.first + len(node.cov._leaves()) - 1]
            own = values[:, self._leaf_slices[node.first].start : last.stop]
            size = float(peaks(self._subtree(node), sample.points, own)[0])
            return size if 0 < size < math.inf else 1.0

        for leaf, others in factors.items():
            own = self.carries & (self.leaf_of == leaf)
            itself = [Node(self.cov._leaves()[leaf], leaf)] if is_unset[own].any() else []
            units[own] /= math.prod(map(peak, others + itself))
        return units

    def _subtree(self, node: Node) -> Covariance:
        """Return the working form of a part of the reported covariance."""
        if isinstance(node.cov, Leaf):
            return self.cov._leaves()[node.first]
        return node.cov._rebuilt(iter(self.cov._leaves()[node.first :]))

    def _set_limits(self) -> Array:
        """Find the limits of x for each problem, and their kinds. They always hold the start.

        Return those that were stated for the values, with NaN for none.
        """
        parameters = list(
            zip(self.reported._parameters, self.cov._parameters.values(), strict=True)
        )
        stated, kinds = np.full((2, self.size), np.nan), np.zeros((2, self.size), dtype=int)
        limits = [self._each(lambda block: block.coordinates.limits[0])]
        limits.append(self._each(lambda block: block.coordinates.limits[1]))
        kinds[:] = self._each(lambda block: block.coordinates.ends_are_answers) * Limit.ANSWER
        for i, column in enumerate(self.columns.tolist()):
            name, (_, _, value, domain) = parameters[column]
            bounds = self.constraints.bounds.get(name, (-math.inf, math.inf))
            for side, widest in enumerate((min, max)):
                is_in_domain = domain.role is Role.REAL or domain.low < bounds[side] < domain.high
                if is_in_domain and math.isfinite(bounds[side]):
                    stated[side, i], kinds[side, i] = bounds[side], Limit.BOUND
                elif domain.searched and domain.searched[side]:
                    stated[side, i] = widest(domain.searched[side], value)
                    kinds[side, i] = Limit.STATED
        self.limit_kinds = kinds
        low, high = (np.repeat(side[None], len(self.units), axis=0) for side in limits)
        if not np.isnan(stated).all():
            for coordinates, _, own in self.blocks:
                for side, limit in zip(stated[:, own], (low, high), strict=True):
                    if not np.isnan(side).all():
                        located = coordinates.locate(side / self.units[:, own])
                        limit[:, own] = np.where(np.isnan(side), limit[:, own], located)
        self.low, self.high = np.minimum(low, self.start), np.maximum(high, self.start)
        return stated

    def values(self, x: Array, owners: Array) -> Array:
        """Return all the working values (sets, parameters). Rounding takes none past a bound."""
        return self.chart.values(x, owners)

    def locate(self, values: Array, owners: Any = slice(None)) -> Array:
        """Return the coordinates of working values."""
        x = values[:, self.columns] / self.units[owners]
        for coordinates, _, own in self.blocks:
            x[:, own] = coordinates.locate(x[:, own])
        return x

    @cached_property
    def _terms(self) -> list[set[int]]:
        """The leaves of each term that has a free size: its carrier, and what multiplies that."""
        return [
            {carrier}.union(*(range(x.first, x.first + len(x.cov._leaves())) for x in factors))
            for carrier, factors in self._factors.items()
        ]

    def in_terms_with(self, leaf: int) -> set[int]:
        """Return a leaf, and those that share a term with it."""
        return {leaf}.union(*(term for term in self._terms if leaf in term))

    def sizes_of(self, leaf: int) -> Array:
        """Return which coordinates give the terms of a leaf their size."""
        leaves = self.in_terms_with(leaf)
        return self.carries & [own in leaves for own in self.leaf_of.tolist()]

    def report(self, values: Array) -> Array:
        """Return the user's parameters (sets, parameters), from working values."""
        leaves, slices = self.cov._leaves(), self._leaf_slices
        out = np.hstack([x._as_reported(values[:, s]) for x, s in zip(leaves, slices, strict=True)])
        for i, others in self._absorbers.items():
            parameters = self.reported._parameters.values()
            scaled = [p.leaf in others and p.domain.role is Role.VARIANCE for p in parameters]
            out[:, scaled] *= np.exp(leaves[i]._log_excess(values[:, slices[i]]))[:, None]
        return out

    def can_report(self, reported: Array) -> Array:
        """Whether each set's parameters have stayed within the range of doubles."""
        parameters = self.reported._parameters.values()
        absorbers = {leaf for others in self._absorbers.values() for leaf in others}
        scaled = [p.leaf in absorbers and p.domain.role is Role.VARIANCE for p in parameters]
        largest = reported[:, scaled].max(axis=1, initial=0.0) if absorbers else 1.0
        return np.asarray(
            np.isfinite(reported).all(axis=1) & (largest > _TINY) & (largest < 1 / _TINY)
        )

    def reported_slopes(self, x: Array, owner: int) -> Array:
        """Return the derivatives (size, free parameters) of the user's parameters at one set."""

        def report(x: Array) -> Array:
            values = np.repeat(self.cov._vector, len(x), axis=0).astype(x.dtype)
            values[:, self.columns] = self._tape(x) * self.units[owner]
            return self.report(values)

        return complex_step(report, x[None])[0][:, self.free]
