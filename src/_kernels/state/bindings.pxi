# The state kernels as Python sees them.

cdef class StateProgram:
    """A compiled model; see `Program`, `Entry` and `StateModel`. It owns its arrays."""
    cdef StateModel model
    cdef object arrays

    def __init__(self, const int32_t[:, ::1] code, const double[::1] literals,
                 const int32_t[:, ::1] transition, const int32_t[:, ::1] loadings,
                 const int32_t[:, ::1] entries, *, idx once, idx varying,
                 idx registers, idx white, idx size, bint loading_varies,
                 bint is_even):
        self.arrays = code, literals, transition, loadings, entries
        self.model = StateModel(
            Program(<const Instruction*>&code[0, 0], once, code.shape[0], varying, registers,
                    &literals[0]),
            transition.shape[0], transition.shape[1], &transition[0, 0], &loadings[0, 0],
            &loadings[1, 0], <const Entry*>&entries[0, 0], entries.shape[0], white, size,
            loading_varies, is_even)


cdef class StateSeries:
    """Rows and their data, cut into segments; see `Series`."""
    cdef Series series
    cdef object arrays

    def __init__(self, idx n, idx first, idx length, const unsigned char[::1] cancelled,
                 const double[:] t, const double[:] low, const double[:] group,
                 const double[:, :] inputs, const double[:, :] X, const double[:, :] y,
                 const double[:, :] yerr, const int64_t[::1] responses,
                 const double[:] sources, double step):
        self.arrays = cancelled, t, low, group, inputs, X, y, yerr, responses, sources
        self.series = Series(n, first, length, (n - first + length - 1) // length, column_view(t),
                             column_view(low), column_view(group), view(inputs), view(X), view(y),
                             view(yerr), NULL, column_view(sources), NULL, 0,
                             <const char*>&cancelled[0], NULL, NULL, NULL, step)
        if self.series.yerr.columns == 1:
            self.series.yerr.column_stride = 0
        if responses is not None:
            self.series.responses = &responses[0]
            self.series.y.columns, self.series.yerr.columns = 1, yerr is not None

    def keep_checkpoints(self, double[::1] checkpoints, int64_t[::1] settled):
        """See `Series`."""
        self.arrays += checkpoints, settled
        self.series.checkpoints, self.series.settled = &checkpoints[0], &settled[0]

    def summarize(self, idx start, idx stop, StateProgram program not None,
                  const double[:, ::1] constants, double[:, ::1] summaries_out,
                  const double[::1] assumed=None):
        """Of segments start:stop. Returns the first failing row or -1; such summaries get NaN."""
        cdef Series series = self.series
        cdef idx size = summary_bytes(&program.model, series.X.columns, series.y.columns), i
        cdef Scratch scratch = Scratch(size + 8 * (stop - start))
        cdef int64_t* failures = <int64_t*>scratch.base
        cdef idx failure = NO_FAILURE
        series.constants, series.constant_count = &constants[0, 0], constants.shape[1]
        if assumed is not None:
            series.assumed = &assumed[0]
        with nogil:
            summarize_segments(&program.model, &series, start, stop,
                               scratch.base + 8 * (stop - start), &summaries_out[start, 0],
                               failures)
            for i in range(stop - start - 1, -1, -1):
                if failures[i] >= 0:
                    failure = failures[i]
                    summaries_out[start + i, 1] = NAN
        return failure

    def replay(self, idx start, idx stop, StateProgram program not None,
               const double[:, ::1] constants, const double[:, :, ::1] mixing,
               const double[:, ::1] edges, double weight=1,
               double[:, ::1] gradient=None, *, bint coloring=False, double[:, :] whitened=None,
               double[:, :] alpha=None, double[:, :] solved=None, double[:, :] diagonal=None,
               double[:, :] smoothed=None, double[:, :] variance=None, double[:, :] restarts=None,
               double[:, :] steps=None, const double[:, :] design=None,
               const double[:, ::1] weights=None, double sharpness=0):
        """Segments start:stop; see `Replay`."""
        cdef Series series = self.series
        series.constants, series.constant_count = &constants[0, 0], constants.shape[1]
        cdef Replay job = Replay(
            series.X.columns + series.y.columns if mixing is None else mixing.shape[2],
            NULL, NULL, weight, coloring, view(whitened), view(alpha), view(solved), view(diagonal),
            view(smoothed), view(variance), view(restarts), view(steps), view(design),
            view(weights), NULL, sharpness)
        if mixing is not None:
            job.mixing = &mixing[0, 0, 0]
        if edges is not None:
            job.edges = &edges[0, 0]
        if gradient is not None:
            job.gradient = &gradient[0, 0]
        cdef Scratch scratch = Scratch(
            replay_segments(&program.model, &series, &job, start, stop, NULL))
        with nogil:
            replay_segments(&program.model, &series, &job, start, stop, scratch.base)


def scan(const double[:, ::1] summaries, idx J, idx p, idx k, double[::1] partial,
         double[:, ::1] starts_out=None, double[:, ::1] state=None, double[::1] joined=None):
    """See `scan_segments`. Returns the growth of rounding, which is infinite after a failure."""
    cdef double growth = 1
    cdef idx columns = p + k if state is None else state.shape[0] - J, failure
    cdef idx size = (columns + J) * J
    cdef Scratch scratch = Scratch(8 * (scan_doubles(J, columns) + size))
    cdef double* work = <double*>scratch.base
    cdef double* current = work if state is None else &state[0, 0]
    cdef double* starts = NULL if starts_out is None else &starts_out[0, 0]
    cdef double* rows = &partial[0] if joined is None else &joined[0]
    memset(work, 0, 8 * size)
    with nogil:
        failure = scan_segments(&summaries[0, 0], summaries.shape[0], J, p, k, columns - p - k,
                                current, &partial[0], rows, starts, work + size, &growth)
    return growth if failure == NO_FAILURE else INFINITY


def columns_in_range(const double[:, ::1] summaries, idx segments, idx p, idx k):
    """See `is_in_range`. Each set of constants has so many adjacent `segments`."""
    cdef idx first
    for first in range(0, summaries.shape[0], segments):
        if not is_in_range(&summaries[first, 0], segments, summaries.shape[1], p, k):
            return False
    return True


def retrace(const double[:, ::1] summaries, const double[:, ::1] starts, idx J, idx p, idx k,
            const double[:, :, ::1] mixing, double weight, bint coupled, double[:, ::1] edges_out):
    """See `retrace_segments`."""
    cdef idx columns = p + k if mixing is None else mixing.shape[2]
    cdef const double* weights = NULL
    if mixing is not None:
        weights = &mixing[0, 0, 0]
    cdef Scratch scratch = Scratch(16 * (columns + J + 1) * J)
    with nogil:
        retrace_segments(&summaries[0, 0], &starts[0, 0], summaries.shape[0], J, p, k, weights,
                         columns, weight, coupled, &edges_out[0, 0], <double*>scratch.base)
