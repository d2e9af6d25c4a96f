/* The vector loops of solve.pyx, for up to CW_BLOCK units of one row [q e] each. */
#include "vector_math.h"

typedef struct {
    double leverage[CW_BLOCK], seen[CW_BLOCK], pull[CW_BLOCK];
    double distance[CW_BLOCK], deleted[CW_BLOCK], log_det[CW_BLOCK], rest[CW_BLOCK];
    double weight[CW_BLOCK];
} cw_single_rows;

/* leverage = seen = |q|^2, and pull = e. */
CW_CLONES static void cw_read_rows(cw_single_rows *restrict to, const double *rows,
                                   const Py_ssize_t *index, ptrdiff_t n, ptrdiff_t p)
{
    for (ptrdiff_t i = 0; p == 1 && i < n; i++) {
        to->leverage[i] = to->seen[i] = rows[2 * index[i]] * rows[2 * index[i]];
        to->pull[i] = rows[2 * index[i] + 1];
    }
    /* Four rows at a time, whose sums are independent, each in the order of cw_dot. */
    for (ptrdiff_t first = 0; p != 1 && first < n; first += 4) {
        const double *row[4];
        double sums[4][4] = {{0}}, rest[4] = {0};
        ptrdiff_t j = 0;
        CW_UNROLLED
        for (int i = 0; i < 4; i++)
            row[i] = rows + index[first + i < n ? first + i : first] * (p + 1);
        cw_prefetch(row[0] + CW_AHEAD, 4 * (p + 1));
        for (; j + 4 <= p; j += 4)
            CW_UNROLLED
            for (int i = 0; i < 4; i++)
#pragma omp simd
                for (int k = 0; k < 4; k++)
                    sums[i][k] += row[i][j + k] * row[i][j + k];
        for (; j < p; j++)
            CW_UNROLLED
            for (int i = 0; i < 4; i++)
                rest[i] += row[i][j] * row[i][j];
        CW_UNROLLED
        for (int i = 0; i < 4; i++) {
            double sum = rest[i] + (sums[i][0] + sums[i][2]) + (sums[i][1] + sums[i][3]);
            to->leverage[first + i] = to->seen[first + i] = sum;
            to->pull[first + i] = row[i][p];
        }
    }
}

/* pull becomes e / (1 - leverage). Whole vectors only, so that no value depends on its place. */
CW_CLONES static void cw_delete_rows(cw_single_rows *restrict of, ptrdiff_t n, double most_inflation)
{
    for (ptrdiff_t i = n; i % 8; i++)
        of->leverage[i] = of->seen[i] = of->pull[i] = 0;
    for (ptrdiff_t first = 0; first < n; first += 8)
#pragma omp simd
        for (ptrdiff_t i = first; i < first + 8; i++) {
            double inflation = 1 / (1 - of->leverage[i]), pull = of->pull[i] * inflation;
            double weight = of->seen[i] * inflation, distance = of->seen[i] * pull * pull;
            of->distance[i] = (0 < inflation) & (inflation < most_inflation) ? distance : NAN;
            of->deleted[i] = distance / (1 + weight);
            of->log_det[i] = cw_ln_one_plus(weight);
            of->rest[i] = 1 - of->pull[i] * pull;
            of->weight[i] = weight;
            of->pull[i] = pull;
        }
}
