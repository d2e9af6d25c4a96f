/* The vector loops of equation_rows.pyx. */
#include "simd.h"

/* out[i] = offsets[i * step] + X[i] . weights, over the columns from `first` to `last`. */
CW_CLONES static void cw_predictor(const double *X, ptrdiff_t m, const double *weights,
                                   ptrdiff_t first, ptrdiff_t last, const double *offsets,
                                   ptrdiff_t step, double *restrict out, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] = offsets[i * step] + cw_dot(X + i * m + first, weights + first, last - first);
}

/* Set each row of `out` to that row of `source` times its factor. To keep to whole vectors, this
   reads and overwrites up to 3 values beyond each row. */
CW_CLONES static void cw_scale_rows(double *restrict out, ptrdiff_t out_stride,
                                    const double *restrict source, ptrdiff_t stride,
                                    const double *factors, ptrdiff_t rows, ptrdiff_t width)
{
    for (ptrdiff_t i = 0; i < rows; i++)
        for (ptrdiff_t j = 0; j < width; j += 4)
#pragma omp simd
            for (int k = 0; k < 4; k++)
                out[i * out_stride + j + k] = factors[i] * source[i * stride + j + k];
}
