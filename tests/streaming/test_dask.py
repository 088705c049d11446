import time
from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pandas as pd
import pytest
from dense import close

import markovgls as mg

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

COV = mg.Matern(3, 1.5) + mg.White(0.05)
CHUNKS = (0, 700, 3, 0, 1, 1200, 5, 1091, 0)


@pytest.fixture
def data(rng):
    t = dense.times("irregular", 3000, rng)
    return rng.standard_normal(3000), dense.design(t), t


def chunked(array):
    return da.from_array(array, (CHUNKS, *[2] * (array.ndim - 1)))


def same(res, expected):
    for name in ("params", "bse", "llf", "nobs"):
        close(getattr(res, name), getattr(expected, name))


@pytest.mark.parametrize("cov_type", ["sandwich", "markov"])
@pytest.mark.parametrize("m", [0, 8])
def test_arrays_with_empty_and_short_partitions(data, m, cov_type):
    y, X, t = data
    y[700:703] = np.nan
    options = {"m": m, "cov_type": cov_type, "missing": "drop", "estimate": "scale"}
    for times in (t, None):
        res = mg.fit_dask(
            chunked(y),
            da.from_array(X, 999),
            COV,
            times if times is None else chunked(t),
            overlap=120,
            **options,
        )
        same(res, mg.fit(y, X, COV, times, **options))
        assert res.cov_type == cov_type


def test_dataframe_with_a_dated_index(data):
    y, X, t = data
    table = pd.DataFrame(X, pd.to_datetime(t + 1.7e9, unit="s"), list("abc")).assign(y=y, e=0.2)
    cov, ddf = mg.Gaussian(pd.Timedelta("2s")), dd.from_pandas(table, npartitions=7)
    res = mg.fit_dask(ddf.y, ddf[list("abc")], cov, ddf.index, yerr=ddf.e, m=4, overlap=50)
    same(res, mg.fit(table.y, X, cov, table.index, yerr=0.2, m=4))
    assert list(res.params.index) == list("abc")


@pytest.mark.parametrize("name", [0, "y"])
@pytest.mark.parametrize("as_table", [False, True])
def test_a_covariate_may_have_any_name(name, as_table, rng):
    t, (y, x) = np.arange(200.0), rng.standard_normal((2, 200))
    cov = mg.Exponential(2) + mg.ScaleExp(name, 0.5) * mg.White(1)
    K = np.exp(-dense.distances(t) / 2) + np.diag(np.exp(x))
    if as_table:
        table = dd.from_pandas(pd.DataFrame({"value": y, "t": t, name: x}), npartitions=4)
        res = mg.fit_dask(table.value, table.t, cov, table.t, m="exact", covariates=table)
    else:
        values, times, column = (da.from_array(array, 50) for array in (y, t, x))
        res = mg.fit_dask(values, times, cov, times, m="exact", covariates={name: column})
    close(res.params, dense.gls(y, t[:, None], K)[0])


def test_an_error_counts_rows_from_the_first_partition_and_leaves_names_alone(rng):
    t, (y, x) = np.arange(200.0), rng.standard_normal((2, 200))
    x[157], cov = np.inf, mg.ScaleExp("row 3", 0.5) * mg.White(1)
    values, times, column = (da.from_array(array, 50) for array in (y, t, x))
    with pytest.raises(ValueError, match="'row 3' is infinite in row 157"):
        mg.fit_dask(values, times, cov, times, m="exact", covariates={"row 3": column})


def test_refusals(data):
    y, X, t = map(chunked, data)
    with pytest.raises(ValueError, match=r"does not decay within the overlap.*cov_type='markov'"):
        mg.fit_dask(y, X, mg.RationalQuadratic(3) + mg.White(1), t, m=4, overlap=100)
    with pytest.raises(ValueError, match="time order"):
        mg.fit_dask(y, X, COV, chunked(np.roll(data[2], 700)), m=4)
    with pytest.raises(TypeError, match="X must be a Dask"):
        mg.fit_dask(y, data[1], COV, t, m=4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "delay"), [({"m": 8}, 0.15), ({"m": "exact", "estimate": "reml"}, 0.05)]
)
def test_a_cluster_that_loses_a_worker(data, how, delay):
    """In a search it is lost after the first pass."""

    def slowly(block):
        time.sleep(delay)
        return block

    def has_work(client, worker):
        keys = client.has_what().get(worker.worker_address, ())
        passes.update(key[0] for key in keys if str(key[0]).startswith("stream"))
        return keys and len(passes) > ("estimate" in how)

    passes, data = set(), (mg.factor(COV, data[2], "exact").sample(rng=0), *data[1:])
    y, X, t = (da.from_array(a, (100, *a.shape[1:])) for a in data)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    patience = dask.config.set({"distributed.comm.timeouts.connect": "8s"})
    with patience, distributed.LocalCluster(**options) as cluster, cluster.get_client() as client:
        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(
                mg.fit_dask, y.map_blocks(slowly, dtype=float), X, COV, t, overlap=150, **how
            )
            victim = next(iter(cluster.workers.values()))
            while not has_work(client, victim) and not job.done():
                time.sleep(0.02)
            assert not job.done()
            cluster.sync(victim.close)
            res = job.result(timeout=120)
        assert len(client.nthreads()) == 1
    expected = mg.fit(*data[:2], COV, data[2], **how)
    if "estimate" in how:
        assert res.converged and res.llf == pytest.approx(expected.llf, abs=0.01)
    else:
        same(res, expected)


@pytest.mark.parametrize(
    ("options", "passes"), [({"m": "exact"}, 1), ({"m": 4, "overlap": 120}, 2)]
)
def test_a_partition_is_read_once_a_pass(data, options, passes):
    reads = []

    def counted(block):
        reads.append(len(block))
        return block

    y, X, t = (da.from_array(a, (500, *a.shape[1:])) for a in data)
    res = mg.fit_dask(y.map_blocks(counted, meta=np.empty(0)), X, COV, t, **options)
    same(res, mg.fit(*data[:2], COV, data[2], m=options["m"]))
    assert 3000 <= sum(reads) <= 3000 * passes
