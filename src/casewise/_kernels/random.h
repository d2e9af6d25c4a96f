/* Random numbers by position: any draw of any unit can be made, or made again, on its own. */
#ifndef CASEWISE_RANDOM_H
#define CASEWISE_RANDOM_H

#include "simd.h"

/* Output `position` of the SplitMix64 sequence that starts at `key` (Steele, Lea and Flood). */
CW_INLINE uint64_t cw_bits(uint64_t key, uint64_t position)
{
    uint64_t z = key + position * UINT64_C(0x9e3779b97f4a7c15);
    z = (z ^ (z >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    z = (z ^ (z >> 27)) * UINT64_C(0x94d049bb133111eb);
    return z ^ (z >> 31);
}

/* Strictly between 0 and 1. */
CW_INLINE double cw_uniform(uint64_t bits)
{
    return (cw_from_small(bits >> 12) + 0.5) * 0x1p-52;
}

/* Two independent normals in polar form. The squared radius takes 40 bits, for its tail. */
CW_INLINE double cw_squared_radius(uint64_t bits)
{
    return -2 * cw_log((cw_from_small(bits >> 24) + 0.5) * 0x1p-40);
}

/* The cosine of a uniform angle, from the other 24 bits. */
CW_INLINE double cw_cosine(uint64_t bits)
{
    return cw_sin((cw_from_small(bits & 0xffffff) + (0.5 - 0x1p23)) * (CW_PI * 0x1p-24));
}

CW_INLINE double cw_normal(uint64_t bits)
{
    return sqrt(cw_squared_radius(bits)) * cw_cosine(bits);
}

/* A gamma variate of shape >= 1, by Marsaglia and Tsang's rejection. Attempt k reads positions
   `position + 2 k stride` and `position + (2 k + 1) stride`. */
static double cw_gamma(double shape, uint64_t key, uint64_t position, uint64_t stride)
{
    double d = shape - 1. / 3, c = 1 / sqrt(9 * d);
    for (;; position += 2 * stride) {
        double y = c * cw_normal(cw_bits(key, position));
        double u = cw_uniform(cw_bits(key, position + stride));
        if (y > -1 && log(u) < 3 * d * (log1p(y) - y * (1 - y * (0.5 - y / 3))))
            return d * (1 + y) * (1 + y) * (1 + y);
    }
}

#endif
