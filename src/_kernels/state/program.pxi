# A straight-line program that gives each row's transition, noise and loading, and its adjoint.
#
# markovgls._state.program writes it. A register holds one value for each row of a tile. Register 0
# is zero, 1 is the time since the row before, 2 is 1 within a group and 0 at its first row, and
# the next ones are the row's own inputs.

cdef enum:
    ROWS = 16
    SLOT = 17  # an odd distance between registers spreads them over the sets of the cache
    INPUTS = 3  # the first register after zero, the step and the flag
    FACTORIALS = 64

cdef enum Code:
    CONSTANT  # constants[a]
    LITERAL  # literals[a]
    FUSED  # a b + c
    QUOTIENT  # a / b
    EXP_MINUS  # exp(-a), and zero beyond a = 100, which keeps subnormal numbers away
    GAMMA  # the regularised lower incomplete gamma function P(c, a), given b = exp(-a)
    COS_SIN  # cos 2πa, then sin 2πa
    NEAREST  # a, rounded
    EQUAL  # 1 where a = b
    CAPPED  # min(a, 1000)
    OSCILLATE  # see `oscillate`
    TABLE  # c numbers for each whole a that is among the keys, from constants[b] on

cdef struct Instruction:
    int32_t code
    int32_t out
    int32_t a
    int32_t b
    int32_t c
    int32_t varies  # a bit for each of a, b and c that depends on the constants

cdef struct Program:
    const Instruction* code
    idx once  # so many instructions at the start are the same for all rows
    idx length
    idx varying  # the first register of the others
    idx registers
    const double* literals

cdef struct Machine:
    vec* values
    vec* adjoints
    const double* constants
    double* gradient
    int64_t* own  # (LANES,): where each lane's constants start
    int64_t* sums  # (LANES,): and its gradient, or -1 if the lane is idle


cdef double inverse_factorials[FACTORIALS]


cdef void fill_factorials() noexcept nogil:
    cdef idx order
    inverse_factorials[0] = 1
    for order in range(1, FACTORIALS):
        inverse_factorials[order] = inverse_factorials[order - 1] / order


cdef inline bint all_equal(vec a, vec b) noexcept nogil:
    return all_less(splat(0.0), if_equal(a, b, splat(1.0)))


cdef inline vec nearest(vec x) noexcept nogil:
    return (x + 6755399441055744.0) - 6755399441055744.0


cdef void exp_minus(const vec* x, vec* out) noexcept nogil:
    cdef idx i
    for i in range(ROWS):
        out[i] = vmax(vmin(x[i], splat(100.0)), splat(-700.0))
    vexp(out, -1.0, ROWS, out)
    for i in range(ROWS):
        out[i] = if_less(x[i], splat(100.0), out[i])


cdef inline void factorial_series(const vec* x, idx first, idx step, idx terms,
                                  vec* out) noexcept nogil:
    """Σ_j x^j / (first + j step)!, eight rows at a time to keep the multipliers busy."""
    cdef vec total[8]
    cdef idx half, i, j
    for half in range(ROWS // 8):
        for i in range(8):
            total[i] = splat(0.0)
        for j in range(terms - 1, -1, -1):
            for i in range(8):
                total[i] = total[i] * x[8 * half + i] + inverse_factorials[first + j * step]
        for i in range(8):
            out[8 * half + i] = total[i]


cdef void incomplete_gamma(idx order, const vec* x, const vec* decay, vec* out) noexcept nogil:
    """One less a finite sum would lose all the digits of a short step, so those use the series."""
    cdef vec head[ROWS]
    cdef vec power[ROWS]
    cdef vec limit = splat(order / 3.0), least = limit
    cdef idx i, j
    for i in range(ROWS):
        least, head[i] = vmin(x[i], least), splat(inverse_factorials[order - 1])
    for j in range(order - 2, -1, -1):
        for i in range(ROWS):
            head[i] = head[i] * x[i] + inverse_factorials[j]
    if all_equal(least, limit):
        for i in range(ROWS):
            out[i] = 1.0 - head[i] * decay[i]
        return
    factorial_series(x, order, 1, 12 + order, out)
    for i in range(ROWS):
        power[i] = decay[i] * x[i]
    for j in range(1, order):
        for i in range(ROWS):
            power[i] = power[i] * x[i]
    for i in range(ROWS):
        out[i] = choose(x[i], limit, out[i] * power[i], 1.0 - head[i] * decay[i])


cdef void swing_far(const vec* r, vec w, const vec* decay, vec* c, vec* s,
                    vec* fresh) noexcept nogil:
    cdef vec slow[ROWS]
    cdef vec fast[ROWS]
    cdef vec zero = splat(0.0), z = w - 1.0, eta = vsqrt(vabs(z)) + 1e-100
    cdef vec inverse = splat(1.0) / eta, rate = w / (1.0 + eta), turns
    cdef idx i
    for i in range(ROWS):
        turns = r[i] * eta * 0.15915494309189535
        c[i], s[i] = decay[i] * vcos_turns(turns), decay[i] * inverse * vsin_turns(turns)
    if not all_less(zero, z):
        for i in range(ROWS):
            fresh[i] = r[i] * rate
        exp_minus(fresh, slow)
        for i in range(ROWS):
            fresh[i] = r[i] * (1.0 + eta)
        exp_minus(fresh, fast)
        for i in range(ROWS):
            c[i] = choose(zero, z, c[i], 0.5 * (slow[i] + fast[i]))
            s[i] = choose(zero, z, s[i], 0.5 * inverse * (slow[i] - fast[i]))
    for i in range(ROWS):
        fresh[i] = 1.0 - (c[i] + s[i]) * (c[i] + s[i]) - w * s[i] * s[i]


cdef void oscillate(const vec* r, vec w, vec* out) noexcept nogil:
    """c = exp(-r) cos ηr, s = exp(-r) sin(ηr) / η and 1 - (c + s)² - w s², for η² = w - 1 > -1.

    Below half a radian they come from series, since the last is a difference of near equals.
    """
    cdef vec decay[ROWS]
    cdef vec squares[ROWS]
    cdef vec even[ROWS]
    cdef vec odd[ROWS]
    cdef vec critical[ROWS]
    cdef vec* c = out
    cdef vec* s = out + SLOT
    cdef vec* fresh = out + 2 * SLOT
    cdef vec one = splat(1.0), limit = splat(0.25), least = one, greatest = splat(0.0)
    cdef vec x, size, lost, drop
    cdef idx i
    exp_minus(r, decay)
    for i in range(ROWS):
        squares[i] = vmax(-one, vmin(one, (1.0 - w) * r[i] * r[i]))
        least, greatest = vmin(least, vabs(squares[i])), vmax(greatest, vabs(squares[i]))
    if not all_less(greatest, limit):
        swing_far(r, w, decay, c, s, fresh)
        if all_less(limit, least):
            return
    for i in range(ROWS):
        even[i], odd[i] = 2.0 * vmin(r[i], splat(1e3)), decay[i] * decay[i]
    incomplete_gamma(3, even, odd, critical)
    factorial_series(squares, 2, 2, 7, even)
    factorial_series(squares, 3, 2, 7, odd)
    for i in range(ROWS):
        x, size = vmin(r[i], splat(1e3)), vabs(squares[i])
        lost, drop = -squares[i] * odd[i], -squares[i] * even[i]  # 1 - sin(ηr) / ηr, 1 - cos ηr
        c[i] = choose(size, limit, decay[i] * (1.0 - drop), c[i])
        s[i] = choose(size, limit, decay[i] * x * (1.0 - lost), s[i])
        lost = 2.0 * x * decay[i] * decay[i] * (
            lost + drop * (1.0 - lost) + x * lost * (2.0 - lost))
        fresh[i] = choose(size, limit, critical[i] + lost, fresh[i])


cdef void oscillate_back(const vec* r, vec w, const vec* values, const vec* adjoints, vec* of_r,
                         vec* of_w) noexcept nogil:
    cdef vec decay[ROWS]
    cdef vec small[ROWS]
    cdef vec even[ROWS]
    cdef vec odd[ROWS]
    cdef vec z = w - 1.0, c, s, x, along_c, along_s, fresh, slope
    cdef vec inverse = splat(0.5) / (z + if_equal(z, splat(0.0), splat(1.0)))
    cdef idx i
    exp_minus(r, decay)
    for i in range(ROWS):
        small[i] = vmax(vmin(-z * r[i] * r[i], splat(1.0)), splat(-1.0))
    factorial_series(small, 2, 2, 5, even)
    factorial_series(small, 3, 2, 5, odd)
    for i in range(ROWS):
        c, s, fresh = values[i], values[SLOT + i], adjoints[2 * SLOT + i]
        along_c, along_s = adjoints[i], adjoints[SLOT + i]
        of_r[i] = of_r[i] + along_s * (c - s) - along_c * (c + z * s) + fresh * 4.0 * w * s * s
        along_c = along_c - 2.0 * fresh * (c + s)
        along_s = along_s - 2.0 * fresh * (c + s + w * s)
        x = vmin(r[i], splat(1e3))
        slope = choose(vabs(small[i]), splat(0.01), 0.5 * decay[i] * x * x * x * (odd[i] - even[i]),
                       (r[i] * c - s) * inverse)
        of_w[i] = of_w[i] + along_s * slope - 0.5 * along_c * r[i] * s - fresh * s * s


cdef void find_rows(const Machine* machine, const Instruction* step, vec keys,
                    int64_t* rows) noexcept nogil:
    """A table is its number of keys, the keys in ascending order, and a row for each."""
    cdef const double* table = machine.constants + step.b
    cdef idx count = <idx>table[0], which, low, size
    cdef double key
    for which in range(LANES):
        low, size, key = 0, count, lane(keys, which)
        while size > 1:
            low += (size // 2) * (table[1 + low + size // 2] <= key)
            size -= size // 2
        rows[which] = step.b + 1 + count + low * step.c


cdef void look_up_rows(const Machine* machine, const Instruction* step) noexcept nogil:
    cdef const vec* keys = machine.values + step.a * SLOT
    cdef vec* out = machine.values + step.out * SLOT
    cdef int64_t rows[LANES]
    cdef idx i, j
    for i in range(ROWS):
        if i and all_equal(keys[i], keys[i - 1]):
            for j in range(step.c):
                out[j * SLOT + i] = out[j * SLOT + i - 1]
            continue
        find_rows(machine, step, keys[i], rows)
        for j in range(LANES):
            rows[j] += machine.own[j]
        for j in range(step.c):
            out[j * SLOT + i] = vgather(machine.constants + j, rows)


cdef void look_up_back(const Machine* machine, const Instruction* step) noexcept nogil:
    cdef const vec* keys = machine.values + step.a * SLOT
    cdef vec* adjoints = machine.adjoints + step.out * SLOT
    cdef int64_t rows[LANES]
    cdef idx i, j, which
    for i in range(ROWS - 1, -1, -1):
        if i and all_equal(keys[i], keys[i - 1]):
            for j in range(step.c):
                adjoints[j * SLOT + i - 1] = adjoints[j * SLOT + i - 1] + adjoints[j * SLOT + i]
            continue
        find_rows(machine, step, keys[i], rows)
        for which in range(LANES):
            for j in range(step.c if machine.sums[which] >= 0 else 0):
                machine.gradient[machine.sums[which] + rows[which] + j] += (
                    (<double*>(adjoints + j * SLOT + i))[which])


cdef void run_program(const Program* program, Machine* machine, idx start, idx stop) noexcept nogil:
    cdef const Instruction* step
    cdef vec* values = machine.values
    cdef vec* out
    cdef const vec* a
    cdef const vec* b
    cdef const vec* c
    cdef vec value
    cdef idx number, i
    for number in range(start, stop):
        step = program.code + number
        out = values + step.out * SLOT
        if step.code <= LITERAL:
            value = (splat(program.literals[step.a]) if step.code == LITERAL
                     else vgather(machine.constants + step.a, machine.own))
            for i in range(ROWS):
                out[i] = value
            continue
        if step.code == TABLE:
            look_up_rows(machine, step)
            continue
        a, b = values + step.a * SLOT, values + step.b * SLOT
        if step.code == FUSED:
            c = values + step.c * SLOT
            if step.c:
                for i in range(ROWS):
                    out[i] = a[i] * b[i] + c[i]
            else:
                for i in range(ROWS):
                    out[i] = a[i] * b[i]
        elif step.code == QUOTIENT:
            for i in range(ROWS):
                out[i] = a[i] / b[i] if number >= program.once or i == 0 else out[0]
        elif step.code == EXP_MINUS:
            exp_minus(a, out)
        elif step.code == GAMMA:
            incomplete_gamma(step.c, a, b, out)
        elif step.code == COS_SIN:
            for i in range(ROWS):
                out[i], out[SLOT + i] = vcos_turns(a[i]), vsin_turns(a[i])
        elif step.code == NEAREST:
            for i in range(ROWS):
                out[i] = nearest(a[i])
        elif step.code == EQUAL:
            for i in range(ROWS):
                out[i] = if_equal(a[i], b[i], splat(1.0))
        elif step.code == CAPPED:
            for i in range(ROWS):
                out[i] = vmin(a[i], splat(1e3))
        else:
            oscillate(a, b[0], out)


cdef inline void add_products(const vec* a, const vec* b, double factor, vec* out) noexcept nogil:
    cdef idx i
    for i in range(ROWS):
        out[i] = out[i] + factor * a[i] * b[i]


cdef void run_adjoint(const Program* program, Machine* machine, idx start, idx stop) noexcept nogil:
    """Pass the adjoints of instructions start:stop on to their operands."""
    cdef const Instruction* step
    cdef const vec* own
    cdef const vec* out
    cdef const vec* a
    cdef const vec* b
    cdef vec* of_a
    cdef vec* of_b
    cdef vec* of_c
    cdef vec total
    cdef idx number, i, _
    for number in range(stop - 1, start - 1, -1):
        step = program.code + number
        if not step.varies:
            continue
        own, out = machine.adjoints + step.out * SLOT, machine.values + step.out * SLOT
        if step.code == CONSTANT:
            total = splat(0.0)
            for i in range(ROWS):
                total = total + own[i]
            for i in range(LANES):
                if machine.sums[i] >= 0:
                    machine.gradient[machine.sums[i] + step.a] += lane(total, i)
            continue
        if step.code == TABLE:
            look_up_back(machine, step)
            continue
        a, b = machine.values + step.a * SLOT, machine.values + step.b * SLOT
        of_a, of_b = machine.adjoints + step.a * SLOT, machine.adjoints + step.b * SLOT
        if step.code == FUSED:
            if step.varies & 1:
                add_products(own, b, 1.0, of_a)
            if step.varies & 2:
                add_products(own, a, 1.0, of_b)
            if step.varies & 4:
                of_c = machine.adjoints + step.c * SLOT
                for i in range(ROWS):
                    of_c[i] = of_c[i] + own[i]
        elif step.code == QUOTIENT:
            for i in range(ROWS):
                total = own[i] / b[i]
                of_a[i] = of_a[i] + total
                of_b[i] = of_b[i] - total * out[i]
        elif step.code == EXP_MINUS:
            add_products(own, out, -1.0, of_a)
        elif step.code == GAMMA:
            for i in range(ROWS):
                total = own[i] * b[i] * inverse_factorials[step.c - 1]
                for _ in range(step.c - 1):
                    total = total * a[i]
                of_a[i] = of_a[i] + total
        elif step.code == COS_SIN:
            add_products(own, out + SLOT, -6.283185307179586, of_a)
            add_products(own + SLOT, out, 6.283185307179586, of_a)
        elif step.code == CAPPED:
            for i in range(ROWS):
                of_a[i] = of_a[i] + own[i]
        elif step.code == OSCILLATE:
            oscillate_back(a, b[0], out, own, of_a, of_b)
