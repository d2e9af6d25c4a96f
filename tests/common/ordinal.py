"""The entries for ordinal regression."""

import numpy as np
import pandas as pd

import casewise as cw
from casewise import reference
from common import dense
from common.data import true_x
from common.entry import Entry

LEVELS = ["none", "mild", "moderate", "severe"]


def graded(rows):
    """Each row keeps its own draw, wherever it stands, and is missing where y is."""
    latent = true_x(rows) + np.random.default_rng(4).logistic(size=10_000)[rows.id]
    grades = pd.cut(latent.mask(rows.y.isna()), [-np.inf, -1, 0, 1, np.inf], labels=LEVELS)
    return rows.assign(grade=grades, number=grades.cat.codes.replace(-1, np.nan) * 2)


def entry(name, formula, link, **options):
    def of_likelihood(rows, fit):
        levels, design = graded(rows).grade.cat.codes.to_numpy(), rows[["x", "idle"]].to_numpy()
        weights, offset = (rows.w, rows["shift"]) if options else (rows.one, 0 * rows.one)

        def loglik(positions, coef):
            each = reference.ordinal.logliks(coef, levels, design, offset.to_numpy(), link)
            return weights.to_numpy()[positions] @ each[positions]

        return dense.likelihood(loglik, fit.coef, np.eye(len(rows), dtype=bool))

    def fit(rows):
        return cw.fit(formula, graded(rows), family="ordinal", link=link, **options)

    return Entry(name, "Ordinal", fit, of_likelihood, 1e-5, batch=lambda rows, fit: graded(rows))


ENTRIES = [
    entry("ordinal", "grade ~ x + idle", "logit"),
    entry("ordinal-cloglog", "number ~ x + idle + offset(shift)", "cloglog", weights="w"),
]
