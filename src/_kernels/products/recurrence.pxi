# K V for k(τ) = Re[(c_0 + c_1 r + ...) exp(-rate τ + 2πi frequency τ)], with r = rate τ.
#
# Each direction carries the sums S_d = Σ_j r^d exp(...) v_j over the points passed so far, and
# moves them to the next point with a Taylor shift. The lanes are columns of V.

cdef enum:
    MOST_COEFFICIENTS = 48


cdef struct Steps:  # entry i leads from point i - 1 to point i, and is zero between groups
    double* r
    double* real
    double* imaginary


cdef inline void run_direction(Steps steps, const double* coefficients, idx size, bint oscillating,
                               idx first, idx warm, idx count, idx direction, const double* values,
                               idx k, idx width, double* out) noexcept nogil:
    """Pass `warm` points from `first`, then add to the next `count` rows of `out`."""
    cdef vec real[MOST_COEFFICIENTS]
    cdef vec imaginary[MOST_COEFFICIENTS]
    cdef vec value, total, turned
    cdef idx passed, i = first, link, d, e
    cdef double r, cosine, sine
    for d in range(size):
        real[d] = splat(0.0)
        imaginary[d] = splat(0.0)
    for passed in range(warm + count):
        link = i if direction > 0 else i + 1
        r, cosine = steps.r[link], steps.real[link]
        for d in range(1, size):
            for e in range(size - 1, d - 1, -1):
                real[e] = real[e] + r * real[e - 1]
                if oscillating:
                    imaginary[e] = imaginary[e] + r * imaginary[e - 1]
        for d in range(size):
            if oscillating:
                sine = steps.imaginary[link]
                turned = cosine * real[d] - sine * imaginary[d]
                imaginary[d] = sine * real[d] + cosine * imaginary[d]
                real[d] = turned
            else:
                real[d] = cosine * real[d]
        value = vload_first(values + i * k, width)
        if passed >= warm:
            total = vload_first(out + i * k, width)
            if direction > 0:
                total = total + coefficients[0] * value
            for d in range(size):
                total = total + coefficients[2 * d] * real[d]
                if oscillating:
                    total = total - coefficients[2 * d + 1] * imaginary[d]
            vstore_first(out + i * k, total, width)
        real[0] = real[0] + value
        i += direction


cdef inline void run_both(Steps steps, const double* coefficients, idx size, bint oscillating,
                          idx before, idx count, idx after, const double* values, idx k, idx width,
                          double* out) noexcept nogil:
    run_direction(steps, coefficients, size, oscillating, 0, before, count, 1, values, k, width,
                  out)
    run_direction(steps, coefficients, size, oscillating, before + count + after - 1, after, count,
                  -1, values, k, width, out)


def recur(idx low, idx start, idx stop, idx high, const unsigned char[::1] cancelled,
          const double[:, :] points, layout, double rate, double frequency,
          const double[::1] coefficients, const double[:, ::1] values, double[:, ::1] out):
    """Add to rows start:stop of `out` what rows low:high of `values` contribute.

    coefficients : the real and imaginary part of each c_d
    """
    cdef Layout axes = read_layout(layout)
    cdef idx rows = high - low, vectors = rows // LANES + 1, k = values.shape[1], i, block, c
    cdef idx size = coefficients.shape[0] // 2, before = start - low, after = high - stop
    if size > MOST_COEFFICIENTS:
        raise ValueError("too many coefficients")
    cdef Scratch scratch = Scratch(3 * vectors * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* r = take(&arena, vectors)
    cdef vec* real = take(&arena, vectors)
    cdef vec* imaginary = take(&arena, vectors)
    cdef Steps steps = Steps(<double*>r, <double*>real, <double*>imaginary)
    cdef vec turns
    cdef const double* weights = &coefficients[0]
    cdef const double* v
    cdef double* result
    with nogil:
        steps.r[0] = 0
        for i in range(1, rows):
            steps.r[i] = points[low + i, 0] - points[low + i - 1, 0]
        for i in range(rows, vectors * LANES):
            steps.r[i] = 0
        for i in range(1, rows if axes.low >= 0 else 0):
            steps.r[i] += points[low + i, axes.low] - points[low + i - 1, axes.low]
        for i in range(vectors):
            imaginary[i] = vabs(r[i]) * frequency
            r[i] = vmin(vabs(r[i]) * rate, splat(1e3))
        vexp(r, -1.0, vectors, real)
        for i in range(vectors if frequency else 0):
            turns = imaginary[i]
            imaginary[i] = real[i] * vsin_turns(turns)
            real[i] = real[i] * vcos_turns(turns)
        for i in range(1, rows if axes.group >= 0 else 0):
            if points[low + i, axes.group] != points[low + i - 1, axes.group]:
                steps.real[i] = steps.imaginary[i] = 0
        for block in range((k + LANES - 1) // LANES):
            if cancelled[0]:
                break
            c = block * LANES
            v, result = &values[low, c], &out[low, c]
            if frequency and size == 1:
                run_both(steps, weights, 1, True, before, stop - start, after, v, k, k - c, result)
            elif frequency:
                run_both(steps, weights, size, True, before, stop - start, after, v, k, k - c,
                         result)
            elif size == 1:
                run_both(steps, weights, 1, False, before, stop - start, after, v, k, k - c, result)
            elif size == 2:
                run_both(steps, weights, 2, False, before, stop - start, after, v, k, k - c, result)
            elif size == 3:
                run_both(steps, weights, 3, False, before, stop - start, after, v, k, k - c, result)
            else:
                run_both(steps, weights, size, False, before, stop - start, after, v, k, k - c,
                         result)
