"""The upper tail of a Gaussian model's null law, with small relative error at any depth.

P(sum(w z^2) / chi2(df) >= x), where the chi-square includes the m squares above it, is the chance
that sum((w - x) z^2) - x chi2(df - m) is positive. With M that sum's moment generating function,
the chance is the integral of M(t) / (2 pi i t) up any line right of zero. On the contour through
the saddle point the integrand starts at its peak and hardly oscillates, so nothing cancels. A
sinh spacing makes it decay exponentially, and the trapezoid rule then converges exponentially.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, NAN, atan2, cos, exp, fabs, log, log1p, sin, sqrt

cdef enum:
    MAX_HALVINGS = 9
    MAX_SADDLE_STEPS = 200

cdef double FIRST_SPACING = 0.25
cdef double REACH = 120  # of the sinh's argument, where the slowest decay is below 1e-26
cdef double NEGLIGIBLE = 1e-11
# Halving the spacing about squares the error, so this change leaves one near 1e-10.
cdef double AGREEMENT = 1e-6
# Bending right turns the chi-square's factor from an oscillation into a decay.
cdef double BEND = 0.5


cdef struct Form:
    # sum(a z^2) / 2 + rest * chi2(2 * half_rest) / 2
    double* a
    Py_ssize_t m
    double rest, half_rest


cdef inline void slopes(Form* form, double t, double* first, double* second) noexcept nogil:
    """The first two derivatives of log(M(t) / t)."""
    cdef double term = form.rest / (1 - form.rest * t)
    cdef Py_ssize_t j
    first[0] = form.half_rest * term - 1 / t
    second[0] = form.half_rest * term * term + 1 / (t * t)
    for j in range(form.m):
        term = form.a[j] / (1 - form.a[j] * t)
        first[0] += term / 2
        second[0] += term * term / 2


cdef double saddle(Form* form, double edge, double* second) noexcept nogil:
    """The minimum of M(t) / |t| between zero and the nearest singularity, at `edge`."""
    cdef double low = min(0.0, edge), high = max(0.0, edge), t = edge / 2, first, moved
    cdef int _step
    if edge < 0:
        t = max(t, (form.m / 2.0 + 1) / (2 * form.rest * max(form.half_rest, 1.0)))
        if not low < t < high:
            t = edge / 2
    for _step in range(MAX_SADDLE_STEPS):
        slopes(form, t, &first, second)
        if first * first < 1e-3 * second[0]:  # any contour is right; one near the saddle is quick
            break
        if first > 0:
            high = t
        else:
            low = t
        moved = t - first / second[0]
        t = moved if low < moved < high else (low + high) / 2
    return t


cdef inline double node(
    Form* form, double pole, double bend, double growth, double* size
) noexcept nogil:
    """The integrand at the point t + x + iy of the contour, relative to its value at t.

    `form` is centred on t and scaled to the saddle's width. `growth` is exp of the argument.
    """
    cdef double shrink = 1 / growth, cosh = (growth + shrink) / 2, y = (growth - shrink) / 2
    cdef double x = bend * (cosh - 1), real = 1, imag = 0, before, a, b, norm
    cdef double log_size = 0, angle
    cdef int turns = 0
    cdef Py_ssize_t j
    for j in range(form.m):
        a = 1 - form.a[j] * x
        b = -form.a[j] * y
        before = imag
        imag = real * b + before * a
        real = real * a - before * b
        # Each factor turns the product by less than half a turn, in the direction of b.
        turns += (b > 0 and before >= 0 and imag < 0) - (b < 0 and before < 0 and imag >= 0)
        norm = fabs(real) + fabs(imag)
        if not 1e-60 < norm < 1e60:
            log_size -= log(norm) / 2
            real /= norm
            imag /= norm
    if imag == 0:
        imag = 0  # not -0, which atan2 would put on the other side of its cut
    angle = -(atan2(imag, real) / 2 + M_PI * turns)
    if form.half_rest > 0:
        a = -form.rest * x
        b = -form.rest * y
        log_size -= form.half_rest * log1p(a * (2 + a) + b * b) / 2
        angle -= form.half_rest * atan2(b, 1 + a)
    norm = exp(log_size) / sqrt(sqrt(real * real + imag * imag))
    # Times the contour's own slope over i, and over the pole's factor.
    a = 1 + pole * x
    b = pole * y
    norm /= a * a + b * b
    real = cosh * a - bend * y * b
    imag = -bend * y * a - cosh * b
    size[0] = norm * (fabs(real) + fabs(imag))
    return norm * (real * cos(angle) - imag * sin(angle))


cdef double sum_nodes(
    Form* form, double pole, double bend, double first, double spacing
) noexcept nogil:
    """NaN if the integrand grows, which a bent contour can make it do."""
    cdef double total = 0, size, growth = exp(first), ratio = exp(spacing), at = first
    while at < REACH:
        total += node(form, pole, bend, growth, &size)
        if size < NEGLIGIBLE:
            break
        if not size < 100:
            return NAN
        growth *= ratio
        at += spacing
    return total


cdef double integrate(Form* form, double pole, double bend) noexcept nogil:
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


cdef double upper_tail(
    const double* weights, Py_ssize_t m, Py_ssize_t df, double x, double* work
) noexcept nogil:
    cdef Form form
    cdef double mean, lowest, t, second, width, log_peak, integral = NAN
    cdef Py_ssize_t j
    while m > 0 and weights[m - 1] == 0:
        m -= 1
    m = min(m, df)
    if m == 0 or x <= 1e-40 * weights[0]:
        return 1
    if x >= weights[0]:
        return 0
    form = Form(work, m, -x / weights[0], (df - m) / 2.0)
    mean = form.rest * (df - m)
    for j in range(m):
        work[j] = (weights[j] - x) / weights[0]
        mean += work[j]
    lowest = form.rest if df > m else work[m - 1]
    if lowest >= 0:
        return 1
    # Integrate for the smaller tail: left of the pole at zero the integral is the chance less 1.
    t = saddle(&form, 1 / work[0] if mean < 0 else 1 / lowest, &second)
    width = 1 / sqrt(second)
    log_peak = 0
    if df > m:
        log_peak = -form.half_rest * log1p(-form.rest * t)
        form.rest *= width / (1 - form.rest * t)
    for j in range(m):
        log_peak -= log1p(-work[j] * t) / 2
        work[j] *= width / (1 - work[j] * t)
    if df > 2 * m:
        integral = integrate(&form, width / t, BEND)
    if integral != integral:
        integral = integrate(&form, width / t, 0)
    return (t < 0) + exp(log_peak) * integral * width / (t * M_PI)


def upper_tails(
    const double[::1] weights, const Py_ssize_t[::1] offsets, Py_ssize_t df,
    const double[::1] x, double[::1] out, int threads,
):
    """Unit u has the descending weights[offsets[u]:offsets[u + 1]]. A NaN in x gives NaN."""
    cdef double[:, ::1] work = np.empty((threads, np.diff(offsets).max() + 8))
    cdef Py_ssize_t unit
    for unit in prange(x.shape[0], nogil=True, num_threads=threads, schedule="static"):
        out[unit] = x[unit] if x[unit] != x[unit] else upper_tail(
            &weights[offsets[unit]], offsets[unit + 1] - offsets[unit], df, x[unit],
            &work[threadid(), 0],
        )
