/* The vector loops of basis.pyx. */
#include "single_rows.h"

/* Where a block of rows comes from. `step` and `y_step` count the values between two rows. */
typedef struct {
    const double *X, *y, *centre;
    ptrdiff_t step, y_step, p, watched;
    double constant;
} cw_source;

CW_INLINE void cw_subtract_four(double *out, const double *a, const double *b)
{
#if defined(__GNUC__) /* which would not make one vector of so short a loop */
    typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
    *(four *)out = *(const four *)a - *(const four *)b;
#else
    for (int k = 0; k < 4; k++)
        out[k] = a[k] - b[k];
#endif
}

/* cw_centre, for rows of so many runs of 4 columns, of which the last may overlap the one before. */
CW_INLINE ptrdiff_t cw_centre_runs(ptrdiff_t runs, double *restrict out, cw_source from,
                                   const Py_ssize_t *positions, ptrdiff_t n)
{
    const double *restrict centre = from.centre;
    ptrdiff_t others = 0, p = from.p;
    for (ptrdiff_t i = 0; i < n; i++, out += p + 1) {
        const double *restrict row = from.X + positions[i] * from.step;
        for (ptrdiff_t run = 0; run < runs; run++) {
            ptrdiff_t j = run < runs - 1 ? 4 * run : p - 4;
            if (run % 2 == 0)
                CW_PREFETCH(row + j + CW_AHEAD);
            cw_subtract_four(out + j, row + j, centre + j);
        }
        for (ptrdiff_t j = 0; !runs && j < 3 && j < p; j++)
            out[j] = row[j] - centre[j];
        out[p] = from.y[positions[i] * from.y_step] - centre[p];
        others += row[from.watched] != from.constant;
    }
    return others;
}

/* out = [X y][positions] - centre. Returns how often the watched column differs from the constant.
   The usual widths get loops of their own, with no inner loop left. */
CW_CLONES static ptrdiff_t cw_centre(double *restrict out, const cw_source *from,
                                     const Py_ssize_t *positions, ptrdiff_t n)
{
#define CW_RUNS(runs) \
    case runs: return cw_centre_runs(runs, out, *from, positions, n)
    ptrdiff_t runs = from->p < 4 ? 0 : (from->p + 3) / 4;
    switch (runs) {
        CW_RUNS(0); CW_RUNS(1); CW_RUNS(2); CW_RUNS(3); CW_RUNS(4); CW_RUNS(5); CW_RUNS(6);
    }
    return cw_centre_runs(runs, out, *from, positions, n);
}

/* out = [|q| e], for each of n rows [q e]. */
CW_CLONES static void cw_shorten(double *restrict out, const double *rows, ptrdiff_t n, ptrdiff_t p)
{
    Py_ssize_t index[CW_BLOCK];
    cw_single_rows some;
    for (ptrdiff_t i = 0; i < CW_BLOCK; i++)
        index[i] = i;
    for (; n > 0; n -= CW_BLOCK, rows += CW_BLOCK * (p + 1), out += 2 * CW_BLOCK) {
        ptrdiff_t count = n < CW_BLOCK ? n : CW_BLOCK;
        cw_read_rows(&some, rows, index, count, p);
#pragma omp simd
        for (ptrdiff_t i = 0; i < count; i++) {
            out[2 * i] = sqrt(some.leverage[i]);
            out[2 * i + 1] = some.pull[i];
        }
    }
}

#define CW_CHAINS 32

CW_INLINE uint64_t cw_chained(uint64_t state, double value)
{
    state += state << 9;
    return (state ^ state >> 31) + cw_to_bits(value);
}

/* A checksum that depends on the values' order. Each step can be undone, so a change of one value
   always shows. */
CW_CLONES static uint64_t cw_checksum(const double *values, ptrdiff_t n)
{
    uint64_t chains[CW_CHAINS], sum = 0;
    for (int k = 0; k < CW_CHAINS; k++)
        chains[k] = 0x9E3779B97F4A7C15u * (k + 1);
    for (; n >= CW_CHAINS; n -= CW_CHAINS, values += CW_CHAINS)
        for (int k = 0; k < CW_CHAINS; k++)
            chains[k] = cw_chained(chains[k], values[k]);
    for (int k = 0; k < CW_CHAINS; k++)
        sum = sum * 0x9E3779B97F4A7C15u + (chains[k] ^ chains[k] >> 32);
    for (ptrdiff_t i = 0; i < n; i++)
        sum = cw_chained(sum, values[i]);
    return sum;
}

/* Widens each range low[k], high[k] to take in the values at k, k + width and so on, and returns
   whether all of them are finite. The width is a multiple of 8. */
CW_CLONES static int cw_widen(const double *restrict values, ptrdiff_t n, ptrdiff_t step,
                              ptrdiff_t width, double *restrict low, double *restrict high)
{
    double zeros[8] = {0}; /* or NaN, once a value is not finite */
    ptrdiff_t first = 0;
    for (; step == 1 && first + 4 * width <= n; first += 4 * width)
        for (ptrdiff_t j = 0; j < width; j += 8) {
            const double *some = values + first + j;
            cw_prefetch(values + first + 4 * j + 4 * width + CW_AHEAD, 32);
#pragma omp simd
            for (int k = 0; k < 8; k++) {
                double least = low[j + k], most = high[j + k], zero = 0;
                CW_UNROLLED
                for (int i = 0; i < 4; i++) {
                    double value = some[i * width + k];
                    least = value < least ? value : least;
                    most = value > most ? value : most;
                    zero += value * 0;
                }
                low[j + k] = least, high[j + k] = most, zeros[k] += zero;
            }
        }
    for (; first < n; first += width)
        for (ptrdiff_t k = 0; k < width && first + k < n; k++) {
            double value = values[(first + k) * step];
            low[k] = value < low[k] ? value : low[k];
            high[k] = value > high[k] ? value : high[k];
            zeros[k % 8] += value * 0;
        }
    for (int k = 1; k < 8; k++)
        zeros[0] += zeros[k];
    return zeros[0] == 0;
}
