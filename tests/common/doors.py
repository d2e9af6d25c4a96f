"""The entries for `from_equations`, and for the models that only `from_sklearn` makes."""

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import PoissonRegressor
from support import logistic

import casewise as cw
from casewise.reference import equations as reference
from common import dense
from common.entry import Entry, X

SLOPES = ["x", "idle"]
ALPHA, C = 0.3, 0.5


def instrumented_curve(theta, rows):
    """It is neither linear nor symmetric."""
    x, idle, z, y = (rows[name] for name in ("x", "idle", "z", "y"))
    resid = y - theta[0] - (theta[1] + theta[1] ** 3 / 10) * x - theta[2] * idle
    return np.column_stack([resid, resid * z, resid * idle])


def as_columns(rows):
    return {name: rows[name] for name in ("x", "idle", "z", "y", "g", "site")}


def on_arrays(theta, rows):
    return instrumented_curve(theta, {name: column.to_numpy() for name, column in rows.items()})


def of_curve(rows, fit):
    def equations(coef):
        return instrumented_curve(coef, rows)

    def deletion(sets):
        return {"dfbeta": np.array([reference.one_step(equations, coef, own) for own in sets])}

    # As for a likelihood, the reference is one Newton step on these rows, taken from the fit.
    coef, cov = fit.coef, reference.sandwich(equations, fit.coef)
    jacobian = reference.jacobian(equations, coef, np.arange(len(rows)))
    step = np.linalg.solve(jacobian, equations(coef).sum(axis=0))
    return dense.Dense(
        coef + step, cov, np.linalg.inv(cov), deletion, np.eye(len(rows), dtype=bool)
    )


def taken_over(estimator, response):
    def fit(rows):
        complete = rows.dropna(subset=[response, *SLOPES])
        if (complete[response] < 0).any():
            raise cw.InputError("scikit-learn refuses a negative response.")
        with warnings.catch_warnings():  # a code troubles scikit-learn's solver, not casewise
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", LinAlgWarning)
            fitted = estimator().fit(complete[SLOPES], complete[response])
        return cw.from_sklearn(fitted, rows, rows[response])

    return fit


def of_poisson(rows, fit):
    y, design = rows["count"].to_numpy(), X(rows).to_numpy()

    def loglik(positions, coef):
        eta = design[positions] @ coef
        return (y[positions] * eta - np.exp(eta) - ALPHA * coef[1:] @ coef[1:] / 2).sum()

    return dense.likelihood(loglik, fit.coef, np.eye(len(y), dtype=bool))


def of_logistic(rows, fit):
    y, design = rows.yes.to_numpy(), X(rows).to_numpy()

    def loglik(positions, coef):
        eta = design[positions] @ coef
        return (y[positions] * eta - np.logaddexp(0, eta)).sum() - coef[1:] @ coef[1:] / 2 / C

    return dense.likelihood(loglik, fit.coef, np.eye(len(y), dtype=bool))


TIGHT = {"solver": "newton-cholesky", "tol": 1e-12}
PENALISED = "`from_sklearn`, penalised logistic or Poisson"
ENTRIES = [
    Entry(
        "from-equations",
        "`from_equations`",
        lambda r: cw.from_equations(on_arrays, dict.fromkeys(["one", *SLOPES], 0), as_columns(r)),
        of_curve,
        1e-7,
        batch=lambda r, fit: as_columns(r),
    ),
    Entry(
        "sklearn-poisson",
        PENALISED,
        taken_over(lambda: PoissonRegressor(alpha=ALPHA, **TIGHT), "count"),
        of_poisson,
        1e-5,
        batch=lambda r, fit: (r, r["count"]),
    ),
    Entry(
        "sklearn-logistic",
        PENALISED,
        taken_over(lambda: logistic(C, **TIGHT), "yes"),
        of_logistic,
        1e-5,
        batch=lambda r, fit: (r, r.yes),
    ),
]
