/* The loops of narrow.h, which includes this once for each kind of vector. Both kinds take every
   sum in the same order. */
#define CW_UP_TO(i, count) CW_UNROLLED for (int i = 0; i < count; i++)

/* out[:height, :cols] = A @ B, plus itself if `keep`. A[i, t] is a[i * a_row + t * a_col], and the
   cols fill so many vectors. The first two arguments are constants once inlined. */
CW_TARGET CW_INLINE void CW_NAME(tile)(int height, int vectors, ptrdiff_t cols, ptrdiff_t depth,
                                       const double *a, ptrdiff_t a_row, ptrdiff_t a_col,
                                       const double *b, ptrdiff_t ldb, int keep, double *out,
                                       ptrdiff_t ldo, uintptr_t next, ptrdiff_t step)
{
    CW_VECTOR sums[CW_HEIGHT][2], some[2];
    CW_UP_TO(i, height) CW_UP_TO(v, vectors) sums[i][v] = CW_OP(setzero)();
    for (; depth; depth--, a += a_col, b += ldb, next += step) {
        CW_UP_TO(v, vectors)
            some[v] = v < vectors - 1 ? CW_OP(loadu)(b)
                                      : CW_NAME(load_first)(b + v * CW_DOUBLES, cols - v * CW_DOUBLES);
        _mm_prefetch((const char *)next, _MM_HINT_T1);
        CW_UP_TO(i, height) {
            CW_VECTOR factor = CW_OP(set1)(a[i * a_row]);
            CW_UP_TO(v, vectors) sums[i][v] = CW_OP(fmadd)(factor, some[v], sums[i][v]);
        }
    }
    /* All loads before any store: the rows' vectors overlap, and a load would wait for it. */
    if (keep)
        CW_UP_TO(i, height) CW_UP_TO(v, vectors)
            sums[i][v] += CW_NAME(load_first)(out + i * ldo + v * CW_DOUBLES, cols - v * CW_DOUBLES);
    CW_UP_TO(i, height) CW_UP_TO(v, vectors)
        CW_NAME(store_first)(out + i * ldo + v * CW_DOUBLES, cols - v * CW_DOUBLES, sums[i][v]);
}

/* Compute the first tile of a product with so many rows and cols: up to CW_HEIGHT x 8. */
CW_TARGET CW_INLINE void CW_NAME(first_tile)(ptrdiff_t rows, ptrdiff_t cols, ptrdiff_t depth,
                                             const double *a, ptrdiff_t a_row, ptrdiff_t a_col,
                                             const double *b, ptrdiff_t ldb, int keep, double *out,
                                             ptrdiff_t ldo, uintptr_t next, ptrdiff_t step)
{
#define CW_TILE(height, vectors, cols) \
    CW_NAME(tile)(height, vectors, cols, depth, a, a_row, a_col, b, ldb, keep, out, ldo, next, step)
#define CW_CASE(height) \
    case height: \
        if (CW_DOUBLES < 8 && height > 3 && cols >= 8) /* AVX2's masks are not free */ \
            CW_TILE(height, 2, 8); \
        else if (CW_DOUBLES < 8 && cols > CW_DOUBLES) \
            CW_TILE(height, 2, cols); \
        else \
            CW_TILE(height, 1, cols); \
        break
    switch (rows < CW_HEIGHT ? rows : CW_HEIGHT) {
        CW_CASE(1); CW_CASE(2); CW_CASE(3); CW_CASE(4); CW_CASE(5); CW_CASE(6);
#if CW_HEIGHT > 6
        CW_CASE(7); CW_CASE(8);
#endif
    }
}

/* The diagonal tile of a.T @ a, on 8 columns in two vectors. Its upper right quarter is spared. */
CW_TARGET CW_INLINE void CW_NAME(corner)(ptrdiff_t rows, const double *a, ptrdiff_t lda, double *out,
                                         ptrdiff_t ldo, uintptr_t next, ptrdiff_t step)
{
    CW_VECTOR sums[12];
    CW_UP_TO(i, 12) sums[i] = CW_OP(setzero)();
    for (; rows; rows--, a += lda, next += step) {
        CW_VECTOR left = CW_OP(loadu)(a), right = CW_OP(loadu)(a + 4);
        _mm_prefetch((const char *)next, _MM_HINT_T1);
        CW_UP_TO(i, 8) {
            CW_VECTOR factor = CW_OP(set1)(a[i]);
            sums[i] = CW_OP(fmadd)(factor, left, sums[i]);
            if (i >= 4)
                sums[i + 4] = CW_OP(fmadd)(factor, right, sums[i + 4]);
        }
    }
    CW_UP_TO(i, 12) {
        double *to = i < 8 ? out + i * ldo : out + (i - 4) * ldo + 4;
        CW_OP(storeu)(to, sums[i] + CW_OP(loadu)(to));
    }
}

/* out += a.T @ a. */
CW_TARGET static void CW_NAME(add_gram)(const double *a, ptrdiff_t rows, ptrdiff_t width,
                                        ptrdiff_t lda, double *out, const double *ahead)
{
#define CW_CORNER (CW_DOUBLES == 4 && left + 8 <= width)
#define CW_TILES (int)(width - left - 8 * CW_CORNER + CW_HEIGHT - 1) / CW_HEIGHT
    ptrdiff_t tiles = 0;
    for (ptrdiff_t left = 0; ahead && left < width; left += 8)
        tiles += CW_CORNER + CW_TILES;
    ptrdiff_t step = ahead ? 8 * width / tiles + 1 : 0;
    uintptr_t next = (uintptr_t)(ahead ? ahead : a);
    for (ptrdiff_t left = 0; left < width; left += 8) {
        ptrdiff_t top = left;
        if (CW_CORNER) {
            CW_NAME(corner)(rows, a + left, lda, out + left * width + left, width, next, step);
            top += 8, next += rows * step;
        }
        /* The tiles' heights are about equal, as a low one would wait for its own sums. */
        for (int count = CW_TILES, height; count; count--, top += height, next += rows * step) {
            height = count > 1 ? (int)(width - top) / count : (int)(width - top);
            CW_NAME(first_tile)(height, width - left, rows, a + top, 1, lda, a + left, lda, 1,
                                out + top * width + left, width, next, step);
        }
    }
    for (ptrdiff_t i = CW_DOUBLES; i < width; i++)
        for (ptrdiff_t j = 0; j < i - i % CW_DOUBLES; j++)
            out[j * width + i] = out[i * width + j];
}

/* out = A @ B, plus itself if `keep`, for an m x k A as in a tile. */
CW_TARGET static void CW_NAME(product)(ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, const double *a,
                                       ptrdiff_t a_row, ptrdiff_t a_col, const double *b,
                                       ptrdiff_t ldb, int keep, double *out)
{
    for (ptrdiff_t top = 0; top < m; top += CW_HEIGHT)
        for (ptrdiff_t left = 0; left < n; left += 8)
            CW_NAME(first_tile)(m - top, n - left, k, a + top * a_row, a_row, a_col, b + left, ldb,
                                keep, out + top * n + left, n, (uintptr_t)b, 0);
}

/* Four rows of a @ upper, on up to three vectors of columns from `left`. Only `first` columns of
   the first vector are right, and the next store covers the rest. Each vector's sum ends at the
   diagonal. `vectors` is a constant once inlined. */
CW_TARGET CW_INLINE void CW_NAME(stairs)(int vectors, ptrdiff_t left, ptrdiff_t first,
                                         const double *a, ptrdiff_t width, const double *upper,
                                         double *out)
{
    CW_VECTOR sums[4][3], some[3];
    const ptrdiff_t at[3] = {left, left + first, left + first + CW_DOUBLES};
    CW_UP_TO(i, 4) CW_UP_TO(v, vectors) sums[i][v] = CW_OP(setzero)();
    CW_UP_TO(done, vectors)
        for (ptrdiff_t t = done ? CW_DOUBLES : left + first; t; t--, a++, upper += width) {
            CW_UP_TO(v, vectors) if (v >= done) some[v] = CW_OP(loadu)(upper + at[v]);
            CW_UP_TO(i, 4) {
                CW_VECTOR factor = CW_OP(set1)(a[i * width]);
                CW_UP_TO(v, vectors)
                    if (v >= done) sums[i][v] = CW_OP(fmadd)(factor, some[v], sums[i][v]);
            }
        }
    CW_UP_TO(i, 4) CW_UP_TO(v, vectors) CW_OP(storeu)(out + i * width + at[v], sums[i][v]);
}

/* out = a @ upper. The vector that is not full comes first, where the sums are shortest. */
CW_TARGET static void CW_NAME(times_upper)(const double *a, ptrdiff_t rows, ptrdiff_t width,
                                           const double *upper, double *out, const double *ahead)
{
    ptrdiff_t first = (width - 1) % CW_DOUBLES + 1, more = (width - 1) / CW_DOUBLES % 3;
    for (; rows >= 4 && width >= CW_DOUBLES; rows -= 4, a += 4 * width, out += 4 * width) {
        for (ptrdiff_t j = 0; ahead && j < 4 * width; j += 8)
            _mm_prefetch((const char *)(ahead + j), _MM_HINT_T1);
        ahead = ahead ? ahead + 4 * width : NULL;
        if (more == 0)
            CW_NAME(stairs)(1, 0, first, a, width, upper, out);
        else if (more == 1)
            CW_NAME(stairs)(2, 0, first, a, width, upper, out);
        else
            CW_NAME(stairs)(3, 0, first, a, width, upper, out);
        for (ptrdiff_t left = first + more * CW_DOUBLES; left < width; left += 3 * CW_DOUBLES)
            CW_NAME(stairs)(3, left, CW_DOUBLES, a, width, upper, out);
    }
    CW_NAME(product)(rows, width, width, a, width, 1, upper, width, 0, out);
}

/* B = inv(lower) @ B, for an n x cols B. */
CW_TARGET static void CW_NAME(solve_lower)(const double *lower, ptrdiff_t n, double *b,
                                           ptrdiff_t cols)
{
    CW_VECTOR solved[CW_SOLVED];
    double inverses[CW_SOLVED];
    for (ptrdiff_t i = 0; i < n; i++)
        inverses[i] = 1 / lower[i * n + i];
    for (ptrdiff_t count = cols; count > 0; count -= CW_DOUBLES, b += CW_DOUBLES) {
        for (ptrdiff_t i = 0; i < n; i++) {
            CW_VECTOR rest = CW_NAME(load_first)(b + i * cols, count);
            for (ptrdiff_t j = 0; j < i; j++)
                rest = CW_OP(fnmadd)(CW_OP(set1)(lower[i * n + j]), solved[j], rest);
            solved[i] = rest * CW_OP(set1)(inverses[i]);
        }
        for (ptrdiff_t i = 0; i < n; i++)
            CW_NAME(store_first)(b + i * cols, count, solved[i]);
    }
}

#undef CW_TARGET
#undef CW_NAME
#undef CW_VECTOR
#undef CW_OP
#undef CW_DOUBLES
#undef CW_HEIGHT
