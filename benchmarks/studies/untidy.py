"""Samples for the robust screen: clean ones whose model is wrong, and ones with outliers."""

from functools import partial

import numpy as np

import casewise as cw

SHIFT = 10.0  # standard deviations, of the response and of a far covariate


def design(rng, n, p=4):
    return np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])


def rows(errors, rng, n):
    X = design(rng, n)
    return cw.fit_linear(X.sum(axis=1) + errors(rng, X), X)


def law(name, *parameters):
    return partial(rows, lambda rng, X: getattr(rng, name)(*parameters, size=len(X)))


def spread(sd):
    return partial(rows, lambda rng, X: sd(X[:, 1]) * rng.standard_normal(len(X)))


def clustered(rng, count, effects=None, slope=0.0, p=3):
    """Of 1 to about 100 rows, and 6 on average."""
    groups = np.repeat(np.arange(count), np.ceil(rng.lognormal(1.3, 0.9, count)).astype(int))
    X = design(rng, len(groups), p)
    effects = rng.standard_normal(count) if effects is None else effects
    slopes = slope * rng.standard_normal(count)
    y = X.sum(axis=1) + effects[groups] + slopes[groups] * X[:, 1] + rng.standard_normal(len(X))
    return cw.fit_mixed(y, X, groups)


def effects(name, *parameters, p=3):
    return lambda rng, count: clustered(
        rng, count, getattr(rng, name)(*parameters, size=count), p=p
    )


def counts(mixing, level, rng, n):
    X = design(rng, n)
    mean = level * np.exp(0.3 * X[:, 1:].sum(axis=1))
    return cw.fit_glm(rng.poisson(mean * mixing(rng, n)), X, "poisson")


def gamma_mixing(rng, n):
    return rng.gamma(2, 0.5, n)


def geometric(mean, rng, n):
    """No covariate matters, so the residuals fall on a few values."""
    return cw.fit_glm(rng.negative_binomial(1, 1 / (1 + mean), n), design(rng, n, 2), "poisson")


def rare_outcome(rng, n):
    X = design(rng, n)
    return cw.fit_glm(rng.logistic(X[:, 1] - 2.5) > 0, X, "binomial")


# The method was tuned on the first of these, and only then run on the second.
TUNED_ON = {
    "Normal": law("normal"),
    "t3": law("standard_t", 3),
    "t8": law("standard_t", 8),
    "Laplace": law("laplace"),
    "Exponential": law("exponential"),
    "Log-normal": law("lognormal"),
    "Unequal variance": spread(lambda x: np.exp(x / 2)),
    "Clusters": clustered,
    "Clusters, a missing slope": partial(clustered, slope=0.7),
    "Clusters, t3 effects": effects("standard_t", 3),
    "Clusters, t3 effects, 10 coefficients": effects("standard_t", 3, p=10),
    "Overdispersed counts": partial(counts, gamma_mixing, 5.0),
    "Geometric counts of mean 3": partial(geometric, 3),
    "Geometric counts of mean 50": partial(geometric, 50),
    "A rare yes/no outcome": rare_outcome,
}
KEPT_ASIDE = {
    "t5": law("standard_t", 5),
    "t15": law("standard_t", 15),
    "Cauchy": law("standard_cauchy"),
    "Logistic": law("logistic"),
    "Gumbel": law("gumbel"),
    "Uniform": law("uniform"),
    "Pareto, of index 3": law("pareto", 3),
    "A sixth with 4 times the sd": spread(lambda x: 1 + 3 * (x > 0.967)),
    "Clusters, log-normal effects": effects("lognormal"),
    "Counts, log-normal mixing": partial(counts, lambda rng, n: rng.lognormal(0, 0.7, n), 50.0),
    "Counts, 30% more zeros": partial(counts, lambda rng, n: rng.random(n) > 0.3, 5.0),
}


def long_tailed(covariates, response, rng, n):
    """The covariates are sound, but some lie far beyond the others."""
    X = np.column_stack([np.ones(n), covariates(rng, (n, 3))])
    return response(rng, X)


def log_normal(rng, shape):
    return rng.lognormal(size=shape)


def student(rng, shape):
    return rng.standard_t(3, shape)


def with_errors(errors):
    return lambda rng, X: cw.fit_linear(X.sum(axis=1) + errors(rng, len(X)), X)


def with_counts(rng, X):
    slope = 1 / np.abs(X).max()  # which keeps every mean in range
    return cw.fit_glm(rng.poisson(np.exp(1 + slope * X[:, 1:].sum(axis=1))), X, "poisson")


def with_outcomes(rng, X):
    return cw.fit_glm(rng.logistic(0.5 * X[:, 1] - 0.5 * X[:, 2]) > 0, X, "binomial")


def with_zeros(share, amounts, rng, n):
    """A linear model is fitted to a response that is often zero."""
    X = design(rng, n)
    above = rng.logistic(0.5 * X[:, 1] - np.log(share / (1 - share))) > 0
    return cw.fit_linear(above * amounts(rng, n), X)


RESPONSES = {
    "normal errors": with_errors(lambda rng, n: rng.standard_normal(n)),
    "t3 errors": with_errors(student),
    "counts": with_counts,
    "yes/no": with_outcomes,
}
AWKWARD = {
    f"{title} covariates, {name}": partial(long_tailed, covariates, response)
    for title, covariates in (("Log-normal", log_normal), ("t3", student))
    for name, response in RESPONSES.items()
} | {
    "A linear model of a rare yes/no outcome": partial(with_zeros, 0.9, lambda rng, n: 1.0),
    "A linear model of amounts, 75% zeros": partial(with_zeros, 0.75, log_normal),
    "A linear model of amounts, 35% zeros": partial(with_zeros, 0.35, log_normal),
}


def masking_rows(rng, n, share, p=4):
    """The first rows are a group far out in one covariate, and off the others' plane."""
    X, bad = design(rng, n, p), np.arange(n) < round(share * n)
    X[bad, 1] += SHIFT
    return X.sum(axis=1) + rng.standard_normal(n) - SHIFT * bad, X, bad


def masking_clusters(rng, count, share):
    """Shifted by so many standard deviations of a row."""
    bad = np.arange(count) < round(share * count)
    return clustered(rng, count, rng.standard_normal(count) + SHIFT * np.sqrt(2) * bad), bad


def one_outlier(rng, n, shift):
    X = design(rng, n)
    return X.sum(axis=1) + rng.standard_normal(n) + shift * (np.arange(n) == 0), X
