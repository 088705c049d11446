"""Covariances of fields with several components at each time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._convert.arrays import as_finite
from .._kernels.climber import Function
from .._runtime.float_errors import guarded
from .._runtime.types import Array, Span
from .._state import blocks
from .._state.autoregression import LARGEST_RADIUS, companion, flat_state, var_state, var_step
from .._state.blocks import Recipe
from .base import Covariance, Request, check_span
from .coordinates import Coordinates, Sample
from .domains import REAL, Domain
from .guesses import GUESSING_ROWS, sample_covariance, vector_autoregression
from .lattice import lattice_recipe, lattice_terms, reach_of
from .matrices import MatrixForm, MatrixLeaf, WithMatrix, check_matrix, matrix_function
from .points import Points
from .stored import frozen
from .terms import Atom, Kind, Terms, single


def _by_component(points: Points, residuals: Array, count: int) -> Array:
    """Return the first residuals as a table (sites, components), with NaN for gaps."""
    site = points.sites[1][:GUESSING_ROWS]
    assert points.component is not None
    table = np.full((site[-1] + 1, count), np.nan)
    table[site, points.component[: len(site)]] = residuals[: len(site)]
    return table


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
        return self._replaced(B=matrix)

    def _usual_variances(self, sample: Sample) -> Array:
        assert sample.points.component is not None
        return sample.variances(sample.points.component, len(self.B))

    def _guesses(self, points: Points, residuals: Array) -> list[dict[str, float]]:
        matrix = sample_covariance(_by_component(points, residuals, len(self.B)))
        return [] if matrix is None else [self._suggested(matrix)]

    def _terms_of(self, matrix: Array) -> Terms:
        d = len(matrix)
        table = matrix[None] if d > 1 else matrix[0]
        return single(1.0, Atom(Kind.LATTICE, (0.0,), function=lambda _: table, components=d))

    def _recipe(self, values: Array, request: Request) -> Recipe:
        inputs: Any = (request.points.component,)
        return self._matrix_recipe(blocks.coupled, values, inputs)

    def _least(self, points: Points, values: Array) -> Array:
        """Return the least eigenvalue within a site, as a product with a scalar one needs."""
        matrices = np.nan_to_num(self._matrices(values))
        return np.maximum(np.linalg.eigvalsh(matrices)[:, 0], 0)


def _var_autocovariance(coefs: Array, sigma: Array, count: int) -> Array:
    """Entry [k, a, b] is Cov(x_a(t + k), x_b(t))."""
    (power,), _, states = var_state(coefs[None], sigma[None])
    d, lags = len(sigma), states[:, :, : len(sigma)]
    while len(lags) < count:
        lags, power = np.concatenate([lags, power @ lags]), power @ power
    return lags[:count, :d] if d > 1 else lags[:count, 0, 0]


def _flat_var_state(values: Array, shape: tuple[int, ...], form: MatrixForm) -> Array:
    coefs = values[:, : math.prod(shape)].reshape(-1, *shape)
    A, Q = var_step(coefs, form.checked_matrices(values))
    return flat_state(A, Q, 0 * Q)


@guarded
class VAR(WithMatrix):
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
        matrix = check_matrix(sigma, "sigma")
        self._set(sigma=matrix, _matrix=matrix, step=check_span(step, "step"))
        matrices = as_finite(coefs, "coefs")
        if matrices.ndim > 3 or matrices.shape[-2:] != self.sigma.shape or not matrices.size:
            raise ValueError(
                f"coefs must be one or more matrices of sigma's shape {self.sigma.shape}, not of "
                f"shape {matrices.shape}"
            )
        self._set(coefs=frozen(matrices.reshape(-1, *self.sigma.shape)))
        if self._radius >= LARGEST_RADIUS:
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

    @property
    def _coefficient_keys(self) -> list[str]:
        return [f"coefs[{k},{i},{j}]" for k, i, j in np.ndindex(self.coefs.shape)]

    def _values(self) -> dict[str, tuple[Any, Domain]]:
        pairs = zip(self._coefficient_keys, self.coefs.ravel().tolist(), strict=True)
        return {key: (value, REAL) for key, value in pairs} | self._matrix_values

    def _coefs(self, values: Array) -> Array:
        return values[:, : self.coefs.size].reshape(-1, *self.coefs.shape)

    def _changed(self, changes: dict[str, Any]) -> VAR:
        values = self._numbers(changes)
        return self._replaced(coefs=self._coefs(values)[0], sigma=self._matrices(values)[0])

    def _usual_variances(self, sample: Sample) -> Array:
        assert sample.points.component is not None
        return sample.variances(sample.points.component, len(self.sigma))

    def _coordinates(self, sample: Sample, free: set[str], loose: set[str]) -> list[Coordinates]:
        """The coefficients are those of standardised components."""
        deviations = np.sqrt(self._usual_variances(sample))
        ratios = np.broadcast_to(np.outer(deviations, 1 / deviations), self.coefs.shape).ravel()
        units = {k: x for k, x in zip(self._coefficient_keys, ratios, strict=True) if k in free}
        of_coefs = Coordinates(list(units), units=np.array(list(units.values())), centre=0.0)
        return ([of_coefs] if units else []) + super()._coordinates(sample, free, loose)

    def _guesses(self, points: Points, residuals: Array) -> list[dict[str, float]]:
        table = _by_component(points, residuals, len(self.sigma))
        if (guess := vector_autoregression(table, len(self.coefs))) is None:
            return []
        coefs, sigma = guess
        by_key = dict(zip(self._coefficient_keys, coefs.ravel().tolist(), strict=True))
        return [by_key | self._suggested(sigma)]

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
        table = self._table(self._coefs(values)[0], self._matrices(values)[0], derivative=True)
        return single(factor, *table[0].atoms)

    def _scaled(self, factor: float) -> Covariance:
        return self._replaced(sigma=self.sigma * factor)

    def _recipe(self, values: Array, request: Request) -> Recipe | None:
        links = companion(np.ones((1, *self.coefs.shape)))[0]

        def stages() -> list[Function]:
            options, size = (self.coefs.shape, self._form), len(links)
            return [
                matrix_function(_flat_var_state, values, *options, size=size, width=3 * size**2)
            ]

        return lattice_recipe(stages, links, request, step=self.step, components=len(self.sigma))

    def _peak(self, points: Points, values: Array) -> Array:
        P = var_state(self._coefs(values), self._form.checked_matrices(values))[2]
        return np.einsum("sii->si", P).max(axis=1)
