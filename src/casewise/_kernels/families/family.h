/* The commonest models, in a form that inlines into vector loops. */
#ifndef CASEWISE_FAMILY_H
#define CASEWISE_FAMILY_H

#include "vector_math.h"

typedef struct {
    double variance, variance_slope, gap, deviance; /* gap is y less the mean */
} cw_canonical;

CW_INLINE double cw_y_log_ratio(double y, double mean)
{
    return y * cw_ln(y > 1e-150 ? y / mean : 1);
}

/* ln(ratio), where `excess` is ratio - 1. Each has the digits that the other lacks. */
CW_INLINE double cw_ln_ratio(double ratio, double excess)
{
    return cw_ln(ratio) + (fabs(excess) < 0.5 ? (excess - (ratio - 1)) * (2 - ratio) : 0);
}

CW_INLINE cw_canonical cw_logistic_at(double eta, double y)
{
    double odds = cw_exp(eta < -600 ? 600 : eta > 600 ? -600 : -eta);
    double mean = 1 / (1 + odds), rest = odds * mean, gap = y * rest - (1 - y) * mean;
    /* Of tiny proportions, 1 - y and `rest` differ by less than their rounding. */
    double over = 1 / rest, failures = cw_ln_ratio(y < 1 ? (1 - y) * over : 1, -gap * over);
    double deviance = 2 * (cw_y_log_ratio(y, mean) + (1 - y) * failures);
    return (cw_canonical){mean * rest, rest - mean, gap, eta == eta ? deviance : INFINITY};
}

CW_INLINE cw_canonical cw_poisson_at(double eta, double y)
{
    double mean = cw_exp(eta < -300 ? -300 : eta > 300 ? 300 : eta);
    double deviance = 2 * (cw_y_log_ratio(y, mean) - (y - mean));
    return (cw_canonical){mean, 1, y - mean, eta == eta ? deviance : INFINITY};
}

/* One row of a family with a shape. alpha is 1 / shape, so that 0 is the Poisson limit. */
typedef struct {
    double deviance;                 /* over the dispersion, if that is alpha */
    double score;                    /* in the logarithm of the mean */
    double by_alpha, by_alpha_twice; /* the derivatives of -deviance / 2 */
} cw_shaped;

CW_INLINE double cw_mean_of_log(double eta)
{
    return cw_exp(eta < -300 ? -300 : eta > 300 ? 300 : eta);
}

/* Evaluate a negative binomial row. No term grows with the count or the shape, so no digits are
   lost. */
CW_INLINE cw_shaped cw_negative_binomial_at(double mean, double y, double alpha)
{
    double own = 1 + alpha * y, fitted = 1 + alpha * mean, shrink = 1 / fitted, gap = y - mean;
    double score = gap * shrink, z = alpha * score, ratio = own * shrink;
    /* h is (z - ln(1 + z)) / z^2, which near 0 needs its series. */
    double series = 0, series_slope = 0;
#pragma GCC unroll 10
    for (int k = 11; k > 1; k--) {
        series_slope = -z * series_slope - series;
        series = 1.0 / k - z * series;
    }
    double inverse = 1 / (fabs(z) < 0.02 ? 1 : z);
    double share = fabs(z) < 0.02 ? 1 - z * series : cw_ln_ratio(ratio, z) * inverse;
    double h = fabs(z) < 0.02 ? series : (1 - share) * inverse;
    double h_slope = fabs(z) < 0.02 ? series_slope : (fitted / own - 2 * h) * inverse;
    double per = 1 / (mean * own);
    double first = y * cw_ln_ratio(y > 1e-150 ? y * fitted * per : 1, y > 1e-150 ? gap * per : 0);
    return (cw_shaped){2 * (first - score * share), score, score * score * h,
                       score * score * (score * h_slope - 2 * h * mean) * shrink};
}

/* Evaluate a gamma row, where `ratio` is y over the mean. */
CW_INLINE cw_shaped cw_gamma_at(double ratio, double shape)
{
    double half = shape * (ratio - 1 - cw_ln(ratio > 1e-300 ? ratio : 1e-300));
    return (cw_shaped){2 * half, shape * (ratio - 1), shape * half, -2 * shape * shape * half};
}

#endif
