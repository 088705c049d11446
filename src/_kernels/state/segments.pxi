# A state model on rows that are cut into segments, and the loading of their tiles.
#
# Each lane has a segment. Several problems may share the rows, each with its own constants and its
# own columns of y and yerr; segment s is number s % count of problem s // count.

# An entry of the noise covariance: its place, its register after a step and at the start of
# a group, and whether a segment assumes the latter before its first row.
cdef struct Entry:
    int32_t row
    int32_t column
    int32_t stepped
    int32_t initial
    int32_t assumed

cdef struct StateModel:
    Program program
    idx J
    idx d
    const int32_t* transition  # (J, d) registers
    const int32_t* loading  # (J,)
    const int32_t* signal  # (J,): the loading of what a smoother reports
    const Entry* entries
    idx entry_count
    idx white  # the register of the white variance
    idx size  # and that of the variance against which rounding is judged
    bint loading_varies
    bint is_even  # even.pxi serves; A is then one block, and the entries are those of P h

cdef struct Series:
    idx n
    idx first  # the rows before this one only give it their time
    idx length  # of a segment
    idx count  # of segments in a problem
    Matrix t  # NULL data: the row number
    Matrix low
    Matrix group
    Matrix inputs
    Matrix X
    Matrix y  # `columns` is that of one problem
    Matrix yerr  # infinite where a row is not observed
    const int64_t* responses  # each problem's column of y and yerr, or NULL if they are shared
    # If not NULL: each row's place in X, y and yerr. A row that is not observed has -1 less its
    # place in the outputs, which then hold no others.
    Matrix sources
    const double* constants
    idx constant_count
    const char* cancelled
    const double* assumed  # the covariance that segments start from, if not that of the entries
    # If not NULL, the first pass leaves the state before each tile here. From a segment's position
    # in `settled` on, the filter has forgotten its start, and those states are the true ones.
    double* checkpoints
    int64_t* settled
    double step  # of all the rows, for a model that is even

cdef struct Filter:
    Machine machine
    int64_t* starts  # (LANES,) each
    int64_t* problems
    int64_t* y_columns
    int64_t* yerr_columns
    idx used  # lanes
    bint together  # they are all at the same row
    bint backwards  # the direction of travel
    bint primed  # the registers hold the values for the steps in register 1
    bint fresh  # some group starts in this tile
    vec* staged  # (4, SLOT): steps, flags, a spare, and sources
    vec* data  # (columns, SLOT)
    vec* variances  # (ROWS,): yerr², and then α
    vec* seen  # (ROWS,): 1 or 0
    vec* inverses
    vec* P
    vec* means
    Links ahead  # of a wide transition
    Links behind
    int32_t* registers  # of the stored values of A
    idx stored  # their number
    int32_t* noises  # (2, J, J) for at most four states: the entries' two registers, or zero
    vec* A  # (ROWS, stored)
    vec* h  # (ROWS, J), as are the gains
    vec* gains
    vec* g  # (3, J)
    vec* work


cdef inline bint is_wide(const StateModel* model) noexcept nogil:
    """Three or four single states are rare, and do without code of their own."""
    return model.d > 2 or (model.d == 1 and 2 < model.J <= 4)


cdef inline idx state_size(const StateModel* model, idx columns) noexcept nogil:
    """Of P, or what stands for it, and the columns' means."""
    return ((2 if model.is_even else model.J) + columns) * model.J


cdef Filter take_filter(Arena* arena, const StateModel* model, idx data, idx columns,
                        bint adjoint) noexcept nogil:
    cdef Filter f
    cdef idx J = model.J
    f.machine.values = take(arena, model.program.registers * SLOT)
    f.machine.adjoints = take(arena, model.program.registers * SLOT if adjoint else 0)
    f.machine.own = <int64_t*>take(arena, 1)
    f.machine.sums = <int64_t*>take(arena, 1)
    f.starts = <int64_t*>take(arena, 1)
    f.problems = <int64_t*>take(arena, 1)
    f.y_columns = <int64_t*>take(arena, 1)
    f.yerr_columns = <int64_t*>take(arena, 1)
    f.staged = take(arena, 4 * SLOT)
    f.data = take(arena, data * SLOT)
    f.variances = take(arena, ROWS)
    f.seen = take(arena, ROWS)
    f.inverses = take(arena, ROWS)
    f.P = take(arena, state_size(model, 0))
    f.means = take(arena, columns * J)  # follows P, so that a checkpoint is one copy
    f.ahead, f.behind = take_links(arena, J, model.d), take_links(arena, J, model.d)
    f.registers = <int32_t*>take(arena, J * model.d // LANES + 1)
    f.noises = <int32_t*>take(arena, 16 // LANES)
    f.A = take(arena, (2 if model.is_even else ROWS) * J * model.d)
    f.h = take(arena, ROWS * J)
    f.gains = take(arena, ROWS * J)
    f.g = take(arena, 3 * J)
    f.work = take(arena, max(J, columns + 1, 4) * J if is_wide(model) or model.is_even else J)
    return f


cdef void read_model(const StateModel* model, Filter* f) noexcept nogil:
    cdef idx J = model.J, i
    cdef const Entry* entry
    if is_wide(model):
        f.stored = find_links(model.transition, J, model.d, f.ahead, f.behind, f.registers)
    else:
        f.stored = J * model.d
        memcpy(f.registers, model.transition, f.stored * sizeof(int32_t))
    memset(f.noises, 0, 32 * sizeof(int32_t))
    for i in range(model.entry_count if J <= 4 else 0):
        entry = model.entries + i
        f.noises[entry.row * J + entry.column] = entry.stepped
        f.noises[(J + entry.row) * J + entry.column] = entry.initial


cdef inline vec* checkpoints_of(const Series* series, idx first, idx size) noexcept nogil:
    """For the lanes that have the segments from `first` on: (tiles, size)."""
    return <vec*>(series.checkpoints + first * ((series.length + ROWS - 1) // ROWS) * size)


cdef void begin_segments(const StateModel* model, const Series* series, Filter* f, idx first,
                         idx stop) noexcept nogil:
    """Give the lanes the segments from `first` on. Idle lanes repeat the last."""
    cdef idx which, segment, response
    f.used = min(<idx>LANES, stop - first)
    for which in range(LANES):
        segment = min(first + which, stop - 1)
        f.problems[which] = segment // series.count
        f.starts[which] = series.first + segment % series.count * series.length
        f.machine.own[which] = f.problems[which] * series.constant_count
        response = series.responses[f.problems[which]] if series.responses else 0
        f.y_columns[which] = response * series.y.column_stride
        f.yerr_columns[which] = response * series.yerr.column_stride
    f.machine.constants = series.constants
    f.primed, f.backwards, f.together = False, False, series.count == 1
    read_model(model, f)
    clear(f.machine.values, SLOT)
    run_program(&model.program, &f.machine, 0, model.program.once)


cdef void load_rows(Matrix source, const Filter* f, const int64_t* columns, idx position, idx n,
                    vec* out) noexcept nogil:
    """out[j * SLOT + i] = source[start + position + i, j]; the last row is repeated."""
    cdef int64_t index[LANES]
    cdef vec run[RUN]
    cdef idx i, j, c, which, done, stride = source.row_stride
    cdef const double* row
    cdef bint inside = True
    if f.together and not columns:
        for i in range(ROWS if source.columns else 0):
            row = source.data + stride * min(f.starts[0] + position + i, n - 1)
            for j in range(source.columns):
                out[j * SLOT + i] = splat(row[j * source.column_stride])
        return
    for which in range(LANES):
        inside &= f.starts[which] + position + ROWS <= n
    if not inside:
        for i in range(ROWS):
            for which in range(LANES):
                index[which] = stride * min(f.starts[which] + position + i, n - 1) + (
                    columns[which] if columns else 0)
            for j in range(source.columns):
                out[j * SLOT + i] = vgather(source.data + j * source.column_stride, index)
        return
    for which in range(LANES):
        index[which] = stride * (f.starts[which] + position) + (columns[which] if columns else 0)
    if source.column_stride == 1 and source.columns >= RUN:
        for i in range(ROWS):
            for j in range((source.columns + RUN - 1) // RUN):
                done = min(j * RUN, source.columns - RUN)
                vgather_rows(source.data + i * stride + done, index, run)
                for c in range(RUN):
                    out[(done + c) * SLOT + i] = run[c]
        return
    for j in range(source.columns):
        if stride == 1:
            for i in range(ROWS // RUN):
                vgather_rows(source.data + j * source.column_stride + i * RUN, index,
                             out + j * SLOT + i * RUN)
        else:
            for i in range(ROWS):
                out[j * SLOT + i] = vgather(
                    source.data + j * source.column_stride + i * stride, index)


cdef inline void fetch_rows(Matrix source, idx row) noexcept nogil:
    """Ask for a tile's rows of one lane. The hardware does not follow so many short bursts."""
    cdef idx i
    cdef const double* first = source.data + row * source.row_stride
    if source.row_stride == 1:
        for i in range(source.columns):
            prefetch(first + i * source.column_stride)
            prefetch(first + i * source.column_stride + 8)
    elif source.row_stride == source.columns:
        for i in range(ROWS // 8 * source.columns):
            prefetch(first + 8 * i)


cdef void store_rows(Matrix target, const Series* series, const Filter* f, idx position,
                     const vec* tile) noexcept nogil:
    """The reverse of `load_rows`. Each problem has its own n rows of the target."""
    cdef idx which, i, j, row
    cdef double* out
    if target.data and series.sources.data:
        store_new_rows(target, f, tile)
        return
    for which in range(f.used if target.data else 0):
        row = f.starts[which] + position
        for j in range(target.columns):
            out = target.data + j * target.column_stride + (
                f.problems[which] * series.n + row) * target.row_stride
            for i in range(min(<idx>ROWS, series.length - position, series.n - row)):
                out[i * target.row_stride] = (<const double*>(tile + j * SLOT + i))[which]


cdef void load_steps(Matrix source, const Filter* f, idx position, idx n, vec* out) noexcept nogil:
    """Each row's value less that of the row before."""
    cdef int64_t index[LANES]
    cdef vec before, value
    cdef idx i
    for i in range(LANES):
        index[i] = source.row_stride * clamp(f.starts[i] + position - 1, 0, n - 1)
    load_rows(source, f, NULL, position, n, out)
    before = vgather(source.data, index)
    for i in range(ROWS):
        value = out[i]
        out[i] = value - before
        before = value


cdef bint stage_tile(const StateModel* model, const Series* series, Filter* f,
                     idx position) noexcept nogil:
    """Load a tile's steps and data. Returns whether the registers have to be computed again."""
    cdef vec* steps = f.staged
    cdef vec* same = f.staged + SLOT
    cdef vec* spare = f.staged + 2 * SLOT
    cdef vec rows, one = splat(1.0), zero = splat(0.0), least = one, change = zero
    cdef idx i, j, n = series.n, p = series.X.columns
    for i in range(LANES):
        set_lane(&rows, i, f.starts[i] + position)
    for i in range(ROWS):
        same[i] = if_less(zero, rows + <double>i, one)
        steps[i] = if_less(rows + <double>i, splat(n), one)
        f.seen[i] = steps[i] if position + i < series.length else zero
        f.variances[i] = zero
    if series.t.data and not model.is_even:
        load_steps(series.t, f, position, n, steps)
    if series.low.data and not model.is_even:
        load_steps(series.low, f, position, n, spare)
        for i in range(ROWS):
            steps[i] = steps[i] + spare[i]
    if series.group.data:
        load_steps(series.group, f, position, n, spare)
        for i in range(ROWS):
            same[i] = if_equal(spare[i], zero, same[i])
    for i in range(ROWS):
        steps[i] = splat(series.step) if model.is_even else if_equal(same[i], one, steps[i])
        least = vmin(least, same[i])
        if f.primed and not model.is_even:
            change = change + vabs(steps[i] - f.machine.values[SLOT + i]) + vabs(
                same[i] - f.machine.values[2 * SLOT + i])
    f.fresh = not all_less(zero, least)
    if series.sources.data:
        load_sources(series, f, position)
    else:
        load_rows(series.X, f, NULL, position, n, f.data)
        load_rows(series.y, f, f.y_columns if series.responses else NULL, position, n,
                  f.data + p * SLOT)
    if series.yerr.data and not series.sources.data:
        load_rows(series.yerr, f, f.yerr_columns if series.responses else NULL, position, n, spare)
        for i in range(ROWS):
            f.seen[i] = if_less(spare[i], splat(INFINITY), f.seen[i])
            spare[i] = if_less(zero, f.seen[i], spare[i])
            f.variances[i] = spare[i] * spare[i]
            for j in range(p, p + series.y.columns):
                f.data[j * SLOT + i] = if_less(zero, f.seen[i], f.data[j * SLOT + i])
    return not f.primed or series.inputs.columns or not all_equal(change, zero)


cdef void evaluate_tile(const StateModel* model, const Series* series, Filter* f,
                        idx position) noexcept nogil:
    memcpy(<void*>(f.machine.values + SLOT), <void*>f.staged, 2 * SLOT * sizeof(vec))
    load_rows(series.inputs, f, NULL, position, series.n, f.machine.values + INPUTS * SLOT)
    run_program(&model.program, &f.machine, model.program.once, model.program.length)
    f.primed = True
