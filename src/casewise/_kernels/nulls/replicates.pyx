"""Summaries of bootstrap replicates, a batch of units at a time."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint8_t


cdef extern from "replicates.h" nogil:
    Py_ssize_t cw_count_up_to(const double* values, Py_ssize_t n, double limit)
    void cw_neighbours(const double* values, Py_ssize_t n, double limit, double* below,
                       double* above)
    void cw_deviations(double* out, const double* values, Py_ssize_t n, double centre)
    void cw_bucket(int32_t* bucket, const double* values, Py_ssize_t n, double centre,
                   double spread, float buckets)
    void cw_count(uint8_t* pending, int64_t* tallies, const int32_t* bucket, Py_ssize_t n)

cpdef enum:
    BUCKETS = 1 << 16

cdef enum:
    MAX_ATTEMPTS = 4400  # enough to halve across every double; only a NaN could outlast it


cdef double median(const double* values, Py_ssize_t n) noexcept nogil:
    """Return the median of non-negative values, by counting those below each trial value.

    A dozen vector passes with no branch beat a quickselect's mispredictions.
    """
    cdef Py_ssize_t wanted = (n + 1) // 2, count, low_count = 0, high_count = n, attempt = 0
    cdef double low = 0, high, pivot, below, above
    cw_neighbours(values, n, INFINITY, &high, &above)
    cdef double guess = 0  # a skewed law's median is much nearer its mean than its midrange
    for count in range(min(n, 16)):
        guess += values[count] / 20
    while n > 1 and attempt < MAX_ATTEMPTS:
        attempt += 1
        if attempt == 1:
            pivot = guess
        elif attempt == 2 and low > 0:
            pivot = min(1.5 * low, (low + high) / 2)
        elif attempt & 1 or attempt < 10:
            pivot = low + (high - low) * (wanted + 0.5 - low_count) / (high_count - low_count + 1)
        else:
            pivot = low + (high - low) / 2
        count = cw_count_up_to(values, n, pivot)
        if count == wanted:
            cw_neighbours(values, n, pivot, &below, &above)
            return below if n & 1 else (below + above) / 2
        if count < wanted:
            low, low_count = pivot, count
        else:
            high, high_count = pivot, count
        if attempt >= 16 and attempt & 1 == 0:
            # Probably a tie across the middle, which no pivot can split.
            cw_neighbours(values, n, high, &high, &above)
            cw_neighbours(values, n, low, &below, &above)
            if high <= low or (above >= high and cw_count_up_to(values, n, low) < wanted):
                break
    return high


def summarise(
    const double[:, ::1] draws, const double[::1] observed, double[::1] medians,
    double[::1] deviations, double[::1] shares, int threads,
):
    """Find each row's median, its median absolute deviation, and its share up to `observed`."""
    cdef Py_ssize_t n = draws.shape[1], k
    cdef double[:, ::1] work = np.empty((threads, n + 8))
    for k in prange(draws.shape[0], nogil=True, num_threads=threads, schedule="static"):
        medians[k] = median(&draws[k, 0], n)
        cw_deviations(&work[threadid(), 0], &draws[k, 0], n, medians[k])
        deviations[k] = median(&work[threadid(), 0], n)
        shares[k] = <double>cw_count_up_to(&draws[k, 0], n, observed[k]) / n


def tally(
    const double[:, ::1] draws, const double[::1] observed, const double[::1] centre,
    const double[::1] spread, int64_t[:, ::1] tallies, uint8_t[:, ::1] pending,
    int32_t[::1] own, int threads,
):
    """Count (draws - centre[:, None]) / spread[:, None] into buckets, less rows with no spread.

    The counts are tallies + pending, each threads x (BUCKETS + 1); the bytes stay in cache.
    `own` gets the observed values' buckets, or -1.
    """
    cdef Py_ssize_t n = draws.shape[1], k
    cdef int32_t[:, ::1] work = np.empty((threads, n + 16), np.int32)
    cdef int32_t* bucket
    for k in prange(draws.shape[0], nogil=True, num_threads=threads, schedule="static"):
        own[k] = -1
        if 1e-300 < spread[k] < INFINITY:
            bucket = &work[threadid(), 0]
            cw_bucket(&own[k], &observed[k], 1, centre[k], spread[k], BUCKETS)
            cw_bucket(bucket, &draws[k, 0], n, centre[k], spread[k], BUCKETS)
            cw_count(&pending[threadid(), 0], &tallies[threadid(), 0], bucket, n)
