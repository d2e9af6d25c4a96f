"""The generic model of estimating equations, and its kernel."""

import itertools
import tracemalloc
from dataclasses import dataclass

import mpmath
import numpy as np
import pytest
from common import walk_through
from common.data import table
from common.equations import fit_instrumented
from support import close, close_overall

import casewise as cw
from casewise._kernels.equations import equation_rows as kernel
from casewise._kernels.equations import intervals
from casewise._runtime import Job
from casewise.core.design import prepare
from casewise.core.fit import with_vcov
from casewise.core.sandwich import checked_vcov
from casewise.models.equations.definition import Equations, RowTerms
from casewise.models.equations.fit import fit_equations


def random_rows(k, m, p, n=150):
    rng = np.random.default_rng(k)
    X, scores, jacobians = (rng.normal(size=(n, *shape)) for shape in ((m,), (k,), (k, k)))
    return X, scores, jacobians, *rng.normal(size=(2, m, k * p))


@pytest.mark.parametrize(("k", "m", "p"), [(1, 1, 1), (2, 5, 4), (3, 4, 70)])
@pytest.mark.parametrize("two_sided", [False, True])
def test_the_sums_of_units_against_their_definition(k, m, p, two_sided):
    X, scores, jacobians, right, left = random_rows(k, m, p)
    index, offsets = np.random.default_rng(0).permutation(150), np.array([0, 1, 1, 4, 150])
    sums = np.empty((4, p, p + 1))
    kernel.unit_sums(
        X, scores, jacobians, right, left if two_sided else None, index, offsets, sums, 2
    )
    D, E = ((X @ each).reshape(-1, k, p) for each in (right, left if two_sided else right))
    each = E.mT @ np.dstack([jacobians @ D, scores])
    close_overall(sums, [each[rows].sum(axis=0) for rows in np.split(index, offsets[1:-1])], 1e-12)


@pytest.mark.parametrize("starts", [[0, 1], [0, 5, 6], [0, 3, 10, 61]])
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_totals_against_their_definition(starts, symmetric):
    k, owners = len(starts) - 1, np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    X, scores, jacobians, narrow, _ = random_rows(k, 7, starts[-1])
    narrow, weights = np.ascontiguousarray(narrow[:, : starts[-1]]), np.linspace(0.5, 2, 150)
    found = np.ones((4, starts[-1], starts[-1] + 1))
    transposed = np.asfortranarray(scores), np.asfortranarray(jacobians)
    kernel.totals(X, *transposed, weights, narrow, np.array(starts), symmetric, found, 2)
    D = (X @ narrow)[:, None] * (owners == np.arange(k)[:, None])
    expected = np.einsum("i,iap,iaq->pq", weights, D, np.dstack([jacobians @ D, scores]))
    expected[:, :-1] *= (owners[:, None] <= owners) | (not symmetric)
    close_overall(found.sum(axis=0) - 4, expected, 1e-12)


def test_the_predictors_against_their_definition():
    X, offsets, *_ = random_rows(3, 9, 1)
    weights = np.arange(27.0).reshape(3, 9) * [[1] * 9, [0, 0, 1, 0, 1, 0, 0, 0, 0], [0] * 9]
    for given in (offsets, np.asfortranarray(offsets)):
        close_overall(kernel.predictors(X, weights, given), weights @ X.T + offsets.T, 1e-14)


@pytest.mark.parametrize(("k", "rank"), [(2, 1), (2, 2), (3, 3)])
def test_whitened_rows_can_have_the_step_of_an_indefinite_jacobian(k, rank):
    X, scores, roots, right, _ = random_rows(k, 4, 5)
    jacobians, information = roots + roots.mT, roots[:, :, :rank] @ roots[:, :, :rank].mT
    rows, D = np.empty((150 * k, 6)), (X @ right / 25).reshape(150, k, 5)
    kernel.whiten(X, scores, information, right / 25, np.arange(150), rows, 2, jacobians)
    Q, e = np.split(rows.reshape(150, k, 6), [5], axis=2)
    shares = np.linalg.eigvalsh(D.mT @ jacobians @ D)
    is_light = (shares**2).sum(axis=1) < 0.25
    assert 100 < is_light.sum() < 150
    assert np.isnan(e[~is_light]).all()
    expected = np.linalg.solve(np.eye(5) - D.mT @ jacobians @ D, D.mT @ scores[:, :, None])
    found = np.linalg.solve(np.eye(5) - Q.mT @ Q, Q.mT @ e)
    close_overall(found[is_light], expected[is_light], 1e-9)


LAWS = {
    "logistic": lambda t: 1 / (1 + mpmath.exp(-t)),
    "normal": mpmath.ncdf,
    "extreme": lambda t: -mpmath.expm1(-mpmath.exp(t)),
}


@pytest.mark.parametrize("law", LAWS)
def test_the_log_chance_of_an_interval_keeps_its_digits_in_the_tails(law):
    top = 4.5 if law == "extreme" else 14
    ends = [-np.inf, -14, -13.9, -2, -0.01, 0, 0.003, 1.2, top - 0.2, top, np.inf]
    pairs = [pair for pair in itertools.combinations(ends, 2) if np.isfinite(pair).any()]
    pairs += [(end, end) for end in ends[1:-1]]
    values, slopes, bends = intervals.log_chances(law, *np.array(pairs, float).T.copy())

    def below(t):
        return LAWS[law](t) if mpmath.isfinite(t) else int(t > 0)

    with mpmath.workdps(120):
        for k, (lower, upper) in enumerate(pairs):

            def log_chance(a, b, lower=lower, upper=upper):
                if lower == upper:
                    return mpmath.log(mpmath.diff(below, lower + a, h=mpmath.mpf(10) ** -25))
                return mpmath.log(below(upper + b) - below(lower + a))

            orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
            found = [values[k], *slopes[:, k], *-bends[[0, 0, 1], [0, 1, 1], k]]
            if lower == upper:
                orders = [(0, 0), (1, 0), (2, 0)]
                found = [values[k], slopes[:, k].sum(), -bends[:, :, k].sum()]
            step = mpmath.mpf(10) ** -12
            expected = [float(mpmath.diff(log_chance, (0, 0), order, h=step)) for order in orders]
            np.testing.assert_allclose(found, expected, 1e-10, 1e-13)


def test_a_large_fit_starts_from_a_pilot_and_ends_where_it_would_without(monkeypatch):
    rng, n = np.random.default_rng(0), 40_000
    X = np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n) % 10_000 == 7])
    y = rng.gamma(3, np.exp(X @ [2, 0.3, 1]))
    piloted = [fitted(LogGamma(), y, design) for design in (X, X[:, :2])]  # it lacks the rare rows
    monkeypatch.setattr("casewise.models.equations.fit.PILOT_ROWS", n)
    for fit, design in zip(piloted, (X, X[:, :2]), strict=True):
        plain = fitted(LogGamma(), y, design)
        close([*fit.coef, *fit.se], [*plain.coef, *plain.se], 1e-9)


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_whitened_rows_keep_the_score_and_the_information(rank):
    X, scores, roots, right, _ = random_rows(3, 4, 5)
    assert not kernel.all_semidefinite(scores, roots + roots.mT)
    jacobians = roots[:, :, :rank] @ roots[:, :, :rank].mT
    assert kernel.all_semidefinite(scores, jacobians)
    index, rows = np.arange(149, 0, -2), np.empty((75 * 3, 6))
    kernel.whiten(X, scores, jacobians, right, index, rows, 2)
    D, rows = (X @ right).reshape(-1, 3, 5)[index], rows.reshape(75, 3, 6)
    grams = rows[:, :, :-1].mT @ rows
    close_overall(grams, D.mT @ np.dstack([jacobians[index] @ D, scores[index]]), 1e-8)


@dataclass(frozen=True)
class LogGamma(Equations):
    def terms(self, eta, y):
        ratios = y[:, None] * np.exp(-eta)
        return RowTerms(ratios - 1, ratios[:, :, None], -(eta + ratios)[:, 0])


@dataclass(frozen=True)
class Cauchy(Equations):
    """A row that is far out has a negative Jacobian."""

    def terms(self, eta, y):
        resid = y[:, None] - eta
        spread = 1 + resid**2
        jacobians = 2 * (1 - resid**2) / spread**2
        return RowTerms(2 * resid / spread, jacobians[:, :, None], -np.log(spread[:, 0]))


def fitted(equations, y, X):
    with Job() as job:
        return fit_equations(equations, prepare(y, X, threads=1), "A test", job)


@pytest.mark.parametrize("equations", [LogGamma(), Cauchy()])
def test_one_step_predicts_the_refit_when_the_model_is_wrong(equations):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = rng.gamma(3, np.exp(0.3 * x + 0.2 * x**2) / 3)
    fit, sets = fitted(equations, y, np.column_stack([np.ones(2000), x])), np.arange(40)[:, None]
    steps = cw.deletion(fit, subsets=sets).dfbeta
    close_overall(steps, cw.deletion(fit, subsets=sets, method="refit").dfbeta, 0.01)
    close_overall(steps, cw.deletion(fit).dfbeta[:40], 1e-10)


def test_with_no_penalty_the_example_is_logistic_regression():
    rows = table(100)
    design = rows[["one", "x", "idle"]]
    ours = walk_through.fit_ridge_logistic(rows.yes, design, 0.0)
    theirs = cw.fit_glm(rows.yes, design, "binomial")
    close([*ours.coef, *ours.se, ours.loglik], [*theirs.coef, *theirs.se, theirs.loglik], 1e-8)
    close_overall(cw.deletion(ours).dfbeta, cw.deletion(theirs).dfbeta, 1e-8)
    close_overall(*(cw.local_influence(fit)["curvature"] for fit in (ours, theirs)), 1e-8)
    for vcov in ("HC1", "HC2", "HC3", {"CRV1": rows.g}, {"CRV3": rows.g}):
        robust = with_vcov(ours, checked_vcov(vcov, ours._model.sample), Job())
        close(robust.se, cw.fit_glm(rows.yes, design, "binomial", vcov=vcov).se, 1e-8)


def test_a_jacobian_that_is_not_symmetric_gives_the_exact_steps_of_instruments():
    rows = table(100)
    ours = fit_instrumented(rows)
    theirs = cw.fit_iv(rows.y, rows[["one", "idle"]], rows.x, rows.z, vcov="HC1")
    order, correction = [0, 2, 1], (1 - 3 / len(rows)) ** 0.5
    close([*ours.coef, *ours.se], [*theirs.coef[order], *theirs.se[order] * correction], 1e-9)
    for by in (None, rows.site):
        close_overall(
            cw.deletion(ours, by=by).dfbeta, cw.deletion(theirs, by=by).dfbeta[:, order], 1e-9
        )


def test_memory_does_not_grow_with_the_square_of_the_coefficients():
    rng, (n, p) = np.random.default_rng(0), (20_000, 40)
    X, y = rng.normal(size=(n, p)), rng.exponential(size=n)
    tracemalloc.start()
    try:
        cw.screen(fitted(LogGamma(), y, X))["cd"]
        assert tracemalloc.get_traced_memory()[1] < 5 * X.nbytes
    finally:
        tracemalloc.stop()
