"""The likelihoods of many columns under an autoregression, from their lagged products.

On at least twice as many even steps as φ(B) reaches, the quadratic form of K⁻¹ is exactly

    Σ over lags i and j of  φ_i φ_j (z[i : n - j] · z[j : n - i]) / variance.

So the rows are read once, and a step of the search costs the same however many there are.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from .._covariance.arima import Autoregressive
from .._covariance.points import Points
from .._inputs.problem import Problem
from .._kernels.climber import Passes, Source
from .._runtime.dispatch import climber, kernels
from .._runtime.types import Array
from .._state.autoregression import Orders, lag_polynomials, lower_predictors
from .._state.program import Number, Value
from .._state.tape import record

_MOST_LAGS = 9  # with a coefficient; each pair of them has its own products
_DEPENDENT = 1e-9  # what is left of a column of X beside those before it, over its size
_LONGEST_LAG = 60  # since the tape has about its square of instructions


def _lags(orders: Orders) -> list[int]:
    """Return those at which φ(B) may differ from zero."""
    plain, seasonal = range(orders.ar + 1), range(orders.seasonal_ar + 1)
    return sorted({i + j * orders.season for i in plain for j in seasonal})


def _pairs(orders: Orders) -> Iterator[tuple[int, int]]:
    return itertools.combinations_with_replacement(_lags(orders), 2)


def _constants(values: list[Value], orders: Orders) -> list[Number]:
    """Return the weight of each pair of lags, and log det K for each row and for each group."""
    *coefficients, variance = values
    phi = lag_polynomials(list(coefficients), orders)[:-1]
    weights = [(1.0 if i == j else 2.0) * phi[i] * phi[j] / variance for i, j in _pairs(orders)]
    start: Number = 0.0
    for predictor, growth in lower_predictors([-x for x in phi[1:]]):
        if isinstance(growth, Value):
            start += (len(predictor) + 1) * growth.log()
    return [*weights, variance.log(), start]


def _rows_of_pairs(points: Points, orders: Orders) -> Iterator[tuple[Array, Array]]:
    """Yield, for each pair of lags, the two sets of rows whose products are summed."""
    edges, rows = points.group_edges, np.arange(points.n)
    before = rows - edges[:-1].repeat(np.diff(edges))
    after = edges[1:].repeat(np.diff(edges)) - 1 - rows
    for i, j in _pairs(orders):
        first = rows[(before >= i) & (after >= j)]
        yield first, first + j - i


def lag_passes(problem: Problem, substitute: Source, *, integrated: int) -> Passes | None:
    """Return a source of likelihoods for the columns of a problem on even steps, or None.

    The `substitute` gives the information, and serves the sets that would lose digits here.
    """
    cov, points = problem.cov, problem.points
    if not isinstance(cov, Autoregressive) or problem.noise.yerr is not None:
        return None
    orders = cov._orders
    reach, of_average = orders.degrees
    if of_average or reach > _LONGEST_LAG or len(_lags(orders)) > _MOST_LAGS:
        return None
    basis, triangle = np.linalg.qr(problem.X)
    sizes = np.abs(triangle.diagonal())
    is_dependent = (sizes <= _DEPENDENT * np.abs(triangle).max(axis=0, initial=0)).any()
    if np.diff(points.group_edges).min() < 2 * reach or len(sizes) >= points.n or is_dependent:
        return None  # the filter knows how to judge such a design
    signs = np.sign(triangle.diagonal())
    basis, triangle = basis * signs, triangle * signs[:, None]
    projections = problem.y.T @ basis
    residuals = problem.y - basis @ projections.T
    shared, own = [], []
    for first, second in _rows_of_pairs(points, orders):
        shifted = np.zeros(basis.shape)
        shifted[first] += basis[second] / 2
        shifted[second] += basis[first] / 2
        squares = np.einsum("ij,ij->j", residuals[first], residuals[second])
        shared.append(basis.T @ shifted)
        own.append(np.column_stack([residuals.T @ shifted, squares]))
    arrays = np.array(shared), np.stack(own, axis=1), triangle, projections
    batches = kernels.LagBatches(
        *map(np.ascontiguousarray, arrays),
        rows=points.n,
        groups=len(points.group_edges) - 1,
        integrated=integrated,
    )
    count = orders.count + 1
    derivation = climber.Chain(count, [(record(_constants, count, orders), slice(0, count))], 0)
    return Passes(batches, derivation, substitute, most=climber.BATCH, most_cut=0, may_recover=True)
