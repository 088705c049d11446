# Eigenvectors of the small symmetric matrices of a search.

cdef enum:
    MOST_SWEEPS = 30
    LARGEST_JACOBI = 8  # the size up to which Jacobi's method takes less than a call of LAPACK


cdef inline void rotate(double* a, double* b, idx stride, idx size, double cosine,
                        double sine) noexcept nogil:
    cdef double first, second
    cdef idx i
    for i in range(size):
        first, second = a[i * stride], b[i * stride]
        a[i * stride] = cosine * first - sine * second
        b[i * stride] = sine * first + cosine * second


cdef bint sweep_jacobi(double* matrix, idx size, double* vectors) noexcept nogil:
    """Rotate each entry off the diagonal away, and the vectors along. Return whether any was."""
    cdef double first, second, between, ratio, tangent, cosine
    cdef bint has_turned = False
    cdef idx a, b
    for b in range(size):
        for a in range(b):
            first, second = matrix[a * size + a], matrix[b * size + b]
            between = matrix[b * size + a]
            if not fabs(between) > DBL_EPSILON * sqrt(fabs(first)) * sqrt(fabs(second)):
                continue
            ratio = (second - first) / (2 * between)
            tangent = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio))
            cosine = 1 / sqrt(1 + tangent * tangent)
            rotate(matrix + a, matrix + b, size, size, cosine, tangent * cosine)
            rotate(matrix + a * size, matrix + b * size, 1, size, cosine, tangent * cosine)
            rotate(vectors + a, vectors + b, size, size, cosine, tangent * cosine)
            matrix[a * size + a] = first - tangent * between
            matrix[b * size + b] = second + tangent * between
            matrix[a * size + b] = matrix[b * size + a] = 0
            has_turned = True
    return has_turned


cdef void diagonalize(double* matrix, idx size, double* values, double* vectors) except *:
    """Find the eigenvalues in ascending order, and the vectors as columns. It spoils the matrix."""
    cdef idx i, j, c, _
    if size > LARGEST_JACOBI and is_finite(matrix, size * size):
        of_values, of_vectors = numpy.linalg.eigh(array_of(Table(matrix, size, size, size)))
        fill_from(of_values, Table(values, size, 1, 1))
        fill_from(of_vectors, Table(vectors, size, size, size))
        return
    for i in range(size * size):
        vectors[i] = 1 if i % (size + 1) == 0 else 0
    for _ in range(MOST_SWEEPS if size <= LARGEST_JACOBI else 0):
        if not sweep_jacobi(matrix, size, vectors):
            break
    for i in range(size):
        values[i] = matrix[i * size + i]
        for j in range(i, 0, -1):
            if not values[j] < values[j - 1]:
                break
            values[j], values[j - 1] = values[j - 1], values[j]
            for c in range(size):
                vectors[c * size + j], vectors[c * size + j - 1] = (
                    vectors[c * size + j - 1], vectors[c * size + j])


cdef idx diagonalize_within(const double* matrix, const unsigned char* within, idx size,
                            double* values, double* vectors) except -1:
    """The same within some coordinates, whose number it returns.

    The values that are left over are infinite, and their vectors are zero.
    """
    cdef Memory memory = Memory()
    cdef int64_t* places = memory.integers(size)
    cdef double* part = memory.doubles(2 * size * size)
    cdef double* own = part + size * size
    cdef idx count = 0, i, j
    for i in range(size):
        values[i], places[count] = INFINITY, i
        if within[i]:
            count += 1
    for i in range(count):
        for j in range(i + 1):
            part[i * count + j] = part[j * count + i] = matrix[places[i] * size + places[j]]
    diagonalize(part, count, values, own)
    memset(vectors, 0, size * size * sizeof(double))
    for i in range(count):
        memcpy(vectors + places[i] * size, own + i * count, count * sizeof(double))
    return count


def directions(matrices, within):
    """Return the eigenvalues (sets, size) and vectors of matrices, `within` some coordinates."""
    matrices, within = c_ordered(matrices), c_ordered(within)
    values, vectors = empty(within.shape), empty(matrices.shape)
    cdef Table given = table_of(matrices), sizes = table_of(values), columns = table_of(vectors)
    cdef const unsigned char* flags = flags_of(within)
    cdef idx s
    for s in range(given.count):
        diagonalize_within(row_of(given, s), flags + s * sizes.width, sizes.width,
                           row_of(sizes, s), row_of(columns, s))
    return values, vectors
