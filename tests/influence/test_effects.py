"""Contrasts, effects and predictions: their values, their refusals, and deletion with them."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import close, close_overall, doubts_allowed, r_cases, r_data, shared

import casewise as cw
from casewise.core import expansions
from casewise.core.targets import LinearTarget, bind_one

CARS, BREAKS = r_data("mtcars"), r_data("warpbreaks")
CASES = r_cases("targets")


def line(fit, target):
    result = cw.estimate(fit, target)
    return np.concatenate([result["estimate"], result["se"]])


def ratio(coef):
    return coef[1] / coef[2]


@pytest.mark.parametrize("case", CASES, ids=[case["formula"] for case in CASES])
def test_estimates_and_errors_equal_those_of_emmeans_and_marginaleffects(case):
    fit = cw.fit(case["formula"], r_data(case["data"]), **(case["options"] or {}))
    for asked in case["targets"]:
        options = {"at": asked["at"] or None, "scale": asked["scale"], "over": asked["over"]}
        variable = asked["variable"]
        target = cw.effect(variable, **options) if variable else cw.prediction(**options)
        result = cw.estimate(fit, target)
        gaps = np.abs(result["estimate"] - asked["estimate"]) / asked["se"]
        assert gaps.max() < 1e-4, target
        np.testing.assert_allclose(result["se"], asked["se"], 1e-4, err_msg=repr(target))


def test_three_patients_end_the_antidepressant_trial():
    formula = "CHANGE ~ BASVAL * factor(VISIT) + THERAPY * factor(VISIT)"
    trial = pd.read_csv(shared("antidepressant.csv"))
    fit = cw.fit(formula, trial, correlation="unstructured", groups="PATIENT", times="VISIT")
    target = cw.effect("THERAPY", at={"VISIT": 7, "THERAPY": ["PLACEBO", "DRUG"]})
    assert cw.estimate(fit, target).labels.tolist() == ["THERAPY: DRUG - PLACEBO at VISIT = 7"]
    assert line(fit, target).round(3).tolist() == [-2.802, 1.114]
    assert len(cw.overturn(fit, target, goal="significance")) == 3


def test_every_spelling_of_a_contrast_agrees():
    fit = cw.fit("mpg ~ wt + hp + factor(cyl) * am + I(wt^2)", CARS)
    weights = {"factor(cyl)[T.6]": 2, "factor(cyl)[T.6]:am": -1, "I(wt ** 2)": 0.5}
    vector = np.array([weights.get(name, 0) for name in fit.names])
    texts = ["2*factor(cyl)[T.6] - factor(cyl)[T.6]:am + I(wt ** 2)/2"]
    texts += ["(`I(wt ** 2)` + 4 * `factor(cyl)[T.6]`) / sqrt(4) + -factor(cyl)[T.6]:am"]
    for spec in (weights, pd.Series(weights), vector, *texts, lambda coef: vector @ coef):
        assert isinstance(bind_one(fit, cw.contrast(spec), "target"), LinearTarget)
        close(
            line(fit, cw.contrast(spec)),
            [vector @ fit.coef, (vector @ fit.cov @ vector) ** 0.5],
            1e-9,
        )
    wt, hp = (fit.names.index(name) for name in ("wt", "hp"))
    gradient = np.zeros(len(fit.names))
    gradient[[wt, hp]] = 1 / fit.coef[hp], -fit.coef[wt] / fit.coef[hp] ** 2
    expected = [fit.coef[wt] / fit.coef[hp], (gradient @ fit.cov @ gradient) ** 0.5]
    for spec in ("wt / hp", "exp(log(abs(wt))) * (hp^2)^-0.5", lambda coef: coef[wt] / coef[hp]):
        close(line(fit, cw.contrast(spec)), expected, 1e-7)
    assert not isinstance(bind_one(fit, cw.contrast(lambda b: abs(b[0])), "target"), LinearTarget)


@pytest.mark.parametrize(
    ("target", "is_linear"),
    [
        (cw.effect("am"), False),
        (cw.effect("am", at={"wt": 3}), True),
        (cw.effect("am", over="levels"), False),
        (cw.effect("wt", over="levels"), True),
        (cw.effect("hp"), True),
        (cw.effect("qsec"), True),
        (cw.effect("cyl", at={"cyl": [4, 8]}), True),
        (cw.prediction(at={"wt": 3, "hp": 99, "qsec": 18}, over="levels"), True),
        (cw.prediction(), False),
    ],
    ids=repr,
)
def test_a_fixed_combination_is_linear(target, is_linear):
    fit = cw.fit("mpg ~ wt * am + hp + scale(qsec) + factor(cyl)", CARS)
    assert isinstance(bind_one(fit, target, "target"), LinearTarget) == is_linear


def test_a_slope_is_right_over_many_orders_of_magnitude_and_at_a_corner():
    rng = np.random.default_rng(0)
    x, z = np.exp(rng.normal(0, 4, 200)), rng.integers(-3, 4, 200)
    fit = cw.fit("y ~ log(x) + pmax(z, 0)", {"x": x, "z": z, "y": rng.normal(size=200)})
    expected = fit.coef[1:] * [np.mean(1 / x), np.mean((1 + np.sign(z)) / 2)]
    close(cw.estimate(fit, [cw.effect("x"), cw.effect("z")])["estimate"], expected, 1e-6)


TARGETS = [
    cw.effect("wt"),
    cw.effect("am"),
    cw.effect("am", scale="link"),
    cw.effect("wt", over="levels"),
    cw.prediction(at={"wt": 3}),
    cw.prediction(at={"wt": 3}, over="levels"),
    cw.contrast("am / wt"),
    cw.contrast(ratio),
]


@pytest.mark.parametrize("target", TARGETS, ids=repr)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_deletion_equals_the_analysis_run_again(target, family):
    table = CARS.assign(wt=CARS.wt.mask(CARS.index == 3), batch=np.arange(32) // 4)
    fit = cw.fit("carb ~ wt * am", table, family=family)
    full = line(fit, target)
    rests = (table[table.batch != batch] for batch in range(8))
    again = [line(cw.fit("carb ~ wt * am", rest, family=family), target)[0] for rest in rests]
    result = pickle.loads(
        pickle.dumps(cw.deletion(fit, by="batch", contrasts=target, method="refit"))
    )
    close(result["target_without"], again, 1e-6)
    close_overall(result["target_change"], full[0] - np.array(again), 1e-6)
    close(result["cd"], (result["target_change"] / full[1]) ** 2, 1e-6)
    close(
        cw.leave_one_out(fit, pickle.loads(pickle.dumps(target)), by="batch")["estimate"],
        again,
        1e-6,
    )
    assert cw.estimate(fit, target).labels[0] in " ".join(str(result).split())


@pytest.mark.parametrize("target", TARGETS, ids=repr)
def test_the_expansion_agrees_with_exact_evaluation(target, monkeypatch):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"wt": rng.standard_t(3, 600) + 3, "am": rng.integers(0, 2, 600)})
    table["y"] = rng.logistic(table.wt + table.am - 3.5) > 0
    fit = cw.fit("y ~ wt * am", table, family="binomial")
    exact = cw.deletion(fit, contrasts=target)["target_change"]
    monkeypatch.setattr(expansions, "AFFORDABLE", 0)
    close_overall(cw.deletion(fit, contrasts=target)["target_change"], exact, 1e-5)
    if target is TARGETS[-1]:  # its denominator is near 0, where only the exact values will do
        return
    monkeypatch.setattr(expansions, "TOLERANCE", np.inf)  # so that few units are evaluated exactly
    close_overall(cw.deletion(fit, contrasts=target)["target_change"], exact, 1e-3)


def test_a_unit_that_takes_its_own_dummy_leaves_an_average_estimable():
    formula, target = "carb ~ wt + factor(gear)", cw.effect("wt")
    fit = cw.fit(formula, CARS, family="poisson")
    rests = (CARS[CARS.gear != gear] for gear in cw.deletion(fit, by="gear").labels)
    again = [line(cw.fit(formula, rest, family="poisson"), target)[0] for rest in rests]
    close(
        cw.deletion(fit, by="gear", contrasts=target, method="refit")["target_without"], again, 1e-6
    )
    over_levels = cw.deletion(fit, by="gear", contrasts=cw.effect("wt", over="levels"))
    assert set(over_levels["status"]) == {"not estimable"}


def test_several_targets_are_measured_together():
    fit = cw.fit("breaks ~ wool * tension", BREAKS.drop([0, 1, 30]))
    joint = cw.deletion(fit, contrasts=cw.effect("tension"))
    names = cw.estimate(fit, cw.effect("tension")).labels
    changes = np.column_stack([joint[f"target_change[{name}]"] for name in names])
    gradients = np.array([t.at(fit.coef, None)[1] for t in cw.effect("tension")._bind(fit)])
    inverse = np.linalg.inv(gradients @ fit.cov @ gradients.T)
    close(joint["cd"], np.einsum("ij,jk,ik->i", changes, inverse, changes), 1e-8)


def test_screen_and_search_take_the_gradient():
    fit, target = cw.fit("mpg ~ wt + hp", CARS), cw.contrast("wt / hp")
    gradient = [0, 1 / fit.coef[2], -fit.coef[1] / fit.coef[2] ** 2]
    for call in (
        lambda c: cw.screen(fit, contrasts=c, rng=0),
        lambda c: cw.search(fit, 2, contrasts=c),
    ):
        result = pickle.loads(pickle.dumps(call(target)))
        close(result["cd"], call(gradient)["cd"], 1e-9)
        assert "wt / hp" in str(result)


@pytest.mark.parametrize("how", ["term", "text", "array"])
def test_predictions_equal_statsmodels_however_the_offset_is_given(how):
    formula, offset = "carb ~ C(cyl) + center(hp) * am + np.log(wt)", np.log(CARS.qsec)
    theirs = smf.glm(formula, CARS, family=sm.families.Poisson(), offset=offset).fit(tol=1e-12)
    options = {"term": {}, "text": {"offset": "log(qsec)"}, "array": {"offset": offset}}[how]
    fit = cw.fit(
        formula + " + offset(log(qsec))" * (how == "term"), CARS, family="poisson", **options
    )
    taken_over, some = cw.from_statsmodels(theirs), CARS.drop(columns="carb")[:3]
    for each in (fit, pickle.loads(pickle.dumps(taken_over))):
        close(each.predict(), theirs.fittedvalues, 1e-7)
        table = (some, {"offset": offset[:3]}) if how == "array" or each is not fit else some
        close(each.predict(table, scale="link"), np.log(theirs.fittedvalues[:3]), 1e-7)
    for target in (cw.effect("cyl"), cw.effect("hp")):
        close(line(taken_over, target), line(fit, target), 1e-6)


def test_predictions_of_other_kinds_of_fit():
    X, fit = np.column_stack([np.ones(32), CARS.wt]), cw.fit("am ~ wt", CARS, family="binomial")
    close(cw.fit_glm(CARS.am, X, "binomial").predict(X), fit.predict(), 1e-8)
    on_dask = cw.fit("am ~ wt", dd.from_pandas(CARS, npartitions=2), family="binomial")
    close(on_dask.predict(CARS), fit.predict(), 1e-6)
    close(line(on_dask, cw.contrast("exp(wt)")), line(fit, cw.contrast("exp(wt)")), 1e-6)
    with pytest.raises(cw.InputError, match="Dask"):
        cw.estimate(on_dask, cw.effect("wt"))
    ordinal = cw.fit("rating ~ temp + contact", r_data("wine"), family="ordinal")
    close(ordinal.predict().mean(axis=0), cw.estimate(ordinal, cw.prediction())["estimate"], 1e-9)


def test_a_row_with_no_prediction_is_nan_and_says_why():
    with doubts_allowed():
        fit = cw.fit("breaks ~ wool * tension", BREAKS.query("wool == 'A' or tension != 'M'"))
    assert np.isnan(fit.predict({"wool": ["A", None], "tension": ["L", "L"]})).tolist() == [0, 1]
    with pytest.warns(cw.FitWarning, match="NaN for 2 rows, starting at row 1"):
        values = fit.predict({"wool": ["A", "C", "B"], "tension": ["M", "L", "M"]})
    close(values, [24, np.nan, np.nan], 1e-9)
    close(line(fit, cw.effect("wool", at={"tension": "L"}))[0], -49 / 3, 1e-9)
    for over in ("rows", "levels"):
        with pytest.raises(cw.InputError, match="cannot be estimated"):
            cw.estimate(fit, cw.effect("wool", over=over))


@pytest.mark.parametrize(
    ("formula", "target", "message"),
    [
        ("mpg ~ wt", cw.effect("Wt"), "Did you mean 'wt'"),
        ("mpg ~ wt", cw.effect("wt", at={"hp": 100}), "at names 'hp'"),
        ("mpg ~ wt", cw.prediction(at={"wt": "heavy"}), "holds numbers"),
        ("mpg ~ wt", cw.prediction(at={"wt": np.nan}), "finite"),
        ("mpg ~ wt", cw.effect("wt", at={"wt": [3, 3]}), "twice"),
        ("mpg ~ factor(cyl)", cw.prediction(at={"cyl": 5}), "levels are '4', '6', '8'"),
        ("mpg ~ factor(cyl)", cw.effect("cyl", at={"cyl": 4}), "two values"),
        ("mpg ~ I(hp > 110)", cw.effect("hp"), "no slope in 'hp' at 110"),
        ("mpg ~ I(hp > 111)", cw.effect("hp"), "two values"),
        ("mpg ~ wt | cyl", cw.prediction(), "Absorbed effects"),
        ("mpg ~ wt:cyl | cyl", cw.effect("cyl"), "effect names 'cyl'"),
        ("Surv(qsec, am) ~ wt", cw.effect("wt"), "scale='link'"),
        ("mpg ~ wt", cw.contrast("log(wt)"), "no finite value"),
        ("mpg ~ wt", cw.contrast("wtt * 2"), "Did you mean 'wt'"),
        ("mpg ~ wt", cw.contrast("print(wt)"), "neither"),
        ("mpg ~ wt", cw.contrast("wt - wt"), "whatever the coefficients"),
        ("mpg ~ wt", cw.contrast([1, 2, 3]), "3 weights"),
        ("mpg ~ wt", cw.contrast(ratio), "IndexError"),
    ],
)
def test_refusals(formula, target, message):
    with pytest.raises(cw.InputError, match=message):
        cw.estimate(cw.fit(formula, CARS), target)


def test_a_value_outside_the_data_warns():
    with pytest.warns(cw.FitWarning, match="wt to 9, outside .* 1.513 to 5.424"):
        cw.estimate(cw.fit("mpg ~ wt", CARS), cw.prediction(at={"wt": 9}))
