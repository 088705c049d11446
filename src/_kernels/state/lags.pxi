# The likelihood of an autoregression on even steps, with no pass; see markovgls._engines.lags.
#
# Its K⁻¹ is a weighted sum of a few fixed matrices D. So each set's Gram matrix is that sum of the
# products Zᵀ D Z, which are found once. Z is an orthonormal basis of X, and the column's residual.
# A set's constants are the weights, and then its log det K for each row and for each group.

cdef struct LagPlan:
    idx p
    idx terms  # the number of the D, the first of which is the identity
    const double* shared  # (terms, p, p): the products among the basis
    const double* own  # (columns, terms, p + 1): those with a residual
    const double* triangle  # (p, p): X is the basis times this
    const double* projections  # (columns, p): y is its residual, plus the basis times these
    double rows
    double groups
    idx integrated


cdef vec factor_gram(const LagPlan* plan, const vec* weights, const vec* own,
                     vec* R) noexcept nogil:
    """Find the upper Cholesky factor. Return log det of its integrated columns' Gram matrix.

    That is NaN where the weighted sum has cancelled too many digits.
    """
    cdef idx p = plan.p, q = p + 1, m, i, j, c
    cdef vec least = splat(0.0), logdet = splat(0.0), pivot, factor
    clear(R, q * q)
    for m in range(plan.terms):
        least = least + (EVEN_MARGIN * plan.rows) * vabs(weights[m])
        for i in range(q):
            for j in range(i, p):
                R[i * q + j] = R[i * q + j] + weights[m] * plan.shared[(m * p + i) * p + j]
            R[i * q + p] = R[i * q + p] + weights[m] * own[m * q + i]
    for j in range(q):
        pivot = R[j * q + j]
        logdet = choose(least * own[p] if j == p else least, pivot, logdet, splat(NAN))
        if j < plan.integrated:
            logdet = logdet + (vlog(pivot) + 2 * log(plan.triangle[j * p + j]))
        factor = splat(1.0) / vsqrt(pivot)
        for c in range(j, q):
            R[j * q + c] = R[j * q + c] * factor
        for i in range(j + 1, q):
            factor = R[j * q + i]
            for c in range(i, q):
                R[i * q + c] = R[i * q + c] - factor * R[j * q + c]
    return logdet


cdef void undo_basis(const LagPlan* plan, const vec* R, const vec* projections,
                     vec* out) noexcept nogil:
    """Find the rows of the partial result for [X, y] themselves, and the residual's norm."""
    cdef idx p = plan.p, q = p + 1, i, j, c
    clear(out, p * q)
    for i in range(p):
        for j in range(i, p):
            for c in range(j, p):
                out[i * q + c] = out[i * q + c] + R[i * q + j] * plan.triangle[j * p + c]
        out[i * q + p] = R[i * q + p] + dot(R + i * q + i, projections + i, p - i)
    out[p * q] = R[p * q + p]


cdef void find_weight_slopes(const LagPlan* plan, const vec* R, const vec* own, vec* V,
                             vec* out) noexcept nogil:
    """They are -½ trace(Vᵀ Zᵀ D Z V), for the integrated columns of V = R⁻¹ and its last one.

    The last entry of R must be the factor by which the residual shrinks.
    """
    cdef idx p = plan.p, q = p + 1, m, i, j, c
    cdef vec factor, entry
    clear(V, q * q)
    clear(out, plan.terms)
    for i in range(p, -1, -1):
        V[i * q + i] = splat(1.0)
        for j in range(i + 1, q):
            factor = R[i * q + j]
            for c in range(j, q):
                V[i * q + c] = V[i * q + c] - factor * V[j * q + c]
        factor = splat(1.0) / R[i * q + i]
        for c in range(i, q):
            V[i * q + c] = V[i * q + c] * factor
        for j in range(i, q):
            entry = V[i * q + p] * V[j * q + p]
            for c in range(j, plan.integrated):
                entry = entry + V[i * q + c] * V[j * q + c]
            entry = entry * (0.5 if i == j else 1.0)
            for m in range(plan.terms):
                out[m] = out[m] - entry * (
                    own[m * q + i] if j == p else splat(plan.shared[(m * p + i) * p + j]))


cdef idx evaluate_lags(const void* of_plan, Batch* batch, char* workspace) noexcept nogil:
    cdef const LagPlan* plan = <const LagPlan*>of_plan
    cdef idx p = plan.p, q = p + 1, count = plan.terms, group, used, which, s
    cdef Arena arena = Arena(workspace, 0)
    cdef vec* weights = take(&arena, count + 2)
    cdef vec* own = take(&arena, count * q)
    cdef vec* projections = take(&arena, p)
    cdef vec* R = take(&arena, q * q)
    cdef vec* work = take(&arena, q * q)
    cdef int64_t sets[LANES]
    cdef int64_t of_own[LANES]
    cdef int64_t of_projections[LANES]
    cdef double terms[3]
    cdef double* out
    cdef vec of_noise, of_design
    for group in range((batch.count + LANES - 1) // LANES if workspace else 0):
        used = min(<idx>LANES, batch.count - group * LANES)
        for which in range(LANES):
            s = group * LANES + min(which, used - 1)
            sets[which], of_projections[which] = s * batch.width, batch.owners[s] * p
            of_own[which] = batch.owners[s] * count * q
        gather_lanes(batch.constants + batch.width - count - 2, sets, count + 2, weights)
        gather_lanes(plan.own, of_own, count * q, own)
        gather_lanes(plan.projections, of_projections, p, projections)
        of_noise = plan.rows * weights[count] + plan.groups * weights[count + 1]
        of_design = factor_gram(plan, weights, own, R)
        undo_basis(plan, R, projections, work)
        for which in range(used):
            s = group * LANES + which
            out = batch.partial + s * partial_size(p, 1)
            out[0], out[1] = plan.rows, lane(of_noise, which)
            write_lane(work, p * q + 1, which, out + 2)
            terms[0], terms[1] = plan.rows - plan.integrated, out[1] + lane(of_design, which)
            terms[2] = out[2 + p * q]
            set_lane(R + p * q + p, which,
                     profile_set(terms, 1, batch.rescale, batch.llf + s, batch.scale + s))
        if not batch.gradient:
            continue
        find_weight_slopes(plan, R, own, work, weights)
        weights[count], weights[count + 1] = splat(-0.5 * plan.rows), splat(-0.5 * plan.groups)
        for which in range(used):
            write_lane(weights, count + 2, which,
                       batch.gradient + sets[which] + batch.width - count - 2)
    batch.is_served = True
    return arena_bytes(&arena)


cdef class LagBatches:
    """Its `capsule` holds a `Server`, which lives as long as this does. See `LagPlan`."""
    cdef LagPlan plan
    cdef Server server
    cdef object arrays
    cdef readonly object capsule

    def __init__(self, const double[:, :, ::1] shared, const double[:, :, ::1] own,
                 const double[:, ::1] triangle, const double[:, ::1] projections, *, idx rows,
                 idx groups, idx integrated):
        cdef idx p = triangle.shape[0]
        self.arrays = shared, own, triangle, projections
        self.plan = LagPlan(p, own.shape[1], NULL, &own[0, 0, 0], NULL, NULL, rows, groups,
                            integrated)
        if p:
            self.plan.shared, self.plan.triangle = &shared[0, 0, 0], &triangle[0, 0]
            self.plan.projections = &projections[0, 0]
        self.server = Server(&self.plan, evaluate_lags, NULL, rows, 1, partial_size(p, 1))
        self.capsule = PyCapsule_New(&self.server, NULL, NULL)
