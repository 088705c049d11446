"""The data that is timed, and the peers at their best."""

import celerite2
import numpy as np
import scipy.linalg
import scipy.optimize

import markovgls as mg

COV = mg.Matern(3, 1.5) + mg.White(0.05)
ONE_PASS = {"m": 8, "cov_type": "markov"}


def workload(n, times="irregular", p=4, cov=COV, seed=0):
    """y, X and t. With the defaults this is workload A."""
    rng = np.random.default_rng(seed)
    if times == "irregular":
        t = np.cumsum(rng.uniform(0.5, 1.5, n))
    else:
        t = (
            np.arange(n)
            if times == "regular"
            else np.sort(rng.choice(n * 10 // 9, n, replace=False))
        )
        t = t.astype(float)
    X = np.ascontiguousarray(np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, n), p - 1))
    return X.sum(axis=1) + mg.factor(cov, t, 8).sample(rng=rng), X, t


def assert_agree(res, params, errors=0.05):
    assert np.abs((res.params - params) / res.bse).max() < errors


def celerite_process(t, variance=1.0, length=3.0, white=0.05):
    process = celerite2.GaussianProcess(
        celerite2.terms.Matern32Term(sigma=variance**0.5, rho=length)
    )
    process.compute(t, diag=white, check_sorted=False)
    return process


def celerite_fit(y, X, t):
    V = celerite_process(t).apply_inverse(X)
    return np.linalg.solve(V.T @ X, V.T @ y)


def celerite_ml(y, X, t, start):
    """L-BFGS-B with β and the scale profiled out. Returns the maximum log-likelihood."""
    n, both = len(y), np.column_stack([X, y])

    def loss(log):
        process = celerite_process(t, 1.0, *np.exp(log))
        gram = both.T @ process.apply_inverse(both)
        rss = gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        return 0.5 * (np.log(2 * np.pi * rss / n) + 1 + process._log_det / n)

    variance, length, white = start
    return (
        -n
        * scipy.optimize.minimize(loss, np.log([length, white / variance]), method="L-BFGS-B").fun
    )


def dense_fit(y, X, K):
    V = scipy.linalg.cho_solve(
        scipy.linalg.cho_factor(K.T, lower=True, overwrite_a=True, check_finite=False),
        X,
        check_finite=False,
    )
    return np.linalg.solve(V.T @ X, V.T @ y)


def dense_matrix(t, of_lag, white):
    """Built by cache-sized blocks of rows, and only the triangle that is read."""
    K = np.zeros((len(t), len(t)))
    for i in range(0, len(t), 8):
        K[i : i + 8, i:] = of_lag(np.abs(t[i : i + 8, None] - t[i:]))
    K.flat[:: len(t) + 1] += white
    return K


def matern32(lag):
    r = lag / np.sqrt(3)
    return (1 + r) * np.exp(-r)
