"""An oversize request is refused before anything is built, with what it would need."""

import subprocess
import sys

import numpy as np
import pytest

import markovgls as mg

N = 240
Y, ONES, T = np.sin(np.arange(N) ** 2), np.ones(N), np.arange(float(N))


def with_levels(count, **options):
    covariates = {"visit": np.arange(2000) % count}
    return mg.fit(
        np.sin(np.arange(2000)), None, mg.Unstructured("visit"), covariates=covariates, **options
    )


REQUESTS = {
    "1,000,000 coefficients": lambda: mg.ARIMA((10**6, 0, 0)),
    "5,000 coefficients": lambda: mg.ARMA(np.full(5000, 1e-3)),
    "100,000,000 steps": lambda: mg.ARIMA((0, 0, 0), (0, 0, 1, 10**8)),
    "1,000,000,000 differences": lambda: mg.ARIMA((0, 10**9, 0)),
    "8,760 unknown starting values": lambda: mg.fit(Y, None, mg.ARIMA((0, 0, 0), (0, 1, 0, 8760))),
    "500 columns": lambda: mg.Random(list(range(500))),
    "2,000 levels": lambda: with_levels(2000),
    "2,080 noise parameters": lambda: with_levels(64, estimate="ml"),
    "301 noise parameters to estimate, which 240 rows": lambda: mg.fit(
        Y, ONES, mg.ARIMA((300, 0, 0)), estimate="ml"
    ),
    "100,000,000 frequencies": lambda: mg.fit(Y, ONES, mg.White(1)).periodogram(
        np.broadcast_to(0.1, 10**8)
    ),
    "1,000,001 columns": lambda: mg.design.polynomial(T, 10**6),
    "2,000,000,000 columns": lambda: mg.design.harmonics(T, 7, 10**9),
    "50,000 columns of 100,000 rows": lambda: mg.design.steps(np.arange(1e5), np.arange(5e4)),
}


@pytest.mark.parametrize("need", REQUESTS)
def test_a_refusal_says_what_the_request_would_need(need):
    with pytest.raises(ValueError, match=need):
        REQUESTS[need]()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_the_limit_on_memory_follows_the_cap_of_the_process():
    code = """if True:
        import resource, numpy as np, markovgls as mg
        resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, resource.RLIM_INFINITY))
        mg.design.harmonics(np.arange(1e6), 7, 150)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "6.7 GB of memory, beyond the limit of 3 GB" in done.stderr
