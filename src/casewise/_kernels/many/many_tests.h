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

/* Replace each positive variance by its logarithm. NumPy vectorises that only with AVX-512. */
CW_CLONES static void cw_logarithms(double *values, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] = cw_ln(values[i]);
}

CW_CLONES static void cw_raise(double *restrict worst, ptrdiff_t *restrict owners,
                               const double *values, ptrdiff_t owner, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        owners[i] = values[i] > worst[i] ? owner : owners[i];
        worst[i] = values[i] > worst[i] ? values[i] : worst[i];
    }
}
