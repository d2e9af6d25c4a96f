"""What a screen's flags and an overturning set have in common."""

import gc
import itertools
import json
import math
import pickle
import re
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import doubts_allowed

import casewise as cw
from casewise.core.fit import model_of
from casewise.influence import conditions
from casewise.influence.in_common import describe
from casewise.influence.unit_columns import data_columns
from casewise.influence.units import choose_units

FIRMS = ["General Motors", "US Steel", "General Electric", "Chrysler", "Westinghouse"]
TWO_FIRMS = "firm is General Motors or US Steel"


@pytest.fixture(scope="module")
def grunfeld():
    table = pd.read_csv(Path(__file__).parents[1] / "oracle" / "data" / "Grunfeld.csv")
    return table[table.firm.isin(FIRMS)]


@pytest.fixture(scope="module")
def screened(grunfeld):
    return cw.screen(cw.fit("invest ~ value + capital", grunfeld), null="robust", rng=0)


def noise(rows=600, **columns):
    rng = np.random.default_rng(1)
    return pd.DataFrame({"x": rng.normal(size=rows), "y": rng.normal(size=rows), **columns})


def described(table, marks, formula="y ~ x", by=None):
    """Describe the marked lines, whatever a screen would flag."""
    fit = cw.fit(formula, table)
    model = model_of(fit)
    return describe(model, choose_units(model, by), formula, fit.names, np.flatnonzero(marks))


def words(result):
    return " ".join(str(result).split())


def test_grunfelds_flags_are_two_firms(grunfeld, screened):
    shared, flagged = screened.in_common(), screened["flagged"]
    meets = grunfeld.firm.isin(FIRMS[:2]).to_numpy()
    assert (shared.labels[0], shared["column"][0]) == (TWO_FIRMS, "firm")
    assert (shared["in_set"][0], shared["in_others"][0]) == ((meets & flagged).sum(), 0)
    assert shared["share_of_set"][0] == meets[flagged].mean()
    assert "invest" not in shared["column"]
    text = words(screened)
    assert text.index(TWO_FIRMS) < text.index("second population") < text.index("they are row")
    assert 'by="firm"' in text
    assert TWO_FIRMS in screened.to_html()
    assert TWO_FIRMS in screened.flagged()._in_common_sentence()
    assert screened.top(2).in_common().labels.tolist() == shared.labels.tolist()


def test_the_conditions_are_a_result(screened):
    shared = screened.in_common()
    assert json.loads(shared.to_json())["labels"][0] == TWO_FIRMS
    assert shared.to_pandas().index[0] == shared.top(1).labels[0] == TWO_FIRMS
    assert all(TWO_FIRMS in text for text in (str(shared), shared.to_csv(), shared.to_html()))
    with pytest.raises(cw.InputError, match="no plot"):
        shared.plot()


def test_a_pickle_holds_the_conditions_and_not_the_table(grunfeld):
    fit = cw.fit("invest ~ value + capital", grunfeld.assign(note="private"))
    stored = pickle.dumps(cw.screen(fit, null="robust", rng=0).flagged())
    assert b"private" not in stored
    shared = pickle.loads(stored).in_common()
    assert pickle.loads(pickle.dumps(shared)).labels[0] == TWO_FIRMS


def test_an_old_result_says_to_run_the_call_again(screened):
    facts = {name: fact for name, fact in screened._about.facts.items() if name != "description"}
    old = pickle.loads(
        pickle.dumps(replace(screened, _about=replace(screened._about, facts=facts)))
    )
    assert old._in_common_sentence() == ""
    with pytest.raises(cw.InputError, match="Run the call again"):
        old.in_common()


def test_dask_is_refused_with_a_remedy(grunfeld):
    import dask
    import dask.dataframe as dd

    with dask.config.set(scheduler="synchronous"):
        result = cw.screen(cw.fit("invest ~ value", dd.from_pandas(grunfeld, 2)), replicates=0)
        for form in (result, result.compute(), result.flagged()):
            with pytest.raises(cw.InputError, match=r"data\.compute"):
                form.in_common()
        assert result.flagged()._in_common_sentence() == ""


STEPS = np.arange(600)
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(STEPS // 6, "D")
LATE, APRIL = STEPS >= 546, "2020-04-01 or later"
KINDS = {
    "year": (1900 + STEPS // 6, LATE, "1991 or later"),
    "dose": (STEPS / 7, LATE, "78 or more"),
    "depth": (-STEPS / 7, STEPS >= 545, "-77.85 or less"),
    "age": (STEPS // 6, (STEPS >= 120) & (STEPS < 240), "from 20 to 39"),
    "treated": (1 * LATE, LATE, "1"),
    "late": (LATE, LATE, "True"),
    "site": (STEPS % 30, np.isin(STEPS % 30, [4, 17, 23]), "4, 17 or 23"),
    "ward": (pd.Categorical(STEPS % 30), STEPS % 30 == 4, "4"),
    "note": (np.where(LATE, None, "seen"), LATE, "missing"),
    "count": (pd.array(np.where(STEPS % 9, STEPS, None), "Int64"), STEPS >= 550, "550 or more"),
    "day": (DAYS, LATE, APRIL),
    "local": (DAYS.tz_localize("Asia/Tokyo"), LATE, APRIL),
    "spelled": (DAYS.strftime("%Y-%m-%d"), LATE, APRIL),
    "dates": (DAYS.date, LATE, APRIL),
    "period": (DAYS.to_period("D"), LATE, APRIL),
}


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_column(name):
    values, marks, text = KINDS[name]
    table = noise(**{name: values}, lists=[[1]] * 600, empty=np.nan, nothing=None)
    assert [condition.text for condition in described(table, marks)] == [f"{name} is {text}"]


@pytest.mark.parametrize("name", ["year", "depth", "age", "treated"])
def test_the_suggested_term_marks_the_set(name):
    values, marks, _ = KINDS[name]
    table = noise(**{f"the {name}": values}).assign(marked=1.0 * marks)
    condition = next(c for c in described(table, marks) if c.column != "marked")
    term = re.search(r"I\(.*\)|factor\(.*\)", condition.remedy)[0]
    with doubts_allowed():
        assert cw.fit(f"marked ~ {term}", table).coef == pytest.approx([0, 1], abs=1e-9)


def test_an_index_of_dates_is_preferred_to_a_number_that_says_the_same():
    table = noise(trend=STEPS // 6).set_index(DAYS)
    texts = [condition.text for condition in described(table, LATE)]
    assert texts == [f"the date is {APRIL}", "trend is 91 or more"]


@pytest.mark.parametrize("response", ["y", "log(y + 9)", "I(`y` / z)"])
def test_the_response_is_left_out(response):
    table = noise(z=1.0)
    assert described(table, table.y > 1.3, f"{response} ~ x") == []
    assert described(table, table.y > 1.3, "x ~ 1")[0].column == "y"


def test_rows_that_the_fit_left_out_shift_nothing():
    table = noise(site=np.array(list("abcdefghij"))[STEPS % 10]).sample(frac=1, random_state=0)
    table.loc[table.site == "c", "y"] += 30
    table.iloc[:70, 0] = np.nan
    shared = cw.screen(cw.fit("y ~ x", table), null="robust", rng=0).in_common()
    assert shared.labels.tolist() == ["site is c"]
    assert shared["in_set"][0] == (table.dropna().site == "c").sum()


def test_clusters_are_described_by_their_values_means_and_usual_levels():
    school = STEPS % 100
    odd = school < 12
    table = noise(
        school=[f"s{number}" for number in school],
        town=np.where(odd, "Ely", "Hull"),
        age=10.0 * odd + STEPS // 100,
        shift=np.where(odd & (STEPS >= 100), "night", "day"),
    )
    shared = described(table, np.arange(100) < 12, by="school")
    assert {(c.text, c.in_set, c.in_others) for c in shared} == {
        (text, 12, 0) for text in ("town is Ely", "mean age is 12.5", "shift is mostly night")
    }


@pytest.mark.parametrize("null", ["model", "robust"])
def test_a_batch_is_described_by_its_own_columns(null):
    batch = noise(300, machine=np.array(list("abcdef"))[STEPS[:300] % 6])
    batch.loc[batch.machine == "e", "y"] += 12
    result = cw.screen(cw.fit("y ~ x", noise()), new=batch, null=null, rng=0)
    assert result.in_common().labels.tolist() == ["machine is e"]
    assert "machine is e" in words(result)


def test_an_overturning_set():
    table = noise(site=np.array(list("abcdefghij"))[STEPS % 10])
    table["y"] += np.where(table.site == "d", 6, -0.1) * table.x
    fit = cw.fit("y ~ x", table)
    result = cw.overturn(fit, "x")
    assert result.in_common().labels[0] == "site is d"
    assert result.in_common()["in_set"][0] == (table.site[result.labels] == "d").sum()
    assert "site is d" in words(result)
    assert "The set is" not in words(result)
    small = cw.overturn(fit, "x", by="site")
    assert "The set is site d." in words(small)
    assert (len(small.in_common()), small._in_common_sentence()) == (0, "")


def test_no_flags_give_an_empty_table():
    shared = cw.screen(cw.fit("y ~ x", noise()), rng=0).in_common()
    assert len(shared) == len(shared.to_pandas()) == 0
    assert "no flagged row" in str(shared)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["linear", "glm", "mixed", "glmm"])
def test_a_fit_of_arrays_gives_back_its_design(kind, weighted):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(600), 1900 + STEPS // 6, LATE, 2 * LATE, rng.normal(size=600)])
    y, groups = rng.poisson(np.exp(rng.normal(1, 0.4, 20))[STEPS % 20]) * 1.0, STEPS % 20
    y[:5] = np.nan
    options = {"weights": 1 + STEPS % 3} if weighted else {}
    options |= {"family": "poisson"} if "glm" in kind else {}
    options |= {"groups": groups} if kind in ("mixed", "glmm") else {}
    with doubts_allowed():
        fit = getattr(cw, f"fit_{kind.replace('glmm', 'mixed')}")(y, X, **options)
    columns = {c.name: c.values for c in data_columns(model_of(fit), None, fit.names)}
    assert ("groups" in columns) == ("groups" in options)
    assert all(np.array_equal(columns[fit.names[k]], X[5:, k]) for k in range(3))
    assert columns[fit.names[4]] == pytest.approx(X[5:, 4], abs=1e-8)


def test_a_fit_of_arrays_is_described():
    table = noise(year=1900 + STEPS // 6, one=1)
    fit = cw.fit_linear(table.y, table[["one", "x", "year"]])
    new = (table.y + 20 * LATE, table[["one", "x", "year"]])
    assert cw.screen(fit, new=new, rng=0).in_common().labels[0] == "year is 1991 or later"


@pytest.mark.parametrize("seed", range(5))
def test_the_best_range_is_that_of_trying_every_one(seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, 40, 400) * 1.0
    marks = rng.uniform(size=400) < np.where(abs(values - 20) < 3, 0.8, 0.02)
    size, scores = int(marks.sum()), {}
    for low, high in itertools.combinations_with_replacement(np.unique(values), 2):
        meets = (values >= low) & (values <= high)
        scores[low, high] = stats.hypergeom.logsf((meets & marks).sum() - 1, 400, size, meets.sum())
    split = conditions.Split(size, 400 - size, 0.15 * (400 - size))
    span, overlap = conditions.best_range(values, np.flatnonzero(marks), split)
    assert (span.low, span.high) == min(scores, key=scores.get)
    assert overlap.log_score == pytest.approx(min(scores.values()) + math.log(4 * len(scores)))


@pytest.mark.parametrize("size", [2, 3, 5, 10, 40])
def test_random_sets_are_seldom_described(grunfeld, size):
    fit, rng = cw.fit("invest ~ value + capital", grunfeld), np.random.default_rng(size)
    model = model_of(fit)
    units = choose_units(model, None)
    draws = (rng.choice(100, size, replace=False) for _ in range(100))
    assert sum(bool(describe(model, units, fit.formula, fit.names, lines)) for lines in draws) < 5


def test_no_p_value_is_rounded_onto_the_level():
    fit = cw.fit("y ~ x", noise(30))
    least = cw.screen(fit, replicates=0)["p_value"].min()
    level = float(f"{least:.3g}")
    result = cw.screen(fit, replicates=0, alpha=level)
    assert float(result.top(1)._cells()["p_value"][0]) != level
    level = float(f"{least:.2g}")
    assert f"p = {level:g} " not in words(cw.screen(fit, replicates=0, alpha=level))


def test_a_described_set_frees_the_fit():
    gc.disable()
    try:
        fit = cw.fit("y ~ x", noise())
        model, result = weakref.ref(fit._model), cw.overturn(fit, "x")
        del fit
        result.in_common()
        assert model() is None
    finally:
        gc.enable()
