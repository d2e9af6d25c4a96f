/* Newton's method for a tile of Poisson or negative binomial responses, with the log link. */
#include "tile.h"

#define CW_MOST_STEPS 100
#define CW_SETTLED 1e-15 /* Newton's decrement */
#define CW_LONGEST 5.0   /* of one step, in any row's linear predictor */

/* Find each row's observed information, score and deviance, and put its expected information in
   `delta`. alpha is 1 / shape. Below the `floor` of the linear predictor, the deviance goes on as
   a parabola, as in DESeq2. */
CW_CLONES static void cw_count_rows(const cw_tile *t, const double *alpha, double floor)
{
    for (ptrdiff_t i = 0; i < t->n; i++)
        CW_EACH(l) {
            double y = t->y[i][l], a = alpha[l] + 1e-100, given = t->eta[i][l];
            double below = given < floor ? floor - given : 0, eta = given + below;
            eta = eta < -300 ? -300 : eta > 300 ? 300 : eta;
            double mean = cw_exp(eta), damping = 1 / (1 + a * mean);
            double score = (y - mean) * damping, expected = mean * damping;
            double ratio = (1 + a * y) * damping;
            double log_ratio = cw_ln(ratio) + (fabs(ratio - 1) < 0.5 ? a * score - (ratio - 1) : 0);
            double deviance = 2 * (y * (t->log_y[i][l] - eta) - (y + 1 / a) * log_ratio);
            t->delta[i][l] = t->prior[i][l] * expected;
            t->weight[i][l] = t->prior[i][l] * expected * (below > 0 ? 1 : ratio);
            t->score[i][l] = t->prior[i][l] * (score + expected * below);
            t->square[i][l] = t->prior[i][l] * (deviance + below * (2 * score + expected * below));
        }
}

/* Start from least squares on the log counts. */
CW_INLINE void cw_start_counts(const cw_tile *t, const double *alpha)
{
    for (ptrdiff_t i = 0; i < t->n; i++)
        CW_EACH(l) {
            double mean = t->y[i][l] + 0.5, w = t->prior[i][l] * mean / (1 + alpha[l] * mean);
            t->weight[i][l] = w;
            t->score[i][l] = w * (cw_ln(mean) - t->offset[i][l]);
        }
    cw_factor_rows(t, CW_NULL);
    memset(t->coef, 0, t->p * sizeof(cw_lanes));
    cw_take_step(t);
}

/* Put Newton's step in `spare` and `delta`, for the lanes that are to take a new one. */
CW_INLINE void cw_new_step(const cw_tile *t, const double *is_new, double *longest)
{
    ptrdiff_t p = t->p;
    for (ptrdiff_t k = 0; k < p; k++)
        CW_EACH(l)
            t->spare[k][l] = cw_choose(is_new[l] > 0, -t->full.v[CW_AT(p, k)][l], t->spare[k][l]);
    cw_fill(longest, CW_LONGEST);
    for (ptrdiff_t i = 0; i < t->n; i++) {
        cw_combine(t->delta[i], t->spare[0], t->q + i * p, 1, p);
        CW_EACH(l) { /* a zero count may fall without limit */
            double delta = t->delta[i][l], eta = t->eta[i][l];
            double reach = t->y[i][l] > 0 ? fabs(delta) : delta + (eta < 0 ? eta : 0);
            longest[l] = t->prior[i][l] > 0 && reach > longest[l] ? reach : longest[l];
        }
    }
}

/* Fit from `coef` if the start is warm. The rows are left with their observed information. */
CW_CLONES static void cw_fit_counts(const cw_tile *t, const double *alpha, double floor, int warm)
{
    ptrdiff_t n = t->n, p = t->p;
    cw_lanes active, best, length = {0}, is_new, longest, change, noise = {0};
    if (!warm)
        cw_start_counts(t, alpha);
    for (ptrdiff_t i = 0; i < n; i++) {
        cw_combine(t->eta[i], t->coef[0], t->q + i * p, 1, p);
        CW_EACH(l) {
            t->eta[i][l] += t->offset[i][l];
            t->log_y[i][l] = cw_ln(t->y[i][l] > 0 ? t->y[i][l] : 1);
            noise[l] += 1e-13 * t->prior[i][l] * (t->y[i][l] + 1);
        }
    }
    CW_EACH(l) active[l] = t->status[l] == CW_OK ? 1 : 0, best[l] = INFINITY;
    memset(t->spare, 0, p * sizeof(cw_lanes));
    for (int steps = 0;; steps++) {
        double waiting = 0;
        cw_count_rows(t, alpha, floor);
        cw_factor_rows(t, CW_NULL / 10);
        cw_fill(change, 0); /* the decrement, summed apart from the deviance to keep its digits */
        for (ptrdiff_t k = 0; k < p; k++)
            CW_EACH(l) change[l] -= t->full.v[CW_AT(p, k)][l] * t->gram[CW_AT(p, k)][l];
        for (ptrdiff_t l = 0; l < CW_BLOCK; l++) {
            double deviance = t->gram[CW_AT(p, p)][l];
            is_new[l] = deviance <= best[l] + noise[l] + 1e-13 * deviance;
            best[l] = is_new[l] ? deviance : best[l];
            waiting += active[l] = active[l] && !(is_new[l] && change[l] < CW_SETTLED);
        }
        if (!waiting || steps == CW_MOST_STEPS)
            break;
        cw_new_step(t, is_new, longest);
        CW_EACH(l) { /* a lane whose deviance rose goes half of the way back */
            length[l] = is_new[l] > 0 ? CW_LONGEST / longest[l] : length[l] / 2;
            change[l] = active[l] * (is_new[l] > 0 ? length[l] : -length[l]);
        }
        for (ptrdiff_t k = 0; k < p; k++)
            CW_EACH(l) t->coef[k][l] += change[l] * t->spare[k][l];
        for (ptrdiff_t i = 0; i < n; i++)
            CW_EACH(l) t->eta[i][l] += change[l] * t->delta[i][l];
    }
    CW_EACH(l) t->status[l] = active[l] > 0 ? CW_NOT_CONVERGED : t->status[l];
    /* The steps stop at the edge of a null direction, so a wider margin tells it from the rest. */
    CW_EACH(l) t->least[l] *= 1000;
    cw_factorise(&t->full, t->gram, t);
}

/* Change to the expected information, from which errors and Cook's distances come. */
CW_CLONES static void cw_expect(const cw_tile *t)
{
    cw_copy(t->weight, t->delta, t->n);
    cw_factor_rows(t, 100 * CW_NULL);
}

/* A target that the rows could estimate, and that has no information at the fit, is infinite. */
CW_CLONES static void cw_mark_separated(const cw_tile *t)
{
    cw_tile structure = *t;
    cw_lanes least;
    int any = 0;
    for (ptrdiff_t l = 0; l < CW_BLOCK; l++)
        any |= t->status[l] == CW_NOT_ESTIMABLE;
    if (!any)
        return;
    structure.weight = t->prior, structure.gram = t->rest;
    structure.full = t->without, structure.least = least;
    cw_factor_rows(&structure, CW_NULL);
    for (ptrdiff_t l = 0; l < CW_BLOCK; l++)
        if (t->status[l] == CW_NOT_ESTIMABLE && t->without.inverse[t->p - 1][l] > 0)
            t->status[l] = CW_SEPARATED;
}
