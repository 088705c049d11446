# The hierarchical product in space. A few points of a box, its skeleton, stand for all of them.
#
# Points are (axes, places) and values (columns, places). Every range of places starts at a
# multiple of 8 and has such a length.

cdef inline double subtract_row(double* row, double factor, const double* other,
                                idx width) noexcept nogil:
    """Returns the greatest size of an entry that is left."""
    cdef vec x, top = splat(0.0)
    cdef double most = 0
    cdef idx j
    for j in range(width // LANES):
        x = vload(row + j * LANES) - factor * vload(other + j * LANES)
        vstore(row + j * LANES, x)
        top = vmax(top, vabs(x))
    for j in range(LANES):
        most = max(most, lane(top, j))
    return most


def eliminate(double[:, ::1] matrix, double tolerance, int64_t[::1] columns_out):
    """Gauss-Jordan steps with complete pivoting, until no entry is above the tolerance.

    Returns the rank r. The matrix was matrix[:, columns_out[:r]] times what are now its first r
    rows.
    """
    cdef idx height = matrix.shape[0], width = matrix.shape[1], rank = 0, best = 0, column, i, j
    cdef double top = 0, size
    cdef double* pivot
    with nogil:
        for i in range(height):
            size = subtract_row(&matrix[i, 0], 0.0, &matrix[i, 0], width)
            if size > top:
                top, best = size, i
        while top > tolerance and rank < min(height, width):
            pivot, column = &matrix[rank, 0], 0
            for j in range(width):
                pivot[j], matrix[best, j] = matrix[best, j], pivot[j]
            while column + 1 < width and fabs(pivot[column]) != top:
                column += 1
            size = 1 / pivot[column]
            for j in range(width):
                pivot[j] *= size
            pivot[column], columns_out[rank], top = 1, column, 0
            for i in range(height):
                if i != rank:
                    size = subtract_row(&matrix[i, 0], matrix[i, column], pivot, width)
                    if i > rank and size > top:
                        top, best = size, i
            rank += 1
    return rank


cdef inline void add_transposed(const double* block, idx width, const double* values,
                                double* out) noexcept nogil:
    """out += blockᵀ values, for a block of 8 rows."""
    cdef vec weights[8]
    cdef vec total
    cdef idx i, j
    for i in range(8):
        weights[i] = splat(values[i])
    for j in range(width // LANES):
        total = vload(out + j * LANES)
        for i in range(8):
            total = total + weights[i] * vload(block + i * width + j * LANES)
        vstore(out + j * LANES, total)


cdef inline void add_plain(const double* block, idx width, const double* values,
                           double* out) noexcept nogil:
    """out += block values, for a block of 8 rows."""
    cdef vec totals[8]
    cdef vec value
    cdef double sums[LANES * LANES]
    cdef idx i, j, part
    for i in range(8):
        totals[i] = splat(0.0)
    for j in range(width // LANES):
        value = vload(values + j * LANES)
        for i in range(8):
            totals[i] = totals[i] + value * vload(block + i * width + j * LANES)
    for part in range(8 // LANES):
        value = vload(out + part * LANES)
        for i in range(LANES // RUN):
            vstore_rows(sums + i * RUN, LANES, totals + part * LANES + i * RUN)
        for i in range(LANES):
            value = value + vload(sums + i * LANES)
        vstore(out + part * LANES, value)


def transfer(const int64_t[:, ::1] boxes, const double[::1] weights, bint upward,
             double[:, ::1] values):
    """Gather sums at the skeletons, or spread a field from them.

    boxes : the start and length of the children's places, then of the box's own
    weights : a matrix (own, children's) for each box in turn
    """
    cdef idx box, i, c, width
    cdef const double* block = &weights[0]
    cdef double* children
    cdef double* own
    with nogil:
        for box in range(boxes.shape[0]):
            width = boxes[box, 1]
            for i in range(boxes[box, 3] // 8):
                for c in range(values.shape[0]):
                    children, own = &values[c, boxes[box, 0]], &values[c, boxes[box, 2] + 8 * i]
                    if upward:
                        add_plain(block, width, children, own)
                    else:
                        add_transposed(block, width, own, children)
                block += 8 * width


def interact(const int64_t[:, ::1] links, const unsigned char[::1] cancelled,
             const double[::1] tape, layout, const double[:, ::1] points,
             const double[:, ::1] values, double[:, ::1] out):
    """Add K[targets, sources] V[sources] to `out`.

    links : the start and length of the targets, then of the sources; and whether to add the
        transposed product too
    """
    cdef Layout axes = read_layout(layout)
    cdef idx most = 16, stride = 16, link, target, source, width, axis, i, c, piece
    cdef Scratch scratch = Scratch((2 * axes.axes * stride + 32 * most) * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* sources = take(&arena, axes.axes * stride)
    cdef vec* targets = take(&arena, axes.axes * stride)
    cdef vec* block = take(&arena, 32 * most)
    cdef Pairs pairs = Pairs(sources, targets, stride, 8, 0, 0, 0)
    with nogil:
        for link in range(links.shape[0]):
            target = links[link, 0]
            while target < links[link, 0] + links[link, 1] and not cancelled[0]:
                width = min(most * LANES, links[link, 0] + links[link, 1] - target)
                pairs.columns = width // LANES
                for axis in range(axes.axes):
                    memcpy(<void*>(targets + axis * stride), &points[axis, target],
                           width * sizeof(double))
                for piece in range(links[link, 3] // 8):
                    source = links[link, 2] + 8 * piece
                    for axis in range(axes.axes):
                        for i in range(8):
                            sources[axis * stride + i] = splat(points[axis, source + i])
                    evaluate(&tape[0], &axes, &pairs, False, block, block + 8 * pairs.columns)
                    for c in range(values.shape[0]):
                        add_transposed(<double*>block, width, &values[c, source], &out[c, target])
                        if links[link, 4]:
                            add_plain(<double*>block, width, &values[c, target], &out[c, source])
                target += width
