"""ML and REML over Dask. The sample is made small, so that the passes have work to do."""

import gc
import pickle
import weakref

import dense
import numpy as np
import pandas as pd
import pytest

import markovgls as mg
from markovgls._streaming import estimation

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")

E, W, N = mg.Exponential, mg.White, 12_000
CHUNKS = (0, 5000, 3, 0, 4000, 2997)


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(estimation, "SAMPLE_ROWS", 2400)
    with dask.config.set(scheduler="synchronous"):
        yield


def drawn(truth, rng, kind="irregular"):
    """The last column of X is a step that the sample misses."""
    t = dense.times(kind, N, rng)
    X = np.c_[np.ones(N), t / t[-1], np.arange(N) >= N - 5]
    return mg.factor(truth, t, "exact").sample(rng=rng) + X.sum(axis=1), X, t


def in_passes(y, X, cov, t, chunks=CHUNKS, **options):
    """The result, and how often y was read."""
    reads = []

    def counted(block):
        reads.append(len(block))
        return block

    y, X, t = (a if a is None else da.from_array(a, (chunks, *a.shape[1:])) for a in (y, X, t))
    res = mg.fit_dask(y.map_blocks(counted, meta=y._meta), X, cov, t, m="exact", **options)
    return res, sum(reads) / len(y)


def agree(res, expected):
    assert res.converged
    assert np.sum(res.llf) == pytest.approx(np.sum(expected.llf), abs=0.01)
    assert np.sum(res.aic) == pytest.approx(np.sum(expected.aic), abs=0.02)
    assert (np.abs(res.params - expected.params) <= 0.02 * expected.bse).all(axis=None)
    np.testing.assert_allclose(res.bse, expected.bse, rtol=0.01)
    np.testing.assert_allclose(res.df, expected.df, rtol=0.05)
    for name, error in expected.covariance_bse.items():
        if isinstance(error, float):
            assert res.covariance_bse[name] == pytest.approx(error, rel=0.05, nan_ok=True)


@pytest.mark.parametrize(
    ("truth", "start", "options"),
    [
        (E(30) + W(1), E(3) + W(0.1), {"estimate": "reml"}),
        (E(30) + W(1), E(30) + W(1), {"estimate": "ml", "fixed": "white.variance"}),
        (E(900, 0.1) + W(1), E(3) + W(0.1), {"estimate": "reml"}),
        (E(30), E(3) + W(0.1), {"estimate": "reml"}),
        (mg.Oscillator(20, 5) + W(0.5), mg.Oscillator(22, 2) + W(1), {"estimate": "ml"}),
    ],
    ids=["rough start", "fixed", "slower than a stretch", "no white noise", "cycle"],
)
def test_it_finds_the_peak_of_fit_in_ten_passes(rng, truth, start, options):
    y, X, t = drawn(truth, rng)
    res, passes = in_passes(y, X, start, t, **options)
    agree(res, mg.fit(y, X, start, t, **options))
    assert passes <= 10


def test_row_numbers_gaps_and_two_responses_without_a_mean(rng):
    y = mg.factor(mg.ARMA(0.7, 0.3), np.arange(N), "exact").sample(2, rng=rng).T
    y[rng.random(N) < 0.1] = np.nan
    options = {"estimate": "ml", "missing": "drop"}
    res, _ = in_passes(y, None, mg.ARMA(0, 0), None, **options)
    agree(res, mg.fit(y, None, mg.ARMA(0, 0), **options))


def test_a_bound_is_kept_and_warned_of(rng):
    y, X, t = drawn(E(30) + W(1), rng)
    options = {"estimate": "reml", "bounds": {"exponential.length": (1, 10)}}
    with pytest.warns(mg.AccuracyWarning, match="length ended at a bound"):
        res, _ = in_passes(y, X, E(3) + W(1), t, **options)
    with pytest.warns(mg.AccuracyWarning):
        agree(res, mg.fit(y, X, E(3) + W(1), t, **options))
    assert res.covariance.parameters["exponential.length"] == pytest.approx(10)


def test_a_dated_table_with_errors_and_a_covariate(rng):
    y, X, t = drawn(E(10) + W(0.5), rng)
    x = rng.normal(170, 10, N)
    table = pd.DataFrame(X, pd.to_datetime(t + 1.7e9, unit="s"), list("abc"))
    table = table.assign(y=y * np.exp(0.03 * (x - 170)), e=rng.uniform(0.1, 0.3, N), x=x)
    cov = mg.ScaleExp("x") * (E(pd.Timedelta("3s")) + W(1))

    def call(function, rows, **more):
        columns = rows.y, rows[list("abc")], cov, rows.index
        return function(*columns, yerr=rows.e, covariates=rows, estimate="reml", **more)

    res, expected = call(mg.fit_dask, dd.from_pandas(table, 3), m="exact"), call(mg.fit, table)
    agree(res, expected)
    name = "exponential.length"
    assert res.covariance_bse[name] / expected.covariance_bse[name] == pytest.approx(1, abs=0.05)
    copy = pickle.loads(pickle.dumps(res))
    assert str(copy.summary()) == str(res.summary()) and "REML" in str(res.summary())


def test_rows_in_partitions_that_are_not_sampled_at_first(rng, monkeypatch):
    monkeypatch.setattr(estimation, "_STRETCHES", 2)
    y, X, t = drawn(E(30), rng)
    res, passes = in_passes(y, X, E(3), t, chunks=(0, N, 0), estimate="ml")
    agree(res, mg.fit(y, X, E(3), t, estimate="ml"))
    assert passes <= 10


def test_it_warns_when_the_passes_run_out_and_goes_on_from_there(rng, monkeypatch):
    y, X, t = drawn(E(30) + W(1), rng)
    monkeypatch.setattr(estimation, "MOST_PASSES", 4)
    monkeypatch.setattr(estimation, "SAMPLE_ROWS", 1200)
    with pytest.warns(mg.AccuracyWarning, match="did not converge"):
        res, passes = in_passes(y, X, E(3) + W(0.1), t, estimate="reml")
    assert passes == 4 and not res.converged
    monkeypatch.setattr(estimation, "MOST_PASSES", 10)
    again, _ = in_passes(y, X, res.covariance, t, estimate="reml")
    assert again.llf == pytest.approx(
        mg.fit(y, X, res.covariance, t, estimate="reml").llf, abs=0.01
    )


def test_the_result_holds_on_to_no_rows(rng):
    def source():
        return y

    y = drawn(E(30), rng)[0]
    lazy = da.from_delayed(dask.delayed(source)(), y.shape, float)
    res, seen = mg.fit_dask(lazy, None, E(3), m="exact", estimate="ml"), weakref.ref(source)
    del lazy, source
    gc.collect()
    assert seen() is None and res.converged


def test_refusals(rng):
    y, X, t = drawn(E(30), rng)
    lazy = da.from_array(y, 4000)
    with pytest.raises(ValueError, match="needs m='exact'"):
        mg.fit_dask(lazy, None, E(3), m=4, estimate="ml")
    with pytest.raises(ValueError, match="fixed, bounds and callback need estimate"):
        mg.fit_dask(lazy, None, E(3), m="exact", fixed="exponential.length")
    with pytest.raises(ValueError, match="no noise to estimate"):
        in_passes(0 * y, X, E(3), t, estimate="ml")
    y[6000] = np.nan
    with pytest.raises(ValueError, match=r"y has a missing value .* row 6000"):
        in_passes(y, X, E(3), t, estimate="ml")
