"""The steps of a search: the even filter against dense algebra, and the compiled passes."""

import sys

import numpy as np
import pytest

import markovgls as mg
from markovgls._engines.even import EvenEngine
from markovgls._engines.lags import lag_passes
from markovgls._estimation.constraints import check_constraints
from markovgls._estimation.objective import Objective
from markovgls._estimation.residuals import Residuals
from markovgls._estimation.surface import Surface
from markovgls._estimation.transform import ParameterTransform
from markovgls._inputs.problem import prepare
from markovgls._kernels.climber import Source
from markovgls._solve.route import Purpose, choose_route, forced_route

N = 75
T = 0.25 * np.arange(N)
X = np.c_[T**0, np.cos(T)]
STATIONARY = {
    "AR(1)": mg.ARMA(0.6, step=0.25),
    "ARMA(1,1)": mg.ARMA(0.9, -0.4, 2.0, 0.25),
    "seasonal": mg.ARIMA((2, 0, 1), (1, 0, 1, 5), 0.7, 0.25, (0.5, -0.2), 0.3, 0.8, -1.0),
    "sum": mg.ARMA((0.2, 0.5), step=0.25) + mg.Oscillator(3, 2) + mg.Constant(0.3) + mg.White(0.2),
    "product": mg.ARMA(0.5, 0.2, step=0.25) * mg.Matern(2, 1.5) + mg.White(0.1),
    "power law": mg.PowerLaw(0.4, 0.99, step=0.25) + mg.White(0.5),
}


def dense_likelihood(cov, y, seen, groups):
    K = (cov.matrix(T) * (groups[:, None] == groups))[np.ix_(seen, seen)]
    V = np.linalg.solve(K, X[seen])
    residuals = y[seen] - X[seen] @ np.linalg.solve(V.T @ X[seen], V.T @ y[seen])
    logdet = np.linalg.slogdet(K)[1] + np.linalg.slogdet(V.T @ X[seen])[1]
    return (
        -(logdet + residuals @ np.linalg.solve(K, residuals) + (seen.sum() - 2) * np.log(2 * np.pi))
        / 2
    )


def searched(problem, *, in_lanes):
    purpose = Purpose.SEARCH_IN_LANES if in_lanes else Purpose.SEARCH
    return Objective(problem, choose_route(problem.noise, "auto", purpose), reml=True)


@pytest.mark.parametrize("layout", ["whole", "ragged", "groups"])
@pytest.mark.parametrize("name", STATIONARY)
def test_the_even_filter_gives_the_dense_likelihood_and_its_gradient(rng, name, layout):
    cov, Y, seen = STATIONARY[name], rng.standard_normal((N, 3)), np.ones((N, 3), dtype=bool)
    groups = np.searchsorted([1, 17, 40], np.arange(N), side="right") * (layout == "groups")
    if layout == "ragged":
        seen[:19, 0] = seen[50:, 1] = seen[:3, 2] = seen[70:, 2] = False
    problem = prepare(Y[:, 0], X, cov, T, groups=groups if groups.any() else None)
    objective = searched(problem.with_columns(np.where(seen, Y, np.nan), None), in_lanes=True)
    assert isinstance(objective.route.engine, EvenEngine)
    values, names = np.repeat(cov._vector, 3, axis=0), list(cov.parameters)
    found = objective.evaluate(values, np.arange(3), wanted=np.ones(len(names), dtype=bool))
    tolerance = 2e-3 if name == "power law" else 1e-6

    for i in range(3):

        def llf(step, i=i):
            moved = cov.with_parameters(dict(zip(names, values[i] + step, strict=True)))
            return dense_likelihood(moved, Y[:, i], seen[:, i], groups)

        slopes = [(llf(step) - llf(-step)) / 2e-6 for step in 1e-6 * np.eye(len(names))]
        assert found.llf[i] == pytest.approx(llf(0), abs=tolerance)
        np.testing.assert_allclose(
            found.gradient[i], slopes, rtol=10 * tolerance, atol=10 * tolerance
        )


def test_the_general_filter_takes_over_where_the_even_one_would_lose_digits(rng):
    y, cov = rng.standard_normal(N).cumsum().cumsum(), mg.ARMA((1.99898, -0.99899), step=0.25)
    objective = searched(prepare(y, X, cov, T), in_lanes=False)
    values = np.vstack([cov._vector, [0.5, 0.1, 1]])
    values[0, :2] = 2 * (1 - 2e-4), -((1 - 2e-4) ** 2)
    (_, even), (lost, _) = objective.route.engine.trials(objective.problem, values)
    assert np.isnan(even.partial.logdet[0])
    assert lost.tolist() == [0]
    expected = mg.Likelihood(y, X, cov, T, reml=True)
    np.testing.assert_allclose(
        objective.evaluate(values, np.zeros(2, int)).llf, list(map(expected, values))
    )


@pytest.mark.parametrize("name", ["gap", "yerr", "uneven", "walk"])
def test_what_is_not_stationary_on_even_steps_keeps_the_general_filter(rng, name):
    t = {"gap": T + (T > 5), "uneven": T + 1e-6 * (T > 5)}.get(name, T)
    cov = (
        mg.Matern(1, 2.5) + mg.Oscillator(3, 2) + (mg.Brownian() if name == "walk" else mg.White(1))
    )
    problem = prepare(rng.standard_normal(N), X, cov, t + 1, yerr=1 + T if name == "yerr" else None)
    assert not searched(problem, in_lanes=False).route.engine.model.compiled.is_even


def surface_of(problem, *, in_lanes=False, reml=True):
    constraints = check_constraints(problem, (), None)
    transform = ParameterTransform(problem.cov, constraints, Residuals(problem, separate=in_lanes))
    objective = searched(problem.with_bound(transform.cov), in_lanes=in_lanes)
    return Surface(objective._replace(reml=reml), transform)


AUTOREGRESSIONS = {
    "white": mg.ARMA(step=0.25),
    "AR(1)": mg.ARMA(0.6, step=0.25),
    "AR(3)": mg.ARMA((0.5, -0.3, 0.4), variance=3.0, step=0.25),
    "seasonal": mg.ARIMA((1, 0, 0), (2, 0, 0, 4), step=0.25, ar=-0.4, seasonal_ar=(0.5, 0.2)),
}


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("p", "edges"), [(0, []), (2, []), (5, [18, 41]), (2, [1, 40])])
@pytest.mark.parametrize("name", AUTOREGRESSIONS)
def test_lagged_products_give_what_the_general_filter_gives(rng, name, p, edges, reml):
    """A group of one row is too short for them."""
    cov, X = AUTOREGRESSIONS[name], T[:, None] ** np.arange(p) if p else None
    Y = rng.standard_normal((N, 5)) * [1e-9, 1, 1, 1, 1e9] + (X @ np.full((p, 5), 1e-9) if p else 0)
    groups = np.searchsorted(edges, np.arange(N), side="right") if edges else None
    problem = prepare(Y[:, 0], X, cov, T, groups=groups).with_columns(Y, None)
    surface, owners = surface_of(problem, in_lanes=True, reml=reml), np.array([4, 0, 1, 1, 3, 2, 0])
    has_products = lag_passes(problem, Source(None), integrated=0) is not None
    assert has_products == (1 not in edges or name == "white")
    x = surface.transform.start[owners] + rng.uniform(0, 0.3, (7, surface.transform.size))
    found = surface.evaluate(x, owners, gradient=True)

    def at(x):
        pairs = zip(Y.T[owners], surface.transform.values(x, owners), strict=True)
        return np.array(
            [mg.Likelihood(y, X, cov, T, groups=groups, reml=reml)(v) for y, v in pairs]
        )

    np.testing.assert_allclose(found.llf, at(found.x), atol=1e-7, rtol=0)
    step = 1e-5 * rng.standard_normal(x.shape[1])
    slopes = (at(found.x + step) - at(found.x - step)) / 2
    np.testing.assert_allclose(found.gradient @ step, slopes, atol=1e-8)
    filtered = surface.objective.evaluate(surface.transform.values(x, owners), owners).partial
    np.testing.assert_allclose(found.partial, filtered, rtol=1e-6)


def test_many_autoregressions_are_searched_by_their_lagged_products(rng, monkeypatch):
    served = []

    def watched(*arguments, **options):
        served.append(lag_passes(*arguments, **options))
        return served[-1]

    monkeypatch.setattr("markovgls._engines.even.lag_passes", watched)
    mg.fit_each(rng.standard_normal((N, 9)), X, STATIONARY["AR(1)"], T, estimate="reml")
    assert served and all(served)


def test_a_filter_takes_over_where_lagged_products_would_lose_digits(rng):
    Y = rng.standard_normal((N, 2)).cumsum(0).cumsum(0).cumsum(0).cumsum(0)
    cov = mg.ARMA(-np.poly([0.99] * 4)[1:], step=0.25)
    surface = surface_of(prepare(Y[:, 0], X, cov, T).with_columns(Y, None), in_lanes=True)
    x, owners = surface.transform.start, np.arange(2)
    expected = surface.objective.evaluate(surface.transform.values(x, owners), owners).llf
    assert surface.evaluate(x, owners, rescale=False).llf.tolist() == expected.tolist()


@pytest.mark.parametrize("sets", [1, 3, 11])
@pytest.mark.parametrize("cov", [mg.Oscillator(9, 2) + mg.White(1), mg.ARMA((0.3, 0.1), 0.2)])
def test_compiled_passes_give_what_a_likelihood_gives(rng, cov, sets):
    t, y, X = np.arange(400.0), rng.standard_normal((400, 2)), rng.standard_normal((400, 3))
    surface, llf = surface_of(prepare(y, X, cov, t)), mg.Likelihood(y, X, cov, t, reml=True)
    x, owners = surface.transform.start + rng.uniform(0, 0.3, (sets, 4)), np.zeros(sets, int)
    found = surface.evaluate(x, owners, gradient=True)

    def at(x):
        return np.array([llf(values) for values in surface.transform.values(x, owners)])

    slopes = [(at(found.x + step) - at(found.x - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(found.llf, at(found.x), rtol=1e-12)
    np.testing.assert_allclose(found.gradient.T, slopes, atol=1e-5)


@pytest.mark.parametrize("n", [3000, 70_000])
@pytest.mark.parametrize("length", [0.5, 10.0, 1e4])
def test_a_gradient_from_kept_states_is_the_slope_of_the_likelihood(rng, n, length):
    """A segment forgets its start at once, midway or never. The longer series goes to threads."""
    t, cov = rng.uniform(0.5, 1.5, n).cumsum(), mg.Matern(length, 1.5) + mg.White(1)
    y, X = rng.standard_normal(n), np.c_[t**0, rng.standard_normal(n)]
    surface, llf = surface_of(prepare(y, X, cov, t)), mg.Likelihood(y, X, cov, t, reml=True)
    x, owners = surface.transform.start + np.c_[[0, 0.1]], np.zeros(2, int)
    found = surface.evaluate(x, owners, gradient=True, rescale=False)

    def at(x):
        return llf(surface.transform.values(x, owners))

    slopes = [(at(x + step) - at(x - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(found.gradient.T, slopes, rtol=1e-6, atol=1e-4)


LONG = np.arange(300.0)
GAPPY = np.delete(LONG, [5, 40, 41, *range(90, 101), 170, 171, 172])
LEVELS = {"covariates": {"level": np.arange(300) % 3}}
WHITE = mg.White(0.5)
COMPILED = {
    "Matern": (mg.Matern(9, 1.5) + WHITE, LONG, {}),
    "seasonal": (mg.ARIMA((1, 0, 1), (1, 0, 0, 4)), LONG, {}),
    "gaps": (mg.ARMA((0.3, 0.1), 0.2), GAPPY, {}),
    "differences and gaps": (mg.ARIMA((1, 1, 1), (0, 1, 1, 4), ar=0.3, ma=0.1), GAPPY, {}),
    "VAR": (mg.VAR([[0.4, 0.1], [0, 0.3]], [[1, 0.2], [0.2, 1]]), GAPPY, {}),
    "scales": (mg.ScaleBy("level") * mg.Exponential(4), LONG, LEVELS),
    "power law": (mg.PowerLaw(0.4), GAPPY, {}),
    "damped power law": (mg.PowerLaw(0.95, 0.9) + WHITE, LONG, {}),
    "started power law": (mg.PowerLaw(0.7, 0.99, start=0) + WHITE, LONG, {}),
    "blue power law": (mg.PowerLaw(-0.8, 0.99), LONG, {}),
    "short power law": (mg.PowerLaw(0.2, 0.3, start=0), GAPPY, {}),
    "Gaussian": (mg.Gaussian(3) + WHITE, GAPPY, {}),
    "periodic": (mg.Periodic(1.5, 40) + WHITE, GAPPY, {}),
}


def drawn(name, rng):
    cov, t, options = COMPILED[name]
    y = mg.factor(cov, t, "exact", **options).sample(rng=rng).reshape(len(t), -1).squeeze()
    return y, np.cos(t), cov, t


def python_calls(function):
    """Return the names of the Python functions that it calls, and its result."""
    names = []
    sys.setprofile(lambda frame, event, _: event == "call" and names.append(frame.f_code.co_name))
    try:
        return names, function()
    finally:
        sys.setprofile(None)


@pytest.mark.parametrize("name", COMPILED)
def test_compiled_constants_give_the_dense_likelihood_and_its_gradient(rng, name):
    data, (cov, _, options) = drawn(name, rng), COMPILED[name]
    surface = surface_of(prepare(*data, **options))
    transform, owners = surface.transform, np.zeros(3, int)
    x = transform.start + rng.uniform(0, 0.05, (3, transform.size))
    found = surface.evaluate(x, owners, gradient=True, rescale=False)
    with forced_route("band"):
        dense = mg.Likelihood(*data, reml=True, **options)

        def at(x):
            return np.array([dense(own) for own in transform.report(transform.values(x, owners))])

        h = 1e-3 if cov._unknown_starts else 1e-5  # since a dense K of sums has lost digits
        slopes = [(at(x + step) - at(x - step)) / (2 * h) for step in h * np.eye(transform.size)]
        np.testing.assert_allclose(found.llf, at(x), atol=3e-3)
    np.testing.assert_allclose(found.gradient.T, slopes, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize("name", COMPILED)
def test_no_python_runs_in_a_step(rng, name):
    """Fitted exponentials are fitted again only where a climb leaves their range."""
    surface = surface_of(prepare(*drawn(name, rng), **COMPILED[name][2]))
    owners = np.zeros(1, int)
    peak = surface.climb(surface.transform.start, owners)
    at_peak, _ = python_calls(lambda: surface.climb(peak.x, owners))
    near = peak.x + 0.3 / np.sqrt(1 + peak.information[0].diagonal())
    from_near, again = python_calls(lambda: surface.climb(near, owners))
    assert again.converged[0]
    assert again.llf[0] > surface.evaluate(near, owners).llf[0] + 1e-3
    assert from_near == at_peak


def test_a_held_fit_gives_way_where_it_would_be_too_rough(rng):
    cov, owners = mg.Gaussian(3) + mg.White(1e-6), np.zeros(1, int)
    y = mg.factor(cov, GAPPY, "exact").sample(rng=rng)
    surface = surface_of(prepare(y, GAPPY**0, mg.Gaussian(3) + WHITE, GAPPY))
    for values in ([3, 1, 0.5], [3, 1, 1e-6], [300, 1, 0.5], [0.01, 1, 0.5]):
        x = surface.transform.locate(np.array([values], float))
        with forced_route("band"):
            expected = mg.Likelihood(y, GAPPY**0, cov, GAPPY, reml=True)(values)
        assert surface.evaluate(x, owners, rescale=False).llf[0] == pytest.approx(
            expected, abs=0.01
        )
