"""Long memory on a lattice, where a sum of exponentials stands for the covariance."""

import math

import dense
import numpy as np
import pytest
import scipy.linalg
from dense import close

import markovgls as mg

FLICKER = mg.PowerLaw(0.5, 0.999)


def flicker(lag):
    return dense.power_law(lag, 0.5, 0.999)


def assert_blue(res, y, X, K):
    params, dispersion, _ = dense.gls(y, X, K)
    assert np.abs((res.params - params) / res.bse).max() < 1e-6
    close(res.cov_params(), dispersion)


@pytest.mark.parametrize("p", [1, 3, 4, 9])
@pytest.mark.parametrize("white", [0, 1])
def test_flicker_noise_takes_one_pass(p, white, rng):
    t = dense.times("gappy", 1800, rng)
    K = flicker(dense.distances(t)) + white * np.eye(len(t))
    X, y = dense.design(t, p), dense.draw(K, rng)
    res = mg.fit(y, X, FLICKER + mg.White(white), t, m="exact")
    assert_blue(res, y, X, K)
    assert res.iterations == 0


def test_groups_ties_long_gaps_and_yerr(rng):
    n = 1500
    t = np.cumsum(rng.choice([0, 1, 2, 300], n, p=[0.1, 0.7, 0.19, 0.01])).astype(float)
    groups, yerr = rng.integers(0, 2, n), rng.uniform(0.1, 2, n)
    K = flicker(dense.distances(t)) * (groups[:, None] == groups) + np.diag(yerr**2)
    X, y = dense.design(t), dense.draw(K, rng)
    res = mg.fit(y, X, FLICKER, t, m="exact", groups=groups, yerr=yerr)
    assert_blue(res, y, X, K)
    assert res.iterations == 0


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_do_not_matter(unit, rng):
    t = dense.times("gappy", 1000, rng)
    X, y = dense.design(t), rng.standard_normal(1000)
    plain = mg.fit(y, X, FLICKER + mg.White(1), t, m="exact")
    res = mg.fit(unit * y, X, unit**2 * (FLICKER + mg.White(1)), t, m="exact")
    close(res.params / unit, plain.params, 1e-7)
    assert res.iterations == plain.iterations


@pytest.mark.parametrize("height", [0, 0.2])
def test_an_echo_between_the_sampled_lags_is_not_lost(height, rng):
    def covariance(lag):
        return 1 / np.sqrt(1 + lag) + 0.5 * (lag == 0) + height * (lag == 777)

    t = np.arange(1600.0)
    K = covariance(dense.distances(t))
    X, y = dense.design(t), dense.draw(K, rng)
    res = mg.fit(y, X, mg.Stationary(covariance), t, m="exact")
    assert_blue(res, y, X, K)


@pytest.mark.parametrize("d", [-0.85, -0.45, -0.05, 0.02, 0.45])
def test_the_error_of_a_mean_under_any_stationary_power_law(rng, d):
    n, k = 6000, np.arange(1, 6000)
    lags = (
        math.gamma(1 - 2 * d) / math.gamma(1 - d) ** 2 * np.cumprod(np.r_[1, (k - 1 + d) / (k - d)])
    )
    res = mg.fit(rng.standard_normal(n), np.ones(n), mg.PowerLaw(d))
    assert res.bse[0] == pytest.approx(
        scipy.linalg.solve_toeplitz(lags, np.ones(n)).sum() ** -0.5, rel=1e-4
    )
