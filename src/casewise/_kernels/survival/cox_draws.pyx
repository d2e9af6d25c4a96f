"""A unit's score against the fitted baseline hazard: as observed, and on simulated histories.

A history is a run of rows, in order of time. It ends at its first event, or at a censoring that is
drawn too, and its last row lasts until then. If events recur, the time at risk is held as it was.
See cox.pyx for the sets.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport uint64_t

from casewise._kernels.common.linalg cimport add_scaled, clear, multiply


cdef extern from "cox_draws.h" nogil:
    uint64_t cw_bits(uint64_t key, uint64_t position)
    double cw_exponential(uint64_t key, uint64_t position)
    void cw_exponential_pairs(double* out, Py_ssize_t n, uint64_t key, uint64_t position,
                              uint64_t stride)
    void cw_first_ends(Py_ssize_t* stops, const double* levels, Py_ssize_t n, const double* hazards,
                       const double* censoring, Py_ssize_t first, Py_ssize_t last)

cdef enum:
    AT_ONCE = 64  # draws, as each step of one search would wait on the last

cdef enum:
    MASS, SIZE, RATE, EVENT_RATE, HAZARD  # as in cox.pyx

# More recurrent events are not drawn one by one: their sum is about normal by then.
cdef double MOST_EVENTS = 200


cdef struct Stream:
    uint64_t key, position


cdef inline double exponential(Stream* stream) noexcept nogil:
    stream.position += 1
    return cw_exponential(stream.key, stream.position)


cdef inline Py_ssize_t first_above(const double* sums, Py_ssize_t first, Py_ssize_t last,
                                   double level) noexcept nogil:
    """Return the first place from `first` to `last` whose sum is above the level, or `last`."""
    cdef Py_ssize_t count = last - first + 1, half
    while count > 1:
        half = count // 2
        first += half * (sums[first + half - 1] <= level)
        count -= half
    return first


cdef class Histories:
    """The fitted hazards, from which histories are simulated.

    `hazards` and `censoring` are sums up to each set within its stratum, whose `last` set is given.
    `exposures` has such sums of RATE * [mean, 1]. Censoring at a set follows its events.
    """

    cdef const double[:, ::1] rows, table, means, exposures
    cdef const double[::1] weights, risks, hazards, censoring, censoring_risks
    cdef const Py_ssize_t[::1] entry, exit, last
    cdef const unsigned char[::1] event
    cdef bint by_unit, recurrent
    cdef Py_ssize_t p

    def __init__(self, rows, weights, risks, entry, exit, event, table, means, exposures, hazards,
                 censoring, censoring_risks, last, bint by_unit, bint recurrent):
        """Take a unit's rows as one history if `by_unit`, and otherwise each row as a history."""
        self.rows, self.weights, self.risks, self.event = rows, weights, risks, event
        self.entry, self.exit, self.table, self.means = entry, exit, table, means
        self.exposures, self.hazards, self.last = exposures, hazards, last
        self.censoring, self.censoring_risks = censoring, censoring_risks
        self.by_unit, self.recurrent, self.p = by_unit, recurrent, means.shape[1]

    cdef inline void add_exposure(self, Py_ssize_t i, Py_ssize_t stop,
                                  double* score) noexcept nogil:
        cdef const double* first = &self.exposures[self.entry[i], 0]
        cdef const double* last = &self.exposures[stop, 0]
        cdef double rate = last[self.p] - first[self.p], risk = self.risks[i]
        cdef Py_ssize_t j
        for j in range(self.p):
            score[j] -= risk * (rate * self.rows[i, j] - (last[j] - first[j]))

    cdef inline void add_event(self, Py_ssize_t i, Py_ssize_t k, double weight,
                               double* score) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.p if self.table[k, SIZE] else 0):
            score[j] += weight * (self.rows[i, j] - self.means[k, j])

    cdef inline void add_outcome(self, Py_ssize_t i, Py_ssize_t k, bint event,
                                 double* score) noexcept nogil:
        self.add_exposure(i, k, score)
        if event:
            self.add_event(i, k, self.weights[i] + (not self.recurrent) * self.risks[i] * (
                self.table[k, RATE] - self.table[k, EVENT_RATE]
            ), score)

    cdef inline void find_ends(self, Py_ssize_t i, bint is_last, double* pairs, Py_ssize_t n,
                               Py_ssize_t* stops) noexcept nogil:
        """Find the row's last set, for each of n pairs of exponential variates.

        Each pair becomes the sums of hazards at which the row fails and is censored. A row that was
        never at risk stays so.
        """
        cdef Py_ssize_t first = self.entry[i], last = self.exit[i], r
        cdef double to_failure = self.weights[i] / self.risks[i]
        cdef double to_censoring = 1 / self.censoring_risks[i]
        for r in range(n):
            pairs[2 * r] = self.hazards[first] + pairs[2 * r] * to_failure
            pairs[2 * r + 1] = self.censoring[first] + pairs[2 * r + 1] * to_censoring
        cw_first_ends(stops, pairs, n, &self.hazards[0], &self.censoring[0], first,
                      self.last[last] if is_last and first < last else last)

    cdef void add_histories(self, const Py_ssize_t* rows, Py_ssize_t size, uint64_t key,
                            Py_ssize_t n, double* scores) noexcept nogil:
        cdef double pairs[2 * AT_ONCE]
        cdef double* pair
        cdef Py_ssize_t used = 0, r, j, stop
        for r in range(n):
            for j in range(size):
                if used % AT_ONCE == 0:
                    cw_exponential_pairs(pairs, AT_ONCE, key, 2 * used, 2)
                pair, used = &pairs[2 * (used % AT_ONCE)], used + 1
                self.find_ends(rows[j], j == size - 1, pair, 1, &stop)
                self.add_outcome(rows[j], stop, pair[0] < self.hazards[stop], scores + r * self.p)
                if pair[0] < self.hazards[stop] or pair[1] < self.censoring[stop]:
                    break

    cdef void add_separate_rows(self, const Py_ssize_t* rows, Py_ssize_t size, uint64_t key,
                                Py_ssize_t n, double* scores) noexcept nogil:
        """Simulate each row as a history. Each takes one pair, so replicates run in parallel."""
        cdef double pairs[2 * AT_ONCE]
        cdef Py_ssize_t stops[AT_ONCE]
        cdef Py_ssize_t first = 0, count, j, r
        while first < n:
            count = min(<Py_ssize_t>AT_ONCE, n - first)
            for j in range(size):
                cw_exponential_pairs(pairs, count, key, 2 * (first * size + j), 2 * size)
                self.find_ends(rows[j], True, pairs, count, stops)
                for r in range(count):
                    self.add_outcome(rows[j], stops[r], pairs[2 * r] < self.hazards[stops[r]],
                                     scores + (first + r) * self.p)
            first += count

    cdef void add_recurrences(self, Py_ssize_t i, Stream* stream, double* score,
                              double* row_score) noexcept nogil:
        cdef double first = self.hazards[self.entry[i]], span = self.hazards[self.exit[i]] - first
        cdef double expected = span * self.risks[i] / self.weights[i]
        cdef double thinning = max(expected / MOST_EVENTS, 1), time = exponential(stream)
        clear(row_score, self.p)
        self.add_exposure(i, self.exit[i], row_score)
        while time < expected / thinning:
            self.add_event(i, first_above(&self.hazards[0], self.entry[i], self.exit[i],
                                          first + span * time * thinning / expected),
                           self.weights[i] * thinning, row_score)
            time += exponential(stream)
        add_scaled(score, 1 / sqrt(thinning), row_score, self.p)

    cdef void draw_unit(self, const Py_ssize_t* rows, Py_ssize_t size, uint64_t key,
                        const double* axes, Py_ssize_t m, double* out, Py_ssize_t n,
                        double* scores) noexcept nogil:
        cdef Stream stream = Stream(key, 0)
        cdef Py_ssize_t p = self.p, r, j
        clear(scores, n * p)
        if self.recurrent:
            for r in range(n):
                for j in range(size):
                    self.add_recurrences(rows[j], &stream, scores + r * p, scores + n * p)
        elif self.by_unit and size > 1:
            self.add_histories(rows, size, key, n, scores)
        else:
            self.add_separate_rows(rows, size, key, n, scores)
        multiply(False, True, m, n, p, axes, p, scores, p, 0, out)

    def draw_scores(self, const Py_ssize_t[::1] members, const Py_ssize_t[::1] offsets,
                    const double[:, :, ::1] axes, const Py_ssize_t[::1] streams, uint64_t seed,
                    double[:, :, ::1] out, int threads):
        """Set out[u, j] = axes[u, j] @ score, on simulated histories of unit u."""
        cdef Py_ssize_t n = out.shape[2], u
        cdef double[:, ::1] work = np.empty((threads, (n + 1) * self.p + 8))
        for u in prange(out.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            self.draw_unit(&members[offsets[u]], offsets[u + 1] - offsets[u],
                           cw_bits(seed, streams[u]), &axes[u, 0, 0], out.shape[1], &out[u, 0, 0],
                           n, &work[threadid(), 0])

    def observed_scores(self, const Py_ssize_t[::1] members, const Py_ssize_t[::1] offsets):
        """Return the observed scores by the simulation's arithmetic, so that the two can tie."""
        cdef double[:, ::1] out = np.zeros((offsets.shape[0] - 1, self.p))
        cdef Py_ssize_t u, j
        with nogil:
            for u in range(out.shape[0]):
                for j in range(offsets[u], offsets[u + 1]):
                    self.add_outcome(members[j], self.exit[members[j]], self.event[members[j]],
                                     &out[u, 0])
        return np.asarray(out)

    def draw_sample(self, const Py_ssize_t[::1] order, uint64_t seed):
        """Draw each row's exit and event, as a history of its own. `order` numbers the streams."""
        cdef Py_ssize_t[::1] exits = np.empty(order.shape[0], np.intp)
        cdef unsigned char[::1] events = np.empty(order.shape[0], np.uint8)
        cdef double pair[2]
        cdef Py_ssize_t i
        for i in range(order.shape[0]):
            cw_exponential_pairs(pair, 1, cw_bits(seed, order[i]), 0, 2)
            self.find_ends(i, True, pair, 1, &exits[i])
            events[i] = pair[0] < self.hazards[exits[i]]
        return np.asarray(exits), np.asarray(events)


def running_sums(double[:, ::1] values, const unsigned char[::1] opening):
    """Sum down each column in place, starting again at each stratum's opening."""
    cdef Py_ssize_t k
    with nogil:
        for k in range(1, values.shape[0]):
            if not opening[k]:
                add_scaled(&values[k, 0], 1, &values[k - 1, 0], values.shape[1])
