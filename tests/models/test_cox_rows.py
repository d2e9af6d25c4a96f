"""A Cox model's single rows: their steps without a matrix, and their null law without draws."""

from dataclasses import replace

import numpy as np
import pytest
from support import close

import casewise as cw
from casewise._kernels.survival import cox
from casewise._runtime import Job
from casewise.influence.leave_one_out import partial_leverages
from casewise.influence.one_step import one_step
from casewise.influence.units import choose_units
from casewise.models.cox.histories import Histories
from casewise.models.cox.model import CoxModel
from casewise.reference import survival

KINDS = ["plain", "late", "tied", "breslow", "rare", "heavy", "gross", "periods"]


def fitted(kind, n, p):
    rng = np.random.default_rng(KINDS.index(kind))
    X = rng.standard_t(2, (n, p)) if kind == "heavy" else rng.standard_normal((n, p))
    X[:, -1] = X[:, -1] > 0.5
    times = rng.exponential(size=n) / np.exp(0.6 * X[:, 0].clip(-9, 9))
    ends = rng.exponential(0.1 if kind == "rare" else 2, n)
    stop, options = np.minimum(times, ends), {"strata": np.arange(n) % 2}
    if kind in ("tied", "breslow"):
        stop, options["ties"] = np.ceil(12 * stop), "efron" if kind == "tied" else kind
    if kind in ("late", "periods"):
        later = 100.0 * (kind == "periods") * (np.arange(n) % 3)
        options["start"] = later + stop * rng.random(n) * (rng.random(n) < 0.5)
        stop, options["weights"] = later + stop, rng.uniform(0.5, 2, n)
        X[:, 0] += later / 5
    X[0, 0] += 999 * (kind == "gross")
    return cw.fit_cox(stop, times <= ends, X, vcov="iid", **options)


@pytest.fixture
def matrices(monkeypatch):
    """Counts the units that are given a matrix."""
    counts, unit_scores = [], CoxModel.unit_scores

    def counting(model, units, job):
        counts.append(len(units))
        return unit_scores(model, units, job)

    monkeypatch.setattr(CoxModel, "unit_scores", counting)
    return counts


@pytest.mark.parametrize("contrasts", [None, 1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_one_direction_keeps_within_the_tolerance(kind, contrasts, matrices, monkeypatch):
    model = fitted(kind, 1000, 8)._model
    units, basis = choose_units(model, None), contrasts and np.eye(8, contrasts)

    def solved():
        plain = one_step(model, units, basis, Job(), steps=True)
        spared = 1 - sum(matrices) / 1000
        weights = one_step(model, units, basis, Job(), weights=True).weights.reshape(1000, -1)
        return plain, weights, partial_leverages(model, units, np.eye(8)[0], Job()), spared

    quick, weights, shares, spared = solved()
    monkeypatch.setattr("casewise.models.cox.operator.WORTH_SAVING", np.inf)
    full, full_weights, full_shares, _ = solved()
    assert spared > (0.5 if kind in ("plain", "tied", "heavy") else 0)
    assert (quick.status == full.status).all()
    ok = full.status == 0
    sizes = (np.linalg.norm(full.steps, axis=1) + np.sqrt(full.leverage))[ok]
    assert (np.linalg.norm(quick.steps - full.steps, axis=1)[ok] <= 1e-3 * sizes).all()
    for name in ("distance", "deleted_distance"):
        assert (np.abs(getattr(quick, name) - getattr(full, name))[ok] <= 2e-3 * sizes**2).all()
    np.testing.assert_allclose(quick.leverage, full.leverage, 2e-3, 1e-15)
    np.testing.assert_allclose(quick.log_det, full.log_det, 4e-3, 1e-6)
    np.testing.assert_allclose(weights.sum(axis=1), full_weights.sum(axis=1), 4e-3, 1e-6)
    np.testing.assert_allclose(weights[:, 0], full_weights[:, 0], 0.015, 1e-6)
    np.testing.assert_allclose(shares, full_shares, 4e-3, 1e-12)


def test_one_direction_against_the_reference(matrices):
    rng, n = np.random.default_rng(0), 700
    X, none = rng.standard_normal((n, 8)), np.zeros(n)
    cohort = survival.Cohort(
        none - 1, rng.exponential(size=n), rng.random(n) < 0.7, X, none, none + 1, none, True
    )
    cohort = replace(cohort, stop=cohort.stop / np.exp(X[:, 0] / 2))
    fit = cw.fit_cox(cohort.stop, cohort.status, X)
    result, rows = cw.deletion(fit), np.arange(0, n, 50)
    close(result["cd"][rows], survival.deletion(cohort, fit.coef, rows[:, None])["cd"], 2e-3)
    assert sum(matrices) < n / 4


@pytest.mark.parametrize("null", ["model", "robust"])
def test_a_wide_screen_needs_few_matrices(null, matrices):
    result = cw.screen(fitted("plain", 3000, 30), null=null, rng=0)
    assert 0.03 < np.mean(result["p_value_model" if null == "robust" else "p_value"] < 0.05) < 0.07
    assert sum(matrices) < 3000


def outcomes(histories, row):
    """List the chance and the score of each way in which a row's history can end."""
    cohort, sets, i = histories.cohort, histories.sets, histories.cohort.places[row]
    last = histories.bounds[histories.bounds.searchsorted(cohort.exit[i], "right")] - 1
    k, x, risk = np.arange(cohort.entry[i] + 1, last + 1), cohort.rows[i, :-1], sets.risks[i]
    failure = risk / cohort.weights[i] * (histories.hazards[k] - histories.hazards[k - 1])
    censoring = histories.censoring_risks[i] * (histories.censoring[k] - histories.censoring[k - 1])
    reached = np.exp(-np.append(0, np.cumsum(failure + censoring)))
    exposures = histories.exposures[k] - histories.exposures[cohort.entry[i]]
    censored = risk * (exposures[:, :-1] - exposures[:, -1:] * x)
    weights = cohort.weights[i] + risk * (sets.table[k, cox.RATE] - sets.table[k, cox.EVENT_RATE])
    failed = censored + weights[:, None] * (x - sets.means[k])
    chances = -reached[:-1] * [np.expm1(-failure), np.exp(-failure) * np.expm1(-censoring)]
    return np.append(chances, reached[-1]), np.vstack([failed, censored, censored[-1]])


@pytest.mark.parametrize("contrasts", [None, "x0"])
@pytest.mark.parametrize("kind", KINDS)
def test_runs_taken_whole_give_the_sum_over_every_outcome(kind, contrasts, monkeypatch):
    calls, row_laws = [], Histories.row_laws

    def recording(*given):
        calls.append((*given[:-1], row_laws(*given)))
        return calls[-1][-1]

    monkeypatch.setattr(Histories, "row_laws", recording)
    cw.screen(fitted(kind, 1500, 3), contrasts=contrasts, replicates=0, rng=0)
    histories, rows, observed, noise, cd, seen, laws = calls[0]
    assert len(rows) > 1200
    ratios = []
    for at in [*np.argsort(laws[:, 0])[:30], *range(0, len(rows), 30)]:
        chances, scores = outcomes(histories, rows[at])
        scores = scores if seen is None else scores @ seen
        ratios.append(laws[at] / survival.row_law(chances, scores, observed[at], noise[at], cd[at]))
    errors = np.abs(np.log(ratios))
    assert (np.quantile(errors, 0.9, axis=0) < [0.05, 0.05, 0.1]).all()
    assert errors[:, 0].max() < 0.15


@pytest.mark.parametrize("kind", KINDS)
def test_the_sums_agree_with_a_long_simulation(kind, monkeypatch):
    fit, draws = fitted(kind, 400, 3), 20_000
    p_values = cw.screen(fit, replicates=0, rng=0)["p_value"]
    rows = np.argsort(p_values)[[*range(10), *range(10, 300, 30)], None]
    summed = cw.screen(fit, subsets=rows, replicates=draws, rng=0)
    p_value, mean = summed["p_value"], summed["null_mean"]
    monkeypatch.setattr("casewise.models.cox.null_law._can_sum", lambda task: False)
    drawn = cw.screen(fit, subsets=rows, replicates=draws, rng=0)
    assert np.mean(p_value != drawn["p_value"]) > 0.5
    assert (
        np.abs(p_value - drawn["p_value"]) < 0.05 * p_value + 4 * np.sqrt(p_value / draws)
    ).all()
    assert abs(np.median(mean / drawn["null_mean"]) - 1) < 0.03


def test_the_sums_depend_on_no_thread():
    fit = fitted("late", 3000, 3)
    one, two = (cw.screen(fit, rng=0, threads=threads)["p_value"] for threads in (1, 2))
    np.testing.assert_array_equal(one, two)
