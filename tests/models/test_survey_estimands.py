"""What a survey says of its population: averages, other models, and the designs of other doors."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, PoissonRegressor
from support import close, doubts_allowed, logistic, r_cases, r_data

import casewise as cw
from casewise.core.targets import bind_targets
from casewise.influence.units import choose_units

R = r_cases("designs")
SCHOOLS = r_data("apiclus2").assign(
    high=lambda own: 1 * (own.api00 > 700),
    grade=lambda own: np.digitize(own.api00, [600.5, 800.5]),
    stratum=lambda own: own.dnum % 4,
    psu=lambda own: own.groupby("stratum").dnum.rank("dense").astype(int),
)
DISTRICTS = {"weights": "pw", "vcov": {"CRV1": "dnum", "strata": None}}
AGAINST_ELEMENTARY = [cw.effect("stype", at={"stype": ["E", level]}) for level in "HM"]
NESTED = {"CRV1": "psu", "strata": "stratum"}  # whose labels repeat across strata


def pairs(result):
    return np.column_stack([result["estimate"], result["se"]])


@pytest.mark.parametrize(
    ("name", "targets"),
    [
        (
            "effects",
            [cw.effect("meals"), *AGAINST_ELEMENTARY],
        ),
        ("margins", [cw.prediction(at={"stype": level}) for level in "EHM"]),
    ],
)
def test_averages_are_those_of_marginaleffects_and_svypredmeans(name, targets):
    fit = cw.fit("high ~ meals + stype", SCHOOLS, family="binomial", **DISTRICTS)
    close(pairs(cw.estimate(fit, targets)), R["averages"]["full"][name], 1e-5)
    for target, expected in zip(targets, R["averages"]["without"][name], strict=True):
        result = cw.leave_one_out(fit, target, by="dnum")
        close(pairs(result)[result.labels == 638][0], expected, 1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "outcome"),
    [
        ("api00 ~ meals * ell", {}, None),
        ("high ~ meals + ell", {"family": "binomial"}, None),
        ("cbind(grade, (ell > 9) * 3) ~ meals + ell", {"family": "binomial"}, None),
        ("grade ~ meals + ell", {"family": "ordinal"}, "1"),
        ("stype ~ meals + ell", {"family": "multinomial"}, "H"),
        ("ell ~ meals + enroll", {"family": "poisson", "zero": "~ 1"}, None),
    ],
)
def test_every_average_is_weighted_through_deletions(formula, options, outcome):
    data = SCHOOLS.assign(pw=SCHOOLS.pw * (SCHOOLS.snum % 9 > 0)).sample(frac=1, random_state=0)
    fit = pickle.loads(pickle.dumps(cw.fit(formula, data, **options, **DISTRICTS)))
    weights = data.pw * (cw.deletion(fit)["size"] > 0)

    def mean(coef, rows):
        values = np.nan_to_num(replace(fit, coef=coef).predict(data.assign(meals=30)))
        return np.average(values if values.ndim == 1 else values[:, 1], weights=weights * rows)

    target = cw.prediction(at={"meals": 30}, outcome=outcome)
    close(cw.estimate(fit, target)["estimate"][0], mean(fit.coef, 1), 1e-10)
    steps = cw.deletion(fit, by="dnum", contrasts=target)
    for line in steps.top(3).positions:
        expected = mean(fit.coef - steps.dfbeta[line], data.dnum != steps.labels[line])
        close(steps["target_without"][line], expected, 1e-6)
    # With no step in the coefficients, a unit changes the mean only by leaving it.
    (bound,), units = bind_targets(fit, target, ""), choose_units(fit._model, "dnum")
    falls = bound.changes_by_leaving(fit.coef, fit._model.sample.positions, units.whole())
    rests = [mean(fit.coef, data.dnum != label) for label in units.labels_of(np.arange(5))]
    close(falls[:5], mean(fit.coef, 1) - np.array(rests), 1e-8)
    effect = cw.effect("meals", outcome=outcome)
    result = cw.leave_one_out(fit, effect, by="dnum").top(1)
    rerun = cw.fit(formula, data[data.dnum != result.labels[0]], **options, **DISTRICTS)
    close(pairs(result), pairs(cw.estimate(rerun, effect)), 1e-6)


def test_the_mean_prediction_is_the_weighted_mean_only_under_a_design():
    survey = cw.fit("api00 ~ meals", SCHOOLS, **DISTRICTS)
    plain = cw.fit("api00 ~ meals", SCHOOLS, weights="pw")
    found = [cw.estimate(fit, cw.prediction())["estimate"][0] for fit in (survey, plain)]
    close(found, [np.average(SCHOOLS.api00, weights=SCHOOLS.pw), plain.predict().mean()], 1e-12)


def test_ordinal_and_weibull_fits_are_those_of_svyolr_and_svysurvreg():
    fit = cw.fit("grade ~ I(meals / 100)", SCHOOLS, family="ordinal", **DISTRICTS)
    close(np.roll(fit.coef, 1), R["ordinal"]["coef"], 1e-6)
    close(np.roll(fit.se, 1), R["ordinal"]["se"], 1e-5)
    fit = cw.fit("Surv(api00, ell > 5) ~ meals", SCHOOLS, family="weibull", **DISTRICTS)
    close([fit.coef[:2], fit.se[:2]], [R["weibull"]["coef"], R["weibull"]["se"]], 1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("api00 ~ meals + (1 | dnum)", {}),
        ("high ~ meals + (1 | dnum)", {"family": "binomial"}),
        ("api00 ~ meals", {"correlation": "exchangeable", "groups": "dnum"}),
        ("high ~ meals", {"family": "binomial", "correlation": "exchangeable", "groups": "dnum"}),
    ],
)
def test_sampling_weights_are_not_taken_for_the_precisions_of_correlated_rows(formula, options):
    with pytest.raises(cw.InputError, match="sampling weights"):
        cw.fit(formula, SCHOOLS, weights="pw + ell", vcov=NESTED, **options)
    if options.get("groups"):  # a weight for each whole group multiplies its equations
        assert cw.fit(formula, SCHOOLS, weights="pw", vcov=NESTED, **options).converged


def test_equations_take_a_design_with_nested_units_and_unequal_rates():
    def equations(theta, rows):
        X = np.column_stack([np.ones(len(rows)), rows.meals])
        return X * (rows.pw * (rows.api00 - X @ theta)).to_numpy()[:, None]

    design = NESTED | {"fpc": 50 + 20 * SCHOOLS.stratum}
    fit = cw.from_equations(equations, [0, 0], SCHOOLS, vcov=design)
    same = cw.fit("api00 ~ meals", SCHOOLS, weights="pw", vcov=design)
    results = (cw.leave_one_out(own, own.names[1], by="psu") for own in (fit, same))
    close(*map(pairs, results), 1e-7)
    assert len(cw.audit(fit, time_limit=None).screen) == 40


TIGHT = {"solver": "newton-cholesky", "tol": 1e-12}


@pytest.mark.parametrize(
    ("estimator", "response", "family"),
    [
        (LinearRegression(), "api00", "gaussian"),
        (logistic(np.inf, **TIGHT), "high", "binomial"),
        (PoissonRegressor(alpha=0, **TIGHT), "api00", "poisson"),
        (logistic(1e-5, **TIGHT), "high", None),
        (PoissonRegressor(alpha=1e5, **TIGHT), "api00", None),
    ],
)
def test_scikit_learn_takes_a_design_as_fit_does(estimator, response, family):
    y = SCHOOLS[response]
    estimator.fit(SCHOOLS[["meals", "ell"]], y, sample_weight=SCHOOLS.pw)
    fit = cw.from_sklearn(estimator, SCHOOLS, y, sample_weight=SCHOOLS.pw, vcov=NESTED)
    close(fit.coef[1:], estimator.coef_.ravel(), 1e-7)
    assert len(cw.deletion(fit, by="psu")) == 40
    if family:
        same = cw.fit(
            f"{response} ~ meals + ell", SCHOOLS, family=family, weights="pw", vcov=NESTED
        )
        close(*(pairs(cw.estimate(own, cw.prediction())) for own in (fit, same)), 1e-7)
        with doubts_allowed():
            close(*(cw.screen(own, rng=0)["cd"] for own in (fit, same)), 1e-7)


def regression(rows, weights):
    X = np.column_stack([np.ones(len(rows)), rows.ell, rows.meals])
    return np.linalg.solve(X.T * np.asarray(weights) @ X, X.T @ (weights * rows.api00))


def test_the_designs_that_are_refused_run_through_from_refit():
    data = r_data("apiclus1")
    with pytest.raises(cw.InputError, match="For replicate weights, calibration or two phases"):
        cw.fit("api00 ~ meals", data, vcov={"repweights": "pw"})
    replicates = {f"w{k}": data.pw * (data.dnum != k) * 15 / 14 for k in data.dnum.unique()}

    def by_replicates(rows):
        each = [regression(rows, rows[name]) for name in replicates]
        return regression(rows, rows.pw), 14 * np.cov(each, rowvar=False, bias=True), 14

    def calibrated(rows):
        totals = rows.stype.map({"E": 4421, "H": 755, "M": 1018})
        return regression(rows, rows.pw * totals / rows.groupby("stype").pw.transform("sum"))

    def in_two_phases(rows):
        taken = rows.snum % 4 < np.where(rows.stype == "E", 2, 3)
        return regression(rows, taken / taken.groupby(rows.stype).transform("mean"))

    for name, function, rows, by, rtol in (
        ("replicates", by_replicates, data.assign(**replicates), "dnum", 1e-8),
        ("calibrated", calibrated, data, "dnum", 1e-8),
        ("phases", in_two_phases, r_data("apistrat"), None, 0.1),  # R's are not a jackknife's
    ):
        fit = cw.from_refit(function, rows, by=by)
        close(fit.coef, R[name]["coef"], 1e-8)
        close(fit.se, R[name]["se"], rtol)
        assert np.isfinite(pairs(cw.leave_one_out(fit, "x2"))).all()
