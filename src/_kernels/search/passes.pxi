# Where a search gets its likelihoods: from the lane kernels with no Python in a step, or else from
# the objective of markovgls._estimation.objective.

cdef enum:
    LONGEST_UNCUT = 2000  # rows; on more, a few sets gain more from segments than Python costs
    MOST_CUT_MOVES = 3  # with more, the first pass that segments need costs more than idle lanes
    INFORMED_TOGETHER = 8  # sets, whose moves fill the lanes and whose residuals stay in the cache

# What is found for some sets of values.
cdef struct Found:
    double* llf
    double* scale
    Table gradient  # in the values
    Table partial
    const unsigned char* wanted  # which slopes; NULL for none


def profile(const double[:, ::1] terms, double[:, :, ::1] mixing, idx k, bint rescale):
    """Return each set's log-likelihood and factor on K, from the kernels' `likelihood_terms`.

    With `rescale` that is the best factor, and the mixing is changed to suit it. A set that is
    invalid gets -inf.
    """
    llf, scale = empty(terms.shape[0]), empty(terms.shape[0])
    cdef double* heights = table_of(llf).data
    cdef double* factors = table_of(scale).data
    cdef idx s
    for s in range(terms.shape[0]):
        shrink_residuals(&mixing[s, 0, 0], mixing.shape[1], mixing.shape[2], k,
                         profile_set(&terms[s, 0], k, rescale, heights + s, factors + s))
    return llf, scale


cdef idx find_invalid(Found found, int64_t* out) noexcept:
    """A set is invalid too if a wanted slope is not finite. List them, and return their number."""
    cdef idx width = found.gradient.width if found.wanted else 0, s, i, count = 0
    for s in range(found.partial.count):
        for i in range(width):
            if found.wanted[i] and not isfinite(row_of(found.gradient, s)[i]):
                found.llf[s] = -INFINITY
        if found.llf[s] == -INFINITY:
            memset(row_of(found.gradient, s), 0, width * sizeof(double))
            found.scale[s], out[count] = 1, s
            count += 1
    return count


def reject_invalid(llf, scale, gradient, wanted):
    """Give -inf and no slope, in place, to the sets whose wanted slopes are not finite."""
    cdef Memory memory = Memory()
    cdef Table slopes = table_of(gradient)
    find_invalid(Found(table_of(llf).data, table_of(scale).data, slopes, slopes, flags_of(wanted)),
                 memory.integers(slopes.count))


@cython.auto_pickle(False)
cdef class Source:
    """Of likelihoods. This one asks an `objective` in Python."""
    cdef object objective

    def __init__(self, objective):
        self.objective = objective

    cdef void begin_climbs(self) noexcept:
        pass

    cdef void evaluate(self, Table values, const int64_t* owners, bint rescale,
                       Found found) except *:
        wanted = None
        if found.wanted:
            wanted = empty(values.width, bool)
            memcpy(flags_of(wanted), found.wanted, values.width)
        llf, scale, gradient, partial = self.objective.evaluate(
            array_of(values), array_of_integers(owners, values.count), wanted=wanted,
            rescale=rescale)
        fill_from(llf, Table(found.llf, values.count, 1, 1))
        fill_from(scale, Table(found.scale, values.count, 1, 1))
        fill_from(partial, found.partial)
        if found.wanted:
            fill_from(gradient, found.gradient)

    cdef void inform(self, Table values, const int64_t* owners, Table partial,
                     Table out) except *:
        """Fisher's information for steps of one. Each set has several adjacent rows of values:
        its own, and those after each step."""
        fill_from(self.objective.information(
            array_of(values).reshape(out.count, -1, values.width),
            array_of_integers(owners, out.count), array_of(partial)), out)


@cython.auto_pickle(False)
@cython.final
cdef class Passes(Source):
    """Has the lane kernels' `batches` serve up to `most` sets, whose constants it derives.

    Any other batch goes to the `substitute`. That has the threads, and knows what to do about seams
    that lose digits and columns that are out of range. It gets the sets that fail here too, if
    it `may_recover` them. Up to `most_cut` sets are better cut into segments.
    """
    cdef object batches
    cdef const Server* server
    cdef Chain derivation
    cdef Source substitute
    cdef readonly idx most
    cdef idx most_cut
    cdef bint may_recover

    def __init__(self, batches, Chain derivation not None, Source substitute not None, *,
                 idx most, idx most_cut, bint may_recover):
        self.batches, self.derivation, self.substitute = batches, derivation, substitute
        self.server = <const Server*>PyCapsule_GetPointer(batches.capsule, NULL)
        self.most, self.most_cut, self.may_recover = most, most_cut, may_recover

    cdef bint serve(self, Table values, const int64_t* owners, bint rescale,
                    Found found) except -1:
        """Return whether one plain pass has served."""
        if not 0 < values.count <= self.most:
            return False
        cdef Memory memory = Memory()
        cdef Table constants = self.derivation.filled(values, memory)
        cdef Table slopes = memory.zeros(values.count if found.wanted else 0, constants.width)
        cdef Batch batch = Batch(values.count, constants.width, constants.data, owners, rescale,
                                 found.llf, found.scale, found.partial.data, NULL, False)
        if found.wanted:
            batch.gradient = slopes.data
        cdef char* workspace = <char*>memory.take(
            self.server.evaluate(self.server.plan, &batch, NULL))
        with nogil:
            self.server.evaluate(self.server.plan, &batch, workspace)
        if batch.is_served and found.wanted:
            self.derivation.pass_back(constants, slopes)
            copy_table(some_columns(slopes, 0, values.width), found.gradient)
        return batch.is_served

    cdef void evaluate(self, Table values, const int64_t* owners, bint rescale,
                       Found found) except *:
        if not self.serve(values, owners, rescale, found):
            self.substitute.evaluate(values, owners, rescale, found)
            return
        cdef Memory memory = Memory()
        cdef int64_t* lost = memory.integers(values.count)
        cdef idx count = find_invalid(found, lost), i
        if not (count and self.may_recover):
            return
        cdef Found again = Found(memory.doubles(count), memory.doubles(count),
                                 memory.table(count, values.width),
                                 memory.table(count, found.partial.width), found.wanted)
        self.substitute.evaluate(taken(values, lost, count, memory),
                                 taken_owners(owners, lost, count, memory), rescale, again)
        for i in range(count):
            found.llf[lost[i]], found.scale[lost[i]] = again.llf[i], again.scale[i]
            copy_row(row_of(again.partial, i), found.partial, lost[i])
            if found.wanted:
                copy_row(row_of(again.gradient, i), found.gradient, lost[i])

    cdef void inform_some(self, Table values, const int64_t* owners, Table partial,
                          Table out) except *:
        cdef Memory memory = Memory()
        cdef idx n = self.server.n, k = self.server.k, moves = values.count // out.count, s
        cdef Table constants = self.derivation.filled(values, memory)
        cdef Innovations job = Innovations(
            out.count, moves, constants.width, constants.data, owners, partial.data,
            memory.doubles(values.count * n * k), memory.doubles(values.count * n))
        cdef double* scores = memory.doubles(moves * (1 + k) * SCORE_ROWS)
        cdef char* workspace = <char*>memory.take(
            self.server.innovate(self.server.plan, &job, NULL))
        with nogil:
            self.server.innovate(self.server.plan, &job, workspace)
            for s in range(out.count):
                find_information(job.whitened + s * moves * n * k, job.alpha + s * moves * n,
                                 moves - 1, n, k, scores, row_of(out, s))
        for s in range(out.count):
            if not is_finite(row_of(out, s), out.width):
                self.substitute.inform(some_rows(values, s * moves, moves), owners + s,
                                       some_rows(partial, s, 1), some_rows(out, s, 1))

    cdef void inform(self, Table values, const int64_t* owners, Table partial,
                     Table out) except *:
        cdef idx moves = values.count // out.count, part, first
        cdef bint prefers_cuts = self.server.n > LONGEST_UNCUT and (
            values.count <= min(self.most_cut, <idx>MOST_CUT_MOVES))
        if values.count > self.most or prefers_cuts or self.server.innovate == NULL:
            self.substitute.inform(values, owners, partial, out)
            return
        for part in range(parts_of(out.count, INFORMED_TOGETHER)):
            first = part * INFORMED_TOGETHER
            self.inform_some(some_rows(values, first * moves, INFORMED_TOGETHER * moves),
                             owners + first, some_rows(partial, first, INFORMED_TOGETHER),
                             some_rows(out, first, INFORMED_TOGETHER))

    def at(self, values, bint has_gradient):
        """Return a list of likelihoods and their gradients, or None unless all goes plainly."""
        values = c_ordered(values)
        cdef Memory memory = Memory()
        cdef Table sets = table_of(values)
        cdef unsigned char every = True
        gradient = empty((sets.count, sets.width)) if has_gradient else None
        cdef Found found = Found(memory.doubles(sets.count), memory.doubles(sets.count), sets,
                                 memory.table(sets.count, self.server.partial_size), NULL)
        if has_gradient:
            found.gradient, found.wanted = table_of(gradient), &every
        if not (self.serve(sets, NULL, False, found) and is_finite(found.llf, sets.count)):
            return None
        return [found.llf[s] for s in range(sets.count)], gradient
