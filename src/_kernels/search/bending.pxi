# What the square of a symmetric root adds to the information in its entries.
#
# Where the likelihood would like a variance of the matrix below zero, the root ends at zero, where
# Fisher's information vanishes. The curvature there comes from the falling part of the gradient.

cdef enum:
    MOST_SWEEPS = 30


cdef void rotate_columns(double[:, :] matrix, idx a, idx b, double cosine,
                         double sine) noexcept nogil:
    cdef idx i
    for i in range(matrix.shape[0]):
        matrix[i, a], matrix[i, b] = (cosine * matrix[i, a] - sine * matrix[i, b],
                                      sine * matrix[i, a] + cosine * matrix[i, b])


cdef void diagonalize(double[:, :] matrix, double[:, :] vectors) except *:
    """Jacobi's method. It leaves the eigenvalues on the diagonal, and turns `vectors` along."""
    cdef double[:, :] transposed = matrix.T
    cdef idx a, b, _
    cdef double angle
    cdef bint is_diagonal
    for _ in range(MOST_SWEEPS):
        is_diagonal = True
        for b in range(matrix.shape[0]):
            for a in range(b):
                if fabs(matrix[a, b]) > 1e-9 * (fabs(matrix[a, a]) + fabs(matrix[b, b])):
                    angle = 0.5 * atan(2 * matrix[a, b] / (matrix[b, b] - matrix[a, a]))
                    rotate_columns(matrix, a, b, cos(angle), sin(angle))
                    rotate_columns(transposed, a, b, cos(angle), sin(angle))
                    rotate_columns(vectors, a, b, cos(angle), sin(angle))
                    is_diagonal = False
        if is_diagonal:
            return


cdef inline idx lower_place(idx i, idx j) noexcept nogil:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


cdef void add_bending(double[:, :, :] information, const double[:, :] gradient, idx first,
                      idx size) except *:
    """The coordinates from `first` on are the lower triangle of a root of that size, by rows.

    The `gradient` is in the same entries of its square.
    """
    cdef double[:, :] matrix = numpy.empty((size, size)), vectors = numpy.empty((size, size))
    cdef double falling
    cdef idx s, i, j, c
    for s in range(information.shape[0]):
        for i in range(size):
            for j in range(size):
                matrix[i, j] = gradient[s, first + lower_place(i, j)] * (1 if i == j else 0.5)
                vectors[i, j] = i == j
        diagonalize(matrix, vectors)
        for i in range(size):
            for j in range(size):
                falling = 0
                for c in range(size):
                    falling += vectors[i, c] * vectors[j, c] * max(-matrix[c, c], 0.0)
                for c in range(size):
                    information[s, first + lower_place(i, c), first + lower_place(j, c)] += (
                        2 * falling)
