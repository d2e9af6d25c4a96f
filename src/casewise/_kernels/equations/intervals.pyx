"""The log chance that a standard variable lies in an interval, with its derivatives.

An ordinal response and a censored time are both such intervals. The law is the logistic, the
normal, or the smallest extreme value's, whose distribution function is 1 - exp(-exp(t)).
"""

import numpy as np


cdef extern from "intervals.h" nogil:
    enum:
        CW_LOGISTIC
        CW_NORMAL
        CW_EXTREME
    void cw_intervals(int law, const double* lower, const double* upper, double* out,
                      Py_ssize_t stride, Py_ssize_t n)

LAWS = {"logistic": CW_LOGISTIC, "normal": CW_NORMAL, "extreme": CW_EXTREME}


def log_chances(str law, const double[::1] lower, const double[::1] upper):
    """Return the n log chances, their 2 x n gradients, and minus their 2 x 2 x n Hessians.

    An end may be infinite. Where the ends are equal, the density takes the place of the chance,
    and only sums over the two ends of its derivatives have a meaning.
    """
    cdef Py_ssize_t n = lower.shape[0]
    cdef int code = LAWS[law]
    terms = np.empty((7, n))
    cdef double[:, ::1] out = terms
    if n:
        with nogil:
            cw_intervals(code, &lower[0], &upper[0], &out[0, 0], n, n)
    return terms[0], terms[1:3], terms[3:].reshape(2, 2, n)
