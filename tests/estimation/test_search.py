"""The search ends on the highest peak, from any start."""

import pickle
import warnings

import dense
import numpy as np
import pytest
import scipy.optimize
import search_sweep
import statsmodels.api as sm

import markovgls as mg


def profiled(Y, X, K):
    """ML for each column, at its best overall size."""
    lower = np.linalg.cholesky(K)
    Z, W = np.linalg.solve(lower, X), np.linalg.solve(lower, Y)
    squares = np.square(W - Z @ np.linalg.lstsq(Z, W, rcond=None)[0]).mean(axis=0)
    return -0.5 * len(K) * (np.log(2 * np.pi * squares) + 1) - np.log(np.diag(lower)).sum()


@pytest.mark.filterwarnings("ignore:.*(highest peak|do not determine):markovgls.AccuracyWarning")
@pytest.mark.parametrize("n", [40, 90])
@pytest.mark.parametrize("start", [(1, 1), (300, 1e-3), (0.01, 100)])
def test_short_series_reach_the_best_of_a_dense_grid(n, start, rng):
    t = dense.times("irregular", n, rng)
    lag, X = dense.distances(t), dense.design(t, 2)
    Y = dense.draw(np.exp(-lag / 8) + np.eye(n), rng, 30)
    grid = [
        profiled(Y, X, share * np.exp(-lag / length) + (1 - share) * np.eye(n))
        for length in np.geomspace(0.2, 200, 25)
        for share in np.linspace(0, 1, 15)
    ]
    cov = mg.Exponential(start[0]) + mg.White(start[1])
    found = [mg.fit(y, X, cov, t, estimate="ml").llf for y in Y.T]
    assert (found > np.max(grid, axis=0) - 0.01).all()


def test_a_variance_of_zero_is_an_answer(rng):
    t = np.arange(400.0)
    y, steps = dense.draw(dense.matern(dense.distances(t), 5, 1.5), rng), []
    start = mg.Exponential(1) + mg.White(1)
    with warnings.catch_warnings(action="error"):
        res = mg.fit(y, t**0, start, t, estimate="reml", callback=lambda *x: steps.append(x))
    assert res.covariance.parameters["white.variance"] == 0
    assert len(steps) < 20


def test_the_moving_average_is_invertible(rng):
    shocks = rng.standard_normal((81, 20))
    for y in (shocks[1:] + 0.9 * shocks[:-1]).T:
        res = mg.fit(y, np.ones(80), mg.ARMA(ma=1.5), estimate="ml")
        assert abs(res.covariance.ma[0]) <= 1


@pytest.mark.parametrize("order", [(1, 0, 1), (2, 0, 1), (2, 0, 2), (3, 0, 3)])
@pytest.mark.parametrize("name", ["elnino", "sunspots", "nile"])
def test_arma_fits_are_as_high_as_statsmodels(name, order):
    y = getattr(sm.datasets, name).load_pandas().data.iloc[:, 1:].to_numpy().ravel()
    with warnings.catch_warnings(action="ignore"):
        theirs = sm.tsa.ARIMA(y, order=order).fit().llf
        assert mg.fit(y, np.ones(len(y)), mg.ARIMA(order), estimate="ml").llf > theirs - 0.01


def test_parameter_errors_are_the_curvature_of_the_exact_likelihood(rng):
    t = dense.times("irregular", 500, rng)
    lag, X = dense.distances(t), dense.design(t, 2)
    y = dense.draw(np.exp(-lag / 20) + np.eye(500), rng)
    res = mg.fit(y, X, mg.Exponential(5) + mg.White(1), t, estimate="reml")

    def llf(theta):
        K = theta[1] * np.exp(-lag / theta[0]) + theta[2] * np.eye(500)
        return dense.loglikelihood(y, X, K, True)

    peak = np.array(list(res.covariance.parameters.values()))
    errors = dense.errors(-np.linalg.inv(sm.tools.numdiff.approx_hess(peak, llf)))
    np.testing.assert_allclose(list(res.covariance_bse.values()), errors, rtol=5e-3)
    assert np.abs(scipy.optimize.approx_fprime(peak, llf, 1e-6) * errors).max() < 0.01


@pytest.mark.parametrize(
    "first", [20, *(pytest.param(x, marks=pytest.mark.slow) for x in (0, 40, 60, 80, 100))]
)
def test_a_quick_draw_keeps_the_promises(first):
    """scripts/search_sweep.py makes a long one."""
    for verdict in map(search_sweep.check, range(first, first + 20)):
        assert verdict.converged and verdict.below_start < search_sweep.ROUNDING, verdict
        worst = max(verdict.below_reference, verdict.moved, verdict.from_each)
        assert worst < search_sweep.ALLOWED, verdict
        assert not (verdict.is_determined and verdict.warnings), verdict


def test_the_highest_ripple_of_spherical_wins_and_bounds_choose_another():
    t, start = np.arange(60.0), mg.Spherical(20) + mg.White(0.2)
    y = np.linalg.cholesky(start.matrix(t)) @ np.random.default_rng(2).standard_normal(60)
    with pytest.warns(mg.AccuracyWarning, match="at another, only .* may be too narrow"):
        restricted = mg.fit(y, t**0, start, t, estimate="reml")
    best = mg.fit(y, t**0, start, t, estimate="ml")
    ratios = (np.minimum(dense.distances(t) / length, 1) for length in np.geomspace(2, 90, 150))
    shapes = [1 - 1.5 * r + 0.5 * r**3 for r in ratios]
    grid = [
        share * K + (1 - share) * np.eye(60) for K in shapes for share in np.linspace(0.5, 1, 11)
    ]
    assert best.llf > max(profiled(y[:, None], t[:, None] ** 0, K)[0] for K in grid) - 1e-6
    near = mg.fit(y, t**0, start, t, estimate="reml", bounds={"spherical.length": (18, 22)})
    assert (
        18 < near.covariance.parameters["spherical.length"] < 22 and near.llf < restricted.llf - 0.5
    )
    assert best.converged and near.converged


def test_a_weak_line_is_kept_though_the_first_rows_cannot_see_it():
    rng = np.random.default_rng(1)
    t = dense.times("irregular", 60_000, rng)
    truth = mg.Exponential(30.0) + mg.Cosine(7.3, 0.002) + mg.White(1.0)
    y = mg.factor(mg.Exponential(30.0) + mg.White(1.0), t, "exact").sample(rng=rng)
    y += 0.06 * np.cos(2 * np.pi * t / 7.3)
    for start in (truth, mg.Exponential(3, 9) + mg.Cosine(7.6, 5) + mg.White(0.1)):
        res = mg.fit(y, t**0, start, t, estimate="ml")
        assert res.llf >= mg.fit(y, t**0, truth, t).llf
        assert res.covariance.parameters["cosine.period"] == pytest.approx(7.3, abs=1e-3)


@pytest.mark.parametrize("n", [500, pytest.param(2400, marks=pytest.mark.slow)])
def test_a_period_beyond_a_short_window_is_found(n, rng):
    t, truth = np.arange(float(n)), mg.Periodic(0.5, 41.0) * mg.Gaussian(200.0) + mg.White(1.0)
    lag = dense.distances(t)
    K = np.exp(-8 * np.sin(np.pi * lag / 41) ** 2 - lag**2 / 8e4) + np.eye(n)
    y, X = dense.draw(K, rng), np.ones((n, 1))
    res = mg.fit(y, X, truth, t, estimate="ml")
    assert res.llf >= dense.loglikelihood(y, X, K)
    assert res.llf == pytest.approx(dense.loglikelihood(y, X, res.covariance.matrix(t)), abs=0.01)


@pytest.mark.parametrize("white", [1e-6, 1e-8])
def test_faint_white_noise_is_found(white, rng):
    t = dense.times("irregular", 400, rng)
    K, X = np.exp(-(dense.distances(t) ** 2) / 200) + white * np.eye(400), dense.design(t, 2)
    y = dense.draw(K, rng)
    res = mg.fit(y, X, mg.Gaussian(5.0) + mg.White(1.0), t, estimate="ml")
    assert res.converged and res.llf > dense.loglikelihood(y, X, K)
    assert res.covariance.parameters["white.variance"] == pytest.approx(white, rel=0.3)


def test_a_level_that_first_occurs_late_is_determined():
    t = np.arange(40_000.0)
    table = {"instrument": (t > 30_000) * 1}
    truth = mg.ScaleBy("instrument", {0: 1, 1: 2.0}) * mg.Exponential(20.0) + mg.White(1.0)
    y = mg.factor(truth, t, "exact", covariates=table).sample(rng=0)
    start = mg.ScaleBy("instrument") * mg.Exponential(5.0) + mg.White(1.0)
    res = mg.fit(y, t**0, start, t, covariates=table, estimate="ml")
    name = "scaleby.factor[1]"
    assert abs(res.covariance.parameters[name] - 2) < 3 * res.covariance_bse[name] < 0.3


def slopes_on(column, cov, rng):
    groups, x = np.repeat(np.arange(18), 10), np.tile(np.arange(-5.0, 5.0), 18)
    X = np.c_[np.ones(180), x]
    y = (X * (rng.normal(size=(18, 2)) * [1, 0.2])[groups]).sum(axis=1)
    y += np.exp(0.06 * x) * rng.normal(size=180)
    return mg.fit(y, X, cov, groups=groups, covariates={"x": column(x)}, estimate="reml")


@pytest.mark.parametrize(
    ("cov", "column"),
    [
        (mg.Random("x") + mg.White(1), lambda x: x + 2010),
        (mg.Random("x") + mg.White(1), lambda x: 1.7e9 + 600 * x),
        (mg.ScaleExp("x") * mg.White(1) + mg.Constant(), lambda x: x + 2010),
        (mg.ScaleExp("x") * (mg.White(1) + mg.Random("x")), lambda x: 1e-6 * (x + 170)),
    ],
)
def test_the_origin_and_unit_of_a_covariate_do_not_matter(cov, column):
    plain, moved = (slopes_on(f, cov, np.random.default_rng(10)) for f in (lambda x: x, column))
    assert moved.llf == pytest.approx(plain.llf, abs=1e-5)
    np.testing.assert_allclose([moved.bse, moved.df], [plain.bse, plain.df], rtol=2e-3)
    assert pickle.loads(pickle.dumps(moved)).wresid == pytest.approx(plain.wresid, abs=5e-3)


def test_a_scale_that_cannot_be_reported_is_refused(rng):
    with pytest.raises(ValueError, match="subtract its mean"):
        slopes_on(lambda x: x + 1e8, mg.ScaleExp("x") * mg.White(1), rng)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_unit_of_one_level_does_not_matter(unit, rng):
    u = rng.normal(size=(100, 2)) @ [[1, 0.5], [0, 1]] * [unit, 1]
    level = np.tile([0, 1], 100)
    options = {"groups": np.repeat(range(100), 2), "covariates": {"what": level}}
    res = mg.fit(u.ravel(), np.eye(2)[level], mg.Unstructured("what"), estimate="reml", **options)
    np.testing.assert_allclose(res.bse, u.std(axis=0, ddof=1) / 10, rtol=1e-3)
    np.testing.assert_allclose(res.df, 99, rtol=1e-2)


def test_a_fit_from_its_own_answer_stays_there(rng):
    t = dense.times("irregular", 200, rng)
    y = dense.draw(np.exp(-dense.distances(t) / 6) + 0.5 * np.eye(200), rng)
    first = mg.fit(y, t**0, mg.Exponential(1) + mg.White(1), t, estimate="reml")
    assert mg.fit(y, t**0, first.covariance, t, estimate="reml").llf >= first.llf - 1e-9


@pytest.mark.parametrize("m", ["auto", 6])
def test_a_likelihood_depends_on_its_point_alone(m, rng):
    t, x = np.arange(4000.0), rng.random((400, 2))
    for at, near, far in (
        (t, mg.Spherical(200), mg.Spherical(4000)),
        (x, mg.Exponential((0.3, 0.1)), mg.Exponential((0.1, 0.9))),
    ):
        y, near, far = rng.standard_normal(len(at)), near + mg.White(1), far + mg.White(1)
        theta, X = list(near.parameters.values()), np.ones(len(at))
        values = [mg.Likelihood(y, X, start, at, m=m)(theta) for start in (near, far)]
        assert values[0] == values[1] == pytest.approx(mg.fit(y, X, near, at, m=m).llf)
