"""The exact route for series, against dense algebra, mpmath and identities."""

import dense
import mpmath
import numpy as np
import pytest
import scipy.linalg
from dense import close

import markovgls as mg


@pytest.mark.parametrize("name", dense.NAMES)
def test_the_exact_factor_is_choleskys(name, rng):
    cov, t, K = dense.case(name, 330, rng)
    lower, Z, factor = np.linalg.cholesky(K), dense.design(t), mg.factor(cov, t, "exact")
    close(factor.alpha, np.diag(lower) ** 2, 1e-7)
    close(factor.whiten(Z), scipy.linalg.solve_triangular(lower, Z, lower=True), 1e-7)
    close(factor.color(Z), lower @ Z, 1e-7)
    close(factor.solve(Z), np.linalg.solve(K, Z), 1e-7)
    close(factor.dot(Z), K @ Z, 1e-7)
    with pytest.raises(ValueError, match="integer m"):
        factor.precision_banded()


@pytest.mark.parametrize("name", dense.NAMES)
def test_the_gradient_is_that_of_the_dense_likelihood(name, rng):
    cov, t, K = dense.case(name, 260, rng)
    X, y = dense.design(t), dense.draw(K, rng)
    exact, full = (mg.Likelihood(y, X, cov, t, reml=True, m=m) for m in ("exact", 259))
    (value, gradient), expected = (f.value_and_gradient(f.start) for f in (exact, full))
    assert value == pytest.approx(dense.loglikelihood(y, X, K, True), abs=0.01)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-3, atol=1e-3)


SMALL_STATES = {
    "one": mg.Exponential(40),
    "two apart": mg.Exponential(0.5) + mg.Exponential(40),
    "two linked": mg.Matern(40, 1.5),
    "three linked": mg.Matern(5, 2.5),
    "three apart": mg.Exponential(0.5) + mg.Exponential(4) + mg.Exponential(40),
    "four": mg.Matern(0.5, 1.5) + mg.Oscillator(9, 2),
}


@pytest.mark.parametrize("size", [1, 15, 16, 17, 48, 333])
@pytest.mark.parametrize("name", SMALL_STATES)
def test_groups_on_even_steps_start_afresh_wherever_they_fall_in_a_tile(name, size, rng):
    """A tile reuses the transitions of the one before, unless a step or a group's start differs."""
    t, cov = np.arange(333.0), SMALL_STATES[name] + mg.White(0.1)
    t[200:] += 3
    groups, yerr = np.arange(333) // size, rng.uniform(0, 1, 333)
    K = cov.matrix(t) * (groups[:, None] == groups) + np.diag(yerr**2)
    X, y = rng.standard_normal((333, 6)), dense.draw(K, rng)
    res = mg.fit(y, X, cov, t, groups=groups, yerr=yerr)
    assert res.llf == pytest.approx(dense.loglikelihood(y, X, K, False), abs=1e-8)
    factor = mg.factor(cov, t, "exact", groups=groups, yerr=yerr)
    close(factor.solve(X), np.linalg.solve(K, X), 1e-9)
    close(factor.color(X), np.linalg.cholesky(K) @ X, 1e-9)


def oscillator(period, quality):
    def formula(lag):
        r = mpmath.pi * lag / (quality * period)
        eta = mpmath.sqrt(4 * mpmath.mpf(quality) ** 2 - 1)
        return mpmath.re(mpmath.exp(-r) * (mpmath.cos(eta * r) + r * mpmath.sinc(eta * r)))

    return mg.Oscillator(period, quality), formula


HARD = {
    "near-equal rates": (
        mg.Exponential(3) + mg.Exponential(3 + 1e-9),
        lambda lag: mpmath.exp(-lag / 3) + mpmath.exp(-lag / mpmath.mpf(3 + 1e-9)),
    ),
    "smooth": (mg.Matern(3**0.5, 1.5), lambda lag: (1 + lag) * mpmath.exp(-lag)),
    "critical": oscillator(5, 0.5),
    "nearly critical": oscillator(5, 0.5 + 1e-10),
    "sharp": oscillator(5, 1e6),
}


@pytest.mark.parametrize("white", [0, 1e-3])
@pytest.mark.parametrize("name", HARD)
def test_close_times_and_hard_parameters_against_mpmath(name, white, rng):
    cov, formula = HARD[name]
    t = np.cumsum(rng.choice([0.03 if name == "sharp" else 1e-3, 0.3, 1.0], 30))
    with mpmath.workdps(60):
        K = mpmath.matrix([[formula(abs(mpmath.mpf(a) - b)) for a in t] for b in t])
        lower = mpmath.cholesky(K + white * mpmath.eye(30))
        alpha = [float(lower[i, i] ** 2) for i in range(30)]
    ours = mg.factor(cov + mg.White(white) if white else cov, t, "exact").alpha
    np.testing.assert_allclose(ours, alpha, rtol=1e-7)


def test_no_drift_after_ten_million_rows():
    """In steady state α solves a quadratic, so log det K grows by a known amount a row."""
    phi, cov = np.exp(-1e-3), mg.Exponential(1000) + mg.White(1)
    b = 1 + phi**2 + (1 - phi**2)
    alpha = (b + np.sqrt(b * b - 4 * phi**2)) / 2
    short, long = (mg.fit(np.zeros(n), None, cov).llf for n in (10**5, 10**7))
    assert long - short == pytest.approx(-0.5 * 99 * 10**5 * np.log(2 * np.pi * alpha), rel=1e-12)


@pytest.mark.parametrize("name", ["composite", "flicker", "ringing"])
def test_threads_do_not_change_a_bit(name, rng):
    cov = (dense.CONTINUOUS | dense.LATTICE)[name][0] + mg.White(1)
    t = dense.times("gappy", 150_000, rng)
    X, y = dense.design(t), rng.standard_normal(len(t))
    outputs = []
    for threads in (1, 3):
        res, llf = (f(y, X, cov, t, threads=threads) for f in (mg.fit, mg.Likelihood))
        outputs.append(
            np.r_[res.params, res.llf, res.smooth(), llf.value_and_gradient(llf.start)[1]]
        )
    assert np.array_equal(*outputs)


def test_ljung_box_rejects_a_true_model_one_time_in_twenty(rng):
    cov, t = mg.Exponential(300) + mg.White(1), dense.times("irregular", 800, rng)
    Y = dense.draw(np.exp(-dense.distances(t) / 300) + np.eye(800), rng, 400)
    texts = [str(mg.fit(y, t**0, cov, t).summary()) for y in Y.T]
    pvalues = np.array([float(text.split("p = ")[1].split()[0]) for text in texts])
    assert 0.025 < (pvalues < 0.05).mean() < 0.085


def test_a_part_is_its_own_kriging(rng):
    slow, ring, t = mg.Exponential(50), mg.Oscillator(7, 5), dense.times("irregular", 400, rng)
    lag, X = dense.distances(t), dense.design(t, 2)
    own = dense.oscillator(lag, 7, 5)
    K = np.exp(-lag / 50) + own + 0.2 * np.eye(400)
    y = dense.draw(K, rng)
    res = mg.fit(y, X, slow + ring + mg.White(0.2), t)
    mean, covariance = dense.kriging(y, X, K, 0 * X, own, own)
    close(res.smooth(True, part=ring), (mean, dense.errors(covariance)))
    close(res.smooth(True, part="mean"), (X @ res.params, dense.errors(X @ res.cov_params() @ X.T)))


@pytest.mark.parametrize("n", [60, 3000])
@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_every_way_into_the_filter_keeps_extreme_columns(unit, n, rng):
    """The squares of such a column leave the range of doubles."""
    t = dense.times("irregular", n, rng)
    X, y, cov = dense.design(t), rng.standard_normal(n), mg.Matern(3, 1.5) + mg.White(0.1)
    units = np.array([1, unit, 1])
    plain = mg.fit(y, X, cov, t)
    stream = mg.Stream(cov, "exact")
    for rows in np.array_split(np.arange(n), 3):
        stream.update(y[rows], X[rows] * units, t[rows])
    each = mg.fit_each(np.c_[y, -y], X * units, cov, t)
    for params in (stream.result().params, each.params[:, 0], -each.params[:, 1]):
        np.testing.assert_allclose(params * units, plain.params, rtol=1e-9)
    usual, extreme = (mg.Likelihood(y, Z, cov, t, reml=True) for Z in (X, X * units))
    value, gradient = extreme.value_and_gradient(usual.start)
    assert value + np.log(unit) == pytest.approx(usual(usual.start), abs=1e-8)
    np.testing.assert_allclose(gradient, usual.value_and_gradient(usual.start)[1], rtol=1e-8)
