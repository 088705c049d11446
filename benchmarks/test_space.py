"""Points in space. A pass is the fit at m = 30 with cov_type="markov", ordering included."""

import gpboost
import numpy as np
import pytest
from conftest import best_time

import markovgls as mg

FIELD = mg.Exponential(0.1) + mg.White(0.05)


def raster(rows, columns, hidden):
    """Pixels on the unit square, and those in large holes."""
    rng = np.random.default_rng(0)
    grid, seen = np.indices((rows, columns)).reshape(2, -1).T / (rows, columns), True
    while np.mean(seen) > 1 - hidden:
        seen &= np.hypot(*(grid - rng.random(2)).T) > rng.uniform(0.05, 0.1)
    return grid[seen], grid[~seen]


def places(kind, n):
    if kind == "scattered":
        return np.random.default_rng(0).random((n, 2))
    return raster(round(600 * (n / 2e5) ** 0.5), round(420 * (n / 2e5) ** 0.5), 0.2)[0]


def linear(x):
    return np.column_stack([np.ones(len(x)), x])


def data(x, cov=FIELD, m=10):
    return linear(x).sum(axis=1) + mg.factor(cov, x, m).sample(rng=1), linear(x)


def once(call):
    return best_time(call, 0, 1)


def one_pass(y, X, x, cov=FIELD):
    return best_time(lambda: mg.fit(y, X, cov, x, m=30, cov_type="markov"))[0]


@pytest.mark.parametrize(("kind", "limit"), [("scattered", 6), ("raster", 3)])
def test_known_covariance(table, kind, limit):
    y, X = data(x := places(kind, 200_000))
    ours, res = table.time(lambda: mg.fit(y, X, FIELD, x), 0)
    assert res.efficiency > 0.999
    table.within(f"{kind}, n = {len(x):,}", ours, "a pass", one_pass(y, X, x), limit)


@pytest.mark.parametrize("kind", ["scattered", "raster"])
def test_scaling(table, kind):
    y, X = data(x := places(kind, 10**5))
    small, _ = table.time(lambda: mg.fit(y, X, FIELD, x), 0)
    y, X = data(x := places(kind, 10**6), m=3)
    found = []
    table.memory("memory at 10⁶", lambda: found.extend(once(lambda: mg.fit(y, X, FIELD, x))), 3000)
    large, res = found or once(lambda: mg.fit(y, X, FIELD, x))
    assert res.efficiency > 0.999
    table.within(f"{kind}, n = 10⁶", large, "n = 10⁵", small, 15)


def test_ml_on_a_sphere(table):
    rng, n = np.random.default_rng(0), 19_000
    x = mg.design.lonlat(rng.uniform(0, 360, n), rng.uniform(-66, 66, n))
    y = 7 + mg.factor(mg.Exponential(0.093, 9.9) + mg.White(1.4), x, 60).sample(rng=rng)

    def peer():
        model = gpboost.GPModel(
            gp_coords=x, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
        )
        model.fit(y, np.ones((n, 1)))
        return np.ravel(model.get_cov_pars())[[2, 1, 0]]

    theirs, expected = once(peer)
    start, X = mg.Exponential(0.3, y.var() / 2) + mg.White(y.var() / 2), np.ones(n)
    ours, res = table.time(lambda: mg.fit(y, X, start, x, estimate="ml"))
    np.testing.assert_allclose(list(res.covariance.parameters.values()), expected, rtol=0.05)
    table.within("ML on a sphere, n = 19,000", ours, "a pass", one_pass(y, X, x, start), 12)
    table.faster("the same", ours, "GPBoost at m = 30", theirs, 15)
    ours, _ = once(lambda: mg.fit(y, X, start, x, m=30, estimate="ml"))
    table.faster("the same at m = 30", ours, "GPBoost at m = 30", theirs, 5)


def test_filling_the_holes_of_a_scene(table):
    x, holes = raster(500, 300, 0.3)
    y, X = data(x, mg.Exponential(0.1), 30)
    fitting, res = table.time(lambda: mg.fit(y, X, FIELD, x, estimate="ml"), 0)
    kriging, (_, std) = once(lambda: res.predict(linear(holes), holes, return_std=True))
    assert std.max() < 1.2
    work = "ML, errors and kriging, a 500 × 300 scene"
    table.within(work, fitting + kriging, "a pass", one_pass(y, X, x), 20)


def test_a_pass_scales_linearly(table):
    def fitter(n):
        x, y = places("scattered", n), 1 + np.random.default_rng(0).standard_normal(n)
        cov = mg.Exponential(0.05) + mg.White(1)
        return lambda: mg.fit(y, np.ones(n), cov, x, m=30, cov_type="markov")

    small, _ = table.time(fitter(10**5))
    large, res = once(fitter(10**6))
    assert abs(res.params[0] - 1) < res.bse[0]
    table.within("a pass, n = 10⁶", large, "n = 10⁵", small, 15)
