"""Intervals when the noise is estimated, comparisons of models, and scans."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dense import close

import markovgls as mg


@pytest.fixture
def trial(rng):
    subject, visit = np.repeat(np.arange(12), 4), np.tile(np.arange(4), 12)
    y = 2 * rng.standard_normal(12)[subject] + rng.standard_normal(48)
    return pd.DataFrame({"y": y, "subject": subject, "visit": visit, "arm": subject % 3})


def mixed(formula, data, cov=None, estimate="reml", **options):
    cov = cov or mg.Constant() + mg.White(1)
    return mg.from_formula(formula, data, cov, groups="subject", estimate=estimate, **options)


def test_a_balanced_design_has_its_exact_degrees_of_freedom(trial):
    table = mixed("y ~ C(arm) + C(visit)", trial).anova()
    between = smf.ols("y ~ C(arm)", trial.groupby("subject").mean()).fit()
    within = sm.stats.anova_lm(smf.ols("y ~ C(subject) + C(visit)", trial).fit()).loc["C(visit)"]
    expected = [[between.fvalue, between.f_pvalue, 2, 9], [within.F, within["PR(>F)"], 3, 33]]
    np.testing.assert_allclose(table.iloc[1:], expected, rtol=2e-3)
    assert (mixed("y ~ C(arm)", trial, df_method="residual").df == 45).all()


def test_anova_is_marginal_in_an_unbalanced_design(trial):
    data, formula = trial.sample(40, random_state=0), "y ~ C(arm) * visit"
    res = mixed(formula, data)
    level, white = res.covariance.parameters.values()
    K = level * np.equal.outer(*[data.subject.to_numpy()] * 2) + white * np.eye(40)
    expected = smf.gls(formula, data, sigma=K).fit().wald_test_terms(scalar=True).table
    close(res.anova().statistic[expected.index], expected.statistic, 1e-3)


@pytest.mark.filterwarnings("ignore::markovgls.AccuracyWarning")
def test_intervals_cover_on_short_series(rng):
    t = np.arange(60.0)
    Y = dense.draw(0.8 ** dense.distances(t), rng, 2000)
    fits = mg.fit_each(Y, np.c_[t**0, t], mg.ARMA(0.1), t, estimate="reml")
    assert 0.93 < (fits.pvalues[1] > 0.05).mean() < 0.975


def test_noise_intervals_stay_in_their_range(rng):
    t = np.arange(40.0)
    y = dense.draw(0.9 ** dense.distances(t), rng)
    res = mg.fit(y, t**0, mg.ARMA(0.1), t, estimate="reml")
    (low, high), (least, _) = res.covariance_conf_int().values()
    assert -1 <= low < res.covariance.ar[0] < high <= 1
    assert least > 0


def test_compare(trial):
    plain, full = mixed("y ~ visit", trial, mg.White(1)), mixed("y ~ visit", trial)
    table = mg.compare(plain, full)
    assert table.statistic[1] == pytest.approx(2 * (full.llf - plain.llf))
    assert "zero" in " ".join(table.notes)
    for other, reason in (
        (mixed("y ~ 1", trial), "REML"),
        (mixed("y ~ visit", trial, estimate="ml"), "REML"),
        (mixed("y ~ visit", trial[1:]), "rows"),
    ):
        with pytest.raises(ValueError, match=reason):
            mg.compare(full, other)


def test_the_periodogram_is_lomb_scargles(rng):
    from astropy.timeseries import LombScargle

    t, yerr = np.sort(rng.uniform(0, 100, 300)), rng.uniform(0.5, 2, 300)
    y = np.sin(t) + yerr * rng.standard_normal(300)
    scan = mg.fit(y, t**0, mg.White(0), t, yerr=yerr).periodogram()
    power = LombScargle(t, y, yerr, normalization="psd").power(scan.at, method="slow")
    close(scan.statistic, 2 * power, 1e-7)
    assert scan.pvalue < 1e-3
    assert scan.plot().get_ylabel() == "fall in χ²"


@pytest.mark.parametrize("name", ["flicker", "exponential"])
@pytest.mark.parametrize("method", ["scan_steps", "periodogram"])
def test_scans_find_nothing_in_noise_nineteen_times_in_twenty(name, method, rng):
    cov, t, K = dense.case(name, 150, rng, white=1)
    res = mg.fit(dense.draw(K, rng, 1500), dense.design(t, 2), cov, t)
    assert 0.03 < (getattr(res, method)().pvalue < 0.05).mean() < 0.07
