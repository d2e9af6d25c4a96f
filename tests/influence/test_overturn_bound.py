"""The bound must never claim too much. It is asked here with no found set to cap it."""

import itertools
import math

import numpy as np
import pytest

import casewise as cw
from casewise._kernels.overturning import residual_bound as kernel
from casewise._runtime import Job
from casewise.influence.overturning import smallest
from casewise.influence.overturning.bound import Proof, why_trivial
from casewise.influence.overturning.effort import Effort
from casewise.influence.overturning.residual_bound import Geometry, Trimming
from casewise.reference.overturning import largest_fall
from influence.findings import awkward, coefficient_test, fitted

GOALS = ("sign", "significance", "reverse")


def chunks(quick, slow, size):
    return [
        pytest.param(range(at, at + size), marks=[pytest.mark.slow] * (at >= quick), id=str(at))
        for at in range(0, slow, size)
    ]


def problems(seeds, *options):
    for seed in seeds:
        finding = awkward(seed, *options)
        if own := fitted(finding):
            yield finding, own


def enumerable(units, sets):
    return max(k for k in range(1, units // 2 + 1) if math.comb(units, k) <= sets)


def proof_of(test, thorough=False):
    return Proof(test, smallest.exact_regression(test), Effort(test.job, thorough=thorough))


@pytest.mark.parametrize("seeds", chunks(200, 3000, 100))
def test_no_subset_beats_the_bound(seeds):
    claims = 0
    for finding, own in problems(seeds):
        most = enumerable(finding.units.max() + 1, 3500)
        for goal in GOALS:
            test = coefficient_test(*own, goal)
            if not why_trivial(test):
                safe = proof_of(test, seeds.start % 400 == 100).safe(0, most)
                assert finding.smallest(goal, safe) is None
                claims += safe > 1
    assert claims > 50


@pytest.mark.parametrize("seeds", chunks(20, 300, 20))
def test_the_public_answer_brackets_the_smallest_set(seeds):
    for finding, (fit, by) in problems(range(seeds.start + 5000, seeds.stop + 5000)):
        most = enumerable(finding.units.max() + 1, 1000)
        for goal in GOALS:
            found = cw.overturn(fit, "x0", by=by, goal=goal)
            assert finding.smallest(goal, min(found.lower_bound - 1, most)) is None
            if found.found:
                assert finding.margins([found.removed.tolist()], goal)[0] < 1e-9


@pytest.mark.parametrize("seeds", chunks(20, 300, 20))
def test_no_set_that_is_found_beats_the_bound_of_a_larger_problem(seeds):
    near = 0
    for _, own in problems(seeds, (80, 400)):
        for goal in GOALS:
            test = coefficient_test(*own, goal)
            if why_trivial(test):
                continue
            best = smallest.search(test, smallest.exact_regression(test))
            safe = proof_of(test).safe(0, len(test.units.live) // 2)
            assert not best.found or safe < len(best.removal.removed)
            near += best.found and 3 < len(best.removal.removed) <= safe + 2
    assert near


@pytest.mark.parametrize("seeds", chunks(100, 1000, 100))
def test_the_fall_of_a_column_against_every_subset(seeds):
    """A continuous quantity shows an error that a count of units would hide."""
    tightened = exact = 0
    for seed, (_, own) in zip(seeds, problems(seeds, (8, 24), True), strict=False):
        whole = smallest.exact_regression(coefficient_test(*own, "sign"))
        rng, regression = np.random.default_rng(seed), whole.reduced
        mix, size = rng.standard_normal(2), enumerable(whole.units, 1500)
        debits = rng.choice([0, 1, 1, -0.1]) * whole.by_unit(
            (rng.standard_normal(2) @ whole.pair) ** 2
        )
        others, owners = whole.others, np.repeat(np.arange(whole.units), np.diff(whole.offsets))
        if levels := whole.levels:
            others = np.hstack(
                [others, np.eye(levels.count)[levels.codes] * levels.loadings[:, None]]
            )
        falls = [largest_fall(mix @ whole.pair, others, owners, debits, k + 1) for k in range(size)]
        falls = np.maximum.accumulate([0, *falls])
        trimming = Trimming(Geometry(regression, size), mix @ regression.pair, debits)
        before, effort = trimming.falls(), Effort(Job(1), thorough=True)
        for k, share in itertools.product(range(1, size + 1), (0.7, 0.3, 0.0)):
            if np.isfinite(before[k]):
                trimming.stays_below(falls[k] + share * (before[k] - falls[k]), k, effort)
        after = trimming.falls()
        assert (after >= falls - 1e-9).all()
        tightened += (after[1:] < 0.9 * before[1:]).any()
        exact += after[1] < 1.02 * falls[1]
    assert min(tightened, exact) > 15


@pytest.mark.parametrize("seeds", chunks(100, 500, 100))
def test_the_robust_error_stays_between_its_bounds(seeds):
    close = 0
    for finding, own in problems(seeds, (60, 250)):
        test = coefficient_test(*own, "significance")
        if finding.vcov is None or why_trivial(test):
            continue
        proof, size = proof_of(test), 1 + len(finding.y) % 3
        geometry, whole = next(proof._geometries(size)), proof.whole
        falls, rows = proof._falls(geometry, True), int(np.sort(test.members.sizes)[-size:].sum())
        upper = proof._robust.upper(size, rows, falls, np.arange(size))
        lower = proof._robust.lower(size, rows, falls)
        extremes = (upper.terms, -upper.terms, *map(whole.by_unit, (*whole.pair**2, whole.hats)))
        units = np.unique([np.argsort(-values)[:4] for values in extremes])
        for chosen in itertools.islice(itertools.combinations(units, size), 0, None, size**2):
            refit, chosen = test.without(list(chosen)), list(chosen)
            if refit.model is None:
                continue
            # The bounds are on the error times z'z, which is the inverse of the squared length.
            length = test.axis(refit.model)[1] / refit.model.coordinates.resid_norm
            zz = (test.axis(test.model)[1] / test.model.coordinates.resid_norm / length) ** 2
            value = refit.critical * refit.se * zz / abs(whole.scale)
            low, high = (own.constant + own.terms[chosen].sum() for own in (lower, upper))
            assert low <= value <= high
            close += high < 1.3 * low
    assert close


@pytest.mark.parametrize("far", [5, 50, 150])
def test_a_row_of_high_leverage_moves_the_fit_beyond_the_widest_shell(far):
    y, x, other = np.random.default_rng(0).standard_normal((3, 40))
    other[0] = far
    fit = cw.fit_linear(y + 3 * other * (other < far), np.column_stack([x, other]))
    regression = smallest.exact_regression(coefficient_test(fit, None, "sign"))
    resid, debits = regression.pair[1], np.zeros(40)
    fall = largest_fall(resid, regression.others, np.arange(40), debits, 1)
    assert fall <= Trimming(Geometry(regression, 1), resid, debits).falls()[1] < np.inf


def test_few_clusters_raise_the_critical_value():
    y, x = np.random.default_rng(0).standard_normal((2, 120))
    by = np.arange(120) // 20
    test = coefficient_test(cw.fit_linear(y, x, vcov={"CRV1": by}), by, "significance")
    low, high = proof_of(test)._robust._multipliers(60, None)
    assert low <= test.start.critical * np.sqrt(6 / 5) < 1.01 * low
    assert test.without([0, 1, 2]).critical * np.sqrt(3 / 2) <= high


def test_the_kernels_sums_and_slopes():
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 30, 200)
    offsets, places = (np.append(0, np.cumsum(own)) for own in (sizes, np.minimum(sizes, 12)))
    values = rng.standard_normal(offsets[-1]).round(1)
    sums, slopes, heights = np.empty(places[-1]), np.empty(places[-1]), rng.normal(size=places[-1])
    kernel.largest_sums(values, offsets, places, sums)
    kernel.concave_slopes(heights, places, slopes)
    for j in range(200):
        own = slice(places[j], places[j + 1])
        expected = np.cumsum(np.sort(values[offsets[j] : offsets[j + 1]])[::-1])[:12]
        np.testing.assert_allclose(sums[own], expected, atol=1e-12)
        points = np.append(0, heights[own])
        hull = [
            max(
                np.interp(m, [a, b], points[[a, b]])
                for a in range(m + 1)
                for b in range(m, len(points))
            )
            for m in range(1, len(points))
        ]
        np.testing.assert_allclose(np.cumsum(slopes[own]), hull, atol=1e-12)
