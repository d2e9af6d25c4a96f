"""The p-values of many responses, their adjustment, and their worst values over the units."""

import numpy as np

from libc.math cimport NAN
from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef extern from "many_tests.h" nogil:
    void cw_student_tails(double* p, const double* t, const double* df, Py_ssize_t n)
    void cw_logarithms(double* values, Py_ssize_t n)
    void cw_raise(double* worst, Py_ssize_t* owners, const double* values, Py_ssize_t owner,
                  Py_ssize_t n)


def student_tails(const double[::1] t, const double[::1] df, double[::1] out):
    """Find two-sided p-values. `df` may be infinite, NaN gives NaN, and `out` may be `t`."""
    if t.shape[0]:
        with nogil:
            cw_student_tails(&out[0], &t[0], &df[0], t.shape[0])


def take_logarithms(double[::1] values):
    """Replace values from 1e-307 to 1e307 by their logarithms."""
    if values.shape[0]:
        with nogil:
            cw_logarithms(&values[0], values.shape[0])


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


def raise_worst(const double[:, ::1] values, const Py_ssize_t[::1] units, double[::1] worst,
                Py_ssize_t[::1] owners):
    """Raise `worst` to each column's greatest value, and note the first unit that has it."""
    cdef Py_ssize_t row, part, first, count = values.shape[1]
    with nogil:
        for part in range((count + 1023) // 1024):
            first = part * 1024
            for row in range(values.shape[0]):
                cw_raise(&worst[first], &owners[first], &values[row, first], units[row],
                         min(1024, count - first))
