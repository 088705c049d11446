# The local coordinates at some peaks, and the differences that give the observed information there.

cdef double FLAT_CURVATURE = 1e-2  # or slope at a limit, that leaves a coordinate uncertain by ten
cdef double AT_LIMIT = 1e-7  # the local distance within which a coordinate is at a limit
cdef double NEGLIGIBLE_SHARE = 1e-9  # of a coordinate in a direction

FLAT = FLAT_CURVATURE


@cython.auto_pickle(False)
@cython.final
cdef class Frame:
    """The local coordinates of the climber at each of some peaks, and the limits that hold them.

    Each array has a leading axis of peaks. `rates` are the changes in x for a unit of each local
    coordinate, and the `information` is in those. `limits` has the kind of the limit at which a
    coordinate is, or -1. It `is_held` if the likelihood would rise beyond, by its `outward_slopes`.
    The frame `is_free` if no coordinate of any peak is at a limit.
    """
    cdef Chart chart
    cdef object owners, x
    cdef readonly object rates, information, limits, outward_slopes, is_inside, is_held
    cdef readonly bint is_free

    def __init__(self, Chart chart not None, owners, x, *, gradient, information):
        self.chart, self.owners, self.x = chart, c_ordered(owners), c_ordered(x)
        gradient, shape = c_ordered(gradient), x.shape
        self.rates, self.outward_slopes = empty(shape), empty(shape)
        self.is_inside, self.is_held = empty(shape, bool), empty(shape, bool)
        self.information, self.limits = information.copy(), empty(shape, "int64")
        cdef Table points = table_of(self.x), slopes = table_of(gradient)
        cdef Table rates = table_of(self.rates), matrices = table_of(self.information)
        cdef const int64_t* problems = integers_of(self.owners)
        cdef double* outward = table_of(self.outward_slopes).data
        cdef int64_t* limits = integers_of(self.limits)
        cdef unsigned char* is_inside = flags_of(self.is_inside)
        cdef unsigned char* is_held = flags_of(self.is_held)
        cdef idx size = chart.size, s, i, j, place
        cdef double value, rate
        cdef bint at_low, at_high
        self.is_free = True
        for s in range(points.count):
            for i in range(size):
                place, value, rate = s * size + i, row_of(points, s)[i], 1
                if chart.is_variance[i]:
                    rate = value + offset_for(row_of(matrices, s)[i * size + i])
                at_low = value - row_of(chart.low, problems[s])[i] < AT_LIMIT * rate
                at_high = row_of(chart.high, problems[s])[i] - value < AT_LIMIT * rate
                rates.data[place], is_inside[place] = rate, not (at_low or at_high)
                limits[place] = -1 if is_inside[place] else chart.kinds[i if at_low else size + i]
                outward[place], self.is_free = 0, self.is_free and is_inside[place]
                if at_low != at_high:
                    outward[place] = slopes.data[place] * (-rate if at_low else rate)
                is_held[place] = outward[place] > FLAT_CURVATURE
            for i in range(size):
                for j in range(size):
                    row_of(matrices, s)[i * size + j] *= row_of(rates, s)[i] * row_of(rates, s)[j]

    def least_information(self):
        """Return that in any direction that no limit holds."""
        return directions(self.information, ~self.is_held)[0][:, 0]

    def dispersion(self):
        """Return that of the local coordinates, and their errors, which are ten if flat."""
        matrices, errors = empty(self.information.shape), empty(self.rates.shape)
        cdef Memory memory = Memory()
        cdef idx size = self.chart.size, s, i, j, c
        cdef Table given = table_of(self.information), out = table_of(matrices)
        cdef Table roots = table_of(errors), work = memory.table(1, size * size)
        cdef double* values = memory.doubles(size)
        cdef double* vectors = memory.doubles(size * size)
        cdef double* scaled = memory.doubles(size)
        for s in range(given.count):
            copy_row(row_of(given, s), work, 0)
            diagonalize(work.data, size, values, vectors)
            for i in range(size):
                for c in range(size):
                    scaled[c] = vectors[i * size + c] / (values[c] + FLAT_CURVATURE)
                for j in range(size):
                    row_of(out, s)[i * size + j] = dot(scaled, vectors + j * size, size)
                row_of(roots, s)[i] = sqrt(fabs(row_of(out, s)[i * size + i]))
        return matrices, errors


@cython.auto_pickle(False)
@cython.final
cdef class Probes:
    """Each peak of a frame, and a step of about one local `length` from it in each direction.

    The steps follow the eigenvectors of Fisher's information, from the flattest to the stiffest,
    since along the axes the error of a stiff direction would drown the curvature of a flat one.
    A coordinate at a limit has a step to itself, which goes inward. The `inverse` (peaks, steps,
    coordinates) turns what changes with each step into what does with each local coordinate.
    """
    cdef Frame frame
    cdef Memory memory
    cdef Table steps  # each peak's, as rows
    cdef readonly object points, owners, inverse

    def __init__(self, Frame frame not None, *, double length, double rows):
        cdef idx count = len(frame.owners), size = frame.chart.size, s
        self.frame, self.memory = frame, Memory()
        self.steps = self.memory.zeros(count, size * size)
        self.points, self.owners = frame.x.repeat(size + 1, 0), frame.owners.repeat(size + 1)
        self.inverse = empty((count, size, size))
        cdef Table information = table_of(frame.information), inverse = table_of(self.inverse)
        cdef Table rates = table_of(frame.rates), points = table_of(self.points)
        cdef const unsigned char* is_inside = flags_of(frame.is_inside)
        cdef const int64_t* owners = integers_of(frame.owners)
        for s in range(count):
            choose_steps(row_of(information, s), is_inside + s * size, size, length, rows,
                         row_of(self.steps, s), row_of(inverse, s))
            self.take_steps(owners[s], row_of(rates, s), row_of(self.steps, s), row_of(inverse, s),
                            some_rows(points, s * (size + 1) + 1, size))

    cdef void take_steps(self, idx owner, const double* rates, double* steps, double* inverse,
                         Table points) noexcept:
        """Move a copy of the peak by each. One that would pass a limit is turned around."""
        cdef idx size = points.width, i, j
        cdef const double* low = row_of(self.frame.chart.low, owner)
        cdef const double* high = row_of(self.frame.chart.high, owner)
        cdef double end, sign
        for j in range(size):
            sign = 1
            for i in range(size):
                end = row_of(points, j)[i] + steps[j * size + i] * rates[i]
                # The product of a step and its inverse is the square of the unit vector's entry.
                if (end < low[i] or end > high[i]) and (
                        steps[j * size + i] * inverse[j * size + i] > NEGLIGIBLE_SHARE ** 2):
                    sign = -1
            for i in range(size):
                steps[j * size + i] *= sign
                inverse[j * size + i] *= sign
                row_of(points, j)[i] += steps[j * size + i] * rates[i]
            self.frame.chart.keep_inside(row_of(points, j), owner)

    def information(self, llf, gradient):
        """Return the observed one in local coordinates, from the heights and slopes at the points.

        Fisher's stands in along a step that has left the valid range.
        """
        llf, gradient, observed = c_ordered(llf), c_ordered(gradient), empty(self.inverse.shape)
        cdef Memory memory = Memory()
        cdef idx size = self.frame.chart.size, s, i, j, first
        cdef Table slopes = table_of(gradient), out = table_of(observed)
        cdef Table fisher = table_of(self.frame.information), rates = table_of(self.frame.rates)
        cdef Table inverse = table_of(self.inverse), work = memory.table(4, size * size)
        cdef const double* heights = table_of(llf).data
        cdef const double* steps
        cdef double* expected = row_of(work, 0)  # the fall of the slope over each step
        cdef double* seen = row_of(work, 1)
        cdef double* along = row_of(work, 2)
        cdef bint is_valid
        for s in range(out.count):
            steps, first = row_of(self.steps, s), s * (size + 1)
            memset(work.data, 0, work.count * work.width * sizeof(double))
            add_matrix_product(steps, row_of(fisher, s), size, False, expected)
            for j in range(size):
                for i in range(size):
                    seen[i] = row_of(rates, s)[i] * (
                        row_of(slopes, first)[i] - row_of(slopes, first + 1 + j)[i])
                # Each pair takes its entry from the stiffer step, which it disturbs less.
                for i in range(j + 1):
                    is_valid = isfinite(
                        heights[first] + heights[first + 1 + i] + heights[first + 1 + j])
                    along[i * size + j] = along[j * size + i] = dot(
                        seen if is_valid else expected + j * size, steps + i * size, size)
            add_matrix_product(along, row_of(inverse, s), size, False, row_of(work, 3))
            memset(row_of(out, s), 0, out.width * sizeof(double))
            add_matrix_product(row_of(inverse, s), row_of(work, 3), size, True, row_of(out, s))
        return observed


cdef void choose_steps(const double* information, const unsigned char* is_inside, idx size,
                       double length, double rows, double* steps, double* inverse) except *:
    """Fill in the rows of both, for one peak. The steps come in as zeros."""
    cdef Memory memory = Memory()
    cdef double* stiffness = memory.doubles(size)
    cdef double* scaled = memory.doubles(size * size)
    cdef double* vectors = memory.doubles(size * size)
    cdef idx held = 0, i, j
    for i in range(size):
        stiffness[i] = sqrt(1 + information[i * size + i] / rows)
        for j in range(i + 1):
            scaled[i * size + j] = information[i * size + j] / stiffness[i] / stiffness[j]
    diagonalize_within(scaled, is_inside, size, memory.doubles(size), vectors)
    for i in range(size - 1, -1, -1):
        if not is_inside[i]:
            steps[held * size + i] = 1
            held += 1
    for j in range(size):
        for i in range(size):
            if j >= held:
                steps[j * size + i] = vectors[i * size + j - held]
            inverse[j * size + i] = steps[j * size + i] * stiffness[i] / length
            steps[j * size + i] *= length / stiffness[i]
