"""Undamped cycles beside a short reach, and searches that explore on a stand-in."""

import numpy as np
import pytest
import routes
import scipy.optimize
from dense import loglikelihood

import markovgls as mg
from markovgls._engines.waves import WaveCholesky

WAVES = [
    mg.Cosine(50.0, 0.4),
    mg.Constant(1e3),
    mg.Periodic(1.2, 17.0) + mg.Cosine(7.0) * mg.Cosine(31.0, 0.5) * mg.Constant(2.0),
]


@pytest.mark.parametrize("waves", WAVES)
def test_waves_beside_a_band_equal_dense_algebra(waves, rng):
    t, cov = (
        2000 + np.cumsum(rng.uniform(0.5, 1.5, 500)),
        mg.Spherical(20.0) + waves + mg.White(0.3),
    )
    K, X, z = cov.matrix(t), rng.standard_normal((500, 2)), rng.standard_normal(500)
    y = np.linalg.cholesky(K) @ z
    res = mg.fit(y, X, cov, t)
    factor = res._fit.data.route.factor()
    assert isinstance(factor, WaveCholesky)
    assert res.llf == pytest.approx(loglikelihood(y, X, K, False), abs=1e-6)
    np.testing.assert_allclose(factor.color(z[:, None])[:, 0], y, atol=1e-6)
    np.testing.assert_allclose(factor.inverse_diagonal(), np.diag(np.linalg.inv(K)), rtol=1e-7)
    llf = mg.Likelihood(y, X, cov, t, reml=True)
    gradient = llf.value_and_gradient(llf.start)[1]
    for slope, step in zip(gradient * llf.start, np.diag(1e-6 * llf.start), strict=True):
        change = (llf(llf.start + step) - llf(llf.start - step)) / 2e-6
        assert slope == pytest.approx(change, rel=1e-4, abs=1e-4)


def test_they_keep_a_long_series_exact(rng):
    t, cov = np.arange(30_000.0), mg.Spherical(20.0) + mg.White(1.0)
    y, U = rng.standard_normal(len(t)), mg.design.harmonics(t, 50.0)
    res = mg.fit(y, None, cov + mg.Cosine(50.0), t)
    factor = mg.factor(cov, t, "exact")
    inner, along = np.eye(2) + U.T @ factor.solve(U), U.T @ factor.solve(y)
    change = along @ np.linalg.solve(inner, along) - np.linalg.slogdet(inner)[1]
    assert routes.route_of(res) == "band"
    assert res.llf == pytest.approx(mg.fit(y, None, cov, t).llf + change / 2, abs=1e-6)


@pytest.mark.parametrize(
    "cov",
    [
        mg.Periodic(0.8, 25.0) * mg.Gaussian(70.0) + mg.White(0.1),
        mg.Spherical(20.0) + mg.Cosine(13.0, 0.3) + mg.White(0.5),
    ],
)
def test_a_search_that_explores_on_a_stand_in_ends_at_the_true_peak(cov, rng):
    t = np.cumsum(rng.uniform(0.5, 1.5, 400))
    y = np.linalg.cholesky(cov.matrix(t)) @ rng.standard_normal(400)
    res, llf = mg.fit(y, t**0, cov, t, estimate="ml"), mg.Likelihood(y, t**0, cov, t)

    def loss(logs):
        value, gradient = llf.value_and_gradient(np.exp(logs))
        return -value, -gradient * np.exp(logs)

    bounds = np.log(llf.start)[:, None] + [-3, 3]
    theirs = scipy.optimize.minimize(loss, np.log(llf.start), jac=True, bounds=bounds)
    assert res.converged and res.llf > -theirs.fun - 1e-3
    assert res.llf == pytest.approx(
        loglikelihood(y, t[:, None] ** 0, res.covariance.matrix(t), False)
    )


@pytest.mark.parametrize("seed", [5, 8, 29])
def test_faint_white_noise_that_a_rough_stand_in_does_without(seed):
    rng = np.random.default_rng(seed)
    t, period = np.cumsum(rng.uniform(0.5, 1.5, 200)), rng.uniform(5, 30)
    length, white = period * rng.uniform(1, 6) / 6, 10 ** rng.uniform(-7, 0)
    truth = mg.Gaussian(length) + mg.Cosine(period) + mg.White(white)
    y = mg.factor(truth, t, "exact").sample(rng=rng)
    start = mg.Gaussian(length / 2) + mg.Cosine(1.01 * period) + mg.White(0.3)
    res = mg.fit(y, t**0, start, t, estimate="ml")
    assert res.converged and res.llf > loglikelihood(y, t[:, None] ** 0, truth.matrix(t), False)
