# Moving rows between the caller's arrays and tiles.
#
# The rows of a task are cut into one segment a lane. A tile holds a few consecutive rows of every
# segment, so that one vector holds the same entry of LANES different rows.

# Entry (i, j) is data[i * row_stride + j * column_stride].
cdef struct Matrix:
    double* data
    idx columns
    idx row_stride
    idx column_stride

# Row i of a tile is row first + i + l * segment in lane l. Rows outside [low, high) are padding.
cdef struct Span:
    idx first
    idx rows
    idx segment
    idx low
    idx high


cdef Matrix view(const double[:, :] array) noexcept:
    if array is None or array.shape[1] == 0:
        return Matrix(NULL, 0, 0, 0)
    return Matrix(<double*>&array[0, 0], array.shape[1], array.strides[0] // 8,
                  array.strides[1] // 8)


cdef Matrix column_view(const double[:] array) noexcept:
    if array is None:
        return Matrix(NULL, 0, 0, 0)
    return Matrix(<double*>&array[0], 1, array.strides[0] // 8, 0)


cdef inline Span with_history(Span span, idx rows) noexcept nogil:
    span.first -= rows
    span.rows += rows
    return span


cdef inline bint has_padding(Span span) noexcept nogil:
    return span.first < span.low or span.first + span.rows + (LANES - 1) * span.segment > span.high


cdef inline bint is_padding(Span span, idx i, idx which) noexcept nogil:
    return not span.low <= span.first + i + which * span.segment < span.high


cdef void load(Matrix source, Span span, vec* out, idx row_step, idx column_step) noexcept nogil:
    """out[i * row_step + j * column_step] = source[row i, j]. Padding repeats the nearest row."""
    cdef int64_t index[LANES]
    cdef idx i, j, which, done = 0, apart = span.segment * source.row_stride
    cdef const double* first
    if has_padding(span):
        for i in range(span.rows):
            for which in range(LANES):
                index[which] = source.row_stride * clamp(
                    span.first + i + which * span.segment, span.low, span.high - 1)
            for j in range(source.columns):
                out[i * row_step + j * column_step] = vgather(
                    source.data + j * source.column_stride, index)
        return
    first = source.data + span.first * source.row_stride
    if source.column_stride == 1 and source.columns >= RUN:
        # The last block of columns may overlap the one before it.
        for i in range(span.rows):
            for j in range((source.columns + RUN - 1) // RUN):
                done = min(j * RUN, source.columns - RUN)
                vload_rows(first + done, apart, out + i * row_step + done * column_step,
                           column_step)
            first += source.row_stride
        return
    if source.row_stride == 1:
        done = span.rows // RUN * RUN
    for j in range(source.columns):
        for i in range(done // RUN):
            vload_rows(first + i * RUN, apart, out + i * RUN * row_step, row_step)
        for i in range(done, span.rows):
            out[i * row_step] = vload_strided(first + i * source.row_stride, apart)
        first += source.column_stride
        out += column_step


cdef void store(Matrix target, Span span, const vec* tile, idx row_step) noexcept nogil:
    """target[row i, j] = tile[i * row_step + j], except in padding."""
    cdef idx i, j, which, done = 0
    cdef double* out
    if target.column_stride == 1 and not has_padding(span):
        done = target.columns // RUN * RUN
        out = target.data + span.first * target.row_stride
        for i in range(span.rows):
            for j in range(done // RUN):
                vstore_rows(out + i * target.row_stride + j * RUN, span.segment * target.row_stride,
                            tile + i * row_step + j * RUN)
    for which in range(LANES):
        for j in range(done, target.columns):
            for i in range(max(0, span.low - span.first - which * span.segment),
                           min(span.rows, span.high - span.first - which * span.segment)):
                target.data[(span.first + i + which * span.segment) * target.row_stride
                            + j * target.column_stride] = (
                    (<const double*>(tile + i * row_step + j))[which])


# The cache lines of the next tile. Asking for a few at a time, from inside the arithmetic, lets
# memory work while the processor does; the hardware alone does not follow so many short bursts.
cdef enum:
    MOST_LINES = 2048

cdef struct Lookahead:
    uintptr_t* lines
    uintptr_t* advances  # from one tile to the next, in bytes
    idx count
    idx done


cdef void watch(Lookahead* ahead, Matrix source, Span span) noexcept nogil:
    """Add the lines of the tile after this one, if the matrix is dense by rows or by columns."""
    cdef bint by_rows = source.row_stride == source.columns and source.column_stride <= 1
    cdef idx runs = 1 if by_rows else source.columns if source.row_stride == 1 else 0, run, i, which
    for run in range(runs):
        for i in range(span.rows * source.row_stride // 8):
            for which in range(min(<idx>LANES, MOST_LINES - ahead.count)):
                ahead.lines[ahead.count] = <uintptr_t>source.data + 64 * i + 8 * (
                    (span.first + span.rows + which * span.segment) * source.row_stride
                    + run * source.column_stride)
                ahead.advances[ahead.count] = 8 * span.rows * source.row_stride
                ahead.count += 1


cdef inline void look_ahead(Lookahead* ahead, idx lines) noexcept nogil:
    cdef idx i, stop = min(ahead.done + lines, ahead.count)
    cdef uintptr_t* addresses = ahead.lines
    cdef const uintptr_t* advances = ahead.advances
    for i in range(ahead.done, stop):
        prefetch(<const double*>addresses[i])
        addresses[i] += advances[i]
    ahead.done = stop
