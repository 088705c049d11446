"""Running the sliding kernel over all rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime.dispatch import kernels
from .._runtime.threads import SLOW_TASK, run, split
from .._runtime.types import Array
from .dense import cholesky, invert_lower
from .partial import Partial

NOT_FINITE = -2  # the kernel's status for a NaN or an infinity in X or y
_WIDE = 48  # columns of X, from which XᵀX is tried before reflections
_MOST_INFLATION = 1e4  # the mean factor by which collinearity may then raise their variances
_WORTH_A_THREAD = 2**22  # operations in all, beyond which there are at least two tasks


def sweep(
    start: int,
    threads: int | None,
    per_task: Callable[[int, int], dict[str, Any]] | None = None,
    **job: Any,
) -> tuple[int, Array]:
    """Sweep from row `start` on. Return the first failing row or -1, and the merged outputs.

    `per_task` supplies the arguments that Python has to evaluate for a range of rows.
    """
    m, X, y = job["m"], job.get("X"), job.get("y")
    p, k = (0, 0) if X is None else (X.shape[1], y.shape[1])  # type: ignore[union-attr]
    cancelled = bytearray(1)

    def task(first: int, last: int) -> tuple[int, Array]:
        more = per_task(first, last) if per_task else {}
        if "log_weight" in job:
            out = more["gradient_out"] = np.zeros(len((job | more)["derivatives"]))
        else:
            out = Partial.empty(p, k).flat
            if k:
                more["partial_out"] = out
        return kernels.sweep(first, last, cancelled, **job, **more), out

    # About a millisecond a task, but long enough that warming up each lane is a small share.
    steady = job.get("steady") is not None and job.get("points") is None
    work = 60 + (0 if steady else 2 * m * m) + (m + p) * (p + k)
    size = max((2**24 if steady else 2**23) // work, 12 * m, 200 * p)
    if per_task:
        size = max(min(size, 2**16 // (m + 1)), 12 * m)
    if (job["n"] - start) * work > _WORTH_A_THREAD:
        size = min(size, max((job["n"] - start + 1) // 2, 12 * m))
    ranges = split(start, job["n"], size)
    slow = min(size, job["n"]) * work > SLOW_TASK
    outcomes = run(task, ranges, threads, cancelled, slow)
    if not outcomes:
        return -1, Partial.empty(p, k).flat
    total = outcomes[0][1]
    for _, out in outcomes[1:]:
        if k:
            kernels.merge(total, out, p, k)
        else:
            total += out
    if any(status == NOT_FINITE for status, _ in outcomes):
        total[:] = np.nan
    return next((status for status, _ in outcomes if status >= 0), -1), total


def reduce_plainly(X: Array, y: Array, threads: int | None) -> Partial:
    """Return the partial result of rows that are white already."""
    ones: Array = np.ndarray(len(X), float, np.ones(1), strides=(0,))  # quicker than `broadcast_to`
    flat = sweep(0, threads, n=len(X), m=0, alpha=ones, X=X, y=y)[1]
    return Partial(flat, X.shape[1], y.shape[1])


def _by_products(rows: Array, p: int) -> Partial | None:
    """Return the partial result from XᵀX, or None if X is so collinear that this loses digits.

    For many columns it is several times faster than reflections.
    """
    X, y = rows[:, :p], rows[:, p:]
    with np.errstate(all="ignore"):
        products = X.T @ X
        sizes = np.sqrt(products.diagonal())
        lower, failure = cholesky(products / sizes / sizes[:, None])
        if failure >= 0 or not 1e-100 < sizes.min() <= sizes.max() < 1e100:
            return None
        inverse = invert_lower(lower.copy())
        if not np.square(inverse).sum() < _MOST_INFLATION * p:
            return None
        partial = Partial.empty(p, y.shape[1])
        partial.nobs[...], partial.r[:] = len(rows), lower.T * sizes
        for _ in range(2):  # the second round takes up what the first has left of a large mean
            along = inverse @ (X.T @ y / sizes[:, None])
            partial.triangle[:, p:] += along
            y = y - X @ (inverse.T @ along / sizes[:, None])
        partial.residual_norms[:] = np.hypot.reduce(y, axis=0)
    return partial


def reduce_whitened(rows: Array, p: int, *, alpha: Array, threads: int | None) -> Partial:
    """Return the partial result of [X, y], whitened by a factor with the variances `alpha`."""
    partial = _by_products(rows, p) if p >= _WIDE else None
    partial = partial or reduce_plainly(rows[:, :p], rows[:, p:], threads)
    partial.logdet[...] = np.log(alpha).sum()
    return partial
