"""Each rank fits its own stretch of a series, and the partial results are reduced in rank order.

Run it as `mpiexec -n 4 python mpi_reduce.py`. Without mpi4py it plays four ranks in turn.
"""

import functools

import numpy as np

import markovgls as mg


def partial_result(rank):
    t = np.arange(100_000 * rank, 100_000 * (rank + 1))
    X = mg.design.polynomial(t, 1, unit=1e5)
    y = X @ [1.0, 0.5] + np.random.default_rng(rank).standard_normal(len(t))
    stream = mg.Stream(mg.Exponential(5.0, 0.1) + mg.White(0.9), m=16)
    stream.update(y, X, t)
    return stream


try:
    from mpi4py import MPI
except ModuleNotFoundError:
    whole = functools.reduce(mg.Stream.merge, map(partial_result, range(4)))
else:
    whole = MPI.COMM_WORLD.reduce(partial_result(MPI.COMM_WORLD.rank), op=mg.Stream.merge)

if whole is not None:
    print(whole.nobs, "rows:", whole.result().params, "±", whole.result().bse)
