"""Multinomial, zero-inflated and parametric survival models, against R and on awkward input."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import close, close_overall, doubts_allowed, r_cases, r_data

import casewise as cw
from casewise.cli import main
from casewise.reference import generalised
from casewise.reference import likelihoods as reference

ARTICLES, VETERAN, CARS = (r_data(name) for name in ("bioChemists", "veteran", "mtcars"))
CASES = r_cases("likelihoods")
FAILURES = ("weibull", "lognormal", "loglogistic")


def on_cases(cases):
    ids = [f"{case['options']['family']} {place}" for place, case in enumerate(cases)]
    return pytest.mark.parametrize("case", cases, ids=ids)


def fit_of(case):
    options = {name: value or None for name, value in case["options"].items()}
    return cw.fit(case["formula"], r_data(case["data"]), **options)


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "g": np.arange(n) // 4})
    time, end = np.exp(0.4 * data.x) * rng.weibull(1.6, n), rng.exponential(2.5, n)
    counted, means = rng.random(n) > special.expit(0.5 * data.z - 0.7), np.exp(1.3 + 0.4 * data.x)
    return data.assign(
        choice=(np.outer(data.x, [0, 0.6, -0.6]) + rng.gumbel(size=(n, 3))).argmax(axis=1),
        plain=rng.poisson(means) * counted,
        spread=rng.poisson(means * rng.gamma(2, 0.5, n)) * counted,
        time=np.minimum(time, end),
        died=time < end,
    )


MODELS = {
    "multinomial": ("choice ~ x + z", {"family": "multinomial"}),
    "poisson": ("plain ~ x + z", {"family": "poisson", "zero": "~ z"}),
    "negative_binomial": ("spread ~ x + z", {"family": "negative_binomial", "zero": "~ z"}),
    "weibull": ("Surv(time, died) ~ x + z", {"family": "weibull"}),
}


def fitted(name, data, **more):
    formula, options = MODELS[name]
    return cw.fit(more.pop("formula", formula), data, **options | more)


@on_cases(CASES)
def test_the_fit_its_refits_and_its_predictions_equal_rs(case):
    fit, by = fit_of(case), case["by"] or None
    # multinom and zeroinfl stop by BFGS, and zeroinfl's errors come from differences.
    rtol = 1e-9 if case["formula"].startswith("Surv") else 1e-5
    assert (fit.converged, fit.notes) == (True, ())
    close_overall((fit.coef - case["coef"]) / fit.se + 1, np.ones(len(fit.coef)), rtol)
    close([*fit.se, fit.loglik], [*case["se"], case["loglik"]], rtol)
    close_overall(fit.predict(r_data(case["data"])[:5]), case["predicted"], rtol)
    for name in (fit.names[0], fit.names[-1]):
        result, place = cw.leave_one_out(fit, name, by=by), fit.names.index(name)
        lines = [result.labels.tolist().index(unit) for unit in case["deleted"]]
        coef, se = ([refit[part][place] for refit in case["refits"]] for part in ("coef", "se"))
        # Refits of many units come from an expansion, which is held to 1e-6 errors.
        close_overall((result["estimate"][lines] - coef) / se + 1, np.ones(3), max(rtol, 1e-6))
        close(result["se"][lines], se, max(rtol, 1e-6))


@on_cases([case for case in CASES if case["effect"]])
def test_effects_equal_rs(case):
    result = cw.estimate(fit_of(case), cw.effect(case["effect"]))
    close_overall(result["estimate"], case["effects"]["estimate"], 1e-4)
    close(result["se"], case["effects"]["se"], 1e-3)  # its derivatives are numerical, twice over


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("over", ["rows", "levels"])
def test_an_effect_without_each_row_is_a_real_refit(name, over, monkeypatch):
    monkeypatch.setattr("casewise.core.expansions.AFFORDABLE", 0)  # which calls for the Hessian
    data = sample(400)
    targets = [cw.effect("z", over=over), cw.prediction(at={"x": 1}, over=over)]
    if name == "multinomial":
        targets = [cw.effect("z", over=over, outcome="0"), cw.prediction(over=over, outcome="2")]
    for target in targets:
        result = cw.leave_one_out(fitted(name, data), target, by="g")
        for line in (0, 57):
            expected = cw.estimate(fitted(name, data[data.g != line]), target)
            assert (
                abs(result["estimate"][line] - expected["estimate"][0]) < 1e-4 * expected["se"][0]
            )
            close(result["se"][line], expected["se"][0], 1e-3)


def test_the_link_scale_has_a_target_for_each_level_and_leaves_out_the_zeros():
    data = sample(300)
    choices, counts = fitted("multinomial", data), fitted("poisson", data)
    result = cw.estimate(choices, cw.effect("x", scale="link"))
    assert result.labels.tolist() == [f"slope of x (link scale) for {level}" for level in "12"]
    close(result["estimate"], choices.coef[[1, 4]], 1e-8)
    X = np.column_stack([np.ones(300), data.x, data.z])
    close(choices.predict(scale="link"), X @ choices.coef.reshape(2, 3).T, 1e-12)
    close(counts.predict(scale="link"), X @ counts.coef[:3], 1e-12)
    close(cw.estimate(counts, cw.effect("z", scale="link"))["estimate"], counts.coef[[2]], 1e-8)


def test_two_levels_are_a_logistic_model():
    ours = cw.fit("am ~ wt", CARS, family="multinomial", vcov="HC1")
    theirs = cw.fit("am ~ wt", CARS, family="binomial", vcov="HC1")
    close([*ours.coef, *ours.se], [*theirs.coef, *theirs.se], 1e-8)
    close_overall(cw.deletion(ours)["cd"], cw.deletion(theirs)["cd"], 1e-8)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
def test_a_zero_inflated_rows_leverage_is_by_its_expected_information(name):
    fit, counts = fitted(name, data := sample(300)), np.arange(400.0)
    leverages, X = cw.deletion(fit)["leverage"], np.column_stack([np.ones(300), data.x, data.z])
    for row in (0, 1, data.x.idxmin(), data.x.idxmax()):

        def logliks(coef, row=row):
            with np.errstate(divide="ignore"):
                each = reference.zero_inflated(coef, counts, X[[row]], X[[row]][:, ::2], 0)
            return np.maximum(each, -700)

        steps = 1e-5 * np.eye(len(fit.coef))
        scores = np.array([logliks(fit.coef + h) - logliks(fit.coef - h) for h in steps]) / 2e-5
        expected = np.trace(fit.cov @ (scores * np.exp(logliks(fit.coef)) @ scores.T))
        close(leverages[row], expected, 1e-7 if name == "poisson" else 0.03)


@pytest.mark.parametrize("family", FAILURES)
def test_a_times_leverage_is_by_the_parameters_in_which_the_likelihood_is_concave(family):
    fit = cw.fit("Surv(time, status) ~ I(karno / 50)", VETERAN, family=family)
    time, latest = VETERAN.time.values, np.where(VETERAN.status, VETERAN.time, np.inf)

    def information(rows):
        def loglik(point):
            centres = (point[0] + point[1] * VETERAN.karno.values / 50) / point[2]
            return reference.failure_times(family, centres, 1 / point[2], time, latest)[rows].sum()

        return generalised.derivatives(loglik, np.append(fit.coef[:2], 1) / np.exp(fit.coef[2]))[1]

    leverages, rows = cw.deletion(fit)["leverage"], [0, 9, 69, 76]
    whole = information(slice(None))
    close(leverages[rows], [np.trace(np.linalg.solve(whole, information([k]))) for k in rows], 1e-4)
    close(leverages.sum(), 3, 1e-9)


@pytest.mark.parametrize("name", ["multinomial", "poisson", "negative_binomial"])
def test_responses_are_drawn_with_the_models_chances(name):
    fit = fitted(name, data := sample(200))
    model, X = fit._model, np.column_stack([np.ones(200), data.x, data.z])
    drawn = model.equations.quantiles(
        model.coef, model.rows, np.tile(np.arange(0.5, 1e4) / 1e4, (200, 1))
    )
    for y in range(3 if name == "multinomial" else 12):
        if name == "multinomial":
            expected = reference.level_chances(fit.coef, X)[:, y]
        else:
            expected = np.exp(reference.zero_inflated(fit.coef, y, X, X[:, ::2], 0))
        assert np.abs((drawn == y).mean(axis=1) - expected).max() < 2e-4


@pytest.mark.parametrize(("mean", "shape"), [(2000, np.inf), (1e12, np.inf), (60, 2), (1e5, 0.7)])
def test_a_wide_count_is_drawn_nearly_from_its_law(mean, shape):
    from casewise.models.zero_inflated import _count_quantiles

    chances = np.linspace(0.02, 0.999, 50)
    drawn = _count_quantiles(chances[None], np.array([float(mean)]), shape)[0]
    law = stats.poisson(mean) if np.isinf(shape) else stats.nbinom(shape, shape / (shape + mean))
    law = stats.norm(mean, mean**0.5) if mean > 1e9 else law
    assert np.abs(law.cdf(drawn) - chances).max() < 0.015


def test_a_drawn_time_keeps_its_rows_censoring():
    model = fitted("weibull", data := sample(500))._model
    chances = np.random.default_rng(0).random((500, 2000))
    lower, upper = np.exp(model.equations.quantiles(model.coef, model.rows, chances)).T
    is_censored, time = np.isinf(upper), data.time.to_numpy()
    assert (lower <= time * (1 + 1e-12))[:, ~data.died].all()
    assert (lower >= time * (1 - 1e-12))[is_censored].all()
    scales = np.exp(model.coef[:3] @ [np.ones(500), data.x, data.z])
    survival = np.exp(-((time / scales) ** np.exp(-model.coef[3])))
    assert np.abs((lower >= time * (1 - 1e-12)).mean(axis=0) - survival).max() < 0.05
    close(is_censored.mean(), 1 - data.died.mean(), 0.1)


@pytest.mark.parametrize("name", MODELS)
def test_p_values_hold_their_level_under_the_model(name):
    fit = fitted(name, sample(3000))
    rows, groups = (cw.screen(fit, by=by, replicates=0, rng=0) for by in (None, "g"))
    assert stats.kstest(groups["p_value"], "uniform").statistic < 0.07
    assert np.mean(rows["p_value"] <= 0.05) < 0.06
    assert not groups["flagged"].any()


def test_a_weibull_fit_converges_from_a_start_where_its_likelihood_is_nearly_straight():
    for seed in range(40):
        assert fitted("weibull", sample(300, seed)).converged


def test_a_miscoded_covariate_of_a_zero_leads_to_no_lower_maximum():
    data = sample(300)
    coded = data.index.isin(data.index[data.plain == 0][:3])
    with doubts_allowed():
        fit = fitted("poisson", data.assign(x=data.x.mask(coded, 9999)))
    assert abs(fit.coef[1] - fitted("poisson", data[~coded]).coef[1]) < 0.1 * fit.se[1]


@pytest.mark.parametrize("name", MODELS)
def test_an_aliased_column_is_left_out(name):
    data, formula = sample(300).assign(twice=lambda rows: 2 * rows.x + 1), MODELS[name][0]
    with pytest.warns(cw.FitWarning, match="Aliased.*twice"):
        fit = fitted(name, data, formula=formula.replace("x + z", "x + twice + z"))
    plain = fitted(name, data)
    close(fit.coef[~np.isnan(fit.coef)], plain.coef, 1e-8)
    close_overall(cw.deletion(fit)["cd"], cw.deletion(plain)["cd"], 1e-7)
    close(fit.predict(), plain.predict(), 1e-8)
    assert cw.screen(fit, new=data[:2].assign(twice=0.0))["status"][0] == "not estimable"
    with pytest.warns(cw.FitWarning, match="needs an aliased coefficient"):
        assert np.isnan(fit.predict(data[:2].assign(twice=0.0))).all()


def test_a_missing_value_in_the_zeros_terms_leaves_its_row_out():
    data = sample(200)
    gaps = data.assign(w=data.z.mask(data.index == 3), kind=np.where(data.g % 2, "odd", "even"))
    fit, rest = (fitted("poisson", rows, zero="~ w + kind") for rows in (gaps, gaps.drop(3)))
    assert fit.names[3:] == ("zero_Intercept", "zero_w", "zero_kind[T.odd]")
    close(fit.coef, rest.coef, 1e-9)
    assert cw.deletion(fit)["status"][3] == "missing"
    again = pickle.loads(pickle.dumps(fit))
    batch = cw.screen(again, new=gaps[:3].assign(kind=["odd", "other", "odd"]), rng=0)
    assert batch["status"].tolist() == ["ok", "new level", "ok"]


def test_a_batch_keeps_the_fits_coding_of_the_status_and_its_strata():
    data = VETERAN.assign(coded=VETERAN.status + 1)
    formula, censored = "Surv(time, {}) ~ karno + strata(celltype)", data[data.status == 0]
    new = censored.assign(celltype=["other", *censored.celltype[1:]])
    plain, coded = (
        cw.screen(cw.fit(formula.format(name), data, family="weibull"), new=new, rng=0)
        for name in ("status", "coded")
    )
    assert coded["status"].tolist() == ["new level"] + ["ok"] * 8
    close(coded["cd"], plain["cd"], 1e-12)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("choice ~ x + rare", {"family": "multinomial"}, "estimate of '2:rare' is infinite"),
        ("factor(choice, levels = 0:3) ~ x", {"family": "multinomial"}, "at '3', so the model"),
        ("choice ~ x", {"family": "multinomial", "weights": "choice < 2"}, "choice at '2'"),
        ("few ~ x", {"family": "poisson", "zero": "~ 1"}, "'zero_Intercept'.*leave out zero="),
        ("plain ~ x", {"family": "poisson", "zero": "~ some"}, "'zero_some'.*fewer terms"),
        ("even ~ 1", {"family": "negative_binomial", "zero": "~ 1"}, "shape.*family='poisson'"),
        ("Surv(time, died) ~ lives", {"family": "weibull"}, "'lives' is infinite.*no events"),
        ("Surv(time, died) ~ lives", {"family": "lognormal"}, "'lives' is infinite.*no events"),
    ],
)
def test_a_doubt_names_its_term(formula, options, message):
    data = sample(300)
    data = data.assign(
        rare=1 * ((data.choice < 2) & (data.g < 10)),
        few=(data.index % 4 + 1) * (data.index > 2),
        some=1 * ((data.plain > 0) & (data.g < 10)),
        even=(data.index % 2 + 4) * (data.g > 20),
        lives=1 * (~data.died & (data.g < 20)),
    )
    with pytest.warns(cw.FitWarning, match=message):
        cw.fit(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x ~ z", {"family": "multinomial"}, "For a continuous response"),
        ("choice ~ x + offset(z)", {"family": "multinomial"}, "offset cannot be used"),
        ("choice ~ x", {"family": "multinomial", "offset": "z"}, "offset cannot be used"),
        ("choice ~ x", {"family": "multinomial", "link": "probit"}, "multinomial link"),
        ("plain ~ x", {"zero": "~ 1"}, "Give family='poisson' or"),
        ("plain ~ x", {"family": "poisson", "zero": 1}, "zero is a int"),
        ("plain ~ x", {"family": "poisson", "zero": "plain ~ z"}, "Give plain terms"),
        ("plain ~ x", {"family": "poisson", "zero": "~ (1 | g)"}, "Give plain terms"),
        ("plain ~ x", {"family": "poisson", "zero": "~ offset(z)"}, "takes no offset"),
        ("plain ~ x", {"family": "poisson", "zero": "~ plain"}, "on both sides"),
        ("plain ~ x | z", {"family": "poisson", "zero": "~ 1"}, "go in zero="),
        ("plain ~ x + (1 | g)", {"family": "poisson", "zero": "~ 1"}, "from_refit"),
        ("I(plain + 1) ~ x", {"family": "poisson", "zero": "~ 1"}, "never 0.*Leave out zero"),
        ("I(plain / 2) ~ x", {"family": "poisson", "zero": "~ 1"}, "at row .*needs a count"),
        ("time ~ x", {"family": "weibull"}, r"needs the response Surv\(time, status\)"),
        ("Surv(time, time + 1, died) ~ x", {"family": "weibull"}, "to fit a Cox model"),
        ("Surv(time * (g > 0), died) ~ x", {"family": "weibull"}, "is 0 at row 0.*above 0"),
        ("Surv(time, g < 0) ~ x", {"family": "weibull"}, "no events"),
        ("Surv(time, choice) ~ x", {"family": "weibull"}, "It must be 0 and 1"),
        ("Surv(time, time / 2, type='interval2') ~ x", {"family": "weibull"}, "before its start"),
        ("Surv(time, time, g, type='interval') ~ x", {"family": "weibull"}, "3 for between"),
        ("Surv(time, died, type='left') ~ x", {}, "Give family='weibull'"),
        ("Surv(time, died) ~ x * strata(died)", {"family": "weibull"}, "in no interaction"),
        ("Surv(time, died) ~ x + strata(g)", {"family": "exponential"}, "which is fixed here"),
        ("Surv(time, died) ~ x", {"family": "exponential", "shape": 2}, "has the shape 1"),
        ("Surv(time, died) ~ x", {"family": "weibull", "ties": "efron"}, "ties cannot be used"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit(formula, sample(300), **options)


def statsmodels_fits():
    data = sample(400).assign(x=lambda rows: rows.x.mask(rows.index == 5))
    data["label"] = np.array(["b", "a", "c"])[data.choice]
    whole, tight = data.dropna(), {"method": "newton", "maxiter": 200, "disp": False}
    X, Z = (sm.add_constant(whole[names]) for names in (["x", "z"], ["z"]))
    rough = {"maxiter": 500, "disp": False, "gtol": 1e-8}
    ordered = OrderedModel(whole.choice, whole[["x", "z"]], distr="probit")
    return [
        (lambda: smf.mnlogit("choice ~ x + z", data).fit(**tight), "multinomial", data, {}),
        (
            lambda: sm.MNLogit(whole.label, X).fit(**tight),
            "multinomial",
            whole,
            {"formula": "label ~ x + z"},
        ),
        (
            lambda: ordered.fit(**tight),
            "multinomial",
            whole,
            {"family": "ordinal", "link": "probit"},
        ),
        (
            lambda: sm.ZeroInflatedPoisson(whole.plain, X, Z, exposure=1 + whole.time).fit(**rough),
            "poisson",
            whole,
            {"offset": "log(1 + time)"},
        ),
        (
            lambda: sm.ZeroInflatedNegativeBinomialP(whole.spread, X, Z).fit(**rough),
            "negative_binomial",
            whole,
            {},
        ),
    ]


@pytest.mark.parametrize(("theirs", "name", "data", "options"), statsmodels_fits())
def test_a_statsmodels_fit_is_taken_over(theirs, name, data, options):
    with np.errstate(all="ignore"):
        results = theirs()
    with doubts_allowed():
        fit, own = cw.from_statsmodels(results), fitted(name, data, **options)
    assert not [note for note in fit.notes if "errors differ" not in note]
    close([*fit.coef, *fit.se, fit.loglik], [*own.coef, *own.se, results.llf], 1e-4)
    found, expected = cw.deletion(fit), cw.deletion(own)
    assert found.labels.tolist() == expected.labels.tolist()
    close_overall(found["cd"], expected["cd"], 1e-7)


def test_another_kind_of_inflation_is_refused():
    data = sample(200)
    results = sm.ZeroInflatedPoisson(data.plain, np.ones(200), inflation="probit").fit(disp=False)
    with pytest.raises(cw.InputError, match="inflation='logit'.*from_refit"):
        cw.from_statsmodels(results)


@pytest.mark.parametrize("name", MODELS)
def test_from_the_shell(name, tmp_path, capsys):
    sample(200).assign(w=lambda rows: rows.z**2).to_csv(tmp_path / "rows.csv", index=False)
    formula, options = MODELS[name]
    options = options | ({"zero": "~ w"} if "zero" in options else {})
    flags = [word for flag, value in options.items() for word in (f"--{flag}", value)]
    assert main(["audit", str(tmp_path / "rows.csv"), formula, "--by", "g", *flags]) == 0
    expected = cw.fit(formula, pd.read_csv(tmp_path / "rows.csv"), **options)
    assert repr(expected).splitlines()[0] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("formula", "options", "line"),
    [
        ("Surv(time, died) ~ x", {"family": "weibull"}, "Scale {e:.4g}, so the shape is {i:.4g}"),
        ("Surv(time, died) ~ x", {"family": "lognormal"}, "Scale {e:.4g}"),
        ("Surv(time, died) ~ x", {"family": "weibull", "shape": 2},
         "Scale fixed at 0.5, so the shape is 2"),
        ("spread ~ x", {"family": "negative_binomial", "zero": "~ z"}, "Shape {e:.4g}"),
        ("spread ~ x", {"family": "negative_binomial", "zero": "~ z", "shape": 1},
         "Shape fixed at 1"),
    ],
)  # fmt: skip
def test_a_scale_or_a_shape_is_printed_as_itself(formula, options, line):
    fit = cw.fit(formula, sample(300), **options)
    assert line.format(e=np.exp(fit.coef[-1]), i=np.exp(-fit.coef[-1])) in str(fit).splitlines()


@pytest.mark.parametrize(
    ("terms", "family"), [("1", "poisson"), ("1", "negative_binomial"), ("kid5 + ment", "poisson")]
)
def test_pscls_bar_gets_a_warning_whose_remedy_works(terms, family):
    with pytest.warns(cw.FitWarning, match=re.escape(f"move it to zero='~ {terms}'")):
        cw.fit(f"art ~ fem + ment | {terms}", ARTICLES, family=family)
    with doubts_allowed():
        fit = cw.fit("art ~ fem + ment", ARTICLES, family=family, zero=f"~ {terms}")
    assert "zero_Intercept" in fit.names


def test_weights_that_may_be_frequencies_get_a_remark():
    data = sample(100)
    for weights, remarked in ((data.g % 3 + 1, True), (data.g % 3 + 0.5, False)):
        summary = str(cw.screen(fitted("multinomial", data, weights=weights), rng=0))
        assert ("If the weights count cases" in summary) == remarked


def test_times_that_cannot_be_drawn_are_screened_robustly_by_default():
    fit = cw.fit("Surv(time, died, type='left') ~ x", sample(200), family="lognormal")
    assert np.isfinite(cw.screen(fit)["p_value"]).all()


@pytest.mark.parametrize("x", [99, 9999, 1e9])
def test_a_far_count_in_a_batch_moves_the_fit_as_far_as_a_refit_does(x):
    data = sample(300)
    fit = fitted("negative_binomial", data)
    batch = data[:2].assign(x=x, spread=[6, 0])
    found = cw.screen(fit, new=batch, rng=0)
    assert found["flagged"].tolist() == [True, False]
    for line in range(2):
        with doubts_allowed():
            change = (
                fitted("negative_binomial", pd.concat([data, batch.iloc[[line]]])).coef - fit.coef
            )
        assert 0.3 < found["cd"][line] / (change @ np.linalg.solve(fit.cov, change)) < 3
