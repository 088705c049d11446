import dense
import numpy as np
import pytest
import routes
from dense import close, errors

import markovgls as mg


def setting(name, n, rng, kind="gappy", count=120):
    """A fit's arguments, new rows, and their dense kriging."""
    cov, t, K = dense.case(name, n, rng, kind)
    new = np.r_[t[[0, 5, 5]], rng.uniform(0, t[-1], count), t[-1] + np.geomspace(1, 400, 12)]
    new = np.rint(new) if name in dense.LATTICE else new
    both = np.r_[t, new]
    signal = (dense.CONTINUOUS | dense.LATTICE | dense.UNSTEADY)[name][0].matrix(both)
    X = np.column_stack([both**0, both / t[-1]])
    y = 5 + dense.draw(K, rng)
    expected = dense.kriging(y, X[:n], K, X[n:], signal[n:, :n], signal[n:, n:])
    return (y, X[:n], cov, t), (X[n:], new), expected


NAMES = [name for name in dense.NAMES if name != "brownian product"]


@pytest.mark.parametrize("name", NAMES)
def test_full_order_is_dense_kriging(name, rng):
    arguments, new, (mean, covariance) = setting(name, 90, rng)
    ours = mg.fit(*arguments, m=89).predict(*new, return_std=True)
    close(ours[0], mean)
    close(ours[1], errors(covariance))


@pytest.mark.parametrize("kind", ["gappy", "clustered"])
@pytest.mark.parametrize("name", NAMES)
def test_default_is_within_a_hundredth_of_a_deviation(name, kind, rng):
    arguments, new, (mean, covariance) = setting(name, 1200, rng, kind)
    ours, std = mg.fit(*arguments).predict(*new, return_std=True), errors(covariance)
    assert (np.abs(ours[0] - mean) < 1e-4 * std).all()
    assert (np.abs(ours[1] - std) < 0.01 * std).all()


def test_at_a_small_m_the_deviation_is_true_for_that_estimate(rng):
    (_, X, cov, t), (X_new, new), _ = setting("rational", 200, rng)
    H, std = mg.fit(np.eye(200), X, cov, t, m=1).predict(X_new, new, return_std=True)
    joint = cov.matrix(np.r_[t, new])
    joint[200:, 200:] -= 0.1 * np.eye(len(new))
    contrast = np.hstack([H, -np.eye(len(new))])
    close(std[:, 0], errors(contrast @ joint @ contrast.T), 1e-7)


def test_without_white_noise_it_interpolates(rng):
    t = dense.times("irregular", 1500, rng)
    y = rng.standard_normal(1500)
    mean, std = mg.fit(y, t**0, mg.Matern(3, 1.5), t).predict(t**0, t, return_std=True)
    close(mean, y, 1e-6)
    assert std.max() < 1e-6


@pytest.mark.parametrize("n", [150, 1300])
def test_groups_yerr_scale_and_smoothing(n, rng):
    t, groups, yerr = rng.uniform(0, n / 3, n + 30), rng.choice(list("abc"), n + 30), rng.random(n)
    groups[-3:] = "z"
    signal = mg.Matern(3, 1.5).matrix(t) * (groups[:, None] == groups)
    K, X = signal[:n, :n] + np.diag(yerr**2 + 0.1), np.column_stack([t**0, t])
    y = 3 * dense.draw(K, rng)
    cov = mg.Matern(3, 1.5) + mg.White(0.1)
    res = mg.fit(y, X[:n], cov, t[:n], yerr=yerr, groups=groups[:n], estimate="scale")
    mean, covariance = dense.kriging(y, X[:n], K, X, signal[:, :n], signal)
    std = errors(covariance) * res.scale**0.5
    for ours, rows in (
        (res.predict(X[n:], t[n:], True, groups=groups[n:]), slice(n, None)),
        (res.smooth(True), slice(n)),
    ):
        close(ours[0], mean[rows], 1e-6)
        np.testing.assert_allclose(ours[1], std[rows], rtol=0.005)
    with pytest.raises(ValueError, match="pass groups="):
        res.predict(X, t)


def test_filter_is_causal(rng):
    cov, t, K = dense.case("ringing", 60, rng)
    X, y = dense.design(t), dense.draw(K, rng)
    res = mg.fit(y[::-1], X[::-1], cov, t[::-1], m=3)
    for m, filtered in ((3, res.filter()), (59, res.filter(m=59))):
        past, r = slice(max(40 - m, 0), 40), y - X @ res.params
        weights = np.linalg.solve(K[past, past], K[past, 40])
        close(filtered.forecast[19], X[40] @ res.params + weights @ r[past])
        close(filtered.std[19] ** 2, K[40, 40] - weights @ K[past, 40])
        close(filtered.forecast + filtered.innovation, y[::-1])


@pytest.mark.parametrize("n", [100, 2100])
@pytest.mark.parametrize("white", [False, True])
def test_conditional_draws(n, white, rng):
    arguments, (X_new, new), (mean, covariance) = setting("matern32", n, rng, count=3)
    res = mg.fit(*arguments)
    draws = res.simulate(X_new[2:], new[2:], 1500, rng=rng, white=white)
    covariance = covariance[2:, 2:] + 0.1 * white * np.eye(len(new) - 2)
    std = errors(covariance)
    assert (np.abs(draws.mean(axis=0) - mean[2:]) < 4.5 * std / 1500**0.5).all()
    assert (np.abs(np.cov(draws.T) - covariance) < 0.16 * np.outer(std, std)).all()
    assert np.array_equal(*(res.simulate(X_new[2:], new[2:], rng=7) for _ in range(2)))


def test_an_unsettled_variance_warns(rng, monkeypatch):
    monkeypatch.setattr("markovgls._prediction.iterative._WINDOWS", (24,))
    monkeypatch.setattr("markovgls._solve.route.Route.affordable_solves", 2)
    arguments, new, _ = setting("long cosine", 1200, rng)
    with routes.taking("iterative"), pytest.warns(mg.AccuracyWarning, match="did not settle"):
        mg.fit(*arguments).predict(*new, return_std=True)


def test_bad_requests(rng):
    (y, X, cov, t), _, _ = setting("arma", 50, rng)
    res = mg.fit(y, X, cov, t)
    close(res.predict(X[3], t[3]), res.smooth()[3:4])
    for new, error, match in [
        ((X[:, :1], t), ValueError, "2 columns"),
        ((X, t[1:]), ValueError, "rows"),
        ((X, t * np.nan), ValueError, "t_new has a missing"),
        ((X, t + 0.5), ValueError, "lattice"),
        ((X, t.astype("m8[D]")), TypeError, "timedeltas"),
    ]:
        with pytest.raises(error, match=match):
            res.predict(*new)
    with pytest.raises(ValueError, match="stored matrix"):
        mg.fit(y, X, cov.matrix(t)).predict(X, t)


@pytest.mark.parametrize("length", [2, 3000])
def test_long_series_are_kriged_across_their_segments(length, rng):
    """Filters that forget their start within a segment, and those that never do."""
    t, new = np.cumsum(rng.uniform(0.5, 1.5, 40_000)), rng.uniform(-9, 40_100, 50_000)
    X, X_new = (np.c_[x**0, x / 4e4, np.sin(x), np.cos(x), np.sin(x / 9)] for x in (t, new))
    y, yerr = 1e4 + rng.standard_normal((40_000, 2)), rng.uniform(0.5, 2, 40_000)
    res = mg.fit(y, X, mg.Exponential(length), t, yerr=yerr)
    mean, std = res.predict(X_new, new, True)
    close(res.predict(X_new, new), mean, 1e-13)
    cross = np.exp(-np.abs(t[:, None] - new[:40]) / length)
    weights = mg.factor(mg.Exponential(length), t, "exact", yerr=yerr).solve(cross)
    left = X_new[:40] - weights.T @ X
    np.testing.assert_allclose(mean[:40], weights.T @ y + left @ res.params, rtol=0, atol=1e-7)
    variances = 1 - (cross * weights).sum(axis=0) + (left @ res.cov_params()[0] * left).sum(axis=1)
    close(std[:40, 0] ** 2, variances, 1e-7)


def test_a_spread_is_right_where_the_filter_knows_little_and_later_rows_much():
    """The rows and the model are symmetric in time, and so must the errors be."""
    t, cov = np.r_[0:30, 3000:3030] * 1.0, mg.Matern(3000.0, 2.5) + mg.White(1e-8)
    new = np.array([-5.0, -1, 10.5, 31, 500])
    res, ones = mg.fit(np.zeros(60), np.ones(60), cov, t), np.ones((5, 1))
    early, late = (res.predict(ones, x, return_std=True)[1] for x in (new, 3029 - new))
    np.testing.assert_allclose(early, late, rtol=0.01)


@pytest.mark.parametrize("length", [20.0, 50.0, 400.0])
def test_draws_of_a_very_smooth_covariance(length):
    t, new, X_new = np.arange(500.0), np.linspace(0, 520, 150), np.ones((150, 1))
    res = mg.fit(np.sin(t / 60), np.ones(500), mg.Gaussian(length) + mg.White(0.3), t)
    std = res.predict(X_new, new, return_std=True)[1]
    np.testing.assert_allclose(res.simulate(X_new, new, 800, rng=0).std(axis=0), std, rtol=0.15)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_scale_of_the_design_does_not_matter(size, rng):
    t, cov = np.cumsum(rng.random(3000)), mg.Matern(3, 1.5) + mg.White(0.1)
    X, y = np.c_[t**0, np.sin(t)], rng.standard_normal(3000)
    scaled, plain = (mg.fit(y, X * s, cov, t).predict(X * s, t + 0.1, True) for s in (size, 1))
    np.testing.assert_allclose(scaled, plain, rtol=1e-7, atol=1e-10)
