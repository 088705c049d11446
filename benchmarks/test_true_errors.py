"""The default call with known noise, and its likelihood."""

from pathlib import Path

import numpy as np
import pytest
from conftest import best_time
from workloads import (
    NOISES,
    assert_agree,
    celerite_job,
    celerite_ml,
    celerite_process,
    dense_fit,
    dense_matrix,
    matern32,
    peer_terms,
    workload,
)

import markovgls as mg

HARD = {
    "Gaussian × Cosine": (mg.Gaussian(10) * mg.Cosine(6) + mg.White(0.01), "irregular"),
    "PowerLaw with gaps": (mg.PowerLaw(0.5, 0.9995) + mg.White(1), "gappy"),
    "RationalQuadratic": (mg.RationalQuadratic(3, 0.6) + mg.White(0.05), "irregular"),
}


def default_call(y, X, cov, t, **options):
    res = mg.fit(y, X, cov, t, **options)
    return res, res.llf


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize(("n", "limits"), [(500, [1]), (20_000, [4]), (10**6, [8, 15])])
def test_default_call(table, name, n, limits):
    cov, terms = NOISES[name], peer_terms(NOISES[name])
    y, X, t = workload(n, cov=cov)
    rounds = 5 if n == 10**6 else 6 * 10**5 // n
    theirs, ours, (params, expected) = table.alternate(
        lambda: celerite_job(y, X, t, terms), lambda: default_call(y, X, cov, t), rounds
    )
    res, llf = default_call(y, X, cov, t)
    assert_agree(res, params)
    assert llf == pytest.approx(expected, abs=1)
    table.faster(f"{name}, n = {n:,}", ours, "celerite2", theirs, *limits)
    if n == 10**6:
        ours, _ = best_time(lambda: default_call(y, X, cov, t, threads=1), 0.4)
        table.faster("the same on one thread", ours, "celerite2", theirs, 4)


def test_memory_of_the_default_call(table):
    y, X, t = workload(10**7)
    table.time(lambda: default_call(y[::999], X[::999], NOISES["A"], t[::999]), 0.01)
    table.memory("n = 10⁷", lambda: [default_call(y, X, c, t) for c in NOISES.values()], 64)


def tinygp_likelihood(cov, t, residual):
    import jax
    from tinygp import GaussianProcess
    from tinygp.kernels import quasisep

    jax.config.update("jax_enable_x64", True)
    make = {
        "exponential": lambda length, v: quasisep.Exp(length, v**0.5),
        "matern": lambda length, v: quasisep.Matern32(length, v**0.5),
        "oscillator": lambda period, q, v: quasisep.SHO(2 * np.pi / period, q, v**0.5),
    }

    @jax.jit
    def llf(theta, t, residual):
        *terms, (_, (white,)) = peer_terms(cov, theta)
        first, *rest = (make[name](*numbers) for name, numbers in terms)
        kernel = first + rest[0] if rest else first
        return GaussianProcess(kernel, t, diag=white, assume_sorted=True).log_probability(residual)

    arguments = [jax.numpy.asarray(x) for x in (list(cov.parameters.values()), t, residual)]
    return lambda: float(llf(*arguments))


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize(("n", "limit"), [(500, 3), (10**6, 8)])
def test_likelihood(table, name, n, limit):
    """Ours profiles β out in each call. The peers are given the residuals."""
    cov, terms = NOISES[name], peer_terms(NOISES[name])
    y, X, t = workload(n, cov=cov)
    llf, residual = mg.Likelihood(y, X, cov, t), np.array(mg.fit(y, X, cov, t).resid)
    theta, rounds, work = llf.start, 6 if n > 500 else 1000, f"`Likelihood`, {name}, n = {n:,}"
    theirs, ours, expected = table.alternate(
        lambda: celerite_process(t, terms).log_likelihood(residual), lambda: llf(theta), rounds
    )
    assert llf(theta) == pytest.approx(expected, abs=1)
    table.faster(work, ours, "celerite2's value alone", theirs, limit)
    theirs, _ = best_time(lambda: celerite_job(y, X, t, terms), 0.3)
    table.faster("the same", ours, "celerite2 with β profiled out", theirs, limit)
    both, _ = best_time(lambda: llf.value_and_gradient(theta), 0.5)
    table.within("the same with its gradient", both, "the value", ours, 4)
    theirs, expected = best_time(tinygp_likelihood(cov, t, residual), 0.3)
    assert llf(theta) == pytest.approx(expected, abs=0.01)
    table.faster("the same", ours, "tinygp", theirs, 1)


@pytest.mark.parametrize("name", NOISES)
def test_exact_stream(table, name):
    y, X, t = workload(10**6, cov=NOISES[name])
    stream = mg.Stream(NOISES[name], "exact")

    def fit():
        return mg.fit(y, X, NOISES[name], t)

    stream.update(y, X, t)
    assert_agree(fit(), stream.result().params)
    times = iter([t + (t[-1] + 1) * i for i in range(1, 31)])
    ours, theirs, _ = table.alternate(lambda: stream.update(y, X, next(times)), fit, 15)
    table.within(f'`Stream(m="exact")`, {name}', ours, "the fit in memory", theirs, 1.43)


def gaussian_cosine(t):
    return dense_matrix(t, lambda lag: np.exp(-(lag**2) / 200) * np.cos(lag * (np.pi / 3)), 0.01)


def power_law(t):
    import scipy.signal

    k = np.arange(1, 100_000)
    impulse = np.cumprod(np.r_[1, 0.9995 * (k - 0.5) / k])
    lags = scipy.signal.fftconvolve(impulse, impulse[::-1])[len(k) :]
    return dense_matrix(t.astype(np.intp), lags.take, 1.0)


@pytest.mark.parametrize(
    ("name", "build", "limit"),
    list(zip(HARD, (gaussian_cosine, power_law), (500, 1000), strict=False)),
)
def test_against_dense(table, name, build, limit):
    cov, times = HARD[name]
    y, X, t = workload(8000, times, cov=cov)
    theirs, params = best_time(lambda: dense_fit(y, X, build(t)))
    ours, (res, _) = table.time(lambda: default_call(y, X, cov, t))
    assert_agree(res, params, 1e-4)
    table.faster(f"{name}, n = 8,000", ours, "dense BLUE", theirs, limit)
    ours, res = best_time(lambda: mg.fit(y, X, cov, t, m="exact"), 0.5)
    assert_agree(res, params, 1e-6)
    table.faster('the same, "exact"', ours, "dense BLUE", theirs, 100)


def test_power_law_against_two_oscillators(table):
    cov, terms = HARD["PowerLaw with gaps"][0], peer_terms(NOISES["two oscillators"])
    y, X, t = workload(10**6, "gappy", cov=cov)
    ours, theirs, (res, _) = table.alternate(
        lambda: default_call(y, X, cov, t), lambda: celerite_job(y, X, t, terms), 3
    )
    assert res.llf_error < 0.1
    table.faster("PowerLaw with gaps, n = 10⁶", ours, "celerite2, two oscillators", theirs, 1)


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


def test_time_against_n(table):
    import matplotlib.figure

    figure = matplotlib.figure.Figure(figsize=(9, 3.8), layout="constrained")
    known, estimated = figure.subplots(1, 2, sharey=True)
    cov, start = NOISES["slow Matérn"], mg.Matern(100, 1.5, 2) + mg.White(0.5)
    data = {n: workload(n, cov=cov) for n in (100, 500, 2000, 5000, 20_000, 10**5, 10**6)}
    table.time(lambda: mg.fit(*data[100][:2], cov, data[100][2]), 0.01)

    def dense(y, X, t):
        return dense_fit(y, X, dense_matrix(t, lambda lag: matern32(lag / 100), 0.1))

    for axes, label, call, most in [
        (known, "markovgls", lambda y, X, t: default_call(y, X, cov, t), 10**6),
        (known, "celerite2", lambda y, X, t: celerite_job(y, X, t, peer_terms(cov)), 10**6),
        (known, "dense BLUE", dense, 5000),
        (estimated, "markovgls", lambda y, X, t: mg.fit(y, X, start, t, estimate="ml"), 10**6),
        (estimated, "celerite2 and L-BFGS-B", lambda *xs: celerite_ml(*xs, start), 10**5),
    ]:
        shown = [n for n in data if n <= most]
        times = [best_time(lambda n=n, call=call: call(*data[n]), 0.1)[0] for n in shown]
        assert times[-1] > times[0]
        axes.loglog(shown, times, "o-", markersize=4, label=label)
    for axes, title in ((known, "Known noise"), (estimated, "Noise estimated by ML")):
        axes.set(xlabel="rows", title=title)
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right", fontsize="small")
    known.set(ylabel="seconds for one default call")
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "time-against-n.png", dpi=100)
