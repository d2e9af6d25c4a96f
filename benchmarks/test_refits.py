"""Refits without each row, as a multiple of one fit. Real fits of some rows check the answers."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import casewise as cw

ROWS = 20_000
# Each has its formula, its number of covariates, its options and its target.
MODELS = {
    "logistic": ("yes ~ {}", 9, {"family": "binomial"}, 0.05),
    "negative binomial": ("count ~ {}", 9, {"family": "negative_binomial"}, None),
    "ordinal": ("grade ~ {}", 5, {"family": "ordinal"}, None),
    "Cox": ("Surv(time, event) ~ {}", 5, {}, None),
    "absorbed Poisson": ("count ~ {} | firm + year", 5, {"family": "poisson"}, None),
}


def table(n, covariates):
    rng = np.random.default_rng(0)
    X = rng.standard_t(5, (n, covariates))
    eta = X @ np.linspace(-0.2, 0.3, covariates)
    times, ends = rng.exponential(np.exp(-eta)), rng.exponential(2, n)
    return (
        pd.DataFrame(X)
        .add_prefix("x")
        .assign(
            yes=1 * (rng.logistic(eta) > 0),
            count=rng.poisson(rng.gamma(2, np.exp(eta))),
            grade=np.digitize(rng.logistic(eta), [-1, 0, 1]),
            time=np.minimum(times, ends),
            event=1 * (times < ends),
            firm=np.arange(n) // 8,
            year=np.arange(n) % 8,
        )
    )


def problem(name, n, **more):
    """Returns the call that fits a table, and the table."""
    formula, covariates, options, _ = MODELS[name]
    terms = " + ".join(f"x{j}" for j in range(covariates))
    return partial(cw.fit, formula.format(terms), **options, **more), table(n, covariates)


@pytest.mark.parametrize("name", MODELS)
def test_refits_without_each_row(race, name):
    (fit_to, data), (_, more) = problem(name, ROWS), problem(name, 10 * ROWS)
    result, fit = race(
        f"Refit without each of {ROWS:,} rows, {name}, {MODELS[name][1]} covariates",
        partial(cw.deletion, fit_to(data), method="refit"),
        "`cw.fit`, once",
        partial(fit_to, data),
        MODELS[name][3],
        tenfold=partial(cw.deletion, fit_to(more), method="refit"),
        rounds=3,
    )
    for row in np.argsort(-np.nan_to_num(result["cd"]))[[0, 10, 100, 1000, 10_000]]:
        refit = fit_to(data.drop(index=row))
        assert np.abs((result.dfbeta[row] - fit.coef + refit.coef) / fit.se).max() < 1e-6
        np.testing.assert_allclose(result.dfbeta[row] / result.dfbetas[row], refit.se, 1e-6)


def test_leave_one_out_with_robust_errors(race):
    (fit_to, data), fewer = problem("logistic", ROWS, vcov="HC1"), table(ROWS // 10, 9)
    result, _ = race(
        f"`leave_one_out` of {ROWS:,} logistic rows with HC1 errors",
        partial(cw.leave_one_out, fit_to(data), "x0"),
        "`cw.fit`, once",
        partial(fit_to, data),
        None,
        tenth=partial(cw.leave_one_out, fit_to(fewer), "x0"),
        rounds=3,
    )
    for row in np.argsort(result["estimate"])[[0, 100, 10_000, -1]]:
        refit = fit_to(data.drop(index=row))
        assert abs(result["estimate"][row] - refit.coef[1]) < 1e-6 * refit.se[1]
        np.testing.assert_allclose(result["se"][row], refit.se[1], 1e-6)
