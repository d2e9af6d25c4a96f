"""The search by the direction of a sum, against trying every set."""

import itertools

import numpy as np
import pytest
from support import close

import casewise as cw
from casewise._kernels.subsets.vector_sums import SHORT, ConeSearch
from casewise.influence.subsets import branch_and_bound, directions
from influence.test_subsets import KINDS, check_search, problem


def awkward_vectors(kind, rng, n, c):
    vectors = rng.standard_normal((n, c)) * rng.standard_normal((n, 1))
    if kind == "giants":
        vectors[:2] *= 30
    if kind == "copies":
        vectors = vectors[rng.integers(n // 2, size=n)]
    if kind == "whole numbers":  # ties, zeros, and sums on the boxes' edges
        vectors = np.rint(2 * vectors)
    if kind == "flat":
        vectors[:, 1:] *= 1e-9
    if kind == "one length" and c > 1:
        vectors /= np.linalg.norm(vectors, axis=1)[:, None]
    return vectors


@pytest.mark.parametrize(
    "kind", ["plain", "giants", "copies", "whole numbers", "flat", "one length"]
)
def test_the_cones_yield_just_the_sets_that_reach_the_bar(kind):
    sifted = 0
    for seed in range(36):
        rng = np.random.default_rng(seed)
        c, (m, n) = 1 + seed % 6, [(2, 300), (3, 70), (4, 36), (8, 17)][seed % 4]
        vectors = awkward_vectors(kind, rng, n, c)
        change = rng.standard_normal(c) * rng.choice([0, 2])
        errors = rng.random(n) * rng.choice([0, 0.1])
        reaches = np.linalg.norm(vectors, axis=1) + errors
        order = np.argsort(-reaches)
        vectors, errors, reaches = vectors[order], errors[order], reaches[order]
        sets = np.array(list(itertools.combinations(range(n), m)))
        bounds = np.linalg.norm(change + vectors[sets].sum(axis=1), axis=1)
        bounds += errors[sets].sum(axis=1)
        bar = np.sort(bounds)[-rng.choice([1, 30])] * (1 - 1e-12)
        faces, found, count = np.vstack([np.eye(c), -np.eye(c)]), set(), n // 3
        cones = np.column_stack([faces, 1 - np.abs(faces), rng.standard_normal(2 * c)])
        while len(cones):
            tail = reaches[count:].max(initial=-np.inf)
            kernel = ConeSearch(change, vectors[:count], errors[:count], m, tail, bar / 300, 2)
            left, some, _, failures = kernel.run(cones[-64:], bar, 0.5, 100_000, 10**6, 3000)
            cones = np.concatenate([cones[:-64], left])
            found |= set(map(tuple, np.sort(some).tolist()))
            assert all(status == SHORT for status, _ in failures)
            count += 5 * bool(failures)
        assert found == set(map(tuple, sets[bounds >= bar].tolist()))
        sifted += count < n
    assert sifted


@pytest.fixture
def proofs(monkeypatch):
    """Sends every search to the cones, and lists whether they finished each time."""
    outcomes, real = [], directions.Directions.search

    def search(*arguments):
        outcomes.append(real(*arguments))
        return outcomes[-1]

    monkeypatch.setattr(directions.Directions, "search", search)
    monkeypatch.setattr(branch_and_bound, "FIRST_VISITS", 0)
    monkeypatch.setattr(branch_and_bound, "CONE_VISITS", 0)
    return outcomes


@pytest.mark.parametrize("climb", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_search_by_directions_equals_enumeration(kind, climb, proofs, monkeypatch):
    """Without the climbs, the cones must find every set from a poor start."""
    monkeypatch.setattr(branch_and_bound, "LEAST_FOR_SUMS", 4)
    monkeypatch.setattr(branch_and_bound, "SMALL_ERROR", 0.3)
    monkeypatch.setattr(directions, "FIRST_FETCH", 3)
    if not climb:
        monkeypatch.setattr(branch_and_bound, "POLISHED", 0)
        monkeypatch.setattr(directions.Directions, "_offer", lambda *_: [])
    for seed in range(6):
        size = 2 + seed % 3
        fit, options, _ = problem(kind, seed, [700, 200, 90][size - 2])
        found, not_estimable = check_search(fit, size, [1, 10][seed // 3], **options)
        assert found.not_estimable == not_estimable
    assert any(proofs)


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    fit = cw.fit_linear(rng.standard_normal(50_000), rng.standard_normal((50_000, 6)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(branch_and_bound, "MOST_DIMENSIONS", 0)
        return fit, cw.search(fit, 10)


def test_members_directions_and_threads_agree(large, proofs):
    fit, by_members = large
    alone, together = (cw.search(fit, 10, threads=threads) for threads in (1, 2))
    assert proofs == [True, True]
    assert alone.certified
    assert alone.visited == together.visited
    for found in (alone, together):
        np.testing.assert_array_equal(found.subsets, by_members.subsets)
        close(found["cd"], by_members["cd"], 1e-12)


def test_the_members_take_over_where_no_listing_ends(large, proofs, monkeypatch):
    monkeypatch.setattr(directions, "MOST_STEPS", 0)
    monkeypatch.setattr(directions, "LEAST_HASTE", 0.2)
    found = cw.search(large[0], 10)
    assert proofs == [False]
    assert found.certified
    np.testing.assert_array_equal(found.subsets, large[1].subsets)


def test_time_that_ends_among_the_cones_leaves_a_valid_bound(large, proofs, monkeypatch):
    real, now = ConeSearch, [0.0]

    def slow_kernel(*arguments):
        now[0] = 100.0
        return real(*arguments)

    monkeypatch.setattr("time.monotonic", lambda: now[0])
    monkeypatch.setattr(directions, "ConeSearch", slow_kernel)
    monkeypatch.setattr(directions, "AT_ONCE", 1)
    found = cw.search(large[0], 10)
    assert proofs == [False]
    assert not found.certified
    assert found["cd"][0] <= large[1]["cd"][0] * (1 + 1e-12) < found.upper_bound < np.inf
