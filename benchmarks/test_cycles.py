"""Long seasons and quasi-periodic noise."""

import numpy as np
import pytest
import scipy.optimize
from conftest import best_time
from workloads import one_cholesky, workload

import markovgls as mg

YEARLY = mg.ARIMA((1, 0, 1), (0, 1, 1, 365), ar=0.7, ma=0.3, seasonal_ma=-0.6)
WEEKLY = mg.ARIMA((1, 0, 1), (1, 1, 1, 168), ar=0.7, ma=0.3, seasonal_ar=0.3, seasonal_ma=-0.6)
SPOTTED = mg.Periodic(0.8, 25.0) * mg.Gaussian(70.0) + mg.White(0.1)


def by_ml(y, truth):
    start = mg.ARIMA(truth.order, truth.seasonal_order)
    res = mg.fit(y, None, start, estimate="ml", missing="drop")
    assert res.covariance.seasonal_ma == pytest.approx(truth.seasonal_ma, abs=0.1)


def test_a_yearly_season(table):
    y, new = mg.factor(YEARLY, np.arange(3650), "exact").sample(rng=0), np.arange(3650, 4015)
    dense, work = best_time(one_cholesky(3650))[0], "(1,0,1)(0,1,1,365), n = 3,650"
    known, res = table.time(lambda: mg.fit(y, None, YEARLY))
    table.within(f"{work}, known", known, "one dense Cholesky", dense, 0.2)
    table.within("the same by ML", best_time(lambda: by_ml(y, YEARLY))[0], "that", dense, 5)
    forecasts, _ = best_time(lambda: res.predict(None, new, return_std=True))
    table.within("a year of forecasts with errors", forecasts, "the known fit", known, 2)


def test_a_weekly_season(table):
    y = mg.factor(WEEKLY, np.arange(8760), "exact").sample(rng=0)
    dense, work = best_time(one_cholesky(8760))[0], "(1,0,1)(1,1,1,168), n = 8,760, ML"
    table.within(work, table.time(lambda: by_ml(y, WEEKLY))[0], "one dense Cholesky", dense, 1)
    y[np.random.default_rng(0).random(len(y)) < 0.01] = np.nan
    gappy, _ = best_time(lambda: by_ml(y, WEEKLY), 0, 1)
    table.within("the same with 1% missing", gappy, "that", dense, 3)


def test_quasi_periodic_growth(table):
    def call(n):
        y, X, t = workload(n, p=1)
        return lambda: mg.fit(y, X, SPOTTED, t).llf

    large, small = table.time(call(30_000))[0], best_time(call(3000))[0]
    table.within("`Periodic * Gaussian + White`, n = 30,000", large, "n = 3,000", small, 15)


def in_spleaf(y, t):
    """Its own approximation of that covariance, from the truth, in the logarithms."""
    from spleaf import cov, term

    kernel = term.ESPKernel(1.0, 25.0, 70.0, 0.4, nharm=4)
    K = cov.Cov(t, white=term.Jitter(0.1**0.5), spots=kernel)

    def loss(logs):
        K.set_param(np.exp(logs), K.param)
        return -K.loglike(y), -K.loglike_grad()[1] * np.exp(logs)

    return scipy.optimize.minimize(loss, np.log(K.get_param()), jac=True, method="L-BFGS-B")


@pytest.mark.parametrize("n", [150, 600, 3000])
def test_quasi_periodic_ml(table, n):
    y, X, t = workload(n, p=1, cov=SPOTTED)
    theirs, _ = best_time(lambda: in_spleaf(y - X[:, 0], t))
    ours, res = table.time(lambda: mg.fit(y - X[:, 0], None, SPOTTED, t, estimate="ml"))
    assert res.converged
    table.faster(f"the same by ML, n = {n:,}", ours, "S+LEAF and L-BFGS-B", theirs, 1)
