import numpy as np
import pytest
from support import close, close_overall, doubts_allowed, r_cases, r_data

import casewise as cw

LINEAR, MIXED = r_cases("linear"), r_cases("mixed")


def fitted(case, **options):
    with doubts_allowed():
        return cw.fit(case["formula"], r_data(case["data"]), weights=case["weights"], **options)


@pytest.mark.parametrize("name", LINEAR)
def test_influence_measures(name):
    case = LINEAR[name]
    fit = fitted(case)
    for attribute in ("coef", "cov", "loglik"):
        close(getattr(fit, attribute), case[attribute], 1e-9)
    result, rows = cw.deletion(fit), case["rows"]
    np.testing.assert_array_equal(np.flatnonzero(result["status"] == "ok"), rows)
    for column in ("cooks_d", "leverage", "dffits", "covratio", "standard_resid", "student_resid"):
        close(result[column][rows], case[column], 1e-9)
        assert np.isnan(np.delete(result[column], rows)).all()
    for matrix in ("dfbeta", "dfbetas"):
        close(getattr(result, matrix)[rows][:, ~np.isnan(fit.coef)], case[matrix], 1e-9)


@pytest.mark.parametrize("criterion", ["reml", "ml"])
@pytest.mark.parametrize("name", MIXED)
def test_lme4_estimates(name, criterion):
    fit, expected = fitted(MIXED[name], reml=criterion == "reml"), MIXED[name][criterion]
    assert fit.converged
    assert fit.singular == expected["singular"]
    assert expected["loglik"] - 1e-9 <= fit.loglik < expected["loglik"] + 1e-5
    close(fit.coef, expected["coef"], 1e-5)
    close(fit.residual_variance, expected["residual_variance"], 1e-5)
    close_overall(fit.cov, expected["cov"], 1e-5)
    close_overall(fit.random_cov, expected["random_cov"], 1e-5)


@pytest.mark.parametrize("name", [name for name in MIXED if "refits" in MIXED[name]["reml"]])
def test_lme4_influence(name):
    fit, expected = fitted(MIXED[name]), MIXED[name]["reml"]["refits"]
    result = cw.deletion(fit, method="refit")
    assert list(map(str, result.labels)) == expected["labels"]
    share = 1 - fit.rank / len(result)
    close_overall(result["cooks_d"] * share, expected["cooks_distance"], 1e-3)
    close_overall(-result.dfbeta, expected["dfbeta"], 1e-3)
    if expected["dfbetas"] is not None:
        close_overall(-result.dfbetas, expected["dfbetas"], 1e-3)
