/* The vector loops of replicates.pyx. */
#include "vector_math.h"

CW_CLONES static ptrdiff_t cw_count_up_to(const double *values, ptrdiff_t n, double limit)
{
    ptrdiff_t count = 0, quarter = n / 32 * 8;
    const double *second = values + quarter, *third = second + quarter, *fourth = third + quarter;
#pragma omp simd reduction(+ : count)
    for (ptrdiff_t i = 0; i < quarter; i++) /* four at once, as the loop itself is the cost */
        count += (ptrdiff_t)(values[i] <= limit) + (ptrdiff_t)(second[i] <= limit) +
                 (ptrdiff_t)(third[i] <= limit) + (ptrdiff_t)(fourth[i] <= limit);
    for (ptrdiff_t i = 4 * quarter; i < n; i++)
        count += values[i] <= limit;
    return count;
}

/* The largest value at or below the limit, or else -1, and the smallest above it. Values that are
   not negative have the order of their bits, and an integer minimum is four times as quick. */
CW_CLONES static void cw_neighbours(const double *values, ptrdiff_t n, double limit, double *below,
                                    double *above)
{
    const int64_t none_below = (int64_t)cw_to_bits(-1), none_above = (int64_t)cw_to_bits(INFINITY);
    int64_t low = none_below, high = none_above;
#pragma omp simd reduction(max : low) reduction(min : high)
    for (ptrdiff_t i = 0; i < n; i++) {
        int64_t bits = (int64_t)cw_to_bits(fabs(values[i]));
        int64_t under = values[i] <= limit ? bits : none_below;
        int64_t over = values[i] > limit ? bits : none_above;
        low = under > low ? under : low;
        high = over < high ? over : high;
    }
    *below = cw_from_bits((uint64_t)low);
    *above = cw_from_bits((uint64_t)high);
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

static void cw_count(uint8_t *restrict pending, int64_t *restrict tallies,
                     const int32_t *restrict bucket, ptrdiff_t n)
{
#pragma GCC unroll 8
    for (ptrdiff_t i = 0; i < n; i++)
        if (++pending[bucket[i]] == 0)
            tallies[bucket[i]] += 256;
}
