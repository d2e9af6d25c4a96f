"""A fit from a formula and every row's deletion, beside R's fit alone."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from peers import timed_in_r
from scipy import special

import casewise as cw

COVARIATES = [f"x{k}" for k in range(9)]
TERMS = " + ".join(COVARIATES)
TIMES = "Surv(time, died)"
# Each has its response, casewise's options, R's function, R's further arguments, and the target.
RACES = {
    "Multinomial, 4 levels": (
        "choice",
        {"family": "multinomial"},
        "nnet::multinom",
        "trace = FALSE",
        10,
    ),
    "Ordinal, 4 levels": ("factor(grade)", {"family": "ordinal"}, "ordinal::clm", "", 10),
    "Zero-inflated Poisson": (
        "plain",
        {"family": "poisson", "zero": TERMS},
        "pscl::zeroinfl",
        "",
        20,
    ),
    "Zero-inflated negative binomial": (
        "spread",
        {"family": "negative_binomial", "zero": TERMS},
        "pscl::zeroinfl",
        'dist = "negbin"',
        20,
    ),
    **{
        title: (TIMES, {"family": family}, "survival::survreg", f'dist = "{family}"', 5)
        for title, family in (
            ("Weibull", "weibull"),
            ("Log-normal", "lognormal"),
            ("Log-logistic", "loglogistic"),
        )
    },
}


@cache
def table(n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, len(COVARIATES)))
    eta, end = X @ np.linspace(-0.3, 0.3, len(COVARIATES)), rng.exponential(2.5, n)
    utilities = np.column_stack([0 * eta, eta, -eta, X[:, 0] / 2]) + rng.gumbel(size=(n, 4))
    counted, time = (
        rng.random(n) < special.expit(1 + X[:, 0] / 2),
        np.exp(eta) * rng.weibull(1.5, n),
    )
    return pd.DataFrame(X, columns=COVARIATES).assign(
        choice=utilities.argmax(axis=1),
        grade=np.digitize(eta + rng.logistic(size=n), [-1, 0, 1]),
        plain=rng.poisson(np.exp(1 + eta)) * counted,
        spread=rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, n)) * counted,
        time=np.minimum(time, end),
        died=1 * (time < end),
    )


def deleted(formula, options, n):
    fit = cw.fit(formula, table(n), **options)
    result = cw.deletion(fit)
    return fit, result["cd"], result.dfbeta


@pytest.mark.parametrize("title", RACES)
def test_every_deletion_beside_rs_fit(race, tmp_path, title):
    response, options, function, more, target = RACES[title]
    formula, (package, name) = f"{response} ~ {TERMS}", function.split("::")
    table(100_000).to_csv(tmp_path / "rows.csv", index=False)
    table(1_000_000)
    peer = timed_in_r(
        f'rows <- read.csv("{tmp_path / "rows.csv"}")',
        f"{name}({', '.join(filter(None, [formula, 'data = rows', more]))})",
        "unname(c(t(coef(value))))",
        package,
    )
    (fit, *_), theirs = race(
        f"{title}: fit and each row's `dfbeta`, 1e5 x 10",
        partial(deleted, formula, options, 100_000),
        f"`{name}`, the fit alone",
        peer,
        target,
        tenfold=partial(deleted, formula, options, 1_000_000),
        peer_rounds=2,
        self_timed=True,
    )
    count = len(theirs)
    assert (np.abs(fit.coef[:count] - theirs) < 0.1 * fit.se[:count]).all()
