"""Enumeration against deleting and fitting again, and the search against enumeration."""

import itertools
import json
import math

import numpy as np
import pytest
from support import close, doubts_allowed, study

import casewise as cw
from casewise import reference
from casewise._kernels.subsets.enumeration import Enumerator, fill
from casewise.influence.subsets import branch_and_bound, sharing
from casewise.influence.subsets import enumerate as enumeration

KINDS = [
    "plain",
    "heavy",
    "leverage",
    "typos",
    "duplicates",
    "ties",
    "dummies",
    "clusters",
    "mixed",
]


def problem(kind, seed, n):
    """A fit, its options, and the arguments of the reference."""
    rng = np.random.default_rng(seed)
    p = int(rng.integers(2, 6))
    X = rng.standard_t(1.5, (n, p)) if kind == "heavy" else rng.standard_normal((n, p))
    y = rng.standard_t(3, n)
    X[:, 0] = 1
    if kind == "leverage":
        X[:3, 1] += rng.choice([30, 300], 3)
    if kind == "typos":
        X[rng.choice(n, 2, replace=False), 1] = 9_999_999
    if kind == "duplicates":
        copies = rng.integers(0, max(n // 3, p + 1), n)
        copies[: p + 1] = range(p + 1)
        X, y = X[copies], y[copies]
    if kind == "ties":
        X, y = np.column_stack([X[:, 0], np.arange(n) % 2]), np.sign(y)
    if kind == "dummies":
        X = np.column_stack(
            [X, np.arange(n) == 2, np.isin(range(n), [0, 5]), np.arange(n) >= n - 3]
        )
    contrasts = [None, np.eye(X.shape[1])[:, 1:2], np.eye(X.shape[1])[:, :2]][seed % 3]
    if kind not in ("clusters", "mixed"):
        units = np.arange(n)[:, None]
        return cw.fit_linear(y, X), {"contrasts": contrasts}, (y, X, np.eye(n), units)
    data = study(seed, clusters=min(n, 25), p=p)
    if kind == "clusters" and seed % 3 == 1:  # a dummy for each cluster
        data = data.but(X=np.column_stack([data.X, np.eye(data.groups.max() + 1)[data.groups, 1:]]))
        contrasts = np.eye(data.X.shape[1])[:, 1:2]
    fit = data.mixed() if kind == "mixed" else data.linear()
    dense = data.y, data.X, data.relative_cov(fit), data.clusters()
    return fit, {"contrasts": contrasts, "by": data.groups}, dense


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_enumeration_equals_refitting(kind, seed):
    fit, options, dense = problem(kind, seed, 12)
    for size in (1, 2, 3 + seed % 2):
        expected = reference.all_subsets(*dense, size, contrasts=options["contrasts"])
        found = cw.all_subsets(fit, size, **options)
        np.testing.assert_allclose(found, expected, 1e-6 if kind == "typos" else 1e-8, 1e-13)


@pytest.mark.parametrize("size", [2, 3, 5, 20, 22])
@pytest.mark.parametrize("kind", ["plain", "mixed"])
def test_chunks_and_threads_change_nothing(kind, size, monkeypatch):
    fit, options, _ = problem(kind, 0, 22)
    whole = cw.all_subsets(fit, size, threads=1, **options)
    monkeypatch.setattr(enumeration, "CHUNK_COST", 1e4)
    monkeypatch.setattr("casewise._runtime.THREADED_COST", 0)
    close(cw.all_subsets(fit, size, threads=2, **options), whole, 1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS[:-2])
def test_triples_from_the_hat_matrix_equal_those_from_downdates(kind, seed, monkeypatch):
    """Chunks begin within a row, and rows end at every place in a vector."""
    fit, options, _ = problem(kind, seed, 60 + 3 * seed)
    whole = cw.all_subsets(fit, 3, **options)
    monkeypatch.setattr(enumeration, "CHUNK_COST", 1)
    monkeypatch.setattr(enumeration, "HUGE_PAGE", 512)
    monkeypatch.setattr("casewise._runtime.THREADED_COST", 0)
    in_chunks = cw.all_subsets(fit, 3, threads=2, **options)
    monkeypatch.setattr(enumeration, "_suits_hat_matrix", lambda *_: False)
    expected = cw.all_subsets(fit, 3, **options)
    assert not (whole < 0).any()
    for found in (whole, in_chunks):
        np.testing.assert_allclose(found, expected, 1e-6 if kind == "typos" else 1e-8, 1e-20)


def check_search(fit, size, top=10, **options):
    everything = cw.all_subsets(fit, size, **options)
    found = cw.search(fit, size, top=top, **options)
    ranked = np.sort(everything[~np.isnan(everything)])[::-1]
    assert found.certified
    close(found["cd"], ranked[:top], 1e-7)
    assert found.upper_bound == found["cd"][0]
    assert len(set(map(tuple, found.subsets))) == len(found)
    count = len(cw.deletion(fit, **options))
    places = [
        len(everything) - 1 - sum(math.comb(count - 1 - u, size - k) for k, u in enumerate(subset))
        for subset in found.subsets
    ]
    close(everything[places], found["cd"], 1e-7)
    return found, np.isnan(everything).sum()


@pytest.mark.parametrize("kind", KINDS)
def test_search_equals_enumeration(kind):
    for seed in range(45):
        fit, options, _ = problem(kind, seed, 16 + seed % 4 * 8)
        found, not_estimable = check_search(fit, 1 + seed % 5, [1, 10, 40][seed // 15], **options)
        assert found.not_estimable == not_estimable


@pytest.mark.parametrize("widest", [12, 10_000])
@pytest.mark.parametrize("kind", KINDS)
def test_branches_shared_among_threads(kind, widest, monkeypatch):
    """Every node is deferred once it has branched, unless it is too wide."""
    deferred, real = [], sharing.Recorder.search
    monkeypatch.setattr(sharing.Recorder, "search", lambda *a: (deferred.append(1), real(*a))[1])
    monkeypatch.setattr(sharing, "BUDGET", 0)
    monkeypatch.setattr(sharing, "MOST_WAITING", 200)
    monkeypatch.setattr(branch_and_bound.OneContrast, "prove", lambda *_: False)
    monkeypatch.setattr(branch_and_bound, "MOST_TO_DEFER", widest)
    for seed in range(6):
        monkeypatch.setattr(branch_and_bound, "LEAST_FOR_SUMS", [4, 400][seed % 2])
        monkeypatch.setattr(branch_and_bound, "SMALL_ERROR", 0.2)
        fit, options, _ = problem(kind, seed, 28)
        found, not_estimable = check_search(fit, 5, threads=2, **options)
        alone = cw.search(fit, 5, threads=1, **options)
        assert found.not_estimable == not_estimable
        assert found.visited == alone.visited
        np.testing.assert_array_equal(found.subsets, alone.subsets)
    assert deferred


@pytest.mark.parametrize("p", [7, 50])
def test_a_search_with_many_coefficients(p):
    rng = np.random.default_rng(p)
    check_search(cw.fit_linear(rng.standard_t(3, 150), rng.standard_normal((150, p))), 3)


@pytest.mark.parametrize("size", [8, 9, 12])
def test_a_search_deeper_than_a_vector_is_wide(size):
    rng = np.random.default_rng(size)
    check_search(cw.fit_linear(rng.standard_t(3, 22), 1 + rng.random((22, 1))), size)


@pytest.mark.parametrize("contrasts", [None, ["x1"]])
def test_a_search_where_few_units_have_several_rows(contrasts):
    rng = np.random.default_rng(0)
    units = np.repeat(np.arange(203), np.where(np.isin(range(203), [3, 77]), 3, 1))
    fit = cw.fit_linear(rng.standard_t(3, len(units)), rng.standard_normal((len(units), 3)))
    check_search(fit, 3, by=units, contrasts=contrasts)


@pytest.mark.parametrize("guess", [True, False])
@pytest.mark.parametrize("pool", [5, 1000])
def test_the_search_for_long_sums_of_vectors(pool, guess, monkeypatch):
    """Large samples take this path. A tiny pool makes it tighten its table and fetch more."""
    calls, real = [], branch_and_bound.BranchAndBound.linear_search
    monkeypatch.setattr(
        branch_and_bound.BranchAndBound, "linear_search", lambda *a: (calls.append(1), real(*a))[1]
    )
    monkeypatch.setattr(branch_and_bound, "POOL", pool)
    monkeypatch.setattr(branch_and_bound, "POOL_EACH", 0)
    monkeypatch.setattr(branch_and_bound.OneContrast, "prove", lambda *_: False)
    monkeypatch.setattr(branch_and_bound, "LEAST_FOR_SUMS", 4)
    monkeypatch.setattr(branch_and_bound, "SMALL_ERROR", 10.0)
    monkeypatch.setattr(branch_and_bound, "PLAIN_VISITS", 0.01)
    if not guess:
        monkeypatch.setattr(branch_and_bound.BranchAndBound, "_guess", lambda self: None)
    for seed, kind in enumerate(KINDS, 10 * (2 * guess + (pool > 5))):
        size = 2 + seed % 4
        fit, options, _ = problem(kind, seed, [700, 200, 90, 50][size - 2])
        check_search(fit, size, **options)
    assert len(calls) > len(KINDS)


def test_both_searches_agree_on_a_large_sample(monkeypatch):
    rng = np.random.default_rng(0)
    fit = cw.fit_linear(rng.standard_normal(30_000), rng.standard_normal((30_000, 6)))
    by_sums = cw.search(fit, 6)
    monkeypatch.setattr(branch_and_bound, "SMALL_ERROR", 0.0)
    by_downdates = cw.search(fit, 6)
    assert by_sums.certified
    assert by_sums.visited != by_downdates.visited
    np.testing.assert_array_equal(by_sums.subsets, by_downdates.subsets)
    close(by_sums["cd"], cw.deletion(fit, subsets=by_sums.subsets)["cd"], 1e-10)


@pytest.mark.parametrize("n", [60, 30_000])
@pytest.mark.parametrize("polls", [0, 3, 40])
@pytest.mark.parametrize("budget", [1e4, sharing.BUDGET])
def test_a_search_cut_short_has_a_valid_bound(n, polls, budget, monkeypatch):
    rng = np.random.default_rng(1)
    fit = cw.fit_linear(rng.standard_normal(n), rng.standard_normal((n, 6)))
    best = cw.search(fit, 9)["cd"][0]
    monkeypatch.setattr(sharing, "BUDGET", budget)
    monkeypatch.setattr("time.monotonic", itertools.count().__next__)
    found = cw.search(fit, 9, time_limit=polls + 0.5)
    assert len(found)
    assert found["cd"][0] <= best * (1 + 1e-12) <= found.upper_bound * (1 + 1e-11)
    assert not found.certified or found["cd"][0] == pytest.approx(best)
    assert ("not proved" in " ".join(str(found).split())) != found.certified
    assert polls or not found.certified


def test_thousands_of_tied_rows():
    x = np.arange(4000) % 2
    fit = cw.fit_linear(np.arange(4000) % 10 < 3, np.column_stack([np.ones(4000), x]))
    found = cw.search(fit, 6, time_limit=None)
    assert found.certified
    close(found["cd"], np.full(10, found["cd"][0]), 1e-9)


def test_positions_count_the_rows_left_out():
    data = study(2, clusters=5)
    data.y[[0, 3]], data.weights[7] = np.nan, 0
    kept = np.delete(np.arange(len(data.y)), [0, 3, 7])
    fit, clean = data.linear(), data.rows(kept).linear()
    whole = [set(subset) <= set(kept) for subset in itertools.combinations(range(len(data.y)), 3)]
    everything = cw.all_subsets(fit, 3)
    close(everything[whole], cw.all_subsets(clean, 3), 1e-9)
    assert np.isnan(everything).sum() == whole.count(False)
    found = cw.search(fit, 3)
    np.testing.assert_array_equal(found.subsets, kept[cw.search(clean, 3).subsets])
    assert found.not_estimable == 0
    close(found["synergy"], found["cd"] / cw.deletion(fit)["cd"][found.subsets].sum(axis=1), 1e-9)


def test_rows_in_no_unit_stay_in_the_fit():
    data = study(3)
    data.X[data.groups == 1, 2] *= 1e6
    fit, labels = data.linear(), np.where(data.groups < 8, data.groups, np.nan)
    units = [rows for rows in data.clusters() if data.groups[rows[0]] < 8]
    expected = reference.all_subsets(data.y, data.X, data.relative_cov(fit), units, 2)
    close(cw.all_subsets(fit, 2, by=labels), expected, 1e-7)


def test_a_mixed_models_result_names_its_clusters_and_its_method():
    data = study(4)
    found = cw.search(data.but(groups=[f"s{k}" for k in data.groups]).mixed(), 2, top=3)
    names = [f"s{data.groups[rows[0]]}" for rows in data.clusters()]
    assert found.labels[0] == tuple(names[k] for k in found.subsets[0])
    assert found.one_step
    assert "one-step" in str(found)
    assert "p_value" not in found
    assert json.loads(found.to_json())["certified"] is True
    assert found.to_csv().splitlines()[1].startswith(":".join(found.labels[0]))
    assert found.to_pandas().index[0] == found.labels[0]


@pytest.mark.parametrize("call", [cw.all_subsets, cw.search])
def test_refusals(call):
    data = study(5)
    for fit, size, options, message in (
        (data.mixed(), 2, {"by": cw.ROWS}, "correlated"),
        (data.mixed(), 13, {}, "only 12 clusters"),
        (data.linear(), 0, {}, "size is 0"),
    ):
        with pytest.raises(cw.InputError, match=message):
            call(fit, size, **options)
    with doubts_allowed(), pytest.raises(cw.InputError, match="perfect"):
        call(data.but(y=data.X[:, 1]).linear(), 2)


@pytest.mark.parametrize("size", [4, 2500])
def test_a_result_too_big_for_memory(size):
    fit = cw.fit_linear(np.sin(np.arange(5000)), np.ones(5000))
    with pytest.raises(cw.InputError, match="GB of memory.*casewise.search"):
        cw.all_subsets(fit, size)


@pytest.mark.parametrize("far", [[0, 1, 2], [3, 8, 11]])
@pytest.mark.parametrize(("factor", "tolerance"), [(1e4, 1e-6), (1e5, 1e-5)])
def test_several_rows_in_the_wrong_units(far, factor, tolerance):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((12, 5))
        X[far] *= factor
        X[:, 0] = 1
        y = X @ rng.standard_normal(5) + rng.standard_normal(12)
        fit, sets = cw.fit_linear(y, X), list(map(list, itertools.combinations(range(12), 4)))
        expected = cw.deletion(fit, subsets=sets)["cd"]
        np.testing.assert_allclose(cw.all_subsets(fit, 4), expected, tolerance)
        close(cw.search(fit, 4, top=3)["cd"], np.sort(expected)[:-4:-1], tolerance)


def test_a_member_with_a_leverage_of_exactly_one():
    """Row 0 alone informs a direction that the contrast ignores. 1 / (1 - 1) must not lose it."""
    rows = np.array([[1, 0, 0], *([0, 0.5, resid] for resid in (0.5, -0.5, 0.5, -0.5))])
    contrast, out = np.array([[0.0], [1.0]]), np.empty(4)
    walker = Enumerator(rows, np.arange(6), np.ones(5, np.uint8), contrast, np.zeros(1), 1e-13, 2)
    walker.prepare(True, 1.0)
    fill([walker], np.array([[0, 1]]), 4, out)
    close(out, np.full(4, (0.25 / 0.75) ** 2), 1e-12)


def test_a_state_that_the_rows_left_cannot_correct_is_not_estimable():
    """Two small pivots call for a correction. No row informs the second direction, so it fails."""
    first = np.array([1, 1e-3, 1e-6, 1e-6, 1e-6])
    resid = np.array([0, 0, 1, -1, 0]) / np.sqrt(2)

    def without_three(second):
        rows, out = np.column_stack([first / np.linalg.norm(first), second, resid]), np.empty(1)
        walker = Enumerator(rows, np.arange(6), np.ones(5, np.uint8), None, np.zeros(2), 1e-16, 3)
        walker.prepare(False, 1.0)
        fill([walker], np.array([[0, 1, 2]]), 1, out)
        return out[0]

    assert np.isfinite(without_three(np.array([0, 0, 1, 1, -2]) / np.sqrt(6)))
    assert np.isnan(without_three(np.zeros(5)))
