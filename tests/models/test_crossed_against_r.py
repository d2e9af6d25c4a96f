"""Several random terms, predicted effects and Satterthwaite's df, against lme4 and lmerTest."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import close, close_overall, doubts_allowed, r_cases, r_data, shared

import casewise as cw

CASES = r_cases("crossed")


def table(name):
    case = CASES[name]
    data = pd.read_csv(shared("kb07.csv")) if case["data"] == "kb07" else r_data(case["data"])
    return data.assign(obs=1 + np.arange(len(data)))


def fit_to(name, data):
    case = CASES[name]
    options = {key: case[key] for key in ("reml", "family", "link", "weights")}
    with doubts_allowed():
        return cw.fit(case["formula"], data, **options)


@cache
def fitted(name):
    return fit_to(name, table(name))


def level(label):
    """lme4 writes the inner factor of a nested pair first."""
    return tuple(sorted(map(str, label) if isinstance(label, tuple) else str(label).split(":")))


@pytest.mark.parametrize("name", CASES)
def test_the_fit(name):
    fit, case = fitted(name), CASES[name]
    assert (fit.converged, fit.singular) == (True, case["singular"])
    assert abs(fit.loglik - case["loglik"]) < 1e-6
    close_overall(fit.coef, case["coef"], 1e-5)
    close(fit.residual_variance, case["residual_variance"], 1e-5)
    close_overall(fit.cov, case["cov"], 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_each_terms_covariance_and_effects(name):
    def in_order(terms, group):
        return sorted(terms, key=lambda term: level(group(term)))

    ours = in_order(fitted(name).random_terms, lambda term: term.group)
    theirs = in_order(CASES[name]["terms"], lambda term: term["group"])
    for term, expected in zip(ours, theirs, strict=True):
        assert level(term.group) == level(expected["group"])
        close_overall(term.cov, expected["cov"], 1e-4)
        places = {level(label): k for k, label in enumerate(term.labels.tolist())}
        lines = [places[level(label)] for label in expected["labels"]]
        close_overall(term.effects[lines], expected["effects"], 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_satterthwaites_df(name):
    fit, expected = fitted(name), CASES[name]["df"]
    if expected is None:
        assert fit.satterthwaite_df is None
        assert " df" not in str(fit).splitlines()[3]
    else:
        close(fit.satterthwaite_df, expected, 2e-4)
        assert str(fit).splitlines()[3].endswith("Satterthwaite df")


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name]["refits"]])
def test_refits(name):
    fit, data = fitted(name), table(name)
    for column, expected in CASES[name]["refits"].items():
        sets = [np.flatnonzero(data[column] == label) for label in expected["labels"]]
        found = cw.deletion(fit, subsets=sets, method="refit").dfbeta / fit.se
        refits = [fit_to(name, data.drop(rows)) for rows in sets]
        changes = np.array([fit.coef - refit.coef for refit in refits])
        np.testing.assert_allclose(found, changes / fit.se, 0, 2e-6)
        # Without kb07's first subject, lme4 stops at a lower maximum.
        gains = np.array([refit.loglik for refit in refits]) - expected["loglik"]
        assert gains.min() > -1e-6
        assert np.count_nonzero(gains > 1e-6) == ((name, column) == ("reading", "subj"))
        theirs = expected["dfbeta"] / fit.se
        np.testing.assert_allclose(found[gains < 1e-6], theirs[gains < 1e-6], 0, 2e-5)
