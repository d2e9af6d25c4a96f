/* The step of time_sets.pyx, for eight sets at once. Each number of a state has eight lanes. */
#include "simd.h"

typedef struct {
    ptrdiff_t q, g, v;
    double sign;
    double values[CW_LANES], inverse[CW_LANES]; /* after a step. An inverse of 0 marks a lost set */
} cw_time_walk;

/* A state is the change (g x v), the loss, and for each of the q times a row [M R A], with M's
   upper triangle only. `more` is how many deletions may follow; the last needs only M's diagonal.
   Returns whether any set was lost or has a value of at most `bar`. */
CW_CLONES static int cw_delete_time(cw_time_walk *restrict walk, const double *restrict state,
                                    double *restrict out, ptrdiff_t j, ptrdiff_t more,
                                    const double *floors, double bar)
{
    ptrdiff_t q = walk->q, g = walk->g, v = walk->v, width = q + g + v, head = g * v + 1;
    const double *row = state + (head + j * width) * CW_LANES, *own = row + (q + g) * CW_LANES;
    double inverse[CW_LANES], factor[CW_LANES], sum[CW_LANES];
    CW_EACH_LANE(l) {
        double pivot = row[j * CW_LANES + l];
        inverse[l] = pivot > floors[l] ? 1 / pivot : 0;
        sum[l] = 0;
    }
    for (ptrdiff_t i = 0; i < g; i++) {
        CW_EACH_LANE(l) factor[l] = row[(q + i) * CW_LANES + l] * inverse[l];
        for (ptrdiff_t k = 0, at = i * v * CW_LANES; k < v * CW_LANES; k += CW_LANES)
            CW_EACH_LANE(l) {
                double change = state[at + k + l] + factor[l] * own[k + l];
                out[at + k + l] = change;
                sum[l] += change * change;
            }
    }
    if (g == 0) {
        for (ptrdiff_t k = 0; k < v * CW_LANES; k += CW_LANES)
            CW_EACH_LANE(l) sum[l] += own[k + l] * own[k + l];
        CW_EACH_LANE(l) out[l] = sum[l] = state[l] + sum[l] * inverse[l];
    }
    for (ptrdiff_t i = j + 1; more && i < q; i++) {
        const double *from = state + (head + i * width) * CW_LANES;
        double *to = out + (head + i * width) * CW_LANES;
        CW_EACH_LANE(l) {
            factor[l] = row[i * CW_LANES + l] * inverse[l];
            to[i * CW_LANES + l] = from[i * CW_LANES + l] - factor[l] * row[i * CW_LANES + l];
        }
        for (ptrdiff_t k = (more > 1 ? i + 1 : q) * CW_LANES; k < width * CW_LANES; k += CW_LANES)
            CW_EACH_LANE(l) to[k + l] = from[k + l] - factor[l] * row[k + l];
    }
    int64_t notable = 0;
#pragma omp simd reduction(| : notable)
    for (ptrdiff_t l = 0; l < CW_LANES; l++) {
        walk->values[l] = walk->sign * sum[l];
        walk->inverse[l] = inverse[l];
        notable |= (inverse[l] == 0) | (walk->values[l] <= bar) ? 1 : 0;
    }
    return notable != 0;
}
