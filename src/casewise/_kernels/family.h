/* The two commonest models, as family.pxd has them, in a form that inlines into vector loops. */
#include "vector_math.h"

typedef struct {
    double variance, variance_slope, gap, deviance; /* gap is y less the mean */
} cw_canonical;

CW_INLINE double cw_y_log_ratio(double y, double mean)
{
    return y * cw_ln(y > 1e-150 ? y / mean : 1);
}

CW_INLINE cw_canonical cw_logistic_at(double eta, double y)
{
    double odds = cw_exp(eta < -600 ? 600 : eta > 600 ? -600 : -eta);
    double mean = 1 / (1 + odds), rest = odds * mean;
    double deviance = 2 * (cw_y_log_ratio(y, mean) + cw_y_log_ratio(1 - y, rest));
    return (cw_canonical){mean * rest, rest - mean, y * rest - (1 - y) * mean,
                          eta == eta ? deviance : INFINITY};
}

CW_INLINE cw_canonical cw_poisson_at(double eta, double y)
{
    double mean = cw_exp(eta < -300 ? -300 : eta > 300 ? 300 : eta);
    double deviance = 2 * (cw_y_log_ratio(y, mean) - (y - mean));
    return (cw_canonical){mean, 1, y - mean, eta == eta ? deviance : INFINITY};
}
