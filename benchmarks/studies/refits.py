"""How often the screen of a black box flags a unit, and how often it is called too rough."""

import warnings

import numpy as np
from publish import publish, table
from scipy import optimize

import casewise as cw

SIZES, SAMPLES, ROUGH_SAMPLES = (30, 100, 300), 200, 20


def least_squares(rows):
    X = rows[:, 1:]
    return np.linalg.solve(X.T @ X, X.T @ rows[:, 0])


def logistic(rows):
    y, X, coef = rows[:, 0], rows[:, 1:], np.zeros(rows.shape[1] - 1)
    for _ in range(6):
        means = 1 / (1 + np.exp(-X @ coef))
        coef = coef + np.linalg.solve(X.T * (means * (1 - means)) @ X, X.T @ (y - means))
    return coef


def median_regression(rows):
    X = rows[:, 1:]
    dual = optimize.linprog(-rows[:, 0], A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=(-1, 1))
    return -dual.eqlin.marginals


def ratio(rows):
    return rows[:, 0].sum() / rows[:, 1].sum()


def design(y, *covariates):
    return np.column_stack([y, np.ones(len(y)), *covariates])


def normal(rng, n):
    return rng.normal(size=n)


def regression(rng, n, outliers=()):
    y = normal(rng, n)
    y[: len(outliers)] = outliers
    return design(y, normal(rng, n), normal(rng, n))


def clicks(rng, n):
    views = 1 + rng.poisson(rng.gamma(2, 10, n))
    return np.column_stack([rng.binomial(views, rng.beta(2, 10, n)), views])


def outcomes(rng, n):
    x = normal(rng, n)
    return design(rng.logistic(x / 2) > 0, x)


def planted(*outliers):
    return least_squares, lambda rng, n: regression(rng, n, outliers)


CLEAN = {
    "Mean of normal values": (np.mean, normal),
    "Mean of log-normal values": (np.mean, lambda rng, n: rng.lognormal(size=n)),
    "Mean of 0/1 values": (np.mean, lambda rng, n: 1.0 * (np.arange(n) < 2 + rng.binomial(n, 0.1))),
    "Ratio of clicks to views": (ratio, clicks),
    "Least squares": (least_squares, regression),
    "The same, with a log-normal covariate": (
        least_squares,
        lambda rng, n: design(normal(rng, n), rng.lognormal(size=n)),
    ),
    "Least squares, with a level of 3 rows": (
        least_squares,
        lambda rng, n: design(normal(rng, n), normal(rng, n), np.arange(n) < 3),
    ),
    "Logistic regression": (logistic, outcomes),
}
SPOILT = {
    "Least squares, with an error of 10 SD": planted(10),
    "With one of 50 SD": planted(50),
    "With three of 50 SD": planted(50, 50, 50),
}
ROUGH = {
    "Median": (np.median, normal),
    "90th percentile": (lambda x: np.quantile(x, 0.9), normal),
    "Maximum": (np.max, normal),
    "Median regression": (median_regression, regression),
}


def shares(function, draw, n, samples):
    """Return the percentages of samples with any flag, and with the warning of roughness."""
    rng, found = np.random.default_rng([n, 1]), []
    for _ in range(samples):
        fit = cw.from_refit(function, draw(rng, n), progress=False)
        flagged = cw.screen(fit, progress=False)["flagged"]
        found.append([flagged.any(), "too rough" in " ".join(fit.notes)])
    return 100 * np.mean(found, axis=0)


def lines(cases, samples, sizes=SIZES):
    for name, case in cases.items():
        flags, warned = np.array([shares(*case, n, samples) for n in sizes]).T
        yield [name, *(f"{share:.1f}" for share in flags), *(f"{share:.0f}" for share in warned)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["Estimator", *(f"{what}, n = {n}" for what in ("Flag", "Warning") for n in SIZES)]
    rows = [*lines(CLEAN, SAMPLES), *lines(SPOILT, SAMPLES // 2), *lines(ROUGH, ROUGH_SAMPLES)]
    publish(
        "validation.md",
        "refits",
        "The table has the percentage of samples in which the screen flags any row, and in which"
        f" `from_refit` warns that the estimator is too rough. The first {len(CLEAN)} lines are"
        f" clean data, with {SAMPLES} samples for each cell. The next {len(SPOILT)} have rows that"
        f" do stand apart, with {SAMPLES // 2} samples. The last {len(ROUGH)} are rough estimators"
        f" on clean data, with {ROUGH_SAMPLES}.",
        table(header, rows),
    )
