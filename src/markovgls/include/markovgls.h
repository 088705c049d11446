/* The native interface of markovgls.
 *
 * The functions need no GIL, keep no state and allocate nothing; calls that share no output or
 * workspace may run at once. They leave floating-point traps and flags as they found them.
 *
 * An extension module gets them as a struct, from markovgls_import. Any other program links to the
 * plain functions at the end of this file, with the flags of `python -m markovgls --ldflags`.
 *
 * Indices start at 0. Matrices are column-major with a leading dimension, as in LAPACK, except
 * gamma. A symmetric band with m diagonals beside the main one is stored as dpbtrf takes it:
 *     upper (lower == 0):  ab[m + i - j + j * ldab] = A(i, j)   for j - m <= i <= j
 *     lower (lower != 0):  ab[i - j + j * ldab]     = A(i, j)   for j <= i <= j + m
 */
#ifndef MARKOVGLS_H
#define MARKOVGLS_H

#include <stdint.h>

/* Later versions only add members at the end of markovgls_api. */
#define MARKOVGLS_API_VERSION 2
#define MARKOVGLS_CAPSULE "markovgls._C_API"

/* A status. Every function takes `where`, which may be NULL, and stores the culprit in it. */
enum {
    MARKOVGLS_OK = 0,
    MARKOVGLS_BAD_ARGUMENT = 1,          /* a size, leading dimension or pointer; where = -1 */
    MARKOVGLS_NOT_POSITIVE_DEFINITE = 2, /* where = the first failing row */
    MARKOVGLS_NOT_FINITE = 3,            /* X or y held NaN or infinity; where = -1 */
    MARKOVGLS_RANK_DEFICIENT = 4         /* where = the first dependent column */
};

/* A term of a covariance. With a quality of 0 it is Exponential(scale, variance), and otherwise
 * Oscillator(scale, quality, variance). Matern(l, 1.5) has a scale of 2 pi l / sqrt(3) and a
 * quality of 1/2. */
typedef struct {
    double variance, scale, quality;
} markovgls_term;

typedef struct {
    int64_t version;

    /* Bytes of workspace that suffice for any call with these sizes (p = k = 0 without a fit),
     * and the doubles in a partial result. Both are -1 for impossible sizes. */
    int64_t (*workspace_size)(int64_t m, int64_t p, int64_t k);
    int64_t (*partial_size)(int64_t p, int64_t k);

    /* Band of K to Gamma and alpha. gamma[i * m + j] weighs point i - m + j. */
    int (*factor)(int64_t n, int64_t m, const double *kb, int64_t ldkb, int lower,
                  double *gamma_out, double *alpha_out, void *workspace, int64_t *where);

    /* Band of K to the band inverse, in the same triangle; unused corners become zero.
     * The two arrays must not overlap. */
    int (*precision)(int64_t n, int64_t m, const double *kb, int64_t ldkb, int lower,
                     double *ab_out, int64_t ldab, void *workspace, int64_t *where);

    /* diag(alpha)^-1/2 B Z for k columns. The output must not overlap z. */
    int (*whiten)(int64_t n, int64_t m, const double *gamma, const double *alpha, int64_t k,
                  const double *z, int64_t ldz, double *white_out, int64_t ldwhite,
                  int64_t *where);

    /* Add rows skip to n - 1 of X (n x p) and y (n x k) to a partial result, which starts as
     * zeros. The first `skip` rows only condition the others: a piece that continues another
     * repeats its last m rows and skips them. On failure the partial result is unchanged. */
    int (*accumulate)(int64_t n, int64_t m, const double *kb, int64_t ldkb, int lower,
                      int64_t skip, int64_t p, const double *x, int64_t ldx, int64_t k,
                      const double *y, int64_t ldy, double *partial, void *workspace,
                      int64_t *where);

    /* Add `other` to `partial`, in any order. */
    int (*merge)(int64_t p, int64_t k, double *partial, const double *other, void *workspace,
                 int64_t *where);

    /* params (p x k), their Markov dispersion (p x p), each response's whitened residual sum of
     * squares (k) and log det K^m (1). */
    int (*solve)(int64_t p, int64_t k, const double *partial, double *params_out,
                 double *dispersion_out, double *rss_out, double *logdet_out, void *workspace,
                 int64_t *where);

    /* Bytes of workspace for `exact` with 1 to 128 terms; they suffice for `solve` too. */
    int64_t (*exact_workspace_size)(int64_t count, int64_t p, int64_t k);

    /* Add a whole series to a partial result, under K = the sum of the terms + (white + yerr^2) on
     * the diagonal. `solve` then gives BLUE, its true dispersion and log det K. Times ascend, and
     * yerr may be NULL; a bad time or error is MARKOVGLS_BAD_ARGUMENT, with its row in `where`.
     * Columns must be between 1e-120 and 1e140 in size. */
    int (*exact)(int64_t n, const double *t, int64_t count, const markovgls_term *terms,
                 double white, const double *yerr, int64_t p, const double *x, int64_t ldx,
                 int64_t k, const double *y, int64_t ldy, double *partial, void *workspace,
                 int64_t *where);
} markovgls_api;

#ifdef __cplusplus
extern "C" {
#endif

int64_t markovgls_workspace_size(int64_t m, int64_t p, int64_t k);
int64_t markovgls_partial_size(int64_t p, int64_t k);
int markovgls_factor(int64_t n, int64_t m, const double *kb, int64_t ldkb, int lower,
                     double *gamma_out, double *alpha_out, void *workspace, int64_t *where);
int markovgls_precision(int64_t n, int64_t m, const double *kb, int64_t ldkb, int lower,
                        double *ab_out, int64_t ldab, void *workspace, int64_t *where);
int markovgls_whiten(int64_t n, int64_t m, const double *gamma, const double *alpha, int64_t k,
                     const double *z, int64_t ldz, double *white_out, int64_t ldwhite,
                     int64_t *where);
int markovgls_accumulate(int64_t n, int64_t m, const double *kb, int64_t ldkb, int lower,
                         int64_t skip, int64_t p, const double *x, int64_t ldx, int64_t k,
                         const double *y, int64_t ldy, double *partial, void *workspace,
                         int64_t *where);
int markovgls_merge(int64_t p, int64_t k, double *partial, const double *other, void *workspace,
                    int64_t *where);
int markovgls_solve(int64_t p, int64_t k, const double *partial, double *params_out,
                    double *dispersion_out, double *rss_out, double *logdet_out, void *workspace,
                    int64_t *where);
int64_t markovgls_exact_workspace_size(int64_t count, int64_t p, int64_t k);
int markovgls_exact(int64_t n, const double *t, int64_t count, const markovgls_term *terms,
                    double white, const double *yerr, int64_t p, const double *x, int64_t ldx,
                    int64_t k, const double *y, int64_t ldy, double *partial, void *workspace,
                    int64_t *where);

#ifdef __cplusplus
}
#endif

#ifdef Py_PYTHON_H
/* Call once, with the GIL. Returns NULL with an exception set on failure. */
static inline const markovgls_api *markovgls_import(void) {
    const markovgls_api *api = (const markovgls_api *)PyCapsule_Import(MARKOVGLS_CAPSULE, 0);
    if (api != NULL && api->version < MARKOVGLS_API_VERSION) {
        PyErr_SetString(PyExc_ImportError,
                        "the installed markovgls is older than the header this module was built "
                        "with; upgrade markovgls");
        return NULL;
    }
    return api;
}
#endif

#endif
