"""How often the 95% interval holds the truth after REML and ML: python scripts/coverage.py [draws].

It prints the table of docs/intervals.md.
"""

import os
import sys
import warnings
from multiprocessing import Pool

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from scipy import stats

import markovgls as mg

E, W = mg.Exponential, mg.White
SERIES = {
    "AR(1), 0.8": (mg.ARMA(0.8), mg.ARMA(0.1)),
    "`Exponential(10) + White(0.5)`": (E(10) + W(0.5), E(3) + W(1)),
    "flicker and white": (mg.PowerLaw(0.5, 0.9995) + W(1),) * 2,
}
CASES = [
    ("10 subjects × 8 visits, between subjects", 80),
    ("a mean in space, `Exponential(0.1) + White(0.2)`", 200),
    *((name, n) for n in (3000, 300, 100, 50) for name in SERIES),
]


def setting(name, n):
    """The true and the starting covariance, X, t and groups. The last coefficient is judged."""
    t = np.arange(n, dtype=float)
    if name in SERIES:
        return *SERIES[name], np.c_[t**0, t / n], t, None
    if "subjects" in name:
        cov = mg.Constant() + W(1)
        return cov, cov, np.c_[t**0, t % 8, t < 40], t % 8, t // 8
    places = np.random.default_rng(0).random((n, 2))
    return E(0.1) + W(0.2), E(0.3) + W(1), np.ones((n, 1)), places, None


def coverage(name, n, estimate, draws):
    """A fit that fails counts as a miss."""
    truth, start, X, t, groups = setting(name, n)
    Y = mg.factor(truth, t, "exact", groups=groups).sample(draws, rng=n).T
    fixed = ["powerlaw.d", "powerlaw.phi"] if "flicker" in name else []
    with warnings.catch_warnings(action="ignore"):
        fits = mg.fit_each(Y, X, start, t, groups=groups, estimate=estimate, fixed=fixed)
    error, bse, df = (x[-1] for x in (np.abs(fits.params), fits.bse, fits.df))
    half, plain = (stats.t.isf(0.025, x) * bse for x in (df, n - X.shape[1]))
    return np.mean(error < half), 2 * np.nanmedian(half), np.mean(error < plain)


def row(name, n, draws):
    (covered, width, plain), ml = (coverage(name, n, x, draws) for x in ("reml", "ml"))
    print(f"| {name} | {n:,} | {covered:.1%} | {width:.3g} | {plain:.1%} | {ml[0]:.1%} |")
    sys.stdout.flush()


if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 2000
    print("| Noise | n | REML | Median width | REML with n − p | ML |")
    print("| --- " * 6 + "|", flush=True)
    with Pool() as pool:
        pool.starmap(row, [(*case, draws) for case in CASES], chunksize=1)
