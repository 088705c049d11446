# Functions of many sets of numbers, from which a search finds the constants of a state program.

@cython.auto_pickle(False)
cdef class Function:
    """From (sets, inputs) to (sets, width). A set that it cannot serve gets NaN."""
    cdef readonly idx width

    cdef void run(self, Table inputs, Table out) except *:
        raise NotImplementedError

    cdef void pull_back(self, Table inputs, Table gradient, Table out) except *:
        """Add to `out` the gradient in the inputs, from that in the outputs."""
        raise NotImplementedError

    cdef Table at(self, Table inputs, Memory memory) except *:
        cdef Table out = memory.table(inputs.count, self.width)
        self.run(inputs, out)
        return out

    def __call__(self, inputs):
        inputs, out = c_ordered(inputs), empty((len(inputs), self.width))
        self.run(table_of(inputs), table_of(out))
        return out


@cython.auto_pickle(False)
@cython.final
cdef class Interpreted(Function):
    """A function in Python, whose `jacobian` is (sets, inputs, width)."""
    cdef object function, jacobian

    def __init__(self, function, jacobian, idx width):
        self.function, self.jacobian, self.width = function, jacobian, width

    cdef void run(self, Table inputs, Table out) except *:
        fill_from(self.function(array_of(inputs)), out)

    cdef void pull_back(self, Table inputs, Table gradient, Table out) except *:
        slopes = self.jacobian(array_of(inputs)) @ array_of(gradient)[:, :, None]
        fill_from(array_of(out) + slopes[:, :, 0], out)


@cython.auto_pickle(False)
@cython.final
cdef class Piecewise(Function):
    """Of its first input: Chebyshev's `series` (pieces, terms, width) between ascending `edges`."""
    cdef const double[::1] edges
    cdef const double[:, :, ::1] series

    def __init__(self, edges, series):
        self.edges, self.series, self.width = edges, series, series.shape[2]

    cdef idx piece_of(self, double x) noexcept:
        """Return -1 beyond the edges. An inner edge belongs to the piece below it."""
        cdef idx piece = 0
        if not self.edges[0] <= x <= self.edges[self.series.shape[0]]:
            return -1
        while x > self.edges[piece + 1]:
            piece += 1
        return piece

    cdef void run(self, Table inputs, Table out) except *:
        cdef idx s, piece, degree, j
        cdef double low, u, before, term
        for s in range(inputs.count):
            piece = self.piece_of(row_of(inputs, s)[0])
            for j in range(self.width):
                row_of(out, s)[j] = NAN if piece < 0 else self.series[piece, 0, j]
            if piece < 0:
                continue
            low = self.edges[piece]
            u = 2 * (row_of(inputs, s)[0] - low) / (self.edges[piece + 1] - low) - 1
            before, term = 1, u
            for degree in range(1, self.series.shape[1]):
                for j in range(self.width):
                    row_of(out, s)[j] += term * self.series[piece, degree, j]
                before, term = term, 2 * u * term - before

    cdef void pull_back(self, Table inputs, Table gradient, Table out) except *:
        """The slope of T_k is k U_(k-1), and the U follow the recursion of the T."""
        cdef idx s, piece, degree, j
        cdef double rate, u, before, term, total
        for s in range(inputs.count):
            piece = self.piece_of(row_of(inputs, s)[0])
            if piece < 0:
                continue
            rate = 2 / (self.edges[piece + 1] - self.edges[piece])
            u, before, term = rate * (row_of(inputs, s)[0] - self.edges[piece]) - 1, 0, 1
            for degree in range(1, self.series.shape[1]):
                total = 0
                for j in range(self.width):
                    total += row_of(gradient, s)[j] * self.series[piece, degree, j]
                row_of(out, s)[0] += rate * degree * term * total
                before, term = term, 2 * u * term - before


@cython.auto_pickle(False)
@cython.final
cdef class Chain(Function):
    """Stages that fill a table, which begins with so many inputs.

    A stage is a function and the slice of the table that it reads. Its outputs are appended. Those
    of the chain are the table from the column `first` on.
    """
    cdef list stages
    cdef readonly idx inputs
    cdef idx columns, first

    def __init__(self, idx inputs, stages, idx first):
        self.stages, self.inputs, self.columns = [], inputs, inputs
        for function, read in stages:
            self.stages.append((function, read.start, read.stop, self.columns))
            self.columns += (<Function?>function).width
        self.first, self.width = first, self.columns - first

    cdef void fill(self, Table inputs, Table table) except *:
        cdef Function function
        cdef idx start, stop, place
        copy_table(inputs, table)
        for function, start, stop, place in self.stages:
            function.run(some_columns(table, start, stop - start),
                         some_columns(table, place, function.width))

    cdef Table filled(self, Table inputs, Memory memory) except *:
        cdef Table table = memory.table(inputs.count, self.columns)
        self.fill(inputs, table)
        return table

    cdef void pass_back(self, Table table, Table gradient) except *:
        cdef Function function
        cdef idx start, stop, place
        for function, start, stop, place in reversed(self.stages):
            function.pull_back(some_columns(table, start, stop - start),
                               some_columns(gradient, place, function.width),
                               some_columns(gradient, start, stop - start))

    def table(self, inputs):
        if not self.stages:
            return inputs
        inputs, table = c_ordered(inputs), empty((len(inputs), self.columns))
        self.fill(table_of(inputs), table_of(table))
        return table

    def retrace(self, table, gradient):
        """Add the gradient in each column of the table to that in the columns it came from."""
        if self.stages:
            self.pass_back(table_of(table), table_of(gradient))

    cdef void run(self, Table inputs, Table out) except *:
        cdef Memory memory = Memory()
        copy_table(some_columns(self.filled(inputs, memory), self.first, self.width), out)

    cdef void pull_back(self, Table inputs, Table gradient, Table out) except *:
        cdef Memory memory = Memory()
        cdef Table whole = memory.zeros(inputs.count, self.columns)
        cdef idx s, i
        copy_table(gradient, some_columns(whole, self.first, self.width))
        self.pass_back(self.filled(inputs, memory), whole)
        for s in range(inputs.count):
            for i in range(inputs.width):
                row_of(out, s)[i] += row_of(whole, s)[i]
