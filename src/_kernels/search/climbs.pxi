# Many climbs as Python sees them, and the rules by which those of one problem give way.

cdef double JOINED = 0.5  # within this of a higher climb, in its information and in each coordinate
cdef double RIVAL_DEPTH = 2  # a peak that is less below the highest is worth knowing
cdef double PROMISE_FACTOR = 30, PROGRESS_FACTOR = 10  # how far a climb may outdo each
cdef double MOST_HOPE = 4  # that past progress can give
cdef double APART = 0.05  # a climb that is further behind needs no precise end
cdef enum:
    TRIAL_PERIOD = 2  # heights before a climb can be dropped
    PATIENCE = 20  # heights after which only what it delivers counts
    VECTORS = 4  # that a climb keeps to itself
    MATRICES = 2


cdef bint is_joining(const Climb* c, const Climb* higher, Shared* s) noexcept nogil:
    cdef idx i
    cdef double squared = 0
    for i in range(s.size):
        s.step[i] = distance(higher, s, i, higher.x[i], c.x[i])
        if not fabs(s.step[i]) < JOINED:
            return False
    for i in range(s.size):
        squared += s.step[i] * dot(higher.information + i * s.size, s.step, s.size)
    return squared < JOINED


cdef bint is_hopeless(const Climb* c, const Climb* leader) noexcept nogil:
    cdef double hope = PROMISE_FACTOR * c.promised + min(PROGRESS_FACTOR * c.progress, MOST_HOPE)
    if c.heights > PATIENCE:
        hope = min(hope, 2 * PROGRESS_FACTOR * c.progress)
    return leader.height - c.height > RIVAL_DEPTH + hope


cdef void thin_out(Climb* climbs, idx count, Shared* s) noexcept nogil:
    """End those climbs of one problem that have nothing more to add."""
    cdef Climb* leader = climbs
    cdef Climb* c
    cdef idx i, j
    for i in range(count):
        if climbs[i].height > leader.height:
            leader = climbs + i
    for i in range(count):
        c = climbs + i
        if c == leader or c.status != WANTS_HEIGHT or c.heights < TRIAL_PERIOD:
            continue
        if c.promised < SMALL_GAIN and leader.height - c.height > APART:
            c.status = CONVERGED
        elif is_hopeless(c, leader):
            c.status = DROPPED
        for j in range(count):
            if climbs[j].height > c.height and is_joining(c, climbs + j, s):
                c.status = DROPPED


@cython.auto_pickle(False)
cdef class Climbs:
    """Climbs from `starts` (count, size), each between its `low` and `high`.

    `owners` says which problem each belongs to, and is sorted. A scheduler asks which climbs are
    `wanting` something, reads their `trial` or `x`, and tells them the answers.
    """
    cdef Climb* climbs
    cdef Shared shared
    cdef const int64_t[::1] owners
    cdef object arrays
    cdef readonly object x, gradient, trial

    def __init__(self, starts, const double[:, ::1] low, const double[:, ::1] high, *,
                 const int64_t[::1] owners, const unsigned char[::1] is_variance, double rows,
                 double tolerance):
        cdef idx count = low.shape[0], n = low.shape[1], i
        self.x, self.gradient = numpy.zeros((2, count, n))
        self.trial = numpy.array(starts, dtype=float, order="C")
        cdef double[:, ::1] x = self.x, gradient = self.gradient, trial = self.trial
        cdef double[:, ::1] own = numpy.zeros((count, VECTORS + MATRICES * n, n)).reshape(count, -1)
        cdef double[:, ::1] scratch = numpy.zeros((7 + n, n))
        cdef int64_t[::1] moving = numpy.zeros(n, dtype=numpy.int64)
        cdef int64_t[::1] storage = numpy.zeros(count * sizeof(Climb) // 8 + 1, dtype=numpy.int64)
        self.arrays = low, high, is_variance, own, scratch, moving, storage
        self.owners, self.climbs = owners, <Climb*>&storage[0]
        self.shared = Shared(
            n, rows, tolerance, &is_variance[0], &scratch[0, 0], &scratch[1, 0], &scratch[2, 0],
            &scratch[3, 0], &scratch[4, 0], &scratch[5, 0],
            Workspace(&scratch[7, 0], &scratch[6, 0], &moving[0]))
        cdef Climb* c
        for i in range(count):
            c = self.climbs + i
            c.low, c.high = &low[i, 0], &high[i, 0]
            c.x, c.gradient, c.trial = &x[i, 0], &gradient[i, 0], &trial[i, 0]
            c.previous_x, c.previous_gradient = &own[i, 0], &own[i, n]
            c.offset, c.stiffness = &own[i, 2 * n], &own[i, 3 * n]
            c.information, c.curvature = &own[i, VECTORS * n], &own[i, (VECTORS + n) * n]
            begin_climb(c, &self.shared)

    def wanting(self, Status status):
        """Return the numbers of the climbs that have a status."""
        numbers = numpy.empty(self.owners.shape[0], dtype=numpy.int64)
        cdef int64_t[::1] out = numbers
        cdef idx count = 0, i
        for i in range(self.owners.shape[0]):
            if self.climbs[i].status == status:
                out[count] = i
                count += 1
        return numbers[:count]

    def heights(self):
        heights = numpy.empty(self.owners.shape[0])
        cdef double[::1] out = heights
        cdef idx i
        for i in range(out.shape[0]):
            out[i] = self.climbs[i].height
        return heights

    def information(self):
        """Return the latest information of each climb, carried to the point where it stands."""
        cdef idx n = self.shared.size, number, i, j
        matrices = numpy.empty((self.owners.shape[0], n, n))
        cdef double[:, :, ::1] out = matrices
        cdef Climb* c
        for number in range(out.shape[0]):
            c = self.climbs + number
            for i in range(n):
                for j in range(n):
                    out[number, i, j] = c.information[i * n + j] / (
                        rate(c, &self.shared, i, c.x) * rate(c, &self.shared, j, c.x))
        return matrices

    def steps(self, const int64_t[::1] which):
        """Return the changes in each coordinate from which to find the information."""
        steps = numpy.empty((which.shape[0], self.shared.size))
        cdef double[:, ::1] out = steps
        cdef idx i
        for i in range(which.shape[0]):
            difference_steps(self.climbs + which[i], &self.shared, &out[i, 0])
        return steps

    def tell_heights(self, const int64_t[::1] which, const double[:] heights,
                     const double[:, ::1] x, const double[:, ::1] gradients):
        """Return, for each of these climbs, whether it has moved to its point of x."""
        moved = numpy.empty(which.shape[0], dtype=bool)
        cdef unsigned char[::1] out = moved
        cdef idx i
        for i in range(which.shape[0]):
            out[i] = receive_height(self.climbs + which[i], &self.shared, heights[i], &x[i, 0],
                                    &gradients[i, 0])
        return moved

    def tell_information(self, const int64_t[::1] which, const double[:, :, ::1] information,
                         double share=1, bint is_observed=False):
        """The information may have been found on a `share` of the rows, and scaled up."""
        cdef idx i
        for i in range(which.shape[0]):
            receive_information(self.climbs + which[i], &self.shared, &information[i, 0, 0], share,
                                is_observed)

    def thin_out(self):
        cdef idx first = 0, stop, count = self.owners.shape[0]
        for stop in range(1, count + 1):
            if stop == count or self.owners[stop] != self.owners[first]:
                thin_out(self.climbs + first, stop - first, &self.shared)
                first = stop
