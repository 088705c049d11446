# The second pass: each segment from its true state, forward and perhaps back again.
#
# Only the state at the start of each tile is kept. The way back filters a tile once more.

# The size of the terms of a smoothed variance: over that variance, and over the filter's.
cdef double MOST_CANCELLATION = 1e11, HARMLESS_CANCELLATION = 1e3

cdef struct Replay:
    idx columns
    const double* mixing  # (problems, q, columns), or NULL for [X, y] as they are
    const double* edges  # NULL if there is one segment a problem
    double weight
    bint coloring
    Matrix whitened  # outputs, any of which may be NULL
    Matrix alpha
    Matrix solved  # K⁻¹ Z
    Matrix diagonal  # of K⁻¹
    Matrix smoothed  # the signal's mean, given each column
    Matrix variance  # and its variance
    Matrix restarts  # (n, columns²): see `emit_restarts`
    Matrix steps  # see `whiten_waves`
    Matrix design  # X at the rows that are not observed; see `add_trend`
    Matrix weights
    double* gradient  # (problems of this call, constants)
    double sharpness  # about the largest 1 / α; see `smoothed_variance`

cdef struct Replayer:
    Adjoint back
    Trail trail
    vec* tile
    vec* mixing
    vec* checkpoints
    vec* outputs  # (2 columns + 2 + columns², SLOT)
    vec* design
    vec* transposed
    vec* moved


cdef inline bint goes_back(const Replay* job) noexcept nogil:
    return (job.solved.data or job.diagonal.data or job.smoothed.data or job.variance.data
            or job.restarts.data or job.gradient)


cdef Replayer take_replayer(Arena* arena, const StateModel* model, const Series* series,
                            const Replay* job) noexcept nogil:
    cdef Replayer z
    cdef idx J = model.J, c = job.columns, q = series.X.columns + series.y.columns
    cdef idx tiles = (series.length + ROWS - 1) // ROWS if goes_back(job) else 0
    cdef bint gradient = job.gradient != NULL
    cdef bint has_G = gradient or job.diagonal.data or job.variance.data or job.restarts.data
    z.back = Adjoint(c, job.weight, gradient, has_G, take(arena, state_size(model, c)), NULL,
                     take(arena, J), take(arena, c))
    z.back.G = z.back.r + c * J
    memset(&z.trail, 0, sizeof(Trail))
    if gradient:
        z.trail.P = take(arena, ROWS * (even_trail_size(J, c) if model.is_even else J * J))
    if gradient or job.restarts.data:
        z.trail.means = take(arena, ROWS * c * J)
    if gradient and model.loading_varies:
        z.trail.predicted = take(arena, ROWS * J * J)
    if job.smoothed.data or job.variance.data:
        z.trail.signal = take(arena, ROWS * (2 * J + 1 + c))
    z.tile = take(arena, c * SLOT)
    z.mixing = take(arena, q * c if job.mixing else 0)
    z.checkpoints = take(
        arena, 0 if series.checkpoints and not job.mixing else tiles * state_size(model, c))
    z.outputs = take(arena, (2 * c + 2 + job.restarts.columns + job.steps.columns) * SLOT)
    z.design = take(arena, job.design.columns * SLOT)
    z.transposed = take(arena, 3 * J)
    z.moved = take(arena, (c + 1) * J)
    return z


cdef void mix_tile(const Replay* job, const Filter* f, Replayer* z, idx q) noexcept nogil:
    cdef vec total[8]
    cdef idx c, half, i, j
    if not job.mixing:
        memcpy(<void*>z.tile, <void*>f.data, q * SLOT * sizeof(vec))
        return
    for c in range(job.columns):
        for half in range(ROWS // 8):
            for i in range(8):
                total[i] = splat(0.0)
            for j in range(q):
                for i in range(8):
                    total[i] = total[i] + z.mixing[j * job.columns + c] * f.data[
                        j * SLOT + 8 * half + i]
            for i in range(8):
                z.tile[c * SLOT + 8 * half + i] = total[i]


cdef void mix_checkpoints(const StateModel* model, const Series* series, const Replay* job,
                          Replayer* z, idx first) noexcept nogil:
    """The first pass has left the means of [X, y]. Those of the mixed columns are their mixture."""
    cdef idx J = model.J, q = series.X.columns + series.y.columns, columns = job.columns
    cdef idx before = state_size(model, 0), tile, c, j
    cdef const vec* kept
    cdef vec* out
    for tile in range((series.settled[first] + ROWS - 1) // ROWS,
                      (series.length + ROWS - 1) // ROWS):
        kept = checkpoints_of(series, first, before + q * J) + tile * (before + q * J)
        out = z.checkpoints + tile * (before + columns * J)
        memcpy(<void*>out, <void*>kept, before * sizeof(vec))
        clear(out + before, columns * J)
        for c in range(columns):
            for j in range(q):
                add_multiple(out + before + c * J, z.mixing[j * columns + c], kept + before + j * J,
                             J, out + before + c * J)


cdef inline void emit_adjoints(const StateModel* model, Filter* f, Replayer* z, idx i, vec own,
                               const vec* A, idx J, idx d) noexcept nogil:
    """∂f/∂(each register that row i read)."""
    cdef vec* adjoints = f.machine.adjoints + i
    cdef const vec* G = z.back.G
    cdef const vec* P = z.trail.P + i * J * J
    cdef const vec* means = z.trail.means + i * z.back.columns * J
    cdef const Entry* entry
    cdef vec* target
    cdef vec same = f.machine.values[2 * SLOT + i], total
    cdef idx j, c, a, b, block
    adjoints[model.white * SLOT] = adjoints[model.white * SLOT] + 0.5 * own
    for j in range(model.entry_count):
        entry = model.entries + j
        total = G[entry.row * J + entry.column] * (0.5 if entry.row == entry.column else 1.0)
        if f.fresh:
            adjoints[entry.initial * SLOT] = adjoints[entry.initial * SLOT] + total * (1.0 - same)
            total = total * same
        adjoints[entry.stepped * SLOT] = adjoints[entry.stepped * SLOT] + total
    if d == WIDE:
        move_columns(f.ahead, A, P, J, J, f.work, False, False)
        for a in range(J):
            for j in range(f.ahead.ends[a - 1] if a else 0, f.ahead.ends[a]):
                b, target = f.ahead.sources[j], adjoints + f.registers[j] * SLOT
                total = splat(0.0)
                for c in range(z.back.columns):
                    total = total + z.back.r[c * J + a] * means[c * J + b]
                target[0] = target[0] + (total + dot(G + a * J, f.work + b * J, J)) * same
    for block in range(0 if d == WIDE else J // d):
        for b in range(d):
            move_mean(A, P + (block * d + b) * J, J, d, z.moved)
            for a in range(block * d, block * d + d):
                total = inner(G + a * J, z.moved, J)
                for c in range(z.back.columns):
                    total = total + z.back.r[c * J + a] * means[c * J + block * d + b]
                target = adjoints + model.transition[a * d + b] * SLOT
                target[0] = target[0] + total * same
    if model.loading_varies:
        emit_loading(model, f, z, i, A)


cdef void predict_means(const StateModel* model, const Filter* f, Replayer* z, idx i,
                        const vec* A) noexcept nogil:
    """Those of row i, into `z.moved`."""
    cdef idx J = model.J, columns = z.back.columns, c
    cdef const vec* means = z.trail.means + i * columns * J
    if is_wide(model):
        move_columns(f.ahead, A, means, columns, J, z.moved, False, False)
        return
    for c in range(columns):
        if model.d == 1:
            move_mean(A, means + c * J, J, 1, z.moved + c * J)
        else:
            move_mean(A, means + c * J, J, model.d, z.moved + c * J)


cdef void emit_loading(const StateModel* model, Filter* f, Replayer* z, idx i,
                       const vec* A) noexcept nogil:
    cdef idx J = model.J, c, j
    cdef vec* target
    times_vector(z.trail.predicted + i * J * J, z.back.along, J, f.g)
    predict_means(model, f, z, i, A)
    for c in range(z.back.columns):
        add_multiple(f.g, z.back.solved[c], z.moved + c * J, J, f.g)
    for j in range(J):
        target = f.machine.adjoints + model.loading[j] * SLOT + i
        target[0] = target[0] + f.g[j]


cdef void emit_restarts(const StateModel* model, const Filter* f, Replayer* z, idx i, const vec* A,
                        vec* out) noexcept nogil:
    """What zeroing the rows before this one adds to the later rows' share of Z_aᵀ K⁻¹ Z_b.

    That is m_aᵀ (2 r_b - G m_b) for the predicted means m, once it is made symmetric.
    """
    cdef idx J = model.J, columns = z.back.columns, a, b, j
    cdef vec* pulled = z.moved + columns * J
    predict_means(model, f, z, i, A)
    for b in range(columns):
        for j in range(J):
            pulled[j] = 2.0 * z.back.r[b * J + j] - inner(z.back.G + j * J, z.moved + b * J, J)
        for a in range(columns):
            out[(a * columns + b) * SLOT] = inner(z.moved + a * J, pulled, J)


cdef inline void move_back(const Filter* f, Adjoint back, const vec* A, vec* transposed, idx J,
                           idx d) noexcept nogil:
    cdef vec moved[3]
    cdef idx block, a, b, c
    if d == WIDE:
        if back.has_G:
            move_linked(f.behind, A, back.G, J, f.work, back.G)
            mirror_lower(back.G, J, back.G)
        move_columns(f.behind, A, back.r, back.columns, J, f.work, False, False)
        memcpy(<void*>back.r, <void*>f.work, back.columns * J * sizeof(vec))
        return
    for block in range(J // d):
        for a in range(d):
            for b in range(d):
                transposed[(block * d + a) * d + b] = A[(block * d + b) * d + a]
    if back.has_G:
        move_covariance(back.G, transposed, J, d)
    for c in range(back.columns):
        for block in range(J // d):
            move_mean(transposed + block * d * d, back.r + c * J + block * d, d, d, moved)
            for a in range(d):
                back.r[c * J + block * d + a] = moved[a]


cdef inline vec smoothed_variance(const vec* G, const vec* signal, double sharpness, idx J,
                                  vec* work) noexcept nogil:
    """It is infinite where rounding may have spoilt it.

    G keeps the rounding of its largest terms, which matters where the filter knows little, as
    before the first row, and the later rows know much.
    """
    times_vector(G, signal, J, work)
    cdef vec filtered = signal[2 * J], variance = filtered + inner(signal, work, J)
    cdef vec limit = vmax(MOST_CANCELLATION * variance, HARMLESS_CANCELLATION * vabs(filtered))
    return choose(limit, filtered * (filtered * sharpness), splat(INFINITY), variance)


cdef inline void retreat_rows(const StateModel* model, const Replay* job, Filter* f, Replayer* z,
                              idx rows, idx J, idx d) noexcept nogil:
    cdef idx columns = job.columns, i, c
    cdef Adjoint back = z.back
    cdef const vec* signal
    cdef const vec* A
    cdef vec* out
    cdef vec own
    for i in range(rows - 1, -1, -1):
        out = z.outputs + i
        A = f.A + i * f.stored
        for c in range(columns):
            z.moved[c] = z.tile[c * SLOT + i]
        own = retreat(back, f.h + i * J, f.gains + i * J, f.inverses[i], z.moved, J)
        if job.solved.data:
            for c in range(columns):
                out[c * SLOT] = back.solved[c]
        out[2 * columns * SLOT] = -own
        if z.trail.signal:
            signal = z.trail.signal + i * (2 * J + 1 + columns)
            for c in range(columns):
                out[(columns + c) * SLOT] = signal[2 * J + 1 + c] + inner(
                    signal, back.r + c * J, J)
            if job.variance.data:
                out[(2 * columns + 1) * SLOT] = smoothed_variance(
                    back.G, signal, job.sharpness, J, f.g)
        if job.restarts.data:
            emit_restarts(model, f, z, i, A, out + (2 * columns + 2) * SLOT)
        if job.gradient:
            emit_adjoints(model, f, z, i, own, A, J, d)
        move_back(f, back, A, z.transposed, J, d)


cdef void retreat_tile(const StateModel* model, const Replay* job, Filter* f, Replayer* z,
                       idx rows) noexcept nogil:
    cdef idx J = model.J, d = model.d
    if model.is_even:
        retreat_even_tile(model, f, rows, job.columns, job.weight, z.trail.P, z.back.r)
    elif is_wide(model):
        retreat_rows(model, job, f, z, rows, J, WIDE)
    elif J == 1:
        retreat_rows(model, job, f, z, rows, 1, 1)
    elif J == 2 and d == 1:
        retreat_rows(model, job, f, z, rows, 2, 1)
    elif J == 2 and d == 2:
        retreat_rows(model, job, f, z, rows, 2, 2)
    elif J == 3 and d == 3:
        retreat_rows(model, job, f, z, rows, 3, 3)
    elif J == 4 and d == 2:
        retreat_rows(model, job, f, z, rows, 4, 2)
    elif d == 1:
        retreat_rows(model, job, f, z, rows, J, 1)
    else:
        retreat_rows(model, job, f, z, rows, J, 2)
    flush(z.back.r, state_size(model, job.columns), 1e-300)


cdef void settle_adjoints(const Program* program, Machine* machine) noexcept nogil:
    run_adjoint(program, machine, program.once, program.length)
    clear(machine.adjoints + program.varying * SLOT, (program.registers - program.varying) * SLOT)


cdef void gather_lanes(const double* source, const int64_t* places, idx count,
                       vec* out) noexcept nogil:
    cdef idx i
    for i in range(count):
        out[i] = vgather(source + i, places) if source else splat(0.0)


cdef void emit_steps(const StateModel* model, const Filter* f, vec* out) noexcept nogil:
    cdef const vec* values = f.machine.values
    cdef idx J = model.J, d = model.d, i, j
    for i in range(ROWS):
        for j in range(J * d):
            out[j * SLOT + i] = values[model.transition[j] * SLOT + i] * values[2 * SLOT + i]
        for j in range(J):
            out[(J * d + j) * SLOT + i] = f.h[i * J + j]
            out[(J * (d + 1) + j) * SLOT + i] = f.gains[i * J + j]
        out[J * (d + 2) * SLOT + i] = vsqrt(f.inverses[i])


cdef void replay_forward(const StateModel* model, const Series* series, const Replay* job,
                         Filter* f, Replayer* z, idx settled) noexcept nogil:
    """The checkpoints from position `settled` on are in place already."""
    cdef idx columns = job.columns, size = state_size(model, columns), position = 0
    cdef bint wanted = job.whitened.data or job.alpha.data or job.steps.data
    while position < (series.length if wanted else settled) and not series.cancelled[0]:
        if goes_back(job):
            memcpy(<void*>(z.checkpoints + position // ROWS * size), <void*>f.P, size * sizeof(vec))
            if position + ROWS >= series.length and not wanted:
                return
        if stage_tile(model, series, f, position):
            evaluate_tile(model, series, f, position)
        mix_tile(job, f, z, series.X.columns + series.y.columns)
        filter_state_tile(model, series, f, position, Columns(z.tile, 0, columns, job.coloring),
                          NULL)
        if job.whitened.data and not job.coloring:
            whiten_innovations(f, min(<idx>ROWS, series.length - position), columns, z.tile)
        store_rows(job.whitened, series, f, position, z.tile)
        if job.steps.data:
            emit_steps(model, f, z.outputs)
            store_rows(job.steps, series, f, position, z.outputs)
        store_rows(job.alpha, series, f, position, f.variances)
        position += ROWS


cdef void replay_backward(const StateModel* model, const Series* series, const Replay* job,
                          Filter* f, Replayer* z) noexcept nogil:
    cdef idx columns = job.columns, size = state_size(model, columns)
    cdef idx position = (series.length - 1) // ROWS * ROWS
    cdef bint pending = False
    f.backwards = True
    if job.gradient:
        clear(f.machine.adjoints, model.program.registers * SLOT)
    while position >= 0 and not series.cancelled[0]:
        memcpy(<void*>f.P, <void*>(z.checkpoints + position // ROWS * size), size * sizeof(vec))
        # While the steps stay the same so do the registers, and their adjoints simply add up.
        if stage_tile(model, series, f, position):
            if pending:
                settle_adjoints(&model.program, &f.machine)
            evaluate_tile(model, series, f, position)
        mix_tile(job, f, z, series.X.columns + series.y.columns)
        filter_state_tile(model, series, f, position, Columns(z.tile, 0, columns, False), &z.trail)
        retreat_tile(model, job, f, z, min(<idx>ROWS, series.length - position))
        pending = job.gradient != NULL
        if job.design.data:
            add_trend(series, job, f, z)
        store_rows(job.solved, series, f, position, z.outputs)
        store_rows(job.smoothed, series, f, position,
                   z.outputs + (2 * columns - job.smoothed.columns) * SLOT)
        store_rows(job.diagonal, series, f, position, z.outputs + 2 * columns * SLOT)
        store_rows(job.variance, series, f, position, z.outputs + (2 * columns + 1) * SLOT)
        store_rows(job.restarts, series, f, position, z.outputs + (2 * columns + 2) * SLOT)
        position -= ROWS
    if pending:
        run_adjoint(&model.program, &f.machine, 0, model.program.length)


cdef idx replay_segments(const StateModel* model, const Series* series, const Replay* job,
                         idx start, idx stop, char* workspace) noexcept nogil:
    """Returns the bytes of workspace that it needs; with none, it does nothing else."""
    cdef idx J = model.J, q = series.X.columns + series.y.columns, columns = job.columns
    cdef idx size = state_size(model, columns), first = start, which
    cdef int64_t places[LANES]
    cdef Arena arena = Arena(workspace, 0)
    cdef Filter f = take_filter(&arena, model, q, columns, job.gradient != NULL)
    cdef Replayer z = take_replayer(&arena, model, series, job)
    f.machine.gradient = job.gradient
    while workspace and first < stop:
        begin_segments(model, series, &f, first, stop)
        for which in range(LANES):
            places[which] = f.problems[which] * q * columns
            f.machine.sums[which] = (
                (f.problems[which] - start // series.count) * series.constant_count
                if which < f.used else -1)
        gather_lanes(job.mixing, places, q * columns if job.mixing else 0, z.mixing)
        for which in range(LANES):
            places[which] = 2 * size * min(first + which, stop - 1)
        gather_lanes(job.edges, places, columns * J, f.means)
        gather_lanes(job.edges + columns * J if job.edges else NULL, places,
                     state_size(model, 0), f.P)
        gather_lanes(job.edges + size if job.edges else NULL, places, size, z.back.r)
        if series.checkpoints and not job.mixing:
            z.checkpoints = checkpoints_of(series, first, size)
        elif series.checkpoints and goes_back(job):
            mix_checkpoints(model, series, job, &z, first)
        replay_forward(model, series, job, &f, &z,
                       series.settled[first] if series.checkpoints else series.length)
        if goes_back(job):
            replay_backward(model, series, job, &f, &z)
        first += LANES
    return arena_bytes(&arena)
