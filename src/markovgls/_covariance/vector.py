"""Covariances of fields with several components at each time."""

from __future__ import annotations

import itertools
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._convert.arrays import as_finite, check_symmetric
from .._runtime.cached import cached_property
from .._runtime.errors import guarded
from .._runtime.types import Array, Span
from .._state import blocks
from .._state.autoregression import companion, var_state
from .._state.blocks import Recipe, complex_step
from .base import Covariance, Leaf, Request, check_span, split_key
from .lattice import COMPLEX_STEP, lattice_recipe, lattice_terms, reach_of
from .points import Points
from .stored import frozen
from .terms import Atom, Kind, Terms, single


def check_matrix(value: Any, name: str) -> Array:
    matrix = as_finite(value, name)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
    check_symmetric(matrix, name)
    matrix = (matrix + matrix.T) / 2
    size = np.sqrt(np.abs(np.diagonal(matrix))) + (np.diagonal(matrix) == 0)
    if np.linalg.eigvalsh(matrix / size[:, None] / size)[0] < -1e-12:
        raise ValueError(f"{name} has a negative eigenvalue; give a covariance matrix")
    return frozen(matrix)


def _matrix_values(matrix: Array) -> dict[str, tuple[Any, str]]:
    """A covariance matrix's parameters are its variances and correlations."""
    sizes = np.sqrt(np.diagonal(matrix))
    values = {f"variance[{i}]": (float(matrix[i, i]), "variance") for i in range(len(matrix))}
    for j, i in itertools.combinations(np.flatnonzero(sizes), 2):
        correlation = float(np.clip(matrix[i, j] / sizes[i] / sizes[j], -1, 1))
        values[f"correlation[{i},{j}]"] = (correlation, "correlation")
    return values


def matrices_from(values: Array, keys: list[str], d: int) -> Array:
    """The inverse of `_matrix_values` for sets of values, which may be complex."""
    variances = values[:, [keys.index(f"variance[{i}]") for i in range(d)]]
    matrices = np.zeros((len(values), d, d), values.dtype)
    for column, key in enumerate(keys):
        field, index = split_key(key)
        if field == "correlation":
            matrices[:, index[0], index[1]] = matrices[:, index[1], index[0]] = values[:, column]
    roots = np.sqrt(variances)
    matrices *= roots[:, :, None] * roots[:, None, :]
    matrices[:, range(d), range(d)] = variances
    return matrices


def _matrix_from(values: dict[str, Any], d: int) -> Array:
    variances = np.array([values[f"variance[{i}]"] for i in range(d)]).real
    if (variances < 0).any():
        raise ValueError(f"variances must be at least 0, not {variances}")
    return matrices_from(1.0 * np.array([list(values.values())]), list(values), d)[0]


def _valid_or_nan(matrices: Array) -> Array:
    sizes = np.sqrt(np.abs(np.einsum("sii->si", matrices.real))) + 1e-150
    scaled = np.nan_to_num(matrices.real / sizes[:, None] / sizes[:, :, None])
    return np.where(np.linalg.eigvalsh(scaled)[:, :1, None] >= -1e-12, matrices, np.nan)


def matrix_recipe(
    build: Any, values: Array, keys: list[str], d: int, inputs: tuple[Array, ...]
) -> Recipe:
    """The constants are the lower triangle."""

    def lower(values: Array) -> Array:
        return matrices_from(values, keys, d)[:, np.tri(d, dtype=bool)]

    checked = _valid_or_nan(matrices_from(values, keys, d))[:, np.tri(d, dtype=bool)]
    return Recipe(build, (d,), checked, complex_step(lower, values), inputs, states=d)


class _Vector(Leaf):
    def _blocks(self) -> list[tuple[str, list[str]]]:
        return [("correlation", [key for key in self._values() if key.startswith("correlation")])]

    def _numbers(self, changes: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, (value, _) in self._values().items()} | changes

    def _stepped(self, key: str) -> tuple[dict[str, Any], float]:
        """The parameters after a complex step in one, and what the derivative is multiplied by."""
        value, domain = self._values()[key]
        size = value if domain == "variance" and value > 0 else 1.0
        return self._numbers({key: value + 1j * COMPLEX_STEP * size}), 1 / size


class MatrixLeaf(_Vector):
    """One whose parameters are the variances and correlations of its `_matrix`."""

    _matrix: Array

    def _with_matrix(self, matrix: Array) -> Self:
        raise NotImplementedError

    def _terms_of(self, matrix: Array) -> Terms:
        raise NotImplementedError

    def _values(self) -> dict[str, tuple[Any, str]]:
        return self._entries

    @cached_property
    def _entries(self) -> dict[str, tuple[Any, str]]:
        return _matrix_values(self._matrix)

    def _changed(self, changes: dict[str, Any]) -> Self:
        return self._with_matrix(_matrix_from(self._numbers(changes), len(self._matrix)))

    def _terms(self) -> Terms:
        return self._terms_of(self._matrix)

    def _derivative(self, leaf: int, key: str) -> Terms:
        values, factor = self._stepped(key)
        return self._terms_of(_matrix_from(values, len(self._matrix)).imag / COMPLEX_STEP * factor)

    def _scaled(self, factor: float) -> Covariance:
        return self._with_matrix(self._matrix * factor)


@guarded
class Coupling(MatrixLeaf):
    """A d × d covariance between components, the same for any two times.

    ``Coupling(B) * cov`` is a vector field with covariance ``B[a, b] * cov(s, t)``, and such
    fields add. ``Coupling(B) * White(1)`` is white noise that is correlated across components.

    Parameters
    ----------
    B : (d, d) array
        Symmetric and positive semi-definite.
    """

    _fields = ("B",)
    _time_invariant = True
    B: Array

    def __init__(self, B: ArrayLike) -> None:
        self._set(B=(matrix := check_matrix(B, "B")), _matrix=matrix)

    @property
    def _components(self) -> int:
        return len(self.B)

    def _with_matrix(self, matrix: Array) -> Coupling:
        return Coupling(matrix)

    def _terms_of(self, matrix: Array) -> Terms:
        d = len(matrix)
        table = matrix[None] if d > 1 else matrix[0]
        return single(1.0, Atom(Kind.LATTICE, (0.0,), function=lambda _: table, components=d))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        inputs: Any = (request.points.component,)
        return matrix_recipe(blocks.coupled, values, list(self._values()), len(self.B), inputs)

    def _peak(self, points: Points, values: Array) -> Array:
        return values[:, : len(self.B)].max(axis=1)

    def _least(self, points: Points, values: Array) -> Array:
        """Within a site, which is what a product with a scalar covariance needs."""
        matrices = np.nan_to_num(matrices_from(values, list(self._values()), len(self.B)))
        return np.maximum(np.linalg.eigvalsh(matrices)[:, 0], 0)


def _var_autocovariance(coefs: Array, sigma: Array, count: int) -> Array:
    """Entry [k, a, b] is Cov(x_a(t + k), x_b(t))."""
    (power,), _, states = var_state(coefs[None], sigma[None])
    d, lags = len(sigma), states[:, :, : len(sigma)]
    while len(lags) < count:
        lags, power = np.concatenate([lags, power @ lags]), power @ power
    return lags[:count, :d] if d > 1 else lags[:count, 0, 0]


@guarded
class VAR(_Vector):
    """A stationary vector autoregression ``x_t = Σ coefs[j] x_{t-1-j} + e_t``, every `step`.

    Parameters
    ----------
    coefs : (d, d) or (order, d, d) array
    sigma : (d, d) array
        The covariance of the innovations e.
    """

    _fields = ("coefs", "sigma", "step")
    _spans = ("step",)
    _most_axes = 1
    coefs: Array
    sigma: Array
    step: Any

    def __init__(self, coefs: ArrayLike, sigma: ArrayLike, step: Span = 1.0) -> None:
        self._set(sigma=check_matrix(sigma, "sigma"), step=check_span(step, "step"))
        matrices = as_finite(coefs, "coefs")
        if matrices.ndim > 3 or matrices.shape[-2:] != self.sigma.shape or not matrices.size:
            raise ValueError(
                f"coefs must be one or more matrices of sigma's shape {self.sigma.shape}, not of "
                f"shape {matrices.shape}"
            )
        self._set(coefs=frozen(matrices.reshape(-1, *self.sigma.shape)))
        if self._radius >= 1 - 1e-12:
            raise ValueError(
                f"coefs is not stationary: its companion matrix has an eigenvalue of modulus "
                f"{self._radius:.6g}, and all must be below 1; difference the series first"
            )

    @property
    def _radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(companion(self.coefs[None]))).max())

    @property
    def _components(self) -> int:
        return len(self.sigma)

    def _values(self) -> dict[str, tuple[Any, str]]:
        coefs = {
            f"coefs[{k},{i},{j}]": (float(c), "real") for (k, i, j), c in np.ndenumerate(self.coefs)
        }
        return coefs | _matrix_values(self.sigma)

    def _matrices(self, values: dict[str, Any]) -> tuple[Array, Array]:
        coefs = np.array([v for key, v in values.items() if split_key(key)[0] == "coefs"])
        return coefs.reshape(self.coefs.shape), _matrix_from(values, len(self.sigma))

    def _changed(self, changes: dict[str, Any]) -> VAR:
        return VAR(*self._matrices(self._numbers(changes)), self.step)

    def _table(self, coefs: Array, sigma: Array, derivative: bool) -> Terms:
        states = len(coefs) * len(sigma)
        reach = 2 * states + reach_of(self._radius, states)
        return lattice_terms(
            self.step, lambda n: _var_autocovariance(coefs, sigma, n), reach, derivative, len(sigma)
        )

    def _terms(self) -> Terms:
        return self._table(self.coefs, self.sigma, derivative=False)

    def _derivative(self, leaf: int, key: str) -> Terms:
        values, factor = self._stepped(key)
        return single(factor, *self._table(*self._matrices(values), derivative=True)[0].atoms)

    def _scaled(self, factor: float) -> Covariance:
        return VAR(self.coefs, self.sigma * factor, self.step)

    def _state(self, values: Array) -> tuple[Array, Array, Array]:
        sigma = _valid_or_nan(matrices_from(values, list(self._values()), len(self.sigma)))
        return var_state(values[:, : self.coefs.size].reshape(-1, *self.coefs.shape), sigma)

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        links, d = companion(np.ones((1, *self.coefs.shape)))[0], len(self.sigma)
        return lattice_recipe(self._state, values, links, self.step, request, d)

    def _peak(self, points: Points, values: Array) -> Array:
        return np.einsum("sii->si", self._state(values)[2]).max(axis=1)
