# Passes with fitted exponentials. One fit is held for as long as it is accurate.

cdef double WASTEFUL = 0.01  # of its first error; with less, a fit has terms to spare


cdef double greatest_error(Table misfits, Table gains) noexcept:
    """It is infinite where one is NaN."""
    cdef idx s
    cdef double error, greatest = 0
    for s in range(misfits.count):
        error = dot(row_of(misfits, s), row_of(gains, s), misfits.width)
        greatest = INFINITY if isnan(error) else max(greatest, error)
    return greatest


cdef bint has_nan(Table table) noexcept:
    cdef idx s, i
    for s in range(table.count):
        for i in range(table.width):
            if isnan(row_of(table, s)[i]):
                return True
    return False


@cython.auto_pickle(False)
@cython.final
cdef class HeldPasses(Source):
    """Serves as `Passes` does, and asks the `objective` for a new fit where its own does not suit.

    The gains of its `ErrorBound` are asked for only if the `rough_gains`, which are compiled and
    never smaller, leave a doubt. If no fit can be had, the objective serves until the next climbs.
    """
    cdef object free
    cdef Function rough_gains
    cdef double most_error
    cdef tuple held  # passes, their error bound and their first error; threads see them together
    cdef bint has_given_up

    def __init__(self, objective, free, *, Function rough_gains not None, double most_error):
        self.objective, self.free = objective, free
        self.rough_gains, self.most_error = rough_gains, most_error

    cdef bint suits(self, tuple held, Table values) except -1:
        passes, bound, first_error = held
        cdef Memory memory = Memory()
        cdef Table misfits = (<Function?>bound.misfits).at(values, memory)
        if has_nan(misfits) or has_nan((<Passes?>passes).derivation.filled(values, memory)):
            return False
        cdef Table gains = self.rough_gains.at(values, memory)
        cdef double error = greatest_error(misfits, gains)
        if error > self.most_error:
            fill_from(bound.gains(array_of(values)), gains)
            error = greatest_error(misfits, gains)
        return WASTEFUL * first_error <= error <= self.most_error

    cdef Source source_for(self, Table values):
        held = self.held
        if not self.has_given_up and (held is None or not self.suits(held, values)):
            held = self.held = self.objective.held_at(array_of(values), self.free)
            self.has_given_up = held is None
        return Source(self.objective) if held is None else held[0]

    cdef void begin_climbs(self) noexcept:
        self.has_given_up = False

    cdef void evaluate(self, Table values, const int64_t* owners, bint rescale,
                       Found found) except *:
        self.source_for(values).evaluate(values, owners, rescale, found)

    cdef void inform(self, Table values, const int64_t* owners, Table partial,
                     Table out) except *:
        self.source_for(values).inform(values, owners, partial, out)
