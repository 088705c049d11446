# Points that condition on a list of neighbours: a fresh window in each lane, whose last points
# each condition on all that come before them there.

cdef struct Neighborhood:
    idx m
    idx sharing  # points that share the window
    Layout layout
    Window window
    vec* points  # (axes, m + 1): the neighbours, then the point itself
    vec* triangle  # rows of the window's lower triangle, diagonal included
    vec* weights  # d(objective)/dK for the whole triangle
    vec* variances
    vec* alpha
    vec* gamma
    vec* values
    vec* left
    vec* right
    vec* adjoints  # (m + 4, 2 sharing): left and right of each of those points
    vec* work
    int64_t* rows  # (m + 1, LANES); a missing neighbour is replaced by the point itself
    int64_t* targets  # (LANES,)


cdef inline idx rows_at_once(idx first, idx m) noexcept nogil:
    """Rows of a triangle that are evaluated together: enough to fill the pipeline, within L1."""
    return min(max(96 // (first + 4), 1), m + 1 - first)


cdef Neighborhood take_neighborhood(Arena* arena, idx m, idx sharing, Layout layout,
                                    idx columns) noexcept nogil:
    cdef Neighborhood hood
    cdef idx batch = max(m + 1, 320)
    hood.m = m
    hood.sharing = sharing
    hood.layout = layout
    hood.window = take_window(arena, m + 1)
    hood.points = take(arena, layout.axes * (m + 1))
    hood.triangle = take(arena, batch)
    hood.work = take(arena, 3 * batch)
    hood.variances = take(arena, m + 1)
    hood.alpha = take(arena, m + 1)
    hood.gamma = take(arena, m + 1)
    hood.left = take(arena, m + 1)
    hood.right = take(arena, m + 1)
    hood.values = take(arena, columns * (m + 1))
    hood.weights = take(arena, packed(m + 2) if columns else 0)
    hood.adjoints = take(arena, 2 * sharing * (m + 4) if columns else 0)
    hood.rows = <int64_t*>take(arena, m + 1)
    hood.targets = <int64_t*>take(arena, 1)
    return hood


cdef void gather_rows(Matrix source, const int64_t* rows, idx count, vec* out) noexcept nogil:
    """out[j * count + i] = source[rows[i], j]."""
    cdef int64_t index[LANES]
    cdef idx i, j
    for i in range(count):
        for j in range(LANES):
            index[j] = rows[i * LANES + j] * source.row_stride
        for j in range(source.columns):
            out[j * count + i] = vgather(source.data + j * source.column_stride, index)


cdef void fill_triangle(Neighborhood* hood, Source source, idx first, idx count) noexcept nogil:
    cdef Pairs pairs = Pairs(hood.points + first, hood.points, hood.m + 1, count, first + 1, 0, 1)
    cdef idx i, end = -1
    if source.tape == NULL:
        source.band.data += packed(first + 1) * source.band.column_stride
        source.band.columns = pair_count(&pairs)
        gather_rows(source.band, hood.targets, 1, hood.triangle)
        return
    evaluate(source.tape, &hood.layout, &pairs, False, hood.triangle, hood.work)
    for i in range(first, first + count):
        end += i + 1
        hood.triangle[end] = hood.triangle[end] + source.tape[1]


cdef bint factor_window(Neighborhood* hood, Source source, const idx* missing,
                        const char* cancelled) noexcept nogil:
    """`hood.variances` comes in as the measurement errors. The α go to `hood.alpha`."""
    cdef idx m = hood.m, first = 0, count, i, j, which
    cdef vec* row
    while first <= m:
        if cancelled[0]:
            return False
        count = rows_at_once(first, m)
        fill_triangle(hood, source, first, count)
        row = hood.triangle
        for i in range(first, first + count):
            row[i] = row[i] + hood.variances[i] * hood.variances[i]
            for which in range(LANES):
                for j in range(min(missing[which], i + 1)):
                    set_lane(row + j, which, j == i)
            hood.variances[i] = row[i]
            hood.alpha[i] = append(hood.window, i, row)
            row += i + 1
        first += count
    return True


cdef void sum_adjoints(Neighborhood* hood) noexcept nogil:
    """The triangle of Σ left rightᵀ + right leftᵀ, with its diagonal halved."""
    cdef idx m = hood.m, width = 2 * hood.sharing, block, i, j, r, t
    cdef const vec* rows
    cdef vec totals[4]
    cdef vec left, right
    for block in range(m // 4 + 1):
        i = 4 * block
        rows = hood.adjoints + i * width
        for j in range(min(i + 4, m + 1)):
            for r in range(4):
                totals[r] = splat(0.0)
            for t in range(max(i - (m + 1 - hood.sharing), 0), hood.sharing):
                left, right = hood.adjoints[j * width + 2 * t], hood.adjoints[j * width + 2 * t + 1]
                for r in range(4):
                    totals[r] = (totals[r] + rows[r * width + 2 * t] * right
                                 + rows[r * width + 2 * t + 1] * left)
            for r in range(4):
                if j <= i + r <= m:
                    hood.weights[packed(i + r + 1) + j] = totals[r] * (1.0 if j < i + r else 0.5)


cdef void add_gradient(Neighborhood* hood, const Source* derivatives, idx derivative_count,
                       double* gradient) noexcept nogil:
    cdef idx m = hood.m, i, first, count
    cdef vec total
    sum_adjoints(hood)
    for i in range(derivative_count):
        total = splat(0.0)
        first = 0
        while first <= m:
            count = rows_at_once(first, m)
            fill_triangle(hood, derivatives[i], first, count)
            total = total + dot(hood.weights + packed(first + 1), hood.triangle,
                                packed(first + count + 1) - packed(first + 1))
            first += count
        gradient[i] += vsum(total)


def condition(idx start, idx stop, const unsigned char[::1] cancelled, *,
              const int32_t[:, ::1] neighbors, const int64_t[::1] targets, source,
              layout, const double[:, :] points, const double[:] yerr,
              double[:, ::1] gamma_out=None, double[::1] alpha_out=None,
              const double[:, :] y=None, list derivatives=None, double log_weight=0,
              double[::1] gradient_out=None, idx sharing=1):
    """Condition point targets[i] on neighbors[i], for i in start:stop.

    Missing neighbours are -1 and come first. A source is a tape, or has one packed lower
    triangle a row from `start` on. With `sharing` above 1, so many points at the end of a window
    are conditioned, and the outputs are by point. Returns the first i that fails, or -1.
    """
    cdef idx m = neighbors.shape[1], i = start, j, which, target, place, t
    cdef idx failure = NO_FAILURE
    cdef idx count = 0 if derivatives is None else len(derivatives)
    cdef idx missing[LANES]
    cdef Matrix coordinates = view(points), errors = column_view(yerr), values = view(y)
    cdef Scratch sources = Scratch((count + 1) * sizeof(Source))
    cdef Source* source_list = <Source*>sources.base
    for j in range(count + 1):
        source_list[j] = read_source(derivatives[j - 1] if j else source, start)
    cdef Arena arena = Arena(NULL, 0)
    take_neighborhood(&arena, m, sharing, read_layout(layout), values.columns)
    cdef Scratch scratch = Scratch(arena_bytes(&arena))
    arena = Arena(scratch.base, 0)
    cdef Neighborhood hood = take_neighborhood(&arena, m, sharing, read_layout(layout),
                                               values.columns)
    cdef bint keep = alpha_out is not None

    with nogil:
        while i < stop:
            for which in range(LANES):
                target = min(i + which, stop - 1)
                hood.targets[which] = target
                missing[which] = 0
                for j in range(m + 1):
                    if j < m and neighbors[target, j] >= 0:
                        hood.rows[j * LANES + which] = neighbors[target, j]
                    else:
                        hood.rows[j * LANES + which] = targets[target]
                        missing[which] += j < m
            gather_rows(coordinates, hood.rows, m + 1, hood.points)
            clear(hood.variances, m + 1)
            gather_rows(errors, hood.rows, m + 1, hood.variances)
            if not factor_window(&hood, source_list[0], missing, <const char*>&cancelled[0]):
                break
            if count:
                gather_rows(values, hood.rows, m + 1, hood.values)
                clear(hood.adjoints, 2 * sharing * (m + 4))
            for t in range(sharing):
                place = m + 1 - sharing + t
                newest_weights(hood.window, place, hood.gamma)
                hood.gamma[place] = hood.alpha[place]
                failure = first_failure(hood.gamma, hood.variances, place,
                                        Span(i, 1, 1, start, stop), 0, failure)
                for which in range(min(<idx>LANES, stop - i) if keep else 0):
                    if missing[which] <= place:
                        target = hood.rows[place * LANES + which] if sharing > 1 else i + which
                        alpha_out[target] = lane(hood.alpha[place], which)
                        for j in range(place):
                            gamma_out[target, j] = (<double*>(hood.gamma + j))[which]
                if count:
                    adjoint_weights(hood.window, place, hood.gamma, hood.values, m + 1,
                                    values.columns, log_weight, hood.left, hood.right)
                    for which in range(LANES):
                        for j in range(missing[which] if i + which < stop else m + 1):
                            set_lane(hood.left + j, which, 0.0)
                    for j in range(place + 1):
                        hood.adjoints[2 * (j * sharing + t)] = hood.left[j]
                        hood.adjoints[2 * (j * sharing + t) + 1] = hood.right[j]
            if count:
                add_gradient(&hood, source_list + 1, count, &gradient_out[0])
            i += LANES
    return failure
