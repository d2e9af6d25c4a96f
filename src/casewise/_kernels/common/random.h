/* Random numbers by position: any draw of any unit can be made, or made again, on its own.

   Variates are single precision. That doubles the vector width, and its rounding is far below
   the Monte Carlo error of any number of replicates. */
#ifndef CASEWISE_RANDOM_H
#define CASEWISE_RANDOM_H

#include "simd.h"

/* Output `position` of the SplitMix64 sequence that starts at `key` (Steele, Lea and Flood). */
#define CW_STRIDE UINT64_C(0x9e3779b97f4a7c15)

CW_INLINE uint64_t cw_bits(uint64_t key, uint64_t position)
{
    uint64_t z = key + position * CW_STRIDE;
    z = (z ^ (z >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    z = (z ^ (z >> 27)) * UINT64_C(0x94d049bb133111eb);
    return z ^ (z >> 31);
}

/* Split n outputs into halves. A separate loop keeps each loop's dependency chain short. */
CW_INLINE void cw_fill_bits(uint32_t *restrict high, uint32_t *restrict low, ptrdiff_t n,
                            uint64_t key, uint64_t position)
{
    uint64_t state = key + position * CW_STRIDE;
    for (ptrdiff_t i = 0; i < n; i++, state += CW_STRIDE) {
        uint64_t bits = cw_bits(state, 0);
        high[i] = (uint32_t)(bits >> 32);
        low[i] = (uint32_t)bits;
    }
}

/* Return a uniform variate in (0, 1], with steps of 5e-10 near 0. */
CW_INLINE float cw_uniform(uint32_t bits)
{
    return (float)(int32_t)(bits >> 1) * 0x1p-31f + 0x1p-32f;
}

/* log(x) for a positive normal x: the exponent, and the series of 2 atanh((m - 1) / (m + 1)). */
CW_INLINE float cw_log(float x)
{
    const uint32_t root_half = 0x3f3504f3;
    uint32_t bits;
    float mantissa;
    memcpy(&bits, &x, sizeof bits);
    bits += 0x3f800000 - root_half;
    float exponent = (float)((int32_t)(bits >> 23) - 127);
    bits = (bits & 0x007fffff) + root_half;
    memcpy(&mantissa, &bits, sizeof bits);
    float s = (mantissa - 1) / (mantissa + 1), t = s * s;
    return exponent * 0.69314718f + s * (2 + t * (2.f / 3 + t * (2.f / 5 + t * (2.f / 7))));
}

/* Two independent normals in polar form: their squared radius, and their angle's cosine. */
CW_INLINE float cw_squared_radius(uint32_t bits)
{
    return -2 * cw_log(cw_uniform(bits));
}

CW_INLINE float cw_cosine(uint32_t bits)
{
    float x = (float)(int32_t)bits * (3.14159265f * 0x1p-32f), t = x * x; /* sin(x) has that law */
    float series = -1.f / 5040 + t * (1.f / 362880 + t * (-1.f / 39916800));
    float sine = x * (1 + t * (-1.f / 6 + t * (1.f / 120 + t * series)));
    return sine < -1 ? -1 : sine > 1 ? 1 : sine;
}

CW_INLINE float cw_normal(uint32_t high, uint32_t low)
{
    return sqrtf(cw_squared_radius(high)) * cw_cosine(low);
}

/* A gamma variate of shape >= 1, by Marsaglia and Tsang's rejection. Attempt k reads positions
   `position + 2 k stride` and `position + (2 k + 1) stride`. */
static inline double cw_gamma(double shape, uint64_t key, uint64_t position, uint64_t stride)
{
    double d = shape - 1. / 3, c = 1 / sqrt(9 * d);
    for (;; position += 2 * stride) {
        uint64_t bits = cw_bits(key, position);
        double y = c * cw_normal((uint32_t)(bits >> 32), (uint32_t)bits);
        double u = cw_uniform((uint32_t)cw_bits(key, position + stride));
        if (y > -1 && log(u) <= 3 * d * (log1p(y) - y * (1 - y * (0.5 - y / 3))))
            return d * (1 + y) * (1 + y) * (1 + y);
    }
}

#endif
