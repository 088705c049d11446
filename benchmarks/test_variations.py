"""Where real use leaves workload A: one pass over 10⁶ rows, each with one thing changed."""

import numpy as np
import pytest
from conftest import best_time
from workloads import COV, ONE_PASS, matern32, workload

import markovgls as mg

N = 10**6
WHITE = mg.White(0.05)
CHANGES = {
    "p = 50": lambda a: dict(zip(("y", "X", "t"), workload(N, p=50), strict=True)),
    "100 responses": lambda a: {"y": np.repeat(a["y"][:, None], 100, axis=1)},
    "m = 64": lambda a: {"m": 64},
    "10⁵ groups of ten rows": lambda a: {"groups": np.arange(N) // 10},
    "Fortran-ordered X": lambda a: {"X": np.asfortranarray(a["X"])},
    "a grid with 10% gaps": lambda a: dict(zip(("y", "X", "t"), workload(N, "gappy"), strict=True)),
    "`Gaussian * Cosine`": lambda a: {"cov": mg.Gaussian(10) * mg.Cosine(6) + WHITE},
    "`Matern`, ν = 1.2": lambda a: {"cov": mg.Matern(3, 1.2) + WHITE},
    "a user's `Stationary`": lambda a: {"cov": mg.Stationary(matern32) + WHITE},
}


@pytest.mark.parametrize("name", CHANGES)
def test_variation(table, name):
    y, X, t = workload(N)
    plain = {"y": y, "X": X, "cov": COV, "t": t, **ONE_PASS}
    changed = plain | CHANGES[name](plain)
    theirs, _ = best_time(lambda: mg.fit(**plain), 0.5)
    ours, res = table.time(lambda: mg.fit(**changed))
    assert np.abs(res.params - 1).max() < 0.05
    table.within(name, ours, "A", theirs)
