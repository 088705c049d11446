# Whitened sinusoids, a frequency to a lane, by the stored steps of a filter.

cdef inline void whiten_waves(const double* steps, idx rows, idx J, idx d, vec* means, vec* waves,
                              vec* work) noexcept nogil:
    """A row of `steps` is A, h, the gain and α^-½. `waves` is a cosine and a sine for each row."""
    cdef vec small[4]
    cdef vec* moved = &small[0] if J <= 4 else work
    cdef vec value
    cdef idx i, c, j, b
    for i in range(rows):
        for c in range(2):
            value = waves[2 * i + c]
            for j in range(J):
                moved[j] = steps[j * d] * means[c * J + j // d * d]
                for b in range(1, d):
                    moved[j] = moved[j] + steps[j * d + b] * means[c * J + j // d * d + b]
                value = value - steps[J * d + j] * moved[j]
            for j in range(J):
                means[c * J + j] = moved[j] + steps[J * (d + 1) + j] * value
            waves[2 * i + c] = value * steps[J * (d + 2)]
        steps += J * (d + 2) + 1


cdef inline void project_waves(const vec* waves, const double* columns, idx rows, idx stride,
                               idx count, vec* sums) noexcept nogil:
    cdef vec total[8]
    cdef idx i, c
    for c in range(2 * count):
        total[c] = sums[c]
    for i in range(rows):
        for c in range(count):
            total[2 * c] = total[2 * c] + columns[i * stride + c] * waves[2 * i]
            total[2 * c + 1] = total[2 * c + 1] + columns[i * stride + c] * waves[2 * i + 1]
    for c in range(2 * count):
        sums[c] = total[c]


def wave_products(idx start, idx stop, const double[::1] frequencies, const double[::1] times,
                  const double[:, ::1] steps, idx J, idx d, const double[:, ::1] columns,
                  double[:, ::1] sums_out):
    """For frequencies start:stop, the whitened cosine c and sine s against whitened columns.

    sums_out : (frequencies, 3 + 2 columns): c·c, c·s, s·s, then c·z and s·z for each column z
    """
    cdef idx n = times.shape[0], k = columns.shape[1], first, rows, i, c
    cdef Scratch scratch = Scratch((3 * J + 2 * k + 3 + 2 * 64) * sizeof(vec) + 64)
    cdef Arena arena = Arena(scratch.base, 0)
    cdef vec* means = take(&arena, 2 * J)
    cdef vec* sums = take(&arena, 3 + 2 * k)
    cdef vec* work = take(&arena, J)
    cdef vec* waves = take(&arena, 2 * 64)
    cdef vec frequency = splat(0.0), turns, cc, cs, ss
    with nogil:
        while start < stop:
            for i in range(LANES):
                set_lane(&frequency, i, frequencies[min(start + i, stop - 1)])
            clear(means, 2 * J + 3 + 2 * k)
            first = 0
            while first < n:
                rows = min(64, n - first)
                for i in range(rows):
                    turns = frequency * times[first + i]
                    waves[2 * i], waves[2 * i + 1] = vcos_turns(turns), vsin_turns(turns)
                if J == 1:
                    whiten_waves(&steps[first, 0], rows, 1, 1, means, waves, work)
                elif J == 2 and d == 2:
                    whiten_waves(&steps[first, 0], rows, 2, 2, means, waves, work)
                elif J == 4 and d == 2:
                    whiten_waves(&steps[first, 0], rows, 4, 2, means, waves, work)
                elif d == 1:
                    whiten_waves(&steps[first, 0], rows, J, 1, means, waves, work)
                elif d == 2:
                    whiten_waves(&steps[first, 0], rows, J, 2, means, waves, work)
                else:
                    whiten_waves(&steps[first, 0], rows, J, d, means, waves, work)
                cc, cs, ss = sums[0], sums[1], sums[2]
                for i in range(rows):
                    cc = cc + waves[2 * i] * waves[2 * i]
                    cs = cs + waves[2 * i] * waves[2 * i + 1]
                    ss = ss + waves[2 * i + 1] * waves[2 * i + 1]
                sums[0], sums[1], sums[2] = cc, cs, ss
                for c in range(k // 4):
                    project_waves(waves, &columns[first, 4 * c], rows, k, 4, sums + 3 + 8 * c)
                for c in range(k // 4 * 4, k):
                    project_waves(waves, &columns[first, c], rows, k, 1, sums + 3 + 2 * c)
                first += rows
            for i in range(min(<idx>LANES, stop - start)):
                write_lane(sums, 3 + 2 * k, i, &sums_out[start + i, 0])
            start += LANES
