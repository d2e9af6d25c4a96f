from functools import partial

import numpy as np
from peers import timed_in_r
from problems import TRIAL, VISITS, fitted_trial, trial

import casewise as cw

# No covariance of the variances is asked of nlme, as casewise gives none.
GLS = f"""gls({TRIAL}, {{}}, corSymm({{}}form = ~ visit | subject),
    varIdent({{}}form = ~ 1 | visit), control = glsControl(apVar = FALSE))"""


def in_r(table, path):
    table.to_csv(path / "trial.csv", index=False)
    return f"trial <- read.csv('{path / 'trial.csv'}')"


def test_fitting_an_incomplete_trial(race, tmp_path):
    table = trial(1000)
    answer = "list(coef = unname(coef(value)), loglik = c(logLik(value)))"
    ours, theirs = race(
        f"Unstructured GLS: fit 1,000 subjects at {VISITS} visits, with dropout and gaps",
        partial(fitted_trial, table),
        "nlme's `gls`",
        timed_in_r(in_r(table, tmp_path), GLS.format("trial", "", ""), answer, "nlme"),
        200,
        tenfold=partial(fitted_trial, trial(10_000)),
        peer_rounds=1,
        self_timed=True,
    )
    np.testing.assert_allclose(ours.coef, theirs["coef"], atol=1e-5)
    assert -1e-8 < ours.loglik - theirs["loglik"] < 1e-4


def test_refitting_without_each_subject(race, tmp_path):
    """nlme starts each refit from the full fit's estimates, as casewise does."""
    table = trial(100)
    fit = fitted_trial(table)
    setup = f"""{in_r(table, tmp_path)}
        fit <- {GLS.format("trial", "", "")}
        rho <- coef(fit$modelStruct$corStruct, FALSE)
        ratios <- coef(fit$modelStruct$varStruct, FALSE)"""
    refit = GLS.format("trial[trial$subject != k, ]", "rho, ", "ratios, ")
    work = f"lapply(0:2, function(k) unname(coef(fit) - coef({refit})))"
    ours, theirs = race(
        "Unstructured GLS: refit without each of 100 subjects",
        lambda: cw.deletion(fit, method="refit").dfbeta,
        "nlme's `gls`, from 3",
        timed_in_r(setup, work, "value", "nlme"),
        100,
        tenfold=partial(cw.deletion, fitted_trial(trial(1000)), method="refit"),
        rounds=3,
        peer_rounds=1,
        self_timed=True,
        share=3 / 100,
    )
    np.testing.assert_allclose(ours[:3], theirs, atol=1e-4)
