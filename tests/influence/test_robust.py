"""The robust screen: textbook outliers, false flags, masking, its summary and its refusals."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, doubts_allowed, r_cases, r_data

import casewise as cw
from casewise import reference

# The rows that are usually taken for outliers, from 0. robustbase's fits must bear them out.
KNOWN = {
    "hbk": range(10),
    "stars": [10, 19, 29, 33],
    "wood": [3, 5, 7, 18],
    "telef": range(13, 21),
    "salinity": [15],
    "aircraft": [15, 21],
    "coleman": [2, 17],
    "delivery": [8],
    "pilot": [],
    "kootenay": [3],
    "animals": [5, 15, 25],
}


def robust(fit, **options):
    return cw.screen(fit, **{"null": "robust", "replicates": 0, "rng": 0} | options)


def line(rng, n):
    return np.column_stack([np.ones(n), rng.standard_normal(n)])


def flagged(result):
    return np.flatnonzero(result["flagged"]).tolist()


def words(result):
    return " ".join(str(result).split())


def design(rng, n, p=3):
    return np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])


def linear(errors, rng, n):
    X = design(rng, n)
    return cw.fit_linear(X.sum(axis=1) + errors(rng, X), X)


def clustered(rng, count, effects=None, slope=0.0):
    groups = np.repeat(np.arange(count), rng.integers(1, 15, count))
    X, effects = design(rng, len(groups)), rng.normal(size=count) if effects is None else effects
    y = effects[groups] + slope * rng.normal(size=count)[groups] * X[:, 1] + rng.normal(size=len(X))
    return cw.fit_mixed(y, X, groups)


def counts(rng, n):
    X = design(rng, n)
    return cw.fit_glm(rng.poisson(rng.gamma(2, np.exp(1 + 0.3 * X[:, 1]))), X, "poisson")


def errors(name, *parameters):
    return lambda rng, n: linear(lambda _, X: getattr(rng, name)(*parameters, size=n), rng, n)


# Each with the cause that its summary should name.
CLEAN = {
    "normal": (errors("normal"), None),
    "t3": (errors("standard_t", 3), "heavy tails"),
    "laplace": (errors("laplace"), "heavy tails"),
    "log-normal": (errors("lognormal"), "skew"),
    "unequal": (
        lambda rng, n: linear(lambda _, X: rng.normal(0, np.exp(X[:, 1] / 2)), rng, n),
        "unequal variance",
    ),
    "slope": (lambda rng, n: clustered(rng, n, slope=0.7), "a missing slope"),
    "effects": (lambda rng, n: clustered(rng, n, rng.standard_t(3, n)), "heavy tails"),
    "counts": (counts, "overdispersion"),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_textbook_outliers(name):
    case = r_cases("robustbase")[name]
    result = robust(cw.fit(case["formula"], r_data(case["data"])))
    assert flagged(result) == list(KNOWN[name])
    sizes = np.abs([case["lmrob"], case["ltsReg"]])
    assert (sizes.max(axis=0)[result["flagged"]] > 2).all()
    assert result["flagged"][sizes.min(axis=0) > 6].all()


@pytest.mark.parametrize("name", CLEAN)
def test_clean_data_are_seldom_flagged_and_the_cause_is_named(name):
    (make, cause), rng = CLEAN[name], np.random.default_rng(0)
    fits = [make(rng, 1000) for _ in range(20)]
    results = list(map(robust, fits))
    assert sum(own["flagged"].any() for own in results) <= 3  # 1.6% likely at a rate of 5%
    assert sum(own.causes[:1] == (cause,) * bool(cause) for own in results) >= 17
    if cause:
        assert sum(cw.screen(fit, replicates=0)["flagged"].any() for fit in fits) >= 17
        assert 'null="robust"' in words(cw.screen(fits[0], replicates=0))


@pytest.mark.parametrize("df", [3, 5])
def test_the_learnt_tail_is_near_the_true_one(df):
    result = robust(errors("standard_t", df)(np.random.default_rng(1), 4000))
    assert result.tail_df == pytest.approx(df, rel=0.25)
    assert result.tail == f"about as heavy as a t with {round(result.tail_df)} degrees of freedom"
    assert result.verdict == "wrong model"
    assert "No test can tell heavy tails from outliers that continue them." in words(result)
    for level in (0.1, 0.01):
        assert np.mean(result["p_value"] < level) == pytest.approx(level, rel=0.25)


@pytest.mark.parametrize("share", [0.01, 0.1, 0.25])
@pytest.mark.parametrize(("n", "p", "spread"), [(400, 3, 1), (400, 10, 0.1), (20_000, 10, 1)])
def test_a_masking_group_of_high_leverage(n, p, spread, share):
    rng, bad = np.random.default_rng(2), np.arange(n) < share * n
    X = design(rng, n, p)
    X[bad, 1:] *= spread
    X[bad, 1] += 10
    fit = cw.fit_linear(X.sum(axis=1) + rng.standard_normal(n) - 10 * bad, X)
    result, plain = robust(fit), cw.screen(fit, replicates=0)
    assert result["flagged"][bad].all()
    assert result["flagged"][~bad].sum() <= 1 + 0.08 * bad.sum()
    assert result.verdict == "units stand apart"
    assert abs(result.clean_coef[1] - 1) < 0.15 < abs(result.coef[1] - 1)
    assert 'null="robust"' in words(plain)
    assert share < 0.1 or not plain["flagged"][bad].any()


def test_a_far_group_too_small_for_the_sample_to_hold():
    rng, n = np.random.default_rng(3), 100_000
    X = design(rng, n)
    X[:6, 1] = 3000
    y = X.sum(axis=1) + rng.standard_normal(n) - 100 * (np.arange(n) < 6)
    assert flagged(robust(cw.fit_linear(y, X))) == list(range(6))


@pytest.mark.parametrize("share", [0.01, 0.1, 0.25])
def test_a_masking_group_of_shifted_clusters(share):
    rng, bad = np.random.default_rng(4), np.arange(400) < share * 400
    result = robust(clustered(rng, 400, rng.standard_normal(400) + 12 * bad))
    assert result["flagged"][bad].all()
    assert result["flagged"][~bad].sum() <= 1 + 0.08 * bad.sum()


def test_a_large_shifted_cluster_whose_slopes_drown_it():
    rng, groups = np.random.default_rng(5), np.repeat(np.arange(200), [400, 400] + [5] * 198)
    X = design(rng, len(groups), 6)
    y = rng.standard_normal(200)[groups] + 9 * (groups == 0) + rng.standard_normal(len(X))
    result = robust(cw.fit_mixed(y, X, groups))
    assert flagged(result) == [0]
    assert result["p_value_model"][0] > 0.01


def test_one_outlier_in_normal_data_is_found_nearly_as_often():
    rng, found = np.random.default_rng(6), []
    for _ in range(30):
        fit = linear(
            lambda _, X: rng.standard_normal(3000) + 5.5 * (np.arange(3000) == 0), rng, 3000
        )
        found.append([own["flagged"][0] for own in (robust(fit), cw.screen(fit, replicates=0))])
    ours, models = np.sum(found, axis=0)
    assert 20 <= models <= ours + 4


@pytest.mark.parametrize("contrasts", [None, np.array([[0.0], [1], [2]])])
def test_units_outside_against_dense_refits(contrasts):
    """With too few units for a tail, the p-value is the addition's own."""
    rng, groups = np.random.default_rng(7), np.repeat(np.arange(30), 3)
    X, V = design(rng, 90), 0.5 * np.equal.outer(groups, groups) + 0.5 * np.eye(90)
    y = np.linalg.cholesky(V) @ rng.standard_normal(90) + 2.5 * X[:, 1] * (groups < 2)
    result = robust(cw.fit_gls(y, X, correlation=V), by=groups, contrasts=contrasts)
    outside = np.flatnonzero(~result["in_clean_fit"])
    assert (len(outside) > 0, result.tail, np.isnan(result.tail_df)) == (True, None, True)
    assert "too few groups to learn a tail" in words(result)
    inside = np.flatnonzero(result["in_clean_fit"][groups])
    for unit in outside:
        own = reference.robust.addition(y, X, V, inside, np.flatnonzero(groups == unit), contrasts)
        close(result["cd"][unit], own["cd"], 1e-9)
        close(result["null_mean"][unit], own["null_mean"], 1e-9)
        assert result["p_value"][unit] == pytest.approx(own["p_value"], abs=1e-9)


def test_a_row_outside_has_the_t_test_of_its_prediction():
    wood = r_data("wood")
    result, X = robust(cw.fit("y ~ .", wood)), np.c_[np.ones(20), wood.iloc[:, :-1]]
    inside = result["in_clean_fit"]
    coef, (squares,), *_ = np.linalg.lstsq(X[inside], wood.y[inside])
    spread = 1 + np.einsum("ij,ji->i", X, np.linalg.solve(X[inside].T @ X[inside], X.T))
    t = (wood.y - X @ coef) / np.sqrt(spread * squares / 10)
    close(result["p_value"][~inside], 2 * stats.t.sf(np.abs(t[~inside]), 10), 1e-8)
    close(result.clean_coef, coef, 1e-9)


@pytest.mark.parametrize("rate", [0.003, 0.05])
def test_a_rare_outcome_is_neither_trimmed_nor_flagged(rate):
    rng = np.random.default_rng(8)
    result = robust(cw.fit_glm(rng.random(8000) < rate, design(rng, 8000), "binomial"))
    assert result["in_clean_fit"].all()
    assert result.verdict == "nothing unusual"


@pytest.mark.parametrize("column", [0, 2])
@pytest.mark.parametrize("code", [-999, 1e9])
def test_codes_for_missing_values(code, column):
    rng = np.random.default_rng(9)
    X = design(rng, 500)
    both = np.column_stack([X[:, 1] + rng.standard_normal(500), X])
    both[[3, 30, 300], column] = code
    assert flagged(robust(cw.fit_linear(both[:, 0], both[:, 1:]))) == [3, 30, 300]


def test_rare_levels():
    """Of two rows that disagree, neither can be told to be the sound one. Of three, one can."""
    rng = np.random.default_rng(10)
    levels = np.append([0, 0, 1, 1, 1, 2], rng.integers(3, 30, 400))
    table = pd.DataFrame({"g": levels, "x": rng.normal(size=406), "y": rng.normal(size=406)})
    table.loc[[0, 2], "y"] += 30
    with pytest.warns(cw.FitWarning, match="would lose rank without 1 row"):
        result = robust(cw.fit("y ~ x + factor(g)", table))
    assert flagged(result) == [0, 1, 2]
    close(result["p_value"][0], result["p_value"][1], 1e-6)
    assert result["status"][5] == "not estimable"
    assert "would lose rank" in words(result)
    assert (result["p_value_model"][2:5] < 1e-3).all()


def test_a_perfect_clean_fit_is_reported():
    x = np.linspace(0, 1, 200)
    with pytest.warns(cw.FitWarning, match="clean fit is perfect.*uses the full fit"):
        result = robust(cw.fit_linear(2 * x + np.isin(range(200), [5, 9]), np.c_[x**0, x]))
    assert flagged(result) == [5, 9]


def test_a_clean_fit_that_does_not_settle_is_reported(monkeypatch):
    monkeypatch.setattr("casewise.influence.robust.rule.MOST_ROUNDS", 2)
    monkeypatch.setattr("casewise.influence.robust.rule._has_settled", lambda *_: False)
    with pytest.warns(cw.FitWarning, match="does not settle.*without 10 rows"):
        robust(cw.fit("Y ~ .", cw.datasets.hbk()))


def test_groups_with_their_own_coefficients_stay_in_the_fit():
    rng = np.random.default_rng(11)
    table = pd.DataFrame({"g": np.repeat(range(50), 10), "x": rng.normal(size=500)})
    table["y"] = rng.normal(size=500) + 6 * table.x * (table.g == 7)
    fit = cw.fit("y ~ x + factor(g)", table)
    assert robust(fit, by="g").verdict is None
    assert flagged(robust(fit, by="g", contrasts="x")) == [7]


def test_a_textbook_missing_slope_is_named():
    result = robust(cw.fit("Reaction ~ Days + (1 | Subject)", r_data("sleepstudy")))
    assert (result.verdict, result.causes) == ("wrong model", ("a missing slope",))
    assert "differ in Days" in words(result)
    right = robust(cw.fit("Reaction ~ Days + (Days | Subject)", r_data("sleepstudy")))
    assert right.verdict == "nothing unusual"


def test_the_models_summary_gives_no_sign_where_there_is_none():
    result = cw.screen(errors("normal")(np.random.default_rng(12), 500))
    assert "robust" not in words(result)
    assert "signs of masking" in words(cw.screen(cw.fit("y ~ .", r_data("wood"))))


def test_the_verdict_needs_no_seed_and_no_number_of_threads(monkeypatch):
    monkeypatch.setattr("casewise._runtime.THREADED_COST", 0)
    rng = np.random.default_rng(13)
    for fit in (errors("standard_t", 3)(rng, 40_000), clustered(rng, 2500, slope=0.5)):
        one, two = robust(fit, threads=1, rng=1), robust(fit, threads=2, rng=None)
        assert not one["in_clean_fit"].all()
        for name in one:
            np.testing.assert_array_equal(one[name], two[name])


def test_what_is_stored_and_drawn():
    result = robust(cw.fit("Y ~ .", cw.datasets.hbk()), replicates=50)
    document = json.loads(result.to_json())
    assert (document["kind"], document["options"]["null"]) == ("screen", "robust")
    assert (document["verdict"], document["causes"]) == ("units stand apart", [])
    assert document["clean_coef"] == result.clean_coef.tolist()
    assert sum(document["columns"]["in_clean_fit"]) == 65
    assert str(pickle.loads(pickle.dumps(result.top(3)))) == str(result.top(3))
    assert result.top(3).verdict == result.verdict
    keys = [text.get_text() for text in result.plot("qq").get_legend().get_texts()]
    assert keys == ["the model's law", "the learnt law", "flagged"]
    assert "The clean fit keeps 65 of 75 rows" in result.to_html()


def test_batches_hold_their_level_under_heavy_tails_and_learn_once(monkeypatch):
    rng, found = np.random.default_rng(14), []

    def draw(n):
        return rng.standard_t(3, n), design(rng, n)

    for _ in range(8):
        fit = cw.fit_linear(*draw(3000))
        robust(fit, new=draw(1))
        fit = pickle.loads(pickle.dumps(fit))
        with monkeypatch.context() as patch:
            patch.setattr("casewise.influence.robust.screening.clean_fit", None)
            for y, X in (draw(300) for _ in range(10)):
                result, plain = robust(fit, new=(y, X)), cw.screen(fit, new=(y, X), replicates=0)
                close(result["p_value_model"], plain["p_value"], 1e-12)
                found.append([result["flagged"].any(), plain["flagged"].any()])
            assert robust(fit, new=(y + 300 * (np.arange(300) == 4), X))["flagged"][4]
    ours, models = np.mean(found, axis=0)
    assert ours <= 0.075 < 0.7 < models


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": "sturdy"}, "null is 'sturdy'. Use 'model' or 'robust'"),
        ({"conditional": False}, "cannot be used with conditional=False"),
        ({"method": "refit"}, "cannot be used with method='refit'"),
        ({"subsets": [[0, 1], [1, 2]]}, "row 1 in more than one set"),
        ({"by": cw.RESTRICTIONS}, "cannot take by=RESTRICTIONS"),
        ({"by": [1, 1], "new": ([1, 2], np.ones((2, 3)), [1, 1])}, "learnt from the fit's"),
    ],
)
def test_refusals(options, message):
    with doubts_allowed(), pytest.raises(cw.InputError, match=message):
        robust(clustered(np.random.default_rng(15), 20), **options)


@pytest.mark.parametrize(("df", "shift"), [(4, 30), (8, 15), (3, 60)])
def test_a_group_within_the_reach_of_a_large_samples_tail(df, shift):
    """No gap parts it from the others, but a valley does."""
    y = np.random.default_rng(1).standard_t(df, 1_000_000)
    y[:100_000] += shift
    result = cw.screen(cw.fit_linear(y, np.ones(len(y))), null="robust", replicates=0)
    assert result["flagged"][:100_000].mean() > 0.99
    assert result["flagged"][100_000:].sum() < 6000


@pytest.mark.parametrize(("mean", "shape"), [(0.3, 1), (3, 1), (5, 0.3), (9, 1), (50, 1)])
def test_neither_the_steps_nor_the_zeros_of_overdispersed_counts_stand_apart(mean, shape):
    rng, flags = np.random.default_rng(0), []
    for _ in range(6):
        y, X = rng.negative_binomial(shape, shape / (shape + mean), 3000), line(rng, 3000)
        flags.append(robust(cw.fit_glm(y, X, "poisson"))["flagged"].sum())
    assert sorted(flags)[-2] == 0
    assert max(flags) <= 2
    y[:30] = 60 * (mean + 3)
    assert robust(cw.fit_glm(y, X, "poisson"))["flagged"][:30].all()


@pytest.mark.parametrize(("shift", "spread"), [(0, 1), (1, 1), (0, 1.5)])
def test_a_batch_that_has_drifted_is_not_called_usual(shift, spread):
    rng = np.random.default_rng(0)
    fit = cw.fit_linear(rng.standard_normal(600), np.ones(600))
    result = robust(fit, new=(shift + spread * rng.standard_normal(600), np.ones(600)))
    assert result.causes == (() if (shift, spread) == (0, 1) else ("a change since the fit",))
    assert robust(fit).verdict == "nothing unusual"


def test_a_rounded_response_is_not_called_skew():
    rng = np.random.default_rng(0)
    for _ in range(6):
        fit = cw.fit_linear(np.round(rng.normal(3, 0.5, 2000)), line(rng, 2000))
        assert "skew" not in robust(fit).causes


@pytest.mark.parametrize("terms", ["(1 | a)", "(1 | a) + (1 | b)"])
def test_the_clusters_that_have_a_rare_event_are_not_all_left_out(terms):
    rng, (a, b) = np.random.default_rng(11), np.divmod(np.arange(360), 12)
    x = rng.normal(size=360)
    eta = 0.3 * x + 0.7 * rng.normal(size=30)[a] + 0.5 * rng.normal(size=12)[b]
    data = {"a": a, "b": b, "x": x, "y": rng.poisson(np.exp(eta - 3))}
    with doubts_allowed():
        result = robust(cw.fit(f"y ~ x + {terms}", data, family="poisson"))
    assert not flagged(result)
    assert result.clean_coef[0] > -5
