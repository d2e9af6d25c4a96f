"""Branch and bound over subsets, with an exact downdate at every node.

At a node whose change is d, deleting a set K of m more rows adds Z' inv(I - H) r, where H is the
hat matrix among them. With g its diagonal, H <= diag(rho) for rho = sqrt(g) * sum(sqrt(g[K])), so
inv(I - H) lies between I and I + diag(nu), nu = rho / (1 - rho). Taking the middle of that range,

    |d + Z' inv(I - H) r| <= |d + sum(x)| + sum(error)
    x = z r (1 + nu / 2)        error = nu (balance |z|^2 + r^2 / balance) / 4

for any positive `balance`. A unit of several rows sums these, with g at least its block's norm.
Where rho reaches 1 there is no bound, and the search branches on the largest leverage until there
is. So no subset that is not estimable is ever cut off uncounted.
"""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.stdlib cimport free, malloc

from casewise._kernels.linalg cimport add_scaled, clear, copy, dot, multiply, prefetch

cdef enum:
    BLOCK = 64  # rows

cdef double POLL_WORK = 3e6  # rough nanoseconds
cdef double LARGEST_RHO = 1 - 1e-6


cdef inline double total(const double* largest, Py_ssize_t m) noexcept nogil:
    cdef double value = 0
    cdef Py_ssize_t k
    for k in range(m):
        value += largest[k] if largest[k] > -INFINITY else 0
    return value


cdef inline void measure_row(
    Candidate* one, double leverage, const double* z, double resid, const double* change,
    Py_ssize_t c,
) noexcept nogil:
    one.design, one.resid = dot(z, z, c), resid * resid
    one.root_leverage, one.pull = sqrt(leverage), sqrt(one.design * one.resid)
    one.along = dot(z, change, c) * resid


cdef class Brancher(Walker):
    """Finds the subsets whose change is longer than `bar`, which the host raises as they come.

    The host has `offer(subset, change)`, `not_estimable(candidates_left, still_to_choose)`,
    `keep_going()` and `linear_search(depth, units, gains, errors, reaches)`.
    """

    def prepare(self, host, Py_ssize_t spare):
        """`spare` units are copies of candidates, which only the count of subsets needs."""
        cdef Py_ssize_t p = self.p, width = self.p + self.c + 1
        self.host, self.spare, self.size = host, spare, self.states.shape[0] - 1
        self.subset = np.empty(self.size, np.intp)
        self.matrix, self.change = np.empty((p + 1) * width), np.empty(self.c)
        self.block, self.turned = np.empty((BLOCK + p) * (p + 1)), np.empty((BLOCK + p) * width)
        self.vector, self.largest = np.empty(self.c), np.empty((3, self.size))
        self.bar = 0

    cdef int poll(self, double work) except -1 nogil:
        self.work_since_poll += work
        if self.work_since_poll > POLL_WORK:
            self.work_since_poll = 0
            with gil:
                self.stopped = self.stopped or not self.host.keep_going()
        return 0

    cdef int offer(self) except -1 nogil:
        """The path's complete subset."""
        if sqrt(self.distance(self.size, &self.change[0])) >= self.bar:
            with gil:
                self.host.offer(np.asarray(self.subset), np.asarray(self.change))
        return self.poll(5.0 * self.p * self.p + 100)

    cdef void measure(
        self, Py_ssize_t depth, Candidate* candidates, Py_ssize_t n, double* vectors
    ) noexcept nogil:
        """With v = Z'r: pull = |v|, along = d'v, design = |Z|^2, resid = |r|^2. May keep each v."""
        cdef Py_ssize_t p = self.p, c = self.c, width = p + c + 1, first = 0, last, held, k, i, j
        cdef double* vector = &self.vector[0]
        cdef const double* row
        cdef Candidate* one
        cdef double squares, hat
        # The root of a large sample is most of its search, and there the transform is the identity.
        cdef bint unturned = depth == 0 and not self.contrasted and vectors == NULL
        self.transform(depth, &self.matrix[0])
        self.distance(depth, &self.change[0])
        while first < n:
            if unturned and self.offsets[candidates[first].unit + 1] == (
                self.offsets[candidates[first].unit] + 1
            ):
                row = &self.rows[self.offsets[candidates[first].unit], 0]
                prefetch(row + BLOCK * (p + 1), p + 1)
                measure_row(candidates + first, dot(row, row, p), row, row[p], &self.change[0], c)
                first += 1
                continue
            last, held = first, 0
            while last < n and held < BLOCK:
                i = self.offsets[candidates[last].unit]
                k = self.offsets[candidates[last].unit + 1] - i
                copy(&self.block[held * (p + 1)], &self.rows[i, 0], k * (p + 1))
                last, held = last + 1, held + k
            multiply(False, False, held, width, p + 1, &self.block[0], p + 1, &self.matrix[0],
                     width, 0, &self.turned[0])
            row = &self.turned[0]
            while first < last:
                one = candidates + first
                k = self.offsets[one.unit + 1] - self.offsets[one.unit]
                if k == 1 and vectors == NULL:
                    measure_row(one, dot(row, row, p), row + p, row[p + c], &self.change[0], c)
                else:
                    vector = vector if vectors == NULL else vectors + first * c
                    one.design = one.resid = squares = 0
                    clear(vector, c)
                    for i in range(k):
                        add_scaled(vector, row[i * width + p + c], row + i * width + p, c)
                        one.design += dot(row + i * width + p, row + i * width + p, c)
                        one.resid += row[i * width + p + c] * row[i * width + p + c]
                        for j in range(i + 1):
                            hat = dot(row + i * width, row + j * width, p)
                            squares += hat * hat * (1 + (j < i))
                    one.root_leverage = sqrt(sqrt(squares))
                    one.pull = sqrt(dot(vector, vector, c))
                    one.along = dot(vector, &self.change[0], c)
                row += k * width
                first += 1

    cdef Py_ssize_t assess(
        self, Candidate* candidates, Py_ssize_t* n, Py_ssize_t m, double length, double balance,
        double* bound, double* error,
    ) noexcept nogil:
        """Drop the candidates that no winning set can hold. Returns one to branch on, or -1."""
        cdef double* first = &self.largest[0, 0]
        cdef double* second = &self.largest[1, 0]
        cdef double* third = &self.largest[2, 0]
        cdef Py_ssize_t k, kept = 0, best = 0
        cdef double every, others, rho, nu, norm, least_reach, least_score
        cdef Candidate* one
        for k in range(m):
            first[k] = second[k] = third[k] = -INFINITY
        for k in range(n[0]):
            keep_largest(first, m, candidates[k].root_leverage)
            if candidates[k].root_leverage > candidates[best].root_leverage:
                best = k
        every, others = total(first, m), total(first, m - 1)
        bound[0] = error[0] = INFINITY
        if not first[0] * every < LARGEST_RHO:
            return best
        for k in range(m):
            first[k] = -INFINITY
        for k in range(n[0]):
            one = candidates + k
            rho = one.root_leverage * min(every, one.root_leverage + others)
            nu = rho / (1 - rho)
            one.gain = 1 + nu / 2
            one.error = nu * (balance * one.design + one.resid / balance) / 4
            keep_largest(first, m, one.gain * one.pull)
            keep_largest(second, m, one.gain * one.pull + one.error)
            keep_largest(third, m, one.error)
        bound[0], error[0] = length + total(second, m), total(third, m)
        if n[0] < m or bound[0] < self.bar:
            return -1
        # By direction: |d + sum(x)| + sum(error) >= bar needs sum(score) >= bar^2 - |d|^2.
        every, others = total(first, m), total(first, m - 1)
        for k in range(m):
            third[k] = -INFINITY
        for k in range(n[0]):
            one = candidates + k
            norm = one.gain * one.pull
            one.score = (
                2 * (one.gain * one.along + self.bar * one.error) + norm * min(every, norm + others)
            )
            keep_largest(third, m, one.score)
        least_score = self.bar * self.bar - length * length - total(third, m - 1)
        least_score -= 1e-12 * bound[0] * bound[0]  # the squares cancel, so allow for rounding
        least_reach = self.bar - length - total(second, m - 1)
        best = 0
        for k in range(n[0]):
            one = candidates + k
            if one.score >= least_score and one.gain * one.pull + one.error >= least_reach:
                if kept < k:
                    candidates[kept] = one[0]
                if one.score > candidates[best].score:
                    best = kept
                kept += 1
        n[0] = kept
        return best if kept >= m else -1

    cdef int descend_or_count(
        self, Py_ssize_t depth, Py_ssize_t unit, Py_ssize_t left
    ) except -1 nogil:
        self.subset[depth] = unit
        if self.descend(depth, unit):
            return True
        with gil:
            self.host.not_estimable(left + self.spare, self.size - depth - 1)
        self.poll(10.0 * self.rows.shape[0] * self.p)
        return False

    cdef int finish(self, Candidate* candidates, Py_ssize_t n, double length) except -1 nogil:
        """Choose the last member."""
        cdef Py_ssize_t k
        cdef double leverage, half, bound
        cdef Candidate* one
        for k in range(n):
            one = candidates + k
            leverage, bound = one.root_leverage * one.root_leverage, INFINITY
            if leverage < LARGEST_RHO:
                half = leverage / (1 - leverage) / 2
                bound = length * length + (1 + half) * (1 + half) * one.pull * one.pull
                bound = sqrt(bound * (1 + 1e-12) + 2 * (1 + half) * one.along)
                bound += half * sqrt(one.design * one.resid)
            if bound < self.bar:
                continue
            if self.stopped:
                self.open_bound = max(self.open_bound, bound)
            elif self.descend_or_count(self.size - 1, one.unit, 0):
                self.offer()
        return 0

    cdef int branch(self, Py_ssize_t depth, Candidate* candidates, Py_ssize_t n) except -1 nogil:
        """Search all ways to complete the path. Reorders and overwrites `candidates`."""
        cdef Py_ssize_t m = self.size - depth, k, unit
        cdef double length, bound, error, weight, design = 0, resid = 0, balance = 1
        cdef Candidate* others
        self.measure(depth, candidates, n, NULL)
        self.visited += n
        self.poll(500 + n * (30 + self.p * self.p / 2.0))
        length = sqrt(self.distance(depth, &self.change[0]))
        if m == 1:
            return self.finish(candidates, n, length)
        for k in range(n):  # the balance is best for the candidates that pull hardest
            weight = candidates[k].pull * candidates[k].pull
            design += weight * weight * candidates[k].design
            resid += weight * weight * candidates[k].resid
        if 0 < design < INFINITY and 0 < resid < INFINITY:
            balance = sqrt(resid / design)
        others = <Candidate*>malloc((n + 1) * sizeof(Candidate))
        if others == NULL:
            with gil:
                raise MemoryError
        try:
            while n > 0 and n + self.spare >= m:
                k = self.assess(candidates, &n, m, length, balance, &bound, &error)
                self.poll(100 + 20.0 * n)
                if k < 0:
                    break
                if self.stopped:
                    self.open_bound = max(self.open_bound, bound)
                    break
                if n >= self.least_for_sums and error < self.small_error * self.bar:
                    with gil:
                        self.hand_over(depth, candidates, n)
                    break
                unit = candidates[k].unit
                n -= 1
                candidates[k] = candidates[n]
                if self.descend_or_count(depth, unit, n):
                    for k in range(n):
                        others[k].unit = candidates[k].unit
                    self.branch(depth + 1, others, n)
        finally:
            free(others)
        return 0

    cdef int hand_over(self, Py_ssize_t depth, Candidate* candidates, Py_ssize_t n) except -1:
        cdef Py_ssize_t[::1] units = np.empty(n, np.intp)
        cdef double[:, ::1] values = np.empty((3, n))
        cdef Py_ssize_t k
        for k in range(n):
            units[k] = candidates[k].unit
            values[0, k] = candidates[k].gain
            values[1, k] = candidates[k].error
            values[2, k] = candidates[k].gain * candidates[k].pull + candidates[k].error
        self.host.linear_search(depth, np.asarray(units), *np.asarray(values))
        return 0

    def follow(self, const Py_ssize_t[::1] units):
        """Set the path, and offer it if it is complete. False if it is not estimable."""
        cdef Py_ssize_t depth
        for depth in range(units.shape[0]):
            self.subset[depth] = units[depth]
            if not self.descend(depth, units[depth]):
                return False
        if units.shape[0] == self.size:
            self.offer()
        return True

    def pulls(self, Py_ssize_t depth, const Py_ssize_t[::1] units):
        """At that depth of the path: the change d, and each unit's Z'r and bound on g."""
        cdef double[:, ::1] vectors = np.empty((units.shape[0], self.c))
        cdef double[::1] leverage = np.empty(units.shape[0])
        cdef unsigned char[::1] memory = as_candidates(units)
        cdef Candidate* candidates = <Candidate*>&memory[0]
        cdef Py_ssize_t k
        self.measure(depth, candidates, units.shape[0], &vectors[0, 0])
        for k in range(units.shape[0]):
            leverage[k] = candidates[k].root_leverage * candidates[k].root_leverage
        return np.array(self.change), np.asarray(vectors), np.asarray(leverage)

    def search(self, const Py_ssize_t[::1] units):
        cdef unsigned char[::1] memory = as_candidates(units)
        with nogil:
            self.branch(0, <Candidate*>&memory[0], units.shape[0])


cdef unsigned char[::1] as_candidates(const Py_ssize_t[::1] units):
    cdef unsigned char[::1] memory = np.empty((units.shape[0] + 1) * sizeof(Candidate), np.uint8)
    cdef Py_ssize_t k
    for k in range(units.shape[0]):
        (<Candidate*>&memory[0])[k].unit = units[k]
    return memory
