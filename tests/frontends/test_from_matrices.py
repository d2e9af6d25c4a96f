"""`from_matrices` and the other calls on which a front-end in another language is built."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import close, r_cases, r_data, same_tables

import casewise as cw

R = r_cases("conventions")


def table(n=180):
    rng, row = np.random.default_rng(5), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "w", "z"], index=1000 - row)
    data = data.assign(one=1.0, g=row // 6, t=row % 6, arm=(row // 6 % 2) * 1.0)
    eta = data.x / 2 + rng.normal(size=n // 6)[data.g] * 0.7 + np.linspace(-0.6, 0.6, 6)[data.t]
    data["y"] = eta + rng.normal(size=n) + data.x * rng.normal(size=n // 6)[data.g] / 2
    data["p"], data["v"] = data.z + rng.normal(size=n), rng.uniform(0.5, 2, n)
    data["yes"] = rng.binomial(1, 1 / (1 + np.exp(-eta))) * 1.0
    data["count"] = rng.poisson(np.exp(1.5 + eta / 2)) * rng.binomial(1, 0.75, n) * 1.0
    data["time"] = rng.exponential(np.exp(-eta))
    data["grade"] = pd.cut(data.y, [-9, -0.5, 0.7, 9], labels=["lo", "mid", "hi"])
    return data


DATA = table()
X, NAMES = DATA[["one", "x"]].to_numpy(), ["Intercept", "x"]
SLOPE = {"X": X[:, 1:], "names": ["x"]}
MODELS = {
    "weighted": ("y ~ x", {"weights": "v"}, {"weights": DATA.v}),
    "clustered": ("y ~ x", {"vcov": {"CRV1": "g"}}, {"vcov": {"CRV1": DATA.g}}),
    "probit": ("yes ~ x", {"family": "binomial", "link": "probit"}, {}),
    "offset": ("count ~ x + offset(v)", {"family": "poisson"}, {"offset": DATA.v}),
    "slopes": ("y ~ x + (x | g)", {}, {"random": [{"groups": DATA.g, "Z": X, "names": NAMES}]}),
    "crossed": ("y ~ x + (1 | g) + (1 | t)", {},
                {"random": [{"groups": DATA.g}, {"groups": DATA.t}]}),
    "glmm": ("yes ~ x + (1 | g)", {"family": "binomial"}, {"random": [{"groups": DATA.g}]}),
    "ar1": ("y ~ x", {"correlation": "ar1", "groups": "g", "times": "t"},
            {"groups": DATA.g, "times": DATA.t}),
    "gee": ("yes ~ x", {"family": "binomial", "correlation": "exchangeable", "groups": "g"},
            {"groups": DATA.g}),
    "absorbed": ("y ~ x | g + t", {}, SLOPE | {"absorb": {"g": DATA.g, "t": DATA.t}}),
    "instruments": ("y ~ x | p ~ z", {},
                    {"X": DATA[["one", "x", "p"]].to_numpy(), "names": [*NAMES, "p"],
                     "instruments": DATA[["z"]], "endogenous_columns": 1}),
    "cox": ("Surv(time, yes) ~ x + strata(arm)", {},
            SLOPE | {"y": DATA.time, "survival": {"status": DATA.yes, "strata": DATA.arm}}),
    "weibull": ("Surv(time, yes) ~ x", {"family": "weibull"},
                {"y": DATA.time, "survival": {"status": DATA.yes}}),
    "meta": ("y ~ x", {"variances": "v"}, {"variances": DATA.v}),
    "ordinal": ("grade ~ x", {"family": "ordinal"}, SLOPE),
    "multinomial": ("grade ~ x", {"family": "multinomial"}, {}),
    "zero-inflated": ("count ~ x", {"family": "poisson", "zero": "~ 1"},
                      {"X": X[:, [0, 1, 0]], "names": [*NAMES, "zero"], "zero_columns": 1}),
    "responses": ("cbind(y, p) ~ x", {}, {"y": DATA[["y", "p"]]}),
}  # fmt: skip


@pytest.mark.parametrize("name", MODELS)
def test_matrices_give_the_model_that_a_formula_gives(name):
    formula, options, arrays = MODELS[name]
    expected = cw.fit(formula, DATA, **options)
    arguments = {"y": DATA.get(formula.split()[0]), "X": X, "names": NAMES, "index": DATA.index}
    arguments |= {key: value for key, value in options.items() if key != "zero"} | arrays
    fit = pickle.loads(pickle.dumps(cw.from_matrices(**arguments, data=DATA)))
    assert type(fit) is type(expected)
    close(fit.coef, expected.coef, 1e-7)
    close(fit.se, expected.se, 1e-7)
    deleted, wanted = cw.deletion(fit, by="g"), cw.deletion(expected, by="g")
    assert list(deleted.labels) == list(wanted.labels)
    close(deleted["cooks_d"], wanted["cooks_d"], 1e-6)


def growth():
    data = r_data("Orthodont").drop([2, 9, 10])
    design = np.column_stack([np.ones(len(data)), data.age, data.Sex == "Male"])
    return data.distance, design, data.Subject, "M09"


def herds(counts=False):
    data = r_data("cbpp")
    y = (
        data.incidence
        if counts
        else np.column_stack([data.incidence, data["size"] - data.incidence])
    )
    return y, np.column_stack([np.ones(len(data)), data.period > 1]), data.herd, 1


LAPLACE = {"family": "binomial", "nodes": 1, "random": True}
CONVENTIONS = {
    "lme": (growth, {"random": True, "df": "containment"}),
    "lme_ml": (growth, {"random": True, "reml": False, "df": "containment", "errors": "n/(n-p)"}),
    "gls": (growth, {"groups": True, "correlation": "exchangeable", "df": "residual"}),
    "glmmtmb": (growth, {"random": True, "reml": False, "errors": "observed"}),
    "glmmtmb_fixed": (growth, {"df": "normal", "errors": "(n-p)/n"}),
    "glmer": (herds, LAPLACE | {"errors": "observed"}),
    "glmer_conditional": (herds, LAPLACE | {"errors": "conditional"}),
    "feglm": (lambda: herds(counts=True), {"family": "poisson", "errors": "(n-1)/(n-p)"}),
}


@pytest.mark.parametrize("name", CONVENTIONS)
def test_a_convention_tests_the_fit_and_each_refit_as_r_does(name):
    make, options = CONVENTIONS[name]
    y, design, groups, unit = make()
    labelled = {"random": [{"groups": groups}], "groups": groups}
    options = options | {key: labelled[key] for key in labelled if key in options}
    fit = pickle.loads(pickle.dumps(cw.from_matrices(y, design, **options)))
    full, without = cw.estimate(fit), R[name]["without"]
    close(full["estimate"], R[name]["full"]["coef"], 1e-4)
    close(full["se"], R[name]["full"]["se"], 1e-4)
    assert list(np.minimum(full["df"], 1e300)) == R[name]["full"]["df"]
    for place, coefficient in enumerate(fit.names):
        line = cw.leave_one_out(fit, coefficient, by=groups).to_pandas().loc[unit]
        close([line.estimate, line.se], [without["coef"][place], without["se"][place]], 1e-4)
        assert min(line.df, 1e300) == without["df"][place]


def test_a_domain_counts_the_sampled_units_that_it_lacks():
    schools = r_data("apistrat")
    sampled, kept = schools.groupby("stype").pw.transform("size"), schools[schools.ell > 10]
    design = {"CRV1": None, "strata": kept.stype, "sampled": sampled[kept.index]}
    arrays = kept.api00, np.column_stack([np.ones(len(kept)), kept.ell])
    close(cw.from_matrices(*arrays, weights=kept.pw, vcov=design).se, R["domain"]["se"], 1e-9)
    with pytest.raises(cw.InputError, match="sampled does not fit the design"):
        cw.from_matrices(*arrays, weights=kept.pw, vcov=design | {"sampled": kept.pw * 0 + 2})


def reported(**changes):
    fit = cw.fit("y ~ x", DATA)
    right = {"names": NAMES, "coef": fit.coef, "se": fit.se, "df": [178], "loglik": fit.loglik}
    wrong = {key: np.add(right[key], change) for key, change in changes.items() if key in right}
    return cw.from_matrices(DATA.y, X, names=NAMES, reported=right | changes | wrong)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coef": [0, 0.01]}, "the estimate of x"),
        ({"coef": [np.nan, 0]}, "the estimate of Intercept"),
        ({"se": [0.01, 0]}, "the standard error of Intercept"),
        ({"df": -160}, "the degrees of freedom"),
        ({"loglik": 0.1}, "the log-likelihood"),
        ({"errors": 1}, "It needs 'names'"),
    ],
)
def test_another_model_than_the_one_reported_is_refused(changes, message):
    with pytest.raises(cw.InputError, match=message):
        reported(**changes)


def test_what_an_optimiser_leaves_is_accepted():
    assert reported(coef=[1e-4, 0]).n_obs == reported(coef=[0, 0.01], tolerance=0.2).n_obs == 180


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": "containment"}, "Give random"),
        ({"df": "kenward"}, "df is 'kenward'"),
        ({"errors": "observed"}, "observed"),
        ({"terms": ["a"]}, "a list of 2 names"),
        ({"random": [{"Z": X}]}, "must be a dict with 'groups'"),
        ({"survival": {"event": DATA.yes}}, "must be a dict with 'status'"),
        ({"index": [1, 2]}, "index"),
        ({"endogenous_columns": 1}, "go together"),
        ({"instruments": DATA[["z"]].to_numpy()}, "go together"),
        ({"zero_columns": 3}, "X has 2 columns"),
        ({"zero_columns": -1}, "zero_columns"),
        ({"data": {"g": np.arange(50)}}, "data has 50"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.from_matrices(DATA.y.to_numpy(), X, **options)


def test_a_z_test_can_replace_a_t_test():
    fit = cw.fit("y ~ x", DATA.iloc[:12])
    for result in (cw.estimate(fit, df="normal"), cw.leave_one_out(fit, "x", df="normal")):
        close(result["upper"] - result["estimate"], 1.959963985 * result["se"], 1e-9)


def with_arm(value):
    return np.column_stack([X, np.full(len(X), value), value * DATA.x])


def risks(data=DATA):
    design = np.column_stack([data.one, data.x, data.arm, data.arm * data.x])
    return cw.from_matrices(data.yes, design, family="binomial")


def test_a_comparison_is_the_effect_of_a_formula():
    target = cw.comparison(with_arm(1), with_arm(0), link="logit")
    expected = cw.fit("yes ~ x * arm", DATA, family="binomial")
    for column in ("estimate", "se"):
        close(
            cw.estimate(risks(), target)[column],
            cw.estimate(expected, cw.effect("arm"))[column],
            1e-9,
        )
    own = cw.leave_one_out(risks(), pickle.loads(pickle.dumps(target)), by=DATA.g)
    same_tables(own, cw.leave_one_out(expected, cw.effect("arm"), by="g"), 1e-7)


@pytest.mark.parametrize("link", ["logit", "identity"])
def test_a_subgroups_comparison_has_no_value_without_the_subgroup(link):
    weights = 1.0 * (DATA.t == 2)
    target = cw.comparison(with_arm(1), with_arm(0), link=link, weights=weights)
    result, kept = cw.leave_one_out(risks(), target, by=DATA.t), (DATA.t != 4).to_numpy()
    assert list(result["status"] == "ok") == [True, True, False, True, True, True]
    assert np.isnan(result["estimate"][2])
    rest = cw.comparison(with_arm(1)[kept], with_arm(0)[kept], link=link, weights=weights[kept])
    close(result["se"][4], cw.estimate(risks(DATA[kept]), rest)["se"][0], 1e-7)


def test_a_grid_stays_as_it_is_in_every_refit():
    target = cw.comparison([[1, 2, 1, 2]], [[1, 2, 0, 0]], per=2, grid=True)
    own = cw.leave_one_out(risks(), target, by=DATA.g)
    same_tables(own, cw.leave_one_out(risks(), cw.contrast([0, 0, 0.5, 1]), by=DATA.g))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cw.comparison(with_arm(1), X), "same rows and columns"),
        (lambda: cw.comparison(X), "the fit has 4 coefficients"),
        (lambda: cw.comparison(with_arm(1)[:9]), "The comparison"),
        (lambda: cw.comparison(with_arm(np.nan)), "not finite"),
        (lambda: cw.comparison(with_arm(1), weights=0 * DATA.x), "all 0"),
    ],
)
def test_a_bad_comparison_is_refused(make, message):
    with pytest.raises(cw.InputError, match=message):
        cw.estimate(risks(), make())


def test_a_function_gives_its_title_and_each_estimates_degrees_of_freedom():
    def means(rows):
        values = rows[["x", "y"]]
        return values.mean(), values.cov() / len(rows), [len(rows) - 1, rows.g.nunique()]

    fit = cw.from_refit(means, DATA, title="Two means")
    assert str(fit).startswith("Two means")
    assert list(cw.estimate(fit)["df"]) == [179, 30]
    assert set(cw.leave_one_out(fit, "x", by="g")["df"]) == {173}
    assert set(cw.leave_one_out(fit, "y", by="g")["df"]) == {29}
    assert cw.estimate(fit, cw.contrast("x - y"))["df"][0] == 30


def test_a_result_gives_its_parts_and_takes_another_languages_words():
    result = cw.audit(cw.fit("y ~ x", DATA), by="g", rng=0)
    parts, printed = result.summary_parts(), " ".join(str(result).split())
    assert parts["unit_name"] == "g"
    assert parts["table"]["estimate"] == [f"{result['estimate'][0]:.4g}"]
    assert all(text in printed for text in [*parts["model"], *parts["paragraphs"]])
    loud = result.translated(str.upper, "audit(model) # a < b")
    assert loud.summary_parts()["paragraphs"] == [text.upper() for text in parts["paragraphs"]]
    page = loud.to_html()
    assert "audit(model) # a &lt; b" in page
    assert "THE MOST UNUSUAL OF 30 GROUPS" in page
    assert "import casewise" not in page
