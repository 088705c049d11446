"""The climber on functions whose peaks are known."""

import numpy as np
import pytest

from markovgls._runtime.dispatch import climber

Status = climber.Status


def climb(function, information, starts, low=-np.inf, high=np.inf, is_variance=False):
    starts = np.array(starts, float)
    climbs = climber.Climbs(
        starts,
        np.full(starts.shape, low, float),
        np.full(starts.shape, high, float),
        owners=np.arange(len(starts)),
        is_variance=np.full(starts.shape[1], is_variance),
        rows=1000,
        tolerance=1e-9,
    )
    while len(which := climbs.wanting(Status.WANTS_HEIGHT)):
        heights, gradients = map(np.array, zip(*map(function, climbs.trial[which]), strict=True))
        climbs.tell_heights(which, heights, climbs.trial[which], gradients)
        if len(which := climbs.wanting(Status.WANTS_INFORMATION)):
            climbs.tell_information(which, np.array([information(x) for x in climbs.x[which]]))
    return climbs


def valley(x):
    """Rosenbrock's, as a sum of squares."""
    residuals = np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    return -residuals @ residuals / 2, -valley_jacobian(x).T @ residuals


def valley_jacobian(x):
    return np.array([[-20 * x[0], 10], [-1, 0]])


@pytest.mark.parametrize(("high", "peak"), [(np.inf, [1, 1]), (0.5, [0.5, 0.25])])
def test_a_curved_ridge_is_followed_to_its_peak_or_its_limit(high, peak):
    starts = [[-1.2, 0.4], [0, -3], [-4, -4]]
    climbs = climb(valley, lambda x: valley_jacobian(x).T @ valley_jacobian(x), starts, high=high)
    assert len(climbs.wanting(Status.CONVERGED)) == 3
    np.testing.assert_allclose(climbs.x, [peak] * 3, atol=1e-4)


@pytest.mark.parametrize(("squares", "peak"), [(3.0, 2.0), (1 + 1e-3, 1e-3), (0.5, 0.0)])
def test_a_variance_finds_its_size_or_exactly_zero(squares, peak):
    """1,000 rows of variance 1 + v."""

    def likelihood(v):
        return -500 * (np.log(1 + v[0]) + squares / (1 + v[0])), 500 * (squares - 1 - v) / (
            1 + v
        ) ** 2

    climbs = climb(
        likelihood, lambda v: 500 / (1 + v[None]) ** 2, [[0], [1e-9], [1e5]], 0, np.inf, True
    )
    np.testing.assert_allclose(climbs.x[:, 0], peak, rtol=1e-4)


def test_a_rise_that_ends_at_a_cliff_is_no_peak():
    def ramp(x):
        return (x[0] if x[0] < 1 else -np.inf), np.ones(1)

    climbs = climb(ramp, lambda x: np.eye(1), [[0], [2]])
    assert climbs.wanting(Status.STALLED).tolist() == [0]
    assert climbs.wanting(Status.INVALID).tolist() == [1]
