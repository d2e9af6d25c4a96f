# NumPy's samplers for counts and skewed laws, driven by a SplitMix64 stream of our own.

from libc.stdint cimport int64_t, uint32_t, uint64_t


cdef extern from "random.h" nogil:
    uint64_t cw_bits(uint64_t key, uint64_t position)


cdef extern from "numpy/random/distributions.h" nogil:
    ctypedef struct bitgen_t:
        void* state
        uint64_t (*next_uint64)(void*) noexcept nogil
        uint32_t (*next_uint32)(void*) noexcept nogil
        double (*next_double)(void*) noexcept nogil
        uint64_t (*next_raw)(void*) noexcept nogil

    ctypedef struct binomial_t:
        int has_binomial

    double random_standard_normal(bitgen_t*)
    double random_standard_gamma(bitgen_t*, double shape)
    double random_wald(bitgen_t*, double mean, double scale)
    int64_t random_poisson(bitgen_t*, double mean)
    int64_t random_binomial(bitgen_t*, double p, int64_t n, binomial_t*)


cdef struct Stream:
    uint64_t key, position
    bitgen_t generator
    binomial_t binomial


cdef inline uint64_t next_bits(void* stream) noexcept nogil:
    (<Stream*>stream).position += 1
    return cw_bits((<Stream*>stream).key, (<Stream*>stream).position)


cdef inline uint32_t next_half(void* stream) noexcept nogil:
    return next_bits(stream) >> 32


cdef inline double next_uniform(void* stream) noexcept nogil:
    return <int64_t>(next_bits(stream) >> 11) * (1.0 / 9007199254740992.0)


cdef inline void open_stream(Stream* stream, uint64_t seed, uint64_t number) noexcept nogil:
    stream.key, stream.position = cw_bits(seed, number), 0
    stream.generator = bitgen_t(stream, next_bits, next_half, next_uniform, next_bits)
    stream.binomial.has_binomial = 0


cdef inline double draw_poisson(Stream* stream, double mean) noexcept nogil:
    return random_poisson(&stream.generator, min(mean, 1e18))


cdef inline double draw_binomial(Stream* stream, double trials, double chance) noexcept nogil:
    if trials == 1:
        return next_uniform(stream) < chance
    return random_binomial(&stream.generator, chance, <int64_t>trials, &stream.binomial)
