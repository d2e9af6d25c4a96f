"""Passes over the rows of a model that is given by its estimating equations.

A row has k linear predictors, whose k x p design D is the row of X times `right`, read as k rows.
With its scores u and its k x k Jacobian W, the row adds E'u to the equations and E'WD to their
Jacobian. E comes from `left` as D does from `right`, and in a likelihood the two are the same.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport NAN, fabs, fmax, sqrt

from casewise._kernels.common.linalg cimport add_scaled, clear, copy, dot, multiply, take, trace


cdef extern from "equation_rows.h" nogil:
    void cw_predictor(const double* X, Py_ssize_t m, const double* weights, Py_ssize_t first,
                      Py_ssize_t last, const double* offsets, Py_ssize_t step, double* out,
                      Py_ssize_t n)
    void cw_scale_rows(double* out, Py_ssize_t out_stride, const double* source, Py_ssize_t stride,
                       const double* factors, Py_ssize_t rows, Py_ssize_t width)

cdef enum:
    BLOCK = 64
    SPARE = 4  # entries after a row, for `cw_scale_rows` to overrun


cdef struct Rows:
    const double* X
    const double* scores
    const double* jacobians
    const double* right
    Py_ssize_t m
    Py_ssize_t k
    Py_ssize_t p


cdef Rows rows_of(
    const double[:, ::1] X, const double[:, ::1] scores, const double[:, :, ::1] jacobians,
    const double[:, ::1] right,
):
    cdef Rows rows
    rows.X, rows.scores = &X[0, 0], &scores[0, 0]
    rows.jacobians, rows.right = &jacobians[0, 0, 0], &right[0, 0]
    rows.m, rows.k, rows.p = X.shape[1], scores.shape[1], right.shape[1] // scores.shape[1]
    return rows


cdef object workspace(const Rows* rows, int threads):
    return np.empty((threads, BLOCK * (rows.m + 2 * rows.k * (rows.p + 1)) + 4 * (rows.k + 1) ** 2))


cdef void load_designs(
    const Rows* rows, const Py_ssize_t* index, Py_ssize_t count, double* gathered, double* designs
) noexcept nogil:
    cdef Py_ssize_t i, m = rows.m, width = rows.k * rows.p
    for i in range(count):
        copy(gathered + i * m, rows.X + index[i] * m, m)
    multiply(False, False, count, width, m, gathered, m, rows.right, width, 0, designs)


cdef inline void scale_into(
    double* out, const double* source, double factor, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = factor * source[i]


cdef inline void times_design(
    const double* matrix, const double* last, const double* design, Py_ssize_t k, Py_ssize_t p,
    double* out,
) noexcept nogil:
    """Fill the k rows of `out` with [matrix @ design, last]."""
    cdef Py_ssize_t a, b
    for a in range(k):
        scale_into(out + a * (p + 1), design + a * p, matrix[a * k + a], p)
        for b in range(k):
            if b != a and matrix[a * k + b] != 0:
                add_scaled(out + a * (p + 1), matrix[a * k + b], design + b * p, p)
        out[a * (p + 1) + p] = last[a]


cdef void sum_unit(
    const Rows* rows, const double* left, const Py_ssize_t* index, Py_ssize_t size, double* out,
    double* work,
) noexcept nogil:
    cdef Py_ssize_t m = rows.m, k = rows.k, p = rows.p, first = 0, count, i, row
    cdef double* gathered = take(&work, BLOCK * m)
    cdef double* designs = take(&work, BLOCK * k * p)
    cdef double* weighted = take(&work, BLOCK * k * (p + 1))
    clear(out, p * (p + 1))
    while first < size:
        count = min(<Py_ssize_t>BLOCK, size - first)
        load_designs(rows, index + first, count, gathered, designs)
        for i in range(count):
            row = index[first + i]
            times_design(rows.jacobians + row * k * k, rows.scores + row * k, designs + i * k * p,
                         k, p, weighted + i * k * (p + 1))
        if left != NULL:
            multiply(False, False, count, k * p, m, gathered, m, left, k * p, 0, designs)
        multiply(True, False, p, p + 1, count * k, designs, p, weighted, p + 1, 1, out)
        first += count


def unit_sums(
    const double[:, ::1] X, const double[:, ::1] scores, const double[:, :, ::1] jacobians,
    const double[:, ::1] right, const double[:, ::1] left, const Py_ssize_t[::1] index,
    const Py_ssize_t[::1] offsets, double[:, :, ::1] out, int threads,
):
    """Fill out[u] with [Jacobian, equations], summed over index[offsets[u]:offsets[u + 1]]."""
    cdef Rows rows = rows_of(X, scores, jacobians, right)
    cdef const double* other = NULL
    if left is not None:
        other = &left[0, 0]
    cdef double[:, ::1] work = workspace(&rows, threads)
    cdef Py_ssize_t unit
    for unit in prange(out.shape[0], nogil=True, num_threads=threads, schedule="guided"):
        sum_unit(&rows, other, &index[0] + offsets[unit], offsets[unit + 1] - offsets[unit],
                 &out[unit, 0, 0], &work[threadid(), 0])


def predictors(const double[:, ::1] X, const double[:, ::1] weights, const double[:, :] offsets):
    """Return weights @ X.T + offsets.T. BLAS is slow on so thin a product, and skips no zeros."""
    cdef Py_ssize_t n = X.shape[0], m = X.shape[1], a, first, last
    eta = np.empty((weights.shape[0], n))
    cdef double[:, ::1] out = eta
    with nogil:
        for a in range(weights.shape[0] if n else 0):
            first, last = 0, m
            while first < last and weights[a, first] == 0:
                first += 1
            while first < last and weights[a, last - 1] == 0:
                last -= 1
            cw_predictor(&X[0, 0], m, &weights[a, 0], first, last, &offsets[0, a],
                         offsets.strides[0] // <Py_ssize_t>sizeof(double), &out[a, 0], n)
    return eta


def totals(
    const double[:, ::1] X, const double[:, :] scores, const double[:, :, :] jacobians,
    const double[:] weights, const double[:, ::1] narrow, const Py_ssize_t[::1] starts,
    bint symmetric, double[:, :, ::1] out, int threads,
):
    """Add to each out[part] the weighted [Jacobian, equations] of an equal share of the rows.

    Here predictor a has only its own few columns, starts[a]:starts[a + 1] of X @ narrow, so the
    work does not grow with the coefficients of the others. If the Jacobians are `symmetric`, the
    blocks below the diagonal are left out.
    """
    cdef Py_ssize_t n = X.shape[0], m = X.shape[1], k = scores.shape[1], r = narrow.shape[1]
    cdef Py_ssize_t parts = out.shape[0], part, first, count, a, b, i, j, skipped, width
    cdef double[:, ::1] work = np.zeros((threads, (2 * BLOCK + r) * (r + SPARE) + BLOCK))
    cdef double* designs
    cdef double* factors
    cdef double* weighted
    cdef double* sums
    for part in prange(parts, nogil=True, num_threads=threads, schedule="static"):
        designs = &work[threadid(), 0]
        weighted = designs + BLOCK * (r + SPARE)
        factors = weighted + BLOCK * (r + SPARE)
        sums = factors + BLOCK
        clear(sums, r * (r + 1))
        first = n * part // parts
        while first < n * (part + 1) // parts:
            count = min(<Py_ssize_t>BLOCK, n * (part + 1) // parts - first)
            multiply(False, False, count, r, m, &X[first, 0], m, &narrow[0, 0], r, 0, designs)
            for a in range(k):
                skipped = starts[a] if symmetric else 0
                width = r + 1 - skipped
                for b in range(a if symmetric else 0, k):
                    for i in range(count):
                        factors[i] = weights[first + i] * jacobians[first + i, a, b]
                    cw_scale_rows(weighted + starts[b] - skipped, r + SPARE, designs + starts[b], r,
                                  factors, count, starts[b + 1] - starts[b])
                for i in range(count):
                    j = first + i
                    weighted[i * (r + SPARE) + width - 1] = weights[j] * scores[j, a]
                multiply(True, False, starts[a + 1] - starts[a], width, count, designs + starts[a],
                         r, weighted, r + SPARE, 1, sums + starts[a] * (r + 1))
            first = first + count
        for a in range(k):
            skipped = starts[a] if symmetric else 0
            for j in range(starts[a + 1] - starts[a]):
                add_scaled(&out[part, starts[a] + j, skipped], 1,
                           sums + starts[a] * (r + 1) + j * (r + 1 - skipped), r + 1 - skipped)


cdef inline bint factor(
    const double* jacobian, const double* scores, Py_ssize_t k, double* upper, double* resid
) noexcept nogil:
    """Find R and e with R'R = W and R'e = u. Returns whether W is positive semi-definite.

    A score needs some information to ride on, so no pivot falls below rounding.
    """
    cdef double size = fabs(trace(jacobian, k)), pivot
    cdef bint semidefinite = True
    cdef Py_ssize_t a, b
    copy(upper, jacobian, k * k)
    copy(resid, scores, k)
    for a in range(k):
        semidefinite &= upper[a * k + a] >= -1e-8 * size
        pivot = sqrt(fmax(upper[a * k + a], 1e-15 * size + 1e-200))
        clear(upper + a * k, a)
        upper[a * k + a] = pivot
        resid[a] /= pivot
        for b in range(a + 1, k):
            upper[a * k + b] /= pivot
        for b in range(a + 1, k):
            add_scaled(upper + b * k + b, -upper[a * k + b], upper + a * k + b, k - b)
            resid[b] -= upper[a * k + b] * resid[a]
    return semidefinite


def all_semidefinite(const double[:, ::1] scores, const double[:, :, ::1] jacobians):
    """Tell whether every row's symmetric Jacobian is positive semi-definite."""
    cdef Py_ssize_t k = scores.shape[1], row
    cdef double[::1] work = np.empty(k * (k + 1))
    for row in range(scores.shape[0]):
        if not factor(&jacobians[row, 0, 0], &scores[row, 0], k, &work[0], &work[k * k]):
            return False
    return True


cdef inline void exact_pulls(
    const double* jacobian, const double* scores, const double* gram, Py_ssize_t k, double* pulls,
    double* work,
) noexcept nogil:
    """Solve (I - W G) a = u by iteration, or give NaN if W G may have an eigenvalue beyond 1/2."""
    cdef double* product = take(&work, k * k)
    cdef double* term = take(&work, k)
    cdef double squares = 0, size = 1
    cdef Py_ssize_t a, b
    for a in range(k):
        for b in range(k):
            product[a * k + b] = dot(jacobian + a * k, gram + b * k, k)
    for a in range(k):
        for b in range(k):
            squares += product[a * k + b] * product[b * k + a]
    for a in range(k):
        pulls[a] = term[a] = scores[a] if squares < 0.25 else NAN
    while squares < 0.25 and size > 1e-32:
        for a in range(k):
            work[a] = dot(product + a * k, term, k)
        for a in range(k):
            term[a] = work[a]
            pulls[a] += term[a]
        size *= squares


cdef inline void whiten_block(
    const Rows* rows, Py_ssize_t k, const double* observed, const Py_ssize_t* index,
    Py_ssize_t count, double* out, double* work,
) noexcept nogil:
    cdef Py_ssize_t p = rows.p, i, a, b
    cdef double* gathered = take(&work, BLOCK * rows.m)
    cdef double* designs = take(&work, BLOCK * k * p)
    cdef double* upper = take(&work, k * k)
    cdef double* gram = take(&work, k * k)
    cdef double* pulls = take(&work, k)
    cdef double* resid = take(&work, k)
    cdef const double* design
    load_designs(rows, index, count, gathered, designs)
    for i in range(count):
        design = designs + i * k * p
        if observed == NULL:
            factor(rows.jacobians + index[i] * k * k, rows.scores + index[i] * k, k, upper, resid)
        else:
            # The step is D'a, which whitened rows give if e = inv(R') a - R G a, for G = D D'.
            for a in range(k):
                for b in range(a + 1):
                    gram[a * k + b] = gram[b * k + a] = dot(design + a * p, design + b * p, p)
            exact_pulls(observed + index[i] * k * k, rows.scores + index[i] * k, gram, k, pulls,
                        work)
            factor(rows.jacobians + index[i] * k * k, pulls, k, upper, resid)
            for a in range(k):
                work[a] = dot(gram + a * k, pulls, k)
            for a in range(k):
                resid[a] -= dot(upper + a * k, work, k)
        times_design(upper, resid, design, k, p, out + i * k * (p + 1))


def whiten(
    const double[:, ::1] X, const double[:, ::1] scores, const double[:, :, ::1] information,
    const double[:, ::1] right, const Py_ssize_t[::1] index, double[:, ::1] out, int threads,
    const double[:, :, ::1] jacobians=None,
):
    """Give each of these rows k rows [RD e] of `out`, which have its score and its information.

    If its symmetric Jacobian is given too, they have not its score, but the step by that Jacobian
    when the row alone is deleted. A row that has much of the whole Jacobian then gets NaN.
    """
    cdef Rows rows = rows_of(X, scores, information, right)
    cdef double[:, ::1] work = workspace(&rows, threads)
    cdef Py_ssize_t n = index.shape[0], block, count
    cdef double* to
    cdef const double* observed = NULL
    if jacobians is not None:
        observed = &jacobians[0, 0, 0]
    for block in prange((n + BLOCK - 1) // BLOCK, nogil=True, num_threads=threads,
                        schedule="static"):
        count = min(<Py_ssize_t>BLOCK, n - block * BLOCK)
        to = &out[block * BLOCK * rows.k, 0]
        if rows.k == 2:  # as a constant, it lets the compiler unroll the commonest case
            whiten_block(&rows, 2, observed, &index[block * BLOCK], count, to, &work[threadid(), 0])
        else:
            whiten_block(&rows, rows.k, observed, &index[block * BLOCK], count, to,
                         &work[threadid(), 0])
