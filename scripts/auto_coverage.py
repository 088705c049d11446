"""How often intervals hold the truth when the form of the noise is left open.

python scripts/auto_coverage.py [draws] [series | uneven | space | clusters] prints the tables of
docs/unknown-noise.md.
"""

import os
import sys
import warnings
from multiprocessing import Pool

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import markovgls as mg

E, W = mg.Exponential, mg.White
SERIES = {
    "`White(1)`": lambda n: W(1),
    "`ARMA(0.5)`": lambda n: mg.ARMA(0.5),
    "`ARMA(0.9)`": lambda n: mg.ARMA(0.9),
    "`Exponential(n/20, 0.3) + White(1)`": lambda n: E(n / 20, 0.3) + W(1),
    "`PowerLaw(0.5, 0.9995, 0.3) + White(1)`": lambda n: mg.PowerLaw(0.5, 0.9995, 0.3) + W(1),
    "`Exponential(2) + Exponential(n/15, 0.25)`": lambda n: E(2) + E(n / 15, 0.25),
    "`ARMA((1.3, -0.6))`": lambda n: mg.ARMA((1.3, -0.6)),
    "`ARMA((), -0.6)`": lambda n: mg.ARMA((), -0.6),
    "`Matern(n/50, 2.5) + White(0.05)`": lambda n: mg.Matern(n / 50, 2.5) + W(0.05),
    "`PowerLaw(0.3)`": lambda n: mg.PowerLaw(0.3),
}
UNEVEN = {
    "`White(1)`": lambda n: W(1),
    "`Exponential(2)`": lambda n: E(2),
    "`Oscillator(10, 3) + White(0.3)`": lambda n: mg.Oscillator(10, 3) + W(0.3),
    "`Exponential(n/10, 0.5) + White(1)`": lambda n: E(n / 10, 0.5) + W(1),
    "`Matern(n, 0.1) + White(0.5)`": lambda n: mg.Matern(n, 0.1) + W(0.5),
    "`0.01 * Brownian(start=-1) + White(1)`": lambda n: 0.01 * mg.Brownian(start=-1) + W(1),
    "`Oscillator(8, 2) + Exponential(n/8, 0.1) + White(0.3)`": lambda n: (
        mg.Oscillator(8, 2) + E(n / 8, 0.1) + W(0.3)
    ),
}
FIELDS = {
    "`Exponential(0.1) + White(0.2)`": E(0.1) + W(0.2),
    "`Gaussian(0.15) + White(0.1)`": mg.Gaussian(0.15) + W(0.1),
    "`Exponential(0.03) + Exponential(0.4, 0.3)`": E(0.03) + E(0.4, 0.3),
}
PANELS = {
    "random slopes": mg.Random(["x"]) + W(1),
    "`ARMA(0.8)`, three times as large in every other group": mg.ARMA(0.8)
    * mg.ScaleBy("arm", {0: 1.0, 1: 3.0}),
}


def of_trend(truth, t, draws, rng):
    """The coverage, and the median width over that with the noise known."""
    X, Y = np.c_[t**0, t / t[-1]], mg.factor(truth, t, "exact").sample(draws, rng=rng).T
    test = mg.fit_each(Y, X, "auto", t).t_test([0, 1])
    width = np.nanmedian(np.ptp(test.conf_int(), axis=-1))
    known = np.ptp(mg.fit(Y[:, 0], X, truth, t).conf_int()[1])
    return f"{np.mean(test.pvalue > 0.05):.1%}, {width / known:.2f}"


def series(name, n, has_gaps, draws):
    rng = np.random.default_rng([n, has_gaps, list(SERIES).index(name)])
    t = 1.0 * np.sort(rng.choice(n, n * 4 // 5 if has_gaps else n, replace=False))
    return of_trend(SERIES[name](n), t, draws, rng)


def uneven(name, draws, n=400):
    rng = np.random.default_rng(list(UNEVEN).index(name))
    return of_trend(UNEVEN[name](n), np.sort(rng.uniform(0, n, n)), draws, rng)


def space(name, draws):
    t = np.random.default_rng(0).random((300, 2))
    X = np.c_[np.ones(300), np.sin(3 * t[:, 0]) * t[:, 1]]
    X[:, 1] -= X[:, 1].mean()
    Y = mg.factor(FIELDS[name], t, "exact").sample(draws, rng=1).T
    return " | ".join(f"{x:.1%}" for x in np.mean(mg.fit_each(Y, X, "auto", t).pvalues > 0.05, 1))


def clusters(name, draws):
    """Twenty groups of 3 to 17 rows, taken for white noise."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(20), rng.integers(3, 18, 20))
    t = 1.0 * np.arange(len(groups))
    table = {"x": rng.standard_normal(len(t)), "arm": groups % 2}
    Y = mg.factor(PANELS[name], t, "exact", groups=groups, covariates=table).sample(draws, rng=1).T
    res = mg.fit(Y, np.c_[t**0, *table.values()], W(1), groups=groups, cov_type="cluster")
    return " | ".join(f"{x:.1%}" for x in np.mean(res.pvalues[1:] > 0.05, axis=1))


def cell(function, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


if __name__ == "__main__":
    draws = int((sys.argv[1:] or [2000])[0])
    parts = sys.argv[2:] or ["series", "uneven", "space", "clusters"]
    with Pool() as pool:
        for name in SERIES if "series" in parts else ():
            cases = [(series, name, n, gaps, draws) for n in (200, 1000) for gaps in (False, True)]
            print(f"| {name} | {' | '.join(pool.starmap(cell, cases, 1))} |", flush=True)
        for part, names in ((uneven, UNEVEN), (space, FIELDS), (clusters, PANELS)):
            cases = [(part, name, draws) for name in names if part.__name__ in parts]
            for name, cells in zip(names, pool.starmap(cell, cases, 1), strict=False):
                print(f"| {name} | {cells} |", flush=True)
