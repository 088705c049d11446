"""Every route with every covariance and entry point, from one table."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pytest
import routes
import sweep

import markovgls as mg

ROWS, NEW = 230, 12  # just too many rows for a window to hold them all
ENTRIES = [sweep.fit, sweep.likelihood, sweep.predict, sweep.simulate, sweep.loo, sweep.scans]
SERIES = [name for name in dense.NAMES if name != "brownian product"]
FIELDS = ["exponential", "gaussian", "matern", "rational", "user"]
TABLE = [
    *((route, name, "series") for name in SERIES for route in routes.serving(name)),
    *((route, name, "plane") for name in FIELDS for route in ("band", "iterative")),
    *((route, "matern32", shape) for shape in ("groups", "vector") for route in routes.ROUTES),
]


def case_of(name, shape, rng):
    if shape == "plane":
        t = 15 * rng.random((ROWS + NEW, 2))
    else:
        t = dense.times("gappy" if name in dense.LATTICE else "irregular", ROWS + NEW, rng)
        new = np.isin(np.arange(len(t)), rng.choice(len(t), NEW, replace=False))
        t = np.append(t[~new], t[new])
    cov, formula = (dense.CONTINUOUS | dense.LATTICE | dense.UNSTEADY)[name]
    K = formula(t[:, None], t) if name in dense.UNSTEADY else formula(dense.distances(t))
    table = {"x": rng.uniform(0.5, 2, len(t))}
    groups = np.arange(len(t)) % 2 if shape == "groups" else None
    return sweep.build_case(rng, cov, K, t, ROWS, table, d=1 + (shape == "vector"), groups=groups)


@pytest.mark.parametrize(("route", "name", "shape"), TABLE)
def test_every_entry_point_is_right_on_its_route(route, name, shape, rng):
    case = case_of(name, shape, rng)
    for entry in ENTRIES:
        if entry is sweep.likelihood and route == "iterative":
            continue  # an exact Likelihood needs a factor
        with routes.taking(route):
            entry(case, rng)
    assert case.taken == {route}


@pytest.mark.parametrize("route", routes.ROUTES)
def test_a_result_keeps_its_route_whatever_the_costs_say_later(route, rng):
    """Its later steps run outside the forcing, where another route would be chosen."""
    case = case_of("matern32", "series", rng)
    with routes.taking(route):
        res = case.fit()
        expected = res.wresid
        stored = pickle.dumps(case.fit())
    for other in routes.ROUTES:
        with routes.taking(other):
            loaded = pickle.loads(stored)
            assert np.array_equal(loaded.wresid, expected)
        assert loaded._fit.data.route.engine.name == res._fit.outcome.route


@pytest.mark.parametrize("route", routes.ROUTES)
def test_threads_share_a_result_on_every_route(route, rng):
    case = case_of("matern32", "series", rng)

    def use(res):
        with routes.taking(route):
            return np.r_[res.resid, res.wresid, res.loo().std, res.predict(*case.new, True)[1]]

    with routes.taking(route):
        expected, shared = use(case.fit()), case.fit()
    with ThreadPoolExecutor(4) as pool:
        assert all(np.array_equal(found, expected) for found in pool.map(use, [shared] * 8))


def test_threads_that_first_read_a_large_result_are_not_told_that_it_changed():
    t = np.arange(40_000.0)
    y, estimator = np.sin(t), mg.Estimator(np.c_[t**0, t], mg.Exponential(3) + mg.White(1), t)
    with ThreadPoolExecutor(3) as pool:
        for _ in range(40):
            res = estimator.fit(y)
            first, *others = pool.map(lambda res: res.resid, [res] * 3)
            assert all(np.array_equal(first, other) for other in others)


def exactly_drawn(K, rng):
    """A draw, and its log-likelihood."""
    lower, z = np.linalg.cholesky(K), rng.standard_normal(len(K))
    return lower @ z, -z @ z / 2 - np.log(np.diag(lower)).sum() - len(K) / 2 * np.log(2 * np.pi)


@pytest.mark.parametrize(
    "cov",
    [
        mg.Periodic(0.8, 365.25) * mg.Gaussian(1000.0) + mg.White(0.3),
        mg.Periodic(0.02, 91.3) + mg.White(0.3),
        mg.Spherical(2500.0) + mg.White(0.3),
        "stored",
    ],
)
def test_the_likelihood_of_a_series_is_exact_whatever_route_the_fit_took(rng, cov):
    t, is_stored = np.arange(2600.0), isinstance(cov, str)
    K = (mg.Periodic(1.0, 127.0) + mg.White(0.3) if is_stored else cov).matrix(t)
    y, expected = exactly_drawn(K, rng)
    res = mg.fit(y, None, K if is_stored else cov, t)
    assert res.llf == pytest.approx(expected, abs=0.01)
    assert res.llf_error < 0.01
    if not is_stored:
        llf = mg.Likelihood(y, None, cov, t)
        assert llf(llf.start) == pytest.approx(expected, abs=0.01)


def test_a_series_whose_likelihood_cannot_be_exact_says_so(rng):
    t, cov = np.arange(40_000.0), mg.Spherical(30_000.0) + mg.White(1.0)
    for call in (mg.fit, mg.Likelihood):
        with pytest.warns(mg.AccuracyWarning, match="likelihood of this series is approximate"):
            call(rng.standard_normal(len(t)), t**0, cov, t)
