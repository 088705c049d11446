"""K V is private, but everything about true errors rests on its stated tolerance."""

import dense
import numpy as np
import pytest
from dense import close

import markovgls as mg
from markovgls._inputs.problem import prepare
from markovgls._inputs.stages import ABSENT
from markovgls._products import Product


def product_for(cov, t, **options):
    return Product(prepare(ABSENT, ABSENT, cov, t, **options).noise)


@pytest.mark.parametrize("kind", ["regular", "gappy", "irregular", "clustered"])
@pytest.mark.parametrize("name", dense.NAMES)
def test_every_route_against_dense_algebra(name, kind, rng):
    n = 1100
    cov, t, K = dense.case(name, n, rng, kind)
    V = np.column_stack([np.ones(n), rng.standard_normal((n, rng.integers(1, 6)))])
    product = product_for(cov, t)
    for _ in range(2):  # the second may read kept blocks
        close(product.dot(V)[:, 1:], K @ V[:, 1:], 1e-11)
    groups, yerr = np.cumsum(rng.random(n) < 0.004) + (np.arange(n) > 2), rng.random(n)
    if name not in dense.LATTICE or kind == "regular":
        K = K * (groups[:, None] == groups) + np.diag(yerr**2)
        close(product_for(cov, t, groups=groups, yerr=yerr).dot(V), K @ V, 1e-11)


LONG = {
    name: dense.CONTINUOUS[name]
    for name in ("matern32", "rational", "long cosine", "user", "ringing")
} | {
    "long gaussian": (mg.Gaussian(5000), lambda x: np.exp(-(x**2) / 5e7)),
    "long matern": (mg.Matern(3000, 0.3), lambda x: dense.matern(x, 3000, 0.3)),
    "long exponential": (mg.Exponential(1e5), lambda x: np.exp(-x / 1e5)),
    "long spherical": (
        mg.Spherical(2e4),
        lambda x: np.where(x < 2e4, 1 - 0.75e-4 * x + (x / 2e4) ** 3 / 2, 0),
    ),
    "long oscillator": (
        mg.Oscillator(8, 3000) * mg.RationalQuadratic(500),
        lambda x: dense.oscillator(x, 8, 3000) / (1 + x**2 / 5e5),
    ),
}


@pytest.mark.parametrize("kind", ["irregular", "clustered", "geometric"])
@pytest.mark.parametrize("name", LONG)
def test_long_series_stay_linear(name, kind, rng):
    n = 60_000
    t = np.geomspace(1e-6, 1e5, n) if kind == "geometric" else 1e9 + dense.times(kind, n, rng)
    (cov, formula), V = LONG[name], rng.standard_normal((n, 1))
    product, rows = product_for(cov, t), rng.integers(0, n, 12)
    assert product.pairs < 1500 * n
    close(product.dot(V)[rows], formula(np.abs(t[rows, None] - t)) @ V, 1e-10)


def test_a_narrow_echo_is_not_interpolated_away(rng):
    def echo(tau):
        return 1 / (1 + tau) + 0.01 * np.exp(-((tau - 1234) ** 2))

    t, V = dense.times("irregular", 3000, rng), rng.standard_normal((3000, 1))
    close(product_for(mg.Stationary(echo), t).dot(V), echo(dense.distances(t)) @ V, 1e-11)


def test_a_lattice_with_one_vast_gap(rng):
    t = np.r_[np.arange(300), 10**12 + np.arange(300)]
    V = rng.standard_normal((600, 2))
    K = dense.arma(np.minimum(dense.distances(t), 1e5), (0.9,), ())
    close(product_for(mg.ARMA(0.9), t).dot(V), K @ V, 1e-11)


def test_a_rough_function_is_refused_at_once_beyond_its_limit():
    calls = []

    def rough(s, t):
        calls.append(s.size)
        return np.exp(-np.abs(s - t))

    t = np.arange(40_000.0)
    with pytest.raises(ValueError, match="cov_type='markov'"):
        mg.fit(np.sin(t), t**0, mg.Function(rough), t)
    assert sum(calls) < 1000
    with pytest.warns(mg.AccuracyWarning, match="cannot be checked"):
        res = mg.fit(np.sin(t), t**0, mg.Function(rough), t, cov_type="markov")
    close(res.bse, mg.fit(np.sin(t), t**0, mg.Exponential(1), t).bse)
