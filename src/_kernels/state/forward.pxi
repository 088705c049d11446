# The filter's way through one tile: the covariance and the gains, which do not depend on the data.
#
# Each row's update waits for the next row's transition, so that the two share one pass over the
# memory. Within a tile only the blocks of P on and below the diagonal are kept.

cdef enum:
    MOST_DIVISIONS = 2  # states, up to which dividing each gain is sooner done than correcting it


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


cdef inline void predict_small(vec* P, const vec* A, const vec* Q, const vec* h, const vec* gain,
                               const vec* before, vec* g, idx J, idx d) noexcept nogil:
    """P <- A (P - gain beforeᵀ) Aᵀ + Q, and g = P h, in as few dependent steps as may be."""
    cdef vec moved[16]
    cdef vec total
    cdef idx i, j, c
    update_covariance(P, gain, before, J, P)
    for i in range(J):
        for j in range(i // d * d + d):
            total = A[i * d] * P[i // d * d * J + j]
            for c in range(1, d):
                total = total + A[i * d + c] * P[(i // d * d + c) * J + j]
            moved[i * J + j] = total
    for i in range(J):
        for j in range(i + 1):
            total = Q[i * (i + 1) // 2 + j]
            for c in range(d):
                total = total + moved[i * J + j // d * d + c] * A[j * d + c]
            P[i * J + j], P[j * J + i] = total, total
    times_vector(P, h, J, g)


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


cdef void predict_large(const StateModel* model, const Filter* f, idx i,
                        vec* updated) noexcept nogil:
    """Row i's P and g, after the update by the row before, which is left in `updated` if given.

    As a function of its own it has the processor's registers to itself.
    """
    cdef idx J = model.J
    cdef const vec* values = f.machine.values + i
    cdef const vec* A = f.A + i * f.stored
    cdef const vec* h = f.h + i * J
    cdef vec* g = f.g
    cdef const vec* before = g + J
    cdef const vec* gain = before + J
    if is_wide(model) and not updated:
        updated = f.P
    if updated:
        update_covariance(f.P, gain, before, J, updated)
    if is_wide(model):
        predict_wide(model, f, values, updated, A, h, g, J)
        return
    if model.d == 1:
        predict_covariance(f.P, A, h, gain, before, g, J, 1)
    else:
        predict_covariance(f.P, A, h, gain, before, g, J, 2)
    add_noise(model, f, values, h, f.P, g, J)


cdef inline void find_gains(const StateModel* model, const Series* series, Filter* f, idx position,
                            idx rows, Columns columns, const Trail* trail, idx J,
                            idx d) noexcept nogil:
    """A small state mostly waits for its divisions, so it innovates the row before meanwhile.

    For any other, d is WIDE.
    """
    cdef vec small_P[16]
    cdef vec small_g[12]
    cdef vec* P = &small_P[0] if is_small(J, d) else f.P
    cdef vec* g = &small_g[0] if is_small(J, d) else f.g
    cdef vec* before = g + J
    cdef vec* gain = before + J
    cdef vec* updated
    cdef const vec* h
    cdef const vec* white = f.machine.values + model.white * SLOT
    cdef vec alpha, inverse, rough, seen
    cdef idx triangle = J * (J + 1) // 2, i, j
    for j in range(J * J if is_small(J, d) else 0):
        P[j] = f.P[j]
    for j in range(J):
        before[j], gain[j] = splat(0.0), splat(0.0)
    for i in range(rows):
        seen, h = f.seen[i], f.h + i * J
        if i < LANES and not f.together:
            fetch_ahead(series, f, f.starts[i] + position)
        updated = trail.P + i * J * J if trail and trail.P else NULL
        if is_small(J, d):
            if updated:
                update_covariance(P, gain, before, J, updated)
            predict_small(P, f.A + i * J * d, f.Q + i * triangle, h, gain, before, g, J, d)
        else:
            predict_large(model, f, i, updated)
        if trail and (trail.predicted or trail.signal):
            leave_trail(model, f.machine.values + i, P, trail, i, columns.stop, J)
        # A row that is not seen gets some variance, so that it does not divide by zero.
        alpha = white[i] + f.variances[i] + (1.0 - seen)
        for j in range(J if is_small(J, d) else 0):
            alpha = alpha + g[j] * h[j]
        if not is_small(J, d):
            alpha = alpha + inner(g, h, J)
        # Gains are correctly rounded, so that a state that is seen without noise is left none.
        for j in range(J if J <= MOST_DIVISIONS else 0):
            gain[j] = g[j] * seen / alpha
        inverse = seen / alpha
        for j in range(0 if J <= MOST_DIVISIONS else J):
            rough = g[j] * inverse
            gain[j] = rough + (g[j] - rough * alpha) * inverse
        f.variances[i], f.inverses[i] = alpha * seen + (1.0 - seen), inverse
        for j in range(J):
            f.gains[i * J + j], before[j] = gain[j], g[j]
        if is_small(J, d) and i:
            innovate_small_row(f, i - 1, columns, trail, J, d)
    update_covariance(P, gain, before, J, f.P)
    if is_small(J, d):
        innovate_small_row(f, rows - 1, columns, trail, J, d)


cdef inline void filter_small_rows(const StateModel* model, const Series* series, Filter* f,
                                   idx position, idx rows, Columns columns,
                                   const Trail* trail) noexcept nogil:
    """Constant sizes unroll the loops over states."""
    if model.J == 1:
        find_gains(model, series, f, position, rows, columns, trail, 1, 1)
    elif model.d == 1:
        find_gains(model, series, f, position, rows, columns, trail, 2, 1)
    elif model.J == 2:
        find_gains(model, series, f, position, rows, columns, trail, 2, 2)
    elif model.J == 3:
        find_gains(model, series, f, position, rows, columns, trail, 3, 3)
    else:
        find_gains(model, series, f, position, rows, columns, trail, 4, 2)


cdef void filter_state_tile(const StateModel* model, const Series* series, Filter* f, idx position,
                            Columns columns, const Trail* trail) noexcept nogil:
    cdef idx J = model.J, first = columns.first, count = columns.stop - first
    cdef idx rows = min(<idx>ROWS, series.length - position)
    if model.is_even:
        filter_even_tile(model, f, series.n, rows, count, f.means + first * J,
                         columns.tile + first * SLOT, trail.P if trail else NULL)
    elif not is_small(J, model.d):
        find_gains(model, series, f, position, rows, columns, trail, J, WIDE)
        innovate_large_tile(model, f, rows, columns, trail)
    elif trail or columns.coloring:
        filter_small_rows(model, series, f, position, rows, columns, trail)
    else:  # a known NULL takes the tests out of the inner loops
        filter_small_rows(model, series, f, position, rows, columns, NULL)
    if position % (4 * ROWS) == 0:
        flush(f.means + first * J, count * J, 1e-300)
        flush(f.P, state_size(model, 0), 1e-300)
