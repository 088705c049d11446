/* A simulation code fits a line to its output, in two pieces that could be on two threads. */
#include <Python.h> /* before markovgls.h, which then offers markovgls_import */
#include <math.h>
#include <stdlib.h>

#include "markovgls.h"

enum { N = 1000, M = 4, P = 2 };

static const markovgls_api *api;

/* Plain C: no Python object and no GIL. */
static int fit_line(double params[P], double dispersion[P * P], int64_t *where) {
    double kb[(M + 1) * N], x[N * P], y[N], rss, logdet;
    for (int j = 0; j < N; j++) {
        for (int lag = 0; lag <= M; lag++) /* upper storage of exp(-lag / 5) + white noise */
            kb[M - lag + j * (M + 1)] = exp(-lag / 5.0) + (lag == 0 ? 0.1 : 0.0);
        x[j] = 1.0;
        x[N + j] = j;
        y[j] = 3.0 + 0.01 * j + sin(j);
    }

    int64_t size = api->partial_size(P, 1), from = N / 2 - M;
    void *workspace = malloc(api->workspace_size(M, P, 1));
    double *first = calloc(2 * size, sizeof(double));
    int status = workspace && first ? MARKOVGLS_OK : -1;
    if (!status)
        status = api->accumulate(N / 2, M, kb, M + 1, 0, 0, P, x, N, 1, y, N, first, workspace,
                                 where);
    if (!status) /* the second piece repeats the M rows before it, and skips them */
        status = api->accumulate(N - from, M, kb + from * (M + 1), M + 1, 0, M, P, x + from, N, 1,
                                 y + from, N, first + size, workspace, where);
    if (!status) status = api->merge(P, 1, first, first + size, workspace, where);
    if (!status)
        status = api->solve(P, 1, first, params, dispersion, &rss, &logdet, workspace, where);
    free(first);
    free(workspace);
    return status;
}

static PyObject *run(PyObject *self, PyObject *unused) {
    double params[P], dispersion[P * P];
    int64_t where = -1;
    int status;
    Py_BEGIN_ALLOW_THREADS
    status = fit_line(params, dispersion, &where);
    Py_END_ALLOW_THREADS
    if (status)
        return PyErr_Format(PyExc_RuntimeError, "status %d at %lld", status, (long long)where);
    return Py_BuildValue("(dd)(dd)", params[0], params[1], sqrt(dispersion[0]),
                         sqrt(dispersion[3]));
}

static PyMethodDef methods[] = {{"run", run, METH_NOARGS, "Coefficients and errors."}, {NULL}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "from_c", NULL, -1, methods};

PyMODINIT_FUNC PyInit_from_c(void) {
    api = markovgls_import();
    return api ? PyModule_Create(&module) : NULL;
}
