"""Formulas and labels that run, but probably do not mean what was meant."""

import re
import string
import warnings

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casewise as cw
from casewise._similar_labels import label_doubts
from casewise.cli import main


@pytest.fixture
def data():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.normal(size=(120, 4)), columns=["x", "w", "z", "noise"])
    table["p"] = 2 * table.z + table.noise
    table["y"] = table.x + table.p + table.noise + np.repeat(rng.normal(size=6), 20)
    table["near"], table["female"] = (table.z > 0) * 1, (table.w > 0) * 1
    table["firm"] = np.repeat(["Ash", "Birch", "Cedar", "Elm", "Fir", "Oak"], 20)
    table["typed"] = table.firm.mask(table.index % 40 == 0, table.firm.str.lower())
    table["t"], table["time"] = table.index % 4, np.exp(table.noise + table.x)
    return table


def doubt_of(formula, data, **options):
    """Return the fit's one warning, which its notes repeat."""
    with pytest.warns(cw.FitWarning) as caught:
        fit = cw.fit(formula, data, **options)
    assert [str(warning.message) for warning in caught] == [" ".join(fit.notes)]
    return " ".join(fit.notes)


def advice_in(message):
    return re.findall("`(.*?)`", str(message))[-1]


@pytest.mark.parametrize(
    ("formula", "power"),
    [
        ("y ~ x + x^2", "x^2"),
        ("y ~ x + x**3 | firm", "x^3"),
        ("y ~ w:exp(x)^2", "exp(x)^2"),
        ("y ~ (x - w)^2", "(x - w)^2"),
        ("y ~ x | p ~ z + z^2", "z^2"),
        ("y ~ x + (0 + w^2 | firm)", "w^2"),
        ("Surv(time) ~ x + x^2", "x^2"),
    ],
)
def test_a_power_that_does_nothing_is_reported(formula, power, data):
    data = data.assign(y=data.y + (data.w + data.w**2) * (data.index // 20))
    advice = advice_in(doubt_of(formula, data))
    assert advice == f"I({power})"
    fit = cw.fit(formula.replace("**", "^").replace(power, advice), data)
    assert np.isfinite(fit.coef).all()


@pytest.mark.parametrize("formula", ["y ~ (x + w)^2", "y ~ I(x^2)", "y ~ x^1", "y^2 ~ .^2"])
def test_other_powers_are_not(formula, data):
    assert not cw.fit(formula, data[["y", "x", "w"] if "w" in formula else ["y", "x"]]).notes


def test_dask_reports_powers_and_labels(data):
    doubt = doubt_of("y ~ x^2 + typed", dask.dataframe.from_pandas(data, npartitions=3))
    assert doubt == doubt_of("y ~ x^2 + typed", data)


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("y ~ p + female | near + female", "y ~ female | p ~ near"),
        ("y ~ p + female | . - p + near", "y ~ female | p ~ near"),
        ("y ~ p | z", "y ~ 1 | p ~ z"),
        ("y ~ p + exp(x) - 1 | exp(x) + z - 1", "y ~ exp(x) - 1 | p ~ z"),
        ("y ~ p + x + offset(w) | x + z + I(z^2)", "y ~ x + offset(w) | p ~ z + I(z^2)"),
        ("y ~ x | firm | 0", "y ~ x | firm"),
        ("y ~ x | 0 | (p ~ z)", "y ~ x | p ~ z"),
        ("y ~ x | (p ~ z)", "y ~ x | p ~ z"),
        ("y ~ 1 | firm:t | (p | x ~ z + x:z + w) | 0", "y ~ 1 | firm^t | p + x ~ z + x:z + w"),
        ("y ~ x | firm[t^2] | p ~ z", "y ~ x + factor(firm):I(t^2) | firm | p ~ z"),
        ("y ~ x + x:p | p ~ z", "y ~ x | p + x:p ~ z + x:z"),
        ("y ~ x * p | firm^t | p ~ z", "y ~ x | firm^t | p + x:p ~ z + x:z"),
        ("y ~ 0 + p:x + offset(w) | p ~ z + x:z", "y ~ 0 + offset(w) | p + p:x ~ z + x:z"),
    ],
)
def test_another_spelling_of_instruments_gets_the_formula_that_was_meant(formula, meant, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            cw.fit(formula, data)
            refusal = ""
        except cw.InputError as error:
            refusal = str(error)
    assert advice_in("".join(str(warning.message) for warning in caught) + refusal) == meant
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Weak instruments")
        assert np.isfinite(cw.fit(meant, data).coef).all()


def test_the_clusters_of_lfe_become_vcov(data):
    with pytest.raises(cw.InputError, match=re.escape("vcov={'CRV1': 'firm'}")) as refusal:
        cw.fit("y ~ x | t | 0 | firm", data)
    assert cw.fit(advice_in(refusal.value), data, vcov={"CRV1": "firm"}).formula == "y ~ x | t"


def test_a_function_of_an_endogenous_term_is_reported(data):
    assert "List it before the second ~" in doubt_of("y ~ I(p^2) | p ~ z", data)
    assert not cw.fit("y ~ 1 | p + I(p^2) ~ z + I(z^2)", data).notes


@pytest.mark.parametrize(
    "formula", ["y ~ x | near + female", "y ~ x:t | t", "y ~ x | quarter", "y ~ x | I(p - x) ~ z"]
)
def test_sound_panels_and_instruments_are_not_reported(formula, data):
    assert not cw.fit(formula, data.assign(quarter=2001 + data.t / 4)).notes


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + typed", {}),
        ("y ~ i(typed)", {}),
        ("y ~ x | typed", {"vcov": {"CRV1": "typed"}}),
        ("y ~ x | typed^t", {}),
        ("y ~ x | typed | p ~ z", {}),
        ("y ~ x + (1 | typed)", {}),
        ("y ~ x + (1 | typed) + (1 | near)", {}),
        ("y ~ x", {"vcov": {"CRV1": "typed"}}),
        ("y ~ x", {"correlation": "exchangeable", "groups": "typed"}),
        ("Surv(time) ~ x + strata(typed)", {}),
        ("Surv(time) ~ x + cluster(typed)", {}),
    ],
)
def test_labels_that_look_alike_are_reported_once(formula, options, data):
    doubt = doubt_of(formula, data, **options)
    assert doubt.count("differ only in case") == 1
    assert "'ash' and 'Ash'" in doubt or "'Ash' and 'ash'" in doubt


@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_labels_in_arrays_and_in_by_are_reported(data):
    X, plain = data[["x"]], cw.fit("y ~ x", data)
    for call in (
        lambda: cw.fit_linear(data.y, X, absorb=data.typed.tolist()),
        lambda: cw.fit_mixed(data.y, X, data.typed.to_numpy(str)),
        lambda: cw.fit_cox(data.time, None, X, strata=data.typed.astype("category")),
        lambda: cw.deletion(plain, by="typed"),
        lambda: cw.screen(plain, by=data.typed),
    ):
        with pytest.warns(cw.FitWarning, match="'ash' and 'Ash'") as caught:
            call()
        assert sum("differ only" in str(warning.message) for warning in caught) == 1


def test_labels_that_are_mended_or_unused_are_not_reported(data):
    assert not cw.fit("y ~ tolower(typed)", data).notes
    unused = data.assign(y=data.y.where(data.typed == data.firm))
    assert not cw.fit("y ~ x | typed", unused).notes
    assert not cw.fit("y ~ typed", unused).notes


def test_an_audit_from_the_shell_reports_labels_once(data, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    main(["audit", str(tmp_path / "data.csv"), "y ~ x", "--by", "typed", "--quiet"])
    assert capsys.readouterr().err.count("differ only in case") == 1


@pytest.mark.parametrize(
    "labels",
    [
        ["Acme Inc.", "Acme Inc", "Zenith"],
        ["New York", "New  York"],
        ["New York", "NewYork"],
        ["north", "north\t", 3],
        ["\uff21\uff11", "A1"],
        ["\u6771\u4eac\u3002", "\u6771\u4eac"],
        ["M", "F", "m"],
        ["NY", "Ny", "AA", "TX"],
        ["McDonald", "Mcdonald", "MacLeod", "DeWitt", "LaSalle", "McCoy", "VanHorn"],
        ["Stra\u00dfe", "STRASSE"],
        ["Aa", "Aa ", "AA"],
    ],
)
def test_these_labels_look_alike(labels):
    assert label_doubts("g", labels)


def random_codes(length, count):
    letters = np.array(list(string.ascii_letters + string.digits))
    return list({"".join(row) for row in np.random.default_rng(0).choice(letters, (count, length))})


@pytest.mark.parametrize(
    "labels",
    [
        ["AA", "Aa", "aa"],
        ["A/A", "A/a", "a/a", "unknown"],
        ["AABB", "AaBb", "aabb", "AAbb"],
        ["1 12", "11 2"],
        ["1.5", "15"],
        list(string.ascii_letters),
        random_codes(2, 300),
        random_codes(4, 20_000),
    ],
)
def test_these_labels_do_not(labels):
    assert not label_doubts("g", labels)


@pytest.fixture
def dated(data):
    entry = pd.Series(pd.to_datetime(18_000 + 5 * data.index, unit="D"))
    days = np.ceil(100 * data.time)
    stop = entry + pd.to_timedelta(days, unit="D")
    return data.assign(entry=entry, stop=stop, days=days, last=stop.max(), event=data.t > 0)


@pytest.mark.parametrize(
    ("times", "meant"),
    [
        ("0, stop", "days"),
        ("0, floor(stop)", "days"),
        ("0, np.minimum(stop, last)", "days"),
        ("0, np.where(event, stop, stop)", "days"),
        ("0, stop.fillna(last)", "days"),
        ("entry, days", "entry, stop"),
        ("round(entry), days", "entry, stop"),
        ("stop", "days"),
    ],
)
def test_a_date_beside_a_number_gets_the_times_that_were_meant(times, meant, dated):
    with pytest.raises((cw.InputError, cw.FitWarning), match="is a date") as refusal:
        cw.fit(f"Surv({times}, event) ~ x", dated)
    fit = cw.fit(f"{advice_in(refusal.value)} ~ x", dated)
    assert_allclose(fit.coef, cw.fit(f"Surv({meant}, event) ~ x", dated).coef)


@pytest.mark.parametrize(
    "times",
    ["entry, np.minimum(stop, last)", "as.numeric(entry), floor(stop)", "entry / 7, stop / 7"],
)
def test_two_dates_may_be_computed_in_different_ways(times, dated):
    fit, expected = (cw.fit(f"Surv({text}, event) ~ x", dated) for text in (times, "entry, stop"))
    assert_allclose(fit.coef, expected.coef)


def test_a_date_is_no_status(dated):
    with pytest.raises(cw.InputError, match=r"as in Surv\(start, stop, event\)"):
        cw.fit("Surv(entry, stop) ~ x", dated)
