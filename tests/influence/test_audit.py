import html
import json
import pickle
import time

import numpy as np
import pandas as pd
import pytest
from support import close, study

import casewise as cw
from casewise._runtime import Job
from casewise.influence.overturning import chance
from casewise.influence.overturning.regression import regression_of
from influence.findings import awkward, coefficient_test, fitted

FORMULA, OIL = "infant ~ log(income) + oil", "oil[T.yes]"


@pytest.fixture(scope="module")
def countries():
    return pd.DataFrame(cw.datasets.infant_mortality()).set_index("country")


def words(result):
    return " ".join(str(result).split())


def test_every_number_is_that_of_a_refit(countries):
    result = cw.audit(cw.fit(FORMULA, countries))
    line, used = result.to_pandas().loc[OIL], countries.dropna().index

    def without(labels):
        return cw.fit(FORMULA, countries.drop(labels)).coef[2]

    assert result.labels.tolist() == ["log(income)", OIL]
    assert result.flagged_labels.tolist() == ["Saudi.Arabia", "Libya", "Afganistan", "Zambia"]
    close(line.estimate_without_flagged, without(result.flagged_labels), 1e-10)
    changes = pd.Series({name: without(name) for name in used}) - line.estimate
    assert line.top_unit == changes.abs().idxmax() == "Saudi.Arabia"
    close(line.estimate_without_top_unit, without("Saudi.Arabia"), 1e-10)
    close(line.se_jackknife**2, 100 / 101 * (changes**2).sum(), 1e-10)
    assert without(result.overturns[OIL, "sign"].labels) < 0
    assert line["sign_size":"significance_bound"].tolist() == [2, 2, 1, 1]
    assert line.p_fragility == 0.001
    assert result.skipped == ()
    for text in (
        "4 of 101 countries stand apart",
        "Removing 1 of 101 countries (Saudi.Arabia) ends its significance, and removing 2 of 101",
        "A fragile finding is not a false one",
    ):
        assert text in words(result)


def test_a_clustered_fit_is_tested_and_jackknifed_by_its_clusters():
    data = pd.DataFrame(cw.datasets.cigarettes())
    formula = "log(packs) ~ log(price) + log(income) | state + year"
    fit, jackknife = (cw.fit(formula, data, vcov={kind: "state"}) for kind in ("CRV1", "CRV3"))
    for by in (None, "state"):
        result = cw.audit(fit, by=by)
        close([result["se"], result["se_jackknife"]], [fit.se, jackknife.se], 1e-9)
        found = cw.overturn(fit, "log(price)", goal="significance", by=by)
        assert result["significance_size"][0] == found.size
        close(result["p_value"][0], found._about.facts["start"]["p_value"], 1e-9)


def test_which_coefficients_it_takes():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=90), "x": rng.normal(size=90), "many": np.arange(90) % 9}
    data |= {"few": np.array(["a", "b", "c"])[np.arange(90) // 30], "twice": 2 * data["x"]}
    with pytest.warns(cw.FitWarning, match="Aliased"):
        fit = cw.fit("y ~ x + twice + few + factor(many)", data)
    result = cw.audit(fit)
    assert sorted(result.labels) == ["few[T.b]", "few[T.c]", "x"]
    assert "Not audited by default: factor(many)[T.1]" in words(result)
    assert cw.audit(fit, coefficients=["x", "Intercept", "x"]).labels.tolist() == ["x", "Intercept"]
    X = np.column_stack([data["x"], np.ones(90)])
    assert cw.audit(cw.fit_linear(data["y"], X)).labels.tolist() == ["x0"]
    assert cw.audit(cw.fit("y ~ 1", data)).labels.tolist() == ["Intercept"]
    for bad, message in (
        ("z", "not a coefficient"),
        ("twice", "aliased"),
        ([], "empty"),
        (1, "names"),
    ):
        with pytest.raises(cw.InputError, match=message):
            cw.audit(fit, coefficients=bad)
    for options in ({"by": "nothing"}, {"alpha": 2}, {"time_limit": -1}, {"rng": "a"}):
        with pytest.raises(cw.InputError, match=next(iter(options))):
            cw.audit(fit, **options)


def test_with_no_time_it_returns_the_estimates_and_says_what_is_missing(countries):
    result = cw.audit(fit := cw.fit(FORMULA, countries), time_limit=1e-9)
    close(result["estimate"], fit.coef[1:], 0)
    assert (result.screen, result.overturns) == (None, {})
    assert all("time ran out" in line for line in result.skipped)
    assert "the units that stand apart" in words(result)
    assert json.loads(result.to_json())["flagged_labels"] is None
    assert "time ran out" in result.to_html()
    assert len(cw.screen(fit, rng=0).flagged())  # no deadline is left behind


def test_a_step_that_runs_out_of_time_leaves_the_rest_theirs(countries, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def endless(*_, **__):
        with Job() as job:
            while True:
                clock[0] += 1
                job.report("screening", 0)

    monkeypatch.setattr("casewise.api.audit_screen.screen", endless)
    result = cw.audit(cw.fit(FORMULA, countries), time_limit=60)
    assert clock[0] == 31
    assert result.skipped == ("Skipped, as time ran out: the units that stand apart.",)
    assert result["sign_size"][1] == 2


def test_a_coefficient_that_one_row_alone_informs():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(40), rng.normal(size=40), np.arange(40) == 7])
    result = cw.audit(cw.fit_linear(rng.normal(size=40), X))
    assert result["top_unit"][1] == 7
    assert np.isnan(result["se_jackknife"]).tolist() == [False, True]
    assert "row 7 alone informs it" in " ".join(result.skipped)
    assert "rests on row 7 alone" in words(result)


def test_a_perfect_fit_is_skipped():
    with pytest.warns(cw.FitWarning, match="perfect"):
        fit = cw.fit("y ~ x", {"y": np.arange(9.0), "x": np.arange(9.0)})
    assert all("the fit is perfect" in line for line in cw.audit(fit).skipped)


def test_json_and_a_pickle_hold_the_sets(countries):
    result = cw.audit(cw.fit(FORMULA, countries))
    document = json.loads(result.to_json(), parse_constant=pytest.fail)
    assert (document["kind"], document["verdict"]) == ("audit", "wrong model")
    assert document["flagged_labels"] == result.flagged_labels.tolist()
    assert document["sets"][OIL] == {
        "sign": ["Saudi.Arabia", "Libya"],
        "significance": ["Saudi.Arabia"],
    }
    assert document["columns"]["top_unit"] == ["Saudi.Arabia"] * 2
    again = pickle.loads(pickle.dumps(result))
    assert (str(again), again.to_json()) == (str(result), result.to_json())
    assert again.overturns[OIL, "sign"].lower_bound == 2


def test_the_report_has_the_verdict_first_and_names_stay_text(countries):
    name = "<script>alert(1)</script> & $x^$"
    data = countries.rename(index={"Libya": name}).replace({"oil": {"yes": "y<b>"}})
    page = cw.audit(cw.fit(FORMULA, data.rename_axis("<i>"))).to_html()
    assert not any(tag in page for tag in ("<script", "y<b>", "<i>", "http:", "https:"))
    assert html.escape(name) in page
    titles = ["Verdict", "Coefficients", "Pictures", "Methods", "How to repeat this"]
    places = [page.index(f"<h2>{title}</h2>") for title in titles]
    assert places == sorted(places)


@pytest.mark.parametrize("seed", range(30))
def test_replicates_have_the_law_of_normal_residuals(seed):
    """A unit's score then has the variance z'(I - H)z over the degrees of freedom."""
    finding = awkward(seed, plain_errors=True)
    test = coefficient_test(*fitted(finding), "sign")
    regression, df = (
        regression_of(test.model, test.members, 0, test.job).reduced,
        test.model.scale.df,
    )
    draws = chance._residuals(regression, df, np.random.default_rng(seed))
    scores = np.array([regression.by_unit(regression.pair[0] * next(draws)) for _ in range(4000)])
    dummies = [np.eye(own.max() + 1)[own] for own in finding.factors]
    X = np.hstack([finding.X, *dummies]) * np.sqrt(finding.weights)[:, None]
    pulls = np.linalg.pinv(X, rtol=1e-10)[0]
    parts = pulls[:, None] * np.eye(regression.units)[finding.units] / np.linalg.norm(pulls)
    expected = ((parts - X @ np.linalg.lstsq(X, parts, 1e-10)[0]) ** 2).sum(axis=0) / df
    np.testing.assert_allclose((scores**2).mean(axis=0), expected, 0.1, 1e-12)


def p_fragility(fit, seed):
    model = fit._model
    members = coefficient_test(fit, None, "sign").members
    regression = regression_of(model, members, 1, Job(1))
    return chance.chance_p_value(regression, model.scale.df, np.random.default_rng(seed), Job(1))


def test_the_test_of_fragility_holds_its_level_and_finds_a_planted_set(monkeypatch):
    monkeypatch.setattr(chance, "most_replicates", lambda _: 99)
    clean, planted = [], []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        X = np.column_stack([np.ones(400), rng.standard_t(4, (400, 2))])
        clean.append(p_fragility(cw.fit_linear(0.08 * X[:, 1] + rng.normal(size=400), X), seed))
        if seed < 20:
            y = rng.normal(size=400)
            y[np.argsort(X[:, 1])[-12:-6]] += 7
            planted.append(p_fragility(cw.fit_linear(y, X), seed))
    assert 0.02 <= np.mean(np.array(clean) <= 0.05) <= 0.08
    assert 0.42 < np.mean(np.array(clean) <= 0.5) < 0.58
    assert np.mean(np.array(planted) <= 0.05) > 0.8


def test_one_seed_gives_one_audit_on_any_threads():
    data = study(1, clusters=40, sizes=(3, 6))
    fit = cw.fit_mixed(data.y, data.X, data.groups)
    assert cw.audit(fit, threads=1).to_json() == cw.audit(fit, threads=2).to_json()


def test_a_large_sample_whose_replicates_go_in_batches():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 4))
    result = cw.audit(
        cw.fit_linear(0.01 * X[:, 1] + rng.normal(size=100_000), X), coefficients="x1"
    )
    assert result["sign_size"][0] > 100
    assert (result.skipped, result["p_fragility"][0] > 0.01) == ((), True)


def test_scores_with_no_estimates():
    scores = np.random.default_rng(0).normal(size=(50, 2))
    result = cw.audit(cw.from_scores(scores - scores.mean(axis=0), np.tile(np.eye(2), (50, 1, 1))))
    assert (
        result["top_unit"].tolist() == np.abs(scores - scores.mean(axis=0)).argmax(axis=0).tolist()
    )
    assert "the fit was given none: the estimates" in words(result)
    assert "Skipped" in result.to_html()


def test_rows_with_no_label_are_named_first(countries):
    fit, by = cw.fit(FORMULA, countries), countries.index.where(countries.oil == "no").tolist()
    result = cw.audit(fit, by=by)
    assert result._finding()[0].startswith("No label is given for 8 rows")
    assert np.isnan(result["se_jackknife"]).all()
    assert "No label is given for 8 rows" in words(cw.overturn(fit, OIL, by=by))


def test_a_trivial_bound_is_explained(countries):
    fit = cw.fit("I(infant > 60) ~ log(income)", countries, family="binomial", link="probit")
    result = cw.audit(fit)
    assert "at most" in words(result)
    text = result.to_html()
    assert "trivial, or come from trying each set, as the model is not least squares" in text
    assert "casewise.audit(fit, by=None, coefficients=None, alpha=0.05" in text


@pytest.mark.parametrize("formula", ["y ~ x + factor(id):t | id", "y ~ x + factor(id) * t"])
def test_units_with_trends_of_their_own_are_screened_for_the_other_coefficients(formula):
    rng, ids, t = np.random.default_rng(0), np.repeat(np.arange(15), 7), np.tile(np.arange(7), 15)
    x = rng.standard_normal(105)
    y = x * np.where(ids == 6, -5, 1) + rng.standard_normal(15)[ids] * t + rng.standard_normal(105)
    fit = cw.fit(formula, pd.DataFrame({"y": y, "x": x, "id": ids, "t": t}))
    expected = cw.screen(fit, by="id", contrasts="x", null="robust", rng=0)
    for asked in (["x"], ["x", fit.names[-1]]):
        result = cw.audit(fit, by="id", coefficients=asked)
        assert result.flagged_labels.tolist() == [6]
        close(result.screen["p_value"], expected["p_value"], 1e-12)
        assert "The screen measures only x," in " ".join(repr(result).split())


@pytest.mark.filterwarnings("ignore::casewise.FitWarning")
@pytest.mark.parametrize(("events", "reason"), [(0, "is infinite"), (1, "no finite estimate")])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + rare", {"family": "binomial"}),
        ("y ~ x + rare", {"family": "poisson", "vcov": {"CRV3": "g"}}),
        ("Surv(t, y) ~ x + rare", {}),
        ("Surv(t, y) ~ x + rare + cluster(g)", {}),
    ],
)
def test_an_infinite_coefficient_has_no_jackknife_error(formula, options, events, reason):
    rng, rows = np.random.default_rng(1), np.arange(60)
    data = {"x": rng.standard_normal(60), "t": rng.exponential(size=60), "g": rows % 10}
    data |= {"rare": (rows < 8) * 1.0, "y": np.where(rows < 8, rows < events, rng.random(60) < 0.6)}
    fit = cw.fit(formula, data, **options)
    result = cw.audit(fit, coefficients=["x", "rare"])
    assert np.isnan(result["se_jackknife"]).tolist() == [False, True]
    assert any(reason in line and "jackknife" in line for line in result.skipped)
    assert np.isnan(fit.se[-2:]).tolist() == [False, fit.vcov is not None and not events]
    assert ("'rare' is infinite, or" in " ".join(fit.notes)) == np.isnan(fit.se[-1])
