"""The distance of every subset, in the order of itertools.combinations."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport NAN
from libc.stdlib cimport free, malloc

from casewise._kernels.downdate cimport Walker
from casewise._kernels.linalg cimport add_scaled, clear, multiply


cdef extern from "enumeration.h" nogil:
    const int CW_LANES
    bint cw_pairs(double* out, const double* table, Py_ssize_t stride, Py_ssize_t p, Py_ssize_t c,
                  Py_ssize_t i, Py_ssize_t j, Py_ssize_t n, double distance, double least_pivot,
                  double scale)


cdef class Enumerator(Walker):
    """One thread's walk. Where each unit is one row, the last two depths run in vector form."""

    cdef Py_ssize_t size, units, known
    cdef bint single_rows
    cdef double scale
    cdef Py_ssize_t[::1] subset
    cdef double[::1] table, matrix, change

    def prepare(self, bint single_rows, double scale):
        self.size, self.units = self.states.shape[0] - 1, self.usable.shape[0]
        self.single_rows, self.scale = single_rows and self.size >= 2, scale
        self.subset = np.empty(self.size, np.intp)
        self.table = np.zeros(self.single_rows * (self.p + self.c + 4) * self.units + CW_LANES)
        self.matrix = np.empty((self.p + 1) * (self.p + self.c + 1))
        self.change = np.empty(self.c)

    cdef bint reach(self, Py_ssize_t depth) noexcept nogil:
        """Bring the path to `depth`, reusing the `known` depths."""
        while self.known < depth:
            if not self.descend(self.known, self.subset[self.known]):
                return False
            self.known += 1
        return True

    cdef double exact(self) noexcept nogil:
        if not self.reach(self.size):
            return NAN
        return self.scale * self.distance(self.size, &self.change[0])

    cdef inline void choose(self, Py_ssize_t depth, Py_ssize_t unit) noexcept nogil:
        self.subset[depth] = unit
        self.known = min(self.known, depth)

    cdef void advance(self, Py_ssize_t depth) noexcept nogil:
        """To the next subset that differs at or before `depth`."""
        cdef Py_ssize_t later
        while depth > 0 and self.subset[depth] == self.units - self.size + depth:
            depth -= 1
        self.choose(depth, self.subset[depth] + 1)
        for later in range(depth + 1, self.size):
            self.subset[later] = self.subset[later - 1] + 1

    cdef double tabulate(self, Py_ssize_t first, Py_ssize_t n) noexcept nogil:
        """Fill the table of cw_pairs for n rows from `first`, and return the distance so far."""
        cdef Py_ssize_t p = self.p, c = self.c, i, j
        cdef double* table = &self.table[0]
        cdef double* sums = table + (p + c + 1) * n
        cdef double distance = self.distance(self.size - 2, &self.change[0])
        self.transform(self.size - 2, &self.matrix[0])
        multiply(True, True, p + c + 1, n, p + 1, &self.matrix[0], p + c + 1, &self.rows[first, 0],
                 p + 1, 0, table)
        clear(sums, 3 * n)
        for i in range(p):
            for j in range(n):
                sums[j] += table[i * n + j] * table[i * n + j]
        for i in range(c):
            add_scaled(sums + n, self.change[i], table + (p + i) * n, n)
            for j in range(n):
                sums[2 * n + j] += table[(p + i) * n + j] * table[(p + i) * n + j]
        for j in range(n):
            if not self.usable[first + j]:
                table[(p + c) * n + j] = NAN
                sums[j] = 0
        return distance

    cdef Py_ssize_t fill_pairs(self, double* out, Py_ssize_t most) noexcept nogil:
        """Vary the last two members, from the present subset on. Returns how many were done."""
        cdef Py_ssize_t depth = self.size - 2, first = self.subset[depth], n = self.units - first
        cdef Py_ssize_t i = 0, j = self.subset[depth + 1] - first, done = 0, count, k
        cdef bint estimable = self.reach(depth)
        cdef double distance = 0, least_pivot = 0
        if estimable:
            distance = self.tabulate(first, n)
            least_pivot = min(1e-4 * self.stretch(depth), 0.5)
        while done < most and j < n:
            count = min(n - j, most - done)
            if not estimable:
                for k in range(count):
                    out[done + k] = NAN
            elif cw_pairs(out + done, &self.table[0], n, self.p, self.c, i, j, count, distance,
                          least_pivot, self.scale):
                self.choose(depth, first + i)
                for k in range(count):
                    if out[done + k] < 0:
                        self.choose(depth + 1, first + j + k)
                        out[done + k] = self.exact()
            done += count
            i += 1
            j = i + 1
        return done

    cdef void fill(self, const Py_ssize_t* start, double* out, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t done = 0, depth
        for depth in range(self.size):
            self.choose(depth, start[depth])
        while True:
            if self.single_rows:
                done += self.fill_pairs(out + done, count - done)
            else:
                out[done] = self.exact()
                done += 1
            if done == count:
                return
            self.advance(self.size - 3 if self.single_rows else self.size - 1)


def fill(list enumerators, const Py_ssize_t[:, ::1] starts, Py_ssize_t chunk, double[::1] out):
    """Chunk k of `out` begins at the subset starts[k]. There is an enumerator for each thread."""
    cdef Py_ssize_t k, threads = len(enumerators)
    cdef void** own = <void**>malloc(threads * sizeof(void*))
    if own == NULL:
        raise MemoryError
    for k in range(threads):
        own[k] = <void*>enumerators[k]
    for k in prange(starts.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        (<Enumerator>own[threadid()]).fill(
            &starts[k, 0], &out[k * chunk], min(chunk, out.shape[0] - k * chunk)
        )
    free(own)
