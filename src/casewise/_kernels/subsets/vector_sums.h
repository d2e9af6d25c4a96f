/* The vector loops of vector_sums.pyx. Each reads CW_BLOCK columns of `vectors`. */
#include "simd.h"

/* Fills `squares` with |sum + x|^2, or with -1 where that is short of (need - help)^2.
   Returns whether any is not. */
CW_CLONES static int cw_extend(double *restrict squares, const double *restrict vectors,
                               ptrdiff_t stride, ptrdiff_t c, const double *sum, double square,
                               const double *restrict own, const double *restrict help, double need)
{
    double dots[CW_BLOCK];
    int64_t found = 0;
    cw_dots(dots, vectors, stride, sum, 1, c);
#pragma omp simd reduction(| : found)
    for (int k = 0; k < CW_BLOCK; k++) {
        double value = (square + own[k]) * (1 + 1e-12) + 2 * dots[k], gap = need - help[k];
        int64_t enough = (gap <= 0) | (value >= gap * gap);
        squares[k] = enough ? value : -1;
        found |= enough;
    }
    return found != 0;
}

/* Fills `dots` with x'vector, and returns whether any is above `least`. */
CW_CLONES static int cw_any_above(double *restrict dots, const double *restrict vectors,
                                  ptrdiff_t stride, ptrdiff_t c, const double *vector, double least)
{
    int64_t found = 0;
    cw_dots(dots, vectors, stride, vector, stride, c);
#pragma omp simd reduction(| : found)
    for (int k = 0; k < CW_BLOCK; k++)
        found |= dots[k] > least;
    return found != 0;
}
