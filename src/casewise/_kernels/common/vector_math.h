/* Elementary functions that inline into vector loops, which libm's cannot without fast-math.
   Each is a range reduction and a Taylor series, good to a few units in the last place. */
#ifndef CASEWISE_VECTOR_MATH_H
#define CASEWISE_VECTOR_MATH_H

#include "simd.h"

#define CW_PI 3.14159265358979323846
#define CW_LN2_HIGH 0x1.62e42feep-1 /* short, so that its multiples are exact */
#define CW_LN2_LOW 0x1.a39ef35793c76p-33
#define CW_ROUNDER 0x1.8p52 /* adding it rounds to a whole number, which is then in the low bits */

CW_INLINE uint64_t cw_to_bits(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

CW_INLINE double cw_from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* Return `a` if `is_a`, or else `b`. GCC turns x = c ? a : x into a store under a condition, which
   it can put in vectors only with x86's masked stores. It leaves a choice of bits alone. */
CW_INLINE double cw_choose(int is_a, double a, double b)
{
#if defined(__x86_64__)
    return is_a ? a : b;
#else
    uint64_t mask = is_a ? UINT64_MAX : 0;
    return cw_from_bits((cw_to_bits(a) & mask) | (cw_to_bits(b) & ~mask));
#endif
}

/* floor(log2(x)), for a positive normal x. */
CW_INLINE double cw_exponent(double x)
{
    return cw_from_bits(cw_to_bits(CW_ROUNDER) + (cw_to_bits(x) >> 52)) - (CW_ROUNDER + 1023);
}

/* 2^k, for a whole k from -1022 to 1023. */
CW_INLINE double cw_power_of_two(double k)
{
    return cw_from_bits(cw_to_bits(k + (CW_ROUNDER + 1023)) << 52);
}

/* The sum of t^k / (2 k + 1) for k < terms: atanh(s) / s at t = s^2, and atan(s) / s at -s^2.
   Here and in cw_exp, the odd and even powers are summed apart, which halves the wait. */
CW_INLINE double cw_odd_series(double t, int terms)
{
    double sums[2] = {0};
    CW_UNROLLED
    for (int k = terms - 1; k > 0; k--)
        sums[k % 2] = k < terms - 2 ? sums[k % 2] * (t * t) + 1.0 / (2 * k + 1) : 1.0 / (2 * k + 1);
    return 1 + t * (sums[1] + t * sums[0]);
}

/* Return log(x), for x from 1e-307 to 1e307. */
CW_INLINE double cw_ln(double x)
{
    double k = cw_exponent(x * 1.4142135623730951), m = x * cw_power_of_two(-k);
    double s = (m - 1) / (m + 1);
    return k * CW_LN2_HIGH + (2 * s * cw_odd_series(s * s, 11) + k * CW_LN2_LOW);
}

CW_INLINE double cw_ln_one_plus(double x)
{
    double sum = 1 + x;
    return cw_ln(sum) + (x - (sum - 1)) / sum;
}

/* Return exp(x), for |x| up to 700. */
CW_INLINE double cw_exp(double x)
{
    double k = (x * 1.4426950408889634 + CW_ROUNDER) - CW_ROUNDER;
    double r = x - k * CW_LN2_HIGH - k * CW_LN2_LOW, factorial = 479001600; /* of 12 */
    double even = 1 / factorial, odd = 1 / (13 * factorial);
#pragma GCC unroll 5
    for (int n = 10; n > 0; n -= 2) {
        factorial /= (n + 1) * (n + 2);
        even = even * (r * r) + 1 / factorial;
        odd = odd * (r * r) + 1 / ((n + 1) * factorial);
    }
    return (1 + (r + r * r * (even + r * odd))) * cw_power_of_two(k);
}

/* Return atan2(y, x), but with -0 taken as 0. y and x must not both be zero. */
CW_INLINE double cw_angle(double y, double x)
{
    double up = fabs(y), across = fabs(x);
    double low = up < across ? up : across, high = up < across ? across : up;
    double turned = low > 0.41421356237309503 * high ? 1 : 0; /* by an eighth of a turn */
    double t = (low - turned * high) / (high + turned * low);
    double angle = turned * (CW_PI / 4) + t * cw_odd_series(-t * t, 19);
    angle = up > across ? CW_PI / 2 - angle : angle;
    angle = x < 0 ? CW_PI - angle : angle;
    return y < 0 ? -angle : angle;
}

/* Find the sine and the cosine, to an absolute error of about 1e-16 |angle|. */
CW_INLINE void cw_sine_cosine(double angle, double *sine, double *cosine)
{
    double turns = angle * (0.5 / CW_PI), half = CW_PI * (turns - ((turns + CW_ROUNDER) - CW_ROUNDER));
    double t = -half * half, s = 1, c = 1;
#pragma GCC unroll 10
    for (int n = 20; n > 0; n -= 2) {
        s = 1 + s * (t * (1.0 / (n * (n + 1))));
        c = 1 + c * (t * (1.0 / (n * (n - 1))));
    }
    s *= half;
    *sine = 2 * s * c;
    *cosine = 1 - 2 * s * s;
}

#endif
