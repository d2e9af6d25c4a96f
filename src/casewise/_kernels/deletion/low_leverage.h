/* The vector loops of low_leverage.pxd, for units of several rows whose leverage is low. */
#include "spectra.h"
#include "vector_math.h"

/* Solve with L L' = I + sign a, which is at least half the identity. squares gets |inv(L) b|^2,
   log_det that of inv(L L'), and b becomes inv(L L') b. Each lane has its own a and b. */
CW_CLONES static void cw_solve_low(const double *matrices, double sign, ptrdiff_t n, double *sides,
                                   double *restrict squares, double *restrict log_det)
{
    const cw_lanes *a = (const cw_lanes *)matrices;
    cw_lanes *b = (cw_lanes *)sides, product, sum;
    cw_lanes lower[CW_MOST_ORDER][CW_MOST_ORDER]; /* with its diagonal inverted */
    CW_EACH { squares[k] = 0; product[k] = 1; }
    for (ptrdiff_t j = 0; j < n; j++) {
        for (ptrdiff_t i = j; i <= n; i++) { /* b goes along as a last row */
            const double *own = i < n ? a[i * n + j] : b[j], factor = i < n ? sign : 1, one = i == j;
            const cw_lanes *row = i < n ? lower[i] : b;
            double *to = i < n ? lower[i][j] : b[j];
            CW_EACH sum[k] = one + factor * own[k];
            for (ptrdiff_t t = 0; t < j; t++)
                CW_EACH sum[k] -= row[t][k] * lower[j][t][k];
            if (i == j)
                CW_EACH { product[k] *= sum[k]; to[k] = 1 / sqrt(sum[k]); }
            else
                CW_EACH to[k] = sum[k] * lower[j][j][k];
        }
        CW_EACH squares[k] += b[j][k] * b[j][k];
    }
    for (ptrdiff_t i = n - 1; i >= 0; i--) {
        CW_EACH sum[k] = b[i][k];
        for (ptrdiff_t t = n - 1; t > i; t--)
            CW_EACH sum[k] -= lower[t][i][k] * b[t][k];
        CW_EACH b[i][k] = sum[k] * lower[i][i][k];
    }
    CW_EACH log_det[k] = -cw_ln(product[k]);
}

/* The lower triangle of Q Q', for the n rows [Q e] = rows[index], into one lane. Returns its trace. */
CW_CLONES static double cw_hat_block(double *restrict lane, const double *rows,
                                     const Py_ssize_t *index, ptrdiff_t n, ptrdiff_t p)
{
    double trace = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        const double *row = rows + index[i] * (p + 1);
        for (ptrdiff_t j = 0; j <= i; j++)
            lane[(i * n + j) * CW_MATRICES] = cw_dot(row, rows + index[j] * (p + 1), p);
        trace += lane[(i * n + i) * CW_MATRICES];
    }
    return trace;
}

/* step = Q' pulls, for those rows and one lane of `pulls`. Returns |Q step|^2. */
CW_CLONES static double cw_step_of_rows(double *restrict step, const double *pulls,
                                        const double *rows, const Py_ssize_t *index, ptrdiff_t n,
                                        ptrdiff_t p)
{
    double squares = 0;
    ptrdiff_t j = 0;
    for (; j + 4 <= p; j += 4) {
        double sums[4] = {0};
        for (ptrdiff_t i = 0; i < n; i++)
#pragma omp simd
            for (int k = 0; k < 4; k++)
                sums[k] += pulls[i * CW_MATRICES] * rows[index[i] * (p + 1) + j + k];
        memcpy(step + j, sums, sizeof sums);
    }
    for (; j < p; j++) {
        step[j] = 0;
        for (ptrdiff_t i = 0; i < n; i++)
            step[j] += pulls[i * CW_MATRICES] * rows[index[i] * (p + 1) + j];
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        double fitted = cw_dot(rows + index[i] * (p + 1), step, p);
        squares += fitted * fitted;
    }
    return squares;
}
