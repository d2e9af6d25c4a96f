/* The vector loop of residual_bound.pyx. */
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
