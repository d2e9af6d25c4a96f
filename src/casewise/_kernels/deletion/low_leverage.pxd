# What solve.pyx and additions.pyx share: their task, and the solver of units of low leverage.

from libc.math cimport NAN

from casewise._kernels.common.linalg cimport clear, copy, dot, on_line, take


cdef extern from "low_leverage.h" nogil:
    enum:
        CW_MATRICES
        CW_MOST_ORDER
    void cw_spectra(double* matrices, Py_ssize_t n, double* values)
    void cw_solve_low(const double* matrices, double sign, Py_ssize_t n, double* sides,
                      double* squares, double* log_det)
    double cw_hat_block(double* lane, const double* rows, const Py_ssize_t* index, Py_ssize_t n,
                        Py_ssize_t p)
    double cw_step_of_rows(double* step, const double* pulls, const double* rows,
                           const Py_ssize_t* index, Py_ssize_t n, Py_ssize_t p)

# The rows of `out`.
cdef enum:
    LEVERAGE  # trace(s)
    DISTANCE  # |C' step|^2, or NaN where I - s is too close to singular to trust
    DELETED_DISTANCE  # the same in the metric inv(I + N)
    LOG_DET  # log det(I + N)
    REST_SHARE  # the share of the residual sum of squares that is left
    MEASURES


cdef struct Task:
    Py_ssize_t p, c
    double sign  # of s beside I: -1 to delete, and 1 to add
    const double* contrasts  # p x c, or NULL for the identity
    double* out
    Py_ssize_t stride  # between the rows of `out`
    double* steps  # or NULL
    double* weights  # or NULL
    const Py_ssize_t* weight_offsets
    # The arguments of `from_rows`.
    const double* rows
    const Py_ssize_t* index
    const Py_ssize_t* offsets


cdef inline void store(Task* task, Py_ssize_t unit, int measure, double value) noexcept nogil:
    task.out[measure * task.stride + unit] = value


cdef inline Task make_task(
    Py_ssize_t p, double sign, const double[:, ::1] contrasts, double[:, :] out,
    double[:, ::1] steps, double[::1] weights, const Py_ssize_t[::1] weight_offsets,
):
    cdef Task task
    task.p, task.rows, task.index, task.offsets = p, NULL, NULL, NULL
    task.sign = sign
    task.c = p if contrasts is None else contrasts.shape[1]
    task.contrasts = NULL if contrasts is None else &contrasts[0, 0]
    task.out = &out[0, 0]
    task.stride = out.strides[0] // sizeof(double)
    task.steps = NULL if steps is None else &steps[0, 0]
    task.weights = NULL if weights is None else &weights[0]
    task.weight_offsets = NULL if weights is None else &weight_offsets[0]
    return task


cdef struct Queue:
    # Units of low leverage, which wait to be solved together, one in each lane of a vector.
    # With fewer than p rows [Q e] a unit has Q Q' and e here, and otherwise s and f.
    Py_ssize_t count
    Py_ssize_t units[CW_MATRICES]
    double own_shares[CW_MATRICES]  # e'e, beside s and f
    double* matrices
    double* sides


cdef inline bint may_queue(Task* task, Py_ssize_t order) noexcept nogil:
    return task.contrasts == NULL and order <= CW_MOST_ORDER


cdef inline bint joins(Task* task, Queue* queue, Py_ssize_t unit, double leverage) noexcept nogil:
    """Queue the unit whose matrix is in the next lane if its leverage is low, and tell if it was.

    Below a leverage of a half nothing cancels, and N need not be formed.
    """
    if not 1e-150 < leverage < 0.5:
        return False
    store(task, unit, LEVERAGE, leverage)
    queue.units[queue.count] = unit
    queue.count += 1
    return True


cdef inline void flush_weights(Task* task, Queue* queue, Py_ssize_t order) noexcept nogil:
    """Store the eigenvalues of N, which are v / (1 + sign v) for each eigenvalue v of s."""
    cdef double values[CW_MOST_ORDER * CW_MATRICES]
    cdef double inverses[CW_MATRICES]
    cdef double leverage, share
    cdef Py_ssize_t lane, i, j, unit
    clear(inverses, CW_MATRICES)
    for lane in range(queue.count):
        inverses[lane] = 1 / task.out[LEVERAGE * task.stride + queue.units[lane]]
    for i in range(order):
        for j in range(i * order, i * order + i + 1):
            for lane in range(CW_MATRICES):
                queue.matrices[j * CW_MATRICES + lane] *= inverses[lane]
    cw_spectra(queue.matrices, order, values)
    for lane in range(queue.count):
        unit = queue.units[lane]
        leverage = task.out[LEVERAGE * task.stride + unit]
        if values[lane] != values[lane]:
            store(task, unit, DISTANCE, NAN)
        for j in range(order):
            share = values[j * CW_MATRICES + lane]
            share = share * leverage if share > 1e-14 * values[lane] else 0
            task.weights[task.weight_offsets[unit] + j] = share / (1 + task.sign * share)


cdef inline void flush(Task* task, Queue* queue, Py_ssize_t order, double* step) noexcept nogil:
    cdef double squares[CW_MATRICES]
    cdef double log_dets[CW_MATRICES]
    cdef double distance, fitted, deleted, rest
    cdef Py_ssize_t p = task.p, lane, j, unit
    for j in range(order * (order + 1) if queue.count < CW_MATRICES else 0):  # `sides` follows
        clear(queue.matrices + j * CW_MATRICES + queue.count, CW_MATRICES - queue.count)
    cw_solve_low(queue.matrices, task.sign, order, queue.sides, squares, log_dets)
    for lane in range(queue.count):
        unit = queue.units[lane]
        if order < p:
            fitted = cw_step_of_rows(
                step, queue.sides + lane, task.rows, task.index + task.offsets[unit], order, p
            )
            distance = dot(step, step, p)
            deleted, rest = distance - fitted, 1 - squares[lane]
        else:
            for j in range(p):
                step[j] = queue.sides[j * CW_MATRICES + lane]
            distance = dot(step, step, p)
            deleted, rest = squares[lane], 1 - queue.own_shares[lane] - squares[lane]
        if task.sign < 0:
            store(task, unit, DELETED_DISTANCE, deleted)
            store(task, unit, REST_SHARE, rest)
        store(task, unit, DISTANCE, distance)
        store(task, unit, LOG_DET, log_dets[lane])
        if task.steps != NULL:
            copy(task.steps + unit * p, step, p)
    if task.weights != NULL:
        flush_weights(task, queue, order)
    queue.count = 0


cdef inline bint queue_few_rows(
    Task* task, Queue* queue, Py_ssize_t unit, const Py_ssize_t* index, Py_ssize_t k
) noexcept nogil:
    cdef Py_ssize_t p = task.p, lane = queue.count, i
    for i in range(k):
        queue.sides[i * CW_MATRICES + lane] = task.rows[index[i] * (p + 1) + p]
    return joins(task, queue, unit, cw_hat_block(queue.matrices + lane, task.rows, index, k, p))


cdef inline bint queue_gram(
    Task* task, Queue* queue, Py_ssize_t unit, const double* gram
) noexcept nogil:
    cdef Py_ssize_t p = task.p, width = p + 1, lane = queue.count, i, j
    cdef double* matrix = queue.matrices + lane
    cdef double leverage = 0
    for i in range(p):
        for j in range(i + 1):
            matrix[(i * p + j) * CW_MATRICES] = gram[i * width + j]
        queue.sides[i * CW_MATRICES + lane] = gram[p * width + i]
        leverage += gram[i * width + i]
    queue.own_shares[lane] = gram[p * width + p]
    return joins(task, queue, unit, leverage)


cdef inline Py_ssize_t queues_work(Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t orders = min(p, CW_MOST_ORDER) + 1
    return CW_MATRICES * orders * orders * orders // 3 + 8


cdef inline double* open_queues(Queue* queues, Py_ssize_t p, double* pool) noexcept nogil:
    """Open a queue for each order up to CW_MOST_ORDER, and return the rest of the pool."""
    cdef Py_ssize_t order
    pool = on_line(pool)
    for order in range(min(p, CW_MOST_ORDER) + 1):
        queues[order].count = 0
        queues[order].matrices = take(&pool, order * order * CW_MATRICES)
        queues[order].sides = take(&pool, order * CW_MATRICES)
    return pool


cdef inline void flush_if_full(
    Task* task, Queue* queues, Py_ssize_t order, double* pool
) noexcept nogil:
    if order <= CW_MOST_ORDER and queues[order].count == CW_MATRICES:
        flush(task, queues + order, order, pool)


cdef inline void close_queues(Task* task, Queue* queues, double* pool) noexcept nogil:
    cdef Py_ssize_t order
    for order in range(min(task.p, CW_MOST_ORDER) + 1):
        if queues[order].count:
            flush(task, queues + order, order, pool)
