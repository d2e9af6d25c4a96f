from casewise._kernels.families.family cimport Family


cdef struct Rule:
    const double* nodes  # count x q
    const double* log_weights  # with |node|^2 / 2 added
    Py_ssize_t count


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
    # What `integrate` leaves behind for the second derivatives.
    Terms at_mode
    double* observed  # the Cholesky factor of the observed information in u
    double* lower  # L, the factor of the expected information
    double* moment  # a change dH in L L' is worth -trace(inv(L') moment inv(L) dH) / 2
    double* drift  # a change dg in the gradient at the mode is worth drift @ dg
    double log_sum  # of the nodes' weighted integrands
    double* pool


cdef Py_ssize_t cluster_work(Py_ssize_t most_rows, Py_ssize_t q) noexcept nogil
cdef void attach(Cluster* cluster, Py_ssize_t most_rows, double* pool) noexcept nogil
cdef Terms take_terms(double** pool, Py_ssize_t rows) noexcept nogil
cdef double row_terms(Cluster* cluster, Terms* terms, bint curved) noexcept nogil
cdef double log_integrand(
    Cluster* cluster, const double* u, Terms* terms, bint curved, double* gradient
) noexcept nogil
cdef double integrate(Cluster* cluster) noexcept nogil
