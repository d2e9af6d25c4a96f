/* Run-time choice of vector instructions, and elementary functions that vectorise. */
#ifndef CASEWISE_SIMD_H
#define CASEWISE_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* The clones are picked by an ifunc, which needs glibc. GCC knows the level names from 12. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CW_CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && (__clang_major__ >= 15 || __GNUC__ >= 8)
#define CW_CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define CW_CLONES
#endif

#if defined(__GNUC__)
#define CW_INLINE static inline __attribute__((always_inline))
#else
#define CW_INLINE static inline
#endif

#define CW_PI 3.14159265358979323846
#define CW_LN2 0.69314718055994530942

CW_INLINE double cw_from_bits(uint64_t bits)
{
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

CW_INLINE uint64_t cw_to_bits(double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* An integer below 2^52 as a double. Before AVX-512 no vector instruction converts it. */
CW_INLINE double cw_from_small(uint64_t integer)
{
    return cw_from_bits(integer | UINT64_C(0x4330000000000000)) - 0x1p52;
}

/* log(x) for a positive normal x, to a relative 1e-15: the series of 2 atanh((m-1)/(m+1)). */
CW_INLINE double cw_log(double x)
{
    const uint64_t root_half = UINT64_C(0x3fe6a09e667f3bcd);
    uint64_t shifted = cw_to_bits(x) + (UINT64_C(0x3ff0000000000000) - root_half);
    double exponent = cw_from_small(shifted >> 52) - 1023;
    double mantissa = cw_from_bits((shifted & UINT64_C(0x000fffffffffffff)) + root_half);
    double s = (mantissa - 1) / (mantissa + 1), t = s * s;
    double series = 2. / 11 + t * (2. / 13 + t * (2. / 15 + t * (2. / 17)));
    series = 2 + t * (2. / 3 + t * (2. / 5 + t * (2. / 7 + t * (2. / 9 + t * series))));
    return exponent * CW_LN2 + s * series;
}

/* sin(x) for |x| <= pi / 2, to 5e-14, by its Taylor series. */
CW_INLINE double cw_sin(double x)
{
    double t = x * x;
    double series = 1. / 6227020800 + t * (-1. / 1307674368000 + t * (1. / 355687428096000));
    series = -1. / 5040 + t * (1. / 362880 + t * (-1. / 39916800 + t * series));
    return x * (1 + t * (-1. / 6 + t * (1. / 120 + t * series)));
}

#endif
