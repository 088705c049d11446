# Weighted sums of the rows of a tall, thin, C-ordered matrix. Here the lanes are its columns.

cdef inline vec weighted_rows(const double* weights, idx weight_step, idx terms,
                              const double* rows, idx row_step, idx count) noexcept nogil:
    """Σ_j weights[j * weight_step] rows[j * row_step : + count]."""
    cdef vec total[4]
    cdef idx i, j
    for j in range(4):
        total[j] = splat(0.0)
    for i in range(terms // 4):
        for j in range(4):
            total[j] = total[j] + weights[(4 * i + j) * weight_step] * vload_first(
                rows + (4 * i + j) * row_step, count)
    for i in range(terms // 4 * 4, terms):
        total[0] = total[0] + weights[i * weight_step] * vload_first(rows + i * row_step, count)
    return (total[0] + total[1]) + (total[2] + total[3])


# For rows of k numbers, row i of the result is
#   scales[i] (own[i] + sign Σ_j weights[i * weight_shift + j * weight_step] others[i * shift + j]).
cdef struct Stencil:
    const double* own
    double sign
    const double* weights
    idx weight_shift
    idx weight_step
    const double* others
    idx shift
    const double* scales  # NULL for ones


cdef inline void stencil_row(Stencil stencil, idx i, idx terms, idx k, idx column, idx count,
                             double* out) noexcept nogil:
    cdef double scale = stencil.scales[i] if stencil.scales else 1.0
    cdef vec total = weighted_rows(stencil.weights + i * stencil.weight_shift, stencil.weight_step,
                                   terms, stencil.others + i * stencil.shift * k + column, k, count)
    total = vload_first(stencil.own + i * k + column, count) + stencil.sign * total
    vstore_first(out + i * k + column, scale * total, count)


cdef inline void stencil_rows(Stencil stencil, idx rows, idx terms, idx k,
                              double* out) noexcept nogil:
    cdef idx i, block, tail = k % LANES
    for i in range(rows):
        for block in range(k // LANES):
            stencil_row(stencil, i, terms, k, block * LANES, LANES, out)
        if tail:
            stencil_row(stencil, i, terms, k, k - tail, tail, out)


cdef inline void narrow_stencil(Stencil stencil, idx rows, idx terms, idx k,
                                double* out) noexcept nogil:
    if terms == 8:
        stencil_rows(stencil, rows, 8, k, out)
    elif terms == k:
        stencil_rows(stencil, rows, k, k, out)
    else:
        stencil_rows(stencil, rows, terms, k, out)


cdef void apply_stencil(Stencil stencil, idx rows, idx terms, idx k, double* out) noexcept nogil:
    """Rows are done in order, so `out` may be `own`, and `others` may be its earlier rows."""
    # Constant sizes unroll the sums, and leave no branch in the loads of a short row.
    if k == 1:
        narrow_stencil(stencil, rows, terms, 1, out)
    elif k == 2:
        narrow_stencil(stencil, rows, terms, 2, out)
    elif k == 3:
        narrow_stencil(stencil, rows, terms, 3, out)
    elif k == 4:
        narrow_stencil(stencil, rows, terms, 4, out)
    elif terms == 8:
        stencil_rows(stencil, rows, 8, k, out)
    else:
        stencil_rows(stencil, rows, terms, k, out)
