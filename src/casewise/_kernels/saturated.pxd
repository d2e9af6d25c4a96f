# How a row's log-likelihood at a mean equal to its response depends on alpha, which is 1 / shape.
# Stirling's series takes out the terms that would cancel, so a count or a shape may be any size.

from libc.math cimport log, log1p


cdef struct Derivatives:
    double value, first, second


cdef inline Derivatives stirling_error(double u) noexcept nogil:
    """What Stirling's formula lacks of log Gamma(1 / u), with its derivatives in u."""
    cdef double x = 1 / u if u > 1.0 / 16 else 16, at = x, v, t, step
    cdef Derivatives lifted = Derivatives(0, 0, 0), own
    while at < 16:  # where the series is good to rounding. These derivatives are in x
        step = log1p(1 / at)
        lifted.value += (at + 0.5) * step - 1
        lifted.first += step - (at + 0.5) / (at * (at + 1))
        lifted.second += 0.5 / (at * (at + 1)) ** 2
        at += 1
    v = 1 / at if at > x else u
    t = v * v
    own.value = v * (1.0 / 12 - t * (1.0 / 360 - t * (1.0 / 1260 - t * (1.0 / 1680 - t / 1188))))
    own.first = 1.0 / 12 - t * (1.0 / 120 - t * (1.0 / 252 - t * (1.0 / 240 - t / 132)))
    own.second = -v * (1.0 / 60 - t * (1.0 / 63 - t * (1.0 / 40 - t * 2 / 33)))
    if at == x:
        return own
    lifted.first -= t * own.first
    lifted.second += t * v * (2 * own.first + v * own.second)
    return Derivatives(
        lifted.value + own.value, -x * x * lifted.first,
        x * x * x * (2 * lifted.first + x * lifted.second),
    )


cdef inline Derivatives saturated_negative_binomial(double y, double alpha) noexcept nogil:
    """Less the Poisson's."""
    cdef double r = 1 / (1 + alpha * y)
    cdef Derivatives own = stirling_error(alpha * r), base = stirling_error(alpha)
    return Derivatives(
        own.value - base.value - log1p(alpha * y) / 2,
        own.first * r * r - base.first - y * r / 2,
        (own.second * r - 2 * y * own.first) * r * r * r - base.second + (y * r) ** 2 / 2,
    )


cdef inline Derivatives saturated_gamma(double alpha) noexcept nogil:
    """Less -log(y sqrt(2 pi))."""
    cdef Derivatives base = stirling_error(alpha)
    return Derivatives(
        -log(alpha) / 2 - base.value, -0.5 / alpha - base.first,
        0.5 / (alpha * alpha) - base.second,
    )
