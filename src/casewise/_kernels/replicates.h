/* The vector loops of replicates.pyx. */
#include "simd.h"

CW_CLONES static ptrdiff_t cw_count_up_to(const double *values, ptrdiff_t n, double limit)
{
    ptrdiff_t count = 0;
#pragma omp simd reduction(+ : count)
    for (ptrdiff_t i = 0; i < n; i++)
        count += values[i] <= limit;
    return count;
}

/* The largest value at or below the limit, and the smallest above it. */
CW_CLONES static void cw_neighbours(const double *values, ptrdiff_t n, double limit, double *below,
                                    double *above)
{
    double low = -INFINITY, high = INFINITY;
#pragma omp simd reduction(max : low) reduction(min : high)
    for (ptrdiff_t i = 0; i < n; i++) {
        double under = values[i] <= limit ? values[i] : -INFINITY;
        double over = values[i] > limit ? values[i] : INFINITY;
        low = under > low ? under : low;
        high = over < high ? over : high;
    }
    *below = low;
    *above = high;
}

CW_CLONES static void cw_deviations(double *restrict out, const double *restrict values,
                                    ptrdiff_t n, double centre)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] = fabs(values[i] - centre);
}

/* Standardise, and sort into buckets 0 to `buckets`, which are narrowest near zero. */
CW_CLONES static void cw_bucket(int32_t *restrict bucket, const double *restrict values,
                                ptrdiff_t n, double centre, double spread, float buckets)
{
    double inverse = 1 / spread;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        float value = (float)((values[i] - centre) * inverse);
        float outer = 0.5f / (1 + fabsf(value)); /* every step keeps the order, rounding included */
        bucket[i] = (int32_t)(buckets * (value < 0 ? outer : 1 - outer));
    }
}
