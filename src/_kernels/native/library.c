/* libmarkovgls: the kernels for programs without Python. The linker drops all that needs it. */
#include <stdlib.h>
#include <string.h>

#include "cpu.h"
#include "markovgls.h"

const markovgls_api *mgls_baseline(void), *mgls_avx2(void), *mgls_avx512(void);

static const markovgls_api *api;

__attribute__((constructor)) static void choose_path(void) {
    api = mgls_baseline();
#ifdef __x86_64__
    const char *widest = getenv("MARKOVGLS_SIMD");
    if (widest && !strcmp(widest, "baseline")) return;
    if (cpu_has_avx2()) api = mgls_avx2();
    if (widest && !strcmp(widest, "avx2")) return;
    if (cpu_has_avx512()) api = mgls_avx512();
#endif
}

int64_t markovgls_workspace_size(int64_t m, int64_t p, int64_t k) {
    return api->workspace_size(m, p, k);
}

int64_t markovgls_partial_size(int64_t p, int64_t k) { return api->partial_size(p, k); }

int markovgls_factor(int64_t n, int64_t m, const double *kb, int64_t ldkb, int lower,
                     double *gamma_out, double *alpha_out, void *workspace, int64_t *where) {
    return api->factor(n, m, kb, ldkb, lower, gamma_out, alpha_out, workspace, where);
}

int markovgls_precision(int64_t n, int64_t m, const double *kb, int64_t ldkb, int lower,
                        double *ab_out, int64_t ldab, void *workspace, int64_t *where) {
    return api->precision(n, m, kb, ldkb, lower, ab_out, ldab, workspace, where);
}

int markovgls_whiten(int64_t n, int64_t m, const double *gamma, const double *alpha, int64_t k,
                     const double *z, int64_t ldz, double *white_out, int64_t ldwhite,
                     int64_t *where) {
    return api->whiten(n, m, gamma, alpha, k, z, ldz, white_out, ldwhite, where);
}

int markovgls_accumulate(int64_t n, int64_t m, const double *kb, int64_t ldkb, int lower,
                         int64_t skip, int64_t p, const double *x, int64_t ldx, int64_t k,
                         const double *y, int64_t ldy, double *partial, void *workspace,
                         int64_t *where) {
    return api->accumulate(n, m, kb, ldkb, lower, skip, p, x, ldx, k, y, ldy, partial, workspace,
                           where);
}

int markovgls_merge(int64_t p, int64_t k, double *partial, const double *other, void *workspace,
                    int64_t *where) {
    return api->merge(p, k, partial, other, workspace, where);
}

int markovgls_solve(int64_t p, int64_t k, const double *partial, double *params_out,
                    double *dispersion_out, double *rss_out, double *logdet_out, void *workspace,
                    int64_t *where) {
    return api->solve(p, k, partial, params_out, dispersion_out, rss_out, logdet_out, workspace,
                      where);
}

int64_t markovgls_exact_workspace_size(int64_t count, int64_t p, int64_t k) {
    return api->exact_workspace_size(count, p, k);
}

int markovgls_exact(int64_t n, const double *t, int64_t count, const markovgls_term *terms,
                    double white, const double *yerr, int64_t p, const double *x, int64_t ldx,
                    int64_t k, const double *y, int64_t ldy, double *partial, void *workspace,
                    int64_t *where) {
    return api->exact(n, t, count, terms, white, yerr, p, x, ldx, k, y, ldy, partial, workspace,
                      where);
}
