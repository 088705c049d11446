# Many climbs as Python sees them, and the rules by which those of one problem give way.

cdef double JOINED = 0.5  # within this of a higher climb, in its information and in each coordinate
cdef double RIVAL_DEPTH = 2  # a peak that is less below the highest is worth knowing
cdef double PROMISE_FACTOR = 30, PROGRESS_FACTOR = 10  # how far a climb may outdo each
cdef double MOST_HOPE = 4  # that past progress can give
cdef double APART = 0.05  # a climb that is further behind needs no precise end
cdef enum:
    TRIAL_PERIOD = 2  # heights before a climb can be dropped
    PATIENCE = 20  # heights after which only what it delivers counts
    VECTORS = 5  # that a climb keeps to itself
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
    """Climbs from `starts` (count, size). The sorted `owners` say to which problem each belongs.

    Each problem has a row of `low` and of `high`. A scheduler asks which climbs are `wanting`
    something, reads their `trial` or `x`, and tells them the answers.
    """
    cdef Memory memory
    cdef tuple arrays
    cdef Climb* climbs
    cdef Shared shared
    cdef idx count
    cdef const int64_t* owners
    cdef Table points, trials

    def __init__(self, starts, low, high, *, owners, is_variance, double rows, double tolerance):
        owners = c_ordered(owners)
        self.arrays, self.memory = (low, high, owners, is_variance), Memory()
        self.count, self.owners = len(owners), integers_of(owners)
        cdef Table lows = table_of(low), highs = table_of(high)
        cdef idx n = lows.width, i
        self.points = self.memory.table(self.count, n)
        self.trials = self.memory.table(self.count, n)
        fill_from(starts, self.trials)
        cdef Table own = self.memory.zeros(self.count, (VECTORS + MATRICES * n) * n)
        cdef double* scratch = self.memory.zeros(7 + n, n).data
        self.shared = Shared(
            n, rows, tolerance, flags_of(is_variance), scratch, scratch + n, scratch + 2 * n,
            scratch + 3 * n, scratch + 4 * n, scratch + 5 * n,
            Workspace(scratch + 7 * n, scratch + 6 * n, self.memory.integers(n)))
        self.climbs = <Climb*>self.memory.take(self.count * sizeof(Climb))
        memset(self.climbs, 0, self.count * sizeof(Climb))
        cdef Climb* c
        for i in range(self.count):
            c = self.climbs + i
            c.low, c.high = row_of(lows, self.owners[i]), row_of(highs, self.owners[i])
            c.x, c.trial = row_of(self.points, i), row_of(self.trials, i)
            c.gradient = row_of(own, i)
            c.previous_x, c.previous_gradient = c.gradient + n, c.gradient + 2 * n
            c.offset, c.stiffness = c.gradient + 3 * n, c.gradient + 4 * n
            c.information, c.curvature = c.gradient + VECTORS * n, c.gradient + (VECTORS + n) * n
            begin_climb(c, &self.shared)

    @property
    def x(self):
        return array_of(self.points)

    @property
    def trial(self):
        return array_of(self.trials)

    cdef idx find(self, Status status, int64_t* out) noexcept:
        cdef idx count = 0, i
        for i in range(self.count):
            if self.climbs[i].status == status:
                out[count] = i
                count += 1
        return count

    def wanting(self, Status status):
        """Return the numbers of the climbs that have a status."""
        cdef Memory memory = Memory()
        cdef int64_t* numbers = memory.integers(self.count)
        return array_of_integers(numbers, self.find(status, numbers))

    def heights(self):
        return numpy.array([self.climbs[i].height for i in range(self.count)])

    def peaks(self, errors, double tie):
        """Return the fields of `Peaks`, with a row of `errors` for each climb; see `rank_peaks`.

        The latest information of a climb is carried to the point where it stands.
        """
        cdef Memory memory = Memory()
        cdef idx count = self.count, n = self.shared.size, s, i, j
        cdef int64_t* order = memory.integers(count)
        cdef Climb* c
        errors, llf, converged = c_ordered(errors), empty(count), empty(count, bool)
        gradient, information = empty((count, n)), empty((count, n, n))
        cdef Table slopes = table_of(gradient), matrices = table_of(information)
        cdef double* heights = table_of(llf).data
        cdef unsigned char* has_converged = flags_of(converged)
        for s in range(count):
            c, order[s] = self.climbs + s, s
            heights[s], has_converged[s] = c.height, c.status == CONVERGED
        rank_peaks(self.owners, heights, has_converged, count, tie, order)
        for s in range(count):
            c = self.climbs + order[s]
            heights[s], has_converged[s] = c.height, c.status == CONVERGED
            copy_row(c.gradient, slopes, s)
            for i in range(n):
                for j in range(n):
                    row_of(matrices, s)[i * n + j] = c.information[i * n + j] / (
                        rate(c, &self.shared, i, c.x) * rate(c, &self.shared, j, c.x))
        return (array_of_integers(self.owners, count),
                array_of(taken(self.points, order, count, memory)), llf, gradient, information,
                array_of(taken(table_of(errors), order, count, memory)), converged)

    def tell_heights(self, const int64_t[::1] which, const double[:] heights,
                     const double[:, ::1] x, const double[:, ::1] gradients):
        """Return, for each of these climbs, whether it has moved to its point of x."""
        moved = empty(which.shape[0], bool)
        cdef unsigned char* out = flags_of(moved)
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

    cpdef void thin_out(self):
        cdef idx first = 0, stop
        for stop in range(1, self.count + 1):
            if stop == self.count or self.owners[stop] != self.owners[first]:
                thin_out(self.climbs + first, stop - first, &self.shared)
                first = stop
