/* The vector loops of cox.pyx, on rows [x eta] of p + 1 entries. */
#include "vector_math.h"

/* Beyond it a row has all the risk of its sets, or none, and squares of risks would overflow. */
#define CW_MOST_ETA 300

CW_CLONES static void cw_predictors(double *restrict eta, const double *rows, const double *change,
                                    ptrdiff_t n, ptrdiff_t p)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        const double *row = rows + i * (p + 1);
        double own = row[p] + cw_dot(row, change, p);
        cw_prefetch(row + CW_AHEAD, p + 1);
        eta[i] = own < -CW_MOST_ETA ? -CW_MOST_ETA : own > CW_MOST_ETA ? CW_MOST_ETA : own;
    }
}

/* eta = weights * exp(eta) */
CW_CLONES static void cw_risks(double *restrict eta, const double *weights, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++)
        eta[i] = weights[i] * cw_exp(eta[i]);
}

/* sums += factor * [row[:p], 1] */
CW_INLINE void cw_add_row(double *restrict sums, double factor, const double *restrict row,
                          ptrdiff_t p)
{
    for (ptrdiff_t j = 0; j < p; j++)
        sums[j] += factor * row[j];
    sums[p] += factor;
}
