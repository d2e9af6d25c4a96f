"""Draws from the exact null law of a Gaussian model's distance."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset


cdef extern from "null_draws.h" nogil:
    uint64_t cw_bits(uint64_t key, uint64_t position)
    void cw_add_pair(float* top, float* bottom, Py_ssize_t n, float first, float second,
                     float count_second, uint64_t key, uint64_t position, uint32_t* bits)
    void cw_add_chi_square(float* bottom, Py_ssize_t n, double df, uint64_t key,
                           uint64_t position, uint32_t* bits)
    void cw_ratios(double* out, const float* top, const float* bottom, Py_ssize_t n, double scale)


cdef void draw_unit(
    const double* weights, Py_ssize_t m, Py_ssize_t df, double scale, uint64_t key,
    double* out, Py_ssize_t n, float* top, uint32_t* bits,
) noexcept nogil:
    cdef float* bottom = top + n
    cdef Py_ssize_t j = 0
    while m > 0 and weights[m - 1] == 0:
        m -= 1
    m = min(m, df)
    memset(top, 0, 2 * n * sizeof(float))
    # The gamma sampler needs two degrees of freedom, so a single last one joins the pairs.
    while j < m or df - j == 1:
        cw_add_pair(top, bottom, n, weights[j] / weights[0] if j < m else 0,
                    weights[j + 1] / weights[0] if j + 1 < m else 0, j + 1 < df, key, j * n, bits)
        j += 2
    if j < df:
        cw_add_chi_square(bottom, n, df - j, key, j * n, bits)
    cw_ratios(out, top, bottom, n, scale * weights[0])


def draw(
    const double[::1] weights, const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] units,
    const Py_ssize_t[::1] streams, Py_ssize_t df, double scale, uint64_t seed,
    double[:, ::1] out, int threads,
):
    """Row k of `out` gets draws of scale * sum(w * z[:len(w)]**2) / sum(z**2).

    z is df standard normals from stream streams[k], and w is the weights of unit units[k].
    """
    cdef Py_ssize_t n = out.shape[1], k, first
    cdef float[:, ::1] sums = np.empty((threads, 2 * n + 16), np.float32)
    cdef uint32_t[:, ::1] bits = np.empty((threads, 3 * n + 16), np.uint32)
    for k in prange(out.shape[0], nogil=True, num_threads=threads, schedule="static"):
        first = offsets[units[k]]
        draw_unit(&weights[first], offsets[units[k] + 1] - first, df, scale,
                  cw_bits(seed, streams[k]), &out[k, 0], n, &sums[threadid(), 0],
                  &bits[threadid(), 0])
