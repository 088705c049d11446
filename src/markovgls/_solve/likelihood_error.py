"""How far the log-likelihood of a Markov model is from that of K."""

from __future__ import annotations

import math

import numpy as np

from .._runtime.errors import NotPositiveDefiniteError, TooLargeError
from .._runtime.types import Array
from .conjugate_gradients import Solver
from .fitted_data import FittedData
from .lanczos import lanczos
from .route import ERROR_TOLERANCE

_PROBES = 6  # draws from which a trace is estimated
_TRACE_TOLERANCE = 0.01  # of the Lanczos steps for each
_SETTLED_ERROR = 0.05  # the share of the trace that is allowed for steps that have settled


def _divergence(eigenvalues: Array) -> Array:
    return eigenvalues - 1 - np.log(eigenvalues)


def markov_llf_error(data: FittedData, residuals: Array, profiled: bool) -> Array | None:
    """Return the estimated difference plus three of its standard errors, or None if that fails.

    Every α is a true conditional variance, so trace(K W) = n, and log det K^m - log det K is the
    trace of x - 1 - log x over the eigenvalues of K W. Being of second order, that is well
    estimated from a few draws. The quadratic form of the residuals is taken with K itself.
    """
    noise, factor = data.problem.noise, data.route.factor()
    try:
        route = data.route.with_product(ERROR_TOLERANCE / 10)
        solver, product = Solver(route, factor, may_widen=False), route.product
        assert product is not None
        draws = factor.color(np.random.default_rng(0).standard_normal((noise.points.n, _PROBES)))
        traces, settled = lanczos(
            factor, product, draws, function=_divergence, tolerance=_TRACE_TOLERANCE, quadratic=True
        )
        exact = solver.solve(residuals, 1e-3 / noise.points.n).quadratic
    except (TooLargeError, NotPositiveDefiniteError):
        return None
    rough = np.square(factor.whiten(residuals)).sum(axis=0)
    misfit = noise.points.n * np.log(exact / rough) if profiled else exact - rough
    truncation = (_SETTLED_ERROR if settled else 1) * traces.mean()
    spread = 3 * traces.std(ddof=1) / math.sqrt(_PROBES) + truncation
    return (np.abs(traces.mean() - misfit) + spread) / 2
