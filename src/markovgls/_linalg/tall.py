"""Threaded operations on tall, thin, C-ordered matrices."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime.dispatch import kernels
from .._runtime.threads import run, split
from .._runtime.types import Array

_MANY_COLUMNS = 48  # on both sides of a product, from which BLAS is the faster
_LEAST_TASK, _LARGEST_TASK = 2**19, 2**21  # multiply-adds


def over_rows(
    kernel: Callable[..., object], n: int, work: float, threads: int | None, *args: object
) -> None:
    """Call ``kernel(start, stop, *args)`` over all rows; `work` is in multiply-adds a row."""
    size = min(_LARGEST_TASK, max(_LEAST_TASK, n * work / 2 + work)) / work
    run(lambda start, stop: kernel(start, stop, *args), split(0, n, size), threads)


def grams(pairs: list[tuple[Array, Array]], threads: int | None) -> list[Array]:
    """Return aᵀ b for each pair, by pieces so short that an array in two pairs is fetched once."""

    def task(start: int, stop: int) -> list[Array]:
        sums = [np.zeros((a.shape[1], b.shape[1])) for a, b in pairs]
        for (a, b), out in zip(pairs, sums, strict=True):
            kernels.gram(start, stop, a, b, out)
        return sums

    work = sum((a.shape[1] + 3) * (b.shape[1] + 3) for a, b in pairs)
    pieces = run(task, split(0, len(pairs[0][0]), max(2**22 / work, 4096)), threads)
    return [functools.reduce(np.add, sums) for sums in zip(*pieces, strict=True)]


def gram(a: Array, b: Array, threads: int | None) -> Array:
    """Return aᵀ b."""
    if not (a.size and b.size):
        return np.zeros((a.shape[1], b.shape[1]))
    if a.shape[1] > b.shape[1] and b.shape[1] < 4:
        return gram(b, a, threads).T
    return grams([(a, b)], threads)[0]


def add_product(a: Array, b: Array, weights: Array, threads: int | None) -> None:
    """a += b @ weights."""
    work = (len(weights) + 2) ** 2
    over_rows(kernels.combine, len(a), work, threads, a, b, np.ascontiguousarray(weights), a)


def substitute(
    X: Array, r: Array | None, y: Array | None, params: Array | None, threads: int | None
) -> tuple[Any, Any]:
    """Return X R⁻¹ if `r` is given, and y - X β if `y` is; None in place of the other.

    β may have more columns than y, which then counts as zero in those.
    """
    n, p = X.shape
    if r is None and y is not None and params is not None and min(params.shape) >= _MANY_COLUMNS:
        out = X @ -params
        out[:, : y.shape[1]] += y
        return None, out
    basis = None if r is None else np.empty((n, p))
    residual = None if params is None else np.empty((n, params.shape[1]))
    r, params = (None if a is None else np.ascontiguousarray(a) for a in (r, params))
    work = (p + 4) * (p + (0 if params is None else params.shape[1])) + 1
    over_rows(kernels.substitute, n, work, threads, X, r, y, params, basis, residual)
    return basis, residual


def mix(X: Array, y: Array, mixing: Array, threads: int | None) -> Array:
    """Return [X, y] @ mixing, where the rows of `mixing` for y are a multiple of [I, 0]."""
    factor = mixing[X.shape[1], 0]
    out = substitute(X, None, y, mixing[: X.shape[1]] / -factor, threads)[1]
    return out if factor == 1 else np.multiply(out, factor, out=out)
