"""The best sets of times to delete from every subject of a growth curve model.

Deleting the times J changes the whitened coefficients by R[J]' inv(M[J, J]) A[J], and adds
A[J]' inv(M[J, J]) A[J] to their covariance, where M = P - A A'. So a walk over subsets is a
Cholesky elimination, one time at each depth, and the subjects' side never enters.

Sets of one size that may all go on with the same times take the same walk. Eight of them make a
bundle, and walk in the lanes of a vector.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY
from libc.stdint cimport uint64_t

from casewise._kernels.common.linalg cimport clear, on_line


cdef extern from "time_sets.h" nogil:
    enum:
        CW_LANES
    ctypedef struct cw_time_walk:
        Py_ssize_t q, g, v
        double sign
        double values[CW_LANES]
        double inverse[CW_LANES]
    bint cw_delete_time(cw_time_walk* walk, const double* state, double* out, Py_ssize_t j,
                        Py_ssize_t more, const double* floors, double bar)

BUNDLE = CW_LANES

cpdef enum:
    MAX_TIMES = 64  # a set is a bit mask


cdef struct TopSets:
    # For each thread and row, the `top` smallest values, ascending, and their sets.
    double* values
    uint64_t* masks
    Py_ssize_t rows, top


cdef struct Walk:
    # A bundle numbers its times afresh: the `size` that each set holds, then those from `first`.
    cw_time_walk step
    Py_ssize_t q, size, first, state_size, deepest, thread
    const double* table
    const double* floors
    const unsigned char* wanted
    const uint64_t* sets
    double* lane_floors
    TopSets best, lost


cdef inline void record(
    TopSets* kept, Py_ssize_t thread, Py_ssize_t row, double value, uint64_t mask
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


cdef inline int delete_time(
    Walk* walk, double* state, Py_ssize_t j, Py_ssize_t size, uint64_t added, int live
) noexcept nogil:
    """Fill the next state, whose sets have this size. `live` has a bit for each estimable lane."""
    cdef bint complete = size >= walk.size, wanted = complete and walk.wanted[size]
    cdef double bar = -INFINITY
    cdef int lane
    if wanted:
        bar = walk.best.values[(walk.thread * walk.best.rows + size + 1) * walk.best.top - 1]
    if not cw_delete_time(&walk.step, state, state + walk.state_size, j, walk.deepest - size,
                          walk.lane_floors + j * CW_LANES, bar):
        return live
    for lane in range(CW_LANES):
        if not live >> lane & 1:
            continue
        if walk.step.inverse[lane] == 0:
            live ^= 1 << lane
            if complete:  # a set that is lost sooner is the start of another walk
                record(&walk.lost, walk.thread, 0, size, walk.sets[lane] | added)
        elif wanted:
            record(&walk.best, walk.thread, size, walk.step.values[lane], walk.sets[lane] | added)
    return live


cdef void extend(
    Walk* walk, double* state, Py_ssize_t start, Py_ssize_t size, uint64_t added, int live
) noexcept nogil:
    cdef Py_ssize_t j
    cdef uint64_t longer
    cdef int left
    for j in range(start, walk.step.q):
        longer = added | <uint64_t>1 << (j - walk.size + walk.first)
        left = delete_time(walk, state, j, size + 1, longer, live)
        if left and size + 1 < walk.deepest and j + 1 < walk.step.q:
            extend(walk, state + walk.state_size, j + 1, size + 1, longer, left)


cdef void load(Walk* walk, int lane, uint64_t members, double* state) noexcept nogil:
    cdef Py_ssize_t q = walk.step.q, others = walk.step.g + walk.step.v, i = 0, j
    cdef Py_ssize_t times[MAX_TIMES]
    cdef const double* row
    for j in range(walk.q):
        if j >= walk.first or members >> j & 1:
            times[i], i = j, i + 1
    state += (walk.step.g * walk.step.v + 1) * CW_LANES + lane
    for i in range(q):
        row = walk.table + times[i] * (walk.q + others)
        walk.lane_floors[i * CW_LANES + lane] = walk.floors[times[i]]
        for j in range(i, q):
            state[j * CW_LANES] = row[times[j]]
        for j in range(others):
            state[(q + j) * CW_LANES] = row[walk.q + j]
        state += (q + others) * CW_LANES


cdef void search_from(
    Walk walk, Py_ssize_t thread, const Py_ssize_t* shape, const uint64_t* sets, double* work
) noexcept nogil:
    cdef Py_ssize_t head = walk.step.g * walk.step.v + 1, count = shape[2], j
    cdef int lane, live = (1 << count) - 1
    cdef double* state
    walk.thread, walk.size, walk.first, walk.sets = thread, shape[0], shape[1], sets
    walk.step.q = walk.size + walk.q - walk.first
    walk.state_size = (head + walk.step.q * (walk.step.q + walk.step.g + walk.step.v)) * CW_LANES
    walk.lane_floors = on_line(work)
    state = walk.lane_floors + walk.q * CW_LANES
    clear(state, head * CW_LANES)
    for lane in range(CW_LANES):
        load(&walk, lane, sets[min(lane, count - 1)], state)
    for j in range(walk.size):
        live = delete_time(&walk, state, j, j + 1, 0, live)
        state += walk.state_size
    if live and walk.size < walk.deepest:
        extend(&walk, state, walk.size, walk.size, 0, live)


def search(
    const double[:, ::1] table, Py_ssize_t g, const double[::1] floors,
    const unsigned char[::1] wanted, double sign, const Py_ssize_t[:, ::1] shapes,
    const uint64_t[:, ::1] sets, double[:, :, ::1] values, uint64_t[:, :, ::1] masks,
    double[::1] lost_sizes, uint64_t[::1] lost, int threads,
):
    """Visit each bundle's sets, which are bit masks, and all that extend them.

    A shape is the sets' size, the first time that they may add, and how many there are.
    `table` is [M R A], R having g columns; with none the value is the loss, not the distance.
    values[thread, size] keeps the smallest of sign * value. A set whose pivot is below its
    floor ends its branch, and each thread keeps the smallest such sets in its part of `lost`.
    """
    cdef Py_ssize_t q = table.shape[0], v = table.shape[1] - q - g, bundle
    cdef Py_ssize_t largest_state = g * v + 1 + q * table.shape[1]
    cdef Py_ssize_t room = (wanted.shape[0] * largest_state + q + 1) * CW_LANES
    cdef double[:, ::1] work = np.empty((threads, room))
    cdef Walk walk
    walk.step.g, walk.step.v, walk.step.sign = g, v, sign
    walk.q, walk.deepest = q, wanted.shape[0] - 1
    walk.table, walk.floors, walk.wanted = &table[0, 0], &floors[0], &wanted[0]
    walk.best = TopSets(&values[0, 0, 0], &masks[0, 0, 0], values.shape[1], values.shape[2])
    walk.lost = TopSets(&lost_sizes[0], &lost[0], 1, lost.shape[0] // values.shape[0])
    for bundle in prange(shapes.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        search_from(walk, threadid(), &shapes[bundle, 0], &sets[bundle, 0], &work[threadid(), 0])
