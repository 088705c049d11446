/* A vector of LANES doubles and its elementary functions, for GCC and Clang. */
#ifndef MGLS_SIMD_H
#define MGLS_SIMD_H

#include <math.h>
#include <stdint.h>

/* RUN is how many consecutive doubles of each lane are transposed at once. */
#if defined(MGLS_AVX512)
#include <immintrin.h>
#define LANES 8
#define RUN 4
#define EACH_LANE(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#elif defined(MGLS_AVX2)
#include <immintrin.h>
#define LANES 4
#define RUN 4
#define EACH_LANE(f) {f(0), f(1), f(2), f(3)}
#else /* SSE2, or NEON, in which the compiler fuses multiplications and additions */
#ifdef __aarch64__
#include <arm_neon.h>
#endif
#define LANES 2
#define RUN 2
#define EACH_LANE(f) {f(0), f(1)}
#endif

#define VEC_FN static inline __attribute__((always_inline))

/* Aligned as a double is, so that any array of doubles can be read as vectors. */
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef uint64_t vbits __attribute__((vector_size(8 * LANES), aligned(8)));

VEC_FN vec splat(double x) {
#define LANE(l) x
    return (vec)EACH_LANE(LANE);
#undef LANE
}

VEC_FN double lane(vec x, int l) { return x[l]; }
VEC_FN vec vload(const double *p) { return *(const vec *)p; }
VEC_FN void vstore(double *p, vec x) { *(vec *)p = x; }
VEC_FN void prefetch(const void *p) { __builtin_prefetch(p, 0, 2); }

/* Lane l is p[l * stride]. */
VEC_FN vec vload_strided(const double *p, int64_t stride) {
#define LANE(l) p[l * stride]
    return (vec)EACH_LANE(LANE);
#undef LANE
}

/* Lane l is p[index[l]]. */
VEC_FN vec vgather(const double *p, const int64_t *index) {
#define LANE(l) p[index[l]]
    return (vec)EACH_LANE(LANE);
#undef LANE
}

/* For whole numbers of less than 2^51 in size. */
VEC_FN void vto_integers(vec x, int64_t *out) {
    *(vbits *)out = (vbits)(x + 0x1.8p52) - (vbits)splat(0x1.8p52);
}

/* The first `count` lanes, at least one, come from memory; the rest are zero.
 * A masked load waits for any recent store within its 64 bytes, so short rows do without. */
VEC_FN vec vload_first(const double *p, int64_t count) {
    if (count >= LANES) return vload(p);
#if LANES == 2
    return (vec){p[0], 0.0};
#else
    __m256d low;
    if (count >= 4) low = _mm256_loadu_pd(p);
    else if (count == 3) low = _mm256_set_m128d(_mm_load_sd(p + 2), _mm_loadu_pd(p));
    else low = _mm256_zextpd128_pd256(count == 2 ? _mm_loadu_pd(p) : _mm_load_sd(p));
#if LANES == 4
    return low;
#else
    return count > 4 ? _mm512_maskz_loadu_pd((1 << count) - 1, p) : _mm512_zextpd256_pd512(low);
#endif
#endif
}

/* The stores have the sizes of the loads above, so that they can be forwarded to them. */
VEC_FN void vstore_first(double *p, vec x, int64_t count) {
    if (count >= LANES) vstore(p, x);
#if LANES == 8
    else if (count > 4) _mm512_mask_storeu_pd(p, (1 << count) - 1, x);
    else if (count == 4) _mm256_storeu_pd(p, _mm512_castpd512_pd256(x));
#endif
#if LANES > 2
    else if (count > 1) {
        _mm_storeu_pd(p, (__m128d){x[0], x[1]});
        if (count == 3) p[2] = x[2];
    }
#endif
    else p[0] = x[0];
}

/* Lane l of out[j] becomes p[index[l] + j], for j < RUN. */
VEC_FN void vgather_rows(const double *p, const int64_t *index, vec *out) {
#if defined(MGLS_AVX512)
#define HALVES(l) _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd(p + index[l])), \
                                     _mm256_loadu_pd(p + index[l + 2]), 1)
    __m512d rows[2][2] = {{HALVES(0), HALVES(1)}, {HALVES(4), HALVES(5)}};
#undef HALVES
    __m512d even[2], odd[2];
    for (int half = 0; half < 2; half++) {
        even[half] = _mm512_unpacklo_pd(rows[half][0], rows[half][1]);
        odd[half] = _mm512_unpackhi_pd(rows[half][0], rows[half][1]);
    }
    out[0] = _mm512_shuffle_f64x2(even[0], even[1], 0x88);
    out[1] = _mm512_shuffle_f64x2(odd[0], odd[1], 0x88);
    out[2] = _mm512_shuffle_f64x2(even[0], even[1], 0xdd);
    out[3] = _mm512_shuffle_f64x2(odd[0], odd[1], 0xdd);
#elif defined(MGLS_AVX2)
    for (int half = 0; half < 4; half += 2) {
        __m256d a = _mm256_loadu2_m128d(p + index[2] + half, p + index[0] + half);
        __m256d b = _mm256_loadu2_m128d(p + index[3] + half, p + index[1] + half);
        out[half] = _mm256_unpacklo_pd(a, b);
        out[half + 1] = _mm256_unpackhi_pd(a, b);
    }
#else
    vec a = vload(p + index[0]), b = vload(p + index[1]);
    out[0] = (vec){a[0], b[0]};
    out[1] = (vec){a[1], b[1]};
#endif
}

/* Lane l of out[j * step] becomes p[l * stride + j], for j < RUN. */
VEC_FN void vload_rows(const double *p, int64_t stride, vec *out, int64_t step) {
#define LANE(l) l * stride
    int64_t index[LANES] = EACH_LANE(LANE);
#undef LANE
    vec rows[RUN];
    vgather_rows(p, index, rows);
    for (int j = 0; j < RUN; j++) out[j * step] = rows[j];
}

/* p[l * stride + j] becomes lane l of in[j], for j < RUN. */
VEC_FN void vstore_rows(double *p, int64_t stride, const vec *in) {
#ifdef MGLS_AVX512
    for (int half = 0; half < 2; half++) {
        const double *from = (const double *)in + 4 * half;
        for (int l = 0; l < 4; l += 2) {
            __m256d a = _mm256_loadu2_m128d(from + 2 * LANES + l, from + l);
            __m256d b = _mm256_loadu2_m128d(from + 3 * LANES + l, from + LANES + l);
            _mm256_storeu_pd(p + (4 * half + l) * stride, _mm256_unpacklo_pd(a, b));
            _mm256_storeu_pd(p + (4 * half + l + 1) * stride, _mm256_unpackhi_pd(a, b));
        }
    }
#else
    vec rows[RUN];
    vload_rows((const double *)in, LANES, rows, 1);
    for (int l = 0; l < LANES; l++) vstore(p + l * stride, rows[l]);
#endif
}

VEC_FN double vsum(vec x) {
    double total = x[0];
    for (int l = 1; l < LANES; l++) total += x[l];
    return total;
}

/* x where a < b, or where a == b; zero elsewhere, and where either is NaN. */
#ifdef MGLS_AVX512
VEC_FN vec if_less(vec a, vec b, vec x) {
    return _mm512_maskz_mov_pd(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), x);
}
#else
VEC_FN vec if_less(vec a, vec b, vec x) { return (vec)((vbits)(a < b) & (vbits)x); }
#endif
VEC_FN vec if_equal(vec a, vec b, vec x) { return (vec)((vbits)(a == b) & (vbits)x); }

/* `less` where a < b. The value that is not chosen may be anything. */
VEC_FN vec choose(vec a, vec b, vec less, vec otherwise) {
#ifdef MGLS_AVX512
    return _mm512_mask_mov_pd(otherwise, _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), less);
#else
    vbits mask = (vbits)(a < b);
    return (vec)((mask & (vbits)less) | (~mask & (vbits)otherwise));
#endif
}

VEC_FN vec vabs(vec x) { return (vec)((vbits)x & 0x7fffffffffffffffULL); }

#if defined(MGLS_AVX512)
VEC_FN int all_less(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ) == 255; }
VEC_FN vec vmin(vec a, vec b) { return _mm512_min_pd(a, b); }
VEC_FN vec vmax(vec a, vec b) { return _mm512_max_pd(a, b); }
VEC_FN vec vsqrt(vec x) { return _mm512_sqrt_pd(x); }
#elif defined(MGLS_AVX2)
VEC_FN int all_less(vec a, vec b) { return _mm256_movemask_pd((__m256d)(a < b)) == 15; }
VEC_FN vec vmin(vec a, vec b) { return _mm256_min_pd(a, b); }
VEC_FN vec vmax(vec a, vec b) { return _mm256_max_pd(a, b); }
VEC_FN vec vsqrt(vec x) { return _mm256_sqrt_pd(x); }
#else
VEC_FN int all_less(vec a, vec b) { return (a[0] < b[0]) & (a[1] < b[1]); }
VEC_FN vec vmin(vec a, vec b) { return choose(a, b, a, b); }
VEC_FN vec vmax(vec a, vec b) { return choose(b, a, a, b); }
#ifdef __aarch64__
VEC_FN vec vsqrt(vec x) { return (vec)vsqrtq_f64((float64x2_t)x); }
#else
VEC_FN vec vsqrt(vec x) { return (vec){sqrt(x[0]), sqrt(x[1])}; }
#endif
#endif

/* Adding this rounds to an integer, which is then found in the low bits. */
#define ROUNDER 0x1.8p52
#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 1.9082149292705877e-10

/* `width` vectors go through each step together, since one alone is a long serial chain. */
VEC_FN void vexp_together(const vec *x, double factor, int width, vec *out) {
    static const double series[] = {
        2.7620201591031547e-07, 2.7557268276905696e-06, 2.4801521057868204e-05,
        0.00019841269863171557, 0.0013888888917367081,  0.008333333333330039,
        0.041666666666623824,   0.16666666666666669,    0.5000000000000001,     1.0, 1.0};
    vec shifted[4], r[4], p[4];
    for (int u = 0; u < width; u++) {
        r[u] = factor * x[u];
        shifted[u] = r[u] * 1.4426950408889634 + ROUNDER;
    }
    for (int u = 0; u < width; u++) {
        vec k = shifted[u] - ROUNDER;
        r[u] = (r[u] - k * LN2_HIGH) - k * LN2_LOW;
        p[u] = splat(2.5100472505694996e-08);
    }
#pragma GCC unroll 11
    for (int degree = 0; degree < 11; degree++)
        for (int u = 0; u < width; u++) p[u] = p[u] * r[u] + series[degree];
    for (int u = 0; u < width; u++)
        out[u] = if_less(splat(-708.0), factor * x[u],
                         (vec)((vbits)p[u] + ((vbits)shifted[u] << 52)));
}

/* out[i] = exp(factor x[i]) for arguments below 709, and zero where that would be subnormal.
 * The two may be one array. */
VEC_FN void vexp(const vec *x, double factor, int64_t count, vec *out) {
    int64_t i = 0;
    for (; i + 4 <= count; i += 4) vexp_together(x + i, factor, 4, out + i);
    for (i = count & ~3; i < count; i++) vexp_together(x + i, factor, 1, out + i);
}

/* For x > 0, x = mantissa * 2^exponent with the mantissa in [1, 2). */
VEC_FN vec vmantissa(vec x) {
    return (vec)(((vbits)x & 0x000fffffffffffffULL) | (vbits)splat(1.0));
}
VEC_FN vec vexponent(vec x) {
    return (vec)(((vbits)x >> 52) | (vbits)splat(0x1p52)) - (0x1p52 + 1023.0);
}

/* For x > 0: which quarter of which octave it is in, counted from the smallest double. */
VEC_FN int64_t quarter_octave(const vec *x, int l) { return ((const int64_t *)x)[l] >> 50; }
VEC_FN vec vquarter_start(vec x) { return (vec)((vbits)x & 0xfffc000000000000ULL); }

/* log(x) for normal, positive x. */
VEC_FN vec vlog(vec x) {
    vec mantissa = vmantissa(x);
    vec large = if_less(splat(1.4142135623730951), mantissa, splat(1.0));
    vec k = vexponent(x) + large;
    mantissa = mantissa * (1.0 - 0.5 * large);
    vec s = (mantissa - 1.0) / (mantissa + 1.0);
    vec z = s * s, z2 = z * z;
    vec even = 0.14619343453512615 * z2 + 0.18182896183483085;
    vec odd = 0.15331487235865734 * z2 + 0.2222221103781659;
    even = even * z2 + 0.28571428626570206;
    odd = odd * z2 + 0.3999999999989819;
    even = even * z2 + 0.666666666666667;
    return k * LN2_HIGH + (2.0 * s + (s * z * (even + z * odd) + k * LN2_LOW));
}

/* log(1 + x) for x >= 0. */
VEC_FN vec vlog1p(vec x) {
    vec u = 1.0 + x;
    return vlog(u) + (x - (u - 1.0)) / u;
}

/* sin(2 pi x) for |x| <= 1/4. */
VEC_FN vec vsin_quarter(vec x) {
    vec z = x * x, z2 = z * z;
    vec even = 0.10089695501646812 * z2 + 3.8199280942271643;
    vec odd = -0.7177337921413454 * z2 - 15.0946416761179;
    even = even * z2 + 42.058693925428685;
    odd = odd * z2 - 76.70585975282492;
    even = even * z2 + 81.60524927607362;
    odd = odd * z2 - 41.341702240399755;
    return x * (6.283185307179586 + z * (odd + z * even));
}

/* x less the nearest integer, for x >= 0. */
VEC_FN vec vfraction(vec x) {
    x = vmin(x, splat(0x1p50));
    return x - ((x + ROUNDER) - ROUNDER);
}

/* cos(2 pi x) and sin(2 pi x) for x >= 0. */
VEC_FN vec vcos_turns(vec x) { return vsin_quarter(0.25 - vabs(vfraction(x))); }
VEC_FN vec vsin_turns(vec x) {
    vec f = vfraction(x);
    return vsin_quarter(vmax(vmin(f, 0.5 - f), -0.5 - f));
}

#endif
