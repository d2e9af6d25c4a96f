"""The concentration kernels find, from many starts, the units that agree on a least-squares fit.

A unit is some rows [Q e], and a change b leaves it the squares |e - Q b|^2. With k rows its excess
is sqrt(squares / variance) - sqrt(k), whose upper tail is much the same for every k.

From each start, concentration steps refit the units of least excess. Then every unit that agrees
with that fit is taken back, until the set stands still.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, sqrt

from casewise._kernels.common.linalg cimport (
    add_gram,
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    multiply,
    solve_lower,
    solve_upper,
    take,
)

# A step is damped by this, where all the rows have the identity for their Gram matrix. A direction
# that the set does not determine then stays as it was, which fits a rare level given the rest.
cdef double DAMPING = 1e-9


cdef struct Problem:
    const double* rows
    const Py_ssize_t* offsets
    Py_ssize_t units, p, least, concentrations, most_steps
    double least_variance, consistency
    const double* cutoffs  # for each number of degrees of freedom
    Py_ssize_t most_df
    const double* to_sd  # from a unit's typical length
    bint one_size


cdef struct Work:
    double* resid
    double* lengths  # each unit's root of squares
    double* roots  # of each unit's size
    double* excess
    double* spare
    Py_ssize_t* chosen
    double* block
    double* gram
    double* factor
    double* signed_change  # [-b, 1]


cdef double select(double* values, Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    """Return the value of rank k, counting from 0. This reorders `values`."""
    cdef Py_ssize_t low = 0, high = n, below, above, i
    cdef double pivot, value
    while high - low > 1:
        pivot = values[(low + high) // 2]
        below = low
        for i in range(low, high):  # without a branch, which would be a coin toss
            value = values[i]
            values[i] = values[below]
            values[below] = value
            below += value < pivot
        if k < below:
            high = below
        elif below > low:
            low = below
        else:
            above = low
            for i in range(low, high):
                value = values[i]
                values[i] = values[above]
                values[above] = value
                above += not value > pivot
            if k < above:
                return pivot
            low = above
    return values[low]


cdef void measure(Problem* problem, Work* work) noexcept nogil:
    cdef Py_ssize_t width = problem.p + 1, u, first, size
    multiply(False, True, 1, problem.offsets[problem.units], width, work.signed_change, width,
             problem.rows, width, 0, work.resid)
    if problem.offsets[problem.units] == problem.units:
        for u in range(problem.units):
            work.lengths[u] = fabs(work.resid[u])
        return
    for u in range(problem.units):
        first, size = problem.offsets[u], problem.offsets[u + 1] - problem.offsets[u]
        work.lengths[u] = sqrt(dot(work.resid + first, work.resid + first, size))


cdef Py_ssize_t refit(Problem* problem, Work* work, const unsigned char* inside) noexcept nogil:
    """Fit the units inside, measure all units at that fit, and return the number of rows inside."""
    cdef Py_ssize_t p = problem.p, width = p + 1, count = 0, units = 0, u, i
    for u in range(problem.units):
        work.chosen[units] = u  # without a branch, as in `select`
        units += inside[u]
    for u in range(units):
        for i in range(problem.offsets[work.chosen[u]], problem.offsets[work.chosen[u] + 1]):
            copy(work.block + count * width, problem.rows + i * width, p)
            work.block[count * width + p] = work.resid[i]
            count += 1
    clear(work.gram, width * width)
    add_gram(work.block, count, width, width, work.gram)
    for i in range(p):
        copy(work.factor + i * p, work.gram + i * width, p)
        work.factor[i * p + i] += DAMPING
    if cholesky(work.factor, p):
        solve_lower(work.factor, p, work.gram + p * width, 1)
        solve_upper(work.factor, p, work.gram + p * width)
        add_scaled(work.signed_change, -1, work.gram + p * width, p)
    measure(problem, work)
    return count


cdef double squares_of(Problem* problem, Work* work, const unsigned char* inside) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t u
    for u in range(problem.units):
        total += inside[u] * (work.lengths[u] * work.lengths[u])
    return total


cdef double excess_limit(Problem* problem, Work* work, double sd, double limit) noexcept nogil:
    """Fill every unit's excess, and raise the limit until the `least` best units are within it."""
    cdef Py_ssize_t within = 0, u
    for u in range(problem.units):
        work.excess[u] = work.lengths[u] - sd * work.roots[u]
        within += work.excess[u] <= limit
    if within >= problem.least:
        return limit
    copy(work.spare, work.excess, problem.units)
    return select(work.spare, problem.units, problem.least - 1)


cdef bint choose(Problem* problem, Work* work, double limit, unsigned char* inside) noexcept nogil:
    cdef Py_ssize_t u, changes = 0
    for u in range(problem.units):
        changes += inside[u] != (work.excess[u] <= limit)
        inside[u] = work.excess[u] <= limit
    return changes > 0


cdef double typical_sd(Problem* problem, Work* work) noexcept nogil:
    cdef Py_ssize_t u
    for u in range(problem.units):
        work.spare[u] = work.lengths[u] * problem.to_sd[u]
    return select(work.spare, problem.units, problem.least - 1)


cdef void concentrate(Problem* problem, Work* work, unsigned char* inside) noexcept nogil:
    """Choose the units of least excess. If all have one size, those are also the shortest."""
    cdef double sd = typical_sd(problem, work)
    cdef Py_ssize_t u
    if problem.one_size:
        for u in range(problem.units):
            inside[u] = work.lengths[u] * problem.to_sd[u] <= sd
    else:
        choose(problem, work, excess_limit(problem, work, sd, -INFINITY), inside)


cdef double from_start(
    Problem* problem, Work* work, unsigned char* inside, double* change
) noexcept nogil:
    cdef Py_ssize_t p = problem.p, rows, df, _step, j
    cdef double sd, squares = 0, limit
    clear(work.signed_change, p)
    work.signed_change[p] = 1
    measure(problem, work)
    rows = refit(problem, work, inside)
    for _step in range(problem.concentrations):
        concentrate(problem, work, inside)
        rows = refit(problem, work, inside)
    sd = typical_sd(problem, work)
    for _step in range(problem.most_steps):
        sd = max(sd, sqrt(problem.least_variance))
        df = min(max(rows - p, 1), problem.most_df)
        limit = excess_limit(problem, work, sd, sd * problem.cutoffs[df])
        if not choose(problem, work, limit, inside) and _step:
            break
        rows = refit(problem, work, inside)
        squares = squares_of(problem, work, inside)
        sd = sqrt(squares / (problem.consistency * (rows - p))) if rows > p else INFINITY
    for j in range(p):
        change[j] = -work.signed_change[j]
    return squares


def settle(
    const double[:, ::1] rows, const Py_ssize_t[::1] offsets, unsigned char[:, ::1] inside,
    Py_ssize_t least, Py_ssize_t concentrations, Py_ssize_t most_steps, double least_variance,
    double consistency, const double[::1] cutoffs, double[:, ::1] changes, double[::1] squares,
    int threads,
):
    """Replace each start, a row of `inside`, by the set of units at which it settles.

    Unit u is rows[offsets[u]:offsets[u + 1]].

    At least `least` units are kept. One is taken back if its excess is at most cutoffs[df], with
    the variance taken as squares / (consistency * df), or as `least_variance` if that is more.
    """
    cdef Py_ssize_t n = rows.shape[0], width = rows.shape[1], units = inside.shape[1], start
    sizes = np.diff(offsets)
    cdef double[::1] roots = np.sqrt(sizes), to_sd = 1 / np.sqrt(sizes - 0.545)
    cdef Problem problem = Problem(
        &rows[0, 0], &offsets[0], units, width - 1, least, concentrations, most_steps,
        least_variance, consistency, &cutoffs[0], cutoffs.shape[0] - 1, &to_sd[0],
        sizes.min() == sizes.max(),
    )
    cdef double[:, ::1] pools = np.empty((threads, (n + 2 * width + 1) * (width + 1) + 4 * units))
    for start in prange(inside.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        squares[start] = in_pool(
            &problem, &roots[0], &pools[threadid(), 0], &inside[start, 0], &changes[start, 0]
        )


cdef double in_pool(
    Problem* problem, double* roots, double* pool, unsigned char* inside, double* change
) noexcept nogil:
    cdef Py_ssize_t n = problem.offsets[problem.units], width = problem.p + 1
    cdef Work work
    work.roots = roots
    work.resid = take(&pool, n)
    work.lengths = take(&pool, problem.units)
    work.excess = take(&pool, problem.units)
    work.spare = take(&pool, problem.units)
    work.chosen = <Py_ssize_t*>take(&pool, problem.units)
    work.block = take(&pool, n * width)
    work.gram = take(&pool, width * width)
    work.factor = take(&pool, width * width)
    work.signed_change = take(&pool, width)
    return from_start(problem, &work, inside, change)
