/* The vector loops of quadrature.pyx: over a cluster's rows, and over eight nodes at once. */
#include "family.h"

CW_INLINE double cw_sum_of_eight(const double *a)
{
    return ((a[0] + a[4]) + (a[2] + a[6])) + ((a[1] + a[5]) + (a[3] + a[7]));
}

enum { CW_POISSON, CW_PROPORTION, CW_BINARY };

/* Do as cw_logistic_at for a response of 0 or 1, with one logarithm that waits for no division. */
CW_INLINE cw_canonical cw_binary_at(double eta, double y)
{
    double sign = 2 * y - 1, against = -sign * eta;
    double odds = cw_exp(against < -600 ? -600 : against > 600 ? 600 : against);
    double sum = 1 + odds, hit = 1 / sum, miss = odds * hit;
    double deviance = 2 * (cw_ln(sum) + (odds - (sum - 1)) * hit); /* with what the sum rounded off */
    return (cw_canonical){hit * miss, sign * (miss - hit), sign * miss,
                          eta == eta ? deviance : INFINITY};
}

CW_INLINE cw_canonical cw_canonical_at(int form, double eta, double y)
{
    return form == CW_BINARY ? cw_binary_at(eta, y)
           : form == CW_PROPORTION ? cw_logistic_at(eta, y) : cw_poisson_at(eta, y);
}

CW_INLINE double cw_terms_of(int form, double *restrict slope, const double *y,
                             const double *prior, double *restrict expected,
                             double *restrict observed, double *restrict expected_slope,
                             ptrdiff_t n)
{
    double sums[8] = {0};
    for (ptrdiff_t first = 0; first < n; first += 8)
#pragma omp simd
        for (ptrdiff_t k = 0; k < 8; k++) {
            ptrdiff_t i = first + k;
            double eta = slope[i], response = y[i], weight = prior[i];
            eta = i < n ? eta : 0, response = i < n ? response : 0, weight = i < n ? weight : 0;
            cw_canonical at = cw_canonical_at(form, eta, response);
            sums[k] += weight * at.deviance;
            slope[i] = weight * at.gap;
            expected[i] = observed[i] = weight * at.variance;
            expected_slope[i] = weight * at.variance * at.variance_slope;
        }
    return cw_sum_of_eight(sums);
}

/* Fill the rows' terms, and return the deviance. `slope` comes in as the linear predictor. Every
   array has room up to the next multiple of 8. */
CW_CLONES static double cw_canonical_terms(int logistic, double *slope, const double *y,
                                           const double *prior, double *expected, double *observed,
                                           double *expected_slope, ptrdiff_t n)
{
    int binary = 1;
    if (!logistic)
        return cw_terms_of(CW_POISSON, slope, y, prior, expected, observed, expected_slope, n);
    for (ptrdiff_t i = 0; i < n; i++)
        binary &= (y[i] == 0) | (y[i] == 1);
    return binary ? cw_terms_of(CW_BINARY, slope, y, prior, expected, observed, expected_slope, n)
                  : cw_terms_of(CW_PROPORTION, slope, y, prior, expected, observed, expected_slope, n);
}

typedef struct {
    int logistic;
    ptrdiff_t n, q;
    const double *eta, *loadings, *y, *prior, *mode, *lower;
    double peak;
    double *by_eta, *by_loadings, *drift, *moment; /* sums over the nodes, by their weights */
    double *work;                                  /* CW_LANES * (n + 2 q + 1) */
    int gamma;                                     /* or else negative binomial, if there is a shape */
    double shape, *by_alpha;
} cw_node_sums;

CW_INLINE double cw_node_dot(const double *a, const double *b)
{
    double terms[CW_LANES];
    CW_EACH_LANE(l) terms[l] = a[l] * b[l];
    return cw_sum_of_eight(terms);
}

/* Evaluate one row at eight nodes. `slope` comes in as the linear predictor. */
CW_INLINE void cw_row_at_nodes(int form, double y, double prior, double *restrict slope,
                               double *restrict height)
{
    CW_EACH_LANE(l) {
        cw_canonical at = cw_canonical_at(form, slope[l], y);
        height[l] -= prior * at.deviance / 2;
        slope[l] = prior * at.gap;
    }
}

/* Do as cw_row_at_nodes, for a family with a shape and the log link. */
CW_INLINE void cw_shaped_at_nodes(int gamma, double shape, double y, double prior,
                                  double *restrict slope, double *restrict height,
                                  double *restrict by_alpha)
{
    CW_EACH_LANE(l) {
        cw_shaped at = gamma ? cw_gamma_at(y * cw_mean_of_log(-slope[l]), shape)
                             : cw_negative_binomial_at(cw_mean_of_log(slope[l]), y, 1 / shape);
        height[l] -= prior * at.deviance / 2;
        slope[l] = prior * at.score;
        by_alpha[l] += prior * at.by_alpha;
    }
}

/* Do as `sum_nodes` in quadrature.pyx, for the first CW_LANES nodes. */
CW_CLONES static double cw_sum_nodes(const cw_node_sums *of, const double *nodes,
                                     const double *log_weights, ptrdiff_t count)
{
    ptrdiff_t n = of->n, q = of->q;
    double(*restrict node)[CW_LANES] = (double(*)[CW_LANES])cw_on_line(of->work);
    double(*restrict u)[CW_LANES] = node + q, (*restrict slope)[CW_LANES] = u + q;
    double height[CW_LANES], weight[CW_LANES], sum[CW_LANES], by_alpha[CW_LANES] = {0};
    for (int l = 0; l < CW_LANES; l++) {
        height[l] = l < count ? log_weights[l] - of->peak : -INFINITY;
        for (ptrdiff_t j = 0; j < q; j++)
            node[j][l] = l < count ? nodes[l * q + j] : 0;
    }
    for (ptrdiff_t j = q - 1; j >= 0; j--) {
        CW_EACH_LANE(l) sum[l] = node[j][l];
        for (ptrdiff_t k = j + 1; k < q; k++)
            CW_EACH_LANE(l) sum[l] -= of->lower[k * q + j] * u[k][l];
        CW_EACH_LANE(l) u[j][l] = sum[l] / of->lower[j * q + j];
    }
    for (ptrdiff_t j = 0; j < q; j++)
        CW_EACH_LANE(l) {
            u[j][l] += of->mode[j];
            height[l] -= u[j][l] * u[j][l] / 2;
        }
    for (ptrdiff_t i = 0; i < n; i++) {
        CW_EACH_LANE(l) sum[l] = of->eta[i];
        for (ptrdiff_t j = 0; j < q; j++)
            CW_EACH_LANE(l) sum[l] += of->loadings[i * q + j] * u[j][l];
        memcpy(slope[i], sum, sizeof sum);
    }
    for (ptrdiff_t i = 0; i < n; i++)
        if (of->gamma)
            cw_shaped_at_nodes(1, of->shape, of->y[i], of->prior[i], slope[i], height, by_alpha);
        else if (of->shape > 0)
            cw_shaped_at_nodes(0, of->shape, of->y[i], of->prior[i], slope[i], height, by_alpha);
        else if (!of->logistic)
            cw_row_at_nodes(CW_POISSON, of->y[i], of->prior[i], slope[i], height);
        else if ((of->y[i] == 0) | (of->y[i] == 1))
            cw_row_at_nodes(CW_BINARY, of->y[i], of->prior[i], slope[i], height);
        else
            cw_row_at_nodes(CW_PROPORTION, of->y[i], of->prior[i], slope[i], height);
    CW_EACH_LANE(l) weight[l] = height[l] > -700 ? cw_exp(height[l] > -700 ? height[l] : 0) : 0;
    *of->by_alpha += cw_node_dot(weight, by_alpha);
    for (ptrdiff_t i = 0; i < n; i++)
        of->by_eta[i] += cw_node_dot(weight, slope[i]);
    for (ptrdiff_t j = 0; j < q; j++) {
        double weighted[CW_LANES];
        CW_EACH_LANE(l) sum[l] = -u[j][l], weighted[l] = weight[l] * u[j][l];
        for (ptrdiff_t i = 0; i < n; i++) {
            CW_EACH_LANE(l) sum[l] += slope[i][l] * of->loadings[i * q + j];
            of->by_loadings[i * q + j] += cw_node_dot(weighted, slope[i]);
        }
        CW_EACH_LANE(l) sum[l] *= weight[l];
        of->drift[j] += cw_sum_of_eight(sum);
        for (ptrdiff_t i = 0; i < q; i++)
            of->moment[i * q + j] += cw_node_dot(node[i], sum);
    }
    return cw_sum_of_eight(weight);
}
