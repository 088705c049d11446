# The objective of markovgls._estimation.objective for a hidden state, with no Python in a step.

cdef double LOG_2_PI = 1.8378770664093453
cdef idx LONGEST_UNCUT = 2000  # rows; on more, a few sets gain more from segments than Python costs


cdef inline double log_likelihood(double count, double logdet, double norm, idx k) noexcept:
    return -0.5 * (k * (count * LOG_2_PI + logdet) + norm * norm)


cpdef tuple profile(const double[:, ::1] terms, double[:, :, ::1] mixing, idx k, bint rescale):
    """Return each set's log-likelihood and factor on K, from the kernels' `likelihood_terms`.

    With `rescale` that is the best factor, and the mixing is changed to suit it. A set that is
    invalid gets -inf.
    """
    both = numpy.empty((2, terms.shape[0]))
    cdef double[:, ::1] out = both
    cdef double count, logdet, norm, llf, root
    cdef idx s, i, c
    for s in range(terms.shape[0]):
        count, logdet, norm = terms[s, 0], terms[s, 1], terms[s, 2]
        root = norm / sqrt(k * count) if rescale else 1
        norm /= root
        llf = log_likelihood(count, logdet + 2 * count * log(root), norm, k)
        out[0, s] = llf if isfinite(llf) else -INFINITY
        out[1, s] = root * root if isfinite(llf) else 1
        for i in range(mixing.shape[1] if rescale else 0):
            for c in range(k):
                mixing[s, i, c] /= root
    return both[0], both[1]


cpdef idx reject_invalid(double[:] llf, double[:] scale, double[:, :] gradient,
                         const unsigned char[::1] wanted):
    """A set is invalid too if a wanted slope is not finite. Return how many are."""
    cdef idx s, i, count = 0
    for s in range(llf.shape[0]):
        for i in range(gradient.shape[1]):
            if wanted[i] and not isfinite(gradient[s, i]):
                llf[s] = -INFINITY
        if llf[s] == -INFINITY:
            scale[s], count = 1, count + 1
            gradient[s, :] = 0
    return count


@cython.auto_pickle(False)
@cython.final
cdef class Passes:
    """Serves the batches that need one plain pass, and hands any other to the `objective`.

    That has the threads, and knows what to do about seams that lose digits, columns that are out
    of range, and sets that need a substitute. See `QuickPlan` for the `plan`.
    """
    cdef object objective, kernels, program, whole, cut
    cdef Chain derivation
    cdef int64_t[::1] responses
    cdef idx n, J, p, k, integrated, segments, most_cut, most, summary_size
    cdef double most_growth
    cdef bint has_substitute  # another filter or factor may serve a set that fails here

    def __init__(self, objective, kernels, plan):
        self.objective, self.kernels, self.integrated = objective, kernels, objective.integrated
        self.program, self.J = plan.compiled.program, plan.compiled.states
        self.has_substitute = plan.compiled.is_even or objective.route.engine.may_decline
        self.summary_size = plan.summary_size
        self.whole, self.cut, self.segments = plan.whole.series, plan.cut.series, plan.cut.segments
        self.n, self.p, self.k = plan.whole.length, plan.whole.p, plan.whole.k
        self.most_cut, self.most, self.most_growth = plan.most_cut, plan.most, plan.most_growth
        self.derivation, self.responses = plan.derivation, plan.responses

    cdef void choose_responses(self, const int64_t[::1] owners, idx repeats):
        cdef idx i
        for i in range(0 if self.responses is None else owners.shape[0] * repeats):
            self.responses[i] = owners[i // repeats]

    cdef tuple terms_of(self, partial, idx integrated):
        terms = numpy.empty((len(partial), 3))
        mixing = numpy.empty((len(partial), self.p + self.k, self.k + integrated))
        self.kernels.likelihood_terms(partial, self.p, self.k, integrated, terms, mixing)
        return terms, mixing

    cdef object joined(self, summaries, starts):
        """Return the partial results of sets that were cut, or None if a seam loses digits."""
        cdef idx i, m = self.segments
        partial = numpy.zeros((len(starts), 2 + self.p * (self.p + self.k) + self.k))
        for i in range(len(starts)):
            if not self.kernels.scan(summaries[i * m:(i + 1) * m], self.J, self.p, self.k,
                                     partial[i], starts[i]) <= self.most_growth:
                return None
        return partial

    cdef object slopes(self, constants, mixing, summaries, starts):
        """Return the gradient in the parameters, which are the first constants."""
        cdef idx count = len(constants), m = 1 if starts is None else self.segments, i
        edges, gradient = None, numpy.zeros((count, self.derivation.width))
        if m > 1:
            edges = numpy.empty((count * m, 2 * self.J * (self.J + self.k + self.integrated)))
            for i in range(count):
                self.kernels.retrace(summaries[i * m:(i + 1) * m], starts[i], self.J, self.p,
                                     self.k, mixing[i:], self.k, True, edges[i * m:(i + 1) * m])
        (self.cut if m > 1 else self.whole).replay(
            0, count * m, self.program, constants, mixing, edges, self.k, gradient)
        self.derivation.retrace(constants, gradient)
        return gradient

    cdef tuple filtered(self, constants):
        """Return the partial results, with the summaries and starts of a replay; or None."""
        cdef idx count = len(constants), m = self.segments if count <= self.most_cut else 1
        summaries = numpy.empty((count * m, self.summary_size))
        failure = (self.cut if m > 1 else self.whole).summarize(
            0, count * m, self.program, constants, summaries)
        if not self.kernels.columns_in_range(summaries, m, self.p, self.k):
            return None
        if m == 1:
            return summaries[:, :2 + self.p * (self.p + self.k) + self.k], summaries, None
        starts = numpy.empty((count, m, (self.p + self.k + self.J) * self.J))
        partial = self.joined(summaries, starts) if failure < 0 else None
        return None if partial is None else (partial, summaries, starts)

    def at(self, values, bint has_gradient):
        """Return a list of likelihoods and their gradients, or None unless all goes plainly."""
        if not 0 < len(values) <= self.most:
            return None
        constants = self.derivation.table(numpy.ascontiguousarray(values))
        filtered = self.filtered(constants)
        if filtered is None:
            return None
        terms, mixing = self.terms_of(filtered[0], self.integrated)
        llf = []
        for count, logdet, norm in terms.tolist():
            llf.append(log_likelihood(count, logdet, norm, self.k))
            if not isfinite(llf[len(llf) - 1]):
                return None
        if not has_gradient:
            return llf, None
        return llf, self.slopes(constants, mixing, filtered[1], filtered[2])[:, :values.shape[1]]

    cdef tuple served(self, values, owners, wanted, bint rescale):
        cdef idx count = len(values)
        self.choose_responses(owners, 1)
        constants = self.derivation.table(values)
        filtered = self.filtered(constants)
        if filtered is None:
            return None
        partial, summaries, starts = filtered
        terms, mixing = self.terms_of(partial, self.integrated)
        llf, scale = profile(terms, mixing, self.k, rescale)
        if wanted is None:
            gradient = numpy.empty((count, 0))
        else:
            gradient = self.slopes(constants, mixing, summaries, starts)[:, :len(wanted)]
        found = llf, scale, gradient, partial
        if reject_invalid(llf, scale, gradient, wanted) and self.has_substitute:
            lost = numpy.flatnonzero(llf == -INFINITY)
            for array, entries in zip(found, self.objective.evaluate(
                    values[lost], owners[lost], wanted=wanted, rescale=rescale)):
                array[lost] = entries
        return found

    def evaluate(self, values, owners, *, wanted, bint rescale):
        found = self.served(values, owners, wanted, rescale) if len(values) <= self.most else None
        return found or self.objective.evaluate(values, owners, wanted=wanted, rescale=rescale)

    def information(self, values, owners, partial):
        cdef idx count = values.shape[0], moves = values.shape[1], sets = count * moves
        if sets > self.most or (sets <= self.most_cut and self.n > LONGEST_UNCUT):
            return self.objective.information(values, owners, partial)
        whitened = numpy.empty((count, moves, self.n, self.k))
        alpha = numpy.empty((count, moves, self.n))
        self.choose_responses(owners, moves)
        self.whole.replay(
            0, sets, self.program, self.derivation.table(values.reshape(sets, -1)),
            self.terms_of(partial, 0)[1].repeat(moves, 0), None,
            whitened=whitened.reshape(-1, self.k), alpha=alpha.reshape(-1, 1))
        matrices = information(whitened, alpha)
        cdef const double[:, :, ::1] entries = matrices
        cdef idx s, i
        lost = [s for s in range(count) for i in range(moves - 1) if not isfinite(entries[s, i, i])]
        if lost:
            lost = numpy.unique(lost)
            matrices[lost] = self.objective.information(values[lost], owners[lost], partial[lost])
        return matrices
