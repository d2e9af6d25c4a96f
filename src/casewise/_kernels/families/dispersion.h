/* The vector loop of dispersion.pyx. */
#include "family.h"

CW_INLINE void cw_shape_rows(int gamma, const double *y, const double *mean, double alpha,
                             double *restrict scores, double *restrict information, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        cw_shaped at = gamma ? cw_gamma_at(y[i] / mean[i], 1 / alpha)
                             : cw_negative_binomial_at(mean[i], y[i], alpha);
        scores[i] = at.by_alpha;
        information[i] = -at.by_alpha_twice;
    }
}

/* The deviance's part of each row's score and information for alpha. */
CW_CLONES static void cw_shape_terms(int gamma, const double *y, const double *mean, double alpha,
                                     double *scores, double *information, ptrdiff_t n)
{
    if (gamma)
        cw_shape_rows(1, y, mean, alpha, scores, information, n);
    else
        cw_shape_rows(0, y, mean, alpha, scores, information, n);
}
