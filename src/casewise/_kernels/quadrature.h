/* The vector loop of quadrature.pyx. Every array has room up to the next multiple of 8. */
#include "family.h"

CW_INLINE double cw_terms_of(int logistic, double *restrict slope, const double *y,
                             const double *prior, double *restrict expected,
                             double *restrict expected_slope, ptrdiff_t n)
{
    double sums[8] = {0};
    for (ptrdiff_t first = 0; first < n; first += 8)
#pragma omp simd
        for (ptrdiff_t k = 0; k < 8; k++) {
            ptrdiff_t i = first + k;
            double eta = slope[i], response = y[i], weight = prior[i];
            eta = i < n ? eta : 0, response = i < n ? response : 0, weight = i < n ? weight : 0;
            cw_canonical at = logistic ? cw_logistic_at(eta, response) : cw_poisson_at(eta, response);
            sums[k] += weight * at.deviance;
            slope[i] = weight * at.gap;
            expected[i] = weight * at.variance;
            expected_slope[i] = weight * at.variance * at.variance_slope;
        }
    return ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
}

/* `slope` comes in as the linear predictor. Returns the deviance. */
CW_CLONES static double cw_canonical_terms(int logistic, double *slope, const double *y,
                                           const double *prior, double *expected,
                                           double *expected_slope, ptrdiff_t n)
{
    return logistic ? cw_terms_of(1, slope, y, prior, expected, expected_slope, n)
                    : cw_terms_of(0, slope, y, prior, expected, expected_slope, n);
}
