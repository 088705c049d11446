"""The search ends on the highest peak, from any start."""

import warnings

import dense
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm

import markovgls as mg

pytestmark = pytest.mark.filterwarnings("ignore:.*ended at a bound:markovgls.AccuracyWarning")


def profiled(Y, X, K):
    """ML for each column, at its best overall size."""
    lower = np.linalg.cholesky(K)
    Z, W = np.linalg.solve(lower, X), np.linalg.solve(lower, Y)
    squares = np.square(W - Z @ np.linalg.lstsq(Z, W, rcond=None)[0]).mean(axis=0)
    return -0.5 * len(K) * (np.log(2 * np.pi * squares) + 1) - np.log(np.diag(lower)).sum()


@pytest.mark.parametrize("n", [40, 90])
@pytest.mark.parametrize("start", [(1, 1), (300, 1e-3), (0.01, 100)])
def test_short_series_reach_the_best_of_a_dense_grid(n, start, rng):
    t = dense.times("irregular", n, rng)
    lag, X = dense.distances(t), dense.design(t, 2)
    Y = dense.draw(np.exp(-lag / 8) + np.eye(n), rng, 30)
    grid = [
        profiled(Y, X, share * np.exp(-lag / length) + (1 - share) * np.eye(n))
        for length in np.geomspace(0.2, 200, 25)
        for share in np.linspace(0, 1, 15)
    ]
    cov = mg.Exponential(start[0]) + mg.White(start[1])
    found = [mg.fit(y, X, cov, t, estimate="ml").llf for y in Y.T]
    assert (found > np.max(grid, axis=0) - 0.01).all()


def test_a_variance_of_zero_is_an_answer(rng):
    t = np.arange(400.0)
    y, steps = dense.draw(dense.matern(dense.distances(t), 5, 1.5), rng), []
    start = mg.Exponential(1) + mg.White(1)
    with warnings.catch_warnings(action="error"):
        res = mg.fit(y, t**0, start, t, estimate="reml", callback=lambda *x: steps.append(x))
    assert res.covariance.parameters["white.variance"] == 0
    assert len(steps) < 20


def test_the_moving_average_is_invertible(rng):
    shocks = rng.standard_normal((81, 20))
    for y in (shocks[1:] + 0.9 * shocks[:-1]).T:
        res = mg.fit(y, np.ones(80), mg.ARMA(ma=1.5), estimate="ml")
        assert abs(res.covariance.ma[0]) <= 1


@pytest.mark.parametrize("order", [(1, 0, 1), (2, 0, 1), (2, 0, 2), (3, 0, 3)])
@pytest.mark.parametrize("name", ["elnino", "sunspots", "nile"])
def test_arma_fits_are_as_high_as_statsmodels(name, order):
    y = getattr(sm.datasets, name).load_pandas().data.iloc[:, 1:].to_numpy().ravel()
    with warnings.catch_warnings(action="ignore"):
        theirs = sm.tsa.ARIMA(y, order=order).fit().llf
        assert mg.fit(y, np.ones(len(y)), mg.ARIMA(order), estimate="ml").llf > theirs - 0.01


def test_parameter_errors_are_the_curvature_of_the_exact_likelihood(rng):
    t = dense.times("irregular", 500, rng)
    lag, X = dense.distances(t), dense.design(t, 2)
    y = dense.draw(np.exp(-lag / 20) + np.eye(500), rng)
    res = mg.fit(y, X, mg.Exponential(5) + mg.White(1), t, estimate="reml")

    def llf(theta):
        K = theta[1] * np.exp(-lag / theta[0]) + theta[2] * np.eye(500)
        return dense.loglikelihood(y, X, K, True)

    peak = np.array(list(res.covariance.parameters.values()))
    errors = dense.errors(-np.linalg.inv(sm.tools.numdiff.approx_hess(peak, llf)))
    np.testing.assert_allclose(list(res.covariance_bse.values()), errors, rtol=5e-3)
    assert np.abs(scipy.optimize.approx_fprime(peak, llf, 1e-6) * errors).max() < 0.01


def test_the_start_chooses_among_the_ripples_of_spherical():
    t, start = np.arange(60.0), mg.Spherical(20) + mg.White(0.2)
    y = np.linalg.cholesky(start.matrix(t)) @ np.random.default_rng(2).standard_normal(60)
    with pytest.warns(mg.AccuracyWarning, match=r"0\.74 higher at spherical.length = 5\.1"):
        near = mg.fit(y, t**0, start, t, estimate="reml")
    llf = mg.Likelihood(y, t**0, near.covariance, t, reml=True)
    assert llf.start[0] == pytest.approx(20, abs=1)
    assert np.abs(llf.value_and_gradient(llf.start)[1] * llf.start).max() < 0.01
    other = mg.fit(y, t**0, mg.Spherical(5.1) + mg.White(0.2), t, estimate="reml")
    assert other.llf == pytest.approx(near.llf + 0.74, abs=0.01)
