# A stored factor applied to tall, thin, C-ordered matrices.

cdef void add_past(const double* gamma, idx m, double sign, const double* scales, idx start,
                   idx stop, const double* values, idx k, double* out) noexcept nogil:
    """Rows start:stop of Z + sign (I - B) Z, scaled. `scales` and `out` begin at row `start`."""
    cdef idx rows, terms
    while start < stop:
        terms = min(start, m)
        rows = stop - start if terms == m else 1
        apply_stencil(Stencil(values + start * k, sign, gamma + (start + 1) * m - terms, m, 1,
                              values + (start - terms) * k, 1, scales), rows, terms, k, out)
        start += rows
        out += rows * k
        if scales:
            scales += rows


cdef inline void add_neighbors(const double* own, double sign, const double* weights,
                               const int32_t* neighbors, idx m, const double* rows, idx k,
                               double scale, double* out) noexcept nogil:
    cdef idx block, c, j
    cdef vec total
    for block in range((k + LANES - 1) // LANES):
        c = block * LANES
        total = splat(0.0)
        for j in range(m):
            if neighbors[j] >= 0:
                total = total + weights[j] * vload_first(rows + neighbors[j] * k + c, k - c)
        vstore_first(out + c, scale * (vload_first(own + c, k - c) + sign * total), k - c)


cdef void whiten_band(const double* gamma, const double* alpha, idx m, idx start, idx stop,
                      const double* values, idx k, bint root, double* out) noexcept nogil:
    """Rows start:stop of B Z, divided by α or by its root. `out` begins at row `start`."""
    cdef double scales[64]
    cdef idx i, rows
    cdef vec divisor
    while start < stop:
        rows = min(64, stop - start)
        for i in range((rows + LANES - 1) // LANES):
            divisor = vload_first(alpha + start + i * LANES, rows - i * LANES)
            vstore(scales + i * LANES, splat(1.0) / (vsqrt(divisor) if root else divisor))
        add_past(gamma, m, -1.0, scales, start, start + rows, values, k, out)
        start += rows
        out += rows * k


cdef inline const double* first_weight(const double[:, ::1] gamma) noexcept nogil:
    return &gamma[0, 0] if gamma.shape[1] else NULL


def whiten(idx start, idx stop, const double[:, ::1] gamma, const double[::1] alpha,
           const int32_t[:, ::1] neighbors, const double[:, ::1] values, double[:, ::1] out):
    """Rows start:stop of diag(α)^-½ B Z."""
    cdef idx i, m = gamma.shape[1], k = values.shape[1]
    cdef bint banded = neighbors is None or m == 0
    with nogil:
        if banded:
            whiten_band(first_weight(gamma), &alpha[0], m, start, stop, &values[0, 0], k, True,
                        &out[start, 0])
        else:
            for i in range(start, stop):
                add_neighbors(&values[i, 0], -1.0, &gamma[i, 0], &neighbors[i, 0], m,
                              &values[0, 0], k, 1.0 / sqrt(alpha[i]), &out[i, 0])


def solve_band(idx start, idx stop, const double[:, ::1] gamma, const double[::1] alpha,
               const double[:, ::1] values, double[:, ::1] out):
    """Rows start:stop of Bᵀ diag(1/α) B Z, a cache-sized piece at a time."""
    cdef idx n = values.shape[0], m = gamma.shape[1], k = values.shape[1], piece = 256 + 8 * m
    cdef idx end, rows, terms
    cdef const double* weights = first_weight(gamma)
    cdef Scratch scratch = Scratch(min(piece + m, n) * k * sizeof(double))
    cdef const double* column
    cdef double* row
    with nogil:
        while start < stop:
            end = min(start + piece, stop)
            row = <double*>scratch.base
            whiten_band(weights, &alpha[0], m, start, min(end + m, n), &values[0, 0], k, False, row)
            while start < end:
                terms = min(m, n - 1 - start)
                rows = min(end, n - m) - start if terms == m else 1
                column = weights + (start + 2) * m - 1 if terms else weights  # of B, below a row
                apply_stencil(Stencil(row, -1.0, column, m, m - 1, row + k, 1, NULL), rows, terms,
                              k, &out[start, 0])
                start += rows
                row += rows * k


def accumulate_forward(idx start, idx stop, const double[:, ::1] gamma,
                       const int32_t[:, ::1] neighbors, const int64_t[::1] order,
                       double[:, ::1] values):
    """Steps start:stop of Z <- B⁻¹ Z."""
    cdef idx step, i, m = gamma.shape[1], k = values.shape[1]
    cdef bint banded = neighbors is None or m == 0
    cdef double* rows = &values[0, 0]
    with nogil:
        if banded:
            add_past(first_weight(gamma), m, 1.0, NULL, start, stop, rows, k, rows + start * k)
        else:
            for step in range(start, stop):
                i = order[step]
                add_neighbors(rows + i * k, 1.0, &gamma[i, 0], &neighbors[i, 0], m, rows, k, 1.0,
                              rows + i * k)


def scatter(idx start, idx stop, const double[:, ::1] gamma, const int32_t[:, ::1] neighbors,
            const int64_t[::1] order, const double[:, ::1] source, double[:, ::1] values):
    """Steps start:stop of Z <- Bᵀ Z, given a copy of Z; else of Z <- B⁻ᵀ Z, backwards."""
    cdef idx n = values.shape[0], m = gamma.shape[1], k = values.shape[1], step, i, j, c, past
    cdef idx block
    cdef bint banded = neighbors is None, inverse = source is None
    cdef double* row
    cdef vec own
    with nogil:
        for step in range(start, stop):
            i = n - 1 - step if inverse else step
            if inverse and not banded:
                i = order[i]
            for block in range((k + LANES - 1) // LANES):
                c = block * LANES
                if inverse:
                    own = vload_first(&values[i, c], k - c)
                else:
                    own = -vload_first(&source[i, c], k - c)
                for j in range(m):
                    past = i - m + j if banded else neighbors[i, j]
                    if past >= 0:
                        row = &values[past, c]
                        vstore_first(row, vload_first(row, k - c) + gamma[i, j] * own, k - c)
