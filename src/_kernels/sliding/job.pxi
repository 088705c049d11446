# What one sweep is asked to do, and the memory that it works in.
#
# A band row is [k(i, i - m), ..., k(i, i - 1), k(i, i)], and is overwritten by [Γ_i, α_i].

# A tape, or a stored band whose row i is the band row of point i.
cdef struct Source:
    const double* tape
    Matrix band
    bint ragged  # the first m band rows are short, and what lies before them may not be read

cdef struct Job:
    idx n  # rows that exist
    idx m
    idx start  # rows to produce
    idx stop
    Layout layout
    Matrix points  # NULL data: row i is at time i * step
    double step
    Source source
    Matrix yerr
    Matrix gamma  # read if there is no source, else written
    Matrix alpha
    const double* steady  # [Γ, α] of any window whose steps are `step`, within `tolerance`
    double tolerance
    Matrix X
    Matrix y
    double* partial_out
    Matrix precision_out  # row i is [W(i, i - m), ..., W(i, i)]
    const Source* derivatives  # for the gradient of log_weight log det + Σ yᵀ W y
    idx derivative_count
    double log_weight
    double* gradient_out
    const char* cancelled

cdef struct Tiles:
    idx rows  # capacity
    idx point_stride
    idx value_stride
    Window window
    vec* band
    vec* variances  # the diagonal of K, starting m rows early
    vec* points  # starting m rows early
    vec* values  # [X, y], starting m rows early
    vec* whitened
    vec* r
    vec* products
    vec* steady
    vec* outer  # a band of summed outer products, starting m rows early
    vec* derivative
    vec* left
    vec* right
    vec* work
    double* scales  # powers of two that keep the squares of each column in range
    double* merging
    double unit  # whitened rows are this much too large: the root of the steady α, or 1
    Lookahead ahead


cdef Tiles take_tiles(Arena* arena, const Job* job) noexcept nogil:
    cdef Tiles tiles
    cdef idx m = job.m, p = job.X.columns, k = job.y.columns
    cdef idx rows = 32 if job.steady == NULL else 96
    cdef bint gradient = job.gradient_out != NULL
    cdef idx extended = (rows + m) * (m + 1)
    tiles.rows = rows
    tiles.point_stride = rows + 2 * m
    tiles.value_stride = rows + m
    tiles.window = take_window(arena, m + 1)
    tiles.band = take(arena, rows * (m + 1))
    tiles.variances = take(arena, rows + m)
    tiles.points = take(arena, job.layout.axes * tiles.point_stride)
    tiles.values = take(arena, (p + k) * tiles.value_stride)
    tiles.whitened = take(arena, (p + k) * rows)
    tiles.r = take(arena, p * (p + k) + k)
    tiles.products = take(arena, p + k)
    tiles.steady = take(arena, m + 1)
    tiles.left = take(arena, m + 1)
    tiles.right = take(arena, m + 1)
    tiles.outer = take(arena, extended if gradient or job.precision_out.data != NULL else 0)
    tiles.derivative = take(arena, extended if gradient else 0)
    tiles.work = take(arena, 3 * (extended if gradient else rows * (m + 1)))
    tiles.scales = <double*>take(arena, p + k)
    tiles.merging = <double*>take(arena, 2 * partial_size(p, k) + p + k)
    tiles.ahead.lines = <uintptr_t*>take(arena, MOST_LINES // LANES)
    tiles.ahead.advances = <uintptr_t*>take(arena, MOST_LINES // LANES)
    return tiles


cdef idx sweep_bytes(const Job* job) noexcept nogil:
    cdef Arena arena = Arena(NULL, 0)
    take_tiles(&arena, job)
    return arena_bytes(&arena)


cdef Source read_source(object source, idx first_row) except *:
    """A tape (1-D), or band rows (2-D) from `first_row` on. The caller keeps the array alive."""
    cdef const double[::1] tape
    cdef Source result = Source(NULL, Matrix(NULL, 0, 0, 0), False)
    if source is None:
        return result
    if source.ndim == 1:
        tape = source
        result.tape = &tape[0]
    else:
        result.band = view(source)
        result.band.data -= first_row * result.band.row_stride
    return result


cdef inline Matrix lapack_band(const double* ab, idx leading, idx m, bint lower) noexcept nogil:
    """LAPACK's symmetric band storage, seen as band rows."""
    if lower:
        return Matrix(<double*>ab - m * (leading - 1), m + 1, leading, leading - 1)
    return Matrix(<double*>ab, m + 1, leading, 1)
