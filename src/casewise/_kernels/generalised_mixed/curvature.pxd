from casewise._kernels.generalised_mixed.quadrature cimport Cluster


cdef Py_ssize_t curvature_work(
    Py_ssize_t most_rows, Py_ssize_t p, Py_ssize_t q, Py_ssize_t nodes
) noexcept nogil
cdef const double* add_information(
    Cluster* cluster, Py_ssize_t p, double sign, double* information, double* pool
) noexcept nogil
