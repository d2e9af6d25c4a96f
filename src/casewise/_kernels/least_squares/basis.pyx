"""Passes over a tall matrix that turn [X y] into orthonormal columns.

Each call splits its rows into `parts`, one for each matrix of `grams`, whatever the thread
count, so that the sums always come out the same.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport isfinite
from libc.stdint cimport uint64_t

from casewise._kernels.common.linalg cimport (
    add_gram,
    add_gram_fetching,
    copy,
    divide_rows,
    times_upper,
)


cdef extern from "basis.h" nogil:
    ctypedef struct cw_source:
        const double* X
        const double* y
        const double* centre
        Py_ssize_t step, y_step, p, watched
        double constant
    Py_ssize_t cw_centre(double* out, const cw_source* source, const Py_ssize_t* positions,
                         Py_ssize_t n)
    void cw_shorten(double* out, const double* rows, Py_ssize_t n, Py_ssize_t p)
    uint64_t cw_checksum(const double* values, Py_ssize_t n)
    bint cw_widen(const double* values, Py_ssize_t n, Py_ssize_t step, Py_ssize_t width,
                  double* low, double* high)

cdef enum:
    BLOCK = 128  # rows that stay in cache from one step to the next
    LANES = 8  # separate ranges for each column, which fill whole vectors

globals().update(BLOCK=BLOCK)  # for Python too


cdef inline void centre_column(
    double* out, Py_ssize_t width, const double* column, Py_ssize_t step,
    const Py_ssize_t* positions, Py_ssize_t n, double centre,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i * width] = column[positions[i] * step] - centre


def load(
    const double[:, :] X, const double[:] y, const Py_ssize_t[::1] positions,
    const Py_ssize_t[::1] columns, const double[::1] shift, const double[::1] root_weights,
    Py_ssize_t watched, double constant, const double[:, ::1] inverse, double[:, ::1] out,
    double[:, :, ::1] grams, Py_ssize_t parts, int threads, uint64_t[::1] checksums=None,
):
    """Set out = (([X[:, columns] y][positions] - shift) * root_weights[:, None]) @ inverse.

    `inverse` is upper triangular. With it, an `out` of two columns gets [|q| e] for a wider [q e].
    Any `checksums` get one for each BLOCK of rows, as those are before the product with `inverse`.
    grams.sum(0) += out.T @ out. Any of `root_weights`, `inverse`, `out` and `grams` may be None.
    Returns whether column `watched` of X equals `constant` on these rows, which would otherwise
    cost a pass of its own.
    """
    cdef Py_ssize_t n = positions.shape[0], width = shift.shape[0], p = width - 1
    cdef Py_ssize_t part, first, count, stop, i, j, others = 0
    cdef bint weighted = root_weights is not None, turn = inverse is not None
    cdef bint keep = out is not None, measure = grams is not None
    cdef bint plain = X.shape[1] == p and X.strides[1] == sizeof(double)
    cdef bint check = checksums is not None, shorten = keep and out.shape[1] < width
    cdef Py_ssize_t size = BLOCK if check else 1, pieces = (n + size - 1) // size
    cdef double[:, ::1] work = np.empty((threads, (1 + shorten) * BLOCK * width))
    cdef const double* ahead
    cdef const double* centre = &shift[0]
    cdef double* block
    cdef double* turned
    cdef double* row
    cdef cw_source whole = cw_source(
        &X[0, 0], &y[0], centre, X.strides[0] // 8, y.strides[0] // 8, p, watched, constant
    )
    for part in prange(parts, nogil=True, num_threads=threads, schedule="static"):
        first = pieces * part // parts * size
        stop = min(pieces * (part + 1) // parts * size, n)
        while first < stop:
            count = min(<Py_ssize_t>BLOCK, stop - first)
            block = &out[first, 0] if keep and not turn else &work[threadid(), 0]
            if plain:
                others += cw_centre(block, &whole, &positions[first], count)
            else:
                for j in range(p):
                    centre_column(block + j, width, &X[0, columns[j]], whole.step,
                                  &positions[first], count, centre[j])
                centre_column(block + p, width, &y[0], whole.y_step, &positions[first], count,
                              centre[p])
                for i in range(first, first + count):
                    others += X[positions[i], watched] != constant
            for i in range(count if weighted else 0):
                row = block + i * width
                for j in range(width):
                    row[j] = row[j] * root_weights[first + i]
            ahead = &X[positions[first + count - 1], 0] + p if plain else NULL
            if check:
                checksums[first // BLOCK] = cw_checksum(block, count * width)
            if turn:
                turned = block + BLOCK * width if shorten else &out[first, 0]
                times_upper(block, count, width, &inverse[0, 0], turned, ahead)
                block, ahead = turned, NULL
            if shorten:
                cw_shorten(&out[first, 0], block, count, p)
            if measure:
                add_gram_fetching(block, count, width, width, &grams[part, 0, 0], ahead)
            first = first + count
    return others == 0


def divide(
    double[:, ::1] rows, const double[:, ::1] lower, const double[:, ::1] inverse,
    double[:, :, ::1] grams, Py_ssize_t parts, int threads,
):
    """Set rows = rows @ inv(lower.T), and add their Gram matrix to `grams` unless that is None.

    `inverse` is inv(lower.T), or None to substitute: slower, but stable at any condition number.
    """
    cdef Py_ssize_t n = rows.shape[0], width = rows.shape[1]
    cdef Py_ssize_t part, first, count, stop
    cdef bint substitute = inverse is None, measure = grams is not None
    cdef double[:, ::1] work = np.empty((threads, BLOCK * width))
    cdef double* block
    for part in prange(parts, nogil=True, num_threads=threads, schedule="static"):
        block = &work[threadid(), 0]
        first = n * part // parts
        stop = n * (part + 1) // parts
        while first < stop:
            count = min(<Py_ssize_t>BLOCK, stop - first)
            if substitute:
                divide_rows(&lower[0, 0], width, &rows[first, 0], count)
            else:
                copy(block, &rows[first, 0], count * width)
                times_upper(block, count, width, &inverse[0, 0], &rows[first, 0],
                            &rows[first, 0] + count * width)
            if measure:
                add_gram(&rows[first, 0], count, width, width, &grams[part, 0, 0])
            first = first + count


def scan(const double[:, :] X, unsigned char[::1] nonfinite, int threads):
    """Mark each row that has a value which is not finite, and return the columns' ranges.

    The two rows of the result hold each column's least and greatest value, NaN aside.
    """
    cdef Py_ssize_t n = X.shape[0], p = X.shape[1], block, first, count, i, j
    cdef Py_ssize_t row_step = X.strides[0] // 8, column_step = X.strides[1] // 8
    cdef bint by_rows = row_step == p and column_step == 1
    cdef double[:, ::1] lows = np.full((threads, LANES * p), np.inf)
    cdef double[:, ::1] highs = np.full((threads, LANES * p), -np.inf)
    cdef double* low
    cdef double* high
    for block in prange((n + BLOCK - 1) // BLOCK, nogil=True, num_threads=threads,
                        schedule="static"):
        first = block * BLOCK
        count = min(<Py_ssize_t>BLOCK, n - first)
        low, high = &lows[threadid(), 0], &highs[threadid(), 0]
        if by_rows and cw_widen(&X[first, 0], count * p, 1, LANES * p, low, high):
            continue
        for j in range(p):
            if by_rows or not cw_widen(&X[first, j], count, row_step, LANES, low + j * LANES,
                                       high + j * LANES):
                for i in range(first, first + count):
                    nonfinite[i] = nonfinite[i] | (not isfinite(X[i, j]))
    ends = np.array([lows, highs])
    if not by_rows:
        ends = ends.reshape(2, threads, p, LANES).swapaxes(2, 3)
    ends = ends.reshape(2, threads * LANES, p)
    return np.array([ends[0].min(axis=0), ends[1].max(axis=0)])
