"""Labels, summaries, plots, formulas, design helpers, and conversions from other libraries."""

import contextlib
import pickle

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense import close

import markovgls as mg

COV = mg.Exponential(4) + mg.White(0.1)


@pytest.fixture
def data(rng):
    t = dense.times("irregular", 300, rng)
    table = pd.DataFrame({"t": t, "x": rng.random(300), "site": rng.choice(list("abc"), 300)})
    table["y"] = 2 * table.x + dense.draw(COV.matrix(t), rng)
    return table.set_axis([f"r{i}" for i in range(300)]).sample(frac=1, random_state=0)


def test_pandas_in_pandas_out(data):
    data.loc["r7", "y"] = np.nan
    res = mg.fit(data.y, data[["x", "t"]], COV, data.t, missing="drop")
    for labelled in (res.params, res.bse, res.pvalues, res.conf_int(), res.cov_params()):
        assert list(labelled.index) == ["x", "t"]
    expected = (data.y - data[["x", "t"]] @ res.params).dropna()
    pd.testing.assert_series_equal(res.resid, expected)
    new = data.iloc[:4]
    pd.testing.assert_series_equal(res.predict(new[["t", "x"]], new.t), res.smooth()[new.index])
    both = mg.fit(data[["y", "x"]], data[["t"]], COV, data.t, missing="drop")
    assert list(both.params.columns) == list(both.llf.index) == ["y", "x"]
    assert both.cov_params().loc[("x", "t"), "t"] == pytest.approx(both.bse.loc["t", "x"] ** 2)


def test_summary(data):
    X = data[["x", "t"]].rename(columns={"x": "<b>x</b>", "t": 1e3})
    res = mg.fit(data.y, X, COV, data.t)
    text, html = str(res.summary()), res.summary()._repr_html_()
    white = sm.stats.acorr_ljungbox(res.wresid[data.t.sort_values().index], [20]).iloc[0]
    shown = float(text.split("Q(20) = ")[1].split(",")[0])
    assert shown == pytest.approx(white.lb_stat, rel=0.1)  # ours is about zero, not the mean
    for part in ("Exponential(length=4.0", "hidden state", "of BLUE", f"{res.params.iloc[0]:.7g}"):
        assert part in text
        assert part in html
    assert "&lt;b&gt;x" in html
    assert "<b>" not in html
    assert "correlated" not in text
    assert "correlated" in str(mg.fit(data.y, X, mg.White(1), data.t).summary())


def test_plot_shows_the_fit_and_the_whitening(data):
    res = mg.fit(data.y, data[["x"]], COV, data.t)
    fit, _, before, after = res.plot().axes
    close(fit.lines[1].get_ydata(), res.fittedvalues[data.t.sort_values().index])
    assert before.containers[0][0].get_height() > 0.5 > abs(after.containers[0][0].get_height())


@pytest.mark.parametrize(
    ("kind", "title"),
    [("irregular", "Variogram"), ("plane", "Variogram"), ("gappy", "Spectrum")],
)
def test_plot_sets_the_residuals_against_their_model(kind, title, rng):
    t = 60 * rng.random((1500, 2)) if kind == "plane" else dense.times(kind, 1500, rng)
    cov = mg.Exponential(2) + mg.White(0.5)
    y = pd.Series(dense.draw(cov.matrix(t), rng), name="$^$")
    figure = mg.fit(y, np.ones(1500), cov, t).plot()
    figure.canvas.draw()  # which fails if the name is read as mathematics
    panel = figure.axes[1]
    (x, observed), (_, model) = (line.get_data() for line in panel.lines)
    assert panel.get_title() == title
    assert np.median(np.abs(observed / model - 1)) < 0.25
    if title == "Variogram":
        close(model[1:], 1.5 - np.exp(-x[1:] / 2), 0.01)  # the first bin takes all shorter lags


def test_ljung_box_stays_within_groups(rng):
    """Each group's last residual is the next one's first, which only a test across them sees."""
    y = rng.standard_normal((400, 5))
    y[1:, 0] = y[:-1, -1]
    arguments = y.ravel(), np.ones(2000), mg.White(1)
    assert "correlated" in str(mg.fit(*arguments).summary())
    assert "correlated" not in str(mg.fit(*arguments, groups=np.arange(2000) // 5).summary())


def test_formula(data):
    def twice(x):
        return 2 * x

    data.loc["r3", "x"], data.loc["r9", "site"] = np.nan, None
    res = mg.from_formula("y ~ twice(x) + site", data, COV, t="t", missing="drop", m=3)
    kept = data.dropna()
    X = np.column_stack([kept.x**0, 2 * kept.x, kept.site == "b", kept.site == "c"])
    expected = mg.fit(kept.y, X, COV, kept.t, m=3)
    close(res.params, expected.params)
    pd.testing.assert_series_equal(res.resid, expected.resid)
    with pytest.raises(ValueError, match="missing value"):
        mg.from_formula("y ~ x", data, COV, t="t")
    with pytest.raises(ValueError, match="'day' is not a column"):
        mg.from_formula("y ~ x", data, COV, t="day")


def test_formula_predicts_from_a_table(data):
    res = mg.from_formula("y ~ np.log(x) + center(t) + site", data, COV, "t", groups="site")
    for result in (res, pickle.loads(pickle.dumps(res))):
        close(result.predict(data.iloc[:2], "t", groups="site"), res.smooth().iloc[:2], 1e-7)


def test_formula_centres_on_the_complete_rows(data):
    data.loc["r3", "x"] = np.nan
    res = mg.from_formula("y ~ center(x)", data, COV, "t", missing="drop")
    close(res.params, mg.from_formula("y ~ center(x)", data.dropna(), COV, "t").params)


def test_design_helpers():
    t, day = np.array([0.0, 1, 2.5]), np.timedelta64(24, "h")
    close(mg.design.polynomial(t, 2, origin=1, unit=2), np.vander((t - 1) / 2, 3, increasing=True))
    close(mg.design.bell(t, 2, center=1)[:, 0], np.exp(-((t - 1) ** 2) / 4))
    close(mg.design.harmonics(t, 4, 2)[1], [0, 1, -1, 0])
    close(mg.design.steps(t, [1, 2]), [[0, 0], [1, 0], [1, 1]])
    start = np.datetime64("2020-01-01")
    dates = start + t * day
    close(mg.design.harmonics(dates, 4 * day, origin=start), mg.design.harmonics(t, 4))
    close(mg.design.steps(dates, pd.Timestamp("2020-01-02")), mg.design.steps(t, 1))
    assert np.isnan(mg.design.polynomial([np.nan], 0)).all()
    with pytest.raises(TypeError, match="timedelta"):
        mg.design.polynomial(dates, 1)


def test_celerite2_conversions(rng):
    terms = pytest.importorskip("celerite2").terms
    t = dense.times("irregular", 30, rng)
    for theirs, ours in [
        (terms.RealTerm(a=2, c=0.3), mg.Exponential(1 / 0.3, 2)),
        (terms.Matern32Term(sigma=2, rho=3, eps=1e-6), mg.Matern(3, 1.5, 4)),
        (terms.SHOTerm(sigma=2, rho=5, Q=3), mg.Oscillator(5, 3, 4)),
        (terms.SHOTerm(S0=2, w0=0.7, Q=0.3), mg.Oscillator(2 * np.pi / 0.7, 0.3, 2 * 0.7 * 0.3)),
        (
            terms.ComplexTerm(a=2, b=0, c=0.3, d=1.1),
            mg.Exponential(1 / 0.3, 2) * mg.Cosine(2 * np.pi / 1.1),
        ),
    ]:
        close(ours.matrix(t), theirs.get_value(dense.distances(t)))


def test_statsmodels_conversions(rng):
    X, y, w = rng.random((50, 2)), rng.random(50), rng.uniform(1, 2, 50)
    close(mg.fit(y, X, mg.White(1), estimate="scale").bse, sm.OLS(y, X).fit().bse)
    close(mg.fit(y, X, 1 / w, estimate="scale").llf, sm.WLS(y, X, w).fit().llf)
    lags = sm.tsa.ArmaProcess([1, -0.5, 0.2], [1, 0.3]).acovf(50)
    close(mg.ARMA((0.5, -0.2), 0.3, 2).matrix(range(50))[0], 2 * lags)


def test_nlme_conversions():
    """Against the correlation formulas in nlme's manual."""
    t, s2, d, nugget, phi = np.arange(12), 2.0, 5.0, 0.2, 0.6
    r, v = dense.distances(t) / d, s2 * (1 - nugget)
    for correlation, ours in [
        (np.exp(-r), mg.Exponential(d, v)),
        (np.exp(-(r**2)), mg.Gaussian(d / 2**0.5, v)),
        (1 / (1 + r**2), mg.RationalQuadratic(d / 2**0.5, 1, v)),
        ((1 - 1.5 * r + 0.5 * r**3) * (r < 1), mg.Spherical(d, v)),
    ]:
        close(
            (ours + mg.White(s2 * nugget)).matrix(t),
            s2 * np.where(r, (1 - nugget) * correlation, 1),
        )
    for ours in (mg.ARMA(phi, variance=s2 * (1 - phi**2)), mg.Exponential(-1 / np.log(phi), s2)):
        close(ours.matrix(t), s2 * phi ** dense.distances(t))


@pytest.mark.parametrize("labelled", [False, True])
def test_nothing_that_a_result_hands_out_can_change_it(labelled, rng):
    import pandas as pd

    t = np.arange(60.0)
    y, X = np.sin(t / 3) + rng.standard_normal(60), np.c_[t**0, t]
    y, X = (pd.Series(y), pd.DataFrame(X, columns=["a", "b"])) if labelled else (y, X)
    res = mg.fit(y, X, mg.ARMA(0.1), t, estimate="reml")

    def parts():
        names = ("params", "bse", "df", "tvalues", "pvalues", "resid", "wresid", "fittedvalues")
        scans = res.scan_steps(), res.periodogram()
        yield from (getattr(res, name) for name in names)
        yield from (res.cov_params(), res.conf_int(), res.smooth(), *res.filter(), *res.loo())
        yield from (part for scan in scans for part in (scan.at, scan.statistic))

    before, errors = [np.array(part) for part in parts()], res.covariance_bse
    for part in parts():
        with contextlib.suppress(ValueError):
            part *= 7
    res.covariance_bse.clear()
    assert all(map(np.array_equal, parts(), before)) and res.covariance_bse == errors
