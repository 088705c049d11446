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
    const int64_t* sources
    const double* constants
    idx constant_count
    const char* cancelled
    const double* assumed  # the covariance that segments start from, if not that of the entries

cdef struct Filter:
    Machine machine
    int64_t* starts  # (LANES,) each
    int64_t* problems
    int64_t* y_columns
    int64_t* yerr_columns
    idx used  # lanes
    idx position  # of the last tile of sources, which shows the direction of travel
    bint primed  # the registers hold the values for the steps in register 1
    bint fresh  # some group starts in this tile
    vec* staged  # (3, SLOT)
    vec* data  # (columns, SLOT)
    vec* variances  # (ROWS,): yerr², and then α
    vec* seen  # (ROWS,): 1 or 0
    vec* inverses
    vec* P
    vec* means
    vec* A  # (ROWS, J, d), and h and the gains likewise
    vec* h
    vec* gains
    vec* g  # (2, J)
    vec* work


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
    f.staged = take(arena, 3 * SLOT)
    f.data = take(arena, data * SLOT)
    f.variances = take(arena, ROWS)
    f.seen = take(arena, ROWS)
    f.inverses = take(arena, ROWS)
    f.P = take(arena, J * J)
    f.means = take(arena, columns * J)  # follows P, so that a checkpoint is one copy
    f.A = take(arena, ROWS * J * model.d)
    f.h = take(arena, ROWS * J)
    f.gains = take(arena, ROWS * J)
    f.g = take(arena, 2 * J)
    f.work = take(arena, 2 * J + 2 * model.d * model.d + 8 * model.d)
    return f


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
    f.primed, f.position = False, 0
    clear(f.machine.values, SLOT)
    run_program(&model.program, &f.machine, 0, model.program.once)


cdef void load_rows(Matrix source, const Filter* f, const int64_t* columns, idx position, idx n,
                    vec* out) noexcept nogil:
    """out[j * SLOT + i] = source[start + position + i, j]; the last row is repeated."""
    cdef int64_t index[LANES]
    cdef vec run[RUN]
    cdef idx i, j, c, which, done, stride = source.row_stride
    cdef bint inside = True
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
    cdef idx which, i, j, row, place
    cdef double spare
    cdef double* out
    for which in range(f.used if target.data else 0):
        row = f.starts[which] + position
        if series.sources:
            for i in range(min(<idx>ROWS, series.length - position, series.n - row)):
                place = -1 - series.sources[row + i]
                out = target.data + place * target.row_stride if place >= 0 else &spare
                for j in range(target.columns):
                    out[j * target.column_stride * (place >= 0)] = (
                        (<const double*>(tile + j * SLOT + i))[which])
            continue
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


cdef void load_sources(const Series* series, Filter* f, idx position) noexcept nogil:
    cdef int64_t index[LANES]
    cdef int64_t places[LANES]
    cdef vec run[RUN]
    cdef vec error
    cdef Matrix y = series.y
    cdef idx i, j, c, which, done, ahead = 2 * ROWS if position >= f.position else -2 * ROWS
    f.position = position
    for i in range(ROWS):
        for which in range(LANES):
            places[which] = series.sources[min(f.starts[which] + position + i, series.n - 1)]
            index[which] = max(places[which], 0) * y.row_stride
        if i < LANES:
            prefetch(series.sources + f.starts[i] + position + ahead)
            prefetch(series.sources + f.starts[i] + position + ahead + 8)
        for which in range(LANES if y.columns > 1 or i % 4 == 0 else 0):
            prefetch(y.data + index[which] + ahead * y.row_stride)
        f.seen[i] = if_less(splat(-1.0), vfrom_integers(places), f.seen[i])
        if y.column_stride == 1 and y.columns >= RUN:
            for j in range((y.columns + RUN - 1) // RUN):
                done = min(j * RUN, y.columns - RUN)
                vgather_rows(y.data + done, index, run)
                for c in range(RUN):
                    f.data[(done + c) * SLOT + i] = run[c]
        else:
            for j in range(y.columns):
                f.data[j * SLOT + i] = vgather(y.data + j * y.column_stride, index)
        if series.yerr.data:
            for which in range(LANES):
                index[which] = max(places[which], 0) * series.yerr.row_stride
            error = vgather(series.yerr.data, index)
            f.variances[i] = error * error


cdef bint stage_tile(const Series* series, Filter* f, idx position) noexcept nogil:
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
    if series.t.data:
        load_steps(series.t, f, position, n, steps)
    if series.low.data:
        load_steps(series.low, f, position, n, spare)
        for i in range(ROWS):
            steps[i] = steps[i] + spare[i]
    if series.group.data:
        load_steps(series.group, f, position, n, spare)
        for i in range(ROWS):
            same[i] = if_equal(spare[i], zero, same[i])
    for i in range(ROWS):
        steps[i] = if_equal(same[i], one, steps[i])
        least = vmin(least, same[i])
        if f.primed:
            change = change + vabs(steps[i] - f.machine.values[SLOT + i]) + vabs(
                same[i] - f.machine.values[2 * SLOT + i])
    f.fresh = not all_less(zero, least)
    if series.sources:
        load_sources(series, f, position)
    else:
        load_rows(series.X, f, NULL, position, n, f.data)
        load_rows(series.y, f, f.y_columns, position, n, f.data + p * SLOT)
    if series.yerr.data and not series.sources:
        load_rows(series.yerr, f, f.yerr_columns, position, n, spare)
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
