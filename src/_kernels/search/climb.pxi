# One climb to a peak of a log-likelihood: a trust region on the information, within limits.
#
# A climb never calls the likelihood. Its status says what it wants, either the height and gradient
# at `trial` or the information at `x`, and the scheduler tells it the answer.
#
# It steps in local coordinates. They are x itself, except that a variance v moves as
# log(v + offset), where the offset is its standard error: a logarithm follows a ridge well, and
# zero is still within reach. Between two reports of the information, BFGS updates of it learn the
# true curvature.

cpdef enum Status:
    WANTS_HEIGHT
    WANTS_INFORMATION
    CONVERGED  # neither the curvature nor recent information promises any gain
    STALLED  # they promise a gain that no step delivers
    DROPPED  # it is joining a higher climb, or cannot catch up with it
    INVALID  # the likelihood does not exist at its start

cdef double FIRST_RADIUS = 1, LONGEST_STEP = 2, SHORTEST_STEP = 1e-7
cdef double GOOD_SHARE = 0.6, POOR_SHARE = 0.2  # of the predicted gain: the radius grows or shrinks
cdef double FAR = 1.0  # the distance after which the information is found again
cdef double NEAR = 0.4  # the distance within which it can vouch for a peak, or be blamed for a miss
cdef double SMALL_GAIN = 2e-3  # not worth many more steps, as along a ridge that never ends
cdef double CHECKED_GAIN = 5e-3  # the most that the information may promise at a peak
cdef double UNSEEN_STEP = 0.02  # a last step as short as this is taken without a look
cdef double EDGE_ZONE = 0.7  # a limit is reached only from this near, since it may be a trap
cdef double EDGE_LOSS = 1e-6  # the loss that a peak accepts to end exactly at a limit
cdef double FIRST_OFFSET = 1e-4, LEAST_OFFSET = 1e-14, MOST_OFFSET = 1  # of the data's variance
cdef double DIFFERENCE = 1e-4  # the local step of the differences that give the information
# A row has at most about ½ of information on the logarithm of a variance. Much more is rounding,
# which near a singular K would pass for curvature and vouch for any point.
cdef double MOST_A_ROW = 2
cdef double POWELL_FLOOR = 0.2  # an update keeps at least this share of the curvature
cdef enum:
    MOST_HEIGHTS = 250
    MOST_SMALL_STEPS = 15
    RIDGE_WEIGHT = 4  # a long step for a small gain counts as so many of those
    MOST_RESTARTS = 2  # of the updates, from the information

cdef struct Shared:
    # What the climbs of one search have in common, and scratch for one of them at a time.
    idx size
    double rows
    double tolerance  # the promised gain at which a climb ends
    const unsigned char* is_variance
    double* slope
    double* lowest
    double* highest
    double* step
    double* fall
    double* pushed
    Workspace work

cdef struct Climb:
    Status status
    const double* low
    const double* high
    double* x  # the highest point so far
    double* gradient
    double height
    double* previous_x  # the point before it
    double* previous_gradient
    double* trial
    double* offset  # of each variance
    double* stiffness  # of each local coordinate: above 1 if a single row resolves it
    double* information  # (size, size), local
    double* curvature  # the same after updates
    double radius
    double trial_length
    double trial_gain  # as predicted
    double promised  # by the best step of any length
    double progress  # a fading sum of the latest gains
    double travelled  # since the information was found; infinite before that
    double share  # of the rows on which it was found; it has been scaled up to all of them
    idx heights
    idx moves
    idx small_steps
    idx restarts


cdef inline double offset_for(double information) noexcept nogil:
    return min(max(1 / sqrt(information + 1e-300), LEAST_OFFSET), MOST_OFFSET)


cdef inline double rate(const Climb* c, const Shared* s, idx i, const double* x) noexcept nogil:
    """The change in x[i] for a unit of its local coordinate."""
    return x[i] + c.offset[i] if s.is_variance[i] else 1.0


cdef inline double distance(const Climb* c, const Shared* s, idx i, double start,
                            double stop) noexcept nogil:
    """In the local coordinate i."""
    if s.is_variance[i]:
        return log1p((stop - start) / (start + c.offset[i]))
    return stop - start


cdef void begin_climb(Climb* c, const Shared* s) noexcept nogil:
    """From the point in `trial`."""
    cdef idx i
    c.status, c.height, c.radius = WANTS_HEIGHT, -INFINITY, FIRST_RADIUS
    c.promised = c.travelled = INFINITY
    c.progress = c.trial_length = c.heights = c.moves = c.small_steps = c.restarts = 0
    for i in range(s.size):
        c.trial[i] = c.x[i] = min(max(c.trial[i], c.low[i]), c.high[i])
        c.offset[i], c.stiffness[i] = FIRST_OFFSET, 1


cdef Model local_model(const Climb* c, Shared* s, const double* curvature) noexcept nogil:
    cdef idx i
    for i in range(s.size):
        s.slope[i] = c.gradient[i] * rate(c, s, i, c.x)
        s.lowest[i] = min(distance(c, s, i, c.x[i], c.low[i]), 0.0)
        s.highest[i] = max(distance(c, s, i, c.x[i], c.high[i]), 0.0)
    return Model(s.size, s.slope, curvature, c.stiffness, s.lowest, s.highest)


cdef void take_step(const Climb* c, const Shared* s, double* out) noexcept nogil:
    """The point that `s.step` leads to. One that reaches a limit lies exactly on it."""
    cdef idx i
    for i in range(s.size):
        if s.step[i] <= distance(c, s, i, c.x[i], c.low[i]):
            out[i] = c.low[i]
        elif s.step[i] >= distance(c, s, i, c.x[i], c.high[i]):
            out[i] = c.high[i]
        else:
            out[i] = c.x[i] + rate(c, s, i, c.x) * (
                expm1(s.step[i]) if s.is_variance[i] else s.step[i])


cdef double measure_move(const Climb* c, Shared* s, const double* x,
                         const double* gradient) noexcept nogil:
    """Fill in the step from c.x to another point, and the slope's fall. Return the gain that the
    two slopes imply."""
    cdef double gain = 0, here, there
    cdef idx i
    for i in range(s.size):
        here, there = c.gradient[i] * rate(c, s, i, c.x), gradient[i] * rate(c, s, i, x)
        s.step[i], s.fall[i] = distance(c, s, i, c.x[i], x[i]), here - there
        gain += 0.5 * (here + there) * s.step[i]
    return gain


cdef void update_curvature(Climb* c, Shared* s) noexcept nogil:
    """The BFGS update for the move that was measured, damped as Powell does."""
    cdef idx n = s.size, i, j
    cdef double expected, seen = dot(s.fall, s.step, n), share
    for i in range(n):
        s.pushed[i] = dot(c.curvature + i * n, s.step, n)
    expected = dot(s.pushed, s.step, n)
    if not (expected > 0 and isfinite(seen)):
        return
    if seen < POWELL_FLOOR * expected:
        share = (1 - POWELL_FLOOR) * expected / (expected - seen)
        for i in range(n):
            s.fall[i] = share * s.fall[i] + (1 - share) * s.pushed[i]
        seen = POWELL_FLOOR * expected
    for i in range(n):
        for j in range(n):
            c.curvature[i * n + j] += (s.fall[i] * s.fall[j] / seen
                                       - s.pushed[i] * s.pushed[j] / expected)


cdef void finish_at_peak(Climb* c, Shared* s) noexcept nogil:
    """Take the last small step, and put at its limit whatever is all but there."""
    cdef Model model = local_model(c, s, c.curvature)
    cdef double gain = best_step(&model, LONGEST_STEP, s.step, s.work), limit, gap
    cdef idx i
    if not (gain < s.tolerance and step_length(&model, s.step) < UNSEEN_STEP):
        memset(s.step, 0, s.size * sizeof(double))
    for i in range(s.size):
        limit = s.lowest[i] if -s.lowest[i] < s.highest[i] else s.highest[i]
        gap = limit - s.step[i]
        if fabs(gap) < UNSEEN_STEP and (
                0.5 * c.curvature[i * s.size + i] * gap * gap < EDGE_LOSS):
            s.step[i] = limit
    c.height += model_gain(&model, s.step)
    take_step(c, s, c.x)
    c.status = CONVERGED


cdef void propose(Climb* c, Shared* s) noexcept nogil:
    cdef Model model = local_model(c, s, c.curvature)
    cdef idx i
    for i in range(s.size):
        if s.lowest[i] < -EDGE_ZONE:
            s.lowest[i] += EDGE_ZONE / 2
        if s.highest[i] > EDGE_ZONE:
            s.highest[i] -= EDGE_ZONE / 2
    c.trial_gain = best_step(&model, c.radius, s.step, s.work)
    c.trial_length = step_length(&model, s.step)
    take_step(c, s, c.trial)
    c.status = WANTS_HEIGHT


cdef double promised_gain(const Climb* c, Shared* s, const double* curvature) noexcept nogil:
    cdef Model model = local_model(c, s, curvature)
    return best_step(&model, LONGEST_STEP, s.step, s.work)


cdef void advance(Climb* c, Shared* s) noexcept nogil:
    """End the climb if the check allows it, or else choose the next trial."""
    c.promised = promised_gain(c, s, c.curvature)
    if c.promised >= SMALL_GAIN:
        c.small_steps = 0
    else:
        c.small_steps += RIDGE_WEIGHT if c.trial_length > NEAR else 1
    cdef bint is_stuck = c.radius < SHORTEST_STEP or c.heights >= MOST_HEIGHTS
    cdef bint seems_done = c.promised < s.tolerance or c.small_steps > MOST_SMALL_STEPS
    if not (is_stuck or seems_done):
        propose(c, s)
    elif c.travelled > NEAR:
        c.status = WANTS_INFORMATION
    # More rows can only add information, so the promise of some of them alone is a bound.
    elif promised_gain(c, s, c.information) < c.share * (CHECKED_GAIN + s.tolerance):
        finish_at_peak(c, s)
    elif c.share < 1 and is_stuck:
        c.status = WANTS_INFORMATION
    elif not is_stuck:
        propose(c, s)
    elif c.restarts < MOST_RESTARTS and c.heights < MOST_HEIGHTS:
        c.restarts, c.radius = c.restarts + 1, FIRST_RADIUS
        memcpy(c.curvature, c.information, s.size * s.size * sizeof(double))
        propose(c, s)
    else:
        c.status = STALLED


cdef void move_to(Climb* c, const Shared* s, double height, const double* x,
                  const double* gradient) noexcept nogil:
    cdef size_t bytes = s.size * sizeof(double)
    memcpy(c.previous_x, c.x, bytes)
    memcpy(c.previous_gradient, c.gradient, bytes)
    memcpy(c.x, x, bytes)
    memcpy(c.gradient, gradient, bytes)
    c.height = height


cdef bint receive_height(Climb* c, Shared* s, double height, const double* x,
                         const double* gradient) noexcept nogil:
    """Return whether it moved to x, which is its trial, perhaps at a better overall size."""
    cdef double gain = height - c.height, implied = NAN
    cdef bint has_risen = gain > 0
    c.heights += 1
    if c.heights == 1:
        c.status = WANTS_INFORMATION if has_risen else INVALID
        if has_risen:
            move_to(c, s, height, x, gradient)
        return has_risen
    if isfinite(height):
        implied = measure_move(c, s, x, gradient)
    # A trial that fell teaches the curvature only if the way there was about quadratic.
    if has_risen or fabs(implied - gain) < 0.5 * (fabs(gain) + c.trial_gain):
        update_curvature(c, s)
    if gain > GOOD_SHARE * c.trial_gain:
        c.radius = min(max(c.radius, 2 * c.trial_length), LONGEST_STEP)
    elif not gain > POOR_SHARE * c.trial_gain:
        c.radius = min(c.radius, c.trial_length) * (0.5 if has_risen else 0.25)
    if has_risen:
        move_to(c, s, height, x, gradient)
        c.moves, c.travelled = c.moves + 1, c.travelled + c.trial_length
        c.progress = 0.75 * c.progress + gain
    if c.travelled > (FAR if has_risen else NEAR) or (c.share < 1 and not has_risen):
        c.status = WANTS_INFORMATION
    else:
        advance(c, s)
    return has_risen


cdef void receive_information(Climb* c, Shared* s, const double* information,
                              double share, bint is_observed) noexcept nogil:
    """It is that of x itself. It sets the local coordinates, and replaces the curvature.

    Unless it `is_observed`, the last move corrects it.
    """
    cdef idx n = s.size, i, j
    cdef double excess = 1
    for i in range(n):
        c.offset[i] = offset_for(information[i * n + i])
        if s.is_variance[i]:
            excess = max(excess, information[i * n + i] * c.x[i] * c.x[i] / (MOST_A_ROW * s.rows))
    for i in range(n):
        for j in range(n):
            c.information[i * n + j] = c.curvature[i * n + j] = (
                information[i * n + j] / excess * rate(c, s, i, c.x) * rate(c, s, j, c.x))
        c.stiffness[i] = sqrt(1 + c.information[i * n + i] / s.rows)
    if c.moves and c.trial_length <= FAR and not is_observed:
        measure_move(c, s, c.previous_x, c.previous_gradient)
        update_curvature(c, s)
    c.travelled, c.share = 0, share
    advance(c, s)


cdef void difference_steps(const Climb* c, const Shared* s, double* out) noexcept nogil:
    """The change in each coordinate for the information, away from a limit that is near."""
    cdef idx i
    for i in range(s.size):
        out[i] = DIFFERENCE * rate(c, s, i, c.x) / c.stiffness[i]
        if c.x[i] + out[i] > c.high[i]:
            out[i] = -out[i]
