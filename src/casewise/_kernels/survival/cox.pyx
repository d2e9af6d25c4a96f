"""Cox's partial likelihood and its residuals, in sweeps over the risk sets.

The risk sets are numbered by stratum and then time, and each stratum opens with an empty one.
A row is at risk in the sets entry < k <= exit, and the rows are sorted by exit. A row that enters
at the opening goes into running sums. A late one goes into a tree over the sets, as taking it out
of a running sum again would cost that sum its digits.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, log, sqrt

from casewise._kernels.common.linalg cimport (
    add_gram, add_gram_fetching, add_scaled, clear, copy, dot, take,
)


cdef extern from "cox.h" nogil:
    enum: CW_MOST_ETA
    void cw_predictors(double* eta, const double* rows, const double* change, Py_ssize_t n,
                       Py_ssize_t p)
    void cw_risks(double* eta, const double* weights, Py_ssize_t n)
    void cw_add_row(double* sums, double factor, const double* row, Py_ssize_t p)

MOST_ETA = CW_MOST_ETA

# The columns of a table with a line for each risk set.
cpdef enum:
    MASS  # the weight of its events
    SIZE  # the risk in it; under Efron's ties, MASS / RATE
    RATE  # the events expected of a unit of risk
    EVENT_RATE  # the same in a row that has its event there, which Efron's ties make less
    HAZARD  # RATE by Efron's ties, whichever the fit has: the chance of an event is 1 - exp(-it)
    COLUMNS

cdef enum:
    BLOCK = 128


cdef struct Details:
    double* table
    double* means  # sets x p
    # For tied events: the means that go with RATE and EVENT_RATE, less `means`, times those rates.
    double* shifts


cdef inline void add_over(double* tree, Py_ssize_t count, Py_ssize_t first, Py_ssize_t stop,
                          double risk, const double* row, Py_ssize_t p) noexcept nogil:
    """Add a row to the nodes that cover these sets. Node j has the children 2 j and 2 j + 1."""
    first, stop = first + count, stop + count
    while first < stop:
        if first & 1:
            cw_add_row(tree + first * (p + 1), risk, row, p)
        if stop & 1:
            cw_add_row(tree + (stop - 1) * (p + 1), risk, row, p)
        first, stop = (first + 1) >> 1, stop >> 1


cdef inline void sum_over(const double* tree, Py_ssize_t count, Py_ssize_t first, Py_ssize_t stop,
                          Py_ssize_t width, double* out) noexcept nogil:
    clear(out, width)
    first, stop = first + count, stop + count
    while first < stop:
        if first & 1:
            add_scaled(out, 1, tree + first * width, width)
        if stop & 1:
            add_scaled(out, 1, tree + (stop - 1) * width, width)
        first, stop = (first + 1) >> 1, stop >> 1


cdef inline void sum_upwards(double* tree, Py_ssize_t count, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t node
    for node in range(count - 1, 0, -1):
        copy(tree + node * width, tree + 2 * node * width, width)
        add_scaled(tree + node * width, 1, tree + (2 * node + 1) * width, width)


cdef class Cohort:
    """The rows [x eta] of a Cox model. A change in the coefficients is counted from that eta."""

    cdef const double[:, ::1] rows
    cdef const double[::1] weights
    cdef const Py_ssize_t[::1] entry, exit
    cdef const unsigned char[::1] event, opening
    cdef bint efron, any_late
    cdef Py_ssize_t n, p, count

    def __init__(self, rows, weights, entry, exit, event, opening, bint efron):
        self.rows, self.weights, self.entry, self.exit = rows, weights, entry, exit
        self.event, self.opening, self.efron = event, opening, efron
        self.n, self.p, self.count = rows.shape[0], rows.shape[1] - 1, len(opening)
        self.any_late = not opening[entry].all()

    cdef Py_ssize_t work(self):
        trees = 2 * self.count * (self.p + 2) * self.any_late
        return self.n + 8 + 2 * self.count + trees + (BLOCK + 6 + self.p) * (self.p + 1)

    cdef double find_risks(self, const double* change, const Py_ssize_t* skipped,
                           Py_ssize_t skips, double* risks) noexcept nogil:
        """Fill the risks, 0 for a skipped row, and return the events' weighted sum of eta."""
        cdef Py_ssize_t first, i, skip = 0, stop = 0
        cdef double total = 0, part
        while stop < self.n:
            first, stop, part = stop, min(stop + BLOCK, self.n), 0
            cw_predictors(risks + first, &self.rows[first, 0], change, stop - first, self.p)
            for i in range(first, stop):
                if skip < skips and skipped[skip] == i:
                    skip += 1
                else:
                    part += self.event[i] * self.weights[i] * risks[i]
            cw_risks(risks + first, &self.weights[first], stop - first)
            total += part
        for skip in range(skips):
            risks[skipped[skip]] = 0
        return total

    cdef void sum_late(self, const double* risks, double* tree) noexcept nogil:
        """Put the late rows' sums in the tree's leaves, leaving out each row at its own event."""
        cdef Py_ssize_t i, width = self.p + 1
        clear(tree, 2 * self.count * width)
        for i in range(self.n):
            if not self.opening[self.entry[i]]:
                add_over(tree, self.count, self.entry[i] + 1, self.exit[i] + 1 - self.event[i],
                         risks[i], &self.rows[i, 0], self.p)
        for i in range(2, 2 * self.count):
            add_scaled(tree + i * width, 1, tree + (i >> 1) * width, width)

    cdef double sweep(self, const double* risks, double* rates, double* gram, Details* details,
                      double* pool) noexcept nogil:
        """Return the weighted sum of the sets' log risks, and add their means' squares to `gram`.

        `rates` gets RATE and EVENT_RATE of each set. `gram` or `details` may be NULL.
        """
        cdef Py_ssize_t p = self.p, width = p + 1, i = self.n, k, j, stop, events, tie, waiting = 0
        cdef double* running = take(&pool, width)  # sums of risk * [x 1]
        cdef double* failing = take(&pool, width)
        cdef double* others = take(&pool, width)
        cdef double* block = take(&pool, BLOCK * p)
        cdef double total = 0, part = 0, mass, share, left, inverse, factor
        cdef double* base = others if self.any_late else running
        cdef double* mean
        if self.any_late:
            self.sum_late(risks, pool)
        clear(running, width)
        for k in range(self.count - 1, -1, -1):
            stop, events, mass = i, 0, 0
            clear(failing, width)
            while i and self.exit[i - 1] == k:
                i -= 1
                if self.event[i]:
                    cw_add_row(failing, risks[i], &self.rows[i, 0], p)
                    events += risks[i] > 0
                    mass += self.weights[i] * (risks[i] > 0)
                elif self.opening[self.entry[i]]:
                    cw_add_row(running, risks[i], &self.rows[i, 0], p)
            if self.any_late:
                copy(others, running, width)
                add_scaled(others, 1, pool + (self.count + k) * width, width)
            rates[2 * k] = rates[2 * k + 1] = 0
            share = mass / events if self.efron and events else mass
            for tie in range(events if self.efron else events > 0):
                left = 1 - <double>tie / events
                inverse = 1 / (base[p] + left * failing[p])
                part -= share * log(inverse)
                rates[2 * k] += share * inverse
                rates[2 * k + 1] += share * inverse * left
                if gram != NULL:
                    mean, factor = block + waiting * p, sqrt(share) * inverse
                    for j in range(p):
                        mean[j] = factor * (base[j] + left * failing[j])
                    waiting += 1
                    if waiting == BLOCK:
                        add_gram(block, BLOCK, p, p, gram)
                        total, part, waiting = total + part, 0, 0
            if details != NULL:
                self.describe(k, base, failing, events, mass, rates + 2 * k, details)
            if self.opening[k]:
                clear(running, width)
            elif not self.any_late:
                add_scaled(running, 1, failing, width)
            else:
                for j in range(i, stop):
                    if self.event[j] and self.opening[self.entry[j]]:
                        cw_add_row(running, risks[j], &self.rows[j, 0], p)
        if waiting:
            add_gram(block, waiting, p, p, gram)
        return total + part

    cdef void describe(self, Py_ssize_t k, const double* others, const double* failing,
                       Py_ssize_t events, double mass, const double* rates,
                       Details* details) noexcept nogil:
        cdef Py_ssize_t p = self.p, tie, j
        cdef double* line = details.table + k * COLUMNS
        cdef double* mean = details.means + k * p
        cdef double* shifts = details.shifts + 2 * k * p
        cdef double size = others[p] + failing[p], left, inverse, mean_part
        line[MASS], line[RATE], line[EVENT_RATE] = mass, rates[0], rates[1]
        line[SIZE], line[HAZARD] = mass / rates[0] if events else size, 0
        for tie in range(events):
            line[HAZARD] += mass / events / (size - failing[p] * tie / events)
        if events < 2 or not self.efron:
            for j in range(p if size else 0):
                mean[j] = (others[j] + failing[j]) / size
            return
        for tie in range(events):
            left = 1 - <double>tie / events
            inverse = 1 / (others[p] + left * failing[p])
            for j in range(p):
                mean_part = inverse * (others[j] + left * failing[j]) / events
                mean[j] += mean_part
                shifts[j] += mass * inverse * mean_part
                shifts[p + j] += mass * inverse * left * mean_part
        add_scaled(shifts, -rates[0], mean, p)
        add_scaled(shifts + p, -rates[1], mean, p)

    cdef void add_rows(self, const double* risks, const double* rates, double* gram,
                       double* gradient, double* pool) noexcept nogil:
        """Add each row's x x' times its expected events, and x times its observed less expected."""
        cdef Py_ssize_t p = self.p, i = 0, k, j, waiting = 0
        cdef double* block = take(&pool, BLOCK * p)
        cdef double* part = take(&pool, p + 1)
        cdef double before = 0, expected, root
        if self.any_late:
            for k in range(self.count):
                pool[self.count + k] = rates[2 * k]
            sum_upwards(pool, self.count, 1)
        clear(part, p + 1)
        for k in range(self.count):
            before = 0 if self.opening[k] else before + rates[2 * k - 2]
            while i < self.n and self.exit[i] == k:
                expected = before
                if not self.opening[self.entry[i]]:
                    sum_over(pool, self.count, self.entry[i] + 1, k, 1, &expected)
                if self.entry[i] < k:
                    expected += rates[2 * k + self.event[i]]
                expected *= risks[i]
                cw_add_row(part, self.event[i] * self.weights[i] * (risks[i] > 0) - expected,
                           &self.rows[i, 0], p)
                root = sqrt(expected)
                for j in range(p):
                    block[waiting * p + j] = root * self.rows[i, j]
                i, waiting = i + 1, waiting + 1
                if waiting == BLOCK or i == self.n:
                    add_gram_fetching(block, waiting, p, p, gram, &self.rows[i - 1, 0])
                    add_scaled(gradient, 1, part, p)
                    clear(part, p)
                    waiting = 0

    cdef double at(self, const double* change, const Py_ssize_t* skipped, Py_ssize_t skips,
                   double* gram, double* pool) noexcept nogil:
        cdef Py_ssize_t p = self.p, j
        cdef double* risks = take(&pool, self.n + 8)
        cdef double* rates = take(&pool, 2 * self.count)
        cdef double* information = take(&pool, p * p)
        cdef double value = self.find_risks(change, skipped, skips, risks)
        clear(information, p * p)
        value -= self.sweep(risks, rates, NULL if gram == NULL else information, NULL, pool)
        if gram != NULL:
            for j in range(p * p):
                information[j] = -information[j]
            self.add_rows(risks, rates, information, gram + p * (p + 1), pool)
            for j in range(p):
                copy(gram + j * (p + 1), information + j * p, p)
                gram[j * (p + 1) + p] = gram[p * (p + 1) + j]
        return value if value == value else -INFINITY

    def evaluate(self, const double[:, ::1] changes, const Py_ssize_t[::1] skipped,
                 const Py_ssize_t[::1] skip_offsets, double[::1] values, double[:, :, ::1] grams,
                 int threads):
        """Fill the log partial likelihood at each change, without its ascending skipped rows.

        `grams` is None, or zeros that get the information, bordered by the gradient.
        """
        cdef Py_ssize_t k
        cdef bint measure = grams is not None
        cdef const Py_ssize_t* rows = &skipped[0] if skipped.shape[0] else NULL
        threads = min(threads, changes.shape[0])
        cdef double[:, ::1] work = np.empty((threads, self.work()))
        for k in prange(changes.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
            values[k] = self.at(&changes[k, 0], rows + skip_offsets[k],
                                skip_offsets[k + 1] - skip_offsets[k],
                                &grams[k, 0, 0] if measure else NULL, &work[threadid(), 0])

    def add_losses(self, const double[:, ::1] changes, const Py_ssize_t[::1] owners,
                   const Py_ssize_t[::1] strata, const Py_ssize_t[::1] first_sets,
                   const Py_ssize_t[::1] first_rows, const Py_ssize_t[::1] skipped,
                   const Py_ssize_t[::1] skip_offsets, double[:, :, ::1] grams):
        """Add what each of these strata loses with its skipped rows to its owner's gram.

        The entries, the exits and the skipped rows must count from the start of their stratum.
        """
        cdef Cohort part = Cohort.__new__(Cohort)
        cdef Py_ssize_t size = (self.p + 1) * (self.p + 1), k, first, stop, without
        cdef double[::1] work = np.empty(size + self.work())
        part.p, part.efron, part.any_late = self.p, self.efron, self.any_late
        for k in range(strata.shape[0]):
            first, stop = first_rows[strata[k]], first_rows[strata[k] + 1]
            part.rows, part.weights = self.rows[first:stop], self.weights[first:stop]
            part.entry, part.exit = self.entry[first:stop], self.exit[first:stop]
            part.event, part.n = self.event[first:stop], stop - first
            part.opening = self.opening[first_sets[strata[k]]:first_sets[strata[k] + 1]]
            part.count = part.opening.shape[0]
            for without in range(2):
                clear(&work[0], size)
                part.at(&changes[owners[k], 0], &skipped[skip_offsets[k]],
                        without * (skip_offsets[k + 1] - skip_offsets[k]), &work[0], &work[size])
                add_scaled(&grams[owners[k], 0, 0], 1 - 2 * without, &work[0], size)

    def risk_sets(self):
        """Return the table of the risk sets, their means, and their shifts."""
        cdef double[::1] work = np.empty(self.work()), change = np.zeros(self.p)
        cdef double[:, ::1] table = np.empty((self.count, COLUMNS))
        cdef double[:, ::1] means = np.zeros((self.count, self.p))
        cdef double[:, :, ::1] shifts = np.zeros((self.count, 2, self.p))
        cdef Details details = Details(&table[0, 0], &means[0, 0], &shifts[0, 0, 0])
        cdef double* rates = &work[self.n + 8]
        with nogil:
            self.find_risks(&change[0], NULL, 0, &work[0])
            self.sweep(&work[0], rates, NULL, &details, rates + 2 * self.count)
        return np.asarray(table), np.asarray(means), np.asarray(shifts)

    cdef void exposure(self, const double* line, const double* mean, const double* shift,
                       double rate, double* out) noexcept nogil:
        """Add rate * [mean, 1, |mean|^2, 1 / SIZE] to `out`, with any shift for ties."""
        cdef Py_ssize_t p = self.p
        cw_add_row(out, rate, mean, p)
        if line[EVENT_RATE] < line[RATE]:
            add_scaled(out, 1, shift, p)
        out[p + 1] += rate * dot(mean, mean, p)
        out[p + 2] += rate / line[SIZE] if rate else 0

    def residuals(self, const double[:, ::1] table, const double[:, ::1] means,
                  const double[:, :, ::1] shifts, const double[::1] risks,
                  const Py_ssize_t[::1] order, double[:, ::1] out, double[:, ::1] sums):
        """Put row i's score residual q * e in out[order[i]] = [q e], where |q|^2 is its leverage.

        sums[order[i]] gets its expected events, and its mean share of the risk, or that at its
        event if that is more.
        """
        cdef Py_ssize_t p = self.p, width = p + 3, i = 0, k, j
        cdef double[:, ::1] tree = np.zeros((2 * self.count * self.any_late + 2, width))
        cdef double[:, ::1] work = np.zeros((2, width))
        cdef double* before = &work[0, 0]
        cdef double* exposed = &work[1, 0]
        cdef const double* x
        cdef double* score
        cdef double leverage, length, events
        with nogil:
            for k in range(self.count * self.any_late):
                self.exposure(&table[k, 0], &means[k, 0], &shifts[k, 0, 0], table[k, RATE],
                              &tree[self.count + k, 0])
            sum_upwards(&tree[0, 0], self.count * self.any_late, width)
            for k in range(self.count):
                if self.opening[k]:
                    clear(before, width)
                while i < self.n and self.exit[i] == k:
                    if self.opening[self.entry[i]]:
                        copy(exposed, before, width)
                    else:
                        sum_over(&tree[0, 0], self.count, self.entry[i] + 1, k, width, exposed)
                    if self.entry[i] < k:
                        self.exposure(&table[k, 0], &means[k, 0], &shifts[k, self.event[i], 0],
                                      table[k, RATE + self.event[i]], exposed)
                    x, score = &self.rows[i, 0], &out[order[i], 0]
                    events = self.event[i] * self.weights[i]
                    for j in range(p):
                        score[j] = (events * (x[j] - means[k, j])
                                    - risks[i] * (exposed[p] * x[j] - exposed[j]))
                    leverage = risks[i] * (exposed[p] * dot(x, x, p) - 2 * dot(x, exposed, p)
                                           + exposed[p + 1])
                    leverage, length = sqrt(max(leverage, 1e-100)), sqrt(dot(score, score, p))
                    score[0], score[p] = score[0] if length else 1, length / leverage
                    for j in range(p):
                        score[j] *= leverage / length if length else leverage
                    sums[order[i], 0] = risks[i] * exposed[p]
                    sums[order[i], 1] = risks[i] * max(
                        exposed[p + 2] / exposed[p] if exposed[p] else 0,
                        1 / table[k, SIZE] if events else 0,
                    )
                    i += 1
                self.exposure(&table[k, 0], &means[k, 0], &shifts[k, 0, 0], table[k, RATE], before)


def risks_of(const double[:, ::1] rows, const double[::1] weights):
    """Return weights * exp(eta), by the same arithmetic as the sweeps."""
    cdef Py_ssize_t n = rows.shape[0], p = rows.shape[1] - 1
    cdef double[::1] risks = np.empty(n + 8), change = np.zeros(p)
    cw_predictors(&risks[0], &rows[0, 0], &change[0], n, p)
    cw_risks(&risks[0], &weights[0], n)
    return np.asarray(risks)[:n]
