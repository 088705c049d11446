# The likelihood in the coordinates of a search, and the scheduler that serves climbs on it.

cpdef enum:
    BATCH = 2048  # sets at a time, which bounds the memory of a pass


@cython.auto_pickle(False)
@cython.final
cdef class Chart:
    """From coordinates to the working values; see markovgls._estimation.transform.

    The value in each of the `columns` is its unit, for the set's owner, times an output of the
    `tape`, within the `stated` bounds. The others are `held`. A factor c on the covariance
    multiplies each coordinate by c to one of the `powers`.
    """
    cdef Tape tape
    cdef const double[:, :] units, stated
    cdef const double[:] held, powers
    cdef const int64_t[:] columns

    def __init__(self, tape, *, columns, units, stated, held, powers):
        self.tape, self.columns, self.units = tape, columns, units
        self.stated, self.held, self.powers = stated, held, powers

    cpdef values(self, const double[:, :] x, const int64_t[:] owners):
        values = numpy.empty((x.shape[0], self.held.shape[0]))
        cdef double[:, :] out = values
        cdef idx s, i, size = x.shape[1]
        cdef double[:, :] shapes = numpy.empty((x.shape[0], size))
        self.tape.run(x, shapes)
        for s in range(x.shape[0]):
            for i in range(self.held.shape[0]):
                out[s, i] = self.held[i]
            for i in range(size):
                out[s, self.columns[i]] = shapes[s, i] * self.units[owners[s], i]
                if out[s, self.columns[i]] < self.stated[0, i]:
                    out[s, self.columns[i]] = self.stated[0, i]
                elif out[s, self.columns[i]] > self.stated[1, i]:
                    out[s, self.columns[i]] = self.stated[1, i]
        return values

    cpdef rescaled(self, const double[:, :] x, const double[:] factors):
        """Return the coordinates of the covariance times a factor for each set."""
        moved = numpy.empty((x.shape[0], x.shape[1]))
        cdef double[:, ::1] out = moved
        cdef idx s, i
        for s in range(x.shape[0]):
            for i in range(x.shape[1]):
                out[s, i] = x[s, i] * (pow(factors[s], self.powers[i]) if self.powers[i] else 1)
        return moved

    cdef tuple pull_back(self, const double[:, :] x, const int64_t[:] owners,
                         const double[:, :] gradient, const double[:] factors):
        """Return the gradient in x and that in the tape's outputs, after the move by `factors`."""
        in_x, in_shapes = numpy.zeros((2, x.shape[0], x.shape[1]))
        cdef double[:, :] out = in_shapes
        cdef idx s, i
        for s in range(x.shape[0]):
            for i in range(x.shape[1]):
                out[s, i] = gradient[s, self.columns[i]] * self.units[owners[s], i] / (
                    factors[s] if self.powers[i] else 1)
        self.tape.pull_back(x, out, in_x)
        return in_x, in_shapes


@cython.auto_pickle(False)
@cython.final
cdef class Surveyor:
    """Finds heights, slopes and information in a `chart`, from an `objective` in the values.

    `roots` has the first coordinate and the size of each root of a matrix.
    """
    cdef Chart chart
    cdef object objective, free, roots
    cdef bint can_rescale

    def __init__(self, chart, objective, *, free, can_rescale, roots):
        self.chart, self.objective = chart, objective
        self.free, self.can_rescale, self.roots = free, can_rescale, roots

    cpdef tuple evaluate(self, x, owners, bint gradient, bint rescale):
        """Return the fields of `Heights`."""
        cdef idx i
        if len(x) > BATCH:
            batches = [self.evaluate(x[i:i + BATCH], owners[i:i + BATCH], gradient, rescale)
                       for i in range(0, len(x), BATCH)]
            return tuple([numpy.concatenate(parts) for parts in zip(*batches)])
        rescale &= self.can_rescale
        llf, scale, slopes, partial = self.objective.evaluate(
            self.chart.values(x, owners), owners, wanted=self.free if gradient else None,
            rescale=rescale)
        if rescale:
            x = self.chart.rescaled(x, scale)
        unit_slopes = slopes
        if gradient:
            slopes, unit_slopes = self.chart.pull_back(x, owners, slopes, scale)
        return x, llf, slopes, unit_slopes, partial, scale

    cdef object information(self, const double[:, :] x, owners, const double[:, :] steps, partial):
        """Return Fisher's information in x, from differences over `steps`."""
        cdef idx count = x.shape[0], size = x.shape[1], s, i, j
        cdef double[:, ::1] moved = numpy.empty((count * (size + 1), size))
        for s in range(count):
            for i in range(size + 1):
                for j in range(size):
                    moved[s * (size + 1) + i, j] = x[s, j] + (steps[s, j] if i == j + 1 else 0)
        values = self.chart.values(moved, owners.repeat(size + 1))
        matrices = self.objective.information(values.reshape(count, size + 1, -1), owners, partial)
        cdef double[:, :, :] out = matrices
        for s in range(count):
            for i in range(size):
                for j in range(size):
                    out[s, i, j] /= steps[s, i] * steps[s, j]
        return matrices

    cdef void inform(self, Climbs climbs, which, owners, partial, unit_gradient) except *:
        matrices = self.information(climbs.x.take(which, 0), owners.take(which),
                                    climbs.steps(which), partial.take(which, 0))
        for first, size in self.roots:
            add_bending(matrices, unit_gradient.take(which, 0), first, size)
        climbs.tell_information(which, matrices)

    def serve(self, Climbs climbs, owners, information, double share, report):
        """Answer the requests of climbs, in batches, until all have ended.

        `information` may be given for their starts, and `report` is called after each round.
        Return the partial result and the factor on K where each stands.
        """
        cdef idx most = max(BATCH // (climbs.shared.size + 1), 1), i
        if isinstance(self.objective, HeldPasses):
            self.objective.try_again()
        x, llf, gradient, unit_gradient, partial, scale = self.evaluate(
            climbs.trial, owners, True, True)
        climbs.tell_heights(numpy.arange(len(owners)), llf, x, gradient)
        if information is not None:
            which = climbs.wanting(WANTS_INFORMATION)
            climbs.tell_information(which, information[which], share)
        while True:
            PyErr_CheckSignals()
            which = climbs.wanting(WANTS_INFORMATION)
            for i in range(0, len(which), most):
                self.inform(climbs, which[i:i + most], owners, partial, unit_gradient)
            climbs.thin_out()
            if report is not None:
                report()
            which = climbs.wanting(WANTS_HEIGHT)
            if not len(which):
                return partial, scale
            x, llf, gradient, new_unit_gradient, new_partial, new_scale = self.evaluate(
                climbs.trial.take(which, 0), owners.take(which), True, True)
            moved = climbs.tell_heights(which, llf, x, gradient)
            keep_moved(which, moved, new_unit_gradient, unit_gradient)
            keep_moved(which, moved, new_partial, partial)
            keep_moved(which, moved, new_scale[:, None], scale[:, None])


cdef void keep_moved(const int64_t[::1] which, const unsigned char[::1] moved,
                     const double[:, :] rows, double[:, :] out) noexcept:
    cdef idx i, j
    for i in range(which.shape[0]):
        for j in range(rows.shape[1] if moved[i] else 0):
            out[which[i], j] = rows[i, j]
