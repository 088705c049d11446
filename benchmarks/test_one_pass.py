"""The m-connected fit and the band inverse."""

import time

import gpboost
import numpy as np
import pytest
from conftest import best_time
from workloads import (
    COV,
    ONE_PASS,
    assert_agree,
    celerite_fit,
    dense_fit,
    dense_matrix,
    matern32,
    workload,
)

import markovgls as mg


def test_against_celerite(table):
    y, X, t = workload(10**6)
    theirs, params = best_time(lambda: celerite_fit(y, X, t), 2)
    ours, res = table.time(lambda: mg.fit(y, X, COV, t, **ONE_PASS))
    assert_agree(res, params)
    table.faster("A, n = 10⁶", ours, "celerite2", theirs, 5, 10)
    ours, _ = best_time(lambda: mg.fit(y, X, COV, t, threads=1, **ONE_PASS))
    table.faster("A, n = 10⁶, one thread", ours, "celerite2", theirs, 2.5)


def test_against_dense(table):
    y, X, t = workload(8000)
    theirs, params = best_time(lambda: dense_fit(y, X, dense_matrix(t, matern32, 0.05)))
    ours, res = table.time(lambda: mg.fit(y, X, COV, t, **ONE_PASS))
    assert_agree(res, params)
    table.faster("A, n = 8,000", ours, "dense BLUE", theirs, 3000)


@pytest.mark.parametrize("m", [8, 32])
def test_against_gpboost(table, m):
    y, X, t = workload(10**5)
    ours, res = table.time(lambda: mg.fit(y, X, COV, t, m=m, cov_type="markov"))
    model = gpboost.GPModel(
        gp_coords=t,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=m,
        vecchia_ordering="none",
    )
    residual = np.array(res.resid)
    theirs, loss = best_time(lambda: model.neg_log_likelihood(np.array([0.05, 1, 3]), residual))
    assert -loss == pytest.approx(res.llf, rel=1e-8)
    table.faster(f"A, n = 10⁵, m = {m}", ours, "one GPBoost likelihood", theirs, 50)


def test_regular_grid(table):
    y, X, t = workload(10**7, "regular")
    theirs, _ = best_time(lambda: X.sum() + y.sum())
    ours, res = table.time(lambda: mg.fit(y, X, COV, t, **ONE_PASS))
    assert_agree(res, celerite_fit(y, X, t))
    table.within("A on a regular grid, n = 10⁷", ours, "one read of X and y", theirs, 3, 1.5)


def test_band_inverse(table):
    y, X, t = workload(10**6)
    ours, theirs, band = table.alternate(
        lambda: mg.precision_banded(COV, t, 8), lambda: mg.fit(y, X, COV, t, **ONE_PASS), 100
    )
    np.testing.assert_allclose(band, mg.factor(COV, t, 8).precision_banded(), atol=1e-12)
    table.within("`precision_banded`, A, n = 10⁶", ours, "the fit", theirs, 2)


def test_small_problem(table):
    y, X, t = workload(100)
    theirs, _ = best_time(lambda: np.linalg.lstsq(X, y, rcond=None))
    ours, res = table.time(lambda: mg.fit(y, X, COV, t, **ONE_PASS))
    assert_agree(res, celerite_fit(y, X, t))
    table.within("A, n = 100", ours, "`numpy.linalg.lstsq`", theirs, 5)


def test_scaling_in_n(table):
    short, (y, X, t) = workload(10**6), workload(10**7)
    large, small, res = table.alternate(
        lambda: mg.fit(y, X, COV, t, **ONE_PASS),
        lambda: mg.fit(*short[:2], COV, short[2], **ONE_PASS),
        50,
    )
    assert_agree(res, 1, 5)
    table.within("A, n = 10⁷", large, "n = 10⁶", small, 11)
    table.memory("memory of A, n = 10⁷", lambda: mg.fit(y, X, COV, t, **ONE_PASS), 64)


def test_scaling_in_m(table):
    y, X, t = workload(10**6)
    small, expected = best_time(lambda: mg.fit(y, X, COV, t, m=32, cov_type="markov"))
    large, res = table.time(lambda: mg.fit(y, X, COV, t, m=64, cov_type="markov"))
    assert_agree(res, expected.params)
    table.within("A, n = 10⁶, m = 64", large, "m = 32", small, 4.5)


def test_estimator(table):
    y, X, t = workload(10**6)
    estimator, V = mg.Estimator(X, COV, t, m=8), mg.factor(COV, t, 8).solve(X)
    H = np.ascontiguousarray(np.linalg.solve(V.T @ X, V.T))
    theirs, params = best_time(lambda: H @ y)
    ours, res = table.time(lambda: estimator.fit(y))
    assert_agree(res, params, 1e-6)
    table.within("`Estimator.fit`, n = 10⁶", ours, "`H @ y`", theirs, 1.5)


def test_a_billion_streamed_rows(table):
    y, X, t = workload(10**6)
    rng, stream, signal = np.random.default_rng(1), mg.Stream(COV, 8), X.sum(axis=1)
    table.time(lambda: mg.fit(y, X, COV, t, **ONE_PASS))
    spent = {"stream": 0.0, "fit": 0.0}

    def run():
        for chunk in range(1000):
            t[:] = t[-1] + np.cumsum(rng.uniform(0.5, 1.5, len(t)))
            y[:] = signal + rng.standard_normal(len(t))
            start = time.perf_counter()
            stream.update(y, X, t)
            middle = time.perf_counter()
            if chunk % 10 == 0:
                mg.fit(y, X, COV, t, **ONE_PASS)
                spent["fit"] += 10 * (time.perf_counter() - middle)
            spent["stream"] += middle - start

    table.memory("memory of `Stream`, 10⁹ rows", run, 64)
    if not stream.nobs:
        run()
    assert stream.nobs == 10**9
    assert_agree(stream.result(), 1, 5)
    table.within("`Stream`, A, 10⁹ rows", spent["stream"], "the in-memory rate", spent["fit"], 1.43)
