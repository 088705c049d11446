# The Cython mirror of markovgls.h, which documents every argument.

from libc.stdint cimport int64_t


cdef extern from "markovgls.h":
    const char* MARKOVGLS_CAPSULE

    enum:
        MARKOVGLS_API_VERSION
        MARKOVGLS_OK
        MARKOVGLS_BAD_ARGUMENT
        MARKOVGLS_NOT_POSITIVE_DEFINITE
        MARKOVGLS_NOT_FINITE
        MARKOVGLS_RANK_DEFICIENT

    ctypedef struct markovgls_term:
        double variance
        double scale
        double quality

    ctypedef struct markovgls_api:
        int64_t version
        int64_t (*workspace_size)(int64_t m, int64_t p, int64_t k) noexcept nogil
        int64_t (*partial_size)(int64_t p, int64_t k) noexcept nogil
        int (*factor)(int64_t n, int64_t m, const double* kb, int64_t ldkb, int lower,
                      double* gamma_out, double* alpha_out, void* workspace,
                      int64_t* where) noexcept nogil
        int (*precision)(int64_t n, int64_t m, const double* kb, int64_t ldkb, int lower,
                         double* ab_out, int64_t ldab, void* workspace,
                         int64_t* where) noexcept nogil
        int (*whiten)(int64_t n, int64_t m, const double* gamma, const double* alpha, int64_t k,
                      const double* z, int64_t ldz, double* white_out, int64_t ldwhite,
                      int64_t* where) noexcept nogil
        int (*accumulate)(int64_t n, int64_t m, const double* kb, int64_t ldkb, int lower,
                          int64_t skip, int64_t p, const double* x, int64_t ldx, int64_t k,
                          const double* y, int64_t ldy, double* partial, void* workspace,
                          int64_t* where) noexcept nogil
        int (*merge)(int64_t p, int64_t k, double* partial, const double* other, void* workspace,
                     int64_t* where) noexcept nogil
        int (*solve)(int64_t p, int64_t k, const double* partial, double* params_out,
                     double* dispersion_out, double* rss_out, double* logdet_out, void* workspace,
                     int64_t* where) noexcept nogil
        int64_t (*exact_workspace_size)(int64_t count, int64_t p, int64_t k) noexcept nogil
        int (*exact)(int64_t n, const double* t, int64_t count, const markovgls_term* terms,
                     double white, const double* yerr, int64_t p, const double* x, int64_t ldx,
                     int64_t k, const double* y, int64_t ldy, double* partial, void* workspace,
                     int64_t* where) noexcept nogil

    const markovgls_api* markovgls_import() except NULL
