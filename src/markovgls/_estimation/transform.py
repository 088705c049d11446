"""From coordinates without units to the noise parameters, and on to those that the user gave.

There are three forms. The *reported* parameters are the user's. The *working* covariance has the
same matrix in a form that suits a search: a centred covariate, an orthonormal basis, the entries of
a matrix. The engines see its *values*. The *coordinates* are those that its leaves declare.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._covariance.base import Covariance, Leaf
from .._covariance.coordinates import Coordinates, MatrixRoot, Sample, Variance, plain_coordinates
from .._covariance.domains import Role
from .._covariance.state_model import greatest_variance
from .._runtime.cached import cached_property
from .._runtime.dispatch import climber
from .._runtime.types import Array
from .._state.functions import COMPLEX_STEP
from .._state.program import Number, Value
from .._state.tape import record
from .amplitudes import Node, carriers, enclosing_products, scaling_leaves
from .constraints import Constraints
from .residuals import Residuals

_TINY = 1e-250  # a variance that takes up a factor must leave room for the sums that it enters


class Limit:
    """Why a coordinate goes no further. They are plain numbers, which NumPy compares quickly."""

    NUMERICAL = 0  # it is as good as zero or infinite there
    ANSWER = 1  # a variance of zero, or a moving average on the unit circle
    STATED = 2  # the end of the range that its leaf declares
    BOUND = 3  # the user's


class Block(NamedTuple):
    """A leaf's `Coordinates`, and their place in the whole."""

    coordinates: Coordinates
    leaf: int
    own: slice  # of x


class Axis(NamedTuple):
    """One coordinate. The numbers are its own share of those of its `Coordinates`, or NaN."""

    coordinates: Coordinates
    leaf: int
    column: int  # of the values
    power: float  # zero unless it carries the unit of y²
    unit: float
    centre: float
    low: float
    high: float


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
        (held, bounds), sample = constraints, residuals.sample
        self.names = [name for name in reported._parameters if name not in held]
        self.free = np.array([name not in held for name in reported._parameters])
        counts = [len(leaf._values()) for leaf in reported._leaves()]
        edges = itertools.pairwise(itertools.accumulate(counts, initial=0))
        self._leaf_slices = [slice(*pair) for pair in edges]
        self._absorbers: dict[int, list[int]] = {}
        self.cov = self._working(sample)
        self._factors = carriers(reported, held)
        self.blocks: list[Block] = []
        self.axes: list[Axis] = []
        self._place_blocks(sample, least_white)
        axes, self.size = self.axes, len(self.axes)
        self.columns = np.array([axis.column for axis in axes], dtype=int)
        self.is_variance = np.array([axis.coordinates.is_variance for axis in axes], dtype=bool)
        self.powers = np.array([axis.power for axis in axes])
        self.carries = self.powers > 0
        self.centre = np.array([axis.centre for axis in axes])
        self.roots = [(own.start, x.size) for x, _, own in self.blocks if isinstance(x, MatrixRoot)]
        forms = tuple([(len(x.coordinates.keys), *x.coordinates.form) for x in self.blocks])
        self._tape = record(_all_values, self.size, forms)

        self.units = self._units(sample) * np.where(self.carries, residuals.sizes[:, None], 1.0)
        self.start = self.locate(self.cov._vector)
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
        # The best overall size is then known in closed form.
        self.can_rescale = not (least_white or residuals.has_yerr) and bool(
            scaling_leaves(reported, Node(reported), held.union(bounds))
        )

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

    def _place_blocks(self, sample: Sample, least_white: float) -> None:
        for number, leaf in enumerate(self.cov._leaves()):
            first = self._leaf_slices[number].start
            column_of = {key: first + i for i, key in enumerate(leaf._values())}
            for own in self._leaf_coordinates(number, leaf, sample, least_white):
                place, power = len(self.axes), own.power if number in self._factors else 0.0
                self.blocks.append(Block(own, number, slice(place, place + len(own.keys))))
                numbers = map(own.each, (own.units, own.centre, *own.limits))
                for key, *rest in zip(own.keys, *numbers, strict=True):
                    self.axes.append(Axis(own, number, column_of[key], power, *rest))

    def _units(self, sample: Sample) -> Array:
        """Return units in which each term has a variance of about 1 at the central coordinates.

        A variance that does not carry the unit of y² keeps the size that the user gave it.
        """
        values, units = self.cov._vector[0].tolist(), []
        for axis, shape in zip(self.axes, self._tape(self.centre[None])[0].tolist(), strict=True):
            given = 1.0 if axis.power else values[axis.column] or 1.0
            units.append(given if math.isnan(axis.unit) else axis.unit)
            if not math.isnan(axis.centre):
                values[axis.column] = units[-1] * shape

        def peak(node: Node) -> float:
            last = self._leaf_slices[node.first + len(node.cov._leaves()) - 1]
            own = np.array([values[self._leaf_slices[node.first].start : last.stop]])
            size = greatest_variance(self._subtree(node), sample.points, own)
            return size if 0 < size < math.inf else 1.0

        for leaf, others in self._factors.items():
            own = [i for i, axis in enumerate(self.axes) if axis.power and axis.leaf == leaf]
            is_unset = any(math.isnan(self.axes[i].unit) for i in own)
            itself = [Node(self.cov._leaves()[leaf], leaf)] if is_unset else []
            size = math.prod(map(peak, others + itself))
            for i in own:
                units[i] /= size
        return np.array(units)

    def _subtree(self, node: Node) -> Covariance:
        """Return the working form of a part of the reported covariance."""
        if isinstance(node.cov, Leaf):
            return self.cov._leaves()[node.first]
        return node.cov._rebuilt(iter(self.cov._leaves()[node.first :]))

    def _set_limits(self) -> Array:
        """Find the limits of x for each problem, and their kinds. They always hold the start.

        Return those that were stated for the values, with NaN for none.
        """
        names, parameters = list(self.reported._parameters), list(self.cov._parameters.values())
        stated: list[list[float]] = [[], []]
        kinds: list[list[int]] = [[], []]
        for axis in self.axes:
            _, _, value, domain = parameters[axis.column]
            bounds = self.constraints.bounds.get(names[axis.column], (-math.inf, math.inf))
            for side, widest in enumerate((min, max)):
                end = math.nan
                kind = Limit.ANSWER if axis.coordinates.ends_are_answers else Limit.NUMERICAL
                is_in_domain = domain.role is Role.REAL or domain.low < bounds[side] < domain.high
                if is_in_domain and math.isfinite(bounds[side]):
                    end, kind = bounds[side], Limit.BOUND
                elif domain.searched and domain.searched[side]:
                    end, kind = widest(domain.searched[side], value), Limit.STATED
                stated[side].append(end)
                kinds[side].append(kind)
        self.limit_kinds, ends = np.array(kinds, dtype=int), np.array(stated)
        low = np.array([[axis.low for axis in self.axes]])
        high = np.array([[axis.high for axis in self.axes]])
        if max(kinds[0] + kinds[1]) >= Limit.STATED:
            low, high = (limit.repeat(len(self.units), axis=0) for limit in (low, high))
            for coordinates, _, own in self.blocks:
                for given, limit in zip(ends[:, own], (low, high), strict=True):
                    if not np.isnan(given).all():
                        located = coordinates.locate(given / self.units[:, own])
                        limit[:, own] = np.where(np.isnan(given), limit[:, own], located)
        self.low, self.high = np.minimum(low, self.start), np.maximum(high, self.start)
        return ends

    def values(self, x: Array, owners: Array) -> Array:
        """Return all the working values (sets, parameters). Rounding takes none past a bound."""
        return self.chart.values(x, owners)

    def locate(self, values: Array, owners: Any = slice(None)) -> Array:
        """Return the coordinates of working values."""
        x = values.take(self.columns, 1) / self.units[owners]
        for coordinates, _, own in self.blocks:
            if not coordinates.is_variance:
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
        return np.array([axis.power > 0 and axis.leaf in leaves for axis in self.axes])

    def report(self, values: Array) -> Array:
        """Return the user's parameters (sets, parameters), from working values."""
        if self.cov is self.reported:
            return values
        leaves, slices = self.cov._leaves(), self._leaf_slices
        with np.errstate(all="ignore"):
            parts = [x._as_reported(values[:, s]) for x, s in zip(leaves, slices, strict=True)]
            out = np.concatenate(parts, axis=1)
            for i, others in self._absorbers.items():
                parameters = self.reported._parameters.values()
                scaled = [p.leaf in others and p.domain.role is Role.VARIANCE for p in parameters]
                out[:, scaled] *= np.exp(leaves[i]._log_excess(values[:, slices[i]]))[:, None]
        return out

    def can_report(self, reported: Array) -> Array:
        """Whether each set's parameters have stayed within the range of doubles."""
        is_finite = np.isfinite(reported).all(axis=1)
        if not self._absorbers:
            return np.asarray(is_finite)
        parameters = self.reported._parameters.values()
        absorbers = {leaf for others in self._absorbers.values() for leaf in others}
        scaled = [p.leaf in absorbers and p.domain.role is Role.VARIANCE for p in parameters]
        largest = reported[:, scaled].max(axis=1, initial=0.0)
        return np.asarray(is_finite & (largest > _TINY) & (largest < 1 / _TINY))

    def reported_slopes(self, x: Array, owner: int) -> Array:
        """Return the derivatives (size, free parameters) of the user's parameters at one set."""
        slopes = self.chart.slopes(x, owner)
        if self.cov is not self.reported:
            values = self.values(x[None], np.array([owner]))
            slopes = self.report(values + 1j * COMPLEX_STEP * slopes).imag / COMPLEX_STEP
        return slopes.compress(self.free, 1)
