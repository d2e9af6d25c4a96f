/* The vector loops of cox_draws.pyx. */
#include "random.h"
#include "vector_math.h"

/* Return a uniform variate in (0, 1]. */
CW_INLINE double cw_fine_uniform(uint64_t key, uint64_t position)
{
    uint64_t bits = cw_bits(key, position) >> 11; /* in two parts, as AVX2 converts only 32 bits */
    double high = (int32_t)(bits >> 26), low = (int32_t)(bits & 0x3ffffff);
    return 1 - (high * 0x1p-27 + low * 0x1p-53);
}

CW_INLINE double cw_exponential(uint64_t key, uint64_t position)
{
    return -cw_ln(cw_fine_uniform(key, position));
}

/* Pair k of n is from the two positions after `position` + k `stride`. */
CW_CLONES static void cw_exponential_pairs(double *restrict out, ptrdiff_t n, uint64_t key,
                                           uint64_t position, uint64_t stride)
{
#pragma omp simd
    for (ptrdiff_t k = 0; k < n; k++) {
        out[2 * k] = cw_fine_uniform(key, position + (uint64_t)k * stride + 1);
        out[2 * k + 1] = cw_fine_uniform(key, position + (uint64_t)k * stride + 2);
    }
    /* NEON cannot multiply 64-bit integers, so the logarithms have a loop of their own. */
#pragma omp simd
    for (ptrdiff_t k = 0; k < 2 * n; k++)
        out[k] = -cw_ln(out[k]);
}

/* Find, for each pair of levels, the first set from `first` to `last` at which either sum of
   hazards is above its level, or else `last`. */
CW_INLINE void cw_first_ends(Py_ssize_t *restrict stops, const double *levels, ptrdiff_t n,
                             const double *hazards, const double *censoring, ptrdiff_t first,
                             ptrdiff_t last)
{
    for (ptrdiff_t k = 0; k < n; k++)
        stops[k] = first;
    for (ptrdiff_t count = last - first + 1, half; count > 1; count -= half) {
        half = count / 2;
        for (ptrdiff_t k = 0; k < n; k++) {
            ptrdiff_t at = stops[k] + half - 1;
            ptrdiff_t ended = (levels[2 * k] < hazards[at]) | (levels[2 * k + 1] < censoring[at]);
            stops[k] += half & (ended - 1);
        }
    }
}
