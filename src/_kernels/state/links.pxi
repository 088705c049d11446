# A transition in wide blocks, of which only the links that exist are stored.
#
# A seasonal or vector autoregression mostly shifts its states, so A P Aᵀ costs J² and not J³.

cdef enum:
    WIDE = 4  # stands for the size of any block that goes by its links

# The entries of A, or of Aᵀ, by rows.
cdef struct Links:
    idx* ends  # (J,): where each row's entries end
    idx* sources  # the state that each one reads
    idx* places  # its place among the stored values, which are in the order of A


cdef Links take_links(Arena* arena, idx J, idx d) noexcept nogil:
    cdef idx* ends = <idx*>take(arena, (J + 2 * J * d) // LANES + 1)
    return Links(ends, ends + J, ends + J + J * d)


cdef idx find_links(const int32_t* transition, idx J, idx d, Links ahead, Links behind,
                    int32_t* registers) noexcept nogil:
    """Of A and of Aᵀ, with the register of each stored value. Returns their number."""
    cdef idx i, j, link, count = 0
    memset(behind.ends, 0, J * sizeof(idx))
    for i in range(J):
        for j in range(d):
            if transition[i * d + j]:
                ahead.sources[count], ahead.places[count] = i // d * d + j, count
                registers[count] = transition[i * d + j]
                behind.ends[i // d * d + j] += 1
                count += 1
        ahead.ends[i] = count
    count = 0
    for i in range(J):
        behind.ends[i], count = count, count + behind.ends[i]
    for i in range(J):
        for link in range(ahead.ends[i - 1] if i else 0, ahead.ends[i]):
            j = ahead.sources[link]
            behind.sources[behind.ends[j]], behind.places[behind.ends[j]] = i, link
            behind.ends[j] += 1
    return count


cdef inline void move_some(Links links, const vec* A, const vec* columns, idx count, idx first,
                           idx J, vec* out, idx column_step, idx state_step) noexcept nogil:
    cdef vec total[4]
    cdef const vec* source
    cdef vec entry
    cdef idx i, c, link = links.ends[first - 1] if first else 0
    for i in range(first, J):
        for c in range(count):
            total[c] = splat(0.0)
        while link < links.ends[i]:
            entry, source = A[links.places[link]], columns + links.sources[link]
            for c in range(count):
                total[c] = total[c] + entry * source[c * J]
            link += 1
        for c in range(count):
            out[c * column_step + i * state_step] = total[c]


cdef void move_columns(Links links, const vec* A, const vec* columns, idx count, idx J, vec* out,
                       bint transposed, bint lower) noexcept nogil:
    """A times each of the columns (count, J), into `out` of that shape or of the transposed one.

    With `lower`, entries above the diagonal may be left out.
    """
    cdef idx column_step = 1 if transposed else J, state_step = count if transposed else 1
    cdef idx c = 0, some
    cdef vec* target
    while c < count:
        some, target = min(count - c, 4), out + c * column_step
        if some == 4:
            move_some(links, A, columns + c * J, 4, c * lower, J, target, column_step, state_step)
        elif some == 3:
            move_some(links, A, columns + c * J, 3, c * lower, J, target, column_step, state_step)
        elif some == 2:
            move_some(links, A, columns + c * J, 2, c * lower, J, target, column_step, state_step)
        else:
            move_some(links, A, columns + c * J, 1, c * lower, J, target, column_step, state_step)
        c += some


cdef inline void mirror_lower(const vec* P, idx J, vec* out) noexcept nogil:
    cdef idx i, j
    for i in range(J):
        for j in range(i + 1):
            out[i * J + j] = P[i * J + j]
            out[j * J + i] = P[i * J + j]


cdef inline void move_linked(Links links, const vec* A, const vec* P, idx J, vec* work,
                             vec* out) noexcept nogil:
    """The lower triangle of A P Aᵀ. `work` holds J² vectors, and `out` may be P."""
    move_columns(links, A, P, J, J, work, True, False)
    move_columns(links, A, work, J, J, out, True, True)
