"""Coverage of cov="auto" on random problems: python scripts/auto_sweep.py [problems] [first seed].

It prints the tables of random problems in docs/unknown-noise.md. These problems had no part in
choosing the standard forms, and are an independent test only as long as that stays so.
"""

import os
import sys
import warnings
from collections.abc import Callable
from itertools import pairwise
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
TESTS = Path(__file__).parents[1] / "tests"
sys.path[:0] = [str(TESTS), str(TESTS / "estimation")]

import numpy as np  # noqa: E402
from noise_forms import stationary_coefficients  # noqa: E402
from search_sweep import between  # noqa: E402

import markovgls as mg  # noqa: E402

DRAWS = 20  # of each problem
FEWEST_ROWS, MOST_ROWS, MOST_POINTS = 50, 3000, 400
SIZE_EDGES = FEWEST_ROWS, 150, 600, MOST_ROWS
FIELD_SHARE = 4  # a field is slow to fit, so it gets one problem in this many


def white(rng):
    return mg.White(between(rng, 0.02, 2))


def lag_polynomial(rng, order):
    """Draw the coefficients of a stationary autoregression from its partial correlations."""
    return stationary_coefficients(np.arctanh(rng.uniform(-0.9, 0.9, order)))


def arma(rng, span):
    ar, ma = lag_polynomial(rng, rng.integers(1, 5)), -lag_polynomial(rng, rng.integers(3))
    return mg.ARMA(tuple(ar), tuple(ma))


def matern(rng, span):
    return mg.Matern(between(rng, 1, span / 4), between(rng, 0.2, 4)) + white(rng)


def slow_tail(rng, span):
    return mg.RationalQuadratic(between(rng, 1, span / 10), between(rng, 0.2, 2)) + white(rng)


def long_memory(rng, span):
    return mg.PowerLaw(rng.uniform(0.05, 0.45)) + white(rng)


def cycle(rng, span):
    ringing = mg.Oscillator(between(rng, 4, span / 5), between(rng, 1, 20))
    return ringing + mg.Exponential(between(rng, 1, span / 4), between(rng, 0.05, 1)) + white(rng)


def walk(rng, span):
    """Its variance at the last row is between 0.1 and 100."""
    return mg.Brownian(between(rng, 0.1, 100) / span, start=-1) + white(rng)


def flicker_and_walk(rng, span):
    return mg.PowerLaw(0.5, start=-1) + walk(rng, span)


def exponential(rng, span):
    return mg.Exponential(between(rng, 1, span / 10)) + white(rng)


def changing_variance(rng, span):
    """The standard deviation rises or falls by a factor of up to three."""
    return mg.ScaleExp("x", rng.uniform(-1, 1) * np.log(3) / span) * exponential(rng, span)


class Noise(NamedTuple):
    draw: Callable  # gives a covariance, from a generator and the span
    needs_lattice: bool = False
    has_heavy_tails: bool = False
    is_field: bool = False


NOISES = {
    "ARMA, of orders up to (4, 2)": Noise(arma, needs_lattice=True),
    "Matérn, of any smoothness": Noise(matern),
    "rational quadratic": Noise(slow_tail),
    "long memory": Noise(long_memory, needs_lattice=True),
    "a cycle over an exponential": Noise(cycle),
    "an exponential, with heavy tails": Noise(exponential, has_heavy_tails=True),
    "an exponential, with a changing variance": Noise(changing_variance),
    "a random walk": Noise(walk),
    "flicker noise and a random walk": Noise(flicker_and_walk, needs_lattice=True),
    "Matérn, in space": Noise(matern, is_field=True),
}


def wave(rng, x):
    return np.sin(2 * np.pi * (x / between(rng, 5, np.ptp(x) / 2) + rng.random()))


def covariate(rng, x):
    """Another series, which is itself correlated."""
    return mg.factor(mg.Exponential(between(rng, 1, np.ptp(x) / 4)), x, "exact").sample(rng=rng)


REGRESSORS = {
    "A trend": lambda rng, x: x / np.ptp(x),
    "A step": lambda rng, x: x > np.quantile(x, rng.uniform(0.1, 0.9)),
    "A wave": wave,
    "A covariate": covariate,
}


def places(rng, noise):
    """Draw times or points, about one unit apart and in the order of their first coordinate."""
    if noise.is_field:
        n = round(between(rng, FEWEST_ROWS, MOST_POINTS))
        points = rng.uniform(0, 2 * n**0.5, (n, 2))
        return points[points[:, 0].argsort()]
    n = round(between(rng, FEWEST_ROWS, MOST_ROWS))
    layout = rng.choice(["even", "outages"] + ([] if noise.needs_lattice else ["uneven"]))
    if layout == "uneven":
        return np.sort(rng.uniform(0, n, n))
    steps = np.ones(n)
    if layout == "outages":
        steps[rng.integers(1, n, 3)] += rng.integers(1, n // 5, 3)
    return np.cumsum(steps) - 1


class Outcome(NamedTuple):
    rows: int
    coverage: float  # a fit that fails counts as a miss
    width: float  # the median, over that with the noise known


def outcome(noise_name, regressor_name, seed):
    noise = NOISES[noise_name]
    case = list(NOISES).index(noise_name), list(REGRESSORS).index(regressor_name)
    rng = np.random.default_rng([seed, *case])
    t = places(rng, noise)
    x = t[:, 0] if noise.is_field else t
    truth, table = noise.draw(rng, np.ptp(x)), {"x": x}
    X = np.c_[np.ones(len(x)), REGRESSORS[regressor_name](rng, x)]
    shape = len(x), DRAWS
    shocks = rng.standard_t(3, shape) / 3**0.5 if noise.has_heavy_tails else rng.normal(size=shape)
    with warnings.catch_warnings(action="ignore"):
        Y = mg.factor(truth, t, "exact", covariates=table).color(shocks)
        test = mg.fit_each(Y, X, "auto", t).t_test([0, 1])
        known = np.ptp(mg.fit(Y[:, 0], X, truth, t, covariates=table).conf_int()[1])
    width = np.nanmedian(np.ptp(test.conf_int(), axis=-1))
    return Outcome(len(x), np.mean(test.pvalue > 0.05), width / known)


def cell(outcomes):
    _, coverage, width = np.transpose(outcomes)
    return f"{coverage.mean():.1%}, {np.median(width):.2f}"


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(100, 0)[len(sys.argv) - 1 :])
    everything = {regressor: [] for regressor in REGRESSORS}
    print_row("True noise", *REGRESSORS)
    with Pool() as pool:
        for name, noise in NOISES.items():
            seeds = range(first, first + count, FIELD_SHARE if noise.is_field else 1)
            found = {x: pool.starmap(outcome, [(name, x, s) for s in seeds], 1) for x in REGRESSORS}
            print_row(name, *map(cell, found.values()))
            for regressor, outcomes in found.items():
                everything[regressor] += outcomes
    for low, high in pairwise(SIZE_EDGES):
        sized = ([x for x in every if low <= x.rows <= high] for every in everything.values())
        print_row(f"all of these, on {low} to {high:,} rows", *map(cell, sized))
