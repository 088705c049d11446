"""The long sweep of the search: python scripts/search_sweep.py [problems] [first seed].

It prints each problem that misses a promise, and then the table of docs/estimation.md.
"""

import os
import sys
from multiprocessing import Pool
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
TESTS = Path(__file__).parents[1] / "tests"
sys.path[:0] = [str(TESTS), str(TESTS / "estimation")]

import search_sweep  # noqa: E402
from search_sweep import ALLOWED, ROUNDING  # noqa: E402

# What is counted, among which problems, and the share of them that may miss.
PROMISES = {
    "below its start": (lambda v: v.below_start > ROUNDING, lambda v: True, 0),
    "below the other optimiser": (lambda v: v.below_reference > ALLOWED, lambda v: True, 1 / 200),
    "moved by other units": (lambda v: v.moved > ALLOWED, lambda v: True, 1 / 200),
    "different from fit_each": (lambda v: v.from_each > ALLOWED, lambda v: v.has_columns, 1 / 200),
    "not converged": (lambda v: not v.converged, lambda v: True, 1 / 100),
    "well determined, but warned": (lambda v: v.warnings, lambda v: v.is_determined, 1 / 100),
}


def verdict(seed):
    found = search_sweep.check(seed, search_sweep.SIZES)
    for name, (misses, counts, _) in PROMISES.items():
        if counts(found) and misses(found):
            print(f"{found.text}: {name}", flush=True)
    return found


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(2000, 0)[len(sys.argv) - 1 :])
    with Pool() as pool:
        verdicts = list(pool.imap_unordered(verdict, range(first, first + count)))
    is_kept = True
    for name, (misses, counts, share) in PROMISES.items():
        counted = [bool(misses(v)) for v in verdicts if counts(v)]
        print(f"| {name} | {sum(counted)} of {len(counted):,} |")
        is_kept &= sum(counted) <= share * len(counted)
    sys.exit(not is_kept)
