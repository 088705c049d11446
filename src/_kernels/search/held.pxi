# Passes with fitted exponentials. One fit is held for as long as it is accurate.

cdef double WASTEFUL = 0.01  # of its first error; with less, a fit has terms to spare


cdef bint has_nan(const double[:, :] table) noexcept:
    cdef idx s, i
    for s in range(table.shape[0]):
        for i in range(table.shape[1]):
            if isnan(table[s, i]):
                return True
    return False


cdef double greatest_error(const double[:, :] misfits, const double[:, :] gains) noexcept:
    """It is infinite where one is NaN."""
    cdef idx s, i
    cdef double error, greatest = 0
    for s in range(misfits.shape[0]):
        error = 0
        for i in range(misfits.shape[1]):
            error += misfits[s, i] * gains[s, i]
        greatest = INFINITY if isnan(error) else max(greatest, error)
    return greatest


@cython.auto_pickle(False)
@cython.final
cdef class HeldPasses:
    """Serves as `Passes` does, and asks the `objective` for a new fit where its own does not suit.

    The gains of its `ErrorBound` are asked for only if the `rough_gains`, which are compiled and
    never smaller, leave a doubt. Once no fit can be had, the objective serves until `try_again`.
    """
    cdef object objective, free, rough_gains
    cdef double most_error
    cdef tuple held  # passes, their error bound and their first error; threads see them together
    cdef bint has_given_up

    def __init__(self, objective, free, *, rough_gains, double most_error):
        self.objective, self.free = objective, free
        self.rough_gains, self.most_error = rough_gains, most_error

    cdef bint suits(self, tuple held, values) except *:
        passes, bound, first_error = held
        misfits = bound.misfits(values)
        if has_nan(misfits) or has_nan((<Passes>passes).derivation.table(values)):
            return False
        cdef double error = greatest_error(misfits, self.rough_gains(values))
        if error > self.most_error:
            error = greatest_error(misfits, bound.gains(values))
        return WASTEFUL * first_error <= error <= self.most_error

    cdef object server(self, values):
        held = self.held
        if not self.has_given_up and (held is None or not self.suits(held, values)):
            held = self.held = self.objective.held_at(values, self.free)
            self.has_given_up = held is None
        return self.objective if held is None else held[0]

    def try_again(self):
        self.has_given_up = False

    def evaluate(self, values, owners, *, wanted, bint rescale):
        return self.server(values).evaluate(values, owners, wanted=wanted, rescale=rescale)

    def information(self, values, owners, partial):
        return self.server(values.reshape(-1, values.shape[2])).information(values, owners, partial)
