import dense
import numpy as np
import pytest
import scipy.linalg
from dense import close

import markovgls as mg

COV = mg.Matern(3, 1.5) + mg.White(0.05)


def fresh_window(cov, t, i, m):
    K = cov.matrix(t[max(i - m, 0) : i + 1])
    gamma = np.linalg.solve(K[:-1, :-1], K[:-1, -1])
    return np.pad(gamma, (m - len(gamma), 0)), K[-1, -1] - K[-1, :-1] @ gamma


@pytest.mark.parametrize("name", dense.NAMES)
def test_every_covariance_against_dense_algebra(name, rng):
    cov, t, K = dense.case(name, 150, rng)
    m = int(rng.integers(1, 20))
    f, W = mg.factor(cov, t, m), dense.precision(K, m)
    close(f.whiten(np.eye(150)), dense.whitener(K, dense.previous(150, m)))
    close(dense.unband(mg.precision_banded(cov, t, m)), W)
    close(f.logdet, -np.linalg.slogdet(W)[1])
    inside = np.abs(np.subtract.outer(range(150), range(150))) <= m
    close(f.to_dense()[inside], K[inside])


@pytest.mark.parametrize(
    "n", [*range(1, 12), 16, 17, 31, 32, 33, 63, 64, 65, 66, 101, 127, 128, 129, 133, 255, 256, 257]
)
def test_sizes_around_lanes_and_tiles(n, rng):
    cov, t, K = dense.case("matern32", n, rng)
    for asked in {0, 1, 2, 3, 4, 5, 8, 9, 33, 70, max(n - 2, 0), n - 1, n + 5}:
        m = min(asked, n - 1)
        f, W = mg.factor(cov, t, asked), dense.precision(K, m)
        assert f.gamma.shape == (n, m)
        assert not f.gamma[f.neighbors < 0].any()
        close(f.precision().toarray(), W)
        for lower in (False, True):
            out = np.full((m + 1, n), np.nan, order="F")
            assert mg.precision_banded(cov, t, asked, lower=lower, out=out) is out
            close(out, dense.band(W, m, lower))
            close(f.precision_banded(lower), out)
            assert not out[dense.band(np.ones((n, n)), m, lower) == 0].any()


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5, 9])
@pytest.mark.parametrize("m", [0, 3, 8, 11])
def test_methods(k, m, rng):
    cov, t, K = dense.case("ringing", 400, rng)
    f, W, Z = mg.factor(cov, t, m), dense.precision(K, m), rng.standard_normal((400, k))
    close(f.solve(Z), W @ Z)
    close(f.dot(Z), np.linalg.solve(W, Z))
    close(f.color(f.whiten(Z)), Z)
    close(f.whiten(Z[::-1, 0]), f.whiten(Z[::-1])[:, 0])


def test_the_band_goes_straight_to_lapack_and_blas(rng):
    cov, t, K = dense.case("gaussian", 60, rng)
    W, z = dense.precision(K, 5), rng.standard_normal(60)
    for lower in (False, True):
        ab = mg.precision_banded(cov, t, 5, lower=lower)
        assert ab.flags.f_contiguous
        close(scipy.linalg.solveh_banded(ab, z, lower=lower), np.linalg.solve(W, z))
        close(scipy.linalg.blas.dsbmv(5, 1.0, ab, z, lower=lower), W @ z)
        diagonal = scipy.linalg.cholesky_banded(ab, lower=lower)[0 if lower else -1]
        close(diagonal, np.diag(np.linalg.cholesky(W)))


@pytest.mark.parametrize("kind", ["irregular", "regular", "sparse gaps"])
@pytest.mark.parametrize("m", [3, 8, 40])
def test_long_series_across_tasks(kind, m, rng):
    n = 150_001
    t = (
        np.cumsum(1.0 + 3 * (rng.random(n) < 1e-3))
        if kind == "sparse gaps"
        else dense.times(kind, n, rng)
    )
    f = mg.factor(COV, t, m)
    # K^m equals K on each window, so every row satisfies its normal equations.
    for lag in (1, m):
        past = np.lib.stride_tricks.sliding_window_view(t[:-1], m)
        tau = np.abs(past - t[m - lag : n - lag, None]) / np.sqrt(3)
        rows = (1 + tau) * np.exp(-tau) + 0.05 * (tau == 0)
        own = (t[m:] - t[m - lag : n - lag]) / np.sqrt(3)
        close((rows * f.gamma[m:]).sum(axis=1), (1 + own) * np.exp(-own))
    z = rng.standard_normal(n)
    for lower in (False, True):
        ab = mg.precision_banded(COV, t, m, lower=lower)
        close(scipy.linalg.blas.dsbmv(m, 1.0, ab, z, lower=lower), f.solve(z))
    for threads in (1, 3):
        assert np.array_equal(mg.factor(COV, t, m, threads=threads).gamma, f.gamma)
        assert np.array_equal(mg.precision_banded(COV, t, m, lower=True, threads=threads), ab)


def test_no_drift_in_one_long_slide(rng):
    """The native interface does not cut the series, so each lane slides millions of steps."""
    from native import Native

    n, m = 10**7, 3
    t = np.cumsum(rng.uniform(0.5, 1.5, n))
    kb = np.zeros((m + 1, n), order="F")
    for lag in range(m + 1):
        kb[m - lag, lag:] = np.exp(-((t[lag:] - t[: n - lag]) ** 2) / 200) + 1e-7 * (lag == 0)
    alpha = Native().factor(kb)[1]
    cov = mg.Gaussian(10) + mg.White(1e-7)
    ours = mg.factor(cov, t, m).alpha
    for i in range(n - 20, n):
        expected = fresh_window(cov, t, i, m)[1]
        assert alpha[i] == pytest.approx(expected, rel=1e-7)
        assert ours[i] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "t", [np.arange(5000), np.linspace(0.1, 977.7, 5000), 1e6 + 0.1 * np.arange(5000)]
)
def test_regular_grids_share_one_filter(t):
    gamma = mg.factor(COV, t, 6).gamma
    # Only the first and the last tile of each lane slide.
    assert (gamma == gamma[850]).all(axis=1).mean() > 0.7
    close(gamma[850], fresh_window(COV, t, 850, 6)[0], 1e-8)


@pytest.mark.parametrize(("offset", "jitter"), [(0, 1e-10), (0, 1e-4), (1e13, 4e-3)])
def test_a_jittered_grid_is_not_snapped(offset, jitter, rng):
    t = offset + np.arange(3000) + jitter * rng.standard_normal(3000)
    gamma = mg.factor(COV, t, 4).gamma
    for i in (500, 1600, 2500):
        close(gamma[i], fresh_window(COV, t, i, 4)[0], 1e-13)


@pytest.mark.parametrize("columns", [*range(1, 10), 13, 16, 19])
@pytest.mark.parametrize("m", [0, 2, 3, 8, 70])
def test_every_width_of_row(columns, m, rng):
    cov, t, K = dense.case("matern32", 400, rng)
    f, W, Z = mg.factor(cov, t, m), dense.precision(K, m), rng.standard_normal((400, columns))
    close(f.solve(Z), W @ Z)
    close(f.whiten(Z).T @ f.whiten(Z), Z.T @ W @ Z)
    close(f.color(f.whiten(Z)), Z)


def test_groups_and_yerr(rng):
    t, groups = np.tile(np.arange(9.0), 20), np.repeat(rng.permutation(20), 9)
    yerr = rng.uniform(0.1, 1, 180)
    K = COV.matrix(t) * (groups[:, None] == groups) + np.diag(yerr**2)
    close(
        mg.factor(COV, t, 4, yerr=yerr, groups=groups).precision().toarray(), dense.precision(K, 4)
    )
    close(dense.unband(mg.precision_banded(COV, t, 8, yerr=yerr, groups=groups)), np.linalg.inv(K))


@pytest.mark.parametrize("lower", [False, True])
def test_banded_stands_for_its_markov_extension(lower, rng):
    _, _, K = dense.case("rational", 50, rng)
    ab = dense.band(K, 4, lower)
    ab[dense.band(np.ones((50, 50)), 4, lower) == 0] = np.nan
    cov = mg.Banded(ab, lower)
    close(cov.matrix(), np.linalg.inv(dense.precision(K, 4)))
    for m in (2, 4, 9):
        close(dense.unband(mg.precision_banded(cov, None, m)), dense.precision(K, min(m, 4)))


def test_autoregressions_are_exact_at_their_order():
    for cov, m in [(mg.ARMA((1.31, -0.39)), 2), (mg.Exponential(5), 1), (mg.Brownian(), 1)]:
        t = np.arange(1, 40)
        close(mg.factor(cov, t, m).to_dense(), cov.matrix(t))


def test_samples_have_the_adjoint_covariance(rng):
    f = mg.factor(COV, np.arange(6), 1)
    close(np.cov(f.sample(40_000, rng=rng).T), f.to_dense(), 0.03)
    assert f.sample(rng=1).shape == (6,)
    assert np.array_equal(f.sample((2, 3), rng=1).reshape(6, 6), f.sample(6, rng=1))


@pytest.mark.parametrize("row", [1, 40, 25_000, 49_999, 99_999])
@pytest.mark.parametrize("m", [1, 8])
def test_the_failing_row_is_reported(row, m, rng):
    t = dense.times("irregular", 100_000, rng)
    t[row] = t[row - 1]
    for call in (mg.factor, mg.precision_banded):
        with pytest.raises(mg.NotPositiveDefiniteError, match=f"rows {row - 1} and {row} ") as info:
            call(mg.Exponential(3), t, m)
        assert info.value.row == row


def test_nan_and_indefinite_windows_fail():
    K = np.eye(200) + 0.1
    for value in (np.nan, 5.0):
        K[150, 149] = K[149, 150] = value
        for m in (2, 199):
            with pytest.raises(mg.NotPositiveDefiniteError, match="row 150"):
                mg.factor(K, None, m)


def test_bad_arguments():
    with pytest.raises(ValueError, match="row 2 is out of order"):
        mg.factor(COV, [0, 2, 1], 1)
    with pytest.raises(ValueError, match="Fortran"):
        mg.precision_banded(COV, range(5), 1, out=np.empty((2, 5)))
    with pytest.raises(TypeError, match="float64"):
        mg.precision_banded(COV, range(5), 1, out=np.empty((2, 5), "f4", "F"))
    with pytest.raises(ValueError, match=r"Z must have shape \(5,\)"):
        mg.factor(COV, range(5), 1).solve(np.ones(4))
    t = np.arange(10**6)
    with pytest.raises(ValueError, match="GB of memory"):
        mg.factor(COV, t, 10**5)
    with pytest.raises(ValueError, match="GB of memory"):
        mg.factor(COV, t, 1).to_dense()
