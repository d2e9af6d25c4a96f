"""The p-values of many responses, their adjustment, and their worst values over the units."""

import numpy as np

from libc.math cimport INFINITY, NAN
from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef extern from "many_tests.h" nogil:
    void cw_student_tails(double* p, const double* t, const double* df, Py_ssize_t n)
    void cw_log_moments(double* out, const double* rss, const float* df, const double* shifts,
                        const double* spreads, double floor, double centre, Py_ssize_t n)
    void cw_moderate(double* t, double* rss, const float* df, double prior_df, double variance,
                     double most_df, Py_ssize_t n)
    void cw_deviates(double* floors, double* ceilings, const double* t, const double* df,
                     Py_ssize_t n)
    void cw_raise(double* worst, Py_ssize_t* owners, const double* values, Py_ssize_t owner,
                  Py_ssize_t n)


def student_tails(const double[::1] t, const double[::1] df, double[::1] out):
    """Find two-sided p-values. `df` may be infinite, NaN gives NaN, and `out` may be `t`."""
    if t.shape[0]:
        with nogil:
            cw_student_tails(&out[0], &t[0], &df[0], t.shape[0])


def log_moments(const double[:, ::1] rss, const float[:, ::1] df, const double[::1] shifts,
                const double[::1] spreads, const double[::1] floors, double centre):
    """Return seven rows, with a value for each row of the input. See many_tests.h.

    They are the count; the sums of df, of the variances, of their shifted logarithms, of those
    squared, and of the `spreads`; and the least variance.
    """
    cdef double[:, ::1] out = np.empty((rss.shape[0], 7))
    cdef Py_ssize_t row
    with nogil:
        for row in range(rss.shape[0]):
            cw_log_moments(&out[row, 0], &rss[row, 0], &df[row, 0], &shifts[0], &spreads[0],
                           floors[row], centre, rss.shape[1])
    return np.asarray(out).T


def moderate_rows(double[:, ::1] t, double[:, ::1] rss, const float[:, ::1] df,
                  const double[:] prior_df, const double[:] variance, const double[:] most_df):
    """Scale `t` by each row's prior, and replace `rss` by the tests' degrees of freedom."""
    cdef Py_ssize_t row
    with nogil:
        for row in range(t.shape[0]):
            cw_moderate(&t[row, 0], &rss[row, 0], &df[row, 0], prior_df[row], variance[row],
                        most_df[row], t.shape[1])


def adjust_rows(const double[:, ::1] p_values, double[:, ::1] out):
    """Adjust each row for its false discovery rate, with NaN for no test. `out` may be the input.

    Each value's place replaces the last bits of its key, as keys sort much faster than places do.
    That reorders only values which agree to those bits, and which the adjustment ties anyway.
    """
    cdef Py_ssize_t count = p_values.shape[1], row, j, k, tested
    cdef uint64_t mask = (<uint64_t>1 << int(count).bit_length()) - 1, bits
    cdef double least, p
    array = np.empty(count, np.uint64)
    cdef uint64_t[::1] keys = array
    for row in range(p_values.shape[0]):
        with nogil:
            tested = 0
            for j in range(count):
                p = p_values[row, j] + 0.0
                memcpy(&bits, &p, sizeof(double))
                keys[tested] = (bits & ~mask) | <uint64_t>j
                if p == p:
                    tested += 1
                else:
                    out[row, j] = NAN
        array[:tested].sort()
        with nogil:
            least = 1
            for k in range(tested, 0, -1):
                j = keys[k - 1] & mask
                least = min(least, p_values[row, j] * tested / k)
                out[row, j] = least


def raise_worst(const double[:, :] values, Py_ssize_t first_unit, double[::1] worst,
                Py_ssize_t[::1] owners):
    """Raise `worst` to each column's greatest value, and note the first unit that has it.

    Each row of `values` is a unit's, and must be contiguous.
    """
    cdef Py_ssize_t row
    with nogil:
        for row in range(values.shape[0]):
            cw_raise(&worst[0], &owners[0], &values[row, 0], first_unit + row, values.shape[1])


def raise_worst_tail(const double[:, :] t, const double[:, :] df, Py_ssize_t first_unit,
                     double[::1] worst, Py_ssize_t[::1] owners):
    """Do as `raise_worst` does for the p-values, but find only those that could be the greatest.

    One that is too small to hold is replaced by a negative number that keeps its order.
    """
    cdef Py_ssize_t rows = t.shape[0], count = t.shape[1], row, j, k, found
    cdef double[:, ::1] floors = np.empty((rows, count))
    cdef double[::1] ceilings = np.full(count, INFINITY)
    cdef double[:, ::1] chosen = np.empty((2, count))
    cdef Py_ssize_t[::1] places = np.empty(count, np.intp)
    cdef double p
    with nogil:
        for row in range(rows):
            cw_deviates(&floors[row, 0], &ceilings[0], &t[row, 0], &df[row, 0], count)
        for row in range(rows):
            found = 0
            for j in range(count):
                if floors[row, j] <= ceilings[j]:
                    chosen[0, found], chosen[1, found], places[found] = t[row, j], df[row, j], j
                    found += 1
            cw_student_tails(&chosen[0, 0], &chosen[0, 0], &chosen[1, 0], found)
            for k in range(found):
                j = places[k]
                p = chosen[0, k] if chosen[0, k] > 0 else -floors[row, j]
                if p > worst[j]:
                    worst[j], owners[j] = p, first_unit + row
