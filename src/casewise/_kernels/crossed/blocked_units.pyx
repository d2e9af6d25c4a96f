"""Whiten a unit's rows given all the others, in a model with several terms.

With M = Z'Z + I, a unit with rows Z_I and residuals R has the Gram matrix

    R' inv(I - Z_I inv(M) Z_I') R  =  R'R + b' inv(M - Z_I'Z_I) b,    b = Z_I'R.

The left side is the cheaper for few rows, and the right for many. Either needs only the nodes
that the unit touches, and the dense block's inverse among the effects that those touch. A unit that
is added to the others has

    R' inv(I + Z_I inv(M) Z_I') R  =  R'R - b' inv(M + Z_I'Z_I) b.

Absorbed effects have no I in M, but only enough on its diagonal to make it regular. Deleting a unit
can then leave it singular, and the inverses are generalised ones.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport isnan, log, sqrt
from libc.stdlib cimport free, malloc, qsort

from casewise._kernels.crossed.blocked cimport (
    Layout,
    Panel,
    Shape,
    add_row,
    eliminate,
    factor,
    forward,
    forward_chain,
    lay_out,
    node_of,
    order,
    panel_of,
    place_of,
    stored,
    unfactor,
    work_size,
)
from casewise._kernels.common.linalg cimport (
    add_gram,
    add_scaled,
    cholesky,
    clear,
    copy,
    gram_of_lower,
    invert_factor,
    multiply_by,
    solve_lower,
    solve_semidefinite,
    take,
)

cpdef enum:
    DONE, NO_MEMORY, NOT_POSITIVE

# With less than this share of a direction's information left, a deletion has taken it all.
cdef double LOST = 1e-9


cdef struct Unit:
    Py_ssize_t size, w
    const Py_ssize_t* members
    const double* z  # of all the rows
    double* out
    double sign  # -1 to delete it, and 1 to add it
    Py_ssize_t* lost  # the rank that it takes from absorbed effects, or NULL for random ones
    double log_det  # what it adds to that of M, for random effects
    # The unit's part of the model, numbered afresh:
    Shape shape
    Py_ssize_t* nodes
    Py_ssize_t* dense
    Py_ssize_t* effects


cdef int compare(const void* first, const void* second) noexcept nogil:
    cdef Py_ssize_t a = (<const Py_ssize_t*>first)[0], b = (<const Py_ssize_t*>second)[0]
    return (a > b) - (a < b)


cdef Py_ssize_t make_unique(Py_ssize_t* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t count = 0, i
    qsort(values, n, sizeof(Py_ssize_t), compare)
    for i in range(n):
        if not count or values[i] != values[count - 1]:
            values[count] = values[i]
            count += 1
    return count


cdef Py_ssize_t find_nodes(Unit* unit, const Shape* s, const Py_ssize_t* effects) noexcept nogil:
    """List the nodes that the unit touches, and return their number of entries in `columns`."""
    cdef Py_ssize_t entries = 0, f, i, count, node
    cdef Py_ssize_t* touched
    for f in range(s.depth):
        touched, count = unit.nodes + unit.shape.first_node[f], 0
        for i in range(unit.size):
            node = node_of(s, effects + unit.members[i] * s.k, f)
            if not count or node != touched[count - 1]:
                touched[count] = node
                count += 1
        count = make_unique(touched, count)
        unit.shape.first_node[f + 1] = unit.shape.first_node[f] + count
        for i in range(count):
            entries += s.starts[touched[i] + 1] - s.starts[touched[i]]
    return entries


cdef void renumber(
    Unit* unit, const Shape* s, const Py_ssize_t* effects, Py_ssize_t* pool, Py_ssize_t* places
) noexcept nogil:
    """Number the unit's part of the model afresh. `places` must be all -1, and is left so."""
    cdef Shape* part = &unit.shape
    cdef Py_ssize_t count = part.first_node[s.depth], f, i, j, node, level, role
    cdef Py_ssize_t* parents = pool
    cdef Py_ssize_t* starts = pool + count
    cdef Py_ssize_t* columns = starts + count + 1
    cdef const Py_ssize_t* row
    part.d = starts[0] = 0
    for i in range(part.first_node[s.depth - 1], count):  # the top nodes touch all that others do
        for j in range(s.starts[unit.nodes[i]], s.starts[unit.nodes[i] + 1]):
            if places[s.columns[j]] < 0:
                places[s.columns[j]], unit.dense[part.d] = 0, s.columns[j]
                part.d += 1
    make_unique(unit.dense, part.d)
    for j in range(part.d):
        places[unit.dense[j]] = j
    for f in range(s.depth):
        for i in range(part.first_node[f], part.first_node[f + 1]):
            node = unit.nodes[i]
            starts[i + 1] = starts[i] + s.starts[node + 1] - s.starts[node]
            for j in range(starts[i + 1] - starts[i]):
                columns[starts[i] + j] = places[s.columns[s.starts[node] + j]]
            if f + 1 < s.depth:
                parents[i] = place_of(s.parents[node], unit.nodes, count)
    part.parents, part.starts, part.columns = parents, starts, columns
    lay_out(part)
    for i in range(unit.size):
        row = effects + unit.members[i] * s.k
        for f in range(s.depth):
            level = place_of(node_of(s, row, f), unit.nodes, count) - part.first_node[f]
            role = s.ahead[0] - s.ahead[f]
            for j in range(s.q[f]):
                unit.effects[i * s.k + role + j] = part.first_effect[f] + level * s.q[f] + j
        for j in range(s.ahead[0], s.k):
            unit.effects[i * s.k + j] = (
                part.first_effect[s.depth] + places[row[j] - s.first_effect[s.depth]]
            )
    for j in range(part.d):
        places[unit.dense[j]] = -1


cdef void gather(
    const Unit* unit, const Shape* s, const double* factored, const double* inverse,
    double* panels, double* dense, Py_ssize_t stride,
) noexcept nogil:
    cdef const Shape* part = &unit.shape
    cdef const double* row
    cdef Py_ssize_t f, i, j
    cdef Panel panel
    for f in range(s.depth):
        for i in range(part.first_node[f], part.first_node[f + 1]):
            panel = panel_of(s, factored, f, unit.nodes[i])
            copy(panel_of(part, panels, f, i).values, panel.values, panel.q * panel.length)
    for i in range(part.d):
        row = inverse + s.base[s.depth] + unit.dense[i] * s.d
        for j in range(part.d):
            dense[i * stride + j] = row[unit.dense[j]]


cdef void add_chain_products(const Shape* s, const double* panels, double* gram) noexcept nogil:
    """Extend `gram` from the dense effects' inner products, in its last corner, to all effects'.

    Once the chain is eliminated, each of its effects stands for minus its panel's dense part.
    """
    cdef Py_ssize_t n = order(s), chain = s.first_effect[s.depth], f, node, t, i, e
    cdef const double* row
    cdef double* out
    cdef int side
    cdef Panel panel
    # First the products with the dense effects, and then from those the others.
    for side in range(2):
        for f in range(s.depth):
            for node in range(s.first_node[f], s.first_node[f + 1]):
                panel = panel_of(s, panels, f, node)
                for t in range(panel.q):
                    row, e = panel.values + t * panel.length + panel.ahead, panel.effect + t
                    out = gram + e * n + (0 if side else chain)
                    clear(out, e + 1 if side else s.d)
                    for i in range(panel.m):
                        add_scaled(out, -row[i],
                                   gram + (chain + panel.columns[i]) * n + (0 if side else chain),
                                   e + 1 if side else s.d)
                    for i in range(e if side else s.d):
                        gram[(i if side else chain + i) * n + e] = out[i]
                    gram[e * n + e] = gram[e * n + e] + 1 if side else 0


cdef double log_det_of(const double* triangle, Py_ssize_t n, Py_ssize_t stride) noexcept nogil:
    """Return the log determinant of the matrix that has this Cholesky factor."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += log(triangle[i * stride + i])
    return 2 * total


cdef int by_rows(Unit* unit, const double* panels, double* gram, double* work) noexcept nogil:
    cdef const Shape* s = &unit.shape
    cdef Py_ssize_t n = order(s), r = unit.size, k = s.k, f, i, j, t, role
    cdef double* solved = take(&work, r * k)
    cdef double* product = take(&work, n)
    cdef double* mine
    cdef double total
    cdef Panel panel
    add_chain_products(s, panels, gram)
    for i in range(r):
        mine = solved + i * k
        copy(mine, unit.z + unit.members[i] * k, k)
        for f in range(s.depth):
            panel = panel_of(s, panels, f, node_of(s, unit.effects + i * k, f))
            role = s.ahead[0] - s.ahead[f]
            for t in range(panel.q):
                mine[role + t] /= panel.values[t * panel.length + t]
                add_scaled(mine + role + t + 1, -mine[role + t],
                           panel.values + t * panel.length + t + 1, panel.ahead - t - 1)
        clear(product, n)
        for t in range(k):
            add_scaled(product, mine[t], gram + unit.effects[i * k + t] * n, n)
        for j in range(i + 1):
            total = 0
            for t in range(j * k, j * k + k):
                total += solved[t] * product[unit.effects[t]]
            work[i * r + j] = (i == j) + unit.sign * total
    if unit.lost != NULL:
        unit.lost[0] = r - solve_semidefinite(work, r, unit.out, unit.w, LOST, work + r * r)
        return DONE
    if not cholesky(work, r):
        return NOT_POSITIVE
    unit.log_det = log_det_of(work, r, r)
    solve_lower(work, r, unit.out, unit.w)
    return DONE


cdef int by_effects(Unit* unit, double* values, double* work) noexcept nogil:
    cdef const Shape* s = &unit.shape
    cdef Py_ssize_t n = order(s), w = unit.w, i, t
    cdef double* tail = values + s.base[s.depth]
    cdef double* b = take(&work, n * w)
    cdef double* gram = take(&work, w * w)
    cdef double* before = take(&work, n)
    cdef const double* z
    cdef Panel panel
    if not cholesky(tail, s.d):
        return NOT_POSITIVE
    unit.log_det = log_det_of(tail, s.d, s.d)
    for t in range(s.depth):
        for i in range(s.first_node[t], s.first_node[t + 1]):
            panel = panel_of(s, values, t, i)
            unit.log_det -= log_det_of(panel.values, panel.q, panel.length)
    invert_factor(tail, s.d)
    gram_of_lower(tail, s.d)
    unfactor(s, values, work)
    clear(b, (n + w) * w)
    if unit.lost != NULL:
        for i in range(n - s.d):
            before[i] = panel_of(s, values, 0, i).values[0]
        for i in range(s.d):
            before[n - s.d + i] = tail[i * s.d + i]
    for i in range(unit.size):
        z = unit.z + unit.members[i] * s.k
        add_row(s, values, unit.effects + i * s.k, z, NULL, unit.sign)
        for t in range(s.k):
            add_scaled(b + unit.effects[i * s.k + t] * w, z[t], unit.out + i * w, w)
    if unit.lost != NULL:
        unit.lost[0] = forward_singular(s, values, before, b, w, work)
    else:
        unit.log_det += factor(s, values, work)
        if isnan(unit.log_det):
            return NOT_POSITIVE
        forward(s, values, b, w)
    add_gram(b, n, w, w, gram)
    multiply_by(gram, -unit.sign, w * w)
    add_gram(unit.out, unit.size, w, w, gram)
    clear(unit.out, unit.size * w)
    square_root(gram, w, unit.out, work)
    return DONE


cdef Py_ssize_t forward_singular(
    const Shape* s, double* values, const double* before, double* b, Py_ssize_t w, double* work
) noexcept nogil:
    """Factor M and solve, for a chain of one factor. Returns the rank lost since `before`."""
    cdef Py_ssize_t chain = s.first_effect[1], lost = s.d, i, j
    cdef double* tail = values + s.base[1]
    cdef double* roots = take(&work, s.d)
    cdef Panel panel
    for i in range(chain):
        panel = panel_of(s, values, 0, i)
        if panel.values[0] <= LOST * before[i]:
            clear(panel.values, panel.length)
            clear(b + i * w, w)
            panel.values[0] = 1
            lost += 1
    eliminate(s, values, work)
    forward_chain(s, values, b, w)
    for i in range(s.d):
        roots[i] = 1 / sqrt(before[chain + i])
        multiply_by(b + (chain + i) * w, roots[i], w)
        for j in range(i + 1):
            tail[i * s.d + j] *= roots[i] * roots[j]
    return lost - solve_semidefinite(tail, s.d, b + chain * w, w, LOST, work)


cdef void square_root(double* gram, Py_ssize_t w, double* out, double* floors) noexcept nogil:
    """Fill `out` with rows that have this Gram matrix, by a pivoted Cholesky factorisation."""
    cdef Py_ssize_t i, j, best
    cdef double* row
    for j in range(w):
        floors[j] = max(1e-14 * gram[j * w + j], 0)
    for i in range(w):
        best, row = -1, out + i * w
        for j in range(w):
            if gram[j * w + j] > floors[j] and (best < 0 or gram[j * w + j] > gram[best * (w + 1)]):
                best = j
        if best < 0:
            return
        add_scaled(row, 1 / sqrt(gram[best * (w + 1)]), gram + best * w, w)
        for j in range(w):
            add_scaled(gram + j * w, -row[j], row, w)


cdef bint prefers_rows(const Unit* unit) noexcept nogil:
    """Tell whether `by_rows` is the cheaper way, or the unit is too small for `by_effects`."""
    cdef const Shape* s = &unit.shape
    cdef double r = unit.size, n = order(s), d = s.d, entries = 0, updates = 0, m
    cdef Py_ssize_t f, node
    for f in range(s.depth):
        for node in range(s.first_node[f], s.first_node[f + 1]):
            m = s.starts[node + 1] - s.starts[node]
            entries += s.q[f] * m
            updates += s.q[f] * min(m * m, d * d / 9)
    return r <= unit.w or (
        entries * (n + d) / 8 + n * n + r * (n + r) * s.k / 3 + r * r * (r / 75 + unit.w / 8.0)
        < 500 + d * d * (d / 19 + 15) + updates + r * (s.k + unit.w) * (s.k + unit.w) / 2
    )


cdef int whiten_unit(
    Unit* unit, const Shape* s, const double* factored, const double* inverse,
    const Py_ssize_t* effects, Py_ssize_t* places,
) noexcept nogil:
    cdef Py_ssize_t r = unit.size, entries, n, chain
    cdef Py_ssize_t* indices = NULL
    cdef double* values = NULL
    cdef double* gram
    cdef int status = NO_MEMORY
    unit.shape, unit.dense = s[0], places + s.d
    unit.nodes = <Py_ssize_t*>malloc(r * (s.depth + s.k) * sizeof(Py_ssize_t))
    if unit.nodes != NULL:
        unit.effects, entries = unit.nodes + r * s.depth, find_nodes(unit, s, effects)
        indices = <Py_ssize_t*>malloc(
            (2 * unit.shape.first_node[s.depth] + 1 + entries) * sizeof(Py_ssize_t)
        )
    if indices != NULL:
        renumber(unit, s, effects, indices, places)
        n, chain = order(&unit.shape), unit.shape.first_effect[s.depth]
        entries = unit.shape.base[s.depth]
        if prefers_rows(unit):
            values = <double*>malloc(
                (entries + n * (n + 1) + r * (r + s.k + unit.w + 3)) * sizeof(double)
            )
            if values != NULL:
                gram = values + entries
                gather(unit, s, factored, inverse, values, gram + chain * (n + 1), n)
                status = by_rows(unit, values, gram, gram + n * n)
        else:
            values = <double*>malloc(sizeof(double) * (
                stored(&unit.shape) + (2 * n + unit.w + 1) * (unit.w + 3) + work_size(&unit.shape)
            ))
            if values != NULL:
                gather(unit, s, factored, inverse, values, values + entries, unit.shape.d)
                status = by_effects(unit, values, values + stored(&unit.shape))
    free(values)
    free(indices)
    free(unit.nodes)
    return status


cdef inline Unit new_unit(
    Py_ssize_t size, Py_ssize_t w, const Py_ssize_t* members, const double* z, double* out,
    double sign, Py_ssize_t* lost, Py_ssize_t number,
) noexcept nogil:
    cdef Unit unit
    unit.lost = NULL if lost == NULL else lost + number
    unit.size, unit.w, unit.members, unit.z, unit.out, unit.sign = size, w, members, z, out, sign
    return unit


def whiten(
    Layout layout, const double[::1] factored, const double[::1] inverse,
    const Py_ssize_t[:, ::1] effects, const double[:, ::1] z, const Py_ssize_t[::1] members,
    const Py_ssize_t[::1] offsets, bint added, double[:, ::1] rows, int threads,
    Py_ssize_t[::1] lost=None, double[::1] log_dets=None,
):
    """Whiten `rows`, which holds the residuals of `members`, in place. Return the worst status.

    A unit of at most as many rows as columns is divided by a Cholesky factor. A larger one may
    get any rows that have the same Gram matrix. Absorbed effects need `lost`, for each unit. For
    random ones, any `log_dets` get each unit's change in log det M.
    """
    cdef Py_ssize_t* losses = NULL if lost is None else &lost[0]
    cdef double* changes = NULL if log_dets is None else &log_dets[0]
    cdef Shape s = layout.with_columns(0)
    cdef Py_ssize_t[:, ::1] places = np.full((threads, 2 * s.d + 1), -1, np.intp)
    cdef int[::1] status = np.zeros(offsets.shape[0], np.intc)
    cdef Py_ssize_t u
    cdef Unit unit
    for u in prange(offsets.shape[0] - 1, nogil=True, num_threads=threads, schedule="guided"):
        unit = new_unit(offsets[u + 1] - offsets[u], rows.shape[1], &members[offsets[u]],
                        &z[0, 0], &rows[offsets[u], 0], 1 if added else -1, losses, u)
        status[u] = whiten_unit(&unit, &s, &factored[0], &inverse[0], &effects[0, 0],
                                &places[threadid(), 0])
        if changes != NULL:
            changes[u] = unit.log_det
    return int(np.max(status))
