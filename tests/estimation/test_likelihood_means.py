"""A `Likelihood` with a mean at each call, in batches, and under JAX."""

import numpy as np
import pandas as pd
import pytest
import routes
from dense import close, loglikelihood

import markovgls as mg

N, RED = 150, mg.Matern(4.0, 1.5) + mg.White(0.2)
CASES = {
    "state": (RED, {}),
    "lattice": (mg.ARMA(0.5, 0.2), {}),
    "fitted exponentials": (mg.Gaussian(3.0) + mg.White(0.2), {}),
    "band": (mg.Spherical(9.5) + mg.White(0.2), {}),
    "long season": (mg.ARIMA((0, 0, 0), (1, 0, 0, 52), seasonal_ar=0.4), {}),
    "markov": (mg.Exponential(4.0), {"m": 2}),
    "groups": (RED, {"groups": np.arange(N) % 3}),
    "space": (RED, {}),
    "field": (mg.Coupling([[1, 0.4], [0.4, 2]]) * RED, {}),
    "responses": (RED, {}),
}


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_batches_and_means_equal_one_fit_each(name, reml, rng):
    (cov, options), t = CASES[name], rng.permutation(N) * 1.0
    t = 9 * rng.random((N, 2)) if name == "space" else t
    y = rng.standard_normal((N, 2) if name in ("field", "responses") else N)
    X, means = np.c_[np.ones(N), rng.random(N)], rng.standard_normal((5, *y.shape))
    y[7], means[:, 7] = np.nan, np.nan

    def likelihood(y):
        return mg.Likelihood(y, X, cov, t, reml=reml, missing="drop", **options)

    llf = likelihood(y)
    thetas = llf.start * rng.uniform(0.9, 1.1, (5, len(llf.start)))
    values, gradients, in_means = llf.derivatives(thetas, means)
    close(llf(thetas, means), values)
    close(llf(thetas[2], means)[2], values[2])
    close(llf.value_and_gradient(thetas, means[3])[1][3], gradients[3])
    close(llf(thetas), [llf(theta) for theta in thetas])
    value, gradient = likelihood(y - means[4]).value_and_gradient(thetas[4])
    close(values[4], value)
    close(gradients[4], gradient)
    close(llf.derivatives(thetas[4], means[4])[2], in_means[4])
    way = rng.standard_normal(means.shape)
    change = (llf(thetas, means + way) - llf(thetas, means - way)) / 2  # it is quadratic
    np.testing.assert_allclose((in_means * way).reshape(5, -1).sum(axis=1), change, rtol=1e-7)
    assert not in_means[:, 7].any()


@pytest.mark.parametrize("groups", [None, np.arange(6000) // 6])
def test_the_gradient_in_the_mean_of_many_rows(groups, rng):
    t, y, means = np.arange(6000.0), rng.standard_normal(6000), rng.standard_normal((2, 6000))
    llf, factor = (
        mg.Likelihood(y, None, RED, t, groups=groups),
        mg.factor(RED, t, "exact", groups=groups),
    )
    assert routes.route_of_likelihood(llf) == "state"
    close(llf.derivatives(llf.start, means)[2], factor.solve((y - means).T).T)


def test_invalid_points_and_means(rng):
    t, y = np.arange(N) * 1.0, pd.Series(rng.standard_normal(N))
    strict, lenient = (mg.Likelihood(y, None, RED, t, invalid=x) for x in ("raise", "-inf"))
    thetas, means = np.tile(strict.start, (4, 1)), np.zeros((4, N))
    thetas[1, 0], means[2, 5] = -1, np.nan
    values, gradients, in_means = lenient.derivatives(thetas, means)
    expected = loglikelihood(y.to_numpy(), np.empty((N, 0)), RED.matrix(t), False)
    assert values.tolist() == pytest.approx([expected, -np.inf, -np.inf, expected])
    assert not gradients[1:3].any() and not in_means[1:3].any()
    for theta, mean, message in (
        (thetas, None, "must be positive"),
        (thetas[0], means, r"mean .* row 5"),
        (thetas[0], means[0, 1:], "shape of y"),
        (thetas, means[:3], "4 points, but mean has 3"),
        (thetas[0], y[::-1], "indexes"),
    ):
        with pytest.raises(ValueError, match=message):
            strict(theta, mean)


@pytest.mark.slow
def test_jax(rng, monkeypatch):
    jax = pytest.importorskip("jax")
    t, y = rng.permutation(N) * 1.0, rng.standard_normal(N)
    llf = mg.Likelihood(y, t**0, RED, t)
    jax.config.update("jax_enable_x64", False)
    with pytest.raises(ValueError, match="64-bit"):
        llf.to_jax()
    jax.config.update("jax_enable_x64", True)
    f, thetas, means = llf.to_jax(), llf.start * rng.uniform(0.5, 2, (6, 3)), rng.random((6, N))
    values, gradients, in_means = llf.derivatives(thetas, means)
    calls, inner = [], mg.Likelihood._evaluate
    monkeypatch.setattr(
        mg.Likelihood, "_evaluate", lambda *a, **k: calls.append(1) or inner(*a, **k)
    )
    found, (by_theta, by_mean) = jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(thetas, means)
    for ours, theirs in ((found, values), (by_theta, gradients), (by_mean, in_means)):
        close(np.asarray(ours), theirs)
    assert len(calls) == 1
    close(np.asarray(jax.jit(jax.grad(f))(thetas[0])), llf.value_and_gradient(thetas[0])[1])
    slope = jax.jvp(f, (thetas[0], means[0]), (thetas[1], means[1]))[1]
    close(float(slope), gradients[0] @ thetas[1] + in_means[0] @ means[1])
    table = jax.vmap(jax.vmap(f, (0, None)), (None, 0))(thetas, means)
    close(np.diagonal(np.asarray(table)), values)
    assert jax.jit(f)(-thetas[0], means[0]) == -np.inf == f(thetas[0], np.nan * means[0])
