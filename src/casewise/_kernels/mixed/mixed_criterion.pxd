from casewise._kernels.mixed.mixed_series cimport Series


cdef struct Criterion:
    # The problem. See mixed_rows.pyx for `factors` and `within`.
    const double* factors
    const double* within
    Py_ssize_t clusters, q, width
    const double* counts  # of the clusters that have each factor's R, or NULL for one each
    const Series* series  # of more clusters' sums, or NULL
    Py_ssize_t removed  # so many of the first factors are taken off those
    double divisor  # of the residual sum of squares: n - p for REML, n for ML
    bint reml
    Py_ssize_t parts  # fixed shares of the clusters, summed in order
    int threads
    bint derivatives  # whether `differentiate` may follow `evaluate`

    # The point: root = axes @ diag(lengths), with orthogonal axes.
    double* axes
    double* lengths

    # What `evaluate` finds there.
    bint strayed  # beyond the series' reach, here or before
    double deviance  # up to a constant
    double log_det  # of V
    double* lower  # Cholesky factor of [X y]' inv(V) [X y]
    double* metric  # inv(lower), its rows weighted as they count in the deviance

    # What `differentiate` finds, for a lower-triangular change to diag(lengths).
    double* gradient
    double* hessian

    double* sums
    double* scratch


cdef Py_ssize_t criterion_work(Criterion* model) noexcept nogil
cdef double* attach(Criterion* model, double* pool) noexcept nogil
cdef bint evaluate(Criterion* model, const double* root) noexcept nogil
cdef void differentiate(Criterion* model) noexcept nogil
