"""The entries for multinomial, zero-inflated and parametric survival models."""

from dataclasses import replace

import numpy as np

import casewise as cw
from casewise.reference import likelihoods as reference
from common import dense
from common.data import or_code, true_x
from common.entry import Entry, X


def responses(rows):
    """Each row keeps its own draws, wherever it stands, and is missing where y is."""
    draws = np.random.default_rng(5).random((4, 10_000))[:, rows.id]
    utilities = np.outer([0, 0.8, -0.8], true_x(rows)) - np.log(-np.log(draws[:3]))
    choice = np.array(["bus", "car", "train"], object)[utilities.argmax(axis=0)]
    is_kept = (draws[3] > 0.35) | (rows["count"] > 100)  # a planted count stays
    counts = np.floor(rows["count"] * np.exp(0.5 + 2 * (draws[0] - 0.5)))
    return rows.assign(
        choice=np.where(rows.y.isna(), None, choice),
        trips=or_code((rows["count"] + 1) * is_kept, rows),
        spread_trips=or_code(counts * is_kept, rows),
        died=draws[3] > 0.25,
        latest=rows.amount * np.select([draws[3] < 0.2, draws[3] < 0.5], [np.nan, 1.5], 1),
    )


def entry(name, title, formula, logliks, weights=None, **options):
    def of_likelihood(rows, fit):
        own, sizes = responses(rows), rows[weights or "one"].to_numpy()

        def loglik(positions, coef):
            return sizes[positions] @ logliks(own, coef)[positions]

        whole = dense.likelihood(loglik, fit.coef, np.eye(len(rows), dtype=bool))
        if title == "Multinomial":
            return whole
        # The other measures go by a positive information, which the models' own tests check.
        return replace(whole, deletion=lambda sets: {"dfbeta": whole.deletion(sets)["dfbeta"]})

    def fit(rows):
        return cw.fit(formula, responses(rows), weights=weights, **options)

    return Entry(name, title, fit, of_likelihood, 1e-5, batch=lambda rows, fit: responses(rows))


def of_choices(rows, coef):
    return reference.multinomial(
        coef, np.unique(rows.choice, return_inverse=True)[1], X(rows).values
    )


def of_trips(response, zero, offset):
    return lambda rows, coef: reference.zero_inflated(
        coef,
        rows[response].values,
        X(rows).values,
        rows[zero].values,
        offset * rows["shift"].values,
    )


def of_times(family, rows, coef, latest):
    centres = X(rows).values @ coef[:3]
    return reference.failure_times(family, centres, np.exp(coef[3]), rows.amount.values, latest)


def of_right_censored(family):
    return lambda rows, coef: of_times(family, rows, coef, np.where(rows.died, rows.amount, np.inf))


def of_intervals(rows, coef):
    return of_times("weibull", rows, coef, rows.latest.fillna(np.inf).values)


TERMS, ZEROS, TIMES = "~ x + idle", "Zero-inflated", "Parametric survival"
ENTRIES = [
    entry("multinomial", "Multinomial", f"choice {TERMS}", of_choices, "w", family="multinomial"),
    entry(
        "zero-poisson", ZEROS, f"trips {TERMS} + offset(shift)", of_trips("trips", ["one", "w"], 1),
        "w", family="poisson", zero="~ w",
    ),
    entry(
        "zero-negative-binomial", ZEROS, f"spread_trips {TERMS}",
        of_trips("spread_trips", ["one"], 0), family="negative_binomial", zero="~ 1",
    ),
    entry(
        "weibull", TIMES, f"Surv(amount, died) {TERMS}", of_right_censored("weibull"), "w",
        family="weibull",
    ),
    entry(
        "lognormal", TIMES, f"Surv(amount, died) {TERMS}", of_right_censored("lognormal"),
        family="lognormal",
    ),
    entry(
        "intervals", f"{TIMES}, with left or interval censoring",
        f"Surv(amount, latest, type='interval2') {TERMS}", of_intervals, family="weibull",
    ),
]  # fmt: skip
