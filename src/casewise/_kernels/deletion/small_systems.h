/* The vector loop of small_systems.pyx. Each lane holds one system. */
#include "simd.h"

/* Run Gauss-Jordan elimination on `count` systems, of which there are at most CW_LANES. `a` has
   room for q x (q + 1) vectors. `inverses` may be NULL, which halves the work. */
CW_CLONES static void cw_eliminate(const double *matrices, ptrdiff_t stride, double *vectors,
                                   double *inverses, double *pivots, ptrdiff_t q, ptrdiff_t count,
                                   double *restrict a)
{
    ptrdiff_t width = (q + 1) * CW_LANES;
    for (ptrdiff_t l = 0; l < CW_LANES; l++) {
        ptrdiff_t u = l < count ? l : 0;
        for (ptrdiff_t i = 0; i < q; i++) {
            for (ptrdiff_t j = 0; j < q; j++)
                a[i * width + j * CW_LANES + l] = matrices[u * stride + i * q + j];
            a[i * width + q * CW_LANES + l] = vectors[u * q + i];
        }
    }
    for (ptrdiff_t k = 0; k < q; k++) {
        double *top = a + k * width, factor[CW_LANES];
        ptrdiff_t first = inverses ? 0 : (k + 1) * CW_LANES;
        for (ptrdiff_t l = 0; l < count; l++)
            pivots[l * q + k] = top[k * CW_LANES + l];
        CW_EACH_LANE(l) {
            factor[l] = 1 / top[k * CW_LANES + l];
            top[k * CW_LANES + l] = 1;
        }
        for (ptrdiff_t j = first; j < width; j += CW_LANES)
            CW_EACH_LANE(l) top[j + l] *= factor[l];
        for (ptrdiff_t i = 0; i < q; i++) {
            double *row = a + i * width;
            if (i == k)
                continue;
            CW_EACH_LANE(l) {
                factor[l] = row[k * CW_LANES + l];
                row[k * CW_LANES + l] = 0;
            }
            for (ptrdiff_t j = first; j < width; j += CW_LANES)
                CW_EACH_LANE(l) row[j + l] -= factor[l] * top[j + l];
        }
    }
    for (ptrdiff_t l = 0; l < count; l++)
        for (ptrdiff_t i = 0; i < q; i++) {
            for (ptrdiff_t j = 0; inverses && j < q; j++)
                inverses[(l * q + i) * q + j] = a[i * width + j * CW_LANES + l];
            vectors[l * q + i] = a[i * width + q * CW_LANES + l];
        }
}
