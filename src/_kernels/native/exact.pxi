# The exact route of markovgls.h: a state program for sums of exponentials and oscillators.

cdef enum:
    SEGMENTS = 8
    TERM_CONSTANTS = 4
    TERM_REGISTERS = 24  # no term takes more, nor more instructions

cdef struct Exact:
    StateModel model
    Instruction* code
    Entry* entries
    int32_t* transition
    int32_t* loading
    double* constants
    double* summaries
    double* partial
    double* state
    double* work
    int64_t* failures


cdef Exact take_exact(Arena* arena, idx count, idx p, idx k) noexcept nogil:
    """With room for two states a term."""
    cdef Exact e
    cdef idx J = 2 * count, registers = TERM_REGISTERS * (count + 1)
    memset(&e, 0, sizeof(Exact))
    e.model.J, e.model.d, e.model.program.registers = J, 2, registers
    e.code = <Instruction*>take_doubles(arena, 3 * registers)
    e.entries = <Entry*>take_doubles(arena, 8 * count)
    e.transition = <int32_t*>take_doubles(arena, J)
    e.loading = <int32_t*>take_doubles(arena, J)
    e.constants = take_doubles(arena, TERM_CONSTANTS * count + 5)
    e.summaries = take_doubles(arena, SEGMENTS * summary_size(J, p, k))
    e.partial = take_doubles(arena, partial_size(p, k))
    e.state = take_doubles(arena, (p + k + J) * J)
    e.work = take_doubles(arena, scan_doubles(J, p + k))
    e.failures = <int64_t*>take_doubles(arena, SEGMENTS)
    return e


cdef int32_t emit(Exact* e, Code code, int32_t a, int32_t b, int32_t c) noexcept nogil:
    """Returns the register of its result."""
    cdef Program* program = &e.model.program
    cdef int32_t out = <int32_t>program.registers
    e.code[program.length] = Instruction(code, out, a, b, c, 0)
    program.length += 1
    program.registers += 3 if code == OSCILLATE else 1
    return out


cdef int32_t constant(Exact* e, double value) noexcept nogil:
    e.constants[e.model.program.length] = value
    return emit(e, CONSTANT, <int32_t>e.model.program.length, 0, 0)


cdef void add_entry(Exact* e, idx row, idx column, int32_t share, int32_t variance) noexcept nogil:
    e.entries[e.model.entry_count] = Entry(
        <int32_t>row, <int32_t>column, emit(e, FUSED, share, variance, 0),
        variance if row == column else 0, 0)
    e.model.entry_count += 1


cdef void write_model(Exact* e, const markovgls_term* terms, idx count,
                      double white) noexcept nogil:
    """The blocks `exponential` and `oscillator` of markovgls._state.blocks."""
    cdef idx i, d = 1
    cdef double total = 0, ratio
    cdef int32_t own, r, c, s, across
    cdef int32_t* A
    e.model.program.registers = INPUTS
    cdef int32_t one = constant(e, 1)
    cdef int32_t minus = constant(e, -1)
    cdef int32_t two = constant(e, 2)
    cdef int32_t first = two + 1
    for i in range(count):
        ratio = 2 * terms[i].quality
        d = 2 if ratio else d
        total += terms[i].variance
        constant(e, terms[i].variance)
        constant(e, (2 * M_PI / ratio if ratio else 1) / terms[i].scale)
        constant(e, ratio)
        constant(e, ratio * ratio)
    e.model.white = constant(e, white)
    e.model.size = constant(e, total)
    e.model.program.once, e.model.program.varying = e.model.program.length, e.model.size + 1
    memset(e.transition, 0, 4 * count * sizeof(int32_t))
    memset(e.loading, 0, 2 * count * sizeof(int32_t))
    for i in range(count):
        own, A = first + TERM_CONSTANTS * <int32_t>i, e.transition + i * d * d
        e.loading[i * d] = one
        r = emit(e, FUSED, 1, own + 1, 0)
        if terms[i].quality == 0:
            r = emit(e, CAPPED, r, 0, 0)
            A[0] = emit(e, EXP_MINUS, r, 0, 0)
            r, c = emit(e, FUSED, r, two, 0), emit(e, FUSED, A[0], A[0], 0)
            add_entry(e, i * d, i * d, emit(e, GAMMA, r, c, 1), own)
            continue
        c = emit(e, OSCILLATE, r, own + 3, 0)
        s = c + 1
        A[0], A[1] = emit(e, FUSED, c, one, s), emit(e, FUSED, s, own + 2, 0)
        A[2], A[3] = emit(e, FUSED, A[1], minus, 0), emit(e, FUSED, s, minus, c)
        across = emit(e, FUSED, s, two, 0)
        add_entry(e, 2 * i, 2 * i, c + 2, own)
        add_entry(e, 2 * i + 1, 2 * i, emit(e, FUSED, across, A[1], 0), own)
        add_entry(e, 2 * i + 1, 2 * i + 1,
                  emit(e, FUSED, emit(e, FUSED, across, two, 0), c, c + 2), own)
    e.model.J, e.model.d, e.model.program.code = count * d, d, e.code
    e.model.transition, e.model.entries = e.transition, e.entries
    e.model.loading = e.model.signal = e.loading


cdef idx run_exact(Exact* e, Series* series, idx segments, char* workspace) noexcept nogil:
    """Into `e.partial`. Returns the first failing row, or n if the seams were to blame."""
    cdef idx i, J = e.model.J, p = series.X.columns, k = series.y.columns
    cdef double growth = 1
    series.length = (series.n + segments - 1) // segments | 1
    series.count = (series.n + series.length - 1) // series.length
    summarize_segments(&e.model, series, 0, series.count, workspace, e.summaries, e.failures)
    for i in range(series.count):
        if e.failures[i] >= 0:
            return e.failures[i]
    memset(e.partial, 0, partial_size(p, k) * sizeof(double))
    memset(e.state, 0, (p + k + J) * J * sizeof(double))
    i = scan_segments(e.summaries, series.count, J, p, k, 0, e.state, e.partial, e.partial, NULL,
                      e.work, &growth)
    return series.n if segments > 1 and (i != NO_FAILURE or growth > 1e3) else NO_FAILURE


cdef int64_t native_exact_workspace_size(int64_t count, int64_t p, int64_t k) noexcept nogil:
    cdef Arena arena = Arena(NULL, 0)
    if not (0 < count <= 128 and possible(0, p, k)):
        return -1
    cdef Exact e = take_exact(&arena, count, p, k)
    return (arena_bytes(&arena) + summary_bytes(&e.model, p, k)
            + native_workspace_size(0, p, k))


cdef int add_exactly(Series* series, const markovgls_term* terms, idx count, double white,
                     double* partial, void* workspace, int64_t* where) noexcept nogil:
    cdef idx i, p = series.X.columns, k = series.y.columns, failure = series.n
    cdef const double* t = series.t.data
    cdef const double* yerr = series.yerr.data
    for i in range(count):
        if not (0 <= terms[i].variance < INFINITY and 1e-300 < terms[i].scale < INFINITY
                and 0 <= terms[i].quality < INFINITY and 0 <= white < INFINITY):
            return report(MARKOVGLS_BAD_ARGUMENT, -1, where)
    for i in range(series.n):
        if not (t[max(i - 1, 0)] <= t[i] and isfinite(t[i])
                and (yerr == NULL or 0 <= yerr[i] < INFINITY)):
            return report(MARKOVGLS_BAD_ARGUMENT, i, where)
    cdef Arena arena = Arena(<char*>workspace, 0)
    cdef Exact e = take_exact(&arena, count, p, k)
    cdef char* rest = <char*>take(&arena, 0)
    write_model(&e, terms, count, white)
    series.constants, series.constant_count = e.constants, e.model.program.once
    if series.n >= SEGMENTS * max(12, 4 * count):
        failure = run_exact(&e, series, SEGMENTS, rest)
    if failure != NO_FAILURE:
        failure = run_exact(&e, series, 1, rest)
    if failure != NO_FAILURE:
        return report_row(failure, where)
    for i in range(p + k):
        if not column_size(e.partial, p, k, i) < 1e140:
            return report(MARKOVGLS_NOT_FINITE, -1, where)
    merge_partial(partial, e.partial, p, k, e.work)
    return report_row(NO_FAILURE, where)


cdef int native_exact(int64_t n, const double* t, int64_t count, const markovgls_term* terms,
                      double white, const double* yerr, int64_t p, const double* x, int64_t ldx,
                      int64_t k, const double* y, int64_t ldy, double* partial, void* workspace,
                      int64_t* where) noexcept nogil:
    if (n < 1 or not 0 < count <= 128 or not possible(0, p - 1, k - 1) or min(ldx, ldy) < n
            or t == NULL or terms == NULL or x == NULL or y == NULL or partial == NULL
            or workspace == NULL):
        return report(MARKOVGLS_BAD_ARGUMENT, -1, where)
    cdef Series series
    cdef fenv_t saved
    memset(&series, 0, sizeof(Series))
    series.n, series.cancelled = n, ""
    series.t, series.yerr = Matrix(<double*>t, 1, 1, 0), Matrix(<double*>yerr, yerr != NULL, 1, 0)
    series.X, series.y = Matrix(<double*>x, p, 1, ldx), Matrix(<double*>y, k, 1, ldy)
    feholdexcept(&saved)
    cdef int status = add_exactly(&series, terms, count, white, partial, workspace, where)
    fesetenv(&saved)
    return status
