"""A mean that is not linear: by `curve_fit`, in a sampler's batches, and under JAX."""

import numpy as np
import pytest
import scipy.optimize
from conftest import best_time
from workloads import COV, celerite_process, peer_terms, workload

import markovgls as mg

START = mg.Matern(10, 1.5, 0.3) + mg.White(0.3)


def dip(t, depth, centre, width, level):
    return level - depth * np.exp(-0.5 * ((t - centre) / width) ** 2)


def in_celerite(y, t, p0):
    """L-BFGS-B over the curve, in units that suit it, and the logarithms of the noise."""
    units, logs = np.array([1, p0[2], p0[2], 1]), np.log(list(START.parameters.values()))

    def loss(z):
        process = celerite_process(t, peer_terms(START, np.exp(z[4:])))
        return -process.log_likelihood(y - dip(t, *z[:4] * units))

    bounds = [(None, None)] * 4 + [(x - 12, x + 12) for x in logs]
    return -scipy.optimize.minimize(
        loss, [*p0 / units, *logs], method="L-BFGS-B", bounds=bounds
    ).fun


@pytest.mark.parametrize("n", [2000, 10**5])
def test_a_dip(table, n):
    y, _, t = workload(n, p=1)
    y, p0 = y + dip(t, 4, n / 2, n / 50, 0), np.array([3, 0.49 * n, n / 40, 0.8])
    ours, res = table.time(lambda: mg.curve_fit(dip, t, y, p0, START, t, estimate="ml"))
    theirs, llf = best_time(lambda: in_celerite(y, t, p0))
    assert res.converged and res.llf > llf - 0.05 - 1e-5 * n  # its Matérn is approximate
    table.faster(f"`curve_fit`, a dip, ML, n = {n:,}", ours, "celerite2 and L-BFGS-B", theirs, 5)


def test_a_batch(table):
    (y, _, t), rng = workload(500, p=1), np.random.default_rng(0)
    llf = mg.Likelihood(y, None, COV, t)
    thetas, means = llf.start * rng.uniform(0.8, 1.2, (32, 3)), 0.1 * rng.random((32, 500))
    points = list(zip(thetas, means, strict=True))
    ours, values = table.time(lambda: llf(thetas, means))
    loop, expected = best_time(lambda: [llf(*point) for point in points])
    assert values == pytest.approx(expected)
    table.faster("`Likelihood`, 32 points and means, n = 500", ours, "our own loop", loop, 3)
    theirs, expected = best_time(
        lambda: [celerite_process(t, peer_terms(COV, x)).log_likelihood(y - m) for x, m in points]
    )
    assert values == pytest.approx(expected, abs=0.1)
    table.faster("the same", ours, "a loop over celerite2", theirs, 10)


@pytest.mark.parametrize(("n", "target"), [(200, 2), (1000, 5), (10**5, 20)])
def test_value_and_gradients_under_jax(table, n, target):
    import jax
    from tinygp import GaussianProcess
    from tinygp.kernels import quasisep

    jax.config.update("jax_enable_x64", True)
    y, _, t = workload(n, p=1)
    llf = mg.Likelihood(y, None, COV, t)
    point = jax.numpy.asarray(llf.start), jax.numpy.ones(n)

    def in_tinygp(theta, mean):
        kernel = quasisep.Matern32(theta[0], theta[1] ** 0.5)
        return GaussianProcess(kernel, t, diag=theta[2], assume_sorted=True).log_probability(
            y - mean
        )

    def compiled(function):
        both = jax.jit(jax.value_and_grad(function, (0, 1)))
        jax.block_until_ready(both(*point))
        return lambda: jax.block_until_ready(both(*point))

    (ours, found), (theirs, expected) = (
        table.time(compiled(llf.to_jax())),
        best_time(compiled(in_tinygp)),
    )
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6)
    table.faster(f"`to_jax`, value and both gradients, n = {n:,}", ours, "tinygp", theirs, target)
    direct, _ = best_time(lambda: llf.derivatives(llf.start, y / 2))
    table.faster("the same by `derivatives`", direct, "tinygp", theirs, target)
