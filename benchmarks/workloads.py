"""The data that is timed, and the peers at their best."""

import celerite2
import numpy as np
import scipy.linalg
import scipy.optimize

import markovgls as mg

COV = mg.Matern(3, 1.5) + mg.White(0.05)
ONE_PASS = {"m": 8, "cov_type": "markov"}
NOISES = {
    "A": COV,
    "slow exponential": mg.Exponential(1000) + mg.White(1),
    "slow Matérn": mg.Matern(300, 1.5) + mg.White(0.1),
    "two oscillators": mg.Oscillator(200, 10) + mg.Oscillator(10, 0.7, 0.09) + mg.White(1),
}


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
    return X.sum(axis=1) + mg.factor(cov, t, 8 if cov is COV else "exact").sample(rng=rng), X, t


def sampled(n, days, step, p, truth, error=0):
    rng = np.random.default_rng(0)
    t = step * np.sort(rng.choice(days, n, replace=False)).astype(float)
    trend = mg.design.polynomial(t, 2 if p == 7 else 1, unit=t[-1])
    X = np.hstack([trend, mg.design.harmonics(t, 365.25, 2)])[:, :p].copy()
    yerr = error * rng.uniform(0.8, 1.2, n) if error else None
    return X.sum(axis=1) + mg.factor(truth, t, "exact", yerr=yerr).sample(rng=rng), X, t, yerr


def assert_agree(res, params, errors=0.05):
    assert np.abs((res.params - params) / res.bse).max() < errors


def peer_terms(cov, values=None):
    """The class and the numbers of each term, the white variance last."""
    values = iter(cov.parameters.values() if values is None else values)
    names = [name.split(".")[0].rstrip("12") for name in cov.parameters if "variance" in name]
    sizes = {"exponential": 2, "matern": 2, "oscillator": 3, "white": 1}
    return [(name, [next(values) for _ in range(sizes[name])]) for name in names]


def celerite_process(t, terms, yerr=0.0):
    make = {
        "exponential": lambda length, v: celerite2.terms.RealTerm(a=v, c=1 / length),
        "matern": lambda length, v: celerite2.terms.Matern32Term(
            sigma=v**0.5, rho=length, eps=0.01 / length
        ),
        "oscillator": lambda period, q, v: celerite2.terms.SHOTerm(sigma=v**0.5, rho=period, Q=q),
    }
    first, *rest = (make[name](*numbers) for name, numbers in terms[:-1])
    process = celerite2.GaussianProcess(first + rest[0] if rest else first)
    process.compute(t, diag=terms[-1][1][0] + yerr**2, check_sorted=False)
    return process


def celerite_fit(y, X, t):
    V = celerite_process(t, TERMS).apply_inverse(X)
    return np.linalg.solve(V.T @ X, V.T @ y)


def celerite_job(y, X, t, terms, yerr=0.0):
    """The coefficients and the log-likelihood."""
    process = celerite_process(t, terms, yerr)
    V = process.apply_inverse(X)
    params = np.linalg.solve(V.T @ X, V.T @ y)
    return params, process.log_likelihood(y - X @ params)


def celerite_ml(y, X, t, start, yerr=0.0):
    """L-BFGS-B in the logarithms, with β profiled out. Returns the maximum log-likelihood."""
    logs = np.log(list(start.parameters.values()))
    return -scipy.optimize.minimize(
        lambda x: -celerite_job(y, X, t, peer_terms(start, np.exp(x)), yerr)[1],
        logs,
        method="L-BFGS-B",
        bounds=[(x - 12, x + 12) for x in logs],
    ).fun


TERMS = peer_terms(COV)


def one_cholesky(n):
    """A call that factors a dense matrix of that size, which is made beforehand."""
    K = np.eye(n) + 0.5
    return lambda: scipy.linalg.cholesky(K.T, lower=True, check_finite=False)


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
