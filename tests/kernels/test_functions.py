"""The kernels' functions of parameters, and their gradients, against NumPy."""

import numpy as np
import pytest
import scipy.linalg

import markovgls as mg
from markovgls._runtime.dispatch import climber
from markovgls._solve.route import forced_route
from markovgls._state import functions
from markovgls._state.autoregression import flat_state
from markovgls._state.fractions import EDGES, Fractions, Rule, rule_on_piece
from markovgls._state.gaps import lattice_constants

GAPS, LINKS = (0, 1, 2, 3, 7, 12, 1000), np.ones((3, 3), dtype=bool).tobytes()


def gradient_of(function, x, weights):
    """That of the weighted sum of its outputs."""
    chain = climber.Chain(x.shape[1], [(function, slice(0, x.shape[1]))], 0)
    gradient = np.hstack([np.zeros(x.shape), weights])
    chain.retrace(chain.table(x), gradient)
    return gradient[:, : x.shape[1]]


def some_state(rng, radius):
    A, root = rng.standard_normal((2, 3, 3))
    return A * radius / np.abs(np.linalg.eigvals(A)).max(), root @ root.T


def table_by_sums(A, Q, P):
    lower, rows = np.tri(3, dtype=bool), []
    for gap in GAPS:
        powers = [np.linalg.matrix_power(A, k) for k in range(gap + 1)]
        noise = sum((M @ Q @ M.T for M in powers[:-1]), 0 * Q)
        rows += [powers[-1].ravel(), noise[lower]]
    return np.concatenate([P[lower], [len(GAPS)], GAPS, *rows])


@pytest.mark.parametrize("is_stationary", [False, True])
def test_moves_over_gaps(rng, is_stationary):
    moves = lattice_constants(GAPS, LINKS, is_stationary=is_stationary)
    state, change = np.array(some_state(rng, 0.9)), np.array(some_state(rng, 0.5))

    def expected(A, Q):
        return table_by_sums(
            A, Q, scipy.linalg.solve_discrete_lyapunov(A, Q) if is_stationary else Q
        )

    def flat(A, Q):
        return flat_state(A[None], Q[None], Q[None])

    np.testing.assert_allclose(moves(flat(*state))[0], expected(*state), atol=1e-11)
    weights = rng.standard_normal((1, moves.width))
    slopes = (expected(*state + 1e-6 * change) - expected(*state - 1e-6 * change)) / 2e-6
    found = np.vdot(gradient_of(moves, flat(*state), weights), flat(*change))
    assert found == pytest.approx(weights[0] @ slopes, rel=1e-6)


def test_a_state_that_is_not_stationary_gets_nan_but_keeps_its_keys(rng):
    moves = lattice_constants(GAPS, LINKS, is_stationary=True)
    A, Q = some_state(rng, 1.001)
    table = moves(flat_state(A[None], Q[None], Q[None]))[0]
    assert table[~np.isnan(table)].tolist() == [len(GAPS), *GAPS]


@pytest.mark.parametrize("size", [3, 18])
def test_the_gradient_in_a_small_or_a_large_matrix(rng, size):
    root, levels = rng.standard_normal((size, 2 * size)), np.tile(np.arange(size), 4)
    y, options = rng.standard_normal(4 * size), {"groups": np.repeat(np.arange(4), size)}
    cov = mg.Unstructured("level", root @ root.T / size) + mg.White(0.1)
    with forced_route("state"):
        llf = mg.Likelihood(y, None, cov, covariates={"level": levels}, invalid="-inf", **options)
        change = 1e-6 * rng.standard_normal(len(llf.start))
        slope = (llf(llf.start + change) - llf(llf.start - change)) / 2
        assert llf.value_and_gradient(llf.start)[1] @ change == pytest.approx(slope, rel=1e-5)
        assert llf(np.where(["correlation" in x for x in llf.names], -0.9, 1.0)) == -np.inf


def test_interpolation_in_pieces(rng):
    def truth(x):
        return np.column_stack([np.sin(np.log(x)), x**0.5])

    edges, x = [0.0, 1, 1.5, 3], np.exp(rng.uniform(0, 3, (9, 1)))
    series = [
        functions.chebyshev_series(truth(np.exp(functions.chebyshev_nodes(*ends, 16))))
        for ends in np.column_stack([edges[:-1], edges[1:]])
    ]
    function = functions.in_turn(
        1, functions.recorded(np.log, 1), functions.interpolated(edges, series)
    )
    weights = rng.standard_normal((9, 2))
    slopes = (functions.complex_step(truth, x)[:, 0] * weights).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(function(x), truth(x), atol=1e-13)
    np.testing.assert_allclose(gradient_of(function, x, weights), slopes, atol=1e-11)
    np.testing.assert_allclose(gradient_of(functions.interpreted(truth, 2), x, weights), slopes)
    assert np.isnan(function(np.array([[0.99], [21.0], [np.nan]]))).all()


@pytest.mark.parametrize("rule", [Rule(1e-7, 4.0, 20, False), Rule(0.1, 5.0, 7, False)])
def test_an_interpolated_rule_keeps_the_power_at_every_d(rule):
    z = np.geomspace(rule.low, rule.high, 500)
    series = [rule_on_piece(rule, number)[0] for number in range(len(EDGES) - 1)]
    d = np.linspace(EDGES[0], EDGES[-1], 300)[:, None]
    c, w, b = Fractions.of(functions.interpolated(EDGES, series)(d), may_integrate=True)
    sums = c + (w[:, :, None] / (np.hstack([b, 0 * c])[:, :, None] + z)).sum(axis=1)
    np.testing.assert_allclose(sums, z**-d, rtol=1e-6 if rule.low < 0.1 else 1e-8)
