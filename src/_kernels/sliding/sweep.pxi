# The sliding kernel: one pass over rows in time order.
#
# Each tile is factored, and handed to whichever outputs were asked for.

cdef void load_values(const Job* job, Tiles* tiles, Span span, idx offset,
                      bint rescaled) noexcept nogil:
    cdef vec* out = tiles.values + offset
    cdef idx i, c, stride = tiles.value_stride
    load(job.X, span, out, 1, stride)
    load(job.y, span, out + job.X.columns * stride, 1, stride)
    if rescaled:
        for c in range(job.X.columns + job.y.columns):
            for i in range(span.rows):
                out[c * stride + i] = out[c * stride + i] * tiles.scales[c]


cdef idx run_tiles(const Job* job, Tiles* tiles, bint rescaled, double* logdet_out) noexcept nogil:
    cdef idx m = job.m, q = job.X.columns + job.y.columns, i, j, rows
    cdef idx segment = (job.stop - job.start + LANES - 1) // LANES
    cdef bint precision = job.precision_out.data != NULL
    cdef bint has_source = job.source.tape != NULL or job.source.band.data != NULL
    cdef bint keep = has_source and job.alpha.data != NULL
    # A row of W is complete only m rows later, so for W each lane runs on past its segment.
    cdef idx length = segment + m if precision else segment
    cdef Span span = Span(job.start, 0, segment, max(job.start - m, 0),
                          min(job.stop + m, job.n) if precision else job.stop)
    cdef idx position = 0, failure = NO_FAILURE
    cdef bint warm = False, steady
    cdef vec logdet = splat(0.0)
    cdef vec* column

    clear(tiles.r, job.X.columns * q + job.y.columns)
    if precision or job.gradient_out != NULL:
        clear(tiles.outer, (tiles.rows + m) * (m + 1))
    if job.steady != NULL:
        for j in range(m):
            tiles.steady[j] = splat(job.steady[j])
    load_values(job, tiles, with_history(span, m), 0, rescaled)
    span.rows = tiles.rows
    tiles.ahead.count = 0
    if segment > 4 * tiles.rows:
        watch(&tiles.ahead, job.X, span)
        watch(&tiles.ahead, job.y, span)
        watch(&tiles.ahead, job.points, span)

    while position < length and not job.cancelled[0]:
        span.first = job.start + position
        span.rows = rows = min(tiles.rows, length - position)
        tiles.ahead.done = 0
        load_values(job, tiles, span, m, rescaled)
        steady = is_steady(job, tiles, span)
        if steady:
            warm = False
            for i in range(span.rows if keep or precision else 0):
                for j in range(m + 1):
                    tiles.band[i * (m + 1) + j] = splat(job.steady[j])
        elif has_source:
            if not warm:
                warm_up(job, tiles, span)
                warm = True
                if job.cancelled[0]:
                    break
            failure = factor_tile(job, tiles, span, failure)
        else:
            load_factor(job, tiles, span)

        if keep:
            store(job.gamma, span, tiles.band, m + 1)
            store(job.alpha, span, tiles.band + m, m + 1)
        if precision:
            emit_precision(job, tiles, span, position)
        if job.gradient_out != NULL:
            emit_gradient(job, tiles, span, position + span.rows == length)
        if job.partial_out != NULL:
            logdet = logdet + emit_partial(job, tiles, span, steady)
        for j in range(q):
            column = tiles.values + j * tiles.value_stride
            for i in range(m):
                column[i] = column[rows + i]
        look_ahead(&tiles.ahead, MOST_LINES)
        position += span.rows
    logdet_out[0] = vsum(logdet)
    return failure


cdef void collect_lanes(const Job* job, Tiles* tiles) noexcept nogil:
    """Merge the lanes' triangles into the partial result at `tiles.merging`."""
    cdef idx p = job.X.columns, k = job.y.columns, q = p + k, size = partial_size(p, k), which, i
    cdef double* single = tiles.merging + size
    memset(tiles.merging, 0, 2 * size * sizeof(double))
    for which in range(LANES):
        for i in range(p * q):
            single[2 + i] = lane(tiles.r[i], which) / tiles.scales[i % q] / tiles.unit
        for i in range(k):
            single[2 + p * q + i] = (
                sqrt(lane(tiles.r[p * q + i], which)) / tiles.scales[p + i] / tiles.unit)
        merge_partial(tiles.merging, single, p, k, single + size)


cdef bint choose_scales(const Job* job, Tiles* tiles, double logdet) noexcept nogil:
    """If the squares of a whitened column left the range of a double, scale it back into it."""
    cdef idx p = job.X.columns, k = job.y.columns, c, i
    cdef Matrix source
    cdef const double* column
    cdef double largest
    cdef int exponent
    cdef bint changed = False
    for c in range(p + k):
        if 1e-120 < column_size(tiles.merging, p, k, c) * tiles.unit < 1e140:
            continue
        source = job.X if c < p else job.y
        column = source.data + (c if c < p else c - p) * source.column_stride
        largest = 0
        for i in range(max(job.start - job.m, 0), job.stop):
            largest = max(largest, fabs(column[i * source.row_stride]))
        if 0 < largest < INFINITY:
            frexp(largest, &exponent)
            exponent -= <int>((logdet / (job.stop - job.start) - 2 * log(tiles.unit)) / log(4.0))
            tiles.scales[c] = ldexp(1.0, -clamp(exponent, -1000, 1000))
            changed = True
    return changed


cdef idx run_sweep(const Job* job, char* workspace) noexcept nogil:
    """Do a job in `sweep_bytes` of workspace. A failed job leaves `partial_out` as it was."""
    cdef Arena arena = Arena(workspace, 0)
    cdef Tiles tiles = take_tiles(&arena, job)
    cdef idx p = job.X.columns, k = job.y.columns, c, failure
    cdef double logdet
    if job.stop <= job.start:
        return NO_FAILURE
    tiles.unit = 1.0 if job.steady == NULL else sqrt(job.steady[job.m])
    for c in range(p + k):
        tiles.scales[c] = 1.0
    failure = run_tiles(job, &tiles, False, &logdet)
    if failure != NO_FAILURE or job.partial_out == NULL or job.cancelled[0]:
        return failure
    collect_lanes(job, &tiles)
    if choose_scales(job, &tiles, logdet):
        run_tiles(job, &tiles, True, &logdet)
        collect_lanes(job, &tiles)
    tiles.merging[0] = job.stop - job.start
    tiles.merging[1] = logdet
    for c in range(partial_size(p, k)):
        if not isfinite(tiles.merging[c]):
            return NOT_FINITE
    merge_partial(job.partial_out, tiles.merging, p, k, tiles.merging + 2 * partial_size(p, k))
    return NO_FAILURE


def sweep(idx start, idx stop, const unsigned char[::1] cancelled, *, idx n, idx m, source=None,
          layout=(0, 1, -1, -1, -1, -1), const double[:, :] points=None, double step=0,
          const double[:] yerr=None, const double[::1] steady=None, double tolerance=0,
          const double[:, :] gamma=None, const double[:] alpha=None,
          const double[:, :] X=None, const double[:, :] y=None, double[::1] partial_out=None,
          double[::1] precision_out=None, bint lower=False,
          list derivatives=None, double log_weight=0, double[::1] gradient_out=None):
    """Process rows start:stop of n. Returns -1, the first row that fails, or -2 for bad X or y.

    source : a tape, or band rows from row max(start - m, 0) on
    points : (n, axes); gamma : (n, m); alpha : (n,); X : (n, p); y : (n, k)
    precision_out : LAPACK band storage, (m + 1) n numbers
    """
    cdef Job job
    cdef idx i, failure, first_row = max(start - m, 0)
    cdef Scratch sources
    memset(&job, 0, sizeof(Job))
    job.n, job.m, job.start, job.stop = n, m, start, stop
    job.layout = read_layout(layout)
    job.points = view(points)
    job.step, job.tolerance = step, tolerance
    job.source = read_source(source, first_row)
    job.yerr = column_view(yerr)
    job.gamma, job.alpha = view(gamma), column_view(alpha)
    job.X, job.y = view(X), view(y)
    job.cancelled = <const char*>&cancelled[0]
    if steady is not None:
        job.steady = &steady[0]
    if partial_out is not None:
        job.partial_out = &partial_out[0]
    if precision_out is not None:
        job.precision_out = lapack_band(&precision_out[0], m + 1, m, lower)
    if gradient_out is not None:
        sources = Scratch(len(derivatives) * sizeof(Source))
        for i in range(len(derivatives)):
            (<Source*>sources.base)[i] = read_source(derivatives[i], first_row)
        job.derivatives = <Source*>sources.base
        job.derivative_count = len(derivatives)
        job.log_weight = log_weight
        job.gradient_out = &gradient_out[0]
    cdef Scratch scratch = Scratch(sweep_bytes(&job))
    with nogil:
        failure = run_sweep(&job, scratch.base)
    return failure
