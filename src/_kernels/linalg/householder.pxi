# The mergeable partial result of a fit: a QR factorisation of whitened rows.
#
# For p regressors and k responses, with q = p + k, a partial result is an array of doubles:
#   rows seen, log det, R (p x q by rows, diagonal >= 0), residual norms (k).
# It holds no squares, so it has the range and the accuracy of the rows themselves.

cdef inline idx partial_size(idx p, idx k) noexcept nogil:
    return 2 + p * (p + k) + k


# Each pass over the columns applies one reflection and takes the products that the next needs.
cdef enum Pass:
    MEASURE  # no reflection yet: products with the first column
    LEADING  # the next pivot is the first of these columns
    TRAILING  # the next pivot has been reflected already
    CLOSING  # no pivot is left: sums of squares


cdef inline void reflect_columns(Pass stage, const vec* source, vec* columns, idx count, idx stride,
                                 idx rows, vec* products) noexcept nogil:
    """`products` comes in as each column's multiple of `source`, and goes out as its product."""
    cdef vec multiple[4]
    cdef vec total[8]
    cdef vec x, pivot, value
    cdef idx c, i, half
    for c in range(count):
        multiple[c] = splat(0.0) if stage == MEASURE else products[c]
        total[c] = splat(0.0)
        total[4 + c] = splat(0.0)
    for i in range(rows // 2):
        for half in range(2):
            x = source[2 * i + half]
            pivot = source[stride + 2 * i + half] if stage == TRAILING else x
            for c in range(count):
                value = columns[c * stride + 2 * i + half]
                if stage != MEASURE:
                    value = value - multiple[c] * x
                if stage == LEADING or stage == TRAILING:
                    columns[c * stride + 2 * i + half] = value
                if stage == CLOSING or (stage == LEADING and c == 0):
                    pivot = value
                total[4 * half + c] = total[4 * half + c] + pivot * value
    for c in range(count):
        products[c] = total[c] + total[4 + c]


cdef inline void reflect_block(Pass stage, const vec* source, vec* columns, idx count, idx stride,
                               idx rows, vec* products) noexcept nogil:
    if count >= 4:
        reflect_columns(stage, source, columns, 4, stride, rows, products)
    elif count == 3:
        reflect_columns(stage, source, columns, 3, stride, rows, products)
    elif count == 2:
        reflect_columns(stage, source, columns, 2, stride, rows, products)
    else:
        reflect_columns(stage, source, columns, 1, stride, rows, products)


cdef void absorb(vec* columns, idx stride, idx rows, idx p, idx k, vec* r, vec* products,
                 Lookahead* ahead, bint carry) noexcept nogil:
    """Householder-reduce a tile into each lane's R, followed by k residual sums of squares.

    `rows` is even. The tile is overwritten, and `products` is scratch for p + k vectors. With
    `carry`, the last k columns keep what is left of them, for another reduction.
    """
    cdef idx q = p + k, j, c, block
    cdef vec squares, norm, head, weight
    cdef vec* source
    cdef vec* row
    for c in range(0 if p else k):
        products[c] = dot(columns + c * stride, columns + c * stride, rows)
    for block in range((q + 3) // 4 if p else 0):
        c = 4 * block
        reflect_block(MEASURE, columns, columns + c * stride, q - c, stride, rows, products + c)
    for j in range(p):
        source = columns + j * stride
        row = r + j * q
        squares = row[j] * row[j] + products[j]
        norm = vsqrt(squares)
        head = row[j] + norm
        # Subnormal squares would spoil the reflection, so such a column is passed over.
        weight = if_less(splat(1e-290), squares, splat(1.0) / vmax(norm * head, splat(1e-300)))
        row[j] = norm
        look_ahead(ahead, 12)
        for c in range(j + 1, q):
            products[c] = (products[c] + head * row[c]) * weight
            row[c] = products[c] * head - row[c]
        for block in range((q - j + 2) // 4):
            c = j + 1 + 4 * block
            if j == p - 1 and not carry:
                reflect_block(CLOSING, source, columns + c * stride, q - c, stride, rows,
                              products + c)
            elif block == 0:
                reflect_block(LEADING, source, columns + c * stride, q - c, stride, rows,
                              products + c)
            else:
                reflect_block(TRAILING, source, columns + c * stride, q - c, stride, rows,
                              products + c)
    for j in range(k):
        r[p * q + j] = r[p * q + j] + products[p + j]


cdef inline double length_of(double a, double b) noexcept nogil:
    """hypot, which is slow, is needed only near the ends of the range."""
    return sqrt(a * a + b * b) if 1e-140 < fabs(a) + fabs(b) < 1e140 else hypot(a, b)


cdef void rotate_row(double* into, double* row, idx first, idx p, idx k) noexcept nogil:
    """Rotate a row that is zero before column `first` into a partial result, and spoil it."""
    cdef idx q = p + k, j, c
    cdef double* r = into + 2
    cdef double norm, cosine, sine, above
    for j in range(first, p):
        if row[j] == 0:
            continue
        norm = length_of(r[j * q + j], row[j])
        cosine = r[j * q + j] / norm
        sine = row[j] / norm
        r[j * q + j] = norm
        for c in range(j + 1, q):
            above = r[j * q + c]
            r[j * q + c] = cosine * above + sine * row[c]
            row[c] = cosine * row[c] - sine * above
    for c in range(k):
        r[p * q + c] = length_of(r[p * q + c], row[p + c])


cdef void merge_partial(double* into, const double* other, idx p, idx k,
                        double* row) noexcept nogil:
    """Rotate the rows of `other` into `into`. `row` is scratch for p + k doubles."""
    cdef idx q = p + k, i
    into[0] += other[0]
    into[1] += other[1]
    for i in range(p):
        memcpy(row, other + 2 + i * q, q * sizeof(double))
        rotate_row(into, row, i, p, k)
    for i in range(k):
        into[2 + p * q + i] = length_of(into[2 + p * q + i], other[2 + p * q + i])


cdef double column_size(const double* partial, idx p, idx k, idx column) noexcept nogil:
    """The sum of magnitudes in one column: within a factor √(p + 1) of its norm."""
    cdef idx q = p + k, i
    cdef double size = partial[2 + p * q + column - p] if column >= p else 0.0
    for i in range(min(column + 1, p)):
        size += fabs(partial[2 + i * q + column])
    return size


cdef enum:
    SOLVED = -1
    NOT_FINITE = -2


cdef void invert_triangle(const double* r, idx stride, idx size, idx p,
                          double* out) noexcept nogil:
    """The leading block of that size, into (p, p). It goes by rows, whose entries do not wait."""
    cdef idx i, j, c
    cdef double* own
    cdef double factor
    memset(out, 0, p * p * sizeof(double))
    for i in range(size - 1, -1, -1):
        own = out + i * p
        own[i] = 1
        for j in range(i + 1, size):
            factor = r[i * stride + j]
            for c in range(j, size):
                own[c] -= factor * out[j * p + c]
        for c in range(i, size):
            own[c] /= r[i * stride + i]


cdef idx solve_partial(const double* partial, idx p, idx k, double* params_out,
                       double* root_out) noexcept nogil:
    """β (p x k) and R⁻¹ (p x p). Returns SOLVED, NOT_FINITE or the first dependent column."""
    cdef idx q = p + k, regular = 0, i, j, c
    cdef const double* r = partial + 2
    cdef double value, size
    # Rounding leaves an exactly dependent column a remainder that grows slowly with the rows.
    cdef double tolerance = DBL_EPSILON * (16 + 4 * sqrt(sqrt(partial[0])))
    for i in range(partial_size(p, k)):
        if not isfinite(partial[i]):
            return NOT_FINITE
    while regular < p and r[regular * q + regular] > 0:
        regular += 1
    if p:
        invert_triangle(r, q, regular, p, root_out)
    for c in range(p):
        size, params_out[c * k] = 0, column_size(partial, p, k, c)  # kept there until β is found
        for i in range(c + 1):
            size += fabs(root_out[i * p + c]) * params_out[i * k]
        if c == regular or not size * tolerance < 1:
            return c
    for c in range(k):
        for i in range(p - 1, -1, -1):
            value = r[i * q + p + c]
            for j in range(i + 1, p):
                value -= r[i * q + j] * params_out[j * k + c]
            params_out[i * k + c] = value / r[i * q + i]
    return SOLVED


def amplification(const double[::1] partial, const double[:, ::1] root, idx k):
    """About how many times rounding in the rows is magnified in the solution or its residual."""
    cdef idx p = root.shape[0], i, c
    cdef double worst = 1
    for c in range(p):
        for i in range(c):
            worst = max(worst, fabs(root[i, c]) * column_size(&partial[0], p, k, i))
    for c in range(k):
        worst = max(worst, column_size(&partial[0], p, k, p + c)
                    / (partial[2 + p * (p + k) + c] + 1e-300))
    return worst


def merge(double[::1] into, const double[::1] other, idx p, idx k):
    """Add one partial result to another, in place."""
    cdef Scratch scratch = Scratch((p + k) * sizeof(double))
    merge_partial(&into[0], &other[0], p, k, <double*>scratch.base)


def solve(const double[::1] partial, double[:, ::1] params_out, double[:, ::1] root_out):
    """Solve a partial result. Returns -1, -2 if it is not finite, or a dependent column."""
    cdef idx p = params_out.shape[0]
    return solve_partial(&partial[0], p, params_out.shape[1], &params_out[0, 0] if p else NULL,
                         &root_out[0, 0] if p else NULL)


cdef void find_terms(const double* partial, idx p, idx k, idx integrated, double* work,
                     double* terms_out, double* mixing_out) noexcept nogil:
    """Of one partial result; see `likelihood_terms`. `work` has room for p (p + k) doubles."""
    cdef double* root = work + p * k
    cdef double* own
    cdef idx i, c
    terms_out[0], terms_out[1], terms_out[2] = partial[0] - integrated, partial[1], 0
    for c in range(k):
        terms_out[2] = length_of(terms_out[2], partial[2 + p * (p + k) + c])
    if solve_partial(partial, p, k, work, root) != SOLVED:
        terms_out[1] = NAN
        memset(work, 0, p * (p + k) * sizeof(double))
    else:
        for i in range(integrated):
            terms_out[1] += 2 * log(partial[2 + i * (p + k + 1)])
    for i in range(p + k):
        own = mixing_out + i * (k + integrated)
        for c in range(k):
            own[c] = -work[i * k + c] if i < p else i - p == c
        for c in range(integrated):
            own[k + c] = sqrt(k) * root[i * p + c] if i < p else 0


def likelihood_terms(const double[:, :] partials, idx p, idx k, idx integrated,
                     double[:, ::1] terms_out, double[:, :, ::1] mixing_out not None):
    """For each partial result: its degrees of freedom, log det, and the norm of all residuals.

    The first `integrated` coefficients are integrated out. The mixing (p + k, k + integrated)
    turns [X, y] into the columns whose quadratic form has the likelihood's derivative: the
    residuals, then √k X R⁻¹. Where a result cannot be solved, its log det is NaN.
    """
    cdef Scratch scratch = Scratch(8 * p * (p + k) + 8)
    cdef idx s
    with nogil:
        for s in range(partials.shape[0]):
            find_terms(&partials[s, 0], p, k, integrated, <double*>scratch.base, &terms_out[s, 0],
                       &mixing_out[s, 0, 0])


def coefficient_errors(const double[:, ::1] partials, idx p, idx k, const double[::1] scales,
                       double[:, ::1] errors_out):
    """The standard errors (sets, p), for each set's factor on K; zero where there are none."""
    cdef Scratch scratch = Scratch(8 * p * (p + k) + 8)
    cdef double* root = <double*>scratch.base
    cdef double norm
    cdef bint is_solved
    cdef idx s, i, c
    with nogil:
        for s in range(partials.shape[0]):
            is_solved = solve_partial(&partials[s, 0], p, k, root + p * p, root) == SOLVED
            for i in range(p):
                norm = 0
                for c in range(i, p if is_solved else i):
                    norm = length_of(norm, root[i * p + c])
                errors_out[s, i] = norm * sqrt(scales[s])
