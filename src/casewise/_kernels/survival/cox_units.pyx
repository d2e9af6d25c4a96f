"""The score and information of a unit that leaves every risk set, or joins them.

Between two of its rows' entries and exits, a unit has a fixed risk R, with the mean z and the
covariance V. In a set of the mean m, where its share of the risk is P, let g = z - m. For each
event there, deleting the unit takes P V + P g g' / (1 - P) from the information, and moves the
score by P^2 g / (1 - P) beyond the score residuals. A tree over the sets gives those sums at once
wherever P hardly changes. See cox.pyx for the sets.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport qsort

from casewise._kernels.common.linalg cimport add_gram, add_scaled, clear, take


cdef extern from "cox_units.h" nogil:
    void cw_add_multiple(double* out, double factor, const double* a, Py_ssize_t n)
    bint cw_set_weights(double* to_score, double* roots, const double* masses, const double* sizes,
                        Py_ssize_t step, Py_ssize_t n, double risk, double least)
    void cw_add_gaps(double* block, double* score, const double* sums, double inverse,
                     const double* means, const double* to_score, const double* roots,
                     Py_ssize_t n, Py_ssize_t p)

cdef enum:
    MASS, SIZE, RATE, EVENT_RATE  # as in cox.pyx

cdef enum:
    # A node has these sums over its sets, and then their mean by RATE and their squares about it.
    TOTAL_RATE, MEAN_INVERSE, LEAST_INVERSE, MOST_INVERSE, HEAD

cdef enum:
    BLOCK = 64

# With less than this share of a set's risk left, subtraction cannot find the others' mean.
cdef double LEAST_LEFT = 1e-9


cdef struct Unit:
    Py_ssize_t active, waiting
    double risk, peak, exposure, tolerance
    double* sums  # of risk * x
    double* squares  # of risk * x x'
    double* block  # rows whose Gram matrix is still to be added
    double* score
    double* information
    bint swamps


cdef int descending(const void* first, const void* second) noexcept nogil:
    cdef uint64_t a = (<const uint64_t*>first)[0], b = (<const uint64_t*>second)[0]
    return (a < b) - (a > b)


cdef inline void add_square(double* out, double factor, const double* x,
                            Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(p):
        add_scaled(out + j * p, factor * x[j], x, p)


cdef class RiskTree:
    """A tree of sums over the risk sets. The sets hold the units, unless those are `added`."""

    cdef const double[:, ::1] rows, table, means
    cdef const double[::1] weights, risks
    cdef const Py_ssize_t[::1] entry, exit
    cdef const unsigned char[::1] event
    cdef double[:, ::1] nodes
    cdef Py_ssize_t p, leaf, leaves
    cdef bint added

    def __init__(self, rows, weights, risks, entry, exit, event, table, means, bint added):
        cdef Py_ssize_t p = means.shape[1], node, first
        self.rows, self.weights, self.risks, self.event = rows, weights, risks, event
        self.entry, self.exit, self.table, self.means = entry, exit, table, means
        self.p, self.added, self.leaf = p, added, max(32, 4 * p)
        self.leaves = 1 << ((len(table) - 1) // self.leaf).bit_length()
        self.nodes = np.zeros((2 * self.leaves, HEAD + p + p * p))
        cdef double[::1] work = np.empty(self.leaf * p)
        with nogil:
            for first in range((self.table.shape[0] - 1) // self.leaf + 1):
                self.fill_leaf(first * self.leaf, &self.nodes[self.leaves + first, 0], &work[0])
            for node in range(self.leaves - 1, 0, -1):
                self.merge(&self.nodes[node, 0], &self.nodes[2 * node, 0], &work[0])
                self.merge(&self.nodes[node, 0], &self.nodes[2 * node + 1, 0], &work[0])

    cdef void fill_leaf(self, Py_ssize_t first, double* node, double* work) noexcept nogil:
        cdef Py_ssize_t p = self.p, stop = min(first + self.leaf, self.table.shape[0]), k, j
        cdef double share, inverse
        for k in range(first, stop):
            node[TOTAL_RATE] += self.table[k, RATE]
        node[LEAST_INVERSE] = INFINITY
        for k in range(first, stop):
            if self.table[k, RATE]:
                share, inverse = self.table[k, RATE] / node[TOTAL_RATE], 1 / self.table[k, SIZE]
                node[MEAN_INVERSE] += share * inverse
                node[LEAST_INVERSE] = min(node[LEAST_INVERSE], inverse)
                node[MOST_INVERSE] = max(node[MOST_INVERSE], inverse)
                add_scaled(node + HEAD, share, &self.means[k, 0], p)
        for k in range(first, stop):
            share = sqrt(self.table[k, RATE])
            for j in range(p):
                work[(k - first) * p + j] = share * (self.means[k, j] - node[HEAD + j])
        add_gram(work, stop - first, p, p, node + HEAD + p)

    cdef void merge(self, double* node, const double* child, double* gap) noexcept nogil:
        cdef Py_ssize_t p = self.p, j
        cdef double before = node[TOTAL_RATE], share
        if not child[TOTAL_RATE]:
            return
        node[TOTAL_RATE] += child[TOTAL_RATE]
        share = child[TOTAL_RATE] / node[TOTAL_RATE]
        node[MEAN_INVERSE] += share * (child[MEAN_INVERSE] - node[MEAN_INVERSE])
        node[LEAST_INVERSE] = min(node[LEAST_INVERSE] if before else INFINITY, child[LEAST_INVERSE])
        node[MOST_INVERSE] = max(node[MOST_INVERSE], child[MOST_INVERSE])
        for j in range(p):
            gap[j] = child[HEAD + j] - node[HEAD + j]
        add_scaled(node + HEAD, share, gap, p)
        add_scaled(node + HEAD + p, 1, child + HEAD + p, p * p)
        add_square(node + HEAD + p, before * share, gap, p)

    cdef inline void add_gaps(self, Unit* unit, const double* means, const double* to_score,
                              const double* roots, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t p = self.p
        cw_add_gaps(unit.block + unit.waiting * p, unit.score, unit.sums, 1 / unit.risk, means,
                    to_score, roots, count, p)
        unit.waiting += count
        if unit.waiting >= BLOCK:
            add_gram(unit.block, unit.waiting, p, p, unit.information)
            unit.waiting = 0

    cdef inline void add_gap(self, Unit* unit, const double* mean, double to_score,
                             double to_information) noexcept nogil:
        cdef double root = sqrt(to_information)
        self.add_gaps(unit, mean, &to_score, &root, 1)

    cdef void add_set(self, Unit* unit, Py_ssize_t k, double events) noexcept nogil:
        """Add the unit's terms for set k, in which its own events have the weight `events`."""
        cdef double mass = self.table[k, MASS], size = self.table[k, SIZE], share, left
        if self.added:
            mass, share = mass + events, unit.risk / (size + unit.risk)
            left = size / (size + unit.risk)
            unit.exposure += mass / (size + unit.risk)
            self.add_gap(unit, &self.means[k, 0], -mass * share, mass * share * left)
            return
        share = unit.risk / size
        left, unit.exposure = 1 - share, unit.exposure + self.table[k, RATE]
        if left > LEAST_LEFT:
            self.add_gap(unit, &self.means[k, 0], (events - mass * share) * share / left,
                         mass * share / left)
        elif mass - events > 1e-12 * mass:
            unit.swamps = True

    cdef void add_run(self, Unit* unit, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """Add the terms for a run of sets in which the unit has no event."""
        cdef double to_score[BLOCK]
        cdef double roots[BLOCK]
        cdef Py_ssize_t count, k
        while first < stop:
            count = min(<Py_ssize_t>BLOCK, stop - first)
            if not self.added and cw_set_weights(
                to_score, roots, &self.table[first, MASS], &self.table[first, SIZE],
                self.table.shape[1], count, unit.risk, LEAST_LEFT,
            ):
                for k in range(first, first + count):
                    unit.exposure += self.table[k, RATE]
                self.add_gaps(unit, &self.means[first, 0], to_score, roots, count)
            else:
                for k in range(first, first + count):
                    if self.table[k, MASS]:
                        self.add_set(unit, k, 0)
            first += count

    cdef void add_sets(self, Unit* unit, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t at,
                       Py_ssize_t low, Py_ssize_t high) noexcept nogil:
        """Add the terms for the sets first:stop under the node `at`, which covers low:high."""
        cdef const double* node = &self.nodes[at, 0]
        cdef double risk = unit.risk, rate = node[TOTAL_RATE], left, mean_left
        cdef double sign = 1 if self.added else -1
        if stop <= low or high <= first or not rate:
            return
        left = 1 + sign * risk * node[LEAST_INVERSE if self.added else MOST_INVERSE]
        if (first <= low and high <= stop and left > 1e-6
                and risk * (node[MOST_INVERSE] - node[LEAST_INVERSE]) < unit.tolerance * left):
            mean_left = 1 + sign * risk * node[MEAN_INVERSE]
            left = risk / (mean_left * mean_left if self.added else mean_left)
            unit.exposure += rate / mean_left if self.added else rate
            self.add_gap(unit, node + HEAD,
                         -rate * risk / mean_left * (1 if self.added else 1 - mean_left),
                         rate * left)
            cw_add_multiple(unit.information, left, node + HEAD + self.p, self.p * self.p)
        elif at < self.leaves:
            self.add_sets(unit, first, stop, 2 * at, low, (low + high) // 2)
            self.add_sets(unit, first, stop, 2 * at + 1, (low + high) // 2, high)
        else:
            self.add_run(unit, max(first, low), min(stop, high))

    cdef void close_span(self, Unit* unit) noexcept nogil:
        """Add the covariance within the unit, before its rows at risk change."""
        cdef Py_ssize_t p = self.p
        if unit.active > 1 and unit.exposure:
            cw_add_multiple(unit.information, unit.exposure, unit.squares, p * p)
            add_square(unit.information, -unit.exposure / unit.risk, unit.sums, p)
        unit.exposure = 0

    cdef inline void enrol(self, Unit* unit, Py_ssize_t i, double share,
                           bint alone) noexcept nogil:
        cdef double risk = share * self.risks[i]
        unit.risk += risk
        unit.peak = max(unit.peak, unit.risk)
        add_scaled(unit.sums, risk, &self.rows[i, 0], self.p)
        if not alone:
            add_square(unit.squares, risk, &self.rows[i, 0], self.p)

    cdef void restart(self, Unit* unit, const Py_ssize_t* rows, Py_ssize_t size,
                      Py_ssize_t k) noexcept nogil:
        """Sum the unit afresh, from its rows that are at risk both in set k and in the next."""
        cdef Py_ssize_t j
        unit.risk = unit.peak = 0
        clear(unit.sums, self.p)
        clear(unit.squares, self.p * self.p)
        for j in range(size):
            if self.entry[rows[j]] < k < self.exit[rows[j]]:
                self.enrol(unit, rows[j], 1, False)

    cdef void add_exits(self, Unit* unit, const Py_ssize_t* rows, const uint64_t* keys,
                        Py_ssize_t count, Py_ssize_t k, bint alone) noexcept nogil:
        """Enrol the rows that are last at risk in set k, and add that set's terms."""
        cdef double events = 0, tied = 1
        cdef Py_ssize_t j, i
        if not self.added and self.table[k, MASS]:
            tied = self.table[k, EVENT_RATE] / self.table[k, RATE]
        for j in range(count):
            i = rows[keys[j] & 0xFFFFFFFFU]
            self.enrol(unit, i, tied if self.event[i] else 1, alone)
            events += self.event[i] * self.weights[i]
            if self.added and self.event[i]:
                add_scaled(unit.score, self.weights[i], &self.rows[i, 0], self.p)
                add_scaled(unit.score, -self.weights[i], &self.means[k, 0], self.p)
        unit.active += count
        if events or self.table[k, MASS]:
            self.add_set(unit, k, events)
        if events and tied < 1:
            self.close_span(unit)
            for j in range(count):
                i = rows[keys[j] & 0xFFFFFFFFU]
                self.enrol(unit, i, (1 - tied) * self.event[i], alone)

    cdef bint add_unit(self, const Py_ssize_t* rows, Py_ssize_t size, double tolerance,
                       double* score, double* information, double* pool) noexcept nogil:
        """Add one unit's terms, going back through time, and tell whether it swamps a set.

        A key is a set's number, then 1 for an entry, then the row's place.
        """
        cdef Py_ssize_t p = self.p, count = 0, at = 0, j, k, first
        cdef Unit unit = Unit(0, 0, 0, 0, 0, tolerance, take(&pool, p), take(&pool, p * p),
                              take(&pool, 2 * BLOCK * p), score, information, False)
        cdef uint64_t* keys = <uint64_t*>pool
        for j in range(size):
            if self.entry[rows[j]] < self.exit[rows[j]]:
                keys[count] = <uint64_t>self.exit[rows[j]] << 33 | j
                keys[count + 1] = (<uint64_t>self.entry[rows[j]] << 1 | 1) << 32 | j
                count += 2
        if count > 2:
            qsort(keys, count, sizeof(uint64_t), descending)
        self.restart(&unit, rows, 0, 0)
        while at < count:
            k = keys[at] >> 33
            while at < count and keys[at] >> 32 == <uint64_t>k << 1 | 1:
                self.enrol(&unit, rows[keys[at] & 0xFFFFFFFFU], -1, size == 1)
                unit.active, at = unit.active - 1, at + 1
            if unit.risk < 1e-6 * unit.peak:
                self.restart(&unit, rows, size if unit.active else 0, k)
            first = at
            while at < count and keys[at] >> 32 == <uint64_t>k << 1:
                at += 1
            if at > first or unit.active:
                self.add_exits(&unit, rows, keys + first, at - first, k, size == 1)
                self.add_sets(&unit, (keys[at] >> 33) + 1, k, 1, 0, self.leaves * self.leaf)
                self.close_span(&unit)
        if unit.waiting:
            add_gram(unit.block, unit.waiting, p, p, information)
        return unit.swamps

    def add_terms(self, const Py_ssize_t[::1] members, const Py_ssize_t[::1] offsets,
                  double[:, ::1] scores, double[:, :, ::1] information, unsigned char[::1] swamps,
                  double tolerance, int threads):
        """Add each unit's terms to `scores` and `information`.

        Unless the units are added, `scores` comes in as the sums of their score residuals.

        P may vary by `tolerance`, relative to what it leaves, among sets that are taken together.
        A unit `swamps` if it has all but a trace of the risk at another row's event. Its terms are
        then wrong, and must be found by adding it to the others.
        """
        cdef Py_ssize_t p = self.p, u
        cdef double[:, ::1] work = np.empty(
            (threads, p * (p + 1 + 2 * BLOCK) + 2 * np.diff(offsets).max(initial=0) + 8)
        )
        for u in prange(scores.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            swamps[u] = self.add_unit(&members[offsets[u]], offsets[u + 1] - offsets[u], tolerance,
                                      &scores[u, 0], &information[u, 0, 0], &work[threadid(), 0])
