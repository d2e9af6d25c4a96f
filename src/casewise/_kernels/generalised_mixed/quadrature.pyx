"""One cluster's marginal log-likelihood, by adaptive Gauss-Hermite quadrature.

With h(u) the log of the integrand, the nodes are u = mode + inv(L') z, where L L' is the expected
information at the mode, as in lme4. The gradient is that of the rule itself: it follows the nodes
as they move. So it is exact for any number of them, Laplace's one included.

A family with a shape has the observed information in place of the expected, as in glmmTMB.
"""

from libc.math cimport INFINITY, exp, log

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
    solve_lower,
    solve_upper,
    take,
)


cdef extern from "quadrature.h" nogil:
    double cw_canonical_terms(bint logistic, double* slope, const double* y, const double* prior,
                              double* expected, double* expected_slope, Py_ssize_t n)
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


cdef void attach(Cluster* cluster, Py_ssize_t most_rows, double* pool) noexcept nogil:
    cluster.eta = take(&pool, most_rows)
    cluster.loadings = take(&pool, most_rows * cluster.q)
    cluster.y = take(&pool, most_rows + 7)
    cluster.prior = take(&pool, most_rows + 7)
    cluster.mode = take(&pool, cluster.q)
    cluster.by_eta = take(&pool, most_rows)
    cluster.by_loadings = take(&pool, most_rows * cluster.q)
    cluster.pool = pool


cdef struct Terms:
    # For each row: the derivative of its log-density in eta, its observed and expected
    # information, and the derivative of the last.
    double* slope
    double* observed
    double* expected
    double* expected_slope
    # With a shape, the derivatives in 1 / shape: of the first two, and of the whole log-density.
    double* slope_by_alpha
    double* observed_by_alpha
    double by_alpha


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


cdef inline double log_integrand(
    Cluster* cluster, const double* u, Terms* terms, bint curved, double* gradient
) noexcept nogil:
    """Return h(u), and fill its gradient, terms.slope, and the other terms if `curved`."""
    cdef Py_ssize_t q = cluster.q, n = cluster.size, i, j
    cdef double value = -dot(u, u, q) / 2
    copy(terms.slope, cluster.eta, n)
    for j in range(q):
        for i in range(n):
            terms.slope[i] += cluster.loadings[i * q + j] * u[j]
    if in_vector_form(&cluster.family):
        value -= cw_canonical_terms(cluster.family.link == LOGIT, terms.slope, cluster.y,
                                    cluster.prior, terms.expected, terms.expected_slope, n) / 2
        copy(terms.observed, terms.expected, n if curved else 0)
    elif has_shape(&cluster.family):
        value -= shaped_terms(cluster, terms, curved) / 2
    else:
        value -= general_terms(cluster, terms, curved) / 2
    gradient_at(cluster, u, terms.slope, gradient)
    return value


cdef double general_terms(Cluster* cluster, Terms* terms, bint curved) noexcept nogil:
    """Fill the rows' terms, and return the deviance. terms.slope comes in as the linear predictor.
    """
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
            terms.observed[i] = max(
                terms.expected[i] - prior * gap * (mean.bend / spread - ratio * ratio * widening),
                0.0,
            )
            terms.expected_slope[i] = prior * ratio * (
                2 * mean.bend - mean.slope * ratio * widening
            )
    return total


cdef double shaped_terms(Cluster* cluster, Terms* terms, bint curved) noexcept nogil:
    """Do as `general_terms` for a family with a shape, and add the derivatives in 1 / shape."""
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
    cdef Py_ssize_t q = cluster.q, i, j
    clear(out, q * q)
    for j in range(q):
        out[j * q + j] = 1
        for i in range(cluster.size):
            add_scaled(out + j * q, weights[i] * cluster.loadings[i * q + j],
                       cluster.loadings + i * q, j + 1)
    return cholesky(out, q)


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
        solve_lower(observed, q, step, 1)
        gain = dot(step, step, q)
        if gain < 1e-24:
            return value
        solve_upper(observed, q, step)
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
    cdef Terms terms = Terms(
        take(&pool, n + 7), NULL, take(&pool, n + 7), take(&pool, n + 7), NULL, NULL, 0
    )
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
    cdef Py_ssize_t room = n + 7  # for whole vectors
    cdef Terms terms = Terms(
        take(&pool, room), take(&pool, room), take(&pool, room), take(&pool, room),
        take(&pool, room), take(&pool, room), 0,
    )
    cdef double* observed = take(&pool, q * q)
    cdef double* lower = take(&pool, q * q)
    cdef double* moment = take(&pool, q * q)
    cdef double* u = take(&pool, q)
    cdef double* gradient = take(&pool, q)
    cdef double* drift = take(&pool, q)  # what a move of the mode is worth
    cdef double* by_information = pool  # the part of each row's by_eta that acts through L
    cdef const double* loading
    cdef double peak = find_mode(cluster, &terms, observed, pool), total = 0, weight, value
    cdef cw_node_sums sums = cw_node_sums(
        cluster.family.link == LOGIT, n, q, cluster.eta, cluster.loadings, cluster.y, cluster.prior,
        cluster.mode, lower, peak, cluster.by_eta, cluster.by_loadings, drift, moment, pool,
        cluster.family.kind == GAMMA, cluster.family.shape, &cluster.by_alpha,
    )
    cdef bint shaped = has_shape(&cluster.family)
    cluster.by_alpha = 0
    clear(cluster.by_eta, n)
    clear(cluster.by_loadings, n * q)
    if not (peak > -INFINITY and factor(cluster, terms.expected, lower)):
        return -INFINITY
    clear(moment, q * q)
    clear(drift, q)
    if count >= FEWEST_FOR_LANES and cluster.family.link in (LOGIT, LOG):
        while k < count:
            total += cw_sum_nodes(
                &sums, cluster.rule.nodes + k * q, cluster.rule.log_weights + k, count - k
            )
            k += CW_LANES
    else:
        total = sum_nodes(cluster, &terms, &sums)
    for i in range(q):
        solve_lower(lower, q, moment + i * q, 1)

    # A change dH in the information moves the value by -trace(inv(L') moment inv(L) dH) / 2.
    value = peak + log(total)
    cluster.by_alpha /= total
    for i in range(q):
        value -= log(lower[i * q + i])
        drift[i] /= total
        for j in range(i + 1):
            moment[i * q + j] = moment[j * q + i] = moment[i * q + j] / total + (i == j)
    for i in range(n):
        loading = cluster.loadings + i * q
        copy(gradient, loading, q)
        solve_lower(lower, q, gradient, 1)
        for j in range(q):
            u[j] = dot(moment + j * q, gradient, q)
        solve_upper(lower, q, u)
        by_information[i] = -terms.expected_slope[i] * dot(loading, u, q) / 2
        add_scaled(drift, by_information[i], loading, q)
        if shaped:
            cluster.by_alpha -= terms.observed_by_alpha[i] * dot(loading, u, q) / 2
        for j in range(q):
            cluster.by_loadings[i * q + j] = (
                cluster.by_loadings[i * q + j] / total - terms.expected[i] * u[j]
            )
    solve_lower(observed, q, drift, 1)
    solve_upper(observed, q, drift)
    for i in range(n):
        weight = by_information[i] - terms.observed[i] * dot(cluster.loadings + i * q, drift, q)
        cluster.by_eta[i] = cluster.by_eta[i] / total + weight
        add_scaled(cluster.by_loadings + i * q, weight, cluster.mode, q)
        add_scaled(cluster.by_loadings + i * q, terms.slope[i], drift, q)
        if shaped:
            cluster.by_alpha += terms.slope_by_alpha[i] * dot(cluster.loadings + i * q, drift, q)
    return value
