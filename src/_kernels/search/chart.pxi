# The coordinates of a search, and the working values that they stand for.

@cython.auto_pickle(False)
@cython.final
cdef class Chart:
    """See markovgls._estimation.transform. `units`, `low` and `high` have a row for each problem.

    The value in each of the `columns` is its unit times an output of the `tape`, within the
    `stated` bounds. The others are `held`. A factor c on the covariance multiplies each coordinate
    by c to one of the `powers`. The `kinds` say why a coordinate has its low and its high limit.
    """
    cdef Tape tape
    cdef tuple arrays
    cdef idx size
    cdef Table units, low, high, stated, held
    cdef const double* powers
    cdef const int64_t* columns
    cdef const int64_t* kinds
    cdef const unsigned char* is_variance

    def __init__(self, Tape tape not None, *, columns, units, low, high, kinds, stated, held,
                 powers, is_variance):
        self.arrays = columns, units, low, high, kinds, stated, held, powers, is_variance
        self.tape, self.size, self.columns = tape, len(columns), integers_of(columns)
        self.units, self.low, self.high = table_of(units), table_of(low), table_of(high)
        self.stated, self.held, self.kinds = table_of(stated), table_of(held), integers_of(kinds)
        self.powers, self.is_variance = table_of(powers).data, flags_of(is_variance)

    cdef void find_values(self, Table x, const int64_t* owners, Table out) except *:
        cdef Memory memory = Memory()
        cdef Table shapes = self.tape.at(x, memory)
        cdef double value
        cdef idx s, i
        for s in range(x.count):
            copy_row(self.held.data, out, s)
            for i in range(self.size):
                value = row_of(shapes, s)[i] * row_of(self.units, owners[s])[i]
                if value < row_of(self.stated, 0)[i]:
                    value = row_of(self.stated, 0)[i]
                elif value > row_of(self.stated, 1)[i]:
                    value = row_of(self.stated, 1)[i]
                row_of(out, s)[self.columns[i]] = value

    cdef void keep_inside(self, double* x, idx owner) noexcept:
        cdef idx i
        for i in range(self.size):
            if x[i] < row_of(self.low, owner)[i]:
                x[i] = row_of(self.low, owner)[i]
            elif x[i] > row_of(self.high, owner)[i]:
                x[i] = row_of(self.high, owner)[i]

    cdef void rescale(self, Table x, const double* factors) noexcept:
        cdef idx s, i
        for s in range(x.count):
            for i in range(self.size):
                if self.powers[i]:
                    row_of(x, s)[i] *= (
                        factors[s] if self.powers[i] == 1 else pow(factors[s], self.powers[i]))

    cdef void pull_back(self, Table x, const int64_t* owners, Table gradient,
                        const double* factors, Table in_x, Table in_shapes) except *:
        """Find the gradient in x and that in the tape's outputs, after the move by `factors`."""
        cdef idx s, i
        for s in range(x.count):
            for i in range(self.size):
                row_of(in_x, s)[i] = 0
                row_of(in_shapes, s)[i] = (
                    row_of(gradient, s)[self.columns[i]] * row_of(self.units, owners[s])[i]
                    / (factors[s] if self.powers[i] else 1))
        self.tape.pull_back(x, in_shapes, in_x)

    def values(self, x, owners):
        x, owners = c_ordered(x), c_ordered(owners)
        values = empty((len(x), self.held.width))
        self.find_values(table_of(x), integers_of(owners), table_of(values))
        return values

    def slopes(self, x, idx owner):
        """Return the derivatives (coordinates, values) at one set."""
        x = c_ordered(x)
        cdef Memory memory = Memory()
        cdef Table points = memory.table(self.size, self.size)
        cdef Table steps = memory.zeros(self.size, self.size)
        cdef Table changes = memory.table(self.size, self.size)
        cdef Table out = memory.zeros(self.size, self.held.width)
        cdef const double* point = table_of(x).data
        cdef idx i, j
        for i in range(self.size):
            copy_row(point, points, i)
            row_of(steps, i)[i] = 1
        self.tape.push_forward(points, steps, changes)
        for i in range(self.size):
            for j in range(self.size):
                row_of(out, i)[self.columns[j]] = (
                    row_of(changes, i)[j] * row_of(self.units, owner)[j])
        return array_of(out)

    def rescaled(self, x, factors):
        """Return the coordinates of the covariance times a factor for each set."""
        moved, factors = x.copy(), c_ordered(factors)
        self.rescale(table_of(moved), table_of(factors).data)
        return moved
