# Tall, thin, C-ordered matrices: a stored factor applied to them, and the small products that
# conjugate gradients need. Here the lanes are neighbouring columns.
#
# BLAS is not used: it is slow on these shapes, and its sums depend on its number of threads.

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


cdef inline void add_rows(const double* own, double sign, const double* weights, idx weight_step,
                          idx terms, const double* rows, idx k, double scale,
                          double* out) noexcept nogil:
    """out = scale (own + sign Σ_j weights[j * weight_step] rows[j]), for rows of k numbers."""
    cdef idx block, c, tail = k % LANES
    for block in range(k // LANES):
        c = block * LANES
        vstore(out + c, scale * (vload(own + c) + sign * weighted_rows(
            weights, weight_step, terms, rows + c, k, LANES)))
    if tail:
        c = k - tail
        vstore_first(out + c, scale * (vload_first(own + c, tail) + sign * weighted_rows(
            weights, weight_step, terms, rows + c, k, tail)), tail)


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
    cdef idx i, terms
    cdef double scale
    for i in range(start, stop):
        terms = min(i, m)
        scale = 1.0 / (sqrt(alpha[i]) if root else alpha[i])
        if terms == 8:
            add_rows(values + i * k, -1.0, gamma + (i + 1) * m - 8, 1, 8, values + (i - 8) * k, k,
                     scale, out)
        else:
            add_rows(values + i * k, -1.0, gamma + (i + 1) * m - terms, 1, terms,
                     values + (i - terms) * k, k, scale, out)
        out += k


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
    cdef idx i, end, terms
    cdef const double* weights = first_weight(gamma)
    cdef Scratch scratch = Scratch(min(piece + m, n) * k * sizeof(double))
    cdef const double* column
    cdef double* row
    with nogil:
        while start < stop:
            end = min(start + piece, stop)
            row = <double*>scratch.base
            whiten_band(weights, &alpha[0], m, start, min(end + m, n), &values[0, 0], k, False, row)
            for i in range(start, end):
                terms = min(m, n - 1 - i)
                column = weights + (i + 2) * m - 1 if terms else weights  # of B, below row i
                if terms == 8:
                    add_rows(row, -1.0, column, m - 1, 8, row + k, k, 1.0, &out[i, 0])
                else:
                    add_rows(row, -1.0, column, m - 1, terms, row + k, k, 1.0, &out[i, 0])
                row += k
            start = end


def accumulate_forward(idx start, idx stop, const double[:, ::1] gamma,
                       const int32_t[:, ::1] neighbors, const int64_t[::1] order,
                       double[:, ::1] values):
    """Steps start:stop of Z <- B⁻¹ Z."""
    cdef idx step, i, terms, m = gamma.shape[1], k = values.shape[1]
    cdef bint banded = neighbors is None
    cdef double* rows = &values[0, 0]
    with nogil:
        for step in range(start, stop if m else start):
            if banded:
                terms = min(step, m)
                add_rows(rows + step * k, 1.0, &gamma[step, 0] + m - terms, 1, terms,
                         rows + (step - terms) * k, k, 1.0, rows + step * k)
            else:
                i = order[step]
                add_neighbors(rows + i * k, 1.0, &gamma[i, 0], &neighbors[i, 0], m, rows, k, 1.0,
                              rows + i * k)


def scatter(idx start, idx stop, const double[:, ::1] gamma, const int32_t[:, ::1] neighbors,
            const int64_t[::1] order, bint inverse, double[:, ::1] values):
    """Steps start:stop of Z <- Bᵀ Z, or of Z <- B⁻ᵀ Z, which visits the rows backwards."""
    cdef idx n = values.shape[0], m = gamma.shape[1], k = values.shape[1], step, i, j, c, past
    cdef bint banded = neighbors is None
    cdef double weight
    with nogil:
        for step in range(start, stop):
            i = n - 1 - step if inverse else step
            if not banded:
                i = order[i]
            for j in range(m):
                past = i - m + j if banded else neighbors[i, j]
                weight = gamma[i, j] if inverse else -gamma[i, j]
                for c in range(k if past >= 0 else 0):
                    values[past, c] += weight * values[i, c]


def substitute(idx start, idx stop, const double[:, :] X, const double[:, ::1] r,
               const double[:, :] y, const double[:, ::1] params, double[:, ::1] basis_out,
               double[:, ::1] residual_out):
    """Rows start:stop of X R⁻¹ and of y - X β. Either output may be None.

    Substitution, unlike a product with R⁻¹, perturbs each row of X by rounding only.
    """
    cdef idx p = X.shape[1], k = 0 if residual_out is None else y.shape[1], rows = 16, i, j, c
    cdef Scratch scratch = Scratch((p + k) * rows * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* tile = take(&arena, (p + k) * rows)
    cdef Matrix design = view(X), response = view(y)
    cdef Matrix basis = view(basis_out), residual = view(residual_out)
    cdef Span span = Span(start, rows, rows, start, stop)
    cdef idx q = p + k
    cdef double weight
    with nogil:
        while span.first < stop:
            load(design, span, tile, q, 1)
            if k:
                load(response, span, tile + p, q, 1)
                for c in range(k):
                    for j in range(p):
                        weight = params[j, c]
                        for i in range(rows):
                            tile[i * q + p + c] = tile[i * q + p + c] - weight * tile[i * q + j]
                store(residual, span, tile + p, q)
            if basis.data != NULL:
                for c in range(p):
                    for j in range(c):
                        weight = r[j, c]
                        for i in range(rows):
                            tile[i * q + c] = tile[i * q + c] - weight * tile[i * q + j]
                    weight = 1.0 / r[c, c]
                    for i in range(rows):
                        tile[i * q + c] = tile[i * q + c] * weight
                store(basis, span, tile, q)
            span.first += rows * LANES


cdef inline void gram_block(const double* a, idx p, idx height, const double* b, idx q, idx width,
                            idx rows, double* out) noexcept nogil:
    cdef vec total[4]
    cdef vec right
    cdef idx i, r
    for r in range(height):
        total[r] = splat(0.0)
    for i in range(rows):
        right = vload_first(b + i * q, width)
        for r in range(height):
            total[r] = total[r] + a[i * p + r] * right
    for r in range(height):
        vstore_first(out + r * q, vload_first(out + r * q, width) + total[r], width)


def gram(idx start, idx stop, const double[:, ::1] a, const double[:, ::1] b, double[:, ::1] out):
    """out += a[start:stop].T @ b[start:stop]."""
    cdef idx p = a.shape[1], q = b.shape[1], rows, i, c, block
    with nogil:
        while start < stop:
            rows = min(64, stop - start)
            for block in range((q + LANES - 1) // LANES):
                c = block * LANES
                for i in range(p // 4):
                    if q - c >= LANES:
                        gram_block(&a[start, 4 * i], p, 4, &b[start, c], q, LANES, rows,
                                   &out[4 * i, c])
                    else:
                        gram_block(&a[start, 4 * i], p, 4, &b[start, c], q, q - c, rows,
                                   &out[4 * i, c])
                for i in range(p // 4 * 4, p):
                    gram_block(&a[start, i], p, 1, &b[start, c], q, q - c, rows, &out[i, c])
            start += rows


def combine(idx start, idx stop, const double[:, ::1] a, const double[:, ::1] b,
            const double[:, ::1] weights, double[:, ::1] out):
    """Rows start:stop of a + b @ weights, for square weights; `out` may be a."""
    cdef idx k = a.shape[1], i
    with nogil:
        for i in range(start, stop):
            if k == 4:
                add_rows(&a[i, 0], 1.0, &b[i, 0], 1, 4, &weights[0, 0], 4, 1.0, &out[i, 0])
            else:
                add_rows(&a[i, 0], 1.0, &b[i, 0], 1, k, &weights[0, 0], k, 1.0, &out[i, 0])


def add_diagonal(idx start, idx stop, double white, const double[:] yerr,
                 const double[:, ::1] values, const double[:, ::1] less, double[:, ::1] out):
    """Rows start:stop of (white + yerr²) values - less; `yerr` and `less` may be None."""
    cdef idx k = values.shape[1], i, block, c
    cdef bint varies = yerr is not None, subtract = less is not None
    cdef double weight
    cdef vec value
    with nogil:
        for i in range(start, stop):
            weight = white + yerr[i] * yerr[i] if varies else white
            for block in range((k + LANES - 1) // LANES):
                c = block * LANES
                value = weight * vload_first(&values[i, c], k - c)
                if subtract:
                    value = value - vload_first(&less[i, c], k - c)
                vstore_first(&out[i, c], value, k - c)


def step_range(idx start, idx stop, const double[:] t):
    """The least and greatest of t[i + 1] - t[i] for i in start:stop; NaN if one is not finite."""
    cdef vec least = splat(INFINITY), greatest = splat(-INFINITY), poison = splat(0.0), step
    cdef idx i, done = (stop - start) // LANES if t.strides[0] == 8 else 0
    cdef const double* first = &t[start]
    with nogil:
        for i in range(done):
            step = vload(first + i * LANES + 1) - vload(first + i * LANES)
            least, greatest = vmin(least, step), vmax(greatest, step)
            poison = poison + (step - step)
        for i in range(start + done * LANES, stop):
            step = splat(t[i + 1] - t[i])
            least, greatest = vmin(least, step), vmax(greatest, step)
            poison = poison + (step - step)
    cdef double low = lane(least, 0), high = lane(greatest, 0)
    for i in range(1, LANES):
        low, high = min(low, lane(least, i)), max(high, lane(greatest, i))
    return low + vsum(poison), high + vsum(poison)
