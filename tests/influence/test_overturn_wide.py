"""Overturning least squares with many columns, and under a time limit. No test is timed."""

import itertools
import time
from dataclasses import replace

import numpy as np
import pytest
from support import close

import casewise as cw
from casewise._runtime import Job, OutOfTimeError, stopping_at
from casewise.influence.overturning import by_downdates, chance, exchange, smallest
from casewise.influence.overturning.coefficient_test import CoefficientTest
from casewise.influence.overturning.exchange import Exchange, Goal
from influence.findings import coefficient_test


def design(n, dummies=0, numbers=0, effect=0.4, seed=0):
    rng = np.random.default_rng(seed)
    levels = np.eye(dummies + 1)[rng.permutation(n) % (dummies + 1), 1:]
    X = np.column_stack([rng.standard_normal((n, 1 + numbers)), np.ones(n), levels])
    return effect * X[:, 0] + rng.standard_normal(n), X


def exchange_of(regression):
    costs = np.ones(regression.units, np.intp)
    goal = Goal(1.0, 0.0, lambda most: np.zeros(most + 1), costs)
    return Exchange(regression, goal, regression.units // 2)


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


@pytest.mark.parametrize("kind", ["plain", "weighted", "crossed", "slopes", "nearly"])
def test_dummies_as_levels_give_the_same_steps_and_p_value(kind):
    (y, X), rng = design(400, dummies=45, numbers=1, effect=0.2), np.random.default_rng(1)
    if kind == "crossed":
        X = np.hstack([X, np.eye(8)[rng.integers(8, size=400), 1:]])
    elif kind in ("slopes", "nearly"):  # these have a dummy's rows, but are no dummies
        X[:, -5:] *= 1 + rng.standard_normal((400, 5)) * (1 if kind == "slopes" else 1e-7)
    weights = rng.lognormal(size=400) if kind == "weighted" else None
    test = coefficient_test(cw.fit_linear(y, X, weights=weights), None, "sign")
    whole = smallest.exact_regression(test)
    narrow, dense = whole.narrowed, replace(whole, dummies=None)
    assert narrow.others.shape[1] == whole.others.shape[1] - narrow.levels.count < 10
    hats = narrow.others @ narrow.others.T
    levels = np.eye(narrow.levels.count)[narrow.levels.codes] * narrow.levels.loadings[:, None]
    close(hats + levels @ levels.T, whole.others @ whole.others.T, 1e-10)
    ours, theirs = (exchange_of(regression).shortest() for regression in (narrow, dense))
    assert ours.reached
    assert ours.removed.tolist() == theirs.removed.tolist()
    close(ours.path, theirs.path, 1e-9)
    df, job = test.model.scale.df, Job(1)
    p_values = [chance.chance_p_value(r, df, np.random.default_rng(0), job) for r in (whole, dense)]
    assert p_values[0] == p_values[1]


def test_units_with_fewer_rows_than_columns_keep_their_cross_products():
    y, X = design(200, numbers=40)
    test = coefficient_test(cw.fit_linear(y, X), np.arange(200) // 5, "sign")
    whole = smallest.exact_regression(test)
    assert whole.reduced.narrowed is whole.reduced  # the test of fragility mixes their rows
    for unit in range(40):
        given, rotated = (
            r.columns[r.offsets[unit] : r.offsets[unit + 1]] for r in (whole, whole.reduced)
        )
        close(rotated.T @ rotated, given.T @ given, 1e-11)
        products = rotated[:, :-2] @ rotated[:, :-2].T
        assert np.abs(products - np.diag(products.diagonal())).max() < 1e-13


def test_the_kernel_looks_at_the_clock_within_a_long_search():
    y, X = design(3000, numbers=60)
    search = exchange_of(
        smallest.exact_regression(coefficient_test(cw.fit_linear(y, X), None, "sign"))
    )
    order, path = np.full(1500, -1), np.empty((1500, 4))
    remover = search.remover(order[:0], search.pool)
    with stopping_at(-np.inf), pytest.raises(OutOfTimeError):
        remover.remove(order, path)
    assert 0 < np.count_nonzero(order >= 0) < 100
    assert remover.margin > 0


def test_rotations_and_draws_stop_at_the_deadline():
    y, X = design(200, numbers=5)
    whole = smallest.exact_regression(
        coefficient_test(cw.fit_linear(y, X), np.arange(200) // 5, "sign")
    )
    draws = chance._residuals(whole, 193, np.random.default_rng(0))
    for work in (lambda: whole.reduced, lambda: next(draws)):
        with stopping_at(-np.inf), pytest.raises(OutOfTimeError):
            work()


def test_a_search_that_is_cut_short_anywhere_gives_a_confirmed_set_or_none(clock, monkeypatch):
    y, X = design(800, numbers=2)
    test = coefficient_test(cw.fit_linear(y, X), None, "sign")
    regression, check, sizes = smallest.exact_regression(test), exchange.check_deadline, []

    def tick():
        clock[0] += 1
        check()

    monkeypatch.setattr(exchange, "check_deadline", tick)
    for limit in itertools.count(6):
        clock[0] = 0
        try:
            with stopping_at(limit):
                best = smallest.search(test, regression)
        except OutOfTimeError:
            assert not sizes  # more time never loses a set
            continue
        kept = np.delete(np.arange(800), best.removal.removed)
        close(best.removal.last.estimate, np.linalg.lstsq(X[kept], y[kept])[0][0], 1e-8)
        assert best.removal.last.estimate < 0
        assert clock[0] <= limit
        sizes.append(len(best.removal.removed))
        if best.finished:
            break
    assert len(sizes) > 3
    assert sizes == sorted(sizes, reverse=True)


def test_a_set_that_overshot_is_kept_if_time_runs_out(clock, monkeypatch):
    y, X = design(800, numbers=2)
    test = coefficient_test(cw.fit_linear(y, X, vcov="HC1"), None, "significance")
    without = CoefficientTest.without

    def last_refit(test, removed):
        outcome = without(test, removed)
        clock[0] += 100 * outcome.reached
        return outcome

    monkeypatch.setattr(CoefficientTest, "without", last_refit)
    monkeypatch.setattr(by_downdates, "TRUSTED", 1.0)
    monkeypatch.setattr(test, "variance_ratios", lambda now, _: np.full(800, 0.99))
    with stopping_at(10):
        best = smallest.search(test, smallest.exact_regression(test))
    assert best.found
    assert not best.finished


@pytest.mark.parametrize("seed", range(6))
def test_a_set_that_leaves_a_constant_response_changes_no_sign(seed):
    """Its estimate is exactly zero, to which rounding gives either sign."""
    x = np.random.default_rng(seed).standard_normal(30)
    y = 1.0 * (x > np.sort(x)[2])
    result = cw.overturn(cw.fit_linear(y, np.column_stack([x, np.ones(30)])), "x0")
    assert not result.found or result.estimate < -1e-6
