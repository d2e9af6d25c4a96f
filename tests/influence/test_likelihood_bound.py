"""The bound for logistic and Poisson models, against a refit without every small set."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import shared

import casewise as cw
from casewise.influence.overturning import expansion, smallest
from casewise.influence.overturning.bound import why_trivial
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.expansion import Expansion
from casewise.influence.overturning.likelihood_bound import LikelihoodProof
from influence.findings import awkward_counts, coefficient_test, fitted_counts
from influence.test_overturn_bound import GOALS, chunks, enumerable


def problems(seeds, *options):
    for seed in seeds:
        finding = awkward_counts(seed, *options)
        if fitted := fitted_counts(finding):
            yield finding, fitted


def proof_of(fitted, goal):
    test = coefficient_test(*fitted, goal)
    assert why_trivial(test) is None
    return LikelihoodProof(test, Effort(test.job, thorough=True))


def every_set(finding, size):
    return list(itertools.combinations(range(finding.units.max() + 1), size))


@pytest.mark.parametrize("seeds", chunks(200, 3000, 100))
def test_no_subset_beats_the_bound(seeds):
    claims = exact = 0
    for finding, fitted in problems(seeds):
        most = enumerable(finding.units.max() + 1, 600)
        for goal in GOALS:
            safe = proof_of(fitted, goal).safe(0, most)
            first = finding.smallest(goal, min(safe + 1, most)) if safe else None
            assert first is None or first > safe
            claims, exact = claims + (safe > 0), exact + (first is not None)
    assert claims > 60
    assert exact > 2


def slack(finding, fitted, size):
    """Each bound less the most that any set reaches, where the bound is finite."""
    proof, sets, X, slacks = proof_of(fitted, "sign"), every_set(finding, size), finding.X, {}
    (full, (information,)), fit = finding.refits([[]]), proof._at_fit
    error, sign = finding.tests([[]]).se[0], np.sign(full[0, 0])
    if (radius := fit.radius(size)) < np.inf:
        changes, errors = finding.refits(sets)[0] - full, finding.tests(sets).se / error
        assert np.isfinite(changes).all()
        slacks = {
            "radius": radius - np.sqrt(np.vecdot(changes @ information, changes)).max(),
            "fall": fit.falls(size, radius)[-1] - (-sign * changes[:, 0]).max() / error,
            "rise": fit.falls(size, radius, -1)[-1] - (sign * changes[:, 0]).max() / error,
            "largest error": fit.largest_error(size, radius) - errors.max(),
            "least error": errors.min() - fit.least_error(radius),
        }
    if (null := proof._at_null) and (radius := null.radius(size)) < np.inf:
        eta = finding.refits(sets, held=True)[0] @ X.T
        means = special.expit(eta) if finding.is_logistic else np.exp(eta)
        scores = (finding.kept_without(sets) * finding.weights * (finding.y - means)) @ null.target
        slacks["score"] = scores.min() - (null.score - null.falls(size, radius)[-1])
    return slacks


def least_slacks(seeds):
    least = {}
    for seed, (finding, fitted) in enumerate(problems(seeds, (10, 50))):
        size = min(1 + seed % 3, enumerable(finding.units.max() + 1, 300))
        with np.errstate(all="ignore"):
            for name, value in slack(finding, fitted, size).items():
                least[name] = np.minimum(least.get(name, np.inf), value)
    return least


@pytest.mark.parametrize("seeds", chunks(100, 2000, 100))
def test_each_part_of_the_bound_against_every_subset(seeds):
    """A continuous quantity shows an error that a count of units would hide."""
    least = least_slacks(seeds)
    assert len(least) == 6
    for name, value in least.items():
        assert -1e-9 < value < 0.02, name


@pytest.mark.parametrize("code", [30, 300, 9999])
def test_a_row_that_has_no_weight_at_the_fit_and_may_regain_it(code):
    checked = 0
    for finding, (fit, _) in problems(range(40)):
        X, y, column = finding.X.copy(), finding.y.copy(), fit.coef.size // 2
        X[0, column], y[0] = -code * np.sign(fit.coef[column]), 0.0
        if fitted := fitted_counts(finding := replace(finding, X=X, y=y)):
            for goal in GOALS:
                safe = proof_of(fitted, goal).safe(0, 2)
                assert finding.smallest(goal, safe) is None
                checked += safe > 0
    assert checked


def without_skews(self):
    return np.zeros(len(self.target))


FAULTS = {
    "no information is removed": ("largest_share", lambda *_: 0.0),
    "the weights never change": ("_skews", property(without_skews)),
    "the error follows no weight": ("_information_change", lambda *_: (0.0, 0.0)),
    "the removed rows stay put": ("_sizes", property(without_skews)),
    "only the cutoff is charged": ("largest_score", lambda self, size: size * 1e-3),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, monkeypatch):
    monkeypatch.setattr(Expansion, *FAULTS[fault])
    try:
        least = min(least_slacks(range(60)).values())
    except AssertionError:  # a set that seemed to have a finite refit has none
        least = -np.inf
    assert least < -1e-6


def test_a_planted_fault_in_the_curvature_is_caught(monkeypatch):
    gram = expansion._gram

    def without_signed_weights(columns, weights, job):
        return gram(columns, weights * (weights.min(initial=0) >= 0), job)

    monkeypatch.setattr(expansion, "_gram", without_signed_weights)
    assert min(least_slacks(range(60)).values()) < -1e-6


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5, 6, 8, 9, 10, 11])  # the others are separated
def test_the_bounds_by_direction_against_a_search_of_directions(seed):
    """These bounds are the lesser ones only when the sets are too many to list."""
    finding = awkward_counts(seed, (600, 900))
    others = np.random.default_rng(seed).standard_normal((len(finding.y), 6))
    fit = proof_of(
        fitted_counts(replace(finding, X=np.hstack([finding.X, others]))), "sign"
    )._at_fit
    scores = fit._by_unit(fit.free * fit.terms.scores)
    rows = fit.free * np.sqrt(fit.terms.information)
    for size in (10, 40):
        longest = share = 0.0
        for start in np.vstack([np.eye(len(rows)), -np.eye(len(rows))]):
            along = axis = start
            for _ in range(8):
                along = scores[:, np.argsort(along @ scores)[-size:]].sum(axis=1)
                heavy = np.argsort(fit._by_unit((axis @ rows) ** 2))[-size:]
                held = rows[:, np.isin(finding.units, heavy)]
                values, axes = np.linalg.eigh(held @ held.T)
                axis = axes[:, -1]
            longest, share = max(longest, np.linalg.norm(along)), max(share, values[-1])
        by_length = np.sort(np.linalg.norm(scores, axis=0))[-size:].sum()
        assert longest <= fit.largest_score(size) <= by_length + 1e-6
        assert share <= fit.largest_share(size)
    assert fit.largest_score(size) < 0.95 * by_length


@pytest.mark.parametrize("seeds", chunks(20, 200, 20))
def test_no_set_that_is_found_beats_the_bound_of_a_larger_problem(seeds):
    near = 0
    for _, fitted in problems(seeds, (300, 1500)):
        for goal in GOALS:
            proof = proof_of(fitted, goal)
            best = smallest.search(proof.test, None, careful=False)
            safe = proof.safe(0, proof.test.most)
            assert not best.found or safe < len(best.removal.removed)
            near += best.found and 5 < len(best.removal.removed) <= 1.3 * safe
    assert near > 3


@pytest.mark.parametrize("seeds", chunks(10, 200, 10))
def test_the_public_answer_brackets_the_smallest_set(seeds):
    for finding, (fit, by) in problems(range(seeds.start + 5000, seeds.stop + 5000), (8, 14)):
        most = enumerable(finding.units.max() + 1, 500)
        for goal in GOALS:
            result = cw.overturn(fit, "x0", by=by, goal=goal, time_limit=0.05)
            assert finding.smallest(goal, min(result.lower_bound - 1, most)) is None
            if result.found:
                assert not finding.margins([result.removed.tolist()], goal)[0] > 1e-7


@pytest.mark.parametrize(
    ("family", "formula", "variance"),
    [
        ("binomial", "cbind(k, 8 - k) ~ x", 1 / 6 + 1 / 18 + 2 / 12),
        ("poisson", "k ~ x", 1 / 6 + 1 / 12),
    ],
)
def test_a_fit_that_meets_every_row_keeps_its_errors(family, formula, variance):
    """A log odds ratio or rate ratio has the sum of one over its counts for a variance."""
    with pytest.warns(cw.FitWarning, match="perfect"):
        fit = cw.fit(formula, {"k": [2, 4] * 3, "x": [0, 1] * 3}, family=family)
    errors = [fit.se[1], fit.cov[1, 1] ** 0.5, cw.estimate(fit, "x")["se"][0]]
    spoilt = cw.fit(formula, {"k": [2, 4] * 3 + [7], "x": [0, 1] * 3 + [0]}, family=family)
    errors.append(coefficient_test(spoilt, None, "significance", "x").without([6]).se)
    np.testing.assert_allclose(errors, variance**0.5, 1e-9)


def large(family, t=4.5, n=50_000):
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 3))])
    information = 0.22 if family == "binomial" else 0.75
    eta = X @ [-0.3, t / math.sqrt(information * n), 0.4, -0.2]
    return (
        rng.random(n) < special.expit(eta) if family == "binomial" else rng.poisson(np.exp(eta))
    ), X


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("goal", GOALS)
def test_most_of_a_large_samples_set_is_proved(family, goal):
    y, X = large(family)
    result = cw.overturn(cw.fit_glm(y, X, family), "x1", goal=goal)
    assert 0.75 * result.size < result.lower_bound <= result.size
    kept = np.delete(np.arange(len(y)), result.removed)
    refit = cw.fit_glm(y[kept], X[kept], family)
    np.testing.assert_allclose([result.estimate, result.se], [refit.coef[1], refit.se[1]], 0, 1e-9)


def test_the_path_between_refits_errs_by_less_than_one_units_step():
    y, X = large("binomial")
    result = cw.overturn(fit := cw.fit_glm(y, X, "binomial"), "x1")
    for count in range(5, result.size, 20):
        kept = np.delete(np.arange(len(y)), result.removed[:count])
        refit = cw.fit_glm(y[kept], X[kept], "binomial")
        assert abs(result.path[count] - refit.coef[1]) < fit.coef[1] / result.size


def test_a_contrast_against_a_margin_has_the_bound_of_its_own_coefficient():
    y, X = large("poisson", n=5000)
    weights, turned = (
        {"x1": 1, "x3": -1},
        X @ [[1, 0, 0, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]],
    )
    plain = cw.fit_glm(y, turned, "poisson", offset=0.15 * X[:, 1])
    for goal in GOALS:
        result = cw.overturn(cw.fit_glm(y, X, "poisson"), weights, goal=goal, null_value=0.15)
        expected = cw.overturn(plain, "x1", goal=goal)
        assert (result.size, result.lower_bound) == (expected.size, expected.lower_bound)
        assert result.lower_bound > 10


def test_an_error_with_no_bound_leaves_that_of_the_sign():
    y, X = large("poisson", n=5000)
    sign = cw.overturn(cw.fit_glm(y, X, "poisson"), "x1").lower_bound
    for fit, why in (
        (cw.fit_glm(y, X, "quasipoisson"), "the estimated dispersion has no bound"),
        (cw.fit_glm(y, X, "poisson", vcov="HC1"), "a robust error has no bound"),
    ):
        assert cw.overturn(fit, "x1").lower_bound == sign > 10
        assert cw.overturn(fit, "x1", goal="reverse").lower_bound >= sign
        assert why in " ".join(str(cw.overturn(fit, "x1", goal="significance")).split())


def test_an_experiment_of_two_arms():
    """With one dummy the smallest set follows from the 2 x 2 table."""
    data = pd.read_csv(shared("cookie_cats.csv.gz"))
    result = cw.overturn(
        fit := cw.fit("retention_7 ~ version", data, family="binomial"), fit.names[1]
    )
    (kept, total), (other_kept, other) = (
        data.groupby("version").retention_7.agg(["sum", "size"]).to_numpy()
    )
    sizes = np.arange(kept)
    assert result.size == np.argmax((kept - sizes) / (total - sizes) < other_kept / other)
    assert result.lower_bound > 0.97 * result.size


def test_the_bound_allows_for_a_set_that_leaves_a_saturated_fit():
    """Rows 0 and 1 alone have a falling rate, and any three rows have a rising one."""
    fit = cw.fit("k ~ x", {"x": [0, 1, 2, 3], "k": [5, 4, 20, 40]}, family="poisson")
    assert cw.overturn(fit, "x").lower_bound == 2
