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


cdef inline void mirror_blocks(const vec* P, idx J, vec* out) noexcept nogil:
    cdef idx i, j
    for i in range(J):
        for j in range(i + 1):
            out[i * J + j] = P[i * J + j]
            out[j * J + i] = P[i * J + j]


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
                                    const vec* before, vec* g, idx J, idx d,
                                    vec* work) noexcept nogil:
    """P <- A (P - gain beforeᵀ) Aᵀ, and g = P h."""
    cdef vec small[18]
    cdef vec* block = &small[0] if d <= 2 else work
    cdef vec* sums = block + 2 * d * d
    cdef vec* own_gain = sums + d
    cdef vec* own_h = own_gain + d
    cdef const vec* left
    cdef idx row, column, i, j
    for row in range(J // d):
        left = A + row * d * d
        for i in range(d):
            sums[i], own_gain[i], own_h[i] = splat(0.0), gain[row * d + i], h[row * d + i]
        if d <= 2:
            for i in range(d * d):
                small[14 + i] = left[i]
            left = &small[14]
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


cdef void leave_trail(const StateModel* model, const Filter* f, const Trail* trail, idx i,
                      idx columns) noexcept nogil:
    cdef idx J = model.J, a, b
    cdef vec* signal = trail.signal + i * (2 * J + 1 + columns)
    if trail.predicted:
        mirror_blocks(f.P, J, trail.predicted + i * J * J)
    if trail.signal:
        for a in range(J):
            signal[J + a] = f.machine.values[model.signal[a] * SLOT + i]
            signal[a] = f.P[a * J + a] * signal[J + a]
            for b in range(a):
                signal[a] = signal[a] + f.P[a * J + b] * signal[J + b]
                signal[b] = signal[b] + f.P[a * J + b] * signal[J + a]
        signal[2 * J] = inner(signal, signal + J, J)


cdef inline void update_covariance(const vec* P, const vec* gain, const vec* g, idx J,
                                   vec* out) noexcept nogil:
    cdef idx i, j
    for i in range(J):
        for j in range(i + 1):
            out[i * J + j] = P[i * J + j] - gain[i] * g[j]
            out[j * J + i] = out[i * J + j]


cdef inline void find_gains(const StateModel* model, const Series* series, Filter* f, idx position,
                            idx rows, idx columns, const Trail* trail, idx J, idx d) noexcept nogil:
    cdef vec* P = f.P
    cdef vec* before = f.g
    cdef vec* g = f.g + J
    cdef const vec* gain = before
    cdef const vec* values
    cdef const Entry* entry
    cdef vec* A
    cdef vec* h
    cdef vec alpha, inverse, noise, seen
    cdef idx i, j, row
    for j in range(J):
        before[j] = splat(0.0)
    for i in range(rows):
        values, seen, A, h = f.machine.values + i, f.seen[i], f.A + i * J * d, f.h + i * J
        if i < LANES:
            row = f.starts[i] + position + (-ROWS if trail else 2 * ROWS)
            fetch_rows(series.X, row)
            fetch_rows(series.t, row)
            if not (series.responses or series.sources):
                fetch_rows(series.y, row)
        if trail and trail.P:
            update_covariance(P, gain, before, J, trail.P + i * J * J)
        for j in range(J * d):
            A[j] = values[model.transition[j] * SLOT]
        for j in range(J * d if f.fresh else 0):
            A[j] = A[j] * values[2 * SLOT]
        for j in range(J):
            h[j] = values[model.loading[j] * SLOT]
        predict_covariance(P, A, h, gain, before, g, J, d, f.work)
        for j in range(1 if J == 1 else model.entry_count):
            entry = model.entries + j
            noise = values[entry.stepped * SLOT]
            if f.fresh:
                noise = choose(splat(0.0), values[2 * SLOT], noise, values[entry.initial * SLOT])
            if J == 1:
                P[0], g[0] = P[0] + noise, (P[0] + noise) * h[0]
                continue
            P[entry.row * J + entry.column] = P[entry.row * J + entry.column] + noise
            g[entry.row] = g[entry.row] + noise * h[entry.column]
            if entry.row != entry.column:
                P[entry.column * J + entry.row] = P[entry.row * J + entry.column]
                g[entry.column] = g[entry.column] + noise * h[entry.row]
        if trail and (trail.predicted or trail.signal):
            leave_trail(model, f, trail, i, columns)
        alpha = inner(g, h, J) + (values[model.white * SLOT] + f.variances[i])
        alpha = alpha * seen + (1.0 - seen)
        inverse = seen / alpha
        f.variances[i], f.inverses[i] = alpha, inverse
        gain = f.gains + i * J
        for j in range(J):
            # Correctly rounded, so that a state that is seen without noise is left none.
            noise = g[j] * inverse
            f.gains[i * J + j] = noise + (g[j] - noise * alpha) * inverse
        before, g = g, before
    update_covariance(P, gain, before, J, P)


cdef inline void innovate(const Filter* f, idx rows, idx first, idx count, idx columns, vec* tile,
                          const Trail* trail, bint coloring, idx J, idx d) noexcept nogil:
    """`count` columns of a tile from `first` on become innovations, or the reverse."""
    cdef vec small[16]
    cdef vec pending[4]
    cdef vec seen[4]
    cdef vec pair[2]
    cdef vec* means = &small[0] if J <= 4 else f.means + first * J
    cdef vec* updated = &pair[0] if d <= 2 else f.work
    cdef vec* signal
    cdef const vec* gain = f.gains
    cdef const vec* A = f.A
    cdef const vec* h = f.h
    cdef vec moved
    cdef idx i, j, c, block
    tile += first * SLOT
    for j in range(count * J if J <= 4 else 0):
        small[j] = f.means[first * J + j]
    for c in range(count):
        pending[c] = splat(0.0)
    for i in range(rows):
        for c in range(count):
            seen[c] = splat(0.0)
        for block in range(J // d):
            for c in range(count):
                for j in range(d):
                    updated[j] = means[c * J + block * d + j] + gain[block * d + j] * pending[c]
                    if trail and trail.means:
                        trail.means[(i * columns + first + c) * J + block * d + j] = updated[j]
                for j in range(d):
                    moved = inner(A + (block * d + j) * d, updated, d)
                    means[c * J + block * d + j] = moved
                    seen[c] = seen[c] + h[block * d + j] * moved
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
        gain, A, h = f.gains + i * J, A + J * d, h + J
    for c in range(count):
        add_multiple(means + c * J, pending[c], gain, J, f.means + (first + c) * J)


cdef inline void filter_rows(const StateModel* model, const Series* series, Filter* f, idx position,
                             idx first, idx columns, vec* tile, const Trail* trail, bint coloring,
                             idx J, idx d) noexcept nogil:
    cdef idx rows = min(<idx>ROWS, series.length - position)
    find_gains(model, series, f, position, rows, columns, trail, J, d)
    while first + 4 <= columns and not (trail or coloring):
        innovate(f, rows, first, 4, columns, tile, NULL, False, J, d)
        first += 4
    while first < columns:
        innovate(f, rows, first, 1, columns, tile, trail, coloring, J, d)
        first += 1


cdef void filter_state_tile(const StateModel* model, const Series* series, Filter* f, idx position,
                            idx first, idx columns, vec* tile, const Trail* trail,
                            bint coloring) noexcept nogil:
    """Constant sizes unroll the loops over states."""
    cdef idx J = model.J, d = model.d
    if J == 1:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, 1, 1)
    elif J == 2 and d == 2:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, 2, 2)
    elif J == 4 and d == 2:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, 4, 2)
    elif d == 1 and J > 4:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, J, 1)
    elif d == 2 and J > 4:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, J, 2)
    else:
        filter_rows(model, series, f, position, first, columns, tile, trail, coloring, J, d)
    if position % (4 * ROWS) == 0:
        flush(f.P, (J + columns) * J, 1e-300)
