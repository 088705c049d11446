"""The search for the noise parameters: plain scalar code, which is compiled once."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport (
    INFINITY, NAN, atan, cos, exp, expm1, fabs, isfinite, isnan, log, log1p, pow, sin, sqrt
)
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

import numpy

ctypedef int64_t idx

include "search/information.pxi"
include "search/step.pxi"
include "search/climb.pxi"
include "search/climbs.pxi"
include "search/functions.pxi"
include "search/tape.pxi"
include "search/gaps.pxi"
include "search/passes.pxi"
include "search/held.pxi"
include "search/bending.pxi"
include "search/surface.pxi"
