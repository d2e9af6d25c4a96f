"""Draws from the null law of a unit's distance: exact, or from simulated scores."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset

from casewise._kernels.common.linalg cimport add_scaled, clear, dot


cdef extern from "null_draws.h" nogil:
    uint64_t cw_bits(uint64_t key, uint64_t position)
    void cw_add_pair(float* top, float* bottom, Py_ssize_t n, float first, float second,
                     float count_second, uint64_t key, uint64_t position, uint32_t* bits)
    void cw_add_chi_square(float* bottom, Py_ssize_t n, double df, uint64_t key,
                           uint64_t position, uint32_t* bits)
    void cw_add_normals(double* values, Py_ssize_t n, double spread, uint64_t key,
                        uint64_t position, uint32_t* bits)
    void cw_ratios(double* out, const float* top, const float* bottom, Py_ssize_t n, double scale)


cdef void draw_unit(
    const double* weights, Py_ssize_t m, Py_ssize_t df, bint added, double scale, uint64_t key,
    double* out, Py_ssize_t n, float* top, uint32_t* bits,
) noexcept nogil:
    cdef float* bottom = top + n
    cdef Py_ssize_t j = 0
    while m > 0 and weights[m - 1] == 0:
        m -= 1
    memset(top, 0, 2 * n * sizeof(float))
    if added:
        while j < m:
            cw_add_pair(top, bottom, n, weights[j] / weights[0],
                        weights[j + 1] / weights[0] if j + 1 < m else 0, 0, key, j * n, bits)
            j += 2
        memset(bottom, 0, n * sizeof(float))
        df += j
    m = min(m, df)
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
    double[:, ::1] out, int threads, bint added=False,
):
    """Fill row k of `out` with draws of scale * sum(w * z[:len(w)]**2) / sum(z**2).

    z is df standard normals from stream streams[k], and w is the weights of unit units[k]. If the
    units are `added`, the numerator's normals are independent of the denominator's.
    """
    cdef Py_ssize_t n = out.shape[1], k, first
    cdef float[:, ::1] sums = np.empty((threads, 2 * n + 16), np.float32)
    cdef uint32_t[:, ::1] bits = np.empty((threads, 3 * n + 16), np.uint32)
    for k in prange(out.shape[0], nogil=True, num_threads=threads, schedule="static"):
        first = offsets[units[k]]
        draw_unit(&weights[first], offsets[units[k] + 1] - first, df, added, scale,
                  cw_bits(seed, streams[k]), &out[k, 0], n, &sums[threadid(), 0],
                  &bits[threadid(), 0])


def recentre(
    double[:, :, ::1] scores, const double[:, ::1] spreads, const double[:, :, ::1] metric,
    const double[:, ::1] observed, const double[::1] cd, const Py_ssize_t[::1] streams,
    uint64_t seed, double[:, ::1] out, int threads,
):
    """Set out[u] = |metric[u] @ (scores[u] + spreads[u, :, None] * normals)|^2.

    This overwrites `scores`. `metric` and `observed` may be None. A replicate that repeats the
    `observed` score is a tie, and gets the observed `cd` whatever the noise.
    """
    cdef Py_ssize_t m = scores.shape[1], n = scores.shape[2], u, j, k, r
    cdef bint turned = metric is not None, tied = observed is not None
    cdef uint32_t[:, ::1] bits = np.empty((threads, 2 * n + 16), np.uint32)
    cdef double[:, ::1] work = np.empty((threads, 2 * n + 8))
    cdef double* gaps
    cdef double* seen
    cdef double tie
    for u in prange(scores.shape[0], nogil=True, num_threads=threads, schedule="static"):
        gaps = &work[threadid(), 0]
        clear(gaps, n)
        clear(&out[u, 0], n)
        for j in range(m):
            if tied:
                for r in range(n):
                    gaps[r] += ((scores[u, j, r] - observed[u, j])
                                * (scores[u, j, r] - observed[u, j]))
            cw_add_normals(&scores[u, j, 0], n, spreads[u, j], cw_bits(~seed, streams[u]), j * n,
                           &bits[threadid(), 0])
        for k in range(metric.shape[1] if turned else m):
            seen = gaps + n if turned else &scores[u, k, 0]
            if turned:
                clear(seen, n)
                for j in range(m):
                    add_scaled(seen, metric[u, k, j], &scores[u, j, 0], n)
            for r in range(n):
                out[u, r] += seen[r] * seen[r]
        if tied:
            tie = 1e-12 * dot(&observed[u, 0], &observed[u, 0], m)
            for r in range(n):
                if gaps[r] <= tie:
                    out[u, r] = cd[u]
