"""Long seasons against dense algebra that is built from the impulse response alone."""

import pickle

import numpy as np
import pytest
import routes
import scipy.linalg
from dense import close
from scipy.signal import lfilter

import markovgls as mg
from markovgls._estimation import estimate
from markovgls._solve.route import forced_route
from markovgls._state.autoregression import Orders
from markovgls._state.seasonal import autocovariances

S, SPAN = 52, 420
MODELS = {
    "stationary": ((2, 0, 1), (1, 0, 1), [0.6, -0.2], [0.3], [0.5], [-0.4]),
    "differenced": ((1, 0, 1), (0, 1, 1), [0.7], [-0.2], [], [-0.6]),
    "twice differenced": ((0, 1, 1), (1, 1, 0), [], [-0.4], [0.3], []),
}


def seasonal(coefficients, sign, season=S):
    return np.append(1, np.kron(sign * np.array(coefficients), np.eye(season)[-1]))


def dense_lags(ar, ma, yearly_ar, yearly_ma, count, season=S):
    phi = np.convolve(seasonal(ar, -1, 1), seasonal(yearly_ar, -1, season))
    theta = np.convolve(seasonal(ma, 1, 1), seasonal(yearly_ma, 1, season))
    impulse = lfilter(theta, phi, np.eye(1, 20_000)[0])
    return np.array([impulse[k:] @ impulse[: len(impulse) - k] for k in range(count)])


def model(name):
    """The covariance, its matrix on all the steps, and the columns of its start."""
    order, yearly, *coefficients = MODELS[name]
    difference = np.convolve(seasonal([1] * order[1], -1, 1), seasonal([1] * yearly[1], -1))
    summing = lfilter([1], difference, np.eye(SPAN), axis=0)
    K = 1.5 * summing @ scipy.linalg.toeplitz(dense_lags(*coefficients, SPAN)) @ summing.T
    cov = mg.ARIMA(order, (*yearly, S), 1.5, 1.0, *coefficients)
    return cov, K, summing[:, : len(difference) - 1]


@pytest.mark.parametrize("season", [2, 7, 60])
@pytest.mark.parametrize(
    "parts",
    [
        ([0.9], [], [0.8], []),
        ([], [0.5], [0.5, -0.3], [1.0]),
        ([1.2, -0.5, 0.1], [0.3, 2], [-0.6], [0.2]),
    ],
)
def test_autocovariances(parts, season):
    ours = autocovariances(np.concatenate(parts), Orders(*map(len, parts), season), 200)
    close(ours, dense_lags(*parts, 200, season))


@pytest.mark.parametrize("white", [0, 0.4])
@pytest.mark.parametrize("name", MODELS)
def test_fit_prediction_and_leaving_out(rng, name, white):
    cov, K, starts = model(name)
    t = np.union1d([0], np.flatnonzero(rng.random(SPAN - 60) < 0.9))
    t = np.sort(np.append(t, t[100:103])) if white else t
    new, x = np.r_[SPAN - 1, 17, 200:230, 380], rng.standard_normal(SPAN)
    X, d = np.c_[starts, x], starts.shape[1]
    own = K[np.ix_(t, t)] + white * np.eye(len(t))
    y = np.linalg.cholesky(own) @ rng.standard_normal(len(t))
    with forced_route("season"):
        res = mg.fit(y, x[t], cov + mg.White(white) if white else cov, t)
    assert res._fit.outcome.route == "season"
    close(cov.matrix(t), K[np.ix_(t, t)])

    inverse = np.linalg.inv(own)
    V = inverse @ X[t]
    dispersion = np.linalg.inv(V.T @ X[t])
    params, projected = dispersion @ V.T @ y, inverse - V @ dispersion @ V.T
    logdet = np.linalg.slogdet(own)[1] + np.linalg.slogdet(V[:, :d].T @ X[t, :d])[1]
    assert res.llf == pytest.approx(
        -(logdet + y @ projected @ y + (len(t) - d) * np.log(2 * np.pi)) / 2
    )
    np.testing.assert_allclose(
        [res.params[0], res.bse[0] ** 2], [params[-1], dispersion[-1, -1]], rtol=1e-6
    )
    np.testing.assert_allclose(res.loo().std, np.diag(projected) ** -0.5, rtol=1e-6)

    cross = K[np.ix_(new, t)]
    rest = X[new] - cross @ V
    variances = (
        K[new, new] - np.diag(cross @ inverse @ cross.T) + np.diag(rest @ dispersion @ rest.T)
    )
    mean, std = pickle.loads(pickle.dumps(res)).predict(x[new], new, return_std=True)
    np.testing.assert_allclose(mean, cross @ inverse @ y + rest @ params, atol=1e-5)
    np.testing.assert_allclose(std**2, variances, atol=1e-5)
    np.testing.assert_allclose(
        res.simulate(x[new], new, 600, rng=rng).std(axis=0), std, rtol=0.15, atol=1e-3
    )


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_in_groups_with_gaps(rng, name, reml):
    t = np.flatnonzero(rng.random(500) < 0.95)
    y, x, cov = *rng.standard_normal((2, len(t))), mg.White(0.3) + model(name)[0]
    with forced_route("season"):
        llf = mg.Likelihood(y, x, cov, t, groups=t > 270, yerr=0.1 + t / 500, reml=reml)
    slopes = [
        (llf(llf.start + h) - llf(llf.start - h)) / 2e-5 for h in 1e-5 * np.eye(len(llf.start))
    ]
    np.testing.assert_allclose(llf.value_and_gradient(llf.start)[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("missing", [0, 0.02])
def test_ml_finds_a_long_seasonal_autoregression(rng, missing):
    s, n = 288, 2000
    y = lfilter(
        [1], np.convolve([1, -0.5], seasonal([0.5], -1, s)), rng.standard_normal(n + 20 * s)
    )[-n:]
    plain = np.linalg.lstsq(np.c_[y[s:-1], y[1:-s], y[: -s - 1]], y[s + 1 :], rcond=None)[0][:2]
    y[rng.random(n) < missing] = np.nan
    res = mg.fit(y, np.ones(n), mg.ARIMA((1, 0, 0), (1, 0, 0, s)), estimate="ml", missing="drop")
    assert res.converged
    np.testing.assert_allclose([*res.covariance.ar, *res.covariance.seasonal_ar], plain, atol=0.04)


def test_a_season_far_longer_than_the_series_is_white_noise(rng):
    y = rng.standard_normal(300)
    res = mg.fit(y, np.ones(300), mg.ARIMA((0, 0, 0), (1, 0, 0, 10**6), seasonal_ar=0.5))
    assert res.llf == pytest.approx(mg.fit(y, np.ones(300), mg.White(4 / 3)).llf)


@pytest.mark.parametrize("seasonal_order", [(0, 1, 0, 168), (0, 1, 1, 52), (1, 0, 0, 365)])
def test_a_long_season_leaps_by_default(seasonal_order, rng):
    cov = mg.ARIMA((0, 0, 0), seasonal_order)
    cov = cov.with_parameters({name: 0.6 for name in cov.parameters})
    assert mg.fit(rng.standard_normal(2000), None, cov)._fit.outcome.route == "season"


@pytest.mark.slow
@pytest.mark.parametrize("differences", [0, 1])
def test_exploring_without_the_gaps_leads_to_the_same_peak(differences, rng, monkeypatch):
    orders = (1, 0, 0), (0, differences, 1, 52)
    t = 3.0 * np.sort(rng.choice(1500, 1450, replace=False))
    truth = mg.ARIMA(*orders, step=3.0, ar=0.6, seasonal_ma=-0.5)
    y, x = mg.factor(truth, t, "exact").sample(rng=rng), rng.random(len(t))
    filled, fill = [], estimate.with_gaps_filled

    def fit(way):
        monkeypatch.setattr(estimate, "with_gaps_filled", way)
        with routes.taking("season"):
            return mg.fit(y + 5 * x, x, mg.ARIMA(*orders, step=3.0), t, estimate="reml")

    res = fit(lambda *arguments: filled.append(fill(*arguments)) or filled[0])
    assert filled[0] is not None and res.converged
    assert res.llf == pytest.approx(fit(lambda *_: None).llf, abs=1e-3)


def test_rounding_does_not_grow_over_many_seasons(rng):
    """The differences are stationary, and have the same likelihood by another filter."""
    numbers = {"ar": 0.7, "ma": 0.3, "seasonal_ar": 0.3, "seasonal_ma": -0.6}
    cov, stationary = (mg.ARIMA((1, 0, 1), (1, D, 1, S), **numbers) for D in (1, 0))
    y = mg.factor(cov, np.arange(12_000), "exact").sample(rng=rng)
    with forced_route("season"):
        llf = mg.Likelihood(y, None, cov)
    with forced_route("state"):
        expected = mg.Likelihood(y[S:] - y[:-S], None, stationary).value_and_gradient(llf.start)
    value, gradient = llf.value_and_gradient(llf.start)
    assert value == pytest.approx(expected[0], abs=1e-6)
    np.testing.assert_allclose(gradient, expected[1], atol=1e-5)
