import itertools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import close, shared, study

import casewise as cw


def refit(y, X, gone, se="model", groups=None):
    kept = np.delete(np.arange(len(y)), gone)
    options = {"cov_type": "HC1"} if se == "robust" else {}
    if se == "robust" and groups is not None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(groups[kept])[0]}}
    return sm.OLS(y[kept], X[kept]).fit(use_t=True, **options)


def reached(goal, full, deleted):
    flipped = full.params[1] * deleted.params[1] < 0
    if goal == "significance":
        return (full.pvalues[1] < 0.05) != (deleted.pvalues[1] < 0.05)
    return flipped and (goal == "sign" or deleted.pvalues[1] < 0.05)


def weak_effect(seed, n, effect):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.standard_t(4, (n, 2))])
    return effect * X[:, 1] + rng.standard_t(4, n), X


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("se", ["model", "robust"])
@pytest.mark.parametrize("goal", ["sign", "significance", "reverse"])
@pytest.mark.parametrize("seed", range(3))
def test_the_answer_is_a_refit_that_reaches_the_goal(seed, goal, se, clustered, monkeypatch):
    monkeypatch.setattr("casewise.influence.overturning.smallest.REFIT_BUDGET", 1e8)
    y, X = weak_effect(seed, 120, 0.12)
    groups = np.random.default_rng(seed).permutation(120) // 2 if clustered else None
    found = cw.overturn(cw.fit_linear(y, X), "x1", goal=goal, se=se, by=groups)
    assert found.found
    assert found.size == len(found.removed) == len(found.path) - 1
    full = refit(y, X, [], se, groups)
    for count in (1, found.size):
        gone = np.isin(groups, found.labels[:count]) if clustered else found.removed[:count]
        expected = refit(y, X, gone, se, groups)
        close(
            [found.path[count], found["se"][count - 1]], [expected.params[1], expected.bse[1]], 1e-8
        )
    assert reached(goal, full, expected)
    close([found.estimate, found.se], [expected.params[1], expected.bse[1]], 1e-8)
    close(found.p_value, expected.pvalues[1], 1e-7)


@pytest.mark.parametrize("goal", ["sign", "significance"])
def test_minimal_means_that_no_smaller_set_does_it(goal):
    proofs = 0
    for seed in range(25):
        y, X = weak_effect(seed, 14, 0.6)
        found, full = cw.overturn(cw.fit_linear(y, X), "x1", goal=goal), refit(y, X, [])
        if found.minimal and 1 < found.size <= 4:
            proofs += 1
            for size in range(1, found.size):
                subsets = map(list, itertools.combinations(range(14), size))
                assert not any(reached(goal, full, refit(y, X, gone)) for gone in subsets)
    assert proofs >= 5


def test_a_pair_that_hides_from_the_greedy_choice():
    rng = np.random.default_rng(0)
    x = np.append(rng.standard_normal(60), [30, 30])
    y = np.append(-0.3 * x[:60] + rng.standard_normal(60), [20, 20])
    found = cw.overturn(cw.fit_linear(y, np.column_stack([np.ones(62), x])), "x1")
    assert (sorted(found.removed), found.minimal) == ([60, 61], True)


def test_hundreds_of_removals():
    y, X = weak_effect(1, 20_000, 0.1)
    found = cw.overturn(cw.fit_linear(y, X), "x1")
    assert found.size > 100
    assert not found.minimal
    for count in (7, found.size - 1, found.size):
        close(found.path[count], refit(y, X, found.removed[:count]).params[1], 1e-7)
    assert found.path[-1] < 0 < found.path[-2]


def test_a_finding_that_stands():
    y = 10 + np.sin(np.arange(30))
    found = cw.overturn(cw.fit_linear(y, np.ones(30)), "x0")
    assert (found.found, found.size, found.minimal) == (False, 0, False)
    assert found.estimate == pytest.approx(y.mean())
    assert "No set was found" in " ".join(str(found).split())
    assert json.loads(found.to_json())["found"] is False


def test_clusters_that_have_their_own_dummies():
    data = study(1, clusters=20, sizes=(3, 6))
    X, y = np.column_stack([np.eye(20)[data.groups], data.X[:, 1]]), data.y - 0.8 * data.X[:, 1]
    found = cw.overturn(cw.fit_linear(y, X), "x20", by=data.groups)
    kept = ~np.isin(data.groups, found.labels)
    assert found.found
    close(found.estimate, np.linalg.lstsq(X[kept], y[kept])[0][-1], 1e-8)


def test_microcredit():
    fit = cw.fit("profit ~ treatment", pd.read_csv(shared("microcredit_mexico.csv")))
    sign = cw.overturn(fit, "treatment")
    assert (sign.size, round(sign.estimate, 2)) == (1, 0.40)
    for se in ("model", "robust"):
        assert 0 < cw.overturn(fit, "treatment", goal="reverse", se=se).size <= 15


def test_ruggedness():
    data = pd.read_csv(shared("nunn_puga_rugged.csv"), index_col="isocode")
    data["diamonds"] = data.gemstones / (data.land_area / 100)
    controls = "rugged + diamonds + soil + tropical + dist_coast"
    fit = cw.fit(f"log(rgdppc_2000) ~ ({controls}) * cont_africa", data)
    lost = cw.overturn(fit, "rugged:cont_africa", goal="significance", se="robust")
    assert set(lost.labels) == {"SYC", "LSO"}
    flipped = cw.overturn(fit, "rugged:cont_africa")
    assert set(data.index[flipped.removed]) == {"SYC", "LSO", "RWA", "SWZ", "COM"}


def test_a_large_cluster_takes_degrees_of_freedom_with_it():
    x, y = [0.6, 0, 0.1, -1.4, -0.8, 0.9, 0.5, -2.9, 2], [0.7, -1, 0.5, -0.3, -1, 0.5, 0, -1.6, 2.4]
    fit = cw.fit_linear(y, np.c_[np.ones(9), x])
    found = cw.overturn(fit, "x1", goal="significance", by=[0, 1, 1, 1, 1, 1, 2, 3, 4])
    assert found.labels.tolist() == [1]
