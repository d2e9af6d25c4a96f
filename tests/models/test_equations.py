"""The generic model of estimating equations, and its kernel."""

import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
from common import walk_through
from common.data import table
from common.equations import fit_instrumented
from support import close, close_overall

import casewise as cw
from casewise._kernels.equations import equation_rows as kernel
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
