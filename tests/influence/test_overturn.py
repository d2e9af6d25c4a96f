import itertools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from support import close, shared, study

import casewise as cw
from casewise.influence.overturning import by_refits, smallest
from casewise.influence.overturning.exchange import Exchange, Goal
from casewise.influence.overturning.paths import Shortest
from casewise.reference.overturning import Finding
from influence.findings import awkward, coefficient_test, fitted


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
    assert 0.9 * found.size < found.lower_bound <= found.size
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
    assert found.lower_bound == json.loads(found.to_json())["lower_bound"] == 30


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


def words(result):
    return " ".join(str(result).split())


def test_the_summary_gives_the_set_and_the_bound():
    found = cw.overturn(cw.fit_linear(*weak_effect(3, 3000, 0.2)), "x1")
    assert 1 < found.lower_bound < found.size
    assert (
        f"Removing {found.size} of 3,000 rows changes the sign."
        f" No set of fewer than {found.lower_bound} can."
    ) in words(found)
    band = found.plot(ax=Figure().subplots()).patches[0]
    assert band.get_x() + band.get_width() == found.lower_bound - 0.5


def test_other_models_have_the_trivial_bound_and_say_so():
    y, X = weak_effect(0, 2000, 0.2)
    probit = cw.fit_glm(y > 0, X, "binomial", link="probit")
    assert "Each was tried, and no more is proved" in words(cw.overturn(probit, "x1"))
    found = cw.overturn(probit, "x1", goal="significance", se="robust")
    assert (found.found, found.lower_bound) == (True, 1)
    assert "Only the trivial bound of 1 is proved, as the model is not least" in words(found)
    fit = cw.fit_linear(y, X, vcov={"CRV3": np.arange(2000) // 20})
    assert "the CRV3 error has no bound" in words(cw.overturn(fit, "x1", goal="significance"))


def test_more_time_never_loosens_the_bound_and_none_leaves_the_set():
    y, X = weak_effect(3, 3000, 0.2)
    fit = cw.fit_linear(y, np.column_stack([X, np.random.default_rng(0).standard_t(3, (3000, 8))]))
    none, usual, more = (cw.overturn(fit, "x1", time_limit=own) for own in (1e-9, None, 600))
    assert none.size == usual.size == more.size
    assert 1 == none.lower_bound < usual.lower_bound < more.lower_bound <= more.size
    with pytest.raises(cw.InputError, match="time_limit"):
        cw.overturn(fit, "x1", time_limit=0)


@pytest.mark.parametrize("seed", range(60))
def test_the_kernels_steps_are_those_of_refits(seed):
    finding = awkward(2 * seed + 1, (14, 30), plain_errors=True)
    if (own := fitted(finding)) is None:
        return
    test = coefficient_test(*own, "sign")
    regression = smallest.exact_regression(test).reduced
    costs = np.ones(regression.units, np.intp)
    exchange = Exchange(regression, Goal(1.0, 0.0, lambda most: np.zeros(most + 1), costs), 4)
    plan = exchange.greedy(*exchange.batches(10**6))[1]
    removed, unit = plan.removed.tolist(), abs(regression.scale)
    for count in range(len(removed)):
        close(plan.path[count, 3], finding.margins([removed[: count + 1]], "sign")[0] / unit, 1e-7)
    if not plan.doubtful:
        best = finding.margins([finding.greedy("sign", 1)], "sign")[0]
        close(plan.path[0, 3], best / unit, 1e-7)
    # Swaps put units back, and a state that is built afresh must agree with where they end.
    units = np.append(plan.removed, np.setdiff1d(np.arange(regression.units), plan.removed))
    if not plan.doubtful and (remover := exchange.remover(plan.removed, units, len(removed))):
        close(remover.margin, plan.path[-1, 3], 1e-8)
        sides = np.where(np.arange(len(units)) < len(removed), -1.0, 1.0)
        remover.exchange(10, 2, sides)
        if (sides < 0).sum() < len(removed):
            assert finding.margins([units[sides < 0].tolist()], "sign")[0] < 0


@pytest.mark.parametrize("goal", ["sign", "significance", "reverse"])
def test_downdates_find_no_larger_a_set_than_refits_and_often_a_smaller(goal):
    smaller = 0
    for seed in range(40):
        finding = awkward(seed, (60, 160), plain_errors=True)
        test = coefficient_test(*fitted(finding), goal)
        plain, found = (
            by_refits.Greedy(test, by_refits.Pace.CAREFUL, Shortest(test)).run(),
            smallest.search(test, smallest.exact_regression(test)),
        )
        if found.found:
            assert finding.margins([found.removal.removed], goal)[0] < 0
        if plain.last.reached:
            assert found.found
            assert len(found.removal.removed) <= len(plain.removed)
            smaller += len(found.removal.removed) < len(plain.removed)
    assert smaller


@pytest.mark.parametrize("vcov", [None, "HC1"])
@pytest.mark.parametrize("goal", ["sign", "significance"])
def test_thousands_of_removals_from_a_pool(goal, vcov):
    y, X = weak_effect(2, 60_000, 0.22)
    found = cw.overturn(cw.fit_linear(y, X, vcov=vcov), "x1", goal=goal)
    se = "robust" if vcov else "model"
    assert 2000 < found.size == len(set(found.removed))
    full, before, after = (
        refit(y, X, found.removed[:count], se) for count in (0, found.size - 1, found.size)
    )
    assert (reached(goal, full, before), reached(goal, full, after)) == (False, True)
    close(found.path[1500], refit(y, X, found.removed[:1500]).params[1], 1e-8)


def test_a_gross_outlier_costs_no_accuracy():
    y, X = weak_effect(5, 200, 0.3)
    y[7], X[7, 1] = 1e9, 3.0
    found = cw.overturn(cw.fit_linear(y, X), "x1")
    assert found.found
    for count in range(1, found.size + 1):
        close(found.path[count], refit(y, X, found.removed[:count]).params[1], 1e-5)


def test_no_result_depends_on_the_threads():
    fit = cw.fit_linear(*weak_effect(1, 50_000, 0.05))
    one, two = (cw.overturn(fit, "x1", threads=threads) for threads in (1, 2))
    assert (one.removed.tolist(), one.lower_bound) == (two.removed.tolist(), two.lower_bound)


CASH = (
    "Cind ~ treatment + avg_shock + hhhage + C(hhhsex) + C(p16) + C(hhhalpha) + C(hhhspouse)"
    " + yycali_1 + C(region_1) + indice + log_hectareas + vhhnum"
)
FORMULAS = {
    "nightlights.csv": "lngdp14 ~ lndn13_fiw + fiw + fiw2 + lndn13 | year + countrycode",
    "voting_rights.csv": (
        "st_icpsr_MI_rate_black ~ vra2_x_post1965 + st_census_urban_perc | state + year"
    ),
}


@pytest.mark.parametrize(
    ("name", "proved", "size"),
    [
        ("nightlights.csv", 29, 110),
        ("voting_rights.csv", 12, 28),
        ("p8", 119, 224),
        ("p9", 126, 314),
        ("p10", 178, 555),
        ("np8", 5, 5),
        ("np9", 17, 21),
        ("np10", 20, 26),
    ],
)
def test_published_findings_against_rubinstein_and_hopkins(name, proved, size):
    data = pd.read_csv(shared(name if name in FORMULAS else "cash_transfers.csv.gz"))
    data = data if name in FORMULAS else data[data["sample"] == name]
    fit = cw.fit(formula := FORMULAS.get(name, CASH), data)
    at = int(name not in FORMULAS)
    found = cw.overturn(fit, fit.names[at])
    assert min(proved + 1, size) <= found.lower_bound <= found.size <= size
    without = cw.fit(formula, data.drop(found.labels))
    close(found.estimate, without.coef[at], 1e-6)
    assert without.coef[at] * fit.coef[at] < 0


@pytest.mark.parametrize("goal", ["sign", "significance"])
def test_groups_that_reduce_to_one_row_each(goal):
    """Pairs with an effect of their own, and a dummy that two of them share."""
    y, X = weak_effect(4, 60, 0.5)
    pairs, X = np.arange(60) // 2, np.column_stack([X[:, 1:], np.isin(np.arange(60), [0, 2])])
    finding = Finding(y, X, np.ones(60), pairs, [pairs])
    found = cw.overturn(cw.fit_linear(y, X, absorb=pairs), "x0", by=pairs, goal=goal)
    assert found.size > 1
    for count in range(1, found.size + 1):
        refitted = finding.tests([found.removed[:count].tolist()])
        close([found.path[count], found["se"][count - 1]], np.ravel(refitted[:2]), 1e-8)
    assert finding.smallest(goal, min(found.lower_bound - 1, 3)) is None


def test_significance_is_gained_with_the_other_sign_too():
    fit = cw.fit("infant ~ log(income) + oil", cw.datasets.infant_mortality(), vcov="HC3")
    found = cw.overturn(fit, "oil[T.yes]", goal="significance")
    assert (found.size, found.estimate < 0, found.p_value < 0.05) == (4, True, True)
