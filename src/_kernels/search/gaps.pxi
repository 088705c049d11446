# The moves of a state over gaps of several steps, with their adjoint.
#
# A move is a transition M and the covariance N of the noise that it adds, (J, J) each. One move
# after another is (M₂ M₁, M₂ N₁ M₂ᵀ + N₂).

cdef double VANISHED = 1e-60  # a transition with no larger entry is zero


cdef void add_matrix_product(const double* a, const double* b, idx J, bint a_transposed,
                             double* out) noexcept nogil:
    """A transition is mostly zeros, which cost nothing in `a`."""
    cdef idx i, j, c
    cdef double factor
    for i in range(J):
        for c in range(J):
            factor = a[c * J + i] if a_transposed else a[i * J + c]
            for j in range(J if factor != 0 else 0):
                out[i * J + j] += factor * b[c * J + j]


cdef void transpose(double* a, idx J) noexcept nogil:
    cdef idx i, j
    for i in range(J):
        for j in range(i):
            a[i * J + j], a[j * J + i] = a[j * J + i], a[i * J + j]


cdef bint has_vanished(const double* M, idx J) noexcept nogil:
    cdef idx i
    for i in range(J * J):
        if not fabs(M[i]) < VANISHED:
            return False
    return True


cdef void compose_moves(const double* first, const double* second, idx J, double* out,
                        double* work) noexcept nogil:
    cdef idx size = J * J
    memset(out, 0, size * sizeof(double))
    add_matrix_product(second, first, J, False, out)
    if has_vanished(out, J):
        memset(out, 0, size * sizeof(double))
    memset(work, 0, size * sizeof(double))
    add_matrix_product(second, first + size, J, False, work)
    transpose(work, J)
    memcpy(out + size, second + size, size * sizeof(double))
    add_matrix_product(second, work, J, False, out + size)


cdef void retrace_moves(const double* first, const double* second, idx J, double* of_out,
                        double* of_first, double* of_second, double* work) noexcept nogil:
    """Add the slopes in the two moves, from those in their composition, which it overwrites."""
    cdef idx size = J * J, i, j
    cdef double* G = of_out + size
    for i in range(J):
        for j in range(i):
            G[i * J + j] = G[j * J + i] = 0.5 * (G[i * J + j] + G[j * J + i])
    for i in range(size):
        of_second[size + i] += G[i]
    add_matrix_product(second, of_out, J, True, of_first)
    memset(work, 0, size * sizeof(double))
    add_matrix_product(second, G, J, True, work)
    transpose(work, J)  # it is now G M₂
    add_matrix_product(second, work, J, True, of_first + size)
    memset(G, 0, size * sizeof(double))
    transpose(of_out, J)
    add_matrix_product(first, of_out, J, False, G)
    for i in range(J):
        for j in range(J):
            of_second[i * J + j] += G[j * J + i]
            work[i * J + j] *= 2
    add_matrix_product(work, first + size, J, False, of_second)


@cython.auto_pickle(False)
@cython.final
cdef class Moves(Function):
    """From a flat P, A and Q to entries of the moves over some gaps.

    Move 0 stands still, move 1 is one step, and each of the `pairs` composes two earlier ones into
    the next. The outputs are the `places` in a table of the `literals`, P and all the moves. With
    `must_vanish`, a set gets NaN unless the last move has forgotten its start.
    """
    cdef const int64_t[:, ::1] pairs
    cdef const int64_t[::1] places
    cdef const double[::1] literals
    cdef idx J, start, length
    cdef bint must_vanish

    def __init__(self, idx J, *, pairs, literals, places, bint must_vanish):
        self.J, self.pairs, self.literals, self.places = J, pairs, literals, places
        self.width, self.must_vanish = len(places), must_vanish
        self.start = len(literals) + J * J  # of move 0
        self.length = self.start + 2 * J * J * (2 + len(pairs))

    cdef inline double* move(self, double* table, idx number) noexcept:
        return table + self.start + 2 * self.J * self.J * number

    cdef bint fill(self, const double* inputs, double* table, double* work) noexcept:
        """Return whether the set is valid."""
        cdef idx J = self.J, size = J * J, i
        memcpy(table, &self.literals[0], self.literals.shape[0] * sizeof(double))
        for i in range(size):
            table[self.start - size + i] = inputs[i]
        for i in range(2 * size):
            self.move(table, 0)[i] = 1 if i < size and i % (J + 1) == 0 else 0
            self.move(table, 1)[i] = inputs[size + i]
        for i in range(self.pairs.shape[0]):
            compose_moves(self.move(table, self.pairs[i, 0]), self.move(table, self.pairs[i, 1]), J,
                          self.move(table, 2 + i), work)
        return not self.must_vanish or has_vanished(self.move(table, 1 + self.pairs.shape[0]), J)

    cdef void run(self, Table inputs, Table out) except *:
        cdef Memory memory = Memory()
        cdef double* table = memory.doubles(self.length + self.J * self.J)
        cdef idx s, i
        cdef bint is_valid
        for s in range(inputs.count):
            is_valid = self.fill(row_of(inputs, s), table, table + self.length)
            for i in range(self.width):
                row_of(out, s)[i] = table[self.places[i]]
                if not is_valid and self.places[i] >= self.literals.shape[0]:
                    row_of(out, s)[i] = NAN

    cdef void pull_back(self, Table inputs, Table gradient, Table out) except *:
        cdef idx size = self.J * self.J, s, i, first, second
        cdef Memory memory = Memory()
        cdef double* table = memory.doubles(2 * self.length + size)
        cdef double* slopes = table + self.length
        cdef double* work = slopes + self.length
        for s in range(inputs.count):
            self.fill(row_of(inputs, s), table, work)
            memset(slopes, 0, self.length * sizeof(double))
            for i in range(self.width):
                slopes[self.places[i]] += row_of(gradient, s)[i]
            for i in range(self.pairs.shape[0] - 1, -1, -1):
                first, second = self.pairs[i, 0], self.pairs[i, 1]
                retrace_moves(self.move(table, first), self.move(table, second), self.J,
                              self.move(slopes, 2 + i), self.move(slopes, first),
                              self.move(slopes, second), work)
            for i in range(size):
                row_of(out, s)[i] += slopes[self.start - size + i]
            for i in range(2 * size):
                row_of(out, s)[size + i] += self.move(slopes, 1)[i]
