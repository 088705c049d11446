# The batches of a search, from the filter to the gradient in one call; see search/server.pxi.

cdef enum:
    MOST_KEPT = 4194304  # doubles of checkpoints, which spare a gradient one way forward

cdef struct BatchPlan:
    StateModel model
    Series whole  # with a set in each lane
    Series cut
    idx most_cut  # sets in a batch that is cut into segments
    idx integrated
    double most_growth


cdef Series with_sets(Series series, const double* constants, idx width,
                      const int64_t* owners) noexcept nogil:
    series.constants, series.constant_count = constants, width
    if series.responses:
        series.responses = owners
    return series


cdef Replay blank_replay(idx columns, const double* mixing) noexcept nogil:
    cdef Replay job
    memset(&job, 0, sizeof(Replay))
    job.columns, job.mixing, job.weight = columns, mixing, 1
    return job


cdef bint join_segments(const BatchPlan* plan, const double* summaries, double* starts,
                        double* partial, double* work) noexcept nogil:
    """Of one set. Return whether every seam has kept its digits."""
    cdef idx J = plan.model.J, p = plan.cut.X.columns, k = plan.cut.y.columns
    cdef idx size = (p + k + J) * J
    cdef double growth = 1
    memset(work, 0, size * sizeof(double))
    memset(partial, 0, partial_size(p, k) * sizeof(double))
    return scan_segments(summaries, plan.cut.count, J, p, k, 0, work, partial, partial, starts,
                         work + size, &growth) == NO_FAILURE and growth <= plan.most_growth


cdef idx evaluate_batch(const void* of_plan, Batch* batch, char* workspace) noexcept nogil:
    cdef const BatchPlan* plan = <const BatchPlan*>of_plan
    cdef const StateModel* model = &plan.model
    cdef Series series = with_sets(plan.cut if batch.count <= plan.most_cut else plan.whole,
                                   batch.constants, batch.width, batch.owners)
    cdef idx J = model.J, p = series.X.columns, k = series.y.columns, q = p + k, m = series.count
    cdef idx columns = k + plan.integrated, segments = batch.count * m, s
    # What each set has of the summaries, and if it is cut, of the starts and the edges.
    cdef idx summarized = m * model_summary_size(model, p, k)
    cdef idx started = m * (q + J) * J if m > 1 else 0
    cdef idx edged = 2 * m * (columns + J) * J if m > 1 else 0
    cdef Arena arena = Arena(workspace, 0)
    cdef double* summaries = take_doubles(&arena, batch.count * summarized)
    cdef double* starts = take_doubles(&arena, batch.count * started)
    cdef double* edges = take_doubles(&arena, batch.count * edged)
    cdef double* mixing = take_doubles(&arena, batch.count * q * columns)
    cdef int64_t* failures = <int64_t*>take_doubles(&arena, segments)
    cdef double* work = take_doubles(&arena, max(p * q, 2 * (q + J + 1) * (J + 1)))
    cdef idx kept = (series.length + ROWS - 1) // ROWS * state_size(model, q)  # of each segment
    if batch.gradient and segments * kept <= MOST_KEPT:
        series.checkpoints = <double*>take(&arena, (segments + LANES - 1) // LANES * kept)
        series.settled = <int64_t*>take_doubles(&arena, segments)
    cdef char* rest = <char*>take(&arena, 0)
    cdef double* partial
    cdef double terms[3]
    cdef Replay job = blank_replay(columns, mixing)
    job.weight, job.gradient = k, batch.gradient
    if m > 1:
        job.edges = edges
    if not workspace:
        return arena_bytes(&arena) + max(summary_bytes(model, p, k),
                                         replay_segments(model, &series, &job, 0, segments, NULL))

    summarize_segments(model, &series, 0, segments, rest, summaries, failures)
    batch.is_served = False
    for s in range(segments):
        if failures[s] != NO_FAILURE and m > 1:
            return 0
        if failures[s] != NO_FAILURE:
            summaries[s * summarized + 1] = NAN
    for s in range(batch.count):
        partial = batch.partial + s * partial_size(p, k)
        if not is_in_range(summaries + s * summarized, m, summarized // m, p, k):
            return 0
        if m == 1:
            memcpy(partial, summaries + s * summarized, partial_size(p, k) * sizeof(double))
        elif not join_segments(plan, summaries + s * summarized, starts + s * started, partial,
                               work):
            return 0
        find_terms(partial, p, k, plan.integrated, work, terms, mixing + s * q * columns)
        shrink_residuals(mixing + s * q * columns, q, columns, k,
                         profile_set(terms, k, batch.rescale, batch.llf + s, batch.scale + s))
        if batch.gradient and m > 1:
            retrace_segments(summaries + s * summarized, starts + s * started, m, J, p, k,
                             mixing + s * q * columns, columns, k, True, edges + s * edged, work)
    if batch.gradient:
        replay_segments(model, &series, &job, 0, segments, rest)
    batch.is_served = True
    return 0


cdef idx innovate_batch(const void* of_plan, const Innovations* wanted,
                        char* workspace) noexcept nogil:
    cdef const BatchPlan* plan = <const BatchPlan*>of_plan
    cdef idx p = plan.whole.X.columns, k = plan.whole.y.columns, size = (p + k) * k
    cdef idx sets = wanted.count * wanted.moves, s
    cdef Arena arena = Arena(workspace, 0)
    cdef double* mixing = take_doubles(&arena, sets * size)
    cdef int64_t* owners = <int64_t*>take_doubles(&arena, sets)
    cdef double* work = take_doubles(&arena, p * (p + k))
    cdef double terms[3]
    cdef Series series = with_sets(plan.whole, wanted.constants, wanted.width, owners)
    cdef Replay job = blank_replay(k, mixing)
    job.whitened, job.alpha = Matrix(wanted.whitened, k, k, 1), Matrix(wanted.alpha, 1, 1, 1)
    if not workspace:
        return arena_bytes(&arena) + replay_segments(&plan.model, &series, &job, 0, sets, NULL)
    for s in range(sets):
        owners[s] = wanted.owners[s // wanted.moves]
        if s % wanted.moves:
            memcpy(mixing + s * size, mixing + (s - 1) * size, size * sizeof(double))
        else:
            find_terms(wanted.partial + s // wanted.moves * partial_size(p, k), p, k, 0, work,
                       terms, mixing + s * size)
    replay_segments(&plan.model, &series, &job, 0, sets, <char*>take(&arena, 0))
    return 0


cdef class StateBatches:
    """Its `capsule` holds a `Server`, which lives as long as this does. See `BatchPlan`."""
    cdef BatchPlan plan
    cdef Server server
    cdef object parts
    cdef readonly object capsule

    def __init__(self, StateProgram program not None, StateSeries whole not None,
                 StateSeries cut not None, *, idx most_cut, idx integrated, double most_growth):
        cdef idx p = whole.series.X.columns, k = whole.series.y.columns
        self.parts = program, whole, cut
        self.plan = BatchPlan(program.model, whole.series, cut.series, most_cut, integrated,
                              most_growth)
        self.server = Server(&self.plan, evaluate_batch, innovate_batch, whole.series.n, k,
                             partial_size(p, k))
        self.capsule = PyCapsule_New(&self.server, NULL, NULL)
