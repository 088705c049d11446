"""Noise that is estimated on more rows than are ever in memory."""

import time

import numpy as np
import pytest
import scipy.signal

import markovgls as mg

da = pytest.importorskip("dask.array")
ROWS, PARTITION, LENGTH = 10**8, 10**6, 30.0


def test_reml_on_many_partitions(table):
    """Each partition is simulated whenever it is read, which counts towards the time."""
    reads, ar = [], np.exp(-1 / LENGTH)

    def response(t):
        reads.append(len(t))
        shocks, white = np.random.default_rng(int(t[0])).standard_normal((2, len(t)))
        shocks[1:] *= np.sqrt(1 - ar**2)
        return 10 + 2 * t / ROWS + scipy.signal.lfilter([1], [1, -ar], shocks) + white

    def call(cov, estimate):
        reads.clear()
        start, res = time.perf_counter(), mg.fit_dask(y, X, cov, t, m="exact", estimate=estimate)
        found.append((time.perf_counter() - start, res))

    t, found = da.arange(ROWS, chunks=PARTITION, dtype=float), []
    y, X = t.map_blocks(response, meta=np.empty(0)), da.stack([t**0, t / ROWS], axis=1)
    call(mg.Exponential(LENGTH) + mg.White(1), None)
    work = "`fit_dask` by REML, 10⁸ rows in 100 partitions"
    table.memory(work, lambda: call(mg.Exponential(3) + mg.White(0.1), "reml"), 800)
    (known, _), (ours, res) = found
    assert res.converged and res.df.min() > 1000
    assert res.covariance.parameters["exponential.length"] == pytest.approx(LENGTH, rel=0.01)
    table.within(work, ours, "known noise", known)
    table.count("its passes", sum(reads) // ROWS, 10)
