# The functions behind markovgls.h: checks of sizes, then the same kernels that Python calls.

from cpython.pycapsule cimport PyCapsule_New
from markovgls_api cimport (
    MARKOVGLS_API_VERSION,
    MARKOVGLS_BAD_ARGUMENT,
    MARKOVGLS_CAPSULE,
    MARKOVGLS_NOT_FINITE,
    MARKOVGLS_NOT_POSITIVE_DEFINITE,
    MARKOVGLS_OK,
    MARKOVGLS_RANK_DEFICIENT,
    markovgls_api,
    markovgls_term,
)

cdef extern from "<fenv.h>" nogil:
    ctypedef struct fenv_t:
        pass
    int feholdexcept(fenv_t* saved)
    int fesetenv(const fenv_t* saved)

cdef enum:
    LARGEST_SIZE = 1 << 24  # keeps every product of sizes within 64 bits


cdef int report(int status, idx culprit, int64_t* where) noexcept nogil:
    if where != NULL:
        where[0] = culprit
    return status


cdef int report_row(idx failure, int64_t* where) noexcept nogil:
    return report(MARKOVGLS_OK if failure == NO_FAILURE else MARKOVGLS_NOT_POSITIVE_DEFINITE,
                  failure, where)


# Idle lanes compute on whatever they hold, so each call sets the host's floating-point traps aside
# while it works, and leaves the traps and flags as it found them.
cdef idx quiet_sweep(const Job* job, void* workspace) noexcept nogil:
    cdef fenv_t saved
    feholdexcept(&saved)
    cdef idx failure = run_sweep(job, <char*>workspace)
    fesetenv(&saved)
    return failure


cdef bint possible(idx m, idx p, idx k) noexcept nogil:
    return 0 <= m < LARGEST_SIZE and 0 <= p < LARGEST_SIZE and 0 <= k < LARGEST_SIZE


cdef bint bad_band(idx n, idx m, const double* band, idx leading) noexcept nogil:
    return n < 1 or not possible(m, 0, 0) or leading <= m or band == NULL


cdef Job band_job(idx n, idx m, const double* kb, idx ldkb, bint lower) noexcept nogil:
    cdef Job job
    memset(&job, 0, sizeof(Job))
    job.n, job.m, job.stop = n, m, n
    job.source.band = lapack_band(kb, ldkb, m, lower)
    job.source.ragged = True
    job.cancelled = ""
    return job


cdef int64_t native_workspace_size(int64_t m, int64_t p, int64_t k) noexcept nogil:
    cdef double placeholder = 0
    if not possible(m, p, k):
        return -1
    cdef Job job = band_job(1, m, NULL, 1, False)
    job.X.columns, job.y.columns = p, k
    job.precision_out.data = &placeholder
    return sweep_bytes(&job)


cdef int64_t native_partial_size(int64_t p, int64_t k) noexcept nogil:
    return partial_size(p, k) if possible(0, p, k) else -1


cdef int native_factor(int64_t n, int64_t m, const double* kb, int64_t ldkb, int lower,
                       double* gamma_out, double* alpha_out, void* workspace,
                       int64_t* where) noexcept nogil:
    if (bad_band(n, m, kb, ldkb) or (m > 0 and gamma_out == NULL) or alpha_out == NULL
            or workspace == NULL):
        return report(MARKOVGLS_BAD_ARGUMENT, -1, where)
    cdef Job job = band_job(n, m, kb, ldkb, lower)
    job.gamma = Matrix(gamma_out, m, m, 1)
    job.alpha = Matrix(alpha_out, 1, 1, 0)
    return report_row(quiet_sweep(&job, workspace), where)


cdef int native_precision(int64_t n, int64_t m, const double* kb, int64_t ldkb, int lower,
                          double* ab_out, int64_t ldab, void* workspace,
                          int64_t* where) noexcept nogil:
    cdef idx i, j
    if bad_band(n, m, kb, ldkb) or bad_band(n, m, ab_out, ldab) or workspace == NULL:
        return report(MARKOVGLS_BAD_ARGUMENT, -1, where)
    cdef Job job = band_job(n, m, kb, ldkb, lower)
    job.precision_out = lapack_band(ab_out, ldab, m, lower)
    for j in range(min(m, n)):
        for i in range(m - j):
            ab_out[(n - 1 - j) * ldab + m - i if lower else j * ldab + i] = 0
    return report_row(quiet_sweep(&job, workspace), where)


cdef int native_whiten(int64_t n, int64_t m, const double* gamma, const double* alpha, int64_t k,
                       const double* z, int64_t ldz, double* white_out, int64_t ldwhite,
                       int64_t* where) noexcept nogil:
    cdef idx i, failure = NO_FAILURE
    if (n < 1 or not possible(m, 0, k) or min(ldz, ldwhite) < n or (m > 0 and gamma == NULL)
            or alpha == NULL or z == NULL or white_out == NULL):
        return report(MARKOVGLS_BAD_ARGUMENT, -1, where)
    cdef fenv_t saved
    feholdexcept(&saved)
    for i in range(n):
        if not alpha[i] > 0:
            failure = i
            break
    for i in range(k if failure == NO_FAILURE else 0):
        whiten_band(gamma, alpha, m, 0, n, z + i * ldz, 1, True, white_out + i * ldwhite)
    fesetenv(&saved)
    return report_row(failure, where)


cdef int native_accumulate(int64_t n, int64_t m, const double* kb, int64_t ldkb, int lower,
                           int64_t skip, int64_t p, const double* x, int64_t ldx, int64_t k,
                           const double* y, int64_t ldy, double* partial, void* workspace,
                           int64_t* where) noexcept nogil:
    if (bad_band(n, m, kb, ldkb) or not possible(m, p - 1, k - 1) or not 0 <= skip <= n
            or min(ldx, ldy) < n or x == NULL or y == NULL or partial == NULL or workspace == NULL):
        return report(MARKOVGLS_BAD_ARGUMENT, -1, where)
    cdef Job job = band_job(n, m, kb, ldkb, lower)
    job.start = skip
    job.X = Matrix(<double*>x, p, 1, ldx)
    job.y = Matrix(<double*>y, k, 1, ldy)
    job.partial_out = partial
    cdef idx failure = quiet_sweep(&job, workspace)
    if failure == NOT_FINITE:
        return report(MARKOVGLS_NOT_FINITE, -1, where)
    return report_row(failure, where)


cdef int native_merge(int64_t p, int64_t k, double* partial, const double* other, void* workspace,
                      int64_t* where) noexcept nogil:
    if not possible(0, p - 1, k - 1) or partial == NULL or other == NULL or workspace == NULL:
        return report(MARKOVGLS_BAD_ARGUMENT, -1, where)
    cdef Arena arena = Arena(<char*>workspace, 0)
    cdef fenv_t saved
    feholdexcept(&saved)
    merge_partial(partial, other, p, k, <double*>take(&arena, 0))
    fesetenv(&saved)
    return report_row(NO_FAILURE, where)


cdef int solve_for_caller(idx p, idx k, const double* partial, double* params_out,
                          double* dispersion_out, double* rss_out, void* workspace,
                          int64_t* where) noexcept nogil:
    cdef idx i, j, c, status
    cdef Arena arena = Arena(<char*>workspace, 0)
    cdef double* root = <double*>take(&arena, 0)
    cdef double* params = root + p * p
    status = solve_partial(partial, p, k, params, root)
    if status == NOT_FINITE:
        return report(MARKOVGLS_NOT_FINITE, -1, where)
    if status != SOLVED:
        return report(MARKOVGLS_RANK_DEFICIENT, status, where)
    for i in range(p):
        for c in range(k):
            params_out[i + c * p] = params[i * k + c]
        for j in range(p):
            dispersion_out[i + j * p] = 0
            for c in range(p):
                dispersion_out[i + j * p] += root[i * p + c] * root[j * p + c]
    for c in range(k):
        rss_out[c] = partial[2 + p * (p + k) + c] * partial[2 + p * (p + k) + c]
    return report_row(NO_FAILURE, where)


cdef int native_solve(int64_t p, int64_t k, const double* partial, double* params_out,
                      double* dispersion_out, double* rss_out, double* logdet_out, void* workspace,
                      int64_t* where) noexcept nogil:
    if (not possible(0, p - 1, k - 1) or partial == NULL or params_out == NULL or rss_out == NULL
            or dispersion_out == NULL or logdet_out == NULL or workspace == NULL):
        return report(MARKOVGLS_BAD_ARGUMENT, -1, where)
    cdef fenv_t saved
    feholdexcept(&saved)
    cdef int status = solve_for_caller(p, k, partial, params_out, dispersion_out, rss_out,
                                       workspace, where)
    fesetenv(&saved)
    if status == MARKOVGLS_OK:
        logdet_out[0] = partial[1]
    return status
