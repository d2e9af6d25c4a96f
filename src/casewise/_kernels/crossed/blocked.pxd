cpdef enum:
    MOST_NESTED = 8  # factors in the chain


cdef struct Shape:
    Py_ssize_t depth  # of the chain
    Py_ssize_t k  # effects that a row touches
    Py_ssize_t d, w  # the dense block's effects, and its further columns
    # For each factor of the chain, and for their end:
    Py_ssize_t q[MOST_NESTED + 1]  # a node's effects
    Py_ssize_t ahead[MOST_NESTED + 1]  # those and its ancestors'
    Py_ssize_t first_node[MOST_NESTED + 1]
    Py_ssize_t first_effect[MOST_NESTED + 1]
    Py_ssize_t base[MOST_NESTED + 1]  # where its panels start
    # For each node:
    const Py_ssize_t* parents
    const Py_ssize_t* starts  # of its run in `columns`
    const Py_ssize_t* columns  # the dense effects that it touches, ascending


cdef struct Panel:
    double* values
    Py_ssize_t q, ahead, m, length, effect
    const Py_ssize_t* columns


cdef class Layout:
    cdef Shape shape
    cdef const Py_ssize_t[::1] parents, starts, columns
    cdef const Py_ssize_t[::1] roles  # of each dense effect: its column of z
    cdef const Py_ssize_t[::1] widths  # of each column of z: its factor's effects for a level

    cdef Shape with_columns(self, Py_ssize_t w) noexcept nogil


cdef void lay_out(Shape* s) noexcept nogil
cdef Py_ssize_t work_size(const Shape* s) noexcept nogil
cdef void add_identity(const Shape* s, double* values) noexcept nogil
cdef void add_row(
    const Shape* s, double* values, const Py_ssize_t* effects, const double* z, const double* row,
    double sign,
) noexcept nogil
cdef double eliminate(const Shape* s, double* values, double* work) noexcept nogil
cdef double factor(const Shape* s, double* values, double* work) noexcept nogil
cdef void unfactor(const Shape* s, double* values, double* work) noexcept nogil
cdef void forward_chain(
    const Shape* s, const double* values, double* b, Py_ssize_t n
) noexcept nogil
cdef void forward(const Shape* s, const double* values, double* b, Py_ssize_t n) noexcept nogil
cdef void backward(const Shape* s, const double* values, double* b, Py_ssize_t n) noexcept nogil
cdef void invert(
    const Shape* s, double* values, const double* root_weights, double* work
) noexcept nogil
cdef void sum_blocks(Layout layout, const Shape* s, const double* values,
                     double* out) noexcept nogil


cdef inline Py_ssize_t order(const Shape* s) noexcept nogil:
    return s.first_effect[s.depth] + s.d + s.w


cdef inline Py_ssize_t stored(const Shape* s) noexcept nogil:
    return s.base[s.depth] + (s.d + s.w) * (s.d + s.w)


cdef inline Panel panel_of(
    const Shape* s, const double* values, Py_ssize_t f, Py_ssize_t node
) noexcept nogil:
    cdef Panel panel
    cdef Py_ssize_t level = node - s.first_node[f]
    panel.q, panel.ahead, panel.m = s.q[f], s.ahead[f], s.starts[node + 1] - s.starts[node]
    panel.length, panel.effect = panel.ahead + panel.m + s.w, s.first_effect[f] + level * panel.q
    panel.columns = s.columns + s.starts[node]
    panel.values = <double*>values + s.base[f] + panel.q * (
        level * (panel.ahead + s.w) + s.starts[node] - s.starts[s.first_node[f]]
    )
    return panel


cdef inline Py_ssize_t node_of(const Shape* s, const Py_ssize_t* effects,
                               Py_ssize_t f) noexcept nogil:
    cdef Py_ssize_t effect = effects[s.ahead[0] - s.ahead[f]] - s.first_effect[f]
    return s.first_node[f] + (effect if s.q[f] == 1 else effect // s.q[f])


cdef inline Py_ssize_t place_of(
    Py_ssize_t value, const Py_ssize_t* ascending, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t low = 0, half
    while n > 1:
        half = n // 2
        low += half if ascending[low + half] <= value else 0
        n -= half
    return low
