# Small matrices, and the steps of the adjoint of a Kalman filter, for one filter in each lane.
#
# There are J states. The transition A is block diagonal with blocks of d. It is stored as
# (J, d), unless it is wide; see links.pxi.
# Covariances are (J, J), and the means of several columns of data are (columns, J).

cdef inline void move_covariance(vec* P, const vec* A, idx J, idx d) noexcept nogil:
    """P <- A P Aᵀ, from the blocks on and below the diagonal."""
    cdef idx row, column, i, j, c
    cdef vec T[9]
    cdef vec total
    cdef vec* block
    for row in range(J // d):
        for column in range(row + 1):
            block = P + row * d * J + column * d
            for i in range(d):
                for j in range(d):
                    total = A[(row * d + i) * d] * block[j]
                    for c in range(1, d):
                        total = total + A[(row * d + i) * d + c] * block[c * J + j]
                    T[i * d + j] = total
            for i in range(d):
                for j in range(d):
                    if column < row or j <= i:
                        total = T[i * d] * A[(column * d + j) * d]
                        for c in range(1, d):
                            total = total + T[i * d + c] * A[(column * d + j) * d + c]
                        block[i * J + j] = total
                        P[(column * d + j) * J + row * d + i] = total


cdef inline void move_mean(const vec* A, const vec* mean, idx J, idx d, vec* out) noexcept nogil:
    """out = A mean; they must not overlap."""
    cdef idx block, i, c
    cdef vec total
    for block in range(J // d):
        for i in range(block * d, block * d + d):
            total = A[i * d] * mean[block * d]
            for c in range(1, d):
                total = total + A[i * d + c] * mean[block * d + c]
            out[i] = total


cdef inline vec inner(const vec* a, const vec* b, idx J) noexcept nogil:
    cdef vec total = a[0] * b[0]
    cdef idx i
    if J > 4:
        return dot(a, b, J)
    for i in range(1, J):
        total = total + a[i] * b[i]
    return total


cdef inline void times_vector(const vec* P, const vec* h, idx J, vec* out) noexcept nogil:
    cdef idx i
    for i in range(J):
        out[i] = inner(P + i * J, h, J)


cdef inline void add_multiple(const vec* a, vec factor, const vec* b, idx J,
                              vec* out) noexcept nogil:
    cdef idx i
    for i in range(J):
        out[i] = a[i] + factor * b[i]


# With f = -½ (weight Σ log α + Σ innovation² / α), r is ∂f/∂mean and G is 2 ∂f/∂P. Unless the
# columns are `coupled`, G leaves their part out, and is then the negative variance of r.
cdef struct Adjoint:
    idx columns
    double weight
    bint coupled
    bint has_G  # means alone do without
    vec* r
    vec* G
    vec* along  # P⁻¹ ∂f/∂h, less the means' part
    vec* solved  # this row of K⁻¹ Z


cdef inline vec retreat(Adjoint back, const vec* h, const vec* gain, vec inverse,
                        const vec* innovations, idx J) noexcept nogil:
    """Back over one observation. Returns 2 ∂f/∂(its variance)."""
    cdef vec* e = back.along
    cdef vec* r
    cdef vec scaled, taken, own, first, second
    cdef idx i, j, c
    if not back.has_G:
        for c in range(back.columns):
            r = back.r + c * J
            back.solved[c] = innovations[c] * inverse - inner(gain, r, J)
            add_multiple(r, back.solved[c], h, J, r)
        return splat(0.0)
    times_vector(back.G, gain, J, e)
    own = inner(e, gain, J) - back.weight * inverse
    for c in range(back.columns):
        r = back.r + c * J
        scaled, taken = innovations[c] * inverse, inner(gain, r, J)
        back.solved[c] = scaled - taken
        if back.coupled:
            own = own + scaled * (scaled - 2.0 * taken)
            add_multiple(e, -scaled, r, J, e)
        add_multiple(r, scaled - taken, h, J, r)
    for i in range(J):
        first, second = h[i], own * h[i] - e[i]
        for j in range(J):
            back.G[i * J + j] = back.G[i * J + j] + second * h[j] - first * e[j]
    for i in range(J):
        e[i] = own * h[i] - e[i]
    return own


cdef inline double flush(vec* values, idx count, double least) noexcept nogil:
    """Zero what has decayed below `least`, and return the sum of magnitudes."""
    cdef vec total = splat(0.0)
    cdef idx i
    for i in range(count):
        values[i] = values[i] - if_less(vabs(values[i]), splat(least), values[i])
        total = total + vabs(values[i])
    return vsum(total)
