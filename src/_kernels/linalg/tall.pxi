# The small products of tall, thin matrices that conjugate gradients need, and other plain passes.
#
# BLAS is not used: it is slow on these shapes, and its sums depend on its number of threads.

def substitute(idx start, idx stop, const double[:, :] X, const double[:, ::1] r,
               const double[:, :] y, const double[:, ::1] params, double[:, ::1] basis_out,
               double[:, ::1] residual_out):
    """Rows start:stop of X R⁻¹ and of y - X β. Either output may be None, and columns that
    y lacks count as zero.

    Substitution, unlike a product with R⁻¹, perturbs each row of X by rounding only.
    """
    cdef idx p = X.shape[1], k = 0 if residual_out is None else params.shape[1], i, j, c
    cdef idx rows = 16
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
                for c in range(response.columns, k):
                    for i in range(rows):
                        tile[i * q + p + c] = splat(0.0)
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
    cdef idx k = a.shape[1]
    with nogil:
        apply_stencil(Stencil(&a[start, 0], 1.0, &b[start, 0], k, 1, &weights[0, 0], 0, NULL),
                      stop - start, k, k, &out[start, 0])


def add_diagonal(idx start, idx stop, double white, const double[:] yerr,
                 const double[:, ::1] values, const double[:, ::1] less, double[:, ::1] out):
    """Rows start:stop of (white + yerr²) values - less; `yerr` and `less` may be None."""
    cdef bint varies = yerr is not None, subtract = less is not None
    # With one weight for all, the rows are one long row.
    cdef idx length = values.shape[1] * (1 if varies else stop - start), i, block, c
    cdef double weight
    cdef vec value
    with nogil:
        for i in range(start, stop if varies else start + 1):
            weight = white + yerr[i] * yerr[i] if varies else white
            for block in range((length + LANES - 1) // LANES):
                c = block * LANES
                value = weight * vload_first(&values[i, 0] + c, length - c)
                if subtract:
                    value = value - vload_first(&less[i, 0] + c, length - c)
                vstore_first(&out[i, 0] + c, value, length - c)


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
