"""Parts of the bound on how far trimming can lower a residual sum of squares."""

from libc.math cimport fmax, fmin


cdef extern from "residual_bound.h" nogil:
    enum:
        CW_MOST_RANKED
    void cw_largest(const double* values, Py_ssize_t n, double* out, Py_ssize_t size)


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


cdef double shares(
    const double* sizes, const double* debits, const double* reaches, const double* spreads,
    Py_ssize_t n, double price, double* out,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0, tangent, at, gain
    for i in range(n):
        out[i] = 0
        if (sizes[i] + reaches[i]) ** 2 <= debits[i] + price or spreads[i] <= 0:
            continue
        tangent = fmax(debits[i] + price - sizes[i] * sizes[i], 0) / (sizes[i] + 1e-150)
        tangent = fmin(tangent, reaches[i])
        at = fmax(tangent, spreads[i])
        gain = (sizes[i] + at) ** 2 - debits[i] - price
        if gain > 0:
            total += (spreads[i] / at) ** 2
            out[i] = 1 + sizes[i] / at if spreads[i] > tangent else gain / (at * at)
    return total


def multipliers(
    const double[::1] sizes, const double[::1] debits, const double[::1] reaches,
    const double[::1] spreads, double count, double[::1] out,
):
    """Find the multiple of its squared move to charge each unit.

    A unit whose fit moves by s gains (size + s)^2 - debit - price, if that is positive. `out` gets
    the slope at s = spread of that gain's concave hull in s^2, for s up to the reach. The price is
    that at which `count` units are expected to gain.
    """
    cdef Py_ssize_t n = sizes.shape[0], i
    cdef double low = 0, high = 0, price
    with nogil:
        for i in range(n):
            high = fmax(high, (sizes[i] + reaches[i]) ** 2 - debits[i])
        for _ in range(30):
            price = (low + high) / 2 if low else high / 4
            if shares(&sizes[0], &debits[0], &reaches[0], &spreads[0], n, price, &out[0]) > count:
                low = price
            else:
                high = price
            if high - low < 0.01 * high:
                break
