/* The vector loops of null_draws.pyx. */
#include "random.h"

/* With normals a and b: top += first a^2 + second b^2, and bottom += a^2 + count_second b^2.
   Only the squares matter, so the radius needs no root and the doubled angle is as good. */
CW_CLONES static void cw_add_pair(double *restrict top, double *restrict bottom, ptrdiff_t n,
                                  double first, double second, double count_second, uint64_t key,
                                  uint64_t position)
{
    double top_mean = (first + second) / 2, top_swing = (first - second) / 2;
    double bottom_mean = (1 + count_second) / 2, bottom_swing = (1 - count_second) / 2;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        uint64_t bits = cw_bits(key, position + (uint64_t)i);
        double radius = cw_squared_radius(bits), cosine = cw_cosine(bits);
        top[i] += radius * (top_mean + top_swing * cosine);
        bottom[i] += radius * (bottom_mean + bottom_swing * cosine);
    }
}

/* cw_gamma for n positions. Its first attempt is settled in vector form wherever a lower bound
   on the chance of acceptance does so; with many degrees of freedom that is nearly everywhere. */
CW_CLONES static void cw_fill_gamma(double *restrict out, ptrdiff_t n, double shape, uint64_t key,
                                    uint64_t position)
{
    double d = shape - 1. / 3, c = 1 / sqrt(9 * d), lowest = 0;
#pragma omp simd reduction(min : lowest)
    for (ptrdiff_t i = 0; i < n; i++) {
        double y = c * cw_normal(cw_bits(key, position + (uint64_t)i));
        double u = cw_uniform(cw_bits(key, position + (uint64_t)(n + i)));
        double slack = (1 - u) * (y < 0 ? 1 + y : 1) - 0.75 * d * (y * y) * (y * y);
        double value = slack > 0 ? d * (1 + y) * (1 + y) * (1 + y) : -1;
        out[i] = value;
        lowest = value < lowest ? value : lowest;
    }
    for (ptrdiff_t i = 0; lowest < 0 && i < n; i++)
        if (out[i] < 0)
            out[i] = cw_gamma(shape, key, position + (uint64_t)i, (uint64_t)n);
}

/* top = scale * top / (bottom + 2 * gamma) */
CW_CLONES static void cw_divide(double *restrict top, const double *restrict bottom,
                                const double *restrict gamma, ptrdiff_t n, double scale)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++)
        top[i] = scale * top[i] / (bottom[i] + 2 * gamma[i]);
}
