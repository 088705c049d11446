"""Slow answers from dense algebra and textbook formulas, sharing no code with the library."""

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.special

import markovgls as mg


def distances(t, s=None):
    t = np.asarray(t, float).reshape(len(t), -1)
    s = t if s is None else np.asarray(s, float).reshape(len(s), -1)
    return np.linalg.norm(t[:, None] - s, axis=-1)


def matern(tau, length, nu):
    r = np.sqrt(2 * nu) * np.maximum(tau, 1e-25) / length
    return 2 ** (1 - nu) / scipy.special.gamma(nu) * r**nu * scipy.special.kv(nu, r)


def oscillator(tau, period, quality):
    r, eta = np.pi * tau / (quality * period), np.sqrt(4 * quality**2 - 1 + 0j)
    if abs(eta) < 0.1:
        return (np.exp(-r) * (np.cos(eta * r) + r * np.sinc(eta * r / np.pi))).real
    modes = [(1 + s / (1j * eta)) * np.exp((s * 1j * eta - 1) * r) for s in (1, -1)]
    return sum(modes).real / 2


def from_impulse(impulse, tau):
    lags = scipy.signal.fftconvolve(impulse, impulse[::-1])[len(impulse) - 1 :]
    return np.append(lags, 0)[np.minimum(np.rint(tau).astype(int), len(lags))]


def arma(tau, ar, ma):
    unit = scipy.signal.unit_impulse(5000)
    return from_impulse(scipy.signal.lfilter(np.r_[1, ma], np.r_[1, -np.array(ar)], unit), tau)


def power_law(tau, d, phi):
    k = np.arange(1, 40_000)
    return from_impulse(np.cumprod(np.r_[1, phi * (k - 1 + d) / k]), tau)


def cauchy(tau):
    return 1 / (1 + tau / 3)


def fading(s, t):
    return np.exp(-np.abs(s - t) / 4) * (2 + np.sin(s)) * (2 + np.sin(t))


def wave(tau, period):
    return np.cos(2 * np.pi * tau / period)


# name: the covariance, and its formula in the lag
CONTINUOUS = {
    "exponential": (mg.Exponential(4, 2), lambda x: 2 * np.exp(-x / 4)),
    "gaussian": (mg.Gaussian(2.5), lambda x: np.exp(-(x**2) / 12.5)),
    "matern32": (mg.Matern(3, 1.5), lambda x: matern(x, 3, 1.5)),
    "matern52": (mg.Matern(3, 2.5, 0.7), lambda x: 0.7 * matern(x, 3, 2.5)),
    "matern72": (mg.Matern(3, 3.5), lambda x: matern(x, 3, 3.5)),
    "matern": (mg.Matern(40, 0.8), lambda x: matern(x, 40, 0.8)),
    "cosine": (mg.Cosine(7.3, 0.5), lambda x: 0.5 * wave(x, 7.3)),
    "periodic": (mg.Periodic(0.8, 9.1), lambda x: np.exp(-2 * np.sin(np.pi * x / 9.1) ** 2 / 0.64)),
    "rational": (mg.RationalQuadratic(3, 0.6), lambda x: (1 + x**2 / 10.8) ** -0.6),
    "spherical": (
        mg.Spherical(300),
        lambda x: np.where(x < 300, 1 - x / 200 + (x / 300) ** 3 / 2, 0),
    ),
    "ringing": (mg.Oscillator(8, 3), lambda x: oscillator(x, 8, 3)),
    "critical": (mg.Oscillator(80, 0.5001), lambda x: oscillator(x, 80, 0.5001)),
    "overdamped": (mg.Oscillator(8, 0.2), lambda x: oscillator(x, 8, 0.2)),
    "damped cosine": (mg.Exponential(9) * mg.Cosine(5), lambda x: np.exp(-x / 9) * wave(x, 5)),
    "gaussian cosine": (
        mg.Gaussian(10) * mg.Cosine(6),
        lambda x: np.exp(-(x**2) / 200) * wave(x, 6),
    ),
    "long cosine": (
        mg.RationalQuadratic(30) * mg.Cosine(6.1),
        lambda x: wave(x, 6.1) / (1 + x**2 / 1800),
    ),
    "quasi-periodic": (
        mg.Gaussian(200) * mg.Periodic(1.5, 11.3),
        lambda x: np.exp(-(x**2) / 8e4 - 2 * np.sin(np.pi * x / 11.3) ** 2 / 2.25),
    ),
    "long ringing": (
        mg.Oscillator(8, 300) * mg.RationalQuadratic(50),
        lambda x: oscillator(x, 8, 300) / (1 + x**2 / 5000),
    ),
    "composite": (
        2 * (mg.Exponential(20) + mg.Matern(2, 1.5)) * mg.Matern(15, 2.5),
        lambda x: 2 * (np.exp(-x / 20) + matern(x, 2, 1.5)) * matern(x, 15, 2.5),
    ),
    "user": (mg.Stationary(cauchy), cauchy),
    "user product": (
        mg.Stationary(cauchy) * mg.Gaussian(9),
        lambda x: cauchy(x) * np.exp(-(x**2) / 162),
    ),
}
LATTICE = {
    "arma": (mg.ARMA((1.31, -0.39), (0.4,), 0.1), lambda x: 0.1 * arma(x, (1.31, -0.39), (0.4,))),
    "ma": (mg.ARMA(ma=(0.5, -0.3)), lambda x: arma(x, (), (0.5, -0.3))),
    "flicker": (mg.PowerLaw(0.5, 0.999), lambda x: power_law(x, 0.5, 0.999)),
    "arma cosine": (mg.ARMA(0.9) * mg.Cosine(7), lambda x: arma(x, (0.9,), ()) * wave(x, 7)),
}
UNSTEADY = {
    "brownian": (mg.Brownian(0.01, start=-1), lambda s, t: 0.01 * (np.minimum(s, t) + 1)),
    "function": (mg.Function(fading), fading),
    "brownian product": (
        mg.Brownian(0.01, start=-1) * (mg.Exponential(500) + mg.White(0.1)),
        lambda s, t: (
            0.01 * (np.minimum(s, t) + 1) * (np.exp(-abs(s - t) / 500) + 0.1 * np.eye(len(t)))
        ),
    ),
}
NAMES = [*CONTINUOUS, *LATTICE, *UNSTEADY]


def times(kind, n, rng):
    if kind == "regular":
        return np.arange(n, dtype=float)
    if kind == "gappy":
        return np.cumsum(1.0 + (rng.random(n) < 0.1) * rng.integers(1, 30, n))
    if kind == "clustered":
        return np.cumsum(np.where(rng.random(n) < 0.01, 300, 0.01) * rng.exponential(size=n))
    return np.cumsum(rng.uniform(0.5, 1.5, n))


def case(name, n, rng, kind="irregular", white=0.1):
    """A covariance with white noise, times that suit it, and its dense matrix."""
    t = times("gappy" if name in LATTICE and kind != "regular" else kind, n, rng)
    cov, formula = (CONTINUOUS | LATTICE | UNSTEADY)[name]
    K = formula(t[:, None], t) if name in UNSTEADY else formula(distances(t))
    return cov + mg.White(white), t, K + white * np.eye(n)


def design(t, p=3):
    u = np.linspace(-1, 1, len(t))
    return np.column_stack([u**0, u, np.sin(t / 3), u**2, np.cos(t / 7), u**3, np.cos(t)][:p])


def draw(K, rng, *columns):
    return np.linalg.cholesky(K) @ rng.standard_normal((len(K), *columns))


def whitener(K, neighbors):
    """diag(α)^-½ B, from the inverse of each window."""
    root = np.zeros(K.shape)
    for i, past in enumerate(neighbors):
        window = [*past, i]
        column = np.linalg.solve(K[np.ix_(window, window)], np.eye(len(window))[-1])
        root[i, window] = column / np.sqrt(column[-1])
    return root


def previous(n, m):
    return [range(max(i - m, 0), i) for i in range(n)]


def precision(K, m):
    root = whitener(K, previous(len(K), m))
    return root.T @ root


def gls(y, X, K, W=None):
    """Coefficients, their true dispersion, and their dispersion if W were K⁻¹."""
    V = scipy.linalg.solve(K, X, assume_a="pos") if W is None else W @ X
    bread = np.linalg.inv(X.T @ V)
    return bread @ V.T @ y, bread @ V.T @ K @ V @ bread, bread


def errors(dispersion):
    return np.sqrt(np.diag(dispersion))


def loglikelihood(y, X, K, reml=False):
    params, dispersion, _ = gls(y, X, K)
    r = y - X @ params
    extra = -np.linalg.slogdet(dispersion)[1] - X.shape[1] * np.log(2 * np.pi) if reml else 0
    quadratic = r @ np.linalg.solve(K, r)
    return -0.5 * (len(y) * np.log(2 * np.pi) + np.linalg.slogdet(K)[1] + quadratic + extra)


def kriging(y, X, K, X_new, cross, prior):
    """Mean and covariance, for `cross` (new, observed) and the new points' `prior` matrix."""
    params, dispersion, _ = gls(y, X, K)
    weights = scipy.linalg.solve(K, cross.T, assume_a="pos").T
    left = X_new - weights @ X
    return left @ params + weights @ y, prior - weights @ cross.T + left @ dispersion @ left.T


def unband(ab, lower=False):
    m, n = len(ab) - 1, ab.shape[1]
    half = sum(np.diag(ab[k, : n - k] if lower else ab[m - k, k:], k) for k in range(min(m + 1, n)))
    return half + np.triu(half, 1).T


def band(K, m, lower=False):
    rows = [np.pad(np.diag(K, k), (0, k) if lower else (k, 0)) for k in range(m + 1)]
    return np.array(rows if lower else rows[::-1])


def close(actual, expected, tolerance=1e-9):
    """A short vector is compared entry by entry, since its entries may differ in kind and size.
    Anything else is compared relative to its largest entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    size = np.abs(expected).max(initial=0)
    by_entry = expected.ndim == 1 and len(expected) <= 12
    rtol, atol = (
        (tolerance, max(1e-3 * tolerance, 4e-15) * size) if by_entry else (0, tolerance * size)
    )
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)
