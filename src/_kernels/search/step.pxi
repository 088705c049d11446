# The step of a trust region: the peak of a quadratic model, within limits and within a radius.
#
# The model is gain(step) = slope · step - ½ step · curvature · step. A step is as long as its
# largest entry, each multiplied by its coordinate's stiffness.

cdef struct Model:
    idx size
    const double* slope
    const double* curvature  # (size, size), positive semi-definite
    const double* stiffness
    const double* lowest  # of a step; at most zero
    const double* highest  # at least zero

cdef struct Workspace:
    double* factor  # (size, size)
    double* solution
    idx* moving  # the coordinates that are not held at a limit

cdef double LEAST_DAMPING = 1e-10  # relative to the diagonal; it makes a flat direction solvable
cdef double DAMPING_RATIO = 4  # between one try and the next
cdef enum:
    MOST_DAMPINGS = 16
    BISECTIONS = 2


cdef double step_length(const Model* model, const double* step) noexcept nogil:
    cdef double length = 0
    cdef idx i
    for i in range(model.size):
        length = max(length, fabs(step[i]) * model.stiffness[i])
    return length


cdef double model_gain(const Model* model, const double* step) noexcept nogil:
    cdef double gain = 0
    cdef idx i
    for i in range(model.size):
        gain += step[i] * (
            model.slope[i] - 0.5 * dot(model.curvature + i * model.size, step, model.size))
    return gain


cdef bint solve_in_place(double* matrix, double* values, idx size) noexcept nogil:
    """By Gaussian elimination on the lower triangle. False if it is not positive definite."""
    cdef idx i, j, c
    cdef double inverse, ratio
    for c in range(size):
        if not matrix[c * size + c] > 0:
            return False
        inverse = 1 / matrix[c * size + c]
        for i in range(size - 1, c, -1):
            ratio = matrix[i * size + c] * inverse
            for j in range(c + 1, i + 1):
                matrix[i * size + j] -= ratio * matrix[j * size + c]
            matrix[i * size + c] = ratio
            values[i] -= ratio * values[c]
        values[c] *= inverse
    for i in range(size - 1, 0, -1):
        for j in range(i):
            values[j] -= matrix[i * size + j] * values[i]
    return True


cdef bint solve_moving(const Model* model, double damping, idx count, const double* step,
                       Workspace work) noexcept nogil:
    """The change in the `count` moving coordinates that leads from `step` to the damped peak."""
    cdef idx a, b, i
    cdef const double* row
    cdef double added
    for a in range(count):
        i = work.moving[a]
        row = model.curvature + i * model.size
        added = damping * model.stiffness[i] * model.stiffness[i] + LEAST_DAMPING * (1 + row[i])
        for b in range(a + 1):
            work.factor[a * count + b] = row[work.moving[b]]
        work.factor[a * count + a] += added
        work.solution[a] = model.slope[i] - dot(row, step, model.size) - added * step[i]
    return solve_in_place(work.factor, work.solution, count)


cdef bint damped_step(const Model* model, double damping, double* step,
                      Workspace work) noexcept nogil:
    """Head for the damped peak. Each coordinate that meets a limit on the way is held there."""
    cdef idx count = 0, i, a, blocked
    cdef double share, limit, reached = 0
    for i in range(model.size):
        step[i] = 0
        if (model.highest[i] if model.slope[i] > 0 else model.lowest[i]) != 0:
            work.moving[count] = i
            count += 1
    while count:
        if not solve_moving(model, damping, count, step, work):
            return False
        share, blocked = 1, -1
        for a in range(count):
            i = work.moving[a]
            limit = model.highest[i] if work.solution[a] > 0 else model.lowest[i]
            if fabs(limit - step[i]) < share * fabs(work.solution[a]):
                share, blocked, reached = fabs((limit - step[i]) / work.solution[a]), a, limit
        for a in range(count):
            step[work.moving[a]] += share * work.solution[a]
        if blocked < 0:
            break
        step[work.moving[blocked]] = reached
        count -= 1
        work.moving[blocked] = work.moving[count]
    return True


cdef inline bint fits(const Model* model, double damping, double radius, double* step,
                      Workspace work) noexcept nogil:
    return damped_step(model, damping, step, work) and step_length(model, step) <= radius


cdef double best_step(const Model* model, double radius, double* step,
                      Workspace work) noexcept nogil:
    """Fill in the step with about the least damping that keeps it in range; return its gain."""
    cdef double enough = 0, too_little, middle
    cdef idx i
    if fits(model, 0, radius, step, work):
        return model_gain(model, step)
    for i in range(model.size):
        enough += (model.slope[i] / model.stiffness[i]) ** 2
    enough = sqrt(enough) / radius  # even for a model without curvature
    too_little = enough / DAMPING_RATIO
    for i in range(MOST_DAMPINGS):
        if not fits(model, too_little, radius, step, work):
            break
        enough, too_little = too_little, too_little / DAMPING_RATIO
    for i in range(BISECTIONS):
        middle = sqrt(enough * too_little)
        if fits(model, middle, radius, step, work):
            enough = middle
        else:
            too_little = middle
    if not damped_step(model, enough, step, work):  # rounding has spoilt the curvature
        for i in range(model.size):
            step[i] = model.slope[i] / (enough * model.stiffness[i] * model.stiffness[i])
            step[i] = min(max(step[i], model.lowest[i]), model.highest[i])
    return model_gain(model, step)
