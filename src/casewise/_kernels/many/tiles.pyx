"""Fit one design to a block of responses, and delete each of some units from every response.

The design is orthonormal, and the target is the coefficient of its last column. A fit and a
deletion both give these fields:

estimate, variance : the target, and its variance over the scale, which is 0 if it has none
rss, df            : the residual sum of squares or the deviance, and its degrees of freedom
status             : a code of _status.py. A deletion that is UNSETTLED needs a fit of its own
move               : of a deletion, its step's squared length in the metric of the information;
                     of a fit to counts, the greatest variance of a row's linear predictor;
                     of a fit with a random intercept, the rss of least squares without that
shift              : of a deletion, an intercept of the unit's own, over its unscaled error;
                     of a random intercept's fit with no start, the ridges between valleys
satterthwaite      : the degrees of freedom of a test with a random intercept
ratio              : of a deletion, the estimate less `null`, over the root of `variance`
"""

import numpy as np

from libc.string cimport memcpy, memset

from casewise._kernels.common.linalg cimport on_line


cdef extern from "loading.h" nogil:
    enum:
        CW_BLOCK
        CW_OK
        CW_NOT_ESTIMABLE
        CW_VARIANCE
        CW_STATUS
        CW_MOVE
        CW_SHIFT
        CW_FIELDS
    ctypedef double cw_lanes[CW_BLOCK]
    ctypedef struct cw_factor:
        cw_lanes* v
        cw_lanes* inverse
        double* rss
        double* rank
    ctypedef struct cw_tile:
        Py_ssize_t n, p, clusters
        const double* q
        double null
        const Py_ssize_t* cluster_of
        bint is_plain
        cw_lanes* y
        cw_lanes* prior
        cw_lanes* offset
        cw_lanes* weight
        cw_lanes* score
        cw_lanes* square
        cw_lanes* eta
        cw_lanes* delta
        cw_lanes* log_y
        cw_lanes* coef
        cw_lanes* gram
        cw_lanes* own
        cw_lanes* rest
        cw_lanes* sums
        cw_lanes* pieces
        cw_lanes* nodes
        cw_lanes* spare
        cw_lanes* found
        cw_factor full, without
        double* count
        double* status
        double* least
        double* theta
    ctypedef struct cw_unit:
        const Py_ssize_t* rows
        const Py_ssize_t* starts
        Py_ssize_t pieces
    ctypedef struct cw_columns:
        const double* data
        Py_ssize_t down, across
    void cw_prefetch(const double* a, Py_ssize_t n)
    void cw_load(cw_lanes* out, cw_columns source, Py_ssize_t n, Py_ssize_t width)
    bint cw_inspect(const cw_tile* t, bint counts)
    bint cw_is_complete(const cw_tile* t)
    void cw_fit_linear(const cw_tile* t)
    void cw_read_factor(const cw_tile* t, const cw_factor* f, const double* rows)
    void cw_contrast(cw_lanes* out, const cw_tile* t, const double* contrast)
    void cw_widest_row(double* widest, const cw_tile* t)
    bint cw_delete_row(const cw_tile* t, Py_ssize_t i)
    void cw_delete_unit(const cw_tile* t, const cw_unit* u)

cdef extern from "counts.h" nogil:
    void cw_fit_counts(const cw_tile* t, const double* alpha, double floor, bint warm)
    void cw_expect(const cw_tile* t)
    void cw_mark_separated(const cw_tile* t)

cdef extern from "intercepts.h" nogil:
    enum: CW_NODES
    ctypedef struct cw_profile:
        const double* places
        const double* to_powers
        cw_lanes ridges
    void cw_fit_intercepts(const cw_tile* t, cw_profile* at, const cw_unit* clusters, bint warm)
    void cw_optimise(double* optimum, const cw_tile* t, cw_profile* at, const cw_unit* u)

WIDTH = CW_BLOCK
FIELDS = ("estimate", "variance", "rss", "df", "status", "move", "shift", "satterthwaite", "ratio")
PLACES = -np.cos(np.pi * (np.arange(CW_NODES) + 0.5) / CW_NODES)
TO_POWERS = np.linalg.inv(np.vander(PLACES, increasing=True))


cdef cw_lanes* take(double** room, Py_ssize_t count) noexcept nogil:
    room[0] += count * CW_BLOCK
    return <cw_lanes*>(room[0] - count * CW_BLOCK)


cdef double* take_one(double** room) noexcept nogil:
    return <double*>take(room, 1)


cdef Py_ssize_t lay_out(cw_tile* t, double* start, bint counts) noexcept nogil:
    """Give each of a tile's arrays its place, and return the doubles that they take."""
    cdef double* room = start
    cdef Py_ssize_t n = t.n, p = t.p, size = (p + 1) * (p + 2) // 2
    t.y, t.prior, t.offset = take(&room, n), take(&room, n), take(&room, n)
    t.score, t.square = take(&room, n), take(&room, n)
    t.weight = take(&room, n) if counts else t.prior
    t.eta, t.delta = take(&room, n * counts), take(&room, n * counts)
    t.log_y = take(&room, n * counts)
    t.gram, t.own, t.rest = take(&room, size), take(&room, size), take(&room, size)
    t.sums = take(&room, t.clusters * (p + 2))
    t.pieces = take(&room, max(t.clusters, 1) * (p + 2))
    t.nodes = take(&room, CW_NODES * size if t.clusters else 0)
    t.spare, t.found = take(&room, p + 2), take(&room, CW_FIELDS)
    t.full = cw_factor(take(&room, size), take(&room, p), take_one(&room), take_one(&room))
    t.without = cw_factor(take(&room, size), take(&room, p), take_one(&room), take_one(&room))
    t.count, t.status, t.least = take_one(&room), take_one(&room), take_one(&room)
    t.coef, t.theta = take(&room, p), take_one(&room)  # together, as a start has both
    return room - start


cdef inline cw_columns columns(const double[:, :] matrix, Py_ssize_t first) noexcept nogil:
    return cw_columns(&matrix[0, first], matrix.strides[0] // 8, matrix.strides[1] // 8)


cdef inline void store(double* out, const double* lanes, Py_ssize_t width) noexcept nogil:
    if width == CW_BLOCK:  # a copy of a known length is inlined
        memcpy(out, lanes, CW_BLOCK * sizeof(double))
        cw_prefetch(out + CW_BLOCK, CW_BLOCK)  # for the next tile
    else:
        memcpy(out, lanes, width * sizeof(double))


cdef struct Deletions:
    Py_ssize_t count, width, fields
    const Py_ssize_t* rows
    const Py_ssize_t* starts
    const Py_ssize_t* firsts  # unit u is the pieces firsts[u]:firsts[u + 1]
    const Py_ssize_t* field
    double* out
    Py_ssize_t by_field, by_unit
    bint has_shift


cdef void delete_each(const cw_tile* t, cw_profile* profile, const Deletions* d,
                      Py_ssize_t wanted) noexcept nogil:
    """Delete each unit, and store the fields whose bits are `wanted`.

    With a `profile`, the random intercept's variance is estimated again.
    """
    cdef cw_unit unit
    cdef cw_lanes optimum
    cdef Py_ssize_t u, k
    for u in range(d.count):
        unit = cw_unit(d.rows, d.starts + d.firsts[u], d.firsts[u + 1] - d.firsts[u])
        if profile != NULL:
            cw_optimise(optimum, t, profile, &unit)
        elif (d.has_shift or t.clusters or unit.starts[unit.pieces] - unit.starts[0] > 1
              or not cw_delete_row(t, d.rows[unit.starts[0]])):
            cw_delete_unit(t, &unit)
        for k in range(d.fields):
            if wanted >> d.field[k] & 1:
                store(d.out + k * d.by_field + u * d.by_unit, t.found[d.field[k]], d.width)


def analyse(
    const double[:, ::1] q, const double[:, :] y, const double[:, :] weights,
    const double[:, :] offset, const double[:, :] alphas, double floor, clusters,
    const double[:, :] start, const double[:, ::1] contrasts, units, fields, double null,
    bint hold,
):
    """Return the fit's fields, its parameters, its contrasts, and some fields of the deletions.

    `alphas` is a row of 1 / shape for counts, and None for a normal response. `clusters` is None,
    or the rows of each, their offsets and each row's cluster. The parameters are the coefficients
    and then theta, and so is any `start`. Each contrast gets a value and an unscaled variance.
    `units` is their rows, the offsets of their pieces in those, and each unit's first piece.

    With `hold`, a deletion takes one step by the expected information, with theta held. Otherwise
    theta is estimated again, and a step for counts is by the observed information.
    """
    cdef Py_ssize_t n = q.shape[0], p = q.shape[1], total = y.shape[1], first, width, tile, k, lane
    cdef bint counts = alphas is not None, warm = start is not None
    cdef bint was_plain = False, is_unweighted = (
        weights.strides[1] == offset.strides[1] == 0 and not np.any(offset[:, 0])
    )
    cdef const Py_ssize_t[::1] rows, starts, firsts, cluster_rows, cluster_starts, cluster_of
    cdef const Py_ssize_t[::1] field = np.array([FIELDS.index(name) for name in fields], np.intp)
    cdef const double[::1] places = PLACES, to_powers = TO_POWERS.ravel()
    cdef cw_tile t
    cdef cw_unit every_cluster
    cdef cw_profile profile
    cdef cw_lanes alpha, widest
    cdef Deletions d
    cdef double nowhere
    t.n, t.p, t.q, t.null, t.clusters = n, p, &q[0, 0], null, 0
    if clusters is not None:
        cluster_rows, cluster_starts, cluster_of = clusters
        t.clusters, t.cluster_of = cluster_starts.shape[0] - 1, &cluster_of[0]
        every_cluster = cw_unit(&cluster_rows[0], &cluster_starts[0], t.clusters)
        profile.places, profile.to_powers = &places[0], &to_powers[0]
    d.count, d.has_shift = 0, "shift" in fields
    if units is not None:
        rows, starts, firsts = units
        d.count, d.fields, d.field = firsts.shape[0] - 1, field.shape[0], &field[0]
        d.rows, d.starts, d.firsts = &rows[0], &starts[0], &firsts[0]
    cdef double[::1] room = np.empty(lay_out(&t, &nowhere, counts) + 8)
    cdef double[:, ::1] fit = np.empty((CW_FIELDS, total)), parameters = np.empty((p + 1, total))
    cdef double[:, :, ::1] values = np.empty((2, contrasts.shape[0], total))
    cdef double[:, :, ::1] deleted = np.empty((field.shape[0], d.count, total))
    d.by_field, d.by_unit = d.count * total, total
    lay_out(&t, on_line(&room[0]), counts)
    # These are read before they are written, if only for a field that the caller does not use.
    memset(t.square, 0, n * sizeof(cw_lanes))
    memset(t.found, 0, CW_FIELDS * sizeof(cw_lanes))
    memset(widest, 0, sizeof(cw_lanes))
    memset(t.theta, 0, sizeof(cw_lanes))
    with nogil:
        for tile in range((total + CW_BLOCK - 1) // CW_BLOCK):
            first = tile * CW_BLOCK
            d.width = width = min(<Py_ssize_t>CW_BLOCK, total - first)
            if d.count:
                d.out = &deleted[0, 0, first]
            cw_load(t.y, columns(y, first), n, width)
            # After a plain tile, the weights are all 1 already.
            if not (is_unweighted and was_plain and cw_is_complete(&t)):
                cw_load(t.prior, columns(weights, first), n, width)
                cw_load(t.offset, columns(offset, first), n, width)
                was_plain = cw_inspect(&t, counts)
            t.is_plain = was_plain
            if warm:
                cw_load(t.coef, columns(start, first), p + 1, width)
            if counts:
                cw_load(&alpha, columns(alphas, first), 1, width)
                cw_fit_counts(&t, alpha, floor, warm)
                if d.count and not hold:
                    cw_widest_row(widest, &t)
                    delete_each(&t, NULL, &d, ~(1 << CW_VARIANCE))
                cw_expect(&t)
            else:
                cw_fit_linear(&t)
            if t.clusters:
                memcpy(widest, t.full.rss, sizeof(cw_lanes))
                cw_fit_intercepts(&t, &profile, &every_cluster, warm)
                memcpy(t.found[CW_SHIFT], profile.ridges, sizeof(cw_lanes))
                t.is_plain = False
            cw_read_factor(&t, &t.full, t.count)
            for lane in range(CW_BLOCK):
                if t.status[lane] == CW_OK and not t.found[CW_VARIANCE][lane] > 0:
                    t.status[lane] = CW_NOT_ESTIMABLE
            if counts:
                cw_mark_separated(&t)
            for k in range(CW_FIELDS):
                store(&fit[k, first], t.found[k], width)
            store(&fit[CW_STATUS, first], t.status, width)
            store(&fit[CW_MOVE, first], widest, width)
            for k in range(p + 1):
                store(&parameters[k, first], t.coef[k], width)
            for k in range(contrasts.shape[0]):
                cw_contrast(t.spare, &t, &contrasts[k, 0])
                store(&values[0, k, first], t.spare[0], width)
                store(&values[1, k, first], t.spare[1], width)
            if t.clusters and not hold:
                delete_each(&t, &profile, &d, ~0)
            else:
                delete_each(&t, NULL, &d, 1 << CW_VARIANCE if counts and not hold else ~0)
    return np.asarray(fit), np.asarray(parameters), np.asarray(values), np.asarray(deleted)
