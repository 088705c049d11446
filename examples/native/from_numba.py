"""Whitening inside a Numba function. Numba calls C through ctypes function pointers."""

import ctypes as c

import numba
import numpy as np

import markovgls

SIZE, POINTER, INT = c.c_int64, c.c_void_p, c.c_int


class Api(c.Structure):
    """The leading members of markovgls_api; see markovgls.h."""

    _fields_ = [
        ("version", SIZE),
        ("workspace_size", c.CFUNCTYPE(SIZE, SIZE, SIZE, SIZE)),
        ("partial_size", POINTER),
        ("factor", c.CFUNCTYPE(INT, SIZE, SIZE, POINTER, SIZE, INT, *[POINTER] * 4)),
        ("precision", POINTER),
        (
            "whiten",
            c.CFUNCTYPE(INT, SIZE, SIZE, POINTER, POINTER, SIZE, *[POINTER, SIZE] * 2, POINTER),
        ),
    ]


open_capsule = c.PYFUNCTYPE(POINTER, c.py_object, c.c_char_p)(("PyCapsule_GetPointer", c.pythonapi))
api = Api.from_address(open_capsule(markovgls._C_API, b"markovgls._C_API"))
workspace_size, factor, whiten = api.workspace_size, api.factor, api.whiten


@numba.njit(nogil=True)
def innovations(t, z, length, m):
    """Contiguous z, whitened under exp(-lag / length) plus white noise of variance 0.1."""
    n = len(t)
    kb = np.zeros((n, m + 1))  # in C order, this is upper LAPACK storage
    for j in range(n):
        for lag in range(min(m, j) + 1):
            kb[j, m - lag] = np.exp((t[j - lag] - t[j]) / length) + 0.1 * (lag == 0)
    gamma, alpha, white = np.empty((n, m)), np.empty(n), np.empty(n)
    workspace, row = np.empty(workspace_size(m, 0, 0), np.uint8), np.zeros(1, np.int64)
    if factor(n, m, kb.ctypes, m + 1, 0, gamma.ctypes, alpha.ctypes, workspace.ctypes, row.ctypes):
        raise ValueError("not positive definite at row", row[0])
    whiten(n, m, gamma.ctypes, alpha.ctypes, 1, z.ctypes, n, white.ctypes, n, row.ctypes)
    return white


if __name__ == "__main__":
    print(innovations(np.arange(5.0), np.ones(5), 3.0, 2))
