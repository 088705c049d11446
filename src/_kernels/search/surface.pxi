# The likelihood in the coordinates of a search, and the scheduler that serves climbs on it.

cpdef enum:
    BATCH = 2048  # sets at a time, which bounds the memory of a pass

# The fields of markovgls._estimation.surface.Heights. The gradients may have no columns.
cdef struct Heights:
    Table x
    double* llf
    Table gradient
    Table unit_gradient
    Table partial
    double* scale


@cython.auto_pickle(False)
@cython.final
cdef class Surveyor:
    """Finds heights, slopes and information in a `chart`, from a `source` in the values.

    `roots` has the first coordinate and the size of each root of a matrix.
    """
    cdef Chart chart
    cdef Source source
    cdef object free, roots
    cdef const unsigned char* is_free
    cdef idx partial_size
    cdef bint can_rescale

    def __init__(self, Chart chart not None, Source source not None, *, free, idx partial_size,
                 bint can_rescale, roots):
        self.chart, self.source, self.partial_size = chart, source, partial_size
        self.free, self.is_free = free, flags_of(free)
        self.can_rescale, self.roots = can_rescale, roots

    cdef void survey(self, Heights out, const int64_t* owners, bint rescale) except *:
        """Fill in the heights at their x, which `rescale` may move."""
        cdef Memory memory = Memory()
        cdef idx part, first, most = min(out.x.count, <idx>BATCH)
        cdef Table values = memory.table(most, self.chart.held.width), x
        cdef Table slopes = memory.table(most, values.width)
        cdef const unsigned char* wanted = self.is_free if out.gradient.width else NULL
        rescale &= self.can_rescale
        for part in range(parts_of(out.x.count, BATCH)):
            first = part * BATCH
            x = some_rows(out.x, first, BATCH)
            values.count = slopes.count = x.count
            self.chart.find_values(x, owners + first, values)
            self.source.evaluate(values, owners + first, rescale, Found(
                out.llf + first, out.scale + first, slopes, some_rows(out.partial, first, x.count),
                wanted))
            if rescale:
                self.chart.rescale(x, out.scale + first)
            if out.gradient.width:
                self.chart.pull_back(x, owners + first, slopes, out.scale + first,
                                     some_rows(out.gradient, first, x.count),
                                     some_rows(out.unit_gradient, first, x.count))
            PyErr_CheckSignals()

    cdef Heights blank_heights(self, Table x, bint has_gradient, Memory memory) except *:
        cdef Heights out
        out.x, out.llf, out.scale = x, memory.doubles(x.count), memory.doubles(x.count)
        out.gradient = memory.table(x.count, x.width if has_gradient else 0)
        out.unit_gradient = memory.table(x.count, out.gradient.width)
        out.partial = memory.table(x.count, self.partial_size)
        return out

    def evaluate(self, x, owners, bint gradient, bint rescale):
        """Return the fields of `Heights`."""
        x, owners = x.copy(), c_ordered(owners)
        cdef Memory memory = Memory()
        cdef Heights out = self.blank_heights(table_of(x), gradient, memory)
        llf, partial = empty(len(x)), empty((len(x), self.partial_size))
        out.llf, out.partial = table_of(llf).data, table_of(partial)
        self.survey(out, integers_of(owners), rescale)
        return x, llf, array_of(out.gradient), partial

    def screen(self, x, owners):
        """Return the heights of points (problems, count, size), and the points at their best size.

        A point that is beyond a limit is moved to it.
        """
        x, owners = x.copy(), c_ordered(owners)
        cdef Memory memory = Memory()
        cdef idx count = x.shape[1], total = len(x) * count, s
        cdef Table points = Table(table_of(x).data, total, self.chart.size, self.chart.size)
        cdef const int64_t* problems = integers_of(owners)
        cdef int64_t* each = memory.integers(total)
        for s in range(total):
            each[s] = problems[s // count]
            self.chart.keep_inside(row_of(points, s), each[s])
        cdef Heights out = self.blank_heights(points, False, memory)
        llf = empty((len(x), count))
        out.llf = table_of(llf).data
        self.survey(out, each, True)
        return llf, x

    cdef void inform(self, Climbs climbs, const int64_t* which, idx count,
                     Heights standing) except *:
        """Tell some climbs Fisher's information in x, from differences."""
        cdef Memory memory = Memory()
        cdef idx size = self.chart.size, moves = size + 1, s, i, j
        cdef Table steps = memory.table(count, size), moved = memory.table(count * moves, size)
        cdef Table values = memory.table(count * moves, self.chart.held.width)
        cdef Table matrices = memory.table(count, size * size)
        cdef int64_t* owners = taken_owners(climbs.owners, which, count, memory)
        cdef int64_t* each = memory.integers(count * moves)
        for s in range(count):
            difference_steps(climbs.climbs + which[s], &climbs.shared, row_of(steps, s))
            for i in range(moves):
                each[s * moves + i] = owners[s]
                copy_row(climbs.climbs[which[s]].x, moved, s * moves + i)
            for i in range(size):
                row_of(moved, s * moves + 1 + i)[i] += row_of(steps, s)[i]
        self.chart.find_values(moved, each, values)
        self.source.inform(values, owners, taken(standing.partial, which, count, memory), matrices)
        for s in range(count):
            for i in range(size):
                for j in range(size):
                    row_of(matrices, s)[i * size + j] /= row_of(steps, s)[i] * row_of(steps, s)[j]
        for first, root_size in self.roots:
            add_bending(matrices, taken(standing.unit_gradient, which, count, memory), first,
                        root_size)
        for s in range(count):
            receive_information(climbs.climbs + which[s], &climbs.shared, row_of(matrices, s), 1,
                                False)

    cdef void try_steps(self, Climbs climbs, const int64_t* which, idx count,
                        Heights standing) except *:
        """Tell some climbs their heights, and keep what was found where they now stand."""
        cdef Memory memory = Memory()
        cdef Heights found = self.blank_heights(taken(climbs.trials, which, count, memory), True,
                                                memory)
        cdef Climb* c
        cdef idx s
        self.survey(found, taken_owners(climbs.owners, which, count, memory), True)
        for s in range(count):
            c = climbs.climbs + which[s]
            if receive_height(c, &climbs.shared, found.llf[s], row_of(found.x, s),
                              row_of(found.gradient, s)) or c.status == INVALID:
                copy_row(row_of(found.unit_gradient, s), standing.unit_gradient, which[s])
                copy_row(row_of(found.partial, s), standing.partial, which[s])
                standing.scale[which[s]] = found.scale[s]

    def serve(self, Climbs climbs not None, information, double share, report):
        """Answer the requests of climbs, in batches, until all have ended.

        `information` may be given for their starts, and `report` is called after each round.
        Return the partial result and the factor on K where each stands.
        """
        cdef Memory memory = Memory()
        cdef Heights standing = self.blank_heights(climbs.trials, True, memory)
        cdef int64_t* which = memory.integers(climbs.count)
        cdef idx most = max(BATCH // (self.chart.size + 1), 1), count, part
        partial, scale = empty((climbs.count, self.partial_size)), empty(climbs.count)
        standing.partial, standing.scale = table_of(partial), table_of(scale).data
        self.source.begin_climbs()
        while True:
            count = climbs.find(WANTS_HEIGHT, which)
            if not count:
                return partial, scale
            self.try_steps(climbs, which, count, standing)
            if information is not None:
                asking = climbs.wanting(WANTS_INFORMATION)
                climbs.tell_information(asking, information[asking], share)
                information = None
            count = climbs.find(WANTS_INFORMATION, which)
            for part in range(parts_of(count, most)):
                self.inform(climbs, which + part * most, min(most, count - part * most), standing)
            climbs.thin_out()
            if report is not None:
                report()
