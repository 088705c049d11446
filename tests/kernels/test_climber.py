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


@pytest.mark.parametrize("size", [1, 2, 5, 8, 11])
def test_directions_are_the_eigenvectors_within_some_coordinates(rng, size):
    matrices = rng.standard_normal((20, size, size)) * 10.0 ** rng.integers(-3, 4, (20, size, 1))
    matrices, within = matrices + matrices.swapaxes(1, 2), rng.random((20, size)) < 0.9
    found = climber.directions(matrices, within)
    for matrix, own, values, vectors in zip(matrices, within, *found, strict=True):
        part, count = matrix[np.ix_(own, own)], own.sum()
        np.testing.assert_allclose(values[:count], np.linalg.eigvalsh(part), atol=1e-10)
        assert (values[count:] == np.inf).all()
        rebuilt = vectors[:, :count] * values[:count] @ vectors[:, :count].T
        np.testing.assert_allclose(rebuilt, matrix * np.outer(own, own), atol=1e-10)
        np.testing.assert_allclose(vectors @ vectors.T, np.diag(1.0 * own), atol=1e-14)


def test_the_highest_local_peaks_are_chosen(rng):
    heights, lowest = rng.integers(0, 9, (30, 12)).astype(float), rng.uniform(0, 9, 30)
    heights[heights == 0], lowest[:5] = -np.inf, -np.inf
    near = (np.arange(12)[:, None] + [-1, 1]) % 12
    is_peak = (heights >= heights[:, near].max(axis=2)) & (heights >= lowest[:, None].clip(1))
    expected = [
        (problem, point)
        for problem, own in enumerate(heights)
        for point in sorted(np.flatnonzero(is_peak[problem]), key=lambda i: -own[i])[:3]
    ]
    found = climber.highest(heights, most=3, lowest=lowest, neighbours=near)
    assert list(zip(*found, strict=True)) == expected


def test_among_peaks_of_one_height_the_first_that_has_converged_leads():
    owners, llf = np.array([1, 0, 0, 0, 1, 0]), np.array([-np.inf, 1, 4.95, 4.96, 2, 5])
    converged = np.array([False, True, False, True, False, True])
    assert climber.ranking(owners, llf, converged, tie=0.1).tolist() == [3, 5, 2, 1, 4, 0]
