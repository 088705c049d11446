"""Panels, changing variance and ARIMA, against statsmodels and closed forms."""

import warnings

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dense import close

import markovgls as mg


def quietly(call):
    with warnings.catch_warnings(action="ignore"):
        return call()


@pytest.fixture
def panel(rng):
    subject, age = np.repeat(np.arange(60), 5), np.tile(np.arange(5.0), 60)
    effects = rng.multivariate_normal([0, 0], [[2, 0.3], [0.3, 0.4]], 60)[subject]
    y = 1 + effects[:, 0] + (0.5 + effects[:, 1]) * age + rng.standard_normal(300)
    return pd.DataFrame({"y": y, "age": age, "subject": subject, "arm": subject % 2})


@pytest.mark.parametrize("estimate", ["ml", "reml"])
@pytest.mark.parametrize(("cov", "random"), [(mg.Constant(), "1"), (mg.Random("age"), "~age")])
def test_random_effects_are_mixedlms(panel, cov, random, estimate):
    panel = panel.sample(frac=0.85, random_state=0)
    res = mg.from_formula("y ~ age", panel, cov + mg.White(1), groups="subject", estimate=estimate)
    model = smf.mixedlm("y ~ age", panel, groups="subject", re_formula=random)
    theirs = quietly(lambda: model.fit(reml=estimate == "reml"))
    assert res.llf == pytest.approx(theirs.llf, abs=1e-3)
    close(res.params, theirs.fe_params, 1e-3)


def test_an_unstructured_matrix_is_the_sample_covariance(panel):
    cov = mg.Unstructured("age")
    res = mg.from_formula("y ~ C(age)", panel, cov, groups="subject", estimate="reml")
    ours = res.covariance.matrix(np.arange(5), covariates={"age": np.arange(5.0)})
    close(ours, np.cov(panel.y.to_numpy().reshape(60, 5).T), 1e-3)
    np.testing.assert_allclose(res.df, 59, rtol=0.01)


def test_a_scale_for_each_level_gives_welchs_test(rng):
    arm = np.repeat(["a", "b"], [8, 30])
    y = rng.standard_normal(38) * np.where(arm == "a", 3, 1)
    cov = mg.ScaleBy("arm") * mg.White(1)
    res = mg.from_formula("y ~ arm", {"y": y, "arm": arm}, cov, estimate="reml")
    t, p, df = sm.stats.ttest_ind(y[8:], y[:8], usevar="unequal")
    ours = res.to_frame().iloc[1][["tvalues", "pvalues", "df"]]
    np.testing.assert_allclose(ours, (t, p, df), rtol=2e-3)


def test_a_power_of_the_fitted_mean_is_a_fixed_point(rng):
    X = np.c_[np.ones(400), rng.uniform(1, 9, 400)]
    y = X @ [1, 2] + 0.2 * (X @ [1, 2]) ** 0.8 * rng.standard_normal(400)
    res = mg.fit(y, X, mg.ScalePower() * mg.White(1), estimate="ml")
    power = res.covariance.parameters["scalepower.power"]
    assert power == pytest.approx(0.8, abs=0.25)
    close(res.params, sm.WLS(y, X, res.fittedvalues ** (-2 * power)).fit().params, 1e-4)


def test_the_diffuse_likelihood_is_that_of_the_differences(rng):
    y, x = np.cumsum(rng.standard_normal((2, 150)), axis=1)
    res = mg.fit(y, x, mg.ARIMA((1, 1, 1), (0, 1, 1, 4), 2, ar=0.3, ma=0.2, seasonal_ma=-0.6))
    dy, dx = (np.diff(v[4:] - v[:-4]) for v in (y, x))
    K = 2 * dense.arma(dense.distances(np.arange(145)), [0.3], [0.2, 0, 0, -0.6, -0.12])
    assert res.llf == pytest.approx(dense.loglikelihood(dy, dx[:, None], K))
    close(res.cov_params(), dense.gls(dy, dx[:, None], K)[1])
    with pytest.raises(ValueError, match="differenc"):
        mg.fit(y, np.c_[x, x**0], mg.ARIMA((0, 1, 1)))


def test_forecasts_over_gaps_are_sarimaxs(rng):
    y = np.cumsum(rng.standard_normal(120))
    y[[30, 31, 77]] = np.nan
    cov = mg.ARIMA((0, 1, 1), (0, 1, 1, 12), ma=-0.4, seasonal_ma=-0.6)
    ours = mg.fit(y, None, cov, missing="drop").predict(None, np.arange(120, 140), True)
    model = sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True)
    theirs = model.filter([-0.4, -0.6, 1]).get_forecast(20)
    close(ours, (theirs.predicted_mean, theirs.se_mean), 1e-6)


def test_a_power_law_from_a_start_is_recovered(rng):
    k = np.arange(1, 3000)
    walk = np.convolve(np.cumprod(np.r_[1, (k + 0.1) / k]), rng.standard_normal(3000))[:3000]
    y, start = walk + rng.standard_normal(3000), mg.PowerLaw(0.3, start=0) + mg.White(1)
    res = mg.fit(y, np.ones(3000), start, estimate="ml")
    assert abs(res.covariance.parameters["powerlaw.d"] - 1.1) < 3 * res.covariance_bse["powerlaw.d"]


def test_bad_columns_are_named(panel):
    def fit(cov, data=panel, **options):
        return mg.from_formula("y ~ 1", data, cov * mg.White(1), **options)

    with pytest.raises((KeyError, ValueError), match="'sex'"):
        fit(mg.ScaleBy("sex"))
    with pytest.raises(ValueError, match="'age' is 0 in row 0"):
        fit(mg.ScalePower("age", 0.5))
    with pytest.raises(ValueError, match="'arm'"):
        fit(mg.ScaleBy("arm")).predict(panel.assign(arm=7), np.arange(300))
    gappy = panel.assign(arm=panel.arm.where(panel.index != 4))
    with pytest.raises(ValueError, match=r"arm.*row 4"):
        fit(mg.ScaleBy("arm"), gappy)
    assert fit(mg.ScaleBy("arm"), gappy, missing="drop").nobs == 299


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    "cov",
    [
        mg.Random("age") + mg.White(1),
        mg.ScaleBy("arm") * mg.Exponential(2) + mg.Constant(0.5),
        mg.ARIMA((1, 0, 1), ar=0.4, ma=0.3),
    ],
)
def test_groups_of_one_pattern_share_their_factor(cov, reml, rng, monkeypatch):
    """Two frequent patterns and some rare ones, against a pass over every row."""
    subject, age = np.repeat(np.arange(4000), 4), np.tile(np.arange(4.0), 4000)
    table = {"age": age * (1 + subject % 2), "arm": subject % 2}
    kept = rng.random(16_000) > 0.02
    table = {name: column[kept] for name, column in table.items()}
    X = np.c_[table["age"] ** 0, table["age"], rng.random(kept.sum())]
    y = 1e3 + rng.standard_normal((kept.sum(), 2))

    def evaluate():
        options = {"groups": subject[kept], "covariates": table, "reml": reml}
        llf = mg.Likelihood(y, X, cov, table["age"], **options)
        return *llf.value_and_gradient(llf.start), llf._objective.route.engine._kept.pool

    value, gradient, pool = evaluate()
    assert len(pool.spared) == 2 and len(pool.kept) < 2000
    monkeypatch.setattr("markovgls._engines.state.pool_groups", lambda *_: None)
    expected = evaluate()
    assert value == pytest.approx(expected[0], rel=1e-11)
    close(gradient, expected[1])


def test_a_large_balanced_panel_has_the_estimates_of_its_analysis_of_variance(rng):
    Y = rng.standard_normal((3000, 1)) * 2 + rng.standard_normal((3000, 5))
    groups, cov = np.repeat(np.arange(3000), 5), mg.Constant() + mg.White(1)
    res = mg.fit(Y.ravel(), np.ones(15_000), cov, groups=groups, estimate="reml")
    within = Y.var(axis=1, ddof=1).mean()
    expected = Y.mean(axis=1).var(ddof=1) - within / 5, within
    np.testing.assert_allclose(list(res.covariance.parameters.values()), expected, rtol=1e-3)
    assert res.df[0] == pytest.approx(2999, rel=0.01)


@pytest.mark.parametrize("gaps", [[], [40], [40, 90, 91, 92], range(100, 130)])
def test_a_sparse_seasonal_transition_has_the_dense_gradient(gaps, rng):
    """Coefficients that are zero must keep their links, and longer gaps make more of them."""
    t, y = np.delete([np.arange(300.0), rng.standard_normal(300)], list(gaps), axis=1)
    cov = mg.ARIMA((1, 0, 1), (1, 0, 1, 7), ar=0.0, ma=0.3, seasonal_ar=0.5) + mg.White(0.1)
    exact, full = (mg.Likelihood(y, t**0, cov, t, m=m) for m in ("exact", len(t) - 1))
    ours, expected = (np.hstack(f.value_and_gradient(f.start)) for f in (exact, full))
    np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("estimate", ["ml", "reml"])
def test_a_search_on_the_differences_finds_the_diffuse_peak(estimate, rng, monkeypatch):
    groups, x = np.repeat([0, 1], [70, 90]), rng.standard_normal(160)
    y = x + np.cumsum(np.cumsum(rng.standard_normal(160)) * 0.1 + rng.standard_normal(160))

    def fit():
        cov = mg.ARIMA((1, 1, 0), (0, 1, 1, 4))
        res = mg.fit(y, x, cov, groups=groups, estimate=estimate)
        assert res.covariance.order == (1, 1, 0)
        return np.r_[res.llf, res.params, res.bse, res.df, list(res.covariance_bse.values())]

    ours = fit()
    monkeypatch.setattr("markovgls._estimation.estimate.differenced", lambda problem: problem)
    np.testing.assert_allclose(ours, fit(), rtol=5e-3)
