"""The passes over the rows of a linear mixed model.

A cluster's factor is [R T], the top q rows of the triangle in the QR decomposition of [Z X y].
What lies below them no random effect can explain; only its Gram matrix is kept, summed over
clusters, as `within`. Rotations need no decision on the rank of a cluster's Z.
"""

import numpy as np

from cython.parallel cimport prange, threadid

from casewise._kernels.common.linalg cimport (
    add_gram,
    add_scaled,
    cholesky,
    clear,
    copy,
    identity_plus,
    multiply,
    prefetch,
    solve_lower,
    take,
)


cdef extern from "rotations.h" nogil:
    enum:
        CW_TURNED
    Py_ssize_t CW_TURN_WORK(Py_ssize_t q)
    void cw_rotate_in(const double* z, const double* rows, Py_ssize_t q, Py_ssize_t width,
                      const double* root, const Py_ssize_t* members, Py_ssize_t n, double* factor,
                      double* out, double* work)

cdef enum:
    AHEAD = 32  # rows to prefetch by


cdef inline void rotate_in(
    Data* data, const double* root, const Py_ssize_t* members, Py_ssize_t n, double* factor,
    double* out, double* work,
) noexcept nogil:
    cw_rotate_in(data.z, data.rows, data.q, data.width, root, members, n, factor, out, work)


cdef inline Py_ssize_t fetch_up_to(
    Data* data, const Py_ssize_t* members, Py_ssize_t fetched, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(fetched, stop):
        prefetch(data.rows + members[i] * data.width, data.width)
        prefetch(data.z + members[i] * data.q, 1)
    return stop


cdef Py_ssize_t factor_work(Data* data) noexcept nogil:
    return 2 * CW_TURNED * data.width + CW_TURN_WORK(data.q)


cdef void factor_cluster(
    Data* data, const Py_ssize_t* members, Py_ssize_t size, const Py_ssize_t* skipped,
    Py_ssize_t skips, double* factor, double* within, double* work,
) noexcept nogil:
    """Factor the `members` that are not `skipped`, both ascending, and add to `within`."""
    cdef Py_ssize_t kept[CW_TURNED]
    cdef Py_ssize_t width = data.width, held = 0, passed = 0, i
    clear(factor, data.q * (data.q + width))
    for i in range(size):
        if passed < skips and members[i] == skipped[passed]:
            passed += 1
        else:
            kept[held] = members[i]
            held += 1
        if held == CW_TURNED or (held and i == size - 1):
            rotate_in(data, NULL, kept, held, factor, work, work + CW_TURNED * width)
            add_gram(work, held, width, width, within)
            held = 0


cdef void factor_run(
    Data* data, const Py_ssize_t* members, const Py_ssize_t* offsets, Py_ssize_t clusters,
    double* factors, double* within, double* pool,
) noexcept nogil:
    """Factor a run of clusters. Small ones share a block, as a Gram matrix of few rows is slow."""
    cdef Py_ssize_t width = data.width, size = data.q * (data.q + width), held = 0, g, count
    cdef Py_ssize_t first = offsets[0], fetched = first, end = offsets[clusters]
    cdef double* block = take(&pool, 2 * CW_TURNED * width)
    for g in range(clusters):
        clear(factors + g * size, size)
        while first < offsets[g + 1]:
            count = min(<Py_ssize_t>CW_TURNED, offsets[g + 1] - first)
            fetched = fetch_up_to(data, members, fetched, min(first + count + AHEAD, end))
            rotate_in(
                data, NULL, members + first, count, factors + g * size, block + held * width, pool
            )
            first += count
            held += count
            if held > CW_TURNED or first == end:
                add_gram(block, held, width, width, within)
                held = 0


def factor_clusters(
    const double[:, ::1] z, const double[:, ::1] rows, const Py_ssize_t[::1] members,
    const Py_ssize_t[::1] offsets, double[:, :, ::1] factors, double[:, :, ::1] within,
    int threads,
):
    """Factor each cluster g, members[offsets[g]:offsets[g + 1]]. `within` has a matrix a part."""
    cdef Data data = Data(&z[0, 0], &rows[0, 0], z.shape[1], rows.shape[1])
    cdef Py_ssize_t clusters = factors.shape[0], parts = within.shape[0], part, first
    cdef double[:, ::1] work = np.empty((threads, factor_work(&data)))
    for part in prange(parts, nogil=True, num_threads=threads, schedule="dynamic"):
        first = clusters * part // parts
        if first < clusters * (part + 1) // parts:
            factor_run(
                &data, &members[0], &offsets[first], clusters * (part + 1) // parts - first,
                &factors[first, 0, 0], &within[part, 0, 0], &work[threadid(), 0],
            )


cdef inline void load_row(
    Data* data, const double* root, Py_ssize_t position, double* row
) noexcept nogil:
    """Set row = [z @ root, x, y]."""
    cdef Py_ssize_t q = data.q, i
    clear(row, q)
    for i in range(q):
        add_scaled(row, data.z[position * q + i], root + i * q, q)
    copy(row + q, data.rows + position * data.width, data.width)


cdef void condition_on_rest(
    Data* data, const double* root, const double* factor, const Py_ssize_t* members,
    Py_ssize_t size, double* state, double* pool,
) noexcept nogil:
    """Set `state` to the factor of the effects' prior and of the cluster's other rows."""
    cdef Py_ssize_t q = data.q, length = q + data.width, i, j
    cdef double* scaled = take(&pool, q * q)
    cdef double* square = take(&pool, q * q)
    cdef double* row = take(&pool, length)
    multiply(False, False, q, q, q, factor, length, root, q, 0, scaled)
    multiply(True, False, q, length, q, scaled, q, factor, length, 0, state)
    multiply(True, False, q, q, q, scaled, q, scaled, q, 0, square)
    for i in range(size):
        load_row(data, root, members[i], row)
        for j in range(q):
            add_scaled(state + j * length, -row[j], row, length)
            add_scaled(square + j * q, -row[j], row, q)
    identity_plus(square, 1, square, q)
    cholesky(square, q)  # at least the identity, so it cannot fail
    solve_lower(square, q, state, length)
    for i in range(q):
        for j in range(i, q):
            state[i * length + j] = square[j * q + i]


cdef void whiten_run(
    Data* data, const double* root, const double* factors, const Py_ssize_t* members,
    const Py_ssize_t* offsets, const Py_ssize_t* part_of, Py_ssize_t pieces, bint added,
    double* out, double* pool,
) noexcept nogil:
    cdef Py_ssize_t q = data.q, length = q + data.width, piece, i, count
    cdef Py_ssize_t first = offsets[0], fetched = first, end = offsets[pieces]
    cdef double* state = take(&pool, q * length)
    for piece in range(pieces):
        if part_of[piece] < 0:
            clear(state, q * length)
            for i in range(q):
                state[i * length + i] = 1
        else:
            condition_on_rest(
                data, root, factors + part_of[piece] * q * length, members + first,
                0 if added else offsets[piece + 1] - first, state, pool,
            )
        while first < offsets[piece + 1]:
            count = min(<Py_ssize_t>CW_TURNED, offsets[piece + 1] - first)
            fetched = fetch_up_to(data, members, fetched, min(first + count + AHEAD, end))
            rotate_in(data, root, members + first, count, state, out + first * data.width, pool)
            first += count


def whiten(
    const double[:, ::1] z, const double[:, ::1] rows, const double[:, ::1] root,
    const double[:, :, ::1] factors, const Py_ssize_t[::1] members,
    const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] part_of, double[:, ::1] out,
    int threads, bint added=False,
):
    """Turn each piece of a cluster into independent rows, given the cluster's other rows.

    Piece k is members[offsets[k]:offsets[k + 1]], and fills the same rows of `out`. It is part
    of cluster part_of[k], or a whole cluster where that is negative. With V = I + Z root root' Z'
    and P = inv(V), its output has the Gram matrix A' inv(P[I, I]) A, where A = (P @ rows)[I].
    A piece that is `added` is not among the rows that its cluster's factor was made from.
    `factors` may be None if every piece is whole.
    """
    cdef Data data = Data(&z[0, 0], &rows[0, 0], z.shape[1], rows.shape[1])
    cdef Py_ssize_t q = data.q, pieces = part_of.shape[0], run, first
    cdef Py_ssize_t runs = min(pieces, 16 * threads)
    cdef double[:, ::1] work = np.empty((threads, (3 * q + 1) * (q + data.width) + CW_TURN_WORK(q)))
    cdef const double* tops = NULL if factors is None else &factors[0, 0, 0]
    for run in prange(runs, nogil=True, num_threads=threads, schedule="dynamic"):
        first = pieces * run // runs
        whiten_run(
            &data, &root[0, 0], tops, &members[0], &offsets[first], &part_of[first],
            pieces * (run + 1) // runs - first, added, &out[0, 0], &work[threadid(), 0],
        )
