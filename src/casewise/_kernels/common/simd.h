/* Run-time choice of vector instructions. */
#ifndef CASEWISE_SIMD_H
#define CASEWISE_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* The clones are picked by an ifunc, which needs glibc. GCC knows the level names from 12.
   CW_NO_DISPATCH keeps to the compiler's flags, to test the code that other machines run. */
#if defined(CW_NO_DISPATCH)
#define CW_CLONES
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CW_CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && (__clang_major__ >= 15 || __GNUC__ >= 8)
#define CW_CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define CW_CLONES
#endif

#if defined(__GNUC__)
#define CW_INLINE static inline __attribute__((always_inline))
#define CW_PREFETCH(address) __builtin_prefetch(address)
#else
#define CW_INLINE static inline
#define CW_PREFETCH(address)
#endif

/* Unroll a loop whose count is constant once inlined. Given a number, clang unrolls too early. */
#if defined(__clang__)
#define CW_UNROLLED _Pragma("clang loop unroll(full)")
#else
#define CW_UNROLLED _Pragma("GCC unroll 20")
#endif

#define CW_LANES 8 /* doubles in a wide vector. Unrolled loops and padding rely on the value */
#define CW_BLOCK (8 * CW_LANES)
#define CW_EACH_LANE(l) _Pragma("omp simd") for (ptrdiff_t l = 0; l < CW_LANES; l++)
#define CW_AHEAD 512 /* doubles to prefetch by; the hardware's own prefetching stops at each page */

/* Prefetch n values. This is only a hint, so they may lie beyond the array. */
CW_INLINE void cw_prefetch(const double *a, ptrdiff_t n)
{
    for (ptrdiff_t j = 0; j < n; j += 8)
        CW_PREFETCH(a + j);
}

/* The next start of a cache line, at most 7 values on. A vector that straddles two costs double. */
CW_INLINE double *cw_on_line(double *a)
{
    return a + (0 - (uintptr_t)a) % 64 / sizeof(double);
}

CW_INLINE double cw_dot(const double *a, const double *b, ptrdiff_t n)
{
    double sums[4] = {0}, sum = 0;
    ptrdiff_t j = 0;
    for (; j + 4 <= n; j += 4)
#pragma omp simd
        for (int k = 0; k < 4; k++)
            sums[k] += a[j + k] * b[j + k];
    for (int k = 0; k < 3 && j + k < n; k++)
        sum += a[j + k] * b[j + k];
    return sum + (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* out[k] = sum(vector[i * step] * matrix[i * stride + k] for i < depth), for k < CW_BLOCK.
   The fixed length keeps every sum in a register. */
CW_INLINE void cw_dots(double *restrict out, const double *restrict matrix, ptrdiff_t stride,
                       const double *vector, ptrdiff_t step, ptrdiff_t depth)
{
    double sums[CW_BLOCK] = {0};
    for (ptrdiff_t i = 0; i < depth; i++) {
        double factor = vector[i * step];
#pragma GCC unroll 64
        for (int k = 0; k < CW_BLOCK; k++)
            sums[k] += factor * matrix[i * stride + k];
    }
    memcpy(out, sums, sizeof sums);
}

#endif
