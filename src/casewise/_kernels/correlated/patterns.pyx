"""Clusters that are seen at the same times, and so share a part of a covariance table.

`layout` has a line for each pattern of times: see models/gls/patterns.py. The patterns' square
matrices are stored end to end. A pattern's rows are by time and then by cluster, so that they are
one matrix with a row for each time.
"""

import numpy as np

from libc.math cimport sqrt

from casewise._kernels.common.linalg cimport (
    add_gram, cholesky, clear, gram_of_lower, invert_factor, multiply, solve_lower,
    solve_upper_many,
)

cdef enum:
    SIZE, COUNT, FIRST_TIME, FIRST_ENTRY, FIRST_ROW
    AT_ONCE = 64  # patterns


def factor(const Py_ssize_t[:, ::1] layout, const Py_ssize_t[::1] times, const double[:, ::1] table,
           double[::1] roots):
    """Put each Cholesky factor of table[times, times] in the zeroed `roots`. Tell if all exist."""
    cdef Py_ssize_t k, i, j, size
    cdef const Py_ssize_t* visits
    cdef double* root
    cdef bint positive = True
    with nogil:
        for k in range(layout.shape[0]):
            size, visits = layout[k, SIZE], &times[layout[k, FIRST_TIME]]
            root = &roots[layout[k, FIRST_ENTRY]]
            for i in range(size):
                for j in range(i + 1):
                    root[i * size + j] = table[visits[i], visits[j]]
            positive = positive and cholesky(root, size)
    return positive


def invert(const Py_ssize_t[:, ::1] layout, double[::1] roots):
    """Invert each pattern's factor L in place."""
    cdef Py_ssize_t k
    with nogil:
        for k in range(layout.shape[0]):
            invert_factor(&roots[layout[k, FIRST_ENTRY]], layout[k, SIZE])


def square(const Py_ssize_t[:, ::1] layout, double[::1] lowers):
    """Replace each pattern's lower triangular L by L.T @ L."""
    cdef Py_ssize_t k
    with nogil:
        for k in range(layout.shape[0]):
            gram_of_lower(&lowers[layout[k, FIRST_ENTRY]], layout[k, SIZE])


def solve(const Py_ssize_t[:, ::1] layout, const double[::1] roots, double[:, ::1] rows,
          bint twice):
    """Multiply each pattern's rows by inv(L), or by inv(L @ L.T) if `twice`."""
    cdef Py_ssize_t k, width
    cdef const double* root
    cdef double* block
    with nogil:
        for k in range(layout.shape[0]):
            root, block = &roots[layout[k, FIRST_ENTRY]], &rows[layout[k, FIRST_ROW], 0]
            width = layout[k, COUNT] * rows.shape[1]
            solve_lower(root, layout[k, SIZE], block, width)
            if twice:
                solve_upper_many(root, layout[k, SIZE], block, width)


def apply(const Py_ssize_t[:, ::1] layout, const double[::1] matrices, const double[:, ::1] rows,
          double[:, ::1] out):
    """Set out = matrix @ rows, for each pattern."""
    cdef Py_ssize_t k, size, width
    with nogil:
        for k in range(layout.shape[0]):
            size, width = layout[k, SIZE], layout[k, COUNT] * rows.shape[1]
            multiply(False, False, size, width, size, &matrices[layout[k, FIRST_ENTRY]], size,
                     &rows[layout[k, FIRST_ROW], 0], width, 0, &out[layout[k, FIRST_ROW], 0])


def add_scores(const Py_ssize_t[:, ::1] layout, const Py_ssize_t[::1] times,
               const double[::1] inverses, const double[:, ::1] white, double[:, ::1] out):
    """Add W.T @ (white @ white.T - I) @ W to out[times, times], for each cluster and W = inv(L)."""
    cdef Py_ssize_t k, i, j, size, width
    cdef double[:, ::1] work = np.empty((2, out.shape[0] * out.shape[0]))
    cdef double* middle = &work[0, 0]
    cdef double* half = &work[1, 0]
    cdef const double* inverse
    cdef const double* rows
    cdef const Py_ssize_t* visits
    with nogil:
        for k in range(layout.shape[0]):
            size, width = layout[k, SIZE], layout[k, COUNT] * white.shape[1]
            inverse, rows = &inverses[layout[k, FIRST_ENTRY]], &white[layout[k, FIRST_ROW], 0]
            visits = &times[layout[k, FIRST_TIME]]
            multiply(False, True, size, size, width, rows, width, rows, width, 0, middle)
            for i in range(size):
                middle[i * size + i] -= layout[k, COUNT]
            multiply(False, False, size, size, size, middle, size, inverse, size, 0, half)
            multiply(True, False, size, size, size, inverse, size, half, size, 0, middle)
            for i in range(size):
                for j in range(size):
                    out[visits[i], visits[j]] += middle[i * size + j]


def add_products(const Py_ssize_t[:, ::1] layout, const Py_ssize_t[::1] times,
                 const double[::1] matrices, double[:, ::1] out):
    """Add outer(v, v) to `out` for each cluster.

    v is the table's lower triangle, by rows, with the cluster's matrix at its own times and zeros
    elsewhere.
    """
    cdef Py_ssize_t k, i, j, size, held = 0, length = out.shape[0]
    cdef double[:, ::1] work = np.empty((AT_ONCE, length))
    cdef const double* matrix
    cdef const Py_ssize_t* visits
    cdef double weight
    with nogil:
        for k in range(layout.shape[0]):
            size, weight = layout[k, SIZE], sqrt(layout[k, COUNT])
            matrix, visits = &matrices[layout[k, FIRST_ENTRY]], &times[layout[k, FIRST_TIME]]
            clear(&work[held, 0], length)
            for i in range(size):
                for j in range(i + 1):
                    work[held, visits[i] * (visits[i] + 1) // 2 + visits[j]] = (
                        weight * matrix[i * size + j]
                    )
            held += 1
            if held == AT_ONCE or k == layout.shape[0] - 1:
                add_gram(&work[0, 0], held, length, length, &out[0, 0])
                held = 0


def condition(const double[::1] entries, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] places,
              const Py_ssize_t[::1] offsets, double[:, ::1] rows):
    """Multiply each piece's rows by inv(L), and tell whether every L exists.

    (L @ L.T)[i, j] is entries[starts[i] + places[j]].
    """
    cdef Py_ssize_t k, i, j, first, size, most = np.diff(offsets).max(initial=1)
    cdef double[::1] root = np.empty(most * most)
    cdef bint positive = True
    with nogil:
        for k in range(offsets.shape[0] - 1):
            first, size = offsets[k], offsets[k + 1] - offsets[k]
            for i in range(size):
                for j in range(i + 1):
                    root[i * size + j] = entries[starts[first + i] + places[first + j]]
            positive = positive and cholesky(&root[0], size)
            if positive and size:
                solve_lower(&root[0], size, &rows[first, 0], rows.shape[1])
    return positive
