# A smoother's rows, among which are new ones that it passes without observing them. The data are
# read, and the results are written, through `Series.sources`.

cdef void gather_sources(Matrix source, const Filter* f, double sign, vec* out) noexcept nogil:
    """The tile's observed rows of a matrix, or for a negative sign its other rows.

    The rest repeat row 0. The rows that are due next are asked for.
    """
    cdef int64_t index[LANES]
    cdef vec run[RUN]
    cdef vec place, last = splat(0.0)
    cdef idx i, j, c, done
    for i in range(ROWS):
        place = vmax(sign * f.staged[3 * SLOT + i] - <double>(sign < 0), splat(0.0))
        last = vmax(last, place)
        vto_integers(place * <double>source.row_stride, index)
        if source.column_stride == 1 and source.columns >= RUN:
            for j in range((source.columns + RUN - 1) // RUN):
                done = min(j * RUN, source.columns - RUN)
                vgather_rows(source.data + done, index, run)
                for c in range(RUN):
                    out[(done + c) * SLOT + i] = run[c]
        else:
            for j in range(source.columns):
                out[j * SLOT + i] = vgather(source.data + j * source.column_stride, index)
    vto_integers(last, index)
    for i in range(LANES):
        fetch_rows(source, index[i] + (-3 * ROWS // 2 if f.backwards else 1))


cdef void load_sources(const Series* series, Filter* f, idx position) noexcept nogil:
    """Rows beyond the end of a segment get the source 0, so that nothing is stored for them."""
    cdef vec* sources = f.staged + 3 * SLOT
    cdef idx i
    load_rows(series.sources, f, NULL, position, series.n, sources)
    for i in range(ROWS):
        sources[i] = if_less(splat(0.0), f.seen[i], sources[i])
        f.seen[i] = if_less(splat(-1.0), sources[i], f.seen[i])
    if series.X.data:
        gather_sources(series.X, f, 1.0, f.data)
    gather_sources(series.y, f, 1.0, f.data + series.X.columns * SLOT)
    if series.yerr.data:
        gather_sources(series.yerr, f, 1.0, f.variances)
        for i in range(ROWS):
            f.variances[i] = f.variances[i] * f.variances[i]


cdef void add_trend(const Series* series, const Replay* job, const Filter* f,
                    Replayer* z) noexcept nogil:
    """Universal kriging. The design, less the smoothed X if there is one, meets the weights
    (p, k + more): k products are added to the smoothed y, and the others' squares to the variance.
    """
    cdef vec* smoothed = z.outputs + job.columns * SLOT
    cdef vec* variance = z.outputs + (2 * job.columns + 1) * SLOT
    cdef vec* out
    cdef vec total[8]
    cdef double weight
    cdef idx p = job.design.columns, k = series.y.columns, c, half, i, j
    gather_sources(job.design, f, -1.0, z.design)
    for j in range(series.X.columns):
        for i in range(j * SLOT, j * SLOT + ROWS):
            z.design[i] = z.design[i] - smoothed[i]
    for i in range(ROWS if job.variance.data else 0):
        variance[i] = vmax(splat(0.0), variance[i])
    for c in range(job.weights.columns):
        for half in range(ROWS // 8):
            for i in range(8):
                total[i] = splat(0.0)
            for j in range(p):
                weight = job.weights.data[j * job.weights.row_stride + c]
                for i in range(8):
                    total[i] = total[i] + weight * z.design[j * SLOT + 8 * half + i]
            out = (smoothed + (series.X.columns + c) * SLOT if c < k else variance) + 8 * half
            for i in range(8):
                out[i] = out[i] + (total[i] if c < k else total[i] * total[i])


cdef void store_new_rows(Matrix target, const Filter* f, const vec* tile) noexcept nogil:
    cdef int64_t offsets[ROWS * LANES]
    cdef int64_t cells[ROWS * LANES]
    cdef const vec* sources = f.staged + 3 * SLOT
    cdef const double* values = <const double*>tile
    cdef idx i, j, count = 0, offset, size = target.row_stride
    for i in range(ROWS):
        vto_integers(vmax(-sources[i], splat(0.0)), offsets + i * LANES)
    for i in range(ROWS * LANES):
        offset = offsets[i]
        offsets[count], cells[count] = (offset - 1) * size, i
        count += offset > 0
    for i in range(count):
        prefetch(target.data + offsets[i] - ROWS * size)
        for j in range(target.columns):
            target.data[offsets[i] + j * target.column_stride] = values[cells[i] + j * SLOT * LANES]
