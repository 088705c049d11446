# Built-in covariances, evaluated in vectors.
#
# A covariance arrives as a tape of doubles (written by markovgls._covariance.terms):
#   tape: number of terms, white variance, terms...
#   term: size, coefficient, number of atoms, atoms...        a product of atoms
#   atom: size, kind, number of scales, scales..., parameters...
# Two numbers beyond a scale for each axis are the cosine and sine by which the first two axes turn.
# Most atoms are functions of the scaled distance r. The white variance is left to the caller,
# who knows which pairs are on the diagonal.

cdef enum Kind:
    DECAY, GAUSS, COSINE, SINE, PERIODIC, RATIONAL, LOGARITHM, POLYNOMIAL, COMPACT, SPLINE
    SPLINE_SLOPE, LATTICE, SHARE, BROWNIAN, SAME_SITE, SIGN

cdef enum:
    SPLINE_ORDER = 12  # coefficients a piece; there are four pieces an octave
    SPLINE_LOWEST = -64  # the pieces cover r from 2^SPLINE_LOWEST to 2^SPLINE_HIGHEST
    SPLINE_HIGHEST = 20


# The meaning of a point's coordinates. The first `dim` are its time or position; each other
# field is the index of a coordinate, or -1.
cdef struct Layout:
    idx axes  # coordinates in all
    idx dim
    idx low  # what a time loses when it is rounded to a double
    idx group
    idx component
    idx site

# Pairs (a[i], b[i * shift + j]) for i < rows and j < columns + i * grow, stored row by row.
cdef struct Pairs:
    const vec* a
    const vec* b
    idx axis_stride
    idx rows
    idx columns
    idx shift
    idx grow


cdef Layout read_layout(layout) except *:
    return Layout(layout[0], layout[1], layout[2], layout[3], layout[4], layout[5])


cdef inline idx pair_count(const Pairs* pairs) noexcept nogil:
    return pairs.rows * pairs.columns + pairs.grow * pairs.rows * (pairs.rows - 1) // 2


cdef enum Operation:
    DIFFERENCE, ADD_DIFFERENCE, DISTANCE, SQUARE, ADD_SQUARE, FIRST, ADD_FIRST, KEEP_EQUAL, CELL


cdef inline void over_pairs(Operation operation, const Pairs* pairs, idx axis, double scale,
                            vec* out) noexcept nogil:
    """One operation on one coordinate of every pair."""
    cdef const vec* first = pairs.a + axis * pairs.axis_stride
    cdef const vec* second = pairs.b + axis * pairs.axis_stride
    cdef idx i, j, columns = pairs.columns
    cdef vec a, d
    for i in range(pairs.rows):
        a = first[i]
        for j in range(columns):
            d = (a - second[j]) * scale
            if operation == DIFFERENCE:
                out[j] = d
            elif operation == ADD_DIFFERENCE:
                out[j] = out[j] + d
            elif operation == DISTANCE:
                out[j] = vmin(vabs(d), splat(1e20))
            elif operation == SQUARE:
                out[j] = d * d
            elif operation == ADD_SQUARE:
                out[j] = out[j] + d * d
            elif operation == FIRST:
                out[j] = a - scale
            elif operation == ADD_FIRST:
                out[j] = out[j] + a
            elif operation == KEEP_EQUAL:
                out[j] = if_equal(a, second[j], out[j])
            else:
                out[j] = a * scale + second[j]
        out += columns
        second += pairs.shift
        columns += pairs.grow


cdef void signed_lags(const Layout* layout, const Pairs* pairs, idx axis, vec* out) noexcept nogil:
    over_pairs(DIFFERENCE, pairs, axis, 1.0, out)
    if layout.low >= 0:
        over_pairs(ADD_DIFFERENCE, pairs, layout.low, 1.0, out)


cdef inline void euclidean(const double* atom, idx dim, const Pairs* pairs,
                           vec* out) noexcept nogil:
    """`distances` in up to three dimensions, in one pass that hides the rest behind the roots."""
    cdef vec a[3]
    cdef vec scales[3]
    cdef vec d, total
    cdef const vec* second = pairs.b
    cdef idx i, j, axis, columns = pairs.columns, stride = pairs.axis_stride
    for axis in range(dim):
        scales[axis] = splat(atom[3 + axis] if atom[2] > 1 else atom[3])
    for i in range(pairs.rows):
        for axis in range(dim):
            a[axis] = pairs.a[axis * stride + i]
        for j in range(columns):
            total = splat(0.0)
            for axis in range(dim):
                d = (a[axis] - second[axis * stride + j]) * scales[axis]
                total = total + d * d
            out[j] = vmin(vsqrt(total), splat(1e20))
        out += columns
        second += pairs.shift
        columns += pairs.grow


cdef void turned_form(const double* atom, idx dim, const Pairs* pairs, double along, double across,
                      double mixed, vec* out) noexcept nogil:
    """along u² + across v² + mixed u v, for the lags u and v on the turned axes."""
    cdef double cosine = atom[3 + dim], sine = atom[4 + dim]
    cdef const vec* second = pairs.b
    cdef idx i, j, columns = pairs.columns, stride = pairs.axis_stride
    cdef vec x, y, u, v
    for i in range(pairs.rows):
        for j in range(columns):
            x, y = pairs.a[i] - second[j], pairs.a[stride + i] - second[stride + j]
            u, v = cosine * x + sine * y, cosine * y - sine * x
            out[j] = (along * u + mixed * v) * u + across * v * v
        out += columns
        second += pairs.shift
        columns += pairs.grow


cdef void distances(const double* atom, const Layout* layout, const Pairs* pairs,
                    vec* out) noexcept nogil:
    """The scaled distance r, capped so that its powers stay finite."""
    cdef idx i, axis, count = pair_count(pairs)
    cdef double scale = atom[3]
    if layout.low >= 0:
        signed_lags(layout, pairs, 0, out)
        for i in range(count):
            out[i] = vmin(vabs(out[i]) * scale, splat(1e20))
    elif layout.dim == 1:
        over_pairs(DISTANCE, pairs, 0, scale, out)
    elif atom[2] > layout.dim:
        turned_form(atom, layout.dim, pairs, scale * scale, atom[4] * atom[4], 0.0, out)
        for axis in range(2, layout.dim):
            over_pairs(ADD_SQUARE, pairs, axis, atom[3 + axis], out)
        for i in range(count):
            out[i] = vmin(vsqrt(out[i]), splat(1e20))
    elif layout.dim == 2:
        euclidean(atom, 2, pairs, out)
    elif layout.dim == 3:
        euclidean(atom, 3, pairs, out)
    else:
        over_pairs(SQUARE, pairs, 0, scale, out)
        for axis in range(1, layout.dim):
            over_pairs(ADD_SQUARE, pairs, axis, atom[3 + axis] if atom[2] > 1 else scale, out)
        for i in range(count):
            out[i] = vmin(vsqrt(out[i]), splat(1e20))


cdef inline vec horner(const double* coefficients, idx count, vec r) noexcept nogil:
    cdef vec value = splat(coefficients[count - 1])
    cdef idx i
    for i in range(count - 2, -1, -1):
        value = value * r + coefficients[i]
    return value


cdef inline void times_polynomial(const double* coefficients, idx size, const vec* factors,
                                  idx count, vec* values) noexcept nogil:
    cdef idx i
    for i in range(count):
        values[i] = horner(coefficients, size, values[i]) * factors[i]


cdef inline void spline(const double* table, bint slope, vec* values, vec* spare,
                        idx count) noexcept nogil:
    """exp(g(r)) for a piecewise polynomial g; with `slope`, -r d/dr of that."""
    cdef int64_t index[LANES]
    cdef vec c[SPLINE_ORDER]
    cdef vec mantissa, x, square, even, odd
    cdef idx i, j
    for i in range(count):
        spare[i] = vmax(vmin(values[i], splat(ldexp(0.999, SPLINE_HIGHEST))),
                        splat(ldexp(1.0, SPLINE_LOWEST)))
    for i in range(count):
        for j in range(LANES):
            index[j] = (quarter_octave(spare + i, j) - 4 * (1023 + SPLINE_LOWEST)) * SPLINE_ORDER
        for j in range(SPLINE_ORDER // RUN):
            vgather_rows(table + j * RUN, index, c + j * RUN)
        mantissa = vmantissa(spare[i])
        x = 8.0 * (mantissa - vquarter_start(mantissa)) - 1.0
        square = x * x
        even, odd = c[SPLINE_ORDER - 2], c[SPLINE_ORDER - 1]
        for j in range(SPLINE_ORDER // 2 - 2, -1, -1):
            even = even * square + c[2 * j]
            odd = odd * square + c[2 * j + 1]
        if slope:
            spare[i] = splat(0.0)
            for j in range(SPLINE_ORDER - 1, 0, -1):
                spare[i] = spare[i] * x + <double>j * c[j]
            spare[i] = if_less(splat(0.0), values[i], -8.0 * mantissa * spare[i])
        values[i] = if_less(splat(0.0), values[i], even + x * odd)
    vexp(values, 1.0, count, values)
    for i in range(count if slope else 0):
        values[i] = values[i] * spare[i]


cdef void look_up(const double* atom, const double* parameters, const Layout* layout,
                  const Pairs* pairs, vec* out, vec* spare) noexcept nogil:
    """Parameters: d, last lag, then a d x d matrix a lag. Later lags repeat the last."""
    cdef int64_t index[LANES]
    cdef idx i, j, axis = 0, count = pair_count(pairs)
    cdef idx d = <idx>parameters[0]
    cdef idx cell
    cdef vec steps
    while axis + 1 < atom[2] and atom[3 + axis] == 0:
        axis += 1
    signed_lags(layout, pairs, axis, out)
    if d > 1:
        over_pairs(CELL, pairs, layout.component, <double>d, spare)
    for i in range(count):
        steps = vmin(vabs(out[i]) * atom[3 + axis] + 0.5, splat(parameters[1]))
        for j in range(LANES):
            index[j] = <int64_t>lane(steps, j)
            if d > 1:
                cell = <idx>lane(spare[i], j)
                if lane(out[i], j) < 0:
                    cell = cell % d * d + cell // d
                index[j] = index[j] * d * d + cell
        out[i] = vgather(parameters + 2, index)


cdef void evaluate_atom(const double* atom, const Layout* layout, const Pairs* pairs,
                        vec* out, vec* spare) noexcept nogil:
    cdef int kind = <int>atom[1]
    cdef const double* parameters = atom + 3 + <idx>atom[2]
    cdef idx size = <idx>atom[0] - 3 - <idx>atom[2]
    cdef double first = parameters[0] if size else 0.0
    cdef idx i, count = pair_count(pairs)
    cdef vec r

    if kind == LATTICE:
        look_up(atom, parameters, layout, pairs, out, spare)
        return
    if kind == SAME_SITE:
        for i in range(count):
            out[i] = splat(1.0)
        over_pairs(KEEP_EQUAL, pairs, layout.site, 1.0, out)
        return
    if kind == SIGN:
        signed_lags(layout, pairs, 0, out)
        for i in range(count):
            out[i] = 1.0 - if_less(out[i], splat(0.0), splat(2.0))
        return
    if kind == BROWNIAN:
        # min(s, t) - start = (s - start) - max(s - t, 0), in which low parts can be kept.
        signed_lags(layout, pairs, 0, out)
        over_pairs(FIRST, pairs, 0, first, spare)
        if layout.low >= 0:
            over_pairs(ADD_FIRST, pairs, layout.low, 0.0, spare)
        for i in range(count):
            out[i] = (spare[i] - parameters[1] - vmax(out[i], splat(0.0))) * atom[3]
        return

    distances(atom, layout, pairs, out)
    if kind == DECAY:
        vexp(out, -1.0, count, spare)
        if size == 1:
            times_polynomial(parameters, 1, spare, count, out)
        elif size == 2:
            times_polynomial(parameters, 2, spare, count, out)
        else:
            times_polynomial(parameters, size, spare, count, out)
    elif kind == GAUSS:
        for i in range(count):
            out[i] = -0.5 * out[i] * out[i]
        vexp(out, 1.0, count, out)
    elif kind == COSINE:
        for i in range(count):
            out[i] = vcos_turns(out[i])
    elif kind == SINE:
        for i in range(count):
            out[i] = vsin_turns(out[i])
    elif kind == PERIODIC:
        for i in range(count):
            r = vsin_turns(0.5 * out[i])
            out[i] = -first * r * r
        vexp(out, 1.0, count, out)
    elif kind == RATIONAL and first == 1:
        for i in range(count):
            out[i] = splat(1.0) / (1.0 + out[i] * out[i])
    elif kind == RATIONAL or kind == LOGARITHM:
        for i in range(count):
            out[i] = vlog1p(out[i] * out[i])
        if kind == RATIONAL:
            vexp(out, -first, count, out)
    elif kind == POLYNOMIAL:
        for i in range(count):
            out[i] = horner(parameters, size, out[i])
    elif kind == COMPACT:
        for i in range(count):
            out[i] = if_less(out[i], splat(1.0), horner(parameters, size, out[i]))
    elif kind == SPLINE:
        spline(parameters, False, out, spare, count)
    elif kind == SPLINE_SLOPE:
        spline(parameters, True, out, spare, count)
    else:  # SHARE: one axis's part of r²; for axis -1, half of what turning takes from r²
        if atom[2] > layout.dim and first < 2:
            turned_form(atom, layout.dim, pairs, (first == 0) * atom[3] * atom[3],
                        (first == 1) * atom[4] * atom[4],
                        (first < 0) * (atom[4] * atom[4] - atom[3] * atom[3]), spare)
        else:
            over_pairs(SQUARE, pairs, <idx>first, atom[3 + <idx>first], spare)
        for i in range(count):
            r = vmax(vmin(spare[i] / (out[i] * out[i]), splat(1e20)), splat(-1e20))
            out[i] = if_less(splat(1e-150), out[i], r)


cdef void add_term(const double* term, const Layout* layout, const Pairs* pairs, bint overwrite,
                   vec* out, vec* work) noexcept nogil:
    """`work` holds three vectors a pair."""
    cdef idx _, i, count = pair_count(pairs)
    cdef const double* atom = term + 3
    cdef double coefficient = term[1]
    evaluate_atom(atom, layout, pairs, work, work + count)
    for _ in range(1, <idx>term[2]):
        atom += <idx>atom[0]
        evaluate_atom(atom, layout, pairs, work + count, work + 2 * count)
        for i in range(count):
            work[i] = work[i] * work[count + i]
    if overwrite:
        for i in range(count):
            out[i] = coefficient * work[i]
    else:
        for i in range(count):
            out[i] = out[i] + coefficient * work[i]


cdef inline void add_decay_band(const double* polynomial, idx size, idx m, idx rows,
                                const vec* steps, const vec* decays, bint overwrite,
                                vec* out) noexcept nogil:
    cdef vec r, decay, value
    cdef double coefficients[3]
    cdef idx i, j
    for j in range(size):
        coefficients[j] = polynomial[j]
    for i in range(rows):
        r = splat(0.0)
        decay = splat(1.0)
        for j in range(m, -1, -1):
            value = horner(coefficients, size, r) * decay
            out[j] = value if overwrite else out[j] + value
            if j:
                r = r + steps[i + j]
                # Cut off at 1e-44, long before subnormal numbers slow the processor down.
                decay = if_less(r, splat(100.0), decay * decays[i + j])
        out += m + 1


cdef void add_decay_term(const double* term, const Layout* layout, const Pairs* band,
                         bint overwrite, vec* out, vec* work) noexcept nogil:
    """A polynomial times exp(-r) on a band of ascending times: one exp a point, not a pair."""
    cdef const double* atom = term + 3
    cdef idx i, m = band.columns - 1, rows = band.rows, size = <idx>atom[0] - 4
    cdef Pairs adjacent = Pairs(band.b + 1, band.b, band.axis_stride, rows + m - 1, 1, 1, 0)
    cdef vec* decays = work + rows + m
    cdef double polynomial[3]
    distances(atom, layout, &adjacent, work + 1)
    vexp(work + 1, -1.0, rows + m - 1, decays + 1)
    for i in range(3):
        polynomial[i] = term[1] * atom[4 + i] if i < size else 0.0
    if not overwrite:
        add_decay_band(polynomial, 3, m, rows, work, decays, False, out)
    elif m == 8 and size < 3:
        add_decay_band(polynomial, 2, 8, rows, work, decays, True, out)
    else:
        add_decay_band(polynomial, 3, m, rows, work, decays, True, out)


cdef void evaluate(const double* tape, const Layout* layout, const Pairs* pairs, bint band,
                   vec* out, vec* work) noexcept nogil:
    """The covariance of every pair, without its white variance.

    `work` holds three vectors a pair. `band` promises that the pairs are each point with the
    points just before it and itself, in ascending time within a group.
    """
    cdef const double* term = tape + 2
    cdef idx i
    if tape[0] == 0:
        clear(out, pair_count(pairs))
    for i in range(<idx>tape[0]):
        if band and term[2] == 1 and term[4] == <double>DECAY and term[3] <= 7:
            add_decay_term(term, layout, pairs, i == 0, out, work)
        else:
            add_term(term, layout, pairs, i == 0, out, work)
        term += <idx>term[0]
    if layout.group >= 0:
        over_pairs(KEEP_EQUAL, pairs, layout.group, 1.0, out)


def evaluate_pairs(const double[::1] tape, layout, const double[:, :] points,
                   const int64_t[::1] first, const int64_t[::1] second, double[::1] values_out):
    """values_out[i] = k(points[:, first[i]], points[:, second[i]]), without the white variance."""
    cdef Layout axes = read_layout(layout)
    cdef idx batch = 128, count = first.shape[0], start = 0, size, axis, i
    cdef Scratch scratch = Scratch((2 * axes.axes + 4) * batch * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* a = take(&arena, axes.axes * batch)
    cdef vec* b = take(&arena, axes.axes * batch)
    cdef vec* values = take(&arena, 4 * batch)
    cdef Pairs pairs = Pairs(a, b, batch, 0, 1, 1, 0)
    with nogil:
        while start < count:
            size = min(count - start, batch * LANES)
            pairs.rows = (size + LANES - 1) // LANES
            for axis in range(axes.axes):
                for i in range(pairs.rows * LANES):
                    set_lane(a + axis * batch, i, points[axis, first[min(start + i, count - 1)]])
                    set_lane(b + axis * batch, i, points[axis, second[min(start + i, count - 1)]])
            evaluate(&tape[0], &axes, &pairs, False, values, values + batch)
            memcpy(&values_out[start], <void*>values, size * sizeof(double))
            start += size


def evaluate_block(const double[::1] tape, layout, const double[:, :] first,
                   const double[:, :] second, double[:, ::1] values_out):
    """values_out[i, j] = k(first[i], second[j]), without the white variance."""
    cdef Layout axes = read_layout(layout)
    cdef idx height = 8, width = 16, rows = first.shape[0], columns = second.shape[0]
    cdef idx top, left = 0, size, axis, i
    cdef Scratch scratch = Scratch((2 * axes.axes + 4 * height) * width * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* a = take(&arena, axes.axes * width)
    cdef vec* b = take(&arena, axes.axes * width)
    cdef vec* values = take(&arena, 4 * height * width)
    cdef Pairs pairs = Pairs(a, b, width, 0, 0, 0, 0)
    with nogil:
        while left < columns:
            size = min(columns - left, width * LANES)
            pairs.columns = (size + LANES - 1) // LANES
            for axis in range(axes.axes):
                for i in range(pairs.columns * LANES):
                    set_lane(b + axis * width, i, second[left + min(i, size - 1), axis])
            top = 0
            while top < rows:
                pairs.rows = min(height, rows - top)
                for axis in range(axes.axes):
                    for i in range(pairs.rows):
                        a[axis * width + i] = splat(first[top + i, axis])
                evaluate(&tape[0], &axes, &pairs, False, values, values + height * width)
                for i in range(pairs.rows):
                    memcpy(&values_out[top + i, left], <void*>(values + i * pairs.columns),
                           size * sizeof(double))
                top += height
            left += size
