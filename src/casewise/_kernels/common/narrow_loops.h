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
#define CW_TILE(height, vectors) \
    CW_NAME(tile)(height, vectors, cols, depth, a, a_row, a_col, b, ldb, keep, out, ldo, next, step)
#define CW_CASE(height) \
    case height: \
        if (CW_DOUBLES < 8 && cols > CW_DOUBLES) \
            CW_TILE(height, 2); \
        else \
            CW_TILE(height, 1); \
        break
    switch (rows < CW_HEIGHT ? rows : CW_HEIGHT) {
        CW_CASE(1); CW_CASE(2); CW_CASE(3); CW_CASE(4); CW_CASE(5); CW_CASE(6);
#if CW_HEIGHT > 6
        CW_CASE(7); CW_CASE(8);
#endif
    }
}

/* out += a.T @ a. */
CW_TARGET static void CW_NAME(add_gram)(const double *a, ptrdiff_t rows, ptrdiff_t width,
                                        ptrdiff_t lda, double *out, const double *ahead)
{
    ptrdiff_t tiles = 0;
    for (ptrdiff_t left = 0; ahead && left < width; left += 8)
        tiles += (width - left + CW_HEIGHT - 1) / CW_HEIGHT;
    ptrdiff_t step = ahead ? 8 * width / tiles + 1 : 0;
    uintptr_t next = (uintptr_t)(ahead ? ahead : a);
    for (ptrdiff_t left = 0; left < width; left += 8)
        for (ptrdiff_t top = left; top < width; top += CW_HEIGHT, next += rows * step)
            CW_NAME(first_tile)(width - top, width - left, rows, a + top, 1, lda, a + left, lda, 1,
                                out + top * width + left, width, next, step);
    for (ptrdiff_t i = 8; i < width; i++)
        for (ptrdiff_t j = 0; j < i - i % 8; j++)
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

/* out = a @ upper, a tile's rows at a time. Their copy has fixed offsets, which free the registers. */
CW_TARGET static void CW_NAME(times_upper)(const double *a, ptrdiff_t rows, ptrdiff_t width,
                                           const double *upper, double *out, const double *ahead)
{
    _Alignas(64) double held[CW_HEIGHT][CW_NARROW];
    ptrdiff_t whole = (width - 1) / 8;
    ptrdiff_t step = ahead ? 8 * CW_HEIGHT * width / (width + 4 * whole * (whole + 1)) + 1 : 0;
    uintptr_t next = (uintptr_t)(ahead ? ahead : a);
    for (; rows >= CW_HEIGHT; rows -= CW_HEIGHT, a += CW_HEIGHT * width, out += CW_HEIGHT * width)
        for (ptrdiff_t left = 0; left < width; left += 8) {
            ptrdiff_t depth = left + 8 < width ? left + 8 : width;
            for (ptrdiff_t j = left; j < depth; j += CW_DOUBLES)
                CW_UP_TO(i, CW_HEIGHT)
                    CW_OP(store)(held[i] + j, CW_NAME(load_first)(a + i * width + j, width - j));
            CW_NAME(first_tile)(CW_HEIGHT, width - left, depth, held[0], CW_NARROW, 1, upper + left,
                                width, 0, out + left, width, next, step);
            next += depth * step;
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
