/* The vector loops of basis.pyx. */
#include "vector_math.h"

/* out[:, :p] = X[positions] - centre, where X's rows are `step` apart and out's are p + 1. */
CW_CLONES static void cw_centre(double *restrict out, const double *X, ptrdiff_t step,
                                const Py_ssize_t *positions, const double *centre, ptrdiff_t n,
                                ptrdiff_t p)
{
    for (ptrdiff_t i = 0; i < n; i++, out += p + 1) {
        const double *row = X + positions[i] * step;
        ptrdiff_t j = 0;
        cw_prefetch(row + CW_AHEAD, p);
        for (; j + 4 <= p; j += 4)
#pragma omp simd
            for (int k = 0; k < 4; k++)
                out[j + k] = row[j + k] - centre[j + k];
        for (int k = 0; k < 3 && j + k < p; k++)
            out[j + k] = row[j + k] - centre[j + k];
    }
}

/* Adding 1 to an exponent of all ones carries into the top bit. */
CW_INLINE uint64_t cw_carry(double x)
{
    return (cw_to_bits(x) & 0x7FF0000000000000u) + 0x0010000000000000u;
}

/* Widens each range low[k], high[k] to take in the values at k, k + width and so on. */
CW_CLONES static void cw_widen(const double *restrict values, ptrdiff_t n, ptrdiff_t step,
                               ptrdiff_t width, double *restrict low, double *restrict high)
{
    for (ptrdiff_t first = 0; first < n; first += width) {
        ptrdiff_t count = n - first < width ? n - first : width;
        if (step == 1) {
#pragma omp simd
            for (ptrdiff_t k = 0; k < count; k++) {
                double value = values[first + k];
                low[k] = value < low[k] ? value : low[k];
                high[k] = value > high[k] ? value : high[k];
            }
            continue;
        }
        for (ptrdiff_t k = 0; k < count; k++) {
            double value = values[(first + k) * step];
            low[k] = value < low[k] ? value : low[k];
            high[k] = value > high[k] ? value : high[k];
        }
    }
}

CW_CLONES static int cw_all_finite(const double *values, ptrdiff_t n, ptrdiff_t step)
{
    uint64_t carries[8] = {0};
    ptrdiff_t i = 0;
    for (; step == 1 && i + 8 <= n; i += 8) {
        CW_PREFETCH(values + i + CW_AHEAD);
#pragma omp simd
        for (int k = 0; k < 8; k++)
            carries[k] |= cw_carry(values[i + k]);
    }
    for (; i < n; i++)
        carries[0] |= cw_carry(values[i * step]);
    for (int k = 1; k < 8; k++)
        carries[0] |= carries[k];
    return !(carries[0] >> 63);
}
