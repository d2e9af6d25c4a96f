"""The gamma functions in the likelihood of a shape, and in the tails of a beta-binomial law.

alpha is 1 / shape. `saturated` is a row's log-likelihood at a mean equal to its response.
Stirling's series takes out the terms that would cancel, so a count or a shape may be any size.
"""

import numpy as np

from libc.math cimport exp, lgamma, log, log1p

from casewise._kernels.families.family cimport GAMMA


cdef extern from "dispersion.h" nogil:
    void cw_shape_terms(bint gamma, const double* y, const double* mean, double alpha,
                        double* scores, double* information, Py_ssize_t n)

cdef enum:
    TABULATED = 64


cdef struct Derivatives:
    double value, first, second


cdef inline Derivatives stirling_error(double u) noexcept nogil:
    """Return log Gamma(1 / u) less Stirling's formula, with its derivatives in u."""
    cdef double x = 1 / u if u > 1.0 / 16 else 16, at = x, v, t, step
    cdef Derivatives lifted = Derivatives(0, 0, 0), series
    while at < 16:  # where the series is good to rounding. These derivatives are in x
        step = log1p(1 / at)
        lifted.value += (at + 0.5) * step - 1
        lifted.first += step - (at + 0.5) / (at * (at + 1))
        lifted.second += 0.5 / (at * (at + 1)) ** 2
        at += 1
    v = 1 / at if at > x else u
    t = v * v
    series.value = v * (1.0 / 12 - t * (1.0 / 360 - t * (1.0 / 1260 - t * (1.0 / 1680 - t / 1188))))
    series.first = 1.0 / 12 - t * (1.0 / 120 - t * (1.0 / 252 - t * (1.0 / 240 - t / 132)))
    series.second = -v * (1.0 / 60 - t * (1.0 / 63 - t * (1.0 / 40 - t * 2 / 33)))
    if at == x:
        return series
    lifted.first -= t * series.first
    lifted.second += t * v * (2 * series.first + v * series.second)
    return Derivatives(
        lifted.value + series.value, -x * x * lifted.first,
        x * x * x * (2 * lifted.first + x * lifted.second),
    )


cdef inline Derivatives saturated_negative_binomial(double y, double alpha) noexcept nogil:
    """Return the saturated log-likelihood less the Poisson's, with its derivatives in alpha."""
    cdef double r = 1 / (1 + alpha * y)
    cdef Derivatives at_y = stirling_error(alpha * r), base = stirling_error(alpha)
    return Derivatives(
        at_y.value - base.value - log1p(alpha * y) / 2,
        at_y.first * r * r - base.first - y * r / 2,
        (at_y.second * r - 2 * y * at_y.first) * r * r * r - base.second + (y * r) ** 2 / 2,
    )


cdef inline Derivatives saturated_gamma(double alpha) noexcept nogil:
    """Return the saturated log-likelihood plus log(y sqrt(2 pi)), with its derivatives in alpha."""
    cdef Derivatives base = stirling_error(alpha)
    return Derivatives(
        -log(alpha) / 2 - base.value, -0.5 / alpha - base.first,
        0.5 / (alpha * alpha) - base.second,
    )


cdef inline Derivatives saturated(int kind, double y, double alpha) noexcept nogil:
    return saturated_gamma(alpha) if kind == GAMMA else saturated_negative_binomial(y, alpha)


def saturated_sums(
    int kind, const double[::1] y, const double[::1] weights, const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] stops, const double[::1] alphas,
):
    """Sum `saturated` and its derivatives, weighted, over y[starts[k]:stops[k]] at alphas[k]."""
    cdef double[:, ::1] out = np.zeros((3, alphas.shape[0]))
    cdef Py_ssize_t k, i
    cdef Derivatives term
    with nogil:
        for k in range(alphas.shape[0]):
            for i in range(starts[k], stops[k]):
                term = saturated(kind, y[i], alphas[k])
                out[0, k] += weights[i] * term.value
                out[1, k] += weights[i] * term.first
                out[2, k] += weights[i] * term.second
    return np.asarray(out)


def shape_scores(int kind, const double[::1] y, const double[::1] mean, double alpha):
    """Return each row's score and observed information for alpha = 1 / shape, as 2 x rows."""
    cdef double[:, ::1] out = np.empty((2, y.shape[0]))
    cdef Derivatives small[TABULATED]  # most counts are, and they cost most
    cdef bint is_known[TABULATED]
    cdef Derivatives term
    cdef Py_ssize_t n = y.shape[0], i, count
    with nogil:
        for i in range(TABULATED):
            is_known[i] = False
        if n:
            cw_shape_terms(kind == GAMMA, &y[0], &mean[0], alpha, &out[0, 0], &out[1, 0], n)
        for i in range(n):
            if kind == GAMMA or (y[i] < TABULATED and y[i] == <int>y[i]):
                count = 0 if kind == GAMMA else <int>y[i]
                if not is_known[count]:
                    small[count], is_known[count] = saturated(kind, count, alpha), True
                term = small[count]
            else:
                term = saturated(kind, y[i], alpha)
            out[0, i] += term.first
            out[1, i] -= term.second
    return np.asarray(out)


cdef double sum_chances(
    double start, int way, double trials, double a, double b
) noexcept nogil:
    """Sum a beta-binomial law's chances from `start`, up or down, until the rest is negligible."""
    if way < 0:
        return sum_chances(trials - start, 1, trials, b, a)
    if start > trials:
        return 0
    cdef double k = start, total = 0, term = exp(
        lgamma(trials + 1) - lgamma(k + 1) - lgamma(trials - k + 1) + lgamma(k + a) - lgamma(a)
        + lgamma(trials - k + b) - lgamma(b) + lgamma(a + b) - lgamma(trials + a + b)
    )
    while k < trials and (b < 1 or term > 1e-17 * total):  # below 1, the chances rise at the end
        total += term
        term *= (trials - k) * (k + a) / ((k + 1) * (trials - k - 1 + b))
        k += 1
    return total + term


def beta_binomial_tails(
    const double[::1] low, const double[::1] high, const double[::1] trials, const double[::1] a,
    const double[::1] b,
):
    """Return the chance of a count up to `low` or from `high`, on either side of the mean."""
    cdef double[::1] out = np.empty(low.shape[0])
    cdef Py_ssize_t i
    for i in range(low.shape[0]):  # with the GIL, as lgamma writes a global
        out[i] = sum_chances(low[i], -1, trials[i], a[i], b[i])
        out[i] += sum_chances(high[i], 1, trials[i], a[i], b[i])
    return np.asarray(out)
