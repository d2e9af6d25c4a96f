/* The vector loops of branching.pyx, which explains the bounds. */
#ifndef CASEWISE_BRANCHING_H
#define CASEWISE_BRANCHING_H

#include "simd.h"

#define CW_LARGEST_RHO (1 - 1e-6)
#define CW_TURNED 6 /* rows of sums, which fit in the registers of AVX2 */
#define CW_COLUMNS 10 /* of cw_candidates. Each has room up to the next multiple of 8 */

typedef struct {
    Py_ssize_t n, *unit;
    /* At a node whose change is d, with v = Z'r: the root of g, |v|, d'v, |Z|^2 and |r|^2. */
    double *root_leverage, *pull, *along, *design, *resid;
    /* Given which candidates are left. x = gain v, and reach = |x| + error. */
    double *gain, *error, *reach, *score;
} cw_candidates;

typedef struct {
    double length, balance, bar; /* length is |d| */
    double bound;                /* of any completion. If infinite, no gain or error is set */
} cw_node;

/* Copies the candidates' rows into the columns of `block`, whose last ones repeat a row. Returns 0
   if a candidate is not one row. */
CW_CLONES static int cw_gather_rows(double *restrict block, ptrdiff_t stride, const double *rows,
                                    ptrdiff_t width, const Py_ssize_t *offsets,
                                    const Py_ssize_t *units, ptrdiff_t count, int in_order)
{
    for (ptrdiff_t at = 0; at < stride; at += 8) {
        const double *row[8];
        for (ptrdiff_t l = 0; l < 8; l++) {
            const Py_ssize_t *offset = offsets + units[at + l < count ? at + l : at];
            if (offset[1] != offset[0] + 1)
                return 0;
            row[l] = rows + offset[0] * width;
        }
        if (in_order)
            cw_prefetch(row[0] + CW_AHEAD, 8 * width);
        for (ptrdiff_t j = 0; j < width; j++) {
            double column[8] = {row[0][j], row[1][j], row[2][j], row[3][j],
                                row[4][j], row[5][j], row[6][j], row[7][j]};
            CW_EACH_LANE(l) block[j * stride + at + l] = column[l];
        }
    }
    return 1;
}

/* out = matrix.T @ block, for a depth x width matrix. BLAS would spend as long on packing one so
   small. It reads and writes on to the next multiple of CW_TURNED rows. */
CW_CLONES static void cw_turn(double *restrict out, const double *matrix, ptrdiff_t depth,
                              ptrdiff_t width, const double *block, ptrdiff_t stride)
{
    for (ptrdiff_t j = 0; j < width; j += CW_TURNED)
        for (ptrdiff_t at = 0; at < stride; at += 8) {
            double sums[CW_TURNED][8] = {{0}};
            for (ptrdiff_t i = 0; i < depth; i++)
#pragma GCC unroll 8
                for (int k = 0; k < CW_TURNED; k++) {
                    double factor = matrix[i * width + j + k];
                    CW_EACH_LANE(l) sums[k][l] += factor * block[i * stride + at + l];
                }
#pragma GCC unroll 8
            for (int k = 0; k < CW_TURNED; k++)
                CW_EACH_LANE(l) out[(j + k) * stride + at + l] = sums[k][l];
        }
}

/* Measures candidates `first` on, of one row each. w, z and r have a column for each. */
CW_CLONES static void cw_measure_rows(const cw_candidates *of, ptrdiff_t first, ptrdiff_t stride,
                                      const double *w, ptrdiff_t p, const double *z, ptrdiff_t c,
                                      const double *r, const double *change)
{
    for (ptrdiff_t at = 0; at < stride; at += 8) {
        double leverage[8] = {0}, design[8] = {0}, along[8] = {0};
        for (ptrdiff_t j = 0; j < p; j++)
            CW_EACH_LANE(l) leverage[l] += w[j * stride + at + l] * w[j * stride + at + l];
        for (ptrdiff_t j = 0; j < c; j++)
            CW_EACH_LANE(l) {
                design[l] += z[j * stride + at + l] * z[j * stride + at + l];
                along[l] += z[j * stride + at + l] * change[j];
            }
        CW_EACH_LANE(l) {
            ptrdiff_t k = first + at + l;
            double resid = r[at + l];
            of->root_leverage[k] = sqrt(leverage[l]);
            of->pull[k] = sqrt(design[l]) * fabs(resid);
            of->along[k] = along[l] * resid;
            of->design[k] = design[l];
            of->resid[k] = resid * resid;
        }
    }
}

/* The balance that is best for the candidates that pull hardest. */
CW_CLONES static double cw_balance(const cw_candidates *of)
{
    double design = 0, resid = 0;
#pragma omp simd reduction(+ : design, resid)
    for (ptrdiff_t k = 0; k < of->n; k++) {
        double weight = of->pull[k] * of->pull[k];
        design += weight * weight * of->design[k];
        resid += weight * weight * of->resid[k];
    }
    return 0 < design && design < INFINITY && 0 < resid && resid < INFINITY ? sqrt(resid / design) : 1;
}

typedef struct {
    double largest, all, but_one; /* the sums of the m largest values, and of the m - 1 */
} cw_top;

/* Each lane of `held` gets the `depth` largest of its own values, in order and without a branch. */
CW_INLINE void cw_select_top(double (*restrict held)[8], ptrdiff_t depth, const double *values,
                             ptrdiff_t n)
{
#pragma GCC unroll 8
    for (ptrdiff_t k = 0; k < depth; k++)
        CW_EACH_LANE(l) held[k][l] = -INFINITY;
    for (ptrdiff_t at = 0; at < n; at += 8) {
        double falling[8];
        CW_EACH_LANE(l) {
            double value = values[at + l];
            falling[l] = (at + l < n) & (value == value) ? value : -INFINITY;
        }
#pragma GCC unroll 8
        for (ptrdiff_t k = 0; k < depth; k++)
            CW_EACH_LANE(l) {
                double one = falling[l], old = held[k][l];
                double higher = one > old ? one : old, lower = one < old ? one : old;
                held[k][l] = higher, falling[l] = lower;
            }
    }
}

/* Return the largest value, and the sums of the top m and m - 1. `work` has 8 (m + 8) doubles. */
CW_CLONES static cw_top cw_top_of(const double *values, ptrdiff_t n, ptrdiff_t m, double *work)
{
    double(*held)[8] = (double(*)[8])work;
    cw_top top = {0};
    if (m <= 4) /* a constant depth stays in registers */
        cw_select_top(held, 4, values, n);
    else if (m <= 8)
        cw_select_top(held, 8, values, n);
    else
        cw_select_top(held, m, values, n);
    ptrdiff_t taken[8] = {0};
    for (ptrdiff_t k = 0; k < m; k++) {
        ptrdiff_t lane = 0;
        double next = held[0][0];
        for (ptrdiff_t l = 1; l < 8; l++) {
            lane += (l - lane) & -(ptrdiff_t)(held[0][l] > next);
            next = held[0][l] > next ? held[0][l] : next;
        }
        held[0][lane] = held[++taken[lane]][lane];
        top.largest = k ? top.largest : next;
        top.but_one = top.all;
        top.all += next > -INFINITY ? next : 0;
    }
    return top;
}

CW_INLINE void cw_move_candidate(cw_candidates *of, ptrdiff_t to, ptrdiff_t from)
{
    double *columns[] = {of->root_leverage, of->pull, of->along, of->design, of->resid,
                         of->gain,          of->error, of->reach};
    of->unit[to] = of->unit[from];
#pragma GCC unroll 8
    for (int j = 0; j < 8; j++)
        columns[j][to] = columns[j][from];
}

CW_INLINE ptrdiff_t cw_index_of(const double *values, ptrdiff_t n, double value)
{
    ptrdiff_t k = 0;
    while (k < n - 1 && values[k] != value)
        k++;
    return k;
}

/* Drops the candidates that no winning set of m can hold. Returns one to branch on, or -1.
   `work` is for cw_top_of. */
CW_CLONES static ptrdiff_t cw_prune(cw_candidates *candidates, cw_node *node, ptrdiff_t m,
                                    double *work)
{
    cw_candidates of = *candidates;
    double length = node->length, bar = node->bar;
    double by_design = node->balance / 4, by_resid = 1 / (4 * node->balance);
    ptrdiff_t n = of.n;
    cw_top roots = cw_top_of(of.root_leverage, n, m, work);
    node->bound = INFINITY;
    if (!(roots.largest * roots.all < CW_LARGEST_RHO))
        return cw_index_of(of.root_leverage, n, roots.largest);
#pragma omp simd
    for (ptrdiff_t k = 0; k < n; k++) {
        double with_others = of.root_leverage[k] + roots.but_one;
        double rho = of.root_leverage[k] * (with_others < roots.all ? with_others : roots.all);
        double nu = rho / (1 - rho), gain = 1 + nu / 2, norm = gain * of.pull[k];
        double error = nu * (by_design * of.design[k] + by_resid * of.resid[k]);
        of.gain[k] = gain, of.error[k] = error, of.reach[k] = norm + error, of.score[k] = norm;
    }
    cw_top reaches = cw_top_of(of.reach, n, m, work);
    node->bound = length + reaches.all;
    if (n < m || node->bound < bar)
        return -1;
    /* By direction: |d + sum(x)| + sum(error) >= bar needs sum(score) >= bar^2 - |d|^2. */
    cw_top norms = cw_top_of(of.score, n, m, work);
#pragma omp simd
    for (ptrdiff_t k = 0; k < n; k++) {
        double norm = of.score[k], with_others = norm + norms.but_one;
        of.score[k] = 2 * (of.gain[k] * of.along[k] + bar * of.error[k]) +
                      norm * (with_others < norms.all ? with_others : norms.all);
    }
    cw_top scores = cw_top_of(of.score, n, m, work);
    double rounding = 1e-12 * node->bound * node->bound; /* as the squares cancel */
    double least_score = bar * bar - length * length - scores.but_one - rounding;
    double least_reach = bar - length - reaches.but_one;
    ptrdiff_t kept = 0;
#pragma omp simd reduction(+ : kept)
    for (ptrdiff_t k = 0; k < n; k++) {
        ptrdiff_t keep = (of.score[k] >= least_score) & (of.reach[k] >= least_reach) ? 1 : 0;
        of.score[k] = keep ? of.score[k] : -INFINITY;
        kept += keep;
    }
    if (kept < m)
        return -1;
    for (ptrdiff_t k = 0, last = n; last > kept && k < kept; k++)
        if (of.score[k] == -INFINITY) {
            while (of.score[--last] == -INFINITY)
                ;
            cw_move_candidate(&of, k, last);
            of.score[k] = of.score[last];
        }
    candidates->n = kept;
    return cw_index_of(of.score, kept, cw_top_of(of.score, kept, 1, work).largest);
}

#endif
