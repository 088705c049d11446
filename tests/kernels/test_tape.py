"""Tapes against NumPy, and the moments of an ARMA model against statsmodels."""

import numpy as np
import pytest
from statsmodels.tsa.arima_process import arma_acovf, arma_impulse_response

from markovgls._state import tape
from markovgls._state.autoregression import Orders, arma_moments
from markovgls._state.functions import recorded


def formula(x):
    a, b, c = x.T
    return np.column_stack(
        [
            np.exp(a * b) / (1.0 + c * c),
            np.sqrt(2.0 + a) - np.tanh(b * c),
            np.log(3 + a) * np.arctan(b) + np.sinh(c) * np.arcsinh(2 + b) + (2 + a) ** c,
            c,
        ]
    )


@pytest.mark.parametrize("sets", [1, 8, 19])
def test_a_tape_gives_values_and_lets_a_complex_step_through(rng, sets):
    x = rng.uniform(-1, 1, (sets, 3)) + 1e-30j * rng.standard_normal((sets, 3))
    found, expected = recorded(formula, 3)(x), formula(x)
    np.testing.assert_allclose(found.real, expected.real, rtol=1e-13)
    np.testing.assert_allclose(found.imag, expected.imag, rtol=1e-11)


def test_arma_moments():
    phi = np.convolve([1, -0.5, 0.3], [1, 0, 0, 0, -0.9])
    theta = np.convolve([1, 0.4], [1, 0, 0, 0, -0.2])
    moments = tape.record(arma_moments, 5, Orders(2, 1, 1, 1, 4), 9)
    good, bad = moments(np.array([[0.5, -0.3, 0.4, 0.9, -0.2], [0.5, 0.5, 0.4, 0.9, -0.2]]))
    expected = -phi[1:], arma_acovf(phi, theta, 9), arma_impulse_response(phi, theta, 9)
    np.testing.assert_allclose(good, np.concatenate(expected), atol=1e-12)
    assert np.isnan(bad[6:15]).all()
