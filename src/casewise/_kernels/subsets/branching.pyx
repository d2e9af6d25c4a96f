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
from libc.string cimport memcpy

from casewise._kernels.common.linalg cimport add_scaled, clear, copy, dot, multiply, on_line, take


cdef extern from "branching.h" nogil:
    const double CW_LARGEST_RHO
    enum:
        CW_COLUMNS, CW_TURNED
    ctypedef struct cw_node:
        double length, balance, bar, bound
    ctypedef struct cw_top:
        double all
    bint cw_gather_rows(double* block, Py_ssize_t stride, const double* rows, Py_ssize_t width,
                        const Py_ssize_t* offsets, const Py_ssize_t* units, Py_ssize_t count,
                        bint in_order)
    void cw_turn(double* out, const double* matrix, Py_ssize_t depth, Py_ssize_t width,
                 const double* block, Py_ssize_t stride)
    void cw_measure_rows(const Candidates* of, Py_ssize_t first, Py_ssize_t stride, const double* w,
                         Py_ssize_t p, const double* z, Py_ssize_t c, const double* r,
                         const double* change)
    double cw_balance(const Candidates* of)
    cw_top cw_top_of(const double* values, Py_ssize_t n, Py_ssize_t m, double* work)
    void cw_move_candidate(Candidates* of, Py_ssize_t to, Py_ssize_t source)
    Py_ssize_t cw_prune(Candidates* of, cw_node* node, Py_ssize_t m, double* work)

cdef enum:
    BLOCK = 64  # rows
    NARROW = 48  # coefficients
    SCANNED = 8192  # candidates at once, which stay in the cache

cdef double POLL_WORK = 3e6  # rough nanoseconds


cdef inline Py_ssize_t room_for(Py_ssize_t n) noexcept nogil:
    """Count the doubles for n candidates, where a block of eight may start at any of them."""
    return CW_COLUMNS * ((n + 14) // 8 * 8) + 7


cdef inline Candidates as_candidates(
    const Py_ssize_t* units, Py_ssize_t n, double* pool
) noexcept nogil:
    cdef Py_ssize_t room = room_for(n) // CW_COLUMNS
    pool = on_line(pool)
    cdef Candidates made = Candidates(
        n, <Py_ssize_t*>take(&pool, room), take(&pool, room), take(&pool, room), take(&pool, room),
        take(&pool, room), take(&pool, room), take(&pool, room), take(&pool, room),
        take(&pool, room), take(&pool, room),
    )
    memcpy(made.unit, units, n * sizeof(Py_ssize_t))
    return made


cdef inline double bound_with(const Candidates* of, Py_ssize_t k, double length) noexcept nogil:
    """Bound the length of the change, which is now `length`, once candidate k is deleted too."""
    cdef double leverage = of.root_leverage[k] * of.root_leverage[k], half, squared
    if not leverage < CW_LARGEST_RHO:
        return INFINITY
    half = leverage / (1 - leverage) / 2
    squared = length * length + (1 + half) * (1 + half) * of.pull[k] * of.pull[k]
    return (sqrt(squared * (1 + 1e-12) + 2 * (1 + half) * of.along[k])
            + half * sqrt(of.design[k] * of.resid[k]))


cdef class Brancher(Walker):
    """Finds the subsets whose change is longer than `bar`, which the host raises as they come.

    The host has `offer(subset, change)`, `not_estimable(candidates_left, still_to_choose)`,
    `keep_going()` and `linear_search(path, units, gains, errors, reaches)`. Once it has spent its
    `budget` of work, nodes of up to `most_to_defer` candidates go to `defer(path, units)`. A wider
    node then calls `catch_up()`, and has the budget afresh.
    """

    def prepare(self, host, Py_ssize_t spare):
        """Set the host and the buffers. `spare` counts candidates' copies, for counting subsets."""
        cdef Py_ssize_t p = self.p, width = self.p + self.c + 1
        self.host, self.spare, self.size = host, spare, self.states.shape[0] - 1
        self.subset = np.empty(self.size, np.intp)
        self.matrix, self.change = np.zeros((p + 1) * width + CW_TURNED), np.empty(self.c)
        self.block = np.empty((BLOCK + p) * (p + 1) + 7)
        self.turned = np.empty((BLOCK + p) * (width + CW_TURNED) + 7)
        self.vector, self.largest = np.empty(self.c), np.empty(8 * (self.size + 9))
        self.bar, self.budget = 0, INFINITY

    cdef int poll(self, double work) except -1 nogil:
        self.work_since_poll += work
        self.spent += work
        if self.work_since_poll > POLL_WORK:
            self.work_since_poll = 0
            with gil:
                self.stopped = self.stopped or not self.host.keep_going()
        return 0

    cdef int offer(self) except -1 nogil:
        """Offer the path's complete subset to the host, if it reaches the bar."""
        if sqrt(self.distance(self.size, &self.change[0])) >= self.bar:
            with gil:
                self.host.offer(np.asarray(self.subset), np.asarray(self.change))
            self.work_since_poll += 2000
            self.spent += 2000
        return self.poll(5.0 * self.p * self.p + 100)

    cdef void measure(self, Py_ssize_t depth, Candidates* of, double* vectors) noexcept nogil:
        """Measure the candidates at this depth.

        `vectors` gets each one's Z'r, unless it is NULL.
        """
        cdef Py_ssize_t first = 0, done
        self.transform(depth, &self.matrix[0])
        self.distance(depth, &self.change[0])
        while first < of.n:
            done = 0
            if vectors == NULL:
                done = self.measure_rows(of, first, depth == 0 and not self.contrasted)
            first += done or self.measure_units(of, first, vectors)

    cdef Py_ssize_t measure_rows(
        self, Candidates* of, Py_ssize_t first, bint unturned
    ) noexcept nogil:
        """Measure a block of single rows, and return their number, or 0 if a candidate is larger.

        The root of a large sample is most of its search, and there the transform is the identity.
        """
        cdef Py_ssize_t p = self.p, c = self.c, count = min(<Py_ssize_t>BLOCK, of.n - first)
        cdef Py_ssize_t stride = (count + 7) // 8 * 8
        cdef double* block = on_line(&self.block[0])
        cdef double* turned = on_line(&self.turned[0])
        if not cw_gather_rows(block, stride, &self.rows[0, 0], p + 1, &self.offsets[0],
                              of.unit + first, count, unturned):
            return 0
        if unturned:
            cw_measure_rows(of, first, stride, block, p, block, c, block + p * stride,
                            &self.change[0])
            return count
        if p <= NARROW:
            cw_turn(turned, &self.matrix[0], p + 1, p + c + 1, block, stride)
        else:
            multiply(True, False, p + c + 1, stride, p + 1, &self.matrix[0], p + c + 1, block,
                     stride, 0, turned)
        cw_measure_rows(of, first, stride, turned, p, turned + p * stride, c,
                        turned + (p + c) * stride, &self.change[0])
        return count

    cdef Py_ssize_t measure_units(
        self, Candidates* of, Py_ssize_t first, double* vectors
    ) noexcept nogil:
        """Measure as many candidates as fill a block, and return their number."""
        cdef Py_ssize_t p = self.p, c = self.c, width = p + c + 1, last = first, held = 0
        cdef Py_ssize_t size, k, i, j
        cdef double* vector = &self.vector[0]
        cdef const double* row = &self.turned[0]
        cdef double squares, hat, design, resid
        while last < of.n and held < BLOCK:
            i = self.offsets[of.unit[last]]
            size = self.offsets[of.unit[last] + 1] - i
            copy(&self.block[held * (p + 1)], &self.rows[i, 0], size * (p + 1))
            last, held = last + 1, held + size
        multiply(False, False, held, width, p + 1, &self.block[0], p + 1, &self.matrix[0], width, 0,
                 &self.turned[0])
        for k in range(first, last):
            size = self.offsets[of.unit[k] + 1] - self.offsets[of.unit[k]]
            vector = vector if vectors == NULL else vectors + k * c
            design = resid = squares = 0
            clear(vector, c)
            for i in range(size):
                add_scaled(vector, row[i * width + p + c], row + i * width + p, c)
                design += dot(row + i * width + p, row + i * width + p, c)
                resid += row[i * width + p + c] * row[i * width + p + c]
                for j in range(i + 1):
                    hat = dot(row + i * width, row + j * width, p)
                    squares += hat * hat * (1 + (j < i))
            of.root_leverage[k], of.design[k], of.resid[k] = sqrt(sqrt(squares)), design, resid
            of.pull[k], of.along[k] = sqrt(dot(vector, vector, c)), dot(vector, &self.change[0], c)
            row += size * width
        return last - first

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

    cdef int finish(self, Candidates* of, double length) except -1 nogil:
        """Choose the last member."""
        cdef Py_ssize_t k
        cdef double bound
        for k in range(of.n):
            bound = bound_with(of, k, length)
            if bound < self.bar:
                continue
            if self.stopped:
                self.open_bound = max(self.open_bound, bound)
            elif self.descend_or_count(self.size - 1, of.unit[k], 0):
                self.offer()
        return 0

    cdef int branch(self, Py_ssize_t depth, Candidates* of) except -1 nogil:
        """Search all ways to complete the path. Reorders and overwrites the candidates."""
        cdef Py_ssize_t m = self.size - depth, k, unit
        cdef cw_node node
        cdef Candidates others
        cdef double* memory = NULL
        cdef double* work = on_line(&self.largest[0])
        self.measure(depth, of, NULL)
        self.visited += of.n
        self.poll(500 + of.n * (15 + self.p * self.p / 4.0))
        node.length = sqrt(self.distance(depth, &self.change[0]))
        if m == 1:
            return self.finish(of, node.length)
        node.balance = cw_balance(of)
        try:
            while of.n > 0 and of.n + self.spare >= m:
                node.bar = self.bar
                self.poll(300 + 5.0 * of.n)
                k = cw_prune(of, &node, m, work)
                if k < 0:
                    break
                if self.stopped:
                    self.open_bound = max(self.open_bound, node.bound)
                    break
                if node.bound < INFINITY and of.n >= self.least_for_sums and (
                    cw_top_of(of.error, of.n, m, work).all < self.small_error * self.bar
                ):
                    with gil:
                        self.hand_over(depth, of)
                    break
                # Only a node that has branched is deferred, so that every search makes headway.
                if self.spent > self.budget and of.n <= self.most_to_defer and memory != NULL:
                    with gil:
                        self.defer(depth, of)
                    break
                if memory == NULL:
                    memory = <double*>malloc(room_for(of.n) * sizeof(double))
                    if memory == NULL:
                        with gil:
                            raise MemoryError
                unit = of.unit[k]
                of.n -= 1
                cw_move_candidate(of, k, of.n)
                if self.descend_or_count(depth, unit, of.n):
                    others = as_candidates(of.unit, of.n, memory)
                    self.branch(depth + 1, &others)
                if of.n > self.most_to_defer:
                    if self.spent > self.budget:
                        with gil:
                            self.host.catch_up()
                    self.spent = 0
        finally:
            free(memory)
        return 0

    cdef int defer(self, Py_ssize_t depth, Candidates* of) except -1:
        self.host.defer(np.array(self.subset)[:depth], np.array(<Py_ssize_t[:of.n]>of.unit))
        return 0

    cdef int hand_over(self, Py_ssize_t depth, Candidates* of) except -1:
        self.host.linear_search(
            np.array(self.subset)[:depth], np.array(<Py_ssize_t[:of.n]>of.unit),
            np.array(<double[:of.n]>of.gain), np.array(<double[:of.n]>of.error),
            np.array(<double[:of.n]>of.reach),
        )
        self.spent += 100.0 * of.n
        return 0

    def follow(self, const Py_ssize_t[::1] units, Py_ssize_t start=0):
        """Set the path from `start`, and offer it if complete. Tell whether it is estimable."""
        cdef Py_ssize_t depth
        for depth in range(start, start + units.shape[0]):
            self.subset[depth] = units[depth - start]
            if not self.descend(depth, self.subset[depth]):
                return False
        if start + units.shape[0] == self.size:
            self.offer()
        return True

    def pulls(self, Py_ssize_t depth, const Py_ssize_t[::1] units):
        """Return the change d at this depth of the path, and each unit's Z'r and bound on g."""
        cdef double[:, ::1] vectors = np.empty((units.shape[0], self.c))
        cdef double[::1] memory = np.empty(room_for(units.shape[0]))
        cdef Candidates of = as_candidates(&units[0], units.shape[0], &memory[0])
        self.measure(depth, &of, &vectors[0, 0])
        leverage = np.square(<double[:of.n]>of.root_leverage)
        return np.array(self.change), np.asarray(vectors), leverage

    def scan(self, Py_ssize_t depth, const Py_ssize_t[::1] units):
        """Return each unit's d'Z'r at this depth, and a bound on the length without it too.

        The first is the slope of |d|^2 / 2 as the unit's weight falls, even if it is on the path.
        """
        cdef Py_ssize_t n = units.shape[0], first, k
        cdef double[::1] slopes = np.empty(n), bounds = np.empty(n)
        cdef double[::1] memory = np.empty(room_for(SCANNED))
        cdef double length = sqrt(self.distance(depth, &self.change[0]))
        cdef Candidates of
        for first in range(0, n, SCANNED):
            of = as_candidates(&units[first], min(<Py_ssize_t>SCANNED, n - first), &memory[0])
            self.measure(depth, &of, NULL)
            for k in range(of.n):
                slopes[first + k], bounds[first + k] = of.along[k], bound_with(&of, k, length)
        return np.asarray(slopes), np.asarray(bounds)

    def best_next(self, Py_ssize_t depth, const Py_ssize_t[::1] units, const double[::1] bounds):
        """Return the place of the unit that gives the longest change, or -1 if none is estimable.

        `bounds` are those of `scan`. The path is left as it was, up to this depth.
        """
        cdef Py_ssize_t first = np.argmax(bounds), best = -1, i, k
        cdef double longest = -1, length
        for i in range(units.shape[0]):
            k = (first + i) % units.shape[0]
            if not bounds[k] <= longest and self.descend(depth, units[k]):
                length = sqrt(self.distance(depth + 1, &self.change[0]))
                if length > longest:
                    best, longest = k, length
        return best

    def change_at(self, Py_ssize_t depth):
        self.distance(depth, &self.change[0])
        return np.array(self.change)

    def search(self, const Py_ssize_t[::1] units, Py_ssize_t depth=0):
        """Search all ways to complete the path from this depth."""
        cdef double[::1] memory = np.empty(room_for(units.shape[0]))
        cdef Candidates of = as_candidates(&units[0], units.shape[0], &memory[0])
        self.spent = 0
        with nogil:
            self.branch(depth, &of)
