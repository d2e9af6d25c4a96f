/* The vector loops of many_tests.pyx. */
#include "vector_math.h"

#define CW_TERMS 32
#define CW_RUN 32 /* values whose recurrences are interleaved, so that none waits for another */
#define CW_ALONG(l) _Pragma("omp simd") for (ptrdiff_t l = 0; l < CW_RUN; l++)

/* Two-sided tails of Student's t, for CW_RUN values. The centre is a hypergeometric series, and the
   tail is Gauss's continued fraction. Both have only positive terms, and are written in e = 2 / df,
   so that they become the normal law's at e = 0. */
CW_INLINE void cw_student_run(double *restrict p, const double *t, const double *df)
{
    double e[CW_RUN], half[CW_RUN], rate[CW_RUN], s[CW_RUN], series[CW_RUN];
    double upper[CW_RUN], lower[CW_RUN];
    CW_ALONG(l) {
        double square = t[l] * t[l];
        e[l] = 2 / df[l] + 1e-30;
        half[l] = (square > 1e200 ? 1e200 : square) / 2;
        rate[l] = half[l] / (1 + half[l] * e[l]);
        s[l] = 1 / (half[l] > 1e-3 ? half[l] : 1e-3);
        series[l] = 1, upper[l] = 1 + CW_TERMS * e[l], lower[l] = 1;
    }
    for (int m = CW_TERMS / 2; m > 0; m--) {
        double late = 1 / (2 * m + 0.5), early = 1 / (2 * m - 0.5);
        CW_ALONG(l) {
            double even = m * (1 + (m - 0.5) * e[l]) * s[l];
            double odd = (m - 0.5) * (1 + (m - 1) * e[l]) * s[l];
            lower[l] = (1 + (2 * m - 1) * e[l]) * upper[l] + even * lower[l];
            upper[l] = (1 + (2 * m - 2) * e[l]) * lower[l] + odd * upper[l];
            series[l] = 1 + series[l] * (rate[l] * (late + (2 * m - 0.5) * late * e[l]));
            series[l] = 1 + series[l] * (rate[l] * (early + (2 * m - 1.5) * early * e[l]));
        }
    }
    CW_ALONG(l) {
        /* Gamma(a + 1/2) / Gamma(a), from Stirling's series at a + 8. */
        double above = 1, below = 1, u = e[l] / (1 + 8 * e[l]), uu = u * u;
        CW_UNROLLED
        for (int k = 0; k < 8; k++)
            above *= 1 + k * e[l], below *= 1 + (k + 0.5) * e[l];
        double stirling = u * (-1.0 / 8 + uu * (1.0 / 192 + uu * (-1.0 / 640 +
                          uu * (17.0 / 14336 - uu * (31.0 / 18432)))));
        double power = stirling - cw_ln_one_plus(half[l] * e[l]) / e[l];
        double front = cw_exp(power < -700 ? -700 : power) * (power < -700 ? 0 : above / below) *
                       sqrt((1 + 8 * e[l]) * rate[l] / CW_PI);
        double tail = front * lower[l] / (upper[l] * rate[l]);
        p[l] = half[l] < 4.5 && half[l] * e[l] < 0.22 ? 1 - 2 * front * series[l] : tail;
    }
}

CW_CLONES static void cw_student_tails(double *p, const double *t, const double *df, ptrdiff_t n)
{
    double own_p[CW_RUN], own_t[CW_RUN], own_df[CW_RUN];
    for (ptrdiff_t at = 0; at < n; at += CW_RUN) {
        ptrdiff_t count = n - at < CW_RUN ? n - at : CW_RUN;
        if (count == CW_RUN) {
            cw_student_run(own_p, t + at, df + at);
            CW_ALONG(l) p[at + l] = own_p[l];
            continue;
        }
        for (ptrdiff_t l = 0; l < CW_RUN; l++)
            own_t[l] = l < count ? t[at + l] : 0, own_df[l] = l < count ? df[at + l] : 1;
        cw_student_run(own_p, own_t, own_df);
        memcpy(p + at, own_p, count * sizeof(double));
    }
}

/* Sum what Smyth's prior needs of some responses' variances, each of which is at least `floor`.
   `shifts` and `spreads` have the mean and the variance of log(chi-square / df), for each df. The
   logarithms are taken about `centre`. A response with no degrees of freedom is left out. */
CW_CLONES static void cw_log_moments(double *out, const double *rss, const float *df,
                                     const double *shifts, const double *spreads, double floor,
                                     double centre, ptrdiff_t n)
{
    double sums[7][CW_RUN] = {{0}}, own_rss[CW_RUN], own_df[CW_RUN], shift[CW_RUN], spread[CW_RUN];
    CW_ALONG(l) sums[6][l] = INFINITY;
    for (ptrdiff_t at = 0; at < n; at += CW_RUN) {
        int is_even = at + CW_RUN <= n; /* most responses have no gap, and share their df */
        if (is_even)
            is_even = !memcmp(df + at, df + at + 1, (CW_RUN - 1) * sizeof(float));
        if (is_even) {
            ptrdiff_t whole = (ptrdiff_t)df[at];
            double count = whole, even_shift = shifts[whole], even_spread = spreads[whole];
            CW_ALONG(l) {
                own_rss[l] = rss[at + l], own_df[l] = count;
                shift[l] = even_shift, spread[l] = even_spread;
            }
        }
        for (ptrdiff_t l = 0; l < CW_RUN && !is_even; l++) {
            ptrdiff_t i = at + l < n ? at + l : at, whole = at + l < n ? (ptrdiff_t)df[i] : 0;
            own_rss[l] = rss[i], own_df[l] = whole;
            shift[l] = shifts[whole], spread[l] = spreads[whole];
        }
        CW_ALONG(l) {
            double used = own_df[l] > 0 ? 1 : 0, x = own_df[l] > 0 ? own_rss[l] / own_df[l] : 1;
            x = x < floor ? floor : x;
            double gap = used * (cw_ln(x) - shift[l] - centre), least = used > 0 ? x : INFINITY;
            sums[0][l] += used, sums[1][l] += own_df[l], sums[2][l] += used * x;
            sums[3][l] += gap, sums[4][l] += gap * gap, sums[5][l] += used * spread[l];
            sums[6][l] = least < sums[6][l] ? least : sums[6][l];
        }
    }
    memset(out, 0, 6 * sizeof(double));
    out[6] = INFINITY;
    for (ptrdiff_t l = 0; l < CW_RUN; l++) {
        for (int k = 0; k < 6; k++)
            out[k] += sums[k][l];
        out[6] = sums[6][l] < out[6] ? sums[6][l] : out[6];
    }
}

CW_CLONES static void cw_moderate(double *restrict t, double *restrict rss, const float *df,
                                  double prior_df, double variance, double most_df, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double total = prior_df + df[i];
        t[i] *= sqrt(total / (prior_df * variance + rss[i]));
        rss[i] = total < most_df ? total : most_df;
    }
}

/* The square of a t statistic's normal deviate lies between df - 1/2 and df times
   log(1 + t^2 / df). Put the first in `floors`, and lower `ceilings` to the second. */
CW_CLONES static void cw_deviates(double *restrict floors, double *restrict ceilings,
                                  const double *t, const double *df, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double most = df[i] < 1e30 ? df[i] : 1e30, square = t[i] * t[i];
        double logarithm = cw_ln_one_plus((square > 1e200 ? 1e200 : square) / most);
        floors[i] = (most - 0.5) * logarithm * (1 - 1e-12);
        ceilings[i] = most * logarithm < ceilings[i] ? most * logarithm : ceilings[i];
    }
}

CW_CLONES static void cw_raise(double *restrict worst, ptrdiff_t *restrict owners,
                               const double *values, ptrdiff_t owner, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        owners[i] ^= (owners[i] ^ owner) & -(ptrdiff_t)(values[i] > worst[i]);
        worst[i] = cw_choose(values[i] > worst[i], values[i], worst[i]);
    }
}
