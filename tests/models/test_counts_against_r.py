"""Estimated shapes and dispersions against MASS, glm, glmmTMB and lme4, with their refits."""

import numpy as np
import pandas as pd
import pytest
from support import close, close_overall, r_cases, r_data

import casewise as cw

CASES = r_cases("counts")


def fitted(case):
    data = r_data(case["data"])
    options = case["options"] or {}
    return cw.fit(case["formula"], data, family=case["family"], link=case["link"], **options)


def check_refits(fit, case, rtol):
    result, theirs = cw.deletion(fit, by=case["by"], method="refit"), case["refits"]
    lines = pd.Index(result.labels).get_indexer(theirs["labels"])
    assert lines.min() >= 0
    close_overall(fit.coef - result.dfbeta[lines], theirs["coef"], rtol)
    close_overall(result.dfbeta[lines], np.subtract(case["coef"], theirs["coef"]), 100 * rtol)
    if "shape" not in case["options"]:
        assert result.variance_names[-1] == ("shape" if fit.shape else "dispersion")
        close(result.variance_ratios[lines, -1] * case["spread"], theirs["spread"], 10 * rtol)


@pytest.mark.parametrize("name", CASES["glm"])
def test_against_glm_and_glm_nb(name):
    case = CASES["glm"][name]
    fit = fitted(case)
    assert (fit.family, fit.converged, fit.notes) == (case["family"], True, ())
    close(fit.coef, case["coef"], 1e-7)
    close(fit.cov, case["cov"], 1e-7)
    close([fit.deviance, fit.shape or fit.dispersion], [case["deviance"], case["spread"]], 1e-7)
    if fit.shape:
        close(fit.loglik, case["loglik"], 1e-11)
        close(fit._shape_se, case["shape_se"], 1e-4)  # MASS takes it one step before the end
    else:
        assert np.isnan(fit.loglik)
    result = cw.deletion(fit)
    for column in {"leverage", "cooks_d", "standard_resid", "student_resid", "dffits"} & set(case):
        close(result[column], case[column], 1e-6)
    check_refits(fit, case, 1e-7)


@pytest.mark.parametrize("name", CASES["mixed"])
def test_against_glmmtmb_and_lme4(name):
    case = CASES["mixed"][name]
    fit = fitted(case)
    assert (fit.family, fit.converged, fit.notes) == (case["family"], True, ())
    close_overall(fit.coef, case["coef"], 1e-6)
    close(fit.shape, case["spread"], 1e-5)
    close(np.sqrt(fit.random_cov.diagonal()), case["sd"], 1e-5)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-6)
    if "shape_se" in case:
        close(fit._shape_se, case["shape_se"], 1e-3)  # both are differences of a gradient
    check_refits(fit, case, 1e-6)
