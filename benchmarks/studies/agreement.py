"""How near casewise comes to outside answers: the tests' own comparisons, measured."""

import json
import warnings
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from publish import publish, table

import casewise as cw

ROOT = Path(__file__).parents[2]
NIST = ROOT.parent / "shared" / "data"
# The source, what is compared, and the test. Without a tolerance, a test compares printed digits.
COMPARISONS = [
    (
        "R `lm`",
        "Estimates and all influence measures",
        "models/test_against_r.py::test_influence_measures",
    ),
    ("R `glm`", "The same, for each family", "models/test_against_r.py::test_glm_rows"),
    ("lme4 `lmer`", "Estimates, by REML and ML", "models/test_against_r.py::test_lme4_estimates"),
    (
        "lme4 `influence`",
        "Refits without each cluster",
        "models/test_against_r.py::test_lme4_influence",
    ),
    ("lme4 `glmer`", "Estimates and refits", "models/test_against_r.py::test_glmer"),
    (
        "lme4, several terms",
        "Estimates, linear and generalised",
        "models/test_crossed_against_r.py::test_the_fit",
    ),
    (
        "lmerTest",
        "Satterthwaite's degrees of freedom",
        "models/test_crossed_against_r.py::test_satterthwaites_df",
    ),
    ("mmrm", "The same, for correlated errors", "models/test_satterthwaite.py::test_mmrm"),
    (
        "pyfixest",
        "Absorbed effects, instruments and their errors",
        "models/test_vcov.py::test_against_pyfixest_and_taken_over_from_it",
    ),
    ("nlme `gls`", "Estimates of three structures", "models/test_against_r.py::test_nlme_gls"),
    (
        "nlme, R `manova`",
        "Growth curves and their tests",
        "influence/test_growth.py::test_against_nlme_and_manova",
    ),
    ("SAS PROC MIXED", "Cook's D in its manual", "models/test_against_r.py::test_sas_proc_mixed"),
    (
        "statsmodels OLS",
        "All influence measures",
        "frontends/test_statsmodels.py::test_ols_influence_is_statsmodels",
    ),
    (
        "statsmodels GLM",
        "The same",
        "frontends/test_statsmodels.py::test_glm_influence_is_statsmodels",
    ),
    (
        "statsmodels Logit, Probit, Poisson",
        "The same",
        "frontends/test_statsmodels.py::test_discrete_influence_is_statsmodels",
    ),
    ("Stata", "Theil's mixed regression", "influence/test_local.py::test_theils_textiles"),
    (
        "Schuetz and others",
        "Eight bioequivalence sets",
        "influence/test_crossover.py::test_schuetz_reference_sets",
    ),
    (
        "Kim and Jung",
        "Their trucks: estimates, test, influential rows",
        "influence/test_equicorrelation.py::test_the_gasoline_trucks",
    ),
    (
        "Weisberg's rats",
        "The influential case, by local influence",
        "influence/test_local.py::test_weisbergs_rats",
    ),
]


class Gaps:
    """A pytest plugin that notes the largest gap that each test accepts."""

    def __init__(self):
        self.gaps, self.outcomes = defaultdict(list), defaultdict(list)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        check = np.testing.assert_allclose

        def measured(actual, desired, *args, **options):
            check(actual, desired, *args, **options)
            gap, size = (np.nanmax(np.abs(own)) for own in (np.subtract(actual, desired), desired))
            self.gaps[item.originalname].append(gap / (size or 1))

        with mock.patch.object(np.testing, "assert_allclose", measured):
            return (yield)

    def pytest_runtest_logreport(self, report):
        if report.when == "call":
            self.outcomes[report.nodeid.split("::")[1].partition("[")[0]].append(report.outcome)

    def cells(self, test):
        name = test.split("::")[1]
        if set(self.outcomes[name]) != {"passed"}:
            return [0, "Not run: its data are absent"]
        gaps = self.gaps[name]
        return [len(self.outcomes[name]), f"{max(gaps):.0e}" if gaps else "As printed"]


def nist_digits():
    for path in sorted(NIST.glob("nist_*.csv")):
        y, x = np.hsplit(np.loadtxt(path, delimiter=",", skiprows=1), [1])
        certified = np.array(json.loads(path.with_suffix(".json").read_text())["estimates"], float)
        X = (
            np.column_stack([np.ones(len(y)), x])
            if x.shape[1] > 1
            else x ** np.arange(len(certified))
        )
        with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
            coef = cw.fit_linear(y, x if "noint" in path.name else X).coef
        yield path.stem[5:].capitalize(), np.abs(coef / certified - 1).max()


if __name__ == "__main__":
    gaps = Gaps()
    tests = [str(ROOT / "tests" / test) for *_, test in COMPARISONS]
    assert pytest.main(["-q", *tests], plugins=[gaps]) == 0
    rows = [[source, what, *gaps.cells(test)] for source, what, test in COMPARISONS]
    if errors := sorted(nist_digits(), key=lambda pair: pair[1]):
        (name, worst), middle = errors[-1], errors[len(errors) // 2][1]
        found = f"{worst:.0e} ({name}); the median is {middle:.0e}"
        rows.append(["NIST StRD", "Each certified coefficient", len(errors), found])
    publish("validation.md", "agreement", table(["Source", "What", "Cases", "Largest gap"], rows))
