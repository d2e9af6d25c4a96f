"""Survey designs and multi-way clusters, against survey, fixest, a reference and real reruns."""

import html
import pickle
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import close, doubts_allowed, r_cases, r_data

import casewise as cw
from casewise.cli import main
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.models.sandwiched import Sandwiched
from casewise.reference import designs

R = r_cases("designs")
NHANES = r_data("nhanes").assign(psu=lambda own: 10 * own.SDMVSTRA + own.SDMVPSU)
SCHOOLS = r_data("apistrat")
FIRMS = r_data("Grunfeld").drop([2, 3, 49, 50, 51, 129, 219])
FIRMS = FIRMS.assign(half=FIRMS.year > 1944, third=(FIRMS.year + FIRMS.firm.str.len()) % 7)
HEALTH = {"weights": "WTMEC2YR", "vcov": {"CRV1": "SDMVPSU", "strata": "SDMVSTRA"}}
CHOLESTEROL = "HI_CHOL ~ factor(race) + agecat + RIAGENDR", HEALTH | {"family": "binomial"}
BY_TYPE = {"weights": "pw", "vcov": {"strata": "stype", "fpc": "fpc"}}
STAGES = {"weights": "pw", "vcov": {"CRV1": "dnum + snum", "fpc": "fpc1 + fpc2"}}
TWO_WAY, SCORES = {"vcov": {"CRV1": "firm + year"}}, "api00 ~ ell + meals"
FEW = "WTMEC2YR * (race == 4) * (agecat == '(59,Inf]')"
INVEST, BOTH = "invest ~ value + capital", ("capital", "year")
# Each has its table, formula, options, target and units.
IN_R = {
    "nhanes": (NHANES, *CHOLESTEROL, "RIAGENDR", "psu"),
    "nhanes_strata": (NHANES, *CHOLESTEROL, "RIAGENDR", "SDMVSTRA"),
    "nhanes_rows": (NHANES, *CHOLESTEROL, "RIAGENDR", None),
    "lone": (NHANES[NHANES.psu != 772], *CHOLESTEROL, "RIAGENDR", "psu"),
    "subpopulation": (NHANES, "HI_CHOL ~ RIAGENDR", HEALTH | {"weights": FEW}, "RIAGENDR", "psu"),
    "schools": (SCHOOLS, SCORES, BY_TYPE, "meals", None),
    "shares": (SCHOOLS.assign(fpc=1 / SCHOOLS.pw), SCORES, BY_TYPE, "meals", None),
    "counts": (SCHOOLS, "enroll ~ ell + meals", BY_TYPE | {"family": "poisson"}, "meals", None),
    "districts": (r_data("apiclus1"), SCORES, STAGES | {"vcov": {"CRV1": "dnum", "fpc": "fpc"}},
                  "meals", "dnum"),
    "stages": (r_data("apiclus2"), SCORES, STAGES, "meals", "dnum"),
    "stages_rows": (r_data("apiclus2"), SCORES, STAGES, "meals", None),
    "absorbed_survey": (SCHOOLS, f"{SCORES} | stype", BY_TYPE, "meals", None),
    "cox": (SCHOOLS, "Surv(api00, ell > 5) ~ enroll + meals", BY_TYPE, "meals", None),
    "plain": (FIRMS, INVEST, TWO_WAY, *BOTH),
    "by_firm": (FIRMS, INVEST, TWO_WAY | {"weights": "1 / value"}, "capital", "firm"),
    "nested": (FIRMS, f"{INVEST} | firm + year", TWO_WAY, *BOTH),
    "not_nested": (FIRMS, f"{INVEST} | firm^half + third", TWO_WAY, *BOTH),
    "instruments": (FIRMS, "invest ~ capital | firm | value ~ I(capital^2) + year", TWO_WAY, *BOTH),
    "poisson": (FIRMS, "round(invest) ~ log(value) + capital | firm",
                TWO_WAY | {"family": "poisson"}, *BOTH),
    "logistic": (FIRMS, "I(invest > value / 10) ~ value + capital",
                 TWO_WAY | {"family": "binomial"}, *BOTH),
    "three_ways": (FIRMS, INVEST, {"vcov": {"CRV1": "firm + year + third"}}, *BOTH),
    "repaired": (FIRMS.assign(v=FIRMS.value / 100, c=FIRMS.capital / 100),
                 "invest ~ v + c + factor(year)", TWO_WAY, "c", "year"),
}  # fmt: skip


def lines_of(result):
    return np.column_stack([result["estimate"], result["se"], result["df"]])


def sample(rows=600, psus=120, strata=40, seed=0):
    """Some PSUs lie wholly outside the subpopulation, and some have one row in the fit."""
    rng = np.random.default_rng(seed)
    psu = rng.permutation(np.arange(rows) % psus)
    x, z, noise = rng.standard_normal((3, rows))
    y = x / 2 + rng.standard_normal(psus)[psu] / 2 + noise
    weights = 3000 * rng.lognormal(0, 0.7, rows) * (psu % 17 > 0) * (rng.random(rows) < 0.8)
    return pd.DataFrame({
        "y": y, "x": x, "z": np.where(rng.random(rows) < 0.2, np.nan, z), "yes": 1.0 * (y > 0),
        "grade": np.digitize(y, [-0.5, 0.5]), "w": weights, "stratum": psu % strata,
        "psu": psu // strata, "id": psu, "size": 2.0 * rows, "year": rng.integers(0, 6, rows),
        "mix": np.where(psu < psus // 3, -1 - psu, np.arange(rows) % 110),
    })  # fmt: skip


DESIGN = {"CRV1": "psu", "strata": "stratum"}


@pytest.mark.parametrize("name", IN_R)
def test_estimates_errors_and_reruns_are_those_of_r(name):
    (data, formula, options, target, by), expected = IN_R[name], R[name]
    with doubts_allowed():
        fit = cw.fit(formula, data, **options)
    theirs = np.array([expected["coef"], expected["se"]])
    theirs = theirs[:, 1:3] if name == "absorbed_survey" else theirs
    close(np.array([fit.coef, fit.se])[:, fit.coef.argsort()], theirs[:, theirs[0].argsort()], 1e-6)
    assert cw.estimate(fit, target)["df"][0] == expected["df"]
    result = cw.leave_one_out(fit, target, by=by)
    places = [result.labels.tolist().index(unit) for unit in expected["units"]]
    reruns = np.array(expected["reruns"])
    close(lines_of(result)[places, :2], reruns[:, :2], 2e-6)
    np.testing.assert_array_equal(result["df"][places], np.maximum(reruns[:, 2], 0))


def test_a_two_way_first_stage_f_is_that_of_fixest():
    for name, instruments in (("one", "year"), ("two", "I(capital^2) + year")):
        with doubts_allowed():
            fit = cw.fit(f"invest ~ capital | firm | value ~ {instruments}", FIRMS, **TWO_WAY)
        close(fit.first_stage_f[0], R["first_stages"][name], 1e-6)


def test_the_error_for_sex_in_nhanes_comes_with_no_warning():
    fit = cw.fit(CHOLESTEROL[0], NHANES, **CHOLESTEROL[1])
    assert round(fit.se[-1], 4) == 0.0846
    assert not fit.notes
    assert "verdispersion" not in str(fit)
    assert "31 sampling units in 15 strata" in str(fit)
    assert len(fit.cluster_leverage.labels) == len(cw.deletion(fit, by="SDMVPSU")) == 31
    audit = cw.audit(fit, targets="RIAGENDR")
    assert len(audit.screen) == 31
    assert not len(audit.screen.flagged())
    assert not len(cw.screen(fit, rng=0).flagged())
    assert np.isnan(audit["p_fragility"][0])
    assert audit["se_jackknife"][0] == pytest.approx(fit.se[-1], rel=0.1)
    assert "lonely.psu" in str(audit)


def test_against_the_reference():
    data = sample().dropna().query("id != 1 and id != 41")
    X, w = np.column_stack([np.ones(len(data)), data.x]), data.w.to_numpy()
    labels = data.psu.to_numpy(), data.stratum.to_numpy()
    with pytest.warns(cw.FitWarning, match="only one sampling unit in strata '1'"):
        fit = cw.fit_linear(
            data.y.to_numpy(), X, weights=w,
            vcov={"CRV1": labels[0], "strata": labels[1], "fpc": 9},
        )  # fmt: skip
    resid = (data.y - X @ fit.coef).to_numpy()
    influence = (w * resid)[:, None] * X @ np.linalg.inv(X.T * w @ X)
    close(fit.cov, designs.stratified(influence, *labels, np.full(len(w), 9.0)), 1e-10)
    ways = [data[name].to_numpy() for name in ("id", "year", "grade")]
    for given in (ways, np.column_stack(ways), pd.DataFrame(np.column_stack(ways))):
        with doubts_allowed():
            fit = cw.fit_linear(data.y.to_numpy(), X, weights=w, vcov={"CRV1": given})
        close(fit.cov, designs.multiway(influence[w > 0], [way[w > 0] for way in ways]), 1e-10)


MODELS = {
    "linear": ("y ~ x + z", {}),
    "logistic": ("yes ~ x + z", {"family": "binomial"}),
    "probit": ("yes ~ x + z", {"family": "binomial", "link": "probit"}),
    "ordinal": ("grade ~ x + z", {"family": "ordinal"}),
    "instruments": ("y ~ 1 | year | x ~ I(x + z)", {}),
    "cox": ("Surv(exp(y)) ~ x + z", {}),
    "mixed": ("y ~ x + z + (1 | id)", {"weights": "7 * (w > 0)"}),
    "multinomial": ("grade ~ x + z", {"family": "multinomial"}),
    "zero-inflated": ("I(round(exp(y)) * (year > 1)) ~ x", {"family": "poisson", "zero": "~ 1"}),
    "weibull": ("Surv(exp(y)) ~ x + z", {"family": "weibull"}),
    "responses": ("cbind(y, z) ~ x", {}),
    "gee": ("yes ~ x + z", {"family": "binomial", "correlation": "exchangeable", "groups": "id",
                            "weights": "id * (w > 0)"}),
    "meta": ("y ~ x + (1 | id)", {"variances": "1 + year", "weights": None}),
}  # fmt: skip
VCOVS = {
    "psus": DESIGN,
    "fpc": DESIGN | {"fpc": 5},
    "rows": {"strata": "year", "fpc": "size"},
    "no strata": {"CRV1": "id", "strata": None},
    "two ways": {"CRV1": "id + year"},
}


@pytest.mark.parametrize(
    ("model", "vcov", "by"),
    [("linear", vcov, by) for vcov in VCOVS for by in (None, "id", "mix")]
    + [("logistic", vcov, None) for vcov in VCOVS]
    + [(model, "psus", "id") for model in MODELS if model != "linear"]
    + [("ordinal", "two ways", "id"), ("cox", "two ways", "year"), ("linear", "psus", "year")],
)
def test_each_line_of_leave_one_out_is_a_rerun(model, vcov, by):
    data, (formula, options) = sample(), MODELS[model]
    options = {"weights": "w", "vcov": VCOVS[vcov]} | options
    with doubts_allowed():
        fit = pickle.loads(pickle.dumps(cw.fit(formula, data, **options)))
        target = next(name for name in fit.names if name.endswith("x"))
        result = cw.leave_one_out(fit, target, by=by)
        live = np.flatnonzero(result["size"])
        assert (result["status"][live] == "ok").all()
        for line in {*live[:: len(live) // 5], *result.top(2).positions}:
            rest = data[(data.index if by is None else data[by]) != result.labels[line]]
            rerun = cw.estimate(cw.fit(formula, rest, **options), target)
            close(lines_of(result)[line], lines_of(rerun)[0], 2e-6)


@pytest.mark.parametrize("vcov", ["psus", "rows", "two ways"])
@pytest.mark.parametrize("model", ["linear", "logistic"])
def test_many_units_need_few_refits_and_few_sums_over_their_strata(model, vcov, monkeypatch):
    data, (formula, options) = sample(20_000, 4000, 1000), MODELS[model]
    fit, slow, summed = cw.fit(formula, data, weights="w", vcov=VCOVS[vcov], **options), [], []
    without, rest = CoefficientTest.without, Sandwiched.rest
    monkeypatch.setattr(CoefficientTest, "without", lambda *a: slow.append(1) or without(*a))
    monkeypatch.setattr(Sandwiched, "rest", lambda *a: summed.append(len(a[1])) or rest(*a))
    result = cw.leave_one_out(fit, "x")
    assert len(slow) < 5
    assert sum(summed) < fit.n_obs / 5
    for line in [*result.top(2).positions, *np.flatnonzero(result["size"])[:2]]:
        rerun = cw.fit(formula, data.drop(line), weights="w", vcov=VCOVS[vcov], **options)
        close(lines_of(result)[line], lines_of(cw.estimate(rerun, "x"))[0], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("vcov", ["fpc", "rows", "two ways"])
@pytest.mark.parametrize("model", ["linear", "logistic"])
def test_the_expansion_equals_fresh_fits_on_every_line(model, vcov, monkeypatch):
    data, (formula, options) = sample(1000, 200, 50), MODELS[model]
    data.loc[:9, "x"] *= 10
    data.loc[10:19, "w"] *= 20
    with doubts_allowed():
        fit = cw.fit(formula, data, weights="w", vcov=VCOVS[vcov], **options)
    quick = [cw.leave_one_out(fit, "x", by=by) for by in (None, "mix")]
    monkeypatch.setattr(type(fit._model), "robust_refitter", lambda *_: None)
    for by, result in zip((None, "mix"), quick, strict=True):
        close(lines_of(result), lines_of(cw.leave_one_out(fit, "x", by=by)), 2e-6)


@pytest.mark.parametrize("vcov", ["psus", "rows", "two ways"])
@pytest.mark.parametrize(("model", "by"), [("linear", None), ("linear", "id"), ("logistic", "id")])
def test_an_overturning_set_is_confirmed_by_a_rerun(model, vcov, by):
    data, (formula, options) = sample(300, 60, 20), MODELS[model]
    options = options | {"weights": "w", "vcov": VCOVS[vcov]}
    with doubts_allowed():
        fit = cw.fit(formula, data, **options)
        found = cw.overturn(fit, "x", goal="significance", by=by)
        rest = data[~(data.index if by is None else data[by]).isin(found.labels)]
        rerun = cw.estimate(cw.fit(formula, rest, **options), "x")
    assert found.found
    assert (rerun["p_value"][0] < 0.05) != (cw.estimate(fit, "x")["p_value"][0] < 0.05)
    close([found.estimate, found["se"][-1]], lines_of(rerun)[0, :2], 1e-6)
    assert found.lower_bound <= 3  # only trying every set proves anything of these errors


def test_the_scale_of_sampling_weights_changes_nothing():
    data = sample()
    fits = [
        cw.fit("cbind(grade, 2 - grade) ~ x", data, family="binomial", weights=w, vcov=DESIGN)
        for w in ("w", "w / 1e6")
    ]
    plain = cw.fit("cbind(grade, 2 - grade) ~ x", data[data.w > 0], family="quasibinomial")
    close(*(cw.deletion(fit)["cd"] for fit in fits), 1e-8)
    for fit in fits:
        close(
            cw.screen(fit, rng=0)["p_value"][data.w > 0], cw.screen(plain, rng=0)["p_value"], 1e-8
        )


@pytest.mark.parametrize("null", ["model", "robust"])
def test_the_screen_flags_a_shifted_unit_and_not_the_spread_between_units(null):
    data = sample(3000, 30, 15).assign(w=lambda own: own.w + 100)
    by_model = cw.screen(cw.fit("y ~ x", data, weights="w"), by="id", rng=0)
    assert len(by_model.flagged()) > 5
    for shift, flagged in ((0, []), (5, [(7, 0)])):
        shifted = data.assign(y=data.y + shift * (data.id == 7))
        fit = cw.fit("y ~ x", shifted, weights="w", vcov=DESIGN)
        with doubts_allowed():
            result = pickle.loads(pickle.dumps(cw.screen(fit, by="psu", null=null, rng=0)))
        assert result.flagged().labels.tolist() == flagged
        assert "looks wrong" not in str(result)


def test_a_miscoded_value_flags_its_sampling_unit():
    data = r_data("apiclus1")
    data.loc[5, "meals"] = 9999
    fit = cw.fit(SCORES, data, weights="pw", vcov={"CRV1": "dnum", "strata": None})
    assert cw.audit(fit).screen.flagged().labels.tolist() == [data.dnum[5]]


def test_a_missing_response_makes_a_subpopulation_and_drops_its_levels():
    adults, formula = NHANES.agecat != "(0,19]", "HI_CHOL ~ agecat + RIAGENDR"
    fit = cw.fit(formula, NHANES.assign(HI_CHOL=NHANES.HI_CHOL.where(adults)), **HEALTH)
    with pytest.warns(cw.FitWarning, match="Aliased"):
        by_weights = cw.fit(formula, NHANES.assign(WTMEC2YR=NHANES.WTMEC2YR * adults), **HEALTH)
    assert fit.rank == len(fit.names) == 4
    close(*(lines_of(cw.estimate(own, "RIAGENDR")) for own in (fit, by_weights)), 1e-9)


def test_a_design_with_no_degrees_of_freedom_has_errors_and_no_test():
    with pytest.warns(cw.FitWarning, match="no degrees of freedom"):
        fit = cw.fit("y ~ x + z", sample(100, 4, 2), vcov=DESIGN)
    assert np.isfinite(fit.se).all()
    assert np.isnan(cw.estimate(fit)["p_value"]).all()
    assert "significan" not in " ".join(cw.leave_one_out(fit, "x")._finding())
    assert "no degrees of freedom" in str(cw.audit(fit))
    with pytest.raises(cw.InputError, match="goal='sign'"):
        cw.overturn(fit, "x", goal="significance")
    assert cw.overturn(fit, "z").found


def test_a_variance_that_cancels_is_nan():
    with pytest.warns(cw.FitWarning, match="no sampling variance in 'Intercept'"):
        assert np.isnan(cw.fit("year ~ 1", sample(), vcov={"strata": "year"}).se).all()
    board = pd.DataFrame({"a": np.arange(16) // 4, "b": np.arange(16) % 4})
    with pytest.warns(cw.FitWarning, match="multi-way variance of 'Intercept' is not positive"):
        fit = cw.fit("I((a + b) %% 2) ~ 1", board, vcov={"CRV1": "a + b"})
    assert np.isnan(fit.se).all()


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # in pyfixest
def test_two_way_errors_are_taken_over():
    import pyfixest

    data = FIRMS.assign(number=pd.factorize(FIRMS.firm)[0], count=FIRMS.invest.round())
    groups = {"groups": data[["number", "year"]].to_numpy()}
    sources = [
        pyfixest.feols("invest ~ value + capital | firm", data, vcov={"CRV1": "firm + year"}),
        pyfixest.feols("invest ~ capital | value ~ third", data, vcov={"CRV1": "firm + year"}),
    ]
    for source in sources:
        with doubts_allowed():
            close(
                cw.from_pyfixest(source).se, source.se()[list(cw.from_pyfixest(source).names)], 1e-6
            )
    model = smf.ols("invest ~ value + capital", data)
    for corrected in (True, False):
        options = groups | {"use_correction": corrected}
        source = model.fit(cov_type="cluster", cov_kwds=options, use_t=True)
        fit = cw.from_statsmodels(source)
        close(cw.estimate(fit)["p_value"], source.pvalues, 1e-8)
        options["groups"] = groups["groups"][1:]
        rerun = smf.ols(model.formula, data[1:]).fit(cov_type="cluster", cov_kwds=options)
        close(cw.leave_one_out(fit, "value")["se"][0], rerun.bse["value"], 1e-6)


@pytest.mark.parametrize("target", [{"y:x": 1}, {"y:x": 1, "z:x": -1}])
def test_several_responses_are_repaired_together_in_each_deletion(target):
    data = sample(200, 20, 10)
    with pytest.warns(cw.FitWarning, match="negative eigenvalues"):
        fit = cw.fit("cbind(y, z) ~ x + grade", data, vcov={"CRV1": "psu + year"})
    result = cw.leave_one_out(fit, target, by="stratum")
    for line, label in enumerate(result.labels):
        with doubts_allowed():
            rerun = cw.fit(fit.formula, data[data.stratum != label], vcov={"CRV1": "psu + year"})
        close(lines_of(result)[line], lines_of(cw.estimate(rerun, target))[0], 1e-6)


@pytest.mark.parametrize("labels", ["a+b", "a + b", "a+b^size", "size:a + b"])
def test_a_plus_in_a_name_does_not_make_two_ways(labels):
    data = sample().assign(**dict.fromkeys(["a+b", "a + b", "b"], lambda own: own.id), a=0)
    fits = (cw.fit("y ~ x", data, vcov={"CRV1": own}) for own in (labels, "id"))
    close(*(fit.cov for fit in fits), 1e-12)


def test_the_report_prints_code_that_makes_the_design():
    data = sample(200, 20, 10)
    fit = cw.fit("y ~ x", data, weights="w", vcov={"CRV1": "psu", "strata": data.stratum, "fpc": 9})
    audit = cw.audit(fit)
    page = html.unescape(audit.to_html())
    assert "The variable strata must hold" in page
    scope = {"data": data, "strata": data.stratum}
    exec(re.search(r"<pre>(import casewise.*?)</pre>", page, re.DOTALL)[1], scope)
    assert str(scope["result"]) == str(audit)


@pytest.mark.parametrize(
    ("flags", "vcov"),
    [
        ("--vcov CRV1:psu --strata stratum", DESIGN),
        ("--strata year --fpc size", VCOVS["rows"]),
        ("--vcov CRV1:id --survey", VCOVS["no strata"]),
        ("--vcov CRV1:id+year", VCOVS["two ways"]),
    ],
)
def test_the_command_line(flags, vcov, tmp_path):
    data, (source, output) = sample(200, 20, 10), (tmp_path / name for name in ("a.csv", "b.csv"))
    data.to_csv(source, index=False)
    words = ["audit", str(source), "y ~ x", "--weights", "w", "--output", str(output), "--quiet"]
    assert not main([*words, *flags.split()])
    close(pd.read_csv(output).se, cw.fit("y ~ x", data, weights="w", vcov=vcov).se[1:], 1e-9)


@pytest.mark.parametrize(
    ("vcov", "message"),
    [
        ({"CRV3": "id + year"}, "Use 'CRV1'"),
        ({"CRV1": "id + yaer"}, "year"),
        ({"CRV1": "id + z"}, "z is missing"),
        ({"CRV3": "psu", "strata": "stratum"}, "takes only 'CRV1'"),
        ({"CRV1": "psu", "stratum": "stratum"}, "A survey design is"),
        ({"CRV1": "psu + id", "strata": "stratum"}, "first stage"),
        ({"CRV1": "psu", "strata": "z"}, "z is missing"),
        ({"strata": [1, 2]}, "vcov's strata"),
        ({"CRV1": "size", "strata": None}, "needs two clusters"),
        (DESIGN | {"fpc": 2}, "less than the number of sampling units"),
        (DESIGN | {"fpc": "id"}, "not positive"),
        (DESIGN | {"fpc": np.arange(600) + 9}, "more than one value in stratum"),
        ({"strata": "year", "fpc": "size"}, "Give weights="),
    ],
)
def test_refusals(vcov, message):
    with pytest.raises(cw.InputError, match=message):
        cw.fit("y ~ x", sample(), vcov=vcov)


def test_batches_dask_and_cut_clusters_are_refused():
    data = sample()
    with pytest.raises(cw.InputError, match="no place in the fit's survey design"):
        cw.screen(cw.fit("y ~ x", data, weights="w", vcov=DESIGN), new=data)
    for vcov in (DESIGN, VCOVS["two ways"]):
        with pytest.raises(cw.InputError, match="vcov cannot be used with a Dask table"):
            cw.fit("y ~ x", dd.from_pandas(data, npartitions=2), vcov=vcov)
    with pytest.raises(cw.InputError, match="needs independent units"):
        cw.fit("y ~ x + (1 | id)", data, vcov=VCOVS["two ways"])
