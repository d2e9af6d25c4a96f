"""The numbers, against a dense reference, real refits, and each other."""

import itertools
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats
from support import close, close_overall, doubts_allowed, read

import casewise as cw
from casewise.core.capabilities import (
    ALL_PARAMETERS,
    BY_RESTRICTIONS,
    OVERTURN,
    REFITS,
    SETS,
    Capability,
)
from casewise.core.fit import covariance
from casewise.influence.subsets.branch_and_bound import BranchAndBound
from casewise.influence.units import choose_units
from casewise.reference import designs
from common.calls import adds_up, clusters, gathered, on_models, results_of, separates, weakest
from common.data import clusters_of, rows_of, some_sets


def some_deletions(entry, **options):
    """Results, each with some of its lines and the rows that those stand for."""
    fit, rows = entry.fitted, entry.rows
    for by in (None, cw.ROWS, clusters(fit, rows)):
        result = gathered(cw.deletion(fit, by=by, **options))
        lines = [0, len(result) // 2, len(result) - 1]
        yield result, lines, [rows_of(rows, [label]) for label in result.labels[lines]]
    if SETS.is_open(entry.capabilities):
        sets = some_sets(rows)
        yield cw.deletion(fit, subsets=sets, **options), list(range(len(sets))), sets


def two_contrasts(fit):
    return np.random.default_rng(0).standard_normal((len(fit.coef), 2))


@on_models()
def test_the_fit_against_its_reference(entry):
    fit, dense = entry.fitted, entry.dense
    assert (fit.converged, fit.notes, fit.n_obs) == (True, (), len(entry.rows))
    close_overall(fit.coef, dense.coef, dense.rtol)
    close_overall(fit.cov, dense.cov, dense.rtol)
    close(fit.se, np.sqrt(np.diag(dense.cov)), dense.rtol)


@on_models("has_scores")
def test_one_step_against_the_reference(entry):
    dense, L = entry.dense, two_contrasts(entry.fitted)
    both = zip(some_deletions(entry), some_deletions(entry, contrasts=L), strict=True)
    for (result, lines, sets), (contrasted, *_) in both:
        expected = dense.deletion(sets)
        assert set(result["status"]) == {"ok"}
        assert result["size"][lines].tolist() == list(map(len, sets))
        for name, values in expected.items():
            close_overall(read(result, name)[lines], values, dense.rtol)
        for found, matrix, count in ((result, None, len(L)), (contrasted, L, 2)):
            cd = dense.distances(expected["dfbeta"], matrix)
            close_overall(found["cd"][lines], cd, dense.rtol)
            close(found["cooks_d"], found["cd"] / count, 1e-14)
        close(contrasted["leverage"], result["leverage"], 1e-12)


@on_models(BY_RESTRICTIONS)
def test_restrictions_against_the_reference(entry):
    result = results_of(entry)["restrictions"]
    sets = len(entry.rows) + np.arange(len(result))[:, None]
    for name, values in entry.dense.deletion(sets).items():
        close(read(result, name), values, entry.dense.rtol)


@on_models("is_gaussian", "is_whitened")
def test_exact_p_values_against_the_reference(entry):
    for name in ("screen of rows", "screen of clusters"):
        result = results_of(entry)[name]
        rows = rows_of(entry.rows, result.labels[:1])
        expected = entry.screened.dense.tail(rows, result["cd"][0])
        if entry.without_design and len(rows) > 1:  # it must also stand out from its peers
            assert result["p_value"][0] >= expected * (1 - 1e-7)
        else:
            close(result["p_value"][0], expected, 1e-7)


@on_models(REFITS)
def test_against_real_refits(entry):
    fit, rows, compared = entry.fitted, entry.rows, 0
    exact = Capability.EXACT_STEP in entry.capabilities
    sets = some_sets(rows) if SETS.is_open(entry.capabilities) else []
    sites = [rows_of(rows, [label]) for label in rows.site.unique()[:3]]
    cases = [(results_of(entry)["refits"], sites)]
    if exact:
        cases.append((gathered(cw.deletion(fit)), np.arange(3)[:, None]))
    if sets:
        method = "one-step" if exact else "refit"
        cases.append((cw.deletion(fit, subsets=sets, method=method), sets))
    for result, units in cases:
        for line, gone in enumerate(units):
            with doubts_allowed():
                refit = entry.fit(rows.drop(rows.index[gone]))
            if refit.n_obs < fit.n_obs - len(gone):  # as a trial drops a subject with one period
                continue
            change, compared = fit.coef - refit.coef, compared + 1
            expected = {"dfbeta": change, "cd": entry.dense.distances(change[None])[0]}
            if not exact:
                expected["dfbetas"] = change / refit.se
            if fit._model.covariance_root is None:
                # A vcov changes no distance.
                before, after = (covariance(f._model) if f.vcov else f.cov for f in (fit, refit))
                expected["mdffits"] = change @ np.linalg.solve(after, change) / len(change)
                expected["covratio"] = np.linalg.det(np.linalg.solve(before, after))
            for name, value in expected.items():
                close_overall(read(result, name)[line], value, 10 * entry.rtol)
    assert compared >= 5


@on_models(ALL_PARAMETERS)
def test_all_parameters_add_the_variances_distance(entry):
    plain, result = (results_of(entry)[name] for name in ("deletion", "all"))
    extra = dict(result).get("cd_variance", 0)
    close(result["cd"], plain["cd"] + extra, 1e-12)
    assert (result["leverage"] >= plain["leverage"]).all()


@on_models(SETS, "has_scores")
def test_units_are_independent_just_where_the_reference_says_so(entry):
    fit, rows = entry.fitted, entry.rows
    linked = entry.dense.linked[: len(rows), : len(rows)]
    for by, labels in ((cw.ROWS, rows.index.to_numpy()), (rows.g, rows.g.to_numpy())):
        assert separates(fit, by) == (not linked[labels[:, None] != labels].any())
        for call in () if adds_up(fit, by) else (cw.search, cw.all_subsets):
            with pytest.raises(cw.InputError, match="not a sum of parts"):
                call(fit, 2, by=by)


@pytest.mark.parametrize("contrasted", [False, True])
@on_models(SETS)
def test_search_and_all_subsets_against_deletion(entry, contrasted):
    fit, rows = entry.fitted, entry.rows
    L = two_contrasts(fit) if contrasted else None
    rtol = 1e-8 if entry.is_whitened else 1e-6
    for by, units in ((cw.ROWS, np.arange(len(rows))[:, None]), (rows.g, clusters_of(rows))):
        if not adds_up(fit, by):
            continue
        pairs = np.array(list(itertools.combinations(range(len(units)), 2)))
        sets = [np.append(units[first], units[second]) for first, second in pairs]
        expected = cw.deletion(fit, subsets=sets, contrasts=L)["cd"]
        close(cw.all_subsets(fit, 2, by=by, contrasts=L), expected, rtol)
        found, best = cw.search(fit, 2, by=by, contrasts=L), np.argsort(-expected)[:10]
        close(found["cd"], expected[best], rtol)
        assert found.subsets.tolist() == pairs[best].tolist()
        assert rows_of(rows, found.labels[0]).tolist() == sorted(sets[best[0]])
        assert found.certified
        assert found.one_step == (Capability.EXACT_STEP not in entry.capabilities)


def stopped_at_once(proof, *arguments, real=BranchAndBound.__init__, **options):
    real(proof, *arguments, **options)
    proof.brancher.stopped = True


@pytest.mark.parametrize("count", [0, 1, 2])
@on_models(SETS)
def test_a_search_cut_short_is_no_worse_than_greedy(entry, count, monkeypatch):
    """Time is up from the start, and the guesses are withheld, as they would hide a fault."""
    fit, rows = entry.fitted, entry.rows
    L = two_contrasts(fit)[:, :count] if count else None
    monkeypatch.setattr(BranchAndBound, "_guess", lambda self: None)
    monkeypatch.setattr(BranchAndBound, "__init__", stopped_at_once)
    for by, units in ((cw.ROWS, np.arange(len(rows))[:, None]), (rows.g, clusters_of(rows))):
        if not adds_up(fit, by):
            continue
        left, chosen = list(units), np.zeros(0, int)
        for _ in range(5):
            sets = [np.append(chosen, unit) for unit in left]
            distances = cw.deletion(fit, subsets=sets, contrasts=L)["cd"]
            chosen = np.append(chosen, left.pop(np.nanargmax(distances)))
        best = cw.search(fit, 5, by=by, contrasts=L, time_limit=1e-9)
        assert best["cd"][0] >= np.nanmax(distances) * (1 - 1e-6)


@on_models(OVERTURN)
def test_overturn_is_confirmed_by_a_real_refit(entry):
    fit, rows = entry.fitted, entry.rows
    if entry.has_scores and not fit._model.independent(choose_units(fit._model, rows.g).whole()):
        with pytest.raises(cw.InputError, match="correlated with each other"):
            cw.overturn(fit, weakest(fit), by=rows.g, se="robust")
    found, at = results_of(entry)["overturn"], fit.names.index(weakest(fit))
    assert found.found
    for count in {1, found.size}:
        with doubts_allowed() if entry.vcov else nullcontext():  # few clusters may be left
            refit = entry.fit(rows[~rows.g.isin(found.labels[:count])])
        step = [found["estimate"][count - 1], found["se"][count - 1]]
        close(step, [refit.coef[at], refit.se[at]], entry.rtol)
    assert (found.estimate, found.se) == (found["estimate"][-1], found["se"][-1])
    assert found.estimate * fit.coef[at] < 0
    assert 1 <= found.lower_bound <= found.size
    assert found.minimal == (found.lower_bound == found.size)


@on_models()
def test_an_audit_is_the_other_calls_and_gives_a_reason_for_each_gap(entry):
    fit, rows, results = entry.fitted, entry.rows, results_of(entry)
    audit, at = results["audit"], fit.names.index(weakest(fit))
    line, skipped = {name: audit[name][0] for name in audit}, " ".join(audit.skipped)
    assert (line["estimate"], line["se"]) == (fit.coef[at], fit.se[at])
    deleted = gathered(cw.deletion(fit, by=clusters(fit, rows)))
    changes = deleted.dfbeta[:, at]
    assert line["top_unit"] == deleted.labels[np.abs(changes).argmax()]
    close(line["estimate_without_top_unit"], fit.coef[at] - changes[np.abs(changes).argmax()], 1e-9)
    if entry.without_design:
        sites = rows.groupby("g").site.first()[deleted.labels].to_numpy()
        expected = designs.stratified(deleted.dfbeta, deleted.labels, sites)[at, at]
        close(line["se_jackknife"] ** 2, expected, 1e-8)
    elif "jackknife" not in skipped:
        changes = changes if entry.has_scores else changes - changes.mean()  # as `fit.se` would be
        close(line["se_jackknife"] ** 2, (1 - 1 / len(changes)) * changes @ changes, 1e-8)
    if "overturn" in results:
        assert audit.overturns[weakest(fit), "sign"].found
        assert line["sign_bound"] <= results["overturn"].size <= line["sign_size"]
    for name, step in {
        "se_jackknife": "the jackknife error",
        "sign_bound": "changes its sign",
        "significance_bound": "changes its significance",
        "p_fragility": "the test of fragility",
        "estimate_without_flagged": "the units that stand apart|without the flagged",
    }.items():
        assert np.isnan(line[name]) == any(own in skipped for own in step.split("|")), name


@on_models("has_scores")
def test_screen_agrees_with_deletion_and_with_itself(entry):
    fit, results = entry.fitted, results_of(entry)
    by, L, screened = clusters(fit, entry.rows), two_contrasts(fit), entry.screened.fitted
    for result, units in (
        (results["screen of rows"], {"by": cw.ROWS}),
        (results["screen of clusters"], {"by": by}),
        (
            cw.screen(fit, by=by, contrasts=L, null="model", replicates=0, rng=0),
            {"by": by, "contrasts": L},
        ),
    ):
        result, deleted = gathered(result), gathered(cw.deletion(screened, **units))
        assert result.labels.tolist() == deleted.labels.tolist()
        for name in ("size", "cd", "cooks_d", "leverage", "perturbation"):
            close(result[name], deleted[name], 1e-10)
        cd, p_values = result["cd"], result["p_value"]
        assert (result["null_mean"] > 0).all()
        spreads = np.where(result["null_sd"] > 0, result["null_sd"], np.nan)  # 0 if censored early
        close(result["scaled"], (cd - result["null_mean"]) / spreads, 1e-10)
        close(result["quantile_raw"], (stats.rankdata(cd, "max") - 1) / (len(cd) - 1), 1e-12)
        if not np.isnan(p_values).all():
            close(result["p_adjusted"], stats.false_discovery_control(p_values), 1e-12)
        assert result["flagged"].tolist() == (result["p_adjusted"] <= 0.05).tolist()
