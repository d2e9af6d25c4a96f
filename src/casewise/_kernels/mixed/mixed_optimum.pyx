"""Minimise a linear mixed model's deviance by Newton's method, for the fit and for each deletion.

The search is over `root`, where root root' is the covariance of the q random effects over the
residual variance. mixed_criterion.pyx defines the deviance, and its pxd file describes `lower` and
`metric`. mixed_rows.pyx defines `factors` and `within`. A `series` is a power series that replaces
the sum over the clusters near one root. A piece is the rows that a unit has in one cluster.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, copysign, fabs, sqrt

from casewise._kernels.common.linalg cimport (
    WORK_PER_ROW,
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    eigenvectors,
    multiply,
    solve_lower,
    solve_upper,
    take,
)
from casewise._kernels.mixed.mixed_criterion cimport (
    Criterion,
    attach,
    criterion_work,
    differentiate,
    evaluate,
)
from casewise._kernels.mixed.mixed_rows cimport Data, factor_cluster, factor_work
from casewise._kernels.mixed.mixed_series cimport Series

cdef enum:
    MAX_STEPS = 300
    EASY_STEPS = 5
    MAX_HALVINGS = 30
    MAX_RADIUS = 1000

cdef enum Status:
    RUNNING
    CONVERGED
    FAILED

# Newton's decrement is twice the deviance still to gain; its root is the distance to the
# optimum in about a standard error. Below NEAR, rounding can hide a step's gain.
cdef double TOLERANCE = 1e-15
cdef double NEAR = 1e-6
cdef double TIE = 1e-7
# A standard deviation below this multiple of the residual's is taken as zero.
cdef double ZERO_SD = 1e-6
# Above this multiple there is no residual variance, and the deviance falls for ever.
cdef double UNBOUNDED_SD = 1e10


cdef struct Newton:
    Criterion model
    double previous  # the decrement at the step before
    double radius  # of the trust region; it grows while whole steps succeed, to turn a long axis
    int steps
    double* pool


cdef Py_ssize_t newton_work(Criterion* model) noexcept nogil:
    cdef Py_ssize_t q = model.q, m = q * (q + 1) // 2
    return criterion_work(model) + m * (m + 2 + WORK_PER_ROW) + 4 * q * q + q + 8


cdef double newton_direction(
    Criterion* model, double radius, double* step, bint* saddle, double* pool
) noexcept nogil:
    """Fill `step` and return the decrement. At a saddle, also move off it."""
    cdef Py_ssize_t m = model.q * (model.q + 1) // 2, i
    cdef double* matrix = take(&pool, m * m)
    cdef double* values = take(&pool, m)
    cdef double decrement = 0, slope, length, floor
    saddle[0] = False
    copy(matrix, model.hessian, m * m)
    if cholesky(matrix, m):
        for i in range(m):
            step[i] = -model.gradient[i]
        solve_lower(matrix, m, step, 1)
        decrement = dot(step, step, m)
        solve_upper(matrix, m, step)
        if dot(step, step, m) <= radius * radius:
            return decrement
    copy(matrix, model.hessian, m * m)
    if not eigenvectors(matrix, m, values, pool):
        return INFINITY
    # Data that do not identify a variance leave a flat direction, which is left alone.
    floor = 1e-10 * max(1.0, fabs(values[0]), fabs(values[m - 1]))
    clear(step, m)
    decrement = 0
    for i in range(m):
        slope = dot(matrix + i * m, model.gradient, m)
        length = min(fabs(slope) / max(fabs(values[i]), floor), radius)
        decrement += length * fabs(slope)
        if values[i] < -1e4 * floor:
            saddle[0] = True
            length = max(length, 0.25)
        add_scaled(step, -copysign(length, slope), matrix + i * m, m)
    return decrement


cdef Status newton_step(Newton* search) noexcept nogil:
    """Take one step from the point last evaluated, halved until the deviance falls."""
    cdef Criterion* model = &search.model
    cdef Py_ssize_t q = model.q, i, j
    cdef double* pool = search.pool
    cdef double* step = take(&pool, q * (q + 1) // 2)
    cdef double* axes = take(&pool, q * q)
    cdef double* lengths = take(&pool, q)
    cdef double* moved = take(&pool, q * q)
    cdef double* root = take(&pool, q * q)
    cdef double before = model.deviance, decrement, share = 1
    cdef bint saddle, near
    cdef int halvings
    differentiate(model)
    decrement = newton_direction(model, search.radius, step, &saddle, pool)
    near = decrement < NEAR and not saddle
    if near and (decrement < TOLERANCE or search.previous <= decrement < 1e-3 * NEAR):
        return CONVERGED
    search.steps += 1
    if search.steps > MAX_STEPS or not decrement < INFINITY:
        return FAILED
    if dot(model.axes, model.axes, q * q) > UNBOUNDED_SD * UNBOUNDED_SD:
        return FAILED
    search.previous = decrement
    copy(axes, model.axes, q * q)
    copy(lengths, model.lengths, q)
    for halvings in range(MAX_HALVINGS + 1):
        if halvings == MAX_HALVINGS:
            share = 0
        clear(moved, q * q)
        for i in range(q):
            for j in range(i + 1):
                moved[i * q + j] = share * step[i * (i + 1) // 2 + j]
            moved[i * q + i] += lengths[i]
        multiply(False, False, q, q, q, axes, q, moved, q, 0, root)
        evaluate(model, root)
        if model.strayed:
            return FAILED
        if share != 0 and model.deviance < before + (NEAR if near else -1e-4 * share * decrement):
            search.radius = min(max(2 * share * search.radius, 1.0), MAX_RADIUS)
            if halvings or search.steps > EASY_STEPS:  # again, for an exact Hessian
                evaluate(model, root)
            return RUNNING
        share /= 2
    return CONVERGED if decrement < NEAR else FAILED


cdef Status newton_start(Newton* search, const double* root) noexcept nogil:
    search.previous = INFINITY
    search.steps = 0
    search.radius = 1
    return RUNNING if evaluate(&search.model, root) else FAILED


cdef void write_optimum(Criterion* model, double* root, double* lower) noexcept nogil:
    """Copy out the point last evaluated, with any negligible standard deviation set to zero."""
    cdef Py_ssize_t q = model.q, i, j
    for i in range(q):
        for j in range(q):
            root[i * q + j] = (
                model.axes[i * q + j] * model.lengths[j] if model.lengths[j] > ZERO_SD else 0
            )
    copy(lower, model.lower, model.width * model.width)


cpdef bint improves(
    double deviance, bint converged, double best, bint best_converged
) noexcept nogil:
    """Tell whether a minimum beats the best, or ties with it and is the first to converge."""
    return deviance < best - TIE or (deviance < best + TIE and converged and not best_converged)


cdef Criterion make_criterion(
    const double[:, :, ::1] factors, const double[:, ::1] within, double divisor, bint reml,
    const double[::1] counts,
):
    cdef Criterion model
    model.counts = NULL if counts is None else &counts[0]
    model.series = NULL
    model.removed = 0
    model.strayed = False
    model.factors = &factors[0, 0, 0]
    model.within = &within[0, 0]
    model.clusters = factors.shape[0]
    model.q = factors.shape[1]
    model.width = within.shape[0]
    model.divisor = divisor
    model.reml = reml
    model.parts = model.threads = 1
    model.derivatives = True
    return model


cdef Series view_series(series):
    """Return a view of a `models.mixed.series.Series`, which must outlive the view."""
    cdef const double[:, ::1] coefficients = series.coefficients, scaling = series.scaling
    cdef const double[:, ::1] centre = series.centre, sj = series.sj
    cdef const Py_ssize_t[:, ::1] exponents = series.exponents, parents = series.parents
    cdef const Py_ssize_t[::1] ends = series.ends
    cdef const double[::1] radii = series.radii
    return Series(
        ends.shape[0] - 1, coefficients.shape[0], &coefficients[0, 0], &exponents[0, 0],
        &parents[0, 0], &ends[0], &radii[0], &scaling[0, 0], &centre[0, 0], &sj[0, 0],
    )


def minimise(
    const double[:, :, ::1] factors, const double[:, ::1] within, double divisor, bint reml,
    double[:, ::1] root, double[:, ::1] lower, Py_ssize_t parts, int threads,
    const double[::1] counts=None,
):
    """Move `root` to a minimum and fill `lower`. Returns (converged, deviance, log det V)."""
    cdef Newton search
    cdef Status status
    search.model = make_criterion(factors, within, divisor, reml, counts)
    search.model.parts = parts
    search.model.threads = threads
    cdef double[::1] work = np.empty(newton_work(&search.model))
    search.pool = attach(&search.model, &work[0])
    with nogil:
        evaluate(&search.model, &root[0, 0])  # only to set the metric
        status = newton_start(&search, &root[0, 0])
    while status == RUNNING:
        PyErr_CheckSignals()
        with nogil:
            status = newton_step(&search)
    write_optimum(&search.model, &root[0, 0], &lower[0, 0])
    return status == CONVERGED, search.model.deviance, search.model.log_det


def evaluate_at(
    const double[:, :, ::1] factors, const double[:, ::1] within, const double[:, :, ::1] roots,
    double[:, :, ::1] lowers, double[::1] log_dets, int threads,
    const double[::1] counts=None, series=None,
):
    """Fill the Cholesky factor of [X y]' inv(V) [X y], and log det V, at each root.

    The factors' `series` takes their place, and gives an infinite log det beyond its reach.
    """
    cdef Criterion shared = make_criterion(factors, within, 1, True, counts), model
    cdef Series view
    shared.derivatives = False
    if series is not None:
        view = view_series(series)
        shared.series, shared.clusters = &view, 0
    cdef double[:, ::1] work = np.empty((threads, criterion_work(&shared)))
    cdef Py_ssize_t k
    for k in prange(roots.shape[0], nogil=True, num_threads=threads, schedule="static"):
        model = shared
        attach(&model, &work[threadid(), 0])
        log_dets[k] = model.log_det if evaluate(&model, &roots[k, 0, 0]) else INFINITY
        copy(&lowers[k, 0, 0], model.lower, model.width * model.width)


cdef struct Deletion:
    Data data
    const Py_ssize_t* members  # of the clusters
    const Py_ssize_t* offsets
    const Py_ssize_t* piece_members
    const Py_ssize_t* piece_offsets
    const Py_ssize_t* piece_cluster


cdef bint refit_one(
    Criterion full, Deletion* deletion, Py_ssize_t first, Py_ssize_t stop, const double* starts,
    Py_ssize_t count, double* factors, double* root, double* lower, double* pool,
) noexcept nogil:
    """Refit without the pieces first:stop from each of `count` starts. Tell if the best converged.

    With a series, `factors` has room for the pieces' clusters before and after the deletion.
    Without one, it is this thread's copy of every cluster's factor, and is left as it was found.
    """
    cdef Py_ssize_t w = full.width, size = full.q * (full.q + w), piece, g, members, skips, i
    cdef double* within = take(&pool, w * w)
    cdef double* removed = take(&pool, w * w)
    cdef double* rotating = take(&pool, factor_work(&deletion.data))
    cdef Newton search
    cdef Status status
    cdef double best = INFINITY
    cdef double* before
    cdef double* after
    cdef bint converged = False, plain = full.series == NULL
    search.model = full
    if not plain:
        search.model.removed, search.model.clusters = stop - first, 2 * (stop - first)
    search.model.factors = factors
    search.model.within = within
    search.pool = attach(&search.model, pool)
    copy(within, full.within, w * w)
    clear(removed, w * w)
    for piece in range(first, stop):
        g = deletion.piece_cluster[piece]
        members = deletion.offsets[g + 1] - deletion.offsets[g]
        skips = deletion.piece_offsets[piece + 1] - deletion.piece_offsets[piece]
        search.model.divisor -= skips
        before = factors + (g if plain else piece - first) * size
        after = before + search.model.removed * size
        factor_cluster(&deletion.data, deletion.members + deletion.offsets[g], members, NULL, 0,
                       before, removed, rotating)
        factor_cluster(&deletion.data, deletion.members + deletion.offsets[g], members,
                       deletion.piece_members + deletion.piece_offsets[piece], skips,
                       after, within, rotating)
    add_scaled(within, -1, removed, w * w)
    # The full fit has [X y]' inv(V) [X y] = I, so its metric is a warm start that costs nothing.
    for i in range(w):
        search.model.metric[i * w + i] = sqrt(full.divisor) if i == w - 1 else <double>full.reml
    for i in range(count):
        if i > 0:
            evaluate(&search.model, starts + i * full.q * full.q)
        status = newton_start(&search, starts + i * full.q * full.q)
        while status == RUNNING:
            status = newton_step(&search)
        if improves(search.model.deviance, status == CONVERGED, best, converged):
            best, converged = search.model.deviance, status == CONVERGED
            write_optimum(&search.model, root, lower)
    for piece in range(first, stop if plain else first):
        g = deletion.piece_cluster[piece]
        copy(factors + g * size, full.factors + g * size, size)
    return converged


def refit(
    const double[:, ::1] z, const double[:, ::1] rows, const Py_ssize_t[::1] members,
    const Py_ssize_t[::1] offsets, const double[:, :, ::1] factors, const double[:, ::1] within,
    double divisor, bint reml, const double[:, :, ::1] starts,
    const Py_ssize_t[::1] piece_members, const Py_ssize_t[::1] piece_offsets,
    const Py_ssize_t[::1] piece_cluster, const Py_ssize_t[::1] unit_offsets,
    double[:, :, ::1] roots, double[:, :, ::1] lowers, unsigned char[::1] converged, int threads,
    series=None,
):
    """Minimise from `starts` without each unit: pieces unit_offsets[u]:unit_offsets[u + 1].

    With the factors' `series`, a search that leaves its reach does not converge.
    """
    cdef Criterion full = make_criterion(factors, within, divisor, reml, None)
    cdef Series view
    cdef Deletion deletion = Deletion(
        Data(&z[0, 0], &rows[0, 0], full.q, full.width), &members[0], &offsets[0],
        &piece_members[0], &piece_offsets[0], &piece_cluster[0],
    )
    cdef double[:, ::1] copies
    if series is None:
        copies = np.tile(np.ravel(factors), (threads, 1))
    else:
        view = view_series(series)
        full.series = &view
        copies = np.empty((threads, 2 * np.diff(unit_offsets).max() * factors[0].size + 8))
    cdef double[:, ::1] work = np.empty(
        (threads, newton_work(&full) + factor_work(&deletion.data) + 2 * full.width * full.width)
    )
    cdef Py_ssize_t unit
    for unit in prange(roots.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        converged[unit] = refit_one(
            full, &deletion, unit_offsets[unit], unit_offsets[unit + 1], &starts[0, 0, 0],
            starts.shape[0], &copies[threadid(), 0],
            &roots[unit, 0, 0], &lowers[unit, 0, 0], &work[threadid(), 0],
        )
