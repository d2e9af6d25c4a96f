"""The search where leverages are small: which m vectors x have the longest sum?

Candidates come in descending order of reach = |x| + error (see branching.pyx), and are chosen in
that order. Only the first n are at hand; `tail` bounds the reach of the rest. A table bounds what
any r candidates from position j on can add, so a node costs one dot product.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, sqrt

from casewise._kernels.subsets.branching cimport Brancher
from casewise._kernels.common.linalg cimport copy, dot


cdef extern from "vector_sums.h" nogil:
    enum:
        CW_BLOCK
    bint cw_extend(double* squares, const double* vectors, Py_ssize_t stride, Py_ssize_t c,
                   const double* total, double square, const double* own, const double* help,
                   double need)
    bint cw_any_above(double* dots, const double* vectors, Py_ssize_t stride, Py_ssize_t c,
                      const double* vector, double least)

cdef extern from "cones.h" nogil:
    enum:
        CW_FLOATS, CW_LEVELS, CW_CROWDED, CW_SHORT
    const double CW_ROUNDING
    ctypedef struct cw_sums:
        Py_ssize_t n, stride, c, m
        const float* columns
        const double* vectors
        const double* errors
        const double* change
        double bar, tail, spacing, haste
        Py_ssize_t budget, most_steps, most_sets
    ctypedef struct cw_outcome:
        double* cones
        Py_ssize_t* sets
        Py_ssize_t cone_count, set_count, visited, status
    Py_ssize_t cw_cone_room(const cw_sums* of)
    void cw_search_cone(const cw_sums* of, const double* cone, double* room, cw_outcome* out)

CROWDED, SHORT = CW_CROWDED, CW_SHORT


cdef inline void keep_largest(double* largest, Py_ssize_t m, double value) noexcept nogil:
    """Insert a value into `largest`, which holds the m largest so far, in descending order."""
    cdef Py_ssize_t place = m - 1
    if not value > largest[place]:
        return
    while place > 0 and value > largest[place - 1]:
        largest[place] = largest[place - 1]
        place -= 1
    largest[place] = value


cdef class SumSearch:
    cdef Brancher brancher
    cdef Py_ssize_t depth, m, n, c, stride
    cdef const Py_ssize_t[::1] units
    cdef double[:, ::1] vectors, most, help, sums, squares
    cdef double[::1] square_norms, errors, reaches
    cdef double tail
    cdef long long last_visit
    cdef public double short_of
    cdef public Py_ssize_t begun

    def __init__(self, Brancher brancher, Py_ssize_t depth, change, units, vectors, errors, tail):
        """Tabulate the bounds on the sums. `tail` is -inf if there are no other candidates."""
        self.brancher, self.depth, self.m = brancher, depth, brancher.size - depth
        self.units, self.tail, self.short_of = units, tail, INFINITY
        self.n, self.c = vectors.shape
        self.stride = self.n + CW_BLOCK
        squares = np.einsum("ij,ij->i", vectors, vectors)
        padded = np.zeros((self.c + 2, self.stride))
        padded[:, :self.n] = np.vstack([vectors.T, squares, errors])
        self.vectors, self.errors = padded[:self.c], padded[self.c + 1]
        self.square_norms = padded[self.c]
        reaches = np.append(np.sqrt(squares) + errors, np.full(CW_BLOCK + self.m + 1, tail))
        self.reaches = reaches = np.maximum.accumulate(reaches[::-1])[::-1].copy()
        most = np.zeros((self.m + 1, self.stride + 1))
        for r in range(self.m):
            most[r + 1] = most[r] + reaches[r:r + self.stride + 1]
        self.most = most
        self.update_help()
        self.sums = np.tile(change, (self.m + 1, 1))
        self.squares = np.empty((self.m + 1, CW_BLOCK))

    cdef update_help(self):
        """Tabulate the most that can be added to |sum + x[j]|, with r more to choose after j."""
        self.help = np.asarray(self.most)[:, 1:] + np.asarray(self.errors)

    def tighten(self, Py_ssize_t count, double error):
        """Improve the table, as the vectors are not parallel.

        |sum(x)|^2 adds, for each member, its square and twice its products with the later
        members. For the first `count` candidates, look up the largest such products.
        `error` is the largest error of all the others.
        """
        cdef Py_ssize_t m = self.m, j, k, r
        cdef double[::1] largest = np.empty(m), best = np.full(m + 1, -INFINITY)
        cdef double* dots = &self.squares[0, 0]
        cdef double norm, products
        best[0] = 0
        for r in range(1, m + 1):
            if self.most[r, count] >= 0:
                best[r] = self.most[r, count] ** 2
        with nogil:
            for j in range(count - 1, -1, -1):
                norm = sqrt(self.square_norms[j])
                for r in range(m):
                    largest[r] = norm * self.tail if self.tail >= 0 else -INFINITY
                k = j + 1
                while k < self.n and norm * self.reaches[k] > largest[m - 2]:
                    if cw_any_above(dots, &self.vectors[0, k], self.stride, self.c,
                                    &self.vectors[0, j], largest[m - 2]):
                        for r in range(min(<Py_ssize_t>CW_BLOCK, self.n - k)):
                            keep_largest(&largest[0], m - 1, dots[r])
                    k += CW_BLOCK
                self.brancher.poll((k - j) * self.c / 4.0)
                if self.brancher.stopped:
                    break
                error = max(error, self.errors[j])
                for r in range(m, 0, -1):
                    products = 0
                    for k in range(r - 1):
                        products += largest[k]
                    best[r] = max(best[r], best[r - 1] + self.square_norms[j] + 2 * products)
                    if best[r] >= 0:
                        self.most[r, j] = min(self.most[r, j], sqrt(best[r]) + r * error)
        self.update_help()

    def run(self, Py_ssize_t first, long long visits):
        """Search the sets that begin at `first` or later, for about so many visits.

        True if it got to the end. If not, `begun` is where to go on from, and `short_of` is
        finite if candidates down to that reach are needed.
        """
        cdef double length = sqrt(dot(&self.sums[0, 0], &self.sums[0, 0], self.c))
        cdef bint done
        self.last_visit, self.begun = self.brancher.visited + visits, first
        with nogil:
            done = self.walk(0, first, length * length, 0)
        if self.brancher.stopped and not done:
            self.brancher.open_bound = max(
                self.brancher.open_bound, length + self.most[self.m, self.begun]
            )
        return done

    cdef int walk(
        self, Py_ssize_t level, Py_ssize_t j, double square, double error
    ) except -1 nogil:
        cdef Py_ssize_t r = self.m - level, k, i, start = j
        cdef double* total = &self.sums[level, 0]
        cdef double* squares = &self.squares[level, 0]
        cdef double length = sqrt(max(square, 0.0))
        while j < self.n and length + error + self.most[r, j] >= self.brancher.bar:
            if cw_extend(squares, &self.vectors[0, j], self.stride, self.c, total, square,
                         &self.square_norms[j], &self.help[r - 1, j], self.brancher.bar - error):
                for k in range(j, min(j + CW_BLOCK, self.n)):
                    if squares[k - j] == -1:
                        continue
                    self.brancher.subset[self.depth + level] = self.units[k]
                    if level == 0:
                        self.begun = k
                    if r == 1:
                        self.evaluate()
                    else:
                        copy(total + self.c, total, self.c)
                        for i in range(self.c):
                            total[self.c + i] += self.vectors[i, k]
                        if not self.walk(level + 1, k + 1, squares[k - j], error + self.errors[k]):
                            return False
                    if self.brancher.stopped or self.brancher.visited > self.last_visit:
                        return False
            j += CW_BLOCK
        self.brancher.visited += min(j, self.n) - start
        self.brancher.poll(20 + (j - start) * self.c / 4.0)
        if length + error + r * self.tail >= self.brancher.bar:
            self.short_of = (self.brancher.bar - length - error) / r
            return False
        return True

    cdef int evaluate(self) except -1 nogil:
        cdef Py_ssize_t depth
        for depth in range(self.depth, self.brancher.size):
            if not self.brancher.descend_or_count(depth, self.brancher.subset[depth], 0):
                return 0
        return self.brancher.offer()


cdef class ConeSearch:
    """A search for the longest sum by its direction. See cones.h. Lengths must be near 1."""

    cdef cw_sums of
    cdef object arrays
    cdef double[:, ::1] room

    def __init__(self, const double[::1] change, const double[:, ::1] vectors,
                 const double[::1] errors, Py_ssize_t m, double tail, double spacing, int threads):
        cdef Py_ssize_t n = vectors.shape[0], c = vectors.shape[1]
        cdef Py_ssize_t stride = (n + CW_FLOATS - 1) // CW_FLOATS * CW_FLOATS
        lengths = np.linalg.norm(vectors, axis=1)
        memory = np.zeros((c + 2) * stride + 16, np.float32)
        columns = memory[-memory.ctypes.data % 64 // 4:][:(c + 2) * stride]
        columns.reshape(c + 2, stride)[:, :n] = np.vstack(
            [np.transpose(vectors), lengths, errors + CW_ROUNDING * (lengths + errors)]
        )
        cdef const float[::1] flat = columns
        self.arrays = columns, vectors, errors, change
        self.of = cw_sums(n, stride, c, m, &flat[0], &vectors[0, 0], &errors[0], &change[0], 0,
                          tail, spacing, 0, 0, 0, 0)
        self.room = np.empty((threads, cw_cone_room(&self.of)))

    def run(self, const double[:, ::1] cones, double bar, double haste, Py_ssize_t budget,
            Py_ssize_t most_steps, Py_ssize_t most_sets):
        """Search each cone for about `budget` values, all against the same bar.

        Returns the cones left open, the sets to evaluate, the number of cones and sets visited,
        and a (status, cone) for each listing that failed.
        """
        cdef Py_ssize_t count = cones.shape[0], threads = self.room.shape[0], k
        cdef cw_outcome out  # each thread has its own
        left = np.empty((count, CW_LEVELS + 2, cones.shape[1]))
        sets = np.empty((count, most_sets * self.of.m), np.intp)
        tallies = np.empty((4, count), np.intp)
        cdef double[:, ::1] left_view = left.reshape(count, -1)
        cdef Py_ssize_t[:, ::1] sets_view = sets, tally = tallies
        self.of.bar, self.of.haste, self.of.budget = bar, haste, budget
        self.of.most_steps, self.of.most_sets = most_steps, most_sets
        for k in prange(count, nogil=True, num_threads=threads, schedule="dynamic"):
            out = cw_outcome(&left_view[k, 0], &sets_view[k, 0], 0, 0, 0, 0)
            cw_search_cone(&self.of, &cones[k, 0], &self.room[threadid(), 0], &out)
            tally[0, k] = out.cone_count
            tally[1, k] = out.set_count
            tally[2, k] = out.visited
            tally[3, k] = out.status
        cone_counts, set_counts, visits, status = tallies
        return (
            left[:, ::-1][np.arange(CW_LEVELS + 2)[::-1] < cone_counts[:, None]],
            sets.reshape(count, most_sets, -1)[np.arange(most_sets) < set_counts[:, None]],
            int(visits.sum()),
            list(zip(status[status > 0].tolist(), left[status > 0, 0])),
        )
