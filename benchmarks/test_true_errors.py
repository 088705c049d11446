"""The default call, and the exact BLUE."""

import numpy as np
import pytest
from conftest import best_time
from workloads import COV, assert_agree, celerite_fit, dense_fit, dense_matrix, workload

import markovgls as mg

HARD = {
    "Gaussian × Cosine": (mg.Gaussian(10) * mg.Cosine(6) + mg.White(0.01), "irregular"),
    "PowerLaw with gaps": (mg.PowerLaw(0.5, 0.9995) + mg.White(1), "gappy"),
    "RationalQuadratic": (mg.RationalQuadratic(3, 0.6) + mg.White(0.05), "irregular"),
}


def test_default_call(table):
    y, X, t = workload(10**6)
    theirs, params = best_time(lambda: celerite_fit(y, X, t), 2)
    ours, res = table.time(lambda: mg.fit(y, X, COV, t))
    assert_agree(res, params)
    table.faster("A, n = 10⁶, the default call", ours, "celerite2", theirs, 1, 2)


def gaussian_cosine(t):
    return dense_matrix(t, lambda lag: np.exp(-(lag**2) / 200) * np.cos(lag * (np.pi / 3)), 0.01)


def power_law(t):
    import scipy.signal

    k = np.arange(1, 100_000)
    impulse = np.cumprod(np.r_[1, 0.9995 * (k - 0.5) / k])
    lags = scipy.signal.fftconvolve(impulse, impulse[::-1])[len(k) :]
    return dense_matrix(t.astype(np.intp), lags.take, 1.0)


@pytest.mark.parametrize(
    ("name", "build"), list(zip(HARD, (gaussian_cosine, power_law), strict=False))
)
def test_exact_against_dense(table, name, build):
    cov, times = HARD[name]
    y, X, t = workload(8000, times, cov=cov)
    theirs, params = best_time(lambda: dense_fit(y, X, build(t)))
    ours, res = table.time(lambda: mg.fit(y, X, cov, t, m="exact"))
    assert_agree(res, params, 1e-6)
    table.faster(f'"exact", {name}, n = 8,000', ours, "dense BLUE", theirs, 100)


@pytest.mark.parametrize("name", HARD)
def test_exact_scales_linearly(table, name):
    cov, times = HARD[name]
    y, X, t = workload(10**5, times, cov=cov)
    small, _ = best_time(lambda: mg.fit(y, X, cov, t, m="exact"), 3)
    y, X, t = workload(10**6, times, cov=cov)
    large, res = table.time(lambda: mg.fit(y, X, cov, t, m="exact"))
    assert res.efficiency > 1 - 1e-12
    table.within(f'"exact", {name}, n = 10⁶', large, "n = 10⁵", small, 15)
    table.memory("memory of that", lambda: mg.fit(y, X, cov, t, m="exact"), 2000)
