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
from casewise._kernels.common.linalg cimport add_scaled, clear, copy, dot, take
from casewise._kernels.generalised_mixed.quadrature cimport (
    Cluster,
    Rule,
    attach,
    cluster_work,
    integrate,
)
from casewise._kernels.families.responses cimport draw_response
from casewise._kernels.common.variates cimport (
    Stream,
    draw_binomial,
    draw_poisson,
    open_stream,
    random_standard_normal,
)

cdef enum:
    CACHE_SIZE = 256  # totals of a cluster's counts
    MOST_TRIES = 1000  # for effects that give possible means

# The step is in standard errors. Central differences of the gradient then err by about 1e-9.
cdef double STEP = 1e-4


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

    cdef inline void append(self, Cluster* cluster, Py_ssize_t row,
                            const double* root) noexcept nogil:
        cdef Py_ssize_t q = self.q, i = cluster.size, j
        cluster.eta[i], cluster.y[i], cluster.prior[i] = self.eta[row], self.y[row], self.prior[row]
        clear(cluster.loadings + i * q, q)
        for j in range(q):
            add_scaled(cluster.loadings + i * q, self.z[row, j], root + j * q, q)
        cluster.size += 1

    cdef void add_cluster(
        self, Cluster* cluster, const Py_ssize_t* rows, Py_ssize_t size, const unsigned char* skip,
        const double* change, const double* root, double sign, double* total,
    ) noexcept nogil:
        """Add a cluster's log-likelihood and gradient, from cluster.mode. `skip` may be NULL."""
        cdef Py_ssize_t p = self.p, q = self.q, at = 0, i, j
        empty(cluster)
        for i in range(size):
            if skip == NULL or not skip[rows[i]]:
                self.append(cluster, rows[i], root)
                cluster.eta[cluster.size - 1] += dot(&self.x[rows[i], 0], change, p)
        total[0] += sign * integrate(cluster)
        total[1 + p + q * q] += sign * cluster.by_alpha
        for i in range(size):
            if skip == NULL or not skip[rows[i]]:
                add_scaled(total + 1, sign * cluster.by_eta[at], &self.x[rows[i], 0], p)
                for j in range(q):
                    add_scaled(total + 1 + p + j * q, sign * self.z[rows[i], j],
                               cluster.by_loadings + at * q, q)
                at += 1

    def evaluate(
        self, const Py_ssize_t[::1] members, const Py_ssize_t[::1] offsets,
        const double[:, ::1] changes, const double[:, :, ::1] roots,
        const unsigned char[:, ::1] skipped, const Py_ssize_t[::1] skip_of, double[:, ::1] modes,
        bint keep_modes, double[:, :, ::1] out, int threads, const double[::1] shapes=None,
    ):
        """Add the log-likelihood at point k and its gradient to out[k], in fixed parts.

        The rows marked in skipped[skip_of[k]] are left out. `modes` are where to start. With a
        shape for each point, the gradient ends with the slope in 1 / shape.
        """
        cdef Py_ssize_t p = self.p, q = self.q, parts = out.shape[1], count = offsets.shape[0] - 1
        cdef Py_ssize_t most = np.diff(offsets).max(), task, k, g
        cdef double[:, ::1] work = np.empty((threads, cluster_work(most, q) + 2 + p + q * q))
        cdef bint shaped = shapes is not None
        cdef Cluster cluster
        cdef const unsigned char* skip
        cdef double* total
        for task in prange(out.shape[0] * parts, nogil=True, num_threads=threads,
                           schedule="dynamic"):
            k = task // parts
            skip = &skipped[skip_of[k], 0]
            total = &work[threadid(), 0]
            clear(total, 2 + p + q * q)
            cluster = self.open(most, total + 2 + p + q * q)
            if shaped:
                reshape(&cluster, shapes[k])
            for g in range(count * (task % parts) // parts, count * (task % parts + 1) // parts):
                copy(cluster.mode, &modes[g, 0], q)
                self.add_cluster(&cluster, &members[offsets[g]], offsets[g + 1] - offsets[g], skip,
                                 &changes[k, 0], &roots[k, 0, 0], 1, total)
                if keep_modes:
                    copy(&modes[g, 0], cluster.mode, q)
            add_scaled(&out[k, task % parts, 0], 1, total, 1 + p + q * q + shaped)

    def evaluate_units(
        self, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] offsets,
        const Py_ssize_t[::1] staying, const Py_ssize_t[::1] unit_offsets,
        const Py_ssize_t[::1] unit_of, const double[:, ::1] changes, const double[:, :, ::1] roots,
        const double[:, ::1] modes, double[:, ::1] out, int threads, const double[::1] shapes=None,
    ):
        """Evaluate unit unit_of[k] at point k, given the other rows. See `scores` for the units."""
        cdef Py_ssize_t p = self.p, q = self.q, most = np.diff(offsets).max(), k, g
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
                self.add_cluster(&cluster, &rows[offsets[g]], offsets[g + 1] - offsets[g], NULL,
                                 &changes[k, 0], &roots[k, 0, 0], 1, total)
                if staying[g]:
                    self.add_cluster(&cluster, &rows[offsets[g]], staying[g], NULL,
                                     &changes[k, 0], &roots[k, 0, 0], -1, total)
            copy(&out[k, 0], total, 1 + p + q * q + shaped)

    cdef void add_score(
        self, Cluster* cluster, const Py_ssize_t* rows, double factor, double* out
    ) noexcept nogil:
        cdef Py_ssize_t i
        if not integrate(cluster) > -INFINITY and has_shape(&self.family):
            factor = NAN
        for i in range(cluster.size):
            add_scaled(out, factor * cluster.by_eta[i], &self.x[rows[i], 0], self.p)

    cdef void add_terms(
        self, Cluster* cluster, const Py_ssize_t* rows, Py_ssize_t size, const double* root,
        double sign, double* score, double* information,
    ) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef int side
        empty(cluster)
        for i in range(size):
            self.append(cluster, rows[i], root)
        clear(cluster.mode, self.q)
        self.add_score(cluster, rows, sign, score)
        for j in range(self.p):
            for side in range(-1, 2, 2):
                for i in range(size):
                    cluster.eta[i] = self.eta[rows[i]] + side * STEP * self.x[rows[i], j]
                self.add_score(cluster, rows, -sign * side / (2 * STEP), information + j * self.p)

    def scores(
        self, const double[:, ::1] root, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] offsets,
        const Py_ssize_t[::1] staying, const Py_ssize_t[::1] unit_offsets, double[:, ::1] scores,
        double[:, :, ::1] information, int threads,
    ):
        """Add each unit's score and information, given the other rows.

        Unit u touches clusters unit_offsets[u]:unit_offsets[u + 1]. Cluster g is
        rows[offsets[g]:offsets[g + 1]], of which the first staying[g] are not the unit's.
        """
        cdef Py_ssize_t most = np.diff(offsets).max(), u, g
        cdef double[:, ::1] work = np.empty((threads, cluster_work(most, self.q)))
        cdef Cluster cluster
        for u in prange(scores.shape[0], nogil=True, num_threads=threads, schedule="guided"):
            cluster = self.open(most, &work[threadid(), 0])
            for g in range(unit_offsets[u], unit_offsets[u + 1]):
                self.add_terms(&cluster, &rows[offsets[g]], offsets[g + 1] - offsets[g],
                               &root[0, 0], 1, &scores[u, 0], &information[u, 0, 0])
                if staying[g]:
                    self.add_terms(&cluster, &rows[offsets[g]], staying[g], &root[0, 0], -1,
                                   &scores[u, 0], &information[u, 0, 0])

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
        empty(cluster)
        for i in range(size):
            self.append(cluster, rows[i], root)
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
        cdef Py_ssize_t most = np.diff(offsets).max(), m = out.shape[1], n = out.shape[2], u, g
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


cdef inline void empty(Cluster* cluster) noexcept nogil:
    cluster.size = 0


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
