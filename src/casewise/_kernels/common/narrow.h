/* Products of narrow or small matrices, tuned for AVX-512 and for AVX2. Unlike BLAS they skip the
   half that is symmetric or zero, pack nothing, and fetch the caller's next rows while they compute.
   This file describes each kind of vector, and narrow_loops.h has the loops. */
#include "simd.h"

#define CW_NARROW 48
#define CW_SOLVED 24 /* the most rows of a triangular system */

#if defined(__x86_64__) && defined(__GNUC__) && (!defined(CW_NO_DISPATCH) || defined(__AVX2__))
#include <immintrin.h>

#define CW_TARGET __attribute__((target("avx2,fma")))
#define CW_NAME(name) cw_##name##_avx2
#define CW_VECTOR __m256d
#define CW_OP(name) _mm256_##name##_pd
#define CW_DOUBLES 4
#define CW_HEIGHT 6 /* twelve sums, of sixteen registers */

CW_TARGET CW_INLINE __m256d cw_load_first_avx2(const double *a, ptrdiff_t count)
{
    if (__builtin_constant_p(count) && count >= 4)
        return _mm256_loadu_pd(a);
    __m256i mask = _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_setr_epi64x(0, 1, 2, 3));
    return _mm256_maskload_pd(a, mask);
}

/* AVX2's masked store is very slow on AMD's processors. */
CW_TARGET CW_INLINE void cw_store_first_avx2(double *a, ptrdiff_t count, __m256d values)
{
    if (count >= 4)
        _mm256_storeu_pd(a, values);
    else if (count >= 2)
        _mm_storeu_pd(a, _mm256_castpd256_pd128(values));
    else
        _mm_store_sd(a, _mm256_castpd256_pd128(values));
    if (count == 3)
        _mm_store_sd(a + 2, _mm256_extractf128_pd(values, 1));
}

#include "narrow_loops.h"

#if defined(CW_NO_DISPATCH)
#define cw_has_vectors() 1
#define CW_WIDEST(name) cw_##name##_avx2
#else
#define CW_TARGET __attribute__((target("avx512f")))
#define CW_NAME(name) cw_##name##_avx512
#define CW_VECTOR __m512d
#define CW_OP(name) _mm512_##name##_pd
#define CW_DOUBLES 8
#define CW_HEIGHT 8
#define CW_FIRST(count) (__mmask8)((count) < 8 ? (1 << (count)) - 1 : 255)
#define cw_load_first_avx512(a, count) _mm512_maskz_loadu_pd(CW_FIRST(count), a)
#define cw_store_first_avx512(a, count, values) _mm512_mask_storeu_pd(a, CW_FIRST(count), values)

#include "narrow_loops.h"

#define cw_has_vectors() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define CW_WIDEST(name) (__builtin_cpu_supports("avx512f") ? cw_##name##_avx512 : cw_##name##_avx2)
#endif

#define cw_add_gram CW_WIDEST(add_gram)
#define cw_times_upper CW_WIDEST(times_upper)
#define cw_product CW_WIDEST(product)
#define cw_solve_lower CW_WIDEST(solve_lower)

#else
#define cw_has_vectors() 0
#define cw_add_gram(...) ((void)0)
#define cw_times_upper(...) ((void)0)
#define cw_product(...) ((void)0)
#define cw_solve_lower(...) ((void)0)
#endif
