"""The null law of one row's distance in a Cox model, as a sum over the row's possible outcomes.

A row fails or is censored at one of the later sets, which gives it a score f. Its distance is then
|f + z v|^2, where z is standard normal and v is the noise that the fit adds. The sets of a history
are halved again and again, and a run of them is taken whole once too little of its chance is in
doubt. See cox_draws.pyx for the histories.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport erfc, exp, expm1, fabs, sqrt

from casewise._kernels.common.linalg cimport add_scaled, dot

cdef enum:
    MASS, SIZE, RATE, EVENT_RATE  # as in cox.pyx

cdef enum:
    # A run has the greatest distance of its sets' means from their centre, the mean square and
    # fourth power of that distance, the mean shares of its exposure that an event and a censoring
    # have had, and then the centre.
    RADIUS, SCATTER, FOURTH, EVENT_SHARE, CENSORED_SHARE, HEAD

cdef double TOLERANCE = 0.08  # the share of the p-value that one run may leave in doubt
cdef double LEAST_TAIL = 1e-12
# For the moments, a run is split if it has more hazard than this, unless it is hardly ever reached.
cdef double MOST_HAZARD = 1.5, HARDLY_REACHED = 3e-5
cdef double BEYOND_NOISE = 7.0  # standard deviations


cdef struct Row:
    const double* x
    const double* observed
    const double* noise
    double* score
    double* gap
    Py_ssize_t entry, exit
    double weight, risk, failure_risk, censoring_risk, cd, length, noise_sd, most_doubt
    double reached, tail, first_moment, second_moment


cdef inline double normal_tail(double z) noexcept nogil:
    return 0.5 * erfc(z * 0.7071067811865476)


cdef inline double chance_beyond(Row* row, double square, double along,
                                 double variance) noexcept nogil:
    """Return the chance of the row's distance or more, for a score f with this square and f'v.

    Over a run, the score's length has the `variance`.
    """
    cdef double noise = row.noise_sd * row.noise_sd, shortfall = row.length - sqrt(square), root
    if shortfall * shortfall >= BEYOND_NOISE * BEYOND_NOISE * (noise + variance):
        return shortfall <= 0
    if variance > noise:
        return normal_tail(shortfall / sqrt(variance + noise))
    root = along * along - noise * (square - row.cd)
    if root <= 0:
        return 1
    root, noise = sqrt(root), sqrt(noise * (noise + variance))
    return normal_tail((root - along) / noise) + normal_tail((root + along) / noise)


cdef inline void add_chance(Row* row, double chance, double square, double along, double variance,
                            bint ties) noexcept nogil:
    cdef double noise = row.noise_sd * row.noise_sd, mean = square + variance + noise
    row.tail += chance * (1 if ties else chance_beyond(row, square, along, variance))
    row.first_moment += chance * mean
    row.second_moment += chance * (
        mean * mean + 4 * (square * variance + along * along) + 2 * noise * noise
    )


cdef inline double in_doubt(Row* row, double square, double reach) noexcept nogil:
    """Return the share of the scores within this reach that may be on either side of the row's."""
    cdef double apart = fabs(sqrt(square) - row.length) - reach, sd = row.noise_sd
    if apart >= BEYOND_NOISE * sd:
        return 0
    return (1 if reach >= sd else reach / sd) * (1 if apart <= 0 else exp(-0.5 * (apart / sd)**2))


cdef class Outcomes:
    """The fitted hazards, with a summary of each run of sets.

    The arrays are those of `Histories`, in the directions that the distance measures. The histories
    through set k run from after `first[k]` up to `last[k]`.
    """

    cdef const double[:, ::1] table, means, exposures
    cdef const double[::1] hazards, censoring
    cdef const Py_ssize_t[::1] first, last
    cdef double[:, ::1] runs  # each is at the set after which it is halved
    cdef Py_ssize_t p

    def __init__(self, table, means, exposures, hazards, censoring, first, last):
        cdef Py_ssize_t k
        self.table, self.means, self.exposures, self.p = table, means, exposures, means.shape[1]
        self.hazards, self.censoring, self.first, self.last = hazards, censoring, first, last
        self.runs = np.zeros((len(table), HEAD + self.p))
        with nogil:
            for k in range(self.table.shape[0]):
                if self.last[k] == k:
                    self.summarise(self.first[k], k)

    cdef void summarise(self, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
        """Summarise the sets after `low` and up to `high`, and then each half of them."""
        if high - low < 2:
            return
        cdef Py_ssize_t p = self.p, middle = (low + high) // 2, k, j
        cdef double* run = &self.runs[middle, 0]
        cdef double total = 0, had = 0, censoring = self.censoring[high] - self.censoring[low]
        cdef double share, square
        for k in range(low + 1, high + 1):
            total += self.table[k, RATE]
        for k in range(low + 1, high + 1 if total else 0):
            share = self.table[k, RATE] / total
            add_scaled(run + HEAD, share, &self.means[k, 0], p)
            run[EVENT_SHARE] += share * (had + self.table[k, EVENT_RATE] / total)
            had += share
            if censoring:
                run[CENSORED_SHARE] += had * (self.censoring[k] - self.censoring[k - 1]) / censoring
        for k in range(low + 1, high + 1):
            if self.table[k, RATE]:
                square = 0
                for j in range(p):
                    square += (self.means[k, j] - run[HEAD + j])**2
                run[RADIUS] = max(run[RADIUS], square)
                run[SCATTER] += square * self.table[k, RATE] / total
                run[FOURTH] += square * square * self.table[k, RATE] / total
        run[RADIUS] = sqrt(run[RADIUS])
        self.summarise(low, middle)
        self.summarise(middle, high)

    cdef inline void expose(self, Row* row, Py_ssize_t k) noexcept nogil:
        """Give the row the score that it has if it is censored at set k."""
        cdef const double* first = &self.exposures[row.entry, 0]
        cdef const double* last = &self.exposures[k, 0]
        cdef double rate = last[self.p] - first[self.p]
        cdef Py_ssize_t j
        for j in range(self.p):
            row.score[j] = -row.risk * (rate * row.x[j] - (last[j] - first[j]))

    cdef void add_score(self, Row* row, double chance) noexcept nogil:
        """Add one outcome. If it repeats the observed score, it is a tie whatever the noise."""
        cdef Py_ssize_t p = self.p, j
        cdef double square = dot(row.score, row.score, p), apart = 0
        for j in range(p):
            apart += (row.score[j] - row.observed[j])**2
        add_chance(row, chance, square, dot(row.score, row.noise, p), 0, apart <= 1e-12 * square)

    cdef void add_set(self, Row* row, Py_ssize_t k) noexcept nogil:
        cdef double failure = row.failure_risk * (self.hazards[k] - self.hazards[k - 1])
        cdef double censoring = row.censoring_risk * (self.censoring[k] - self.censoring[k - 1])
        cdef double survives = row.reached * exp(-failure), weight
        self.expose(row, k)
        if censoring:
            self.add_score(row, -survives * expm1(-censoring))
        if failure:
            weight = row.weight + row.risk * (self.table[k, RATE] - self.table[k, EVENT_RATE])
            add_scaled(row.score, weight, row.x, self.p)
            add_scaled(row.score, -weight, &self.means[k, 0], self.p)
            self.add_score(row, -row.reached * expm1(-failure))
        row.reached = survives * exp(-censoring)

    cdef bint add_whole(self, Row* row, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
        """Add a run as one event and one censoring, unless that leaves too much in doubt."""
        cdef double failure = row.failure_risk * (self.hazards[high] - self.hazards[low])
        cdef double hazard = failure + row.censoring_risk * (
            self.censoring[high] - self.censoring[low]
        )
        if hazard == 0 or row.reached == 0:
            return True
        if hazard > MOST_HAZARD and row.reached > min(HARDLY_REACHED, row.most_doubt):
            return False
        cdef double left = exp(-hazard)
        cdef double ending = 1 - left if hazard > 1e-4 else hazard * (1 - hazard / 2)
        cdef double chance = row.reached * ending, failing = failure / hazard
        if low < row.exit <= high and chance > 2 * row.most_doubt:  # it may hold a tie
            return False
        cdef Py_ssize_t p = self.p, j
        cdef const double* run = &self.runs[(low + high) // 2, 0]
        cdef double exposure = row.risk * (self.exposures[high, p] - self.exposures[low, p])
        self.expose(row, low)
        for j in range(p):
            row.gap[j] = row.x[j] - run[HEAD + j]
        cdef double before = dot(row.score, row.score, p), gap = dot(row.gap, row.gap, p)
        cdef double cross = dot(row.score, row.gap, p), scatter = row.weight**2 * run[SCATTER]
        # The moments need a run in which the means vary little, with no rare one that is far out.
        cdef double fourths = chance * failing * (row.weight**2)**2
        if chance * failing * run[SCATTER] > 0.02 * gap and chance > 0.1:
            return False
        if fourths * run[FOURTH] > 0.01 * (row.second_moment + fourths * gap * gap):
            return False
        # The chance of being at risk falls through the run, so its early sets count for more.
        cdef double early = 1 - hazard / 6 if hazard < 0.1 else 2 * (1 / hazard - left / ending)
        cdef double to_event = row.weight - exposure * run[EVENT_SHARE] * early
        cdef double to_censoring = -exposure * run[CENSORED_SHARE] * early
        cdef double event = max(before + to_event * (2 * cross + to_event * gap), 0)
        cdef double censored = max(before + to_censoring * (2 * cross + to_censoring * gap), 0)
        cdef double reach = exposure * (0.75 * sqrt(gap) + run[RADIUS])
        cdef double doubt = (
            failing * in_doubt(row, event, reach + row.weight * run[RADIUS])
            + (1 - failing) * in_doubt(row, censored, reach)
            + failing * (1 - failing) * hazard * ((event < row.cd) != (censored < row.cd))
        )
        if chance * doubt > row.most_doubt:
            return False
        cdef double along = dot(row.score, row.noise, p), gap_along = dot(row.gap, row.noise, p)
        cdef double drift = (exposure * early)**2 * gap / 12
        add_chance(row, chance * failing, event, along + to_event * gap_along, drift + scatter, 0)
        add_chance(
            row, chance * (1 - failing), censored, along + to_censoring * gap_along, drift, 0
        )
        row.reached *= left
        return True

    cdef void add_run(self, Row* row, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
        if high <= row.entry:
            return
        if high - low == 1:
            self.add_set(row, high)
        elif low < row.entry or not self.add_whole(row, low, high):
            self.add_run(row, low, (low + high) // 2)
            self.add_run(row, (low + high) // 2, high)

    cdef void add_outcomes(self, Row* row) noexcept nogil:
        """Sum over all the outcomes, and again more finely while the p-value comes out small."""
        cdef Py_ssize_t last = self.last[row.exit] if row.entry < row.exit else row.entry
        cdef double guess = 0.3
        while True:
            row.reached, row.most_doubt = 1, TOLERANCE * guess
            row.tail = row.first_moment = row.second_moment = 0
            if row.entry < last:
                self.add_run(row, self.first[last], last)
            self.expose(row, last)
            self.add_score(row, row.reached)
            if not (row.tail < guess / 2 and guess > LEAST_TAIL):
                break
            guess = max(row.tail, guess / 100)
        row.tail = min(max(row.tail, LEAST_TAIL), 1)

    def fill(self, const double[:, ::1] x, const double[:, ::1] observed,
             const double[:, ::1] noise, const double[::1] cd, const double[::1] weights,
             const double[::1] risks, const double[::1] censoring_risks,
             const Py_ssize_t[::1] entry, const Py_ssize_t[::1] exit, double[:, ::1] out,
             int threads):
        """Set out[i] to the chance of cd[i] or more, and the first two moments of the distance."""
        cdef double[:, ::1] work = np.empty((threads, 2 * self.p + 8))
        cdef Py_ssize_t p = self.p, i
        for i in prange(x.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            self.fill_row(Row(
                &x[i, 0], &observed[i, 0], &noise[i, 0], &work[threadid(), 0],
                &work[threadid(), p], entry[i], exit[i], weights[i], risks[i],
                risks[i] / weights[i], censoring_risks[i], cd[i], sqrt(cd[i]),
                sqrt(dot(&noise[i, 0], &noise[i, 0], p)), 0, 0, 0, 0, 0,
            ), &out[i, 0])

    cdef void fill_row(self, Row row, double* out) noexcept nogil:
        self.add_outcomes(&row)
        out[0], out[1], out[2] = row.tail, row.first_moment, row.second_moment
