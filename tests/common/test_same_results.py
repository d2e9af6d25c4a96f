"""What must change no result."""

import dataclasses
import pickle

import numpy as np
import pytest
from support import close_overall, doubts_allowed

import casewise as cw
from casewise.core.capabilities import Capability
from common.calls import all_results, gathered, on_models, results_of
from common.data import RESPONSES, clusters_of, table

MATRICES = ("dfbeta", "dfbetas", "variance_ratios")
UNDRAWN = ("size", "cd", "cooks_d", "leverage", "perturbation", "quantile_raw", "status")


def values(result):
    matrices = {name: getattr(result, name) for name in MATRICES if hasattr(result, name)}
    return dict(result) | matrices


def keys(result, renamed=None):
    """What each line is of. A set is the same in any order."""
    renamed, labels = renamed or {}, result.labels.tolist()
    members = (label if isinstance(label, tuple) else [label] for label in labels)
    return [frozenset(renamed.get(member, member) for member in own) for own in members]


def same_lines(title, found, expected, rtol=0, lines=slice(None), names=None):
    found, expected = values(found), values(expected)
    assert list(found) == list(expected), title
    for name in names or expected:
        where, own, column = f"{name} of {title}", found[name][lines], expected[name]
        if rtol and column.dtype.kind == "f":
            floor = rtol * np.abs(column[np.isfinite(column)]).max(initial=0)
            np.testing.assert_allclose(own, column, 0, floor, err_msg=where, strict=True)
        else:
            np.testing.assert_array_equal(own, column, where, strict=True)


def identical(results, expected, renamed=None, rtol=0):
    assert list(results) == list(expected)
    for title, result in results.items():
        assert keys(result) == keys(expected[title], renamed), title
        names = None
        if renamed and "top_unit" in result:
            assert [renamed[own] for own in expected[title]["top_unit"]] == [*result["top_unit"]]
            names = [name for name in result if name != "top_unit"]
        same_lines(title, result, expected[title], rtol, names=names)


def alike_by_label(title, result, expected, rtol, names):
    lines = list(map(keys(result).index, keys(expected)))
    same_lines(title, result, expected, rtol, lines, names)
    return lines


def free_of_order(result, entry):
    """The columns that are, or None for all. Simulated rows take their draws in turn."""
    if isinstance(result, cw.AuditResult):
        return [name for name in result if name != "p_fragility"]
    if not isinstance(result, cw.ScreenResult):
        return None
    if not result.options["conditional"]:
        return UNDRAWN
    if entry.is_gaussian or not entry.capabilities & Capability.NULL_LAW:
        return None
    if entry.null_law.is_closed_form(0, single_rows=True):
        return None if result["size"].max() == 1 else (*UNDRAWN, "null_mean", "null_sd", "scaled")
    return UNDRAWN


@on_models()
def test_the_order_of_the_rows(entry):
    rows = entry.rows.sample(frac=1, random_state=0)
    results = all_results(entry, entry.fit(rows), rows)
    assert results["deletion of rows"].labels.tolist() == rows.index.tolist()
    assert results["screen of clusters"].labels.tolist() == rows.g.unique().tolist()
    for title, expected in results_of(entry).items():
        assert len(results[title]) == len(expected)
        names = free_of_order(expected, entry)
        alike_by_label(title, results[title], expected, 10 * entry.rtol, names)


@on_models()
def test_other_labels(entry):
    """They sort in another order, and the rows' are whole numbers, but not their positions."""
    rng, rows = np.random.default_rng(0), entry.rows
    numbers = dict(zip(rows.index, (1000 + rng.permutation(len(rows))).tolist(), strict=True))
    names = {old: f"école {rng.integers(10**9)}" for old in rows.g.unique()}
    rows = rows.rename(index=numbers).assign(g=rows.g.map(names).to_numpy())
    # Elsewhere than in memory a cluster's label picks its partition, and so the order of a sum.
    rtol = 0 if Capability.IN_MEMORY in entry.capabilities else 1e-10
    identical(all_results(entry, entry.fit(rows), rows), results_of(entry), numbers | names, rtol)


@on_models("has_scores")
def test_missing_rows_keep_their_lines(entry):
    rows, clusters = entry.rows.copy(), clusters_of(entry.rows)
    gone = rows.index[[*clusters[1], clusters[0][0], clusters[5][-1]]]
    rows.loc[gone, RESPONSES] = np.nan
    fit, rest = entry.fit(rows), entry.fit(rows.drop(gone))
    assert fit.n_obs == rest.n_obs <= len(rows) - len(gone)
    close_overall(fit.coef, rest.coef, entry.rtol)
    results = all_results(entry, fit, rows)
    assert results["deletion of rows"].labels.tolist() == rows.index.tolist()
    assert results["screen of clusters"].labels.tolist() == rows.g.unique().tolist()
    for title, expected in all_results(entry, rest, rows.drop(gone)).items():
        result = results[title]
        # A cluster that loses its first row comes later, and so is redrawn from at another turn.
        names = None if result.options.get("conditional", True) else UNDRAWN
        names = free_of_order(result, None) if isinstance(result, cw.AuditResult) else names
        lines = alike_by_label(title, result, expected, entry.rtol, names)
        for name, column in values(result).items():
            blank = {"status": "missing", "size": 0, "flagged": False, "in_clean_fit": False}.get(
                name, np.nan
            )
            np.testing.assert_array_equal(np.delete(column, lines, 0), blank, f"{name} of {title}")


@on_models()
def test_the_number_of_threads(entry, monkeypatch):
    expected, many = results_of(entry), table(entry.many, entry.sizes)
    monkeypatch.setattr("casewise._runtime.THREADED_COST", 0)
    monkeypatch.setattr("casewise._runtime.CPUS", 3)

    def large(threads):
        monkeypatch.setattr("casewise._kernels.common.openmp.default_threads", lambda: threads)
        return {"a large fit": gathered(cw.deletion(entry.fit(many)))}

    identical(large(1), large(3))
    identical(all_results(entry, entry.fit(entry.rows), entry.rows), expected)


@on_models(Capability.IN_MEMORY, "is_gaussian")
def test_flags_that_are_read_before_the_p_values(entry, monkeypatch):
    rows = table(60, entry.sizes)
    rows.loc[rows.index[:3], "y"] += [14, 9, 6]
    with doubts_allowed():
        fit = entry.fit(rows)
    monkeypatch.setattr("casewise.influence.screening._chunk", lambda model, count: 25)
    for by in (rows.g, rows.id):
        adjusted = cw.screen(fit, by=by, replicates=0)["p_adjusted"]
        for alpha in np.minimum(1.001 * np.sort(adjusted)[[0, 1, 2, 20]], 0.9):
            flagged = cw.screen(fit, by=by, replicates=0, alpha=alpha)["flagged"]
            np.testing.assert_array_equal(flagged, adjusted <= alpha)


@on_models()
def test_pickling(entry):
    expected = results_of(entry)
    fit, stored = pickle.loads(pickle.dumps((entry.fitted, expected)))
    identical(stored, expected)
    identical(all_results(entry, fit, entry.rows), expected)
    assert list(map(str, [fit, *stored.values()])) == list(
        map(str, [entry.fitted, *expected.values()])
    )
    for own, results in ((entry.fitted, expected), (fit, stored)):
        with pytest.raises(dataclasses.FrozenInstanceError):
            own.coef = None
        columns = [column for result in results.values() for column in values(result).values()]
        assert not any(array.flags.writeable for array in (own.coef, own.cov, *columns))
