"""Many small linear systems, solved side by side."""

import numpy as np

from casewise._kernels.common.linalg cimport on_line


cdef extern from "small_systems.h" nogil:
    enum: CW_LANES
    void cw_eliminate(const double* matrices, Py_ssize_t stride, double* vectors, double* inverses,
                      double* pivots, Py_ssize_t q, Py_ssize_t count, double* work)


def solve_each(const double[:, ::1] matrices, vectors, double[:, :, ::1] inverses=None):
    """Return each system's solution and pivots, and fill any `inverses`.

    Each line of `matrices` starts with a matrix. No rows are exchanged, so its symmetric part
    should be positive definite. The pivots show if it is not.
    """
    cdef double[:, ::1] solved = np.array(vectors, order="C"), pivots = np.empty(vectors.shape)
    cdef Py_ssize_t count = solved.shape[0], q = solved.shape[1], block, u
    cdef double[::1] work = np.empty((q * (q + 1) + 1) * CW_LANES)
    cdef bint invert = inverses is not None
    with nogil:
        for block in range((count + CW_LANES - 1) // CW_LANES):
            u = block * CW_LANES
            cw_eliminate(&matrices[u, 0], matrices.shape[1], &solved[u, 0],
                         &inverses[u, 0, 0] if invert else NULL, &pivots[u, 0], q,
                         min(<Py_ssize_t>CW_LANES, count - u), on_line(&work[0]))
    return np.asarray(solved), np.asarray(pivots)
