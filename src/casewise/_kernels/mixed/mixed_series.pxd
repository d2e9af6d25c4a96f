# The sums over all clusters, from their power series in D. See models/mixed/series.py.

from libc.math cimport sqrt

from casewise._kernels.common.linalg cimport multiply, take


cdef struct Series:
    Py_ssize_t order, terms
    const double* coefficients  # terms x (width^2 + 1): of A less `within`, and of log det V
    const Py_ssize_t* exponents  # terms x m, for the m entries of a lower triangle
    const Py_ssize_t* parents  # terms x m: the term whose exponent is one less
    const Py_ssize_t* ends  # how many terms are of each degree or less
    const double* radii  # how far each degree serves
    const double* scaling  # q x q: the variables are scaling @ D @ scaling.T - centre
    const double* centre
    const double* sj  # as in mixed_criterion.pyx, at the centre


cdef inline Py_ssize_t series_work(
    const Series* series, Py_ssize_t q, Py_ssize_t width
) noexcept nogil:
    cdef Py_ssize_t m = q * (q + 1) // 2
    return (1 + m) * (series.terms + width * width + 1) + m * series.terms + m + m * m + 3 * q**4


cdef inline Py_ssize_t degree_at(
    const Series* series, Py_ssize_t q, const double* axes, const double* lengths, double* change
) noexcept nogil:
    """Fill the variables, and return the degree that they need, or 0 beyond the series' reach."""
    cdef Py_ssize_t i, j, k
    cdef double squares = 0
    for i in range(q):
        for j in range(i + 1):
            change[0] = -series.centre[i * q + j]
            for k in range(q):
                change[0] += axes[i * q + k] * axes[j * q + k] * lengths[k] * lengths[k]
            squares += (1 if i == j else 2) * change[0] * change[0]
            change += 1
    for k in range(1, series.order + 1):
        if sqrt(squares) <= series.radii[k]:
            return k
    return 0


cdef inline void fill_powers(
    const Series* series, Py_ssize_t m, Py_ssize_t terms, const double* change, double* powers,
    double* slopes,
) noexcept nogil:
    """Fill each term's product of powers, and its derivatives as m x terms."""
    cdef Py_ssize_t term, e, exponent
    cdef double parent
    powers[0] = 1
    for term in range(terms):
        for e in range(m):
            exponent, parent = series.exponents[term * m + e], powers[series.parents[term * m + e]]
            slopes[e * terms + term] = exponent * parent
            if exponent:
                powers[term] = parent * change[e]


cdef inline void fill_chain_rule(Py_ssize_t q, const double* axes, double* out) noexcept nogil:
    """Fill the matrix from derivatives in the variables to those in D's entries in these axes."""
    cdef Py_ssize_t i, j, a, b
    for i in range(q):
        for j in range(i + 1):
            for a in range(q):
                for b in range(a + 1):
                    out[0] = (
                        axes[a * q + i] * axes[b * q + j] + axes[b * q + i] * axes[a * q + j]
                    ) / 2
                    out += 1


cdef inline double* sum_series(
    const Series* series, Py_ssize_t q, Py_ssize_t width, const double* given_axes,
    const double* lengths, bint derivatives, double* sj, double* pool,
) noexcept nogil:
    """Return the sums and then any derivatives, or NULL beyond the series' reach.

    Each is a row like those of the coefficients.

    Adds to `sj` its value at the centre, which slows Newton's method a little and moves no optimum.
    """
    cdef Py_ssize_t m = q * (q + 1) // 2, qq = q * q, size = width * width + 1, terms, i, j
    cdef double* out = take(&pool, (1 + m) * size)
    cdef double* powers = take(&pool, (1 + m) * series.terms)
    cdef double* slopes = take(&pool, m * series.terms)
    cdef double* change = take(&pool, m)
    cdef double* chain = take(&pool, m * m)
    cdef double* pairs = take(&pool, qq * qq)
    cdef double* half = take(&pool, qq * qq)
    cdef double* axes = pool
    multiply(False, False, q, q, q, series.scaling, q, given_axes, q, 0, axes)
    i = degree_at(series, q, axes, lengths, change)
    if i == 0:
        return NULL
    terms = series.ends[i]
    fill_powers(series, m, terms, change, powers, slopes)
    if derivatives:
        fill_chain_rule(q, axes, chain)
        multiply(False, False, m, terms, m, chain, m, slopes, terms, 0, powers + terms)
        for i in range(qq):
            for j in range(qq):
                pairs[i * qq + j] = axes[i // q * q + j // q] * axes[i % q * q + j % q]
        multiply(True, False, qq, qq, qq, pairs, qq, series.sj, qq, 0, half)
        multiply(False, False, qq, qq, qq, half, qq, pairs, qq, 1, sj)
    multiply(
        False, False, 1 + m * derivatives, size, terms, powers, terms, series.coefficients, size, 0,
        out,
    )
    return out
