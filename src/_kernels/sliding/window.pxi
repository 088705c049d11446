# L D Lᵀ of a window of points, one window in each lane.
#
# The strict lower triangle of L is packed by rows. Rows are taken four at a time, which shares
# loads and keeps several independent chains of multiplications in flight.

cdef struct Window:
    vec* lower  # size (size - 1) / 2
    vec* inverse  # 1 / D
    vec* solved  # L⁻¹ k for the newest point
    vec* pivot  # the rank-one update adds pivot[i] * ratio[j] below the diagonal
    vec* ratio


cdef inline Window take_window(Arena* arena, idx size) noexcept nogil:
    cdef Window window
    window.inverse = take(arena, size)
    window.solved = take(arena, size)
    window.pivot = take(arena, size)
    window.ratio = take(arena, size)
    window.lower = take(arena, packed(size))
    return window


cdef inline idx packed(idx row) noexcept nogil:
    return (row * (row - 1)) >> 1


cdef inline void forward_rows(const vec* lower, idx first, idx count, const vec* right,
                              vec* out) noexcept nogil:
    cdef vec x[4]
    cdef vec known
    cdef idx r, j
    for r in range(count):
        x[r] = right[first + r]
    for j in range(first):
        known = out[j]
        for r in range(count):
            x[r] = x[r] - lower[packed(first + r) + j] * known
    for j in range(count):
        out[first + j] = x[j]
        for r in range(j + 1, count):
            x[r] = x[r] - lower[packed(first + r) + first + j] * x[j]


cdef inline void forward_solve(const vec* lower, idx size, const vec* right,
                               vec* out) noexcept nogil:
    """out = L⁻¹ right for the leading `size` rows; the two may be one array."""
    cdef idx block, head = size % 4
    for block in range(head):
        forward_rows(lower, block, 1, right, out)
    for block in range(size // 4):
        forward_rows(lower, head + 4 * block, 4, right, out)


cdef inline void backward_rows(const vec* lower, idx first, idx count, const vec* right,
                               vec* out) noexcept nogil:
    cdef vec x[4]
    cdef vec rest
    cdef idx r, j
    for r in range(count):
        x[r] = right[first + r]
    for r in range(count - 1, -1, -1):
        out[first + r] = x[r]
        for j in range(r):
            x[j] = x[j] - lower[packed(first + r) + first + j] * x[r]
    for j in range(first):
        rest = right[j]
        for r in range(count - 1, -1, -1):
            rest = rest - lower[packed(first + r) + j] * x[r]
        out[j] = rest


cdef inline void backward_solve(const vec* lower, idx size, const vec* right,
                                vec* out) noexcept nogil:
    """out = L⁻ᵀ right for the leading `size` rows; the two may be one array."""
    cdef idx block, head = size % 4
    for block in range(size // 4):
        backward_rows(lower, size - 4 * block - 4, 4, right, out)
        right = out
    for block in range(head):
        backward_rows(lower, head - 1 - block, 1, right, out)
        right = out


cdef inline vec close_row(Window window, idx row, vec variance) noexcept nogil:
    """Turn `solved` into a row of L, and return that point's innovation variance."""
    cdef vec* weights = window.lower + packed(row)
    cdef vec x, weight
    cdef idx j
    for j in range(row):
        x = window.solved[j]
        weight = x * window.inverse[j]
        weights[j] = weight
        variance = variance - x * weight
    window.inverse[row] = splat(1.0) / variance
    return variance


cdef vec append(Window window, idx row, const vec* covariances) noexcept nogil:
    """Add point number `row`, given its covariances with the points before it and itself."""
    forward_solve(window.lower, row, covariances, window.solved)
    return close_row(window, row, covariances[row])


cdef inline vec slide_rows(Window window, idx first, idx count, const vec* covariances,
                           vec total) noexcept nogil:
    cdef vec* lower = window.lower
    cdef vec w[4]
    cdef vec x[4]
    cdef vec pivot, ratio, known, entry, inverse, weighted, grown, reciprocal
    cdef idx r, j
    for r in range(count):
        w[r] = lower[packed(first + r + 1)]
        x[r] = covariances[first + r]
    for j in range(first):
        pivot = window.pivot[j]
        ratio = window.ratio[j]
        known = window.solved[j]
        for r in range(count):
            entry = lower[packed(first + r + 1) + j + 1]
            w[r] = w[r] - pivot * entry
            entry = entry + ratio * w[r]
            x[r] = x[r] - entry * known
            lower[packed(first + r) + j] = entry
    for j in range(count):
        inverse = window.inverse[first + j + 1]
        weighted = w[j] * inverse
        grown = total + w[j] * weighted
        reciprocal = splat(1.0) / grown
        ratio = weighted * reciprocal
        window.inverse[first + j] = inverse * (total * reciprocal)
        window.pivot[first + j] = w[j]
        window.ratio[first + j] = ratio
        window.solved[first + j] = x[j]
        total = grown
        for r in range(j + 1, count):
            entry = lower[packed(first + r + 1) + first + j + 1]
            w[r] = w[r] - w[j] * entry
            entry = entry + ratio * w[r]
            x[r] = x[r] - entry * x[j]
            lower[packed(first + r) + first + j] = entry
    return total


cdef inline vec slide(Window window, idx m, const vec* covariances) noexcept nogil:
    """Drop the oldest of m + 1 points and append a new one; return its innovation variance.

    Dropping is a positive rank-one update, which moves L up and left by one. The new point's
    forward solve shares the same pass. `total` only grows, so no division waits for another.
    """
    cdef vec total = window.inverse[0]
    cdef idx block, head = m % 4
    for block in range(head):
        total = slide_rows(window, block, 1, covariances, total)
    for block in range(m // 4):
        total = slide_rows(window, head + 4 * block, 4, covariances, total)
    return close_row(window, m, covariances[m])


cdef inline void newest_weights(Window window, idx m, vec* gamma_out) noexcept nogil:
    backward_solve(window.lower, m, window.lower + packed(m), gamma_out)


cdef inline vec rounding_floor(const vec* gamma, const vec* variances, idx m) noexcept nogil:
    """The innovation variance below which rounding alone could have made it positive.

    `variances` are those of the m conditioning points, then the point's own.
    """
    cdef vec size = variances[m]
    cdef idx j
    for j in range(m):
        size = size + gamma[j] * gamma[j] * variances[j]
    return vmax(size * (64 * 2.220446049250313e-16), splat(1e-300))


cdef inline bint surely_positive(vec alpha, vec variance) noexcept nogil:
    """True where there is no need to compute the rounding floor."""
    return all_less(0.01 * vabs(variance) + 1e-300, alpha)


cdef inline void adjoint_weights(Window window, idx m, const vec* gamma, const vec* values,
                                 idx column_stride, idx columns, double log_weight, vec* v_out,
                                 vec* b_out) noexcept nogil:
    """Vectors with d(log_weight log α + Σ innovation² / α) = vᵀ dK b for the newest point.

    `values` holds the window's m + 1 rows of each column.
    """
    cdef vec inverse = window.inverse[m], squares = splat(0.0), innovation, along
    cdef idx _, j
    for j in range(m):
        b_out[j] = -gamma[j]
        v_out[j] = splat(0.0)
    b_out[m] = splat(1.0)
    for _ in range(columns):
        innovation = values[m]
        for j in range(m):
            innovation = innovation + b_out[j] * values[j]
        squares = squares + innovation * innovation * inverse
        for j in range(m):
            v_out[j] = v_out[j] + innovation * values[j]
        values += column_stride
    forward_solve(window.lower, m, v_out, v_out)
    for j in range(m):
        v_out[j] = v_out[j] * window.inverse[j]
    backward_solve(window.lower, m, v_out, v_out)
    along = (log_weight - squares) * inverse
    for j in range(m):
        v_out[j] = along * b_out[j] - 2.0 * inverse * v_out[j]
    v_out[m] = along
