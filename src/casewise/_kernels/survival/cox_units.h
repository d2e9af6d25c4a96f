/* The vector loops of cox_units.pyx. */
#include "simd.h"

/* out += factor * a */
CW_CLONES static void cw_add_multiple(double *restrict out, double factor, const double *restrict a,
                                      ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] += factor * a[i];
}

/* Fill the weights of a unit's deletion, in n sets that have none of its events. A set with no mass
   gets zeros. Returns whether the unit leaves more than `least` of every set with mass. */
CW_CLONES static int cw_set_weights(double *restrict to_score, double *restrict roots,
                                    const double *masses, const double *sizes, ptrdiff_t step,
                                    ptrdiff_t n, double risk, double least)
{
    int64_t swamped = 0;
#pragma omp simd reduction(| : swamped)
    for (ptrdiff_t k = 0; k < n; k++) {
        double mass = masses[k * step], size = sizes[k * step];
        double share = mass != 0 ? risk / size : 0, information = mass * share / (1 - share);
        swamped |= !(1 - share > least);
        to_score[k] = -information * share;
        roots[k] = sqrt(information);
    }
    return !swamped;
}

CW_INLINE void cw_gaps_by(int span, double *restrict block, double *restrict score,
                          const double *sums, double inverse, const double *means,
                          const double *to_score, const double *roots, ptrdiff_t n, ptrdiff_t p)
{
    for (ptrdiff_t next = 0; next < p; next += span) {
        ptrdiff_t at = next + span < p ? next : p - span; /* the last run overlaps the one before */
        double centre[4], total[4] = {0};
        for (int j = 0; j < span; j++)
            centre[j] = sums[at + j] * inverse;
        for (ptrdiff_t k = 0; k < n; k++)
#pragma omp simd
            for (int j = 0; j < span; j++) {
                double gap = centre[j] - means[k * p + at + j];
                total[j] += to_score[k] * gap;
                block[k * p + at + j] = roots[k] * gap;
            }
        for (int j = 0; j < span; j++)
            score[at + j] += at + j >= next ? total[j] : 0;
    }
}

/* For gaps = sums * inverse - means, n x p: score += to_score @ gaps, and block = roots * gaps. */
CW_CLONES static void cw_add_gaps(double *restrict block, double *restrict score, const double *sums,
                                  double inverse, const double *means, const double *to_score,
                                  const double *roots, ptrdiff_t n, ptrdiff_t p)
{
    if (p >= 4)
        cw_gaps_by(4, block, score, sums, inverse, means, to_score, roots, n, p);
    else
        cw_gaps_by(1, block, score, sums, inverse, means, to_score, roots, n, p);
}
