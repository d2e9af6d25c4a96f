"""Passes over the rows of a generalised linear model."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport copysign, fabs, fmax, rint, sqrt
from libc.stdint cimport uint64_t

from casewise._kernels.family cimport (
    BINOMIAL,
    GAMMA,
    LOGIT,
    NEGATIVE_BINOMIAL,
    POISSON,
    Family,
    Mean,
    deviance,
    in_vector_form,
    mean_at,
    residual,
    variance,
    variance_slope,
)
from casewise._kernels.linalg cimport add_gram_fetching, add_scaled, clear, dot, prefetch
from casewise._kernels.variates cimport (
    Stream,
    draw_binomial,
    draw_poisson,
    open_stream,
    random_standard_gamma,
    random_wald,
)


cdef extern from "glm.h" nogil:
    void cw_predict(double* eta, const double* rows, const Py_ssize_t* index, const double* scales,
                    const double* change, Py_ssize_t n, Py_ssize_t p)
    void cw_weigh(double* out, const double* rows, const Py_ssize_t* index, const double* factors,
                  const double* resid, Py_ssize_t n, Py_ssize_t p)
    void cw_score(bint logistic, double* eta, const double* y, const double* prior,
                  double* factors, double* resid, Py_ssize_t n)

cdef enum:
    BLOCK = 64


cdef struct Block:
    Py_ssize_t count
    Py_ssize_t index[BLOCK]
    double eta[BLOCK]
    double y[BLOCK]
    double prior[BLOCK]
    double factors[BLOCK]


cdef inline double observed_share(const Family* family, double y, Mean mean) noexcept nogil:
    return 1 - residual(family, y, mean) * (
        mean.bend / mean.slope / mean.slope - variance_slope(family, mean) / variance(family, mean)
    )


cdef inline double weigh(
    const Family* family, double y, double prior, Mean mean, const double* x, double scale,
    Py_ssize_t p, double* out,
) noexcept nogil:
    """out = [root of the working weight * scale * x, working residual]. Returns that root."""
    cdef double precision = sqrt(prior / variance(family, mean))
    cdef double root = precision * fabs(mean.slope)
    cdef Py_ssize_t j
    for j in range(p):
        out[j] = root * scale * x[j]
    out[p] = copysign(precision, mean.slope) * residual(family, y, mean)
    return root


cdef double add_block(
    const Family* family, Block* block, const double* rows, Py_ssize_t p, const double* change,
    bint newton, double* gram, double* work,
) noexcept nogil:
    """Returns the block's deviance, and empties it. `gram` may be NULL."""
    cdef Py_ssize_t n = block.count, i
    cdef double resid[BLOCK]
    cdef double total = 0, root, precision
    cdef Mean mean
    cw_predict(block.eta, rows, block.index, block.factors, change, n, p)
    if in_vector_form(family):
        cw_score(family.link == LOGIT, block.eta, block.y, block.prior, block.factors, resid, n)
    else:
        for i in range(n):
            mean = mean_at(family.link, block.eta[i])
            block.eta[i] = block.prior[i] * deviance(family, block.y[i], mean)
            root = sqrt(fmax(observed_share(family, block.y[i], mean), 1e-3)) if newton else 1
            precision = sqrt(block.prior[i] / variance(family, mean))
            block.factors[i] *= precision * fabs(mean.slope) * root
            resid[i] = copysign(precision, mean.slope) * residual(family, block.y[i], mean) / root
    for i in range(n):
        total += block.eta[i]
    if gram != NULL:
        cw_weigh(work, rows, block.index, block.factors, resid, n, p)
        add_gram_fetching(work, n, p + 1, p + 1, gram, rows + (block.index[n - 1] + 1) * (p + 1))
    block.count = 0
    return total


def evaluate(
    Family family, const double[:, ::1] rows, const double[::1] scales, const double[::1] y,
    const double[:] prior, const double[::1] eta, const double[:, ::1] changes,
    const Py_ssize_t[::1] skipped, const Py_ssize_t[::1] skip_offsets,
    bint newton, double[:, :, :, ::1] grams, double[:, ::1] deviances, int threads,
):
    """At eta + scales * (rows[:, :-1] @ changes[k]), less the ascending skipped rows of point k.

    Adds the Gram matrix of the weighted [design, residual] to grams[k], and the deviance to
    deviances[k], in fixed parts. `grams` may be None. For `newton`, the design is weighted by
    the observed information, where that is positive, and the residual keeps the gradient as it is.
    """
    cdef Py_ssize_t n = rows.shape[0], p = rows.shape[1] - 1, parts = deviances.shape[1]
    cdef Py_ssize_t task, k, part, i, stop, skip
    cdef bint measure = grams is not None
    cdef double[:, ::1] work = np.empty((threads, BLOCK * (p + 1)))
    cdef unsigned char[:, ::1] blocks = np.zeros((threads, sizeof(Block) + 64), np.uint8)
    cdef Block* block
    cdef double total
    for task in prange(changes.shape[0] * parts, nogil=True, num_threads=threads,
                       schedule="dynamic"):
        k = task // parts
        part = task % parts
        block = <Block*>&blocks[threadid(), 0]
        total = 0
        skip = skip_offsets[k]
        stop = n * (part + 1) // parts
        for i in range(n * part // parts, stop):
            while skip < skip_offsets[k + 1] and skipped[skip] < i:
                skip = skip + 1
            if skip == skip_offsets[k + 1] or skipped[skip] != i:
                prefetch(&rows[i, 0], p + 1)  # the Gram step fetches ahead on some paths only
                block.index[block.count] = i
                block.eta[block.count], block.factors[block.count] = eta[i], scales[i]
                block.y[block.count], block.prior[block.count] = y[i], prior[i]
                block.count = block.count + 1
            if block.count == BLOCK or i == stop - 1:
                total = total + add_block(
                    &family, block, &rows[0, 0], p, &changes[k, 0], newton,
                    &grams[k, part, 0, 0] if measure else NULL, &work[threadid(), 0],
                )
        deviances[k, part] += total


def settle(
    Family family, double[:, ::1] rows, double[::1] scales, const double[::1] y,
    const double[:] prior, double[::1] eta, const double[::1] change, int threads,
):
    """Move eta by `change`, and weight the rows there. scales * rows stays the design."""
    cdef Py_ssize_t p = rows.shape[1] - 1, i
    for i in prange(rows.shape[0], nogil=True, num_threads=threads, schedule="static"):
        eta[i] += scales[i] * dot(&rows[i, 0], &change[0], p)
        scales[i] = 1 / weigh(&family, y[i], prior[i], mean_at(family.link, eta[i]), &rows[i, 0],
                              scales[i], p, &rows[i, 0])


def moments(Family family, const double[::1] y, const double[::1] eta):
    """For each row: the mean, its complement, the variance function, and the unit deviance."""
    cdef double[:, ::1] out = np.empty((4, eta.shape[0]))
    cdef Py_ssize_t i
    cdef Mean mean
    with nogil:
        for i in range(eta.shape[0]):
            mean = mean_at(family.link, eta[i])
            out[0, i], out[1, i] = mean.value, mean.rest
            out[2, i], out[3, i] = variance(&family, mean), fmax(deviance(&family, y[i], mean), 0)
    return np.asarray(out)


def observed_shares(Family family, const double[::1] y, const double[::1] eta):
    """Each row's observed information over its expected. It is 1 under the canonical link."""
    cdef double[::1] out = np.empty(eta.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(eta.shape[0]):
            out[i] = observed_share(&family, y[i], mean_at(family.link, eta[i]))
    return np.asarray(out)


def working_terms(Family family, const double[:] y, const double[:] prior, const double[:] eta):
    """The deviance, and each row's score, observed and expected information, and that one's slope.

    All are in eta. An information is kept off zero, so that one can divide by it.
    """
    cdef double[:, ::1] out = np.empty((4, eta.shape[0]))
    cdef Py_ssize_t i
    cdef double total = 0, ratio
    cdef Mean mean
    with nogil:
        for i in range(eta.shape[0]):
            mean = mean_at(family.link, eta[i])
            ratio = mean.slope / variance(&family, mean)
            total += prior[i] * deviance(&family, y[i], mean)
            out[0, i] = prior[i] * ratio * residual(&family, y[i], mean)
            out[2, i] = prior[i] * fmax(ratio * mean.slope, 1e-12)
            out[3, i] = prior[i] * ratio * (
                2 * mean.bend - variance_slope(&family, mean) * ratio * mean.slope
            )
            out[1, i] = out[2, i] if in_vector_form(&family) else fmax(
                prior[i] * ratio * mean.slope * observed_share(&family, y[i], mean),
                1e-12 * prior[i],
            )
    return total, np.asarray(out)


cdef void draw_responses(
    const Family* family, Mean mean, double precision, Stream* stream, double* out, Py_ssize_t n
) noexcept nogil:
    """`precision` is the prior weight over the dispersion: trials, exposure or shape."""
    cdef double trials = fmax(rint(precision), 1), shape = precision * family.shape
    cdef Py_ssize_t r
    for r in range(n):
        if family.kind == BINOMIAL:
            out[r] = draw_binomial(stream, trials, mean.value) / trials
        elif family.kind == POISSON:
            out[r] = draw_poisson(stream, precision * mean.value) / precision
        elif family.kind == NEGATIVE_BINOMIAL:
            out[r] = draw_poisson(
                stream, random_standard_gamma(&stream.generator, shape) * mean.value / family.shape
            ) / precision
        elif family.kind == GAMMA:
            out[r] = random_standard_gamma(&stream.generator, precision) * mean.value / precision
        else:
            out[r] = random_wald(&stream.generator, mean.value, precision)


def draw_sample(Family family, const double[::1] eta, const double[::1] precision, uint64_t seed):
    cdef double[::1] out = np.empty(eta.shape[0])
    cdef Stream stream
    cdef Py_ssize_t i
    open_stream(&stream, seed, 0)
    for i in range(eta.shape[0]):
        draw_responses(&family, mean_at(family.link, eta[i]), precision[i], &stream, &out[i], 1)
    return np.asarray(out)


cdef void draw_unit(
    const Family* family, const double* rows, Py_ssize_t p, const double* eta,
    const double[:] prior, double dispersion, const Py_ssize_t* members, Py_ssize_t size,
    const double* axes, Py_ssize_t m, uint64_t seed, uint64_t number, double* out, Py_ssize_t n,
    double* draws,
) noexcept nogil:
    cdef Stream stream
    cdef Mean mean
    cdef double precision
    cdef Py_ssize_t k, i, j, r
    open_stream(&stream, seed, number)
    clear(out, m * n)
    for k in range(size):
        i = members[k]
        mean, precision = mean_at(family.link, eta[i]), prior[i] / dispersion
        draw_responses(family, mean, precision, &stream, draws, n)
        if family.kind == BINOMIAL:
            precision = fmax(rint(precision), 1)
        precision = copysign(sqrt(precision / variance(family, mean)), mean.slope)
        for r in range(n):
            draws[r] = precision * residual(family, draws[r], mean)
        for j in range(m):
            add_scaled(out + j * n, dot(axes + j * p, rows + i * (p + 1), p), draws, n)


def draw_scores(
    Family family, const double[:, ::1] rows, const double[::1] eta, const double[:] prior,
    const double[::1] dispersions, const Py_ssize_t[::1] members, const Py_ssize_t[::1] offsets,
    const double[:, :, ::1] axes, const Py_ssize_t[::1] streams, uint64_t seed,
    double[:, :, ::1] out, int threads,
):
    """out[u, j] = axes[u, j] @ Q.T @ e, over unit u's rows, for simulated Pearson residuals e."""
    cdef Py_ssize_t n = out.shape[2], u
    cdef double[:, ::1] work = np.empty((threads, n + 8))
    for u in prange(out.shape[0], nogil=True, num_threads=threads, schedule="guided"):
        draw_unit(&family, &rows[0, 0], rows.shape[1] - 1, &eta[0], prior, dispersions[u],
                  &members[offsets[u]], offsets[u + 1] - offsets[u], &axes[u, 0, 0], out.shape[1],
                  seed, streams[u], &out[u, 0, 0], n, &work[threadid(), 0])
