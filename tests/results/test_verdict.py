"""What an audit says, on analyses whose truth is known."""

import re

import numpy as np
import pandas as pd
import pytest
from support import close, r_data, shared

import casewise as cw
from casewise._text import noun_for, p_value_clause, p_value_text
from casewise.results.verdict import beyond_a_gap

ACCUSATION = r"stands? apart[:.]|than chance would|The data show|unreliable|not valid"


def words(result):
    return " ".join(str(result).split())


def panel(treated, states=20, years=8, seed=0, start=4):
    rng = np.random.default_rng(seed)
    state, year = np.divmod(np.arange(states * years), years)
    law = 1.0 * ((state < treated) & (year >= start))
    y = law + rng.normal(size=len(state)) + rng.normal(size=states)[state]
    names = np.char.add("State", state.astype(str))
    return pd.DataFrame({"y": y, "law": law, "state": names, "year": year})


@pytest.mark.parametrize("by", [None, "state"])
@pytest.mark.parametrize("formula", ["y ~ law | state + year", "y ~ law + state + factor(year)"])
def test_one_treated_state_leads_the_verdict(formula, by):
    fit = cw.fit(formula, panel(1), vcov={"CRV1": "state"})
    result = cw.audit(fit, coefficients="law", by=by)
    assert "rests on State0 alone" in result._finding()[0]
    assert "clustered error is not valid" in result._finding()[0]
    assert "ends its significance" not in words(result)
    assert result["effective_units"][0] < 1.2


def test_the_effective_number_of_states_is_from_their_partial_leverages():
    data = panel(2)
    result = cw.audit(cw.fit("y ~ law | state + year", data, vcov={"CRV1": "state"}))
    law = data.law - data.groupby("state").law.transform("mean")
    law -= law.groupby(data.year).transform("mean")
    shares = (law**2).groupby(data.state).sum() / (law**2).sum()
    close(result["effective_units"], [1 / (shares**2).sum()], 1e-9)
    assert re.search("in State[01] and State[01]. That is too few", result._finding()[0])
    many = cw.audit(cw.fit("y ~ law | state + year", panel(10), vcov={"CRV1": "state"}))
    assert not re.search(ACCUSATION, words(many))


def test_california_is_the_only_treated_state():
    data = pd.read_csv(shared("organ_donations.csv"))
    result = cw.audit(cw.fit("Rate ~ treated | State + Quarter", data, vcov={"CRV1": "State"}))
    assert "-0.02246, rests on California alone" in result._finding()[0]


def test_clustered_errors_get_a_verdict_on_the_clusters_and_a_table_of_rows():
    data = pd.read_csv(shared("castle_doctrine.csv")).rename(columns={"sid": "state_id"})
    options = {"weights": "popwt", "vcov": {"CRV1": "state_id"}}
    result = cw.audit(cw.fit(formula := "l_homicide ~ post | state_id + year", data, **options))
    named = re.search(r"Removing 1 of 50 states \(state_id (\d+)\) ends its sig", words(result))
    refit = cw.fit(formula, data[data.state_id != int(named[1])], **options)
    assert cw.estimate(refit, "post")["p_value"][0] > 0.05
    assert result["significance_size"].tolist() == [3]
    assert "chance" not in words(result)


def test_a_trial_is_audited_at_its_last_visit():
    data = pd.read_csv(shared("antidepressant.csv"))
    formula = "CHANGE ~ BASVAL * factor(VISIT) + THERAPY * factor(VISIT)"
    fit = cw.fit(formula, data, correlation="unstructured", groups="PATIENT", times="VISIT")
    last = "THERAPY[T.PLACEBO]:factor(VISIT)[T.7]"
    result = cw.audit(fit, coefficients={"THERAPY[T.PLACEBO]": -1, last: -1})
    close([result["estimate"][0], result["se"][0]], [-2.802, 1.114], 5e-4)
    assert "Removing 3 of 172 patients (PATIENT" in words(result)
    assert "by a z test" in words(result)
    by_default = cw.audit(fit, time_limit=1e-9).labels.tolist()
    assert len(by_default) == 11
    assert last in by_default


def test_the_lags_of_an_event_study_follow_the_other_lines():
    data = panel(10, years=16, start=8)
    data["lag"] = np.where(data.state.isin(data.state[data.law > 0]), data.year, 0)
    data["x"] = np.random.default_rng(1).normal(size=len(data))
    fit = cw.fit("y ~ factor(lag) + x | state + year", data)
    labels = cw.audit(fit, time_limit=1e-9).labels.tolist()
    assert labels == ["x", *(name for name in fit.names if name != "x")]
    assert len(labels) == 16


def test_a_small_sample_test_that_disagrees_is_mentioned():
    fit = cw.fit("weight ~ Time * Diet + (Time | Rat)", r_data("BodyWeight"), reml=False)
    by_z, by_t = (cw.audit(fit, coefficients="Time:Diet", df=df) for df in (None, "satterthwaite"))
    assert by_z["p_value"][0] < 0.05 < by_t["p_value"][0]
    assert "Time:Diet (p = 0.053) is not significant" in words(by_z)
    assert "Satterthwaite" in words(by_t)
    assert "makes it significant" in words(by_t)
    assert "of 16 rats" in words(by_t)


def regression(errors, seed, n=100, planted=0):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=n), errors(rng, n)
    noise[:planted] += 10
    return cw.fit("y ~ x", {"y": noise + 2.5 * x * noise[planted:].std() / n**0.5, "x": x})


@pytest.mark.parametrize(
    "errors", [lambda rng, n: rng.standard_t(3, n), lambda rng, n: rng.lognormal(size=n)]
)
def test_heavy_tails_are_seldom_accused(errors):
    audits = [cw.audit(regression(errors, seed)) for seed in range(30)]
    assert sum(bool(re.search(ACCUSATION, words(audit))) for audit in audits) <= 3


def test_planted_outliers_are_named():
    text = words(cw.audit(regression(lambda rng, n: rng.normal(size=n), 0, planted=3)))
    assert re.search("3 of 100 rows stand apart: rows [012], [012] and [012]", text)


def test_a_gap_is_too_wide_for_a_power_tail_at_about_its_level():
    rng = np.random.default_rng(0)
    samples = -np.sort(-1 - rng.pareto(0.7, (2000, 100)))
    rate = np.mean([beyond_a_gap(sample, np.arange(3), 0.05).any() for sample in samples])
    assert 0.035 < rate < 0.065


def test_the_advised_errors_work_and_are_not_blamed_again():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 1500)
    data = {"x": x, "y": x + rng.normal(0, np.exp(x / 2))}
    assert "A fit with vcov='HC3' would" in words(cw.audit(cw.fit("y ~ x", data)))
    assert not re.search(ACCUSATION, words(cw.audit(cw.fit("y ~ x", data, vcov="HC3"))))


def test_a_mixed_model_is_advised_to_cluster():
    rng = np.random.default_rng(0)
    school, x = np.arange(2000) // 20, rng.normal(size=2000)
    y = (1 + rng.normal(size=100)[school]) * x + rng.normal(size=100)[school]
    data = {"y": y + rng.normal(size=2000), "x": x, "school": school}
    fit = cw.fit("y ~ x + (1 | school)", data)
    assert "A fit with vcov={'CRV1': 'school'} would" in words(cw.audit(fit, time_limit=None))


def test_a_weak_bound_is_not_printed():
    rng = np.random.default_rng(0)
    x = np.arange(600) % 2
    data = {"y": rng.random(600) < 0.3 + 0.2 * x, "x": x}
    result = cw.audit(cw.fit("y ~ x", data, family="binomial", link="probit"))
    assert f"at most {result['sign_size'][0]:.0f} rows" in words(result)
    assert "most influential" not in words(result)  # scores of rows tie for that
    assert "without flagged" not in words(result)


def test_a_search_does_not_leap_over_the_estimates_that_are_not_significant():
    rng = np.random.default_rng(0)
    x = rng.random(4000) < 0.1
    time = rng.exponential(np.exp(-1.5 * x))
    data = {"time": np.minimum(time, 0.12), "event": time < 0.12, "x": 1.0 * x}
    result = cw.audit(cw.fit("Surv(time, event) ~ x", data), time_limit=None)
    assert result["significance_size"][0] < result["sign_size"][0]


def test_p_values_stay_on_their_side_of_the_level():
    assert [p_value_text(p) for p in (0.0505, 0.04996, 0.012)] == ["0.051", "0.04996", "0.012"]
    assert [p_value_clause(p) for p in (0.0, 0.2)] == ["p < 1e-300", "p = 0.2"]


def test_nouns_come_from_a_column_name():
    columns = ("PATIENT_ID", "states", "study.no", "sid")
    assert [noun_for(name, "group") for name in columns] == ["patient", "state", "study", "group"]


def test_a_large_flagged_group_is_described_and_not_listed():
    data = r_data("Grunfeld")
    five = ["General Motors", "US Steel", "General Electric", "Chrysler", "Westinghouse"]
    text = words(cw.audit(cw.fit("invest ~ value + capital", data[data.firm.isin(five)])))
    assert "of 100 rows stand apart. Those rows have this in common: firm is" in text
    assert "a second population or a missing term" in text


def test_a_margin_is_the_same_as_a_shifted_response():
    data = r_data("stackloss").rename(columns={"stack.loss": "y", "Air.Flow": "x"})
    result = cw.audit(cw.fit("y ~ x", data), null_value=0.7)
    shifted = cw.audit(cw.fit("I(y - 0.7 * x) ~ x", data))
    close(result["estimate"], shifted["estimate"] + 0.7, 1e-10)
    for column in ("p_value", "sign_size", "sign_bound", "significance_size", "se_jackknife"):
        close(result[column], shifted[column], 1e-8)
    assert abs(result["p_fragility"][0] - shifted["p_fragility"][0]) < 0.25
    for text in (words(result), result.to_html()):
        assert "against 0.7" in text
        assert "takes it across 0.7" in text
        assert "its sign" not in text.replace("its significance", "")


def test_a_ratio_says_what_it_is_tested_against():
    fit = cw.fit("yi ~ 1", r_data("bcg"), variances="vi")
    ratio = cw.contrast("exp(Intercept)", name="risk ratio")
    text = words(cw.audit(fit, targets=ratio))
    assert "against 0)" in text
    assert "give null_value=1" in text
    assert "null_value" not in words(cw.audit(fit, targets=ratio, null_value=1))


def test_an_effect_is_audited_as_its_refits_give_it():
    data, target = r_data("mtcars"), cw.effect("wt")
    result = cw.audit(cw.fit("mpg ~ wt * hp", data), targets=target)
    rest = data.drop(result.overturns["slope of wt", "sign"].labels)
    assert (
        result["estimate"][0] < 0 < cw.estimate(cw.fit("mpg ~ wt * hp", rest), target)["estimate"]
    )
    rest = cw.estimate(cw.fit("mpg ~ wt * hp", data.drop(result["top_unit"][0])), target)
    assert abs(result["estimate_without_top_unit"][0] - rest["estimate"][0]) < 0.05 * result["se"]
    assert "targets=casewise.effect(&#x27;wt&#x27;)" in result.to_html()


@pytest.mark.parametrize("others", ["", " + x"])
def test_an_event_study_of_one_state_claims_no_significant_lag(others):
    data = panel(1)
    data["lag"] = np.where(data.law > 0, data.year, 0)
    data["x"] = np.random.default_rng(1).normal(size=len(data))
    fit = cw.fit(f"y ~ factor(lag){others} | state + year", data, vcov={"CRV1": "state"})
    result = cw.audit(fit)
    assert (result["p_value"] < 0.05).sum() > 1
    assert "rests on State0 alone" in result._finding()[0]
    assert "are significant" not in words(result)
    assert ("1 coefficient with a valid test" in words(result)) == bool(others)
    assert "not valid" in result.to_html()


def test_a_heavy_tail_is_mentioned_where_it_keeps_the_screen_from_flagging():
    result = cw.audit(regression(lambda rng, n: rng.standard_t(2, n), 0, n=1000))
    assert not len(result.flagged_labels)
    assert f"heavy tails, and row {result.screen.top(1).labels[0]} is the most" in words(result)
