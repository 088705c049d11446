"""The unknown start of an ARIMA with differences shows in nothing but the first rows."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import markovgls as mg

AIRLINE = mg.ARIMA((0, 1, 1), (0, 1, 1, 4), 2.0, ma=-0.4, seasonal_ma=-0.7)


@pytest.mark.parametrize("gaps", [[], [2, 6, 7, 30]])
def test_filter_is_the_exact_diffuse_filter(rng, gaps):
    y, x = rng.standard_normal(50).cumsum(), rng.standard_normal(50)
    y[gaps] = np.nan
    res = mg.fit(y, x, AIRLINE, missing="drop")
    forecast, innovation, std = res.filter()
    model = SARIMAX(
        y - x * res.params, order=(0, 1, 1), seasonal_order=(0, 1, 1, 4), use_exact_diffuse=True
    )
    theirs, seen = model.filter([-0.4, -0.7, 2.0]).filter_results, ~np.isnan(y)
    is_open = theirs.forecasts_error_diffuse_cov[0, 0, seen] > 1e-8
    assert is_open.sum() == 5
    assert np.isnan(forecast[is_open]).all()
    assert np.isinf(std[is_open]).all()
    np.testing.assert_allclose(
        innovation[~is_open], theirs.forecasts_error[0, seen][~is_open], atol=1e-8
    )
    np.testing.assert_allclose(std[~is_open] ** 2, theirs.forecasts_error_cov[0, 0, seen][~is_open])


@pytest.mark.parametrize("d", [0, 1])
def test_a_season_that_is_never_seen(rng, d):
    y, t = rng.standard_normal(84).cumsum(), np.arange(84)
    y[t % 7 > 4] = np.nan
    res = mg.fit(y, None, mg.ARIMA((1, d, 0), (0, 1, 0, 7), ar=0.5), missing="drop")
    weekly = mg.fit(y[7:] - y[:-7], None, mg.ARIMA((1, d, 0), ar=0.5), t[7:], missing="drop")
    assert res.llf == pytest.approx(weekly.llf, abs=1e-8)
    (mean, std), expected = (x.predict(None, [85], return_std=True) for x in (res, weekly))
    np.testing.assert_allclose([mean - y[78], std], expected)
    with pytest.raises(ValueError, match=r"new row 1 .* never saw"):
        res.predict(None, [85, 89])


def test_a_column_that_starts_late_forecasts_as_it_does_alone(rng):
    Y = rng.standard_normal((60, 2)).cumsum(axis=0)
    Y[:7, 1] = Y[2::4, 0] = np.nan
    fits = mg.fit_each(Y, None, AIRLINE)
    for i in range(2):
        alone = mg.fit(Y[:, i], None, AIRLINE, missing="drop")
        assert fits.llf[i] == pytest.approx(alone.llf)
        np.testing.assert_allclose(
            fits[i].predict(None, [61, 63], True), alone.predict(None, [61, 63], True)
        )


def test_a_formula_loses_its_intercept_and_keeps_its_contrasts(rng):
    data = pd.DataFrame({"day": np.arange(70) % 7, "y": rng.standard_normal(70).cumsum()})
    cov, dummies = mg.ARIMA((0, 1, 1), ma=0.3), np.eye(7)[:, 1:]
    res, plain = (
        mg.from_formula("y ~ C(day)", data, cov),
        mg.fit(data.y.to_numpy(), dummies[data.day], cov),
    )
    np.testing.assert_allclose(res.params, plain.params)
    np.testing.assert_allclose(
        res.predict({"day": [0, 1]}, [70, 71]), plain.predict(dummies[:2], [70, 71])
    )
    assert res.anova().df_num.to_dict() == {"C(day)": 6}
    assert mg.from_formula("y ~ 1", data, cov).llf == mg.fit(data.y, None, cov).llf
    with pytest.raises(mg.RankDeficientError, match="keep the intercept"):
        mg.from_formula("y ~ 0 + C(day)", data, cov)
