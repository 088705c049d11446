# L D Lᵀ of a diagonal plus a sum of decaying exponentials, and solves with it.
#
# For i > l, L[i, l] = Σ_j gains[l, j] × (the decay of term j from row l to row i). That decay is
# decays[links[i], j] over one step, and links has n + 1 entries. The number of terms is a multiple
# of 8. Each call goes on from the `state` that the one before it left, which is zero at first.

def factor_decays(idx start, idx stop, const double[:, ::1] decays, const int64_t[::1] links,
                  const double[::1] variances, const double[:] diagonal, double[:, ::1] state,
                  double[:, ::1] gains_out, double[::1] pivots_out):
    """Rows start:stop. `state` is the covariance of the terms' predictions; lanes are terms."""
    cdef idx terms = variances.shape[0], vectors = terms // LANES, i, j, v, r
    cdef Scratch scratch = Scratch((terms + 1) * vectors * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* known = take(&arena, terms * vectors)
    cdef vec* unknown = take(&arena, vectors)
    cdef vec total[4]
    cdef vec gain, decay, entry
    cdef double pivot
    with nogil:
        memcpy(<void*>known, &state[0, 0], terms * terms * sizeof(double))
        for i in range(start, stop):
            entry = splat(0.0)
            for v in range(vectors):
                for r in range(4):
                    total[r] = splat(0.0)
                for j in range(terms // 4):
                    for r in range(4):
                        total[r] = total[r] + known[v * terms + 4 * j + r]
                unknown[v] = vload(&variances[v * LANES]) - (
                    (total[0] + total[1]) + (total[2] + total[3]))
                entry = entry + unknown[v]
            pivots_out[i] = pivot = diagonal[i] + vsum(entry)
            for v in range(vectors):
                gain = unknown[v] * (1.0 / pivot)
                vstore(&gains_out[i, v * LANES], gain)
                decay = vload(&decays[links[i + 1], v * LANES])
                for j in range(terms):
                    entry = known[v * terms + j] + (<double*>unknown)[j] * gain
                    known[v * terms + j] = entry * (decays[links[i + 1], j] * decay)
        memcpy(&state[0, 0], <void*>known, terms * terms * sizeof(double))


cdef inline vec decay_step(bint backward, const double* gains, const double* decays, idx terms,
                           vec value, vec* sums) noexcept nogil:
    """Take the terms' sums off one row's value, and carry them on to the next row."""
    cdef vec total[4]
    cdef idx j, r
    for r in range(4):
        total[r] = splat(0.0)
    for j in range(terms // 4):
        for r in range(4):
            total[r] = total[r] + (gains[4 * j + r] if backward else 1.0) * sums[4 * j + r]
    value = value - ((total[0] + total[1]) + (total[2] + total[3]))
    for j in range(terms // 4):
        for r in range(4 * j, 4 * j + 4):
            sums[r] = decays[r] * (sums[r] + (1.0 if backward else gains[r]) * value)
    return value


def solve_decays(idx start, idx stop, const double[:, ::1] decays, const int64_t[::1] links,
                 const double[:, ::1] gains, const double[::1] pivots, bint backward,
                 double[:, ::1] state, double[:, ::1] values):
    """Steps start:stop of Z <- L⁻¹ Z, or of Z <- L⁻ᵀ D⁻¹ Z from the last row; lanes are columns."""
    cdef idx n = values.shape[0], k = values.shape[1], terms = gains.shape[1], block, c, step, i, j
    cdef Scratch scratch = Scratch(terms * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* sums = take(&arena, terms)
    cdef vec value
    with nogil:
        for block in range((k + LANES - 1) // LANES):
            c = block * LANES
            for j in range(terms):
                sums[j] = vload_first(&state[j, c], k - c)
            for step in range(start, stop):
                i = n - 1 - step if backward else step
                value = vload_first(&values[i, c], k - c)
                if backward:
                    value = decay_step(True, &gains[i, 0], &decays[links[i], 0], terms,
                                       value * (1.0 / pivots[i]), sums)
                else:
                    value = decay_step(False, &gains[i, 0], &decays[links[i + 1], 0], terms, value,
                                       sums)
                vstore_first(&values[i, c], value, k - c)
            for j in range(terms):
                vstore_first(&state[j, c], sums[j], k - c)
