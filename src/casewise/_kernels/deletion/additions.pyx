"""Add each unit to a model whose information is the identity, and which does not hold it.

With the unit's score f and information s, and contrasts C:

    step = inv(I + s) f        N = C' inv(I + s) s C

N is the covariance of C' step if the model is true; its eigenvalues weight the null law.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport NAN, log, log1p

from casewise._kernels.common.linalg cimport (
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
    DISTANCE,
    LEVERAGE,
    LOG_DET,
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

# A weight this far below the unit's whole share is rounding error, not influence.
cdef double NEGLIGIBLE = 1e-22


cdef bint begin(Task* task, Py_ssize_t unit, double* square, Py_ssize_t order) noexcept nogil:
    """Store the leverage and log_det from `square`, which has the eigenvalues of s.

    It is replaced by the Cholesky factor of I + square.
    """
    cdef Py_ssize_t j
    cdef double log_det = 0
    store(task, unit, LEVERAGE, trace(square, order))
    store(task, unit, DISTANCE, NAN)
    identity_plus(square, 1, square, order)
    if not cholesky(square, order):
        return False
    for j in range(order):
        log_det -= 2 * log(square[j * order + j])
    store(task, unit, LOG_DET, log_det)
    return True


cdef void finish(
    Task* task, Py_ssize_t unit, double distance, double* spread, Py_ssize_t order, double share,
    double* pool,
) noexcept nogil:
    """Store the distance and the null law's weights. `spread` has the eigenvalues of N."""
    cdef double* values = take(&pool, order)
    cdef Py_ssize_t first = task.weight_offsets[unit], j
    cdef double value
    if not eigenvalues(spread, order, values, pool):
        return
    store(task, unit, DISTANCE, 0)
    for j in range(min(order, task.weight_offsets[unit + 1] - first)):
        value = values[order - 1 - j]
        if abs(value) > max(1e-14 * values[order - 1], NEGLIGIBLE * abs(share)):
            task.weights[first + j] = value
            store(task, unit, DISTANCE, distance)


cdef void add_row(Task* task, Py_ssize_t unit, const double* row, double* pool) noexcept nogil:
    cdef double leverage = dot(row, row, task.p), seen = leverage
    cdef double pull = row[task.p] / (1 + leverage)
    if task.contrasts != NULL:
        multiply(False, False, 1, task.c, task.p, row, task.p, task.contrasts, task.c, 0, pool)
        seen = dot(pool, pool, task.c)
        seen = 0 if seen < NEGLIGIBLE * leverage else seen
    store(task, unit, LEVERAGE, leverage)
    store(task, unit, DISTANCE, seen * pull * pull)
    store(task, unit, LOG_DET, -log1p(leverage))
    task.weights[task.weight_offsets[unit]] = seen / (1 + leverage)


cdef void add_few_rows(
    Task* task, Py_ssize_t unit, const double* rows, const Py_ssize_t* index, Py_ssize_t k,
    double* pool,
) noexcept nogil:
    """Add k < p rows Q by k x k algebra: inv(I + s) s = B'B, for B = inv(L) Q."""
    cdef Py_ssize_t p = task.p, c = task.c, i
    cdef double* design = take(&pool, k * p)
    cdef double* seen = design
    cdef double* square = take(&pool, k * k)
    cdef double* resid = take(&pool, k)
    cdef double* step = take(&pool, p)
    for i in range(k):
        copy(design + i * p, rows + index[i] * (p + 1), p)
        resid[i] = rows[index[i] * (p + 1) + p]
    multiply(False, True, k, k, p, design, p, design, p, 0, square)
    if not begin(task, unit, square, k):
        return
    solve_lower(square, k, design, p)
    solve_lower(square, k, resid, 1)
    if task.contrasts != NULL:
        seen = take(&pool, k * c)
        multiply(False, False, k, c, p, design, p, task.contrasts, c, 0, seen)
    multiply(False, False, 1, c, k, resid, k, seen, c, 0, step)
    multiply(False, True, k, k, c, seen, c, seen, c, 0, square)
    finish(task, unit, dot(step, step, c), square, k, dot(design, design, k * p), pool)


cdef void add_dense(
    Task* task, Py_ssize_t unit, const double* score, const double* information, double* pool
) noexcept nogil:
    cdef Py_ssize_t p = task.p, c = task.c, j
    cdef double* factor = take(&pool, p * p)
    cdef double* spread = take(&pool, p * p)
    cdef double* scratch = take(&pool, p * p)
    cdef double* step = take(&pool, p)
    cdef double* seen = take(&pool, p)
    cdef double share
    copy(factor, information, p * p)
    if not begin(task, unit, factor, p):
        return
    copy(step, score, p)
    solve_lower(factor, p, step, 1)
    solve_upper(factor, p, step)
    copy(spread, information, p * p)
    for j in range(p):  # both matrices are symmetric, and commute
        solve_lower(factor, p, spread + j * p, 1)
        solve_upper(factor, p, spread + j * p)
    share = trace(spread, p)
    if task.contrasts != NULL:
        multiply(False, False, p, c, p, spread, p, task.contrasts, c, 0, scratch)
        multiply(True, False, c, c, p, task.contrasts, c, scratch, c, 0, spread)
        multiply(False, False, 1, c, p, step, p, task.contrasts, c, 0, seen)
        step = seen
    finish(task, unit, dot(step, step, c), spread, c, share, pool)


cdef void add_many_rows(
    Task* task, Queue* queues, Py_ssize_t unit, const double* rows, const Py_ssize_t* index,
    Py_ssize_t k, double* pool,
) noexcept nogil:
    cdef Py_ssize_t p = task.p, width = p + 1, first = 0, run, i
    cdef double* gram = take(&pool, width * width)
    cdef double* information = take(&pool, p * p)
    clear(gram, width * width)
    while first < k:
        run = 1
        while first + run < k and index[first + run] == index[first] + run:
            run += 1
        add_gram(rows + index[first] * width, run, width, width, gram)
        first += run
    if may_queue(task, p) and queue_gram(task, queues + p, unit, gram):
        return
    for i in range(p):
        copy(information + i * p, gram + i * width, p)
    add_dense(task, unit, gram + p * width, information, pool)


cdef void add_run(Task* task, Py_ssize_t start, Py_ssize_t stop, double* pool) noexcept nogil:
    cdef Queue queues[CW_MOST_ORDER + 1]
    cdef Py_ssize_t p = task.p, unit, size
    cdef const Py_ssize_t* members
    pool = open_queues(queues, p, pool)
    for unit in range(start, stop):
        members, size = task.index + task.offsets[unit], task.offsets[unit + 1] - task.offsets[unit]
        if size == 1:
            add_row(task, unit, task.rows + members[0] * (p + 1), pool)
        elif size >= p:
            add_many_rows(task, queues, unit, task.rows, members, size, pool)
        elif not (may_queue(task, size)
                  and queue_few_rows(task, queues + size, unit, members, size)):
            add_few_rows(task, unit, task.rows, members, size, pool)
        flush_if_full(task, queues, min(size, p), pool)
    close_queues(task, queues, pool)


cdef object workspace(Py_ssize_t p, int threads):
    return np.empty((threads, queues_work(p) + (p + 1) * (5 * (p + 1) + WORK_PER_ROW + 8)))


def from_rows(
    const double[:, ::1] rows, const Py_ssize_t[::1] index, const Py_ssize_t[::1] offsets,
    const double[:, ::1] contrasts, double[:, :] out, double[::1] weights,
    const Py_ssize_t[::1] weight_offsets, int threads,
):
    """Add each unit u, which has the rows [Q e] = rows[index[offsets[u]:offsets[u + 1]]].

    Its score is f = Q.T @ e, and its information s = Q.T @ Q.

    Its LEVERAGE is trace(s), its DISTANCE |C' step|^2 and its LOG_DET -log det(I + s). N's
    eigenvalues go in descending order into `weights`, which must hold zeros. `contrasts` may be
    None.
    """
    cdef Py_ssize_t p = rows.shape[1] - 1, run, units = offsets.shape[0] - 1
    cdef Task task = make_task(p, 1, contrasts, out, None, weights, weight_offsets)
    cdef double[:, ::1] work = workspace(p, threads)
    cdef Py_ssize_t runs = min(units, 8 * threads)
    task.rows, task.index, task.offsets = &rows[0, 0], &index[0], &offsets[0]
    for run in prange(runs, nogil=True, num_threads=threads, schedule="dynamic"):
        add_run(&task, units * run // runs, units * (run + 1) // runs, &work[threadid(), 0])


def from_scores(
    const double[:, ::1] scores, const double[:, :, ::1] information,
    const double[:, ::1] contrasts, double[:, :] out, double[::1] weights,
    const Py_ssize_t[::1] weight_offsets, int threads,
):
    """Add each unit, given its score f and information s. The output is that of `from_rows`."""
    cdef Py_ssize_t p = scores.shape[1], unit
    cdef Task task = make_task(p, 1, contrasts, out, None, weights, weight_offsets)
    cdef double[:, ::1] work = workspace(p, threads)
    for unit in prange(scores.shape[0], nogil=True, num_threads=threads, schedule="static"):
        add_dense(&task, unit, &scores[unit, 0], &information[unit, 0, 0], &work[threadid(), 0])
