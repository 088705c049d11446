"""Random effects within groups: a level, a line, or a free matrix over visits."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._convert.arrays import label_key
from .._convert.containers import is_pandas
from .._runtime.limits import refuse_beyond
from .._runtime.types import Array
from .._state import blocks
from .._state.blocks import Recipe
from .base import Covariance, Leaf, Request
from .continuous import check_variance
from .coordinates import (
    Sample,
)
from .covariates import Need, read
from .domains import VARIANCE, Domain
from .guesses import GUESSING_ROWS, sample_covariance
from .matrices import MatrixLeaf, check_matrix
from .points import Points
from .terms import Atom, Kind, Terms, single

_MOST_COLUMNS, _MOST_LEVELS = 200, 400  # their squares are the numbers of parameters


def of_pairs(function: Any) -> Terms:
    return single(1.0, Atom(Kind.PAIR_FUNCTION, function=function))


def _runs(points: Points, codes: Array) -> tuple[Array, int, Array]:
    """Where runs start, the labels of all groups counted, and each one's place in its own."""
    group = np.repeat(np.arange(len(points.group_edges) - 1), np.diff(points.group_edges))
    kinds, number = np.unique(group * (codes.max() + 1) + codes, return_inverse=True)
    place = number - np.searchsorted(kinds, group * (codes.max() + 1))
    return np.diff(number, prepend=-1) != 0, len(kinds), place


class Constant(Leaf):
    """A random level that the rows of one group share: a random intercept.

    Parameters
    ----------
    variance : float
    by : column name, optional
        Only rows that also have the same label in this column of `covariates` share it, as for
        an effect that is nested within the groups.
    """

    _fields = ("variance", "by")
    _domains: ClassVar = {"variance": VARIANCE}
    by: Hashable | None

    def __init__(self, variance: float = 1.0, by: Hashable | None = None) -> None:
        self._set(variance=check_variance(variance), by=by, _time_invariant=by is None)

    def _own_needs(self) -> list[Need]:
        return [] if self.by is None else [("labels", self.by)]

    def _shape(self) -> Terms:
        if self.by is None:
            return single(1.0, Atom(Kind.POLYNOMIAL, (0.0,), (1.0,)))
        need = self._own_needs()[0]
        return of_pairs(lambda points, i, j: 1.0 * (read(points, need)[i] == read(points, need)[j]))

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        """One state serves all the labels if each has one unbroken run of rows in its group."""
        if self.by is None:
            return Recipe(blocks.level, (1,))
        if request.endless:
            return None
        points, need = request.points, self._own_needs()[0]
        starts, count, place = points.memo(need, lambda: _runs(points, read(points, need)))
        if starts.sum() == count:
            return Recipe(blocks.renewed, inputs=(starts,))
        size = int(place.max()) + 1
        return Recipe(blocks.level, (size,), inputs=(place,), states=size)

    def _least(self, points: Points, values: Array) -> float:
        return 1.0


class _Effects(MatrixLeaf):
    """A covariance z_aᵀ G z_b between rows, where the row gives z."""

    _time_invariant = True
    _matrix: Array

    def _between(self, G: Array, points: Points, i: Array, j: Array) -> Array:
        raise NotImplementedError

    def _arguments(self) -> tuple[Any, ...]:
        return tuple(
            vars(self)["_matrix" if field == "matrix" else field] for field in self._fields
        )

    def _with_matrix(self, matrix: Array) -> Self:
        return self._replaced(matrix=matrix)

    def _terms_of(self, matrix: Array) -> Terms:
        return of_pairs(lambda points, i, j: self._between(matrix, points, i, j))


class _Basis(NamedTuple):
    """Columns x become (x - means) @ weights, which are orthonormal beside a constant."""

    means: Array
    weights: Array

    @staticmethod
    def of(columns: Array) -> _Basis:
        """A column that is constant, or that follows from the others, becomes zero."""
        means, deviations = columns.mean(axis=0), columns.std(axis=0)
        is_constant = deviations <= 1e-14 * np.abs(means)
        deviations = np.where(is_constant, np.abs(means) + (means == 0), deviations)
        standard = (columns - means) / deviations
        sizes, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
        sizes = np.where(sizes > 1e-12, sizes, 1)
        return _Basis(means, (vectors / np.sqrt(sizes)) @ vectors.T / deviations[:, None])

    def to_reported(self) -> Array:
        """Return T, with which a matrix G in this basis is T G Tᵀ on the columns themselves."""
        change = np.eye(len(self.means) + 1)
        change[0, 1:], change[1:, 1:] = -self.means @ self.weights, self.weights
        return change

    def from_reported(self, matrix: Array) -> Array:
        """It goes by way of a root, since rounding might otherwise leave a negative variance."""
        change = np.eye(len(matrix))
        change[0, 1:], change[1:, 1:] = self.means, np.linalg.inv(self.weights)
        deviations = np.sqrt(np.diagonal(matrix))
        sizes, vectors = np.linalg.eigh(matrix / np.outer(deviations, deviations))
        root = change @ (deviations[:, None] * vectors * np.sqrt(sizes.clip(0)))
        return root @ root.T


class Random(_Effects):
    """A random intercept and random slopes within each group: ``z_aᵀ G z_b``, z = (1, columns).

    Parameters
    ----------
    columns : column name, or a sequence of them
        Columns of `covariates` that hold numbers.
    matrix : (1 + columns, 1 + columns) array, optional
        G, with the intercept first. By default it is the identity.
    """

    _fields = ("columns", "matrix")
    _carried = ("_by_entries", "_basis")
    _basis: _Basis | None = None  # in which a search holds the matrix
    columns: tuple[Hashable, ...]

    def __init__(
        self, columns: Hashable | Sequence[Hashable], matrix: ArrayLike | None = None
    ) -> None:
        names = tuple(columns) if isinstance(columns, (list, tuple)) else (columns,)
        refuse_beyond(len(names), _MOST_COLUMNS, "Random has {} columns", "put most of them in X")
        G = check_matrix(np.eye(len(names) + 1) if matrix is None else matrix, "matrix")
        if len(G) != len(names) + 1:
            raise ValueError(
                f"matrix has shape {G.shape}; it needs {len(names) + 1} rows and columns, one for "
                f"the intercept and one for each of {list(names)}"
            )
        self._set(columns=names, _matrix=G)

    def _own_needs(self) -> list[Need]:
        return [("number", name) for name in self.columns]

    def _slopes(self, points: Points) -> Array:
        """Return its columns (n, columns), in its basis if it has one."""

        def find() -> Array:
            columns = np.array([read(points, need) for need in self._own_needs()])
            columns = columns.reshape(len(self.columns), points.n)
            if self._basis is None:
                return columns.T
            return (self._basis.weights.T @ (columns - self._basis.means[:, None])).T

        version = self._basis and self._basis.means.tobytes() + self._basis.weights.tobytes()
        return points.memo(("slopes", self.columns), find, version)

    def _design(self, points: Points, rows: Any) -> Array:
        slopes = self._slopes(points)[rows]
        return np.column_stack([np.ones(len(slopes)), slopes])

    def _between(self, G: Array, points: Points, i: Array, j: Array) -> Array:
        return np.einsum("nb,nb->n", self._design(points, i) @ G, self._design(points, j))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        return self._matrix_recipe(blocks.sloped, values, tuple(self._slopes(request.points).T))

    def _peak(self, points: Points, values: Array) -> Array:
        largest = np.append(1, np.abs(self._slopes(points)).max(axis=0))
        return (np.sqrt(self._variances(values)) @ largest) ** 2

    def _for_search(self, sample: Sample, loose: set[str]) -> Leaf:
        if not self._is_all_loose(loose):
            return self
        basis = _Basis.of(self._slopes(sample.points))
        matrix = basis.from_reported(self._matrix)
        return self._replaced(matrix=matrix, _by_entries=True, _basis=basis)

    def _reported_matrices(self, matrices: Array) -> Array:
        assert self._basis is not None
        change = self._basis.to_reported()
        return change @ matrices @ change.T

    def _usual_variances(self, sample: Sample) -> Array:
        squares = np.ones(len(self._matrix))
        if self._basis is None:
            squares[1:] = np.square(self._slopes(sample.points)).mean(axis=0)
        return 1 / (len(squares) * np.where(squares > 0, squares, 1))


class Unstructured(_Effects):
    """A free covariance between the levels of a column, such as visits, within each group.

    Parameters
    ----------
    column : column name
        A column of `covariates` that holds labels.
    matrix : (levels, levels) array or labelled table, optional
        By default it is the identity.
    levels : sequence of labels, optional
        The order of the rows of `matrix`. By default they are those in the data: in a
        categorical's own order, or else sorted.
    """

    _fields = ("column", "matrix", "levels")
    column: Hashable
    levels: tuple[Any, ...] | None

    def __init__(
        self, column: Hashable, matrix: ArrayLike | None = None, levels: Sequence[Any] | None = None
    ) -> None:
        if is_pandas(matrix, "DataFrame") and levels is None:
            names = getattr(matrix, "columns")  # noqa: B009
            levels = None if is_pandas(names, "RangeIndex") else list(names)
        known = None if levels is None else tuple(map(label_key, levels))
        remedy = "if it holds times, use a covariance in t such as Exponential"
        refuse_beyond(
            len(known or ()), _MOST_LEVELS, f"the column {column!r} has {{}} levels", remedy
        )
        if matrix is None and known is not None:
            matrix = np.eye(len(known))
        B: Any = None if matrix is None else check_matrix(matrix, "matrix")
        if known is not None and not len(B) == len(known) == len(set(known)):
            raise ValueError(
                f"the matrix of Unstructured has {len(B)} rows, but {column!r} has the levels "
                f"{list(known)}; give one row for each, or say with `levels` which they stand for"
            )
        self._set(column=column, _matrix=B, levels=known)

    def _values(self) -> dict[str, tuple[Any, Domain]]:
        return {} if self._matrix is None else super()._values()

    def _scaled(self, factor: float) -> Covariance:
        return self * Constant(factor) if self._matrix is None else super()._scaled(factor)

    def _own_needs(self) -> list[Need]:
        return [("levels", self.column, self.levels)]

    def _with_levels(self, levels: dict[Any, tuple[Any, ...]]) -> Leaf:
        return self if self.levels else self._replaced(levels=levels[self.column])

    def _usual_variances(self, sample: Sample) -> Array:
        return sample.variances(read(sample.points, self._own_needs()[0]), len(self._matrix))

    def _guesses(self, points: Points, residuals: Array) -> list[dict[str, float]]:
        """From the first rows: the sample covariance of each pair of levels."""
        n = min(points.n, GUESSING_ROWS)
        group = np.searchsorted(points.group_edges, np.arange(n), side="right") - 1
        table = np.full((group[-1] + 1, len(self._matrix)), np.nan)
        table[group, read(points, self._own_needs()[0])[:n].astype(int)] = residuals[:n]
        matrix = sample_covariance(table)
        return [] if matrix is None else [self._suggested(matrix)]

    def _why_singular(self, points: Points, row: int, past: Array) -> str | None:
        codes = read(points, self._own_needs()[0])
        if self.levels is None or not len(same := past[codes[past] == codes[row]]):
            return None
        return (
            f"rows {points.caller_row(same[-1])} and {points.caller_row(row)} share a group, and "
            f"both have the level {self.levels[int(codes[row])]!r} in the column {self.column!r}; "
            "correct the level or the groups, or add a White term if they are replicates"
        )

    def _between(self, G: Array, points: Points, i: Array, j: Array) -> Array:
        codes = read(points, self._own_needs()[0])
        return G[codes[i].astype(int), codes[j].astype(int)]

    def _recipe(self, values: Array, request: Request) -> Recipe:
        inputs = (read(request.points, self._own_needs()[0]),)
        return self._matrix_recipe(blocks.coupled, values, inputs)

    def _least(self, points: Points, values: Array) -> Array:
        return self._variances(values).min(axis=1)
