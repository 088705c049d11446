"""Estimation, prediction, panels and many fits at once."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import best_time
from workloads import (
    COV,
    NOISES,
    ONE_PASS,
    celerite_ml,
    celerite_process,
    one_cholesky,
    peer_terms,
    sampled,
    workload,
)

import markovgls as mg

E, OSC, W = mg.Exponential, mg.Oscillator, mg.White
# Simulated series with the sizes and the fitted noise of real ones.
STAND_INS = {
    "daily CO2": (18_304, 24_000, 1, E(700, 0.7) + E(2, 0.2) + W(0.05), 0, (5, 20)),
    "Kepler": (4366, 4600, 0.0204, OSC(3.9, 1.5, 1e5) + OSC(0.2, 0.4, 900) + W(300), 12, (5, 20)),
    "OGLE": (437, 2700, 1, E(10, 1.2e-4) + W(1e-5), 0.005, (1, 5)),
}
STARTS = {
    "daily CO2": E(400, 0.5) + E(3, 0.15) + W(0.08),
    "Kepler": OSC(4, 3, 1e5) + OSC(0.3, 0.7, 2500) + W(100),
    "OGLE": E(30, 1e-4) + W(1e-5),
}


@pytest.mark.parametrize("name", STAND_INS)
def test_default_ml(table, name):
    n, days, step, truth, error, limits = STAND_INS[name]
    y, X, t, yerr = sampled(n, days, step, 2 if error else 7, truth, error)
    start = STARTS[name]
    theirs, llf = best_time(lambda: celerite_ml(y, X, t, start, yerr if error else 0.0))
    ours, res = table.time(lambda: mg.fit(y, X, start, t, yerr=yerr, estimate="ml"))
    assert res.llf > llf - 0.01
    table.faster(f"ML, like {name}, n = {n:,}", ours, "celerite2 and L-BFGS-B", theirs, *limits)


def gnss(n, days):
    y, X, t, _ = sampled(n, days, 1, 6, mg.PowerLaw(0.57, 0.9995) + W(1.4))
    start = mg.PowerLaw(0.4, 0.9995) + W(1)
    return lambda: mg.fit(y, X, start, t, estimate="ml", fixed="powerlaw.phi")


def test_power_law_ml(table):
    theirs, _ = best_time(one_cholesky(5981))
    ours, res = table.time(gnss(5981, 6250))
    assert res.covariance.parameters["powerlaw.d"] == pytest.approx(0.57, abs=0.1)
    table.within("ML, like GNSS, n = 5,981", ours, "one dense Cholesky", theirs, 0.2)
    gappy, full = (best_time(gnss(n, 14_610), 2)[0] for n in (8766, 14_610))
    table.within("the same, 14,610 days with 40% gaps", gappy, "no gaps", full, 1)


def test_ml_at_a_fixed_m(table):
    y, X, t = workload(10**5)
    start = mg.Matern(6, 1.5, 2) + W(0.2)
    theirs, llf = best_time(lambda: celerite_ml(y, X, t, start), 3)
    ours, res = table.time(lambda: mg.fit(y, X, start, t, estimate="ml", **ONE_PASS))
    assert res.llf == pytest.approx(llf, abs=1)
    table.faster("ML, A, n = 10⁵, m = 8", ours, "celerite2 and L-BFGS-B", theirs, 4)


def predictor(n, cov):
    y, X, t = workload(n, cov=cov)
    res, new = mg.fit(y, X, cov, t), np.sort(np.random.default_rng(1).uniform(0, t[-1], n))
    X_new = np.column_stack([np.interp(new, t, column) for column in X.T])
    return (y, X, cov, t), res, X_new, new


@pytest.mark.parametrize("name", ["A", "two oscillators"])
def test_prediction(table, name):
    arguments, res, X_new, new = predictor(10**6, NOISES[name])
    table.memory("memory of `predict`", lambda: res.predict(X_new, new, True), 1000)
    ours, fit, (mean, _) = table.alternate(
        lambda: res.predict(X_new, new, True), lambda: mg.fit(*arguments), 6
    )
    table.within(f"`predict` with errors, {name}, 10⁶ from 10⁶", ours, "the fit", fit, 8)
    process, residual = (
        celerite_process(arguments[3], peer_terms(NOISES[name])),
        np.array(res.resid),
    )
    theirs, expected = best_time(lambda: process.predict(residual, new) + X_new @ res.params)
    np.testing.assert_allclose(mean, expected, atol=1e-3)
    means, _ = best_time(lambda: res.predict(X_new, new))
    table.faster("the means alone", means, "celerite2", theirs, 3)
    _, res, X_new, new = predictor(10**5, NOISES[name])
    small, _ = best_time(lambda: res.predict(X_new, new, True), 0.3)
    table.within("with errors", ours, "10⁵ from 10⁵", small, 15)


def panel(groups, visits=10):
    rng = np.random.default_rng(0)
    subject, age = np.repeat(np.arange(groups), visits), np.tile(np.arange(visits), groups) * 1.0
    effects = rng.multivariate_normal([0, 0], [[2, 0.3], [0.3, 0.4]], groups)[subject]
    y = effects[:, 0] + effects[:, 1] * age + rng.standard_normal(len(age))
    return pd.DataFrame({"y": y, "age": age, "subject": subject})


def test_random_slopes(table):
    def fit(data):
        cov = mg.Random("age") + W(1)
        return mg.from_formula("y ~ age", data, cov, groups="subject", estimate="reml")

    data, more = panel(10**4), panel(10**5)
    with warnings.catch_warnings(action="ignore"):
        theirs, expected = best_time(
            lambda: smf.mixedlm("y ~ age", data, groups="subject", re_formula="~age").fit(), 0, 1
        )
    ours, res = table.time(lambda: fit(data))
    assert res.llf > expected.llf - 0.01
    table.faster("random slopes, 10⁴ groups of ten", ours, "`MixedLM`", theirs, 100)
    table.within("the same, 10⁵ groups", best_time(lambda: fit(more))[0], "10⁴", ours, 12)


def test_unstructured(table):
    rng, data = np.random.default_rng(1), panel(1000).sample(8605, random_state=0).sort_index()
    own = {"race": rng.integers(0, 3, 1000), "base": rng.random(1000), "arm": np.arange(1000) % 2}
    data = data.assign(**{name: x[data.subject] for name, x in own.items()})
    formula, cov = "y ~ C(race) + base + C(arm) * C(age)", mg.Unstructured("age")
    theirs, _ = best_time(one_cholesky(8605))
    ours, res = table.time(
        lambda: mg.from_formula(formula, data, cov, groups="subject", estimate="reml")
    )
    assert np.abs(res.tvalues).max() < 4
    table.within("ten unstructured visits, n = 8,605", ours, "one dense Cholesky", theirs, 0.1)


def test_airline(table):
    order, seasonal = (0, 1, 1), (0, 1, 1, 12)
    truth = mg.ARIMA(order, seasonal, ma=-0.4, seasonal_ma=-0.6)
    y = mg.factor(truth, np.arange(1000), "exact").sample(rng=0)
    model = sm.tsa.SARIMAX(y, order=order, seasonal_order=seasonal)
    theirs, expected = best_time(lambda: model.fit(disp=False))
    ours, res = table.time(lambda: mg.fit(y, None, mg.ARIMA(order, seasonal), estimate="ml"))
    assert res.llf == pytest.approx(expected.llf, abs=0.05)
    table.faster("the airline model, 1,000 months", ours, "`SARIMAX`", theirs, 10)


def test_fit_each(table):
    """The loops are timed on some of the series, and scaled up."""
    t, start = np.arange(500.0), mg.ARMA(0.1)
    X, Y = np.c_[t**0, t / 500], mg.factor(mg.ARMA(0.7), t, 1).sample(10_000, rng=0).T.copy()
    ours, fits = table.time(lambda: mg.fit_each(Y, X, start, t, estimate="reml"))
    own, df = best_time(lambda: [mg.fit(y, X, start, t, estimate="reml").df for y in Y.T[:100]])
    np.testing.assert_allclose(fits.df.T[:100], df, rtol=0.01)
    table.faster("`fit_each`, 10⁴ series of 500", ours, "a loop over `fit`", 100 * own, 5)
    theirs, _ = best_time(lambda: [sm.tsa.ARIMA(y, X[:, 1], (1, 0, 0)).fit() for y in Y.T[:20]])
    table.faster("the same", ours, "a loop over statsmodels' `ARIMA`", 500 * theirs, 200)


def test_scan_steps(table):
    y, X, t = workload(10**6)
    res = mg.fit(y, X, COV, t)
    ours, fit, scan = table.alternate(res.scan_steps, lambda: mg.fit(y, X, COV, t), 8)
    assert 1 < scan.statistic.max() < 30
    table.within("`scan_steps`, A, n = 10⁶", ours, "the fit", fit, 10)


def test_periodogram(table):
    y, X, t = workload(5000)
    res, frequencies = mg.fit(y, X, COV, t), np.linspace(1e-3, 0.5, 10_000)
    process, residual = celerite_process(t, peer_terms(COV)), np.array(res.resid)
    dispersion = res.cov_params()

    def fall(frequency):
        Z = np.column_stack([f(2 * np.pi * frequency * t) for f in (np.cos, np.sin)])
        V = process.apply_inverse(Z)
        along, b = V.T @ X, V.T @ residual
        return b @ np.linalg.solve(V.T @ Z - along @ dispersion @ along.T, b)

    theirs, expected = best_time(lambda: [fall(f) for f in frequencies[::10]])
    ours, scan = table.time(lambda: res.periodogram(frequencies))
    np.testing.assert_allclose(scan.statistic[::10], expected, atol=0.01)
    table.faster("`periodogram`, 10⁴ frequencies, n = 5,000", ours, "celerite2", 10 * theirs, 20)
