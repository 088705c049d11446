"""Estimation, prediction and fields."""

import gpboost
import numpy as np
import pytest
from conftest import best_time
from workloads import COV, ONE_PASS, celerite_ml, workload

import markovgls as mg


def test_ml_against_celerite(table):
    y, X, t = workload(10**5)
    start = mg.Matern(6, 1.5, 2) + mg.White(0.2)
    theirs, llf = best_time(lambda: celerite_ml(y, X, t, (2, 6, 0.2)), 3)
    ours, res = table.time(lambda: mg.fit(y, X, start, t, estimate="ml", **ONE_PASS))
    assert res.llf == pytest.approx(llf, abs=1)
    table.faster("ML, A, n = 10⁵", ours, "celerite2 and L-BFGS-B", theirs, 4)


def test_prediction_scales_linearly(table):
    def predictor(n):
        y, X, t = workload(n)
        res, new = mg.fit(y, X, COV, t), np.random.default_rng(1).uniform(0, t[-1], n)
        X_new = np.column_stack([np.interp(new, t, column) for column in X.T])
        return lambda: res.predict(X_new, new, return_std=True)

    small, (_, expected) = best_time(predictor(10**5), 3)
    predict = predictor(10**6)
    table.memory("memory of `predict`, 10⁶ from 10⁶", predict, 1000)
    large, (_, std) = table.time(predict)
    assert std.mean() == pytest.approx(expected.mean(), rel=0.01)
    table.within("`predict` with errors, 10⁶ from 10⁶", large, "10⁵ from 10⁵", small, 15)


def test_spatial_ml_against_gpboost(table):
    rng, n = np.random.default_rng(0), 19_000
    x = mg.design.lonlat(rng.uniform(0, 360, n), rng.uniform(-66, 66, n))
    y = 7 + mg.factor(mg.Exponential(0.093, 9.9) + mg.White(1.4), x, 60).sample(rng=rng)

    def peer():
        model = gpboost.GPModel(
            gp_coords=x, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
        )
        model.fit(y, np.ones((n, 1)))
        return np.ravel(model.get_cov_pars())[:3]

    theirs, (white, variance, length) = best_time(peer)
    start = mg.Exponential(0.3, y.var() / 2) + mg.White(y.var() / 2)
    ours, res = table.time(lambda: mg.fit(y, np.ones(n), start, x, m=30, estimate="ml"))
    np.testing.assert_allclose(
        list(res.covariance.parameters.values()), [length, variance, white], rtol=0.05
    )
    table.faster("ML on the sphere, n = 19,000, m = 30", ours, "GPBoost", theirs, 5)


def test_the_plane_scales_linearly(table):
    def fitter(n):
        rng = np.random.default_rng(0)
        x, y, X = rng.random((n, 2)), 1 + rng.standard_normal(n), np.ones(n)
        return lambda: mg.fit(y, X, mg.Exponential(0.05) + mg.White(1), x, m=30, cov_type="markov")

    small, _ = best_time(fitter(10**5), 3)
    fit = fitter(10**6)
    large, res = table.time(fit)
    assert abs(res.params[0] - 1) < res.bse[0]
    table.within("the plane, n = 10⁶, m = 30", large, "n = 10⁵", small, 15)
    table.memory("memory of that", fit, 2000)
