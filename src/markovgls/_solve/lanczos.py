"""Functions of K W, for a factor W that is near K⁻¹, by Lanczos steps in the inner product of W.

They turn draws of the Markov model into draws of K, and measure how far the two likelihoods are.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._engines.base import Cholesky
from .._products import Product
from .._runtime.types import Array

_MOST_STEPS = 300
_MOST_ENTRIES = 2**27  # of the basis that is kept
_BREAKDOWN = 1e-10  # an entry beside the diagonal below which a column has no new direction


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _weights(
    diagonal: list[Array], beside: list[Array], function: Callable[[Array], Array]
) -> Array:
    """Return function(T) e₁ for each column's tridiagonal T, as (columns, steps)."""
    steps = np.arange(len(diagonal))
    T = np.zeros((len(diagonal[0]), len(steps), len(steps)))
    T[:, steps, steps] = np.transpose(diagonal)
    T[:, steps[1:], steps[:-1]] = np.transpose(beside[: len(steps)])[:, :-1]
    values, vectors = np.linalg.eigh(T)
    return np.einsum("cij,cj->ci", vectors, function(np.maximum(values, 1e-12)) * vectors[:, 0])


def lanczos(
    factor: Cholesky,
    product: Product,
    start: Array,
    *,
    function: Callable[[Array], Array],
    tolerance: float,
    quadratic: bool = False,
) -> tuple[Array, bool]:
    """Return function(K W) start, and whether it settled within the tolerance.

    With `quadratic` only each column's product with W start is returned, which needs no basis.
    """
    solved = factor.solve(start)
    sizes = np.sqrt(_inner(start, solved))
    basis, solved = [start / sizes], solved / sizes
    diagonal: list[Array] = []
    beside: list[Array] = []
    weights, settled = np.zeros((len(sizes), 0)), False
    most = _MOST_STEPS if quadratic else min(_MOST_STEPS, max(_MOST_ENTRIES // start.size, 20))
    for step in range(1, most + 1):
        following = product.dot(solved)
        diagonal.append(_inner(following, solved))
        following -= diagonal[-1] * basis[-1] + (beside[-1] * basis[-2] if beside else 0)
        solved = factor.solve(following)
        beside.append(np.sqrt(np.maximum(_inner(following, solved), 0)))
        # The eigenproblem grows with the steps, so it is solved ever less often.
        if step % (1 + step // 8) == 0 or step == most:
            before, weights = weights, _weights(diagonal, beside, function)
            change = weights - np.pad(before, ((0, 0), (0, step - before.shape[1])))
            size, moved = (
                np.abs(x[:, 0]) if quadratic else np.linalg.norm(x, axis=1)
                for x in (weights, change)
            )
            if settled := step > 1 and bool((moved <= tolerance * size + 1e-13).all()):
                break
        scale = np.where(beside[-1] > _BREAKDOWN, 1 / (beside[-1] + 1e-300), 0)
        if quadratic:
            del basis[:-1]
        basis.append(following * scale)
        solved = solved * scale
    if quadratic:
        return weights[:, 0] * sizes**2, settled
    total = np.zeros(start.shape)
    for vector, weight in zip(basis, weights.T, strict=False):
        total += vector * (weight * sizes)
    return total, settled
