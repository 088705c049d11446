import warnings

import dense
import numpy as np
import pytest
import routes
import scipy.optimize
import statsmodels.api as sm
from dense import close

import markovgls as mg

TRUTH = mg.Matern(3, 1.5) + mg.White(0.05)


def simulate(cov, n, rng, kind="irregular"):
    t = dense.times(kind, n, rng)
    X = dense.design(t, 2)
    return X.sum(axis=1) + mg.factor(cov, t, 64).sample(rng=rng), X, t


def check_gradient(llf, tolerance=2e-6):
    theta = np.array(llf.start)
    value, gradient = llf.value_and_gradient(theta)
    assert value == llf(theta)
    sizes = np.array(
        [
            1 - v if n.endswith(".phi") else abs(v) or 1
            for n, v in zip(llf.names, theta, strict=True)
        ]
    )
    steps = np.diag(1e-5 * sizes)
    numeric = [
        (8 * (llf(theta + h) - llf(theta - h)) - llf(theta + 2 * h) + llf(theta - 2 * h)) / 12e-5
        for h in steps
    ]
    close(gradient * sizes, numeric, tolerance)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", dense.NAMES)
def test_gradients_and_exact_values(name, reml, rng):
    cov, t, K = dense.case(name, 130, rng)
    X, y = dense.design(t), dense.draw(K, rng, 1 + reml)
    check_gradient(mg.Likelihood(y, X, cov, t, m=int(rng.integers(1, 12)), reml=reml))
    exact = mg.Likelihood(y, X, cov, t, m=129, reml=reml)
    check_gradient(exact)
    close(exact(exact.start), sum(dense.loglikelihood(column, X, K, reml) for column in y.T))


@pytest.mark.parametrize("kind", ["irregular", "regular"])
@pytest.mark.parametrize("m", [0, 8, 40])
def test_gradients_across_tasks_and_groups(m, kind, rng):
    y, X, t = simulate(TRUTH, 70_001, rng, kind)
    cov = mg.Matern(4, 1.5, 2) + mg.White(0.2)
    check_gradient(mg.Likelihood(y, X, cov, t, m=m))
    check_gradient(
        mg.Likelihood(y, X, cov, t, m=m, groups=t // 20, yerr=rng.random(len(t)), reml=True)
    )


def test_invalid_points(rng):
    y, X, t = simulate(TRUTH, 100, rng)
    cov = mg.Gaussian(2) + mg.White(0.1)
    lenient, strict = (mg.Likelihood(y, X, cov, t, invalid=mode) for mode in ("-inf", "raise"))
    for theta in ([-1, 1, 1], [100, 1, 0], [np.nan, 1, 1]):
        assert lenient(theta) == lenient.value_and_gradient(theta)[0] == -np.inf
        with pytest.raises(ValueError, match=r"length|positive definite"):
            strict(theta)
    with pytest.raises(ValueError, match="theta must have"):
        lenient([1, 2])
    with pytest.raises(ValueError, match="missing value"):
        mg.Likelihood(y * np.nan, X, cov, t, invalid="-inf")
    assert lenient.covariance([3, 2, 1]) == mg.Gaussian(3, 2) + mg.White(1)


@pytest.mark.parametrize("estimate", ["ml", "reml"])
@pytest.mark.parametrize("yerr", [0, 0.1])
def test_optimum_and_errors_against_a_dense_search(estimate, yerr, rng):
    y, X, t = simulate(TRUTH, 150, rng)

    def loss(log):
        length, variance, white = np.exp(log)
        K = variance * dense.matern(dense.distances(t), length, 1.5) + (white + yerr**2) * np.eye(
            150
        )
        return -dense.loglikelihood(y, X, K, estimate == "reml")

    best = scipy.optimize.minimize(loss, np.log([3, 1, 0.05]), jac="3-point")
    res = mg.fit(y, X, mg.Matern(9, 1.5, 5) + mg.White(1), t, estimate=estimate, yerr=yerr or None)
    np.testing.assert_allclose(list(res.covariance.parameters.values()), np.exp(best.x), rtol=1e-4)
    assert res.llf == pytest.approx(-best.fun, abs=1e-7)
    assert res.aic == pytest.approx(2 * best.fun + 2 * 5)
    assert res.bic == pytest.approx(2 * best.fun + 5 * np.log(150 - 2 * (estimate == "reml")))
    information = sm.tools.numdiff.approx_hess(best.x, loss)
    expected = dense.errors(np.linalg.inv(information)) * np.exp(best.x)
    np.testing.assert_allclose(list(res.covariance_bse.values()), expected, rtol=0.01)
    close(mg.fit(y, X, res.covariance, t, yerr=yerr or None).bse, res.bse)


@pytest.mark.parametrize("length", [0.1, 10])
@pytest.mark.parametrize("variance", [0.01, 100])
@pytest.mark.parametrize("white", [0.01, 100])
@pytest.mark.parametrize("yerr", [None, 0.1])
@pytest.mark.parametrize("truth", [TRUTH, mg.Gaussian(5) + mg.White(0.3)])
def test_far_starts_reach_one_optimum(truth, length, variance, white, yerr):
    y, X, t = simulate(truth, 2000, np.random.default_rng(1))
    pairs = zip(truth.parameters.items(), (length, variance, white), strict=True)
    start = truth.with_parameters({name: value * factor for (name, value), factor in pairs})
    options = {"estimate": "ml", "m": 8, "cov_type": "markov", "yerr": yerr}
    assert mg.fit(y, X, start, t, **options).llf == pytest.approx(
        mg.fit(y, X, truth, t, **options).llf, abs=1e-4
    )


@pytest.mark.parametrize(
    "truth",
    [
        mg.Exponential(20) + mg.White(0.3),
        mg.Exponential(60) + mg.Exponential(2, 0.5),
        mg.Matern(5, 0.8) + mg.White(0.1),
        mg.Gaussian(10) * mg.Cosine(6) + mg.White(0.1),
        mg.RationalQuadratic(3, 0.8) + mg.White(0.1),
        mg.Spherical(12) + mg.White(0.1),
        mg.Oscillator(9, 4) + mg.White(0.1),
        mg.Exponential(30) * mg.Periodic(1.2, 7.5) + mg.White(0.1),
        mg.Brownian(0.05) + mg.White(1),
        mg.ARMA((1.31, -0.39), 0.4),
        mg.ARMA(0.995),
        mg.PowerLaw(0.3),
        mg.PowerLaw(0.6, 0.97) + mg.White(1),
        mg.Stationary(dense.cauchy) + mg.White(0.3),
    ],
    ids=repr,
)
def test_simulated_parameters_are_recovered(truth):
    y, X, t = simulate(truth, 4000, np.random.default_rng(2), "gappy")
    factors = {"period": 1.02, "phi": 0.9, "d": 0.7, "ar[0]": 0.3, "ar[1]": 0.3}
    start = {k: v * factors.get(k.split(".")[1], 2) for k, v in truth.parameters.items()}
    for held in ("cosine.variance", "periodic.variance"):
        start.pop(held, None)
    res = mg.fit(y, X, truth.with_parameters(start), t, estimate="reml", m=64)
    assert set(res.covariance_bse) == set(start)
    for name, error in res.covariance_bse.items():
        assert abs(res.covariance.parameters[name] - truth.parameters[name]) < 4 * error


@pytest.mark.parametrize("gaps", [False, True])
def test_arma_errors_match_statsmodels(gaps, rng):
    y, X, _ = simulate(mg.ARMA((0.6, 0.2), -0.3, 2), 400, rng, "regular")
    y[rng.random(400) < 0.15 * gaps] = np.nan
    model = sm.tsa.ARIMA(y, X[:, 1:], order=(2, 0, 1), trend="c")
    res = mg.fit(y, X, mg.ARMA((0, 0), 0), estimate="ml", missing="drop")
    ours = np.r_[res.params, list(res.covariance.parameters.values())]
    assert res.llf == pytest.approx(model.loglike(ours), abs=1e-5)
    with warnings.catch_warnings(action="ignore"):
        assert res.llf >= model.fit().llf - 1e-5


def test_auto_raises_m_until_the_parameters_settle(rng):
    truth = mg.Exponential(300) + mg.White(2)
    y, X, t = simulate(truth, 2500, rng)
    with routes.taking("iterative"):
        auto, full = (mg.fit(y, X, truth, t, estimate="ml", m=m) for m in ("auto", 200))
    assert auto.efficiency >= 0.999
    for name, error in full.covariance_bse.items():
        assert (
            abs(auto.covariance.parameters[name] - full.covariance.parameters[name]) < 0.1 * error
        )


def test_fixed_and_bounded_parameters(rng):
    y, X, t = simulate(TRUTH, 1000, rng)
    res = mg.fit(y, X, TRUTH, t, estimate="ml", m=8, fixed=["white.variance", "matern.length"])
    assert list(res.covariance_bse) == ["matern.variance"]
    llf = mg.Likelihood(y, X, res.covariance, t, m=8)
    assert list(llf.start[[0, 2]]) == [3, 0.05]
    assert abs(llf.value_and_gradient(llf.start)[1][1]) < 1e-3
    start = mg.Matern(1, 1.5) + mg.White(0.05)
    with pytest.warns(mg.AccuracyWarning, match="matern.length ended at a bound"):
        res = mg.fit(y, X, start, t, estimate="ml", m=8, bounds={"matern.length": (None, 2)})
    assert res.covariance.parameters["matern.length"] == pytest.approx(2)
    assert np.isnan(res.covariance_bse["matern.length"])
    with pytest.raises(ValueError, match="outside its bounds"):
        mg.fit(y, X, start, t, estimate="ml", bounds={"matern.length": (2, 3)})
    with pytest.raises(TypeError, match="no parameters"):
        mg.fit(y, X, t, t, estimate="ml")


def test_a_vanishing_variance_is_an_answer_at_an_integer_m(rng):
    y, X, t = simulate(mg.Matern(3, 2.5), 1000, rng)
    res = mg.fit(y, X, mg.Exponential(3) + mg.White(0.1), t, estimate="ml", m=8)
    assert res.converged and "Estimated at zero: white.variance." in str(res.summary())
    assert res.llf == pytest.approx(
        mg.fit(y, X, mg.Exponential(3), t, estimate="ml", m=8).llf, abs=0.01
    )


def test_trial_points_that_are_not_positive_definite(rng):
    t = np.arange(300.0)
    with pytest.warns(mg.AccuracyWarning, match="did not converge"):
        res = mg.fit(np.sin(t / 20), t**0, mg.Gaussian(1), t, estimate="ml", m=8, cov_type="markov")
    assert res.covariance.length > 3 and not res.converged


def test_dated_parameters_come_back_as_timedeltas(rng):
    y, X, t = simulate(TRUTH, 500, rng, "gappy")
    hour = np.timedelta64(1, "h")
    dated = mg.fit(
        y,
        X,
        mg.Matern(9 * hour, 1.5) + mg.White(1),
        np.datetime64("2020-01-01") + t.astype(int) * hour,
        estimate="ml",
    )
    plain = mg.fit(y, X, TRUTH, t, estimate="ml")
    close(
        dated.covariance.parameters["matern.length"] / hour,
        plain.covariance.parameters["matern.length"],
        1e-4,
    )
    close(dated.covariance_bse["matern.length"] / hour, plain.covariance_bse["matern.length"], 1e-2)
    assert "days" in str(dated.summary())


def test_callback_and_progress(rng, capsys):
    y, X, t = simulate(TRUTH, 500, rng)
    seen = []
    res = mg.fit(
        y, X, TRUTH, t, estimate="ml", m=8, progress=True, callback=lambda *a: seen.append(a)
    )
    assert seen[-1][1] == pytest.approx(res.llf, abs=1e-3)
    assert mg.fit(y, X, seen[0][0], t, m=8).llf == pytest.approx(seen[0][1])
    assert "llf=" in capsys.readouterr().err
    with pytest.raises(ZeroDivisionError):
        mg.fit(y, X, TRUTH, t, estimate="ml", callback=lambda *a: 1 / 0)


def test_an_exact_fit_has_no_noise_to_estimate(rng):
    t = dense.times("irregular", 5000, rng)
    X = dense.design(t)
    with pytest.raises(ValueError, match="no noise to estimate"):
        mg.fit(X @ [1, 2, 3], X, mg.Exponential(3) + mg.White(1), t, estimate="ml")
