"""A path of exact deletions, one unit at each depth, for walking over subsets.

The state at a depth is the step d so far and a matrix T with T T' = inv(I - S), where S is the
information deleted. A root is kept, not the inverse itself, as it loses half as many digits.
"""

import numpy as np

from libc.math cimport sqrt

from casewise._kernels.common.linalg cimport (
    MAX_INFLATION,
    add_gram,
    add_scaled,
    cholesky,
    clear,
    copy,
    dot,
    multiply,
    solve_lower,
)

cdef enum:
    BLOCK = 64  # rows

cdef double EPS = 2.0 ** -52
cdef double LEAST_PIVOT = 1.0 / MAX_INFLATION
cdef double LARGE_INFLATION = 1e4
# A contrast with more than this component along a lost direction is lost with it.
cdef double CONTRAST_TOLERANCE = 1e-7
LOST_CONTRAST = CONTRAST_TOLERANCE


cdef class Walker:
    """A path of deletions, in which unit u is rows[offsets[u]:offsets[u + 1]].

    Any rows after the last unit are never deleted. The distance is |origin + contrasts.T @ d|^2,
    where `contrasts` may be None.
    """

    def __init__(self, rows, offsets, usable, contrasts, origin, double noise, Py_ssize_t size):
        self.rows, self.offsets, self.usable, self.origin = rows, offsets, usable, origin
        self.contrasts, self.contrasted = contrasts, contrasts is not None
        self.p, self.c, self.noise = rows.shape[1] - 1, len(origin), noise
        states = np.zeros((size + 1, self.p + 1, self.p))
        states[0, :self.p] = np.eye(self.p)
        self.states = states.reshape(size + 1, -1)
        self.gone = np.empty(size * self.p, np.intp)  # no unit has more than p rows
        self.gone_count = np.zeros(size + 1, np.intp)
        self.marks = np.zeros(len(rows), np.uint8)
        self.work = np.empty((3 + self.p, self.p))
        self.refining = np.empty((2 * (self.p + 1) + BLOCK, self.p + 1))

    cdef bint descend(self, Py_ssize_t depth, Py_ssize_t unit) noexcept nogil:
        """Delete a unit, into the state at depth + 1. Tell whether the contrasts stay estimable."""
        cdef Py_ssize_t p = self.p, row, i
        cdef double* root = &self.states[depth + 1, 0]
        cdef double* step = root + p * p
        cdef double* white = &self.work[0, 0]
        cdef double* pull = &self.work[1, 0]
        cdef double* seen = &self.work[2, 0]
        cdef const double* q
        cdef double leverage, pivot, resid, length, scale
        cdef bint compounds
        if not self.usable[unit]:
            return False
        copy(root, &self.states[depth, 0], p * p + p)
        self.gone_count[depth + 1] = self.gone_count[depth]
        for row in range(self.offsets[unit], self.offsets[unit + 1]):
            q = &self.rows[row, 0]
            clear(white, p)
            for i in range(p):
                add_scaled(white, q[i], root + i * p, p)
            for i in range(p):
                pull[i] = dot(root + i * p, white, p)
            leverage = dot(white, white, p)
            pivot = 1 - leverage
            resid = q[p] + dot(q, step, p)
            length = sqrt(dot(pull, pull, p))
            compounds = False
            if pivot < 0.5 and pivot * leverage < LEAST_PIVOT * length * length:
                compounds = self.inflation(depth + 1) > LARGE_INFLATION
                pivot = self.reread(depth + 1, row, &resid) / leverage
                resid /= leverage
                scale = 100 * self.noise * length + 16 * EPS * sqrt(self.inflation(depth + 1))
                if pivot <= scale * scale:
                    self.project(pull, seen)
                    if sqrt(dot(seen, seen, self.c)) >= CONTRAST_TOLERANCE * length:
                        return False
                    continue  # the row is fitted exactly, so keeping it changes nothing else
            self.gone[self.gone_count[depth + 1]] = row
            self.gone_count[depth + 1] += 1
            add_scaled(step, resid / pivot, pull, p)
            scale = 1 / (sqrt(pivot) + pivot)
            for i in range(p):
                add_scaled(root + i * p, scale * pull[i], white, p)
            if compounds and not self.refine(depth + 1):
                return False
        return True

    cdef double reread(self, Py_ssize_t depth, Py_ssize_t row, double* resid) noexcept nogil:
        """Return a row's leverage times its pivot, and put leverage times residual in `resid`.

        Both are found from the other rows.

        The hat matrix is a projection, which gives both as sums with no cancellation.
        """
        cdef Py_ssize_t p = self.p, i
        cdef const double* step = &self.states[depth, p * p]
        cdef double squares = 0, hat
        self.mark_gone(depth, True)
        resid[0] = 0
        for i in range(self.rows.shape[0]):
            if i != row and not self.marks[i]:
                hat = dot(&self.rows[i, 0], &self.work[1, 0], p)
                squares += hat * hat
                resid[0] -= hat * (self.rows[i, p] + dot(&self.rows[i, 0], step, p))
        self.mark_gone(depth, False)
        return squares

    cdef bint refine(self, Py_ssize_t depth) noexcept nogil:
        """Correct the state by a fit to the rows left, as they stand in its coordinates.

        A downdate with a small pivot multiplies the rounding that an earlier one left. False if
        those rows do not determine the fit.
        """
        cdef Py_ssize_t p = self.p, width = p + 1, n = self.rows.shape[0], first = 0, count, i
        cdef double* root = &self.states[depth, 0]
        cdef double* matrix = &self.refining[0, 0]
        cdef double* gram = &self.refining[width, 0]
        cdef double* turned = &self.refining[2 * width, 0]
        clear(matrix, 2 * width * width)
        for i in range(p):
            copy(matrix + i * width, root + i * p, p)
            matrix[i * width + p] = root[p * p + i]
        matrix[width * width - 1] = 1
        self.mark_gone(depth, True)
        while first < n:
            count = min(<Py_ssize_t>BLOCK, n - first)
            multiply(False, False, count, width, width, &self.rows[first, 0], width, matrix, width,
                     0, turned)
            for i in range(count):
                clear(turned + i * width, width * self.marks[first + i])
            add_gram(turned, count, width, width, gram)
            first += count
        self.mark_gone(depth, False)
        for i in range(p):
            copy(matrix + i * p, gram + i * width, p)
        if not cholesky(matrix, p):  # it is the identity, but for that rounding
            return False
        solve_lower(matrix, p, gram + p * width, 1)
        for i in range(p):
            solve_lower(matrix, p, root + i * p, 1)
            root[p * p + i] -= dot(root + i * p, gram + p * width, p)
        return True

    cdef void mark_gone(self, Py_ssize_t depth, bint mark) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.gone_count[depth]):
            self.marks[self.gone[i]] = mark

    cdef void project(self, const double* vector, double* out) noexcept nogil:
        if self.contrasted:
            multiply(False, False, 1, self.c, self.p, vector, self.p, &self.contrasts[0, 0],
                     self.c, 0, out)
        else:
            copy(out, vector, self.p)

    cdef double distance(self, Py_ssize_t depth, double* change) noexcept nogil:
        """Fill the c values of `change` at this depth, and return their squared length."""
        self.project(&self.states[depth, self.p * self.p], change)
        add_scaled(change, 1, &self.origin[0], self.c)
        return dot(change, change, self.c)

    cdef double inflation(self, Py_ssize_t depth) noexcept nogil:
        """Return an upper bound on the largest eigenvalue of T T', of which none is below 1."""
        cdef const double* root = &self.states[depth, 0]
        return max(dot(root, root, self.p * self.p) - (self.p - 1), 1.0)

    cdef void transform(self, Py_ssize_t depth, double* out) noexcept nogil:
        """Fill the (p + 1) x (p + c + 1) matrix that takes a row [q e] to its present [w z r].

        w = T'q is the row whitened again, z = C'T w is how its residual r pulls on the contrasts.
        """
        cdef Py_ssize_t p = self.p, c = self.c, width = p + c + 1, i
        cdef const double* root = &self.states[depth, 0]
        cdef double* inverse = &self.work[3, 0]
        multiply(False, True, p, p, p, root, p, root, p, 0, inverse)
        for i in range(p):
            copy(out + i * width, root + i * p, p)
            self.project(inverse + i * p, out + i * width + p)
            out[i * width + p + c] = root[p * p + i]
        clear(out + p * width, width)
        out[p * width + p + c] = 1
