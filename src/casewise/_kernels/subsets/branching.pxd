from casewise._kernels.subsets.downdate cimport Walker


cdef extern from "branching.h" nogil:
    ctypedef struct Candidates "cw_candidates":
        Py_ssize_t n
        Py_ssize_t* unit
        double* root_leverage
        double* pull
        double* along
        double* design
        double* resid
        double* gain
        double* error
        double* reach
        double* score


cdef class Brancher(Walker):
    cdef object host
    cdef Py_ssize_t size, spare
    cdef Py_ssize_t[::1] subset
    cdef double[::1] matrix, change, block, turned, vector, largest
    cdef double work_since_poll, spent
    cdef public double bar, open_bound, small_error, budget
    cdef public long long visited
    cdef public bint stopped
    cdef public Py_ssize_t least_for_sums, most_to_defer

    cdef int poll(self, double work) except -1 nogil
    cdef int offer(self) except -1 nogil
    cdef void measure(self, Py_ssize_t depth, Candidates* of, double* vectors) noexcept nogil
    cdef Py_ssize_t measure_rows(
        self, Candidates* of, Py_ssize_t first, bint unturned
    ) noexcept nogil
    cdef Py_ssize_t measure_units(
        self, Candidates* of, Py_ssize_t first, double* vectors
    ) noexcept nogil
    cdef int descend_or_count(
        self, Py_ssize_t depth, Py_ssize_t unit, Py_ssize_t left
    ) except -1 nogil
    cdef int finish(self, Candidates* of, double length) except -1 nogil
    cdef int branch(self, Py_ssize_t depth, Candidates* of) except -1 nogil
    cdef int defer(self, Py_ssize_t depth, Candidates* of) except -1
    cdef int hand_over(self, Py_ssize_t depth, Candidates* of) except -1
