"""Curves, against SciPy with a dense covariance, a dense joint optimiser, and the linear fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import routes
import scipy.optimize
from dense import close, loglikelihood

import markovgls as mg

N, RED, TRUTH = 240, mg.Matern(2.0, 1.5, 0.01) + mg.White(0.004), [2.0, 30.0, 6.0, 1.0]


def dip(x, depth, centre, width, level):
    return level - depth * np.exp(-0.5 * ((x - centre) / width) ** 2)


def dip_slopes(x, depth, centre, width, level):
    u = (x - centre) / width
    bell = np.exp(-0.5 * u**2)
    return np.c_[-bell, -depth * bell * u / width, -depth * bell * u**2 / width, x**0]


def near(found, expected, errors, share=1e-3):
    assert (np.abs(np.asarray(found) - expected) <= share * np.asarray(errors)).all()


@pytest.fixture
def data(rng):
    t = rng.uniform(0, 60, N)
    return t, dip(t, *TRUTH) + np.linalg.cholesky(RED.matrix(t)) @ rng.standard_normal(N)


@pytest.mark.parametrize("jac", [None, dip_slopes])
@pytest.mark.parametrize("estimate", [None, "scale"])
@pytest.mark.parametrize("route", routes.ROUTES)
def test_it_equals_scipy_with_a_dense_covariance(route, estimate, jac, data):
    (t, y), start, yerr = data, [1, 25, 9, 0], np.linspace(0.02, 0.1, N)
    with routes.taking(route):
        res = mg.curve_fit(
            dip, t, y, start, RED, t, jac=jac, yerr=yerr, estimate=estimate, m="exact"
        )
    K = RED.matrix(t) + np.diag(yerr**2)
    params, dispersion = scipy.optimize.curve_fit(dip, t, y, start, K, estimate is None, ftol=1e-14)
    assert routes.route_of(res) == route and res.converged
    near(res.params, params, res.bse)
    np.testing.assert_allclose(res.bse, np.diag(dispersion) ** 0.5, rtol=1e-4)


def test_ml_equals_a_dense_joint_optimiser(data):
    t, y = data
    res = mg.curve_fit(dip, t, y, [1, 25, 9, 0], mg.Matern(9, 1.5) + mg.White(1), t, estimate="ml")

    def loss(z):
        cov = RED.with_parameters(dict(zip(RED.parameters, np.exp(z[4:]), strict=True)))
        return -loglikelihood(y - dip(t, *z[:4]), np.empty((N, 0)), cov.matrix(t), False)

    best = scipy.optimize.minimize(loss, [*TRUTH, *np.log(list(RED.parameters.values()))])
    assert res.converged and res.llf == pytest.approx(-best.fun, abs=1e-4)
    near(res.params, best.x[:4], res.bse, 0.01)


MODELS = {
    "series": (RED, {}),
    "differences": (mg.ARIMA((0, 1, 1), ma=-0.3), {"t": None}),
    "markov": (RED, {"m": 3}),
    "panel": (mg.Random(["z"]) + RED, {"groups": np.arange(N) % 12}),
    "own mean": (mg.ScalePower(power=0.5) * mg.White(0.01), {}),
}


@pytest.mark.filterwarnings("ignore::markovgls.AccuracyWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_linear_curve_gives_the_whole_linear_result(name, data, rng):
    (t, y), (cov, options) = data, MODELS[name]
    x = np.where(np.arange(N) == 9, np.nan, rng.uniform(1, 2, N))
    y = y + 5 + 3 * x + x**2 + rng.standard_normal(12)[np.arange(N) % 12] * (name == "panel")
    options = {"t": t, "covariates": {"z": t / 30}, "missing": "drop", "estimate": "reml"} | options
    curve = mg.curve_fit(lambda x, a, b: a * x + b * x**2, x, y, [1, 1], cov, **options)
    line = mg.fit(y, np.c_[x, x**2], cov, **options)
    new = {"covariates": {"z": x[:5]}, "groups": np.arange(5) if name == "panel" else None}
    for read in (
        lambda res, _: (res.params, res.bse, res.df, res.llf, res.aic, res.resid, res.fittedvalues),
        lambda res, _: (*res.smooth(True), *res.loo(), res.scan_steps().statistic),
        lambda res, _: np.nan_to_num(res.filter().forecast)[None],
        lambda res, X: res.predict(X, N + np.arange(5), True, white=True, **new),
    ):
        for a, b in zip(read(curve, x[:5]), read(line, np.c_[x, x**2][:5]), strict=True):
            np.testing.assert_allclose(a, b, rtol=0.01, atol=0.01 * np.abs(b).mean())


def test_the_result_is_that_of_the_curve(data):
    (t, y), new = data, np.linspace(-5, 70, 9)
    table = pd.DataFrame({"t": t, "y": y})
    res = mg.curve_fit(dip, table.t, table.y, TRUTH, RED, table.t, estimate="ml")
    res = pickle.loads(pickle.dumps(res))
    assert list(res.params.index) == ["depth", "centre", "width", "level"]
    np.testing.assert_allclose(res.fittedvalues, dip(t, *res.params), atol=1e-7)
    close(res.resid + res.fittedvalues, y)
    slopes = dip_slopes(t, *res.params)
    line = mg.fit(res.resid.to_numpy(), slopes, res.covariance, t)
    mean, std = line.predict(dip_slopes(new, *res.params), new, True)
    near(res.predict(new, new), mean + dip(new, *res.params), std)
    near(res.predict(new, new, True)[1], std, std)
    near(res.predict(new, new, part="mean"), dip(new, *res.params), std)
    near(res.simulate(new, new, 400, rng=0).mean(axis=0), res.predict(new, new), std, 0.25)
    assert "centre" in str(res.summary()) and res.plot() and res.periodogram().statistic.max() > 0
    flat = mg.fit(table.y, t**0, RED, t, estimate="ml")
    assert mg.compare(flat, res).pvalue[1] < 0.01
    with pytest.raises(ValueError, match="no terms"):
        res.anova()


def test_a_vector_field(rng):
    t, cov = np.arange(50.0), mg.Coupling([[1, 0.5], [0.5, 1]]) * RED

    def orbit(t, radius, rate):
        return radius * np.c_[np.cos(rate * t), np.sin(rate * t)]

    y = orbit(t, 2, 0.1) + 0.1 * rng.standard_normal((50, 2))
    res = mg.curve_fit(orbit, t, y, [1, 0.09], cov, t)
    flat = scipy.optimize.curve_fit(
        lambda *a: orbit(*a).ravel(), t, y.ravel(), [2, 0.1], cov.matrix(t)
    )
    near(res.params, flat[0], res.bse, 0.01)
    close(res.predict(t, t), res.smooth())


def test_fixed_parameters_and_bounds(data):
    t, y = data
    fewer = mg.curve_fit(lambda x, a, b, c: dip(x, a, b, 5, c), t, y, [1, 28, 0], RED, t)
    fixed = mg.curve_fit(dip, t, y, [1, 28, 5, 0], RED, t, fixed="width")
    with pytest.warns(mg.AccuracyWarning, match="width ended at a bound"):
        held = mg.curve_fit(dip, t, y, [1, 28, 3, 0], RED, t, bounds={"width": (1, 5)})
    for res, error in ((fixed, 0), (held, np.nan)):
        near(res.params, np.insert(fewer.params, 2, 5), np.insert(fewer.bse, 2, 0))
        np.testing.assert_allclose(res.bse, np.insert(fewer.bse, 2, error), rtol=1e-4)
        assert res.llf == pytest.approx(fewer.llf) and "width" in str(res.summary())
        np.testing.assert_allclose(res.predict(t, t), fewer.predict(t, t), atol=1e-5)
    assert fixed.aic == pytest.approx(fewer.aic)
    held = ["level", "matern.length"]
    res = mg.curve_fit(dip, t, y, TRUTH, RED, t, estimate="reml", fixed=held, bounds=(0, np.inf))
    assert res.params[3] == 1 and res.covariance.parameters["matern.length"] == 2
    assert np.isfinite(res.conf_int()).all()


@pytest.mark.parametrize(("origin", "unit", "size"), [(2459000, 0.01, 1), (-3e-8, 1e-9, 1e-12)])
def test_differences_suit_each_parameter(origin, unit, size, data):
    t, y = data
    plain = mg.curve_fit(dip, t, y, TRUTH, RED, t, jac=dip_slopes, estimate="scale")
    scales, shift = np.array([size, unit, unit, size]), np.array([0, origin, 0, 0])
    start = np.array([1, 30, 9, 0]) * scales + shift
    res = mg.curve_fit(dip, t * unit + origin, y * size, start, RED, t, estimate="scale")
    near((res.params - shift) / scales, plain.params, plain.bse)
    np.testing.assert_allclose(res.bse / scales, plain.bse, rtol=1e-4)


def test_a_nan_is_a_rejected_step(rng):
    x, seen = np.linspace(1, 9, 50), []

    def root(x, a):
        seen.append(a)
        return np.sqrt(a) * x

    res = mg.curve_fit(root, x, 0.1 * x + 1e-3 * rng.standard_normal(50), [100], mg.White(1e-6))
    assert min(seen) <= 0 and res.params[0] == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    ("f", "p0", "error", "message"),
    [
        (lambda x, a: a * x[1:], [1], ValueError, "shape of y"),
        (lambda x, a: np.log(a - x), [30], ValueError, r"f, in row \d+, is NaN .* at p0"),
        (lambda x, a, b, c: a * b * x + c, [1, 2, 0], mg.RankDeficientError, "a, b cannot be told"),
        (lambda x, a, b: np.sin(x / 9 + a + b), [1, 20], mg.RankDeficientError, "a, b cannot"),
        (lambda x, a, b: a * x, [1, 2], mg.RankDeficientError, "b has no effect"),
        (lambda x, a, b: a * x, [1], ValueError, "p0 has 1 values"),
        (lambda x, a: {}[a], [1], KeyError, "1.0"),
    ],
)
def test_errors_name_their_cause(f, p0, error, message, data):
    with pytest.raises(error, match=message):
        mg.curve_fit(f, *data, p0, RED, data[0])


def test_a_function_that_a_pickle_has_lost_is_missed_only_at_new_rows(data):
    t, y = data
    res = mg.curve_fit(lambda x, *p: dip(x, *p), t, y, TRUTH, RED, t)
    loaded = pickle.loads(pickle.dumps(res))
    close(loaded.smooth(), res.smooth())
    with pytest.raises(ValueError, match="lost"):
        loaded.predict(t, t)
