/* The vector loops of glmm.pyx, over the columns of a design. */
#include "simd.h"

/* out[i] += x[rows[i]] @ change, for a design x of p columns. */
CW_CLONES static void cw_add_products(double *restrict out, const double *x, const ptrdiff_t *rows,
                                      ptrdiff_t n, ptrdiff_t p, const double *change)
{
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] += cw_dot(x + rows[i] * p, change, p);
}

/* out += sign * weights @ x[rows]. Four columns at a time keep their sums in a register. */
CW_CLONES static void cw_add_rows(double *restrict out, const double *x, const ptrdiff_t *rows,
                                  ptrdiff_t n, ptrdiff_t p, double sign, const double *weights)
{
    ptrdiff_t j = 0;
    for (; j + 4 <= p; j += 4) {
        double sums[4] = {0};
        for (ptrdiff_t i = 0; i < n; i++)
#pragma omp simd
            for (int k = 0; k < 4; k++)
                sums[k] += weights[i] * x[rows[i] * p + j + k];
        for (int k = 0; k < 4; k++)
            out[j + k] += sign * sums[k];
    }
    for (; j < p; j++) {
        double sum = 0;
        for (ptrdiff_t i = 0; i < n; i++)
            sum += weights[i] * x[rows[i] * p + j];
        out[j] += sign * sum;
    }
}
