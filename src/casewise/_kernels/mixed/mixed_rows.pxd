cdef struct Data:
    const double* z  # n x q
    const double* rows  # n x width
    Py_ssize_t q, width


cdef Py_ssize_t factor_work(Data* data) noexcept nogil
cdef void factor_cluster(
    Data* data, const Py_ssize_t* members, Py_ssize_t size, const Py_ssize_t* skipped,
    Py_ssize_t skips, double* factor, double* within, double* work,
) noexcept nogil
