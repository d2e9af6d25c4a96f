from casewise._kernels.downdate cimport Walker


cdef struct Candidate:
    Py_ssize_t unit
    # Measured at a node: see `measure`.
    double root_leverage, pull, along, design, resid
    # Given which candidates are left: see `assess`.
    double gain, error, score


cdef class Brancher(Walker):
    cdef object host
    cdef Py_ssize_t size, spare
    cdef Py_ssize_t[::1] subset
    cdef double[::1] matrix, change, block, turned, vector
    cdef double[:, ::1] largest
    cdef double work_since_poll
    cdef public double bar, open_bound, small_error
    cdef public long long visited
    cdef public bint stopped
    cdef public Py_ssize_t least_for_sums

    cdef int poll(self, double work) except -1 nogil
    cdef int offer(self) except -1 nogil
    cdef void measure(
        self, Py_ssize_t depth, Candidate* candidates, Py_ssize_t n, double* vectors
    ) noexcept nogil
    cdef Py_ssize_t assess(
        self, Candidate* candidates, Py_ssize_t* n, Py_ssize_t m, double length, double balance,
        double* bound, double* error,
    ) noexcept nogil
    cdef int descend_or_count(
        self, Py_ssize_t depth, Py_ssize_t unit, Py_ssize_t left
    ) except -1 nogil
    cdef int finish(self, Candidate* candidates, Py_ssize_t n, double length) except -1 nogil
    cdef int branch(self, Py_ssize_t depth, Candidate* candidates, Py_ssize_t n) except -1 nogil
    cdef int hand_over(self, Py_ssize_t depth, Candidate* candidates, Py_ssize_t n) except -1


cdef inline void keep_largest(double* largest, Py_ssize_t m, double value) noexcept nogil:
    """`largest` holds the m largest values so far, in descending order."""
    cdef Py_ssize_t place = m - 1
    if not value > largest[place]:
        return
    while place > 0 and value > largest[place - 1]:
        largest[place] = largest[place - 1]
        place -= 1
    largest[place] = value
