"""The proof for one contrast against enumeration, and searches cut short against greedy ones."""

import itertools
import math

import numpy as np
import pytest
from support import close, doubts_allowed

import casewise as cw
from casewise.influence.subsets import branch_and_bound, one_contrast, starts
from casewise.influence.subsets.one_contrast import OneContrast, Swaps

KINDS = ["plain", "heavy", "weights", "ties", "sparse", "clusters", "absorbed", "counts", "missing"]


def problem(seed):
    """A small fit with no other column, an intercept, or that and a control; and a search of it."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    controls, size = seed // len(KINDS) % 3, int(rng.integers(2, 6))
    count = int(rng.integers(12, [90, 44, 28, 22][size - 2]))
    groups = np.repeat(np.arange(count), rng.integers(2, 4, count))
    n = len(groups) if kind in ("clusters", "absorbed") else count
    x, other = rng.standard_t(2 if kind == "heavy" else 30, (2, n))
    y, fitting = rng.standard_t(4, n) + rng.choice([0, 2]) * rng.exponential(size=n), {}
    if kind == "ties":
        x, y, other = np.arange(n) % 3 - rng.integers(2), np.round(y), np.arange(n) // 3 % 2
    if kind == "sparse":
        x[rng.integers(2, size + 3) :] = 0
    if kind == "weights":
        fitting = {"weights": rng.lognormal(size=n) * (rng.random(n) > 0.1)}
    if kind == "absorbed":
        fitting, controls = {"absorb": groups}, controls % 2
    if kind == "missing":
        y[rng.integers(n, size=2)] = np.nan
    X = np.column_stack([x, other if kind == "absorbed" else np.ones(n), other][: 1 + controls])
    with doubts_allowed():
        if kind == "counts":
            fit = cw.fit_glm(rng.poisson(3, n), X, "poisson")
        else:
            fit = cw.fit_linear(y, X, **fitting)
    options = {"by": groups if n > count else None, "contrasts": "x0" if controls else None}
    return fit, size, int(rng.choice([1, 3, 10, 25])), options


def place_of(subset, count):
    later = (math.comb(count - 1 - unit, len(subset) - k) for k, unit in enumerate(subset))
    return math.comb(count, len(subset)) - 1 - sum(later)


def is_right(fit, size, top, options):
    everything, best = (
        cw.all_subsets(fit, size, **options),
        cw.search(fit, size, top=top, **options),
    )
    status = cw.deletion(fit, **options)["status"]
    ranked = np.sort(everything[~np.isnan(everything)])[::-1][:top]
    places = [place_of(subset, len(status)) for subset in best.subsets]
    live = int(np.isin(status, ["ok", "not estimable"]).sum())
    return (
        best.certified
        and len(set(places)) == len(ranked)
        and np.allclose([best["cd"], everything[places]], ranked, 1e-8, 1e-20)
        and best.not_estimable == math.comb(live, size) - np.count_nonzero(~np.isnan(everything))
    )


@pytest.fixture
def proofs(monkeypatch):
    """Record each proof's outcome, and keep the pool too small to hold every candidate."""
    outcomes, real = [], OneContrast.prove

    def prove(self, *arguments):
        outcomes.append((len(self.turn) - 2, real(self, *arguments), self.not_estimable))
        return outcomes[-1][1]

    monkeypatch.setattr(OneContrast, "prove", prove)
    monkeypatch.setattr(branch_and_bound, "POOL", 0)
    monkeypatch.setattr(branch_and_bound, "POOL_EACH", 2)
    return outcomes


@pytest.mark.parametrize(
    "seeds", [range(270), pytest.param(range(270, 5400), marks=pytest.mark.slow)]
)
def test_every_proof_equals_enumeration(seeds, proofs):
    assert [seed for seed in seeds if not is_right(*problem(seed))] == []
    # Branch and bound finishes the others, in which a set is too large a share of the sample.
    for controls, least in enumerate([0.9, 0.25, 0.1]):
        assert np.mean([proved for count, proved, _ in proofs if count == controls]) > least
    assert any(proved and not_estimable for _, proved, not_estimable in proofs)


def faults():
    swaps, outside, settle = OneContrast._swaps, OneContrast._outside, OneContrast._offer_all
    rest = OneContrast._least_rest

    def higher(*arguments):
        return (real := swaps(*arguments))._replace(needed=real.needed + 2e-3)

    def weaker(*arguments):
        return (real := outside(*arguments)) and real._replace(pull=real.pull / 3)

    return {
        "no remainder": (Swaps, "most_spread", lambda self: 0.0),
        "a higher threshold": (OneContrast, "_swaps", higher),
        "weaker outsiders": (OneContrast, "_outside", weaker),
        "one sign": (OneContrast, "_offer_all", lambda *a: a[1] < 0 or settle(*a)),
        "none lost": (OneContrast, "_least_rest", lambda self: (rest(self)[0], 0)),
    }


@pytest.mark.parametrize("fault", faults())
def test_enumeration_catches_a_planted_fault(fault, proofs, monkeypatch):
    monkeypatch.setattr(*faults()[fault])
    assert not all(is_right(*problem(seed)) for seed in range(2000))


@pytest.mark.parametrize("seed", range(12))
def test_the_proof_equals_branch_and_bound_on_larger_samples(seed, proofs, monkeypatch):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(4000), rng.standard_t(8, (4000, 1 + seed % 4))])
    fit = cw.fit_linear(rng.standard_t(5, 4000), X)
    options = {"contrasts": "x1", "top": 30, "by": np.arange(4000) // (1 + seed % 3)}
    best = cw.search(fit, 8, **options)
    assert proofs[0][1]
    monkeypatch.setattr(one_contrast, "LEAST_REST", 2)
    monkeypatch.setattr(branch_and_bound, "POOL", 1000)
    np.testing.assert_array_equal(best.subsets, cw.search(fit, 8, **options).subsets)


def test_sets_come_by_descending_sum():
    values = np.sort(np.random.default_rng(0).integers(9, size=9))[::-1].astype(float)
    for size in (1, 4, 9):
        losses, sets = zip(*one_contrast.by_descending_sum(values, size), strict=True)
        assert sorted(tuple(sorted(places)) for places in sets) == list(
            itertools.combinations(range(9), size)
        )
        assert list(losses) == [values[:size].sum() - values[places].sum() for places in sets]
        assert list(losses) == sorted(losses)


@pytest.mark.parametrize("kind", ["alone", "intercept", "trial", "rare"])
def test_large_sets_are_certified(kind):
    rng, n, size = np.random.default_rng(0), 50_000, 300
    x, y = rng.standard_normal((2, n))
    if kind == "trial":
        x, y = rng.random(n) < 0.3, y > 1
    if kind == "rare":
        x = np.arange(n) < 200
    X = np.column_stack([x, np.ones(n)][: 1 + (kind in ("intercept", "trial"))]).astype(float)
    fit = cw.fit_linear(y, X)
    best = cw.search(fit, size, contrasts="x0")
    assert best.certified
    assert best.not_estimable == (math.comb(n - 200, 100) if kind == "rare" else 0)
    assert "That is proved" in str(best)
    refits = [cw.fit_linear(np.delete(y, rows), np.delete(X, rows, 0)) for rows in best.subsets]
    close(best["cd"], [((fit.coef - rest.coef)[0] / fit.se[0]) ** 2 for rest in refits], 1e-9)
    if kind == "rare":  # all but the most extreme of the rows that inform it
        close(best["cd"][0], np.abs(y[:200] - fit.coef).max() ** 2 / fit.cov[0, 0], 1e-9)


def greedy_distance(y, X, size, contrasts):
    """Delete the row that then leaves the largest change, by plain least squares."""
    fit, kept = cw.fit_linear(y, X), np.arange(len(y))
    metric = np.linalg.inv(fit.cov[np.ix_(contrasts, contrasts)])
    for _ in range(size):
        pulls = X[kept] @ np.linalg.inv(X[kept].T @ X[kept])
        coef, rest = y[kept] @ pulls, 1 - (pulls * X[kept]).sum(axis=1)
        changes = fit.coef - coef + pulls * ((y[kept] - X[kept] @ coef) / rest)[:, None]
        distances = (changes[:, contrasts] @ metric * changes[:, contrasts]).sum(axis=1)
        kept = np.delete(kept, distances.argmax())
    return distances.max()


@pytest.mark.parametrize("cost", [0, starts.GREEDY_COST])
@pytest.mark.parametrize("contrasts", [[1], [1, 2], [0, 1, 2, 3]])
@pytest.mark.parametrize(("size", "tails"), [(1, 9), (12, 1.5), (80, 3), (200, 9)])
def test_a_search_cut_short_is_no_worse_than_greedy(size, tails, contrasts, cost, monkeypatch):
    """With no cost allowed, it takes the shortlists that a very large sample would."""
    rng = np.random.default_rng(size)
    y, X = rng.standard_t(tails, 6000), rng.standard_t(tails, (6000, 4))
    monkeypatch.setattr(starts, "GREEDY_COST", cost)
    best = cw.search(cw.fit_linear(y, X), size, contrasts=np.eye(4)[:, contrasts], time_limit=1e-9)
    assert best["cd"][0] >= greedy_distance(y, X, size, contrasts) * (1 - 1e-9)
