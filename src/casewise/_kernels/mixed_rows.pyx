"""The passes over the rows of a linear mixed model.

A cluster's factor is [R T], the top q rows of the triangle in the QR decomposition of [Z X y].
What lies below them no random effect can explain; only its Gram matrix is kept, summed over
clusters, as `within`. Rotations need no decision on the rank of a cluster's Z.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport sqrt

from casewise._kernels.linalg cimport (
    add_gram,
    add_scaled,
    cholesky,
    clear,
    copy,
    identity_plus,
    multiply,
    solve_lower,
    take,
)

cdef enum:
    BLOCK = 64


cdef inline void rotate_in(
    double* factor, double* row, Py_ssize_t q, Py_ssize_t length
) noexcept nogil:
    """Givens rotations that move the first q entries of `row` into the factor."""
    cdef Py_ssize_t i, j
    cdef double norm, cosine, sine, upper
    cdef double* top
    for i in range(q):
        top = factor + i * length
        norm = sqrt(top[i] * top[i] + row[i] * row[i])
        if norm < 1e-140:  # the squares underflow
            continue
        cosine = top[i] / norm
        sine = row[i] / norm
        top[i] = norm
        for j in range(i + 1, length):
            upper = top[j]
            top[j] = cosine * upper + sine * row[j]
            row[j] = cosine * row[j] - sine * upper


cdef Py_ssize_t factor_work(Data* data) noexcept nogil:
    return BLOCK * (data.q + data.width)


cdef void factor_cluster(
    Data* data, const Py_ssize_t* members, Py_ssize_t size, const Py_ssize_t* skipped,
    Py_ssize_t skips, double* factor, double* within, double* work,
) noexcept nogil:
    """Factor the `members` that are not `skipped`, both ascending, and add to `within`."""
    cdef Py_ssize_t q = data.q, width = data.width, length = q + width, held = 0, passed = 0, i
    cdef double* row
    clear(factor, q * length)
    for i in range(size):
        if passed < skips and members[i] == skipped[passed]:
            passed += 1
            continue
        row = work + held * length
        copy(row, data.z + members[i] * q, q)
        copy(row + q, data.rows + members[i] * width, width)
        rotate_in(factor, row, q, length)
        held += 1
        if held == BLOCK:
            add_gram(work + q, held, width, length, within)
            held = 0
    add_gram(work + q, held, width, length, within)


def factor_clusters(
    const double[:, ::1] z, const double[:, ::1] rows, const Py_ssize_t[::1] members,
    const Py_ssize_t[::1] offsets, double[:, :, ::1] factors, double[:, :, ::1] within,
    int threads,
):
    """Cluster g is members[offsets[g]:offsets[g + 1]]. Adds to `within`, one matrix a part."""
    cdef Data data = Data(&z[0, 0], &rows[0, 0], z.shape[1], rows.shape[1])
    cdef Py_ssize_t clusters = factors.shape[0], parts = within.shape[0], part, g
    cdef double[:, ::1] work = np.empty((threads, factor_work(&data)))
    for part in prange(parts, nogil=True, num_threads=threads, schedule="dynamic"):
        for g in range(clusters * part // parts, clusters * (part + 1) // parts):
            factor_cluster(
                &data, &members[offsets[g]], offsets[g + 1] - offsets[g], NULL, 0,
                &factors[g, 0, 0], &within[part, 0, 0], &work[threadid(), 0],
            )


cdef inline void load_row(
    Data* data, const double* root, Py_ssize_t position, double* row
) noexcept nogil:
    """row = [z @ root, x, y]"""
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
    """
    cdef Data data = Data(&z[0, 0], &rows[0, 0], z.shape[1], rows.shape[1])
    cdef Py_ssize_t q = data.q, length = q + data.width, pieces = part_of.shape[0], piece, i
    cdef double[:, ::1] work = np.empty((threads, (3 * q + 2) * length + 16))
    cdef double* state
    cdef double* row
    cdef Py_ssize_t _chunk = max(1, pieces // (16 * threads))
    for piece in prange(
        pieces, nogil=True, num_threads=threads, schedule="dynamic", chunksize=_chunk
    ):
        state = &work[threadid(), 0]
        row = state + q * length
        if part_of[piece] < 0:
            clear(state, q * length)
            for i in range(q):
                state[i * length + i] = 1
        else:
            condition_on_rest(
                &data, &root[0, 0], &factors[part_of[piece], 0, 0], &members[offsets[piece]],
                0 if added else offsets[piece + 1] - offsets[piece], state, row,
            )
        for i in range(offsets[piece], offsets[piece + 1]):
            load_row(&data, &root[0, 0], members[i], row)
            rotate_in(state, row, q, length)
            copy(&out[i, 0], row + q, data.width)
