# Which starts are climbed, and in which order the ends of climbs stand.

cdef inline bint ranks_before(double depth, bint converged, double other_depth,
                              bint other_converged) noexcept:
    return depth < other_depth or (depth == other_depth and converged and not other_converged)


cdef void rank_peaks(const int64_t* owners, const double* llf, const unsigned char* converged,
                     idx count, double tie, int64_t* order) except *:
    """The `order` comes in by problem. It goes out with the highest of each problem first.

    Of those within `tie` of the highest, one that has converged wins, and then the earliest.
    """
    cdef Memory memory = Memory()
    cdef double* depths = memory.doubles(count)
    cdef idx first = 0, stop, i, j, own
    cdef double top
    while first < count:
        stop, top = first, -INFINITY
        while stop < count and owners[order[stop]] == owners[order[first]]:
            top = max(top, llf[order[stop]])
            stop += 1
        for i in range(first, stop):
            own, j = order[i], i
            depths[own] = top - llf[own] if top - llf[own] > tie else 0
            while j > first and ranks_before(depths[own], converged[own], depths[order[j - 1]],
                                             converged[order[j - 1]]):
                order[j] = order[j - 1]
                j -= 1
            order[j] = own
        first = stop


def ranking(owners, llf, converged, *, double tie):
    """Return the order of peaks: by problem, and the highest first. See `rank_peaks`."""
    owners, llf, converged = c_ordered(owners), c_ordered(llf), c_ordered(converged)
    order = owners.argsort(kind="stable")
    rank_peaks(integers_of(owners), table_of(llf).data, flags_of(converged), len(order), tie,
               integers_of(order))
    return order


def highest(heights, *, idx most, lowest, neighbours=None):
    """Return problems and points: the `most` highest that reach each problem's `lowest`.

    If the points have `neighbours` (points, count), one that is below any of them is left out.
    """
    heights, lowest = c_ordered(heights), c_ordered(lowest)
    neighbours = None if neighbours is None else c_ordered(neighbours)
    cdef Memory memory = Memory()
    cdef Table table = table_of(heights)
    cdef const double* limits = table_of(lowest).data
    cdef const int64_t* near = NULL if neighbours is None else integers_of(neighbours)
    cdef idx around = 0 if neighbours is None else neighbours.shape[1], count = 0, first, s, i, j
    cdef int64_t* problems = memory.integers(table.count * most + 1)
    cdef int64_t* points = memory.integers(table.count * most + 1)
    cdef const double* own
    cdef bint is_peak
    for s in range(table.count):
        own, first = row_of(table, s), count
        for i in range(table.width):
            is_peak = own[i] >= limits[s] and own[i] > -INFINITY
            for j in range(around):
                is_peak = is_peak and own[i] >= own[near[i * around + j]]
            if not is_peak:
                continue
            j, problems[count] = count, s
            while j > first and own[i] > own[points[j - 1]]:
                points[j] = points[j - 1]
                j -= 1
            points[j], count = i, min(count + 1, first + most)
    return array_of_integers(problems, count), array_of_integers(points, count)
