"""The profiled deviance of a linear mixed model, with its gradient and Hessian.

With V = I + Z D Z', D = root root' and A = [X y]' inv(V) [X y] = L L':

    deviance = log det V + reml * log det A[X, X] + divisor * log L[y, y]^2

The derivatives need two small matrices of each cluster: S = Z' inv(V) Z and U = Z' inv(V) [X y].
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, isfinite, log, sqrt

from casewise._kernels.common.linalg cimport (
    WORK_PER_ROW,
    add_gram,
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    left_singular,
    multiply,
    multiply_by,
    solve_lower,
    take,
)
from casewise._kernels.mixed.mixed_series cimport series_work, sum_series

cdef enum:
    BLOCK = 64  # clusters whose products go to BLAS together


cdef struct Sums:
    double* log_det
    double* a  # A, less `within`
    double* s  # S
    double* uu  # vec(U) vec(U)'
    double* sj  # vec(S) vec(2 U metric' metric U' - S)'


cdef inline Py_ssize_t sums_size(Criterion* model) noexcept nogil:
    cdef Py_ssize_t q = model.q, w = model.width
    return 1 + w * w + q * q + (q * w) * (q * w) + (q * q) * (q * q) + 8


cdef inline Sums sums_of(Criterion* model, Py_ssize_t part) noexcept nogil:
    cdef Py_ssize_t q = model.q, w = model.width
    cdef double* pool = model.sums + part * sums_size(model)
    cdef Sums sums
    sums.log_det = take(&pool, 1)
    sums.a = take(&pool, w * w)
    sums.s = take(&pool, q * q)
    sums.uu = take(&pool, q * w * q * w)
    sums.sj = pool
    return sums


cdef inline Py_ssize_t scratch_size(Criterion* model) noexcept nogil:
    cdef Py_ssize_t q = model.q, w = model.width
    cdef Py_ssize_t expanding = 0 if model.series == NULL else series_work(model.series, q, w)
    return (
        max(BLOCK * q * (3 * w + 2 * q), (q * q + 2) * w * w, expanding)
        + 4 * q * q + WORK_PER_ROW * q
    )


cdef Py_ssize_t criterion_work(Criterion* model) noexcept nogil:
    cdef Py_ssize_t q = model.q, w = model.width, m = q * (q + 1) // 2
    return (
        q * q + q + 2 * w * w + m + m * m
        + model.parts * sums_size(model) + model.threads * scratch_size(model)
    )


cdef double* attach(Criterion* model, double* pool) noexcept nogil:
    """Give the model `criterion_work` doubles of the pool, and return the rest."""
    cdef Py_ssize_t q = model.q, w = model.width, m = q * (q + 1) // 2
    model.axes = take(&pool, q * q)
    model.lengths = take(&pool, q)
    model.lower = take(&pool, w * w)
    model.metric = take(&pool, w * w)
    model.gradient = take(&pool, m)
    model.hessian = take(&pool, m * m)
    model.sums = take(&pool, model.parts * sums_size(model))
    model.scratch = take(&pool, model.threads * scratch_size(model))
    clear(model.metric, w * w)
    return pool


cdef inline double whiten_cluster(
    Criterion* model, Py_ssize_t q, const double* factor, double* t, double* s, double* u,
    double* pool,
) noexcept nogil:
    """Fill S, U, and t with t't the cluster's part of A. Return sqrt(det V)."""
    cdef Py_ssize_t w = model.width, length = q + w, i, j, k
    cdef double* r = pool
    cdef double* chol = pool + q * q
    cdef double total, inverse = 0, determinant = 1
    for i in range(q):
        for j in range(q):
            total = 0
            for k in range(i, q):
                total += factor[i * length + k] * model.axes[k * q + j]
            r[i * q + j] = total
    # I + R D R' is at least the identity, so its Cholesky factor needs no check.
    for j in range(q):
        for i in range(j, q):
            total = i == j
            for k in range(q):
                total += r[i * q + k] * r[j * q + k] * model.lengths[k] * model.lengths[k]
            for k in range(j):
                total -= chol[i * q + k] * chol[j * q + k]
            if i == j:
                total = sqrt(total)
                determinant *= total
                inverse = 1 / total
                chol[j * q + j] = inverse
            else:
                chol[i * q + j] = total * inverse
    for k in range(q):
        for i in range(q):
            total = r[i * q + k]
            for j in range(i):
                total -= chol[i * q + j] * r[j * q + k]
            r[i * q + k] = total * chol[i * q + i]
    for k in range(w):
        for i in range(q):
            total = factor[i * length + q + k]
            for j in range(i):
                total -= chol[i * q + j] * t[j * w + k]
            t[i * w + k] = total * chol[i * q + i]
        for i in range(q):
            total = 0
            for j in range(q):
                total += r[j * q + i] * t[j * w + k]
            u[i * w + k] = total
    for i in range(q):
        for k in range(q):
            total = 0
            for j in range(q):
                total += r[j * q + i] * r[j * q + k]
            s[i * q + k] = total
    return determinant


cdef inline void add_block(
    Criterion* model, Py_ssize_t q, Py_ssize_t first, Py_ssize_t count, Sums sums, double* pool
) noexcept nogil:
    cdef Py_ssize_t w = model.width, qq = q * q, qw = q * w, g, i, j
    cdef double* t = take(&pool, count * qw)
    cdef double* u = take(&pool, count * qw)
    cdef double* weighted = take(&pool, count * qw)
    cdef double* s = take(&pool, count * qq)
    cdef double* partner = take(&pool, count * qq)
    cdef double product = 1, copies = 1
    for g in range(count):
        product *= whiten_cluster(
            model, q, model.factors + (first + g) * q * (q + w), t + g * qw, s + g * qq,
            u + g * qw, pool,
        )
        if model.counts != NULL:
            copies = model.counts[first + g]
        if product > 1e100 or g == count - 1 or model.counts != NULL:
            sums.log_det[0] += 2 * copies * log(product)
            product = 1
    add_gram(t, count * q, w, w, sums.a)
    if not model.derivatives:
        return
    add_gram(u, count, qw, qw, sums.uu)
    multiply(False, True, count * q, w, w, u, w, model.metric, w, 0, weighted)
    for g in range(count):
        if model.counts != NULL:
            copies = model.counts[first + g]
        for i in range(q):
            for j in range(q):
                sums.s[i * q + j] += copies * s[g * qq + i * q + j]
                partner[g * qq + i * q + j] = (
                    2 * dot(weighted + g * qw + i * w, weighted + g * qw + j * w, w)
                    - copies * s[g * qq + i * q + j]
                )
    multiply(True, False, qq, qq, count, s, qq, partner, qq, 1, sums.sj)


cdef void add_clusters(
    Criterion* model, Py_ssize_t first, Py_ssize_t stop, Sums sums, double* pool
) noexcept nogil:
    cdef Py_ssize_t count
    while first < stop:
        count = min(<Py_ssize_t>BLOCK, stop - first)
        # A constant q lets the compiler unroll the loops of the two usual models.
        if model.q == 1:
            add_block(model, 1, first, count, sums, pool)
        elif model.q == 2:
            add_block(model, 2, first, count, sums, pool)
        else:
            add_block(model, model.q, first, count, sums, pool)
        first += count


cdef void sum_part(Criterion* model, Py_ssize_t part, double* pool) noexcept nogil:
    cdef Py_ssize_t clusters = model.clusters, parts = model.parts
    cdef Sums sums = sums_of(model, part)
    clear(sums.log_det, sums_size(model))
    add_clusters(model, clusters * part // parts, clusters * (part + 1) // parts, sums, pool)


cdef bint sum_by_series(Criterion* model) noexcept nogil:
    cdef Py_ssize_t q = model.q, w = model.width, i, j, r
    cdef Sums sums = sums_of(model, 0)
    cdef double* found
    clear(sums.log_det, sums_size(model))
    add_clusters(model, 0, model.removed, sums, model.scratch)
    multiply_by(sums.log_det, -1, sums_size(model))
    add_clusters(model, model.removed, model.clusters, sums, model.scratch)
    found = sum_series(
        model.series, q, w, model.axes, model.lengths, model.derivatives, sums.sj, model.scratch
    )
    if found == NULL:
        model.strayed = True
        return False
    add_scaled(sums.a, 1, found, w * w)
    sums.log_det[0] += found[w * w]
    for i in range(q if model.derivatives else 0):
        for j in range(i + 1):
            found += w * w + 1
            sums.s[i * q + j] += found[w * w]
            for r in range(w):  # `differentiate` reads only the sum of this block and its mirror
                add_scaled(
                    sums.uu + (i * w + r) * q * w + j * w, -1 if i == j else -2, found + r * w, w
                )
    return True


cdef bint reparametrise(Criterion* model, const double* root) noexcept nogil:
    """Rotate to D's eigenvectors, where a zero variance is a regular point of the search.

    The axes are stretched so that a unit step is modest whether a variance is 0 or 1e8.
    """
    cdef Py_ssize_t q = model.q, i, j
    cdef double stretch
    copy(model.axes, root, q * q)
    if not isfinite(dot(root, root, q * q)):
        return False
    if not left_singular(model.axes, q, model.lengths, model.scratch):
        return False
    for j in range(q):
        stretch = sqrt(1 + model.lengths[j] * model.lengths[j])
        model.lengths[j] /= stretch
        for i in range(q):
            model.axes[i * q + j] *= stretch
    return True


cdef bint evaluate(Criterion* model, const double* root) noexcept nogil:
    """Evaluate the deviance at `root`, and tell whether it is finite.

    It is infinite where A is not positive definite, or a series fails.

    One Hessian term takes `metric` from the previous call, which saves a pass over the clusters
    and leaves the deviance and the gradient exact.
    """
    cdef Py_ssize_t w = model.width, size = sums_size(model), part, i
    cdef Sums sums = sums_of(model, 0)
    cdef double weight
    model.deviance = INFINITY
    if not reparametrise(model, root):
        return False
    if model.series != NULL:
        if not sum_by_series(model):
            return False
    elif model.parts == 1:
        sum_part(model, 0, model.scratch)
    else:
        for part in prange(model.parts, num_threads=model.threads, schedule="static"):
            sum_part(model, part, model.scratch + threadid() * scratch_size(model))
        for part in range(1, model.parts):
            add_scaled(model.sums, 1, model.sums + part * size, size)
    copy(model.lower, model.within, w * w)
    add_scaled(model.lower, 1, sums.a, w * w)
    if not cholesky(model.lower, w):
        return False
    model.log_det = sums.log_det[0]
    model.deviance = model.log_det
    clear(model.metric, w * w)
    for i in range(w):
        model.metric[i * w + i] = 1
        clear(model.lower + i * w + i + 1, w - i - 1)
    solve_lower(model.lower, w, model.metric, w)
    for i in range(w):
        weight = multiplicity(model, i)
        model.deviance += 2 * weight * log(model.lower[i * w + i])
        for part in range(i + 1):
            model.metric[i * w + part] *= sqrt(weight)
    return isfinite(model.deviance)


cdef inline double multiplicity(Criterion* model, Py_ssize_t i) noexcept nogil:
    """Return the weight of log L[i, i]^2 in the deviance."""
    return model.divisor if i == model.width - 1 else <double>model.reml


cdef double curvature(Criterion* model, const double* a, const double* b) noexcept nogil:
    """Return minus the second derivative of the terms in L, for changes a and b to a unit A."""
    cdef Py_ssize_t w = model.width, p = w - 1, i
    cdef double total = model.divisor * (
        2 * dot(a + p * w, b + p * w, p) + a[w * w - 1] * b[w * w - 1]
    )
    if model.reml:
        for i in range(p):
            total += dot(a + i * w, b + i * w, p)
    return total


cdef void differentiate(Criterion* model) noexcept nogil:
    """Fill the gradient and the Hessian, for a lower triangular change to diag(lengths).

    Entry (i, j) of that change moves D by lengths[j] (e_i e_j' + e_j e_i').
    """
    cdef Py_ssize_t q = model.q, w = model.width, m = q * (q + 1) // 2, qq = q * q
    cdef Py_ssize_t i, j, k, t, a, b, r, c
    cdef Sums sums = sums_of(model, 0)
    cdef double* pool = model.scratch
    cdef double* changes = take(&pool, m * w * w)
    cdef double* half = take(&pool, w * w)
    cdef double* slope = take(&pool, qq)  # twice the gradient in D
    cdef double* change
    cdef double total
    a = 0
    for i in range(q):
        for j in range(i + 1):
            change = changes + a * w * w
            for r in range(w):
                for c in range(w):
                    half[r * w + c] = (
                        sums.uu[(i * w + r) * q * w + j * w + c]
                        + sums.uu[(j * w + r) * q * w + i * w + c]
                    )
            solve_lower(model.lower, w, half, w)
            for r in range(w):
                for c in range(w):
                    change[r * w + c] = half[c * w + r]
            solve_lower(model.lower, w, change, w)
            total = 2 * sums.s[i * q + j]
            for r in range(w):
                total -= multiplicity(model, r) * change[r * w + r]
            slope[i * q + j] = slope[j * q + i] = total
            model.gradient[a] = model.lengths[j] * total
            a += 1
    for i in range(q):
        for j in range(i + 1):
            a = i * (i + 1) // 2 + j
            for k in range(q):
                for t in range(k + 1):
                    b = k * (k + 1) // 2 + t
                    if b > a:
                        continue
                    total = (
                        sums.sj[(j * q + k) * qq + t * q + i]
                        + sums.sj[(i * q + k) * qq + t * q + j]
                        + sums.sj[(j * q + t) * qq + k * q + i]
                        + sums.sj[(i * q + t) * qq + k * q + j]
                        - curvature(model, changes + a * w * w, changes + b * w * w)
                    ) * model.lengths[j] * model.lengths[t]
                    if j == t:
                        total += slope[i * q + k]
                    model.hessian[a * m + b] = model.hessian[b * m + a] = total
