/* The vector loops of residual_bound.pyx. */
#include "simd.h"

#define CW_MOST_RANKED 384

/* The `size` largest of n values, descending. Counting the values above each takes n^2 steps, but
   in vectors and with no branch. */
CW_CLONES static void cw_largest(const double *values, ptrdiff_t n, double *restrict out,
                                 ptrdiff_t size)
{
    double ranked[CW_MOST_RANKED + 1];
    for (ptrdiff_t i = 0; i < n; i++)
        ranked[i] = INFINITY;
    for (ptrdiff_t first = 0; first < n; first += 2 * CW_LANES) {
        double own[2 * CW_LANES];
        int64_t above[2 * CW_LANES] = {0};
        ptrdiff_t count = n - first < 2 * CW_LANES ? n - first : 2 * CW_LANES;
        for (ptrdiff_t k = 0; k < 2 * CW_LANES; k++)
            own[k] = values[first + (k < count ? k : 0)];
        for (ptrdiff_t i = 0; i < n; i++)
#pragma omp simd
            for (int k = 0; k < 2 * CW_LANES; k++)
                above[k] += values[i] > own[k];
        for (ptrdiff_t k = 0; k < count; k++)
            ranked[above[k]] = own[k];
    }
    double last = INFINITY;
    for (ptrdiff_t i = 0; i < size; i++) /* ties share a rank, and leave the next ones empty */
        out[i] = last = ranked[i] < last ? ranked[i] : last;
}

/* Fills each unit's multiple at this price, and returns how many units are expected to gain. */
CW_CLONES static double cw_multiples(const double *restrict sizes, const double *restrict debits,
                                     const double *restrict reaches, const double *restrict spreads,
                                     ptrdiff_t n, double price, double *restrict out)
{
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) {
        double size = sizes[i], spread = spreads[i], reach = reaches[i], cost = debits[i] + price;
        double tangent = (cost - size * size) / (size + 1e-150);
        tangent = tangent < reach ? tangent : reach;
        double at = spread > tangent ? spread : tangent, inverse = 1 / at;
        double gain = (size + at) * (size + at) - cost, share = spread * inverse;
        double multiple = spread > tangent ? 1 + size * inverse : gain * inverse * inverse;
        int gains = (gain > 0) & (spread > 0);
        total += gains ? share * share : 0;
        out[i] = gains ? multiple : 0;
    }
    return total;
}
