"""One cluster's marginal log-likelihood, by adaptive Gauss-Hermite quadrature.

With h(u) the log of the integrand, the nodes are u = mode + inv(L') z, where L L' is the expected
information at the mode, as in lme4. The gradient is that of the rule itself: it follows the nodes
as they move. So it is exact for any number of them, Laplace's one included.

A family with a shape has the observed information in place of the expected, as in glmmTMB.
"""

from libc.math cimport INFINITY, exp, fabs, log, sqrt

from casewise._kernels.families.family cimport (
    GAMMA,
    INVERSE,
    LOG,
    LOGIT,
    Curved,
    Mean,
    curved_at,
    deviance,
    has_shape,
    in_vector_form,
    mean_at,
    residual,
    variance,
    variance_slope,
)
from casewise._kernels.common.linalg cimport (
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    multiply_by,
    solve_lower,
    solve_upper,
    take,
)


cdef extern from "quadrature.h" nogil:
    double cw_canonical_terms(bint logistic, double* slope, const double* y, const double* prior,
                              double* expected, double* observed, double* expected_slope,
                              Py_ssize_t n)
    enum:
        CW_LANES
    ctypedef struct cw_node_sums:
        bint logistic
        Py_ssize_t n, q
        const double* eta
        const double* loadings
        const double* y
        const double* prior
        const double* mode
        const double* lower
        double peak
        double* by_eta
        double* by_loadings
        double* drift
        double* moment
        double* work
        bint gamma
        double shape
        double* by_alpha
    double cw_sum_nodes(const cw_node_sums* of, const double* nodes, const double* log_weights,
                        Py_ssize_t count)

cdef enum:
    MAX_STEPS = 400
    FEWEST_FOR_LANES = 4  # nodes; with fewer, the lanes are better spent on rows


cdef Py_ssize_t cluster_work(Py_ssize_t most_rows, Py_ssize_t q) noexcept nogil:
    return (most_rows + 7) * (2 * q + 10 + CW_LANES) + 6 * q * q + (10 + 2 * CW_LANES) * q + 8


cdef Terms take_terms(double** pool, Py_ssize_t rows) noexcept nogil:
    cdef Py_ssize_t room = rows + 7  # for whole vectors
    cdef double* first = take(pool, 6 * room)
    return Terms(
        first, first + room, first + 2 * room, first + 3 * room, first + 4 * room, first + 5 * room,
        0,
    )


cdef void attach(Cluster* cluster, Py_ssize_t most_rows, double* pool) noexcept nogil:
    cluster.eta = take(&pool, most_rows)
    cluster.loadings = take(&pool, most_rows * cluster.q)
    cluster.y = take(&pool, most_rows + 7)
    cluster.prior = take(&pool, most_rows + 7)
    cluster.mode = take(&pool, cluster.q)
    cluster.by_eta = take(&pool, most_rows)
    cluster.by_loadings = take(&pool, most_rows * cluster.q)
    cluster.at_mode = take_terms(&pool, most_rows)
    cluster.observed = take(&pool, cluster.q * cluster.q)
    cluster.lower = take(&pool, cluster.q * cluster.q)
    cluster.moment = take(&pool, cluster.q * cluster.q)
    cluster.drift = take(&pool, cluster.q)
    cluster.pool = pool


cdef inline void gradient_at(
    Cluster* cluster, const double* u, const double* slope, double* out
) noexcept nogil:
    cdef Py_ssize_t q = cluster.q, i, j
    cdef double total
    for j in range(q):
        total = -u[j]
        for i in range(cluster.size):
            total += slope[i] * cluster.loadings[i * q + j]
        out[j] = total


cdef double log_integrand(
    Cluster* cluster, const double* u, Terms* terms, bint curved, double* gradient
) noexcept nogil:
    """Return h(u), and fill its gradient, terms.slope, and the other terms if `curved`."""
    cdef Py_ssize_t q = cluster.q, n = cluster.size, i, j
    cdef const double* base = cluster.eta
    cdef double value, effect
    for j in range(q):
        effect = u[j]
        for i in range(n):
            terms.slope[i] = base[i] + cluster.loadings[i * q + j] * effect
        base = terms.slope
    value = -(dot(u, u, q) + row_terms(cluster, terms, curved)) / 2
    gradient_at(cluster, u, terms.slope, gradient)
    return value


cdef double row_terms(Cluster* cluster, Terms* terms, bint curved) noexcept nogil:
    """Fill the rows' terms, and return the deviance. terms.slope comes in as the linear predictor.
    """
    if in_vector_form(&cluster.family):
        return cw_canonical_terms(cluster.family.link == LOGIT, terms.slope, cluster.y,
                                  cluster.prior, terms.expected, terms.observed,
                                  terms.expected_slope, cluster.size)
    if has_shape(&cluster.family):
        return shaped_terms(cluster, terms, curved)
    return general_terms(cluster, terms, curved)


cdef double general_terms(Cluster* cluster, Terms* terms, bint curved) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0, gap, ratio, spread, widening, prior
    cdef Mean mean
    for i in range(cluster.size):
        mean = mean_at(cluster.family.link, terms.slope[i])
        prior, spread = cluster.prior[i], variance(&cluster.family, mean)
        gap, ratio = residual(&cluster.family, cluster.y[i], mean), mean.slope / spread
        total += prior * deviance(&cluster.family, cluster.y[i], mean)
        terms.slope[i] = prior * gap * ratio
        if curved:
            widening = variance_slope(&cluster.family, mean)
            terms.expected[i] = prior * ratio * mean.slope
            terms.observed[i] = prior * max(
                ratio * mean.slope - gap * (mean.bend / spread - ratio * ratio * widening), 0.0
            )
            terms.expected_slope[i] = prior * ratio * (
                2 * mean.bend - mean.slope * ratio * widening
            )
    return total


cdef double shaped_terms(Cluster* cluster, Terms* terms, bint curved) noexcept nogil:
    """Do as `row_terms` for a family with a shape, and add the derivatives in 1 / shape."""
    cdef Py_ssize_t i
    cdef double total = 0, prior
    cdef Curved row
    terms.by_alpha = 0
    for i in range(cluster.size):
        row, prior = curved_at(&cluster.family, cluster.y[i], terms.slope[i]), cluster.prior[i]
        total += prior * row.deviance
        terms.slope[i] = prior * row.score
        terms.by_alpha += prior * row.by_alpha
        if curved:
            terms.expected[i] = terms.observed[i] = prior * row.observed
            terms.expected_slope[i] = prior * row.observed_slope
            terms.slope_by_alpha[i] = prior * row.score_by_alpha
            terms.observed_by_alpha[i] = prior * row.observed_by_alpha
    return total


cdef void make_possible(Cluster* cluster) noexcept nogil:
    """Move the start until every row's mean is positive, as the inverse link needs."""
    cdef Py_ssize_t q = cluster.q, i
    cdef const double* loading
    cdef double eta
    cdef bint moved
    cdef int _round
    for _round in range(MAX_STEPS):
        moved = False
        for i in range(cluster.size):
            loading = cluster.loadings + i * q
            eta = cluster.eta[i] + dot(loading, cluster.mode, q)
            if eta <= 0 and dot(loading, loading, q) > 0:
                add_scaled(cluster.mode, (1 / cluster.y[i] - eta) / dot(loading, loading, q),
                           loading, q)
                moved = True
        if not moved:
            return


cdef inline bint factor(Cluster* cluster, const double* weights, double* out) noexcept nogil:
    cdef Py_ssize_t q = cluster.q, i, j, k
    cdef double total
    for j in range(q):
        for k in range(j + 1):
            total, out[k * q + j] = j == k, 0
            for i in range(cluster.size):
                total += weights[i] * cluster.loadings[i * q + j] * cluster.loadings[i * q + k]
            out[j * q + k] = total
    if q > 1:
        return cholesky(out, q)
    out[0] = sqrt(out[0])
    return out[0] > 0


cdef inline void solve(const double* lower, Py_ssize_t q, double* b) noexcept nogil:
    """Set b = inv(L L') b."""
    if q == 1:
        b[0] /= lower[0] * lower[0]
    else:
        solve_lower(lower, q, b, 1)
        solve_upper(lower, q, b)


cdef inline bint is_observed(const Cluster* cluster) noexcept nogil:
    """Tell whether the rule's information is the observed one."""
    return in_vector_form(&cluster.family) or has_shape(&cluster.family)


cdef inline double with_bend(
    const Cluster* cluster, const Terms* terms, double step, double root
) noexcept nogil:
    """Correct Newton's step for one effect by the third derivative, so that it cubes the error."""
    cdef const double* loadings = cluster.loadings
    cdef double bend = 0
    cdef Py_ssize_t i
    for i in range(cluster.size):
        bend += terms.expected_slope[i] * loadings[i] * loadings[i] * loadings[i]
    bend *= step / (2 * root * root)
    return step * (1 - bend) if fabs(bend) < 0.25 else step


cdef double find_mode(
    Cluster* cluster, Terms* terms, double* observed, double* pool
) noexcept nogil:
    """Maximise the concave h by Newton's method. Leave the terms and their factor at the mode."""
    cdef Py_ssize_t q = cluster.q
    cdef double* step = take(&pool, q)
    cdef double* gradient = take(&pool, q)
    cdef double value, before, share, gain
    cdef int _step
    if cluster.family.link == INVERSE:
        make_possible(cluster)
    value = log_integrand(cluster, cluster.mode, terms, True, gradient)
    for _step in range(MAX_STEPS):
        if not factor(cluster, terms.observed, observed):
            break
        copy(step, gradient, q)
        solve(observed, q, step)
        gain = dot(step, gradient, q)
        if gain < 1e-24:
            return value
        if q == 1 and gain < 0.1 and is_observed(cluster):
            step[0] = with_bend(cluster, terms, step[0], observed[0])
        before, share = value, 1
        add_scaled(cluster.mode, 1, step, q)
        value = log_integrand(cluster, cluster.mode, terms, True, gradient)
        while gain > 1e-4 and not value > before and share > 1e-30:
            share /= 2
            add_scaled(cluster.mode, -share, step, q)
            value = log_integrand(cluster, cluster.mode, terms, True, gradient)
        if gain < 1e-13:  # the step just taken squared the error
            return value if factor(cluster, terms.observed, observed) else -INFINITY
    return -INFINITY


cdef double sum_nodes(Cluster* cluster, const Terms* at_mode, cw_node_sums* sums) noexcept nogil:
    """Sum the nodes' slopes, slopes x u, gradients and node x gradient. Return the total weight."""
    cdef Py_ssize_t q = cluster.q, n = cluster.size, i, j, k
    cdef double* pool = sums.work
    cdef Terms terms = take_terms(&pool, n)
    cdef double* u = take(&pool, q)
    cdef double* gradient = take(&pool, q)
    cdef const double* node
    cdef double total = 0, weight, value
    for k in range(cluster.rule.count):
        node = cluster.rule.nodes + k * q
        copy(u, node, q)
        solve_upper(sums.lower, q, u)
        add_scaled(u, 1, cluster.mode, q)
        if dot(node, node, q) == 0:
            value, terms.by_alpha = sums.peak, at_mode.by_alpha
            copy(terms.slope, at_mode.slope, n)
            gradient_at(cluster, u, terms.slope, gradient)  # not quite 0: offsets the mode's error
        else:
            value = log_integrand(cluster, u, &terms, False, gradient)
        weight = exp(cluster.rule.log_weights[k] + value - sums.peak)
        if not weight > 0:
            continue
        total += weight
        sums.by_alpha[0] += weight * terms.by_alpha
        add_scaled(sums.by_eta, weight, terms.slope, n)
        for j in range(q):
            for i in range(n):
                sums.by_loadings[i * q + j] += weight * u[j] * terms.slope[i]
        add_scaled(sums.drift, weight, gradient, q)
        for i in range(q):
            add_scaled(sums.moment + i * q, weight * node[i], gradient, q)
    return total


cdef double integrate(Cluster* cluster) noexcept nogil:
    """Return the log-likelihood less that of the saturated model, or -inf if no mode was found."""
    cdef Py_ssize_t q = cluster.q, n = cluster.size, count = cluster.rule.count, i, j, k = 0
    cdef double* pool = cluster.pool
    cdef Terms* terms = &cluster.at_mode
    cdef double* lower = cluster.lower
    cdef double* moment = cluster.moment
    cdef double* drift = cluster.drift
    cdef double peak = find_mode(cluster, terms, cluster.observed, pool), total = 0, value
    cdef cw_node_sums sums = cw_node_sums(
        cluster.family.link == LOGIT, n, q, cluster.eta, cluster.loadings, cluster.y, cluster.prior,
        cluster.mode, lower, peak, cluster.by_eta, cluster.by_loadings, drift, moment, pool,
        cluster.family.kind == GAMMA, cluster.family.shape, &cluster.by_alpha,
    )
    cluster.by_alpha, cluster.log_sum = 0, -INFINITY
    clear(cluster.by_eta, n)
    clear(cluster.by_loadings, n * q)
    if not peak > -INFINITY:
        return -INFINITY
    if is_observed(cluster):
        copy(lower, cluster.observed, q * q)
    elif not factor(cluster, terms.expected, lower):
        return -INFINITY
    clear(moment, q * q)
    clear(drift, q)
    if count == 1:  # Laplace's node is the mode, where the gradient offsets the mode's error
        total, cluster.by_alpha = 1, terms.by_alpha
        gradient_at(cluster, cluster.mode, terms.slope, drift)
        copy(cluster.by_eta, terms.slope, n)
        for j in range(q):
            for i in range(n):
                cluster.by_loadings[i * q + j] = cluster.mode[j] * terms.slope[i]
    elif count >= FEWEST_FOR_LANES and cluster.family.link in (LOGIT, LOG):
        while k < count:
            total += cw_sum_nodes(
                &sums, cluster.rule.nodes + k * q, cluster.rule.log_weights + k, count - k
            )
            k += CW_LANES
    else:
        total = sum_nodes(cluster, terms, &sums)
    if count > 1:
        peak += log(total)
        cluster.by_alpha /= total
        multiply_by(cluster.by_eta, 1 / total, n)
        multiply_by(cluster.by_loadings, 1 / total, n * q)
        for i in range(q):
            solve_lower(lower, q, moment + i * q, 1)
    value = cluster.log_sum = peak
    for i in range(q):
        value -= log(lower[i * q + i])
        drift[i] /= total
        for j in range(i + 1):
            moment[i * q + j] = moment[j * q + i] = moment[i * q + j] / total + (i == j)
    follow_nodes(cluster)
    return value


cdef void follow_nodes(Cluster* cluster) noexcept nogil:
    """Add the parts of the derivatives that act through L and through the mode."""
    cdef Py_ssize_t q = cluster.q, n = cluster.size, i, j, k
    cdef double* pool = cluster.pool
    cdef double* worth = take(&pool, q * q)  # inv(L') moment inv(L)
    cdef double* spread = take(&pool, n)  # loading' worth loading, for each row
    cdef double* along = take(&pool, n)
    cdef double* by_mode = take(&pool, n)  # the part of by_eta that is added here
    cdef const double* loadings = cluster.loadings
    cdef Terms terms = cluster.at_mode
    cdef double total, entry, pull
    copy(worth, cluster.moment, q * q)
    for j in range(q):
        solve_upper(cluster.lower, q, worth + j * q)
    for j in range(q):
        for k in range(j):
            worth[j * q + k], worth[k * q + j] = worth[k * q + j], worth[j * q + k]
    clear(spread, n)
    for j in range(q):
        solve_upper(cluster.lower, q, worth + j * q)
        project_loadings(cluster, worth + j * q, along)
        for i in range(n):
            spread[i] += along[i] * loadings[i * q + j]
            cluster.by_loadings[i * q + j] -= terms.expected[i] * along[i]
    for j in range(q):
        total = 0
        for i in range(n):
            total += terms.expected_slope[i] * spread[i] * loadings[i * q + j]
        cluster.drift[j] -= total / 2
    solve(cluster.observed, q, cluster.drift)
    project_loadings(cluster, cluster.drift, along)
    for i in range(n):
        by_mode[i] = -terms.expected_slope[i] * spread[i] / 2 - terms.observed[i] * along[i]
    add_scaled(cluster.by_eta, 1, by_mode, n)
    for j in range(q):
        entry, pull = cluster.mode[j], cluster.drift[j]
        for i in range(n):
            cluster.by_loadings[i * q + j] += by_mode[i] * entry + terms.slope[i] * pull
    if has_shape(&cluster.family):
        cluster.by_alpha += (
            dot(terms.slope_by_alpha, along, n) - dot(terms.observed_by_alpha, spread, n) / 2
        )


cdef inline void project_loadings(Cluster* cluster, const double* on, double* out) noexcept nogil:
    cdef Py_ssize_t q = cluster.q, i, j
    cdef double entry = on[0]
    for i in range(cluster.size):
        out[i] = cluster.loadings[i * q] * entry
    for j in range(1, q):
        entry = on[j]
        for i in range(cluster.size):
            out[i] += cluster.loadings[i * q + j] * entry
