"""Passes over the rows of a model that is given by its estimating equations.

A row has k linear predictors, whose k x p design D is the row of X times `right`, read as k rows.
With its scores u and its k x k Jacobian W, the row adds E'u to the equations and E'WD to their
Jacobian. E comes from `left` as D does from `right`, and in a likelihood the two are the same.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport fabs, fmax, sqrt

from casewise._kernels.common.linalg cimport add_scaled, clear, copy, multiply, take, trace


cdef enum:
    BLOCK = 64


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
    return np.empty((threads, BLOCK * (rows.m + 3 * rows.k * (rows.p + 1)) + rows.k * (rows.k + 1)))


cdef void load_designs(
    const Rows* rows, const Py_ssize_t* index, Py_ssize_t count, double* gathered, double* designs
) noexcept nogil:
    cdef Py_ssize_t i, m = rows.m, width = rows.k * rows.p
    for i in range(count):
        copy(gathered + i * m, rows.X + index[i] * m, m)
    multiply(False, False, count, width, m, gathered, m, rows.right, width, 0, designs)


cdef void times_design(
    const double* matrix, const double* last, const double* design, Py_ssize_t k, Py_ssize_t p,
    double* out,
) noexcept nogil:
    """Fill the k rows of `out` with [matrix @ design, last]."""
    cdef Py_ssize_t a, b
    for a in range(k):
        clear(out + a * (p + 1), p)
        for b in range(k):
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
    cdef const double* other = NULL if left is None else &left[0, 0]
    cdef double[:, ::1] work = workspace(&rows, threads)
    cdef Py_ssize_t unit
    for unit in prange(out.shape[0], nogil=True, num_threads=threads, schedule="guided"):
        sum_unit(&rows, other, &index[0] + offsets[unit], offsets[unit + 1] - offsets[unit],
                 &out[unit, 0, 0], &work[threadid(), 0])


cdef bint factor(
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


cdef void whiten_block(
    const Rows* rows, const Py_ssize_t* index, Py_ssize_t count, double* out, double* work
) noexcept nogil:
    cdef Py_ssize_t k = rows.k, p = rows.p, i
    cdef double* gathered = take(&work, BLOCK * rows.m)
    cdef double* designs = take(&work, BLOCK * k * p)
    cdef double* upper = take(&work, k * k)
    load_designs(rows, index, count, gathered, designs)
    for i in range(count):
        factor(rows.jacobians + index[i] * k * k, rows.scores + index[i] * k, k, upper, work)
        times_design(upper, work, designs + i * k * p, k, p, out + i * k * (p + 1))


def whiten(
    const double[:, ::1] X, const double[:, ::1] scores, const double[:, :, ::1] jacobians,
    const double[:, ::1] right, const Py_ssize_t[::1] index, double[:, ::1] out, int threads,
):
    """Give each of these rows k rows [RD e] of `out`, which have its score and its information."""
    cdef Rows rows = rows_of(X, scores, jacobians, right)
    cdef double[:, ::1] work = workspace(&rows, threads)
    cdef Py_ssize_t n = index.shape[0], block
    for block in prange((n + BLOCK - 1) // BLOCK, nogil=True, num_threads=threads,
                        schedule="static"):
        whiten_block(&rows, &index[block * BLOCK], min(<Py_ssize_t>BLOCK, n - block * BLOCK),
                     &out[block * BLOCK * rows.k, 0], &work[threadid(), 0])
