"""Leaves that hold a covariance matrix, and the two ways in which it becomes parameters.

Users see its variances and correlations. A search that may move all of them takes its entries,
which stay smooth where it is singular.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from .._convert.arrays import as_finite, check_symmetric
from .._kernels.climber import Function
from .._linalg.dense import symmetrized
from .._runtime.cached import cached_property
from .._runtime.types import Array
from .._state.blocks import Part, Recipe
from .._state.functions import COMPLEX_STEP, interpreted, recorded
from .._state.tape import where_positive
from .base import Covariance, Leaf
from .coordinates import Coordinates, Correlations, MatrixRoot, Sample, Variance
from .domains import CORRELATION, REAL, VARIANCE, Domain, Role
from .points import Points
from .stored import frozen
from .terms import Terms

_LEAST_VARIANCE = 1e-12  # of its usual size; at zero, its correlations would cease to exist
_ROUNDING = 1e-12  # by which an eigenvalue of its correlations may be negative
_LARGEST_RECORDED = 16  # rows of a matrix on a tape, whose length grows with their cube


def check_matrix(value: Any, name: str) -> Array:
    matrix = as_finite(value, name)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
    if (matrix != matrix.T).any():
        check_symmetric(matrix, name)
        matrix = symmetrized(matrix)
    size = np.sqrt(np.abs(matrix.diagonal()))
    size[size == 0] = 1
    if np.linalg.eigvalsh(matrix / size[:, None] / size)[0] < -_ROUNDING:
        raise ValueError(f"{name} has a negative eigenvalue; give a covariance matrix")
    return frozen(matrix)


def _sum_of_pivots(matrices: Array) -> Array:
    """Return a positive number (sets, 1, 1) for each that is positive definite, and else NaN."""
    total: Any = 0.0
    while matrices.shape[1]:
        pivots = where_positive(matrices[:, :1, :1], matrices[:, :1, :1])
        matrices = matrices[:, 1:, 1:] - matrices[:, 1:, :1] / pivots * matrices[:, :1, 1:]
        total = total + pivots
    return total


class _Layout(NamedTuple):
    """The row and the column of each parameter."""

    rows: Array
    columns: Array


class MatrixForm(NamedTuple):
    """How the last parameters of a leaf make a matrix. They may be complex, or of objects."""

    has_variance: tuple[bool, ...]
    by_entries: bool

    def _symmetric(self, entries: Array) -> Array:
        (rows, columns), size = _layout_of(*self), len(self.has_variance)
        matrices = np.zeros((len(entries), size, size), entries.dtype)
        matrices[:, rows, columns] = matrices[:, columns, rows] = entries
        return matrices

    def matrices(self, values: Array) -> Array:
        (rows, columns), size = _layout_of(*self), len(self.has_variance)
        entries = values[:, -len(rows) :].copy()
        if not self.by_entries:
            deviations = np.sqrt(entries[:, :size])
            entries[:, size:] *= deviations[:, rows[size:]] * deviations[:, columns[size:]]
        return self._symmetric(entries)

    def checked_matrices(self, values: Array) -> Array:
        """Return the matrices, with NaN for any that is not a covariance.

        A search by entries tries only valid ones, and a complex step starts from a valid one.
        """
        if self.by_entries or values.dtype.kind == "c":
            return self.matrices(values)
        correlations = values[:, -len(_layout_of(*self).rows) :].copy()
        correlations[:, : len(self.has_variance)] = 1 + _ROUNDING
        return where_positive(self.matrices(values), _sum_of_pivots(self._symmetric(correlations)))


def _lower_triangles(values: Array, form: MatrixForm) -> Array:
    return form.checked_matrices(values)[:, np.tri(len(form.has_variance), dtype=bool)]


def matrix_function(
    function: Callable[..., Array], values: Array, *options: Any, size: int, width: int
) -> Function:
    """Return ``function(values, *options)`` for the kernels, on matrices of that size."""
    if size <= _LARGEST_RECORDED:
        return recorded(function, values.shape[1], *options)
    return interpreted(lambda x: function(x, *options), width)


@functools.lru_cache(maxsize=64)
def _layout_of(has_variance: tuple[bool, ...], by_entries: bool) -> _Layout:
    """A row without variance has no correlations."""
    size = len(has_variance)
    if by_entries:
        return _Layout(*np.tril_indices(size))
    pairs = itertools.combinations(itertools.compress(range(size), has_variance), 2)
    return _Layout(*np.array([(i, i) for i in range(size)] + [(i, j) for j, i in pairs]).T)


class WithMatrix(Leaf):
    """A leaf whose last parameters are those of its `_matrix`."""

    _matrix: Array
    _carried: tuple[str, ...] = ("_by_entries",)
    _by_entries = False

    def _with_matrix(self, matrix: Array) -> Self:
        raise NotImplementedError

    def _usual_variances(self, sample: Sample) -> Array:
        """Return a diagonal at which its rows have the variance of their residuals."""
        raise NotImplementedError

    @cached_property
    def _form(self) -> MatrixForm:
        return MatrixForm(tuple((self._matrix.diagonal() != 0).tolist()), self._by_entries)

    @cached_property
    def _layout(self) -> _Layout:
        return _layout_of(*self._form)

    def _parameters_of(self, matrices: Array, layout: _Layout, by_entries: bool) -> Array:
        values = matrices[:, layout.rows, layout.columns]
        if not by_entries:
            size = matrices.shape[1]
            deviations = np.sqrt(values[:, :size])
            values[:, size:] /= deviations[:, layout.rows[size:]]
            values[:, size:] /= deviations[:, layout.columns[size:]]
        return values

    def _declared(self, matrix: Array) -> dict[str, tuple[Any, Domain]]:
        numbers = self._parameters_of(matrix[None], self._layout, self._by_entries)[0].tolist()
        declared = {}
        for i, j, value in zip(*map(np.ndarray.tolist, self._layout), numbers, strict=True):
            if i == j:
                declared[f"variance[{i}]"] = value, VARIANCE
            elif self._by_entries:
                declared[f"covariance[{i},{j}]"] = value, REAL
            else:
                declared[f"correlation[{i},{j}]"] = min(max(value, -1.0), 1.0), CORRELATION
        return declared

    @cached_property
    def _matrix_values(self) -> dict[str, tuple[Any, Domain]]:
        return self._declared(self._matrix)

    def _values(self) -> dict[str, tuple[Any, Domain]]:
        return self._matrix_values

    def _suggested(self, matrix: Array) -> dict[str, float]:
        """Return the values of its parameters at another matrix."""
        return {key: value for key, (value, _) in self._declared(matrix).items()}

    def _variances(self, values: Array) -> Array:
        rows, columns = self._layout
        return values[:, -len(rows) :][:, rows == columns]

    def _matrices(self, values: Array) -> Array:
        return self._form.matrices(values)

    def _numbers(self, changes: dict[str, Any]) -> Array:
        """Return one set of values: its own, with some changes."""
        current = {key: value for key, (value, _) in self._values().items()}
        values = 1.0 * np.array([list((current | changes).values())])  # floats, or complex
        if ((variances := self._variances(values).real) < 0).any():
            raise ValueError(f"variances must be at least 0, not {variances[0]}")
        return values

    def _stepped(self, key: str) -> tuple[Array, float]:
        """Return the values after a complex step in one, and the factor on their derivative."""
        value, domain = self._values()[key]
        size = value if domain.role is Role.VARIANCE and value > 0 else 1.0
        return self._numbers({key: value + 1j * COMPLEX_STEP * size}), 1 / size

    def _is_all_loose(self, loose: set[str]) -> bool:
        size = len(self._matrix)
        keys = set(self._matrix_values)
        return len(keys) == size * (size + 1) // 2 and keys <= loose

    def _for_search(self, sample: Sample, loose: set[str]) -> Leaf:
        return self._replaced(_by_entries=True) if self._is_all_loose(loose) else self

    def _reported_matrices(self, matrices: Array) -> Array:
        return matrices

    def _as_reported(self, values: Array) -> Array:
        if not self._by_entries:
            return values
        layout = _layout_of((True,) * len(self._matrix), False)
        matrices = self._reported_matrices(self._matrices(values))
        reported = self._parameters_of(matrices, layout, by_entries=False)
        return np.hstack([values[:, : -reported.shape[1]], reported])

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        keys, usual = list(self._matrix_values), self._usual_variances(sample)
        if self._by_entries:
            return [MatrixRoot(keys, usual)]
        size = len(usual)
        coordinates: list[Coordinates] = [
            Variance(key, unit, least=_LEAST_VARIANCE)
            for key, unit in zip(keys[:size], usual.tolist(), strict=True)
            if key in free
        ]
        if keys[size:] and set(keys[size:]) <= loose:
            coordinates.append(Correlations(keys[size:]))
        return coordinates


class MatrixLeaf(WithMatrix):
    """A leaf that has no parameters but those of its matrix."""

    def _terms_of(self, matrix: Array) -> Terms:
        raise NotImplementedError

    def _changed(self, changes: dict[str, Any]) -> Self:
        return self._with_matrix(self._matrices(self._numbers(changes))[0])

    def _terms(self) -> Terms:
        return self._terms_of(self._matrix)

    def _derivative(self, leaf: int, key: str) -> Terms:
        values, factor = self._stepped(key)
        return self._terms_of(self._matrices(values)[0].imag / COMPLEX_STEP * factor)

    def _scaled(self, factor: float) -> Covariance:
        return self._with_matrix(self._matrix * factor)

    def _peak(self, points: Points, values: Array) -> Array:
        return self._variances(values).max(axis=1)

    def _matrix_recipe(
        self, build: Callable[..., list[Part]], values: Array, inputs: tuple[Array, ...]
    ) -> Recipe:
        """The constants are the lower triangle by rows."""
        size = len(self._matrix)
        if self._by_entries:
            return Recipe(build, (size,), inputs=inputs, states=size)
        width = size * (size + 1) // 2
        constants = matrix_function(_lower_triangles, values, self._form, size=size, width=width)
        return Recipe(build, (size,), constants, inputs, states=size)
