import dense
import numpy as np
import pytest
import routes
from dense import close, errors

import markovgls as mg


@pytest.mark.parametrize("route", [None, "iterative"])
@pytest.mark.parametrize("name", dense.NAMES)
def test_exact_is_blue(name, route, rng):
    cov, t, K = dense.case(name, 600, rng)
    X, y = dense.design(t, 5), dense.draw(K, rng)
    params, dispersion, _ = dense.gls(y, X, K)
    with routes.taking(route):
        res = mg.fit(y, X, cov, t, m="exact")
    assert (routes.route_of(res) == "iterative") == (route == "iterative")
    assert np.abs((res.params - params) / res.bse).max() < 1e-6
    close(res.cov_params(), dispersion)
    allowed = 2 * res.llf_error if route else 0  # an estimate, and not a bound
    assert res.llf == pytest.approx(dense.loglikelihood(y, X, K), abs=allowed + 1e-6)


@pytest.mark.parametrize(
    ("kind", "white"), [("irregular", 1e-7), ("clustered", 1e-4), ("gappy", 1.0)]
)
@pytest.mark.parametrize("route", [None, "iterative"])
@pytest.mark.parametrize("name", dense.NAMES)
def test_auto_keeps_its_promise(name, route, kind, white, rng):
    n = 1600 if name in ("rational", "gaussian cosine", "flicker") else 500
    cov, t, K = dense.case(name, n, rng, kind, white)
    X = dense.design(t, 4)
    with routes.taking(route):
        res = mg.Estimator(X, cov, t).fit(np.eye(n))
    assert (routes.route_of(res) == "iterative") == (route == "iterative")
    H, blue = res.params, np.diag(dense.gls(np.zeros(n), X, K)[1])
    true = np.diag(H @ K @ H.T)
    close(H @ X, np.eye(4), 1e-7)
    np.testing.assert_allclose(res.bse[:, 0] ** 2, true, rtol=2e-5)
    assert 0.999 <= res.efficiency <= (blue / true).min() + 2e-5


@pytest.mark.parametrize(
    "cov", [mg.Matern(30, 2.5), mg.PowerLaw(0.45), mg.ARMA(ma=-0.98), mg.Gaussian(1.2)]
)
@pytest.mark.parametrize("route", [None, "iterative"])
def test_auto_without_a_white_floor(cov, route, rng):
    t = dense.times("gappy", 1700, rng)
    X, K = dense.design(t, 4), cov.matrix(t)
    with routes.taking(route):
        res = mg.fit(dense.draw(K, rng), X, cov, t)
    assert (routes.route_of(res) == "iterative") == (route == "iterative")
    ratio = res.bse / errors(dense.gls(t, X, K)[1])
    assert (np.abs(ratio**2 - 1) < 1e-3).all()


def test_no_efficiency_is_claimed_where_rounding_dominates():
    t = np.arange(2000.0)
    X = np.column_stack([np.ones_like(t), (-1) ** t])
    with pytest.warns(mg.AccuracyWarning, match="nearly singular"):
        res = mg.fit(np.sin(t / 50), X, mg.Gaussian(3) + mg.White(1e-13), t)
    assert res.efficiency is None


def test_a_missed_tolerance_warns_and_errors_stay_true(rng, monkeypatch):
    monkeypatch.setattr("markovgls._solve.conjugate_gradients.MOST_STEPS", 0)
    cov, t, K = dense.case("long cosine", 500, rng, white=1e-3)
    with routes.taking("iterative"), pytest.warns(mg.AccuracyWarning, match="efficiency is at"):
        res = mg.fit(np.eye(500), dense.design(t), cov, t)
    assert res.efficiency < 0.999
    close(res.bse[:, 0], errors(res.params @ K @ res.params.T))


def test_intervals_cover_under_flicker_noise(rng):
    cov, t, K = dense.case("flicker", 800, rng, white=1.0)
    X, Y = dense.design(t, 2), dense.draw(K, rng, 4000)

    def coverage(cov_type):
        limits = mg.fit(Y, X, cov, t, m=2, cov_type=cov_type).conf_int()
        return ((limits[..., 0] < 0) & (limits[..., 1] > 0)).mean(axis=0)

    assert (np.abs(coverage("sandwich") - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 4000)).all()
    assert (coverage("markov") < 0.8).all()


def test_stored_covariances(rng):
    _, t, K = dense.case("rational", 300, rng)
    X, y = dense.design(t), dense.draw(K, rng)
    Km = np.linalg.inv(dense.precision(K, 6))
    banded = mg.Banded(dense.band(K, 6))
    for cov, truth in ((K, K), (banded, Km), (banded + mg.White(1), Km + np.eye(300))):
        close(
            mg.fit(y, X, cov, m=2).cov_params(),
            dense.gls(y, X, truth, dense.precision(truth, 2))[1],
        )
        close(mg.fit(y, X, cov, m="exact").params, dense.gls(y, X, truth)[0], 1e-7)


def test_a_function_that_is_positive_only_on_short_windows(rng):
    t = dense.times("irregular", 2000, rng)
    invalid = mg.Stationary(lambda tau: 1.0 * (tau == 0) - 0.5 * ((tau > 200) & (tau < 300)))
    with pytest.raises(mg.NotPositiveDefiniteError):
        mg.fit(t, t**0, invalid, t)


def test_accuracy_against_dense_algebra(rng):
    cov, t, K = dense.case("damped cosine", 120, rng)
    X, yerr = dense.design(t), rng.random(120)
    K = K + np.diag(yerr**2)
    study = mg.accuracy(X, cov, t, m=[1, 4], yerr=yerr)
    weights = [np.eye(120), *(dense.precision(K, m) for m in (0, 1, 4)), np.linalg.inv(K)]
    expected = np.array([dense.gls(t, X, K, W)[1] for W in weights])
    assert study.names == ("OLS", "WLS", "m=1", "m=4", "BLUE")
    close(study.dispersion, expected)
    close(study.det, np.linalg.det(expected))
    close(study.trace, expected.trace(axis1=1, axis2=2))
    close(study.efficiency, (study.det[-1] / study.det) ** (1 / 3))
    kl = [(np.trace(W @ K) - 120 - np.linalg.slogdet(W @ K)[1]) / 2 for W in weights[1:]]
    close(study.kl[1:], kl)
    assert f"{study.efficiency[3]:.4f}" in str(study)
    pytest.importorskip("matplotlib")
    close(study.plot().lines[0].get_ydata(), study.efficiency[2:4])


@pytest.mark.parametrize("cov", [mg.Exponential(40), mg.Brownian(start=-1)])
def test_markov_processes_need_no_iteration(cov, rng):
    t = dense.times("clustered", 400, rng)
    X, K = dense.design(t), cov.matrix(t)
    res = mg.fit(dense.draw(K, rng), X, cov, t)
    assert (res.m, res.iterations, res.efficiency) == (1, 0, 1)
    close(res.cov_params(), dense.gls(t, X, K)[1], 1e-7)
