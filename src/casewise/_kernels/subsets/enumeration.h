/* The innermost loops of enumeration.pyx. */
#include "simd.h"

/* `table` has a column for each row: p values of w, c of y, then r, u = d'z, g = |w|^2 and
   v = |z|^2, and CW_BLOCK of padding. Two rows have z'z = y'y + with_hat * w'w. Fills `out` with
   the distance after deleting row i and then each of the n rows from j on. Where subtraction has
   lost too much it writes -1. Returns whether it did. */
CW_CLONES static int cw_pairs(double *restrict out, const double *restrict table, ptrdiff_t stride,
                              ptrdiff_t p, ptrdiff_t c, double with_hat, ptrdiff_t i, ptrdiff_t j,
                              ptrdiff_t n, double distance, double least_pivot, double scale)
{
    const double *r = table + (p + c) * stride, *u = r + stride, *g = u + stride, *v = g + stride;
    int trusted = g[i] < 1 - least_pivot; /* if not, no NaN may hide that from the test below */
    double inflation = trusted ? 1 / (1 - g[i]) : 1, t = r[i] * inflation, along = u[i] + t * v[i];
    double after = distance + t * (u[i] + along), least = 1e-6 * scale * (distance + t * t * v[i]);
    double new_u_hat = t * with_hat + inflation * along, new_v_cross = 2 * inflation;
    double new_v_hat = inflation * (2 * with_hat + inflation * v[i]);
    double hat[CW_BLOCK], cross[CW_BLOCK], values[CW_BLOCK];
    int doubts = 0;
    least_pivot = trusted ? least_pivot * inflation : INFINITY;
    /* Start at a multiple of 8, as a load that straddles two cache lines costs double. */
    ptrdiff_t skip = j % 8;
    j -= skip;
    for (ptrdiff_t done = -skip; done < n; done += CW_BLOCK, j += CW_BLOCK, skip = 0) {
        ptrdiff_t count = n - done < CW_BLOCK ? n - done : CW_BLOCK, whole = (count + 7) / 8 * 8;
        uint64_t signs = 0;
        cw_dots(hat, table + j, stride, table + i, stride, p);
        cw_dots(cross, table + p * stride + j, stride, table + p * stride + i, stride, c);
#pragma omp simd reduction(| : signs)
        for (ptrdiff_t k = 0; k < whole; k++) {
            double pivot = 1 - g[j + k] - hat[k] * hat[k] * inflation;
            double resid = r[j + k] + hat[k] * t, inverse = 1 / pivot;
            double new_u = u[j + k] + t * cross[k] + new_u_hat * hat[k];
            double new_v = v[j + k] + hat[k] * (new_v_cross * cross[k] + new_v_hat * hat[k]);
            /* In powers of the inverse, so that little has to wait for the division. */
            double first = 2 * scale * resid * new_u, second = scale * resid * resid * new_v;
            double value = scale * after + inverse * (first + inverse * second);
            value = (pivot < least_pivot) | (value < least) ? -1 : value;
            uint64_t bits;
            memcpy(&bits, &value, sizeof bits);
            signs |= bits;
            values[k] = value;
        }
        doubts |= (int)(signs >> 63);
        if (count - skip == CW_BLOCK)
            memcpy(out + done, values, sizeof values);
        else
            memcpy(out + done + skip, values + skip, (size_t)(count - skip) * sizeof(double));
    }
    return doubts;
}

/* Triples, where w'w is an entry of the hat matrix plus a term of rank one, and y is one number.
   Arrays are indexed by row. Each ends with a cache line, and has 7 values before row 0. */
typedef struct {
    ptrdiff_t n, stride;
    const double *hat, *leverage, *resid; /* the residuals are scaled, and NaN if not usable */
    const double *pull;                   /* on the one contrast, or NULL for none */
    double *table;                        /* has the arrays below */
} cw_triples;

enum {
    CW_Y, CW_PIVOT, CW_R, CW_V, /* of a third member, as in cw_pairs. The pivot is 1 - g */
    CW_LINK, CW_INFLATION, CW_STEP, CW_AFTER, CW_U_BY_Y, CW_U_BY_HAT, CW_V_BY_Y, CW_V_BY_HAT,
    CW_LEAST, CW_LEAST_PIVOT,   /* of a second member */
    CW_SPARE, CW_TRIPLE_ARRAYS
};

/* Deletes row i, whose leverage must not be high. */
CW_INLINE void cw_first_of_three(cw_triples of, ptrdiff_t i, double most_inflation)
{
    const double *first = of.hat + i * of.stride, *base = of.pull ? of.pull : first;
    double grown = 1 / (1 - of.leverage[i]), step = of.resid[i] * grown, with_hat = !of.pull;
    double own = of.pull ? of.pull[i] : 1, u_by_y = step * own;
    double least_pivot = grown / most_inflation;
    double distance = step * step * (of.pull ? own * own : of.leverage[i]);
    ptrdiff_t s = of.stride, start = of.n - (of.n - i + 6) / 8 * 8;
#pragma omp simd
    for (ptrdiff_t j = start; j < of.n; j++) {
        double *out = of.table + j, link = first[j] * grown, g = of.leverage[j] + first[j] * link;
        double y = (1 - with_hat) * base[j] + own * link, v = with_hat * g + y * y;
        double r = of.resid[j] + first[j] * step, pivot = 1 - g;
        double inflation = 1 / (pivot > least_pivot ? pivot : 1), t = r * inflation;
        double u = u_by_y * y, along = u + t * v;
        out[CW_Y * s] = y, out[CW_PIVOT * s] = pivot, out[CW_R * s] = r, out[CW_V * s] = v;
        out[CW_LINK * s] = link, out[CW_INFLATION * s] = inflation, out[CW_STEP * s] = t;
        out[CW_AFTER * s] = distance + t * (u + along);
        out[CW_U_BY_Y * s] = 2 * (u_by_y + t * y);
        out[CW_U_BY_HAT * s] = 2 * (t * with_hat + inflation * along);
        out[CW_V_BY_Y * s] = 2 * y, out[CW_V_BY_HAT * s] = 2 * with_hat + inflation * v;
        out[CW_LEAST * s] = 1e-6 * (distance + t * t * v);
        out[CW_LEAST_PIVOT * s] = pivot > least_pivot ? least_pivot * inflation : INFINITY;
    }
}

/* Do as cw_pairs, for the second member j and all later rows. The last of those goes before `end`,
   and up to 7 values before the first are overwritten, so that every load is of one cache line. A
   doubt sets a sign in `signs`. */
CW_INLINE void cw_last_of_three(cw_triples of, const double *first, ptrdiff_t j,
                                double *restrict end, uint64_t *restrict signs)
{
    ptrdiff_t n = of.n, s = of.stride;
    const double *hats = of.hat + j * s, *own = of.table + j, *y = of.table + CW_Y * s;
    const double *pivots = of.table + CW_PIVOT * s, *r = of.table + CW_R * s;
    const double *v = of.table + CW_V * s;
    double link = own[CW_LINK * s], inflation = own[CW_INFLATION * s], t = own[CW_STEP * s];
    double u_by_y = own[CW_U_BY_Y * s], u_by_hat = own[CW_U_BY_HAT * s], after = own[CW_AFTER * s];
    double v_by_y = own[CW_V_BY_Y * s], v_by_hat = own[CW_V_BY_HAT * s];
    double least = own[CW_LEAST * s], least_pivot = own[CW_LEAST_PIVOT * s];
    for (ptrdiff_t at = n - (n - j + 6) / 8 * 8; at < n; at += 8)
        CW_EACH_LANE(l) {
            ptrdiff_t k = at + l;
            double hat = hats[k] + link * first[k], inflated = hat * inflation;
            double pivot = pivots[k] - hat * inflated, step = (r[k] + hat * t) / pivot;
            double twice_u = u_by_y * y[k] + u_by_hat * hat;
            double new_v = v[k] + inflated * (v_by_y * y[k] + v_by_hat * hat);
            double value = after + step * (twice_u + step * new_v);
            uint64_t bits;
            memcpy(&bits, &value, sizeof bits);
            bits |= (uint64_t)((pivot < least_pivot) | (value < least)) << 63;
            signs[l] |= bits;
            memcpy(end + k - n, &bits, sizeof bits);
        }
}

/* Fills `out` with `count` triples that begin with row i, from (i, second, second + 1 + skipped).
   A value that subtraction has spoilt gets a minus sign. Returns whether any may have one. */
CW_CLONES static int cw_fill_triples(const cw_triples *given, ptrdiff_t i, ptrdiff_t second,
                                     ptrdiff_t skipped, double *out, ptrdiff_t count,
                                     double most_inflation)
{
    const cw_triples of = *given;
    double *spare = of.table + CW_SPARE * of.stride + of.n;
    uint64_t signs[CW_LANES] = {0}, any = 0;
    ptrdiff_t j = second, stop = of.n - 1 - j - skipped; /* where the triples of j end */
    while (stop < count)
        stop += of.n - 1 - ++j;
    cw_first_of_three(of, i, most_inflation);
    for (; j >= second; j--) { /* backwards, to mend what each overwrites */
        ptrdiff_t start = stop - (of.n - 1 - j);
        int inside = start >= 7 && stop <= count;
        cw_last_of_three(of, of.hat + i * of.stride, j, inside ? out + stop : spare, signs);
        if (!inside)
            for (ptrdiff_t k = start > 0 ? start : 0; k < stop && k < count; k++)
                out[k] = spare[k - stop];
        stop = start;
    }
    for (int l = 0; l < CW_LANES; l++)
        any |= signs[l];
    return (int)(any >> 63);
}
