# How the search, which is compiled once, asks the lane kernels for likelihoods. Both include this.

cdef double LOG_2_PI = 1.8378770664093453

# Sets of constants, and what is found for them. Each array has a row for each set.
cdef struct Batch:
    idx count
    idx width
    const double* constants
    const int64_t* owners  # each set's column of y, if the columns are problems of their own
    bint rescale  # the likelihood is wanted at the best factor on K
    double* llf  # -inf where a set is invalid
    double* scale  # that factor
    double* partial  # without it
    double* gradient  # in the constants; zeros to add to, or NULL
    bint is_served  # false if the batch needs more than one plain pass

# Sets that each come with some moves, and the whitened residuals and α after every move.
cdef struct Innovations:
    idx count
    idx moves  # the first of which is the set itself
    idx width
    const double* constants  # (count, moves, width)
    const int64_t* owners
    const double* partial  # of the sets, which gives their residuals
    double* whitened  # (count, moves, n, k)
    double* alpha  # (count, moves, n)

# Each function returns the bytes of workspace that it needs; with none, it does nothing else.
cdef struct Server:
    const void* plan
    idx (*evaluate)(const void* plan, Batch* batch, char* workspace) noexcept nogil
    idx (*innovate)(const void* plan, const Innovations* job, char* workspace) noexcept nogil
    idx n
    idx k
    idx partial_size


cdef inline double log_likelihood(double count, double logdet, double norm, idx k) noexcept nogil:
    return -0.5 * (k * (count * LOG_2_PI + logdet) + norm * norm)


cdef double profile_set(const double* terms, idx k, bint rescale, double* llf,
                        double* scale) noexcept nogil:
    """From a set's `likelihood_terms`. Return the factor by which its residuals shrink."""
    cdef double count = terms[0], logdet = terms[1], norm = terms[2]
    cdef double root = norm / sqrt(k * count) if rescale else 1
    llf[0], scale[0] = log_likelihood(count, logdet + 2 * count * log(root), norm / root, k), 1
    if isfinite(llf[0]):
        scale[0] = root * root
    else:
        llf[0] = -INFINITY
    return root


cdef void shrink_residuals(double* mixing, idx rows, idx columns, idx k,
                           double root) noexcept nogil:
    """They are the first k columns of a mixing."""
    cdef idx i, c
    for i in range(rows):
        for c in range(k):
            mixing[i * columns + c] /= root
