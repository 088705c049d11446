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
    vec* A  # (ROWS, stored)
    vec* Q  # of a small state: (ROWS, its lower triangle)
    vec* h  # (ROWS, J), as are the gains
    vec* gains
    vec* g  # (3, J)
    vec* work


cdef inline bint is_small(idx J, idx d) noexcept nogil:
    """Whether a state has code of its own size. Three or four single states are too rare."""
    return (J <= 2 and d <= 2) or J == d == 3 or (J == 4 and d == 2)


cdef inline bint is_wide(const StateModel* model) noexcept nogil:
    return model.d > 2 and not is_small(model.J, model.d)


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
    f.A = take(arena, (2 if model.is_even else ROWS) * J * model.d)
    f.Q = take(arena, ROWS * J * (J + 1) // 2 if is_small(J, model.d) else 0)
    f.h = take(arena, ROWS * J)
    f.gains = take(arena, ROWS * J)
    f.g = take(arena, 3 * J)
    f.work = take(arena, max(J, columns + 1, 4) * J if is_wide(model) or model.is_even else J)
    return f


cdef void read_model(const StateModel* model, Filter* f) noexcept nogil:
    cdef idx J = model.J
    if is_wide(model):
        f.stored = find_links(model.transition, J, model.d, f.ahead, f.behind, f.registers)
    else:
        f.stored = J * model.d
        memcpy(f.registers, model.transition, f.stored * sizeof(int32_t))
    if is_small(J, model.d):
        clear(f.Q, ROWS * J * (J + 1) // 2)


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
    cdef idx i, j, c, which, done, first, stride = source.row_stride
    cdef const double* row
    cdef bint inside = True
    if f.together and not columns:
        first = f.starts[0] + position
        for j in range(source.columns):
            row = source.data + j * source.column_stride
            if first + ROWS <= n:
                for i in range(ROWS):
                    out[j * SLOT + i] = splat(row[(first + i) * stride])
            else:
                for i in range(ROWS):
                    out[j * SLOT + i] = splat(row[min(first + i, n - 1) * stride])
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


cdef inline void fetch_ahead(const Series* series, const Filter* f, idx row) noexcept nogil:
    """Ask for what a lane that is at this row will soon need."""
    row += -ROWS if f.backwards else 2 * ROWS
    fetch_rows(series.t, row)
    fetch_rows(series.group, row)
    fetch_rows(series.inputs, row)
    fetch_rows(series.sources if series.sources.data else series.X, row)
    if not (series.responses or series.sources.data):
        fetch_rows(series.y, row)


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
    cdef vec rows, one = splat(1.0), zero = splat(0.0), least = one
    cdef bint has_changed = not f.primed or series.inputs.columns
    cdef idx i, j, n = series.n, p = series.X.columns
    cdef vec* column
    cdef vec* seen = f.seen
    cdef vec* variances = f.variances
    cdef const vec* last = f.machine.values + SLOT  # the steps, and then the flags
    for i in range(LANES):
        set_lane(&rows, i, f.starts[i] + position)
    for i in range(ROWS):
        same[i], variances[i] = one, zero
        steps[i] = if_less(rows + <double>i, splat(n), one)
        seen[i] = steps[i]
    same[0] = if_less(zero, rows, one)
    for i in range(series.length - position, ROWS):
        seen[i] = zero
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
    for i in range(ROWS if series.group.data else 1):
        steps[i] = if_equal(same[i], one, steps[i])
        least = vmin(least, same[i])
    f.fresh = not all_less(zero, least)
    for i in range(ROWS if model.is_even else 0):
        steps[i] = splat(series.step)
    for i in range(0 if has_changed or model.is_even else ROWS):
        if not (all_equal(steps[i], last[i]) and all_equal(same[i], last[SLOT + i])):
            has_changed = True
            break
    if series.sources.data:
        load_sources(series, f, position)
    else:
        load_rows(series.X, f, NULL, position, n, f.data)
        load_rows(series.y, f, f.y_columns if series.responses else NULL, position, n,
                  f.data + p * SLOT)
    if series.yerr.data and not series.sources.data:
        load_rows(series.yerr, f, f.yerr_columns if series.responses else NULL, position, n, spare)
        for i in range(ROWS):
            seen[i] = if_less(spare[i], splat(INFINITY), seen[i])
            variances[i] = if_less(zero, seen[i], spare[i] * spare[i])
        for j in range(p, p + series.y.columns):
            column = f.data + j * SLOT
            for i in range(ROWS):
                column[i] = if_less(zero, seen[i], column[i])
    return has_changed


cdef inline vec noise_of(bint fresh, const vec* values, idx stepped, idx initial) noexcept nogil:
    if fresh:
        return choose(splat(0.0), values[2 * SLOT], values[stepped * SLOT], values[initial * SLOT])
    return values[stepped * SLOT]


cdef inline void spread(const vec* values, idx step, vec* out) noexcept nogil:
    cdef idx i
    for i in range(ROWS):
        out[i * step] = values[i]


cdef void lay_out_rows(const StateModel* model, Filter* f) noexcept nogil:
    """Copy each row's A, Q and h from the registers, so that the filter reads them in order."""
    cdef const vec* values = f.machine.values
    cdef idx J = model.J, stored = f.stored, triangle = J * (J + 1) // 2, i, j
    cdef Entry entry
    cdef vec* out
    for j in range(stored):
        out = f.A + j
        spread(values + f.registers[j] * SLOT, stored, out)
        for i in range(ROWS if f.fresh else 0):
            out[i * stored] = out[i * stored] * values[2 * SLOT + i]
    for j in range(J):
        spread(values + model.loading[j] * SLOT, J, f.h + j)
    for j in range(model.entry_count if is_small(J, model.d) else 0):
        entry = model.entries[j]
        out = f.Q + entry.row * (entry.row + 1) // 2 + entry.column
        spread(values + entry.stepped * SLOT, triangle, out)
        for i in range(ROWS if f.fresh else 0):
            out[i * triangle] = noise_of(True, values + i, entry.stepped, entry.initial)


cdef void evaluate_tile(const StateModel* model, const Series* series, Filter* f,
                        idx position) noexcept nogil:
    memcpy(<void*>(f.machine.values + SLOT), <void*>f.staged, 2 * SLOT * sizeof(vec))
    load_rows(series.inputs, f, NULL, position, series.n, f.machine.values + INPUTS * SLOT)
    run_program(&model.program, &f.machine, model.program.once, model.program.length)
    if not model.is_even:
        lay_out_rows(model, f)
    f.primed = True
