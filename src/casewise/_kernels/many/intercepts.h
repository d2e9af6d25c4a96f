/* REML for a tile of responses with a random intercept, and its refits without units.

   theta is the intercept's variance over the residual one. In t = log(1 + theta max(sum(w))), the
   deviance and the estimates are analytic within pi of the real line. So a few Chebyshev nodes on
   an interval of length 1 give them to about 1e-8, and every deletion shares those nodes. */
#include "tile.h"

#define CW_NODES 8
#define CW_MOST_T 22.0 /* beyond this, the Gram matrix keeps too few digits */

enum { CW_OF_DEVIANCE = CW_RSS + 1, CW_CURVES };

typedef struct {
    const double *places, *to_powers; /* the nodes in [-1, 1], and the inverse of their powers */
    cw_lanes widest, low, best;       /* max(sum(w)), the interval's lower end, and the optimum */
    cw_lanes ridges;                  /* how often the scan's deviance rose and then fell */
    cw_lanes theta[CW_NODES], log_volume[CW_NODES], values[CW_CURVES][CW_NODES];
} cw_profile;

CW_INLINE void cw_theta(double *theta, const cw_profile *at, const double *t, double plus)
{
    CW_EACH(l) theta[l] = (cw_exp(t[l] + plus) - 1) / at->widest[l];
}

CW_INLINE void cw_add_log(double *total, double *product, double sign)
{
    CW_EACH(l) total[l] += sign * cw_ln(product[l]), product[l] = 1;
}

/* Find the Gram matrix and log det V at theta, from the least-squares `gram`. */
CW_CLONES static void cw_gram_at(cw_lanes *gram, double *log_volume, const cw_tile *t,
                                 cw_lanes *plain, const double *theta)
{
    cw_lanes volume;
    cw_copy(gram, plain, CW_AT(t->p + 1, 0));
    cw_fill(volume, 1), cw_fill(log_volume, 0);
    for (ptrdiff_t g = 0; g < t->clusters; g++) {
        cw_add_cluster(gram, volume, t->sums + g * (t->p + 2), t->p, theta, -1);
        if (g % 16 == 15 || g == t->clusters - 1)
            cw_add_log(log_volume, volume, 1);
    }
}

/* Add the rest of the deviance to log det V, once `without` has been read into `found`. */
CW_INLINE void cw_finish_deviance(double *deviance, const cw_tile *t)
{
    cw_lanes product;
    cw_fill(product, 1);
    for (ptrdiff_t k = 0; k < t->p; k++) {
        double *inverse = t->without.inverse[k];
        CW_EACH(l) product[l] *= cw_choose(inverse[l] > 0, inverse[l] * t->least[l], 1);
        if (k % 16 == 15 || k == t->p - 1)
            cw_add_log(deviance, product, -1);
    }
    CW_EACH(l) {
        double rss = t->found[CW_RSS][l];
        deviance[l] += t->found[CW_DF][l] * cw_ln(rss > 1e-300 ? rss : 1e-300);
    }
}

/* Find a polynomial's value, its slope and half of its curvature. */
CW_INLINE void cw_polynomial(cw_lanes *out, cw_lanes *powers, const double *x)
{
    CW_EACH(l) {
        double value = 0, slope = 0, half = 0;
        CW_UNROLLED
        for (int k = CW_NODES - 1; k >= 0; k--) {
            half = half * x[l] + slope;
            slope = slope * x[l] + value;
            value = value * x[l] + powers[k][l];
        }
        out[0][l] = value, out[1][l] = slope, out[2][l] = half;
    }
}

/* Minimise the interpolated deviance, without a unit if one is given. The status is unsettled in
   a lane whose optimum is outside the interval, and `optimum` is then the nearer end. */
CW_CLONES static void cw_optimise(double *optimum, const cw_tile *t, cw_profile *at,
                                  const cw_unit *u)
{
    cw_lanes left, x, powers[CW_CURVES][CW_NODES], curves[CW_CURVES][3], *found = t->found;
    cw_lanes *deviance = curves[CW_OF_DEVIANCE];
    CW_EACH(l) left[l] = t->count[l];
    if (u)
        cw_gather_unit(left, t, u);
    for (int k = 0; k < CW_NODES; k++) {
        cw_lanes *gram = t->nodes + k * CW_AT(t->p + 1, 0);
        cw_copy(at->values[CW_OF_DEVIANCE] + k, at->log_volume + k, 1);
        if (u)
            cw_factor_without(at->values[CW_OF_DEVIANCE][k], t, u, gram, at->theta[k]);
        else
            cw_factorise(&t->without, gram, t);
        cw_read_factor(t, &t->without, left);
        cw_finish_deviance(at->values[CW_OF_DEVIANCE][k], t);
        for (int j = 0; j <= CW_RSS; j++)
            cw_copy(at->values[j] + k, found + j, 1);
    }
    for (int j = 0; j < CW_CURVES; j++)
        for (int k = 0; k < CW_NODES; k++)
            cw_combine(powers[j][k], at->values[j][0], at->to_powers + k * CW_NODES, 1,
                    CW_NODES);
    CW_EACH(l) x[l] = 2 * (at->best[l] - at->low[l]) - 1;
    for (int steps = 0; steps < 6; steps++) {
        cw_polynomial(deviance, powers[CW_OF_DEVIANCE], x);
        CW_EACH(l) {
            double slope = deviance[1][l], curvature = 2 * deviance[2][l], size = fabs(slope);
            double next = x[l] - (size > 1e-8 ? slope / (curvature > size ? curvature : size) : 0);
            x[l] = next < -1 ? -1 : next > 1 ? 1 : next;
        }
    }
    for (int j = 0; j < CW_CURVES; j++)
        cw_polynomial(curves[j], powers[j], x);
    for (int j = 0; j <= CW_RSS; j++)
        cw_copy(found + j, curves[j], 1);
    cw_judge_deletion(t);
    CW_EACH(l) {
        double slope = deviance[1][l], curvature = 2 * deviance[2][l];
        double t_best = at->low[l] + (x[l] + 1) / 2;
        double downhill = t_best == 0 && slope > 0 ? 0 : slope;
        double gradient = curves[CW_VARIANCE][1][l] / curves[CW_VARIANCE][0][l] +
                          curves[CW_RSS][1][l] / curves[CW_RSS][0][l];
        double spread = t_best > 0 && curvature > 1e-6 ? gradient * gradient / curvature : 0;
        optimum[l] = t_best;
        found[CW_SATTERTHWAITE][l] = 1 / (1 / found[CW_DF][l] + spread);
        /* Rounding in the Gram matrix grows with theta, and so does that of the slope. */
        double noise = 1e-7 + 1e-12 * left[l] * at->theta[CW_NODES - 1][l] * at->widest[l];
        /* A deviance that only levels off has its optimum at a residual variance of 0. */
        noise = t_best > 10 && curvature < 0.01 ? 0 : noise;
        found[CW_STATUS][l] = fabs(downhill) < noise ? found[CW_STATUS][l] : CW_UNSETTLED;
    }
}

/* Scan the deviance, which may have several valleys. */
CW_INLINE void cw_scan(const cw_tile *t, cw_profile *at)
{
    cw_lanes least, deviance, zero = {0}, last, has_risen = {0};
    double furthest = 0;
    cw_fill(least, INFINITY), cw_fill(last, INFINITY), cw_fill(at->best, 0);
    for (double trial = 0; trial <= CW_MOST_T && trial < furthest + 5; trial += 0.5) {
        cw_theta(t->theta, at, zero, trial);
        cw_gram_at(t->rest, deviance, t, t->gram, t->theta);
        cw_factorise(&t->without, t->rest, t);
        cw_read_factor(t, &t->without, t->count);
        cw_finish_deviance(deviance, t);
        for (ptrdiff_t l = 0; l < CW_BLOCK; l++) {
            if (t->status[l] != CW_OK || trial >= at->best[l] + 5)
                continue;
            at->ridges[l] += has_risen[l] && deviance[l] < last[l];
            has_risen[l] = deviance[l] > last[l], last[l] = deviance[l];
            if (deviance[l] < least[l] - 1e-8)
                least[l] = deviance[l], at->best[l] = furthest = trial;
        }
    }
}

/* Estimate theta after least squares, from its present value if the start is warm. The clusters'
   rows are `all`. This leaves the fit at theta in `gram` and `full`, and its test in `found`. */
CW_CLONES static void cw_fit_intercepts(const cw_tile *t, cw_profile *at, const cw_unit *all,
                                        int warm)
{
    ptrdiff_t p = t->p, size = CW_AT(p + 1, 0);
    cw_lanes optimum, plain_rss, *status = t->found + CW_STATUS;
    cw_fill(at->widest, 1e-300);
    for (ptrdiff_t g = 0; g < t->clusters; g++) {
        cw_lanes *sums = t->sums + g * (p + 2);
        cw_sum_rows(sums, t, all->rows, all->starts[g], all->starts[g + 1]);
        CW_EACH(l) at->widest[l] = sums[p + 1][l] > at->widest[l] ? sums[p + 1][l] : at->widest[l];
    }
    for (ptrdiff_t l = 0; l < CW_BLOCK; l++) {
        plain_rss[l] = t->full.rss[l], t->full.rss[l] = 0; /* so that no remainder is too small */
        if (t->status[l] == CW_OK && !(plain_rss[l] > 0))
            t->status[l] = CW_NOT_ESTIMABLE;
        at->best[l] = cw_ln_one_plus(t->theta[l] * at->widest[l]);
    }
    cw_fill(at->ridges, 0);
    if (!warm)
        cw_scan(t, at);
    for (int moves = 0, waiting = 1; waiting && moves < 20; moves++) {
        CW_EACH(l) at->low[l] = at->best[l] > 0.5 ? at->best[l] - 0.5 : 0;
        for (int k = 0; k < CW_NODES; k++) {
            cw_theta(at->theta[k], at, at->low, (at->places[k] + 1) / 2);
            cw_gram_at(t->nodes + k * size, at->log_volume[k], t, t->gram, at->theta[k]);
        }
        cw_optimise(optimum, t, at, NULL);
        waiting = 0;
        for (ptrdiff_t l = 0; l < CW_BLOCK; l++)
            if (t->status[l] == CW_OK && status[0][l] == CW_UNSETTLED && optimum[l] < CW_MOST_T)
                at->best[l] = optimum[l], waiting = 1;
    }
    for (ptrdiff_t l = 0; l < CW_BLOCK; l++) {
        if (t->status[l] == CW_OK && (status[0][l] == CW_UNSETTLED || optimum[l] >= CW_MOST_T))
            t->status[l] = CW_NOT_CONVERGED;
        at->best[l] = t->status[l] == CW_OK ? optimum[l] : at->low[l];
    }
    cw_theta(t->theta, at, at->best, 0);
    cw_gram_at(t->rest, optimum, t, t->gram, t->theta);
    cw_copy(t->gram, t->rest, size);
    cw_factorise(&t->full, t->gram, t);
}
