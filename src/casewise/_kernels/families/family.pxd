# Links and exponential families, one row at a time.

from libc.math cimport INFINITY, M_PI, M_SQRT1_2, erfc, exp, expm1, log, sqrt

# In the order of FAMILIES and LINKS in core/family.py.
cdef enum:
    GAUSSIAN, BINOMIAL, POISSON, GAMMA, INVERSE_GAUSSIAN, NEGATIVE_BINOMIAL

cdef enum:
    IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE, INVERSE_SQUARE, SQRT

# In the order of WHOLE in core/quasi.py.
cdef enum:
    NOTHING, COUNTS, RESPONSES


cdef struct Family:
    int kind, link
    double shape  # of the negative binomial, or of the gamma in a mixed model
    bint free_shape  # it is estimated, so a weight only multiplies its row's log-likelihood
    bint quasi
    int whole  # of a quasi family


cdef extern from "family.h" nogil:
    ctypedef struct cw_shaped:
        double deviance, score, by_alpha, by_alpha_twice
    cw_shaped cw_negative_binomial_at(double mean, double y, double alpha)
    cw_shaped cw_gamma_at(double ratio, double shape)


cdef struct Mean:
    double value
    double rest  # 1 - value, without the cancellation
    double slope, bend  # the first two derivatives in eta


cdef inline bint in_vector_form(const Family* family) noexcept nogil:
    """Tell whether family.h has this family and link as a `cw_canonical`."""
    return family.link == LOGIT or (family.kind == POISSON and family.link == LOG)


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return low if value < low else high if value > high else value


cdef inline Mean mean_at(int link, double eta) noexcept nogil:
    """Return the mean and its derivatives. eta is clipped only to prevent an underflow."""
    cdef Mean m
    cdef double t
    if link == LOGIT:
        t = exp(-clip(eta, -600, 600))
        m.value = 1 / (1 + t)
        m.rest = t * m.value
        m.slope = m.value * m.rest
        m.bend = m.slope * (m.rest - m.value)
    elif link == PROBIT:
        t = clip(eta, -35, 35)
        m.value, m.rest = erfc(-t * M_SQRT1_2) / 2, erfc(t * M_SQRT1_2) / 2
        m.slope = exp(-t * t / 2) / sqrt(2 * M_PI)
        m.bend = -t * m.slope
    elif link == CLOGLOG:
        t = exp(clip(eta, -600, 6.4))
        m.value, m.rest = -expm1(-t), exp(-t)
        m.slope = t * m.rest
        m.bend = m.slope * (1 - t)
    else:
        if link == LOG:
            m.value = m.slope = m.bend = exp(clip(eta, -300, 300))
        elif link == IDENTITY:
            m.value, m.slope, m.bend = eta, 1, 0
        elif link == SQRT:
            m.value, m.slope, m.bend = eta * eta if eta > 0 else -1, 2 * eta, 2
        elif link == INVERSE:
            t = 1 / eta
            m.value, m.slope, m.bend = t, -t * t, 2 * t * t * t
        else:
            m.value = 1 / sqrt(eta)
            m.slope, m.bend = -m.value / (2 * eta), 0.75 * m.value / (eta * eta)
        m.rest = 1 - m.value
    return m


cdef inline double variance(const Family* family, Mean m) noexcept nogil:
    if family.kind == BINOMIAL:
        return m.value * m.rest
    if family.kind == POISSON:
        return m.value
    if family.kind == GAMMA:
        return m.value * m.value
    if family.kind == INVERSE_GAUSSIAN:
        return m.value * m.value * m.value
    if family.kind == NEGATIVE_BINOMIAL:
        return m.value * (1 + m.value / family.shape)
    return 1


cdef inline double variance_slope(const Family* family, Mean m) noexcept nogil:
    if family.kind == BINOMIAL:
        return m.rest - m.value
    if family.kind == GAMMA:
        return 2 * m.value
    if family.kind == INVERSE_GAUSSIAN:
        return 3 * m.value * m.value
    if family.kind == NEGATIVE_BINOMIAL:
        return 1 + 2 * m.value / family.shape
    return family.kind == POISSON


cdef inline double residual(const Family* family, double y, Mean m) noexcept nogil:
    return y * m.rest - (1 - y) * m.value if family.kind == BINOMIAL else y - m.value


cdef inline double y_log_ratio(double y, double mean) noexcept nogil:
    return y * log(y / mean) if y > 0 else 0


cdef inline double deviance(const Family* family, double y, Mean m) noexcept nogil:
    """Return the unit deviance, which is infinite for a mean that the family cannot have."""
    cdef double gap = y - m.value
    if family.kind == GAUSSIAN:
        return gap * gap
    if not 0 < m.value < INFINITY:
        return INFINITY
    if family.kind == BINOMIAL:
        if not m.rest > 0:
            return INFINITY
        return 2 * (y_log_ratio(y, m.value) + y_log_ratio(1 - y, m.rest))
    if family.kind == POISSON:
        return 2 * (y_log_ratio(y, m.value) - gap)
    if family.kind == GAMMA:
        return 2 * (gap / m.value - log(y / m.value))
    if family.kind == INVERSE_GAUSSIAN:
        return gap * gap / (y * m.value * m.value)
    return cw_negative_binomial_at(m.value, y, 1 / family.shape).deviance


cdef struct Curved:
    # A row of weight 1 in a mixed model. The slopes are in eta, and alpha is 1 / shape.
    double deviance, score, observed, observed_slope
    double by_alpha, score_by_alpha, observed_by_alpha


cdef inline bint has_shape(const Family* family) noexcept nogil:
    return family.shape > 0


cdef inline Curved curved_at(const Family* family, double y, double eta) noexcept nogil:
    """Evaluate a negative binomial row (log link), or a gamma row (log or inverse link)."""
    cdef double mean = mean_at(family.link, eta).value, k = family.shape, shrink
    cdef cw_shaped at
    cdef Curved row
    if family.kind == NEGATIVE_BINOMIAL:
        at, shrink = cw_negative_binomial_at(mean, y, 1 / k), 1 / (1 + mean / k)
        row.score, row.observed = at.score, mean * shrink * (1 + y / k) * shrink
        row.observed_slope = row.observed * (2 * shrink - 1)
        row.score_by_alpha = -at.score * mean * shrink
        row.observed_by_alpha = mean * shrink * (y * shrink - 2 * row.observed)
    else:
        at = cw_gamma_at(y / mean, k)
        if family.link == LOG:
            row.score, row.observed, row.observed_slope = at.score, k * y / mean, -k * y / mean
        else:
            row.score, row.observed = k * (mean - y), k * mean * mean
            row.observed_slope = -2 * mean * row.observed
        row.score_by_alpha, row.observed_by_alpha = -k * row.score, -k * row.observed
    row.deviance, row.by_alpha = at.deviance if 0 < mean < INFINITY else INFINITY, at.by_alpha
    return row
