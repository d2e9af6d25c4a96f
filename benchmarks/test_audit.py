"""`audit` and `overturn` beyond least squares, as multiples of one fit of the same model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from peers import r_table
from problems import tenfold
from test_crossed import RATINGS, ratings

import casewise as cw

TERMS = " + ".join(f"x{j}" for j in range(4))
CONTRACEPTION = "use ~ age + I(age^2) + urban + livch + (1 | district)"


def simulated(n):
    """Four covariates, whose t statistics are about 2 to 6 whatever the rows."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 4))
    eta = X @ np.linspace(4, 12, 4) / n**0.5
    times, ends = rng.exponential(np.exp(-eta / 2)), rng.exponential(2, n)
    columns = {"time": np.minimum(times, ends), "event": 1 * (times < ends)}
    return pd.DataFrame(X).add_prefix("x").assign(yes=1 * (rng.logistic(eta) > 0), **columns)


def contraception():
    return r_table("Contraception", "mlmRev")


# Each has its fit, its table, and that table at ten times the size.
MODELS = {
    "a logistic model, 5,000 x 5": lambda: (
        partial(cw.fit, f"yes ~ {TERMS}", family="binomial"), simulated(5000), simulated(50_000),
    ),
    "a Cox model, 5,000 x 4": lambda: (
        partial(cw.fit, f"Surv(time, event) ~ {TERMS}"), simulated(5000), simulated(50_000),
    ),
    "Contraception's GLMM": lambda: (
        partial(cw.fit, CONTRACEPTION, family="binomial"),
        contraception(), tenfold(contraception(), "district"),
    ),
    "InstEval": lambda: (partial(cw.fit, RATINGS, reml=False), ratings(), tenfold(ratings(), "s")),
}  # fmt: skip


@pytest.mark.parametrize("name", MODELS)
def test_audit_beside_the_fit(race, name):
    fit_to, data, more = MODELS[name]()
    fit = fit_to(data)
    count = len(fit.names) - ("Intercept" in fit.names)
    result, _ = race(
        f"`audit` of {name}",
        partial(cw.audit, fit),
        f"`cw.fit`, once for each of {count} coefficients" if count > 1 else "`cw.fit`, once",
        partial(fit_to, data),
        0.05,
        tenfold=partial(cw.audit, fit_to(more)),
        share=1 / count,
        rounds=3,
        peer_rounds=7,
    )
    assert len(result) == count
    assert not [reason for reason in result.skipped if "time ran out" in reason]
    last = result.overturns[fit.names[-1], "significance"]
    column = fit._model.cluster_name if fit._model.has_clusters else None
    kept = ~data[column].isin(last.labels) if column else ~data.index.isin(last.labels)
    refit = fit_to(data[kept])
    assert abs(refit.coef[-1] - last.estimate) < 1e-4 * last.se


def finding(family, n):
    """At a million rows, x1 is about 5 standard errors from zero."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 9))])
    eta = X @ [0, 0, *np.linspace(-0.3, 0.3, 8)]
    eta += X[:, 1] * (11 if family == "binomial" else 4.6) / n**0.5
    return (rng.logistic(eta) > 0 if family == "binomial" else rng.poisson(np.exp(eta))), X


@pytest.mark.parametrize("goal", ["sign", "significance"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_overturn_beside_the_fit(race, family, goal):
    y, X = finding(family, 1_000_000)
    title = "logistic" if family == "binomial" else "Poisson"
    result, fit = race(
        f"`overturn` of the {goal} with its bound, {title}, 1e6 x 10",
        partial(cw.overturn, cw.fit_glm(y, X, family), "x1", goal=goal),
        "`cw.fit_glm`, once",
        partial(cw.fit_glm, y, X, family),
        0.1,
        tenth=partial(cw.overturn, cw.fit_glm(*finding(family, 100_000), family), "x1", goal=goal),
        rounds=3,
    )
    kept = np.delete(np.arange(len(y)), result.removed)
    refit = cw.fit_glm(y[kept], X[kept], family)
    limit = 0 if goal == "sign" else 1.959964
    assert refit.coef[1] / refit.se[1] < limit < fit.coef[1] / fit.se[1]
    assert result.lower_bound >= 0.9 * result.size > 100
