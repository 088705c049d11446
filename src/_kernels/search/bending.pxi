# What the square of a symmetric root adds to the information in its entries.
#
# Where the likelihood would like a variance of the matrix below zero, the root ends at zero, where
# Fisher's information vanishes. The curvature there comes from the falling part of the gradient.

cdef inline idx lower_place(idx i, idx j) noexcept nogil:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


cdef void add_bending(Table information, Table gradient, idx first, idx size) except *:
    """The coordinates from `first` on are the lower triangle of a root of that size, by rows.

    The `gradient` is in the same entries of its square.
    """
    cdef Memory memory = Memory()
    cdef double* matrix = memory.doubles(size * size)
    cdef double* vectors = memory.doubles(size * size)
    cdef double* values = memory.doubles(size)
    cdef double* own
    cdef double falling
    cdef idx s, i, j, c
    for s in range(information.count):
        for i in range(size):
            for j in range(size):
                matrix[i * size + j] = (
                    row_of(gradient, s)[first + lower_place(i, j)] * (1 if i == j else 0.5))
        diagonalize(matrix, size, values, vectors)
        own = row_of(information, s) + first * (gradient.width + 1)
        for i in range(size):
            for j in range(size):
                falling = 0
                for c in range(size):
                    falling += vectors[i * size + c] * vectors[j * size + c] * max(-values[c], 0.0)
                for c in range(size):
                    own[lower_place(i, c) * gradient.width + lower_place(j, c)] += 2 * falling
