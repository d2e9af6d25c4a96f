"""A single row's score, leverage and main direction of information in a Cox model.

A row with the share P of a set's risk weighs there by P / (1 - P), as in cox_units.pyx. Before the
row's last set that is taken as P + P^2, so that running sums over the sets serve every row. The sum
of P^3 tells the error.
"""

import numpy as np

from libc.math cimport NAN, sqrt

from casewise._kernels.common.linalg cimport add_scaled, copy, dot

cdef enum:
    MASS, SIZE, RATE, EVENT_RATE  # as in cox.pyx

cdef enum:
    # The sums of RATE times 1, |mean|^2, 1 / SIZE and the mean, and then of all those over SIZE.
    TOTAL, SQUARES, INVERSES, MEANS

cdef double ROUNDING = 1e-12  # of a running sum, with room to spare
cdef double LEAST_LEFT = 1e-6  # of the risk in a row's last set


cdef class RunningSums:
    cdef const double[:, ::1] table, means
    cdef double[:, ::1] sums
    cdef Py_ssize_t p

    def __init__(self, table, means, const unsigned char[::1] opening):
        cdef Py_ssize_t p = means.shape[1], width = MEANS + p, k, order
        cdef double* sums
        cdef double factor
        self.table, self.means, self.p = table, means, p
        self.sums = np.zeros((len(table), 2 * width))
        with nogil:
            for k in range(1, self.table.shape[0]):
                if not opening[k]:
                    copy(&self.sums[k, 0], &self.sums[k - 1, 0], 2 * width)
                factor = self.table[k, RATE]
                for order in range(2 if factor else 0):
                    sums = &self.sums[k, order * width]
                    sums[TOTAL] += factor
                    sums[SQUARES] += factor * dot(&self.means[k, 0], &self.means[k, 0], p)
                    add_scaled(sums + MEANS, factor, &self.means[k, 0], p)
                    factor /= self.table[k, SIZE]
                    sums[INVERSES] += factor

    cdef void add_row(self, const double* x, double risk, double events, Py_ssize_t entry,
                      Py_ssize_t exit, double* score, double* axis, double* leverage,
                      double* error) noexcept nogil:
        cdef Py_ssize_t p = self.p, width = MEANS + p, j
        cdef const double* before = &self.sums[entry, 0]
        cdef const double* through = &self.sums[max(exit - 1, entry), 0]
        cdef double mass = self.table[exit, MASS] if entry < exit else 0, square = dot(x, x, p)
        cdef double share = 0, odds, gap, mean, second_mean
        if mass:
            share = risk * self.table[exit, EVENT_RATE if events else RATE] / mass
        odds = share / (1 - share) if 1 - share > LEAST_LEFT else NAN
        cdef double second = risk * risk * (through[width + TOTAL] - before[width + TOTAL])
        cdef double total = risk * (through[TOTAL] - before[TOTAL]) + second
        cdef double whole = max(total + mass * odds, 1e-300), inverse_root = 1 / sqrt(whole)
        cdef double trace = total * square + risk * (
            through[SQUARES] - before[SQUARES]
            + risk * (through[width + SQUARES] - before[width + SQUARES])
        )
        for j in range(p):
            gap = x[j] - self.means[exit, j]
            second_mean = risk * risk * (through[width + MEANS + j] - before[width + MEANS + j])
            mean = risk * (through[MEANS + j] - before[MEANS + j]) + second_mean
            score[j] += (events - mass * share) * odds * gap + second_mean - second * x[j]
            axis[j] = (total * x[j] - mean + mass * odds * gap) * inverse_root
            trace += mass * odds * gap * gap - 2 * x[j] * mean
        leverage[0] = trace
        # A late row's sums are differences, and lose digits if the earlier risks were far smaller.
        cdef double size = risk * (through[TOTAL] * square + through[SQUARES] + risk * (
            through[width + TOTAL] * square + through[width + SQUARES]
        ))
        error[0] = ROUNDING * size / max(trace, 1e-300) + risk * risk * risk / whole * (
            through[width + INVERSES] * (1 + ROUNDING) - before[width + INVERSES]
        )

    def terms(self, const double[:, ::1] x, double[:, ::1] scores, const Py_ssize_t[::1] places,
              const double[::1] risks, const double[::1] weights, const unsigned char[::1] event,
              const Py_ssize_t[::1] entry, const Py_ssize_t[::1] exit):
        """Return each row's direction q, its leverage and its relative error, which may be NaN.

        `scores` comes in as the score residuals, and is completed. It and `x` have a line for each
        of these `places` in the cohort.
        """
        cdef double[:, ::1] axes = np.empty((len(places), self.p))
        cdef double[::1] leverages = np.empty(len(places)), errors = np.empty(len(places))
        cdef Py_ssize_t u, i
        with nogil:
            for u in range(places.shape[0]):
                i = places[u]
                self.add_row(&x[u, 0], risks[i], event[i] * weights[i], entry[i], exit[i],
                             &scores[u, 0], &axes[u, 0], &leverages[u], &errors[u])
        return np.asarray(axes), np.asarray(leverages), np.asarray(errors)
