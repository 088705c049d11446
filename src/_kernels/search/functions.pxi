# Functions of many sets of numbers, from which a search finds the constants of a state program.

@cython.auto_pickle(False)
cdef class Function:
    """From (sets, inputs) to (sets, width). A set that it cannot serve gets NaN."""
    cdef readonly idx width

    cdef void run(self, const double[:, :] inputs, double[:, :] out) except *:
        raise NotImplementedError

    cdef void pull_back(self, const double[:, :] inputs, const double[:, :] gradient,
                        double[:, :] out) except *:
        """Add to `out` the gradient in the inputs, from that in the outputs."""
        raise NotImplementedError

    def __call__(self, inputs):
        out = numpy.empty((len(inputs), self.width))
        self.run(inputs, out)
        return out


@cython.auto_pickle(False)
@cython.final
cdef class Interpreted(Function):
    """A function in Python, whose `jacobian` is (sets, inputs, width)."""
    cdef object function, jacobian

    def __init__(self, function, jacobian, idx width):
        self.function, self.jacobian, self.width = function, jacobian, width

    cdef void run(self, const double[:, :] inputs, double[:, :] out) except *:
        numpy.asarray(out)[:] = self.function(numpy.asarray(inputs))

    cdef void pull_back(self, const double[:, :] inputs, const double[:, :] gradient,
                        double[:, :] out) except *:
        slopes = self.jacobian(numpy.asarray(inputs)) @ numpy.asarray(gradient)[:, :, None]
        numpy.asarray(out)[:] += slopes[:, :, 0]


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

    cdef void run(self, const double[:, :] inputs, double[:, :] out) except *:
        cdef idx s, piece, degree, j
        cdef double low, u, before, term
        for s in range(inputs.shape[0]):
            piece = self.piece_of(inputs[s, 0])
            for j in range(self.width):
                out[s, j] = NAN if piece < 0 else self.series[piece, 0, j]
            if piece < 0:
                continue
            low = self.edges[piece]
            u = 2 * (inputs[s, 0] - low) / (self.edges[piece + 1] - low) - 1
            before, term = 1, u
            for degree in range(1, self.series.shape[1]):
                for j in range(self.width):
                    out[s, j] += term * self.series[piece, degree, j]
                before, term = term, 2 * u * term - before

    cdef void pull_back(self, const double[:, :] inputs, const double[:, :] gradient,
                        double[:, :] out) except *:
        """The slope of T_k is k U_(k-1), and the U follow the recursion of the T."""
        cdef idx s, piece, degree, j
        cdef double rate, u, before, term, total
        for s in range(inputs.shape[0]):
            piece = self.piece_of(inputs[s, 0])
            if piece < 0:
                continue
            rate = 2 / (self.edges[piece + 1] - self.edges[piece])
            u, before, term = rate * (inputs[s, 0] - self.edges[piece]) - 1, 0, 1
            for degree in range(1, self.series.shape[1]):
                total = 0
                for j in range(self.width):
                    total += gradient[s, j] * self.series[piece, degree, j]
                out[s, 0] += rate * degree * term * total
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

    cpdef table(self, inputs):
        if not self.stages:
            return inputs
        table = numpy.empty((len(inputs), self.columns))
        cdef const double[:, :] given = inputs
        cdef double[:, :] out = table
        cdef idx start, stop, place
        out[:, :given.shape[1]] = given
        for function, start, stop, place in self.stages:
            (<Function>function).run(out[:, start:stop],
                                     out[:, place:place + (<Function>function).width])
        return table

    cpdef void retrace(self, const double[:, :] table, double[:, :] gradient) except *:
        """Add the gradient in each column of the table to that in the columns it came from."""
        cdef idx start, stop, place
        for function, start, stop, place in reversed(self.stages):
            (<Function>function).pull_back(
                table[:, start:stop], gradient[:, place:place + (<Function>function).width],
                gradient[:, start:stop])

    cdef void run(self, const double[:, :] inputs, double[:, :] out) except *:
        cdef const double[:, :] table = self.table(inputs)
        out[:, :] = table[:, self.first:]

    cdef void pull_back(self, const double[:, :] inputs, const double[:, :] gradient,
                        double[:, :] out) except *:
        cdef double[:, :] whole = numpy.zeros((inputs.shape[0], self.columns))
        cdef idx s, i
        whole[:, self.first:] = gradient
        self.retrace(self.table(inputs), whole)
        for s in range(inputs.shape[0]):
            for i in range(inputs.shape[1]):
                out[s, i] += whole[s, i]
