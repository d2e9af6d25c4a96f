"""Passes over the clusters of a generalised linear mixed model."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, fmax, rint
from libc.stdint cimport int64_t, uint64_t

from casewise._kernels.families.family cimport (
    BINOMIAL,
    INVERSE,
    LOG,
    LOGIT,
    Family,
    has_shape,
    mean_at,
)
from casewise._kernels.common.linalg cimport add_scaled, clear, copy, dot, solve_upper, take
from casewise._kernels.generalised_mixed.curvature cimport add_information, curvature_work
from casewise._kernels.generalised_mixed.quadrature cimport (
    Cluster,
    Rule,
    Terms,
    attach,
    cluster_work,
    integrate,
    row_terms,
)
from casewise._kernels.families.responses cimport draw_response
from casewise._kernels.common.variates cimport (
    Stream,
    draw_binomial,
    draw_poisson,
    open_stream,
    random_standard_normal,
)


cdef extern from "glmm.h" nogil:
    void cw_add_products(double* out, const double* x, const Py_ssize_t* rows, Py_ssize_t n,
                         Py_ssize_t p, const double* change)
    void cw_add_rows(double* out, const double* x, const Py_ssize_t* rows, Py_ssize_t n,
                     Py_ssize_t p, double sign, const double* weights)

cdef enum:
    CACHE_SIZE = 256  # totals of a cluster's counts
    MOST_TRIES = 1000  # for effects that give possible means


cdef class Data:
    """The rows of a model with the predictor eta + x @ change + z @ root @ u, for u ~ N(0, I)."""

    cdef Family family
    cdef const double[:, ::1] x, z, nodes
    cdef const double[::1] y, prior, eta, log_weights
    cdef Py_ssize_t p, q

    def __init__(self, Family family, x, z, y, prior, eta, nodes, log_weights):
        self.family, self.x, self.z, self.y, self.prior, self.eta = family, x, z, y, prior, eta
        self.nodes, self.log_weights, self.p, self.q = nodes, log_weights, x.shape[1], z.shape[1]

    cdef Cluster open(self, Py_ssize_t most_rows, double* pool) noexcept nogil:
        cdef Cluster cluster
        cluster.family, cluster.q, cluster.size = self.family, self.q, 0
        cluster.rule = Rule(&self.nodes[0, 0], &self.log_weights[0], self.nodes.shape[0])
        attach(&cluster, most_rows, pool)
        return cluster

    cdef Py_ssize_t work_for(self, Py_ssize_t most_rows) noexcept nogil:
        """Return the room for a cluster, followed by the room for its information."""
        return cluster_work(most_rows, self.q) + curvature_work(
            most_rows, self.p, self.q, self.nodes.shape[0]
        )

    cdef void load(
        self, Cluster* cluster, const Py_ssize_t* rows, Py_ssize_t size, const double* root
    ) noexcept nogil:
        cdef Py_ssize_t q = self.q, i, j, k
        cdef const double* z = &self.z[0, 0]
        cdef double entry
        cluster.size = size
        for i in range(size):
            cluster.eta[i], cluster.y[i] = self.eta[rows[i]], self.y[rows[i]]
            cluster.prior[i] = self.prior[rows[i]]
        clear(cluster.loadings, size * q)
        for j in range(q):
            for k in range(q):
                entry = root[j * q + k]
                for i in range(size):
                    cluster.loadings[i * q + k] += z[rows[i] * q + j] * entry

    cdef void add_cluster(
        self, Cluster* cluster, const Py_ssize_t* rows, Py_ssize_t size, const double* change,
        const double* root, double sign, double* total,
    ) noexcept nogil:
        """Add a cluster's log-likelihood and gradient, from cluster.mode."""
        cdef Py_ssize_t p = self.p, q = self.q, i, j, k
        cdef const double* z = &self.z[0, 0]
        cdef double value
        self.load(cluster, rows, size, root)
        cw_add_products(cluster.eta, &self.x[0, 0], rows, size, p, change)
        total[0] += sign * integrate(cluster)
        total[1 + p + q * q] += sign * cluster.by_alpha
        cw_add_rows(total + 1, &self.x[0, 0], rows, size, p, sign, cluster.by_eta)
        for j in range(q):
            for k in range(q):
                value = 0
                for i in range(size):
                    value += z[rows[i] * q + j] * cluster.by_loadings[i * q + k]
                total[1 + p + j * q + k] += sign * value

    cdef const double* add_curvature(
        self, Cluster* cluster, const Py_ssize_t* rows, double sign, double* information,
        double* pool,
    ) noexcept nogil:
        """Add the information of the cluster just integrated, as `add_information` does."""
        cdef Py_ssize_t i
        if cluster.size == 0 or not cluster.log_sum > -INFINITY:
            return NULL
        for i in range(cluster.size):
            copy(pool + i * self.p, &self.x[rows[i], 0], self.p)
        return add_information(cluster, self.p, sign, information, pool)

    def evaluate(
        self, const Py_ssize_t[::1] members, const Py_ssize_t[::1] offsets,
        const double[:, ::1] changes, const double[:, :, ::1] roots,
        const unsigned char[:, ::1] skipped, const Py_ssize_t[::1] skip_of, double[:, ::1] modes,
        bint keep_modes, double[:, :, ::1] out, int threads, const double[::1] shapes=None,
        double[:, :, :, ::1] information=None,
    ):
        """Add the log-likelihood at point k and its gradient to out[k], in fixed parts.

        The rows marked in skipped[skip_of[k]] are left out. `modes` are where to start. With a
        shape for each point, the gradient ends with the slope in 1 / shape. The symmetric part of
        what is added to any information[k] is that of the coefficients.
        """
        cdef Py_ssize_t p = self.p, q = self.q, parts = out.shape[1], count = offsets.shape[0] - 1
        cdef Py_ssize_t most = longest(offsets), sums = 2 + p + q * q, task, k, g, size
        cdef bint shaped = shapes is not None, curved = information is not None
        cdef Py_ssize_t reserved = sums + cluster_work(most, q)
        cdef double[:, ::1] work = np.empty(
            (threads, sums + self.work_for(most) if curved else reserved)
        )
        cdef Py_ssize_t[:, ::1] lists = np.empty((threads, most + 8), np.intp)
        cdef Cluster cluster
        cdef Py_ssize_t* kept
        cdef double* total
        for task in prange(out.shape[0] * parts, nogil=True, num_threads=threads,
                           schedule="dynamic"):
            k = task // parts
            total, kept = &work[threadid(), 0], &lists[threadid(), 0]
            clear(total, sums)
            cluster = self.open(most, total + sums)
            if shaped:
                reshape(&cluster, shapes[k])
            for g in range(count * (task % parts) // parts, count * (task % parts + 1) // parts):
                size = not_skipped(&members[offsets[g]], offsets[g + 1] - offsets[g],
                                   &skipped[skip_of[k], 0], kept)
                copy(cluster.mode, &modes[g, 0], q)
                self.add_cluster(&cluster, kept, size, &changes[k, 0], &roots[k, 0, 0], 1, total)
                if keep_modes:
                    copy(&modes[g, 0], cluster.mode, q)
                if curved:
                    self.add_curvature(&cluster, kept, 1, &information[k, task % parts, 0, 0],
                                       total + reserved)
            add_scaled(&out[k, task % parts, 0], 1, total, 1 + p + q * q + shaped)

    def evaluate_units(
        self, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] offsets,
        const Py_ssize_t[::1] staying, const Py_ssize_t[::1] unit_offsets,
        const Py_ssize_t[::1] unit_of, const double[:, ::1] changes, const double[:, :, ::1] roots,
        const double[:, ::1] modes, double[:, ::1] out, int threads, const double[::1] shapes=None,
    ):
        """Evaluate unit unit_of[k] at point k, given the other rows. See `scores` for the units."""
        cdef Py_ssize_t p = self.p, q = self.q, most = longest(offsets), k, g
        cdef double[:, ::1] work = np.empty((threads, cluster_work(most, q) + 2 + p + q * q))
        cdef bint shaped = shapes is not None
        cdef Cluster cluster
        cdef double* total
        for k in prange(out.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            total = &work[threadid(), 0]
            clear(total, 2 + p + q * q)
            cluster = self.open(most, total + 2 + p + q * q)
            if shaped:
                reshape(&cluster, shapes[k])
            for g in range(unit_offsets[unit_of[k]], unit_offsets[unit_of[k] + 1]):
                copy(cluster.mode, &modes[g, 0], q)
                self.add_cluster(&cluster, &rows[offsets[g]], offsets[g + 1] - offsets[g],
                                 &changes[k, 0], &roots[k, 0, 0], 1, total)
                if staying[g]:
                    self.add_cluster(&cluster, &rows[offsets[g]], staying[g],
                                     &changes[k, 0], &roots[k, 0, 0], -1, total)
            copy(&out[k, 0], total, 1 + p + q * q + shaped)

    cdef const double* add_terms(
        self, Cluster* cluster, const Py_ssize_t* rows, Py_ssize_t size, const double* root,
        double sign, double* score, double* information, double* pool,
    ) noexcept nogil:
        self.load(cluster, rows, size, root)
        if not integrate(cluster) > -INFINITY and has_shape(&self.family):
            sign = information[0] = NAN
        cw_add_rows(score, &self.x[0, 0], rows, size, self.p, sign, cluster.by_eta)
        return self.add_curvature(cluster, rows, sign, information, pool)

    def scores(
        self, const double[:, ::1] root, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] offsets,
        const Py_ssize_t[::1] staying, const Py_ssize_t[::1] unit_offsets, double[:, ::1] scores,
        double[:, :, ::1] information, int threads, double[::1] diagonal=None,
    ):
        """Add each unit's score, and a matrix whose symmetric part is its information.

        Both are given the other rows. Unit u touches clusters unit_offsets[u]:unit_offsets[u + 1].
        Cluster g is rows[offsets[g]:offsets[g + 1]], of which the first staying[g] are not the
        unit's. Any `diagonal` gets the d of `add_information` for each of those `rows`, and is
        left as it is for a cluster that has no mode.
        """
        cdef Py_ssize_t most = longest(offsets), reserved = cluster_work(most, self.q), u, g, size
        cdef double[:, ::1] work = np.empty((threads, self.work_for(most)))
        cdef bint by_row = diagonal is not None
        cdef Cluster cluster
        cdef const double* shares
        cdef double* pool
        for u in prange(scores.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            cluster, pool = self.open(most, &work[threadid(), 0]), &work[threadid(), reserved]
            for g in range(unit_offsets[u], unit_offsets[u + 1]):
                size = offsets[g + 1] - offsets[g]
                clear(cluster.mode, self.q)
                shares = self.add_terms(&cluster, &rows[offsets[g]], size, &root[0, 0], 1,
                                        &scores[u, 0], &information[u, 0, 0], pool)
                if by_row and shares != NULL:
                    copy(&diagonal[offsets[g]], shares, size)
                if staying[g]:
                    clear(cluster.mode, self.q)
                    self.add_terms(&cluster, &rows[offsets[g]], staying[g], &root[0, 0], -1,
                                   &scores[u, 0], &information[u, 0, 0], pool)

    def sample_rows(
        self, const double[:, ::1] root, const Py_ssize_t[::1] rows, const double[:, ::1] nodes,
        const double[::1] shifts,
    ):
        """Return the slope and the expected information of one cluster's rows, at each node.

        At node k the linear predictor moves by shifts[k], or that share of it by the inverse link.
        All are NaN if the cluster has no mode.
        """
        cdef Py_ssize_t n = rows.shape[0], q = self.q, i, k
        cdef double[:, :, ::1] out = np.full((2, nodes.shape[0], n), np.nan)
        cdef double[::1] work = np.zeros(cluster_work(n, q))
        cdef Cluster cluster = self.open(n, &work[0])
        cdef double* u = cluster.pool
        cdef Terms* terms = &cluster.at_mode
        cdef double eta
        with nogil:
            self.load(&cluster, &rows[0], n, &root[0, 0])
            for k in range(nodes.shape[0] if integrate(&cluster) > -INFINITY else 0):
                copy(u, &nodes[k, 0], q)
                solve_upper(cluster.lower, q, u)
                add_scaled(u, 1, cluster.mode, q)
                for i in range(n):
                    eta = cluster.eta[i] + dot(cluster.loadings + i * q, u, q)
                    terms.slope[i] = eta + shifts[k] * (eta if self.family.link == INVERSE else 1)
                row_terms(&cluster, terms, True)
                copy(&out[0, k, 0], terms.slope, n)
                copy(&out[1, k, 0], terms.expected, n)
        return np.asarray(out)

    cdef void draw_cluster(
        self, Cluster* cluster, const Py_ssize_t* rows, Py_ssize_t size, Py_ssize_t staying,
        const double* root, const double* axes, Py_ssize_t m, Stream* stream, double* out,
        Py_ssize_t n, double ratio, double* pool,
    ) noexcept nogil:
        """Add n simulated scores, along the m axes, to the rows of `out`."""
        cdef Py_ssize_t q = self.q, i, j, r, slot
        cdef double* along = take(&pool, size * m)
        cdef double* effects = take(&pool, q)
        cdef double* score = take(&pool, m)
        cdef double* totals = take(&pool, CACHE_SIZE)
        cdef double* cache = take(&pool, CACHE_SIZE * m)
        cdef double* counts = take(&pool, size)
        cdef double* rates = take(&pool, size)
        cdef double mean, count, total, trials, shared
        # With a canonical link and one effect that all rows share, the score is x'y less a term
        # that depends on y through its total alone. That term needs the quadrature only once.
        cdef bint by_total = q == 1 and staying == 0 and self.family.link in (LOGIT, LOG)
        # A family with a shape has no such short cut, so it draws y and leaves the counts at 0.
        cdef bint responses = has_shape(&self.family) or self.family.free_shape
        by_total &= not responses
        self.load(cluster, rows, size, root)
        for i in range(size):
            rates[i] = mean_at(LOG, cluster.eta[i]).value
            by_total &= cluster.loadings[i] == cluster.loadings[0]
            by_total &= self.family.kind != BINOMIAL or rint(cluster.prior[i]) == cluster.prior[i]
            for j in range(m):
                along[j * size + i] = dot(axes + j * self.p, &self.x[rows[i], 0], self.p)
        for slot in range(CACHE_SIZE):
            totals[slot] = -1
        for r in range(n):
            draw_effects(cluster, stream, effects)
            total, shared = 0, mean_at(LOG, cluster.loadings[0] * effects[0]).value
            for i in range(size):
                trials = cluster.prior[i]
                if by_total:  # one exponential serves every row
                    mean = rates[i] * shared
                    if self.family.kind == BINOMIAL:
                        mean = mean / (1 + mean)
                else:
                    mean = mean_at(
                        self.family.link, cluster.eta[i] + dot(cluster.loadings + i * q, effects, q)
                    ).value
                if self.family.kind == BINOMIAL:
                    trials = trials if by_total else fmax(rint(trials), 1)
                    count = draw_binomial(stream, trials, mean)
                elif responses:
                    cluster.y[i] = draw_response(&self.family, mean, trials, ratio, stream)
                    count = 0
                else:
                    count = draw_poisson(stream, trials * mean)
                counts[i] = count
                total += count
            for j in range(m):
                score[j] = dot(counts, along + j * size, size)
            slot = <int64_t>total % CACHE_SIZE
            if not (by_total and totals[slot] == total):
                totals[slot] = total
                for i in range(0 if responses else size):
                    trials = cluster.prior[i]
                    trials = fmax(rint(trials), 1) if self.family.kind == BINOMIAL else trials
                    cluster.y[i] = counts[i] / trials
                clear(cache + slot * m, m)
                add_scaled(cache + slot * m, -1, score, m)
                project(cluster, size, 1, along, m, effects, cache + slot * m)
                if staying:
                    project(cluster, staying, -1, along, m, effects, cache + slot * m)
            for j in range(m):
                out[j * n + r] += score[j] + cache[slot * m + j]

    def draw_scores(
        self, const double[:, ::1] root, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] offsets,
        const Py_ssize_t[::1] staying, const Py_ssize_t[::1] unit_offsets,
        const double[:, :, ::1] axes, const Py_ssize_t[::1] streams, uint64_t seed,
        double[:, :, ::1] out, int threads, const double[::1] ratios,
    ):
        """Draw each unit's scores along axes[u], on responses simulated with fresh random effects.

        They are drawn with a free shape over ratios[u], and scored with the shape itself.
        """
        cdef Py_ssize_t most = longest(offsets), m = out.shape[1], n = out.shape[2], u, g
        cdef Py_ssize_t reserved = cluster_work(most, self.q)
        cdef double[:, ::1] work = np.empty(
            (threads, reserved + (most + CACHE_SIZE + 1) * (m + self.q + 2))
        )
        cdef Cluster cluster
        cdef Stream stream
        for u in prange(out.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            cluster = self.open(most, &work[threadid(), 0])
            stream = fresh_stream()
            open_stream(&stream, seed, streams[u])
            clear(&out[u, 0, 0], m * n)
            for g in range(unit_offsets[u], unit_offsets[u + 1]):
                self.draw_cluster(&cluster, &rows[offsets[g]], offsets[g + 1] - offsets[g],
                                  staying[g], &root[0, 0], &axes[u, 0, 0], m, &stream,
                                  &out[u, 0, 0], n, ratios[u], &work[threadid(), reserved])


cdef Py_ssize_t longest(const Py_ssize_t[::1] offsets) noexcept nogil:
    cdef Py_ssize_t most = 0, g
    for g in range(offsets.shape[0] - 1):
        most = max(most, offsets[g + 1] - offsets[g])
    return most


cdef inline Py_ssize_t not_skipped(
    const Py_ssize_t* rows, Py_ssize_t size, const unsigned char* skip, Py_ssize_t* kept
) noexcept nogil:
    """List the rows that are not marked in `skip`, and return their number."""
    cdef Py_ssize_t count = 0, i
    for i in range(size):
        kept[count] = rows[i]
        count += not skip[rows[i]]
    return count


cdef inline void reshape(Cluster* cluster, double shape) noexcept nogil:
    cluster.family.shape = shape


cdef void draw_effects(const Cluster* cluster, Stream* stream, double* effects) noexcept nogil:
    """Draw normal effects. Under the inverse link, try again until every mean is positive."""
    cdef Py_ssize_t q = cluster.q, i
    cdef bint possible
    cdef int _try
    for _try in range(MOST_TRIES):
        possible = True
        for i in range(q):
            effects[i] = random_standard_normal(&stream.generator)
        for i in range(cluster.size if cluster.family.link == INVERSE else 0):
            possible &= cluster.eta[i] + dot(cluster.loadings + i * q, effects, q) > 0
        if possible:
            return


cdef inline Stream fresh_stream() noexcept nogil:
    """Return a stream, as only an assignment in a prange makes a variable private to the thread."""
    cdef Stream stream
    stream.position = 0
    return stream


cdef void project(
    Cluster* cluster, Py_ssize_t size, double sign, const double* along, Py_ssize_t m,
    const double* start, double* out,
) noexcept nogil:
    cdef Py_ssize_t whole = cluster.size, i
    cluster.size = size
    copy(cluster.mode, start, cluster.q)
    integrate(cluster)
    for i in range(m):
        out[i] += sign * dot(cluster.by_eta, along + i * whole, size)
    cluster.size = whole
