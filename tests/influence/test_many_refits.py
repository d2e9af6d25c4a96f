"""Refits from one expansion of all the rows, against plain refits."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from support import close, doubts_allowed, read, same_tables

import casewise as cw
from casewise._grouping import Members
from casewise._kernels.deletion.small_systems import solve_each
from casewise._runtime import Job
from casewise.core.design import prepare
from casewise.models import expansion
from casewise.models.cox.sums import CoxSums
from casewise.models.equations.definition import Equations, RowTerms
from casewise.models.equations.fit import fit_equations
from casewise.models.glm.sums import GlmSums


def table(n=900, seed=0):
    rng, rows = np.random.default_rng(seed), np.arange(n)
    data = pd.DataFrame({"x": rng.standard_t(5, n), "z": rng.random(n), "w": rng.uniform(1, 3, n)})
    eta = 0.4 * data.x - 0.5 * data.z
    mean, times, ends = np.exp(eta), rng.exponential(np.exp(-eta)), rng.exponential(3, n)
    return data.assign(
        twice=2 * data.z,
        rare=1.0 * (rows % 150 == 7),
        alone=1.0 * (rows == 3),
        gappy=data.x.where(rows % 50 > 0),
        miscoded=data.x.where(rows != 5, 999.0),
        wild=rng.standard_cauchy(n),
        yes=1 * (rng.logistic(eta) > 0),
        sharp=1 * (rng.logistic(25 * eta) > 0),
        count=rng.poisson(mean) + (rows == 3),
        even=rng.binomial(4, mean / (3 + mean)),
        spread=rng.poisson(2 * mean * rng.gamma(2, 0.5, n)),
        trade=np.rint(1e6 * mean * rng.gamma(2, 0.5, n)),
        amount=(2 + data.z) * rng.gamma(9, 1 / 9, n),
        grade=np.digitize(rng.logistic(eta), [-1, 0, 1]),
        time=np.minimum(times, ends),
        month=np.ceil(12 * np.minimum(times, ends)),
        start=np.minimum(times, ends) * rng.random(n) * (rows % 2),
        event=1 * (times < ends),
        trio=rows // 3,
        firm=rows // 6,
        year=rows % 4,
        site=np.minimum(rng.geometric(0.4, n), 6),
    )


def fitted(formula, data=None, family=None, **options):
    options |= {"family": family} if family else {}
    with doubts_allowed():
        return cw.fit(formula, table() if data is None else data, **options)


def both_ways(call, monkeypatch):
    """Returns the result, that of plain refits, and the share of the units that were settled."""
    settled, solve = [], expansion.ExpandedRefitter._solve
    with monkeypatch.context() as patch:
        patch.setattr(
            expansion.ExpandedRefitter,
            "_solve",
            lambda *given: settled.append(solve(*given)) or settled[-1],
        )
        result = call()
    with monkeypatch.context() as patch:
        patch.setattr(expansion, "LEAST_UNITS", 10**9)
        return result, call(), np.concatenate(settled).mean()


def hold_to_plain_refits(fit, monkeypatch, by=None, least_settled=0.9):
    result, plain, settled = both_ways(lambda: cw.deletion(fit, by=by, method="refit"), monkeypatch)
    assert settled >= least_settled
    np.testing.assert_array_equal(result["status"], plain["status"])
    np.testing.assert_allclose(result.dfbeta / fit.se, plain.dfbeta / fit.se, 0, 1e-6)
    np.testing.assert_allclose(result.dfbetas, plain.dfbetas, 1e-6, 1e-6)
    for name in ("cd", "mdffits", "likelihood_displacement", "cd_variance"):
        np.testing.assert_allclose(result[name], plain[name], 1e-5, 1e-6, err_msg=name)
    close(result["covratio"], plain["covratio"], 2e-6)
    if fit._model.variance_names:
        close(read(result, "variance_ratios"), read(plain, "variance_ratios"), 1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("yes ~ gappy + z + twice + rare", "binomial", {}),
        ("yes ~ miscoded + wild", "binomial", {}),
        ("sharp ~ x + z", "binomial", {}),
        ("yes ~ x + z", "binomial", {"link": "probit"}),
        ("yes ~ x + z", "quasibinomial", {"link": "cloglog", "weights": "w"}),
        ("yes ~ z", "binomial", {"link": "log"}),
        ("count ~ x + wild + rare + alone + offset(z)", "poisson", {}),
        ("count ~ z", "poisson", {"link": "identity"}),
        ("count ~ z", "quasipoisson", {"link": "sqrt"}),
        ("trade ~ x + z", "poisson", {}),
        ("spread ~ x + z", "negative_binomial", {"weights": "w"}),
        ("spread ~ z", "negative_binomial", {"link": "sqrt"}),
        ("spread ~ x + z", "negative_binomial", {"shape": 2}),
        ("even ~ x + z", "negative_binomial", {}),
        ("amount ~ x + z", "gamma", {}),
        ("amount ~ x + z", "gamma", {"link": "log"}),
        ("amount ~ x + z", "inverse_gaussian", {}),
        ("amount ~ x + z", "gaussian", {"link": "inverse"}),
        ("Surv(time, event) ~ gappy + z + twice + rare", None, {}),
        ("Surv(time, event) ~ miscoded + wild", None, {}),
        ("Surv(month, event) ~ x + z", None, {"weights": "w"}),
        ("Surv(month, event) ~ x + z", None, {"ties": "breslow"}),
        ("Surv(start, time, event) ~ x + z + strata(site)", None, {}),
        ("Surv(month, event) ~ x + z + strata(firm)", None, {}),
    ],
)
@pytest.mark.parametrize("by", [pytest.param(None, marks=pytest.mark.slow), "trio"])
def test_refits_are_plain_refits(formula, family, options, by, monkeypatch):
    monkeypatch.setattr("casewise.models.cox.model.LEAST_EXPANDED", 0)
    hold_to_plain_refits(fitted(formula, family=family, **options), monkeypatch, by)


@pytest.mark.parametrize(
    ("formula", "family", "by"),
    [
        pytest.param("grade ~ x + z", "ordinal", None, marks=pytest.mark.slow),
        ("grade ~ x + rare", "ordinal", "trio"),
        ("count ~ x + z | site", "poisson", "trio"),
        ("count ~ x + offset(z) | firm + year", "poisson", None),
        ("count ~ x | firm + year", "quasipoisson", "trio"),
        ("spread ~ x + z | site", "quasipoisson", None),
    ],
)
def test_models_that_would_be_fitted_afresh(formula, family, by, monkeypatch):
    fit = fitted(formula, table(330), family=family, weights="w")
    hold_to_plain_refits(fit, monkeypatch, by)


def with_a_hidden_row(formula, family, code, errors):
    """Row 0 has a code for u, and no weight until u's coefficient falls by so many errors."""
    data = table(600).assign(u=np.random.default_rng(1).standard_normal(600))
    data.loc[0, ["yes", "count", "grade", "event", "time"]] = 0, 0, 0, 0, 1.0
    others = fitted(formula.format(""), data[1:], family)
    at = others.names.index("u")
    data["shift"] = data.u * (others.coef[at] - errors * others.se[at])
    data.loc[0, ["u", "shift"]] = -code, 0.0
    return fitted(formula.format("+ offset(shift)"), data, family)


@pytest.mark.parametrize(
    ("formula", "family", "code", "errors"),
    [
        ("yes ~ x + z + u {}", "binomial", 9999, 0.1),
        ("yes ~ x + z + u {}", "binomial", 999999, 0.05),
        pytest.param("count ~ x + z + u {} | site", "poisson", 9999, 0.1, marks=pytest.mark.slow),
        pytest.param("grade ~ x + z + u {}", "ordinal", 999999, 0.08, marks=pytest.mark.slow),
        ("Surv(time, event) ~ x + z + u {}", None, 999999, 0.05),
    ],
)
def test_a_deletion_brings_back_a_miscoded_row(formula, family, code, errors, monkeypatch):
    fit = with_a_hidden_row(formula, family, code, errors)
    hold_to_plain_refits(fit, monkeypatch, least_settled=0.7)


def test_short_steps_on_a_steep_row_are_not_convergence(monkeypatch):
    """One deletion just brings the row back, and Newton's steps are then tiny but many."""
    given = "count ~ x + z + u {}", "poisson", 99999999
    clear = with_a_hidden_row(*given, 1.0)
    longest = cw.deletion(clear, method="refit").dfbeta[:, -1].max() / clear.se[-1]
    hold_to_plain_refits(with_a_hidden_row(*given, longest - 1e-6), monkeypatch)


@dataclass(frozen=True)
class Shrunk(Equations):
    """A location and a log scale, under a penalty. It may hide its likelihood, and skew a score."""

    has_likelihood: bool

    def rows(self, design):
        rows = super().rows(design)
        return replace(rows, offsets=np.zeros((len(rows), 2)))

    def names(self, design):
        return ("a", "b", "c", "d")

    def loadings(self, columns):
        return np.eye(4).reshape(2, 2, 4)

    def penalty(self, coefficients):
        return np.diag([0.0, 5, 0, 9])

    def terms(self, eta, y):
        over = np.exp(-eta[:, 1])
        t, factor = (y - eta[:, 0]) * over, np.array([1, 1 if self.has_likelihood else 3])
        scores = np.column_stack([t * over, t * t - 1]) * factor
        jacobians = np.array([[over**2, 2 * t * over], [2 * t * over, 2 * t * t]]).T
        logliks = -eta[:, 1] - t * t / 2 if self.has_likelihood else None
        return RowTerms(scores, jacobians * factor[:, None], logliks)


@pytest.mark.parametrize("has_likelihood", [True, False])
def test_any_equations_inherit_the_expansion(has_likelihood, monkeypatch):
    data = table(200)
    with Job() as job:
        design = prepare(data.amount - 2.5, np.column_stack([np.ones(200), data.z]), threads=1)
        fit = fit_equations(Shrunk(has_likelihood), design, "Shrunk", job)
    hold_to_plain_refits(fit, monkeypatch)


@pytest.mark.parametrize(
    ("formula", "family", "vcov", "by"),
    [
        ("yes ~ x + z", "binomial", None, None),
        ("count ~ x + alone", "poisson", "HC1", None),
        ("amount ~ x + z", "gamma", "HC1", "trio"),
        ("spread ~ x + z", "negative_binomial", {"CRV1": "trio"}, "trio"),
        ("yes ~ x + z", "quasibinomial", {"CRV1": "firm"}, None),
        ("grade ~ x + z", "ordinal", {"CRV1": "site"}, "trio"),
    ],
)
def test_leave_one_out_with_any_plain_sandwich(formula, family, vcov, by, monkeypatch):
    fit = fitted(formula, table(330), family=family, vcov=vcov)
    result, plain, settled = both_ways(lambda: cw.leave_one_out(fit, "x", by=by), monkeypatch)
    assert settled > 0.9
    np.testing.assert_array_equal(result["status"], plain["status"])
    np.testing.assert_array_equal(result["df"], plain["df"])
    assert np.abs((result["estimate"] - plain["estimate"]) / plain["se"]).max() < 1e-6
    close(result["se"], plain["se"], 1e-6)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("yes ~ x + z", "binomial"),
        ("Surv(month, event) ~ x + z", None),
        ("Surv(start, time, event) ~ x + z + strata(year)", None),
        ("count ~ x + z | year", "poisson"),
    ],
)
@pytest.mark.slow
def test_many_rows_need_few_passes_and_match_real_fits(formula, family, monkeypatch):
    data, polished, newton = table(20_000), [], expansion.ExpandedRefitter._newton
    fit = fitted(formula, data, family=family)

    def counting(refitter, polynomial, units, solved, polish, job):
        polished.append(len(units) * polish)
        return newton(refitter, polynomial, units, solved, polish, job)

    monkeypatch.setattr(expansion.ExpandedRefitter, "_newton", counting)
    result = cw.deletion(fit, method="refit")
    assert polished
    assert sum(polished) < 600
    same_tables(cw.deletion(fit, method="refit", threads=1), result, 0)
    for row in np.argsort(-result["cd"])[[0, 30, 300, 3000]]:
        refit = fitted(formula, data.drop(index=row), family=family)
        assert np.abs((result.dfbeta[row] - fit.coef + refit.coef) / fit.se).max() < 1e-6
        close(result.dfbeta[row] / result.dfbetas[row], refit.se, 1e-6)


@pytest.mark.parametrize("times", ["time", "month", "start, time"])
def test_the_series_over_risk_sets_against_exact_sums(times):
    sums = CoxSums(
        fitted(f"Surv({times}, event) ~ x + z + strata(year)", weights="w")._model.cohort
    )
    units = Members(np.arange(900), np.arange(0, 901, 2))
    points = np.random.default_rng(0).normal(0, 1e-3, (450, 2))
    with Job() as job, np.errstate(all="ignore"):
        whole = sums.totals(points, job)
        rough, sizes = sums.rough_rest(units, points, whole, np.full(450, 1e-4), job)
        misses = rough.misses(sums.rest(units, points, whole, job))
    assert np.median(sizes) < 1e-4  # so the next line says much, as a unit's information is 1e-2
    assert (misses <= sizes)[sizes < expansion.HOPELESS].all()


def test_a_fault_in_the_polynomial_is_measured_and_polished_away(monkeypatch):
    expand = expansion.Polynomial.of

    def faulty(*given):
        polynomial = expand(*given)
        return replace(polynomial, linear=1.05 * polynomial.linear)

    monkeypatch.setattr(expansion.Polynomial, "of", faulty)
    hold_to_plain_refits(fitted("count ~ x + z", family="poisson"), monkeypatch)


def test_nothing_is_expanded_until_a_refit_needs_it(monkeypatch):
    model, passes = fitted("yes ~ x + z", family="binomial")._model, []
    totals = GlmSums.totals
    monkeypatch.setattr(GlmSums, "totals", lambda *given: passes.append(1) or totals(*given))
    with Job() as job:
        assert model.refitter(0, job) is model
        refitter, sizes = model.refitter(900, job), np.ones(900, np.intp)
        assert refitter.refit_cost(sizes).sum() < model.refit_cost(sizes).sum() / 10
        assert not passes
        refitter.refit(Members(np.arange(9), np.arange(10)), job)
    assert passes


@pytest.mark.parametrize(("count", "order"), [(1, 1), (8, 2), (13, 7)])
def test_small_systems_against_lapack(count, order):
    rng = np.random.default_rng(order)
    matrices = np.eye(order) + rng.normal(0, 0.2, (count, order, order))
    vectors, inverses = rng.normal(size=(count, order)), np.empty(matrices.shape)
    flat = np.hstack([matrices.reshape(count, -1), np.full((count, 2), np.nan)])
    for solved, pivots in (solve_each(flat, vectors), solve_each(flat, vectors, inverses)):
        close(solved, np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0], 1e-10)
        close(pivots.prod(axis=1), np.linalg.det(matrices), 1e-12)
    close(inverses, np.linalg.inv(matrices), 1e-10)
