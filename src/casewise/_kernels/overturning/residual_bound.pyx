"""Parts of the bound on how far trimming can lower a residual sum of squares."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from casewise._kernels.common.linalg cimport (
    WORK_PER_ROW, add_gram, clear, copy, dot, eigenvalues, multiply, take, trace,
)

cdef double MOST_SHARE = 0.999  # of a direction's information; beyond it, rounding is not bounded

cdef enum:
    FIRST_STEPS = 9  # of `Shell.tighten`, after which a step has less weight
    MOST_UNSORTED = 96  # values, whose largest are found faster than NumPy can be called


cdef extern from "residual_bound.h" nogil:
    enum:
        CW_MOST_RANKED
    void cw_largest(const double* values, Py_ssize_t n, double* out, Py_ssize_t size)
    double cw_multiples(
        const double* sizes, const double* debits, const double* reaches, const double* spreads,
        Py_ssize_t n, double price, double* out,
    )


cdef inline void sift(double* heap, Py_ssize_t size, Py_ssize_t at, double value) noexcept nogil:
    """Sink `value` from place `at` of a heap whose least value is first."""
    cdef Py_ssize_t child = 2 * at + 1
    while child < size:
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[at], at, child = heap[child], child, 2 * child + 1
    heap[at] = value


cdef void largest_by_heap(
    const double* values, Py_ssize_t n, double* heap, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double least
    for i in range(size - 1, -1, -1):
        sift(heap, size, i, values[i])
    for i in range(size, n):
        if values[i] > heap[0]:
            sift(heap, size, 0, values[i])
    for i in range(size - 1, 0, -1):
        least = heap[0]
        sift(heap, i, 0, heap[i])
        heap[i] = least


def largest_sums(
    const double[::1] values, const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] places,
    double[::1] out,
):
    """Fill run j of `out`, by `places`, with the sums of the 1, 2, ... largest values of run j."""
    cdef Py_ssize_t j, i, n, size
    cdef double* sums
    with nogil:
        for j in range(offsets.shape[0] - 1):
            sums, n, size = &out[places[j]], offsets[j + 1] - offsets[j], places[j + 1] - places[j]
            if n <= min(<Py_ssize_t>CW_MOST_RANKED, 16 * size):
                cw_largest(&values[offsets[j]], n, sums, size)
            else:
                largest_by_heap(&values[offsets[j]], n, sums, size)
            for i in range(1, size):
                sums[i] += sums[i - 1]


def concave_slopes(const double[::1] sums, const Py_ssize_t[::1] places, double[::1] out):
    """Fill the steps of the least concave function above each run of `sums`, starting from zero."""
    cdef Py_ssize_t j, i, first, start, k
    cdef double slope
    with nogil:
        for j in range(places.shape[0] - 1):
            first = places[j]
            for i in range(first, places[j + 1]):
                start, slope = i, sums[i] - (sums[i - 1] if i > first else 0)
                while start > first and out[start - 1] < slope:
                    start -= 1
                    slope = (sums[i] - (sums[start - 1] if start > first else 0)) / (i + 1 - start)
                for k in range(start, i + 1):
                    out[k] = slope


cdef void find_multiples(
    const double* sizes, const double* debits, const double* reaches, const double* spreads,
    Py_ssize_t n, double count, double* out,
) noexcept nogil:
    """Find the multiple of its squared move to charge each unit.

    A unit whose fit moves by s gains (size + s)^2 - debit - price, if that is positive. `out` gets
    the slope at s = spread of that gain's concave hull in s^2, for s up to the reach. The price is
    that at which `count` units are expected to gain.
    """
    cdef Py_ssize_t i
    cdef double low = 0, high = 0, price
    for i in range(n):
        high = max(high, (sizes[i] + reaches[i]) ** 2 - debits[i])
    for _ in range(30):
        price = (low + high) / 2 if low else high / 4
        if cw_multiples(sizes, debits, reaches, spreads, n, price, out) > count:
            low = price
        else:
            high = price
        if high - low < 0.01 * high:
            break


cdef class Gains:
    """One column's terms: a unit whose fit moves by s gains at most (size + s)^2 - debit.

    A change of length 1 moves a unit by its reach at the most. The first `in_levels` units have a
    level, and `slopes` turns their gains at a radius into terms that bound the levels' gains.
    No gain below `floor` is among the `most` largest at any radius.
    """

    cdef const double[::1] sizes, debits, reaches
    cdef double[::1] values
    cdef object work, slopes  # `work` is the array of the `values`
    cdef Py_ssize_t most, in_levels
    cdef double floor

    def __init__(self, sizes, debits, reaches, most, floor, in_levels, slopes):
        self.sizes, self.debits, self.reaches, self.most = sizes, debits, reaches, most
        self.floor, self.in_levels, self.slopes = floor, in_levels, slopes
        self.values = self.work = np.empty(len(sizes) + 1)

    cdef int fill_sums(self, Py_ssize_t n, double radius, double* sums) except -1:
        """Bound the total gain of 0, 1, ... units, given the gains of n units in `values`."""
        cdef Py_ssize_t i, first = 0, count = 0, size
        cdef double* values = &self.values[0]
        cdef double value
        if self.in_levels:
            slopes = self.slopes(self.work[: self.in_levels], radius)
            first = self.in_levels - len(slopes)
            self.work[first : self.in_levels] = slopes
        for i in range(first, n):
            value = values[i]
            values[count] = value if value == value else INFINITY
            count += not value <= 0
        size = min(count, self.most)
        if count <= MOST_UNSORTED:
            cw_largest(values, count, sums + 1, size)
        else:
            if count > 2 * size + MOST_UNSORTED:
                self.work[:count].partition(count - size - 1)
                self.work[count - size : count].sort()
            else:
                self.work[:count].sort()
            for i in range(size):
                sums[i + 1] = values[count - 1 - i]
        sums[0] = 0
        for i in range(self.most):
            sums[i + 1] = sums[i] + (sums[i + 1] if i < size else 0)
        return 0


cdef class Shell:
    """The bounds at one radius: `gains[k]` is at least G(radius) for k units.

    Only the `active` units can be among those that gain most. A `wider` shell has them all.
    """

    cdef readonly double radius
    cdef readonly object gains, active
    cdef readonly set tried  # the sizes for which it has been tightened
    cdef Gains terms
    cdef double[::1] sums
    cdef Py_ssize_t[::1] units
    cdef Py_ssize_t count

    def __init__(self, Gains terms, double radius, Shell wider=None):
        cdef Py_ssize_t n = terms.sizes.shape[0] if wider is None else wider.count, count = 0, i, u
        cdef const Py_ssize_t* among = NULL if wider is None else &wider.units[0]
        cdef double gain, least = terms.floor * (1 - 1e-9)
        self.terms, self.radius, self.tried = terms, radius, set()
        self.units = units = np.empty(n + 1, np.intp)
        self.sums = self.gains = np.empty(terms.most + 1)
        with nogil:
            for i in range(n):
                u = among[i] if among else i
                gain = (terms.sizes[u] + radius * terms.reaches[u]) ** 2 - terms.debits[u]
                self.units[count], terms.values[count] = u, gain
                count += (gain >= least) | (i < terms.in_levels)
        self.count, self.active = count, units[:count]
        terms.fill_sums(count, radius, &self.sums[0])

    def tighten(
        self, const double[:, ::1] rows, const Py_ssize_t[::1] offsets, double[:, ::1] direction,
        Py_ssize_t size, double wanted, Py_ssize_t steps, keep_going,
    ):
        """Lower the bounds, by using the fact that the units' squared moves sum to at most R^2.

        Each unit is charged a multiple of its squared move, and the charges sum to at most R^2
        times an eigenvalue. Any multiples give a bound; these approach the best for `size` units,
        until that is below `wanted`. The active units have these `rows`, by `offsets`.
        `direction` is the covariance of the worst changes, and is updated.
        """
        cdef Gains terms = self.terms
        cdef Py_ssize_t n = self.count, m = rows.shape[0], d = rows.shape[1], step, i, j, a, charged
        cdef double[::1] space = np.empty(
            6 * n + (m + 4 * d + WORK_PER_ROW + 1) * d + terms.most + 1
        )
        cdef double* pool = &space[0]
        cdef double* sizes = take(&pool, n)
        cdef double* debits = take(&pool, n)
        cdef double* reaches = take(&pool, n)
        cdef double* spreads = take(&pool, n)
        cdef double* latest = take(&pool, n)
        cdef double* multiples = take(&pool, n)
        cdef double* products = take(&pool, m * d)
        cdef double* gram = take(&pool, d * d)
        cdef double* mean = take(&pool, d * d)
        cdef double* half = take(&pool, d * d)
        cdef double* power = take(&pool, d * d)
        cdef double* sums = take(&pool, terms.most + 1)
        cdef double* worst = &direction[0, 0]
        cdef double radius = self.radius, total, weight, root, move
        cdef bint solved
        clear(multiples, n)
        clear(mean, d * d)
        for i in range(n):
            sizes[i], debits[i] = terms.sizes[self.units[i]], terms.debits[self.units[i]]
            reaches[i] = radius * terms.reaches[self.units[i]]
        for step in range(steps):
            if not keep_going():
                break
            weight = max(1.0 / (step + 1), 0.5 if step < FIRST_STEPS else 0.15)
            with nogil:
                multiply(False, False, m, d, d, &rows[0, 0], d, worst, d, 0, products)
                for i in range(n):
                    j = offsets[i]
                    total = dot(products + j * d, &rows[0, 0] + j * d, (offsets[i + 1] - j) * d)
                    spreads[i] = min(radius * sqrt(fabs(total)), reaches[i])
                find_multiples(sizes, debits, reaches, spreads, n, size, latest)
                charged = 0
                for i in range(n):
                    multiples[i] += weight * (latest[i] - multiples[i])
                    if latest[i] != 0:
                        root = sqrt(latest[i])
                        for j in range(offsets[i], offsets[i + 1]):
                            for a in range(d):
                                products[charged * d + a] = root * rows[j, a]
                            charged += 1
                clear(gram, d * d)
                add_gram(products, charged, d, d, gram)
                multiply(False, False, d, d, d, gram, d, worst, d, 0, half)
                multiply(False, False, d, d, d, half, d, gram, d, 0, power)
                total = trace(power, d)
                if not 0 < total < INFINITY:
                    break
                for i in range(d * d):
                    mean[i] += weight * (gram[i] - mean[i])
                    worst[i] = 0.97 * power[i] / total
                for i in range(d):
                    worst[i * d + i] += 0.03 / d
                if step % 3 != 2:
                    continue
                for i in range(n):
                    move = reaches[i]
                    if multiples[i] > 1:
                        move = min(move, sizes[i] / (multiples[i] - 1))
                    terms.values[i] = (sizes[i] + move) ** 2 - multiples[i] * move**2 - debits[i]
                copy(half, mean, d * d)
                solved = eigenvalues(half, d, pool, pool + d)
            if not solved:
                break
            terms.fill_sums(n, radius, sums)
            for i in range(terms.most + 1):
                total = sums[i] + pool[d - 1] * (1 + 1e-9) * radius**2
                if total < self.sums[i]:
                    self.sums[i] = total
            if self.sums[size] < wanted:
                break


cdef class Pieces:
    """The maximum of G(R) - R^2 beyond the widest of some shells, and between each two of them.

    For k units, `lengths[k]` bounds the column's length, and `shares[k]` their share of any
    direction's information. Those and the list of `shells`, widest first, may change between calls.
    """

    cdef list shells
    cdef const double[::1] lengths, shares
    cdef double rounding

    def __init__(self, shells, lengths, shares, rounding):
        self.shells, self.lengths, self.shares, self.rounding = shells, lengths, shares, rounding

    cdef double _piece(self, Py_ssize_t place, Py_ssize_t k) noexcept:
        cdef Shell wide, narrow = <Shell>self.shells[place]
        cdef double share = self.shares[k] + self.rounding, length = self.lengths[k]
        cdef double value = INFINITY, at, slope
        if place:
            wide = <Shell>self.shells[place - 1]
            value = narrow.sums[k] + self.rounding * narrow.radius**2
            slope = wide.sums[k] + self.rounding * wide.radius**2 - value
            slope /= wide.radius - narrow.radius
            at = min(max(slope / 2, narrow.radius), wide.radius)
            value += slope * (at - narrow.radius) - at**2
        elif self.shares[k] < MOST_SHARE and share < 1:
            at = max(narrow.radius, length * sqrt(share) / max(1 - share, 1e-9))
            value = (length + sqrt(share) * at) ** 2 - at**2
        return value if value == value else INFINITY

    def worst(self, Py_ssize_t size):
        """Return the place of the first of the highest pieces for `size` units, and its height."""
        cdef Py_ssize_t place, worst = 0
        cdef double value, highest = -INFINITY
        for place in range(len(self.shells)):
            value = self._piece(place, size)
            if value > highest:
                worst, highest = place, value
        return worst, highest

    def falls(self):
        """Return the bound on the fall from removing at most 0, 1, ... units."""
        bounds = np.empty(self.lengths.shape[0])
        cdef double[::1] out = bounds
        cdef Py_ssize_t place, k
        cdef double highest, least = INFINITY
        for k in range(out.shape[0] - 1, -1, -1):
            highest = -INFINITY
            for place in range(len(self.shells)):
                highest = max(highest, self._piece(place, k))
            out[k] = least = min(least, highest)
        return bounds
