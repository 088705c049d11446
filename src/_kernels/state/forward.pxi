# The filter's way through one tile: first the covariance and the gains, then the columns of data.
#
# Each row's update waits for the next row's transition, so that the two share one pass over the
# memory. Within a tile only the blocks of P on and below the diagonal are kept.

# What a tile leaves for the way back, for each of its rows; any may be NULL.
cdef struct Trail:
    vec* P  # before the row's transition
    vec* means
    vec* predicted  # P after it
    vec* signal  # P h for the signal's h, then that h, its variance, and each column's mean of it


cdef inline void predict_block(vec* block, const vec* left, const vec* right, const vec* gain,
                               const vec* g, bint diagonal, idx J, idx d,
                               vec* work) noexcept nogil:
    """block <- left (block - gain gᵀ) rightᵀ, which is also left in `work`."""
    cdef vec* T = work + d * d
    cdef vec total
    cdef idx i, j, c
    for i in range(d):
        for j in range(d):
            work[i * d + j] = block[i * J + j] - gain[i] * g[j]
    for i in range(d):
        for j in range(d):
            total = left[i * d] * work[j]
            for c in range(1, d):
                total = total + left[i * d + c] * work[c * d + j]
            T[i * d + j] = total
    for i in range(d):
        for j in range(i + 1 if diagonal else d):
            work[i * d + j] = inner(T + i * d, right + j * d, d)
            block[i * J + j] = work[i * d + j]
            if diagonal:
                work[j * d + i] = work[i * d + j]
                block[j * J + i] = work[i * d + j]


cdef inline void predict_covariance(vec* P, const vec* A, const vec* h, const vec* gain,
                                    const vec* before, vec* g, idx J, idx d) noexcept nogil:
    """P <- A (P - gain beforeᵀ) Aᵀ, and g = P h."""
    cdef vec block[8]
    cdef vec left[4]
    cdef vec sums[2]
    cdef vec own_gain[2]
    cdef vec own_h[2]
    cdef idx row, column, i, j
    for row in range(J // d):
        for i in range(d):
            sums[i], own_gain[i], own_h[i] = splat(0.0), gain[row * d + i], h[row * d + i]
        for i in range(d * d):
            left[i] = A[row * d * d + i]
        for column in range(row):
            predict_block(P + (row * J + column) * d, left, A + column * d * d, own_gain,
                          before + column * d, False, J, d, block)
            for j in range(d):
                for i in range(d):
                    sums[i] = sums[i] + block[i * d + j] * h[column * d + j]
                    g[column * d + j] = g[column * d + j] + block[i * d + j] * own_h[i]
        predict_block(P + row * (J + 1) * d, left, left, own_gain, before + row * d, True, J, d,
                      block)
        for i in range(d):
            g[row * d + i] = sums[i] + inner(block + i * d, own_h, d)


cdef inline void leave_trail(const StateModel* model, const vec* values, const vec* P,
                             const Trail* trail, idx i, idx columns, idx J) noexcept nogil:
    cdef vec* signal = trail.signal + i * (2 * J + 1 + columns)
    cdef vec total
    cdef idx a, b
    if trail.predicted:
        mirror_lower(P, J, trail.predicted + i * J * J)
    if trail.signal:
        for a in range(J):
            signal[J + a] = values[model.signal[a] * SLOT]
        for a in range(J):
            total = P[a * J + a] * signal[J + a]
            for b in range(a):
                total = total + P[a * J + b] * signal[J + b]
                signal[b] = signal[b] + P[a * J + b] * signal[J + a]
            signal[a] = total
        signal[2 * J] = inner(signal, signal + J, J)


cdef inline void update_covariance(const vec* P, const vec* gain, const vec* g, idx J,
                                   vec* out) noexcept nogil:
    cdef idx i, j
    for i in range(J):
        for j in range(i + 1):
            out[i * J + j] = P[i * J + j] - gain[i] * g[j]
            out[j * J + i] = out[i * J + j]


cdef inline vec noise_of(bint fresh, const vec* values, idx stepped, idx initial) noexcept nogil:
    if fresh:
        return choose(splat(0.0), values[2 * SLOT], values[stepped * SLOT], values[initial * SLOT])
    return values[stepped * SLOT]


cdef inline void add_small_noise(const Filter* f, const vec* values, const vec* h, vec* P, vec* g,
                                 idx J) noexcept nogil:
    """Every place is a constant here, so that P and g can stay in the processor's registers."""
    cdef vec along[4]
    cdef vec noise
    cdef idx i, j
    for i in range(J):
        for j in range(i, -1, -1):
            noise = noise_of(f.fresh, values, f.noises[i * J + j], f.noises[(J + i) * J + j])
            P[i * J + j] = P[i * J + j] + noise
            if j == i:
                along[i] = noise * h[i]
            else:
                P[j * J + i] = P[i * J + j]
                along[i], along[j] = along[i] + noise * h[j], along[j] + noise * h[i]
    for i in range(J):
        g[i] = g[i] + along[i]


cdef inline void predict_wide(const StateModel* model, const Filter* f, const vec* values,
                              const vec* updated, const vec* A, const vec* h, vec* g,
                              idx J) noexcept nogil:
    """The lower triangle of P <- A updated Aᵀ + Q, and g = P h."""
    cdef vec* P = f.P
    cdef const Entry* entries = model.entries
    cdef vec* target
    cdef idx i, j, count = model.entry_count
    move_linked(f.ahead, A, updated, J, f.work, P)
    for j in range(count if f.fresh else 0):
        target = P + entries[j].row * J + entries[j].column
        target[0] = target[0] + noise_of(True, values, entries[j].stepped, entries[j].initial)
    for j in range(0 if f.fresh else count):
        target = P + entries[j].row * J + entries[j].column
        target[0] = target[0] + values[entries[j].stepped * SLOT]
    clear(g, J)
    for j in range(J):
        for i in range(J if model.loading[j] else 0):
            g[i] = g[i] + h[j] * P[max(i, j) * J + min(i, j)]


cdef inline void add_noise(const StateModel* model, const Filter* f, const vec* values,
                           const vec* h, vec* P, vec* g, idx J) noexcept nogil:
    cdef Entry entry
    cdef vec noise
    cdef idx j
    for j in range(model.entry_count):
        entry = model.entries[j]
        noise = noise_of(f.fresh, values, entry.stepped, entry.initial)
        P[entry.row * J + entry.column] = P[entry.row * J + entry.column] + noise
        g[entry.row] = g[entry.row] + noise * h[entry.column]
        if entry.row != entry.column:
            P[entry.column * J + entry.row] = P[entry.row * J + entry.column]
            g[entry.column] = g[entry.column] + noise * h[entry.row]


cdef inline void find_gains(const StateModel* model, const Series* series, Filter* f, idx position,
                            idx rows, idx columns, const Trail* trail, idx J, idx d) noexcept nogil:
    cdef bint is_small = J <= 4 and d <= 2
    cdef vec small_P[16]
    cdef vec small_g[12]
    cdef vec* P = &small_P[0] if is_small else f.P
    cdef vec* g = &small_g[0] if is_small else f.g
    cdef vec* before = g + J
    cdef vec* gain = before + J
    cdef const vec* values
    cdef vec* updated
    cdef vec* A
    cdef vec* h
    cdef vec alpha, inverse, rough, seen
    cdef idx i, j, row, stored = f.stored if d == WIDE else J * d
    for j in range(J * J if is_small else 0):
        P[j] = f.P[j]
    for j in range(J):
        before[j], gain[j] = splat(0.0), splat(0.0)
    for i in range(rows):
        values, seen, A, h = f.machine.values + i, f.seen[i], f.A + i * stored, f.h + i * J
        if i < LANES and not f.together:
            row = f.starts[i] + position + (-ROWS if f.backwards else 2 * ROWS)
            fetch_rows(series.t, row)
            fetch_rows(series.group, row)
            fetch_rows(series.inputs, row)
            fetch_rows(series.sources if series.sources.data else series.X, row)
            if not (series.responses or series.sources.data):
                fetch_rows(series.y, row)
        updated = trail.P + i * J * J if trail and trail.P else f.P
        if d == WIDE or (trail and trail.P):
            update_covariance(P, gain, before, J, updated)
        for j in range(stored):
            A[j] = values[f.registers[j] * SLOT]
        for j in range(stored if f.fresh else 0):
            A[j] = A[j] * values[2 * SLOT]
        for j in range(J):
            h[j] = values[model.loading[j] * SLOT]
        if d == WIDE:
            predict_wide(model, f, values, updated, A, h, g, J)
        else:
            predict_covariance(P, A, h, gain, before, g, J, d)
            if is_small:
                add_small_noise(f, values, h, P, g, J)
            else:
                add_noise(model, f, values, h, P, g, J)
        if trail and (trail.predicted or trail.signal):
            leave_trail(model, values, P, trail, i, columns, J)
        alpha = inner(g, h, J) + (values[model.white * SLOT] + f.variances[i])
        alpha = alpha * seen + (1.0 - seen)
        inverse = seen / alpha
        f.variances[i], f.inverses[i] = alpha, inverse
        for j in range(J):
            # Correctly rounded, so that a state that is seen without noise is left none.
            rough = g[j] * inverse
            gain[j], before[j] = rough + (g[j] - rough * alpha) * inverse, g[j]
            f.gains[i * J + j] = gain[j]
    update_covariance(P, gain, before, J, f.P)


cdef inline void innovate(const Filter* f, idx rows, idx first, idx count, idx columns, vec* tile,
                          const Trail* trail, bint coloring, idx J, idx d) noexcept nogil:
    """`count` columns of a tile from `first` on become innovations, or the reverse."""
    cdef vec small[16]
    cdef vec pending[4]
    cdef vec seen[4]
    cdef vec updated[2]
    cdef vec own_gain[2]
    cdef vec own_h[2]
    cdef vec own_A[4]
    cdef bint is_small = J <= 4 and d <= 2
    cdef vec* means = &small[0] if is_small else f.means + first * J
    cdef vec* signal
    cdef vec* moving
    cdef const vec* gain = f.gains
    cdef const vec* A = f.A
    cdef const vec* h = f.h
    cdef vec moved
    cdef idx i, j, c, block
    tile += first * SLOT
    for j in range(count * J if is_small else 0):
        small[j] = f.means[first * J + j]
    for c in range(count):
        pending[c] = splat(0.0)
    for i in range(rows):
        for c in range(count):
            seen[c] = splat(0.0)
        if d == WIDE:
            moving = trail.means + (i * columns + first) * J if trail and trail.means else f.work
            for c in range(count):
                add_multiple(means + c * J, pending[c], gain, J, moving + c * J)
            move_columns(f.ahead, A, moving, count, J, means, False, False)
            for j in range(J):
                for c in range(count):
                    seen[c] = seen[c] + h[j] * means[c * J + j]
        for block in range(0 if d == WIDE else J // d):
            for j in range(d):  # or they would be loaded again after each store
                own_gain[j], own_h[j] = gain[block * d + j], h[block * d + j]
            for j in range(d * d):
                own_A[j] = A[block * d * d + j]
            for c in range(count):
                for j in range(d):
                    updated[j] = means[c * J + block * d + j] + own_gain[j] * pending[c]
                    if trail and trail.means:
                        trail.means[(i * columns + first + c) * J + block * d + j] = updated[j]
                for j in range(d):
                    moved = inner(own_A + j * d, updated, d)
                    means[c * J + block * d + j] = moved
                    seen[c] = seen[c] + own_h[j] * moved
        for c in range(count):
            if trail and trail.signal:
                signal = trail.signal + i * (2 * J + 1 + columns) + J
                signal[J + 1 + first + c] = inner(signal, means + c * J, J)
            if coloring:
                pending[c] = tile[c * SLOT + i] * vsqrt(f.variances[i])
                tile[c * SLOT + i] = pending[c] + seen[c]
            else:
                pending[c] = tile[c * SLOT + i] - seen[c]
                tile[c * SLOT + i] = pending[c]
        gain, A, h = f.gains + i * J, A + f.stored, h + J
    for c in range(count):
        add_multiple(means + c * J, pending[c], gain, J, f.means + (first + c) * J)


cdef inline void filter_rows(const StateModel* model, const Series* series, Filter* f, idx position,
                             idx first, idx columns, vec* tile, const Trail* trail, bint coloring,
                             idx J, idx d) noexcept nogil:
    cdef idx rows = min(<idx>ROWS, series.length - position)
    find_gains(model, series, f, position, rows, columns, trail, J, d)
    while first + 4 <= columns and not coloring:
        innovate(f, rows, first, 4, columns, tile, trail, False, J, d)
        first += 4
    while first < columns:
        innovate(f, rows, first, 1, columns, tile, trail, coloring, J, d)
        first += 1


cdef void filter_state_tile(const StateModel* model, const Series* series, Filter* f, idx position,
                            idx first, idx columns, vec* tile, const Trail* trail,
                            bint coloring) noexcept nogil:
    """Constant sizes unroll the loops over states."""
    cdef idx J = model.J, d = model.d
    if model.is_even:
        filter_even_tile(model, f, series.n, min(<idx>ROWS, series.n - position), columns - first,
                         f.means + first * J, tile + first * SLOT, trail.P if trail else NULL)
    elif is_wide(model):
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, J, WIDE)
    elif J == 1:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, 1, 1)
    elif J == 2 and d == 1:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, 2, 1)
    elif J == 2 and d == 2:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, 2, 2)
    elif J == 4 and d == 2:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, 4, 2)
    elif d == 1 and J > 4 and not trail:  # a known NULL takes the tests out of the inner loops
        filter_rows(model, series, f, position, first, columns, tile, NULL, coloring, J, 1)
    elif d == 2 and J > 4 and not trail:
        filter_rows(model, series, f, position, first, columns, tile, NULL, coloring, J, 2)
    elif d == 1 and J > 4:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, J, 1)
    elif d == 2 and J > 4:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, J, 2)
    if position % (4 * ROWS) == 0:
        flush(f.means + first * J, (columns - first) * J, 1e-300)
        flush(f.P, state_size(model, 0), 1e-300)
