/* The innermost loop of enumeration.pyx. */
#include "simd.h"

/* `table` has a column for each row: p values of w, c of z, then r, g = |w|^2, u = d'z and
   v = |z|^2, and CW_LANES of padding. Fills `out` with the distance after deleting row i and
   then each of the n rows from j on. Where subtraction has lost too much it writes -1.
   Returns whether it did. */
CW_CLONES static int cw_pairs(double *restrict out, const double *restrict table, ptrdiff_t stride,
                              ptrdiff_t p, ptrdiff_t c, ptrdiff_t i, ptrdiff_t j, ptrdiff_t n,
                              double distance, double least_pivot, double scale)
{
    const double *r = table + (p + c) * stride, *g = r + stride, *u = g + stride, *v = u + stride;
    double inflation = 1 / (1 - g[i]), t = r[i] * inflation, along = u[i] + t * v[i], own = v[i];
    double size = distance + t * t * own, after = distance + t * (u[i] + along);
    double least = g[i] < 1 - least_pivot ? fmin(least_pivot * inflation, 0.5) : INFINITY;
    double hat[CW_LANES], cross[CW_LANES], doubts = 0;
    for (ptrdiff_t done = 0; done < n; done += CW_LANES, j += CW_LANES) {
        ptrdiff_t count = n - done < CW_LANES ? n - done : CW_LANES;
        cw_dots(hat, table + j, stride, table + i, stride, p);
        cw_dots(cross, table + p * stride + j, stride, table + p * stride + i, stride, c);
#pragma omp simd reduction(+ : doubts)
        for (ptrdiff_t k = 0; k < count; k++) {
            double share = hat[k] * inflation, pivot = 1 - g[j + k] - hat[k] * share;
            double next = (r[j + k] + hat[k] * t) / pivot;
            double new_u = u[j + k] + t * cross[k] + share * along;
            double new_v = v[j + k] + share * (2 * cross[k] + share * own);
            double value = after + next * (2 * new_u + next * new_v);
            int doubt = (pivot < least) | (value < 1e-6 * size) | (least > 1);
            doubts += doubt ? 1. : 0.;
            out[done + k] = doubt ? -1 : scale * value;
        }
    }
    return doubts > 0;
}
