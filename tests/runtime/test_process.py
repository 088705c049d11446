"""Manners inside somebody else's process."""

import gc
import os
import pickle
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
from dense import close

import markovgls as mg
from markovgls._runtime import dispatch as _dispatch
from markovgls._runtime import threads as _threads

TESTS = Path(__file__).parents[1]
COV = mg.Matern(3, 1.5) + mg.White(0.05)
# Their degrees of freedom come from one-sided differences, which are good to 1e-4 on either side.
SEARCHED = ("estimated", "scan", "left out", "comparison", "singular", "estimated fits")
PRELUDE = """
import os, signal, sys, threading, time
import numpy as np
import markovgls as mg
rng = np.random.default_rng(0)
t = np.cumsum(rng.uniform(0.5, 1.5, 400_000))
y, X, cov = np.sin(t), rng.random((len(t), 3)), mg.Matern(3, 1.5) + mg.White(0.05)
"""


def python(*arguments, check=True, **environment):
    command = [sys.executable, *arguments]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=1800
    )
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


def objects():
    """One of each kind; tests/stored holds their pickles from every format version."""
    t = np.arange(30.0) ** 1.1
    y, X, space = np.sin(t), np.c_[t**0, t], np.c_[np.cos(t), t / 9]
    stream = mg.Stream(COV, 3)
    stream.update(y, X, t)
    res = mg.fit(
        y[::-1], X[::-1], COV, t[::-1], m=3, groups=t[::-1] > 9, yerr=0.1, estimate="scale"
    )
    field = mg.VAR(0.5 * np.eye(2), np.eye(2)) + mg.Coupling([[2, 1], [1, 2]]) * mg.White(1)
    return {
        "covariance": (2 * COV * mg.Cosine(4) + mg.Brownian(), lambda c: c.matrix(t)),
        "factor": (mg.factor(COV, t, 3), lambda f: f.to_dense()),
        "spatial factor": (mg.factor(COV, space, 3), lambda f: f.to_dense()),
        "result": (res, lambda r: np.r_[r.bse, r.llf, r.wresid, r.predict(X, t, groups=t > 5)]),
        "stored result": (mg.fit(y, X, COV.matrix(t), m=2), lambda r: r.wresid),
        "field result": (mg.fit(space, X, field, m=1), lambda r: r.smooth()),
        "stream result": (stream.result(), lambda r: np.r_[r.params, r.llf]),
        "estimator": (mg.Estimator(X, COV, t, m=2), lambda e: e.fit(y).params),
        "likelihood": (mg.Likelihood(y, X, COV, t, m=2), lambda f: f([2, 1, 0.1])),
        "stream": (stream, lambda s: s.result().bse),
        "accuracy": (mg.accuracy(X, COV, t), lambda a: a.det),
        "test": (res.wald_test([0, 1]), lambda w: w.pvalue),
        "filtered": (res.filter(), lambda f: f.std),
        "summary": (res.summary(), lambda s: str(s).count("\n") > 9),
    }


def later_objects():
    """Those that came with version 2."""
    t = np.arange(60.0)
    y, X, table = np.sin(t * t) + np.sin(t / 4), np.c_[t**0, t], {"a": t % 3, "x": 1 + t / 60}
    panel = mg.ScaleBy("a") * mg.White(1) + mg.Random("x") + mg.ScalePower("x", 0.5) * mg.ARMA(0.3)
    res = mg.fit(y, X, mg.ARMA(0.1), t, estimate="reml")
    walk = mg.fit(y, None, mg.ARIMA((0, 1, 1), ma=-0.4), t)
    stream = mg.Stream(mg.PowerLaw(0.5, 0.99) + mg.White(1), "exact")
    stream.update(y, X, t)
    turned = mg.Rotated(mg.Matern((3.0, 1.0), 1.2, estimate_nu=True), 0.4)
    grouped = mg.fit(y, X, panel, t, groups=t // 10, covariates=table)
    return {
        "turned": (turned, lambda c: c.matrix(X[:, ::-1] * y[:, None])),
        "exact factor": (mg.factor(COV, t, "exact"), lambda f: f.to_dense()),
        "estimated": (res, lambda r: np.r_[r.df, r.covariance_conf_int()["arma.ar[0]"], r.llf]),
        "panel": (grouped, lambda r: r.smooth()),
        "differenced": (walk, lambda r: np.r_[r.predict(None, [61, 70], True)]),
        "exact stream": (stream, lambda s: s.result().bse),
        "scan": (res.periodogram([0.04, 0.2]), lambda s: s.statistic),
        "left out": (res.loo(), lambda x: x.mean),
        "comparison": (mg.compare(res, res), lambda c: c.aic),
        "fits": (mg.fit_each(np.c_[y, y**2], X, COV, t), lambda f: np.r_[f.bse[0], f[1].bse]),
    }


def latest_objects():
    """Those whose layout came with version 3."""
    t, table = np.arange(60.0), {"year": 2000 + np.arange(60.0) % 6}
    Y, X = np.c_[np.sin(t * t) + np.sin(t // 6) * (t % 6), np.cos(t**3)], np.c_[t**0, t]
    options = {"groups": t // 6, "covariates": table, "estimate": "reml"}
    res = mg.fit(Y[:, 0], X, mg.Random("year") + mg.White(1), **options)
    fits = mg.fit_each(Y, X, mg.ARMA(0.1), t, estimate="ml", bounds={"arma.ar[0]": (-0.9, 0.9)})
    dates = pd.date_range("2001-03-01", periods=61, tz="Europe/Berlin")
    noise = mg.Brownian(0.1, dates[0], dates.freq) + mg.White(1)
    local = mg.fit(Y[:9, 0], X[:9], noise, dates[1:10])
    curve = mg.curve_fit(np.power, 1 + t, Y[:, 0] + t**0.5, [1], COV, t)
    mixed = mg.average(
        *(mg.fit(Y[:, 1], X, x, groups=t // 6, cov_type="cluster") for x in (COV, 2 * COV))
    )
    return {
        "local dates": (local, lambda r: r.predict(X, dates[1:])),
        "curve": (curve, lambda r: np.r_[r.bse, r.predict(1 + t, t)]),
        "average of clusters": (mixed, lambda r: r.conf_int()),
        "contrast": (mixed.t_test([1, 1]), lambda x: x.conf_int()),
        "singular": (res, lambda r: np.r_[r.df, r.converged, "rank 1" in str(r.summary())]),
        "estimated fits": (fits, lambda f: np.r_[f.df[0], f[1].bse, f[1].converged]),
    }


def test_new_and_old_pickles():
    current = objects() | later_objects() | latest_objects()
    data = pickle.dumps({name: value for name, (value, _) in current.items()})
    assert b"markovgls._" not in data
    for content in (data, *(path.read_bytes() for path in (TESTS / "stored").glob("*.pickle"))):
        for name, loaded in pickle.loads(content).items():
            value, use = current[name]
            close(1.0 * use(loaded), 1.0 * use(value), 3e-4 if name in SEARCHED else 1e-9)
    error = pickle.loads(pickle.dumps(mg.NotPositiveDefiniteError("bad", 3)))
    assert (str(error), error.row) == ("bad", 3)


def test_pickled_arrays_may_arrive_at_odd_addresses():
    """As they do between Dask's workers. The sanitizers would see a kernel read them."""
    current, buffers = objects(), []
    values = {name: value for name, (value, _) in current.items()}
    data = pickle.dumps(values, 5, buffer_callback=buffers.append)
    shifted = [memoryview(bytearray(b"\0" + buffer.raw()))[1:] for buffer in buffers]
    loaded = pickle.loads(data, buffers=shifted)
    assert loaded["stream"]._state.tail.flags.aligned
    for name, (value, use) in current.items():
        close(1.0 * use(loaded[name]), 1.0 * use(value))


def test_concurrent_calls(rng):
    t = dense.times("irregular", 80_000, rng)
    X, Y = dense.design(t), rng.standard_normal((8, len(t)))
    estimator, shared = mg.Estimator(X, COV, t), mg.fit(Y[0], X, COV, t)

    def job(y):
        return np.r_[mg.fit(y, X, COV, t).bse, estimator.fit(y).params, shared.wresid[-5:]]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(job, Y))
    assert np.array_equal(together, list(map(job, Y)))


def test_fit_after_fork():
    code = """
        before = mg.fit(y, X, cov, t, threads=2).params
        if (child := os.fork()) == 0:
            signal.alarm(60)
            os._exit(not np.array_equal(mg.fit(y, X, cov, t, threads=2).params, before))
        print(os.waitpid(child, 0)[1])
    """
    assert python("-c", PRELUDE + textwrap.dedent(code)).stdout == "0\n"


@pytest.mark.parametrize(
    "call",
    [
        "mg.fit(y, X, cov, t, m=400, cov_type='markov', threads=1)",
        "mg.precision_banded(cov, t[:20_000], 2500)",
        "mg.fit(y[:9000], X[:9000], cov, t[:9000], m=9000)",
        "mg.fit(y[:140_000], X[:140_000], cov, X[:140_000], m=2)",
        "mg.factor(cov, X[:5000], 900)",
        "mg.fit(y, X, cov + mg.Gaussian(30), t).simulate(X, t + 0.1, 40)",
    ],
)
def test_interrupt(call):
    code = f"""
        sent = []
        def interrupt():
            sent.append(time.perf_counter())
            os.kill(os.getpid(), signal.SIGINT)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(1.5, interrupt).start()
        try:
            while True:  # a fast machine may finish one call before the signal
                {call}
        except KeyboardInterrupt:
            print(time.perf_counter() - sent[0], mg.fit(y, X, cov, t, m=1).nobs, flush=True)
        os._exit(0)
    """
    delay, nobs = python("-c", PRELUDE + textwrap.dedent(code)).stdout.split()
    assert float(delay) < 1
    assert nobs == "400000"


@pytest.mark.slow
def test_memory_does_not_grow(rng):
    t, X, y = np.arange(20.0), rng.random((20, 2)), rng.random(20)

    def blocks_after(calls):
        for _ in range(calls):
            mg.fit(y, X, COV, t, m=3, cov_type="markov")
        gc.collect()
        statm = Path("/proc/self/statm")
        return sys.getallocatedblocks(), int(statm.read_text().split()[1]) if statm.exists() else 0

    (blocks, pages), (later_blocks, later_pages) = blocks_after(1000), blocks_after(10**5)
    assert later_blocks - blocks < 200
    assert later_pages - pages < 200


def test_import_is_light():
    code = """
        import sys, threading, numpy.typing, scipy
        before = set(sys.modules)
        from markovgls import *
        new = {name.partition(".")[0] for name in set(sys.modules) - before}
        print(threading.active_count(), sorted(new - set(sys.stdlib_module_names)))
    """
    output = python("-c", textwrap.dedent(code)).stdout
    assert output.startswith("1 ")
    assert {name for name in eval(output[2:]) if "cython" not in name and name != "_cyutility"} == {
        "markovgls"
    }


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(ImportError, match="'formula' extra"):
        mg.from_formula("y ~ x", {}, COV)


def run_numerical_tests(path):
    shown = python("-c", "import markovgls; markovgls.show_config()", MARKOVGLS_SIMD=path).stdout
    assert f"SIMD       {path} " in shown
    names = "covariance factor fit products state native estimation fields space"
    files = [str(next(TESTS.rglob(f"test_{name}.py"))) for name in names.split()]
    # These are slow, and reach no kernel that the rest do not.
    slow = (
        "stay_linear or recovered or far_starts or example or dense_search or prediction or beyond"
        " or auto_raises or (every_route and not irregular) or program or drift or at_scale"
    )
    python(
        "-m",
        "pytest",
        "-qx",
        "-p",
        "no:cacheprovider",
        "-k",
        f"not ({slow})",
        *files,
        MARKOVGLS_SIMD=path,
    )


@pytest.mark.skipif(len(_dispatch.SUPPORTED) == 1, reason="this processor has one path")
@pytest.mark.slow
def test_the_other_simd_paths():
    with ThreadPoolExecutor() as pool:
        list(pool.map(run_numerical_tests, set(_dispatch.SUPPORTED) - {_dispatch.SIMD}))


def test_an_unknown_simd_path_is_refused():
    done = python("-c", "import markovgls", check=False, MARKOVGLS_SIMD="avx9")
    assert "ImportError: MARKOVGLS_SIMD='avx9'" in done.stderr


def test_default_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (tmp_path / "a" / "b").mkdir(parents=True)
    (tmp_path / "a" / "b" / "cpu.max").write_text("max 100000\n")
    monkeypatch.setattr(_threads, "_own_quota", lambda: _threads._cgroup_quota(tmp_path, "0::/a/b"))
    assert _threads.default_threads() == 16
    (tmp_path / "a" / "cpu.max").write_text("550000 100000\n")
    assert _threads.default_threads() == 6
    (tmp_path / "cpu").mkdir()
    (tmp_path / "cpu" / "cpu.cfs_quota_us").write_text("400000\n")
    (tmp_path / "cpu" / "cpu.cfs_period_us").write_text("100000\n")
    assert _threads.default_threads() == 4
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    assert _threads.default_threads() == 3


def test_small_problems_start_no_thread():
    code = "mg.fit(y[:5000], X[:5000], cov, t[:5000]); print(threading.active_count())"
    assert python("-c", PRELUDE + code).stdout == "1\n"


def test_a_fit_at_exit_finishes():
    code = "import atexit; signal.alarm(60)\n"
    code += "atexit.register(lambda: print(mg.fit(y, X, cov, t, threads=2).nobs))"
    assert python("-c", PRELUDE + code).stdout.split() == ["400000"]


@pytest.mark.parametrize("folder", ["cpu,cpuacct", "cpuacct,cpu"])
def test_a_quota_is_found_in_either_folder(folder, tmp_path):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "cpu.cfs_quota_us").write_text("300000\n")
    (tmp_path / folder / "cpu.cfs_period_us").write_text("100000\n")
    assert _threads._cgroup_quota(tmp_path, "4:cpuacct,cpu:/") == 3
