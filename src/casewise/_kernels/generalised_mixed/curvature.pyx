"""The information in the coefficients from one cluster: the second derivative of its quadrature.

Like the gradient in quadrature.pyx, it follows the nodes, so it is exact for any number of them.
As coefficient j changes, the mode moves, and row i's predictor there moves by tangents[i, j]. The
factor L moves by L @ turns[:, :, j], a lower triangle. So at node z the predictor moves by
tangents[i, j] - z' turns[:, :, j] b[i], where b[i] is inv(L) times the row's loadings.

The information is the mean over the nodes of the rows' information in those moves, less the
variance of their score, less what the second-order moves of the mode and of L are worth. The
normal law of the effects counts as q more rows, each with one effect as its predictor.
"""

from libc.math cimport exp

from casewise._kernels.common.linalg cimport (
    add_scaled,
    clear,
    copy,
    dot,
    multiply,
    multiply_by,
    solve_lower,
    solve_upper,
    solve_upper_many,
    take,
)
from casewise._kernels.families.family cimport INVERSE
from casewise._kernels.generalised_mixed.quadrature cimport (
    Cluster,
    Terms,
    log_integrand,
    row_terms,
    take_terms,
)

# In the linear predictor. A central difference of one row's terms then errs by about 1e-11.
cdef double STEP = 1e-5


cdef struct Moves:
    Py_ssize_t p, rows  # the rows include the q of the normal law
    double* tangents  # rows x p
    double* turns  # q x q x p
    double* b  # q x rows
    # The means over the nodes of each row's observed information, and of that times the node.
    double* diagonal  # rows
    double* by_node  # q x rows
    double* by_turns  # q^2 x q^2: the information in the entries of a turn


cdef Py_ssize_t curvature_work(
    Py_ssize_t most_rows, Py_ssize_t p, Py_ssize_t q, Py_ssize_t nodes
) noexcept nogil:
    cdef Py_ssize_t rows = most_rows + q + 7
    return 2 * (rows + q * q + nodes + q + 1) * p + rows * (3 * q * q + 2 * q + 16) + (q + 1) ** 4


cdef const double* add_information(
    Cluster* cluster, Py_ssize_t p, double sign, double* information, double* pool
) noexcept nogil:
    """Add a matrix whose symmetric part is the information, just after `integrate` has succeeded.

    The pool must begin with the rows' design x. The information is sum(d[i] x[i] x[i]') plus
    products of sums that are linear in x, and the return value is d.
    """
    cdef Py_ssize_t q = cluster.q, rows = cluster.size + q, squares = q * q, i, j, c, d
    cdef Py_ssize_t depth = rows + squares + cluster.rule.count + 1
    # The information is left' @ right, and each part of it has some of their rows.
    cdef double* left = take(&pool, depth * p)
    cdef double* right = take(&pool, depth * p)
    cdef double* by_turns = take(&pool, squares * squares)
    cdef double* b = take(&pool, q * rows)
    cdef double* diagonal = take(&pool, (q + 1) * rows)
    cdef Moves moves = Moves(p, rows, left, left + rows * p, b, diagonal, diagonal + rows, by_turns)
    cdef double* crossed = pool
    find_moves(cluster, &moves, pool)
    clear(diagonal, (q + 1) * rows)
    clear(by_turns, squares * squares)
    depth = rows + squares + sum_nodes(
        cluster, &moves, left + (rows + squares) * p, right + (rows + squares) * p, pool
    )
    add_second_order(cluster, &moves, pool)
    for i in range(rows):
        for j in range(p):
            right[i * p + j] = diagonal[i] * left[i * p + j]
    for d in range(q):
        for c in range(q):
            for i in range(rows):
                crossed[(d * q + c) * rows + i] = -2 * moves.by_node[d * rows + i] * b[c * rows + i]
    multiply(False, False, squares, p, rows, crossed, rows, left, p, 0, right + rows * p)
    multiply(False, False, squares, p, squares, by_turns, squares, moves.turns, p, 1,
             right + rows * p)
    if sign != 1:
        multiply_by(right, sign, depth * p)
    multiply(True, False, p, p, depth, left, p, right, p, 1, information)
    return diagonal


cdef void find_moves(Cluster* cluster, Moves* moves, double* pool) noexcept nogil:
    """Turn the design into the tangents, and fill b and the turns."""
    cdef Py_ssize_t q = cluster.q, n = cluster.size, p = moves.p, rows = moves.rows, i, c, d
    cdef double* of_mode = moves.tangents + n * p
    cdef double share
    for c in range(q):
        for i in range(n):
            pool[c * n + i] = -cluster.at_mode.observed[i] * cluster.loadings[i * q + c]
            moves.b[c * rows + i] = cluster.loadings[i * q + c]
        for d in range(q):
            moves.b[c * rows + n + d] = c == d
    solve_lower(cluster.lower, q, moves.b, rows)
    multiply(False, False, q, p, n, pool, n, moves.tangents, p, 0, of_mode)
    solve_lower(cluster.observed, q, of_mode, p)
    solve_upper_many(cluster.observed, q, of_mode, p)
    for i in range(n):
        for c in range(q):
            add_scaled(moves.tangents + i * p, cluster.loadings[i * q + c], of_mode + c * p, p)
    for d in range(q):
        for c in range(q):
            share = 1.0 if c < d else 0.5 if c == d else 0.0
            for i in range(n):
                pool[(d * q + c) * n + i] = share * cluster.at_mode.expected_slope[i] * (
                    moves.b[d * rows + i] * moves.b[c * rows + i]
                )
    multiply(False, False, q * q, p, n, pool, n, moves.tangents, p, 0, moves.turns)


cdef Py_ssize_t sum_nodes(
    Cluster* cluster, Moves* moves, double* left, double* right, double* pool
) noexcept nogil:
    """Take the means over the nodes, and write minus the score's variance as left' @ right.

    Returns the number of rows that it gave those two.
    """
    cdef Py_ssize_t q = cluster.q, n = cluster.size, p = moves.p, rows = moves.rows
    cdef Py_ssize_t used = 1, i, k, c, d, e, f
    cdef Terms terms = take_terms(&pool, rows)
    cdef double* u = take(&pool, q)
    cdef double* gradient = take(&pool, q)
    cdef double* weighted = take(&pool, rows)
    cdef const double* node
    cdef double* score
    cdef double weight, total, mass = 0
    if cluster.rule.count == 1:
        for i in range(rows):
            moves.diagonal[i] = cluster.at_mode.observed[i] if i < n else 1
        return 0
    clear(left, p)  # the first row is the mean score
    for k in range(cluster.rule.count):
        node, score = cluster.rule.nodes + k * q, left + used * p
        copy(u, node, q)
        solve_upper(cluster.lower, q, u)
        add_scaled(u, 1, cluster.mode, q)
        weight = log_integrand(cluster, u, &terms, True, gradient)
        weight = exp(cluster.rule.log_weights[k] + weight - cluster.log_sum)
        if not weight > 0:
            continue
        for c in range(q):
            terms.slope[n + c], terms.observed[n + c] = -u[c], 1
        multiply(False, False, 1, p, rows, terms.slope, rows, moves.tangents, p, 0, score)
        solve_lower(cluster.lower, q, gradient, 1)
        add_scaled(moves.diagonal, weight, terms.observed, rows)
        for c in range(q):
            add_scaled(moves.by_node + c * rows, weight * node[c], terms.observed, rows)
            for d in range(c, q):
                add_scaled(score, -node[d] * gradient[c], moves.turns + (d * q + c) * p, p)
            for i in range(rows):
                weighted[i] = terms.observed[i] * moves.b[c * rows + i]
            for f in range(q):
                total = weight * dot(weighted, moves.b + f * rows, rows)
                for d in range(c, q):
                    for e in range(f, q):
                        moves.by_turns[((d * q + c) * q + e) * q + f] += total * node[d] * node[e]
        add_scaled(left, weight, score, p)
        for i in range(p):
            right[used * p + i] = -weight * score[i]
        used, mass = used + 1, mass + weight
    for i in range(p):  # the mass is 1 but for rounding, which a large score would magnify
        right[i] = left[i] / mass
    return used


cdef void add_second_order(Cluster* cluster, Moves* moves, double* pool) noexcept nogil:
    """Subtract what the second derivatives of the mode and of L are worth."""
    cdef Py_ssize_t q = cluster.q, n = cluster.size, rows = moves.rows, i, c, d, e
    cdef Terms above = take_terms(&pool, n)
    cdef Terms below = take_terms(&pool, n)
    cdef double* steps = take(&pool, n)
    cdef double eta, spread, pull
    for i in range(n):
        eta = cluster.eta[i] + dot(cluster.loadings + i * q, cluster.mode, q)
        steps[i] = STEP * eta if cluster.family.link == INVERSE else STEP
        above.slope[i], below.slope[i] = eta + steps[i], eta - steps[i]
    row_terms(cluster, &above, True)
    row_terms(cluster, &below, True)
    for i in range(n):
        spread, pull = 0, dot(cluster.loadings + i * q, cluster.drift, q)
        for c in range(q):
            for d in range(q):
                spread += cluster.moment[c * q + d] * moves.b[c * rows + i] * moves.b[d * rows + i]
        moves.diagonal[i] += (
            (above.observed[i] - below.observed[i]) * pull
            + (above.expected_slope[i] - below.expected_slope[i]) * spread / 2
        ) / (2 * steps[i])
    for d in range(q):
        for c in range(q):
            for e in range(q):
                moves.by_turns[((d * q + c) * q + e) * q + c] -= cluster.moment[d * q + e]
                moves.by_turns[((d * q + c) * q + c) * q + e] -= (
                    2 * cluster.moment[d * q + e] - (d == e)
                )
