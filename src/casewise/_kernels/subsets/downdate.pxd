cdef class Walker:
    cdef const double[:, ::1] rows
    cdef const Py_ssize_t[::1] offsets
    cdef const unsigned char[::1] usable
    cdef const double[:, ::1] contrasts
    cdef const double[::1] origin
    cdef bint contrasted
    cdef Py_ssize_t p, c
    cdef double noise
    cdef double[:, ::1] states
    cdef Py_ssize_t[::1] gone, gone_count
    cdef unsigned char[::1] marks
    cdef double[:, ::1] work, refining

    cdef bint descend(self, Py_ssize_t depth, Py_ssize_t unit) noexcept nogil
    cdef double reread(self, Py_ssize_t depth, Py_ssize_t row, double* resid) noexcept nogil
    cdef bint refine(self, Py_ssize_t depth) noexcept nogil
    cdef void mark_gone(self, Py_ssize_t depth, bint mark) noexcept nogil
    cdef void project(self, const double* vector, double* out) noexcept nogil
    cdef double distance(self, Py_ssize_t depth, double* change) noexcept nogil
    cdef double inflation(self, Py_ssize_t depth) noexcept nogil
    cdef void transform(self, Py_ssize_t depth, double* out) noexcept nogil
