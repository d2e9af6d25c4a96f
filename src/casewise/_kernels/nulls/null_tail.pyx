"""The upper tail of a Gaussian model's null law, with small relative error at any depth.

P(sum(w z^2) / chi2(df) >= x), where the chi-square includes those m squares, is the chance
that sum((w - x) z^2) - x chi2(df - m) is positive. With M that sum's moment generating function,
the chance is the integral of M(t) / (2 pi i t) up any line right of zero. On the contour through
the saddle point the integrand starts at its peak and hardly oscillates, so nothing cancels. A
sinh spacing makes it decay exponentially, and the trapezoid rule then converges exponentially.

In a large sample most tails are not small, and need only a small absolute error. With u = -t x df,
the chi-square's factor is then the same for every unit, and one parabola in u serves them all. Its
nodes need no logarithm or sine, and so cost a tenth as much.

For a unit that is `added` to a fit, the chi-square is independent of the numerator.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, M_PI, NAN, atan2, cos, exp, fabs, log, log1p, sin, sqrt


cdef extern from "null_tail.h" nogil:
    enum:
        CW_NODES
        CW_FIXED_NODES
    ctypedef struct cw_contour:
        double u_real[CW_FIXED_NODES]
        double u_imag[CW_FIXED_NODES]
        double real[CW_FIXED_NODES]
        double imag[CW_FIXED_NODES]
    void cw_fixed_nodes(double* value, const cw_contour* on, const double* a, Py_ssize_t m)
    void cw_nodes(double* value, double* size, const double* growth, const double* a,
                  Py_ssize_t m, double rest, double half_rest, double pole, double bend)

cdef enum:
    MAX_HALVINGS = 9
    MAX_SADDLE_STEPS = 200
    LEAST_FIXED_DF = 20_000
    MOST_FIXED_WEIGHTS = 16  # beyond which the parabola's ends are no longer negligible

cdef double FIRST_SPACING = 0.25
cdef double REACH = 120  # of the sinh's argument, where the slowest decay is below 1e-26
cdef double NEGLIGIBLE = 1e-11
# Halving the spacing about squares the error, so this change leaves one near 1e-10.
cdef double AGREEMENT = 1e-6
# Bending right turns the chi-square's factor from an oscillation into a decay.
cdef double BEND = 0.5
# The parabola is VERTEX (1 + i s)^2, for s in even steps. Its error is about 1e-14.
cdef double VERTEX = 3, FIXED_SPACING = 0.145
cdef double LEAST_FIXED_TAIL = 1e-3


cdef struct QuadraticForm:
    # sum(a z^2) / 2 + rest * chi2(2 * half_rest) / 2
    double* a
    Py_ssize_t m
    double rest, half_rest


cdef inline void derivatives(
    QuadraticForm* form, double t, double* first, double* second
) noexcept nogil:
    """Fill the first two derivatives of log(M(t) / t)."""
    cdef double term = form.rest / (1 - form.rest * t)
    cdef Py_ssize_t j
    first[0] = form.half_rest * term - 1 / t
    second[0] = form.half_rest * term * term + 1 / (t * t)
    for j in range(form.m):
        term = form.a[j] / (1 - form.a[j] * t)
        first[0] += term / 2
        second[0] += term * term / 2


cdef double saddlepoint(QuadraticForm* form, double edge, double* second) noexcept nogil:
    """Return the t that minimises M(t) / |t|, between zero and the singularity at `edge`."""
    cdef double low = min(0.0, edge), high = max(0.0, edge), t = edge / 2, first, moved
    cdef int _step
    if edge < 0:
        t = max(t, (form.m / 2.0 + 1) / (2 * form.rest * max(form.half_rest, 1.0)))
        if not low < t < high:
            t = edge / 2
    for _step in range(MAX_SADDLE_STEPS):
        derivatives(form, t, &first, second)
        if first * first < 1e-3 * second[0]:  # any contour is right; one near the saddle is quick
            break
        if first > 0:
            high = t
        else:
            low = t
        moved = t - first / second[0]
        t = moved if low < moved < high else (low + high) / 2
    return t


cdef double sum_nodes(
    QuadraticForm* form, double pole, double bend, double first, double spacing
) noexcept nogil:
    """Sum the integrand over the nodes. Return NaN if it grows, as it can on a bent contour."""
    cdef double growths[CW_NODES]
    cdef double values[CW_NODES]
    cdef double sizes[CW_NODES]
    cdef double total = 0, growth = exp(first), ratio = exp(spacing), at = first
    cdef int k
    while at < REACH:
        for k in range(CW_NODES):
            growths[k] = growth
            growth *= ratio
        cw_nodes(values, sizes, growths, form.a, form.m, form.rest, form.half_rest, pole, bend)
        for k in range(CW_NODES):
            total += values[k]
            if sizes[k] < NEGLIGIBLE:
                return total
            if not sizes[k] < 100:
                return NAN
        at += CW_NODES * spacing
    return total


cdef double integrate(QuadraticForm* form, double pole, double bend) noexcept nogil:
    cdef double spacing = FIRST_SPACING, coarse, fine
    cdef int _halving
    fine = spacing * (0.5 + sum_nodes(form, pole, bend, spacing, spacing))
    for _halving in range(MAX_HALVINGS):
        coarse = fine
        fine = (coarse + spacing * sum_nodes(form, pole, bend, spacing / 2, spacing)) / 2
        spacing /= 2
        if not fabs(fine - coarse) > AGREEMENT * fabs(fine):
            return fine
    return NAN


cdef void lay_parabola(cw_contour* contour, double df) noexcept nogil:
    """Fill the nodes u, and their weights (1 - 2 u / df)^(-df / 2) du / (2 pi i u), both halves."""
    cdef double s, along, up, size, angle
    cdef int k
    for k in range(CW_FIXED_NODES):
        s = k * FIXED_SPACING
        contour.u_real[k], contour.u_imag[k] = VERTEX * (1 - s * s), VERTEX * 2 * s
        along, up = -2 * contour.u_real[k] / df, -2 * contour.u_imag[k] / df
        size = exp(-df / 4 * log1p(along * (2 + along) + up * up)) / sqrt(1 + s * s)
        size *= FIXED_SPACING / M_PI * (2 if k else 1)
        angle = -df / 2 * atan2(up, 1 + along) - atan2(s, 1)
        contour.real[k], contour.imag[k] = size * cos(angle), size * sin(angle)


cdef double tail_on_parabola(
    const cw_contour* contour, const double* weights, Py_ssize_t m, double shift, double scale
) noexcept nogil:
    """Return the tail, or NaN if it is small or if half of the nodes give another answer."""
    cdef double a[MOST_FIXED_WEIGHTS]
    cdef double values[CW_FIXED_NODES]
    cdef double even = 0, odd = 0, tail
    cdef Py_ssize_t j
    for j in range(m):
        a[j] = (weights[j] - shift) * scale
    if not a[0] < 1e6:  # the product could overflow
        return NAN
    cw_fixed_nodes(values, contour, a, m)
    for j in range(0, CW_FIXED_NODES, 2):
        even += values[j]
        odd += values[j + 1]
    tail = 1 - even - odd
    if tail > LEAST_FIXED_TAIL and fabs(even - odd) < AGREEMENT * tail:
        return min(tail, 1.0)
    return NAN


cdef double upper_tail(
    const double* weights, Py_ssize_t m, Py_ssize_t df, bint added, double x,
    const cw_contour* parabolas, double* work,
) noexcept nogil:
    cdef QuadraticForm form
    cdef double mean, lowest, t, second, width, log_peak, integral = NAN, product = 1
    cdef Py_ssize_t j
    while m > 0 and weights[m - 1] == 0:
        m -= 1
    if added:
        df += m
    m = min(m, df)
    if m == 0 or x <= 1e-40 * weights[0]:
        return 1
    if x == INFINITY or (x >= weights[0] and not added):
        return 0
    if parabolas != NULL and m <= MOST_FIXED_WEIGHTS:
        integral = tail_on_parabola(
            parabolas + m, weights, m, 0 if added else x, 2 / (x * (df - m))
        )
        if integral == integral:
            return integral
    form = QuadraticForm(work, m, -x / weights[0], (df - m) / 2.0)
    mean = form.rest * (df - m)
    for j in range(m):
        work[j] = (weights[j] - (0 if added else x)) / weights[0]
        mean += work[j]
    lowest = form.rest if df > m else work[m - 1]
    if lowest >= 0:
        return 1
    # Integrate for the smaller tail: left of the pole at zero the integral is the chance less 1.
    t = saddlepoint(&form, 1 / work[0] if mean < 0 else 1 / lowest, &second)
    width = 1 / sqrt(second)
    log_peak = 0
    if df > m:
        log_peak = -form.half_rest * log1p(-form.rest * t)
        form.rest *= width / (1 - form.rest * t)
    for j in range(m):
        product *= 1 - work[j] * t
        if j == m - 1 or not 1e-100 < product < 1e100:
            log_peak -= log(product) / 2
            product = 1
        work[j] *= width / (1 - work[j] * t)
    if df > 2 * m:
        integral = integrate(&form, width / t, BEND)
    if integral != integral:
        integral = integrate(&form, width / t, 0)
    return (t < 0) + exp(log_peak) * integral * width / (t * M_PI)


def upper_tails(
    const double[::1] weights, const Py_ssize_t[::1] offsets, Py_ssize_t df,
    const double[::1] x, double[::1] out, int threads, bint added=False,
):
    """Fill each unit's tail at x, or NaN. Its weights[offsets[u]:offsets[u + 1]] must descend."""
    cdef Py_ssize_t unit, m, most = np.diff(offsets).max()
    cdef double[:, ::1] work = np.empty((threads, most + 8))
    cdef cw_contour by_count[MOST_FIXED_WEIGHTS + 1]
    cdef cw_contour* parabolas = NULL
    if df >= LEAST_FIXED_DF:
        parabolas = by_count
        for m in range(1, min(most, <Py_ssize_t>MOST_FIXED_WEIGHTS) + 1):
            lay_parabola(parabolas + m, df if added else df - m)
    for unit in prange(x.shape[0], nogil=True, num_threads=threads, schedule="static"):
        out[unit] = x[unit] if x[unit] != x[unit] else upper_tail(
            &weights[offsets[unit]], offsets[unit + 1] - offsets[unit], df, added, x[unit],
            parabolas, &work[threadid(), 0],
        )
