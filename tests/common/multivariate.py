"""The entry for a linear model of several responses."""

import numpy as np

import casewise as cw
from casewise import reference
from common.dense import Dense
from common.entry import Entry, X

RESPONSES = ["y0", "y1", "y2"]


def of_regressions(rows, fit):
    Y, design = rows[RESPONSES].sub(rows["shift"], axis=0).to_numpy(), X(rows).to_numpy()
    parts = Y, design, rows.w.to_numpy()
    coef, cov, _ = reference.multivariate.fit(*parts)

    def deletion(sets):
        rests = ([np.delete(part, gone, axis=0) for part in parts] for gone in sets)
        return {"dfbeta": np.array([coef - reference.multivariate.fit(*rest)[0] for rest in rests])}

    return Dense(coef, cov, np.linalg.inv(cov), deletion, np.eye(len(rows), dtype=bool))


ENTRIES = [
    Entry(
        "multivariate",
        "Multivariate linear",
        lambda r: cw.fit("cbind(y0, y1, y2) ~ x + idle + offset(shift)", r, weights="w"),
        of_regressions,
        batch=lambda rows, fit: rows,
    )
]
