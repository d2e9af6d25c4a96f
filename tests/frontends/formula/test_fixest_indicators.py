"""fixest's i() and varying slopes, against the answers of tests/oracle/fixest_indicators.R."""

import json
import pickle
import re
from pathlib import Path

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casewise as cw
from casewise.cli import main

ANSWERS = json.loads((Path(__file__).parents[2] / "oracle" / "fixest_indicators.json").read_text())
DATA, COEFFICIENTS = pd.DataFrame(ANSWERS["data"]), ANSWERS["coefficients"]


@pytest.mark.parametrize("formula", [text for text in COEFFICIENTS if "[" not in text])
def test_indicators_have_fixests_names_and_coefficients(formula):
    fit, expected = cw.fit(formula, DATA, safe=True), COEFFICIENTS[formula]
    assert [name.replace(" / ", "/") for name in fit.names] == [
        name.replace("(Intercept)", "Intercept") for name in expected
    ]
    assert_allclose(fit.coef, list(expected.values()), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Aliased")  # a slope may be redundant beside the others
@pytest.mark.parametrize("formula", [text for text in COEFFICIENTS if "[" in text])
def test_the_advice_for_varying_slopes_gives_fixests_coefficient(formula):
    with pytest.raises(cw.InputError, match="Varying slopes") as refusal:
        cw.fit(formula, DATA)
    fit = cw.fit(re.findall("`(.*)`", str(refusal.value))[0], DATA)
    assert_allclose(fit.coef[fit.names.index("x")], COEFFICIENTS[formula]["x"], rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("i(rel, ref = -1)", "factor(rel)"),
        ("i(f, x)", "f:x"),
        ("i(f, g)", "f * g"),
        ("i(f, ref = TRUE)", "f"),
    ],
)
def test_a_batch_and_dask_take_the_levels_of_the_fit(term, plain):
    fit, expected = (cw.fit(f"y ~ {text}", DATA) for text in (term, plain))
    fit = pickle.loads(pickle.dumps(fit))
    for batch in (DATA[:20], DATA[-1:]):
        assert_allclose(cw.screen(fit, new=batch)["cd"], cw.screen(expected, new=batch)["cd"])
    parts = dask.dataframe.from_pandas(DATA, npartitions=6)
    if term == "i(f, g)":
        with pytest.raises(cw.InputError, match="its own row alone"):
            cw.fit(f"y ~ {term}", parts)
    else:
        on_dask = cw.fit(f"y ~ {term}", parts)
        assert on_dask.names == fit.names
        assert_allclose(on_dask.coef, fit.coef)


def test_a_row_that_needs_a_column_of_zeros_has_a_new_level():
    fit = cw.fit("y ~ i(rel, treated, ref = -1)", DATA)
    batch = DATA[:2].assign(treated=[0, 1])
    assert cw.screen(fit, new=batch).to_pandas()["status"].tolist() == ["ok", "new level"]


def test_dates_are_levels_by_their_text():
    data = DATA.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.t % 3, unit="D"))
    fit = cw.fit("y ~ i(day, ref = '2024-01-02')", data)
    assert fit.names[1:] == ("day::2024-01-01", "day::2024-01-03")


def test_the_shell_reads_the_columns_of_indicators(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    formula, output = "y ~ i(rel, ref = c(-1, -1000)) + i(f, i.k, 'a') | id", tmp_path / "out.csv"
    assert main(["deletion", str(tmp_path / "data.csv"), formula, "--output", str(output)]) == 0
    assert_allclose(pd.read_csv(output)["cd"], cw.deletion(cw.fit(formula, DATA))["cd"])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(rel, ref = -9)", "ref is '-9', and the levels are '-1000'"),
        ("i(f, keep = 'z')", "no level is left"),
        ("i(f, x, ref2 = 1)", "for a second factor"),
        ("i(f, bin = 2)", "bin is not an argument"),
        ("i(f, poly(x, 2))", "a matrix of 2 columns"),
        ("i(f, sqrt(x))", "is NaN at row"),
        ("i(f, 1 / (t - 1))", "is infinite at row 0"),
        ("factor(i(f, x))", "cannot go within another call"),
        ("i(t > 0)", "only one level"),
    ],
)
def test_bad_indicators_are_refused(term, message):
    with pytest.raises(cw.InputError, match=message), np.errstate(all="raise"):
        cw.fit(f"y ~ {term}", DATA)
