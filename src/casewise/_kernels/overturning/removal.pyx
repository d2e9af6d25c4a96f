"""Remove candidate units from a least-squares fit and put them back, one at a time and exactly.

The coefficient's column z and the residuals r are orthogonal to the other columns and to any
effects of levels. With H the hat matrix of those, removing row j adds H[i, j] / (1 - H[j, j]) times
its z, r and H[j, k] to those of row i, and takes its own share from the Gram matrix of z and r. A
removed row stays on as a prediction, and the same step with the other sign puts it back.
"""

import numpy as np

from libc.math cimport INFINITY

from casewise._kernels.common.linalg cimport add_scaled, copy, dot

cdef double POLL_WORK = 2e7  # multiplications


cdef extern from "removal.h" nogil:
    const double CW_LEAST_PIVOT
    ctypedef struct cw_finding:
        double zz, zr, rr, estimate, signed_weight, size_weight
        int own_error
    double cw_margin(const cw_finding* f, double zz, double zr, double rr, double threshold)
    void cw_crosses(
        double* out, const double* basis, Py_ssize_t n, const double* vector, Py_ssize_t depth
    )
    void cw_pivot(
        double* z, double* r, double* h, const double* cross, Py_ssize_t n, double by_z,
        double by_r, double by_h,
    )
    Py_ssize_t cw_row_margins(
        double* out, const cw_finding* finding, const double* z, const double* r, const double* h,
        const double* sides, const double* factors, Py_ssize_t n, double side, double threshold,
    )
    Py_ssize_t cw_least(const double* values, Py_ssize_t n)


cdef class Remover:
    """A fit from which units are removed and put back.

    It takes over `columns`, which is (d + 2) x rows: the other columns, whitened; z; and r. Unit u
    has the rows offsets[u]:offsets[u + 1], and `sides` of 1 if it is in the fit, else -1. Only
    single rows have `levels`, whose `weights` sum the squared `loadings` of their rows in the fit.

    The margin is a weighted sum of the estimate and its size, plus thresholds[lost] times the
    error, where `lost` sums the `costs` of the removed units. With `factors`, the error is not the
    model's, but `error` times the factors of the units removed from now on.

    A long search calls `poll` now and then, which may raise an exception to end it.
    """

    cdef double[:, ::1] columns, inverse, factors
    cdef double[::1] blocks, sides, weights, cross, margins, work
    cdef const double[::1] loadings, thresholds
    cdef const Py_ssize_t[::1] offsets, levels, costs
    cdef Py_ssize_t[::1] starts
    cdef cw_finding finding
    cdef Py_ssize_t d, rows, units, lost
    cdef double error, move_work, work_since_poll
    cdef object poll
    cdef bint single
    cdef readonly bint doubtful  # some step lost precision, or was passed over as it would

    def __init__(
        self, columns, offsets, sides, levels, loadings, weights, gram, double estimate,
        double signed_weight, double size_weight, thresholds, costs, Py_ssize_t lost, factors,
        double error, poll,
    ):
        cdef Py_ssize_t u, size, widest = 0
        self.columns, self.offsets, self.sides, self.costs = columns, offsets, sides, costs
        self.levels, self.loadings, self.weights = levels, loadings, weights
        self.d, self.rows, self.units = len(columns) - 2, columns.shape[1], len(sides)
        self.thresholds, self.lost, self.error, self.poll = thresholds, lost, error, poll
        self.finding = cw_finding(
            gram[0, 0], gram[0, 1], gram[1, 1], estimate, signed_weight, size_weight,
            factors is None,
        )
        self.factors = (
            np.ones((2, self.units)) if factors is None else np.array([factors, 1 / factors])
        )
        self.starts, self.single = np.zeros(self.units + 1, np.intp), True
        for u in range(self.units):
            size = self.offsets[u + 1] - self.offsets[u]
            self.starts[u + 1], widest = self.starts[u] + size * size, max(widest, size)
            self.single &= size == 1 and self.costs[u] == 1
        self.move_work = (self.rows + 2.0 * self.d) * (self.d + 20) + self.starts[self.units]
        self.blocks = np.zeros(self.starts[self.units] + 1)
        self.inverse = np.zeros((self.d + 1, self.d + 1))
        for u in range(self.d):
            self.inverse[u, u] = 1
        self.cross, self.margins = np.empty(self.rows + 1), np.empty(self.units + 1)
        self.work = np.empty(2 * self.d + 2 + (widest + 2) * (widest + 2))
        with nogil:
            self._fill_blocks()

    cdef void _fill_blocks(self) noexcept nogil:
        cdef Py_ssize_t a, i
        for a in range(self.d):
            if self.single:
                for i in range(self.rows):
                    self.blocks[i] += self.columns[a, i] * self.columns[a, i]
            else:
                self._add_to_blocks(&self.columns[a, 0], 1)
        if self.levels is not None:
            for i in range(self.rows):
                self.blocks[i] += self.loadings[i] * self.loadings[i] / self.weights[self.levels[i]]

    cdef void _add_to_blocks(self, const double* cross, double factor) noexcept nogil:
        """Add factor * outer(cross) to the lower triangle of each unit's block of H."""
        cdef Py_ssize_t u, a, size
        cdef const double* part
        for u in range(self.units):
            part, size = cross + self.offsets[u], self.offsets[u + 1] - self.offsets[u]
            for a in range(size):
                add_scaled(&self.blocks[self.starts[u] + a * size], factor * part[a], part, a + 1)

    cdef void _move_row(self, Py_ssize_t j, double side) noexcept nogil:
        cdef Py_ssize_t d = self.d, a, i, level
        cdef double* moved_row = &self.work[0]
        cdef double* solved = moved_row + d
        cdef double* cross = &self.cross[0]
        cdef double z = self.columns[d, j], r = self.columns[d + 1, j], before, after, scale
        for a in range(d):
            moved_row[a] = self.columns[a, j]
        for a in range(d):
            solved[a] = dot(&self.inverse[a, 0], moved_row, d)
        cw_crosses(cross, &self.columns[0, 0], self.rows, solved, d)
        if self.levels is not None:
            level = self.levels[j]
            before = self.weights[level]
            after = self.weights[level] = before - side * self.loadings[j] * self.loadings[j]
            for i in range(self.rows):
                if self.levels[i] == level:
                    scale = self.loadings[i] * self.loadings[j]
                    cross[i] += scale / before
                    for a in range(d):
                        self.columns[a, i] += side * scale / after * moved_row[a]
        scale = side / (1 - side * cross[j])
        for a in range(d):
            add_scaled(&self.inverse[a, 0], scale * solved[a], solved, d)
        cw_pivot(
            &self.columns[d, 0], &self.columns[d + 1, 0], &self.blocks[0] if self.single else NULL,
            cross, self.rows, scale * z, scale * r, scale,
        )
        if not self.single:
            self._add_to_blocks(cross, scale)
        self.finding.zz -= scale * z * z
        self.finding.zr -= scale * z * r
        self.finding.rr -= scale * r * r
        if not (scale < 1e4 and self.finding.zz > 1e-4 and self.finding.rr > 1e-4):
            self.doubtful = True

    cdef int _move(self, Py_ssize_t u) except -1 nogil:
        cdef double side = self.sides[u]
        cdef Py_ssize_t j
        for j in range(self.offsets[u], self.offsets[u + 1]):
            self._move_row(j, side)
            self.work_since_poll += self.move_work
            if self.work_since_poll > POLL_WORK:
                self.work_since_poll = 0
                with gil:
                    self.poll()
        self.sides[u] = -side
        self.lost += <Py_ssize_t>side * self.costs[u]
        self.error *= self.factors[<Py_ssize_t>(side < 0), u]
        return 0

    cdef double _threshold(self, Py_ssize_t lost) noexcept nogil:
        """Return the threshold after losing so many degrees of freedom, or inf if none is left."""
        if lost >= self.thresholds.shape[0]:
            return INFINITY
        return self.error * self.thresholds[max(lost, 0)]

    cdef double _margin(self) noexcept nogil:
        cdef cw_finding* f = &self.finding
        return cw_margin(f, f.zz, f.zr, f.rr, self._threshold(self.lost))

    cdef double _margin_after(self, Py_ssize_t u, double side) noexcept nogil:
        """Return the margin after moving a unit, by eliminating its rows from I - side H."""
        cdef Py_ssize_t first = self.offsets[u], size = self.offsets[u + 1] - first, a, b, c
        cdef double* block = &self.work[0]
        cdef double* z = block + size * size
        cdef double* r = z + size
        cdef double zz = self.finding.zz, zr = self.finding.zr, rr = self.finding.rr, pivot, ratio
        copy(block, &self.blocks[self.starts[u]], size * size)
        copy(z, &self.columns[self.d, 0] + first, size)
        copy(r, &self.columns[self.d + 1, 0] + first, size)
        for a in range(size):
            pivot = side / (1 - side * block[a * size + a])
            zz -= pivot * z[a] * z[a]
            zr -= pivot * z[a] * r[a]
            rr -= pivot * r[a] * r[a]
            if not (1 - side * block[a * size + a] > CW_LEAST_PIVOT and zz > CW_LEAST_PIVOT):
                self.doubtful = True
                return INFINITY
            for b in range(a + 1, size):
                ratio = pivot * block[b * size + a]
                z[b] += ratio * z[a]
                r[b] += ratio * r[a]
                for c in range(a + 1, b + 1):
                    block[b * size + c] += ratio * block[c * size + a]
        cdef double threshold = self._threshold(self.lost + <Py_ssize_t>side * self.costs[u])
        threshold *= self.factors[<Py_ssize_t>(side < 0), u]
        cdef double margin = cw_margin(&self.finding, zz, zr, rr, threshold)
        return margin if margin == margin and threshold < INFINITY else INFINITY

    cdef void _fill_margins(self, double side) noexcept nogil:
        cdef Py_ssize_t u
        if not self.single:
            for u in range(self.units):
                self.margins[u] = self._margin_after(u, side) if self.sides[u] == side else INFINITY
        elif cw_row_margins(
            &self.margins[0], &self.finding, &self.columns[self.d, 0], &self.columns[self.d + 1, 0],
            &self.blocks[0], &self.sides[0], &self.factors[<Py_ssize_t>(side < 0), 0], self.rows,
            side, self._threshold(self.lost + <Py_ssize_t>side),
        ):
            self.doubtful = True

    cdef Py_ssize_t _best(
        self, double side, const Py_ssize_t* held, Py_ssize_t count, double record
    ) noexcept nogil:
        """Find the unit whose move leaves the least margin. A `held` one must beat `record`."""
        cdef Py_ssize_t k
        self._fill_margins(side)
        for k in range(count):
            if held[k] >= 0 and not self.margins[held[k]] < record:
                self.margins[held[k]] = INFINITY
        return cw_least(&self.margins[0], self.units)

    @property
    def margin(self):
        return self._margin()

    def margins_without(self):
        """Return the margin after removing each unit, or inf if it has gone or cannot go."""
        with nogil:
            self._fill_margins(1)
        return np.array(self.margins[: self.units])

    def remove(self, Py_ssize_t[::1] order, double[:, ::1] path):
        """Remove the best unit, and list it in `order`, until the margin is negative.

        Each row of `path` gets zz, zr, rr and the margin. Returns how many were removed.
        """
        cdef Py_ssize_t count = 0
        with nogil:
            while count < order.shape[0] and self._margin() >= 0:
                order[count] = self._best(1, NULL, 0, 0)
                if order[count] < 0 or self._margin_after(order[count], 1) == INFINITY:
                    break
                self._move(order[count])
                path[count, 0], path[count, 1] = self.finding.zz, self.finding.zr
                path[count, 2], path[count, 3] = self.finding.rr, self._margin()
                count += 1
        return count

    def crossings(self, const double[:, ::1] residuals, Py_ssize_t most, double[::1] out):
        """Count the removals that reach the goal, with any `residuals` in turn for r.

        The last removal counts in part, by how much of its gain was needed. A search that does not
        reach the goal in `most` gives minus its margin. The fit is left as it was.
        """
        cdef double[:, ::1] columns = self.columns.copy(), inverse = self.inverse.copy()
        cdef double[::1] blocks = self.blocks.copy(), sides = self.sides.copy()
        cdef double[::1] weights = None if self.levels is None else self.weights.copy()
        cdef cw_finding finding = self.finding
        cdef Py_ssize_t lost = self.lost, k, count, unit
        cdef double before = 0
        with nogil:
            for k in range(out.shape[0]):
                if residuals is not None:
                    copy(&self.columns[self.d + 1, 0], &residuals[k, 0], self.rows)
                count = 0
                while count < most and self._margin() >= 0:
                    unit, before = self._best(1, NULL, 0, 0), self._margin()
                    if unit < 0 or self._margin_after(unit, 1) == INFINITY:
                        break
                    self._move(unit)
                    count += 1
                out[k] = -self._margin()
                if out[k] > 0:
                    out[k] = count - 1 + before / (before + out[k]) if count else 0
                copy(&self.columns[0, 0], &columns[0, 0], (self.d + 2) * self.rows)
                copy(&self.inverse[0, 0], &inverse[0, 0], (self.d + 1) * (self.d + 1))
                copy(&self.blocks[0], &blocks[0], blocks.shape[0])
                copy(&self.sides[0], &sides[0], self.units)
                if self.levels is not None:
                    copy(&self.weights[0], &weights[0], weights.shape[0])
                self.finding, self.lost = finding, lost

    def exchange(self, Py_ssize_t patience, Py_ssize_t tenure, double[::1] best):
        """Search by tabu swaps for fewer units with a negative margin. Their `sides` go in `best`.

        It swaps a removed unit for another, and moves neither again for `tenure` swaps. It stops
        after `patience` swaps that set no record. Returns how many swaps it made.
        """
        cdef Py_ssize_t[::1] held = np.full(2 * tenure, -1, np.intp)
        cdef Py_ssize_t swaps = 0, idle = 0, half, unit = 0
        cdef double record = self._margin()
        with nogil:
            while idle < patience and unit >= 0:
                if self._margin() < 0:
                    copy(&best[0], &self.sides[0], self.units)
                    unit = self._best(-1, NULL, 0, 0)
                    if unit >= 0:
                        self._move(unit)
                    record, idle = self._margin(), 0
                    continue
                for half in range(2):
                    unit = self._best(
                        1 - 2 * half, &held[0], 2 * tenure, record - 1e-12 if half else -INFINITY
                    )
                    if unit < 0:
                        break
                    self._move(unit)
                    held[2 * (swaps % tenure) + half] = unit
                swaps, idle = swaps + 1, idle + 1
                if self._margin() < record - 1e-12:
                    record, idle = self._margin(), 0
        return swaps
