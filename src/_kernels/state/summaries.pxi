# The first pass: what each segment says, given the unknown state δ before it. And the scan that
# puts the segments together.
#
# The J parts of δ are columns like those of X, until the filter has forgotten them. With q columns
# of data, a summary is an array of doubles:
#   the partial result of what δ cannot explain,
#   T (J, J + q): the rows of the QR factorisation that belong to δ,
#   the means at the end (J + q, J), and their covariance (J, J),
#   the covariance that was assumed at the start (J, J); δ has the true one less that.
# On even steps it is the partial result alone.

cdef inline idx summary_size(idx J, idx p, idx k) noexcept nogil:
    return partial_size(p, k) + 2 * J * (J + p + k) + 2 * J * J


cdef inline idx model_summary_size(const StateModel* model, idx p, idx k) noexcept nogil:
    return partial_size(p, k) if model.is_even else summary_size(model.J, p, k)


cdef struct Reducer:
    vec* tile  # (J + q, SLOT); the filter's data are its last q columns
    vec* T
    vec* r
    vec* products
    vec* assumed


cdef Reducer take_reducer(Arena* arena, idx J, idx p, idx k) noexcept nogil:
    cdef idx q = p + k
    return Reducer(take(arena, (J + q) * SLOT), take(arena, J * (J + q) + q),
                   take(arena, p * q + k), take(arena, J + q), take(arena, J * J))


cdef inline double* write_lane(const vec* values, idx count, idx which, double* out) noexcept nogil:
    cdef idx i
    for i in range(count):
        out[i] = (<const double*>(values + i))[which]
    return out + count


# The product of the variances of so many rows, as a mantissa and a power of two.
cdef struct Determinant:
    vec count
    vec exponent
    vec mantissa


cdef inline void add_variances(const StateModel* model, const Filter* f, idx position, idx rows,
                               Determinant* determinant, int64_t* failures) noexcept nogil:
    """Of a tile. A lane fails at its first variance that is lost in rounding or out of range."""
    cdef const vec* sizes = f.machine.values + model.size * SLOT
    cdef vec count = determinant.count, exponent = determinant.exponent
    cdef vec mantissa = determinant.mantissa, margin, passed = splat(1.0)
    cdef idx i, which
    for i in range(rows):
        margin = f.variances[i] - (64 * DBL_EPSILON) * f.seen[i] * sizes[i]
        passed = if_less(splat(1e-300), margin, if_less(margin, splat(1e300), passed))
        count = count + f.seen[i]
        mantissa = mantissa * vmantissa(f.variances[i])
        exponent = exponent + vexponent(f.variances[i])
    determinant[0] = Determinant(count, exponent + vexponent(mantissa), vmantissa(mantissa))
    for i in range(0 if all_less(splat(0.0), passed) else rows):
        margin = f.variances[i] - (64 * DBL_EPSILON) * f.seen[i] * sizes[i]
        for which in range(f.used):
            if failures[which] < 0 and not 1e-300 < lane(margin, which) < 1e300:
                failures[which] = f.starts[which] + position + i


cdef void summarize_lanes(const StateModel* model, const Series* series, Filter* f, Reducer z,
                          idx segment, double* out, int64_t* failures) noexcept nogil:
    cdef idx J = model.J, p = series.X.columns, k = series.y.columns, q = p + k
    cdef idx position = 0, rows, i, c, which, size = model_summary_size(model, p, k)
    cdef idx first = J if series.count == 1 and series.first == 0 else 0
    cdef Determinant determinant = Determinant(splat(0.0), splat(0.0), splat(1.0))
    cdef vec logdet
    cdef const Entry* entry
    cdef double* summary
    cdef vec* checkpoint
    cdef Lookahead idle = Lookahead(NULL, NULL, 0, 0)
    clear(z.r, p * q + k)
    if not model.is_even:
        clear(z.T, J * (J + q) + q)
        clear(z.assumed, J * J)
        clear(f.means, (J + q) * J)
    for i in range(J - first):
        f.means[i * J + i] = splat(1.0)
    for which in range(f.used):
        failures[which] = NO_FAILURE
    f.data = z.tile + J * SLOT
    if series.checkpoints:
        series.settled[segment] = series.length
    while position < series.length and not series.cancelled[0]:
        if stage_tile(model, series, f, position):
            evaluate_tile(model, series, f, position)
        if position == 0 and not model.is_even:
            for i in range(model.entry_count):
                entry = model.entries + i
                if entry.assumed:
                    z.assumed[entry.row * J + entry.column] = f.machine.values[entry.initial * SLOT]
                    z.assumed[entry.column * J + entry.row] = f.machine.values[entry.initial * SLOT]
            for i in range(J * J if series.assumed else 0):
                z.assumed[i] = splat(series.assumed[i])
            memcpy(<void*>f.P, <void*>z.assumed, J * J * sizeof(vec))
        if series.checkpoints and first == J:
            series.settled[segment] = min(series.settled[segment], position)
            checkpoint = checkpoints_of(series, segment, state_size(model, q))
            checkpoint += position // ROWS * state_size(model, q)
            # The even filter keeps what stands for P just before the means that it moves.
            memcpy(<void*>checkpoint, <void*>(f.means + J * J - 2 * J if model.is_even else f.P),
                   state_size(model, 0) * sizeof(vec))
            memcpy(<void*>(checkpoint + state_size(model, 0)), <void*>(f.means + J * J),
                   q * J * sizeof(vec))
        clear(z.tile, (J - first) * SLOT)
        filter_state_tile(model, series, f, position, Columns(z.tile, first, J + q, False), NULL)
        rows = min(<idx>ROWS, series.length - position)
        add_variances(model, f, position, rows, &determinant, failures)
        if first < J or not series.sources.data:
            whiten_innovations(f, rows, J + q - first, z.tile + first * SLOT)
        for c in range(first, J + q if rows % 2 else 0):
            z.tile[c * SLOT + rows] = splat(0.0)
        rows += rows % 2
        if first < J:
            absorb(z.tile, SLOT, rows, J, q, z.T, z.products, &idle, True)
            if flush(f.means, J * J, 1e-30) == 0:
                first = J
        if not series.sources.data:  # a smoother has no use for it
            absorb(f.data, SLOT, rows, p, k, z.r, z.products, &idle, False)
        position += ROWS
    logdet = vlog(determinant.mantissa) + determinant.exponent * 0.6931471805599453
    for i in range(k):
        z.r[p * q + i] = vsqrt(z.r[p * q + i])
    for which in range(f.used):
        summary = out + which * size
        summary[0], summary[1] = lane(determinant.count, which), lane(logdet, which)
        summary = write_lane(z.r, p * q + k, which, summary + 2)
        if model.is_even:
            continue
        summary = write_lane(z.T, J * (J + q), which, summary)
        summary = write_lane(f.means, (J + q) * J, which, summary)
        summary = write_lane(f.P, J * J, which, summary)
        write_lane(z.assumed, J * J, which, summary)


cdef idx summary_bytes(const StateModel* model, idx p, idx k) noexcept nogil:
    cdef Arena arena = Arena(NULL, 0)
    take_filter(&arena, model, 0, model.J + p + k, False)
    take_reducer(&arena, model.J, p, k)
    return arena_bytes(&arena)


cdef void summarize_segments(const StateModel* model, const Series* series, idx start, idx stop,
                             char* workspace, double* out, int64_t* failures) noexcept nogil:
    """`out` and `failures` begin at segment `start`."""
    cdef idx p = series.X.columns, k = series.y.columns, first = start
    cdef Arena arena = Arena(workspace, 0)
    cdef Filter f = take_filter(&arena, model, 0, model.J + p + k, False)
    cdef Reducer z = take_reducer(&arena, model.J, p, k)
    while first < stop:
        begin_segments(model, series, &f, first, stop)
        summarize_lanes(model, series, &f, z, first,
                        out + (first - start) * model_summary_size(model, p, k),
                        failures + first - start)
        first += LANES


cdef bint is_in_range(const double* summaries, idx count, idx stride, idx p, idx k) noexcept nogil:
    """Whether the squares of a set's whitened columns have neither overflowed nor underflowed.

    A set that failed is not judged.
    """
    cdef idx c, i
    cdef double size
    for c in range(p + k if isfinite(summaries[1]) else 0):
        size = 0
        for i in range(count):
            size += column_size(summaries + i * stride, p, k, c)
        if not 1e-120 < size < 1e140:
            return False
    return True


# The scan is serial and small, so it works on plain doubles, with vectors along their rows.

cdef inline void add_row(double factor, const double* row, idx count, double* out) noexcept nogil:
    cdef idx i
    for i in range(count // LANES):
        vstore(out + i * LANES, vload(out + i * LANES) + factor * vload(row + i * LANES))
    for i in range(count // LANES * LANES, count):
        out[i] += factor * row[i]


cdef void multiply_rows(const double* a, idx row_step, idx column_step, idx rows, idx terms,
                        const double* b, idx count, double* out) noexcept nogil:
    """out (rows, count) += a (rows, terms) b (terms, count)."""
    cdef idx i, j
    for i in range(rows):
        for j in range(terms):
            add_row(a[i * row_step + j * column_step], b + j * count, count, out + i * count)


cdef inline double observe_row(const double* h, idx J, idx columns, double* P, double* means,
                               double* gain, double* innovations) noexcept nogil:
    """A row of T observes δ with unit noise. `innovations` comes in as the data. Returns α."""
    cdef idx i
    memset(gain, 0, J * sizeof(double))
    multiply_rows(h, 0, 1, 1, J, P, J, gain)
    cdef double alpha = 1 + dot_doubles(gain, h, J), inverse = 1 / alpha
    for i in range(J):
        add_row(-gain[i] * inverse, gain, J, P + i * J)
    for i in range(J):
        gain[i] *= inverse
    for i in range(columns):
        innovations[i] -= dot_doubles(h, means + i * J, J)
        add_row(innovations[i], gain, J, means + i * J)
    return alpha


cdef inline idx scan_doubles(idx J, idx columns) noexcept nogil:
    return J * (J + 1) + columns * (J + 1)


cdef void carried_sizes(const double* carry, const double* P, idx J, double* out) noexcept nogil:
    """How large the terms are that each variance after a segment is a sum of."""
    cdef idx i, j
    cdef double root
    memset(out, 0, J * sizeof(double))
    for i in range(J):
        root = sqrt(fabs(P[i * J + i]))
        for j in range(J):
            out[j] += fabs(carry[i * J + j]) * root


cdef idx scan_segments(const double* summaries, idx count, idx J, idx p, idx k, idx extra,
                       double* state, double* partial, double* joined, double* starts,
                       double* work, double* cancelled_out) noexcept nogil:
    """Carry `state` (means, then covariance) over the segments. Returns the first to fail, or -1.

    The means may have `extra` leading columns, as `joined` then has. It takes the rows of T, and
    `partial` the rest; without extra columns the two are one. `starts` gets each segment's state.
    `cancelled_out` is raised to the factor by which rounding in a variance may have grown.
    """
    cdef idx q = p + k, columns = extra + q, size = (columns + J) * J, segment, i, c
    cdef double* P = state + columns * J
    cdef double* gain = work
    cdef double* row = gain + J
    cdef double* moved = row + columns
    cdef const double* summary
    cdef const double* T
    cdef const double* carry
    cdef double alpha
    for segment in range(count):
        summary = summaries + segment * summary_size(J, p, k)
        T = summary + partial_size(p, k)
        carry = T + J * (J + q)
        if starts:
            memcpy(starts + segment * size, state, size * sizeof(double))
        merge_partial(partial, summary, p, k, row)
        add_row(-1.0, carry + (2 * J + q) * J, J * J, P)
        for i in range(J):
            for c in range(columns):
                row[c] = -T[i * (J + q) + J + c - extra] if c >= extra else 0.0
            alpha = observe_row(T + i * (J + q), J, columns, P, state, gain, row)
            if not 64 * 2.220446049250313e-16 < alpha < INFINITY:
                return segment
            partial[1] += log(alpha)
            alpha = 1 / sqrt(alpha)
            for c in range(columns):
                row[c] *= alpha
            rotate_row(joined, row, 0, extra + p, k)
        carried_sizes(carry, P, J, gain)
        memset(moved, 0, size * sizeof(double))
        memcpy(moved + extra * J, carry + J * J, q * J * sizeof(double))
        multiply_rows(state, J, 1, columns + J, J, carry, J, moved)
        memcpy(state, moved, columns * J * sizeof(double))
        memcpy(P, carry + (J + q) * J, J * J * sizeof(double))
        multiply_rows(carry, 1, J, J, J, moved + columns * J, J, P)
        for i in range(J):
            alpha = fabs(P[i * J + i]) + fabs(carry[(2 * J + q + i) * J + i]) + 1e-300
            cancelled_out[0] = max(cancelled_out[0], gain[i] * gain[i] / alpha)
    return NO_FAILURE


cdef void retrace_segments(const double* summaries, const double* starts, idx count, idx J, idx p,
                           idx k, const double* mixing, idx columns, double weight, bint coupled,
                           double* edges, double* work) noexcept nogil:
    """For the columns [X, y] mixing: each segment's state at its start, then r and G at its end.

    This is `retreat` and `move_back` over the rows of T.
    """
    cdef idx q = p + k, size = (columns + J) * J, segment, i, j, c
    cdef double* state = work
    cdef double* gains = state + size
    cdef double* innovations = gains + J * J
    cdef double* inverses = innovations + columns * J
    cdef double* e = inverses + J
    cdef double* edge
    cdef double* r
    cdef double* G
    cdef const double* T
    cdef const double* h
    cdef double own, scaled, taken
    memset(edges, 0, 2 * count * size * sizeof(double))
    for segment in range(count - 1, -1, -1):
        edge = edges + 2 * segment * size
        T = summaries + segment * summary_size(J, p, k) + partial_size(p, k)
        h = starts + segment * (q + J) * J
        memset(innovations, 0, columns * J * sizeof(double))
        if mixing:
            multiply_rows(mixing, 1, columns, columns, q, h, J, edge)
            multiply_rows(T + J, J + q, 1, J, q, mixing, columns, innovations)
        else:
            memcpy(edge, h, q * J * sizeof(double))
            for i in range(J):
                add_row(1.0, T + i * (J + q) + J, q, innovations + i * q)
        memcpy(edge + columns * J, h + q * J, J * J * sizeof(double))
        if segment == 0:
            return
        memcpy(state, edge, size * sizeof(double))
        add_row(-1.0, T + J * (2 * (J + q) + J), J * J, state + columns * J)
        for i in range(J):
            for c in range(columns):
                innovations[i * columns + c] *= -1
            inverses[i] = 1 / observe_row(T + i * (J + q), J, columns, state + columns * J, state,
                                          gains + i * J, innovations + i * columns)
        r, G, h = edge - size, edge - J * J, T + J * (J + q)
        memset(state, 0, size * sizeof(double))
        for i in range(columns + J):
            for j in range(J):
                state[i * J + j] = dot_doubles(edge + size + i * J, h + j * J, J)
        memcpy(r, state, columns * J * sizeof(double))
        multiply_rows(h, J, 1, J, J, state + columns * J, J, G)
        for i in range(J - 1, -1, -1):
            h = T + i * (J + q)
            memset(e, 0, J * sizeof(double))
            multiply_rows(gains + i * J, 0, 1, 1, J, G, J, e)
            own = dot_doubles(e, gains + i * J, J) - weight * inverses[i]
            for c in range(columns):
                scaled = innovations[i * columns + c] * inverses[i]
                taken = dot_doubles(gains + i * J, r + c * J, J)
                if coupled:
                    own += scaled * (scaled - 2 * taken)
                    add_row(-scaled, r + c * J, J, e)
                add_row(scaled - taken, h, J, r + c * J)
            for j in range(J):
                add_row(own * h[j] - e[j], h, J, G + j * J)
                add_row(-h[j], e, J, G + j * J)
