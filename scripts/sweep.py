"""The long differential sweep: python scripts/sweep.py [cases] [first seed]."""

import os
import sys
from collections import Counter
from multiprocessing import Pool
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import sweep


def verdict(seed):
    try:
        found, taken = sweep.check(seed, sweep.SIZES | sweep.LARGE)
        return " ".join([found, *sorted(taken)])
    except AssertionError as error:
        print(error, flush=True)
        return "wrong"


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(2000, 0)[len(sys.argv) - 1 :])
    with Pool() as pool:
        verdicts = Counter(pool.imap_unordered(verdict, range(first, first + count)))
    print(dict(verdicts))
    sys.exit("wrong" in verdicts)
