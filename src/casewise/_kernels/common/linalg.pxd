# Dense linear algebra on row-major matrices. An `ld` argument is the distance between rows.

cdef void multiply(
    bint transpose_a, bint transpose_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k,
    const double* a, Py_ssize_t lda, const double* b, Py_ssize_t ldb, double keep, double* out,
) noexcept nogil
cdef void add_gram(
    const double* a, Py_ssize_t rows, Py_ssize_t cols, Py_ssize_t lda, double* out
) noexcept nogil
cdef void add_gram_fetching(
    const double* a, Py_ssize_t rows, Py_ssize_t cols, Py_ssize_t lda, double* out,
    const double* ahead,
) noexcept nogil
cdef void times_upper(
    const double* a, Py_ssize_t rows, Py_ssize_t n, const double* upper, double* out,
    const double* ahead,
) noexcept nogil
cdef bint cholesky(double* a, Py_ssize_t n) noexcept nogil
cdef Py_ssize_t solve_semidefinite(
    double* a, Py_ssize_t n, double* b, Py_ssize_t cols, double least, double* work
) noexcept nogil
cdef void solve_lower(
    const double* lower, Py_ssize_t n, double* b, Py_ssize_t cols
) noexcept nogil
cdef void solve_upper(const double* lower, Py_ssize_t n, double* b) noexcept nogil
cdef void solve_upper_many(
    const double* lower, Py_ssize_t n, double* b, Py_ssize_t cols
) noexcept nogil
cdef void update_lower(
    double sign, const double* a, Py_ssize_t rows, Py_ssize_t cols, double* out
) noexcept nogil
cdef void invert_factor(double* lower, Py_ssize_t n) noexcept nogil
cdef void gram_of_lower(double* lower, Py_ssize_t n) noexcept nogil
cdef void divide_rows(
    const double* lower, Py_ssize_t n, double* b, Py_ssize_t rows
) noexcept nogil
cdef bint eigenvalues(double* a, Py_ssize_t n, double* values, double* work) noexcept nogil
cdef bint eigenvectors(double* a, Py_ssize_t n, double* values, double* work) noexcept nogil
cdef bint left_singular(double* a, Py_ssize_t n, double* values, double* work) noexcept nogil

cdef enum:
    # The decompositions need this many doubles of `work` for each of the n rows.
    WORK_PER_ROW = 8
    # A deletion by subtraction may lose this factor of precision at the most.
    MAX_INFLATION = 10_000


cdef extern from "simd.h":
    void prefetch "cw_prefetch"(const double* a, Py_ssize_t n) noexcept nogil
    double* on_line "cw_on_line"(double* a) noexcept nogil


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    # Two partial sums run in parallel, whereas one would wait for each of its additions.
    cdef double even = 0, odd = 0
    cdef Py_ssize_t i
    for i in range(n // 2):
        even += a[2 * i] * b[2 * i]
        odd += a[2 * i + 1] * b[2 * i + 1]
    if n & 1:
        even += a[n - 1] * b[n - 1]
    return even + odd


cdef inline void add_scaled(double* y, double factor, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        y[i] += factor * x[i]


cdef inline void multiply_by(double* a, double factor, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        a[i] *= factor


cdef inline void copy(double* to, const double* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] = source[i]


cdef inline void clear(double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        a[i] = 0


cdef inline double trace(const double* a, Py_ssize_t n) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += a[i * n + i]
    return total


cdef inline void identity_plus(
    double* out, double sign, const double* a, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n * n):
        out[i] = sign * a[i]
    for i in range(n):
        out[i * n + i] += 1


cdef inline double* take(double** pool, Py_ssize_t n) noexcept nogil:
    """Hand out the next n doubles of a workspace."""
    pool[0] += n
    return pool[0] - n
