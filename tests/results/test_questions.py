"""What is asked after a fit: contrasts, random effects, terms, and periods."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from dense import close
from statsmodels.stats.anova import anova_lm

import markovgls as mg
from markovgls._solve.conjugate_gradients import Solver

N = 90
K = np.arange(N)


@pytest.fixture
def data(rng):
    table = pd.DataFrame({"g": K // 6, "x": rng.random(N), "A": rng.choice(list("abc"), N)})
    table["B"] = rng.choice(list("uv"), N)
    return table.assign(y=rng.standard_normal(N) + 2 * rng.standard_normal(15)[K // 6] + table.x)


def test_contrasts_and_means_equal_statsmodels(data):
    res = mg.from_formula("y ~ A + x", data, mg.White(1), estimate="scale")
    theirs, R = smf.ols("y ~ A + x", data).fit(), [[0, 1, -1, 0], [1, 0, 0, 2]]
    ours, expected = pickle.loads(pickle.dumps(res.t_test(R, [0, 1]))), theirs.t_test((R, [0, 1]))
    for name in ("effect", "sd", "tvalue", "pvalue"):
        close(getattr(ours, name), getattr(expected, name))
    close(ours.conf_int(0.1), expected.conf_int(0.1))
    rows = pd.DataFrame({"A": ["c", "a"], "x": [0.5, 2]}, index=["first", "second"])
    close(res.t_test(rows).conf_int(), theirs.get_prediction(rows).conf_int())
    assert list(res.t_test(rows).effect.index) == ["first", "second"]
    close(res.t_test(pd.DataFrame({"x": [1]})).effect, res.params[["x"]])


@pytest.mark.parametrize("container", [list, tuple])
def test_labelled_values_are_matched_to_the_names_that_are_tested(container, data):
    res = mg.from_formula("y ~ x", data, mg.White(1), estimate="scale")
    expected = smf.ols("y ~ x", data).fit().t_test("Intercept = 3, x = 1")
    value = pd.Series({"x": 1.0, "Intercept": 3.0})
    close(res.t_test(container(["Intercept", "x"]), value).tvalue, expected.tvalue)


def test_means_and_the_effect_at_the_last_visit_equal_emmeans():
    """emmeans 1.8.4 on lmer(y ~ base + arm * visit + (1 + time | subject)), by Satterthwaite."""
    rng, (subject, visit) = np.random.default_rng(7), np.divmod(np.arange(160), 4)
    base, level, slope = rng.standard_normal((3, 40))[:, subject]
    arm = subject % 2
    y = base + 0.4 * arm * visit + level + 0.5 * slope * visit + rng.standard_normal(160)
    table = pd.DataFrame({"y": y, "base": base, "subject": subject, "time": 1.0 * visit})
    table = table.assign(arm=np.array(["control", "drug"])[arm], visit=[f"v{i}" for i in visit])
    table = table[visit <= rng.integers(1, 7, 40)[subject]]
    cov = mg.Random("time") + mg.White(1)
    res = mg.from_formula("y ~ base + arm * visit", table, cov, groups="subject", estimate="reml")

    rows = pd.DataFrame({"arm": ["control", "drug"], "visit": "v3", "base": table.base.mean()})
    means = res.t_test(rows)
    effect = res.t_test(pd.DataFrame({"arm[T.drug]": [1], "arm[T.drug]:visit[T.v3]": [1]}))
    ours = np.vstack([np.c_[x.effect, x.sd, x.df, x.conf_int()] for x in (means, effect)])
    expected = [
        [-0.547911, 0.536167, 43.3116, -1.628969, 0.533147],
        [0.564635, 0.508147, 40.5544, -0.461931, 1.591202],
        [1.112546, 0.740501, 42.4161, -0.381411, 2.606504],
    ]
    np.testing.assert_allclose(ours, expected, rtol=1e-3)
    np.testing.assert_allclose(effect.pvalue, 0.140397, rtol=1e-3)


@pytest.mark.parametrize("cov", [mg.ARMA(0.1), mg.Spherical(3.5) + mg.White(0.1), "auto"])
def test_a_contrast_map_is_that_of_each_series(cov, rng):
    Y = xr.DataArray(rng.standard_normal((N, 1, 2)), {"lon": [3, 4]}, ("time", "lat", "lon"))
    X, estimate = np.c_[K**0, K / N], "scale" if "Sph" in str(cov) else "reml"
    fits = mg.fit_each(Y, X, cov, estimate=estimate)
    for R in ([[1, 1], [0, 1]], [[0, -2]]):
        test, alone = fits.t_test(R, 0.1), fits[0, 1].t_test(R, 0.1)
        for name in ("effect", "sd", "df", "pvalue"):
            np.testing.assert_allclose(
                getattr(test, name).sel(lon=4)[:, 0], getattr(alone, name), rtol=0.02
            )
        np.testing.assert_allclose(test.conf_int().sel(lon=4)[0], alone.conf_int(), rtol=0.02)


def test_random_effects_equal_dense_algebra(data, rng):
    data, G = data.iloc[rng.permutation(N)], np.array([[2, 0.3], [0.3, 0.5]])
    cov = mg.Random(["x"], G) + mg.White(1)
    res = mg.from_formula("y ~ x", data, cov, groups="g", t="x")
    for group, rows in data.groupby("g"):
        Z = np.c_[rows.x**0, rows.x]
        expected = G @ Z.T @ np.linalg.solve(Z @ G @ Z.T + np.eye(6), res.resid[rows.index])
        close(res.random_effects[group], expected)
    assert list(res.random_effects[0].index) == ["Intercept", "x"]
    close(res.predict({"x": [0, 1]}, part="mean"), res.params.cumsum())
    with pytest.raises(ValueError, match="Constant or Random"):
        _ = mg.from_formula("y ~ x", data, mg.White(1), groups="g").random_effects


def test_random_effects_warn_if_their_solve_stops_short(data, monkeypatch):
    res = mg.from_formula("y ~ x", data, mg.Constant() + mg.White(1), groups="g")
    solve = Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *given: solve(*given)._replace(loss=0.1))
    with pytest.warns(mg.AccuracyWarning, match="the random effects did not converge"):
        _ = res.random_effects


@pytest.mark.parametrize(
    "formula", ["y ~ A * B * x", "y ~ C(A, contr.sum) * C(B, contr.helmert) * x"]
)
def test_type_two_tests_do_not_depend_on_the_coding(formula, data):
    table = mg.from_formula(formula, data, mg.White(1), estimate="scale").anova(typ=2)
    expected = anova_lm(smf.ols("y ~ A * B * x", data).fit(), typ=2)["PR(>F)"].dropna()
    close(np.sort(table.pvalue[1:]), np.sort(expected))
    assert "type II" in str(table)


@pytest.mark.parametrize("exposures", [1, 3])
@pytest.mark.parametrize("jitter", [0, 0.3])
@pytest.mark.filterwarnings("ignore:the default grid ends")
def test_the_default_grid_follows_what_the_sampling_resolves(exposures, jitter, rng):
    nights = rng.choice(3000, 60, replace=False) + jitter * rng.random(60)
    t = (nights[:, None] + 0.001 * np.arange(exposures)).ravel()
    y = 3 * np.sin(2 * np.pi * t / 4.2) + rng.standard_normal(len(t))
    scan = mg.fit(y, t**0, mg.White(1), t).periodogram()
    assert 1 / scan.at[scan.statistic.argmax()] == pytest.approx(4.2, rel=0.01)
    assert len(scan.at) <= 100_000
    assert jitter or scan.at[-1] == pytest.approx(0.5, rel=0.01)


def test_a_grid_that_is_cut_short_says_so(rng):
    t = np.r_[np.cumsum(rng.random(50)), 1e6 + np.cumsum(rng.random(50))]
    with pytest.warns(UserWarning, match="ends at the frequency 0.02"):
        mg.fit(rng.standard_normal(100), t**0, mg.White(1), t).periodogram()
