"""Fast products, shared windows and anisotropy in space."""

import dense
import numpy as np
import pytest
import routes
import scipy.optimize
from dense import close

import markovgls as mg
from markovgls._inputs.problem import prepare
from markovgls._products import Product

FIELD = mg.Exponential(0.1) + mg.White(0.05)


def raster(rows, columns, rng, step=1 / 107.3):
    """Pixels, and those in round holes."""
    grid = np.indices((rows, columns)).reshape(2, -1).T * step
    centres = rng.random((3, 2)) * grid.max(axis=0)
    hidden = (dense.distances(grid, centres) < 0.17 * grid.max()).any(axis=1)
    return grid[~hidden], grid[hidden]


def places(kind, n, rng):
    if kind == "sphere":
        return mg.design.lonlat(rng.uniform(0, 360, n), rng.uniform(-60, 60, n))
    if kind == "raster":
        return raster(130, 110, rng)[0]
    if kind == "clustered":
        which = rng.integers(0, 20, n)
        spread = 10 ** rng.uniform(-5, -1, (20, 1))
        return rng.random((20, 2))[which] + spread[which] * rng.standard_normal((n, 2))
    return np.repeat(rng.random((n // 100, 2)), 100, 0) if kind == "tied" else rng.random((n, 2))


@pytest.mark.parametrize(
    ("cov", "kind"),
    [
        *((FIELD, kind) for kind in ("plane", "sphere", "clustered", "tied", "raster")),
        (mg.Gaussian(0.2) + mg.Constant(2), "plane"),
        (mg.Spherical(0.7) + mg.Matern(0.2, 0.9), "plane"),
        (mg.Exponential((0.1, np.inf)) * mg.Gaussian((np.inf, 0.3)), "plane"),
        (mg.ScaleExp("x", 0.5) * mg.RationalQuadratic(0.05), "plane"),
        *((mg.Rotated(mg.Exponential((0.3, 0.05)), 1), kind) for kind in ("plane", "raster")),
    ],
    ids=str,
)
@pytest.mark.parametrize("grouped", [False, True])
def test_products_match_exact_rows(cov, kind, grouped, rng):
    x = places(kind, 9000, rng)
    n, groups = len(x), np.maximum(rng.integers(-200, 9, len(x)), 0) if grouped else None
    table = {"x": rng.random(n)}
    noise = prepare(x[:, 0], None, cov + mg.White(0.05), x, groups=groups, covariates=table).noise
    values, rows = rng.standard_normal((n, 3)), rng.integers(0, n, 200)
    exact = noise.pairs(rows[:, None], np.arange(n)) @ values + noise.floor * values[rows]
    product = Product(noise, 1e-6)
    assert product.pairs < 2000 * n
    assert np.abs(product.dot(values)[rows] - exact).max() < 1e-6 * n**0.5


@pytest.mark.parametrize("kind", ["plane", "raster"])
@pytest.mark.slow
def test_errors_and_kriging_in_holes_at_scale(kind, rng):
    x, holes = raster(80, 70, rng)
    x = x + (kind == "plane") * 0.01 * rng.random(x.shape)
    n, both = len(x), np.vstack([x, holes])
    K, X = np.exp(-dense.distances(both) / 0.1), np.c_[np.ones(len(both)), both]
    own = K[:n, :n] + 0.05 * np.eye(n)
    y = dense.draw(own, rng)
    res = mg.fit(y, X[:n], FIELD, x)
    np.testing.assert_allclose(res.bse, dense.errors(dense.gls(y, X[:n], own)[1]), rtol=6e-4)
    assert abs(res.llf - dense.loglikelihood(y, X[:n], own)) <= res.llf_error < 3
    mean, covariance = dense.kriging(y, X[:n], own, X[n:], K[n:, :n], K[n:, n:])
    predicted = res.predict(X[n:], holes, return_std=True)
    close(predicted[0], mean, 1e-4)
    np.testing.assert_allclose(predicted[1], dense.errors(covariance), rtol=0.01)


def test_rounded_rasters_and_threads_at_scale(rng):
    x, holes = raster(130, 110, rng)
    y, new = mg.factor(FIELD, x, 10).sample(rng=rng), holes[:3] + 0.003
    true, *rounded = (
        mg.fit(y, np.ones(len(x)), FIELD, t, threads=threads)
        for t, threads in ((x, 1), (x.round(4), 1), (x.round(4), 3))
    )
    assert rounded[0].bse == pytest.approx(true.bse, rel=1e-3)
    outputs = [np.r_[res.params, res.predict(np.ones(3), new)] for res in (true, *rounded)]
    assert np.array_equal(outputs[1], outputs[2])
    np.testing.assert_allclose(outputs[1], outputs[0], atol=0.03)


def test_replicates_are_not_wasted(rng):
    x = np.repeat(rng.standard_normal((20, 2)), 100, axis=0)
    cov = mg.Exponential(3) + mg.White(0.1)
    tied, apart = (
        mg.fit(x[:, 0], np.ones(2000), cov, t, m=8).bse
        for t in (x, x + 1e-9 * rng.standard_normal(x.shape))
    )
    assert tied < 1.1 * apart


def turned(x, first, second, nu, variance, angle, white):
    z = (x[:, 0] + 1j * x[:, 1]) * np.exp(-1j * angle)
    lags = dense.distances(np.c_[z.real / first, z.imag / second])
    return variance * dense.matern(lags, 1, nu) + white * np.eye(len(x))


@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_gradients_in_the_angle_and_in_nu(angle, rng):
    x, y = rng.random((80, 2)), rng.standard_normal(80)
    cov = mg.Rotated(mg.Matern((0.3, 0.1), 1.5, estimate_nu=True), angle) + mg.White(0.3)
    llf = mg.Likelihood(y, np.ones(80), cov, x)
    assert llf.names[2:5] == ("matern.nu", "matern.variance", "rotated.angle")

    def expected(theta):
        return dense.loglikelihood(y, np.ones((80, 1)), turned(x, *theta))

    value, gradient = llf.value_and_gradient(llf.start)
    assert value == pytest.approx(expected(llf.start))
    close(gradient, scipy.optimize.approx_fprime(llf.start, expected, 1e-7), 1e-4)


def test_angle_lengths_and_nu_are_recovered(rng):
    x, truth = rng.random((2600, 2)), (0.2, 0.04, 0.8, 1.0, 0.6, 0.02)
    y = mg.factor(mg.Rotated(mg.Matern(truth[:2], 0.8), 0.6) + mg.White(0.02), x, 60).sample(
        rng=rng
    )
    start = mg.Rotated(mg.Matern((0.12, 0.08), 1.5, estimate_nu=True), 0.2) + mg.White(0.3)
    res = mg.fit(y, np.ones(2600), start, x, estimate="ml")
    estimates, errors = (list(d.values()) for d in (res.covariance.parameters, res.covariance_bse))
    assert (np.abs(np.subtract(estimates, truth)) < 4 * np.array(errors)).all()


def test_nu_is_recovered_in_a_series(rng):
    t = dense.times("irregular", 2000, rng)
    y = dense.draw(dense.matern(dense.distances(t), 10, 1.1) + 0.01 * np.eye(2000), rng)
    res = mg.fit(y, t**0, mg.Matern(3, 2.5, estimate_nu=True) + mg.White(1), t, estimate="ml")
    low, high = res.covariance_conf_int(0.001)["matern.nu"]
    assert 0.7 < low < 1.1 < high < 1.7


def test_rotated_refuses_what_it_cannot_turn():
    with pytest.raises(ValueError, match="a length for each axis"):
        mg.Rotated(mg.Exponential(1))


def test_a_zero_mean_by_iteration(rng):
    x = rng.random((700, 2))
    signal = np.exp(-dense.distances(x) / 0.1)
    inverse = np.linalg.inv(signal + 0.05 * np.eye(700))
    y = dense.draw(np.linalg.inv(inverse), rng)
    with routes.taking("iterative"):
        res = mg.fit(y, None, FIELD, x)
        assert routes.route_of(res) == "iterative"
        close(res.smooth(), signal @ inverse @ y, 1e-5)
        close(res.loo().std, np.diag(inverse) ** -0.5, 0.01)
