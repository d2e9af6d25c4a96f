/* The vector loops of glm.pyx, on a block of rows of p + 1 entries that `index` picks. */
#include "family.h"

/* eta += scales * (rows[index, :p] @ change) */
CW_CLONES static void cw_predict(double *restrict eta, const double *rows, const Py_ssize_t *index,
                                 const double *scales, const double *change, ptrdiff_t n, ptrdiff_t p)
{
    for (ptrdiff_t i = 0; i < n; i++)
        eta[i] += scales[i] * cw_dot(rows + index[i] * (p + 1), change, p);
}

/* out = [rows[index, :p] * factors[:, None], resid] */
CW_CLONES static void cw_weigh(double *restrict out, const double *rows, const Py_ssize_t *index,
                               const double *factors, const double *resid, ptrdiff_t n, ptrdiff_t p)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        const double *row = rows + index[i] * (p + 1);
#pragma omp simd simdlen(4)
        for (ptrdiff_t j = 0; j < p; j++)
            out[i * (p + 1) + j] = factors[i] * row[j];
        out[i * (p + 1) + p] = resid[i];
    }
}

/* factors *= the roots of the working weights; `resid` gets the Pearson residuals, and `eta` the
   rows' deviances. */
CW_INLINE void cw_score_rows(int logistic, double *restrict eta, const double *y, const double *prior,
                             double *restrict factors, double *restrict resid, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        cw_canonical at = logistic ? cw_logistic_at(eta[i], y[i]) : cw_poisson_at(eta[i], y[i]);
        double precision = sqrt(prior[i] / at.variance);
        factors[i] *= precision * at.variance;
        resid[i] = precision * at.gap;
        eta[i] = prior[i] * at.deviance;
    }
}

CW_CLONES static void cw_score(int logistic, double *eta, const double *y, const double *prior,
                               double *factors, double *resid, ptrdiff_t n)
{
    if (logistic)
        cw_score_rows(1, eta, y, prior, factors, resid, n);
    else
        cw_score_rows(0, eta, y, prior, factors, resid, n);
}

/* Do as cw_score_rows for the negative binomial with the log link. For `newton`, see `evaluate`.
   `by_alpha` gets three runs of n: the log-likelihood's two derivatives, and the log variance's
   first. */
CW_CLONES static void cw_score_counts(double alpha, int newton, double *restrict eta, const double *y,
                                      const double *prior, double *restrict factors,
                                      double *restrict resid, double *restrict by_alpha, ptrdiff_t n)
{
    double observed = newton ? 1 : 0;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = cw_mean_of_log(eta[i]), shrink = 1 / (1 + alpha * mean);
        cw_shaped at = cw_negative_binomial_at(mean, y[i], alpha);
        double share = observed * (1 + alpha * y[i]) * shrink + (1 - observed);
        double root = sqrt(prior[i] * mean * shrink * (share > 1e-3 ? share : 1e-3));
        factors[i] *= root;
        resid[i] = prior[i] * at.score / root;
        by_alpha[i] = prior[i] * at.by_alpha;
        by_alpha[n + i] = prior[i] * at.by_alpha_twice;
        by_alpha[2 * n + i] = mean * shrink;
        eta[i] = eta[i] == eta[i] ? prior[i] * at.deviance : INFINITY;
    }
}
