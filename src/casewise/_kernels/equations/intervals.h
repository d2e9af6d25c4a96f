/* The vector loop of intervals.pyx. Each law has a closed form in which no tail is subtracted from
   a larger one, so a row that is far out keeps its digits. */
#include "vector_math.h"

enum { CW_LOGISTIC, CW_NORMAL, CW_EXTREME };

#define CW_ENDLESS 1e7 /* stands for an infinite end, as no law has any density left there */

/* A log chance, its derivatives by the two ends, and minus its second derivatives. */
typedef struct {
    double value, lower, upper, lower_lower, lower_upper, upper_upper;
} cw_interval;

CW_INLINE double cw_within(double x, double least, double most)
{
    return x < least ? least : x > most ? most : x;
}

/* 1 if x > 0, and 0 if x < 0. With a selection for each of these, GCC gives up vectorising. */
CW_INLINE double cw_is_positive(double x)
{
    return 0.5 + copysign(0.5, x);
}

/* exp(-x) for x >= 0. It is cut to 0 early, as products of tiny numbers are slow. */
CW_INLINE double cw_decay(double x)
{
    double kept = cw_is_positive(230 - x);
    return kept * cw_exp(-kept * x);
}

/* 1 - exp(-x), given `decay`, which is exp(-x). */
CW_INLINE double cw_rise(double x, double decay)
{
    double series = 1;
    CW_UNROLLED
    for (int n = 9; n > 1; n--)
        series = 1 - series * x * (1.0 / n);
    return x < 0.05 ? x * series : 1 - decay;
}

/* The normal's upper tail over its density, for t >= 0. (t + 4) times that ratio is smooth in
   (t - 4) / (t + 4), and these are the coefficients of its Chebyshev fit there, good to 2e-16. */
CW_INLINE double cw_mills_ratio(double t)
{
    static const double fit[24] = {
        -3.744020186309987e-10, -4.225794749133924e-09, -1.0471399141324068e-09,
        4.023625296905201e-08, 4.366327169416851e-08, -1.9738931713497465e-07,
        -3.9896597010923747e-07, 6.634658051244073e-07, 2.567381170594176e-06,
        -1.5664275229520689e-06, -1.4842471487746988e-05, 1.7911870822522725e-06,
        8.809542096224811e-05, -4.781815834111735e-06, -0.000579269227909388,
        0.00033424436090694754, 0.004087855669592027, -0.008722295247696894,
        -0.01890045086073445, 0.15139176231101523, -0.46754096299837045,
        0.9704095548676185, -1.523770910819983, 1.8932190633084853,
    };
    double over = 1 / (t + 4), x = (t - 4) * over, odd = 0, even = 0;
    CW_UNROLLED
    for (int k = 0; k < 24; k += 2) {
        odd = odd * (x * x) + fit[k];
        even = even * (x * x) + fit[k + 1];
    }
    return (even + x * odd) * over;
}

/* The chance is F(u) F(-l) (1 - exp(l - u)). Without its last factor, that is the density. */
CW_INLINE cw_interval cw_logistic_interval(double l, double u, double exact)
{
    double odds_l = cw_decay(fabs(l)), odds_u = cw_decay(fabs(u)), decay = cw_decay(u - l);
    double more_l = 1 / (1 + odds_l), more_u = 1 / (1 + odds_u);
    double width = exact + cw_rise(u - l, decay), g = (1 - exact) * decay / width, h = g + g * g;
    double high_l = cw_is_positive(l), low_u = cw_is_positive(-u);
    return (cw_interval){
        cw_ln(more_l * more_u * width) - high_l * l + low_u * u,
        -(high_l + (1 - high_l) * odds_l) * more_l - g, (low_u + (1 - low_u) * odds_u) * more_u + g,
        odds_l * more_l * more_l + h, -h, odds_u * more_u * more_u + h,
    };
}

/* The chance is exp(-a) (1 - exp(a - b)), for the cumulative hazards a = exp(l) and b = exp(u). */
CW_INLINE cw_interval cw_extreme_interval(double l, double u, int exact)
{
    double a = l < -230 ? 0 : cw_exp(cw_within(l, -230, 50)), b = cw_exp(cw_within(u, -230, 50));
    double decay = cw_decay(b - a), width = exact ? 1 : cw_rise(b - a, decay);
    double over = 1 / width, up = exact ? 1 : b * decay * over, down = a * over;
    return (cw_interval){
        (exact ? l : cw_ln(width)) - a, -down, up, down + (exact ? 0 : down * down * decay),
        exact ? 0 : -down * up, exact ? 0 : up * (b * over - 1),
    };
}

/* In one tail, the chance is taken relative to the density at the nearer end. */
CW_INLINE cw_interval cw_normal_interval(double l, double u, int exact)
{
    double near = l > 0 ? l : u < 0 ? u : 0;
    double at_l = cw_decay((l - near) * (l + near) / 2), at_u = cw_decay((u - near) * (u + near) / 2);
    double tail_l = at_l * cw_mills_ratio(fabs(l)), tail_u = at_u * cw_mills_ratio(fabs(u));
    double between = near != 0 ? fabs(tail_l - tail_u) : 2.5066282746310002 - tail_l - tail_u;
    double chance = exact ? 1 : between, down = at_l / chance, up = at_u / chance;
    return (cw_interval){
        cw_ln(chance) - near * near / 2 - 0.9189385332046728, exact ? -l : -down, exact ? 0 : up,
        exact ? 1 : down * (down - l), exact ? 0 : -down * up, exact ? 0 : up * (up + u),
    };
}

CW_INLINE void cw_intervals_of(int law, const double *lower, const double *upper,
                               double *restrict out, ptrdiff_t stride, ptrdiff_t n)
{
    /* Beyond these, the log chance goes on as a straight line. */
    double least = law == CW_NORMAL ? -1e4 : -200;
    double most = law == CW_NORMAL ? 1e4 : law == CW_EXTREME ? 30 : 200;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double l = lower[i], u = upper[i];
        double beyond = (u < least ? u - least : 0) + (l > most ? l - most : 0);
        double from = cw_within(l - beyond, -CW_ENDLESS, most);
        double to = cw_within(u - beyond, least, CW_ENDLESS);
        cw_interval at = law == CW_LOGISTIC ? cw_logistic_interval(from, to, l == u)
                         : law == CW_NORMAL ? cw_normal_interval(from, to, l == u)
                                            : cw_extreme_interval(from, to, l == u);
        double value = at.value + beyond * (at.lower + at.upper);
        out[i] = l == u || from < to ? value : -INFINITY;
        out[stride + i] = at.lower;
        out[2 * stride + i] = at.upper;
        out[3 * stride + i] = at.lower_lower;
        out[4 * stride + i] = out[5 * stride + i] = at.lower_upper;
        out[6 * stride + i] = at.upper_upper;
    }
}

CW_CLONES static void cw_intervals(int law, const double *lower, const double *upper, double *out,
                                   ptrdiff_t stride, ptrdiff_t n)
{
    if (law == CW_LOGISTIC)
        cw_intervals_of(CW_LOGISTIC, lower, upper, out, stride, n);
    else if (law == CW_NORMAL)
        cw_intervals_of(CW_NORMAL, lower, upper, out, stride, n);
    else
        cw_intervals_of(CW_EXTREME, lower, upper, out, stride, n);
}
