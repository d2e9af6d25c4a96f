"""An audit of many responses equals running the whole analysis again without each unit."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, r_cases, r_data, same_tables

import casewise as cw
from casewise._kernels.many import many_tests
from casewise.models.many import findings
from casewise.reference import many as slow

R = r_cases("many")
MICE = r_data("mouse_gut")
SAMPLES, COUNTS = MICE.iloc[:, :4], MICE.iloc[:, 4:].to_numpy(float)
DEPTH = SAMPLES.depth.to_numpy()
LOGS = np.log2((COUNTS + 0.5) / (DEPTH[:, None] + 1) * 1e6)


def equals_reruns(result, p_values, rtol, verdicts_only=False):
    """Hold a result to the p-values of all the rows, and then of each rerun, as columns."""
    p_values = np.array(p_values, float)
    adjusted = np.column_stack([slow.adjust(column) for column in p_values.T])
    is_hit, is_kept = adjusted[:, 0] <= 0.05, adjusted[:, 1:] <= 0.05
    assert 0 < is_hit.sum() < len(is_hit)
    np.testing.assert_allclose(result["p_value"], p_values[:, 0], rtol)
    np.testing.assert_allclose(result["p_adjusted"], adjusted[:, 0], rtol)
    assert list(result["fragile"]) == list(is_hit & ~is_kept.all(axis=1))
    assert list(result.units["hits_lost"]) == list((~is_kept[is_hit]).sum(axis=0))
    assert list(result.units["hits_gained"]) == list(is_kept[~is_hit].sum(axis=0))
    assert list(result.units["hits"]) == list(is_kept.sum(axis=0))
    tested, places = np.flatnonzero(~np.isnan(p_values[:, 0])), list(result.units.labels)
    top = [1 + places.index(unit) for unit in result["top_unit"][tested]]
    np.testing.assert_allclose(result["p_value_worst"][tested], p_values[tested, top], rtol)
    if not verdicts_only:
        np.testing.assert_allclose(p_values[tested, top], np.nanmax(p_values[tested, 1:], 1), rtol)
        worst = np.nanmax(adjusted[tested, 1:], axis=1)
        np.testing.assert_allclose(result["p_adjusted_worst"][tested], worst, rtol)
        units = [1 + places.index(unit) for unit in result["worst_unit"][tested]]
        np.testing.assert_allclose(adjusted[tested, units], worst, rtol)


def leukaemia(labels=None):
    data = cw.datasets.leukaemia()
    fused = data["bcr_abl"] if labels is None else labels
    X = pd.DataFrame({"Intercept": 1, "bcr_abl": fused}, index=data["sample"])
    return cw.fit_many(data["expression"], X, responses=data["probe"], moderated=True)


def test_leukaemia_has_limmas_183_hits_and_loses_its_43():
    result, expected = cw.audit(leukaemia()), R["leukaemia"]
    assert list(result.labels[result["hit"]]) == expected["hits"]
    assert (result["hit"].sum(), result["fragile"].sum()) == (183, 43)
    close(result["p_adjusted_worst"][result["hit"]], expected["p_adjusted_worst"], 1e-7)
    assert list(result.units["hits_lost"]) == expected["lost"]
    assert list(result.units["hits_gained"]) == expected["gained"]
    assert "43 of 183 hits rest on one sample, most often" in " ".join(str(result).split())


def mice(Y, by=None, df=None, **options):
    many = cw.fit_many(Y, "~ day + western", data=SAMPLES, **options)
    return cw.audit(many, targets="western", by=by, df=df)


def test_voom_weights_give_limmas_reruns():
    weights = np.array(R["mouse"]["weights"]).T
    equals_reruns(mice(LOGS, weights=weights, moderated=True), R["mouse"]["voom"], 1e-7)


def test_missing_cells_give_limmas_reruns():
    result = mice(np.where(COUNTS == 1, np.nan, LOGS), "mouse", moderated=True)
    equals_reruns(result, R["mouse"]["gaps"], 1e-7)


SHAPES = {"family": "negative_binomial", "shape": 1 / np.array(R["mouse"]["dispersions"])}


@pytest.mark.parametrize("one_step", [False, True])
def test_counts_give_the_reruns_of_edger_and_deseq2(one_step, monkeypatch):
    if one_step:
        monkeypatch.setattr(findings, "MOST_REFITTED", 0)
    edger = mice(COUNTS, offset=np.log(DEPTH), test="likelihood_ratio", **SHAPES)
    equals_reruns(edger, R["mouse"]["edger"], 2e-3, one_step)  # edgeR stops at a gain of 1e-6
    deseq = mice(COUNTS, "mouse", offset=np.log(DEPTH / 2000), min_mean=0.5, **SHAPES)
    equals_reruns(deseq, R["mouse"]["deseq"], 2e-3, one_step)  # DESeq2 adds a slight ridge


@pytest.mark.parametrize("most_refitted", [0, np.inf])
def test_a_random_intercept_gives_lmertests_reruns(most_refitted, monkeypatch):
    monkeypatch.setattr(findings, "MOST_REFITTED", most_refitted)
    result = mice(LOGS[:, :30], df="satterthwaite", groups="mouse")
    equals_reruns(result, R["mouse"]["lmer"], 2e-3)  # lmerTest's derivatives are numerical


def simulated(seed, n=24, count=70):
    """The design has a level of one row, and one of two. A third of the responses are affected."""
    rng, rows = np.random.default_rng(seed), np.arange(n)
    X = np.column_stack([np.ones(n), rng.normal(size=n), rows == 5, rows // 2 == 4, rows % 2])
    effects = rng.normal(size=count) * (np.arange(count) % 3 == 0)
    return rng, X, X[:, -1:] * effects


@pytest.mark.parametrize("moderated", [False, True])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("case", ["plain", "gaps", "equal variances", "tiny variances", "outlier"])
def test_linear_reruns_equal_the_reference(case, size, moderated):
    rng, X, means = simulated(size)
    scales = {"equal variances": 1, "tiny variances": 10 ** rng.uniform(-6, 2, 70)}
    Y = (3 * means + rng.normal(size=means.shape)) * scales.get(case, rng.gamma(4, 1, 70))
    weights, units = np.ones_like(Y), np.arange(24) // size
    if case == "gaps":
        Y[rng.random(Y.shape) < 0.2], weights = np.nan, rng.gamma(1, 1, Y.shape)
    if case == "outlier":
        Y[3, 0], Y[:, 1] = 1e9, Y[:, 1] + 1e5
    result = cw.audit(
        cw.fit_many(Y, X, weights=weights, moderated=moderated), targets="x4", by=units
    )
    expected = slow.reruns(lambda k: slow.linear_p_values(Y[k], X[k], weights[k], moderated), units)
    equals_reruns(result, expected, 1e-7)


def test_count_and_intercept_reruns_equal_the_reference(monkeypatch):
    rng, X, means = simulated(4, count=12)
    X, offset, units = X[:, [0, 1, 4]], rng.normal(size=(24, 12)) / 3, np.arange(24) // 2
    Y = rng.negative_binomial(6, 6 / (6 + np.exp(2.5 + means + offset))) * 1.0
    many = cw.fit_many(Y, X, family="negative_binomial", shape=6, offset=offset)

    def of_counts(k):
        return [slow.count_p_value(Y[k, j], X[k], offset[k, j], 6) for j in range(12)]

    equals_reruns(cw.audit(many, targets="x2", by=units), slow.reruns(of_counts, units), 1e-6)
    groups, weights = np.arange(24) // 3, rng.uniform(0.3, 3, (24, 12))
    Z = 2 * means + rng.normal(size=(8, 12))[groups] + rng.normal(size=(24, 12))

    def of_groups(k):
        return [slow.intercept_p_value(Z[k, j], X[k], weights[k, j], groups[k]) for j in range(12)]

    monkeypatch.setattr(findings, "MOST_REFITTED", 0)  # so that the kernel interpolates
    many = cw.fit_many(Z, X, groups=groups, weights=weights)
    equals_reruns(cw.audit(many, targets="x2", by=units), slow.reruns(of_groups, units), 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"family": "negative_binomial", "shape": 3},
        {"family": "negative_binomial", "shape": 3, "test": "likelihood_ratio"},
        {"family": "negative_binomial"},
        {"family": "poisson", "test": "likelihood_ratio", "moderated": {"df": 30, "variance": 4}},
    ],
)
def test_one_step_gives_the_verdicts_of_refits(options, monkeypatch):
    rng, X, means = simulated(7, n=40, count=300)
    means = np.exp(rng.uniform(-0.5, 5, 300) + means) * (1 + 20 * (rng.random(means.shape) < 0.003))
    many = cw.fit_many(rng.negative_binomial(3, 3 / (3 + means)), X[:, [0, 1, 4]], **options)
    monkeypatch.setattr(findings, "MOST_REFITTED", np.inf)
    exact = cw.audit(many, targets="x2")
    monkeypatch.setattr(findings, "MOST_REFITTED", 0)
    stepped = cw.audit(many, targets="x2")
    assert "refits confirm" in " ".join(str(stepped).split())
    assert exact["fragile"].any()
    assert list(stepped["fragile"]) == list(exact["fragile"])
    for name in ("hits_lost", "hits_gained"):
        assert list(stepped.units[name]) == list(exact.units[name])
    sizes = [stats.norm.isf(result["p_adjusted_worst"] / 2) for result in (stepped, exact)]
    is_near = (sizes[1] > 1) & (sizes[1] < 5)
    assert np.abs(sizes[0][is_near] - sizes[1][is_near]).max() < 0.1


@pytest.mark.parametrize("case", ["plain", "weighted", "pairs", "prior"])
def test_no_smaller_set_than_the_bound_loses_a_hit_and_the_set_does(case):
    rng, n = np.random.default_rng(len(case)), 32 if case == "pairs" else 16
    X = np.column_stack([np.ones(n), np.arange(n) % 2])
    Y = X[:, 1:] * np.linspace(1, 4.5 if n == 16 else 3, 14) + rng.standard_t(6, (n, 14))
    weights = rng.uniform(0.6, 1.5, Y.shape) if case == "weighted" else np.ones_like(Y)
    units, prior_df = np.arange(n) // (n // 16), 5 * (case == "prior")
    moderated = {"prior_df": 5, "prior_variance": 1.5} if prior_df else False
    result = cw.audit(cw.fit_many(Y, X, weights=weights, moderated=moderated), by=units)
    threshold, proved = 0.05 * result["hit"].mean(), []
    for line in np.flatnonzero(result["hit"]):

        def p_value(kept, j=line):
            estimate, variance, rss, df = slow.least_squares(Y[kept, j], X[kept], weights[kept, j])
            t = estimate / np.sqrt(variance * (rss + 1.5 * prior_df) / (df + prior_df))
            return 2 * stats.t.sf(abs(t), df + prior_df)

        size, bound = result["significance_size"][line], result["significance_bound"][line]
        fewest = slow.fewest_units(p_value, units, threshold, 3)
        assert min(bound, 4) <= fewest
        proved.append(bound)
        if not np.isnan(size):
            assert fewest <= size == len(gone := result["significance_set"][line])
            assert p_value(~np.isin(units, gone)) > threshold
    assert max(proved) >= 3
    assert np.isnan(result["significance_size"][~result["hit"]]).all()


@pytest.mark.parametrize("options", [SHAPES, {"family": "negative_binomial"}, {"groups": "mouse"}])
def test_a_refit_confirms_each_set(options):
    Y = LOGS if "groups" in options else COUNTS
    result = mice(Y, cw.ROWS, **options)
    threshold = 0.05 * result["hit"].sum() / np.isfinite(result["p_value"]).sum()
    lines = np.flatnonzero(result["significance_size"] > 0)
    spoilt = Y.copy()
    for line in lines:
        spoilt[list(result["significance_set"][line]), line] = np.nan
    assert len(lines) > 10
    assert (mice(spoilt, cw.ROWS, **options)["p_value"][lines] > threshold).all()


def test_a_search_that_runs_out_of_time_says_so():
    result = cw.audit(leukaemia(), time_limit=1e-9)
    assert np.nanmax(result["significance_size"]) == 1
    assert "Time ran out in the search for" in " ".join(str(result).split())


def test_a_hit_with_one_sample_in_an_arm_rests_on_it():
    Y = LOGS.copy()
    Y[np.flatnonzero(SAMPLES.western)[1:], 0] = np.nan
    Y[(only := np.flatnonzero(SAMPLES.western)[0]), 0] += 50
    result = mice(Y)
    assert (result["hit"][0], result["fragile"][0], result["untested"][0]) == (True, True, 1)
    assert result.units["hits_lost"][only] >= 1


def test_a_unit_that_the_target_needs_is_not_counted():
    sites = np.where(SAMPLES.western == 1, "all treated", SAMPLES.mouse)
    result = mice(LOGS, sites)
    assert list(result.units.labels[result.units["status"] == "not estimable"]) == ["all treated"]
    assert not result["untested"].any()
    assert "Without group all treated, the design cannot test" in " ".join(str(result).split())


def test_constants_can_count_among_the_tests():
    Y = np.column_stack([LOGS, np.zeros((36, 60))])
    counted, plain = mice(Y, include_constants=True), mice(LOGS)
    assert set(counted["p_value"][120:]) == {1}
    close(counted["p_adjusted"][:120][plain["hit"]], 1.5 * plain["p_adjusted"][plain["hit"]], 1e-12)
    assert (counted["p_adjusted_worst"][:120] > plain["p_adjusted_worst"])[plain["hit"]].all()


def correlated(seed, n=60, count=400):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 4)) @ rng.normal(size=(4, count)) / 2
    arms, effects = np.arange(n) % 2, 3.0 * (np.arange(count) < 30)
    return arms, arms[:, None] * effects + factors + rng.normal(size=(n, count))


def apart(Y, arms, by=None):
    units = cw.audit(cw.fit_many(Y, np.column_stack([np.ones(len(Y)), arms])), by=by).units
    return dict(zip(units.labels[units["flagged"]], units["cause"][units["flagged"]], strict=True))


def test_a_swap_a_noisy_sample_and_an_odd_site_stand_apart():
    arms, Y = correlated(0)
    assert apart(Y, arms) == {}
    assert apart(Y[[1, 0, *range(2, 60)]], arms) == {0: "pull", 1: "pull"}
    noisy = Y + 6 * np.random.default_rng(1).normal(size=Y.shape) * (np.arange(60) == 9)[:, None]
    assert apart(noisy, arms) == {9: "spread"}
    sites = np.arange(60) // 4
    shifted = Y + 2.0 * np.outer(sites == 3, np.resize([1, -1], 400))
    assert apart(shifted, arms, sites) == {3: "shift"}


def test_permuted_labels_seldom_flag_a_real_sample():
    data, rng = cw.datasets.leukaemia(), np.random.default_rng(0)
    Y = data["expression"][:, ::5]
    assert sum(bool(apart(Y, rng.permutation(data["bcr_abl"]))) for _ in range(60)) <= 3
    sites = np.arange(79) // 8
    assert sum(bool(apart(Y, data["bcr_abl"], rng.permutation(sites))) for _ in range(60)) <= 3


def test_several_targets_have_their_own_lines():
    many = cw.fit_many(LOGS, "~ day + western", data=SAMPLES, moderated=True)
    both, alone = cw.audit(many), cw.audit(many, targets=cw.effect("western"))
    assert list(both["target"][[0, 120]]) == ["day", "western"]
    assert list(both.labels[[5, 125]]) == [5, 5]
    for own, expected in ((both, alone), (both.units, alone.units)):
        for name in ("p_value", "p_adjusted"):
            close(own[name][len(expected) :], expected[name], 1e-9)
    assert list(both["fragile"][120:]) == list(alone["fragile"])
    assert f"western has {alone['hit'].sum()} hits" in str(both)


@pytest.mark.parametrize("targets", ["western", None])
def test_a_result_is_stored_exported_and_drawn(targets, tmp_path):
    Y = MICE.iloc[:, 4:].copy().assign(zero=0)
    many = cw.fit_many(Y, "~ day + western", data=SAMPLES, family="poisson", offset=np.log(DEPTH))
    result = cw.audit(many, targets=targets, by="mouse")
    again = pickle.loads(pickle.dumps(result))
    same_tables(again, result)
    assert str(again) == str(result)
    assert "with the offsets held fixed" in " ".join(str(result).split())
    for table in (result, result.units, result.top(3), result.units.top(3)):
        document = json.loads(table.to_json())
        assert document["labels"] == list(table.labels)
        table.to_parquet(tmp_path / "table.parquet")
        assert list(pd.read_parquet(tmp_path / "table.parquet"))[1:] == list(table.columns)
        assert len(table.to_csv().splitlines()) == len(table) + 1
        assert table.summary_parts()["table"]
        assert table.to_html().count("<figure>") == (3 if "hit" in table else 1)


def test_the_t_tail_agrees_with_scipy():
    t = np.concatenate([np.linspace(0, 8, 1601), np.logspace(1, 20, 60)])
    for df in (0.5, 1, 2, 3.3, 8, 15, 22, 30, 41, 80, 1e3, 1e9, np.inf):
        tails = np.empty_like(t)
        many_tests.student_tails(-t, np.full_like(t, df), tails)
        np.testing.assert_allclose(tails, 2 * stats.t.sf(t, df), 1e-10, 1e-300)
    many_tests.student_tails(np.array([np.nan, 1, np.inf]), np.array([1, np.nan, 9]), tails)
    np.testing.assert_array_equal(tails[:3], [np.nan, np.nan, 0])


def test_the_adjustment_agrees_with_scipy():
    p = np.random.default_rng(0).random((3, 1000)) ** 4
    p[0, ::7], p[1] = np.nan, p[1].round(2)
    many_tests.adjust_rows(p, out := np.empty_like(p))
    close(out, [slow.adjust(line) for line in p], 1e-14)


def test_the_worst_tail_is_found_among_any_degrees_of_freedom():
    rng = np.random.default_rng(0)
    df = 10 ** rng.uniform(0, 3, (40, 3000))
    tails = 10 ** rng.uniform(-12, -0.1, 3000) * rng.uniform(0.8, 1, df.shape)
    worst, owners = np.full(3000, -np.inf), np.zeros(3000, np.intp)
    many_tests.raise_worst_tail(stats.t.isf(tails / 2, df), df, 5, worst, owners)
    np.testing.assert_allclose(worst, tails.max(axis=0), 1e-8)
    assert list(owners) == list(5 + tails.argmax(axis=0))
