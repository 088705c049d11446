# Whitening a tile, with a row of weights for each row or with one for all.
#
# Eight or more sums are kept in flight, which hides the latency of their multiply-adds.

cdef inline void whiten_rows(const vec* weights, idx m, idx rows, const vec* values,
                             idx value_stride, idx count, vec* out, idx out_stride) noexcept nogil:
    cdef vec first[5]
    cdef vec second[5]
    cdef const vec* following
    cdef vec value
    cdef idx i, j, c
    for i in range(rows // 2):
        following = weights + m + 1
        for c in range(count):
            first[c] = values[c * value_stride + m]
            second[c] = values[c * value_stride + m + 1]
            if m:
                first[c] = first[c] - weights[0] * values[c * value_stride]
        for j in range(1, m):
            for c in range(count):
                value = values[c * value_stride + j]
                first[c] = first[c] - weights[j] * value
                second[c] = second[c] - following[j - 1] * value
        for c in range(count):
            if m:
                second[c] = second[c] - following[m - 1] * values[c * value_stride + m]
            out[c * out_stride + 2 * i] = first[c] * weights[m]
            out[c * out_stride + 2 * i + 1] = second[c] * following[m]
        weights += 2 * (m + 1)
        values += 2


cdef void whiten_tile(const vec* weights, idx m, idx rows, const vec* values, idx value_stride,
                      idx columns, vec* out, idx out_stride, Lookahead* ahead) noexcept nogil:
    """Each row of `weights` is Γ, then α^-½. Each column of `values` starts m rows early.

    `rows` is even.
    """
    while columns >= 5:
        look_ahead(ahead, 16)
        whiten_rows(weights, m, rows, values, value_stride, 5, out, out_stride)
        values += 5 * value_stride
        out += 5 * out_stride
        columns -= 5
    if columns == 4:
        whiten_rows(weights, m, rows, values, value_stride, 4, out, out_stride)
    elif columns == 3:
        whiten_rows(weights, m, rows, values, value_stride, 3, out, out_stride)
    elif columns == 2:
        whiten_rows(weights, m, rows, values, value_stride, 2, out, out_stride)
    elif columns == 1:
        whiten_rows(weights, m, rows, values, value_stride, 1, out, out_stride)


cdef inline void filter_column(const vec* weights, idx m, idx rows, const vec* values, vec* out,
                               Lookahead* ahead) noexcept nogil:
    cdef vec total[8]
    cdef vec weight
    cdef idx i, j, r
    for i in range(rows // 8):
        look_ahead(ahead, 4)
        for r in range(8):
            total[r] = values[m + r]
        for j in range(m):
            weight = weights[j]
            for r in range(8):
                total[r] = total[r] - weight * values[j + r]
        for r in range(8):
            out[8 * i + r] = total[r]
        values += 8


cdef void filter_tile(const vec* weights, idx m, idx rows, const vec* values, idx value_stride,
                      idx columns, vec* out, idx out_stride, Lookahead* ahead) noexcept nogil:
    """`whiten_tile` with one Γ for all and no scaling: a FIR filter. `rows` is a multiple of 8."""
    cdef idx c
    for c in range(columns):
        if m == 8:
            filter_column(weights, 8, rows, values + c * value_stride, out + c * out_stride, ahead)
        else:
            filter_column(weights, m, rows, values + c * value_stride, out + c * out_stride, ahead)
