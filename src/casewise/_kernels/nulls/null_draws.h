/* The vector loops of null_draws.pyx. `bits` is work space for 3 n words. */
#include "random.h"

/* With normals a and b: top += first a^2 + second b^2, and bottom += a^2 + count_second b^2.
   Only the squares matter, so the radius needs no root and the doubled angle is as good. */
CW_CLONES static void cw_add_pair(float *restrict top, float *restrict bottom, ptrdiff_t n,
                                  float first, float second, float count_second, uint64_t key,
                                  uint64_t position, uint32_t *restrict bits)
{
    float top_mean = (first + second) / 2, top_swing = (first - second) / 2;
    float bottom_mean = (1 + count_second) / 2, bottom_swing = (1 - count_second) / 2;
    cw_fill_bits(bits, bits + n, n, key, position);
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        float radius = cw_squared_radius(bits[i]), cosine = cw_cosine(bits[n + i]);
        top[i] += radius * (top_mean + top_swing * cosine);
        bottom[i] += radius * (bottom_mean + bottom_swing * cosine);
    }
}

/* bottom += a chi-square, which is twice a cw_gamma. The first attempt is settled in vector form
   wherever a lower bound on its chance of acceptance does so: with a large df, nearly everywhere. */
CW_CLONES static void cw_add_chi_square(float *restrict bottom, ptrdiff_t n, double df,
                                        uint64_t key, uint64_t position, uint32_t *restrict bits)
{
    float d = (float)(df / 2 - 1. / 3), c = 1 / sqrtf(9 * d);
    uint32_t unsettled = 0;
    cw_fill_bits(bits, bits + 2 * n, n, key, position + (uint64_t)n);
    cw_fill_bits(bits, bits + n, n, key, position);
#pragma omp simd reduction(+ : unsettled)
    for (ptrdiff_t i = 0; i < n; i++) {
        float y = c * cw_normal(bits[i], bits[n + i]), u = cw_uniform(bits[2 * n + i]);
        float slack = (1 - u) * (y < 0 ? 1 + y : 1) - 0.75f * d * (y * y) * (y * y);
        bottom[i] += slack > 0 ? 2 * d * (1 + y) * (1 + y) * (1 + y) : 0;
        bits[i] = !(slack > 0);
        unsettled += bits[i];
    }
    for (ptrdiff_t i = 0; unsettled; i++)
        if (bits[i]) {
            bottom[i] += (float)(2 * cw_gamma(df / 2, key, position + (uint64_t)i, (uint64_t)n));
            unsettled--;
        }
}

CW_CLONES static void cw_ratios(double *restrict out, const float *restrict top,
                                const float *restrict bottom, ptrdiff_t n, double scale)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] = scale * (top[i] / (bottom[i] + 1e-30f));
}

/* values += spread * standard normals */
CW_CLONES static void cw_add_normals(double *restrict values, ptrdiff_t n, double spread,
                                     uint64_t key, uint64_t position, uint32_t *restrict bits)
{
    cw_fill_bits(bits, bits + n, n, key, position);
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] += spread * cw_normal(bits[i], bits[n + i]);
}
