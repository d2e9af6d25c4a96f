"""The one wrapper of SciPy's BLAS and LAPACK.

Fortran reads a row-major matrix as its transpose, which is why operands and triangles swap.
"""

from blas_integer cimport blas_int
from libc.math cimport atan2, copysign, cos, fabs, hypot, sin, sqrt
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dgesvd, dlauum, dpotrf, dpstrf, dsterf, dsyev, dtrtri


cdef extern from "narrow.h" nogil:
    enum:
        CW_NARROW
        CW_SOLVED
    bint cw_has_vectors()
    void cw_add_gram(const double* a, Py_ssize_t rows, Py_ssize_t width, Py_ssize_t lda,
                     double* out, const double* ahead)
    void cw_times_upper(const double* a, Py_ssize_t rows, Py_ssize_t width, const double* upper,
                        double* out, const double* ahead)
    void cw_product(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const double* a, Py_ssize_t a_row,
                    Py_ssize_t a_col, const double* b, Py_ssize_t ldb, bint keep, double* out)
    void cw_solve_lower(const double* lower, Py_ssize_t n, double* b, Py_ssize_t cols)

cdef enum:
    # Up to these sizes a plain loop is done before the library has checked its arguments.
    INLINE_ORDER = 24
    INLINE_PRODUCT = 64
    # Up to these sizes, the library spends longer on its lock and on packing than on the product.
    SMALL_SIDE = 128
    FEW_ROWS = 8
    TRANSPOSED = 1024
    # On narrow matrices OpenBLAS's gemm beats its syrk, though it does twice the arithmetic.
    GEMM_FOR_GRAM = 48


cdef inline bint is_small(
    bint transpose_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k
) noexcept nogil:
    if not cw_has_vectors() or max(m, k) > SMALL_SIDE or (transpose_b and n * k > TRANSPOSED):
        return False
    return n <= CW_NARROW or (m <= FEW_ROWS and n * k <= SMALL_SIDE * SMALL_SIDE)


cdef void multiply(
    bint transpose_a, bint transpose_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k,
    const double* a, Py_ssize_t lda, const double* b, Py_ssize_t ldb, double keep, double* out,
) noexcept nogil:
    """Set out = A @ B + keep * out, where A is m x k and B is k x n after any transposing."""
    cdef blas_int m_ = m, n_ = n, k_ = k, lda_ = lda, ldb_ = ldb
    cdef double one = 1, total
    cdef Py_ssize_t i, j, t
    cdef Py_ssize_t a_row = 1 if transpose_a else lda, a_col = lda if transpose_a else 1
    cdef Py_ssize_t b_row = 1 if transpose_b else ldb, b_col = ldb if transpose_b else 1
    cdef char op_a = b"T" if transpose_a else b"N", op_b = b"T" if transpose_b else b"N"
    cdef double turned[TRANSPOSED]
    if m * n * k > INLINE_PRODUCT and is_small(transpose_b, m, n, k) and (keep == 0 or keep == 1):
        for j in range(n if transpose_b else 0):
            for t in range(k):
                turned[t * n + j] = b[j * ldb + t]
        if transpose_b:
            b, ldb = turned, n
        cw_product(m, n, k, a, a_row, a_col, b, ldb, keep == 1, out)
        return
    if m * n * k > INLINE_PRODUCT:
        dgemm(&op_b, &op_a, &n_, &m_, &k_, &one, <double*>b, &ldb_, <double*>a, &lda_,
              &keep, out, &n_)
        return
    for i in range(m):
        for j in range(n):
            total = keep * out[i * n + j] if keep != 0 else 0
            for t in range(k):
                total += a[i * a_row + t * a_col] * b[t * b_row + j * b_col]
            out[i * n + j] = total


cdef void add_gram(
    const double* a, Py_ssize_t rows, Py_ssize_t cols, Py_ssize_t lda, double* out
) noexcept nogil:
    """Add A.T @ A to the symmetric `out`."""
    add_gram_fetching(a, rows, cols, lda, out, NULL)


cdef void add_gram_fetching(
    const double* a, Py_ssize_t rows, Py_ssize_t cols, Py_ssize_t lda, double* out,
    const double* ahead,
) noexcept nogil:
    """Do `add_gram`, and prefetch as many rows from `ahead`, unless that is NULL."""
    cdef blas_int n = cols, k = rows, lda_ = lda
    cdef double one = 1
    cdef Py_ssize_t i, j
    if cols <= CW_NARROW and cw_has_vectors():
        cw_add_gram(a, rows, cols, lda, out, ahead)
        return
    if cols <= GEMM_FOR_GRAM or rows == 0:
        multiply(True, False, cols, cols, rows, a, lda, a, lda, 1, out)
    else:
        dsyrk(b"U", b"N", &n, &k, &one, <double*>a, &lda_, &one, out, &n)
    for i in range(cols):  # some DGEMM kernels round the two triangles differently
        for j in range(i):
            out[j * cols + i] = out[i * cols + j]


cdef void times_upper(
    const double* a, Py_ssize_t rows, Py_ssize_t n, const double* upper, double* out,
    const double* ahead,
) noexcept nogil:
    """Set out = A @ U, for a rows x n A and an upper triangular U. `ahead` is prefetched."""
    if n <= CW_NARROW and cw_has_vectors():
        cw_times_upper(a, rows, n, upper, out, ahead)
    else:
        multiply(False, False, rows, n, n, a, n, upper, n, 0, out)


cdef bint cholesky(double* a, Py_ssize_t n) noexcept nogil:
    """Replace A's lower triangle by its Cholesky factor.

    Return False unless A is positive definite.
    """
    cdef blas_int n_ = n, info = 0
    cdef Py_ssize_t i, j
    cdef double pivot
    if n > INLINE_ORDER:
        dpotrf(b"U", &n_, a, &n_, &info)
        return info == 0 and a[n * n - 1] > 0
    for j in range(n):
        pivot = a[j * n + j] - dot(a + j * n, a + j * n, j)
        if not pivot > 0:
            return False
        a[j * n + j] = sqrt(pivot)
        pivot = 1 / a[j * n + j]
        for i in range(j + 1, n):
            a[i * n + j] = (a[i * n + j] - dot(a + i * n, a + j * n, j)) * pivot
    return True


cdef void solve_lower(
    const double* lower, Py_ssize_t n, double* b, Py_ssize_t cols
) noexcept nogil:
    """Set B = inv(L) @ B, for an n x cols B."""
    cdef blas_int n_ = n, cols_ = cols
    cdef double one = 1, inverse
    cdef Py_ssize_t i, j
    if n > INLINE_ORDER:
        dtrsm(b"R", b"U", b"N", b"N", &cols_, &n_, &one, <double*>lower, &n_, b, &cols_)
        return
    if cols == 1:
        for i in range(n):
            b[i] = (b[i] - dot(lower + i * n, b, i)) * (1 / lower[i * n + i])
        return
    if n <= CW_SOLVED and cw_has_vectors():
        cw_solve_lower(lower, n, b, cols)
        return
    for i in range(n):
        for j in range(i):
            add_scaled(b + i * cols, -lower[i * n + j], b + j * cols, cols)
        inverse = 1 / lower[i * n + i]
        for j in range(cols):
            b[i * cols + j] *= inverse


cdef void solve_upper(const double* lower, Py_ssize_t n, double* b) noexcept nogil:
    """Set b = inv(L.T) @ b, for a vector b."""
    cdef Py_ssize_t i
    for i in range(n - 1, -1, -1):
        b[i] *= 1 / lower[i * n + i]  # which need not wait for b
        add_scaled(b, -b[i], lower + i * n, i)


cdef Py_ssize_t solve_semidefinite(
    double* a, Py_ssize_t n, double* b, Py_ssize_t cols, double least, double* work
) noexcept nogil:
    """Replace B, which is in A's range, by rows with the Gram matrix B' pinv(A) B.

    Returns the rank, counting pivots above `least`. It spoils A, and needs n (cols + 3) of work.
    """
    cdef blas_int n_ = n, rank = 0, info = 0
    cdef blas_int* pivots = <blas_int*>take(&work, n)
    cdef Py_ssize_t i
    if n:
        dpstrf(b"U", &n_, a, &n_, pivots, &rank, &least, work, &info)
    if rank and a[0] * a[0] <= least:  # LAPACK does not test the first
        rank = 0
    copy(work, b, n * cols)
    clear(b, n * cols)
    for i in range(rank):
        copy(b + i * cols, work + (pivots[i] - 1) * cols, cols)
    for i in range(rank, n):
        clear(a + i * n, n)
        a[i * n + i] = 1
    solve_lower(a, n, b, cols)
    return rank


cdef void solve_upper_many(
    const double* lower, Py_ssize_t n, double* b, Py_ssize_t cols
) noexcept nogil:
    """Set B = inv(L.T) @ B, for an n x cols B."""
    cdef blas_int n_ = n, cols_ = cols
    cdef double one = 1
    if cols == 1:
        solve_upper(lower, n, b)
    elif n:
        dtrsm(b"R", b"U", b"T", b"N", &cols_, &n_, &one, <double*>lower, &n_, b, &cols_)


cdef void update_lower(
    double sign, const double* a, Py_ssize_t rows, Py_ssize_t cols, double* out
) noexcept nogil:
    """Add sign * A.T @ A to the lower triangle of `out`."""
    cdef blas_int n = cols, k = rows
    cdef double one = 1
    if rows and cols:
        dsyrk(b"U", b"N", &n, &k, &sign, <double*>a, &n, &one, out, &n)


cdef void invert_factor(double* lower, Py_ssize_t n) noexcept nogil:
    """Invert the lower triangular L in place."""
    cdef blas_int n_ = n, info = 0
    if n:
        dtrtri(b"U", b"N", &n_, lower, &n_, &info)


cdef void gram_of_lower(double* lower, Py_ssize_t n) noexcept nogil:
    """Replace a lower triangular L by all of L.T @ L."""
    cdef blas_int n_ = n, info = 0
    cdef Py_ssize_t strip, i, j
    if n:
        dlauum(b"U", &n_, lower, &n_, &info)
    for strip in range((n + 7) // 8):  # a cache line of each row at a time
        for j in range(min(8 * strip + 8, n)):
            for i in range(max(8 * strip, j + 1), min(8 * strip + 8, n)):
                lower[j * n + i] = lower[i * n + j]


cdef void divide_rows(
    const double* lower, Py_ssize_t n, double* b, Py_ssize_t rows
) noexcept nogil:
    """Set B = B @ inv(L.T), for a rows x n B."""
    cdef blas_int n_ = n, rows_ = rows
    cdef double one = 1
    dtrsm(b"L", b"U", b"T", b"N", &n_, &rows_, &one, <double*>lower, &n_, b, &n_)


cdef void tridiagonalise(
    double* a, Py_ssize_t n, double* diagonal, double* below, double* work
) noexcept nogil:
    """Make a symmetric A tridiagonal by Householder reflections, from its last row upwards."""
    cdef Py_ssize_t i, j, k
    cdef double norm, half_square, correction
    cdef double* v
    for i in range(n - 1, 0, -1):
        v = a + i * n
        diagonal[i] = v[i]
        norm = copysign(sqrt(dot(v, v, i)), v[i - 1])
        below[i - 1] = norm
        half_square = norm * (norm + v[i - 1])
        if i == 1 or half_square < 1e-290:
            continue
        v[i - 1] += norm
        for j in range(i):
            work[j] = dot(a + j * n, v, i) / half_square
        correction = -dot(work, v, i) / (2 * half_square)
        add_scaled(work, correction, v, i)
        for j in range(i):
            for k in range(i):
                a[j * n + k] -= v[j] * work[k] + work[j] * v[k]
    diagonal[0] = a[0]


cdef bint eigenvalues(double* a, Py_ssize_t n, double* values, double* work) noexcept nogil:
    """Find the eigenvalues of a symmetric A, in ascending order. This destroys A."""
    cdef blas_int n_ = n, size = WORK_PER_ROW * n, info = 0
    if n > INLINE_ORDER:
        dsyev(b"N", b"U", &n_, a, &n_, values, work, &size, &info)
    else:
        tridiagonalise(a, n, values, work, work + n)
        dsterf(&n_, values, work, &info)
    return info == 0


cdef bint eigenvectors(double* a, Py_ssize_t n, double* values, double* work) noexcept nogil:
    """Find the eigenvalues of a symmetric A, and replace its row i by eigenvector i."""
    cdef blas_int n_ = n, size = WORK_PER_ROW * n, info = 0
    dsyev(b"V", b"U", &n_, a, &n_, values, work, &size, &info)
    return info == 0


cdef bint left_singular(double* a, Py_ssize_t n, double* values, double* work) noexcept nogil:
    """Find a square A's singular values, descending, and replace its column i by left vector i."""
    cdef blas_int n_ = n, size = WORK_PER_ROW * n, info = 0
    cdef double angle, cosine, sine
    if n == 1:
        values[0], a[0] = fabs(a[0]), 1
        return True
    if n == 2:  # the rotation that makes A's rows orthogonal
        angle = atan2(2 * dot(a, a + 2, 2), dot(a, a, 2) - dot(a + 2, a + 2, 2)) / 2
        cosine, sine = cos(angle), sin(angle)
        values[0] = hypot(cosine * a[0] + sine * a[2], cosine * a[1] + sine * a[3])
        values[1] = hypot(cosine * a[2] - sine * a[0], cosine * a[3] - sine * a[1])
        a[0], a[1], a[2], a[3] = cosine, -sine, sine, cosine
        return True
    dgesvd(b"N", b"O", &n_, &n_, a, &n_, values, NULL, &n_, NULL, &n_, work, &size, &info)
    return info == 0
