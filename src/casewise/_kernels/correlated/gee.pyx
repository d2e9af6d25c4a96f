"""The sums of generalised estimating equations over clusters, and their exact Jacobian.

A point holds a change in the p coefficients, then the dispersion, then the k correlations. A row
has the Pearson residual r, the weight w, and the design z = x sqrt(w) (d mean / d eta) / sd. A
cluster with the working correlation R adds these to the q = p + 1 + k equations:

    Z' inv(R) sqrt(w) r        sum w (r^2 - dispersion)        sum w w* dR (r r* - dispersion R)

The last sum is over pairs of rows, and dR is the derivative by one correlation.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport NAN, fabs, pow, sqrt

from casewise._kernels.common.linalg cimport (
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    identity_plus,
    multiply,
    solve_lower,
    solve_upper_many,
    take,
)
from casewise._kernels.families.family cimport (
    GAUSSIAN,
    Family,
    Mean,
    mean_at,
    residual,
    variance,
    variance_slope,
)


# In the order of STRUCTURES in models/gee/equations.py.
cdef enum:
    INDEPENDENT, EXCHANGEABLE, AR1, UNSTRUCTURED

cdef enum:
    BLOCK = 32  # clusters with the same times, whose pairs of rows are summed by matrix products


cdef struct Data:
    Family family
    int structure
    Py_ssize_t p, k, q, largest
    const double* x
    const double* eta
    const double* y
    const double* prior
    const Py_ssize_t* waves
    const double* fixed  # the unstructured correlations, unless a point has them


cdef struct Cluster:
    # The arrays have a line for each row. A slope is a derivative by eta.
    Py_ssize_t size
    const Py_ssize_t* rows
    double* x
    double* whitened  # [z, sqrt(w) r]
    double* solved  # inv(R) times that
    double* weights
    double* products  # w r
    double* product_slopes
    double* design_slopes  # of z / x
    double* work  # three lines
    double* inverse  # of an unstructured R


cdef struct Block:
    # The arrays have a line for each cluster, which is as long as `Cluster`'s whole array.
    Py_ssize_t count, size
    const Py_ssize_t* rows  # of any of these clusters
    double* solved
    double* residuals  # its last column
    double* slopes  # [the derivative of w r by the coefficients, w r]
    double* products
    double* weights
    double* work


cdef inline Py_ssize_t pair(Py_ssize_t earlier, Py_ssize_t later) noexcept nogil:
    return later * (later - 1) // 2 + earlier


cdef inline double power(double base, Py_ssize_t exponent) noexcept nogil:
    return 1 if exponent <= 0 else base if exponent == 1 else pow(base, exponent)


cdef void load(const Data* data, Cluster* c, const double* point) noexcept nogil:
    cdef Py_ssize_t i, j, row, p = data.p
    cdef double inverse_sd, root, r, design, spread_slope
    cdef Mean mean
    for i in range(c.size):
        row = c.rows[i]
        mean = mean_at(data.family.link, data.eta[row] + dot(data.x + row * p, point, p))
        inverse_sd, root = 1 / sqrt(variance(&data.family, mean)), sqrt(data.prior[row])
        if data.family.kind != GAUSSIAN and not mean.value > 0:
            inverse_sd = NAN
        r, design = residual(&data.family, data.y[row], mean) * inverse_sd, mean.slope * inverse_sd
        spread_slope = variance_slope(&data.family, mean) * design * inverse_sd / 2
        c.weights[i], c.products[i] = data.prior[row], data.prior[row] * r
        c.product_slopes[i] = -data.prior[row] * (design + r * spread_slope)
        c.design_slopes[i] = root * (mean.bend * inverse_sd - design * spread_slope)
        for j in range(p):
            c.x[i * p + j] = data.x[row * p + j]
            c.whitened[i * (p + 1) + j] = root * design * data.x[row * p + j]
        c.whitened[i * (p + 1) + p] = root * r


cdef bint invert_table(const Data* data, Cluster* c, const double* alpha) noexcept nogil:
    cdef Py_ssize_t i, j, m = c.size
    cdef double* lower = c.inverse + m * m
    for i in range(m):
        lower[i * m + i] = 1
        for j in range(i):
            lower[i * m + j] = alpha[pair(data.waves[c.rows[j]], data.waves[c.rows[i]])]
            lower[j * m + i] = lower[i * m + j]
    identity_plus(c.inverse, 0, lower, m)
    if not cholesky(lower, m):
        return False
    solve_lower(lower, m, c.inverse, m)
    solve_upper_many(lower, m, c.inverse, m)
    return True


cdef bint solve(const Data* data, Cluster* c, const double* alpha, bint inverted) noexcept nogil:
    """Fill `solved`, and tell whether the working correlation is positive definite."""
    cdef Py_ssize_t i, j, m = c.size, width = data.p + 1
    cdef double shared, rho
    if data.structure == INDEPENDENT or m == 1:
        copy(c.solved, c.whitened, m * width)
        return True
    if data.structure == UNSTRUCTURED:
        if not (inverted or invert_table(data, c, alpha)):
            return False
        multiply(False, False, m, width, m, c.inverse, m, c.whitened, width, 0, c.solved)
        return True
    if data.structure == EXCHANGEABLE:
        for j in range(width):
            shared = 0
            for i in range(m):
                shared += c.whitened[i * width + j]
            shared *= alpha[0] / (1 + (m - 1) * alpha[0])
            for i in range(m):
                c.solved[i * width + j] = (c.whitened[i * width + j] - shared) / (1 - alpha[0])
        return alpha[0] < 1 and 1 + (m - 1) * alpha[0] > 0
    copy(c.solved, c.whitened, width)
    for i in range(1, m):
        rho = power(alpha[0], data.waves[c.rows[i]] - data.waves[c.rows[i - 1]])
        for j in range(i * width, (i + 1) * width):
            c.solved[j] = (c.whitened[j] - rho * c.whitened[j - width]) / (1 - rho * rho)
            c.solved[j - width] -= rho * c.solved[j]
    return fabs(alpha[0]) < 1


cdef (double, double) lag_slopes(
    const Data* data, const Cluster* c, double alpha, const double* v, double* out, int way
) noexcept nogil:
    """Return two derivatives of sum(alpha^lag v v*) over pairs, in one sweep either way.

    Each row's sum of the first derivative times v*, over the rows passed, is added to any `out`.
    """
    cdef Py_ssize_t i = 0 if way > 0 else c.size - 1, gap, _
    cdef double level = 0, slope = 0, bend = 0, first = 0, second = 0, rho, by_alpha
    for _ in range(1, c.size):
        level += v[i]
        i += way
        gap = way * (data.waves[c.rows[i]] - data.waves[c.rows[i - way]])
        rho, by_alpha = power(alpha, gap), gap * power(alpha, gap - 1)
        bend = gap * (gap - 1) * power(alpha, gap - 2) * level + 2 * by_alpha * slope + rho * bend
        slope, level = by_alpha * level + rho * slope, rho * level
        first += v[i] * slope
        second += v[i] * bend
        if out != NULL:
            out[i] += slope
    return first, second


cdef void add_one_correlation(
    const Data* data, Cluster* c, const double* point, double* equations, double* pairs,
    double* jacobian,
) noexcept nogil:
    cdef Py_ssize_t i, j, m = c.size, p = data.p, q = data.q, at = p + 1
    cdef double dispersion = point[p], alpha = point[at], seen, bend = 0, count = 0, curve = 0
    cdef double products = 0, residuals = 0, weights = 0
    cdef double* solved = c.work
    cdef double* of_products = c.work + m  # dR times them
    cdef double* of_solved = c.work + 2 * m
    for i in range(m):
        solved[i] = c.solved[i * at + p]
        count += c.weights[i] * weights
        products, residuals = products + c.products[i], residuals + solved[i]
        weights += c.weights[i]
    if data.structure == EXCHANGEABLE:
        for i in range(m):
            of_products[i], of_solved[i] = products - c.products[i], residuals - solved[i]
        seen = dot(c.products, of_products, m) / 2
    else:
        clear(of_products, 2 * m)
        for i in range(2):
            seen, bend = lag_slopes(data, c, alpha, c.products, of_products, 1 - 2 * i)
            lag_slopes(data, c, alpha, solved, of_solved, 1 - 2 * i)
        count, curve = lag_slopes(data, c, alpha * alpha, c.weights, NULL, 1)
    equations[at] += seen - dispersion * alpha * count
    pairs[0] += count + alpha * alpha * curve
    jacobian[at * q + p] += alpha * count
    jacobian[at * q + at] += dispersion * (count + 2 * alpha * alpha * curve) - bend
    for i in range(m):
        add_scaled(jacobian + at * q, -c.product_slopes[i] * of_products[i], c.x + i * p, p)
        for j in range(p):
            jacobian[j * q + at] += c.solved[i * at + j] * of_solved[i]


cdef void join(Block* block, const Cluster* c, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t i, j, width = p + 1, first = block.count * c.size
    cdef double* slopes = block.slopes + first * width
    copy(block.solved + first * width, c.solved, c.size * width)
    for i in range(c.size):
        block.residuals[first + i] = c.solved[i * width + p]
        block.weights[first + i] = c.weights[i]
        block.products[first + i] = slopes[i * width + p] = c.products[i]
        for j in range(p):
            slopes[i * width + j] = c.product_slopes[i] * c.x[i * p + j]
    block.count, block.size, block.rows = block.count + 1, c.size, c.rows


cdef void add_table(
    const Data* data, Block* block, const double* point, double* equations, double* pairs,
    double* jacobian,
) noexcept nogil:
    """Add a block's terms for each pair of its times, and empty it."""
    cdef Py_ssize_t i, j, a, at, ij, ji, p = data.p, q = data.q, width = p + 1
    cdef Py_ssize_t m = block.size, n = block.count, line = m * width
    cdef double* both = block.work
    cdef double* slopes = both + m * m
    cdef double* solved = slopes + m * line
    if n == 0:
        return
    multiply(True, False, m, m, n, block.weights, m, block.weights, m, 0, both)
    multiply(True, False, m, line, n, block.products, m, block.slopes, line, 0, slopes)
    multiply(True, False, m, line, n, block.residuals, m, block.solved, line, 0, solved)
    for i in range(m):
        for j in range(i):
            at = width + pair(data.waves[block.rows[j]], data.waves[block.rows[i]])
            ij, ji = i * line + j * width, j * line + i * width
            equations[at] += slopes[ij + p] - point[p] * point[at] * both[i * m + j]
            pairs[at - width] += both[i * m + j]
            jacobian[at * q + p] += point[at] * both[i * m + j]
            jacobian[at * q + at] += point[p] * both[i * m + j]
            for a in range(p):
                jacobian[at * q + a] -= slopes[ij + a] + slopes[ji + a]
                jacobian[a * q + at] += solved[ij + a] + solved[ji + a]
    block.count = 0


cdef void add_jacobian(
    const Data* data, Cluster* c, const double* point, double* equations, double* jacobian,
    double* corner,
) noexcept nogil:
    """Add the dispersion's equation, and the Jacobian's part that has no correlation in it."""
    cdef Py_ssize_t i, j, p = data.p, q = data.q, width = p + 1
    cdef double slope, bend
    cdef double* left = c.whitened  # which is not needed again
    for i in range(c.size):
        equations[p] += left[i * width + p] * left[i * width + p] - point[p] * c.weights[i]
        jacobian[p * q + p] += c.weights[i]
        slope = c.product_slopes[i] / sqrt(c.weights[i])
        bend = c.design_slopes[i] * c.solved[i * width + p]
        for j in range(p):
            left[i * width + j] = -bend * c.x[i * p + j] - slope * c.solved[i * width + j]
        left[i * width + p] *= -2 * slope
    multiply(True, False, width, p, c.size, left, width, c.x, p, 1, corner)


cdef void sum_clusters(
    const Data* data, const Py_ssize_t* rows, const Py_ssize_t* offsets, Py_ssize_t count,
    const double* point, bint full, double* out, double* work,
) noexcept nogil:
    cdef Py_ssize_t p = data.p, q = data.q, m = data.largest, width = p + 1, g, i, last_size = 0
    cdef const Py_ssize_t* last = NULL
    cdef bint inverted
    cdef Cluster c
    cdef Block block
    cdef double* equations = take(&out, q)
    cdef double* information = take(&out, p * p)
    cdef double* meat = take(&out, p * p)
    cdef double* pairs = take(&out, data.k)
    cdef double* gram = take(&work, width * width)
    cdef double* corner = take(&work, width * p)
    c.x, c.whitened, c.solved = take(&work, m * p), take(&work, m * width), take(&work, m * width)
    c.weights, c.products, c.product_slopes = take(&work, m), take(&work, m), take(&work, m)
    c.design_slopes, c.work, block.count = take(&work, m), take(&work, 3 * m), 0
    c.inverse = work
    if data.structure == UNSTRUCTURED and data.k:
        work += 2 * m * m
        block.solved = take(&work, BLOCK * m * width)
        block.residuals, block.slopes = take(&work, BLOCK * m), take(&work, BLOCK * m * width)
        block.products, block.weights = take(&work, BLOCK * m), take(&work, BLOCK * m)
        block.work = work
    clear(corner, width * p)
    for g in range(count):
        c.rows, c.size = rows + offsets[g], offsets[g + 1] - offsets[g]
        if c.size == 0:
            continue
        inverted = data.structure == UNSTRUCTURED and c.size == last_size
        for i in range(c.size if inverted else 0):
            inverted = inverted and data.waves[c.rows[i]] == data.waves[last[i]]
        last, last_size = c.rows, c.size
        if block.count == BLOCK or not inverted:
            add_table(data, &block, point, equations, pairs, out)
        load(data, &c, point)
        if not solve(data, &c, point + width if data.k else data.fixed, inverted):
            for i in range(q + p * p):
                equations[i] = NAN
            return
        multiply(True, False, width, width, c.size, c.solved, width, c.whitened, width, 0, gram)
        for i in range(p):
            equations[i] += gram[p * width + i]
            add_scaled(information + i * p, 1, gram + i * width, p)
            add_scaled(meat + i * p, gram[p * width + i], gram + p * width, p)
        if not full:
            continue
        if data.k and data.structure == UNSTRUCTURED:
            join(&block, &c, p)
        elif data.k:
            add_one_correlation(data, &c, point, equations, pairs, out)
        add_jacobian(data, &c, point, equations, out, corner)
    add_table(data, &block, point, equations, pairs, out)
    for i in range(width if full else 0):
        copy(out + i * q, corner + i * p, p)


def sums(
    Family family, int structure, const double[:, ::1] x, const double[::1] eta,
    const double[::1] y, const double[::1] prior, const Py_ssize_t[::1] waves,
    const double[::1] fixed,
    const Py_ssize_t[::1] rows, const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] stops, const double[:, ::1] points, bint full, int threads,
):
    """Return a line for each point, of sums over the clusters from its start to its stop.

    A cluster's `rows` are in order of time. A line has the equations, the information Z' inv(R) Z,
    the squared scores, each correlation's weight of pairs, and minus the equations' derivative.
    Unless it is `full`, it lacks that Jacobian, and only the coefficients' parts are filled. It
    starts with NaN if a mean is impossible, or if an R is not positive definite.
    """
    cdef Data data
    cdef Py_ssize_t p = x.shape[1], q = points.shape[1], m = np.diff(offsets).max(initial=0), line
    cdef double[:, ::1] out = np.zeros((points.shape[0], 2 * (q + p * p) - p - 1 + full * q * q))
    cdef Py_ssize_t of_table = 2 * m * m + (q > p + 1) * m * (BLOCK + m) * (2 * p + 5)
    cdef double[:, ::1] work = np.empty(
        (threads, 2 * (p + 1) ** 2 + m * (3 * p + 9) + of_table * (structure == UNSTRUCTURED) + 16)
    )
    if m == 0:
        return np.asarray(out)
    data.family, data.structure, data.largest = family, structure, m
    data.p, data.k, data.q = p, q - p - 1, q
    data.x, data.eta, data.y = &x[0, 0], &eta[0], &y[0]
    data.prior, data.waves = &prior[0], &waves[0]
    data.fixed = &fixed[0] if fixed is not None and len(fixed) else NULL
    for line in prange(points.shape[0], nogil=True, schedule="guided", num_threads=threads):
        sum_clusters(
            &data, &rows[0], &offsets[starts[line]], stops[line] - starts[line], &points[line, 0],
            full, &out[line, 0], &work[threadid(), 0],
        )
    return np.asarray(out)
