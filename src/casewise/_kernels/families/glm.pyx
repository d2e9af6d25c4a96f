"""Passes over the rows of a generalised linear model."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport copysign, fabs, fmax, rint, sqrt
from libc.stdint cimport uint64_t

from casewise._kernels.families.family cimport (
    BINOMIAL,
    LOG,
    LOGIT,
    NEGATIVE_BINOMIAL,
    Curved,
    Family,
    Mean,
    curved_at,
    cw_negative_binomial_at,
    cw_shaped,
    deviance,
    in_vector_form,
    mean_at,
    residual,
    variance,
    variance_slope,
)
from casewise._kernels.common.linalg cimport (
    add_gram_fetching, add_scaled, clear, dot, multiply, prefetch,
)
from casewise._kernels.families.responses cimport draw_response
from casewise._kernels.common.variates cimport Stream, open_stream


cdef extern from "glm.h" nogil:
    void cw_predict(double* eta, const double* rows, const Py_ssize_t* index, const double* scales,
                    const double* change, Py_ssize_t n, Py_ssize_t p)
    void cw_weigh(double* out, const double* rows, const Py_ssize_t* index, const double* factors,
                  const double* resid, Py_ssize_t n, Py_ssize_t p)
    void cw_score(bint logistic, double* eta, const double* y, const double* prior,
                  double* factors, double* resid, Py_ssize_t n)
    void cw_score_counts(double alpha, bint newton, double* eta, const double* y,
                         const double* prior, double* factors, double* resid, double* by_alpha,
                         Py_ssize_t n)

cdef enum:
    BLOCK = 64


cdef struct Block:
    Family family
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
    """Set out = [root * scale * x, working residual], and return the working weight's root."""
    cdef double precision = sqrt(prior / variance(family, mean))
    cdef double root = precision * fabs(mean.slope)
    cdef Py_ssize_t j
    for j in range(p):
        out[j] = root * scale * x[j]
    out[p] = copysign(precision, mean.slope) * residual(family, y, mean)
    return root


cdef double add_block(
    Block* block, const double* rows, Py_ssize_t p, const double* change, bint newton,
    double* gram, double* border, double* work, double* observed=NULL,
) noexcept nogil:
    """Add the block's terms, empty it, and return its deviance. `gram` and `border` may be NULL.

    Any `observed` gains the observed information, exactly. That needs twice the `work`.
    """
    cdef const Family* family = &block.family
    cdef Py_ssize_t n = block.count, i
    cdef double resid[BLOCK]
    cdef double by_alpha[3 * BLOCK]
    cdef double shares[BLOCK]
    cdef cw_shaped at
    cdef double total = 0, root, precision
    cdef Mean mean
    cw_predict(block.eta, rows, block.index, block.factors, change, n, p)
    if in_vector_form(family):
        cw_score(family.link == LOGIT, block.eta, block.y, block.prior, block.factors, resid, n)
    elif family.kind == NEGATIVE_BINOMIAL and family.link == LOG:
        cw_score_counts(1 / family.shape, newton, block.eta, block.y, block.prior, block.factors,
                        resid, by_alpha, n)
        for i in range(n if observed != NULL else 0):
            shares[i] = (1 + block.y[i] / family.shape) * (1 - by_alpha[2 * n + i] / family.shape)
    else:
        for i in range(n):
            mean = mean_at(family.link, block.eta[i])
            if border != NULL:
                at = cw_negative_binomial_at(mean.value, block.y[i], 1 / family.shape)
                by_alpha[i] = block.prior[i] * at.by_alpha
                by_alpha[n + i] = block.prior[i] * at.by_alpha_twice
                by_alpha[2 * n + i] = mean.value / (1 + mean.value / family.shape)
            block.eta[i] = block.prior[i] * deviance(family, block.y[i], mean)
            if newton or observed != NULL:
                shares[i] = observed_share(family, block.y[i], mean)
            root = sqrt(fmax(shares[i], 1e-3)) if newton else 1
            precision = sqrt(block.prior[i] / variance(family, mean))
            block.factors[i] *= precision * fabs(mean.slope) * root
            resid[i] = copysign(precision, mean.slope) * residual(family, block.y[i], mean) / root
    for i in range(n):
        total += block.eta[i]
    if gram != NULL:
        cw_weigh(work, rows, block.index, block.factors, resid, n, p)
        add_gram_fetching(work, n, p + 1, p + 1, gram, rows + (block.index[n - 1] + 1) * (p + 1))
    if observed != NULL:
        for i in range(n):
            block.factors[i] *= shares[i]
        cw_weigh(work + BLOCK * (p + 1), rows, block.index, block.factors, resid, n, p)
        multiply(True, False, p + 1, p + 1, n, work, p + 1, work + BLOCK * (p + 1), p + 1, 1,
                 observed)
    if border != NULL:
        for i in range(n):
            add_scaled(border, resid[i] * by_alpha[2 * n + i], work + i * (p + 1), p)
            border[p] -= by_alpha[n + i]
            border[p + 1] += by_alpha[i]
    block.count = 0
    return total


def evaluate(
    Family family, const double[:, ::1] rows, const double[::1] scales, const double[::1] y,
    const double[:] prior, const double[::1] eta, const double[:, ::1] changes,
    const Py_ssize_t[::1] skipped, const Py_ssize_t[::1] skip_offsets,
    bint newton, double[:, :, :, ::1] grams, double[:, ::1] deviances, int threads,
    const double[::1] shapes=None, double[:, :, ::1] borders=None,
):
    """Evaluate each point k, at eta + scales * (rows[:, :-1] @ changes[k]).

    Each point leaves out its `skipped` rows, which must ascend.

    Adds the Gram matrix of the weighted [design, residual] to grams[k], and the deviance to
    deviances[k], in fixed parts. `grams` may be None. For `newton`, the design is weighted by
    the observed information, where that is positive, and the residual keeps the gradient as it is.

    A negative binomial may have a shape for each point. With `grams`, borders[k] then gains what
    -deviance / 2 has in 1 / shape: its information with each change and with itself, and its slope.
    """
    cdef Py_ssize_t n = rows.shape[0], p = rows.shape[1] - 1, parts = deviances.shape[1]
    cdef Py_ssize_t task, k, part, i, stop, skip
    cdef bint measure = grams is not None, shaped = shapes is not None
    cdef double[:, ::1] work = np.empty((threads, BLOCK * (p + 1)))
    cdef unsigned char[:, ::1] blocks = np.zeros((threads, sizeof(Block) + 64), np.uint8)
    cdef Block* block
    cdef double total
    for task in prange(changes.shape[0] * parts, nogil=True, num_threads=threads,
                       schedule="dynamic"):
        k = task // parts
        part = task % parts
        block = <Block*>&blocks[threadid(), 0]
        block.family = family
        if shaped:
            block.family.shape = shapes[k]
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
                    block, &rows[0, 0], p, &changes[k, 0], newton,
                    &grams[k, part, 0, 0] if measure else NULL,
                    &borders[k, part, 0] if measure and shaped else NULL, &work[threadid(), 0],
                )
        deviances[k, part] += total


def exact_sums(
    Family family, const double[:, ::1] rows, const double[::1] scales, const double[::1] y,
    const double[:] prior, const double[::1] eta, const double[:, ::1] changes,
    const double[::1] shapes, const Py_ssize_t[::1] index, const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] stops, double[:, :, :, ::1] grams, double[::1] deviances,
    double[:, ::1] borders, int threads,
):
    """Fill in the sums of `evaluate` at each point k, over the rows index[starts[k]:stops[k]].

    If grams[k] has a second matrix, that gets the observed information. The borders start at 0.
    """
    cdef Py_ssize_t p = rows.shape[1] - 1, kinds = grams.shape[1], k, at, i
    cdef bint shaped = shapes is not None
    cdef double[:, ::1] work = np.empty((threads, 2 * BLOCK * (p + 1)))
    cdef unsigned char[:, ::1] blocks = np.zeros((threads, sizeof(Block) + 64), np.uint8)
    cdef Block* block
    cdef double total
    for k in prange(changes.shape[0], nogil=True, num_threads=threads, schedule="static"):
        block = <Block*>&blocks[threadid(), 0]
        block.family = family
        if shaped:
            block.family.shape = shapes[k]
        clear(&grams[k, 0, 0, 0], kinds * (p + 1) * (p + 1))
        total = 0
        for at in range(starts[k], stops[k]):
            i = index[at]
            block.index[block.count] = i
            block.eta[block.count], block.factors[block.count] = eta[i], scales[i]
            block.y[block.count], block.prior[block.count] = y[i], prior[i]
            block.count = block.count + 1
            if block.count == BLOCK or at == stops[k] - 1:
                total = total + add_block(
                    block, &rows[0, 0], p, &changes[k, 0], False, &grams[k, 0, 0, 0],
                    &borders[k, 0] if shaped else NULL, &work[threadid(), 0],
                    &grams[k, 1, 0, 0] if kinds == 2 else NULL,
                )
        deviances[k] = total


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
    """Return each row's mean, 1 - mean, variance function and unit deviance."""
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
    """Return each row's observed information over its expected: 1 under the canonical link."""
    cdef double[::1] out = np.empty(eta.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(eta.shape[0]):
            out[i] = observed_share(&family, y[i], mean_at(family.link, eta[i]))
    return np.asarray(out)


def working_terms(Family family, const double[:] y, const double[:] prior, const double[:] eta):
    """Return the deviance, and four terms for each row, all in eta.

    They are the score, the observed and the expected information, and the slope of the last. The
    informations are kept above zero, so that one can divide by them.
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


def shaped_terms(Family family, const double[:] y, const double[:] prior, const double[:] eta):
    """Return `working_terms` for a mixed model with a shape, with observed information throughout.

    Three more rows have the slopes in 1 / shape: of -deviance / 2, the score and the information.
    """
    cdef double[:, ::1] out = np.empty((7, eta.shape[0]))
    cdef Py_ssize_t i
    cdef double total = 0
    cdef Curved row
    with nogil:
        for i in range(eta.shape[0]):
            row = curved_at(&family, y[i], eta[i])
            total += prior[i] * row.deviance
            out[0, i], out[3, i] = prior[i] * row.score, prior[i] * row.observed_slope
            out[1, i] = out[2, i] = prior[i] * fmax(row.observed, 1e-100)
            out[4, i], out[5, i] = prior[i] * row.by_alpha, prior[i] * row.score_by_alpha
            out[6, i] = prior[i] * row.observed_by_alpha
    return total, np.asarray(out)


def draw_sample(
    Family family, const double[::1] eta, const double[:] prior, uint64_t seed,
    double dispersion=1,
):
    cdef double[::1] out = np.empty(eta.shape[0])
    cdef Stream stream
    cdef Py_ssize_t i
    open_stream(&stream, seed, 0)
    for i in range(eta.shape[0]):
        out[i] = draw_response(
            &family, mean_at(family.link, eta[i]).value, prior[i], dispersion, &stream
        )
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
        mean = mean_at(family.link, eta[i])
        for r in range(n):
            draws[r] = draw_response(family, mean.value, prior[i], dispersion, &stream)
        precision = prior[i] if family.free_shape else prior[i] / dispersion
        if family.kind == BINOMIAL and not family.quasi:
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
    """Set out[u, j] = axes[u, j] @ Q.T @ e on unit u's rows, for simulated Pearson residuals e."""
    cdef Py_ssize_t n = out.shape[2], u
    cdef double[:, ::1] work = np.empty((threads, n + 8))
    for u in prange(out.shape[0], nogil=True, num_threads=threads, schedule="guided"):
        draw_unit(&family, &rows[0, 0], rows.shape[1] - 1, &eta[0], prior, dispersions[u],
                  &members[offsets[u]], offsets[u + 1] - offsets[u], &axes[u, 0, 0], out.shape[1],
                  seed, streams[u], &out[u, 0, 0], n, &work[threadid(), 0])
