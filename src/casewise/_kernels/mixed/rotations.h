/* The innermost loops of mixed_rows.pyx: Givens rotations of rows [z x y] into a cluster's factor.
   The angles depend on z alone, so they are found first, and the other columns turn as vectors. */
#include "simd.h"

#define CW_TURNED 64 /* rows in a call, at most */
#define CW_TURN_WORK(q) ((q) * (2 * CW_TURNED + 2 * CW_LANES + 2))

typedef struct {
    const double *z;    /* n x q */
    const double *rows; /* n x width */
    ptrdiff_t width;
} cw_mixed_data;

/* Fills `angles` with a cosine and a sine for each row and effect. */
CW_INLINE void cw_find_angles(ptrdiff_t q, const double *z, const double *root,
                              const Py_ssize_t *members, ptrdiff_t n, double *restrict factor,
                              ptrdiff_t length, double *restrict angles, double *restrict row,
                              double *restrict squares)
{
    /* Summing the squares apart spares each row the wait for the last one's root. */
    for (ptrdiff_t i = 0; i < q; i++)
        squares[i] = factor[i * length + i] * factor[i * length + i];
    for (ptrdiff_t r = 0; r < n; r++) {
        const double *own = z + members[r] * q;
        for (ptrdiff_t j = 0; j < q; j++) {
            row[j] = root ? 0 : own[j];
            for (ptrdiff_t i = 0; root && i < q; i++)
                row[j] += own[i] * root[i * q + j];
        }
        for (ptrdiff_t i = 0; i < q; i++, angles += 2) {
            double *top = factor + i * length, square = squares[i] + row[i] * row[i];
            angles[0] = 1;
            angles[1] = 0;
            if (square < 1e-280) /* about to underflow */
                continue;
            double norm = sqrt(square), inverse = 1 / norm;
            double cosine = angles[0] = top[i] * inverse, sine = angles[1] = row[i] * inverse;
            squares[i] = square;
            top[i] = norm;
            for (ptrdiff_t j = i + 1; j < q; j++) {
                double upper = top[j];
                top[j] = cosine * upper + sine * row[j];
                row[j] = cosine * row[j] - sine * upper;
            }
        }
    }
}

/* `span` columns at a time. The last such run overlaps the one before, and so starts from a copy. */
CW_INLINE void cw_turn_columns(int span, ptrdiff_t q, const cw_mixed_data *data,
                               const Py_ssize_t *members, ptrdiff_t n, double *restrict tops,
                               const double *restrict angles, double *restrict out,
                               double *restrict top, double *restrict last)
{
    ptrdiff_t width = data->width, length = q + width;
    for (ptrdiff_t i = 0; i < q; i++)
        memcpy(last + i * span, tops + i * length + width - span, span * sizeof(double));
    for (ptrdiff_t next = 0; next < width; next += span) {
        ptrdiff_t at = next + span < width ? next : width - span;
        const double *angle = angles, *source = data->rows + at;
        for (ptrdiff_t i = 0; i < q; i++)
            memcpy(top + i * span, at < next ? last + i * span : tops + i * length + at,
                   span * sizeof(double));
        for (ptrdiff_t r = 0; r < n; r++)
            for (ptrdiff_t i = 0; i < q; i++, angle += 2) {
                double *to = out + r * width + at;
                const double *from = i ? to : source + members[r] * width;
#pragma omp simd
                for (int k = 0; k < span; k++) {
                    double upper = top[i * span + k], own = from[k];
                    top[i * span + k] = angle[0] * upper + angle[1] * own;
                    to[k] = angle[0] * own - angle[1] * upper;
                }
            }
        for (ptrdiff_t i = 0; i < q; i++)
            memcpy(tops + i * length + at, top + i * span, span * sizeof(double));
    }
}

CW_INLINE void cw_turn(ptrdiff_t q, const cw_mixed_data *data, const double *root,
                       const Py_ssize_t *members, ptrdiff_t n, double *factor, double *out,
                       double *angles, double *row, double *squares, double *top, double *last)
{
    cw_find_angles(q, data->z, root, members, n, factor, q + data->width, angles, row, squares);
    if (data->width >= CW_LANES)
        cw_turn_columns(CW_LANES, q, data, members, n, factor + q, angles, out, top, last);
    else if (data->width >= 4)
        cw_turn_columns(4, q, data, members, n, factor + q, angles, out, top, last);
    else
        cw_turn_columns(1, q, data, members, n, factor + q, angles, out, top, last);
}

/* Moves the z @ root of n members into `factor`, and writes what is left of their [x y] to `out`.
   A NULL root is the identity. */
CW_CLONES static void cw_rotate_in(const double *z, const double *rows, ptrdiff_t q,
                                   ptrdiff_t width, const double *root, const Py_ssize_t *members,
                                   ptrdiff_t n, double *factor, double *out, double *work)
{
    const cw_mixed_data *data = &(cw_mixed_data){z, rows, width};
    /* A constant q keeps the two usual models' sums in registers. */
    double row[2], squares[2], top[2 * CW_LANES], last[2 * CW_LANES];
    double *more = work + 2 * q * CW_TURNED;
    if (q == 1)
        cw_turn(1, data, root, members, n, factor, out, work, row, squares, top, last);
    else if (q == 2)
        cw_turn(2, data, root, members, n, factor, out, work, row, squares, top, last);
    else
        cw_turn(q, data, root, members, n, factor, out, work, more, more + q, more + 2 * q,
                more + (2 + CW_LANES) * q);
}
