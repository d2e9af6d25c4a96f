"""The bound for Cox models, against a dense refit without every small set."""

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import casewise as cw
from casewise.core.risk_rows import RiskRows
from casewise.influence.overturning import smallest
from casewise.influence.overturning.cox_expansion import CoxExpansion, Holdings
from influence.test_likelihood_bound import proof_of
from influence.test_overturn_bound import chunks, enumerable


@dataclass(frozen=True)
class Study:
    """A partial likelihood with a dense matrix of shares, by set, event and row."""

    start: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    strata: np.ndarray
    X: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    units: np.ndarray
    efron: bool

    def sets(self, size):
        return np.array(list(itertools.combinations(range(self.units.max() + 1), size)), int)

    def terms(self, sets, coef, regroup=True):
        """Each event's weight and shares. Unless they `regroup`, ties keep their fractions."""
        kept = (self.units[:, None] != sets[:, None]).all(axis=2) * 1.0
        events = np.flatnonzero(self.event)
        events = events[np.lexsort((self.stop[events], self.strata[events]))]
        times, together = self.stop[events, None], self.strata[events, None] == self.strata
        at_risk = together & (self.start < times) & (times <= self.stop)
        tied = together & (times == self.stop) & self.event
        counted = kept if regroup else np.ones_like(kept)
        counts = np.maximum(counted @ tied.T, 1)
        earlier = counted @ (tied & (np.arange(len(tied.T)) < events[:, None])).T
        weights = counted[:, events] * ((kept * self.weights) @ tied.T) / counts
        risks = kept * self.weights * np.exp((self.offset + coef @ self.X.T).clip(-300, 300))
        risks = risks[:, None] * (at_risk - (self.efron * earlier / counts)[:, :, None] * tied)
        totals = risks.sum(axis=2, keepdims=True)
        return kept, weights, risks / np.where(totals > 0, totals, np.inf)

    def derivatives(self, sets, coef, regroup=True):
        kept, weights, shares = self.terms(sets, coef, regroup)
        expected, means = np.einsum("se,sej->sj", weights, shares), shares @ self.X
        information = (self.X.T * expected[:, None]) @ self.X
        information -= (means.mT * weights[:, None]) @ means
        return (kept * self.weights * self.event - expected) @ self.X, information

    def refits(self, sets, held=False):
        """An infinite coefficient comes out large. If the first one is `held`, it is 0."""
        coef, free = np.zeros((len(sets), self.X.shape[1])), slice(int(held), None)
        for _ in range(40):
            scores, information = self.derivatives(sets, coef)
            inverses = np.linalg.pinv(information[:, free, free], 1e-13, True)
            steps = (inverses @ scores[:, free, None])[:, :, 0]
            longest = np.ptp(steps @ self.X[:, free].T, axis=1)
            coef[:, free] += steps / np.maximum(longest / 2, 1)[:, None]
            if longest.max() < 1e-10:
                break
        return coef

    def changes_sign(self, size):
        return (self.refits(self.sets(size))[:, 0] * self.refits(self.sets(0))[0, 0] <= 0).any()

    def fit(self, **options):
        return cw.fit_cox(
            self.stop, self.event, self.X, start=self.start if self.start.any() else None,
            strata=self.strata, weights=self.weights, offset=self.offset,
            ties="efron" if self.efron else "breslow", **options,
        )  # fmt: skip


def awkward(seed, rows):
    """Ties, weights, strata, late entry, clusters, heavy tails and near separation, at random."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(*rows), rng.choice([1, 2, 2, 3])

    def sometimes(values, otherwise, chance=0.3):
        return values if rng.random() < chance else np.full(n, otherwise)

    kinds = [rng.normal(size=(n, p)), rng.standard_t(2, (n, p)), rng.random((n, p)) < 0.4]
    X = np.column_stack([kinds[rng.choice([0, 0, 1, 2, 2])][:, j] for j in range(p)]) * 1.0
    coef = rng.normal(size=p) * rng.choice([1, 4, 10]) / np.sqrt(n)
    offset = sometimes(rng.normal(size=n) / 2, 0.0)
    times = rng.exponential(size=n) / np.exp((X @ coef + offset).clip(-8, 8))
    ends = np.quantile(times, rng.choice([0.4, 0.7, 1])) * sometimes(rng.uniform(0.3, 2, n), 1)
    stop = np.unique(np.minimum(times, ends), return_inverse=True)[1] + 1.0
    stop = np.ceil(stop / rng.choice([1, 1, 3, n / 4]))
    units = pd.factorize(rng.permutation(n) % (n // rng.choice([1, 1, 2, 3])))[0]
    return Study(
        sometimes(np.floor(stop * rng.random(n) ** 3), 0.0), stop, times <= ends,
        pd.factorize(sometimes(rng.integers(rng.choice([2, 5]), size=n), 0))[0], X,
        sometimes(rng.lognormal(0, rng.choice([0.3, 1.5]), n), 1.0), offset,
        units, rng.random() < 0.7,
    )  # fmt: skip


def problems(seeds, rows=(10, 36)):
    for seed in seeds:
        study = awkward(seed, rows)
        with warnings.catch_warnings(action="ignore", category=cw.FitWarning):
            try:
                fit = study.fit(vcov="iid")
            except cw.InputError:
                continue
        if fit.converged and np.isfinite(fit.coef).all() and abs(fit.coef[0]) > 1e-8:
            yield study, (fit, study.units if study.units.max() + 1 < len(study.X) else None)


@pytest.mark.parametrize("seeds", chunks(200, 4000, 200))
def test_no_subset_beats_the_bound(seeds):
    claims = exact = 0
    for study, fitted in problems(seeds):
        most = enumerable(study.units.max() + 1, 700)
        safe = proof_of(fitted, "sign").safe(0, most)
        assert not any(study.changes_sign(size) for size in range(1, safe + 1))
        claims, exact = (
            claims + (safe > 0),
            exact + (0 < safe < most and study.changes_sign(safe + 1)),
        )
    assert claims > 15
    assert exact


def slack(study, null, size, rng):
    """Each bound less the most that any set reaches, at its refit or after some other move."""
    places, sets, none = null.rows.places, study.sets(size), study.sets(0)
    gone = places[sets] if null.first_order.units is None else sets
    offset = np.log(null.shares.risks[places].clip(1e-300) / study.weights)
    study = replace(study, X=np.vstack([null.target, null.free]).T[places], offset=offset)
    origin, has_free = np.zeros((1, study.X.shape[1])), len(null.free) > 0
    (score,), (information,) = study.derivatives(none, origin)
    np.testing.assert_allclose(information, np.eye(len(score)), atol=1e-7)
    np.testing.assert_allclose(null.score, score[0], atol=1e-7)
    if (radius := null.radius(size)) < np.inf:
        refits = study.refits(sets, held=True)
        least = study.derivatives(sets, refits)[0][:, 0].min()
        yield "score", least - (null.score - null.falls(size, radius)[-1])
        if has_free:
            yield "radius", radius - np.linalg.norm(refits, axis=1).max()

    radius, axes = (
        rng.choice([0.01, 0.3, 1, 2]) * has_free,
        rng.normal(size=(len(sets), len(score))),
    )
    axes[:, 0] = 0
    axes /= np.linalg.norm(axes, axis=1, keepdims=True).clip(1e-300)
    if radius * null.lengths.max() > 10:
        return
    moves, all_kept = radius * axes, np.zeros((len(sets), 0), int)
    whole, rest = study.derivatives(all_kept, moves)[0], study.derivatives(sets, moves)[0]
    debits = (null.pulls + null.excesses(size, radius, True))[gone].sum(axis=1)
    yield "excess", (debits - (whole - rest)[:, 0]).min()

    _, (weights,), (shares,) = study.terms(none, origin)
    _, weights_left, moved = study.terms(sets, moves, regroup=False)
    shifts, live = (moved - shares) @ study.X, weights_left > 0
    against, along, remaining = null.shifts(size, radius, True)
    yield "shift", np.minimum(against + shifts[..., 0], along - shifts[..., 0])[live].min()
    regrouped, events = np.zeros(len(places)), null.rows.events
    regrouped[events] = null._regrouping(np.expm1(radius * null.lengths), remaining)
    regrouped[events] *= null.above + null.below
    change = np.abs(rest - study.derivatives(sets, moves, regroup=False)[0])[:, 0]
    yield "ties", (null._by_unit(regrouped)[gone].sum(axis=1) - change).min()
    if not has_free:
        return

    (against, along, _), outward = (
        null.shifts(size, radius, False),
        np.vecdot(shifts, axes[:, None]),
    )
    yield "free shift", np.minimum(against - outward, along + outward)[live].min()
    yield "bend", null.bend(radius) - (score - whole)[:, 0].max()
    yield "curvature", np.vecdot(score - whole, axes).min() / radius - null.curvature(radius)
    gaps = (study.X - (shares @ study.X)[:, None])[:, :, 1:]
    held = np.einsum("e,ej,eja,ejb->jab", weights, shares, gaps, gaps)
    held = np.tensordot(1 - study.terms(sets, origin)[0], held, 1)
    yield "share", null.largest_share(size) - np.linalg.eigvalsh(held).max()
    pushes = np.vecdot(score[1:] - null.first_order._unit_scores.T[gone].sum(axis=1), axes[:, 1:])
    pushes += null.excesses(size, radius, False)[gone].sum(axis=1)
    pushes -= radius * (null.curvature(radius) - np.linalg.eigvalsh(held)[:, -1])
    yield "push", (pushes - np.vecdot(rest, axes)).min()


def slacks(seeds):
    rng = np.random.default_rng(seeds.start)
    for index, (study, fitted) in enumerate(problems(seeds, (10, 60))):
        size = min(1 + index % 3, enumerable(study.units.max() + 1, 200))
        with np.errstate(all="ignore"):
            null = proof_of(fitted, "sign")._at_null
            yield from slack(study, null, size, rng) if null and null.noise < 1e-6 else ()


@pytest.mark.parametrize("seeds", chunks(200, 3000, 200))
def test_each_part_of_the_bound_against_every_subset(seeds):
    least = {}
    for name, value in slacks(seeds):
        least[name] = np.minimum(least.get(name, np.inf), value)
    assert len(least) == 10
    assert all(value > -1e-8 for value in least.values()), least
    # Each bound is nearly met somewhere, so that an error would show. The radius seldom is.
    assert all(value < 0.2 for name, value in least.items() if name != "radius"), least


def nothing(self, *_):
    return np.zeros(len(self.rows.events))


FAULTS = {
    "no information is removed": (CoxExpansion, "largest_share", lambda *_: 0.0),
    "the information never falls": (CoxExpansion, "curvature", lambda *_: 1.0),
    "the others stay put": (CoxExpansion, "radius", lambda *_: 0.01),
    "no share is diluted": (CoxExpansion, "_dilutions", lambda self, _: 1 + nothing(self)),
    "the score is linear": (CoxExpansion, "bend", lambda *_: 0.0),
    "the score has no skew": (CoxExpansion, "_skew", 0.0),
    "the means do not follow the fit": (CoxExpansion, "_drifts", nothing),
    "ties keep their fractions": (CoxExpansion, "_regrouping", nothing),
    "the residuals are all": (CoxExpansion, "excesses", lambda self, *_: 0 * self.pulls),
    "no risk is removed": (Holdings, "most", lambda self, _: nothing(self.shares)),
    "no removed risk grows": (Holdings, "most_grown", lambda self, count, *_: self.most(count)),
    "a unit is one row": (RiskRows, "most_at_risk", lambda _, units: np.ones(len(units))),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, monkeypatch):
    monkeypatch.setattr(*FAULTS[fault])
    assert any(value < -1e-6 for _, value in slacks(range(200)))


def test_the_sums_and_extremes_of_risk_sets():
    for study, (fit, by) in problems(range(40)):
        rows, rng = fit._model.risk_rows(), np.random.default_rng(0)
        terms = np.arange(len(rows.events))[:, None]
        at_risk = (rows.first <= terms) & (terms < rows.stop)
        of_terms, of_rows = rng.normal(size=terms.shape), rng.normal(size=len(rows.eta))
        for maxima, values, axis in (
            (rows.row_maxima(of_terms[:, 0]), of_terms, 0),
            (rows.term_maxima(of_rows), of_rows, 1),
        ):
            np.testing.assert_array_equal(maxima, np.where(at_risk, values, -np.inf).max(axis))
        counts = at_risk[:, rows.places] @ np.eye(study.units.max() + 1)[study.units]
        if by is not None and (null := proof_of((fit, by), "sign")._at_null):
            np.testing.assert_array_equal(null.overlaps, counts.max(axis=0))


@pytest.mark.parametrize("seeds", chunks(10, 200, 10))
def test_no_set_that_is_found_beats_the_bound_of_a_larger_problem(seeds):
    claims = 0
    for _, fitted in problems(seeds, (300, 1200)):
        proof = proof_of(fitted, "sign")
        best, safe = (
            smallest.search(proof.test, None, careful=False),
            proof.safe(0, proof.test.most),
        )
        assert not best.found or safe < len(best.removal.removed)
        claims += safe > 3
    assert claims


def trial(n=5000):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((n, 3))
    times = rng.exponential(size=n) / np.exp(X @ [4 / np.sqrt(0.6 * n), 0.4, -0.2])
    return np.ceil(50 * np.minimum(times, 1)), times < 1, X


def test_a_trial_has_a_bound_for_its_sign_alone():
    fit = cw.fit_cox(*trial())
    result = cw.overturn(fit, "x0")
    assert 0.4 * result.size < result.lower_bound <= result.size
    assert cw.overturn(fit, "x0", goal="reverse").lower_bound >= 0.95 * result.lower_bound
    text = " ".join(str(cw.overturn(fit, "x0", goal="significance")).split())
    assert "this model's error has no bound" in text


def test_a_contrast_against_a_margin_has_the_bound_of_its_own_coefficient():
    time, event, X = trial(2000)
    result = cw.overturn(cw.fit_cox(time, event, X), {"x0": 1, "x2": -1}, null_value=0.2)
    plain = cw.fit_cox(time, event, X @ [[1, 0, 1], [0, 1, 0], [0, 0, 1]], offset=0.2 * X[:, 0])
    expected = cw.overturn(plain, "x0")
    assert result.lower_bound == expected.lower_bound > 5


def test_histories_in_pieces_with_a_missing_row_have_the_same_terms():
    time, event, X = trial(2000)
    ids, late = np.tile(np.arange(2000), 2), np.arange(4000) >= 2000
    start, stop, ended, groups = (
        np.append(0, values)
        for values in (late * time[ids] / 2, time[ids] / (2 - late), event[ids] & late, ids)
    )
    pieces = cw.fit_cox(stop, ended, np.vstack([[np.nan] * 3, X[ids]]), start=start, groups=groups)
    whole, split = (proof_of((fit, None), "sign") for fit in (cw.fit_cox(time, event, X), pieces))
    pulls = whole._at_null.pulls[whole.rows.places]
    np.testing.assert_allclose(split._at_null.pulls, pulls, atol=1e-8)
    assert split.safe(0, 200) >= whole.safe(0, 200) > 10
