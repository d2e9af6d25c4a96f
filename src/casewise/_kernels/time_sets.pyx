"""The best sets of times to delete from every subject of a growth curve model.

Deleting the times J changes the whitened coefficients by R[J]' inv(M[J, J]) A[J], and adds
A[J]' inv(M[J, J]) A[J] to their covariance, where M = P - A A'. So a walk over subsets is a
Cholesky elimination, one time at each depth, and the subjects' side never enters.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint64_t

from casewise._kernels.linalg cimport clear, copy, dot


cdef struct Kept:
    # For each thread and row, the `top` smallest values, ascending, and their sets.
    double* values
    uint64_t* masks
    Py_ssize_t rows, top


cdef struct Walk:
    # A state is the change (g x v), the loss, and a row [M R A] for each of the q times.
    Py_ssize_t q, g, v, width, state_size, deepest, thread
    double sign
    const double* floors
    const unsigned char* wanted
    Kept best, lost


cdef inline void record(
    Kept* kept, Py_ssize_t thread, Py_ssize_t row, double value, uint64_t mask
) noexcept nogil:
    cdef double* values = kept.values + (thread * kept.rows + row) * kept.top
    cdef uint64_t* masks = kept.masks + (thread * kept.rows + row) * kept.top
    cdef Py_ssize_t place = kept.top
    while place > 0 and (
        value < values[place - 1] or (value == values[place - 1] and mask < masks[place - 1])
    ):
        if place < kept.top:
            values[place], masks[place] = values[place - 1], masks[place - 1]
        place -= 1
    if place < kept.top:
        values[place], masks[place] = value, mask


cdef inline bint delete_time(
    Walk* walk, const double* state, Py_ssize_t j, double* out, bint go_on
) noexcept nogil:
    cdef Py_ssize_t q = walk.q, g = walk.g, v = walk.v, head = g * v + 1, i, k
    cdef const double* row = state + head + j * walk.width
    cdef const double* own = row + q + g
    cdef double inverse, factor
    if not row[j] > walk.floors[j]:
        return False
    inverse = 1 / row[j]
    for i in range(g):
        factor = row[q + i] * inverse
        for k in range(v):
            out[i * v + k] = state[i * v + k] + factor * own[k]
    out[head - 1] = state[head - 1] + dot(own, own, v) * inverse if g == 0 else 0
    if go_on:
        for i in range(j + 1, q):
            factor = row[i] * inverse
            for k in range(i, walk.width):
                out[head + i * walk.width + k] = state[head + i * walk.width + k] - factor * row[k]
    return True


cdef inline double value_of(Walk* walk, const double* state) noexcept nogil:
    return walk.sign * (dot(state, state, walk.g * walk.v) + state[walk.g * walk.v])


cdef void extend(
    Walk* walk, double* state, Py_ssize_t first, Py_ssize_t size, uint64_t mask
) noexcept nogil:
    cdef double* child = state + walk.state_size
    cdef Py_ssize_t j
    cdef bint go_on
    for j in range(first, walk.q):
        go_on = size + 1 < walk.deepest and j + 1 < walk.q
        if not delete_time(walk, state, j, child, go_on):
            record(&walk.lost, walk.thread, 0, size + 1, mask | (<uint64_t>1 << j))
            continue
        if walk.wanted[size + 1]:
            record(&walk.best, walk.thread, size + 1, value_of(walk, child),
                   mask | (<uint64_t>1 << j))
        if go_on:
            extend(walk, child, j + 1, size + 1, mask | (<uint64_t>1 << j))


cdef void search_from(
    Walk walk, Py_ssize_t thread, const double* table, Py_ssize_t settled, uint64_t mask,
    double* state,
) noexcept nogil:
    cdef Py_ssize_t size = 0, j
    walk.thread = thread
    clear(state, walk.g * walk.v + 1)
    copy(state + walk.g * walk.v + 1, table, walk.q * walk.width)
    for j in range(settled):
        if mask >> j & 1:
            if size == walk.deepest:
                return
            if not delete_time(&walk, state, j, state + walk.state_size, True):
                if mask >> j == 1:  # the longer masks repeat this set
                    record(&walk.lost, thread, 0, size + 1, mask)
                return
            state += walk.state_size
            size += 1
    if walk.wanted[size]:
        record(&walk.best, thread, size, value_of(&walk, state), mask)
    if size < walk.deepest:
        extend(&walk, state, settled, size, mask)


def search(
    const double[:, ::1] table, Py_ssize_t g, const double[::1] floors,
    const unsigned char[::1] wanted, double sign, Py_ssize_t settled, Py_ssize_t first,
    Py_ssize_t stop, double[:, :, ::1] values, uint64_t[:, :, ::1] masks,
    double[::1] lost_sizes, uint64_t[::1] lost, int threads,
):
    """Visit the sets whose first `settled` times are those of the bit masks first to stop.

    `table` is [M R A], R having g columns; with none the value is the loss, not the distance.
    values[thread, size] keeps the smallest of sign * value. A set whose pivot is below its
    floor ends its branch, and each thread keeps the smallest such sets in its part of `lost`.
    """
    cdef Py_ssize_t q = table.shape[0], width = table.shape[1], mask
    cdef Walk walk = Walk(
        q, g, width - q - g, width, g * (width - q - g) + 1 + q * width, wanted.shape[0] - 1,
        0, sign, &floors[0], &wanted[0],
        Kept(&values[0, 0, 0], &masks[0, 0, 0], values.shape[1], values.shape[2]),
        Kept(&lost_sizes[0], &lost[0], 1, lost.shape[0] // values.shape[0]),
    )
    cdef double[:, ::1] work = np.empty((threads, (walk.deepest + 1) * walk.state_size + 8))
    for mask in prange(first, stop, nogil=True, num_threads=threads, schedule="dynamic"):
        search_from(walk, threadid(), &table[0, 0], settled, mask, &work[threadid(), 0])
