# The vector type, and scratch memory for it.

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, M_PI, NAN, fabs, frexp, hypot, isfinite, ldexp, log, sqrt
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.string cimport memcpy, memmove, memset

ctypedef int64_t idx

cdef extern from "simd.h" nogil:
    # Cython sees a double and writes plain arithmetic; the C compiler sees LANES of them.
    # A number must therefore go through `splat` before it is assigned to a vec.
    ctypedef double vec
    enum:
        LANES
        RUN
    vec splat(double x)
    double lane(vec x, int which)
    vec vload(const double* p)
    void vstore(double* p, vec x)
    void prefetch(const void* p)
    vec vload_strided(const double* p, int64_t stride)
    vec vgather(const double* p, const int64_t* index)
    void vgather_rows(const double* p, const int64_t* index, vec* out)
    void vto_integers(vec x, int64_t* out)
    vec vload_first(const double* p, int64_t count)
    void vstore_first(double* p, vec x, int64_t count)
    void vload_rows(const double* p, int64_t stride, vec* out, int64_t step)
    void vstore_rows(double* p, int64_t stride, const vec* rows)
    double vsum(vec x)
    vec if_less(vec a, vec b, vec x)
    vec choose(vec a, vec b, vec less, vec otherwise)
    vec if_equal(vec a, vec b, vec x)
    bint all_less(vec a, vec b)
    vec vabs(vec x)
    vec vmin(vec a, vec b)
    vec vmax(vec a, vec b)
    vec vsqrt(vec x)
    void vexp(const vec* x, double factor, int64_t count, vec* out)
    vec vlog(vec x)
    vec vlog1p(vec x)
    vec vmantissa(vec x)
    vec vexponent(vec x)
    int64_t quarter_octave(const vec* x, int which)
    vec vquarter_start(vec x)
    vec vcos_turns(vec x)
    vec vsin_turns(vec x)

cdef enum:
    NO_FAILURE = -1  # a kernel returns this, or the first row that is not positive definite


# Carves one block of memory into arrays. With a NULL base it only measures.
cdef struct Arena:
    char* base
    idx used


cdef inline vec* take(Arena* arena, idx count) noexcept nogil:
    cdef uintptr_t address = (<uintptr_t>arena.base + 63) // 64 * 64 + arena.used
    arena.used += count * sizeof(vec)
    return <vec*>address


cdef inline double* take_doubles(Arena* arena, idx count) noexcept nogil:
    return <double*>take(arena, (count + LANES - 1) // LANES)


cdef inline idx arena_bytes(const Arena* arena) noexcept nogil:
    return arena.used + 64


cdef class Scratch:
    """A block of memory that lives as long as this object."""
    cdef char* base

    def __cinit__(self, idx size):
        self.base = <char*>PyMem_Malloc(size)
        if self.base == NULL:
            raise MemoryError(f"cannot allocate {size} bytes of workspace")

    def __dealloc__(self):
        PyMem_Free(self.base)


cdef inline void clear(vec* x, idx count) noexcept nogil:
    memset(<void*>x, 0, count * sizeof(vec))


cdef inline void set_lane(vec* x, idx which, double value) noexcept nogil:
    (<double*>x)[which] = value


cdef inline idx clamp(idx i, idx low, idx high) noexcept nogil:
    return max(low, min(i, high))


cdef inline vec dot(const vec* a, const vec* b, idx count) noexcept nogil:
    cdef vec total[4]
    cdef idx i, j
    for j in range(4):
        total[j] = splat(0.0)
    for i in range(count // 4):
        for j in range(4):
            total[j] = total[j] + a[4 * i + j] * b[4 * i + j]
    for i in range(count // 4 * 4, count):
        total[0] = total[0] + a[i] * b[i]
    return (total[0] + total[1]) + (total[2] + total[3])


cdef inline double dot_doubles(const double* a, const double* b, idx count) noexcept nogil:
    cdef double total = 0
    cdef idx i
    for i in range(count):
        total += a[i] * b[i]
    return total
