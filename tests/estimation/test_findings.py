"""What is said about a peak: warnings, notes, degrees of freedom and errors at an edge."""

import pickle
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import markovgls as mg


def small_panel(seed):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(15), rng.integers(4, 9, 15))
    x = rng.standard_normal((len(g), 2))
    y = 0.4 * rng.standard_normal(15)[g] * (1 + x[:, 0]) * (seed % 3 > 0) + rng.standard_normal(
        len(g)
    )
    return pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "g": g})


# lmer(y ~ a + b + (1 + slopes | g)) with lmerTest 3.1-3, all of them singular.
@pytest.mark.parametrize(
    ("seed", "slopes", "llf", "df"),
    [
        (25, "a", -122.91528, [12.96797, 14.30865, 75.65366]),
        (41, "ab", -150.73620, [12.62054, 7.74599, 18.92447]),
        (44, "ab", -133.20432, [15.72898, 16.13302, 33.26758]),
    ],
)
def test_singular_random_effects_have_lmertests_degrees_of_freedom(seed, slopes, llf, df):
    cov = mg.Random(list(slopes)) + mg.White(1)
    res = mg.from_formula("y ~ a + b", small_panel(seed), cov, groups="g", estimate="reml")
    assert res.converged and res.llf == pytest.approx(llf, abs=1e-4)
    np.testing.assert_allclose(res.df, df, rtol=0.01)
    assert "The matrix of random is singular" in str(res.summary())


def test_errors_at_a_singular_matrix_are_those_of_its_rank():
    data = small_panel(25)
    res = mg.from_formula(
        "y ~ a + b", data, mg.Random("a") + mg.White(1), groups="g", estimate="reml"
    )
    X, same = np.c_[np.ones(len(data)), data.a, data.b], np.equal.outer(*[data.g.to_numpy()] * 2)
    first, second, correlation, white = res.covariance.parameters.values()

    def llf(variances):
        effect = X[:, :2] @ (np.sqrt(variances[:2]) * [1, round(correlation)])
        K = np.outer(effect, effect) * same + variances[2] * np.eye(len(X))
        return dense.loglikelihood(data.y.to_numpy(), X, K, True)

    information = -sm.tools.numdiff.approx_hess(np.array([first, second, white]), llf)
    errors = np.array(list(res.covariance_bse.values()))
    np.testing.assert_allclose(
        errors[[0, 1, 3]], dense.errors(np.linalg.inv(information)), rtol=0.01
    )
    assert np.isnan(errors[2])


@pytest.mark.parametrize("effects", [mg.Constant(), mg.Random("x")])
def test_effects_that_end_at_zero_leave_least_squares(effects, rng):
    g, x = np.repeat(np.arange(30), 5), np.tile(np.arange(5.0), 30)
    noise = rng.standard_normal((30, 5))
    line = np.linalg.qr(np.vander(np.arange(5.0), 2))[0]
    noise -= 0.5 * noise @ line @ line.T  # the subjects differ less than chance would have it
    data = pd.DataFrame({"g": g, "x": x, "y": noise.ravel()})
    res = mg.from_formula("y ~ x", data, effects + mg.White(1), groups="g", estimate="reml")
    np.testing.assert_allclose(res.bse, sm.OLS(data.y, sm.add_constant(x)).fit().bse, rtol=1e-5)
    np.testing.assert_allclose(res.df, 148, rtol=1e-3)
    *at_zero, white = res.covariance_bse.values()
    assert np.isnan(at_zero).all()
    assert white == pytest.approx(res.covariance.parameters["white.variance"] / 74**0.5, rel=1e-3)


def test_errors_and_degrees_of_freedom_under_faint_white_noise(rng):
    t, X = dense.times("irregular", 200, rng), np.ones((200, 1))

    def matrix(logs):
        signal = np.exp(logs[1] - dense.distances(t) ** 2 / (2 * np.exp(2 * logs[0])))
        return signal + np.exp(logs[2]) * np.eye(200)

    y = dense.draw(matrix(np.log([6, 1, 3e-7])), rng)
    res = mg.fit(y, X, mg.Gaussian(6.0) + mg.White(1), t, estimate="reml")
    peak = np.log(list(res.covariance.parameters.values()))
    hessian = sm.tools.numdiff.approx_hess3(
        peak, lambda z: dense.loglikelihood(y, X, matrix(z), True), 2e-3
    )
    dispersion = np.linalg.inv(-hessian)
    errors = np.exp(peak) * dense.errors(dispersion)
    np.testing.assert_allclose(list(res.covariance_bse.values()), errors, rtol=0.01)
    slopes = sm.tools.numdiff.approx_fprime(
        peak, lambda z: np.log(dense.gls(y, X, matrix(z))[1][0, 0]), 2e-3, centered=True
    ).ravel()
    assert res.df[0] == pytest.approx(2 / (slopes @ dispersion @ slopes), rel=0.02)


def test_a_moving_average_on_the_unit_circle_is_an_answer():
    y = np.diff(np.random.default_rng(0).standard_normal(101))
    res = mg.fit(y, np.ones(100), mg.ARMA(ma=0), estimate="ml")
    assert res.converged and res.covariance.ma[0] == pytest.approx(-1, abs=1e-12)
    assert np.isnan(res.covariance_bse["arma.ma[0]"])
    assert "root on the unit circle" in str(res.summary())


@pytest.mark.parametrize("variance", [0, 1])
@pytest.mark.parametrize(("formula", "groups"), [("y ~ 1", None), ("y ~ C(g)", "g")])
def test_a_variance_that_reml_cannot_see_is_warned_of(formula, groups, variance):
    cov = mg.Constant(variance) + mg.White(1)
    with pytest.warns(mg.AccuracyWarning, match="constant.variance .* of Intercept"):
        res = mg.from_formula(formula, small_panel(1), cov, groups=groups, estimate="reml")
    assert np.isnan(res.covariance_bse["constant.variance"])
    assert np.isfinite(res.covariance_bse["white.variance"])


def test_a_flat_direction_that_changes_no_error_is_not_warned_of(rng):
    y = rng.standard_normal(80)
    res = mg.fit(y, np.ones(80), mg.White(1) + mg.White(2), estimate="reml")
    assert res.converged and res.bse[0] == pytest.approx(y.std(ddof=1) / 80**0.5)
    assert res.df[0] == pytest.approx(79, rel=1e-3)
    assert np.isnan(list(res.covariance_bse.values())).all()


@pytest.mark.parametrize("dim", [1, 2])
def test_repeated_rows_are_named(dim, rng):
    at, rows = np.squeeze(100 * rng.random((200, dim))), np.r_[0:200, 5:15]
    y = dense.draw(np.exp(-dense.distances(at) / 15), rng)
    once = mg.fit(y, np.ones(200), mg.Exponential(10), at, estimate="reml")
    cov = mg.Exponential(10) + mg.White(0.1)
    with pytest.warns(mg.AccuracyWarning, match="row 200 repeats row 5") as heard:
        twice = mg.fit(y[rows], np.ones(210), cov, at[rows], estimate="reml")
    assert len(heard) == 1 and not twice.converged
    assert twice.bse[0] == pytest.approx(once.bse[0], rel=0.01)
    other = y[rows] + 0.1 * rng.standard_normal(210)
    assert mg.fit(other, np.ones(210), cov, at[rows], estimate="reml").converged


def test_converged_is_true_where_nothing_is_searched_for(rng):
    y = rng.standard_normal(20)
    assert mg.fit(y, np.ones(20), mg.White(1), estimate="scale").converged
    assert mg.fit(y, np.ones(20), mg.White(1), estimate="ml", fixed="white.variance").converged


def test_a_result_of_an_earlier_release_is_checked_when_it_is_asked():
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "objects-2.pickle").read_bytes())
    state = stored["estimated"].__getstate__()
    assert stored["estimated"].converged and stored["panel"].converged
    del state["converged"]
    state["data"]["cov"] = off = mg.ARMA(0.1)
    state["markov_fit"] = mg.fit(state["data"]["y"], state["data"]["X"], off)._fit.reduced.state()
    short = mg.Result.__new__(mg.Result)
    short.__setstate__(state | {"version": 2, "covariance": off})
    assert not short.converged
