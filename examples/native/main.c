/* A program without Python: a band inverse for LAPACK, and an exact fit.
 *
 *     cc main.c $(python -m markovgls --cflags --ldflags) -llapack
 */
#define _GNU_SOURCE
#include <fenv.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "markovgls.h"

enum { N = 1000, M = 4, P = 2 };

void dpbtrf_(const char *uplo, const int *n, const int *kd, double *ab, const int *ldab, int *info,
             size_t uplo_length);

int main(void) {
#ifdef __GLIBC__
    feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
#endif
    static double kb[(M + 1) * N], ab[(M + 1) * N], t[N], x[N * P], y[N];
    for (int j = 0; j < N; j++) {
        for (int lag = 0; lag <= M; lag++) /* exp(-lag / 5) + white noise, in upper storage */
            kb[M - lag + j * (M + 1)] = exp(-lag / 5.0) + (lag == 0 ? 0.1 : 0.0);
        t[j] = x[N + j] = j;
        x[j] = 1.0;
        y[j] = 3.0 + 0.01 * j + sin(j);
    }
    void *work = malloc(markovgls_workspace_size(M, 0, 0) + markovgls_exact_workspace_size(1, P, 1));
    double *partial = calloc(markovgls_partial_size(P, 1), sizeof(double));
    if (!work || !partial) return 1;

    int n = N, m = M, ldab = M + 1, info;
    if (markovgls_precision(N, M, kb, M + 1, 0, ab, M + 1, work, NULL)) return 2;
    dpbtrf_("U", &n, &m, ab, &ldab, &info, 1);
    if (info) return 3;
    double logdet_inverse = 0;
    for (int j = 0; j < N; j++) logdet_inverse += 2 * log(ab[M + j * (M + 1)]);

    markovgls_term noise = {.variance = 1.0, .scale = 5.0, .quality = 0.0};
    double params[P], dispersion[P * P], rss, logdet;
    if (markovgls_exact(N, t, 1, &noise, 0.1, NULL, P, x, N, 1, y, N, partial, work, NULL)) return 4;
    if (markovgls_solve(P, 1, partial, params, dispersion, &rss, &logdet, work, NULL)) return 5;
    printf("%.15g\n%.15g %.15g\n%.15g %.15g\n", logdet_inverse, params[0], params[1],
           sqrt(dispersion[0]), sqrt(dispersion[3]));
    free(partial);
    free(work);
    return 0;
}
