"""Serial routines that gain nothing from lanes, and so are compiled once."""

from libc.math cimport INFINITY, fabs, fma, sqrt
from libc.stdint cimport int64_t

ctypedef int64_t idx

cdef double NEGLIGIBLE_SHARE = 1e-9  # of the largest entry so far, which only rounding has left

cdef extern from "cpu.h":
    bint cpu_has_avx2()
    bint cpu_has_avx512()


def instruction_sets():
    """The builds of the lane kernels that this processor can run, narrowest first."""
    return ("baseline", "avx2", "avx512")[:1 + cpu_has_avx2() + cpu_has_avx512()]


def add_product_exactly(const double[:, :] X, const double[:, :] weights, double[:, :] out):
    """out += X @ weights, as if in twice the precision and then rounded."""
    cdef idx i, j, c
    cdef double total, error, product, grown, share
    with nogil:
        for i in range(X.shape[0]):
            for c in range(weights.shape[1]):
                total, error = out[i, c], 0
                for j in range(X.shape[1]):
                    product = X[i, j] * weights[j, c]
                    grown = total + product
                    share = grown - total
                    error += (total - (grown - share)) + (product - share)
                    error += fma(X[i, j], weights[j, c], -product)
                    total = grown
                out[i, c] = total + error


def absorb_in_turn(const double[:, :] rows, double[:, ::1] triangle, double[:, ::1] left_out=None):
    """Rotate rows (n, d + k) into a `triangle` (d, d + k) of zeros, one by one.

    What each leaves of its last k entries, and then the product of its cosines, go to `left_out`.
    That product is zero for a row that raises the rank. Without `left_out` it stops at full rank.
    """
    cdef idx d = triangle.shape[0], width = triangle.shape[1], rank = 0, i, j, c
    cdef double[::1] row = triangle[0].copy()
    cdef double largest = 0, product, length, cosine, sine, above
    cdef bint is_wanted = left_out is not None
    with nogil:
        for i in range(rows.shape[0]):
            product = 1
            for c in range(width):
                row[c] = rows[i, c]
                largest = max(largest, fabs(row[c]) if c < d else 0.0)
            for j in range(d):
                if fabs(row[j]) <= (NEGLIGIBLE_SHARE * largest if triangle[j, j] == 0 else 0):
                    continue
                rank += triangle[j, j] == 0
                length = sqrt(triangle[j, j] * triangle[j, j] + row[j] * row[j])
                cosine, sine = triangle[j, j] / length, row[j] / length
                product *= cosine
                for c in range(j, width):
                    above = triangle[j, c]
                    triangle[j, c] = cosine * above + sine * row[c]
                    row[c] = cosine * row[c] - sine * above
            if is_wanted:
                for c in range(d, width):
                    left_out[i, c - d] = row[c]
                left_out[i, width - d] = product
            elif rank == d:
                break


def spread(const double[:, :] values, const int64_t[::1] rows, const int64_t[::1] places,
           double[:, ::1] series_out):
    """series_out[:, places[i]] += values[rows[i]], so that rows at one place add up."""
    cdef idx i, c
    with nogil:
        for i in range(rows.shape[0]):
            for c in range(values.shape[1]):
                series_out[c, places[i]] += values[rows[i], c]


def collect(const double[:, ::1] series, const int64_t[::1] rows, const int64_t[::1] places,
            double[:, :] values_out):
    """values_out[rows[i]] += series[:, places[i]]."""
    cdef idx i, c
    with nogil:
        for i in range(rows.shape[0]):
            for c in range(values_out.shape[1]):
                values_out[rows[i], c] += series[c, places[i]]


def power_law_forward(double complex d, double complex phi, double complex difference,
                      double complex[::1] lags):
    """Fill autocovariances from lags[0] and difference = γ_0 - γ_1. Stable while k (1 - φ) ≲ 1.

    Numbers are complex so that a complex step gives derivatives.
    """
    cdef idx k
    with nogil:
        for k in range(1, lags.shape[0]):
            lags[k] = lags[k - 1] - difference
            difference = (phi * (k - 1 + d) * difference - k * (1 - phi) * (1 - phi) * lags[k]) / (
                phi * (k + 1 - d))


def power_law_backward(double complex d, double complex phi, idx far, double complex[::1] lags):
    """Fill autocovariances from lags[0], running the recurrence down from lag `far`."""
    cdef double complex drop = 1 - phi, kept, lost  # drop = 1 - γ_{k+1} / γ_k
    cdef idx k
    with nogil:
        for k in range(far, 0, -1):
            kept = phi * (k - 1 + d)
            lost = phi * (k + 1 - d) * drop + k * (1 - phi) * (1 - phi)
            drop = lost / (kept + lost)
            if k < lags.shape[0]:
                lags[k] = kept / (kept + lost)
        for k in range(1, lags.shape[0]):
            lags[k] = lags[k] * lags[k - 1]


# Max-min ordering. Points come in k-d order, so halving a range of them gives compact boxes. Each
# box knows the greatest distance from one of its points to the chosen set: that leads to the next
# point, and shows which boxes a new point cannot affect.

cdef enum:
    LEAF = 16

cdef struct Tree:
    const double* points  # (n, dim)
    idx dim
    double* distances  # squared, to the chosen set; -1 once chosen
    double* boxes  # (nodes, 1 + 2 dim): greatest distance, lower corner, upper corner


cdef inline double* box_of(Tree* tree, idx node) noexcept nogil:
    return tree.boxes + node * (1 + 2 * tree.dim)


cdef void build(Tree* tree, idx node, idx start, idx stop) noexcept nogil:
    cdef double* box = box_of(tree, node)
    cdef idx dim = tree.dim, axis, i
    box[0] = INFINITY
    if stop - start > LEAF:
        build(tree, 2 * node, start, (start + stop) // 2)
        build(tree, 2 * node + 1, (start + stop) // 2, stop)
        for i in range(1, 1 + dim):
            box[i] = min(box_of(tree, 2 * node)[i], box_of(tree, 2 * node + 1)[i])
            box[i + dim] = max(box_of(tree, 2 * node)[i + dim], box_of(tree, 2 * node + 1)[i + dim])
        return
    for axis in range(dim):
        box[1 + axis], box[1 + dim + axis] = INFINITY, -INFINITY
        for i in range(start, stop):
            box[1 + axis] = min(box[1 + axis], tree.points[i * dim + axis])
            box[1 + dim + axis] = max(box[1 + dim + axis], tree.points[i * dim + axis])


cdef void choose(Tree* tree, idx chosen, idx node, idx start, idx stop) noexcept nogil:
    cdef double* box = box_of(tree, node)
    cdef idx dim = tree.dim, axis, i
    cdef const double* point = tree.points + chosen * dim
    cdef double distance = 0, gap
    if not start <= chosen < stop:
        for axis in range(dim):
            gap = max(box[1 + axis] - point[axis], point[axis] - box[1 + dim + axis], 0.0)
            distance += gap * gap
        if distance >= box[0]:
            return
    if stop - start > LEAF:
        choose(tree, chosen, 2 * node, start, (start + stop) // 2)
        choose(tree, chosen, 2 * node + 1, (start + stop) // 2, stop)
        box[0] = max(box_of(tree, 2 * node)[0], box_of(tree, 2 * node + 1)[0])
        return
    box[0] = -1
    for i in range(start, stop):
        distance = 0
        for axis in range(dim):
            gap = tree.points[i * dim + axis] - point[axis]
            distance += gap * gap
        tree.distances[i] = -1 if i == chosen else min(tree.distances[i], distance)
        box[0] = max(box[0], tree.distances[i])


cdef idx farthest(Tree* tree, idx n) noexcept nogil:
    cdef idx node = 1, start = 0, stop = n, best, i
    while stop - start > LEAF:
        node *= 2
        if box_of(tree, node)[0] >= box_of(tree, node + 1)[0]:
            stop = (start + stop) // 2
        else:
            node, start = node + 1, (start + stop) // 2
    best = start
    for i in range(start, stop):
        if tree.distances[i] > tree.distances[best]:
            best = i
    return best


def max_min(idx start, idx stop, const double[:, ::1] points, double[::1] distances,
            double[:, ::1] boxes, int64_t[::1] order):
    """Steps start:stop of the max-min ordering that begins with order[0].

    distances : (n,), infinite at first
    boxes : (n // 4 + 2, 1 + 2 dim) of workspace
    """
    cdef Tree tree = Tree(&points[0, 0], points.shape[1], &distances[0], &boxes[0, 0])
    cdef idx n = points.shape[0], step
    with nogil:
        if start == 0:
            build(&tree, 1, 0, n)
        for step in range(start, stop):
            if step:
                order[step] = farthest(&tree, n)
            choose(&tree, order[step], 1, 0, n)


def merge_times(idx start, idx stop, idx new_start, idx new_stop, const double[:] observed,
                const double[:] new, const int64_t[::1] order, double[::1] times_out,
                double[::1] sources_out):
    """Merge two ascending stretches. A source is an observed row, or -1 less a new row."""
    cdef idx i = start, j = new_start, k = stop - 1, m = new_stop - 1, place
    cdef bint ordered = order is not None, first, last
    with nogil:
        # From both ends at once, since each step has to wait for the one before it.
        while i < k and j < m:
            first, last = observed[i] <= new[j], observed[k] > new[m]
            times_out[i + j] = min(observed[i], new[j])
            times_out[k + m + 1] = max(observed[k], new[m])
            place = -1 - (order[j] if ordered else j)
            sources_out[i + j] = place + first * (i - place)
            place = -1 - (order[m] if ordered else m)
            sources_out[k + m + 1] = place + last * (k - place)
            i, j, k, m = i + first, j + 1 - first, k - last, m - 1 + last
        while i <= k or j <= m:
            if j > m or (i <= k and observed[i] <= new[j]):
                times_out[i + j], sources_out[i + j] = observed[i], i
                i += 1
            else:
                times_out[i + j], sources_out[i + j] = new[j], -1 - (order[j] if ordered else j)
                j += 1


def sum_from_each_row(double[:, ::1] values):
    """Each row becomes the sum of itself and all after it."""
    cdef idx i, c
    with nogil:
        for i in range(values.shape[0] - 2, -1, -1):
            for c in range(values.shape[1]):
                values[i, c] += values[i + 1, c]


def autoregress(const double[:, ::1] ar, double[:, :, ::1] rows):
    """Add Σ ar[j] rows[i - 1 - j] to each row in turn.

    The last axis of both has the real part, and perhaps the imaginary part of a complex step.
    """
    cdef idx i, j, c, parts = rows.shape[2]
    with nogil:
        for i in range(rows.shape[0]):
            for j in range(min(i, ar.shape[0])):
                for c in range(rows.shape[1]):
                    rows[i, c, 0] += ar[j, 0] * rows[i - 1 - j, c, 0]
                    if parts == 2:
                        rows[i, c, 1] += (ar[j, 0] * rows[i - 1 - j, c, 1]
                                          + ar[j, 1] * rows[i - 1 - j, c, 0])
