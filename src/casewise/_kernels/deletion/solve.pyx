"""Delete each unit from a model whose information is the identity.

With the unit's score f and information s, and orthonormal contrasts C:

    step = inv(I - s) f        N = C' (inv(I - s) - I) C

N is what the deletion adds to the contrasts' covariance; its eigenvalues weight the null law.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport NAN, log

from casewise._kernels.common.linalg cimport (
    MAX_INFLATION,
    WORK_PER_ROW,
    add_gram,
    cholesky,
    clear,
    copy,
    dot,
    eigenvalues,
    identity_plus,
    multiply,
    solve_lower,
    solve_upper,
    take,
    trace,
)
from casewise._kernels.deletion.low_leverage cimport (
    CW_MOST_ORDER,
    DELETED_DISTANCE,
    DISTANCE,
    LEVERAGE,
    LOG_DET,
    MEASURES,
    REST_SHARE,
    Queue,
    Task,
    close_queues,
    flush_if_full,
    make_task,
    may_queue,
    open_queues,
    queue_few_rows,
    queue_gram,
    queues_work,
    store,
)


cdef extern from "single_rows.h" nogil:
    enum:
        CW_BLOCK
    ctypedef struct cw_single_rows:
        double leverage[CW_BLOCK]
        double seen[CW_BLOCK]
        double pull[CW_BLOCK]
        double distance[CW_BLOCK]
        double deleted[CW_BLOCK]
        double log_det[CW_BLOCK]
        double rest[CW_BLOCK]
        double weight[CW_BLOCK]
    void cw_read_rows(cw_single_rows* to, const double* rows, const Py_ssize_t* index,
                      Py_ssize_t n, Py_ssize_t p)
    void cw_delete_rows(cw_single_rows* of, Py_ssize_t n, double most_inflation)

cdef enum:
    BLOCK = 128

# A weight this far below the unit's whole inflation is rounding error, not influence.
cdef double NEGLIGIBLE = 1e-22

globals().update(  # for Python too
    LEVERAGE=LEVERAGE, DISTANCE=DISTANCE, DELETED_DISTANCE=DELETED_DISTANCE, LOG_DET=LOG_DET,
    REST_SHARE=REST_SHARE, MEASURES=MEASURES,
)


cdef void finish(
    Task* task, Py_ssize_t unit, double* excess, Py_ssize_t order, double inflation,
    double* left, double* right, double* pool,
) noexcept nogil:
    """Report what depends on N, with left' inv(I + N) right as the deleted distance."""
    cdef double* factor = take(&pool, order * order)
    cdef double* values = take(&pool, order)
    cdef double log_det = 0, value
    cdef Py_ssize_t j, first
    identity_plus(factor, 1, excess, order)
    if not cholesky(factor, order):
        store(task, unit, DISTANCE, NAN)
        return
    solve_lower(factor, order, left, 1)
    solve_lower(factor, order, right, 1)
    store(task, unit, DELETED_DISTANCE, dot(left, right, order))
    for j in range(order):
        log_det += log(factor[j * order + j])
    store(task, unit, LOG_DET, 2 * log_det)
    if task.weights == NULL:
        return
    if not eigenvalues(excess, order, values, pool):
        store(task, unit, DISTANCE, NAN)
        return
    first = task.weight_offsets[unit]
    for j in range(min(order, task.weight_offsets[unit + 1] - first)):
        value = values[order - 1 - j]
        # A matrix of lower rank gets eigenvalues of about this size in place of zeros.
        if abs(value) <= max(1e-14 * values[order - 1], NEGLIGIBLE * inflation):
            value = 0
        task.weights[first + j] = value


cdef void solve_single_rows(
    Task* task, Py_ssize_t first, const double* rows, const Py_ssize_t* index, Py_ssize_t n
) noexcept nogil:
    """Delete the n units from `first` on, which have one row each."""
    cdef Py_ssize_t p = task.p, i, j, k
    cdef cw_single_rows found
    cdef double seen, projection
    cw_read_rows(&found, rows, index, n, p)
    for i in range(n if task.contrasts != NULL else 0):
        seen = 0
        for k in range(task.c):
            projection = 0
            for j in range(p):
                projection += rows[index[i] * (p + 1) + j] * task.contrasts[j * task.c + k]
            seen += projection * projection
        found.seen[i] = 0 if seen < NEGLIGIBLE * found.leverage[i] else seen
    cw_delete_rows(&found, n, MAX_INFLATION)
    copy(task.out + LEVERAGE * task.stride + first, found.leverage, n)
    copy(task.out + DISTANCE * task.stride + first, found.distance, n)
    copy(task.out + DELETED_DISTANCE * task.stride + first, found.deleted, n)
    copy(task.out + LOG_DET * task.stride + first, found.log_det, n)
    copy(task.out + REST_SHARE * task.stride + first, found.rest, n)
    for i in range(n if task.steps != NULL else 0):
        for j in range(p):
            task.steps[(first + i) * p + j] = rows[index[i] * (p + 1) + j] * found.pull[i]
    for i in range(n if task.weights != NULL else 0):
        if found.distance[i] == found.distance[i]:
            task.weights[task.weight_offsets[first + i]] = found.weight[i]


cdef void solve_few_rows(
    Task* task, Py_ssize_t unit, const double* rows, const Py_ssize_t* index, Py_ssize_t k,
    double* pool,
) noexcept nogil:
    """Delete k < p rows Q by k x k algebra: inv(I - s) = I + B'B, for B = inv(L) Q."""
    cdef Py_ssize_t p = task.p, c = task.c, i
    cdef double* design = take(&pool, k * p)
    cdef double* seen = design
    cdef double* square = take(&pool, k * k)
    cdef double* resid = take(&pool, k)
    cdef double* step = take(&pool, p)
    cdef double* other = take(&pool, p)
    cdef double inflation
    for i in range(k):
        copy(design + i * p, rows + index[i] * (p + 1), p)
        resid[i] = rows[index[i] * (p + 1) + p]
    multiply(False, True, k, k, p, design, p, design, p, 0, square)
    store(task, unit, LEVERAGE, trace(square, k))
    store(task, unit, DISTANCE, NAN)
    identity_plus(square, -1, square, k)
    if not cholesky(square, k):
        return
    solve_lower(square, k, design, p)
    solve_lower(square, k, resid, 1)
    inflation = dot(design, design, k * p)
    if not inflation < MAX_INFLATION:
        return
    store(task, unit, REST_SHARE, 1 - dot(resid, resid, k))
    if task.steps != NULL:
        multiply(False, False, 1, p, k, resid, k, design, p, 0, task.steps + unit * p)
    if task.contrasts != NULL:
        seen = take(&pool, k * c)
        multiply(False, False, k, c, p, design, p, task.contrasts, c, 0, seen)
    multiply(False, False, 1, c, k, resid, k, seen, c, 0, step)
    store(task, unit, DISTANCE, dot(step, step, c))
    multiply(False, True, k, k, c, seen, c, seen, c, 0, square)
    multiply(False, False, k, 1, c, seen, c, step, 1, 0, other)
    finish(task, unit, square, k, inflation, resid, other, pool)


cdef void solve_dense(
    Task* task, Py_ssize_t unit, const double* score, const double* information,
    double own_share, double* pool,
) noexcept nogil:
    """Delete a unit by p x p algebra. inv(I - s) - I = s + s inv(I - s) s has no cancellation."""
    cdef Py_ssize_t p = task.p, c = task.c
    cdef double* factor = take(&pool, p * p)
    cdef double* excess = take(&pool, p * p)
    cdef double* scratch = take(&pool, p * p)
    cdef double* step = take(&pool, p)
    cdef double* seen = take(&pool, p)
    cdef double inflation
    store(task, unit, LEVERAGE, trace(information, p))
    store(task, unit, DISTANCE, NAN)
    identity_plus(factor, -1, information, p)
    if not cholesky(factor, p):
        return
    copy(scratch, information, p * p)
    solve_lower(factor, p, scratch, p)
    copy(excess, information, p * p)
    add_gram(scratch, p, p, p, excess)
    inflation = trace(excess, p)
    if not inflation < MAX_INFLATION:
        return
    copy(step, score, p)
    solve_lower(factor, p, step, 1)
    store(task, unit, REST_SHARE, 1 - own_share - dot(step, step, p))
    solve_upper(factor, p, step)
    if task.steps != NULL:
        copy(task.steps + unit * p, step, p)
    if task.contrasts != NULL:
        multiply(False, False, p, c, p, excess, p, task.contrasts, c, 0, scratch)
        multiply(True, False, c, c, p, task.contrasts, c, scratch, c, 0, excess)
        multiply(False, False, 1, c, p, step, p, task.contrasts, c, 0, seen)
        copy(step, seen, c)
    else:
        copy(seen, step, p)
    store(task, unit, DISTANCE, dot(step, step, c))
    finish(task, unit, excess, c, inflation, step, seen, pool)


cdef void gather_gram(
    const double* rows, Py_ssize_t width, const Py_ssize_t* index, Py_ssize_t k, double* gram,
    double* block,
) noexcept nogil:
    cdef Py_ssize_t first = 0, count, i
    clear(gram, width * width)
    while first < k:
        count = min(<Py_ssize_t>BLOCK, k - first)
        i = 1
        while i < count and index[first + i] == index[first] + i:
            i += 1
        if i == count:
            add_gram(rows + index[first] * width, count, width, width, gram)
        else:
            for i in range(count):
                copy(block + i * width, rows + index[first + i] * width, width)
            add_gram(block, count, width, width, gram)
        first += count


cdef void solve_many_rows(
    Task* task, Queue* queues, Py_ssize_t unit, const Py_ssize_t* index, Py_ssize_t k, double* pool
) noexcept nogil:
    cdef Py_ssize_t p = task.p, width = p + 1, i
    cdef double* gram = take(&pool, width * width)
    cdef double* information = take(&pool, p * p)
    gather_gram(task.rows, width, index, k, gram, pool)
    if may_queue(task, p) and queue_gram(task, queues + p, unit, gram):
        return
    for i in range(p):
        copy(information + i * p, gram + i * width, p)
    solve_dense(task, unit, gram + p * width, information, gram[p * width + p], pool)


cdef void solve_run(Task* task, Py_ssize_t start, Py_ssize_t stop, double* pool) noexcept nogil:
    cdef Queue queues[CW_MOST_ORDER + 1]
    cdef Py_ssize_t p = task.p, unit = start, size, count
    cdef const Py_ssize_t* offsets = task.offsets
    cdef const Py_ssize_t* members
    pool = open_queues(queues, p, pool)
    while unit < stop:
        members, size, count = task.index + offsets[unit], offsets[unit + 1] - offsets[unit], 1
        if size == 1:
            if offsets[stop] - offsets[unit] == stop - unit:  # no unit is empty, so all are single
                count = min(<Py_ssize_t>CW_BLOCK, stop - unit)
            while (count < min(<Py_ssize_t>CW_BLOCK, stop - unit)
                   and offsets[unit + count + 1] - offsets[unit + count] == 1):
                count += 1
            solve_single_rows(task, unit, task.rows, members, count)
        elif size >= p:
            solve_many_rows(task, queues, unit, members, size, pool)
        elif not (may_queue(task, size)
                  and queue_few_rows(task, queues + size, unit, members, size)):
            solve_few_rows(task, unit, task.rows, members, size, pool)
        flush_if_full(task, queues, min(size, p), pool)
        unit += count
    close_queues(task, queues, pool)


cdef object workspace(Py_ssize_t p, int threads):
    return np.empty((threads, queues_work(p) + (p + 1) * (6 * (p + 1) + BLOCK + WORK_PER_ROW + 8)))


def from_rows(
    const double[:, ::1] rows, const Py_ssize_t[::1] index, const Py_ssize_t[::1] offsets,
    const double[:, ::1] contrasts, double[:, :] out, double[:, ::1] steps,
    double[::1] weights, const Py_ssize_t[::1] weight_offsets, int threads,
):
    """Delete each unit u, which has the rows [Q e] = rows[index[offsets[u]:offsets[u + 1]]].

    Its score is f = Q.T @ e, and its information s = Q.T @ Q.

    `contrasts`, `steps` and `weights` may be None. A unit's weights are in descending order.
    """
    cdef Py_ssize_t p = rows.shape[1] - 1, run, units = offsets.shape[0] - 1
    cdef Task task = make_task(p, -1, contrasts, out, steps, weights, weight_offsets)
    cdef double[:, ::1] work = workspace(p, threads)
    cdef Py_ssize_t runs = min(units, 1 if threads == 1 else 8 * threads)
    task.rows, task.index, task.offsets = &rows[0, 0], &index[0], &offsets[0]
    for run in prange(runs, nogil=True, num_threads=threads, schedule="dynamic"):
        solve_run(&task, units * run // runs, units * (run + 1) // runs, &work[threadid(), 0])


def from_scores(
    const double[:, ::1] scores, const double[:, :, ::1] information,
    const double[:, ::1] contrasts, double[:, :] out, double[:, ::1] steps,
    double[::1] weights, const Py_ssize_t[::1] weight_offsets, int threads,
):
    """Delete each unit, given its score f and information s. REST_SHARE has no meaning here."""
    cdef Py_ssize_t p = scores.shape[1], unit
    cdef Task task = make_task(p, -1, contrasts, out, steps, weights, weight_offsets)
    cdef double[:, ::1] work = workspace(p, threads)
    for unit in prange(scores.shape[0], nogil=True, num_threads=threads, schedule="static"):
        solve_dense(
            &task, unit, &scores[unit, 0], &information[unit, 0, 0], 0, &work[threadid(), 0]
        )


def grams(
    const double[:, ::1] rows, const Py_ssize_t[::1] index, const Py_ssize_t[::1] offsets,
    double[:, :, ::1] out, int threads,
):
    """Set out[u] to the Gram matrix of rows[index[offsets[u]:offsets[u + 1]]]."""
    cdef Py_ssize_t width = rows.shape[1], unit
    cdef double[:, ::1] work = np.empty((threads, BLOCK * width))
    for unit in prange(out.shape[0], nogil=True, num_threads=threads, schedule="guided"):
        # An empty last unit starts past the end of the index.
        gather_gram(&rows[0, 0], width, &index[0] + offsets[unit],
                    offsets[unit + 1] - offsets[unit], &out[unit, 0, 0], &work[threadid(), 0])
