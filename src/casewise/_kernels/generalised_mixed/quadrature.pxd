from casewise._kernels.families.family cimport Family


cdef struct Rule:
    const double* nodes  # count x q
    const double* log_weights  # with |node|^2 / 2 added
    Py_ssize_t count


cdef struct Cluster:
    Family family
    Rule rule
    Py_ssize_t size, q
    # For each row, filled by the caller. The linear predictor is eta + loadings @ u, u ~ N(0, I).
    double* eta
    double* loadings  # size x q
    double* y
    double* prior
    # The mode of u. On entry it is the start of the search.
    double* mode
    # Derivatives of the log-likelihood in eta and in the loadings.
    double* by_eta
    double* by_loadings
    double by_alpha  # and in 1 / shape, if the family has one
    double* pool


cdef Py_ssize_t cluster_work(Py_ssize_t most_rows, Py_ssize_t q) noexcept nogil
cdef void attach(Cluster* cluster, Py_ssize_t most_rows, double* pool) noexcept nogil
cdef double integrate(Cluster* cluster) noexcept nogil
