/* Moving a block's responses into a tile's lanes, and its answers out. */
#include "tile.h"

/* Some columns of a matrix. The steps count doubles, and are 0 along a repeated axis. */
typedef struct {
    const double *data;
    ptrdiff_t down, across;
} cw_columns;

/* Lanes beyond the `width` repeat the last column, so that they too hold a sound problem. */
CW_INLINE void cw_load_rows(cw_lanes *out, cw_columns from, ptrdiff_t n, ptrdiff_t width)
{
    if (from.across == 1 && width == CW_BLOCK)
        for (ptrdiff_t i = 0; i < n; i++) {
            cw_prefetch(from.data + i * from.down + CW_BLOCK, CW_BLOCK);
            CW_EACH(l) out[i][l] = from.data[i * from.down + l];
        }
    else if (from.across == 0)
        for (ptrdiff_t i = 0; i < n; i++)
            cw_fill(out[i], from.data[i * from.down]);
    else
        for (ptrdiff_t start = 0; start < n; start += 64)
            for (ptrdiff_t l = 0; l < CW_BLOCK; l++) {
                const double *column = from.data + (l < width ? l : width - 1) * from.across;
                for (ptrdiff_t i = start; i < n && i < start + 64; i++)
                    out[i][l] = column[i * from.down];
            }
}

CW_CLONES static void cw_load(cw_lanes *out, cw_columns from, ptrdiff_t n, ptrdiff_t width)
{
    cw_load_rows(out, from, n, width);
}

/* Give the missing cells no weight, and find each lane's rows and its status. A normal response
   loses its offset here. Return whether every weight is 1. */
CW_INLINE int cw_inspect_as(const cw_tile *t, int counts)
{
    cw_lanes low, high, low_offset, high_offset, invalid = {0}, uneven = {0};
    double lowest = counts ? 0 : -1e150;
    int is_plain = !counts;
    cw_fill(low, INFINITY), cw_fill(high, -INFINITY), cw_fill(t->count, 0);
    cw_fill(low_offset, INFINITY), cw_fill(high_offset, -INFINITY);
    for (ptrdiff_t i = 0; i < t->n; i++)
        CW_EACH(l) {
            double offset = t->offset[i][l], w = t->prior[i][l];
            double y = t->y[i][l] - (counts ? 0 : offset);
            int is_used = (y == y) & (offset == offset) & (w == w) & (w != 0);
            int is_valid = (y >= lowest) & (y <= 1e150) & (w > 0) & (w + fabs(offset) <= 1e150);
            is_valid &= w * y * y <= 1e300;
            invalid[l] += (is_used & !is_valid) ? 1 : 0;
            is_used &= is_valid;
            t->y[i][l] = is_used ? y : 0;
            t->weight[i][l] = t->prior[i][l] = w = is_used ? w : 0;
            t->count[l] += is_used ? 1 : 0;
            uneven[l] += w != 1 ? 1 : 0;
            low[l] = (is_used & (y < low[l])) ? y : low[l];
            high[l] = (is_used & (y > high[l])) ? y : high[l];
            if (counts) {
                t->offset[i][l] = is_used ? offset : 0;
                low_offset[l] = (is_used & (offset < low_offset[l])) ? offset : low_offset[l];
                high_offset[l] = (is_used & (offset > high_offset[l])) ? offset : high_offset[l];
            }
        }
    for (ptrdiff_t l = 0; l < CW_BLOCK; l++) {
        int is_constant = low[l] == high[l] && (high[l] == 0 || low_offset[l] >= high_offset[l]);
        t->status[l] = invalid[l] ? CW_INVALID : !t->count[l] ? CW_MISSING
                       : is_constant && t->count[l] > 1 ? CW_CONSTANT : CW_OK;
        is_plain &= !uneven[l];
    }
    return is_plain;
}

CW_CLONES static int cw_inspect(const cw_tile *t, int counts)
{
    return counts ? cw_inspect_as(t, 1) : cw_inspect_as(t, 0);
}

/* Do as cw_inspect does for normal responses with no weights, or return 0 for a bad cell. */
CW_CLONES static int cw_is_complete(const cw_tile *t)
{
    cw_lanes spread = {0};
    int is_complete = 1;
    for (ptrdiff_t i = 0; i < t->n; i++)
        CW_EACH(l) spread[l] += fabs(t->y[i][l] - t->y[0][l]);
    for (ptrdiff_t l = 0; l < CW_BLOCK; l++) {
        t->status[l] = spread[l] > 0 ? CW_OK : CW_CONSTANT;
        is_complete &= spread[l] + fabs(t->y[0][l]) < 1e150;
    }
    return is_complete;
}
