"""The deviance of normal rows whose covariance is block-diagonal, and linear in its parameters.

Block b has the rows offsets[b]:offsets[b + 1], and its matrices are packed from starts[b] on. The
covariance is parts[0] + theta @ parts[1:], and W is its inverse. With [X y]' W [X y] = L L',

    deviance = -log det W + reml * log det(X' W X) + divisor * L[-1, -1]^2.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport NAN, log, sqrt

from casewise._kernels.common.linalg cimport (
    add_gram,
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    gram_of_lower,
    invert_factor,
    multiply,
    multiply_by,
    solve_lower,
    take,
)

cdef enum:
    SMALL_BLOCK = 48  # LAPACK inverts a larger one faster


cdef struct Problem:
    const double* parts
    const double* columns
    const Py_ssize_t* offsets
    const Py_ssize_t* starts
    Py_ssize_t blocks, m, w  # the counts of blocks, parameters and columns
    double divisor
    bint reml, expected


cdef inline void set_identity(double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    clear(a, n * n)
    for i in range(n):
        a[i * n + i] = 1


cdef inline const double* part_of(const Problem* s, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    return s.parts + a * s.starts[s.blocks] + s.starts[b]


cdef double factor_blocks(
    const Problem* s, const double* theta, const double* gone, double* lowers, double* gram,
    double* strain, double* work,
) noexcept nogil:
    """Factor each block, with the identity in place of the rows that are gone.

    Returns the log determinant. `strain` gains each diagonal entry over its pivot.
    """
    cdef Py_ssize_t b, a, i, j, n, w = s.w
    cdef double log_det = 0, product
    cdef double* lower
    cdef double* rows
    clear(gram, w * w)
    for b in range(s.blocks):
        n, lower = s.offsets[b + 1] - s.offsets[b], lowers + s.starts[b]
        rows = work + n
        copy(lower, part_of(s, 0, b), n * n)
        for a in range(s.m):
            add_scaled(lower, theta[a], part_of(s, a + 1, b), n * n)
        copy(rows, s.columns + s.offsets[b] * w, n * w)
        for i in range(n):
            if gone[s.offsets[b] + i]:
                clear(rows + i * w, w)
                for j in range(n):
                    lower[i * n + j] = lower[j * n + i] = i == j
            work[i] = lower[i * n + i]
        if not cholesky(lower, n):
            return NAN
        for i in range(n):
            product = lower[i * n + i] * lower[i * n + i]
            log_det += log(product)
            strain[0] += work[i] / product
        solve_lower(lower, n, rows, w)
        add_gram(rows, n, w, w, gram)
    return log_det


cdef void invert(double* lower, Py_ssize_t n, const double* gone, double* work) noexcept nogil:
    """Replace a block's factor by its W, which is zero on the rows that are gone."""
    cdef Py_ssize_t i
    if n > SMALL_BLOCK:
        invert_factor(lower, n)
        gram_of_lower(lower, n)
    else:
        set_identity(work, n)
        solve_lower(lower, n, work, n)
        clear(lower, n * n)
        add_gram(work, n, n, n, lower)
    for i in range(n):
        if gone[i]:
            lower[i * n + i] = 0


cdef void add_traces(
    const Problem* s, Py_ssize_t b, const double* inverse, double* curvature, double* work
) noexcept nogil:
    """Add one block's tr(W G[a] W G[c]), for each two of its parts G."""
    cdef Py_ssize_t n = s.offsets[b + 1] - s.offsets[b], a, c, i, j
    cdef double* turned = take(&work, n * n)
    for a in range(s.m):
        multiply(False, False, n, n, n, part_of(s, a + 1, b), n, inverse, n, 0, work + a * n * n)
        for i in range(n):
            for j in range(n):
                turned[j * n + i] = work[(a * n + i) * n + j]
        for c in range(a + 1):
            curvature[a * s.m + c] += dot(turned, work + c * n * n, n * n)


cdef void differentiate(
    const Problem* s, const double* gone, double* lowers, const double* lower, double* gradient,
    double* squares, double* curvature, double* work,
) noexcept nogil:
    """Find the gradient, what the residuals take from it, and the curvature's lower triangle."""
    cdef Py_ssize_t w = s.w, m = s.m, p = s.w - 1, b, a, c, k, i, n
    # The average information is of the residuals' column, and the expected of the design's.
    cdef Py_ssize_t first = 0 if s.expected else p, count = p * s.reml if s.expected else 1
    cdef double* turn = take(&work, w * w)
    cdef double* cross = take(&work, m * count * p)
    cdef double* inverse
    cdef double* pulls
    cdef double* moved
    cdef double* spare
    cdef double square
    set_identity(turn, w)
    solve_lower(lower, w, turn, w)
    multiply_by(turn + p * w, lower[w * w - 1] * sqrt(s.divisor), w)
    clear(cross, m * count * p)
    for b in range(s.blocks):
        n, inverse = s.offsets[b + 1] - s.offsets[b], lowers + s.starts[b]
        pulls, moved, spare = work, work + w * n, work + (m + 1) * w * n
        invert(inverse, n, gone + s.offsets[b], spare)
        # The pulls are W times an orthonormal design, and then W times the residuals.
        multiply(True, False, w, n, n, s.columns + s.offsets[b] * w, w, inverse, n, 0, spare)
        multiply(False, False, w, n, w, turn, w, spare, n, 0, pulls)
        for a in range(m):
            multiply(False, False, w, n, n, pulls, n, part_of(s, a + 1, b), n, 0, moved + a * w * n)
            square = dot(pulls + p * n, moved + (a * w + p) * n, n)
            squares[a] += square
            gradient[a] += dot(inverse, part_of(s, a + 1, b), n * n) - square
            gradient[a] -= s.reml * dot(pulls, moved + a * w * n, p * n)
        for k in range(first, first + count):
            multiply(False, False, m, n, n, moved + k * n, w * n, inverse, n, 0, spare)
            for a in range(m):
                for c in range(a + 1):
                    square = dot(spare + a * n, moved + (c * w + k) * n, n)
                    curvature[a * m + c] += -2 * square if s.expected else square
                for i in range(p):
                    square = dot(pulls + i * n, moved + (a * w + k) * n, n)
                    cross[(a * count + k - first) * p + i] += square
        if s.expected:
            add_traces(s, b, inverse, curvature, spare)
    for a in range(m):
        for c in range(a + 1):
            square = dot(cross + a * count * p, cross + c * count * p, count * p)
            curvature[a * m + c] += square if s.expected else -square
            curvature[c * m + a] = curvature[a * m + c]


def workspace(Py_ssize_t entries, Py_ssize_t rows, Py_ssize_t largest, Py_ssize_t m, Py_ssize_t w):
    """Return the number of doubles that each thread needs."""
    return entries + rows + (m + 1) * (w * w + largest * (largest + 2 * w))


def evaluate(
    const double[:, ::1] parts, const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] starts,
    const double[:, ::1] columns, double divisor, bint reml, int order,
    const Py_ssize_t[::1] members, const Py_ssize_t[::1] ends, const double[:, ::1] thetas,
    double[::1] log_dets, double[:, :, ::1] lowers, double[::1] strains, double[:, ::1] gradients,
    double[:, ::1] squares, double[:, :, ::1] curvatures, double[:, ::1] work,
):
    """Evaluate each problem u at thetas[u], without the rows members[ends[u]:ends[u + 1]].

    The outputs must start as zeros, and a log determinant is NaN on failure. An `order` of 0 gives
    no derivatives, 1 gives the average information as the curvature, and 2 the expected.
    """
    cdef Problem s = Problem(
        &parts[0, 0], &columns[0, 0], &offsets[0], &starts[0], offsets.shape[0] - 1,
        thetas.shape[1], columns.shape[1], divisor, reml, order == 2,
    )
    cdef Py_ssize_t n = columns.shape[0], w = s.w, u, i
    cdef int threads = work.shape[0]
    cdef double* gone
    cdef double* rest
    for u in prange(thetas.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        gone = &work[threadid(), 0]
        rest = gone + n + starts[s.blocks]
        clear(gone, n)
        for i in range(ends[u], ends[u + 1]):
            gone[members[i]] = 1
        log_dets[u] = factor_blocks(
            &s, &thetas[u, 0], gone, gone + n, &lowers[u, 0, 0], &strains[u], rest
        )
        # Effects that agree exactly leave no residual, and that is no failure.
        lowers[u, w - 1, w - 1] = lowers[u, w - 1, w - 1] * (1 + 1e-14) + 1e-200
        if not (log_dets[u] == log_dets[u] and cholesky(&lowers[u, 0, 0], w)):
            log_dets[u] = NAN
            set_identity(&lowers[u, 0, 0], w)
        elif order:
            differentiate(&s, gone, gone + n, &lowers[u, 0, 0], &gradients[u, 0], &squares[u, 0],
                          &curvatures[u, 0, 0], rest)


def divide(
    const double[::1] matrices, const Py_ssize_t[::1] lines, const Py_ssize_t[::1] places,
    const Py_ssize_t[::1] offsets, double[:, ::1] rows, double[::1] log_dets, double[::1] work,
):
    """Divide each piece's rows by the factor of its own matrix, and find its log determinant.

    The entry for rows i and j is matrices[lines[i] + places[j]]. A failure gives NaN.
    """
    cdef Py_ssize_t k, i, j, n, first, w = rows.shape[1]
    with nogil:
        for k in range(offsets.shape[0] - 1):
            first, n = offsets[k], offsets[k + 1] - offsets[k]
            for i in range(n):
                for j in range(i + 1):
                    work[i * n + j] = matrices[lines[first + i] + places[first + j]]
            log_dets[k] = 0 if cholesky(&work[0], n) else NAN
            for i in range(n):
                log_dets[k] += 2 * log(work[i * n + i])
            solve_lower(&work[0], n, &rows[first, 0], w)
