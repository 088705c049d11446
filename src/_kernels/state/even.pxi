# The filter for stationary noise on even steps, by Chandrasekhar's recursions, and its adjoint.
#
# From its stationary start, P falls at each row by one outer product, w wᵀ / α. So g = P h can be
# followed without P, in O(J) a row for a sparse A. With κ = h·w / α,
#
#     g <- g - κ w        u <- w - κ g        the next w = A u
#
# which is how the means of a column of zeros would move. The state is g, u and the columns' means,
# one after another. Rounding is not forgotten here as it is in P, so a set fails once the variance
# of its rows is too far above α; the general filter then serves it.
#
# The rows are never cut into segments. Rows that are not seen may only begin or end a group.

cdef double EVEN_MARGIN = 1e-10  # a row: the least α over the variance; llf then holds to 1e-6
cdef double SETTLED = 1e-30  # a u that is so much smaller than α is zero


cdef inline idx even_trail_size(idx J, idx columns) noexcept nogil:
    """For a row: the state before it, w, and each innovation over α, with -κ first."""
    return (columns + 3) * J + columns + 1


cdef inline void move_even(Links links, const vec* A, const vec* means, idx count, idx J, idx d,
                           bint transposed, vec* out) noexcept nogil:
    """A or Aᵀ times each of some columns. The links of a wide A say which."""
    cdef idx c, i, j
    cdef vec total
    if d == WIDE:
        move_columns(links, A, means, count, J, out, False, False)
        return
    for c in range(count):
        for i in range(J):
            total = A[i if transposed else i * J] * means[c * J]
            for j in range(1, J):
                total = total + A[j * J + i if transposed else i * J + j] * means[c * J + j]
            out[c * J + i] = total


cdef inline bint starts_group(const Filter* f, idx i) noexcept nogil:
    return f.fresh and lane(f.staged[SLOT + i], 0) == 0


cdef inline void filter_even_rows(const StateModel* model, Filter* f, idx rows, idx columns,
                                  vec* g, vec* tile, vec* trail, vec least, idx J,
                                  idx d) noexcept nogil:
    cdef const vec* values = f.machine.values
    cdef vec* u = g + J
    cdef vec* moved = f.work
    cdef vec* h = f.h
    cdef vec white = values[model.white * SLOT], seen = splat(0.0)
    cdef vec alpha, inverse, step, innovation, old
    cdef idx i, j, c, size = even_trail_size(J, columns)
    for j in range(f.stored):
        f.A[j] = values[f.registers[j] * SLOT]
    for j in range(J):
        h[j] = values[model.loading[j] * SLOT]
    for i in range(rows):
        if starts_group(f, i):
            clear(u + J, columns * J)
            for j in range(J):
                g[j] = values[model.entries[j].initial * SLOT]
                u[j] = g[j]
        for j in range((columns + 2) * J if trail else 0):
            trail[i * size + j] = g[j]
        move_even(f.ahead, f.A, u, 1 + columns, J, d, False, moved)
        seen = f.seen[i]
        alpha = inner(g, h, J) + white
        alpha = choose(least, alpha, alpha, splat(NAN)) * seen + (1.0 - seen)
        inverse = seen / alpha
        f.variances[i], f.inverses[i] = alpha, inverse
        for c in range(1, 1 + columns):
            innovation = tile[(c - 1) * SLOT + i] - inner(h, moved + c * J, J)
            tile[(c - 1) * SLOT + i], step = innovation, innovation * inverse
            add_multiple(moved + c * J, step, g, J, u + c * J)
            if trail:
                trail[i * size + (columns + 3) * J + c] = step
        step = -inner(h, moved, J) * inverse
        if trail:
            trail[i * size + (columns + 3) * J] = step
            for j in range(J):
                trail[i * size + (columns + 2) * J + j] = moved[j]
        for j in range(J):  # until a row is seen, u stays at g
            old = g[j]
            g[j], u[j] = old + step * moved[j], seen * moved[j] + (step + (1.0 - seen)) * old
    for j in range(J):
        u[j] = u[j] - if_less(vabs(u[j]), SETTLED * f.variances[rows - 1] * seen, u[j])


cdef void filter_even_tile(const StateModel* model, Filter* f, idx n, idx rows, idx columns,
                           vec* means, vec* tile, vec* trail) noexcept nogil:
    """The tile becomes innovations. There is room for g and u before the `means`."""
    cdef idx J = model.J
    cdef vec least = (EVEN_MARGIN * n) * f.machine.values[model.size * SLOT]
    if J == 1:
        filter_even_rows(model, f, rows, columns, means - 2, tile, trail, least, 1, 1)
    elif J == 2:
        filter_even_rows(model, f, rows, columns, means - 4, tile, trail, least, 2, 2)
    elif J == 3:
        filter_even_rows(model, f, rows, columns, means - 6, tile, trail, least, 3, 3)
    else:
        filter_even_rows(model, f, rows, columns, means - 2 * J, tile, trail, least, J, WIDE)


cdef inline void add_transition_slopes(const Filter* f, const vec* after, const vec* before,
                                       idx count, idx J, idx d, vec* out) noexcept nogil:
    """To each stored entry (i, j) of A: the sum over the columns of after[i] before[j]."""
    cdef idx i, j, link = 0, c
    cdef vec total
    for i in range(J):
        while link < (f.ahead.ends[i] if d == WIDE else (i + 1) * J):
            j, total = f.ahead.sources[link] if d == WIDE else link - i * J, out[link]
            for c in range(count):
                total = total + after[c * J + i] * before[c * J + j]
            out[link] = total
            link += 1


cdef inline void retreat_even_rows(const StateModel* model, Filter* f, idx rows, idx columns,
                                   double weight, const vec* trail, vec* of_g, idx J,
                                   idx d) noexcept nogil:
    """`of_g` and what follows it are the slopes of f, as `Adjoint` has it, in the state."""
    cdef vec* adjoints = f.machine.adjoints
    cdef vec* of_u = of_g + J
    cdef vec* of_moved = f.work
    cdef vec* of_A = f.A + f.stored
    cdef const vec* h = f.h
    cdef const vec* g
    cdef const vec* steps
    cdef vec* target
    cdef vec seen, inverse, of_alpha, of_step, of_white = splat(0.0)
    cdef idx i, j, c
    clear(of_A, f.stored)
    for i in range(rows - 1, -1, -1):
        g = trail + i * even_trail_size(J, columns)
        steps, seen, inverse = g + (columns + 3) * J, f.seen[i], f.inverses[i]
        of_step = (inner(of_u, g, J) + inner(of_g, g + (columns + 2) * J, J)) * inverse
        of_alpha = (-0.5 * weight) * inverse - of_step * steps[0]
        for j in range(J):
            of_moved[j] = seen * of_u[j] + steps[0] * of_g[j] - of_step * h[j]
            of_g[j] = of_g[j] + (steps[0] + (1.0 - seen)) * of_u[j]
        for c in range(1, 1 + columns):
            of_step = inner(of_u + c * J, g, J) * inverse
            of_alpha = of_alpha + steps[c] * (0.5 * steps[c] - of_step)
            add_multiple(of_u + c * J, steps[c] - of_step, h, J, of_moved + c * J)
            add_multiple(of_g, steps[c], of_u + c * J, J, of_g)
        add_multiple(of_g, of_alpha, h, J, of_g)
        of_white = of_white + of_alpha
        add_transition_slopes(f, of_moved, g + J, 1 + columns, J, d, of_A)
        move_even(f.behind, f.A, of_moved, 1 + columns, J, d, True, of_u)
        if starts_group(f, i):
            for j in range(J):
                target = adjoints + model.entries[j].initial * SLOT
                target[0] = target[0] + (of_g[j] + of_u[j])
            clear(of_g, (columns + 2) * J)
    adjoints[model.white * SLOT] = adjoints[model.white * SLOT] + of_white
    for j in range(f.stored):
        adjoints[f.registers[j] * SLOT] = adjoints[f.registers[j] * SLOT] + of_A[j]


cdef void retreat_even_tile(const StateModel* model, Filter* f, idx rows, idx columns,
                            double weight, const vec* trail, vec* slopes) noexcept nogil:
    if model.J == 1:
        retreat_even_rows(model, f, rows, columns, weight, trail, slopes, 1, 1)
    elif model.J == 2:
        retreat_even_rows(model, f, rows, columns, weight, trail, slopes, 2, 2)
    elif model.J == 3:
        retreat_even_rows(model, f, rows, columns, weight, trail, slopes, 3, 3)
    else:
        retreat_even_rows(model, f, rows, columns, weight, trail, slopes, model.J, WIDE)
