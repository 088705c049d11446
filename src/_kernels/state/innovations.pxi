# The columns of a tile become their innovations, under the gains that forward.pxi finds.

# What a tile leaves for the way back, for each of its rows; any may be NULL.
cdef struct Trail:
    vec* P  # before the row's transition
    vec* means
    vec* predicted  # P after it
    vec* signal  # P h for the signal's h, then that h, its variance, and each column's mean of it

# The columns first:stop of a tile. With `coloring` they are innovations that become data.
cdef struct Columns:
    vec* tile
    idx first
    idx stop
    bint coloring


cdef inline void innovate_small_row(const Filter* f, idx i, Columns columns, const Trail* trail,
                                    idx J, idx d) noexcept nogil:
    """Row i of the columns becomes their innovations, or the reverse."""
    cdef vec A[9]
    cdef vec h[4]
    cdef vec gain[4]
    cdef vec moved[4]
    cdef vec* means = f.means + columns.first * J
    cdef vec* value = columns.tile + columns.first * SLOT + i
    cdef vec* signal
    cdef vec innovation
    cdef idx j, c
    for j in range(J * d):
        A[j] = f.A[i * J * d + j]
    for j in range(J):
        h[j], gain[j] = f.h[i * J + j], f.gains[i * J + j]
    for c in range(columns.first, columns.stop):
        for j in range(J if trail and trail.means else 0):
            trail.means[(i * columns.stop + c) * J + j] = means[j]
        move_mean(A, means, J, d, moved)
        if trail and trail.signal:
            signal = trail.signal + i * (2 * J + 1 + columns.stop) + J
            signal[J + 1 + c] = inner(signal, moved, J)
        if columns.coloring:
            innovation = value[0] * vsqrt(f.variances[i])
            value[0] = innovation + inner(h, moved, J)
        else:
            innovation = value[0] - inner(h, moved, J)
            value[0] = innovation
        add_multiple(moved, innovation, gain, J, means)
        means, value = means + J, value + SLOT


cdef inline void innovate(const Filter* f, idx rows, idx first, idx count, idx columns, vec* tile,
                          const Trail* trail, bint coloring, idx J, idx d) noexcept nogil:
    """`count` columns of a tile from `first` on become innovations, or the reverse."""
    cdef vec pending[4]
    cdef vec seen[4]
    cdef vec updated[2]
    cdef vec own_gain[2]
    cdef vec own_h[2]
    cdef vec own_A[4]
    cdef vec* means = f.means + first * J
    cdef vec* signal
    cdef vec* moving
    cdef const vec* gain = f.gains
    cdef const vec* A = f.A
    cdef const vec* h = f.h
    cdef vec moved
    cdef idx i, j, c, block
    tile += first * SLOT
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
        add_multiple(means + c * J, pending[c], gain, J, means + c * J)


cdef inline void innovate_all(const Filter* f, idx rows, Columns columns, const Trail* trail, idx J,
                              idx d) noexcept nogil:
    cdef idx first = columns.first
    while first + 4 <= columns.stop and not columns.coloring:
        innovate(f, rows, first, 4, columns.stop, columns.tile, trail, False, J, d)
        first += 4
    while first < columns.stop:
        innovate(f, rows, first, 1, columns.stop, columns.tile, trail, columns.coloring, J, d)
        first += 1


cdef void innovate_large_tile(const StateModel* model, const Filter* f, idx rows, Columns columns,
                              const Trail* trail) noexcept nogil:
    """A known NULL takes the tests out of the inner loops."""
    if is_wide(model):
        innovate_all(f, rows, columns, trail, model.J, WIDE)
    elif model.d == 1 and not trail:
        innovate_all(f, rows, columns, NULL, model.J, 1)
    elif model.d == 1:
        innovate_all(f, rows, columns, trail, model.J, 1)
    elif not trail:
        innovate_all(f, rows, columns, NULL, model.J, 2)
    else:
        innovate_all(f, rows, columns, trail, model.J, 2)


cdef void whiten_innovations(const Filter* f, idx rows, idx columns, vec* tile) noexcept nogil:
    cdef const vec* inverses = f.inverses
    cdef vec first, second
    cdef idx i, c
    for i in range(0, rows, 2):  # an odd last row is followed by one that is not used
        first, second = vsqrt(inverses[i]), vsqrt(inverses[min(i + 1, rows - 1)])
        for c in range(columns):
            tile[c * SLOT + i] = tile[c * SLOT + i] * first
            tile[c * SLOT + i + 1] = tile[c * SLOT + i + 1] * second
