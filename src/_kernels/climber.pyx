"""The search for the noise parameters: plain scalar code, which is compiled once."""

cimport cython
from libc.math cimport INFINITY, NAN, expm1, fabs, isfinite, log1p, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

import numpy

ctypedef int64_t idx

include "search/information.pxi"
include "search/step.pxi"
include "search/climb.pxi"
include "search/climbs.pxi"
