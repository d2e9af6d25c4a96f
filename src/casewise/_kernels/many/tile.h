/* A tile is CW_BLOCK responses, each in a lane of its own. They share the orthonormal design q,
   whose last column is the target's. This file fits them by weighted least squares, and deletes
   units with the weights held. */
#ifndef CASEWISE_TILE_H
#define CASEWISE_TILE_H

#include "vector_math.h"

#define CW_EACH(l) _Pragma("omp simd") for (ptrdiff_t l = 0; l < CW_BLOCK; l++)
#define CW_AT(j, k) ((j) * ((j) + 1) / 2 + (k)) /* in a packed lower triangle */
#define CW_RUN_OF_ROWS 56  /* whose weights stay in the fastest cache */
#define CW_NULL 1e-12      /* a direction with this share of the information has none */
#define CW_LEAST_LEFT 1e-5 /* a smaller remainder of a subtraction has too few digits */

typedef double cw_lanes[CW_BLOCK];

/* These equal the codes in _status.py. */
enum { CW_OK, CW_MISSING, CW_NOT_ESTIMABLE = 3, CW_NOT_CONVERGED, CW_SEPARATED = 6,
       CW_CONSTANT = 8, CW_INVALID = 254, CW_UNSETTLED };

/* What is found for a fit, or for a deletion. tiles.pyx describes each. */
enum { CW_ESTIMATE, CW_VARIANCE, CW_RSS, CW_DF, CW_STATUS, CW_MOVE, CW_SHIFT, CW_SATTERTHWAITE,
       CW_RATIO, CW_FIELDS };

/* V G V' is diagonal, for the Gram matrix G of q and the residual. V has a unit diagonal, so its
   last row is minus the least-squares step, and the last pivot is the residual sum of squares. */
typedef struct {
    cw_lanes *v, *inverse; /* the inverse pivots, with 0 for a direction that has no information */
    double *rss, *rank;
} cw_factor;

typedef struct {
    ptrdiff_t n, p, clusters;
    const double *q;
    double null; /* the value that the target is tested against */
    const ptrdiff_t *cluster_of;
    int is_plain; /* every weight is 1, so the design's own factor serves all lanes */
    cw_lanes *y, *prior, *offset;         /* the input, with a prior weight of 0 if it is missing */
    cw_lanes *weight, *score, *square;    /* each row's w, w e and w e^2, or their like in a GLM */
    cw_lanes *eta, *delta, *log_y;        /* of each row, for counts */
    cw_lanes *coef, *gram, *own, *rest;   /* own and rest are a unit's and the others' */
    cw_lanes *sums, *pieces, *nodes, *spare, *found;
    cw_factor full, without;
    double *count, *status, *least, *theta;
} cw_tile;

/* A unit's rows, in the order of their clusters. Piece k is rows[starts[k]:starts[k + 1]]. */
typedef struct {
    const ptrdiff_t *rows, *starts;
    ptrdiff_t pieces;
} cw_unit;

CW_INLINE void cw_fill(double *out, double value) { CW_EACH(l) out[l] = value; }

CW_INLINE void cw_copy(cw_lanes *out, cw_lanes *in, ptrdiff_t count)
{
    memcpy(out, in, count * sizeof(cw_lanes));
}

/* Sum the first `count` of some consecutive lanes, each times its factor. */
CW_INLINE void cw_combine(double *restrict out, const double *restrict lanes, const double *factors,
                          ptrdiff_t step, ptrdiff_t count)
{
    for (ptrdiff_t half = 0; half < CW_BLOCK; half += CW_BLOCK / 2) {
        double sums[CW_BLOCK / 2] = {0}; /* which fit in the registers of AVX2 or NEON */
        for (ptrdiff_t i = 0; i < count; i++) {
            double factor = factors[i * step];
#pragma omp simd
            for (int l = 0; l < CW_BLOCK / 2; l++)
                sums[l] += factor * lanes[i * CW_BLOCK + half + l];
        }
#pragma omp simd
        for (int l = 0; l < CW_BLOCK / 2; l++)
            out[half + l] = sums[l];
    }
}

/* Add up lanes[i] * q[i, j] * q[i, k] over some rows. An index of -1 stands for a factor of 1.
   Without a list, the rows are from `start` to `stop`, and there are at most CW_RUN_OF_ROWS. */
CW_INLINE void cw_add_rows(double *restrict out, const cw_tile *t, cw_lanes *lanes, ptrdiff_t j,
                           ptrdiff_t k, const ptrdiff_t *rows, ptrdiff_t start, ptrdiff_t stop)
{
    double factors[CW_RUN_OF_ROWS], sums[CW_BLOCK];
    for (ptrdiff_t at = start; at < stop; at++) {
        const double *x = t->q + (rows ? rows[at] : at) * t->p;
        double factor = (j < 0 ? 1 : x[j]) * (k < 0 ? 1 : x[k]);
        if (rows)
            CW_EACH(l) out[l] += factor * lanes[rows[at]][l];
        else
            factors[at - start] = factor;
    }
    if (!rows) {
        cw_combine(sums, lanes[start], factors, 1, stop - start);
        CW_EACH(l) out[l] += sums[l];
    }
}

/* Find the Gram matrix of some rows, or with `first` = p only the residual's row of it. */
CW_CLONES static void cw_gram(cw_lanes *gram, const cw_tile *t, ptrdiff_t first,
                              const ptrdiff_t *rows, ptrdiff_t start, ptrdiff_t stop)
{
    ptrdiff_t p = t->p;
    memset(gram + CW_AT(first, 0), 0, (CW_AT(p + 1, 0) - CW_AT(first, 0)) * sizeof(cw_lanes));
    for (ptrdiff_t from = start; from < stop; from += CW_RUN_OF_ROWS) {
        ptrdiff_t to = from + CW_RUN_OF_ROWS < stop ? from + CW_RUN_OF_ROWS : stop;
        for (ptrdiff_t j = first; j < p; j++)
            for (ptrdiff_t k = 0; k <= j; k++)
                cw_add_rows(gram[CW_AT(j, k)], t, t->weight, j, k, rows, from, to);
        for (ptrdiff_t k = 0; k < p; k++)
            cw_add_rows(gram[CW_AT(p, k)], t, t->score, k, -1, rows, from, to);
        cw_add_rows(gram[CW_AT(p, p)], t, t->square, -1, -1, rows, from, to);
    }
}

/* A pivot is null if it is small for the length of its row of V, by which rounding is magnified. */
CW_CLONES static void cw_factorise(const cw_factor *f, cw_lanes *gram, const cw_tile *t)
{
    cw_fill(f->rank, 0);
    for (ptrdiff_t k = 0; k <= t->p; k++) {
        cw_lanes *v = f->v + CW_AT(k, 0), *g = gram + CW_AT(k, 0), pivot, c;
        CW_EACH(l) pivot[l] = g[k][l];
        for (ptrdiff_t j = 0; j < k; j++) {
            cw_lanes *earlier = f->v + CW_AT(j, 0);
            CW_EACH(l) c[l] = g[j][l];
            for (ptrdiff_t i = 0; i < j; i++)
                CW_EACH(l) c[l] += earlier[i][l] * g[i][l];
            CW_EACH(l) {
                double multiple = -c[l] * f->inverse[j][l];
                pivot[l] += multiple * c[l];
                v[j][l] = c[l] = multiple;
            }
            for (ptrdiff_t i = 0; i < j; i++)
                CW_EACH(l) v[i][l] += c[l] * earlier[i][l];
        }
        cw_fill(v[k], 1);
        if (k == t->p) {
            CW_EACH(l) f->rss[l] = pivot[l];
            break;
        }
        cw_fill(c, 1);
        for (ptrdiff_t j = 0; j < k; j++)
            CW_EACH(l) c[l] += v[j][l] * v[j][l];
        CW_EACH(l) {
            double kept = pivot[l] > t->least[l] * c[l] ? 1 : 0;
            f->inverse[k][l] = kept / (kept > 0 ? pivot[l] : 1);
            f->rank[l] += kept;
        }
    }
}

/* Factor the rows' present weights. A direction with under this `share` of their trace is null. */
CW_INLINE void cw_factor_rows(const cw_tile *t, double share)
{
    cw_gram(t->gram, t, 0, NULL, 0, t->n);
    cw_fill(t->least, 0);
    for (ptrdiff_t k = 0; k < t->p; k++)
        CW_EACH(l) t->least[l] += share * t->gram[CW_AT(k, k)][l];
    cw_factorise(&t->full, t->gram, t);
}

/* Find x' inv(A) x for a vector that the lanes share, and the last entry of inv(A) x. */
CW_INLINE void cw_leverage(double *restrict total, double *restrict last, const cw_tile *t,
                           const double *x)
{
    cw_fill(total, 0);
    for (ptrdiff_t k = 0; k < t->p; k++) {
        cw_lanes along;
        cw_combine(along, t->full.v[CW_AT(k, 0)], x, 1, k + 1);
        CW_EACH(l) {
            last[l] = along[l] * t->full.inverse[k][l];
            total[l] += along[l] * last[l];
        }
    }
}

CW_INLINE void cw_take_step(const cw_tile *t)
{
    for (ptrdiff_t k = 0; k < t->p; k++)
        CW_EACH(l) t->coef[k][l] -= t->full.v[CW_AT(t->p, k)][l];
}

/* Replace y by its residual from least squares. */
CW_CLONES static void cw_fit_linear(const cw_tile *t)
{
    ptrdiff_t n = t->n, p = t->p;
    cw_lanes size = {0}, rss = {0}, fitted;
    memset(t->coef, 0, p * sizeof(cw_lanes));
    if (t->is_plain) {
        memset(t->gram, 0, CW_AT(p + 1, 0) * sizeof(cw_lanes));
        for (ptrdiff_t k = 0; k < p; k++) {
            cw_combine(t->coef[k], t->y[0], t->q + k, p, n);
            cw_fill(t->gram[CW_AT(k, k)], 1);
            cw_fill(t->full.inverse[k], 1);
        }
        cw_copy(t->full.v, t->gram, CW_AT(p + 1, 0));
        cw_fill(t->full.rank, p);
        cw_fill(t->least, CW_NULL * p);
    } else {
        for (ptrdiff_t i = 0; i < n; i++)
            CW_EACH(l) t->score[i][l] = t->weight[i][l] * t->y[i][l];
        cw_factor_rows(t, CW_NULL);
        cw_take_step(t);
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        cw_combine(fitted, t->coef[0], t->q + i * p, 1, p);
        CW_EACH(l) {
            double w = t->weight[i][l], e = t->y[i][l] - fitted[l];
            size[l] += w * t->y[i][l] * t->y[i][l];
            t->score[i][l] = w * e;
            rss[l] += t->square[i][l] = w * e * e;
        }
    }
    if (t->is_plain) {
        CW_EACH(l) t->full.rss[l] = t->gram[CW_AT(p, p)][l] = rss[l];
    } else { /* a second step wins back the digits that the Gram matrix lost */
        cw_gram(t->gram, t, p, NULL, 0, n);
        cw_factorise(&t->full, t->gram, t);
    }
    /* A sum of squares that is only rounding, or too small to divide by, is 0. */
    CW_EACH(l) t->full.rss[l] = t->full.rss[l] > 1e-28 * n * size[l] + 1e-290 ? t->full.rss[l] : 0;
}

/* Put the target's estimate and its test's parts in `found`, for a fit to so many rows. */
CW_INLINE void cw_read_factor(const cw_tile *t, const cw_factor *f, const double *rows)
{
    ptrdiff_t p = t->p;
    CW_EACH(l) {
        t->found[CW_ESTIMATE][l] = t->coef[p - 1][l] - f->v[CW_AT(p, p - 1)][l];
        t->found[CW_VARIANCE][l] = f->inverse[p - 1][l];
        t->found[CW_RSS][l] = f->rss[l];
        t->found[CW_DF][l] = rows[l] - f->rank[l];
    }
}

/* Give each row of `contrasts` its value and its unscaled variance, or NaN if it has none. */
CW_CLONES static void cw_contrast(cw_lanes *out, const cw_tile *t, const double *contrast)
{
    cw_lanes last, along, length;
    double size = cw_dot(contrast, contrast, t->p);
    cw_leverage(out[1], last, t, contrast);
    cw_combine(out[0], t->coef[0], contrast, 1, t->p);
    cw_combine(along, t->full.v[CW_AT(t->p, 0)], contrast, 1, t->p);
    CW_EACH(l) out[0][l] -= along[l];
    for (ptrdiff_t k = 0; k < t->p && !t->is_plain; k++) {
        cw_lanes *v = t->full.v + CW_AT(k, 0);
        cw_combine(along, v[0], contrast, 1, k + 1);
        cw_fill(length, 0);
        for (ptrdiff_t j = 0; j <= k; j++)
            CW_EACH(l) length[l] += v[j][l] * v[j][l];
        CW_EACH(l) {
            double null = t->full.inverse[k][l] > 0 ? 0 : along[l] * along[l];
            double lost = null > 1e-10 * size * length[l] ? NAN : 0;
            out[0][l] += lost, out[1][l] += lost;
        }
    }
}

/* Find the greatest variance of any row's linear predictor, which bounds a step's effect. */
CW_CLONES static void cw_widest_row(double *widest, const cw_tile *t)
{
    cw_lanes total, last;
    cw_fill(widest, 0);
    for (ptrdiff_t i = 0; i < t->n; i++) {
        cw_leverage(total, last, t, t->q + i * t->p);
        CW_EACH(l) widest[l] = t->prior[i][l] > 0 && total[l] > widest[l] ? total[l] : widest[l];
    }
}

CW_INLINE void cw_judge_deletion(const cw_tile *t)
{
    double null = t->null;
    CW_EACH(l) {
        double status = t->found[CW_VARIANCE][l] > 0 ? CW_OK : CW_NOT_ESTIMABLE;
        double left = t->found[CW_RSS][l] - CW_LEAST_LEFT * t->full.rss[l];
        t->found[CW_RATIO][l] = (t->found[CW_ESTIMATE][l] - null) / sqrt(t->found[CW_VARIANCE][l]);
        t->found[CW_STATUS][l] = left > 0 ? status : CW_UNSETTLED;
    }
}

/* Delete one row by its leverage. Return 0 if it holds nearly all of some direction. */
CW_CLONES static int cw_delete_row(const cw_tile *t, ptrdiff_t i)
{
    const double *x = t->q + i * t->p;
    cw_lanes total, last, left, *found = t->found;
    ptrdiff_t kept = 0;
    if (t->is_plain) {
        cw_fill(total, cw_dot(x, x, t->p));
        cw_fill(last, x[t->p - 1]);
    } else {
        cw_leverage(total, last, t, x);
    }
    cw_read_factor(t, &t->full, t->count);
    CW_EACH(l) {
        double w = t->weight[i][l], inflation = 1 / (left[l] = 1 - w * total[l]);
        double step = t->score[i][l] * inflation, gain = t->score[i][l] * (step * total[l]);
        found[CW_ESTIMATE][l] -= last[l] * step;
        found[CW_VARIANCE][l] += w * last[l] * last[l] * inflation;
        found[CW_RSS][l] -= t->square[i][l] + gain;
        found[CW_DF][l] -= t->prior[i][l] > 0 ? 1 : 0;
        found[CW_MOVE][l] = gain * inflation;
    }
    cw_judge_deletion(t);
    for (ptrdiff_t l = 0; l < CW_BLOCK; l++)
        kept += left[l] > CW_LEAST_LEFT;
    return kept == CW_BLOCK;
}

/* Find the sums of w q, of w e and of w over some rows. */
CW_CLONES static void cw_sum_rows(cw_lanes *sums, const cw_tile *t, const ptrdiff_t *rows,
                                  ptrdiff_t start, ptrdiff_t stop)
{
    memset(sums, 0, (t->p + 2) * sizeof(cw_lanes));
    for (ptrdiff_t k = 0; k < t->p; k++)
        cw_add_rows(sums[k], t, t->weight, k, -1, rows, start, stop);
    cw_add_rows(sums[t->p], t, t->score, -1, -1, rows, start, stop);
    cw_add_rows(sums[t->p + 1], t, t->weight, -1, -1, rows, start, stop);
}

/* Sum a unit's rows into `own` and `pieces`, and count the rows that are left. */
CW_INLINE void cw_gather_unit(double *left, const cw_tile *t, const cw_unit *u)
{
    cw_gram(t->own, t, 0, u->rows, u->starts[0], u->starts[u->pieces]);
    for (ptrdiff_t k = 0; k < u->pieces; k++)
        cw_sum_rows(t->pieces + k * (t->p + 2), t, u->rows, u->starts[k], u->starts[k + 1]);
    CW_EACH(l) left[l] = t->count[l];
    for (ptrdiff_t at = u->starts[0]; at < u->starts[u->pieces]; at++)
        CW_EACH(l) left[l] -= t->prior[u->rows[at]][l] > 0 ? 1 : 0;
}

/* A random intercept takes theta / (1 + theta sum(w)) of a cluster's squared sums from the Gram
   matrix. Add `sign` times that, and multiply `volume` by the denominator. */
CW_INLINE void cw_add_cluster(cw_lanes *gram, double *volume, cw_lanes *sums, ptrdiff_t p,
                              const double *theta, double sign)
{
    cw_lanes share, scaled;
    CW_EACH(l) {
        double spread = 1 + theta[l] * sums[p + 1][l];
        share[l] = sign * theta[l] / spread;
        volume[l] *= spread;
    }
    for (ptrdiff_t j = 0; j <= p; j++) {
        CW_EACH(l) scaled[l] = share[l] * sums[j][l];
        for (ptrdiff_t k = 0; k <= j; k++)
            CW_EACH(l) gram[CW_AT(j, k)][l] += scaled[l] * sums[k][l];
    }
}

CW_INLINE cw_lanes *cw_cluster_sums(const cw_tile *t, const cw_unit *u, ptrdiff_t piece)
{
    return t->sums + t->cluster_of[u->rows[u->starts[piece]]] * (t->p + 2);
}

/* Factor `gram` without a gathered unit, and add the change in log det V to `log_volume`. */
CW_CLONES static void cw_factor_without(double *log_volume, const cw_tile *t, const cw_unit *u,
                                        cw_lanes *gram, const double *theta)
{
    ptrdiff_t p = t->p;
    for (ptrdiff_t k = 0; k < CW_AT(p + 1, 0); k++)
        CW_EACH(l) t->rest[k][l] = gram[k][l] - t->own[k][l];
    for (ptrdiff_t k = 0; k < u->pieces && t->clusters; k++) {
        cw_lanes *whole = cw_cluster_sums(t, u, k), *piece = t->pieces + k * (p + 2), before, after;
        ptrdiff_t others = 0;
        cw_fill(before, 1), cw_fill(after, 1);
        cw_add_cluster(t->rest, before, whole, p, theta, 1);
        for (ptrdiff_t l = 0; l < CW_BLOCK; l++)
            others += whole[p + 1][l] != piece[p + 1][l];
        if (others > 0) {
            for (ptrdiff_t j = 0; j < p + 2; j++)
                CW_EACH(l) t->spare[j][l] = whole[j][l] - piece[j][l];
            cw_add_cluster(t->rest, after, t->spare, p, theta, -1);
        }
        CW_EACH(l) log_volume[l] += cw_ln(after[l] / before[l]);
    }
    cw_factorise(&t->without, t->rest, t);
}

/* Find the estimate of an intercept of a gathered unit's own, over its unscaled error. */
CW_INLINE void cw_shift(double *shift, const cw_tile *t, const cw_unit *u)
{
    ptrdiff_t p = t->p;
    cw_lanes *sums = t->spare, share = {0}, along, information, score;
    memset(sums, 0, (p + 2) * sizeof(cw_lanes));
    for (ptrdiff_t k = 0; k < u->pieces; k++) {
        cw_lanes *piece = t->pieces + k * (p + 2);
        cw_lanes *whole = t->clusters ? cw_cluster_sums(t, u, k) : piece;
        CW_EACH(l) share[l] = t->theta[l] * piece[p + 1][l] / (1 + t->theta[l] * whole[p + 1][l]);
        for (ptrdiff_t j = 0; j <= p; j++)
            CW_EACH(l) sums[j][l] += piece[j][l] - share[l] * whole[j][l];
        CW_EACH(l) sums[p + 1][l] += piece[p + 1][l] * (1 - share[l]);
    }
    CW_EACH(l) information[l] = sums[p + 1][l], score[l] = sums[p][l];
    for (ptrdiff_t k = 0; k < p; k++) {
        cw_fill(along, 0);
        for (ptrdiff_t j = 0; j <= k; j++)
            CW_EACH(l) along[l] += t->full.v[CW_AT(k, j)][l] * sums[j][l];
        CW_EACH(l) {
            information[l] -= along[l] * (along[l] * t->full.inverse[k][l]);
            score[l] += t->full.v[CW_AT(p, k)][l] * sums[k][l];
        }
    }
    CW_EACH(l) {
        double root = score[l] / sqrt(information[l]);
        shift[l] = information[l] > CW_LEAST_LEFT * sums[p + 1][l] ? root : NAN;
    }
}

/* Delete any unit, with the weights and the variance of any random intercept held. */
CW_CLONES static void cw_delete_unit(const cw_tile *t, const cw_unit *u)
{
    ptrdiff_t p = t->p;
    cw_lanes left, unused = {0}, *step = t->spare;
    double *move = t->found[CW_MOVE];
    cw_gather_unit(left, t, u);
    cw_factor_without(unused, t, u, t->gram, t->theta);
    cw_read_factor(t, &t->without, left);
    cw_judge_deletion(t);
    cw_shift(t->found[CW_SHIFT], t, u);
    cw_fill(move, 0);
    for (ptrdiff_t j = 0; j < p; j++) {
        CW_EACH(l) step[j][l] = t->without.v[CW_AT(p, j)][l] - t->full.v[CW_AT(p, j)][l];
        for (ptrdiff_t k = 0; k <= j; k++)
            CW_EACH(l)
                move[l] += (k < j ? 2 : 1) * step[j][l] * step[k][l] * t->gram[CW_AT(j, k)][l];
    }
    /* Where a direction is lost, the step along it is arbitrary. */
    CW_EACH(l) move[l] = t->without.rank[l] < t->full.rank[l] ? NAN : move[l];
}

#endif
