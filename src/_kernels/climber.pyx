"""The search for the noise parameters: plain scalar code, which is compiled once."""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.float cimport DBL_EPSILON
from libc.math cimport (
    INFINITY, NAN, atan, copysign, exp, expm1, fabs, isfinite, isnan, log, log1p, pow, sqrt
)
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset, strchr

import numpy

ctypedef int64_t idx

include "search/tables.pxi"
include "search/information.pxi"
include "search/step.pxi"
include "search/climb.pxi"
include "search/ranking.pxi"
include "search/climbs.pxi"
include "search/functions.pxi"
include "search/tape.pxi"
include "search/gaps.pxi"
include "search/server.pxi"
include "search/passes.pxi"
include "search/held.pxi"
include "search/eigen.pxi"
include "search/bending.pxi"
include "search/chart.pxi"
include "search/surface.pxi"
include "search/frame.pxi"
