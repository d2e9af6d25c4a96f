"""A blocked Cholesky factor of the cross-products of several grouping factors.

The first factors are a chain, each nested in the next. Their levels are nodes, and eliminating a
node touches only its ancestors and the dense block. That block has the other factors' d effects,
and then w further columns, such as [X y].

A node's panel has a row for each of its q effects, over

    [its own effects | its ancestors' | the dense effects that it touches | the w columns].

`values` is the panels, and then the dense block, of which the lower triangle counts. It holds a
symmetric M, or M's factor L (a panel's rows are then columns of L), or inv(M) on that pattern.
"""

import numpy as np

from libc.math cimport NAN, isnan, log, sqrt

from casewise._kernels.common.linalg cimport (
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    gram_of_lower,
    invert_factor,
    multiply,
    multiply_by,
    solve_lower,
    solve_upper_many,
    take,
    update_lower,
)

cdef enum:
    WAITING = 64  # rows of panels that go to BLAS together


cdef class Layout:
    def __init__(self, depth, levels, widths, parents, starts, columns):
        """Take each factor's number of levels and its width. The first `depth` are the chain."""
        roles = [np.zeros(0, np.intp)]
        self.shape.depth, self.shape.k, self.shape.first_node[0] = depth, sum(widths), 0
        for f in range(depth):
            self.shape.q[f] = widths[f]
            self.shape.first_node[f + 1] = self.shape.first_node[f] + levels[f]
        for f in range(depth, len(levels)):
            roles.append(np.tile(sum(widths[:f]) + np.arange(widths[f], dtype=np.intp), levels[f]))
        self.roles = np.concatenate(roles)
        self.widths = np.repeat(np.array(widths, np.intp), widths)
        self.parents, self.starts, self.columns = parents, starts, columns
        self.shape.d, self.shape.starts = self.roles.shape[0], &self.starts[0]
        self.shape.parents = &self.parents[0] if self.parents.shape[0] else NULL
        self.shape.columns = &self.columns[0] if self.columns.shape[0] else NULL

    cdef Shape with_columns(self, Py_ssize_t w) noexcept nogil:
        cdef Shape s = self.shape
        s.w = w
        lay_out(&s)
        return s

    def size(self, Py_ssize_t w):
        cdef Shape s = self.with_columns(w)
        return stored(&s)

    def add_rows(
        self, const Py_ssize_t[:, ::1] effects, const double[:, ::1] z,
        const double[:, ::1] rows, double[::1] values,
    ):
        """Add the cross-products of [Z rows] to `values`, where Z[i, effects[i]] = z[i].

        `rows` may be None.
        """
        cdef bint bare = rows is None
        cdef Shape s = self.with_columns(0 if bare else rows.shape[1])
        cdef const double* row = NULL
        cdef Py_ssize_t i
        with nogil:
            for i in range(z.shape[0]):
                if not bare:
                    row = &rows[i, 0]
                add_row(&s, &values[0], &effects[i, 0], &z[i, 0], row, 1)

    def factor(self, double[::1] values):
        """Replace A by the factor of A + I. Return log det(A + I), or NaN if there is no factor."""
        cdef Shape s = self.with_columns(0)
        cdef double[::1] work = np.empty(work_size(&s))
        cdef double log_det
        with nogil:
            add_identity(&s, &values[0])
            log_det = factor(&s, &values[0], &work[0])
        return log_det

    def eliminate(self, double[::1] values):
        """Replace M by the chain's part of L, with the Schur complement in the dense block."""
        cdef Shape s = self.with_columns(0)
        cdef double[::1] work = np.empty(work_size(&s))
        with nogil:
            eliminate(&s, &values[0], &work[0])

    def solve(self, const double[::1] values, double[:, ::1] b):
        """Set b = inv(M) @ b, where `values` holds M's factor."""
        cdef Shape s = self.with_columns(0)
        with nogil:
            forward(&s, &values[0], &b[0, 0], b.shape[1])
            backward(&s, &values[0], &b[0, 0], b.shape[1])

    def invert(self, double[::1] values):
        """Replace M's factor by the entries of inv(M) on the same pattern."""
        cdef Shape s = self.with_columns(0)
        cdef double[::1] work = np.empty(work_size(&s))
        with nogil:
            invert(&s, &values[0], NULL, &work[0])

    def sum_blocks(self, const double[::1] values):
        """Sum I less the diagonal block over each factor's levels, into a k x k matrix."""
        cdef Shape s = self.with_columns(0)
        cdef double[:, ::1] out = np.empty((s.k, s.k))
        sum_blocks(self, &s, &values[0], &out[0, 0])
        return np.asarray(out)

    def quadratic_forms(
        self, const Py_ssize_t[:, ::1] effects, const double[:, ::1] z, const double[::1] values,
        double[::1] out,
    ):
        """Set out[i] = Z[i] @ M @ Z[i]."""
        cdef Shape s = self.with_columns(0)
        cdef Py_ssize_t i
        with nogil:
            for i in range(z.shape[0]):
                out[i] = quadratic_form(&s, &values[0], &effects[i, 0], &z[i, 0])


def project(
    const Py_ssize_t[:, ::1] effects, const double[:, ::1] z, const double[:, ::1] rows,
    double[:, ::1] out,
):
    """Add Z.T @ rows to `out`."""
    cdef Py_ssize_t i, t
    with nogil:
        for i in range(z.shape[0]):
            for t in range(z.shape[1]):
                add_scaled(&out[effects[i, t], 0], z[i, t], &rows[i, 0], rows.shape[1])


def predict(
    const Py_ssize_t[:, ::1] effects, const double[:, ::1] z, const double[:, ::1] modes,
    double[:, ::1] out,
):
    """Add Z @ modes to `out`."""
    cdef Py_ssize_t i, t
    with nogil:
        for i in range(z.shape[0]):
            for t in range(z.shape[1]):
                add_scaled(&out[i, 0], z[i, t], &modes[effects[i, t], 0], modes.shape[1])


def references(const Py_ssize_t[:, ::1] effects, const double[:, ::1] z, Py_ssize_t count):
    """Return the last effect of each connected group of rows, for two factors of one effect each.

    A row whose z is zero connects nothing, and an effect with no row is a group of its own.
    """
    cdef Py_ssize_t[::1] parents = np.arange(count)
    cdef Py_ssize_t i, first, second
    with nogil:
        for i in range(z.shape[0]):
            if z[i, 0]:
                first, second = top(&parents[0], effects[i, 0]), top(&parents[0], effects[i, 1])
                parents[min(first, second)] = max(first, second)
    return np.flatnonzero(np.asarray(parents) == np.arange(count))


cdef inline Py_ssize_t top(Py_ssize_t* parents, Py_ssize_t at) noexcept nogil:
    while parents[at] != at:
        parents[at] = parents[parents[at]]
        at = parents[at]
    return at


cdef void lay_out(Shape* s) noexcept nogil:
    """Fill in the rest of the shape from its q, first_node, starts and w."""
    cdef Py_ssize_t f, levels, touched
    s.ahead[s.depth] = s.first_effect[0] = s.base[0] = 0
    for f in range(s.depth - 1, -1, -1):
        s.ahead[f] = s.ahead[f + 1] + s.q[f]
    for f in range(s.depth):
        levels = s.first_node[f + 1] - s.first_node[f]
        touched = s.starts[s.first_node[f + 1]] - s.starts[s.first_node[f]]
        s.first_effect[f + 1] = s.first_effect[f] + levels * s.q[f]
        s.base[f + 1] = s.base[f] + s.q[f] * (levels * (s.ahead[f] + s.w) + touched)


cdef Py_ssize_t work_size(const Shape* s) noexcept nogil:
    return (2 * WAITING + 3 * s.k + 1) * (s.d + s.w + s.k)


cdef void add_identity(const Shape* s, double* values) noexcept nogil:
    """Add 1 to the diagonal entry of each effect, but not of the further columns."""
    cdef Py_ssize_t f, node, t
    cdef Panel panel
    for f in range(s.depth):
        for node in range(s.first_node[f], s.first_node[f + 1]):
            panel = panel_of(s, values, f, node)
            for t in range(panel.q):
                panel.values[t * panel.length + t] += 1
    for t in range(s.d):
        values[s.base[s.depth] + t * (s.d + s.w + 1)] += 1


cdef void add_row(
    const Shape* s, double* values, const Py_ssize_t* effects, const double* z, const double* row,
    double sign,
) noexcept nogil:
    cdef Py_ssize_t chain = s.ahead[0], skip = s.first_effect[s.depth], size = s.d + s.w
    cdef Py_ssize_t f, t, j, at
    cdef double* tail = values + s.base[s.depth]
    cdef double* target
    cdef const double* mine
    cdef Panel panel
    for f in range(s.depth):
        panel, mine = panel_of(s, values, f, node_of(s, effects, f)), z + chain - s.ahead[f]
        for t in range(panel.q):
            target = panel.values + t * panel.length
            add_scaled(target, sign * mine[t], mine, panel.ahead)
            add_scaled(target + panel.ahead + panel.m, sign * mine[t], row, s.w)
        for j in range(chain, s.k):
            at = panel.ahead + place_of(effects[j] - skip, panel.columns, panel.m)
            for t in range(panel.q):
                panel.values[t * panel.length + at] += sign * mine[t] * z[j]
    for t in range(chain, s.k):
        target = tail + (effects[t] - skip) * size
        for j in range(chain, s.k):
            target[effects[j] - skip] += sign * z[t] * z[j]
    for t in range(s.w):
        target = tail + (s.d + t) * size
        for j in range(chain, s.k):
            target[effects[j] - skip] += sign * row[t] * z[j]
        add_scaled(target + s.d, sign * row[t], row, t + 1)


cdef double quadratic_form(
    const Shape* s, const double* values, const Py_ssize_t* effects, const double* z
) noexcept nogil:
    cdef Py_ssize_t chain = s.ahead[0], skip = s.first_effect[s.depth], f, t, j, at
    cdef const double* row
    cdef const double* mine
    cdef double total = 0
    cdef Panel panel
    for f in range(s.depth):
        panel, mine = panel_of(s, values, f, node_of(s, effects, f)), z + chain - s.ahead[f]
        for t in range(panel.q):
            row = panel.values + t * panel.length
            total += mine[t] * (2 * dot(row, mine, panel.ahead) - dot(row, mine, panel.q))
        for j in range(chain, s.k):
            at = panel.ahead + place_of(effects[j] - skip, panel.columns, panel.m)
            for t in range(panel.q):
                total += 2 * mine[t] * z[j] * panel.values[t * panel.length + at]
    for t in range(chain, s.k):
        row = values + s.base[s.depth] + (effects[t] - skip) * s.d
        for j in range(chain, s.k):
            total += z[t] * z[j] * row[effects[j] - skip]
    return total


cdef inline bint is_crowded(const Shape* s, const Panel* panel) noexcept nogil:
    """Tell whether BLAS on the whole dense block beats a loop over the panel's part of it."""
    return 3 * (panel.m + s.w) >= s.d + s.w >= 12


cdef inline void spread(const Shape* s, const Panel* panel, Py_ssize_t t,
                        double* out) noexcept nogil:
    cdef const double* row = panel.values + t * panel.length + panel.ahead
    cdef Py_ssize_t i
    clear(out, s.d)
    for i in range(panel.m):
        out[panel.columns[i]] = row[i]
    copy(out + s.d, row + panel.m, s.w)


cdef inline void find_places(const Panel* panel, const Panel* above,
                             Py_ssize_t* places) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(panel.m):
        places[i] = above.ahead + place_of(panel.columns[i], above.columns, above.m)


cdef void pass_on(
    const Shape* s, double* values, Py_ssize_t f, Py_ssize_t node, double sign,
    Py_ssize_t* waiting, double* work,
) noexcept nogil:
    """Add sign * panel' panel to all that follows the node. Some rows are left `waiting`."""
    cdef Py_ssize_t size = s.d + s.w, g, t, e, i, j, offset
    cdef Py_ssize_t* places = <Py_ssize_t*>(work + WAITING * size)
    cdef Panel panel = panel_of(s, values, f, node), above
    cdef double* tail = values + s.base[s.depth]
    cdef double* target
    cdef const double* row
    cdef double share
    for g in range(f + 1, s.depth):
        node = s.parents[node]
        above, offset = panel_of(s, values, g, node), panel.ahead - s.ahead[g]
        find_places(&panel, &above, places)
        for t in range(panel.q):
            row = panel.values + t * panel.length
            for e in range(above.q):
                target, share = above.values + e * above.length, sign * row[offset + e]
                add_scaled(target, share, row + offset, above.ahead)
                for i in range(panel.m):
                    target[places[i]] += share * row[panel.ahead + i]
                add_scaled(target + above.ahead + above.m, share, row + panel.ahead + panel.m, s.w)
    for t in range(panel.q):
        if is_crowded(s, &panel):
            spread(s, &panel, t, work + waiting[0] * size)
            waiting[0] = (waiting[0] + 1) % WAITING
            if not waiting[0]:
                update_lower(sign, work, WAITING, size, tail)
            continue
        row = panel.values + t * panel.length + panel.ahead
        for i in range(panel.m + s.w):
            target = tail + size * (panel.columns[i] if i < panel.m else s.d + i - panel.m)
            share = sign * row[i]
            for j in range(min(i + 1, panel.m)):
                target[panel.columns[j]] += share * row[j]
            add_scaled(target + s.d, share, row + panel.m, i + 1 - panel.m)


cdef double eliminate(const Shape* s, double* values, double* work) noexcept nogil:
    """Factor the chain's part of M, and leave the dense block as its Schur complement."""
    cdef Py_ssize_t size = s.d + s.w, waiting = 0, f, node, t, u
    cdef double* tail = values + s.base[s.depth]
    cdef double* row
    cdef double log_det = 0
    cdef Panel panel
    for f in range(s.depth):
        for node in range(s.first_node[f], s.first_node[f + 1]):
            panel = panel_of(s, values, f, node)
            for t in range(panel.q):
                row = panel.values + t * panel.length
                if not row[t] > 0:
                    return NAN
                log_det += log(row[t])
                clear(row, t)
                multiply_by(row + t, 1 / sqrt(row[t]), panel.length - t)
                for u in range(t + 1, panel.q):
                    add_scaled(panel.values + u * panel.length + u, -row[u], row + u,
                               panel.length - u)
            pass_on(s, values, f, node, -1, &waiting, work)
    update_lower(-1, work, waiting, size, tail)
    return log_det


cdef double factor(const Shape* s, double* values, double* work) noexcept nogil:
    """Replace M by L. Return the effects' log determinant, or NaN if M is not positive definite."""
    cdef Py_ssize_t size = s.d + s.w, t
    cdef double* tail = values + s.base[s.depth]
    cdef double log_det = eliminate(s, values, work)
    if isnan(log_det) or not cholesky(tail, size):
        return NAN
    for t in range(s.d):
        log_det += 2 * log(tail[t * size + t])
    return log_det


cdef void unfactor(const Shape* s, double* values, double* work) noexcept nogil:
    """Rebuild M from L's panels and the Schur complement in the dense block."""
    cdef Py_ssize_t waiting = 0, f, node, t, u
    cdef double* row
    cdef Panel panel
    for f in range(s.depth - 1, -1, -1):
        for node in range(s.first_node[f], s.first_node[f + 1]):
            pass_on(s, values, f, node, 1, &waiting, work)
            panel = panel_of(s, values, f, node)
            for u in range(panel.q - 1, -1, -1):
                row = panel.values + u * panel.length
                multiply_by(row + u, row[u], panel.length - u)
                for t in range(u):
                    add_scaled(row + u, panel.values[t * panel.length + u],
                               panel.values + t * panel.length + u, panel.length - u)
    update_lower(1, work, waiting, s.d + s.w, values + s.base[s.depth])


cdef inline void exchange(
    bint backwards, double* mine, double share, double* other, Py_ssize_t n
) noexcept nogil:
    if backwards:
        add_scaled(mine, -share, other, n)
    else:
        add_scaled(other, -share, mine, n)


cdef inline void substitute(
    bint backwards, const Shape* s, const Panel* panel, Py_ssize_t f, Py_ssize_t node, Py_ssize_t t,
    double* b, Py_ssize_t n,
) noexcept nogil:
    """Take one effect's step of a triangular solve."""
    cdef const double* row = panel.values + t * panel.length
    cdef double* mine = b + (panel.effect + t) * n
    cdef double* dense = b + s.first_effect[s.depth] * n
    cdef Py_ssize_t g, i, first
    if not backwards:
        multiply_by(mine, 1 / row[t], n)
    for i in range(t + 1, panel.q):
        exchange(backwards, mine, row[i], b + (panel.effect + i) * n, n)
    for g in range(f + 1, s.depth):
        node = s.parents[node]
        first = s.first_effect[g] + (node - s.first_node[g]) * s.q[g]
        for i in range(s.q[g]):
            exchange(backwards, mine, row[panel.ahead - s.ahead[g] + i], b + (first + i) * n, n)
    for i in range(panel.m):
        exchange(backwards, mine, row[panel.ahead + i], dense + panel.columns[i] * n, n)
    for i in range(s.w):
        exchange(backwards, mine, row[panel.ahead + panel.m + i], dense + (s.d + i) * n, n)
    if backwards:
        multiply_by(mine, 1 / row[t], n)


cdef void forward_chain(
    const Shape* s, const double* values, double* b, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t f, node, t
    cdef Panel panel
    for f in range(s.depth):
        for node in range(s.first_node[f], s.first_node[f + 1]):
            panel = panel_of(s, values, f, node)
            for t in range(panel.q):
                substitute(False, s, &panel, f, node, t, b, n)


cdef void forward(const Shape* s, const double* values, double* b, Py_ssize_t n) noexcept nogil:
    """Set B = inv(L) @ B, for a B of n columns."""
    forward_chain(s, values, b, n)
    solve_lower(values + s.base[s.depth], s.d + s.w, b + s.first_effect[s.depth] * n, n)


cdef void backward(const Shape* s, const double* values, double* b, Py_ssize_t n) noexcept nogil:
    """Set B = inv(L.T) @ B."""
    cdef Py_ssize_t f, node, t
    cdef Panel panel
    solve_upper_many(values + s.base[s.depth], s.d + s.w, b + s.first_effect[s.depth] * n, n)
    for f in range(s.depth - 1, -1, -1):
        for node in range(s.first_node[f], s.first_node[f + 1]):
            panel = panel_of(s, values, f, node)
            for t in range(panel.q - 1, -1, -1):
                substitute(True, s, &panel, f, node, t, b, n)


cdef void times_dense(
    const Shape* s, const double* tail, const Panel* panel, const double* row, double* out
) noexcept nogil:
    """Set `out` to the dense block times `row`, on the panel's columns."""
    cdef Py_ssize_t i, j
    cdef const double* other
    cdef double total, entry
    for i in range(panel.m + s.w):
        other = tail + (s.d + s.w) * (panel.columns[i] if i < panel.m else s.d + i - panel.m)
        total = 0
        for j in range(min(i, panel.m)):
            entry = other[panel.columns[j]]
            total += entry * row[j]
            out[j] += entry * row[i]
        if i < panel.m:
            out[i] = total + other[panel.columns[i]] * row[i]
        else:
            out[i] = total + dot(other + s.d, row + panel.m, s.w)


cdef void invert_panel(
    const Shape* s, double* values, Py_ssize_t f, Py_ssize_t node, double* y, Py_ssize_t* places
) noexcept nogil:
    """Invert one panel by Takahashi's recurrence. y comes in as its product with the dense block.
    """
    cdef Panel panel = panel_of(s, values, f, node), above
    cdef Py_ssize_t q = panel.q, length = panel.length, last = panel.ahead + panel.m
    cdef Py_ssize_t g, t, e, i, offset
    cdef const double* row
    cdef const double* other
    cdef double* out
    cdef double total, share
    for g in range(f + 1, s.depth):
        node = s.parents[node]
        above, offset = panel_of(s, values, g, node), panel.ahead - s.ahead[g]
        find_places(&panel, &above, places)
        for t in range(q):
            row, out = panel.values + t * length, y + t * length
            for e in range(above.q):
                other, share = above.values + e * above.length, row[offset + e]
                total = dot(other, row + offset, above.ahead)
                add_scaled(out + offset + above.q, share, other + above.q, above.ahead - above.q)
                for i in range(panel.m):
                    total += other[places[i]] * row[panel.ahead + i]
                    out[panel.ahead + i] += share * other[places[i]]
                other += above.ahead + above.m
                add_scaled(out + last, share, other, s.w)
                out[offset + e] += total + dot(other, row + last, s.w)
    for t in range(q):
        out = y + t * length
        for e in range(q - 1, -1, -1):
            row = panel.values + e * length
            out[e] = -((t == e) + dot(out + e + 1, row + e + 1, length - e - 1)) / row[e]
    for t in range(q - 1, -1, -1):
        row, out = panel.values + t * length, y + t * length
        for e in range(t + 1, q):
            add_scaled(out, row[e], y + e * length, length)
        multiply_by(out, -1 / row[t], length)
    copy(panel.values, y, q * length)


cdef void invert(
    const Shape* s, double* values, const double* root_weights, double* work
) noexcept nogil:
    """Replace L by inv(L.T) @ C @ inv(L), where C is I but for the w columns' weights."""
    cdef Py_ssize_t size = s.d + s.w, f, first, stop, node, t, i, count
    cdef double* tail = values + s.base[s.depth]
    cdef double* crowded = take(&work, (WAITING + s.k) * size)
    cdef double* products = take(&work, (WAITING + s.k) * size)
    cdef double* y = take(&work, s.k * (size + s.k))
    cdef double* out
    cdef Panel panel
    invert_factor(tail, size)
    for t in range(s.w):
        multiply_by(tail + (s.d + t) * size, root_weights[t], s.d + t + 1)
    gram_of_lower(tail, size)
    for f in range(s.depth - 1, -1, -1):
        stop = s.first_node[f]
        while stop < s.first_node[f + 1]:
            first, count = stop, 0
            while stop < min(s.first_node[f + 1], first + 16 * WAITING) and count < WAITING:
                panel, stop = panel_of(s, values, f, stop), stop + 1
                for t in range(panel.q * is_crowded(s, &panel)):
                    spread(s, &panel, t, crowded + count * size)
                    count += 1
            if count:
                multiply(False, False, count, size, size, crowded, size, tail, size, 0, products)
            count = 0
            for node in range(first, stop):
                panel = panel_of(s, values, f, node)
                for t in range(panel.q):
                    clear(y + t * panel.length, panel.ahead)
                    out = y + t * panel.length + panel.ahead
                    if not is_crowded(s, &panel):
                        times_dense(s, tail, &panel,
                                    panel.values + t * panel.length + panel.ahead, out)
                        continue
                    for i in range(panel.m):
                        out[i] = products[count * size + panel.columns[i]]
                    copy(out + panel.m, products + count * size + s.d, s.w)
                    count += 1
                invert_panel(s, values, f, node, y, <Py_ssize_t*>work)


cdef void sum_blocks(Layout layout, const Shape* s, const double* values,
                     double* out) noexcept nogil:
    cdef Py_ssize_t size = s.d + s.w, level = 0, f, node, t, e, at, q
    cdef const double* tail = values + s.base[s.depth]
    cdef Panel panel
    clear(out, s.k * s.k)
    for f in range(s.depth):
        at = (s.ahead[0] - s.ahead[f]) * (s.k + 1)
        for node in range(s.first_node[f], s.first_node[f + 1]):
            panel = panel_of(s, values, f, node)
            for t in range(panel.q):
                for e in range(panel.q):
                    out[at + t * s.k + e] += (t == e) - panel.values[t * panel.length + e]
    while level < s.d:
        at, q = layout.roles[level] * (s.k + 1), layout.widths[layout.roles[level]]
        for t in range(q):
            for e in range(q):
                out[at + t * s.k + e] += (t == e) - tail[(level + t) * size + level + e]
        level += q
