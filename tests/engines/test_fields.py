"""Vector fields, and points in space."""

import dense
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from dense import close, errors
from test_estimation import check_gradient

import markovgls as mg

B = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
C = np.array([[0.2, 0.05, 0.0], [0.05, 0.3, 0.1], [0.0, 0.1, 0.4]])
A = np.array([[0.5, 0.3, 0.0], [-0.2, 0.6, 0.1], [0.1, 0.0, 0.7]])
NOISE = mg.Coupling(C) * mg.White(1)


def var_matrix(t):
    lag0 = scipy.linalg.solve_discrete_lyapunov(A, B)
    lags = [np.linalg.matrix_power(A, k) @ lag0 for k in range(int(np.ptp(t)) + 1)]
    return np.block([[lags[int(s - u)] if s >= u else lags[int(u - s)].T for u in t] for s in t])


def delayed(s, t):
    """Three delayed copies of one process."""
    delays = np.array([0, 0.4, 1.3])
    return np.exp(-np.abs((s - t)[:, None, None] + delays[:, None] - delays) / 3)


VECTORS = {
    "coupled": (
        mg.Coupling(B) * mg.Matern(3, 1.5) + mg.Coupling(C) * mg.RationalQuadratic(5),
        lambda t: (
            np.kron(dense.matern(dense.distances(t), 3, 1.5), B)
            + np.kron(1 / (1 + dense.distances(t) ** 2 / 50), C)
        ),
    ),
    "var": (mg.VAR(A, B), var_matrix),
    "function": (
        mg.MatrixFunction(delayed, 3),
        lambda t: np.exp(-dense.distances((t[:, None] + [0, 0.4, 1.3]).ravel()) / 3),
    ),
}


def vector_case(name, n, rng):
    t = dense.times("gappy", n, rng)
    signal = VECTORS[name][1](t)
    K = signal + np.kron(np.eye(n), C)
    return VECTORS[name][0] + NOISE, t, K, signal, dense.draw(K, rng).reshape(n, 3)


def block_neighbors(site, m):
    return [np.flatnonzero(site[:i] >= s - m) for i, s in enumerate(site)]


@pytest.mark.parametrize("m", [0, 1, 3, 49])
@pytest.mark.parametrize("name", VECTORS)
def test_vector_factor_is_block_banded(name, m, rng):
    cov, t, K, _, _ = vector_case(name, 50, rng)
    close(cov.matrix(t[::-1]), K.reshape(50, 3, 50, 3)[::-1, :, ::-1].reshape(150, 150))
    root = dense.whitener(K, block_neighbors(np.arange(150) // 3, m))
    blocks = mg.factor(cov, t, m).precision()
    close(blocks.toarray(), root.T @ root)
    assert (blocks.format, blocks.blocksize) == ("bsr", (3, 3))
    for lower in (False, True):
        close(
            mg.precision_banded(cov, t, m, lower=lower), dense.band(root.T @ root, 3 * m + 2, lower)
        )


def test_var_is_exact_at_its_order(rng):
    t = dense.times("gappy", 40, rng)
    close(mg.factor(mg.VAR(A, B), t, 1).to_dense(), var_matrix(t))
    second = mg.VAR([A, -0.2 * A.T], B)
    f = mg.factor(second, range(30), 2)
    close(f.to_dense(), second.matrix(range(30)))
    close(f.gamma[15, -6:], np.r_[-0.2 * A.T[0], A[0]])


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", VECTORS)
def test_vector_fit_with_missing_components(name, shared, rng):
    n = 150
    cov, t, K, _, y = vector_case(name, n, rng)
    y[rng.random((n, 3)) < 0.2], y[7], yerr = np.nan, np.nan, rng.random((n, 3))
    X = rng.random((n, 3, 2)) if shared else dense.design(t, 2)
    seen = ~np.isnan(y.ravel())
    flat = (X.reshape(-1, 2) if shared else np.kron(X, np.eye(3)))[seen]
    K = (K + np.diag(yerr.ravel() ** 2))[np.ix_(seen, seen)]
    site = np.unique(np.flatnonzero(seen) // 3, return_inverse=True)[1]
    root, order = dense.whitener(K, block_neighbors(site, 2)), rng.permutation(n)
    for m, W, tolerance in (
        (2, root.T @ root, 1e-9),
        (n, None, 1e-9),
        ("exact", None, 1e-6),
        ("auto", None, 1e-3),
    ):
        res = mg.fit(y[order], X[order], cov, t[order], m=m, yerr=yerr[order], missing="drop")
        params, dispersion, _ = dense.gls(y.ravel()[seen], flat, K, W)
        assert res.params.shape == ((2,) if shared else (2, 3))
        assert np.abs((res.params.ravel() - params) / res.bse.ravel()).max() < 30 * tolerance
        close(res.cov_params(), dispersion, tolerance)
        close(
            res.resid[np.argsort(order)].ravel()[seen], y.ravel()[seen] - flat @ res.params.ravel()
        )
        assert np.array_equal(np.isnan(res.wresid), np.isnan(y[order]))


@pytest.mark.parametrize("n", [60, 450])
@pytest.mark.parametrize("name", VECTORS)
def test_vector_prediction(name, n, rng):
    cov, t, K, signal, y = vector_case(name, n, rng)
    X, old = dense.design(t, 2), rng.random(n) < 0.85
    flat, rows = np.kron(X, np.eye(3)), np.repeat(old, 3)
    mean, covariance = dense.kriging(
        y[old].ravel(), flat[rows], K[np.ix_(rows, rows)], flat, signal[:, rows], signal
    )
    res = mg.fit(y[old], X[old], cov, t[old])
    ours = res.predict(X, t, return_std=True)
    close(ours[0].ravel(), mean, 1e-6)
    np.testing.assert_allclose(ours[1].ravel(), errors(covariance), rtol=0.01)
    close(res.smooth(), ours[0][old], 1e-6)
    draws = res.simulate(X[~old][:4], t[~old][:4], 300, rng=rng)
    np.testing.assert_allclose(draws.std(axis=0), ours[1][~old][:4], rtol=0.2)


@pytest.mark.parametrize("m", [2, 39])
@pytest.mark.parametrize("name", VECTORS)
def test_vector_gradients(name, m, rng):
    cov, t, _, _, y = vector_case(name, 40, rng)
    y[3, 1] = np.nan
    check_gradient(mg.Likelihood(y, dense.design(t, 2), cov, t, m=m, reml=True, missing="drop"))


@pytest.mark.parametrize(
    ("truth", "start", "m"),
    [
        (mg.VAR(A, B), mg.VAR(np.zeros((3, 3)), np.eye(3)), 1),
        (
            mg.Coupling(B) * mg.Exponential(9) + NOISE,
            mg.Coupling(np.eye(3)) * mg.Exponential(2) + mg.Coupling(np.eye(3)) * mg.White(1),
            "auto",
        ),
    ],
)
def test_vector_parameters_are_recovered(truth, start, m, rng):
    t = np.arange(1500)
    y = pd.DataFrame(mg.factor(truth, t, 12).sample(rng=rng).reshape(-1, 3), columns=list("enu"))
    res = mg.fit(y, np.ones(1500), start, t, estimate="ml", m=m)
    assert list(res.params.columns) == list("enu")
    assert "x0:u" in str(res.summary())
    for name, error in res.covariance_bse.items():
        assert abs(res.covariance.parameters[name] - truth.parameters[name]) < 4 * error


def test_a_field_is_not_several_responses():
    with pytest.raises(ValueError, match=r"3 components, so y must have shape \(n, 3\)"):
        mg.fit(np.ones((9, 2)), np.ones(9), NOISE)
    with pytest.raises(ValueError, match="X must have shape"):
        mg.fit(np.ones((9, 3)), np.ones((9, 3, 1)), mg.White(1))


SPATIAL = {
    "exponential": (mg.Exponential(0.2), lambda x: np.exp(-dense.distances(x) / 0.2)),
    "anisotropic": (
        mg.Matern((0.1, 0.3, 2), 1.2),
        lambda x: dense.matern(dense.distances(x / [0.1, 0.3, 2]), 1, 1.2),
    ),
    "short": (mg.Gaussian(0.05), lambda x: np.exp(-200 * dense.distances(x) ** 2)),
    "space-time": (
        mg.Gaussian((0.2, 0.3, np.inf))
        * mg.ARMA(0.6, step=(np.inf, np.inf, 0.25))
        * mg.Cosine((np.inf, np.inf, 3)),
        lambda x: (
            np.exp(-(dense.distances(x[:, :2] / [0.2, 0.3]) ** 2) / 2)
            * 0.6 ** (4 * dense.distances(x[:, 2]))
            / 0.64
            * dense.wave(dense.distances(x[:, 2]), 3)
        ),
    ),
    "user": (
        mg.Stationary(lambda r: dense.cauchy(20 * r)),
        lambda x: dense.cauchy(20 * dense.distances(x)),
    ),
    "function": (mg.Function(lambda s, t: (s * t).sum(axis=1)), lambda x: x @ x.T),
}


def spatial_case(name, n, rng):
    x = np.column_stack([rng.random((n, 2)), rng.integers(0, 4, n) / 4])
    x[1] = x[0]
    signal = SPATIAL[name][1](x)
    K = signal + 0.1 * np.eye(n)
    return SPATIAL[name][0] + mg.White(0.1), x, K, signal, dense.draw(K, rng)


@pytest.mark.parametrize("m", [0, 7, 30, 199])
@pytest.mark.parametrize("name", SPATIAL)
def test_spatial_factor_and_fit(name, m, rng):
    cov, x, K, _, y = spatial_case(name, 200, rng)
    close(cov.matrix(x), K)
    f = mg.factor(cov, x, m)
    root = dense.whitener(K, [row[row >= 0] for row in f.neighbors])
    W, X = root.T @ root, np.c_[np.ones(200), x[:, 0]]
    close(f.precision().toarray(), W)
    close(f.solve(X), W @ X)
    close(f.to_dense(), K if m == 199 else np.linalg.inv(W))
    res, (params, dispersion, _) = mg.fit(y, X, cov, x, m=m), dense.gls(y, X, K, W)
    close(res.params, params)
    close(res.cov_params(), dispersion)
    close(res.wresid, root @ res.resid)
    close(res.llf, dense.loglikelihood(y, X, np.linalg.inv(W)))
    check_gradient(mg.Likelihood(y, X, cov, x, m=m, reml=True))


@pytest.mark.parametrize("ordering", ["maxmin", "given"])
def test_neighbors_are_the_nearest_predecessors(ordering, rng):
    x = rng.random((900, 2)) * [2, 1]
    distance = dense.distances(x)
    order = list(range(900))
    if ordering == "maxmin":
        order = [np.linalg.norm(x - x.mean(axis=0), axis=1).argmin()]
        nearest = distance[order[0]]
        while len(order) < 900:
            order.append(nearest.argmax())
            nearest = np.minimum(nearest, distance[order[-1]])
    neighbors = mg.factor(mg.Exponential(0.3), x, 6, ordering=ordering).neighbors
    for rank, i in enumerate(order):
        assert set(neighbors[i]) - {-1} == set(
            sorted(order[:rank], key=distance[i].__getitem__)[:6]
        )


@pytest.mark.parametrize("name", SPATIAL)
def test_spatial_auto_and_prediction(name, rng):
    cov, x, K, signal, y = spatial_case(name, 1250, rng)
    X, old, new = np.c_[np.ones(1250), x[:, 0]], slice(100, None), slice(100)
    res = mg.fit(y[old], X[old], cov, x[old])
    np.testing.assert_allclose(
        res.bse, errors(dense.gls(y[old], X[old], K[old, old])[1]), rtol=5e-4
    )
    mean, covariance = dense.kriging(
        y[old], X[old], K[old, old], X[new], signal[new, old], signal[new, new]
    )
    ours = res.predict(X[new], x[new], return_std=True)
    close(ours[0], mean, 1e-6)
    np.testing.assert_allclose(ours[1], errors(covariance), rtol=0.01)


def test_spatial_groups_and_vector_fields(rng):
    x, groups = rng.random((120, 2)), rng.integers(0, 3, 120)
    correlation = np.exp(-dense.distances(x) / 0.3) * (groups[:, None] == groups)
    K = np.kron(correlation, B) + np.kron(np.eye(120), C)
    y, cov = dense.draw(K, rng), mg.Coupling(B) * mg.Exponential(0.3) + NOISE
    X = np.kron(np.ones((120, 1)), np.eye(3))
    for m in ("exact", 60):
        res = mg.fit(y.reshape(-1, 3), np.ones(120), cov, x, groups=groups, m=m)
        close(res.cov_params(), dense.gls(y, X, K)[1])
    signal = np.kron(correlation, B)
    close(res.smooth().ravel(), dense.kriging(y, X, K, X, signal, signal)[0])
    f = mg.factor(cov, x, 4, groups=groups)
    close(f.dot(f.solve(y)), y)


def test_spatial_parameters_are_recovered(rng):
    x, truth = rng.random((3000, 2)), mg.Matern((0.03, 0.15), 1.5) + mg.White(0.2)
    y = mg.factor(truth, x, 50).sample(rng=rng)
    res = mg.fit(
        y, np.ones(3000), mg.Matern((0.3, 0.3), 1.5, 9) + mg.White(1), x, estimate="reml", m=20
    )
    for name, error in res.covariance_bse.items():
        assert abs(res.covariance.parameters[name] - truth.parameters[name]) < 4 * error


def test_beyond_exact_products(rng):
    n = 170_000
    x, ones = rng.random((n, 2)), np.ones(n)
    y, long = np.sin(9 * x[:, 0]), mg.Stationary(lambda lag: np.exp(-10 * lag)) + mg.White(1e-4)
    with pytest.raises(ValueError, match="cov_type='markov'"):
        mg.fit(y, ones, long, x)
    res = mg.fit(y, ones, long, x, m=4, cov_type="markov")
    new = rng.uniform(0.1, 0.9, (50, 2))
    with pytest.warns(mg.AccuracyWarning, match="cannot be checked"):
        mean, std = res.predict(ones[:50], new, return_std=True)
    close(mean, np.sin(9 * new[:, 0]), 1e-3)
    assert ((std > 0.01) & (std < 0.25)).all()
    # A short range is truncated instead. OLS of a mean has variance ΣK / n².
    from scipy.spatial import cKDTree

    r = (
        np.linalg.norm(
            np.subtract(*x[cKDTree(x).query_pairs(0.004, output_type="ndarray").T]), axis=1
        )
        / 0.004
    )
    total = n + 2 * (1 - 1.5 * r + 0.5 * r**3).sum()
    close(mg.fit(y, ones, mg.Spherical(0.004), x, m=0).bse[0], total**0.5 / n)


def test_longitude_conventions_and_refusals(rng):
    close(mg.design.lonlat([-170, 90], [20, 0]), mg.design.lonlat([190, 90], [20, 0]), 0)
    close(mg.design.lonlat([90, 0], [0, 90], radius=2), [[0, 2, 0], [0, 0, 2]])
    with pytest.raises(ValueError, match="lat is beyond"):
        mg.design.lonlat([10], [120])
    x = rng.random((20, 4))
    for cov in (
        mg.Cosine(1),
        mg.Periodic(1, 1),
        mg.Oscillator(1, 1),
        mg.ARMA(0.5),
        mg.Brownian(),
        mg.Spherical(1),
    ):
        with pytest.raises(ValueError, match="not a valid covariance in 4 dimensions"):
            mg.factor(cov, x, 3)
    with pytest.raises(ValueError, match="2 entries, but t has 4"):
        mg.factor(mg.Gaussian((1, 2)), x, 3)
    for call in (lambda *a: mg.factor(*a).precision_banded(), mg.precision_banded):
        with pytest.raises(ValueError, match="sparse, not banded"):
            call(mg.Exponential(1), x, 3)
    x[11] = x[4]
    with pytest.raises(mg.NotPositiveDefiniteError, match=r"rows (4 and 11|11 and 4)"):
        mg.factor(mg.Exponential(1), x, 3)


def test_a_persistent_var_has_true_errors_at_large_n(rng):
    cov = mg.VAR([[0.9999, 0.01], [0, 0.9]], [[1, 0.3], [0.3, 2]])
    t = dense.times("gappy", 100_000, rng)
    X, y = dense.design(t, 2), rng.standard_normal((len(t), 2))
    res, exact = mg.fit(y, X, cov, t), mg.fit(y, X, cov, t, m=1, cov_type="markov")
    close(res.bse / exact.bse, np.ones((2, 2)), 1e-6)


def test_var_products_with_groups_and_missing_components(rng):
    cov = mg.VAR([[0.9, 0.3], [-0.2, 0.7]], np.eye(2)) * mg.Coupling([[2, 1], [1, 2]])
    t, groups = dense.times("gappy", 150, rng), np.arange(150) // 61
    y, X = rng.standard_normal((150, 2)), rng.random((150, 2, 3))
    y[rng.random(y.shape) < 0.2] = np.nan
    kept, same = ~np.isnan(y).ravel(), np.repeat(groups, 2)
    K = (cov.matrix(t) * (same[:, None] == same))[np.ix_(kept, kept)]
    design = X.reshape(300, 3)[kept]
    res = mg.fit(y, X, cov, t, groups=groups, missing="drop", m="exact")
    close(res.cov_params(), dense.gls(y.ravel()[kept], design, K)[1])
