"""Draws from the exact null law of a Gaussian model's distance."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint64_t

from casewise._kernels.linalg cimport clear


cdef extern from "null_draws.h" nogil:
    uint64_t cw_bits(uint64_t key, uint64_t position)
    void cw_add_pair(double* top, double* bottom, Py_ssize_t n, double first, double second,
                     double count_second, uint64_t key, uint64_t position)
    void cw_fill_gamma(double* out, Py_ssize_t n, double shape, uint64_t key, uint64_t position)
    void cw_divide(double* top, const double* bottom, const double* gamma, Py_ssize_t n,
                   double scale)


cdef void draw_unit(
    const double* weights, Py_ssize_t m, Py_ssize_t df, double scale, uint64_t key,
    double* out, Py_ssize_t n, double* work,
) noexcept nogil:
    cdef double* gamma = work + n
    cdef Py_ssize_t j = 0
    while m > 0 and weights[m - 1] == 0:
        m -= 1
    m = min(m, df)
    clear(out, n)
    clear(work, 2 * n)
    # The gamma sampler needs two degrees of freedom, so a single last one joins the pairs.
    while j < m or df - j == 1:
        cw_add_pair(out, work, n, weights[j] if j < m else 0, weights[j + 1] if j + 1 < m else 0,
                    j + 1 < df, key, j * n)
        j += 2
    if j < df:
        cw_fill_gamma(gamma, n, (df - j) / 2.0, key, j * n)
    cw_divide(out, work, gamma, n, scale)


def draw(
    const double[::1] weights, const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] units,
    const Py_ssize_t[::1] streams, Py_ssize_t df, double scale, uint64_t seed,
    double[:, ::1] out, int threads,
):
    """Row k of `out` gets draws of scale * sum(w * z[:len(w)]**2) / sum(z**2).

    z is df standard normals from stream streams[k], and w is the weights of unit units[k].
    """
    cdef Py_ssize_t n = out.shape[1], k, first
    cdef double[:, ::1] work = np.empty((threads, 2 * n + 8))
    for k in prange(out.shape[0], nogil=True, num_threads=threads, schedule="static"):
        first = offsets[units[k]]
        draw_unit(&weights[first], offsets[units[k] + 1] - first, df, scale,
                  cw_bits(seed, streams[k]), &out[k, 0], n, &work[threadid(), 0])
