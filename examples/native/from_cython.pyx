"""The band inverse from Cython, without the GIL."""

from libc.stdint cimport int64_t
from markovgls_api cimport MARKOVGLS_OK, markovgls_api, markovgls_import

import numpy as np

cdef const markovgls_api* api = markovgls_import()


def band_inverse(const double[::1, :] kb):
    """From the band of K to the band of W, both in upper LAPACK storage."""
    cdef int64_t m = kb.shape[0] - 1, n = kb.shape[1], row
    cdef double[::1, :] ab = np.empty((m + 1, n), order="F")
    cdef unsigned char[::1] workspace = np.empty(api.workspace_size(m, 0, 0), np.uint8)
    cdef int status
    with nogil:
        status = api.precision(n, m, &kb[0, 0], m + 1, False, &ab[0, 0], m + 1, &workspace[0], &row)
    if status != MARKOVGLS_OK:
        raise ValueError(f"status {status} at row {row}")
    return np.asarray(ab)
