"""cbind(a, b) ~ x against R, against one regression for each response, and against real refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, close_overall, doubts_allowed, partitioned, r_cases, r_data

import casewise as cw
from casewise import reference
from casewise._runtime import Job
from casewise.cli import main
from casewise.influence.batches import batch_of
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.peers import Peers
from casewise.influence.robust.statistics import statistics
from casewise.influence.screening import measure
from casewise.influence.units import choose_units

CASES = r_cases("multivariate")
on_cases = pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
CARS = r_data("mtcars")
BOTH = "cbind(mpg, qsec) ~ "
TESTS = {"estimate": 0, "se": 1, "p_value": 3}  # R's columns


def fitted(case, **options):
    with doubts_allowed():
        return cw.fit(
            case["formula"], r_data(case["data"]), weights=case["weights"] or None, **options
        )


def estimated(fit):
    return np.flatnonzero(~np.isnan(fit.coef))


@on_cases
def test_the_fit_is_rs(case):
    fit = fitted(case)
    close(fit.coef, np.array(case["coef"], float), 1e-10)
    close(fit.cov[np.ix_(*[estimated(fit)] * 2)], case["cov"], 1e-10)
    close(fit.residual_cov, case["residual_cov"], 1e-10)
    result = cw.estimate(fit)
    assert set(result["df"]) == {case["df"]}
    for name, column in TESTS.items():
        close(result[name], np.array(case["tests"])[:, column], 1e-9)


@on_cases
def test_robust_errors_are_sandwichs(case):
    for kind, expected in case["robust"].items():
        fit = fitted(case, vcov={kind: case["by"]} if kind == "CRV1" else kind)
        close_overall(fit.cov[np.ix_(*[estimated(fit)] * 2)], expected, 1e-9)


@on_cases
@pytest.mark.parametrize("units", ["rows", "groups"])
def test_refits_are_rs(case, units):
    fit, by = fitted(case), case["by"] if units == "groups" else None
    deleted, kept = cw.deletion(fit, by=by, method="refit"), estimated(fit)
    lines = [deleted.labels.tolist().index(label) for label in case[units]]
    expected = np.array(case[f"without_{units}"])
    close((fit.coef - deleted.dfbeta)[np.ix_(lines, kept)], expected[:, :, 0], 1e-9)
    close((deleted.dfbeta / deleted.dfbetas)[np.ix_(lines, kept)], expected[:, :, 1], 1e-9)
    for place, column in enumerate(kept):
        result = cw.leave_one_out(fit, fit.names[column], by=by)
        for name, statistic in TESTS.items():
            close(result[name][lines], expected[:, place, statistic], 1e-8)


def test_responses_are_named_by_argument_or_text_in_their_own_order():
    fit = cw.fit("cbind(time = qsec, log(mpg), drat) ~ factor(am)", CARS)
    assert fit.responses == ("time", "log(mpg)", "drat")
    assert fit.names[1:3] == ("time:factor(am)[T.1]", "log(mpg):Intercept")
    close(fit.coef[2:4], cw.fit("log(mpg) ~ factor(am)", CARS).coef, 1e-12)
    assert cw.fit(BOTH + ".", CARS[["mpg", "wt", "qsec"]]).names[:2] == ("mpg:Intercept", "mpg:wt")


def test_the_likelihood_and_the_refits_measures():
    fit = cw.fit(BOTH + "wt", CARS, weights="carb")

    def loglik(own):
        cov = own.residual_cov * (own.n_obs - 2) / own.n_obs
        resid = (CARS[["mpg", "qsec"]] - own.predict(CARS)).to_numpy()
        pairs = zip(resid, CARS.carb, strict=True)
        return sum(stats.multivariate_normal(cov=cov / w).logpdf(row) for row, w in pairs)

    close(fit.loglik, loglik(fit), 1e-12)
    result = cw.deletion(fit, by="gear", method="refit")
    for line, gear in enumerate(result.labels):
        refit = cw.fit(BOTH + "wt", CARS[CARS.gear != gear], weights="carb")
        ratio = np.linalg.solve(fit.residual_cov, refit.residual_cov) - np.eye(2)
        close(result["likelihood_displacement"][line], 2 * (fit.loglik - loglik(refit)), 1e-9)
        close(result["cd_variance"][line], 16 * np.trace(ratio @ ratio), 1e-9)
        close(result.variance_ratios[line], np.diag(refit.residual_cov / fit.residual_cov), 1e-9)


@pytest.mark.parametrize("vcov", [None, "HC1"])
@pytest.mark.parametrize("target", ["mpg:wt - qsec:hp", "mpg:wt / qsec:wt", "qsec:wt"])
def test_a_group_that_takes_a_coefficient_with_it_leaves_the_others(target, vcov):
    formula, target = BOTH + "wt + hp + factor(gear)", cw.contrast(target)
    result = cw.leave_one_out(cw.fit(formula, CARS, vcov=vcov), target, by="gear")
    for line, gear in enumerate(result.labels):
        expected = cw.estimate(cw.fit(formula, CARS[CARS.gear != gear], vcov=vcov), target)
        for name in ("estimate", "se", "df", "p_value"):
            close(result[name][line], expected[name][0], 1e-8)


def test_a_rows_p_value_is_hotellings_in_the_fit_and_in_a_batch():
    formula = "cbind(mpg, qsec, drat) ~ disp + offset(vs)"
    Y = CARS[["mpg", "qsec", "drat"]].sub(CARS.vs, axis=0).to_numpy()
    parts = Y, np.c_[np.ones(32), CARS.disp], CARS.carb.to_numpy(float)
    expected = [
        reference.multivariate.hotelling_p_value(
            *(np.delete(part, row, axis=0) for part in parts), *(part[row] for part in parts)
        )
        for row in range(32)
    ]
    close(cw.screen(cw.fit(formula, CARS, weights="carb"))["p_value"], expected, 1e-7)
    batch = cw.screen(cw.fit(formula, CARS[1:], weights="carb"), new=CARS[:1])
    close(batch["p_value"], expected[:1], 1e-7)


@pytest.mark.parametrize("vcov", [None, "HC3", {"CRV1": "carb"}])
@pytest.mark.parametrize(
    ("target", "alone"), [("qsec:wt", "qsec"), ("qsec:wt - 0.2 * mpg:wt", "I(qsec - 0.2 * mpg)")]
)
def test_one_combination_of_the_responses_is_audited_as_its_own_regression(target, alone, vcov):
    joint = cw.audit(cw.fit(BOTH + "wt + hp", CARS, vcov=vcov), targets=cw.contrast(target))
    expected = cw.audit(cw.fit(alone + " ~ wt + hp", CARS, vcov=vcov), targets="wt")
    sets = [f"{goal}_{part}" for goal in ("sign", "significance") for part in ("size", "bound")]
    for name in ("estimate", "se", "p_value", "se_jackknife", *sets):
        close(joint[name], expected[name], 1e-9)
    assert abs(joint["p_fragility"][0] - expected["p_fragility"][0]) < 0.15  # both are simulated


@pytest.mark.parametrize("over", ["rows", "levels"])
def test_effects_and_predictions_are_each_responses_own(over):
    right = "wt * factor(am) + I(2 * wt) + offset(drat)"
    with doubts_allowed():
        joint, alone = cw.fit(BOTH + right, CARS), cw.fit("qsec ~ " + right, CARS)
    for make in (
        lambda **more: cw.effect("wt", over=over, **more),
        lambda **more: cw.effect("am", over=over, **more),
        lambda **more: cw.prediction(at={"wt": 3}, over=over, **more),
    ):
        both, expected = cw.estimate(joint, make()), cw.estimate(alone, make())
        assert both.labels.tolist() == [f"{expected.labels[0]} for {y}" for y in joint.responses]
        lines = cw.leave_one_out(joint, make(outcome="qsec"), by="carb")
        for name in ("estimate", "se", "p_value"):
            close(both[name][1:], expected[name], 1e-8)
            close(lines[name], cw.leave_one_out(alone, make(), by="carb")[name], 1e-7)
    close(pickle.loads(pickle.dumps(joint)).predict(CARS)[:, 1], alone.predict(), 1e-12)
    with pytest.raises(cw.InputError, match="give outcome="):
        cw.overturn(joint, cw.effect("wt"))
    with pytest.raises(cw.InputError, match="Did you mean 'qsec'"):
        cw.estimate(joint, cw.effect("wt", outcome="qsc"))
    with pytest.raises(cw.InputError, match="only one, so leave it out"):
        cw.estimate(alone, cw.effect("wt", outcome="qsec"))


def test_outcome_chooses_a_level_of_an_ordinal_response():
    fit = cw.fit("gear ~ wt", CARS, family="ordinal")
    chosen, every = (cw.estimate(fit, cw.effect("wt", outcome=own)) for own in (4, None))
    assert chosen.labels.tolist() == [every.labels[1]]
    close(chosen["se"], every["se"][1:2], 1e-12)


def test_a_batch_reports_the_rows_that_it_cannot_judge():
    with pytest.warns(cw.FitWarning, match="Aliased.*'twice'"):
        fit = cw.fit(BOTH + "wt + twice", CARS.assign(twice=2 * CARS.wt))
    new = CARS[:3].assign(twice=CARS.wt * 2 + (CARS.index == 1), qsec=[17, 17, np.nan])
    assert cw.screen(fit, new=new)["status"].tolist() == ["ok", "not estimable", "missing"]
    assert cw.screen(fit, new=new[2:])["status"].tolist() == ["missing"]
    with pytest.warns(cw.FitWarning, match="NaN for 1 row"):
        assert np.isnan(fit.predict(new)).tolist() == [[False] * 2, [True] * 2, [False] * 2]


def test_a_row_with_its_own_coefficient_has_no_jackknife_error_in_any_response():
    with pytest.warns(cw.FitWarning, match="One row alone informs"):
        fit = cw.fit(BOTH + "wt + I(carb == 8)", CARS, vcov="HC3")
    assert np.isnan(fit.se).tolist() == [False, False, True] * 2


def test_large_means_and_unequal_scales_cost_no_digits():
    plain = cw.fit("cbind(hp, gear, cyl) ~ wt", CARS)
    fit = cw.fit("cbind(hp + 1e9, gear * 1e-30, cyl * 1e30) ~ wt", CARS)
    close(fit.se[1::2] * [1, 1e30, 1e-30], plain.se[1::2], 1e-7)
    for method in ("one-step", "refit"):
        close(*(cw.deletion(own, method=method)["mdffits"] for own in (fit, plain)), 1e-6)


def test_a_code_in_every_response_of_a_row_is_flagged_or_refused_by_name():
    def coded(code):
        return CARS.assign(**{y: CARS[y].mask(CARS.index == 4, code) for y in ("mpg", "qsec")})

    result = cw.screen(cw.fit(BOTH + "wt", coded(99_999)), null="robust")
    assert np.flatnonzero(result["flagged"]).tolist() == [4]
    with pytest.raises(cw.InputError, match="is 999999999 in 1 row.*set it to NaN"):
        cw.fit(BOTH + "wt", coded(999_999_999))


def test_the_robust_screens_statistic_is_the_same_inside_a_fit_as_outside():
    def statistic(model, added):
        with Job(1) as job:
            settings = ScreenOptions(None, False, 0, model.null_law, 0.05, "fdr", 0)
            units = choose_units(model, None)
            return statistics(measure(model, units, settings, Peers(model, 1), job, added)[1])[0]

    full, rest = (cw.fit(BOTH + "disp", rows) for rows in (CARS[:12], CARS[1:12]))
    batch = batch_of(rest, CARS[:1], None, None, Job(1))[0]
    expected = stats.t.isf(cw.screen(full)["p_value"][0] / 2, 12 - 2 - 2) ** 2
    close(statistic(full._model, None), expected, 1e-6)
    close(statistic(batch, rest._model.as_estimates()), expected, 1e-6)


def test_a_mass_in_a_later_response_is_noticed():
    fit = cw.fit("cbind(mpg, am) ~ wt", CARS)
    assert "am takes only 2 values" in " ".join(str(cw.screen(fit, null="robust")).split())


def test_a_missing_random_effect_is_blamed_on_its_own_response():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((1500, 3)), columns=[*"abx"]).assign(
        g=[*range(150)] * 10
    )
    data["b"] += rng.standard_normal(150)[data.g]
    result = cw.screen(cw.fit("cbind(a, b) ~ x", data), by="g", null="robust", rng=0)
    assert "differ in b:Intercept" in " ".join(str(result).split())


def test_only_two_columns_of_counts_are_doubted():
    with pytest.warns(cw.FitWarning, match="successes and failures, give family='binomial'"):
        fit = cw.fit("cbind(gear, carb) ~ wt", CARS)
    assert "family='binomial'" in str(cw.deletion(fit))
    for response in ("gear, carb, cyl", "gear, carb - 2", "gear, carb / 2"):
        assert not cw.fit(f"cbind({response}) ~ wt", CARS).notes
    assert not cw.fit("cbind(gear, carb) ~ wt", CARS, link="identity").notes
    assert cw.fit("cbind(gear, carb) ~ wt", CARS, family="binomial").names == ("Intercept", "wt")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cbind(mpg, drat, qsec, sum = mpg + qsec + wt) ~ wt", {}, "'sum' is a .* 'mpg', 'qsec' a"),
        ("cbind(mpg, wt) ~ wt", {}, "'wt' is constant, or the terms fit it perfectly"),
        ("cbind(0 * mpg, wt) ~ hp", {}, r"'0 \* mpg' is constant"),
        ("cbind(mpg, wt) ~ hp", {"weights": np.arange(32) < 3}, "3 rows.*need 4"),
        (BOTH + "wt", {"family": "poisson"}, "family or link cannot.*each response by itself"),
        (BOTH + "wt", {"family": "ordinal"}, "several responses cannot be used in an ordinal"),
        (BOTH + "wt | cyl", {}, "absorbed effect cannot.*each response by itself"),
        ("cbind(gear, carb, cyl) ~ wt", {"family": "binomial"}, "must have two arguments"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit(formula, CARS, **options)


def test_a_dask_table_is_refused():
    with pytest.raises(cw.InputError, match=r"multivariate linear model. Pass data.compute\(\)"):
        cw.fit(BOTH + "wt", partitioned(CARS, [16]))


def test_from_statsmodels():
    module = pytest.importorskip("statsmodels.multivariate.multivariate_ols")
    data = CARS.assign(qsec=CARS.qsec.mask(CARS.index == 3))
    results = module.MultivariateLS.from_formula("mpg + qsec ~ wt + hp", data).fit()
    fit, expected = cw.from_statsmodels(results), cw.fit(BOTH + "wt + hp", data)
    assert (fit.names, fit.notes, fit._remarks) == (expected.names, (), ())
    close(fit.cov, results.cov_params(), 1e-9)
    close(cw.deletion(fit, by="cyl")["cd"], cw.deletion(expected, by="cyl")["cd"], 1e-9)
    close(*(cw.estimate(own, cw.effect("wt"))["se"] for own in (fit, expected)), 1e-9)
    new = data[["qsec", "mpg"]], data[["hp", "wt"]].assign(Intercept=1.0)
    close(cw.screen(fit, new=new)["p_value"], cw.screen(expected, new=data)["p_value"], 1e-9)


def test_the_command_line(tmp_path, capsys):
    CARS.to_csv(path := tmp_path / "cars.csv", index=False)
    assert not main(["audit", str(path), BOTH + "wt", "--output", str(tmp_path / "audit.html")])
    assert "qsec:wt" in (tmp_path / "audit.html").read_text()
    flags = ["--effect", "wt", "--outcome", "qsec", "--by", "gear"]
    assert not main(["leave-one-out", str(path), BOTH + "wt", *flags])
    assert "slope of wt for qsec" in capsys.readouterr().out


def test_an_audit_mixes_targets_of_one_response_with_those_of_several():
    fit = cw.fit(BOTH + "wt + hp", CARS)
    targets = ["mpg:wt", cw.contrast("mpg:hp - qsec:Intercept / 500"), "qsec:hp"]
    audit = cw.audit(fit, targets=targets)
    assert np.isnan(audit["p_fragility"]).tolist() == [False, True, False]
    for line, target in enumerate(targets):
        found = audit.overturns[audit.labels[line], "sign"]
        if found.found:
            refit = cw.fit(BOTH + "wt + hp", CARS.drop(found.labels))
            close(found.estimate, cw.estimate(refit, target)["estimate"][0], 1e-8)
    assert np.isfinite(audit["sign_size"][:2]).all()
