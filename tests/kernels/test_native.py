"""The C interface, and the examples that use it, built against the installed package."""

import ctypes.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import dense
import numpy as np
import pytest
from dense import close
from native import Native

import markovgls as mg
from markovgls._runtime.dispatch import SUPPORTED

EXAMPLES = Path(__file__).parents[2] / "examples" / "native"
OK, BAD_ARGUMENT, NOT_POSITIVE, NOT_FINITE, DEPENDENT = (0, -1), (1, -1), 2, (3, -1), 4


def padded(array, extra=2):
    """Column-major with a leading dimension, and NaN where nothing may be read or written."""
    return np.asfortranarray(np.pad(array, ((0, extra), (0, 0)), constant_values=np.nan))


@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize(("n", "m"), [(1, 0), (3, 5), (50, 0), (50, 1), (300, 8), (90, 37)])
def test_every_function(n, m, lower, rng):
    native, K = Native(), dense.case("ringing", n, rng)[2]
    roomy = np.pad(K, (0, m))
    kb, used = (dense.band(a, m, lower)[:, :n] for a in (roomy, np.pad(np.ones((n, n)), (0, m))))
    kb = padded(np.where(used, kb, np.nan))
    root, p, k = dense.whitener(K, dense.previous(n, m)), min(n, 3), 2
    W, work = root.T @ root, native.workspace(m, p, k)

    gamma, alpha = np.empty((n, m)), np.empty(n)
    assert native.call("factor", n, m, kb, m + 3, lower, gamma, alpha, work) == OK
    close(alpha, np.diag(root) ** -2)
    ab = np.full((m + 4, n), 7.0, order="F")
    assert native.call("precision", n, m, kb, m + 3, lower, ab, m + 4, work) == OK
    close(ab[: m + 1], dense.band(np.pad(W, (0, m)), m, lower)[:, :n])
    assert (ab[m + 1 :] == 7).all()

    X, y = rng.random((n, p)), rng.random((n, k))
    Xf, yf, white = padded(X), padded(y), padded(y)
    assert native.call("whiten", n, m, gamma, alpha, k, yf, n + 2, white, n + 2) == OK
    close(white[:n], root @ y)

    first, second = np.zeros((2, native.api.partial_size(p, k)))
    for partial, stop, skip in ((first, (n + 1) // 2, 0), (second, n, (n + 1) // 2)):
        arguments = (stop, m, kb, m + 3, lower, skip, p, Xf, n + 2, k, yf, n + 2, partial, work)
        assert native.call("accumulate", *arguments) == OK
    assert native.call("merge", p, k, second, first, work) == OK
    params, dispersion, rss, logdet = (
        np.empty((p, k), order="F"),
        np.empty((p, p)),
        np.empty(k),
        np.empty(1),
    )
    assert native.call("solve", p, k, second, params, dispersion, rss, logdet, work) == OK
    expected = dense.gls(y, X, K, W)
    close(params, expected[0])
    close(dispersion, expected[2])
    close(1 + rss, 1 + ((root @ (y - X @ params)) ** 2).sum(axis=0))
    close(logdet[0], np.log(alpha).sum())


def test_statuses():
    native, ones = Native(), np.ones((40, 2), order="F")
    kb, work = np.asfortranarray(dense.band(np.eye(40) + 0.2, 1)), native.workspace(1, 2, 1)
    partial, out = np.zeros(native.api.partial_size(2, 1)), np.empty(80)

    def accumulate(y):
        return native.call("accumulate", 40, 1, kb, 2, 0, 0, 2, ones, 40, 1, y, 40, partial, work)

    assert native.api.version == 2
    assert native.api.workspace_size(-1, 0, 0) == -1
    assert native.call("factor", 40, 1, kb, 1, 0, out, out, work) == BAD_ARGUMENT
    assert native.call("factor", 40, 1, None, 2, 0, out, out, work) == BAD_ARGUMENT
    assert accumulate(ones) == OK
    assert native.call("solve", 2, 1, partial, out, out, out, out, work) == (DEPENDENT, 1)
    before = partial.copy()
    assert accumulate(ones * np.nan) == NOT_FINITE
    kb[0, 23] = 9
    assert accumulate(ones) == (NOT_POSITIVE, 23)
    assert np.array_equal(partial, before)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, -1.0, 1e300, 1e-320, 0.7])
def test_no_function_raises_a_floating_point_flag(value):
    native, libm, n = Native(), ctypes.CDLL(ctypes.util.find_library("m")), 9
    bad, good, out = np.full(4 * n, value), np.linspace(1, 2, 4 * n), np.empty(4 * n)
    work, terms = np.empty(native.api.exact_workspace_size(1, 1, 1), np.uint8), np.ones(3)
    work = np.concatenate([work, native.workspace(1, 1, 1)])
    partial = np.zeros(native.api.partial_size(1, 1))
    calls = [
        ("factor", n, 1, bad, 2, 0, out, out, work),
        ("precision", n, 1, bad, 2, 0, out, 2, work),
        ("whiten", n, 1, good, bad, 1, good, n, out, n),
        ("whiten", n, 1, bad, good, 1, bad, n, out, n),
        ("accumulate", n, 0, good, 1, 0, 0, 1, bad, n, 1, bad, n, partial, work),
        ("merge", 1, 1, partial, bad, work),
        ("solve", 1, 1, bad, out, out, out, out, work),
        ("exact", n, good, 1, terms, value, bad, 1, good, n, 1, bad, n, partial, work),
    ]
    for name, *arguments in calls:
        function, every_flag = getattr(native.api, name), 0x3F
        plain = [x.ctypes.data if isinstance(x, np.ndarray) else x for x in arguments]
        libm.feclearexcept(every_flag)
        function(*plain, None)
        assert not libm.fetestexcept(every_flag), name


@pytest.mark.parametrize("n", [1, 40, 700])
@pytest.mark.parametrize("white", [0, 0.3])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_exact_route(n, white, count, rng):
    native, t, p = Native(), dense.times("irregular", n, rng), min(n, 3)
    terms = np.array([[2, 40, 0], [0.5, 3, 0], [1, 8, 3], [1, 2 * np.pi * 5 / 3**0.5, 0.5]])
    lag, yerr = dense.distances(t), rng.random(n) if white else None
    parts = 2 * np.exp(-lag / 40), 0.5 * np.exp(-lag / 3), dense.oscillator(lag, 8, 3)
    K = sum([*parts, dense.matern(lag, 5, 1.5)][:count])
    K += np.diag(white + yerr**2) if white else 0
    X, y = rng.random((n, p)), rng.random((n, 1))
    work = np.full(native.api.exact_workspace_size(count, p, 1), 255, np.uint8)
    partial = np.zeros(native.api.partial_size(p, 1))

    def exact(t, y):
        data = p, padded(X), n + 2, 1, padded(y), n + 2
        columns = [np.asfortranarray(x) if isinstance(x, np.ndarray) else x for x in data]
        return native.call("exact", n, t, count, terms, white, yerr, *columns, partial, work)

    assert exact(t, y * np.nan) == NOT_FINITE
    assert exact(np.append(t[:-1], np.nan), y) == (1, n - 1)
    assert exact(t, y) == OK
    params, dispersion, rss, logdet = np.empty(p), np.empty((p, p)), np.empty(1), np.empty(1)
    assert native.call("solve", p, 1, partial, params, dispersion, rss, logdet, work) == OK
    close(params, dense.gls(y[:, 0], X, K)[0])
    close(dispersion, dense.gls(y, X, K)[1])
    assert logdet[0] == pytest.approx(np.linalg.slogdet(K)[1], abs=1e-8)


@pytest.mark.parametrize(
    ("compiler", "source", "options"),
    [("cc", "main.c", []), ("gfortran", "main.f90", ["-ffpe-trap=invalid,zero,overflow"])],
)
def test_a_main_program_that_traps(compiler, source, options, tmp_path):
    (tmp_path / "empty.c").write_text("int main(void) { return 0; }")
    link = [compiler, "empty.c", "-llapack"]  # the library may be there without its link for this
    if not shutil.which(compiler) or subprocess.run(link, cwd=tmp_path, check=False).returncode:
        assert not os.environ.get("CI")
        pytest.skip(f"needs {compiler} and the development files of LAPACK")

    def output(*command, **environment):
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | environment).split()

    def flags(*asked):
        return output(sys.executable, "-m", "markovgls", *asked)

    first = flags("--fortran" if options else "--cflags")
    output(compiler, *options, *first, EXAMPLES / source, *flags("--ldflags"), "-llapack")
    t = np.arange(1000.0)
    y, K = 3 + 0.01 * t + np.sin(t), np.exp(-dense.distances(t) / 5) + 0.1 * np.eye(1000)
    params, dispersion, _ = dense.gls(y, np.c_[t**0, t], K)
    expected = [np.linalg.slogdet(dense.precision(K, 4))[1], *params, *dense.errors(dispersion)]
    for path in SUPPORTED:
        found = np.array(output(tmp_path / "a.out", MARKOVGLS_SIMD=path), dtype=float)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    pytest.importorskip("Cython")
    folder = shutil.copytree(EXAMPLES, tmp_path_factory.mktemp("native") / "build")
    subprocess.run(
        [sys.executable, "setup.py", "-q", "build_ext", "--inplace"], cwd=folder, check=True
    )
    return folder


def test_c_example(built, monkeypatch):
    monkeypatch.syspath_prepend(built)
    import from_c

    t = np.arange(1000)
    cov = mg.Exponential(5) + mg.White(0.1)
    res = mg.fit(3 + 0.01 * t + np.sin(t), np.c_[t**0, t], cov, m=4, cov_type="markov")
    close(from_c.run(), [res.params, res.bse])


def test_cython_example(built, monkeypatch, rng):
    monkeypatch.syspath_prepend(built)
    import from_cython

    K = dense.case("gaussian", 70, rng)[2]
    close(
        from_cython.band_inverse(np.asfortranarray(dense.band(K, 5))),
        dense.band(dense.precision(K, 5), 5),
    )
    with pytest.raises(ValueError, match="status 2 at row 1"):
        from_cython.band_inverse(np.ones((2, 9), order="F"))


def test_numba_example(monkeypatch, rng):
    pytest.importorskip("numba")
    monkeypatch.syspath_prepend(EXAMPLES)
    import from_numba

    t, z = dense.times("irregular", 500, rng), rng.random(500)
    close(
        from_numba.innovations(t, z, 3.0, 6),
        mg.factor(mg.Exponential(3) + mg.White(0.1), t, 6).whiten(z),
    )
