"""Coverage of cov="auto" on real noise: python scripts/real_coverage.py folder [stretches].

It prints the table of real noise in docs/unknown-noise.md, which names the files that it reads
from the folder or below it.
"""

import os
import sys
import warnings
from multiprocessing import Pool
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import markovgls as mg

ROWS = 300  # of a stretch
YEAR = 365.25  # days
SEED = 2026


def find(folder, name):
    for path in sorted(Path(folder).rglob(name)):
        return path
    sys.exit(f"{name} is not in or below {folder}; docs/unknown-noise.md says what it must hold")


def column(path, index, dtype=float):
    return np.loadtxt(path, dtype, delimiter=",", skiprows=1, usecols=index)


def on_even_times(y):
    return y, np.arange(len(y), dtype=float)


def residuals(y, days, degree):
    """Remove a polynomial and two yearly harmonics by least squares."""
    trend = mg.design.polynomial(days, degree, origin=days.mean(), unit=YEAR)
    X = np.c_[trend, mg.design.harmonics(days, YEAR, 2)]
    return y - X @ np.linalg.lstsq(X, y, rcond=None)[0], days


def co2(path):
    return residuals(column(path, 1), column(path, 0, "M8[D]").astype(float), 2)


def gnss(path, index):
    days, metres = np.loadtxt(path, usecols=(3, index), unpack=True)
    return residuals(1e3 * metres, days, 1)


# Each series has a file, and a function that reads its values and times from that.
SERIES = {
    "tree rings": ("treering.csv", lambda path: on_even_times(column(path, 1))),
    "sunspots": ("sunspot.month.csv", lambda path: on_even_times(column(path, 1) ** 0.5)),
    "CO2": ("mauna_loa_co2_daily.csv", co2),
    "GNSS, north": ("gnss_MPRA.tenv", lambda path: gnss(path, 7)),
    "GNSS, east": ("gnss_MPRA.tenv", lambda path: gnss(path, 6)),
    "GNSS, up": ("gnss_MPRA.tenv", lambda path: gnss(path, 8)),
    "a spotted star": ("kepler_kic1430163.csv", lambda path: (column(path, 1), column(path, 0))),
}


def stretches(y, t, count):
    """Yield random stretches, each with a row in its middle three fifths."""
    rng = np.random.default_rng(SEED)
    for _ in range(count):
        start = rng.integers(len(y) - ROWS + 1)
        rows = slice(start, start + ROWS)
        yield y[rows], t[rows], rng.integers(ROWS // 5, 4 * ROWS // 5)


def holds_zero(y, t, row):
    """Whether the 95% interval of a made-up step at this row holds its true size."""
    with warnings.catch_warnings(action="ignore"):
        res = mg.fit(y, np.c_[np.ones(ROWS), np.arange(ROWS) >= row], "auto", t)
    low, high = res.conf_int()[1]
    return low < 0 < high


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    count = int(sys.argv[2]) if sys.argv[2:] else 2000
    series = {name: read(find(sys.argv[1], file)) for name, (file, read) in SERIES.items()}
    with Pool() as pool:
        for name, (y, t) in series.items():
            coverage = np.mean(pool.starmap(holds_zero, stretches(y, t, count)))
            print(f"| {name} | {coverage:.1%} |", flush=True)
