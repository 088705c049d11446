# Fisher's information from differences of the innovations v and their variances α, with the
# observed innovations for their expectation (Harvey's form):
#
#     Σ over rows of  ½ ∂log α ∂log αᵀ + ∂v ∂vᵀ / α

cdef enum:
    SCORE_ROWS = 128  # at a time, which keeps their scores in the cache


cdef inline double dot(const double* a, const double* b, idx count) noexcept nogil:
    """Four sums side by side, which a compiler may not arrange by itself."""
    cdef double[4] sums = [0, 0, 0, 0]
    cdef idx whole = count - count % 4, i, j
    for i in range(0, whole, 4):
        for j in range(4):
            sums[j] += a[i + j] * b[i + j]
    for i in range(whole, count):
        sums[0] += a[i] * b[i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef void write_scores(const double* whitened, const double* alpha, const double* moved_whitened,
                       const double* moved_alpha, idx rows, idx k, double* out) noexcept nogil:
    """(1 + k) rows numbers, whose products are the terms above, for one moved set."""
    cdef double weight = sqrt(0.5 * k)
    cdef idx i, c
    for i in range(rows):
        out[i] = moved_alpha[i] / alpha[i] - 1
    for c in range(k):
        for i in range(rows):
            out[(1 + c) * rows + i] = (moved_whitened[i * k + c] * (1 + 0.5 * out[i])
                                       - whitened[i * k + c])
    for i in range(rows):
        out[i] *= weight


cdef void find_information(const double* whitened, const double* alpha, idx size, idx n, idx k,
                           double* scores, double* out) noexcept nogil:
    """Of one set; see `information`. `scores` has room for size (1 + k) SCORE_ROWS numbers."""
    cdef idx room = (1 + k) * SCORE_ROWS, part, first, rows, i, j
    memset(out, 0, size * size * sizeof(double))
    for part in range(parts_of(n, SCORE_ROWS)):
        first = part * SCORE_ROWS
        rows = min(<idx>SCORE_ROWS, n - first)
        for i in range(size):
            write_scores(whitened + first * k, alpha + first, whitened + ((i + 1) * n + first) * k,
                         alpha + (i + 1) * n + first, rows, k, scores + i * room)
            for j in range(i + 1):
                out[i * size + j] += dot(scores + i * room, scores + j * room, (1 + k) * rows)
                out[j * size + i] = out[i * size + j]


def information(const double[:, :, :, ::1] whitened, const double[:, :, ::1] alpha):
    """Return (sets, size, size) for steps of one, from whitened residuals (sets, 1 + size, n, k)
    and α (sets, 1 + size, n): those of each set, and then after a step in each coordinate."""
    cdef idx size = alpha.shape[1] - 1, n = alpha.shape[2], k = whitened.shape[3], s
    cdef Memory memory = Memory()
    cdef double* scores = memory.doubles(size * (1 + k) * SCORE_ROWS)
    total = empty((alpha.shape[0], size, size))
    cdef Table out = table_of(total)
    with nogil:
        for s in range(out.count):
            find_information(&whitened[s, 0, 0, 0], &alpha[s, 0, 0], size, n, k, scores,
                             row_of(out, s))
    return total
