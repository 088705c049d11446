# K V by square blocks of points, and the Chebyshev interpolation of the tree code.
#
# Points come in blocks of BLOCK. The nodes that stand for a far box are one more such block, so
# near and far interactions are the same operation.

cdef enum:
    BLOCK = 32
    BLOCK_VECTORS = 32 // LANES


cdef void add_block(const vec* block, const double* values, idx k, vec* sums) noexcept nogil:
    """`block` has a row a source; `sums` has a row a column of `values`."""
    cdef vec total[8]
    cdef idx c, part, j, i, width = min(8, <idx>BLOCK_VECTORS)
    cdef double value
    for c in range(k):
        for part in range(BLOCK_VECTORS // width):
            for i in range(width):
                total[i] = sums[c * BLOCK_VECTORS + width * part + i]
            for j in range(BLOCK):
                value = values[j * k + c]
                for i in range(width):
                    total[i] = total[i] + value * block[j * BLOCK_VECTORS + width * part + i]
            for i in range(width):
                sums[c * BLOCK_VECTORS + width * part + i] = total[i]


def multiply_blocks(idx start, idx stop, const unsigned char[::1] cancelled,
                    const int64_t[:, ::1] runs, const double[::1] tape, layout,
                    const double[:, ::1] points, double[:, :, ::1] stored,
                    const double[:, ::1] values, double[:, ::1] out):
    """For runs start:stop, add K[target block, source blocks] V[source blocks] to `out`.

    runs : target block, first source block, last source block + 1
    points : (axes, rows)
    stored : these runs' blocks as (source, target): written if there is a tape, else read
    """
    cdef Layout axes = read_layout(layout)
    cdef idx k = values.shape[1], piece = 16, size = BLOCK * BLOCK_VECTORS
    cdef idx stride = max(<idx>BLOCK, <idx>BLOCK_VECTORS), number = 0, run, source, axis, i, c
    cdef bint compute = tape is not None, keep = stored is not None
    cdef Scratch scratch = Scratch(
        (2 * axes.axes * stride + 4 * size + k * BLOCK_VECTORS) * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* sources = take(&arena, axes.axes * stride)
    cdef vec* targets = take(&arena, axes.axes * stride)
    cdef vec* block = take(&arena, size)
    cdef vec* work = take(&arena, 3 * size)
    cdef vec* sums = take(&arena, k * BLOCK_VECTORS)
    cdef Pairs pairs = Pairs(sources, targets, stride, piece, BLOCK_VECTORS, 0, 0)
    with nogil:
        for run in range(start, stop):
            if cancelled[0]:
                break
            clear(sums, k * BLOCK_VECTORS)
            for axis in range(axes.axes if compute else 0):
                memcpy(<void*>(targets + axis * stride), &points[axis, runs[run, 0] * BLOCK],
                       BLOCK * sizeof(double))
            for source in range(runs[run, 1], runs[run, 2]):
                if keep:
                    block = <vec*>&stored[number, 0, 0]
                    number += 1
                if compute:
                    for axis in range(axes.axes):
                        for i in range(BLOCK):
                            sources[axis * stride + i] = splat(points[axis, source * BLOCK + i])
                    for i in range(BLOCK // piece):
                        pairs.a = sources + i * piece
                        evaluate(&tape[0], &axes, &pairs, False,
                                 block + i * piece * BLOCK_VECTORS, work)
                add_block(block, &values[source * BLOCK, 0], k, sums)
            for i in range(BLOCK):
                for c in range(k):
                    out[runs[run, 0] * BLOCK + i, c] += (<double*>sums)[c * BLOCK + i]


def interpolate(idx start, idx stop, const int64_t[:, ::1] links, const double[:, ::1] positions,
                const double[::1] nodes, const double[::1] node_weights, bint upward,
                double[:, ::1] values):
    """Move sums from child blocks to their parent's nodes, or a field from nodes to children.

    links : child block, parent block
    positions : (links, BLOCK), each child's points on its parent's interval [-1, 1]
    """
    cdef idx k = values.shape[1], link, i, j, c
    cdef Scratch scratch = Scratch((BLOCK + k) * BLOCK_VECTORS * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* basis = take(&arena, BLOCK * BLOCK_VECTORS)
    cdef vec* sums = take(&arena, k * BLOCK_VECTORS)
    cdef double* child
    cdef double* parent
    cdef vec x, total, gap
    with nogil:
        for link in range(start, stop):
            child = &values[links[link, 0] * BLOCK, 0]
            parent = &values[links[link, 1] * BLOCK, 0]
            # The barycentric formula. The tiny offset handles a point that lies on a node.
            for i in range(BLOCK_VECTORS):
                x = vload(&positions[link, i * LANES])
                total = splat(0.0)
                for j in range(BLOCK):
                    gap = x - nodes[j]
                    basis[j * BLOCK_VECTORS + i] = splat(node_weights[j]) / (
                        gap + if_equal(gap, splat(0.0), splat(1e-100)))
                    total = total + basis[j * BLOCK_VECTORS + i]
                total = splat(1.0) / total
                for j in range(BLOCK):
                    basis[j * BLOCK_VECTORS + i] = basis[j * BLOCK_VECTORS + i] * total
            if upward:
                for i in range(BLOCK):
                    for c in range(k):
                        (<double*>sums)[c * BLOCK + i] = child[i * k + c]
                for j in range(BLOCK):
                    for c in range(k):
                        parent[j * k + c] += vsum(dot(
                            basis + j * BLOCK_VECTORS, sums + c * BLOCK_VECTORS, BLOCK_VECTORS))
            else:
                clear(sums, k * BLOCK_VECTORS)
                add_block(basis, parent, k, sums)
                for i in range(BLOCK):
                    for c in range(k):
                        child[i * k + c] += (<double*>sums)[c * BLOCK + i]
