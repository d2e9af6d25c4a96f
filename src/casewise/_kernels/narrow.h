/* Two products of a tall, narrow matrix, for processors with AVX-512. Unlike BLAS they skip the
   half that is symmetric or zero, and fetch the caller's next rows, `ahead`, while they compute. */
#include "simd.h"

#if defined(__x86_64__) && defined(__GNUC__) && !defined(CW_NO_DISPATCH)
#include <immintrin.h>

#define CW_NARROW 48
#define CW_AVX512 __attribute__((target("avx512f")))
#define CW_EIGHT(i) _Pragma("GCC unroll 8") for (int i = 0; i < 8; i++)

static inline int cw_is_narrow(ptrdiff_t width)
{
    return width <= CW_NARROW && __builtin_cpu_supports("avx512f");
}

CW_INLINE __mmask8 cw_first(ptrdiff_t count)
{
    return (__mmask8)(count < 8 ? (1 << count) - 1 : 255);
}

/* out[:height, :8] += across[:, :height].T @ down[:, :8]. The height is a constant once inlined. */
CW_AVX512 CW_INLINE void cw_gram_tile(int height, const double *across, const double *down,
                                      __mmask8 mask, ptrdiff_t rows, ptrdiff_t lda, double *out,
                                      ptrdiff_t width, uintptr_t next, ptrdiff_t step)
{
    __m512d sums[8];
    CW_EIGHT(i) sums[i] = _mm512_setzero_pd();
    for (; rows; rows--, across += lda, down += lda, next += step) {
        __m512d some = _mm512_maskz_loadu_pd(mask, down);
        _mm_prefetch((const char *)next, _MM_HINT_T1);
        CW_EIGHT(i) if (i < height)
            sums[i] = _mm512_fmadd_pd(_mm512_set1_pd(across[i]), some, sums[i]);
    }
    CW_EIGHT(i) if (i < height) {
        __m512d before = _mm512_maskz_loadu_pd(mask, out + i * width);
        _mm512_mask_storeu_pd(out + i * width, mask, _mm512_add_pd(sums[i], before));
    }
}

/* out += a.T @ a, in tiles of 8 x 8. */
CW_AVX512 static void cw_add_gram(const double *a, ptrdiff_t rows, ptrdiff_t width, ptrdiff_t lda,
                                  double *out, const double *ahead)
{
    ptrdiff_t tiles = (width + 7) / 8, step = ahead ? 16 * width / (tiles * (tiles + 1)) + 1 : 0;
    uintptr_t next = (uintptr_t)(ahead ? ahead : a);
    for (ptrdiff_t left = 0; left < width; left += 8)
        for (ptrdiff_t top = left; top < width; top += 8, next += rows * step) {
#define CW_TILE(height) \
    cw_gram_tile(height, a + top, a + left, cw_first(width - left), rows, lda, \
                 out + top * width + left, width, next, step)
            switch (width - top) {
            case 1: CW_TILE(1); break;
            case 2: CW_TILE(2); break;
            case 3: CW_TILE(3); break;
            case 4: CW_TILE(4); break;
            case 5: CW_TILE(5); break;
            case 6: CW_TILE(6); break;
            case 7: CW_TILE(7); break;
            default: CW_TILE(8);
            }
        }
    for (ptrdiff_t i = 8; i < width; i++)
        for (ptrdiff_t j = 0; j < i - i % 8; j++)
            out[j * width + i] = out[i * width + j];
}

/* out = a @ upper, eight rows at a time. Their copy has fixed offsets, which free the registers. */
CW_AVX512 static void cw_times_upper(const double *a, ptrdiff_t rows, ptrdiff_t width,
                                     const double *upper, double *out, const double *ahead)
{
    _Alignas(64) double held[8][CW_NARROW];
    ptrdiff_t whole = (width - 1) / 8;
    ptrdiff_t step = ahead ? 64 * width / (width + 4 * whole * (whole + 1)) + 1 : 0;
    uintptr_t next = (uintptr_t)(ahead ? ahead : a);
    for (; rows > 0; rows -= 8, a += 8 * width, out += 8 * width)
        for (ptrdiff_t left = 0; left < width; left += 8) {
            ptrdiff_t depth = left + 8 < width ? left + 8 : width;
            __mmask8 mask = cw_first(width - left);
            __m512d sums[8];
            CW_EIGHT(i) {
                sums[i] = _mm512_setzero_pd();
                _mm512_store_pd(held[i] + left,
                                i < rows ? _mm512_maskz_loadu_pd(mask, a + i * width + left) : sums[i]);
            }
            for (const double *column = held[0], *row = upper + left; column < held[0] + depth;
                 column++, row += width, next += step) {
                __m512d some = _mm512_maskz_loadu_pd(mask, row);
                _mm_prefetch((const char *)next, _MM_HINT_T1);
                CW_EIGHT(i)
                    sums[i] = _mm512_fmadd_pd(_mm512_set1_pd(column[i * CW_NARROW]), some, sums[i]);
            }
            CW_EIGHT(i) if (i < rows) _mm512_mask_storeu_pd(out + i * width + left, mask, sums[i]);
        }
}

#else
#define cw_is_narrow(width) 0
#define cw_add_gram(...) ((void)0)
#define cw_times_upper(...) ((void)0)
#endif
