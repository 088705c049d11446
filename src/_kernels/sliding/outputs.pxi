# What becomes of a factored tile: the band inverse, a gradient, or a partial result.

cdef inline void advance_outer(Tiles* tiles, idx m, idx rows) noexcept nogil:
    memmove(<void*>tiles.outer, <void*>(tiles.outer + rows * (m + 1)), m * (m + 1) * sizeof(vec))
    clear(tiles.outer + m * (m + 1), rows * (m + 1))


cdef void emit_precision(const Job* job, Tiles* tiles, Span span, idx position) noexcept nogil:
    """Add the tile's rows of Bᵀ diag(1/α) B, and write the band rows that are now complete."""
    cdef idx i, j, which, m = job.m, skipped = max(m - position, 0)
    cdef const vec* row
    cdef vec inverse
    cdef Matrix target = job.precision_out
    for i in range(span.rows):
        row = tiles.band + i * (m + 1)
        inverse = splat(1.0) / row[m]
        if has_padding(span):
            for which in range(LANES):
                if is_padding(span, i, which):
                    set_lane(&inverse, which, 0.0)
        for j in range(m):
            tiles.right[j] = -row[j]
            tiles.left[j] = -row[j] * inverse
        tiles.right[m] = splat(1.0)
        tiles.left[m] = inverse
        if m == 8:
            add_outer(tiles.left, tiles.right, 8, False, tiles.outer + i * 9)
        else:
            add_outer(tiles.left, tiles.right, m, False, tiles.outer + i * (m + 1))
    cdef Span complete = Span(span.first - m + skipped, span.rows - skipped, span.segment,
                              max(job.start, m), job.stop)
    store(target, complete, tiles.outer + skipped * (m + 1), m + 1)
    # The first m rows of W are short, and their missing entries have no place in the target.
    for which in range(LANES if complete.first < m else 0):
        for i in range(complete.first + which * span.segment,
                       min(complete.first + which * span.segment + complete.rows, m, job.stop)):
            row = tiles.outer + (i - which * span.segment - span.first + m) * (m + 1)
            for j in range(m - i, m + 1):
                target.data[i * target.row_stride + j * target.column_stride] = lane(row[j], which)
    advance_outer(tiles, m, span.rows)


cdef void emit_gradient(const Job* job, Tiles* tiles, Span span, bint last) noexcept nogil:
    """Contract the band rows of d(objective)/dK that are now complete with each dK/dθ."""
    cdef idx i, m = job.m
    cdef Span complete = with_history(span, m)
    if not last:
        complete.rows = span.rows
    for i in range(complete.rows):
        tiles.outer[i * (m + 1) + m] = 0.5 * tiles.outer[i * (m + 1) + m]
    if job.source.tape != NULL:
        load_points(job, tiles, complete)
    for i in range(job.derivative_count):
        fill(job, tiles, job.derivatives[i], complete, tiles.derivative)
        job.gradient_out[i] += vsum(dot(tiles.outer, tiles.derivative, complete.rows * (m + 1)))
    advance_outer(tiles, m, span.rows)


cdef vec emit_partial(const Job* job, Tiles* tiles, Span span, bint steady) noexcept nogil:
    """Whiten the tile and reduce it into R. Returns each lane's sum of log α."""
    cdef idx i, c, which, m = job.m, q = job.X.columns + job.y.columns
    cdef idx rounded = span.rows + span.rows % 2
    cdef vec mantissa = splat(1.0), exponent = splat(0.0), logdet
    cdef vec* alpha = tiles.band + m
    if steady:
        filter_tile(tiles.steady, m, span.rows, tiles.values, tiles.value_stride, q,
                    tiles.whitened, tiles.rows, &tiles.ahead)
        logdet = splat(span.rows * log(job.steady[m]))
    else:
        for i in range(span.rows):
            mantissa = mantissa * vmantissa(alpha[0])
            exponent = exponent + vexponent(alpha[0])
            alpha[0] = splat(tiles.unit) / vsqrt(alpha[0])
            alpha += m + 1
        logdet = vlog(mantissa) + exponent * 0.6931471805599453
        if has_padding(span):
            for which in range(LANES):
                for i in range(span.rows):
                    if is_padding(span, i, which):
                        set_lane(tiles.band + i * (m + 1) + m, which, 0.0)
        whiten_tile(tiles.band, m, rounded, tiles.values, tiles.value_stride, q,
                    tiles.whitened, tiles.rows, &tiles.ahead)
        for c in range(q):
            for i in range(span.rows, rounded):
                tiles.whitened[c * tiles.rows + i] = splat(0.0)
    absorb(tiles.whitened, tiles.rows, rounded, job.X.columns, job.y.columns, tiles.r,
           tiles.products, &tiles.ahead, False)
    return logdet
