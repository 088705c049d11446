"""Forms of noise for the sweep of the search: each as a covariance, and as a dense formula.

A term has unconstrained numbers z. `kinds` says what each is, so that starts can be drawn for it.
`matrix(z, rows)` shares no code with the library, and `cov(z, units)` is the same term for rows
whose units have been changed.
"""

from collections.abc import Callable
from typing import NamedTuple

import dense
import numpy as np
import scipy.linalg
import scipy.special
from statsmodels.tsa.arima_process import arma_acovf

import markovgls as mg


class Units(NamedTuple):
    """y is multiplied by `y`, and each level or component by its own too. t and x are affine."""

    y: float = 1.0
    t: float = 1.0
    t_origin: float = 0.0
    x: float = 1.0
    x_origin: float = 0.0
    levels: np.ndarray = np.ones(4)


class Term(NamedTuple):
    kinds: list
    truth: list
    matrix: Callable
    cov: Callable

    def __add__(self, other):
        return _joined(self, other, lambda a, b: a + b)

    def __mul__(self, other):
        return _joined(self, other, lambda a, b: a * b)


def _joined(a, b, operation):
    cut = len(a.kinds)
    return Term(
        a.kinds + b.kinds,
        [*a.truth, *b.truth],
        lambda z, rows: operation(a.matrix(z[:cut], rows), b.matrix(z[cut:], rows)),
        lambda z, units: operation(a.cov(z[:cut], units), b.cov(z[cut:], units)),
    )


def remembered(term):
    """A gradient moves one number at a time, so most terms repeat their last matrices."""
    kept = {}

    def matrix(z, rows):
        if (key := (id(rows), *z)) not in kept:
            if len(kept) > len(z) + 1:
                kept.clear()
            kept[key] = term.matrix(z, rows)
        return kept[key]

    return term._replace(matrix=matrix)


def of_lag(kinds, truth, formula, cov):
    """`formula` and `cov` take the exponentials of z, and the covariance has unit variance."""

    def matrix(z, rows):
        return formula(rows.lags, *np.exp(z))[rows.lag_index]

    def in_units(z, units):
        spans = [units.t if kind in ("length", "period") else 1 for kind in kinds]
        return cov(*(np.exp(z) * spans))

    return remembered(Term(kinds, list(np.log(truth)), matrix, in_units))


def sized(variance, shape):
    return Term(
        [*shape.kinds, "variance"],
        [*shape.truth, np.log(variance)],
        lambda z, rows: np.exp(z[-1]) * shape.matrix(z[:-1], rows),
        lambda z, units: float(np.exp(z[-1]) * units.y**2) * shape.cov(z[:-1], units),
    )


def fixed_shape(matrix, cov):
    return remembered(Term([], [], lambda z, rows: matrix(rows), lambda z, units: cov(units)))


def white(variance):
    return sized(variance, fixed_shape(lambda rows: rows.same_site, lambda _: mg.White(1)))


def exponential(length):
    return of_lag(["length"], [length], lambda x, a: np.exp(-x / a), mg.Exponential)


def gaussian(length):
    return of_lag(["length"], [length], lambda x, a: np.exp(-0.5 * (x / a) ** 2), mg.Gaussian)


def matern(length, nu):
    def formula(x, a):
        r = np.sqrt(2 * nu) * x / a
        closed = {1.5: 1 + r, 2.5: 1 + r + r * r / 3}
        return closed[nu] * np.exp(-r) if nu in closed else dense.matern(x, a, nu)

    return of_lag(["length"], [length], formula, lambda a: mg.Matern(a, nu))


def free_matern(length, nu):
    def formula(x, a, nu):
        return np.where(x > 0, dense.matern(np.maximum(x, 1e-9), a, nu), 1)

    return of_lag(["length", "nu"], [length, nu], formula, lambda a, v: mg.Matern(a, v, 1, True))


def rational(length, alpha):
    def formula(x, a, alpha):
        return np.exp(-alpha * np.log1p(x * x / (2 * alpha * a * a)))

    return of_lag(["length", "shape"], [length, alpha], formula, mg.RationalQuadratic)


def spherical(length):
    def formula(x, a):
        r = np.minimum(x / a, 1)
        return 1 - 1.5 * r + 0.5 * r**3

    return of_lag(["length"], [length], formula, mg.Spherical)


def cosine(period):
    return of_lag(["period"], [period], dense.wave, mg.Cosine)


def periodic(length, period):
    def formula(x, a, period):
        return np.exp(-2 * (np.sin(np.pi * x / period) / a) ** 2)

    return of_lag(["width", "period"], [length, period], formula, mg.Periodic)


def oscillator(period, quality):
    return of_lag(["period", "shape"], [period, quality], dense.oscillator, mg.Oscillator)


def user_function():
    return fixed_shape(
        lambda rows: dense.cauchy(rows.lags)[rows.lag_index],
        lambda units: mg.Stationary(lambda x: dense.cauchy(x / units.t)),
    )


def brownian():
    return fixed_shape(
        lambda rows: np.minimum.outer(rows.t, rows.t) + 1,
        lambda units: mg.Brownian(1, units.t_origin - units.t, units.t),
    )


def anisotropic(lengths, angle=None):
    def matrix(z, rows):
        turned = (rows.t[:, 0] + 1j * rows.t[:, 1]) * np.exp(-1j * z[2:].sum())
        return np.exp(-dense.distances(np.c_[turned.real, turned.imag] / np.exp(z[:2])))

    def cov(z, units):
        along_axes = mg.Exponential(tuple(np.exp(z[:2]) * units.t))
        return along_axes if angle is None else mg.Rotated(along_axes, z[2])

    angles = [] if angle is None else [angle]
    return Term(["length"] * 2 + ["free"] * len(angles), [*np.log(lengths), *angles], matrix, cov)


def stationary_coefficients(z):
    coefficients = np.zeros(0)
    for r in np.tanh(z):
        coefficients = np.append(coefficients - r * coefficients[::-1], r)
    return coefficients


def arima(order, seasonal, truth):
    """With differences, `matrix` is that of the differenced series."""
    counts, s = (order[0], order[2], seasonal[0], seasonal[2]), seasonal[3]

    def fields(z):
        parts = np.split(z, np.cumsum(counts)[:-1])
        return [
            sign * stationary_coefficients(x) for sign, x in zip((1, -1) * 2, parts, strict=True)
        ]

    def product(short, long):
        return np.convolve(np.r_[1, short], np.r_[1, np.kron(long, np.eye(max(s, 1))[-1])])

    def matrix(z, rows):
        ar, ma, long_ar, long_ma = fields(z)
        lags = rows.lags.astype(int)
        table = arma_acovf(product(-ar, -long_ar), product(ma, long_ma), lags[-1] + 1)
        return table[lags][rows.lag_index]

    def cov(z, units):
        return mg.ARIMA(order, seasonal, 1, units.t, *fields(z))

    return remembered(Term(["correlation"] * sum(counts), list(truth), matrix, cov))


def power_law(d, kind):
    """Of the kinds "stationary", "damped" and "started", each with its range of d."""
    low, high = {"stationary": (-0.4, 0.5), "damped": (-0.4, 1.5), "started": (-0.4, 1.5)}[kind]

    def exponent(z):
        return low + (high - low) * scipy.special.expit(z[0])

    def matrix(z, rows):
        d, lags = exponent(z), rows.lags.astype(int)
        if kind == "stationary":
            k = np.arange(1, lags[-1] + 1)
            first = scipy.special.gamma(1 - 2 * d) / scipy.special.gamma(1 - d) ** 2
            return (first * np.cumprod(np.r_[1, (k - 1 + d) / (k - d)]))[lags][rows.lag_index]
        k = np.arange(1, 3000 if kind == "damped" else int(rows.t.max()) + 1)
        impulse = np.cumprod(np.r_[1, (0.99 if kind == "damped" else 1) * (k - 1 + d) / k])
        if kind == "damped":
            return dense.from_impulse(impulse, lags)[rows.lag_index]
        root = scipy.linalg.toeplitz(impulse, 0 * impulse)[rows.t.astype(int)]
        return root @ root.T

    def cov(z, units):
        start = units.t_origin if kind == "started" else None
        return mg.PowerLaw(exponent(z), 0.99 if kind == "damped" else 1, 1, units.t, start)

    truth = [scipy.special.logit((d - low) / (high - low))]
    return remembered(Term(["correlation"], truth, matrix, cov))


def constant(by=None):
    return fixed_shape(
        lambda rows: 1.0 * np.equal.outer(*[rows.level * (by is not None)] * 2),
        lambda _: mg.Constant(by=by),
    )


def free_matrix(G, between, cov):
    """z is a lower Cholesky factor. `between` and `cov` take its product."""
    lower = np.tri(len(G), dtype=bool)

    def product(z):
        root = np.zeros(lower.shape)
        root[lower] = z
        return root @ root.T + 1e-12 * np.eye(len(root))

    kinds = np.where(np.eye(len(G)), "diagonal", "off-diagonal")[lower].tolist()
    return remembered(
        Term(
            kinds,
            list(np.linalg.cholesky(G + 1e-10 * np.eye(len(G)))[lower]),
            lambda z, rows: between(product(z), rows),
            lambda z, units: cov(product(z) * units.y**2, units),
        )
    )


def _by_level(G, units):
    return G * np.outer(*[units.levels[: len(G)]] * 2)


def random_slopes(G):
    slopes = len(G) - 1

    def between(G, rows):
        Z = np.c_[np.ones(len(rows.x)), rows.x[:, :slopes]]
        return Z @ G @ Z.T

    def cov(G, units):
        change = np.diag([1] + [1 / units.x] * slopes)
        change[0, 1:] = -units.x_origin / units.x
        return mg.Random([f"x{i}" for i in range(slopes)], change @ G @ change.T)

    return free_matrix(G, between, cov)


def _between_levels(G, rows):
    return G[np.ix_(rows.level, rows.level)]


def unstructured(G):
    return free_matrix(G, _between_levels, lambda G, u: mg.Unstructured("level", _by_level(G, u)))


def coupling(G):
    return free_matrix(G, _between_levels, lambda G, units: mg.Coupling(_by_level(G, units)))


def var(coefs, sigma):
    d, innovations = len(sigma), coupling(sigma)

    def matrix(z, rows):
        A, Q = z[: d * d].reshape(d, d), innovations.matrix(z[d * d :], rows)[:d, :d]
        if np.abs(np.linalg.eigvals(A)).max() > 0.999:
            raise np.linalg.LinAlgError
        lags = [scipy.linalg.solve_discrete_lyapunov(A, Q)]
        for _ in range(int(rows.lags[-1])):
            lags.append(A @ lags[-1])
        apart = np.subtract.outer(rows.t, rows.t).astype(int)
        later = np.array(lags)[np.abs(apart), rows.level[:, None], rows.level]
        return np.where(apart >= 0, later, later.T)

    def cov(z, units):
        sizes = units.levels[:d]
        A = z[: d * d].reshape(d, d) * np.outer(sizes, 1 / sizes)
        return mg.VAR(A, innovations.cov(z[d * d :], units).B, units.t)

    kinds = ["coefficient"] * d * d + innovations.kinds
    return Term(kinds, [*np.ravel(coefs), *innovations.truth], matrix, cov)


def _scale(kinds, truth, logs, cov):
    return Term(kinds, truth, lambda z, rows: np.exp(np.add.outer(*[logs(z, rows)] * 2)), cov)


def scale_by(factors):
    def cov(z, units):
        return mg.ScaleBy("level", dict(enumerate(np.exp([0, *z]) * units.levels[: len(z) + 1])))

    def logs(z, rows):
        return np.r_[0, z][rows.level]

    return _scale(["free"] * len(factors), list(np.log(factors)), logs, cov)


def scale_exp(rate):
    """In other units it is right only up to a factor, which the variances take up."""

    def cov(z, units):
        return mg.ScaleExp("x0", z[0] / units.x)

    return _scale(["coefficient"], [rate], lambda z, rows: z[0] * rows.x[:, 0], cov)


def scale_power(power):
    def logs(z, rows):
        return z[0] * np.log(rows.positive)

    return _scale(["free"], [power], logs, lambda z, units: mg.ScalePower("positive", z[0]))
