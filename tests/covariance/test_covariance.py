import datetime
import pickle

import dense
import mpmath
import numpy as np
import pytest
from dense import close

import markovgls as mg

NAMESPACE = {**vars(mg), "cauchy": dense.cauchy, "fading": dense.fading, "np": np}


@pytest.mark.parametrize("name", dense.NAMES)
def test_matrix_follows_the_formula(name, rng):
    cov, t, K = dense.case(name, 70, rng)
    order = rng.permutation(70)
    close(cov.matrix(t[order]), K[np.ix_(order, order)], 1e-12)


@pytest.mark.parametrize(
    "cov",
    [
        *(entry[0] for entry in (dense.CONTINUOUS | dense.LATTICE | dense.UNSTEADY).values()),
        mg.Exponential(datetime.timedelta(days=3)),
        mg.Gaussian((1.0, np.inf)),
        mg.Banded([[0, 0.5], [1, 1]]),
        mg.VAR(0.5 * np.eye(2), np.eye(2)) + mg.Coupling([[2, 1], [1, 2]]) * mg.White(1),
        mg.White(1) + (mg.White(2) + mg.White(3)),
    ],
)
def test_repr_and_pickle_give_an_equal_covariance(cov):
    for copy in (eval(repr(cov), NAMESPACE), pickle.loads(pickle.dumps(cov))):
        assert copy == cov
        assert hash(copy) == hash(cov)
    assert b"markovgls._" not in pickle.dumps(cov)
    with pytest.raises(AttributeError, match="immutable"):
        cov.variance = 2


def test_formulas_are_those_of_scikit_learn(rng):
    kernels = pytest.importorskip("sklearn.gaussian_process.kernels")
    t, space = rng.uniform(0, 9, (30, 1)), rng.uniform(0, 9, (30, 3))
    for ours, theirs, where in [
        (mg.Gaussian((1, 2, 3)), kernels.RBF([1, 2, 3]), space),
        (mg.Matern((1, 2, 3), 1.2), kernels.Matern([1, 2, 3], nu=1.2), space),
        (mg.RationalQuadratic(2, 0.7), kernels.RationalQuadratic(2, 0.7), space),
        (mg.Periodic(0.7, 2.2), kernels.ExpSineSquared(0.7, 2.2), t),
    ]:
        close(ours.matrix(where), theirs(where), 1e-13)


@pytest.mark.parametrize("nu", [0.02, 0.3, 1, 2, 4.5, 9.9, 10.1, 20.5, 120.3])
def test_matern_against_mpmath(nu):
    lags = np.geomspace(1e-12, 30, 45)

    def exact(tau):
        r = mpmath.sqrt(2 * mpmath.mpf(nu)) * tau
        return float(2 * (r / 2) ** nu * mpmath.besselk(nu, r) / mpmath.gamma(nu))

    with mpmath.workdps(40):
        expected = [1, *map(exact, lags)]
    close(mg.Matern(1, nu).matrix(np.r_[0, lags])[0], expected, 2e-14)


@pytest.mark.parametrize(
    ("d", "phi"),
    [
        (0.5, 0.9995),
        (0.5, 1 - 1e-9),
        (1.0, 0.99),
        (1.4, 0.99999),
        (-0.6, 0.9),
        (0.3, 1),
        (-1, 1),
        (0.4, 0),
        (0, 0.5),
    ],
)
def test_power_law_against_mpmath(d, phi):
    lags = [0, 1, 2, 17, 300]

    def exact(k):
        series = mpmath.hyp2f1(d, k + mpmath.mpf(d), k + 1, mpmath.mpf(phi) ** 2)
        return float(mpmath.mpf(phi) ** k * mpmath.rf(d, k) / mpmath.factorial(k) * series)

    with mpmath.workdps(40):
        expected = [exact(k) for k in lags]
    close(mg.PowerLaw(d, phi).matrix(lags)[0], expected, 1e-12)


def test_white_is_independent_at_one_time():
    close(mg.White(2).matrix([1, 1]), 2 * np.eye(2))
    close((mg.White(2) * mg.Exponential(1, 3)).matrix([1, 1]), 6 * np.eye(2))


def test_numbers_scale_from_either_side():
    cov, t = mg.Matern(2, 1.5) + mg.White(1), np.arange(4)
    for scaled in (np.float64(3) * cov, cov * 3, sum([cov, cov, cov])):
        close(scaled.matrix(t), 3 * cov.matrix(t))


def test_parameters_are_named_and_replaceable():
    cov = mg.Exponential(2) + mg.Exponential(9) + mg.ARMA((0.5, 0.1))
    assert list(cov.parameters)[1:5] == [
        "exponential1.variance",
        "exponential2.length",
        "exponential2.variance",
        "arma.ar[0]",
    ]
    changed = cov.with_parameters({"exponential2.length": 5, "arma.ar[1]": 0.2})
    assert changed == mg.Exponential(2) + mg.Exponential(5) + mg.ARMA((0.5, 0.2))
    with pytest.raises(ValueError, match="no parameter 'length'"):
        cov.with_parameters({"length": 1})


@pytest.mark.parametrize(
    ("make", "error", "match"),
    [
        (lambda: mg.Exponential(0), ValueError, "length must be positive"),
        (lambda: mg.Gaussian(np.nan), ValueError, "length must be finite"),
        (lambda: mg.Gaussian("3"), TypeError, "length"),
        (lambda: mg.Gaussian(np.timedelta64(1, "M")), ValueError, "no fixed length"),
        (lambda: mg.Matern(1, 0), ValueError, "nu"),
        (lambda: mg.White(-1), ValueError, "variance"),
        (lambda: -1 * mg.White(1), ValueError, "factor"),
        (lambda: mg.White(1) + 1.0, TypeError, "unsupported"),
        (lambda: mg.ARMA((1.31, -0.3)), ValueError, "not stationary"),
        (lambda: mg.ARMA(1.0), ValueError, "not stationary"),
        (lambda: mg.PowerLaw(0.5), ValueError, "not stationary"),
        (lambda: mg.PowerLaw(0.5, step=(1.0,), start=0), TypeError, "step must be one number"),
        (lambda: mg.Stationary(3), TypeError, "function"),
        (lambda: mg.Coupling([[1, 2], [2, 1]]), ValueError, "negative eigenvalue"),
        (lambda: mg.VAR(np.eye(2), np.eye(2)), ValueError, "not stationary"),
        (lambda: mg.Coupling(np.eye(2)) + mg.White(1), TypeError, "Coupling"),
        (lambda: mg.Brownian().matrix([-1, 2]), ValueError, "row 0 is before the start"),
    ],
)
def test_bad_parameters_are_refused(make, error, match):
    with pytest.raises(error, match=match):
        make()


def test_an_optional_argument_makes_covariances_unequal():
    assert mg.Matern(3, 1.2) != mg.Matern(3, 1.2, estimate_nu=True)
    assert mg.PowerLaw(0.3, start=0) != mg.PowerLaw(0.3)
