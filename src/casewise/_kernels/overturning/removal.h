/* The passes over every candidate that one removal makes. */
#ifndef CASEWISE_REMOVAL_H
#define CASEWISE_REMOVAL_H

#include "simd.h"

#define CW_LEAST_PIVOT 1e-7 /* with less left of a row or of the coefficient, subtraction fails */

typedef struct {
    double zz, zr, rr; /* the Gram matrix of the coefficient's column and the residuals */
    double estimate;   /* where zr is zero */
    double signed_weight, size_weight; /* of the estimate, and of its size, in the margin */
    int own_error;                     /* whether the error is the model's */
} cw_finding;

CW_INLINE double cw_margin(const cw_finding *f, double zz, double zr, double rr, double threshold)
{
    double inverse = 1 / zz, shift = zr * inverse, estimate = f->estimate + shift;
    double variance = (rr - zr * shift) * inverse;
    double error = f->own_error ? sqrt(variance > 0 ? variance : 0) : 1;
    return f->signed_weight * estimate + f->size_weight * fabs(estimate) + threshold * error;
}

/* out = vector @ basis, where basis is depth x n. */
CW_CLONES static void cw_crosses(double *restrict out, const double *restrict basis, ptrdiff_t n,
                                 const double *restrict vector, ptrdiff_t depth)
{
    ptrdiff_t i = 0;
    for (; i + CW_BLOCK <= n; i += CW_BLOCK)
        cw_dots(out + i, basis + i, n, vector, 1, depth);
    for (; i < n; i++) {
        out[i] = 0;
        for (ptrdiff_t a = 0; a < depth; a++)
            out[i] += vector[a] * basis[a * n + i];
    }
}

CW_CLONES static void cw_pivot(double *restrict z, double *restrict r, double *restrict h,
                               const double *restrict cross, ptrdiff_t n, double by_z, double by_r,
                               double by_h)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        z[i] += by_z * cross[i];
        r[i] += by_r * cross[i];
    }
    for (ptrdiff_t i = 0; i < (h ? n : 0); i++)
        h[i] += by_h * cross[i] * cross[i];
}

CW_INLINE ptrdiff_t cw_each_margin(double *restrict out, cw_finding f, const double *restrict z,
                                   const double *restrict r, const double *restrict h,
                                   const double *restrict sides, const double *restrict factors,
                                   ptrdiff_t n, double side, double threshold, int own_error)
{
    ptrdiff_t doubtful = 0;
    f.own_error = own_error;
#pragma omp simd reduction(+ : doubtful)
    for (ptrdiff_t i = 0; i < n; i++) {
        /* The Gram matrix times the pivot has the same margin, and needs no division. */
        double pivot = 1 - side * h[i], zz = f.zz * pivot - side * z[i] * z[i];
        double zr = f.zr * pivot - side * z[i] * r[i], rr = f.rr * pivot - side * r[i] * r[i];
        double margin = cw_margin(&f, zz, zr, rr, threshold * factors[i]);
        int sound = (pivot > CW_LEAST_PIVOT) & (zz > CW_LEAST_PIVOT * pivot);
        int moves = sides[i] == side;
        out[i] = (sound & moves & (margin == margin)) ? margin : INFINITY;
        doubtful += moves & !sound & (z[i] * z[i] + r[i] * r[i] > 1e-24);
    }
    return doubtful;
}

/* The margin after moving each single row whose `sides` is `side`: 1 removes it, and -1 puts it
   back. Infinite for the others. Returns how many were passed over for lack of precision. */
CW_CLONES static ptrdiff_t cw_row_margins(double *restrict out, const cw_finding *finding,
                                          const double *restrict z, const double *restrict r,
                                          const double *restrict h, const double *restrict sides,
                                          const double *restrict factors, ptrdiff_t n, double side,
                                          double threshold)
{
    if (finding->own_error && threshold != 0)
        return cw_each_margin(out, *finding, z, r, h, sides, factors, n, side, threshold, 1);
    return cw_each_margin(out, *finding, z, r, h, sides, factors, n, side, threshold, 0);
}

/* The first place of the least value, or -1 if none is finite. */
CW_CLONES static ptrdiff_t cw_least(const double *restrict values, ptrdiff_t n)
{
    double lanes[4 * CW_LANES], least = INFINITY;
    ptrdiff_t whole = n - n % (4 * CW_LANES), first = n;
    for (int k = 0; k < 4 * CW_LANES; k++)
        lanes[k] = INFINITY;
    for (ptrdiff_t i = 0; i < whole; i += 4 * CW_LANES)
#pragma omp simd
        for (int k = 0; k < 4 * CW_LANES; k++)
            lanes[k] = values[i + k] < lanes[k] ? values[i + k] : lanes[k];
    for (int k = 0; k < 4 * CW_LANES && whole; k++)
        least = lanes[k] < least ? lanes[k] : least;
    for (ptrdiff_t i = whole; i < n; i++)
        least = values[i] < least ? values[i] : least;
    if (!(least < INFINITY))
        return -1;
    for (int k = 0; k < 4 * CW_LANES && whole; k++) /* only a lane that holds it is searched */
        for (ptrdiff_t i = k; lanes[k] == least && i < whole && i < first; i += 4 * CW_LANES)
            first = values[i] == least ? i : first;
    for (ptrdiff_t i = whole; i < first; i++)
        first = values[i] == least ? i : first;
    return first;
}

#endif
