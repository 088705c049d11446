import tracemalloc

import dense
import mpmath
import numpy as np
import pytest
from dense import close, errors

import markovgls as mg

COV = mg.Matern(3, 1.5) + mg.White(0.05)
ONE_PASS = {"m": 8, "cov_type": "markov"}


@pytest.mark.parametrize("name", dense.NAMES)
def test_markov_fit_against_dense_algebra(name, rng):
    cov, t, K = dense.case(name, int(rng.integers(100, 300)), rng)
    X, m = dense.design(t, rng.integers(1, 8)), int(rng.integers(0, 12))
    y, W = X.sum(axis=1) + dense.draw(K, rng), dense.precision(K, m)
    params, sandwich, bread = dense.gls(y, X, K, W)
    res = mg.fit(y, X, cov, t, m=m, cov_type="markov")
    close(res.params, params)
    close(res.cov_params(), bread)
    close(res.llf, dense.loglikelihood(y, X, np.linalg.inv(W)))
    close(res.resid, y - X @ params)
    close(res.wresid, dense.whitener(K, dense.previous(len(t), m)) @ res.resid)
    close(res.fittedvalues + res.resid, y)
    close(mg.fit(y, X, cov, t, m=m).cov_params(), sandwich)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 7, 8, 9, 63, 64, 65, 127, 128, 129, 130])
def test_small_sizes(n, rng):
    cov, t, K = dense.case("matern52", n, rng)
    X, y = dense.design(t, min(n, 2)), rng.standard_normal(n)
    for m in (0, 1, 8, n - 1):
        res = mg.fit(y, X, cov, t, m=m)
        params, sandwich, _ = dense.gls(y, X, K, dense.precision(K, m))
        close(res.params, params)
        close(res.cov_params(), sandwich)
        assert res.m == min(m, n - 1)


@pytest.mark.parametrize("n", [40, 300])
def test_full_order_is_statsmodels_gls(n, rng):
    sm = pytest.importorskip("statsmodels.api")
    cov, t, K = dense.case("gaussian cosine", n, rng)
    X, y = dense.design(t), 3 * dense.draw(K, rng)
    ours, theirs = mg.fit(y, X, cov, t, m=n - 1, estimate="scale"), sm.GLS(y, X, sigma=K).fit()
    names = "params bse llf aic bic scale tvalues pvalues resid wresid nobs df_resid"
    for name in names.split():
        close(getattr(ours, name), getattr(theirs, name))
    close(ours.conf_int(0.1), theirs.conf_int(0.1))
    R = [[0, 1, 0], [1, 0, -1]]
    test, expected = ours.wald_test(R, [0.5, 0]), theirs.f_test((R, [0.5, 0]))
    close(test, (expected.fvalue, expected.pvalue, 2, n - 3))
    close(mg.fit(y, X, cov, t, m="exact", estimate="scale").bse, theirs.bse)


@pytest.mark.parametrize("m", [5, "auto"])
def test_several_responses(m, rng):
    cov, t, K = dense.case("rational", 400, rng)
    X, Y = dense.design(t), dense.draw(K, rng, 7) * np.arange(1, 8)
    res = mg.fit(Y, X, cov, t, m=m, estimate="scale")
    assert res.params.shape == (3, 7)
    for c in (0, 6):
        one = mg.fit(Y[:, c], X, cov, t, m=m, estimate="scale")
        for name in ("params", "bse", "resid", "wresid", "llf", "scale"):
            close(getattr(res, name)[..., c], getattr(one, name), 1e-5)
        close(res.cov_params()[c], one.cov_params(), 1e-5)
        close(res.conf_int()[c], one.conf_int(), 1e-5)


@pytest.mark.parametrize("kind", ["irregular", "regular", "gappy"])
@pytest.mark.parametrize("p", [4, 11])
def test_long_fit_is_least_squares_on_whitened_rows(kind, p, rng):
    n = 200_003
    t, X, y = dense.times(kind, n, rng), rng.standard_normal((n, p)), rng.standard_normal(n)
    f, res = mg.factor(COV, t, 8), mg.fit(y, X, COV, t, **ONE_PASS)
    params, rss = np.linalg.lstsq(f.whiten(X), f.whiten(y), rcond=None)[:2]
    close(res.params, params)
    close(res.llf, -0.5 * (n * np.log(2 * np.pi) + f.logdet + rss[0]), 1e-12)


@pytest.mark.parametrize("options", [ONE_PASS, {}])
@pytest.mark.parametrize("cov", [COV, mg.Gaussian(2) + mg.White(1)])
def test_bits_do_not_depend_on_threads(cov, options, rng):
    t = dense.times("irregular", 120_000, rng)
    X, y = dense.design(t), rng.standard_normal(len(t))
    first, *others = (mg.fit(y, X, cov, t, threads=n, **options) for n in (1, 2, 5))
    for other in others:
        assert np.array_equal(other.params, first.params)
        assert np.array_equal(other.bse, first.bse)
        assert other.llf == first.llf


@pytest.mark.parametrize("options", [ONE_PASS, {"m": 8}, {"m": "exact"}])
@pytest.mark.parametrize(("origin", "span"), [(1990, 30), (1.7e9, 3e7)])
def test_cubic_in_raw_times_with_a_huge_mean(origin, span, options, rng):
    n = 60_000
    u = np.sort(rng.random(n))
    t, cov = origin + span * u, mg.Matern(3 * span / n, 1.5) + mg.White(0.05)
    y = 1e8 + u**3 + rng.standard_normal(n)
    raw = mg.fit(y, np.vander(t, 4), cov, t, **options)
    centred = mg.fit(y - 1e8, np.vander((t - origin) / span, 4), cov, t, **options)
    assert abs(raw.params[0] * span**3 - centred.params[0]) < 1e-4 * centred.bse[0]
    close(raw.bse[0] * span**3, centred.bse[0], 1e-6)
    close(raw.resid, centred.resid, 1e-5)


def test_small_ill_conditioned_fit_against_mpmath(rng):
    x = np.linspace(-9, -3, 80)
    X = np.vander(x, 11)
    y = np.sin(x) + 1e-3 * rng.standard_normal(80)
    with mpmath.workdps(80):
        A = mpmath.matrix(X.tolist())
        exact = np.array(mpmath.lu_solve(A.T * A, A.T * mpmath.matrix(y.tolist())).tolist(), float)
    np.testing.assert_allclose(mg.fit(y, X, mg.White(1)).params, exact[:, 0], rtol=1e-11)


def test_columns_that_vanish_over_long_stretches(rng):
    t = dense.times("irregular", 100_000, rng)
    X = np.column_stack([np.exp(-(((t - 9e4) / 2000) ** 2)), t > 6e4, t**0])
    y, f = rng.standard_normal(len(t)), mg.factor(COV, t, 8)
    expected = np.linalg.lstsq(f.whiten(X), f.whiten(y), rcond=None)[0]
    close(mg.fit(y, X, COV, t, **ONE_PASS).params, expected)


@pytest.mark.parametrize("t", [None, "irregular"])
def test_one_pass_allocates_nothing_a_row(t, rng):
    n = 10**6
    X, y = rng.standard_normal((n, 4)), rng.standard_normal(n)
    t = t and dense.times(t, n, rng)
    tracemalloc.start()
    mg.fit(y, X, COV, t, threads=2, **ONE_PASS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n  # bytes


@pytest.mark.parametrize("options", [{}, {"m": 3}, ONE_PASS, {"m": "exact", "estimate": "scale"}])
@pytest.mark.parametrize("n", [60, 40_000])
def test_estimator_is_fit(n, options, rng):
    t = (
        rng.permutation(dense.times("irregular", n, rng))
        if n < 100
        else dense.times("gappy", n, rng)
    )
    X, cov = dense.design(t), mg.Exponential(30) + mg.White(0.3)
    est = mg.Estimator(X, cov, t, **options)
    for y in (rng.standard_normal(n), rng.standard_normal((n, 2))):
        ours, expected = est.fit(y), mg.fit(y, X, cov, t, **options)
        for name in ("params", "bse", "llf", "wresid", "m"):
            close(getattr(ours, name), getattr(expected, name))
    y[7, 1] = np.nan
    with pytest.raises(ValueError, match=r"y has a missing value .* row 7"):
        est.fit(y)
    dropped = mg.Estimator(X, cov, t, missing="drop", **options).fit(y)
    close(dropped.params, mg.fit(y, X, cov, t, missing="drop", **options).params)


def test_known_covariance_uses_the_normal_distribution(rng):
    cov, t, K = dense.case("exponential", 50, rng)
    X, y = dense.design(t), dense.draw(K, rng)
    res = mg.fit(y, X, cov, t)
    close(res.conf_int()[:, 1], res.params + 1.959963984540054 * errors(dense.gls(y, X, K)[1]))
    close(res.wald_test("x1").pvalue, res.pvalues[1])
    assert res.scale == 1
    assert res.covariance is cov
    with pytest.raises(AttributeError):
        res.m = 3
    with pytest.raises(ValueError, match="read-only"):
        res.params[0] = 1


@pytest.mark.parametrize(("y_unit", "k_unit"), [(1e100, 1e-100), (1e-170, 1e-100), (1e170, 1e100)])
def test_extreme_units_on_a_long_grid(y_unit, k_unit, rng):
    t = np.delete(np.arange(6000.0), [2000, 2003])
    X, y, cov = dense.design(t), rng.random(len(t)), mg.Matern(3, 1.5) + mg.White(0.05)
    white = mg.factor(cov, t, 8).whiten
    res = mg.fit(y * y_unit, X, k_unit * cov, t, m=8, cov_type="markov", estimate="scale")
    close(res.params / y_unit, np.linalg.lstsq(white(X), white(y), rcond=None)[0])
    close(res.bse / y_unit, mg.fit(y, X, cov, t, m=8, cov_type="markov", estimate="scale").bse)
