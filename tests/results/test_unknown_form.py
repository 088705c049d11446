"""Averages over forms of noise, and cluster errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from dense import close
from scipy import stats

import markovgls as mg

N = 120
T = np.arange(N) * 1.0
X, NEW = np.c_[T**0, T / N], N + np.arange(3.0)
FORMS = mg.ARMA(0.1), mg.ARMA(0.1, 0.1), mg.Matern(3, 1.5) + mg.White(1)


@pytest.fixture
def y(rng):
    return mg.factor(mg.ARMA(0.6), T, "exact").sample(rng=rng) + T / N


def test_a_cycle_does_not_hide_the_slow_noise_beneath_it():
    """With no form that has both, a cyclic one wins, and about 80% of the intervals hold."""
    t = np.arange(200.0)
    Y = mg.factor(mg.ARMA((1.0, -0.5)) + mg.Exponential(25, 0.3), t, "exact").sample(400, rng=0).T
    assert (mg.fit_each(Y, np.c_[t**0, t], "auto", t).pvalues[1] > 0.05).mean() > 0.89


@pytest.mark.parametrize("variance", [0.01, 10])
def test_the_interval_of_a_trend_is_true_under_a_random_walk_that_is_named(variance):
    """This is the manual's advice where the standard forms fall short."""
    t, walk = np.arange(400.0), mg.Brownian(start=-1)
    Y = mg.factor(variance * walk + mg.White(1), t, "exact").sample(1000, rng=0).T
    fits = mg.fit_each(Y, np.c_[t**0, t], walk + mg.White(1), t, estimate="reml")
    assert 0.93 < (fits.pvalues[1] > 0.05).mean() < 0.98


def test_an_average_is_the_mixture_of_its_forms(y):
    fits = [mg.fit(y, X, cov, estimate="reml") for cov in FORMS]
    res = pickle.loads(pickle.dumps(mg.average(*fits)))
    weights = np.exp(-np.array([fit.aic for fit in fits]) / 2)
    weights /= weights.sum()
    params, bse, df = (
        np.array([getattr(x, name) for x in fits]) for name in ("params", "bse", "df")
    )
    close(res.candidates.weight, weights)
    close(res.params, weights @ params)
    close(res.bse**2, weights @ (bse**2 + (params - res.params) ** 2))
    close(np.diag(res.cov_params()), res.bse**2)
    for limit, tail in zip(res.conf_int(0.1).T, (0.05, 0.95), strict=True):
        close(weights @ stats.t.cdf((limit - params) / bse, df), [tail, tail])
        close(res.t_test(np.eye(2), limit).pvalue, [0.1, 0.1])
    close(res.wald_test([0, 1]).pvalue, res.pvalues[1])
    best, new = fits[weights.argmax()], (np.c_[NEW**0, NEW / N], NEW)
    assert res.covariance == best.covariance and np.array_equal(res.resid, best.resid)
    means, stds = np.array([fit.predict(*new, True) for fit in fits]).swapaxes(0, 1)
    mean, std = res.predict(*new, True)
    close(mean, weights @ means)
    close(std**2, weights @ (stds**2 + (means - mean) ** 2))
    np.testing.assert_allclose(
        res.simulate(*new, (40, 100), rng=0).std(axis=(0, 1)), std, rtol=0.05
    )
    assert "ARMA(1, 1)" in str(res.summary()) and "weight" in str(res.candidates)


def test_an_average_needs_one_mean_and_the_same_rows(y):
    first = mg.fit(y, X, FORMS[0], estimate="ml")
    for other, message in (
        (mg.fit(y, X * [1, 2], FORMS[0], estimate="ml"), "different means"),
        (mg.fit(y[1:], X[1:], FORMS[0], estimate="ml"), "different rows"),
        (mg.fit(y, X, FORMS[0], estimate="reml"), "REML"),
    ):
        with pytest.raises(ValueError, match=message):
            mg.average(first, other)


def test_auto_is_the_same_through_every_entry_point(y):
    res = mg.fit(y, X, "auto")
    assert res.candidates.weight.sum() == pytest.approx(1) and res.converged
    table = pd.DataFrame({"y": y, "x": T / N, "t": T})
    by_formula = mg.from_formula("y ~ x", table, "auto", "t")
    each = pickle.loads(pickle.dumps(mg.fit_each(np.c_[y[::-1], y], X, "auto")))
    curve = mg.curve_fit(lambda x, a, b: a + b * x, T / N, y, [0, 0], "auto")
    dates = pd.date_range("2001", periods=N, freq="MS", tz="Europe/Berlin")
    monthly, in_other_units = mg.fit(y, X, "auto", dates), mg.fit(y, X, "auto", 7 + T / 1e3)
    for other in (by_formula, each[1], curve, monthly, in_other_units):
        share = 0.1 if other is monthly else 0.02  # forms in continuous time see uneven months
        np.testing.assert_allclose(other.conf_int(), res.conf_int(), atol=share * res.bse.min())
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(each, name)[:, 1], getattr(res, name), rtol=0.01)
    close(by_formula.predict(table), by_formula.smooth())
    with pytest.raises(ValueError, match="no noise parameters"):
        mg.fit(y, X, "auto", fixed="white.variance")
    with pytest.raises(mg.RankDeficientError):
        mg.fit(y, X[:, [0, 0]], "auto")


@pytest.mark.parametrize("kind", ["uneven", "gappy", "tied", "groups", "space", "replicates"])
def test_auto_is_close_to_the_true_form(kind, rng):
    truth, options = mg.Exponential(2.0) + mg.White(0.3), {"yerr": rng.uniform(0.1, 0.3, N)}
    t = {
        "uneven": np.cumsum(rng.exponential(size=N)),
        "gappy": np.sort(rng.choice(N * 5 // 4, N, replace=False)),
        "tied": T // 2,
        "groups": T % 6,
        "space": 20 * rng.random((N, 2)),
        "replicates": 20 * rng.random((N // 2, 2)).repeat(2, axis=0),
    }[kind]
    if kind == "groups":
        truth, options["groups"] = truth + mg.Constant(), T // 6
    y, design = mg.factor(truth, t, "exact", **options).sample(rng=rng), np.c_[T**0, rng.random(N)]
    res, known = (mg.fit(y, design, cov, t, **options) for cov in ("auto", truth))
    assert res.bse[1] == pytest.approx(known.bse[1], rel=0.35)
    assert "form of the noise" in str(res.summary())
    if kind in ("tied", "replicates"):
        assert not mg.fit(y, design, "auto", t).candidates.notes  # so no form has failed


@pytest.mark.parametrize("groups", [None, T // 40])
def test_auto_on_uneven_dates_is_that_on_their_numbers(rng, groups):
    hours = np.cumsum(rng.integers(60, 9000, N)) / 3600
    y = mg.factor(mg.Matern(500, 0.1) + mg.White(0.1), hours, "exact").sample(rng=rng)
    dates = np.datetime64("2020-01-01", "s") + np.rint(3600 * hours).astype(int)
    dated, plain = (mg.fit(y, X, "auto", t, groups=groups) for t in (dates, hours))
    np.testing.assert_allclose(dated.candidates.llf, plain.candidates.llf, atol=0.01)
    assert not dated.candidates.notes
    assert "Exponential terms) * Constant + Exponential" in str(dated.candidates)


def test_the_summary_says_when_no_form_will_do(rng):
    y = mg.factor(mg.ARMA([0] * 11 + [0.9]), T, "exact").sample(rng=rng)
    assert "not even the best form" in " ".join(str(mg.fit(y, X, "auto").summary()).split())


@pytest.mark.parametrize(("walk", "least", "most"), [(0, 0, 2), (0.3, 9, 10), (100, 9, 10)])
def test_the_summary_says_when_the_noise_may_reach_beyond_the_data(rng, walk, least, most):
    series = rng.standard_normal((10, N)) + walk * rng.standard_normal((10, N)).cumsum(axis=1)
    summaries = [str(mg.fit(y, X, "auto").summary()) for y in series]
    noted = [summary for summary in summaries if "cannot bound" in summary]
    assert least <= len(noted) <= most
    assert all("Brownian" in summary for summary in noted)


def dense_cr2(y, X, K, groups):
    """The definition, with matrices of all the rows."""
    W = np.linalg.inv(K)
    M = np.linalg.inv(X.T @ W @ X)
    left, scores, spread = np.eye(len(y)) - X @ M @ X.T @ W, [], []
    for rows in (groups == g for g in np.unique(groups)):
        D = scipy.linalg.cholesky(K[np.ix_(rows, rows)])
        sizes, vectors = np.linalg.eigh(D @ left[rows] @ K @ left[rows].T @ D.T)
        g = D.T @ (vectors / np.sqrt(sizes)) @ vectors.T @ D @ W[np.ix_(rows, rows)] @ X[rows] @ M
        scores.append(g.T @ left[rows] @ y)
        spread.append(left[rows].T @ g)
    P = np.einsum("inp,nm,jmp->pij", spread, K, spread, optimize=True)
    return np.transpose(scores) @ scores, np.einsum("pii->p", P) ** 2 / (P**2).sum(axis=(1, 2))


@pytest.mark.parametrize("cov", [mg.White(2), mg.ARMA(0.6), mg.Random(["x"]) + mg.White(1)])
def test_cluster_errors_equal_their_definition(cov, y, rng):
    groups, table = rng.integers(0, 14, N), {"x": X[:, 1]}
    design = np.c_[X, groups % 2]
    res = mg.fit(y, design, cov, T, groups=groups, covariates=table, cov_type="cluster")
    res = pickle.loads(pickle.dumps(res))
    K = cov.matrix(T, covariates=table) * (groups[:, None] == groups)
    dispersion, df = dense_cr2(y, design, K, groups)
    close(res.cov_params(), dispersion)
    close(res.df, df)
    close(res.conf_int()[:, 1] - res.params, stats.t.isf(0.025, df) * res.bse)
    close(res.wald_test([0, 1, 0])[1::2], [res.pvalues[1], df[1]])
    close(res.predict(np.eye(3), return_std=True, part="mean")[1], res.bse)
    assert res.cov_type == "cluster" and "CR2 in 14 clusters" in str(res.summary())


def test_large_clusters_and_joint_tests_keep_their_level(rng):
    groups = np.repeat(np.arange(12), [600, 40, 90] * 4)
    design = np.c_[groups**0, rng.standard_normal((12, 2))[groups]]
    Y = rng.standard_normal((len(groups), 1500))
    res = mg.fit(Y, design, mg.White(1), groups=groups, cov_type="cluster")
    model = np.diag(np.linalg.inv(design.T @ design))
    np.testing.assert_allclose((res.bse**2).mean(axis=1), model, rtol=0.1)
    assert 0.005 < np.mean(res.wald_test(np.eye(3)[1:]).pvalue < 0.05) < 0.065


def test_what_clusters_cannot_give_is_refused(y):
    with pytest.raises(ValueError, match="pass groups="):
        mg.fit(y, X, FORMS[0], cov_type="cluster")
    with pytest.warns(mg.AccuracyWarning, match="x2 get NaN"):
        res = mg.fit(
            y, np.c_[X[:, 0], np.sin(T), T < 10], mg.White(1), groups=T // 10, cov_type="cluster"
        )
    assert np.isnan(res.bse).tolist() == [False, False, True]
