/* The vector loops of glm.pyx, on a block of rows of p + 1 entries that `index` picks. */
#include "vector_math.h"

/* eta += scales * (rows[index, :p] @ change) */
CW_CLONES static void cw_predict(double *restrict eta, const double *rows, const Py_ssize_t *index,
                                 const double *scales, const double *change, ptrdiff_t n, ptrdiff_t p)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        const double *row = rows + index[i] * (p + 1);
        double sums[4] = {0}, sum = 0;
        ptrdiff_t j = 0;
        for (; j + 4 <= p; j += 4)
#pragma omp simd
            for (int k = 0; k < 4; k++)
                sums[k] += row[j + k] * change[j + k];
        for (; j < p; j++)
            sum += row[j] * change[j];
        eta[i] += scales[i] * (sum + (sums[0] + sums[2]) + (sums[1] + sums[3]));
    }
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

CW_INLINE double cw_y_log_ratio(double y, double mean)
{
    return y * cw_ln(y > 1e-150 ? y / mean : 1);
}

/* The two commonest models, as family.pxd has them. factors *= the roots of the working weights;
   `resid` gets the Pearson residuals, and `eta` the rows' deviances. */
CW_CLONES static void cw_logistic(double *restrict eta, const double *y, const double *prior,
                                  double *restrict factors, double *restrict resid, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double odds = cw_exp(eta[i] < -600 ? 600 : eta[i] > 600 ? -600 : -eta[i]);
        double mean = 1 / (1 + odds), rest = odds * mean, precision = sqrt(prior[i] / (mean * rest));
        double deviance = cw_y_log_ratio(y[i], mean) + cw_y_log_ratio(1 - y[i], rest);
        factors[i] *= precision * (mean * rest);
        resid[i] = precision * (y[i] * rest - (1 - y[i]) * mean);
        eta[i] = eta[i] == eta[i] ? 2 * prior[i] * deviance : INFINITY;
    }
}

CW_CLONES static void cw_poisson(double *restrict eta, const double *y, const double *prior,
                                 double *restrict factors, double *restrict resid, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = cw_exp(eta[i] < -300 ? -300 : eta[i] > 300 ? 300 : eta[i]);
        double precision = sqrt(prior[i] / mean), gap = y[i] - mean;
        factors[i] *= precision * mean;
        resid[i] = precision * gap;
        eta[i] = eta[i] == eta[i] ? 2 * prior[i] * (cw_y_log_ratio(y[i], mean) - gap) : INFINITY;
    }
}
