"""The search by refits, its time limit, and the test of fragility without normal errors."""

import pickle
import time

import numpy as np
import pandas as pd
import pytest
from support import close

import casewise as cw
from casewise._runtime import Job
from casewise.influence.overturning import simulated_chance, smallest, swaps
from casewise.influence.overturning.chance import SequentialTest
from casewise.influence.overturning.coefficient_test import CoefficientTest
from influence.findings import coefficient_test

MODELS = {
    "logistic": ("yes ~ x + a", {"family": "binomial"}),
    "probit": ("yes ~ x + a", {"family": "binomial", "link": "probit"}),
    "poisson": ("count ~ x + a", {"family": "poisson"}),
    "ordinal": ("grade ~ x + a", {"family": "ordinal"}),
    "cox": ("Surv(time, event) ~ x + a", {}),
    "glmm": ("count ~ x + a + (1 | g)", {"family": "poisson"}),
}


def table(n, seed=0, t=5.0):
    rng = np.random.default_rng(seed)
    x, a = rng.standard_normal((2, n))
    eta, g = t * x / n**0.5 + 0.4 * a, np.arange(n) // 5
    times, ends = rng.exponential(np.exp(-eta)), rng.exponential(2, n)
    columns = {
        "yes": 1 * (rng.logistic(2 * eta) > 0), "count": rng.poisson(np.exp(eta)),
        "grade": np.digitize(rng.logistic(2 * eta), [-1, 0, 1]),
        "time": np.minimum(times, ends), "event": 1 * (times < ends),
    }  # fmt: skip
    return pd.DataFrame({"x": x, "a": a, "g": g, **columns})


def fitted(name, data):
    formula, options = MODELS[name]
    if name == "glmm":
        rng = np.random.default_rng(1)
        effects = rng.normal(0, 0.6, data.g.max() + 1)[data.g]
        data = data.assign(count=rng.poisson(np.exp(effects + 0.1 * data.x)))
    return cw.fit(formula, data, **options)


@pytest.fixture
def refits(monkeypatch):
    calls, without = [], CoefficientTest.without

    def counting(self, removed):
        calls.append(len(removed))
        return without(self, removed)

    monkeypatch.setattr(CoefficientTest, "without", counting)
    return calls


@pytest.mark.parametrize("goal", ["sign", "significance"])
@pytest.mark.parametrize("name", ["logistic", "probit", "poisson", "ordinal", "cox"])
def test_a_few_refits_find_as_small_a_set_as_many(name, goal, refits, monkeypatch):
    fit = fitted(name, table(3000))
    test = coefficient_test(fit, None, goal, "x")
    quick, count = smallest.search(test, None, careful=False).removal, len(refits)
    monkeypatch.setattr(smallest, "REFIT_BUDGET", 1e11)
    careful = smallest.search(test, None).removal
    assert quick.last.reached
    assert count <= 12
    assert len(refits) > 8 * count
    assert 10 < len(careful.removed) <= len(quick.removed) <= len(careful.removed) + 1


@pytest.mark.parametrize("goal", ["sign", "significance"])
@pytest.mark.parametrize("name", MODELS)
def test_the_loss_from_putting_a_unit_back_is_near_that_of_a_refit(name, goal):
    test = coefficient_test(fitted(name, table(2000)), None, goal, "x")
    removed = np.sort(np.argsort(test.gains(test.start).values)[-6:])
    now = test.without(removed.tolist())
    losses = [test.without(np.delete(removed, k).tolist()).margin - now.margin for k in range(6)]
    np.testing.assert_allclose(swaps._losses(test, now, removed), losses, rtol=0.08)


def test_an_audit_refits_a_path_only_when_it_is_read(refits):
    data = table(300, t=3.0)
    result = cw.audit(fitted("poisson", data), coefficients="x")
    str(result)
    before, removal = len(refits), result.overturns["x", "sign"]
    assert 5 < removal.size <= 40
    for count in range(1, removal.size + 1):
        refit = fitted("poisson", data.drop(index=removal.labels[:count]))
        line = removal["estimate"][count - 1], removal["se"][count - 1]
        np.testing.assert_allclose(line, [refit.coef[1], refit.se[1]], 0, 1e-9)
    assert before < len(refits)
    close(pickle.loads(pickle.dumps(result)).overturns["x", "sign"].path, removal.path, 0)


def test_a_search_that_is_cut_short_gives_the_set_that_it_has(monkeypatch):
    data, clock, without = table(20_000), [0.0], CoefficientTest.without
    fit = fitted("poisson", data)
    whole = cw.audit(fit, coefficients="x")

    def slow(self, removed):
        clock[0] += 10
        return without(self, removed)

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(CoefficientTest, "without", slow)
    result = cw.audit(fit, coefficients="x", time_limit=60)
    assert clock[0] <= 60
    assert "time ran out: part of the search for its sign" in " ".join(result.skipped)
    removal = result.overturns["x", "sign"]
    assert (
        whole["sign_size"][0]
        <= removal.size
        == result["sign_size"][0]
        < 1.2 * whole["sign_size"][0]
    )
    assert fitted("poisson", data.drop(index=removal.labels)).coef[1] < 0


def test_the_sequential_test_is_the_same_in_any_blocks():
    rng = np.random.default_rng(0)
    for chance in (0.0, 0.03, 0.06, 0.5):
        extreme, test = rng.random(400) < chance, SequentialTest(199)
        for block in np.split(extreme, 16):
            if not test.is_over:
                test.add(block)
        places = np.flatnonzero(extreme[:199]) + 1
        assert test.p_value == (10 / places[9] if len(places) > 9 else (len(places) + 1) / 200)


def p_fragility(fit, seed, by=None):
    test, place = coefficient_test(fit, by, "sign", "x"), [fit.names.index("x")]
    weights = np.eye(len(fit.names))[place]
    with Job(1) as job:
        p_values = simulated_chance.simulated_p_values(
            fit._model, test.members, weights, fit.coef[place], seed, job
        )
        return next(p_values)[1]


@pytest.mark.parametrize("by", [None, "g"])
def test_the_statistic_adds_up_the_largest_one_step_changes(by):
    fit = fitted("poisson", table(300))
    test = coefficient_test(fit, by, "sign", "x")
    model, axis = test.model, test.axis(test.model)[0]
    scores = (
        simulated_chance._UnitScores(model, test.members, axis, Job(1))
        if by
        else simulated_chance._RowScores(model.rows, axis)
    )
    (steps,) = next(scores.steps(scores.observed * model.scale.divisor**0.5, [0]))
    changes = cw.deletion(fit, by=by).dfbeta[:, 1] / fit.se[1]
    np.testing.assert_allclose(steps, changes, 0, 1e-8)
    count, shift = simulated_chance._leading(steps, 2.0)
    sums = np.append(0, np.sort(changes)[::-1].cumsum())
    assert np.interp(count, np.arange(len(sums)), sums) == pytest.approx(shift) == 2.0
    assert simulated_chance._sums(steps[None].copy(), count) == pytest.approx(2.0)


@pytest.mark.parametrize(("name", "by"), [("poisson", None), ("poisson", "g"), ("cox", "g")])
def test_the_simulated_test_holds_its_level(name, by, monkeypatch):
    monkeypatch.setattr(simulated_chance, "most_replicates", lambda _: 99)
    p_values = np.array([p_fragility(fitted(name, table(200, k, 2.5)), k, by) for k in range(200)])
    assert np.mean(p_values <= 0.05) <= 0.08
    assert 0.35 < np.mean(p_values <= 0.5) < 0.65


@pytest.mark.parametrize("name", ["logistic", "poisson", "cox", "glmm"])
def test_the_audit_tells_a_finding_that_a_few_planted_rows_make(name):
    data = table(1000, t=0.0)
    if name == "glmm":
        data["count"] = np.random.default_rng(0).poisson(np.exp(data.g % 7 / 5 - 1))
    planted = data.copy()
    planted.loc[:14, ["x", "a", "yes", "count", "time", "event"]] = [4.0, -5.0, 1, 12, 1e-3, 1]
    formula, options = MODELS[name]
    clean, fragile = (
        cw.audit(cw.fit(formula, rows, **options), coefficients="x") for rows in (data, planted)
    )
    assert (clean.skipped, fragile.skipped) == ((), ())
    assert fragile["p_fragility"][0] <= 0.01 < clean["p_fragility"][0]


def test_a_lines_p_value_does_not_depend_on_the_other_lines_or_the_threads():
    fit = fitted("cox", table(400))
    both, one = cw.audit(fit, threads=2), cw.audit(fit, coefficients="a", threads=1)
    assert both["p_fragility"][1] == one["p_fragility"][0]


def test_rows_that_share_absorbed_effects_are_skipped_and_whole_levels_are_not():
    fit = cw.fit("count ~ x | g", table(400), family="poisson")
    assert "the units share absorbed effects" in " ".join(cw.audit(fit).skipped)
    assert 0 < cw.audit(fit, by="g")["p_fragility"][0] <= 1
