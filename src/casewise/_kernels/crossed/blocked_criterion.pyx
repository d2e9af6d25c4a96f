"""The profiled deviance of a linear mixed model with several terms, and its derivatives.

A root is the k x k block-diagonal factor of a row's effects' relative covariance, and S repeats it
for every level. With M = [Z S, X, y]' [Z S, X, y], plus I for the effects, and M = L L',

    deviance = sum of weight[j] * log(L[j, j]^2),

where the weight is 1 for an effect, 1 or 0 for X under REML or ML, and the divisor for y. The
derivatives are in a symmetric E, for the covariance root (I + E) root'.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport isnan, sqrt

from casewise._kernels.crossed.blocked cimport (
    Layout,
    Panel,
    Shape,
    add_identity,
    add_row,
    backward,
    factor,
    forward,
    invert,
    order,
    panel_of,
    stored,
    sum_blocks,
    work_size,
)
from casewise._kernels.common.linalg cimport add_gram, add_scaled, clear, copy, multiply_by, take


cdef inline Py_ssize_t turn(
    Layout layout, const double* root, Py_ssize_t role, const double* entries, double* out
) noexcept nogil:
    """Multiply one level's entries by its block of the root, and return their number."""
    cdef Py_ssize_t k = layout.shape.k, q = layout.widths[role], i
    root += role * (k + 1)
    if q == 1:
        out[0] = entries[0] * root[0]
        return 1
    clear(out, q)
    for i in range(q):
        add_scaled(out, entries[i], root + i * k, q)
    return q


cdef inline void turn_rows(
    const double* block, Py_ssize_t k, Py_ssize_t q, double* rows, Py_ssize_t stride,
    Py_ssize_t length, double* work,
) noexcept nogil:
    """Set rows = block.T @ rows."""
    cdef Py_ssize_t t, e
    if q == 1:
        multiply_by(rows, block[0], length)
        return
    for t in range(q):
        copy(work + t * length, rows + t * stride, length)
    for t in range(q):
        clear(rows + t * stride, length)
        for e in range(q):
            add_scaled(rows + t * stride, block[e * k + t], work + e * length, length)


cdef void scale(
    Layout layout, const Shape* s, const double* products, const double* root, double* values,
    double* work,
) noexcept nogil:
    """Turn the cross-products of [Z X y] into those of [Z S, X, y]."""
    cdef Py_ssize_t size = s.d + s.w, level = 0, f, node, t, i, role, q, stop
    cdef const double* source
    cdef double* row
    cdef Panel panel
    for f in range(s.depth):
        role = s.ahead[0] - s.ahead[f]
        for node in range(s.first_node[f], s.first_node[f + 1]):
            panel = panel_of(s, values, f, node)
            for t in range(panel.q):
                row, i = panel.values + t * panel.length, 0
                source = products + (row - values)
                while i < panel.ahead:
                    i += turn(layout, root, role + i, source + i, row + i)
                while i < panel.ahead + panel.m:
                    i += turn(layout, root, layout.roles[panel.columns[i - panel.ahead]],
                              source + i, row + i)
                copy(row + i, source + i, s.w)
            turn_rows(root + role * (s.k + 1), s.k, panel.q, panel.values, panel.length,
                      panel.length, work)
    values, products = values + s.base[s.depth], products + s.base[s.depth]
    while level < size:
        q = layout.widths[layout.roles[level]] if level < s.d else 1
        stop = min(level + q, s.d)
        for t in range(level, level + q):
            row, source, i = values + t * size, products + t * size, 0
            while i < stop:
                i += turn(layout, root, layout.roles[i], source + i, row + i)
            copy(row + stop, source + stop, level + q - stop)
        if level < s.d:
            turn_rows(root + layout.roles[level] * (s.k + 1), s.k, q, values + level * size, size,
                      stop, work)
        level += q


cdef inline void place_modes(
    const double* modes, Py_ssize_t role, Py_ssize_t q, const Py_ssize_t* pairs, Py_ssize_t m,
    double* out, double* squares,
) noexcept nogil:
    """Set one level's out[:, a] = E_a @ modes, where E_a has 1 at pair a and at its mirror."""
    cdef Py_ssize_t a, i, j
    for a in range(m):
        i, j = pairs[2 * a] - role, pairs[2 * a + 1] - role
        if 0 <= i < q:
            out[i * m + a], out[j * m + a] = modes[j], modes[i]
    for i in range(q):
        squares[role + i] += modes[i] * modes[i]


cdef void average_information(
    Layout layout, const Shape* s, const double* values, const Py_ssize_t* pairs, Py_ssize_t m,
    double* squares, double* out, double* work,
) noexcept nogil:
    """Find Gilmour, Thompson and Cullis's approximate Hessian, divided by the divisor."""
    cdef Py_ssize_t n = order(s), chain = s.first_effect[s.depth], at = 0, f, role
    cdef double* modes = take(&work, n)
    clear(modes, n * (m + 1))
    modes[n - 1] = 1
    backward(s, values, modes, 1)
    clear(squares, s.k)
    for f in range(s.depth):
        while at < s.first_effect[f + 1]:
            place_modes(modes + at, s.ahead[0] - s.ahead[f], s.q[f], pairs, m, work + at * m,
                        squares)
            at += s.q[f]
    while at < chain + s.d:
        role = layout.roles[at - chain]
        place_modes(modes + at, role, layout.widths[role], pairs, m, work + at * m, squares)
        at += layout.widths[role]
    clear(out, m * m)
    add_gram(work, n, m, m, out)
    multiply_by(out, -1, m * m)
    forward(s, values, work, m)
    add_gram(work, n, m, m, out)
    multiply_by(out, -1, m * m)


cdef void remove_row(
    Layout layout, const Shape* s, double* values, const double* root, const Py_ssize_t* effects,
    const double* z, const double* row, double* work,
) noexcept nogil:
    cdef Py_ssize_t i = 0
    while i < s.k:
        i += turn(layout, root, i, z + i, work + i)
    add_row(s, values, effects, work, row, -1)


def workspace(Layout layout, Py_ssize_t w, Py_ssize_t m):
    """Return the number of doubles that each thread needs."""
    cdef Shape s = layout.with_columns(w)
    return stored(&s) + w + max(work_size(&s), order(&s) * (m + 1))


def evaluate(
    Layout layout, const double[::1] products, const Py_ssize_t[:, ::1] effects,
    const double[:, ::1] z, const double[:, ::1] rows, const Py_ssize_t[::1] members,
    const Py_ssize_t[::1] offsets, const double[:, :, ::1] roots, const double[::1] divisors,
    bint reml, const Py_ssize_t[:, ::1] pairs, double[::1] log_dets, double[:, :, ::1] lowers,
    double[:, :, ::1] gradients, double[:, ::1] squares, double[:, :, ::1] curvatures,
    double[:, ::1] work,
):
    """Evaluate each problem u at roots[u], without the rows members[offsets[u]:offsets[u + 1]].

    It gets the effects' log-determinant, which is NaN on failure, and the factor of [X y]. Unless
    `pairs` is None it also gets the gradient in E, what the modes' squares take from its diagonal,
    and the curvature in those pairs of E's entries. `work` has a row for each thread.
    """
    cdef Shape s = layout.with_columns(rows.shape[1])
    cdef Py_ssize_t w = s.w, m = 0 if pairs is None else pairs.shape[0], u, i
    cdef int threads = work.shape[0]
    cdef double* values
    cdef double* weights
    cdef double* rest
    for u in prange(roots.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        values = &work[threadid(), 0]
        weights = values + stored(&s)
        rest = weights + w
        scale(layout, &s, &products[0], &roots[u, 0, 0], values, rest)
        for i in range(offsets[u], offsets[u + 1]):
            remove_row(layout, &s, values, &roots[u, 0, 0], &effects[members[i], 0],
                       &z[members[i], 0], &rows[members[i], 0], rest)
        add_identity(&s, values)
        log_dets[u] = factor(&s, values, rest)
        if isnan(log_dets[u]):
            continue
        for i in range(w):
            clear(&lowers[u, i, 0], w)
            copy(&lowers[u, i, 0], weights - (w - i) * (s.d + w) + s.d, i + 1)
            weights[i] = reml
        if m:
            average_information(layout, &s, values, &pairs[0, 0], m, &squares[u, 0],
                                &curvatures[u, 0, 0], rest)
            multiply_by(&curvatures[u, 0, 0], divisors[u], m * m)
            multiply_by(&squares[u, 0], divisors[u], s.k)
            weights[w - 1] = sqrt(divisors[u])
            invert(&s, values, weights, rest)
            sum_blocks(layout, &s, values, &gradients[u, 0, 0])
