# Γ and α for one tile: fill the band of K, and slide the window along it.

cdef void load_points(const Job* job, Tiles* tiles, Span span) noexcept nogil:
    cdef idx i
    span = with_history(span, job.m)
    if job.points.data != NULL:
        load(job.points, span, tiles.points, 1, tiles.point_stride)
        return
    # Only differences matter here, so every tile counts from zero.
    for i in range(span.rows):
        tiles.points[i] = splat(i * job.step)


cdef void fill(const Job* job, Tiles* tiles, Source source, Span span, vec* out) noexcept nogil:
    """Band rows from a source."""
    cdef idx i, j, which, row, m = job.m
    cdef Pairs pairs = Pairs(tiles.points + m, tiles.points, tiles.point_stride, span.rows, m + 1,
                             1, 0)
    if source.ragged and span.first < m:
        for which in range(LANES):
            for i in range(span.rows):
                row = clamp(span.first + i + which * span.segment, span.low, span.high - 1)
                for j in range(m + 1):
                    set_lane(out + i * (m + 1) + j, which, source.band.data[
                        row * source.band.row_stride + max(j, m - row) * source.band.column_stride])
        return
    if source.tape == NULL:
        load(source.band, span, out, m + 1, 1)
        return
    evaluate(source.tape, &job.layout, &pairs, True, out, tiles.work)
    for i in range(pairs.rows):
        out[i * (m + 1) + m] = out[i * (m + 1) + m] + source.tape[1]


cdef void fill_covariance(const Job* job, Tiles* tiles, Span span) noexcept nogil:
    """The tile's band of K, in which padding is independent of everything."""
    cdef idx i, j, which, missing, m = job.m
    cdef vec* band = tiles.band
    if job.source.tape != NULL:
        load_points(job, tiles, span)
    fill(job, tiles, job.source, span, band)
    if job.yerr.data != NULL:
        load(job.yerr, span, tiles.work, 1, 0)
        for i in range(span.rows):
            band[i * (m + 1) + m] = band[i * (m + 1) + m] + tiles.work[i] * tiles.work[i]
    if has_padding(with_history(span, m)):
        for which in range(LANES):
            for i in range(span.rows):
                missing = span.low + m - (span.first + i + which * span.segment)
                if is_padding(span, i, which):
                    missing = m
                    set_lane(band + i * (m + 1) + m, which, 1.0)
                for j in range(missing):
                    set_lane(band + i * (m + 1) + j, which, 0.0)


cdef void warm_up(const Job* job, Tiles* tiles, Span span) noexcept nogil:
    """Factor the m points before each lane's rows afresh, behind one independent point."""
    cdef idx i, m = job.m, size = 1
    cdef vec* row
    tiles.window.inverse[0] = splat(1.0)
    span.first -= m
    while size <= m and not job.cancelled[0]:
        span.rows = min(tiles.rows, m + 1 - size)
        fill_covariance(job, tiles, span)
        for i in range(span.rows):
            row = tiles.band + i * (m + 1) + m - size
            row[0] = splat(0.0)
            tiles.variances[size - 1] = row[size]
            append(tiles.window, size, row)
            size += 1
        span.first += span.rows


cdef idx first_failure(const vec* row, const vec* variances, idx m, Span span, idx i,
                       idx failure) noexcept nogil:
    cdef vec floor = rounding_floor(row, variances, m)
    cdef idx which, number
    for which in range(LANES):
        number = span.first + i + which * span.segment
        if (not lane(floor, which) < lane(row[m], which) < INFINITY and number < span.high
                and (failure == NO_FAILURE or number < failure)):
            failure = number
    return failure


cdef inline void add_outer(const vec* left, const vec* right, idx m, bint symmetrize,
                           vec* band) noexcept nogil:
    """Add left rightᵀ, and perhaps its transpose, to the m + 1 band rows of a window."""
    cdef vec a, b
    cdef vec* out
    cdef idx i, j
    for i in range(m + 1):
        a = left[i]
        b = right[i]
        out = band + i * m + m
        for j in range(i + 1):
            if symmetrize:
                out[j] = out[j] + a * right[j] + b * left[j]
            else:
                out[j] = out[j] + a * right[j]


cdef inline void slide_along(const Job* job, Tiles* tiles, Span span, idx m) noexcept nogil:
    cdef Window window = tiles.window
    cdef vec* row = tiles.band
    cdef idx i, j, which
    for i in range(span.rows):
        look_ahead(&tiles.ahead, 3)
        tiles.variances[m + i] = row[m]
        row[m] = slide(window, m, row)
        newest_weights(window, m, row)
        if job.gradient_out != NULL:
            adjoint_weights(window, m, row, tiles.values + i, tiles.value_stride, job.y.columns,
                            job.log_weight, tiles.left, tiles.right)
            if has_padding(with_history(span, m)):
                for which in range(LANES):
                    for j in range(m + 1):
                        if is_padding(span, i, which) or is_padding(span, i - m + j, which):
                            set_lane(tiles.left + j, which, 0.0)
            add_outer(tiles.left, tiles.right, m, True, tiles.outer + i * (m + 1))
        row += m + 1


cdef idx factor_tile(const Job* job, Tiles* tiles, Span span, idx failure) noexcept nogil:
    cdef idx i, m = job.m
    cdef const vec* row
    fill_covariance(job, tiles, span)
    # A constant m lets the compiler unroll the window whole.
    if m == 8:
        slide_along(job, tiles, span, 8)
    elif m == 4:
        slide_along(job, tiles, span, 4)
    elif m == 2:
        slide_along(job, tiles, span, 2)
    elif m == 1:
        slide_along(job, tiles, span, 1)
    else:
        slide_along(job, tiles, span, m)
    for i in range(span.rows):
        row = tiles.band + i * (m + 1)
        if not surely_positive(row[m], tiles.variances[m + i]):
            failure = first_failure(row, tiles.variances + i, m, span, i, failure)
    memmove(<void*>tiles.variances, <void*>(tiles.variances + span.rows), m * sizeof(vec))
    return failure


cdef void load_factor(const Job* job, Tiles* tiles, Span span) noexcept nogil:
    cdef idx i, which, m = job.m
    load(job.gamma, span, tiles.band, m + 1, 1)
    load(job.alpha, span, tiles.band + m, m + 1, 0)
    if has_padding(span):
        for which in range(LANES):
            for i in range(span.rows):
                if is_padding(span, i, which):
                    set_lane(tiles.band + i * (m + 1) + m, which, 1.0)


cdef bint is_steady(const Job* job, Tiles* tiles, Span span) noexcept nogil:
    """Whether every window of the tile lies on the regular grid without a gap."""
    cdef const vec* t = tiles.points
    cdef vec worst = splat(0.0)
    cdef idx i, last = span.rows + job.m - 1, axis
    if job.steady == NULL or span.rows % 8 or has_padding(with_history(span, job.m)):
        return False
    if job.points.data == NULL:
        return True
    load_points(job, tiles, span)
    for i in range(last):
        worst = vmax(worst, vabs(t[i + 1] - t[i] - job.step))
    for axis in range(1, job.layout.axes):
        t += tiles.point_stride
        if not all_less(vabs(t[last] - t[0]), splat(0.5)):  # groups ascend
            return False
    return all_less(worst, splat(job.tolerance))
