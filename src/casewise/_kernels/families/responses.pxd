# One simulated response of any family. core/quasi.py describes the laws of the quasi families.

from libc.math cimport floor, fmax, fmin, rint

from casewise._kernels.families.family cimport (
    BINOMIAL,
    GAMMA,
    NEGATIVE_BINOMIAL,
    NOTHING,
    POISSON,
    RESPONSES,
    Family,
)
from casewise._kernels.common.variates cimport (
    Stream,
    bitgen_t,
    draw_binomial,
    draw_poisson,
    next_uniform,
    random_standard_gamma,
    random_wald,
)


cdef extern from "numpy/random/distributions.h" nogil:
    double random_beta(bitgen_t*, double a, double b)


cdef inline double draw_quasi(
    const Family* family, double mean, double prior, double dispersion, Stream* stream
) noexcept nogil:
    """Draw a quasi family's response, with the spread and the size of `Lattice.of`."""
    cdef bint fractional = family.whole == NOTHING
    if family.whole == RESPONSES:
        prior, dispersion = 1, dispersion / prior
    cdef double spread = 8 if fractional else fmin(fmax(dispersion, 1), 100)
    cdef double size = prior * spread / dispersion, count, total
    if family.kind == POISSON:
        mean *= size
        if spread > 1.001:
            mean = random_standard_gamma(&stream.generator, mean / (spread - 1)) * (spread - 1)
        count = draw_poisson(stream, mean)
    else:
        size = 1 if prior < 1.5 and not fractional else fmin(fmax(rint(size), 1), 1e18)
        if spread >= size:
            size = 1
        elif spread > 1.001 and 0 < mean < 1:
            total = (size - spread) / (spread - 1)
            mean = random_beta(&stream.generator, total * mean, total * (1 - mean))
        count = draw_binomial(stream, size, mean)
    if fractional or dispersion >= 1:
        return count / size
    # Round to a whole count, so that it can tie with the response, and at random to keep the mean.
    return floor(count * prior / size + next_uniform(stream)) / prior


cdef inline double draw_response(
    const Family* family, double mean, double prior, double dispersion, Stream* stream
) noexcept nogil:
    """Draw one response. The dispersion divides a free shape, and otherwise the prior weight."""
    if family.quasi:
        return draw_quasi(family, mean, prior, dispersion, stream)
    cdef double precision = 1 if family.free_shape else prior / dispersion, trials
    cdef double shape = family.shape / dispersion if family.free_shape else family.shape
    if family.kind == BINOMIAL:
        trials = fmax(rint(precision), 1)
        return draw_binomial(stream, trials, mean) / trials
    if family.kind == POISSON or (family.kind == NEGATIVE_BINOMIAL and shape > 1e300):
        return draw_poisson(stream, precision * mean) / precision
    if family.kind == NEGATIVE_BINOMIAL:
        mean = random_standard_gamma(&stream.generator, precision * shape) * mean / shape
        return draw_poisson(stream, mean) / precision
    if family.kind == GAMMA:
        precision = shape if family.free_shape else precision
        return random_standard_gamma(&stream.generator, precision) * mean / precision
    return random_wald(&stream.generator, mean, precision)
