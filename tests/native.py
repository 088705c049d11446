"""The C interface through ctypes."""

import ctypes as c

import numpy as np

import markovgls as mg

SIZE, POINTER, FLAG = c.c_int64, c.c_void_p, c.c_int
BAND = [SIZE, SIZE, POINTER, SIZE, FLAG]


class Api(c.Structure):
    _fields_ = [
        ("version", SIZE),
        ("workspace_size", c.CFUNCTYPE(SIZE, SIZE, SIZE, SIZE)),
        ("partial_size", c.CFUNCTYPE(SIZE, SIZE, SIZE)),
        ("factor", c.CFUNCTYPE(FLAG, *BAND, *[POINTER] * 4)),
        ("precision", c.CFUNCTYPE(FLAG, *BAND, POINTER, SIZE, POINTER, POINTER)),
        (
            "whiten",
            c.CFUNCTYPE(FLAG, SIZE, SIZE, POINTER, POINTER, SIZE, *[POINTER, SIZE] * 2, POINTER),
        ),
        ("accumulate", c.CFUNCTYPE(FLAG, *BAND, SIZE, *[SIZE, POINTER, SIZE] * 2, *[POINTER] * 3)),
        ("merge", c.CFUNCTYPE(FLAG, SIZE, SIZE, *[POINTER] * 4)),
        ("solve", c.CFUNCTYPE(FLAG, SIZE, SIZE, *[POINTER] * 7)),
        ("exact_workspace_size", c.CFUNCTYPE(SIZE, SIZE, SIZE, SIZE)),
        (
            "exact",
            c.CFUNCTYPE(
                FLAG,
                *[SIZE, POINTER] * 2,
                c.c_double,
                POINTER,
                *[SIZE, POINTER, SIZE] * 2,
                *[POINTER] * 3,
            ),
        ),
    ]


class Native:
    def __init__(self):
        get = c.PYFUNCTYPE(POINTER, c.py_object, c.c_char_p)(("PyCapsule_GetPointer", c.pythonapi))
        self.api = Api.from_address(get(mg._C_API, b"markovgls._C_API"))

    def workspace(self, m, p=0, k=0):
        return np.empty(self.api.workspace_size(m, p, k), np.uint8)

    def call(self, name, *arguments):
        """The status and the culprit."""
        where = np.zeros(1, np.int64)
        plain = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in (*arguments, where)]
        return getattr(self.api, name)(*plain), int(where[0])

    def factor(self, kb, lower=False):
        m, n = len(kb) - 1, kb.shape[1]
        gamma, alpha = np.empty((n, m)), np.empty(n)
        status = self.call("factor", n, m, kb, m + 1, lower, gamma, alpha, self.workspace(m))
        assert status == (0, -1)
        return gamma, alpha
