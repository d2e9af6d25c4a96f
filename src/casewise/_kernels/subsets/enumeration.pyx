"""The distance of every subset, in the order of itertools.combinations."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport NAN, signbit, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memmove

from casewise._kernels.subsets.downdate cimport Walker
from casewise._kernels.common.linalg cimport (
    MAX_INFLATION, add_scaled, clear, copy, dot, identity_plus, multiply,
)


cdef extern from "enumeration.h" nogil:
    const int CW_BLOCK
    bint cw_pairs(double* out, const double* table, Py_ssize_t stride, Py_ssize_t p, Py_ssize_t c,
                  double with_hat, Py_ssize_t i, Py_ssize_t j, Py_ssize_t n, double distance,
                  double least_pivot, double scale)
    ctypedef struct cw_triples:
        Py_ssize_t n, stride
        const double* hat
        const double* leverage
        const double* resid
        const double* pull
        double* table
    enum:
        CW_TRIPLE_ARRAYS
    bint cw_fill_triples(const cw_triples* of, Py_ssize_t i, Py_ssize_t second, Py_ssize_t skipped,
                         double* out, Py_ssize_t count, double most_inflation)

cdef enum:
    # A tile of the table stays in the first-level cache while a band of first members uses it.
    TILE = 256
    BAND = 32


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    """Round n up to an odd number of cache lines, so that rows fall in different cache sets."""
    return 8 * ((n + 7) // 8 | 1)


cdef ending_on_lines(Py_ssize_t count, Py_ssize_t n):
    """Return zeros in rows that each end on a cache line. The last n are used, and 7 more read."""
    cdef Py_ssize_t stride = padded(n + 7)
    memory = np.zeros(count * stride + 7)
    return memory[-memory.ctypes.data % 64 // 8:][:count * stride].reshape(count, stride)


cdef class Enumerator(Walker):
    """One thread's walk. Where each unit is one row, the last two depths run in vector form."""

    cdef Py_ssize_t size, units, known, extra
    cdef bint single_rows
    cdef double scale
    cdef Py_ssize_t[::1] subset
    cdef double[::1] table, matrix, change, excess
    cdef double[:, ::1] shared, triple_table  # what `triples` points to
    cdef cw_triples triples

    def prepare(self, bint single_rows, double scale):
        self.size, self.units = self.states.shape[0] - 1, self.usable.shape[0]
        self.single_rows, self.scale = single_rows and self.size >= 2, scale
        self.subset = np.empty(self.size, np.intp)
        self.extra = self.c if self.contrasted else min(self.size - 2, self.p)
        height = self.single_rows * (self.p + self.extra + 4)
        table = np.zeros(height * (self.units + 24) + 2 * CW_BLOCK)
        self.excess = np.empty(self.p * self.p)
        self.table = table[-table.ctypes.data % 64 // 8:]
        self.matrix = np.empty((self.p + 1) * (2 * self.p + 2))
        self.change = np.empty(self.c)

    def use_hat_matrix(self, Enumerator other):
        """Prepare for triples of rows, with at most one contrast. `other` shares its hat matrix."""
        cdef Py_ssize_t n = self.units, first = padded(n + 7) - n
        cdef cw_triples* of = &self.triples
        if other is self:
            rows, shared = np.asarray(self.rows)[:n], ending_on_lines(n + 3, n)
            design, used = rows[:, :self.p], shared[:, first:]
            np.matmul(design, design.T.copy(), out=used[:n])
            used[n] = used.diagonal()
            used[n + 1] = np.where(self.usable, rows[:, self.p] * sqrt(self.scale), np.nan)
            if self.contrasted:
                used[n + 2] = design @ np.asarray(self.contrasts)[:, 0]
            self.shared = shared
        self.shared, self.triple_table = other.shared, ending_on_lines(CW_TRIPLE_ARRAYS, n)
        of.n, of.stride, of.table = n, first + n, &self.triple_table[0, first]
        of.hat, of.leverage = &self.shared[0, first], &self.shared[n, first]
        of.resid, of.pull = &self.shared[n + 1, first], NULL
        if self.contrasted:
            of.pull = &self.shared[n + 2, first]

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
        """Move to the next subset that differs at or before `depth`."""
        cdef Py_ssize_t later
        while depth > 0 and self.subset[depth] == self.units - self.size + depth:
            depth -= 1
        self.choose(depth, self.subset[depth] + 1)
        for later in range(depth + 1, self.size):
            self.subset[later] = self.subset[later - 1] + 1

    cdef void columns_of_table(self, double* out) noexcept nogil:
        """Fill the matrix that takes a row [q e] to its w, y, r and u in the table of cw_pairs.

        With no contrasts z = T w, and T'T - I has a rank of at most the rows deleted so far. Its
        pivoted Cholesky factor then gives a y that is much shorter than z.
        """
        cdef Py_ssize_t p = self.p, width = p + 1, i, j, k, pivot
        cdef const double* root = &self.states[self.size - 2, 0]
        cdef double* excess = &self.excess[0]
        cdef double* column = &self.work[0, 0]
        cdef double* y = out + p * width
        cdef double* u = y + (self.extra + 1) * width
        cdef double floor = 1e-15 * self.inflation(self.size - 2)
        clear(out, (p + self.extra + 2) * width)
        for i in range(p):
            for j in range(p):
                out[j * width + i] = root[i * p + j]
        copy(u - width, root + p * p, p)
        u[-1] = 1
        if self.contrasted:
            multiply(False, True, p, p, p, root, p, root, p, 0, excess)
            for i in range(p):
                self.project(excess + i * p, column)
                u[i] = dot(column, &self.change[0], self.c)
                for k in range(self.c):
                    y[k * width + i] = column[k]
            return
        multiply(False, False, 1, p, p, &self.change[0], p, root, p, 0, column)
        multiply(False, True, 1, p, p, column, p, root, p, 0, u)
        multiply(True, False, p, p, p, root, p, root, p, 0, excess)
        identity_plus(excess, -1, excess, p)  # the negative of what is factored
        for k in range(self.extra):
            pivot = 0
            for i in range(p):
                pivot = i if excess[i * width] < excess[pivot * width] else pivot
            if not -excess[pivot * width] > floor:
                break
            clear(column, p)
            add_scaled(column, 1 / sqrt(-excess[pivot * width]), excess + pivot * p, p)
            for i in range(p):
                add_scaled(excess + i * p, column[i], column, p)
                y[k * width + i] = dot(root + i * p, column, p)

    cdef double tabulate(self, Py_ssize_t first, Py_ssize_t n) noexcept nogil:
        """Fill the table of cw_pairs for n rows from `first`, and return the distance so far."""
        cdef Py_ssize_t p = self.p, c = self.extra, stride = padded(n), i, j
        cdef double* table = &self.table[0]
        cdef double* sums = table + (p + c + 2) * stride
        cdef double* total
        cdef double distance = self.distance(self.size - 2, &self.change[0])
        self.columns_of_table(&self.matrix[0])
        multiply(False, True, p + c + 2, n, p + 1, &self.matrix[0], p + 1, &self.rows[first, 0],
                 p + 1, 0, table)
        for i in range(p + c + 1, 0, -1):
            memmove(table + i * stride, table + i * n, n * sizeof(double))
        clear(sums, 2 * stride)
        for i in range(p + c):
            total = sums if i < p else sums + stride
            for j in range(n):
                total[j] += table[i * stride + j] * table[i * stride + j]
        add_scaled(sums + stride, not self.contrasted, sums, n)
        for j in range(n):
            if not self.usable[first + j]:
                table[(p + c) * stride + j] = NAN
                sums[j] = 0
        return distance

    cdef Py_ssize_t fill_pairs(self, double* out, Py_ssize_t most) noexcept nogil:
        """Vary the last two members, from the present subset on. Returns how many were done."""
        cdef Py_ssize_t depth = self.size - 2, first = self.subset[depth], n = self.units - first
        cdef Py_ssize_t skipped = self.subset[depth + 1] - first - 1, band = 0, tile, i, j, stop, k
        cdef Py_ssize_t count = min(most, n * (n - 1) // 2 - skipped), place
        cdef double distance, least_pivot
        if self.triples.n and self.triples.leverage[self.subset[0]] < 0.5:
            self.fill_triples(out, skipped, count)
            return count
        if not self.reach(depth):
            for k in range(count):
                out[k] = NAN
            return count
        distance = self.tabulate(first, n)
        least_pivot = min(1.0 / MAX_INFLATION * self.inflation(depth), 0.5)
        while band < n - 1 and band * (2 * n - band - 1) // 2 - skipped < count:
            tile = band - band % TILE
            while tile < n:
                for i in range(band, min(band + BAND, n - 1)):
                    place = i * (2 * n - i - 1) // 2 - skipped - i - 1  # of the pair (i, 0)
                    j, stop = max(tile, i + 1, -place), min(tile + TILE, n, count - place)
                    if j < stop and cw_pairs(out + place + j, &self.table[0], padded(n), self.p,
                                             self.extra, not self.contrasted, i, j, stop - j,
                                             distance, least_pivot, self.scale):
                        self.choose(depth, first + i)
                        for k in range(j, stop):
                            if out[place + k] < 0:
                                self.choose(depth + 1, first + k)
                                out[place + k] = self.exact()
                tile += TILE
            band += BAND
        return count

    cdef void fill_triples(self, double* out, Py_ssize_t skipped, Py_ssize_t count) noexcept nogil:
        """Do the work of `fill_pairs` for triples, from the hat matrix."""
        cdef Py_ssize_t second = self.subset[1], k
        cdef Py_ssize_t stop = self.units - 1 - second - skipped
        if not cw_fill_triples(&self.triples, self.subset[0], second, skipped, out, count,
                               MAX_INFLATION):
            return
        for k in range(count):
            if signbit(out[k]):
                while k >= stop:
                    second += 1
                    stop += self.units - 1 - second
                    self.choose(1, second)
                self.choose(2, self.units - stop + k)
                out[k] = self.exact()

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
    """Fill chunk k of `out` from the subset starts[k] on. Each thread has its own enumerator."""
    cdef Py_ssize_t k, threads = len(enumerators)
    cdef void** by_thread = <void**>malloc(threads * sizeof(void*))
    if by_thread == NULL:
        raise MemoryError
    for k in range(threads):
        by_thread[k] = <void*>enumerators[k]
    for k in prange(starts.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        (<Enumerator>by_thread[threadid()]).fill(
            &starts[k, 0], &out[k * chunk], min(chunk, out.shape[0] - k * chunk)
        )
    free(by_thread)
