"""Summaries of bootstrap replicates, a batch of units at a time."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, isfinite
from libc.stdint cimport int32_t, int64_t


cdef extern from "replicates.h" nogil:
    Py_ssize_t cw_count_up_to(const double* values, Py_ssize_t n, double limit)
    void cw_neighbours(const double* values, Py_ssize_t n, double limit, double* below,
                       double* above)
    void cw_deviations(double* out, const double* values, Py_ssize_t n, double centre)
    void cw_bucket(double* scaled, int32_t* bucket, const double* values, Py_ssize_t n,
                   double centre, double spread, double buckets)


cdef enum:
    MAX_ATTEMPTS = 4400  # enough to halve across every double; only a NaN could outlast it


cdef double median(const double* values, Py_ssize_t n) noexcept nogil:
    """Of non-negative values, by narrowing on counts.

    A dozen vector passes with no branch beat a quickselect's mispredictions.
    """
    cdef Py_ssize_t wanted = (n + 1) // 2, count, low_count = 0, high_count = n, attempt = 0
    cdef double low = 0, high, pivot, below, above
    cw_neighbours(values, n, INFINITY, &high, &above)
    while n > 1 and attempt < MAX_ATTEMPTS:
        attempt += 1
        if attempt & 1:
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
    """For each row: its median, its median absolute deviation, and its share <= observed."""
    cdef Py_ssize_t n = draws.shape[1], k
    cdef double[:, ::1] work = np.empty((threads, n + 8))
    for k in prange(draws.shape[0], nogil=True, num_threads=threads, schedule="static"):
        medians[k] = median(&draws[k, 0], n)
        cw_deviations(&work[threadid(), 0], &draws[k, 0], n, medians[k])
        deviations[k] = median(&work[threadid(), 0], n)
        shares[k] = <double>cw_count_up_to(&draws[k, 0], n, observed[k]) / n


cdef inline Py_ssize_t count_below(
    const double* limits, Py_ssize_t known, Py_ssize_t most, double value
) noexcept nogil:
    cdef Py_ssize_t middle
    while known < most:
        middle = (known + most) // 2
        if limits[middle] < value:
            known = middle + 1
        else:
            most = middle
    return known


cdef class Pool:
    """Counts how many standardised draws lie at or below each of some ascending limits.

    A table of buckets takes each draw to its place among the limits in about one step.
    """

    cdef double[::1] limits
    cdef Py_ssize_t[::1] first_limit
    cdef int64_t[:, ::1] tallies
    cdef Py_ssize_t buckets

    def __init__(self, const double[::1] limits, int threads):
        cdef Py_ssize_t n = limits.shape[0]
        self.buckets = min(4 * n + 1, 1 << 22)
        self.limits = np.append(limits, INFINITY)
        self.tallies = np.zeros((threads, n + 9), np.int64)
        cdef int32_t[::1] bucket = np.empty(n + 1, np.int32)
        cdef double[::1] scaled = np.empty(n + 1)
        cw_bucket(&scaled[0], &bucket[0], &self.limits[0], n + 1, 0, 1, self.buckets)
        self.first_limit = np.searchsorted(bucket[:n], np.arange(self.buckets + 2))

    def add(self, const double[:, ::1] draws, const double[::1] centre, const double[::1] spread):
        """Count (draws - centre[:, None]) / spread[:, None], less the rows with no spread."""
        cdef Py_ssize_t n = draws.shape[1], threads = self.tallies.shape[0], k, i, place
        cdef double[:, ::1] scaled_work = np.empty((threads, n + 8))
        cdef int32_t[:, ::1] bucket_work = np.empty((threads, n + 16), np.int32)
        cdef const double* limits = &self.limits[0]
        cdef const Py_ssize_t* first_limit = &self.first_limit[0]
        cdef double* scaled
        cdef int32_t* bucket
        cdef int64_t* tally
        for k in prange(draws.shape[0], nogil=True, num_threads=threads, schedule="static"):
            if not (spread[k] > 0 and isfinite(spread[k])):
                continue
            scaled = &scaled_work[threadid(), 0]
            bucket = &bucket_work[threadid(), 0]
            tally = &self.tallies[threadid(), 0]
            cw_bucket(scaled, bucket, &draws[k, 0], n, centre[k], spread[k], self.buckets)
            for i in range(n):
                place = first_limit[bucket[i]]
                place = place + (limits[place] < scaled[i])
                place = place + (limits[place] < scaled[i])
                if limits[place] < scaled[i]:
                    place = count_below(limits, place, first_limit[bucket[i] + 1], scaled[i])
                tally[place] += 1

    def shares(self):
        """The share of all the draws counted that is at or below each limit."""
        counts = np.sum(self.tallies, axis=0).cumsum()
        return counts[:self.limits.shape[0] - 1] / max(counts.max(), 1)
