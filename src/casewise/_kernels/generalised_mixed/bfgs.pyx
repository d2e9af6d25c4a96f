"""Maximise many functions side by side by BFGS, so that one call evaluates them all."""

import numpy as np

from libc.math cimport fabs, isfinite

from casewise._kernels.common.linalg cimport add_scaled, copy, dot, multiply_by

cdef enum:
    MAX_STEPS = 300

cdef double LONGEST_STEP = 2.0  # in a parameter that is not a coefficient
cdef double LEAST_SHARE = 1e-10  # of a step
# A search stops at this decrement: the squared distance to the optimum, in standard errors.
cdef double SETTLED = 1e-13


def maximise(at, const double[:, ::1] starts, double[:, :, ::1] inverses, Py_ssize_t p,
             double near):
    """Return the points reached, their values, and which of them converged.

    `at(points, problems)` gives values and gradients. `inverses` are guesses at the inverse
    information, and are overwritten. The first p parameters are coefficients. Within a decrement of
    `near`, rounding can hide a step's gain, so a step may lose as much.
    """
    cdef Py_ssize_t count = starts.shape[0], m = starts.shape[1], going = count, a, j, k, tried
    reached, problems, trials = np.array(starts), np.arange(count), np.empty((count, m))
    heights, gradients_at = at(reached, problems)
    heights, settled = np.array(heights), np.zeros(count, np.uint8)
    cdef double[:, ::1] points = reached, trial = trials, steps = np.empty((count, m))
    cdef double[:, ::1] gradients = np.array(gradients_at, order="C")
    cdef double[::1] values = heights, shares = np.ones(count), slack = np.empty(count)
    cdef double[::1] work = np.empty(2 * m)
    cdef unsigned char[::1] converged = settled
    cdef Py_ssize_t[::1] active = problems
    cdef const double[:] new_values
    cdef const double[:, :] slopes
    cdef double decrement, longest
    for _ in range(MAX_STEPS):
        tried, going = going, 0
        for a in range(tried):
            k, longest = active[a], 1
            for j in range(m):
                steps[k, j] = dot(&inverses[k, j, 0], &gradients[k, 0], m)
                if j >= p:
                    longest = max(longest, fabs(steps[k, j]) / LONGEST_STEP)
            decrement = dot(&steps[k, 0], &gradients[k, 0], m)
            converged[k] = decrement < SETTLED and isfinite(values[k])
            if converged[k] or shares[k] <= LEAST_SHARE or not isfinite(values[k]):
                continue
            multiply_by(&steps[k, 0], shares[k] / longest, m)
            for j in range(m):
                trial[going, j] = points[k, j] + steps[k, j]
            active[going], slack[k] = k, near if decrement < near else 0
            going += 1
        if not going:
            break
        new_values, slopes = at(trials[:going], problems[:going])
        for a in range(going):
            k = active[a]
            if not new_values[a] > values[k] - slack[k]:
                shares[k] /= 4
                continue
            for j in range(m):
                work[j], gradients[k, j] = gradients[k, j] - slopes[a, j], slopes[a, j]
            update(&inverses[k, 0, 0], &steps[k, 0], &work[0], m, &work[m])
            copy(&points[k, 0], &trial[a, 0], m)
            values[k], shares[k] = new_values[a], 1
    return reached, heights, settled.view(bool)


cdef void update(
    double* inverse, const double* step, const double* fall, Py_ssize_t m, double* image
) noexcept nogil:
    """Apply the BFGS update for a step over which the gradient fell by `fall`."""
    cdef double curvature = dot(step, fall, m), along
    cdef Py_ssize_t j
    if curvature <= 0:
        multiply_by(inverse, 2, m * m)  # on a convex stretch, stride out
    if not curvature > 0:
        return
    for j in range(m):
        image[j] = dot(inverse + j * m, fall, m) / curvature
    along = (1 + dot(fall, image, m)) / curvature
    for j in range(m):
        add_scaled(inverse + j * m, along * step[j] - image[j], step, m)
        add_scaled(inverse + j * m, -step[j], image, m)
