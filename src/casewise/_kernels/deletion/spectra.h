/* The eigenvalues of many small symmetric matrices at once, one in each lane of a vector.
   No lane's result depends on what the others hold. */
#include "vector_math.h"

#define CW_MATRICES 16
#define CW_MOST_ORDER 16
#define CW_EACH _Pragma("omp simd") for (int k = 0; k < CW_MATRICES; k++)

typedef double cw_lanes[CW_MATRICES];

/* Householder's reduction of the lower triangle, to a diagonal and the squares below it. */
CW_INLINE void cw_tridiagonalise(cw_lanes *a, ptrdiff_t n, cw_lanes *diagonal, cw_lanes *squares)
{
    cw_lanes work[CW_MOST_ORDER], inverse, correction;
    for (ptrdiff_t i = n - 1; i > 0; i--) {
        cw_lanes *v = a + i * n;
        CW_EACH { diagonal[i][k] = v[i][k]; squares[i - 1][k] = correction[k] = 0; }
        for (ptrdiff_t j = 0; j < i; j++)
            CW_EACH { squares[i - 1][k] += v[j][k] * v[j][k]; work[j][k] = 0; }
        if (i == 1)
            break;
        CW_EACH {
            double norm = copysign(sqrt(squares[i - 1][k]), v[i - 1][k]);
            double half_square = norm * (norm + v[i - 1][k]);
            inverse[k] = half_square > 1e-100 ? 1 / half_square : 0;
            v[i - 1][k] += norm;
        }
        for (ptrdiff_t j = 0; j < i; j++) {
            cw_lanes own;
            CW_EACH own[k] = a[j * n + j][k] * v[j][k];
            for (ptrdiff_t t = 0; t < j; t++)
                CW_EACH { own[k] += a[j * n + t][k] * v[t][k]; work[t][k] += a[j * n + t][k] * v[j][k]; }
            CW_EACH work[j][k] += own[k];
        }
        for (ptrdiff_t j = 0; j < i; j++)
            CW_EACH { work[j][k] *= inverse[k]; correction[k] += work[j][k] * v[j][k]; }
        for (ptrdiff_t j = 0; j < i; j++) {
            CW_EACH work[j][k] -= correction[k] * inverse[k] / 2 * v[j][k];
            for (ptrdiff_t t = 0; t <= j; t++)
                CW_EACH a[j * n + t][k] -= v[j][k] * work[t][k] + work[j][k] * v[t][k];
        }
    }
    CW_EACH diagonal[0][k] = a[0][k];
}

/* One step of Pal, Walker and Kahan's QL iteration, which needs no roots and passes over a zero
   below the diagonal. It changes only the lanes whose first entry has not yet split off. */
CW_INLINE void cw_sweep(cw_lanes *d, cw_lanes *squares, ptrdiff_t n, const double *open)
{
    cw_lanes shift, gamma, p, c, s;
    CW_EACH {
        double gap = (d[1][k] - d[0][k]) / 2, square = cw_choose(open[k] > 0, squares[0][k], 1);
        shift[k] = d[0][k] - square / (gap + copysign(sqrt(gap * gap + square), gap));
        gamma[k] = d[n - 1][k] - shift[k];
        p[k] = gamma[k] * gamma[k];
        c[k] = 1;
        s[k] = 0;
    }
    for (ptrdiff_t i = n - 2; i >= 0; i--)
        CW_EACH {
            double below = squares[i][k], r = p[k] + below, old_c = c[k], old_gamma = gamma[k];
            double inverse = 1 / (r > 1e-290 ? r : 1), over_c = r / (p[k] > 1e-290 ? p[k] : 1);
            squares[i + 1][k] = open[k] > 0 ? s[k] * r : squares[i + 1][k];
            c[k] = r > 1e-290 ? p[k] * inverse : 1;
            s[k] = below * inverse;
            gamma[k] = c[k] * (d[i][k] - shift[k]) - s[k] * old_gamma;
            d[i + 1][k] = open[k] > 0 ? old_gamma + (d[i][k] - gamma[k]) : d[i + 1][k];
            double usual = gamma[k] * gamma[k] * (r > 1e-290 ? over_c : 1);
            p[k] = ((p[k] > 1e-290) | (r <= 1e-290)) ? usual : old_c * below;
        }
    CW_EACH {
        squares[0][k] = cw_choose(open[k] > 0, s[k] * p[k], squares[0][k]);
        d[0][k] = cw_choose(open[k] > 0, shift[k] + gamma[k], d[0][k]);
    }
}

/* `matrices` is n x n x CW_MATRICES, each of norm near 1 or zero, and is destroyed. `values` is
   n x CW_MATRICES, and gets the eigenvalues in descending order, or a NaN first on a failure. */
CW_CLONES static void cw_spectra(double *matrices, ptrdiff_t n, double *values)
{
    cw_lanes *d = (cw_lanes *)values, squares[CW_MOST_ORDER], open, failed;
    cw_tridiagonalise((cw_lanes *)matrices, n, d, squares);
    CW_EACH squares[n - 1][k] = failed[k] = 0;
    for (ptrdiff_t first = 0; first < n - 1; first++) {
        for (int sweeps = 0; sweeps < 60; sweeps++) {
            int64_t any = 0;
#pragma omp simd reduction(| : any)
            for (int k = 0; k < CW_MATRICES; k++) {
                open[k] = squares[first][k] > 1e-33 ? 1 : 0;
                any |= squares[first][k] > 1e-33;
            }
            if (!any)
                break;
            cw_sweep(d + first, squares + first, n - first, open);
        }
        CW_EACH failed[k] += open[k];
    }
    for (ptrdiff_t i = 1; i < n; i++)
        for (ptrdiff_t j = i; j > 0; j--)
            CW_EACH {
                double before = d[j - 1][k], after = d[j][k];
                d[j - 1][k] = cw_choose(before < after, after, before);
                d[j][k] = cw_choose(before < after, before, after);
            }
    CW_EACH d[0][k] = failed[k] > 0 ? NAN : d[0][k];
}
