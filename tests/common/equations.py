"""The entries for the generic model: the manual's example, and one with no likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._runtime import Job
from casewise.core.design import prepare
from casewise.models.equations.definition import Equations, RowTerms
from casewise.models.equations.fit import fit_equations
from casewise.reference import equations as reference
from common import dense, walk_through
from common.entry import Entry, X

RIDGE = 2.0
WITH_INSTRUMENT = ["one", "x", "idle", "z"]


def of_ridge_logistic(rows, fit):
    y, design = rows.yes.to_numpy(), X(rows).to_numpy()

    def loglik(positions, coef):
        eta = design[positions] @ coef
        return (y[positions] * eta - np.logaddexp(0, eta)).sum() - RIDGE * coef @ coef / 2

    return dense.likelihood(loglik, fit.coef, np.eye(len(y), dtype=bool))


@dataclass(frozen=True)
class Instrumented(Equations, tag="instrumented, for the tests"):
    """The last column is an instrument for the second. Its predictor carries the equations."""

    def names(self, design):
        return design.names[:-1]

    def rows(self, design):
        rows = super().rows(design)
        return replace(rows, offsets=rows.offsets * [1.0, 0.0])

    def loadings(self, columns):
        return np.array([np.eye(4)[:, :3], np.eye(4)[:, [0, 3, 2]]])

    def terms(self, eta, y):
        scores = np.column_stack([np.zeros(len(y)), y - eta[:, 0]])
        return RowTerms(scores, np.tile([[0.0, 0.0], [1.0, 0.0]], (len(y), 1, 1)))


def fit_instrumented(rows):
    with Job() as job:
        design = prepare(rows.y, rows[WITH_INSTRUMENT], threads=job.threads)
        return fit_equations(Instrumented(), design, "Instrumental variables", job)


def of_instrumented(rows, fit):
    y, design, instruments = rows.y.to_numpy(), X(rows).to_numpy(), rows[["one", "z", "idle"]]

    def equations(coef):
        return instruments.to_numpy() * (y - design @ coef)[:, None]

    def deletion(sets):
        return {"dfbeta": np.array([reference.one_step(equations, coef, rows) for rows in sets])}

    coef = reference.solve(equations, np.zeros(3), np.arange(len(y)))
    cov = reference.sandwich(equations, coef)
    return dense.Dense(coef, cov, np.linalg.inv(cov), deletion, np.eye(len(y), dtype=bool))


ENTRIES = [
    Entry(
        "ridge-logistic",
        "The example in the manual",
        lambda r: walk_through.fit_ridge_logistic(r.yes, X(r), RIDGE),
        of_ridge_logistic,
        1e-5,
        batch=lambda r, fit: (r.yes, X(r)),
    ),
    Entry(
        "instrumented",
        "Estimating equations with no likelihood",
        fit_instrumented,
        of_instrumented,
        batch=lambda r, fit: (r.y, r[WITH_INSTRUMENT]),
    ),
]
